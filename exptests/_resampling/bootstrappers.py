"""Bootstrappers: how many null statistics are drawn, and how they become a p-value."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from exptests._base_estimator import Estimator
from exptests._parameter_checks import MAX_RESAMPLES, check_count, check_instance, check_jobs
from exptests._resampling import policy
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.tasks import Progress, ProgressBar, check_progress


class Bootstrapper(Estimator, ABC):
    """Base of the strategies that decide how many null statistics to draw, and their p-value.

    Write `resample`, and `pvalue` if the number of draws depends on their values.

    Examples
    --------
    >>> from exptests import KolmogorovSmirnovTest
    >>> class QuickLook(Bootstrapper):
    ...     def resample(self, simulation):
    ...         return simulation.draw(199)
    >>> test = KolmogorovSmirnovTest(bootstrapper=QuickLook(), random_state=0)
    >>> test.fit(range(100, 120)).result_.pvalue
    0.005
    """

    @abstractmethod
    def resample(self, simulation: Simulation) -> Array:
        """Return the null statistics that the p-value rests on, from ``simulation.draw``."""

    def pvalue(self, n_extreme: int, n_resamples: int) -> float:
        """The one-tailed p-value, (b + 1) / (B + 1). It must not fall as ``n_extreme`` grows."""
        return (n_extreme + 1) / (n_resamples + 1)

    def _check(self) -> None:
        """Refuse bad parameters, also where a closed distribution leaves them unused."""


def check_bootstrapper(bootstrapper: Bootstrapper | None) -> None:
    """Refuse anything but None or a `Bootstrapper` with valid parameters."""
    if bootstrapper is not None:
        check_instance("bootstrapper", bootstrapper, Bootstrapper, "ParametricBootstrap()")
        bootstrapper._check()  # noqa: SLF001 (a hook that users must not see)


@dataclass(eq=False, repr=False)
class _BudgetedBootstrap(Bootstrapper):
    """The parameters of the built-in bootstrappers, which draw at most ``n_resamples``."""

    n_resamples: int = 9999
    n_jobs: int | None = None
    progress: Progress = "auto"

    def _check(self) -> None:
        check_count("n_resamples", self.n_resamples, maximum=MAX_RESAMPLES)
        check_jobs(self.n_jobs)
        check_progress(self.progress)


class ParametricBootstrap(_BudgetedBootstrap):
    """A fixed number B of null draws: p = (b + 1) / (B + 1), with b of them as extreme.

    Counting the observed sample as a draw (Barnard, 1963) makes the size exact and keeps the
    p-value above 0.

    Parameters
    ----------
    n_resamples : int, default 9999
        B, at most 10,000,000.
    n_jobs : int, optional
        The number of joblib workers: threads for short work, and processes for work of over two
        seconds. It never changes a result. Inside a task of another parallel loop, the work is
        serial.
    progress : "auto" or bool, default "auto"
        ``"auto"`` shows a bar after two seconds, in a terminal or a notebook.

    Examples
    --------
    >>> from exptests import KolmogorovSmirnovTest
    >>> test = KolmogorovSmirnovTest(bootstrapper=ParametricBootstrap(999), random_state=0)
    >>> test.fit(range(100, 120)).result_.pvalue
    0.001
    """

    def resample(self, simulation: Simulation) -> Array:
        return simulation.draw(self.n_resamples, n_jobs=self.n_jobs, progress=self.progress)


@dataclass(eq=False, repr=False)
class SequentialBootstrap(_BudgetedBootstrap):
    """Stop early when the null is plainly not rejected (Besag and Clifford, 1991).

    Drawing ends at the h-th draw as extreme as the observed statistic. If that is draw l, then
    p = h / l; if it never comes, p = (b + 1) / (B + 1). The size is exact at every level h / l.

    Parameters
    ----------
    n_resamples : int, default 9999
        B, the most draws to make.
    n_jobs, progress
        As in `ParametricBootstrap`.
    n_extreme : int, default 50
        h. The p-value's relative error is about 1 / √h.

    Examples
    --------
    >>> from exptests import KolmogorovSmirnovTest
    >>> test = KolmogorovSmirnovTest(bootstrapper=SequentialBootstrap(), random_state=0)
    >>> test.fit([1, 2, 4, 7, 12, 30]).result_.null_distribution.size < 100
    True
    """

    n_extreme: int = 50

    def _check(self) -> None:
        super()._check()
        check_count("n_extreme", self.n_extreme)

    def resample(self, simulation: Simulation) -> Array:
        draws = np.empty(0)
        simulation.count_extreme(draws)  # This refuses a suite before any work is done.
        with ProgressBar(self.progress, self.n_resamples, " resamples") as bar:
            while len(draws) < self.n_resamples:
                # Each round adds half as many again, so there are few rounds and little is wasted.
                size = min(max(2 * self.n_extreme, len(draws) // 2), self.n_resamples - len(draws))
                new_draws = simulation.draw(size, n_jobs=self.n_jobs)
                draws = np.concatenate([draws, new_draws]) if len(draws) else new_draws
                bar.advance(size)
                running_count = simulation.count_extreme(draws)
                if running_count[-1] >= self.n_extreme:
                    last = int(np.searchsorted(running_count, self.n_extreme))
                    return draws[: last + 1]
        return draws

    def pvalue(self, n_extreme: int, n_resamples: int) -> float:
        if n_extreme >= self.n_extreme:
            return n_extreme / n_resamples
        return super().pvalue(n_extreme, n_resamples)


def default_bootstrapper(source: Source[Any], can_stop: bool = True) -> Bootstrapper:
    """Return the bootstrapper to use where the user gives none.

    Cheap draws are all taken. Costly ones are fewer, and stop as soon as the p-value is plainly
    over 0.05, provided that there is one observed statistic on which they ``can_stop``.
    """
    if source.cheap:
        return ParametricBootstrap()
    if not can_stop:
        return ParametricBootstrap(policy.MAX_COSTLY_DRAWS)
    return SequentialBootstrap(policy.MAX_COSTLY_DRAWS, n_extreme=policy.EXTREME_DRAWS_TO_STOP)
