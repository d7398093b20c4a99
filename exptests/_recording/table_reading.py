"""Read a record as a table, with the scheme by which it was recorded."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.record import Record
from exptests._data.rounding_step import CELL_START, TIMESTAMPS, Grid
from exptests._distributions.exponential import constant_hazard
from exptests._recording.grouped_data import GroupedTable, merged, spliced
from exptests._recording.readings import grid_in_method
from exptests._recording.rounding import (
    ExactTimes,
    RoundedExits,
    Rounding,
    Timestamps,
    timestamp_start,
)
from exptests._recording.schemes import Readouts, RecordingScheme, Visits
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class TableReading:
    rounded_exits: RoundedExits
    scheme: RecordingScheme


def _common_cells(record: Record, grid: Grid) -> Rounding:
    description = grid_in_method(grid)
    if grid.rounding != TIMESTAMPS:
        return Rounding(grid.width, -(-grid.first_edge % 1), description)
    # Where the cell of a recorded 0 starts depends on the mean gap.
    exposure = max(record.exposure, 1e-9 * grid.width)
    start = timestamp_start(record.n_failures * grid.width / exposure)
    return Timestamps(grid.width, float(start), description)


def _zero_entries(table: GroupedTable, rounded: Array, grid: Grid) -> float:
    """Return the share of entries at 0 that were rounded to it, as the next cells suggest."""
    if grid.late_zeros is not None:
        return grid.late_zeros
    zeros = table.counts[table.entry == 0].sum()
    first, second = (table.counts[rounded & (table.entry == k * grid.width)].sum() for k in (1, 2))
    # A fall is carried back, but not the drop at the end of all entries.
    fall = min((first + 10) / (second + 10), np.e) if 4 * second > first > second else 1.0
    width = 1 + CELL_START[grid.rounding]
    return float(min(1.0, first * width * fall ** ((1 + width) / 2) / max(zeros, 1)))


def _as_cells(table: GroupedTable, grid: Grid, common_cells: Rounding) -> RoundedExits:
    """Turn recorded values into a failure's cell, and the end of a rounded exit's or entry's."""

    def cell(values: Array) -> tuple[Array, Array]:
        return common_cells.cell(np.mean(grid.cell(values), axis=0))

    failed, (start, end) = table.failed, cell(table.lower)
    entering = grid.enters_in_cell(table.entry)
    leaving = grid.leaves_in_cell(table.lower) & ~failed
    leaving &= grid.cell(table.lower)[1] > 0
    table = replace(
        table,
        entry=np.where(entering, cell(table.entry)[1], table.entry),
        lower=np.select([failed, leaving], [start, end], table.lower),
        upper=np.where(failed, end, np.inf),
    )
    return RoundedExits(table, entering.astype(np.float64), leaving)


def _with_late_zeros(
    recorded: GroupedTable, rounded_exits: RoundedExits, grid: Grid, common_cells: Rounding
) -> RoundedExits:
    """Let a share of the entries at 0 stand for the first cell, as later ones do for theirs."""
    if not (share := _zero_entries(recorded, rounded_exits.entry > 0, grid)):
        return rounded_exits
    table, zero = rounded_exits.table, recorded.entry == 0
    table = replace(table, entry=np.where(zero, common_cells.edge(np.ones(1)), table.entry))
    return RoundedExits(table, np.where(zero, share, rounded_exits.entry), rounded_exits.exit)


def equivalent_exact_times(record: Record, grid: Grid) -> GroupedTable:
    """Return the record's own rows, with exact times for any rounded entry or censoring.

    They are those that have the same effect under a constant hazard.
    """
    common_cells, pattern = _common_cells(record, grid), np.zeros(record.n_rows, np.intp)
    recorded = GroupedTable(pattern, record.start, record.times, record.end, record.weights)
    cells = _with_late_zeros(recorded, _as_cells(recorded, grid, common_cells), grid, common_cells)
    exposure = np.sum(
        record.weights * (np.mean(grid.cell(record.times), axis=0) - record.start).clip(0)
    )
    hazard = constant_hazard(record.n_failures / max(exposure, grid.width))
    return ExactTimes(cells, common_cells, np.zeros((1, 0)), hazard)(hazard)


def _with_last_cell(
    rounded_exits: RoundedExits, common_cells: Rounding
) -> tuple[RoundedExits, Rounding]:
    """Mark the last cell as the study's uncertain end, if survivors left somewhere inside it."""
    table, (start, end) = rounded_exits.table, common_cells.cell(rounded_exits.table.exits)
    last = end == end.max()
    if not (leaving := last & rounded_exits.exit).any():
        return rounded_exits, common_cells
    if (last & table.failed).any():
        return rounded_exits, replace(common_cells, closing=(float(start.max()), float(end.max())))
    # With no failure in it, the likeliest moment is its start.
    table = replace(table, lower=np.where(leaving, start, table.lower))
    return RoundedExits(table, rounded_exits.entry, rounded_exits.exit & ~last), common_cells


def _read_grid(record: Record, pattern: Array, grid: Grid) -> TableReading:
    common_cells = _common_cells(record, grid)
    recorded = merged(GroupedTable(pattern, record.start, record.times, record.end, record.weights))
    rounded_exits = _as_cells(recorded, grid, common_cells)
    if record.entry is not None:
        entry, exits = rounded_exits.table.entry, rounded_exits.table.exits
        same_cell = (entry > 0) & (common_cells.index(entry) >= common_cells.index(exits))
        recorded = spliced(recorded, same_cell | (recorded.lower == 0), rounded_exits.entry > 0)
        rounded_exits = _as_cells(recorded, grid, common_cells)
    rounded_exits = _with_late_zeros(recorded, rounded_exits, grid, common_cells)
    rounded_exits, common_cells = _with_last_cell(rounded_exits, common_cells)
    moves = np.append(rounded_exits.table.entry, rounded_exits.table.exits)
    inside = (moves > 0) & (common_cells.cell(moves)[1] != moves)
    common_cells = replace(
        common_cells,
        partial=bool(inside.any() or rounded_exits.exit.any() or rounded_exits.entry.any()),
    )
    return TableReading(rounded_exits, common_cells)


def read_table(record: Record, pattern: Array) -> TableReading:
    if record.grid is not None:
        return _read_grid(record, pattern, record.grid)
    # Bounds that were worked out in different ways must still meet.
    bounds = np.array([record.start, record.times, record.end])
    values = np.unique(bounds)
    values = values[np.append(True, values[1:] > values[:-1] * (1 + 1e-12))]
    entry, lower, upper = values[np.searchsorted(values, bounds, side="right") - 1]
    table = merged(GroupedTable(pattern, entry, lower, upper, record.weights))
    if record.entry is not None:
        table = spliced(table, (table.entry == table.lower) & ~table.failed)
    return as_given(table)


def as_given(table: GroupedTable) -> TableReading:
    """Read a table whose times are not rounded."""
    nothing = np.zeros(table.counts.size, bool)
    return TableReading(
        RoundedExits(table, nothing, nothing),
        Readouts(table) if Readouts.suits(table) else Visits(),
    )
