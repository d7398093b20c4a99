"""The scheme of rounded times: cells of one width, which units may enter or leave part-way."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot
from exptests._recording.grouped_batch import (
    FailureIntervals,
    GroupedBatch,
    RiskSetChanges,
    side_by_side,
)
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.schemes import CommonCells
from exptests._types import Array


def odds_ratio(part: Array, whole: Array) -> Array:
    """Return the odds of failing under part of a cell's hazard, over those under all of it."""
    with np.errstate(all="ignore"):
        ratio = np.exp(part - whole) * np.expm1(-part) / np.expm1(-whole)
    return np.asarray(np.nan_to_num(ratio).clip(0, 1))


@dataclass(frozen=True)
class Rounding(CommonCells):
    """Cells of one width, with edges at (k + ``start``) widths, cut off at zero."""

    width: float
    start: float
    description: str = ""
    closing: tuple[Any, Any] | None = None
    # Whether any unit comes or goes inside a cell.
    partial: bool = True

    def index(self, times: Array) -> Array:
        steps = times / self.width - self.start
        return np.asarray(np.ceil(steps * (1 - 1e-13) - 1).clip(0))

    def edge(self, index: Array) -> Array:
        return np.asarray((index + self.start).clip(0) * self.width)

    def n_cells(self, table: GroupedTable) -> float:
        last = self.index(table.exits.max())
        first = self.index(table.entry.min() + 1e-6 * self.width)
        return float(last - first + 1 - (self.closing is not None))

    def shares(self, rows: GroupedTable, hazard: Hazard) -> tuple[Array, Array]:
        """Return each row's weight in the cell of its entry, and in the cell of its exit.

        A failure counts in full, as its cell does not show whether it was watched throughout. The
        score has mean zero if a survivor of part of a cell then counts by the ratio of the odds.
        """
        own, failed = hazard.of(rows.pattern), rows.failed
        start, end = self.cell(rows.exits)
        before, entered = own.cumulative(start), own.cumulative(rows.entry)
        part = (own.cumulative(rows.lower) - np.maximum(before, entered)).clip(0)
        leaving = np.where(failed, 1.0, odds_ratio(part, own.cumulative(end) - before))
        if self.closing is not None:
            leaving[rows.lower > self.closing[0]] = 1.0
        if not rows.entry.any():
            return np.ones(leaving.shape), leaving
        first, second = self.cell(rows.entry)
        after = own.cumulative(second)
        entering = odds_ratio(after - entered, after - own.cumulative(first))
        return np.where(second == end, 1.0, entering), leaving

    def _on_edges(
        self, rows: GroupedTable, times: Array, early: Array, sign: int
    ) -> list[RiskSetChanges]:
        pairs = zip(self.cell(times), (early, 1 - early), strict=True)
        return [
            RiskSetChanges(rows.pattern, edge, sign * rows.counts * share) for edge, share in pairs
        ]

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        """Make a batch, sharing units that come or go inside a cell between its two edges."""
        if not self.partial:
            return super().grouped_batch(failed, alive, hazard)
        entering, leaving = self.shares(alive, hazard)
        changes = self._on_edges(alive, alive.lower, 1 - leaving, 1)
        if alive.entry.any():
            changes += self._on_edges(alive, alive.entry, entering, -1)
        if failed.entry.any():
            changes += self._on_edges(failed, failed.entry, self.shares(failed, hazard)[0], -1)
        cells = FailureIntervals(failed.pattern, failed.lower, failed.upper, failed.counts)
        return self._gathered(GroupedBatch(cells, side_by_side(*changes)))


def timestamp_start(hazard_in_step: Array | float) -> Array:
    """Return the first cell's edge for gaps between rounded timestamps, which is a little early."""
    return np.asarray(-np.log(special.exprel(-hazard_in_step)) / hazard_in_step - 1)


@dataclass(frozen=True)
class Timestamps(Rounding):
    """The rounding of gaps between timestamps.

    Successive gaps share a rounded timestamp, so resamples are rounded as a whole sequence.
    """

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        phase = rng.random((len(lifetimes), 1))
        ticks = np.floor(phase + np.cumsum(lifetimes / self.width, axis=1))
        index = np.diff(ticks, prepend=0.0)
        return self.edge(index), self.edge(index + 1)

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        # The edges follow each sample's own mean gap, as they do the data's.
        steps = dot(failed.counts, self.index(failed.upper) - failed.entry / self.width)
        steps += dot(alive.counts, alive.lower - alive.entry) / self.width
        start = timestamp_start(failed.counts.sum(axis=1) / steps.clip(1e-9))
        return (
            super()
            .grouped_batch(failed, alive, hazard)
            .shifted((start[:, None] - self.start) * self.width)
        )
