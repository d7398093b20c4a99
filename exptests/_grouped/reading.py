"""Read a record as a table, with the scheme by which it was recorded."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.columns import where
from exptests._data.record import CELL_START, TIMESTAMPS, Grid, Record
from exptests._data.sample import take
from exptests._grouped.leaving import Vague
from exptests._grouped.likelihood import Marks
from exptests._grouped.schemes import Readouts, Rounding, Scheme, Timestamps, timestamp_start
from exptests._grouped.table import Table, merged, spliced
from exptests._grouped.visits import Visits
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Reading:
    vague: Vague
    scheme: Scheme
    notes: tuple[str, ...] = ()
    # Times of censoring and entry that lie on the grid, and so can be read in two ways.
    ambiguous: Marks | None = None


def _rounded(grid: Grid, times: Array, reading: str) -> Array:
    """Which of these times of censoring or entry stand for a cell."""
    if reading == "auto" and grid.rounding in ("nearest", "down"):
        return ~grid.off_grid(times)
    return np.full(times.shape, reading == "rounded")


def _entry_reading(record: Record, grid: Grid, ends: Array) -> str:
    """Under rounding up, a failure in the step of its entry shows that entries are rounded too."""
    entry, used = record.start, record.weights > 0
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


def _ruler(record: Record, grid: Grid) -> Rounding:
    description = f"resolution {grid.width:g} ({grid.rounding})"
    if grid.rounding != TIMESTAMPS:
        return Rounding(grid.width, -(-CELL_START[grid.rounding] % 1), description)
    exposure = max(float(np.sum(record.weights * (record.times - record.start))), 1e-9 * grid.width)
    start = timestamp_start(record.n_failures * grid.width / exposure)
    return Timestamps(grid.width, float(start), description)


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


def _read_grid(record: Record, pattern: Array, grid: Grid) -> Reading:
    ruler, times = _ruler(record, grid), record.times
    reading = _entry_reading(record, grid, grid.cell(times)[1])
    upper = np.where(record.events, times, np.inf)
    table = merged(Table(pattern, record.start, times, upper, record.weights))

    def cell_ends(values: Array) -> Array:
        middle = sum(grid.cell(values)) / 2
        return ruler.cell(np.asarray(middle))[1]

    def ends(table: Table) -> tuple[Array, Array, Array, Array]:
        entering = _rounded(grid, table.entry, reading) & (table.entry > 0)
        leaving = _rounded(grid, table.lower, grid.censored_times) & ~table.failed
        leaving &= grid.cell(table.lower)[1] > 0
        entry = np.where(entering, cell_ends(table.entry), table.entry)
        exits = np.where(leaving | table.failed, cell_ends(table.lower), table.lower)
        return entering, leaving, entry, exits

    if record.entry is not None:
        entering, _, entry, exits = ends(table)
        same_cell = (entry > 0) & (ruler.index(entry) >= ruler.index(exits))
        table = spliced(table, same_cell | (table.lower == 0), entering)
    entering, leaving, entry, exits = ends(table)
    ambiguous = _ambiguous(table, grid)
    vague_entry, notes = entering.astype(np.float64), []
    if share := _zero_entries(table, entering, grid):
        vague_entry[table.entry == 0], entry[table.entry == 0] = share, ruler.edge(np.ones(1))[0]
        notes.append(
            f"Going by the entries one step later, {share:.0%} of the entry times of 0 count as "
            "rounded to it. If they are all exact, pass censored_times='exact'."
        )
    if reading != grid.censored_times:
        notes.append(
            "Some units failed in the step of their entry, so entry times count as rounded."
        )

    failed, (start, end) = table.failed, ruler.cell(exits)
    last, closing = end == end.max(), None
    if (last & leaving).any() and (last & failed).any():
        closing = float(start.max()), float(end.max())
        notes.append(
            "The study ended at an unknown moment of the last rounding cell, which is estimated "
            "from the failures in it. If you know that moment, give it as the survivors' time."
        )
    elif (last & leaving).any():
        exits, leaving = np.where(last & leaving, start, exits), leaving & ~last
    inside = np.append(ruler.cell(entry)[1] != entry, ruler.cell(exits)[1] != exits)
    inside &= np.append(entry, exits) > 0
    partial = bool(inside.any() or leaving.any() or vague_entry.any())
    table = replace(
        table,
        entry=entry,
        lower=np.where(failed, start, exits),
        upper=np.where(failed, end, np.inf),
    )
    description = ruler.description
    if not failed.all():
        rounded = _rounded(grid, times[~record.events & (record.weights > 0)], grid.censored_times)
        how = "rounded" if rounded.all() else "rounded or exact" if rounded.any() else "exact"
        description += f", censoring times {how}"
    ruler = replace(ruler, closing=closing, partial=partial, description=description)
    return Reading(Vague(table, vague_entry, leaving), ruler, tuple(notes), ambiguous)


def read_table(record: Record, pattern: Array) -> Reading:
    if record.grid is not None:
        return _read_grid(record, pattern, record.grid)
    upper = np.where(record.events, record.times, np.inf) if record.upper is None else record.upper
    # Bounds that were worked out in different ways must still meet.
    bounds = np.array([record.start, record.times, upper])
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
