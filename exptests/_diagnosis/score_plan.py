"""Plan a model check's null distribution, as under "Model checks" in the manual."""

from functools import cache

import numpy as np

from exptests._calibration.plan import Plan
from exptests._diagnosis.directions import ScoredBlocks
from exptests._diagnosis.distribution_check import DistributionCheck
from exptests._diagnosis.limit_cautions import limit_notes, normal_limit_cautions
from exptests._diagnosis.sampling_cautions import sampling_cautions
from exptests._diagnosis.score_sources import (
    NormalScores,
    RefittedChecks,
    ResidualTestRefits,
    failure_parts,
)
from exptests._fitting.fitted_model import FittedModel
from exptests._types import Array

NORMAL_LIMIT = "asymptotic ({n_draws:,} draws from the scores' normal law)"
# Refits of so many units take a few seconds.
_QUICK_UNITS = 300


def choose_plan(
    method: str, checks: list[ScoredBlocks], model: FittedModel, pooled: DistributionCheck | None
) -> Plan:
    """Choose between refits and the scores' normal limit, for a simple sample."""
    if pooled is not None and not checks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            own = pooled.plan()
            return Plan(
                ResidualTestRefits(pooled.test(own), own.source), own.method, residual_test=own
            )
    if method == "asymptotic" or (method == "auto" and model.counts.sum() > _QUICK_UNITS):
        normal = cache(lambda: NormalScores(checks, *failure_parts(checks, model.grouped is None)))
        messages = normal_limit_cautions(model, lambda: normal().support)
        if method == "asymptotic" or not messages:
            messages += limit_notes(normal().support)
            if pooled is None:
                return Plan(normal(), NORMAL_LIMIT, messages=messages)
            own = pooled.plan()
            source = ResidualTestRefits(pooled.test(own), own.source, normal())
            how = f"{NORMAL_LIMIT}; distribution: {own.method}"
            return Plan(source, how, messages=messages, residual_test=own)
    blocks = [block for scored in checks for block in scored.blocks]
    how = f"bootstrap ({{n_draws:,}} {model.source.description})"
    if pooled is None:
        return Plan(RefittedChecks(model, blocks, None), how)
    own = pooled.plan(force_bootstrap=True)
    return Plan(RefittedChecks(model, blocks, pooled.test(own)), how, residual_test=own)


def plan_multipliers(checks: list[ScoredBlocks], parts: list[Array], model: FittedModel) -> Plan:
    """Plan a multiplier bootstrap, for clusters and weights, which no model says how to draw."""
    n, record = parts[0].shape[1], model.record
    noun = "clusters" if record.clustered else "units"
    noun = noun if record.sampling is None else f"weighted {noun}"
    method = f"multipliers ({{n_draws:,}} draws, on the scores of {n:,} {noun})"
    messages = sampling_cautions(model, checks[0].scorer.fits)
    return Plan(NormalScores(checks, parts, np.ones(n)), method, messages=messages)
