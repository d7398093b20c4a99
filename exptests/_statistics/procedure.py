"""The verdict of a test of exponentiality, and what the local checks add to it.

A general test takes them in, each with its share of the level. Any other keeps the p-value of its
own statistic, as its source and its peers give it.

What a single test and a suite share: the settings, and ``fit``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED

from exptests._base_estimator import (
    TEST_CALLS,
    Estimator,
    Reporting,
    forget_fit,
    named_outcome,
    record_fit,
    shows_calls,
)
from exptests._data.arguments import table_may_come_first
from exptests._intervals.bands import PlotData
from exptests._messages import Messages, as_notes, calibration_warnings, emit, warns_of_ties
from exptests._models.score_test import Departure
from exptests._parameter_checks import BY_CHANCE, USUAL_LEVEL
from exptests._pvalues.joint_test import (
    Check,
    Checklist,
    JointNull,
    Standing,
    reference_draws,
    run_checks,
)
from exptests._pvalues.local_checks import EARLY_FAILURES, LOCAL_CHECKS, local_checks
from exptests._pvalues.plan import Plan, band_source, break_ties, choose_transform, make_plan
from exptests._pvalues.problem import Observation, Problem, build_problem, observe
from exptests._pvalues.runner import (
    GoFOutcome,
    conclude,
    declaration,
    explaining_failed_refits,
    largest_pvalue,
    run,
    simulation_of,
)
from exptests._pvalues.statistic import Settings, Statistic
from exptests._report.gof_result import make_result
from exptests._report.plots.probability_plot import plot_panel
from exptests._resampling import policy
from exptests._resampling.bootstrappers import ParametricBootstrap
from exptests._resampling.null_distributions import SimulatedNull, Tail, TailTable
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _GeneralTest:
    """A general test under one reading of the times, as a list of checks with its own first."""

    def __init__(self, problem: Problem, observation: Observation, settings: Settings) -> None:
        self.problem, self.observation = problem, observation
        self.plan = cache(partial(make_plan, observation.statistic, problem, settings))
        self.null = cache(self._null)
        own = Check(
            name="distribution",
            term=observation.statistic.label,
            statistic=observation.values[0],
            share=1.0,
            # Among equal p-values it comes first, since it names the hazard's shape.
            departure=Departure(np.inf, np.inf),
            fault="the hazard departs from the null",
            explain=lambda _: "",
        )
        checks, declared = [own, *local_checks(problem)], declaration(problem.record.grid)
        self.checklist = Checklist(checks, self.null, (), declared, problem.recording)

    def _null(self) -> JointNull:
        plan = self.plan()
        assert plan.bootstrapper is not None
        simulate = partial(simulation_of, plan, self.observation.statistic)
        draws = reference_draws(simulate, plan.bootstrapper, policy.REFERENCE_DRAWS_OF_TEST)
        return JointNull(
            simulate, plan.bootstrapper, [TailTable.of_draws(draws[:, 0])], plan.method
        )


def _general_verdict(tests: list[_GeneralTest]) -> GoFOutcome:
    """Run the checks together, and give the result on the scale of the test's own statistic."""
    joint = run_checks([test.checklist for test in tests], tests[0].problem.seed)
    test = tests[joint.reading]
    (scale,) = test.null().scales
    assert isinstance(scale, TailTable)

    def raised(values: Array, evidence: Array) -> Array:
        """Raise each value to the one that is as significant as its strongest local check."""
        local = evidence[:, 1:].max(axis=1, initial=-np.inf) - joint.evidence.log_shares[0]
        return np.maximum(values, scale.inverse(local))

    null = SimulatedNull(raised(joint.draws[:, 0], joint.null_evidence), Tail("upper"), joint.rule)
    outcome = conclude(test.plan(), test.observation, test.problem, [null], joint.n_redrawn)
    value = float(raised(np.array([outcome.value]), joint.observed[None])[0])
    details, notes = outcome.details, []
    for i, standing in joint.standings().items():
        check = joint.checks[i]
        if check.name in LOCAL_CHECKS and standing.place == 0:
            details = details | {"driver": check.name, "cause": check.explain(standing)}
        elif check.name == EARLY_FAILURES and standing.adjusted_pvalue <= USUAL_LEVEL:
            notes.append(check.explain(standing))
    messages = outcome.messages + joint.messages + as_notes(*notes)
    return replace(outcome, value=value, details=details, messages=messages)


def _overlooked(plan: Plan, outcome: GoFOutcome, problem: Problem) -> Messages:
    """Say what a test overlooks, if it is far beyond chance. Early rows are named in any case."""
    one_sided = outcome.statistic.alternative == "increasing"
    if one_sided or not plan.is_of_stated_null or warns_of_ties(outcome.messages):
        return ()
    found = [own for own in local_checks(problem) if np.exp(-own.statistic) < BY_CHANCE * own.share]
    # A local check's words do not depend on how it stands among others.
    unranked = Standing(place=0, adjusted_pvalue=0.0, pvalue_of=lambda _: 0.0)
    if outcome.pvalue <= USUAL_LEVEL:
        return as_notes(*(own.explain(unranked) for own in found if own.name == EARLY_FAILURES))
    if not found:
        return ()
    return calibration_warnings(
        f"{max(found, key=lambda own: own.statistic).explain(unranked)} This test does not see it, "
        "so do not take its p-value as support: use HazardShapeTest, which does."
    )


def verdict_of_test(
    readings: Sequence[Problem], observations: Sequence[Observation], settings: Settings
) -> GoFOutcome:
    """Return the outcome of a test or a suite, under the kindest reading of the times."""
    if observations[0].statistic.traits.general and settings.null_sampler is None:
        pairs = zip(readings, observations, strict=True)
        return _general_verdict([_GeneralTest(*pair, settings) for pair in pairs])

    def run_reading(i: int) -> GoFOutcome:
        plan = make_plan(observations[i].statistic, readings[i], settings)
        outcome = run(plan, observations[i], readings[i])
        return replace(outcome, messages=outcome.messages + _overlooked(plan, outcome, readings[i]))

    return largest_pvalue(
        [declaration(reading.record.grid) for reading in readings],
        run_reading,
        lambda outcome, i: outcome.rough_pvalue(observations[i]),
    )


class Procedure(Settings, Reporting, ABC):
    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

    @entry_point
    @table_may_come_first
    @shows_calls(TEST_CALLS)
    def fit(
        self,
        times: Any,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
    ) -> Self:
        """Run the test and set ``result_``.

        A table may come first, with labels of its columns for the arguments, as in
        ``fit(df, "hours", "failed", counts="units")``.

        Parameters
        ----------
        times : array-like of shape (n,) or (n, 1)
            Numbers or timedeltas. A scikit-survival structured array, SciPy's ``CensoredData``
            or a pandas ``IntervalIndex`` gives the outcomes too.
        events : array-like of bool or 0/1, optional
            True for a failure and False for a right-censored time.
        entry : array-like or one value, optional
            The age at which each unit came under observation. One value serves all the units, as
            does a lower cut-off on what was recorded.
        counts : array-like of whole numbers, optional
            How many identical units each row stands for. The result is that of repeated rows.
        upper : array-like, optional
            In place of ``events``: the failure lies in (``times``, ``upper``]. An infinite or
            missing bound marks a survivor, and equal bounds an exact time.
        """
        forget_fit(self)
        statistic, settings = self._describe()
        outcome = named_outcome(times, events, entry, counts, upper)
        problem = build_problem(outcome, settings, statistic)
        return record_fit(self, **solve(statistic, problem, settings))

    @entry_point
    def plot(self) -> "Figure":
        """Draw the useful panel of diagnostic plots for the fitted data."""
        return plot_panel(self)

    @abstractmethod
    def _describe(self) -> tuple[Statistic, Settings]:
        """Check every parameter, and return the statistic and the settings that apply to it."""

    def _default_parts(self) -> dict[str, Estimator]:
        return {"bootstrapper": ParametricBootstrap()}


def describe(procedure: Procedure) -> tuple[Statistic, Settings]:
    return procedure._describe()  # noqa: SLF001 (a hook that users must not see)


def solve(statistic: Statistic, problem: Problem, settings: Settings) -> dict[str, Any]:
    """Observe, plan, run and warn; return the fitted attributes."""
    readings = [break_ties(statistic, reading, settings) for reading in problem.readings]
    observations = [
        observe(statistic, reading, choose_transform(statistic, reading, settings))
        for reading in readings
    ]
    with explaining_failed_refits(problem):
        outcome = verdict_of_test(readings, observations, settings)
    fitted = fitted_attributes(outcome, readings[0], settings)
    emit(outcome.messages)
    return fitted


def fitted_attributes(outcome: GoFOutcome, problem: Problem, settings: Settings) -> dict[str, Any]:
    return {
        "result_": make_result(outcome, problem),
        "_evidence_": evidence_of(problem, settings),
        "_null_": outcome.null,
    }


def evidence_of(problem: Problem, settings: Settings) -> PlotData:
    own = Settings(null_sampler=clone(settings.null_sampler, safe=False))
    return PlotData(problem, partial(band_source, problem, own))
