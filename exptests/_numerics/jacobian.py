"""The Jacobian of a cheap and smooth function, by central differences."""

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
