"""The martingale residuals of parametric fits, to exact or grouped times.

Each clock is a step function of a reference unit's cumulative hazard, so that every integral is
a look-up in a table. Under proportional hazards that can be a function of calendar time. With
each unit as its own reference, it is one of rescaled time: of the unit's own residual.
"""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from exptests._data.sample import take
from exptests._fitting.parametric.residual_paths import Histories, Mark
from exptests._lifetimes.baselines import Baseline, ParametricHazard
from exptests._numerics.rows import dot, gaps, sum_after, sums_by_key
from exptests._recording.grouped_batch import expected_residuals, information
from exptests._scores.score_test import SEEN, Failures, Martingales, Rows, pair_products
from exptests._types import Array

N_STEPS = 48
# The steps span the failures' log cumulative hazards, from and to so many standard deviations.
_SPAN = -3.0, 2.0


def _rows_of(table: Array, steps: Array) -> Array:
    """(batch, step, column) at (batch, mark)."""
    size, n_steps, width = table.shape
    return np.asarray(table.reshape(-1, width).take(steps + n_steps * np.arange(size)[:, None], 0))


class ParametricMartingales(Martingales):
    """``transform`` of time, if given, is put in as clock 1."""

    def __init__(
        self,
        histories: Histories,
        baseline: Baseline,
        x: Array,
        rows: Array | slice,
        rescaled: bool,
        n_steps: int = N_STEPS,
        transform: Callable[[Array], Array] | None = None,
        seen: float = SEEN,
    ) -> None:
        self.rows, self.x, self.predictor = rows, x[rows], histories.predictor
        self._histories, self.baseline, self._rescaled = histories, baseline, rescaled
        # Where the shape's clock and the first polynomial stand, if there is no ``transform``.
        self.shape_clock, self.linear_clock = (1, 4) if rescaled else (4, 1)
        self._lay_steps(n_steps)
        self._located = [self._locate(m.pattern, m.residuals) for m in histories.marks]
        self._failed_in = self._located[histories.has_cells][0]
        self._expected = self._by_step(lambda mark: mark.in_variance)
        self._clocks = self._make_clocks(transform)
        failed_at = self._failure_clocks()
        pattern = histories.failed.pattern if histories.has_cells else None
        self.integrals = self._by_row([(pattern, failed_at * histories.exact[..., None])])
        self.integrals -= self._integrate(self._clocks, lambda mark: mark.in_score)
        variances = self._integrate(
            pair_products(self._clocks), lambda m: (1 - seen) * m.in_variance
        )
        weighted = failed_at * np.sqrt(seen * histories.failed.counts)[..., None]
        variances += self._by_row([(pattern, pair_products(weighted))])
        self.parts = [Rows(variances, np.asarray, self.x)]

    def _failure_clocks(self) -> Array:
        """Over an interval, the mean, scaled by what the interval keeps of the information."""
        cells, clocks = self._histories.failed, _rows_of(self._clocks, self._failed_in)
        if not self._histories.has_cells:
            return clocks
        lower, upper = (self._integrals(self._clocks, bound) for bound in self._located[:2])
        widths = (cells.upper - cells.lower)[..., None]
        means = (upper - lower) * (np.sqrt(information(widths)) / widths)
        return np.where((cells.counts > self._histories.exact)[..., None], means, clocks)

    def _lay_steps(self, n_steps: int) -> None:
        cells = self._histories.failed
        shares = cells.counts / cells.counts.sum(axis=1, keepdims=True)
        self._reference = dot(shares, np.take_along_axis(self.predictor, cells.pattern, 1))[:, None]
        self._risks = np.exp((self.predictor - self._reference) * (not self._rescaled))
        reached = cells.lower
        if self._histories.has_cells:
            reached = expected_residuals(cells.lower, cells.upper)
        logs = np.log((reached / self._at(self._risks, cells.pattern)).clip(1e-300))
        mean = dot(shares, logs)[:, None]
        spread = np.sqrt(dot(shares, (logs - mean) ** 2))[:, None].clip(1e-3)
        self._first, self._width = mean + _SPAN[0] * spread, np.ptp(_SPAN) * spread / (n_steps - 1)
        edges = np.exp(self._first + self._width * np.arange(n_steps))
        self._edges = np.hstack([np.zeros_like(mean), edges])

    @staticmethod
    def _at(values: Array, pattern: Array | None) -> Array:
        return values if pattern is None else np.take_along_axis(values, pattern, axis=1)

    def _locate(self, pattern: Array | None, residuals: Array) -> tuple[Array, Array, Array]:
        """The step that each is in, the unit's risk, and the hazard that it ran up in the step."""
        risks = self._at(self._risks, pattern)
        steps = (np.log(residuals / risks) - self._first) / self._width + 1
        steps = np.fmin(np.fmax(steps, 0), self._edges.shape[1] - 2).astype(np.intp)
        return steps, risks, residuals - risks * np.take_along_axis(self._edges, steps, axis=1)

    def _by_step(self, amounts: Callable[[Mark], Array | float]) -> Array:
        """The hazard that the marks ran up in each step, each counted by its amount."""
        widths = np.diff(self._edges)
        total, n_steps = np.zeros_like(widths), widths.shape[1]
        for mark, (steps, risks, inside) in zip(self._histories.marks, self._located, strict=True):
            amount = amounts(mark)
            ending = sums_by_key(steps, amount * risks, n_steps)
            total += sum_after(ending) * widths + sums_by_key(steps, amount * inside, n_steps)
        return total

    def _shares(self) -> Array:
        """Of the expected failures, by the end of each step."""
        return np.asarray(np.cumsum(self._expected, 1) / self._expected.sum(axis=1, keepdims=True))

    def _time(self, hazards: Array) -> Array:
        reference = ParametricHazard(self.baseline, self._histories.shape, self._reference)
        return reference.inverse(hazards)

    def _middles(self) -> Array:
        return self._time(self._edges[:, 1:] * np.exp(-self._width / 2))

    def _make_clocks(self, transform: Callable[[Array], Array] | None) -> Array:
        # The mean in each step of what moving z, or stretching it, does to the log hazard.
        law = self.baseline.at(shape := self._histories.shape)
        z = law.inverse(self._edges[:, 1:])
        slope = -law.terms(z, np.zeros(z.shape))[1]
        by_shape = slope * z + self.baseline.drift(shape, lambda law: law.cumulative(z))
        move, stretch = (gaps(total) / np.diff(self._edges) for total in (slope, by_shape))
        shares = self._shares()
        first, *higher = np.moveaxis(legvander(2 * shares - gaps(shares) - 1, 3), -1, 0)[1:]
        first, last = (stretch, first) if self._rescaled else (first, stretch)
        own = [] if transform is None else [transform(self._middles())]
        return np.stack([move, *own, first, *higher, last], axis=-1)

    def _integrals(self, clocks: Array, located: tuple[Array, Array, Array]) -> Array:
        steps, risks, inside = located
        whole = clocks * np.diff(self._edges)[..., None]
        before, own = _rows_of(np.cumsum(whole, axis=1) - whole, steps), _rows_of(clocks, steps)
        before *= risks[..., None]
        own *= inside[..., None]
        before += own
        return before

    def _integrate(self, clocks: Array, amounts: Callable[[Mark], Array | float]) -> Array:
        pairs = zip(self._histories.marks, self._located, strict=True)
        return self._by_row(
            (m.pattern, self._integrals(clocks, (steps, amounts(m) * risks, amounts(m) * inside)))
            for m, (steps, risks, inside) in pairs
        )

    def _by_row(self, pieces: Iterable[tuple[Array | None, Array]]) -> Array:
        """From (batch, mark, column) to (batch, column, row of the design)."""
        (size, n), total = self.predictor.shape, None
        for pattern, values in pieces:
            if pattern is not None:
                keys = (pattern + n * np.arange(size)[:, None]).ravel()
                columns = np.arange(keys.size + 1)
                adder = sparse.csc_array((np.ones(keys.size), keys, columns), (size * n, keys.size))
                values = (adder @ values.reshape(-1, values.shape[-1])).reshape(size, n, -1)
            total = values if total is None else total + values
        return np.ascontiguousarray(np.swapaxes(np.asarray(total), 1, 2))

    def residuals(self) -> Array:
        histories = self._histories
        pieces = [(m.pattern, -(m.in_score * m.residuals)[..., None]) for m in histories.marks]
        return self._by_row([*pieces, (histories.failed.pattern, histories.exact[..., None])])[:, 0]

    def effective_events(self) -> float:
        cells = self._histories.failed
        return float(np.sum(cells.counts * information(cells.upper - cells.lower)))

    def _expected_by_step(self, values: Array) -> Array:
        values = np.broadcast_to(values, self.predictor.shape)
        return self._by_step(lambda mark: mark.in_variance * self._at(values, mark.pattern))

    def _score_by_step(self, values: Array) -> tuple[Array, Array]:
        """Observed less expected failures, and the expected ones, with each row weighted."""
        histories, values = self._histories, np.broadcast_to(values, self.predictor.shape)
        seen = histories.exact * self._at(values, histories.failed.pattern)
        score = sums_by_key(self._failed_in, seen, self._expected.shape[1])
        score -= self._by_step(lambda mark: mark.in_score * self._at(values, mark.pattern))
        return score, self._expected_by_step(values)

    def process(self, f: Array) -> Array:
        """A column is taken about its mean among those at risk, unless it is constant."""
        (overall, total), columns = self._score_by_step(np.ones(1)), []
        at_risk = total > 1e-9 * total.max(axis=1, keepdims=True)
        for values in f.T:
            score, expected = self._score_by_step(values)
            mean = np.where(at_risk & (np.ptp(values) > 0), expected / total, 0.0)
            columns.append(np.cumsum(score - mean * overall, axis=1))
        return np.stack(columns, axis=-1)

    def steps(self) -> tuple[Array, Array, Array]:
        """Each step's end, as the reference unit's hazard; and its failures, seen and expected."""
        score, expected = self._score_by_step(np.ones(1))
        return self._edges[:, 1:], expected + score, expected

    def moments(self) -> tuple[Array, Array, Array]:
        return self._time(self._edges[:, 1:])[0], self._shares()[0], self._clocks[0]

    def failures(self, f: Array) -> Failures:
        cells = take(self._histories.failed, 0)
        used = cells.counts > 0
        return Failures(f[cells.pattern[used]], self._failure_clocks()[0, used], cells.counts[used])

    def row_scores(self, f: Array, clock: int) -> Array:
        return np.asarray(f * self.integrals[0, clock, :, None])
