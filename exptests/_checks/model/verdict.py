"""List the checks of a fitted model, and make one result of them."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

from exptests._base_estimator import record_fit
from exptests._checks.model import added_terms as kind
from exptests._checks.model.added_terms import AddedTerm, shares
from exptests._checks.model.distribution_check import extra_test
from exptests._checks.model.explanations import Advice
from exptests._checks.model.fit_call import LabelledFit
from exptests._checks.model.null_distribution import (
    ScorePlan,
    choose_plan,
    cluster_parts,
    link_notes,
    plan_multipliers,
    score_survivals,
)
from exptests._checks.model.observed_checks import (
    CheckRow,
    MergedRows,
    ObservedChecks,
    fault_sought,
)
from exptests._design.matrix import Term
from exptests._messages import emit, listed
from exptests._models.fitted_model import FittedModel
from exptests._pvalues.joint_test import Check, Checklist, JointNull, draws_from, run_checks
from exptests._pvalues.local_checks import local_checks
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import declaration, explaining_failed_refits
from exptests._report.model_result import ModelCheckResult, check_fields
from exptests._report.summary import problem_fields
from exptests._resampling.bootstrappers import default_bootstrapper
from exptests._statistics.procedure import Procedure, describe, fitted_attributes

# The link comes first only if it is clearly the largest fault: any wrong form shows in it too, and
# says more.
_LINK_PRECEDENCE = 0.8


class Diagnosis(NamedTuple):
    """What a model check has found.

    ``checks`` is in the order of the result's table, and ``test`` is fitted.
    """

    result: ModelCheckResult
    checks: list[AddedTerm]
    test: Procedure | None
    model: FittedModel


def _untried(aliased: list[AddedTerm], model: FittedModel) -> list[str]:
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


class _Reading:
    """The checks on the data, under one reading of the times."""

    def __init__(
        self,
        fit: LabelledFit,
        problem: Problem,
        terms: list[Term],
        kinds: list[str],
        method: str,
        test: Procedure,
    ) -> None:
        self._fit, self._problem, self._kinds = fit, problem, kinds
        self._method, self._test = method, test
        self.observed, self._parts = self._observe(problem, terms), None
        if (model := self.observed.model).clusters is not None:
            scored = self.observed.scored
            self._parts = [part for own in scored for part in cluster_parts(own, model)]
        self.merged = MergedRows(self.observed.rows(self._parts))

    def _observe(self, problem: Problem, terms: list[Term]) -> ObservedChecks:
        strata = tuple(map(str, self._fit.call.strata))
        return ObservedChecks(problem, terms, self._kinds, self._test, strata)

    def _recheck(self, model: FittedModel, terms: list[Term]) -> list[CheckRow]:
        return MergedRows(self._observe(Problem.of_model(model, self._fit.seed), terms).rows()).rows

    def checklist(self) -> Checklist:
        rows, model, problem = self.merged.rows, self.observed.model, self._problem
        advice = Advice(self._fit, self.observed, self._recheck)
        row_shares = shares([row.check for row in rows], self.observed.strength)
        checks = [
            Check(
                name=row.check.kind,
                term=row.term,
                statistic=row.statistic,
                share=share,
                departure=row.departure,
                fault=fault_sought(row.check, model.name),
                explain=partial(advice.explain, row),
                precedence=_LINK_PRECEDENCE if row.check.kind == kind.LINK else 1.0,
            )
            for row, share in zip(rows, row_shares, strict=True)
        ]
        if kind.DISTRIBUTION in self._kinds:
            checks += local_checks(problem)
        messages = model.score_messages()
        if any(check.name == kind.LINK for check in checks):
            messages = link_notes(model) + messages
        declared = declaration(problem.record.grid)
        return Checklist(checks, self._null, messages, declared, problem.recording)

    @cached_property
    def plan(self) -> ScorePlan:
        scored, model = self.observed.scored, self.observed.model
        if self._parts is None:
            return choose_plan(self._method, scored, model, self.observed.pooled)
        return plan_multipliers(scored, self._parts, model)

    def _null(self) -> JointNull:
        plan, pooled = self.plan, self.observed.pooled
        bootstrapper = describe(self._test)[1].bootstrapper or default_bootstrapper(plan.source)
        scales = []
        if pooled is not None and plan.residual_test is not None:
            scales = pooled.scales(plan.residual_test, bootstrapper)
        scales += self.merged.scales(score_survivals(self.observed.scored, plan.covariance))
        simulate = draws_from(plan.source, self.merged.of_draws)
        return JointNull(simulate, bootstrapper, scales, plan.method, plan.messages)


def diagnose(
    fit: LabelledFit, terms: list[Term], kinds: list[str], method: str, test: Procedure
) -> Diagnosis:
    """Run the checks of these ``kinds``, where ``test`` is that of the distribution."""
    problem, settings, fitted_test = fit.problem, describe(test)[1], None
    with explaining_failed_refits(problem):
        readings = [_Reading(fit, own, terms, kinds, method, test) for own in problem.readings]
        outcome = run_checks([reading.checklist() for reading in readings], fit.seed)
        chosen, model, messages = (
            readings[outcome.reading],
            readings[0].observed.model,
            problem.messages,
        )
        if (pooled := chosen.observed.pooled) and chosen.plan.residual_test:
            alone = pooled.outcome(chosen.plan.residual_test, outcome)
            fitted_test = record_fit(test, **fitted_attributes(alone, problem, settings))
            messages = alone.messages
        outcome = replace(outcome, messages=messages + outcome.messages)
        fields = check_fields(outcome)
    extra = extra_test(model, settings.bootstrapper, fit.seed)
    result = ModelCheckResult(
        **fields,
        **problem_fields(problem, fit.predictor),
        not_checked=(*chosen.observed.untried, *_untried(chosen.observed.aliased, model)),
        extra_pvalue=None if extra is None else extra.pvalue,
        _extra=extra,
        _strata=tuple(map(str, fit.call.strata)),
    )
    # A local check is shown by the plots of the distribution.
    tried = dict(enumerate(row.check for row in chosen.merged.rows))
    checks = [tried.get(i, AddedTerm(kind.DISTRIBUTION, ())) for i in outcome.standings()]
    emit(outcome.messages)
    return Diagnosis(result, checks, fitted_test, model)
