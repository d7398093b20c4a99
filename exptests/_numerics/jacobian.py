"""The derivatives of a cheap and smooth function, by central differences."""

from collections.abc import Callable

import numpy as np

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
