"""Run the checks of a fitted model together, and make one result of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.laws import SimulatedLaw
from exptests._calibration.multiplicity import WeightedTests, step_down
from exptests._calibration.simulation import Simulation
from exptests._calibration.tails import Tail
from exptests._core import cautions
from exptests._core.early_failures import early_failures
from exptests._core.problem import Problem
from exptests._core.runner import resample
from exptests._data.treatments import AS_DRAWN
from exptests._diagnosis import directions as kind
from exptests._diagnosis.cautions import link_notes
from exptests._diagnosis.clusters import cluster_parts
from exptests._diagnosis.directions import Check, choose_blocks
from exptests._diagnosis.distribution import DistributionCheck, baseline_check
from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.plan import choose_plan, plan_multipliers
from exptests._diagnosis.rows import Row, merged, observe_scores, pooled_rows, score_rows
from exptests._diagnosis.shares import shares, strengths
from exptests._diagnosis.strata import strata_factor
from exptests._estimator import record_fit
from exptests._models.fitting import ModelFit
from exptests._models.terms import Term
from exptests._output.model_result import ModelCheckResult
from exptests._output.report import listed
from exptests._output.result import describe_data
from exptests._procedure import Procedure, describe
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK, emit
from exptests._work.seeds import NULL_DRAWS

# Among equal adjusted p-values, the link comes first only if it is clearly the strongest: any
# wrong form shows in it too, and says more.
_LINK_DISCOUNT = 0.7


class Diagnosis(NamedTuple):
    """``checks`` is in the order of the result's table, and ``test`` is fitted."""

    result: ModelCheckResult
    checks: list[Check]
    test: Procedure | None
    likelihood: Likelihood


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


def _adjust(
    rows: list[Row], draws: Array, tests: WeightedTests, rule: Callable[[int, int], float]
) -> tuple[float, SimulatedLaw, list[Row], pd.DataFrame]:
    """The overall statistic, its law, and the rows and the table with the strongest first."""
    pvalues, ranking = tests.ranking(np.vstack([[row.statistic for row in rows], draws]))
    evidence = -ranking.min(axis=1)
    law, adjusted = SimulatedLaw(evidence[1:], Tail("upper"), rule), step_down(pvalues, ranking)
    # The bootstrapper's own rule gives the overall p-value, and nothing may undercut that.
    adjusted = np.where(adjusted > adjusted.min(), adjusted, 0.0).clip(law.pvalue(evidence[0]))
    discounts = [_LINK_DISCOUNT if row.check.kind == kind.LINK else 1.0 for row in rows]
    order = np.lexsort((ranking[0] * discounts, adjusted))
    rows, adjusted = [rows[i] for i in order], adjusted[order]
    with PANDAS_LOCK:
        table = pd.DataFrame(
            [(row.check.kind, row.term, row.statistic) for row in rows],
            columns=["check", "term", "statistic"],
        ).assign(pvalue=np.minimum(pvalues[0, order], adjusted), adjusted_pvalue=adjusted)
        table["departure"] = [row.departure.size for row in rows]
    return float(evidence[0]), law, rows, table


def diagnose(
    fit: ModelFit,
    likelihood: Likelihood,
    terms: list[Term],
    kinds: list[str],
    method: str,
    test: Procedure,
    strata: tuple[str, ...],
) -> Diagnosis:
    problem, record, (statistic, settings) = fit.problem, fit.problem.record, describe(test)
    pooled = None
    if kind.DISTRIBUTION in kinds and record.is_simple_sample:
        pooled = DistributionCheck(statistic, problem, settings)
    with np.errstate(all="ignore"):
        strength, (factor, small_strata) = strengths(fit, terms), strata_factor(fit, strata)
        blocks, untried = choose_blocks(kinds, terms, strength, likelihood, factor)
        likelihood, scorers, checks, held = observed = observe_scores(blocks, likelihood)
        if kind.DISTRIBUTION in kinds and pooled is None:
            checks = baseline_check(scorers[True].fits) + checks
        if pooled is None and not checks:
            raise ValueError(
                f"checks={kinds!r} leaves nothing to check: the model has no term that they apply "
                "to, or holds all that they would try. Leave checks at None."
            )
        if likelihood.clusters is None:
            parts, plan = None, choose_plan(method, checks, likelihood, pooled, record.n_failures)
        else:
            parts = [block for scored in checks for block in cluster_parts(scored, likelihood)]
            plan = plan_multipliers(checks, parts, likelihood, fit)
        rows = [] if pooled is None else list(pooled_rows(fit, pooled, observed))
        rows, merge = merged([*rows, *score_rows(fit, likelihood, checks, parts)])

    tests = WeightedTests([row.tail for row in rows], shares([r.check for r in rows], strength))
    seed, target = problem.seed.child(NULL_DRAWS), (tests, [row.statistic for row in rows])
    simulation = Simulation(merge, plan.source, AS_DRAWN, seed, target=target)
    bootstrapper = clone(settings.bootstrapper or ParametricBootstrap())
    draws = np.array(resample(bootstrapper, simulation)).reshape(-1, len(rows))
    if pooled is None:
        notes, doubts = problem.notes, cautions.ties(statistic, problem) + problem.cautions
    else:
        first = slice(len(pooled.labels))
        draws[:, first], outcome, fitted = pooled.conclude(
            draws[:, first], bootstrapper.pvalue, simulation.n_redrawn
        )
        notes, doubts, test = outcome.notes, outcome.cautions, record_fit(test, **fitted)
    if any(row.check.kind == kind.LINK for row in rows):
        notes += link_notes(record.n_failures, len(likelihood.labels))

    value, law, rows, table = _adjust(rows, draws, tests, bootstrapper.pvalue)
    pvalue = law.pvalue(value)
    early_note, early_doubt = early_failures(problem, pvalue, doubts)
    tie_doubts, tie_notes = likelihood.remarks()
    notes, doubts = notes + tie_notes + early_note, doubts + tie_doubts + early_doubt
    how, redrawn = describe_data(problem, simulation.n_redrawn)
    assert problem.estimates is not None
    result = ModelCheckResult(
        model=fit.regression.name,
        statistic=value,
        pvalue=pvalue,
        pvalue_interval=law.interval(value, pvalue),
        findings=tuple(row.finding + row.departure.in_words() for row in rows),
        not_checked=(*untried, *small_strata, *_untried(held, problem, likelihood)),
        n_obs=record.n_observed,
        n_events=record.n_failures,
        method="; ".join([plan.reason.format(n_draws=len(draws)), *how]),
        n_redrawn=simulation.n_redrawn,
        notes=notes + plan.notes + redrawn,
        warnings=(*problem.warned, *map(str, doubts + plan.cautions)),
        _law=law,
        _table=table,
        _estimates=problem.estimates,
        _strata=strata,
        _largest_departures=tuple(row.departure.upper for row in rows),
    )
    emit(doubts + plan.cautions)
    return Diagnosis(result, [row.check for row in rows], test if pooled else None, likelihood)
