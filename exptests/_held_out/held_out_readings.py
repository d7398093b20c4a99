"""The readings of held-out times that a model's curves allow."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from exptests._data.grid import ROUNDED, TIMESTAMPS, Grid
from exptests._data.record import Record
from exptests._data.steps import apparent_resolution
from exptests._data.ties import TieSensitivity
from exptests._data.validation import check_exposure
from exptests._held_out.observed_ages import moments_of
from exptests._held_out.survival_curves import SAME_AGE, SurvivalCurves
from exptests._messages import as_notes
from exptests._recording.grouped_batch import FailureIntervals
from exptests._recording.life_table import life_table_log_likelihood
from exptests._recording.readings import Recording, plausible
from exptests._types import Array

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
