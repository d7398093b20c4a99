"""Resamples of exact times from a parametric fit, each of which is refitted.

Resamples from a grouped fit: each is recorded as the data were, refitted and spread.

Resamples of exact times with rare failures, at a cost that does not grow with the survivors.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.censoring import CensoringDistribution
from exptests._data.sample import (
    Counted,
    Residuals,
    Sample,
    Unrounded,
    check_one_by_one,
    failed,
    follow_up,
    simplified,
    take,
)
from exptests._distributions.base import Hazard
from exptests._models.model_data import enough_survivors
from exptests._models.parametric.grouped_fit import GroupedFit, fit_batch
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._recording.grouped_data import (
    GroupedFits,
    GroupedTable,
    coarsened,
    off_the_threshold,
    thinned,
    truncated_quantiles,
)
from exptests._recording.rounding import Rounding
from exptests._recording.schemes import CommonCells, RecordingScheme, imputed_times
from exptests._resampling.simulation import Source
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class ExactFits:
    """A batch of fits, with NaN where there is none, and their Cox-Snell residuals."""

    residuals: Sample
    hazard: Hazard
    weights: Array | None = None

    @classmethod
    def of(cls, batch: Sample, hazard: Hazard, has_covariates: bool) -> Self:
        entry = None if batch.entry is None else hazard.cumulative(batch.entry)
        reached = off_the_threshold(hazard.cumulative(batch.times), failed(batch), hazard)
        residuals = Residuals(reached, batch.events, entry)
        if batch.events is not None and has_covariates:
            # Unequal risks can hide how much hazard was run up after the last failure.
            last = np.max(batch.times, axis=1, where=batch.events, initial=0.0, keepdims=True)
            after_last = (residuals.times - hazard.cumulative(last)).clip(0, follow_up(residuals))
            residuals = replace(residuals, after_last=after_last)
        return cls(residuals, hazard, batch.counts[0] if isinstance(batch, Counted) else None)

    def sample(self) -> Sample:
        return self.residuals


class ExactRefits(Source):
    """Lifetimes from the fit, censored as the data were. The likelihood starts at the estimate.

    Every resample has as many failures as the data. A statistic's null distribution depends on
    that number, and letting it vary would make the test conservative.
    """

    def __init__(self, likelihood: ParametricLikelihood, data: Sample) -> None:
        self._likelihood, self._data, self.width = likelihood, data, data.n_obs
        self.description = f"refits of the {likelihood.distribution.name} model"
        self._hazard = hazard = likelihood.hazard(likelihood.start[None]).first()
        self._start = 0.0 if data.entry is None else data.entry
        self._entered = 0.0 if data.entry is None else hazard.cumulative(data.entry)
        self._can_rescale_time = (
            hazard.distribution.accelerated_time and np.isinf(hazard.bound).all()
        )
        spans = follow_up(data)
        self._censoring = CensoringDistribution(spans, failed(data))
        self._censored_by_exit = self._censoring.share_before(spans)[failed(data)]
        at_end = failed(data)[spans >= spans.max() * (1 - 1e-9)]
        self._ended_at_failure = bool(at_end.any() and not at_end.all())

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()

    def refits(self, size: int, rng: np.random.Generator) -> ExactFits:
        waits, entry = rng.standard_exponential((size, self.width)), self._data.entry
        draw = self._rescale_time if self._can_rescale_time else self._rescale_hazard
        batch = replace(draw(waits, rng), entry=None if entry is None else entry[None])
        hazard = self._likelihood.refit(batch)
        return ExactFits.of(batch, hazard, self._likelihood.covariates.columns.size > 0)

    def _censoring_spans(self, size: int, rng: np.random.Generator) -> Array:
        """Draw each unit's follow-up by Davison and Hinkley's conditional method.

        A censored unit keeps its own, which keeps any link with its covariates. A failed one draws
        from the reverse Kaplan-Meier estimate, beyond its failure, and may be followed for ever.
        """
        spans, least = np.tile(follow_up(self._data), (size, 1)), self._censored_by_exit
        levels = least + (1 - least) * rng.random((size, least.size))
        spans[:, failed(self._data)] = self._censoring.quantile(levels)
        return spans

    def _factor(self, ratios: Array) -> tuple[Array, Array]:
        """Return the ratio under which the data's number of units fail, and which units those are.

        It stops just short of one more failure, or at the last one if the study did.
        """
        rank = self._data.n_events - self._ended_at_failure
        factor = np.partition(ratios, rank, axis=1)[:, rank, None]
        return factor, ratios <= factor if self._ended_at_failure else ratios < factor

    def _rescale_time(self, waits: Array, rng: np.random.Generator) -> Sample:
        """Multiply all follow-up by one factor, which an accelerated-time fit absorbs."""
        lifetimes = self._hazard.inverse(waits + self._entered)
        if self._data.events is None:
            return Sample(lifetimes)
        spans = self._censoring_spans(len(waits), rng)
        factor, events = self._factor((lifetimes - self._start) / spans)
        return Sample(np.where(events, lifetimes, self._start + factor * spans), events)

    def _rescale_hazard(self, waits: Array, rng: np.random.Generator) -> Sample:
        """Multiply all hazards by one factor, since no follow-up need be long enough otherwise.

        A unit that is followed for ever is drawn given that it fails.
        """
        limits = self._start + self._censoring_spans(len(waits), rng)
        available, endless = self._hazard.cumulative(limits) - self._entered, np.isinf(limits)
        factor, events = np.ones(1), endless
        if self._data.events is not None:
            factor, events = self._factor(np.where(endless, 0.0, waits / available))
        # By lack of memory, this remainder is an exponential that is truncated at the divisor.
        waits = np.where(endless, (waits / factor) % available, waits / factor)
        times = np.where(
            events, self._hazard.inverse(waits + self._entered).clip(max=limits), limits
        )
        return Sample(times, None if self._data.events is None else events)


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


class RareResamples(ResamplesFromFit):
    """Resamples of a table that keeps a weighted sample of the survivors.

    Rare failures are a Poisson process. So a resample gets the data's number of them by drawing
    more, or by dropping some at random. Counting some twice would make a check conservative.
    """

    def __init__(self, fit: GroupedFit, noun: str) -> None:
        super().__init__(fit, noun)
        table, self.description = self._units.table, f"{noun}, on sampled survivors"
        expected = table.counts * -np.expm1(-table.hazards(self._hazard))
        self._shares = expected / expected.sum()

    def _pick(self, failures: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        wanted = self._n_failures
        failures = failures + rng.multinomial((wanted - failures.sum(axis=1)).clip(0), self._shares)
        found = failures.sum(axis=1, keepdims=True)
        keys = rng.random((len(found), found.max())) + (np.arange(found.max()) >= found)
        places = np.sort(np.argsort(keys, axis=1)[:, :wanted], axis=1)
        return failed_rows(failures, places), np.ones(places.shape), np.ones(found.shape)
