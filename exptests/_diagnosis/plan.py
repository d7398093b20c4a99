"""The choice of a model check's law. It follows "How the p-value is found" in its manual."""

from functools import cache, partial
from typing import NamedTuple

from exptests._calibration.sources import Source
from exptests._diagnosis.cautions import limit_doubts, tie_doubts
from exptests._diagnosis.directions import Scored
from exptests._diagnosis.distribution import DistributionCheck
from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.null import BesideRefits, NormalScores, Refits

_NORMAL = "asymptotic ({n_draws:,} draws from the scores' normal law)"


class Plan(NamedTuple):
    """``reason`` is what the result says of the law, with a place for the number of draws."""

    source: Source
    reason: str
    cautions: tuple[Warning, ...] = ()


def choose_plan(
    method: str,
    scored: Scored,
    likelihood: Likelihood,
    pooled: DistributionCheck | None,
    n_events: int,
) -> Plan:
    if pooled is not None and not scored.blocks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            return Plan(BesideRefits(pooled.test(), pooled.law.source), pooled.plan.reason)
    if method != "bootstrap":
        normal = cache(partial(NormalScores, *scored))
        doubts = limit_doubts(n_events, likelihood.tie_bias, lambda: normal().support)
        if method == "asymptotic" or not doubts:
            if pooled is None:
                return Plan(normal(), _NORMAL, doubts)
            source = BesideRefits(pooled.test(), pooled.law.source, normal())
            return Plan(source, f"{_NORMAL}; distribution: {pooled.plan.reason}", doubts)
    if pooled is not None:
        pooled.in_full()
    refits = Refits(likelihood, scored.blocks, pooled.test() if pooled else None)
    reason = f"bootstrap ({{n_draws:,}} {refits.description})"
    return Plan(refits, reason, tie_doubts(likelihood.tie_bias))
