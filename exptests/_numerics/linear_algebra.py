"""Matrix products and solutions whose last digits do not depend on BLAS's number of threads.

That number differs between a process and its workers. It cannot be set for a while and put back,
since it belongs to the whole process. But BLAS does a small product on one thread.
"""

import itertools
import math

import numpy as np
from scipy.linalg.lapack import dsbev

from exptests._types import Array

# OpenBLAS, which NumPy ships, shares out no product of this many multiplications or fewer.
_SMALL = 2**18
# As a share of a variance: well above the rounding error of what is left of it.
_NO_VARIANCE = 1e-8
# Past this many values, the table of products of covariates costs more than it saves.
_LARGEST_PRODUCT_TABLE = 2**21


def product(left: Array, right: Array) -> Array:
    """Return ``left @ right`` for matrices or stacks of them, a small block at a time."""
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    if rows == 1 or columns == 1:
        # BLAS shares out much smaller products with a vector, and is little faster on them.
        return np.asarray(np.einsum("...ij,...jk->...ik", left, right))
    sizes = [rows, inner, columns]
    parts = [1, 1, 1]
    while math.prod(steps := [-(-s // p) for s, p in zip(sizes, parts, strict=True)]) > _SMALL:
        parts[steps.index(max(steps))] *= 2
    if parts == [1, 1, 1]:
        return np.asarray(left @ right)
    blocks = [
        [slice(i * size // count, (i + 1) * size // count) for i in range(count)]
        for size, count in zip(sizes, parts, strict=True)
    ]
    stack = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    result = np.empty((*stack, rows, columns), np.result_type(left, right))
    for i, j, k in itertools.product(*blocks):
        if j.start == 0:
            np.matmul(left[..., i, j], right[..., j, k], out=result[..., i, k])
        else:
            result[..., i, k] += left[..., i, j] @ right[..., j, k]
    return result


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
            return product(self.x.T * weights[:, None], self.x)
        return product(weights, self._table).reshape(len(weights), *[self.x.shape[1]] * 2)


def solve_definite(matrices: Array, vectors: Array) -> Array:
    """Solve a batch of positive definite systems, which need no pivoting, by elimination."""
    system = np.concatenate([matrices, vectors[..., None]], axis=2).transpose(1, 2, 0).copy()
    for i in range(len(system)):
        system[i, i + 1 :] /= system[i, i]
        system[i + 1 :, i + 1 :] -= system[i + 1 :, i, None] * system[i, i + 1 :]
    solution = system[:, -1]
    for i in range(len(system) - 1, 0, -1):
        solution[:i] -= system[:i, i] * solution[i]
    return solution.T


def _eigendecomposition(matrices: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, in rising order, and eigenvectors of a stack of symmetric matrices.

    LAPACK's solver for band matrices works by plane rotations, which stay on one thread. The
    last digits of `numpy.linalg.eigh` can depend on the number of threads past about 70 rows.
    """
    values, vectors = np.empty(matrices.shape[:-1]), np.empty(matrices.shape)
    if matrices.size == 0:
        return values, vectors
    rows, columns = np.tril_indices(matrices.shape[-1])
    bands = np.zeros(matrices.shape)
    bands[..., rows - columns, columns] = matrices[..., rows, columns]
    for index in np.ndindex(matrices.shape[:-2]):
        values[index], vectors[index], failed = dsbev(bands[index], lower=1)
        if failed:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def matrix_power(matrices: Array, power: float) -> Array:
    """Raise a stack of covariance matrices to a power.

    A direction with no variance stays without.
    """
    variances, axes = _eigendecomposition(matrices)
    none = variances <= _NO_VARIANCE * variances[..., -1:].clip(0)
    scales = np.where(none, 1.0, variances) ** power * ~none
    return product(axes * scales[..., None, :], axes.swapaxes(-1, -2))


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
