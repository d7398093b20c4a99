"""Read a fitted lifelines model, and check that a data frame is what it was fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from exptests._checks import MAX_OBSERVATIONS
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._data.validation import read_record
from exptests._grouped.likelihood import Tally
from exptests._grouped.table import Table
from exptests._models.baselines import BASELINES, ParametricHazard
from exptests._models.fitting import COX
from exptests._models.frames import as_labels, column, read_frame, read_strata
from exptests._models.grouped import grouped_log_likelihood
from exptests._models.lifelines_io.fitters import PARAMETRIC
from exptests._models.places import breslow_at_end, partial_log_likelihood
from exptests._models.regression import Estimate
from exptests._models.terms import Term, formula_terms, single_columns
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class FittedData:
    """The model's data in the order of ``df``; a row of weight w stands w times in ``rows``.

    ``shortfall`` says how far the model's log-likelihood is below that of another estimate.
    """

    model: str
    matrix: pd.DataFrame
    record: Record
    rows: Array
    shortfall: Callable[[Estimate], float]
    strata: Array | None = None
    strata_labels: list[Any] | None = None
    formula: str | None = None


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
    if name == COX and not CensoringType.is_right_censoring(model):
        raise _unsupported("left or interval censoring in a Cox model", "use an AFT fitter")
    if np.any(getattr(model, "penalizer", 0.0)):
        raise _unsupported("a penalizer", "fit it with penalizer=0")
    if getattr(model, "robust", False) and np.any(np.asarray(model.weights) != 1):
        raise _unsupported(
            "sampling weights (weights_col with robust=True)",
            "fit it without weights, or with robust=False if they count identical rows",
        )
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


def _ticks_per_day(values: pd.Series) -> float | None:
    """lifelines reads a timedelta as its number of ticks, such as nanoseconds."""
    if values.dtype.kind != "m":
        return None
    return float(np.timedelta64(1, "D") / np.timedelta64(1, values.dt.unit))


def _in_ticks(values: pd.Series) -> Array:
    ticks = _ticks_per_day(values)
    return np.asarray(values if ticks is None else values / pd.Timedelta(days=1) * ticks, float)


def _parametric_shortfall(
    model: Any,
    hazard: ParametricHazard,
    record: Record,
    ticks: float | None,
    error: ValueError | None,
) -> Callable[[Estimate], float]:
    """Raise ``error`` unless the data give the model's own log-likelihood at its estimate."""
    # The sample is in days, and a density is per unit of time.
    log_ticks = np.log(ticks or 1.0)
    hazard = replace(hazard, offset=hazard.offset + hazard.shape * log_ticks)
    upper = record.end
    table = Table(np.arange(record.n_rows), record.start, record.times, upper, record.weights)

    def log_likelihood(table: Table) -> float:
        return grouped_log_likelihood(Tally.of(*(take(t, None) for t in table.split())), hazard)

    value = log_likelihood(table)
    stored = value - np.count_nonzero(upper == record.times) * log_ticks
    slack = 1e-8 * record.n_rows
    if record.upper is not None:
        # lifelines moves bounds of zero and infinity to about these.
        inside = replace(table, lower=table.lower.clip(1e-20), upper=upper.clip(max=1e25))
        slack = 100 * slack + 2 * abs(log_likelihood(inside) - value)
    if error and not np.isclose(stored, model.log_likelihood_, rtol=1e-9, atol=slack):
        raise error
    return lambda estimate: (estimate.log_likelihood or 0.0) - value


def _stored_times(model: Any) -> tuple[Any, Any]:
    """The model's own column of times, and what says which of them are failures."""
    if CensoringType.is_interval_censoring(model):
        return model.lower_bound, model.upper_bound
    return model.durations, model.event_observed


def _record(model: Any, times: Any, outcomes: Any, entry: Any) -> Record:
    """Of columns like those of `_stored_times`."""
    if CensoringType.is_interval_censoring(model):
        return read_record(times, entry=entry, upper=outcomes)
    if CensoringType.is_right_censoring(model):
        return read_record(times, outcomes, entry)
    seen = read_record(times, outcomes, entry, needs_events=False)
    lower = np.where(seen.events, seen.times, 0.0)
    return replace(read_record(lower, entry=seen.entry, upper=seen.times), unit=seen.unit)


def _univariate_order(model: Any, df: Any) -> tuple[Array, float | None]:
    """The model's row for each row of ``df``, and the ticks in a day if it has timedeltas.

    The model kept no labels, so columns are found by value.
    """
    frame, (stored, outcomes) = read_frame(df), (np.asarray(v, float) for v in _stored_times(model))
    numbers = {c: _in_ticks(frame[c]) for c in frame if frame[c].dtype.kind in "iufm"}
    matches = [c for c in numbers if _same_rows([numbers[c]], [stored])]
    if not matches:
        raise _mismatch("no column holds its durations")
    times = numbers[matches[0]]
    others = frame.drop(columns=matches[0])
    own, given = np.argsort(stored, kind="stable"), np.argsort(times, kind="stable")
    if (outcomes != 1).any() and others.shape[1]:
        codes = [(others[c], others[c].dropna().unique()) for c in others]
        flags = [
            (x == v).to_numpy(bool, na_value=False) for x, vs in codes if len(vs) < 10 for v in vs
        ]
        flags += [~flag for flag in flags]
        flags += [np.where(np.isnan(bound), np.inf, bound) for bound in numbers.values()]
        found = [f for f in flags if _same_rows([times, f], [stored, outcomes])]
        if not found:
            raise _mismatch("no column holds its events or upper bounds")
        own, given = np.lexsort((outcomes, stored)), np.lexsort((found[0], times))
    return np.asarray(own[np.argsort(given)]), _ticks_per_day(frame[matches[0]])


def _read_univariate(model: Any, name: str, df: Any) -> FittedData:
    record = _record(model, *_stored_times(model), model.entry)
    order, ticks = (np.arange(record.n_rows), None) if df is None else _univariate_order(model, df)
    rows = _expand(np.asarray(model.weights)[order])
    record = take(record, order[rows])
    if ticks is not None:
        entry, upper = (None if v is None else v / ticks for v in (record.entry, record.upper))
        record = replace(record, times=record.times / ticks, entry=entry, upper=upper, unit="day")
    first, second = (*model.params_, 1.0)[:2]
    shape, log_scale = (second, np.log(first)) if PARAMETRIC[name].sign > 0 else (1 / second, first)
    edited = ValueError(
        "model no longer holds the data that it was fitted to: lifelines keeps a view of them, "
        "and they were edited after the fit. Fit the model again."
    )
    hazard = ParametricHazard(BASELINES[name], shape, np.full(rows.size, -shape * log_scale))
    # lifelines puts a floor under the hazard, and then has another likelihood than ours.
    exact = np.asarray(_stored_times(model)[0])[model.event_observed > 0]
    floored = exact.size and model.hazard_at_times(exact).min() <= 1e-50
    shortfall = _parametric_shortfall(model, hazard, record, ticks, None if floored else edited)
    return FittedData(name, pd.DataFrame(index=range(rows.size)), record, rows, shortfall)


def _outcome_labels(model: Any) -> tuple[Any, Any]:
    if CensoringType.is_interval_censoring(model):
        return model.lower_bound_col, model.upper_bound_col
    return model.duration_col, model.event_col


def _read_outcome(model: Any, frame: pd.DataFrame) -> tuple[Record, Array]:
    def named(label: Any) -> Any:
        if label is not None and str(label) not in frame.columns:
            raise _mismatch(f"it has no column {label!r}")
        return None if label is None else column(frame, label, "df")

    times, outcomes = map(named, _outcome_labels(model))
    record = _record(model, times, outcomes, named(model.entry_col))
    weights = np.ones(record.n_rows) if model.weights_col is None else named(model.weights_col)
    given = [_in_ticks(times), np.ones(record.n_rows) if outcomes is None else _in_ticks(outcomes)]
    if not _same_rows([*given, weights], [*_stored_times(model), model.weights]):
        raise _mismatch("its rows, durations, events or weights differ")
    rows = _expand(weights)
    return take(record, rows), rows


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
    frame = read_frame(df)
    record, rows = _read_outcome(model, frame)
    matrix = _design_matrix(model, df, fitters.location).iloc[rows]
    location = matrix.to_numpy() @ model.params_[fitters.location].loc[matrix.columns].to_numpy()
    ancillary = model.params_[fitters.ancillary].iloc[0] if fitters.ancillary else 0.0
    shape = float(np.exp(fitters.sign * ancillary))
    # The model kept no covariates, but its likelihood ties each row's to that row's time.
    hazard = ParametricHazard(BASELINES[name], shape, -shape * location)
    ticks = _ticks_per_day(frame[str(_outcome_labels(model)[0])])
    differ = _mismatch("its covariates or entry times differ")
    shortfall = _parametric_shortfall(model, hazard, record, ticks, differ)
    mapping = model.regressors.mappings[fitters.location]
    formula = None if isinstance(mapping, list) else str(mapping.formula)
    matrix = matrix.drop(columns="Intercept")
    position = {label: i for i, label in enumerate(df.columns)}
    if formula is None:
        matrix = matrix[sorted(matrix.columns, key=position.__getitem__)]
    return FittedData(name, matrix, record, rows, shortfall, formula=formula)


def _read_cox(model: Any, df: pd.DataFrame) -> FittedData:
    frame, labels = read_frame(df), as_labels(model.strata)
    record, rows = _read_outcome(model, frame)
    strata = read_strata(frame, labels)[rows] if labels else np.zeros(rows.size, np.intp)
    if model.params_.empty:
        return FittedData(COX, pd.DataFrame(index=range(rows.size)), record, rows, lambda _: 0.0)
    matrix = _design_matrix(model, df, "beta_")
    # The baseline at the mean covariates ties each row's covariates to that row's time.
    centred, coef = (
        (matrix - matrix.mean()).to_numpy(),
        model.params_.loc[matrix.columns].to_numpy(),
    )
    sample = record.at_face_value()
    ours = breslow_at_end(sample, strata, np.exp(centred @ coef)[rows])
    theirs = model.baseline_cumulative_hazard_.iloc[-1].to_numpy()
    if ours.shape != theirs.shape or not np.allclose(np.sort(ours), np.sort(theirs), rtol=1e-8):
        raise _mismatch("its covariates or strata differ")
    # With ties, lifelines' weighted likelihood is not that of repeated rows, so it is the judge.
    first, counts = np.unique(rows, return_index=True, return_counts=True)[1:]

    def at(coef: Array) -> float:
        return partial_log_likelihood(take(sample, first), strata[first], centred @ coef, counts)

    def shortfall(estimate: Estimate) -> float:
        return at(estimate.coef) - at(coef)

    return FittedData(
        COX, matrix.iloc[rows], record, rows, shortfall, strata, labels or None, model.formula
    )


def read_terms(model: Any, df: Any, data: FittedData) -> list[Term]:
    labels = data.matrix.columns
    if data.formula is None:
        return single_columns(labels)
    parameter = "beta_" if data.model == COX else PARAMETRIC[data.model].location
    spec = model.regressors.mappings[parameter]
    return formula_terms(spec, list(labels), read_frame(df), data.formula, str)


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
