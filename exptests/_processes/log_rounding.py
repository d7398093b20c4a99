"""The step that the times of events were rounded to, and the direction in which they were."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from exptests._data.steps import apparent_resolution, shown_step
from exptests._messages import Messages, as_notes, as_warnings
from exptests._numerics.rows import dot
from exptests._processes.cells import Cells
from exptests._processes.event_log import EventLog
from exptests._processes.history import History
from exptests._processes.windows import Windows
from exptests._types import Array
from exptests._warnings import TiesWarning

# In steps. Calendar months, and days across a change of the clocks, stray by less.
_STRAY = 0.11
# Where a cell starts, in steps from the recorded value. The first is the default.
_DIRECTIONS = {"nearest": -0.5, "down": 0.0, "up": -1.0}
# The share of the last cell that was watched.
_LAST_CELL = 0.0, 0.5, 1.0
# In log-likelihood: what it costs to leave a default, and to widen a window for one event.
_OTHER_READING, _WIDENING = 1.0, 5.0
# In steps: the least of an occupied cell that was watched.
_LEAST_WATCHED = 0.05


def _off_grid(distances: Array, step: float) -> Array:
    return np.asarray(np.abs(distances / step - np.rint(distances / step)) > _STRAY)


def _apparent_step(log: EventLog) -> float | None:
    values = log.ages - np.repeat(log.first_age, log.counts)
    values = values if log.counts.size == 1 else np.sort(values)
    # Ages that were counted from different origins differ in their last digits.
    noise = 1e-13 * (log.ages.max() + np.abs(log.origin).max())
    return apparent_resolution(values[np.append(True, np.diff(values) > noise)])


def find_step(log: EventLog, resolution: Any) -> tuple[float | None, Messages]:
    """Return the step of the times, if they count as rounded, and what is to be said of it."""
    unit, is_auto = log.clock.unit, isinstance(resolution, str) and resolution == "auto"
    step = None if resolution is None or is_auto else log.clock.read_step(resolution)
    if step and _off_grid(log.ages - np.repeat(log.first_age, log.counts), step).any():
        raise ValueError(
            f"times has events of one system that are not a multiple of resolution="
            f"{shown_step(step, unit)} apart: give the step they were rounded to, or 'auto'."
        )
    tied = np.flatnonzero(log.ages[1:] == log.ages[:-1]) + 1
    n_ties = np.count_nonzero(~np.isin(tied, log.firsts))
    found = _apparent_step(log) if n_ties or is_auto else None
    if is_auto and found:
        return found, as_notes(
            f"resolution='auto' found a step of {found:.6g}{' days' * bool(unit)}."
        )
    ties = (
        f"times has ties: {n_ties:,} of {log.ages.size:,} events repeat the time of the one before."
    )
    if found and (step is None or found > 1.5 * step):
        shown = shown_step(found, unit)
        taken = "is used" if step is None else "is coarser than resolution says"
        remedy = f"The apparent step, {shown}, {taken}: pass resolution={shown} if that is right."
        return step or found, as_warnings(f"{ties} {remedy}", category=TiesWarning)
    if n_ties and step is None:
        remedy = (
            "No common step explains them, so they count as bursts. Look for copied rows; or round "
            "all the times to the coarsest step in use, and pass it as resolution=."
        )
        return None, as_warnings(f"{ties} {remedy}", category=TiesWarning)
    note = "resolution='auto' found no common step, so the times count as exact."
    return step, as_notes(note) * is_auto


def _last_event(history: History, lower: Array, step: float) -> Array:
    """Return the expected age of the event that ends each window, in the cell from ``lower``.

    If it is the m-th in that cell, its place has a gamma distribution, cut off at the cell's end.
    """
    owners = np.repeat(np.arange(lower.size), history.counts)
    m = 1 + np.bincount(owners[history.ages > lower[owners]], minlength=lower.size)
    upper, lower = lower + step, np.maximum(lower, history.windows.start)
    with np.errstate(all="ignore"):
        expected = (history.totals - m) / (lower - history.windows.start) * (upper - lower)
        share = m / expected * special.gammainc(m + 1, expected) / special.gammainc(m, expected)
    return np.asarray(lower + (upper - lower) * np.where(share > 0, share, m / (m + 1)))


def _readings(recorded: History, step: float) -> Iterator[tuple[History, str, float]]:
    """Yield each way to read the times, with its name and what it costs. Ages are cell centres."""
    counts, stopped = recorded.counts, recorded.stopped
    start, end = recorded.windows.start, recorded.windows.end
    firsts, occupied = np.cumsum(counts) - counts, counts > 0
    first = np.where(
        occupied, recorded.ages.take(firsts, mode="clip"), np.where(stopped, end, np.nan)
    )
    last = np.where(occupied, recorded.ages.take(firsts + counts - 1, mode="clip"), np.nan)
    ends_on_grid = not _off_grid(end - first, step).any() and not stopped.all()
    margin = _LEAST_WATCHED * step
    for (name, offset), watched in product(_DIRECTIONS.items(), _LAST_CELL):
        if ((shift := offset + watched) and not ends_on_grid) or np.any(
            first + (offset + 1) * step < 2 * margin
        ):
            continue
        own_start = np.fmin(start, first + (offset + 1) * step - margin)
        given_end = np.where(stopped, end + (offset + 0.5) * step, end + shift * step)
        least = np.fmax(last + offset * step, np.where(np.isnan(first), np.nan, own_start)) + margin
        own_end = np.fmax(np.fmax(given_end, least), own_start)
        n_widened = np.sum(own_start < start) + np.sum((least > given_end) & ~stopped)
        cost = _OTHER_READING * ((name != "nearest") + bool(shift)) + _WIDENING * n_widened
        edges = np.where(np.isnan(first), 0.0, first) + offset * step
        ages, windows = recorded.ages + (offset + 0.5) * step, Windows(own_start, own_end)
        history = replace(recorded, ages=ages, windows=windows, cells=Cells(step, edges))
        yield history, name, cost


def _log_likelihood(history: History, shape: float | None) -> float:
    unit, occupied = history.last_age, history.counts > 0
    whole = dot(history.windows[occupied].log_exposure(shape, unit), history.counts[occupied])
    return float(history.own_cells.log_exposure(shape, unit).sum() - whole)


def place_in_cells(recorded: History, step: float, power_law: bool) -> tuple[History, str]:
    """Return the history with its events inside their cells, and the direction of rounding.

    The direction, and how much of the last cell was watched, matter only if the cells at the edges
    hold many events. Those then tell which it is, by their likelihood.
    """
    best: tuple[float, History, str, Array] | None = None
    shape = None
    for history, name, cost in _readings(recorded, step):
        if power_law and shape is None:
            shape = history.spread_evenly(power_law).shape
        value = _log_likelihood(history, shape) - cost
        if best is None or value > best[0]:
            best = value, history, name, recorded.windows.end + _DIRECTIONS[name] * step
    assert best is not None
    _, history, name, lower = best
    ends = np.where(history.stopped, _last_event(history, lower, step), history.windows.end)
    history = replace(history, windows=Windows(history.windows.start, ends))
    return history.spread_evenly(power_law), name
