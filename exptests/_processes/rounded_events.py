"""Rounded times of events: their step, the readings that they allow, and the events' places."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from exptests._data.grid import CELL_START, EXACT, INCLUSIVE, ROUNDED, Grid
from exptests._data.steps import apparent_resolution, is_really_wider, shown_step
from exptests._errors import FitError
from exptests._numerics.rows import dot
from exptests._processes.cells import Cells
from exptests._processes.event_log import EventLog, first_ages, last_ages
from exptests._processes.history import History
from exptests._processes.windows import Windows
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
    return float(
        dot(cells.log_exposure(shape, unit), counts) - dot(whole, history.counts[occupied])
    )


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
