"""Between which ages of its curve each unit was watched, and in which cell it failed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._checks.local_checks import MAX_EARLY_ROWS
from exptests._data.grid import Grid
from exptests._data.record import Record
from exptests._data.sample import Sample
from exptests._data.total_time import exposure_until
from exptests._fitting.units import check_at_risk
from exptests._held_out.survival_curves import BEFORE_BIRTH, SAME_AGE, SurvivalCurves
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._recording.table_reading import equivalent_exact_times
from exptests._scores.departures import in_percent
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
