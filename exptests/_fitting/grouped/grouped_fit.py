"""Fit a model to grouped data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exptests._data.sample import take
from exptests._errors import FitError
from exptests._fitting.maximum import Estimate
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._fitting.parametric.likelihood_terms import log_likelihood
from exptests._lifetimes.exponential import constant_hazard
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import GroupedBatch, information
from exptests._recording.grouped_table import GroupedTable, joined
from exptests._recording.life_table import life_table_log_likelihood
from exptests._recording.rounded_exits import ExactTimes
from exptests._recording.rounding import Rounding
from exptests._recording.schemes import RecordingScheme
from exptests._recording.spread import GroupedFits
from exptests._recording.study_end import censored_at, fit_study_end
from exptests._recording.table_reading import TableReading
from exptests._types import Array

_MOST_ROUNDS = 100


class TooCoarseError(FitError):
    """The table has so few cells that the model fits it whatever its counts."""


def fit_batch(
    scheme: RecordingScheme, batch: GroupedBatch, fit: Callable[[GroupedBatch], Hazard]
) -> tuple[GroupedFits, Array]:
    """Fit a batch, and also return the share of its last cell that each study lasted."""
    share = np.ones(1)
    if scheme.closing is not None:
        batch, share = fit_study_end(batch, scheme.closing, fit)
    return GroupedFits(batch, fit(batch)), share


@dataclass(frozen=True, eq=False)
class GroupedFit:
    """A parametric fit to grouped times.

    Attributes
    ----------
    likelihood : the likelihood, which starts from where the first fit to these data did.
    table : the data, with exact times of entry and censoring.
    fitted : the data and their fit, as a batch of one.
    last_share : the share of its last cell that the study lasted.
    weights : the sampling weight of each pattern.
    """

    likelihood: ParametricLikelihood
    estimate: Estimate
    reading: TableReading
    table: GroupedTable
    fitted: GroupedFits
    last_share: float
    weights: Array | None = None

    @property
    def scheme(self) -> RecordingScheme:
        return self.reading.scheme

    @cached_property
    def at_estimate(self) -> ParametricLikelihood:
        """The likelihood for refits, which starts at the estimate."""
        return replace(self.likelihood, start=self.estimate.theta)

    @cached_property
    def hazard(self) -> Hazard:
        return self.fitted.hazard.first()

    def likelihood_rows(self) -> GroupedTable:
        """Return weighted rows whose plain interval likelihood has this fit as its maximum."""
        table, scheme = self.table, self.scheme
        if self.weights is not None:
            table = replace(table, counts=table.counts * self.weights[table.pattern])
        if not (isinstance(scheme, Rounding) and scheme.partial):
            return table
        entering, leaving = replace(scheme, closing=None).shares(table, self.hazard)
        exits = [np.where(table.failed, table.lower, edge) for edge in scheme.cell(table.lower)]
        parts = [
            replace(table, entry=entry, lower=lower, counts=table.counts * first * second)
            for entry, first in zip(scheme.cell(table.entry), (entering, 1 - entering), strict=True)
            for lower, second in zip(exits, (1 - leaving, leaving), strict=True)
        ]
        table = joined(*parts)
        return take(table, table.counts > 1e-9)

    def weighted(self, weights: Array) -> "GroupedFit":
        """Fit again, with a sampling weight for each pattern."""
        batch = self.fitted.batch.scaled(weights)
        estimate = _fit_again(self.likelihood, batch, self.estimate, stay=False)
        fitted = GroupedFits(batch, self.likelihood.hazard(estimate.theta[None]))
        return replace(self, estimate=estimate, fitted=fitted, weights=weights)

    @property
    def expected_failures(self) -> float:
        """The hazard that the units ran up, with each failure at the end of its cell."""
        batch = self.fitted.batch.residuals(self.fitted.hazard)
        cells = batch.failed
        return float(batch.exposure[0] + np.sum(cells.counts * (cells.upper - cells.lower)))

    @cached_property
    def log_likelihood(self) -> float:
        return log_likelihood(self.fitted.batch, self.fitted.hazard)

    @cached_property
    def life_table_log_likelihood(self) -> float:
        failed, alive = take(self.fitted.batch.failed, 0), take(self.fitted.batch.alive, 0)
        seen_alive = np.append(failed.lower, alive.times), np.append(failed.counts, alive.counts)
        return life_table_log_likelihood(failed, *seen_alive)

    @property
    def informative_batch(self) -> GroupedBatch:
        """The data, less a last cell whose failures were spent on estimating the study's end."""
        if self.scheme.closing is None or self.last_share == 1:
            return self.fitted.batch
        return censored_at(self.fitted.batch, self.scheme.closing[0])

    @property
    def effective_events(self) -> float:
        """The number of exact failures that would fix the rate as well."""
        cells = self.informative_batch.residuals(self.fitted.hazard).failed
        return float(np.sum(cells.counts * information(cells.upper - cells.lower)))


def _fit_again(
    likelihood: ParametricLikelihood, batch: GroupedBatch, last: Estimate | None, stay: bool = True
) -> Estimate:
    """Start at the last estimate, unless that was a limit, from which no growth could be seen.

    Fits that take turns with their data ``stay`` with one local maximum, so that they can settle.
    """
    if last is None or last.unbounded:
        return likelihood.fit(batch)
    return replace(likelihood, start=last.theta).fit(batch, nearest=stay)


def _check_cells(reading: TableReading, likelihood: ParametricLikelihood) -> None:
    x, distribution = likelihood.covariates.x, likelihood.distribution
    table, scheme, width = reading.rounded_exits.table, reading.scheme, x.shape[1]
    n_cells, own = scheme.n_cells(table), len(distribution.parameters)
    # As many cells as the baseline has parameters will do if several patterns must share it.
    n_patterns = len(np.unique(x, axis=0)) if width and n_cells <= own else 1
    needed = max(2, own + (n_patterns * own <= own + width))
    if scheme.closing is not None and table.upper.min() > scheme.closing[0]:
        cause = "Every failure is in the last cell, in which the study ended at an unknown moment"
    elif n_cells < needed:
        cause = (
            f"The data have too few cells ({n_cells:.0f}): the {distribution.name} model fits any "
            f"such table, and leaves something to test only with {needed} or more"
        )
    else:
        return
    remedy = "Record them more finely, or add a readout."
    if scheme.closing is not None:
        remedy = "If the survivors were seen working at their times, pass censored_times='exact'."
    elif isinstance(scheme, Rounding):
        remedy = (
            "Record them more finely; or, if they are exact and none is 0, pass resolution=None."
        )
    raise TooCoarseError(f"{cause}. The times are recorded too coarsely to test. {remedy}")


def _ended(
    table: GroupedTable, cell: tuple[float, float], share: float, hazard: Hazard
) -> GroupedTable:
    """Move the last survivors to the estimated end of the study."""
    rows = ~table.failed & (table.lower > cell[0])
    own, times = hazard.of(table.pattern[rows]), table.lower.copy()
    start, end = (own.cumulative(np.full(np.count_nonzero(rows), edge)) for edge in cell)
    times[rows] = own.inverse(start + max(share, 1e-6) * (end - start)).clip(*cell)
    return replace(
        table, entry=np.where(rows, np.minimum(table.entry, times), table.entry), lower=times
    )


def fit_grouped(reading: TableReading, likelihood: ParametricLikelihood) -> GroupedFit:
    scheme, table = reading.scheme, reading.rounded_exits.table
    _check_cells(reading, likelihood)
    estimates: list[Estimate] = []

    def maximise(batch: GroupedBatch) -> Hazard:
        estimates.append(_fit_again(likelihood, batch, estimates[-1] if estimates else None))
        return likelihood.hazard(estimates[-1].theta[None])

    def fit(table: GroupedTable, hazard: Hazard) -> tuple[GroupedFits, Array]:
        failed, alive = (take(part, None) for part in table.split())
        return fit_batch(scheme, scheme.grouped_batch(failed, alive, hazard), maximise)

    exits = table.exits
    hazard = constant_hazard(table.n_failures / np.sum(table.counts * exits))
    if not (isinstance(scheme, Rounding) and scheme.partial):
        fitted = fit(table, hazard)[0]
        return GroupedFit(likelihood, estimates[-1], reading, table, fitted, 1.0)
    # What part of a cell is worth depends a little on the hazard, so the two take turns.
    exact_times = ExactTimes(reading.rounded_exits, scheme, likelihood.covariates.x, hazard)
    before = np.zeros(exits.size)
    for _ in range(_MOST_ROUNDS):
        fitted, share = fit(table := exact_times(hazard), hazard)
        hazard = fitted.hazard.first()
        reached = hazard.of(table.pattern).cumulative(exits)
        if np.allclose(reached, before, rtol=1e-4, atol=1e-9):
            break
        before = reached
    else:
        raise FitError(
            f"The {likelihood.distribution.name} fit does not settle, as it turns on when units "
            "came or went inside their cells: the times are recorded too coarsely to test. Give "
            "the times of entry and censoring unrounded, or use a simpler model."
        )
    if scheme.closing is not None:
        table = _ended(table, scheme.closing, share[0], hazard)
    return GroupedFit(likelihood, estimates[-1], reading, table, fitted, float(share[0]))
