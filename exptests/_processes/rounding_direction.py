"""Find in which direction the times of events were rounded, and put the events in their cells."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._data.record import CELL_START, TIMESTAMPS
from exptests._messages import Messages, as_warnings
from exptests._numerics.rows import dot
from exptests._processes.cells import Cells
from exptests._processes.event_log import first_ages, last_ages
from exptests._processes.history import History
from exptests._processes.log_rounding import off_grid
from exptests._processes.windows import Windows
from exptests._types import Array
from exptests._warnings import TiesWarning

# Where a cell starts, in steps from the recorded value. The first is the default.
DIRECTIONS = {name: start for name, start in CELL_START.items() if name != TIMESTAMPS}
AUTO = "auto"
# The share of the last cell that was watched.
_LAST_CELL = 0.5, 0.0, 1.0
# In log-likelihood: what it costs to leave a default, and to widen a window for one event.
_OTHER_READING, _WIDENING = 1.0, 5.0
# In log-likelihood: a reading that is behind by less may be the true one.
_CLOSE = 3.0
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
        return DIRECTIONS[self.direction]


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

    def readings(self, rounding: str) -> Iterator[_Reading]:
        """Yield the default first. A start or an end that is on the grid may be rounded too."""
        directions = DIRECTIONS if rounding == AUTO else {rounding: DIRECTIONS[rounding]}
        if not self._edges_matter():
            yield _Reading(next(iter(directions)), 0.0, 0.0)
            return
        windows, step = self.history.windows, self.step
        late = windows.start > 0
        starts_on_grid = late.any() and not off_grid((windows.start - self.first)[late], step).any()
        ends_on_grid = not off_grid(windows.end - self.first, step).any()
        for (direction, offset), watched in product(directions.items(), _LAST_CELL):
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


class _Fit(NamedTuple):
    """A reading's log-likelihood, and the estimate that it moves most, with its standard error."""

    value: float
    estimate: float
    error: float


def _fit(history: History, cost: float, shape: float | None) -> _Fit:
    """Fit the cells given the counts, by one Newton step from a shape; or else the rate."""
    occupied, unit, n = history.counts > 0, history.last_age, history.totals.sum()
    whole = history.windows[occupied], -history.counts[occupied]
    value, slope, curvature = -cost, 0.0, 0.0
    for windows, counts in (history.occupied_cells(), whole):
        value += float(dot(windows.log_exposure(shape, unit), counts))
        if shape is not None:
            moments = windows.moments(shape)
            slope += float(dot(np.log(windows.end / unit) - moments.mean, counts))
            curvature -= float(dot(moments.variance, counts))
    if shape is None or not curvature > 0:
        rate = n / history.windows.length.sum()
        return _Fit(value, rate, rate / np.sqrt(n))
    return _Fit(value + slope**2 / (2 * curvature), shape + slope / curvature, curvature**-0.5)


def _doubt(readings: list[_Reading], fits: list[_Fit], best: int, name: str) -> Messages:
    """Warn if another direction fits about as well, and would change the estimate."""
    own = fits[best]
    for reading, rival in zip(readings, fits, strict=True):
        differs = abs(rival.estimate - own.estimate) > own.error
        if (
            differs
            and rival.value > own.value - _CLOSE
            and reading.direction != readings[best].direction
        ):
            return as_warnings(
                "The times are so coarse that the direction of their rounding matters, and they do "
                f"not show it. The {name} is about {own.estimate:.3g} with "
                f"rounding={readings[best].direction!r}, which is used, and {rival.estimate:.3g} "
                f"with rounding={reading.direction!r}: pass the one that is right.",
                category=TiesWarning,
            )
    return ()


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
    history: History, step: float, rounding: str, power_law: bool
) -> tuple[History, str, Messages]:
    """Return the history with its events inside their cells, the direction of rounding, and doubts.

    The direction, and how much of the last cell was watched, matter only if the cells at the edges
    hold many events. Those then tell which it is, by their likelihood.
    """
    recorded, messages = _Recorded(history, step), as_warnings()
    if not (readings := list(recorded.readings(rounding))):
        raise ValueError(
            f"rounding={rounding!r} puts an event before age 0: check start, or use 'auto'."
        )
    best = readings[0]
    if len(readings) > 1:
        shape = recorded.read(best)[0].spread_evenly(power_law).shape if power_law else None
        fits = [_fit(*recorded.read(reading), shape) for reading in readings]
        at = int(np.nan_to_num([fit.value for fit in fits], nan=-np.inf).argmax())
        best, messages = readings[at], _doubt(readings, fits, at, "shape" if power_law else "rate")
    read = recorded.read(best)[0]
    if read.stopped.any():
        lasts = _last_events(read, history.windows.end + best.offset * step, step)
        ends = np.where(read.stopped, lasts, read.windows.end)
        read = replace(read, windows=Windows(read.windows.start, ends))
    return read.spread_evenly(power_law), best.direction, messages
