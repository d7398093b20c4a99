"""What the label of a column suggests that it holds.

Refuse mistaken times and events, and columns that should have been given with them.

Notice a trend from row to row, as in the successive gaps of a system that is ageing.
"""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import special, stats

from exptests._base_estimator import MODEL_CALLS
from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._types import Array

_EVENT_WORD = re.compile(
    r"(un)?cens(or(ed|ing)?)?|cnsr|events?|dead|deaths?|died|deceased|alive|surviv(ed|or)|fustat"
    r"|failed|suspen(ded|sion)|relapsed?|churn(ed)?"
)
# These mark an event only by themselves: smoking_status and heart_failure are covariates.
_EVENT_NAME = re.compile(
    r"((is|has|vital|unit|surv|survival|os|pfs|rfs|dfs) )?"
    r"(status|stat|state|outcome|observed|fail|fails|failure|broken?|recurrence|arrest|delta|e|d)"
    r"( (status|flag|ind|indicator|code|observed))?"
)
# Many published tables call their event indicator cens or censor, so those say nothing.
_CENSORING_WORD = re.compile(r"censored|cnsr|suspen(ded|sion)|alive|surviv(ed|or)|working|running")
_EITHER_WAY = re.compile(r"not|non?|un|or|dead|died|death|failed|failure|event|status")
_QUANTITY_NAME = re.compile(
    r"qty|quantity|counts?|freq|frequency|n|number in state"
    r"|((n|no|num|number|total) (of )?)?(units|items|parts|devices)"
    r"|(unit|item|part|device) (count|qty|quantity)"
)
_IDENTIFIER_NAME = re.compile(
    r"unnamed|index|idx|rownames?|row|obs|sn|s n|(.+ )?(id|serial|serialno)( (no|nr|num|number))?"
    r"|(row|unit|case|patient|subject|record) (no|nr|num|number)|usubjid|subjid"
)
_SYSTEM_NAME = re.compile(
    r"id|(system|machine|unit|serial|asset|engine|vehicle|device|plane)( (id|no|nr|number|name))?"
)


def _words(label: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Za-z][a-z]*", label)]


def suggests_events(label: str) -> bool:
    """Say whether the label names the outcome, coded either way."""
    words = _words(label)
    return bool(_EVENT_NAME.fullmatch(" ".join(words))) or any(map(_EVENT_WORD.fullmatch, words))


def suggests_censoring(label: str) -> bool:
    """Say whether the label means that 1 is a unit that did not fail."""
    words = _words(label)
    says_so = any(map(_CENSORING_WORD.fullmatch, words))
    return says_so and not any(map(_EITHER_WAY.fullmatch, words))


def suggests_quantity(label: str) -> bool:
    # With a digit, as in N2, it is one of a series of measurements.
    return bool(_QUANTITY_NAME.fullmatch(" ".join(_words(label)))) and not re.search(r"\d", label)


def suggests_identifier(label: str) -> bool:
    return bool(_IDENTIFIER_NAME.fullmatch(" ".join(_words(label))))


def suggests_system(label: str) -> bool:
    return bool(_SYSTEM_NAME.fullmatch(" ".join(_words(label))))


def suggests_logarithm(label: str) -> bool:
    return any(word.startswith("log") or word in ("ln", "lg") for word in _words(label))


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


_FEWEST_VALUES_TREND_IN_ORDER = 10
# The p-values at which a trend in the order given gets a warning, and a note.
_PLAIN_TREND, _LIKELY_TREND = 1e-4, 0.01
# The normal score that a trend must keep within the two sides of a step.
_GRADUAL = 1.645
_MOST_RANKED = 2000
# Half of the steps rise in any random sequence, with or without a trend, and most in sorted runs.
_SORTED = 0.7


def _scores_in_order(times: Array) -> Array | None:
    """Return Savage's scores of up to 2,000 times; None if they are sorted, even by group."""
    picks = np.arange(0, times.size, -(-times.size // _MOST_RANKED))
    steps = np.sign(times[picks[1:]] - times[picks[1:] - 1])
    if abs(steps.sum()) >= (2 * _SORTED - 1) * np.count_nonzero(steps):
        return None
    expected = np.cumsum(1 / np.arange(picks.size, 0, -1))
    return np.asarray(np.interp(stats.rankdata(times[picks]) - 1, np.arange(picks.size), expected))


def _trend(scores: Array, n_before_step: int = 0) -> float:
    """Return the z-score of the scores' correlation with their positions, on each side of a step.

    The positions count both as they are and by their logarithm, in which the log gaps of a
    power-law process are linear.
    """
    positions = np.arange(1.0, scores.size + 1)
    logs = np.log(positions)
    both = np.array([scores, positions / positions.std() + logs / logs.std()])
    for side in np.split(both, [n_before_step] if n_before_step else [], axis=1):
        side -= side.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.prod(np.sum(both**2, axis=1)))
    return float(np.sum(both[0] * both[1]) * np.sqrt(scores.size - 1) / spread) if spread else 0.0


def _likeliest_step(scores: Array) -> int:
    before = np.arange(1, scores.size)
    sums = np.cumsum(scores - scores.mean())[:-1]
    return int(before[np.argmax(sums**2 / (before * (scores.size - before)))])


def trend_in_order(record: Record) -> Messages:
    """Return a warning if the times plainly trend from row to row, or a note if they seem to.

    Only the successive gaps of one system can do so: all are failures, but for an open last one.
    """
    recorded = record.entry, record.counts, record.upper, record.groups
    if record.n_rows < _FEWEST_VALUES_TREND_IN_ORDER or any(part is not None for part in recorded):
        return ()
    if not record.events[:-1].all():
        return ()
    if (scores := _scores_in_order(record.times[record.events])) is None:
        return ()
    score = _trend(scores)
    if (pvalue := 2 * special.ndtr(-abs(score))) > _LIKELY_TREND:
        return ()
    events = "" if record.events[-1] else ", events"
    text = (
        f"The times {'grow' if score > 0 else 'shrink'} in the order given (p = {pvalue:.1g}), and "
        "this result ignores their order. If they are the gaps between one system's failures, it "
        f"is {'improving' if score > 0 else 'getting worse'}, whatever is said here of the hazard: "
        f"check it with ProcessCheck().fit(numpy.cumsum(times){events}). If they are batches, one "
        "after the other, make the batch a covariate."
    )
    # One step and no more is what two batches give, when one is listed after the other.
    is_gradual = np.sign(score) * _trend(scores, _likeliest_step(scores)) > _GRADUAL
    return as_warnings(text) if pvalue < _PLAIN_TREND and is_gradual else as_notes(text)
