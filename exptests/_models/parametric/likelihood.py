"""Exact, interval-censored and late-entry rows, as the terms of one log-likelihood.

Each term is a count times the log density or the log survival at one time. A late entry is a
survivor with a negative count. A failure in (lower, upper] is a survivor at ``lower``, plus
log(1 - exp(H(lower) - H(upper))).

The search from several starts, for a likelihood that may have more than one maximum.

The starts follow from each sample alone, so that resamples get the same search as the data.

The likelihood of every parametric model, maximised for a whole batch of samples at once.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from exptests._data.sample import Counted, Sample, failed, take
from exptests._distributions.base import (
    IDENTITY,
    Derivatives,
    Hazard,
    LifetimeDistribution,
    PlainFit,
    TimeScale,
)
from exptests._exceptions import FitError
from exptests._models.maximum_likelihood import Estimate, find_maximum, invert_information
from exptests._models.model_data import StandardisedCovariates
from exptests._numerics.batches import sums_by_key
from exptests._numerics.linear_algebra import WeightedSums
from exptests._numerics.optimisation import (
    Limits,
    Objective,
    ascend,
    ascend_within,
    composed,
    jacobian,
)
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    expected_residuals,
    side_by_side,
)
from exptests._types import Array

# Exact times have a column for each row of the design, and may have weights as their counts.
Batch = Sample | GroupedBatch


class _Intervals(NamedTuple):
    """The failures' counts, whether each has a lower bound above 0, and whether it is wide."""

    counts: Array
    has_lower: Array
    is_wide: Array


@dataclass(frozen=True, eq=False)
class LikelihoodTerms:
    """The terms of a batch of samples, in arrays of shape (n_samples, n_terms).

    Attributes
    ----------
    u : the standardised time of each term.
    events : 1 where the term is a density, and 0 where it is a survival.
    counts : None if all are 1, which is the fast path.
    pattern : each term's row of the design; shape (n_terms,) if the samples share it, and None if
        term i is row i.
    intervals : if there are any, the last terms are their lower bounds and then their upper bounds.
    """

    u: Array
    events: Array
    counts: Array | None = None
    pattern: Array | None = None
    intervals: _Intervals | None = None

    @classmethod
    def of(cls, batch: Batch, scale: TimeScale) -> Self:
        if isinstance(batch, GroupedBatch):
            return cls._of_grouped(batch, scale)
        u, events = scale.standardise(batch.times), failed(batch).astype(np.float64)
        counts = batch.counts if isinstance(batch, Counted) else None
        if batch.entry is None:
            return cls(u, events, counts)
        # Resamples keep the data's times of entry.
        late = np.flatnonzero(batch.entry[0] > 0)
        own, shape = np.ones(u.shape) if counts is None else counts, (len(u), late.size)
        return cls(
            np.hstack([u, np.broadcast_to(scale.standardise(batch.entry[0, late]), shape)]),
            np.hstack([events, np.zeros(shape)]),
            np.hstack([own, -own[:, late]]),
            np.append(np.arange(batch.n_obs), late),
        )

    @classmethod
    def _of_grouped(cls, batch: GroupedBatch, scale: TimeScale) -> Self:
        cells, intervals = batch.failed, None
        changes = [batch.alive, RiskSetChanges(cells.pattern, cells.lower, cells.counts)]
        is_wide = (cells.upper > cells.lower) & (cells.counts > 0)
        if is_wide.any():
            changes.append(RiskSetChanges(cells.pattern, cells.upper, is_wide))
            intervals = _Intervals(cells.counts, cells.lower > 0, is_wide)
        terms, first = side_by_side(*changes), batch.alive.times.shape[1]
        # A term that counts for nothing is moved to a time at which it cannot overflow.
        used, events = (terms.times > 0) & (terms.counts != 0), np.zeros(terms.times.shape)
        u = np.where(used, scale.standardise(terms.times), 0.0)
        counts, last = terms.counts * used * 1.0, first + is_wide.shape[1]
        events[:, first:last], counts[:, last:] = cells.lower == cells.upper, 0.0
        return cls(u, events, counts, terms.pattern, intervals)

    @cached_property
    def exact_failures(self) -> Array:
        """The number of exact failures that each term stands for."""
        return self.events if self.counts is None else self.events * self.counts

    @cached_property
    def failures(self) -> FailureIntervals:
        """The failures' bounds on standardised time, among terms that count no failure."""
        pattern = np.arange(self.u.shape[1]) if self.pattern is None else self.pattern
        if self.intervals is None:
            return FailureIntervals(pattern, self.u, self.u, self.exact_failures)
        counts, has_lower, is_wide = self.intervals
        width = counts.shape[1]
        lower, upper = self.u[:, -2 * width : -width], self.u[:, -width:]
        bounds = np.where(has_lower, lower, -np.inf), np.where(is_wide, upper, lower)
        return FailureIntervals(pattern[..., -width:], *bounds, counts)

    def part(self, samples: Array) -> Self:
        """Select some samples of the batch."""
        counts, pattern = (
            v if v is None or v.ndim == 1 else v[samples] for v in (self.counts, self.pattern)
        )
        intervals = self.intervals and _Intervals(*(v[samples] for v in self.intervals))
        return type(self)(self.u[samples], self.events[samples], counts, pattern, intervals)

    def contributions(self, hazard: Hazard) -> Derivatives:
        """Return what each term adds to the log-likelihood. ``hazard`` has a row for each term."""
        own = hazard.distribution.loglik_derivatives(self.u, self.events, *hazard.working)
        if (counts := self.counts) is None:
            return own
        if self.intervals is None:
            return own.mapped(lambda values: counts * values)
        return _with_intervals(own, counts, self.intervals)


def _with_intervals(own: Derivatives, counts: Array, intervals: _Intervals) -> Derivatives:
    """Weigh the terms, and add each interval's log(1 - exp(-hazard)) at its upper bound."""
    failures, has_lower, is_wide = intervals
    lower, upper = (
        np.s_[:, -2 * is_wide.shape[1] : -is_wide.shape[1]],
        np.s_[:, -is_wide.shape[1] :],
    )
    # The odds of outliving the interval, for a unit that is alive as it starts.
    odds = 1 / np.expm1(np.where(is_wide, has_lower * own.value[lower] - own.value[upper], np.inf))
    if (is_wide & (odds == 0)).any():
        # An upper bound that no unit outlives adds nothing, though its terms may have overflowed.
        idle = np.zeros(counts.shape, bool)
        idle[upper] = odds == 0
        own = own.mapped(lambda values: np.where(idle, 0.0, values))
    weights, value = counts.copy(), counts * own.value
    weights[lower] *= 1 + odds
    weights[upper], value[upper] = -failures * odds, -failures * np.log1p(odds)
    rises = [has_lower * slope[lower] - slope[upper] for slope in own.gradient]
    information = [[weights * entry for entry in row] for row in own.information]
    for rise, row in zip(rises, information, strict=True):
        bend = failures * odds * (1 + odds) * rise
        for other, entry in zip(rises, row, strict=False):
            entry[upper] += bend * other
    return Derivatives(value, [weights * g for g in own.gradient], information, own.per_failure)


def log_likelihood(batch: Batch, hazard: Hazard) -> float:
    """Return the log-likelihood of a batch of one, with densities in the user's unit of time."""
    terms = LikelihoodTerms.of(batch, scale := hazard.distribution.time_scale)
    found = terms.contributions(hazard if terms.pattern is None else hazard.of(terms.pattern))
    exact = terms.exact_failures > 0
    shared = scale.log_jacobian(scale.to_times(terms.u[exact]))
    if found.per_failure is not None:
        shared += np.ravel(found.per_failure.value)
    return float(found.value.sum() + np.sum(terms.exact_failures[exact] * shared))


# Of many starts, each takes so many steps, and then so many of the highest go on to their maxima.
_TRIAL_STEPS, _FINALISTS = 7, 3
# In log-likelihood: a maximum that is lower by more has no part in a confidence interval.
_RIVAL_DROP = 6.0
# A move that is sure to cross a kink at which a search has ended.
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False)
class Search:
    """The search of a batch of samples, whose design has the standardised covariates ``x``."""

    distribution: LifetimeDistribution
    x: Array
    terms: LikelihoodTerms
    objective: Objective
    first_guess: Array | None

    @property
    def _n_linear(self) -> int:
        return int(1 + self.x.shape[1])

    @cached_property
    def _first_failure(self) -> Array:
        cells = self.terms.failures
        return np.asarray(
            np.where(cells.counts > 0, cells.upper, np.inf).min(axis=1, keepdims=True)
        )

    @cached_property
    def limits(self) -> Limits | None:
        """The range of the working parameters in each sample, or None if they are all free."""
        if not self.distribution.limits(np.zeros((1, 1))):
            return None
        ranges = [(-np.inf, np.inf)] * self._n_linear + self.distribution.limits(
            self._first_failure
        )
        low, high = (
            np.hstack([np.broadcast_to(own, self._first_failure.shape) for own in side])
            for side in zip(*ranges, strict=True)
        )
        return Limits(low, high, self.distribution.kinked)

    def admits(self, theta: Array) -> Array:
        """Mark the samples whose parameters the distribution takes for a fit."""
        if self.limits is None:
            return np.ones(len(theta), bool)
        ancillary = theta[:, self._n_linear :].T[..., None]
        return self.distribution.admits(self._first_failure, *ancillary)

    @property
    def concave(self) -> bool:
        counts = self.terms.counts
        return self.distribution.concave and (counts is None or counts.min() >= 0)

    def covariance(self, theta: Array, information: Array) -> Array:
        """Invert one sample's information. A parameter at a limit or a kink is taken as known."""
        free = np.ones(theta.size, bool) if self.limits is None else ~self.limits.reached(theta)[0]
        if self.distribution.kinked and free[-1]:
            either_side = theta + np.outer([-_NUDGE, _NUDGE], np.eye(theta.size)[-1])
            before, after = self.objective(either_side, np.zeros(2, np.intp))[1][:, -1]
            free[-1] = abs(before - after) < 10 * _NUDGE * abs(information[-1, -1])
        covariance, own = np.zeros(information.shape), np.ix_(free, free)
        covariance[own] = invert_information(information[own])
        return covariance

    def climb(self, starts: Array, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return the maximum that each start leads to, whether it is one, and its height."""
        theta, found, value = ascend_within(
            self.objective, starts, self.concave, to_limit, self.limits
        )
        return theta, found & self.admits(theta), value

    @cached_property
    def plain_fit(self) -> tuple[Array, Array, Array]:
        """The climb with the further parameters held at the first guess: the plain distribution."""
        start = self.first_guess
        assert start is not None
        assert self.limits is not None
        assert self.distribution.plain is not None
        first = self.x.shape[1] + len(self.distribution.plain.parameters)
        starts = np.tile(start, (len(self.terms.u), 1))
        return ascend(self.objective, starts, False, True, self.limits.holding(first, start))

    def _starts(self) -> Array:
        """Return the distribution's starts, shape (n_starts, n_samples, n_parameters)."""
        p, cells, theta = self._n_linear, self.terms.failures, self.plain_fit[0]
        predictor, ancillary = theta[:, :1], tuple(theta[:, p:].T[..., None])
        if p > 1:
            predictor = predictor + theta[:, 1:p] @ self.x.T
            pattern = np.broadcast_to(cells.pattern, cells.counts.shape)
            predictor = np.take_along_axis(predictor, pattern, axis=1)
        lower, upper = (
            self.distribution.cumulative_hazard(u, predictor, *ancillary)
            for u in (cells.lower, cells.upper)
        )
        residuals = expected_residuals(lower, upper) if self.terms.intervals else lower
        plain = PlainFit((theta[:, :1], *ancillary), self._first_failure, residuals, cells.counts)

        def stacked(plain: PlainFit) -> Array:
            starts = self.distribution.starts(plain)
            return np.array([np.hstack(np.broadcast_arrays(*own)) for own in starts])

        starts = stacked(plain)
        # A start that stretches the predictor stretches its coefficients too.
        moved = stacked(replace(plain, working=(theta[:, :1] + 1, *ancillary))) if p > 1 else starts
        coefficients = (moved - starts)[..., :1] * theta[:, 1:p]
        return np.concatenate([starts[..., :1], coefficients, starts[..., 1:]], axis=2)

    def rivals(self) -> Array:
        """Return one sample's other local maxima that are nearly as high, the highest first."""
        tried = [self.climb(own, to_limit=True) for own in self._starts()]
        theta, found, values = map(np.concatenate, zip(*tried, strict=True))
        drops = np.max(values, where=found, initial=-np.inf) - values[found]
        drops, first = np.unique(drops.round(2), return_index=True)
        return np.asarray(theta[found][first[(drops > 0) & (drops < _RIVAL_DROP)]])

    def best(self, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return what `climb` does, for the highest maximum that the starts lead to."""
        starts = self._starts()
        if len(starts) > _FINALISTS + 1:
            tried = [
                ascend(self.objective, own, False, True, self.limits, _TRIAL_STEPS)
                for own in starts
            ]
            starts, _, values = map(np.array, zip(*tried, strict=True))
            starts = np.take_along_axis(
                starts, np.argsort(-values, axis=0)[:_FINALISTS, :, None], 0
            )
        tried = [self.climb(own, to_limit=True) for own in starts]
        theta, found, values = map(np.array, zip(*tried, strict=True))
        # A climb that was cut short while it still rose has a second turn, if it is the highest.
        admitted = np.array([self.admits(own) for own in theta])
        winner = np.where(admitted, values, -np.inf).argmax(axis=0), np.arange(len(self.terms.u))
        if to_limit and (found | ~admitted)[winner].all():
            return theta[winner], found[winner], values[winner]
        return self.climb(theta[winner], to_limit)


# The most rows for which a resample is searched from every start.
_WIDEST_SEARCHED = 10_000


@dataclass(frozen=True, eq=False)
class ParametricLikelihood:
    """A distribution and the covariates of its design, ready to be fitted to any kind of rows.

    The working parameters are the intercept, the coefficients of the standardised covariates, and
    the ancillary parameters. The named ones are the coefficients in the user's units, and then
    the distribution's parameters, with all covariates at 0.

    Attributes
    ----------
    start : the working parameters from which a search starts, shape (n_parameters,).
    fixed : the values at which any named parameters are held.
    first_guess : the start that the data gave, which stays when ``start`` moves to an estimate.
    """

    distribution: LifetimeDistribution
    covariates: StandardisedCovariates
    start: Array
    fixed: Mapping[str, float] = field(default_factory=dict)
    first_guess: Array | None = None

    @classmethod
    def for_table(
        cls,
        distribution: LifetimeDistribution,
        covariates: StandardisedCovariates,
        table: GroupedTable,
    ) -> Self:
        """Take the time scale and the starting values from the data."""
        if (table.upper == 0).any():
            raise FitError(
                f"times has a failure at zero, where the {distribution.name} model takes a "
                "logarithm. If the times are rounded, leave resolution out; or give that failure "
                "as an interval from 0, with upper=. A small constant would bias the fit."
            )
        table = take(table, table.exits > 0)
        times, failures = (table.lower + table.exits) / 2, table.counts * table.failed
        distribution = distribution.adapted_to(times, failures)
        u = distribution.time_scale.standardise(times)
        intercept, *ancillary = distribution.start(u, failures, table.counts)
        start = np.r_[intercept, 0 * covariates.mean, ancillary]
        return cls(distribution, covariates, start, first_guess=start)

    def select(self, rows: Array) -> Self:
        """Keep these rows of the design."""
        return replace(self, covariates=self.covariates.select(rows))

    @cached_property
    def _design(self) -> WeightedSums:
        return WeightedSums(np.column_stack([np.ones(len(self.covariates.x)), self.covariates.x]))

    @property
    def _coefficients(self) -> slice:
        return slice(1, 1 + self.covariates.columns.size)

    def _ancillary(self, theta: Array) -> tuple[Array, ...]:
        return tuple(theta[..., i, None] for i in range(self._coefficients.stop, theta.shape[-1]))

    def coefficients(self, theta: Array) -> Array:
        """Return the terms of the linear predictor, in the covariates' own units."""
        return np.asarray(theta[..., self._coefficients] / self.covariates.spread)

    def to_named(self, theta: Array) -> Array:
        """Map working parameters, along the last axis, to named ones on their links' scales."""
        coef, ancillary = self.coefficients(theta), self._ancillary(theta)
        at_zero = theta[..., :1] - (coef @ self.covariates.mean)[..., None]
        own = self.distribution.to_natural_parameters(at_zero, *ancillary)
        return np.concatenate([coef * self.distribution.coefficient_factor(*ancillary), *own], -1)

    def to_working(self, named: Array) -> Array:
        """Invert `to_named`."""
        p, mean, spread = self.covariates.columns.size, self.covariates.mean, self.covariates.spread
        own = (named[..., i, None] for i in range(p, named.shape[-1]))
        at_zero, *ancillary = self.distribution.to_working_parameters(*own)
        coef = named[..., :p] / self.distribution.coefficient_factor(*ancillary)
        return np.concatenate([at_zero + (coef @ mean)[..., None], coef * spread, *ancillary], -1)

    def log_time_ratios(self, theta: Array) -> Array:
        """Return the log of the factor by which a unit of each covariate multiplies lifetimes."""
        return np.asarray(
            self.coefficients(theta) * self.distribution.log_time_factor(*self._ancillary(theta))
        )

    def hazard(self, theta: Array, x: Array | None = None) -> Hazard:
        """Return the hazards of a batch of estimates, for the design or other standardised rows."""
        x = self.covariates.x if x is None else x
        predictor = theta[:, :1] + theta[:, self._coefficients] @ x.T
        return Hazard(self.distribution, predictor, self._ancillary(theta))

    def objective(self, terms: LikelihoodTerms) -> Objective:
        """Return the log-likelihood up to a constant, with its gradient and its information."""
        design, n_exact = self._design, terms.exact_failures.sum(axis=1, keepdims=True)
        if terms.pattern is not None and terms.pattern.ndim == 1:
            design, terms = WeightedSums(design.x[terms.pattern]), replace(terms, pattern=None)
        p, everything = design.x.shape[1], np.arange(len(terms.u))

        def objective(theta: Array, samples: Array) -> tuple[Array, Array, Array]:
            own = terms if np.array_equal(samples, everything) else terms.part(samples)
            predictor = theta[:, :p] @ design.x.T if p > 1 else theta[:, :1]
            hazard = Hazard(self.distribution, predictor, self._ancillary(theta))
            found = own.contributions(hazard if own.pattern is None else hazard.of(own.pattern))
            return _totals(found, design, own.pattern, n_exact[samples])

        return objective

    def objective_of_one(self, batch: Batch) -> Callable[[Array], tuple[Array, Array, Array]]:
        """Return the `objective` of one sample, as a function of any number of estimates."""
        terms = LikelihoodTerms.of(batch, self.distribution.time_scale)
        if terms.pattern is not None:
            terms = replace(terms, pattern=terms.pattern.ravel())
        objective = self.objective(terms)
        return lambda theta: objective(theta, np.zeros(len(theta), np.intp))

    def search(self, batch: Batch, samples: Array | None = None) -> Search:
        """Set up the search for the maxima of a batch, or of some of its samples."""
        terms = LikelihoodTerms.of(batch, self.distribution.time_scale)
        terms = terms if samples is None else terms.part(samples)
        own, x = self.distribution, self.covariates.x
        return Search(own, x, terms, self.objective(terms), self.first_guess)

    def _constraint(self) -> tuple[Array, Callable[[Array], Array]]:
        """Return which working parameters are free, and the map from those to all of them."""
        own, p = self.distribution, self.covariates.columns.size
        names = [*map(str, self.covariates.columns), *own.parameters]
        links = dict(
            zip(names, enumerate([IDENTITY] * p + [*own.parameters.values()]), strict=True)
        )
        held = [links[name][0] for name in self.fixed]
        values = [links[name][1].function(value) for name, value in self.fixed.items()]
        # The location goes with the intercept, which is the first working parameter.
        order = [location := links[own.location][0], *np.delete(range(len(names)), location)]
        free = ~np.isin(order, held)

        def complete(some: Array) -> Array:
            theta = np.tile(self.start, (*some.shape[:-1], 1))
            theta[..., free] = some
            named = self.to_named(theta)
            named[..., held] = values
            return self.to_working(named)

        return free, complete

    def _solve(self, search: Search, widely: bool, to_limit: bool) -> tuple[Array, Array]:
        """Climb from the start, or else ``widely``, from each of the distribution's starts."""
        objective, starts = search.objective, np.tile(self.start, (len(search.terms.u), 1))
        if not self.fixed:
            if widely:
                return search.best(to_limit)[:2]
            return search.climb(starts, to_limit)[:2]
        free, complete = self._constraint()
        some, converged = starts[:, free], np.ones(len(starts), bool)
        if free.any():
            limits = search.limits and search.limits.of_parameters(free)
            some, converged, _ = ascend(
                composed(objective, complete), some, search.concave, to_limit, limits
            )
        return complete(some), converged

    def fit(self, batch: Batch, nearest: bool = False) -> Estimate:
        """Fit a batch of one sample, and raise an error if it has no maximum.

        If there may be several, take the highest, or else the one ``nearest`` to the start.
        """
        own, covariates, search = self.distribution, self.covariates, self.search(batch)
        model = own.name, covariates.columns, covariates.x, self._coefficients
        solve = partial(self._solve, search, own.has_local_maxima and not nearest)
        theta, unbounded = find_maximum(solve, *model, own.has_local_maxima, own.no_fit)
        information = search.objective(theta[None], np.zeros(1, np.intp))[2][0]
        if not self.fixed:
            return Estimate(theta, search.covariance(theta, information), unbounded)
        free, complete = self._constraint()
        slopes = jacobian(complete, theta[free])
        covariance = invert_information(slopes.T @ information @ slopes)
        return Estimate(theta, slopes @ covariance @ slopes.T, unbounded)

    def refit(self, batch: Batch) -> Hazard:
        """Fit each sample of a batch, with NaN where there is no maximum, and no limit either."""
        # A regular model's resamples have their maximum near the estimate that they are drawn from.
        # So have very large ones of the others, unless a kink lies in between.
        own, search = self.distribution, self.search(batch)
        widely = not own.regular and (own.kinked or search.terms.u.shape[1] <= _WIDEST_SEARCHED)
        theta, converged = self._solve(search, widely, to_limit=True)
        if isinstance(batch, GroupedBatch):
            converged &= batch.failed.counts.any(axis=1)
        return self.hazard(np.where(converged[:, None], theta, np.nan))

    def row_scores(self, theta: Array, table: GroupedTable, x: Array | None = None) -> Array:
        """Return the score of each row of the design, or of ``x``, shape (n_rows, n_parameters)."""
        x = self.covariates.x if x is None else x
        terms = LikelihoodTerms.of(GroupedBatch.of_table(table), self.distribution.time_scale)
        assert terms.pattern is not None
        found = terms.contributions(self.hazard(theta[None], x).of(terms.pattern))
        scores = found.scores(terms.exact_failures)
        first, *others = (_by_row(terms.pattern, len(x), own)[0] for own in scores)
        return np.column_stack([first, x * first[:, None], *others])


def _by_row(pattern: Array | None, n_rows: int, values: Array) -> Array:
    """Add up values of shape (n_samples, n_terms) by their rows of the design."""
    if pattern is None:
        return values
    if n_rows == 1:
        return np.asarray(values.sum(axis=1, keepdims=True))
    return sums_by_key(pattern, values, n_rows)


def _totals(
    found: Derivatives, design: WeightedSums, pattern: Array | None, n_exact: Array
) -> tuple[Array, Array, Array]:
    """Add up the terms into each sample's log-likelihood, gradient and information."""
    n_rows, p = design.x.shape
    size, width = len(n_exact), p + len(found.gradient) - 1
    value, gradient = np.zeros(size), np.zeros((size, width))
    information = np.zeros((size, width, width))
    by_row = partial(_by_row, pattern, n_rows)
    gradient[:, :p] = by_row(found.gradient[0]) @ design.x
    information[:, :p, :p] = design.products(by_row(found.information[0][0]))
    for i, row in enumerate(found.information[1:], start=p):
        information[:, :p, i] = information[:, i, :p] = by_row(row[0]) @ design.x
    shared = found.per_failure and found.per_failure.mapped(lambda values: n_exact * values)
    for part in filter(None, (found, shared)):
        value += part.value.sum(axis=1)
        for i, (slope, row) in enumerate(
            zip(part.gradient[1:], part.information[1:], strict=True), p
        ):
            gradient[:, i] += slope.sum(axis=1)
            for j, entry in enumerate(row[1:], start=p):
                information[:, i, j] += entry.sum(axis=1)
                information[:, j, i] = information[:, i, j]
    return value, gradient, information
