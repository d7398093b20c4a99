"""Read the results of statsmodels' ``PHReg``, which keep their data."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.groups import with_groups
from exptests._data.validation import read_record
from exptests._models.fitting import COX
from exptests._models.foreign.data import (
    FittedData,
    Penalised,
    cox_shortfall,
    mismatch,
    unsupported,
)
from exptests._models.frames import read_frame
from exptests._models.terms import named_terms

_ENTRY_RULE = (
    "Some rows enter just at a failure's time. statsmodels has them at risk for it; here, as in R, "
    "they are not, so the estimates differ a little from the model's."
)


def _without_levels(label: str) -> str:
    return re.sub(r"\[[^\]]*\]", "", label)


def read_phreg(results: Any, df: Any) -> FittedData:
    model, coef = results.model, np.asarray(results.params, dtype=np.float64)
    if model.offset is not None and np.ptp(model.offset) > 0:
        raise unsupported("an offset", "fit it with the offset as a covariate")
    record = read_record(model.endog, model.status, model.entry)
    if df is not None:
        numbers = read_frame(df).select_dtypes("number")
        if not any(np.isin(record.times, numbers[label]).all() for label in numbers):
            raise ValueError(f"{mismatch('no column holds its durations')} Or leave df out.")
    if (groups := getattr(results, "groups", model.groups)) is not None:
        record = with_groups(record, groups, clustered=True)
    matrix = pd.DataFrame(model.exog, columns=list(map(str, model.exog_names)), dtype=np.float64)
    strata = np.zeros(record.n_rows) if model.strata is None else model.strata
    strata, efron = np.unique(strata, return_inverse=True)[1], model.ties == "efron"
    data = FittedData(
        model=COX,
        matrix=matrix,
        record=record,
        rows=np.arange(record.n_rows),
        strata=strata,
        strata_labels=["strata"] if strata.any() else None,
        efron=efron,
        index=model.data.row_labels,
    )
    if isinstance(frame := getattr(model.data, "frame", None), pd.DataFrame):
        # A formula's rows with missing values were dropped.
        frame = frame if len(frame) == record.n_rows else frame[frame.index.isin(data.index)]
        frame = read_frame(frame if len(frame) == record.n_rows else frame[:0])
        data = replace(data, terms=partial(named_terms, _without_levels, frame))
    if getattr(results, "regularized", False) or type(results).__name__.startswith("Regularized"):
        return replace(data, penalised=Penalised(pd.Series(coef, matrix.columns), not coef.all()))
    if np.isin(record.start[record.start > 0], record.times[record.events]).any():
        return replace(data, record=replace(record, notes=(*record.notes, _ENTRY_RULE)))
    return replace(data, shortfall=cox_shortfall(record, strata, matrix.to_numpy(), coef, efron))
