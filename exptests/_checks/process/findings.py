"""The likeliest age at which the rate of every system changed by one common factor.

How the rate changes with age, in plain words, and what to do about it.

What the gaps between events show, in plain words, and the gaps themselves.

Which systems differ from the rest, in a table and in plain words.
"""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks.process import scores as column
from exptests._checks.process.evidence import Evidence
from exptests._checks.process.scores import smooth_scores
from exptests._exceptions import FitError
from exptests._models.process.event_log import EventLog
from exptests._models.process.history import History, Rescaled, Windows, signed_root
from exptests._models.process.observation_windows import Watched, watch
from exptests._models.process.rate_model import Fleet, deviances
from exptests._numerics.batches import systematic_sample
from exptests._numerics.optimisation import maximise
from exptests._pvalues.joint_test import Check
from exptests._pvalues.local_checks import silence_check
from exptests._recording.readings import Recording
from exptests._report.summary import to_quote
from exptests._resampling import policy
from exptests._types import Array

_CANDIDATES, _ROUNDS = 64, 3
# Each side of a change must have this share of the exposure, or hold so many events.
_LEAST_SHARE, _PLAIN_COUNT = 0.03, 5


class Change(NamedTuple):
    """A step in the rate. ``gain`` is twice the log-likelihood ratio against a constant one.

    ``precision`` is how far its age may be rounded, and ``n_later`` the number of events after it.
    """

    age: float
    ratio: float
    gain: float
    precision: float
    n_later: int


def _fit_steps(windows: Windows, counts: Array, ages: Array, later: Array) -> tuple[Array, Array]:
    """Return the log ratio and the gain of a step at each age, given each system's count."""
    before = windows.share(ages[:, None], None).clip(0, 1)

    def objective(log_ratio: Array, rows: Array) -> tuple[Array, Array, Array]:
        after = (1 - before[rows]) * np.exp(log_ratio)
        shares = after / (whole := before[rows] + after)
        value = log_ratio[:, 0] * later[rows] - np.log(whole) @ counts
        slope, curvature = later[rows] - shares @ counts, (shares * (1 - shares)) @ counts
        return value, slope[:, None], curvature[:, None, None]

    expected, total = (1 - before) @ counts, counts.sum()
    odds = (later + 0.5) / (total - later + 0.5) * (total - expected + 0.5) / (expected + 0.5)
    log_ratios = maximise(objective, np.log(odds)[:, None], to_limit=True)[0]
    gains = 2 * objective(log_ratios, np.arange(ages.size))[0]
    shares, fewer = expected / total, np.minimum(later, total - later)
    allowed = (np.minimum(shares, 1 - shares) >= _LEAST_SHARE) | (fewer >= _PLAIN_COUNT)
    return log_ratios[:, 0], np.where(allowed & np.isfinite(gains), gains, 0.0)


def likeliest_change(history: History, since: float = 0.0) -> Change | None:
    """Search the events after an age, first coarsely and then around the best of those."""
    is_later = history.ages > since
    counts = np.add.reduceat(is_later, np.append(0, history.lasts[:-1] + 1), dtype=np.intp)
    windows = history.windows[history.counts > 0][counts > 0]
    windows, counts = Windows(windows.start.clip(since), windows.end), counts[counts > 0]
    ages = history.ages[is_later] if counts.size == 1 else np.sort(history.ages[is_later])
    if ages.size < 2:
        return None
    low, high = 0, ages.size - 1
    for _ in range(_ROUNDS):
        places = np.unique(np.linspace(low, high, _CANDIDATES).round().astype(np.intp))
        # The event at the change may belong to either side.
        later = ages.size - np.r_[places, places + 1]
        log_ratios, gains = _fit_steps(windows, counts, np.tile(ages[places], 2), later)
        at = (best := int(gains.argmax())) % places.size
        if places.size == high - low + 1:
            break
        low, high = places[max(at - 1, 0)], places[min(at + 1, places.size - 1)]
    age, ratio = float(ages[places[at]]), float(np.exp(log_ratios[best]))
    # Rounding the age should move only a few events across it.
    near = ages[max(places[at] - 3, 0) : places[at] + 4]
    precision = max(np.ptp(near) / near.size, 1e-6 * np.ptp(ages), 1e-9 * age)
    return Change(age, ratio, float(gains[best]), float(precision), int(later[best]))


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


# The first score says which way the gaps depart if it has this share of their chi-square.
_MOSTLY = 0.2
# A gap so many times as long as any other is a fault by itself.
_ALONE = 1.7
# One system's record is cut into so many periods at least and at most, of about so many events.
_FEWEST_PERIODS, _MOST_PERIODS, _EVENTS_A_PERIOD = 4, 10, 20


def gaps_table(watched: Watched) -> pd.DataFrame:
    """Return each system's gaps, and its open one. A record that starts late has no first gap."""
    log, recorded = watched.log, watched.recorded
    is_open = ~recorded.stopped & (recorded.windows.end > np.fmax(log.last_age, log.start))
    places = (log.firsts + log.counts)[is_open]
    ages = np.insert(log.ages, places, recorded.windows.end[is_open])
    owners = np.insert(log.owners, places, np.flatnonzero(is_open))
    is_first = np.append(True, owners[1:] != owners[:-1])
    lengths = np.where(is_first, ages, np.diff(ages, prepend=0.0)).clip(0)
    from_new = (log.start == 0) & (recorded.totals == log.counts)
    closed = np.insert(np.ones(log.ages.size, bool), places, False)
    if cells := watched.history.cells:
        lengths[closed] = np.rint(lengths[closed] / cells.step) * cells.step
    table = pd.DataFrame({"time": lengths, "event": closed})
    if log.labels is not None:
        table.insert(0, "system", log.labels[owners])
    return table[~is_first | from_new[owners]].reset_index(drop=True)


def _silence(watched: Watched, system: int, start: float, end: float) -> str:
    log = watched.log
    whose = f" of {log.name(watched.history.systems[system])}" * (log.counts.size > 1)
    first, last = (log.moment(age, (end - start) / 20)[0] for age in (start, end))
    return f"no event{whose} came from {first} to {last}"


def _longest(watched: Watched, place: int) -> str:
    history = watched.history
    system = int(np.searchsorted(np.cumsum(history.counts), place, side="right"))
    end = history.windows.end[system] if place in history.lasts else history.ages[place + 1]
    return (
        f"One gap is far too long: {_silence(watched, system, history.ages[place], end)}. Check "
        "that the system was running, and that events were recorded. If not, take that time out of "
        "its age."
    )


def silence_at_an_edge(watched: Watched, rescaled: Rescaled) -> Check:
    """Check for a long time before a first event or after a last, which the gaps leave out."""
    history, minus_logs = watched.history, rescaled.minus_logs[0]
    systems, lasts = np.flatnonzero(history.counts), history.lasts
    firsts = lasts + 1 - history.counts[systems]
    logs = np.array([np.log1p(-np.exp(-minus_logs[firsts])), -minus_logs[lasts]])
    log_chances = logs * history.counts[systems] + np.log(logs.size)
    at_end, i = np.unravel_index(log_chances.argmin(), logs.shape)
    window = history.windows[systems[i]]
    ages = (
        (history.ages[lasts[i]], window.end) if at_end else (window.start, history.ages[firsts[i]])
    )

    def explain() -> str:
        return (
            f"A silence is far too long: {_silence(watched, int(systems[i]), *map(float, ages))}. "
            f"Check {'end' if at_end else 'start'}, and that events were recorded in that time."
        )

    return silence_check(
        "start and end", np.exp(log_chances[at_end, i]), history.ages.size, explain
    )


def _without_the_model(history: History) -> str:
    """Say what to quote when the events are not independent."""
    if history.counts.size > 1:
        return (
            "Quote the mean count by age, whose bounds allow for this.\n    check.mean_cumulative()"
        )
    if history.power_law:
        return "Quote the estimates without their intervals."
    n = int(np.clip(history.ages.size // _EVENTS_A_PERIOD, _FEWEST_PERIODS, _MOST_PERIODS))
    counts = np.histogram(history.windows.share(history.ages, None), n, (0, 1))[0]
    margin = special.stdtrit(n - 1, 0.975) * counts.std(ddof=1) / counts.mean() / np.sqrt(n)
    mtbf = history.windows.length[0] / history.totals[0] * np.exp([0, -margin, margin])
    return f"From the counts in {n} equal periods, the long-run MTBF is {to_quote(mtbf, '')}."


def _renewal_advice(watched: Watched) -> str:
    if (history := watched.history).power_law:
        return (
            "The model's intervals then do not hold. If a repair leaves the system as good as new, "
            f"check the constant-rate model. {_without_the_model(history)}"
        )
    if history.cells is None and watched.log.n_ties:
        return "Count events that are logged at the same time as one, and check again."
    rounding = "" if history.cells is None else 'rounding="timestamps"'
    return (
        "The MTBF's interval then does not hold: find the distribution of the gaps, and take the "
        "mean life from that.\n    gaps = check.gaps()\n"
        f"    ModelComparison({rounding}).fit(gaps.time, gaps.event)"
    )


def gaps_finding(
    watched: Watched, evidence: Evidence, scores: Array, longest: Callable[[], tuple[int, float]]
) -> str:
    """Word the fault. ``longest`` finds the longest gap, as `EventScorer.longest` does."""
    regular, bursts, other, single = (term[0] for term in evidence.gap_terms(scores))
    if single > max(regular, bursts):
        place, ratio = longest()
        if single > other or ratio > _ALONE:
            return _longest(watched, place)
    burstiness = evidence.standardised(scores, column.GAPS)[0, :2].mean()
    if burstiness**2 < _MOSTLY * evidence.chi_square(scores, column.GAPS)[0][0]:
        claim = (
            "The gaps between events are not exponential, though neither plainly bunched nor "
            "regular. Look for a minimum time between events, fixed intervals, or long stoppages."
        )
    elif burstiness > 0:
        claim = (
            "Events come in bursts: very short gaps are too common, as when a repair does not "
            "hold, or one fault is logged several times."
        )
    else:
        claim = (
            "Events come more regularly than by chance, as with wear between repairs or with "
            "scheduled work."
        )
    return f"{claim} {_renewal_advice(watched)}"


def serial_finding(history: History, evidence: Evidence, scores: Array) -> str:
    strongest = int(np.argmax([term[0] for term in evidence.serial_terms(scores)]))
    if strongest == 0:
        claim = (
            "Short and long gaps alternate, as when two kinds of event take turns. Check each kind "
            "by itself."
        )
    else:
        memory = column.MEMORIES[strongest - 1]
        length = f" that last for some {memory} events or more" * (memory > 1)
        claim = (
            f"Short gaps follow short ones, and long ones long: there are busy and quiet spells"
            f"{length}. Look for a cause that comes and goes, such as the load, the season or the "
            "time of day, and measure age in use if you can."
        )
    return f"{claim} The model's intervals then do not hold. {_without_the_model(history)}"


_LEVEL, _MOST_NAMED, _MOST_SUSPECTS = 0.05, 5, 100
# The share of the systems' deviance past its expectation that age must explain, to be the cause.
_BY_AGE, _CLEAR_GAIN = 0.6, 6.0


def _pvalues(counts: Array, expected: Array, stopped: Array, totals: tuple[float, float]) -> Array:
    """Return the two-sided binomial p-value of each system's count, against the rest's."""
    shares, others = (expected / totals[1]).clip(0, 1), totals[0] - counts
    above = special.betainc(counts.clip(1), others + 1, shares) ** (counts > 0)
    # Where the count was set and the time was random, the lower tail has one event fewer.
    below = special.betainc(others.clip(1), counts + 1 - stopped, 1 - shares) ** (others > 0)
    return np.asarray((2 * np.minimum(above, below)).clip(max=1))


def _outliers(fleet: Fleet) -> list[tuple[int, float]]:
    """Return the systems that stand out, each with the count that the rest would give it.

    They are set aside one by one, so that a very bad one does not make all the others look good.
    """
    history, expected = fleet.history, fleet.expected
    counts, found = history.totals, []
    suspects = np.argsort(-deviances(counts, expected))[:_MOST_SUSPECTS]
    totals = np.array([counts.sum(), expected.sum()])
    for n_left in range(counts.size, max(counts.size - _MOST_NAMED - 1, counts.size // 2), -1):
        own = counts[suspects], expected[suspects]
        pvalues = _pvalues(*own, history.stopped[suspects], (totals[0], totals[1]))
        # Of two equal p-values, as two systems have, take the one with too many events.
        at = np.lexsort((own[1] - own[0], pvalues * (1 + 1e-9 * (own[0] < own[1]))))[0]
        if pvalues[at] * n_left > _LEVEL:
            break
        found.append(int(suspects[at]))
        totals, suspects = totals - [own[0][at], own[1][at]], np.delete(suspects, at)
    return [(system, expected[system] * totals[0] / totals[1]) for system in found]


def _explained_by_age(fleet: Fleet) -> bool:
    """Say whether the systems differ mostly in having been watched at different ages."""
    if (history := fleet.history).power_law:
        return False
    aged = Fleet(replace(history, power_law=True), fleet.weights)
    before, after = (deviances(history.totals, one.expected).sum() for one in (fleet, aged))
    needed = max(_CLEAR_GAIN, _BY_AGE * (before - min(history.counts.size, history.totals.sum())))
    # Unequal rates with windows that depend on them look the same, but not within the systems.
    own, pooled = aged.history.shape, aged.shape
    assert own is not None
    assert pooled is not None
    information = np.sum(history.counts * history.windows.moments(pooled).variance)
    return bool(before - after > needed and (own - pooled) ** 2 * information < _CLEAR_GAIN)


def systems_finding(watched: Watched, spread: float, power_law_call: str) -> str:
    fleet, history = watched.fleet, watched.history
    if _explained_by_age(fleet):
        return (
            "The systems differ in their rates, as they would if the rate changed with age, since "
            f"they were watched at different ages. Try a power law.\n    {power_law_call}"
        )
    named, outliers = [], _outliers(fleet)
    for system, expected in outliers[:_MOST_NAMED]:
        count = int(history.totals[system])
        named.append(
            f"{watched.log.name(history.systems[system])} had {count:,} "
            f"event{'s' * (count != 1)} ({expected:,.{int(expected < 100)}f} expected)"
        )
    if named:
        more = ", and others stand out too" * (len(outliers) > _MOST_NAMED)
        which = f"Against the rest of the fleet, {'; '.join(named)}{more}."
    else:
        excess = (history.totals - fleet.expected) / np.sqrt(fleet.expected + 1)
        worst, best = (
            watched.log.name(history.systems[i]) for i in (excess.argmax(), excess.argmin())
        )
        which = f"No single one stands out: {worst} is the worst, and {best} the best."
    size = f", typically by about {spread:.0%}" * (spread >= 0.005)
    return (
        f"The systems differ in their rates{size}. {which} The MTBF's interval is then too narrow: "
        "compare their use and repairs, or quote the mean count, whose bounds allow for this.\n"
        "    check.by_system()\n    check.mean_cumulative()"
    )


def systems_table(watched: Watched) -> pd.DataFrame:
    fleet, history, labels = watched.fleet, watched.history, watched.log.labels
    counts, expected, exposure = history.totals, fleet.expected, history.windows.length
    pvalues = _pvalues(counts, expected, history.stopped, (counts.sum(), expected.sum()))
    columns = {
        "events": counts,
        "expected": expected,
        "exposure": exposure,
        "mtbf": exposure / counts,
    }
    index = pd.Index(history.systems if labels is None else labels[history.systems], name="system")
    table = pd.DataFrame(columns | {"adjusted_pvalue": (pvalues * counts.size).clip(max=1)}, index)
    return table.iloc[np.argsort(pvalues, kind="stable")]
