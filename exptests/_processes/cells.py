"""Events whose times are known only to a cell, such as a day, and where they are put in it."""

from dataclasses import dataclass

import numpy as np

from exptests._processes.windows import Windows
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells of width ``step``. Each system, or each event, has an ``edge`` of its own."""

    step: float
    edge: Array

    def index(self, ages: Array) -> Array:
        return np.asarray(np.floor((ages - self.edge) / self.step))

    def watched(self, index: Array, windows: Windows) -> Windows:
        """Return the part of each cell that lies in its window."""
        lower = self.edge + index * self.step
        return Windows(np.maximum(lower, windows.start), np.minimum(lower + self.step, windows.end))


def cell_numbers(index: Array, is_first: Array) -> Array:
    """Number the occupied cells of a batch from 0, and return each event's, flattened.

    The events are sorted within each system, and ``is_first`` marks where a system's begin.
    """
    is_new = np.ones(index.shape, bool)
    is_new[..., 1:] = (index[..., 1:] != index[..., :-1]) | is_first[1:]
    return np.asarray(np.cumsum(is_new.ravel()) - 1)


def even_shares(index: Array, is_first: Array) -> Array:
    """Return i / (m + 1) for the i-th of the m events in a cell, which is its expected place."""
    numbers = cell_numbers(index, is_first)
    counts = np.bincount(numbers)
    ranks = np.arange(1, numbers.size + 1) - (np.cumsum(counts) - counts)[numbers]
    return np.asarray((ranks / (counts + 1)[numbers]).reshape(index.shape))


def random_shares(index: Array, is_first: Array, rng: np.random.Generator) -> Array:
    """Draw uniform places in the cells, in order within each."""
    numbers = cell_numbers(index, is_first)
    return np.asarray(np.sort(numbers + rng.random(numbers.size)) - numbers)
