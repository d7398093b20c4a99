"""Read a fitted lifelines model, and check that a data frame is what it was fitted to."""

from dataclasses import dataclass
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from exptests._checks import MAX_OBSERVATIONS
from exptests._data.sample import Sample
from exptests._data.validation import read_sample
from exptests._models.baselines import BASELINES
from exptests._models.cox import breslow_at_end
from exptests._models.fitting import COX
from exptests._models.frames import as_labels, column, read_frame, read_strata
from exptests._models.lifelines_io.fitters import PARAMETRIC
from exptests._models.parametric import ParametricHazard
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class FittedData:
    """The model's data in the order of ``df``; a row of weight w stands w times in ``rows``."""

    model: str
    matrix: pd.DataFrame
    sample: Sample
    rows: Array
    strata: Array | None = None
    strata_labels: list[Any] | None = None
    formula: str | None = None
    log_likelihood: float | None = None


def _unsupported(feature: str, remedy: str) -> ValueError:
    return ValueError(
        f"model was fitted with {feature}, which the refits cannot reproduce, so the p-value "
        f"would be wrong: {remedy}."
    )


def _mismatch(cause: str) -> ValueError:
    return ValueError(
        f"df is not the data that the model was fitted to ({cause}): pass the same rows and "
        "values, in any order."
    )


def _model_name(model: Any) -> str:
    if type(model) is lifelines.CoxPHFitter:
        return COX
    for name, fitters in PARAMETRIC.items():
        if type(model) in (fitters.univariate, fitters.regression):
            return name
    raise ValueError(
        f"model is a {type(model).__name__}, which is not supported: pass a lifelines Weibull, "
        "log-normal or log-logistic fitter (AFT or univariate), ExponentialFitter or CoxPHFitter."
    )


def _refuse_options(model: Any, name: str) -> None:
    if not hasattr(model, "log_likelihood_"):
        raise ValueError("model is not fitted yet: call its fit method first.")
    if not CensoringType.is_right_censoring(model):
        raise _unsupported("left or interval censoring", "only right censoring is supported")
    if np.any(getattr(model, "penalizer", 0.0)):
        raise _unsupported("a penalizer", "fit it with penalizer=0")
    if name == COX:
        if (method := model.baseline_estimation_method) != "breslow":
            raise _unsupported(f"a {method} baseline", "use the Breslow baseline")
        if model.entry_col is not None:
            raise _unsupported("entry times (entry_col) in a Cox model", "use an AFT fitter")
        if model.cluster_col is not None:
            raise _unsupported("dependent rows (cluster_col)", "test one row of each cluster")
    elif hasattr(model, "regressors"):
        fitters = PARAMETRIC[name]
        if fitters.ancillary and list(model.params_[fitters.ancillary].index) != ["Intercept"]:
            raise _unsupported("ancillary covariates", "fit it with ancillary=False")
        if not model.fit_intercept:
            raise _unsupported("fit_intercept=False", "fit it with an intercept")


def _expand(weights: Any) -> Array:
    weights = np.asarray(weights, dtype=np.float64)
    if (weights != np.rint(weights)).any() or (weights < 1).any():
        raise _unsupported("non-integer weights", "use counts of identical rows, or no weights")
    if weights.sum() > MAX_OBSERVATIONS:
        raise ValueError(
            f"The model's weights add up to {weights.sum():,.0f} rows, past the limit of "
            f"{MAX_OBSERVATIONS:,}: test a random subsample."
        )
    return np.repeat(np.arange(weights.size), weights.astype(np.intp))


def _same_rows(left: list[Any], right: list[Any]) -> bool:
    ours, theirs = (np.array(columns, dtype=np.float64) for columns in (left, right))
    return ours.shape == theirs.shape and np.allclose(
        ours[:, np.lexsort(ours[::-1])], theirs[:, np.lexsort(theirs[::-1])], rtol=1e-9, atol=0
    )


def _univariate_order(sample: Sample, df: Any) -> Array:
    """The model's row for each row of ``df``. It kept no labels, so columns are found by value."""
    frame = read_frame(df)
    numbers = frame.select_dtypes("number")
    matches = [c for c in numbers if _same_rows([numbers[c]], [sample.times])]
    if not matches:
        raise _mismatch("no column holds its durations")
    times = numbers[matches[0]].to_numpy()
    others = frame.drop(columns=matches[0])
    own, given = np.argsort(sample.times, kind="stable"), np.argsort(times, kind="stable")
    if sample.events is not None and others.shape[1]:
        codes = [(others[c], others[c].dropna().unique()) for c in others]
        flags = [
            (x == v).to_numpy(bool, na_value=False) for x, vs in codes if len(vs) < 10 for v in vs
        ]
        flags += [~flag for flag in flags]
        found = [f for f in flags if _same_rows([times, f], [sample.times, sample.events])]
        if not found:
            raise _mismatch("no column holds its events")
        own, given = np.lexsort((sample.events, sample.times)), np.lexsort((found[0], times))
    return np.asarray(own[np.argsort(given)])


def _read_univariate(model: Any, name: str, df: Any) -> FittedData:
    sample = read_sample(model.durations, model.event_observed, model.entry)
    order = np.arange(sample.n_obs) if df is None else _univariate_order(sample, df)
    rows = _expand(np.asarray(model.weights)[order])
    matrix = pd.DataFrame(index=range(rows.size))
    return FittedData(
        name, matrix, sample._take(order[rows]), rows, log_likelihood=model.log_likelihood_
    )


def _read_outcome(model: Any, frame: pd.DataFrame) -> tuple[Sample, Array]:
    def named(label: Any) -> Any:
        if label is not None and str(label) not in frame.columns:
            raise _mismatch(f"it has no column {label!r}")
        return None if label is None else column(frame, label, "df")

    sample = read_sample(*map(named, (model.duration_col, model.event_col, model.entry_col)))
    weights = np.ones(sample.n_obs) if model.weights_col is None else named(model.weights_col)
    stored = [model.durations, model.event_observed, model.weights]
    if not _same_rows([sample.times, sample._failed, weights], stored):
        raise _mismatch("its rows, durations, events or weights differ")
    rows = _expand(weights)
    return sample._take(rows), rows


def _design_matrix(model: Any, df: pd.DataFrame, parameter: str) -> pd.DataFrame:
    try:
        matrix = model.regressors.transform_df(df.reset_index(drop=True))[parameter]
    except Exception as error:
        raise _mismatch(f"its covariates cannot be built: {error}") from error
    if len(matrix) != len(df):
        raise _mismatch("its covariates have missing values")
    return matrix


def _read_aft(model: Any, name: str, df: pd.DataFrame) -> FittedData:
    fitters = PARAMETRIC[name]
    sample, rows = _read_outcome(model, read_frame(df))
    matrix = _design_matrix(model, df, fitters.location).iloc[rows]
    location = matrix.to_numpy() @ model.params_[fitters.location].loc[matrix.columns].to_numpy()
    ancillary = model.params_[fitters.ancillary].iloc[0] if fitters.ancillary else 0.0
    shape = float(np.exp(fitters.sign * ancillary))
    # The model kept no covariates, but its likelihood ties each row's to that row's time.
    value = ParametricHazard(BASELINES[name], shape, -shape * location).log_likelihood(sample)
    if not np.isclose(value, model.log_likelihood_, rtol=1e-9, atol=1e-8 * rows.size):
        raise _mismatch("its covariates or entry times differ")
    mapping = model.regressors.mappings[fitters.location]
    formula = None if isinstance(mapping, list) else str(mapping.formula)
    matrix = matrix.drop(columns="Intercept")
    position = {label: i for i, label in enumerate(df.columns)}
    if formula is None:
        matrix = matrix[sorted(matrix.columns, key=position.__getitem__)]
    return FittedData(name, matrix, sample, rows, formula=formula, log_likelihood=value)


def _read_cox(model: Any, df: pd.DataFrame) -> FittedData:
    frame, labels = read_frame(df), as_labels(model.strata)
    sample, rows = _read_outcome(model, frame)
    strata = read_strata(frame, labels)[rows] if labels else np.zeros(rows.size, np.intp)
    if model.params_.empty:
        return FittedData(COX, pd.DataFrame(index=range(rows.size)), sample, rows)
    matrix = _design_matrix(model, df, "beta_")
    # The baseline at the mean covariates ties each row's covariates to that row's time.
    risks = np.exp(
        (matrix - matrix.mean()).to_numpy() @ model.params_.loc[matrix.columns].to_numpy()
    )
    ours = breslow_at_end(sample, strata, risks[rows])
    theirs = model.baseline_cumulative_hazard_.iloc[-1].to_numpy()
    if ours.shape != theirs.shape or not np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-8):
        raise _mismatch("its covariates or strata differ")
    return FittedData(COX, matrix.iloc[rows], sample, rows, strata, labels or None, model.formula)


def read_fitted(model: Any, df: Any) -> FittedData:
    name = _model_name(model)
    _refuse_options(model, name)
    if not hasattr(model, "regressors"):
        return _read_univariate(model, name, df)
    if not isinstance(df, pd.DataFrame):
        raise ValueError(
            f"df is of type {type(df).__name__}, but a regression model keeps no covariates: "
            "pass the pandas DataFrame that it was fitted to."
        )
    return _read_cox(model, df) if name == COX else _read_aft(model, name, df)
