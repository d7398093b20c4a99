"""How the user tells the time: by numbers, timedeltas or datetimes. The last two become days.

The events of each system, and when it was watched, as the user recorded them.

Read the arguments of a process check's ``fit`` into an `EventLog`.
"""

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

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
from exptests._data.missing_values import MissingValuesError, where
from exptests._data.read_record import check_aligned, number_groups
from exptests._design.outcome_guards import (
    suggests_censoring,
    suggests_events,
    suggests_quantity,
    suggests_system,
)
from exptests._messages import listed
from exptests._types import Array

NUMBERS, TIMEDELTAS, DATETIMES = "numbers", "timedeltas", "datetimes"
_DAY = pd.Timedelta(days=1)
# A date is shown to the coarsest of these units that is within the precision asked for.
_DATE_FORMATS = (1.0, "D", "%Y-%m-%d"), (1 / 1440, "min", "%Y-%m-%d %H:%M")
_LARGEST = 1e150
_FILL_IN = "fill them in. For a system without events, give the end of its record, and 0 in events."


def kind_of(values: Any) -> str:
    """Tell what a column without blanks holds, from its first cell."""
    cell = next(iter(values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values), 0)
    cell = cell[0] if isinstance(cell, np.ndarray) and cell.size else cell
    cell = cell.as_py() if hasattr(cell, "as_py") else cell
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return TIMEDELTAS
    is_text = isinstance(cell, str) and DATE_TEXT.fullmatch(cell) is not None
    return (
        DATETIMES
        if is_text or isinstance(cell, datetime.date | np.datetime64 | pd.Period)
        else NUMBERS
    )


def _dates(values: Any, name: str) -> pd.Series:
    dates = read_dates(values.squeeze(axis=1) if np.ndim(values) == 2 else values, name)
    if (blank := dates.isna().to_numpy()).any():
        raise ValueError(f"{name} has blank dates ({where(blank)}): {_FILL_IN}")
    return dates


@dataclass(frozen=True, eq=False)
class Clock:
    """The scale of the times.

    Attributes
    ----------
    zero : for datetimes, the one from which `read` counts the days.
    by_wall_clock : whether they are local dates, whose days count alike when the clocks change.
    """

    kind: str
    label: str | None = None
    zero: Any = None
    by_wall_clock: bool = False

    @property
    def unit(self) -> str | None:
        return None if self.kind == NUMBERS else "day"

    def _days(self, dates: pd.Series) -> Array:
        zero = self.zero
        if self.by_wall_clock:
            dates, zero = dates.dt.tz_localize(None), zero.tz_localize(None)
        return np.asarray(((dates - zero) / _DAY).to_numpy(np.float64))

    def read(self, values: Any, name: str, typed: bool = False) -> Array:
        """Read values like the times. Those that were ``typed`` may leave out the time zone."""
        if (kind := kind_of(values)) != self.kind:
            if kind == NUMBERS and self.kind == TIMEDELTAS and not np.any(values):
                return np.zeros(len(values))
            raise ValueError(
                f"{name} is not of the same kind as times, which holds {self.kind}: give "
                f"{self.kind} for both. Text is read only as a date, or as the label of a column."
            )
        if kind != DATETIMES:
            return read_durations(values, name, signed=True)[0]
        return self._days(in_zone_of(_dates(values, name), self.zero.tz, ("times", name), typed))

    def local_time(self, days: float) -> Any:
        """Return the datetime that `read` makes this number of, without its time zone."""
        zero = self.zero.tz_localize(None) if self.by_wall_clock else self.zero
        return (zero + days * _DAY).tz_localize(None)

    def date(self, days: float, precision: float) -> str:
        """Write out that datetime, to within so many days."""
        moment = self.local_time(days)
        for length, unit, form in _DATE_FORMATS:
            if length <= precision:
                return str(moment.round(unit).strftime(form))
        return str(moment.round("s" if precision > 1 / 86_400 else "us"))


def read_times(values: Any, label: str | None) -> tuple[Array, Clock]:
    """Read the times of the rows, and the clock that they are on."""
    check_length(values, "times")
    if (kind := kind_of(values)) != DATETIMES:
        try:
            times = read_durations(values, "times", signed=True)[0]
        except MissingValuesError:
            blank = np.ravel(np.ma.filled(pd.isna(np.asanyarray(values)), True))
            raise ValueError(f"times has missing values ({where(blank)}): {_FILL_IN}") from None
        if np.abs(times).max(initial=0.0) > _LARGEST:
            raise ValueError(f"times has values above {_LARGEST:g}: give them in a larger unit.")
        return times, Clock(kind, label)
    dates = _dates(values, "times")
    local = None if dates.dt.tz is None else dates.dt.tz_localize(None)
    clock = Clock(
        kind, label, dates.min(), local is not None and local.equals(local.dt.normalize())
    )
    return clock.read(dates, "times"), clock


def system_name(labels: Array | None, system: int) -> str:
    return "the system" if labels is None else f"system {labels[[system]].tolist()[0]!r}"


def first_ages(ages: Array, counts: Array, if_none: Array | float = np.nan) -> Array:
    """Return the age at each system's first event, from ages sorted by system and then by age."""
    return np.where(counts > 0, ages.take(np.cumsum(counts) - counts, mode="clip"), if_none)


def last_ages(ages: Array, counts: Array) -> Array:
    return np.where(counts > 0, ages.take(np.cumsum(counts) - 1, mode="clip"), np.nan)


@dataclass(frozen=True, eq=False)
class EventLog:
    """Validated events. All but ``ages`` have one value for each system.

    Attributes
    ----------
    ages : of the events, sorted by system and then by age.
    end : NaN for a system that was watched up to its last event.
    opened : whether no start is known, so that the first event begins the record, at age 0.
    origin : the clock's reading at age 0.
    has_start, lists_systems : whether a start was given, and whether a mapping gave the ends.
    labels : the user's names of the systems; None if there is only the one.
    """

    ages: Array
    counts: Array
    start: Array
    end: Array
    opened: Array
    origin: Array
    clock: Clock
    has_start: bool
    lists_systems: bool
    labels: Array | None = None

    @cached_property
    def owners(self) -> Array:
        """The system of each event."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    @cached_property
    def firsts(self) -> Array:
        """The position of each system's first event, or of where it would be."""
        return np.asarray(np.cumsum(self.counts) - self.counts)

    @property
    def first_age(self) -> Array:
        """The age at each system's first event; NaN if it has none."""
        return first_ages(self.ages, self.counts)

    @property
    def last_age(self) -> Array:
        return last_ages(self.ages, self.counts)

    @cached_property
    def n_ties(self) -> int:
        """The number of events that repeat the time of their system's previous one."""
        tied = np.flatnonzero(self.ages[1:] == self.ages[:-1]) + 1
        return int(np.count_nonzero(~np.isin(tied, self.firsts)))

    @property
    def offset(self) -> float:
        """What the user calls age 0. It is negative for numbers that start before 0."""
        return 0.0 if self.clock.kind == DATETIMES else float(self.origin[0])

    def name(self, system: int) -> str:
        return system_name(self.labels, system)

    def moment(self, age: float, precision: float) -> tuple[str, str]:
        """Return an age in words and as code, rounded to about this precision.

        It is a date if all the systems were new on the same one.
        """
        if self.clock.kind == DATETIMES and not np.ptp(self.origin):
            date = self.clock.date(self.origin[0] + age, precision)
            return date, f'"{date}"'
        digits = math.ceil(-math.log10(precision))
        code = f"{round(age + self.offset, digits):.{max(digits, 0)}f}"
        words = f"{float(code):,.15g}"
        return (f"an age of {words} days" if self.clock.unit else words), code

    def since(self, ages: Array) -> Self:
        """Return what came after each system's age, without the systems that had ended by then."""
        later = self.ages > ages[self.owners]
        counts = np.bincount(self.owners[later], minlength=ages.size)
        kept = np.where(np.isnan(self.end), counts > 0, self.end > ages)
        return replace(
            self,
            ages=self.ages[later & kept[self.owners]],
            counts=counts[kept],
            start=np.maximum(self.start, ages)[kept],
            end=self.end[kept],
            opened=(self.opened & (ages < 0))[kept],
            origin=self.origin[kept],
            has_start=True,
            labels=None if self.labels is None else self.labels[kept],
        )


def _as_mapping(values: Any, labels: Array | None, rows: pd.Index) -> Any:
    """Return a mapping, or a Series indexed by system, as a dict, and anything else as it is."""
    if labels is None:
        return values
    if isinstance(values, pd.Series) and values.index.is_unique and not values.index.equals(rows):
        values = values.to_dict() if values.index.isin(labels).any() else values
    if not isinstance(values, Mapping):
        return values
    systems = clean_levels(pd.Series(list(values), dtype=object), labels.tolist())
    return dict(zip(systems, values.values(), strict=True))


def _with_listed_systems(
    codes: Array, labels: Array | None, bounds: dict[str, Any]
) -> tuple[Array, Array | None]:
    """Number the systems afresh, with those that only a mapping names. They had no events."""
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
        if len(new) == len(values) or {*map(str, new)} & {*map(str, known)}:
            raise ValueError(
                f"{name} has the keys {listed(list(map(repr, new))) or 'none'}, and groups the "
                f"labels {listed(list(map(repr, labels[:7].tolist())))}: spell the systems alike "
                "in both, and with the same type."
            )
        if new:
            numbers, labels = number_groups(np.array([*labels.tolist(), *new], dtype=object))
            codes = numbers[codes]
    return codes, labels


class _Systems:
    """The system of each row, and the values that the rows give to their systems."""

    def __init__(self, codes: Array, labels: Array | None, clock: Clock) -> None:
        self.codes, self.labels, self.clock = codes, labels, clock
        self.size = 1 if labels is None else labels.size

    def name(self, system: int) -> str:
        """Return its name, to begin a sentence."""
        name = system_name(self.labels, system)
        return name[0].upper() + name[1:]

    def read(self, values: Any, name: str) -> tuple[Array, Array]:
        """Return the systems that a start or an end is given for, and its value for each."""
        if values is None:
            return np.empty(0, np.intp), np.empty(0)
        owners, typed = np.arange(self.size), True
        if isinstance(values, Mapping):
            assert self.labels is not None
            column = pd.Series([values.get(label) for label in self.labels.tolist()])
        elif np.ndim(values) == 0:
            value = values[()] if isinstance(values, np.ndarray) else values
            if pd.isna(value):
                raise ValueError(f"{name} is {value!r}: give a time, or leave {name} out.")
            return owners, self.clock.read([value], name, typed).repeat(self.size)
        else:
            if np.ndim(values) != 1:
                raise ValueError(f"{name} has several columns, but must be one: select it.")
            owners, typed = self.codes, False
            column = as_series(values)
        given = column.notna().to_numpy() & (column != "").to_numpy(bool, na_value=True)
        if not given.any():
            return self.read(None, name)
        return owners[given], self.clock.read(column[given], name, typed)

    def one_each(self, owners: Array, values: Array, name: str, remedy: str) -> Array:
        """Return each system's value, or NaN if it has none."""
        found = np.full(self.size, np.nan)
        found[owners] = values
        if (differs := found[owners] != values).any():
            raise self.has_two(owners[differs], name, remedy)
        return found

    def has_two(self, systems: Array, name: str, remedy: str) -> ValueError:
        more = np.unique(systems).size - 1
        if self.labels is None:
            remedy += ". If the rows are of several systems, name those with groups="
        return ValueError(
            f"{self.name(systems[0])} has two {name}s{f', as do {more:,} more' * bool(more)}: "
            f"{remedy}."
        )


def _ends(systems: _Systems, times: Array, is_event: Array, end: Any) -> Array:
    remedy = (
        "a row with 0 in events ends its record, as does end=, so keep one of them, and remove any "
        "other rows that are not events"
    )
    closing = systems.codes[~is_event]
    if (repeated := np.flatnonzero(np.bincount(closing) > 1)).size:
        raise systems.has_two(repeated, "end", remedy)
    owners, values = systems.read(end, "end")
    return systems.one_each(np.r_[closing, owners], np.r_[times[~is_event], values], "end", remedy)


def _starts(systems: _Systems, start: Any) -> Array:
    remedy = "give the time from which it was watched, and not that of its previous event"
    starts = systems.one_each(*systems.read(start, "start"), "start", remedy)
    if start is not None and (missing := np.isnan(starts)).any():
        raise ValueError(
            f"{systems.name(int(missing.argmax()))} has no value in start: give every system the "
            "time from which it was watched."
        )
    return starts


def _by_system(times: Array, codes: Array, n_systems: int) -> Array:
    if n_systems == 1:
        return np.sort(times)
    order = np.argsort(times)
    # NumPy sorts 16-bit integers by radix, several times as fast as longer ones.
    for shift in range(0, (n_systems - 1).bit_length(), 16):
        order = order[np.argsort((codes >> shift).astype(np.uint16)[order], kind="stable")]
    return np.asarray(times[order])


def _refuse_unused_columns(arguments: Arguments) -> None:
    """Refuse columns that look as if they should have been named, or not as they were."""
    given, named = arguments.given, arguments.labels
    if "events" in named and suggests_censoring(named["events"]):
        raise ValueError(
            f"The name {named['events']!r} suggests that 1 marks the end of a record, but here 1 "
            "is an event: pass that column == 0 as events. If 1 does mark an event, rename it."
        )
    for label, values in arguments.spare.items():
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


def _code_of_last_events(arguments: Arguments) -> str:
    if {"times", "groups"} <= arguments.labels.keys() and isinstance(arguments.X, pd.DataFrame):
        return "df.groupby({groups!r})[{times!r}].transform('max')".format(**arguments.given)
    return "pandas.Series(list(times)).groupby(list(groups)).transform('max').array"


def read_log(arguments: Arguments) -> EventLog:
    given = arguments.values
    times, clock = read_times(given["times"], arguments.time_label)
    _refuse_unused_columns(arguments)
    events, groups = given["events"], given["groups"]
    is_event = np.ones(times.size, bool) if events is None else read_events(events, times)
    if not is_event.any():
        raise ValueError(
            "times has no events, which is too few: give a row for each event, with 1 in events if "
            "that is given."
        )
    codes, labels = np.zeros(times.size, np.intp), None
    if groups is not None:
        codes, labels = number_groups(groups)
    rows = groups.index if isinstance(groups, pd.Series) else arguments.index
    rows = pd.RangeIndex(times.size) if rows is None else rows
    bounds = {k: _as_mapping(given[k], labels, rows) for k in ("start", "end")}
    columns = {k: v for k, v in bounds.items() if not isinstance(v, Mapping) and np.ndim(v) > 0}
    for name, values in columns.items():
        check_length(values, name)
    check_aligned(times=given["times"], events=events, groups=groups, **columns)
    systems = _Systems(*_with_listed_systems(codes, labels, bounds), clock)
    start, end = _starts(systems, bounds["start"]), _ends(systems, times, is_event, bounds["end"])
    times, codes = times[is_event], systems.codes[is_event]
    counts = np.bincount(codes, minlength=systems.size)
    if (unknown := (counts == 0) & np.isnan(end)).any():
        raise ValueError(
            f"{systems.name(int(unknown.argmax()))} has neither an event nor an end: give the time "
            "up to which it was watched in end."
        )
    if systems.size > 1 and np.isnan(end).all():
        raise ValueError(
            "No system has an end, so the time that each ran after its last event would be lost, "
            "and the MTBF too low: give the time up to which they were watched as end=. If each "
            f"record does stop at its last event, pass end={_code_of_last_events(arguments)}."
        )
    times = _by_system(times, codes, systems.size)
    has_start = not np.isnan(start).all()
    opened = np.isnan(start) & (clock.kind == DATETIMES)
    if clock.kind == DATETIMES:
        origin = np.where(opened, first_ages(times, counts, if_none=end), start)
    elif has_start or times.min() >= 0:
        origin = np.full(systems.size, np.nan_to_num(start).min(initial=0.0))
    else:
        raise ValueError(
            f"times has negative values ({where(times < 0)}), but with no start the record begins "
            "at 0: give the time at which it began as start=."
        )
    return EventLog(
        ages=times - np.repeat(origin, counts),
        counts=counts,
        start=np.nan_to_num(start - origin),
        end=end - origin,
        opened=opened,
        origin=origin,
        clock=clock,
        has_start=has_start,
        lists_systems=isinstance(bounds["end"], Mapping),
        labels=systems.labels,
    )
