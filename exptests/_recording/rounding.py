"""The scheme of rounded times: cells of one width, which units may enter or leave part-way.

Units that entered or left somewhere in a cell: find exact times that have the same effect.

That time gives the unit the chance of failing in the cell that it has on average, over the moments
at which it may have come or gone. How those moments lean is estimated from the drop-outs.

Fit a study that ended at an unknown moment of its last cell, which is then a parameter too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from exptests._data.censoring import sums_of_minima
from exptests._distributions.base import Hazard
from exptests._numerics.batches import dot
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    side_by_side,
)
from exptests._recording.schemes import CommonCells
from exptests._types import Array


def odds_ratio(part: Array, whole: Array) -> Array:
    """Return the odds of failing under part of a cell's hazard, over those under all of it."""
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


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = (_NODES[:, None] + 1) / 2
_STEEPEST = 8.0
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class RoundedExits:
    """A table whose marked times are the ends of cells, somewhere inside which they belong.

    ``entry`` is the chance that a row's entry is such a time.
    """

    table: GroupedTable
    entry: Array
    exit: Array


def _drop_out(rounded_exits: RoundedExits, grid: Rounding, x: Array, hazard: Hazard) -> list[Array]:
    """Fit proportional hazards of leaving, with a level for each cell.

    Returns each row's hazard of leaving over the cells of its entry and exit, and how that
    hazard's logarithm rises across the second.
    """
    table, exits = rounded_exits.table, rounded_exits.table.exits
    own = grid.index(exits)
    cells = np.unique((own[rounded_exits.exit] + np.array([[-1], [0], [1]])).clip(0))
    starts, ends = grid.edge(cells), grid.edge(cells + 1)
    last = np.inf if grid.closing is None else grid.closing[0]
    leavers = table.counts * (rounded_exits.exit & (exits <= last))
    left = np.bincount(
        np.searchsorted(cells, own[rounded_exits.exit]), leavers[rounded_exits.exit], cells.size
    )
    lower, upper = grid.cell(exits)
    lower = np.maximum(lower, table.entry * (rounded_exits.entry == 0))
    failing = np.diff(hazard.of(table.pattern).cumulative(np.array([lower, upper])), axis=0)[0]
    opens, closes = grid.cell(table.entry)
    entry = np.where(
        rounded_exits.entry > 0, opens + rounded_exits.entry * (closes - opens) / 2, table.entry
    )
    x, knots = x[table.pattern], np.column_stack([starts, ends]).ravel()
    columns = np.vstack([np.ones(len(x)), x.T])
    coef, risks, leaving = np.zeros(x.shape[1]), np.ones(len(x)), np.zeros(len(x))
    for _ in range(_ROUNDS if coef.size else 2):
        # The mean place in a cell of one who goes at a constant hazard.
        rate = (failing + leaving).clip(1e-3, 50)
        inside = lower + (upper - lower) * (1 / rate - 1 / np.expm1(rate))
        times = np.maximum(np.where(rounded_exits.exit | table.failed, inside, exits), entry)
        amounts = columns * table.counts * risks
        spent = sums_of_minima(np.append(times, entry), np.hstack([amounts, -amounts]), knots)
        spent = spent[:, 1::2] - spent[:, ::2]
        exposure = spent[0].clip(1e-9 * grid.width)
        reached = np.repeat(np.append(0.0, np.cumsum(left / exposure * (ends - starts))), 2)[1:-1]
        at_entry, at_exit, before, after, first, second = (
            risks * np.interp(ages, knots, reached)
            for ages in (entry, times, lower, upper, opens, closes)
        )
        leaving = after - before
        if coef.size:
            expected, means = table.counts * (at_exit - at_entry), spent[1:] / exposure
            # A weak ridge keeps a group that never leaves finite.
            score = np.einsum("i,ij->j", leavers - expected, x) - 0.1 * coef
            curvature = (x.T * expected) @ x - (means * left) @ means.T
            step = np.linalg.solve(curvature + 0.1 * np.eye(coef.size), score)
            coef += step / max(1.0, np.abs(step).max())
            risks = np.exp(np.einsum("ij,j->i", x, coef).clip(-30, 30))

    # Pulling each cell towards the common level keeps empty ones from giving steep slopes.
    levels = np.log(left + 1) - np.log(exposure + exposure.sum() / (left.sum() + 1))
    usable = (spent[0] > 1e-6 * grid.width) & (ends <= last)
    here = np.searchsorted(cells, own).clip(max=cells.size - 1)
    sides = (here + np.array([[-1], [1]])).clip(0, cells.size - 1)
    low, high = np.where(usable[sides], sides, here)
    middles = (starts + ends) / 2
    rise = (levels[high] - levels[low]) / (middles[high] - middles[low] + 1e-300) * (upper - lower)
    return [second - first, leaving, rise]


def _entry_rise(rounded_exits: RoundedExits, grid: Rounding) -> Array:
    """Return how the logarithm of the entries' density rises across each row's cell of entry.

    It is the gentler of two slopes nearby, so that where entries start or stop does not count.
    """
    table, rows = rounded_exits.table, rounded_exits.entry == 1
    if not rows.any():
        return np.zeros(rows.size)
    own, first = grid.index(table.entry), grid.index(table.entry[rows].min())
    cells, kind = np.unique(own[rows], return_inverse=True)
    counts = np.bincount(kind, table.counts[rows])
    around = np.maximum(own, first + 1) + np.array([[-1], [0], [1]])
    place = np.searchsorted(cells, around).clip(max=cells.size - 1)
    before, after = np.diff(np.log(counts[place] * (cells[place] == around) + 2), axis=0)
    return np.asarray(np.median([before, after, np.zeros(own.size)], axis=0))


def _mean_hazard(hazards: Array, lean: Array, prior: Array | float = 1.0) -> Array:
    """Return -log of the mean survival, over moments whose density is prior × exp(lean × place)."""
    weights = _WEIGHTS[:, None] * prior * np.exp(lean.clip(-_STEEPEST, _STEEPEST) * _NODES)
    least = hazards.min(axis=0)
    return np.asarray(least - np.log(np.average(np.exp(least - hazards), 0, weights)))


class ExactTimes:
    """A function from a hazard to the table with equivalent exact times.

    ``pilot`` is a first fit.
    """

    def __init__(
        self, rounded_exits: RoundedExits, grid: Rounding, x: Array, pilot: Hazard
    ) -> None:
        self._rounded_exits, self._grid, table = rounded_exits, grid, rounded_exits.table
        self._leaving: list[Array] = [np.zeros(table.counts.size)] * 3
        self._entry_rise = _entry_rise(rounded_exits, grid)
        if rounded_exits.exit.any():
            self._leaving = _drop_out(rounded_exits, grid, x, pilot)

    def __call__(self, hazard: Hazard) -> GroupedTable:
        rounded_exits, grid, (at_entry, at_exit, rise) = (
            self._rounded_exits,
            self._grid,
            self._leaving,
        )
        table = rounded_exits.table
        entry, times = table.entry.copy(), table.lower.copy()
        if (rows := rounded_exits.entry > 0).any():
            own, (start, end) = hazard.of(table.pattern[rows]), grid.cell(entry[rows])
            top, share = own.cumulative(end), rounded_exits.entry[rows]
            spans = top - own.cumulative(end - (end - start) * _NODES)
            span = _mean_hazard(spans, -at_entry[rows] - self._entry_rise[rows])
            whole = top - own.cumulative(start)
            span -= np.log(share + (1 - share) * np.exp(span - whole))
            entry[rows] = own.inverse((top - span).clip(0)).clip(start, end)
        if (rows := rounded_exits.exit).any():
            own, (start, end) = hazard.of(table.pattern[rows]), grid.cell(times[rows])
            # One that entered somewhere in this cell too stayed a third of it, not a quarter.
            prior = np.where(entry[rows] > start, _NODES ** rounded_exits.entry[rows], 1.0)
            start = np.maximum(start, entry[rows]).clip(max=end)
            hazards = own.cumulative(start + (end - start) * _NODES)
            reached = _mean_hazard(hazards, (rise - at_exit)[rows], prior)
            times[rows] = own.inverse(reached).clip(start, end)
        return replace(
            table, entry=np.where(table.failed, entry, entry.clip(max=times)), lower=times
        )


_MOST_STEPS = 30


def censored_at(batch: GroupedBatch, start: float | Array) -> GroupedBatch:
    """Return the batch as it was when the last cell began."""
    failed, alive = batch.failed, batch.alive
    late = failed.lower >= start
    moved = RiskSetChanges(failed.pattern, np.full(late.shape, start), failed.counts * late)
    alive = side_by_side(replace(alive, times=alive.times.clip(max=start)), moved)
    return GroupedBatch(replace(failed, counts=failed.counts * ~late), alive)


def fit_study_end(
    batch: GroupedBatch, cell: tuple[Any, Any], fit: Callable[[GroupedBatch], Hazard]
) -> tuple[GroupedBatch, Array]:
    """Return the batch with its last survivors at the likeliest moment, and its share of the cell.

    The earlier cells give the hazard. More failures than the whole cell explains still count
    against the model, since the share stops at 1.
    """
    (start, end), middle = cell, (cell[0] + cell[1]) / 2
    hazard, failed, alive = fit(censored_at(batch, start)), batch.failed, batch.alive
    columns = np.flatnonzero((alive.times > middle).any(axis=0))
    last = RiskSetChanges(*(values[:, columns] for values in vars(alive).values()))
    counts = last.counts * (last.times > middle)

    def across(pattern: Array) -> Array:
        own, ones = hazard.of(pattern), np.ones(pattern.shape)
        return np.asarray((own.cumulative(end * ones) - own.cumulative(start * ones)).clip(1e-300))

    widths, whole = across(failed.pattern), across(last.pattern)
    wanted = dot(failed.counts * (failed.upper > middle), widths / np.expm1(widths))
    share = np.ones((len(counts), 1))
    for _ in range(_MOST_STEPS):
        # The survivors' side of the score is convex, so Newton's steps fall steadily.
        ratios = odds_ratio(share * whole, whole)
        slope = dot(counts * whole**2, np.exp((share - 1) * whole) / -np.expm1(-whole))
        step = ((dot(counts * whole, ratios) - wanted) / slope)[:, None]
        share, before = np.nan_to_num(share - step, nan=1.0).clip(0, 1), share
        if (before - share).max() < 1e-6:
            break
    early = counts * (1 - odds_ratio(share * whole, whole))
    kept = alive.counts.astype(np.float64)
    kept[:, columns] -= early
    moved = RiskSetChanges(last.pattern, np.full(early.shape, start), early)
    return GroupedBatch(failed, side_by_side(replace(alive, counts=kept), moved)), share[:, 0]
