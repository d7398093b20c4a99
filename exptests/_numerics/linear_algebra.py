"""Weighted cross-products, and powers and factors of covariance matrices that may be singular."""

import numpy as np

from exptests._types import Array

# A variance under this share of a reference counts as 0. It is well above the rounding error that
# is left when a variable is a combination of the others.
_MIN_RELATIVE_VARIANCE = 1e-8
# Past this many values, the table of products of covariates costs more than it saves.
_MAX_PRODUCT_TABLE_SIZE = 2**21


class WeightedCrossProducts:
    """The matrices X' diag(w) X of one design ``x``, for a batch of weights w.

    If the design is small, each row's outer product is tabulated once, so that the whole batch
    takes a single matrix product.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        n_rows, n_columns = x.shape
        self._outer_products: Array | None = None
        if x.size * n_columns <= _MAX_PRODUCT_TABLE_SIZE:
            self._outer_products = (x[:, :, None] * x[:, None]).reshape(n_rows, n_columns**2)

    def products(self, weights: Array) -> Array:
        """Return X' diag(w) X for each row w of ``weights``; shape (n_samples, p, p)."""
        if self._outer_products is None:
            return np.asarray((self.x.T * weights[:, None]) @ self.x)
        n_columns = self.x.shape[1]
        flat = weights @ self._outer_products
        return np.asarray(flat.reshape(len(weights), n_columns, n_columns))


def matrix_power(matrices: Array, power: float) -> Array:
    """Raise each of a stack of covariance matrices to a power, through its eigenvalues.

    An eigenvalue of 0 stays 0, so a power of -1 gives the Moore-Penrose pseudoinverse.
    """
    variances, axes = np.linalg.eigh(matrices)
    is_zero = variances <= _MIN_RELATIVE_VARIANCE * variances[..., -1:].clip(0)
    powers = np.where(is_zero, 1.0, variances) ** power * ~is_zero
    return np.asarray((axes * powers[..., None, :]) @ axes.swapaxes(-1, -2))


def whitener(matrices: Array, scale: Array) -> Array:
    """Return the inverse Cholesky factor of each of a stack of covariance matrices V.

    That is the lower triangular R with R V R' = I. Row i of R regresses variable i on the earlier
    ones and standardises the residual, as the Gram-Schmidt process does.

    NumPy's Cholesky refuses a singular V. Here a variable that is a linear combination of the
    earlier ones gets a row of zeros, and so a 0 on the diagonal of R V R'.

    Parameters
    ----------
    matrices : shape (..., p, p).
    scale : shape (..., p). The variance beside which each variable's residual variance is judged
        to be 0, such as the diagonal of V.
    """
    size = matrices.shape[-1]
    # Gaussian elimination takes [V | I] to [L' | R], where V = L L'. The stack's axes go last, so
    # that each step is one vector operation over all the matrices.
    system = np.concatenate([matrices, np.broadcast_to(np.eye(size), matrices.shape)], axis=-1)
    system = np.moveaxis(system, (-2, -1), (0, 1)).copy()
    for i in range(size):
        row = system[i, i : size + i + 1]
        has_variance = row[0] > _MIN_RELATIVE_VARIANCE * scale[..., i]
        row /= np.sqrt(np.where(has_variance, row[0], np.inf))
        system[i + 1 :, i + 1 : size + i + 1] -= row[1 : size - i, None] * row[1:]
    return np.ascontiguousarray(np.moveaxis(system[:, size:], (0, 1), (-2, -1)))


def linearly_independent(columns: Array) -> Array:
    """Mark the columns that are not linear functions of a constant and of those before them."""
    centred = columns - columns.mean(axis=0)
    cross_products = centred.T @ centred
    has_residual_variance = np.diag(whitener(cross_products, np.diag(cross_products))) > 0
    return np.asarray(has_residual_variance & (np.ptp(columns, axis=0) > 0))
