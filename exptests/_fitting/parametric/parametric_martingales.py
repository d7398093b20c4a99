"""The martingale residuals of parametric fits, to exact or grouped times.

Each clock is a step function of a reference unit's cumulative hazard, so that every integral is
a look-up in a table. Under proportional hazards that can be a function of calendar time. With
each unit as its own reference, it is one of rescaled time: of the unit's own residual.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from exptests._data.sample import take
from exptests._fitting.parametric.residual_paths import Histories, Mark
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
    """The time basis spans the scores of the model's parameters, and three polynomials.

    The first trend is the shape's score on rescaled time, and a straight line on calendar time. A
    ``transform`` of time, if given, comes before it.

    Attributes
    ----------
    fitted : the basis functions that are the scores of the predictor and the ancillary parameters.
    polynomials : the basis functions that are polynomials in the share of the failures, by degree.
    """

    def __init__(
        self,
        histories: Histories,
        x: Array,
        rescaled: bool,
        n_steps: int = N_STEPS,
        transform: Callable[[Array], Array] | None = None,
        seen: float = SEEN,
    ) -> None:
        self.rows = slice(None) if histories.design_rows is None else histories.design_rows
        self.x, self.predictor = x[self.rows], histories.hazard.predictor
        self._histories, self._rescaled = histories, rescaled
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
        typical = dot(shares, np.take_along_axis(self.predictor, cells.pattern, 1))[:, None]
        self._reference = replace(self._histories.hazard, predictor=typical)
        self._risks = np.exp((self.predictor - typical) * (not self._rescaled))
        reached = cells.lower
        if self._histories.has_cells:
            reached = expected_residuals(cells.lower, cells.upper)
        logs = np.log((reached / self._at(self._risks, cells.pattern)).clip(1e-300))
        mean = dot(shares, logs)[:, None]
        spread = np.sqrt(dot(shares, (logs - mean) ** 2))[:, None].clip(1e-3)
        # If some units never fail, the last step ends just short of the highest cumulative hazard.
        last = np.minimum(mean + _SPAN[1] * spread, np.log(self._reference.bound) - 1e-3)
        self._first = mean + _SPAN[0] * spread
        self._width = (last - self._first) / (n_steps - 1)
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

    def _middles(self) -> Array:
        return self._reference.inverse(self._edges[:, 1:] * np.exp(-self._width / 2))

    def _parameter_scores(self) -> list[Array]:
        """Return the mean in each step of each working parameter's effect on the log hazard."""
        distribution, ends = self._reference.distribution, self._edges[:, 1:]
        predictor, *ancillary = self._reference.working
        # Where covariates rescale time, any unit serves. At 0, a change of shape keeps the scale.
        working = predictor * (not distribution.accelerated_time), *ancillary
        u = distribution.inverse_cumulative_hazard(ends, *working)
        slopes = distribution.loglik_derivatives(u, np.zeros(u.shape), *working).gradient
        if not ancillary:
            # With no shape of its own, the checks look for a change in a Weibull shape.
            slopes = [*slopes, -ends * np.log(ends)]
        return [-gaps(slope) / np.diff(self._edges) for slope in slopes]

    def _make_clocks(self, transform: Callable[[Array], Array] | None) -> Array:
        shares, (level, shape, *others) = self._shares(), self._parameter_scores()
        line, *higher = np.moveaxis(legvander(2 * shares - gaps(shares) - 1, 3), -1, 0)[1:]
        own = [] if transform is None else [transform(self._middles())]
        trend, spare = (shape, line) if self._rescaled else (line, shape)
        basis = [level, *own, trend, *higher, spare, *others]
        position = {id(function): i for i, function in enumerate(basis)}
        fitted = [level, shape, *others][: len(self._reference.working)]
        self.fitted = [position[id(function)] for function in fitted]
        self.polynomials = [position[id(function)] for function in (line, *higher)]
        return np.stack(basis, axis=-1)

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
        return self._reference.inverse(self._edges[:, 1:])[0], self._shares()[0], self._clocks[0]

    def failures(self, f: Array) -> Failures:
        cells = take(self._histories.failed, 0)
        used = cells.counts > 0
        return Failures(f[cells.pattern[used]], self._failure_clocks()[0, used], cells.counts[used])

    def row_scores(self, f: Array, clock: int) -> Array:
        return np.asarray(f * self.integrals[0, clock, :, None])
