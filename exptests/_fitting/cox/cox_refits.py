"""Refit the Cox model to a whole batch of resamples at once."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from exptests._data.sample import Counted, Sample
from exptests._data.sources import Source
from exptests._fitting.cox.cox_draws import Intensity, draw_event_order
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.expected_failures import ExpectedFailures, spread_evenly
from exptests._numerics.newton import maximise
from exptests._numerics.products import WeightedSums, product
from exptests._resampling import policy
from exptests._types import Array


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
            CoxFits(sets, product(design.x, beta[:, None])),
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
        return CoxFits(sets, product(self.design.x, beta.T))

    def reweighted(self, factors: Array) -> CoxFits:
        return self.refit(self.observed.sets.reweighted(factors))

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        if self._risk_index.has_entry:
            return self.refit(self.intensity.draw(size, rng))
        return self.refit(draw_event_order(self._risk_index, self.strata, self.risks, size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()
