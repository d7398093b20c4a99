"""Refuse times and events that look mistaken, and columns that should have been given with them.

The evidence is a column's label, which the ``suggests_*`` functions read, or a pattern in its
values. `trend_in_order` alone does not refuse: it warns of times that trend from row to row, as the
successive gaps between the failures of an ageing system do.
"""

import math
import re
from collections.abc import Collection
from functools import lru_cache

import numpy as np
import pandas as pd
from scipy import special

from exptests._base_estimator import MODEL_CALLS
from exptests._data.arguments import Arguments
from exptests._data.columns import MistakenEventsError
from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._types import Array

# A pattern named WORD matches any one word of a label, and one named LABEL matches all its words.
_EVENT_WORD = re.compile(
    r"(un)?cens(or(ed|ing)?)?|cnsr|events?|dead|deaths?|died|deceased|alive|surviv(ed|or)|fustat"
    r"|failed|suspen(ded|sion)|relapsed?|churn(ed)?"
)
# These mark an event only by themselves: smoking_status and heart_failure are covariates.
_EVENT_LABEL = re.compile(
    r"((is|has|vital|unit|surv|survival|os|pfs|rfs|dfs) )?"
    r"(status|stat|state|outcome|observed|fail|fails|failure|broken?|recurrence|arrest|delta|e|d)"
    r"( (status|flag|ind|indicator|code|observed))?"
)
# Many published tables call their event indicator cens or censor, so those are not here.
_CENSORING_WORD = re.compile(r"censored|cnsr|suspen(ded|sion)|alive|surviv(ed|or)|working|running")
# Beside one of these, a word for censoring does not say what 1 means, as in dead_or_alive.
_AMBIGUOUS_WORD = re.compile(r"not|non?|un|or|dead|died|death|failed|failure|event|status")
_QUANTITY_LABEL = re.compile(
    r"qty|quantity|counts?|freq|frequency|n|number in state"
    r"|((n|no|num|number|total) (of )?)?(units|items|parts|devices)"
    r"|(unit|item|part|device) (count|qty|quantity)"
)
_IDENTIFIER_LABEL = re.compile(
    r"unnamed|index|idx|rownames?|row|obs|sn|s n|(.+ )?(id|serial|serialno)( (no|nr|num|number))?"
    r"|(row|unit|case|patient|subject|record) (no|nr|num|number)|usubjid|subjid"
)
_SYSTEM_LABEL = re.compile(
    r"id|(system|machine|unit|serial|asset|engine|vehicle|device|plane)( (id|no|nr|number|name))?"
)

# A pattern in fewer times than this is no evidence of a mistake.
_MIN_TIMES_FOR_PATTERN = 10
# An event indicator has two codes, or three. The first rows rule most other columns out cheaply.
_MAX_INDICATOR_CODES = 3
_N_ROWS_SCREENED = 20
# The number of units of a counted row that are enough to show where a test stopped.
_MAX_UNITS_PER_ROW = 20

# Dates that are written as numbers: years, a spreadsheet's days, Julian days, and 20260630.
_CALENDAR_RANGES = (1900, 2100), (25_000, 60_000), (2.4e6, 2.5e6), (1.9e7, 2.1e7)
# Lifetimes in such a range spread over more than this share of the least, unless their Weibull
# shape is about 100.
_MAX_RELATIVE_RANGE_OF_DATES = 0.06
# Unix times from 2000 to 2040, in seconds down to nanoseconds.
_UNIX_TIME_RANGES = [(9.4e8 * ticks, 2.3e9 * ticks) for ticks in (1, 1e3, 1e6, 1e9)]


def refuse_mistaken_outcome(
    arguments: Arguments, record: Record, chosen: Collection[str] = (), has_threshold: bool = False
) -> None:
    """Refuse reversed events, forgotten columns of events or counts, and dates given as times.

    A column that was ``chosen`` as a covariate is not taken for a forgotten argument. Times far
    from 0 are not taken for dates if the distribution ``has_threshold``, or if entry was given.
    """
    given = arguments.given
    refuse_censoring_as_events(arguments.events_label, record)
    if arguments.X is not None:
        if not arguments.has_events:
            refuse_unused_events(arguments.unassigned_columns, record, chosen)
        accepts_counts = "counts" in given
        if accepts_counts and given["counts"] is None and given.get("weights") is None:
            _refuse_unused_counts(arguments.unassigned_columns, record, chosen)
    if not has_threshold and given.get("entry") is None:
        refuse_timestamps_as_times(record)


def _words(label: str) -> list[str]:
    """Split a label such as ``isCensored`` or ``DEATH_EVENT`` into words, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", label)]


def suggests_events(label: str) -> bool:
    """Say whether the label names the outcome, coded either way."""
    words = _words(label)
    return bool(_EVENT_LABEL.fullmatch(" ".join(words))) or any(map(_EVENT_WORD.fullmatch, words))


def suggests_censoring(label: str) -> bool:
    """Say whether the label means that 1 is a unit that did not fail."""
    words = _words(label)
    names_censoring = any(map(_CENSORING_WORD.fullmatch, words))
    return names_censoring and not any(map(_AMBIGUOUS_WORD.fullmatch, words))


def suggests_quantity(label: str) -> bool:
    """Say whether the label names the number of units in each row."""
    # With a digit, as in N2, it is one of a series of measurements.
    return bool(_QUANTITY_LABEL.fullmatch(" ".join(_words(label)))) and not re.search(r"\d", label)


def suggests_identifier(label: str) -> bool:
    """Say whether the label names row numbers, serial numbers or other identifiers."""
    return bool(_IDENTIFIER_LABEL.fullmatch(" ".join(_words(label))))


def suggests_system(label: str) -> bool:
    """Say whether the label names the system to which each event of a log belongs."""
    return bool(_SYSTEM_LABEL.fullmatch(" ".join(_words(label))))


def suggests_logarithm(label: str) -> bool:
    """Say whether the label names a column that is already a logarithm."""
    return any(word.startswith("log") or word in ("ln", "lg") for word in _words(label))


def refuse_events_as_times(record: Record) -> None:
    """Refuse times that are all 0 or 1."""
    if record.upper is not None or record.n_rows <= _MIN_TIMES_FOR_PATTERN:
        return
    if set(np.unique(record.times)[:3].tolist()) == {0.0, 1.0}:
        raise FitError(
            "times holds only 0 and 1, so it looks like the events: pass the durations. In a "
            "pipeline, give y as the durations, or as a structured array of (event, time). "
            f"Elsewhere, call {MODEL_CALLS}."
        )


def refuse_unused_events(frame: pd.DataFrame, record: Record, chosen: Collection[str] = ()) -> None:
    """Refuse a column that looks like an event indicator, in data that were given no events.

    The columns that were ``chosen`` as covariates are passed over.
    """
    for label, values in frame.items():
        if not _could_be_indicator(values) or label in chosen:
            continue
        rows = np.repeat(
            np.arange(record.n_rows), record.units_per_row.clip(max=_MAX_UNITS_PER_ROW)
        )
        codes = pd.factorize(values)[0][rows]
        if suggests_events(label) or _marks_survivors(codes, record.times[rows]):
            raise MistakenEventsError(
                f"Column {label!r} looks like an event indicator, but no events were given, so "
                "every unit would count as failed: pass it as the events. If all units did fail, "
                "pass events=numpy.ones(len(df))."
            )


def _could_be_indicator(values: pd.Series) -> bool:
    try:
        if values.iloc[:_N_ROWS_SCREENED].nunique() > _MAX_INDICATOR_CODES:
            return False
        return bool(2 <= values.nunique() <= _MAX_INDICATOR_CODES)
    except TypeError:  # Cells that hold lists, in a column that may not be in use.
        return False


def _marks_survivors(codes: Array, times: Array) -> bool:
    """Say whether some code belongs only to units at the last time, as when a test stops.

    At least three units must have it, and half of those at that time.
    """
    is_last = times == times.max()
    codes_only_at_end = np.setdiff1d(codes[is_last], codes[~is_last])
    n_marked = np.isin(codes, codes_only_at_end).sum()
    return bool(not is_last.all() and n_marked >= max(3, is_last.sum() / 2))


def _refuse_unused_counts(frame: pd.DataFrame, record: Record, chosen: Collection[str]) -> None:
    """Refuse a column that looks like numbers of units, in data that were given no counts.

    The columns that were ``chosen`` as covariates are passed over.
    """
    for label, values in frame.items():
        if values.dtype.kind not in "iuf" or label in chosen:
            continue
        # A quantity of 1 is often left blank.
        numbers = values.to_numpy(dtype=np.float64, na_value=1.0)
        if not ((numbers >= 0).all() and (numbers == np.rint(numbers)).all() and numbers.max() > 1):
            continue
        by_label = suggests_quantity(label) and not _rows_are_individuals(frame)
        if by_label or (not values.hasnans and _counts_the_survivors(numbers, record)):
            raise FitError(
                f"Column {label!r} looks like the number of units in each row "
                f"({numbers.sum():,.0f} in all), but each of the {len(values):,} rows would count "
                f"as one unit: pass counts={label!r}. If it is something else, drop it, or name it "
                "in a model's formula=."
            )


def _rows_are_individuals(frame: pd.DataFrame) -> bool:
    """Say whether the rows have several continuous measurements, which units would not share."""
    numbers = frame.select_dtypes("floating")
    is_continuous = (numbers % 1 > 0).any() & (2 * numbers.nunique() > len(frame))
    return bool(is_continuous.sum() > 1)


def _counts_the_survivors(numbers: Array, record: Record) -> bool:
    """Say whether the numbers are 1 for every failure, and the survivors hold most of the total."""
    each_failure_is_one = (numbers[record.events] == 1).all()
    return bool(each_failure_is_one and numbers.min() >= 1 and numbers.sum() > 2 * numbers.size)


def refuse_censoring_as_events(label: str | None, record: Record) -> None:
    """Refuse events that look like a censoring indicator, in which 1 marks a survivor.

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
    raise MistakenEventsError(
        f"{cause} that 1 marks a censored unit. Here 1 is a failure, so {record.n_failures:,} of "
        f"{record.n_units:,} would count as failed: {remedy}. {if_meant}"
    )


def _failures_pile_up_at_the_end(record: Record) -> bool:
    """Say whether the data look like a test that stopped at a set time, with its events reversed.

    All the units at the last time then fail, far more than at any other, while the survivors'
    times are scattered.
    """
    is_last = record.times == record.times.max()
    if record.units_per_row[is_last].sum() < 5 or not record.events[is_last].all():
        return False
    n_failures = record.failure_times()[1]
    survivors_scatter = np.unique(record.times[~record.events]).size >= _MIN_TIMES_FOR_PATTERN
    return bool(survivors_scatter and n_failures[-1] > 3 * n_failures[:-1].max(initial=0))


def refuse_timestamps_as_times(record: Record) -> None:
    """Refuse times that look like dates, unless they come with entry times."""
    if record.entry is None and (evidence := describe_timestamps(record.times)):
        raise FitError(
            f"{evidence}, and not like durations: subtract each unit's start; or, if they are the "
            "times of repeated events, use ProcessCheck().fit(times, start=..., end=...). If they "
            "are ages from new, pass entry=0."
        )


def describe_timestamps(times: Array) -> str | None:
    """Return the first clause of an error if these numbers look like dates, or else None."""
    low, high = times.min(), times.max()
    ranges = list(_UNIX_TIME_RANGES)
    if high - low < _MAX_RELATIVE_RANGE_OF_DATES * low:
        ranges += _CALENDAR_RANGES
    in_a_range = any(start <= low and high <= end for start, end in ranges)
    if not in_a_range or np.unique(times).size < _MIN_TIMES_FOR_PATTERN:
        return None
    return (
        f"times lie only between {low:.10g} and {high:.10g}, so they look like timestamps or dates"
    )


# The p-values below which a trend in the order of the rows gets a warning, and a note.
_MAX_TREND_PVALUE_FOR_WARNING = 1e-4
_MAX_TREND_PVALUE_FOR_NOTE = 0.01
# The z-score that a trend must keep on the two sides of a change point, to count as gradual.
_MIN_GRADUAL_TREND_SCORE = 1.645
# Longer sequences are thinned evenly to this many times before they are ranked.
_MAX_TIMES_RANKED = 2000
# The share of successive differences with one sign from which the times are taken as sorted. It is
# a half in a random sequence, with or without a trend, and nearly all in sorted runs.
_MIN_SORTED_SHARE = 0.7


def trend_in_order(record: Record) -> Messages:
    """Return a warning if the times clearly trend from row to row, or a note if they seem to.

    They may then be the successive gaps between one system's failures, whose order matters. So only
    data of that form are tested: all are failures, except perhaps the last.
    """
    extras = record.entry, record.counts, record.upper, record.groups
    if record.n_rows < _MIN_TIMES_FOR_PATTERN or any(extra is not None for extra in extras):
        return ()
    if not record.events[:-1].all():
        return ()
    if (scores := _savage_scores(record.times[record.events])) is None:
        return ()
    z = _trend_score(scores)
    pvalue = 2 * special.ndtr(-abs(z))
    if pvalue > _MAX_TREND_PVALUE_FOR_NOTE:
        return ()
    events = "" if record.events[-1] else ", events"
    text = (
        f"The times {'grow' if z > 0 else 'shrink'} in the order given (p = {pvalue:.1g}), and "
        "this result ignores their order. If they are the gaps between one system's failures, it "
        f"is {'improving' if z > 0 else 'getting worse'}, whatever is said here of the hazard: "
        f"check it with ProcessCheck().fit(numpy.cumsum(times){events}). If they are batches, one "
        "after the other, make the batch a covariate."
    )
    # One jump and no other trend is what two batches give, when one is listed after the other.
    z_within_sides = _trend_score(scores, _change_point(scores))
    is_gradual = np.sign(z) * z_within_sides > _MIN_GRADUAL_TREND_SCORE
    if pvalue < _MAX_TREND_PVALUE_FOR_WARNING and is_gradual:
        return as_warnings(text)
    return as_notes(text)


def _savage_scores(times: Array) -> Array | None:
    """Return the times' Savage scores in their order; None if they are sorted, even within groups.

    The score of rank r is the expectation of the r-th order statistic of standard exponentials.
    """
    kept = np.arange(0, times.size, math.ceil(times.size / _MAX_TIMES_RANKED))
    signs = np.sign(times[kept[1:]] - times[kept[1:] - 1])
    if abs(signs.sum()) >= (2 * _MIN_SORTED_SHARE - 1) * np.count_nonzero(signs):
        return None
    score_by_rank = np.cumsum(1 / np.arange(kept.size, 0, -1))
    times = times[kept]
    ordered = np.sort(times)
    # Tied times share their mean rank. Ranks count from 0.
    ranks = (ordered.searchsorted(times, "left") + ordered.searchsorted(times, "right") - 1) / 2
    return np.asarray(np.interp(ranks, np.arange(kept.size), score_by_rank))


def _trend_score(scores: Array, change_point: int = 0) -> float:
    """Return r √(n - 1), where r is the correlation of the scores with their positions.

    The positions count both as they are and by their logarithm, in which the log gaps of a
    power-law process are linear. With a ``change_point``, the scores before it and those from it on
    are centred apart, so that a jump there does not count.
    """
    centred = np.array([scores, _positions_in_trend(scores.size)])
    for side in (centred[:, :change_point], centred[:, change_point:]):
        if side.size:
            side -= side.mean(axis=1, keepdims=True)
    (of_scores, product), (_, of_positions) = (centred @ centred.T).tolist()
    if not of_scores * of_positions:
        return 0.0
    return float(product * math.sqrt((scores.size - 1) / (of_scores * of_positions)))


@lru_cache(maxsize=256)
def _positions_in_trend(n: int) -> Array:
    positions = np.arange(1.0, n + 1)
    logs = np.log(positions)
    return np.asarray(positions / positions.std() + logs / logs.std())


def _change_point(scores: Array) -> int:
    """Return the number of scores before the jump in their mean that fits best by least squares."""
    n_before = np.arange(1, scores.size)
    cusum = np.cumsum(scores - scores.mean())[:-1]
    return int(n_before[np.argmax(cusum**2 / (n_before * (scores.size - n_before)))])
