"""Read which rows belong together, as one unit's or one cluster's, and their sampling weights.

Read the arguments of ``fit`` together, into a `Record`.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from exptests._data.arguments import Arguments, holds_bounds, read_upper, split_bounds
from exptests._data.columns import (
    check_length,
    clean_levels,
    read_column,
    read_counts,
    read_durations,
    read_events,
    read_numbers,
    refuse_residuals,
    split_structured,
)
from exptests._data.missing_values import MissingValuesError, missing_values, where
from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._messages import as_notes
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

# As a share of the last time: the rounding error of times that were added up.
_SLACK = 1e-9
# A unit's failure ends its rows, so even faulty ones seldom overlap it. In a cluster, many do.
_SHARE_IN_COMPANY, _FEWEST_IN_COMPANY = 0.2, 5
_TAKEN_AS_CLUSTERS = (
    "Many failures came while another row of their group was at risk, so the groups are taken as "
    "clusters of units, and not as single units."
)


def with_weights(record: Record, values: Any) -> Record:
    remedy = "give each row's sampling weight, as one over its chance of being in the sample"
    weights = read_numbers(values, "weights", remedy)
    if (wrong := ~((weights > 0) & np.isfinite(weights))).any():
        raise ValueError(
            f"weights has values that are not positive and finite ({where(wrong)}): remove those "
            "rows, or correct them."
        )
    # Only their ratios matter, and equal ones are a simple sample.
    return replace(record, sampling=weights / weights.max() if np.ptp(weights) else None)


def number_groups(values: Any) -> tuple[Array, Array]:
    """Number the groups in their labels' order, so that the order of the rows does not matter."""
    read_column(values, "groups")
    # As floats, long identifiers would run together.
    column = np.ravel(np.asarray(values))
    try:
        codes, labels = pd.factorize(clean_levels(pd.Series(column)).to_numpy(), sort=True)
    except TypeError:
        raise ValueError(
            "groups holds labels that cannot be compared: give numbers or text, as with "
            ".astype(str)."
        ) from None
    return codes, np.asarray(labels)


def _n_at_risk(groups: Array, start: Array, end: Array, at: Array) -> Array:
    """Count, for each row, the rows of its group that cover this time.

    Complex numbers sort by group first.
    """
    entered, left = (
        np.searchsorted(np.sort(groups + 1j * t), groups + 1j * at) for t in (start, end)
    )
    return np.asarray(entered - left)


def _overlap(label: Any, start: Array, end: Array, n_units: int) -> ValueError:
    order = np.lexsort((end, start))
    first = np.argmax(end[order[:-1]] > start[order[1:]])
    spans = " and ".join(f"({start[i]:g}, {end[i]:g}]" for i in order[first : first + 2])
    others = f", as do those of {n_units - 1:,} more" if n_units > 1 else ""
    return ValueError(
        f"The rows of unit {label!r} in groups overlap, at {spans}{others}, so it would be at risk "
        "twice: start each row where the last one stopped, and remove repeated rows. If the groups "
        "are clusters of units, fit lifelines' CoxPHFitter with cluster_col, and use from_fitted."
    )


def with_groups(record: Record, values: Any, clustered: bool | None) -> Record:
    """Add the groups to a record, as units or as clusters.

    Unless it is given, ``clustered`` is found from whether rows overlap as a cluster's do. A unit
    that goes on after a failure is a cluster too, since its failures may be dependent.
    """
    groups, labels = number_groups(values)
    end = np.where(record.events, record.end, record.times)
    used = (record.weights > 0) & (record.events | (end > record.start))
    own, start, end, failed = groups[used], record.start[used], end[used], record.events[used]
    slack = _SLACK * end.max(initial=0.0)
    overlaps = _n_at_risk(own, start, end, start + slack) > 1
    if overlaps.any() and not clustered:
        company = np.count_nonzero(failed & (_n_at_risk(own, start, end, end - slack) > 1))
        usual = max(_FEWEST_IN_COMPANY, _SHARE_IN_COMPANY * failed.sum())
        if clustered is False or company < usual:
            faulty = np.unique(own[overlaps])
            rows = own == faulty[0]
            raise _overlap(labels[faulty[:1]].tolist()[0], start[rows], end[rows], faulty.size)
        record = record.with_messages(as_notes(_TAKEN_AS_CLUSTERS))
    if overlaps.any():
        recurrent = np.isin(own + 1j * start, (own + 1j * end)[failed & (end > 0)]).any()
    else:
        last = np.zeros(labels.size)
        np.maximum.at(last, own, end)
        recurrent = (failed & (end < last[own])).any()
    clustered = bool(overlaps.any() or recurrent or record.weights.max() > 1)
    return replace(record, groups=groups, clustered=clustered, recurrent=bool(recurrent))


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


def _unpack(times: Any, events: Any, upper: Any, by_row: bool) -> tuple[Any, Any, Any]:
    """Take apart the containers that hold the outcome as well as the times."""
    if holds_bounds(times):
        if events is not None or upper is not None:
            raise ValueError(
                "times holds intervals, which already say which units failed and by when: "
                "leave events and upper out."
            )
        if by_row:
            refuse_unordered(times, "entry or counts")
        times, upper = split_bounds(times)
    elif fields := split_structured(times, "times"):
        if events is not None:
            raise ValueError(
                "times is a structured array that already holds the events: leave events out."
            )
        times, events = fields
    elif fields := split_structured(events, "events"):
        # The y of a pipeline, whose earlier steps made the times.
        events = fields[1]
    if upper is not None and events is not None:
        raise ValueError(
            "upper and events were both given, but upper replaces events: leave events out, and "
            "mark each survivor with an infinite or missing upper."
        )
    return times, events, upper


def refuse_unordered(times: Any, others: str) -> None:
    if isinstance(times, stats.CensoredData):
        raise ValueError(
            f"times is a CensoredData, which does not keep the order of its rows, so {others} "
            "cannot be matched to them: pass the bounds as times and upper=."
        )


def _check_bounds(lower: Array, upper: Array, entry: Array | None) -> None:
    if (upper < lower).any():
        raise ValueError(
            f"upper is less than times ({where(upper < lower)}): give as times the age when the "
            "unit was last seen working, and as upper the age when it was found failed, infinite "
            "or missing if it never was."
        )
    if entry is None:
        return
    if (late := (entry > lower) & ((entry >= upper) | np.isinf(upper))).any():
        raise ValueError(
            f"entry is later than times, and not before a finite upper ({where(late)}): measure "
            "all three from the same origin."
        )


def _check_events(record: Record, argument: str) -> None:
    if record.n_units == 0:
        raise FitError("counts are all zero, so there are no units: give the number in each row.")
    if record.n_failures == 0:
        meaning = "1 (True)" if argument == "events" else "a finite bound"
        raise FitError(
            f"{argument} marks no events: every time is censored, so there is nothing to test. "
            f"Check that {meaning} means a failure."
        )
    if record.n_failures > MAX_OBSERVATIONS:
        raise ValueError(
            f"counts add up to {record.n_failures:,} failures, past the limit of "
            f"{MAX_OBSERVATIONS:,}: test a random subsample."
        )


def read_record(
    times: Any,
    events: Any = None,
    entry: Any = None,
    counts: Any = None,
    upper: Any = None,
    *,
    needs_events: bool = True,
) -> Record:
    """Validate each argument and their alignment; the input's order is kept."""
    refuse_residuals(times)
    labelled = times if isinstance(times, pd.Series) else None
    label = name if isinstance(name := getattr(times, "name", None), str) and name else None
    times, events, upper = _unpack(times, events, upper, entry is not None or counts is not None)

    try:
        units = None if counts is None else read_counts(counts)
        durations, unit = read_durations(times, "times")
        failed = np.ones(durations.size, bool) if events is None else read_events(events, durations)
        if isinstance(entry, Real | timedelta | np.timedelta64):
            entry = np.full(durations.size, entry) if entry else None
        start, entry_unit = (None, unit) if entry is None else read_durations(entry, "entry")
    except MissingValuesError:
        given = {"times": times, "events": events, "entry": entry, "counts": counts, "upper": upper}
        raise missing_values(given) from None
    ends, upper_unit = (None, unit) if upper is None else read_upper(upper, unit)
    times = times if labelled is None else labelled
    check_aligned(times=times, events=events, entry=entry, counts=counts, upper=upper)
    for name, other in (("entry", entry_unit), ("upper", upper_unit)):
        if other != unit:
            raise ValueError(
                f"Only one of times and {name} holds timedeltas, so their units may differ: "
                "pass both as timedeltas or both as numbers."
            )
    if durations.size == 0:
        raise FitError("times is empty, which is too few observations: pass at least 2.")
    if ends is not None:
        _check_bounds(durations, ends, start)
        failed = np.isfinite(ends)
        # A unit was working when it entered.
        durations = durations if start is None else np.maximum(durations, start)
    record = Record(
        durations, failed, start, unit, counts=units, upper=ends, label=label
    ).simplified()
    if needs_events:
        _check_events(record, "events" if upper is None else "upper")
    return record


def read_lifetimes(
    arguments: Arguments, covariates: Sequence[str] = (), needs_events: bool = True
) -> Record:
    """Return the outcome of each row. None of the ``covariates`` may be missing."""
    X, frame, values = arguments.X, arguments.frame, dict(arguments.values)
    groups, weights = values.pop("groups", None), values.pop("weights", None)
    arrays = {
        name: given
        for name, given in arguments.given.items()
        if name not in arguments.labels and hasattr(given, "__len__")
    }
    try:
        if "times" in arguments.labels:
            refuse_residuals(frame[arguments.labels["times"]])
        record = replace(
            read_record(**values, needs_events=needs_events), label=arguments.time_label
        )
        for name, given in (("groups", groups), ("weights", weights), ("X", X)):
            if given is not None:
                refuse_unordered(values["times"], "covariates" if name == "X" else name)
                check_length(frame if name == "X" else given, name)
        if X is not None:
            check_aligned(X=X if isinstance(X, pd.DataFrame | pd.Series) else frame.index, **arrays)
        elif groups is not None or weights is not None:
            check_aligned(**arrays)
        if groups is not None:
            record = with_groups(record, groups, True if values["entry"] is None else None)
        if weights is not None:
            record = with_weights(record, weights)
        if any(frame[label].hasnans for label in covariates):
            raise MissingValuesError
    except MissingValuesError:
        columns = {label: frame[label] for label in covariates}
        raise missing_values(arguments.values, columns, arguments.labels) from None
    return record


def check_exposure(record: Record) -> None:
    """Refuse exact times that leave a unit, or the whole sample, no time at risk."""
    spans = np.where(record.weights > 0, record.times - record.start, 0.0)
    if (spans < 0).any():
        raise ValueError(
            f"entry is later than times ({where(spans < 0)}): measure both from the same "
            "origin, with times as the age at failure or censoring, not the time since entry."
        )
    if not spans.any():
        raise FitError(
            "times are all zero, or all equal to entry, so no unit was ever at risk: "
            "record the times more finely."
        )
