"""A tabulated antiderivative that is exact to rounding error and quick on large batches.

Compress weighted points onto interpolation nodes.

The line is cut into panels of width 1, each with the same Chebyshev nodes. A sum of a smooth
function over the points then equals a sum over the nodes, whose number does not grow with n.
Only occupied panels are kept, so a far outlier costs one more panel.

Sums of smooth kernels over sorted rows, in time linear in n, by `Panels`.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from exptests._numerics.batches import cache_blocks, dot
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
        return np.asarray(moments.T @ _TO_COEFFICIENTS)

    def on_common_nodes(self, weights: Array | float) -> tuple[Array, Array]:
        """Return the nodes of all rows' panels, and each row's weights on them."""
        edges, column = np.unique(self.left_edge, return_inverse=True)
        dense = np.zeros((self._shape[0], edges.size, ORDER))
        dense[self.row, column] = self.compress(weights)
        return (edges[:, None] + NODES).ravel(), dense.reshape(self._shape[0], -1)

    def interpolate(self, node_values: Array) -> Array:
        """Interpolate a function at the points, from its values at each panel's nodes."""
        values = np.zeros(self._local.size)
        coefficients = _TO_COEFFICIENTS @ node_values.T
        for points, panels, starts in self._blocks():
            own = values[points]
            counts = np.diff(starts, append=own.size)
            polynomials = self._polynomials(points, np.ones(own.size))
            for row, polynomial in zip(coefficients[:, panels], polynomials, strict=True):
                term = np.repeat(row, counts)
                term *= polynomial
                own += term
        return values.reshape(self._shape)


Kernel = Callable[[Array, Array], Array]
_BLOCK = 2**15


def _finite_rows(points: Array) -> tuple[Array, Array]:
    """Zero the rows that are not finite; the second array is NaN for them and 0 otherwise."""
    flags = points[:, -1] * 0.0
    undefined = np.isnan(flags)
    return (np.where(undefined[:, None], 0.0, points) if undefined.any() else points), flags


def laplace_integral(
    y: Array, weights: Array | float, a: float, term: Kernel, target: Callable[[Array], Array]
) -> Array:
    """Return ∫ (Σ w term(t, y) exp(-ty) - target(t))² exp(-at) dt, for a polynomial ``term``.

    Squaring the difference, rather than expanding it into a double sum, keeps the digits that
    would cancel when the fit is good.
    """
    y, flags = _finite_rows(y)
    # exp(-t(y + a/2)) is smooth in log(y + a/2), uniformly in t.
    log_nodes, node_weights = Panels(np.log1p(y * (2.0 / a))).on_common_nodes(weights)
    nodes = np.expm1(log_nodes)[:, None] * (a / 2.0)
    # The trapezoid rule in log t converges geometrically and resolves every scale of y.
    step = 0.3
    t = np.exp(np.arange(np.log(60.0 / a), -32.0 - np.log1p(a), -step))
    difference = node_weights @ (term(t, nodes) * np.exp(-t * nodes)) - target(t)
    return np.asarray(difference**2 @ (step * t * np.exp(-a * t)) + flags)


def _quadratic_form(kernel: Kernel, nodes: Array, weights: Array) -> Array:
    """Return w' K w for each row of weights, with the symmetric K built a block at a time."""
    total = np.zeros(len(weights))
    step = max(ORDER, _BLOCK // nodes.size)
    for start in range(0, nodes.size, step):
        block = kernel(nodes[start:, None], nodes[start : start + step])
        block[step:] *= 2.0
        total += dot(weights[:, start:] @ block, weights[:, start : start + step])
    return total


def double_sum(y: Array, weights: Array | float, kernel: Kernel, pole: float) -> Array:
    """Return Σ_jk w_j w_k kernel(y_j, y_k), for a symmetric kernel with no pole within ``pole``."""
    y, flags = _finite_rows(y)
    size, n = y.shape
    # Panels as wide as that distance would leave an error of 1e-7 in a small sum.
    width = 0.7 * pole
    panels = Panels(y / width)
    n_nodes = ORDER * np.unique(panels.left_edge).size
    # A product in BLAS costs about 1/200 of a kernel value, and a pass of the loop below 4,000.
    if n_nodes**2 * (1 + size / 200) < size * (n**2 + 4000):
        nodes, node_weights = panels.on_common_nodes(weights)
        return np.asarray(_quadratic_form(kernel, nodes * width, node_weights) + flags)
    rows = zip(y, np.broadcast_to(weights, y.shape), strict=True)
    return np.asarray([_quadratic_form(kernel, row, w[None])[0] for row, w in rows] + flags)


def gaussian_sums(x: Array) -> Array:
    """Return Σ_k exp(-(x_j - x_k)² / 2) at every point of each row."""
    width, reach = 2.0, 4
    x, flags = _finite_rows(x)
    panels = Panels(x / width)
    sources = panels.compress(1.0)
    # Number the panels so that rows, and panels out of each other's reach, are far apart.
    apart = np.where(np.diff(panels.row) > 0, np.inf, np.diff(panels.left_edge))
    position = np.append(0, np.cumsum(np.minimum(apart, reach + 1))).astype(np.intp) + reach
    occupant = np.full(position[-1] + reach + 1, len(sources))
    occupant[position] = np.arange(len(sources))
    padded = np.vstack([sources, np.zeros(ORDER)])
    sums = np.zeros_like(sources)
    for shift in range(-reach, reach + 1):
        transfer = np.exp(-0.5 * (width * (NODES[:, None] + shift - NODES)) ** 2)
        sums += padded.take(occupant[position + shift], axis=0) @ transfer
    return np.asarray(panels.interpolate(sums) + flags[:, None])
