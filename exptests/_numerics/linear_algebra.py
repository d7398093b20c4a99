"""What NumPy lacks for covariance matrices that may be singular, and for weighted moments."""

import numpy as np

from exptests._types import Array

# As a share of a variance: well above the rounding error of what is left of it.
_NO_VARIANCE = 1e-8
# Past this many values, the table of products of covariates costs more than it saves.
_LARGEST_PRODUCT_TABLE = 2**21


class WeightedSums:
    """Sums over units of weighted covariates and their products, for a batch of weights."""

    def __init__(self, x: Array) -> None:
        self.x = x
        small = x.size * x.shape[1] <= _LARGEST_PRODUCT_TABLE
        self._table = (
            (x[:, :, None] * x[:, None]).reshape(len(x), x.shape[1] ** 2) if small else None
        )

    def products(self, weights: Array) -> Array:
        if self._table is None:
            return np.asarray((self.x.T * weights[:, None]) @ self.x)
        return np.asarray((weights @ self._table).reshape(len(weights), *[self.x.shape[1]] * 2))


def matrix_power(matrices: Array, power: float) -> Array:
    """Raise a stack of covariance matrices to a power.

    A direction with no variance stays without.
    """
    variances, axes = np.linalg.eigh(matrices)
    none = variances <= _NO_VARIANCE * variances[..., -1:].clip(0)
    scales = np.where(none, 1.0, variances) ** power * ~none
    return np.asarray((axes * scales[..., None, :]) @ axes.swapaxes(-1, -2))


def whitener(matrices: Array, scale: Array) -> Array:
    """Return lower triangular R with R V R' = I, for a stack of covariance matrices V.

    A direction with next to no variance of its own, beside ``scale``, gets a row of zeros.
    """
    size = matrices.shape[-1]
    system = np.concatenate([matrices, np.broadcast_to(np.eye(size), matrices.shape)], axis=-1)
    system = np.moveaxis(system, (-2, -1), (0, 1)).copy()
    for i in range(size):
        row = system[i, i : size + i + 1]
        row /= np.sqrt(np.where(row[0] > _NO_VARIANCE * scale[..., i], row[0], np.inf))
        system[i + 1 :, i + 1 : size + i + 1] -= row[1 : size - i, None] * row[1:]
    return np.ascontiguousarray(np.moveaxis(system[:, size:], (0, 1), (-2, -1)))
