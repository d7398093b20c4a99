"""The data as the user recorded them, and whether their rounding is fine enough to ignore.

A `Record` may hold counts, intervals, groups and weights. No statistic reads it: it is first made
into a `Sample`. `step_matters` decides whether rounded times may pass for exact ones in that.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np

from exptests._data.rounding_step import Grid, distinct_values
from exptests._data.sample import CountedSample, Sample, simplified, take
from exptests._messages import Messages
from exptests._types import Array

# Roughly how many survivors are kept when counted rows are expanded to check their covariates.
_MAX_EXPANDED_SURVIVORS = 200_000


@dataclass(frozen=True, eq=False)
class Record:
    """The validated outcome of each row of the data. Every array has shape (n_rows,).

    Attributes
    ----------
    times : the age at failure or censoring. With ``upper``, it is a failure's lower bound.
    events : True for a failure.
    entry : the age at which observation began; None if that is always 0.
    unit : ``"day"`` if the times were timedeltas.
    grid : how rounded times are read; None if they are taken as exact.
    counts : the number of units that each row stands for; None if that is always 1.
    upper : a failure lies in (``times``, ``upper``]. It is infinite for a survivor.
    groups : the number of the unit, or of the cluster, to which each row belongs.
    clustered : whether the groups are clusters, whose failures may be dependent.
    recurrent : whether some unit goes on after a failure, which makes it a cluster.
    sampling_weights : the sampling weights; None if they are all equal.
    fine_step : the step of rounded times that are taken as exact, since it is too fine to matter.
    messages : what was inferred in reading the data, and what looked mistaken.
    label : what the user calls the times.
    other_failures : among competing causes, marks the rows that another cause has censored.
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
    sampling_weights: Array | None = None
    fine_step: float | None = None
    messages: Messages = ()
    label: str | None = None
    other_failures: Array | None = None

    @property
    def n_rows(self) -> int:
        return self.times.size

    @property
    def units_per_row(self) -> Array:
        """The number of units in each row, which may be 0. These are not the sampling weights."""
        return np.ones(self.n_rows, np.int64) if self.counts is None else self.counts

    @property
    def start(self) -> Array:
        """The age at which observation of each row began."""
        return np.zeros(self.n_rows) if self.entry is None else self.entry

    @property
    def end(self) -> Array:
        """The upper bound of each row's lifetime, as recorded: infinite for a survivor."""
        return np.where(self.events, self.times, np.inf) if self.upper is None else self.upper

    @property
    def first_age(self) -> float:
        """The youngest age at which any unit was under observation."""
        return float(self.start[self.units_per_row > 0].min())

    @property
    def last_age(self) -> float:
        """The oldest age at which any unit was seen, working or failed."""
        return float(np.where(self.events, self.end, self.times)[self.units_per_row > 0].max())

    @property
    def exposure(self) -> float:
        """The total time at risk, with the times at face value."""
        return float(np.sum(self.units_per_row * (self.times - self.start)))

    @property
    def n_units(self) -> int:
        """The sum of the counts, in which a unit with several rows counts once for each."""
        return self.n_rows if self.counts is None else int(self.counts.sum())

    @property
    def n_distinct_units(self) -> int:
        """The number of distinct units, in which a unit with several rows counts once."""
        if self.groups is None or self.clustered:
            return self.n_units
        return int(np.count_nonzero(np.bincount(self.groups, self.units_per_row)))

    @property
    def n_failures(self) -> int:
        if self.counts is None:
            return int(np.count_nonzero(self.events))
        return int(self.counts[self.events].sum())

    @property
    def weighted_failures(self) -> Array:
        """The number of failures in each row, times its sampling weight."""
        failures = self.units_per_row * self.events
        return np.asarray(
            failures * (1.0 if self.sampling_weights is None else self.sampling_weights)
        )

    @property
    def is_simple_sample(self) -> bool:
        """Whether the units are independent, and equally weighted."""
        return not self.clustered and self.sampling_weights is None

    @property
    def is_grouped(self) -> bool:
        """Whether failures are known only to intervals, through rounding or inspections."""
        return self.grid is not None or self.upper is not None

    def with_messages(self, messages: Messages) -> Self:
        """Return the record with these messages added."""
        return replace(self, messages=self.messages + messages) if messages else self

    def simplified(self) -> Self:
        """Drop entry times that are all 0, counts that are all 1, and bounds that are all exact."""
        if self.entry is None and self.counts is None and self.upper is None:
            return self
        has_units = self.units_per_row > 0
        has_late_entry = self.entry is not None and self.entry[has_units].any()
        has_intervals = (
            self.upper is not None and (has_units & self.events & (self.upper > self.times)).any()
        )
        return replace(
            self,
            entry=self.entry if has_late_entry else None,
            counts=None if self.counts is None or (self.counts == 1).all() else self.counts,
            upper=self.upper if has_intervals else None,
        )

    def repeated(self, repeats: Array) -> tuple[Self, Array]:
        """Return a record with ``repeats[i]`` uncounted copies of row i, and each copy's i."""
        rows = np.repeat(np.arange(self.n_rows), repeats)
        return take(replace(self, counts=None), rows), rows

    def expanded_to_units(self) -> tuple[Self, Array]:
        """Return a record with one row for each unit, and the row that each came from.

        It serves to code and check the covariates, so very many survivors are thinned in
        proportion. Every failure is kept, and at least one unit of every row that has any.
        """
        n_survivors = self.n_units - self.n_failures
        share_kept = min(1.0, (_MAX_EXPANDED_SURVIVORS + self.n_rows) / max(n_survivors, 1))
        repeats = np.ceil(self.units_per_row * np.where(self.events, 1, share_kept))
        return self.repeated(repeats.astype(np.intp))

    def at_face_value(self) -> Sample:
        """Return the sample that the rows would be if their times were exact."""
        if self.counts is None:
            return simplified(Sample(self.times, self.events, self.entry))
        # Each failure gets a row of its own, while survivors stay counted.
        record, rows = self.repeated(np.where(self.events, self.counts, self.counts > 0))
        sample = record.at_face_value()
        counts = np.where(record.events, 1, self.counts[rows])
        if (counts == 1).all():
            return sample
        return CountedSample(sample.times, sample.events, sample.entry, counts=counts)

    def failure_times(self) -> tuple[Array, Array]:
        """Return the sorted, distinct times of failure, and the number of failures at each.

        Failures that were given as intervals are left out.
        """
        rows = self.events & (self.units_per_row > 0)
        if self.upper is not None:
            rows &= self.upper == self.times
        if not rows.any():
            return np.empty(0), np.empty(0, np.int64)
        return distinct_values(self.times[rows], self.units_per_row[rows])


class TieSensitivity(IntEnum):
    """The finest detail of a sample that a statistic reads. The finer, the sooner ties harm it."""

    WHOLE_SAMPLE = 0
    FIRST_FAILURES = 1
    GAPS = 2
    THRESHOLD = 3
    LOG_GAPS = 4


def step_matters(
    record: Record, values: Array, counts: Array, step: float, sensitivity: TieSensitivity
) -> bool:
    """Say whether failure times that were rounded to this step cannot pass for exact ones.

    ``values`` and ``counts`` are the distinct times of failure, and the number of failures at each.
    """
    # A continuous lifetime never ends at the very moment at which its observation begins.
    fails_at_entry = record.events & (record.units_per_row > 0) & (record.times <= record.start)
    limit = _max_failures_per_cell(int(counts.sum()), sensitivity)
    return (
        bool(fails_at_entry.any())
        or _failures_in_fullest_cell(record, values, counts, step) > limit
    )


def _max_failures_per_cell(n: int, sensitivity: TieSensitivity) -> float:
    """Return c, how many of n failures one cell may hold before a 5% test rejects over about 6.5%.

    Each rule's form follows from how its bias grows, and its constants from simulation:
    see ``other_tests`` in the study ``rounding``.
    """
    if sensitivity is TieSensitivity.LOG_GAPS:
        return 0.0  # One tie leaves the statistic undefined.
    if sensitivity is TieSensitivity.THRESHOLD:
        # The first failure alone fixes a threshold. Its test's size grows by exp(c / 2).
        return 0.1
    if sensitivity is TieSensitivity.GAPS:
        # Each gap's bias is quadratic in c, and their mean has noise 1 / √n.
        return float(min(0.6, 1.9 * n**-0.25))
    # The bias is of order c / n, or log n times that for a mean of logarithms, and it must stay
    # well under the noise of 1 / √n.
    limit = min(0.15, 0.6 / math.log(n)) * math.sqrt(n)
    if sensitivity is TieSensitivity.FIRST_FAILURES:
        # An empty first cell looks like a late start, against the noise of a few failures alone.
        return min(limit, 1.2 + 0.02 * math.sqrt(n))
    return limit


def _failures_in_fullest_cell(record: Record, values: Array, counts: Array, step: float) -> float:
    """Estimate the number of failures in the fullest cell, from the peak of their density.

    That is the first cell under a constant hazard. If the failures bunch later, the peak is taken
    as a normal density's, 0.4 / sd. A falling hazard puts more in the first cells than either
    gives, so the counts that are seen there are a lower bound.
    """
    sd = math.sqrt(np.cov(values, fweights=counts, ddof=0))
    exposure = record.exposure
    if not sd * exposure > 0:
        return math.inf
    peak_density = max(0.4 / sd, record.n_units / exposure)
    seen_in_first_cells = counts[values < 1.5 * step].max(initial=0)
    return float(max(step * counts.sum() * peak_density, seen_in_first_cells))
