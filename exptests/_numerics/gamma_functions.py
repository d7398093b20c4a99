"""The incomplete gamma function, in the forms that the gamma and generalised gamma models need.

SciPy's functions would take most of the time of a refit. So their values are tabulated once, and
interpolated by cubic splines. There are two tables.

- `GammaTail` is the gamma distribution's cumulative hazard H = -log P(G > x), for a batch of
  shapes k. It is several times faster than SciPy, and right to about eight digits.
- `normal_score` is Φ⁻¹ of the distribution function of W = log(Q² G) / Q, where G is gamma with
  shape 1 / Q². It is right to about seven digits, and is smooth through Q = 0, where W is normal
  and SciPy's function has no limit.

The density of W is proportional to exp(-ζ² / 2), where the *signed root* ζ has the sign of W and
ζ² = 2 (exp(Q W) - 1 - Q W) / Q². Its distribution function is Φ(ζ + d). The second table holds the
correction d, which is small and smooth in both tails, and is 0 at Q = 0.
"""

from collections.abc import Callable
from functools import cache
from types import EllipsisType
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, special

from exptests._types import Array

_NODES_PER_UNIT = 32
# Each table runs this many nodes past its range. A spline is wrong near the ends of its table, by
# an error that shrinks fourfold with each node.
_MARGIN_NODES = 16

# The ranges of `GammaTail`'s tables. Past the largest shape the distribution of q is normal, and
# does not change. The inverse is tabulated against the level, asinh(log H).
_LOG_SHAPE_RANGE = (-6, 14)
_ASINH_Q_RANGE = (-11, 8)
_LEVEL_RANGE = (-8, 7)
# From four neighbouring coefficients of a cubic B-spline to its polynomial between the middle two.
_B_SPLINE_TO_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6

# The table of the correction d runs over Q and asinh(4 ζ), each as far below 0 as above it.
MAX_Q = 5
_ROOT_STRETCH = 4.0
_MAX_ASINH_ROOT = 7


def _nodes(span: tuple[int, int]) -> Array:
    """Return the nodes of a table's axis that covers this range, with its margins."""
    low, high = (end * _NODES_PER_UNIT for end in span)
    return np.arange(low - _MARGIN_NODES, high + _MARGIN_NODES + 1) / _NODES_PER_UNIT


def _locate(values: Array, span: tuple[int, int]) -> tuple[Array, Array]:
    """Return the first of the four nodes around each value, and how far it is past the second."""
    position = (values.clip(*span) - span[0]) * _NODES_PER_UNIT + (_MARGIN_NODES - 1)
    first = np.fmax(position, 0).astype(np.intp)
    return first, position - first


def _log_cumulative_hazard(k: Array, log_x: Array) -> Array:
    """Return log H by SciPy, or by the first terms of its series where a tail underflows."""
    x = np.exp(log_x)
    log_prefactor = k * log_x - x - special.gammaln(k)
    cdf = special.gammainc(k, x)
    survival, in_upper_tail = 1 - cdf, cdf > 0.99
    shapes = np.broadcast_to(k, x.shape)
    survival[in_upper_tail] = special.gammaincc(shapes[in_upper_tail], x[in_upper_tail])
    from_cdf = np.where(
        np.minimum(cdf, x) > 1e-300,
        np.log(-np.log1p(-cdf)),
        log_prefactor - np.log(k) - np.log1p(-x / (k + 1)),
    )
    log_survival = np.where(survival > 1e-300, np.log(survival), log_prefactor - np.log(x + 1 - k))
    return np.where(log_x > 100, log_x, np.where(in_upper_tail, np.log(-log_survival), from_cdf))


@cache
def _hazard_tables() -> tuple[Array, Array]:
    """Return the spline coefficients of log H against asinh(q), and of asinh(q) against the level.

    Each has a row for each node of log k.
    """
    k, asinh_q = np.exp(_nodes(_LOG_SHAPE_RANGE))[:, None], _nodes(_ASINH_Q_RANGE)
    logs = _log_cumulative_hazard(k, np.log1p(k) + np.sinh(asinh_q) / np.sqrt(1 + k))
    levels = _nodes(_LEVEL_RANGE)
    inverse = np.array([np.interp(levels, np.arcsinh(row), asinh_q) for row in logs])
    return ndimage.spline_filter(logs), ndimage.spline_filter(inverse)


class _SplinePoints(NamedTuple):
    """A spline's values, with the cubic in t that holds between the two nodes around each point."""

    value: Array
    t: Array
    linear: Array
    square: Array
    cube: Array

    def slope_in_t(self) -> Array:
        return np.asarray(self.linear + self.t * (2 * self.square + 3 * self.t * self.cube))

    def half_curvature_in_t(self) -> Array:
        return np.asarray(self.square + 3 * self.t * self.cube)


def _evaluate_splines(
    coefficients: Callable[[Array], Array], points: Array, span: tuple[int, int]
) -> _SplinePoints:
    """Evaluate each point on its own spline, whose ``coefficients`` are looked up by node."""
    first, t = _locate(points, span)
    a, b, c, d = (coefficients(first + i) for i in range(4))
    linear, square = (c - a) / 2, (a + c) / 2 - b
    cube = (d - a) / 6 + (b - c) / 2
    value = b + square / 3 + t * (linear + t * (square + t * cube))
    return _SplinePoints(value, t, linear, square, cube)


def _spline_of_each(
    table: Array, span: tuple[int, int], shapes: Array, positions: Array
) -> Callable[[Array], Array]:
    """Return the function that reads a table at given nodes, for the ``shapes`` at these positions.

    The table's rows run over the ``span`` of a shape parameter. They are interpolated beforehand if
    each shape serves many values, and otherwise at each value.
    """
    first, t = _locate(shapes.reshape(-1, 1), span)
    weights, n_nodes = (t ** np.arange(4)) @ _B_SPLINE_TO_POWERS, table.shape[1]
    if shapes.shape[-1:] in ((), (1,)):
        splines = weights[:, None] @ table[first + np.arange(4)]
        row_starts = positions * n_nodes
        return lambda nodes: splines.take(row_starts + nodes)
    starts, weights = (first + np.arange(4))[positions] * n_nodes, weights[positions]
    return lambda nodes: np.sum(weights * table.take(starts + nodes[..., None]), axis=-1)


def _shape_positions(shapes: Array, values: Array) -> Array:
    """Return the position, among the shapes, of the one that belongs to each value."""
    return np.broadcast_to(np.arange(shapes.size).reshape(shapes.shape), values.shape)


class GammaTail:
    """The gamma distribution's cumulative hazard H, as a function of q = √(1 + k) log(x / (1 + k)).

    ``k`` is one shape, or an array of them that broadcasts with the arguments.
    """

    def __init__(self, k: Array) -> None:
        self._k = k

    def cumulative(self, q: Array) -> Array:
        """Return H at each q."""
        logs = self._log_cumulative(_shape_positions(self._k, q), np.arcsinh(q)).value
        return np.where(np.isinf(q), q.clip(0), np.exp(logs))

    def derivatives(self, q: Array, where: Array) -> tuple[Array, Array, Array]:
        """Return H at the values that ``where`` marks, and its first two derivatives in q."""
        rows, q = _shape_positions(self._k, q)[where], q[where]
        logs = self._log_cumulative(rows, np.arcsinh(q))
        cumulative, asinh_slope = np.exp(logs.value), 1 / np.sqrt(1 + q * q)
        # The first two derivatives of log H in q.
        first = logs.slope_in_t() * (_NODES_PER_UNIT * asinh_slope)
        second = logs.half_curvature_in_t() * (2 * _NODES_PER_UNIT**2) - first * q
        second = second * asinh_slope * asinh_slope
        return cumulative, cumulative * first, cumulative * (first * first + second)

    def inverse(self, cumulative: Array) -> Array:
        """Return the q at which H has each value."""
        cumulative = np.broadcast_arrays(cumulative, self._k)[0]
        rows, target = _shape_positions(self._k, cumulative), np.log(cumulative)
        coefficients = self._coefficients(_hazard_tables()[1], rows)
        asinh_q = _evaluate_splines(coefficients, np.arcsinh(target), _LEVEL_RANGE).value
        # The table of the inverse is rough, so one step of Newton's method refines it.
        logs = self._log_cumulative(rows, asinh_q)
        asinh_q += (target - logs.value) / (_NODES_PER_UNIT * logs.slope_in_t())
        return np.asarray(np.sinh(asinh_q))

    def _log_cumulative(self, rows: Array, asinh_q: Array) -> _SplinePoints:
        coefficients = self._coefficients(_hazard_tables()[0], rows)
        return _evaluate_splines(coefficients, asinh_q, _ASINH_Q_RANGE)

    def _coefficients(self, table: Array, rows: Array) -> Callable[[Array], Array]:
        return _spline_of_each(table, _LOG_SHAPE_RANGE, np.log(self._k), rows)


def signed_root(q: Array | float, w: Array) -> Array:
    """Return the signed root ζ of each W, by its series where the formula would lose digits."""
    x = q * w
    ratios = np.asarray(np.sqrt(2 * (np.expm1(x) - x)) / np.abs(x))
    is_small = np.abs(x) < 0.02
    x = np.asarray(x)[is_small]
    series = 1 + x * (1 / 6 + x * (1 / 36 + x * (1 / 270 + x * (1 / 2592 + x * 17 / 544_320))))
    ratios[is_small] = series
    return np.asarray(w * ratios)


def normal_score(q: Array | float, root: Array, where: Array | EllipsisType = ...) -> Array:
    """Return Φ⁻¹ of the distribution function of W, at the signed roots that ``where`` marks."""
    return np.asarray(root[where] + _correction(_correction_tables()[0], q, root, where))


def from_normal_score(q: Array | float, score: Array) -> Array:
    """Return the W that has each normal score."""
    w = _from_signed_root(q, score - _correction(_correction_tables()[1], q, score))
    return np.where(np.isinf(score), score, w)


def _from_signed_root(q: Array | float, root: Array) -> Array:
    """Invert `signed_root` by Newton's method for x = Q W, from a start that suits both tails."""
    s = q * root
    x = np.where(s > 0, np.log1p(np.abs(s) + s * s / 2), s - s * s / (2 + 4 / (1 + np.abs(s))))
    for _ in range(4):
        x -= (np.expm1(x) - x - s * s / 2) / np.expm1(x)
    return np.asarray(np.where(np.abs(s) < 1e-3, root * (1 - s / 6 + s * s / 36), x / q))


@cache
def _correction_tables() -> tuple[Array, Array]:
    """Return the spline coefficients of d: against the signed root, and against the normal score.

    Each has a row for each node of Q.
    """
    q = _nodes((-MAX_Q, MAX_Q))
    q = q[q > 0, None]
    roots = np.sinh(_nodes((-_MAX_ASINH_ROOT, _MAX_ASINH_ROOT))) / _ROOT_STRETCH
    logs = _log_cumulative_hazard(q**-2, q * _from_signed_root(q, roots) - 2 * np.log(q))
    scores = np.where(logs < -40, special.ndtri_exp(logs), -special.ndtri_exp(-np.exp(logs)))
    by_root = scores - roots
    by_score = np.array([interpolate.CubicSpline(row, row - roots)(roots) for row in scores])

    def for_every_q(positive: Array) -> Array:
        # The distribution for -Q is the mirror image of that for Q.
        table = np.vstack([-positive[::-1, ::-1], np.zeros(roots.size), positive])
        return np.asarray(ndimage.spline_filter(table))

    return for_every_q(by_root), for_every_q(by_score)


def _correction(
    table: Array, q: Array | float, points: Array, where: Array | EllipsisType = ...
) -> Array:
    """Interpolate one of the `_correction_tables`, at signed roots or at normal scores."""
    q = np.asarray(q)
    points = np.broadcast_arrays(points, q)[0]
    splines = _spline_of_each(table, (-MAX_Q, MAX_Q), q, _shape_positions(q, points)[where])
    stretched = np.arcsinh(_ROOT_STRETCH * points[where])
    return _evaluate_splines(splines, stretched, (-_MAX_ASINH_ROOT, _MAX_ASINH_ROOT)).value
