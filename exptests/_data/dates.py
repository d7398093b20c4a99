"""Read columns of dates, and turn the dates of starts and failures into lifetimes.

Nothing is guessed: text is read only in forms that have one meaning, and either all dates have a
time zone or none has.
"""

import re
from contextlib import suppress
from datetime import date, tzinfo
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import UNAMBIGUOUS_DATE, YEAR_LAST, as_series, check_length
from exptests._data.missing_values import refuse_rows
from exptests._data.read_record import check_aligned
from exptests._parameter_checks import check_choice
from exptests._work.host import entry_point

_SECONDS_PER_UNIT = {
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
# Databases write "never" as the last day of this year.
_YEAR_OF_NEVER = 9999


@entry_point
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
        could be swapped, and so is a time zone such as ``"EST"``, which has several meanings.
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
    check_choice("unit", unit, _SECONDS_PER_UNIT)
    has_one_end = np.ndim(end) == 0
    given = {"start": start, "failure": failure, "end": [end] if has_one_end else end}
    dates = {name: read_dates(values, name).dt.as_unit("us") for name, values in given.items()}
    check_aligned(start=start, failure=failure, end=None if has_one_end else end)
    started = dates["start"]
    failed = in_zone_of(dates["failure"], started.dt.tz, ("start", "failure"), typed=False)
    ended = in_zone_of(dates["end"], started.dt.tz, ("start", "end"), typed=has_one_end)
    if has_one_end:
        ended = ended.repeat(len(started)).reset_index(drop=True)
    event = failed.notna()
    refuse_rows(
        started.isna(),
        "start has blank dates",
        "fill them in, or remove the units that never went into service",
    )
    refuse_rows(
        ~event & ended.isna(),
        "end is missing for units with no failure date",
        "give as end= the date on which they were last known to work. Do not remove them, or "
        "lives will look far too short",
    )
    last_seen = failed.where(event, ended)
    refuse_rows(
        last_seen.dt.year == _YEAR_OF_NEVER,
        f"failure or end is in the year {_YEAR_OF_NEVER}, which stands for 'never'",
        "make such a failure blank, and give as end the date up to which the records are complete",
    )
    refuse_rows(
        failed < started,
        "failure is before start",
        "correct those dates, and check that start comes first in the call",
    )
    refuse_rows(
        failed > ended,
        "failure is after end",
        "give as end the date up to which the records are complete. To stop the study "
        "earlier, make the later failure dates blank, so that those units are censored",
    )
    refuse_rows(
        ended < started,
        "end is before start",
        "give a later end, or remove the units that started after it",
    )
    seconds = (last_seen - started).dt.total_seconds()
    lifetimes = pd.DataFrame({"time": seconds / _SECONDS_PER_UNIT[unit], "event": event})
    indexed = [values for values in (start, failure, end) if isinstance(values, pd.Series)]
    return lifetimes.set_axis(indexed[0].index) if indexed else lifetimes


def read_dates(values: Any, name: str) -> pd.Series:
    """Return a column of datetimes, numbered from 0, with NaT where a cell is blank."""
    check_length(values, name)
    if np.ndim(values) != 1:
        raise ValueError(f"{name} has several columns, but must be one: select it.")
    column = as_series(values)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.start_time
    if column.dtype.kind == "M":
        return column
    return _as_timestamps(column.dropna().astype(object), name).reindex(column.index)


def _as_timestamps(cells: pd.Series, name: str) -> pd.Series:
    """Convert date objects and text to a column of datetimes, without the cells of blank text.

    Dates in several time zones are all put in that of the latest.
    """
    is_number = cells.map(lambda cell: isinstance(cell, Real)).astype(bool)
    if is_number.any():
        raise ValueError(
            f"{name} holds numbers, such as {cells[is_number].iloc[0]}, and not dates: convert "
            "them with pandas.to_datetime, giving unit='D', origin='1899-12-30' for a "
            "spreadsheet's serial numbers, unit='s' for Unix times, or format='%Y%m%d' for dates "
            "such as 20260630."
        )
    is_date = cells.map(lambda cell: isinstance(cell, date | np.datetime64)).astype(bool)
    text = cells[~is_date].map(str).astype(object).str.strip()
    by_row = dict(cells[is_date].items()) | dict(_parse_text(text[text != ""], name).items())
    with_zone = [stamp for stamp in by_row.values() if getattr(stamp, "tzinfo", None)]
    if 0 < len(with_zone) < len(by_row):
        raise ValueError(
            f"{name} has a time zone in only some cells, such as '{with_zone[0]}': give one in all "
            "of them, or in none."
        )
    # Microseconds reach to the year 9999.
    dtype = pd.DatetimeTZDtype("us", max(with_zone).tzinfo) if with_zone else "datetime64[us]"
    dates = pd.DatetimeIndex(list(map(pd.Timestamp, by_row.values())), dtype=dtype)
    return pd.Series(dates, list(by_row))


def _parse_text(text: pd.Series, name: str) -> pd.Series:
    """Parse text with no blanks into timestamps. Only forms that have one meaning are read."""
    distinct = text.drop_duplicates()
    if distinct.str.fullmatch(YEAR_LAST).any():
        raise _ambiguous_order_error(distinct, name)
    parsed = {}
    for position, cell in distinct.items():
        with suppress(ValueError):
            if UNAMBIGUOUS_DATE.fullmatch(cell):
                parsed[cell] = pd.Timestamp(cell)
        if cell not in parsed:
            if_survivor = ""
            if name == "failure":
                if_survivor = " If it stands for a unit that has not failed, make it blank."
            raise ValueError(
                f"{name} has {cell!r} at position {position}, which is not a date with one "
                f"meaning, such as '2026-06-30' or '2026-06-30 14:00+01:00'.{if_survivor} If it is "
                "a date, convert the column with pandas.to_datetime and its format=."
            )
    return text.map(pd.Series(parsed, dtype=object))


def _ambiguous_order_error(text: pd.Series, name: str) -> ValueError:
    """Return the error for dates such as 01/02/2026, with a format for each order that fits."""
    fields = text.str.extract(f"^{YEAR_LAST}$").dropna()
    example = text[fields.index[0]]
    separator = re.split(r"\d+", example)[1]
    year = "%Y" if re.match(r"\d+\D\d+\D\d{4}", example) else "%y"
    clock = ["", " %H:%M", " %H:%M:%S"][min(example.count(":"), 2)]
    first_may_be_month, second_may_be_month = fields.astype(int).max() <= 12
    # If neither field can be the month, both orders are offered.
    orders = {}
    if second_may_be_month or not first_may_be_month:
        orders["day"] = separator.join(["%d", "%m", year])
    if first_may_be_month or not second_may_be_month:
        orders["month"] = separator.join(["%m", "%d", year])
    conversions = ", or ".join(
        f"pandas.to_datetime(column, format='{form}{clock}') if the {first} comes first"
        for first, form in orders.items()
    )
    return ValueError(
        f"{name} has dates such as {example!r}, whose day and month could be swapped: convert the "
        f"column with {conversions}."
    )


def in_zone_of(
    dates: pd.Series, zone: tzinfo | None, names: tuple[str, str], typed: bool
) -> pd.Series:
    """Return the dates in the time ``zone`` of another argument.

    A single date that was ``typed`` into the call may lack a zone, and is then read as local time.
    ``names`` are those of the other argument and of these dates.
    """
    other_name, name = names
    if dates.dt.tz is None and zone is not None and (typed or dates.isna().all()):
        local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward")
        if (ambiguous := local.isna() & dates.notna()).any():
            raise ValueError(
                f"{name} is {dates[ambiguous].iloc[0]}, which comes twice in {zone} as the clocks "
                "go back: add its offset from UTC, as in '2026-10-25 02:30+02:00'."
            )
        return local
    if (dates.dt.tz is None) != (zone is None):
        raise ValueError(
            f"Only one of {other_name} and {name} has a time zone: give the other its own, with "
            "tz_localize."
        )
    return dates if zone is None else dates.dt.tz_convert(zone)
