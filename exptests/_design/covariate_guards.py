"""Refuse covariates that are identifiers, or that hold a code for a missing value.

Refuse text columns whose levels are not the groups that the user has in mind.

Refuse a covariate that is really the outcome: the times, or the events.

Refuse covariates whose coefficients have no finite, unique estimate.

Covariates that are functions of age, as a period's number is. No unit keeps one for life.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from exptests._base_estimator import JOINED
from exptests._data.columns import (
    DATE_TEXT,
    SEPARATOR_REMEDY,
    check_width,
    clean_levels,
    has_separator,
    normalise_text,
    read_frame,
)
from exptests._data.missing_values import where
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.formulas import mentions, written
from exptests._design.outcome_guards import suggests_identifier
from exptests._exceptions import FitError
from exptests._parameter_checks import BY_CHANCE
from exptests._types import Array

_FEWEST_ROWS = 10
# Text with a level of its own in this share of the rows cannot be a factor.
_NEARLY_ALL = 0.9
_MISSING_CODES = 99, 999, 9999, 99999, -9, -99, -999, -9999
# A code lies so many times the range of the other values beyond them.
_FAR = 2


def _never_repeats(numbers: Array) -> bool:
    """Say whether these whole numbers all differ, where chance would have tied some.

    A measurement that is no denser anywhere than it is over the whole range ties least often.
    """
    if np.unique(numbers).size < numbers.size:
        return False
    log_chance = np.log1p(-np.arange(numbers.size) / (np.ptp(numbers) + 1)).sum()
    return bool(log_chance < np.log(BY_CHANCE) or (np.diff(numbers) == 1).all())


def _kind_of_identifier(values: pd.Series) -> str | None:
    if pd.api.types.infer_dtype(values) in ("string", "categorical"):
        return "serial numbers or names" if values.nunique() >= _NEARLY_ALL * len(values) else None
    if values.dtype.kind not in "iuf":
        return None
    numbers = values.to_numpy(dtype=np.float64)
    if (numbers != np.rint(numbers)).any():
        return None
    if _never_repeats(numbers):
        return "row numbers or serial numbers"
    # Long serial numbers, and those that several rows share, show only by their name.
    named = suggests_identifier(str(values.name)) and values.nunique() >= _FEWEST_ROWS
    return "serial numbers or identifiers" if named else None


def refuse_identifier(values: pd.Series) -> None:
    """Refuse an identifier that is a covariate only because no formula leaves it out."""
    label, n_rows = str(values.name), len(values)
    if n_rows < _FEWEST_ROWS or (kind := _kind_of_identifier(values)) is None:
        return
    n_distinct = values.nunique()
    shared = f", or pass groups={label!r} if it marks units or clusters"
    raise FitError(
        f"Column {label!r} looks like {kind}, with {n_distinct:,} values in {n_rows:,} rows, and "
        f"would be taken as a covariate: drop it, with df.drop(columns={label!r})"
        f"{shared if n_distinct < n_rows else ''}. If it is meant, name it in formula=."
    )


def refuse_missing_value_code(values: pd.Series) -> None:
    if values.dtype.kind not in "iuf":
        return
    numbers = values.to_numpy(dtype=np.float64)
    for code in {numbers.min(), numbers.max()}.intersection(_MISSING_CODES):
        rest = numbers[numbers != code]
        if rest.size > numbers.size / 2 and 0 < _FAR * np.ptp(rest) < np.abs(rest - code).min():
            raise FitError(
                f"Column {values.name!r} is {code:g} in {numbers.size - rest.size:,} of its rows, "
                f"and otherwise lies between {rest.min():g} and {rest.max():g}, so {code:g} looks "
                "like a code for a missing value: fill in those cells, or leave the column out. If "
                f"it is a real value, write I({written(str(values.name))}) in formula=."
            )


def refuse_lifetimes_as_covariate(values: pd.Series, record: Record) -> None:
    """Refuse an ``X`` of one bare column that looks like lifetimes, in a call with no events."""
    times = record.times
    if values.dtype.kind not in "iuf" or not 0 < values.min() <= 10 * times.max():
        return
    # Failure times seldom repeat, as the levels of a stress do.
    if values.max() >= times.min() and 2 * values.nunique() > len(values):
        raise ValueError(
            "X is a bare list of positive numbers, which may be lifetimes or a covariate. If it is "
            f"a covariate, pass it as a column, with numpy.reshape(X, (-1, 1)). {JOINED}"
        )


# More levels than this, all of them numbers, are measurements rather than codes.
_MOST_CODES = 20
_NUMBER = r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"


def words_among_numbers(values: pd.Series) -> list[str]:
    """Return the values that keep a mostly numeric column from being read as numbers."""
    counts = values.astype(str).value_counts(sort=False)
    numeric = counts.index.str.fullmatch(_NUMBER)
    mostly = 2 * numeric.sum() > len(counts) or 2 * counts[numeric].sum() > len(values)
    return list(counts.index[~numeric]) if mostly and numeric.sum() > 1 else []


def _text_levels(values: pd.Series) -> pd.Index:
    """Return the levels of a column of text, and none of any other."""
    declared = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(values.cat.categories if declared else values) != "string":
        return pd.Index([], dtype=object)
    return pd.Index(values.dropna().unique().tolist(), dtype=object)


def _misreading(values: pd.Series, levels: pd.Index) -> tuple[str, str] | None:
    """Return what the text really holds, and the remedy, if it is dates or numbers."""
    dates = [level for level in levels[:_MOST_CODES] if DATE_TEXT.fullmatch(level)]
    if len(levels) >= 3 and 2 * len(dates) > len(levels[:_MOST_CODES]):
        return f"dates as text, such as {dates[0]!r}", (
            "leave it out with formula=, or make a number of it, such as "
            "pandas.to_datetime(column).dt.year. To turn dates into lifetimes, use "
            "lifetimes_from_dates"
        )
    if (cell := next(filter(has_separator, levels), None)) and all(
        has_separator(level) or re.fullmatch(_NUMBER, level) for level in levels
    ):
        return f"numbers as text, such as {cell!r}", SEPARATOR_REMEDY
    remedy = "correct the cells, and use pandas.to_numeric"
    if words := words_among_numbers(values):
        return f"numbers and also {words[:3]}", remedy
    if len(levels) > _MOST_CODES and levels.str.fullmatch(_NUMBER).all():
        return f"numbers as text, such as {levels[0]!r}", remedy
    return None


def refuse_text_that_is_no_factor(values: pd.Series) -> None:
    """Refuse dates or numbers that came as text. A categorical column is a factor on purpose."""
    if isinstance(values.dtype, pd.CategoricalDtype) or (levels := _text_levels(values)).empty:
        return
    if (found := _misreading(values, levels)) is not None:
        raise FitError(
            f"Column {values.name!r} holds {found[0]}, so each of its {len(levels):,} values would "
            f"be a group of its own: {found[1]}. If groups are meant, write "
            f"C({written(str(values.name))}) in formula=."
        )


def refuse_twin_levels(values: pd.Series) -> None:
    if (levels := _text_levels(values)).empty:
        return
    plain = levels.map(normalise_text).str.replace(" ", "").str.casefold()
    if plain.has_duplicates:
        twins = list(levels[plain == plain[plain.duplicated()][0]])
        raise FitError(
            f"Column {values.name!r} has levels that differ only by case or by spaces "
            f"({twins}): spell them alike, as with .str.strip().str.lower(). If they are "
            "different groups, give them distinct names, or write "
            f"C({written(str(values.name))}) in formula=."
        )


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


# A group with at most this share of the units may well have no failure. The fit takes its limit.
_RARE = 0.1


def constant_column(label: str) -> ValueError:
    return FitError(
        f"Column {label!r} is constant, so its effect cannot be estimated: drop it. "
        "The model has its own intercept."
    )


def _no_events(label: str, level: Any) -> ValueError:
    return FitError(
        f"Column {label!r} has a group with no events ({level!r}), so its coefficient is "
        "infinite: merge that group with another, or drop its rows or the column."
    )


def check_groups(frame: pd.DataFrame, record: Record) -> None:
    for label in frame.select_dtypes("category"):
        groups = pd.Series(record.events).groupby(frame[label], observed=True)
        if (empty := (groups.sum() == 0) & (groups.size() > _RARE * record.n_rows)).any():
            raise _no_events(label, empty.idxmax())


def fewest_failures(n_covariates: int) -> int:
    """Return the number of failures that a model needs, to be fitted and checked."""
    return n_covariates + 3


def needing_a_failure(x: Array, counts: Array | None = None) -> Iterator[tuple[Array, float]]:
    """Yield the rows that are away from each extreme of a covariate, and their own far end.

    Without a failure among them its coefficient is infinite. That is allowed if they are rare.
    """
    for extreme, other in ((x.min(), x.max()), (x.max(), x.min())):
        if np.average(rows := x != extreme, weights=counts) > _RARE:
            yield rows, float(other)


def check_matrix(matrix: pd.DataFrame, record: Record) -> None:
    (n, width), n_events = matrix.shape, np.count_nonzero(record.events)
    check_width(width)
    values = matrix.to_numpy(dtype=np.float64)
    # A rare group with no failure uses up none of them.
    spared = np.count_nonzero(values, axis=0) <= _RARE * n
    needed = fewest_failures(width) - np.count_nonzero(spared & ~values[record.events].any(axis=0))
    if n_events < needed or n < width + 3:
        raise FitError(
            f"times has too few events ({n_events}) for a model with {width} "
            f"covariates: at least {needed if n_events < needed else width + 3} are needed."
        )
    for label, x in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(x).all():
            raise FitError(
                f"Column {label!r} has infinite or missing values ({where(~np.isfinite(x))}): "
                "correct them. If it is the logarithm of a 0, use np.log1p, or a spline."
            )
        if np.ptp(x) <= 1e-13 * np.abs(x).max():
            raise constant_column(label)
        for rows, far_end in needing_a_failure(x):
            if not record.events[rows].any():
                raise _no_events(label, far_end)
    # The times come last, to show whether the covariates add up to them.
    centred = np.column_stack([values, record.times / (record.times.max() or 1.0)])
    centred -= centred.mean(axis=0)
    spread = centred.std(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.where(spread > 0, spread, 1.0), mode="r"))
    collinear = np.abs(np.diag(triangle)) < 1e-5 * np.sqrt(n)
    if collinear[:-1].any():
        position = int(collinear.argmax())
        raise FitError(
            f"Column {matrix.columns[position]!r} is collinear with the columns before it "
            f"({list(matrix.columns[:position][-10:])}), so their effects cannot be told apart: "
            "drop it."
        )
    if collinear[-1] and spread[-1] > 0 and width:
        weights = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        raise times_themselves(list(matrix.columns[np.abs(weights) > 1e-4]))


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """For each such column, the ``first`` and the ``last`` age of each value."""

    ranges: Mapping[str, pd.DataFrame]

    @classmethod
    def of(cls, X: Any, labels: list[str], record: Record, rows: Any) -> Self:
        """Find them among these labels of the fit's table, whose ``rows`` the record has."""
        frame, record, ranges = read_frame(X), take(record, rows), {}
        ages = pd.DataFrame({"first": record.start, "last": record.times})
        for label in frame.columns.intersection(labels):
            if is_function_of_time(values := clean_levels(frame[label]).astype(object), record):
                own = ages.groupby(values.to_numpy()).agg({"first": "min", "last": "max"})
                # The first value holds from new, and the last for ever.
                own["first"] = own["first"].mask(own["first"] == own["first"].min(), 0.0)
                own["last"] = own["last"].mask(own["last"] == own["last"].max(), np.inf)
                ranges[label] = own
        return cls(ranges)

    def last_ages(self, frame: pd.DataFrame, given: Array, oldest: float) -> Array:
        """Return the age up to which each row's values hold.

        Refuse a row whose values do not hold from its ``given`` age to the ``oldest``.
        """
        until = np.full(len(frame), np.inf)
        for label, ranges in self.ranges.items():
            values = clean_levels(frame[label], ranges.index).astype(object)
            first, last = ranges.reindex(values).to_numpy().T
            if not (holds := (first <= given) & (np.maximum(given, oldest) <= last)).all():
                row = holds.argmin()
                raise ValueError(
                    f"X has {label}={values.iloc[row]!r}, which in the data holds only between the "
                    f"ages of {first[row]:g} and {last[row]:g}, so no unit has it throughout this "
                    "question. Ask for the survival through each period, with given= at its start, "
                    "and multiply those."
                )
            until = np.minimum(until, last)
        return until
