"""Parametric fits to exact and to grouped times, in one form: points on the residuals' scale.

The martingale residuals of parametric fits, to exact or grouped times.

Each function of the time basis is a step function of a reference unit's cumulative hazard, so that
every integral is a look-up in a table. Under proportional hazards that can be a function of
calendar time. With each unit as its own reference, it is one of rescaled time: of its own residual.

A parametric fit with other weights for its rows, refitted to first order.

A true refit would move failures from step to step. That is noise which no change of weights
stands for, and it makes a band both wider and lopsided.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from exptests._data.sample import failed, take
from exptests._distributions.base import Hazard
from exptests._models.parametric.resamples import ExactFits
from exptests._models.score_test import (
    LEVEL,
    OBSERVED_SHARE,
    Failures,
    InformationTerms,
    Martingales,
    pair_index,
    pair_products,
)
from exptests._numerics.batches import dot, gaps, sum_after, sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedFits,
    early_share,
    expected_residuals,
    information,
)
from exptests._types import Array

# An interval that is narrower, as a share of its bound, is a point.
_NARROWEST = 1e-7


@dataclass(frozen=True, eq=False)
class PathPoint:
    """One point of each unit's path on the scale of its cumulative hazard, such as its exit.

    A score takes off ``in_score`` times the integral up to that residual, and a variance adds
    ``in_variance`` times its own.

    With no ``pattern``, there is one point for each row of the design.
    """

    pattern: Array | None
    residuals: Array
    in_score: Array | float
    in_variance: Array | float


@dataclass(frozen=True, eq=False)
class ResidualPaths:
    """A batch of fits on the residuals' scale. ``exact`` counts the failures that are points."""

    hazard: Hazard
    failed: FailureIntervals
    exact: Array
    points: list[PathPoint]
    # The rows of the design that the patterns number.
    design_rows: Array | None = None

    @classmethod
    def of_exact(cls, fits: ExactFits) -> "ResidualPaths":
        sample, own = fits.residuals, 1.0 if fits.weights is None else fits.weights[None]
        points = [PathPoint(None, sample.times, own, own)]
        points += [] if sample.entry is None else [PathPoint(None, sample.entry, -own, -own)]
        counts = failed(sample) * own
        pattern = np.broadcast_to(np.arange(sample.n_obs), counts.shape)
        return cls(
            fits.hazard,
            FailureIntervals(pattern, sample.times, sample.times, counts),
            counts,
            points,
        )

    @classmethod
    def of_grouped(cls, fits: GroupedFits, design_rows: Array | None = None) -> "ResidualPaths":
        """Read grouped fits.

        A failure in an interval has its mean score there, and the interval's information.
        """
        batch = fits.batch.residuals(fits.hazard)
        cells, alive, widths = batch.failed, batch.alive, batch.failed.upper - batch.failed.lower
        wide = widths > _NARROWEST * cells.upper
        share = early_share(widths)
        per_width = cells.counts / np.where(wide, widths, np.inf)
        odds, lived = per_width * share, per_width * (information(widths) - share)
        points = [
            PathPoint(cells.pattern, cells.lower, cells.counts + odds, cells.counts - lived),
            PathPoint(cells.pattern, cells.upper, -odds, lived),
            PathPoint(alive.pattern, alive.times, alive.counts, alive.counts),
        ]
        return cls(fits.hazard, cells, cells.counts * ~wide, points, design_rows)

    @property
    def has_cells(self) -> bool:
        """Whether the times are grouped. If so, the first two points are the failures' bounds."""
        return self.points[0].pattern is not None

    def part(self, samples: slice) -> "ResidualPaths":
        return ResidualPaths(
            self.hazard.part(samples),
            take(self.failed, samples),
            self.exact[samples],
            [take(point, samples) for point in self.points],
            self.design_rows,
        )


N_STEPS = 48
# The steps span the failures' log cumulative hazards, from and to so many standard deviations.
_SPAN = -3.0, 2.0


def _rows_of(table: Array, steps: Array) -> Array:
    """Look up a table (n_samples, n_steps, n_columns) at steps of shape (n_samples, n_points)."""
    size, n_steps, width = table.shape
    return np.asarray(table.reshape(-1, width).take(steps + n_steps * np.arange(size)[:, None], 0))


class ParametricMartingales(Martingales):
    """The martingales of parametric fits.

    The time basis spans the scores of the model's parameters, and three polynomials, with one more
    for each ancillary parameter after the first. The first trend is the shape's score on rescaled
    time, and a straight line on calendar time. A ``transform`` of time, if given, comes before it.

    Attributes
    ----------
    fitted : the basis functions that are the scores of the predictor and the ancillary parameters.
    polynomials : the basis functions that are polynomials in the share of the failures, by degree.
    """

    def __init__(
        self,
        paths: ResidualPaths,
        x: Array,
        rescaled: bool,
        n_steps: int = N_STEPS,
        transform: Callable[[Array], Array] | None = None,
        seen: float = OBSERVED_SHARE,
    ) -> None:
        self.rows = slice(None) if paths.design_rows is None else paths.design_rows
        self.x, self.predictor = x[self.rows], paths.hazard.predictor
        self._paths, self._rescaled = paths, rescaled
        self._lay_steps(n_steps)
        self._located = [self._locate(m.pattern, m.residuals) for m in paths.points]
        self._failed_in = self._located[paths.has_cells][0]
        self._expected = self._by_step(lambda point: point.in_variance)
        self._time_basis = self._make_time_basis(transform)
        failed_at = self._basis_at_failures()
        pattern = paths.failed.pattern if paths.has_cells else None
        self.integrals = self._by_row([(pattern, failed_at * paths.exact[..., None])])
        self.integrals -= self._integrate(self._time_basis, lambda point: point.in_score)
        variances = self._integrate(
            pair_products(self._time_basis), lambda m: (1 - seen) * m.in_variance
        )
        weighted = failed_at * np.sqrt(seen * paths.failed.counts)[..., None]
        variances += self._by_row([(pattern, pair_products(weighted))])
        self.parts = [InformationTerms(variances, np.asarray, self.x)]

    def _basis_at_failures(self) -> Array:
        """Return the time basis at each failure, shape (n_samples, n_failures, n_basis).

        Over an interval it is the mean, scaled by what the interval keeps of the information.
        """
        cells, time_basis = self._paths.failed, _rows_of(self._time_basis, self._failed_in)
        if not self._paths.has_cells:
            return time_basis
        lower, upper = (self._integrals(self._time_basis, bound) for bound in self._located[:2])
        widths = (cells.upper - cells.lower)[..., None]
        means = (upper - lower) * (np.sqrt(information(widths)) / widths)
        return np.where((cells.counts > self._paths.exact)[..., None], means, time_basis)

    def _lay_steps(self, n_steps: int) -> None:
        cells = self._paths.failed
        shares = cells.counts / cells.counts.sum(axis=1, keepdims=True)
        typical = dot(shares, np.take_along_axis(self.predictor, cells.pattern, 1))[:, None]
        self._reference = replace(self._paths.hazard, predictor=typical)
        self._risks = np.exp((self.predictor - typical) * (not self._rescaled))
        reached = cells.lower
        if self._paths.has_cells:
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
        """Return each residual's step, its unit's risk, and the hazard run up in that step."""
        risks = self._at(self._risks, pattern)
        steps = (np.log(residuals / risks) - self._first) / self._width + 1
        steps = np.fmin(np.fmax(steps, 0), self._edges.shape[1] - 2).astype(np.intp)
        return steps, risks, residuals - risks * np.take_along_axis(self._edges, steps, axis=1)

    def _by_step(self, amounts: Callable[[PathPoint], Array | float]) -> Array:
        """Return the weighted hazard that was run up in each step, shape (n_samples, n_steps)."""
        widths = np.diff(self._edges)
        total, n_steps = np.zeros_like(widths), widths.shape[1]
        for point, (steps, risks, inside) in zip(self._paths.points, self._located, strict=True):
            amount = amounts(point)
            ending = sums_by_key(steps, amount * risks, n_steps)
            total += sum_after(ending) * widths + sums_by_key(steps, amount * inside, n_steps)
        return total

    def _shares(self) -> Array:
        """Return the share of expected failures by each step's end, shape (n_samples, n_steps)."""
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

    def _make_time_basis(self, transform: Callable[[Array], Array] | None) -> Array:
        shares, (level, shape, *others) = self._shares(), self._parameter_scores()
        polynomials = legvander(2 * shares - gaps(shares) - 1, 3 + len(others))
        line, *higher = np.moveaxis(polynomials, -1, 0)[1:]
        own = [] if transform is None else [transform(self._middles())]
        trend, spare = (shape, line) if self._rescaled else (line, shape)
        basis = [level, *own, trend, *higher, spare, *others]
        position = {id(function): i for i, function in enumerate(basis)}
        fitted = [level, shape, *others][: len(self._reference.working)]
        self.fitted = [position[id(function)] for function in fitted]
        self.polynomials = [position[id(function)] for function in (line, *higher)]
        return np.stack(basis, axis=-1)

    def _integrals(self, time_basis: Array, located: tuple[Array, Array, Array]) -> Array:
        steps, risks, inside = located
        whole = time_basis * np.diff(self._edges)[..., None]
        before, own = _rows_of(np.cumsum(whole, axis=1) - whole, steps), _rows_of(time_basis, steps)
        before *= risks[..., None]
        own *= inside[..., None]
        before += own
        return before

    def _integrate(self, time_basis: Array, amounts: Callable[[PathPoint], Array | float]) -> Array:
        pairs = zip(self._paths.points, self._located, strict=True)
        return self._by_row(
            (
                m.pattern,
                self._integrals(time_basis, (steps, amounts(m) * risks, amounts(m) * inside)),
            )
            for m, (steps, risks, inside) in pairs
        )

    def _by_row(self, pieces: Iterable[tuple[Array | None, Array]]) -> Array:
        """Sum each point's values by its design row, shape (n_samples, n_columns, n_rows)."""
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
        paths = self._paths
        pieces = [(m.pattern, -(m.in_score * m.residuals)[..., None]) for m in paths.points]
        return self._by_row([*pieces, (paths.failed.pattern, paths.exact[..., None])])[:, 0]

    def effective_events(self) -> float:
        cells = self._paths.failed
        return float(np.sum(cells.counts * information(cells.upper - cells.lower)))

    def _expected_by_step(self, values: Array) -> Array:
        values = np.broadcast_to(values, self.predictor.shape)
        return self._by_step(lambda point: point.in_variance * self._at(values, point.pattern))

    def _score_by_step(self, values: Array) -> tuple[Array, Array]:
        """Return each step's weighted observed less expected failures, and the expected ones."""
        paths, values = self._paths, np.broadcast_to(values, self.predictor.shape)
        seen = paths.exact * self._at(values, paths.failed.pattern)
        score = sums_by_key(self._failed_in, seen, self._expected.shape[1])
        score -= self._by_step(lambda point: point.in_score * self._at(values, point.pattern))
        return score, self._expected_by_step(values)

    def process(self, f: Array) -> Array:
        """Return the score process.

        A column is taken about its mean over the risk set, unless it is constant.
        """
        (overall, total), columns = self._score_by_step(np.ones(1)), []
        at_risk = total > 1e-9 * total.max(axis=1, keepdims=True)
        for values in f.T:
            score, expected = self._score_by_step(values)
            mean = np.where(at_risk & (np.ptp(values) > 0), expected / total, 0.0)
            columns.append(np.cumsum(score - mean * overall, axis=1))
        return np.stack(columns, axis=-1)

    def steps(self) -> tuple[Array, Array, Array]:
        """Return each step's end, as a cumulative hazard, and its seen and expected failures."""
        score, expected = self._score_by_step(np.ones(1))
        return self._edges[:, 1:], expected + score, expected

    def time_points(self) -> tuple[Array, Array, Array]:
        return (
            self._reference.inverse(self._edges[:, 1:])[0],
            self._shares()[0],
            self._time_basis[0],
        )

    def failures(self, f: Array) -> Failures:
        cells = take(self._paths.failed, 0)
        used = cells.counts > 0
        return Failures(
            f[cells.pattern[used]], self._basis_at_failures()[0, used], cells.counts[used]
        )

    def row_scores(self, f: Array, g: int) -> Array:
        return np.asarray(f * self.integrals[0, g, :, None])


class Reweighted(ParametricMartingales):
    """The martingales of one sample, with each row's weight multiplied by its factor.

    ``influences`` is what `Scorer.influences` gives for the model's own parameters.
    """

    def __init__(self, fits: ParametricMartingales, influences: Array, factors: Array) -> None:
        vars(self).update(vars(fits))
        pairs = pair_index(n_basis := fits.integrals.shape[1])
        change, self._factors = influences.T @ (factors - 1), factors
        # The refit adds to each row's log hazard these multiples of the parameters' scores.
        self._shifts = {g: change[g] for g in self.fitted}
        self._shifts[LEVEL] = change[LEVEL] + self.x @ change[n_basis:]
        variances = fits.parts[0].weights
        explained = sum(shift * variances[:, pairs[c]] for c, shift in self._shifts.items())
        self.integrals = factors * fits.integrals - explained
        self.parts = [InformationTerms(factors * variances, np.asarray, self.x)]

    def residuals(self) -> Array:
        expected = self._integrate(
            self._time_basis[..., list(self._shifts)], lambda m: m.in_variance
        )
        explained = sum(shift * expected[:, i] for i, shift in enumerate(self._shifts.values()))
        return np.asarray(self._factors * super().residuals() - explained)

    def _score_by_step(self, values: Array) -> tuple[Array, Array]:
        score, expected = super()._score_by_step(values * self._factors)
        for g, shift in self._shifts.items():
            score -= self._time_basis[..., g] * self._expected_by_step(values * shift)
        return score, expected
