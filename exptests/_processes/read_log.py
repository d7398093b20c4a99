"""Read the arguments of a process check's ``fit`` into an `EventLog`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.arguments import Arguments
from exptests._data.columns import check_length, read_events
from exptests._data.groups import number_groups
from exptests._data.levels import clean_levels
from exptests._data.missing import where
from exptests._data.tables import as_series
from exptests._data.validation import check_aligned
from exptests._design.suspects.names import (
    suggests_censoring,
    suggests_events,
    suggests_quantity,
    suggests_system,
)
from exptests._messages import listed
from exptests._processes.clock import DATETIMES, Clock, read_times
from exptests._processes.event_log import EventLog, first_ages, system_name
from exptests._types import Array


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
