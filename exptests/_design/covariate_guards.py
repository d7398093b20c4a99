"""Refuse covariates that look mistaken, or whose coefficients cannot be estimated.

In the order of this file, those are:

- identifiers, lifetimes, and numbers among which is a code for a missing value;
- text whose levels are not the groups that the user has in mind;
- *leaks*, which were made from the outcome: from the times, or from the events;
- columns whose coefficients have no unique estimate.

A function of age, such as the number of a period, follows the times but is no leak. No unit keeps
one value of it for life, so `TimeColumns` limits the ages at which predictions may use each value.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from exptests._base_estimator import JOIN_LISTS_ADVICE
from exptests._data.columns import (
    DATE_TEXT,
    SEPARATOR_REMEDY,
    check_width,
    clean_levels,
    has_separator,
    normalise_text,
    read_frame,
)
from exptests._data.missing_values import describe_positions
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.column_roles import LOCATION, ColumnRoles
from exptests._design.formulas import (
    is_made_categorical,
    is_wrapped_in_identity,
    label_as_code,
    mentions,
)
from exptests._design.outcome_guards import suggests_identifier
from exptests._exceptions import FitError
from exptests._numerics.linear_algebra import linearly_independent
from exptests._parameter_checks import PATTERN_ALPHA
from exptests._types import Array

# A column with fewer rows than this is never taken for an identifier, nor by its label with fewer
# distinct values.
_MIN_IDENTIFIER_VALUES = 10
# Text with a level of its own in this share of the rows cannot be a factor.
_MIN_DISTINCT_SHARE_OF_NAMES = 0.9
_MISSING_VALUE_CODES = 99, 999, 9999, 99999, -9, -99, -999, -9999
# How far such a code lies beyond the other values, in multiples of their range.
_MIN_DISTANCE_OF_CODE = 2

# More levels than this, all of them numbers, are measurements rather than codes.
_MAX_NUMERIC_LEVELS = 20
# How many of a column's levels are read, to see whether they are dates.
_N_LEVELS_SCREENED = 20
_NUMBER = r"\s*[-+]?(\d[\d,]*\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"

# Agreement with the outcome is a leak only if an unrelated column has at most this chance of it.
_MAX_LOG_CHANCE_OF_LEAK = math.log(1e-6)
# No real covariate puts this many values in exactly the order of the times.
_MIN_VALUES_FOR_CERTAIN_LEAK = 20
# Fewer groups than this may truly fail in turn, as in an accelerated test, but then lie far apart.
# Groups that were cut from the times touch: the median gap between their log times is at most this
# many standard deviations within a group.
_MIN_VALUES_FOR_LEAK_BY_ORDER = 10
_MAX_GAP_BETWEEN_CUT_GROUPS = 0.25


def refuse_mistaken_covariates(frame: pd.DataFrame, formula: str, strata: Collection[str]) -> None:
    """Refuse misspelt levels, dates or numbers as text, identifiers and codes for missing values.

    ``formula`` is empty if there is none. The ``strata`` are checked only for their spelling.
    """
    for label, values in frame.items():
        if is_made_categorical(formula, label) or is_wrapped_in_identity(formula, label):
            continue
        _refuse_near_duplicate_levels(values)
        if label in strata:
            continue
        _refuse_dates_or_numbers_as_text(values)
        if not mentions(formula, label):
            _refuse_identifier(values)
        _refuse_missing_value_code(values)


def _refuse_identifier(values: pd.Series) -> None:
    """Refuse an identifier that is a covariate only because no formula leaves it out."""
    label, n_rows = str(values.name), len(values)
    if n_rows < _MIN_IDENTIFIER_VALUES or (description := _describe_identifier(values)) is None:
        return
    n_distinct = values.nunique()
    or_groups = ""
    if n_distinct < n_rows:
        or_groups = f", or pass groups={label!r} if it marks units or clusters"
    raise FitError(
        f"Column {label!r} looks like {description}, with {n_distinct:,} values in {n_rows:,} "
        f"rows, and would be taken as a covariate: drop it, with df.drop(columns={label!r})"
        f"{or_groups}. If it is meant, name it in formula=."
    )


def _describe_identifier(values: pd.Series) -> str | None:
    """Return what sort of identifier a column looks like, in words; None if it looks like none."""
    if pd.api.types.infer_dtype(values) in ("string", "categorical"):
        nearly_all_differ = values.nunique() >= _MIN_DISTINCT_SHARE_OF_NAMES * len(values)
        return "serial numbers or names" if nearly_all_differ else None
    if values.dtype.kind not in "iuf":
        return None
    numbers = values.to_numpy(dtype=np.float64)
    if (numbers != np.rint(numbers)).any():
        return None
    if _never_repeats(numbers):
        return "row numbers or serial numbers"
    # Long serial numbers, and those that several rows share, show only by their label.
    if suggests_identifier(str(values.name)) and values.nunique() >= _MIN_IDENTIFIER_VALUES:
        return "serial numbers or identifiers"
    return None


def _never_repeats(numbers: Array) -> bool:
    """Say whether these integers count up by 1, or all differ where chance would have tied some.

    The chance of no tie is that of the birthday problem. It is greatest for a measurement that is
    uniform over its range, so that is assumed.
    """
    if np.unique(numbers).size < numbers.size:
        return False
    log_chance = np.log1p(-np.arange(numbers.size) / (np.ptp(numbers) + 1)).sum()
    return bool(log_chance < np.log(PATTERN_ALPHA) or (np.diff(numbers) == 1).all())


def _refuse_missing_value_code(values: pd.Series) -> None:
    """Refuse a value such as 999 in under half of the rows, if it lies far from all the others."""
    if values.dtype.kind not in "iuf":
        return
    numbers = values.to_numpy(dtype=np.float64)
    for code in {numbers.min(), numbers.max()}.intersection(_MISSING_VALUE_CODES):
        rest = numbers[numbers != code]
        if rest.size <= numbers.size / 2:
            continue
        if 0 < _MIN_DISTANCE_OF_CODE * np.ptp(rest) < np.abs(rest - code).min():
            raise FitError(
                f"Column {values.name!r} is {code:g} in {numbers.size - rest.size:,} of its rows, "
                f"and otherwise lies between {rest.min():g} and {rest.max():g}, so {code:g} looks "
                "like a code for a missing value: fill in those cells, or leave the column out. If "
                f"it is a real value, write I({label_as_code(str(values.name))}) in formula=."
            )


def refuse_lifetimes_as_covariate(values: pd.Series, record: Record) -> None:
    """Refuse an ``X`` of one bare column that looks like lifetimes, in a call with no events.

    The call may have been meant as fit(failure times, censoring times).
    """
    times = record.times
    if values.dtype.kind not in "iuf" or not 0 < values.min() <= 10 * times.max():
        return
    # Failure times seldom repeat, whereas the levels of a stress do.
    if values.max() >= times.min() and 2 * values.nunique() > len(values):
        raise ValueError(
            "X is a bare list of positive numbers, which may be lifetimes or a covariate. If it is "
            f"a covariate, pass it as a column, with numpy.reshape(X, (-1, 1)). {JOIN_LISTS_ADVICE}"
        )


def _refuse_dates_or_numbers_as_text(values: pd.Series) -> None:
    """Refuse dates or numbers that came as text. A categorical column is a factor on purpose."""
    if isinstance(values.dtype, pd.CategoricalDtype) or (levels := _text_levels(values)).empty:
        return
    if (diagnosis := _diagnose_text(values, levels)) is not None:
        content, remedy = diagnosis
        raise FitError(
            f"Column {values.name!r} holds {content}, so each of its {len(levels):,} values would "
            f"be a group of its own: {remedy}. If groups are meant, write "
            f"C({label_as_code(str(values.name))}) in formula=."
        )


def _text_levels(values: pd.Series) -> pd.Index:
    """Return the distinct values of a column of text, or an empty index for any other column."""
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(values.cat.categories if is_categorical else values) != "string":
        return pd.Index([], dtype=object)
    return pd.Index(values.dropna().unique().tolist(), dtype=object)


def _diagnose_text(values: pd.Series, levels: pd.Index) -> tuple[str, str] | None:
    """Return what the text really holds, and the remedy, if it is dates or numbers."""
    screened = levels[:_N_LEVELS_SCREENED]
    dates = [level for level in screened if DATE_TEXT.fullmatch(level)]
    if len(levels) >= 3 and 2 * len(dates) > len(screened):
        return f"dates as text, such as {dates[0]!r}", (
            "leave it out with formula=, or make a number of it, such as "
            "pandas.to_datetime(column).dt.year. To turn dates into lifetimes, use "
            "lifetimes_from_dates"
        )
    example = next(filter(has_separator, levels), None)
    if example and all(has_separator(level) or re.fullmatch(_NUMBER, level) for level in levels):
        return f"numbers as text, such as {example!r}", SEPARATOR_REMEDY
    remedy = "correct the cells, and use pandas.to_numeric"
    if words := words_among_numbers(values):
        return f"numbers and also {words[:3]}", remedy
    if len(levels) > _MAX_NUMERIC_LEVELS and levels.str.fullmatch(_NUMBER).all():
        return f"numbers as text, such as {levels[0]!r}", remedy
    return None


def words_among_numbers(values: pd.Series) -> list[str]:
    """Return the values that keep a mostly numeric column from being read as numbers."""
    counts = values.astype(str).value_counts(sort=False)
    is_number = counts.index.str.fullmatch(_NUMBER)
    most_levels = 2 * is_number.sum() > len(counts)
    most_rows = 2 * counts[is_number].sum() > len(values)
    if (most_levels or most_rows) and is_number.sum() > 1:
        return list(counts.index[~is_number])
    return []


def _refuse_near_duplicate_levels(values: pd.Series) -> None:
    """Refuse levels of a text column that differ only by case or by spaces."""
    if (levels := _text_levels(values)).empty:
        return
    folded = levels.map(normalise_text).str.replace(" ", "").str.casefold()
    if folded.has_duplicates:
        duplicates = list(levels[folded == folded[folded.duplicated()][0]])
        raise FitError(
            f"Column {values.name!r} has levels that differ only by case or by spaces "
            f"({duplicates}): spell them alike, as with .str.strip().str.lower(). If they are "
            "different groups, give them distinct names, or write "
            f"C({label_as_code(str(values.name))}) in formula=."
        )


def refuse_leaks(covariates: pd.DataFrame, record: Record, vouched_for: Collection[str]) -> None:
    """Refuse the first leak, unless it is made of a column that is ``vouched_for``."""
    for label, evidence in find_leaks(covariates, record):
        if not any(label == column or mentions(label, column) for column in vouched_for):
            raise FitError(
                f"Column {label!r} {evidence}, so it looks to have been made from the outcome. If "
                "it was known beforehand, as a design, a treatment or a stress is, write "
                f"I({label_as_code(label)}) in formula=. If not, it is no covariate: choose the "
                "others with formula=."
            )


def find_leaks(covariates: pd.DataFrame, record: Record) -> Iterator[tuple[str, str]]:
    """Yield the label of each covariate that seems to give away the outcome, and how, in words.

    The covariates must be floats or categories. One that is certainly a function of the times is
    refused here. With late entry, the times since entry are compared as well as the ages.
    """
    if covariates.shape[1] == 0:
        return
    time_scales = [record.times]
    if record.entry is not None:
        time_scales.append(record.times - record.entry)
    orders = [np.argsort(times) for times in time_scales]
    for label, values in covariates.items():
        n_values = max(
            _n_leaked_values(values, record, times, order)
            for times, order in zip(time_scales, orders, strict=True)
        )
        if n_values >= _MIN_VALUES_FOR_CERTAIN_LEAK:
            raise _function_of_times_error([label])
        if _tells_who_failed(values, record.events):
            yield label, "tells exactly which units failed"
        elif n_values:
            yield label, "is in exactly the order of the times"


def _function_of_times_error(labels: list[str]) -> FitError:
    subject = f"Column {labels[0]!r} is" if len(labels) == 1 else f"Columns {labels} together are"
    return FitError(
        f"{subject} the times themselves, or a function of them, and no covariate: drop it from "
        "X, or choose the covariates with formula=."
    )


def _n_leaked_values(values: pd.Series, record: Record, times: Array, order: Array) -> int:
    """Return how many values a covariate takes if it was made from the times, or else 0.

    ``order`` sorts the ``times``.
    """
    if isinstance(values.dtype, pd.CategoricalDtype):
        # Levels are put in the order of their mean times, which is the best of k! orders.
        codes = values.cat.codes.to_numpy()
        mean_times = np.bincount(codes, times) / np.bincount(codes)
        x, log_n_orders = mean_times[codes], math.lgamma(mean_times.size + 1)
    else:
        x, log_n_orders = values.to_numpy(dtype=np.float64), 0.0
    if not np.isfinite(x).all():
        return 0
    n_values = _n_monotone_values(x[order], times[order], log_n_orders)
    return 0 if not n_values or is_function_of_time(values, record) else n_values


def _n_monotone_values(x: Array, times: Array, log_n_orders: float) -> int:
    """Return how many values x takes if it looks like a monotone function of the times, or else 0.

    The rows are sorted by time. Values are counted only as far as the times tell them apart.
    ``log_n_orders`` is the log of the number of codings of x from which this one was picked.
    """
    is_new_time = np.append(True, np.diff(times) > 0)
    starts = np.flatnonzero(is_new_time)
    low, high = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    if not ((high[:-1] <= low[1:]).all() or (low[:-1] >= high[1:]).all()):
        return 0
    # Groups that all have units at the end of the study were not cut from the times.
    if np.isin(x, x[starts[-1] :]).all():
        return 0
    value_codes, time_codes = np.unique(x, return_inverse=True)[1], np.cumsum(is_new_time) - 1
    cell_codes = np.unique(value_codes * starts.size + time_codes, return_inverse=True)[1]
    # Fisher's exact probability of this table of values by times, given its margins.
    log_margins = _log_factorials(value_codes) + _log_factorials(time_codes)
    log_chance = log_margins - _log_factorials(cell_codes) - math.lgamma(x.size + 1)
    if log_chance + log_n_orders > _MAX_LOG_CHANCE_OF_LEAK:
        return 0
    n_distinct, n_cells = value_codes.max() + 1, cell_codes.max() + 1
    n_values = int(min(n_distinct, starts.size))
    each_value_has_one_time = n_distinct == n_cells > 2
    if n_values >= _MIN_VALUES_FOR_LEAK_BY_ORDER or each_value_has_one_time:
        return n_values
    return n_values if _groups_touch(value_codes, times) else 0


def _log_factorials(codes: Array) -> float:
    """Return Σ log n_k!, where n_k is the number of rows with code k."""
    return float(special.gammaln(np.bincount(codes) + 1).sum())


def _groups_touch(groups: Array, times: Array) -> bool:
    """Say whether each group's times begin about where another's end. The times are sorted."""
    if times[0] == 0:
        times = times + 0.5 * times[times > 0].min()
    log_times = pd.Series(np.log(times))
    by_group = log_times.groupby(groups)
    first, last = by_group.agg(["min", "max"]).sort_values(["min", "max"]).to_numpy().T
    within_sd = (log_times - by_group.transform("mean")).std()
    return bool(np.median(first[1:] - last[:-1]) <= _MAX_GAP_BETWEEN_CUT_GROUPS * within_sd)


def _tells_who_failed(values: pd.Series, failed: Array) -> bool:
    """Say whether one value marks exactly the failures, or exactly the survivors, beyond chance."""
    n, n_events = failed.size, np.count_nonzero(failed)
    # The chance of picking out those rows is one over the binomial coefficient.
    log_chance = special.betaln(n_events + 1, n - n_events + 1) + math.log(n + 1)
    if log_chance > _MAX_LOG_CHANCE_OF_LEAK:
        return False
    is_categorical = isinstance(values.dtype, pd.CategoricalDtype)
    codes = (values.cat.codes if is_categorical else values).to_numpy()
    return any(np.array_equal(codes == codes[rows.argmax()], rows) for rows in (failed, ~failed))


def check_matrix(matrix: pd.DataFrame, roles: ColumnRoles, record: Record) -> None:
    """Refuse a design matrix whose coefficients have no unique estimate on these rows.

    A group may have no failure. Its coefficient is then infinite, and the fit takes that limit.
    """
    check_width(matrix.shape[1])
    values, labels = matrix.to_numpy(dtype=np.float64), matrix.columns
    for label, x in zip(labels, values.T, strict=True):
        if not np.isfinite(x).all():
            raise FitError(
                f"Column {label!r} has infinite or missing values "
                f"({describe_positions(~np.isfinite(x))}): correct them. If it is the logarithm of "
                "a 0, use np.log1p, or a spline."
            )
        if np.ptp(x) <= 1e-13 * np.abs(x).max():
            raise constant_column_error(label)
    for parameter in np.unique(roles.parameters):
        own = (roles.parameters == parameter) & (roles.starts == 0)
        _check_collinearity(values[:, own], labels[own], record.times)
        if parameter != LOCATION:
            _check_failures_in_each_group(
                values[:, own][record.events], labels[own], str(parameter)
            )


def min_failures_for_fit(n_covariates: int) -> int:
    """Return the number of failures that a model needs, to be fitted and checked."""
    return n_covariates + 3


class TooFewFailuresError(FitError):
    """The data have too few failures for the model's parameters."""


def too_few_events(n_events: int) -> str:
    return f"too few events ({n_events})" if n_events else "no events"


def check_enough_failures(matrix: pd.DataFrame, events: Array) -> None:
    """Refuse too few failures, or too few rows, for a design matrix with a row for each unit."""
    check_width(matrix.shape[1])
    values = matrix.to_numpy(dtype=np.float64)
    (n, n_covariates), n_events = values.shape, int(np.count_nonzero(events))
    # The column of a group that has no failure uses up none of the failures.
    is_same_in_failures = (values[events] == values[events][:1]).all(axis=0)
    min_rows = min_failures_for_fit(n_covariates)
    min_events = min_rows - np.count_nonzero(is_same_in_failures)
    if n_events < min_events or n < min_rows:
        raise TooFewFailuresError(
            f"times has {too_few_events(n_events)} for a model with {n_covariates} "
            f"covariates: at least {min_events if n_events < min_events else min_rows} are needed."
        )


def _check_failures_in_each_group(of_failures: Array, labels: pd.Index, parameter: str) -> None:
    """Refuse columns for an ancillary parameter that the failures do not tell apart."""
    if not (independent := linearly_independent(of_failures)).all():
        raise FitError(
            f"Column {labels[independent.argmin()]!r} compares groups of which one has no failure, "
            f"and survivors alone cannot show its parameter {parameter!r}. Let the groups share "
            "that: name their column in formula=, and not in ancillary= or strata=."
        )


def _check_collinearity(values: Array, labels: pd.Index, times: Array) -> None:
    """Refuse a column that is linear in those before it, and columns in which the times are."""
    # The times come last, to show whether the covariates add up to them.
    centred = np.column_stack([values, times / (times.max() or 1.0)])
    centred -= centred.mean(axis=0)
    sd = centred.std(axis=0)
    # The diagonal of R has the norm of each column's residual on the columns before it.
    r = np.asarray(np.linalg.qr(centred / np.where(sd > 0, sd, 1.0), mode="r"))
    is_collinear = np.abs(np.diag(r)) < 1e-5 * np.sqrt(len(values))
    if is_collinear[:-1].any():
        position = int(is_collinear.argmax())
        raise FitError(
            f"Column {labels[position]!r} is collinear with the columns before it "
            f"({list(labels[:position][-10:])}), so their effects cannot be told apart: drop it."
        )
    if is_collinear[-1] and sd[-1] > 0 and labels.size:
        coefficients = np.linalg.solve(r[:-1, :-1], r[:-1, -1])
        raise _function_of_times_error(list(labels[np.abs(coefficients) > 1e-4]))


def constant_column_error(label: str) -> FitError:
    return FitError(
        f"Column {label!r} is constant, so its effect cannot be estimated: drop it. "
        "The model has its own intercept."
    )


def is_function_of_time(values: pd.Series, record: Record) -> bool:
    """Say whether all the rows of each risk set share one value, as they do a period's number."""
    if record.entry is None:
        return False
    # Each row is at risk at the failure times numbered from ``first`` up to, but not at, ``stop``.
    failure_times = record.failure_times()[0]
    first = np.searchsorted(failure_times, record.entry, "right")
    first[record.entry == 0] = 0
    stop = np.searchsorted(failure_times, record.times, "right")
    at_risk = (stop > first) & (record.units_per_row > 0)
    rows = pd.DataFrame({"first": first, "stop": stop})[at_risk]
    by_value = rows.groupby(pd.factorize(values)[0][at_risk]).agg({"first": "min", "stop": "max"})
    firsts, stops = by_value.sort_values("first").to_numpy().T
    # Rows that are each at risk alone, as one system's are, would pass with any values.
    values_are_shared = 1 < len(by_value) <= at_risk.sum() / 2
    return bool(values_are_shared and (stops[:-1] <= firsts[1:]).all())


@dataclass(frozen=True, eq=False)
class TimeColumns:
    """The covariates of a fit that are functions of age, and the ages at which each value holds.

    ``ranges`` has a table for each one's label, with the ``first`` and ``last`` age of each value.
    """

    ranges: Mapping[str, pd.DataFrame]

    @classmethod
    def of(cls, X: Any, labels: list[str], record: Record, rows: Array | slice) -> Self:
        """Find them among these ``labels`` of the fit's table ``X``.

        ``rows`` indexes the record, to put it in the order of the table.
        """
        frame, record = read_frame(X), take(record, rows)
        ages = pd.DataFrame({"first": record.start, "last": record.times})
        ranges = {}
        for label in frame.columns.intersection(labels):
            values = clean_levels(frame[label]).astype(object)
            if is_function_of_time(values, record):
                by_value = ages.groupby(values.to_numpy()).agg({"first": "min", "last": "max"})
                first, last = by_value["first"], by_value["last"]
                # The first value holds from new, and the last for ever.
                ranges[label] = by_value.assign(
                    first=first.mask(first == first.min(), 0.0),
                    last=last.mask(last == last.max(), np.inf),
                )
        return cls(ranges)

    def last_ages(self, frame: pd.DataFrame, given: Array, oldest: float) -> Array:
        """Return the age up to which each row's values hold, shape (n_rows,).

        Refuse a row whose values do not hold from its ``given`` age to the ``oldest`` one asked of.
        """
        until = np.full(len(frame), np.inf)
        for label, ranges in self.ranges.items():
            values = clean_levels(frame[label], ranges.index).astype(object)
            first, last = ranges.reindex(values).to_numpy().T
            holds = (first <= given) & (np.maximum(given, oldest) <= last)
            if not holds.all():
                row = holds.argmin()
                raise ValueError(
                    f"X has {label}={values.iloc[row]!r}, which in the data holds only between the "
                    f"ages of {first[row]:g} and {last[row]:g}, so no unit has it throughout this "
                    "question. Ask for the survival through each period, with given= at its start, "
                    "and multiply those."
                )
            until = np.minimum(until, last)
        return until
