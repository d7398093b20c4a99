"""Read the results of statsmodels' ``PHReg``, which keep their data."""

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
from exptests._design.matrix import named_terms
from exptests._design.new_rows import NewRows
from exptests._exceptions import FitError
from exptests._interop.fitted_data import (
    AMBIGUOUS,
    FittedData,
    Matched,
    Penalised,
    as_they_are,
    cox_shortfall,
    foreign_rows,
    match_rows,
    strata_values,
    unsupported,
)
from exptests._messages import as_notes, as_warnings
from exptests._models.fit_model import COX

_ENTRY_RULE = (
    "Some rows enter just at a failure's time. statsmodels has them at risk for it; here, as in R, "
    "they are not, so the estimates differ a little from the model's."
)
_DROPPED = (
    "The model left out {:,} of the {:,} rows of df, as statsmodels does those with missing "
    "values. They are not checked, and have no residuals."
)


def _without_levels(label: str) -> str:
    return re.sub(r"\[[^\]]*\]", "", label)


def _match(model: Any, record: Record, table: Any) -> Matched:
    stored = {"durations": record.times, "events": record.events, "entry times": record.start}
    stored |= dict(zip(map(str, model.exog_names), np.transpose(model.exog), strict=True))
    if model.strata is not None:
        stored["strata of the model"] = np.unique(model.strata, return_inverse=True)[1]
    frame = read_frame(table)
    if model.data.row_labels is None:
        # statsmodels made these names up, so a column of the table that has one is another.
        frame = frame.add_suffix(" ")
    try:
        return match_rows(stored, frame, ["durations"])
    except FitError as error:
        raise FitError(f"{error} Or leave df out.") from None


def _formula_of(model: Any) -> Any:
    """Return the state of the model's formula, which is formulaic's or patsy's."""
    return getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)


def _by_formula(model: Any, table: pd.DataFrame) -> pd.DataFrame:
    if hasattr(spec := _formula_of(model), "get_model_matrix"):
        return pd.DataFrame(spec.get_model_matrix(table, context={"np": np}, na_action="raise"))
    import patsy

    return pd.DataFrame(patsy.dmatrix(spec, table, NA_action="raise", return_type="dataframe"))


def _new_rows(
    model: Any, frame: pd.DataFrame | None, matrix: pd.DataFrame, strata: pd.DataFrame
) -> NewRows:
    """Read new rows by the model's formula, or else by the labels of its coefficients."""
    if frame is not None and _formula_of(model) is not None:
        return foreign_rows(partial(_by_formula, model), frame, matrix, strata)
    if model.data.row_labels is None and strata.shape[1] == 0:
        relabel = partial(pd.DataFrame.set_axis, labels=matrix.columns, axis=1)
        return foreign_rows(relabel, matrix.to_numpy(), matrix, named_in_matrix=False)
    return as_they_are(matrix, strata)


def read_phreg(results: Any, df: Any) -> FittedData:
    model, coef = results.model, np.asarray(results.params, dtype=np.float64)
    if model.offset is not None and np.ptp(model.offset) > 0:
        raise unsupported("an offset", "fit it with the offset as a covariate")
    record = read_record(model.endog, model.status, model.entry)
    order, index = np.arange(record.n_rows), model.data.row_labels
    frame = pd.DataFrame()
    if isinstance(own := getattr(model.data, "frame", None), pd.DataFrame):
        # A formula's rows with missing values were dropped.
        frame = read_frame(own).iloc[_match(model, record, own).positions]
    if df is not None:
        matched = _match(model, record, df)
        order = np.argsort(matched.positions)
        record = record.with_messages(as_warnings(AMBIGUOUS) * matched.is_ambiguous)
        index = getattr(df, "index", pd.RangeIndex(len(df)))[matched.positions[order]]
        if n_dropped := len(df) - record.n_rows:
            record = record.with_messages(as_notes(_DROPPED.format(n_dropped, len(df))))
    record = take(record, order)
    if (groups := getattr(results, "groups", model.groups)) is not None:
        record = with_groups(record, np.asarray(groups)[order], clustered=True)
    labels = list(map(str, model.exog_names))
    matrix = pd.DataFrame(np.asarray(model.exog)[order], columns=labels, dtype=np.float64)
    strata = np.zeros(record.n_rows) if model.strata is None else np.asarray(model.strata)[order]
    values, efron = pd.DataFrame({"strata": strata}), model.ties == "efron"
    strata = np.unique(strata, return_inverse=True)[1]
    values = strata_values(values, ["strata"] * bool(strata.any()), strata)
    data = FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        new_rows=_new_rows(model, frame.iloc[order] if len(frame) else None, matrix, values),
        strata=strata,
        strata_labels=["strata"] if strata.any() else None,
        efron=efron,
        index=index,
    )
    if len(frame):
        data = replace(data, terms=partial(named_terms, _without_levels, frame.iloc[order]))
    if getattr(results, "regularized", False) or type(results).__name__.startswith("Regularized"):
        return replace(data, penalised=Penalised(pd.Series(coef, matrix.columns), not coef.all()))
    if np.isin(record.start[record.start > 0], record.times[record.events]).any():
        return replace(data, record=record.with_messages(as_notes(_ENTRY_RULE)))
    return replace(data, shortfall=cox_shortfall(record, strata, matrix.to_numpy(), coef, efron))
