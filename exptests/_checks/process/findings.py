"""The findings of a process, but for its trend's: each fault in plain words, and its remedy.

In order, they are of a cycle, a silence at an edge, the gaps, their serial dependence and the
systems' rates. The tables of gaps and of systems, to which the findings refer, come last. The
constants here choose the wording of a finding, and never change the p-value.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks.process.cycles import StrongestCycle
from exptests._checks.process.likelihood_ratios import AveragedLikelihoodRatios
from exptests._checks.process.scores import GAP_COLUMNS, MAX_LAGS
from exptests._checks.process.tested_events import TestedEvents, periods_of
from exptests._data.rounding_step import step_in_words
from exptests._exceptions import FitError
from exptests._models.process.history import History, RescaledEvents
from exptests._models.process.local_time import DAILY, cycles_of
from exptests._models.process.observation_windows import ObservedProcess, observe_process
from exptests._models.process.rate_model import POWER_LAW, VARYING, FleetFit, RateModel, deviances
from exptests._pvalues.joint_test import Check
from exptests._pvalues.local_checks import silence_check
from exptests._recording.readings import AUTO, Recording
from exptests._report.summary import format_estimate
from exptests._types import Array

# A remedy is tried out before it is advised, on up to this number of events.
MAX_EVENTS_TO_TRY = 10_000

# The gaps are called bunched or regular if the mean of their Weibull and gamma scores accounts for
# this share of their chi-square.
_MIN_DIRECTED_SHARE = 0.2
# A gap that is more than this multiple of any other is a fault by itself.
_MAX_LONGEST_GAP_RATIO = 1.7
# For an MTBF by batch means, a record is cut into periods of about this number of events.
_EVENTS_PER_PERIOD = 20
_MIN_PERIODS, _MAX_PERIODS = 4, 10

# A system is named if it stands out at this level, by Bonferroni's rule.
_OUTLIER_LEVEL = 0.05
_MAX_NAMED_SYSTEMS = 5
# Only the systems with the largest deviances are tested.
_MAX_SUSPECTS = 100
# Age is blamed for unequal rates if a power law explains this share of the systems' deviance past
# its expectation, and at least this chi-square.
_MIN_SHARE_EXPLAINED_BY_AGE = 0.6
_CLEAR_CHI_SQUARE = 6.0


class CodeForModel(Protocol):
    """Writes the user's own call with another model, and for datetimes another ``period``."""

    def __call__(self, model: str, period: pd.Timedelta | None = None) -> str: ...


def cycle_finding(process: ObservedProcess, found: StrongestCycle, code_for: CodeForModel) -> str:
    """Name the cycle, its peak and its size, and offer the check that allows for it."""
    cycle, clock = found.cycle, process.log.clock
    if not cycle.name:
        claim = f"The rate has a cycle of {step_in_words(cycle.length, clock.unit)}."
    elif cycle.name == DAILY.name and clock.epoch.tz is not None:
        claim = f"The rate has a daily cycle, in the time of {clock.epoch.tz}."
    else:
        claim = f"The rate has a {cycle.name} cycle."
    claim += f" {found.swing_in_words()} One rate does not describe it"
    offer = "check whether the events are Poisson at a rate that varies."
    if _can_check_varying(process, process.model.period):
        return f"{claim}: {offer}\n    {code_for(VARYING)}"
    if process.model.period is None and _can_check_varying(process, cycle.length):
        return f"{claim}: {offer}\n    {code_for(VARYING, pd.Timedelta(days=cycle.length))}"
    return (
        f'{claim}, so quote one for each part of the cycle, as the plot does. The model "varying" '
        "would allow for it, but needs finer times, or more events close together."
        "\n    check.plot()"
    )


def _can_check_varying(process: ObservedProcess, period: float | None) -> bool:
    """Say whether a varying rate can be checked, by trying it on the latest events."""
    log = process.log
    if log.ages.size > MAX_EVENTS_TO_TRY:
        cut = np.partition(log.ages, -MAX_EVENTS_TO_TRY)[-MAX_EVENTS_TO_TRY]
        log = log.since(np.full(log.counts.size, cut))
    if log.ages.size == 0:  # All those events share one stamp.
        return False
    recording, model = Recording(process.resolution or AUTO), RateModel(VARYING, period=period)
    try:
        periods_of(observe_process(log, recording, model)[0])
    except FitError:
        return False
    return True


def silence_at_an_edge(events: TestedEvents, rescaled: RescaledEvents) -> Check:
    """Check for a long time before a first event or after a last, which the gaps leave out.

    All of a system's n events miss a share s of its window with the chance (1 - s)^n. The p-value
    is the least of those chances, with Bonferroni's factor for both edges of every system.
    """
    history, minus_log_u = events.history, rescaled.minus_log_u[0]
    systems, lasts = np.flatnonzero(history.counts), history.last_positions
    firsts = lasts + 1 - history.counts[systems]
    log_remainders = np.array([np.log1p(-np.exp(-minus_log_u[firsts])), -minus_log_u[lasts]])
    log_pvalues = log_remainders * history.counts[systems] + np.log(log_remainders.size)
    at_end, i = np.unravel_index(log_pvalues.argmin(), log_pvalues.shape)
    system = int(systems[i])
    window = history.windows[system]
    if at_end:
        start, end = float(history.ages[lasts[i]]), float(window.end)
    else:
        start, end = float(window.start), float(history.ages[firsts[i]])

    def explain() -> str:
        return (
            f"A silence is far too long: {_silence_in_words(events, system, start, end)}. "
            f"Check {'end' if at_end else 'start'}, and that events were recorded in that time."
        )

    pvalue = np.exp(log_pvalues[at_end, i])
    return silence_check("start and end", pvalue, history.ages.size, explain)


def _silence_in_words(events: TestedEvents, system: int, start: float, end: float) -> str:
    """Describe a stretch of one system in the tested history, by the log's own systems and ages."""
    log, precision = events.process.log, (end - start) / 20
    # A stretch of a joined record may begin in one system, and end in a later one.
    (owner, start), (last_owner, end) = (events.locate(system, age) for age in (start, end))
    first, last = (log.format_age(age, precision).words for age in (start, end))
    if owner != last_owner:
        first, last = (
            f"{first} in {log.system_name(owner)}",
            f"{last} in {log.system_name(last_owner)}",
        )
    whose = f" of {log.system_name(owner)}" if log.counts.size > 1 and owner == last_owner else ""
    return f"no event{whose} came from {first} to {last}"


def gaps_finding(
    events: TestedEvents,
    ratios: AveragedLikelihoodRatios,
    scores: Array,
    longest_gap: Callable[[], tuple[int, float]],
) -> str:
    """Describe the gaps by the likeliest of the faults in `AveragedLikelihoodRatios.gap_terms`.

    ``longest_gap`` returns what `EventScorer.longest_gap` does on the data.
    """
    regular, bursts, other_shape, one_long, dead_time = (t[0] for t in ratios.gap_terms(scores))
    if one_long > max(regular, bursts):
        position, ratio = longest_gap()
        if one_long > other_shape or ratio > _MAX_LONGEST_GAP_RATIO:
            return _long_gap_finding(events, position)
    burstiness = ratios.standardised(scores, GAP_COLUMNS)[0, :2].mean()
    chi_square = ratios.chi_square(scores, GAP_COLUMNS)[0][0]
    if dead_time > max(regular, bursts, other_shape):
        claim = (
            "Very short gaps are too rare, as with a dead time or a refractory period after each "
            "event, or when events close together are logged as one."
        )
    elif burstiness**2 < _MIN_DIRECTED_SHARE * chi_square:
        claim = (
            "The gaps between events are not exponential, though neither plainly bunched nor "
            "regular. Look for a minimum time between events, fixed intervals, times that are "
            "heaped at round numbers, or long stoppages."
        )
    elif burstiness > 0:
        claim = (
            "Events come in bursts: very short gaps are too common, as when events come in groups "
            "or set each other off, one is logged several times, or a repair does not hold."
        )
    else:
        claim = (
            "Events come more regularly than by chance, as with a schedule, a time to recover "
            "after each event, or wear between repairs."
        )
    advice = _renewal_advice(events.process)
    if burstiness < 0 and events.process.model.rate is not None:
        advice += " If it is of bins that hold one event at most, rescale_events needs binary=True."
    return f"{claim} {advice}"


def _long_gap_finding(events: TestedEvents, position: int) -> str:
    """Describe the gap after the event at this position in the tested history."""
    history = events.history
    system = int(np.searchsorted(np.cumsum(history.counts), position, side="right"))
    is_last = position in history.last_positions
    end = history.windows.end[system] if is_last else history.ages[position + 1]
    silence = _silence_in_words(events, system, history.ages[position], end)
    return (
        f"One gap is far too long: {silence}. Check that events could happen then, and were "
        "recorded. If not, take that time out of the record."
    )


def _renewal_advice(process: ObservedProcess) -> str:
    """Say what to do when the gaps are not exponential."""
    history = process.history
    if history.cells is None and process.log.n_ties and not history.power_law:
        return "Count events that are logged at the same time as one, and check again."
    if process.model.rate is not None:
        return (
            "Let the model's rate depend on the time since the last event, or on a missing cause."
        )
    if process.model.name == VARYING:
        return (
            "A varying rate does not explain that, so formulas for Poisson arrivals will misjudge "
            "how often events crowd together."
        )
    if history.power_law:
        return (
            "The model's intervals then do not hold. If each event starts the process afresh, as "
            "a perfect repair does, check the constant-rate model. "
            f"{_advice_without_poisson(history)}"
        )
    rounding = "" if history.cells is None else 'rounding="timestamps"'
    return (
        "The intervals of the rate and the MTBF then do not hold: find the distribution of the "
        "gaps, and take their mean from that.\n    gaps = check.gaps()\n"
        f"    ModelComparison({rounding}).fit(gaps.time, gaps.event)"
    )


def _advice_without_poisson(history: History) -> str:
    """Say what to quote when the events are not independent.

    For one system at a constant rate, that is the MTBF with a t interval from batch means.
    """
    if history.counts.size > 1:
        return (
            "Quote the mean count by age, whose bounds allow for this.\n    check.mean_cumulative()"
        )
    if history.power_law:
        return "Quote the estimates without their intervals."
    n = int(np.clip(history.ages.size // _EVENTS_PER_PERIOD, _MIN_PERIODS, _MAX_PERIODS))
    counts = np.histogram(history.windows.cdf(history.ages, None), n, (0, 1))[0]
    margin = special.stdtrit(n - 1, 0.975) * counts.std(ddof=1) / counts.mean() / np.sqrt(n)
    mtbf = history.windows.length[0] / history.total_counts[0] * np.exp([0, -margin, margin])
    return (
        f"From the counts in {n} equal periods, the long-run MTBF is {format_estimate(mtbf, '')}."
    )


def serial_finding(
    process: ObservedProcess, ratios: AveragedLikelihoodRatios, scores: Array
) -> str:
    """Describe the gaps as alternating, or as coming in spells of some length."""
    strongest = int(np.argmax([term[0] for term in ratios.serial_terms(scores)]))
    if strongest == 0:
        claim = (
            "Short and long gaps alternate, as when two kinds of event take turns. Check each kind "
            "by itself."
        )
    else:
        lag = MAX_LAGS[strongest - 1]
        length = f" that last for some {lag} events or more" if lag > 1 else ""
        claim = (
            "Short gaps follow short ones, and long ones long: there are busy and quiet spells"
            f"{length}. Look for a cause that comes and goes, such as the load or the weather."
        )
        if process.model.rate is None and not cycles_of(process.log, process.model.period):
            claim += " If it may be a cycle, such as the time of day, give its length as period=."
    if process.model.rate is not None:
        return f"{claim} The model's rate must allow for that, or for the events before the last."
    advice = _advice_without_poisson(process.history)
    return f"{claim} The model's intervals then do not hold. {advice}"


def systems_finding(process: ObservedProcess, spread: float, code_for: CodeForModel) -> str:
    """Name the systems that stand out. ``spread`` is the relative deviation of the rates."""
    fit, history = process.fit, process.history
    if _is_explained_by_age(fit):
        return (
            "The systems differ in their rates, as they would if the rate changed with age, since "
            f"they were watched at different ages. Try a power law.\n    {code_for(POWER_LAW)}"
        )

    def name(system: int) -> str:
        return process.log.system_name(history.systems[system])

    def count_in_words(system: int, expected: float) -> str:
        count, decimals = int(history.total_counts[system]), 1 if expected < 100 else 0
        events = "event" if count == 1 else "events"
        return f"{name(system)} had {count:,} {events} ({expected:,.{decimals}f} expected)"

    if outliers := _outlying_systems(fit):
        named = "; ".join(count_in_words(*outlier) for outlier in outliers[:_MAX_NAMED_SYSTEMS])
        if len(outliers) > _MAX_NAMED_SYSTEMS:
            named += ", and others stand out too"
        which = f"Against the rest of the fleet, {named}."
    else:
        residuals = (history.total_counts - fit.expected) / np.sqrt(fit.expected + 1)
        worst, best = name(int(residuals.argmax())), name(int(residuals.argmin()))
        which = f"No single one stands out: {worst} is the worst, and {best} the best."
    size = f", typically by about {spread:.0%}" if spread >= 0.005 else ""
    return (
        f"The systems differ in their rates{size}. {which} The rate's interval is then too narrow: "
        "look for what sets them apart, such as their use or their repairs, or quote the mean "
        "count, whose bounds allow for this.\n"
        "    check.by_system()\n    check.mean_cumulative()"
    )


def _is_explained_by_age(fit: FleetFit) -> bool:
    """Say whether the systems differ mostly in having been observed at different ages."""
    history = fit.history
    if history.power_law:
        return False
    power_law = FleetFit(replace(history, power_law=True), fit.weights)
    deviance = deviances(history.total_counts, fit.expected).sum()
    explained = deviance - deviances(history.total_counts, power_law.expected).sum()
    excess = deviance - min(history.counts.size, history.total_counts.sum())
    explains_enough = explained > max(_CLEAR_CHI_SQUARE, _MIN_SHARE_EXPLAINED_BY_AGE * excess)
    # Unequal rates with windows that depend on them look the same, but not within the systems. So
    # the shape given each system's count must agree with the pooled one.
    conditional, pooled = power_law.history.shape, power_law.shape
    assert conditional is not None
    assert pooled is not None
    information = np.sum(history.counts * history.windows.moments(pooled).variance)
    return bool(explains_enough and (conditional - pooled) ** 2 * information < _CLEAR_CHI_SQUARE)


def _outlying_systems(fit: FleetFit) -> list[tuple[int, float]]:
    """Return the systems that stand out, each with its expected count at the rate of the rest.

    They are set aside one by one, so that a very bad one does not make all the others look good.
    That stops at half of the fleet, or at one more than can be named.
    """
    counts, expected = fit.history.total_counts, fit.expected
    suspects = np.argsort(-deviances(counts, expected))[:_MAX_SUSPECTS]
    total_count, total_expected = float(counts.sum()), float(expected.sum())
    outliers: list[int] = []
    while len(outliers) < min(_MAX_NAMED_SYSTEMS + 1, counts.size - counts.size // 2):
        n, mean = counts[suspects], expected[suspects]
        at_event = fit.history.ends_at_event[suspects]
        pvalues = _binomial_pvalues(n, mean, at_event, total_count, total_expected)
        # Of two equal p-values, as two systems have, take the one with too many events.
        worst = np.lexsort((mean - n, pvalues * (1 + 1e-9 * (n < mean))))[0]
        if pvalues[worst] * (counts.size - len(outliers)) > _OUTLIER_LEVEL:
            break
        outliers.append(int(suspects[worst]))
        total_count, total_expected = total_count - n[worst], total_expected - mean[worst]
        suspects = np.delete(suspects, worst)
    return [(system, expected[system] * total_count / total_expected) for system in outliers]


def _binomial_pvalues(
    counts: Array, expected: Array, ends_at_event: Array, total_count: float, total_expected: float
) -> Array:
    """Return the two-sided binomial p-value of each system's count, given the fleet's total."""
    shares, n_others = (expected / total_expected).clip(0, 1), total_count - counts
    above = np.where(counts > 0, special.betainc(counts.clip(1), n_others + 1, shares), 1.0)
    # Where the count was set and the time was random, the lower tail has one event fewer.
    below = special.betainc(n_others.clip(1), counts + 1 - ends_at_event, 1 - shares)
    below = np.where(n_others > 0, below, 1.0)
    return np.asarray((2 * np.minimum(above, below)).clip(max=1))


def systems_table(process: ObservedProcess) -> pd.DataFrame:
    """Return each system's count, expected count, exposure and p-value, the most unusual first."""
    history, labels = process.history, process.log.labels
    counts, expected, exposure = history.total_counts, process.fit.expected, history.windows.length
    pvalues = _binomial_pvalues(
        counts, expected, history.ends_at_event, counts.sum(), expected.sum()
    )
    if process.model.rate is not None:
        expected = process.model.rate * exposure
    columns = {
        "events": counts,
        "expected": expected,
        "exposure": exposure,
        "mtbf": exposure / counts,
        "adjusted_pvalue": (pvalues * counts.size).clip(max=1),
    }
    index = pd.Index(history.systems if labels is None else labels[history.systems], name="system")
    return pd.DataFrame(columns, index).iloc[np.argsort(pvalues, kind="stable")]


def gaps_table(process: ObservedProcess) -> pd.DataFrame:
    """Return each system's gaps as lifetimes, of which the one open at its end is censored.

    A system that was not observed from new has no gap before its first event.
    """
    log, recorded = process.log, process.recorded
    ends = recorded.windows.end
    has_open_gap = ~recorded.ends_at_event & (ends > np.fmax(log.last_age, log.start))
    places = (log.first_positions + log.counts)[has_open_gap]
    ages = np.insert(log.ages, places, ends[has_open_gap])
    systems = np.insert(log.event_systems, places, np.flatnonzero(has_open_gap))
    is_event = np.insert(np.ones(log.ages.size, bool), places, False)
    is_first = np.append(True, systems[1:] != systems[:-1])
    lengths = np.where(is_first, ages, np.diff(ages, prepend=0.0)).clip(0)
    if cells := process.history.cells:
        lengths[is_event] = np.rint(lengths[is_event] / cells.step) * cells.step
    table = pd.DataFrame({"time": lengths, "event": is_event})
    if log.labels is not None:
        table.insert(0, "system", log.labels[systems])
    from_new = (log.start == 0) & (recorded.total_counts == log.counts)
    return table[~is_first | from_new[systems]].reset_index(drop=True)
