"""Allow for censoring and late entry: turn a batch of samples into a statistic's input.

A `CensoringTransform` does so in one of two ways.

- *Total time on test*, the default, rebuilds a complete sample. Under a constant hazard, failures
  are a Poisson process in total exposure (time at risk, summed over the units), whatever the
  censoring and the entry times. The exposures between failures are then the normalised spacings of
  a complete exponential sample. The exposure after the last failure, the *open gap*, gives one more
  spacing if it is longer than their mean.
- The published censored forms of a test weight each failure by the Kaplan-Meier estimate, which a
  `CensoredBatch` holds.

The risk sets and exposures of one sample are here too, and the estimate of its censoring
distribution, from which resamples are censored.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.sample import (
    CountedSample,
    Residuals,
    Sample,
    expand_counts,
    failed,
    has_entry,
    is_complete,
    sort_with_events,
    take,
    units_per_time,
)
from exptests._numerics.batches import count_below, gaps
from exptests._types import Array
from exptests._work.host import cached_property

# The values of a test's parameter ``censoring``.
TOTAL_TIME = "total-time"
KAPLAN_MEIER_FORMS = ("kaplan-meier", "kaplan-meier-plain")
IPCW = "ipcw"
CENSORING_TRANSFORMS = (TOTAL_TIME, *KAPLAN_MEIER_FORMS, IPCW)

# Rounding error must not decide whether an open gap of exactly one mean spacing counts.
_OPEN_GAP_TOLERANCE = 1e-9


def _kaplan_meier(events: Array) -> Array:
    """Return the Kaplan-Meier estimate just after each observation, from events in time order.

    After the i-th of n it is the product over j ≤ i of 1 - event_j / (n - j + 1).
    """
    factors: Array = events / -np.arange(events.shape[-1], 0.0, -1.0)
    factors += 1.0
    return np.cumprod(factors, axis=-1, out=factors)


@dataclass(frozen=True, eq=False)
class CensoredBatch:
    """A batch of censored samples, as the published censored forms of a test read it.

    Attributes
    ----------
    y : the sorted times, each sample multiplied by its fitted rate, shape (size, n).
    events : the event indicators, in the same order.
    last_takes_rest : whether the largest time takes all the mass that the Kaplan-Meier estimate
        has left, even if it is censored.
    """

    y: Array
    events: Array
    last_takes_rest: bool

    @classmethod
    def of(cls, batch: Sample, last_takes_rest: bool) -> Self:
        """Sort and scale a batch that has no late entry."""
        y, events = sort_with_events(batch.times, failed(batch))
        rates = events.sum(axis=1) / y.sum(axis=1)
        y *= rates[:, None]
        return cls(y, events, last_takes_rest)

    @cached_property
    def survival(self) -> Array:
        """The Kaplan-Meier estimate just after each time, shape (size, n)."""
        return _kaplan_meier(self.events)

    @cached_property
    def weights(self) -> Array:
        """The mass that the Kaplan-Meier estimate puts on each time, shape (size, n)."""
        survival_before = np.ones_like(self.y)
        survival_before[:, 1:] = self.survival[:, :-1]
        n_at_risk = np.arange(self.y.shape[1], 0, -1)
        masses: Array = survival_before * self.events / n_at_risk
        if self.last_takes_rest:
            masses[:, -1] = survival_before[:, -1]
        return masses


class CensoringDistribution:
    """The reverse Kaplan-Meier estimate of the distribution of the censoring times.

    It is of one sample, or of each row of a batch. Mass that the estimate leaves over means "never
    censored". Putting it on the largest time instead would censor the resamples' tails, and costs
    most of the power against short tails.
    """

    def __init__(self, times: Array, events: Array) -> None:
        times, events = sort_with_events(times, events)
        cdf = 1.0 - _kaplan_meier(~events)
        if times.ndim == 1:
            times, cdf = times[~events], cdf[~events]
        self._cdf = cdf
        never = np.full((*times.shape[:-1], 1), np.inf)
        self._times = np.concatenate([times, never], axis=-1)

    def quantile(self, levels: Array) -> Array:
        """Return the censoring time at each probability, which is infinite for "never censored".

        For a batch, ``levels`` has one row for each sample.
        """
        if self._cdf.ndim == 1:
            return np.asarray(self._times[np.searchsorted(self._cdf, levels, side="right")])
        return np.take_along_axis(self._times, count_below(self._cdf, levels, "right"), axis=1)

    def probability_before(self, times: Array) -> Array:
        """Return P(censoring time < t) at each of the times, for the estimate of one sample."""
        return np.asarray(np.append(0.0, self._cdf)[np.searchsorted(self._times, times)])


def _risk_set_changes(sample: Sample) -> tuple[Array, Array]:
    """Return the ages of all entries and then of all exits, and how many units leave at each.

    Units that enter count as a negative number leaving.
    """
    n_leaving = np.broadcast_to(units_per_time(sample), sample.times.shape)
    if sample.entry is None:
        return sample.times, n_leaving
    return np.hstack([sample.entry, sample.times]), np.hstack([-n_leaving, n_leaving])


def at_risk(sample: Sample, ages: Array) -> Array:
    """Return the size of one sample's risk set just before each age, shape (n_ages,)."""
    times, n_leaving = _risk_set_changes(sample)
    order = np.argsort(times)
    # Summed from the end, so that the last risk sets are accurate however small their weights.
    yet_to_leave = np.append(np.cumsum(n_leaving[order[::-1]])[::-1], 0.0)
    return np.asarray(yet_to_leave[np.searchsorted(times[order], ages)])


def first_entry(sample: Sample) -> float:
    """Return the age at which the first unit of one sample came under observation."""
    ages = np.zeros(1)
    if has_entry(sample):
        ages = np.append(ages, np.unique(_risk_set_changes(sample)[0]))
    n_at_risk_after = at_risk(sample, np.nextafter(ages, np.inf))
    return float(ages[np.argmax(n_at_risk_after > 1e-6)])


def sums_of_minima(values: Array, amounts: Array, ages: Array) -> Array:
    """Return Σ_i amounts[..., i] × min(values[i], age) at each age, shape (..., n_ages).

    ``values`` has shape (n,), and ``amounts`` has shape (..., n).
    """
    order = np.argsort(values)
    values, amounts = values[order], amounts[..., order]
    zero = np.zeros((*amounts.shape[:-1], 1))
    cumulative_products = np.concatenate([zero, np.cumsum(amounts * values, axis=-1)], axis=-1)
    cumulative_amounts = np.concatenate([zero, np.cumsum(amounts, axis=-1)], axis=-1)
    n_below = np.searchsorted(values, ages)
    amount_above = cumulative_amounts[..., -1:] - cumulative_amounts[..., n_below]
    return np.asarray(cumulative_products[..., n_below] + amount_above * ages)


def exposure_until(sample: Sample, ages: Array) -> Array:
    """Return the total time at risk of one sample up to each age, shape (n_ages,)."""
    return sums_of_minima(*_risk_set_changes(sample), ages)


def spacings(y: Array) -> Array:
    """Return the normalised spacings D_i = (n - i + 1)(y_i - y_{i-1}) of sorted rows."""
    return gaps(y) * np.arange(y.shape[-1], 0, -1)


def rebuild_from_spacings(exposures: Array, rate: float | None = None) -> Array:
    """Return the complete sorted samples whose normalised spacings are these, shape (size, n).

    This inverts `spacings`. Each sample is multiplied by a known ``rate``, or else has mean 1.
    """
    n = exposures.shape[1]
    y = np.cumsum(exposures / np.arange(n, 0, -1), axis=1)
    y /= exposures.mean(axis=1, keepdims=True) if rate is None else 1 / rate
    return y


def _cumulative_exposure(batch: Sample) -> tuple[Array, Array]:
    """Return the total exposure up to each entry and exit in time order, and mark the failures.

    Both have shape (size, n), or (size, 2n) with entry times.
    """
    if batch.entry is None and not isinstance(batch, CountedSample):
        times, events = sort_with_events(batch.times, failed(batch))
        return np.cumsum(spacings(times), axis=1), events
    ages, n_leaving = _risk_set_changes(batch)
    order = np.argsort(ages, axis=1, kind="stable")
    n_leaving = np.take_along_axis(n_leaving, order, axis=1)
    n_at_risk = np.cumsum(n_leaving[:, ::-1], axis=1)[:, ::-1].clip(0)
    exposure = np.cumsum(n_at_risk * gaps(np.take_along_axis(ages, order, axis=1)), axis=1)
    events = np.zeros(ages.shape, bool)
    events[:, -batch.n_obs :] = failed(batch)
    return exposure, np.take_along_axis(events, order, axis=1)


def exposure_gaps(batch: Sample, n_events: int) -> tuple[Array, Array]:
    """Return the exposures between the first ``n_events`` failures, and then the open gap.

    Samples with fewer failures are left out, so the shape is (n_kept, n_events + 1). The second
    array, shape (n_kept,), marks the samples with more, whose last gap ends at their next failure.
    """
    exposure, events = _cumulative_exposure(batch)
    n_failed = np.cumsum(events, axis=1)
    has_enough, has_more = n_failed[:, -1] >= n_events, n_failed[:, -1] > n_events
    # A gap ends at a failure or, in one further column, at the end of all exposure.
    ends_gap = np.column_stack([events & (n_failed <= n_events + 1), ~has_more])
    ends_gap &= has_enough[:, None]
    totals = np.column_stack([exposure, exposure[:, -1]])[ends_gap].reshape(-1, n_events + 1)
    if isinstance(batch, Residuals) and batch.after_last is not None:
        # With unequal risks, the hazard that accrued after the last failure in time is spread over
        # the scale of the residuals, and need not follow the largest of them that is a failure. If
        # it exceeds the open gap, it takes that gap's place, and the other gaps shrink to match.
        until_last_failure = totals[:, -1] - batch.after_last[has_enough].sum(axis=1)
        shrinkage = np.minimum(1.0, until_last_failure / totals[:, -2]).clip(0)
        totals[:, :-1] *= shrinkage[:, None]
    return gaps(totals), has_more[has_enough]


def last_spacing(exposures: Array) -> Array:
    """Return the excess of each sample's open gap over its mean gap, or 0 if there is none.

    A short open gap may only mean that the study ended at a failure, so it must not count. By lack
    of memory, the excess of a long one is distributed as the other spacings are.
    """
    mean_gap = exposures.mean(axis=-1)
    excess = exposures[..., -1] - mean_gap
    return np.where(excess > _OPEN_GAP_TOLERANCE * mean_gap, excess, 0.0)


def by_event_count(batch: Sample) -> Iterator[tuple[int, Sample]]:
    """Yield each number of failures that occurs in a batch, with the samples that have it."""
    counts = failed(batch).sum(axis=1)
    for count in np.unique(counts):
        yield int(count), take(batch, counts == count)


# A statistic's input: complete, sorted and scaled samples of shape (size, n), or censored ones.
Prepared = Array | CensoredBatch


@dataclass(frozen=True)
class CensoringTransform:
    """A way to allow for censoring, which treats the data and their resamples alike.

    Attributes
    ----------
    name : one of `CENSORING_TRANSFORMS`.
    n_events : the number of failures in the data.
    open_gap : whether the data's open gap gave one more spacing, under total time on test.
    rate : a known rate, by which the times are multiplied. Without one they are scaled to mean 1.
    """

    name: str
    n_events: int
    open_gap: bool = False
    rate: float | None = None

    @property
    def weighted(self) -> bool:
        """Whether the statistic reads a `CensoredBatch`, rather than a rebuilt complete sample."""
        return self.name != TOTAL_TIME

    @property
    def size(self) -> int:
        """The number of values in the sample that is rebuilt from the data."""
        return self.n_events + self.open_gap

    def for_null_samples(self) -> Self:
        """Return the transform for null samples, in which a known rate is 1."""
        return self if self.rate is None else replace(self, rate=1.0)

    def prepare(self, batch: Sample) -> list[tuple[Array, Prepared]]:
        """Return the statistic's input for each length of sample, after a mask of its rows.

        Under total time on test, samples with too few failures are left out, of the masks too. A
        sample with no exposure becomes NaN, which callers treat as an undefined statistic.
        """
        all_rows = np.ones(len(batch.times), bool)
        if batch.n_obs == 0:  # No resample had a failure.
            return []
        if self.weighted:
            last_takes_rest = self.name == "kaplan-meier"
            return [(all_rows, CensoredBatch.of(expand_counts(batch), last_takes_rest))]
        if is_complete(batch) and batch.n_obs == self.size:
            y = np.sort(batch.times, axis=1)
            y /= y.mean(axis=1, keepdims=True) if self.rate is None else 1 / self.rate
            return [(all_rows, y)]
        return list(self.rebuild_rows(*exposure_gaps(batch, self.n_events)))

    def rebuild_rows(self, exposures: Array, has_more: Array) -> list[tuple[Array, Array]]:
        """Return what `prepare` gives under total time, from the output of `exposure_gaps`."""
        # A sample with as many failures as the data is treated as they were. One with more is cut
        # to the data's size, so it keeps its next spacing only if the data's open gap counted.
        last = np.where(has_more, self.open_gap * exposures[:, -1], last_spacing(exposures))
        keeps_last, closed_gaps = last > 0, exposures[:, :-1]
        by_length = [(~keeps_last, closed_gaps), (keeps_last, np.column_stack([closed_gaps, last]))]
        return [
            (rows, rebuild_from_spacings(values[rows], self.rate))
            for rows, values in by_length
            if rows.any()
        ]

    def evaluate(self, statistic: Callable[[Prepared], Array], batch: Sample) -> Array:
        """Return the statistic of each sample that has enough failures, in the batch's order."""
        by_length = self.prepare(batch)
        if not by_length:
            return np.empty(0)
        values = [statistic(prepared) for _, prepared in by_length]
        if len(values) == 1:
            return values[0]
        positions = np.concatenate([np.flatnonzero(rows) for rows, _ in by_length])
        return np.concatenate(values)[np.argsort(positions)]
