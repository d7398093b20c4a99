"""The whole study over again, under any parameters, and stopped as the real one was.

Unlike the resamples of a model check, these let the number of failures vary wherever the real one
could. That number is most of what a short test says about a quantile.
"""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from exptests._data.sample import take
from exptests._design.estimable import fewest_failures, needing_a_failure
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.grouped.grouped_resampling import ObservedUnits, failed_rows, one_row_each
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot, sums_by_key
from exptests._recording.grouped_batch import FailureIntervals, GroupedBatch, RiskSetChanges
from exptests._recording.grouped_table import GroupedTable, coarsened, joined, thinned
from exptests._recording.study_end import fit_study_end
from exptests._resampling import policy
from exptests._types import Array

# So many rows of a pattern's survivors describe their follow-up well.
_ENOUGH_ROWS = 200


class Replications(ABC):
    """A source of grouped samples.

    Attributes
    ----------
    likelihood, sizes : the likelihood for their numbering of the patterns, and the units in each.
    width : about how many rows a sample has.
    """

    def __init__(self, likelihood: ParametricLikelihood, units: GroupedTable) -> None:
        self.likelihood, self.width = likelihood, units.counts.size
        self.sizes = np.bincount(units.pattern, units.counts).astype(np.int64)

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch: ...

    def would_be_fitted(self, batch: GroupedBatch) -> Array:
        """Mark the samples that have the failures which `fit_model` asks of real data."""
        x, cells = self.likelihood.covariates.x, batch.failed
        enough = cells.counts.sum(axis=1) >= fewest_failures(x.shape[1])
        for column in x.T:
            for rows, _ in needing_a_failure(column, self.sizes):
                enough &= dot(cells.counts, rows[cells.pattern]) > 0
        return np.asarray(enough)


def _with_fewer_rows(table: GroupedTable, hazard: Hazard) -> GroupedTable:
    """Gather the survivors of each pattern apart, so that a rare one keeps its own.

    If the patterns are very many, as with a measured covariate, keep a weighted sample of them.
    """
    most = max(_ENOUGH_ROWS, 2 * table.n_failures)
    crowded = np.flatnonzero(np.bincount(table.pattern) > most)
    parts = (coarsened(take(table, table.pattern == own), most) for own in crowded)
    table = joined(take(table, ~np.isin(table.pattern, crowded)), *parts)
    return coarsened(table, policy.MIN_GAIN_FROM_WEIGHTED_ROWS * most, table.hazards(hazard))


def _keep_all(failures: Array, _: np.random.Generator) -> tuple[Array, Array, Array]:
    """Keep every failure, and fill up the shorter resamples with ones that count for nothing."""
    found = failures.sum(axis=1, keepdims=True)
    places = np.arange(max(int(found.max()), 1))
    return failed_rows(failures, places), 1.0 * (places < found), np.ones(1)


class _StoppedByTime(Replications):
    """Each unit is followed to an age that does not depend on the failures."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units, self._scheme = (
            ObservedUnits(_with_fewer_rows(fit.table, hazard), fit.scheme, hazard),
            fit.scheme,
        )
        super().__init__(fit.at_estimate.select(self._units.patterns), self._units.table)
        # If some units never fail, the study cannot have waited for them all.
        self._end = np.inf if np.isinf(hazard.bound).all() else float(fit.table.exits.max())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        tables = self._units.draw(size, rng, _keep_all, self._end)
        batch = self._scheme.grouped_batch(*tables, self._units.hazard)
        if (closing := self._scheme.closing) is None:
            return batch
        return fit_study_end(batch, closing, self.likelihood.refit)[0]


class _Failures:
    """Draws of a table's exact failures, in order within each pattern.

    Each row of survivors leaves at the failure in the row before it.
    """

    def __init__(self, pattern: Array, counts: Array, failed: Array, hazard: Hazard) -> None:
        self._first, last = (np.searchsorted(pattern, pattern, side) for side in ("left", "right"))
        before, self._hazard = np.append(0, np.cumsum(counts)), hazard.of(pattern)
        # From one failure to the next, H rises by an exponential over the number at risk.
        self._means = failed / (before[last] - before[:-1])

    def times(self, size: int, rng: np.random.Generator) -> Array:
        steps = rng.standard_exponential((size, self._means.size)) * self._means
        reached = np.cumsum(steps, axis=1)
        return self._hazard.inverse(reached - (reached - steps)[:, self._first])


class _StoppedByCount(Replications):
    """Survivors leave at given failures of their own pattern: Type II or progressive censoring."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units = units = one_row_each(fit.table, fit.table.failed)
        super().__init__(fit.at_estimate, units)
        self._failures = _Failures(units.pattern, units.counts, units.failed, hazard)

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        as_before = np.append(False, (np.diff(table.lower) == 0) & (np.diff(table.pattern) == 0))
        return bool((table.failed | as_before).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        units = self._units
        columns = np.broadcast_arrays(
            units.pattern, self._failures.times(size, rng), 1.0 * units.counts
        )
        pattern, times, counts = (values[:, units.failed] for values in columns)
        alive = RiskSetChanges(*(values[:, ~units.failed] for values in columns))
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), alive)


class _StoppedTogether(Replications):
    """All the patterns stop when a given number of units have failed among them."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        table = fit.table
        self._n_failures = table.n_failures
        super().__init__(fit.at_estimate, table)
        # Any one pattern might have all the failures. Its last row stands for its other units too.
        most = self.sizes.clip(max=self._n_failures)
        self._pattern, counts = np.repeat(np.arange(most.size), most), np.ones(most.sum())
        counts[np.cumsum(most) - 1] += self.sizes - most
        self._failures = _Failures(self._pattern, counts, np.ones(counts.size), hazard)
        self.width = counts.size

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        failed, alive = table.split()
        return bool((alive.lower == failed.lower.max()).all())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        times = self._failures.times(size, rng)
        first = np.argpartition(times, self._n_failures - 1, axis=1)[:, : self._n_failures]
        pattern, times = self._pattern[first], np.take_along_axis(times, first, axis=1)
        counts, n_patterns = np.ones(times.shape), self.sizes.size
        left = self.sizes - sums_by_key(pattern, counts, n_patterns)
        alive = np.broadcast_arrays(np.arange(n_patterns), times.max(axis=1, keepdims=True), left)
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), RiskSetChanges(*alive))


def replications(fit: GroupedFit, theta: Array) -> Replications:
    """Tell from the data how the study was stopped, and return its replications at ``theta``."""
    table, hazard = fit.table, fit.likelihood.hazard(theta[None]).first()
    is_exact = (table.lower == table.exits).all() and not table.entry.any()
    if is_exact and np.isinf(hazard.bound).all():
        for plan in (_StoppedByCount, _StoppedTogether):
            if plan.suits(table):
                return plan(fit, hazard)
    return _StoppedByTime(fit, hazard)


def at_most_at_limit(fit: GroupedFit) -> GroupedFit:
    """Thin a large study to the size past which a likelihood ratio's distribution is settled."""
    if fit.table.n_failures <= policy.EVENTS_AT_REFITTED_LIMIT:
        return fit
    return replace(fit, table=thinned(fit.table, policy.EVENTS_AT_REFITTED_LIMIT))


def replication_width(fit: GroupedFit) -> int:
    """Return about how many rows a replication has."""
    failed, alive = _with_fewer_rows(fit.table, fit.hazard).split()
    return int(failed.counts.sum() + alive.counts.size)
