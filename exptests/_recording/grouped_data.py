"""Rows of identical units, in a form that does not depend on how the user arranged them.

A batch of grouped samples, and what an exponential lifetime does inside an interval.

The saturated model of rounded times, against which different readings of them compare.

Turn failures that are known only to an interval into a sample that a statistic can read.
"""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import sums_of_minima
from exptests._data.sample import Counted, Sample, take
from exptests._distributions.base import Hazard
from exptests._numerics.batches import dot, representatives, systematic_sample
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class GroupedTable:
    """Rows of units that failed in (lower, upper].

    A survivor's upper bound is infinite. ``pattern`` numbers the distinct sets of covariates. In a
    batch, each array has one table a row.
    """

    pattern: Array
    entry: Array
    lower: Array
    upper: Array
    counts: Array

    @classmethod
    def of_sample(cls, sample: Sample, counts: Array) -> "GroupedTable":
        """Give each exact time a pattern of its own."""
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

    def hazards(self, hazard: Hazard) -> Array:
        """Return the hazard that a unit of each row ran up while it was known to be working."""
        own = hazard.of(self.pattern)
        return np.asarray(own.cumulative(self.lower) - own.cumulative(self.entry))

    def split(self) -> tuple["GroupedTable", "GroupedTable"]:
        """Return the failures, and the survivors."""
        return take(self, self.failed), take(self, ~self.failed)


def joined(*tables: GroupedTable) -> GroupedTable:
    return GroupedTable(*map(np.concatenate, zip(*(vars(t).values() for t in tables), strict=True)))


def group_rows(*keys: Array) -> tuple[Array, Array]:
    """Return one row of each distinct kind, in sorted order, and each row's kind."""
    varying = [key for key in keys[::-1] if (key != key[0]).any()] or [keys[0]]
    order = np.lexsort(varying)
    opens = np.append(True, np.any([key[order][1:] != key[order][:-1] for key in varying], axis=0))
    kind = np.empty(order.size, np.intp)
    kind[order] = np.cumsum(opens) - 1
    return order[opens], kind


def merged(table: GroupedTable) -> GroupedTable:
    """Sort the table, make identical rows one, and drop the empty ones."""
    table = take(table, table.counts > 0)
    first, kind = group_rows(table.pattern, table.lower, table.upper, table.entry)
    return replace(take(table, first), counts=np.bincount(kind, table.counts).astype(np.int64))


def _used_up(counts: Array, kind: Array, supply: Array, last: Array) -> Array:
    """Return what each row takes of its kind's supply. Rows marked ``last`` are served last."""
    order = np.lexsort((last, kind))
    totals = np.bincount(kind, counts, supply.size)
    before = np.empty(counts.size)
    before[order] = np.cumsum(counts[order]) - counts[order]
    return np.asarray((supply[kind] - before + (np.cumsum(totals) - totals)[kind]).clip(0, counts))


def spliced(table: GroupedTable, brief: Array, rounded: Array | bool = False) -> GroupedTable:
    """Join each survivor to a like unit that enters just as it leaves.

    Only the times of entries and exits carry information, not which belong together, so the
    earliest entry is given the earliest exit. ``brief`` rows are the exception: they enter and
    leave inside one cell, and keep their own entry unless they are joined.

    Different units can share a ``rounded`` time by chance. Those are joined only where the rows
    look split: every late entry has its match, or most of the units at risk leave and return.
    """
    n, counts = table.counts.size, table.counts
    pattern, times = np.tile(table.pattern, 2), np.append(table.entry, table.lower)
    first, kind = group_rows(pattern, times)
    leaving = counts * (~table.failed & ~brief)
    coming, going, able, n_rounded = (
        np.bincount(where, amounts, first.size)
        for where, amounts in [
            (kind[:n], counts),
            (kind[n:], counts),
            (kind[n:], leaving),
            (kind[:n], counts * rounded),
        ]
    )
    matches, present = np.minimum(coming, able), np.cumsum(coming - going) - (coming - going)
    if ((n_rounded > 0) & (matches < coming)).any():
        matches *= (n_rounded == 0) | (2 * matches > present)
    entries = counts - _used_up(counts, kind[:n], matches, brief).astype(np.int64)
    exits = counts - _used_up(leaving, kind[n:], matches, brief).astype(np.int64)
    apart = entries * brief
    by_entry = np.lexsort((table.entry, table.pattern))
    by_exit = np.lexsort((table.upper, table.lower, table.pattern))
    entered, left = np.cumsum((entries - apart)[by_entry]), np.cumsum((exits - apart)[by_exit])
    ends = np.union1d(entered, left)
    paired = replace(
        take(table, by_exit[np.searchsorted(left, ends)]),
        entry=table.entry[by_entry[np.searchsorted(entered, ends)]],
        counts=np.diff(ends, prepend=0),
    )
    return merged(joined(paired, replace(table, counts=apart)))


def thinned(table: GroupedTable, n_failures: int) -> GroupedTable:
    """Return an evenly spread share of the units, with so many failures."""
    parts = table.split()
    share = n_failures / parts[0].counts.sum()
    kept = (
        replace(part, counts=systematic_sample(part.counts, round(share * part.counts.sum())))
        for part in parts
        if part.counts.size
    )
    return merged(joined(*kept))


def coarsened(table: GroupedTable, most_rows: int, hazards: Array | None = None) -> GroupedTable:
    """Gather the survivors into a sample of their rows, if they have too many.

    ``hazards`` has what a unit of each row ran up, if that differs much between the patterns.
    """
    failed, alive = table.split()
    if alive.counts.size <= most_rows:
        return table
    own = 1.0 if hazards is None else hazards[~table.failed]
    rows, counts = representatives(alive.counts, own, most_rows)
    whole = systematic_sample(counts, round(counts.sum()))
    return merged(joined(failed, replace(take(alive, rows), counts=whole)))


@dataclass(frozen=True, eq=False)
class FailureIntervals:
    """Failures in (lower, upper], or exactly at equal bounds. Arrays have one sample a row."""

    pattern: Array
    lower: Array
    upper: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class RiskSetChanges:
    """Survivors that leave at these times. Negative counts are of units that enter."""

    pattern: Array
    times: Array
    counts: Array


def side_by_side(*changes: RiskSetChanges) -> RiskSetChanges:
    return RiskSetChanges(
        *map(np.hstack, zip(*(vars(part).values() for part in changes), strict=True))
    )


@dataclass(frozen=True, eq=False)
class GroupedBatch:
    """Grouped samples as the likelihood and the statistic read them, one sample a row."""

    failed: FailureIntervals
    alive: RiskSetChanges

    @classmethod
    def of(cls, failed: GroupedTable, alive: GroupedTable) -> "GroupedBatch":
        changes = [RiskSetChanges(alive.pattern, alive.lower, alive.counts)]
        changes += [
            RiskSetChanges(t.pattern, t.entry, -t.counts) for t in (failed, alive) if t.entry.any()
        ]
        cells = FailureIntervals(failed.pattern, failed.lower, failed.upper, failed.counts)
        return cls(cells, side_by_side(*changes))

    @classmethod
    def of_table(cls, table: GroupedTable) -> "GroupedBatch":
        """Make a batch of one sample."""
        return cls.of(*(take(part, None) for part in table.split()))

    @property
    def exposure(self) -> Array:
        """The time at risk that is certain."""
        failed, alive = self.failed, self.alive
        return np.asarray(dot(failed.counts, failed.lower) + dot(alive.counts, alive.times))

    def shifted(self, shift: Array | float) -> "GroupedBatch":
        """Move every time but zero by this much."""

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
        """Replace each time by its unit's cumulative hazard."""
        failed, alive, own = self.failed, self.alive, hazard.of(self.failed.pattern)
        return GroupedBatch(
            replace(failed, lower=own.cumulative(failed.lower), upper=own.cumulative(failed.upper)),
            replace(alive, times=hazard.of(alive.pattern).cumulative(alive.times)),
        )


def early_share(widths: Array) -> Array:
    """Return x / (exp(x) - 1): one less the mean of a standard exponential truncated at x."""
    widths = widths.clip(1e-300, 700)
    return np.asarray(widths / np.expm1(widths))


def expected_residuals(lower: Array, upper: Array) -> Array:
    """Return a standard exponential's mean between two bounds; for a survivor, the lower one."""
    return np.where(np.isfinite(upper), lower + (1 - early_share(upper - lower)), lower)


def information(widths: Array) -> Array:
    """Return the information of a failure in a cell of this hazard, relative to an exact one."""
    share = early_share(widths)
    return np.asarray(share * (share + widths))


_EM_STEPS = 50


def life_table_log_likelihood(
    failed: FailureIntervals, times: Array, counts: Array, watched: Array | None = None
) -> float:
    """Return the log-likelihood of one sample if each cell has a hazard of its own.

    ``counts`` units are last known to work at each of the ``times``; negative counts enter.
    ``watched`` is the share of its cell for which each failure was at risk, if that is not all.

    A reading that keeps the survivors for less time raises any model's likelihood, though it
    explains the failures no better. It raises this one as much, so the difference compares fairly.
    """
    seen = failed.counts > 0
    failed, shares = take(failed, seen), 1.0 if watched is None else watched[seen]
    lower, first, cell = np.unique(failed.lower, return_index=True, return_inverse=True)
    upper, failures = failed.upper[first], np.bincount(cell, failed.counts)
    before, through = (sums_of_minima(times, counts, edge) for edge in (lower, upper))
    # The time that units survived in each cell, in cell widths.
    survivors = ((through - before) / (upper - lower)).clip(1e-12)
    hazards = np.log1p(failures / survivors)
    # That is the maximum if each failure was at risk for its whole cell. Otherwise use EM: a cell's
    # hazard is its failures over its exposure, which includes their expected time before failing.
    for _ in range(0 if np.all(shares == 1) else _EM_STEPS):
        inside = np.bincount(cell, failed.counts * (1 - early_share(hazards[cell] * shares)))
        hazards *= failures / (hazards * survivors + inside)
    log_chances = np.log(-np.expm1(-hazards[cell] * shares))
    return float(np.sum(failed.counts * log_chances) - np.sum(hazards * survivors))


# Narrower or later than these, an interval's density would overflow, and it is taken as a point.
_NARROWEST = 1e-9
_LATEST = 600.0


def truncated_quantiles(lower: Array, upper: Array, levels: Array) -> Array:
    """Return quantiles of a standard exponential that is known to lie between the bounds."""
    return np.asarray(lower - np.log1p(levels * np.expm1(lower - upper)))


def _expected_failures(cells: FailureIntervals) -> tuple[Array, Array]:
    """Return all the bounds in order, and how many failures are expected from each to the next."""
    lower, upper = cells.lower, cells.upper
    point = (upper - lower <= _NARROWEST * upper) | (lower > _LATEST)
    if point.any():
        middle = truncated_quantiles(lower, upper, np.asarray(0.5))
        lower, upper = np.where(point, middle, lower), np.where(point, middle, upper)
    chance = np.where(point, np.inf, np.exp(-lower) * -np.expm1(lower - upper))
    density = cells.counts / np.maximum(chance, 1e-290)
    knots = np.hstack([lower, upper])
    order = np.argsort(knots, axis=1, kind="stable")
    order += knots.shape[1] * np.arange(len(knots))[:, None]
    knots = knots.ravel()[order]
    density = np.cumsum(np.hstack([density, -density]).ravel()[order], axis=1)[:, :-1].clip(0)
    masses = density * np.exp(-knots[:, :-1]) * -np.expm1(-np.diff(knots))
    if point.any():
        masses += np.hstack([cells.counts * point, np.zeros(point.shape)]).ravel()[order[:, :-1]]
    return knots, masses


def spread(cells: FailureIntervals, totals: Array) -> Array:
    """Place the j-th failure where j - 1/2 are expected, given the intervals.

    Nothing is random. A row with fewer than the most is filled up with its last bound.
    """
    knots, masses = _expected_failures(cells)
    reached = np.cumsum(masses, axis=1)
    reached *= (totals / reached[:, -1].clip(1e-300))[:, None]
    most, zero = int(totals.max()), np.zeros((len(knots), 1))
    reached = np.hstack([zero, reached, zero + most])
    # The allowance stops rounding error from choosing the side of a gap between two intervals.
    passed = np.floor(reached + (0.5 + 1e-7)).astype(np.intp)
    segment = np.repeat(np.arange(knots.size), np.diff(passed).ravel()).reshape(len(knots), most)
    drops = np.expm1(-np.diff(knots, append=knots[:, -1:])).clip(1e-16 - 1)
    slopes = drops / np.diff(reached).clip(1e-300)
    levels = np.arange(0.5, most) - reached[:, :-1].ravel()[segment]
    levels *= slopes.ravel()[segment]
    return np.asarray(knots.ravel()[segment] - np.log1p(np.maximum(levels, drops.ravel()[segment])))


def drawn(cells: FailureIntervals, rng: np.random.Generator) -> Array:
    """Draw each failure of one sample at random inside its interval, as a batch of one."""
    rows = np.repeat(np.arange(cells.counts.size), np.rint(cells.counts[0]).astype(np.intp))
    return truncated_quantiles(cells.lower[:, rows], cells.upper[:, rows], rng.random(rows.size))


def _after_last(batch: GroupedBatch, residuals: RiskSetChanges, hazard: Hazard) -> Array:
    """Return the hazard that survivors ran up after the last interval with a failure."""
    failed = batch.failed
    last = np.max(failed.upper, axis=1, where=failed.counts > 0, initial=0.0, keepdims=True)
    by_then = hazard.of(residuals.pattern).cumulative(last)
    return np.asarray(residuals.counts * (residuals.times - by_then).clip(0))


def off_the_threshold(residuals: Array, events: Array, hazard: Hazard) -> Array:
    """Move a failure that is the fitted threshold itself halfway to the next one.

    Its residual of 0 would swamp a test. Resamples are treated alike.
    """
    if not hazard.distribution.kinked:
        return residuals
    following = np.where(events & (residuals > 0), residuals, 1.0).min(axis=1, keepdims=True)
    return np.where(events & (residuals == 0), following / 2, residuals)


@dataclass(frozen=True, eq=False)
class GroupedFits:
    """A batch of grouped samples, each with its own fit."""

    batch: GroupedBatch
    hazard: Hazard

    def sample(self, rng: np.random.Generator | None = None) -> Sample:
        """Return the residuals, NaN where the fit failed.

        Failures are spread, or drawn from ``rng``.
        """
        residuals = self.batch.residuals(self.hazard)
        cells, alive = residuals.failed, residuals.alive
        broken = np.isnan(cells.upper - cells.lower).any(axis=1, keepdims=True)
        if broken.any():
            lower, upper = (np.where(broken, 0.0, end) for end in (cells.lower, cells.upper))
            cells = replace(cells, lower=lower, upper=upper)
        totals = np.rint(cells.counts.sum(axis=1))
        times = spread(cells, totals) if rng is None else drawn(cells, rng)
        times[broken[:, 0]] = np.nan
        events = np.arange(times.shape[1]) < totals[:, None]
        times = off_the_threshold(times, events, self.hazard)
        if events.all() and not alive.counts.any():
            return Sample(times)
        after_last = None
        if alive.pattern.any():
            after_last = _after_last(self.batch, alive, self.hazard)
            after_last = np.hstack([np.zeros(times.shape), after_last])
        return Counted(
            np.hstack([times, alive.times]),
            np.hstack([events, np.zeros(alive.times.shape, bool)]),
            after_last=after_last,
            counts=np.hstack([events, alive.counts]).astype(np.float64),
        )
