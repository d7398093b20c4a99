"""What a single test and a suite share: ``fit``, from the arguments to the result.

The local checks enter in one of two ways. A *general* test, which is meant for any departure, is
tested jointly with them, each with its share of the level. Any other test keeps the p-value of its
own statistic, as its source and its peers give it, and only warns of a fault that it overlooks.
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
    ReportingEstimator,
    clear_fitted_attributes,
    explains_wrong_calls,
    named_outcome,
    set_fitted_attributes,
)
from exptests._data.arguments import table_may_come_first
from exptests._intervals.bands import PlotData
from exptests._messages import Messages, as_notes, calibration_warnings, emit, warns_of_ties
from exptests._models.score_test import Departure
from exptests._parameter_checks import DEFAULT_ALPHA, PATTERN_ALPHA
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


class Procedure(Settings, ReportingEstimator, ABC):
    """The base of `GoFTest` and `GoFSuite`: an estimator that tests a `Statistic` on lifetimes."""

    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

    @entry_point
    @table_may_come_first
    @explains_wrong_calls(TEST_CALLS)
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
        clear_fitted_attributes(self)
        statistic, settings = self._describe()
        outcome = named_outcome(times, events, entry, counts, upper)
        problem = build_problem(outcome, settings, statistic)
        return set_fitted_attributes(self, **solve(statistic, problem, settings))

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
    """Check the parameters of a test or a suite, and return its statistic and its settings."""
    return procedure._describe()  # noqa: SLF001 (a hook that users must not see)


def solve(statistic: Statistic, problem: Problem, settings: Settings) -> dict[str, Any]:
    """Run the test on a problem, raise its warnings, and return the attributes of a fit."""
    readings = [break_ties(statistic, reading, settings) for reading in problem.readings]
    observations = [
        observe(statistic, reading, choose_transform(statistic, reading, settings))
        for reading in readings
    ]
    with explaining_failed_refits(problem):
        outcome = _outcome_over_readings(readings, observations, settings)
    fitted = fitted_attributes(outcome, readings[0], settings)
    emit(outcome.messages)
    return fitted


def fitted_attributes(outcome: GoFOutcome, problem: Problem, settings: Settings) -> dict[str, Any]:
    """Return what a fitted test holds: its result, and what its plots need."""
    return {
        "result_": make_result(outcome, problem),
        "_plot_data_": plot_data_of(problem, settings),
        "_null_": outcome.null,
    }


def plot_data_of(problem: Problem, settings: Settings) -> PlotData:
    """Return the data that the diagnostic plots draw, with the source of their bands."""
    # A copy, so that a later change to the estimator's sampler does not reach the plots.
    band_settings = Settings(null_sampler=clone(settings.null_sampler, safe=False))
    return PlotData(problem, partial(band_source, problem, band_settings))


def _outcome_over_readings(
    readings: Sequence[Problem], observations: Sequence[Observation], settings: Settings
) -> GoFOutcome:
    """Return the outcome under the reading of the times that has the largest p-value."""
    if observations[0].statistic.traits.general and settings.null_sampler is None:
        pairs = zip(readings, observations, strict=True)
        return _joint_outcome([_GeneralTest(*pair, settings) for pair in pairs])

    def run_reading(i: int) -> GoFOutcome:
        plan = make_plan(observations[i].statistic, readings[i], settings)
        outcome = run(plan, observations[i], readings[i])
        overlooked = _overlooked_faults(plan, outcome, readings[i])
        return replace(outcome, messages=outcome.messages + overlooked)

    return largest_pvalue(
        [declaration(reading.record.grid) for reading in readings],
        run_reading,
        lambda outcome, i: outcome.rough_pvalue(observations[i]),
    )


def _overlooked_faults(plan: Plan, outcome: GoFOutcome, problem: Problem) -> Messages:
    """Report the local faults that are far beyond chance, for a test that does not look for them.

    If the test does not reject, the strongest gets a warning. If it does, only early failures get a
    note, since that names their rows.
    """
    seeks_rising_hazard = outcome.statistic.alternative == "increasing"
    if seeks_rising_hazard or not plan.is_of_stated_null or warns_of_ties(outcome.messages):
        return ()
    faults = [
        check
        for check in local_checks(problem)
        if np.exp(-check.statistic) < PATTERN_ALPHA * check.share
    ]
    # A local check's finding does not depend on how it stands among others.
    unranked = Standing(rank=0, adjusted_pvalue=0.0, pvalue_of=lambda _: 0.0)
    if outcome.pvalue <= DEFAULT_ALPHA:
        early = [check for check in faults if check.name == EARLY_FAILURES]
        return as_notes(*(check.explain(unranked) for check in early))
    if not faults:
        return ()
    strongest = max(faults, key=lambda check: check.statistic)
    return calibration_warnings(
        f"{strongest.explain(unranked)} This test does not see it, so do not take its p-value as "
        "support: use HazardShapeTest, which does."
    )


class _GeneralTest:
    """A general test under one reading of the times, as a checklist.

    The first check is the test's own statistic, and the others are the local checks. The ``plan``
    and the ``null`` are made on their first call, since most readings never need them.
    """

    def __init__(self, problem: Problem, observation: Observation, settings: Settings) -> None:
        self.problem, self.observation = problem, observation
        self.plan = cache(partial(make_plan, observation.statistic, problem, settings))
        self.null = cache(self._make_null)
        distribution_check = Check(
            name="distribution",
            term=observation.statistic.label,
            statistic=observation.values[0],
            share=1.0,
            # Among equal p-values it comes first, since it names the hazard's shape.
            departure=Departure(np.inf, np.inf),
            fault="the hazard departs from the null",
            explain=lambda _: "",
        )
        checks = [distribution_check, *local_checks(problem)]
        declared = declaration(problem.record.grid)
        self.checklist = Checklist(checks, self.null, (), declared, problem.recording)

    def _make_null(self) -> JointNull:
        plan = self.plan()
        assert plan.bootstrapper is not None
        simulate = partial(simulation_of, plan, self.observation.statistic)
        draws = reference_draws(simulate, plan.bootstrapper, policy.REFERENCE_DRAWS_OF_TEST)
        scale = TailTable.of_draws(draws[:, 0])
        return JointNull(simulate, plan.bootstrapper, [scale], plan.method)


def _joint_outcome(readings: list[_GeneralTest]) -> GoFOutcome:
    """Test the statistic jointly with the local checks, and report on the statistic's own scale.

    The joint test's largest evidence is mapped back to the value of the statistic that would be as
    significant. So the result's null distribution and critical values are in the statistic's units.
    """
    joint = run_checks([reading.checklist for reading in readings], readings[0].problem.seed)
    test = readings[joint.reading]
    (scale,) = test.null().scales
    assert isinstance(scale, TailTable)

    def raised_to_local(values: Array, evidence: Array) -> Array:
        """Raise each value to the one that is as significant as its strongest local check."""
        strongest_local = evidence[:, 1:].max(axis=1, initial=-np.inf)
        return np.maximum(
            values, scale.inverse(strongest_local - joint.evidence_scale.log_shares[0])
        )

    draws = raised_to_local(joint.draws[:, 0], joint.null_evidence)
    null = SimulatedNull(draws, Tail("upper"), joint.rule)
    outcome = conclude(test.plan(), test.observation, test.problem, [null], joint.n_redrawn)
    value = float(raised_to_local(np.array([outcome.value]), joint.observed_evidence[None])[0])

    details, notes = outcome.details, []
    for position, standing in joint.standings().items():
        check = joint.checks[position]
        if check.name in LOCAL_CHECKS and standing.rank == 0:
            details = details | {"driver": check.name, "cause": check.explain(standing)}
        elif check.name == EARLY_FAILURES and standing.adjusted_pvalue <= DEFAULT_ALPHA:
            notes.append(check.explain(standing))
    messages = outcome.messages + joint.messages + as_notes(*notes)
    return replace(outcome, value=value, details=details, messages=messages)
