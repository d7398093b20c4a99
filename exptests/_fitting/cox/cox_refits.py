"""Fit the semi-parametric Cox model, to the data and to a whole batch of resamples at once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from exptests._calibration.fitted_limit import Expected
from exptests._data.sample import Counted, Sample
from exptests._data.sources import Source
from exptests._fitting.cox.cox_draws import Intensity, deal
from exptests._fitting.cox.risk_set_index import Places
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.maximum import Estimate, Regression, spread_evenly
from exptests._numerics.newton import maximise
from exptests._numerics.products import WeightedSums, product, whitener
from exptests._types import Array
from exptests._warnings import TiesWarning

# The share of tied pairs of failures past which the test rejects well under its level.
_HEAVY_TIES, _HEAVY_WITH_ENTRY, _NOTICEABLE_WITH_ENTRY = 0.15, 0.03, 0.005
# The failures that the limit law needs, and the bias that it bears, in standard deviations.
_FEWEST_FOR_LIMIT, _MOST_BIAS = 500, 0.1


def _tied_share(places: Places) -> float:
    sizes = np.bincount(places.tie), np.bincount(places.strata[places.events])
    tied, pairs = (float(np.sum(size * (size - 1.0))) for size in sizes)
    return tied / max(pairs, 1.0)


def _heavy_ties(places: Places) -> tuple[Warning, ...]:
    if (share := _tied_share(places)) <= (_HEAVY_WITH_ENTRY if places.has_entry else _HEAVY_TIES):
        return ()
    return (
        TiesWarning(
            f"{share:.0%} of the pairs of failures are tied, and the Cox check then loses "
            "much or all of its power, so do not take a large p-value as support: check a "
            "parametric model with resolution=, or record the times more finely."
        ),
    )


@dataclass(frozen=True, eq=False)
class CoxFits:
    """A batch of fits. ``predictor`` is x·coef, as (unit, sample)."""

    sets: RiskSets
    predictor: Array

    def part(self, samples: slice) -> Self:
        return replace(self, sets=self.sets.part(samples), predictor=self.predictor[:, samples])

    def sample(self) -> Sample:
        sets, places, risks = self.sets, self.sets.places, np.exp(self.predictor)
        baseline = sets.baseline(risks)
        origin = baseline[places.origin] if places.origin.any() else 0.0
        exits = risks * (np.take_along_axis(baseline, places.until[sets.place_of], 0) - origin)
        if not places.has_entry:
            return Sample(*map(np.ascontiguousarray, (exits.T, places.events[sets.place_of].T)))
        # A drawn failure need not end its row, so it is a mark of its own, with no exposure.
        reached = baseline[places.until[places.events]] - baseline[places.origin[places.failing]]
        failures = np.take_along_axis(risks, sets.failing, 0) * reached
        entries = risks * (baseline[places.since] - origin)
        times = np.hstack([failures.T, exits.T, entries.T])
        counts = np.repeat([0.0, 1.0, -1.0], [len(failures), len(exits), len(exits)])
        counts = np.broadcast_to(counts, times.shape)
        return Counted(times, counts == 0, counts=counts)


class CoxRegression(Regression, Source):
    keeps_ties = True
    notes: tuple[str, ...] = (
        "This test does not check proportional hazards: for that, use ModelCheck. Cox residuals "
        "depend on the times only through their ranks, so it says nothing of the baseline "
        "hazard's shape either.",
    )

    def __init__(
        self, covariates: pd.DataFrame, strata: Array, efron: bool, weights: Array | None
    ) -> None:
        if covariates.shape[1] == 0:
            raise ValueError(
                "model='cox' needs covariates: without them its residuals are fixed by the "
                "ranks, and there is nothing to test. Use a parametric model."
            )
        super().__init__("Cox", covariates)
        self.strata, self._efron, self._weights = strata, efron, weights
        # Each baseline absorbs its stratum's mean, and risks of one size cancel less.
        sums = np.column_stack([np.bincount(strata, column) for column in self._x.T])
        self._centres = sums / np.bincount(strata).clip(1)[:, None]
        self._x = self._x - self._centres[strata]
        if (flat := self._x.std(axis=0) < 1e-8).any():
            raise ValueError(
                f"Column {covariates.columns[flat.argmax()]!r} is constant within every stratum, "
                "so its effect cannot be estimated: drop it."
            )

    def _fit(self, sample: Sample) -> None:
        self._places, self.design = Places(sample, self.strata, self._efron), WeightedSums(self._x)
        sets = RiskSets.observed(self._places, self._weights)
        objective, start = sets.objective(self.design), np.zeros(self._x.shape[1])
        if self._places.has_entry:
            self._check_estimable(objective(start[None], np.zeros(1, np.intp))[2][0])
        self.beta = self._maximum(objective, start, slice(None))
        self.observed = CoxFits(sets, product(self._x, self.beta[:, None]))
        self._risks = np.exp(self.observed.predictor[:, 0])
        self._baseline = sets.baseline(sets.risks(self.observed.predictor))[:, 0]

    @property
    def has_ties(self) -> bool:
        return bool(self._places.n_tied.max() > 1)

    @property
    def follows_breslow(self) -> bool:
        """Whether it has tied failures, and takes them by Breslow's rule."""
        return self.has_ties and not self._efron

    def _check_estimable(self, information: Array) -> None:
        kept = np.diag(whitener(information, np.ones(len(information)))) > 0
        if not kept.all():
            raise ValueError(
                f"Column {self.covariates.columns[kept.argmin()]!r} does not differ between the "
                "rows at risk at any failure, or only as the columns before it do, so its effect "
                "cannot be estimated: drop it. The baseline holds all that depends on time alone."
            )

    def predictor(self, covariates: Array, strata: Array) -> Array:
        """x·coef of any rows, on the scale of their stratum's baseline."""
        # A stratum with no units has no baseline either.
        centred = self._standardise(covariates) - self._centres.take(strata, axis=0, mode="clip")
        return product(centred, self.beta[:, None])[:, 0]

    def in_own_units(self, beta: Array) -> Array:
        """From the coefficients of the standardised covariates to those of the user's."""
        return np.asarray(beta / self._spread)

    def cumulative_hazard(
        self, covariates: Array, times: Array, strata: Array | None = None
    ) -> Array:
        strata = np.zeros(len(times), np.intp) if strata is None else strata
        # A search is several times quicker for times that are in order.
        order, end = np.argsort(times), np.empty(len(times))
        end[order] = self._baseline[self._places.failures_by(times[order], strata[order])]
        start = self._baseline[self._places.origin_of(strata)]
        return np.asarray((end - start) * np.exp(self.predictor(covariates, strata)))

    def estimate(self, sample: Sample) -> Estimate:
        self._fit(sample)
        places, origin = self._places, self._baseline[self._places.origin]
        ends = places.until[self.observed.sets.place_of[:, 0]], places.since
        exits, entries = (self._risks * (self._baseline[end] - origin) for end in ends)
        residuals = Sample(exits, sample.events, entries if places.has_entry else None)
        self.width, self.doubts = sample.n_obs, _heavy_ties(places)
        if places.has_entry and _tied_share(places) > _NOTICEABLE_WITH_ENTRY:
            self.notes += ("With both entry and ties, this p-value can be too large.",)
        covariance = self._covariance / np.outer(self._spread, self._spread)
        value = float(self.observed.sets.log_likelihood(self.observed.predictor)[0])
        coef = self.in_own_units(self.beta)
        return Estimate(coef, covariance, residuals, residuals, log_likelihood=value)

    def unit_scores(self) -> Array:
        """Each unit's part in the gradient of the log-likelihood in the coefficients."""
        sets, clock = self.observed.sets, np.ones(self._places.times.size)
        scores = sets.unit_scores(sets.risks(self.observed.predictor), self._x, clock)
        return np.asarray(scores * self._spread)

    @cached_property
    def _intensity(self) -> Intensity:
        return Intensity(self.observed.sets, self._risks)

    def expected(self) -> Expected | None:
        places = self._places
        # A residual takes in its whole last step of the baseline. That bias adds up over the ties
        # and the ends of the strata, and only refits share it.
        ends = places.failures_by(np.finfo(float).max, places.strata[places.events])
        steps = places.n_tied / (ends - np.searchsorted(places.tie, places.tie))
        further = steps.sum() - np.sum(1 / np.arange(1, ends.size + 1))
        if ends.size < _FEWEST_FOR_LIMIT or further > _MOST_BIAS * np.sqrt(ends.size):
            return None
        units, levels = spread_evenly(self._intensity.expected)
        failures = self._intensity.failure_of(units, levels)
        # Neighbours in time make the pairs. Within a risk set, their order must be haphazard.
        order = np.argsort(failures + levels * 997 * np.sqrt(2) % 1)
        units, reached = units[order], self._baseline[places.until[places.events][failures[order]]]
        residuals = self._risks[units] * (reached - self._baseline[places.origin[units]])
        return Expected(residuals, self._x[units], free_baseline=True)

    def refit(self, sets: RiskSets) -> CoxFits:
        starts = np.tile(self.beta, (sets.size, 1))
        beta, converged = maximise(sets.objective(self.design), starts, to_limit=True)
        beta[~converged] = np.nan
        return CoxFits(sets, product(self._x, beta.T))

    def reweighted(self, factors: Array) -> CoxFits:
        return self.refit(self.observed.sets.reweighted(factors))

    def refits(self, size: int, rng: np.random.Generator) -> CoxFits:
        if self._places.has_entry:
            return self.refit(self._intensity.draw(size, rng))
        return self.refit(deal(self._places, self.strata, self._risks, size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return self.refits(size, rng).sample()
