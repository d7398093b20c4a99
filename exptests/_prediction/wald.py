"""A parametric model's estimates of quantities, and their bounds by the delta method."""

from dataclasses import replace

import numpy as np

from exptests._fitting.maximum import UNBOUNDED_VARIANCE
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._prediction.questions import Questions
from exptests._types import Array


def at_estimate(model: ParametricModel, questions: Questions) -> Array:
    """Return the estimate once for each question, shape (n_questions, n_parameters)."""
    return np.tile(model.estimate.theta, (len(questions), 1))


def estimated_values(model: ParametricModel, questions: Questions) -> Array:
    """Return each estimate. It is infinite for a unit of a group that had no failure."""
    theta = at_estimate(model, questions)
    values = questions.values(theta)
    if not model.estimate.unbounded:
        return values
    away = questions.x - model.likelihood.covariates.standardise(model.reference_unit.covariates)
    own = slice(1, questions.n_linear)
    variances = dot(product(away, model.estimate.inverse_information[own, own]), away)
    return np.where(variances > UNBOUNDED_VARIANCE, -np.inf * dot(away, theta[:, own]), values)


def wald_bounds(model: ParametricModel, questions: Questions, critical: Array) -> Array:
    """Return the values that lie so many standard errors below the estimates.

    The errors are taken on the scale of the linear predictor. For a distribution of log time, that
    is the logarithm of a quantile or of the mean, and the standardised log time for survival.
    """
    theta, values = at_estimate(model, questions), estimated_values(model, questions)
    if not model.distribution.regular:
        # No change of the predictor moves a plateau or a threshold, so the value itself is moved.
        miss, gradient, _ = questions.miss(values, theta)
        pace = (questions.miss(values + 1e-6, theta)[0] - miss) / 1e-6
        errors = np.sqrt(dot(product(gradient, model.estimate.covariance), gradient)) / pace
        return np.asarray(values - critical * errors)
    gradient, hazard = questions.constraint(values, theta)[1], questions.hazard(theta)
    errors = np.sqrt(dot(product(gradient, model.estimate.covariance), gradient))
    moved = replace(hazard, predictor=hazard.predictor + (critical * errors)[:, None])
    return np.where(np.isfinite(values), questions.quantity.value(moved)[:, 0], np.nan)
