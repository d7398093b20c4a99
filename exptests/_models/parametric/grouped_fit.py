"""Parametric fits to grouped times: those that are rounded, or known only between inspections.

`fit_grouped` fits one *reading* of the times, which says what each recorded time stands for.
`plausible_fits` fits them all, and keeps those that the data allow.

Rounded times of censoring or entry are taken to be spread over their cells. That is wrong for a
batch of units that entered or left together, and an entry of 0 may or may not have been rounded to
it. Where such an unknown moment matters, it is a further nuisance parameter, and each value that
is tried counts as a reading.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import optimize

from exptests._data.censoring import at_risk
from exptests._data.record import Record
from exptests._data.rounding_step import ROUNDED, Grid
from exptests._data.sample import CountedSample, take
from exptests._distributions.base import Hazard
from exptests._distributions.exponential import Exponential, constant_hazard
from exptests._exceptions import FitError
from exptests._models.maximum_likelihood import Estimate
from exptests._models.model_data import StandardisedCovariates
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.likelihood_terms import Batch, log_likelihood
from exptests._numerics.batches import dot
from exptests._recording.grouped_data import (
    GroupedBatch,
    GroupedFits,
    GroupedTable,
    concatenate_tables,
    life_table_log_likelihood,
    relative_information,
    x_over_expm1,
)
from exptests._recording.readings import plausible_positions
from exptests._recording.rounding import EquivalentExactTimes, Rounding, censored_at, fit_study_end
from exptests._recording.schemes import RecordingScheme
from exptests._recording.table_reading import RecordedTable
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

# The limits on Newton's steps for a constant rate, and on the alternations between a fit and the
# exact times that it implies.
_MAX_NEWTON_STEPS, _MAX_ALTERNATIONS = 100, 100
# The number of entries that were rounded to 0 is guessed from the next cells' entries. Its error
# is about a sixth of the failures that the guess adds.
_RELATIVE_ERROR_OF_LATE_ZEROS = 1 / 6
# As a share of a cell: how closely the search finds an unknown moment.
_MOMENT_TOLERANCE = 0.05


class ConstantRateLikelihood(ParametricLikelihood):
    """The exponential model without covariates: a fast path for tests of exponentiality.

    If failure i lies in a cell of width w_i, and T is the time that all units are known to have
    lived, then the mean life m solves m Σ s(w_i / m) = T, where s(x) = x / (exp(x) - 1).
    """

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
        general = ParametricLikelihood(self.distribution, self.covariates, start, self.fixed)
        return general.fit(batch)

    def refit(self, batch: Batch) -> Hazard:
        assert isinstance(batch, GroupedBatch)
        failed, exposure = batch.failed, batch.exposure
        if self.fixed:
            return constant_hazard(np.full((exposure.size, 1), 1 / self.fixed["scale"]))
        widths, counts = failed.upper - failed.lower, failed.counts
        to_midpoints = exposure + dot(counts, widths) / 2
        # The score is convex in the mean, so Newton's steps fall steadily from this upper bound.
        mean = np.where(exposure > 1e-12 * to_midpoints, to_midpoints / counts.sum(axis=1), np.nan)
        for _ in range(_MAX_NEWTON_STEPS):
            hazards = widths / mean[:, None]
            s = x_over_expm1(hazards)
            weighted = counts * s
            step = (mean * weighted.sum(axis=1) - exposure) / dot(weighted, s + hazards)
            mean = mean - step
            if not (np.abs(step) > 1e-6 * mean).any():
                break
        return constant_hazard(1 / mean[:, None])


class TooCoarseError(FitError):
    """The table has so few cells that the model fits it whatever its counts."""


def fit_batch(
    scheme: RecordingScheme, batch: GroupedBatch, fit: Callable[[GroupedBatch], Hazard]
) -> tuple[GroupedFits, Array]:
    """Fit a batch, and also return the share of its last cell that each study lasted."""
    share = np.ones(1)
    if scheme.study_end_cell is not None:
        batch, share = fit_study_end(batch, scheme.study_end_cell, fit)
    return GroupedFits(batch, fit(batch)), share


@dataclass(frozen=True, eq=False)
class GroupedFit:
    """A parametric fit to grouped times.

    Attributes
    ----------
    likelihood : the likelihood, which starts from where the first fit to these data did.
    reading : the table as it was recorded, and the scheme that recorded it.
    table : the data, with exact times of entry and censoring.
    fitted : the data and their fit, as a batch of one.
    last_share : the share of its last cell that the study lasted.
    weights : the sampling weight of each pattern.
    """

    likelihood: ParametricLikelihood
    estimate: Estimate
    reading: RecordedTable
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
        """The fitted hazard of each pattern."""
        return self.fitted.hazard.first_sample()

    def likelihood_rows(self) -> GroupedTable:
        """Return weighted rows whose ordinary interval likelihood has this fit as its maximum.

        A unit that entered or left inside a cell is shared between the two edges of that cell.
        """
        table, scheme = self.table, self.scheme
        if self.weights is not None:
            table = replace(table, counts=table.counts * self.weights[table.pattern])
        if not (isinstance(scheme, Rounding) and scheme.has_partial_cells):
            return table
        entering, leaving = replace(scheme, study_end_cell=None).risk_set_weights(
            table, self.hazard
        )
        exits = [np.where(table.failed, table.lower, edge) for edge in scheme.cell(table.lower)]
        by_entry = zip(scheme.cell(table.entry), (entering, 1 - entering), strict=True)
        by_exit = zip(exits, (1 - leaving, leaving), strict=True)
        copies = [
            replace(table, entry=entry, lower=lower, counts=table.counts * of_entry * of_exit)
            for (entry, of_entry), (lower, of_exit) in itertools.product(by_entry, by_exit)
        ]
        table = concatenate_tables(*copies)
        return take(table, table.counts > 1e-9)

    def weighted(self, weights: Array) -> "GroupedFit":
        """Fit again, with a sampling weight for each pattern."""
        batch = self.fitted.batch.scaled(weights)
        estimate = _fit_again(self.likelihood, batch, self.estimate, nearest=False)
        fitted = GroupedFits(batch, self.likelihood.hazard(estimate.theta[None]))
        return replace(self, estimate=estimate, fitted=fitted, weights=weights)

    @property
    def total_hazard(self) -> float:
        """The hazard that the units ran up, with each failure at the end of its cell."""
        batch = self.fitted.batch.residuals(self.fitted.hazard)
        cells = batch.failed
        return float(batch.exposure[0] + np.sum(cells.counts * (cells.upper - cells.lower)))

    @cached_property
    def log_likelihood(self) -> float:
        return log_likelihood(self.fitted.batch, self.fitted.hazard)

    @cached_property
    def life_table_log_likelihood(self) -> float:
        """The log-likelihood of the saturated model, in which each cell has its own hazard."""
        failed, alive = take(self.fitted.batch.failed, 0), take(self.fitted.batch.alive, 0)
        seen_alive = np.append(failed.lower, alive.times), np.append(failed.counts, alive.counts)
        return life_table_log_likelihood(failed, *seen_alive)

    @property
    def informative_batch(self) -> GroupedBatch:
        """The data, less a last cell whose failures were spent on estimating the study's end."""
        if self.scheme.study_end_cell is None or self.last_share == 1:
            return self.fitted.batch
        return censored_at(self.fitted.batch, self.scheme.study_end_cell[0])

    @property
    def effective_events(self) -> float:
        """The number of exact failures that would estimate the rate as precisely."""
        cells = self.informative_batch.residuals(self.fitted.hazard).failed
        return float(np.sum(cells.counts * relative_information(cells.upper - cells.lower)))


def _fit_again(
    likelihood: ParametricLikelihood,
    batch: GroupedBatch,
    last: Estimate | None,
    nearest: bool = True,
) -> Estimate:
    """Fit from the last estimate, unless that was unbounded: no growth could be seen from there.

    Fits that alternate with their data keep to the ``nearest`` maximum, so that they can converge.
    """
    if last is None or last.unbounded:
        return likelihood.fit(batch)
    return replace(likelihood, start=last.theta).fit(batch, nearest=nearest)


def refuse_too_few_cells(reading: RecordedTable, likelihood: ParametricLikelihood) -> None:
    """Raise an error if the model would fit the table whatever its counts."""
    x, distribution = likelihood.covariates.x, likelihood.distribution
    table, scheme = reading.rounded_table.table, reading.scheme
    n_parameters = len(distribution.parameters.keys() - likelihood.fixed.keys())
    n_cells, n_covariates = scheme.n_cells(table), x.shape[1]
    # As many cells as the baseline has parameters will do if several patterns must share it.
    n_patterns = len(np.unique(x, axis=0)) if n_covariates and n_cells <= n_parameters else 1
    would_be_saturated = n_patterns * n_parameters <= n_parameters + n_covariates
    needed = max(2, n_parameters + 1 if would_be_saturated else n_parameters)
    if scheme.study_end_cell is not None and table.upper.min() > scheme.study_end_cell[0]:
        cause = "Every failure is in the last cell, in which the study ended at an unknown moment"
    elif n_cells < needed:
        cause = (
            f"The data have too few cells ({n_cells:.0f}): the {distribution.name} model fits any "
            f"such table, and leaves something to test only with {needed} or more"
        )
    else:
        return
    remedy = "Record them more finely, or add a readout."
    if scheme.study_end_cell is not None:
        remedy = "If the survivors were seen working at their times, pass censored_times='exact'."
    elif isinstance(scheme, Rounding):
        remedy = (
            "Record them more finely; or, if they are exact and none is 0, pass resolution=None."
        )
    raise TooCoarseError(f"{cause}. The times are recorded too coarsely to test. {remedy}")


def _with_study_end(
    table: GroupedTable, cell: tuple[float, float], share: float, hazard: Hazard
) -> GroupedTable:
    """Move the last survivors to the study's estimated end, after a share of the cell's hazard."""
    rows = ~table.failed & (table.lower > cell[0])
    hazard, times = hazard.for_patterns(table.pattern[rows]), table.lower.copy()
    start, end = (hazard.cumulative(np.full(np.count_nonzero(rows), edge)) for edge in cell)
    times[rows] = hazard.inverse(start + max(share, 1e-6) * (end - start)).clip(*cell)
    entry = np.where(rows, np.minimum(table.entry, times), table.entry)
    return replace(table, entry=entry, lower=times)


def fit_grouped(reading: RecordedTable, likelihood: ParametricLikelihood) -> GroupedFit:
    """Fit one reading of a table.

    A unit that entered or left inside a cell is given an equivalent exact time. That time depends a
    little on the hazard, so the times and the fit are updated in turn until they agree.
    """
    scheme, table = reading.scheme, reading.rounded_table.table
    estimates: list[Estimate] = []

    def maximise(batch: GroupedBatch) -> Hazard:
        estimates.append(_fit_again(likelihood, batch, estimates[-1] if estimates else None))
        return likelihood.hazard(estimates[-1].theta[None])

    def fit(table: GroupedTable, hazard: Hazard) -> tuple[GroupedFits, Array]:
        failed, alive = (take(part, None) for part in table.split())
        return fit_batch(scheme, scheme.grouped_batch(failed, alive, hazard), maximise)

    exits = table.exits
    hazard = constant_hazard(table.n_failures / np.sum(table.counts * exits))
    if not (isinstance(scheme, Rounding) and scheme.has_partial_cells):
        fitted = fit(table, hazard)[0]
        return GroupedFit(likelihood, estimates[-1], reading, table, fitted, 1.0)
    exact_times = EquivalentExactTimes(
        reading.rounded_table, scheme, likelihood.covariates.x, hazard
    )
    previous = np.zeros(exits.size)
    for _ in range(_MAX_ALTERNATIONS):
        table = exact_times(hazard)
        fitted, share = fit(table, hazard)
        hazard = fitted.hazard.first_sample()
        residuals = hazard.for_patterns(table.pattern).cumulative(exits)
        if np.allclose(residuals, previous, rtol=1e-4, atol=1e-9):
            break
        previous = residuals
    else:
        raise FitError(
            f"The {likelihood.distribution.name} fit does not settle, as it turns on when units "
            "came or went inside their cells: the times are recorded too coarsely to test. Give "
            "the times of entry and censoring unrounded, or use a simpler model."
        )
    if scheme.study_end_cell is not None:
        table = _with_study_end(table, scheme.study_end_cell, share[0], hazard)
    return GroupedFit(likelihood, estimates[-1], reading, table, fitted, float(share[0]))


# Moments that rounding has hidden.

# Given a record and a share between 0 and 1, returns the record with that value of the unknown.
_UnknownMoment = Callable[[Record, float], Record]


def _cells_with_batches(
    table: GroupedTable, rows: Array, ends: Array, first_end: float, grid: Grid, hazard: Hazard
) -> Array:
    """Return the ends of the cells in which a batch of units moved, at a moment that matters.

    ``rows`` marks the rows that entered, or else left, inside the cell that stops at their value of
    ``ends``. ``first_end`` is the end of the first cell in which that can be recorded.
    """

    def cell_number(times: Array) -> Array:
        # Edges lie at whole or half steps, and the quarter keeps floating-point noise off both.
        return np.asarray(np.floor(times / grid.width - grid.origin + 0.25))

    ends, hazard, counts = ends[rows], hazard.for_patterns(table.pattern[rows]), table.counts[rows]
    cells, first_row, cell_of = np.unique(cell_number(ends), return_index=True, return_inverse=True)
    n_moving, adjacent = np.bincount(cell_of, counts), np.diff(cells) == 1
    exits = CountedSample(cell_number(table.exits), counts=table.counts)

    # The numbers in the neighbouring cells. The next one's is scaled up, since far fewer units are
    # left there if cells are wide.
    n_at_risk = at_risk(exits, cells).clip(1)
    n_after = np.append(n_moving[1:] * adjacent * n_at_risk[:-1] / n_at_risk[1:], 0.0)
    n_before = np.append(0.0, n_moving[:-1] * adjacent)
    # The first cell, and the one before the study's end, have a neighbour on one side only.
    n_before = np.where(ends[first_row] < first_end + grid.width / 4, n_after, n_before)
    n_after = np.where(cells >= exits.times.max() - 1, n_before, n_after)
    n_usual = np.minimum(n_before, n_after)
    # A batch is what exceeds twice the smaller neighbour's count, by four Poisson deviations.
    n_in_batch = (n_moving - 2 * n_usual - 4 * np.sqrt(n_usual + 1)).clip(0)

    # The standard deviation of the batch's expected failures, if its moment is uniform in the cell,
    # in standard errors of the cell's count of failures.
    cell_hazards = hazard.cumulative(ends) - hazard.cumulative((ends - grid.width).clip(0))
    expected = n_in_batch / n_moving * np.bincount(cell_of, counts * cell_hazards)
    failures = replace(exits, counts=table.counts * table.failed)
    n_failures = at_risk(failures, cells) - at_risk(failures, cells + 1)
    uncertainty = expected / math.sqrt(12) / np.sqrt(1 + n_failures)
    return np.asarray(ends[first_row[uncertainty > policy.MAX_UNCERTAINTY_IGNORED]])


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
    """Set the share of the entries at 0 that were late ones, rounded down."""
    assert record.grid is not None
    return replace(record, grid=replace(record.grid, late_share_of_zero_entries=share))


def _late_zeros_matter(grid: Grid, fit: GroupedFit) -> bool:
    """Say whether the error in the guessed number of entries rounded to 0 can distort a test."""
    table, late_shares = fit.reading.rounded_table.table, fit.reading.rounded_table.p_rounded_entry
    in_first_cell = (late_shares > 0) & (table.entry < (1.25 + grid.first_edge) * grid.width)
    if not in_first_cell.any():
        return False
    entry = table.entry[in_first_cell]
    missed_hazards = fit.hazard.for_patterns(table.pattern[in_first_cell]).cumulative(entry / 2)
    missed_failures = np.sum((table.counts * late_shares)[in_first_cell] * missed_hazards)
    n_failures = table.counts[table.upper <= entry.max()].sum()
    error = _RELATIVE_ERROR_OF_LATE_ZEROS * missed_failures
    return bool(error > policy.MAX_UNCERTAINTY_IGNORED * math.sqrt(n_failures + 1))


def _unknown_moments(grid: Grid, fit: GroupedFit) -> Iterator[_UnknownMoment]:
    """Yield each unknown moment that matters to this fit."""
    if _late_zeros_matter(grid, fit):
        yield _with_late_zeros
    rounded_exits, closing = fit.reading.rounded_table, fit.scheme.study_end_cell
    table = rounded_exits.table
    # The fit itself estimates when the last survivors left.
    leaving = rounded_exits.is_rounded_exit & (
        table.lower <= (np.inf if closing is None else closing[0])
    )
    # The ends of the cells of the first time of censoring, and of late entry, that can be recorded.
    second_end = (2 + grid.first_edge) * grid.width
    first_end_of_exits = second_end if grid.first_edge == -1 else second_end - grid.width
    for move, rows, ends, first_end in (
        (_leaving_at, leaving, table.lower, first_end_of_exits),
        (_entering_at, rounded_exits.p_rounded_entry == 1, table.entry, second_end),
    ):
        if rows.any():
            for end in _cells_with_batches(table, rows, ends, first_end, grid, fit.hazard):
                yield partial(move, end)


# The choice among readings.


class _FitOfReading(Protocol):
    """A fit together with the record, under one reading of its times, that it was made from."""

    @property
    def record(self) -> Record: ...

    @property
    def grouped(self) -> GroupedFit | None: ...


_Fit = TypeVar("_Fit", bound=_FitOfReading)


def _grouped(fit: _FitOfReading) -> GroupedFit:
    assert fit.grouped is not None
    return fit.grouped


def _relative_log_likelihood(fit: _FitOfReading) -> float:
    """Return the log-likelihood less the saturated model's, by which readings are compared."""
    return _grouped(fit).log_likelihood - _grouped(fit).life_table_log_likelihood


class _ReadingFits(Generic[_Fit]):
    """The fits of all the readings that have been tried."""

    def __init__(self, fit: Callable[[Record], _Fit]) -> None:
        self._fit = fit
        self.tried: list[_Fit] = []
        self.errors: list[FitError] = []

    def add(self, record: Record) -> float:
        """Fit one more reading, and return its relative log-likelihood, or -inf if it has none."""
        try:
            self.tried.append(self._fit(record))
        except TooCoarseError:
            # The model fits this reading perfectly, so it cannot be ruled out. Its p-value of 1
            # would be the largest, whatever the data.
            raise
        except FitError as error:
            self.errors.append(error)
            return -np.inf
        return _relative_log_likelihood(self.tried[-1])

    def search(self, unknown: _UnknownMoment, start: _Fit) -> _Fit:
        """Try values of an unknown moment, each as a reading, and return the likeliest."""
        n_before = len(self.tried)
        optimize.minimize_scalar(
            lambda share: -self.add(unknown(start.record, float(share))),
            bounds=(0, 1),
            options={"xatol": _MOMENT_TOLERANCE},
        )
        return max([start, *self.tried[n_before:]], key=_relative_log_likelihood)


def plausible_fits(readings: list[Record], fit: Callable[[Record], _Fit]) -> list[_Fit]:
    """Return the fits of the readings that the data allow, the likeliest first."""
    if readings[0].grid is None:
        return [fit(readings[0])]
    fits = _ReadingFits(fit)
    for record in readings:
        fits.add(record)
    if not fits.tried:
        raise fits.errors[0]
    with_moments = [
        tried
        for tried in fits.tried
        if (grid := tried.record.grid) and ROUNDED in (grid.censored_times, grid.entry_times)
    ]
    if with_moments:
        best = max(with_moments, key=_relative_log_likelihood)
        assert best.record.grid is not None
        for unknown in list(_unknown_moments(best.record.grid, _grouped(best))):
            best = fits.search(unknown, best)
    return [
        fits.tried[i] for i in plausible_positions(list(map(_relative_log_likelihood, fits.tried)))
    ]
