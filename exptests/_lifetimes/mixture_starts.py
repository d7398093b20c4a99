"""Where the search for a mixture starts. Its likelihood has many local maxima."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from exptests._lifetimes.location_scale import LogLocationScale
from exptests._lifetimes.search_aids import PlainFit
from exptests._numerics.rows import dot
from exptests._types import Array

# Without a bound on the ratio of the shapes, the likelihood has none (Hathaway, 1985).
LARGEST_RATIO = 10.0
# Each of these runs of the failures, in order of age, is tried as the other population.
_RUNS = [(0, last) for last in (0.03, 0.1, 0.3, 0.6, 0.85)] + [(0.25, 0.6)]
_RUNS += [(first, 1) for first in (0.6, 0.8, 0.9, 0.97)]
_LEVELS, _GRID = np.array([0.2, 0.8]), np.linspace(0.05, 0.95, 19)
# A narrow population is tried at these quantiles of the failures, which are dense in the tails.
_CENTRES = np.r_[0, np.geomspace(0.012, 0.1, 7), np.linspace(0.13, 0.97, 15), 1]
_NARROW_RATIO, _N_CLUSTERS = 8.0, 4


def runs(own: LogLocationScale, plain: PlainFit) -> Iterator[tuple[Any, ...]]:
    """Put each population through two quantiles of the failures that a run gives it."""
    predictor, slope = plain.working[:2]
    failed = -np.expm1(-plain.failure_quantiles(np.array([0.98])))

    def through(shares: Array, failed: Array | float, if_tied: float) -> tuple[Array, Array, Array]:
        """Return a central z of the plain fit, the population's own z there, and its slope."""
        seen = own.standard_inverse(plain.failure_quantiles(shares))
        wanted = own.standard_inverse(-np.log1p(-_LEVELS * failed))
        # Quantiles that share a cell say only that the population is narrow.
        factor = np.where(np.diff(seen) > 1e-9, np.diff(wanted) / np.diff(seen), if_tied)
        return seen.mean(axis=1, keepdims=True), wanted.mean(axis=-1, keepdims=True), factor

    # One more run ends at the widest gap between the failures.
    gaps = np.diff(own.standard_inverse(plain.failure_quantiles(_GRID)))
    split = ((_GRID[:-1] + _GRID[1:]) / 2)[gaps.argmax(axis=1, keepdims=True)]
    for first, last in [*_RUNS, (0, split)]:
        share, rest = (last - first) * failed, _LEVELS * (1 - last + first)
        rest += (last - first) * (rest > first)
        centre, main, factor = through(rest, (failed - share) / (1 - share), 4)
        factor = factor.clip(0.3)
        middle, other, steepness = through(first + _LEVELS * (last - first), 1.0, 30)
        ratio = (steepness / factor).clip(1 / LARGEST_RATIO, LARGEST_RATIO)
        shift = other - ratio * (main + factor * (middle - centre))
        yield (
            main + factor * (predictor - centre),
            factor * slope,
            shift,
            ratio,
            special.logit(share),
        )


def clusters(own: LogLocationScale, plain: PlainFit) -> Iterator[tuple[Any, ...]]:
    """Add a narrow population to the plain fit, where failures lie closer than that expects."""
    z = own.standard_inverse(np.where(plain.counts > 0, plain.residuals, 1.0))
    ones, centres = np.ones(z.shape), own.standard_inverse(plain.failure_quantiles(_CENTRES))
    density = own.standard_derivatives(z, ones)[0] - np.log(_NARROW_RATIO)
    # The failures around each centre show how many units are under observation there.
    before, after = (np.clip(_CENTRES + move, 0, 0.99) for move in (-0.2, 0.2))
    chances = np.exp(-plain.failure_quantiles(before)) - np.exp(-plain.failure_quantiles(after))
    n_units = plain.counts.sum(axis=1, keepdims=True) * (after - before) / chances.clip(1e-12)
    gains, odds = np.zeros((2, *centres.shape))
    for i, centre in enumerate(centres.T):
        narrow = own.standard_derivatives(_NARROW_RATIO * (z - centre[:, None]).clip(max=5), ones)
        ratios, share = np.exp((narrow[0] - density).clip(-50, 50)), np.full(len(z), 0.03)
        # Two steps of the EM algorithm are enough to rank the places.
        for _ in range(2):
            weighted = ratios * share[:, None]
            share = (dot(plain.counts, weighted / (1 + weighted)) / n_units[:, i]).clip(1e-8, 0.5)
        odds[:, i] = share / (1 - share)
        gains[:, i] = dot(plain.counts, np.log1p(ratios * odds[:, i, None]))
        gains[:, i] += n_units[:, i] * np.log1p(-share)
    for _ in range(_N_CLUSTERS):
        best = np.nan_to_num(gains, nan=-np.inf).argmax(axis=1, keepdims=True)
        centre, logit = (np.take_along_axis(v, best, 1) for v in (centres, np.log(odds)))
        gains[np.abs(centres - centre) < 0.3] = -np.inf
        yield *plain.working[:2], -_NARROW_RATIO * centre, _NARROW_RATIO, logit
