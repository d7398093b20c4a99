"""Kaplan-Meier estimates for whole batches, of the lifetimes and of the censoring times.

Total time on test: rebuild a complete sample from censored and late-entry lifetimes.

Under the null, failures are a Poisson process in total exposure, whatever the censoring and the
entry times. The exposures between failures are then the normalised spacings of a complete sample.
The exposure after the last failure, the open gap, gives one more where it is longer than they are.

The transforms for censoring: how a batch of samples becomes a statistic's input.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from exptests._data.sample import (
    Counted,
    Residuals,
    Sample,
    failed,
    has_entry,
    is_complete,
    one_by_one,
    sort_with_events,
    take,
    weights,
)
from exptests._numerics.batches import count_below, gaps
from exptests._types import Array


def product_limit(events: Array) -> Array:
    """Return the survival estimate just after each sorted observation."""
    factors: Array = events / -np.arange(events.shape[-1], 0.0, -1.0)
    factors += 1.0
    return np.cumprod(factors, axis=-1, out=factors)


@dataclass(frozen=True, eq=False)
class CensoredBatch:
    """Sorted times, each row multiplied by its fitted rate, with their events."""

    y: Array
    events: Array
    last_takes_rest: bool

    @classmethod
    def of(cls, batch: Sample, last_takes_rest: bool) -> "CensoredBatch":
        y, events = sort_with_events(batch.times, failed(batch))
        y *= (events.sum(axis=1) / y.sum(axis=1))[:, None]
        return cls(y, events, last_takes_rest)

    @cached_property
    def survival(self) -> Array:
        return product_limit(self.events)

    @cached_property
    def weights(self) -> Array:
        """The mass of each observation."""
        before = np.ones_like(self.y)
        before[:, 1:] = self.survival[:, :-1]
        weights: Array = before * self.events / np.arange(self.y.shape[1], 0, -1)
        if self.last_takes_rest:
            weights[:, -1] = before[:, -1]
        return weights


class CensoringDistribution:
    """The reverse Kaplan-Meier estimate of one sample, or of each row of a batch.

    Mass that the estimate leaves over means "never censored". Putting it on the largest time
    instead would censor the resamples' tails, and costs most of the power against short tails.
    """

    def __init__(self, times: Array, events: Array) -> None:
        times, events = sort_with_events(times, events)
        cdf = 1.0 - product_limit(~events)
        if times.ndim == 1:
            times, cdf = times[~events], cdf[~events]
        self._cdf = cdf
        self._times = np.concatenate([times, np.full((*times.shape[:-1], 1), np.inf)], axis=-1)

    def quantile(self, levels: Array) -> Array:
        if self._cdf.ndim == 1:
            return np.asarray(self._times[np.searchsorted(self._cdf, levels, side="right")])
        return np.take_along_axis(self._times, count_below(self._cdf, levels, "right"), axis=1)

    def share_before(self, times: Array) -> Array:
        """Return P(censoring < t), for the distribution of one sample."""
        return np.asarray(np.append(0.0, self._cdf)[np.searchsorted(self._times, times)])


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


TOTAL_TIME = "total-time"
KAPLAN_MEIER_FORMS = ("kaplan-meier", "kaplan-meier-plain")
IPCW = "ipcw"
CENSORING_TRANSFORMS = (TOTAL_TIME, *KAPLAN_MEIER_FORMS, IPCW)

Prepared = Array | CensoredBatch


@dataclass(frozen=True)
class CensoringTransform:
    """A named way to allow for censoring, in samples like one with ``n_events`` failures.

    ``open_gap`` says whether total time took one more spacing from that sample's open gap. Times
    are multiplied by a known ``rate``, or else divided by their mean.
    """

    name: str
    n_events: int
    open_gap: bool = False
    rate: float | None = None

    @property
    def weighted(self) -> bool:
        """Whether the statistic sees weights, rather than a rebuilt complete sample."""
        return self.name != TOTAL_TIME

    @property
    def size(self) -> int:
        """The number of values in the rebuilt sample."""
        return self.n_events + self.open_gap

    def of_draws(self) -> "CensoringTransform":
        """Return the transform for null samples, which have a known mean life of 1."""
        return self if self.rate is None else replace(self, rate=1.0)

    def prepare(self, batch: Sample) -> list[tuple[Array, Prepared]]:
        """Return the statistic's input for each sample size, with a mask of its rows."""
        everything = np.ones(len(batch.times), bool)
        if batch.n_obs == 0:  # No resample had a failure.
            return []
        # A row without exposure becomes NaN, which callers treat as an undefined statistic.
        if self.weighted:
            units = one_by_one(batch)
            return [(everything, CensoredBatch.of(units, self.name == "kaplan-meier"))]
        if is_complete(batch) and batch.n_obs == self.size:
            y = np.sort(batch.times, axis=1)
            y /= y.mean(axis=1, keepdims=True) if self.rate is None else 1 / self.rate
            return [(everything, y)]
        return list(self.rebuild_rows(*exposure_gaps(batch, self.n_events)))

    def rebuild_rows(self, exposures: Array, more: Array) -> list[tuple[Array, Array]]:
        """Return what `prepare` gives under total time, from the output of `exposure_gaps`."""
        # A row with as many failures as the data is read as they were; others are cut to fit.
        last = np.where(more, self.open_gap * exposures[:, -1], last_spacing(exposures))
        longer, closed = last > 0, exposures[:, :-1]
        parts = [(~longer, closed), (longer, np.column_stack([closed, last]))]
        return [(rows, rebuild(values[rows], self.rate)) for rows, values in parts if rows.any()]

    def evaluate(self, statistic: Callable[[Prepared], Array], batch: Sample) -> Array:
        """Return the statistic of each row that has enough failures, in the batch's order."""
        parts = self.prepare(batch)
        if len(parts) < 2:
            return statistic(parts[0][1]) if parts else np.empty(0)
        values = np.concatenate([statistic(prepared) for _, prepared in parts])
        return values[np.argsort(np.concatenate([np.flatnonzero(rows) for rows, _ in parts]))]


class _AsDrawn(CensoringTransform):
    def prepare(self, batch: Sample) -> list[tuple[Array, Prepared]]:
        return [(np.ones(len(batch.times), bool), batch.times)]


# For a source whose draws are statistics or curves already.
AS_DRAWN = _AsDrawn("as drawn", 0)
