"""The validated sample."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Sample:
    """Lifetimes: one sample of shape (n,), or a batch of shape (size, n) with one a row.

    A `NullSampler` is fitted to one, and may return one.

    Parameters
    ----------
    times : ndarray of float
        When each unit failed or was censored.
    events : ndarray of bool, optional
        True for a failure. None means that every unit failed.
    entry : ndarray of float, optional
        When each unit came under observation. None means at time 0.

    Examples
    --------
    >>> import numpy as np
    >>> sample = Sample(np.array([1.0, 3.0, 4.0]), np.array([True, True, False]))
    >>> sample.n_obs, sample.n_events, sample.rate
    (3, 2, 0.25)
    """

    times: Array
    events: Array | None = None
    entry: Array | None = None
    # Promises that let later steps skip work: rows are sorted and have mean 1.
    _standard: bool = field(default=False, kw_only=True, repr=False)
    # The times were drawn inside rounding cells, so they no longer show a test plan exactly.
    _unrounded: bool = field(default=False, kw_only=True, repr=False)
    _unit: str | None = field(default=None, kw_only=True, repr=False)
    # Of residuals: the part of each that was run up after the last failure in time.
    _after_last: Array | None = field(default=None, kw_only=True, repr=False)

    @property
    def n_obs(self) -> int:
        """The number of units in a sample."""
        return int(self.times.shape[-1])

    @property
    def n_events(self) -> int:
        """The number of failures."""
        return self.times.size if self.events is None else int(np.count_nonzero(self.events))

    @property
    def rate(self) -> float:
        """The maximum-likelihood rate: failures over total exposure."""
        return self.n_events / float(self._follow_up.sum())

    @property
    def _follow_up(self) -> Array:
        return self.times if self.entry is None else self.times - self.entry

    @property
    def _failed(self) -> Array:
        return np.ones(self.times.shape, bool) if self.events is None else self.events

    @property
    def _censored_fraction(self) -> float:
        return 1 - self.n_events / self.n_obs

    @property
    def _cut_off_fraction(self) -> float:
        """The share of units censored in the study's last quarter; a lone one does not count."""
        survivors = np.count_nonzero(~self._failed & (self.times >= 0.75 * self.times.max()))
        return float(survivors / self.n_obs) if survivors > 1 else 0.0

    @property
    def _complete(self) -> bool:
        return self.events is None and self.entry is None

    def _take(self, index: Any) -> Self:
        """Index every array alike; ``None`` makes a batch of one."""
        return replace(
            self,
            times=self.times[index],
            events=None if self.events is None else self.events[index],
            entry=None if self.entry is None else self.entry[index],
            _after_last=None if self._after_last is None else self._after_last[index],
        )

    def _simplified(self) -> Self:
        """Drop events that are all failures and entry times that are all 0."""
        return replace(
            self,
            events=None if self.events is None or self.events.all() else self.events,
            entry=None if self.entry is None or not self.entry.any() else self.entry,
        )

    def _canonical_order(self, *tie_breakers: Array) -> Array:
        """An order that depends on the values alone, so that a seed ignores the input's order."""
        entry = () if self.entry is None else (self.entry,)
        order: Array = np.lexsort((*tie_breakers, *entry, ~self._failed, self.times))
        return order


def sort_with_events(times: Array, events: Array) -> tuple[Array, Array]:
    """Sort along the last axis, with failures before censorings at a tied time."""
    # Non-negative floats sort as their bits do. Shifting out the sign makes room for the
    # indicator, and one plain sort is four times as fast as an argsort and two gathers.
    one = np.uint64(1)
    keys = np.ascontiguousarray(times, dtype=np.float64).view(np.uint64) << one
    keys |= ~events
    keys.sort(axis=-1)
    return (keys >> one).view(np.float64), (keys & one) == 0
