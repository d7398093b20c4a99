"""Read the results of statsmodels' Cox model, ``PHReg``.

The model keeps its data, so the user's table is optional. If it is given, it supplies the order
and the labels of the rows.
"""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import read_frame
from exptests._data.read_record import read_record, with_groups
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.matrix import terms_from_labels
from exptests._design.new_rows import NewRowsReader
from exptests._exceptions import FitError
from exptests._interop.fitted_data import (
    FittedData,
    PenalisedFit,
    RowMatch,
    cox_shortfall,
    match_rows,
    new_rows_by_transform,
    new_rows_unencoded,
    strata_values,
    unsupported_error,
)
from exptests._messages import as_notes
from exptests._models.fit_model import COX

_ENTRY_AT_FAILURE_NOTE = (
    "Some rows enter just at a failure's time. statsmodels has them at risk for it; here, as in R, "
    "they are not, so the estimates differ a little from the model's."
)
_DROPPED_ROWS_NOTE = (
    "The model left out {:,} of the {:,} rows of df, as statsmodels does those with missing "
    "values. They are not checked, and have no residuals."
)


def read_phreg(results: Any, df: Any) -> FittedData:
    """Return the data of a fitted ``PHReg``, in the order of ``df`` if that is given."""
    model, coef = results.model, np.asarray(results.params, dtype=np.float64)
    if model.offset is not None and np.ptp(model.offset) > 0:
        raise unsupported_error("an offset", "fit it with the offset as a covariate")
    record = read_record(model.endog, model.status, model.entry)
    formula_table = _formula_table(model, record)

    order, index = np.arange(record.n_rows), model.data.row_labels
    if df is not None:
        match = _match_to_table(model, record, df)
        order = np.argsort(match.positions)
        index = getattr(df, "index", pd.RangeIndex(len(df)))[match.positions[order]]
        record = record.with_messages(match.messages)
        if n_dropped := len(df) - record.n_rows:
            record = record.with_messages(as_notes(_DROPPED_ROWS_NOTE.format(n_dropped, len(df))))
    record = take(record, order)
    if formula_table is not None:
        formula_table = formula_table.iloc[order]
    if (groups := getattr(results, "groups", model.groups)) is not None:
        record = with_groups(record, np.asarray(groups)[order], clustered=True)

    labels = list(map(str, model.exog_names))
    matrix = pd.DataFrame(np.asarray(model.exog)[order], columns=labels, dtype=np.float64)
    levels = np.zeros(record.n_rows) if model.strata is None else np.asarray(model.strata)[order]
    strata = np.unique(levels, return_inverse=True)[1]
    # The model does not know which column held the strata, so new rows give them as "strata".
    strata_labels: list[object] = ["strata"] if strata.any() else []
    strata_table = strata_values(pd.DataFrame({"strata": levels}), strata_labels, strata)
    efron = model.ties == "efron"
    data = FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        new_rows=_new_rows(model, formula_table, matrix, strata_table),
        strata=strata,
        strata_labels=strata_labels or None,
        efron=efron,
        index=index,
    )
    if formula_table is not None:
        data = replace(data, terms=partial(terms_from_labels, _term_name, formula_table))

    if getattr(results, "regularized", False) or type(results).__name__.startswith("Regularized"):
        penalised = PenalisedFit(pd.Series(coef, matrix.columns), is_lasso=not coef.all())
        return replace(data, penalised=penalised)
    if np.isin(record.start[record.start > 0], record.times[record.events]).any():
        # statsmodels then maximises another likelihood than ours, so no shortfall can be measured.
        return replace(data, record=record.with_messages(as_notes(_ENTRY_AT_FAILURE_NOTE)))
    return replace(data, shortfall=cox_shortfall(record, strata, matrix.to_numpy(), coef, efron))


def _formula_table(model: Any, record: Record) -> pd.DataFrame | None:
    """Return the fitted rows of the table that the model's formula read, or None if it has none."""
    table = getattr(model.data, "frame", None)
    if not isinstance(table, pd.DataFrame):
        return None
    # The model keeps the whole table, with the rows that it dropped for their missing values.
    return read_frame(table).iloc[_match_to_table(model, record, table).positions]


def _match_to_table(model: Any, record: Record, table: Any) -> RowMatch:
    """Find the model's rows in a table, by their outcomes, covariates and strata."""
    stored = {"durations": record.times, "events": record.events, "entry times": record.start}
    stored |= dict(zip(map(str, model.exog_names), np.transpose(model.exog), strict=True))
    if model.strata is not None:
        stored["strata of the model"] = np.unique(model.strata, return_inverse=True)[1]
    frame = read_frame(table)
    if model.data.row_labels is None:
        # The model was fitted to arrays, and statsmodels made up names such as x1. A column of
        # the table that happens to have such a name must not be taken for that covariate.
        frame = frame.add_suffix(" ")
    try:
        return match_rows(stored, frame, required=["durations"])
    except FitError as error:
        raise FitError(f"{error} Or leave df out.") from None


def _term_name(label: str) -> str:
    """Return the term that a column belongs to: ``C(arm)`` for ``C(arm)[T.b]``."""
    return re.sub(r"\[[^\]]*\]", "", label)


def _new_rows(
    model: Any, formula_table: pd.DataFrame | None, matrix: pd.DataFrame, strata: pd.DataFrame
) -> NewRowsReader:
    """Return the reader of new rows: by the model's formula, by position, or by label."""
    if formula_table is not None and _formula_spec(model) is not None:
        return new_rows_by_transform(partial(_apply_formula, model), formula_table, matrix, strata)
    if model.data.row_labels is None and strata.shape[1] == 0:
        relabel = partial(pd.DataFrame.set_axis, labels=matrix.columns, axis=1)
        return new_rows_by_transform(relabel, matrix.to_numpy(), matrix, named_in_matrix=False)
    return new_rows_unencoded(matrix, strata)


def _formula_spec(model: Any) -> Any:
    """Return what the formula learnt from the data, as formulaic or patsy has it, or else None."""
    return getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)


def _apply_formula(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    spec = _formula_spec(model)
    if hasattr(spec, "get_model_matrix"):
        return pd.DataFrame(spec.get_model_matrix(table, context={"np": np}, na_action="raise"))
    import patsy

    return pd.DataFrame(patsy.dmatrix(spec, table, NA_action="raise", return_type="dataframe"))
