"""Fit the semi-parametric Cox model to a whole batch at once, and draw from the fit.

The model sees only who fails or is censored in which place of the time order. So every resample
keeps the data's places (times, events, ties and strata), and deals the units to them afresh.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._calibration.sources import Source
from exptests._data.sample import Sample, failed
from exptests._models.regression import Estimate, Regression
from exptests._numerics.newton import maximise
from exptests._numerics.products import product
from exptests._types import Array
from exptests._warnings import TiesWarning

# The share of tied pairs of failures past which the test rejects well under its level.
_HEAVY_TIES = 0.15


def _sums_from(values: Array) -> Array:
    """Along the first axis, the sum from each place on, and a closing zero."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


class _Places:
    """Efron's partial likelihood and Breslow's baseline. Arrays are (place, resample, ...)."""

    def __init__(self, sample: Sample, strata: Array) -> None:
        self.order = np.lexsort((~failed(sample), sample.times, strata))
        self.times, self.strata = sample.times[self.order], strata[self.order]
        self.events = failed(sample)[self.order]
        n, failures = sample.n_obs, np.flatnonzero(self.events)
        opens = np.append(True, (np.diff(self.times) != 0) | (np.diff(self.strata) != 0))
        first = np.maximum.accumulate(np.arange(n) * opens)[failures]
        self.tie = first
        n_tied = np.bincount(first)[first]
        end = np.searchsorted(self.strata, self.strata[failures], side="right")
        # A failure's risk set is a combination of three sums from a place on.
        where = np.tile(np.arange(failures.size), 3), np.concatenate([first, first + n_tied, end])

        def risk_sets(gone: Array) -> sparse.csr_array:
            weights = np.concatenate([1 - gone, gone, -np.ones(failures.size)])
            return sparse.csr_array((weights, where), shape=(failures.size, n + 1))

        self._efron = risk_sets((failures - first) / n_tied)
        self._breslow = risk_sets(np.zeros(failures.size))

    @staticmethod
    def _baseline(risk_sets: sparse.csr_array, totals: Array) -> Array:
        return np.asarray(np.cumsum(risk_sets.T @ (1 / totals), axis=0)[:-1].clip(0))

    def breslow(self, risks: Array) -> Array:
        """The baseline cumulative hazard at each place."""
        return self._baseline(self._breslow, self._breslow @ _sums_from(risks))

    def log_likelihood(self, scores: Array, weights: Array) -> float:
        """As in lifelines, tied failures share their mean weight."""
        counts, tie = weights[self.events], self.tie
        shared = np.bincount(tie, counts)[tie] / np.bincount(tie)[tie]
        totals = self._efron @ _sums_from(weights * np.exp(scores))
        return float(counts @ scores[self.events] - shared @ np.log(totals))

    def maximise(self, x: Array, start: Array, to_limit: bool = False) -> tuple[Array, Array]:
        at_failures = x[self.events].sum(axis=0)

        def objective(beta: Array, rows: Array) -> tuple[Array, Array, Array]:
            z = x if rows.size == x.shape[1] else x[:, rows]
            risks = np.exp(np.einsum("nbp,bp->nb", z, beta))
            totals = self._efron @ _sums_from(risks)
            weighted = z * risks[..., None]
            means = self._efron @ _sums_from(weighted.reshape(len(z), -1))
            means = means.reshape(-1, *beta.shape) / totals[..., None]
            weighted *= self._baseline(self._efron, totals)[..., None]
            information = product(weighted.transpose(1, 2, 0), z.transpose(1, 0, 2))
            information -= product(means.transpose(1, 2, 0), means.transpose(1, 0, 2))
            value = (at_failures[rows] * beta).sum(axis=1) - np.log(totals).sum(axis=0)
            return value, at_failures[rows] - means.sum(axis=0), information

        return maximise(objective, np.tile(start, (x.shape[1], 1)), to_limit=to_limit)


def breslow_at_end(sample: Sample, strata: Array, risks: Array) -> Array:
    """Each stratum's baseline cumulative hazard at its last time."""
    places = _Places(sample, strata)
    last = np.append(np.diff(places.strata) != 0, True)
    return np.asarray(places.breslow(risks[places.order])[last])


def partial_log_likelihood(sample: Sample, strata: Array, scores: Array, weights: Array) -> float:
    """Efron's, for units with these values of x·coef."""
    places = _Places(sample, strata)
    centred = scores - (np.bincount(strata, scores) / np.bincount(strata))[strata]
    return places.log_likelihood(centred[places.order], weights[places.order])


def _heavy_ties(places: _Places) -> tuple[Warning, ...]:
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


class CoxRegression(Regression, Source):
    keeps_ties = True
    notes = (
        "This test does not check proportional hazards: for that, use lifelines' "
        "proportional_hazard_test. Cox residuals depend on the times only through their ranks, "
        "so it says nothing of the baseline hazard's shape either.",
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
        self._places = places = _Places(sample, self.strata)
        solve = partial(places.maximise, self._x[places.order, None], np.zeros(self._x.shape[1]))
        self._beta = self._maximum(solve, slice(None))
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
        return Estimate(self._beta / self._spread, residuals, residuals)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        places = self._places
        x = self._x[self._deal(size, rng).T]
        beta, converged = places.maximise(x, self._beta, to_limit=True)
        beta[~converged] = np.nan
        risks = np.exp(np.einsum("nbp,bp->nb", x, beta))
        residuals = (risks * places.breslow(risks)).T
        return Sample(residuals, np.broadcast_to(places.events, residuals.shape))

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
