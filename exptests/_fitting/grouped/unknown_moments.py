"""Moments that rounding has hidden, and that matter: each is a further nuisance parameter.

Rounded times of censoring or entry are taken to be spread over their cells. That is wrong for a
batch that came or went together, and an entry of 0 may or may not have been rounded to it.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from exptests._data.grid import Grid
from exptests._data.record import Record
from exptests._data.sample import Counted
from exptests._data.total_time import at_risk
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_table import GroupedTable
from exptests._types import Array

# In standard errors of a cell's count of failures: a doubt that can distort a test.
_MATERIAL = 0.5
# The number of entries that were rounded to 0 is guessed from the next cells' entries. Its error
# is about a sixth of the failures that the guess adds.
_ERROR_OF_GUESS = 1 / 6

# From a record and a share between 0 and 1, to the record with that value of the unknown.
Unknown = Callable[[Record, float], Record]


def _batches(
    table: GroupedTable, rows: Array, ends: Array, first_end: float, grid: Grid, hazard: Hazard
) -> Array:
    """Return the ends of the cells that hold a batch of these rows, whose moment matters."""

    def step(times: Array) -> Array:
        # Edges lie at whole or half steps, and the quarter keeps floating-point noise off both.
        return np.asarray(np.floor(times / grid.width - grid.origin + 0.25))

    ends, own, units = ends[rows], hazard.of(table.pattern[rows]), table.counts[rows]
    steps, first, kind = np.unique(step(ends), return_index=True, return_inverse=True)
    hazards = own.cumulative(ends) - own.cumulative((ends - grid.width).clip(0))
    counts, adjacent = np.bincount(kind, units), np.diff(steps) == 1
    exits = Counted(step(table.exits), counts=table.counts)
    failures = replace(exits, counts=table.counts * table.failed)
    # Where cells are wide, far fewer units are left in the next one.
    left = at_risk(exits, steps).clip(1)
    after = np.append(counts[1:] * adjacent * left[:-1] / left[1:], 0.0)
    before = np.append(0.0, counts[:-1] * adjacent)
    # The first cell, and the one before the study's end, have a neighbour on one side only.
    before = np.where(ends[first] < first_end + grid.width / 4, after, before)
    beside = np.minimum(before, np.where(steps >= exits.times.max() - 1, before, after))
    # A batch is what exceeds twice the smaller neighbour's count, by four Poisson deviations.
    excess = (counts - 2 * beside - 4 * np.sqrt(beside + 1)).clip(0)
    # The standard deviation of their expected failures, if any moment of the cell may be theirs.
    doubt = excess / counts * np.bincount(kind, units * hazards) / math.sqrt(12)
    doubt /= np.sqrt(1 + at_risk(failures, steps) - at_risk(failures, steps + 1))
    return np.asarray(ends[first[doubt > _MATERIAL]])


def _leaving_at(end: float, record: Record, share: float) -> Record:
    """Let the survivors of the cell with this end leave together, after a share of it."""
    grid = record.grid
    assert grid is not None
    starts, ends = grid.cell(record.times)
    rows = ~record.events & grid.leaves_in_cell(record.times) & np.isclose(ends, end, atol=0)
    moments = np.maximum(starts + share * (ends - starts), record.start)
    return replace(record, times=np.where(rows, moments, record.times))


def _entering_at(end: float, record: Record, share: float) -> Record:
    """Let the units that enter in the cell with this end do so together, after a share of it."""
    grid = record.grid
    assert grid is not None
    starts, ends = grid.cell(record.start)
    rows = grid.enters_in_cell(record.start) & np.isclose(ends, end, atol=0)
    return replace(record, entry=np.where(rows, starts + share * (ends - starts), record.start))


def _with_late_zeros(record: Record, share: float) -> Record:
    assert record.grid is not None
    return replace(record, grid=replace(record.grid, late_zeros=share))


def _late_zeros_matter(grid: Grid, fit: GroupedFit) -> bool:
    table, shares = fit.reading.rounded_exits.table, fit.reading.rounded_exits.entry
    if not (rows := (shares > 0) & (table.entry < (1.25 + grid.first_edge) * grid.width)).any():
        return False
    missed = fit.hazard.of(table.pattern[rows]).cumulative(table.entry[rows] / 2)
    failures = table.counts[table.upper <= table.entry[rows].max()].sum()
    error = _ERROR_OF_GUESS * np.sum((table.counts * shares)[rows] * missed)
    return bool(error > _MATERIAL * math.sqrt(failures + 1))


def unknown_moments(grid: Grid, fit: GroupedFit) -> Iterator[Unknown]:
    """Yield each unknown that matters to this fit."""
    if _late_zeros_matter(grid, fit):
        yield _with_late_zeros
    rounded_exits, closing = fit.reading.rounded_exits, fit.scheme.closing
    table = rounded_exits.table
    # The fit itself estimates when the last survivors left.
    leaving = rounded_exits.exit & (table.lower <= (np.inf if closing is None else closing[0]))
    # The ends of the cells of the first time of censoring, and of late entry, that can be recorded.
    second_end = (2 + grid.first_edge) * grid.width
    first_end_of_exits = second_end if grid.first_edge == -1 else second_end - grid.width
    for move, rows, ends, first_end in (
        (_leaving_at, leaving, table.lower, first_end_of_exits),
        (_entering_at, rounded_exits.entry == 1, table.entry, second_end),
    ):
        if rows.any():
            for end in _batches(table, rows, ends, first_end, grid, fit.hazard):
                yield partial(move, end)
