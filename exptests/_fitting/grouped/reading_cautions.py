"""Notice where the reading of rounded times of censoring or entry matters, and is in doubt."""

import math
from dataclasses import replace

import numpy as np

from exptests._data.record import CELL_START, TIMESTAMPS, Grid
from exptests._data.sample import Counted
from exptests._data.total_time import at_risk
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._lifetimes.hazard import Hazard
from exptests._messages import Messages, calibration_warnings
from exptests._recording.grouped_table import GroupedTable
from exptests._types import Array

# In standard errors.
_MATERIAL_LEVEL, _MATERIAL_SHAPE = 1.0, 0.5
# The guess at the entries that were rounded to 0 is off by about a sixth of its effect.
_MATERIAL_GUESS = 6 * _MATERIAL_SHAPE


def two_readings(grid: Grid, fit: GroupedFit) -> Messages:
    changes, table = fit.reading.ambiguous, fit.table
    if grid.censored_times != "auto" or grid.rounding == TIMESTAMPS or changes is None:
        return ()
    own, (start, end) = fit.hazard.of(changes.pattern), grid.cell(changes.times)
    shifts = changes.counts * (own.cumulative((start + end) / 2) - own.cumulative(changes.times))
    failed = table.split()[0]
    order, n = np.argsort(failed.upper), failed.counts.sum()
    reached = np.append(0, np.cumsum(failed.counts[order])) / n
    before, through = (
        reached[np.searchsorted(failed.upper[order], edge + grid.width / 4)]
        for edge in (start, end)
    )
    level, shape = shifts.sum(), math.sqrt(3) * np.sum(shifts * (before + through - 1))
    return readings_differ(grid, level, shape, n)


def readings_differ(grid: Grid, level: float, shape: float, n: int) -> Messages:
    """Warn if the other reading moves the scores of the level or the shape of n failures far."""
    if max(abs(level) / _MATERIAL_LEVEL, abs(shape) / _MATERIAL_SHAPE) < math.sqrt(n):
        return ()
    taken = "exact" if grid.rounding == "up" else "rounded"
    return calibration_warnings(
        "The times of censoring or entry have two readings, which give different answers "
        f"here; the estimated hazards differ by about {abs(level) / n:.1%}, and more at some "
        "ages. Pass censored_times='exact' if a survivor was seen working at its time, or "
        f"censored_times='rounded' if it left somewhere in that cell. "
        f"This result takes {taken!r}."
    )


def _batch(
    table: GroupedTable, rows: Array, ends: Array, first_end: float, grid: Grid, hazard: Hazard
) -> tuple[float, float] | None:
    """Return the end and the count of a cell that has far more of these rows than a neighbour."""

    def step(times: Array) -> Array:
        return np.asarray(np.floor(times / grid.width + 0.25))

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
    excess = (counts - 2 * beside - 4 * np.sqrt(beside + 1)).clip(0)
    # The standard deviation of their expected failures, if any moment of the cell may be theirs.
    doubt = excess / counts * np.bincount(kind, units * hazards) / math.sqrt(12)
    doubt /= np.sqrt(1 + at_risk(failures, steps) - at_risk(failures, steps + 1))
    worst = doubt.argmax()
    return (ends[first[worst]], counts[worst]) if doubt[worst] > _MATERIAL_SHAPE else None


def hidden_batches(grid: Grid, fit: GroupedFit) -> Messages:
    """Warn if many units come or go together, at an unknown moment of a cell."""
    rounded_exits, closing = fit.reading.rounded_exits, fit.scheme.closing
    table = rounded_exits.table
    leaving = rounded_exits.exit & (table.lower <= (np.inf if closing is None else closing[0]))
    # The ends of the cells of the first time of censoring, and of late entry, that can be recorded.
    second_end = (2 + CELL_START[grid.rounding]) * grid.width
    for verb, rows, ends, first_end in (
        ("left", leaving, table.lower, (second_end - grid.width) or second_end),
        ("entered", rounded_exits.entry == 1, table.entry, second_end),
    ):
        if rows.any() and (found := _batch(table, rows, ends, first_end, grid, fit.hazard)):
            return calibration_warnings(
                f"In the cell that ends at {found[0]:g}, {found[1]:,.0f} units {verb}, and are "
                f"taken to be spread over it. If they {verb} together, the p-value can be far "
                "too small: give their exact time, with censored_times='exact'."
            )
    return ()


def unknown_zeros(grid: Grid, fit: GroupedFit) -> Messages:
    """Warn if it matters that entries which were rounded to 0 cannot be told from true ones."""
    table, shares = fit.reading.rounded_exits.table, fit.reading.rounded_exits.entry
    if not (
        rows := (shares > 0) & (table.entry < (1.25 + CELL_START[grid.rounding]) * grid.width)
    ).any():
        return ()
    missed = fit.hazard.of(table.pattern[rows]).cumulative(table.entry[rows] / 2)
    failures = table.counts[table.upper <= table.entry[rows].max()].sum()
    if np.sum((table.counts * shares)[rows] * missed) < _MATERIAL_GUESS * math.sqrt(failures + 1):
        return ()
    return calibration_warnings(
        "Many entry times seem to have been rounded to 0, and how many is only estimated, so "
        "the p-value and the rate are approximate: give the entry times unrounded, if you can."
    )


def reading_cautions(grid: Grid, fit: GroupedFit) -> Messages:
    return two_readings(grid, fit) or hidden_batches(grid, fit) or unknown_zeros(grid, fit)
