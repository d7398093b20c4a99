"""The root of a decreasing function, for a whole batch of problems at once.

SciPy's batched solvers need a bracket first, and then cost more than the functions solved here.
"""

from collections.abc import Callable

import numpy as np

from exptests._types import Array

# (points, their rows in the batch) -> values. NaN asks for a point nearer to the last one.
Decreasing = Callable[[Array, Array], Array]

_MAX_EVALUATIONS = 80
# A step may be so many times as long as the one before.
_GROWTH = 4.0
# The exponential of a larger number is not a float.
_LARGEST = 700.0


def find_root(function: Decreasing, start: Array, step: Array | float, tolerance: float) -> Array:
    """Return each root by the secant method, with bisection once it is bracketed.

    ``step`` is a guess of the distance over which the function falls by 1. A root is infinite if
    the function keeps its sign as far as it can be evaluated, and NaN if it cannot be at the start.
    """
    rows, trial = np.arange(start.size), np.array(start, dtype=np.float64)
    roots, last, last_value = np.full((3, start.size), np.nan)
    low, high = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    step = step + np.zeros(start.size)
    for _ in range(_MAX_EVALUATIONS):
        with np.errstate(all="ignore"):
            value, moved = function(trial, rows), np.abs(trial - last)
            low, high = np.where(value > 0, trial, low), np.where(value < 0, trial, high)
            secant = np.where(np.isnan(last), step, (last - trial) / (value - last_value))
            longest = _GROWTH * np.fmax(moved, step)
            length = np.where(secant > 0, np.fmin(secant * np.abs(value), longest), longest)
            proposal = (trial + np.sign(value) * length).clip(-_LARGEST, _LARGEST)
            overshoots = np.isfinite(high - low) & ((proposal <= low) | (proposal >= high))
            proposal = np.where(overshoots, (low + high) / 2, proposal)
            found = (np.abs(value) < tolerance) | (high - low < tolerance * step)
            failed = np.isnan(value)
            proposal = np.where(failed, (trial + last) / 2, proposal)
            last, last_value = np.where(failed, last, trial), np.where(failed, last_value, value)
            stuck = (proposal == trial) | (failed & ~(moved > 1e-3 * step))
            near = np.where(overshoots & (np.abs(value) < tolerance), trial, proposal)
            roots[rows] = np.where(found, near, last_value * np.inf)
        if not (going := ~(found | stuck)).any():
            break
        rows, trial, last, last_value, low, high, step = (
            values[going] for values in (rows, proposal, last, last_value, low, high, step)
        )
    return np.asarray(roots)


def solve_each(function: Callable[..., Array], start: Array | float, *arguments: Array) -> Array:
    """Solve ``function(x, *arguments) = 0`` for each element of the broadcast arguments.

    The function is given columns, and must fall by about 1 for each unit of x.
    """
    arrays = np.broadcast_arrays(start, *arguments)
    first, *columns = (values.reshape(-1, 1) for values in arrays)

    def each(points: Array, rows: Array) -> Array:
        return function(points[:, None], *(column[rows] for column in columns))[:, 0]

    return find_root(each, first[:, 0], 1.0, 1e-9).reshape(arrays[0].shape)
