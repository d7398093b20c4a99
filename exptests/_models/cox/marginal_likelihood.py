"""The integral that tied failures contribute to the Cox model's exact marginal likelihood.

Let a failure have ``ratio`` times the total risk of the survivors of its time, and let a = v ratio.
The chance that all the failures of a tie come before any survivor is ∫ Π (1 - exp(-a)) exp(-v) dv
(Kalbfleisch and Prentice, 1973). Arrays have a row for each failure, with those of a tie together,
and a column for each sample.

The Cox model's exact marginal likelihood, for tied times.

Efron's and Breslow's rules are biased once the riskiest units run up a large hazard between two
recorded times. The checks always use this likelihood, and the estimates do where that bias matters.
Without ties, all three are Cox's partial likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import sparse, special

from exptests._data.sample import Sample
from exptests._models.cox.resamples import (
    CoxFits,
    CoxRefits,
    Intensity,
    draw_event_order,
    without_repeats,
)
from exptests._models.cox.risk_sets import RiskSets
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import Objective, maximise
from exptests._resampling.simulation import Source
from exptests._types import Array

# The integrand is nearly normal in this root of v, so that a few nodes give three digits.
_ROOT = 4
_NODES, _NODE_WEIGHTS = hermegauss(5)
_MOST_STEPS, _LAST_STEP = 50, 1e-3
# Beyond this hazard a failure is certain, to all the digits of a float.
_CERTAIN = 60.0


def _derivatives(hazards: Array) -> tuple[Array, Array]:
    """Return the slope of log(1 - exp(-a)) in log a, and minus its second derivative."""
    slopes = hazards / np.expm1(hazards)
    return slopes, slopes * (slopes + hazards - 1)


def tie_derivatives(
    ratios: Array, weights: Array | float, sizes: Array
) -> tuple[Array, Array, Array]:
    """Return each failure's slope and curvature in its log risk, and each integral's logarithm.

    ``sizes`` gives the number of failures in each tie. A failure's factor is raised to its weight.
    """
    first = np.cumsum(sizes) - sizes

    def hazards(v: Array) -> Array:
        return np.asarray((np.repeat(v, sizes, axis=0) * ratios).clip(1e-100, _CERTAIN))

    def by_tie(values: Array) -> Array:
        return np.asarray(np.add.reduceat(weights * values, first))

    # The mode in log v solves v = 1 + Σ slopes. From above, Newton's steps cannot pass zero.
    mode = np.ones((sizes.size, ratios.shape[1])) + sizes[:, None]
    for _ in range(_MOST_STEPS):
        slope, curvature = map(by_tie, _derivatives(hazards(mode)))
        step = (1 + slope - mode) / (precision := mode + curvature)
        # A tie that has converged stays as it is, so that the rest of the batch cannot change it.
        if not (moving := np.abs(step) > _LAST_STEP).any():
            break
        mode *= 1 + step * moving

    logs, terms = [], []
    for node, node_weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        root = 1 + node / (_ROOT * np.sqrt(precision))
        own = hazards(v := mode * root**_ROOT)
        terms.append(derivatives := _derivatives(own))
        jacobian = (_ROOT - 1) * np.log(root) + np.log(node_weight) + node**2 / 2
        logs.append(by_tie(np.log(own / (own + derivatives[0]))) - v + jacobian)
    shares = np.exp(logs - (highest := np.max(logs, axis=0)))
    shares /= (total := shares.sum(axis=0))
    slopes, curvatures = np.zeros((2, *ratios.shape))
    for share, (slope, curvature) in zip(np.repeat(shares, sizes, axis=1), terms, strict=True):
        slopes += share * slope
        curvatures += share * curvature
    return slopes, curvatures.clip(0), highest + np.log(total * mode / np.sqrt(precision))


# The baseline and what partly watched units count for depend a little on each other.
_ROUNDS = 3


def watched_share(hazards: Array, entering: Array | bool = False) -> Array:
    """Return the weight of a survivor that left at a uniform moment of an interval of this hazard.

    It is the odds of a failure before that moment over those in the whole interval, which gives
    scores of mean 0. If it was ``entering`` instead, it had to be alive at that moment.
    """
    hazards = hazards.clip(1e-6, 600)
    ratio = special.exprel(np.where(entering, hazards, -hazards))
    return np.asarray((np.where(entering, ratio, 1 / ratio) - 1) / np.expm1(hazards))


class PartlyObserved(NamedTuple):
    """Survivors that came or went at an unknown moment of the interval that ends at a failure time.

    For each of ``units``, ``ties`` numbers that time, ``entering`` says whether it came or went,
    and ``chances`` how likely it is to have done so.
    """

    units: Array
    ties: Array
    entering: Array
    chances: Array

    def hazards(self, steps: Array, predictor: Array) -> Array:
        """Return each unit's hazard over its whole interval, in the first fit of a batch."""
        return np.asarray(steps[self.ties, 0] * np.exp(predictor[self.units, 0]))

    def unwatched(self, hazards: Array) -> Array:
        return np.asarray(self.chances * (1 - watched_share(hazards, self.entering)))


class MarginalTerms:
    """The terms of the likelihood's derivatives, for a batch of linear predictors.

    Attributes
    ----------
    steps : the baseline hazard at each distinct failure time, shape (time, sample).
    slopes, curvatures : each failure's derivatives in its log risk, shape (failure, sample).
    totals : the information that the risk set has of its step, shape (time, sample).
    """

    def __init__(
        self, sets: RiskSets, predictor: Array, partly: PartlyObserved | None = None
    ) -> None:
        self.sets, self.risks = sets, sets.risks(predictor)
        self._first, self._unwatched = sets.risk_index.first_of_tie, None
        self._own_risks = np.take_along_axis(self.risks, sets.failing, axis=0)
        self._solve()
        for _ in range(0 if partly is None else _ROUNDS):
            assert partly is not None
            shares = partly.unwatched(partly.hazards(self.steps, predictor))
            entries = shares, (partly.ties, partly.units)
            self._unwatched = sparse.csr_array(entries, (self._first.size, len(predictor)))
            self._solve()

    def _solve(self) -> None:
        risk_index, own = self.sets.risk_index, self._own_risks
        at_risk = self._risk_set_sums(np.ones((len(self.risks), 1)))[..., 0]
        survivors = np.maximum(at_risk - self.by_time(own), 1e-13 * self.by_time(own))
        ratios = own / survivors[risk_index.tie]
        # For a failure that is tied with none, the integral is Cox's own factor.
        slopes = 1 / (1 + ratios)
        curvatures, tied, sizes = 1 - slopes, risk_index.n_tied > 1, risk_index.n_tied[self._first]
        weights, shares = self.sets.failure_weights, 1.0
        if self.sets.weights is not None:
            shares = (weights / self.sets.shared_weights)[tied]
        slopes[tied], curvatures[tied], self._log_integrals = tie_derivatives(
            ratios[tied] / shares, shares, sizes[sizes > 1]
        )
        self._ratios = ratios
        self.slopes, self.curvatures = weights * slopes, weights * curvatures
        self.steps = self.by_time(self.slopes) / survivors
        self.totals = self.by_time(self.slopes + self.curvatures)
        # The sums over a risk set count its failures as survivors, and this is taken off again.
        self.as_survivors = self.steps[risk_index.tie] * own

    def log_likelihood(self) -> Array:
        """Return each sample's log-likelihood, on the scale of Efron's approximation to it.

        That is the mean over the orders of each tie, where the integral is their sum.
        """
        risk_index, weights = self.sets.risk_index, self.sets.shared_weights
        weights = np.broadcast_to(weights, self._ratios.shape)
        alone, sizes = risk_index.n_tied == 1, risk_index.n_tied[self._first]
        of_alone = -weights[alone] * np.log1p(1 / self._ratios[alone])
        of_ties = self._log_integrals - special.gammaln(1 + sizes[sizes > 1, None])
        return np.asarray(of_alone.sum(0) + (weights[self._first[sizes > 1]] * of_ties).sum(0))

    def by_time(self, values: Array) -> Array:
        """Add up the values of the failures at each distinct time."""
        return np.asarray(np.add.reduceat(values, self._first))

    def _risk_set_sums(self, f: Array) -> Array:
        sums = self.sets.sums(self.risks, f)[self._first]
        if self._unwatched is not None:
            sums -= (self._unwatched @ (self.risks * f.reshape(len(f), -1)))[:, None]
        return np.asarray(sums)

    def means(self, f: Array, at_failures: Array) -> Array:
        """Return f's information-weighted mean in each risk set, shape (n_times, n_samples, k)."""
        sums = self.steps[..., None] * self._risk_set_sums(f)
        sums += self.by_time((self.curvatures - self.as_survivors)[..., None] * at_failures)
        return np.asarray(sums / self.totals[..., None])

    def exposure(self, time_basis: Array) -> Array:
        """Return each unit's hazard times each basis function, summed while it was at risk.

        ``time_basis`` is (time, column), and the result is (unit, sample, column).
        """
        steps = np.zeros((len(self.slopes), self.sets.size, time_basis.shape[1]))
        steps[self._first] = own = self.steps[..., None] * time_basis[:, None]
        sums = self.sets.sum_while_at_risk(steps)
        if self._unwatched is not None:
            sums[:, 0] -= self._unwatched.T @ own[:, 0]
        sums *= self.risks[..., None]
        return sums

    def of_failures(self, amounts: Array, time_basis: Array) -> Array:
        """Return each unit's failure amounts times each basis function, shaped as `exposure`."""
        return self.sets.by_unit(time_basis[self.sets.risk_index.tie], amounts)


@dataclass(frozen=True, eq=False)
class MarginalFits(CoxFits):
    """A batch of fits by the marginal likelihood. Only a batch of one has ``partly``."""

    partly: PartlyObserved | None = None


class MarginalCox(Source):
    """The regression's model, fitted again by the marginal likelihood, and its resamples."""

    def __init__(
        self,
        regression: CoxRefits,
        partly: PartlyObserved | None = None,
        start: Array | None = None,
    ) -> None:
        self.width, self.description = regression.width, regression.description
        self._regression, self._partly = regression, partly
        sets = replace(regression.observed.sets, efron=False)
        self.beta = self._maximum(sets, regression.beta if start is None else start, partly)[0][0]
        self.observed = MarginalFits(sets, regression.design.x @ self.beta[:, None], partly)

    def objective(self, sets: RiskSets, partly: PartlyObserved | None = None) -> Objective:
        design, x = self._regression.design, self._regression.design.x
        constant = np.ones((sets.risk_index.first_of_tie.size, 1))

        def objective(beta: Array, rows: Array) -> tuple[Array, Array, Array]:
            own = sets if rows.size == sets.size else sets.part(rows)
            terms = MarginalTerms(own, x @ beta.T, partly)
            exposure = terms.exposure(constant)[..., 0]
            seen, information = (
                terms.of_failures(amounts, constant)[..., 0]
                for amounts in (
                    terms.slopes + terms.as_survivors,
                    terms.curvatures - terms.as_survivors,
                )
            )
            gradient = (seen - exposure).T @ x
            means = terms.means(x, x[own.failing]) * np.sqrt(terms.totals)[..., None]
            means = means.swapaxes(0, 1)
            information = design.products((information + exposure).T)
            information -= means.swapaxes(1, 2) @ means
            return terms.log_likelihood(), gradient, information

        return objective

    def _maximum(
        self, sets: RiskSets, start: Array, partly: PartlyObserved | None
    ) -> tuple[Array, Array]:
        objective, ridge = self.objective(sets, partly), 1e-9 * self.width * np.eye(start.size)

        # The integral's own error would hide the last gains, so the score's size judges a step.
        def by_score(beta: Array, rows: Array) -> tuple[Array, Array, Array]:
            _, gradient, information = objective(beta, rows)
            step = np.linalg.solve(information + ridge, gradient[..., None])[..., 0]
            return -np.abs(dot(gradient, step)), gradient, information

        return maximise(by_score, np.tile(start, (sets.size, 1)), to_limit=True)

    def _refit(self, sets: RiskSets, partly: PartlyObserved | None = None) -> MarginalFits:
        sets = replace(sets, efron=False)
        beta, converged = self._maximum(sets, self.beta, partly)
        beta[~converged] = np.nan
        return MarginalFits(sets, self._regression.design.x @ beta.T, partly)

    def reweighted(self, factors: Array) -> MarginalFits:
        return self._refit(self.observed.sets.reweighted(factors), self._partly)

    @cached_property
    def _risks(self) -> Array:
        return np.asarray(np.exp(self.observed.predictor[:, 0]))

    @cached_property
    def _intensity(self) -> Intensity:
        return Intensity(self.observed.sets, self._risks)

    def refits(self, size: int, rng: np.random.Generator) -> MarginalFits:
        if self.observed.sets.risk_index.has_entry:
            return self._refit(without_repeats(self._intensity.draw(size, rng), self._risks, rng))
        return self._refit(self._event_orders(size, rng))

    def _event_orders(self, size: int, rng: np.random.Generator) -> RiskSets:
        return draw_event_order(
            self.observed.sets.risk_index, self._regression.strata, self._risks, size, rng
        )

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Draw residuals of refits by the estimate's rule for ties, which share the data's bias."""
        if self.observed.sets.risk_index.has_entry:
            return self._regression.draw(size, rng)
        return self._regression.refit(self._event_orders(size, rng)).sample()
