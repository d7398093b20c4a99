"""The finding of a trend: whether the rate changes steadily, in a step, in a turn or in waves.

The constants here choose the wording of the finding, and never change the p-value.
"""

import json
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from exptests._checks.process.findings import MAX_EVENTS_TO_TRY, CodeForModel
from exptests._checks.process.scores import smooth_scores
from exptests._exceptions import FitError
from exptests._models.process.event_log import DATETIMES, EventLog, FormattedAge
from exptests._models.process.history import History, Windows, shape_and_signed_root
from exptests._models.process.observation_windows import ObservedProcess, observe_process
from exptests._models.process.rate_model import POWER_LAW, RateModel
from exptests._numerics.batches import systematic_sample
from exptests._numerics.optimisation import maximise
from exptests._recording.readings import Recording
from exptests._resampling import policy
from exptests._types import Array

# The search for a change point tries this number of events in each round, and then narrows.
_N_CANDIDATES, _N_SEARCH_ROUNDS = 64, 3
# Each side of a change point must have this share of the exposure, or hold this number of events.
_MIN_SHARE_PER_SIDE, _MIN_EVENTS_PER_SIDE = 0.03, 5
# The chi-square that each pattern must gain over a steady trend, for its further parameters.
_STEP_PENALTY, _TURN_PENALTY, _WAVES_PENALTY = 6.0, 2.0, 9.0
# Past this ratio of the rates after and before a step, the first stretch counts as having no
# events. That is also how a power law begins, so such a step has a larger penalty.
_MAX_FINITE_RATIO = 1e4
_STEP_FROM_ZERO_PENALTY = 11.0
# A steady trend with this chi-square is real, whatever waves ride on it.
_MIN_REAL_TREND_CHI_SQUARE = 4.0
# With a quadratic score of this share of the linear one, the turn lies in the record's middle half.
_MIN_QUADRATIC_SHARE = 0.52
# Each further change point, after the first, must have this chi-square by itself.
_MIN_FURTHER_CHANGE_CHI_SQUARE = 14.0
_MAX_FURTHER_CHANGES = 5
# With fewer events than this since a change, that period is not advised.
_MIN_EVENTS_SINCE_CHANGE = 6


class _Pattern(Enum):
    """How the rate changes with age. A turn is a bathtub or a hump."""

    STEADY = auto()
    STEP = auto()
    TURN = auto()
    WAVES = auto()


class _ChangePoint(NamedTuple):
    """An age at which every system's rate changed by one common factor.

    Attributes
    ----------
    ratio : the rate after it over the rate before it.
    chi_square : twice the log-likelihood ratio against a constant rate.
    precision : how far the age may be rounded when it is quoted.
    n_later : the number of events after it.
    """

    age: float
    ratio: float
    chi_square: float
    precision: float
    n_later: int

    def formatted(self, log: EventLog) -> FormattedAge:
        return log.format_age(self.age, self.precision)


def trend_finding(process: ObservedProcess, code_for: CodeForModel) -> str:
    """Describe the rate by whichever fits best: a steady trend, a step, a turn or waves."""
    log, history = process.log, process.history
    u = history.event_windows.cdf(history.ages, None).clip(1e-300, 1)
    scores = smooth_scores(-np.log(u)[None])[0]
    log_sums = history.log_sums(history.ages[None])
    power_law_z = shape_and_signed_root(history.windows, history.counts, log_sums)[1]
    trend_z = max(power_law_z, float(scores[0]), key=abs)
    sample = history.of_systems(systematic_sample(history.counts > 0, policy.SYSTEMS_AT_LIMIT) > 0)
    change = _likeliest_change(sample)
    sampling_factor = history.last_positions.size / sample.last_positions.size
    pattern = _likeliest_pattern(trend_z, scores, change, sampling_factor)

    def verdict(rises: bool) -> str:
        subject = "the system is" if log.counts.size == 1 else "the systems are"
        return f"If the events are failures, {subject} {'getting worse' if rises else 'improving'}."

    thirds = np.diff([0, *(np.count_nonzero(u <= i / 3) for i in (1, 2, 3))])
    whose = "the record" if log.counts.size == 1 else "their records"
    by_thirds = "The three thirds of {} had {:,}, {:,} and {:,} events.".format(whose, *thirds)
    if pattern is _Pattern.WAVES:
        claim = "The rate rises and falls, with no steady trend."
    elif pattern is _Pattern.TURN and scores[1] > 0:
        claim = f"The rate falls and later rises, in a bathtub shape. {by_thirds}"
    elif pattern is _Pattern.TURN:
        claim = f"The rate rises and later falls, in a hump. {by_thirds}"
    elif pattern is _Pattern.STEP and change is not None:
        how = _step_in_words(change, log)
        claim = f"The rate changed in a step: {how}. {verdict(change.ratio > 1)}"
    else:
        rises = trend_z > 0
        claim = f"The rate {'rises' if rises else 'falls'} with age. {verdict(rises)} {by_thirds}"
        if change is not None and (change.ratio > 1) == rises and not history.power_law:
            claim += f" If it changed in one step, that was near {change.formatted(log).words}."
        if not rises and np.isnan(log.end).all() and log.clock.time_type != DATETIMES:
            claim += " (If times holds the gaps between events, pass their running sum instead.)"
    if history.power_law:
        claim = f"No power law describes the rate. {claim}"
    elif pattern is _Pattern.STEADY:
        return f"{claim} One rate does not describe it: try a power law.\n    {code_for(POWER_LAW)}"
    return f"{claim} {_latest_period_advice(sample, change, process)}"


def _likeliest_pattern(
    trend_z: float, scores: Array, change: _ChangePoint | None, sampling_factor: float
) -> _Pattern:
    """Choose the pattern with the largest penalised chi-square against a constant rate.

    ``scores`` are the smooth scores of degrees 1 to 4. The ``change`` was fitted to one system in
    every ``sampling_factor``.
    """
    linear, quadratic = scores[:2] ** 2
    all_degrees, higher_degrees = np.sum(scores**2), np.sum(scores[2:] ** 2)
    gains = {_Pattern.STEADY: trend_z**2}
    if change is not None:
        penalty = _STEP_FROM_ZERO_PENALTY if change.ratio > _MAX_FINITE_RATIO else _STEP_PENALTY
        gains[_Pattern.STEP] = sampling_factor * (change.chi_square - penalty)
    if quadratic > _MIN_QUADRATIC_SHARE**2 * linear:
        gains[_Pattern.TURN] = linear + quadratic - _TURN_PENALTY
    has_no_trend = trend_z**2 < max(_MIN_REAL_TREND_CHI_SQUARE, 0.1 * all_degrees)
    if has_no_trend and quadratic < higher_degrees:
        gains[_Pattern.WAVES] = all_degrees - _WAVES_PENALTY
    return max(gains, key=gains.__getitem__)


def _likeliest_change(history: History, since: float = 0.0) -> _ChangePoint | None:
    """Find the likeliest change point among the events after an age, by a narrowing search."""
    is_later = history.ages > since
    first_positions = np.append(0, history.last_positions[:-1] + 1)
    counts = np.add.reduceat(is_later, first_positions, dtype=np.intp)
    windows = history.windows[history.counts > 0][counts > 0]
    windows, counts = Windows(windows.start.clip(since), windows.end), counts[counts > 0]
    ages = history.ages[is_later] if counts.size == 1 else np.sort(history.ages[is_later])
    if ages.size < 2:
        return None
    low, high = 0, ages.size - 1
    for _ in range(_N_SEARCH_ROUNDS):
        candidates = np.unique(np.linspace(low, high, _N_CANDIDATES).round().astype(np.intp))
        # The event at the change may belong to either side.
        n_later = ages.size - np.r_[candidates, candidates + 1]
        log_ratios, chi_squares = _fit_steps(windows, counts, np.tile(ages[candidates], 2), n_later)
        best = int(chi_squares.argmax())
        at = best % candidates.size
        if candidates.size == high - low + 1:
            break
        low, high = candidates[max(at - 1, 0)], candidates[min(at + 1, candidates.size - 1)]
    age = float(ages[candidates[at]])
    # Rounding the age should move only a few events across it.
    nearby = ages[max(candidates[at] - 3, 0) : candidates[at] + 4]
    return _ChangePoint(
        age=age,
        ratio=float(np.exp(log_ratios[best])),
        chi_square=float(chi_squares[best]),
        precision=float(max(np.ptp(nearby) / nearby.size, 1e-6 * np.ptp(ages), 1e-9 * age)),
        n_later=int(n_later[best]),
    )


def _fit_steps(windows: Windows, counts: Array, ages: Array, n_later: Array) -> tuple[Array, Array]:
    """Return the log rate ratio and the chi-square of a step at each age, given the counts.

    ``n_later`` has the number of events after each age. A step too near an edge gets a chi-square
    of 0.
    """
    before = windows.cdf(ages[:, None], None).clip(0, 1)

    def log_likelihood(log_ratio: Array, rows: Array) -> tuple[Array, Array, Array]:
        after = (1 - before[rows]) * np.exp(log_ratio)
        total = before[rows] + after
        chance_later = after / total
        value = log_ratio[:, 0] * n_later[rows] - np.log(total) @ counts
        slope = n_later[rows] - chance_later @ counts
        information = (chance_later * (1 - chance_later)) @ counts
        return value, slope[:, None], information[:, None, None]

    expected_later, n_events = (1 - before) @ counts, counts.sum()
    odds = (n_later + 0.5) / (n_events - n_later + 0.5)
    odds_ratio = odds * (n_events - expected_later + 0.5) / (expected_later + 0.5)
    log_ratios = maximise(log_likelihood, np.log(odds_ratio)[:, None], to_limit=True)[0]
    chi_squares = 2 * log_likelihood(log_ratios, np.arange(ages.size))[0]
    share_later = expected_later / n_events
    has_exposure = np.minimum(share_later, 1 - share_later) >= _MIN_SHARE_PER_SIDE
    has_events = np.minimum(n_later, n_events - n_later) >= _MIN_EVENTS_PER_SIDE
    is_allowed = (has_exposure | has_events) & np.isfinite(chi_squares)
    return log_ratios[:, 0], np.where(is_allowed, chi_squares, 0.0)


def _step_in_words(change: _ChangePoint, log: EventLog) -> str:
    when, ratio = change.formatted(log).words, change.ratio
    if change.n_later == 0:
        return f"no event has come since {when}"
    if ratio > _MAX_FINITE_RATIO:
        return f"next to no events came before {when}"
    decimals = 1 if ratio < 9.95 else 0
    factor = f"{ratio:,.{decimals}f} times" if ratio > 1 else f"{100 * ratio:.2g}%"
    return f"since about {when}, events have come {factor} as often as before"


def _latest_period_advice(
    history: History, change: _ChangePoint | None, process: ObservedProcess
) -> str:
    """Return the advice to check what came after the last clear change."""
    for _ in range(_MAX_FURTHER_CHANGES):
        later = None if change is None else _likeliest_change(history, change.age)
        if later is None or later.chi_square < _MIN_FURTHER_CHANGE_CHI_SQUARE:
            break
        change = later
    if change is None or not _can_check_since(change, process):
        return (
            "Too few events have come since the latest change to check a rate of their own: check "
            "that the record is complete, and report the count by age, which needs no model.\n"
            "    check.mean_cumulative()"
        )
    when, code = change.formatted(process.log)
    return (
        f"The latest change was near {when}: look for its cause, and take today's rate from "
        "the period since.\n"
        f"    check.since({code})"
    )


def _can_check_since(change: _ChangePoint, process: ObservedProcess) -> bool:
    """Say whether ``check.since`` would work at this change, by trying it as the user would."""
    if change.n_later < _MIN_EVENTS_SINCE_CHANGE:
        return False
    if change.n_later > MAX_EVENTS_TO_TRY:
        return True
    time = json.loads(change.formatted(process.log).code)
    try:
        observe_process(process.since(time), Recording(process.resolution), RateModel())
    except FitError:
        return False
    return True
