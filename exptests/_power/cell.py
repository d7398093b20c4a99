"""Censoring schemes: a family of censoring times, scaled to censor a target fraction.

One cell of a power study: every test against one alternative, size and censoring scheme.

What a cell's alternative and tests do on a fixed probe.

A user's code can change through any helper, global or file, so it is run rather than read.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from numbers import Number
from typing import Any

import numpy as np
from scipy import optimize, stats

from exptests._data.censoring import TOTAL_TIME, CensoringTransform, by_event_count
from exptests._data.record import Record
from exptests._data.sample import Sample
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_RESAMPLES, check_choice, check_number
from exptests._pvalues.plan import choose_transform, make_plan
from exptests._pvalues.problem import Problem
from exptests._pvalues.runner import null_distributions
from exptests._pvalues.statistic import Settings, Statistic, together
from exptests._resampling.bootstrappers import ParametricBootstrap
from exptests._resampling.null_distributions import NullDistribution, SimulatedNull
from exptests._resampling.samplers import RandomCensoringSampler, censor
from exptests._resampling.simulation import Source, batch_sizes
from exptests._statistics.base import GoFTest, own_parameters
from exptests._statistics.procedure import describe
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import NULL_DRAWS, POWER, Seed
from exptests.distributions import lindley

# From a typical censoring time to a SciPy distribution and its arguments.
_FAMILIES: dict[str, tuple[Any, Callable[[float], tuple[float, ...]]]] = {
    "exponential": (stats.expon, lambda scale: (0.0, scale)),
    "uniform": (stats.uniform, lambda scale: (0.0, scale)),
    "lindley": (lindley, lambda scale: (1 / scale,)),
}
_QUANTILES = 20_000


@dataclass(frozen=True)
class CensoringScheme:
    family: str
    fraction: float

    def distribution(self, lifetimes: Any) -> Any:
        """Return the member of the family that censors `fraction` of these lifetimes."""
        family, arguments = _FAMILIES[self.family]
        typical = lifetimes.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES)

        def excess(log_scale: float) -> float:
            return float(
                family.cdf(typical, *arguments(math.exp(log_scale))).mean() - self.fraction
            )

        middle = math.log(np.median(typical))
        return family(*arguments(math.exp(optimize.brentq(excess, middle - 60, middle + 60))))


def read_schemes(censoring: Any) -> list[CensoringScheme | None]:
    if censoring is None:
        return [None]
    if isinstance(censoring, Mapping):
        censoring = [(family, f) for family, fs in censoring.items() for f in np.ravel(fs).tolist()]
    is_list = isinstance(censoring, list | tuple) and len(censoring) > 0
    pairs = censoring if is_list and not isinstance(censoring[0], str) else [censoring]
    schemes: list[CensoringScheme | None] = []
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise ValueError(
                f"censoring={censoring!r} is not valid: give a family and a fraction, "
                "such as ('uniform', 0.3), or a list of such pairs."
            )
        check_choice("censoring family", pair[0], _FAMILIES)
        schemes.append(
            CensoringScheme(pair[0], check_number("censoring fraction", pair[1], below=1))
        )
    return list(dict.fromkeys(schemes))


# The tests of one censoring transform, by their column in the study.
Group = dict[int, tuple[Statistic, Settings]]


@dataclass(frozen=True, eq=False)
class Job:
    """What all cells share. ``token`` lets a worker reuse critical values within one run."""

    tests: list[GoFTest]
    alpha: float
    n_replications: int
    seed: Seed
    token: str


def stand_in(n: int, rate: float | None, censored: bool = False) -> Problem:
    """Return data with n failures.

    A plan depends on their kind and size, so these serve a whole cell.
    """
    times = np.arange(1.0, n + 1 + censored)
    record = Record(times, times > censored)
    return Problem(record, record.at_face_value(), Seed(0), null_rate=rate)


@dataclass(frozen=True, eq=False)
class Cell:
    name: Any
    alternative: Any
    n: int
    scheme: CensoringScheme | None

    def transform(self, statistic: Statistic, settings: Settings) -> CensoringTransform:
        problem = stand_in(self.n, settings.rate, self.scheme is not None)
        return choose_transform(statistic, problem, settings)

    @property
    def label(self) -> str:
        return repr((str(self.name), self.n, self.scheme))

    @cached_property
    def _censoring(self) -> Any:
        return self.scheme.distribution(self.alternative) if self.scheme else None

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        lifetimes = np.asarray(self.alternative.rvs(size=(size, self.n), random_state=rng), float)
        if self._censoring is None:
            return Sample(lifetimes)
        return censor(lifetimes, self._censoring.rvs(size=lifetimes.shape, random_state=rng))


def accepts(statistic: Statistic, n_events: int) -> bool:
    try:
        statistic.check_size(n_events)
    except FitError:
        return False
    return True


def _joint(group: Group) -> Statistic:
    # With no identity, its many draws are not cached; the critical values are.
    members = {column: statistic for column, (statistic, _) in group.items()}
    return replace(together("PowerStudy", members), identity=None)


def _regions(nulls: Sequence[NullDistribution], alpha: float) -> Array:
    return np.array([null.tail.acceptance(null.critical_value(alpha)) for null in nulls])


def _count_rejections(values: Array, regions: Array) -> Array:
    defined, outside = np.isfinite(values), (values < regions[:, 0]) | (values > regions[:, 1])
    return np.array([(defined & outside).sum(axis=0), defined.sum(axis=0)])


def _critical(job: Job, group: Group, rate: float | None, n: int, n_null: int) -> Entry:
    """Return the acceptance regions for complete samples of size n.

    Tests with no closed null distribution share their draws.
    """
    problem, joint, seed = stand_in(n, rate), _joint(group), job.seed.child(NULL_DRAWS, n)
    shared = Settings(bootstrapper=ParametricBootstrap(min(n_null, MAX_RESAMPLES), progress=False))
    nulls = null_distributions(make_plan(joint, problem, shared), joint, seed)[0]
    for part, (statistic, settings) in enumerate(group.values()):
        plan = make_plan(statistic, problem, settings)
        if not isinstance(plan.null, Source):
            (nulls[part],), _ = null_distributions(plan, statistic, seed)
    return _regions(nulls, job.alpha), 0


def _count_total_time(
    job: Job, tests: Group, rate: float | None, batch: Sample, n_null: int
) -> Array:
    counts = np.zeros((2, len(job.tests)), np.int64)
    for n_events, rows in by_event_count(batch):
        if group := {column: test for column, test in tests.items() if accepts(test[0], n_events)}:
            for _, y in CensoringTransform(TOTAL_TIME, n_events, rate=rate).prepare(rows):
                size = np.asarray(y).shape[1], n_null
                key = job.token, tuple(group), size
                regions = CACHE.get(key, partial(_critical, job, group, rate, *size))[0]
                counts[:, list(group)] += _count_rejections(_joint(group).evaluate(y), regions)
    return counts


def _count_warp_speed(
    job: Job, group: Group, transform: CensoringTransform, pairs: list[Array]
) -> Array:
    """Pool a resample of each sample as the null draws (Giacomini, Politis and White, 2013)."""
    (observed, resampled), rule = np.concatenate(pairs, axis=1), ParametricBootstrap().pvalue
    nulls = [
        SimulatedNull(null[np.isfinite(null)], statistic.tail(transform), rule)
        for (statistic, _), null in zip(group.values(), resampled.T, strict=True)
    ]
    return _count_rejections(observed, _regions(nulls, job.alpha))


def run_cell(job: Job, cell: Cell) -> Array:
    """Count each test's rejections and its defined statistics, shape (2, n_tests)."""
    groups: dict[CensoringTransform, Group] = defaultdict(dict)
    for column, (statistic, settings) in enumerate(map(describe, job.tests)):
        groups[cell.transform(statistic, settings)][column] = statistic, settings
    # Under censoring each number of events has its own critical values, whose errors average out.
    total = job.n_replications
    n_null = max(total // 2, 2000) if cell.scheme else max(5 * total, 10_000)
    # Seeded by what it is, so that a cell does not change when others are added.
    seed = job.seed.child(POWER, zlib.crc32(cell.label.encode()))
    counts, pairs = np.zeros((2, len(job.tests)), np.int64), defaultdict(list)
    for index, size in enumerate(batch_sizes(total, cell.n)):
        batch = cell.draw(size, seed.generator(index, 0))
        for transform, group in groups.items():
            if transform.weighted:
                again = RandomCensoringSampler().fit(batch).draw(size, seed.generator(index, 1))
                evaluate = partial(transform.evaluate, _joint(group).evaluate)
                pairs[transform].append(np.array([evaluate(batch), evaluate(again)]))
            else:
                counts += _count_total_time(job, group, transform.rate, batch, n_null)
    for transform, found in pairs.items():
        group = groups[transform]
        counts[:, list(group)] = _count_warp_speed(job, group, transform, found)
    return counts


# The null, which sets the critical values, and departures far from it either way.
_WEIBULL_SHAPES = (1.0, 1.0, 0.3, 1.0, 4.0, 1.0, 0.7, 1.5)
_FEWEST_ROWS = 16


def _settings(test: GoFTest) -> str:
    """Return the test's plain parameters.

    Those that are objects have no stable text, and show in the statistic instead.
    """
    plain = {k: v for k, v in own_parameters(test).items() if isinstance(v, Number | str)}
    return repr((plain, test.tail, test.min_samples, test.method, test.censoring, test.rate))


def behaviour(job: Job, cell: Cell) -> Iterator[Any]:
    """Yield values that change whenever the cell's counts are likely to."""
    rng = Seed(0).generator()
    size = batch_sizes(max(job.n_replications // 10, _FEWEST_ROWS), cell.n)[0]
    drawn = cell.draw(size, rng)
    others = rng.weibull(np.resize(_WEIBULL_SHAPES, (size, 1)), (size, cell.n))
    yield from (cell.label, drawn.times, drawn.events)
    yield from map(_settings, job.tests)
    tests = [(pair[0], cell.transform(*pair)) for pair in map(describe, job.tests)]
    for n_events, group in [*by_event_count(drawn), (cell.n, Sample(others))]:
        for statistic, transform in tests:
            if accepts(statistic, n_events):
                yield replace(transform, n_events=n_events).evaluate(statistic.evaluate, group)
