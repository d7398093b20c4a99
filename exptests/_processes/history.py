"""The events of each system inside its window, and resamples that keep each system's count."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from exptests._numerics.order_statistics import log_uniforms
from exptests._numerics.rows import dot
from exptests._processes.cells import Cells, cell_numbers, even_shares, random_shares
from exptests._processes.shapes import rounded_shape, within_likelihood, within_shape
from exptests._processes.windows import Windows
from exptests._types import Array

# As a share of the mean gap. A shorter one counts as this, so that a tie cannot decide a check.
SHORTEST = 1e-5


class Rescaled(NamedTuple):
    """A batch of histories on the model's own time scale, each shape (size, n_events).

    Attributes
    ----------
    minus_logs : -log u, where u is the share of its window's events expected by an event.
    spacings : i log(u_{i+1} / u_i) for a system's i-th event, with a last u of 1. That is about
        the gap after it, times the system's rate so far. Under the model these are independent
        standard exponentials, whatever the system's count (Rényi, 1953).
    """

    minus_logs: Array
    spacings: Array


@dataclass(frozen=True, eq=False)
class History:
    """What the checks read. Each system has a window of some length.

    Attributes
    ----------
    ages : of the events inside the windows, sorted by system and then by age.
    counts : each system's number of those.
    stopped : whether a further event ended its window.
    systems : its position among the systems of the log.
    cells : how the ages were rounded. They are then spread evenly inside their cells.
    """

    ages: Array
    counts: Array
    windows: Windows
    stopped: Array
    systems: Array
    power_law: bool = False
    cells: Cells | None = None

    @property
    def totals(self) -> Array:
        """Each system's number of events, with the one that ended its window."""
        return np.asarray(self.counts + self.stopped)

    @property
    def last_age(self) -> float:
        return float(self.windows.end.max())

    def of_events(self, values: Array) -> Array:
        """Repeat each system's value for each of its events, unless broadcasting will do."""
        return values if self.counts.size == 1 else np.repeat(values, self.counts, axis=-1)

    @cached_property
    def own_windows(self) -> Windows:
        return Windows(self.of_events(self.windows.start), self.of_events(self.windows.end))

    @cached_property
    def ranks(self) -> Array:
        """Each event's number within its system, from 1."""
        before = self.of_events(np.cumsum(self.counts) - self.counts)
        return np.asarray(np.arange(1.0, self.ages.size + 1) - before)

    @cached_property
    def lasts(self) -> Array:
        """The position of each system's last event, for those that have one."""
        return np.asarray(np.cumsum(self.counts[self.counts > 0]) - 1)

    def log_sums(self, ages: Array) -> Array:
        """Return Σ log(end / age) for each row."""
        return np.asarray(np.log(self.own_windows.end / ages).sum(axis=-1))

    def _shapes(self, ages: Array) -> Array:
        return within_shape(self.windows, self.counts, self.log_sums(ages))

    @cached_property
    def shape(self) -> float | None:
        """The shape within the systems, or None for a constant rate."""
        if not self.power_law:
            return None
        if self.cells is None:
            return float(self._shapes(self.ages[None])[0])
        at_cell_ends = within_likelihood(self.windows, self.counts, self.log_sums(self.cell_ends))
        return rounded_shape(at_cell_ends, *self.occupied_cells)

    def rescaled(self, ages: Array) -> Rescaled:
        """Fit the model to each row of a batch, and put its events on that fit's time scale."""
        shapes = self._shapes(ages)[:, None] if self.power_law else None
        minus_logs = self.own_windows.share(ages, shapes).clip(1e-300, 1.0)
        minus_logs = np.negative(np.log(minus_logs, out=minus_logs), out=minus_logs)
        spacings = np.empty_like(minus_logs)
        np.subtract(minus_logs[:, :-1], minus_logs[:, 1:], out=spacings[:, :-1])
        spacings[:, self.lasts] = minus_logs[:, self.lasts]
        spacings *= self.ranks
        return Rescaled(minus_logs, spacings)

    def resample(self, size: int, rng: np.random.Generator) -> Rescaled:
        """Draw from the fitted model given each system's count, record as the data were, refit."""
        n_events = self.ages.size
        spacings = -log_uniforms(size * n_events, rng.bit_generator).reshape(size, n_events)
        # Each -log u is the sum of its system's later steps.
        steps = spacings * (1 / self.ranks)
        minus_logs = np.cumsum(steps[:, ::-1], axis=1)[:, ::-1]
        if self.lasts.size > 1:
            later = np.pad(minus_logs[:, self.lasts[:-1] + 1], [(0, 0), (0, 1)])
            minus_logs = minus_logs - np.repeat(later, self.counts[self.counts > 0], axis=1)
        if self.cells is not None or (self.power_law and self.windows.start.any()):
            ages = self.own_windows.quantile(np.exp(-minus_logs), self.shape)
            return self.rescaled(ages if self.cells is None else self._spread(ages))
        if self.power_law:  # From age 0, a refit only multiplies -log u by a factor.
            factors = n_events / dot(minus_logs, np.ones(n_events))[:, None]
            minus_logs = minus_logs * factors
        return Rescaled(minus_logs.astype(np.float32), spacings)

    def _cells_of(self, ages: Array) -> tuple[Array, Windows]:
        """Return the index of each event's cell, and the part of that cell that was watched."""
        assert self.cells is not None
        cells = Cells(self.cells.step, self.of_events(self.cells.edge))
        return (index := cells.index(ages)), cells.watched(index, self.own_windows)

    @property
    def cell_ends(self) -> Array:
        """The end of each event's cell, as a batch of one."""
        cells, counts = self.occupied_cells
        return np.repeat(cells.end, counts)[None]

    @cached_property
    def occupied_cells(self) -> tuple[Windows, Array]:
        """The watched part of each cell that has events, and their number."""
        index, cells = self._cells_of(self.ages)
        counts = np.bincount(cell_numbers(index, self.ranks == 1))
        return cells[np.cumsum(counts) - 1], counts

    def _spread(self, ages: Array) -> Array:
        index, cells = self._cells_of(ages)
        return cells.quantile(even_shares(index, self.ranks == 1), self.shape)

    def spread_evenly(self) -> Self:
        """Put rounded events evenly in their cells, as the fitted model expects them."""
        return replace(self, ages=self._spread(self.ages)).of_systems(self.windows.length > 0)

    def randomised(self, rng: np.random.Generator) -> Self:
        """Draw rounded events inside their cells, which makes exact times of them."""
        index, cells = self._cells_of(self.ages)
        ages = cells.quantile(random_shares(index, self.ranks == 1, rng), self.shape)
        return replace(self, ages=ages, cells=None)

    def of_systems(self, kept: Array) -> Self:
        """Return the history of the systems in this mask."""
        if kept.all():
            return self
        return replace(
            self,
            ages=self.ages[np.repeat(kept, self.counts)],
            counts=self.counts[kept],
            windows=self.windows[kept],
            stopped=self.stopped[kept],
            systems=self.systems[kept],
            cells=self.cells and Cells(self.cells.step, self.cells.edge[kept]),
        )
