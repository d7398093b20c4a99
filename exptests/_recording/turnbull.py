"""Turnbull's (1976) estimate: the survival curve that makes the intervals likeliest."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from exptests._numerics.batches import gaps
from exptests._recording.grouped_data import FailureIntervals, RiskSetChanges
from exptests._types import Array

# A hazard that leaves no one, to the last digit.
FATAL = 40.0
# The last gain in log-likelihood is for each failure.
_MOST_ROUNDS, _LAST_GAIN = 2000, 1e-9
_STEP_SHARES = 0.5 ** np.arange(8)


def _innermost(lower: Array, upper: Array, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return the innermost intervals, which run from a lower bound to the very next upper one.

    Only they can hold failures.
    """
    starts = np.append(lower, alive.times[alive.counts > 0])
    ends = np.append(upper, alive.times[alive.counts < 0])
    knots = np.union1d(starts, ends)
    keep = np.isin(knots[:-1], starts) & np.isin(knots[1:], ends)
    return knots[:-1][keep], knots[1:][keep]


@dataclass(frozen=True, eq=False)
class _Spans:
    """Failures, each somewhere in the innermost intervals from ``first`` up to ``last``."""

    first: Array
    last: Array
    counts: Array
    n_intervals: int

    def at(self, place: Array, amounts: Array) -> Array:
        return np.bincount(place, amounts, self.n_intervals + 1)

    def past(self, place: Array, amounts: Array) -> Array:
        """Return, for each interval, the sum of the amounts whose place lies past it."""
        return np.cumsum(self.at(place, amounts)[::-1])[::-1][1:]

    def covering(self, amounts: Array) -> Array:
        return np.asarray((self.past(self.last, amounts) - self.past(self.first, amounts)).clip(0))


def _maximise(spans: _Spans, outliving: Array, hazards: Array) -> Array:
    """Return each interval's hazard, by the hybrid algorithm of Wellner and Zhan (1997).

    Steps of EM, which suit narrow spans, take turns with those of the iterative convex minorant,
    which suit wide ones. ``outliving`` counts the units that are known to survive each interval.
    """
    counts, leaving = spans.counts, -np.diff(outliving, append=0.0)
    exposed = outliving + spans.covering(counts)

    def evaluate(hazards: Array) -> tuple[float, Array]:
        """Return the log-likelihood, and each failure's odds of having outlived its span."""
        reached = np.append(0.0, np.cumsum(hazards))
        odds = 1 / np.expm1((reached[spans.last] - reached[spans.first]).clip(1e-100, 700))
        return -float(hazards @ outliving + counts @ np.log1p(odds)), odds

    value, odds = evaluate(hazards)
    for _ in range(_MOST_ROUNDS):
        before, hazards = value, hazards * spans.covering(counts * (1 + odds)) / exposed
        value, odds = evaluate(hazards)
        pull, bend = counts * odds, counts * odds * (1 + odds)
        slopes = (spans.at(spans.last, pull) - spans.at(spans.first, pull))[1:] - leaving
        weights = (spans.at(spans.last, bend) + spans.at(spans.first, bend))[1:] + 1e-9
        target = optimize.isotonic_regression(
            np.cumsum(hazards) + slopes / weights, weights=weights
        )
        step = gaps(target.x.clip(0)) - hazards
        for share in _STEP_SHARES:
            if (trial := evaluate(hazards + share * step))[0] > value:
                hazards, (value, odds) = hazards + share * step, trial
                break
        if value - before < _LAST_GAIN * counts.sum():
            break
    return hazards


def turnbull(cells: FailureIntervals, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return the ages at which one sample's curve bends, and the cumulative hazard at each."""
    used = cells.counts > 0
    counts, upper = cells.counts[used], cells.upper[used]
    lower = np.minimum(cells.lower[used], np.nextafter(upper, -np.inf))
    starts, ends = _innermost(lower, upper, alive)
    first, last = np.searchsorted(starts, lower), np.searchsorted(ends, upper, side="right")
    spans = _Spans(first, last, counts, starts.size)
    outliving = spans.past(np.searchsorted(ends, alive.times, side="right"), alive.counts)
    outliving = (outliving + spans.past(first, counts)).clip(0)
    # An even split of each interval's failures is the answer already if no two overlap.
    failing = spans.covering(counts / (last - first))
    later = np.cumsum(failing[::-1])[::-1] - failing - spans.past(first, counts)
    start = np.log1p(failing / (outliving + later).clip(1e-3 * failing + 1e-300))
    # An interval that no one outlives explains every failure that may lie in it.
    fatal = (outliving < 1e-9) & (failing > 1e-9)
    passed = np.append(0, np.cumsum(fatal))
    left = passed[first] == passed[last]
    free = spans.covering(1.0 * left) > 0.5
    hazards, place = FATAL * fatal, np.append(0, np.cumsum(free))
    if free.any():
        spans = _Spans(place[first[left]], place[last[left]], counts[left], int(place[-1]))
        hazards[free] = _maximise(spans, outliving[free], start[free].clip(1e-12))
    reached = np.repeat(np.append(0.0, np.cumsum(hazards)), 2)[1:-1]
    return np.column_stack([starts, ends]).ravel(), reached
