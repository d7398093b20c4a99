"""Compress weighted points onto interpolation nodes.

The line is cut into panels of width 1, each with the same Chebyshev nodes. A sum of a smooth
function over the points then equals a sum over the nodes, whose number does not grow with n.
Only occupied panels are kept, so a far outlier costs one more panel.
"""

from collections.abc import Iterator

import numpy as np

from exptests._numerics.products import product
from exptests._numerics.rows import cache_blocks
from exptests._types import Array

ORDER = 16
_ANGLES = np.pi * (np.arange(ORDER) + 0.5) / ORDER
NODES = 0.5 + 0.5 * np.cos(_ANGLES)
# From values at the nodes to Chebyshev coefficients.
_TO_COEFFICIENTS = np.cos(np.outer(np.arange(ORDER), _ANGLES)) * 2 / ORDER
_TO_COEFFICIENTS[0] /= 2


class Panels:
    """The occupied panels of a batch of finite, sorted rows, in row order."""

    def __init__(self, points: Array) -> None:
        self._shape = points.shape
        flat = points.ravel()
        panel = np.floor(flat)
        self._local = 2.0 * (flat - panel) - 1.0
        opens = np.empty(flat.size, bool)
        np.not_equal(panel[1:], panel[:-1], out=opens[1:])
        opens[:: points.shape[1]] = True
        self._starts = np.flatnonzero(opens)
        self.left_edge: Array = panel[self._starts]
        self.row: Array = self._starts // points.shape[1]

    def _blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield a few points at a time, their panels, and where each of those starts among them."""
        for points in cache_blocks(self._local.size):
            first, end = np.searchsorted(self._starts, [points.start + 1, points.stop])
            panels = slice(first - 1, end)
            yield points, panels, (self._starts[panels] - points.start).clip(0)

    def _polynomials(self, points: slice, scale: Array) -> Iterator[Array]:
        """Yield ``scale`` times each Chebyshev polynomial at the points."""
        twice = 2.0 * self._local[points]
        previous, current = scale, scale * self._local[points]
        yield previous
        yield current
        for _ in range(ORDER - 2):
            following = twice * current
            following -= previous
            previous, current = current, following
            yield current

    def compress(self, weights: Array | float) -> Array:
        """Return the weights of the nodes, one panel a row."""
        flat = np.broadcast_to(weights, self._shape).ravel()
        moments = np.zeros((ORDER, self._starts.size))
        for points, panels, starts in self._blocks():
            polynomials = self._polynomials(points, flat[points])
            moments[:, panels] += [np.add.reduceat(p, starts) for p in polynomials]
        return product(moments.T, _TO_COEFFICIENTS)

    def on_common_nodes(self, weights: Array | float) -> tuple[Array, Array]:
        """Return the nodes of all rows' panels, and each row's weights on them."""
        edges, column = np.unique(self.left_edge, return_inverse=True)
        dense = np.zeros((self._shape[0], edges.size, ORDER))
        dense[self.row, column] = self.compress(weights)
        return (edges[:, None] + NODES).ravel(), dense.reshape(self._shape[0], -1)

    def interpolate(self, node_values: Array) -> Array:
        """Interpolate a function at the points, from its values at each panel's nodes."""
        values = np.zeros(self._local.size)
        coefficients = product(_TO_COEFFICIENTS, node_values.T)
        for points, panels, starts in self._blocks():
            own = values[points]
            counts = np.diff(starts, append=own.size)
            polynomials = self._polynomials(points, np.ones(own.size))
            for row, polynomial in zip(coefficients[:, panels], polynomials, strict=True):
                term = np.repeat(row, counts)
                term *= polynomial
                own += term
        return values.reshape(self._shape)
