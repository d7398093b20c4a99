"""Read a record as a table, with the scheme by which it was recorded."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.missing import where
from exptests._data.record import CELL_START, TIMESTAMPS, Grid, Record
from exptests._data.sample import take
from exptests._messages import Messages, as_notes
from exptests._recording.grouped_batch import Marks
from exptests._recording.grouped_table import Table, merged, spliced
from exptests._recording.rounded_exits import Vague
from exptests._recording.rounding import Rounding, Timestamps, timestamp_start
from exptests._recording.schemes import Readouts, Scheme
from exptests._recording.visits import Visits
from exptests._types import Array

# In gaps over the cube of their mean in steps: where timestamps shift a test by half its error.
_COARSE_GAPS = 200


@dataclass(frozen=True, eq=False)
class Reading:
    vague: Vague
    scheme: Scheme
    messages: Messages = ()
    # Times of censoring and entry that lie on the grid, and so can be read in two ways.
    ambiguous: Marks | None = None


def _rounded(grid: Grid, times: Array, reading: str) -> Array:
    """Which of these times of censoring or entry stand for a cell."""
    if reading == "auto" and grid.rounding in ("nearest", "down"):
        return ~grid.off_grid(times)
    return np.full(times.shape, reading == "rounded")


def _entry_reading(record: Record, grid: Grid) -> str:
    """Under rounding up, a failure in the step of its entry shows that entries are rounded too."""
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
    earliest = np.where(_rounded(grid, entry, reading), grid.cell(entry)[0], entry)
    late = np.where(record.events, earliest >= ends, earliest > np.maximum(ends, record.times))
    if (late := used & late).any():
        raise ValueError(
            f"entry is later than times ({where(late)}), by more than rounding explains: measure "
            "both from the same origin, or pass censored_times='rounded' if entry is rounded too."
        )
    return reading


def first_edge_of_timestamps(record: Record, grid: Grid) -> float:
    """Where the cell of a recorded 0 starts, in cells, if the times are gaps between timestamps."""
    exposure = max(record.exposure, 1e-9 * grid.width)
    return float(timestamp_start(record.n_failures * grid.width / exposure))


def _ruler(record: Record, grid: Grid) -> Rounding:
    description = f"resolution {grid.width:g} ({grid.rounding}){_censoring_words(record, grid)}"
    if grid.rounding != TIMESTAMPS:
        return Rounding(grid.width, -(-CELL_START[grid.rounding] % 1), description)
    return Timestamps(grid.width, first_edge_of_timestamps(record, grid), description)


def _zero_entries(table: Table, rounded: Array, grid: Grid) -> float:
    """The share of entries at 0 that were rounded to it: as many as the next cells suggest."""
    zeros = table.counts[table.entry == 0].sum()
    first, second = (table.counts[rounded & (table.entry == k * grid.width)].sum() for k in (1, 2))
    # A fall is carried back, but not the drop at the end of all entries.
    fall = min((first + 10) / (second + 10), np.e) if 4 * second > first > second else 1.0
    width = 1 + CELL_START[grid.rounding]
    return float(min(1.0, first * width * fall ** ((1 + width) / 2) / max(zeros, 1)))


def _ambiguous(table: Table, grid: Grid) -> Marks:
    times = np.append(table.lower, table.entry)
    counts = np.append(table.counts * ~table.failed, -table.counts * (table.entry > 0))
    marks = Marks(np.tile(table.pattern, 2), times, counts)
    return take(marks, (counts != 0) & ~grid.off_grid(times))


def _as_cells(table: Table, grid: Grid, ruler: Rounding, entry_reading: str) -> Vague:
    """From recorded values to a failure's cell, and the end of a rounded exit's or entry's."""

    def cell(values: Array) -> tuple[Array, Array]:
        return ruler.cell(np.mean(grid.cell(values), axis=0))

    failed, (start, end) = table.failed, cell(table.lower)
    entering = _rounded(grid, table.entry, entry_reading) & (table.entry > 0)
    leaving = _rounded(grid, table.lower, grid.censored_times) & ~failed
    leaving &= grid.cell(table.lower)[1] > 0
    table = replace(
        table,
        entry=np.where(entering, cell(table.entry)[1], table.entry),
        lower=np.select([failed, leaving], [start, end], table.lower),
        upper=np.where(failed, end, np.inf),
    )
    return Vague(table, entering.astype(np.float64), leaving)


def _with_last_cell(vague: Vague, ruler: Rounding) -> tuple[Vague, Rounding]:
    """If survivors left somewhere in the last cell, the study ended at an unknown moment of it."""
    table, (start, end) = vague.table, ruler.cell(vague.table.exits)
    last = end == end.max()
    if not (leaving := last & vague.exit).any():
        return vague, ruler
    if (last & table.failed).any():
        return vague, replace(ruler, closing=(float(start.max()), float(end.max())))
    # With no failure in it, the likeliest moment is its start.
    table = replace(table, lower=np.where(leaving, start, table.lower))
    return Vague(table, vague.entry, vague.exit & ~last), ruler


def _censoring_words(record: Record, grid: Grid) -> str:
    times = record.times[~record.events & (record.weights > 0)]
    rounded = _rounded(grid, times, grid.censored_times)
    how = "rounded" if rounded.all() else "rounded or exact" if rounded.any() else "exact"
    return f", censoring times {how}" if times.size else ""


def _may_be_timestamps(record: Record, grid: Grid) -> bool:
    """Whether they look like gaps, and so coarse that two rounded ends differ from one rounding."""
    if grid.rounding != "nearest" or not record.events.all() or record.entry is not None:
        return False
    steps = record.exposure / record.n_failures / grid.width
    return bool(record.times.min() == 0 and record.n_failures > _COARSE_GAPS * steps**3)


def _read_grid(record: Record, pattern: Array, grid: Grid) -> Reading:
    ruler, reading, notes = _ruler(record, grid), _entry_reading(record, grid), []
    recorded = merged(Table(pattern, record.start, record.times, record.end, record.weights))
    vague = _as_cells(recorded, grid, ruler, reading)
    if record.entry is not None:
        entry, exits = vague.table.entry, vague.table.exits
        same_cell = (entry > 0) & (ruler.index(entry) >= ruler.index(exits))
        recorded = spliced(recorded, same_cell | (recorded.lower == 0), vague.entry > 0)
        vague = _as_cells(recorded, grid, ruler, reading)
    if share := _zero_entries(recorded, vague.entry > 0, grid):
        zero = recorded.entry == 0
        table = replace(
            vague.table, entry=np.where(zero, ruler.edge(np.ones(1)), vague.table.entry)
        )
        vague = Vague(table, np.where(zero, share, vague.entry), vague.exit)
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
    vague, ruler = _with_last_cell(vague, ruler)
    if ruler.closing is not None:
        notes.append(
            "The study ended at an unknown moment of the last rounding cell, which is estimated "
            "from the failures in it. If you know that moment, give it as the survivors' time."
        )
    moves = np.append(vague.table.entry, vague.table.exits)
    inside = (moves > 0) & (ruler.cell(moves)[1] != moves)
    ruler = replace(ruler, partial=bool(inside.any() or vague.exit.any() or vague.entry.any()))
    return Reading(vague, ruler, as_notes(*notes), _ambiguous(recorded, grid))


def read_table(record: Record, pattern: Array) -> Reading:
    if record.grid is not None:
        return _read_grid(record, pattern, record.grid)
    # Bounds that were worked out in different ways must still meet.
    bounds = np.array([record.start, record.times, record.end])
    values = np.unique(bounds)
    values = values[np.append(True, values[1:] > values[:-1] * (1 + 1e-12))]
    entry, lower, upper = values[np.searchsorted(values, bounds, side="right") - 1]
    table = merged(Table(pattern, entry, lower, upper, record.weights))
    if record.entry is not None:
        table = spliced(table, (table.entry == table.lower) & ~table.failed)
    nothing = np.zeros(table.counts.size, bool)
    return Reading(
        Vague(table, nothing, nothing), Readouts(table) if Readouts.suits(table) else Visits()
    )
