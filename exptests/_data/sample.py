"""The samples that statistics read: exact lifetimes, each a failure or a right-censored time.

`Sample` is public, and holds only times, events and entry times. Its private subclasses add what
residuals and counted rows need. The functions here take any of them, and supply the default of
each field that is None.
"""

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array

# A dataclass whose arrays all have the same rows, such as a `Sample` or a `Record`.
_Rows = TypeVar("_Rows", bound=Any)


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
        return self.n_events / float((follow_up(self) * units_per_time(self)).sum())


class ImputedSample(Sample):
    """A sample whose times were imputed inside their rounding cells.

    Its censoring times need not agree exactly with the test plan that produced the data.
    """


@dataclass(frozen=True, eq=False)
class Residuals(Sample):
    """A sample of Cox-Snell residuals: each time is a unit's fitted cumulative hazard.

    ``after_last``, shaped like ``times``, is the part of each residual that accrued after the last
    failure on the original time scale.
    """

    after_last: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CountedSample(Residuals):
    """A sample in which each failure is one unit, and a censored time stands for ``counts`` units.

    A count may be fractional. A negative count stands for units that enter observation at that
    time, instead of leaving it.
    """

    counts: Array


def units_per_time(sample: Sample) -> Array | float:
    """Return the number of units that each time stands for, or 1.0 if there are no counts."""
    return sample.counts if isinstance(sample, CountedSample) else 1.0


def n_units(sample: Sample) -> float:
    """Return the number of units in one sample, allowing for counts."""
    return float(sample.counts.clip(0).sum()) if isinstance(sample, CountedSample) else sample.n_obs


def failed(sample: Sample) -> Array:
    """Return the event indicators, as booleans shaped like the times."""
    return np.ones(sample.times.shape, bool) if sample.events is None else sample.events


def follow_up(sample: Sample) -> Array:
    """Return each unit's time at risk, from its entry to its failure or censoring."""
    return sample.times if sample.entry is None else sample.times - sample.entry


def has_entry(sample: Sample) -> bool:
    """Say whether there is late entry, given either as entry times or as negative counts."""
    return sample.entry is not None or bool(np.any(units_per_time(sample) < 0))


def is_complete(sample: Sample) -> bool:
    """Say whether the sample has neither events nor entry times. See `simplified`."""
    return sample.events is None and sample.entry is None


def simplified(sample: Sample) -> Sample:
    """Drop events that are all failures and entry times that are all 0."""
    return replace(
        sample,
        events=None if sample.events is None or sample.events.all() else sample.events,
        entry=None if sample.entry is None or not sample.entry.any() else sample.entry,
    )


def take(rows: _Rows, index: Any) -> _Rows:
    """Apply one NumPy index to every array of a sample or a record.

    An ``index`` of None adds an axis, and so makes one sample into a batch of one.
    """
    fields = vars(rows).items()
    arrays = {name: value[index] for name, value in fields if isinstance(value, np.ndarray)}
    return replace(rows, **arrays)


def check_expandable(total: float, what: str, remedy: str) -> None:
    """Refuse to expand counts into ``total`` single units, if that is too many to hold.

    ``what`` names the method that needs the expansion.
    """
    if total > MAX_OBSERVATIONS:
        raise FitError(
            f"counts add up to {total:,.0f} units, past the limit of {MAX_OBSERVATIONS:,} for "
            f"{what}, which takes them one by one: {remedy}."
        )


def expand_counts(sample: Sample) -> Sample:
    """Expand a counted sample to one time for each unit. No count may be negative.

    The samples of a batch must end up equally long, so the counts of each one's survivors are
    scaled to give the batch's mean number of units.
    """
    if not isinstance(sample, CountedSample):
        return sample
    events = failed(sample)
    n_wanted = round(float(sample.counts.sum(axis=-1).mean()))
    check_expandable(n_wanted, "a null_sampler or a published form", "leave both at their defaults")
    survivors = np.where(events, 0.0, sample.counts)
    survivors[..., -1] += 1e-12  # A sample with no survivors must not divide by zero.
    n_survivors = (n_wanted - events.sum(axis=-1, keepdims=True)).clip(0)
    survivors *= n_survivors / survivors.sum(axis=-1, keepdims=True)
    # Rounding the running totals makes fractional counts whole, and keeps their sum.
    totals = np.rint(np.cumsum(survivors + events, axis=-1) + 1e-6).astype(np.intp)
    repeats = np.diff(totals, prepend=0).ravel()
    positions = np.repeat(np.arange(totals.size), repeats).reshape(*totals.shape[:-1], -1)
    entry = None if sample.entry is None else sample.entry.ravel()[positions]
    return Sample(sample.times.ravel()[positions], events.ravel()[positions], entry)


def canonical_order(sample: Sample, *tie_breakers: Array) -> Array:
    """Return the order that sorts one sample by its values alone.

    A seeded result then does not depend on the order of the input. At a tied time, failures come
    first. Further ties are broken by the entry times, and then by ``tie_breakers``, last to first.
    """
    order = np.argsort(sample.times)
    # Sorting by every key is slow, so only the tied times are.
    equals_next = np.diff(sample.times[order]) == 0
    is_tied = np.append(equals_next, False) | np.append(False, equals_next)
    tied_rows = np.sort(order[is_tied])
    entry = () if sample.entry is None else (sample.entry,)
    keys = (*tie_breakers, *entry, ~failed(sample), sample.times)
    order[is_tied] = tied_rows[np.lexsort([key[tied_rows] for key in keys])]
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
