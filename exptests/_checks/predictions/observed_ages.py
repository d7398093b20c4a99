"""The ages between which each held-out unit was at risk, and the cell in which it failed.

A failure is known only to a cell if its time was rounded, or if the model's curves are steps.
`plausible_readings` finds the ways of reading rounded times that the curves allow, and
`observed_ages` places the units on their curves under one of those readings.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from exptests._checks.predictions.survival_curves import (
    AGE_TOLERANCE,
    BEFORE_AGE_ZERO,
    SurvivalCurves,
)
from exptests._data.censoring import exposure_until
from exptests._data.read_record import check_exposure
from exptests._data.record import Record, TieSensitivity
from exptests._data.rounding_step import ROUNDED, TIMESTAMPS, Grid, apparent_resolution
from exptests._data.sample import Sample
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._models.model_data import refuse_failures_at_entry
from exptests._models.score_test import in_percent
from exptests._pvalues.local_checks import MAX_EARLY_ROWS
from exptests._recording.grouped_data import FailureIntervals, life_table_log_likelihood
from exptests._recording.readings import Recording, plausible_positions
from exptests._recording.table_reading import equivalent_exact_times
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

# The periods end at this number of quantiles of the failures, and as many of all the times.
_N_PERIOD_QUANTILES = 12
# The typical error that each unit of turnover in a rounding cell causes, as measured on log-normal
# curves.
_ERROR_PER_TURNOVER = 0.08
# That error gets a note from the first of these, and a warning from the second, in standard errors.
_MIN_BIAS_FOR_NOTE, _MIN_BIAS_FOR_WARNING = 0.5, 2.0
# To compare readings, the true hazard is sought within a factor of exp(this) of the predicted one.
_MAX_LOG_HAZARD_FACTOR = 10.0
_STEPS_AT_TRUE_AGES_NOTE = (
    "The curves step at the rounded times, and are taken to give the survival to those exact ages. "
    "If the model was fitted to times that were rounded in the same way, pass resolution=None."
)


@dataclass(frozen=True, eq=False)
class _FailureCells:
    """The intervals to which a failure can be placed, by the rounding and by the curves' steps."""

    grid: Grid | None
    knots: Array | None

    def last_edge_by(self, ages: Array | float) -> Array:
        """Return the last edge of a rounding cell at or before each age, or the age if exact."""
        if self.grid is None:
            return np.asarray(ages)
        start, width = self.grid.first_edge, self.grid.width
        return np.asarray((np.floor(ages / width - start + AGE_TOLERANCE) + start) * width)

    def around(self, ages: Array) -> tuple[Array, Array]:
        """Return the bounds of the cell that holds each age. An exact age is its own cell."""
        if self.knots is not None:
            edges = np.r_[BEFORE_AGE_ZERO, np.unique(self.last_edge_by(self.knots).clip(0)), np.inf]
            place = np.searchsorted(edges, ages * (1 - AGE_TOLERANCE))
            return edges[place - 1], edges[place]
        lower = self.last_edge_by(ages).copy()
        return lower, lower + (0.0 if self.grid is None else self.grid.width)


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedAges:
    """Each unit's follow-up, censored at the end of its curve.

    Attributes
    ----------
    entry : the age at entry, which is `BEFORE_AGE_ZERO` for a unit that was observed from new.
    times : one age for each exit, which for a rounded time is the middle of its cell.
    lower, upper : the cell of a failure. Both are a survivor's age, unless it is ``in_final_cell``.
    in_final_cell : marks the units in the last cell, if the study ended at an unknown moment of it.
    interpolation_bias : how far an error in interpolating the curves' steps can move the checks.
    period_ends : the last age of each period in which failures are counted. No cell straddles one.
    """

    cells: _FailureCells
    entry: Array
    times: Array
    lower: Array
    upper: Array
    failed: Array
    in_final_cell: Array
    interpolation_bias: float
    period_ends: Array
    messages: Messages

    @cached_property
    def first_failures(self) -> Array:
        """The rows of the first few failures, in the order of their cells."""
        rows = np.flatnonzero(self.failed)
        return np.asarray(rows[np.argsort(self.upper[rows], kind="stable")[:MAX_EARLY_ROWS]])


def observed_ages(record: Record, curves: SurvivalCurves) -> ObservedAges:
    """Place each row of a record on its curve."""
    grid = record.grid
    if grid is None and curves.knots is not None:
        refuse_failures_at_entry(record, "a model whose curves are steps")
    cells = _FailureCells(grid, curves.knots)
    entry, times, censored_in_cell = _entries_and_exits(record)
    curve_ends = np.broadcast_to(cells.last_edge_by(curves.ends), times.shape)
    is_past_end = times > curve_ends * (1 + AGE_TOLERANCE)
    failed = record.events & ~is_past_end
    if not failed.any():
        raise ValueError(
            "times has no failure before the model's curves end, at time "
            f"{max(curve_ends.max(), 0):g}: give the times in the unit that the model was fitted "
            "in."
        )
    times = np.minimum(times, curve_ends)
    # A unit that entered in the cell of its exit was at risk from no later than its middle.
    entry = np.minimum(entry, times)
    lower, upper = cells.around(times)

    is_last = times == times.max()
    study_ends_in_cell = (is_last & censored_in_cell & ~is_past_end).any()
    in_final_cell = is_last & study_ends_in_cell
    if study_ends_in_cell:
        assert grid is not None
        start, end = grid.cell(record.times[is_last])
        lower[is_last], upper[is_last] = np.where(failed[is_last], lower[is_last], start), end
    elif (is_last & ~failed).any():
        # No failure could be seen after the study had ended.
        upper = upper.clip(max=times.max())

    turnover = _turnover(entry, times, failed, lower, upper)
    # Where the rounding's cell is as wide as the step, the curves hide nothing that the times show.
    rounding_width = 0.0 if grid is None else grid.width * (1 + 1e-6)
    in_wider_step = (upper - lower.clip(0) > rounding_width)[failed] & (curves.knots is not None)
    interpolation_bias = _interpolation_bias(np.where(in_wider_step, turnover, 0.0), upper[failed])
    messages = _past_the_end_note(record, is_past_end, curve_ends)
    if grid is not None:
        messages += _coarse_rounding_message(np.where(in_wider_step, 0.0, turnover))

    # Where many are censored within a step, the failures that are seen are the earlier ones.
    ungrouped = np.flatnonzero(failed)[turnover > policy.MAX_TURNOVER_FOR_GROUPING]
    rounding_cells = _FailureCells(grid, None).around(times[ungrouped])
    lower[ungrouped], upper[ungrouped] = np.clip(rounding_cells, lower[ungrouped], upper[ungrouped])
    lower, upper = np.where(failed | in_final_cell, [lower, upper], times)
    return ObservedAges(
        cells=cells,
        entry=np.where(entry > 0, entry, BEFORE_AGE_ZERO),
        times=times,
        lower=lower,
        upper=upper,
        failed=failed,
        in_final_cell=in_final_cell,
        interpolation_bias=interpolation_bias,
        period_ends=_period_ends(times, failed, cells, upper.max()),
        messages=messages,
    )


def _entries_and_exits(record: Record) -> tuple[Array, Array, Array]:
    """Return one age for each entry and each exit, and mark the rounded censoring times.

    A failure is put in the middle of its cell, as is a rounded end of the study.
    """
    grid = record.grid
    if grid is None:
        entry, exits = np.array([record.start, record.times])
        return entry, exits, np.zeros(record.n_rows, bool)
    censored_in_cell = grid.leaves_in_cell(record.times) & ~record.events
    exact, middles = equivalent_exact_times(record, grid), np.mean(grid.cell(record.times), axis=0)
    in_middle = record.events | (censored_in_cell & (middles == middles.max()))
    entry, exits = np.array([exact.entry, np.where(in_middle, middles, exact.lower)])
    return entry, exits, censored_in_cell


def _period_ends(times: Array, failed: Array, cells: _FailureCells, last: float) -> Array:
    """Cut time into periods, half-way between exits and then at the next edge of a cell.

    A cut at a failure would make that failure always end its period.
    """
    cuts = []
    for ages in (np.sort(times[failed]), np.unique(times)):
        places = np.linspace(0, ages.size - 1, _N_PERIOD_QUANTILES + 1).astype(np.intp)[:-1]
        cuts.append((ages[places] + ages[(places + 1).clip(max=ages.size - 1)]) / 2)
    return np.unique(np.append(cells.around(np.concatenate(cuts))[1].clip(max=last), last))


def _turnover(entry: Array, times: Array, failed: Array, lower: Array, upper: Array) -> Array:
    """Return how many units enter or are censored in each failure's cell, per unit at risk."""
    changes = np.sort(np.append(times[~failed], entry[entry > 0]))
    lower, upper = lower[failed].clip(0), upper[failed]
    interior = [lower * (1 + AGE_TOLERANCE), upper * (1 - AGE_TOLERANCE)]
    first, stop = np.searchsorted(changes, interior)
    before, through = exposure_until(Sample(times, failed, entry), np.array([lower, upper]))
    mean_at_risk = (through - before) / (upper - lower)
    return np.where((stop > first) & (mean_at_risk > 0), (stop - first) / mean_at_risk, 0.0)


def _interpolation_bias(turnover: Array, step_ends: Array) -> float:
    """Return the bias from interpolated steps, in standard errors of the failures, up to a factor.

    It comes from the units that enter or leave inside a step, and a curve's course there is the
    less certain, the larger the step's share of all the failures. Both arguments have a value for
    each failure.
    """
    _, step, n_in_step = np.unique(step_ends, return_inverse=True, return_counts=True)
    n_failures = step_ends.size
    return float(np.sum(turnover * n_in_step[step] / n_failures) / np.sqrt(n_failures))


def _coarse_rounding_message(turnover: Array) -> Messages:
    error = _ERROR_PER_TURNOVER * turnover.mean()
    bias = error * np.sqrt(turnover.size)
    if bias < _MIN_BIAS_FOR_NOTE:
        return ()
    text = (
        "Many units enter or leave within one step of the rounding, so the p-value is approximate: "
        f"that alone can give a typical error of about {in_percent(error)}. Give the times on a "
        "finer grid if you can."
    )
    return as_notes(text) if bias < _MIN_BIAS_FOR_WARNING else calibration_warnings(text)


def _past_the_end_note(record: Record, is_past_end: Array, curve_ends: Array) -> Messages:
    if not is_past_end.any():
        return ()
    ends = curve_ends[is_past_end]
    age = f"time {ends.min():g} or later" if np.ptp(ends) else f"time {ends.min():g}"
    return as_notes(
        f"{ends.size:,} of the {is_past_end.size:,} units were watched past the end of the model's "
        f"curves, at {age}, and count as censored there; "
        f"{np.sum(is_past_end & record.events):,} of them failed later."
    )


def plausible_readings(
    record: Record, curves: SurvivalCurves, recording: Recording
) -> list[Record]:
    """Return the record under each reading that the curves allow, the likeliest first."""
    if recording.rounding == TIMESTAMPS:
        raise ValueError(
            "rounding='timestamps' is for the successive gaps of one system, and PredictionCheck "
            "needs independent units: leave rounding out."
        )
    if _predicts_recorded_times(record, curves, recording):
        assert curves.knots is not None
        (exact,) = Recording(resolution=None).readings(record, TieSensitivity.WHOLE_SAMPLE)
        check_exposure(exact)
        discrete = _in_discrete_time(exact, curves.knots)
        return [exact] if discrete is None else [discrete, exact]
    readings = [
        reading
        for reading in recording.readings(record, TieSensitivity.WHOLE_SAMPLE)
        if not reading.grid or reading.grid.rounding != TIMESTAMPS
    ]
    if (grid := readings[0].grid) is None:
        check_exposure(readings[0])
        return readings
    if curves.knots is not None:
        # Steps may be flat over a cell, and so have no likelihood by which to choose.
        if grid.rounding != "up" and not grid.far_off_grid(curves.knots).any():
            note = as_notes(_STEPS_AT_TRUE_AGES_NOTE)
            return [reading.with_messages(note) for reading in readings]
        return readings
    if len(readings) == 1:
        return readings
    log_likelihoods = [_relative_log_likelihood(reading, curves) for reading in readings]
    return [readings[i] for i in plausible_positions(log_likelihoods)]


def _predicts_recorded_times(record: Record, curves: SurvivalCurves, recording: Recording) -> bool:
    """Say whether the curves step only at the values that the times were rounded to.

    A model that was fitted to times like these predicts them as they are recorded.
    """
    if curves.knots is None or recording.censored_times == ROUNDED:
        return False
    if recording.declared and curves.training_times is None:
        return False
    step = recording.declared_step(record.unit) or apparent_resolution(record.failure_times()[0])
    return step is None or not Grid(step).far_off_grid(curves.knots).any()


def _in_discrete_time(record: Record, knots: Array) -> Record | None:
    """Return the reading in which units can fail only at the curves' steps.

    A unit that enters or leaves between two steps has then run up none of the next one's hazard, so
    that age moves back to the last step. The result is None if a failure lies between two steps, or
    if nothing would move.
    """
    steps = np.union1d(0.0, knots)

    def last_step(ages: Array) -> Array:
        return steps[np.searchsorted(steps, ages * (1 + AGE_TOLERANCE), side="right") - 1]

    times, entry = last_step(record.times), last_step(record.start)
    on_a_step = np.isclose(times, record.times, rtol=AGE_TOLERANCE, atol=0) | (times == steps[-1])
    if not on_a_step[record.events].all() or (on_a_step.all() and (entry == record.start).all()):
        return None
    times = np.where(on_a_step, record.times, times)
    return replace(record, times=times, entry=None if record.entry is None else entry)


def _relative_log_likelihood(record: Record, curves: SurvivalCurves) -> float:
    """Return the curves' grouped log-likelihood under one reading, less that of a life table.

    The hazards are multiplied by the factor that fits best, so that a wrong level favours no
    reading.
    """
    assert record.grid is not None
    entry, exits, censored_in_cell = _entries_and_exits(record)
    lower, upper = record.grid.cell(record.times)
    # A last cell that ended at an unknown moment tells nothing, nor does one past the curves.
    is_last = lower == lower.max()
    in_final_cell = is_last & censored_in_cell[is_last].any()
    failed = record.events & ~in_final_cell & (upper <= curves.ends)
    last_alive = np.minimum(np.where(record.events | in_final_cell, lower, exits), curves.ends)
    entry = np.minimum(entry, np.where(failed, (lower + upper) / 2, last_alive))
    last_alive = np.maximum(last_alive, entry)
    ages = np.column_stack([entry, last_alive, np.where(failed, upper, last_alive)])
    at_entry, at_last_alive, at_cell_end = curves.cumulative_hazards(ages, np.empty(0)).T
    cell_hazards = (at_cell_end - at_last_alive)[failed].clip(1e-300)
    survived = np.sum(at_last_alive - at_entry)

    def minus_log_likelihood(log_factor: float) -> float:
        factor = np.exp(log_factor)
        return float(factor * survived - np.log(-np.expm1(-factor * cell_hazards)).sum())

    bounds = -_MAX_LOG_HAZARD_FACTOR, _MAX_LOG_HAZARD_FACTOR
    of_curves = -optimize.minimize_scalar(minus_log_likelihood, bounds=bounds).fun
    ones = np.ones(record.n_rows)
    of_life_table = life_table_log_likelihood(
        FailureIntervals(ones, lower, upper, ones * failed),
        np.append(last_alive, entry),
        np.append(ones, -ones),
        (upper - last_alive) / (upper - lower),
    )
    return float(of_curves - of_life_table)
