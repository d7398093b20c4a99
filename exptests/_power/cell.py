"""One cell of a power study: every test against one alternative, size and censoring scheme."""

import zlib
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from exptests._base import GoFTest
from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.laws import ClosedLaw, SimulatedLaw
from exptests._calibration.samplers import ExponentialSampler, RandomCensoringSampler, censor
from exptests._calibration.simulation import Simulation, batch_sizes
from exptests._calibration.tails import Tail
from exptests._checks import MAX_RESAMPLES
from exptests._combine.members import evaluate_together
from exptests._data.sample import Sample
from exptests._data.total_time import by_event_count
from exptests._data.treatments import TOTAL_TIME, Treatment
from exptests._power.censoring import Scheme
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import NULL_DRAWS, POWER, Seed


@dataclass(frozen=True, eq=False)
class Plan:
    """What all cells share. ``token`` lets a worker reuse critical values within one run."""

    tests: list[GoFTest]
    alpha: float
    n_replications: int
    seed: Seed
    token: str


@dataclass(frozen=True, eq=False)
class Cell:
    name: Any
    alternative: Any
    n: int
    scheme: Scheme | None

    def treatment(self, test: GoFTest) -> str:
        return TOTAL_TIME if self.scheme is None else test._form

    @property
    def label(self) -> str:
        return repr((str(self.name), self.n, self.scheme))

    @cached_property
    def _censoring(self) -> Any:
        return self.scheme.law(self.alternative) if self.scheme else None

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        lifetimes = np.asarray(self.alternative.rvs(size=(size, self.n), random_state=rng), float)
        if self._censoring is None:
            return Sample(lifetimes)
        return censor(lifetimes, self._censoring.rvs(size=lifetimes.shape, random_state=rng))


def accepts(test: GoFTest, n_events: int) -> bool:
    try:
        test._check_size(n_events)
    except ValueError:
        return False
    return True


def _simulated_region(draws: Array, tail: Tail, alpha: float) -> tuple[float, float]:
    law = SimulatedLaw(draws[np.isfinite(draws)], tail, ParametricBootstrap().pvalue)
    return tail.acceptance(law.critical_value(alpha))


def _outside(values: Array, regions: Array) -> Array:
    return np.asarray((values < regions[:, 0]) | (values > regions[:, 1]))


class _CompleteTests:
    """Tests on complete or rebuilt samples, against critical values for each sample size."""

    def __init__(self, plan: Plan, columns: list[int], n_null: int) -> None:
        self._plan, self._columns, self._n_null = plan, columns, min(n_null, MAX_RESAMPLES)
        self._counts = np.zeros((2, len(plan.tests)), np.int64)

    def _regions(self, tests: list[GoFTest], n: int) -> Entry:
        treatment, alpha = Treatment(TOTAL_TIME, n), self._plan.alpha
        draws = Simulation(
            lambda y: evaluate_together(tests, y),
            ExponentialSampler._of_size(n),
            treatment,
            self._plan.seed.child(NULL_DRAWS, n),
        ).draw(self._n_null)
        regions = []
        for test, null in zip(tests, draws.T, strict=True):
            tail, closed = test._tail(treatment), test._closed_law(n)
            if closed is None:
                regions.append(_simulated_region(null, tail, alpha))
            else:
                regions.append(tail.acceptance(ClosedLaw(closed[1], tail).critical_value(alpha)))
        return np.array(regions), 0

    def add(self, batch: Sample, rng: np.random.Generator) -> None:
        for n_events, group in by_event_count(batch):
            if columns := [c for c in self._columns if accepts(self._plan.tests[c], n_events)]:
                for _, y in Treatment(TOTAL_TIME, n_events).prepare(group):
                    self._tally(columns, np.asarray(y))

    def _tally(self, columns: list[int], y: Array) -> None:
        tests, n = [self._plan.tests[column] for column in columns], y.shape[1]
        key = (self._plan.token, tuple(columns), n, self._n_null)
        regions = CACHE.get(key, partial(self._regions, tests, n))[0]
        values = evaluate_together(tests, y)
        defined = np.isfinite(values)
        self._counts[0, columns] += (defined & _outside(values, regions)).sum(axis=0)
        self._counts[1, columns] += defined.sum(axis=0)

    def counts(self) -> Array:
        return self._counts


class _WarpSpeedTests:
    """Censored forms: one resample of each sample, pooled (Giacomini, Politis and White, 2013)."""

    def __init__(self, plan: Plan, columns: list[int], treatment: Treatment) -> None:
        self._plan, self._columns, self._treatment = plan, columns, treatment
        self._tests = [plan.tests[column] for column in columns]
        self._observed: list[Array] = []
        self._resampled: list[Array] = []

    def add(self, batch: Sample, rng: np.random.Generator) -> None:
        resamples = RandomCensoringSampler().fit(batch).draw(len(batch.times), rng)
        for values, samples in ((self._observed, batch), (self._resampled, resamples)):
            values.append(
                self._treatment.evaluate(partial(evaluate_together, self._tests), samples)
            )

    def counts(self) -> Array:
        observed, resampled = np.concatenate(self._observed), np.concatenate(self._resampled)
        regions = [
            _simulated_region(null, test._tail(self._treatment), self._plan.alpha)
            for test, null in zip(self._tests, resampled.T, strict=True)
        ]
        defined = np.isfinite(observed)
        counts = np.zeros((2, len(self._plan.tests)), np.int64)
        counts[0, self._columns] = (defined & _outside(observed, np.array(regions))).sum(axis=0)
        counts[1, self._columns] = defined.sum(axis=0)
        return counts


def run_cell(plan: Plan, cell: Cell) -> Array:
    """For each test, the number of rejections (row 0) and of defined statistics (row 1)."""
    by_treatment = defaultdict(list)
    for column, test in enumerate(plan.tests):
        by_treatment[cell.treatment(test)].append(column)
    # Under censoring each number of events has its own critical values, whose errors average out.
    n_null = (
        max(plan.n_replications // 2, 2000) if cell.scheme else max(5 * plan.n_replications, 10_000)
    )
    groups = [
        _CompleteTests(plan, columns, n_null)
        if name == TOTAL_TIME
        else _WarpSpeedTests(plan, columns, Treatment(name, cell.n))
        for name, columns in by_treatment.items()
    ]
    # Seeded by what it is, so that a cell does not change when others are added.
    seed = plan.seed.child(POWER, zlib.crc32(cell.label.encode()))
    for index, size in enumerate(batch_sizes(plan.n_replications, cell.n)):
        batch = cell.draw(size, seed.generator(index, 0))
        for group in groups:
            group.add(batch, seed.generator(index, 1))
    return np.asarray(sum(group.counts() for group in groups))
