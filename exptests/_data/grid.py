"""One way of reading rounded times: their step, its direction, and what other times mean."""

from dataclasses import dataclass

import numpy as np

from exptests._data.steps import MOST_STRAY, distance_from_grid
from exptests._types import Array

TIMESTAMPS = "timestamps"
# Where a cell starts, in steps from the recorded value.
CELL_START = {"up": -1.0, "nearest": -0.5, "down": 0.0, TIMESTAMPS: -0.5}
# A time of censoring or entry is the moment itself, or stands for some moment of its cell, or
# takes in the whole of that cell.
EXACT, ROUNDED, INCLUSIVE = "exact", "rounded", "inclusive"


@dataclass(frozen=True)
class Grid:
    """A *reading* of times that were recorded at (``origin`` + k) × ``width``.

    Attributes
    ----------
    rounding : a key of `CELL_START`.
    censored_times, entry_times : what such a time means if it is on the grid; None if none is.
    late_zeros : the share of the entries at 0 that were rounded to it, if it is not to be guessed.
    """

    width: float
    origin: float = 0.0
    rounding: str = "nearest"
    censored_times: str | None = None
    entry_times: str | None = None
    late_zeros: float | None = None

    @property
    def first_edge(self) -> float:
        """The cells' edges lie so many steps past each whole number of steps."""
        return self.origin + CELL_START[self.rounding]

    def distance(self, values: Array) -> Array:
        """Return how many steps each value lies from the nearest point of the grid."""
        return distance_from_grid(values / self.width - self.origin)

    def off_grid(self, values: Array) -> Array:
        return np.asarray(self.distance(values) > 1e-9 + 1e-14 * values / self.width)

    def strays(self, values: Array) -> Array:
        """Mark values that lie further off the grid than a calendar or a new unit explains."""
        return np.asarray(self.distance(values) > MOST_STRAY)

    def nearest(self, values: Array) -> Array:
        return np.asarray((np.rint(values / self.width - self.origin) + self.origin) * self.width)

    def cell(self, values: Array) -> tuple[Array, Array]:
        """Return the cell of each recorded value, or the one that holds an unrounded value."""
        steps = values / self.width
        holding = np.ceil(steps - self.first_edge) - 1
        start = np.where(self.off_grid(values), holding, np.rint(steps - self.origin))
        start += self.first_edge
        return np.maximum(start, 0.0) * self.width, (start + 1.0) * self.width

    def leaves_in_cell(self, times: Array) -> Array:
        """Mark the times of censoring that stand for an unknown moment of their cell."""
        return np.asarray((self.censored_times == ROUNDED) & ~self.off_grid(times))

    def enters_in_cell(self, entry: Array) -> Array:
        """Mark the times of late entry that stand for an unknown moment of their cell."""
        return np.asarray((self.entry_times == ROUNDED) & ~self.off_grid(entry) & (entry > 0))
