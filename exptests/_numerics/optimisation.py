"""Maxima, roots and numerical derivatives, for a whole batch of problems at once.

Each row of a batch is a separate problem, such as the likelihood of one resample. A row leaves the
iteration when it has converged, so the functions to be solved are told which rows remain.

`maximise` is Newton's method with step halving. `ascend` is the same search within `Limits`, and
`ascend_across_kinks` also finds a maximum that lies on a kink. `find_root` and `solve_each` solve
decreasing functions. Throughout, the *information* is minus the Hessian.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from exptests._numerics.batches import dot
from exptests._types import Array

# (parameters, their rows in the batch) -> (value, gradient, information), with the shapes
# (n_rows,), (n_rows, n_parameters) and (n_rows, n_parameters, n_parameters).
Objective = Callable[[Array, Array], tuple[Array, Array, Array]]
# (gradient, information) -> the step of Newton's method.
_StepRule = Callable[[Array, Array], Array]
# (points, their rows in the batch) -> values. NaN asks for a point nearer to the last one.
_DecreasingFunction = Callable[[Array, Array], Array]

_MAX_NEWTON_EVALUATIONS = 60
# A step this short is the last. Convergence is quadratic, so the next would be about its square.
_STEP_TOLERANCE = 1e-5
# In log-likelihood: a step of a thousandth of a standard error, with about its square left over.
_GAIN_TOLERANCE = 1e-6
# No parameter moves in one step by more than this plus the size of the largest parameter.
_MAX_STEP = 5.0
# A step goes at most this share of the way to a possible pole, until it is within this distance.
_MAX_SHARE_OF_WAY_TO_POLE = 0.7
_NEAR_POLE = 1e-4
# A smaller slope of a projection is the error of its numerical derivative.
_MIN_SLOPE_OF_PROJECTION = 1e-5


@dataclass(frozen=True, eq=False)
class Limits:
    """The range of each parameter of each problem, and any equations that they must meet.

    Attributes
    ----------
    low, high : shape (n_rows, n_parameters).
    kinked : whether the objective's slope in the last parameter may jump. It may then also have a
        pole at the upper limit, which is approached slowly so that no step passes over a maximum.
    project : if some functions of the parameters are fixed, it moves any parameters, along the last
        axis, to ones at which those have their values.
    """

    low: Array
    high: Array
    kinked: bool = False
    project: Callable[[Array], Array] | None = None

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Self:
        """Return limits that leave every parameter free."""
        return cls(np.full(shape, -np.inf), np.full(shape, np.inf))

    def at_zero(self, positions: Array) -> Self:
        """Return limits that also fix the parameters at these positions to 0."""
        low, high = self.low.copy(), self.high.copy()
        low[:, positions] = high[:, positions] = 0.0
        return replace(self, low=low, high=high)

    def for_problems(self, rows: Array) -> Self:
        """Select some problems of the batch."""
        return replace(self, low=self.low[rows], high=self.high[rows])

    def without_first(self) -> Self:
        """Leave out the first parameter, on which no fixed function may depend."""
        project = self.project and partial(_project_without_first, self.project)
        return replace(self, low=self.low[:, 1:], high=self.high[:, 1:], project=project)

    def holding(self, first: int, theta: Array) -> "Limits":
        """Return limits that fix the parameters from position ``first`` on, as in ``theta``."""
        low, high = self.low.copy(), self.high.copy()
        low[:, first:] = high[:, first:] = theta[..., first:]
        return Limits(low, high, project=self.project)

    def clip(self, theta: Array) -> Array:
        theta = np.clip(theta, self.low, self.high)
        if self.project is None:
            return np.asarray(theta)
        # Rounding error must not take a parameter off a limit that it has reached.
        projected = self.project(theta)
        return np.where(np.isclose(projected, theta, rtol=1e-12, atol=1e-12), theta, projected)

    def directions(self, theta: Array, free: Array | bool = True) -> Array:
        """Return the projection on the moves from θ that keep the fixed functions as they are.

        Only the parameters that are marked ``free`` may move. The shape is (n_rows, n_parameters,
        n_parameters).
        """
        identity = np.eye(theta.shape[1])
        of_free = identity * np.broadcast_to(free, theta.shape)[:, None]
        if self.project is None:
            return np.asarray(of_free)
        # The projection undoes any move that changes a fixed function.
        undone = np.nan_to_num(identity - jacobian(self.project, theta)) @ of_free
        _, sizes, axes = np.linalg.svd(undone)
        normals = axes * (sizes > _MIN_SLOPE_OF_PROJECTION)[..., None]
        directions = of_free - normals.swapaxes(1, 2) @ normals
        return np.where(np.abs(directions) > _MIN_SLOPE_OF_PROJECTION**1.5, directions, 0.0)

    def reached(self, theta: Array) -> Array:
        """Mark the parameters that are at one of their limits."""
        return np.asarray((theta <= self.low) | (theta >= self.high))

    def newton_step(
        self, step_rule: _StepRule, theta: Array, gradient: Array, information: Array
    ) -> Array:
        """Return Newton's step in the free parameters, as in an active-set method.

        A parameter is held if it is at a limit, and the gradient or the step points across it.
        """

        def points_outward(direction: Array) -> Array:
            at_low, at_high = theta <= self.low, theta >= self.high
            return np.asarray((at_low & (direction <= 0)) | (at_high & (direction >= 0)))

        def step_of_free(rows: Array | slice) -> Array:
            directions = self.directions(theta[rows], ~held[rows])
            reduced = restricted(information[rows], directions)
            step = step_rule(dot(directions, gradient[rows, None]), reduced)
            return dot(directions, step[:, None])

        held = points_outward(gradient)
        step = step_of_free(slice(None))
        while (rows := (points_outward(step) & ~held).any(axis=1)).any():
            held |= points_outward(step)
            step[rows] = step_of_free(np.flatnonzero(rows))
        return step

    def shortened(self, theta: Array, step: Array) -> Array:
        """Shorten each step so that it ends just past the first limit, to be clipped there."""
        room_above = self.high - theta
        if self.kinked:
            cautious = _MAX_SHARE_OF_WAY_TO_POLE * room_above
            room_above = np.where(room_above > _NEAR_POLE, cautious, room_above)
        shares = np.where(step > 0, room_above, theta - self.low) / np.abs(step)
        share = np.where(step == 0, 1.0, shares * (1 + 1e-9)).min(axis=1, keepdims=True)
        return np.asarray(step * share.clip(max=1))


def _project_without_first(project: Callable[[Array], Array], rest: Array) -> Array:
    return project(np.insert(rest, 0, 0.0, axis=-1))[..., 1:]


def restricted(information: Array, directions: Array) -> Array:
    """Return the information along these `Limits.directions`, and the identity across them."""
    return np.asarray(
        directions @ information @ directions + np.eye(directions.shape[-1]) - directions
    )


def maximise(
    objective: Objective, start: Array, concave: bool = True, to_limit: bool = False
) -> tuple[Array, Array]:
    """Maximise each row's objective by Newton's method.

    Parameters
    ----------
    start : shape (n_rows, n_parameters).
    concave : whether the information is known to be positive semidefinite.
    to_limit : whether to accept a supremum that is approached only as some parameters grow without
        bound. The search then also ends when a step would gain next to nothing.

    Returns
    -------
    The last parameters of each row, and whether they are a maximum.
    """
    return ascend(objective, start, concave, to_limit)[:2]


def ascend(
    objective: Objective,
    start: Array,
    concave: bool,
    to_limit: bool,
    limits: Limits | None = None,
    max_evaluations: int = _MAX_NEWTON_EVALUATIONS,
) -> tuple[Array, Array, Array]:
    """Search as `maximise` does, within any ``limits``.

    Returns each row's last parameters, whether they are a maximum, and the highest value reached.
    """
    best = np.array(start if limits is None else limits.clip(start), dtype=np.float64)
    step_rule = partial(_ascent_step, concave=concave)
    best_value = np.full(len(best), -np.inf)
    step = np.zeros_like(best)
    converged = np.zeros(len(best), bool)
    rows = np.arange(len(best))
    for _ in range(max_evaluations):
        trial = best[rows] + step[rows]
        if limits is not None:
            trial = limits.for_problems(rows).clip(trial)
        value, gradient, information = objective(trial, rows)
        finite = np.isfinite(value + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
        accepted = finite & (value >= best_value[rows] - 1e-11 * (1.0 + np.abs(value)))
        step[rows[~accepted]] /= 2.0

        moved = rows[accepted]
        theta, gradient, information = trial[accepted], gradient[accepted], information[accepted]
        best[moved], best_value[moved] = theta, value[accepted]
        moved_limits = None if limits is None else limits.for_problems(moved)
        if moved_limits is None:
            full_step = step_rule(gradient, information)
        else:
            full_step = moved_limits.newton_step(step_rule, theta, gradient, information)
        length = np.abs(full_step).max(axis=1, keepdims=True)
        max_length = _MAX_STEP + np.abs(theta).max(axis=1, keepdims=True)
        step[moved] = full_step * (max_length / np.maximum(length, max_length))
        if moved_limits is not None:
            step[moved] = moved_limits.shortened(theta, step[moved])

        converged[moved] = length[:, 0] < _STEP_TOLERANCE
        if to_limit:
            converged[moved] |= dot(gradient, full_step) < _GAIN_TOLERANCE
        rows = rows[~converged[rows] & np.isfinite(best_value[rows])]
        if rows.size == 0:
            break
    best[converged] += step[converged]
    return best if limits is None else limits.clip(best), converged, best_value


def _ascent_step(gradient: Array, information: Array, concave: bool) -> Array:
    """Return Newton's step. Without concavity, the absolute eigenvalues keep it going uphill."""
    # Where a maximum lies at infinity, this ridge slows the steps without ending them.
    ridge = 1e-10 * np.abs(np.trace(information, axis1=1, axis2=2))[:, None] + 1e-12
    if concave:
        ridged = information + ridge[..., None] * np.eye(gradient.shape[1])
        return np.linalg.solve(ridged, gradient[..., None])[..., 0]
    curvature, axes = np.linalg.eigh(information)
    along_axes = dot(axes.transpose(0, 2, 1), gradient[:, None]) / (np.abs(curvature) + ridge)
    return dot(axes, along_axes[:, None])


# Newton's method needs fewer evaluations than this where the objective is smooth.
_MAX_SMOOTH_EVALUATIONS = 24
# The search for a kink doubles its first step until it has a bracket, and then halves that.
_FIRST_BRACKET_STEP = 1e-3
_BISECTION_TOLERANCE = 1e-8
_MAX_BISECTION_STEPS = 80


def ascend_across_kinks(
    objective: Objective, start: Array, concave: bool, to_limit: bool, limits: Limits | None
) -> tuple[Array, Array, Array]:
    """Return what `ascend` does, also where the maximum lies on a kink in the last parameter.

    Newton's method cannot stop at a kink, so a search that has stalled is finished by bisection.
    """
    if limits is None or not limits.kinked:
        return ascend(objective, start, concave, to_limit, limits)
    theta, converged, value = ascend(
        objective, start, concave, to_limit, limits, _MAX_SMOOTH_EVALUATIONS
    )
    stalled = np.flatnonzero(~converged & np.isfinite(value))
    if stalled.size:
        theta[stalled], converged[stalled], value[stalled] = _bisect_profile(
            objective_of_rows(objective, stalled),
            theta[stalled],
            to_limit,
            limits.for_problems(stalled),
        )
    return theta, converged, value


def _bisect_profile(
    objective: Objective, theta: Array, to_limit: bool, limits: Limits
) -> tuple[Array, Array, Array]:
    """Find where the slope of the profile in the last parameter changes sign."""
    n_rows, n_parameters = theta.shape
    rows, step = np.arange(n_rows), _FIRST_BRACKET_STEP
    rising_at, falling_at = np.full(n_rows, -np.inf), np.full(n_rows, np.inf)
    converged, value = np.zeros(n_rows, bool), np.zeros(n_rows)
    for _ in range(_MAX_BISECTION_STEPS):
        row_limits = limits.for_problems(rows)
        last_held = row_limits.holding(n_parameters - 1, theta[rows])
        theta[rows], converged[rows], value[rows] = ascend(
            objective_of_rows(objective, rows), theta[rows], False, to_limit, last_held
        )
        # Where the objective is undefined, the parameter has gone too far.
        slopes = dot(row_limits.directions(theta[rows])[:, -1], objective(theta[rows], rows)[1])
        rises = (slopes > 0) & np.isfinite(value[rows])
        current = theta[rows, -1]
        rising_at[rows[rises]], falling_at[rows[~rises]] = current[rises], current[~rises]
        middle = (rising_at[rows] + falling_at[rows]) / 2
        uphill = current + np.where(rises, step, -step)
        uphill = uphill.clip(row_limits.low[:, -1], row_limits.high[:, -1])
        following = np.where(np.isfinite(middle), middle, uphill)
        unfinished = np.abs(following - current) > _BISECTION_TOLERANCE
        rows, step = rows[unfinished], 2 * step
        theta[rows, -1] = following[unfinished]
        if not rows.size:
            break
    converged[rows] = False
    return theta, converged, value


def objective_of_rows(objective: Objective, rows: Array) -> Objective:
    """Return the objective of these rows of the batch, which are numbered afresh from 0."""
    return lambda theta, positions: objective(theta, rows[positions])


_MAX_ROOT_EVALUATIONS = 80
# The largest ratio of one step of the search for a root to the step before.
_MAX_STEP_GROWTH = 4.0
# Roots are sought within ± this, since the exponential of a larger number is not a float.
_MAX_ROOT = 700.0


def find_root(
    function: _DecreasingFunction, start: Array, step: Array | float, tolerance: float
) -> Array:
    """Return each row's root by the secant method, with bisection once it is bracketed.

    ``step`` is a guess of the distance over which the function falls by 1. A root is infinite if
    the function keeps its sign as far as it can be evaluated, and NaN if it cannot be at the start.

    SciPy's batched solvers need a bracket first, and then cost more than the functions solved here.
    """
    rows, trial = np.arange(start.size), np.array(start, dtype=np.float64)
    # `last` is the latest point at which the function was defined.
    roots, last, last_value = np.full((3, start.size), np.nan)
    low, high = np.full(start.size, -np.inf), np.full(start.size, np.inf)
    step = step + np.zeros(start.size)
    for _ in range(_MAX_ROOT_EVALUATIONS):
        value, distance = function(trial, rows), np.abs(trial - last)
        low, high = np.where(value > 0, trial, low), np.where(value < 0, trial, high)

        inverse_slope = np.where(np.isnan(last), step, (last - trial) / (value - last_value))
        max_length = _MAX_STEP_GROWTH * np.fmax(distance, step)
        secant_length = np.fmin(inverse_slope * np.abs(value), max_length)
        length = np.where(inverse_slope > 0, secant_length, max_length)
        proposal = (trial + np.sign(value) * length).clip(-_MAX_ROOT, _MAX_ROOT)
        overshoots = np.isfinite(high - low) & ((proposal <= low) | (proposal >= high))
        proposal = np.where(overshoots, (low + high) / 2, proposal)
        undefined = np.isnan(value)
        proposal = np.where(undefined, (trial + last) / 2, proposal)
        last, last_value = np.where(undefined, last, trial), np.where(undefined, last_value, value)

        near_zero = np.abs(value) < tolerance
        found = near_zero | (high - low < tolerance * step)
        stuck = (proposal == trial) | (undefined & ~(distance > 1e-3 * step))
        estimate = np.where(overshoots & near_zero, trial, proposal)
        roots[rows] = np.where(found, estimate, last_value * np.inf)
        unfinished = ~(found | stuck)
        if not unfinished.any():
            break
        rows, trial, last, last_value, low, high, step = (
            values[unfinished] for values in (rows, proposal, last, last_value, low, high, step)
        )
    return np.asarray(roots)


def solve_each(
    function: Callable[..., Array], start: Array | float, *arguments: Array | float
) -> Array:
    """Solve ``function(x, *arguments) = 0`` for each element of the broadcast arguments.

    The function is given columns, and must fall by about 1 for each unit of x.
    """
    arrays = np.broadcast_arrays(start, *arguments)
    starts, *columns = (values.reshape(-1, 1) for values in arrays)

    def at_rows(points: Array, rows: Array) -> Array:
        return function(points[:, None], *(column[rows] for column in columns))[:, 0]

    return find_root(at_rows, starts[:, 0], step=1.0, tolerance=1e-9).reshape(arrays[0].shape)


def jacobian(function: Callable[[Array], Array], point: Array) -> Array:
    """Differentiate by central differences at a ``point`` of shape (..., n_inputs).

    The result has the shape (..., n_outputs, n_inputs). The function must broadcast over leading
    axes, and its inputs should be of the order of 1.
    """
    steps = 1e-5 * np.maximum(np.abs(point), 1e-2)
    moves, centre = steps[..., None] * np.eye(point.shape[-1]), point[..., None, :]
    changes = function(centre + moves) - function(centre - moves)
    return np.asarray(changes / (2 * steps[..., None])).swapaxes(-1, -2)


def second_derivatives(
    function: Callable[[Array], Array], point: Array
) -> tuple[Array, Array, Array]:
    """Return a function's value, gradient and Hessian at each row of ``point``, by differences.

    The function maps points of shape (n_rows, n_points, n_inputs) to (n_rows, n_points).
    """
    n_inputs = point.shape[-1]
    i, j = np.tril_indices(n_inputs, -1)
    axes, steps = np.eye(n_inputs), 1e-4 * np.maximum(np.abs(point), 1e-2)
    directions = np.vstack([axes, axes[i] + axes[j]])
    moves = np.vstack([np.zeros(n_inputs), directions, -directions])
    values = function(point[:, None] + steps[:, None] * moves)
    centre = values[:, :1]
    up, down = np.hsplit(values[:, 1:], 2)
    second_differences = up + down - 2 * centre
    hessian = second_differences[:, :n_inputs, None] * axes
    # Along the sum of two axes, the second difference is H_ii + 2 H_ij + H_jj.
    along_pairs = second_differences[:, n_inputs:]
    mixed = (along_pairs - second_differences[:, i] - second_differences[:, j]) / 2
    hessian[:, i, j] = hessian[:, j, i] = mixed
    gradient = (up - down)[:, :n_inputs] / (2 * steps)
    return centre[:, 0], gradient, hessian / (steps[:, :, None] * steps[:, None])
