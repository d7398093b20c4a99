"""Kaplan-Meier estimates for whole batches, of the lifetimes and of the censoring times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._data.sample import Sample, failed, sort_with_events
from exptests._numerics.rows import count_below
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
