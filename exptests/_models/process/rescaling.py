"""Time rescaling, by which the events of any true model become a Poisson process of rate 1.

`rescale_events` does that for a model of counts in bins.

On that scale, where a record ends depends on its events, since they feed back into the model's
rate. A system's events are then not uniform given its count. But the systems' records, laid
`end_to_end` or pooled by their `total_time_at_risk`, still make one Poisson process.
"""

from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import check_length
from exptests._data.missing_values import refuse_rows
from exptests._data.read_record import check_aligned
from exptests._models.process.history import History, Windows
from exptests._parameter_checks import MAX_OBSERVATIONS, PATTERN_ALPHA
from exptests._types import Array, RandomState
from exptests._work.host import entry_point
from exptests._work.seeds import UNROUNDING, Seed

# A chance of 1 counts as this, so that a bin which has no event all the same has a finite length.
_MAX_CHANCE = 1 - 2.0**-53


@entry_point
def rescale_events(
    counts: Any, expected: Any, binary: bool = False, random_state: RandomState = None
) -> pd.DataFrame:
    """Put the events of a binned model on the time scale on which a true model has a rate of 1.

    Check the result with ``ProcessCheck(rate=1).fit(events, "time", "event")``. A bin is as long
    as its expected count, and its events are drawn uniformly in it. A ``binary`` bin with the
    chance p has the length -log(1 - p), unless an event ends it, at a time that is drawn from the
    exponential distribution cut off at that length.

    Parameters
    ----------
    counts : array-like of shape (n_bins,) or (n_trials, n_bins)
        The number of events in each bin, in order of time.
    expected : array-like of the same shape
        The model's expected count for each bin, which may depend on earlier bins. It is the rate
        times the width of the bin.
    binary : bool, default False
        Whether a bin holds at most one event, as in a logistic model of spikes. ``expected`` is
        then the chance of one. Otherwise the count is Poisson, given the past.
    random_state : int, Generator or RandomState, optional
        The seed for the events' places in their bins. Fix it before you look at the result.

    Returns
    -------
    DataFrame
        The columns ``time`` and ``event``, with a row for each event and a last one for the end of
        the record. The index is each row's bin. Trials have a column ``trial`` too, to pass as
        ``groups``. An event in a bin that expects none, or next to none, has an infinite time, for
        which `ProcessCheck` rejects the model.

    References
    ----------
    Brown, Barbieri, Ventura, Kass and Frank (2002); Haslinger, Pipa and Brown (2010).

    Examples
    --------
    >>> events = rescale_events([0, 2, 1], [0.5, 1.5, 1.0], random_state=0)
    >>> events.index.tolist(), events.event.tolist(), events.time.tolist()[-1]
    ([1, 1, 2, 2], [True, True, True, False], 3.0)
    """
    check_length(counts, "counts")
    check_length(expected, "expected")
    if np.shape(counts) != np.shape(expected) or not np.size(counts):
        raise ValueError(
            f"counts has the shape {np.shape(counts)}, and expected {np.shape(expected)}, but they "
            "must have the same length: give one value for each bin in both. If the model predicts "
            "none for the first bins, leave those out of counts too."
        )
    check_aligned(counts=counts, expected=expected)
    shape = np.shape(counts)
    has_trials = len(shape) == 2 and shape[1] > 1
    n_bins = shape[1] if has_trials else shape[0]
    labels = counts.index if isinstance(counts, pd.Series) else pd.RangeIndex(n_bins, name="bin")
    if len(shape) == 2:
        counts, expected = np.ravel(counts), np.ravel(expected)
    counts, expected = _read_bins(counts, expected, binary)

    occupied = np.flatnonzero(counts)
    of_events = np.repeat(occupied, counts[occupied].astype(np.intp))
    # Even all the bins together would hardly expect an event, if they were like these.
    is_impossible = expected[of_events] * expected.size < PATTERN_ALPHA
    rng = Seed.read(random_state).generator(UNROUNDING)
    lengths, before_end = _lengths_and_places(expected, of_events, binary, rng)
    ends = np.cumsum(lengths.reshape(-1, n_bins), axis=1).ravel()
    last_bins = np.arange(n_bins - 1, ends.size, n_bins)
    times = np.r_[np.where(is_impossible, np.inf, ends[of_events] - before_end), ends[last_bins]]

    bins = np.r_[of_events, last_bins]
    order = np.argsort(bins, kind="stable")
    trials, positions = np.divmod(bins[order], n_bins)
    table = pd.DataFrame({"time": times[order], "event": order < of_events.size}, labels[positions])
    return table.assign(trial=trials) if has_trials else table


def _lengths_and_places(
    expected: Array, of_events: Array, binary: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return each bin's rescaled length, and how long before the end of its bin each event comes.

    ``of_events`` has each event's bin, in order.
    """
    shares = np.sort(of_events + rng.random(of_events.size)) - of_events
    if not binary:
        return expected, (1 - shares) * expected[of_events]
    # An event ends its bin when a uniform share of the bin's chance has passed.
    chances = expected.clip(max=_MAX_CHANCE)
    chances[of_events] *= shares
    return -np.log1p(-chances), np.zeros(of_events.size)


def _read_bins(counts: Any, expected: Any, binary: bool) -> tuple[Array, Array]:
    """Return the counts and the expected counts as numbers, or refuse them."""
    counts, expected = _as_floats(counts, "counts"), _as_floats(expected, "expected")
    for name, values in (("counts", counts), ("expected", expected)):
        refuse_rows(
            np.isnan(values),
            f"{name} has missing values",
            "fill them in, or leave those bins out of both counts and expected",
        )
    refuse_rows(
        (counts < 0) | (counts != np.floor(counts)),
        "counts has values that are negative or not whole numbers",
        "give the number of events in each bin first, and the expected number second",
    )
    refuse_rows(
        (expected < 0) | np.isinf(expected),
        "expected has negative or infinite values",
        "give the expected count of each bin, and not its logarithm or a linear predictor",
    )
    if binary:
        refuse_rows(counts > 1, "counts has several events in one bin", "leave out binary=True")
        refuse_rows(
            expected > 1,
            "expected has values above 1, which are no chances",
            "give each bin's chance of an event, or leave out binary=True",
        )
    if counts.sum() >= MAX_OBSERVATIONS:
        raise ValueError(
            f"counts has {counts.sum():,.0f} events, past the limit of {MAX_OBSERVATIONS:,}: "
            "check a part of the record at a time."
        )
    return counts, expected


def _as_floats(values: Any, name: str) -> Array:
    """Return a column as floats, with NaN for its missing values."""
    check_length(values, name)
    try:
        return np.asarray(pd.Series(values).to_numpy(np.float64, na_value=np.nan))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold one plain number for each bin.") from None


def end_to_end(history: History) -> History:
    """Return one system whose record is those of all the systems, one after another."""
    ends = np.cumsum(history.windows.length)
    ages = history.ages + history.per_event(ends - history.windows.end)
    return _one_system(np.r_[ages, ends[history.ends_at_event]], ends[-1])


def total_time_at_risk(history: History) -> History:
    """Return one system whose age is the time that all the systems were observed up to an age."""
    windows = history.windows
    edges = np.r_[windows.start, windows.end]
    order = np.argsort(edges, kind="stable")
    edges, n_observed = edges[order], np.cumsum(np.where(order < windows.end.size, 1, -1))
    totals = np.append(0.0, np.cumsum(n_observed[:-1] * np.diff(edges)))
    ages = np.sort(np.r_[history.ages, windows.end[history.ends_at_event]])
    return _one_system(np.interp(ages, edges, totals), totals[-1])


def _one_system(ages: Array, end: float) -> History:
    """Return the history of one system from age 0. An event at the ``end`` ends its record."""
    ages = np.sort(ages)
    ends_at_event = ages[-1:] >= end
    n_inside = ages.size - int(ends_at_event[0])
    windows = Windows(np.zeros(1), np.array([end]))
    return History(ages[:n_inside], np.array([n_inside]), windows, ends_at_event, np.zeros(1, int))
