"""The martingale residuals of parametric fits, and their information, as the score test needs them.

`ResidualPaths` puts fits to exact and to grouped times in one form: points on the scale of each
unit's cumulative hazard. `ParametricMartingales` integrates the time basis up to those points.
`ReweightedMartingales` changes the weights of the rows, for a confidence band.

Each function of the time basis is a step function of a reference unit's cumulative hazard, so that
every integral is a look-up in a table. Under proportional hazards that can be a function of
calendar time. With each unit as its own reference, it is one of *rescaled* time: of its residual.

Where ancillary parameters have covariates, their scores are other functions of time in each *group*
of like units. So each group has its own reference unit and its own table. A plain model has one.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from exptests._data.sample import failed, take
from exptests._distributions.base import Hazard
from exptests._models.fitted_model import TimeTransform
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
    expected_residuals,
    relative_information,
    x_over_expm1,
)
from exptests._types import Array

# The number of steps of each function of the time basis.
N_STEPS = 48
# The steps are equal in log cumulative hazard. They span this range about the failures' mean, in
# the failures' standard deviations.
_STEPS_FROM, _STEPS_TO = -3.0, 2.0
# An interval that is narrower, as a share of its upper bound, is taken as an exact failure.
_MIN_RELATIVE_WIDTH = 1e-7


@dataclass(frozen=True, eq=False)
class _PathPoint:
    """One point of each unit's path on the scale of its cumulative hazard, such as its exit.

    Attributes
    ----------
    pattern : each point's row of the design; None if there is one point for each row.
    residuals : the cumulative hazard at each point, shape (n_samples, n_points).
    score_weight : the multiple of ∫ g dΛ, from 0 to the point, that the score subtracts.
    information_weight : the multiple of ∫ g_j g_k dΛ that the expected information adds.
    """

    pattern: Array | None
    residuals: Array
    score_weight: Array | float
    information_weight: Array | float


# Returns the weight with which each of these points enters an integral.
_PointWeights = Callable[[_PathPoint], Array | float]


@dataclass(frozen=True, eq=False)
class ResidualPaths:
    """A batch of fits, with their data on the scale of the cumulative hazard.

    Attributes
    ----------
    failed : the bounds of each failure's residual.
    exact_counts : the failures' counts where they are exact, and 0 where they are intervals.
    points : the points up to which the hazard is integrated.
    design_rows : the rows of the design that the patterns number, if not all of them.
    """

    hazard: Hazard
    failed: FailureIntervals
    exact_counts: Array
    points: list[_PathPoint]
    design_rows: Array | None = None

    @classmethod
    def of_exact(cls, fits: ExactFits) -> "ResidualPaths":
        """Read fits to exact times, where each unit has its exit, less any late entry."""
        sample, weights = fits.residuals, 1.0 if fits.weights is None else fits.weights[None]
        points = [_PathPoint(None, sample.times, weights, weights)]
        if sample.entry is not None:
            points.append(_PathPoint(None, sample.entry, -weights, -weights))
        counts = failed(sample) * weights
        pattern = np.broadcast_to(np.arange(sample.n_obs), counts.shape)
        failures = FailureIntervals(pattern, sample.times, sample.times, counts)
        return cls(fits.hazard, failures, counts, points)

    @classmethod
    def of_grouped(cls, fits: GroupedFits, design_rows: Array | None = None) -> "ResidualPaths":
        """Read fits to grouped times.

        A failure in an interval of hazard D is a survivor to its lower bound. Across the interval,
        its score adds odds = 1 / (exp(D) - 1) times the integral, and its information is that of
        the interval.
        """
        batch = fits.batch.residuals(fits.hazard)
        cells, alive, widths = batch.failed, batch.alive, batch.failed.upper - batch.failed.lower
        is_wide = widths > _MIN_RELATIVE_WIDTH * cells.upper
        share = x_over_expm1(widths)
        per_width = cells.counts / np.where(is_wide, widths, np.inf)
        odds, inside = per_width * share, per_width * (relative_information(widths) - share)
        points = [
            _PathPoint(cells.pattern, cells.lower, cells.counts + odds, cells.counts - inside),
            _PathPoint(cells.pattern, cells.upper, -odds, inside),
            _PathPoint(alive.pattern, alive.times, alive.counts, alive.counts),
        ]
        return cls(fits.hazard, cells, cells.counts * ~is_wide, points, design_rows)

    @property
    def is_grouped(self) -> bool:
        """Whether the times are grouped. If so, the first two points are the failures' bounds."""
        return self.points[0].pattern is not None

    def part(self, samples: slice) -> "ResidualPaths":
        """Select some samples of the batch."""
        return ResidualPaths(
            self.hazard.for_samples(samples),
            take(self.failed, samples),
            self.exact_counts[samples],
            [take(point, samples) for point in self.points],
            self.design_rows,
        )


class ScoredCovariates(NamedTuple):
    """The design of a parametric model, as its martingales take it.

    Attributes
    ----------
    x : the standardised covariates, shape (n_rows, n_covariates).
    acts_on : as in `ParametricLikelihood`.
    groups : with ``acts_on``, the number of each row's group, shape (n_rows,).
    fixed : the positions of the working parameters that are not fitted.
    """

    x: Array
    acts_on: Array | None = None
    groups: Array | None = None
    fixed: tuple[int, ...] = ()


class _Location(NamedTuple):
    """Where some points lie among the steps, in arrays of shape (n_samples, n_points).

    Attributes
    ----------
    steps : the step that holds each point. The steps of each group are numbered on from the last's.
    risks : its unit's hazard, relative to the reference unit's.
    hazard_in_step : the hazard that its unit ran up in that step.
    """

    steps: Array
    risks: Array
    hazard_in_step: Array


def _look_up(table: Array, steps: Array) -> Array:
    """Look up a table (n_samples, n_groups, n_steps, ...) at steps (n_samples, n_points)."""
    n_samples, n_groups, n_steps, *columns = table.shape
    rows = steps + n_groups * n_steps * np.arange(n_samples)[:, None]
    return np.asarray(table.reshape(-1, *columns).take(rows, 0))


def _at_points(values: Array, pattern: Array | None) -> Array:
    """Return the value of each point's row of the design."""
    return values if pattern is None else np.take_along_axis(values, pattern, axis=1)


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

    fitted: list[int]
    polynomials: list[int]

    def __init__(
        self,
        paths: ResidualPaths,
        covariates: ScoredCovariates,
        rescaled: bool,
        n_steps: int = N_STEPS,
        transform: TimeTransform | None = None,
        observed_share: float = OBSERVED_SHARE,
    ) -> None:
        self.rows = slice(None) if paths.design_rows is None else paths.design_rows
        self.x, self.predictor = covariates.x[self.rows], paths.hazard.predictor
        self._paths, self._rescaled = paths, rescaled
        self._set_references(covariates.groups)
        self._set_steps(n_steps)
        self._locations = [self._locate(point) for point in paths.points]
        self._failure_steps = self._locations[1 if paths.is_grouped else 0].steps
        self._expected = self._hazard_by_step(lambda point: point.information_weight)
        self._set_time_basis(transform)
        if (acts_on := covariates.acts_on) is not None:
            self.ancillary_columns = {
                self.fitted[i]: np.flatnonzero(acts_on == i)
                for i in np.unique(acts_on[acts_on > 0])
            }
        self.fitted = [g for i, g in enumerate(self.fitted) if i not in covariates.fixed]

        # ∫ g dN - ∫ g dΛ.
        at_failures = self._basis_at_failures()
        pattern = paths.failed.pattern if paths.is_grouped else None
        self.integrals = self._sum_by_row([(pattern, at_failures * paths.exact_counts[..., None])])
        self.integrals -= self._integrate(self._time_basis, lambda point: point.score_weight)

        # (1 - s) ∫ g_j g_k dΛ + s ∫ g_j g_k dN.
        s, products = observed_share, pair_products(self._time_basis)
        weights = self._integrate(products, lambda point: (1 - s) * point.information_weight)
        observed = pair_products(at_failures * np.sqrt(s * paths.failed.counts)[..., None])
        weights += self._sum_by_row([(pattern, observed)])
        self.information_terms = [
            InformationTerms(weights, np.asarray, self.x, self.ancillary_columns)
        ]

    # The steps and the time basis.

    def _set_references(self, groups: Array | None) -> None:
        """Choose the typical unit, with the failures' mean parameters, and each group's reference.

        The references' parameters have the shape (n_samples, n_groups).
        """
        cells, hazard = self._paths.failed, self._paths.hazard
        self._failure_shares = cells.counts / cells.counts.sum(axis=1, keepdims=True)
        predictor, *ancillary = (
            values if values.shape[1] == 1 else dot(self._failure_shares, values)[:, None]
            for values in hazard.for_patterns(cells.pattern).working
        )
        self._typical = Hazard(hazard.distribution, predictor, tuple(ancillary))
        self._groups, of_groups, of_own_group = None, self._typical.working, predictor
        if groups is not None:
            self._groups = np.unique(groups[self.rows], return_inverse=True)[1]
            members = np.eye(self._groups.max() + 1)[self._groups]
            means = members / members.sum(axis=0)
            of_groups = tuple(v @ means for v in np.broadcast_arrays(*hazard.working))
            of_own_group = of_groups[0][:, self._groups]
        self._references = Hazard(hazard.distribution, of_groups[0], of_groups[1:])
        # On rescaled time every relative risk is 1, and a sample that has no fit keeps its NaN.
        self._risks = np.exp((self.predictor - of_own_group) * (0.0 if self._rescaled else 1.0))

    def _group_of(self, pattern: Array | None) -> Array:
        assert self._groups is not None
        return self._groups if pattern is None else self._groups[pattern]

    def _on_common_scale(self, residuals: Array, pattern: Array | None) -> Array:
        """Return the typical unit's cumulative hazard at the points that have these residuals."""
        of_reference = residuals / _at_points(self._risks, pattern)
        if self._rescaled or self._groups is None:
            return np.asarray(of_reference)
        ages = self._references.for_patterns(self._group_of(pattern)).inverse(of_reference)
        return self._typical.cumulative(ages)

    def _set_steps(self, n_steps: int) -> None:
        """Choose the ends of the steps on the common scale, and their edges on each reference's.

        The edges have the shape (n_samples, n_groups, n_steps + 1). The first step starts at 0, and
        the last also takes whatever lies beyond its edge.
        """
        cells, shares, references = self._paths.failed, self._failure_shares, self._references
        residuals = cells.lower
        if self._paths.is_grouped:
            residuals = expected_residuals(cells.lower, cells.upper)
        logs = np.log(self._on_common_scale(residuals, cells.pattern).clip(1e-300, 1e300))
        mean = dot(shares, logs)[:, None]
        deviation = np.sqrt(dot(shares, (logs - mean) ** 2))[:, None].clip(1e-3)
        # If some units never fail, the last step ends just short of the highest cumulative hazard.
        highest = (references if self._rescaled else self._typical).at_infinity
        log_last = np.minimum(
            mean + _STEPS_TO * deviation, np.log(highest.max(axis=1, keepdims=True)) - 1e-3
        )
        self._log_first = mean + _STEPS_FROM * deviation
        self._log_width = (log_last - self._log_first) / (n_steps - 1)
        self._ends = np.exp(self._log_first + self._log_width * np.arange(n_steps))
        ends = np.repeat(self._ends[:, None], references.predictor.shape[1], axis=1)
        if not (self._rescaled or self._groups is None):
            ages = self._typical.inverse(self._ends)[:, None]
            ends = self._by_group_and_step(references).cumulative(ages)
        self._edges = np.pad(ends, [(0, 0), (0, 0), (1, 0)])

    @staticmethod
    def _by_group_and_step(references: Hazard) -> Hazard:
        """Give the references' parameters a last axis, along which to broadcast the steps."""
        predictor, *ancillary = (values[..., None] for values in references.working)
        return Hazard(references.distribution, predictor, tuple(ancillary))

    def _locate(self, point: _PathPoint) -> _Location:
        risks, n_steps = _at_points(self._risks, point.pattern), self._ends.shape[1]
        logs = np.log(self._on_common_scale(point.residuals, point.pattern))
        steps = (logs - self._log_first) / self._log_width + 1
        steps = np.fmin(np.fmax(steps, 0), n_steps - 1).astype(np.intp)
        if self._groups is not None:
            steps += n_steps * self._group_of(point.pattern)
        before_step = risks * _look_up(self._edges[..., :-1], steps)
        return _Location(steps, risks, point.residuals - before_step)

    def _expected_shares(self) -> Array:
        """Return the share of expected failures by each step's end, shape (n_samples, n_steps)."""
        cumulative = np.cumsum(self._expected.sum(axis=1), axis=1)
        return np.asarray(cumulative / cumulative[:, -1:])

    def _parameter_scores(self) -> list[Array]:
        """Return the mean in each step of each working parameter's effect on the log hazard."""
        references = self._by_group_and_step(self._references)
        distribution, (predictor, *ancillary) = references.distribution, references.working
        # A group's last step ends short of any cumulative hazard that it never reaches.
        ends = np.minimum(self._edges[..., 1:], references.at_infinity * np.exp(-1e-3))
        if distribution.accelerated_time:
            # Covariates rescale time, so any unit serves. At 0, a change of shape keeps the scale.
            predictor = 0.0 * predictor
        working = predictor, *ancillary
        u = distribution.inverse_cumulative_hazard(ends, *working)
        slopes = distribution.loglik_derivatives(u, np.zeros(u.shape), *working).gradient
        if not ancillary:
            # With no shape of its own, the checks look for a change in a Weibull shape.
            slopes = [*slopes, -ends * np.log(ends)]
        widths = gaps(ends)
        return [np.where(widths == 0, 0.0, -gaps(slope) / widths) for slope in slopes]

    def _set_time_basis(self, transform: TimeTransform | None) -> None:
        """Set the basis (n_samples, n_groups, n_steps, n_basis), `fitted` and `polynomials`."""
        shares, (level, shape, *other_scores) = self._expected_shares(), self._parameter_scores()
        polynomials = legvander(2 * shares - gaps(shares) - 1, 3 + len(other_scores))
        line, *higher = np.moveaxis(polynomials[:, None], -1, 0)[1:]
        basis = [level]
        if transform is not None:
            middles = self._ends * np.exp(-self._log_width / 2)
            basis.append(transform(self._typical.inverse(middles))[:, None])
        first_trend, spare = (shape, line) if self._rescaled else (line, shape)
        basis += [first_trend, *higher, spare, *other_scores]
        self._time_basis = np.stack(np.broadcast_arrays(*basis), axis=-1)

        position = {id(function): i for i, function in enumerate(basis)}
        fitted = [level, shape, *other_scores][: len(self._typical.working)]
        self.fitted = [position[id(function)] for function in fitted]
        self.polynomials = [position[id(function)] for function in (line, *higher)]

    def _basis_at_failures(self) -> Array:
        """Return the time basis at each failure, shape (n_samples, n_failures, n_basis).

        Over an interval it is the mean, times the root of the share of information that is kept.
        """
        cells, at_steps = self._paths.failed, _look_up(self._time_basis, self._failure_steps)
        if not self._paths.is_grouped:
            return at_steps
        lower, upper = (self._integrals_to(self._time_basis, end) for end in self._locations[:2])
        widths = (cells.upper - cells.lower)[..., None]
        means = (upper - lower) * (np.sqrt(relative_information(widths)) / widths)
        return np.where((cells.counts > self._paths.exact_counts)[..., None], means, at_steps)

    # Integrals, by row of the design and by step.

    def _integrals_to(self, functions: Array, location: _Location) -> Array:
        """Return ∫ g dΛ from 0 to each point, shape (n_samples, n_points, n_functions)."""
        over_steps = functions * np.diff(self._edges)[..., None]
        integrals = _look_up(np.cumsum(over_steps, axis=2) - over_steps, location.steps)
        integrals *= location.risks[..., None]
        in_step = _look_up(functions, location.steps)
        in_step *= location.hazard_in_step[..., None]
        integrals += in_step
        return integrals

    def _integrate(self, functions: Array, weights_of: _PointWeights) -> Array:
        """Return each row's weighted ∫ g dΛ, shape (n_samples, n_functions, n_rows)."""

        def weighted_integrals(point: _PathPoint, at: _Location) -> Array:
            # An integral is linear in these two, which are smaller arrays than it is.
            weights = weights_of(point)
            weighted = _Location(at.steps, weights * at.risks, weights * at.hazard_in_step)
            return self._integrals_to(functions, weighted)

        return self._sum_by_row(
            (point.pattern, weighted_integrals(point, location))
            for point, location in zip(self._paths.points, self._locations, strict=True)
        )

    def _sum_by_row(self, pieces: Iterable[tuple[Array | None, Array]]) -> Array:
        """Sum the points' values by their design row, shape (n_samples, n_columns, n_rows).

        Each piece is a pattern, and values of shape (n_samples, n_points, n_columns).
        """
        (n_samples, n_rows), total = self.predictor.shape, None
        for pattern, values in pieces:
            if pattern is not None:
                keys = (pattern + n_rows * np.arange(n_samples)[:, None]).ravel()
                entries = np.ones(keys.size), keys, np.arange(keys.size + 1)
                adder = sparse.csc_array(entries, (n_samples * n_rows, keys.size))
                sums = adder @ values.reshape(-1, values.shape[-1])
                values = sums.reshape(n_samples, n_rows, -1)
            total = values if total is None else total + values
        return np.ascontiguousarray(np.swapaxes(np.asarray(total), 1, 2))

    def _sum_by_step(self, steps: Array, values: Array) -> Array:
        """Add up the points' values by their steps, shape (n_samples, n_groups, n_steps)."""
        shape = *self._edges.shape[:2], self._ends.shape[1]
        return sums_by_key(steps, values, shape[1] * shape[2]).reshape(shape)

    def _hazard_by_step(self, weights_of: _PointWeights) -> Array:
        """Return the weighted hazard that was run up in each step of each group."""
        widths = np.diff(self._edges)
        total = np.zeros_like(widths)
        for point, at in zip(self._paths.points, self._locations, strict=True):
            weights = weights_of(point)
            risk_passing_through = sum_after(self._sum_by_step(at.steps, weights * at.risks))
            of_those_ending = self._sum_by_step(at.steps, weights * at.hazard_in_step)
            total += risk_passing_through * widths + of_those_ending
        return total

    def _expected_by_step(self, f: Array) -> Array:
        """Return the sum of f over the expected failures in each step of each group."""
        f = np.broadcast_to(f, self.predictor.shape)
        return self._hazard_by_step(
            lambda point: point.information_weight * _at_points(f, point.pattern)
        )

    def _score_by_step(self, f: Array) -> tuple[Array, Array]:
        """Return Σ f dM in each step, and the sum of f over its expected failures."""
        paths, f = self._paths, np.broadcast_to(f, self.predictor.shape)
        observed = paths.exact_counts * _at_points(f, paths.failed.pattern)
        score = self._sum_by_step(self._failure_steps, observed)
        score -= self._hazard_by_step(
            lambda point: point.score_weight * _at_points(f, point.pattern)
        )
        return score.sum(axis=1), self._expected_by_step(f).sum(axis=1)

    # What the checks and the plots read.

    def residuals(self) -> Array:
        paths = self._paths
        minus_expected = [
            (point.pattern, -(point.score_weight * point.residuals)[..., None])
            for point in paths.points
        ]
        observed = paths.failed.pattern, paths.exact_counts[..., None]
        return self._sum_by_row([*minus_expected, observed])[:, 0]

    def effective_events(self) -> float:
        cells = self._paths.failed
        return float(np.sum(cells.counts * relative_information(cells.upper - cells.lower)))

    def process(self, f: Array) -> Array:
        """Return the score process.

        Each column is measured from its mean over the risk set, unless it is constant.
        """
        (score_of_one, total), processes = self._score_by_step(np.ones(1)), []
        any_at_risk = total > 1e-9 * total.max(axis=1, keepdims=True)
        for column in f.T:
            score, expected = self._score_by_step(column)
            mean = np.where(any_at_risk & (np.ptp(column) > 0), expected / total, 0.0)
            processes.append(np.cumsum(score - mean * score_of_one, axis=1))
        return np.stack(processes, axis=-1)

    def steps(self) -> tuple[Array, Array, Array]:
        """Return each step's end as a cumulative hazard, and its observed and expected failures."""
        score, expected = self._score_by_step(np.ones(1))
        return self._ends, expected + score, expected

    def time_points(self) -> tuple[Array, Array, Array]:
        group_sizes = self._expected[0].sum(axis=1)
        time_basis = np.average(self._time_basis[0], axis=0, weights=group_sizes)
        return self._typical.inverse(self._ends)[0], self._expected_shares()[0], time_basis

    def failures(self, f: Array) -> Failures:
        cells = take(self._paths.failed, 0)
        used = cells.counts > 0
        time_basis = self._basis_at_failures()[0, used]
        return Failures(f[cells.pattern[used]], time_basis, cells.counts[used])

    def row_scores(self, f: Array, g: int) -> Array:
        return np.asarray(f * self.integrals[0, g, :, None])


class ReweightedMartingales(ParametricMartingales):
    """The martingales of one sample, with each row's weight multiplied by its factor.

    The model is refitted to first order, from the ``influences`` that `Scorer.influences` gives for
    its own parameters. A true refit would move failures from step to step. That is noise which no
    change of weights stands for, and it makes a band both wider and lopsided.
    """

    def __init__(self, fits: ParametricMartingales, influences: Array, factors: Array) -> None:
        vars(self).update(vars(fits))
        self._factors, n_basis = factors, fits.integrals.shape[1]
        change = influences.T @ (factors - 1)
        # The refit adds to each row's log hazard these multiples of the parameters' scores.
        self._shifts, of_covariates = {g: change[g] for g in self.fitted}, change[n_basis:].copy()
        for g, columns in self.ancillary_columns.items():
            self._shifts[g] = change[g] + self.x[:, columns] @ of_covariates[columns]
            of_covariates[columns] = 0.0
        self._shifts[LEVEL] = change[LEVEL] + self.x @ of_covariates
        weights, pairs = fits.information_terms[0].weights, pair_index(n_basis)
        explained = sum(shift * weights[:, pairs[g]] for g, shift in self._shifts.items())
        self.integrals = factors * fits.integrals - explained
        self.information_terms = [
            InformationTerms(factors * weights, np.asarray, self.x, self.ancillary_columns)
        ]

    def residuals(self) -> Array:
        shifted = self._time_basis[..., list(self._shifts)]
        expected = self._integrate(shifted, lambda point: point.information_weight)
        explained = sum(shift * expected[:, i] for i, shift in enumerate(self._shifts.values()))
        return np.asarray(self._factors * super().residuals() - explained)

    def _score_by_step(self, f: Array) -> tuple[Array, Array]:
        score, expected = super()._score_by_step(f * self._factors)
        for g, shift in self._shifts.items():
            score -= np.sum(self._time_basis[..., g] * self._expected_by_step(f * shift), axis=1)
        return score, expected
