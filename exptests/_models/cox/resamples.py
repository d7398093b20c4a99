"""Draws from a fitted Cox model, which keep the data's times, ties and strata.

The model sees only who fails or leaves at which position of the time order. If all units are there
from the start, they are assigned to the positions afresh. Otherwise a row's future is unknown once
it has ended, so the risk sets are kept, and each failure is drawn from its own.

Refit the Cox model to a whole batch of resamples at once.

Resamples of a Cox model with rare failures, at a cost that does not grow with the cohort.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from exptests._data.sample import Counted, Sample, take
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fitted_model import ExpectedFailures, spread_evenly
from exptests._models.model_data import enough_survivors, has_rare_failures
from exptests._numerics.batches import representatives
from exptests._numerics.linear_algebra import WeightedSums
from exptests._numerics.optimisation import maximise
from exptests._resampling import policy
from exptests._resampling.simulation import Source
from exptests._types import Array


def _order_within(strata: Array, keys: Array) -> Array:
    order = np.argsort(keys)
    if strata.any():
        order = np.take_along_axis(order, strata[order].argsort(kind="stable"), -1)
    return order


def draw_event_order(
    risk_index: RiskSetIndex, strata: Array, risks: Array, size: int, rng: np.random.Generator
) -> RiskSets:
    """Fill each position from those still at risk: a failure by risk, a censoring at random.

    Queue the units by exponential lifetimes. A failure takes the head of the queue, and a censoring
    anyone in it. Which rank goes to which position does not depend on the risks, and is drawn
    with equal ones: a failure comes at the least of the lifetimes left, and whoever is censored
    would have lived a whole further one.
    """
    n, (lifetimes, waits) = risks.size, rng.standard_exponential((2, size, risks.size))
    n_left = np.searchsorted(risk_index.strata, risk_index.strata, side="right") - np.arange(n)
    ranks = np.cumsum(waits * (risk_index.events / n_left), axis=1) + waits * ~risk_index.events
    queue, filled = (
        _order_within(strata, lifetimes / risks),
        _order_within(risk_index.strata, ranks),
    )
    position_of, units, sample = (
        np.empty_like(queue),
        np.empty_like(queue),
        np.arange(size)[:, None],
    )
    position_of[sample, queue], units[sample, filled] = filled, queue
    return RiskSets(risk_index, position_of.T.copy(), units.T[risk_index.events], risk_index.efron)


class Intensity:
    """The failures that a fit expects: of each unit, at each of the data's failures."""

    def __init__(self, sets: RiskSets, risks: Array) -> None:
        self._sets, self._baseline = sets, sets.baseline(risks[:, None])[:, 0]
        self._since, self._until = (
            sets.risk_index.since,
            sets.risk_index.until[sets.position_of[:, 0]],
        )
        self._spans = self._baseline[self._until] - self._baseline[self._since]
        self.expected = risks * self._spans

    def failure_of(self, units: Array, levels: Array) -> Array:
        """Return the failure, by number, at which each unit has run up this share of its hazard."""
        since, until = self._since[units], self._until[units]
        reached = self._baseline[since] + levels * self._spans[units]
        return np.asarray(np.searchsorted(self._baseline, reached).clip(since + 1, until) - 1)

    def draw(self, size: int, rng: np.random.Generator) -> RiskSets:
        """Scatter more failures than are needed, and give each sample one at each time."""
        n_failures, surplus = len(self._baseline) - 1, size + 5 * math.sqrt(size) + 8
        while True:
            units = np.repeat(np.arange(self.expected.size), rng.poisson(surplus * self.expected))
            failures = self.failure_of(units, rng.random(units.size))
            counts = np.bincount(failures, minlength=n_failures)
            if counts.min() >= size:
                break
            surplus *= 1.2
        units = units[np.argsort(failures + rng.random(units.size))]
        failing = units[(np.cumsum(counts) - counts)[:, None] + np.arange(size)]
        position_of = np.repeat(self._sets.position_of, size, axis=1)
        # Tied failures are drawn independently, for which Breslow's likelihood is the exact one.
        sets = self._sets
        return RiskSets(sets.risk_index, position_of, failing, efron=False, counts=sets.counts)


def without_repeats(sets: RiskSets, risks: Array, rng: np.random.Generator) -> RiskSets:
    """Make the failures of each tie distinct units, as those of grouped times are.

    Where `Intensity.draw` took a unit twice, the rest of the risk set races for the free positions.
    """
    risk_index, n = sets.risk_index, risks.size
    failing = np.sort(sets.failing + n * risk_index.tie[:, None], axis=0)
    repeated = np.logical_or.reduceat(
        np.diff(failing, axis=0, prepend=-1) == 0, risk_index.first_of_tie
    )
    failing, until = failing % n, risk_index.until[sets.position_of[:, 0]]
    for tie in np.flatnonzero(repeated.any(axis=1)):
        first, samples = risk_index.first_of_tie[tie], np.flatnonzero(repeated[tie])
        size, at_risk = (
            risk_index.n_tied[first],
            np.flatnonzero((risk_index.since <= first) & (first < until)),
        )
        lifetimes = rng.standard_exponential((samples.size, at_risk.size)) / risks[at_risk]
        drawn = np.searchsorted(at_risk, failing[first : first + size, samples].T)
        np.put_along_axis(lifetimes, drawn, -1.0, axis=1)
        soonest = np.argpartition(lifetimes, size - 1, axis=1)[:, :size]
        failing[first : first + size, samples] = at_risk[soonest].T
    return replace(sets, failing=failing)


@dataclass(frozen=True, eq=False)
class CoxFits:
    """A batch of fits to these ``rows`` of the design, or to all of them.

    ``predictor`` is x·coef, as (unit, sample).
    """

    sets: RiskSets
    predictor: Array
    rows: Array | None = field(default=None, kw_only=True)

    def part(self, samples: slice) -> Self:
        return replace(self, sets=self.sets.part(samples), predictor=self.predictor[:, samples])

    def sample(self) -> Sample:
        sets, risk_index, risks = self.sets, self.sets.risk_index, np.exp(self.predictor)
        units = np.ones(len(risks)) if sets.counts is None else sets.counts
        baseline = sets.baseline(risks * units[:, None])
        origin = baseline[risk_index.origin] if risk_index.origin.any() else 0.0
        exits = risks * (
            np.take_along_axis(baseline, risk_index.until[sets.position_of], 0) - origin
        )
        if not risk_index.has_entry and sets.counts is None:
            return Sample(
                *map(np.ascontiguousarray, (exits.T, risk_index.events[sets.position_of].T))
            )
        # A drawn failure need not end its row, so it is a mark of its own, with no exposure.
        reached = (
            baseline[risk_index.until[risk_index.events]]
            - baseline[risk_index.origin[risk_index.failing]]
        )
        failures = np.take_along_axis(risks, sets.failing, 0) * reached
        entries = risks * (baseline[risk_index.since] - origin)
        times = np.hstack([failures.T, exits.T, entries.T])
        counts = np.broadcast_to(np.r_[np.zeros(len(failures)), units, -units], times.shape)
        return Counted(times, counts == 0, counts=counts)


class CoxRefits(Source):
    """Resamples from a Cox fit, each refitted by the partial likelihood.

    ``beta`` is the estimate for the ``design``, and ``strata`` has each unit's stratum.
    """

    description = "refits of the Cox model"

    def __init__(self, sets: RiskSets, design: WeightedSums, strata: Array, beta: Array) -> None:
        self.design, self.strata, self.beta, self.width = design, strata, beta, strata.size
        self.observed, self._risk_index = (
            CoxFits(sets, design.x @ beta[:, None]),
            sets.risk_index,
        )
        self.risks = np.exp(self.observed.predictor[:, 0])
        self.baseline = sets.baseline(sets.risks(self.observed.predictor))[:, 0]

    @cached_property
    def intensity(self) -> Intensity:
        return Intensity(self.observed.sets, self.risks)

    def residuals(self) -> Sample:
        """Return the Cox-Snell residuals of the data, in the order of the design."""
        risk_index, origin = self._risk_index, self.baseline[self._risk_index.origin]
        ends = risk_index.until[self.observed.sets.position_of[:, 0]], risk_index.since
        exits, entries = (self.risks * (self.baseline[end] - origin) for end in ends)
        return Sample(exits, risk_index.sample.events, entries if risk_index.has_entry else None)

    def expected_failures(self) -> ExpectedFailures | None:
        risk_index = self._risk_index
        # A residual takes in its whole last step of the baseline. That bias adds up over the ties
        # and the ends of the strata, and only refits share it.
        ends = risk_index.failures_by(np.finfo(float).max, risk_index.strata[risk_index.events])
        steps = risk_index.n_tied / (ends - np.searchsorted(risk_index.tie, risk_index.tie))
        further = steps.sum() - np.sum(1 / np.arange(1, ends.size + 1))
        if (
            ends.size < policy.MIN_FAILURES_FOR_ESTIMATED_LIMIT
            or further > policy.MAX_BIAS_FOR_RESIDUAL_LIMIT * np.sqrt(ends.size)
        ):
            return None
        units, levels = spread_evenly(self.intensity.expected)
        failures = self.intensity.failure_of(units, levels)
        # Neighbours in time make the pairs. Within a risk set, their order must be haphazard.
        order = np.argsort(failures + levels * 997 * np.sqrt(2) % 1)
        units, reached = (
            units[order],
            self.baseline[risk_index.until[risk_index.events][failures[order]]],
        )
        residuals = self.risks[units] * (reached - self.baseline[risk_index.origin[units]])
        return ExpectedFailures(residuals, self.design.x[units], free_baseline=True)

    def refit(self, sets: RiskSets) -> CoxFits:
        starts = np.tile(self.beta, (sets.size, 1))
        beta, converged = maximise(sets.objective(self.design), starts, to_limit=True)
        beta[~converged] = np.nan
        return CoxFits(sets, self.design.x @ beta.T)

    def reweighted(self, factors: Array) -> CoxFits:
        return self.refit(self.observed.sets.reweighted(factors))

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        if self._risk_index.has_entry:
            return self.refit(self.intensity.draw(size, rng))
        return self.refit(draw_event_order(self._risk_index, self.strata, self.risks, size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()


def can_be_sampled(cohort: CoxRefits) -> bool:
    """Say whether failures are rare, also among the units at highest risk."""
    sets = cohort.observed.sets
    risk_index = sets.risk_index
    if sets.weights is not None or not has_rare_failures(cohort.width, risk_index.failing.size):
        return False
    steps = np.diff(cohort.baseline) * risk_index.n_tied
    return bool(
        np.mean(cohort.risks[risk_index.failing] * steps) <= policy.MAX_CHANCE_FOR_THINNED_COX
    )


class SampledCohort(Source):
    """The units that failed, and a weighted sample of the survivors.

    The risk sets are kept, and each failure is drawn from its own, as with delayed entry.
    """

    def __init__(self, cohort: CoxRefits) -> None:
        whole, expected = cohort.observed.sets.risk_index, cohort.intensity.expected
        alive = whole.order[~whole.events]
        alive = alive[np.argsort(expected[alive], kind="stable")]
        most = enough_survivors(whole.failing.size)
        chosen, counts = representatives(np.ones(alive.size), expected[alive], most)
        self._rows = rows = np.r_[whole.failing, alive[chosen]]
        counts, strata = np.r_[np.ones(whole.failing.size), counts], cohort.strata[rows]
        risk_index = RiskSetIndex(take(whole.sample, rows), strata, efron=False)
        sets = replace(RiskSets.observed(risk_index), counts=counts)
        self._sampled = CoxRefits(sets, WeightedSums(cohort.design.x[rows]), strata, cohort.beta)
        self._intensity = Intensity(sets, self._sampled.risks * counts)
        self.width, self.description = rows.size, f"{cohort.description}, on sampled survivors"

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        return replace(self._sampled.refit(self._intensity.draw(size, rng)), rows=self._rows)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()
