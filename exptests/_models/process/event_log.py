"""The event log: each system's events, start and end, as the user recorded them.

`read_log` validates the arguments of `ProcessCheck.fit`, and returns an `EventLog` of ages. Its
`_Clock` converts between those ages and the user's numbers, timedeltas or datetimes. The last two
are counted in days.
"""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from exptests._data.arguments import Arguments
from exptests._data.columns import (
    DATE_TEXT,
    as_series,
    check_length,
    clean_levels,
    read_durations,
    read_events,
)
from exptests._data.dates import in_zone_of, read_dates
from exptests._data.missing_values import MissingValuesError, describe_positions
from exptests._data.read_record import check_aligned, number_groups
from exptests._design.outcome_guards import (
    suggests_censoring,
    suggests_events,
    suggests_quantity,
    suggests_system,
)
from exptests._messages import comma_separated
from exptests._types import Array
from exptests._work.host import cached_property

# The three types of time, as the error messages name them.
_NUMBERS, _TIMEDELTAS, DATETIMES = "numbers", "timedeltas", "datetimes"
SECONDS_PER_DAY = 86_400.0
# A unit's length in days, its name in pandas, and its format. A date is shown to the coarsest of
# these units that is within the precision asked for.
_DATE_FORMATS = (1.0, "D", "%Y-%m-%d"), (1 / 1440, "min", "%Y-%m-%d %H:%M")
# The square of a much larger time would overflow.
_MAX_TIME = 1e150
_FILL_IN = "fill them in. For a system without events, give the end of its record, and 0 in events."


def time_type_of(values: Any) -> str:
    """Return whether a column holds numbers, timedeltas or datetimes, judged by its first cell."""
    if getattr(getattr(values, "dtype", None), "kind", None) == "M":
        return DATETIMES  # pandas would convert thousands of cells to yield the first.
    cell = next(iter(values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values), 0)
    if isinstance(cell, np.ndarray) and cell.size:
        cell = cell[0]
    if hasattr(cell, "as_py"):  # A scalar of pyarrow.
        cell = cell.as_py()
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return _TIMEDELTAS
    is_date_text = isinstance(cell, str) and DATE_TEXT.fullmatch(cell) is not None
    if is_date_text or isinstance(cell, datetime.date | np.datetime64 | pd.Period):
        return DATETIMES
    return _NUMBERS


def _read_complete_dates(values: Any, name: str) -> pd.Series:
    dates = read_dates(values.squeeze(axis=1) if np.ndim(values) == 2 else values, name)
    if (blank := dates.isna().to_numpy()).any():
        raise ValueError(f"{name} has blank dates ({describe_positions(blank)}): {_FILL_IN}")
    return dates


@dataclass(frozen=True, eq=False)
class _Clock:
    """The conversion between the user's times and plain numbers.

    Attributes
    ----------
    time_type : whether the times are numbers, timedeltas or datetimes.
    label : the name of the column of times, for the axis of a plot.
    epoch : for datetimes, the one from which `read` counts the days.
    by_wall_clock : whether the times are local dates, whose days count alike when clocks change.
    """

    time_type: str
    label: str | None = None
    epoch: pd.Timestamp = None
    by_wall_clock: bool = False

    @property
    def unit(self) -> str | None:
        return None if self.time_type == _NUMBERS else "day"

    def read(self, values: Any, name: str, zone_is_optional: bool = False) -> Array:
        """Convert the argument ``name``, which must be of the same type as the times, to numbers.

        With ``zone_is_optional``, as for a date that was typed by hand, a date without a time zone
        is in that of the times.
        """
        time_type = time_type_of(values)
        if time_type != self.time_type:
            if time_type == _NUMBERS and self.time_type == _TIMEDELTAS and not np.any(values):
                return np.zeros(len(values))
            raise ValueError(
                f"{name} is not of the same kind as times, which holds {self.time_type}: give "
                f"{self.time_type} for both. Text is read only as a date, or as the label of a "
                "column."
            )
        if time_type != DATETIMES:
            return read_durations(values, name, signed=True)[0]
        dates, epoch = _read_complete_dates(values, name), self.epoch
        dates = in_zone_of(dates, epoch.tz, ("times", name), zone_is_optional)
        if self.by_wall_clock:
            dates, epoch = dates.dt.tz_localize(None), epoch.tz_localize(None)
        return np.asarray(((dates - epoch) / np.timedelta64(1, "D")).to_numpy(np.float64))

    def local_time(self, days: float) -> pd.Timestamp:
        """Return the datetime that `read` converts to this number, without its time zone."""
        epoch = self.epoch.tz_localize(None) if self.by_wall_clock else self.epoch
        return (epoch + datetime.timedelta(days=float(days))).tz_localize(None)

    def format_date(self, days: float, precision: float) -> str:
        """Write out the `local_time`, to within ``precision`` days."""
        moment = self.local_time(days)
        for length, unit, date_format in _DATE_FORMATS:
            if length <= precision:
                return str(moment.round(unit).strftime(date_format))
        return str(moment.round("s" if precision > 1 / SECONDS_PER_DAY else "us"))


class FormattedAge(NamedTuple):
    """An age or a date as it is written in a sentence, and as an argument in code."""

    words: str
    code: str


@dataclass(frozen=True, eq=False)
class EventLog:
    """Validated events. Every array but ``ages`` has one value for each system.

    Attributes
    ----------
    ages : the events' ages, sorted by system and then by age.
    counts : the number of events.
    start, end : the ages between which the system was observed. With no stated end, it was observed
        up to its last event, and ``end`` is NaN.
    starts_at_event : whether no start is known, so that the first event begins the record at age 0.
    origin : the clock's reading at age 0.
    has_start : whether the user gave a start.
    lists_systems : whether a mapping gave the ends, and so could name systems without events.
    has_end_rows : whether rows that are no events gave the ends, which could name those too.
    labels : the user's names of the systems; None if no groups were given.
    impossible_rows : the rows, in words, whose events had no chance under a rescaled model.
        Those events are not among the ``ages``.
    """

    ages: Array
    counts: Array
    start: Array
    end: Array
    starts_at_event: Array
    origin: Array
    clock: _Clock
    has_start: bool
    lists_systems: bool
    has_end_rows: bool
    labels: Array | None = None
    impossible_rows: tuple[str, ...] = ()

    @cached_property
    def event_systems(self) -> Array:
        """The system of each event."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    @cached_property
    def first_positions(self) -> Array:
        """The position in ``ages`` of each system's first event, or of where it would be."""
        return np.asarray(np.cumsum(self.counts) - self.counts)

    @property
    def first_age(self) -> Array:
        """The age at each system's first event; NaN if it has none."""
        return first_ages(self.ages, self.counts)

    @property
    def last_age(self) -> Array:
        """The age at each system's last event; NaN if it has none."""
        return last_ages(self.ages, self.counts)

    @cached_property
    def n_ties(self) -> int:
        """The number of events that repeat the time of their system's previous one."""
        tied = np.flatnonzero(self.ages[1:] == self.ages[:-1]) + 1
        return int(np.count_nonzero(~np.isin(tied, self.first_positions)))

    @property
    def offset(self) -> float:
        """The user's number for age 0. It is negative if the record starts before time 0."""
        return 0.0 if self.clock.time_type == DATETIMES else float(self.origin[0])

    @property
    def has_common_calendar(self) -> bool:
        """Whether all the systems were new on the same date, so that an age is also a date."""
        return self.clock.time_type == DATETIMES and not np.ptp(self.origin)

    def system_name(self, system: int) -> str:
        return _system_name(self.labels, system)

    def format_age(self, age: float, precision: float) -> FormattedAge:
        """Write out an age, as a date if it is one, rounded to about this precision."""
        if self.has_common_calendar:
            date = self.clock.format_date(self.origin[0] + age, precision)
            return FormattedAge(date, f'"{date}"')
        digits = math.ceil(-math.log10(precision))
        code = f"{round(age + self.offset, digits):.{max(digits, 0)}f}"
        words = f"{float(code):,.15g}"
        return FormattedAge(f"an age of {words} days" if self.clock.unit else words, code)

    def since(self, ages: Array) -> Self:
        """Return the log after an age for each system, without the systems that had ended."""
        is_later = self.ages > ages[self.event_systems]
        counts = np.bincount(self.event_systems[is_later], minlength=ages.size)
        kept = np.where(np.isnan(self.end), counts > 0, self.end > ages)
        return replace(
            self,
            ages=self.ages[is_later & kept[self.event_systems]],
            counts=counts[kept],
            start=np.maximum(self.start, ages)[kept],
            end=self.end[kept],
            starts_at_event=(self.starts_at_event & (ages < 0))[kept],
            origin=self.origin[kept],
            has_start=True,
            labels=None if self.labels is None else self.labels[kept],
        )


def first_ages(ages: Array, counts: Array, if_none: Array | float = np.nan) -> Array:
    """Return the age at each system's first event, from ages sorted by system and then by age."""
    return np.where(counts > 0, ages.take(np.cumsum(counts) - counts, mode="clip"), if_none)


def last_ages(ages: Array, counts: Array) -> Array:
    """Return the age at each system's last event, or NaN, from ages sorted as for `first_ages`."""
    return np.where(counts > 0, ages.take(np.cumsum(counts) - 1, mode="clip"), np.nan)


def _system_name(labels: Array | None, system: int) -> str:
    return "the system" if labels is None else f"system {labels[[system]].tolist()[0]!r}"


def read_log(arguments: Arguments, may_be_rescaled: bool) -> EventLog:
    """Validate the times, events, groups, start and end, and convert the times to ages.

    If the times ``may_be_rescaled``, an infinite one marks an event to which the model gave no
    chance, as in the table of `rescale_events`.
    """
    given = arguments.values
    values = given["times"]
    check_length(values, "times")
    is_impossible = np.zeros(len(values), bool)
    if may_be_rescaled and time_type_of(values) == _NUMBERS and np.ndim(values) == 1:
        is_impossible = (as_series(values) == np.inf).to_numpy(bool, na_value=False)
        values = np.where(is_impossible, 0.0, values) if is_impossible.any() else values
    times, clock = _read_times(values, arguments.time_label)
    _refuse_unused_columns(arguments)
    events, groups = given["events"], given["groups"]
    is_event = np.ones(times.size, bool) if events is None else read_events(events, times)
    if not is_event.any():
        raise ValueError(
            "times has no events, which is too few: give a row for each event, with 1 in events if "
            "that is given."
        )
    if not (is_event & ~is_impossible).any():
        raise ValueError(
            "The model gave no chance to any of the events: check that the expected counts are "
            "those of the same bins as the counts."
        )

    codes, labels = np.zeros(times.size, np.intp), None
    if groups is not None:
        codes, labels = number_groups(groups)
    rows = groups.index if isinstance(groups, pd.Series) else arguments.index
    if rows is None:
        rows = pd.RangeIndex(times.size)
    bounds = {name: _as_mapping(given[name], labels, rows) for name in ("start", "end")}
    columns = {
        name: values
        for name, values in bounds.items()
        if not isinstance(values, Mapping) and np.ndim(values) > 0
    }
    for name, values in columns.items():
        check_length(values, name)
    check_aligned(times=given["times"], events=events, groups=groups, **columns)
    systems = _Systems(*_with_listed_systems(codes, labels, bounds), clock)
    start = systems.read_starts(bounds["start"])
    end = systems.read_ends(bounds["end"], times, is_event)

    is_counted = is_event & ~is_impossible
    times, codes = times[is_counted], systems.codes[is_counted]
    counts = np.bincount(codes, minlength=systems.size)
    if (unknown := (counts == 0) & np.isnan(end)).any():
        raise ValueError(
            f"{systems.capitalised_name(int(unknown.argmax()))} has neither an event nor an end: "
            "give the time up to which it was watched in end."
        )
    if systems.size > 1 and np.isnan(end).all():
        raise ValueError(
            "No system has an end, so the time that each ran after its last event would be lost, "
            "and the MTBF too low: give the time up to which they were watched as end=. If each "
            f"record does stop at its last event, pass end={_code_for_last_events(arguments)}."
        )

    times = _sorted_by_system(times, codes, systems.size)
    has_start = not np.isnan(start).all()
    starts_at_event = np.isnan(start) & (clock.time_type == DATETIMES)
    if clock.time_type == DATETIMES:
        origin = np.where(starts_at_event, first_ages(times, counts, if_none=end), start)
    elif has_start or times.min() >= 0:
        origin = np.full(systems.size, np.nan_to_num(start).min(initial=0.0))
    else:
        raise ValueError(
            f"times has negative values ({describe_positions(times < 0)}), but with no start the "
            "record begins at 0: give the time at which it began as start=."
        )
    return EventLog(
        ages=times - np.repeat(origin, counts),
        counts=counts,
        start=np.nan_to_num(start - origin),
        end=end - origin,
        starts_at_event=starts_at_event,
        origin=origin,
        clock=clock,
        has_start=has_start,
        lists_systems=isinstance(bounds["end"], Mapping),
        has_end_rows=not is_event.all(),
        labels=systems.labels,
        impossible_rows=systems.rows_in_words(rows, is_impossible),
    )


def _read_times(values: Any, label: str | None) -> tuple[Array, _Clock]:
    """Return the time of each row as a number, and the clock that converts them."""
    time_type = time_type_of(values)
    if time_type != DATETIMES:
        try:
            times = read_durations(values, "times", signed=True)[0]
        except MissingValuesError:
            blank = np.ravel(np.ma.filled(pd.isna(np.asanyarray(values)), True))
            raise ValueError(
                f"times has missing values ({describe_positions(blank)}): {_FILL_IN}"
            ) from None
        if np.abs(times).max(initial=0.0) > _MAX_TIME:
            raise ValueError(f"times has values above {_MAX_TIME:g}: give them in a larger unit.")
        return times, _Clock(time_type, label)
    dates = _read_complete_dates(values, "times")
    local = None if dates.dt.tz is None else dates.dt.tz_localize(None)
    all_at_local_midnight = local is not None and local.equals(local.dt.normalize())
    clock = _Clock(time_type, label, epoch=dates.min(), by_wall_clock=all_at_local_midnight)
    return clock.read(dates, "times"), clock


def _refuse_unused_columns(arguments: Arguments) -> None:
    """Refuse a table whose column names suggest that a column was left out or is misread."""
    given, named = arguments.given, arguments.labels
    if "events" in named and suggests_censoring(named["events"]):
        raise ValueError(
            f"The name {named['events']!r} suggests that 1 marks the end of a record, but here 1 "
            "is an event: pass that column == 0 as events. If 1 does mark an event, rename it."
        )
    for label, values in arguments.unassigned_columns.items():
        if given["events"] is None and suggests_events(label) and values.nunique() == 2:
            raise ValueError(
                f"Every row would count as an event, though the table has a column {label!r}: if "
                "that marks the rows that end a record, pass it as events. If not, drop it."
            )
        if suggests_quantity(label) and values.dtype.kind in "iuf" and (values != 1).any():
            raise ValueError(
                f"Each row would count as one event, though the table has a column {label!r}: if "
                "that is the number of events, give each a row of its own, with "
                f"df.loc[df.index.repeat(df[{label!r}])].drop(columns={label!r}). If not, drop it."
            )
        names_systems = given["groups"] is None and suggests_system(label)
        if names_systems and 1 < values.nunique() <= len(values) / 2:
            raise ValueError(
                f"All the rows would count as one system's, though the table has a column "
                f"{label!r}: if that names the systems, pass groups={label!r}. If not, drop it."
            )


def _as_mapping(values: Any, labels: Array | None, rows: pd.Index) -> Any:
    """Return a mapping, or a Series indexed by system, as a dict, and anything else as it is."""
    if labels is None:
        return values
    if (
        isinstance(values, pd.Series)
        and values.index.is_unique
        and not values.index.equals(rows)
        and values.index.isin(labels).any()
    ):
        values = values.to_dict()
    if not isinstance(values, Mapping):
        return values
    systems = clean_levels(pd.Series(list(values), dtype=object), labels.tolist())
    return dict(zip(systems, values.values(), strict=True))


def _with_listed_systems(
    codes: Array, labels: Array | None, bounds: dict[str, Any]
) -> tuple[Array, Array | None]:
    """Return the rows' systems and the labels, after adding those that only a mapping names.

    Such systems had no events.
    """
    for name, values in bounds.items():
        if not isinstance(values, Mapping):
            continue
        if labels is None:
            raise ValueError(
                f"{name} is a mapping from system to value, but no systems are named: give groups, "
                "or one value."
            )
        known = set(labels.tolist())
        new = [key for key in values if key not in known]
        differ_only_in_type = {*map(str, new)} & {*map(str, known)}
        if len(new) == len(values) or differ_only_in_type:
            raise ValueError(
                f"{name} has the keys {comma_separated(list(map(repr, new))) or 'none'}, and "
                f"groups the labels {comma_separated(list(map(repr, labels[:7].tolist())))}: spell "
                "the systems alike in both, and with the same type."
            )
        if new:
            new_codes, labels = number_groups(np.array([*labels.tolist(), *new], dtype=object))
            codes = new_codes[codes]
    return codes, labels


class _Systems:
    """The system of each row, by which starts and ends in any form are assigned to systems."""

    def __init__(self, codes: Array, labels: Array | None, clock: _Clock) -> None:
        self.codes, self.labels, self.clock = codes, labels, clock
        self.size = 1 if labels is None else labels.size

    def capitalised_name(self, system: int) -> str:
        name = _system_name(self.labels, system)
        return name[0].upper() + name[1:]

    def rows_in_words(self, rows: pd.Index, marked: Array) -> tuple[str, ...]:
        """Name the marked rows by their labels, and in a fleet by their systems too."""
        names = [f"row {label}" for label in rows[marked]]
        if self.labels is not None:
            pairs = zip(names, self.codes[marked], strict=True)
            names = [f"{name} of {_system_name(self.labels, system)}" for name, system in pairs]
        return tuple(dict.fromkeys(names))

    def read_starts(self, start: Any) -> Array:
        """Return each system's start, which is NaN for all of them if none was given."""
        remedy = "give the time from which it was watched, and not that of its previous event"
        starts = self._one_per_system(*self._read(start, "start"), "start", remedy)
        if start is not None and (missing := np.isnan(starts)).any():
            raise ValueError(
                f"{self.capitalised_name(int(missing.argmax()))} has no value in start: give every "
                "system the time from which it was watched."
            )
        return starts

    def read_ends(self, end: Any, times: Array, is_event: Array) -> Array:
        """Return each system's end, from ``end`` or from its row that is no event; else NaN."""
        remedy = (
            "a row with 0 in events ends its record, as does end=, so keep one of them, and remove "
            "any other rows that are not events"
        )
        ended_by_row = self.codes[~is_event]
        if (repeated := np.flatnonzero(np.bincount(ended_by_row) > 1)).size:
            raise self._two_values_error(repeated, "end", remedy)
        systems, values = self._read(end, "end")
        systems, values = np.r_[ended_by_row, systems], np.r_[times[~is_event], values]
        return self._one_per_system(systems, values, "end", remedy)

    def _read(self, values: Any, name: str) -> tuple[Array, Array]:
        """Return the systems for which a scalar, mapping or column has a value, and the values."""
        if values is None:
            return np.empty(0, np.intp), np.empty(0)
        systems, zone_is_optional = np.arange(self.size), True
        if isinstance(values, Mapping):
            assert self.labels is not None
            column = pd.Series([values.get(label) for label in self.labels.tolist()])
        elif np.ndim(values) == 0:
            value = values[()] if isinstance(values, np.ndarray) else values
            if pd.isna(value):
                raise ValueError(f"{name} is {value!r}: give a time, or leave {name} out.")
            return systems, self.clock.read([value], name, zone_is_optional).repeat(self.size)
        else:
            if np.ndim(values) != 1:
                raise ValueError(f"{name} has several columns, but must be one: select it.")
            systems, zone_is_optional = self.codes, False
            column = as_series(values)
        is_given = column.notna().to_numpy() & (column != "").to_numpy(bool, na_value=True)
        if not is_given.any():
            return self._read(None, name)
        return systems[is_given], self.clock.read(column[is_given], name, zone_is_optional)

    def _one_per_system(self, systems: Array, values: Array, name: str, remedy: str) -> Array:
        """Return each system's value, or NaN if it has none. Two different values are refused."""
        by_system = np.full(self.size, np.nan)
        by_system[systems] = values
        if (differs := by_system[systems] != values).any():
            raise self._two_values_error(systems[differs], name, remedy)
        return by_system

    def _two_values_error(self, systems: Array, name: str, remedy: str) -> ValueError:
        problem = f"{self.capitalised_name(systems[0])} has two {name}s"
        if n_others := np.unique(systems).size - 1:
            problem += f", as do {n_others:,} more"
        if self.labels is None:
            remedy += ". If the rows are of several systems, name those with groups="
        return ValueError(f"{problem}: {remedy}.")


def _code_for_last_events(arguments: Arguments) -> str:
    """Return code that gives each row the time of its system's last event."""
    if {"times", "groups"} <= arguments.labels.keys() and isinstance(arguments.X, pd.DataFrame):
        return "df.groupby({groups!r})[{times!r}].transform('max')".format(**arguments.given)
    return "pandas.Series(list(times)).groupby(list(groups)).transform('max').array"


def _sorted_by_system(times: Array, codes: Array, n_systems: int) -> Array:
    """Return the times sorted by system, and within each system by time."""
    if n_systems == 1:
        return np.sort(times)
    order = np.argsort(times)
    # NumPy sorts 16-bit integers by radix, several times as fast as longer ones.
    for shift in range(0, (n_systems - 1).bit_length(), 16):
        order = order[np.argsort((codes >> shift).astype(np.uint16)[order], kind="stable")]
    return np.asarray(times[order])
