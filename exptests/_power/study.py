"""The simulation study of power, and the search for a sample size that is built on it.

`PowerStudy` checks its parameters, forms the grid of cells, runs those that have no checkpoint,
and tabulates their rejection rates. The simulation within a cell is in `exptests._power.cell`.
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
from exptests._power.cell import (
    Cell,
    FrozenDistribution,
    Job,
    fingerprint,
    placeholder_problem,
    read_schemes,
    run_cell,
)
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

# The sample size at which `required_sample_size` starts to double.
_FIRST_SAMPLE_SIZE = 16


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
    alternatives: Mapping[Any, FrozenDistribution]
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
        result, undefined = _run_study(self)
        if undefined:
            message = (
                "Some samples left a statistic undefined (too few events, zeros or ties), and "
                f"count as not rejected: {'; '.join(undefined[:3])}. Use larger sample_sizes."
            )
            emit(as_warnings(message))
        return result


@entry_point
def required_sample_size(
    test: GoFTest,
    alternative: FrozenDistribution,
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
        result, _ = _run_study(study.set_params(sample_sizes=n))
        return float(result.table.power.min())

    # Bracket the answer in (lower, upper].
    lower = getattr(test, "min_samples", 2) - 1
    upper = min(max(_FIRST_SAMPLE_SIZE, lower + 1), max_n)
    while (reached := power_at(upper)) < power:
        if upper == max_n:
            raise ValueError(
                f"power={power} is not reached by max_n={max_n:,}, where it is {reached:.2f}: "
                "raise max_n, or use a test that is better against this alternative."
            )
        lower, upper = upper, min(2 * upper, max_n)
    while upper - lower > 1:
        middle = (lower + upper) // 2
        if power_at(middle) >= power:
            upper = middle
        else:
            lower = middle
    return upper


def _run_study(study: PowerStudy) -> tuple[PowerResult, list[str]]:
    """Return the result, and a phrase for each test and cell with some undefined statistics."""
    cells = _read_cells(study)
    tests = _read_tests(study, cells)
    job = Job(
        tests=list(tests.values()),
        alpha=check_number("alpha", study.alpha, below=1),
        n_replications=check_count("n_replications", study.n_replications, maximum=MAX_RESAMPLES),
        seed=Seed.read(study.random_state),
        run_id=uuid.uuid4().hex,
    )
    rows, undefined = [], []
    for cell, counts in zip(cells, _run_or_load_cells(study, job, cells), strict=True):
        settings = {"alternative": cell.name, "n": cell.n}
        if cell.scheme is not None:
            settings.update(censoring=cell.scheme.family, censored_fraction=cell.scheme.fraction)
        for name, n_rejected, n_defined in zip(tests, *counts, strict=True):
            rows.append({"test": name, **settings, "power": n_rejected / job.n_replications})
            if n_defined < job.n_replications:
                undefined.append(f"{job.n_replications - n_defined:,} for {name} at {settings}")
    table = pd.DataFrame(rows)
    table["stderr"] = np.sqrt(table.power * (1 - table.power) / job.n_replications)
    return PowerResult(table, job.alpha), undefined


def _read_cells(study: PowerStudy) -> list[Cell]:
    """Return a cell for each combination of alternative, sample size and censoring scheme."""
    if not isinstance(study.alternatives, Mapping) or not study.alternatives:
        raise ValueError(
            "alternatives is not a dict with at least one distribution: "
            "give one such as {'W(1.5)': scipy.stats.weibull_min(1.5)}."
        )
    for name, distribution in study.alternatives.items():
        if not _is_frozen_lifetime_distribution(distribution):
            raise ValueError(
                f"alternatives[{name!r}] is not a frozen distribution of non-negative "
                "lifetimes with valid parameters: give one such as scipy.stats.gamma(2)."
            )
    # An empty list is passed on whole, for `check_count` to refuse.
    given = np.ravel(study.sample_sizes).tolist() or [study.sample_sizes]
    sizes = dict.fromkeys(check_count("sample_sizes", n, 2, MAX_OBSERVATIONS) for n in given)
    grid = itertools.product(study.alternatives.items(), sizes, read_schemes(study.censoring))
    return [Cell(name, distribution, n, scheme) for (name, distribution), n, scheme in grid]


def _is_frozen_lifetime_distribution(distribution: FrozenDistribution) -> bool:
    """Say whether the object draws values without further parameters, and none below 0."""
    n_missing_shapes = getattr(distribution, "numargs", 0)
    if not hasattr(distribution, "rvs") or n_missing_shapes:
        return False
    # With invalid parameters SciPy gives a support of NaN, which fails this comparison too.
    return not hasattr(distribution, "support") or bool(distribution.support()[0] >= 0)


def _read_tests(study: PowerStudy, cells: list[Cell]) -> dict[Any, GoFTest]:
    """Return a clone of each test by name, after checking that it can run in every cell."""
    tests = {name: clone(test) for name, test in name_tests(study.tests).items()}
    # The alternative has no bearing on that, so one cell of each size and scheme is enough.
    distinct_cells = {(cell.n, cell.scheme): cell for cell in cells}.values()
    for (name, test), cell in itertools.product(tests.items(), distinct_cells):
        if test.resolution not in (None, "auto") or test.null_sampler is not None:
            raise ValueError(
                f"tests[{name!r}] has a resolution or a null_sampler, but a study draws exact "
                "times and calibrates them itself: leave both out."
            )
        statistic, settings = describe(test)
        statistic.check_size(cell.n, argument="sample_sizes")
        # Planning refuses a method that the test lacks.
        make_plan(statistic, placeholder_problem(cell.n, settings.rate), settings)
        if cell.transform(statistic, settings).weighted and test.method in ("exact", "asymptotic"):
            raise ValueError(
                f"tests[{name!r}] has method={test.method!r}, but a study bootstraps its "
                "censored form: use method='auto', or censoring='total-time'."
            )
    return tests


def _run_or_load_cells(study: PowerStudy, job: Job, cells: list[Cell]) -> list[Array]:
    """Return the counts of `run_cell` for each cell, from its checkpoint if it has one."""
    checkpoints = Checkpoints(study.memory)
    if checkpoints.enabled:
        keys = _checkpoint_keys(study, job, cells)
    else:
        keys = [str(number) for number in range(len(cells))]
    done = {key: counts for key in keys if (counts := checkpoints.load(key)) is not None}
    pending = {key: cell for key, cell in zip(keys, cells, strict=True) if key not in done}
    pending_keys = iter(pending)
    with ProgressBar(study.progress, len(pending), " cells") as bar:

        def save(counts: Array) -> None:
            key = next(pending_keys)  # The results come in the order of the tasks.
            checkpoints.save(key, counts)
            done[key] = counts
            bar.advance(1)

        tasks = [(job, cell) for cell in pending.values()]
        run_tasks(run_cell, tasks, study.n_jobs, save, long=True)
    return [done[key] for key in keys]


def _checkpoint_keys(study: PowerStudy, job: Job, cells: list[Cell]) -> list[str]:
    """Return for each cell a digest of everything that its counts depend on."""
    # An unseeded study may resume from any other unseeded one.
    entropy = None if study.random_state is None else job.seed.entropy
    shared = job.alpha, job.n_replications, entropy
    return [Checkpoints.key(*shared, *fingerprint(job, cell)) for cell in cells]
