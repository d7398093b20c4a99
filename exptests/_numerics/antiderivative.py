"""A tabulated antiderivative that is exact to rounding error and quick on large batches."""

import math
from collections.abc import Callable

import numpy as np

from exptests._numerics.rows import cache_blocks
from exptests._types import Array

_CELLS_PER_UNIT = 128
_DEGREE = 5


class Antiderivative:
    """∫ f from 0, for a smooth f that is negligible past ``end``.

    SciPy's ``PPoly`` searches for each point's cell; equal cells make that a multiplication.
    """

    def __init__(self, integrand: Callable[[Array], Array], end: int) -> None:
        self._n_cells = end * _CELLS_PER_UNIT
        nodes = (np.polynomial.legendre.leggauss(_DEGREE)[0] + 1) / 2
        values = integrand((np.arange(self._n_cells + 1) + nodes[:, None]) / _CELLS_PER_UNIT)
        powers = np.linalg.solve(np.vander(nodes, increasing=True), values)
        powers /= np.arange(1, _DEGREE + 1)[:, None] * _CELLS_PER_UNIT
        areas = powers.sum(axis=0)
        # A plain cumulative sum would lose two digits over this many cells.
        blocks = areas[:-1].reshape(end, _CELLS_PER_UNIT)
        before = np.array([math.fsum(blocks[:unit].ravel().tolist()) for unit in range(end)])
        starts = np.append(0.0, before[:, None] + np.cumsum(blocks, axis=1))
        self._coefficients = np.vstack([starts, powers])[::-1].copy()
        self.total = float(starts[-1])

    def __call__(self, x: Array) -> Array:
        flat, values = x.ravel(), np.empty(x.size)
        for block in cache_blocks(x.size):
            values[block] = self._at(flat[block])
        return values.reshape(x.shape)

    def _at(self, x: Array) -> Array:
        position = np.fmin(x * _CELLS_PER_UNIT, self._n_cells)
        cell = position.astype(np.intp)
        position -= cell
        values: Array = self._coefficients[0][cell]
        for coefficients in self._coefficients[1:]:
            values *= position
            values += coefficients[cell]
        return values
