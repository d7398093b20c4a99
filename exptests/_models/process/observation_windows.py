"""Each system's observation window, and the places of rounded events inside it.

`observe_process` turns an `EventLog` into a `History`, and fits the model to it. A window runs from
the system's start or first event to its end or last event. Rounded times allow several *readings*:
the direction of the rounding, and whether the starts and ends were rounded too. Each plausible
reading gives its own history.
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
    is_wider_beyond_chance,
    step_as_code,
)
from exptests._design.outcome_guards import describe_timestamps
from exptests._exceptions import FitError, TiesWarning
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.process.event_log import (
    DATETIMES,
    SECONDS_PER_DAY,
    EventLog,
    first_ages,
    last_ages,
    time_type_of,
)
from exptests._models.process.history import (
    MIN_RELATIVE_GAP,
    Cells,
    History,
    Windows,
    shape_and_signed_root,
)
from exptests._models.process.rate_model import (
    POWER_LAW,
    VARYING,
    FleetFit,
    RateModel,
    fit_zero_truncated,
)
from exptests._parameter_checks import PATTERN_ALPHA
from exptests._recording.readings import AUTO, Recording, coarser_than_declared, plausible_positions
from exptests._resampling import policy
from exptests._types import Array

# Inside the windows. A power law needs one more, and a known rate only one in all.
_MIN_EVENTS = 3
# The floating-point error of times that were added up, as a share of the oldest age.
_RELATIVE_TOLERANCE = 1e-12
# The wait for a first event is suspect if it is more than this multiple of the longest later gap.
_MAX_FIRST_GAP_RATIO = 1.7
# The signed root of the likelihood ratio past which the rate counts as rising: one-sided, at 5%.
_MIN_Z_FOR_RISING_RATE = 1.645

# The log-likelihood that a reading loses for each window that it must widen to hold an event.
_WIDENING_PENALTY = 5.0
# At least this share of a cell that holds an event must lie inside the window.
_MIN_OBSERVED_SHARE_OF_CELL = 0.05
# The readings do not differ if all the windows' first cells together expect at most this number of
# events, and no event lies in the first few steps of a window or in its last.
_MAX_EXPECTED_IN_FIRST_CELLS = 0.5
_N_STEPS_NEAR_START = 5
# The rate in a window's last cell is estimated from this number of earlier events for each in it.
_EARLIER_EVENTS_PER_LAST = 10


class ObservedProcess(NamedTuple):
    """An event log with its observation windows and its fit, under one reading of the times.

    Attributes
    ----------
    recorded : the history of all the log's systems, with its ages and windows at face value.
    fit : the fit to the history under this reading, without the systems that were never observed.
    grid : the reading of rounded times; None if they are exact.
    """

    log: EventLog
    model: RateModel
    recorded: History
    fit: FleetFit
    grid: Grid | None
    messages: Messages

    @property
    def history(self) -> History:
        return self.fit.history

    @property
    def resolution(self) -> float | pd.Timedelta | None:
        """The rounding step that was used, as the user would give it."""
        if self.history.cells is None:
            return None
        step = self.history.cells.step
        return pd.Timedelta(days=step) if self.log.clock.unit else step

    def since(self, time: Any) -> EventLog:
        """Return the log of what came after an age or a date."""
        log, time_type = self.log, time_type_of([time])
        if np.ndim(time) or pd.isna(time):
            raise ValueError(f"time={time!r} is not valid: give one age, or one date.")
        if time_type == DATETIMES or log.clock.unit is None:
            ages = log.clock.read([time], "time", zone_is_optional=True) - log.origin
        else:
            days = read_durations([time], "time", signed=True)[0]
            ages = days.repeat(log.counts.size) - log.offset
        if self.history.cells is not None:  # Cut half-way between two recorded values.
            step, first = self.history.cells.step, np.nan_to_num(log.first_age)
            ages = first + step * (np.floor((ages - first) / step + 1e-6) + 0.5)
        later = log.since(ages)
        if later.ages.size == 0:
            raise FitError(f"No event came after time={time!r}: give an earlier one.")
        return later


def observe_process(log: EventLog, recording: Recording, model: RateModel) -> list[ObservedProcess]:
    """Find each system's window and fit the model, under each plausible reading of the times."""
    if model.name == VARYING and recording.rounding == AUTO and recording.resolution is not None:
        # A clock shows the minute that has begun. That keeps each stamp within its own hour.
        recording = replace(recording, rounding="down")
    step, power_law = _rounding_step(log, recording), model.name == POWER_LAW
    tolerance = _RELATIVE_TOLERANCE * np.abs(log.ages).max()
    _check_windows(log, tolerance if step is None else 0.999 * step)
    _refuse_timestamps(log, power_law)

    has_event_at_start = (log.first_age <= log.start + tolerance) & (step is None)
    starts_at_event = (log.starts_at_event | has_event_at_start) & (log.counts > 0)
    recorded = _recorded_history(log, starts_at_event, _ends_at_event(log, step, tolerance))
    has_rounded_event = (recorded.total_counts > 0) & (step is not None)
    is_observed = (recorded.windows.end > log.start + tolerance) | has_rounded_event
    history = replace(recorded.of_systems(is_observed), power_law=power_law)
    _check_enough_events(history, log, model)

    messages = _window_notes(log, starts_at_event, ~is_observed, power_law)
    if step is None and log.n_ties and recording.resolution is not None:
        messages += _unexplained_ties(log)
    if step is None and starts_at_event.any():
        # An event may be tied with the one that begins its record.
        least_share = np.array(MIN_RELATIVE_GAP / history.ages.size)
        earliest = history.event_windows.quantile(least_share, None)
        history = replace(history, ages=np.maximum(history.ages, earliest))

    readings = [(None, history)] if step is None else _rounded_readings(history, step, recording)
    likeliest = readings[0][1]
    if not (likeliest.ages < likeliest.event_windows.end).any():
        raise FitError(
            "times has all its events at the very end of their records, so no time passes between "
            "them: record the times more finely, or give the step as resolution=."
        )
    # Rescaled times begin at 0, so under a known rate a late first event is the model's fault.
    if model.rate is None or describe_timestamps(log.ages):
        _refuse_late_first_event(log, history, step or 0.0)
    return [
        ObservedProcess(log, model, recorded, _fit(placed, log, model), grid, messages)
        for grid, placed in readings
    ]


def _ends_at_event(log: EventLog, step: float | None, tolerance: float) -> Array:
    """Mark the systems that were observed up to an event.

    On rounded times, a stated end often equals the last event's time by chance. So such systems
    count as ended at that event only if there are far too many of them for chance. To be safe, that
    chance is found at twice the mean rate, or twice the rate just before the ends if that is more.
    """
    is_matched = np.abs(log.end - log.last_age) <= tolerance
    if step and is_matched.any():
        could_match = ~np.isnan(log.end) & (log.counts > 0)
        n_steps = np.maximum(log.end - log.start, step) / step
        mean_rate = np.mean((log.counts / n_steps)[could_match])
        is_just_before = np.rint((log.end[log.event_systems] - log.ages) / step) == 1
        n_just_before = np.bincount(log.event_systems, is_just_before, n_steps.size)
        chance = -np.expm1(-2 * max(mean_rate, n_just_before[could_match].mean()))
        is_matched &= special.bdtrc(is_matched.sum() - 1, could_match.sum(), chance) < PATTERN_ALPHA
    return np.asarray(is_matched | np.isnan(log.end))


def _recorded_history(log: EventLog, starts_at_event: Array, ends_at_event: Array) -> History:
    """Return the log at face value, without the events that begin or end a window."""
    end = np.where(ends_at_event, log.last_age, log.end)
    # A system's only event cannot both begin its window and end it.
    ends_at_event = ends_at_event & (log.counts > starts_at_event)
    is_inside = np.ones(log.ages.size, bool)
    is_inside[log.first_positions[starts_at_event]] = False
    is_inside[(log.first_positions + log.counts - 1)[ends_at_event]] = False
    return History(
        ages=log.ages[is_inside],
        counts=log.counts - starts_at_event - ends_at_event,
        windows=Windows(log.start, end),
        ends_at_event=ends_at_event,
        systems=np.arange(end.size),
    )


def _fit(history: History, log: EventLog, model: RateModel) -> FleetFit:
    """Fit the fleet. If every system had an event, others may have had none and been left out."""
    if (
        log.counts.size == 1
        or not log.counts.all()
        or log.starts_at_event.any()
        or history.ends_at_event.all()
    ):
        return FleetFit(history)
    if model.rate is not None:
        if not (log.lists_systems or log.has_end_rows):
            _refuse_missing_systems(history, model.rate)
        return FleetFit(history)
    if history.ends_at_event.any() or history.total_counts.max() > 1:
        return fit_zero_truncated(history)
    if log.lists_systems:
        return FleetFit(history)
    raise FitError(
        "Every system has exactly one event, so the rate rests wholly on how many had none: give "
        "end= as a mapping from every system to its end. If each unit can fail only once, these "
        "are lifetimes: use HazardShapeTest."
    )


def _refuse_missing_systems(history: History, rate: float) -> None:
    """Refuse a fleet that cannot list a system without events, if a known rate expects those.

    Their time would be missing from the expected count, and the rate would look too low.
    """
    expected = rate * history.windows.length[~history.ends_at_event]
    in_missing_systems = np.sum(expected / np.expm1(expected))
    if in_missing_systems > policy.MAX_UNCERTAINTY_IGNORED * np.sqrt(expected.sum()):
        raise FitError(
            "Every system has an event, though at this rate some would have none, and their time "
            "counts too: give end= as a mapping from every system to its end, with or without "
            "events."
        )


def _check_windows(log: EventLog, tolerance: float) -> None:
    """Refuse a window that ends before it starts, or that leaves out one of its events."""

    def refuse(is_faulty: Array, problem: str, remedy: str) -> None:
        if n_faulty := int(is_faulty.sum()):
            systems = log.system_name(int(is_faulty.argmax()))
            if n_faulty > 1:
                systems += f", and {n_faulty - 1:,} more"
            raise FitError(f"{problem} ({systems}): {remedy}.")

    refuse(
        (log.end < log.start) & ~log.starts_at_event,
        "end is before start",
        "correct them, and measure times, start and end from the same origin",
    )
    refuse(
        log.first_age < log.start - tolerance,
        "times has an event before start, outside its window",
        "give an earlier start, or remove the events that came before the record is complete. If "
        "the events are dated to the day or month, and start is within one, give it as resolution=",
    )
    refuse(
        log.last_age > log.end + tolerance,
        "times has an event after the end, outside its window",
        "give a later end, or remove the events that came after the record is complete. If the "
        "events are dated to the day, and end is within one, declare that with resolution=",
    )


def _refuse_timestamps(log: EventLog, power_law: bool) -> None:
    """Refuse numbers that look like dates, where a power law would count their age from 0."""
    if not power_law or log.clock.unit or not log.start.all():
        return
    if resemblance := describe_timestamps(log.ages):
        raise FitError(
            f"{resemblance}, but a power law takes them as ages, from 0: subtract the time at "
            "which the system was new from times, start and end. If they are ages, give them in "
            "another unit."
        )


def _check_enough_events(history: History, log: EventLog, model: RateModel) -> None:
    n_needed = _MIN_EVENTS + 1 if history.power_law else _MIN_EVENTS if model.rate is None else 1
    n_inside = history.ages.size
    if n_inside >= n_needed:
        return
    text = f"times has too few events ({n_inside:,}): ProcessCheck needs at least {n_needed}"
    if n_at_edges := log.ages.size - n_inside:
        text += f", apart from the {n_at_edges:,} that begin or end a record. Give start= and end="
    if log.counts.size > n_needed and log.counts.max() == 1:
        text += ". If each unit can fail only once, these are lifetimes: use HazardShapeTest"
    raise FitError(f"{text}.")


def _refuse_late_first_event(log: EventLog, history: History, step: float) -> None:
    """Refuse a record with no start whose first event came too late for it to have begun at 0.

    Bursts can explain a long wait, so it must be far longer than any later gap. So can a rising
    rate, so if the later events show one, the chance of the wait is found under their power law.
    """
    if log.has_start or log.starts_at_event.any():
        return
    first = float(log.ages.min())
    if first - step <= _MAX_FIRST_GAP_RATIO * np.diff(np.sort(log.ages)).max():
        return
    later = history.of_systems(history.windows.end > first)
    since_first = Windows(np.full(later.counts.size, first), later.windows.end)
    shape, z = shape_and_signed_root(since_first, later.counts, later.log_sums(later.ages[None]))
    is_rising = z > _MIN_Z_FOR_RISING_RATE
    shares_before = later.windows.cdf(np.array(first - step), shape if is_rising else None)
    if later.counts @ np.log1p(-shares_before) < np.log(PATTERN_ALPHA):
        raise FitError(
            f"No event came before {first:.10g}, which is far too long a wait for a record that "
            "began at 0, so times looks like timestamps or years: give the time at which the "
            "record began as start=. If it did begin at 0, pass start=0."
        )


def _window_notes(
    log: EventLog, starts_at_event: Array, is_unobserved: Array, power_law: bool
) -> Messages:
    """Return notes on the starts and ends that were assumed, and on windows of no length."""

    def subject(marked: Array) -> str:
        if log.counts.size == 1:
            return "The system"
        return f"{marked.sum():,} of the {log.counts.size:,} systems"

    texts = []
    if (has_no_end := np.isnan(log.end)).any():
        texts.append(
            f"{subject(has_no_end)} had no end, and so counted as watched up to the last event. If "
            "the record goes on past that, give end=, or the MTBF will be too low."
        )
    if starts_at_event.any():
        has_no_start = log.starts_at_event.any()
        cause = "had no start" if has_no_start else "had an event at the very start"
        on_age = " A power law measures age from there." if power_law and has_no_start else ""
        texts.append(
            f"{subject(starts_at_event)} {cause}, so the first event begins the record and is not "
            f"counted in the rate.{on_age} If the record began earlier, give start=."
        )
    if is_unobserved.any():
        texts.append(
            f"{subject(is_unobserved)} had no time between start and end, and so told nothing: the "
            f"first is {log.system_name(int(is_unobserved.argmax()))}."
        )
    return as_notes(*texts)


def _unexplained_ties(log: EventLog) -> Messages:
    return as_warnings(
        f"times has ties: {log.n_ties:,} of {log.ages.size:,} events repeat another's time. No "
        "common step explains them, so they count as bursts: look for copied rows.",
        category=TiesWarning,
    )


def _rounding_step(log: EventLog, recording: Recording) -> float | None:
    """Return the step to which the times were rounded, or None if they count as exact.

    Any tie within a system calls for a step. A few ties between systems do no harm, but many show
    that the times are coarse.
    """
    if recording.resolution is None:
        return None
    declared = recording.declared_step(log.clock.unit)
    if log.counts.size == 1 and not (log.n_ties or recording.declared):
        return None
    since_first = log.ages - np.repeat(log.first_age, log.counts)
    if declared and Grid(declared).far_off_grid(since_first).any():
        raise FitError(
            "times has events of one system that are not a multiple of "
            f"resolution={step_as_code(declared, log.clock.unit)} apart: give the step that they "
            "were rounded to, or leave resolution out."
        )
    clock_times = distinct_times(log, log.ages + np.repeat(log.origin, log.counts))
    has_ties = (
        log.n_ties
        or clock_times.size < (1 - policy.MIN_TIED_SHARE_OF_ROUNDED_EVENTS) * log.ages.size
    )
    only_direction_given = declared is None and bool(recording.declared)
    if not (has_ties or only_direction_given):
        return declared
    apparent = apparent_step(log, clock_times)
    if apparent is None and log.n_ties:  # Ages may be rounded times less a start that is not.
        apparent = apparent_step(log, distinct_times(log, since_first))
    if declared is None:
        return apparent
    if apparent and is_wider_beyond_chance(round(apparent / declared), log.ages.size):
        raise coarser_than_declared(apparent, log.clock.unit)
    return declared


def apparent_step(log: EventLog, distinct: Array) -> float | None:
    """Return the step that these `distinct_times` share, in the log's unit, if there is one."""
    # A step of datetimes is a round number of seconds, and seldom of days.
    scale = SECONDS_PER_DAY if log.clock.unit else 1.0
    step = apparent_resolution(scale * distinct)
    return None if step is None else step / scale


def distinct_times(log: EventLog, times: Array) -> Array:
    """Return the distinct values among the events' times, less the least of them.

    Equal times of systems with different origins may differ by floating-point error.
    """
    if log.counts.size > 1:
        times = np.sort(times)
    tolerance = 1e-13 * (np.abs(log.ages).max() + np.abs(log.origin).max())
    return np.asarray(times[np.append(True, np.diff(times) > tolerance)] - times[0])


def _rounded_readings(
    history: History, step: float, recording: Recording
) -> list[tuple[Grid, History]]:
    """Return each plausible reading, and its history with the events spread inside their cells.

    The likeliest comes first, but a stated end is moved only if the events rule it out.
    """
    rounded = _RoundedHistory(history, step)
    grids = list(rounded.possible_readings(recording))
    if not grids:
        raise FitError(
            f"rounding={recording.rounding!r} puts an event before age 0: check start, or leave "
            "rounding out."
        )
    candidates = [rounded.read_as(grid) for grid in grids]
    kept = [0]
    if len(grids) > 1:
        log_likelihoods = [
            _grouped_log_likelihood(candidate) - _WIDENING_PENALTY * n_widened
            for candidate, n_widened in candidates
        ]
        kept = plausible_positions(log_likelihoods)
        kept.sort(key=lambda i: grids[i].censored_times in (ROUNDED, INCLUSIVE))
    readings = []
    for i in kept:
        grid, candidate = grids[i], candidates[i][0]
        if candidate.ends_at_event.any():
            cell_starts = history.windows.end + CELL_START[grid.rounding] * step
            last_events = _expected_last_events(candidate, cell_starts, step)
            ends = np.where(candidate.ends_at_event, last_events, candidate.windows.end)
            candidate = replace(candidate, windows=Windows(candidate.windows.start, ends))
        readings.append((grid, candidate.spread_evenly()))
    return readings


class _RoundedHistory:
    """A history of rounded times at face value, which can be read in several ways."""

    def __init__(self, history: History, step: float) -> None:
        self._history, self._step = history, step
        ending_event = np.where(history.ends_at_event, history.windows.end, np.nan)
        self._first_event = first_ages(history.ages, history.counts, if_none=ending_event)
        self._last_event = last_ages(history.ages, history.counts)

    def possible_readings(self, recording: Recording) -> Iterator[Grid]:
        """Yield each direction of rounding, with each meaning of the starts and of the ends."""
        windows, step, at_event = self._history.windows, self._step, self._history.ends_at_event
        directions = recording.directions(timestamps=False)
        if not self._readings_differ():
            yield Grid(step, rounding=directions[0] if len(directions) == 1 else "nearest")
            return
        margin = _MIN_OBSERVED_SHARE_OF_CELL * step
        for rounding in directions:
            to_cell_start = CELL_START[rounding] * step
            first_cell_end = self._first_event + to_cell_start + step
            last_cell_start = self._last_event + to_cell_start
            if np.any(first_cell_end < 1e-9 * step):
                continue  # An event would lie before age 0.
            is_before_start = bool(np.any(first_cell_end < windows.start + margin))
            is_after_end = bool(np.any((last_cell_start > windows.end - margin) & ~at_event))
            for start in self._meanings(windows.start, windows.start > 0, is_before_start):
                for end in self._meanings(windows.end, ~at_event, is_after_end):
                    # To the nearest step, a cell's middle is the recorded value, as if exact.
                    if rounding != "nearest" or ROUNDED not in (start, end):
                        yield Grid(step, rounding=rounding, censored_times=end, entry_times=start)

    def read_as(self, grid: Grid) -> tuple[History, int]:
        """Return the history under a reading, with its events at the middles of their cells.

        A window is widened if it does not reach into the cells of its first event and its last.
        The number of starts and ends that were moved for that is returned too.
        """
        history, step, at_event = self._history, self._step, self._history.ends_at_event
        to_cell_start = CELL_START[grid.rounding] * step
        to_middle = to_cell_start + step / 2
        start_shifts = {EXACT: 0.0, ROUNDED: to_middle, INCLUSIVE: to_cell_start}
        end_shifts = {EXACT: 0.0, ROUNDED: to_middle, INCLUSIVE: to_cell_start + step}
        start, end = history.windows.start, history.windows.end
        start = (start + start_shifts[grid.entry_times or EXACT] * (start > 0)).clip(0)
        end = end + np.where(at_event, to_middle, end_shifts[grid.censored_times or EXACT])

        margin = _MIN_OBSERVED_SHARE_OF_CELL * step
        wider_start = np.fmin(start, self._first_event + to_cell_start + step - margin).clip(0)
        least_end = np.fmax(self._last_event + to_cell_start, wider_start) + margin
        least_end[np.isnan(self._first_event)] = np.nan
        n_widened = np.sum(wider_start < start) + np.sum((least_end > end) & ~at_event)
        windows = Windows(wider_start, np.fmax(np.fmax(end, least_end), wider_start))
        cells = Cells(step, np.nan_to_num(self._first_event) + to_cell_start)
        in_cells = replace(history, ages=history.ages + to_middle, windows=windows, cells=cells)
        return in_cells, int(n_widened)

    def _readings_differ(self) -> bool:
        """Say whether any event is seen or expected near the edge of a window."""
        history, step = self._history, self._step
        start, end = history.windows.start, history.windows.end
        expected = np.sum(history.counts * step / np.maximum(end - start, step))
        near_start = self._first_event < start + _N_STEPS_NEAR_START * step
        near_end = ~history.ends_at_event & (self._last_event > end - step)
        return bool(expected > _MAX_EXPECTED_IN_FIRST_CELLS or (near_start | near_end).any())

    def _meanings(
        self, bounds: Array, is_stated: Array, leaves_out_an_event: bool
    ) -> list[str | None]:
        """Return what the stated starts or ends may mean; None if they are off the events' grid.

        One value for all the systems is exact, unless it would leave an event out: it then names a
        cell, as a date does. Values that differ between systems may be rounded as the events are.
        """
        from_first_event = (bounds - self._first_event)[is_stated]
        if not is_stated.any() or Grid(self._step).far_off_grid(from_first_event).any():
            return [None]
        if leaves_out_an_event:
            return [EXACT, INCLUSIVE, ROUNDED]
        return [EXACT, ROUNDED] if np.ptp(bounds[is_stated]) else [EXACT]


def _grouped_log_likelihood(history: History) -> float:
    """Return the multinomial log-likelihood of the cells' counts, given each system's total."""
    has_events, unit, shape = history.counts > 0, history.last_age, history.shape
    cells, cell_counts = history.occupied_cells
    of_cells = cells.log_exposure(shape, unit) @ cell_counts
    of_windows = history.windows[has_events].log_exposure(shape, unit) @ history.counts[has_events]
    return float(of_cells - of_windows)


def _expected_last_events(history: History, cell_starts: Array, step: float) -> Array:
    """Return the expected age of the event that ends each window, inside its cell.

    If it is the m-th in that cell, its place has a gamma distribution, cut off at the cell's end.
    The rate there is estimated from the events just before the cell. Without those, the place is
    that of the last of m uniform events.
    """
    start, n_systems = history.windows.start, cell_starts.size
    systems = np.repeat(np.arange(n_systems), history.counts)
    m = 1 + np.bincount(systems[history.ages > cell_starts[systems]], minlength=n_systems)
    n_earlier = history.total_counts - m
    n_recent = np.minimum(n_earlier, _EARLIER_EVENTS_PER_LAST * m)
    recent_start = history.ages.take(np.cumsum(history.counts) - m - n_recent, mode="clip")
    recent_start = np.where(n_recent < n_earlier, recent_start, start)
    lower, upper = np.maximum(cell_starts, start), cell_starts + step
    expected = n_recent / (lower - recent_start) * (upper - lower)
    share = m / expected * special.gammainc(m + 1, expected) / special.gammainc(m, expected)
    return np.asarray(lower + (upper - lower) * np.where(share > 0, share, m / (m + 1)))
