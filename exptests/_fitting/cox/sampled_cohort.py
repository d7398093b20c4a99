"""Resamples of a Cox model with rare failures, at a cost that does not grow with the cohort."""

from dataclasses import replace

import numpy as np

from exptests._data.sample import Sample, take
from exptests._data.sources import Source
from exptests._fitting.cox.cox_draws import Intensity
from exptests._fitting.cox.cox_refits import CoxFits, CoxRefits
from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.rare_failures import enough_survivors, has_rare_failures
from exptests._numerics.products import WeightedSums
from exptests._resampling import policy
from exptests._resampling.thinning import representatives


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
