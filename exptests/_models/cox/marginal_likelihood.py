"""The Cox model's exact marginal likelihood, for tied times.

Efron's and Breslow's rules are biased once the riskiest units run up a large hazard between two
recorded times. The checks always use this likelihood, and the estimates do where that bias matters.
Without ties, all three are Cox's partial likelihood.

Let each failure of a tie have ``ratio`` times the total risk of the survivors of that time. The
probability that all of them fail before any survivor is (Kalbfleisch and Prentice, 1973)

    ∫ Π (1 - exp(-a)) exp(-v) dv,        a = v × ratio

`_tie_integrals` evaluates it, `MarginalTerms` assembles the likelihood and its derivatives, and
`MarginalCox` maximises it for the data and for resamples. Arrays have a row for each failure, with
those of a tie together, and a column for each sample.
"""

from dataclasses import dataclass, replace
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
from exptests._models.fitted_model import RefitSource
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import maximise
from exptests._types import Array
from exptests._work.host import cached_property

# The integrand is nearly normal in this root of v, so that a few nodes give three digits.
_ROOT = 4
_NODES, _NODE_WEIGHTS = hermegauss(5)
# Newton's search for the integrand's mode ends at a relative step below the tolerance.
_MAX_MODE_ITERATIONS, _MODE_TOLERANCE = 50, 1e-3
# Beyond this hazard a failure is certain, to all the digits of a float.
_MAX_HAZARD = 60.0
# The baseline and the weights of partly observed units depend a little on each other, so they are
# updated in turn.
_N_ALTERNATIONS = 3


def _factor_derivatives(hazards: Array) -> tuple[Array, Array]:
    """Return the slope of log(1 - exp(-a)) in log a, and minus its second derivative."""
    slopes = hazards / np.expm1(hazards)
    return slopes, slopes * (slopes + hazards - 1)


def _tie_integrals(
    ratios: Array, powers: Array | float, sizes: Array
) -> tuple[Array, Array, Array]:
    """Return each failure's slope and curvature in its log risk, and each integral's logarithm.

    The slopes and curvatures are the `_factor_derivatives`, averaged over v by Gauss-Hermite
    quadrature about the integrand's mode. ``sizes`` gives the number of failures in each tie, and
    each failure's factor is raised to its entry in ``powers``.
    """
    first = np.cumsum(sizes) - sizes

    def hazards_at(v: Array) -> Array:
        return np.asarray((np.repeat(v, sizes, axis=0) * ratios).clip(1e-100, _MAX_HAZARD))

    def sum_by_tie(values: Array) -> Array:
        return np.asarray(np.add.reduceat(powers * values, first))

    # The mode in log v solves v = 1 + Σ slopes. From above, Newton's steps cannot pass zero.
    mode = np.ones((sizes.size, ratios.shape[1])) + sizes[:, None]
    for _ in range(_MAX_MODE_ITERATIONS):
        slope, curvature = map(sum_by_tie, _factor_derivatives(hazards_at(mode)))
        precision = mode + curvature
        step = (1 + slope - mode) / precision
        # A tie that has converged stays as it is, so that the rest of the batch cannot change it.
        if not (moving := np.abs(step) > _MODE_TOLERANCE).any():
            break
        mode *= 1 + step * moving

    log_masses, derivatives = [], []
    for node, node_weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        root = 1 + node / (_ROOT * np.sqrt(precision))
        v = mode * root**_ROOT
        hazards = hazards_at(v)
        slope, curvature = _factor_derivatives(hazards)
        derivatives.append((slope, curvature))
        log_weight = (_ROOT - 1) * np.log(root) + np.log(node_weight) + node**2 / 2
        # a / (a + slope) equals 1 - exp(-a), without a further exponential.
        log_masses.append(sum_by_tie(np.log(hazards / (hazards + slope))) - v + log_weight)
    log_largest = np.max(log_masses, axis=0)
    masses = np.exp(log_masses - log_largest)
    total = masses.sum(axis=0)

    slopes, curvatures = np.zeros((2, *ratios.shape))
    shares = np.repeat(masses / total, sizes, axis=1)
    for share, (slope, curvature) in zip(shares, derivatives, strict=True):
        slopes += share * slope
        curvatures += share * curvature
    return slopes, curvatures.clip(0), log_largest + np.log(total * mode / np.sqrt(precision))


def watched_share(hazards: Array, entering: Array | bool = False) -> Array:
    """Return the weight of a survivor that left at a uniform moment of an interval of this hazard.

    It is the odds of a failure before that moment over those in the whole interval, which gives
    scores of mean 0. If it was ``entering`` instead, it had to be alive at that moment.
    """
    hazards = hazards.clip(1e-6, 600)
    ratio = special.exprel(np.where(entering, hazards, -hazards))
    return np.asarray((np.where(entering, ratio, 1 / ratio) - 1) / np.expm1(hazards))


class PartlyObserved(NamedTuple):
    """Survivors that entered or left at an unknown moment of the interval before an event time.

    For each of ``units``, ``ties`` numbers that event time, ``entering`` says whether it entered or
    left, and ``probabilities`` how likely it is to have done so inside the interval.
    """

    units: Array
    ties: Array
    entering: Array
    probabilities: Array

    def hazards(self, jumps: Array, predictor: Array) -> Array:
        """Return each unit's hazard over its whole interval, in the first fit of a batch."""
        return np.asarray(jumps[self.ties, 0] * np.exp(predictor[self.units, 0]))

    def unobserved_share(self, hazards: Array) -> Array:
        """Return the share of each unit that is taken out of its interval's risk set."""
        return np.asarray(self.probabilities * (1 - watched_share(hazards, self.entering)))


class MarginalTerms:
    """The terms of the marginal likelihood's derivatives, for a batch of linear predictors.

    At each event time, the derivative in a unit's log risk is its slope if it fails, and minus its
    hazard, jump × risk, if it survives. Its information is its curvature, or else that hazard.
    ``unobserved`` is taken out of the risk sets: see `MarginalFits.unobserved`.

    Attributes
    ----------
    slopes, curvatures : those of each failure, times its weight; shape (n_failures, n_samples).
    jumps : the baseline hazard at each event time, Σ slopes / the survivors' total risk; shape
        (n_times, n_samples).
    information : the information about the logarithm of each jump, Σ (slope + curvature).
    """

    def __init__(
        self, sets: RiskSets, predictor: Array, unobserved: sparse.csr_array | None = None
    ) -> None:
        self.sets, self._risks, self._unobserved = sets, sets.risks(predictor), unobserved
        self._first_of_tie = sets.risk_index.first_of_tie
        self._failure_risks = np.take_along_axis(self._risks, sets.failing, axis=0)
        tie, n_tied = self.sets.risk_index.tie, self.sets.risk_index.n_tied
        total_risk = self._sum_at_risk(np.ones((len(self._risks), 1)))[..., 0]
        failing_risk = self.sum_by_time(self._failure_risks)
        surviving_risk = np.maximum(total_risk - failing_risk, 1e-13 * failing_risk)
        self._ratios = ratios = self._failure_risks / surviving_risk[tie]
        # For a failure that is tied with none, the integral is Cox's own factor.
        slopes = 1 / (1 + ratios)
        curvatures = 1 - slopes
        tied, sizes = n_tied > 1, n_tied[self._first_of_tie]
        weights, powers = self.sets.failure_weights, 1.0
        if self.sets.weights is not None:
            powers = (weights / self.sets.tie_mean_weights)[tied]
        slopes[tied], curvatures[tied], self._log_integrals = _tie_integrals(
            ratios[tied] / powers, powers, sizes[sizes > 1]
        )
        self.slopes, self.curvatures = weights * slopes, weights * curvatures
        self.jumps = self.sum_by_time(self.slopes) / surviving_risk
        self.information = self.sum_by_time(self.slopes + self.curvatures)
        # A sum over a risk set counts each of its failures as a survivor with this hazard.
        self._failure_hazards = self.jumps[tie] * self._failure_risks

    def log_likelihood(self) -> Array:
        """Return each sample's log-likelihood, on the scale of Efron's approximation to it.

        Efron's is the mean over the orders of each tie, where the integral is their sum.
        """
        n_tied = self.sets.risk_index.n_tied
        weights = np.broadcast_to(self.sets.tie_mean_weights, self._ratios.shape)
        untied, sizes = n_tied == 1, n_tied[self._first_of_tie]
        of_untied = -weights[untied] * np.log1p(1 / self._ratios[untied])
        log_means = self._log_integrals - special.gammaln(1 + sizes[sizes > 1, None])
        of_ties = weights[self._first_of_tie[sizes > 1]] * log_means
        return np.asarray(of_untied.sum(axis=0) + of_ties.sum(axis=0))

    def sum_by_time(self, values: Array) -> Array:
        """Add up the values of the failures at each event time."""
        return np.asarray(np.add.reduceat(values, self._first_of_tie))

    def _sum_at_risk(self, f: Array) -> Array:
        """Sum risk × f over the risk set of each event time."""
        sums = self.sets.sums(self._risks, f)[self._first_of_tie]
        if self._unobserved is not None:
            by_unit = self._risks[..., None] * f.reshape(len(f), -1, f.shape[-1])
            sums -= (self._unobserved @ by_unit.reshape(len(f), -1)).reshape(sums.shape)
        return np.asarray(sums)

    def means(self, f: Array, at_failures: Array) -> Array:
        """Return the mean of f in each risk set, weighted by the units' information.

        ``at_failures`` is f at each failure. The shape is (n_times, n_samples, n_columns).
        """
        sums = self.jumps[..., None] * self._sum_at_risk(f)
        excess = self.curvatures - self._failure_hazards
        sums += self.sum_by_time(excess[..., None] * at_failures)
        return np.asarray(sums / self.information[..., None])

    # These three take functions of time g, shape (n_times, n_columns), and return the shape
    # (n_units, n_samples, n_columns). A unit's score ∫ g dM is `observed` less `expected`, and its
    # information is `expected` plus `excess_information`.

    def expected(self, g: Array) -> Array:
        """Return the sum of g times each unit's hazard, over the times at which it was at risk."""
        by_time = self.jumps[..., None] * g[:, None]
        steps = np.zeros((len(self.slopes), self.sets.n_samples, g.shape[1]))
        steps[self._first_of_tie] = by_time
        sums = self.sets.sum_while_at_risk(steps)
        if self._unobserved is not None:
            sums -= (self._unobserved.T @ by_time.reshape(len(g), -1)).reshape(sums.shape)
        sums *= self._risks[..., None]
        return sums

    def observed(self, g: Array) -> Array:
        """Return g at each unit's failure, times its slope plus the hazard that `expected` has."""
        multipliers = self.slopes + self._failure_hazards
        return self.sets.sum_own_failures(g[self.sets.risk_index.tie], multipliers)

    def excess_information(self, g: Array) -> Array:
        """Return g at each unit's failure, times its curvature less that hazard."""
        multipliers = self.curvatures - self._failure_hazards
        return self.sets.sum_own_failures(g[self.sets.risk_index.tie], multipliers)


@dataclass(frozen=True, eq=False)
class MarginalFits(CoxFits):
    """A batch of fits by the marginal likelihood. Only a batch of one has ``partly``."""

    partly: PartlyObserved | None = None

    @cached_property
    def unobserved(self) -> sparse.csr_array | None:
        """The share of each unit that each risk set lacks, shape (n_times, n_units), if any."""
        if (partly := self.partly) is None:
            return None
        shape, unobserved = (self.sets.risk_index.first_of_tie.size, len(self.predictor)), None
        for _ in range(_N_ALTERNATIONS):
            jumps = MarginalTerms(self.sets, self.predictor, unobserved).jumps
            shares = partly.unobserved_share(partly.hazards(jumps, self.predictor))
            unobserved = sparse.csr_array((shares, (partly.ties, partly.units)), shape)
        return unobserved


class MarginalCox(RefitSource):
    """A Cox model fitted by the marginal likelihood, and the source of its refitted resamples.

    The search begins at ``start``, or else at the estimate of ``partial_fit``.

    Attributes
    ----------
    beta : the coefficients of the standardised covariates.
    observed : the data at that estimate, as a batch of one.
    """

    def __init__(
        self,
        partial_fit: CoxRefits,
        partly: PartlyObserved | None = None,
        start: Array | None = None,
    ) -> None:
        self.width, self.description = partial_fit.width, partial_fit.description
        self._partial_fit, self._design = partial_fit, partial_fit.design
        sets = replace(partial_fit.observed.sets, efron=False)
        (self.beta,), _ = self._maximise(sets, partial_fit.beta if start is None else start, partly)
        self.observed = MarginalFits(sets, self._design.x @ self.beta[:, None], partly)

    def objective(self, beta: Array) -> tuple[Array, Array, Array]:
        """Return the data's log-likelihood, U and I, for each row of beta.

        Each partly observed unit keeps the unobserved share that it has at the estimate, since U is
        the gradient of the log-likelihood only while those shares are fixed.
        """
        copies = self.observed.sets.part(np.zeros(len(beta), np.intp))
        terms = MarginalTerms(copies, self._design.x @ beta.T, self.observed.unobserved)
        return terms.log_likelihood(), *self._score_and_information(terms)

    def _score_and_information(self, terms: MarginalTerms) -> tuple[Array, Array]:
        x, constant = self._design.x, np.ones((len(terms.jumps), 1))
        expected = terms.expected(constant)[..., 0]
        score = (terms.observed(constant)[..., 0] - expected).T @ x
        means = terms.means(x, x[terms.sets.failing]) * np.sqrt(terms.information)[..., None]
        means = means.swapaxes(0, 1)
        by_unit = terms.excess_information(constant)[..., 0] + expected
        information = self._design.products(by_unit.T)
        information -= means.swapaxes(1, 2) @ means
        return score, information

    def _maximise(
        self, sets: RiskSets, start: Array, partly: PartlyObserved | None
    ) -> tuple[Array, Array]:
        """Solve U = 0 in each sample. Return the coefficients, and whether they converged."""
        ridge = 1e-9 * self.width * np.eye(start.size)

        # The quadrature's error would hide the likelihood's last gains, so -U' I⁻¹ U judges a step.
        def by_score(beta: Array, samples: Array) -> tuple[Array, Array, Array]:
            selected = sets if samples.size == sets.n_samples else sets.part(samples)
            fits = MarginalFits(selected, self._design.x @ beta.T, partly)
            terms = MarginalTerms(fits.sets, fits.predictor, fits.unobserved)
            score, information = self._score_and_information(terms)
            step = np.linalg.solve(information + ridge, score[..., None])[..., 0]
            return -np.abs(dot(score, step)), score, information

        return maximise(by_score, np.tile(start, (sets.n_samples, 1)), to_limit=True)

    def _refit(self, sets: RiskSets, partly: PartlyObserved | None = None) -> MarginalFits:
        sets = replace(sets, efron=False)
        beta, converged = self._maximise(sets, self.beta, partly)
        beta[~converged] = np.nan
        return MarginalFits(sets, self._design.x @ beta.T, partly)

    def reweighted(self, factors: Array) -> MarginalFits:
        """Refit the data, with each unit's sampling weight multiplied by its factor."""
        return self._refit(self.observed.sets.reweighted(factors), self.observed.partly)

    @cached_property
    def _risks(self) -> Array:
        return np.asarray(np.exp(self.observed.predictor[:, 0]))

    @cached_property
    def _intensity(self) -> Intensity:
        return Intensity(self.observed.sets, self._risks)

    def _draw_event_order(self, size: int, rng: np.random.Generator) -> RiskSets:
        risk_index = self.observed.sets.risk_index
        return draw_event_order(risk_index, self._partial_fit.strata, self._risks, size, rng)

    def refits(self, size: int, rng: np.random.Generator) -> MarginalFits:
        if self.observed.sets.risk_index.has_entry:
            return self._refit(without_repeats(self._intensity.draw(size, rng), self._risks, rng))
        return self._refit(self._draw_event_order(size, rng))

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Draw residuals of refits by the partial likelihood, which share the data's bias."""
        if self.observed.sets.risk_index.has_entry:
            return self._partial_fit.draw(size, rng)
        return self._partial_fit.refit(self._draw_event_order(size, rng)).sample()
