"""A simulation study of power."""

import itertools
import uuid
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._base import GoFTest
from exptests._checks import MAX_OBSERVATIONS, MAX_RESAMPLES, check_count, check_number
from exptests._combine.members import name_tests
from exptests._data.treatments import TOTAL_TIME
from exptests._estimator import Estimator
from exptests._power.behaviour import behaviour
from exptests._power.cell import Cell, Plan, run_cell
from exptests._power.censoring import read_schemes
from exptests._power.result import PowerResult
from exptests._types import Array, RandomState
from exptests._warnings import PANDAS_LOCK, ExpTestsWarning, emit
from exptests._work.checkpoints import Checkpoints
from exptests._work.progress import Progress, ProgressBar
from exptests._work.seeds import Seed
from exptests._work.tasks import run_tasks


@dataclass(eq=False, repr=False)
class PowerStudy(Estimator):
    """Estimate how often tests reject, for each alternative, sample size and censoring scheme.

    All tests see the same samples. A complete or total-time test is compared with its exact or
    limit law where its ``method`` gives one, and with Monte Carlo critical values otherwise. A
    Kaplan-Meier or IPCW form is calibrated by the warp-speed bootstrap of Giacomini, Politis and
    White (2013). A test's own ``bootstrapper`` and ``random_state`` play no part.

    Parameters
    ----------
    tests : dict from names to GoFTest
    alternatives : dict from names to frozen ``scipy.stats`` distributions
    sample_sizes : int or list of int
    censoring : (family, fraction) or list of them, optional
        ``"exponential"``, ``"uniform"`` or ``"lindley"`` censoring times, scaled so that this
        fraction of each alternative is censored.
    alpha : float, default 0.05
    n_replications : int, default 10,000
        Samples for each cell.
    n_jobs : int, optional
        The number of joblib workers. Neither it nor the backend changes the table.
    memory : str, path or joblib.Memory, optional
        Where to keep finished cells, so that an interrupted study resumes. A cell is reused if
        its settings match, and its tests and alternative act as before on a fixed probe.
    progress : "auto" or bool, default "auto"
    random_state : int, Generator or RandomState, optional

    Examples
    --------
    >>> from scipy import stats
    >>> from exptests import GiniTest
    >>> study = PowerStudy({"G": GiniTest()}, {"W": stats.weibull_min(1.3)}, [50], random_state=0)
    >>> round(float(study.run().table.power[0]), 1)
    0.6
    """

    tests: Mapping[Any, GoFTest]
    alternatives: Mapping[Any, Any]
    sample_sizes: Any
    _: KW_ONLY
    censoring: Any = None
    alpha: float = 0.05
    n_replications: int = 10_000
    n_jobs: int | None = None
    memory: Any = None
    progress: Progress = "auto"
    random_state: RandomState = None

    def run(self) -> PowerResult:
        """Run every cell that ``memory`` does not hold already."""
        result, undefined = self._run()
        if undefined:
            message = (
                "Some samples left a statistic undefined (too few events, zeros or ties), and "
                f"count as not rejected: {'; '.join(undefined[:3])}. Use larger sample_sizes."
            )
            emit([ExpTestsWarning(message)])
        return result

    def _run(self) -> tuple[PowerResult, list[str]]:
        cells = self._cells()
        tests = self._checked_tests(cells)
        plan = Plan(
            list(tests.values()),
            check_number("alpha", self.alpha, below=1),
            check_count("n_replications", self.n_replications, most=MAX_RESAMPLES),
            Seed.read(self.random_state),
            uuid.uuid4().hex,
        )
        rows, undefined = [], []
        for cell, counts in zip(cells, self._count(plan, cells), strict=True):
            place = {"alternative": cell.name, "n": cell.n}
            if cell.scheme is not None:
                place |= {
                    "censoring": cell.scheme.family,
                    "censored_fraction": cell.scheme.fraction,
                }
            for name, rejected, defined in zip(tests, *counts, strict=True):
                rows.append({"test": name, **place, "power": rejected / plan.n_replications})
                if defined < plan.n_replications:
                    undefined.append(f"{plan.n_replications - defined:,} for {name} at {place}")
        with PANDAS_LOCK:
            table = pd.DataFrame(rows)
            table["stderr"] = np.sqrt(table.power * (1 - table.power) / plan.n_replications)
        return PowerResult(table, plan.alpha), undefined

    def _cells(self) -> list[Cell]:
        if not isinstance(self.alternatives, Mapping) or not self.alternatives:
            raise ValueError(
                "alternatives is not a dict with at least one distribution: "
                "give one such as {'W(1.5)': scipy.stats.weibull_min(1.5)}."
            )
        for name, law in self.alternatives.items():
            frozen = hasattr(law, "rvs") and not getattr(law, "numargs", 0)
            if not (frozen and (not hasattr(law, "support") or law.support()[0] >= 0)):
                raise ValueError(
                    f"alternatives[{name!r}] is not a frozen distribution of non-negative "
                    "lifetimes with valid parameters: give one such as scipy.stats.gamma(2)."
                )
        given = np.ravel(self.sample_sizes).tolist() or [self.sample_sizes]
        sizes = dict.fromkeys(check_count("sample_sizes", n, 2, MAX_OBSERVATIONS) for n in given)
        grid = itertools.product(self.alternatives.items(), sizes, read_schemes(self.censoring))
        return [Cell(name, law, n, scheme) for (name, law), n, scheme in grid]

    def _checked_tests(self, cells: list[Cell]) -> dict[Any, GoFTest]:
        tests = {name: test._fresh()._resolved() for name, test in name_tests(self.tests).items()}
        settings = {(cell.n, cell.scheme): cell for cell in cells}
        for (name, test), cell in itertools.product(tests.items(), settings.values()):
            if test.resolution is not None or test.null_sampler is not None:
                raise ValueError(
                    f"tests[{name!r}] has a resolution or a null_sampler, but a study draws exact "
                    "times and calibrates them itself: leave both at None."
                )
            test._check_size(cell.n, argument="sample_sizes")
            test._closed_law(cell.n)
            if cell.treatment(test) != TOTAL_TIME and test.method not in ("auto", "bootstrap"):
                raise ValueError(
                    f"tests[{name!r}] has method={test.method!r}, but a study bootstraps its "
                    "censored form: use method='auto', or censoring='total-time'."
                )
        return tests

    def _count(self, plan: Plan, cells: list[Cell]) -> list[Array]:
        store = Checkpoints(self.memory)
        keys = self._keys(plan, cells) if store.enabled else list(map(str, range(len(cells))))
        done = {key: counts for key in keys if (counts := store.load(key)) is not None}
        pending = {key: cell for key, cell in zip(keys, cells, strict=True) if key not in done}
        in_order = iter(pending)
        with ProgressBar(self.progress, len(pending), " cells") as bar:

            def finish(counts: Array) -> None:
                key = next(in_order)
                store.save(key, counts)
                done[key] = counts
                bar.advance(1)

            tasks = [(plan, cell) for cell in pending.values()]
            run_tasks(run_cell, tasks, self.n_jobs, finish, long=True)
        return [done[key] for key in keys]

    def _keys(self, plan: Plan, cells: list[Cell]) -> list[str]:
        # An unseeded study may resume from any other unseeded one.
        entropy = None if self.random_state is None else plan.seed.entropy
        shared = plan.alpha, plan.n_replications, entropy
        return [Checkpoints.key(*shared, *behaviour(plan, cell)) for cell in cells]
