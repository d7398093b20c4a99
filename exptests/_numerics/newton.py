"""Newton's method with step control, on a whole batch of problems at once."""

from collections.abc import Callable
from functools import partial

import numpy as np

from exptests._numerics.jacobian import jacobian
from exptests._numerics.limits import Limits
from exptests._numerics.products import product, solve_definite
from exptests._numerics.rows import dot
from exptests._types import Array

# (parameters, their rows in the batch) -> (value, gradient, minus the Hessian)
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]

_MAX_EVALUATIONS = 60
# Convergence is quadratic, so the step after this one would be about its square.
_LAST_STEP = 1e-5
_LONGEST_STEP = 5.0
# In log-likelihood: a step of a thousandth of a standard error, with about its square left over.
_LAST_GAIN = 1e-6


def _ascent_step(gradient: Array, information: Array, concave: bool) -> Array:
    # Where a maximum lies at infinity, this floor slows the steps without ending them.
    floor = 1e-10 * np.abs(np.trace(information, axis1=1, axis2=2))[:, None] + 1e-12
    if concave:
        ridged = information + floor[..., None] * np.eye(gradient.shape[1])
        return solve_definite(ridged, gradient)
    curvature, axes = np.linalg.eigh(information)
    along = dot(axes.transpose(0, 2, 1), gradient[:, None]) / (np.abs(curvature) + floor)
    return dot(axes, along[:, None])


def maximise(
    objective: Objective, start: Array, concave: bool = True, to_limit: bool = False
) -> tuple[Array, Array]:
    """Return the last parameters of each row, and whether they are a maximum.

    With ``to_limit``, a bound that is reached only as some parameters grow for ever counts too.
    """
    return ascend(objective, start, concave, to_limit)[:2]


def ascend(
    objective: Objective,
    start: Array,
    concave: bool,
    to_limit: bool,
    limits: Limits | None = None,
    most_evaluations: int = _MAX_EVALUATIONS,
) -> tuple[Array, Array, Array]:
    """Return what `maximise` does, and then the highest value that each row reached."""
    best = np.array(start if limits is None else limits.clip(start), dtype=np.float64)
    newton = partial(_ascent_step, concave=concave)
    best_value = np.full(len(best), -np.inf)
    step = np.zeros_like(best)
    converged = np.zeros(len(best), bool)
    rows = np.arange(len(best))
    for _ in range(most_evaluations):
        trial = best[rows] + step[rows]
        trial = trial if limits is None else limits.part(rows).clip(trial)
        with np.errstate(all="ignore"):
            value, gradient, information = objective(trial, rows)
            finite = np.isfinite(value + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
            better = finite & (value >= best_value[rows] - 1e-11 * (1.0 + np.abs(value)))
        step[rows[~better]] /= 2.0
        moved = rows[better]
        best[moved], best_value[moved] = trial[better], value[better]
        slopes, own = (gradient[better], information[better]), limits and limits.part(moved)
        proposal = own.step(newton, best[moved], *slopes) if own else newton(*slopes)
        length = np.abs(proposal).max(axis=1, keepdims=True)
        longest = _LONGEST_STEP + np.abs(best[moved]).max(axis=1, keepdims=True)
        step[moved] = proposal * (longest / np.maximum(length, longest))
        if own:
            step[moved] = own.shortened(best[moved], step[moved])
        converged[moved] = length[:, 0] < _LAST_STEP
        if to_limit:
            converged[moved] |= dot(gradient[better], proposal) < _LAST_GAIN
        rows = rows[~converged[rows] & np.isfinite(best_value[rows])]
        if rows.size == 0:
            break
    best[converged] += step[converged]
    return best if limits is None else limits.clip(best), converged, best_value


def of_rows(objective: Objective, rows: Array) -> Objective:
    """Return the objective of these rows of the batch, which are numbered afresh from 0."""
    return lambda theta, some: objective(theta, rows[some])


def composed(objective: Objective, inner: Callable[[Array], Array]) -> Objective:
    """Return the objective as a function of fewer parameters, which ``inner`` maps to its own.

    The curvature of that map is left out of the information. At a maximum it adds nothing if the
    constraint is linear, and little otherwise.
    """

    def outer(some: Array, samples: Array) -> tuple[Array, Array, Array]:
        (value, gradient, information), slopes = (
            objective(inner(some), samples),
            jacobian(inner, some),
        )
        across = slopes.swapaxes(1, 2)
        return value, dot(across, gradient[:, None]), product(product(across, information), slopes)

    return outer
