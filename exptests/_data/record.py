"""What the user recorded, and in what way. No statistic reads it: it is made into a `Sample`.

Decide whether a step is coarse enough to distort what is made for continuous times.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from exptests._data.rounding_step import Grid, distinct_values
from exptests._data.sample import Counted, Sample, simplified, take
from exptests._messages import Messages
from exptests._types import Array

_ENOUGH_SURVIVORS = 200_000


@dataclass(frozen=True, eq=False)
class Record:
    """Validated rows. ``unit`` is ``"day"`` if the times were timedeltas.

    A row stands for ``counts`` units. With ``upper``, a failure lies in (``times``, ``upper``].
    With a ``grid``, the times are rounded, and are read as it says.
    ``groups`` numbers the rows of one unit, or of one cluster if they are ``clustered``, as they
    are if a unit has ``recurrent`` failures. ``sampling`` holds sampling weights.
    """

    times: Array
    events: Array
    entry: Array | None = None
    unit: str | None = None
    grid: Grid | None = None
    counts: Array | None = None
    upper: Array | None = None
    groups: Array | None = None
    clustered: bool = False
    recurrent: bool = False
    sampling: Array | None = None
    # The step of times that count as exact, since it is too fine to matter.
    fine_step: float | None = None
    # What was inferred in reading it, and what looked mistaken.
    messages: Messages = ()
    # What the user calls the times.
    label: str | None = None

    @property
    def n_rows(self) -> int:
        return self.times.size

    @property
    def weights(self) -> Array:
        return np.ones(self.n_rows, np.int64) if self.counts is None else self.counts

    @property
    def start(self) -> Array:
        return np.zeros(self.n_rows) if self.entry is None else self.entry

    @property
    def end(self) -> Array:
        """The upper bound of each row's lifetime, as recorded: infinite for a survivor."""
        return np.where(self.events, self.times, np.inf) if self.upper is None else self.upper

    @property
    def first_age(self) -> float:
        """The youngest age at which any unit was under observation."""
        return float(self.start[self.weights > 0].min())

    @property
    def last_age(self) -> float:
        """The oldest age at which any unit was seen, working or failed."""
        return float(np.where(self.events, self.end, self.times)[self.weights > 0].max())

    @property
    def exposure(self) -> float:
        """The total time at risk, with the times at face value."""
        return float(np.sum(self.weights * (self.times - self.start)))

    @property
    def n_units(self) -> int:
        return self.n_rows if self.counts is None else int(self.counts.sum())

    @property
    def n_observed(self) -> int:
        """The number of units, where several rows may be one unit's."""
        if self.groups is None or self.clustered:
            return self.n_units
        return int(np.count_nonzero(np.bincount(self.groups, self.weights)))

    @property
    def is_simple_sample(self) -> bool:
        """Whether the units are independent, and count alike."""
        return not self.clustered and self.sampling is None

    @property
    def n_failures(self) -> int:
        return int(np.sum(self.events if self.counts is None else self.counts[self.events]))

    @property
    def weighted_failures(self) -> Array:
        """The number of failures in each row, times its sampling weight."""
        failures = self.weights * self.events
        return np.asarray(failures * (1.0 if self.sampling is None else self.sampling))

    @property
    def is_grouped(self) -> bool:
        return self.grid is not None or self.upper is not None

    def with_messages(self, messages: Messages) -> Self:
        return replace(self, messages=self.messages + messages)

    def simplified(self) -> Self:
        """Drop entry times that are all 0, counts that are all 1, and bounds that are all exact."""
        used, upper = self.weights > 0, self.upper
        wide = upper is not None and (used & self.events & (upper > self.times)).any()
        return replace(
            self,
            entry=self.entry if self.entry is not None and self.entry[used].any() else None,
            counts=None if self.counts is None or (self.counts == 1).all() else self.counts,
            upper=upper if wide else None,
        )

    def repeated(self, repeats: Array) -> tuple[Self, Array]:
        """Repeat each row so many times, and also return the row that each copy came from."""
        rows = np.repeat(np.arange(self.n_rows), repeats)
        return take(replace(self, counts=None), rows), rows

    def stand_in(self) -> tuple[Self, Array]:
        """Repeat the counted rows, for checking the covariates. Very many survivors are thinned."""
        survivors = self.n_units - self.n_failures
        share = min(1.0, (_ENOUGH_SURVIVORS + self.n_rows) / max(survivors, 1))
        return self.repeated(
            np.ceil(self.weights * np.where(self.events, 1, share)).astype(np.intp)
        )

    def at_face_value(self) -> Sample:
        """Return the sample that the rows would be if their times were exact."""
        if self.counts is None:
            return simplified(Sample(self.times, self.events, self.entry))
        record, rows = self.repeated(np.where(self.events, self.counts, self.counts > 0))
        sample, counts = record.at_face_value(), np.where(record.events, 1, self.counts[rows])
        if (counts == 1).all():
            return sample
        return Counted(sample.times, sample.events, sample.entry, counts=counts)

    def failure_times(self) -> tuple[Array, Array]:
        """Return the distinct times that are given as those of failures, and their counts."""
        rows = self.events & (self.weights > 0)
        if self.upper is not None:
            rows &= self.upper == self.times
        if not rows.any():
            return np.empty(0), np.empty(0, np.int64)
        return distinct_values(self.times[rows], self.weights[rows])


class TieSensitivity(IntEnum):
    """The finest detail of a sample that a statistic reads. The finer, the sooner ties harm it."""

    WHOLE_SAMPLE = 0
    FIRST_FAILURES = 1
    GAPS = 2
    THRESHOLD = 3
    LOG_GAPS = 4


def _harmless_crowd(n: int, sensitivity: TieSensitivity) -> float:
    """Return how many of n failures one cell may hold before a 5% test rejects over about 6.5%.

    Each rule's form follows from how its bias grows, and its constants from simulation:
    see ``other_tests`` in the study ``rounding``.
    """
    if sensitivity is TieSensitivity.LOG_GAPS:
        return 0.0  # One tie leaves the statistic undefined.
    if sensitivity is TieSensitivity.THRESHOLD:
        # The first failure alone fixes a threshold. Its test's size grows by exp(crowd / 2).
        return 0.1
    if sensitivity is TieSensitivity.GAPS:
        # Each gap's bias is quadratic in the crowd, and their mean has noise 1 / sqrt(n).
        return float(min(0.6, 1.9 * n**-0.25))
    # The bias is of order crowd / n, or log n times that for a mean of logarithms, and it must stay
    # well under the noise of 1 / sqrt(n).
    crowd = min(0.15, 0.6 / math.log(n)) * math.sqrt(n)
    if sensitivity is TieSensitivity.FIRST_FAILURES:
        # An empty first cell looks like a late start, against the noise of a few failures alone.
        return min(crowd, 1.2 + 0.02 * math.sqrt(n))
    return crowd


def _crowd(record: Record, values: Array, counts: Array, step: float) -> float:
    """Return the failures in the fullest cell: the first, unless they bunch later.

    A falling hazard puts more in the first than a constant one would, so those seen there count.
    """
    spread = math.sqrt(np.cov(values, fweights=counts, ddof=0))
    if not spread * (exposure := record.exposure) > 0:
        return math.inf
    expected = step * counts.sum() * max(0.4 / spread, record.n_units / exposure)
    return float(max(expected, counts[values < 1.5 * step].max(initial=0)))


def step_matters(
    record: Record, values: Array, counts: Array, step: float, sensitivity: TieSensitivity
) -> bool:
    """Say whether failure times with these distinct values and counts cannot pass for exact."""
    # No continuous lifetime ends as soon as it is watched.
    at_once = record.events & (record.weights > 0) & (record.times <= record.start)
    harmless = _harmless_crowd(int(counts.sum()), sensitivity)
    return bool(at_once.any()) or _crowd(record, values, counts, step) > harmless
