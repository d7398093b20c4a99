"""Turnbull's (1976) estimate: the survival curve that makes the intervals likeliest."""

import numpy as np
from scipy import optimize

from exptests._recording.grouped_batch import FailureIntervals, RiskSetChanges
from exptests._types import Array

# A hazard that leaves no one, to the last digit.
FATAL = 40.0


def _innermost(lower: Array, upper: Array, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return the innermost intervals, which run from a lower bound to the very next upper one.

    Only they can hold failures.
    """
    starts = np.append(lower, alive.times[alive.counts > 0])
    ends = np.append(upper, alive.times[alive.counts < 0])
    knots = np.union1d(starts, ends)
    keep = np.isin(knots[:-1], starts) & np.isin(knots[1:], ends)
    return knots[:-1][keep], knots[1:][keep]


def turnbull(cells: FailureIntervals, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return the ages at which one sample's curve bends, and the cumulative hazard at each."""
    used = cells.counts > 0
    counts, upper = cells.counts[used], cells.upper[used]
    lower = np.minimum(cells.lower[used], np.nextafter(upper, -np.inf))
    starts, ends = _innermost(lower, upper, alive)
    first, last = np.searchsorted(starts, lower), np.searchsorted(ends, upper, side="right")

    def from_place(place: Array, amounts: Array) -> Array:
        """Return, for each interval, the sum of the amounts whose position lies past it."""
        return np.cumsum(np.bincount(place, amounts, starts.size + 1)[::-1])[::-1][1:]

    def covering(amounts: Array) -> Array:
        return np.asarray((from_place(last, amounts) - from_place(first, amounts)).clip(0))

    outliving = from_place(np.searchsorted(ends, alive.times, side="right"), alive.counts)
    outliving = (outliving + from_place(first, counts)).clip(0)
    # An even split of each interval's failures is the answer already if no two overlap.
    each = counts / (last - first)
    failing = covering(each)
    later = np.cumsum(failing[::-1])[::-1] - failing - from_place(first, counts)
    scale = np.log1p(failing / (outliving + later).clip(1e-300 + 1e-17 * failing)).clip(1e-12)

    def loss(multiples: Array) -> tuple[float, Array]:
        hazards = multiples * scale
        reached = np.append(0.0, np.cumsum(hazards))
        inside = (reached[last] - reached[first]).clip(1e-15, 700)
        value = np.sum(hazards * outliving) - np.sum(counts * np.log(-np.expm1(-inside)))
        return float(value), scale * (outliving - covering(counts / np.expm1(inside)))

    best = optimize.minimize(
        loss,
        np.ones(scale.size),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(
            np.where(np.isin(starts, lower[last - first == 1]), 1e-6, 0.0), np.inf
        ),
        options={"ftol": 1e-13, "gtol": 1e-6, "maxiter": 2000},
    )
    hazards = np.where((outliving < 1e-9) & (failing > 1e-9), FATAL, best.x * scale)
    reached = np.repeat(np.append(0.0, np.cumsum(hazards)), 2)[1:-1]
    return np.column_stack([starts, ends]).ravel(), reached
