"""Exact, interval-censored and late-entry rows, as the terms of one log-likelihood.

Each term is a count times the log density or the log survival at one time. A late entry is a
survivor with a negative count. A failure in (lower, upper] is a survivor at ``lower``, plus
log(1 - exp(H(lower) - H(upper))).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from exptests._data.sample import Counted, Sample, failed
from exptests._lifetimes.distribution import Derivatives
from exptests._lifetimes.hazard import Hazard
from exptests._lifetimes.time_scales import TimeScale
from exptests._recording.grouped_batch import (
    FailureIntervals,
    GroupedBatch,
    RiskSetChanges,
    side_by_side,
)
from exptests._types import Array

# Exact times have a column for each row of the design, and may have weights as their counts.
Batch = Sample | GroupedBatch


class _Intervals(NamedTuple):
    """The failures' counts, whether each has a lower bound above 0, and whether it is wide."""

    counts: Array
    has_lower: Array
    is_wide: Array


@dataclass(frozen=True, eq=False)
class LikelihoodTerms:
    """The terms of a batch of samples, in arrays of shape (n_samples, n_terms).

    Attributes
    ----------
    u : the standardised time of each term.
    events : 1 where the term is a density, and 0 where it is a survival.
    counts : None if all are 1, which is the fast path.
    pattern : each term's row of the design; shape (n_terms,) if the samples share it, and None if
        term i is row i.
    intervals : if there are any, the last terms are their lower bounds and then their upper bounds.
    """

    u: Array
    events: Array
    counts: Array | None = None
    pattern: Array | None = None
    intervals: _Intervals | None = None

    @classmethod
    def of(cls, batch: Batch, scale: TimeScale) -> Self:
        if isinstance(batch, GroupedBatch):
            return cls._of_grouped(batch, scale)
        u, events = scale.standardise(batch.times), failed(batch).astype(np.float64)
        counts = batch.counts if isinstance(batch, Counted) else None
        if batch.entry is None:
            return cls(u, events, counts)
        # Resamples keep the data's times of entry.
        late = np.flatnonzero(batch.entry[0] > 0)
        own, shape = np.ones(u.shape) if counts is None else counts, (len(u), late.size)
        return cls(
            np.hstack([u, np.broadcast_to(scale.standardise(batch.entry[0, late]), shape)]),
            np.hstack([events, np.zeros(shape)]),
            np.hstack([own, -own[:, late]]),
            np.append(np.arange(batch.n_obs), late),
        )

    @classmethod
    def _of_grouped(cls, batch: GroupedBatch, scale: TimeScale) -> Self:
        cells, intervals = batch.failed, None
        changes = [batch.alive, RiskSetChanges(cells.pattern, cells.lower, cells.counts)]
        is_wide = (cells.upper > cells.lower) & (cells.counts > 0)
        if is_wide.any():
            changes.append(RiskSetChanges(cells.pattern, cells.upper, is_wide))
            intervals = _Intervals(cells.counts, cells.lower > 0, is_wide)
        terms, first = side_by_side(*changes), batch.alive.times.shape[1]
        # A term that counts for nothing is moved to a time at which it cannot overflow.
        used, events = (terms.times > 0) & (terms.counts != 0), np.zeros(terms.times.shape)
        with np.errstate(divide="ignore"):
            u = np.where(used, scale.standardise(terms.times), 0.0)
        counts, last = terms.counts * used * 1.0, first + is_wide.shape[1]
        events[:, first:last], counts[:, last:] = cells.lower == cells.upper, 0.0
        return cls(u, events, counts, terms.pattern, intervals)

    @cached_property
    def exact_failures(self) -> Array:
        """The number of exact failures that each term stands for."""
        return self.events if self.counts is None else self.events * self.counts

    @cached_property
    def failures(self) -> FailureIntervals:
        """The failures' bounds on standardised time, among terms that count no failure."""
        pattern = np.arange(self.u.shape[1]) if self.pattern is None else self.pattern
        if self.intervals is None:
            return FailureIntervals(pattern, self.u, self.u, self.exact_failures)
        counts, has_lower, is_wide = self.intervals
        width = counts.shape[1]
        lower, upper = self.u[:, -2 * width : -width], self.u[:, -width:]
        bounds = np.where(has_lower, lower, -np.inf), np.where(is_wide, upper, lower)
        return FailureIntervals(pattern[..., -width:], *bounds, counts)

    def part(self, samples: Array) -> Self:
        """Select some samples of the batch."""
        counts, pattern = (
            v if v is None or v.ndim == 1 else v[samples] for v in (self.counts, self.pattern)
        )
        intervals = self.intervals and _Intervals(*(v[samples] for v in self.intervals))
        return type(self)(self.u[samples], self.events[samples], counts, pattern, intervals)

    def contributions(self, hazard: Hazard) -> Derivatives:
        """Return what each term adds to the log-likelihood. ``hazard`` has a row for each term."""
        own = hazard.distribution.loglik_derivatives(self.u, self.events, *hazard.working)
        if (counts := self.counts) is None:
            return own
        if self.intervals is None:
            return own.mapped(lambda values: counts * values)
        return _with_intervals(own, counts, self.intervals)


def _with_intervals(own: Derivatives, counts: Array, intervals: _Intervals) -> Derivatives:
    """Weigh the terms, and add each interval's log(1 - exp(-hazard)) at its upper bound."""
    failures, has_lower, is_wide = intervals
    lower, upper = (
        np.s_[:, -2 * is_wide.shape[1] : -is_wide.shape[1]],
        np.s_[:, -is_wide.shape[1] :],
    )
    # The odds of outliving the interval, for a unit that is alive as it starts.
    odds = 1 / np.expm1(np.where(is_wide, has_lower * own.value[lower] - own.value[upper], np.inf))
    if (is_wide & (odds == 0)).any():
        # An upper bound that no unit outlives adds nothing, though its terms may have overflowed.
        idle = np.zeros(counts.shape, bool)
        idle[upper] = odds == 0
        own = own.mapped(lambda values: np.where(idle, 0.0, values))
    weights, value = counts.copy(), counts * own.value
    weights[lower] *= 1 + odds
    weights[upper], value[upper] = -failures * odds, -failures * np.log1p(odds)
    rises = [has_lower * slope[lower] - slope[upper] for slope in own.gradient]
    information = [[weights * entry for entry in row] for row in own.information]
    for rise, row in zip(rises, information, strict=True):
        bend = failures * odds * (1 + odds) * rise
        for other, entry in zip(rises, row, strict=False):
            entry[upper] += bend * other
    return Derivatives(value, [weights * g for g in own.gradient], information, own.per_failure)


def log_likelihood(batch: Batch, hazard: Hazard) -> float:
    """Return the log-likelihood of a batch of one, with densities in the user's unit of time."""
    terms = LikelihoodTerms.of(batch, scale := hazard.distribution.time_scale)
    with np.errstate(all="ignore"):
        found = terms.contributions(hazard if terms.pattern is None else hazard.of(terms.pattern))
    exact = terms.exact_failures > 0
    shared = scale.log_jacobian(scale.to_times(terms.u[exact]))
    if found.per_failure is not None:
        shared += np.ravel(found.per_failure.value)
    return float(found.value.sum() + np.sum(terms.exact_failures[exact] * shared))
