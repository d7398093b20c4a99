"""Read a scikit-survival Cox model, alone or at the end of a pipeline. It keeps no data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from exptests._data.columns import split_structured
from exptests._data.record import Record
from exptests._data.validation import check_aligned, read_record
from exptests._models.fitting import COX
from exptests._models.foreign.data import (
    FittedData,
    Penalised,
    baseline_at_end,
    cox_shortfall,
    mismatch,
    not_fitted,
)
from exptests._models.frames import read_frame
from exptests._models.places import Places
from exptests._models.risk_sets import RiskSets
from exptests._models.terms import named_terms
from exptests._numerics.rows import dot
from exptests._types import Array

_NEEDS_Y = (
    "pass the covariates as df, and the structured array of events and times that it was fitted "
    "to as y="
)


def last_step(model: Any) -> Any:
    return last_step(model[-1]) if isinstance(model, Pipeline) else model


def _factor(label: str) -> str:
    """scikit-survival's encoder names a dummy ``column=level``."""
    return label.partition("=")[0] or label


def _matrix(model: Any, X: Any) -> pd.DataFrame:
    """What the last step was given."""
    if isinstance(X, pd.DataFrame) and hasattr(model, "feature_names_in_"):
        if missing := [name for name in model.feature_names_in_ if name not in X.columns]:
            raise mismatch(f"it has no column {missing[0]!r}")
        X = X[list(model.feature_names_in_)]
    names = None
    while isinstance(model, Pipeline):
        if len(model) > 1:
            try:
                X = model[:-1].transform(X)
            except Exception as error:
                raise mismatch(f"its covariates cannot be built: {error}") from error
            try:
                names = model[:-1].get_feature_names_out()
            except (AttributeError, ValueError):
                names = None
        model = model[-1]
    matrix = read_frame(X)
    if matrix.shape[1] != len(model.coef_):
        raise mismatch(f"it gives {matrix.shape[1]} covariates, and not {len(model.coef_)}")
    if names is not None and not hasattr(X, "columns"):
        matrix.columns = list(map(str, names))
    try:
        return matrix.astype(np.float64)
    except (TypeError, ValueError):
        raise mismatch("its covariates are not all numbers") from None


def _outcomes_in(df: Any, cox: Any) -> Iterator[tuple[Any, Array, Array]]:
    """The covariates, times and events, for each pair of columns that fits the model's baseline."""
    if not (isinstance(df, pd.DataFrame) and hasattr(cox, "cum_baseline_hazard_")):
        return
    grid, steps = cox.cum_baseline_hazard_.x, np.diff(cox.cum_baseline_hazard_.y, prepend=0.0)
    for label, times in df.select_dtypes("number").items():
        if not np.array_equal(np.unique(times), grid):
            continue
        for other, values in df.drop(columns=label).items():
            codes = pd.unique(values.astype(str))
            for code in codes[: 3 * (len(codes) <= 3)]:
                events = (values.astype(str) == code).to_numpy()
                if np.array_equal(np.unique(times[events]), grid[steps > 0]):
                    yield df.drop(columns=[label, other]), times.to_numpy(), events


def _agrees(cox: Any, x: Array, coef: Array, record: Record) -> bool:
    predictor = dot(x, coef)
    if hasattr(cox, "offset_"):
        # The elastic net may have no baseline, and then keeps only its mean prediction.
        return bool(np.isclose(predictor.mean(), cox.offset_[0], rtol=1e-6))
    places = Places(record.at_face_value(), np.zeros(record.n_rows, np.intp))
    ours = baseline_at_end(RiskSets.observed(places), predictor - predictor.mean())[0]
    theirs = cox.cum_baseline_hazard_
    # Its risk sets are found by subtraction, so the last ones have few digits.
    return np.array_equal(np.unique(record.times), theirs.x) and bool(
        np.isclose(np.log(ours) - predictor.mean(), np.log(theirs.y[-1]), rtol=0, atol=1e-6)
    )


def read_scikit_survival(model: Any, df: Any, y: Any) -> FittedData:
    if not hasattr(cox := last_step(model), "coef_"):
        raise not_fitted()
    if df is None:
        raise ValueError(f"df is missing, and a scikit-survival model keeps no data: {_NEEDS_Y}.")
    coef = np.asarray(cox.coef_, dtype=np.float64)
    if coef.size != len(coef):
        raise ValueError(
            f"model holds a path of {coef.shape[1]} fits: choose one, and fit with alphas=[alpha]."
        )
    if y is None:
        choices = list(_outcomes_in(df, cox))
    elif fields := split_structured(y, "y"):
        check_aligned(df=range(np.shape(df)[0]), y=y)
        choices = [(df, *fields)]
    else:
        raise ValueError(f"y is not a structured array: {_NEEDS_Y}.")
    if not choices:
        raise ValueError(f"df has no columns with the model's times and events: {_NEEDS_Y}.")
    for X, times, events in choices:
        matrix, record = _matrix(model, X), read_record(times, events)
        if _agrees(cox, x := matrix.to_numpy(), coef := coef.ravel(), record):
            break
    else:
        raise mismatch("its covariates, times or events differ")
    efron, selects = getattr(cox, "ties", "breslow") == "efron", hasattr(cox, "alphas_")
    shrunk = Penalised(pd.Series(coef, matrix.columns), selects)
    return FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        shortfall=cox_shortfall(record, np.zeros(record.n_rows, np.intp), x, coef, efron),
        terms=partial(named_terms, _factor, pd.DataFrame()),
        efron=efron,
        penalised=shrunk if selects or np.any(cox.alpha) else None,
    )
