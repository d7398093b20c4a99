"""The estimates of quantities, and their bounds by the delta method."""

from dataclasses import replace

import numpy as np
from scipy import special

from exptests._fitting.fitted_model import FittedModel
from exptests._fitting.maximum import UNBOUNDED_VARIANCE
from exptests._numerics.products import product
from exptests._numerics.roots import find_root
from exptests._numerics.rows import dot
from exptests._prediction.questions import Questions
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
    along = product(weights, model.estimate.inverse_information[linear, linear])
    # A unit that lies many ranges outside the data has a large variance in any case.
    ranges_away = np.abs(weights[:, -model.columns.size :] / np.ptp(model.x, axis=0)).max(axis=1)
    unbounded = dot(along, weights) > UNBOUNDED_VARIANCE * ranges_away.clip(1) ** 2
    growth = np.sign(dot(along, model.estimate.theta[linear]))
    further = replace(hazard, predictor=hazard.predictor + growth[:, None])
    change = questions.quantity.value(further)[:, 0] - values
    return np.where(unbounded & (change != 0) & np.isfinite(values), np.inf * change, values)


def standard_errors(model: FittedModel, questions: Questions) -> tuple[Array, Array]:
    """Return the standard error of each value, and the gradient of `Questions.gradients`."""
    theta = at_estimate(model, questions)
    gradient, pace = questions.gradients(questions.values(theta), theta)
    errors = np.sqrt(dot(product(gradient, model.estimate.covariance), gradient))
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
        variances = dot(product(gradient, model.estimate.covariance), gradient)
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
        shifts = critical * np.sqrt(dot(product(gradient, model.estimate.covariance), gradient))
        moved = replace(hazard, predictor=hazard.predictor + shifts[:, None])
        bounds = questions.quantity.value(moved)[:, 0]
    else:
        bounds = values - critical * errors
    # A parameter that is held at a limit has no error, and so no bound by this method.
    return np.where(np.isfinite(values) & np.isfinite(critical) & (errors != 0), bounds, np.nan)
