"""Read a record as a table, with the scheme by which it was recorded."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.missing import where
from exptests._data.record import CELL_START, TIMESTAMPS, Grid, Record
from exptests._data.sample import take
from exptests._messages import Messages, as_notes
from exptests._recording.grouped_batch import RiskSetChanges
from exptests._recording.grouped_table import GroupedTable, merged, spliced
from exptests._recording.rounded_exits import RoundedExits
from exptests._recording.rounding import Rounding, Timestamps, timestamp_start
from exptests._recording.schemes import Readouts, RecordingScheme
from exptests._recording.visits import Visits
from exptests._types import Array

# In gaps over the cube of their mean in steps: where timestamps shift a test by half its error.
_COARSE_GAPS = 200


@dataclass(frozen=True, eq=False)
class TableReading:
    rounded_exits: RoundedExits
    scheme: RecordingScheme
    messages: Messages = ()
    # Times of censoring and entry that lie on the grid, and so can be read in two ways.
    ambiguous: RiskSetChanges | None = None


def stands_for_a_cell(grid: Grid, times: Array, reading: str) -> Array:
    """Mark those of these times of censoring or entry that stand for a cell."""
    if reading == "auto" and grid.rounding in ("nearest", "down"):
        return ~grid.off_grid(times)
    return np.full(times.shape, reading == "rounded")


def entry_reading(record: Record, grid: Grid) -> str:
    """Decide whether the times of entry are exact or rounded.

    Under rounding up, a failure in the step of its entry shows that they are rounded too.
    """
    entry, used, ends = record.start, record.weights > 0, grid.cell(record.times)[1]
    if grid.rounding == "up" and (zero := used & record.events & (ends == 0)).any():
        raise ValueError(
            f"times has a failure at zero ({where(zero)}), which rounding='up' cannot produce: "
            "use rounding='nearest' or 'down'."
        )
    reading = grid.censored_times
    too_late = used & record.events & (entry >= ends)
    if reading == "auto" and grid.rounding == "up" and too_late.any():
        reading = "rounded"
    earliest = np.where(stands_for_a_cell(grid, entry, reading), grid.cell(entry)[0], entry)
    late = np.where(record.events, earliest >= ends, earliest > np.maximum(ends, record.times))
    if (late := used & late).any():
        raise ValueError(
            f"entry is later than times ({where(late)}), by more than rounding explains: measure "
            "both from the same origin, or pass censored_times='rounded' if entry is rounded too."
        )
    return reading


def first_edge_of_timestamps(record: Record, grid: Grid) -> float:
    """Return where the cell of a recorded 0 starts, in cells, for gaps between timestamps."""
    exposure = max(record.exposure, 1e-9 * grid.width)
    return float(timestamp_start(record.n_failures * grid.width / exposure))


def grid_in_words(record: Record, grid: Grid) -> str:
    return f"resolution {grid.width:g} ({grid.rounding}){_censoring_words(record, grid)}"


def _common_cells(record: Record, grid: Grid) -> Rounding:
    description = grid_in_words(record, grid)
    if grid.rounding != TIMESTAMPS:
        return Rounding(grid.width, -(-CELL_START[grid.rounding] % 1), description)
    return Timestamps(grid.width, first_edge_of_timestamps(record, grid), description)


def _zero_entries(table: GroupedTable, rounded: Array, grid: Grid) -> float:
    """Return the share of entries at 0 that were rounded to it, as the next cells suggest."""
    zeros = table.counts[table.entry == 0].sum()
    first, second = (table.counts[rounded & (table.entry == k * grid.width)].sum() for k in (1, 2))
    # A fall is carried back, but not the drop at the end of all entries.
    fall = min((first + 10) / (second + 10), np.e) if 4 * second > first > second else 1.0
    width = 1 + CELL_START[grid.rounding]
    return float(min(1.0, first * width * fall ** ((1 + width) / 2) / max(zeros, 1)))


def _ambiguous(table: GroupedTable, grid: Grid) -> RiskSetChanges:
    times = np.append(table.lower, table.entry)
    counts = np.append(table.counts * ~table.failed, -table.counts * (table.entry > 0))
    changes = RiskSetChanges(np.tile(table.pattern, 2), times, counts)
    return take(changes, (counts != 0) & ~grid.off_grid(times))


def _as_cells(
    table: GroupedTable, grid: Grid, common_cells: Rounding, reading: str
) -> RoundedExits:
    """Turn recorded values into a failure's cell, and the end of a rounded exit's or entry's."""

    def cell(values: Array) -> tuple[Array, Array]:
        return common_cells.cell(np.mean(grid.cell(values), axis=0))

    failed, (start, end) = table.failed, cell(table.lower)
    entering = stands_for_a_cell(grid, table.entry, reading) & (table.entry > 0)
    leaving = stands_for_a_cell(grid, table.lower, grid.censored_times) & ~failed
    leaving &= grid.cell(table.lower)[1] > 0
    table = replace(
        table,
        entry=np.where(entering, cell(table.entry)[1], table.entry),
        lower=np.select([failed, leaving], [start, end], table.lower),
        upper=np.where(failed, end, np.inf),
    )
    return RoundedExits(table, entering.astype(np.float64), leaving)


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


def _censoring_words(record: Record, grid: Grid) -> str:
    times = record.times[~record.events & (record.weights > 0)]
    rounded = stands_for_a_cell(grid, times, grid.censored_times)
    how = "rounded" if rounded.all() else "rounded or exact" if rounded.any() else "exact"
    return f", censoring times {how}" if times.size else ""


def _may_be_timestamps(record: Record, grid: Grid) -> bool:
    """Say whether the times look like gaps between timestamps, and so coarse that it matters."""
    if grid.rounding != "nearest" or not record.events.all() or record.entry is not None:
        return False
    steps = record.exposure / record.n_failures / grid.width
    return bool(record.times.min() == 0 and record.n_failures > _COARSE_GAPS * steps**3)


def _read_grid(record: Record, pattern: Array, grid: Grid) -> TableReading:
    common_cells, reading, notes = _common_cells(record, grid), entry_reading(record, grid), []
    recorded = merged(GroupedTable(pattern, record.start, record.times, record.end, record.weights))
    rounded_exits = _as_cells(recorded, grid, common_cells, reading)
    if record.entry is not None:
        entry, exits = rounded_exits.table.entry, rounded_exits.table.exits
        same_cell = (entry > 0) & (common_cells.index(entry) >= common_cells.index(exits))
        recorded = spliced(recorded, same_cell | (recorded.lower == 0), rounded_exits.entry > 0)
        rounded_exits = _as_cells(recorded, grid, common_cells, reading)
    if share := _zero_entries(recorded, rounded_exits.entry > 0, grid):
        zero = recorded.entry == 0
        table = replace(
            rounded_exits.table,
            entry=np.where(zero, common_cells.edge(np.ones(1)), rounded_exits.table.entry),
        )
        rounded_exits = RoundedExits(
            table, np.where(zero, share, rounded_exits.entry), rounded_exits.exit
        )
        notes.append(
            f"Going by the entries one step later, {share:.0%} of the entry times of 0 count as "
            "rounded to it. With a step near the mean life, that makes the level approximate. If "
            "they are all exact, pass censored_times='exact'."
        )
    if reading != grid.censored_times:
        notes.append(
            "Some units failed in the step of their entry, so entry times count as rounded."
        )
    if _may_be_timestamps(record, grid):
        notes.append(
            "If these are gaps between rounded timestamps, pass rounding='timestamps'. With so "
            "coarse a step, rounding='nearest' rejects too many of those."
        )
    rounded_exits, common_cells = _with_last_cell(rounded_exits, common_cells)
    if common_cells.closing is not None:
        notes.append(
            "The study ended at an unknown moment of the last rounding cell, which is estimated "
            "from the failures in it. If you know that moment, give it as the survivors' time."
        )
    moves = np.append(rounded_exits.table.entry, rounded_exits.table.exits)
    inside = (moves > 0) & (common_cells.cell(moves)[1] != moves)
    common_cells = replace(
        common_cells,
        partial=bool(inside.any() or rounded_exits.exit.any() or rounded_exits.entry.any()),
    )
    return TableReading(rounded_exits, common_cells, as_notes(*notes), _ambiguous(recorded, grid))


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
