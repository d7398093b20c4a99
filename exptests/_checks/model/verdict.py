"""Run all the checks of a fitted model, and make one result of them.

`run_model_checks` is the way in. For each plausible reading of the times, it computes the checks on
the data and lists them with their shares of the significance level, their null distribution and
their explanations. The runner that all estimators share then gives the p-values.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from exptests._base_estimator import set_fitted_attributes
from exptests._checks.model.added_terms import DISTRIBUTION, LINK, AddedTerm, level_shares
from exptests._checks.model.distribution_check import extra_test
from exptests._checks.model.explanations import Explainer, MakeModel
from exptests._checks.model.fit_call import LabelledFit
from exptests._checks.model.null_distribution import (
    NullPlan,
    choose_plan,
    link_notes,
    nominal_survival_functions,
    plan_multipliers,
)
from exptests._checks.model.observed_checks import (
    MergedRows,
    ObservedChecks,
    fault_sought,
)
from exptests._design.matrix import Term
from exptests._messages import comma_separated, emit
from exptests._models.fitted_model import FittedModel
from exptests._pvalues.joint_test import Check, Checklist, JointNull, draws_from, run_checks
from exptests._pvalues.local_checks import local_checks
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import declaration, explaining_failed_refits
from exptests._report.model_result import ModelCheckResult, check_fields
from exptests._report.summary import problem_fields
from exptests._resampling.bootstrappers import default_bootstrapper
from exptests._statistics.procedure import Procedure, describe, fitted_attributes
from exptests._work.host import cached_property

# Among equal p-values, the link's departure is multiplied by this, so it comes first only if it
# is clearly the largest. Any wrong form shows in the link too, and the form check says more.
_LINK_PRECEDENCE = 0.8


class ModelVerdict(NamedTuple):
    """The result of a model check, with what its estimator and its plots need.

    Attributes
    ----------
    checks : the check behind each row of the result's table.
    test : the fitted test of the residuals, if one was run.
    model, terms : the model as it was scored, and the terms that were checked.
    """

    result: ModelCheckResult
    checks: list[AddedTerm]
    test: Procedure | None
    model: FittedModel
    terms: list[Term]


def run_model_checks(
    fit: LabelledFit, categories: list[str], method: str, test: Procedure, make_model: MakeModel
) -> ModelVerdict:
    """Run the checks in these ``categories``, and raise their warnings.

    ``method`` and ``test`` are as in `ModelCheck`. The test is fitted in place. ``make_model``
    gives a remedy its public class.
    """
    problem, terms, settings = fit.problem, fit.terms(), describe(test)[1]
    with explaining_failed_refits(problem):
        readings = [
            ChecksOfReading(fit, reading, terms, categories, method, test)
            for reading in problem.readings
        ]
        outcome = run_checks([reading.checklist(make_model) for reading in readings], fit.seed)
        chosen = readings[outcome.reading]
        fitted_test, messages = None, problem.messages
        distribution_check = chosen.observed.distribution_check
        if distribution_check is not None and chosen.plan.residual_test is not None:
            test_outcome = distribution_check.outcome(chosen.plan.residual_test, outcome)
            fitted_test = set_fitted_attributes(
                test, **fitted_attributes(test_outcome, problem, settings)
            )
            messages = test_outcome.messages
        outcome = replace(outcome, messages=messages + outcome.messages)
        fields = check_fields(outcome)

    model = readings[0].observed.model
    extra = extra_test(model, settings.bootstrapper, fit.seed)
    result = ModelCheckResult(
        **fields,
        **problem_fields(problem, fit.predictor),
        not_checked=not_checked(chosen.observed, model),
        extra_pvalue=None if extra is None else extra.pvalue,
        _extra=extra,
        _strata=fit.call.strata_names,
    )
    # The local checks come after these rows, and are shown by the plots of the distribution.
    rows = chosen.merged.rows
    checks = [
        rows[i].check if i < len(rows) else AddedTerm(DISTRIBUTION, ()) for i in outcome.standings()
    ]
    emit(outcome.messages)
    return ModelVerdict(result, checks, fitted_test, model, chosen.observed.terms)


def not_checked(observed: ObservedChecks, model: FittedModel) -> tuple[str, ...]:
    """Return a sentence for each thing that the checks leave out."""
    sentences = list(observed.not_checked)
    if names := [f"{check.name} ({check.category})" for check in observed.aliased if check.terms]:
        sentences.append(
            f"{comma_separated(names)}: the model holds {'it' if len(names) == 1 else 'these'} "
            "already, or the data cannot show a difference."
        )
    if model.record.upper is not None and model.labels and model.proportional_hazards:
        sentences.append(
            "Schoenfeld residuals and the table of proportional_hazards(), which need the order "
            "of the failures, are not done on intervals."
        )
    return tuple(sentences)


class ChecksOfReading:
    """The checks on the data, under the reading of rounded times that ``problem`` has."""

    def __init__(
        self,
        fit: LabelledFit,
        problem: Problem,
        terms: list[Term],
        categories: list[str],
        method: str,
        test: Procedure,
    ) -> None:
        self._fit, self._problem, self._categories = fit, problem, categories
        self._method, self._test = method, test
        self.observed = ObservedChecks(problem, terms, categories, test, fit.call.strata_names)
        self.merged = MergedRows(self.observed.rows())

    def checklist(self, make_model: MakeModel) -> Checklist:
        """Return the checks in the form that the runner takes, followed by any local checks."""
        rows, model, problem = self.merged.rows, self.observed.model, self._problem
        explainer = Explainer(self._fit, self.observed, self._test, make_model)
        shares = level_shares([row.check for row in rows], self.observed.strengths)
        checks = [
            Check(
                name=row.check.category,
                term=row.term,
                statistic=row.statistic,
                share=share,
                departure=row.departure,
                fault=fault_sought(row.check, model.name),
                explain=partial(explainer.explain, row),
                precedence=_LINK_PRECEDENCE if row.check.category == LINK else 1.0,
            )
            for row, share in zip(rows, shares, strict=True)
        ]
        if DISTRIBUTION in self._categories:
            checks += local_checks(problem)
        messages = model.score_messages()
        if any(check.name == LINK for check in checks):
            messages = link_notes(model) + messages
        declared = declaration(problem.record.grid)
        return Checklist(checks, self._joint_null, messages, declared, problem.recording)

    @cached_property
    def plan(self) -> NullPlan:
        scored, model = self.observed.scored, self.observed.model
        if (contributions := self.observed.cluster_contributions) is None:
            return choose_plan(self._method, scored, model, self.observed.distribution_check)
        return plan_multipliers(scored, contributions, model)

    def _joint_null(self) -> JointNull:
        plan, distribution_check = self.plan, self.observed.distribution_check
        bootstrapper = describe(self._test)[1].bootstrapper or default_bootstrapper(plan.source)
        scales = []
        if distribution_check is not None and plan.residual_test is not None:
            scales = distribution_check.scales(plan.residual_test, bootstrapper)
        scales += self.merged.scales(
            nominal_survival_functions(self.observed.scored, plan.covariance)
        )
        simulate = draws_from(plan.source, self.merged.merge_draws)
        return JointNull(simulate, bootstrapper, scales, plan.method, plan.messages)
