"""Refuse mistaken times and events, and columns that should have been given with them."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from exptests._calls import MODEL_CALLS
from exptests._data.record import Record
from exptests._design.suspects.names import suggests_censoring, suggests_events, suggests_quantity
from exptests._errors import FitError
from exptests._types import Array

_FIRST_ROWS = 20
# Dates that are written as numbers: years, a spreadsheet's days, Julian days, and 20260630.
_CALENDARS = (1900, 2100), (25_000, 60_000), (2.4e6, 2.5e6), (1.9e7, 2.1e7)
# Lifetimes in such a range spread over more than this share of it, or their shape is about 100.
_NARROW = 0.06
# Unix times from 2000 to 2040, in seconds down to nanoseconds.
_UNIX_TIMES = [(9.4e8 * ticks, 2.3e9 * ticks) for ticks in (1, 1e3, 1e6, 1e9)]
_FEWEST_VALUES = 10


def refuse_events_as_times(record: Record) -> None:
    if record.upper is not None or record.n_rows <= _FEWEST_VALUES:
        return
    if set(np.unique(record.times)[:3].tolist()) == {0.0, 1.0}:
        raise FitError(
            "times holds only 0 and 1, so it looks like the events: pass the durations. In a "
            "pipeline, give y as the durations, or as a structured array of (event, time). "
            f"Elsewhere, call {MODEL_CALLS}."
        )


def _marks_survivors(codes: Array, times: Array) -> bool:
    """Say whether one value belongs only to units at the last time, as when a test stops."""
    last = times == times.max()
    only_last = np.setdiff1d(codes[last], codes[~last])
    return bool(not last.all() and np.isin(codes, only_last).sum() >= max(3, last.sum() / 2))


def refuse_unused_events(frame: pd.DataFrame, record: Record, chosen: Collection[str] = ()) -> None:
    """Refuse a column that looks like an event indicator, in data that were given no events."""
    for label, values in frame.items():
        try:
            few = values.iloc[:_FIRST_ROWS].nunique() <= 3 and 2 <= values.nunique() <= 3
        except TypeError:  # Cells that hold lists, in a column that may not be in use.
            few = False
        if not few or label in chosen:
            continue
        units = np.repeat(np.arange(record.n_rows), record.weights.clip(max=_FIRST_ROWS))
        codes = pd.factorize(values)[0][units]
        if suggests_events(label) or _marks_survivors(codes, record.times[units]):
            raise FitError(
                f"Column {label!r} looks like an event indicator, but no events were given, so "
                "every unit would count as failed: pass it as the events. If all units did fail, "
                "pass events=numpy.ones(len(df))."
            )


def _counts_the_survivors(numbers: Array, record: Record) -> bool:
    """Say whether each failure is one, and a few rows of survivors hold most of the total."""
    each_failure_is_one = (numbers[record.events] == 1).all()
    return bool(each_failure_is_one and numbers.min() >= 1 and numbers.sum() > 2 * numbers.size)


def _rows_are_individuals(frame: pd.DataFrame) -> bool:
    """Say whether the rows have several measurements, which identical units would not share."""
    numbers = frame.select_dtypes("floating")
    is_measured = (numbers % 1 > 0).any() & (2 * numbers.nunique() > len(frame))
    return bool(is_measured.sum() > 1)


def refuse_unused_counts(frame: pd.DataFrame, record: Record, chosen: Collection[str]) -> None:
    """Refuse a column that looks like numbers of units, in data that were given no counts."""
    for label, values in frame.items():
        if values.dtype.kind not in "iuf" or label in chosen:
            continue
        # A quantity of 1 is often left blank.
        numbers = values.to_numpy(dtype=np.float64, na_value=1.0)
        if not ((numbers >= 0).all() and (numbers == np.rint(numbers)).all() and numbers.max() > 1):
            continue
        by_name = suggests_quantity(label) and not _rows_are_individuals(frame)
        if by_name or (not values.hasnans and _counts_the_survivors(numbers, record)):
            raise FitError(
                f"Column {label!r} looks like the number of units in each row "
                f"({numbers.sum():,.0f} in all), but each of the {len(values):,} rows would count "
                f"as one unit: pass counts={label!r}. If it is something else, drop it, or name it "
                "in a model's formula=."
            )


def _failures_pile_up_at_the_end(record: Record) -> bool:
    """Say whether all the units of the last time failed, and far more than at any other time."""
    last = record.times == record.times.max()
    if record.weights[last].sum() < 5 or not record.events[last].all():
        return False
    counts = record.failure_times()[1]
    scattered = np.unique(record.times[~record.events]).size >= _FEWEST_VALUES
    return bool(scattered and counts[-1] > 3 * counts[:-1].max(initial=0))


def refuse_censoring_as_events(label: str | None, record: Record) -> None:
    """Refuse events that look like a censoring indicator.

    ``label`` is that of the column that was given, unchanged, as the events.
    """
    if record.upper is not None or record.events.all():
        return
    if label is not None and suggests_censoring(label):
        cause = f"events is the column {label!r}, whose name suggests"
        if_meant = "If 1 does mark a failure, rename the column 'failed'."
    elif _failures_pile_up_at_the_end(record):
        cause = "events has many failures at the very last time, and no survivor, which suggests"
        if_meant = (
            "If those units were found failed at a last inspection, give the age at which each was "
            "last seen working as its time, and the inspection's as upper=."
        )
    else:
        return
    remedy = "pass events == 0"
    if label is not None:
        remedy = f"make df['failed'] = df.pop({label!r}) == 0, and pass 'failed'"
    raise FitError(
        f"{cause} that 1 marks a censored unit. Here 1 is a failure, so {record.n_failures:,} of "
        f"{record.n_units:,} would count as failed: {remedy}. {if_meant}"
    )


def like_timestamps(times: Array) -> str | None:
    """Return the start of an error's message, if these numbers look like dates."""
    low, high = times.min(), times.max()
    ranges = [*_UNIX_TIMES, *(_CALENDARS if high - low < _NARROW * low else ())]
    if not any(a <= low and high <= b for a, b in ranges) or np.unique(times).size < _FEWEST_VALUES:
        return None
    return (
        f"times lie only between {low:.10g} and {high:.10g}, so they look like timestamps or dates"
    )


def refuse_timestamps_as_times(record: Record) -> None:
    if record.entry is None and (found := like_timestamps(record.times)):
        raise FitError(
            f"{found}, and not like durations: subtract each unit's start; or, if they are the "
            "times of repeated events, use ProcessCheck().fit(times, start=..., end=...). If they "
            "are ages from new, pass entry=0."
        )
