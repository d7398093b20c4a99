"""Run the checks of a fitted model together, and make one result of them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from exptests._calibration.largest_pvalue import largest_pvalue
from exptests._calibration.observation import Observation
from exptests._calibration.plan import with_bootstrapper
from exptests._calibration.problem import Problem
from exptests._calibration.runner import Outcome, run
from exptests._calibration.settings import Settings
from exptests._calibration.statistic import of_checks
from exptests._design.terms import Term
from exptests._diagnosis import directions as kind
from exptests._diagnosis.advice.wording import word_findings
from exptests._diagnosis.check_rows import CheckRow, merged
from exptests._diagnosis.clusters import cluster_parts
from exptests._diagnosis.directions import Check
from exptests._diagnosis.extra_test import extra_test
from exptests._diagnosis.labelled_fit import LabelledFit
from exptests._diagnosis.limit_cautions import link_notes
from exptests._diagnosis.observed_checks import ObservedChecks
from exptests._diagnosis.score_plan import choose_plan, plan_multipliers
from exptests._diagnosis.shares import shares
from exptests._estimator import record_fit
from exptests._fitting.fitted_model import FittedModel
from exptests._messages import emit, listed
from exptests._results.base_result import shared_fields
from exptests._results.model_result import ModelCheckResult, checks_table
from exptests._statistics.procedure import Procedure, describe, fitted_attributes
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

# Among equal adjusted p-values, the link comes first only if it is clearly the strongest: any
# wrong form shows in it too, and says more.
_LINK_DISCOUNT = 0.7


class Diagnosis(NamedTuple):
    """What a model check has found.

    ``checks`` is in the order of the result's table, and ``test`` is fitted.
    """

    result: ModelCheckResult
    checks: list[Check]
    test: Procedure | None
    model: FittedModel


def _untried(aliased: list[Check], model: FittedModel) -> list[str]:
    sentences = []
    if names := [f"{check.name} ({check.kind})" for check in aliased if check.terms]:
        sentences.append(
            f"{listed(names)}: the model holds {'it' if len(names) == 1 else 'these'} already, "
            "or the data cannot show a difference."
        )
    if model.record.upper is not None and model.labels and model.proportional_hazards:
        sentences.append(
            "Schoenfeld residuals and the table of proportional_hazards(), which need the order "
            "of the failures, are not done on intervals."
        )
    return sentences


def _observation(
    observed: ObservedChecks, rows: list[CheckRow], merge: Callable[..., Array]
) -> Observation:
    """Describe the checks as one statistic, with a member for each row of the table."""
    model = observed.model
    statistic = of_checks("ModelCheck", merge, [(row.term, row.tail) for row in rows])
    checks, messages = [row.check for row in rows], model.score_messages()
    if any(check.kind == kind.LINK for check in checks):
        messages = link_notes(model.record.n_failures, model.columns.size) + messages
    residual_test = observed.pooled.observation if observed.pooled else None
    values = [row.statistic for row in rows]
    return Observation(
        statistic, values, messages, shares(checks, observed.strength), residual_test
    )


class _Reading:
    """The checks on the data, under one reading of the times."""

    def __init__(self, problem: Problem, observed: ObservedChecks) -> None:
        self.problem, self.observed, self._parts = problem, observed, None
        if (model := observed.model).clusters is not None:
            self._parts = [part for own in observed.scored for part in cluster_parts(own, model)]
        self.rows, merge = merged(observed.rows(self._parts))
        self.observation = _observation(observed, self.rows, merge)

    def run(self, method: str, settings: Settings) -> Outcome:
        checks, model = self.observed.scored, self.observed.model
        with np.errstate(all="ignore"):
            if self._parts is None:
                plan = choose_plan(method, checks, model, self.observed.pooled)
            else:
                plan = plan_multipliers(checks, self._parts, model)
        return run(with_bootstrapper(plan, self.problem, settings), self.observation, self.problem)


def _table(rows: list[CheckRow], columns: dict[str, Array]) -> tuple[Array, pd.DataFrame]:
    """Return the order of the rows from the strongest evidence, and the table in that order."""
    discounts = [_LINK_DISCOUNT if row.check.kind == kind.LINK else 1.0 for row in rows]
    cells = [(row.check.kind, row.term, row.statistic, row.departure.size) for row in rows]
    return checks_table(cells, columns, columns["ranking"] * discounts)


def diagnose(
    fit: LabelledFit, terms: list[Term], kinds: list[str], method: str, test: Procedure
) -> Diagnosis:
    """Observe the checks, plan and run their simulation, and put what they find into words."""
    problem, strata, settings = fit.problem, tuple(map(str, fit.call.strata)), describe(test)[1]

    def recheck(other: FittedModel, terms: list[Term]) -> list[CheckRow]:
        checks = ObservedChecks(Problem.of_model(other, fit.seed), terms, kinds, test, strata)
        return merged(checks.rows())[0]

    with np.errstate(all="ignore"):
        readings = [
            _Reading(own, ObservedChecks(own, terms, kinds, test, strata))
            for own in problem.readings
        ]
    chosen, outcome = largest_pvalue(
        [own.observation for own in readings],
        [own.problem.record.grid for own in readings],
        lambda i: readings[i].run(method, settings),
    )
    observed, rows = readings[chosen].observed, readings[chosen].rows
    model = readings[0].observed.model
    with PANDAS_LOCK, np.errstate(all="ignore"):
        order, table = _table(rows, outcome.details["table"])
        rows, nulls = [rows[i] for i in order], [outcome.part_nulls[i] for i in order]
        adjusted = table.adjusted_pvalue.to_numpy()
        findings, faults = word_findings(fit, observed, rows, adjusted, nulls, recheck)
    extra = extra_test(model, settings.bootstrapper, fit.seed)
    result = ModelCheckResult(
        **shared_fields(outcome, problem),
        findings=findings,
        not_checked=(*observed.untried, *_untried(observed.aliased, model)),
        extra_pvalue=None if extra is None else extra.pvalue,
        _extra=extra,
        _table=table,
        _strata=strata,
        _faults=faults,
        _largest_departures=tuple(row.departure.upper for row in rows),
    )
    fitted = None
    if outcome.residual_test is not None:
        fitted = record_fit(test, **fitted_attributes(outcome.residual_test, problem, settings))
    emit(outcome.messages)
    return Diagnosis(result, [row.check for row in rows], fitted, model)
