"""A simulation study of power.

The sample size that reaches a wanted power.
"""

import itertools
import uuid
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from exptests._base_estimator import Estimator
from exptests._messages import as_warnings, emit
from exptests._parameter_checks import MAX_OBSERVATIONS, MAX_RESAMPLES, check_count, check_number
from exptests._power.cell import Cell, Job, behaviour, read_schemes, run_cell, stand_in
from exptests._power.power_result import PowerResult
from exptests._pvalues.plan import make_plan
from exptests._statistics.base import GoFTest
from exptests._statistics.procedure import describe
from exptests._statistics.suite import name_tests
from exptests._types import Array, RandomState
from exptests._work.cache import Checkpoints
from exptests._work.host import entry_point
from exptests._work.seeds import Seed
from exptests._work.tasks import Progress, ProgressBar, run_tasks


@dataclass(eq=False, repr=False)
class PowerStudy(Estimator):
    """Estimate how often tests reject, for each alternative, sample size and censoring scheme.

    All tests see the same samples. A complete or total-time test is compared with its exact or
    limit distribution where its ``method`` gives one, and with Monte Carlo critical values
    otherwise. A Kaplan-Meier or IPCW form is calibrated by the warp-speed bootstrap of Giacomini,
    Politis and White (2013). A test's own ``bootstrapper`` and ``random_state`` play no part.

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

    @entry_point
    def run(self) -> PowerResult:
        """Run every cell that ``memory`` does not hold already."""
        result, undefined = tabulate(self)
        if undefined:
            message = (
                "Some samples left a statistic undefined (too few events, zeros or ties), and "
                f"count as not rejected: {'; '.join(undefined[:3])}. Use larger sample_sizes."
            )
            emit(as_warnings(message))
        return result


def tabulate(study: PowerStudy) -> tuple[PowerResult, list[str]]:
    """Return the result, and the places where a statistic was sometimes undefined."""
    cells = _cells(study)
    tests = _checked_tests(study, cells)
    job = Job(
        list(tests.values()),
        check_number("alpha", study.alpha, below=1),
        check_count("n_replications", study.n_replications, most=MAX_RESAMPLES),
        Seed.read(study.random_state),
        uuid.uuid4().hex,
    )
    rows, undefined = [], []
    for cell, counts in zip(cells, _count(study, job, cells), strict=True):
        place = {"alternative": cell.name, "n": cell.n}
        if cell.scheme is not None:
            place.update(censoring=cell.scheme.family, censored_fraction=cell.scheme.fraction)
        for name, rejected, defined in zip(tests, *counts, strict=True):
            rows.append({"test": name, **place, "power": rejected / job.n_replications})
            if defined < job.n_replications:
                undefined.append(f"{job.n_replications - defined:,} for {name} at {place}")
    table = pd.DataFrame(rows)
    table["stderr"] = np.sqrt(table.power * (1 - table.power) / job.n_replications)
    return PowerResult(table, job.alpha), undefined


def _cells(study: PowerStudy) -> list[Cell]:
    if not isinstance(study.alternatives, Mapping) or not study.alternatives:
        raise ValueError(
            "alternatives is not a dict with at least one distribution: "
            "give one such as {'W(1.5)': scipy.stats.weibull_min(1.5)}."
        )
    for name, distribution in study.alternatives.items():
        frozen = hasattr(distribution, "rvs") and not getattr(distribution, "numargs", 0)
        if not (
            frozen and (not hasattr(distribution, "support") or distribution.support()[0] >= 0)
        ):
            raise ValueError(
                f"alternatives[{name!r}] is not a frozen distribution of non-negative "
                "lifetimes with valid parameters: give one such as scipy.stats.gamma(2)."
            )
    given = np.ravel(study.sample_sizes).tolist() or [study.sample_sizes]
    sizes = dict.fromkeys(check_count("sample_sizes", n, 2, MAX_OBSERVATIONS) for n in given)
    grid = itertools.product(study.alternatives.items(), sizes, read_schemes(study.censoring))
    return [Cell(name, distribution, n, scheme) for (name, distribution), n, scheme in grid]


def _checked_tests(study: PowerStudy, cells: list[Cell]) -> dict[Any, GoFTest]:
    tests = {name: clone(test) for name, test in name_tests(study.tests).items()}
    kinds = {(cell.n, cell.scheme): cell for cell in cells}
    for (name, test), cell in itertools.product(tests.items(), kinds.values()):
        if test.resolution not in (None, "auto") or test.null_sampler is not None:
            raise ValueError(
                f"tests[{name!r}] has a resolution or a null_sampler, but a study draws exact "
                "times and calibrates them itself: leave both out."
            )
        statistic, settings = describe(test)
        statistic.check_size(cell.n, argument="sample_sizes")
        # Planning refuses a method that the test lacks.
        make_plan(statistic, stand_in(cell.n, settings.rate), settings)
        if cell.transform(statistic, settings).weighted and test.method in ("exact", "asymptotic"):
            raise ValueError(
                f"tests[{name!r}] has method={test.method!r}, but a study bootstraps its "
                "censored form: use method='auto', or censoring='total-time'."
            )
    return tests


def _count(study: PowerStudy, job: Job, cells: list[Cell]) -> list[Array]:
    store = Checkpoints(study.memory)
    keys = _keys(study, job, cells) if store.enabled else list(map(str, range(len(cells))))
    done = {key: counts for key in keys if (counts := store.load(key)) is not None}
    pending = {key: cell for key, cell in zip(keys, cells, strict=True) if key not in done}
    in_order = iter(pending)
    with ProgressBar(study.progress, len(pending), " cells") as bar:

        def finish(counts: Array) -> None:
            key = next(in_order)
            store.save(key, counts)
            done[key] = counts
            bar.advance(1)

        tasks = [(job, cell) for cell in pending.values()]
        run_tasks(run_cell, tasks, study.n_jobs, finish, long=True)
    return [done[key] for key in keys]


def _keys(study: PowerStudy, job: Job, cells: list[Cell]) -> list[str]:
    # An unseeded study may resume from any other unseeded one.
    entropy = None if study.random_state is None else job.seed.entropy
    shared = job.alpha, job.n_replications, entropy
    return [Checkpoints.key(*shared, *behaviour(job, cell)) for cell in cells]


@entry_point
def required_sample_size(
    test: GoFTest,
    alternative: Any,
    power: float = 0.8,
    *,
    censoring: tuple[str, float] | None = None,
    alpha: float = 0.05,
    n_replications: int = 10_000,
    max_n: int = 5000,
    random_state: RandomState = None,
) -> int:
    """The smallest n at which ``test`` rejects ``alternative`` with the wanted power.

    The search doubles n and then bisects, with a `PowerStudy` at each step. At the defaults the
    Monte Carlo error of the answer is about 2%.

    Parameters
    ----------
    test : GoFTest
    alternative : frozen ``scipy.stats`` distribution
    power : float, default 0.8
    max_n : int, default 5000
        Where the search gives up, with an error.
    censoring, alpha, n_replications, random_state
        As in `PowerStudy`.

    Examples
    --------
    >>> from scipy import stats
    >>> from exptests import GiniTest
    >>> round(required_sample_size(GiniTest(), stats.weibull_min(1.4), random_state=0), -1)
    50
    """
    check_number("power", power, above=check_number("alpha", alpha, below=1), below=1)
    check_count("max_n", max_n, 2, MAX_OBSERVATIONS)
    study = PowerStudy(
        {"test": test},
        {"alternative": alternative},
        max_n,
        censoring=censoring,
        alpha=alpha,
        n_replications=n_replications,
        random_state=Seed.read(random_state).entropy,
    )

    def power_at(n: int) -> float:
        # At the smallest sizes some samples are undefined, and rightly count as not rejected.
        return float(tabulate(study.set_params(sample_sizes=n))[0].table.power.min())

    too_few = getattr(test, "min_samples", 2) - 1
    enough = min(max(16, too_few + 1), max_n)
    while (reached := power_at(enough)) < power:
        if enough == max_n:
            raise ValueError(
                f"power={power} is not reached by max_n={max_n:,}, where it is {reached:.2f}: "
                "raise max_n, or use a test that is better against this alternative."
            )
        too_few, enough = enough, min(2 * enough, max_n)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if power_at(middle) >= power else (middle, enough)
    return enough
