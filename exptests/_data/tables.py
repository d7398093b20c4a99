"""Read a table of pandas, Polars or Arrow, and let arguments name its columns."""

import inspect
from functools import wraps
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from exptests._calls import Method, is_label
from exptests._warnings import PANDAS_LOCK

# These may be one number or date, so they name a column only if the table has it.
_MAY_BE_VALUES = "start", "end"


class TableColumn(NamedTuple):
    """The times, with the table that they came from and the labels that the arguments named."""

    values: Any
    table: pd.DataFrame
    labels: dict[str, str]


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") or (isinstance(value, np.ndarray) and value.ndim == 2)


def _from_polars(column: Any) -> Any:
    values = np.asarray(column)
    if type(getattr(column, "dtype", None)).__name__ == "Enum":
        return pd.Categorical(values, list(column.dtype.categories))
    if zone := getattr(getattr(column, "dtype", None), "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return values if values.ndim == 1 else list(values)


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
            levels = table.iloc[:, position].array.__arrow_array__().to_pandas()
            table.isetitem(position, levels.array)
    return table


def label_in(table: pd.DataFrame, label: Any) -> Any:
    """Return the table's own label for a column, which may be a number where text was given."""
    labels = list(table.columns)
    if len(found := [own for own in labels if str(own) == str(label)]) != 1:
        cause = "names several columns" if found else "is not a column"
        raise ValueError(f"{label!r} {cause} of the table: use one of {labels[:20]}, each once.")
    return found[0]


def _names_a_column(table: Any, argument: str, value: Any) -> bool:
    if argument not in _MAY_BE_VALUES:
        return is_label(value)
    labels = getattr(table, "column_names", None) or getattr(table, "columns", ())
    return isinstance(value, str) and value in list(labels)


def takes_labels(method: Method) -> Method:
    """Let a table come first, and the other arguments name its columns."""
    arguments = list(inspect.signature(method).parameters)[1:]

    @wraps(method)
    def call(self: Any, *args: Any, **named: Any) -> Any:
        if not (args and is_table(args[0])):
            return method(self, *args, **named)
        given = dict(zip(arguments[:2], args[1:], strict=False)) | named
        labels = {k: str(given[k]) for k in arguments if _names_a_column(args[0], k, given.get(k))}
        if not labels:
            return method(self, *args, **named)
        with PANDAS_LOCK:
            table = as_pandas(args[0])
            found = {name: table[label_in(table, label)] for name, label in labels.items()}
        positional = [found.get(name, v) for name, v in zip(arguments[:2], args[1:], strict=False)]
        positional += args[3:]
        named = {name: found.get(name, value) for name, value in named.items()}
        if positional:
            positional[0] = TableColumn(positional[0], table, labels)
        elif "times" in named:
            named["times"] = TableColumn(named["times"], table, labels)
        return method(self, *positional, **named)

    return cast(Method, call)
