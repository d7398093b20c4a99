"""Grouped data: failures that are known only to an interval, or *cell*, with their counts.

The module has four parts.

1. A `GroupedTable` is one sample, as rows of identical units. `merge_identical_rows` and
   `join_split_rows` put it in a form that does not depend on how the user arranged the rows, and
   `thinned` and `thin_survivors` shrink it.
2. A `GroupedBatch` is many samples, one in each row of its arrays, as the likelihood takes them.
3. On the scale of the cumulative hazard a lifetime is a standard exponential, so its mean, its
   quantiles and its information inside a cell have formulas. So has the life table's likelihood.
4. `GroupedFits` turns a fitted batch into residuals that a statistic for exact times can take.
"""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import sums_of_minima
from exptests._data.sample import CountedSample, Sample, take
from exptests._distributions.base import Hazard
from exptests._numerics.batches import dot, representative_rows, systematic_sample
from exptests._types import Array

# The EM steps for a life table in which some failures were at risk for only part of their cell.
_N_EM_STEPS = 50
# A cell that is narrower than this, relative to its end, or that starts past this cumulative
# hazard, is taken as a point. Its density would overflow.
_MIN_RELATIVE_WIDTH = 1e-9
_MAX_CELL_START = 600.0


@dataclass(frozen=True, eq=False)
class GroupedTable:
    """A *table*: rows of identical units that entered at ``entry`` and failed in (lower, upper].

    Each array has the shape (n_rows,), or (n_samples, n_rows) for the tables of a batch.

    Attributes
    ----------
    pattern : the number of the row's *covariate pattern*, which is a distinct row of the design.
    lower, upper : equal for an exact failure. A survivor was last seen working at ``lower``, and
        its ``upper`` is infinite.
    counts : the number of units in the row.
    """

    pattern: Array
    entry: Array
    lower: Array
    upper: Array
    counts: Array

    @classmethod
    def of_sample(cls, sample: Sample, counts: Array) -> "GroupedTable":
        """Make a table of exact times, in which each row has a pattern of its own."""
        entry = np.zeros(sample.n_obs) if sample.entry is None else sample.entry
        upper = np.where(True if sample.events is None else sample.events, sample.times, np.inf)
        return cls(np.arange(sample.n_obs), entry, sample.times, upper, counts)

    @property
    def failed(self) -> Array:
        return np.asarray(np.isfinite(self.upper))

    @property
    def n_failures(self) -> int:
        return int(self.counts[self.failed].sum())

    @property
    def exits(self) -> Array:
        """The time at which each row was last observed."""
        return np.where(self.failed, self.upper, self.lower)

    def hazard_while_working(self, hazard: Hazard) -> Array:
        """Return each row's cumulative hazard from its entry until it was last known to work."""
        row_hazard = hazard.for_patterns(self.pattern)
        return np.asarray(row_hazard.cumulative(self.lower) - row_hazard.cumulative(self.entry))

    def split(self) -> tuple["GroupedTable", "GroupedTable"]:
        """Return the failures, and the survivors."""
        return take(self, self.failed), take(self, ~self.failed)


def concatenate_tables(*tables: GroupedTable) -> GroupedTable:
    """Return one table with the rows of all these."""
    fields = zip(*(vars(table).values() for table in tables), strict=True)
    return GroupedTable(*map(np.concatenate, fields))


def group_rows(*keys: Array) -> tuple[Array, Array]:
    """Group the rows that agree in every key, and number the groups in the keys' sorted order.

    Returns the position of one row of each group, and the group of each row.
    """
    varying = [key for key in keys[::-1] if (key != key[0]).any()] or [keys[0]]
    order = np.lexsort(varying)
    differs = np.any([key[order][1:] != key[order][:-1] for key in varying], axis=0)
    opens_group = np.append(True, differs)
    group = np.empty(order.size, np.intp)
    group[order] = np.cumsum(opens_group) - 1
    return order[opens_group], group


def merge_identical_rows(table: GroupedTable) -> GroupedTable:
    """Sort the table, make identical rows one, and drop the empty ones."""
    table = take(table, table.counts > 0)
    first, group = group_rows(table.pattern, table.lower, table.upper, table.entry)
    return replace(take(table, first), counts=np.bincount(group, table.counts).astype(np.int64))


def join_split_rows(
    table: GroupedTable, brief: Array, rounded: Array | bool = False
) -> GroupedTable:
    """Join each survivor to a unit of the same pattern that enters just as it leaves.

    This undoes any splitting of a unit's follow-up into several rows. Only the times of entries and
    exits carry information, not which belong together, so among those that remain the earliest
    entry is given the earliest exit.

    Parameters
    ----------
    brief : the rows that enter and leave inside one cell. They keep their own entry, unless they
        are joined.
    rounded : the rows whose entry is rounded. Different units can share such a time by chance, so
        they are joined only where the rows look split: every such entry has its match, or most of
        the units at risk leave and return.
    """
    n_rows, counts = table.counts.size, table.counts
    # A moment is a distinct pair of a pattern and a time.
    first, moment = group_rows(np.tile(table.pattern, 2), np.append(table.entry, table.lower))
    entry_moment, exit_moment, n_moments = moment[:n_rows], moment[n_rows:], first.size
    joinable = counts * (~table.failed & ~brief)
    n_entering = np.bincount(entry_moment, counts, n_moments)
    n_leaving = np.bincount(exit_moment, counts, n_moments)
    n_joins = np.minimum(n_entering, np.bincount(exit_moment, joinable, n_moments))
    is_rounded = np.bincount(entry_moment, counts * rounded, n_moments) > 0
    if (is_rounded & (n_joins < n_entering)).any():
        change = n_entering - n_leaving
        n_at_risk = np.cumsum(change) - change
        n_joins *= ~is_rounded | (2 * n_joins > n_at_risk)

    entries = counts - _allocate(n_joins, entry_moment, counts, brief).astype(np.int64)
    exits = counts - _allocate(n_joins, exit_moment, joinable, brief).astype(np.int64)
    unchanged = entries * brief
    # Pair the k-th remaining entry with the k-th remaining exit. A new row begins wherever either
    # passes to its next row.
    by_entry = np.lexsort((table.entry, table.pattern))
    by_exit = np.lexsort((table.upper, table.lower, table.pattern))
    n_entered = np.cumsum((entries - unchanged)[by_entry])
    n_left = np.cumsum((exits - unchanged)[by_exit])
    breaks = np.union1d(n_entered, n_left)
    paired = replace(
        take(table, by_exit[np.searchsorted(n_left, breaks)]),
        entry=table.entry[by_entry[np.searchsorted(n_entered, breaks)]],
        counts=np.diff(breaks, prepend=0),
    )
    return merge_identical_rows(concatenate_tables(paired, replace(table, counts=unchanged)))


def _allocate(supply: Array, group: Array, demand: Array, served_last: Array) -> Array:
    """Share each group's supply among its rows in turn, each up to its demand."""
    order = np.lexsort((served_last, group))
    group_demand = np.bincount(group, demand, supply.size)
    of_earlier_groups = np.cumsum(group_demand) - group_demand
    of_earlier_rows = np.empty(demand.size)
    of_earlier_rows[order] = np.cumsum(demand[order]) - demand[order]
    return np.asarray((supply[group] - of_earlier_rows + of_earlier_groups[group]).clip(0, demand))


def thin_table(table: GroupedTable, n_failures: int) -> GroupedTable:
    """Return a systematic sample with ``n_failures`` failures, and the same share of survivors."""
    failed, alive = table.split()
    share = n_failures / failed.counts.sum()
    samples = (
        replace(rows, counts=systematic_sample(rows.counts, round(share * rows.counts.sum())))
        for rows in (failed, alive)
        if rows.counts.size
    )
    return merge_identical_rows(concatenate_tables(*samples))


def thin_survivors(
    table: GroupedTable, max_rows: int, hazards: Array | None = None
) -> GroupedTable:
    """Move all the survivors into a sample of at most ``max_rows`` of their rows.

    ``hazards`` is each row's cumulative hazard. Give it if that differs much between the patterns.
    """
    failed, alive = table.split()
    if alive.counts.size <= max_rows:
        return table
    survivor_hazards = 1.0 if hazards is None else hazards[~table.failed]
    rows, counts = representative_rows(alive.counts, survivor_hazards, max_rows)
    whole_counts = systematic_sample(counts, round(counts.sum()))
    return merge_identical_rows(
        concatenate_tables(failed, replace(take(alive, rows), counts=whole_counts))
    )


@dataclass(frozen=True, eq=False)
class FailureIntervals:
    """Failures in (lower, upper], or exactly at equal bounds; shape (n_samples, n_columns)."""

    pattern: Array
    lower: Array
    upper: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class RiskSetChanges:
    """Survivors that leave at these times; shape (n_samples, n_columns).

    A negative count is of units that enter. Either adds -count × H(time) to the log-likelihood.
    """

    pattern: Array
    times: Array
    counts: Array


def concatenate_changes(*changes: RiskSetChanges) -> RiskSetChanges:
    """Return the same samples with the columns of all these changes."""
    fields = zip(*(vars(change).values() for change in changes), strict=True)
    return RiskSetChanges(*map(np.hstack, fields))


@dataclass(frozen=True, eq=False)
class GroupedBatch:
    """A *batch* of grouped samples, one in each row, as the likelihood and statistics take them.

    Attributes
    ----------
    failed : the cells of the failures.
    alive : the exits of the survivors, and the late entries of all the units.
    """

    failed: FailureIntervals
    alive: RiskSetChanges

    @classmethod
    def of(cls, failed: GroupedTable, alive: GroupedTable) -> "GroupedBatch":
        """Make a batch from tables of failures and of survivors, each with one sample a row."""
        changes = [RiskSetChanges(alive.pattern, alive.lower, alive.counts)]
        for table in (failed, alive):
            if table.entry.any():
                changes.append(RiskSetChanges(table.pattern, table.entry, -table.counts))
        cells = FailureIntervals(failed.pattern, failed.lower, failed.upper, failed.counts)
        return cls(cells, concatenate_changes(*changes))

    @classmethod
    def of_table(cls, table: GroupedTable) -> "GroupedBatch":
        """Make a batch of one sample."""
        failed, alive = table.split()
        return cls.of(take(failed, None), take(alive, None))

    @property
    def exposure(self) -> Array:
        """Each sample's total time at risk, with the failures at the starts of their cells."""
        failed, alive = self.failed, self.alive
        return np.asarray(dot(failed.counts, failed.lower) + dot(alive.counts, alive.times))

    def shifted(self, shift: Array | float) -> "GroupedBatch":
        """Add ``shift`` to every time but zero."""

        def move(times: Array) -> Array:
            return np.where(times > 0, times + shift, 0.0).clip(0)

        failed = replace(self.failed, lower=move(self.failed.lower), upper=move(self.failed.upper))
        return GroupedBatch(failed, replace(self.alive, times=move(self.alive.times)))

    def scaled(self, factors: Array) -> "GroupedBatch":
        """Multiply the counts of each pattern by its factor."""
        failed, alive = self.failed, self.alive
        return GroupedBatch(
            replace(failed, counts=failed.counts * factors[failed.pattern]),
            replace(alive, counts=alive.counts * factors[alive.pattern]),
        )

    def residuals(self, hazard: Hazard) -> "GroupedBatch":
        """Replace each time by its unit's cumulative hazard, which is its Cox-Snell residual."""
        failed, alive = self.failed, self.alive
        cumulative = hazard.for_patterns(failed.pattern).cumulative
        return GroupedBatch(
            replace(failed, lower=cumulative(failed.lower), upper=cumulative(failed.upper)),
            replace(alive, times=hazard.for_patterns(alive.pattern).cumulative(alive.times)),
        )


def x_over_expm1(widths: Array) -> Array:
    """Return x / (exp(x) - 1), which is 1 - E[T | T < x] for a standard exponential T."""
    widths = widths.clip(1e-300, 700)
    return np.asarray(widths / np.expm1(widths))


def expected_residuals(lower: Array, upper: Array) -> Array:
    """Return a standard exponential's mean between two bounds; for a survivor, the lower one."""
    return np.where(np.isfinite(upper), lower + (1 - x_over_expm1(upper - lower)), lower)


def truncated_quantiles(lower: Array, upper: Array, levels: Array) -> Array:
    """Return quantiles of a standard exponential that is known to lie between the bounds."""
    return np.asarray(lower - np.log1p(levels * np.expm1(lower - upper)))


def relative_information(widths: Array) -> Array:
    """Return a grouped failure's information on the log hazard, relative to an exact failure's.

    It is x² exp(x) / (exp(x) - 1)², where the width x is the cell's cumulative hazard.
    """
    ratio = x_over_expm1(widths)
    return np.asarray(ratio * (ratio + widths))


def life_table_log_likelihood(
    failed: FailureIntervals, times: Array, counts: Array, watched: Array | None = None
) -> float:
    """Return one sample's log-likelihood under the saturated model, with a hazard for each cell.

    Different readings of rounded times are compared by their fits' shortfalls from this. A reading
    that keeps the survivors for less time raises any model's likelihood, though it explains the
    failures no better. It raises this one as much, so the difference compares fairly.

    Parameters
    ----------
    times, counts : when units were last known to work, and how many. Negative counts are entries.
    watched : the share of its cell for which each failure was at risk, if that is not all.
    """
    occupied = failed.counts > 0
    failed = take(failed, occupied)
    shares = 1.0 if watched is None else watched[occupied]
    lower, first, cell = np.unique(failed.lower, return_index=True, return_inverse=True)
    upper, n_failures = failed.upper[first], np.bincount(cell, failed.counts)
    until_start, until_end = (sums_of_minima(times, counts, edge) for edge in (lower, upper))
    # The time that units survived in each cell, in cell widths.
    survived = ((until_end - until_start) / (upper - lower)).clip(1e-12)
    hazards = np.log1p(n_failures / survived)
    # That is the maximum if each failure was at risk for its whole cell. Otherwise use EM: a cell's
    # hazard is its failures over its exposure, which includes their expected time before failing.
    if not np.all(shares == 1):
        for _ in range(_N_EM_STEPS):
            mean_residuals = 1 - x_over_expm1(hazards[cell] * shares)
            before_failing = np.bincount(cell, failed.counts * mean_residuals)
            hazards *= n_failures / (hazards * survived + before_failing)
    log_chances = np.log(-np.expm1(-hazards[cell] * shares))
    return float(np.sum(failed.counts * log_chances) - np.sum(hazards * survived))


@dataclass(frozen=True, eq=False)
class GroupedFits:
    """A batch of grouped samples, each with its own fitted hazard."""

    batch: GroupedBatch
    hazard: Hazard

    def sample(self, rng: np.random.Generator | None = None) -> Sample:
        """Return the Cox-Snell residuals, with a single value for each failure.

        The failures are `spread` over their cells, or, in a batch of one, drawn in them from
        ``rng``. A sample whose fit failed gets NaN.
        """
        residuals = self.batch.residuals(self.hazard)
        cells, alive = residuals.failed, residuals.alive
        no_fit = np.isnan(cells.upper - cells.lower).any(axis=1, keepdims=True)
        if no_fit.any():
            lower, upper = (np.where(no_fit, 0.0, end) for end in (cells.lower, cells.upper))
            cells = replace(cells, lower=lower, upper=upper)
        n_failures = np.rint(cells.counts.sum(axis=1))
        times = spread(cells, n_failures) if rng is None else _draw_in_cells(cells, rng)
        times[no_fit[:, 0]] = np.nan
        events = np.arange(times.shape[1]) < n_failures[:, None]
        times = move_off_threshold(times, events, self.hazard)
        if events.all() and not alive.counts.any():
            return Sample(times)
        after_last = None
        if alive.pattern.any():
            after_last = np.hstack([np.zeros(times.shape), self._hazard_after_last_failure(alive)])
        return CountedSample(
            np.hstack([times, alive.times]),
            np.hstack([events, np.zeros(alive.times.shape, bool)]),
            after_last=after_last,
            counts=np.hstack([events, alive.counts]).astype(np.float64),
        )

    def _hazard_after_last_failure(self, residuals: RiskSetChanges) -> Array:
        """Return the survivors' cumulative hazard since the end of the last cell with a failure."""
        failed = self.batch.failed
        last = np.max(failed.upper, axis=1, where=failed.counts > 0, initial=0.0, keepdims=True)
        by_then = self.hazard.for_patterns(residuals.pattern).cumulative(last)
        return np.asarray(residuals.counts * (residuals.times - by_then).clip(0))


def spread(cells: FailureIntervals, n_failures: Array) -> Array:
    """Place the j-th failure of each sample where j - 1/2 are expected, given the cells.

    The cells are on the scale of the cumulative hazard, and may overlap. Nothing is random. The
    result has the shape (n_samples, max(n_failures)), and a sample with fewer failures is padded
    with its last bound.
    """
    if not cells.counts.size:
        return np.empty(cells.counts.shape)
    knots, masses = _expected_failures(cells)
    n_samples, n_columns = len(knots), int(n_failures.max())
    # The number of failures that are expected by each knot. A last segment holds the padding.
    expected = np.cumsum(masses, axis=1)
    expected *= (n_failures / expected[:, -1].clip(1e-300))[:, None]
    zero = np.zeros((n_samples, 1))
    expected = np.hstack([zero, expected, zero + n_columns])
    # The allowance stops rounding error from choosing the side of a gap between two cells.
    n_placed = np.floor(expected + (0.5 + 1e-7)).astype(np.intp)
    n_in_segment = np.diff(n_placed).ravel()
    segment = np.repeat(np.arange(knots.size), n_in_segment).reshape(n_samples, n_columns)
    # Inside a segment, the survival falls in proportion to the failures that are expected. Each
    # drop is the relative change in the survival since the segment began.
    full_drops = np.expm1(-np.diff(knots, append=knots[:, -1:])).clip(1e-16 - 1)
    drop_per_failure = full_drops / np.diff(expected).clip(1e-300)
    drops = np.arange(0.5, n_columns) - expected[:, :-1].ravel()[segment]
    drops *= drop_per_failure.ravel()[segment]
    drops = np.maximum(drops, full_drops.ravel()[segment])
    return np.asarray(knots.ravel()[segment] - np.log1p(drops))


def _expected_failures(cells: FailureIntervals) -> tuple[Array, Array]:
    """Return all the bounds in order, and how many failures are expected from each to the next."""
    lower, upper = cells.lower, cells.upper
    is_point = (upper - lower <= _MIN_RELATIVE_WIDTH * upper) | (lower > _MAX_CELL_START)
    if is_point.any():
        median = truncated_quantiles(lower, upper, np.asarray(0.5))
        lower, upper = np.where(is_point, median, lower), np.where(is_point, median, upper)
    # Between its bounds, a cell's failures have the density weight × exp(-t).
    chance = np.where(is_point, np.inf, np.exp(-lower) * -np.expm1(lower - upper))
    weights = cells.counts / np.maximum(chance, 1e-290)
    knots = np.hstack([lower, upper])
    # The order is of positions in the flattened batch.
    order = np.argsort(knots, axis=1, kind="stable")
    order += knots.shape[1] * np.arange(len(knots))[:, None]
    knots = knots.ravel()[order]
    open_weights = np.cumsum(np.hstack([weights, -weights]).ravel()[order], axis=1)[:, :-1].clip(0)
    masses = open_weights * np.exp(-knots[:, :-1]) * -np.expm1(-np.diff(knots))
    if is_point.any():
        point_masses = np.hstack([cells.counts * is_point, np.zeros(is_point.shape)])
        masses += point_masses.ravel()[order[:, :-1]]
    return knots, masses


def _draw_in_cells(cells: FailureIntervals, rng: np.random.Generator) -> Array:
    """Draw each failure of a batch of one at random inside its cell."""
    cell = np.repeat(np.arange(cells.counts.size), np.rint(cells.counts[0]).astype(np.intp))
    return truncated_quantiles(cells.lower[:, cell], cells.upper[:, cell], rng.random(cell.size))


def move_off_threshold(residuals: Array, events: Array, hazard: Hazard) -> Array:
    """Move a failure that is the fitted threshold itself halfway to the next one.

    Its residual of 0 would swamp a test. Resamples are treated alike.
    """
    if not hazard.distribution.kinked:
        return residuals
    following = np.where(events & (residuals > 0), residuals, 1.0).min(axis=1, keepdims=True)
    return np.where(events & (residuals == 0), following / 2, residuals)
