"""Take a lifelines fitter's outcome, weights and covariates from the user's table.

A regression fitter keeps the labels of its outcome columns, copies of their values, and the
encoding of its covariates, but not the covariates themselves. So everything is read from the
table, and the outcome is compared with those copies. `read_fitter` confirms the covariates.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from lifelines.utils import CensoringType, CovariateParameterMappings

from exptests._data.columns import read_frame
from exptests._data.read_record import read_record, with_weights
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.matrix import Term, complete_column, formula_terms, single_column_terms
from exptests._design.model_matrix import ancillary_label
from exptests._design.new_rows import NewRowsReader
from exptests._interop.fitted_data import (
    PenalisedFit,
    data_mismatch_error,
    new_rows_by_transform,
    unsupported_error,
)
from exptests._interop.lifelines_io.fitters import Fitter
from exptests._messages import as_notes
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

_WEIGHTS_AS_COUNTS_NOTE = (
    "The model's weights are taken as numbers of identical units. If they are sampling weights, "
    "this p-value is too small: fit with robust=True, or give them to ModelCheck.fit as weights=."
)


def read_outcome(fitter: Fitter, frame: pd.DataFrame) -> Record:
    """Return the table's outcome, if its times, events and weights are those of the fitter."""
    times, status = (fitted_column(frame, label) for label in time_and_status_labels(fitter))
    record = record_from_columns(fitter, times, status, fitted_column(frame, fitter.entry_col))
    in_table = [
        in_ticks(times),
        np.ones(record.n_rows) if status is None else in_ticks(status),
        read_weights(fitter, frame),
    ]
    if not same_rows(in_table, [*stored_times_and_status(fitter), fitter.weights]):
        raise data_mismatch_error("its rows, durations, events or weights differ")
    return record


def stored_times_and_status(fitter: Fitter) -> tuple[Any, Any]:
    """Return the fitter's copies of the times and of their status.

    The status is the event indicator. Under interval censoring it is the upper bound, and the time
    is the lower bound.
    """
    if CensoringType.is_interval_censoring(fitter):
        return fitter.lower_bound, fitter.upper_bound
    return fitter.durations, fitter.event_observed


def time_and_status_labels(fitter: Fitter) -> tuple[Hashable, Hashable]:
    """Return the labels that the columns of `stored_times_and_status` have in the table."""
    if CensoringType.is_interval_censoring(fitter):
        return fitter.lower_bound_col, fitter.upper_bound_col
    return fitter.duration_col, fitter.event_col


def record_from_columns(fitter: Fitter, times: Any, status: Any, entry: Any) -> Record:
    """Read times, their status and any entry times, under the fitter's type of censoring."""
    if CensoringType.is_interval_censoring(fitter):
        if entry is not None and (np.asarray(entry) > np.asarray(times)).any():
            raise _failure_before_entry_error()
        return read_record(times, entry=entry, upper=status)
    if CensoringType.is_right_censoring(fitter):
        return read_record(times, status, entry)
    # A left-censored time t is a failure in the interval (0, t].
    given = read_record(times, status, entry, needs_events=False)
    if (given.start[~given.events] > 0).any():
        raise _failure_before_entry_error()
    lower = np.where(given.events, given.times, 0.0)
    return replace(read_record(lower, entry=given.entry, upper=given.times), unit=given.unit)


def _failure_before_entry_error() -> ValueError:
    return unsupported_error(
        "late entry and a likelihood that lets a unit fail before it entered",
        "call ModelCheck().fit(df, lower, upper=upper, entry=entry), with the entry as the lower "
        "bound of a left-censored time",
    )


def outcome_labels(fitter: Fitter, record: Record) -> dict[str, Hashable] | None:
    """Return the table's column for each outcome argument of our ``fit``.

    Return None for left-censored times, since the table has no column of their lower bounds.
    """
    if hasattr(fitter, "stop_col"):
        labels = {"times": fitter.stop_col, "events": fitter.event_col, "entry": fitter.start_col}
        labels["groups"] = fitter.id_col
    elif CensoringType.is_left_censoring(fitter):
        return None
    else:
        status_argument = "upper" if CensoringType.is_interval_censoring(fitter) else "events"
        time_label, status_label = time_and_status_labels(fitter)
        labels = {"times": time_label, status_argument: status_label, "entry": fitter.entry_col}
        labels["groups"] = getattr(fitter, "cluster_col", None)
    labels["counts" if record.sampling_weights is None else "weights"] = fitter.weights_col
    return labels


def fitted_column(frame: pd.DataFrame, label: Hashable) -> Any:
    """Return the column that the fitter knows by this label, or None if the label is None."""
    if label is None:
        return None
    if str(label) not in frame.columns:
        raise data_mismatch_error(f"it has no column {label!r}")
    return complete_column(frame, label, "df")


def same_rows(left: list[Any], right: list[Any]) -> bool:
    """Say whether two lists of columns hold the same rows, in any order, up to rounding error."""
    first, second = (np.array(columns, dtype=np.float64) for columns in (left, right))
    if first.shape != second.shape:
        return False
    first, second = (columns[:, np.lexsort(columns[::-1])] for columns in (first, second))
    return np.allclose(first, second, rtol=1e-9, atol=0)


def ticks_per_day(values: pd.Series) -> float | None:
    """Return the number of ticks in a day for a column of timedeltas, and None for any other.

    We read a timedelta in days. lifelines reads it in the ticks of its dtype, such as nanoseconds.
    """
    if values.dtype.kind != "m":
        return None
    return float(np.timedelta64(1, "D") / np.timedelta64(1, values.dt.unit))


def in_ticks(values: pd.Series) -> Array:
    """Return a column as the numbers that lifelines reads it as."""
    ticks = ticks_per_day(values)
    return np.asarray(values if ticks is None else values / pd.Timedelta(days=1) * ticks, float)


def read_weights(fitter: Fitter, frame: pd.DataFrame) -> Array:
    weights = fitted_column(frame, fitter.weights_col)
    return np.ones(len(frame)) if weights is None else np.asarray(weights, dtype=np.float64)


def apply_weights(record: Record, weights: Array, are_sampling: bool) -> tuple[Record, Array]:
    """Return the weighted record, and the original row of each of its rows.

    lifelines has one column for counts and for sampling weights. Whole numbers are taken as counts,
    and repeat their rows, unless the caller knows that they ``are_sampling`` weights.
    """
    weights = np.asarray(weights, dtype=np.float64)
    if are_sampling or (weights != np.rint(weights)).any():
        return with_weights(record, weights), np.arange(record.n_rows)
    if weights.sum() > MAX_OBSERVATIONS:
        raise ValueError(
            f"The model's weights add up to {weights.sum():,.0f} rows, past the limit of "
            f"{MAX_OBSERVATIONS:,}: pass them to fit as counts=, or test a random subsample."
        )
    rows = np.repeat(np.arange(weights.size), weights.astype(np.intp))
    if rows.size > weights.size:
        record = record.with_messages(as_notes(_WEIGHTS_AS_COUNTS_NOTE))
    return take(record, rows), rows


def design_matrix(fitter: Fitter, df: pd.DataFrame, parameter: str) -> pd.DataFrame:
    """Return the matrix of one of the fitter's parameters, with any column ``Intercept``.

    lifelines keeps the encoding of each parameter's covariates in ``regressors``. Only that gives
    the very columns, levels and knots that its coefficients belong to.
    """
    try:
        matrix = _encode(fitter.regressors, parameter, df.reset_index(drop=True))
    except Exception as error:
        raise data_mismatch_error(f"its covariates cannot be built: {error}") from error
    if len(matrix) != len(df):  # A formula drops the rows that it cannot encode.
        raise data_mismatch_error("its covariates have missing values")
    return matrix


def new_rows_of(
    fitter: Fitter,
    df: pd.DataFrame,
    parameter: str,
    matrix: pd.DataFrame,
    strata: pd.DataFrame | None = None,
) -> NewRowsReader:
    """Return the reader of new rows, which encodes them as `design_matrix` encoded the table."""
    # It holds the encoding and not the fitter, which gets a new one if the user fits it again.
    transform = partial(_encode, fitter.regressors, parameter)
    covariates = matrix.drop(columns="Intercept", errors="ignore")
    return new_rows_by_transform(transform, df, covariates, strata)


def _encode(
    regressors: CovariateParameterMappings, parameter: str, df: pd.DataFrame
) -> pd.DataFrame:
    return regressors.transform_df(df)[parameter]


def terms_of(spec: Any, df: pd.DataFrame, formula: str | None, labels: pd.Index) -> list[Term]:
    """Group columns of the matrix into terms. ``spec`` is formulaic's record of the ``formula``."""
    if formula is None:
        return single_column_terms(labels)
    return formula_terms(spec, list(labels), read_frame(df), formula, str)


class ParameterFormula(NamedTuple):
    """The covariates of one parameter of a parametric regression.

    Attributes
    ----------
    theirs, ours : lifelines' name for the parameter, and ours, which may be `LOCATION`.
    columns : the labels of its matrix, without the intercept.
    spec, text : formulaic's record of its formula, and the text; None if it has a list of columns.
    """

    theirs: str
    ours: str
    columns: list[Any]
    spec: Any
    text: str | None

    def label(self, column: Any) -> Any:
        return ancillary_label(self.ours, column)


def side_by_side(matrices: Any, formulas: list[ParameterFormula]) -> pd.DataFrame:
    """Return one matrix of all the parameters' columns, from each one's under lifelines' name."""
    blocks = [matrices[own.theirs][own.columns].rename(columns=own.label) for own in formulas]
    return pd.concat(blocks, axis=1)


def encode_all(
    regressors: CovariateParameterMappings, formulas: list[ParameterFormula], df: pd.DataFrame
) -> pd.DataFrame:
    """Return that matrix for new rows."""
    return side_by_side(
        {own.theirs: _encode(regressors, own.theirs, df) for own in formulas}, formulas
    )


def terms_of_all(
    formulas: list[ParameterFormula], df: pd.DataFrame, labels: pd.Index
) -> list[Term]:
    """Group the columns with these labels into the terms of each parameter in turn."""
    terms, n_before = [], 0
    for own in formulas:
        columns = pd.Index([column for column in own.columns if own.label(column) in labels])
        for term in terms_of(own.spec, df, own.text, columns):
            positions = [n_before + position for position in term.columns]
            terms.append(
                replace(term, name=own.label(term.name), columns=positions, parameter=own.ours)
            )
        n_before += columns.size
    return terms


def penalised_fit(fitter: Fitter, coef: pd.Series) -> PenalisedFit | None:
    """Return the shrunken coefficients, or None if the fitter has no penalty."""
    return PenalisedFit(coef, is_lasso=fitter.l1_ratio > 0) if np.any(fitter.penalizer) else None
