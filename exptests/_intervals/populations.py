"""The survival curves of a population, as the model and as the data have them.

A population is all the units of a fit, or those in some ``rows`` of its record, which are given by
their positions. Ages are in the user's unit of time.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._data.sample import take
from exptests._intervals.bands import has_rise, median_ranks, ordered_failures, plotted_positions
from exptests._models.fitted_model import lifetime_bounds
from exptests._models.model_data import joined_rows
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import denser_at_ends
from exptests._recording.grouped_data import GroupedBatch, GroupedTable, group_rows
from exptests._recording.table_reading import equivalent_exact_times, read_table
from exptests._recording.turnbull import turnbull
from exptests._types import Array

# The most units whose curves are averaged, the most corners of the data's curve, and the number of
# even and of quantile steps in its adjustment.
_N_UNITS_AVERAGED, _MAX_CORNERS, _N_ADJUSTMENT_STEPS = 1000, 4000, 60


class Points(NamedTuple):
    """The points of a probability plot.

    Attributes
    ----------
    ages, hazards : the age of each, and the data's cumulative hazard there.
    end : the age at which observation ends.
    """

    ages: Array
    hazards: Array
    end: float


def has_like_units(model: ParametricModel, rows: Array | None = None) -> bool:
    """Say whether all the units have the same covariates, and so the same curve."""
    covariates = model.matrix[_rows_with_units(model, rows)]
    return bool((covariates == covariates[0]).all())


def mean_survival(model: ParametricModel, ages: Array, rows: Array | None = None) -> Array:
    """Return the model's survival from the first of these ages, averaged over the units.

    If very many differ, they are represented by evenly spaced quantiles of their risks.
    """
    record, rows = model.record, _rows_with_units(model, rows)
    covariates = model.matrix[rows]
    hazard = model.hazard_of(covariates)
    at_entry = hazard.cumulative(record.start[rows])
    # A late entrant also stands for those like it that failed before they could enter.
    weights = _population_weights(record)[rows] * np.exp(at_entry - at_entry.max())
    units, kind = group_rows(np.zeros(rows.size), *covariates.T)
    weights = np.bincount(kind, weights)
    if units.size > _N_UNITS_AVERAGED:
        risks = hazard.for_patterns(units).cumulative(np.full(units.size, record.last_age))
        order = np.argsort(risks, kind="stable")
        totals = np.cumsum(weights[order])
        levels = (np.arange(_N_UNITS_AVERAGED) + 0.5) / _N_UNITS_AVERAGED
        chosen = units[order[np.searchsorted(totals, levels * totals[-1])]]
        units, weights = np.unique(chosen, return_counts=True)
    surviving = np.exp(-model.hazard_of(covariates[units]).cumulative(ages[:, None])) @ weights
    return np.asarray(surviving / surviving[0])


def observed_survival(
    model: ParametricModel, grid: Array, rows: Array | None = None
) -> tuple[Array, Array]:
    """Return ages from the units' first entry to their last exit, and the data's survival at each.

    It is Turnbull's estimate, which on exact times is Kaplan and Meier's. If the units differ, it
    is adjusted to be comparable with `mean_survival`, and is also given at the ages of the
    ``grid``. If they entered after others of the fit, it starts on the model's curve.
    """
    rows = _rows_with_units(model, rows)
    corners, hazards = _turnbull_curve(model, rows)
    if corners.size > _MAX_CORNERS:
        kept = denser_at_ends(corners.size, _MAX_CORNERS)
        corners, hazards = corners[kept], hazards[kept]
    record = take(model.record, rows)
    first, last = record.first_age, record.last_age
    ages = np.r_[first, corners.clip(first, last), last]
    at_first = mean_survival(model, np.array([model.record.first_age, first]), rows)[-1]
    survival = at_first * np.exp(-np.r_[0.0, hazards, hazards.max(initial=0.0)])
    if has_like_units(model, rows) or not corners.size:
        return ages, survival
    # The adjustment is smooth, so the curve needs points between its corners too.
    between = grid[(grid >= first) & (grid < last)]
    survival = np.sort(np.append(survival, np.interp(between, ages, survival)))[::-1]
    ages = np.sort(np.append(ages, between))
    return ages, np.minimum.accumulate(survival * _censoring_adjustment(model, ages, rows))


def observed_points(model: ParametricModel, rows: Array) -> Points:
    """Return the units' own points for a probability plot, which are not adjusted.

    Exact failures are at their median ranks, or with sampling weights at the middles of Kaplan and
    Meier's steps. Grouped ones are on Turnbull's curve. The share that failed before the first
    entry comes from the model.
    """
    rows = _rows_with_units(model, rows)
    record = take(model.record, rows)
    if not record.n_failures:
        return Points(np.empty(0), np.empty(0), record.last_age)
    if record.is_grouped or record.sampling_weights is not None:
        corners, curve = _turnbull_curve(model, rows)
        ages, before, hazards = (
            v[has_rise(curve)] for v in (corners[1::2], curve[::2], curve[1::2])
        )
        if not record.is_grouped:
            hazards = np.log(2) - np.logaddexp(-before, -hazards)
    else:
        # A unit whose follow-up is split into several rows has one rank.
        joined = record if record.entry is None else joined_rows(record, [np.zeros(rows.size)])[0]
        sample = joined.at_face_value()
        ages, hazards = ordered_failures(sample)[0], median_ranks(sample)
    before_entry = -np.log(mean_survival(model, np.array([0.0, record.first_age]), rows)[-1])
    shown = plotted_positions(ages.size)
    return Points(ages[shown], before_entry + hazards[shown], record.last_age)


def _population_weights(record: Record) -> Array:
    """Return the number of units of the population for which each row of the record stands."""
    return np.asarray(
        record.units_per_row * (1.0 if record.sampling_weights is None else record.sampling_weights)
    )


def _rows_with_units(model: ParametricModel, rows: Array | None) -> Array:
    """Return those of these rows, or of all the rows, that stand for any units."""
    has_units = _population_weights(model.record) > 0
    return np.flatnonzero(has_units) if rows is None else rows[has_units[rows]]


def _turnbull_curve(model: ParametricModel, rows: Array) -> tuple[Array, Array]:
    """Return the corners of the units' cumulative hazard. There are none if no unit failed."""
    if not model.record.events[rows].any():
        return np.empty(0), np.empty(0)
    batch = _as_batch(model, rows)
    return turnbull(take(batch.failed, 0), take(batch.alive, 0))


def _as_batch(model: ParametricModel, rows: Array) -> GroupedBatch:
    """Return the weighted lifetimes of these rows, read as the fit has read them."""
    record, grouped = take(model.record, rows), model.grouped
    weights, pattern = _population_weights(record), np.arange(rows.size)
    if grouped is not None and rows.size == _rows_with_units(model, None).size:
        return grouped.fitted.batch
    if grouped is None or not record.is_grouped:
        table = GroupedTable(pattern, record.start, record.times, record.end, weights)
        return GroupedBatch.of_table(table)
    if record.grid is None:
        table = read_table(record, pattern).rounded_table.table
        return GroupedBatch.of_table(replace(table, counts=weights[table.pattern]))
    table = replace(equivalent_exact_times(record, record.grid), pattern=pattern, counts=weights)
    failed, alive = (take(part, None) for part in table.split())
    return grouped.scheme.grouped_batch(failed, alive, model.hazard_of(model.matrix[rows]))


def _censoring_adjustment(model: ParametricModel, ages: Array, rows: Array) -> Array:
    """Return the factors that adjust the data's survival for the changing mix of units at risk.

    Censoring may depend on the covariates, as when hotter ovens are stopped sooner. The pooled
    curve is then of whoever is left, and lies off the mean curve of a true model. Each factor is
    the model's survival for all the units, over that which it expects of the pooled curve.
    """
    quantiles = np.quantile(ages, np.linspace(0, 1, _N_ADJUSTMENT_STEPS), method="lower")
    edges = np.union1d(quantiles, np.linspace(ages[0], ages[-1], _N_ADJUSTMENT_STEPS))
    of_all_units = -np.diff(np.log(mean_survival(model, edges, rows)))
    of_units_at_risk = _hazard_of_units_at_risk(model, edges, rows)
    shortfalls = np.nan_to_num(of_all_units - of_units_at_risk, posinf=0.0)
    return np.asarray(np.exp(-np.interp(ages, edges, np.append(0.0, np.cumsum(shortfalls)))))


def _hazard_of_units_at_risk(model: ParametricModel, edges: Array, rows: Array) -> Array:
    """Return the rise that the model expects of the pooled cumulative hazard between these ages.

    It comes from the mean hazard of the units at risk, and is NaN if there are none.
    """
    record = take(model.record, rows)
    weights, (lower, upper) = _population_weights(record), lifetime_bounds(record)
    entries, exits = record.start, np.where(record.events, (lower + upper) / 2, lower)
    hazard, rises = model.hazard_of(model.matrix[rows]), []
    for left, right in pairwise(edges):
        at_risk = np.flatnonzero((entries < right) & (exits > left))
        start, stop = entries[at_risk].clip(left), exits[at_risk].clip(max=right)
        cumulative = hazard.for_patterns(at_risk).cumulative
        expected_failures = weights[at_risk] @ (cumulative(stop) - cumulative(start))
        exposure = weights[at_risk] @ (stop - start)
        rises.append(expected_failures / exposure * (right - left))
    return np.array(rises)
