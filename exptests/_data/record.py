"""What the user recorded, and in what way. No statistic reads it: it is made into a `Sample`."""

import datetime
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from exptests._checks import check_choice, check_number
from exptests._data.columns import read_durations
from exptests._data.sample import Sample, simplified
from exptests._types import Array

# Where a cell starts, in cells, relative to the recorded value.
_CELL_START = {"nearest": -0.5, "down": 0.0, "up": -1.0}
# In cells. It admits grids that went through a change of unit or single precision.
_GRID_TOLERANCE = 0.01


@dataclass(frozen=True)
class Grid:
    """How times were rounded."""

    width: float
    rounding: str

    def off_grid(self, values: Array) -> Array:
        steps = values / self.width
        return np.asarray(np.abs(steps - np.rint(steps)) > _GRID_TOLERANCE + 1e-7 * steps)

    def cell(self, values: Array) -> tuple[Array, Array]:
        """The cell of each recorded value, or the one that holds a value that was not rounded."""
        steps, offset = values / self.width, _CELL_START[self.rounding]
        index = np.where(self.off_grid(values), np.floor(steps - offset), np.rint(steps))
        start = index + offset
        return np.maximum(start, 0.0) * self.width, (start + 1.0) * self.width


@dataclass(frozen=True, eq=False)
class Record:
    """One validated row for each unit. ``unit`` is ``"day"`` if the times were timedeltas."""

    times: Array
    events: Array
    entry: Array | None = None
    unit: str | None = None
    grid: Grid | None = None

    @property
    def n_obs(self) -> int:
        return self.times.size

    def at_face_value(self) -> Sample:
        """The sample that the rows would be if their times were exact."""
        return simplified(Sample(self.times, self.events, self.entry))

    def rounded(self, resolution: Any, rounding: str) -> Self:
        """The same rows, read as these two settings say."""
        check_choice("rounding", rounding, _CELL_START)
        if resolution is None:
            if rounding != "nearest":
                raise ValueError(
                    f"rounding={rounding!r} has no effect without resolution: "
                    "give the step that the times were rounded to as resolution=."
                )
            return self
        is_timedelta = isinstance(resolution, datetime.timedelta | np.timedelta64)
        if is_timedelta != (self.unit is not None):
            raise ValueError(
                f"resolution={resolution!r} is not of the same kind as times, so its unit is "
                "unclear: give a timedelta for timedeltas, and a number for numbers."
            )
        if is_timedelta:
            resolution = float(read_durations([resolution], "resolution")[0][0])
        return replace(self, grid=Grid(check_number("resolution", resolution), rounding))
