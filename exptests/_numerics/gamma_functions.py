"""The gamma cumulative hazard, -log Q(k, x), and its inverse, for a batch of shapes.

SciPy's functions would take most of the time of a refit. So their values are tabulated once, and
read off by cubic splines, several times faster and to about eight digits. The table holds the
logarithm, against log k and y = asinh(q), where q = √(1 + k) log(x / (1 + k)).

The normal score of a log-gamma variable, as a smooth function of Prentice's Q.

Let W = log(Q² G) / Q, where G is gamma with shape 1 / Q². Its density is proportional to
exp(-ζ² / 2), where the signed root ζ has ζ² = 2 (exp(Q W) - 1 - Q W) / Q². Its distribution
function is Φ(ζ + d), with a correction d that is small and smooth in both tails, and 0 at Q = 0.

SciPy's incomplete gamma function is slow, and has no limit at Q = 0. So d is tabulated once from
it, and read off by cubic splines, to about seven digits.
"""

from functools import cache, cached_property

import numpy as np
from scipy import interpolate, ndimage, special

from exptests._types import Array

_PER_UNIT = 32
# A spline is wrong near the ends of its table, by a factor that shrinks fourfold with each node.
_MARGIN = 16
# Past the largest shape the distribution of q is normal, and no longer changes.
_LOG_SHAPES, _YS = (-6, 14), (-11, 8)
# The inverse is tabulated against asinh(log H).
_LEVELS = (-8, 7)
# From four neighbouring coefficients of a cubic B-spline to its polynomial between the middle two.
_POWERS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


def _nodes(span: tuple[int, int]) -> Array:
    return np.arange(span[0] * _PER_UNIT - _MARGIN, span[1] * _PER_UNIT + _MARGIN + 1) / _PER_UNIT


def _locate(values: Array, span: tuple[int, int]) -> tuple[Array, Array]:
    """Return the first of the four nodes around each value, and how far it is past the second."""
    position = (values.clip(*span) - span[0]) * _PER_UNIT + (_MARGIN - 1)
    first = np.fmax(position, 0).astype(np.intp)
    return first, position - first


def log_cumulative(k: Array, log_x: Array) -> Array:
    """Return log H by SciPy, or by the first terms of the series where a tail underflows."""
    x = np.exp(log_x)
    below, front = special.gammainc(k, x), k * log_x - x - special.gammaln(k)
    above, far = 1 - below, below > 0.99
    above[far] = special.gammaincc(np.broadcast_to(k, x.shape)[far], x[far])
    early = np.where(
        np.minimum(below, x) > 1e-300,
        np.log(-np.log1p(-below)),
        front - np.log(k) - np.log1p(-x / (k + 1)),
    )
    late = np.log(-np.where(above > 1e-300, np.log(above), front - np.log(x + 1 - k)))
    return np.where(log_x > 100, log_x, np.where(far, late, early))


@cache
def _tables() -> tuple[Array, Array]:
    k, y = np.exp(_nodes(_LOG_SHAPES))[:, None], _nodes(_YS)
    logs = log_cumulative(k, np.log1p(k) + np.sinh(y) / np.sqrt(1 + k))
    inverse = np.array([np.interp(_nodes(_LEVELS), np.arcsinh(row), y) for row in logs])
    return ndimage.spline_filter(logs), ndimage.spline_filter(inverse)


class GammaTail:
    """The gamma distribution's cumulative hazard as a function of q, and its inverse.

    ``k`` is one shape, or a column of them, one for each row of the arguments.
    """

    def __init__(self, k: Array) -> None:
        self._k = k

    def _curves(self, table: Array) -> Array:
        first, part = _locate(np.log(self._k).reshape(-1, 1), _LOG_SHAPES)
        weights = np.einsum("rp,pn->rn", part ** np.arange(4), _POWERS)
        return np.asarray(np.einsum("rn,rnc->rc", weights, table[first + np.arange(4)]))

    @cached_property
    def _forward(self) -> Array:
        return self._curves(_tables()[0])

    def _rows(self, values: Array) -> Array:
        return np.broadcast_to(np.arange(self._k.size).reshape(self._k.shape), values.shape)

    @staticmethod
    def _cubic(curves: Array, rows: Array, at: Array, span: tuple[int, int]) -> list[Array]:
        """Return the value, the place in the cell, and the cubic's three upper coefficients."""
        first, t = _locate(at, span)
        first += rows * curves.shape[1]
        a, b, c, d = (curves.ravel()[i:].take(first) for i in range(4))
        linear, square = (c - a) / 2, (a + c) / 2 - b
        cube = (d - a) / 6 + (b - c) / 2
        return [b + square / 3 + t * (linear + t * (square + t * cube)), t, linear, square, cube]

    def cumulative(self, q: Array) -> Array:
        logs = self._cubic(self._forward, self._rows(q), np.arcsinh(q), _YS)[0]
        return np.where(np.isinf(q), q.clip(0), np.exp(logs))

    def derivatives(self, q: Array, where: Array) -> tuple[Array, Array, Array]:
        """Return H at the marked values, and its first two derivatives in q."""
        rows, q = self._rows(q)[where], q[where]
        logs, t, linear, square, cube = self._cubic(self._forward, rows, np.arcsinh(q), _YS)
        pace, hazard = 1 / np.sqrt(1 + q * q), np.exp(logs)
        slope = (linear + t * (2 * square + 3 * t * cube)) * (_PER_UNIT * pace)
        bend = ((square + 3 * t * cube) * (2 * _PER_UNIT**2) - slope * q) * pace * pace
        return hazard, hazard * slope, hazard * (slope * slope + bend)

    def inverse(self, cumulative: Array) -> Array:
        """Return the q of each cumulative hazard.

        The second table is rough, and a step of Newton's method fixes that.
        """
        rows, wanted = self._rows(cumulative), np.log(cumulative)
        y = self._cubic(self._curves(_tables()[1]), rows, np.arcsinh(wanted), _LEVELS)[0]
        logs, t, linear, square, cube = self._cubic(self._forward, rows, y, _YS)
        y += (wanted - logs) / (_PER_UNIT * (linear + t * (2 * square + 3 * t * cube)))
        return np.asarray(np.sinh(y))


LARGEST_Q = 5
# The table runs over Q and y = asinh(4 ζ). It has a margin, since a spline is wrong near its ends.
_PER_UNIT_SIGNED_ROOT, _STRETCH, _LARGEST_Y, _MARGIN_SIGNED_ROOT = 32, 4.0, 7, 0.5


def _root_ratio(x: Array) -> Array:
    """Return √(2 (exp(x) - 1 - x)) / |x|, by its series where that would lose digits."""
    series = 1 + x * (1 / 6 + x * (1 / 36 + x * (1 / 270 + x * (1 / 2592 + x * 17 / 544_320))))
    direct = np.sqrt(2 * (np.expm1(x) - x)) / np.abs(x)
    return np.asarray(np.where(np.abs(x) < 0.02, series, direct))


def signed_root(q: Array, w: Array) -> Array:
    return np.asarray(w * _root_ratio(q * w))


def _from_signed_root(q: Array, root: Array) -> Array:
    """Invert `signed_root` by Newton's method, from a start that is right in both tails."""
    s = q * root
    x = np.where(s > 0, np.log1p(np.abs(s) + s * s / 2), s - s * s / (2 + 4 / (1 + np.abs(s))))
    for _ in range(4):
        x -= (np.expm1(x) - x - s * s / 2) / np.expm1(x)
    return np.asarray(np.where(np.abs(s) < 1e-3, root * (1 - s / 6 + s * s / 36), x / q))


def _nodes_signed_root(largest: float) -> Array:
    n = round((largest + _MARGIN_SIGNED_ROOT) * _PER_UNIT_SIGNED_ROOT)
    return np.arange(-n, n + 1) / _PER_UNIT_SIGNED_ROOT


@cache
def _tables_signed_root() -> tuple[Array, Array]:
    """Return the splines of the correction: against the signed root, and against the score."""
    q, y = (q := _nodes_signed_root(LARGEST_Q))[q > 0, None], _nodes_signed_root(_LARGEST_Y)
    roots = np.sinh(y) / _STRETCH
    logs = log_cumulative(q**-2, q * _from_signed_root(q, roots) - 2 * np.log(q))
    scores = np.where(logs < -40, special.ndtri_exp(logs), -special.ndtri_exp(-np.exp(logs)))
    inverse = [interpolate.CubicSpline(row, row - roots)(roots) for row in scores]
    # The distribution for -Q is the mirror image of that for Q.
    halves = scores - roots, np.array(inverse)
    forward, back = (ndimage.spline_filter(np.vstack([-d[::-1, ::-1], 0 * y, d])) for d in halves)
    return forward, back


def _correction(table: Array, q: Array, at: Array) -> Array:
    y = np.arcsinh(_STRETCH * at).clip(-_LARGEST_Y, _LARGEST_Y)
    places = np.array(np.broadcast_arrays(q + LARGEST_Q, y + _LARGEST_Y))
    flat = np.fmax((places.reshape(2, -1) + _MARGIN_SIGNED_ROOT) * _PER_UNIT_SIGNED_ROOT, 0)
    return np.asarray(ndimage.map_coordinates(table, flat, prefilter=False)).reshape(
        places[0].shape
    )


def normal_score(q: Array, root: Array) -> Array:
    """Return Φ⁻¹ of the distribution function, at these signed roots."""
    return np.asarray(root + _correction(_tables_signed_root()[0], q, root))


def from_normal_score(q: Array, score: Array) -> Array:
    """Return the W that has each normal score."""
    found = _from_signed_root(q, score - _correction(_tables_signed_root()[1], q, score))
    return np.where(np.isinf(score), score, found)
