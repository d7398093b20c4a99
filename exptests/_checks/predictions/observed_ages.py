"""Between which ages of its curve each unit was watched, and in which cell it failed.

The readings of held-out times that a model's curves allow.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from exptests._checks.predictions.survival_curves import BEFORE_BIRTH, SAME_AGE, SurvivalCurves
from exptests._data.censoring import exposure_until
from exptests._data.read_record import check_exposure
from exptests._data.record import Record, TieSensitivity
from exptests._data.rounding_step import ROUNDED, TIMESTAMPS, Grid, apparent_resolution
from exptests._data.sample import Sample
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._models.model_data import check_at_risk
from exptests._models.score_test import in_percent
from exptests._pvalues.local_checks import MAX_EARLY_ROWS
from exptests._recording.grouped_data import FailureIntervals, life_table_log_likelihood
from exptests._recording.readings import Recording, plausible
from exptests._recording.table_reading import equivalent_exact_times
from exptests._types import Array

# The periods end at so many quantiles of the failures, and as many of all the times.
_N_QUANTILES = 12
# Past this turnover in a step, a failure's own age on the interpolated curve has the smaller bias.
_HIGH_TURNOVER = 0.2
# The error of interpolation, as measured on log-normal curves; and biases in standard errors.
_ERROR_PER_TURNOVER, _NOTICEABLE, _SERIOUS = 0.08, 0.5, 2.0


@dataclass(frozen=True, eq=False)
class Cells:
    """The intervals to which a failure can be placed: those of the rounding and of the steps."""

    grid: Grid | None
    knots: Array | None

    def edge_by(self, ages: Array | float) -> Array:
        """Return the last edge of the rounding's cells by each age."""
        if self.grid is None:
            return np.asarray(ages)
        start, width = self.grid.first_edge, self.grid.width
        return np.asarray((np.floor(ages / width - start + SAME_AGE) + start) * width)

    def around(self, ages: Array) -> tuple[Array, Array]:
        """Return the bounds of the cell that holds each age. An exact age is its own cell."""
        if self.knots is not None:
            edges = np.r_[BEFORE_BIRTH, np.unique(self.edge_by(self.knots).clip(0)), np.inf]
            place = np.searchsorted(edges, ages * (1 - SAME_AGE))
            return edges[place - 1], edges[place]
        lower = self.edge_by(ages).copy()
        return lower, lower + (0.0 if self.grid is None else self.grid.width)


@dataclass(frozen=True, eq=False, kw_only=True)
class ObservedAges:
    """Each unit's follow-up, up to the end of its curve.

    Attributes
    ----------
    times : one age for each exit, which for a rounded time is the middle of its cell.
    lower, upper : the cell of a failure. Both are a survivor's age, unless it is ``closing``.
    closing : marks the units in the last cell, if the study ended at an unknown moment of it.
    step_bias : how far an error in interpolating the curves' steps moves the checks.
    periods : the last age of each period in which failures are counted. No cell straddles one.
    """

    cells: Cells
    entry: Array
    times: Array
    lower: Array
    upper: Array
    failed: Array
    closing: Array
    step_bias: float
    periods: Array
    messages: Messages

    @cached_property
    def first_failures(self) -> Array:
        """The rows of the first few failures, in the order of their cells."""
        rows = np.flatnonzero(self.failed)
        return np.asarray(rows[np.argsort(self.upper[rows], kind="stable")[:MAX_EARLY_ROWS]])


def moments_of(record: Record) -> tuple[Array, Array]:
    """Return the entries and the exits, shape (2, n_units), and mark the rounded censoring times.

    A failure is put in the middle of its cell, as is a rounded end of the study.
    """
    recorded = np.array([record.start, record.times])
    if (grid := record.grid) is None:
        return recorded, np.zeros(record.n_rows, bool)
    leaves_in_cell = grid.leaves_in_cell(record.times) & ~record.events
    exact, middles = equivalent_exact_times(record, grid), np.mean(grid.cell(record.times), axis=0)
    in_middle = record.events | (leaves_in_cell & (middles == middles.max()))
    return np.array([exact.entry, np.where(in_middle, middles, exact.lower)]), leaves_in_cell


def _periods(times: Array, failed: Array, cells: Cells, last: float) -> Array:
    """Cut time between the exits. A cut at a failure would make it always end its period."""
    cuts = []
    for ages in (np.sort(times[failed]), np.unique(times)):
        places = np.linspace(0, ages.size - 1, _N_QUANTILES + 1).astype(np.intp)[:-1]
        cuts.append((ages[places] + ages[(places + 1).clip(max=ages.size - 1)]) / 2)
    return np.unique(np.append(cells.around(np.concatenate(cuts))[1].clip(max=last), last))


def _turnover(entry: Array, times: Array, failed: Array, lower: Array, upper: Array) -> Array:
    """Return how many units enter or are censored in each failure's cell, per unit at risk."""
    moves = np.sort(np.append(times[~failed], entry[entry > 0]))
    lower, upper = lower[failed].clip(0), upper[failed]
    first, stop = np.searchsorted(moves, [lower * (1 + SAME_AGE), upper * (1 - SAME_AGE)])
    before, through = exposure_until(Sample(times, failed, entry), np.array([lower, upper]))
    at_risk = (through - before) / (upper - lower)
    return np.where((stop > first) & (at_risk > 0), (stop - first) / at_risk, 0.0)


def _step_bias(turnover: Array, upper: Array) -> float:
    """Return the bias from interpolated steps, in standard errors of the failures, up to a factor.

    It comes from the units that enter or leave inside a step, and a curve's course there is the
    less certain, the larger the step's share of all the failures.
    """
    _, step, n_in_step = np.unique(upper, return_inverse=True, return_counts=True)
    return float(np.sum(turnover * n_in_step[step] / upper.size) / np.sqrt(upper.size))


def _coarse_rounding(turnover: Array) -> Messages:
    error = _ERROR_PER_TURNOVER * turnover.mean()
    if (bias := error * np.sqrt(turnover.size)) < _NOTICEABLE:
        return ()
    return (as_notes if bias < _SERIOUS else calibration_warnings)(
        "Many units enter or leave within one step of the rounding, so the p-value is approximate: "
        f"that alone can give a typical error of about {in_percent(error)}. Give the times on a "
        "finer grid if you can."
    )


def _past_the_end(record: Record, past: Array, ends: Array) -> Messages:
    if not past.any():
        return ()
    age = f"time {ends[past].min():g}" + " or later" * bool(np.ptp(ends[past]))
    return as_notes(
        f"{past.sum():,} of the {past.size:,} units were watched past the end of the model's "
        f"curves, at {age}, and count as censored there; {np.sum(past & record.events):,} of them "
        "failed later."
    )


def observed_ages(record: Record, curves: SurvivalCurves) -> ObservedAges:
    """Place each row of a record on its curve."""
    if (grid := record.grid) is None and curves.knots is not None:
        check_at_risk(record, "a model whose curves are steps")
    cells = Cells(grid, curves.knots)
    (entry, times), leaves_in_cell = moments_of(record)
    ends = np.broadcast_to(cells.edge_by(curves.ends), times.shape)
    past = times > ends * (1 + SAME_AGE)
    if not (failed := record.events & ~past).any():
        raise ValueError(
            f"times has no failure before the model's curves end, at time {max(ends.max(), 0):g}: "
            "give the times in the unit that the model was fitted in."
        )
    times = np.minimum(times, ends)
    # A unit that entered in the cell of its exit was watched from no later than its middle.
    entry, (lower, upper) = np.minimum(entry, times), cells.around(times)
    last = times == times.max()
    if closes := (last & leaves_in_cell & ~past).any():
        assert grid is not None
        start, end = grid.cell(record.times[last])
        lower[last], upper[last] = np.where(failed[last], lower[last], start), end
    elif (last & ~failed).any():
        # No failure could be seen after the study had ended.
        upper = upper.clip(max=times.max())
    turnover = _turnover(entry, times, failed, lower, upper)
    # Where the rounding's cell is as wide as the step, the curves hide nothing that the times show.
    width = 0.0 if grid is None else grid.width * (1 + 1e-6)
    in_step = (upper - lower.clip(0) > width)[failed] & (curves.knots is not None)
    step_bias = _step_bias(turnover * in_step, upper[failed])
    # Where many are censored within a step, the failures that are seen are the earlier ones.
    placed = np.flatnonzero(failed)[turnover > _HIGH_TURNOVER]
    own_cells = Cells(grid, None).around(times[placed])
    lower[placed], upper[placed] = np.clip(own_cells, lower[placed], upper[placed])
    lower, upper = np.where(failed | (last & closes), [lower, upper], times)
    return ObservedAges(
        cells=cells,
        entry=np.where(entry > 0, entry, BEFORE_BIRTH),
        times=times,
        lower=lower,
        upper=upper,
        failed=failed,
        closing=last & closes,
        step_bias=step_bias,
        periods=_periods(times, failed, cells, upper.max()),
        messages=_past_the_end(record, past, ends)
        + _coarse_rounding(turnover * ~in_step * (grid is not None)),
    )


_AS_TRUE_AGES = (
    "The curves step at the rounded times, and are taken to give the survival to those exact ages. "
    "If the model was fitted to times that were rounded in the same way, pass resolution=None."
)
# The true hazard is sought within a factor of exp(this) of the predicted one.
_WIDEST_LOG_FACTOR = 10.0


def _predicts_recorded_times(record: Record, curves: SurvivalCurves, recording: Recording) -> bool:
    """Say whether the curves step only at the values that the times were rounded to.

    A model that was fitted to times like these predicts them as they are recorded.
    """
    if curves.knots is None or recording.censored_times == ROUNDED:
        return False
    if recording.declared and curves.training_times is None:
        return False
    step = recording.declared_step(record.unit) or apparent_resolution(record.failure_times()[0])
    return step is None or not Grid(step).strays(curves.knots).any()


def _back_at_last_step(record: Record, knots: Array) -> list[Record]:
    """Return the reading in which units can fail only at the curves' steps, if the data allow it.

    A unit that comes or goes between two steps has then run up none of the next one's hazard.
    """
    edges = np.union1d(0.0, knots)

    def last_step(ages: Array) -> Array:
        return edges[np.searchsorted(edges, ages * (1 + SAME_AGE), side="right") - 1]

    times, entry = last_step(record.times), last_step(record.start)
    on_a_step = np.isclose(times, record.times, rtol=SAME_AGE, atol=0) | (times == edges[-1])
    if not on_a_step[record.events].all() or (on_a_step.all() and (entry == record.start).all()):
        return []
    times = np.where(on_a_step, record.times, times)
    return [replace(record, times=times, entry=None if record.entry is None else entry)]


def _score(record: Record, curves: SurvivalCurves) -> float:
    """Return the log-likelihood of the curves, at their best level, less that of a life table."""
    assert record.grid is not None
    (entry, exits), leaves_in_cell = moments_of(record)
    lower, upper = record.grid.cell(record.times)
    # A last cell that ended at an unknown moment tells nothing, nor does one past the curves.
    closing = (lower == lower.max()) & leaves_in_cell[lower == lower.max()].any()
    failed = record.events & ~closing & (upper <= curves.ends)
    last_alive = np.minimum(np.where(record.events | closing, lower, exits), curves.ends)
    entry = np.minimum(entry, np.where(failed, (lower + upper) / 2, last_alive))
    last_alive = np.maximum(last_alive, entry)
    ages = np.column_stack([entry, last_alive, np.where(failed, upper, last_alive)])
    entered, survived, ended = curves.cumulative_hazards(ages, np.empty(0)).T
    in_cells, total = (ended - survived)[failed].clip(1e-300), np.sum(survived - entered)

    def minus_log_likelihood(log_factor: float) -> float:
        factor = np.exp(log_factor)
        return float(factor * total - np.log(-np.expm1(-factor * in_cells)).sum())

    bounds = -_WIDEST_LOG_FACTOR, _WIDEST_LOG_FACTOR
    fitted = -optimize.minimize_scalar(minus_log_likelihood, bounds=bounds).fun
    ones = np.ones(record.n_rows)
    cells = FailureIntervals(ones, lower, upper, ones * failed)
    moves = np.append(last_alive, entry), np.append(ones, -ones)
    watched = (upper - last_alive) / (upper - lower)
    return float(fitted - life_table_log_likelihood(cells, *moves, watched))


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
        return [*_back_at_last_step(exact, curves.knots), exact]
    readings = recording.readings(record, TieSensitivity.WHOLE_SAMPLE)
    readings = [own for own in readings if not own.grid or own.grid.rounding != TIMESTAMPS]
    if (grid := readings[0].grid) is None:
        check_exposure(readings[0])
        return readings
    if curves.knots is not None:
        # Steps may be flat over a cell, and so have no likelihood by which to choose.
        if grid.rounding != "up" and not grid.strays(curves.knots).any():
            return [own.with_messages(as_notes(_AS_TRUE_AGES)) for own in readings]
        return readings
    if len(readings) == 1:
        return readings
    return [readings[i] for i in plausible([_score(own, curves) for own in readings])]
