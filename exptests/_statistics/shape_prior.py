"""The hazard shapes that `HazardShapeTest` averages over, and their weights.

A shape is the logarithm of the hazard, as a function of the share s of the failures so far.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from exptests._numerics.rows import denser_at_ends, dot
from exptests._types import Array

# A length is about the distance from the null in standard errors. Power is won or lost near 3.
USUAL_LENGTH = 3.0
# A shape is constant over each band of failures, so that its cost does not grow with n.
_N_BANDS = 64
# Less variation is rounding error, as in a wave that a tiny sample meets only at its nodes.
_FLAT = 1e-9


class _Family(NamedTuple):
    """Shapes of one kind of hazard, which share a weight equally."""

    kind: str
    weight: float
    shapes: list[Array]
    length: float = USUAL_LENGTH


def _families(s: Array) -> list[_Family]:
    """Return the shapes at these shares of the failures.

    The weights were chosen for power, on the choice set of ``tests/studies/hazards.py``. They are
    no beliefs: the likelihood ratio of a shape such as a late start needs more to reach as high.
    """
    log_s, age = np.log(s), -np.log1p(-s)

    def first(share: float) -> Array:
        return np.asarray(np.exp((s[0] - s) / share))

    def last(share: float) -> Array:
        return np.asarray(np.exp((s - s[-1]) / share))

    def waves(half_cycles: int) -> list[Array]:
        return [np.cos(np.pi * (half_cycles * s + phase / 2)) for phase in range(4)]

    peaks = [np.exp(-50 * (s - centre) ** 2) for centre in (0.2, 0.35, 0.5, 0.65, 0.8)]
    return [
        _Family("rising", 33, [np.log(age)]),  # Weibull
        _Family("rising", 3, [log_s]),
        _Family("rising", 2, [s]),
        _Family("rising", 1, [age]),  # Gompertz
        _Family("falling", 2, [-np.log(age)]),
        _Family("falling", 0.5, [-log_s]),
        _Family("falling", 6, [-s]),
        _Family("falling", 3, [-age]),
        _Family("falling", 3, [first(0.3)]),
        _Family("falling", 2, [-last(0.003), -last(0.03)]),  # Outliers, or failures that stop
        _Family("hump", 5, [log_s - 4 * s]),
        _Family("hump", 2, [log_s - age]),
        _Family("hump", 1.5, peaks),
        _Family("bathtub", 2, [2 * s - log_s]),
        _Family("bathtub", 1, [4 * s - log_s]),
        _Family("bathtub", 0.5, [age - log_s]),
        _Family("bathtub", 3, [-peak for peak in peaks]),
        _Family("early failures", 1, [first(0.003), first(0.03), first(0.1)]),
        # Units that are dead on arrival need a far higher hazard than the usual length gives.
        _Family("early failures", 2, [first(0.003), first(0.01), first(0.03)], length=8),
        _Family("late start", 12, [-first(0.003)]),
        _Family("late start", 8, [-first(0.03)]),
        _Family("late start", 1, [-first(0.1)]),
        _Family("abrupt end", 1, [last(0.003), last(0.03), last(0.1)]),
        _Family("waves", 1, waves(3)),
        _Family("waves", 0.6, waves(4)),
        _Family("waves", 0.2, waves(6)),
    ]


@dataclass(frozen=True, eq=False)
class ShapePrior:
    """The shapes, at the failures of a sample of one size.

    Attributes
    ----------
    edges : the number of failures before each band, and then n.
    directions : the shapes, shape (n_shapes, n_bands). Over the failures, each has a sum of 0 and
        a Euclidean length of 1.
    lengths, weights, kinds : each shape's length in the statistic, its share of the prior, and its
        kind of hazard.
    """

    edges: Array
    directions: Array
    lengths: Array
    weights: Array
    kinds: Array


@lru_cache(maxsize=64)
def shape_prior(n: int) -> ShapePrior:
    edges = denser_at_ends(n + 1, _N_BANDS + 1)
    sizes, middles = np.diff(edges), (edges[:-1] + edges[1:]) / (2 * n)
    rows = [
        (kind, weight / len(shapes), shape, length)
        for kind, weight, shapes, length in _families(middles)
        for shape in shapes
    ]
    kinds, weights, directions, lengths = map(np.array, zip(*rows, strict=True))
    directions -= dot(directions, sizes)[:, None] / n
    norms = np.sqrt(dot(directions**2, sizes))
    directions /= np.where(norms > _FLAT, norms, np.inf)[:, None]
    return ShapePrior(edges, directions, lengths, weights / weights.sum(), kinds)
