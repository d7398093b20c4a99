"""Read a scikit-survival Cox model, alone or at the end of a pipeline. It keeps no data."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from exptests._data.columns import read_frame, split_structured
from exptests._data.read_record import check_aligned, read_record
from exptests._data.record import Record
from exptests._design.matrix import named_terms
from exptests._design.new_rows import NewRows
from exptests._exceptions import FitError
from exptests._interop.fitted_data import (
    FOR_NEW_ROWS,
    FittedData,
    Penalised,
    baseline_at_end,
    cox_shortfall,
    foreign_rows,
    mismatch,
    not_fitted,
)
from exptests._models.fit_model import COX
from exptests._types import Array

# As a share of the spread of the linear predictor. Ties in another order move a fit a little.
_SAME_FIT = 0.02
_NEEDS_Y = (
    "pass the covariates as df, and the structured array of events and times that it was fitted "
    "to as y="
)


def last_step(model: Any) -> Any:
    return last_step(model[-1]) if isinstance(model, Pipeline) else model


def _factor(factors: set[str], label: str) -> str:
    return name if (name := label.partition("=")[0]) in factors else label


def _factors(matrix: pd.DataFrame) -> set[str]:
    """Find the factors from their dummies, which scikit-survival names ``column=level``.

    Other labels can hold = too.
    """
    dummies: dict[str, list[str]] = {}
    for label in matrix.columns:
        name, _, level = label.partition("=")
        dummies.setdefault(name, []).extend([label] * bool(name and level))
    # A later step may have scaled them, so each only needs two values.
    return {name for name, own in dummies.items() if own and (matrix[own].nunique() <= 2).all()}


def _matrix(model: Any, X: Any) -> pd.DataFrame:
    """Return the covariates that the pipeline's last step was given."""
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
    """Yield the covariates, times and events, for each pair of columns that fits the baseline."""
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


def _refits_alike(coxnet: Any, x: Array, coef: Array, record: Record) -> bool:
    """Say whether a second fit gives the same model.

    The elastic net may keep nothing of the outcome, so only that can show it.
    """
    y = np.empty(record.n_rows, [("event", bool), ("time", float)])
    y["event"], y["time"] = record.events, record.times
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # What it says of the wrong data would only confuse.
        try:
            again = clone(coxnet).set_params(fit_baseline_model=False).fit(x, y)
        except ArithmeticError:
            return False
    return bool(np.std(x @ (again.coef_[:, 0] - coef)) <= _SAME_FIT * np.std(x @ coef))


def _agrees(cox: Any, x: Array, coef: Array, record: Record) -> bool:
    predictor = x @ coef
    if hasattr(cox, "offset_"):
        return bool(np.isclose(predictor.mean(), cox.offset_[0], rtol=1e-6)) and _refits_alike(
            cox, x, coef, record
        )
    ours = baseline_at_end(record, np.zeros(record.n_rows, np.intp), predictor - predictor.mean())[
        0
    ]
    theirs = cox.cum_baseline_hazard_
    # Its risk sets are found by subtraction, so the last ones have few digits.
    return np.array_equal(np.unique(record.times), theirs.x) and bool(
        np.isclose(np.log(ours) - predictor.mean(), np.log(theirs.y[-1]), rtol=0, atol=1e-6)
    )


def _first_that_agrees(
    model: Any, choices: list[tuple[Any, Array, Array]], coef: Array
) -> tuple[Any, pd.DataFrame, Record]:
    """Return the first choice of outcome that agrees with the model.

    On coarse times a binary covariate can pass for the events, so each is tried.
    """
    errors = []
    for X, times, events in choices:
        try:
            matrix, record = _matrix(model, X), read_record(times, events)
        except FitError as error:
            errors.append(error)
            continue
        if _agrees(last_step(model), matrix.to_numpy(), coef, record):
            return X, matrix, record
    if len(errors) == len(choices):
        raise errors[0]
    raise mismatch("its covariates, times or events differ")


def _matrix_of_array(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    return _matrix(model, X.to_numpy())


def _new_rows(model: Any, X: Any, matrix: pd.DataFrame) -> NewRows:
    if isinstance(X, pd.DataFrame) and hasattr(model, "feature_names_in_"):
        X = X[list(model.feature_names_in_)]
    # A later fit would change the user's own pipeline.
    transform = partial(_matrix if hasattr(X, "columns") else _matrix_of_array, deepcopy(model))
    return foreign_rows(transform, X, matrix, named_in_matrix=False)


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
        raise ValueError(
            f"df has no columns with the model's times and events: {_NEEDS_Y}. {FOR_NEW_ROWS}"
        )
    X, matrix, record = _first_that_agrees(model, choices, coef := coef.ravel())
    x = matrix.to_numpy()
    efron, selects = getattr(cox, "ties", "breslow") == "efron", hasattr(cox, "alphas_")
    shrunk = Penalised(pd.Series(coef, matrix.columns), selects)
    return FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        new_rows=_new_rows(model, X, matrix),
        shortfall=cox_shortfall(record, np.zeros(record.n_rows, np.intp), x, coef, efron),
        terms=partial(named_terms, partial(_factor, _factors(matrix)), pd.DataFrame()),
        efron=efron,
        penalised=shrunk if selects or np.any(cox.alpha) else None,
    )
