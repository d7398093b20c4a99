"""Sort out the arguments of a ``fit``: a table, labels of its columns, and arrays.

Every estimator's call becomes an `Arguments`. Its values are not yet validated: `read_lifetimes`
does that. A test takes its times first and a model its table, but each accepts the other's order
too, through `table_may_come_first` and `read_model_arguments`. The last functions read the bounds
of interval-censored lifetimes, which may come as ``upper`` or inside ``times``.
"""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import wraps
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import stats
from scipy.sparse import issparse
from sklearn.utils import _safe_indexing

from exptests._base_estimator import JOIN_LISTS_ADVICE, MODEL_CALLS, MethodT, is_label
from exptests._data.causes import Cause
from exptests._data.columns import (
    check_length,
    is_table,
    label_in,
    matching_labels,
    read_durations,
    read_frame,
    split_structured,
)
from exptests._data.missing_values import describe_positions, missing_mask
from exptests._types import Array
from exptests._work.host import cached_property

# How many cells of a bare column are read, to guess whether it holds times or events.
_MAX_CELLS_INSPECTED = 1000
# The frame of every call without a table, since making an empty one is slow beside a quick test.
_NO_TABLE = pd.DataFrame()


@dataclass(frozen=True, eq=False)
class Arguments:
    """What a ``fit`` was given, without the rows that are wholly blank.

    Attributes
    ----------
    X : the table in the user's own form, or None.
    given : each other argument by name, as the label of a column, an array, one value or None.
    frame : the table as `read_frame` returns it. It is empty if there is none.
    labels : the label in ``frame`` of each argument that names a column.
    index : the user's labels of the rows, if there are any.
    cause : if the events are competing causes, the one that counts as a failure.
    """

    X: Any
    given: dict[str, Any]
    frame: pd.DataFrame
    labels: dict[str, str]
    index: pd.Index | None
    cause: Cause | None = None

    @cached_property
    def values(self) -> dict[str, Any]:
        """Each argument, with its column in place of a label."""
        return self.given | {name: self.frame[label].array for name, label in self.labels.items()}

    @cached_property
    def unassigned_columns(self) -> pd.DataFrame:
        """The columns that no argument names, which are the candidates for covariates."""
        return self.frame.drop(columns=list(self.labels.values())) if self.labels else self.frame

    @property
    def time_label(self) -> str | None:
        """What the user calls the times: their column's label, or the name of their Series."""
        times = self.given["times"]
        label = getattr(times, "name", times)
        return label if isinstance(label, str) and label else None

    @property
    def events_label(self) -> str | None:
        """The label of the column that was given, unchanged, as the events.

        A Series keeps its name when it is negated, so its values are compared too.
        """
        events = self.given.get("events")
        if self.cause is not None:
            return None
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


class _TableAndTimes(NamedTuple):
    """What `table_may_come_first` passes as ``times``, for a call that had a table before them."""

    table: Any
    times: Any


def table_may_come_first(method: MethodT) -> MethodT:
    """Let a method of (times, events, ...) be called as (table, times, events, ...) too.

    The method must hand its ``times`` to `read_arguments`, which takes the table out again.
    """
    first_two_parameters = list(inspect.signature(method).parameters)[1:3]

    @wraps(method)
    def call(self: Any, *args: Any, **keywords: Any) -> Any:
        possible_labels = [*args[1:3], *map(keywords.get, first_two_parameters)]
        if not (args and is_table(args[0]) and any(map(is_label, possible_labels))):
            return method(self, *args, **keywords)
        table, *rest = args
        times = rest.pop(0) if rest else keywords.pop("times", None)
        return method(self, _TableAndTimes(table, times), *rest, **keywords)

    return cast(MethodT, call)


def read_arguments(X: Any, given: Mapping[str, Any]) -> Arguments:
    """Find the columns of ``X`` that the arguments name, and skip the rows that are all blank."""
    given = dict(given)
    if isinstance(given["times"], _TableAndTimes):
        X, given["times"] = given["times"]
    if given["times"] is None:
        raise ValueError("times is missing: pass the durations, or the name of their column.")
    frame = _NO_TABLE if X is None else read_frame(X)
    by_label = [name for name, value in given.items() if _names_a_column(frame, name, value)]
    if X is None and by_label:
        raise ValueError(
            f"{by_label[0]}={given[by_label[0]]!r} names a column, but there is no table: pass the "
            "column itself, or its table first, as in fit(df, 'time', 'event')."
        )
    labels = {name: label_in(frame, given[name], name) for name in by_label}
    if "entry" not in labels and is_label(given.get("entry")):
        # An integer that labels no column is the age at which every unit entered.
        given["entry"] = float(given["entry"])
    indexed = [v for v in (X, given["times"]) if isinstance(v, pd.DataFrame | pd.Series)]
    index = indexed[0].index if indexed else None
    arrays = {
        name: value
        for name, value in given.items()
        if name not in labels and hasattr(value, "__len__") and not isinstance(value, str | Mapping)
    }
    if X is not None and (blank := blank_rows(frame, list(arrays.values()))).size:
        kept = frame.index.difference(blank)
        X = _safe_indexing(X, kept.to_numpy())
        frame = frame.iloc[kept].reset_index(drop=True)
        given |= {name: _safe_indexing(values, kept.to_numpy()) for name, values in arrays.items()}
        index = kept if index is None else index[kept]
    return Arguments(X, given, frame, labels, index)


def _names_a_column(frame: pd.DataFrame, argument: str, value: Any) -> bool:
    """Say whether a value is meant as a label. A few arguments may be one number or date."""
    if argument in ("start", "end"):
        return isinstance(value, str) and value in frame.columns
    if argument == "entry" and is_label(value) and not isinstance(value, str):
        return bool(matching_labels(frame, value))
    return is_label(value)


def blank_rows(frame: pd.DataFrame, arrays: list[Any]) -> pd.Index:
    """Return the positions of the rows that are blank in every column and every array.

    In a lone column, a blank may be a survivor's time, and so is left to be refused.
    """
    masks = [missing_mask(values) for values in arrays if not _compares_a_column(frame, values)]
    if frame.shape[1] + len(masks) < 2 or any(mask.size != len(frame) for mask in masks):
        return frame.index[:0]
    rows = frame.index[np.all(masks, axis=0)] if masks else frame.index
    # Columns of numbers are the quickest to rule rows out.
    for _, values in sorted(frame.items(), key=lambda column: column[1].dtype.kind in "OU"):
        if rows.empty:
            break
        cells = values if rows.size == len(frame) else values.iloc[rows]
        is_blank = cells.isna()
        if cells.dtype.kind in "OU":
            is_blank |= cells.astype(str).str.strip() == ""
        rows = rows[is_blank.to_numpy(bool)]
    return rows


def _compares_a_column(frame: pd.DataFrame, values: object) -> bool:
    """Say whether the values are a comparison such as ``df.status == "F"``.

    That is False in a blank row, and so does not show that the row holds anything.
    """
    if not (isinstance(values, pd.Series) and values.dtype == bool and len(values) == len(frame)):
        return False
    label = str(values.name)
    return label in frame.columns and values[frame[label].notna().to_numpy()].nunique() == 2


def read_model_arguments(X: Any, given: Mapping[str, Any]) -> Arguments:
    """Read the arguments of a model's ``fit``.

    With no covariates it may be called as a test's is, so that ``X`` holds the times, and ``times``
    the events.
    """
    times, events = given["times"], given["events"]
    if isinstance(X, str) or (not is_table(X) and len(getattr(times, "columns", ())) > 1):
        raise ValueError(f"X is not the table, which must come first: call {MODEL_CALLS}.")
    if times is None and not is_table(X):
        return read_arguments(None, {**given, "times": X})
    if is_numeric_column(X) and events is None and given.get("upper") is None:
        if _looks_like_events(times):
            return read_arguments(None, {**given, "times": X, "events": times})
        if is_numeric_column(times) and len(X) != len(times):
            raise ValueError(
                f"X and times differ in length ({len(X):,} and {len(times):,}): call "
                f"{MODEL_CALLS}. {JOIN_LISTS_ADVICE}"
            )
    return read_arguments(X, given)


def is_numeric_column(X: Any) -> bool:
    """Say whether ``X`` is one bare column of numbers or timedeltas, as lifetimes are."""
    cells = _first_cells(X)
    return bool(cells) and isinstance(cells[0], Real | np.timedelta64 | timedelta)


def _looks_like_events(values: Any) -> bool:
    """Say whether this is one bare column of zeros and ones, or of words."""
    codes = [code for code in _first_cells(values) if isinstance(code, Real | np.bool_ | str)]
    return bool(codes) and all(code in (0, 1) or str(code).isalpha() for code in codes)


def _first_cells(values: Any) -> list[Any]:
    """Return the first cells of a one-dimensional column, or an empty list for anything else."""
    is_sequence = isinstance(values, list | tuple) or (hasattr(values, "dtype") and np.ndim(values))
    if not is_sequence or issparse(values):
        return []
    cells = list(islice(values, _MAX_CELLS_INSPECTED))
    holds_scalars = cells and np.ndim(cells[0]) == 0 and not isinstance(cells[0], Mapping)
    return cells if holds_scalars else []


def holds_bounds(values: Any) -> bool:
    """Say whether the times are SciPy's ``CensoredData``, or pandas intervals."""
    return isinstance(values, stats.CensoredData) or _as_intervals(values) is not None


def split_bounds(values: Any) -> tuple[Array, Array]:
    """Return the lower and upper bounds in SciPy's ``CensoredData``, or in pandas intervals."""
    if isinstance(values, stats.CensoredData):
        # SciPy offers no public way to read it. A test fails if these members change.
        exact, left, right, intervals = (
            vars(values)[name] for name in ("_uncensored", "_left", "_right", "_interval")
        )
        lower = np.concatenate([exact, np.zeros_like(left), right, intervals[:, 0]])
        upper = np.concatenate([exact, left, np.full_like(right, np.inf), intervals[:, 1]])
        return lower, upper
    intervals = _as_intervals(values)
    assert intervals is not None
    lower, upper = np.asarray(intervals.left), np.asarray(intervals.right)
    if lower.dtype.kind in "if":
        # pandas.cut starts its first interval below zero, to take zero in.
        lower = np.where(upper > 0, lower.clip(0), lower)
    return lower, upper


def _as_intervals(values: Any) -> pd.IntervalIndex | None:
    """Return the pandas intervals in a column, as ``pandas.cut`` makes; None if it has none."""
    dtype = getattr(values, "dtype", None)
    holds_intervals = isinstance(dtype, pd.IntervalDtype)
    if isinstance(dtype, pd.CategoricalDtype):
        holds_intervals = isinstance(dtype.categories.dtype, pd.IntervalDtype)
    elif isinstance(values, list | tuple | pd.Series | np.ndarray) and np.ndim(values[:1]) == 1:
        holds_intervals |= isinstance(next(iter(values), None), pd.Interval)
    if not holds_intervals:
        return None
    check_length(values, "times")
    if (missing := np.asarray(pd.isna(pd.Series(values)))).any():
        raise ValueError(
            f"times has missing intervals ({describe_positions(missing)}), as pandas.cut gives "
            "past its last edge: end the edges with numpy.inf, so that survivors have an interval "
            "too."
        )
    return pd.IntervalIndex(values)


def read_upper(values: Any, unit: str | None) -> tuple[Array, str | None]:
    """Read upper bounds as `read_durations` does, with infinity where one is infinite or missing.

    ``unit`` is that of the times, and is returned if no bound is finite.
    """
    check_length(values, "upper")
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(object), np.inf)
    column = np.asarray(values)
    if column.shape[1:] == (1,):
        column = column[:, 0]
    if column.ndim != 1:
        raise ValueError(f"upper has shape {column.shape}, but must be one column: select it.")
    unbounded = np.asarray(pd.isna(column))
    if column.dtype.kind in "fO":
        unbounded[~unbounded] = column[~unbounded] == np.inf
    if unbounded.all():
        return np.full(column.size, np.inf), unit
    # Filling the other rows with a finite bound keeps the positions that an error names.
    first_bound = column[unbounded.argmin()]
    upper, unit = read_durations(np.where(unbounded, first_bound, column), "upper")
    upper[unbounded] = np.inf
    return upper, unit
