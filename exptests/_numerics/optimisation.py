"""The derivatives of a cheap and smooth function, by central differences.

Lower and upper limits on the parameters of a search, and the steps that respect them.

Newton's method with step control, on a whole batch of problems at once.

A maximum within limits, also where it lies on a kink, at which Newton's method cannot stop.

The root of a decreasing function, for a whole batch of problems at once.

SciPy's batched solvers need a bracket first, and then cost more than the functions solved here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from exptests._numerics.batches import dot
from exptests._types import Array


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Return the derivatives at a ``point`` (..., n_inputs), shape (..., n_outputs, n_inputs).

    The function must broadcast over leading axes, and its inputs should be of the order of 1.
    """
    steps = 1e-5 * np.maximum(np.abs(point), 1e-2)
    moves, centre = steps[..., None] * np.eye(point.shape[-1]), point[..., None, :]
    changes = function(centre + moves) - function(centre - moves)
    return np.asarray(changes / (2 * steps[..., None])).swapaxes(-1, -2)


def second_derivatives(
    function: Callable[[Array], Array], point: Array
) -> tuple[Array, Array, Array]:
    """Return a scalar function's value, gradient and Hessian at each row of ``point``.

    The function maps points of shape (n_rows, n_points, n_inputs) to (n_rows, n_points).
    """
    size = point.shape[-1]
    first, second = np.tril_indices(size, -1)
    axes, steps = np.eye(size), 1e-4 * np.maximum(np.abs(point), 1e-2)
    directions = np.vstack([axes, axes[first] + axes[second]])
    moves = np.vstack([np.zeros(size), directions, -directions])
    values = function(point[:, None] + steps[:, None] * moves)
    centre, (up, down) = values[:, :1], np.hsplit(values[:, 1:], 2)
    bends = up + down - 2 * centre
    hessian = bends[:, :size, None] * axes
    mixed = (bends[:, size:] - bends[:, first] - bends[:, second]) / 2
    hessian[:, first, second] = hessian[:, second, first] = mixed
    gradient = (up - down)[:, :size] / (2 * steps)
    return centre[:, 0], gradient, hessian / (steps[:, :, None] * steps[:, None])


# (gradient, minus the Hessian) -> the step of Newton's method
Newton = Callable[[Array, Array], Array]
# The share of the way to a possible pole that one step may go, until it is this near.
_CAUTION, _NEAR = 0.7, 1e-4


@dataclass(frozen=True, eq=False)
class Limits:
    """The range of each parameter of each problem, in arrays of shape (n_rows, n_parameters).

    Attributes
    ----------
    kinked : whether the objective's slope in the last parameter may jump. It may then also have a
        pole at the upper limit, and so steps near that slowly, lest they pass over a maximum.
    """

    low: Array
    high: Array
    kinked: bool = False

    def part(self, rows: Array) -> Self:
        return replace(self, low=self.low[rows], high=self.high[rows])

    def of_parameters(self, chosen: Array | slice) -> Self:
        return replace(self, low=self.low[:, chosen], high=self.high[:, chosen])

    def holding(self, first: int, theta: Array) -> "Limits":
        """Hold the parameters from this position on at their values in ``theta``."""
        low, high = self.low.copy(), self.high.copy()
        low[:, first:] = high[:, first:] = theta[..., first:]
        return Limits(low, high)

    def clip(self, theta: Array) -> Array:
        return np.asarray(np.clip(theta, self.low, self.high))

    def reached(self, theta: Array) -> Array:
        return np.asarray((theta <= self.low) | (theta >= self.high))

    def step(self, newton: Newton, theta: Array, gradient: Array, information: Array) -> Array:
        """Return Newton's step, with those parameters held that would cross a limit they are at."""

        def outward(direction: Array) -> Array:
            at_low, at_high = theta <= self.low, theta >= self.high
            return np.asarray((at_low & (direction <= 0)) | (at_high & (direction >= 0)))

        def of_the_free(free: Array, gradient: Array, information: Array) -> Array:
            own = np.where(free[:, None] & free[..., None], information, np.eye(free.shape[1]))
            return np.asarray(newton(gradient * free, own) * free)

        held = outward(gradient)
        step = of_the_free(~held, gradient, information)
        while (rows := (outward(step) & ~held).any(axis=1)).any():
            held |= outward(step)
            step[rows] = of_the_free(~held[rows], gradient[rows], information[rows])
        return step

    def shortened(self, theta: Array, step: Array) -> Array:
        """Shorten each step so that it ends just past the first limit, to be clipped there."""
        room = self.high - theta
        if self.kinked:
            room = np.where(room > _NEAR, _CAUTION * room, room)
        shares = np.where(step > 0, room, theta - self.low) / np.abs(step)
        share = np.where(step == 0, 1.0, shares * (1 + 1e-9)).min(axis=1, keepdims=True)
        return np.asarray(step * share.clip(max=1))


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
        return np.linalg.solve(ridged, gradient[..., None])[..., 0]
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
        return value, dot(across, gradient[:, None]), across @ information @ slopes

    return outer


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


# (points, their rows in the batch) -> values. NaN asks for a point nearer to the last one.
Decreasing = Callable[[Array, Array], Array]

_MAX_EVALUATIONS_ROOTS = 80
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
    for _ in range(_MAX_EVALUATIONS_ROOTS):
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
