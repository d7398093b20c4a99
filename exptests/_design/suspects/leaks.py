"""Refuse a covariate that is really the outcome: the times, or the events."""

import math
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.record import Record
from exptests._design.formulas.formula_text import mentions, written
from exptests._errors import FitError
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
    return FitError(
        f"{subject} the times themselves, or a function of them, and no covariate: drop it from "
        "X, or choose the covariates with formula=."
    )


def _values_in_order_of_time(values: pd.Series, record: Record, times: Array, order: Array) -> int:
    """Return how many values a covariate takes if it follows the times, or else 0."""
    x, n_orders = _as_numbers(values, times)
    n_values = _ordered_values(x, times, order, n_orders) if np.isfinite(x).all() else 0
    return 0 if not n_values or is_function_of_time(values, record) else n_values


def _tells_who_failed(values: pd.Series, failed: Array) -> bool:
    n, n_events = failed.size, np.count_nonzero(failed)
    if special.betaln(n_events + 1, n - n_events + 1) + math.log(n + 1) > _LOG_IMPOSSIBLE:
        return False
    categories = isinstance(values.dtype, pd.CategoricalDtype)
    codes = (values.cat.codes if categories else values).to_numpy()
    return any(np.array_equal(codes == codes[side.argmax()], side) for side in (failed, ~failed))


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


def leaks(covariates: pd.DataFrame, record: Record) -> Iterator[tuple[str, str]]:
    """Yield each covariate that seems to give away the outcome, and how it does, in words.

    They must be floats or categories. One that is the times past all doubt is refused here.
    """
    durations = (
        [record.times] if record.entry is None else [record.times, record.times - record.entry]
    )
    orders = [np.argsort(duration) for duration in durations] if covariates.shape[1] else []
    for label, values in covariates.items():
        pairs = zip(durations, orders, strict=True)
        n_values = max(_values_in_order_of_time(values, record, *pair) for pair in pairs)
        if n_values >= _MANY_VALUES:
            raise times_themselves([label])
        if _tells_who_failed(values, record.events):
            yield label, "tells exactly which units failed"
        elif n_values:
            yield label, "is in exactly the order of the times"


def refuse_leaks(covariates: pd.DataFrame, record: Record, vouched_for: Collection[str]) -> None:
    """Refuse the first such covariate, unless it is made of a column that is ``vouched_for``."""
    for label, how in leaks(covariates, record):
        if not any(label == column or mentions(label, column) for column in vouched_for):
            raise FitError(
                f"Column {label!r} {how}, so it looks to have been made from the outcome: drop it "
                "from X, or choose the covariates with formula=. If it was known beforehand, as a "
                f"stress is, write I({written(label)}) in formula=."
            )
