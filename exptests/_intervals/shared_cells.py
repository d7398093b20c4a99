"""Refuse competing causes whose times are too coarse for each cause to be fitted by itself.

A cause's model takes a failure from another cause as a suspension. On rounded times, it is not
known how much of its cell that unit lived. A parametric model takes it as half, and a Cox model as
all. The fits of all the causes together say how much it was on average, and so what bias that
leaves.
"""

from collections.abc import Hashable, Mapping

import numpy as np

from exptests._data.rounding_step import ROUNDED
from exptests._exceptions import FitError
from exptests._intervals.competing_hazards import incidences
from exptests._intervals.hazard_draws import HazardDraws
from exptests._models.cox.cox_model import CoxModel
from exptests._resampling import policy
from exptests._types import Array

# The edges of the parts into which a cell is divided. The middle of the cell is one of them.
_EDGES_OF_PARTS = np.linspace(0, 1, 17)


def refuse_coarse_times(causes: Mapping[Hashable, HazardDraws]) -> None:
    """Refuse the fits if one expects too many failures, or too few, of the other causes' units."""
    for code, cause in causes.items():
        model, record = cause.model, cause.model.record
        assert record.other_failures is not None
        rows = np.flatnonzero(record.other_failures & (record.units_per_row > 0))
        if isinstance(model, CoxModel):
            excess = _excess_in_cox_model(cause, rows)
            remedy = (
                "If the survivors' times are rounded too, pass censored_times='rounded'. "
                "Otherwise use a parametric model."
            )
        else:
            excess = _excess_in_cells(cause, list(causes.values()), rows)
            remedy = "Record them more finely, or fit all the causes as one, with LifetimeModel."
        bias = abs(record.units_per_row[rows] @ excess) / np.sqrt(max(record.n_failures, 1))
        if bias > policy.MAX_BIAS_FROM_TIES:
            raise FitError(
                f"The times are too coarse to fit cause {code!r} apart from the others: so many "
                "units fail from those in each step that its hazard would be biased by "
                f"{bias:.1f} standard errors. {remedy}"
            )


def _excess_in_cox_model(cause: HazardDraws, rows: Array) -> Array:
    """Return half of each row's step at its own time, unless the model allows for rounded exits."""
    model = cause.model
    assert isinstance(model, CoxModel)
    if model.censored_times == ROUNDED:
        return np.zeros(rows.size)
    times = model.record.times[rows]
    ages = np.column_stack([np.nextafter(times, 0), times])
    return np.asarray(cause.estimated(model.units.select(rows), ages)[:, 0] / 2)


def _excess_in_cells(cause: HazardDraws, causes: list[HazardDraws], rows: Array) -> Array:
    """Return each row's hazard up to the middle of its cell, less that up to its likely failure."""
    record = cause.model.record
    if record.grid is None or not rows.size:
        return np.zeros(rows.size)
    start, end = record.grid.cell(record.times[rows])
    ages = start[:, None] + (end - start)[:, None] * _EDGES_OF_PARTS
    rises = np.array([other.estimated(other.model.units.select(rows), ages) for other in causes])
    for position, other in enumerate(causes):
        if isinstance(other.model, CoxModel):  # Its step stands for the whole cell.
            rises[position] = rises[position].mean(axis=1, keepdims=True)
    own = rises[causes.index(cause)]
    of_others = np.delete(incidences(rises), causes.index(cause), axis=0).sum(axis=0) + 1e-300
    until_failure = np.average(np.cumsum(own, axis=1) - own / 2, axis=1, weights=of_others)
    return np.asarray(own[:, : own.shape[1] // 2].sum(axis=1) - until_failure)
