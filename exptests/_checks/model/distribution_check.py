"""The distribution check: a test of the pooled Cox-Snell residuals, on the others' draws.

Is a threshold, a cured share or a second population needed?

The likelihood ratio against the plain distribution is not chi-squared, and so AIC favours these
models too readily. Its null distribution comes from replications of the study under the plain fit,
each of which gets the same search as the data (McLachlan, 1987).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from exptests._checks.model.added_terms import DISTRIBUTION, AddedTerm, Block, ScoredBlocks
from exptests._data.censoring import AS_DRAWN, CensoringTransform, Prepared
from exptests._data.sample import Sample, failed, take
from exptests._distributions.registry import name_of
from exptests._intervals.resampled_bounds import Replications, at_most_at_limit, replications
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
from exptests._report.model_result import ExtraResult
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
from exptests._work.seeds import EXTRA, Seed


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """A test's statistic on a batch of residuals, shape (n_samples, n_parts); NaN if undefined.

    A simulated limit is carried to the size of the data by ``shift`` and ``factor``.
    """

    evaluate: Callable[[Prepared], Array]
    transform: CensoringTransform
    n_parts: int
    shift: float
    factor: float

    def __call__(self, batch: Sample) -> Array:
        values = np.full((len(batch.times), self.n_parts), np.nan)
        if (enough := failed(batch).sum(axis=1) >= self.transform.n_events).any():
            found = self.transform.evaluate(self.evaluate, take(batch, enough))
            values[enough] = found.reshape(-1, self.n_parts)
        return np.asarray(self.shift + self.factor * values)


class ResidualTestRefits(Source):
    """The test of the residuals has no normal limit, so it is drawn apart from the scores.

    The scores leave the baseline free, and so are nearly independent of it.
    """

    def __init__(self, test: ResidualTest, refits: Source, scores: Source | None = None) -> None:
        self._test, self._refits, self._scores, self.width = test, refits, scores, refits.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        residuals = self._test(self._refits.draw(size, rng))
        scores = [] if self._scores is None else [self._scores.draw(size, rng).times]
        return Sample(np.hstack([residuals, *scores]))


class DistributionCheck:
    """The test of the pooled residuals, as `CoxSnellAdapter` runs it."""

    def __init__(self, statistic: Statistic, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        transform = choose_transform(statistic, problem, settings)
        self.observation = observe(statistic, problem, transform)
        statistic = self.observation.statistic
        self.labels = list(map(str, statistic.members)) or [statistic.label]
        self.tails = [part.tail(transform) for part in statistic.parts]

    def plan(self, force_bootstrap: bool = False) -> Plan:
        """Plan the test. To share the scores' refits, it must do without a simulated limit."""
        settings = self._settings
        if force_bootstrap and settings.method == "auto":
            settings = replace(settings, method="bootstrap")
        return make_plan(self.observation.statistic, self._problem, settings)

    def test(self, plan: Plan) -> ResidualTest:
        evaluate = self.observation.statistic.evaluate
        shift, one = plan.carry(np.array([0.0, 1.0]), to_data=True)
        return ResidualTest(evaluate, plan.transform_of_draws, len(self.tails), shift, one - shift)

    def scales(self, plan: Plan, bootstrapper: Bootstrapper) -> list[NominalScale]:
        """Return each part's scale, from reference refits. One that the fit fixes has p = 1."""
        simulate = draws_from(ResidualTestRefits(self.test(plan), plan.source))
        draws = reference_draws(simulate, bootstrapper, policy.REFERENCE_DRAWS_OF_TEST).T
        errors = rounding_errors(self.observation.statistic, plan.transform.size)
        return [
            np.zeros_like if np.ptp(own) < error else simulated_scale(own, tail)
            for own, tail, error in zip(draws, self.tails, errors, strict=True)
        ]

    def outcome(self, plan: Plan, joint: JointOutcome) -> GoFOutcome:
        """Return what the test finds by itself, on the first columns of the checks' draws."""
        pairs = zip(joint.draws.T, self.tails, strict=False)
        nulls: list[NullDistribution] = [SimulatedNull(*pair, joint.rule) for pair in pairs]
        return conclude(plan, self.observation, self._problem, nulls, joint.n_redrawn)


def _polynomials(observed: Scorers, model: FittedModel) -> tuple[list[int], Block, Scorer]:
    """Set up polynomials in the share of the failures, against the model as it was fitted.

    Also return the basis functions that are the scores of its ancillary parameters.
    """
    fits, rescaled = observed[model.accelerated_time].fits, model.accelerated_time
    assert isinstance(fits, ParametricMartingales)
    ones = np.ones((len(fits.x), 1, 1))
    block = Block([AddedTerm(DISTRIBUTION, ())], ones, fits.polynomials, 1, rescaled)
    return fits.fitted[1:], block, Scorer(fits, fits.fitted)


def distribution_departure(observed: Scorers, model: FittedModel) -> Departure:
    """Return the size of the distribution's fault, by the smooth score test."""
    _, block, scorer = _polynomials(observed, model)
    return departures(block.scores(scorer), scorer.fits)[0]


def baseline_check(observed: Scorers, model: FittedModel) -> list[ScoredBlocks]:
    """Return the smooth score test for clusters and weights, unless the fit leaves nothing of it.

    A shape's own score has a long tail, whose variance few clusters cannot tell. So the lowest
    polynomials take the place of the ancillary parameters' scores, in allowing for their fit.
    """
    ancillary, block, scorer = _polynomials(observed, model)
    scores, mixing = block.scores(scorer), np.eye(len(block.time_basis))
    if ancillary:
        weights = np.column_stack([scorer.weight_of(own, scores)[0, 0] for own in ancillary])
        mixing[:, : len(ancillary)] -= weights @ np.linalg.pinv(weights[: len(ancillary)])
        mixing = whitener(mixing @ mixing.T, np.ones(len(mixing))) @ mixing
        scores = Scores(scores.components @ mixing.T, mixing @ scores.whitener, scores.overlap)
    return [ScoredBlocks(scorer, [block], [scores])] if scores.kept.any() else []


# A gain in log-likelihood that is within the search's own error.
_NO_GAIN = 1e-4


def _likelihood_ratios(
    likelihood: ParametricLikelihood, batch: GroupedBatch
) -> tuple[Array, Array]:
    """Return twice the gain over the plain fit, and that fit. With no maximum there is no gain."""
    search = likelihood.search(batch)
    plain, fitted, lower = search.plain_fit
    theta, _, higher = search.best(to_limit=True)
    gains = np.where(search.admits(theta) & (higher > lower + _NO_GAIN), higher - lower, 0.0)
    return np.where(fitted, 2 * gains, np.nan), plain


@dataclass(eq=False)
class _NullRatios(Source):
    study: Replications

    def __post_init__(self) -> None:
        self.width = self.study.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        batch = self.study.draw(size, rng)
        ratios = _likelihood_ratios(self.study.likelihood, batch)[0]
        return Sample(np.where(self.study.would_be_fitted(batch), ratios, np.nan)[:, None])


def _ratios(drawn: Prepared) -> Array:
    return np.asarray(drawn)[:, 0]


def _pvalue(model: ParametricModel, bootstrapper: Bootstrapper | None, seed: Seed) -> float | None:
    fits = [reading.tabulated for reading in model.readings]
    found = [_likelihood_ratios(fit.at_estimate, fit.fitted.batch) for fit in fits]
    # The reading of the times that is kindest to the plain model has the largest p-value.
    kindest = int(np.nan_to_num([ratios[0] for ratios, _ in found], nan=np.inf).argmin())
    fit, ((ratio,), (plain,)) = fits[kindest], found[kindest]
    if not ratio > 0:
        return None if np.isnan(ratio) else 1.0
    source, tail = _NullRatios(replications(at_most_at_limit(fit), plain)), Tail("upper")
    simulation = Simulation(
        _ratios, source, AS_DRAWN, seed.child(EXTRA), target=partial(tail.reaches, observed=ratio)
    )
    draws, rule = resample(simulation, bootstrapper or default_bootstrapper(source))
    return SimulatedNull(draws, tail, rule).pvalue(ratio)


def extra_test(
    model: FittedModel, bootstrapper: Bootstrapper | None, seed: Seed
) -> ExtraResult | None:
    """Test what the model adds to its plain distribution; None if it is a regular model."""
    if (own := model.distribution) is None or own.extra is None:
        return None
    assert isinstance(model, ParametricModel)
    assert own.plain is not None
    pvalue = _pvalue(model, bootstrapper, seed) if model.record.is_simple_sample else None
    return ExtraResult(own.extra.noun, name_of(own.plain), own.plain.name, pvalue)
