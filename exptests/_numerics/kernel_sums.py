"""The sums and integrals of the smooth statistics, in time linear in the size of the sample.

A double sum of a kernel over n points takes n² terms. To avoid them, the line is cut into *panels*
of width 1, each with the same Chebyshev nodes. A smooth function equals its interpolant on a
panel, so its weighted sum over the points equals a weighted sum over the nodes, whose number does
not grow with n. Only occupied panels are kept, so a far outlier costs one more panel.

`laplace_integral`, `double_sum` and `gaussian_sums` work so, on batches of shape (n_samples, n)
whose rows are sorted. `Antiderivative` tabulates an integral that is needed at every point.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from exptests._numerics.batches import cache_blocks, dot
from exptests._types import Array

# A function of two arrays that broadcast.
Kernel = Callable[[Array, Array], Array]

_NODES_PER_PANEL = 16
_ANGLES = np.pi * (np.arange(_NODES_PER_PANEL) + 0.5) / _NODES_PER_PANEL
# The Chebyshev nodes of the panel from 0 to 1.
_NODES = 0.5 + 0.5 * np.cos(_ANGLES)
# The matrix from a function's values at the nodes to its Chebyshev coefficients.
_TO_COEFFICIENTS = np.cos(np.outer(np.arange(_NODES_PER_PANEL), _ANGLES)) * 2 / _NODES_PER_PANEL
_TO_COEFFICIENTS[0] /= 2
# The number of a kernel matrix's entries that are computed at once.
_KERNEL_BLOCK_SIZE = 2**15


def laplace_integral(
    y: Array, weights: Array | float, a: float, term: Kernel, target: Callable[[Array], Array]
) -> Array:
    """Return ∫ (Σ w term(t, y) exp(-ty) - target(t))² exp(-at) dt, for a polynomial ``term``.

    Squaring the difference, rather than expanding it into a double sum, keeps the digits that
    would cancel when the fit is good.
    """
    y, nan_or_zero = _finite_rows(y)
    # exp(-t(y + a/2)) is smooth in log(y + a/2), uniformly in t.
    log_nodes, node_weights = _Panels(np.log1p(y * (2.0 / a))).on_common_nodes(weights)
    nodes = np.expm1(log_nodes)[:, None] * (a / 2.0)
    # The trapezoid rule in log t converges geometrically and resolves every scale of y.
    step = 0.3
    t = np.exp(np.arange(np.log(60.0 / a), -32.0 - np.log1p(a), -step))
    difference = node_weights @ (term(t, nodes) * np.exp(-t * nodes)) - target(t)
    return np.asarray(difference**2 @ (step * t * np.exp(-a * t)) + nan_or_zero)


def double_sum(y: Array, weights: Array | float, kernel: Kernel, pole: float) -> Array:
    """Return Σ_jk w_j w_k kernel(y_j, y_k) for each row, for a symmetric kernel.

    ``pole`` is the distance from the real line to the kernel's nearest complex pole.
    """
    y, nan_or_zero = _finite_rows(y)
    n_samples, n = y.shape
    # Panels as wide as that distance would leave an error of 1e-7 in a small sum.
    width = 0.7 * pole
    panels = _Panels(y / width)
    n_nodes = _NODES_PER_PANEL * np.unique(panels.left_edge).size
    # The costs are in evaluations of the kernel. One term of a matrix product costs about 1/200 of
    # an evaluation, and one pass of the loop over the rows about 4,000.
    cost_on_nodes = n_nodes**2 * (1 + n_samples / 200)
    direct_cost = n_samples * (n**2 + 4000)
    if cost_on_nodes < direct_cost:
        nodes, node_weights = panels.on_common_nodes(weights)
        return np.asarray(_quadratic_form(kernel, nodes * width, node_weights) + nan_or_zero)
    rows = zip(y, np.broadcast_to(weights, y.shape), strict=True)
    return np.asarray([_quadratic_form(kernel, row, w[None])[0] for row, w in rows] + nan_or_zero)


def gaussian_sums(x: Array) -> Array:
    """Return Σ_k exp(-(x_j - x_k)² / 2) at every point x_j of each row."""
    # The kernel is negligible between panels that are more than `reach` apart.
    width, reach = 2.0, 4
    x, nan_or_zero = _finite_rows(x)
    panels = _Panels(x / width)
    node_weights = panels.compress(1.0)
    n_panels = len(node_weights)
    # Lay all the panels out on one line, with different rows out of each other's reach.
    distances = np.where(np.diff(panels.row) > 0, np.inf, np.diff(panels.left_edge))
    position = np.append(0, np.cumsum(np.minimum(distances, reach + 1))).astype(np.intp) + reach
    # An empty position points to one more panel, whose weights are 0.
    panel_at = np.full(position[-1] + reach + 1, n_panels)
    panel_at[position] = np.arange(n_panels)
    padded_weights = np.vstack([node_weights, np.zeros(_NODES_PER_PANEL)])
    sums_at_nodes = np.zeros_like(node_weights)
    for shift in range(-reach, reach + 1):
        kernel = np.exp(-0.5 * (width * (_NODES[:, None] + shift - _NODES)) ** 2)
        sums_at_nodes += padded_weights.take(panel_at[position + shift], axis=0) @ kernel
    return np.asarray(panels.interpolate(sums_at_nodes) + nan_or_zero[:, None])


def _finite_rows(points: Array) -> tuple[Array, Array]:
    """Set to 0 the sorted rows that are not finite.

    The second array is NaN for those rows and 0 for the others, to be added to their results.
    """
    nan_or_zero = points[:, -1] * 0.0
    undefined = np.isnan(nan_or_zero)
    if undefined.any():
        points = np.where(undefined[:, None], 0.0, points)
    return points, nan_or_zero


def _quadratic_form(kernel: Kernel, nodes: Array, weights: Array) -> Array:
    """Return w' K w for each row w of weights, with the symmetric K built a block at a time."""
    total = np.zeros(len(weights))
    n_columns = max(_NODES_PER_PANEL, _KERNEL_BLOCK_SIZE // nodes.size)
    for start in range(0, nodes.size, n_columns):
        columns = slice(start, start + n_columns)
        block = kernel(nodes[start:, None], nodes[columns])
        # The entries below the diagonal block also stand for those above it.
        block[n_columns:] *= 2.0
        total += dot(weights[:, start:] @ block, weights[:, columns])
    return total


class _Panels:
    """The occupied panels of a batch of finite, sorted rows, in the order of the rows.

    Attributes
    ----------
    left_edge, row : where each panel begins, and the row that it belongs to; shape (n_panels,).
    """

    def __init__(self, points: Array) -> None:
        self._shape = points.shape
        flat = points.ravel()
        left_edges = np.floor(flat)
        # Each point's place in its panel, from -1 to 1.
        self._local = 2.0 * (flat - left_edges) - 1.0
        opens_panel = np.empty(flat.size, bool)
        np.not_equal(left_edges[1:], left_edges[:-1], out=opens_panel[1:])
        opens_panel[:: points.shape[1]] = True
        self._starts = np.flatnonzero(opens_panel)
        self.left_edge: Array = left_edges[self._starts]
        self.row: Array = self._starts // points.shape[1]

    def compress(self, weights: Array | float) -> Array:
        """Return the nodes' weights that stand for those of the points; shape (n_panels, 16)."""
        flat = np.broadcast_to(weights, self._shape).ravel()
        moments = np.zeros((_NODES_PER_PANEL, self._starts.size))
        for points, panels, starts in self._blocks():
            polynomials = self._polynomials(points, flat[points])
            moments[:, panels] += [np.add.reduceat(values, starts) for values in polynomials]
        return np.asarray(moments.T @ _TO_COEFFICIENTS)

    def on_common_nodes(self, weights: Array | float) -> tuple[Array, Array]:
        """Return the nodes of all the rows' panels, and each row's weights on them.

        The shapes are (n_nodes,) and (n_samples, n_nodes).
        """
        edges, column = np.unique(self.left_edge, return_inverse=True)
        node_weights = np.zeros((self._shape[0], edges.size, _NODES_PER_PANEL))
        node_weights[self.row, column] = self.compress(weights)
        return (edges[:, None] + _NODES).ravel(), node_weights.reshape(self._shape[0], -1)

    def interpolate(self, node_values: Array) -> Array:
        """Interpolate a function at the points, from its values at each panel's nodes."""
        values = np.zeros(self._local.size)
        coefficients = _TO_COEFFICIENTS @ node_values.T
        for points, panels, starts in self._blocks():
            block = values[points]
            points_per_panel = np.diff(starts, append=block.size)
            polynomials = self._polynomials(points, np.ones(block.size))
            for row, polynomial in zip(coefficients[:, panels], polynomials, strict=True):
                term = np.repeat(row, points_per_panel)
                term *= polynomial
                block += term
        return values.reshape(self._shape)

    def _blocks(self) -> Iterator[tuple[slice, slice, Array]]:
        """Yield each block of points, its panels, and where each panel starts in the block."""
        for points in cache_blocks(self._local.size):
            first, end = np.searchsorted(self._starts, [points.start + 1, points.stop])
            panels = slice(first - 1, end)
            yield points, panels, (self._starts[panels] - points.start).clip(0)

    def _polynomials(self, points: slice, scale: Array) -> Iterator[Array]:
        """Yield ``scale`` times each Chebyshev polynomial at the points."""
        twice_local = 2.0 * self._local[points]
        previous, current = scale, scale * self._local[points]
        yield previous
        yield current
        for _ in range(_NODES_PER_PANEL - 2):
            following = twice_local * current
            following -= previous
            previous, current = current, following
            yield current


# An antiderivative is a polynomial of this degree on each of these short pieces, which makes it
# exact to rounding error.
_PIECES_PER_UNIT = 128
_PIECE_DEGREE = 5


class Antiderivative:
    """The function x -> ∫ f from 0 to x, for a smooth f that is negligible past ``end``.

    SciPy's ``PPoly`` searches for each point's piece. With pieces of equal width, a multiplication
    finds it, which is quicker on large batches.

    Attributes
    ----------
    total : the integral from 0 to ``end``.
    """

    def __init__(self, integrand: Callable[[Array], Array], end: int) -> None:
        self._n_pieces = end * _PIECES_PER_UNIT
        # Interpolate f at each piece's Gauss-Legendre nodes, and integrate term by term.
        nodes = (np.polynomial.legendre.leggauss(_PIECE_DEGREE)[0] + 1) / 2
        values = integrand((np.arange(self._n_pieces + 1) + nodes[:, None]) / _PIECES_PER_UNIT)
        coefficients = np.linalg.solve(np.vander(nodes, increasing=True), values)
        coefficients /= np.arange(1, _PIECE_DEGREE + 1)[:, None] * _PIECES_PER_UNIT
        areas = coefficients.sum(axis=0)[:-1].reshape(end, _PIECES_PER_UNIT)
        # One cumulative sum over all the pieces would lose two digits.
        before_unit = np.array([math.fsum(areas[:unit].ravel().tolist()) for unit in range(end)])
        before_piece = np.append(0.0, before_unit[:, None] + np.cumsum(areas, axis=1))
        # The highest power comes first, for Horner's rule.
        self._coefficients = np.vstack([before_piece, coefficients])[::-1].copy()
        self.total = float(before_piece[-1])

    def __call__(self, x: Array) -> Array:
        flat, values = x.ravel(), np.empty(x.size)
        for block in cache_blocks(x.size):
            values[block] = self._evaluate(flat[block])
        return values.reshape(x.shape)

    def _evaluate(self, x: Array) -> Array:
        position = np.fmin(x * _PIECES_PER_UNIT, self._n_pieces)
        piece = position.astype(np.intp)
        position -= piece
        values: Array = self._coefficients[0][piece]
        for coefficients in self._coefficients[1:]:
            values *= position
            values += coefficients[piece]
        return values
