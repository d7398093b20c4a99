"""Each observation's part in a parametric likelihood, however it was recorded.

`LikelihoodTerms` puts exact, interval-censored and late-entry rows in one form. Each term is a
count times the log density or the log survival at one time. A late entry is a survivor with a
negative count. A failure in (lower, upper] is a survivor at ``lower``, plus
log(1 - exp(H(lower) - H(upper))).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from exptests._data.sample import CountedSample, Sample, failed
from exptests._distributions.base import (
    Derivatives,
    Hazard,
    TimeScale,
)
from exptests._recording.grouped_data import (
    FailureIntervals,
    GroupedBatch,
    RiskSetChanges,
    concatenate_changes,
)
from exptests._types import Array
from exptests._work.host import cached_property

# Exact times have a column for each row of the design, and may have weights as their counts.
Batch = Sample | GroupedBatch


class _Intervals(NamedTuple):
    """The failures' counts, whether each has a lower bound above 0, and whether it is not exact."""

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
        """Return the terms of a batch, with its times standardised by ``scale``."""
        if isinstance(batch, GroupedBatch):
            return cls._of_grouped(batch, scale)
        u, events = scale.standardise(batch.times), failed(batch).astype(np.float64)
        counts = batch.counts if isinstance(batch, CountedSample) else None
        if batch.entry is None:
            return cls(u, events, counts)
        # Resamples keep the data's times of entry.
        late = np.flatnonzero(batch.entry[0] > 0)
        counts = np.ones(u.shape) if counts is None else counts
        shape = len(u), late.size
        return cls(
            np.hstack([u, np.broadcast_to(scale.standardise(batch.entry[0, late]), shape)]),
            np.hstack([events, np.zeros(shape)]),
            np.hstack([counts, -counts[:, late]]),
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
        terms = concatenate_changes(*changes)
        # A term that counts for nothing is moved to a time at which it cannot overflow.
        used = (terms.times > 0) & (terms.counts != 0)
        u = np.where(used, scale.standardise(terms.times), 0.0)
        counts, events = terms.counts * used * 1.0, np.zeros(terms.times.shape)
        first_lower = batch.alive.times.shape[1]
        first_upper = first_lower + is_wide.shape[1]
        events[:, first_lower:first_upper] = cells.lower == cells.upper
        # An upper bound is no term of its own: it enters through `_with_intervals`.
        counts[:, first_upper:] = 0.0
        return cls(u, events, counts, terms.pattern, intervals)

    @cached_property
    def exact_failures(self) -> Array:
        """The number of exact failures that each term stands for."""
        return self.events if self.counts is None else self.events * self.counts

    @cached_property
    def failures(self) -> FailureIntervals:
        """The failures' bounds on standardised time. Some entries may have the count 0."""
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
        per_unit = hazard.distribution.loglik_derivatives(self.u, self.events, *hazard.working)
        if (counts := self.counts) is None:
            return per_unit
        if self.intervals is None:
            return per_unit.mapped(lambda values: counts * values)
        return _with_intervals(per_unit, counts, self.intervals)


def _with_intervals(per_unit: Derivatives, counts: Array, intervals: _Intervals) -> Derivatives:
    """Multiply the terms by their counts, and add each interval's term at its upper bound.

    That term is log(1 - exp(-D)), where D = log S(lower) - log S(upper). Its first derivative in D
    is odds = 1 / (exp(D) - 1), and its second is -odds (1 + odds).
    """
    n_failures, has_lower, is_wide = intervals
    n_intervals = is_wide.shape[1]
    lower, upper = np.s_[:, -2 * n_intervals : -n_intervals], np.s_[:, -n_intervals:]
    hazards = has_lower * per_unit.value[lower] - per_unit.value[upper]
    odds = 1 / np.expm1(np.where(is_wide, hazards, np.inf))
    if (is_wide & (odds == 0)).any():
        # An upper bound that no unit outlives adds nothing, though its terms may have overflowed.
        ignored = np.zeros(counts.shape, bool)
        ignored[upper] = odds == 0
        per_unit = per_unit.mapped(lambda values: np.where(ignored, 0.0, values))
    weights, value = counts.copy(), counts * per_unit.value
    weights[lower] *= 1 + odds
    weights[upper], value[upper] = -n_failures * odds, -n_failures * np.log1p(odds)
    gradient = [weights * slope for slope in per_unit.gradient]
    information = [[weights * entry for entry in row] for row in per_unit.information]
    hazard_slopes = [has_lower * slope[lower] - slope[upper] for slope in per_unit.gradient]
    for slope_i, row in zip(hazard_slopes, information, strict=True):
        factor = n_failures * odds * (1 + odds) * slope_i
        for slope_j, entry in zip(hazard_slopes, row, strict=False):
            entry[upper] += factor * slope_j
    return Derivatives(value, gradient, information, per_unit.per_failure)


def log_likelihood(batch: Batch, hazard: Hazard) -> float:
    """Return the log-likelihood of a batch of one, with densities in the user's unit of time."""
    scale = hazard.distribution.time_scale
    terms = LikelihoodTerms.of(batch, scale)
    by_term = terms.contributions(
        hazard if terms.pattern is None else hazard.for_patterns(terms.pattern)
    )
    exact = terms.exact_failures > 0
    per_failure = scale.log_jacobian(scale.to_times(terms.u[exact]))
    if by_term.per_failure is not None:
        per_failure += np.broadcast_to(by_term.per_failure.value, exact.shape)[exact]
    return float(by_term.value.sum() + np.sum(terms.exact_failures[exact] * per_failure))
