"""Decide from when to when each system was watched, and make a `History` of the log."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.columns import read_durations
from exptests._data.steps import shown_step
from exptests._design.suspects.outcome import like_timestamps
from exptests._messages import Messages, as_notes, as_warnings
from exptests._processes.clock import DATETIMES, kind_of
from exptests._processes.event_log import EventLog
from exptests._processes.history import SHORTEST, History
from exptests._processes.log_rounding import find_step
from exptests._processes.rounding_direction import place_in_cells
from exptests._processes.windows import Windows
from exptests._types import Array

_FEWEST_EVENTS = 3
# As a share of the oldest age: the rounding error of times that were added up.
_SLACK = 1e-12


class Watched(NamedTuple):
    """A log as it was read.

    ``recorded`` has the same systems as the log, with its ages and windows at face value.
    ``recording`` has any words on the rounding, for the result's method.
    """

    log: EventLog
    recorded: History
    history: History
    recording: tuple[str, ...]
    messages: Messages

    def since(self, time: Any) -> EventLog:
        """Return the log of what came after an age or a date."""
        log, kind = self.log, kind_of([time])
        if np.ndim(time) or pd.isna(time):
            raise ValueError(f"time={time!r} is not valid: give one age, or one date.")
        if kind == DATETIMES or log.clock.unit is None:
            ages = log.clock.read([time], "time", typed=True) - log.origin
        else:
            ages = read_durations([time], "time")[0].repeat(log.counts.size)
        if self.history.cells is not None:  # No cell is to be cut in two.
            step, first = self.history.cells.step, np.nan_to_num(log.first_age)
            ages = first + step * (np.floor((ages - first) / step + 1e-6) + 0.5)
        if (later := log.since(ages)).ages.size == 0:
            raise ValueError(f"No event came after time={time!r}: give an earlier one.")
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
            raise ValueError(f"{problem} ({log.name(int(faulty.argmax()))}{more}): {remedy}.")

    refuse(
        (log.end < log.start) & ~log.opened,
        "end is before start",
        "correct them, and measure times, start and end from the same origin",
    )
    refuse(
        log.first_age < log.start - slack,
        "times has an event before start, outside its window",
        "give an earlier start, or remove the events that came before the record is complete",
    )
    refuse(
        log.last_age > log.end + slack,
        "times has an event after the end, outside its window",
        "give a later end, or remove the events that came after the record is complete. If the "
        "events are dated to the day, and end is within one, declare that with resolution=",
    )


def _ended_at_events(log: EventLog, step: float | None, noise: float) -> Array:
    """Mark the systems that were watched up to an event.

    An end that equals a rounded time of an event may do so by chance.
    """
    matched, given = np.abs(log.end - log.last_age) <= noise, ~np.isnan(log.end) & (log.counts > 0)
    if step and not matched[given].all():
        lengths = np.maximum(log.end - log.start, step)[given]
        by_chance = -np.expm1(-log.counts[given] * step / lengths).sum()
        matched &= matched.sum() > by_chance + 3 * np.sqrt(by_chance)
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


def _timestamps(log: EventLog, power_law: bool) -> Messages:
    """Question numbers that look like dates, where their distance from 0 matters."""
    if log.clock.unit or (log.start.all() and not power_law):
        return ()
    if (found := like_timestamps(log.ages)) is None:
        return ()
    return as_warnings(
        f"{found}, but they are taken as ages, from 0. Subtract the time at which the record began "
        "from times, start and end."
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
    raise ValueError(f"{text}.")


def watch(log: EventLog, resolution: Any, rounding: str, power_law: bool) -> Watched:
    """Find each system's window, and the events inside it."""
    (step, messages), noise = find_step(log, resolution), _SLACK * np.abs(log.ages).max()
    _check_windows(log, noise if resolution is None or step is None else 0.999 * step)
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
    history, recording = recorded.of_systems(used), []
    _check_enough(history, log, power_law)
    if step is not None:
        history, direction, doubts = place_in_cells(history, step, rounding, power_law)
        messages += doubts
        recording = [f"resolution {shown_step(step, log.clock.unit)} ({direction})"]
    elif opened.any():  # An event may be tied with the one that begins its record.
        earliest = history.own_windows.quantile(np.array(SHORTEST / history.ages.size), None)
        history = replace(history, ages=np.maximum(history.ages, earliest))
    if not (history.ages < history.own_windows.end).any():
        raise ValueError(
            "times has all its events at the very end of their records, so no time passes between "
            "them: record the times more finely, or give the step as resolution=."
        )
    messages = _timestamps(log, power_law) + messages
    messages += _notes(log, opened, ~used, power_law)
    history = history if history.power_law == power_law else replace(history, power_law=power_law)
    return Watched(log, recorded, history, tuple(recording), messages)
