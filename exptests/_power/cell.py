"""One cell of a power study: every test against one alternative, size and censoring scheme."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.null_distributions import NullDistribution, SimulatedNull
from exptests._calibration.plan import choose_transform, make_plan
from exptests._calibration.problem import Problem
from exptests._calibration.runner import null_distributions
from exptests._calibration.samplers import RandomCensoringSampler, censor
from exptests._calibration.settings import Settings
from exptests._calibration.simulation import batch_sizes
from exptests._calibration.statistic import Statistic, together
from exptests._data.censoring_transforms import TOTAL_TIME, CensoringTransform
from exptests._data.record import Record
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._data.total_time import by_event_count
from exptests._errors import FitError
from exptests._parameters import MAX_RESAMPLES
from exptests._power.censoring import CensoringScheme
from exptests._statistics.base import GoFTest
from exptests._statistics.procedure import describe
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import NULL_DRAWS, POWER, Seed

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
