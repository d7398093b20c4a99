"""Read the curves of one of the library's own fitted models."""

from functools import partial
from typing import Any

import numpy as np

from exptests._design.new_rows import NewRows, NewUnits
from exptests._fitting.cox.cox_model import CoxModel
from exptests._fitting.fitted_model import FittedModel
from exptests._held_out.survival_curves import SurvivalCurves
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

_BATCH_SIZE = 4096


def fitted_curves(model: FittedModel, new_rows: NewRows, X: Any, n_units: int) -> SurvivalCurves:
    """Describe a parametric model's curves, or Breslow's, which end with their stratum's data."""
    with PANDAS_LOCK:
        units = NewUnits.of(np.zeros((n_units, 0)))
        units = new_rows.read(X, model.columns)[0] if model.columns.size else units
    used = model.record.weights > 0
    times = model.record.times[used]
    curves = partial(
        SurvivalCurves,
        name=model.name,
        n_units=n_units,
        batch_size=_BATCH_SIZE,
        training_times=times,
    )

    def hazards(rows: Array, ages: Array) -> Array:
        at = partial(model.cumulative_hazard, units.covariates[rows])
        if isinstance(model, CoxModel):
            at = partial(model.cumulative_hazard, units.covariates[rows], strata=units.strata[rows])
        with np.errstate(all="ignore"):
            return np.where(ages < 0, 0.0, np.column_stack([at(own) for own in ages.T.clip(0)]))

    if not isinstance(model, CoxModel):
        return curves(hazards=hazards)
    ends = np.zeros(model.strata.max() + 1)
    np.maximum.at(ends, model.strata[used], times)
    return curves(hazards=hazards, knots=np.unique(times), ends=ends[units.strata])
