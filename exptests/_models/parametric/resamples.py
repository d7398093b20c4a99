"""Resamples from a fitted parametric model, each of which is refitted.

`ExactRefits` draws exact times. A `RecordedResamples` draws lifetimes, and then rounds or inspects
them as the data were: `ResamplesFromFit` from the fit, and `ResamplesFromSampler` from a sampler.
`RareResamples` serves exact times with rare failures, at a cost that does not grow with the
number of survivors.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.censoring import CensoringDistribution
from exptests._data.sample import (
    CountedSample,
    ImputedSample,
    Residuals,
    Sample,
    check_expandable,
    failed,
    follow_up,
    simplified,
    take,
)
from exptests._distributions.base import Hazard
from exptests._models.fitted_model import RefitSource
from exptests._models.model_data import n_survivor_rows
from exptests._models.parametric.grouped_fit import GroupedFit, fit_batch
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._numerics.batches import take_in_rows
from exptests._recording.grouped_data import (
    GroupedFits,
    GroupedTable,
    move_off_threshold,
    thin_survivors,
    thin_table,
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
        """Return the fits whose ``hazard`` has a row for each sample of the batch."""
        entry = None if batch.entry is None else hazard.cumulative(batch.entry)
        reached = move_off_threshold(hazard.cumulative(batch.times), failed(batch), hazard)
        residuals = Residuals(reached, batch.events, entry)
        if batch.events is not None and has_covariates:
            # Unequal risks can hide how much hazard was run up after the last failure.
            last = np.max(batch.times, axis=1, where=batch.events, initial=0.0, keepdims=True)
            after_last = (residuals.times - hazard.cumulative(last)).clip(0, follow_up(residuals))
            residuals = replace(residuals, after_last=after_last)
        return cls(residuals, hazard, batch.counts[0] if isinstance(batch, CountedSample) else None)

    def sample(self) -> Sample:
        return self.residuals


class ExactRefits(RefitSource):
    """Resamples of exact lifetimes from the likelihood's start, censored as the data were.

    Every resample has as many failures as the data. A statistic's null distribution depends on
    that number, and letting it vary would make the test conservative.
    """

    def __init__(self, likelihood: ParametricLikelihood, data: Sample) -> None:
        self._likelihood, self._data, self.width = likelihood, data, data.n_obs
        self.description = f"refits of the {likelihood.distribution.name} model"
        self._hazard = hazard = likelihood.hazard(likelihood.start[None]).first_sample()
        self._entry = 0.0 if data.entry is None else data.entry
        self._hazard_at_entry = 0.0 if data.entry is None else hazard.cumulative(data.entry)
        self._can_rescale_time = (
            hazard.distribution.accelerated_time and np.isinf(hazard.at_infinity).all()
        )
        durations = follow_up(data)
        self._censoring = CensoringDistribution(durations, failed(data))
        self._share_censored_by_failure = self._censoring.probability_before(durations)[
            failed(data)
        ]
        # A study that stopped at a failure has both failures and survivors at its last moment.
        failed_at_end = failed(data)[durations >= durations.max() * (1 - 1e-9)]
        self._ended_at_failure = bool(failed_at_end.any() and not failed_at_end.all())

    def refits(self, size: int, rng: np.random.Generator) -> ExactFits:
        exponentials, entry = rng.standard_exponential((size, self.width)), self._data.entry
        draw = self._draw_rescaling_time if self._can_rescale_time else self._draw_rescaling_hazard
        batch = replace(draw(exponentials, rng), entry=None if entry is None else entry[None])
        hazard = self._likelihood.refit(batch)
        return ExactFits.of(batch, hazard, self._likelihood.covariates.columns.size > 0)

    def _draw_follow_up(self, size: int, rng: np.random.Generator) -> Array:
        """Draw each unit's time from entry to censoring, by Davison and Hinkley's method.

        A censored unit keeps its own, which keeps any link with its covariates. A failed one draws
        from the reverse Kaplan-Meier estimate, beyond its failure, and may be followed for ever.
        """
        durations = np.tile(follow_up(self._data), (size, 1))
        lowest = self._share_censored_by_failure
        levels = lowest + (1 - lowest) * rng.random((size, lowest.size))
        durations[:, failed(self._data)] = self._censoring.quantile(levels)
        return durations

    def _factor_and_events(self, ratios: Array) -> tuple[Array, Array]:
        """Return the factor on follow-up that gives the data's number of failures, and who fails.

        A unit fails if its ratio of lifetime to follow-up is under the factor. That stops just
        short of one more failure, or at the last one if the study did.
        """
        rank = self._data.n_events - self._ended_at_failure
        factor = np.partition(ratios, rank, axis=1)[:, rank, None]
        events = ratios <= factor if self._ended_at_failure else ratios < factor
        return factor, events

    def _draw_rescaling_time(self, exponentials: Array, rng: np.random.Generator) -> Sample:
        """Draw with all follow-up multiplied by a factor, which an accelerated-time fit absorbs."""
        lifetimes = self._hazard.inverse(exponentials + self._hazard_at_entry)
        if self._data.events is None:
            return Sample(lifetimes)
        durations = self._draw_follow_up(len(exponentials), rng)
        factor, events = self._factor_and_events((lifetimes - self._entry) / durations)
        return Sample(np.where(events, lifetimes, self._entry + factor * durations), events)

    def _draw_rescaling_hazard(self, exponentials: Array, rng: np.random.Generator) -> Sample:
        """Draw with all hazards multiplied by a factor, since no follow-up need be long enough.

        A unit that is followed for ever is drawn given that it fails.
        """
        censored_at = self._entry + self._draw_follow_up(len(exponentials), rng)
        available = self._hazard.cumulative(censored_at) - self._hazard_at_entry
        never_censored = np.isinf(censored_at)
        factor, events = np.ones(1), never_censored
        if self._data.events is not None:
            ratios = np.where(never_censored, 0.0, exponentials / available)
            factor, events = self._factor_and_events(ratios)
        hazards = exponentials / factor
        # By lack of memory, this remainder is an exponential that is truncated at the divisor.
        hazards = np.where(never_censored, hazards % available, hazards)
        lifetimes = self._hazard.inverse(hazards + self._hazard_at_entry).clip(max=censored_at)
        times = np.where(events, lifetimes, censored_at)
        return Sample(times, None if self._data.events is None else events)


# Given the number of failures in each row of each resample, returns the rows of the failures that
# are kept, the count of each, and the factor on the survivors' counts.
_PickFailures = Callable[[Array, np.random.Generator], tuple[Array, Array, Array]]


def one_row_per_unit(table: GroupedTable, singly: Array) -> GroupedTable:
    """Expand the marked rows to one row for each of their units."""
    rows = np.repeat(np.arange(singly.size), np.where(singly, table.counts, 1))
    return take(replace(table, counts=np.where(singly, 1, table.counts)), rows)


def _survivor_table(pattern: Array, entry: Array, times: Array, counts: Array) -> GroupedTable:
    """Return each resample's survivors, with the rows that count some units packed to the left."""
    used = counts > 0
    order = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max(initial=0)]

    counts = take_in_rows(counts, order)
    entries = entry[order] if entry.ndim == 1 else take_in_rows(entry, order)
    entries, exits = (
        np.where(counts > 0, ages, 0.0) for ages in (entries, take_in_rows(times, order))
    )
    return GroupedTable(pattern[order], entries, exits, np.full(counts.shape, np.inf), counts)


class RecordedResamples(RefitSource):
    """Resamples for a grouped fit, each of which is recorded as the data were, and refitted."""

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


class ObservedUnits:
    """The data's own units under any hazard, each followed and recorded as it was in the study.

    Attributes
    ----------
    patterns : the rows of the design that are in use. Resamples number these afresh, from 0.
    table : a row for each failure, and the rows of the survivors.
    """

    def __init__(self, table: GroupedTable, scheme: RecordingScheme, hazard: Hazard) -> None:
        self.patterns, pattern = np.unique(table.pattern, return_inverse=True)
        self.hazard = hazard.for_patterns(self.patterns)
        self.table = one_row_per_unit(replace(table, pattern=pattern), table.failed)
        self._observer = scheme.observer(self.table, self.hazard)

    def draw(
        self,
        hazard: Hazard,
        size: int,
        rng: np.random.Generator,
        pick: _PickFailures,
        end: float = np.inf,
    ) -> tuple[GroupedTable, GroupedTable, Array]:
        """Return each resample's recorded failures, its survivors, and its failures' exact times.

        No unit is followed past ``end``.
        """
        units = self.table
        censored_at, record = self._observer(size, rng)
        censored_at, of_rows = censored_at.clip(max=end), hazard.for_patterns(units.pattern)
        at_entry, at_censoring = of_rows.cumulative(units.entry), of_rows.cumulative(censored_at)
        probabilities = -np.expm1(at_entry - at_censoring).clip(max=0)
        # A unit that is followed for ever is drawn given that it fails, as not all need to.
        probabilities[np.isinf(censored_at)] = 1.0
        n_failed = (rng.random(probabilities.shape) < probabilities).astype(np.int64)
        several = units.counts > 1
        n_failed[:, several] = rng.binomial(units.counts[several], probabilities[:, several])

        picked, counts, survivor_factor = pick(n_failed, rng)
        pattern, entry = units.pattern[picked], units.entry[picked]
        upper = take_in_rows(at_censoring, picked)
        residuals = truncated_quantiles(at_entry[picked], upper, rng.random(upper.shape))
        lifetimes = hazard.for_patterns(pattern).inverse(residuals)
        lifetimes = lifetimes.clip(entry, take_in_rows(censored_at, picked))
        n_alive = (units.counts - n_failed) * survivor_factor
        alive = _survivor_table(units.pattern, units.entry, censored_at, n_alive)
        return GroupedTable(pattern, entry, *record(picked, lifetimes), counts), alive, lifetimes


def failed_rows(failures: Array, places: Array) -> Array:
    """Return the row of the failure at each place, counting from 0 in each resample.

    ``failures`` has the number in each row, shape (n_samples, n_rows).
    """
    (n_samples, n_rows), totals = failures.shape, failures.sum(axis=1, keepdims=True)
    # The last 0 leaves something to take, even if no resample has a failure.
    rows = np.append(np.repeat(np.tile(np.arange(n_rows), n_samples), failures.ravel()), 0)
    offsets = np.cumsum(totals, axis=0) - totals
    return np.asarray(rows.take(places + offsets, mode="clip"))


class ResamplesFromFit(RecordedResamples):
    """Lifetimes from the fit, for the data's own units or for a share that has ``n_failures``.

    A statistic's null distribution depends on the number of failures, so every resample is scaled
    to the same number. Holding it fixed in the draw instead would hide a part of the variation
    under test. ``noun`` is what a result calls the resamples.
    """

    def __init__(self, fit: GroupedFit, noun: str, n_failures: int | None = None) -> None:
        super().__init__(fit)
        table = fit.table if n_failures is None else thin_table(fit.table, n_failures)
        max_rows = n_survivor_rows(table.n_failures, int(table.pattern.max()) + 1)
        table = thin_survivors(table, max_rows, table.hazard_while_working(fit.hazard))
        self._units = units = ObservedUnits(table, fit.scheme, fit.hazard)
        self.patterns, self._hazard = units.patterns, units.hazard
        self._likelihood = fit.at_estimate.select(self.patterns)
        self._n_failures = int(np.count_nonzero(units.table.failed))
        self.width = units.table.counts.size
        self.description = f"{noun}, recorded as the data were"

    def _pick(self, failures: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Pick the data's number of failures evenly from those of each resample."""
        n_drawn, n_wanted = failures.sum(axis=1, keepdims=True), self._n_failures
        places = (np.arange(n_wanted) + rng.random(n_drawn.shape)) * (n_drawn / n_wanted)
        # A resample with no failure gets no counts, and so no statistic.
        counts = np.broadcast_to(1.0 * (n_drawn > 0), places.shape)
        survivor_factor = np.where(n_drawn > 0, n_wanted / n_drawn, 0.0)
        return failed_rows(failures, places.astype(np.intp)), counts, survivor_factor

    def _tables(
        self, size: int, rng: np.random.Generator
    ) -> tuple[GroupedTable, GroupedTable, RecordingScheme]:
        failures, alive, _ = self._units.draw(self._hazard, size, rng, self._pick)
        return failures, alive, self._scheme

    def failures(self, size: int, rng: np.random.Generator) -> GroupedTable:
        """Return the failures of ``size`` resamples in one table, with the fit's own patterns."""
        table = self._tables(size, rng)[0]
        return take(replace(table, pattern=self.patterns[table.pattern]), table.counts > 0)


def impute_unit_times(fit: GroupedFit) -> Sample:
    """Return exact times that the units could have had, for a sampler to learn from."""
    if not isinstance(fit.scheme, CommonCells):
        raise ValueError(
            "A null_sampler or a published censored form cannot be used on irregular inspections, "
            "whose visits it does not draw: leave null_sampler and censoring at their defaults."
        )
    total = int(fit.table.counts.sum())
    check_expandable(total, "a null_sampler or a published form", "leave both at their defaults")
    units = one_row_per_unit(fit.table, np.ones(fit.table.counts.size, bool))
    return simplified(ImputedSample(imputed_times(units, fit.hazard), units.failed, units.entry))


class ResamplesFromSampler(RecordedResamples):
    """The exact draws of a sampler that was fitted to ``sample``, recorded as the data were."""

    def __init__(self, fit: GroupedFit, source: Source[Sample], sample: Sample) -> None:
        super().__init__(fit)
        self._source, self._rate = source, sample.rate
        self.width, self.is_of_stated_null = source.width, source.is_of_stated_null
        self.description = f"{source.description}, recorded as the data were"

    def _tables(
        self, size: int, rng: np.random.Generator
    ) -> tuple[GroupedTable, GroupedTable, RecordingScheme]:
        batch, scheme = self._source.draw(size, rng), self._scheme
        assert isinstance(scheme, CommonCells)
        events, times = failed(batch), batch.times
        entry = np.zeros(times.shape) if batch.entry is None else batch.entry
        # A sampler may draw in any unit of time. One whose rate is within five standard errors of
        # the data's is taken to use their unit, and is left as it is.
        factor = max(batch.n_events, 1) / np.sum(times - entry) / self._rate
        if abs(np.log(factor)) * np.sqrt(batch.n_events) > 5:
            times, entry = times * factor, entry * factor
        events, times = events & (times <= scheme.end), times.clip(max=scheme.end)
        if isinstance(scheme, Rounding):
            closing = scheme.study_end_cell and scheme.cell(times.max(axis=1, keepdims=True))
            scheme = replace(scheme, has_partial_cells=True, study_end_cell=closing)
        lower, upper = scheme.record(times, rng)
        pattern = np.zeros(times.shape, np.intp)
        alive = _survivor_table(pattern[0], entry, times, 1.0 * ~events)
        return GroupedTable(pattern, entry, lower, upper, 1.0 * events), alive, scheme


class RareResamples(ResamplesFromFit):
    """Resamples of exact times with rare failures, from a weighted sample of the survivors.

    Rare failures are a Poisson process. So a resample gets the data's number of them by drawing
    more, or by dropping some at random. Counting some twice would make a check conservative.
    """

    def __init__(self, fit: GroupedFit, noun: str) -> None:
        super().__init__(fit, noun)
        table, self.description = self._units.table, f"{noun}, on sampled survivors"
        expected = table.counts * -np.expm1(-table.hazard_while_working(self._hazard))
        self._failure_shares = expected / expected.sum()

    def _pick(self, failures: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Add failures to a resample that has too few, and drop some from one that has too many."""
        n_wanted = self._n_failures
        n_missing = (n_wanted - failures.sum(axis=1)).clip(0)
        failures = failures + rng.multinomial(n_missing, self._failure_shares)
        n_drawn = failures.sum(axis=1, keepdims=True)
        # Places past a resample's last failure get keys above 1, and so are never picked.
        is_empty = np.arange(n_drawn.max()) >= n_drawn
        keys = rng.random(is_empty.shape) + is_empty
        places = np.sort(np.argsort(keys, axis=1)[:, :n_wanted], axis=1)
        return failed_rows(failures, places), np.ones(places.shape), np.ones(n_drawn.shape)
