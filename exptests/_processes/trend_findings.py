"""How the rate changes with age, in plain words, and what to do about it."""

import numpy as np

from exptests._numerics.rows import dot
from exptests._processes.change_point import Change, likeliest_change
from exptests._processes.event_log import EventLog
from exptests._processes.event_scores import smooth_scores
from exptests._processes.history import History
from exptests._processes.shapes import within_likelihood, within_shape
from exptests._processes.watching import Watched

# In chi-square: what a step, a turn and a wave must gain over a steady trend, for their parameters.
_STEP_COST, _TURN_COST, _WAVE_COST = 5.0, 2.0, 9.0
# A later change must gain this much by itself.
_FURTHER_CHANGE, _MOST_CHANGES = 13.0, 5
# With a quadratic score of this share of the linear one, the turn lies in the record's middle half.
_TURN_INSIDE = 0.52
_FEWEST_LATER = 6
# The change is sought among at most so many systems.
_MOST_SYSTEMS = 1000


def _power_law_gain(history: History) -> float:
    """Return twice the log-likelihood ratio of a power law to a constant rate."""
    parts = history.windows, history.counts, history.log_sums(history.ages[None])
    shapes = np.array([within_shape(*parts), [1.0]])
    return float(-2 * np.diff(within_likelihood(*parts)(shapes, np.zeros(2, np.intp))[0])[0])


def _as_often(ratio: float) -> str:
    if ratio >= 1:
        return f"{ratio:,.{int(ratio < 9.95)}f} times as often as"
    return f"{ratio:.{1 if ratio < 0.0095 else 0}%} as often as"


def _in_thirds(thirds: np.ndarray) -> str:  # type: ignore[type-arg]
    first, middle, last = thirds
    return f"The three thirds of the record had {first:,}, {middle:,} and {last:,} events."


def _step_in_words(change: Change, log: EventLog) -> str:
    when = log.moment(change.age, change.precision)[0]
    if change.n_later == 0:
        return f"no event has come since {when}"
    if change.ratio > 1e4:
        return f"next to no events came before {when}"
    return f"since about {when}, events have come {_as_often(change.ratio)} before"


def _latest_period(history: History, change: Change | None, log: EventLog) -> str:
    """Return the advice to check what came after the last clear change."""
    for _ in range(_MOST_CHANGES):
        later = change and likeliest_change(history, change.age)
        if not later or later.gain < _FURTHER_CHANGE:
            break
        change = later
    if change is None or change.n_later < _FEWEST_LATER:
        return (
            "Too few events have come since the latest change to check a rate of their own: "
            "report the count of events by age, which needs no model.\n"
            "    check.mean_cumulative()"
        )
    when, code = log.moment(change.age, change.precision)
    return (
        f"Look for a cause near {when}, and take today's MTBF from the period since.\n"
        f"    check.since({code})"
    )


def trend_finding(watched: Watched, power_law_call: str) -> str:
    """Describe the rate by whichever fits best: a steady trend, a step, a turn or waves."""
    log, history = watched.log, watched.history
    shares = history.own_windows.share(history.ages, None).clip(1e-300, 1)
    thirds = _in_thirds(np.diff([0, *(np.count_nonzero(shares <= i / 3) for i in (1, 2, 3))]))
    linear, quadratic, *_ = scores = smooth_scores(-np.log(shares)[None])[0]
    every = -(-np.count_nonzero(history.counts) // _MOST_SYSTEMS)
    some = history.of_systems((np.cumsum(history.counts > 0) - 1) % every == 0)
    change = likeliest_change(some)
    gains = {
        "steady": max(_power_law_gain(history), linear**2),
        "step": change.gain * history.ages.size / some.ages.size - _STEP_COST * every
        if change
        else 0,
        "turn": (linear**2 + quadratic**2 - _TURN_COST)
        * (abs(quadratic) > _TURN_INSIDE * abs(linear)),
        "waves": dot(scores, scores) - _WAVE_COST,
    }
    gains["waves"] *= scores[2] ** 2 + scores[3] ** 2 > linear**2 + quadratic**2
    best = max(gains, key=gains.__getitem__)
    subject = "the system is" if log.counts.size == 1 else "the systems are"
    lead = "No power law describes the trend. " * history.power_law
    if best == "turn":
        how = "falls and later rises, in a bathtub shape"
        claim = f"The rate {how if quadratic > 0 else 'rises and later falls, in a hump'}. {thirds}"
    elif best == "waves":
        claim = "The rate rises and falls, with no steady trend."
    elif best == "step" and change:
        verdict = "getting worse" if change.ratio > 1 else "improving"
        claim = (
            f"The rate changed in a step, and {subject} {verdict}: {_step_in_words(change, log)}."
        )
    else:
        rises = linear > 0 if gains["steady"] == linear**2 else _shape_rises(history)
        verdict = "rises with age: {} getting worse" if rises else "falls with age: {} improving"
        claim = f"The rate {verdict.format(subject)}. {thirds}"
        if change and (change.ratio > 1) == rises and change.n_later and not history.power_law:
            when = log.moment(change.age, change.precision)[0]
            claim += f" If it changed in one step, that was near {when}."
        if not rises and np.isnan(log.end).all() and log.clock.zero is None:
            claim += " (Gaps between events look so too: times must be their running sum.)"
    if best == "steady" and not history.power_law:
        advice = f"One MTBF does not describe it: try a power law.\n    {power_law_call}"
    else:
        advice = _latest_period(some, change, log)
    return f"{lead}{claim} {advice}"


def _shape_rises(history: History) -> bool:
    return bool(
        within_shape(history.windows, history.counts, history.log_sums(history.ages[None])) > 1
    )
