"""Total time on test: rebuild a complete sample from censored and late-entry lifetimes.

Under the null, failures are a Poisson process in total exposure, whatever the censoring and the
entry times. The exposures between failures are then the normalised spacings of a complete sample.
The exposure after the last failure, the open gap, gives one more where it is longer than they are.
"""

from collections.abc import Iterator

import numpy as np

from exptests._data.sample import (
    Counted,
    Residuals,
    Sample,
    failed,
    has_entry,
    sort_with_events,
    take,
    weights,
)
from exptests._numerics.rows import gaps
from exptests._types import Array

# Rounding error must not decide whether an open gap of exactly one mean spacing counts.
_TIE_TOLERANCE = 1e-9


def spacings(y: Array) -> Array:
    """Return the normalised spacings D_i = (n - i + 1)(y_i - y_{i-1}) of sorted rows."""
    return gaps(y) * np.arange(y.shape[-1], 0, -1)


def _moves(sample: Sample) -> tuple[Array, Array]:
    """Return each entry and exit, and how many units leave then; entrants count as negative."""
    leaving = np.broadcast_to(weights(sample), sample.times.shape)
    if sample.entry is None:
        return sample.times, leaving
    return np.hstack([sample.entry, sample.times]), np.hstack([-leaving, leaving])


def _exposure_path(batch: Sample) -> tuple[Array, Array]:
    """Return the total exposure at each entry and exit in time order, and mark the failures."""
    if batch.entry is None and not isinstance(batch, Counted):
        times, events = sort_with_events(batch.times, failed(batch))
        return np.cumsum(spacings(times), axis=1), events
    ages, leaving = _moves(batch)
    order = np.argsort(ages, axis=1, kind="stable")
    leaving = np.take_along_axis(leaving, order, axis=1)
    present = np.cumsum(leaving[:, ::-1], axis=1)[:, ::-1].clip(0)
    exposure = np.cumsum(present * gaps(np.take_along_axis(ages, order, axis=1)), axis=1)
    events = np.zeros(ages.shape, bool)
    events[:, -batch.n_obs :] = failed(batch)
    return exposure, np.take_along_axis(events, order, axis=1)


def exposure_gaps(batch: Sample, n_events: int) -> tuple[Array, Array]:
    """Return the exposures up to each of the first ``n_events`` failures, and then the open gap.

    Rows with fewer failures are left out. The second array marks the rows with more, whose open
    gap ends in a failure.
    """
    exposure, events = _exposure_path(batch)
    counts = np.cumsum(events, axis=1)
    more = counts[:, -1] > n_events
    wanted = events & (counts <= n_events + 1)
    # One more column closes the rows that have no further failure.
    enough = counts[:, -1] >= n_events
    wanted = np.column_stack([wanted, ~more]) & enough[:, None]
    totals = np.column_stack([exposure, exposure[:, -1]])[wanted].reshape(-1, n_events + 1)
    if isinstance(batch, Residuals) and batch.after_last is not None:
        # Unequal risks smear a silence over the residuals' scale, so the longer reading counts.
        before = totals[:, -1] - batch.after_last[enough].sum(axis=1)
        totals[:, :-1] *= np.minimum(1.0, before / totals[:, -2]).clip(0)[:, None]
    return gaps(totals), more[enough]


def last_spacing(exposures: Array) -> Array:
    """Return what each row's open gap has beyond an equal share of all its exposure, or else 0.

    A short open gap may only mean that the study ended at a failure, so it must not count. By
    lack of memory, what a long one has to spare is distributed as the other spacings are.
    """
    share = exposures.mean(axis=-1)
    spare = exposures[..., -1] - share
    return np.where(spare > _TIE_TOLERANCE * share, spare, 0.0)


def rebuild(exposures: Array, rate: float | None = None) -> Array:
    """Return the complete sorted samples with these spacings: times ``rate``, or of mean 1."""
    n = exposures.shape[1]
    y = np.cumsum(exposures / np.arange(n, 0, -1), axis=1)
    y /= exposures.mean(axis=1, keepdims=True) if rate is None else 1 / rate
    return y


def by_event_count(batch: Sample) -> Iterator[tuple[int, Sample]]:
    """Yield the rows of a batch, grouped by their number of failures."""
    counts = failed(batch).sum(axis=1)
    for count in np.unique(counts):
        yield int(count), take(batch, counts == count)


def sums_of_minima(values: Array, amounts: Array, ages: Array) -> Array:
    """Return Σ amount × min(value, age), shape (..., n_times), for each row of ``amounts``."""
    order = np.argsort(values)
    values, amounts = values[order], amounts[..., order]
    below, zero = np.searchsorted(values, ages), np.zeros((*amounts.shape[:-1], 1))
    spent = np.concatenate([zero, np.cumsum(amounts * values, axis=-1)], axis=-1)
    gone = np.concatenate([zero, np.cumsum(amounts, axis=-1)], axis=-1)
    return np.asarray(spent[..., below] + (gone[..., -1:] - gone[..., below]) * ages)


def exposure_until(sample: Sample, ages: Array) -> Array:
    """Return the total time at risk of one sample up to each age."""
    return sums_of_minima(*_moves(sample), ages)


def first_entry(sample: Sample) -> float:
    """Return the time at which the first unit of one sample came under observation."""
    ages = np.append(0.0, np.unique(_moves(sample)[0])) if has_entry(sample) else np.zeros(1)
    return float(ages[np.argmax(at_risk(sample, np.nextafter(ages, np.inf)) > 1e-6)])


def at_risk(sample: Sample, ages: Array) -> Array:
    """Return the size of one sample's risk set just before each age, shape (n_times,)."""
    times, leaving = _moves(sample)
    order = np.argsort(times)
    # Summed from the end, so that the last few keep their digits however small their weights.
    to_leave = np.append(np.cumsum(leaving[order[::-1]])[::-1], 0.0)
    return np.asarray(to_leave[np.searchsorted(times[order], ages)])
