"""Decide from when to when each system was watched, and make a `History` of the log."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.columns import read_durations
from exptests._data.grid import Grid
from exptests._design.suspects.outcome import like_timestamps
from exptests._errors import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._numerics.rows import dot
from exptests._parameters import BY_CHANCE
from exptests._processes.clock import DATETIMES, kind_of
from exptests._processes.event_log import EventLog
from exptests._processes.history import SHORTEST, History
from exptests._processes.rounded_events import find_step, place_in_cells
from exptests._processes.shapes import signed_root
from exptests._processes.system_scores import Fleet, fit_given_an_event
from exptests._processes.windows import Windows
from exptests._recording.readings import Recording
from exptests._types import Array
from exptests._warnings import TiesWarning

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
    if dot(later.counts, np.log1p(-shares)) < np.log(BY_CHANCE):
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
