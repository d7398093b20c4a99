"""Read a scikit-survival Cox model, alone or at the end of a pipeline.

The model keeps no data, so the user gives the covariates and the outcome. They are confirmed
against what the model does keep: the baseline hazard of ``CoxPHSurvivalAnalysis``, or the mean
linear predictor and the coefficients of ``CoxnetSurvivalAnalysis``.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from exptests._data.columns import read_frame, split_structured
from exptests._data.read_record import check_aligned, read_record
from exptests._data.record import Record
from exptests._design.matrix import terms_from_labels
from exptests._design.new_rows import NewRowsReader
from exptests._exceptions import FitError
from exptests._interop.fitted_data import (
    PREDICTION_CHECK_ADVICE,
    FittedData,
    PenalisedFit,
    cox_shortfall,
    data_mismatch_error,
    final_baseline_hazards,
    new_rows_by_transform,
    not_fitted_error,
)
from exptests._models.fit_model import COX
from exptests._types import Array

# Two elastic nets are the same fit if their linear predictors differ by no more than this share of
# the predictor's standard deviation. Tied times in another order move a fit a little.
_MAX_REFIT_DIFFERENCE = 0.02
# A column with more distinct values than this is not tried as the model's events.
_MAX_EVENT_CODES = 3

_PASS_Y_ADVICE = (
    "pass the covariates as df, and the structured array of events and times that it was fitted "
    "to as y="
)


class _Candidate(NamedTuple):
    """Data that the model may have been fitted to. ``X`` is the input of the pipeline, if any."""

    X: Any
    times: Array
    events: Array


def last_step(model: Any) -> Any:
    """Return the estimator at the end of any nested pipelines, or else the model itself."""
    return last_step(model[-1]) if isinstance(model, Pipeline) else model


def read_scikit_survival(model: Any, df: Any, y: Any) -> FittedData:
    """Return the data of a Cox model. Without ``y``, the outcome is sought among the columns."""
    cox = last_step(model)
    if not hasattr(cox, "coef_"):
        raise not_fitted_error()
    if df is None:
        raise ValueError(
            f"df is missing, and a scikit-survival model keeps no data: {_PASS_Y_ADVICE}."
        )
    # An elastic net has a column of coefficients for each strength of its penalty.
    coef = np.asarray(cox.coef_, dtype=np.float64)
    if coef.size != len(coef):
        raise ValueError(
            f"model holds a path of {coef.shape[1]} fits: choose one, and fit with alphas=[alpha]."
        )
    coef = coef.ravel()

    if y is None:
        candidates = list(_candidates_in_table(df, cox))
    elif times_and_events := split_structured(y, "y"):
        check_aligned(df=range(np.shape(df)[0]), y=y)
        candidates = [_Candidate(df, *times_and_events)]
    else:
        raise ValueError(f"y is not a structured array: {_PASS_Y_ADVICE}.")
    if not candidates:
        raise ValueError(
            f"df has no columns with the model's times and events: {_PASS_Y_ADVICE}. "
            f"{PREDICTION_CHECK_ADVICE}"
        )
    X, matrix, record = _first_that_agrees(model, candidates, coef)

    efron = getattr(cox, "ties", "breslow") == "efron"
    is_elastic_net = hasattr(cox, "alphas_")
    penalised = None
    if is_elastic_net or np.any(cox.alpha):
        penalised = PenalisedFit(pd.Series(coef, matrix.columns), is_lasso=is_elastic_net)
    one_stratum = np.zeros(record.n_rows, np.intp)
    return FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        new_rows=_new_rows(model, X, matrix),
        shortfall=cox_shortfall(record, one_stratum, matrix.to_numpy(), coef, efron),
        terms=partial(
            terms_from_labels, partial(_term_name, _factor_names(matrix)), pd.DataFrame()
        ),
        efron=efron,
        penalised=penalised,
    )


def _candidates_in_table(df: Any, cox: Any) -> Iterator[_Candidate]:
    """Yield each way to take times and events from the table that suits the model's baseline.

    The baseline is given at every distinct time of the fit, and rises at those of failures.
    """
    if not (isinstance(df, pd.DataFrame) and hasattr(cox, "cum_baseline_hazard_")):
        return
    distinct_times = cox.cum_baseline_hazard_.x
    failure_times = distinct_times[np.diff(cox.cum_baseline_hazard_.y, prepend=0.0) > 0]
    for time_label, times in df.select_dtypes("number").items():
        if not np.array_equal(np.unique(times), distinct_times):
            continue
        for event_label, values in df.drop(columns=time_label).items():
            as_text = values.astype(str)
            codes = pd.unique(as_text)
            if len(codes) > _MAX_EVENT_CODES:
                continue
            for code in codes:
                events = (as_text == code).to_numpy()
                if np.array_equal(np.unique(times[events]), failure_times):
                    X = df.drop(columns=[time_label, event_label])
                    yield _Candidate(X, times.to_numpy(), events)


def _first_that_agrees(
    model: Any, candidates: list[_Candidate], coef: Array
) -> tuple[Any, pd.DataFrame, Record]:
    """Return the ``X``, the matrix and the outcome of the first candidate that gives the model.

    On coarse times a binary covariate can pass for the events, so there may be several to try.
    """
    cox, errors = last_step(model), []
    agrees = _agrees_with_elastic_net if hasattr(cox, "offset_") else _agrees_with_baseline
    for X, times, events in candidates:
        try:
            matrix, record = _model_matrix(model, X), read_record(times, events)
        except FitError as error:
            errors.append(error)
            continue
        if agrees(cox, matrix.to_numpy(), coef, record):
            return X, matrix, record
    if len(errors) == len(candidates):
        raise errors[0]
    raise data_mismatch_error("its covariates, times or events differ")


def _agrees_with_baseline(cox: Any, x: Array, coef: Array, record: Record) -> bool:
    """Say whether these data give the times and the last value of the model's baseline hazard."""
    predictor, their_baseline = x @ coef, cox.cum_baseline_hazard_
    if not np.array_equal(np.unique(record.times), their_baseline.x):
        return False
    one_stratum = np.zeros(record.n_rows, np.intp)
    at_mean = final_baseline_hazards(record, one_stratum, predictor - predictor.mean())[0]
    # scikit-survival's baseline is at a predictor of 0. It finds its risk sets by subtraction, so
    # the last ones have few digits.
    log_at_zero = np.log(at_mean) - predictor.mean()
    return bool(np.isclose(log_at_zero, np.log(their_baseline.y[-1]), rtol=0, atol=1e-6))


def _agrees_with_elastic_net(coxnet: Any, x: Array, coef: Array, record: Record) -> bool:
    """Say whether these data give the model's mean linear predictor, and its coefficients.

    An elastic net may keep nothing of the outcome, so only a second fit can confirm that.
    """
    predictor = x @ coef
    if not np.isclose(predictor.mean(), coxnet.offset_[0], rtol=1e-6):
        return False
    y = np.empty(record.n_rows, [("event", bool), ("time", float)])
    y["event"], y["time"] = record.events, record.times
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its warnings about the wrong data would only confuse.
        try:
            refitted = clone(coxnet).set_params(fit_baseline_model=False).fit(x, y)
        except ArithmeticError:
            return False
    difference = x @ (refitted.coef_[:, 0] - coef)
    return bool(np.std(difference) <= _MAX_REFIT_DIFFERENCE * np.std(predictor))


def _model_matrix(model: Any, X: Any) -> pd.DataFrame:
    """Return the covariates that the Cox model gets, after any earlier steps of its pipeline."""
    if isinstance(X, pd.DataFrame) and hasattr(model, "feature_names_in_"):
        if missing := [name for name in model.feature_names_in_ if name not in X.columns]:
            raise data_mismatch_error(f"it has no column {missing[0]!r}")
        X = X[list(model.feature_names_in_)]
    names = None
    while isinstance(model, Pipeline):
        if len(model) > 1:
            try:
                X = model[:-1].transform(X)
            except Exception as error:
                raise data_mismatch_error(f"its covariates cannot be built: {error}") from error
            try:
                names = model[:-1].get_feature_names_out()
            except (AttributeError, ValueError):
                names = None
        model = model[-1]
    matrix = read_frame(X)
    if matrix.shape[1] != len(model.coef_):
        raise data_mismatch_error(
            f"it gives {matrix.shape[1]} covariates, and not {len(model.coef_)}"
        )
    if names is not None and not hasattr(X, "columns"):
        matrix.columns = list(map(str, names))
    try:
        return matrix.astype(np.float64)
    except (TypeError, ValueError):
        raise data_mismatch_error("its covariates are not all numbers") from None


def _model_matrix_without_labels(model: Any, X: pd.DataFrame) -> pd.DataFrame:
    return _model_matrix(model, X.to_numpy())


def _new_rows(model: Any, X: Any, matrix: pd.DataFrame) -> NewRowsReader:
    """Return the reader of new rows, which passes them through the model's pipeline."""
    if isinstance(X, pd.DataFrame) and hasattr(model, "feature_names_in_"):
        X = X[list(model.feature_names_in_)]
    build_matrix = _model_matrix if hasattr(X, "columns") else _model_matrix_without_labels
    # It keeps a copy, since the user may fit the pipeline again to other data.
    transform = partial(build_matrix, deepcopy(model))
    return new_rows_by_transform(transform, X, matrix, named_in_matrix=False)


def _factor_names(matrix: pd.DataFrame) -> set[str]:
    """Return the names of the factors, whose dummies scikit-survival labels ``column=level``.

    Other labels can hold an equals sign too, so the columns must also look like dummies.
    """
    dummies = defaultdict(list)
    for label in matrix.columns:
        name, _, level = label.partition("=")
        if name and level:
            dummies[name].append(label)
    # A later step may have scaled a dummy, so any two values will do.
    return {name for name, labels in dummies.items() if (matrix[labels].nunique() <= 2).all()}


def _term_name(factor_names: set[str], label: str) -> str:
    """Return the term that a column belongs to: its factor if it is a dummy, or else itself."""
    name = label.partition("=")[0]
    return name if name in factor_names else label
