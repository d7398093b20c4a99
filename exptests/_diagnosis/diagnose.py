"""Run the checks of a fitted model together, and make one result of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._calibration import cautions
from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.early_failures import early_failures
from exptests._calibration.multiplicity import WeightedTests, step_down
from exptests._calibration.null_distributions import SimulatedLaw
from exptests._calibration.problem import Problem
from exptests._calibration.runner import resample
from exptests._calibration.simulation import Simulation
from exptests._calibration.tails import Tail
from exptests._data.censoring_transforms import AS_DRAWN
from exptests._design.terms import Term
from exptests._diagnosis import directions as kind
from exptests._diagnosis.advice.wording import word_findings
from exptests._diagnosis.check_rows import Row, merged
from exptests._diagnosis.clusters import cluster_parts
from exptests._diagnosis.directions import Check
from exptests._diagnosis.likelihoods import Likelihood, likelihood_of
from exptests._diagnosis.limit_cautions import link_notes
from exptests._diagnosis.observed_checks import ObservedChecks
from exptests._diagnosis.score_plan import choose_plan, plan_multipliers
from exptests._diagnosis.shares import shares
from exptests._estimator import record_fit
from exptests._estimators.model_estimator import Given
from exptests._fitting.fit_model import ModelFit
from exptests._results.gof_result import describe_data
from exptests._results.model_result import ModelCheckResult
from exptests._results.report import listed
from exptests._statistics.procedure import Procedure, describe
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
) -> tuple[float, SimulatedLaw, Array, pd.DataFrame]:
    """The overall statistic, its law, the order of the rows from the strongest, and the table."""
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
    return float(evidence[0]), law, order, table


def diagnose(
    given: Given,
    likelihood: Likelihood,
    terms: list[Term],
    kinds: list[str],
    method: str,
    test: Procedure,
) -> Diagnosis:
    fit, strata = given.fit, tuple(map(str, given.call.strata))
    problem, record, (statistic, settings) = fit.problem, fit.problem.record, describe(test)

    def recheck(other: ModelFit, terms: list[Term]) -> list[Row]:
        return merged(
            ObservedChecks(other, likelihood_of(other), terms, kinds, test, strata).rows()
        )[0]

    with np.errstate(all="ignore"):
        observed = ObservedChecks(fit, likelihood, terms, kinds, test, strata)
        likelihood, checks, pooled = observed.likelihood, observed.scored, observed.pooled
        if likelihood.clusters is None:
            parts, plan = None, choose_plan(method, checks, likelihood, pooled, record.n_failures)
        else:
            parts = [block for scored in checks for block in cluster_parts(scored, likelihood)]
            plan = plan_multipliers(checks, parts, likelihood, fit)
        rows, merge = merged(observed.rows(parts))

    strength = observed.strength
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

    value, law, order, table = _adjust(rows, draws, tests, bootstrapper.pvalue)
    own_laws = [SimulatedLaw(draws[:, i], rows[i].tail, bootstrapper.pvalue) for i in order]
    rows = [rows[i] for i in order]
    with PANDAS_LOCK, np.errstate(all="ignore"):
        adjusted = table.adjusted_pvalue.to_numpy()
        findings, faults = word_findings(given, observed, rows, adjusted, own_laws, recheck)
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
        findings=findings,
        not_checked=(*observed.untried, *_untried(observed.held, problem, likelihood)),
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
        _faults=faults,
        _largest_departures=tuple(row.departure.upper for row in rows),
    )
    emit(doubts + plan.cautions)
    return Diagnosis(result, [row.check for row in rows], test if pooled else None, likelihood)
