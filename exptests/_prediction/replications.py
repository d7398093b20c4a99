"""The whole study over again, under any parameters, and stopped as the real one was.

Unlike the resamples of a model check, these let the number of failures vary wherever the real one
could. That number is most of what a short test says about a quantile.
"""

from abc import ABC, abstractmethod

import numpy as np

from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.grouped.grouped_resampling import (
    ObservedUnits,
    failed_rows,
    most_survivor_rows,
    one_row_each,
)
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import FailureIntervals, GroupedBatch, RiskSetChanges
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.study_end import fit_study_end
from exptests._types import Array


class Replications(ABC):
    """A source of grouped samples. The ``likelihood`` is for their numbering of the patterns."""

    likelihood: ParametricLikelihood
    width: int

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch: ...


def _keep_all(failures: Array, _: np.random.Generator) -> tuple[Array, Array, Array]:
    """Keep every failure, and fill up the shorter resamples with ones that count for nothing."""
    found = failures.sum(axis=1, keepdims=True)
    places = np.arange(max(int(found.max()), 1))
    return failed_rows(failures, places), 1.0 * (places < found), np.ones(1)


class _StoppedByTime(Replications):
    """Each unit is followed to an age that does not depend on the failures."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units, self._scheme = ObservedUnits(fit.table, fit.scheme, hazard), fit.scheme
        self.likelihood = fit.at_estimate.select(self._units.patterns)
        self.width = self._units.table.counts.size
        # If some units never fail, the study cannot have waited for them all.
        self._end = np.inf if np.isinf(hazard.bound).all() else float(fit.table.exits.max())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        tables = self._units.draw(size, rng, _keep_all, self._end)
        batch = self._scheme.grouped_batch(*tables, self._units.hazard)
        if (closing := self._scheme.closing) is None:
            return batch
        return fit_study_end(batch, closing, self.likelihood.refit)[0]


class _StoppedByCount(Replications):
    """Survivors are taken off at given failures of their own group, as in a Type II test."""

    def __init__(self, fit: GroupedFit, hazard: Hazard) -> None:
        self._units = units = one_row_each(fit.table, fit.table.failed)
        self.likelihood, self.width = fit.at_estimate, units.counts.size
        self._hazard = hazard.of(units.pattern)
        self._first, last = (
            np.searchsorted(units.pattern, units.pattern, s) for s in ("left", "right")
        )
        before = np.append(0, np.cumsum(units.counts))
        # From one failure to the next, H rises by an exponential over the number at risk.
        self._means = units.failed / (before[last] - before[:-1])

    @staticmethod
    def suits(table: GroupedTable) -> bool:
        """Say whether times are exact, and each survivor left at a failure of its own group."""
        as_before = np.append(False, (np.diff(table.lower) == 0) & (np.diff(table.pattern) == 0))
        ends = np.where(table.failed, table.lower == table.upper, as_before)
        return bool(ends.all() and not table.entry.any())

    def draw(self, size: int, rng: np.random.Generator) -> GroupedBatch:
        units, steps = self._units, rng.standard_exponential((size, self.width)) * self._means
        reached = np.cumsum(steps, axis=1)
        reached -= (reached - steps)[:, self._first]
        columns = np.broadcast_arrays(
            units.pattern, self._hazard.inverse(reached), 1.0 * units.counts
        )
        pattern, times, counts = (values[:, units.failed] for values in columns)
        alive = RiskSetChanges(*(values[:, ~units.failed] for values in columns))
        return GroupedBatch(FailureIntervals(pattern, times, times, counts), alive)


def replications(fit: GroupedFit, theta: Array) -> Replications:
    hazard = fit.likelihood.hazard(theta[None]).first()
    by_count = _StoppedByCount.suits(fit.table) and np.isinf(hazard.bound).all()
    return (_StoppedByCount if by_count else _StoppedByTime)(fit, hazard)


def replication_width(fit: GroupedFit) -> int:
    """Return about how many rows a replication has."""
    failures = int(fit.table.counts[fit.table.failed].sum())
    return failures + min(int(np.sum(~fit.table.failed)), most_survivor_rows(failures))
