"""How lifetimes come to be recorded, and the scheme of readouts that all units share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from exptests._data.sample import Counted, take
from exptests._data.total_time import at_risk
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import sums_by_key
from exptests._recording.grouped_batch import FailureIntervals, GroupedBatch, RiskSetChanges
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.spread import truncated_quantiles
from exptests._types import Array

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
        with np.errstate(divide="ignore"):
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
