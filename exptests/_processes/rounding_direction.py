"""Find in which direction the times of events were rounded, and put the events in their cells."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._numerics.rows import dot
from exptests._processes.cells import Cells
from exptests._processes.history import History
from exptests._processes.log_rounding import off_grid
from exptests._processes.windows import Windows
from exptests._types import Array

# Where a cell starts, in steps from the recorded value. The first is the default.
_DIRECTIONS = {"nearest": -0.5, "down": 0.0, "up": -1.0}
# The share of the last cell that was watched.
_LAST_CELL = 0.5, 0.0, 1.0
# In log-likelihood: what it costs to leave a default, and to widen a window for one event.
_OTHER_READING, _WIDENING = 1.0, 5.0
# In steps: the least of an occupied cell that was watched.
_LEAST_WATCHED = 0.05
# With so few events expected in all the first cells, and none seen, no other reading can win.
_FEW_AT_EDGES, _NEAR_EDGE = 0.5, 5
# The rate in a last cell is taken from so many times its events, before it.
_RECENT = 10


class _Reading(NamedTuple):
    """A way to read the times: where a cell starts, and how far the windows move, all in steps."""

    direction: str
    late_start: float
    end: float

    @property
    def offset(self) -> float:
        return _DIRECTIONS[self.direction]


class _Recorded:
    """A history at face value, which can be read in several ways."""

    def __init__(self, history: History, step: float) -> None:
        self.history, self.step = history, step
        counts, firsts = history.counts, np.cumsum(history.counts) - history.counts
        only = np.where(history.stopped, history.windows.end, np.nan)
        self.first = np.where(counts > 0, history.ages.take(firsts, mode="clip"), only)
        lasts = history.ages.take(firsts + counts - 1, mode="clip")
        self.last = np.where(counts > 0, lasts, np.nan)

    def _edges_matter(self) -> bool:
        history, near = self.history, _NEAR_EDGE * self.step
        start, end = history.windows.start, history.windows.end
        expected = np.sum(history.counts * self.step / np.maximum(end - start, self.step))
        seen = (self.first < start + near) | (~history.stopped & (self.last > end - self.step))
        return bool(expected > _FEW_AT_EDGES or seen.any())

    def readings(self) -> Iterator[_Reading]:
        """Yield the default first. A start or an end that is on the grid may be rounded too."""
        if not self._edges_matter():
            yield _Reading("nearest", 0.0, 0.0)
            return
        windows, step = self.history.windows, self.step
        late = windows.start > 0
        starts_on_grid = late.any() and not off_grid((windows.start - self.first)[late], step).any()
        ends_on_grid = not off_grid(windows.end - self.first, step).any()
        for (direction, offset), watched in product(_DIRECTIONS.items(), _LAST_CELL):
            if np.any(self.first / step + offset + 1 < 1e-4):
                continue  # An event would lie before age 0.
            if offset + watched == 0 or (ends_on_grid and not self.history.stopped.all()):
                yield _Reading(direction, 0.0, offset + watched)
                if starts_on_grid and offset != -0.5:
                    yield _Reading(direction, offset + 0.5, offset + watched)

    def read(self, reading: _Reading) -> tuple[History, float]:
        """Return the history with its ages at their cells' centres, and the reading's cost."""
        history, step, stopped = self.history, self.step, self.history.stopped
        below, margin = reading.offset * step, _LEAST_WATCHED * step
        start, end = history.windows.start, history.windows.end
        start = (start + reading.late_start * step * (start > 0)).clip(0)
        end = end + np.where(stopped, below + step / 2, reading.end * step)
        # Each window must reach into the cells of its first event and its last.
        wider_start = np.fmin(start, self.first + below + step - margin).clip(0)
        least = np.fmax(self.last + below, wider_start) + margin
        least[np.isnan(self.first)] = np.nan
        n_widened = np.sum(wider_start < start) + np.sum((least > end) & ~stopped)
        n_changes = (reading.direction != "nearest") + bool(reading.late_start or reading.end)
        windows = Windows(wider_start, np.fmax(np.fmax(end, least), wider_start))
        cells = Cells(step, np.nan_to_num(self.first) + below)
        read = replace(
            history, ages=history.ages + (below + step / 2), windows=windows, cells=cells
        )
        return read, float(_OTHER_READING * n_changes + _WIDENING * n_widened)


def _log_likelihood(history: History, shape: float | None) -> float:
    """Return that of the cells given the counts, with what one Newton step in a shape gains."""
    occupied, unit = history.counts > 0, history.last_age
    value, slope, curvature = 0.0, 0.0, 0.0
    for windows, counts in (
        history.occupied_cells(),
        (history.windows[occupied], -history.counts[occupied]),
    ):
        value += float(dot(windows.log_exposure(shape, unit), counts))
        if shape is not None:
            moments = windows.moments(shape)
            slope += float(dot(np.log(windows.end / unit) - moments.mean, counts))
            curvature -= float(dot(moments.variance, counts))
    return value + (slope**2 / (2 * curvature) if curvature > 0 else 0.0)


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


def place_in_cells(history: History, step: float, power_law: bool) -> tuple[History, str]:
    """Return the history with its events inside their cells, and the direction of rounding.

    The direction, and how much of the last cell was watched, matter only if the cells at the edges
    hold many events. Those then tell which it is, by their likelihood.
    """
    recorded = _Recorded(history, step)
    best, *others = readings = list(recorded.readings())
    if others:
        shape = recorded.read(best)[0].spread_evenly(power_law).shape if power_law else None
        values = [_log_likelihood(own, shape) - cost for own, cost in map(recorded.read, readings)]
        best = readings[int(np.nan_to_num(values, nan=-np.inf).argmax())]
    read = recorded.read(best)[0]
    if read.stopped.any():
        lasts = _last_events(read, history.windows.end + best.offset * step, step)
        ends = np.where(read.stopped, lasts, read.windows.end)
        read = replace(read, windows=Windows(read.windows.start, ends))
    return read.spread_evenly(power_law), best.direction
