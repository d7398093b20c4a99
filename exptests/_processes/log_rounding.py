"""The step that the times of events were rounded to, as declared or as their ties show it."""

from typing import Any

import numpy as np

from exptests._data.steps import apparent_resolution, shown_step
from exptests._messages import Messages, as_notes, as_warnings
from exptests._processes.event_log import EventLog
from exptests._types import Array
from exptests._warnings import TiesWarning

# In steps. Calendar months, and days across a change of the clocks, stray by less.
_STRAY = 0.11
_SECONDS_A_DAY = 86_400.0
# As a share of the events. With fewer ties, a cell at the edge of a window seldom holds one.
_MANY_SHARED = 0.1


def off_grid(distances: Array, step: float) -> Array:
    return np.asarray(np.abs(distances / step - np.rint(distances / step)) > _STRAY)


def n_ties(log: EventLog) -> int:
    """Count the events that repeat the time of their system's previous one."""
    tied = np.flatnonzero(log.ages[1:] == log.ages[:-1]) + 1
    return int(np.count_nonzero(~np.isin(tied, log.firsts)))


def _distinct(log: EventLog, values: Array) -> Array:
    """Return the distinct values, less the least. Those from several origins differ by noise."""
    values = values if log.counts.size == 1 else np.sort(values)
    noise = 1e-13 * (log.ages.max() + np.abs(log.origin).max())
    return np.asarray(values[np.append(True, np.diff(values) > noise)] - values[0])


def _since_first(log: EventLog) -> Array:
    return np.asarray(log.ages - np.repeat(log.first_age, log.counts))


def _apparent_step(log: EventLog, is_wanted: bool) -> tuple[float | None, int]:
    """Return the number of ties, after their step if there are any or it ``is_wanted``.

    A few ties between systems do no harm, but many show that the times are coarse.
    """
    n_tied = n_ties(log)
    if not (n_tied or is_wanted or log.counts.size > 1):
        return None, 0
    on_clock = _distinct(log, log.ages + np.repeat(log.origin, log.counts))
    n_shared = log.ages.size - on_clock.size
    if not (n_tied or is_wanted or n_shared > _MANY_SHARED * log.ages.size):
        return None, 0
    # A step of datetimes is a plain number of seconds, and seldom of days.
    unit = _SECONDS_A_DAY if log.clock.unit else 1.0
    step = apparent_resolution(unit * on_clock)
    if step is None and n_tied:  # Ages may be rounded times less a start that is not.
        step = apparent_resolution(unit * _distinct(log, _since_first(log)))
    return step and step / unit, n_tied or n_shared * (step is not None)


def find_step(log: EventLog, resolution: Any) -> tuple[float | None, Messages]:
    """Return the step of the times, if they count as rounded, and what is to be said of it."""
    unit, is_auto = log.clock.unit, isinstance(resolution, str) and resolution == "auto"
    step = None if resolution is None or is_auto else log.clock.read_step(resolution)
    if step and off_grid(_since_first(log), step).any():
        raise ValueError(
            "times has events of one system that are not a multiple of "
            f"resolution={shown_step(step, unit)} apart: give the step they were rounded to, or "
            "'auto'."
        )
    found, n_tied = _apparent_step(log, is_auto)
    if is_auto and found:
        return found, as_notes(f"resolution='auto' found a step of {shown_step(found, unit)}.")
    ties = f"times has ties: {n_tied:,} of {log.ages.size:,} events repeat another's time."
    if found and (step is None or found > 1.5 * step):
        shown = shown_step(found, unit)
        taken = "is used" if step is None else "is coarser than resolution says"
        remedy = f"The apparent step, {shown}, {taken}: pass resolution={shown} if that is right."
        return step or found, as_warnings(f"{ties} {remedy}", category=TiesWarning)
    if n_tied and step is None:
        remedy = (
            "No common step explains them, so they count as bursts. Look for copied rows; or round "
            "all the times to the coarsest step in use, and pass it as resolution=."
        )
        return None, as_warnings(f"{ties} {remedy}", category=TiesWarning)
    note = "resolution='auto' found no common step, so the times count as exact."
    return step, as_notes(note) * is_auto
