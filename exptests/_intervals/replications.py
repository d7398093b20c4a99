"""Replications of a whole study, for resampled bounds and likelihood-ratio tests.

A replication is stopped as the real study was. Unlike the resamples of a model check, it lets the
number of failures vary wherever the real number could. That number is most of what a short test
says about a quantile.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from exptests._data.sample import take
from exptests._design.covariate_guards import min_failures_for_fit
from exptests._distributions.base import Hazard
from exptests._models.parametric.grouped_fit import GroupedFit
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._models.parametric.resamples import ObservedUnits, failed_rows, one_row_per_unit
from exptests._numerics.batches import sums_by_key
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    GroupedTable,
    RiskSetChanges,
    concatenate_tables,
    thin_survivors,
    thin_table,
)
from exptests._recording.rounding import fit_study_end
from exptests._resampling import policy
from exptests._types import Array


def study_to_replicate(model: ParametricModel) -> GroupedFit:
    """Return the fit to replicate. A threshold model always resamples, so its data are thinned."""
    return thinned_to_limit_size(model.tabulated) if model.distribution.kinked else model.tabulated


def thinned_to_limit_size(fit: GroupedFit) -> GroupedFit:
    """Thin a large study to the size past which a likelihood ratio's distribution is settled."""
    if fit.table.n_failures <= policy.EVENTS_AT_REFITTED_LIMIT:
        return fit
    return replace(fit, table=thin_table(fit.table, policy.EVENTS_AT_REFITTED_LIMIT))


def replication_width(fit: GroupedFit) -> int:
    """Return about how many rows a replication has."""
    failed, alive = with_fewer_survivor_rows(fit.table, fit.hazard).split()
    return int(failed.counts.sum() + alive.counts.size)


def with_fewer_survivor_rows(table: GroupedTable, hazard: Hazard) -> GroupedTable:
    """Represent the survivors by fewer, weighted rows.

    Each covariate pattern is reduced separately, so that a rare one keeps its units. If the
    patterns are very many, as with a measured covariate, a weighted sample of them is kept.
    """
    max_rows = max(policy.SURVIVOR_ROWS_PER_PATTERN_OF_BOUND, 2 * table.n_failures)
    crowded = np.flatnonzero(np.bincount(table.pattern) > max_rows)
    reduced = (
        thin_survivors(take(table, table.pattern == pattern), max_rows) for pattern in crowded
    )
    table = concatenate_tables(take(table, ~np.isin(table.pattern, crowded)), *reduced)
    return thin_survivors(
        table, policy.MIN_GAIN_FROM_WEIGHTED_ROWS * max_rows, table.hazard_while_working(hazard)
    )


class Replications(ABC):
    """A simulator of the whole study, under given parameters and one rule for stopping.

    Attributes
    ----------
    likelihood : the likelihood for the replications' numbering of the covariate patterns.
    hazard : that of each pattern, at the given parameters.
    units_per_pattern : the number of units with each pattern, shape (n_patterns,).
    width : about how many rows a replication has.
    """

    def __init__(self, likelihood: ParametricLikelihood, theta: Array, units: GroupedTable) -> None:
        self.likelihood, self.width = likelihood, units.counts.size
        self.hazard = self.hazard_at(theta)
        self.units_per_pattern = np.bincount(units.pattern, units.counts).astype(np.int64)

    def hazard_at(self, theta: Array) -> Hazard:
        return self.likelihood.hazard(theta[None]).first_sample()

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        """Draw a batch of ``size`` replications."""
        return self.draw_from(self.hazard, size, rng)[0]

    @abstractmethod
    def draw_from(
        self, hazard: Hazard, size: int, rng: np.random.Generator
    ) -> tuple[GroupedBatch, GroupedBatch]:
        """Draw the same study under any hazard: as it is recorded, and with its exact times."""

    def would_be_fitted(self, batch: GroupedBatch) -> Array:
        """Mark the replications that have the failures which `fit_model` asks of real data."""
        needed = min_failures_for_fit(self.likelihood.covariates.columns.size)
        return np.asarray(batch.failed.counts.sum(axis=1) >= needed)


def replications(fit: GroupedFit, theta: Array) -> Replications:
    """Infer from the data how the study was stopped, and return its simulator at ``theta``."""
    table, hazard = fit.table, fit.likelihood.hazard(theta[None]).first_sample()
    is_exact_from_new = (table.lower == table.exits).all() and not table.entry.any()
    if is_exact_from_new and all_units_fail(hazard):
        for stopping_rule in (_StoppedByCountInEachPattern, _StoppedByTotalCount):
            if stopping_rule.matches(table):
                return stopping_rule(fit, theta)
    return _StoppedByTime(fit, theta, hazard)


def all_units_fail(hazard: Hazard) -> bool:
    return bool(np.isinf(hazard.at_infinity).all())


def exact_log_likelihoods(batch: GroupedBatch, hazard: Hazard) -> Array:
    """Return each sample's log-likelihood up to a constant, for a batch of exact times.

    A sample that the hazard cannot produce gets the lowest float.
    """
    failed, alive, distribution = batch.failed, batch.alive, hazard.distribution
    u = distribution.time_scale.standardise(failed.lower)
    working = hazard.for_patterns(failed.pattern).working
    log_densities = distribution.log_hazard(u, *working) - distribution.cumulative_hazard(
        u, *working
    )
    log_survivals = -hazard.for_patterns(alive.pattern).cumulative(alive.times)
    of_failures = np.sum(failed.counts * log_densities, axis=1, where=failed.counts != 0)
    of_survivors = np.sum(alive.counts * log_survivals, axis=1, where=alive.counts != 0)
    return np.asarray(np.fmax(of_failures + of_survivors, np.finfo(float).min))


class _StoppedByTime(Replications):
    """Each unit is followed to an age that does not depend on the failures."""

    def __init__(self, fit: GroupedFit, theta: Array, hazard: Hazard) -> None:
        table = with_fewer_survivor_rows(fit.table, hazard)
        self._units, self._scheme = ObservedUnits(table, fit.scheme, hazard), fit.scheme
        super().__init__(fit.at_estimate.select(self._units.patterns), theta, self._units.table)
        # If some units never fail, the study cannot have waited for them all.
        self._end = np.inf if all_units_fail(hazard) else float(fit.table.exits.max())

    def draw_from(
        self, hazard: Hazard, size: int, rng: np.random.Generator
    ) -> tuple[GroupedBatch, GroupedBatch]:
        failures, survivors, lifetimes = self._units.draw(
            hazard, size, rng, _keep_all_failures, self._end
        )
        recorded = self._scheme.grouped_batch(failures, survivors, self.hazard)
        if (closing := self._scheme.study_end_cell) is not None:
            recorded = fit_study_end(recorded, closing, self.likelihood.refit)[0]
        exact_failures = replace(failures, lower=lifetimes, upper=lifetimes)
        return recorded, GroupedBatch.of(exact_failures, survivors)


def _keep_all_failures(failures: Array, _: np.random.Generator) -> tuple[Array, Array, Array]:
    """Return the row and the count of every failure, and a factor of 1 on the survivors' counts.

    ``failures`` counts those of each row, shape (n_replications, n_rows). Replications with fewer
    than the most are padded with counts of 0.
    """
    totals = failures.sum(axis=1, keepdims=True)
    positions = np.arange(max(int(totals.max()), 1))
    return failed_rows(failures, positions), 1.0 * (positions < totals), np.ones(1)


class _OrderedFailureTimes:
    """A sampler of the failure times of a table, in rising order within each covariate pattern.

    The table's rows are sorted by pattern, with one row for each failure. A row of survivors leaves
    at the failure in the row before it. From one failure to the next, the cumulative hazard rises
    by a standard exponential variable over the number at risk.
    """

    def __init__(self, pattern: Array, counts: Array, failed: Array) -> None:
        self._pattern = pattern
        self._pattern_starts = np.searchsorted(pattern, pattern, "left")
        pattern_ends = np.searchsorted(pattern, pattern, "right")
        units_before = np.append(0, np.cumsum(counts))
        n_at_risk = units_before[pattern_ends] - units_before[:-1]
        self._mean_steps = failed / n_at_risk

    def draw(self, hazard: Hazard, size: int, rng: np.random.Generator) -> Array:
        """Draw the time of each row, shape (size, n_rows)."""
        steps = rng.standard_exponential((size, self._mean_steps.size)) * self._mean_steps
        totals = np.cumsum(steps, axis=1)
        of_previous_patterns = (totals - steps)[:, self._pattern_starts]
        return hazard.for_patterns(self._pattern).inverse(totals - of_previous_patterns)


class _StoppedByCountInEachPattern(Replications):
    """Survivors leave at given failures of their own pattern: Type II or progressive censoring."""

    def __init__(self, fit: GroupedFit, theta: Array) -> None:
        self._units = units = one_row_per_unit(fit.table, fit.table.failed)
        super().__init__(fit.at_estimate, theta, units)
        self._times = _OrderedFailureTimes(units.pattern, units.counts, units.failed)

    @staticmethod
    def matches(table: GroupedTable) -> bool:
        """Say whether every row of survivors has the time and the pattern of the row before it."""
        like_previous = (np.diff(table.lower) == 0) & (np.diff(table.pattern) == 0)
        return bool((table.failed | np.append(False, like_previous)).all())

    def draw_from(
        self, hazard: Hazard, size: int, rng: np.random.Generator
    ) -> tuple[GroupedBatch, GroupedBatch]:
        units = self._units
        columns = np.broadcast_arrays(
            units.pattern, self._times.draw(hazard, size, rng), 1.0 * units.counts
        )
        pattern, times, counts = (column[:, units.failed] for column in columns)
        alive = RiskSetChanges(*(column[:, ~units.failed] for column in columns))
        batch = GroupedBatch(FailureIntervals(pattern, times, times, counts), alive)
        return batch, batch


class _StoppedByTotalCount(Replications):
    """All the patterns stop together, when a given number of units have failed among them."""

    def __init__(self, fit: GroupedFit, theta: Array) -> None:
        self._n_failures = fit.table.n_failures
        super().__init__(fit.at_estimate, theta, fit.table)
        # Any one pattern might have all the failures. Its last row stands for its other units too.
        n_rows = self.units_per_pattern.clip(max=self._n_failures)
        self._pattern, counts = np.repeat(np.arange(n_rows.size), n_rows), np.ones(n_rows.sum())
        counts[np.cumsum(n_rows) - 1] += self.units_per_pattern - n_rows
        self._times = _OrderedFailureTimes(self._pattern, counts, np.ones(counts.size))
        self.width = counts.size

    @staticmethod
    def matches(table: GroupedTable) -> bool:
        """Say whether all the survivors left at the last failure."""
        failed, alive = table.split()
        return bool((alive.lower == failed.lower.max()).all())

    def draw_from(
        self, hazard: Hazard, size: int, rng: np.random.Generator
    ) -> tuple[GroupedBatch, GroupedBatch]:
        times = self._times.draw(hazard, size, rng)
        earliest = np.argpartition(times, self._n_failures - 1, axis=1)[:, : self._n_failures]
        pattern, times = self._pattern[earliest], np.take_along_axis(times, earliest, axis=1)
        counts, n_patterns = np.ones(times.shape), self.units_per_pattern.size
        n_survivors = self.units_per_pattern - sums_by_key(pattern, counts, n_patterns)
        study_end = times.max(axis=1, keepdims=True)
        alive = np.broadcast_arrays(np.arange(n_patterns), study_end, n_survivors)
        batch = GroupedBatch(
            FailureIntervals(pattern, times, times, counts), RiskSetChanges(*alive)
        )
        return batch, batch
