"""Read the arguments of ``fit`` together, into a `Record`."""

from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import (
    read_durations,
    read_events,
    refuse_residuals,
    split_structured,
    where,
)
from exptests._data.record import Record
from exptests._data.sample import Sample, follow_up


def check_aligned(**arguments: Any) -> None:
    """Refuse arguments whose rows cannot be matched by position."""
    given = [(name, value) for name, value in arguments.items() if value is not None]
    first_name, first = given[0]
    for name, value in given[1:]:
        if len(value) != len(first):
            raise ValueError(
                f"{first_name} and {name} differ in length ({len(first):,} and {len(value):,}): "
                "give one value for each unit in both."
            )
    indexed = [(n, v.index) for n, v in given if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise ValueError(
                f"The indexes of {indexed[0][0]} and {name} disagree, so their rows may be "
                "different units: align them with .reindex, or pass .to_numpy() to match "
                "them by position."
            )


def read_record(
    times: Any, events: Any = None, entry: Any = None, *, needs_events: bool = True
) -> Record:
    """Validate each argument and their alignment; the input's order is kept."""
    refuse_residuals(times)
    if fields := split_structured(times, "times"):
        if events is not None:
            raise ValueError(
                "times is a structured array that already holds the events: leave events out."
            )
        times, events = fields
    elif fields := split_structured(events, "events"):
        # The y of a pipeline, whose earlier steps made the times.
        events = fields[1]

    durations, unit = read_durations(times, "times")
    failed = np.ones(durations.size, bool) if events is None else read_events(events)
    start, entry_unit = (None, unit) if entry is None else read_durations(entry, "entry")
    check_aligned(times=times, events=events, entry=entry)
    if entry_unit != unit:
        raise ValueError(
            "Only one of times and entry holds timedeltas, so their units may differ: "
            "pass both as timedeltas or both as numbers."
        )
    if durations.size == 0:
        raise ValueError("times is empty, which is too few observations: pass at least 2.")
    if needs_events and not failed.any():
        raise ValueError(
            "events marks no events: every time is censored, so there is nothing to test. "
            "Check that 1 (True) means a failure."
        )
    return Record(durations, failed, start if start is not None and start.any() else None, unit)


def check_exposure(sample: Sample) -> None:
    """Refuse exact times that leave a unit, or the whole sample, no time at risk."""
    spans = follow_up(sample)
    if (spans < 0).any():
        raise ValueError(
            f"entry is later than times ({where(spans < 0)}): measure both from the same "
            "origin, with times as the age at failure or censoring, not the time since entry."
        )
    if not spans.any():
        raise ValueError(
            "times are all zero, or all equal to entry, so no unit was ever at risk: "
            "record the times more finely."
        )
