"""The likelihood of every parametric model, maximised for a whole batch of samples at once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from exptests._data.sample import take
from exptests._errors import FitError
from exptests._fitting.maximum import Estimate, find_maximum, invert_information
from exptests._fitting.parametric.likelihood_terms import Batch, LikelihoodTerms
from exptests._fitting.parametric.search import Search
from exptests._fitting.standardised import StandardisedCovariates
from exptests._lifetimes.distribution import IDENTITY, Derivatives, LifetimeDistribution
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.jacobian import jacobian
from exptests._numerics.newton import Objective, ascend, composed
from exptests._numerics.products import WeightedSums, product
from exptests._numerics.rows import dot, sums_by_key
from exptests._recording.grouped_batch import GroupedBatch
from exptests._recording.grouped_table import GroupedTable
from exptests._types import Array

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
        at_zero = theta[..., :1] - dot(coef, self.covariates.mean)[..., None]
        own = self.distribution.to_natural_parameters(at_zero, *ancillary)
        return np.concatenate([coef * self.distribution.coefficient_factor(*ancillary), *own], -1)

    def to_working(self, named: Array) -> Array:
        """Invert `to_named`."""
        p, mean, spread = self.covariates.columns.size, self.covariates.mean, self.covariates.spread
        own = (named[..., i, None] for i in range(p, named.shape[-1]))
        at_zero, *ancillary = self.distribution.to_working_parameters(*own)
        coef = named[..., :p] / self.distribution.coefficient_factor(*ancillary)
        return np.concatenate([at_zero + dot(coef, mean)[..., None], coef * spread, *ancillary], -1)

    def log_time_ratios(self, theta: Array) -> Array:
        """Return the log of the factor by which a unit of each covariate multiplies lifetimes."""
        return np.asarray(
            self.coefficients(theta) * self.distribution.log_time_factor(*self._ancillary(theta))
        )

    def hazard(self, theta: Array, x: Array | None = None) -> Hazard:
        """Return the hazards of a batch of estimates, for the design or other standardised rows."""
        x = self.covariates.x if x is None else x
        predictor = theta[:, :1] + product(theta[:, self._coefficients], x.T)
        return Hazard(self.distribution, predictor, self._ancillary(theta))

    def objective(self, terms: LikelihoodTerms) -> Objective:
        """Return the log-likelihood up to a constant, with its gradient and its information."""
        design, n_exact = self._design, terms.exact_failures.sum(axis=1, keepdims=True)
        if terms.pattern is not None and terms.pattern.ndim == 1:
            design, terms = WeightedSums(design.x[terms.pattern]), replace(terms, pattern=None)
        p, everything = design.x.shape[1], np.arange(len(terms.u))

        def objective(theta: Array, samples: Array) -> tuple[Array, Array, Array]:
            own = terms if np.array_equal(samples, everything) else terms.part(samples)
            predictor = product(theta[:, :p], design.x.T) if p > 1 else theta[:, :1]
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
        with np.errstate(all="ignore"):
            information = search.objective(theta[None], np.zeros(1, np.intp))[2][0]
            if not self.fixed:
                return Estimate(theta, search.covariance(theta, information), unbounded)
            free, complete = self._constraint()
            slopes = jacobian(complete, theta[free])
            covariance = invert_information(product(product(slopes.T, information), slopes))
        return Estimate(theta, product(product(slopes, covariance), slopes.T), unbounded)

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
        with np.errstate(all="ignore"):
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
    gradient[:, :p] = product(by_row(found.gradient[0]), design.x)
    information[:, :p, :p] = design.products(by_row(found.information[0][0]))
    for i, row in enumerate(found.information[1:], start=p):
        information[:, :p, i] = information[:, i, :p] = product(by_row(row[0]), design.x)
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
