"""The normal score of a log-gamma variable, as a smooth function of Prentice's Q.

Let W = log(Q² G) / Q, where G is gamma with shape 1 / Q². Its density is proportional to
exp(-ζ² / 2), where the signed root ζ has ζ² = 2 (exp(Q W) - 1 - Q W) / Q². Its distribution
function is Φ(ζ + d), with a correction d that is small and smooth in both tails, and 0 at Q = 0.

SciPy's incomplete gamma function is slow, and has no limit at Q = 0. So d is tabulated once from
it, and read off by cubic splines, to about seven digits.
"""

from functools import cache

import numpy as np
from scipy import interpolate, ndimage, special

from exptests._numerics.incomplete_gamma import log_cumulative
from exptests._types import Array

LARGEST_Q = 5
# The table runs over Q and y = asinh(4 ζ). It has a margin, since a spline is wrong near its ends.
_PER_UNIT, _STRETCH, _LARGEST_Y, _MARGIN = 32, 4.0, 7, 0.5


def _root_ratio(x: Array) -> Array:
    """Return √(2 (exp(x) - 1 - x)) / |x|, by its series where that would lose digits."""
    series = 1 + x * (1 / 6 + x * (1 / 36 + x * (1 / 270 + x * (1 / 2592 + x * 17 / 544_320))))
    with np.errstate(all="ignore"):
        direct = np.sqrt(2 * (np.expm1(x) - x)) / np.abs(x)
    return np.asarray(np.where(np.abs(x) < 0.02, series, direct))


def signed_root(q: Array, w: Array) -> Array:
    return np.asarray(w * _root_ratio(q * w))


def _from_signed_root(q: Array, root: Array) -> Array:
    """Invert `signed_root` by Newton's method, from a start that is right in both tails."""
    s = q * root
    x = np.where(s > 0, np.log1p(np.abs(s) + s * s / 2), s - s * s / (2 + 4 / (1 + np.abs(s))))
    with np.errstate(all="ignore"):
        for _ in range(4):
            x -= (np.expm1(x) - x - s * s / 2) / np.expm1(x)
        return np.asarray(np.where(np.abs(s) < 1e-3, root * (1 - s / 6 + s * s / 36), x / q))


def _nodes(largest: float) -> Array:
    n = round((largest + _MARGIN) * _PER_UNIT)
    return np.arange(-n, n + 1) / _PER_UNIT


@cache
def _tables() -> tuple[Array, Array]:
    """Return the splines of the correction: against the signed root, and against the score."""
    q, y = (q := _nodes(LARGEST_Q))[q > 0, None], _nodes(_LARGEST_Y)
    roots = np.sinh(y) / _STRETCH
    with np.errstate(all="ignore"):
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
    flat = np.fmax((places.reshape(2, -1) + _MARGIN) * _PER_UNIT, 0)
    return np.asarray(ndimage.map_coordinates(table, flat, prefilter=False)).reshape(
        places[0].shape
    )


def normal_score(q: Array, root: Array) -> Array:
    """Return Φ⁻¹ of the distribution function, at these signed roots."""
    return np.asarray(root + _correction(_tables()[0], q, root))


def from_normal_score(q: Array, score: Array) -> Array:
    """Return the W that has each normal score."""
    with np.errstate(invalid="ignore"):
        found = _from_signed_root(q, score - _correction(_tables()[1], q, score))
    return np.where(np.isinf(score), score, found)
