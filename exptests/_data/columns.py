"""The ways in which dates are written as text.

Read one argument, in any of the forms that users have, into a one-dimensional array.

Read the tables and columns of pandas, Polars, Arrow and NumPy as those of pandas.

Make one level of texts that differ only by spaces or by their form in Unicode.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Set
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._base_estimator import JOINED
from exptests._data.missing_values import missing_values, where
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_COVARIATES, MAX_OBSERVATIONS, MAX_UNITS
from exptests._types import Array

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.](?:0?[1-9]|1[0-2])[-/.]\d\d?"
_NAMED_MONTH = rf"(?:\d\d?[- ]?{_MONTH}[- ,]*|{_MONTH} \d\d?,? )\d{{4}}"
_SHORT_YEAR = rf"\d\d?[- ]{_MONTH}[- ]\d\d"
_ANY_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
# A zone's name has several meanings, and the sign in "GMT+1" has two, so ISO 8601's are the only
# ones here.
_PLAIN_CLOCK = r"(?:[T ,]+\d{1,2}:\d\d[\d:.,]*(?: ?[AP]M)?(?: ?(?:Z|UTC|GMT|[-+][\d:]+))?)?"
YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d\d){{1,2}}{_ANY_CLOCK}"
# The forms that have one meaning.
UNAMBIGUOUS_DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_NAMED_MONTH}){_PLAIN_CLOCK}", re.I)
# Every way of writing a date that is recognised, whether or not it can be read safely.
DATE_TEXT = re.compile(
    rf"\s*(?:(?:{_YEAR_FIRST}|{_NAMED_MONTH}|{_SHORT_YEAR}){_ANY_CLOCK}|{YEAR_LAST})\s*", re.I
)


RESIDUAL_COLUMN = "cox_snell_residual"
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_SEPARATED = re.compile(r"\d[,'\u2019\s]\d|\d\.\d+\.\d")
SEPARATORS = (
    "read the file with pandas.read_csv(..., decimal=',') if a comma marks the decimals, and with "
    "thousands=',' (or '.', or ' ') for a mark between the thousands"
)
_FROM_DATES = "subtract each unit's start, with lifetimes_from_dates(installed, failed_on, end=...)"
_MOST_CODES = 10
_FAILURE_WORDS = ("f", "d", "e", "y", "true", "1")
_KEEP_OUT = "In a model, keep the column of codes out of the covariates."
_SWAPPED = "If the arguments are swapped, put the times first, as in fit(times, events)."


def has_separator(text: Any) -> bool:
    """Say whether the text is a number with a decimal comma or a thousands separator."""
    plain = isinstance(text, str) and not re.search(r"[^\d,.'\u2019\s+-]", text)
    return plain and _SEPARATED.search(text) is not None


def _not_numbers(column: Array, name: str, remedy: str) -> ValueError:
    """Return the error for a column that is not numeric.

    One bad cell makes text of a whole column, so that is the one to quote.
    """
    cells = column.astype(object)
    bad = np.asarray(pd.isna(pd.to_numeric(cells, errors="coerce")))
    cell = cells[bad.argmax()]
    if has_separator(cell):
        remedy = SEPARATORS
    elif isinstance(cell, str) and DATE_TEXT.fullmatch(cell):
        remedy = f"it is a date, so {_FROM_DATES}"
    elif not bad.any():
        remedy = "convert the column, as with pandas.to_numeric"
    elif not bad.all():
        remedy = "correct such cells, and use pandas.to_numeric"
        if name == "times":
            remedy += ". If they mark survivors, keep the rows, with the age when last seen working"
    return ValueError(
        f"{name} holds text or other values that are not real numbers, such as {cell!r} at "
        f"position {bad.argmax()}: {remedy}."
    )


def check_length(values: Any, name: str) -> None:
    try:
        length = None if isinstance(values, str | bytes | Mapping | Set) else len(values)
    except TypeError:
        length = None
    if isinstance(values, str):
        raise ValueError(
            f"{name} is the text {values[:50]!r}, not a sequence with one item for each unit: pass "
            "the column itself, or its table first, as in fit(df, 'time', 'event')."
        )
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
    check_length(values, name)
    if np.ma.is_masked(values):
        raise missing_values({name: values})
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
        raise missing_values({name: column})
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMBER_KINDS:
        return column.astype(np.float64)
    if kind == "boolean":
        return column.astype(bool)
    if kind in {"timedelta", "timedelta64"}:
        return np.asarray(pd.to_timedelta(column))
    return column


def read_durations(values: Any, name: str, signed: bool = False) -> tuple[Array, str | None]:
    """Return a float copy, and ``"day"`` if it was made from timedeltas.

    Only ``signed`` values may be negative.
    """
    column, unit = read_column(values, name), None
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m":
        if np.datetime_data(column.dtype)[0] in {"Y", "M", "generic"}:
            raise ValueError(
                f"{name} has type {column.dtype}, whose unit has no fixed length: "
                "pass plain numbers, with .astype(float)."
            )
        column, unit = column / np.timedelta64(1, "D"), "day"
    elif kind in {"datetime64", "datetime", "date", "time", "period"}:
        raise ValueError(
            f"{name} holds timestamps, not durations: {_FROM_DATES}. For the times of "
            "repeated events, such as one system's failures, use ProcessCheck."
        )
    elif kind == "boolean":
        raise ValueError(
            f"{name} holds booleans, not durations: pass event indicators as `events`. {_SWAPPED}"
        )
    elif column.dtype.kind not in "iuf":
        remedy = "give plain numbers or timedeltas; outcomes come second, in fit(times, events)"
        raise _not_numbers(column, name, remedy)
    durations = column.astype(np.float64)
    if np.isinf(durations).any():
        raise ValueError(
            f"{name} has infinite values ({where(np.isinf(durations))}): for a unit that never "
            "failed, give the time it was last seen and mark it 0 in `events`."
        )
    if not signed and (durations < 0).any():
        raise ValueError(
            f"{name} has negative values ({where(durations < 0)}), which no lifetime can be: "
            "check the order of the subtraction that made them, or a code for missing values."
        )
    return durations, unit


def _tally(column: Array) -> str:
    """Return each code with its number of rows, the most common first."""
    counts = pd.Series(column.astype(object)).value_counts()
    shown = [
        f"{f'{code:g}' if isinstance(code, float) else repr(code)} in {count:,}"
        for code, count in counts.head(_MOST_CODES).items()
    ]
    more = f", and {counts.size - _MOST_CODES:,} more codes" * (counts.size > _MOST_CODES)
    return f"{shown[0]} of its rows{''.join(f', {text}' for text in shown[1:])}{more}"


class CodedEventsError(ValueError):
    """The events are codes, which may be causes of failure."""


def _coded_events(column: Array) -> ValueError:
    codes = pd.unique(column.astype(object))[:_MOST_CODES].tolist()
    failures = [code for code in codes if str(code).strip().lower().startswith(_FAILURE_WORDS)]
    # "False" starts as "Failed" does.
    code = next((code for code in failures if str(code).strip().lower() != "false"), codes[0])
    return CodedEventsError(
        f"events holds text or other labels ({_tally(column)}): pass booleans or 0/1, with 1 for a "
        f"failure. If {code!r} marks one, give as events numpy.asarray(status) == {code!r}. "
        f"{_KEEP_OUT}"
    )


def read_events(values: Any, times: Array | None = None) -> Array:
    """Read the event indicators as booleans. The ``times`` only help to explain a mistake."""
    column = read_column(values, "events")
    if column.dtype.kind not in "biuf":
        raise _coded_events(column)
    if ((column == 0) | (column == 1)).all():
        return column.astype(bool)
    codes = np.unique(column)
    if set(codes[:3].tolist()) <= {1, 2}:
        raise CodedEventsError(
            f"events is coded 1/2, as in R ({_tally(column)}): pass booleans or 0/1, with 1 for a "
            f"failure, as in `status == 2`. {_KEEP_OUT}"
        )
    hint, kind = JOINED, ValueError
    if times is not None and np.isin(times, (0, 1)).all():
        hint = _SWAPPED
    elif codes.size < min(_MOST_CODES, column.size) and (codes == np.rint(codes)).all():
        kind = CodedEventsError
        hint = (
            "If they are causes of failure, or other codes, take one cause at a time, as in "
            f"`cause == {codes[codes != 0][0]:g}`, so that the rest count as censored. {_KEEP_OUT}"
        )
    raise kind(
        f"events has values other than 0 and 1 ({_tally(column)}): pass booleans or 0/1, "
        f"with 1 for a failure and 0 for a censored time. {hint}"
    )


def read_numbers(values: Any, name: str, remedy: str) -> Array:
    column = read_column(values, name)
    if column.dtype.kind == "b":
        raise ValueError(f"{name} holds values that are not numbers, but booleans: {remedy}.")
    if column.dtype.kind not in "iuf":
        raise _not_numbers(column, name, remedy)
    return column.astype(np.float64)


def read_counts(values: Any) -> Array:
    remedy = "give the number of units in each row, and mark failures in `events`"
    counts = read_numbers(values, "counts", remedy)
    if (counts < 0).any():
        raise ValueError(
            f"counts has negative values ({where(counts < 0)}): give the number of units in each "
            "row. If they are differences of running totals, check the totals' order."
        )
    if (total := counts.sum()) > MAX_UNITS:
        raise ValueError(
            f"counts add up to {total:,.0f} units, past the limit of {MAX_UNITS:,}: check that "
            "they are numbers of units, or test a random subsample."
        )
    if (fractional := np.abs(counts - np.rint(counts)) > 1e-6).any():
        raise ValueError(
            f"counts has fractional values, such as {counts[fractional][0]:g} "
            f"({where(fractional)}): give whole numbers of units, not shares, which would not say "
            "how much evidence there is. ModelCheck takes sampling weights as weights=. If 1.200 "
            "stands for 1200, read the file with thousands='.'."
        )
    return np.asarray(np.rint(counts).astype(np.int64))


def split_structured(values: Any, name: str) -> tuple[Array, Array] | None:
    """Return the times and events of a scikit-survival structured array; None for anything else."""
    if not (isinstance(values, np.ndarray) and values.dtype.names):
        return None
    fields = sorted((values[field] for field in values.dtype.names), key=lambda f: f.dtype == bool)
    if [field.dtype == bool for field in fields] != [False, True]:
        raise ValueError(
            f"{name} is a structured array with fields {values.dtype}: it needs exactly one "
            "boolean field (the event) and one numeric field (the time)."
        )
    return fields[0], fields[1]


def refuse_residuals(values: Any) -> None:
    labels = list(getattr(values, "columns", [getattr(values, "name", None)]))
    # A ColumnTransformer puts its step's name before the label.
    if any(str(label).endswith(RESIDUAL_COLUMN) for label in labels):
        raise ValueError(
            "times holds the residuals of a fitted model, on which a plain test gives a wrong "
            "p-value: use CoxSnellAdapter(test), which refits the model in every resample."
        )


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


# The marks of no width that come with pasted text.
_INVISIBLE = re.compile("[\u200b\u2060\ufeff]")


def plain_text(text: str, form: Literal["NFC", "NFKC"] = "NFKC") -> str:
    """Return the text in one Unicode form, with single spaces between its words and no others."""
    return " ".join(unicodedata.normalize(form, _INVISIBLE.sub("", text)).split())


def clean_levels(values: pd.Series, known: Iterable[Any] = ()) -> pd.Series:
    """Spell each level in one way: as in the ``known`` levels, or else as most of its rows do."""
    is_factor = isinstance(values.dtype, pd.CategoricalDtype)
    if values.dtype.kind not in "OU":
        return values
    texts = [level for level in values.value_counts().index if isinstance(level, str)]
    spellings = {plain_text(level): level for level in known if isinstance(level, str)}
    cleaned = {
        text: spellings.setdefault(plain_text(text), plain_text(text, "NFC")) for text in texts
    }
    if not (changes := {text: clean for text, clean in cleaned.items() if clean != text}):
        return values
    merged = values.astype(object).map(lambda level: changes.get(level, level))
    if not is_factor:
        return merged
    levels = dict.fromkeys(changes.get(level, level) for level in values.cat.categories)
    return merged.astype(pd.CategoricalDtype(list(levels), values.cat.ordered))
