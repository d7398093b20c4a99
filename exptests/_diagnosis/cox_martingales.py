"""The martingale residuals of Cox fits, with Efron's ties."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from exptests._diagnosis.scores import SEEN, Failures, Martingales, Rows, pair_products
from exptests._models.cox import Dealt
from exptests._types import Array


class CoxMartingales(Martingales):
    """``clocks`` has a row for each failure: by default, polynomials in the share of them.

    With ``seen`` at 0, the information is that of the partial likelihood.
    """

    def __init__(
        self, dealt: Dealt, x: Array, clocks: Array | None = None, seen: float = SEEN
    ) -> None:
        self.rows, self.x, self._units = slice(None), x, dealt.units
        self._places = places = dealt.places
        self._times = places.times[places.events]
        if clocks is None:
            clocks = legvander((2 * stats.rankdata(self._times) - 1) / self._times.size - 1, 3)
        self._clocks, pairs = clocks, pair_products(clocks)
        self._risks = np.exp(dealt.predictor)[..., None]
        self._totals = places.at_risk(self._risks)
        expected = self._risks * places.run_up(pairs[:, None] / self._totals)
        # Clock 0 is constant, so the first products are the clocks themselves.
        integrals = -expected[..., : clocks.shape[1]]
        integrals[places.events] += clocks[:, None]
        self.integrals, self.predictor = map(self._by_unit, (integrals, dealt.predictor))
        # The free baseline takes away the mean of each risk set.
        weights = np.hstack([(seen - 1) * pairs.T, seen * pairs.T])
        weights = np.broadcast_to(weights, (len(self.predictor), *weights.shape))
        self.parts = [
            Rows((1 - seen) * self._by_unit(expected), np.asarray, x),
            Rows(weights, self._at_failures, self._at_failures(x)),
        ]

    def _by_unit(self, values: Array) -> Array:
        n, size = self._units.shape
        result = np.empty((size, n, *values.shape[2:]))
        result[np.arange(size), self._units] = values
        return np.ascontiguousarray(np.moveaxis(result, 1, -1))

    def _placed(self, f: Array) -> Array:
        return f.take(self._units, axis=0) if f.ndim == 2 else f[np.arange(len(f)), self._units]

    def _at_failures(self, f: Array) -> Array:
        """The mean of each failure's risk set, and then each failure's own value less that."""
        placed, n_failures = self._placed(f), self._times.size
        result = np.empty((2 * n_failures, *placed.shape[1:]))
        means, own = result[:n_failures], result[n_failures:]
        np.compress(self._places.events, placed, axis=0, out=own)
        placed *= self._risks
        np.divide(self._places.at_risk(placed), self._totals, out=means)
        own -= means
        return result.swapaxes(0, 1)

    def _centred(self, f: Array) -> Array:
        return self._at_failures(f)[:, self._times.size :]

    def _last_at_each_time(self) -> tuple[Array, Array]:
        order = np.argsort(self._times, kind="stable")
        return order, np.flatnonzero(np.diff(self._times[order], append=np.inf))

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def schoenfeld(self) -> Array:
        """Of one sample, for each unit; NaN for a survivor. Tied failures share their mean."""
        places, means = self._places, self._at_failures(self.x)[0, : self._times.size]
        _, first, tie, n_tied = np.unique(
            places.tie, return_index=True, return_inverse=True, return_counts=True
        )
        units, result = self._units[places.events, 0], np.full(self.x.shape, np.nan)
        result[units] = self.x[units] - (np.add.reduceat(means, first) / n_tied[:, None])[tie]
        return result

    def process(self, f: Array) -> Array:
        order, last = self._last_at_each_time()
        return np.cumsum(self._centred(f)[:, order], axis=1)[:, last]

    def moments(self) -> tuple[Array, Array, Array]:
        order, last = self._last_at_each_time()
        return self._times[order[last]], (last + 1) / order.size, self._clocks[order[last]]

    def failures(self, f: Array) -> Failures:
        return Failures(self._centred(f)[0], self._clocks, np.ones(self._times.size))
