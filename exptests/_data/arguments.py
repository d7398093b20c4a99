"""Read the bounds of interval-censored lifetimes, in the forms that users have them.

The one reader of a ``fit``'s arguments: a table, labels of its columns, and arrays.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property, wraps
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse import issparse
from sklearn.utils import _safe_indexing

from exptests._base_estimator import JOINED, MODEL_CALLS, Method, is_label
from exptests._data.columns import (
    check_length,
    is_table,
    label_in,
    matching_labels,
    read_durations,
    read_frame,
    split_structured,
)
from exptests._data.missing_values import blanks, where
from exptests._types import Array


def _as_intervals(values: Any) -> Any:
    """Return an IntervalIndex of anything that holds pandas intervals, as ``pandas.cut`` makes."""
    kind = getattr(values, "dtype", None)
    if isinstance(kind, pd.CategoricalDtype):
        kind = kind.categories.dtype
    elif isinstance(values, list | tuple | pd.Series | np.ndarray) and np.ndim(values[:1]) == 1:
        kind = pd.IntervalDtype() if isinstance(next(iter(values), 0), pd.Interval) else kind
    if not isinstance(kind, pd.IntervalDtype):
        return None
    check_length(values, "times")
    if (missing := np.asarray(pd.isna(pd.Series(values)))).any():
        raise ValueError(
            f"times has missing intervals ({where(missing)}), as pandas.cut gives past its last "
            "edge: end the edges with numpy.inf, so that survivors have an interval too."
        )
    return pd.IntervalIndex(values)


def holds_bounds(values: Any) -> bool:
    return isinstance(values, stats.CensoredData) or _as_intervals(values) is not None


def split_bounds(values: Any) -> tuple[Any, Any]:
    """Return the lower and upper bounds in SciPy's ``CensoredData``, or in pandas intervals."""
    if isinstance(values, stats.CensoredData):
        # SciPy offers no public way to read it. A test fails if these members change.
        parts = [vars(values)[f"_{name}"] for name in ("uncensored", "left", "right", "interval")]
        exact, left, right, truncated_quantiles = parts
        lower = np.concatenate([exact, np.zeros_like(left), right, truncated_quantiles[:, 0]])
        return lower, np.concatenate(
            [exact, left, np.full_like(right, np.inf), truncated_quantiles[:, 1]]
        )
    intervals = _as_intervals(values)
    lower, upper = np.asarray(intervals.left), np.asarray(intervals.right)
    # pandas.cut starts its first interval below zero, to take zero in.
    return np.where(upper > 0, lower.clip(0), lower) if lower.dtype.kind in "if" else lower, upper


def read_upper(values: Any, unit: str | None) -> tuple[Array, str | None]:
    """Read upper bounds as `read_durations` does, with infinity where there is none.

    ``unit`` is that of the times.
    """
    check_length(values, "upper")
    column = np.ma.filled(values.astype(object), np.inf) if np.ma.is_masked(values) else values
    column = np.asarray(column)
    column = column[:, 0] if column.shape[1:] == (1,) else column
    if column.ndim != 1:
        raise ValueError(f"upper has shape {column.shape}, but must be one column: select it.")
    unbounded = np.asarray(pd.isna(column))
    if column.dtype.kind in "fO":
        unbounded[~unbounded] = column[~unbounded] == np.inf
    if unbounded.all():
        return np.full(column.size, np.inf), unit
    # A stand-in keeps the positions that an error names.
    upper, unit = read_durations(np.where(unbounded, column[unbounded.argmin()], column), "upper")
    upper[unbounded] = np.inf
    return upper, unit


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a ``fit`` was given, without the rows that are wholly blank.

    Attributes
    ----------
    X : the table in the user's own form, or None.
    given : each other argument, as the label of a column, an array, one value or None.
    frame : the table in pandas, with text labels and a plain index. It is empty if there is none.
    labels : the label in ``frame`` of each argument that names a column.
    index : the user's labels of the rows, if there are any.
    """

    X: Any
    given: dict[str, Any]
    frame: pd.DataFrame
    labels: dict[str, str]
    index: pd.Index | None

    @cached_property
    def values(self) -> dict[str, Any]:
        """Each argument, with its column in place of a label."""
        return self.given | {name: self.frame[label].array for name, label in self.labels.items()}

    @cached_property
    def spare(self) -> pd.DataFrame:
        """The columns that no argument names."""
        return self.frame.drop(columns=list(self.labels.values())) if self.labels else self.frame

    @property
    def time_label(self) -> str | None:
        """What the user calls the times."""
        label = getattr(times := self.given["times"], "name", times)
        return label if isinstance(label, str) and label else None

    @property
    def events_label(self) -> str | None:
        """The label of the column that was given, unchanged, as the events.

        A Series keeps its name when it is negated, so its values are compared too.
        """
        events = self.given.get("events")
        if isinstance(events, pd.Series) and (label := str(events.name)) in self.frame.columns:
            return label if events.reset_index(drop=True).equals(self.frame[label]) else None
        return self.labels.get("events")

    @property
    def has_events(self) -> bool:
        """Whether the arguments tell which units failed, in any of their forms."""
        times = self.values["times"]
        return (
            any(self.given.get(name) is not None for name in ("events", "upper"))
            or holds_bounds(times)
            or bool(split_structured(times, "times"))
        )


def _names_a_column(frame: pd.DataFrame, argument: str, value: Any) -> bool:
    """Say whether a value is a label. A few arguments may be one number or date instead."""
    if argument in ("start", "end"):
        return isinstance(value, str) and value in frame.columns
    if argument == "entry" and is_label(value) and not isinstance(value, str):
        return bool(matching_labels(frame, value))
    return is_label(value)


def _compares_a_column(frame: pd.DataFrame, values: Any) -> bool:
    """Say whether these are such as ``df.status == "F"``, which is False in a blank row too."""
    if not (isinstance(values, pd.Series) and values.dtype == bool and len(values) == len(frame)):
        return False
    label = str(values.name)
    return label in frame.columns and values[frame[label].notna().to_numpy()].nunique() == 2


def _blank_rows(frame: pd.DataFrame, arrays: list[Any]) -> pd.Index:
    """Return the positions of the rows that are blank in every column and every array.

    In a lone column, a blank may be a survivor's time, and so is left to be refused.
    """
    arrays = [values for values in arrays if not _compares_a_column(frame, values)]
    in_arrays = [blanks(values) for values in arrays]
    if frame.shape[1] + len(arrays) < 2 or any(blank.size != len(frame) for blank in in_arrays):
        return frame.index[:0]
    rows = frame.index[np.all(in_arrays, axis=0)] if arrays else frame.index
    # Columns of numbers are the quickest to rule rows out.
    for _, values in sorted(frame.items(), key=lambda column: column[1].dtype.kind in "OU"):
        if rows.empty:
            break
        cells = values if rows.size == len(frame) else values.iloc[rows]
        blank = cells.isna()
        if cells.dtype.kind in "OU":
            blank |= cells.astype(str).str.strip() == ""
        rows = rows[blank.to_numpy(bool)]
    return rows


class _InTable(NamedTuple):
    """The ``times`` of a call that had a table before them."""

    table: Any
    times: Any


def read_arguments(X: Any, given: Mapping[str, Any]) -> Arguments:
    """Find the columns that the arguments name, and skip the rows that are wholly blank."""
    given = dict(given)
    if isinstance(given["times"], _InTable):
        X, given["times"] = given["times"]
    if given["times"] is None:
        raise ValueError("times is missing: pass the durations, or the name of their column.")
    frame = pd.DataFrame() if X is None else read_frame(X)
    named = [name for name, value in given.items() if _names_a_column(frame, name, value)]
    if X is None and named:
        raise ValueError(
            f"{named[0]}={given[named[0]]!r} names a column, but there is no table: pass the "
            "column itself, or its table first, as in fit(df, 'time', 'event')."
        )
    labels = {name: label_in(frame, given[name], name) for name in named}
    if "entry" not in labels and is_label(given.get("entry")):
        given["entry"] = float(given["entry"])
    indexed = (v.index for v in (X, given["times"]) if isinstance(v, pd.DataFrame | pd.Series))
    index = next(indexed, None)
    arrays = {k: v for k, v in given.items() if hasattr(v, "__len__") and k not in labels}
    arrays = {k: v for k, v in arrays.items() if not isinstance(v, str | Mapping)}
    if X is not None and (blank := _blank_rows(frame, list(arrays.values()))).size:
        kept = frame.index.difference(blank)
        X, frame = _safe_indexing(X, kept.to_numpy()), frame.iloc[kept].reset_index(drop=True)
        given |= {name: _safe_indexing(values, kept.to_numpy()) for name, values in arrays.items()}
        index = kept if index is None else index[kept]
    return Arguments(X, given, frame, labels, index)


def table_may_come_first(method: Method) -> Method:
    """Let a table come before the times, as it does in a model's ``fit``."""
    names = list(inspect.signature(method).parameters)[1:]

    @wraps(method)
    def call(self: Any, *args: Any, **named: Any) -> Any:
        later = [*args[1:3], *(named.get(name) for name in names[:2])]
        if not (args and is_table(args[0]) and any(map(is_label, later))):
            return method(self, *args, **named)
        table, *rest = args
        times = rest.pop(0) if rest else named.pop("times", None)
        return method(self, _InTable(table, times), *rest, **named)

    return cast(Method, call)


def _first_cells(values: Any) -> list[Any]:
    """Return the first cells of one bare column, and none of anything else."""
    is_column = isinstance(values, list | tuple) or (hasattr(values, "dtype") and np.ndim(values))
    cells = list(islice(values, 1000)) if is_column and not issparse(values) else []
    return cells if cells and np.ndim(cells[0]) == 0 and not isinstance(cells[0], Mapping) else []


def is_flat(X: Any) -> bool:
    """Say whether ``X`` is one bare column of numbers, as lifetimes are."""
    return any(isinstance(cell, Real | np.timedelta64 | timedelta) for cell in _first_cells(X)[:1])


def _looks_like_events(values: Any) -> bool:
    codes = [code for code in _first_cells(values) if isinstance(code, Real | np.bool_ | str)]
    return bool(codes) and all(code in (0, 1) or str(code).isalpha() for code in codes)


def read_model_arguments(X: Any, given: Mapping[str, Any]) -> Arguments:
    """Read the arguments of a model's ``fit``, which with no covariates may be those of a test."""
    times, events = given["times"], given["events"]
    if isinstance(X, str) or (not is_table(X) and len(getattr(times, "columns", ())) > 1):
        raise ValueError(f"X is not the table, which must come first: call {MODEL_CALLS}.")
    if times is None and not is_table(X):
        return read_arguments(None, {**given, "times": X})
    if is_flat(X) and events is None and given.get("upper") is None:
        if _looks_like_events(times):
            return read_arguments(None, {**given, "times": X, "events": times})
        if is_flat(times) and len(X) != len(times):
            raise ValueError(
                f"X and times differ in length ({len(X):,} and {len(times):,}): call "
                f"{MODEL_CALLS}. {JOINED}"
            )
    return read_arguments(X, given)
