"""Notice a covariate that is really the outcome: the times, or the events."""

import math

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.record import Record
from exptests._types import Array

_LOG_IMPOSSIBLE = math.log(1e-6)
# No real covariate puts this many values in exactly the order of the times.
_MANY_VALUES = 20
# A few groups may be far apart, as in an accelerated test. Those cut from the times touch.
_FEW_VALUES = 10
_TOUCHING = 0.25


def _log_arrangements(codes: Array) -> float:
    return float(special.gammaln(np.bincount(codes) + 1).sum())


def _ordered_values(x: Array, times: Array, order: Array, n_orders: float) -> int:
    """Return how many values x takes if it follows the times as a function would, or else 0."""
    x, times = x[order], times[order]
    new_time = np.append(True, np.diff(times) > 0)
    starts = np.flatnonzero(new_time)
    low, high = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    if not ((high[:-1] <= low[1:]).all() or (low[:-1] >= high[1:]).all()):
        return 0
    group, moment = np.unique(x, return_inverse=True)[1], np.cumsum(new_time) - 1
    cell = np.unique(group * starts.size + moment, return_inverse=True)[1]
    # Fisher's exact chance of this table of values by times.
    chance = _log_arrangements(group) + _log_arrangements(moment) - _log_arrangements(cell)
    if chance - math.lgamma(x.size + 1) + n_orders > _LOG_IMPOSSIBLE:
        return 0
    n_values = int(min(group.max() + 1, starts.size))
    if n_values >= _FEW_VALUES or group.max() + 1 == cell.max() + 1 > 2:
        return n_values
    logs = pd.Series(np.log(times + 0.5 * times[times > 0].min() * (times[0] == 0)))
    ends = logs.groupby(group).agg(["min", "max"]).sort_values(["min", "max"]).to_numpy()
    spread = (logs - logs.groupby(group).transform("mean")).std()
    return n_values * bool(np.median(ends[1:, 0] - ends[:-1, 1]) <= _TOUCHING * spread)


def _as_numbers(values: pd.Series, times: Array) -> tuple[Array, float]:
    """Convert a column to numbers, with any levels in the order of their times.

    Also return the log of the number of such orders.
    """
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values.to_numpy(dtype=np.float64), 0.0
    codes = values.cat.codes.to_numpy()
    means = np.bincount(codes, times) / np.bincount(codes)
    return means[codes], math.lgamma(means.size + 1)


def times_themselves(labels: list[str]) -> ValueError:
    subject = f"Column {labels[0]!r} is" if len(labels) == 1 else f"Columns {labels} together are"
    return ValueError(
        f"{subject} the times themselves, or a function of them, and no covariate: drop it from "
        "X, or choose the covariates with formula=."
    )


def _time_leak(values: pd.Series, record: Record, times: Array, order: Array) -> str | None:
    x, n_orders = _as_numbers(values, times)
    n_values = _ordered_values(x, times, order, n_orders) if np.isfinite(x).all() else 0
    if not n_values or is_function_of_time(values, record):
        return None
    if n_values >= _MANY_VALUES:
        raise times_themselves([values.name])
    return (
        f"Column {values.name!r} is in exactly the order of the times, so it may have been made "
        "from the outcome. If so, drop it from X, or choose the covariates with formula=. A stress "
        "that was set beforehand can do that too, and should stay."
    )


def _event_leak(values: pd.Series, failed: Array) -> str | None:
    n, n_events = failed.size, np.count_nonzero(failed)
    if special.betaln(n_events + 1, n - n_events + 1) + math.log(n + 1) > _LOG_IMPOSSIBLE:
        return None
    categories = isinstance(values.dtype, pd.CategoricalDtype)
    codes = (values.cat.codes if categories else values).to_numpy()
    if not any(np.array_equal(codes == codes[side.argmax()], side) for side in (failed, ~failed)):
        return None
    return (
        f"Column {values.name!r} tells exactly which units failed, so it may have been made from "
        "the outcome. If so, drop it from X, or choose the covariates with formula=."
    )


def is_function_of_time(values: pd.Series, record: Record) -> bool:
    """Say whether each risk set shares one value, as it does a period's number."""
    if record.entry is None:
        return False
    failures = record.failure_times()[0]
    first, stop = (np.searchsorted(failures, t, "right") for t in (record.entry, record.times))
    first[record.entry == 0] = 0
    at_risk = (stop > first) & (record.weights > 0)
    spans = pd.DataFrame({"first": first, "stop": stop})[at_risk]
    spans = spans.groupby(pd.factorize(values)[0][at_risk]).agg({"first": "min", "stop": "max"})
    starts, stops = spans.sort_values("first").to_numpy().T
    # Rows that are each at risk alone, as one system's are, would pass with any values.
    return bool(1 < len(spans) <= at_risk.sum() / 2 and (stops[:-1] <= starts[1:]).all())


def leak_warnings(covariates: pd.DataFrame, record: Record) -> list[str]:
    """Warn of covariates that seem to give away the outcome.

    They must be floats or categories. A leak past all doubt is an error.
    """
    durations = (
        [record.times] if record.entry is None else [record.times, record.times - record.entry]
    )
    orders = [np.argsort(duration) for duration in durations] if covariates.shape[1] else []
    texts = []
    for _, values in covariates.items():
        found = [_time_leak(values, record, *pair) for pair in zip(durations, orders, strict=True)]
        if text := _event_leak(values, record.events) or next(filter(None, found), None):
            texts.append(text)
    return texts
