"""Plan a model check's null distribution, as under "Model checks" in the manual."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from exptests._calibration.plan import Plan
from exptests._data.sources import Source
from exptests._diagnosis.directions import ScoredBlocks
from exptests._diagnosis.distribution_check import DistributionCheck, ResidualTestRefits
from exptests._diagnosis.sampling_cautions import sampling_cautions
from exptests._diagnosis.score_sources import NormalScores, RefittedChecks, failure_parts
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._resampling import policy
from exptests._types import Array

NORMAL_LIMIT = "asymptotic ({n_draws:,} draws from the scores' normal limit)"
_THIN_SCORE = (
    "Some check rests on one or two failures, as with a rare level, so the normal limit is "
    "approximate: it rejects up to 7% of true models. method='bootstrap' is slow, but holds."
)


class ScorePlan(NamedTuple):
    """Where the checks' draws come from.

    Attributes
    ----------
    source : its first columns are those of any test of the residuals, which has its own plan.
    covariance : that of the scores' components, unless it is taken to be the identity.
    """

    source: Source
    method: str
    residual_test: Plan | None = None
    covariance: Array | None = None
    messages: Messages = ()


def _failures_for_normal_limit(model: FittedModel) -> int:
    least = policy.MIN_FAILURES_FOR_NORMAL_LIMIT
    if model.grouped is not None:
        least = policy.MIN_FAILURES_FOR_ESTIMATED_LIMIT
    return max(least, policy.FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT * len(model.labels))


def _normal_limit_holds(model: FittedModel, normal: Callable[[], NormalScores]) -> bool:
    if model.record.n_failures < _failures_for_normal_limit(model):
        return False
    if model.grouped is not None:
        return normal().support >= policy.MIN_GROUPED_FAILURES_PER_SCORE
    too_large_to_refit = model.counts.sum() > policy.MAX_UNITS_TO_REFIT_THIN_SCORES
    return bool(too_large_to_refit or normal().support >= policy.MIN_FAILURES_PER_SCORE)


def _limit_warning(model: FittedModel) -> Messages:
    needed, n_events = _failures_for_normal_limit(model), model.record.n_failures
    cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    if n_events < needed:
        cause = f"it holds from about {needed:,} events, and there are {n_events:,}"
    return calibration_warnings(
        f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    )


def _normal_plan(
    normal: NormalScores, pooled: DistributionCheck | None, messages: Messages
) -> ScorePlan:
    if normal.support < policy.MIN_FAILURES_PER_SCORE:
        messages += as_notes(_THIN_SCORE)
    if pooled is None:
        return ScorePlan(normal, NORMAL_LIMIT, None, normal.covariance, messages)
    own = pooled.plan()
    source = ResidualTestRefits(pooled.test(own), own.source, normal)
    method = f"{NORMAL_LIMIT}; distribution: {own.method}"
    return ScorePlan(source, method, own, normal.covariance, messages)


def choose_plan(
    method: str, checks: list[ScoredBlocks], model: FittedModel, pooled: DistributionCheck | None
) -> ScorePlan:
    """Choose between refits and the scores' normal limit, for a simple sample."""
    if pooled is not None and not checks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            own = pooled.plan()
            return ScorePlan(ResidualTestRefits(pooled.test(own), own.source), own.method, own)
    normal = cache(lambda: NormalScores(checks, *failure_parts(checks, model.grouped is None)))
    if method == "asymptotic":
        holds = _normal_limit_holds(model, normal)
        return _normal_plan(normal(), pooled, () if holds else _limit_warning(model))
    is_large = model.counts.sum() > policy.MAX_UNITS_TO_REFIT_SCORES
    if method == "auto" and is_large and _normal_limit_holds(model, normal):
        return _normal_plan(normal(), pooled, ())
    blocks = [block for scored in checks for block in scored.blocks]
    how = f"bootstrap ({{n_draws:,}} {model.source.description})"
    # The model's information overstates the variance of a score on coarsely grouped times.
    covariance = normal().covariance if checks and model.grouped is not None else None
    if pooled is None:
        return ScorePlan(RefittedChecks(model, blocks, None), how, None, covariance)
    own = pooled.plan(force_bootstrap=True)
    return ScorePlan(RefittedChecks(model, blocks, pooled.test(own)), how, own, covariance)


def plan_multipliers(
    checks: list[ScoredBlocks], parts: list[Array], model: FittedModel
) -> ScorePlan:
    """Plan a multiplier bootstrap, for clusters and weights, which no model says how to draw."""
    n, record = parts[0].shape[1], model.record
    noun = "clusters" if record.clustered else "units"
    noun = noun if record.sampling is None else f"weighted {noun}"
    method = f"multipliers ({{n_draws:,}} draws, on the scores of {n:,} {noun})"
    messages = sampling_cautions(model, checks[0].scorer.fits)
    normal = NormalScores(checks, parts, np.ones(n))
    return ScorePlan(normal, method, None, normal.covariance, messages)


def link_notes(model: FittedModel) -> Messages:
    least = policy.FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT
    if model.record.n_failures >= least * model.columns.size:
        return ()
    return as_notes(
        f"With under {least} failures for each coefficient, the link check's own p-value is "
        "approximate: it rejects up to 9% of true models at the 5% level, if the covariates have "
        "little effect."
    )
