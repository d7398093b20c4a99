"""A maximum within limits, also where it lies on a kink, at which Newton's method cannot stop."""

import numpy as np

from exptests._numerics.limits import Limits
from exptests._numerics.newton import Objective, ascend, of_rows
from exptests._types import Array

# Newton's method needs fewer evaluations than this where the objective is smooth.
_SMOOTH_EVALUATIONS = 24
_FIRST_STEP, _TOLERANCE, _MOST_STEPS = 1e-3, 1e-8, 80


def ascend_within(
    objective: Objective, start: Array, concave: bool, to_limit: bool, limits: Limits | None
) -> tuple[Array, Array, Array]:
    """Return what `ascend` does. A search that has stalled at a kink is finished by bisection."""
    if limits is None or not limits.kinked:
        return ascend(objective, start, concave, to_limit, limits)
    theta, converged, value = ascend(
        objective, start, concave, to_limit, limits, _SMOOTH_EVALUATIONS
    )
    if (rows := np.flatnonzero(~converged & np.isfinite(value))).size:
        found = _bisect(of_rows(objective, rows), theta[rows], to_limit, limits.part(rows))
        theta[rows], converged[rows], value[rows] = found
    return theta, converged, value


def _bisect(
    objective: Objective, theta: Array, to_limit: bool, limits: Limits
) -> tuple[Array, Array, Array]:
    """Follow the profile's slope in the last parameter until it changes sign."""
    size, rows = len(theta), np.arange(len(theta))
    rising_at, falling_at = np.full(size, -np.inf), np.full(size, np.inf)
    converged, value, step = np.zeros(size, bool), np.zeros(size), _FIRST_STEP
    for _ in range(_MOST_STEPS):
        own = limits.part(rows)
        held = own.holding(theta.shape[1] - 1, theta[rows])
        found = ascend(of_rows(objective, rows), theta[rows], False, to_limit, held)
        theta[rows], converged[rows], value[rows] = found
        with np.errstate(all="ignore"):
            # Where the objective is undefined, the parameter has gone too far.
            rises = (objective(theta[rows], rows)[1][:, -1] > 0) & np.isfinite(value[rows])
            at = theta[rows, -1]
            rising_at[rows[rises]], falling_at[rows[~rises]] = at[rises], at[~rises]
            middle = (rising_at[rows] + falling_at[rows]) / 2
        onward = (at + np.where(rises, step, -step)).clip(own.low[:, -1], own.high[:, -1])
        following = np.where(np.isfinite(middle), middle, onward)
        going = np.abs(following - at) > _TOLERANCE
        rows, step = rows[going], 2 * step
        theta[rows, -1] = following[going]
        if not rows.size:
            break
    converged[rows] = False
    return theta, converged, value
