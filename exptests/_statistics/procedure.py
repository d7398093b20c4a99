"""What a single test and a suite share: the settings, and ``fit``."""

from abc import ABC, abstractmethod
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED

from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.observation import observe
from exptests._calibration.plan import band_source, break_ties, choose_transform
from exptests._calibration.problem import Problem, build_problem
from exptests._calibration.runner import GoFOutcome, explaining_failed_refits
from exptests._calibration.settings import Settings
from exptests._calibration.statistic import Statistic
from exptests._calls import TEST_CALLS, named_outcome, shows_calls
from exptests._checks.gof_verdict import verdict_of_test
from exptests._data.arguments import table_may_come_first
from exptests._estimator import Estimator, Reporting, forget_fit, record_fit
from exptests._messages import emit
from exptests._plots.bands import PlotData
from exptests._plots.plot_panel import plot_panel
from exptests._results.gof_result import make_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Procedure(Settings, Reporting, ABC):
    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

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
