"""Question the times and the events, and the columns that should have been given with them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special, stats

from exptests._calls import MODEL_CALLS
from exptests._data.record import Record
from exptests._design.suspects.names import suggests_censoring, suggests_events, suggests_quantity
from exptests._types import Array

_FIRST_ROWS = 20
# Dates that are written as numbers: years, a spreadsheet's days, Julian days, and 20260630.
_CALENDARS = (1900, 2100), (25_000, 60_000), (2.4e6, 2.5e6), (1.9e7, 2.1e7)
# Lifetimes in such a range spread over more than this share of it, or their shape is about 100.
_NARROW = 0.06
# Unix times from 2000 to 2040, in seconds down to nanoseconds.
_UNIX_TIMES = [(9.4e8 * ticks, 2.3e9 * ticks) for ticks in (1, 1e3, 1e6, 1e9)]
_FEWEST_VALUES = 10
# The p-values at which a trend in the order given gets a warning, and a note.
_PLAIN_TREND, _LIKELY_TREND = 1e-4, 0.01
# The normal score that a trend must keep within the two sides of a step.
_GRADUAL = 1.645
_MOST_RANKED = 2000
# Half of the steps rise in any random sequence, with or without a trend, and most in sorted runs.
_SORTED = 0.7


def refuse_events_as_times(record: Record) -> None:
    if record.upper is not None or record.n_rows <= _FEWEST_VALUES:
        return
    if set(np.unique(record.times)[:3].tolist()) == {0.0, 1.0}:
        raise ValueError(
            "times holds only 0 and 1, so it looks like the events: pass the durations. In a "
            "pipeline, give y as the durations, or as a structured array of (event, time). "
            f"Elsewhere, call {MODEL_CALLS}."
        )


def _marks_survivors(codes: Array, times: Array) -> bool:
    """Say whether one value belongs only to units at the last time, as when a test stops."""
    last = times == times.max()
    only_last = np.setdiff1d(codes[last], codes[~last])
    return bool(not last.all() and np.isin(codes, only_last).sum() >= max(3, last.sum() / 2))


def unused_events(frame: pd.DataFrame, record: Record) -> Iterator[str]:
    """Warn of columns that look like event indicators, in data that were given no events."""
    for label, values in frame.items():
        try:
            few = values.iloc[:_FIRST_ROWS].nunique() <= 3 and 2 <= values.nunique() <= 3
        except TypeError:  # Cells that hold lists, in a column that may not be in use.
            few = False
        if not few:
            continue
        units = np.repeat(np.arange(record.n_rows), record.weights.clip(max=_FIRST_ROWS))
        codes = pd.factorize(values)[0][units]
        if suggests_events(str(label)) or _marks_survivors(codes, record.times[units]):
            yield (
                f"Column {label!r} looks like an event indicator, but no events were given, "
                "so every unit counts as failed. Pass it as the events; or, if all units "
                "did fail, pass events that are all 1."
            )


def unused_counts(frame: pd.DataFrame) -> Iterator[str]:
    """Warn of columns that look like numbers of units, in data that were given no counts."""
    for label, values in frame.items():
        if values.dtype.kind not in "iuf" or not suggests_quantity(str(label)):
            continue
        numbers = values.dropna().to_numpy(dtype=np.float64)
        if (numbers >= 0).all() and (numbers == np.rint(numbers)).all() and (numbers > 1).any():
            yield (
                f"Column {label!r} looks like the number of units in each row "
                f"({numbers.sum():,.0f} in all), but each of the {len(values):,} rows counts as "
                f"one unit. Pass counts={label!r}; or, if it is something else, name it in "
                "formula= or drop it."
            )


def _failures_pile_up_at_the_end(record: Record) -> bool:
    """Say whether all the units of the last time failed, and far more than at any other time."""
    last = record.times == record.times.max()
    if record.weights[last].sum() < 5 or not record.events[last].all():
        return False
    counts = record.failure_times()[1]
    scattered = np.unique(record.times[~record.events]).size >= _FEWEST_VALUES
    return bool(scattered and counts[-1] > 3 * counts[:-1].max(initial=0))


def censoring_as_events(label: str | None, record: Record) -> Iterator[str]:
    """Warn if the events look like a censoring indicator.

    ``label`` is that of the column that was given, unchanged, as the events.
    """
    if record.upper is not None or record.events.all():
        return
    if label is not None and suggests_censoring(label):
        cause = f"events is the column {label!r}, whose name suggests"
    elif _failures_pile_up_at_the_end(record):
        cause = "events has many failures at the very last time, and no survivor, which suggests"
    else:
        return
    remedy = "pass events == 0"
    if label is not None:
        remedy = f"make df['failed'] = df.pop({label!r}) == 0, and pass 'failed'"
    yield (
        f"{cause} that 1 marks a censored unit. Here 1 is a failure, so {record.n_failures:,} of "
        f"{record.n_units:,} count as failed. If that is the wrong way round, {remedy}."
    )


def like_timestamps(times: Array) -> str | None:
    """Return the start of a warning, if these numbers look like dates."""
    low, high = times.min(), times.max()
    ranges = [*_UNIX_TIMES, *(_CALENDARS if high - low < _NARROW * low else ())]
    if not any(a <= low and high <= b for a, b in ranges) or np.unique(times).size < _FEWEST_VALUES:
        return None
    return (
        f"times lie only between {low:.10g} and {high:.10g}, so they look like timestamps or dates"
    )


def timestamps_as_times(record: Record) -> Iterator[str]:
    if record.entry is None and (found := like_timestamps(record.times)):
        yield (
            f"{found}, and not like durations. Subtract each unit's start; or, if they are the "
            "times of repeated events, use ProcessCheck().fit(times, start=..., end=...). If "
            "nothing can fail before a threshold, subtract that."
        )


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


def trend_in_order(record: Record) -> tuple[list[str], list[str]]:
    """Return a warning if the times plainly trend from row to row, or a note if they seem to.

    Only the successive gaps of one system can do so: all are failures, but for an open last one.
    """
    recorded = record.entry, record.counts, record.upper, record.groups
    if record.n_rows < _FEWEST_VALUES or any(part is not None for part in recorded):
        return [], []
    if not record.events[:-1].all():
        return [], []
    if (scores := _scores_in_order(record.times[record.events])) is None:
        return [], []
    score = _trend(scores)
    if (pvalue := 2 * special.ndtr(-abs(score))) > _LIKELY_TREND:
        return [], []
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
    return ([text], []) if pvalue < _PLAIN_TREND and is_gradual else ([], [text])
