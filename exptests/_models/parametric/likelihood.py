"""The likelihood of every parametric model, maximised for a whole batch of samples at once.

`ParametricLikelihood` joins a distribution to a design, and fits it. Each working parameter is
linear in its own columns of the design. In a plain model only the predictor has any, which is the
fast path, and keeps the usual families concave. `Search` finds the highest maximum, for the
distributions that may have more than one.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from exptests._data.sample import take
from exptests._design.column_roles import LOCATION, ColumnRoles
from exptests._distributions.base import (
    IDENTITY,
    Derivatives,
    Hazard,
    LifetimeDistribution,
    PlainFit,
)
from exptests._distributions.periods import WithPeriods
from exptests._distributions.varying import OnLinkScales
from exptests._exceptions import FitError
from exptests._models.maximum_likelihood import Estimate, find_maximum, invert_information
from exptests._models.model_data import StandardisedCovariates
from exptests._models.parametric.likelihood_terms import Batch, LikelihoodTerms
from exptests._numerics.batches import sums_by_key
from exptests._numerics.linear_algebra import WeightedCrossProducts
from exptests._numerics.optimisation import (
    Limits,
    Objective,
    ascend,
    ascend_across_kinks,
    restricted,
)
from exptests._recording.grouped_data import (
    GroupedBatch,
    GroupedTable,
    expected_residuals,
)
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

# Of many starts, each takes a few trial steps, and only the highest go on to their maxima.
_N_TRIAL_STEPS, _N_FINALISTS = 7, 3
# In log-likelihood: a local maximum that is lower by more has no part in a confidence interval.
_MAX_DROP_OF_RIVAL = 6.0
# Maximum number of those from which a constrained fit also starts.
_MAX_RIVALS = 5
# A move that is sure to cross a kink at which a search has ended.
_STEP_ACROSS_KINK = 1e-7


@dataclass(frozen=True, eq=False)
class Search:
    """The search for each sample's maximum, where there may be limits and several local maxima.

    The starts follow from each sample alone, so that resamples get the same search as the data.
    Where ancillary parameters have covariates, all samples take the likelihood's own starts
    instead.
    """

    likelihood: "ParametricLikelihood"
    terms: LikelihoodTerms
    objective: Objective

    @property
    def distribution(self) -> LifetimeDistribution:
        return self.likelihood.distribution

    @property
    def x(self) -> Array:
        return self.likelihood.covariates.x

    @property
    def _n_linear(self) -> int:
        """The number of parameters in the linear predictor, with its intercept."""
        return int(1 + self.x.shape[1])

    @cached_property
    def _first_failure(self) -> Array:
        """The standardised time by which each sample had a failure, shape (n_samples, 1)."""
        cells = self.terms.failures
        upper = np.where(cells.counts > 0, cells.upper, np.inf)
        return np.asarray(upper.min(axis=1, keepdims=True))

    @cached_property
    def limits(self) -> Limits | None:
        """The range of the working parameters in each sample, or None if they are all free."""
        project = self.likelihood.at_fixed_values if self.likelihood.fixed else None
        if not self.distribution.limits(np.zeros((1, 1))):
            shape = len(self.terms.u), self.likelihood.start.size
            return project and replace(Limits.none(shape), project=project)
        of_ancillary = self.distribution.limits(self._first_failure)
        ranges = [(-np.inf, np.inf)] * self._n_linear + of_ancillary
        low, high = (
            np.hstack([np.broadcast_to(limit, self._first_failure.shape) for limit in side])
            for side in zip(*ranges, strict=True)
        )
        kinked = self.distribution.kinked and not self.likelihood.has_fixed_extra
        return Limits(low, high, kinked, project)

    def admits(self, theta: Array) -> Array:
        """Mark the samples whose parameters the distribution accepts as a fit."""
        if self.distribution.plain is None:
            return np.ones(len(theta), bool)
        # Where the ancillary parameters differ between the rows, each row is judged as a sample.
        ancillary = self.likelihood.hazard(theta).ancillary
        by_row = np.broadcast_arrays(self._first_failure, *ancillary)
        admitted = self.distribution.admits(*(values.reshape(-1, 1) for values in by_row))
        return np.asarray(admitted.reshape(len(theta), -1).all(axis=1))

    @property
    def concave(self) -> bool:
        """Whether the log-likelihood is concave. The negative counts of late entry undo that."""
        counts = self.terms.counts
        return self.distribution.concave and (counts is None or counts.min() >= 0)

    def estimate(self, theta: Array, unbounded: tuple[str, ...]) -> Estimate:
        """Invert one sample's information. A parameter at a limit or a kink is taken as known."""
        information = self.objective(theta[None], np.zeros(1, np.intp))[2][0]
        limits = self.limits or Limits.none((1, theta.size))
        free = ~limits.reached(theta)
        if limits.kinked and free[0, -1]:
            step = _STEP_ACROSS_KINK
            either_side = theta + np.outer([-step, step], np.eye(theta.size)[-1])
            before, after = self.objective(either_side, np.zeros(2, np.intp))[1][:, -1]
            # At a kink the slope changes by far more than the curvature explains.
            free[0, -1] = abs(before - after) < 10 * step * abs(information[-1, -1])
        (directions,) = limits.directions(theta[None], free)
        covariance = (
            directions @ invert_information(restricted(information, directions)) @ directions
        )
        not_fixed = None if limits.project is None else limits.directions(theta[None])[0]
        return Estimate(theta, covariance, unbounded, not_fixed=not_fixed)

    def climb(self, starts: Array, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return where each start leads, whether that is a maximum, and its log-likelihood.

        With ``to_limit``, a supremum that is reached only at infinity counts as a maximum.
        """
        theta, converged, value = ascend_across_kinks(
            self.objective, starts, self.concave, to_limit, self.limits
        )
        return theta, converged & self.admits(theta), value

    @cached_property
    def simpler_fit(self) -> tuple[Array, Array, Array]:
        """The fit of the simpler distribution that this one extends, in the form of `climb`.

        The further parameters are held at the first guess, where the two distributions agree.
        """
        start = self.likelihood.first_guess
        assert start is not None
        assert self.limits is not None
        limits = self.limits.holding(self.likelihood.n_plain_parameters, start)
        if not self.likelihood.contains_plain_model:
            limits = replace(limits, project=None)
        return ascend(self.objective, np.tile(start, (len(self.terms.u), 1)), False, True, limits)

    def _starts(self) -> Array:
        """Return the distribution's starts, shape (n_starts, n_samples, n_parameters).

        It derives them from the fit of the simpler distribution, and from that fit's residuals.
        """
        if (given := self.likelihood.other_starts) is not None:
            starts = np.vstack([self.likelihood.start, given])
            return np.repeat(starts[:, None], len(self.terms.u), axis=1)
        p, cells, theta = self._n_linear, self.terms.failures, self.simpler_fit[0]
        intercept, coefficients = theta[:, :1], theta[:, 1:p]
        predictor, ancillary = intercept, tuple(theta[:, p:].T[..., None])
        if p > 1:
            pattern = np.broadcast_to(cells.pattern, cells.counts.shape)
            predictor = np.take_along_axis(intercept + coefficients @ self.x.T, pattern, axis=1)
        lower, upper = (
            self.distribution.cumulative_hazard(u, predictor, *ancillary)
            for u in (cells.lower, cells.upper)
        )
        residuals = expected_residuals(lower, upper) if self.terms.intervals else lower

        def starts_from(intercept: Array) -> Array:
            fit = PlainFit((intercept, *ancillary), self._first_failure, residuals, cells.counts)
            starts = self.distribution.starts(fit)
            return np.array([np.hstack(np.broadcast_arrays(*start)) for start in starts])

        starts = starts_from(intercept)
        # A start that stretches the predictor stretches its coefficients too.
        shifted = starts_from(intercept + 1) if p > 1 else starts
        stretch = (shifted - starts)[..., :1]
        return np.concatenate([starts[..., :1], stretch * coefficients, starts[..., 1:]], axis=2)

    def rivals(self) -> Array:
        """Return one sample's other local maxima that are nearly as high, the highest first."""
        climbs = [self.climb(start, to_limit=True) for start in self._starts()]
        theta, converged, values = map(np.concatenate, zip(*climbs, strict=True))
        drops = np.max(values, where=converged, initial=-np.inf) - values[converged]
        drops, first = np.unique(drops.round(2), return_index=True)
        return np.asarray(theta[converged][first[(drops > 0) & (drops < _MAX_DROP_OF_RIVAL)]])

    def further_starts(self, afresh: bool) -> Array:
        """Return where else than at the estimate one sample's constrained fit should start.

        Away from the estimate, another local maximum may become the highest. A search cannot come
        back from an infinite parameter, where the likelihood is flat, so it may need to start
        ``afresh``.
        """
        first_guess = self.likelihood.first_guess
        assert first_guess is not None
        starts = [first_guess] if afresh or self.likelihood.other_starts is not None else []
        if not self.distribution.regular:
            starts += list(self.rivals()[:_MAX_RIVALS])
        return np.reshape(starts, (-1, first_guess.size))

    def best(self, to_limit: bool) -> tuple[Array, Array, Array]:
        """Return the highest maximum that the starts lead to, in the form of `climb`."""
        starts = self._starts()
        if len(starts) > _N_FINALISTS + 1:
            trials = [
                ascend(self.objective, start, False, True, self.limits, _N_TRIAL_STEPS)
                for start in starts
            ]
            starts, _, values = map(np.array, zip(*trials, strict=True))
            finalists = np.argsort(-values, axis=0)[:_N_FINALISTS]
            starts = np.take_along_axis(starts, finalists[..., None], 0)
        climbs = [self.climb(start, to_limit=True) for start in starts]
        theta, converged, values = map(np.array, zip(*climbs, strict=True))
        admitted = np.array([self.admits(end) for end in theta])
        winner = np.where(admitted, values, -np.inf).argmax(axis=0), np.arange(len(self.terms.u))
        if to_limit and (converged | ~admitted)[winner].all():
            return theta[winner], converged[winner], values[winner]
        # A climb that was cut short while it still rose has a second turn, if it is the highest.
        return self.climb(theta[winner], to_limit)


@dataclass(frozen=True, eq=False)
class ParametricLikelihood:
    """A distribution and the covariates of its design, ready to be fitted to any kind of rows.

    The working parameters are the intercept, the coefficients of the standardised covariates, and
    the ancillary parameters of a unit with the mean covariates. The named ones are the coefficients
    in the user's units, and then the distribution's parameters, with all covariates at 0.

    Attributes
    ----------
    start : the working parameters from which a search starts, shape (n_parameters,).
    fixed : the values at which any named parameters are held.
    first_guess : the start that the data gave, which stays when ``start`` moves to an estimate.
    acts_on : for each covariate, the position of the working parameter that it moves, shape
        (n_covariates,). It is None if they all move the predictor, whose position is 0.
    other_starts : with ``acts_on``, further starts of a distribution that has local maxima.
    """

    distribution: LifetimeDistribution
    covariates: StandardisedCovariates
    start: Array
    fixed: Mapping[str, float] = field(default_factory=dict)
    first_guess: Array | None = None
    acts_on: Array | None = None
    other_starts: Array | None = None

    @classmethod
    def for_table(
        cls,
        distribution: LifetimeDistribution,
        covariates: StandardisedCovariates,
        table: GroupedTable,
        roles: ColumnRoles,
        fixed: Mapping[str, float] | None = None,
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
        if not failures.any():
            # The search starts as if one unit had failed.
            failures = table.counts / table.counts.sum()
        distribution = family = distribution.adapted_to(times, failures)
        u, acts_on = family.time_scale.standardise(times), None
        if roles.cuts.size:
            distribution = WithPeriods(family.time_scale, family, roles.cuts)
            step = len(family.parameters) + np.searchsorted(roles.cuts, roles.starts)
            acts_on = np.where(roles.of_location, 0, step)
        elif not roles.is_plain:
            distribution = OnLinkScales.of(
                family, np.array(family.start(u, failures, table.counts))
            )
            in_working_order = [LOCATION, *family.ancillary_names]
            acts_on = np.array([in_working_order.index(name) for name in roles.parameters])
        intercept, *ancillary = distribution.start(u, failures, table.counts)
        start = np.r_[intercept, 0 * covariates.mean, ancillary]
        likelihood = cls(distribution, covariates, start, fixed or {}, start, acts_on)
        if acts_on is None or not distribution.has_local_maxima:
            return likelihood
        return replace(likelihood, other_starts=likelihood._starts_from_plain_fit(family, table))

    def _starts_from_plain_fit(self, family: LifetimeDistribution, table: GroupedTable) -> Array:
        """Return the first guess, and the maxima of the model in which only the location varies."""
        of_location = np.asarray(self.acts_on) == 0
        covariates, roles = self.covariates.of_columns(of_location), ColumnRoles.plain(0)
        plain = ParametricLikelihood.for_table(family, covariates, table, roles)
        search = plain.search(GroupedBatch.of_table(table))
        maxima = np.vstack([search.best(to_limit=True)[0], search.rivals()])
        natural = family.to_natural_parameters(*plain.hazard(maxima, 0 * covariates.x[:1]).working)
        intercept, *ancillary = self.distribution.to_working_parameters(*natural)
        coefficients = np.zeros((len(maxima), of_location.size))
        coefficients[:, of_location] = plain.log_time_ratios(maxima) * covariates.spread
        coefficients *= self.distribution.coefficient_factor()
        # A parameter at the edge of its range is infinite on its link's scale.
        starts = np.nan_to_num(np.hstack([intercept, coefficients, *ancillary]), neginf=0.0)
        return np.vstack([self.start, starts])

    def select(self, rows: Array) -> Self:
        """Keep these rows of the design."""
        return replace(self, covariates=self.covariates.select(rows))

    @cached_property
    def _design(self) -> WeightedCrossProducts:
        return WeightedCrossProducts(with_intercept(self.covariates.x))

    @property
    def _coefficients(self) -> slice:
        """The place of the covariates' coefficients among the working parameters."""
        return slice(1, 1 + self.covariates.columns.size)

    def _ancillary(self, theta: Array) -> tuple[Array, ...]:
        return tuple(theta[..., i, None] for i in range(self._coefficients.stop, theta.shape[-1]))

    def coefficients(self, theta: Array) -> Array:
        """Return the terms of the linear predictor, in the covariates' own units."""
        return np.asarray(theta[..., self._coefficients] / self.covariates.spread)

    def reporting_factors(self, *ancillary: Any) -> Any:
        """Return the ratio of each reported coefficient to its term in a working parameter."""
        factor = self.distribution.coefficient_factor(*ancillary)
        if self.acts_on is None:
            return factor
        return np.append(factor, self.distribution.ancillary_units)[self.acts_on]

    def to_named(self, theta: Array) -> Array:
        """Map working parameters, along the last axis, to named ones on their links' scales."""
        at_zero = self.hazard(theta, self.covariates.standardise(np.zeros((1, 1))))
        reported = self.coefficients(theta) * self.reporting_factors(*at_zero.ancillary)
        natural = self.distribution.to_natural_parameters(*at_zero.working)
        return np.concatenate([reported, *natural], -1)

    def _to_working(self, named: Array) -> Array:
        """Invert `to_named`."""
        p, mean, spread = self.covariates.columns.size, self.covariates.mean, self.covariates.spread
        natural = (named[..., i, None] for i in range(p, named.shape[-1]))
        intercept, *ancillary = self.distribution.to_working_parameters(*natural)
        coef = named[..., :p] / self.reporting_factors(*ancillary)
        at_mean = self.hazard(np.concatenate([intercept, coef, *ancillary], -1), mean[None])
        return np.concatenate([at_mean.predictor, coef * spread, *at_mean.ancillary], -1)

    def log_time_ratios(self, theta: Array) -> Array:
        """Return the log of the factor by which a unit of each covariate multiplies lifetimes."""
        factor = self.distribution.log_time_factor(*self._ancillary(theta))
        return np.asarray(self.coefficients(theta) * factor)

    def hazard(self, theta: Array, x: Array | None = None) -> Hazard:
        """Return the hazards of a batch of estimates, for the design or other standardised rows."""
        x = self.covariates.x if x is None else x
        return linear_hazard(self.distribution, self.acts_on, theta, lambda coef: coef @ x.T)

    def objective(self, terms: LikelihoodTerms) -> Objective:
        """Return the log-likelihood up to a constant, with its gradient and its information."""
        design, n_exact = self._design, terms.exact_failures.sum(axis=1, keepdims=True)
        if terms.pattern is not None and terms.pattern.ndim == 1:
            design, terms = (
                WeightedCrossProducts(design.x[terms.pattern]),
                replace(terms, pattern=None),
            )
        p, all_samples = design.x.shape[1], np.arange(len(terms.u))

        def objective(theta: Array, samples: Array) -> tuple[Array, Array, Array]:
            selected = terms if np.array_equal(samples, all_samples) else terms.part(samples)
            if self.acts_on is None:
                predictor = theta[:, :p] @ design.x.T if p > 1 else theta[:, :1]
                hazard = Hazard(self.distribution, predictor, self._ancillary(theta))
            else:
                hazard = self.hazard(theta, design.x[:, 1:])
            if selected.pattern is not None:
                hazard = hazard.for_patterns(selected.pattern)
            by_term = selected.contributions(hazard)
            if self.acts_on is None:
                return _add_up_terms(by_term, design, selected.pattern, n_exact[samples])
            return _add_up_by_parameter(by_term, design.x, selected.pattern, self.acts_on)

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
        return Search(self, terms, self.objective(terms))

    def at_fixed_values(self, theta: Array) -> Array:
        """Return these working parameters, changed only to have the `fixed` values."""
        columns = map(str, self.covariates.columns)
        links = [*((name, IDENTITY) for name in columns), *self.distribution.parameters.items()]
        named = self.to_named(theta)
        for position, (name, link) in enumerate(links):
            if name in self.fixed:
                named[..., position] = link.function(self.fixed[name])
        return self._to_working(named)

    @property
    def has_fixed_extra(self) -> bool:
        """Whether the threshold or the cured share is fixed, which leaves a regular model."""
        extra = self.distribution.extra
        return extra is not None and extra.parameter in self.fixed

    @property
    def n_plain_parameters(self) -> int:
        """The number of working parameters of the simpler model that this one extends."""
        assert self.distribution.plain is not None
        return int(self.covariates.columns.size) + len(self.distribution.plain.parameters)

    @cached_property
    def contains_plain_model(self) -> bool:
        """Whether the fixed values leave that model as a special case, as equal shapes do."""
        assert self.first_guess is not None
        if not self.fixed:
            return True
        further = slice(self.n_plain_parameters, None)
        moved = self.at_fixed_values(self.first_guess) - self.first_guess
        return not self.has_fixed_extra and bool(np.allclose(moved[further], 0))

    def _solve(self, search: Search, all_starts: bool, to_limit: bool) -> tuple[Array, Array]:
        """Return each sample's estimate and whether it converged.

        The search is from `start`, or with ``all_starts`` from each of the distribution's starts.
        """
        starts = np.tile(self.start, (len(search.terms.u), 1))
        return (search.best(to_limit) if all_starts else search.climb(starts, to_limit))[:2]

    def fit(self, batch: Batch, nearest: bool = False) -> Estimate:
        """Fit a batch of one sample, and raise an error if it has no maximum.

        If there may be several, take the highest, or else the one ``nearest`` to the start.
        """
        distribution, search = self.distribution, self.search(batch)
        if not search.terms.failures.counts.any():
            # The likelihood rises for ever as the hazard falls.
            (theta,), _ = self._solve(search, all_starts=False, to_limit=True)
            is_known = distribution.location in self.fixed
            return search.estimate(theta, () if is_known else (distribution.location,))
        cause = distribution.no_fit_advice
        if self.fixed:
            cause = "they rule out the fixed values, or leave the others open: change fixed="
        theta, unbounded = find_maximum(
            partial(self._solve, search, distribution.has_local_maxima and not nearest),
            distribution.name,
            self.covariates.columns,
            self.covariates.x,
            self._coefficients,
            has_ridges=distribution.has_local_maxima,
            cause=cause,
        )
        return search.estimate(theta, unbounded)

    def refit(self, batch: Batch) -> Hazard:
        """Fit each sample of a batch, with NaN where there is no maximum, and no limit either."""
        # A regular model's resamples have their maximum near the estimate that they are drawn from.
        # So have very large ones of the others, unless a kink lies in between.
        distribution, search = self.distribution, self.search(batch)
        is_small = search.terms.u.shape[1] <= policy.MAX_TERMS_FOR_ALL_STARTS
        all_starts = not distribution.regular and (distribution.kinked or is_small)
        theta, converged = self._solve(search, all_starts, to_limit=True)
        if isinstance(batch, GroupedBatch):
            converged &= batch.failed.counts.any(axis=1)
        return self.hazard(np.where(converged[:, None], theta, np.nan))

    def row_scores(self, theta: Array, table: GroupedTable, x: Array | None = None) -> Array:
        """Return the score of each row of the design, or of ``x``, shape (n_rows, n_parameters)."""
        x = self.covariates.x if x is None else x
        terms = LikelihoodTerms.of(GroupedBatch.of_table(table), self.distribution.time_scale)
        assert terms.pattern is not None
        by_term = terms.contributions(self.hazard(theta[None], x).for_patterns(terms.pattern))
        by_row = [
            _sum_by_row(terms.pattern, len(x), scores)[0]
            for scores in by_term.scores(terms.exact_failures)
        ]
        return chain_to_theta(np.column_stack(by_row), with_intercept(x), self.acts_on)


def linear_hazard(
    distribution: LifetimeDistribution,
    acts_on: Array | None,
    theta: Array,
    times_covariates: Callable[[Array], Array],
) -> Hazard:
    """Return the hazard whose working parameters are linear in the covariates that act on them.

    ``times_covariates`` multiplies coefficients, shape (..., n_covariates), by each row's
    covariates.
    """
    first_ancillary = theta.shape[-1] + 1 - len(distribution.parameters)
    intercept, coef = theta[..., :1], theta[..., 1:first_ancillary]
    ancillary = [theta[..., i, None] for i in range(first_ancillary, theta.shape[-1])]
    if acts_on is None:
        return Hazard(distribution, intercept + times_covariates(coef), tuple(ancillary))
    for i in np.unique(acts_on[acts_on > 0]):
        ancillary[i - 1] = ancillary[i - 1] + times_covariates(coef * (acts_on == i))
    predictor = intercept + times_covariates(coef * (acts_on == 0))
    return Hazard(distribution, predictor, tuple(ancillary))


def with_intercept(x: Array) -> Array:
    """Return these rows of covariates, after a column of ones."""
    return np.column_stack([np.ones(len(x)), x])


def parameter_designs(design: Array, acts_on: Array | None, n_working: int) -> tuple[Array, Array]:
    """Return the working parameter that each element of θ moves, and by how much in each row.

    ``design`` has each row's intercept and covariates. The results have the shapes (n_parameters,)
    and (n_rows, n_parameters).
    """
    moved = np.r_[np.zeros(design.shape[1], np.intp), 1:n_working]
    if acts_on is not None:
        moved[1 : design.shape[1]] = acts_on
    return moved, np.hstack([design, np.ones((len(design), n_working - 1))])


def chain_to_theta(gradients: Array, design: Array, acts_on: Array | None) -> Array:
    """Turn each row's gradient in its working parameters, (n_rows, n_working), into one in θ."""
    moved, factors = parameter_designs(design, acts_on, gradients.shape[1])
    return np.asarray(gradients[:, moved] * factors)


def _sum_by_row(pattern: Array | None, n_rows: int, values: Array) -> Array:
    """Add up values of shape (n_samples, n_terms) by their rows of the design."""
    if pattern is None:
        return values
    if n_rows == 1:
        return np.asarray(values.sum(axis=1, keepdims=True))
    return sums_by_key(pattern, values, n_rows)


def _add_up_terms(
    by_term: Derivatives, design: WeightedCrossProducts, pattern: Array | None, n_exact: Array
) -> tuple[Array, Array, Array]:
    """Return each sample's log-likelihood, gradient and information.

    ``n_exact`` is its number of exact failures, shape (n_samples, 1).
    """
    n_rows, p = design.x.shape
    n_samples, n_parameters = len(n_exact), p + len(by_term.gradient) - 1
    value, gradient = np.zeros(n_samples), np.zeros((n_samples, n_parameters))
    information = np.zeros((n_samples, n_parameters, n_parameters))

    # The first p parameters act through the linear predictor, so the chain rule brings in x.
    by_row = partial(_sum_by_row, pattern, n_rows)
    gradient[:, :p] = by_row(by_term.gradient[0]) @ design.x
    information[:, :p, :p] = design.products(by_row(by_term.information[0][0]))
    for i, row in enumerate(by_term.information[1:], start=p):
        information[:, :p, i] = information[:, i, :p] = by_row(row[0]) @ design.x

    # The value and the ancillary parameters also have the term that all exact failures share.
    summands = [by_term]
    if by_term.per_failure is not None:
        summands.append(by_term.per_failure.mapped(lambda values: n_exact * values))
    for summand in summands:
        value += summand.value.sum(axis=1)
        for i, slope in enumerate(summand.gradient[1:], start=p):
            gradient[:, i] += slope.sum(axis=1)
        for i, row in enumerate(summand.information[1:], start=p):
            for j, entry in enumerate(row[1:], start=p):
                information[:, i, j] += entry.sum(axis=1)
                information[:, j, i] = information[:, i, j]
    return value, gradient, information


def _add_up_by_parameter(
    by_term: Derivatives, design: Array, pattern: Array | None, acts_on: Array
) -> tuple[Array, Array, Array]:
    """Return what `_add_up_terms` does, where each working parameter j has its own design X_j.

    The gradient has the blocks X_j' s_j, and the information the blocks X_j' diag(I_jk) X_k.
    """
    moved, factors = parameter_designs(design, acts_on, len(by_term.gradient))
    positions = [np.flatnonzero(moved == j) for j in range(len(by_term.gradient))]
    by_row, n_samples = partial(_sum_by_row, pattern, len(design)), len(by_term.value)
    gradient = np.empty((n_samples, moved.size))
    information = np.empty((n_samples, moved.size, moved.size))
    for rows, scores, entries in zip(positions, by_term.gradient, by_term.information, strict=True):
        gradient[:, rows] = by_row(scores) @ factors[:, rows]
        for columns, entry in zip(positions, entries, strict=False):
            block = (factors[:, rows].T * by_row(entry)[:, None]) @ factors[:, columns]
            information[:, rows[:, None], columns] = block
            information[:, columns[:, None], rows] = block.swapaxes(1, 2)
    return by_term.value.sum(axis=1), gradient, information
