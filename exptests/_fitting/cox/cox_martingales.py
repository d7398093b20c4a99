"""The martingale residuals of Cox fits."""

from functools import partial

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import stats

from exptests._fitting.cox.cox_refits import CoxFits
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._scores.score_test import (
    OBSERVED_SHARE,
    Failures,
    InformationTerms,
    Martingales,
    pair_products,
)
from exptests._types import Array


def polynomial_basis(times: Array) -> Array:
    """Return Legendre polynomials in the share of the failures so far, shape (n_events, 4)."""
    return np.asarray(legvander((2 * stats.rankdata(times) - 1) / times.size - 1, 3))


def by_sample(values: Array) -> Array:
    """Reorder (n_units, n_samples, n_columns) to (n_samples, n_columns, n_units)."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _at_failures(sets: RiskSets, risks: Array, totals: Array, f: Array) -> Array:
    """Return the mean of each failure's risk set, and then each failure's own value less that."""
    result = np.empty((2 * len(totals), sets.size, f.shape[-1]))
    means, own = np.split(result, 2)
    if f.ndim == 2:
        f.take(sets.failing, axis=0, out=own, mode="clip")
    else:
        own[:], f = f[np.arange(sets.size), sets.failing], f.swapaxes(0, 1)
    np.divide(sets.sums(risks, f), totals, out=means)
    own -= means
    return result.swapaxes(0, 1)


class CoxMartingales(Martingales):
    """The martingales of Cox fits.

    ``time_basis`` has a row for each failure: by default, polynomials in the share of them. With
    ``seen`` at 0, the information is that of the partial likelihood.
    """

    def __init__(
        self, fits: CoxFits, x: Array, time_basis: Array | None = None, seen: float = OBSERVED_SHARE
    ) -> None:
        self.rows, self.x, self._sets = slice(None), x, fits.sets
        sets, self._times = fits.sets, fits.sets.risk_index.times
        time_basis = polynomial_basis(self._times) if time_basis is None else time_basis
        self._time_basis, pairs = time_basis, pair_products(time_basis)
        self._risks, self.predictor = sets.risks(fits.predictor), by_sample(fits.predictor)
        totals = sets.totals(self._risks)[..., None]
        # A method in its place would make a cycle, and keep each batch's arrays alive.
        self._at_failures = partial(_at_failures, sets, self._risks, totals)
        expected = by_sample(
            sets.sum_while_at_risk((sets.shared_weights * pairs)[:, None] / totals)
        )
        expected *= self._risks.T[:, None]
        # The first basis function is constant, so the first products are the basis itself.
        self.integrals = by_sample(sets.by_unit(time_basis)) - expected[:, : time_basis.shape[1]]
        expected *= 1 - seen
        # The free baseline takes away the mean of each risk set.
        shares = (seen - 1) * sets.shared_weights, seen * sets.failure_weights
        weights = np.hstack([(share * pairs).T for share in shares])
        weights = np.broadcast_to(weights, (sets.size, *weights.shape))
        self.parts = [
            InformationTerms(expected, np.asarray, x),
            InformationTerms(weights, self._at_failures, self._at_failures(x)),
        ]

    def _last_at_each_time(self) -> tuple[Array, Array]:
        order = np.argsort(self._times, kind="stable")
        return order, np.flatnonzero(np.diff(self._times[order], append=np.inf))

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(np.mean(self._sets.failure_weights) * self._times.size)

    def schoenfeld(self) -> Array:
        """Return one sample's Schoenfeld residuals, shape (n_units, n_covariates).

        A survivor has NaN, and tied failures share their risk set's mean.
        """
        risk_index, means = self._sets.risk_index, self._at_failures(self.x)[0, : self._times.size]
        result = np.full(self.x.shape, np.nan)
        result[risk_index.failing] = self.x[risk_index.failing] - risk_index.tie_means(means)
        return result

    def process(self, f: Array) -> Array:
        order, last = self._last_at_each_time()
        means, centred = np.split(self._at_failures(f), 2, axis=1)
        own, shared = self._sets.failure_weights, self._sets.shared_weights
        return np.cumsum((own * centred + (own - shared) * means)[:, order], axis=1)[:, last]

    def time_points(self) -> tuple[Array, Array, Array]:
        order, last = self._last_at_each_time()
        return self._times[order[last]], (last + 1) / order.size, self._time_basis[order[last]]

    def failures(self, f: Array) -> Failures:
        centred = self._at_failures(f)[0, self._times.size :]
        return Failures(centred, self._time_basis, np.ones(self._times.size))

    def row_scores(self, f: Array, g: int) -> Array:
        return self._sets.unit_scores(self._risks, f, self._time_basis[:, g])
