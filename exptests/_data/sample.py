"""What a statistic reads: exact lifetimes, each a failure or a right-censored time."""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

Rows = TypeVar("Rows", bound=Any)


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
        return self.n_events / float((follow_up(self) * weights(self)).sum())


class Unrounded(Sample):
    """Times that were placed inside rounding cells, and so no longer show a test plan exactly."""


@dataclass(frozen=True, eq=False)
class Residuals(Sample):
    """A sample of Cox-Snell residuals.

    ``after_last`` is the part of each that was run up after the last failure in time.
    """

    after_last: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Counted(Residuals):
    """A sample in which each failure is one unit, and a censored time stands for ``counts`` units.

    A count may be fractional. A negative one is of units that come under observation then.
    """

    counts: Array


def weights(sample: Sample) -> Array | float:
    return sample.counts if isinstance(sample, Counted) else 1.0


def n_units(sample: Sample) -> float:
    return float(sample.counts.clip(0).sum()) if isinstance(sample, Counted) else sample.n_obs


def has_entry(sample: Sample) -> bool:
    return sample.entry is not None or bool(np.any(weights(sample) < 0))


def check_one_by_one(total: float, what: str, remedy: str) -> None:
    if total > MAX_OBSERVATIONS:
        raise FitError(
            f"counts add up to {total:,.0f} units, past the limit of {MAX_OBSERVATIONS:,} for "
            f"{what}, which takes them one by one: {remedy}."
        )


def one_by_one(sample: Sample) -> Sample:
    """Expand a counted sample to one value for each unit.

    No count may be negative. In a batch, the survivors are scaled to a common number.
    """
    if not isinstance(sample, Counted):
        return sample
    events, n = failed(sample), round(float(sample.counts.sum(axis=-1).mean()))
    check_one_by_one(n, "a null_sampler or a published form", "leave both at their defaults")
    alive = np.where(events, 0.0, sample.counts)
    alive[..., -1] += 1e-12
    alive *= (n - events.sum(axis=-1, keepdims=True)).clip(0) / alive.sum(axis=-1, keepdims=True)
    totals = np.rint(np.cumsum(alive + events, axis=-1) + 1e-6).astype(np.intp)
    cells = np.repeat(np.arange(totals.size), np.diff(totals, prepend=0).ravel())
    cells = cells.reshape(*totals.shape[:-1], -1)
    entry = None if sample.entry is None else sample.entry.ravel()[cells]
    return Sample(sample.times.ravel()[cells], events.ravel()[cells], entry)


def follow_up(sample: Sample) -> Array:
    return sample.times if sample.entry is None else sample.times - sample.entry


def failed(sample: Sample) -> Array:
    return np.ones(sample.times.shape, bool) if sample.events is None else sample.events


def is_complete(sample: Sample) -> bool:
    return sample.events is None and sample.entry is None


def take(rows: Rows, index: Any) -> Rows:
    """Index every array of a sample or a record alike; ``None`` makes a batch of one."""
    arrays = {k: v[index] for k, v in vars(rows).items() if isinstance(v, np.ndarray)}
    return replace(rows, **arrays)


def simplified(sample: Sample) -> Sample:
    """Drop events that are all failures and entry times that are all 0."""
    return replace(
        sample,
        events=None if sample.events is None or sample.events.all() else sample.events,
        entry=None if sample.entry is None or not sample.entry.any() else sample.entry,
    )


def canonical_order(sample: Sample, *tie_breakers: Array) -> Array:
    """Return an order set by the values alone, so that a seed ignores the input's order."""
    entry = () if sample.entry is None else (sample.entry,)
    order = np.argsort(sample.times)
    same = np.diff(sample.times[order]) == 0
    # Sorting by every key is slow, so only the tied times are.
    tied = np.append(same, False) | np.append(False, same)
    rows, keys = np.sort(order[tied]), (*tie_breakers, *entry, ~failed(sample), sample.times)
    order[tied] = rows[np.lexsort([key[rows] for key in keys])]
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
