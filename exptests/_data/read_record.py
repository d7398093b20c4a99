"""Validate the arguments of a ``fit`` against each other, and gather them into a `Record`.

`read_record` reads the outcome: times, events, entry, counts and upper bounds. `with_groups` and
`with_weights` add which rows belong together, and how they were sampled. `read_lifetimes` does all
three for the `Arguments` of a call.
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
from exptests._data.missing_values import (
    MissingValuesError,
    describe_positions,
    missing_values_error,
)
from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._messages import as_notes
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

# The overlap of two rows that is put down to rounding error in times that were added up, as a share
# of the last time.
_OVERLAP_TOLERANCE = 1e-9
# Groups whose rows overlap are clusters if this share of the failures, and this number, came while
# another row of the group was at risk. A unit's failure ends its rows, so even faulty rows seldom
# overlap it, whereas in a cluster many do.
_MIN_SHARE_OF_OVERLAPPED_FAILURES = 0.2
_MIN_OVERLAPPED_FAILURES = 5
_TAKEN_AS_CLUSTERS = (
    "Many failures came while another row of their group was at risk, so the groups are taken as "
    "clusters of units, and not as single units."
)


def read_lifetimes(
    arguments: Arguments, covariates: Sequence[str] = (), needs_events: bool = True
) -> Record:
    """Return the record of a call, with its groups and weights.

    ``covariates`` are the labels of further columns, which may have no missing values either.
    """
    X, frame, outcome = arguments.X, arguments.frame, dict(arguments.values)
    other_failures = None
    if arguments.cause is not None:
        outcome["events"], other_failures = arguments.cause.failures(outcome["events"])
    values = dict(outcome)
    groups, weights = outcome.pop("groups", None), outcome.pop("weights", None)
    arrays = {
        name: given
        for name, given in arguments.given.items()
        if name not in arguments.labels and hasattr(given, "__len__")
    }
    try:
        if "times" in arguments.labels:
            refuse_residuals(frame[arguments.labels["times"]])
        record = read_record(**outcome, needs_events=needs_events)
        record = replace(record, label=arguments.time_label, other_failures=other_failures)
        for name, given in (("groups", groups), ("weights", weights)):
            if given is not None:
                _refuse_unordered(outcome["times"], name)
                check_length(given, name)
        if X is not None:
            _refuse_unordered(outcome["times"], "covariates")
            check_length(frame, "X")
            check_aligned(X=X if isinstance(X, pd.DataFrame | pd.Series) else frame.index, **arrays)
        elif any(given is not None for given in (groups, weights, other_failures)):
            check_aligned(**arrays)
        if groups is not None:
            # Without entry times, the rows of a group all start at 0, and so cannot be one unit's.
            clustered = True if outcome["entry"] is None else None
            record = with_groups(record, groups, clustered)
        if weights is not None:
            record = with_weights(record, weights)
        if any(frame[label].hasnans for label in covariates):
            raise MissingValuesError
    except MissingValuesError:
        columns = {label: frame[label] for label in covariates}
        raise missing_values_error(values, columns, arguments.labels) from None
    return record


def read_record(
    times: Any,
    events: Any = None,
    entry: Any = None,
    counts: Any = None,
    upper: Any = None,
    *,
    needs_events: bool = True,
) -> Record:
    """Return the record of these columns, in their order, after validating each and all together.

    With ``needs_events``, data that have no failure are refused.
    """
    refuse_residuals(times)
    series = times if isinstance(times, pd.Series) else None
    name = getattr(times, "name", None)
    label = name if isinstance(name, str) and name else None
    needs_order = entry is not None or counts is not None
    times, events, upper = _unpack_outcome(times, events, upper, needs_order)

    try:
        n_units = None if counts is None else read_counts(counts)
        durations, unit = read_durations(times, "times")
        failed = np.ones(durations.size, bool) if events is None else read_events(events, durations)
        if isinstance(entry, Real | timedelta | np.timedelta64):
            entry = np.full(durations.size, entry) if entry else None
        start, entry_unit = (None, unit) if entry is None else read_durations(entry, "entry")
    except MissingValuesError:
        given = {"times": times, "events": events, "entry": entry, "counts": counts, "upper": upper}
        raise missing_values_error(given) from None
    ends, upper_unit = (None, unit) if upper is None else read_upper(upper, unit)

    # Unpacking a Series of intervals loses its index, which must agree with those of the others.
    indexed_times = times if series is None else series
    check_aligned(times=indexed_times, events=events, entry=entry, counts=counts, upper=upper)
    for argument, other_unit in (("entry", entry_unit), ("upper", upper_unit)):
        if other_unit != unit:
            raise ValueError(
                f"Only one of times and {argument} holds timedeltas, so their units may differ: "
                "pass both as timedeltas or both as numbers."
            )
    if durations.size == 0:
        raise FitError("times is empty, which is too few observations: pass at least 2.")
    if ends is not None:
        _check_bounds(durations, ends, start)
        failed = np.isfinite(ends)
        if start is not None:
            # A unit was working when it entered.
            durations = np.maximum(durations, start)
    record = Record(durations, failed, start, unit, counts=n_units, upper=ends, label=label)
    record = record.simplified()
    _check_numbers_of_units(record)
    if needs_events and not record.n_failures:
        raise _no_failures_error("events" if upper is None else "upper")
    return record


def _unpack_outcome(times: Any, events: Any, upper: Any, needs_order: bool) -> tuple[Any, Any, Any]:
    """Return the times, events and upper bounds, out of any container that holds two of them.

    ``needs_order`` says whether other arguments must be matched to the times by position.
    """
    if holds_bounds(times):
        if events is not None or upper is not None:
            raise ValueError(
                "times holds intervals, which already say which units failed and by when: "
                "leave events and upper out."
            )
        if needs_order:
            _refuse_unordered(times, "entry or counts")
        times, upper = split_bounds(times)
    elif fields := split_structured(times, "times"):
        if events is not None:
            raise ValueError(
                "times is a structured array that already holds the events: leave events out."
            )
        times, events = fields
    elif fields := split_structured(events, "events"):
        # This is the y of a pipeline, whose earlier steps made the times.
        events = fields[1]
    if upper is not None and events is not None:
        raise ValueError(
            "upper and events were both given, but upper replaces events: leave events out, and "
            "mark each survivor with an infinite or missing upper."
        )
    return times, events, upper


def _refuse_unordered(times: object, others: str) -> None:
    """Refuse times that have lost their order, beside the arguments that ``others`` names."""
    if isinstance(times, stats.CensoredData):
        raise ValueError(
            f"times is a CensoredData, which does not keep the order of its rows, so {others} "
            "cannot be matched to them: pass the bounds as times and upper=."
        )


def check_aligned(**arguments: Any) -> None:
    """Refuse arguments whose lengths or pandas indexes differ. Those that are None are skipped."""
    given = [(name, value) for name, value in arguments.items() if value is not None]
    first_name, first = given[0]
    for name, value in given[1:]:
        if len(value) != len(first):
            raise ValueError(
                f"{first_name} and {name} differ in length ({len(first):,} and {len(value):,}): "
                "give one value for each unit in both."
            )
    indexed = [(name, v.index) for name, v in given if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        first_name, first_index = indexed[0]
        if not index.equals(first_index):
            raise ValueError(
                f"The indexes of {first_name} and {name} disagree, so their rows may be "
                "different units: align them with .reindex, or pass .to_numpy() to match "
                "them by position."
            )


def _check_bounds(lower: Array, upper: Array, entry: Array | None) -> None:
    """Refuse intervals that are reversed, or that end before the unit entered."""
    if (upper < lower).any():
        raise ValueError(
            f"upper is less than times ({describe_positions(upper < lower)}): give as times the "
            "age when the unit was last seen working, and as upper the age when it was found "
            "failed, infinite or missing if it never was."
        )
    if entry is None:
        return
    too_late = (entry > lower) & ((entry >= upper) | np.isinf(upper))
    if too_late.any():
        raise ValueError(
            "entry is later than times, and not before a finite upper "
            f"({describe_positions(too_late)}): measure all three from the same origin."
        )


def _no_failures_error(argument: str) -> FitError:
    """Return the error for a test of no failures. ``argument`` is the one that marks them."""
    arguments = "times, events" if argument == "events" else "times, upper=upper"
    return FitError(
        f"{argument} marks no events: every time is censored, so the fit cannot be tested. For a "
        f"lower bound on life, call LifetimeModel('exponential').fit({arguments}).summary(), with "
        "any counts."
    )


def _check_numbers_of_units(record: Record) -> None:
    """Refuse data with no units, or with too many failures."""
    if record.n_units == 0:
        raise FitError("counts are all zero, so there are no units: give the number in each row.")
    if record.n_failures > MAX_OBSERVATIONS:
        raise ValueError(
            f"counts add up to {record.n_failures:,} failures, past the limit of "
            f"{MAX_OBSERVATIONS:,}: test a random subsample."
        )


def check_exposure(record: Record) -> None:
    """Refuse exact times that give a unit a negative time at risk, or the whole sample none."""
    at_risk = np.where(record.units_per_row > 0, record.times - record.start, 0.0)
    if (at_risk < 0).any():
        raise ValueError(
            f"entry is later than times ({describe_positions(at_risk < 0)}): measure both from the "
            "same origin, with times as the age at failure or censoring, not the time since entry."
        )
    if not at_risk.any():
        raise FitError(
            "times are all zero, or all equal to entry, so no unit was ever at risk: "
            "record the times more finely."
        )


def with_weights(record: Record, values: Any) -> Record:
    """Return the record with these sampling weights, scaled so that the largest is 1."""
    remedy = "give each row's sampling weight, as one over its chance of being in the sample"
    weights = read_numbers(values, "weights", remedy)
    if (invalid := ~((weights > 0) & np.isfinite(weights))).any():
        raise ValueError(
            f"weights has values that are not positive and finite ({describe_positions(invalid)}): "
            "remove those rows, or correct them."
        )
    # Only their ratios matter, and equal weights are those of a simple random sample.
    return replace(record, sampling_weights=weights / weights.max() if np.ptp(weights) else None)


def number_groups(values: Any) -> tuple[Array, Array]:
    """Return the number of each row's group, and the label of each group.

    The groups are numbered in their labels' order, so that the order of the rows does not matter.
    """
    # This only validates. It may return floats, in which long identifiers would run together.
    read_column(values, "groups")
    column = np.ravel(np.asarray(values))
    try:
        codes, labels = pd.factorize(clean_levels(pd.Series(column)).to_numpy(), sort=True)
    except TypeError:
        raise ValueError(
            "groups holds labels that cannot be compared: give numbers or text, as with "
            ".astype(str)."
        ) from None
    return codes, np.asarray(labels)


def with_groups(record: Record, values: Any, clustered: bool | None) -> Record:
    """Return the record with these groups, as single units or as clusters.

    ``clustered`` says whether the rows of a group may overlap in time, as a cluster's do and a
    unit's cannot. If it is None, they may do so only if many failures lie in the overlaps.

    The result is marked as clustered if rows do overlap, if a row stands for several units, or if a
    unit goes on after a failure, since its failures may then be dependent.
    """
    all_groups, labels = number_groups(values)
    end = np.where(record.events, record.end, record.times)
    used = (record.units_per_row > 0) & (record.events | (end > record.start))
    groups, failed = all_groups[used], record.events[used]
    start, end = record.start[used], end[used]
    tolerance = _OVERLAP_TOLERANCE * end.max(initial=0.0)
    overlaps = _n_at_risk_in_group(groups, start, end, start + tolerance) > 1
    if overlaps.any() and not clustered:
        ends_in_overlap = _n_at_risk_in_group(groups, start, end, end - tolerance) > 1
        needed = max(_MIN_OVERLAPPED_FAILURES, _MIN_SHARE_OF_OVERLAPPED_FAILURES * failed.sum())
        if clustered is False or np.count_nonzero(failed & ends_in_overlap) < needed:
            faulty = np.unique(groups[overlaps])
            label, rows = labels[faulty[:1]].tolist()[0], groups == faulty[0]
            raise _overlap_error(label, start[rows], end[rows], faulty.size)
        record = record.with_messages(as_notes(_TAKEN_AS_CLUSTERS))
    if overlaps.any():
        # In a cluster, a unit is seen to go on only if a row starts just where a failure ended one.
        failures = _by_group_and_age(groups, end)[failed & (end > 0)]
        recurrent = np.isin(_by_group_and_age(groups, start), failures).any()
    else:
        last_end = np.zeros(labels.size)
        np.maximum.at(last_end, groups, end)
        recurrent = (failed & (end < last_end[groups])).any()
    clustered = bool(overlaps.any() or recurrent or record.units_per_row.max() > 1)
    return replace(record, groups=all_groups, clustered=clustered, recurrent=bool(recurrent))


def _by_group_and_age(groups: Array, ages: Array) -> Array:
    """Return keys that sort by group and then by age, as complex numbers do by their two parts."""
    return np.asarray(groups + 1j * ages)


def _n_at_risk_in_group(groups: Array, start: Array, end: Array, ages: Array) -> Array:
    """Count, for each row i, the rows of its group with start < ``ages[i]`` ≤ end."""
    queries = _by_group_and_age(groups, ages)
    n_entered = np.searchsorted(np.sort(_by_group_and_age(groups, start)), queries)
    n_left = np.searchsorted(np.sort(_by_group_and_age(groups, end)), queries)
    return np.asarray(n_entered - n_left)


def _overlap_error(label: object, start: Array, end: Array, n_faulty_units: int) -> ValueError:
    """Return the error that quotes the first two rows of one unit that overlap."""
    order = np.lexsort((end, start))
    first = np.argmax(end[order[:-1]] > start[order[1:]])
    spans = " and ".join(f"({start[i]:g}, {end[i]:g}]" for i in order[first : first + 2])
    others = f", as do those of {n_faulty_units - 1:,} more" if n_faulty_units > 1 else ""
    return ValueError(
        f"The rows of unit {label!r} in groups overlap, at {spans}{others}, so it would be at risk "
        "twice: start each row where the last one stopped, and remove repeated rows. If the groups "
        "are clusters of units, fit lifelines' CoxPHFitter with cluster_col, and use from_fitted."
    )
