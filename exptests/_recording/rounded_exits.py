"""Units that entered or left somewhere in a cell: find exact times that have the same effect.

That time gives the unit the chance of failing in the cell that it has on average, over the moments
at which it may have come or gone. How those moments lean is estimated from the drop-outs.
"""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.total_time import sums_of_minima
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.products import product, solve_definite
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.rounding import Rounding
from exptests._types import Array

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
            curvature = product(x.T * expected, x) - product(means * left, means.T)
            step = solve_definite((curvature + 0.1 * np.eye(coef.size))[None], score[None])[0]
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
