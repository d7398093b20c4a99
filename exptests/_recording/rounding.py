"""Rounded times, whose cells all have one width, and which units may enter or leave part-way.

A *cell* is the interval of true times that are recorded as one value. A failure's cell is all that
the likelihood needs. The work here is for units that were at risk for only part of a cell.

1. If the time of such an entry or exit is exact, `Rounding` shares the unit between the two edges
   of the cell, with the weights that keep the estimates unbiased.
2. If that time is itself rounded, `EquivalentExactTimes` first finds an exact time with the same
   effect.
3. If the whole study ended at an unknown moment of its last cell, `fit_study_end` estimates it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
    concatenate_changes,
)
from exptests._recording.schemes import CommonCells
from exptests._types import Array

# The Gauss-Legendre rule for a mean over a cell. The nodes are a column of fractions of the cell.
_LEGENDRE_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(6)
_NODES = (_LEGENDRE_NODES[:, None] + 1) / 2
# The most by which the log density of entries or exits may rise or fall across one cell.
_MAX_TILT = 8.0
# The passes that fit the model of drop-out. Without covariates it has no coefficients to settle.
_N_DROP_OUT_PASSES = 6
_N_DROP_OUT_PASSES_WITHOUT_COVARIATES = 2
# A weak ridge on that model's coefficients, which keeps those of a group that never leaves finite.
_DROP_OUT_RIDGE = 0.1
# The most steps of Newton's method for the moment at which a study ended.
_MAX_STUDY_END_STEPS = 30


@dataclass(frozen=True)
class Rounding(CommonCells):
    """The scheme of rounded times. The edges of its cells are (k + start) × width, cut off at zero.

    Attributes
    ----------
    has_partial_cells : whether any unit enters or leaves inside a cell.
    """

    width: float
    start: float
    description: str = ""
    study_end_cell: tuple[Any, Any] | None = None
    has_partial_cells: bool = True

    def index(self, times: Array) -> Array:
        steps = times / self.width - self.start
        # The factor keeps a time that is an edge, but for rounding error, in the cell that it ends.
        return np.asarray(np.ceil(steps * (1 - 1e-13) - 1).clip(0))

    def edge(self, index: Array) -> Array:
        return np.asarray((index + self.start).clip(0) * self.width)

    def n_cells(self, table: GroupedTable) -> float:
        last = self.index(table.exits.max())
        first = self.index(table.entry.min() + 1e-6 * self.width)
        # A cell in which the study ended is spent on estimating that moment.
        return float(last - first + (1 if self.study_end_cell is None else 0))

    def risk_set_weights(self, rows: GroupedTable, hazard: Hazard) -> tuple[Array, Array]:
        """Return each row's weight in the risk set of its entry's cell, and in that of its exit's.

        A failure counts in full, as its cell does not show whether it was watched throughout. The
        score then has mean zero if a survivor of part of a cell counts by its `_odds_ratio`.
        """
        cumulative = hazard.for_patterns(rows.pattern).cumulative
        exit_start, exit_end = self.cell(rows.exits)
        at_entry, at_exit_start = cumulative(rows.entry), cumulative(exit_start)
        survived = (cumulative(rows.lower) - np.maximum(at_exit_start, at_entry)).clip(0)
        of_survivor = _odds_ratio(survived, cumulative(exit_end) - at_exit_start)
        exit_weights = np.where(rows.failed, 1.0, of_survivor)
        if self.study_end_cell is not None:
            exit_weights[rows.lower > self.study_end_cell[0]] = 1.0
        if not rows.entry.any():
            return np.ones(exit_weights.shape), exit_weights
        entry_start, entry_end = self.cell(rows.entry)
        at_entry_end = cumulative(entry_end)
        entry_weights = _odds_ratio(at_entry_end - at_entry, at_entry_end - cumulative(entry_start))
        # If a unit enters and leaves in one cell, the weight of its exit allows for both.
        return np.where(entry_end == exit_end, 1.0, entry_weights), exit_weights

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        """Make a batch, sharing units that enter or leave inside a cell between its two edges."""
        if not self.has_partial_cells:
            return super().grouped_batch(failed, alive, hazard)
        entry_weights, exit_weights = self.risk_set_weights(alive, hazard)
        changes = self._on_edges(alive.pattern, alive.lower, alive.counts, 1 - exit_weights)
        if alive.entry.any():
            changes += self._on_edges(alive.pattern, alive.entry, -alive.counts, entry_weights)
        if failed.entry.any():
            entry_weights, _ = self.risk_set_weights(failed, hazard)
            changes += self._on_edges(failed.pattern, failed.entry, -failed.counts, entry_weights)
        cells = FailureIntervals(failed.pattern, failed.lower, failed.upper, failed.counts)
        return self._tabulated(GroupedBatch(cells, concatenate_changes(*changes)))

    def _on_edges(
        self, pattern: Array, times: Array, counts: Array, share_at_start: Array
    ) -> list[RiskSetChanges]:
        """Move a share of each count to the start of its time's cell, and the rest to the end."""
        start, end = self.cell(times)
        return [
            RiskSetChanges(pattern, start, counts * share_at_start),
            RiskSetChanges(pattern, end, counts * (1 - share_at_start)),
        ]


def _odds_ratio(partial: Array, whole: Array) -> Array:
    """Return the odds of failing in part of a cell over the odds of failing in the whole of it.

    The arguments are the two cumulative hazards, and the odds are exp(H) - 1.
    """
    ratio = np.exp(partial - whole) * np.expm1(-partial) / np.expm1(-whole)
    return np.asarray(np.nan_to_num(ratio).clip(0, 1))


@dataclass(frozen=True)
class Timestamps(Rounding):
    """The scheme of gaps between timestamps, where the timestamps are rounded and not the gaps.

    Successive gaps share a rounded timestamp, so resamples are rounded as a whole sequence.
    """

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        phase = rng.random((len(lifetimes), 1))
        timestamps = np.floor(phase + np.cumsum(lifetimes / self.width, axis=1))
        index = np.diff(timestamps, prepend=0.0)
        return self.edge(index), self.edge(index + 1)

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        # The edges follow each sample's own mean gap, as they do the data's.
        exposure_in_steps = dot(failed.counts, self.index(failed.upper) - failed.entry / self.width)
        exposure_in_steps += dot(alive.counts, alive.lower - alive.entry) / self.width
        start = timestamp_start(failed.counts.sum(axis=1) / exposure_in_steps.clip(1e-9))
        batch = super().grouped_batch(failed, alive, hazard)
        return batch.shifted((start[:, None] - self.start) * self.width)


def timestamp_start(hazard_in_step: Array | float) -> Array:
    """Return the ``start`` of `Timestamps`, which is a little under the -1/2 of the nearest step.

    With it, the cells of an exponential gap with this cumulative hazard in one step have exactly
    the probabilities of the recorded differences.
    """
    return np.asarray(-np.log(special.exprel(-hazard_in_step)) / hazard_in_step - 1)


@dataclass(frozen=True, eq=False)
class RoundedTable:
    """A table in which some times of entry or censoring are known only to a cell.

    The table holds the end of that cell in place of each such time.

    Attributes
    ----------
    p_rounded_entry : the probability that each row's entry is such a time. It is 0 or 1, except for
        entries that were recorded as 0, of which only some were late.
    is_rounded_exit : whether each row's time of censoring is such a time.
    """

    table: GroupedTable
    p_rounded_entry: Array
    is_rounded_exit: Array


class EquivalentExactTimes:
    """A function from a hazard to the table in which each rounded entry or exit has an exact time.

    That time gives the unit the chance of failing in the cell that it has on average, over the
    moments at which it may have entered or left. The density of those moments is taken to be
    log-linear across the cell. Its rise, the *tilt*, is estimated from the entries and drop-outs.

    Parameters
    ----------
    x : the covariates of each pattern, shape (n_patterns, n_covariates).
    pilot : a first fit of the hazard of failing, which the model of drop-out needs.
    """

    def __init__(self, cells: RoundedTable, scheme: Rounding, x: Array, pilot: Hazard) -> None:
        self._cells, self._scheme = cells, scheme
        if cells.is_rounded_exit.any():
            drop_out = _fit_drop_out(cells, scheme, x, pilot)
        else:
            drop_out = _DropOut(*np.zeros((3, cells.table.counts.size)))
        # The tilt of an entry is measured back from the end of its cell.
        self._entry_tilt = -drop_out.in_entry_cell - _entry_density_rise(cells, scheme)
        self._exit_tilt = drop_out.log_rise - drop_out.in_exit_cell

    def __call__(self, hazard: Hazard) -> GroupedTable:
        table = self._cells.table
        entry, lower = table.entry.copy(), table.lower.copy()
        if (rows := self._cells.p_rounded_entry > 0).any():
            entry[rows] = self._entries(rows, hazard.for_patterns(table.pattern[rows]))
        if (rows := self._cells.is_rounded_exit).any():
            lower[rows] = self._exits(rows, hazard.for_patterns(table.pattern[rows]), entry[rows])
        entry = np.where(table.failed, entry, entry.clip(max=lower))
        return replace(table, entry=entry, lower=lower)

    def _entries(self, rows: Array, hazard: Hazard) -> Array:
        """Return the entries that give these rows their mean survival to the end of the cell."""
        start, end = self._scheme.cell(self._cells.table.entry[rows])
        at_end = hazard.cumulative(end)
        from_nodes = at_end - hazard.cumulative(end - (end - start) * _NODES)
        remaining = _hazard_of_mean_survival(from_nodes, self._entry_tilt[rows])
        # An entry that was not rounded after all was at the start of the cell.
        p_rounded, whole = self._cells.p_rounded_entry[rows], at_end - hazard.cumulative(start)
        remaining -= np.log(p_rounded + (1 - p_rounded) * np.exp(remaining - whole))
        return np.asarray(hazard.inverse((at_end - remaining).clip(0)).clip(start, end))

    def _exits(self, rows: Array, hazard: Hazard, entry: Array) -> Array:
        """Return the times of censoring at which these rows have their mean survival."""
        start, end = self._scheme.cell(self._cells.table.lower[rows])
        # A unit that also entered at an unknown moment of this cell stayed a third of it on
        # average. A uniform exit after its mean entry would give a quarter.
        prior = np.where(entry > start, _NODES ** self._cells.p_rounded_entry[rows], 1.0)
        start = np.maximum(start, entry).clip(max=end)
        at_nodes = hazard.cumulative(start + (end - start) * _NODES)
        at_exit = _hazard_of_mean_survival(at_nodes, self._exit_tilt[rows], prior)
        return np.asarray(hazard.inverse(at_exit).clip(start, end))


def _hazard_of_mean_survival(cumulative: Array, tilt: Array, prior: Array | float = 1.0) -> Array:
    """Return -log E[exp(-H)], over a fraction f of the cell with density ∝ prior × exp(tilt × f).

    ``cumulative`` has H at the `_NODES`, with the shape (n_nodes, n_rows).
    """
    weights = _NODE_WEIGHTS[:, None] * prior * np.exp(tilt.clip(-_MAX_TILT, _MAX_TILT) * _NODES)
    smallest = cumulative.min(axis=0)
    mean = np.average(np.exp(smallest - cumulative), axis=0, weights=weights)
    return np.asarray(smallest - np.log(mean))


def _entry_density_rise(cells: RoundedTable, scheme: Rounding) -> Array:
    """Estimate the rise in the log density of the entries across each row's cell of entry.

    It is the gentler of the slopes of the log counts on either side, or 0 if they differ in sign.
    So the jump where entries begin or stop does not count as a slope.
    """
    table, rounded = cells.table, cells.p_rounded_entry == 1
    if not rounded.any():
        return np.zeros(rounded.size)
    entry_cell = scheme.index(table.entry)
    occupied, position = np.unique(entry_cell[rounded], return_inverse=True)
    n_entries = np.bincount(position, table.counts[rounded])
    # Each row's cell with its two neighbours, or the first three cells for a row at the start.
    around = np.maximum(entry_cell, occupied[0] + 1) + np.array([[-1], [0], [1]])
    nearest = np.searchsorted(occupied, around).clip(max=occupied.size - 1)
    n_around = n_entries[nearest] * (occupied[nearest] == around)
    slope_before, slope_after = np.diff(np.log(n_around + 2), axis=0)
    return np.asarray(np.median([slope_before, slope_after, np.zeros(rounded.size)], axis=0))


class _DropOut(NamedTuple):
    """Each row's fitted hazard of drop-out, which is leaving the study before it ends, unfailed.

    Attributes
    ----------
    in_entry_cell, in_exit_cell : its cumulative hazard over the cells of the row's entry and exit.
    log_rise : the rise in its logarithm across the cell of the exit.
    """

    in_entry_cell: Array
    in_exit_cell: Array
    log_rise: Array


def _fit_drop_out(cells: RoundedTable, scheme: Rounding, x: Array, pilot: Hazard) -> _DropOut:
    """Fit a proportional hazards model of drop-out, with a constant baseline in each cell.

    The exposure depends on when in their cells the units left, which depends on the fit. So each
    pass imputes those times, estimates the baseline, and takes one Newton step in the coefficients.
    """
    table, exits = cells.table, cells.table.exits
    # The baseline is estimated in the cells that have a rounded exit, and in their neighbours.
    exit_cell = scheme.index(exits)
    indices = np.unique((exit_cell[cells.is_rounded_exit] + np.array([[-1], [0], [1]])).clip(0))
    position = np.searchsorted(indices, exit_cell).clip(max=indices.size - 1)
    starts, ends = scheme.edge(indices), scheme.edge(indices + 1)
    knots = np.column_stack([starts, ends]).ravel()
    # Exits in the cell in which the study ended are not drop-outs.
    last_age = np.inf if scheme.study_end_cell is None else scheme.study_end_cell[0]
    drop_outs = table.counts * (cells.is_rounded_exit & (exits <= last_age))
    n_drop_outs = np.bincount(
        position[cells.is_rounded_exit], drop_outs[cells.is_rounded_exit], indices.size
    )

    exit_start, exit_end = scheme.cell(exits)
    exit_start = np.maximum(exit_start, table.entry * (cells.p_rounded_entry == 0))
    at_start, at_end = pilot.for_patterns(table.pattern).cumulative(
        np.array([exit_start, exit_end])
    )
    failure_hazard = at_end - at_start
    entry_start, entry_end = scheme.cell(table.entry)
    mean_entry = entry_start + cells.p_rounded_entry * (entry_end - entry_start) / 2
    entry = np.where(cells.p_rounded_entry > 0, mean_entry, table.entry)

    x = x[table.pattern]
    n_rows, n_covariates = x.shape
    ones_and_x = np.vstack([np.ones(n_rows), x.T])
    coef, risk_score, in_exit_cell = np.zeros(n_covariates), np.ones(n_rows), np.zeros(n_rows)
    for _ in range(_N_DROP_OUT_PASSES if n_covariates else _N_DROP_OUT_PASSES_WITHOUT_COVARIATES):
        # Impute the mean moment of a unit that fails or leaves in its cell at a constant hazard.
        rate = (failure_hazard + in_exit_cell).clip(1e-3, 50)
        mean_exit = exit_start + (exit_end - exit_start) * (1 / rate - 1 / np.expm1(rate))
        times = np.maximum(np.where(cells.is_rounded_exit | table.failed, mean_exit, exits), entry)

        # Each cell's time at risk, weighted by the risk score, and then by each covariate too.
        weights = ones_and_x * table.counts * risk_score
        to_knots = sums_of_minima(np.append(times, entry), np.hstack([weights, -weights]), knots)
        exposures = to_knots[:, 1::2] - to_knots[:, ::2]
        exposure = exposures[0].clip(1e-9 * scheme.width)
        increments = n_drop_outs / exposure * (ends - starts)
        baseline = np.repeat(np.append(0.0, np.cumsum(increments)), 2)[1:-1]
        at_entry, at_exit, at_exit_start, at_exit_end, at_entry_start, at_entry_end = (
            risk_score * np.interp(ages, knots, baseline)
            for ages in (entry, times, exit_start, exit_end, entry_start, entry_end)
        )
        in_exit_cell = at_exit_end - at_exit_start

        if n_covariates:
            expected, mean_x = table.counts * (at_exit - at_entry), exposures[1:] / exposure
            score = (drop_outs - expected) @ x - _DROP_OUT_RIDGE * coef
            information = (x.T * expected) @ x - (mean_x * n_drop_outs) @ mean_x.T
            step = np.linalg.solve(information + _DROP_OUT_RIDGE * np.eye(n_covariates), score)
            coef += step / max(1.0, np.abs(step).max())
            risk_score = np.exp((x @ coef).clip(-30, 30))

    # The slope of the log baseline is taken between a cell's neighbours. Shrinking each cell
    # towards the common rate keeps empty ones from giving steep slopes.
    prior_exposure = exposure.sum() / (n_drop_outs.sum() + 1)
    log_rates = np.log(n_drop_outs + 1) - np.log(exposure + prior_exposure)
    usable = (exposures[0] > 1e-6 * scheme.width) & (ends <= last_age)
    neighbours = (position + np.array([[-1], [1]])).clip(0, indices.size - 1)
    before, after = np.where(usable[neighbours], neighbours, position)
    middles = (starts + ends) / 2
    slope = (log_rates[after] - log_rates[before]) / (middles[after] - middles[before] + 1e-300)
    return _DropOut(at_entry_end - at_entry_start, in_exit_cell, slope * (exit_end - exit_start))


def fit_study_end(
    batch: GroupedBatch, cell: tuple[Any, Any], fit: Callable[[GroupedBatch], Hazard]
) -> tuple[GroupedBatch, Array]:
    """Estimate the moment of its last cell at which each sample's study ended.

    The hazard is fitted to the earlier cells, and the moment is the one that best explains the
    failures in the last. More failures than the whole cell explains still count against the model,
    since the moment cannot pass its end.

    Parameters
    ----------
    cell : the start and end of the last cell: numbers, or columns with one for each sample.

    Returns
    -------
    The batch with its last survivors leaving at that moment, and the share of the cell's cumulative
    hazard that had passed by then, shape (n_samples,).
    """
    start, end = cell
    middle = (start + end) / 2
    hazard, failed, alive = fit(censored_at(batch, start)), batch.failed, batch.alive
    columns = np.flatnonzero((alive.times > middle).any(axis=0))
    pattern = alive.pattern[:, columns]
    n_survivors = alive.counts[:, columns] * (alive.times[:, columns] > middle)

    def hazard_in_cell(pattern: Array) -> Array:
        cumulative, ones = hazard.for_patterns(pattern).cumulative, np.ones(pattern.shape)
        return np.asarray((cumulative(end * ones) - cumulative(start * ones)).clip(1e-300))

    # The share solves the cell's score equation for the log hazard, in which the failures' term
    # must equal the survivors'. That is convex in the share, so Newton's steps fall steadily.
    of_failures, whole = hazard_in_cell(failed.pattern), hazard_in_cell(pattern)
    n_failures = failed.counts * (failed.upper > middle)
    failure_term = dot(n_failures, of_failures / np.expm1(of_failures))
    share = np.ones((len(n_survivors), 1))
    for _ in range(_MAX_STUDY_END_STEPS):
        survivor_term = dot(n_survivors * whole, _odds_ratio(share * whole, whole))
        slope = dot(n_survivors * whole**2, np.exp((share - 1) * whole) / -np.expm1(-whole))
        step = ((survivor_term - failure_term) / slope)[:, None]
        share, previous = np.nan_to_num(share - step, nan=1.0).clip(0, 1), share
        if (previous - share).max() < 1e-6:
            break

    # Share the survivors between the cell's two edges, as `Rounding` does.
    n_at_start = n_survivors * (1 - _odds_ratio(share * whole, whole))
    counts = alive.counts.astype(np.float64)
    counts[:, columns] -= n_at_start
    at_start = RiskSetChanges(pattern, np.full(n_at_start.shape, start), n_at_start)
    return GroupedBatch(
        failed, concatenate_changes(replace(alive, counts=counts), at_start)
    ), share[:, 0]


def censored_at(batch: GroupedBatch, start: float | Array) -> GroupedBatch:
    """Return the batch as it stood at ``start``, the start of a cell: later failures survive."""
    failed, alive = batch.failed, batch.alive
    is_later = failed.lower >= start
    times = np.full(is_later.shape, start)
    not_yet_failed = RiskSetChanges(failed.pattern, times, failed.counts * is_later)
    alive = concatenate_changes(replace(alive, times=alive.times.clip(max=start)), not_yet_failed)
    return GroupedBatch(replace(failed, counts=failed.counts * ~is_later), alive)
