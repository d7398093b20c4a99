"""Fits that hold a quantity at a value, where that cannot be done by solving for the intercept.

The constraint is met by the method of multipliers (Hestenes, 1969), which moves all parameters.
"""

import numpy as np

from exptests._numerics.kinks import ascend_within
from exptests._numerics.limits import Limits
from exptests._numerics.newton import Objective, of_rows
from exptests._numerics.rows import dot
from exptests._prediction.questions import Questions
from exptests._types import Array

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
