"""Turnbull's (1976) nonparametric maximum likelihood estimate from interval-censored data.

The likelihood depends only on the cumulative hazard of each *innermost interval*, which runs from
one of the data's lower bounds to the very next upper bound. Only those can hold failures.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from exptests._numerics.batches import gaps
from exptests._recording.grouped_data import FailureIntervals, RiskSetChanges
from exptests._types import Array

# The cumulative hazard past which exp(-H) is lost in rounding. It stands for certain failure.
HAZARD_OF_CERTAIN_FAILURE = 40.0
_MAX_ITERATIONS = 2000
# The search ends when an iteration adds less than this to the log-likelihood, for each failure.
_GAIN_TOLERANCE = 1e-9
# The shares of a full step that the line search tries in turn.
_STEP_SHARES = 0.5 ** np.arange(8)


@dataclass(frozen=True, eq=False)
class _Spans:
    """Rows of failures, each somewhere in the innermost intervals ``first`` to ``stop`` - 1.

    A *boundary* is a position from 0 to ``n_intervals``. Boundary i is the start of interval i.
    """

    first: Array
    stop: Array
    counts: Array
    n_intervals: int

    def sum_at(self, boundaries: Array, amounts: Array) -> Array:
        """Return, for each boundary, the sum of the amounts that lie at it."""
        return np.bincount(boundaries, amounts, self.n_intervals + 1)

    def sum_past(self, boundaries: Array, amounts: Array) -> Array:
        """Return, for each interval, the sum of the amounts that lie at its end or later."""
        return np.cumsum(self.sum_at(boundaries, amounts)[::-1])[::-1][1:]

    def sum_covering(self, amounts: Array) -> Array:
        """Return, for each interval, the sum of the amounts of the spans that include it."""
        sums = self.sum_past(self.stop, amounts) - self.sum_past(self.first, amounts)
        return np.asarray(sums.clip(0))


def turnbull(cells: FailureIntervals, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return the ends of one sample's innermost intervals, and the cumulative hazard at each."""
    occupied = cells.counts > 0
    counts, upper = cells.counts[occupied], cells.upper[occupied]
    # An exact failure becomes the narrowest interval that ends at it.
    lower = np.minimum(cells.lower[occupied], np.nextafter(upper, -np.inf))
    starts, ends = _innermost_intervals(lower, upper, alive)
    first, stop = np.searchsorted(starts, lower), np.searchsorted(ends, upper, side="right")
    spans = _Spans(first, stop, counts, starts.size)
    n_failing_later = spans.sum_past(first, counts)
    n_leaving_later = spans.sum_past(np.searchsorted(ends, alive.times, side="right"), alive.counts)
    n_surviving = (n_leaving_later + n_failing_later).clip(0)

    # Start by sharing each span's failures evenly among its intervals. If no two spans overlap,
    # that is the answer already.
    n_failing = spans.sum_covering(counts / (stop - first))
    n_shared_later = np.cumsum(n_failing[::-1])[::-1] - n_failing - n_failing_later
    initial = np.log1p(n_failing / (n_surviving + n_shared_later).clip(1e-3 * n_failing + 1e-300))

    # An interval that no unit is known to survive has an infinite hazard. It explains every failure
    # whose span includes it, and the other spans are left to the search.
    is_fatal = (n_surviving < 1e-9) & (n_failing > 1e-9)
    hazards = HAZARD_OF_CERTAIN_FAILURE * is_fatal
    n_fatal_before = np.append(0, np.cumsum(is_fatal))
    unexplained = n_fatal_before[first] == n_fatal_before[stop]
    is_free = spans.sum_covering(1.0 * unexplained) > 0.5
    if is_free.any():
        renumbered = np.append(0, np.cumsum(is_free))
        free_spans = _Spans(
            renumbered[first[unexplained]],
            renumbered[stop[unexplained]],
            counts[unexplained],
            int(renumbered[-1]),
        )
        hazards[is_free] = _maximise(free_spans, n_surviving[is_free], initial[is_free].clip(1e-12))
    cumulative = np.repeat(np.append(0.0, np.cumsum(hazards)), 2)[1:-1]
    return np.column_stack([starts, ends]).ravel(), cumulative


def _innermost_intervals(lower: Array, upper: Array, alive: RiskSetChanges) -> tuple[Array, Array]:
    """Return their starts and ends. An exit counts as a lower bound, and an entry as an upper."""
    starts = np.append(lower, alive.times[alive.counts > 0])
    ends = np.append(upper, alive.times[alive.counts < 0])
    knots = np.union1d(starts, ends)
    is_innermost = np.isin(knots[:-1], starts) & np.isin(knots[1:], ends)
    return knots[:-1][is_innermost], knots[1:][is_innermost]


def _maximise(spans: _Spans, n_surviving: Array, hazards: Array) -> Array:
    """Return each interval's cumulative hazard, by Wellner and Zhan's (1997) hybrid algorithm.

    Steps of EM, which suit narrow spans, take turns with those of the iterative convex minorant,
    which suit wide ones. ``n_surviving`` counts the units that are known to survive each interval,
    and ``hazards`` is the start.
    """
    counts, n_leaving = spans.counts, -np.diff(n_surviving, append=0.0)
    n_exposed = n_surviving + spans.sum_covering(counts)

    def evaluate(hazards: Array) -> tuple[float, Array]:
        """Return the log-likelihood, and the odds of surviving each span."""
        cumulative = np.append(0.0, np.cumsum(hazards))
        odds = 1 / np.expm1((cumulative[spans.stop] - cumulative[spans.first]).clip(1e-100, 700))
        return -float(hazards @ n_surviving + counts @ np.log1p(odds)), odds

    def convex_minorant_step(hazards: Array, odds: Array) -> Array:
        """Return Newton's step on the diagonal of the Hessian, kept to a rising curve."""
        scores = counts * odds
        curvatures = scores * (1 + odds)
        gradient = spans.sum_at(spans.stop, scores) - spans.sum_at(spans.first, scores)
        diagonal = spans.sum_at(spans.stop, curvatures) + spans.sum_at(spans.first, curvatures)
        weights = diagonal[1:] + 1e-9
        target = np.cumsum(hazards) + (gradient[1:] - n_leaving) / weights
        rising = optimize.isotonic_regression(target, weights=weights).x
        return np.asarray(gaps(rising.clip(0)) - hazards)

    loglik, odds = evaluate(hazards)
    for _ in range(_MAX_ITERATIONS):
        previous_loglik = loglik
        hazards = hazards * spans.sum_covering(counts * (1 + odds)) / n_exposed
        loglik, odds = evaluate(hazards)
        step = convex_minorant_step(hazards, odds)
        for share in _STEP_SHARES:
            trial = hazards + share * step
            trial_loglik, trial_odds = evaluate(trial)
            if trial_loglik > loglik:
                hazards, loglik, odds = trial, trial_loglik, trial_odds
                break
        if loglik - previous_loglik < _GAIN_TOLERANCE * counts.sum():
            break
    return hazards
