"""Turn the user's rows into a table of cells, and find the scheme by which they were recorded.

A *table* has rows of identical units, with the interval, or *cell*, in which they failed. A
*scheme* is the rule that puts a lifetime into a cell. `read_table` gives rounded times the scheme
`Rounding`, and intervals either `Readouts` or `Visits`.
"""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.record import Record
from exptests._data.rounding_step import CELL_START, TIMESTAMPS, Grid
from exptests._distributions.exponential import constant_hazard
from exptests._recording.grouped_data import GroupedTable, join_split_rows, merge_identical_rows
from exptests._recording.readings import grid_in_method
from exptests._recording.rounding import (
    EquivalentExactTimes,
    RoundedTable,
    Rounding,
    Timestamps,
    timestamp_start,
)
from exptests._recording.schemes import Readouts, RecordingScheme, Visits
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class RecordedTable:
    """A table, with its rounded entries and exits marked, and the scheme that recorded it."""

    rounded_table: RoundedTable
    scheme: RecordingScheme


def read_table(record: Record, pattern: Array) -> RecordedTable:
    """Return a record's table and scheme. ``pattern`` numbers each row's covariate pattern."""
    if record.grid is not None:
        return _read_rounded(record, pattern, record.grid)
    # Bounds that differ only by floating-point error are made equal, so that their cells meet.
    bounds = np.array([record.start, record.times, record.end])
    distinct = np.unique(bounds)
    distinct = distinct[np.append(True, distinct[1:] > distinct[:-1] * (1 + 1e-12))]
    entry, lower, upper = distinct[np.searchsorted(distinct, bounds, side="right") - 1]
    table = merge_identical_rows(GroupedTable(pattern, entry, lower, upper, record.units_per_row))
    if record.entry is not None:
        table = join_split_rows(table, brief=(table.entry == table.lower) & ~table.failed)
    return read_unrounded_table(table)


def read_unrounded_table(table: GroupedTable) -> RecordedTable:
    """Return a table whose times are not rounded, with its scheme of inspections."""
    no_rows = np.zeros(table.counts.size, bool)
    scheme = Readouts(table) if Readouts.suits(table) else Visits()
    return RecordedTable(RoundedTable(table, no_rows, no_rows), scheme)


def equivalent_exact_times(record: Record, grid: Grid) -> GroupedTable:
    """Return the record's own rows, with an exact time for each rounded entry or censoring.

    Each exact time has the same effect as the rounded one under a constant hazard.
    """
    scheme, pattern = _rounding_scheme(record, grid), np.zeros(record.n_rows, np.intp)
    recorded = GroupedTable(pattern, record.start, record.times, record.end, record.units_per_row)
    cells = _with_entries_rounded_to_zero(recorded, _as_cells(recorded, grid, scheme), grid, scheme)
    midpoints = np.mean(grid.cell(record.times), axis=0)
    exposure = np.sum(record.units_per_row * (midpoints - record.start).clip(0))
    hazard = constant_hazard(record.n_failures / max(exposure, grid.width))
    return EquivalentExactTimes(cells, scheme, np.zeros((1, 0)), hazard)(hazard)


def _read_rounded(record: Record, pattern: Array, grid: Grid) -> RecordedTable:
    scheme = _rounding_scheme(record, grid)
    recorded = merge_identical_rows(
        GroupedTable(pattern, record.start, record.times, record.end, record.units_per_row)
    )
    cells = _as_cells(recorded, grid, scheme)
    if record.entry is not None:
        entry, exits = cells.table.entry, cells.table.exits
        in_one_cell = (entry > 0) & (scheme.index(entry) >= scheme.index(exits))
        brief = in_one_cell | (recorded.lower == 0)
        recorded = join_split_rows(recorded, brief, rounded=cells.p_rounded_entry > 0)
        cells = _as_cells(recorded, grid, scheme)
    cells = _with_entries_rounded_to_zero(recorded, cells, grid, scheme)
    cells, scheme = _with_study_end(cells, scheme)
    times = np.append(cells.table.entry, cells.table.exits)
    inside_cell = (times > 0) & (scheme.cell(times)[1] != times)
    has_partial_cells = bool(
        inside_cell.any() or cells.is_rounded_exit.any() or cells.p_rounded_entry.any()
    )
    return RecordedTable(cells, replace(scheme, has_partial_cells=has_partial_cells))


def _rounding_scheme(record: Record, grid: Grid) -> Rounding:
    description = grid_in_method(grid)
    if grid.rounding != TIMESTAMPS:
        # The edge at or just below time zero, in steps.
        start = -(-grid.first_edge % 1)
        return Rounding(grid.width, start, description)
    # Where the cell of a recorded 0 starts depends on the mean gap.
    exposure = max(record.exposure, 1e-9 * grid.width)
    hazard_in_step = record.n_failures * grid.width / exposure
    return Timestamps(grid.width, float(timestamp_start(hazard_in_step)), description)


def _as_cells(recorded: GroupedTable, grid: Grid, scheme: Rounding) -> RoundedTable:
    """Replace each failure's time by its cell, and each rounded entry or exit by its cell's end."""

    def cell(values: Array) -> tuple[Array, Array]:
        return scheme.cell(np.mean(grid.cell(values), axis=0))

    failed = recorded.failed
    start, end = cell(recorded.lower)
    rounded_entry = grid.enters_in_cell(recorded.entry)
    rounded_exit = grid.leaves_in_cell(recorded.lower) & ~failed
    rounded_exit &= grid.cell(recorded.lower)[1] > 0
    table = replace(
        recorded,
        entry=np.where(rounded_entry, cell(recorded.entry)[1], recorded.entry),
        lower=np.select([failed, rounded_exit], [start, end], recorded.lower),
        upper=np.where(failed, end, np.inf),
    )
    return RoundedTable(table, rounded_entry.astype(np.float64), rounded_exit)


def _with_entries_rounded_to_zero(
    recorded: GroupedTable, cells: RoundedTable, grid: Grid, scheme: Rounding
) -> RoundedTable:
    """Give each entry at 0 its probability of being a late entry inside the first cell."""
    share = _share_rounded_to_zero(recorded, cells.p_rounded_entry > 0, grid)
    if not share:
        return cells
    at_zero, first_cell_end = recorded.entry == 0, scheme.edge(np.ones(1))
    table = replace(cells.table, entry=np.where(at_zero, first_cell_end, cells.table.entry))
    return RoundedTable(
        table, np.where(at_zero, share, cells.p_rounded_entry), cells.is_rounded_exit
    )


def _share_rounded_to_zero(recorded: GroupedTable, rounded_entry: Array, grid: Grid) -> float:
    """Estimate the share of the entries at 0 that were late, and were rounded to 0.

    The data cannot tell them from units that were watched from new, so their number is extrapolated
    from the entries that were recorded at one step and at two.
    """
    if grid.late_share_of_zero_entries is not None:
        return grid.late_share_of_zero_entries
    n_at_zero = recorded.counts[recorded.entry == 0].sum()
    n_at_one, n_at_two = (
        recorded.counts[rounded_entry & (recorded.entry == k * grid.width)].sum() for k in (1, 2)
    )
    # A steady fall is extrapolated back, but not the drop where all entries come to an end.
    falls_steadily = 4 * n_at_two > n_at_one > n_at_two
    fall_per_step = min((n_at_one + 10) / (n_at_two + 10), np.e) if falls_steadily else 1.0
    # In steps: the width of the cell of 0, and the distance from its middle to the next cell's.
    width = 1 + CELL_START[grid.rounding]
    distance = (1 + width) / 2
    return float(min(1.0, n_at_one * width * fall_per_step**distance / max(n_at_zero, 1)))


def _with_study_end(cells: RoundedTable, scheme: Rounding) -> tuple[RoundedTable, Rounding]:
    """Take rounded exits in the last cell as the end of the study, at one unknown moment of it."""
    table = cells.table
    start, end = scheme.cell(table.exits)
    in_last_cell = end == end.max()
    leaves_at_end = in_last_cell & cells.is_rounded_exit
    if not leaves_at_end.any():
        return cells, scheme
    if (in_last_cell & table.failed).any():
        return cells, replace(scheme, study_end_cell=(float(start.max()), float(end.max())))
    # With no failure in the cell, the likeliest moment is its start.
    table = replace(table, lower=np.where(leaves_at_end, start, table.lower))
    return RoundedTable(table, cells.p_rounded_entry, cells.is_rounded_exit & ~in_last_cell), scheme
