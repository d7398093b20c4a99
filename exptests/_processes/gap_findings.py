"""What the gaps between events show, in plain words, and the gaps themselves."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from exptests._checks.check import Check
from exptests._checks.local_checks import silence_check
from exptests._processes import event_scores as column
from exptests._processes.evidence import Evidence
from exptests._processes.history import History, Rescaled
from exptests._processes.watching import Watched
from exptests._results.report import to_quote
from exptests._types import Array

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
