"""Confidence bounds from the profile likelihood, and Wald bounds, which approximate them.

**Definition.** Let ℓ(θ) be the log-likelihood, with its maximum at θ̂, and let ψ = g(θ) be the
estimand: a log quantile, say, or a coefficient. The profile log-likelihood is

    ℓp(ψ) = max {ℓ(θ) : g(θ) = ψ},

and the θ that attains it is the *constrained fit* at ψ.

**Signed root.** With ψ̂ = g(θ̂),

    r(ψ) = sign(ψ̂ - ψ) √(2 [ℓ(θ̂) - ℓp(ψ)]).

It falls as ψ rises, and at the true ψ it is about standard normal. So a lower bound solves
r(ψ) = z, and an upper bound solves r(ψ) = -z, where z is a normal quantile or a resampled one.

**Holding the estimand at ψ.** The working parameters are θ = (α, β, γ): an intercept, the
coefficients, and ancillary parameters such as a shape. The estimand depends on them only through γ
and one linear predictor, η = α + x·β, or through those of two units. If γ has covariates, some of β
act on it instead. The constraint g(θ) = ψ is written as an equation c(θ; ψ) = 0, and
`constrained_fits` meets it in one of two ways.

- By elimination, if the intercept alone can give the estimand any value. Then c = η - η*(ψ, γ),
  where η* is the linear predictor at which the estimand is ψ. So α = η*(ψ, γ) - x·β, and ℓ is
  maximised over (β, γ) with no constraint.
- Otherwise by the method of multipliers (Hestenes, 1969), which moves all the parameters. Then c is
  any smooth measure of how far ψ lies above g(θ), such as ψ - g(θ).

**Solving for a bound.** `Profile.bounds` finds the root of r(ψ) ∓ z by the secant method, with
bisection once the root is bracketed. It starts at ψ̂, and its first step is to about Wald's bound.
Each evaluation of r is a constrained fit, which starts from the one before.

Everything works on a batch. Each row of θ, shape (n_estimands, n_parameters), belongs to one
estimand. An `Objective` returns each row's log-likelihood, its gradient, and its information, which
is minus its Hessian.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._intervals.quantities import (
    Estimands,
    LifeQuantity,
    point_estimates,
    repeated_estimate,
    standard_errors,
)
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import (
    Limits,
    Objective,
    ascend,
    ascend_across_kinks,
    find_root,
    objective_of_rows,
)
from exptests._types import Array

# A search for a bound stops once r is this near its critical value. The secant's last step then
# leaves a far smaller error.
_ROOT_TOLERANCE = 1e-3
# A search that ends with r further than this from its critical value has found no bound.
_MAX_ROOT_ERROR = 0.05
# Cap on the standard error that sets a search's first step, on the estimand's logarithmic scale.
_MAX_STEP_SCALE = 1.0
# What stands in for the standard error of a parameter at a limit of its range, which has none.
_STEP_SCALE_AT_LIMIT = 0.02

# In the method of multipliers, the first penalty's curvature as a multiple of the likelihood's, and
# the factor by which the penalty grows in each round.
_FIRST_PENALTY_RATIO, _PENALTY_GROWTH = 30.0, 4.0
_MAX_MULTIPLIER_ROUNDS = 12
# The constraint is met once its remaining violation is worth less than this in log-likelihood.
_CONSTRAINT_TOLERANCE = 2e-3


def signed_roots(estimates: Array, values: Array, drops: Array) -> Array:
    """Return r(ψ) at the ``values`` ψ, from the ``estimates`` ψ̂ and the ``drops`` ℓ(θ̂) - ℓp(ψ)."""
    return np.asarray(np.sign(estimates - values) * np.sqrt(2 * drops.clip(0)))


class ConstrainedFits(NamedTuple):
    """For each estimand, the constrained fit, whether its search converged, and ℓp(ψ)."""

    theta: Array
    converged: Array
    log_likelihood: Array


def constrained_fits(
    objective: Objective, estimands: Estimands, values: Array, starts: Array, limits: Limits | None
) -> ConstrainedFits:
    """Maximise the likelihood with each estimand held at its value ψ.

    The searches begin at ``starts``, and keep each parameter within any ``limits`` of its range.
    """
    fit = _fit_by_elimination if estimands.solvable_for_intercept else _fit_by_multipliers
    return fit(objective, estimands, values, starts, limits)


def _fit_by_elimination(
    objective: Objective, estimands: Estimands, values: Array, starts: Array, limits: Limits | None
) -> ConstrainedFits:
    """Solve the constraint for the intercept α, and maximise over the nuisance λ = (β, γ).

    With s = ∂α/∂λ, and U and I the score and the information in θ, the chain rule gives

        score        U_λ + U_α s,
        information  I_λλ + I_λα s' + s I_αλ + I_αα s s' - U_α ∂²α/∂λ∂λ'.
    """

    def with_intercept(nuisance: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the θ that meets the constraint, with ∂α/∂λ and ∂²α/∂γ∂γ'."""
        theta = np.column_stack([starts[rows, 0], nuisance])
        # The constraint is c = η - η*, and the α that meets it is η* less the covariates' terms.
        # So α has the slopes of -c, and the Hessian of η*.
        c, gradient_of_c, hessian_of_target = estimands.select(rows).predictor_excess(
            values[rows], theta
        )
        theta[:, 0] -= c
        return theta, -gradient_of_c[:, 1:], hessian_of_target

    def reduced_objective(nuisance: Array, rows: Array) -> tuple[Array, Array, Array]:
        theta, slopes, intercept_hessian = with_intercept(nuisance, rows)
        log_likelihood, score, information = objective(theta, rows)
        # (I_λα + I_αα s / 2) s' and its transpose add up to the three middle terms.
        cross = information[:, 1:, 0] + information[:, :1, 0] * slopes / 2
        cross = cross[:, :, None] * slopes[:, None]
        information = information[:, 1:, 1:] + cross + cross.swapaxes(1, 2)
        # α depends non-linearly only on the unit's γ, which is linear in λ.
        of_gamma = estimands.loadings[rows, 1:, 1:]
        information -= of_gamma.swapaxes(1, 2) @ (score[:, :1, None] * intercept_hessian) @ of_gamma
        return log_likelihood, score[:, 1:] + score[:, :1] * slopes, information

    all_rows, nuisance = np.arange(len(estimands)), starts[:, 1:]
    if nuisance.shape[1] == 0:
        theta = with_intercept(nuisance, all_rows)[0]
        log_likelihood = objective(theta, all_rows)[0]
        return ConstrainedFits(theta, np.isfinite(log_likelihood), log_likelihood)
    limits = None if limits is None else limits.without_first()
    nuisance, converged, log_likelihood = ascend(
        reduced_objective, nuisance, concave=False, to_limit=True, limits=limits
    )
    return ConstrainedFits(with_intercept(nuisance, all_rows)[0], converged, log_likelihood)


def _fit_by_multipliers(
    objective: Objective, estimands: Estimands, values: Array, starts: Array, limits: Limits | None
) -> ConstrainedFits:
    """Meet the constraint c(θ; ψ) = 0 by the method of multipliers.

    Each round maximises the augmented Lagrangian ℓ - μ c - ρ c² / 2 over all of θ. It then adds ρ c
    to the multiplier μ, and raises the penalty ρ.
    """
    limits = limits or Limits.none(starts.shape)
    theta, rows = limits.clip(starts), np.arange(len(starts))
    gradient = estimands.discrepancy(values, theta)[1]
    diagonals = np.diagonal(objective(theta, rows)[2], axis1=1, axis2=2)
    curvatures = np.abs(diagonals[:, : estimands.n_linear]).max(axis=1)
    # Where a coefficient is infinite the likelihood is flat, and one failure's information serves.
    curvatures = np.maximum(curvatures, 1.0)
    penalties = _FIRST_PENALTY_RATIO * curvatures / dot(gradient, gradient)
    multipliers, log_likelihood = np.zeros(len(theta)), np.full(len(theta), np.nan)
    converged = np.zeros(len(theta), bool)
    for _ in range(_MAX_MULTIPLIER_ROUNDS):
        active, active_limits = estimands.select(rows), limits.for_problems(rows)
        lagrangian = _augmented_lagrangian(
            objective_of_rows(objective, rows),
            active,
            values[rows],
            multipliers[rows],
            penalties[rows],
        )
        theta[rows], is_maximum, maximum = ascend_across_kinks(
            lagrangian, theta[rows], concave=False, to_limit=True, limits=active_limits
        )
        violation, gradient, _ = active.discrepancy(values[rows], theta[rows])
        multipliers[rows] += penalties[rows] * violation
        # This is ℓ - μ c with the new μ, which to first order is ℓ where c = 0.
        log_likelihood[rows] = maximum - penalties[rows] * violation**2 / 2
        is_met = np.abs(multipliers[rows] * violation) < _CONSTRAINT_TOLERANCE
        # If the parameter that moves c most is fixed, or at the edge of its range, the others need
        # a higher penalty.
        free = active_limits.directions(theta[rows], ~active_limits.reached(theta[rows]))
        gradient = dot(free, gradient[:, None])
        min_penalties = curvatures[rows] / dot(gradient, gradient)
        penalty_suffices = (penalties[rows] >= min_penalties) | (violation == 0)
        converged[rows] = is_maximum & is_met & penalty_suffices
        min_penalties = np.nan_to_num(min_penalties, posinf=0.0)
        penalties[rows] = _PENALTY_GROWTH * np.fmax(penalties[rows], min_penalties)
        rows = rows[~converged[rows] & np.isfinite(maximum)]
        if not rows.size:
            break
    return ConstrainedFits(theta, converged, np.where(converged, log_likelihood, np.nan))


def _augmented_lagrangian(
    objective: Objective, estimands: Estimands, values: Array, multipliers: Array, penalties: Array
) -> Objective:
    """Return ℓ - μ c - ρ c² / 2 as an objective, for the ``multipliers`` μ and ``penalties`` ρ."""

    def lagrangian(theta: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_likelihood, score, information = objective(theta, rows)
        violation, gradient, hessian = estimands.select(rows).discrepancy(values[rows], theta)
        # μ + ρ c, the derivative of μ c + ρ c² / 2 in c.
        slope = multipliers[rows] + penalties[rows] * violation
        information += penalties[rows, None, None] * gradient[:, None] * gradient[..., None]
        information += slope[:, None, None] * hessian
        height = log_likelihood - violation * (multipliers[rows] + slope) / 2
        return height, score - slope[:, None] * gradient, information

    return lagrangian


class Profile:
    """The profile likelihood of each estimand, followed outwards from its estimate.

    It keeps the last point that it reached for each estimand, and the next fit starts from there.

    Attributes
    ----------
    estimates : ψ̂, shape (n_estimands,). It may be infinite.
    values : the last ψ at which a constrained fit converged.
    theta : that fit, shape (n_estimands, n_parameters).
    roots : r(ψ) there.
    """

    def __init__(self, model: FittedModel, estimands: Estimands, whole: bool = False) -> None:
        """Start at the estimate.

        If the study's end was estimated from its last cell, the likelihood leaves that cell out.
        ``whole=True`` keeps it, as the bootstrap's resamples do.
        """
        self.estimands, self._eliminates_intercept = estimands, estimands.solvable_for_intercept
        self._likelihood: Callable[[Array], tuple[Array, Array, Array]]
        self._limits: Limits | None = None
        self._further_starts = np.empty((0, model.estimate.theta.size))
        if isinstance(model, CoxModel):
            self._likelihood = model.objective
        else:
            assert isinstance(model, ParametricModel)
            fit = model.tabulated
            batch = fit.fitted.batch if whole else fit.informative_batch
            self._likelihood = fit.at_estimate.objective_of_one(batch)
            search = fit.at_estimate.search(batch)
            self._limits = search.limits
            self._further_starts = search.further_starts(afresh=bool(model.estimate.unbounded))

        self.estimates = point_estimates(model, estimands)
        self.theta, self.roots = repeated_estimate(model, estimands), np.zeros(len(estimands))
        self._max_log_likelihood = self._likelihood(self.theta[:1])[0][0]
        is_finite = np.isfinite(self.estimates)
        self.values = np.where(is_finite, self.estimates, _finite_starts(model, estimands))

        # The rest only guides the searches. If ℓ were quadratic, with covariance V, the standard
        # error would be √(∇c' V ∇c) / (∂c/∂ψ), and the constrained fit would move along V ∇c.
        covariance = model.estimate.inverse_information
        gradient, slope_in_value = estimands.constraint_derivatives(self.values, self.theta)
        direction = gradient @ covariance
        variances = dot(direction, gradient)
        errors = np.fmin(np.sqrt(variances) / slope_in_value, _MAX_STEP_SCALE)
        self._step_scales = np.where(errors > 0, errors, _STEP_SCALE_AT_LIMIT)
        # dθ/dψ along the path of the constrained fits.
        self._tangents = np.nan_to_num(direction * (-slope_in_value / variances)[:, None])
        # The change in (α, β) that raises η by 1 at the least cost in likelihood.
        linear, direction = slice(estimands.n_linear), np.zeros(direction.shape)
        direction[:, linear] = gradient[:, linear] @ covariance[linear, linear]
        self._predictor_steps = direction / dot(direction, gradient)[:, None]

    def bounds(self, critical: Array, rows: Array) -> Array:
        """Solve r(ψ) = ``critical`` for the estimands in ``rows``.

        A positive critical value gives a lower bound, and a negative one an upper bound. A bound is
        infinite if r never reaches the critical value, and NaN if the search breaks down.
        """
        bounds = self.estimates[rows]
        # An estimate of +∞ is its own upper bound, and one of -∞ its own lower bound.
        sought = np.flatnonzero(bounds * critical != -np.inf)
        sought_rows, targets = rows[sought], critical[sought]

        def excess_of_root(values: Array, active: Array) -> Array:
            return np.asarray(self._move_to(values, sought_rows[active]) - targets[active])

        if sought.size:
            starts, scales = self.values[sought_rows], self._step_scales[sought_rows]
            bounds[sought] = find_root(excess_of_root, starts, scales, _ROOT_TOLERANCE)
        # Where r levels off short of the critical value, a search can end at a fit that broke down.
        fell_short = np.isfinite(bounds) & (np.abs(self.roots[rows] - critical) > _MAX_ROOT_ERROR)
        ran_off_on_wrong_side = (bounds - self.estimates[rows]) * critical == np.inf
        return np.where(fell_short | ran_off_on_wrong_side, np.nan, bounds)

    def walk_to(self, values: Array) -> Array:
        """Return r(ψ) for every estimand at a distant ψ, which is reached in three equal steps."""
        rows = np.arange(len(self.estimands))
        for intermediate in np.linspace(self.values, values, 4)[1:]:
            roots = self._move_to(intermediate, rows)
        return roots

    def _move_to(self, values: Array, rows: Array) -> Array:
        """Return r(ψ) for the estimands in ``rows``, or NaN where no constrained fit is found.

        Each fit that is found becomes its estimand's last point.
        """
        theta, converged, log_likelihood = self._best_fits(values, rows)
        drops = self._max_log_likelihood - log_likelihood
        roots = signed_roots(self.estimates[rows], values, drops)
        steps = values - self.values[rows]
        moved, reached = converged & (steps != 0), rows[converged]
        self._tangents[rows[moved]] = ((theta - self.theta[rows]) / steps[:, None])[moved]
        self.theta[reached], self.values[reached] = theta[converged], values[converged]
        self.roots[reached] = roots[converged]
        return np.where(converged, roots, np.nan)

    def _best_fits(self, values: Array, rows: Array) -> ConstrainedFits:
        """Fit from the last point and from each further start, and keep the highest."""
        other_starts = np.repeat(self._further_starts, rows.size, axis=0)
        starts = np.vstack([self._warm_starts(values, rows), other_starts])
        estimand_rows = np.resize(rows, len(starts))
        # All the fits are to the same data, and so have the same limits.
        limits = (
            None
            if self._limits is None
            else self._limits.for_problems(np.zeros_like(estimand_rows))
        )
        theta, converged, log_likelihood = constrained_fits(
            lambda theta, _: self._likelihood(theta),
            self.estimands.select(estimand_rows),
            np.resize(values, len(starts)),
            starts,
            limits,
        )
        by_start = np.where(converged, log_likelihood, -np.inf).reshape(-1, rows.size)
        best = by_start.argmax(axis=0) * rows.size + np.arange(rows.size)
        return ConstrainedFits(theta[best], converged[best], log_likelihood[best])

    def _warm_starts(self, values: Array, rows: Array) -> Array:
        """Return the θ from which to start each constrained fit at a new ψ.

        There are two candidates: the last fit moved along its tangent, and the last fit as it is.
        With elimination each is shifted onto the constraint, and the likelier one is taken.
        Otherwise both are, one after the other.
        """
        last = self.theta[rows]
        extrapolated = last + self._tangents[rows] * (values - self.values[rows])[:, None]
        candidates, rows_twice = np.vstack([extrapolated, last]), np.tile(rows, 2)
        if self._limits is not None:
            candidates = self._limits.clip(candidates)
        if not self._eliminates_intercept:
            return candidates
        estimands = self.estimands.select(rows_twice)
        excess = estimands.predictor_excess(np.tile(values, 2), candidates)[0]
        candidates -= self._predictor_steps[rows_twice] * excess[:, None]
        log_likelihood = np.nan_to_num(self._likelihood(candidates)[0], nan=-np.inf)
        of_extrapolated, of_last = np.split(log_likelihood, 2)
        return np.where((of_extrapolated > of_last)[:, None], *np.split(candidates, 2))


def _finite_starts(model: FittedModel, estimands: Estimands) -> Array:
    """Return a ψ from which to seek each bound, in case the estimate is infinite.

    It is 0 for a parameter. For a life it is the value for a typical unit, if that is finite.
    """
    typical_hazard = model.hazard_of(model.reference_unit.covariates)
    if typical_hazard is None or not isinstance(estimands.quantity, LifeQuantity):
        return np.zeros(len(estimands))
    values = estimands.quantity.value(typical_hazard).ravel()
    return np.where(np.isfinite(values), values, np.log(model.record.last_age))


def wald_bounds(model: FittedModel, estimands: Estimands, sides: Array, tail: float) -> Array:
    """Return Wald's lower bound where ``sides`` is 1, and the upper where it is -1.

    Each may miss with the probability ``tail``. If the constraint can be solved for the intercept,
    the standard error is taken on the scale of the linear predictor. For a distribution of log
    time, that is the logarithm of a quantile or of the mean, and the standardised log time for
    survival. Otherwise the bound is ψ̂ ∓ z × its standard error.
    """
    estimates = point_estimates(model, estimands)
    errors, gradient = standard_errors(model, estimands)
    factors, df = small_sample_corrections(model, gradient)
    critical = -sides * factors * special.stdtrit(df, tail)
    if not estimands.solvable_for_intercept:
        bounds = estimates - critical * errors
    elif model.clusters is not None:
        bounds = _fieller_bounds(model, estimands, errors, critical)
    else:
        hazard = estimands.hazard(repeated_estimate(model, estimands))
        shifts = critical * np.sqrt(dot(gradient @ model.estimate.covariance, gradient))
        shifted = replace(hazard, predictor=hazard.predictor + shifts[:, None])
        bounds = estimands.quantity.value(shifted)[:, 0]
    # A parameter that is held at a limit has no standard error, and so no bound by this method.
    return np.where(np.isfinite(estimates) & np.isfinite(critical) & (errors != 0), bounds, np.nan)


def _fieller_bounds(
    model: FittedModel, estimands: Estimands, errors: Array, critical: Array
) -> Array:
    """Return the ψ at which Wald's test of c(θ; ψ) = 0 just rejects, with its error taken at ψ.

    This is Fieller's (1954) method. The standard error of a low quantile grows as the quantile
    falls. Where that is ignored, a robust lower bound misses twice as often as it should.
    """
    theta = repeated_estimate(model, estimands)

    def excess_of_statistic(values: Array, rows: Array) -> Array:
        excess, gradient, _ = estimands.select(rows).predictor_excess(values, theta[rows])
        variances = dot(gradient @ model.estimate.covariance, gradient)
        return np.asarray(-excess / np.sqrt(variances) - critical[rows])

    return find_root(excess_of_statistic, estimands.values(theta), errors, 1e-8)


def small_sample_corrections(model: FittedModel, gradient: Array) -> tuple[Array, Array]:
    """Return the factor on each standard error, and the degrees of freedom of its t distribution.

    They allow for few clusters (Bell and McCaffrey, 2002), and without clusters are 1 and infinity.
    ``gradient`` is ∇c, shape (n_estimands, n_parameters).
    """
    n_estimands = len(gradient)
    if model.clusters is None:
        return np.ones(n_estimands), np.full(n_estimands, np.inf)
    if model.distribution is None:
        # The corrections take a column for the intercept, which a Cox model lacks.
        return model.few_clusters.corrections(np.pad(gradient, [(0, 0), (1, 0)]))
    directions = np.nan_to_num(gradient[:, : model.few_clusters.n_parameters])
    factors, df = (np.full(n_estimands, value) for value in model.few_clusters.overall)
    # A shape does not move with the linear predictor, and keeps the overall corrections.
    moves = directions.any(axis=1)
    if moves.any():
        factors[moves], df[moves] = model.few_clusters.corrections(directions[moves])
    return factors, df
