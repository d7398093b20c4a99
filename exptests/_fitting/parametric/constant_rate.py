"""The fast path of the likelihood for a test of exponentiality on grouped times."""

from typing import Self

import numpy as np
import pandas as pd

from exptests._errors import FitError
from exptests._fitting.maximum import Estimate
from exptests._fitting.parametric.likelihood import ParametricLikelihood
from exptests._fitting.parametric.likelihood_terms import Batch
from exptests._fitting.standardised import StandardisedCovariates
from exptests._lifetimes.exponential import Exponential, constant_hazard
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot
from exptests._recording.grouped_batch import GroupedBatch, early_share

_MOST_STEPS = 100


class ConstantRateLikelihood(ParametricLikelihood):
    """The exponential model without covariates, whose score is solved for the mean life."""

    @classmethod
    def at_rate(cls, rate: float | None) -> Self:
        """Hold the rate at a known value, or with None leave it free."""
        covariates = StandardisedCovariates.of(np.zeros((1, 0)), pd.Index([]))
        return cls(Exponential(), covariates, np.zeros(1), {"scale": 1 / rate} if rate else {})

    def fit(self, batch: Batch, nearest: bool = False) -> Estimate:
        if not np.isfinite(start := self.refit(batch).predictor[0]).all():
            raise FitError(
                "No unit is known to have outlived its first cell, so the rate has no finite "
                "estimate: the times are recorded too coarsely to test."
            )
        return ParametricLikelihood(self.distribution, self.covariates, start, self.fixed).fit(
            batch
        )

    def refit(self, batch: Batch) -> Hazard:
        assert isinstance(batch, GroupedBatch)
        failed, exposure = batch.failed, batch.exposure
        if self.fixed:
            return constant_hazard(np.full((exposure.size, 1), 1 / self.fixed["scale"]))
        widths, counts = failed.upper - failed.lower, failed.counts
        most = exposure + dot(counts, widths) / 2
        # The score is convex in the mean, so Newton's steps fall steadily from this upper bound.
        with np.errstate(all="ignore"):
            mean = np.where(exposure > 1e-12 * most, most / counts.sum(axis=1), np.nan)
            for _ in range(_MOST_STEPS):
                scaled = widths / mean[:, None]
                early = counts * (share := early_share(scaled))
                step = (mean * early.sum(axis=1) - exposure) / dot(early, share + scaled)
                mean = mean - step
                if not (np.abs(step) > 1e-6 * mean).any():
                    break
            return constant_hazard(1 / mean[:, None])
