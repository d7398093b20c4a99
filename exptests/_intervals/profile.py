"""The estimates of quantities, and their bounds by the delta method.

Fits that hold a quantity at a value, where that cannot be done by solving for the intercept.

The constraint is met by the method of multipliers (Hestenes, 1969), which moves all parameters.

The profile likelihood of a quantity, and the bounds at which its signed root has given values.

The signed root is r = sign(estimate - value) √(2 log LR), where LR compares the best fit with the
best one that has that value. It is about standard normal at the true value.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from exptests._intervals.quantities import LifeQuantity, Questions
from exptests._models.cox.cox_model import CoxModel
from exptests._models.fitted_model import FittedModel
from exptests._models.maximum_likelihood import UNBOUNDED_VARIANCE
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import (
    Limits,
    Objective,
    ascend,
    ascend_within,
    find_root,
    of_rows,
)
from exptests._types import Array


def at_estimate(model: FittedModel, questions: Questions) -> Array:
    """Return the estimate once for each question, shape (n_questions, n_parameters)."""
    return np.tile(model.estimate.theta, (len(questions), 1))


def estimated_values(model: FittedModel, questions: Questions) -> Array:
    """Return each estimate. It is infinite if it moves with a coefficient that is."""
    hazard = questions.hazard(at_estimate(model, questions))
    values = questions.quantity.value(hazard)[:, 0]
    if not model.estimate.unbounded:
        return values
    linear, weights = slice(questions.n_linear), questions.weights
    # The direction in which the coefficients grow dominates their covariance.
    along = weights @ model.estimate.inverse_information[linear, linear]
    # A unit that lies many ranges outside the data has a large variance in any case.
    ranges_away = np.abs(weights[:, -model.columns.size :] / np.ptp(model.x, axis=0)).max(axis=1)
    unbounded = dot(along, weights) > UNBOUNDED_VARIANCE * ranges_away.clip(1) ** 2
    growth = np.sign(along @ model.estimate.theta[linear])
    further = replace(hazard, predictor=hazard.predictor + growth[:, None])
    change = questions.quantity.value(further)[:, 0] - values
    return np.where(unbounded & (change != 0) & np.isfinite(values), np.inf * change, values)


def standard_errors(model: FittedModel, questions: Questions) -> tuple[Array, Array]:
    """Return the standard error of each value, and the gradient of `Questions.gradients`."""
    theta = at_estimate(model, questions)
    gradient, pace = questions.gradients(questions.values(theta), theta)
    errors = np.sqrt(dot(gradient @ model.estimate.covariance, gradient))
    return errors / pace, gradient


def small_sample_corrections(model: FittedModel, gradient: Array) -> tuple[Array, Array]:
    """Return the factor on the standard error of each quantity, and its degrees of freedom."""
    if model.clusters is None:
        return np.ones(len(gradient)), np.full(len(gradient), np.inf)
    if model.distribution is None:
        return model.few_clusters.corrections(np.pad(gradient, [(0, 0), (1, 0)]))
    directions = np.nan_to_num(gradient[:, : 1 + model.columns.size])
    factors, df = (np.full(len(gradient), value) for value in model.few_clusters.overall)
    # A shape does not move with the linear predictor, and keeps the overall corrections.
    if (moves := directions.any(axis=1)).any():
        factors[moves], df[moves] = model.few_clusters.corrections(directions[moves])
    return factors, df


def _inverted_bounds(
    model: FittedModel, questions: Questions, errors: Array, critical: Array
) -> Array:
    """Return the values that Wald's test just rejects, with the error taken there.

    This is Fieller's (1954) method. The error of a low quantile grows as it falls. Where that is
    ignored, a robust lower bound misses twice as often as it should.
    """
    theta = at_estimate(model, questions)

    def shortfall(values: Array, rows: Array) -> Array:
        excess, gradient, _ = questions.part(rows).constraint(values, theta[rows])
        variances = dot(gradient @ model.estimate.covariance, gradient)
        return np.asarray(-excess / np.sqrt(variances) - critical[rows])

    return find_root(shortfall, questions.values(theta), errors, 1e-8)


def wald_bounds(model: FittedModel, questions: Questions, sides: Array, tail: float) -> Array:
    """Return the lower bound where ``sides`` is 1, and the upper where it is -1.

    If the intercept can move the quantity, the errors are taken on the scale of the linear
    predictor. For a distribution of log time, that is the logarithm of a quantile or of the mean,
    and the standardised log time for survival.
    """
    values, (errors, gradient) = (
        estimated_values(model, questions),
        standard_errors(model, questions),
    )
    factors, df = small_sample_corrections(model, gradient)
    critical = -sides * factors * special.stdtrit(df, tail)
    if questions.by_intercept and model.clusters is not None:
        bounds = _inverted_bounds(model, questions, errors, critical)
    elif questions.by_intercept:
        hazard = questions.hazard(at_estimate(model, questions))
        shifts = critical * np.sqrt(dot(gradient @ model.estimate.covariance, gradient))
        moved = replace(hazard, predictor=hazard.predictor + shifts[:, None])
        bounds = questions.quantity.value(moved)[:, 0]
    else:
        bounds = values - critical * errors
    # A parameter that is held at a limit has no error, and so no bound by this method.
    return np.where(np.isfinite(values) & np.isfinite(critical) & (errors != 0), bounds, np.nan)


# The first penalty is so many times as curved as the likelihood, and it grows with each round.
_STIFFNESS, _GROWTH, _MOST_ROUNDS = 30.0, 4.0, 12
# What is left of the miss, in log-likelihood.
_SETTLED = 2e-3


def _augmented(
    objective: Objective, questions: Questions, values: Array, multipliers: Array, penalties: Array
) -> Objective:
    def augmented(theta: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, gradient, information = objective(theta, rows)
        miss, slopes, bends = questions.part(rows).miss(values[rows], theta)
        pull = multipliers[rows] + penalties[rows] * miss
        information += penalties[rows, None, None] * slopes[:, None] * slopes[..., None]
        information += pull[:, None, None] * bends
        value -= miss * (multipliers[rows] + pull) / 2
        return value, gradient - pull[:, None] * slopes, information

    return augmented


def penalised_fits(
    objective: Objective, questions: Questions, values: Array, starts: Array, limits: Limits | None
) -> tuple[Array, Array, Array]:
    """Return the working parameters, whether each search converged, and the log-likelihood."""
    limits = limits or Limits(np.full(starts.shape, -np.inf), np.full(starts.shape, np.inf))
    theta, rows = limits.clip(starts), np.arange(len(starts))
    slopes = questions.miss(values, theta)[1]
    diagonals = np.diagonal(objective(theta, rows)[2], axis1=1, axis2=2)
    curvatures = np.abs(diagonals[:, : questions.n_linear]).max(axis=1)
    # Where a coefficient is infinite the likelihood is flat, and one failure's information serves.
    curvatures = np.maximum(curvatures, 1.0)
    penalties = _STIFFNESS * curvatures / dot(slopes, slopes)
    multipliers, highest = np.zeros(len(theta)), np.full(len(theta), np.nan)
    settled = np.zeros(len(theta), bool)
    for _ in range(_MOST_ROUNDS):
        own = questions.part(rows)
        each = of_rows(objective, rows), own, values[rows], multipliers[rows], penalties[rows]
        found = ascend_within(_augmented(*each), theta[rows], False, True, limits.part(rows))
        theta[rows], converged, reached = found
        miss, slopes, _ = own.miss(values[rows], theta[rows])
        multipliers[rows] += penalties[rows] * miss
        # To first order, this is the log-likelihood where the miss is 0.
        highest[rows] = reached - penalties[rows] * miss**2 / 2
        settled[rows] = converged & (np.abs(multipliers[rows] * miss) < _SETTLED)
        # If a limit has stopped the parameter that did the work, the others need a stiffer penalty.
        slopes *= ~limits.part(rows).reached(theta[rows])
        least = curvatures[rows] / dot(slopes, slopes)
        settled[rows] &= (penalties[rows] >= least) | (miss == 0)
        penalties[rows] = _GROWTH * np.fmax(penalties[rows], np.nan_to_num(least, posinf=0.0))
        if not (rows := rows[~settled[rows] & np.isfinite(reached)]).size:
            break
    return theta, settled, np.where(settled, highest, np.nan)


# In the signed root. The secant's last step leaves a far smaller error.
_TOLERANCE, _FAR_FROM_MARK = 1e-3, 0.05
# The longest first step of a search, on a quantity's logarithmic scale.
_LONGEST_STEP = 1.0
# The first step for a parameter at a limit of its range, which has no standard error.
_STEP_FROM_LIMIT = 0.02
_MOST_RIVALS = 5


def constrained_fits(
    objective: Objective, questions: Questions, values: Array, starts: Array, limits: Limits | None
) -> tuple[Array, Array, Array]:
    """Maximise the likelihood with each quantity held at its value, by solving for the intercept.

    Returns the working parameters, whether each search converged, and the log-likelihood.
    """
    if not questions.by_intercept:
        return penalised_fits(objective, questions, values, starts, limits)
    ancillary = slice(questions.n_linear - 1, None)

    def completed(free: Array, rows: Array) -> tuple[Array, Array, Array]:
        theta = np.column_stack([starts[rows, 0], free])
        excess, gradient, curvature = questions.part(rows).constraint(values[rows], theta)
        theta[:, 0] -= excess
        return theta, -gradient[:, 1:], curvature

    def of_the_rest(free: Array, rows: Array) -> tuple[Array, Array, Array]:
        theta, slopes, curvature = completed(free, rows)
        value, gradient, information = objective(theta, rows)
        cross = information[:, 1:, 0] + information[:, :1, 0] * slopes / 2
        cross = cross[:, :, None] * slopes[:, None]
        information = information[:, 1:, 1:] + cross + cross.swapaxes(1, 2)
        information[:, ancillary, ancillary] -= gradient[:, :1, None] * curvature
        return value, gradient[:, 1:] + gradient[:, :1] * slopes, information

    everything = np.arange(len(questions))
    if starts.shape[1] == 1:
        theta = completed(starts[:, 1:], everything)[0]
        return theta, np.isfinite(highest := objective(theta, everything)[0]), highest
    limits = limits and limits.of_parameters(slice(1, None))
    free, converged, highest = ascend(of_the_rest, starts[:, 1:], False, True, limits)
    return completed(free, everything)[0], converged, highest


def signed_roots(estimates: Array, values: Array, drops: Array) -> Array:
    """Return r, from how far the log-likelihood drops when the quantity is held at each value."""
    return np.asarray(np.sign(estimates - values) * np.sqrt(2 * drops.clip(0)))


def _ordinary_values(model: FittedModel, questions: Questions) -> Array:
    """Return values from which to seek the bound of an estimate that is infinite."""
    typical = model.hazard_of(model.reference_unit.covariates)
    if typical is None or not isinstance(questions.quantity, LifeQuantity):
        return np.zeros(len(questions))
    values = questions.quantity.value(typical).ravel()
    return np.where(np.isfinite(values), values, np.log(model.record.last_age))


class Profile:
    """The profile likelihood of each question, followed outwards from the estimate.

    Attributes
    ----------
    estimates : each quantity's estimate, on the scale of the values.
    values, theta, roots : for each question, the last value that was reached, the best fit that has
        it, and the signed root there.
    """

    def __init__(self, model: FittedModel, questions: Questions, whole: bool = False) -> None:
        """Start at the estimate.

        Unless the ``whole`` likelihood is wanted, as for comparison with replications, it leaves
        out a last cell whose failures were spent on estimating the study's end.
        """
        self.questions, self._by_intercept = questions, questions.by_intercept
        # Away from the estimate, the profile may pass over to another local maximum.
        self._limits, self._rivals = None, np.empty((0, model.estimate.theta.size))
        self._likelihood: Callable[[Array], tuple[Array, Array, Array]]
        if isinstance(model, CoxModel):
            self._likelihood = model.objective
        else:
            assert isinstance(model, ParametricModel)
            fit = model.tabulated
            batch = fit.fitted.batch if whole else fit.informative_batch
            self._likelihood = fit.at_estimate.objective_of_one(batch)
            self._limits = (search := fit.at_estimate.search(batch)).limits
            if not model.distribution.regular:
                self._rivals = search.rivals()[:_MOST_RIVALS]
        self.theta = at_estimate(model, questions)
        self.estimates = estimated_values(model, questions)
        self._highest = self._likelihood(self.theta[:1])[0][0]
        self.roots, covariance = np.zeros(len(questions)), model.estimate.inverse_information
        self.values = np.where(
            np.isfinite(self.estimates), self.estimates, _ordinary_values(model, questions)
        )
        gradient, pace = questions.gradients(self.values, self.theta)
        # What a quadratic log-likelihood would give: the standard error, and the path of the fit.
        along = gradient @ covariance
        errors = np.fmin(np.sqrt(dot(along, gradient)) / pace, _LONGEST_STEP)
        self._errors = np.where(errors > 0, errors, _STEP_FROM_LIMIT)
        self._path = np.nan_to_num(along * (-pace / dot(along, gradient))[:, None])
        # The change in the coefficients that moves the predictor by 1 at the least cost in fit.
        linear = slice(questions.n_linear)
        along = np.zeros(along.shape)
        along[:, linear] = gradient[:, linear] @ covariance[linear, linear]
        self._cheapest = along / dot(along, gradient)[:, None]

    def _starts(self, values: Array, rows: Array) -> Array:
        """Go on along the path, unless the last fit makes a better start."""
        last, twice = self.theta[rows], np.tile(rows, 2)
        if not self._by_intercept:
            return last
        starts = np.vstack([last + self._path[rows] * (values - self.values[rows])[:, None], last])
        starts = starts if self._limits is None else self._limits.clip(starts)
        excess = self.questions.part(twice).constraint(np.tile(values, 2), starts)[0]
        starts -= self._cheapest[twice] * excess[:, None]
        onward, back = np.split(np.nan_to_num(self._likelihood(starts)[0], nan=-np.inf), 2)
        return np.where((onward > back)[:, None], *np.split(starts, 2))

    def _fits(self, values: Array, rows: Array) -> tuple[Array, Array, Array]:
        """Return the best of the `constrained_fits` from the last one, and from each rival."""
        starts = np.vstack([self._starts(values, rows), np.repeat(self._rivals, rows.size, axis=0)])
        each = np.resize(rows, len(starts))
        theta, converged, highest = constrained_fits(
            lambda theta, _: self._likelihood(theta),
            self.questions.part(each),
            np.resize(values, len(starts)),
            starts,
            self._limits and self._limits.part(0 * each),
        )
        winners = np.where(converged, highest, -np.inf).reshape(-1, rows.size).argmax(axis=0)
        best = winners * rows.size + np.arange(rows.size)
        return theta[best], converged[best], highest[best]

    def move_to(self, values: Array, rows: Array) -> Array:
        """Return the signed roots of these questions at these values; NaN where no fit is found."""
        theta, converged, highest = self._fits(values, rows)
        roots = signed_roots(self.estimates[rows], values, self._highest - highest)
        steps = values - self.values[rows]
        moved, reached = converged & (steps != 0), rows[converged]
        self._path[rows[moved]] = ((theta - self.theta[rows]) / steps[:, None])[moved]
        self.theta[reached], self.values[reached] = theta[converged], values[converged]
        self.roots[reached] = roots[converged]
        return np.where(converged, roots, np.nan)

    def walk_to(self, values: Array) -> Array:
        """Return every question's signed root at a distant value, which is reached in steps."""
        rows = np.arange(len(self.questions))
        for on_the_way in np.linspace(self.values, values, 4)[1:]:
            roots = self.move_to(on_the_way, rows)
        return roots

    def bounds(self, critical: Array, rows: Array) -> Array:
        """Return the values at which these questions' signed roots equal the critical values."""
        bounds = self.estimates[rows]
        # Nothing lies beyond an infinite estimate.
        sought = np.flatnonzero(bounds * critical != -np.inf)
        own, wanted = rows[sought], critical[sought]

        def excess(values: Array, some: Array) -> Array:
            return np.asarray(self.move_to(values, own[some]) - wanted[some])

        if own.size:
            bounds[sought] = find_root(excess, self.values[own], self._errors[own], _TOLERANCE)
        # Where the profile levels off short of its mark, a search can end at a fit that broke down.
        bounds[np.isfinite(bounds) & (np.abs(self.roots[rows] - critical) > _FAR_FROM_MARK)] = (
            np.nan
        )
        # A search that ran off on the wrong side of the estimate has found nothing.
        return np.where((bounds - self.estimates[rows]) * critical == np.inf, np.nan, bounds)
