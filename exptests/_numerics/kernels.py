"""Sums of smooth kernels over sorted rows, in time linear in n, by `Panels`."""

from collections.abc import Callable

import numpy as np

from exptests._numerics.panels import NODES, ORDER, Panels
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._types import Array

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
    difference = product(node_weights, term(t, nodes) * np.exp(-t * nodes)) - target(t)
    return np.asarray(dot(difference**2, step * t * np.exp(-a * t)) + flags)


def _quadratic_form(kernel: Kernel, nodes: Array, weights: Array) -> Array:
    """Return w' K w for each row of weights, with the symmetric K built a block at a time."""
    total = np.zeros(len(weights))
    step = max(ORDER, _BLOCK // nodes.size)
    for start in range(0, nodes.size, step):
        block = kernel(nodes[start:, None], nodes[start : start + step])
        block[step:] *= 2.0
        total += dot(product(weights[:, start:], block), weights[:, start : start + step])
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
        sums += product(padded.take(occupant[position + shift], axis=0), transfer)
    return np.asarray(panels.interpolate(sums) + flags[:, None])
