"""Total time on test: rebuild a complete sample from censored and late-entry lifetimes.

Under the null, failures are a Poisson process in total exposure, whatever the censoring and the
entry times. The exposures between failures are then the normalised spacings of a complete sample.
"""

from collections.abc import Iterator

import numpy as np

from exptests._data.sample import Sample, sort_with_events
from exptests._numerics.rows import gaps
from exptests._types import Array


def spacings(y: Array) -> Array:
    """D_i = (n - i + 1)(y_i - y_{i-1}) of sorted rows."""
    return gaps(y) * np.arange(y.shape[-1], 0, -1)


def _exposure_path(batch: Sample) -> tuple[Array, Array]:
    """The total exposure at each entry and exit in time order, and which of them are failures."""
    if batch.entry is None:
        times, events = sort_with_events(batch.times, batch._failed)
        return np.cumsum(spacings(times), axis=1), events
    n = batch.n_obs
    moments = np.hstack([batch.entry, batch.times])
    order = np.argsort(moments, axis=1)
    change = np.where(order < n, 1, -1)
    at_risk = np.cumsum(change, axis=1) - change
    exposure = np.cumsum(at_risk * gaps(np.take_along_axis(moments, order, axis=1)), axis=1)
    events = np.hstack([np.zeros_like(batch._failed), batch._failed])
    return exposure, np.take_along_axis(events, order, axis=1)


def rebuild(batch: Sample, n_events: int) -> Array:
    """Complete samples, sorted and with mean 1, from the first ``n_events`` failures of each row.

    Rows with fewer failures are left out: a statistic's law depends on the sample size, so
    samples are compared at one size only.
    """
    if batch._complete and batch.n_obs == n_events:
        if batch._standard:
            return batch.times
        y = np.sort(batch.times, axis=1)
        y /= y.mean(axis=1, keepdims=True)
        return y
    exposure, events = _exposure_path(batch)
    counts = np.cumsum(events, axis=1)
    wanted = events & (counts <= n_events) & (counts[:, -1:] >= n_events)
    totals = exposure[wanted].reshape(-1, n_events)
    y = np.cumsum(gaps(totals) / np.arange(n_events, 0, -1), axis=1)
    y *= n_events / totals[:, -1:]
    return y


def by_event_count(batch: Sample) -> Iterator[tuple[int, Sample]]:
    """The rows of a batch, grouped by their number of failures."""
    counts = batch._failed.sum(axis=1)
    for count in np.unique(counts):
        yield int(count), batch._take(counts == count)


def _sum_of_minima(values: Array, moments: Array) -> Array:
    values = np.sort(values)
    below = np.searchsorted(values, moments)
    return np.asarray(np.append(0.0, np.cumsum(values))[below] + (values.size - below) * moments)


def exposure_until(sample: Sample, moments: Array) -> Array:
    """The total time at risk of one sample up to each moment."""
    exposure = _sum_of_minima(sample.times, moments)
    return exposure if sample.entry is None else exposure - _sum_of_minima(sample.entry, moments)


def at_risk(sample: Sample, moments: Array) -> Array:
    """How many units of one sample are under observation just before each moment."""
    gone = np.searchsorted(np.sort(sample.times), moments)
    if sample.entry is None:
        return np.asarray(sample.n_obs - gone)
    return np.asarray(np.searchsorted(np.sort(sample.entry), moments) - gone)
