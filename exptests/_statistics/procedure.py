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
from exptests._parameter_checks import DEFAULT_ALPHA, PATTERN_ALPHA
from exptests._pvalues.general_test import WithLocalChecks
from exptests._pvalues.joint_test import (
    UNRANKED,
)
from exptests._pvalues.local_checks import EARLY_FAILURES, local_checks
from exptests._pvalues.plan import Plan, band_source, break_ties, choose_transform, make_plan
from exptests._pvalues.problem import Observation, Problem, build_problem, observe
from exptests._pvalues.runner import (
    GoFOutcome,
    conclude,
    declaration,
    explaining_failed_refits,
    largest_pvalue,
    null_distributions,
)
from exptests._pvalues.statistic import Settings, Statistic
from exptests._report.gof_result import make_result
from exptests._report.plots.probability_plot import plot_panel
from exptests._resampling.bootstrappers import ParametricBootstrap
from exptests._work.host import entry_point
from exptests._work.seeds import NULL_DRAWS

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

    @cache
    def null_of(i: int) -> NullOfTest:
        return NullOfTest(readings[i], observations[i], settings)

    return largest_pvalue(
        [declaration(reading.record.grid) for reading in readings],
        lambda i: null_of(i).outcome(readings[i], observations[i]),
        lambda outcome, i: null_of(0).rough_pvalue(outcome, readings[i], observations[i]),
    )


class NullOfTest:
    """The null distribution of a test or a suite on one problem.

    Other problems may share it, if their null samples and their local checks are the same.
    """

    def __init__(self, problem: Problem, observation: Observation, settings: Settings) -> None:
        statistic, value = observation.statistic, observation.values[0]
        self._plan = plan = make_plan(statistic, problem, settings)
        self._local_checks = cache(local_checks)
        self._general = None
        if statistic.traits.general and settings.null_sampler is None:
            checks = self._local_checks(problem)
            self._general = WithLocalChecks(plan, statistic, [check.share for check in checks])
            statistic, value = self._general.statistic, self._general.raised(value, checks)
        mark_extreme = None
        if not statistic.members:
            observed = plan.rescale(value, to_data=False)
            mark_extreme = partial(statistic.tail(plan.transform).reaches, observed=observed)
        seed = problem.seed.child(NULL_DRAWS)
        self._nulls, self._n_redrawn = null_distributions(plan, statistic, seed, mark_extreme)

    @property
    def can_be_shared(self) -> bool:
        """Whether the draws are the same for any data. Those that may stop early are not."""
        bootstrapper = self._plan.bootstrapper
        return bootstrapper is None or type(bootstrapper) is ParametricBootstrap

    def outcome(self, problem: Problem, observation: Observation) -> GoFOutcome:
        """Return the outcome of this problem, or of another that shares its null distribution."""
        outcome = conclude(self._plan, observation, problem, self._nulls, self._n_redrawn)
        if self._general is not None:
            return self._general.concluded(outcome, self._local_checks(problem))
        overlooked = _overlooked_faults(self._plan, outcome, problem)
        return replace(outcome, messages=outcome.messages + overlooked)

    def rough_pvalue(self, outcome: GoFOutcome, problem: Problem, other: Observation) -> float:
        """Approximate the p-value of another reading of the times, beside this one's ``outcome``.

        If their parts or their checks do not match, it is 1, so that the other is run for itself.
        """
        if len(other.values) != len(self._nulls):
            return 1.0
        if self._general is not None:
            checks = local_checks(problem)
            if [check.share for check in checks] != self._general.shares:
                return 1.0
            return outcome.null.pvalue(self._general.raised(other.values[0], checks))
        pairs = zip(outcome.part_nulls, other.values, strict=True)
        smallest = min(null.pvalue(value) for null, value in pairs)
        return outcome.null.pvalue(smallest) if other.statistic.members else smallest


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
    if outcome.pvalue <= DEFAULT_ALPHA:
        early = [check for check in faults if check.name == EARLY_FAILURES]
        return as_notes(*(check.explain(UNRANKED) for check in early))
    if not faults:
        return ()
    strongest = max(faults, key=lambda check: check.statistic)
    return calibration_warnings(
        f"{strongest.explain(UNRANKED)} This test does not see it, so do not take its p-value as "
        "support: use HazardShapeTest, which does."
    )
