"""Resamples from a grouped fit: each is recorded as the data were, refitted and spread."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from exptests._data.sample import Sample, Unrounded, check_one_by_one, failed, simplified, take
from exptests._data.sources import Source
from exptests._fitting.grouped.grouped_fit import GroupedFit, fit_batch
from exptests._fitting.rare_failures import enough_survivors
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_table import GroupedTable, coarsened, thinned
from exptests._recording.rounding import Rounding
from exptests._recording.schemes import CommonCells, RecordingScheme, imputed_times
from exptests._recording.spread import GroupedFits, truncated_quantiles
from exptests._types import Array

# From the number of failures in each row of each resample, to the rows of those that are kept, the
# count of each, and the factor on the survivors' counts.
Pick = Callable[[Array, np.random.Generator], tuple[Array, Array, Array]]


def one_row_each(table: GroupedTable, singly: Array) -> GroupedTable:
    """Expand the marked rows to one row for each of their units."""
    rows = np.repeat(np.arange(singly.size), np.where(singly, table.counts, 1))
    return take(replace(table, counts=np.where(singly, 1, table.counts)), rows)


def _survivors(pattern: Array, entry: Array, times: Array, counts: Array) -> GroupedTable:
    """Return the rows that count some units, packed to the left of each table."""
    used = counts > 0
    order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]
    used, counts = np.take_along_axis(used, order, 1), np.take_along_axis(counts, order, 1)
    entry, times = (
        np.where(used, np.take_along_axis(np.broadcast_to(v, times.shape), order, 1), 0.0)
        for v in (entry, times)
    )
    return GroupedTable(pattern[order], entry, times, np.full(order.shape, np.inf), counts)


class RecordedResamples(Source):
    def __init__(self, fit: GroupedFit) -> None:
        self._scheme, self._likelihood, self._hazard = fit.scheme, fit.at_estimate, fit.hazard

    @abstractmethod
    def _tables(
        self, size: int, rng: np.random.Generator
    ) -> tuple[GroupedTable, GroupedTable, RecordingScheme]:
        """Return the failures and the survivors of each resample, and how they were recorded."""

    def refits(self, size: int, rng: np.random.Generator) -> GroupedFits:
        with np.errstate(all="ignore"):
            failures, alive, scheme = self._tables(size, rng)
            batch = scheme.grouped_batch(failures, alive, self._hazard)
            return fit_batch(scheme, batch, self._likelihood.refit)[0]

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()


class ObservedUnits:
    """The data's own units under any hazard, each followed and recorded as it was in the study.

    Attributes
    ----------
    patterns : the rows of the design that are in use. Resamples number these afresh, from 0.
    table : a row for each failure, and the rows of the survivors.
    """

    def __init__(self, table: GroupedTable, scheme: RecordingScheme, hazard: Hazard) -> None:
        self.patterns, pattern = np.unique(table.pattern, return_inverse=True)
        self.hazard = hazard.of(self.patterns)
        self.table = one_row_each(replace(table, pattern=pattern), table.failed)
        self._observer = scheme.observer(self.table, self.hazard)

    def draw(
        self, size: int, rng: np.random.Generator, pick: Pick, end: float = np.inf
    ) -> tuple[GroupedTable, GroupedTable]:
        """Return the failures and the survivors of each resample. None is followed past ``end``."""
        units, hazard = self.table, self.hazard
        limits, record = self._observer(size, rng)
        own, limits = hazard.of(units.pattern), limits.clip(max=end)
        entered, reached = own.cumulative(units.entry), own.cumulative(limits)
        chances, many = -np.expm1(entered - reached).clip(max=0), units.counts > 1
        # A unit that is followed for ever is drawn given that it fails, as not all need to.
        chances[np.isinf(limits)] = 1.0
        failures = (rng.random(chances.shape) < chances).astype(np.int64)
        failures[:, many] = rng.binomial(units.counts[many], chances[:, many])
        picked, counts, scale = pick(failures, rng)
        pattern, entry = units.pattern[picked], units.entry[picked]
        ends = np.take_along_axis(reached, picked, 1)
        lifetimes = hazard.of(pattern).inverse(
            truncated_quantiles(entered[picked], ends, rng.random(ends.shape))
        )
        lifetimes = lifetimes.clip(entry, np.take_along_axis(limits, picked, 1))
        alive = _survivors(units.pattern, units.entry, limits, (units.counts - failures) * scale)
        return GroupedTable(pattern, entry, *record(picked, lifetimes), counts), alive


def failed_rows(failures: Array, places: Array) -> Array:
    """Return the row of the failure at each place, counting from 0 in each resample."""
    (size, n), found = failures.shape, failures.sum(axis=1, keepdims=True)
    listed = np.append(np.repeat(np.tile(np.arange(n), size), failures.ravel()), 0)
    return np.asarray(listed.take(places + np.cumsum(found, axis=0) - found, mode="clip"))


class ResamplesFromFit(RecordedResamples):
    """Lifetimes from the fit, for the data's own units, or a share of them with fewer failures.

    A statistic's null distribution depends on the number of failures, so every resample is scaled
    to the same number. Holding it fixed in the draw instead would hide a part of the variation
    under test.
    """

    def __init__(self, fit: GroupedFit, noun: str, n_failures: int | None = None) -> None:
        super().__init__(fit)
        table = fit.table if n_failures is None else thinned(fit.table, n_failures)
        most = enough_survivors(table.n_failures, int(table.pattern.max()) + 1)
        table = coarsened(table, most, table.hazards(fit.hazard))
        self._units = units = ObservedUnits(table, fit.scheme, fit.hazard)
        self.patterns, self._hazard = units.patterns, units.hazard
        self._likelihood = fit.at_estimate.select(self.patterns)
        self._n_failures = int(np.count_nonzero(units.table.failed))
        self.width = units.table.counts.size
        self.description = f"{noun}, recorded as the data were"

    def _pick(self, failures: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Pick the data's number of failures evenly from those of each resample."""
        found, wanted = failures.sum(axis=1, keepdims=True), self._n_failures
        places = (np.arange(wanted) + rng.random(found.shape)) * (found / wanted)
        # A resample with no failure gets no counts, and so no statistic.
        counts = np.broadcast_to(1.0 * (found > 0), places.shape)
        scale = np.where(found > 0, wanted / found, 0.0)
        return failed_rows(failures, places.astype(np.intp)), counts, scale

    def _tables(
        self, size: int, rng: np.random.Generator
    ) -> tuple[GroupedTable, GroupedTable, RecordingScheme]:
        return *self._units.draw(size, rng, self._pick), self._scheme

    def failures(self, size: int, rng: np.random.Generator) -> GroupedTable:
        """Return the failures of so many resamples in one table, with the fit's own patterns."""
        with np.errstate(all="ignore"):
            table = self._tables(size, rng)[0]
        return take(replace(table, pattern=self.patterns[table.pattern]), table.counts > 0)


def each_unit(fit: GroupedFit) -> Sample:
    """Return exact times that the units could have had, for a sampler to learn from."""
    if not isinstance(fit.scheme, CommonCells):
        raise ValueError(
            "A null_sampler or a published censored form cannot be used on irregular inspections, "
            "whose visits it does not draw: leave null_sampler and censoring at their defaults."
        )
    total = int(fit.table.counts.sum())
    check_one_by_one(total, "a null_sampler or a published form", "leave both at their defaults")
    units = one_row_each(fit.table, np.ones(fit.table.counts.size, bool))
    return simplified(Unrounded(imputed_times(units, fit.hazard), units.failed, units.entry))


class ResamplesFromSampler(RecordedResamples):
    """The exact draws of a sampler, which was fitted to ``sample``."""

    def __init__(self, fit: GroupedFit, source: Source, sample: Sample) -> None:
        super().__init__(fit)
        self._source, self._rate = source, sample.rate
        self.width, self.known_null = source.width, source.known_null
        self.description = f"{source.description}, recorded as the data were"

    def _tables(
        self, size: int, rng: np.random.Generator
    ) -> tuple[GroupedTable, GroupedTable, RecordingScheme]:
        batch, scheme = self._source.draw(size, rng), self._scheme
        assert isinstance(scheme, CommonCells)
        events, times = failed(batch), batch.times
        entry = np.zeros(times.shape) if batch.entry is None else batch.entry
        # A sampler may draw in any unit of time. One that uses the data's is left as it is.
        factor = max(batch.n_events, 1) / np.sum(times - entry) / self._rate
        if abs(np.log(factor)) * np.sqrt(batch.n_events) > 5:
            times, entry = times * factor, entry * factor
        events, times = events & (times <= scheme.end), times.clip(max=scheme.end)
        if isinstance(scheme, Rounding):
            closing = scheme.closing and scheme.cell(times.max(axis=1, keepdims=True))
            scheme = replace(scheme, partial=True, closing=closing)
        lower, upper = scheme.record(times, rng)
        pattern = np.zeros(times.shape, np.intp)
        alive = _survivors(pattern[0], entry, times, 1.0 * ~events)
        return GroupedTable(pattern, entry, lower, upper, 1.0 * events), alive, scheme
