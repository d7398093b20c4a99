"""The choice of a model check's law. It follows "The law of a model check" in the manual."""

from functools import cache
from typing import NamedTuple

import numpy as np

from exptests._data.sources import Source
from exptests._diagnosis.directions import Scored
from exptests._diagnosis.distribution_check import DistributionCheck
from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.limit_cautions import limit_doubts, limit_notes
from exptests._diagnosis.sampling_cautions import sampling_remarks
from exptests._diagnosis.score_sources import BesideRefits, NormalScores, Refits, failure_parts
from exptests._fitting.fit_model import ModelFit
from exptests._types import Array

_NORMAL = "asymptotic ({n_draws:,} draws from the scores' normal law)"
# Refits of so many units take a few seconds.
_QUICK_UNITS = 300


class Plan(NamedTuple):
    """``reason`` is what the result says of the law, with a place for the number of draws."""

    source: Source
    reason: str
    cautions: tuple[Warning, ...] = ()
    notes: tuple[str, ...] = ()


def choose_plan(
    method: str,
    checks: list[Scored],
    likelihood: Likelihood,
    pooled: DistributionCheck | None,
    n_events: int,
) -> Plan:
    if pooled is not None and not checks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            return Plan(BesideRefits(pooled.test(), pooled.law.source), pooled.plan.reason)
    if method == "asymptotic" or (method == "auto" and likelihood.counts.sum() > _QUICK_UNITS):
        normal = cache(lambda: NormalScores(checks, *failure_parts(checks, not likelihood.grouped)))
        doubts = limit_doubts(n_events, likelihood, lambda: normal().support)
        if method == "asymptotic" or not doubts:
            notes = limit_notes(normal().support)
            if pooled is None:
                return Plan(normal(), _NORMAL, doubts, notes)
            source = BesideRefits(pooled.test(), pooled.law.source, normal())
            return Plan(source, f"{_NORMAL}; distribution: {pooled.plan.reason}", doubts, notes)
    if pooled is not None:
        pooled.in_full()
    blocks = [block for scored in checks for block in scored.blocks]
    refits = Refits(likelihood, blocks, pooled.test() if pooled else None)
    reason = f"bootstrap ({{n_draws:,}} {refits.description})"
    return Plan(refits, reason)


def plan_multipliers(
    checks: list[Scored], parts: list[Array], likelihood: Likelihood, fit: ModelFit
) -> Plan:
    """For clusters and sampling weights, whose dependence no model says how to draw."""
    n, record = parts[0].shape[1], fit.problem.record
    noun = "clusters" if record.clustered else "units"
    noun = noun if record.sampling is None else f"weighted {noun}"
    reason = f"multipliers ({{n_draws:,}} draws, on the scores of {n:,} {noun})"
    remarks = sampling_remarks(fit, likelihood, checks[0].scorer.fits)
    return Plan(NormalScores(checks, parts, np.ones(n)), reason, *remarks)
