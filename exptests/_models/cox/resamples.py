"""Resamples from a fitted Cox model, which keep the data's times, ties and strata.

The model sees only who fails or leaves at which position of the time order. If all units are there
from the start, `draw_event_order` assigns them to the positions afresh. With late entry a row's
future is unknown once it has ended, so `Intensity` keeps the risk sets, and draws each failure from
its own. `CoxRefits` refits a whole batch of either sort at once. If failures are rare,
`SampledCohort` does so at a cost that does not grow with the number of survivors.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from exptests._data.sample import CountedSample, Sample, take
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fitted_model import ExpectedFailures, RefitSource, spread_evenly
from exptests._models.model_data import has_rare_failures, n_survivor_rows
from exptests._numerics.batches import representative_rows
from exptests._numerics.linear_algebra import WeightedCrossProducts
from exptests._numerics.optimisation import maximise
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property


def _argsort_within_strata(strata: Array, keys: Array) -> Array:
    """Return the order by stratum and then by key, for each row of ``keys``."""
    order = np.argsort(keys)
    if strata.any():
        order = np.take_along_axis(order, strata[order].argsort(kind="stable"), -1)
    return order


def draw_event_order(
    risk_index: RiskSetIndex, strata: Array, risks: Array, size: int, rng: np.random.Generator
) -> RiskSets:
    """Fill each position from the units still at risk: a failure by risk, a censoring at random.

    To do that without a loop, queue the units by exponential lifetimes. A failure takes the head of
    the queue, and a censoring anyone in it. Which place in the queue goes to which position does
    not depend on the risks, so it is drawn with equal ones: a failure comes at the least of the
    lifetimes left, and a censored unit would have lived a whole further one.
    """
    n_units, events = risks.size, risk_index.events
    lifetimes, waits = rng.standard_exponential((2, size, n_units))
    end_of_stratum = np.searchsorted(risk_index.strata, risk_index.strata, side="right")
    n_at_risk = end_of_stratum - np.arange(n_units)
    equal_risk_lifetimes = np.cumsum(waits * (events / n_at_risk), axis=1) + waits * ~events
    queued_units = _argsort_within_strata(strata, lifetimes / risks)
    queued_positions = _argsort_within_strata(risk_index.strata, equal_risk_lifetimes)

    position_of, unit_at = np.empty_like(queued_units), np.empty_like(queued_units)
    samples = np.arange(size)[:, None]
    position_of[samples, queued_units] = queued_positions
    unit_at[samples, queued_positions] = queued_units
    return RiskSets(risk_index, position_of.T.copy(), unit_at.T[events], risk_index.efron)


class Intensity:
    """The fitted hazard of each unit, at each of the data's failures for which it was at risk.

    ``expected`` is each unit's total: its expected number of failures, shape (n_units,).
    """

    def __init__(self, sets: RiskSets, risks: Array) -> None:
        self._sets, self._baseline = sets, sets.baseline(risks[:, None])[:, 0]
        self._since = sets.risk_index.since
        self._until = sets.risk_index.until[sets.position_of[:, 0]]
        self._baseline_at_risk = self._baseline[self._until] - self._baseline[self._since]
        self.expected = risks * self._baseline_at_risk

    def failure_reached(self, units: Array, shares: Array) -> Array:
        """Return the failure, by number, at which each unit has run up this share of its hazard."""
        since, until = self._since[units], self._until[units]
        reached = self._baseline[since] + shares * self._baseline_at_risk[units]
        return np.asarray(np.searchsorted(self._baseline, reached).clip(since + 1, until) - 1)

    def draw(self, size: int, rng: np.random.Generator) -> RiskSets:
        """Draw the unit of each failure from its risk set, in proportion to the risks.

        A Poisson process with a multiple of the fitted hazards gives every failure at least
        ``size`` candidates, and each sample takes one of them.
        """
        n_failures, multiple = len(self._baseline) - 1, size + 5 * math.sqrt(size) + 8
        while True:
            units = np.repeat(np.arange(self.expected.size), rng.poisson(multiple * self.expected))
            failures = self.failure_reached(units, rng.random(units.size))
            n_candidates = np.bincount(failures, minlength=n_failures)
            if n_candidates.min() >= size:
                break
            multiple *= 1.2
        candidates = units[np.argsort(failures + rng.random(units.size))]
        first_candidate = np.cumsum(n_candidates) - n_candidates
        failing = candidates[first_candidate[:, None] + np.arange(size)]
        sets = self._sets
        position_of = np.repeat(sets.position_of, size, axis=1)
        # Tied failures are drawn independently, for which Breslow's likelihood is the exact one.
        return RiskSets(sets.risk_index, position_of, failing, efron=False, counts=sets.counts)


def without_repeats(sets: RiskSets, risks: Array, rng: np.random.Generator) -> RiskSets:
    """Make the failures of each tie distinct units, as those of grouped times are.

    Where `Intensity.draw` took a unit twice, the free places go to those of the rest of the risk
    set that have the shortest exponential lifetimes.
    """
    risk_index, n_units = sets.risk_index, risks.size
    keys = np.sort(sets.failing + n_units * risk_index.tie[:, None], axis=0)
    is_repeat = np.diff(keys, axis=0, prepend=-1) == 0
    has_repeat = np.logical_or.reduceat(is_repeat, risk_index.first_of_tie)
    failing, until = keys % n_units, risk_index.until[sets.position_of[:, 0]]
    for tie in np.flatnonzero(has_repeat.any(axis=1)):
        first, samples = risk_index.first_of_tie[tie], np.flatnonzero(has_repeat[tie])
        n_tied = risk_index.n_tied[first]
        at_risk = np.flatnonzero((risk_index.since <= first) & (first < until))
        lifetimes = rng.standard_exponential((samples.size, at_risk.size)) / risks[at_risk]
        already_drawn = np.searchsorted(at_risk, failing[first : first + n_tied, samples].T)
        np.put_along_axis(lifetimes, already_drawn, -1.0, axis=1)
        shortest = np.argpartition(lifetimes, n_tied - 1, axis=1)[:, :n_tied]
        failing[first : first + n_tied, samples] = at_risk[shortest].T
    return replace(sets, failing=failing)


@dataclass(frozen=True, eq=False)
class CoxFits:
    """A batch of Cox fits, to these ``rows`` of the design or to all of them.

    ``predictor`` is x·coef, shape (n_units, n_samples). It is NaN for a sample that has no fit.
    """

    sets: RiskSets
    predictor: Array
    rows: Array | None = field(default=None, kw_only=True)

    def part(self, samples: slice) -> Self:
        """Select some samples of the batch."""
        return replace(self, sets=self.sets.part(samples), predictor=self.predictor[:, samples])

    def sample(self) -> Sample:
        """Return the Cox-Snell residuals by Breslow's baseline, with a row for each sample."""
        sets, risk_index, risks = self.sets, self.sets.risk_index, np.exp(self.predictor)
        row_counts = np.ones(len(risks)) if sets.counts is None else sets.counts
        baseline = sets.baseline(risks * row_counts[:, None])
        at_origin = baseline[risk_index.origin] if risk_index.origin.any() else 0.0
        at_exit = np.take_along_axis(baseline, risk_index.until[sets.position_of], 0)
        exits = risks * (at_exit - at_origin)
        if not risk_index.has_entry and sets.counts is None:
            events = risk_index.events[sets.position_of]
            return Sample(np.ascontiguousarray(exits.T), np.ascontiguousarray(events.T))
        # A drawn failure need not end its row. So it is listed apart, with the count 0 that adds no
        # exposure, and each row counts as a survivor at its exit and as minus one at its entry.
        at_failure = baseline[risk_index.until[risk_index.events]]
        at_failure = at_failure - baseline[risk_index.origin[risk_index.failing]]
        failures = np.take_along_axis(risks, sets.failing, 0) * at_failure
        entries = risks * (baseline[risk_index.since] - at_origin)
        times = np.hstack([failures.T, exits.T, entries.T])
        counts = np.r_[np.zeros(len(failures)), row_counts, -row_counts]
        counts = np.broadcast_to(counts, times.shape)
        return CountedSample(times, counts == 0, counts=counts)


class CoxRefits(RefitSource):
    """A Cox model fitted by the partial likelihood, and the source of its refitted resamples.

    Attributes
    ----------
    design, strata, beta : the units' covariates and strata, and the estimated coefficients.
    observed : the data at that estimate, as a batch of one.
    risks : each unit's risk score, exp(x·coef).
    baseline : the data's `RiskSets.baseline`, shape (n_failures + 1,).
    """

    description = "refits of the Cox model"

    def __init__(
        self, sets: RiskSets, design: WeightedCrossProducts, strata: Array, beta: Array
    ) -> None:
        self.design, self.strata, self.beta, self.width = design, strata, beta, strata.size
        self.observed = CoxFits(sets, design.x @ beta[:, None])
        self.risks = np.exp(self.observed.predictor[:, 0])
        self.baseline = sets.baseline(sets.risks(self.observed.predictor))[:, 0]
        self._risk_index = sets.risk_index

    @cached_property
    def intensity(self) -> Intensity:
        return Intensity(self.observed.sets, self.risks)

    def residuals(self) -> Sample:
        """Return the Cox-Snell residuals of the data, in the order of the design."""
        risk_index, at_origin = self._risk_index, self.baseline[self._risk_index.origin]
        until = risk_index.until[self.observed.sets.position_of[:, 0]]
        exits = self.risks * (self.baseline[until] - at_origin)
        entries = self.risks * (self.baseline[risk_index.since] - at_origin)
        return Sample(exits, risk_index.sample.events, entries if risk_index.has_entry else None)

    def _residuals_are_near_their_limit(self) -> bool:
        """Say whether there are enough failures, and little enough bias from ties and strata.

        A residual takes in its whole last step of the baseline. That bias adds up over the ties and
        the ends of the strata, and only refits share it.
        """
        risk_index, n_failures = self._risk_index, self._risk_index.failing.size
        strata = risk_index.strata[risk_index.events]
        end_of_stratum = risk_index.next_failure(np.finfo(float).max, strata)
        n_failures_left = end_of_stratum - risk_index.first_of_tie[risk_index.tie]
        last_steps = np.sum(risk_index.n_tied / n_failures_left)
        without_ties_or_strata = np.sum(1 / np.arange(1, n_failures + 1))
        max_bias = policy.MAX_BIAS_FOR_RESIDUAL_LIMIT * np.sqrt(n_failures)
        return bool(
            n_failures >= policy.MIN_FAILURES_FOR_ESTIMATED_LIMIT
            and last_steps - without_ties_or_strata <= max_bias
        )

    def expected_failures(self) -> ExpectedFailures | None:
        """Return what the residuals' limit distribution needs; None if they are not near it."""
        if not self._residuals_are_near_their_limit():
            return None
        risk_index = self._risk_index
        units, shares = spread_evenly(self.intensity.expected)
        failures = self.intensity.failure_reached(units, shares)
        # Neighbours in time make the pairs. Within a risk set, their order must be haphazard.
        haphazard = shares * 997 * np.sqrt(2) % 1
        order = np.argsort(failures + haphazard)
        units, failures = units[order], failures[order]
        at_failure = self.baseline[risk_index.until[risk_index.events][failures]]
        residuals = self.risks[units] * (at_failure - self.baseline[risk_index.origin[units]])
        return ExpectedFailures(residuals, self.design.x[units], free_baseline=True)

    def refit(self, sets: RiskSets) -> CoxFits:
        """Fit each sample of a batch, starting from the data's estimate."""
        starts = np.tile(self.beta, (sets.n_samples, 1))
        beta, converged = maximise(sets.objective(self.design), starts, to_limit=True)
        beta[~converged] = np.nan
        return CoxFits(sets, self.design.x @ beta.T)

    def reweighted(self, factors: Array) -> CoxFits:
        """Refit the data, with each unit's sampling weight multiplied by its factor."""
        return self.refit(self.observed.sets.reweighted(factors))

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        if self._risk_index.has_entry:
            return self.refit(self.intensity.draw(size, rng))
        return self.refit(draw_event_order(self._risk_index, self.strata, self.risks, size, rng))


def can_sample_survivors(cohort: CoxRefits) -> bool:
    """Say whether failures are rare enough for `SampledCohort`, also among the riskiest units."""
    sets = cohort.observed.sets
    risk_index = sets.risk_index
    if sets.weights is not None or not has_rare_failures(cohort.width, risk_index.failing.size):
        return False
    jumps = np.diff(cohort.baseline) * risk_index.n_tied
    hazard_at_failures = np.mean(cohort.risks[risk_index.failing] * jumps)
    return bool(hazard_at_failures <= policy.MAX_CHANCE_FOR_THINNED_COX)


class SampledCohort(RefitSource):
    """Resamples of the units that failed and of a weighted sample of the survivors.

    The risk sets are kept, and each failure is drawn from its own, as with late entry.
    """

    def __init__(self, cohort: CoxRefits) -> None:
        whole, expected = cohort.observed.sets.risk_index, cohort.intensity.expected
        n_failures, survivors = whole.failing.size, whole.order[~whole.events]
        survivors = survivors[np.argsort(expected[survivors], kind="stable")]
        chosen, counts = representative_rows(
            np.ones(survivors.size), expected[survivors], n_survivor_rows(n_failures)
        )
        self._rows = rows = np.r_[whole.failing, survivors[chosen]]
        counts, strata = np.r_[np.ones(n_failures), counts], cohort.strata[rows]
        risk_index = RiskSetIndex(take(whole.sample, rows), strata, efron=False)
        sets = replace(RiskSets.observed(risk_index), counts=counts)
        self._sampled = CoxRefits(
            sets, WeightedCrossProducts(cohort.design.x[rows]), strata, cohort.beta
        )
        self._intensity = Intensity(sets, self._sampled.risks * counts)
        self.width, self.description = rows.size, f"{cohort.description}, on sampled survivors"

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        return replace(self._sampled.refit(self._intensity.draw(size, rng)), rows=self._rows)
