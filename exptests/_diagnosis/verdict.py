"""Run the checks of a fitted model together, and make one result of them."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.laws import NullLaw, SimulatedLaw
from exptests._calibration.multiplicity import WeightedTests, step_down
from exptests._calibration.simulation import Simulation
from exptests._calibration.sources import Source
from exptests._calibration.tails import Tail
from exptests._core import cautions
from exptests._core.observation import observe
from exptests._core.plan import Simulated, choose_treatment, make_plan
from exptests._core.problem import Problem
from exptests._core.runner import conclude, resample
from exptests._core.settings import Settings
from exptests._core.statistic import Statistic
from exptests._data.treatments import AS_DRAWN
from exptests._diagnosis import directions as kind
from exptests._diagnosis.cautions import limit_doubts, link_notes, tie_doubts
from exptests._diagnosis.directions import Block, Check, choose_blocks, listed, without_held
from exptests._diagnosis.estimates import estimates_table
from exptests._diagnosis.findings import Findings, distribution_finding
from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.null import BesideRefits, NormalScores, Refits, ResidualTest
from exptests._diagnosis.scores import Scorer, Scores, best_order
from exptests._diagnosis.shares import shares, strengths
from exptests._models.fitting import ModelFit
from exptests._models.terms import Term
from exptests._output.model_result import ModelCheckResult
from exptests._output.result import describe_data
from exptests._procedure import fitted_attributes
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import NULL_DRAWS


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """``checks`` is in the order of the result's table. ``of_test`` is for the residuals' test."""

    result: ModelCheckResult
    checks: list[Check]
    of_test: dict[str, Any]
    cautions: tuple[Warning, ...]


class _Distribution:
    """The test of the pooled residuals, as `CoxSnellAdapter` runs it."""

    def __init__(self, statistic: Statistic, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.observation = observe(
            statistic, problem, choose_treatment(statistic, problem, settings)
        )
        self.statistic = statistic = self.observation.statistic
        self.labels = list(map(str, statistic.members)) or [statistic.label]
        self.plan = make_plan(statistic, problem, settings)
        self.tails = [part.tail(self.plan.treatment) for part in statistic.parts]

    @property
    def law(self) -> Simulated:
        assert isinstance(self.plan.law, Simulated)
        return self.plan.law

    def in_full(self) -> None:
        """Do without a limit law, to share the scores' refits."""
        if self.law.scaling is not None:
            settings = replace(self._settings, method="bootstrap")
            self.plan = make_plan(self.statistic, self._problem, settings)

    def test(self) -> ResidualTest:
        treatment = self.law.treatment(self.plan.treatment)
        return ResidualTest(self.statistic.evaluate, treatment, len(self.tails))

    def conclude(
        self, draws: Array, rule: Any, n_redrawn: int
    ) -> tuple[Array, Any, dict[str, Any]]:
        """The draws as the test reads them, its outcome, and its fitted attributes."""
        draws = self.law.carry(draws, self.law.size, self.plan.treatment.size)
        laws: list[NullLaw] = [
            SimulatedLaw(*column, rule) for column in zip(draws.T.copy(), self.tails, strict=True)
        ]
        outcome = conclude(self.plan, self.observation, self._problem, laws, n_redrawn)
        fitted = fitted_attributes(outcome, self._problem, self._settings)
        return np.column_stack([np.asarray(law.draws) for law in laws]), outcome, fitted


def _choose_null(
    method: str,
    scorer: Scorer,
    blocks: list[Block],
    scores: list[Scores],
    likelihood: Likelihood,
    pooled: _Distribution | None,
    n_events: int,
) -> tuple[Source, str, tuple[Warning, ...]]:
    """The source of the draws, what the result says of it, and any doubt of it."""
    if not blocks:
        assert pooled is not None
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            return BesideRefits(pooled.test(), pooled.law.source), pooled.plan.reason, ()
    elif method != "bootstrap":
        normal = cache(partial(NormalScores, scorer, blocks, scores))
        with np.errstate(all="ignore"):
            doubts = limit_doubts(n_events, likelihood.tie_bias, lambda: normal().support)
            if method == "asymptotic" or not doubts:
                reason = "asymptotic ({n_draws:,} draws from the scores' normal law)"
                if pooled is None:
                    return normal(), reason, doubts
                source = BesideRefits(pooled.test(), pooled.law.source, normal())
                return source, f"{reason}; distribution: {pooled.plan.reason}", doubts
    if pooled is not None:
        pooled.in_full()
    refits = Refits(likelihood, blocks, pooled.test() if pooled else None)
    return (
        refits,
        f"bootstrap ({{n_draws:,}} {refits.description})",
        tie_doubts(likelihood.tie_bias),
    )


def _untried(held: list[Check], problem: Problem, likelihood: Likelihood) -> list[str]:
    sentences = []
    if names := [f"{check.name} ({check.kind})" for check in held if check.terms]:
        sentences.append(
            f"{listed(names)}: the model holds {'it' if len(names) == 1 else 'these'} already, "
            "or the data cannot show a difference."
        )
    if problem.record.upper is not None and likelihood.labels and likelihood.proportional:
        sentences.append(
            "Schoenfeld residuals and the table of proportional_hazards(), which need the order "
            "of the failures, are not done on intervals."
        )
    return sentences


def diagnose(
    fit: ModelFit,
    likelihood: Likelihood,
    terms: list[Term],
    kinds: list[str],
    method: str,
    statistic: Statistic,
    settings: Settings,
    strata: tuple[str, ...],
) -> Diagnosis:
    problem, record = fit.problem, fit.problem.record
    pooled = _Distribution(statistic, problem, settings) if kind.DISTRIBUTION in kinds else None
    with np.errstate(all="ignore"):
        strength = strengths(fit, terms)
        scorer = Scorer(likelihood.martingales(likelihood.observed))
        blocks, untried = choose_blocks(kinds, terms, strength, likelihood)
        blocks, scores, held = without_held(blocks, scorer)
    if pooled is None and not blocks:
        raise ValueError(
            f"checks={kinds!r} leaves nothing to check: the model has no term that they apply to, "
            "or holds all that they would try. Leave checks at None."
        )
    source, reason, doubts = _choose_null(
        method, scorer, blocks, scores, likelihood, pooled, record.n_failures
    )

    checks, names, values, tails, findings = [], [], [], [], []
    if pooled is not None:
        checks += [Check(kind.DISTRIBUTION, ())] * len(pooled.labels)
        names, values, tails = pooled.labels[:], pooled.observation.values[:], pooled.tails[:]
        findings += [distribution_finding(problem)] * len(names)
    words = Findings(fit, likelihood, scorer)
    for block, own in zip(blocks, scores, strict=True):
        checks += block.checks
        names += [check.name for check in block.checks]
        values += best_order(own.components, own.kept, block.step)[0][0].tolist()
        tails += [Tail("upper")] * len(block.checks)
        findings += words.of(block, own)
    tests = WeightedTests(tails, shares(checks, strength))

    bootstrapper = clone(settings.bootstrapper or ParametricBootstrap())
    seed, target = problem.seed.child(NULL_DRAWS), (tests, np.array(values))
    simulation = Simulation(np.asarray, source, AS_DRAWN, seed, target=target)
    draws = np.array(resample(bootstrapper, simulation)).reshape(-1, len(checks))
    of_test: dict[str, Any] = {}
    notes = problem.notes
    if pooled is None:
        doubts = cautions.ties(statistic, problem) + problem.cautions + doubts
    else:
        first = slice(len(pooled.labels))
        draws[:, first], outcome, of_test = pooled.conclude(
            draws[:, first], bootstrapper.pvalue, simulation.n_redrawn
        )
        notes, doubts = outcome.notes, outcome.cautions + doubts
    if any(check.kind == kind.LINK for check in checks):
        notes += link_notes(record.n_failures, len(likelihood.labels))

    pvalues, ranking = tests.ranking(np.vstack([values, draws]))
    evidence, order = -ranking.min(axis=1), np.argsort(ranking[0], kind="stable")
    law = SimulatedLaw(evidence[1:], Tail("upper"), bootstrapper.pvalue)
    pvalue, adjusted = law.pvalue(evidence[0]), step_down(pvalues, ranking)[order]
    # The bootstrapper's own rule gives the overall p-value, and nothing may undercut that.
    adjusted = np.maximum(np.append(pvalue, adjusted[1:]), pvalue)
    with PANDAS_LOCK:
        columns = {"check": [check.kind for check in checks], "term": names, "statistic": values}
        table = pd.DataFrame(columns | {"pvalue": pvalues[0]}).iloc[order].reset_index(drop=True)
        table["adjusted_pvalue"] = adjusted
        estimates = estimates_table(fit, likelihood.proportional)
    how, redrawn = describe_data(problem, simulation.n_redrawn)
    result = ModelCheckResult(
        model=fit.regression.name,
        statistic=float(evidence[0]),
        pvalue=pvalue,
        pvalue_interval=law.interval(evidence[0], pvalue),
        findings=tuple(findings[i] for i in order),
        not_checked=(*untried, *_untried(held, problem, likelihood)),
        n_obs=record.n_units,
        n_events=record.n_failures,
        method="; ".join([reason.format(n_draws=len(draws)), *how]),
        n_redrawn=simulation.n_redrawn,
        notes=notes + redrawn,
        warnings=(*problem.warned, *map(str, doubts)),
        _law=law,
        _table=table,
        _estimates=estimates,
        _ratio="hazard ratio" if likelihood.proportional else "time ratio",
        _strata=strata,
    )
    return Diagnosis(result, [checks[i] for i in order], of_test, doubts)
