"""Rows of identical units, in a form that does not depend on how the user arranged them."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.sample import Sample, take
from exptests._lifetimes.hazard import Hazard
from exptests._resampling.thinning import representatives, systematic_sample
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
        with np.errstate(all="ignore"):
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
