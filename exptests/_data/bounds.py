"""Read the bounds of interval-censored lifetimes, in the forms that users have them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from exptests._data.columns import check_length, read_durations
from exptests._data.missing import where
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
