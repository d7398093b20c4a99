"""Notice rounded data that were not recorded as the settings say."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from exptests._data.hazard_shape import slope_score
from exptests._data.record import CELL_START, TIMESTAMPS, Grid, Record
from exptests._data.sample import Counted, Sample
from exptests._data.steps import shown_step
from exptests._data.total_time import at_risk, exposure_gaps
from exptests._grouped.fit import GroupedFit
from exptests._grouped.likelihood import Hazard, Tally
from exptests._grouped.spread import Fitted
from exptests._grouped.table import Table
from exptests._types import Array
from exptests._warnings import CalibrationWarning, TiesWarning

_BY_CHANCE = 1e-4
# In steps: the round numbers that people report.
_HEAPS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 15, 20, 24, 25, 28, 30, 50, 60, 100, 168, 365, 500, 1000)
_CLEAR_HEAP = 1.3
# In log-likelihood. The true direction loses by so much in under 1 sample of 200.
_BETTER_DIRECTION = 3.5
# In standard errors.
_CLEAR_TREND = 2.5
_MATERIAL_LEVEL, _MATERIAL_SHAPE = 1.0, 0.5
# The guess at the entries that were rounded to 0 is off by about a sixth of its effect.
_MATERIAL_GUESS = 6 * _MATERIAL_SHAPE


def _coarser_step(steps: Array, counts: Array) -> int | None:
    if steps.size < 3 or (divisor := int(np.gcd.reduce(np.diff(steps)))) == 1:
        return None
    return divisor if (counts.sum() - 1) * math.log(divisor) > -math.log(_BY_CHANCE) else None


def _heaped_at(steps: Array, counts: Array, grid: Grid) -> int | None:
    """The spacing, in steps, of values that stand well above both of their neighbours.

    One such value may be a real peak, so the tallest is left out.
    """

    def count_at(wanted: Array) -> Array:
        place = np.searchsorted(steps, wanted).clip(max=steps.size - 1)
        return np.asarray(counts[place] * (steps[place] == wanted))

    around = np.unique(steps + np.array([[-1], [0], [1]]))
    around = around[around + CELL_START[grid.rounding] >= 1]
    below, own, above = (count_at(around + side) for side in (-1, 0, 1))
    found: dict[int, float] = {}
    for spacing in _HEAPS:
        if np.count_nonzero(rows := around % spacing == 0) < 2:
            continue
        rows[np.flatnonzero(rows)[(own - np.maximum(below, above))[rows].argmax()]] = False
        heap, beside = own[rows].sum(), max(below[rows].sum(), above[rows].sum())
        if heap > _CLEAR_HEAP * beside:
            found[spacing] = float(special.betainc(heap, beside + 1, 0.5))
    if found and found[spacing := min(found, key=found.__getitem__)] < _BY_CHANCE:
        return spacing
    # Heaps at odd places, such as the ends of calendar months, or copied rows.
    rest = np.delete(own, own.argmax()) if own.size else own
    pairs, beside = np.sum(rest * (rest - 1.0)) / 2, np.sum(own * (above + below) / 2) / 2
    scale = max(1.0, float(np.sum(rest**3.0)) / max(float(np.sum(rest**2.0)), 1.0))
    clear = (
        pairs > 3 * beside and special.betainc(pairs / scale, beside / scale + 1, 0.5) < _BY_CHANCE
    )
    return 1 if clear else None


def wrong_step(record: Record, grid: Grid) -> list[Warning]:
    values, counts = record.failure_times()
    steps, kind = np.unique(np.rint(values / grid.width).astype(np.int64), return_inverse=True)
    counts = np.bincount(kind, counts)
    if coarser := _coarser_step(steps, counts):
        shown = shown_step(coarser * grid.width, record.unit)
        offset = steps[0] % coarser * grid.width
        remedy = f"pass resolution={shown}"
        if offset:
            remedy = f"give each cell's bounds as times and upper=, or shift the times and {remedy}"
        text = f"All failure times lie on a coarser grid than resolution={grid.width:g}: {remedy}."
    elif (spacing := _heaped_at(steps, counts, grid)) is None:
        return []
    elif spacing > 1:
        shown = shown_step(spacing * grid.width, record.unit)
        text = (
            f"Failure times are heaped at multiples of {shown}, which distorts the p-value: round "
            f"them all to that step and pass resolution={shown}."
        )
    else:
        text = (
            f"Failure times are heaped far more than resolution={grid.width:g} explains: look for "
            "copied rows, or, if units were inspected, give the bounds as times and upper=."
        )
    return [TiesWarning(text)]


def _has_trend(sample: Sample) -> bool:
    shares = np.cumsum(exposure_gaps(sample, sample.n_events)[0][0])
    return abs(slope_score(shares[:-1] / shares[-1])) > _CLEAR_TREND


def wrong_direction(record: Record, grid: Grid, fit: GroupedFit) -> list[Warning]:
    """The same counts, with the cells of another direction, may leave nothing to explain."""
    tally, own = fit.fitted.tally, CELL_START[grid.rounding]
    if grid.rounding == "up" or (grid.rounding == TIMESTAMPS and fit.family.n_parameters > 1):
        return []
    zeros = int(record.weights[record.events & (record.times < grid.width / 2)].sum())
    best, gain = None, _BETTER_DIRECTION + tally.log_likelihood(fit.fitted.hazard)[0]
    for rounding in ("up", "nearest", "down"):
        if rounding == "up" if zeros else rounding != "up":
            continue
        if CELL_START[rounding] == own:
            continue
        other: Tally = tally.shifted((CELL_START[rounding] - own) * grid.width)
        with np.errstate(all="ignore"):
            fitted = Fitted(other, fit.family.refit(other))
            value = other.log_likelihood(fitted.hazard)[0]
        if value > gain and not _has_trend(fitted.sample()):
            best, gain = rounding, value
    if best is None:
        return []
    amount = "more" if CELL_START[best] > own else "fewer"
    return [
        TiesWarning(
            f"times has {zeros:,} failures at zero, {amount} than rounding={grid.rounding!r} "
            f"expects, and about what rounding={best!r} does. Unless the hazard really differs "
            f"in the first step, pass rounding={best!r}."
        )
    ]


def two_readings(grid: Grid, fit: GroupedFit) -> list[Warning]:
    marks, table = fit.reading.ambiguous, fit.table
    if grid.censored_times != "auto" or grid.rounding == TIMESTAMPS or marks is None:
        return []
    own, (start, end) = fit.hazard.of(marks.pattern), grid.cell(marks.times)
    shifts = marks.counts * (own.cumulative((start + end) / 2) - own.cumulative(marks.times))
    failed = table.split()[0]
    order, n = np.argsort(failed.upper), failed.counts.sum()
    reached = np.append(0, np.cumsum(failed.counts[order])) / n
    before, through = (
        reached[np.searchsorted(failed.upper[order], edge + grid.width / 4)]
        for edge in (start, end)
    )
    level, shape = shifts.sum(), math.sqrt(3) * np.sum(shifts * (before + through - 1))
    if max(abs(level) / _MATERIAL_LEVEL, abs(shape) / _MATERIAL_SHAPE) < math.sqrt(n):
        return []
    taken = "exact" if grid.rounding == "up" else "rounded"
    return [
        CalibrationWarning(
            "The times of censoring or entry have two readings, which give different answers "
            f"here; the fitted hazards differ by about {abs(level) / n:.1%}, and more at some "
            "ages. Pass censored_times='exact' if a survivor was seen working at its time, or "
            f"censored_times='rounded' if it left somewhere in that cell. "
            f"This result takes {taken!r}."
        )
    ]


def _batch(
    table: Table, rows: Array, ends: Array, first_end: float, grid: Grid, hazard: Hazard
) -> tuple[float, float] | None:
    """The end and the count of a cell that has far more of these rows than a neighbour."""

    def step(times: Array) -> Array:
        return np.asarray(np.floor(times / grid.width + 0.25))

    ends, own, units = ends[rows], hazard.of(table.pattern[rows]), table.counts[rows]
    steps, first, kind = np.unique(step(ends), return_index=True, return_inverse=True)
    hazards = own.cumulative(ends) - own.cumulative((ends - grid.width).clip(0))
    counts, adjacent = np.bincount(kind, units), np.diff(steps) == 1
    exits = Counted(step(np.where(table.failed, table.upper, table.lower)), counts=table.counts)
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


def hidden_batches(grid: Grid, fit: GroupedFit) -> list[Warning]:
    """Many units that come or go together, at an unknown moment of a cell."""
    vague, closing = fit.reading.vague, fit.scheme.closing
    table = vague.table
    leaving = vague.exit & (table.lower <= (np.inf if closing is None else closing[0]))
    # The ends of the cells of the first time of censoring, and of late entry, that can be recorded.
    second_end = (2 + CELL_START[grid.rounding]) * grid.width
    for verb, rows, ends, first_end in (
        ("left", leaving, table.lower, (second_end - grid.width) or second_end),
        ("entered", vague.entry == 1, table.entry, second_end),
    ):
        if rows.any() and (found := _batch(table, rows, ends, first_end, grid, fit.hazard)):
            return [
                CalibrationWarning(
                    f"In the cell that ends at {found[0]:g}, {found[1]:,.0f} units {verb}, and are "
                    f"taken to be spread over it. If they {verb} together, the p-value can be far "
                    "too small: give their exact time, with censored_times='exact'."
                )
            ]
    return []


def unknown_zeros(grid: Grid, fit: GroupedFit) -> list[Warning]:
    """Entries that were rounded to 0 cannot be told from true ones, which may matter."""
    table, shares = fit.reading.vague.table, fit.reading.vague.entry
    if not (
        rows := (shares > 0) & (table.entry < (1.25 + CELL_START[grid.rounding]) * grid.width)
    ).any():
        return []
    missed = fit.hazard.of(table.pattern[rows]).cumulative(table.entry[rows] / 2)
    failures = table.counts[table.upper <= table.entry[rows].max()].sum()
    if np.sum((table.counts * shares)[rows] * missed) < _MATERIAL_GUESS * math.sqrt(failures + 1):
        return []
    return [
        CalibrationWarning(
            "Many entry times seem to have been rounded to 0, and how many is only estimated, so "
            "the p-value and the rate are approximate: give the entry times unrounded, if you can."
        )
    ]


def doubts(record: Record, fit: GroupedFit) -> tuple[Warning, ...]:
    if (grid := record.grid) is None:
        return ()
    recording = wrong_step(record, grid) or wrong_direction(record, grid, fit)
    return (
        *recording,
        *(two_readings(grid, fit) or hidden_batches(grid, fit) or unknown_zeros(grid, fit)),
    )
