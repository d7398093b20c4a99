"""Fit lifelines to the user's data, in the user's units."""

import math
from typing import Any

import lifelines
import numpy as np
import pandas as pd

from exptests._data.sample import failed, follow_up, take
from exptests._models.design import Design
from exptests._models.fitting import COX, ModelFit
from exptests._models.lifelines_io.fitters import PARAMETRIC
from exptests._types import Array


def _add_column(frame: pd.DataFrame, name: str, values: Array | None) -> str | None:
    if values is None:
        return None
    while name in frame.columns:
        name += "_"
    frame[name] = values
    return name


def build_fitter(
    model: str, design: Design, fit: ModelFit, names: dict[str, str], strata: pd.DataFrame
) -> Any:
    """Start lifelines at our estimate: from its own start it can stop far from the optimum."""
    seen = failed(fit.sample) | (follow_up(fit.sample) > 0) | (model == COX)
    sample, estimate = take(fit.sample, seen), fit.estimate
    frame, matrix = design.frame.join(strata)[seen].copy(), design.matrix[seen]
    duration = _add_column(frame, names.get("times", "time"), sample.times)
    options: dict[str, Any] = {
        "event_col": _add_column(frame, names.get("events", "event"), failed(sample))
    }
    # lifelines optimises on columns divided by their standard deviation.
    start = pd.Series(estimate.coef * matrix.std().to_numpy(), design.lifelines_names)
    if model == COX:
        # lifelines writes into the start, so it gets a copy.
        return lifelines.CoxPHFitter(strata=list(strata.columns) or None).fit(
            frame, duration, formula=design.formula, initial_point=np.array(start), **options
        )

    fitters, shape, log_scale = PARAMETRIC[model], estimate.shape, estimate.log_scale
    assert shape is not None
    assert log_scale is not None
    if matrix.shape[1] == 0:
        point = [math.exp(log_scale), shape] if fitters.sign > 0 else [log_scale, 1 / shape]
        return fitters.univariate().fit(
            sample.times,
            failed(sample),
            entry=sample.entry,
            initial_point=np.array(point if fitters.ancillary else point[:1]),
        )

    options["entry_col"] = _add_column(frame, names.get("entry", "entry"), sample.entry)
    # With a covariate far from 0, rounding alone keeps the gradient above the default bound.
    options["fit_options"] = {"gtol": 1e-3}
    # Without a formula lifelines sorts the columns by name, and puts its intercept last.
    slopes = -start / shape
    location = np.r_[log_scale, slopes] if design.formula else np.r_[slopes.sort_index(), log_scale]
    initial = {fitters.location: location}
    if fitters.ancillary is None:
        regressors = {fitters.location: design.formula or sorted(start.index)}
        return fitters.regression().fit(
            frame, duration, regressors=regressors, initial_point=initial, **options
        )
    initial[fitters.ancillary] = np.array([fitters.sign * math.log(shape)])
    return fitters.regression().fit(
        frame, duration, formula=design.formula, initial_point=initial, **options
    )
