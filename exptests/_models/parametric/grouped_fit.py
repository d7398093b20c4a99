"""The fast path of the likelihood for a test of exponentiality on grouped times.

Fit a model to grouped data.

Moments that rounding has hidden, and that matter: each is a further nuisance parameter.

Rounded times of censoring or entry are taken to be spread over their cells. That is wrong for a
batch that came or went together, and an entry of 0 may or may not have been rounded to it.

Fit each reading of rounded times, and keep those that the data allow.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import optimize

from exptests._data.censoring import at_risk
from exptests._data.record import Record
from exptests._data.rounding_step import ROUNDED, Grid
from exptests._data.sample import Counted, take
from exptests._distributions.base import Hazard
from exptests._distributions.exponential import Exponential, constant_hazard
from exptests._exceptions import FitError
from exptests._models.maximum_likelihood import Estimate
from exptests._models.model_data import StandardisedCovariates
from exptests._models.parametric.likelihood import Batch, ParametricLikelihood, log_likelihood
from exptests._numerics.batches import dot
from exptests._recording.grouped_data import (
    GroupedBatch,
    GroupedFits,
    GroupedTable,
    early_share,
    information,
    joined,
    life_table_log_likelihood,
)
from exptests._recording.readings import plausible
from exptests._recording.rounding import ExactTimes, Rounding, censored_at, fit_study_end
from exptests._recording.schemes import RecordingScheme
from exptests._recording.table_reading import TableReading
from exptests._types import Array

_MOST_STEPS = 100


class ConstantRateLikelihood(ParametricLikelihood):
    """The exponential model without covariates, whose score is solved for the mean life."""

    @classmethod
    def at_rate(cls, rate: float | None) -> Self:
        """Hold the rate at a known value, or with None leave it free."""
        covariates = StandardisedCovariates.of(np.zeros((1, 0)), pd.Index([]))
        return cls(Exponential(), covariates, np.zeros(1), {"scale": 1 / rate} if rate else {})

    def fit(self, batch: Batch, nearest: bool = False) -> Estimate:
        if not np.isfinite(start := self.refit(batch).predictor[0]).all():
            raise FitError(
                "No unit is known to have outlived its first cell, so the rate has no finite "
                "estimate: the times are recorded too coarsely to test."
            )
        return ParametricLikelihood(self.distribution, self.covariates, start, self.fixed).fit(
            batch
        )

    def refit(self, batch: Batch) -> Hazard:
        assert isinstance(batch, GroupedBatch)
        failed, exposure = batch.failed, batch.exposure
        if self.fixed:
            return constant_hazard(np.full((exposure.size, 1), 1 / self.fixed["scale"]))
        widths, counts = failed.upper - failed.lower, failed.counts
        most = exposure + dot(counts, widths) / 2
        # The score is convex in the mean, so Newton's steps fall steadily from this upper bound.
        mean = np.where(exposure > 1e-12 * most, most / counts.sum(axis=1), np.nan)
        for _ in range(_MOST_STEPS):
            scaled = widths / mean[:, None]
            early = counts * (share := early_share(scaled))
            step = (mean * early.sum(axis=1) - exposure) / dot(early, share + scaled)
            mean = mean - step
            if not (np.abs(step) > 1e-6 * mean).any():
                break
        return constant_hazard(1 / mean[:, None])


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


# In standard errors of a cell's count of failures: a doubt that can distort a test.
_MATERIAL = 0.5
# The number of entries that were rounded to 0 is guessed from the next cells' entries. Its error
# is about a sixth of the failures that the guess adds.
_ERROR_OF_GUESS = 1 / 6

# From a record and a share between 0 and 1, to the record with that value of the unknown.
Unknown = Callable[[Record, float], Record]


def _batches(
    table: GroupedTable, rows: Array, ends: Array, first_end: float, grid: Grid, hazard: Hazard
) -> Array:
    """Return the ends of the cells that hold a batch of these rows, whose moment matters."""

    def step(times: Array) -> Array:
        # Edges lie at whole or half steps, and the quarter keeps floating-point noise off both.
        return np.asarray(np.floor(times / grid.width - grid.origin + 0.25))

    ends, own, units = ends[rows], hazard.of(table.pattern[rows]), table.counts[rows]
    steps, first, kind = np.unique(step(ends), return_index=True, return_inverse=True)
    hazards = own.cumulative(ends) - own.cumulative((ends - grid.width).clip(0))
    counts, adjacent = np.bincount(kind, units), np.diff(steps) == 1
    exits = Counted(step(table.exits), counts=table.counts)
    failures = replace(exits, counts=table.counts * table.failed)
    # Where cells are wide, far fewer units are left in the next one.
    left = at_risk(exits, steps).clip(1)
    after = np.append(counts[1:] * adjacent * left[:-1] / left[1:], 0.0)
    before = np.append(0.0, counts[:-1] * adjacent)
    # The first cell, and the one before the study's end, have a neighbour on one side only.
    before = np.where(ends[first] < first_end + grid.width / 4, after, before)
    beside = np.minimum(before, np.where(steps >= exits.times.max() - 1, before, after))
    # A batch is what exceeds twice the smaller neighbour's count, by four Poisson deviations.
    excess = (counts - 2 * beside - 4 * np.sqrt(beside + 1)).clip(0)
    # The standard deviation of their expected failures, if any moment of the cell may be theirs.
    doubt = excess / counts * np.bincount(kind, units * hazards) / math.sqrt(12)
    doubt /= np.sqrt(1 + at_risk(failures, steps) - at_risk(failures, steps + 1))
    return np.asarray(ends[first[doubt > _MATERIAL]])


def _leaving_at(end: float, record: Record, share: float) -> Record:
    """Let the survivors of the cell with this end leave together, after a share of it."""
    grid = record.grid
    assert grid is not None
    starts, ends = grid.cell(record.times)
    rows = ~record.events & grid.leaves_in_cell(record.times) & np.isclose(ends, end, atol=0)
    moments = np.maximum(starts + share * (ends - starts), record.start)
    return replace(record, times=np.where(rows, moments, record.times))


def _entering_at(end: float, record: Record, share: float) -> Record:
    """Let the units that enter in the cell with this end do so together, after a share of it."""
    grid = record.grid
    assert grid is not None
    starts, ends = grid.cell(record.start)
    rows = grid.enters_in_cell(record.start) & np.isclose(ends, end, atol=0)
    return replace(record, entry=np.where(rows, starts + share * (ends - starts), record.start))


def _with_late_zeros(record: Record, share: float) -> Record:
    assert record.grid is not None
    return replace(record, grid=replace(record.grid, late_zeros=share))


def _late_zeros_matter(grid: Grid, fit: GroupedFit) -> bool:
    table, shares = fit.reading.rounded_exits.table, fit.reading.rounded_exits.entry
    if not (rows := (shares > 0) & (table.entry < (1.25 + grid.first_edge) * grid.width)).any():
        return False
    missed = fit.hazard.of(table.pattern[rows]).cumulative(table.entry[rows] / 2)
    failures = table.counts[table.upper <= table.entry[rows].max()].sum()
    error = _ERROR_OF_GUESS * np.sum((table.counts * shares)[rows] * missed)
    return bool(error > _MATERIAL * math.sqrt(failures + 1))


def unknown_moments(grid: Grid, fit: GroupedFit) -> Iterator[Unknown]:
    """Yield each unknown that matters to this fit."""
    if _late_zeros_matter(grid, fit):
        yield _with_late_zeros
    rounded_exits, closing = fit.reading.rounded_exits, fit.scheme.closing
    table = rounded_exits.table
    # The fit itself estimates when the last survivors left.
    leaving = rounded_exits.exit & (table.lower <= (np.inf if closing is None else closing[0]))
    # The ends of the cells of the first time of censoring, and of late entry, that can be recorded.
    second_end = (2 + grid.first_edge) * grid.width
    first_end_of_exits = second_end if grid.first_edge == -1 else second_end - grid.width
    for move, rows, ends, first_end in (
        (_leaving_at, leaving, table.lower, first_end_of_exits),
        (_entering_at, rounded_exits.entry == 1, table.entry, second_end),
    ):
        if rows.any():
            for end in _batches(table, rows, ends, first_end, grid, fit.hazard):
                yield partial(move, end)


# As a share of a cell: how closely the search finds an unknown moment.
_MOMENT_TOLERANCE = 0.05


class FitOfReading(Protocol):
    @property
    def record(self) -> Record: ...

    @property
    def grouped(self) -> GroupedFit | None: ...


Fit = TypeVar("Fit", bound=FitOfReading)


def _grouped(fit: FitOfReading) -> GroupedFit:
    assert fit.grouped is not None
    return fit.grouped


def _score(fit: FitOfReading) -> float:
    return _grouped(fit).log_likelihood - _grouped(fit).life_table_log_likelihood


class _Fits(Generic[Fit]):
    """The fits of all the readings that have been tried."""

    def __init__(self, fit: Callable[[Record], Fit]) -> None:
        self._fit = fit
        self.found: list[Fit] = []
        self.errors: list[FitError] = []

    def add(self, record: Record) -> float:
        """Fit one more reading, and return its score. One that has no fit is ruled out."""
        try:
            self.found.append(self._fit(record))
        except TooCoarseError:
            # The model fits this reading perfectly, so it cannot be ruled out. Its p-value of 1
            # would be the largest, whatever the data.
            raise
        except FitError as error:
            self.errors.append(error)
            return -np.inf
        return _score(self.found[-1])

    def search(self, unknown: Unknown, start: Fit) -> Fit:
        """Try values of an unknown moment, each as a reading, and return the likeliest."""
        n_before = len(self.found)
        optimize.minimize_scalar(
            lambda share: -self.add(unknown(start.record, float(share))),
            bounds=(0, 1),
            options={"xatol": _MOMENT_TOLERANCE},
        )
        return max([start, *self.found[n_before:]], key=_score)


def plausible_fits(readings: list[Record], fit: Callable[[Record], Fit]) -> list[Fit]:
    """Return the fits of the readings that the data allow, the likeliest first."""
    if readings[0].grid is None:
        return [fit(readings[0])]
    fits = _Fits(fit)
    for record in readings:
        fits.add(record)
    if not fits.found:
        raise fits.errors[0]
    with_moments = [
        own
        for own in fits.found
        if (grid := own.record.grid) and ROUNDED in (grid.censored_times, grid.entry_times)
    ]
    if with_moments:
        best = max(with_moments, key=_score)
        assert best.record.grid is not None
        for unknown in list(unknown_moments(best.record.grid, _grouped(best))):
            best = fits.search(unknown, best)
    return [fits.found[i] for i in plausible(list(map(_score, fits.found)))]
