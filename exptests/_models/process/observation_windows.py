"""Rounded times of events: their step, the readings that they allow, and the events' places.

Decide from when to when each system was watched, and make a `History` of the log.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.columns import read_durations
from exptests._data.rounding_step import (
    CELL_START,
    EXACT,
    INCLUSIVE,
    ROUNDED,
    Grid,
    apparent_resolution,
    is_really_wider,
    shown_step,
)
from exptests._design.outcome_guards import like_timestamps
from exptests._exceptions import FitError, TiesWarning
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.process.event_log import DATETIMES, EventLog, first_ages, kind_of, last_ages
from exptests._models.process.history import SHORTEST, Cells, History, Windows, signed_root
from exptests._models.process.rate_model import Fleet, fit_given_an_event
from exptests._parameter_checks import BY_CHANCE
from exptests._recording.readings import Recording, coarser_than_declared, plausible
from exptests._types import Array

_SECONDS_A_DAY = 86_400.0
# As a share of the events. With fewer ties, a cell at the edge of a window seldom holds one.
_MANY_SHARED = 0.1
# In log-likelihood: the cost of widening a window for an event whose cell lies outside it.
_WIDENING = 5.0
# In steps: the least of an occupied cell that was watched.
_LEAST_WATCHED = 0.05
# With so few events expected in all the first cells, and none seen, the readings do not differ.
_FEW_AT_EDGES, _NEAR_EDGE = 0.5, 5
# The rate in a last cell is taken from so many times its events, before it.
_RECENT = 10


def _distinct(log: EventLog, values: Array) -> Array:
    """Return the distinct values, less the least. Those from several origins differ by noise."""
    values = values if log.counts.size == 1 else np.sort(values)
    noise = 1e-13 * (np.abs(log.ages).max() + np.abs(log.origin).max())
    return np.asarray(values[np.append(True, np.diff(values) > noise)] - values[0])


def find_step(log: EventLog, recording: Recording) -> float | None:
    """Return the step of the times, if they count as rounded.

    A few ties between systems do no harm, but many show that the times are coarse.
    """
    if recording.resolution is None:
        return None
    declared = recording.declared_step(log.clock.unit)
    if log.counts.size == 1 and not (log.n_ties or recording.declared):
        return None
    since_first = log.ages - np.repeat(log.first_age, log.counts)
    if declared and Grid(declared).strays(since_first).any():
        raise FitError(
            "times has events of one system that are not a multiple of "
            f"resolution={shown_step(declared, log.clock.unit)} apart: give the step that they "
            "were rounded to, or leave resolution out."
        )
    on_clock = _distinct(log, log.ages + np.repeat(log.origin, log.counts))
    has_ties = log.n_ties or on_clock.size < (1 - _MANY_SHARED) * log.ages.size
    only_direction_given = declared is None and bool(recording.declared)
    if not (has_ties or only_direction_given):
        return declared
    # A step of datetimes is a plain number of seconds, and seldom of days.
    unit = _SECONDS_A_DAY if log.clock.unit else 1.0
    found = apparent_resolution(unit * on_clock)
    if found is None and log.n_ties:  # Ages may be rounded times less a start that is not.
        found = apparent_resolution(unit * _distinct(log, since_first))
    if declared is None:
        return None if found is None else found / unit
    if found and is_really_wider(round(found / unit / declared), log.ages.size):
        raise coarser_than_declared(found / unit, log.clock.unit)
    return declared


class _Recorded:
    """A history at face value, which can be read in several ways."""

    def __init__(self, history: History, step: float) -> None:
        self.history, self.step = history, step
        only = np.where(history.stopped, history.windows.end, np.nan)
        self.first = first_ages(history.ages, history.counts, if_none=only)
        self.last = last_ages(history.ages, history.counts)

    def _edges_matter(self) -> bool:
        history, near = self.history, _NEAR_EDGE * self.step
        start, end = history.windows.start, history.windows.end
        expected = np.sum(history.counts * self.step / np.maximum(end - start, self.step))
        seen = (self.first < start + near) | (~history.stopped & (self.last > end - self.step))
        return bool(expected > _FEW_AT_EDGES or seen.any())

    def _meanings(
        self, bounds: Array, stated: Array, leaves_out_an_event: bool
    ) -> list[str | None]:
        """Return what the ``stated`` starts or ends may mean, if they are on the events' grid.

        One value for all the systems is exact, unless it would leave an event out: it then names a
        cell, as a date does. Values that differ between systems may be rounded as the events are.
        """
        if not stated.any() or Grid(self.step).strays((bounds - self.first)[stated]).any():
            return [None]
        if leaves_out_an_event:
            return [EXACT, INCLUSIVE, ROUNDED]
        return [EXACT, ROUNDED] if np.ptp(bounds[stated]) else [EXACT]

    def readings(self, recording: Recording) -> Iterator[Grid]:
        windows, step, stopped = self.history.windows, self.step, self.history.stopped
        directions = recording.directions(timestamps=False)
        if not self._edges_matter():
            yield Grid(step, rounding=directions[0] if len(directions) == 1 else "nearest")
            return
        for rounding in directions:
            lower, margin = CELL_START[rounding] * step, _LEAST_WATCHED * step
            if np.any(self.first + lower + step < 1e-9 * step):
                continue  # An event would lie before age 0.
            early = np.any(self.first + lower + step < windows.start + margin)
            late = np.any((self.last + lower > windows.end - margin) & ~stopped)
            for start in self._meanings(windows.start, windows.start > 0, bool(early)):
                for end in self._meanings(windows.end, ~stopped, bool(late)):
                    # To the nearest step, a cell's middle is the recorded value, as if exact.
                    if rounding != "nearest" or ROUNDED not in (start, end):
                        yield Grid(step, rounding=rounding, censored_times=end, entry_times=start)

    def read(self, grid: Grid) -> tuple[History, int]:
        """Return the history with its ages at their cells' centres, and the windows widened."""
        history, step, stopped = self.history, self.step, self.history.stopped
        below, margin = CELL_START[grid.rounding] * step, _LEAST_WATCHED * step
        middle, start, end = below + step / 2, history.windows.start, history.windows.end
        start_moves = {ROUNDED: middle, INCLUSIVE: below}.get(grid.entry_times or EXACT, 0.0)
        end_moves = {ROUNDED: middle, INCLUSIVE: below + step}.get(
            grid.censored_times or EXACT, 0.0
        )
        start = (start + start_moves * (start > 0)).clip(0)
        end = end + np.where(stopped, middle, end_moves)
        # Each window must reach into the cells of its first event and its last.
        wider_start = np.fmin(start, self.first + below + step - margin).clip(0)
        least = np.fmax(self.last + below, wider_start) + margin
        least[np.isnan(self.first)] = np.nan
        n_widened = np.sum(wider_start < start) + np.sum((least > end) & ~stopped)
        windows = Windows(wider_start, np.fmax(np.fmax(end, least), wider_start))
        cells = Cells(step, np.nan_to_num(self.first) + below)
        read = replace(history, ages=history.ages + middle, windows=windows, cells=cells)
        return read, int(n_widened)


def _log_likelihood(history: History) -> float:
    """Return that of the cells' counts, given each system's total."""
    occupied, unit, shape = history.counts > 0, history.last_age, history.shape
    cells, counts = history.occupied_cells
    whole = history.windows[occupied].log_exposure(shape, unit)
    return float(cells.log_exposure(shape, unit) @ counts - whole @ history.counts[occupied])


def _last_events(history: History, lower: Array, step: float) -> Array:
    """Return the expected age of the event that ends each window, in the cell from ``lower``.

    If it is the m-th in that cell, its place has a gamma distribution, cut off at the cell's end.
    """
    owners, start = np.repeat(np.arange(lower.size), history.counts), history.windows.start
    m = 1 + np.bincount(owners[history.ages > lower[owners]], minlength=lower.size)
    recent = np.minimum(history.totals - m, _RECENT * m)
    since = history.ages.take(np.cumsum(history.counts) - m - recent, mode="clip")
    since = np.where(recent < history.totals - m, since, start)
    upper, lower = lower + step, np.maximum(lower, start)
    expected = recent / (lower - since) * (upper - lower)
    share = m / expected * special.gammainc(m + 1, expected) / special.gammainc(m, expected)
    return np.asarray(lower + (upper - lower) * np.where(share > 0, share, m / (m + 1)))


def place_in_cells(
    history: History, step: float, recording: Recording
) -> list[tuple[Grid, History]]:
    """Return each plausible reading, and the history with its events inside their cells.

    The likeliest comes first, but a stated end is moved only if the events rule it out.
    """
    recorded = _Recorded(history, step)
    if not (grids := list(recorded.readings(recording))):
        raise FitError(
            f"rounding={recording.rounding!r} puts an event before age 0: check start, or leave "
            "rounding out."
        )
    histories = list(map(recorded.read, grids))
    kept = [0]
    if len(grids) > 1:
        kept = plausible([_log_likelihood(own) - _WIDENING * n for own, n in histories])
        kept.sort(key=lambda i: grids[i].censored_times in (ROUNDED, INCLUSIVE))
    placed = []
    for i in kept:
        read = histories[i][0]
        if read.stopped.any():
            lower = history.windows.end + CELL_START[grids[i].rounding] * step
            ends = np.where(read.stopped, _last_events(read, lower, step), read.windows.end)
            read = replace(read, windows=Windows(read.windows.start, ends))
        placed.append((grids[i], read.spread_evenly()))
    return placed


_FEWEST_EVENTS = 3
# As a share of the oldest age: the rounding error of times that were added up.
_SLACK = 1e-12
# A first gap stands out at so many times the longest later one, and a rate rises at this z-score.
_STANDS_OUT, _RISING = 1.7, 1.645


class Watched(NamedTuple):
    """A log as it was read.

    ``recorded`` has the same systems as the log, with its ages and windows at face value.
    ``fleet`` is the fit under one reading of any rounded times, which ``grid`` describes.
    """

    log: EventLog
    recorded: History
    fleet: Fleet
    grid: Grid | None
    messages: Messages

    @property
    def history(self) -> History:
        return self.fleet.history

    def since(self, time: Any) -> EventLog:
        """Return the log of what came after an age or a date."""
        log, kind = self.log, kind_of([time])
        if np.ndim(time) or pd.isna(time):
            raise ValueError(f"time={time!r} is not valid: give one age, or one date.")
        if kind == DATETIMES or log.clock.unit is None:
            ages = log.clock.read([time], "time", typed=True) - log.origin
        else:
            ages = (
                read_durations([time], "time", signed=True)[0].repeat(log.counts.size) - log.offset
            )
        if self.history.cells is not None:  # No cell is to be cut in two.
            step, first = self.history.cells.step, np.nan_to_num(log.first_age)
            ages = first + step * (np.floor((ages - first) / step + 1e-6) + 0.5)
        if (later := log.since(ages)).ages.size == 0:
            raise FitError(f"No event came after time={time!r}: give an earlier one.")
        return later

    @property
    def resolution(self) -> Any:
        """The step that was used, as the user would give it."""
        step = self.history.cells and self.history.cells.step
        return pd.Timedelta(days=step) if step and self.log.clock.unit else step


def _check_windows(log: EventLog, slack: float) -> None:
    def refuse(faulty: Array, problem: str, remedy: str) -> None:
        if n_faulty := int(faulty.sum()):
            more = f", and {n_faulty - 1:,} more" * (n_faulty > 1)
            raise FitError(f"{problem} ({log.name(int(faulty.argmax()))}{more}): {remedy}.")

    refuse(
        (log.end < log.start) & ~log.opened,
        "end is before start",
        "correct them, and measure times, start and end from the same origin",
    )
    refuse(
        log.first_age < log.start - slack,
        "times has an event before start, outside its window",
        "give an earlier start, or remove the events that came before the record is complete. If "
        "the events are dated to the day or month, and start is within one, give it as resolution=",
    )
    refuse(
        log.last_age > log.end + slack,
        "times has an event after the end, outside its window",
        "give a later end, or remove the events that came after the record is complete. If the "
        "events are dated to the day, and end is within one, declare that with resolution=",
    )


def _ended_at_events(log: EventLog, step: float | None, noise: float) -> Array:
    """Mark the systems that were watched up to an event.

    On rounded times, a stated end often equals the last event's time by chance. So such systems
    count as ended at that event only if there are far too many of them for chance. To be safe, that
    chance is found at twice the mean rate, or twice the rate just before the ends if that is more.
    """
    matched, given = np.abs(log.end - log.last_age) <= noise, ~np.isnan(log.end) & (log.counts > 0)
    if step and matched.any():
        steps = np.maximum(log.end - log.start, step) / step
        just_before = np.rint((log.end[log.owners] - log.ages) / step) == 1
        recent = np.bincount(log.owners, just_before, steps.size)
        chance = -np.expm1(-2 * max(np.mean((log.counts / steps)[given]), recent[given].mean()))
        matched &= special.bdtrc(matched.sum() - 1, given.sum(), chance) < BY_CHANCE
    return np.asarray(matched | np.isnan(log.end))


def _count(n: int, log: EventLog) -> str:
    return "The system" if log.counts.size == 1 else f"{n:,} of the {log.counts.size:,} systems"


def _notes(log: EventLog, opened: Array, idle: Array, power_law: bool) -> Messages:
    texts = []
    if n := int(np.isnan(log.end).sum()):
        texts.append(
            f"{_count(n, log)} had no end, and so counted as watched up to the last event. If the "
            "record goes on past that, give end=, or the MTBF will be too low."
        )
    if n := int(opened.sum()):
        cause = "had no start" if log.opened.any() else "had an event at the very start"
        aged = " A power law measures age from there." * (power_law and bool(log.opened.any()))
        texts.append(
            f"{_count(n, log)} {cause}, so the first event begins the record and is not counted in "
            f"the rate.{aged} If the record began earlier, give start=."
        )
    if n := int(idle.sum()):
        texts.append(
            f"{_count(n, log)} had no time between start and end, and so told nothing: the first "
            f"is {log.name(int(idle.argmax()))}."
        )
    return as_notes(*texts)


def _refuse_timestamps(log: EventLog, power_law: bool) -> None:
    """Refuse numbers that look like dates, where a power law would count their age from 0."""
    if (
        power_law
        and not log.clock.unit
        and log.start.all()
        and (found := like_timestamps(log.ages))
    ):
        raise FitError(
            f"{found}, but a power law takes them as ages, from 0: subtract the time at which the "
            "system was new from times, start and end. If they are ages, give them in another unit."
        )


def _refuse_late_beginning(log: EventLog, history: History, step: float) -> None:
    """Refuse a record with no start whose first event came too late for it to have begun at 0.

    Bursts, or a rate that goes on rising, can explain a long wait.
    """
    if log.has_start or log.opened.any():
        return
    first = float(log.ages.min())
    if first - step <= _STANDS_OUT * np.diff(np.sort(log.ages)).max():
        return
    later = history.of_systems(history.windows.end > first)
    since_first = Windows(np.full(later.counts.size, first), later.windows.end)
    shape, rise = signed_root(since_first, later.counts, later.log_sums(later.ages[None]))
    shares = later.windows.share(np.array(first - step), shape if rise > _RISING else None)
    if later.counts @ np.log1p(-shares) < np.log(BY_CHANCE):
        raise FitError(
            f"No event came before {first:.10g}, which is far too long a wait for a record that "
            "began at 0, so times looks like timestamps or years: give the time at which the "
            "record began as start=. If it did begin at 0, pass start=0."
        )


def _unexplained_ties(log: EventLog) -> Messages:
    return as_warnings(
        f"times has ties: {log.n_ties:,} of {log.ages.size:,} events repeat another's time. No "
        "common step explains them, so they count as bursts: look for copied rows.",
        category=TiesWarning,
    )


def _fit(history: History, log: EventLog) -> Fleet:
    """Fit the fleet. If every system had an event, others may have had none and been left out."""
    if log.counts.size == 1 or not log.counts.all() or log.opened.any() or history.stopped.all():
        return Fleet(history)
    if history.stopped.any() or history.totals.max() > 1:
        return fit_given_an_event(history)
    if log.lists_systems:
        return Fleet(history)
    raise FitError(
        "Every system has exactly one event, so the rate rests wholly on how many had none: give "
        "end= as a mapping from every system to its end. If each unit can fail only once, these "
        "are lifetimes: use HazardShapeTest."
    )


def _check_enough(history: History, log: EventLog, power_law: bool) -> None:
    needed, n_inside = _FEWEST_EVENTS + power_law, history.ages.size
    if n_inside >= needed:
        return
    text = f"times has too few events ({n_inside:,}): ProcessCheck needs at least {needed}"
    if n_edges := log.ages.size - n_inside:
        text += f", apart from the {n_edges:,} that begin or end a record. Give start= and end="
    if log.counts.size > needed and log.counts.max() == 1:
        text += ". If each unit can fail only once, these are lifetimes: use HazardShapeTest"
    raise FitError(f"{text}.")


def watch(log: EventLog, recording: Recording, power_law: bool) -> list[Watched]:
    """Find each system's window and its events, under each plausible reading of the times."""
    step, noise = find_step(log, recording), _SLACK * np.abs(log.ages).max()
    _check_windows(log, noise if step is None else 0.999 * step)
    _refuse_timestamps(log, power_law)
    opened = log.opened | ((log.first_age <= log.start + noise) & (step is None))
    opened &= log.counts > 0
    stopped = _ended_at_events(log, step, noise)
    end = np.where(stopped, log.last_age, log.end)
    stopped &= log.counts > opened
    inside = np.ones(log.ages.size, bool)
    inside[log.firsts[opened]] = inside[(log.firsts + log.counts - 1)[stopped]] = False
    recorded = History(
        log.ages[inside],
        log.counts - opened - stopped,
        Windows(log.start, end),
        stopped,
        np.arange(end.size),
    )
    has_cell = (recorded.totals > 0) & (step is not None)
    used = (end > log.start + noise) | has_cell
    history = replace(recorded.of_systems(used), power_law=power_law)
    _check_enough(history, log, power_law)
    messages = _notes(log, opened, ~used, power_law)
    if step is None and log.n_ties and recording.resolution is not None:
        messages += _unexplained_ties(log)
    if step is None and opened.any():  # An event may be tied with the one that begins its record.
        earliest = history.own_windows.quantile(np.array(SHORTEST / history.ages.size), None)
        history = replace(history, ages=np.maximum(history.ages, earliest))
    readings = [(None, history)] if step is None else place_in_cells(history, step, recording)
    if not (readings[0][1].ages < readings[0][1].own_windows.end).any():
        raise FitError(
            "times has all its events at the very end of their records, so no time passes between "
            "them: record the times more finely, or give the step as resolution=."
        )
    _refuse_late_beginning(log, history, step or 0.0)
    return [Watched(log, recorded, _fit(own, log), grid, messages) for grid, own in readings]
