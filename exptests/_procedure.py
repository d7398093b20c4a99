"""What a single test and a suite share: the settings, and ``fit``."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, ClassVar, Self

from sklearn.utils.metadata_routing import UNUSED

from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._core.observation import observe
from exptests._core.plan import choose_source, choose_treatment, make_plan
from exptests._core.problem import Problem, pose
from exptests._core.runner import run
from exptests._core.settings import Settings
from exptests._core.statistic import Statistic
from exptests._estimator import Estimator, forget_fit, record_fit
from exptests._output.bands import Evidence
from exptests._output.plot_diagnostics import plot_panel
from exptests._output.result import make_result
from exptests._warnings import emit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Procedure(Settings, Estimator, ABC):
    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

    def fit(self, times: Any, events: Any = None, *, entry: Any = None) -> Self:
        """Run the test and set ``result_``.

        Parameters
        ----------
        times : array-like of shape (n,) or (n, 1)
            Numbers or timedeltas, or a scikit-survival structured array with the events too.
        events : array-like of bool or 0/1, optional
            True for a failure and False for a right-censored time.
        entry : array-like, optional
            The age at which each unit came under observation.
        """
        forget_fit(self)
        statistic, settings = self._describe()
        problem = pose(times, events, entry, settings)
        return record_fit(self, **solve(statistic, problem, settings))

    def plot(self) -> "Figure":
        """Draw the useful panel of diagnostic plots for the fitted data."""
        return plot_panel(self)

    @abstractmethod
    def _describe(self) -> tuple[Statistic, Settings]:
        """Its statistic, and the settings that apply to it, with every parameter checked."""

    def _default_parts(self) -> dict[str, Estimator]:
        return {"bootstrapper": ParametricBootstrap()}


def describe(procedure: Procedure) -> tuple[Statistic, Settings]:
    return procedure._describe()  # noqa: SLF001 (a hook that users must not see)


def solve(statistic: Statistic, problem: Problem, settings: Settings) -> dict[str, Any]:
    """Observe, plan, run and warn; return the fitted attributes."""
    observation = observe(statistic, problem, choose_treatment(statistic, problem, settings))
    plan = make_plan(observation.statistic, problem, settings)
    outcome = run(plan, observation, problem)
    result = make_result(outcome, problem)
    emit(outcome.cautions)
    # Bands are drawn on total time, whichever form the statistic took.
    source = choose_source(problem, problem.total_time, settings)
    return {"result_": result, "_evidence_": Evidence(problem, source, outcome.law)}
