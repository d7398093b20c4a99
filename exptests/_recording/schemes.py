"""How lifetimes come to be recorded, and the scheme of readouts that all units share.

Irregular inspections: make up the visits that the data do not show.

A unit's record has only the two visits around its failure. From those, a resample walks forwards
and backwards in steps that other units took at about the same age. Where every unit was inspected
once, no such step exists, and each keeps its own visit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from exptests._data.censoring import at_risk
from exptests._data.sample import Counted, take
from exptests._distributions.base import Hazard
from exptests._numerics.batches import sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    truncated_quantiles,
)
from exptests._types import Array
from exptests._work.seeds import REFERENCE, Seed

# From the units that fail in each resample, and their lifetimes, to the bounds that are recorded.
Recorder = Callable[[Array, Array], tuple[Array, Array]]
# For so many resamples: when each unit would be last seen, and how its failure would be recorded.
Observer = Callable[[int, np.random.Generator], tuple[Array, Recorder]]

_GOLDEN = (5**0.5 - 1) / 2
# A hazard of leaving that stands for "everyone", and still lets later entrants be counted.
_CERTAIN = 40.0


class RecordingScheme(ABC):
    """How lifetimes come to be recorded."""

    description: str
    # The cell in which the study ended at an unknown moment; or a column of them, for a batch.
    closing: tuple[Any, Any] | None = None

    @abstractmethod
    def observer(self, units: GroupedTable, hazard: Hazard) -> Observer:
        """Return how resamples are observed, for a table with one row for each failure."""

    @abstractmethod
    def n_cells(self, table: GroupedTable) -> float:
        """Return the number of separate intervals of age that the data tell apart."""

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        return GroupedBatch.of(failed, alive)


def imputed_times(units: GroupedTable, hazard: Hazard) -> Array:
    """Return a time for each row: a survivor's own, or one that its failure could have had."""
    failed, alive = units.split()
    upper, own = failed.upper, hazard.of(failed.pattern)
    if alive.counts.size:
        last = alive.lower.max()
        # Survivors that leave together mark the end of the study.
        if alive.counts[alive.lower == last].sum() > 1 and failed.lower.max() < last:
            upper = np.minimum(upper, last)
    lower = np.minimum(np.maximum(failed.lower, failed.entry), upper)
    levels = (0.5 + _GOLDEN * np.arange(upper.size)) % 1
    times = units.lower.copy()
    inside = own.inverse(truncated_quantiles(own.cumulative(lower), own.cumulative(upper), levels))
    times[units.failed] = inside.clip(lower, upper)
    return times


class _FollowUp:
    """The censoring times of resamples.

    Survivors keep their time. A failure draws a later one, by the reverse Kaplan-Meier curve.
    """

    def __init__(self, common_cells: "CommonCells", units: GroupedTable, hazard: Hazard) -> None:
        failed, times = units.failed, imputed_times(units, hazard)
        ages, kind = np.unique(times[~failed], return_inverse=True)
        leaving = np.bincount(kind, units.counts[~failed], ages.size)
        everyone = Counted(times, failed, units.entry, counts=units.counts)
        staying = at_risk(everyone, np.nextafter(ages, np.inf))
        self._reached = np.cumsum(np.log1p(leaving / staying.clip(0)).clip(0, _CERTAIN))
        self._before = np.append(0.0, self._reached)[np.searchsorted(ages, times[failed])]
        self._ages, self._own = (
            np.append(ages, common_cells.end),
            np.where(failed, common_cells.end, times),
        )
        self._common_cells, self._failed = common_cells, failed

    def __call__(self, size: int, rng: np.random.Generator) -> tuple[Array, Recorder]:
        limits = np.tile(self._own, (size, 1))
        if self._reached.size:
            waits = self._before + rng.standard_exponential((size, self._before.size))
            limits[:, self._failed] = self._ages[np.searchsorted(self._reached, waits)]
        return limits, lambda _, lifetimes: self._common_cells.record(lifetimes, rng)


class CommonCells(RecordingScheme):
    """Cells that are the same for every unit. Cell k is (edge(k), edge(k + 1)]."""

    # The last readout, and whether some failures are seen as they happen.
    end, watches = np.inf, False

    @abstractmethod
    def index(self, times: Array) -> Array: ...

    @abstractmethod
    def edge(self, index: Array) -> Array: ...

    def cell(self, times: Array) -> tuple[Array, Array]:
        index = self.index(times)
        return self.edge(index), self.edge(index + 1)

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self.cell(lifetimes)

    def observer(self, units: GroupedTable, hazard: Hazard) -> Observer:
        return _FollowUp(self, units, hazard)

    def grouped_batch(
        self, failed: GroupedTable, alive: GroupedTable, hazard: Hazard
    ) -> GroupedBatch:
        return self._gathered(GroupedBatch.of(failed, alive))

    def _gathered(self, batch: GroupedBatch) -> GroupedBatch:
        """Return the same batch with one column for each cell and pattern, where that is fewer."""
        if self.watches:
            return batch
        failed, alive = batch.failed, batch.alive
        if found := _totals(failed.pattern, self.index(failed.upper), failed.counts):
            failed = FailureIntervals(
                found[0], self.edge(found[1]), self.edge(found[1] + 1), found[2]
            )
        if found := _totals(
            alive.pattern, self.index(alive.times), alive.counts * (alive.times > 0)
        ):
            alive = RiskSetChanges(found[0], self.edge(found[1] + 1), found[2])
        return GroupedBatch(failed, alive)


def _totals(pattern: Array, index: Array, counts: Array) -> tuple[Array, Array, Array] | None:
    size, width = index.shape
    if width == 0 or (n_cells := float(index.max()) + 1) * (int(pattern.max()) + 1) > 2 * width:
        return None
    keys = pattern * int(n_cells) + index.astype(np.intp)
    totals = sums_by_key(keys, counts, int(keys.max()) + 1)
    if not 0 < (used := np.flatnonzero(totals.any(axis=0))).size < width:
        return None
    pattern, index = np.divmod(np.tile(used, (size, 1)), int(n_cells))
    return pattern, index, totals[:, used]


class Readouts(CommonCells):
    """A common schedule. Where it has exact failures instead, units were watched all the time."""

    description = "intervals on a common schedule"

    def __init__(self, table: GroupedTable) -> None:
        failed, alive = table.split()
        exact = failed.lower == failed.upper
        edges = np.union1d(0.0, np.append(failed.lower[~exact], failed.upper[~exact]))
        watched = np.zeros(edges.size, bool)
        watched[(np.searchsorted(edges, failed.lower[exact]) - 1).clip(0)] = True
        # Elsewhere, a unit that came or went was read out then.
        seen = np.append(alive.lower, table.entry)
        self._edges = np.union1d(edges, seen[~watched[(np.searchsorted(edges, seen) - 1).clip(0)]])
        self._watched = watched[np.searchsorted(edges, self._edges, side="right") - 1]
        self.watches = bool(watched.any())
        self.end = np.inf if watched[-1] else self._edges[-1]

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        """Say whether the schedule is common: no unit was seen inside another's interval."""
        wide = take(table, table.failed & (table.upper > table.lower))
        looks = np.unique(np.concatenate([table.entry, table.lower, table.upper]))
        return bool((looks[np.searchsorted(looks, wide.lower) + 1] == wide.upper).all())

    def index(self, times: Array) -> Array:
        return np.asarray((np.searchsorted(self._edges, times) - 1).clip(0))

    def edge(self, index: Array) -> Array:
        return self._edges.take(index, mode="clip")

    def record(self, lifetimes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        lower, upper = self.cell(lifetimes)
        watched = self._watched[self.index(lifetimes)]
        return np.where(watched, lifetimes, lower), np.where(watched, lifetimes, upper)

    def n_cells(self, table: GroupedTable) -> float:
        return np.inf if self.watches else int(np.sum(self._edges > table.entry.min()))


# A step takes at least 1 / _STEPS of the failures. A shorter one is repeated to fill that much.
_STEPS = 12
_RESAMPLES_PER_PLAN = 16
_PATTERNS_AVERAGED = 64
# With so many rows, one draw of their visits is like any other, and all resamples share it.
_ROWS_FOR_ONE_PLAN = 10_000


class _Steps:
    """The observed intervals, as steps in one direction on the scale of the failed share."""

    def __init__(
        self, start: Array, chance: Array, last: Array, width: Array, counts: Array
    ) -> None:
        order = np.argsort(start, kind="stable")
        self._start, chance, self._last = start[order], chance[order], last[order]
        self._length = np.where(self._last, 0.0, np.maximum(chance, 1 / _STEPS))
        self._width = np.where(chance < 1 / _STEPS, width[order], np.inf)
        # An interval is observed in proportion to its chance of holding the failure.
        seen = np.where(self._last, np.maximum(chance, 1 / max(counts.sum(), 1)), self._length)
        self._reached = np.append(0.0, np.cumsum(counts[order] / seen))
        self._reach = max(2, round(math.cbrt(start.size) / 2))

    def walk(self, place: Array, going: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return the places of the next visits, and the spacing of any looks on the way to each."""
        places, widths = np.zeros((_STEPS, place.size)), np.full((_STEPS, place.size), np.inf)
        place, rows = place.copy(), np.flatnonzero(going & bool(self._start.size))
        for step in range(_STEPS):
            first, last = np.searchsorted(self._start, place[rows] + [[-1e-9], [1e-9]])
            # Neighbours stand in only as far as too few steps start at this very age.
            reach = (self._reach - (last - first)).clip(0)
            low, high = self._reached.take([first - reach, last + reach], mode="clip")
            levels = low + (high - low) * rng.random(rows.size)
            chosen = np.searchsorted(self._reached[1:-1], levels, side="right")
            place[rows] += self._length[chosen]
            widths[step, rows] = np.where(self._last[chosen], np.inf, self._width[chosen])
            places[step], rows = place, rows[~self._last[chosen] & (place[rows] < 1)]
        return places.clip(max=1), widths


class Visits(RecordingScheme):
    description = "intervals from irregular inspections"

    def n_cells(self, table: GroupedTable) -> float:
        if (table.lower == table.upper).any():
            return np.inf
        ends = np.append(table.lower, table.upper[table.failed])
        return np.unique(ends[ends > table.entry.min()]).size

    def observer(self, units: GroupedTable, hazard: Hazard) -> Observer:
        return _Plans(units, hazard)


class _Plans:
    def __init__(self, units: GroupedTable, hazard: Hazard) -> None:
        self._units, failed = units, units.failed
        self._ages = np.unique(np.concatenate([[0.0], units.lower, units.upper[failed]]))
        totals = np.cumsum(units.counts)
        levels = (np.arange(_PATTERNS_AVERAGED) + 0.5) / _PATTERNS_AVERAGED
        patterns, shares = np.unique(
            units.pattern[np.searchsorted(totals, levels * totals[-1])], return_counts=True
        )
        lasting = np.exp(-hazard.of(patterns[:, None]).cumulative(self._ages[None]))
        lasting = np.sum(lasting * shares[:, None], axis=0) / _PATTERNS_AVERAGED
        span = 1 - lasting[-1]
        self._failed_shares = (1 - lasting) / span
        self._lower = np.interp(units.lower, self._ages, self._failed_shares)
        self._upper = np.interp(units.upper, self._ages, self._failed_shares)
        chance = np.where(failed, self._upper, 1 / span) - self._lower
        width, first = units.upper - units.lower, failed & (units.lower <= units.entry)

        def steps(rows: Array, start: Array, last: Array) -> _Steps:
            return _Steps(start[rows], chance[rows], last[rows], width[rows], units.counts[rows])

        self._forwards = steps(~first, self._lower, ~failed)
        self._backwards = steps(failed, 1 - self._upper, first)
        self._first, self._shared = first, None
        if units.counts.size > _ROWS_FOR_ONE_PLAN:
            self._shared = self._draw(1, Seed(0).generator(REFERENCE))

    def _ages_at(self, places: Array, moved: Array, stayed: Array) -> Array:
        """Return the age of each place of the walks, looking up only those that are new."""
        ages = np.tile(stayed, (len(places), 1))
        fresh = moved & (np.diff(places, axis=0, prepend=np.nan) != 0)
        ages[fresh] = np.interp(places[fresh], self._failed_shares, self._ages)
        for step in range(1, len(ages)):
            np.copyto(ages[step], ages[step - 1], where=moved[step] & ~fresh[step])
        return ages

    def _draw(self, n_plans: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return each unit's visits and the spacing of looks before each, with units on axis 1."""
        units = self._units
        entry, lower, upper, failed = (
            np.tile(v, n_plans) for v in (units.entry, units.lower, units.upper, units.failed)
        )
        upper = np.where(failed, upper, lower)
        start = np.tile(np.where(units.failed, self._upper, self._lower), n_plans)
        places, later_widths = self._forwards.walk(start, failed, rng)
        later = self._ages_at(places, places > start, upper)
        start = 1 - np.tile(self._lower, n_plans)
        places, widths = self._backwards.walk(start, ~np.tile(self._first, n_plans), rng)
        earlier = self._ages_at(1 - places, places > start, lower)
        visits = np.vstack(
            [entry, earlier[::-1].clip(entry, lower), lower, upper, later.clip(upper)]
        )
        whole = np.full(entry.size, np.inf)
        return visits, np.vstack([whole, whole, widths[::-1], whole, later_widths])

    def __call__(self, size: int, rng: np.random.Generator) -> tuple[Array, Recorder]:
        n, plan = self._units.counts.size, np.arange(size)[:, None] // _RESAMPLES_PER_PLAN
        plan *= self._shared is None
        visits, widths = self._shared or self._draw(int(plan[-1, 0]) + 1, rng)

        def record(units: Array, lifetimes: Array) -> tuple[Array, Array]:
            column = plan * n + units
            after = np.ones(units.shape, np.intp)
            for ages in visits[1:-1]:
                after += ages[column] < lifetimes
            lower, upper, width = (
                visits[after - 1, column],
                visits[after, column],
                widths[after, column],
            )
            looked = np.where(width > 0, lifetimes - (lifetimes - lower) % width, lifetimes)
            lower = np.where(np.isfinite(width), looked, lower)
            return lower, np.minimum(upper, lower + width)

        return visits[-1][plan * n + np.arange(n)], record
