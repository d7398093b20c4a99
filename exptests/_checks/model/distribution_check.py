"""The checks of a parametric model's distribution.

- For independent units, `DistributionCheck` tests whether the Cox-Snell residuals are exponential,
  on null draws that it shares with the score checks.
- With clusters or sampling weights, `smooth_score_check` takes its place. It is a score test of
  polynomials in time, added to the log hazard.
- `extra_test` asks whether a threshold, a cured share or a second population is needed, by the
  likelihood ratio against the base distribution that the model extends.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from exptests._checks.model.added_terms import DISTRIBUTION, AddedTerm, Block, ScoredBlocks
from exptests._data.censoring import CensoringTransform, Prepared
from exptests._data.sample import Sample, failed, take
from exptests._distributions.registry import DISTRIBUTIONS, name_of
from exptests._intervals.replications import Replications, replications, thinned_to_limit_size
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.martingales import ParametricMartingales
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._models.score_test import Departure, Scorer, Scorers, Scores, departures
from exptests._numerics.linear_algebra import whitener
from exptests._pvalues.joint_test import JointOutcome, draws_from, reference_draws
from exptests._pvalues.plan import Plan, choose_transform, make_plan
from exptests._pvalues.problem import Problem, observe
from exptests._pvalues.runner import GoFOutcome, conclude, resample, rounding_errors
from exptests._pvalues.statistic import Settings, Statistic
from exptests._recording.grouped_data import GroupedBatch
from exptests._report.model_result import ExtensionTest
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import (
    NominalScale,
    NullDistribution,
    SimulatedNull,
    Tail,
    simulated_scale,
)
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import EXTRA_PARAMETER, Seed

# A smaller gain in log-likelihood is within the error of the search for the maximum.
_LOG_LIKELIHOOD_TOLERANCE = 1e-4


# The test of the Cox-Snell residuals.


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """A function from a batch of residuals to a test's statistics, shape (n_samples, n_statistics).

    A suite has a statistic for each of its tests. They are NaN for a sample with too few failures.
    Where the null distribution is simulated at a smaller size, ``shift`` and ``factor`` carry the
    statistics to the size of the data.
    """

    evaluate: Callable[[Prepared], Array]
    transform: CensoringTransform
    n_statistics: int
    shift: float
    factor: float

    def __call__(self, batch: Sample) -> Array:
        values = np.full((len(batch.times), self.n_statistics), np.nan)
        testable = failed(batch).sum(axis=1) >= self.transform.n_events
        if testable.any():
            statistics = self.transform.evaluate(self.evaluate, take(batch, testable))
            values[testable] = statistics.reshape(-1, self.n_statistics)
        return np.asarray(self.shift + self.factor * values)


class ResidualTestRefits(Source[Array]):
    """A source of the residual test's statistics, followed by any statistics of the score checks.

    The residual test has no normal limit, so it is drawn from ``refits``, independently of the
    ``scores``. The scores leave the baseline hazard free, and so are nearly independent of it.
    """

    def __init__(
        self, test: ResidualTest, refits: Source[Sample], scores: Source[Array] | None = None
    ) -> None:
        self._test, self._refits, self._scores = test, refits, scores
        self.width = refits.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        columns = [self._test(self._refits.draw(size, rng))]
        if self._scores is not None:
            columns.append(self._scores.draw(size, rng))
        return np.hstack(columns)


class DistributionCheck:
    """The test of the pooled Cox-Snell residuals, as `CoxSnellAdapter` runs it.

    Attributes
    ----------
    observation : the statistics on the data.
    labels : the name of each statistic, of which a suite has several.
    """

    def __init__(self, statistic: Statistic, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        transform = choose_transform(statistic, problem, settings)
        self.observation = observe(statistic, problem, transform)
        statistic = self.observation.statistic
        self.labels = list(map(str, statistic.members)) or [statistic.label]
        self._tails = [member.tail(transform) for member in statistic.parts]

    def plan(self, force_bootstrap: bool = False) -> Plan:
        """Plan the test. To share the scores' refits, it must do without a simulated limit."""
        settings = self._settings
        if force_bootstrap and settings.method == "auto":
            settings = replace(settings, method="bootstrap")
        return make_plan(self.observation.statistic, self._problem, settings)

    def test(self, plan: Plan) -> ResidualTest:
        """Return the function that computes the statistics on this plan's resamples."""
        # The map to the data's size is linear, so its values at 0 and 1 define it.
        at_zero, at_one = plan.rescale(np.array([0.0, 1.0]), to_data=True)
        return ResidualTest(
            evaluate=self.observation.statistic.evaluate,
            transform=plan.transform_of_draws,
            n_statistics=len(self._tails),
            shift=at_zero,
            factor=at_one - at_zero,
        )

    def scales(self, plan: Plan, bootstrapper: Bootstrapper) -> list[NominalScale]:
        """Return the map from each statistic to its nominal -log p, estimated from refits.

        A statistic that the fit fixes, up to rounding error, has p = 1.
        """
        simulate = draws_from(ResidualTestRefits(self.test(plan), plan.source))
        reference = reference_draws(simulate, bootstrapper, policy.REFERENCE_DRAWS_OF_TEST)
        errors = rounding_errors(self.observation.statistic, plan.transform.size)
        return [
            np.zeros_like if np.ptp(draws) < error else simulated_scale(draws, tail)
            for draws, tail, error in zip(reference.T, self._tails, errors, strict=True)
        ]

    def outcome(self, plan: Plan, joint: JointOutcome) -> GoFOutcome:
        """Return the test's unadjusted outcome, from the first columns of the joint null draws."""
        nulls: list[NullDistribution] = [
            SimulatedNull(draws, tail, joint.rule)
            for draws, tail in zip(joint.draws.T, self._tails, strict=False)
        ]
        return conclude(plan, self.observation, self._problem, nulls, joint.n_redrawn)


# The smooth score test.


def _polynomial_check(scorers: Scorers, model: FittedModel) -> tuple[Block, Scorer, list[int]]:
    """Return the check of polynomials in the share of the failures so far, and its scorer.

    The scorer adjusts only for the parameters that were fitted, and does not leave the baseline
    free. Also return the positions of the ancillary parameters' scores in the time basis.
    """
    rescaled = model.checked_on_rescaled_time
    fits = scorers[rescaled].fits
    assert isinstance(fits, ParametricMartingales)
    ones = np.ones((len(fits.x), 1, 1))
    block = Block([AddedTerm(DISTRIBUTION, ())], ones, fits.polynomials, 1, rescaled)
    return block, Scorer(fits, fits.fitted), fits.fitted[1:]


def distribution_departure(scorers: Scorers, model: FittedModel) -> Departure:
    """Return the size of the distribution's misfit, as the smooth score test estimates it."""
    block, scorer, _ = _polynomial_check(scorers, model)
    return departures(block.scores(scorer), scorer.fits)[0]


def smooth_score_check(scorers: Scorers, model: FittedModel) -> ScoredBlocks | None:
    """Return the distribution check for clusters and weights; None if it is wholly aliased.

    A shape parameter's score has a long tail, whose variance few clusters cannot estimate. So the
    components are combined into ones from which the ancillary parameters' scores cancel: the lowest
    polynomials take the place of those scores in adjusting for the fit.
    """
    block, scorer, ancillary = _polynomial_check(scorers, model)
    scores = block.scores(scorer)
    if n_ancillary := len(ancillary):
        # How much of each ancillary score is in each component, shape (n_components, n_ancillary).
        loadings = np.column_stack([scorer.nuisance_weight(g, scores)[0, 0] for g in ancillary])
        mixing = np.eye(len(block.time_basis))
        mixing[:, :n_ancillary] -= loadings @ np.linalg.pinv(loadings[:n_ancillary])
        mixing = whitener(mixing @ mixing.T, np.ones(len(mixing))) @ mixing
        scores = Scores(
            scores.components @ mixing.T, mixing @ scores.whitener, scores.nuisance_covariance
        )
    return ScoredBlocks(scorer, [block], [scores]) if scores.kept.any() else None


# The likelihood ratio against the base distribution.


def _likelihood_ratios(
    likelihood: ParametricLikelihood, batch: GroupedBatch
) -> tuple[Array, Array]:
    """Return each sample's likelihood-ratio statistic, and its fit of the base distribution.

    The statistic is 0 if the extended model has no maximum, and NaN if the base has no fit.
    """
    search = likelihood.search(batch)
    base_theta, base_is_fitted, base_log_likelihood = search.simpler_fit
    theta, _, log_likelihood = search.best(to_limit=True)
    is_higher = log_likelihood > base_log_likelihood + _LOG_LIKELIHOOD_TOLERANCE
    gains = np.where(search.admits(theta) & is_higher, log_likelihood - base_log_likelihood, 0.0)
    return np.where(base_is_fitted, 2 * gains, np.nan), base_theta


class _NullLikelihoodRatios(Source[Array]):
    """A source of likelihood ratios, on replications of the study under the base distribution."""

    def __init__(self, study: Replications) -> None:
        self._study, self.width = study, study.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        batch = self._study.draw(size, rng)
        ratios = _likelihood_ratios(self._study.likelihood, batch)[0]
        return np.where(self._study.would_be_fitted(batch), ratios, np.nan)[:, None]


def _first_column(draws: Prepared) -> Array:
    return np.asarray(draws)[:, 0]


def _likelihood_ratio_pvalue(
    model: ParametricModel, bootstrapper: Bootstrapper | None, seed: Seed
) -> float | None:
    """Return the resampled p-value of the base distribution; None if that cannot be fitted."""
    fits = [reading.tabulated for reading in model.readings]
    by_reading = [_likelihood_ratios(fit.at_estimate, fit.fitted.batch) for fit in fits]
    # Of the plausible readings of rounded times, the smallest ratio has the largest p-value.
    chosen = int(np.nan_to_num([ratios[0] for ratios, _ in by_reading], nan=np.inf).argmin())
    (ratio,), (base_theta,) = by_reading[chosen]
    if not ratio > 0:
        return None if np.isnan(ratio) else 1.0
    source = _NullLikelihoodRatios(replications(thinned_to_limit_size(fits[chosen]), base_theta))
    tail = Tail("upper")
    is_as_extreme = partial(tail.reaches, observed=ratio)
    simulation = Simulation(
        _first_column, source, None, seed.child(EXTRA_PARAMETER), target=is_as_extreme
    )
    draws, rule = resample(simulation, bootstrapper or default_bootstrapper(source))
    return SimulatedNull(draws, tail, rule).pvalue(ratio)


def extra_test(
    model: FittedModel, bootstrapper: Bootstrapper | None, seed: Seed
) -> ExtensionTest | None:
    """Test whether the model's threshold, cured share or second population is needed.

    The likelihood ratio against the base distribution is not chi-squared, which is why AIC favours
    these models too readily. Its null distribution comes from replications of the study under the
    base fit, each of which gets the same search as the data (McLachlan, 1987). There is no p-value
    with clusters or sampling weights, and the result is None for a model with no such extension.
    """
    distribution = model.distribution
    if distribution is None or distribution.extra is None:
        return None
    base = distribution.plain
    assert isinstance(model, ParametricModel)
    assert base is not None
    if not model.likelihood.contains_plain_model:
        return None
    pvalue = None
    if model.record.is_simple_sample:
        pvalue = _likelihood_ratio_pvalue(model, bootstrapper, seed)
    if set(model.fixed.values()) == {1} and all(name.startswith("shape") for name in model.fixed):
        base = DISTRIBUTIONS["exponential"] if base.proportional_hazards else base
    return ExtensionTest(distribution.extra.noun, name_of(base), base.name, pvalue)
