"""Read the tables and columns of pandas, Polars, Arrow and NumPy as those of pandas."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._data.columns import check_length
from exptests._errors import FitError
from exptests._parameters import MAX_COVARIATES


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") or (isinstance(value, np.ndarray) and value.ndim == 2)


def check_width(n_columns: float, source: str = "X") -> None:
    if n_columns > MAX_COVARIATES:
        count = f"{n_columns:,}" if n_columns < np.inf else "too many"
        raise FitError(
            f"{source} gives {count} covariates, past the limit of {MAX_COVARIATES}: "
            "drop identifiers, merge rare levels, or choose columns with formula=."
        )


def _from_polars(column: Any) -> Any:
    """Convert a Polars column through NumPy, since its own conversion needs Arrow."""
    values = np.asarray(column)
    if type(getattr(column, "dtype", None)).__name__ == "Enum":
        return pd.Categorical(values, list(column.dtype.categories))
    if zone := getattr(getattr(column, "dtype", None), "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return values if values.ndim == 1 else list(values)


def as_series(column: Any) -> pd.Series:
    """Convert one column to pandas, with a plain index, keeping its blanks and its time zone."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = pd.array(column).__arrow_array__()
    if hasattr(column, "to_pylist"):
        column = column.to_pandas()
    elif hasattr(column, "to_arrow"):
        column = _from_polars(column)
    return pd.Series(column if hasattr(column, "dtype") else list(column)).reset_index(drop=True)


def _is_arrow_dictionary(dtype: Any) -> bool:
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert the table to pandas, keeping the order of each factor's levels."""
    if not hasattr(table, "columns"):
        return pd.DataFrame(table)
    if hasattr(table, "column_names"):  # Arrow's columns are the arrays themselves.
        return table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame({name: _from_polars(table[name]) for name in table.columns})
    if factors := [i for i, dtype in enumerate(table.dtypes) if _is_arrow_dictionary(dtype)]:
        table = table.copy(deep=False)
        for position in factors:
            table.isetitem(position, as_series(table.iloc[:, position]).array)
    return table


def read_frame(X: Any) -> pd.DataFrame:
    """Return ``X`` as a DataFrame with text labels and a plain index."""
    if sparse.issparse(X):
        check_width(X.shape[1])
        X = X.toarray()
    check_length(X, "X")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if hasattr(X, "columns"):
        frame = as_pandas(X).copy(deep=False)
    elif np.ndim(X) > 2:
        raise ValueError(f"X has {np.ndim(X)} dimensions: pass a table, with one unit a row.")
    else:
        frame = pd.DataFrame(X)
        if isinstance(frame.columns, pd.RangeIndex):
            frame = frame.add_prefix("x")
    frame.index, frame.columns = pd.RangeIndex(len(frame)), list(map(str, frame.columns))
    return frame


def matching_labels(table: pd.DataFrame, label: Any) -> list[Any]:
    """Return the table's own labels that this one stands for. An array's columns are numbered."""
    labels = list(table.columns)
    of_array = labels == [f"x{i}" for i in range(len(labels))]
    return [own for own in labels if str(own) == str(label) or (of_array and own == f"x{label}")]


def check_distinct_labels(labels: pd.Index) -> None:
    if (repeated := labels[labels.duplicated()]).size:
        raise ValueError(
            f"The table has more than one column named {repeated[0]!r}: rename or drop one."
        )


def label_in(table: pd.DataFrame, label: Any, argument: str) -> Any:
    """Return the table's own label of the one column that an argument names."""
    found = matching_labels(table, label)
    check_distinct_labels(pd.Index(map(str, found)))
    if not found:
        raise ValueError(
            f"{argument}={label!r} is not a column of the table: use one of "
            f"{list(table.columns[:20])}."
        )
    return found[0]


def width_without_labels(X: Any) -> int | None:
    """Return the number of columns of an array, which are known by their positions alone."""
    if X is None or hasattr(X, "columns") or isinstance(X, pd.Series):
        return None
    return int(np.prod(np.shape(X)[1:]))
