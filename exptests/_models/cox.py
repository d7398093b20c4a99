"""Fit the semi-parametric Cox model to a whole batch at once, and draw from the fit.

The model sees only who fails or is censored in which place of the time order. So every resample
keeps the data's places (times, events, ties and strata), and deals the units to them afresh.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from exptests._calibration.sources import Source
from exptests._data.sample import Sample
from exptests._models.places import Places
from exptests._models.regression import Estimate, Regression
from exptests._numerics.newton import maximise
from exptests._types import Array
from exptests._warnings import TiesWarning

# The share of tied pairs of failures past which the test rejects well under its level.
_HEAVY_TIES = 0.15


def _heavy_ties(places: Places) -> tuple[Warning, ...]:
    sizes = np.bincount(places.tie), np.bincount(places.strata[places.events])
    tied, pairs = (float(np.sum(size * (size - 1.0))) for size in sizes)
    if tied <= _HEAVY_TIES * pairs:
        return ()
    return (
        TiesWarning(
            f"{tied / pairs:.0%} of the pairs of failures are tied, and the Cox check then loses "
            "much or all of its power, so do not take a large p-value as support: check a "
            "parametric model with resolution=, or record the times more finely."
        ),
    )


@dataclass(frozen=True, eq=False)
class Dealt:
    """A batch of fits: the unit in each place, and its x·coef. Arrays are (place, resample)."""

    places: Places
    units: Array
    predictor: Array

    def sample(self) -> Sample:
        risks = np.exp(self.predictor)
        residuals = (risks * self.places.breslow(risks)).T
        return Sample(residuals, np.broadcast_to(self.places.events, residuals.shape))


class CoxRegression(Regression, Source):
    keeps_ties = True
    notes = (
        "This test does not check proportional hazards: for that, use ModelCheck. Cox residuals "
        "depend on the times only through their ranks, so it says nothing of the baseline "
        "hazard's shape either.",
    )

    def __init__(self, covariates: pd.DataFrame, strata: Array) -> None:
        if covariates.shape[1] == 0:
            raise ValueError(
                "model='cox' needs covariates: without them its residuals are fixed by the "
                "ranks, and there is nothing to test. Use a parametric model."
            )
        super().__init__("Cox", covariates)
        self.strata = strata
        # Each baseline absorbs its stratum's mean, and risks of one size cancel less.
        self._x = self._x - pd.DataFrame(self._x).groupby(strata).transform("mean").to_numpy()
        if (flat := self._x.std(axis=0) < 1e-8).any():
            raise ValueError(
                f"Column {covariates.columns[flat.argmax()]!r} is constant within every stratum, "
                "so its effect cannot be estimated: drop it."
            )

    def _fit(self, sample: Sample) -> None:
        if sample.entry is not None:
            raise ValueError(
                "entry cannot be used with model='cox', whose Breslow baseline in lifelines "
                "ignores entry times: use a parametric model."
            )
        self._places = places = Places(sample, self.strata)
        objective = places.objective(self._x[places.order, None])
        self._beta = self._maximum(objective, np.zeros(self._x.shape[1]), slice(None))
        self._risks = np.exp(self._x @ self._beta)
        self._baseline = np.empty(sample.n_obs)
        self._baseline[places.order] = places.breslow(self._risks[places.order])

    def cumulative_hazard(self, covariates: Array, times: Array) -> Array:
        steps = np.append(0.0, self._baseline[self._places.order])
        level = steps[np.searchsorted(self._places.times, times, side="right")]
        return np.asarray(level * np.exp(self._standardise(covariates) @ self._beta))

    def estimate(self, sample: Sample) -> Estimate:
        self._fit(sample)
        residuals = Sample(self._risks * self._baseline, sample.events)
        self.width, self.doubts = sample.n_obs, _heavy_ties(self._places)
        covariance = self._covariance / np.outer(self._spread, self._spread)
        return Estimate(self._beta / self._spread, covariance, residuals, residuals)

    @property
    def observed(self) -> Dealt:
        units = self._places.order[:, None]
        return Dealt(self._places, units, (self._x @ self._beta)[units])

    def refits(self, size: int, rng: np.random.Generator) -> Dealt:
        units = self._deal(size, rng).T
        x, starts = self._x[units], np.tile(self._beta, (size, 1))
        beta, converged = maximise(self._places.objective(x), starts, to_limit=True)
        beta[~converged] = np.nan
        return Dealt(self._places, units, np.einsum("nbp,bp->nb", x, beta))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()

    def _deal(self, size: int, rng: np.random.Generator) -> Array:
        """Fill each place from those still at risk: a failure by risk, a censoring at random."""
        clocks = rng.standard_exponential((2, size, self._risks.size))
        clocks[1] /= self._risks
        queues = np.argsort(clocks)
        if self.strata.any():
            queues = np.take_along_axis(queues, self.strata[queues].argsort(kind="stable"), -1)
        kinds, dealt = self._places.events.tolist(), []
        # Each choice depends on all before it, so this is a loop; it is linear in n.
        for by_chance, by_risk in zip(*queues.tolist(), strict=True):
            waiting, taken = (iter(by_chance), iter(by_risk)), [False] * len(kinds)
            for fails in kinds:
                for unit in waiting[fails]:
                    if not taken[unit]:
                        taken[unit] = True
                        dealt.append(unit)
                        break
        return np.array(dealt).reshape(size, -1)
