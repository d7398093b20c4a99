"""Irregular inspections: make up the visits that the data do not show.

A unit's record has only the two visits around its failure. From those, a resample walks forwards
and backwards in steps that other units took at about the same age. Where every unit was inspected
once, no such step exists, and each keeps its own visit.
"""

import math

import numpy as np

from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.schemes import Observer, Recorder, RecordingScheme
from exptests._types import Array
from exptests._work.seeds import REFERENCE, Seed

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
            with np.errstate(all="ignore"):
                looked = np.where(width > 0, lifetimes - (lifetimes - lower) % width, lifetimes)
            lower = np.where(np.isfinite(width), looked, lower)
            return lower, np.minimum(upper, lower + width)

        return visits[-1][plan * n + np.arange(n)], record
