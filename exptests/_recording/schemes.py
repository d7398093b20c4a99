"""Recording schemes, by which a resample is censored and grouped as the data were.

A *scheme* is the rule that turns a unit's true lifetime into what is written down: either the
interval, or *cell*, in which it failed, or the age at which it was last seen working.

- In `CommonCells` every unit has the same cells. They come from `Readouts`, which are inspections
  on one schedule, or from rounding, which has a module of its own.
- With `Visits`, each unit was inspected at its own ages.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from exptests._data.censoring import at_risk
from exptests._data.sample import CountedSample, take
from exptests._distributions.base import Hazard
from exptests._numerics.batches import sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    truncated_quantiles,
)
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.seeds import REFERENCE, Seed

# (the rows that fail in each resample, their lifetimes) -> the lower and upper bounds as recorded.
_Recorder = Callable[[Array, Array], tuple[Array, Array]]
# (n_samples, rng) -> each row's censoring time, shape (n_samples, n_rows), and the recorder of the
# failures that come before it.
_Observer = Callable[[int, np.random.Generator], tuple[Array, _Recorder]]

# Its multiples, modulo 1, cover (0, 1) evenly in any run of consecutive rows.
_GOLDEN_RATIO_CONJUGATE = (5**0.5 - 1) / 2
# The jump in the cumulative hazard of censoring where every unit at risk leaves. It is finite, so
# that the curve goes on for the units that enter later.
_MAX_CENSORING_HAZARD = 40.0


class RecordingScheme(ABC):
    """The rule by which lifetimes come to be recorded.

    Attributes
    ----------
    description : what a result's ``method`` calls it.
    study_end_cell : the start and end of the last cell, if the study ended at an unknown moment of
        it. Each is a number, or a column with one for each sample of a batch.
    """

    description: str
    study_end_cell: tuple[Any, Any] | None = None

    @abstractmethod
    def observer(self, units: GroupedTable, hazard: Hazard) -> _Observer:
        """Return the function that draws how the units of each resample are followed up.

        ``units`` has one row for each failure, and ``hazard`` is the fit to it.
        """

    @abstractmethod
    def n_cells(self, table: GroupedTable) -> float:
        """Return the number of separate intervals of age that the data tell apart."""

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        """Make a batch from tables of failures and of survivors, each with one sample a row."""
        return GroupedBatch.of(failed, alive)


class CommonCells(RecordingScheme):
    """Cells that are the same for every unit. Cell k is (edge(k), edge(k + 1)].

    Attributes
    ----------
    end : the age past which no failure can be recorded.
    has_exact_failures : whether failures in some cells are recorded exactly, as they happen.
    """

    end: float = np.inf
    has_exact_failures: bool = False

    @abstractmethod
    def index(self, times: Array) -> Array:
        """Return the number of the cell that holds each time."""

    @abstractmethod
    def edge(self, index: Array) -> Array:
        """Return the start of each numbered cell."""

    def cell(self, times: Array) -> tuple[Array, Array]:
        """Return the start and the end of the cell that holds each time."""
        index = self.index(times)
        return self.edge(index), self.edge(index + 1)

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the lower and upper bounds that would be recorded for these failures."""
        return self.cell(lifetimes)

    def observer(self, units: GroupedTable, hazard: Hazard) -> _Observer:
        return _CensoringSampler(self, units, hazard)

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        return self._tabulated(GroupedBatch.of(failed, alive))

    def _tabulated(self, batch: GroupedBatch) -> GroupedBatch:
        """Return the same batch with one column for each cell and pattern, where that is fewer."""
        if self.has_exact_failures:
            return batch
        failed, alive = batch.failed, batch.alive
        if totals := _totals_by_cell(failed.pattern, self.index(failed.upper), failed.counts):
            pattern, index, counts = totals
            failed = FailureIntervals(pattern, self.edge(index), self.edge(index + 1), counts)
        counts_after_zero = alive.counts * (alive.times > 0)
        if totals := _totals_by_cell(alive.pattern, self.index(alive.times), counts_after_zero):
            pattern, index, counts = totals
            alive = RiskSetChanges(pattern, self.edge(index + 1), counts)
        return GroupedBatch(failed, alive)


def _totals_by_cell(
    pattern: Array, index: Array, counts: Array
) -> tuple[Array, Array, Array] | None:
    """Sum each sample's counts by pattern and cell, and return the same three arrays for the sums.

    Returns None if that would save no columns, or if there are too many pairs to try.
    """
    n_samples, n_columns = index.shape
    if n_columns == 0:
        return None
    n_cells, n_patterns = float(index.max()) + 1, int(pattern.max()) + 1
    if n_cells * n_patterns > 2 * n_columns:
        return None
    keys = pattern * int(n_cells) + index.astype(np.intp)
    totals = sums_by_key(keys, counts, int(keys.max()) + 1)
    occupied = np.flatnonzero(totals.any(axis=0))
    if not 0 < occupied.size < n_columns:
        return None
    pattern, index = np.divmod(np.tile(occupied, (n_samples, 1)), int(n_cells))
    return pattern, index, totals[:, occupied]


class _CensoringSampler:
    """The observer of `CommonCells`, which draws the censoring times of resamples.

    A survivor keeps its own. A failure's is known only to be later than the failure, and is drawn
    from the reverse Kaplan-Meier curve, given that.
    """

    def __init__(self, scheme: CommonCells, units: GroupedTable, hazard: Hazard) -> None:
        failed, times = units.failed, imputed_times(units, hazard)
        ages, position = np.unique(times[~failed], return_inverse=True)
        n_leaving = np.bincount(position, units.counts[~failed], ages.size)
        sample = CountedSample(times, failed, units.entry, counts=units.counts)
        n_staying = at_risk(sample, np.nextafter(ages, np.inf))
        jumps = np.log1p(n_leaving / n_staying.clip(0)).clip(0, _MAX_CENSORING_HAZARD)
        # The cumulative hazard of censoring at each of its ages, and just before each failure.
        self._cumulative = np.cumsum(jumps)
        self._at_failures = np.append(0.0, self._cumulative)[np.searchsorted(ages, times[failed])]
        self._ages = np.append(ages, scheme.end)
        self._latest_times = np.where(failed, scheme.end, times)
        self._scheme, self._failed = scheme, failed

    def __call__(self, size: int, rng: np.random.Generator) -> tuple[Array, _Recorder]:
        times = np.tile(self._latest_times, (size, 1))
        if self._cumulative.size:
            levels = self._at_failures + rng.standard_exponential((size, self._at_failures.size))
            times[:, self._failed] = self._ages[np.searchsorted(self._cumulative, levels)]
        return times, lambda _, lifetimes: self._scheme.record(lifetimes, rng)


def imputed_times(units: GroupedTable, hazard: Hazard) -> Array:
    """Return a time for each row: a survivor's own, or a quantile of the fit in a failure's cell.

    The quantiles' levels are evenly spread, and not random.
    """
    failed, alive = units.split()
    upper = failed.upper
    if alive.counts.size:
        last_exit = alive.lower.max()
        # Survivors that leave together mark the end of the study.
        if alive.counts[alive.lower == last_exit].sum() > 1 and failed.lower.max() < last_exit:
            upper = np.minimum(upper, last_exit)
    lower = np.minimum(np.maximum(failed.lower, failed.entry), upper)
    levels = (0.5 + _GOLDEN_RATIO_CONJUGATE * np.arange(upper.size)) % 1
    hazard = hazard.for_patterns(failed.pattern)
    residuals = truncated_quantiles(hazard.cumulative(lower), hazard.cumulative(upper), levels)
    times = units.lower.copy()
    times[units.failed] = hazard.inverse(residuals).clip(lower, upper)
    return times


class Readouts(CommonCells):
    """Inspections of all the units at the same ages, which are read from the data's bounds.

    Where a cell has exact failures, units are taken to have been watched throughout it.
    """

    description = "intervals on a common schedule"

    def __init__(self, table: GroupedTable) -> None:
        failed, alive = table.split()
        exact = failed.lower == failed.upper
        edges = np.union1d(0.0, np.append(failed.lower[~exact], failed.upper[~exact]))
        watched = np.zeros(edges.size, bool)
        watched[_cell_index(edges, failed.lower[exact])] = True
        # Outside the watched cells, a unit's entry or exit shows that there was a readout then.
        entries_and_exits = np.append(alive.lower, table.entry)
        is_readout = ~watched[_cell_index(edges, entries_and_exits)]
        self._edges = np.union1d(edges, entries_and_exits[is_readout])
        self._watched = watched[np.searchsorted(edges, self._edges, side="right") - 1]
        self.has_exact_failures = bool(watched.any())
        self.end = np.inf if watched[-1] else self._edges[-1]

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        """Say whether the schedule is common: no unit was seen inside another's interval."""
        intervals = take(table, table.failed & (table.upper > table.lower))
        ages = np.unique(np.concatenate([table.entry, table.lower, table.upper]))
        next_ages = ages[np.searchsorted(ages, intervals.lower) + 1]
        return bool((next_ages == intervals.upper).all())

    def index(self, times: Array) -> Array:
        return _cell_index(self._edges, times)

    def edge(self, index: Array) -> Array:
        return self._edges.take(index, mode="clip")

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        lower, upper = self.cell(lifetimes)
        watched = self._watched[self.index(lifetimes)]
        return np.where(watched, lifetimes, lower), np.where(watched, lifetimes, upper)

    def n_cells(self, table: GroupedTable) -> float:
        return np.inf if self.has_exact_failures else int(np.sum(self._edges > table.entry.min()))


def _cell_index(edges: Array, times: Array) -> Array:
    """Return the k for which each time is in (edges[k], edges[k + 1]]. Time zero is in cell 0."""
    return np.asarray((np.searchsorted(edges, times) - 1).clip(0))


class Visits(RecordingScheme):
    """Inspections at ages that differ from unit to unit.

    A unit's record has only the two visits around its failure, but in a resample it fails at
    another age. So its unseen visits are imputed: from the two that are known, it walks forwards
    and backwards in steps that other units took at about the same age. Where every unit was
    inspected once, no such step exists, and each keeps its own visit.
    """

    description = "intervals from irregular inspections"

    def n_cells(self, table: GroupedTable) -> float:
        if (table.lower == table.upper).any():
            return np.inf
        ends = np.append(table.lower, table.upper[table.failed])
        return np.unique(ends[ends > table.entry.min()]).size

    def observer(self, units: GroupedTable, hazard: Hazard) -> _Observer:
        return _VisitSampler(units, hazard)


# Each step of a walk covers at least 1 / _MAX_STEPS of the failures, so no walk has more steps. A
# shorter interval is repeated to fill one step.
_MAX_STEPS = 12
# The number of resamples that share one draw of every unit's visits, which is called a schedule.
_RESAMPLES_PER_SCHEDULE = 16
# The number of units, evenly spread through the table, over which the fitted survival is averaged.
_N_UNITS_AVERAGED = 64


class _VisitSampler:
    """The observer of `Visits`, which imputes each unit's whole schedule of visits.

    The walks measure age as a *position* from 0 to 1: the fitted probability of failing by that
    age, over that of failing by the oldest age in the data.
    """

    def __init__(self, units: GroupedTable, hazard: Hazard) -> None:
        self._units, failed = units, units.failed
        self._ages = np.unique(np.concatenate([[0.0], units.lower, units.upper[failed]]))
        cdf = 1 - _mean_survival(units, hazard, self._ages)
        self._positions = cdf / cdf[-1]
        self._lower = np.interp(units.lower, self._ages, self._positions)
        self._upper = np.interp(units.upper, self._ages, self._positions)
        self._failed_before_first_visit = failed & (units.lower <= units.entry)
        # The probability of each row's interval. A survivor's runs to infinite age.
        chance = np.where(failed, self._upper, 1 / cdf[-1]) - self._lower
        width = units.upper - units.lower

        def steps(rows: Array, start: Array, ends_walk: Array) -> _ObservedSteps:
            return _ObservedSteps(
                start[rows], chance[rows], ends_walk[rows], width[rows], units.counts[rows]
            )

        self._forwards = steps(~self._failed_before_first_visit, self._lower, ~failed)
        self._backwards = steps(failed, 1 - self._upper, self._failed_before_first_visit)
        self._shared_schedule: tuple[Array, Array] | None = None
        if units.counts.size > policy.MAX_ROWS_FOR_SEPARATE_SCHEDULES:
            self._shared_schedule = self._draw_schedules(1, Seed(0).generator(REFERENCE))

    def __call__(self, size: int, rng: np.random.Generator) -> tuple[Array, _Recorder]:
        n_rows = self._units.counts.size
        if self._shared_schedule is None:
            schedule = np.arange(size)[:, None] // _RESAMPLES_PER_SCHEDULE
            visits, spacings = self._draw_schedules(int(schedule[-1, 0]) + 1, rng)
        else:
            schedule = np.zeros((size, 1), np.intp)
            visits, spacings = self._shared_schedule

        def record(rows: Array, lifetimes: Array) -> tuple[Array, Array]:
            column = schedule * n_rows + rows
            next_visit = np.ones(rows.shape, np.intp)
            for ages in visits[1:-1]:
                next_visit += ages[column] < lifetimes
            lower, upper = visits[next_visit - 1, column], visits[next_visit, column]
            # A step that repeats a short interval has inspections inside it. A spacing of 0 repeats
            # an exact failure, and so records the lifetime itself.
            spacing = spacings[next_visit, column]
            last_seen = np.where(spacing > 0, lifetimes - (lifetimes - lower) % spacing, lifetimes)
            lower = np.where(np.isfinite(spacing), last_seen, lower)
            return lower, np.minimum(upper, lower + spacing)

        return visits[-1][schedule * n_rows + np.arange(n_rows)], record

    def _draw_schedules(self, n_schedules: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the ages of each unit's visits, and the spacing of any inspections before each.

        Both have the shape (n_visits, n_schedules × n_rows). An infinite spacing means that there
        is no inspection between two visits.
        """
        units = self._units

        def repeated(values: Array) -> Array:
            return np.tile(values, n_schedules)

        entry, lower, upper = repeated(units.entry), repeated(units.lower), repeated(units.exits)

        start = repeated(np.where(units.failed, self._upper, self._lower))
        positions, spacings_after = self._forwards.walk(start, repeated(units.failed), rng)
        ages_after = self._ages_at(positions, positions > start, upper).clip(upper)

        # The walk backwards measures positions from 1 down.
        start, walks = 1 - repeated(self._lower), ~repeated(self._failed_before_first_visit)
        positions, spacings_before = self._backwards.walk(start, walks, rng)
        ages_before = self._ages_at(1 - positions, positions > start, lower).clip(entry, lower)

        visits = np.vstack([entry, ages_before[::-1], lower, upper, ages_after])
        none = np.full(entry.size, np.inf)
        return visits, np.vstack([none, none, spacings_before[::-1], none, spacings_after])

    def _ages_at(self, positions: Array, has_moved: Array, start_ages: Array) -> Array:
        """Return the age at each position of the walks, interpolating only those that are new."""
        ages = np.tile(start_ages, (len(positions), 1))
        is_new = has_moved & (np.diff(positions, axis=0, prepend=np.nan) != 0)
        ages[is_new] = np.interp(positions[is_new], self._positions, self._ages)
        for step in range(1, len(ages)):
            np.copyto(ages[step], ages[step - 1], where=has_moved[step] & ~is_new[step])
        return ages


def _mean_survival(units: GroupedTable, hazard: Hazard, ages: Array) -> Array:
    """Return the fitted survival at these ages, averaged over a systematic sample of the units."""
    totals = np.cumsum(units.counts)
    levels = (np.arange(_N_UNITS_AVERAGED) + 0.5) / _N_UNITS_AVERAGED
    rows = np.searchsorted(totals, levels * totals[-1])
    patterns, counts = np.unique(units.pattern[rows], return_counts=True)
    survival = np.exp(-hazard.for_patterns(patterns[:, None]).cumulative(ages[None]))
    return np.asarray(np.sum(survival * counts[:, None], axis=0) / _N_UNITS_AVERAGED)


class _ObservedSteps:
    """The distribution of the step from one visit to the next, as the observed intervals show it.

    It serves one direction of the walk, and has `_VisitSampler`'s positions for ages.

    Parameters
    ----------
    start, chance : the position at which each interval begins, and its length in position, which is
        in proportion to its probability of holding the failure.
    ends_walk : whether it shows that no further visit came, as a survivor's does going forwards.
    width, counts : its length in time, and its number of units.
    """

    def __init__(
        self, start: Array, chance: Array, ends_walk: Array, width: Array, counts: Array
    ) -> None:
        order = np.argsort(start, kind="stable")
        chance = chance[order]
        self._start, self._ends_walk = start[order], ends_walk[order]
        self._length = np.where(self._ends_walk, 0.0, np.maximum(chance, 1 / _MAX_STEPS))
        is_repeated = (chance < 1 / _MAX_STEPS) & ~self._ends_walk
        self._spacing = np.where(is_repeated, width[order], np.inf)
        # An interval is observed in proportion to its chance of holding the failure. Weighting by
        # the inverse of that chance removes this length bias.
        min_chance = 1 / max(counts.sum(), 1)
        chance_observed = np.where(self._ends_walk, np.maximum(chance, min_chance), self._length)
        self._cumulative_weights = np.append(0.0, np.cumsum(counts[order] / chance_observed))
        self._min_candidates = max(2, round(math.cbrt(start.size) / 2))

    def walk(self, start: Array, walks: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw the further visits of the units that ``walks`` marks, from their ``start``.

        Returns the position after each step, and the spacing in time of any inspections inside it,
        with the shape (_MAX_STEPS, n_units). A unit whose walk has ended stays where it is.
        """
        positions = np.zeros((_MAX_STEPS, start.size))
        spacings = np.full((_MAX_STEPS, start.size), np.inf)
        position = start.copy()
        rows = np.flatnonzero(walks) if self._start.size else np.empty(0, np.intp)
        for step in range(_MAX_STEPS):
            # The step is drawn from the intervals that begin at this very position. For each that
            # they fall short of the minimum, the next nearest interval on either side is added.
            first, stop = np.searchsorted(self._start, position[rows] + [[-1e-9], [1e-9]])
            n_added = (self._min_candidates - (stop - first)).clip(0)
            ends = [first - n_added, stop + n_added]
            low, high = self._cumulative_weights.take(ends, mode="clip")
            levels = low + (high - low) * rng.random(rows.size)
            chosen = np.searchsorted(self._cumulative_weights[1:-1], levels, side="right")
            position[rows] += self._length[chosen]
            positions[step], spacings[step, rows] = position, self._spacing[chosen]
            rows = rows[~self._ends_walk[chosen] & (position[rows] < 1)]
        return positions.clip(max=1), spacings
