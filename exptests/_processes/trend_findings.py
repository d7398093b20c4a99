"""How the rate changes with age, in plain words, and what to do about it."""

import json

import numpy as np

from exptests._errors import FitError
from exptests._processes.change_point import Change, likeliest_change
from exptests._processes.event_log import EventLog
from exptests._processes.event_scores import smooth_scores
from exptests._processes.history import History
from exptests._processes.shapes import signed_root
from exptests._processes.watching import Watched, watch
from exptests._recording.readings import Recording
from exptests._resampling import policy
from exptests._resampling.thinning import systematic_sample
from exptests._types import Array

_STEADY, _STEP, _TURN, _WAVES = range(4)
# In chi-square: what each must gain over a steady trend, to pay for its further parameters.
_STEP_COST, _TURN_COST, _WAVE_COST = 6.0, 2.0, 9.0
# A first stretch without events is also how a power law begins, so that step must gain more.
_LATE_BEGINNING_COST = 11.0
# A steady trend that gains this much is real, whatever waves ride on it.
_REAL_TREND = 4.0
# A later change must gain this much by itself.
_FURTHER_CHANGE, _MOST_CHANGES = 14.0, 5
# With a quadratic score of this share of the linear one, the turn lies in the record's middle half.
_TURN_INSIDE = 0.52
_FEWEST_LATER, _SURELY_ENOUGH = 6, 10_000
# As a ratio of two rates.
_NEXT_TO_NONE = 1e4


def _likeliest_pattern(slope: float, scores: Array, change: Change | None, every: float) -> int:
    """Choose by what each gains over a constant rate. ``change`` is of one system in ``every``."""
    linear, quadratic = scores[:2] ** 2
    gains = {_STEADY: slope**2}
    if change is not None:
        cost = _LATE_BEGINNING_COST if change.ratio > _NEXT_TO_NONE else _STEP_COST
        gains[_STEP] = every * (change.gain - cost)
    if quadratic > _TURN_INSIDE**2 * linear:
        gains[_TURN] = linear + quadratic - _TURN_COST
    if slope**2 < max(_REAL_TREND, 0.1 * np.sum(scores**2)) and quadratic < np.sum(scores[2:] ** 2):
        gains[_WAVES] = np.sum(scores**2) - _WAVE_COST
    return max(gains, key=gains.__getitem__)


def _step_in_words(change: Change, log: EventLog) -> str:
    when, ratio = log.moment(change.age, change.precision)[0], change.ratio
    if change.n_later == 0:
        return f"no event has come since {when}"
    if ratio > _NEXT_TO_NONE:
        return f"next to no events came before {when}"
    factor = f"{ratio:,.{int(ratio < 9.95)}f} times" if ratio > 1 else f"{100 * ratio:.2g}%"
    return f"since about {when}, events have come {factor} as often as before"


def _can_be_checked(watched: Watched, change: Change) -> bool:
    """Try the period since the change as the user would, unless it plainly has enough events."""
    if not _FEWEST_LATER <= change.n_later <= _SURELY_ENOUGH:
        return change.n_later > _SURELY_ENOUGH
    time = json.loads(watched.log.moment(change.age, change.precision)[1])
    try:
        watch(watched.since(time), Recording(watched.resolution), power_law=False)
    except FitError:
        return False
    return True


def _latest_period(history: History, change: Change | None, watched: Watched) -> str:
    """Return the advice to check what came after the last clear change."""
    for _ in range(_MOST_CHANGES):
        later = change and likeliest_change(history, change.age)
        if not later or later.gain < _FURTHER_CHANGE:
            break
        change = later
    if change is None or not _can_be_checked(watched, change):
        return (
            "Too few events have come since the latest change to check a rate of their own: check "
            "that the record is complete, and report the count by age, which needs no model.\n"
            "    check.mean_cumulative()"
        )
    when, code = watched.log.moment(change.age, change.precision)
    return (
        f"Look for a cause near {when}, and take today's MTBF from the period since.\n"
        f"    check.since({code})"
    )


def trend_finding(watched: Watched, power_law_call: str) -> str:
    """Describe the rate by whichever fits best: a steady trend, a step, a turn or waves."""
    log, history = watched.log, watched.history
    shares = history.own_windows.share(history.ages, None).clip(1e-300, 1)
    scores = smooth_scores(-np.log(shares)[None])[0]
    as_power = signed_root(history.windows, history.counts, history.log_sums(history.ages[None]))[1]
    slope = max(as_power, float(scores[0]), key=abs)
    some = history.of_systems(systematic_sample(history.counts > 0, policy.SYSTEMS_AT_LIMIT) > 0)
    every = history.lasts.size / some.lasts.size
    pattern = _likeliest_pattern(slope, scores, change := likeliest_change(some), every)

    def verdict(rises: bool) -> str:
        subject = "the system is" if log.counts.size == 1 else "the systems are"
        return f"{subject} {'getting worse' if rises else 'improving'}"

    thirds = np.diff([0, *(np.count_nonzero(shares <= i / 3) for i in (1, 2, 3))])
    whose = "the record" if log.counts.size == 1 else "their records"
    counted = "The three thirds of {} had {:,}, {:,} and {:,} events.".format(whose, *thirds)
    if pattern == _WAVES:
        claim = "The rate rises and falls, with no steady trend."
    elif pattern == _TURN:
        falls_first = "falls and later rises, in a bathtub shape"
        how = falls_first if scores[1] > 0 else "rises and later falls, in a hump"
        claim = f"The rate {how}. {counted}"
    elif pattern == _STEP and change is not None:
        how = _step_in_words(change, log)
        claim = f"The rate changed in a step, and {verdict(change.ratio > 1)}: {how}."
    else:
        rises = slope > 0
        claim = f"The rate {'rises' if rises else 'falls'} with age: {verdict(rises)}. {counted}"
        if change is not None and (change.ratio > 1) == rises and not history.power_law:
            when = log.moment(change.age, change.precision)[0]
            claim += f" If it changed in one step, that was near {when}."
        if not rises and np.isnan(log.end).all() and log.clock.zero is None:
            claim += " (If times holds the gaps between events, pass their running sum instead.)"
    if history.power_law:
        claim = f"No power law describes the rate. {claim}"
    elif pattern == _STEADY:
        return f"{claim} One MTBF does not describe it: try a power law.\n    {power_law_call}"
    return f"{claim} {_latest_period(some, change, watched)}"
