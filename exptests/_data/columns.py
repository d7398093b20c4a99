"""Read single columns and whole tables, in any of the forms that users have them.

The ``read_*`` functions turn one argument into a validated one-dimensional array, or raise an error
that says how to correct it. `read_frame` turns a table of pandas, Polars, Arrow or NumPy into a
DataFrame, in which `label_in` finds a column. `clean_levels` merges the levels of a text column
that differ only invisibly. The patterns at the top recognise dates and numbers that came as text.
"""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Set
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._base_estimator import JOIN_LISTS_ADVICE
from exptests._data.missing_values import describe_positions, missing_values_error
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_COVARIATES, MAX_OBSERVATIONS, MAX_UNITS
from exptests._types import Array

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.](?:0?[1-9]|1[0-2])[-/.]\d\d?"
_NAMED_MONTH = rf"(?:\d\d?[- ]?{_MONTH}[- ,]*|{_MONTH} \d\d?,? )\d{{4}}"
_SHORT_YEAR = rf"\d\d?[- ]{_MONTH}[- ]\d\d"
_ANY_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
# A zone's name has several meanings, and the sign in "GMT+1" has two, so this takes only the zones
# of ISO 8601.
_UNAMBIGUOUS_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d[\d:.,]*(?: ?[AP]M)?(?: ?(?:Z|UTC|GMT|[-+][\d:]+))?)?"
# A date such as 01/02/2026. Its two groups are the day and the month, in an unknown order.
YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d\d){{1,2}}{_ANY_CLOCK}"
# The ways of writing a date that have only one meaning.
UNAMBIGUOUS_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_NAMED_MONTH}){_UNAMBIGUOUS_CLOCK}", re.I)
# Every way of writing a date that is recognised, whether or not it can be read safely.
DATE_TEXT = re.compile(
    rf"\s*(?:(?:{_YEAR_FIRST}|{_NAMED_MONTH}|{_SHORT_YEAR}){_ANY_CLOCK}|{YEAR_LAST})\s*", re.I
)
# A decimal comma or a thousands separator between digits, and a character that no number has.
_SEPARATOR = re.compile(r"\d[,'\u2019\s]\d|\d\.\d+\.\d")
_NOT_IN_A_NUMBER = re.compile(r"[^\d,.'\u2019\s+-]")
# The marks of no width that come with pasted text.
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")

# The label under which `CoxSnellResiduals` returns its residuals.
RESIDUAL_COLUMN = "cox_snell_residual"
# What pandas infers for a column of objects that are all numbers.
_NUMERIC_TYPES = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
# An error lists up to this many event codes. Whole numbers with more values are not taken as codes.
_MAX_EVENT_CODES = 10
# How the code for a failure tends to begin: "failed", "dead", "event", "yes".
_FAILURE_PREFIXES = ("f", "d", "e", "y", "true", "1")

SEPARATOR_REMEDY = (
    "read the file with pandas.read_csv(..., decimal=',') if a comma marks the decimals, and with "
    "thousands=',' (or '.', or ' ') for a mark between the thousands"
)
_DATE_REMEDY = (
    "subtract each unit's start, with lifetimes_from_dates(installed, failed_on, end=...)"
)
_CODES_ARE_NO_COVARIATE = "In a model, keep the column of codes out of the covariates."
_SWAP_REMEDY = "If the arguments are swapped, put the times first, as in fit(times, events)."


class MistakenEventsError(FitError):
    """The events look forgotten, or reversed."""


class CodedEventsError(ValueError):
    """The events are codes other than 0 and 1, which may be causes of failure."""


def check_length(values: Any, name: str) -> None:
    """Refuse an argument that is not a sequence, or that has too many rows."""
    if isinstance(values, str):
        raise ValueError(
            f"{name} is the text {values[:50]!r}, not a sequence with one item for each unit: pass "
            "the column itself, or its table first, as in fit(df, 'time', 'event')."
        )
    try:
        length = None if isinstance(values, bytes | Mapping | Set) else len(values)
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
    """Return the argument ``name`` as an array of shape (n,), with no missing values.

    Objects that are all numbers, all booleans or all timedeltas get NumPy's type for those.
    """
    check_length(values, name)
    if np.ma.is_masked(values):
        raise missing_values_error({name: values})
    try:
        column = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length: pass one flat column.") from None
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1 or column.dtype.names:
        raise ValueError(
            f"{name} has several columns (shape {column.shape}), but must be one column: "
            "select it, or name the columns, as in fit(df, 'time', 'event'). To check a model "
            "with covariates, use ModelCheck or CoxSnellAdapter."
        )
    if pd.isna(column).any():
        raise missing_values_error({name: column})
    if column.dtype != object:
        return column
    inferred_type = pd.api.types.infer_dtype(column)
    if inferred_type in _NUMERIC_TYPES:
        return column.astype(np.float64)
    if inferred_type == "boolean":
        return column.astype(bool)
    if inferred_type in {"timedelta", "timedelta64"}:
        return np.asarray(pd.to_timedelta(column))
    return column


def read_numbers(values: Any, name: str, remedy: str) -> Array:
    """Return a column as floats. ``remedy`` tells the user what to give instead of non-numbers."""
    column = read_column(values, name)
    if column.dtype.kind == "b":
        raise ValueError(f"{name} holds values that are not numbers, but booleans: {remedy}.")
    if column.dtype.kind not in "iuf":
        raise _not_numbers_error(column, name, remedy)
    return column.astype(np.float64)


def read_durations(values: Any, name: str, signed: bool = False) -> tuple[Array, str | None]:
    """Return a copy of finite durations as floats, and their unit: ``"day"`` for timedeltas.

    Only ``signed`` values may be negative.
    """
    column, unit = read_column(values, name), None
    inferred_type = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m":
        if np.datetime_data(column.dtype)[0] in {"Y", "M", "generic"}:
            raise ValueError(
                f"{name} has type {column.dtype}, whose unit has no fixed length: "
                "pass plain numbers, with .astype(float)."
            )
        column, unit = column / np.timedelta64(1, "D"), "day"
    elif inferred_type in {"datetime64", "datetime", "date", "time", "period"}:
        raise ValueError(
            f"{name} holds timestamps, not durations: {_DATE_REMEDY}. For the times of "
            "repeated events, such as one system's failures, use ProcessCheck."
        )
    elif inferred_type == "boolean":
        raise ValueError(
            f"{name} holds booleans, not durations: pass event indicators as `events`. "
            f"{_SWAP_REMEDY}"
        )
    elif column.dtype.kind not in "iuf":
        remedy = "give plain numbers or timedeltas; outcomes come second, in fit(times, events)"
        raise _not_numbers_error(column, name, remedy)
    durations = column.astype(np.float64)
    if np.isinf(durations).any():
        raise ValueError(
            f"{name} has infinite values ({describe_positions(np.isinf(durations))}): for a unit "
            "that never failed, give the time it was last seen and mark it 0 in `events`."
        )
    if not signed and (durations < 0).any():
        raise ValueError(
            f"{name} has negative values ({describe_positions(durations < 0)}), which no lifetime "
            "can be: check the order of the subtraction that made them, or a code for missing "
            "values."
        )
    return durations, unit


def has_separator(text: object) -> bool:
    """Say whether the text is a number with a decimal comma or a thousands separator."""
    if not isinstance(text, str) or _NOT_IN_A_NUMBER.search(text):
        return False
    return _SEPARATOR.search(text) is not None


def _not_numbers_error(column: Array, name: str, remedy: str) -> ValueError:
    """Return the error for a column that is not numeric, with a better remedy if one is known.

    One bad cell makes text of a whole column, so that is the one to quote.
    """
    cells = column.astype(object)
    is_bad = np.asarray(pd.isna(pd.to_numeric(cells, errors="coerce")))
    cell = cells[is_bad.argmax()]
    if has_separator(cell):
        remedy = SEPARATOR_REMEDY
    elif isinstance(cell, str) and DATE_TEXT.fullmatch(cell):
        remedy = f"it is a date, so {_DATE_REMEDY}"
    elif not is_bad.any():
        remedy = "convert the column, as with pandas.to_numeric"
    elif not is_bad.all():
        remedy = "correct such cells, and use pandas.to_numeric"
        if name == "times":
            remedy += ". If they mark survivors, keep the rows, with the age when last seen working"
    return ValueError(
        f"{name} holds text or other values that are not real numbers, such as {cell!r} at "
        f"position {is_bad.argmax()}: {remedy}."
    )


def read_events(values: Any, times: Array | None = None) -> Array:
    """Return the event indicators as booleans. The ``times`` only help to explain a mistake."""
    column = read_column(values, "events")
    if column.dtype.kind not in "biuf":
        raise _text_events_error(column)
    if not ((column == 0) | (column == 1)).all():
        raise _numeric_events_error(column, times)
    return column.astype(bool)


def _describe_codes(column: Array) -> str:
    """Return a phrase that gives each code with its number of rows, the most common first."""
    counts = pd.Series(column.astype(object)).value_counts()
    phrases = []
    for code, count in counts.head(_MAX_EVENT_CODES).items():
        code_text = f"{code:g}" if isinstance(code, float) else repr(code)
        phrases.append(f"{code_text} in {count:,}")
    phrases[0] += " of its rows"
    if counts.size > _MAX_EVENT_CODES:
        phrases.append(f"and {counts.size - _MAX_EVENT_CODES:,} more codes")
    return ", ".join(phrases)


def _looks_like_failure_code(code: object) -> bool:
    text = str(code).strip().lower()
    # "False" starts as "Failed" does.
    return text.startswith(_FAILURE_PREFIXES) and text != "false"


def _text_events_error(column: Array) -> CodedEventsError:
    """Return the error for events that are labels, with a guess at the one for a failure."""
    codes = pd.unique(column.astype(object))[:_MAX_EVENT_CODES].tolist()
    code = next(filter(_looks_like_failure_code, codes), codes[0])
    return CodedEventsError(
        f"events holds text or other labels ({_describe_codes(column)}): pass booleans or 0/1, "
        f"with 1 for a failure. If {code!r} marks one, give as events numpy.asarray(status) == "
        f"{code!r}. {_CODES_ARE_NO_COVARIATE}"
    )


def _numeric_events_error(column: Array, times: Array | None) -> ValueError:
    """Return the error for events that are numbers other than 0 and 1.

    They may be R's codes 1 and 2, the times in a swapped call, causes of failure, or a second list
    of times, for the survivors.
    """
    codes = np.unique(column)
    if set(codes[:3].tolist()) <= {1, 2}:
        return CodedEventsError(
            f"events is coded 1/2, as in R ({_describe_codes(column)}): pass booleans or 0/1, with "
            f"1 for a failure, as in `status == 2`. {_CODES_ARE_NO_COVARIATE}"
        )
    problem = (
        f"events has values other than 0 and 1 ({_describe_codes(column)}): pass booleans or 0/1, "
        "with 1 for a failure and 0 for a censored time."
    )
    if times is not None and np.isin(times, (0, 1)).all():
        return ValueError(f"{problem} {_SWAP_REMEDY}")
    if codes.size < min(_MAX_EVENT_CODES, column.size) and (codes == np.rint(codes)).all():
        return CodedEventsError(
            f"{problem} If they are causes of failure, or other codes, take one cause at a time, "
            f"as in `cause == {codes[codes != 0][0]:g}`, so that the rest count as censored. "
            f"{_CODES_ARE_NO_COVARIATE}"
        )
    return ValueError(f"{problem} {JOIN_LISTS_ADVICE}")


def read_counts(values: Any) -> Array:
    """Return the number of units in each row, as integers that may be 0."""
    remedy = "give the number of units in each row, and mark failures in `events`"
    counts = read_numbers(values, "counts", remedy)
    if (counts < 0).any():
        raise ValueError(
            f"counts has negative values ({describe_positions(counts < 0)}): give the number of "
            "units in each row. If they are differences of running totals, check the totals' "
            "order."
        )
    if (total := counts.sum()) > MAX_UNITS:
        raise ValueError(
            f"counts add up to {total:,.0f} units, past the limit of {MAX_UNITS:,}: check that "
            "they are numbers of units, or test a random subsample."
        )
    if (fractional := np.abs(counts - np.rint(counts)) > 1e-6).any():
        raise ValueError(
            f"counts has fractional values, such as {counts[fractional][0]:g} "
            f"({describe_positions(fractional)}): give whole numbers of units, not shares, which "
            "would not say how much evidence there is. ModelCheck takes sampling weights as "
            "weights=. If 1.200 stands for 1200, read the file with thousands='.'."
        )
    return np.asarray(np.rint(counts).astype(np.int64))


def split_structured(values: object, name: str) -> tuple[Array, Array] | None:
    """Return the times and events of a scikit-survival structured array; None for anything else."""
    if not (isinstance(values, np.ndarray) and values.dtype.names):
        return None
    fields = [values[field] for field in values.dtype.names]
    events = [field for field in fields if field.dtype == bool]
    times = [field for field in fields if field.dtype != bool]
    if len(times) != 1 or len(events) != 1:
        raise ValueError(
            f"{name} is a structured array with fields {values.dtype}: it needs exactly one "
            "boolean field (the event) and one numeric field (the time)."
        )
    return times[0], events[0]


def refuse_residuals(values: object) -> None:
    """Refuse times whose label shows that they are the output of `CoxSnellResiduals`."""
    labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
    # A ColumnTransformer puts its step's name before the label.
    if any(str(label).endswith(RESIDUAL_COLUMN) for label in labels):
        raise ValueError(
            "times holds the residuals of a fitted model, on which a plain test gives a wrong "
            "p-value: use CoxSnellAdapter(test), which refits the model in every resample."
        )


def is_table(value: object) -> bool:
    """Say whether this is a data frame of any library, or a two-dimensional array."""
    return hasattr(value, "columns") or (isinstance(value, np.ndarray) and value.ndim == 2)


def check_width(n_columns: float, source: str = "X") -> None:
    """Refuse too many covariates. ``n_columns`` is infinite if they are too many to count."""
    if n_columns > MAX_COVARIATES:
        count = f"{n_columns:,}" if n_columns < np.inf else "too many"
        raise FitError(
            f"{source} gives {count} covariates, past the limit of {MAX_COVARIATES}: "
            "drop identifiers, merge rare levels, or choose columns with formula=."
        )


def read_frame(X: Any) -> pd.DataFrame:
    """Return ``X`` as a DataFrame with text labels, and with its rows numbered from 0.

    Columns that have no labels become x0, x1 and so on.
    """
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
    frame.index = pd.RangeIndex(len(frame))
    frame.columns = list(map(str, frame.columns))
    return frame


def as_pandas(table: Any) -> pd.DataFrame:
    """Convert a table to pandas, keeping its labels and the order of each factor's levels."""
    if not hasattr(table, "columns"):
        return pd.DataFrame(table)
    if hasattr(table, "column_names"):  # An Arrow table, whose ``columns`` are not labels.
        return table.to_pandas()
    if not isinstance(table, pd.DataFrame):
        return pd.DataFrame({name: _from_polars(table[name]) for name in table.columns})
    if factors := [i for i, dtype in enumerate(table.dtypes) if _is_arrow_dictionary(dtype)]:
        table = table.copy(deep=False)
        for position in factors:
            table.isetitem(position, as_series(table.iloc[:, position]).array)
    return table


def as_series(column: Any) -> pd.Series:
    """Convert one column to pandas, numbered from 0, keeping its blanks and its time zone."""
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        column = pd.array(column).__arrow_array__()
    if hasattr(column, "to_pylist"):  # Arrow
        column = column.to_pandas()
    elif hasattr(column, "to_arrow"):  # Polars
        column = _from_polars(column)
    return pd.Series(column if hasattr(column, "dtype") else list(column)).reset_index(drop=True)


def _from_polars(column: Any) -> Array | pd.Categorical | pd.DatetimeIndex | list[Array]:
    """Convert a Polars column through NumPy, since its own conversion needs Arrow."""
    values, dtype = np.asarray(column), getattr(column, "dtype", None)
    if type(dtype).__name__ == "Enum":
        return pd.Categorical(values, list(column.dtype.categories))
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone)
    return values if values.ndim == 1 else list(values)


def _is_arrow_dictionary(dtype: object) -> bool:
    """Say whether this pandas type holds Arrow's form of a categorical column."""
    return hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type")


def width_without_labels(X: Any) -> int | None:
    """Return the number of columns of an array, which has no labels; None for a labelled table."""
    if X is None or hasattr(X, "columns") or isinstance(X, pd.Series):
        return None
    return int(np.prod(np.shape(X)[1:]))


def matching_labels(table: pd.DataFrame, label: Hashable) -> list[Any]:
    """Return the table's labels that equal this one as text. In an array, 0 also matches x0."""
    labels = list(table.columns)
    was_array = labels == [f"x{i}" for i in range(len(labels))]
    return [
        candidate
        for candidate in labels
        if str(candidate) == str(label) or (was_array and candidate == f"x{label}")
    ]


def check_distinct_labels(labels: pd.Index) -> None:
    if (repeated := labels[labels.duplicated()]).size:
        raise ValueError(
            f"The table has more than one column named {repeated[0]!r}: rename or drop one."
        )


def label_in(table: pd.DataFrame, label: Hashable, argument: str) -> Any:
    """Return the table's own label of the one column that an argument names."""
    matches = matching_labels(table, label)
    check_distinct_labels(pd.Index(map(str, matches)))
    if not matches:
        raise ValueError(
            f"{argument}={label!r} is not a column of the table: use one of "
            f"{list(table.columns[:20])}."
        )
    return matches[0]


def normalise_text(text: str, form: Literal["NFC", "NFKC"] = "NFKC") -> str:
    """Return the text in one Unicode form, with single spaces between its words and no others."""
    return " ".join(unicodedata.normalize(form, _INVISIBLE.sub("", text)).split())


def clean_levels(values: pd.Series, known: Iterable[object] = ()) -> pd.Series:
    """Merge the levels of a text column that differ only by spaces or by their Unicode form.

    Each is spelt as in the ``known`` levels, or else as in most of its rows.
    """
    if values.dtype.kind not in "OU":
        return values
    # Levels are compared in NFKC, but are spelt in NFC, which keeps 10³ from becoming 103.
    spellings = {normalise_text(level): level for level in known if isinstance(level, str)}
    changes = {}
    for level in values.value_counts().index:
        if isinstance(level, str):
            spelling = spellings.setdefault(normalise_text(level), normalise_text(level, "NFC"))
            if spelling != level:
                changes[level] = spelling
    if not changes:
        return values
    merged = values.astype(object).map(lambda level: changes.get(level, level))
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return merged
    levels = dict.fromkeys(changes.get(level, level) for level in values.cat.categories)
    return merged.astype(pd.CategoricalDtype(list(levels), values.cat.ordered))
