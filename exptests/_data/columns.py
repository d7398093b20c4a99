"""Read one argument, in any of the forms that users have, into a one-dimensional array."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks import MAX_OBSERVATIONS, MAX_UNITS
from exptests._types import Array

RESIDUAL_COLUMN = "cox_snell_residual"
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def where(mask: Array) -> str:
    """Say how many values are at fault and where the first is."""
    return f"{np.count_nonzero(mask):,} of {mask.size:,}, the first at position {mask.argmax()}"


def check_length(values: Any, name: str) -> None:
    try:
        length = None if isinstance(values, str | bytes | Mapping | Set) else len(values)
    except TypeError:
        length = None
    if length is None:
        raise ValueError(
            f"{name} is of type {type(values).__name__}, not a sequence with one item for each "
            "unit: pass a list, an array or a column of a data frame."
        )
    if length > MAX_OBSERVATIONS:
        raise ValueError(
            f"{name} has {length:,} rows, past the limit of {MAX_OBSERVATIONS:,}: "
            "test a random subsample."
        )


def read_column(values: Any, name: str) -> Array:
    check_length(values, name)
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} has masked (missing) values ({where(np.ma.getmaskarray(values))}): "
            "remove those rows from every argument, or fill them in."
        )
    try:
        column = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length: pass one flat column.") from None
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1 or column.dtype.names:
        raise ValueError(
            f"{name} has several columns (shape {column.shape}), but must be one column: "
            "select it, and pass event indicators as `events`. To check a model with "
            "covariates, use CoxSnellAdapter."
        )
    missing = pd.isna(column)
    if missing.any():
        raise ValueError(
            f"{name} has missing (NaN) values ({where(missing)}): "
            "remove those rows from every argument, or fill them in."
        )
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMBER_KINDS:
        return column.astype(np.float64)
    if kind == "boolean":
        return column.astype(bool)
    if kind in {"timedelta", "timedelta64"}:
        return np.asarray(pd.to_timedelta(column))
    return column


def read_durations(values: Any, name: str) -> tuple[Array, str | None]:
    """Return a float copy, and ``"day"`` if it was made from timedeltas."""
    column, unit = read_column(values, name), None
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m":
        if np.datetime_data(column.dtype)[0] in {"Y", "M", "generic"}:
            raise ValueError(
                f"{name} has type {column.dtype}, whose unit has no fixed length: "
                "pass plain numbers, with .astype(float)."
            )
        column, unit = column / np.timedelta64(1, "D"), "day"
    elif kind in {"datetime64", "datetime", "date", "time", "period"}:
        raise ValueError(
            f"{name} holds timestamps, not durations: subtract each unit's start (end - start), "
            "or take the gaps between successive failures (numpy.diff)."
        )
    elif kind == "boolean":
        raise ValueError(
            f"{name} holds booleans, not durations: pass event indicators as `events`."
        )
    elif column.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} holds text or other values that are not real numbers, such as "
            f"{column[:1].tolist()}: convert them first, as with pandas.to_numeric."
        )
    durations = column.astype(np.float64)
    if np.isinf(durations).any():
        raise ValueError(
            f"{name} has infinite values ({where(np.isinf(durations))}): for a unit that never "
            "failed, give the time it was last seen and mark it 0 in `events`."
        )
    if (durations < 0).any():
        raise ValueError(
            f"{name} has negative values ({where(durations < 0)}), which no lifetime can be: "
            "check the order of the subtraction that made them, or a code for missing values."
        )
    return durations, unit


def read_events(values: Any) -> Array:
    column = read_column(values, "events")
    if column.dtype.kind not in "biuf":
        raise ValueError(
            f"events holds text or other labels, such as {column[:1].tolist()}: pass booleans or "
            "0/1, with 1 for a failure, as in `status == 'dead'`."
        )
    if not ((column == 0) | (column == 1)).all():
        codes = np.unique(column)
        if set(codes[:3].tolist()) <= {1, 2}:
            raise ValueError(
                "events is coded 1/2, as in R: pass booleans or 0/1, with 1 for a failure, "
                "as in `status == 2`."
            )
        raise ValueError(
            f"events has values other than 0 and 1 ({codes[:5].tolist()}): pass booleans or 0/1, "
            "with 1 for a failure and 0 for a censored time."
        )
    return column.astype(bool)


def read_numbers(values: Any, name: str, remedy: str) -> Array:
    column = read_column(values, name)
    if column.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} holds values that are not numbers, such as {column[:1].tolist()}: {remedy}."
        )
    return column.astype(np.float64)


def read_counts(values: Any) -> Array:
    remedy = "give the number of units in each row, and mark failures in `events`"
    counts = read_numbers(values, "counts", remedy)
    if (counts < 0).any():
        raise ValueError(
            f"counts has negative values ({where(counts < 0)}): give the number of units in each "
            "row. If they are differences of running totals, check the totals' order."
        )
    if (total := counts.sum()) > MAX_UNITS:
        raise ValueError(
            f"counts add up to {total:,.0f} units, past the limit of {MAX_UNITS:,}: check that "
            "they are numbers of units, or test a random subsample."
        )
    if (fractional := np.abs(counts - np.rint(counts)) > 1e-6).any():
        raise ValueError(
            f"counts has fractional values ({where(fractional)}): give whole numbers of units, "
            "not shares, which would not say how much evidence there is. ModelCheck takes "
            "sampling weights as weights=."
        )
    return np.asarray(np.rint(counts).astype(np.int64))


def split_structured(values: Any, name: str) -> tuple[Array, Array] | None:
    """The times and events of a scikit-survival structured array; None for anything else."""
    if not (isinstance(values, np.ndarray) and values.dtype.names):
        return None
    fields = sorted((values[field] for field in values.dtype.names), key=lambda f: f.dtype == bool)
    if [field.dtype == bool for field in fields] != [False, True]:
        raise ValueError(
            f"{name} is a structured array with fields {values.dtype}: it needs exactly one "
            "boolean field (the event) and one numeric field (the time)."
        )
    return fields[0], fields[1]


def refuse_residuals(values: Any) -> None:
    labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
    # A ColumnTransformer puts its step's name before the label.
    if any(str(label).endswith(RESIDUAL_COLUMN) for label in labels):
        raise ValueError(
            "times holds the residuals of a fitted model, on which a plain test gives a wrong "
            "p-value: use CoxSnellAdapter(test), which refits the model in every resample."
        )
