"""Find a lifelines model's data in a frame, and check that they are what it was fitted to."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from exptests._data.columns import read_frame
from exptests._data.read_record import read_record, with_weights
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.matrix import Term, column, formula_terms, single_columns
from exptests._design.new_rows import NewRows
from exptests._interop.fitted_data import Penalised, foreign_rows, mismatch, unsupported
from exptests._messages import as_notes
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

_AS_COUNTS = (
    "The model's weights are taken as numbers of identical units. If they are sampling weights, "
    "this p-value is too small: fit with robust=True, or give them to ModelCheck.fit as weights=."
)


def weighted(record: Record, weights: Any, sampled: bool) -> tuple[Record, Array]:
    """Apply a model's weights, and return the record and its rows.

    Whole weights repeat rows, unless they are ``sampled``.
    """
    weights = np.asarray(weights, dtype=np.float64)
    if sampled or (weights != np.rint(weights)).any():
        return with_weights(record, weights), np.arange(record.n_rows)
    if weights.sum() > MAX_OBSERVATIONS:
        raise ValueError(
            f"The model's weights add up to {weights.sum():,.0f} rows, past the limit of "
            f"{MAX_OBSERVATIONS:,}: pass them to fit as counts=, or test a random subsample."
        )
    rows = np.repeat(np.arange(weights.size), weights.astype(np.intp))
    return take(record.with_messages(as_notes(_AS_COUNTS) * (rows.size > weights.size)), rows), rows


def same_rows(left: list[Any], right: list[Any]) -> bool:
    ours, theirs = (np.array(columns, dtype=np.float64) for columns in (left, right))
    return ours.shape == theirs.shape and np.allclose(
        ours[:, np.lexsort(ours[::-1])], theirs[:, np.lexsort(theirs[::-1])], rtol=1e-9, atol=0
    )


def ticks_per_day(values: pd.Series) -> float | None:
    """Return the ticks in a day. lifelines reads a timedelta as ticks, such as nanoseconds."""
    if values.dtype.kind != "m":
        return None
    return float(np.timedelta64(1, "D") / np.timedelta64(1, values.dt.unit))


def in_ticks(values: pd.Series) -> Array:
    ticks = ticks_per_day(values)
    return np.asarray(values if ticks is None else values / pd.Timedelta(days=1) * ticks, float)


def stored_times(model: Any) -> tuple[Any, Any]:
    """Return the model's own column of times, and what says which of them are failures."""
    if CensoringType.is_interval_censoring(model):
        return model.lower_bound, model.upper_bound
    return model.durations, model.event_observed


def _fails_before_entry() -> ValueError:
    return unsupported(
        "late entry and a likelihood that lets a unit fail before it entered",
        "call ModelCheck().fit(df, lower, upper=upper, entry=entry), with the entry as the lower "
        "bound of a left-censored time",
    )


def record_of(model: Any, times: Any, outcomes: Any, entry: Any) -> Record:
    """Read columns like those of `stored_times` into a record."""
    if CensoringType.is_interval_censoring(model):
        if entry is not None and (np.asarray(entry) > np.asarray(times)).any():
            raise _fails_before_entry()
        return read_record(times, entry=entry, upper=outcomes)
    if CensoringType.is_right_censoring(model):
        return read_record(times, outcomes, entry)
    seen = read_record(times, outcomes, entry, needs_events=False)
    if (seen.start[~seen.events] > 0).any():
        raise _fails_before_entry()
    lower = np.where(seen.events, seen.times, 0.0)
    return replace(read_record(lower, entry=seen.entry, upper=seen.times), unit=seen.unit)


def outcome_labels(model: Any) -> tuple[Any, Any]:
    if CensoringType.is_interval_censoring(model):
        return model.lower_bound_col, model.upper_bound_col
    return model.duration_col, model.event_col


def named(frame: pd.DataFrame, label: Any) -> Any:
    if label is not None and str(label) not in frame.columns:
        raise mismatch(f"it has no column {label!r}")
    return None if label is None else column(frame, label, "df")


def weights_of(model: Any, frame: pd.DataFrame) -> Array:
    given = named(frame, model.weights_col)
    return np.ones(len(frame)) if given is None else np.asarray(given, dtype=np.float64)


def read_outcome(model: Any, frame: pd.DataFrame) -> Record:
    times, outcomes = (named(frame, label) for label in outcome_labels(model))
    record = record_of(model, times, outcomes, named(frame, model.entry_col))
    given = [in_ticks(times), np.ones(record.n_rows) if outcomes is None else in_ticks(outcomes)]
    if not same_rows([*given, weights_of(model, frame)], [*stored_times(model), model.weights]):
        raise mismatch("its rows, durations, events or weights differ")
    return record


def fit_arguments(model: Any, record: Record) -> dict[str, Any] | None:
    """Return the labels that ``fit`` would take for the same data; None for left-censored times."""
    if hasattr(model, "stop_col"):
        labels = {"times": model.stop_col, "events": model.event_col, "entry": model.start_col}
        labels["groups"] = model.id_col
    elif CensoringType.is_left_censoring(model):
        return None
    else:
        second = "upper" if CensoringType.is_interval_censoring(model) else "events"
        labels = dict(zip(("times", second), outcome_labels(model), strict=True))
        labels |= {"entry": model.entry_col, "groups": getattr(model, "cluster_col", None)}
    return labels | {"counts" if record.sampling is None else "weights": model.weights_col}


def design_matrix(model: Any, df: pd.DataFrame, parameter: str) -> pd.DataFrame:
    try:
        matrix = model.regressors.transform_df(df.reset_index(drop=True))[parameter]
    except Exception as error:
        raise mismatch(f"its covariates cannot be built: {error}") from error
    if len(matrix) != len(df):
        raise mismatch("its covariates have missing values")
    return matrix


def _transformed(regressors: Any, parameter: str, df: pd.DataFrame) -> pd.DataFrame:
    matrix: pd.DataFrame = regressors.transform_df(df)[parameter]
    return matrix


def rows_of(
    model: Any,
    df: pd.DataFrame,
    parameter: str,
    matrix: pd.DataFrame,
    strata: pd.DataFrame | None = None,
) -> NewRows:
    """Return the reader of new rows. It keeps the model's encoding, which a later fit replaces."""
    transform = partial(_transformed, model.regressors, parameter)
    return foreign_rows(transform, df, matrix.drop(columns="Intercept", errors="ignore"), strata)


def penalty_of(model: Any, coef: pd.Series) -> Penalised | None:
    return Penalised(coef, model.l1_ratio > 0) if np.any(model.penalizer) else None


def terms_of(spec: Any, df: pd.DataFrame, formula: str | None, labels: pd.Index) -> list[Term]:
    if formula is None:
        return single_columns(labels)
    return formula_terms(spec, list(labels), read_frame(df), formula, str)
