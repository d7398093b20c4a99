"""Turn the dates of a spreadsheet into lifetimes."""

import re
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks import check_choice
from exptests._data.columns import check_length
from exptests._data.date_text import NAMED_MONTH, YEAR_FIRST, YEAR_LAST
from exptests._data.missing import where
from exptests._data.validation import check_aligned
from exptests._warnings import PANDAS_LOCK

_SECONDS = {
    name: seconds
    for names, seconds in (
        (("s", "seconds"), 1),
        (("min", "minutes"), 60),
        (("h", "hours"), 3600),
        (("D", "days"), 86_400),
        (("W", "weeks"), 7 * 86_400),
        (("months",), 365.25 / 12 * 86_400),
        (("years",), 365.25 * 86_400),
    )
    for name in names
}
_ZONE = r":\d\d(?:\.\d+)?\s*(?:Z|UTC|[-+]\d\d:?(?:\d\d)?)$"


def _day_or_month_first(text: pd.Series, name: str) -> ValueError:
    fields = text.str.extract(f"^{YEAR_LAST}$").dropna()
    cell, largest = text[fields.index[0]], fields.astype(int).max()
    mark = re.split(r"\d+", cell)[1]
    year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", cell) else "%y"
    clock = ["", " %H:%M", " %H:%M:%S"][min(cell.count(":"), 2)]
    orders = [
        f"pandas.to_datetime(column, format='{mark.join([*codes, year])}{clock}') if the {first} "
        "comes first"
        for first, codes, month in (("day", ("%d", "%m"), 1), ("month", ("%m", "%d"), 0))
        if largest[month] <= 12 or largest.min() > 12
    ]
    return ValueError(
        f"{name} has dates such as {cell!r}, whose day and month could be swapped: convert the "
        f"column with {', or '.join(orders)}."
    )


def _parse(text: pd.Series, name: str) -> pd.Series:
    """Parse dates from text with no blanks. Only forms that have one meaning are read."""
    if text.str.fullmatch(YEAR_LAST).any():
        raise _day_or_month_first(text, name)
    if (zoned := text.str.contains(_ZONE)).any() and not zoned.all():
        raise ValueError(
            f"{name} has a time zone in only some cells, such as {text[zoned].iloc[0]!r}: give "
            "one in all of them, or in none."
        )
    readable = text.str.fullmatch(f"{YEAR_FIRST}|{NAMED_MONTH}", case=False)
    dates = pd.to_datetime(
        text.where(readable), format="mixed", errors="coerce", utc=bool(zoned.any())
    )
    # pandas would rather swap the day and the month than refuse a month of 13.
    months = pd.to_numeric(text.str.extract(r"^\d{4}\D(\d+)")[0])
    if (unread := dates.isna() | (months > 12)).any():
        blank = " If it stands for a unit that has not failed, make it blank." * (name == "failure")
        raise ValueError(
            f"{name} has {text[unread].iloc[0]!r} at position {unread.idxmax()}, which is not a "
            f"date such as '2026-06-30'.{blank} If it is a date, convert the column with "
            "pandas.to_datetime and its format=."
        )
    return dates


def _has_own_type(values: Any) -> bool:
    """Say whether pandas can take the column whole, which is much faster than cell by cell."""
    return hasattr(values, "array") or (isinstance(values, np.ndarray) and values.dtype.kind == "M")


def read_dates(values: Any, name: str) -> pd.Series:
    """Return a column of datetimes with a plain index, and NaT where a cell is blank."""
    check_length(values, name)
    if np.ndim(values) != 1:
        raise ValueError(f"{name} has several columns, but must be one: select it.")
    column = pd.Series(values if _has_own_type(values) else list(values)).reset_index(drop=True)
    if pd.api.types.is_datetime64_any_dtype(column) and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    cells = column.dropna().astype(object)
    if numbers := [cell for cell in cells.iloc[:100] if isinstance(cell, int | float | np.number)]:
        raise ValueError(
            f"{name} holds numbers, such as {numbers[0]}, and not dates: convert them with "
            "pandas.to_datetime, giving unit='D', origin='1899-12-30' for a spreadsheet's serial "
            "numbers, unit='s' for Unix times, or format='%Y%m%d' for dates such as 20260630."
        )
    text = cells.map(str).astype(object).str.strip()
    return _parse(text[text != ""], name).reindex(column.index)


def _in_one_zone(dates: dict[str, pd.Series], one_end: bool) -> dict[str, pd.Series]:
    """Put the dates in one time zone, and then drop it.

    A single end date with no zone is in that of the start.
    """
    zone = dates["start"].dt.tz
    if zone is not None and one_end and dates["end"].dt.tz is None:
        dates = dates | {"end": dates["end"].dt.tz_localize(zone)}
    for name, column in dates.items():
        if column.notna().any() and (column.dt.tz is None) != (zone is None):
            raise ValueError(
                f"Only one of start and {name} has a time zone: give the other its own, with "
                ".dt.tz_localize."
            )
    return {k: v if v.dt.tz is None else v.dt.tz_convert(None) for k, v in dates.items()}


def _refuse(faulty: pd.Series, problem: str, remedy: str) -> None:
    if faulty.any():
        raise ValueError(f"{problem} ({where(faulty.to_numpy())}): {remedy}.")


def lifetimes_from_dates(
    start: Any, failure: Any, end: Any = None, unit: str = "D"
) -> pd.DataFrame:
    """Make lifetimes and event indicators of the dates on which units started and failed.

    The time is failure - start for a unit that failed, and end - start for one whose failure date
    is blank, which is censored at ``end``.

    Parameters
    ----------
    start, failure : array-like of shape (n,)
        Datetimes, dates, or text with the year first or the month's name, as in ``"2026-06-30"``
        and ``"30 Jun 2026"``. Text such as ``"01/02/2026"`` is refused, since its day and month
        could be swapped.
    end : date, or array-like of shape (n,), optional
        When the units that have not failed were last known to work: one date for all, or one for
        each row. It may be blank for a failure, and may be left out if all the units failed.
    unit : str, default "D"
        ``"s"``, ``"min"``, ``"h"``, ``"D"`` or ``"W"``; or a word from ``"seconds"`` to
        ``"years"``. A year has 365.25 days, and a month is a twelfth of that.

    Returns
    -------
    DataFrame
        The columns ``time`` and ``event``, with the index of the input.

    Examples
    --------
    >>> lifetimes_from_dates(["2026-01-01", "2026-03-01"], ["2026-02-10", None], end="2026-06-30")
        time  event
    0   40.0   True
    1  121.0  False
    """
    check_choice("unit", unit, _SECONDS)
    with PANDAS_LOCK:
        one_end = np.ndim(end) == 0
        given = {"start": start, "failure": failure, "end": [end] if one_end else end}
        dates = {name: read_dates(values, name) for name, values in given.items()}
        check_aligned(start=start, failure=failure, end=None if one_end else end)
        began, failed, ended = _in_one_zone(dates, one_end).values()
        ended = ended.repeat(len(began)).reset_index(drop=True) if one_end else ended
        event = failed.notna()
        _refuse(
            began.isna(),
            "start has blank dates",
            "fill them in, or remove the units that never went into service",
        )
        _refuse(
            ~event & ended.isna(),
            "end is missing for units with no failure date",
            "give as end= the date on which they were last known to work. Do not remove them, or "
            "lives will look far too short",
        )
        _refuse(
            failed < began,
            "failure is before start",
            "correct those dates, and check that start comes first in the call",
        )
        _refuse(
            failed > ended,
            "failure is after end",
            "give as end the date up to which the records are complete. To stop the study "
            "earlier, make the later failure dates blank, so that those units are censored",
        )
        _refuse(
            ended < began,
            "end is before start",
            "give a later end, or remove the units that started after it",
        )
        seconds = (failed.where(event, ended) - began).dt.total_seconds()
        lifetimes = pd.DataFrame({"time": seconds / _SECONDS[unit], "event": event})
        labelled = [values for values in (start, failure, end) if isinstance(values, pd.Series)]
        return lifetimes.set_axis(labelled[0].index) if labelled else lifetimes
