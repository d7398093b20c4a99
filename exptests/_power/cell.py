"""One cell of a power study: every test against one alternative, sample size and censoring scheme.

`run_cell` draws the cell's samples and counts each test's rejections. Tests that allow for
censoring in the same way are evaluated together, and are calibrated in one of two ways.

- The total-time transform rebuilds a complete sample, so the critical values are those of complete
  samples of that size.
- A statistic with Kaplan-Meier or IPCW weights has a null distribution that depends on the
  censoring, which the warp-speed bootstrap estimates.

`fingerprint` tells whether the counts that an earlier run saved for a cell still hold.
"""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Number
from typing import Any, TypeAlias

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
from exptests._pvalues.statistic import Settings, Statistic, suite_statistic
from exptests._resampling.bootstrappers import ParametricBootstrap
from exptests._resampling.null_distributions import NullDistribution, SimulatedNull
from exptests._resampling.samplers import RandomCensoringSampler, censor
from exptests._resampling.simulation import Source, batch_sizes
from exptests._statistics.base import GoFTest, own_parameters
from exptests._statistics.procedure import describe
from exptests._types import Array
from exptests._work.cache import CACHE, CacheEntry
from exptests._work.host import cached_property
from exptests._work.seeds import NULL_DRAWS, POWER, Seed
from exptests.distributions import lindley

# A frozen ``scipy.stats`` distribution, or any object with ``rvs`` and, for censoring, ``ppf``.
FrozenDistribution: TypeAlias = Any
# Tests that share a censoring transform, by their position in `Job.tests`.
_TestGroup = dict[int, tuple[Statistic, Settings]]

# Each family of censoring times, and the function from a scale to its arguments in SciPy.
_CENSORING_FAMILIES: dict[str, tuple[stats.rv_continuous, Callable[[float], tuple[float, ...]]]] = {
    "exponential": (stats.expon, lambda scale: (0.0, scale)),
    "uniform": (stats.uniform, lambda scale: (0.0, scale)),
    "lindley": (lindley, lambda scale: (1 / scale,)),
}
# The number of quantiles of the lifetimes over which the probability of censoring is averaged.
_N_QUANTILES = 20_000
# The Weibull shapes of the samples in a fingerprint. A shape of 1 is the null hypothesis, which
# sets the critical values, and the others depart far from it in both directions.
_PROBE_SHAPES = (1.0, 1.0, 0.3, 1.0, 4.0, 1.0, 0.7, 1.5)
# The minimum number of samples in a fingerprint, if one batch can hold them.
_MIN_PROBE_SAMPLES = 16


@dataclass(frozen=True)
class CensoringScheme:
    """Random censoring by times from a ``family``, scaled to censor a ``fraction`` of the units.

    Its ``repr`` is part of `Cell.label`, so renaming the class or a field changes the seeds.
    """

    family: str
    fraction: float

    def distribution(self, lifetimes: FrozenDistribution) -> FrozenDistribution:
        """Return the member of the family that censors ``fraction`` of these lifetimes.

        A lifetime T is censored with probability E[G(T)], where G is the distribution function of
        the censoring time. The mean is taken by the midpoint rule, over the quantiles of T.
        """
        family, arguments_at = _CENSORING_FAMILIES[self.family]
        quantiles = lifetimes.ppf((np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES)

        def excess_censoring(log_scale: float) -> float:
            censored = family.cdf(quantiles, *arguments_at(math.exp(log_scale))).mean()
            return float(censored - self.fraction)

        log_median = math.log(np.median(quantiles))
        log_scale = optimize.brentq(excess_censoring, log_median - 60, log_median + 60)
        return family(*arguments_at(math.exp(log_scale)))


def read_schemes(censoring: Any) -> list[CensoringScheme | None]:
    """Return the distinct schemes that ``censoring=`` names. None stands for complete samples.

    It is a pair of a family and a fraction, a list of pairs, or a dict from families to fractions.
    """
    if censoring is None:
        return [None]
    if isinstance(censoring, Mapping):
        censoring = [
            (family, fraction)
            for family, fractions in censoring.items()
            for fraction in np.ravel(fractions).tolist()
        ]
    is_list = isinstance(censoring, list | tuple) and len(censoring) > 0
    pairs = censoring if is_list and not isinstance(censoring[0], str) else [censoring]
    schemes: list[CensoringScheme | None] = []
    for pair in pairs:
        if not (isinstance(pair, list | tuple) and len(pair) == 2):
            raise ValueError(
                f"censoring={censoring!r} is not valid: give a family and a fraction, "
                "such as ('uniform', 0.3), or a list of such pairs."
            )
        family, fraction = pair
        check_choice("censoring family", family, _CENSORING_FAMILIES)
        fraction = check_number("censoring fraction", fraction, below=1)
        schemes.append(CensoringScheme(family, fraction))
    return list(dict.fromkeys(schemes))


@dataclass(frozen=True, eq=False)
class Job:
    """What all the cells of one run share.

    ``run_id`` is unique to the run, and lets a worker reuse critical values within it.
    """

    tests: list[GoFTest]
    alpha: float
    n_replications: int
    seed: Seed
    run_id: str


@dataclass(frozen=True, eq=False)
class Cell:
    """Samples of ``n`` units from an ``alternative``, which the user calls ``name``."""

    name: Any
    alternative: FrozenDistribution
    n: int
    scheme: CensoringScheme | None

    @property
    def label(self) -> str:
        """The text that identifies the cell, in its seed and in its checkpoint."""
        return repr((str(self.name), self.n, self.scheme))

    def transform(self, statistic: Statistic, settings: Settings) -> CensoringTransform:
        """Return the way in which a test allows for the censoring of this cell's samples."""
        problem = placeholder_problem(self.n, settings.rate, censored=self.scheme is not None)
        return choose_transform(statistic, problem, settings)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Return a batch of samples, shape (size, n)."""
        lifetimes = np.asarray(self.alternative.rvs(size=(size, self.n), random_state=rng), float)
        if self._censoring is None:
            return Sample(lifetimes)
        return censor(lifetimes, self._censoring.rvs(size=lifetimes.shape, random_state=rng))

    @cached_property
    def _censoring(self) -> FrozenDistribution | None:
        return self.scheme.distribution(self.alternative) if self.scheme else None


def placeholder_problem(n_events: int, rate: float | None, censored: bool = False) -> Problem:
    """Return made-up data with ``n_events`` failures, and if ``censored`` one censored unit too.

    The choice of method depends on the type and size of the data, and not on their values, so
    these serve for all the samples of a cell. ``rate`` is that of the null hypothesis, if known.
    """
    n_censored = 1 if censored else 0
    times = np.arange(1.0, n_events + n_censored + 1)
    record = Record(times, times > n_censored)
    return Problem(record, record.at_face_value(), Seed(0), null_rate=rate)


def run_cell(job: Job, cell: Cell) -> Array:
    """Return two counts for each test, shape (2, n_tests).

    They are the samples that it rejects, and the samples on which its statistic is defined.
    """
    groups: dict[CensoringTransform, _TestGroup] = defaultdict(dict)
    for position, (statistic, settings) in enumerate(map(describe, job.tests)):
        groups[cell.transform(statistic, settings)][position] = statistic, settings
    if cell.scheme is None:
        n_null_draws = max(5 * job.n_replications, 10_000)
    else:
        # Each number of failures has its own critical values, whose errors average out.
        n_null_draws = max(job.n_replications // 2, 2000)
    # The seed comes from the label, so that a cell does not change when others are added.
    seed = job.seed.child(POWER, zlib.crc32(cell.label.encode()))

    counts = np.zeros((2, len(job.tests)), np.int64)
    warp_speed_batches: dict[CensoringTransform, list[Array]] = defaultdict(list)
    for index, size in enumerate(batch_sizes(job.n_replications, cell.n)):
        batch = cell.draw(size, seed.generator(index, 0))
        for transform, group in groups.items():
            if transform.weighted:
                resamples = RandomCensoringSampler().fit(batch).draw(size, seed.generator(index, 1))
                evaluate = partial(transform.evaluate, _joint_statistic(group).evaluate)
                values = np.array([evaluate(batch), evaluate(resamples)])
                warp_speed_batches[transform].append(values)
            else:
                counts += _count_total_time(job, group, transform.rate, batch, n_null_draws)
    for transform, batches in warp_speed_batches.items():
        group = groups[transform]
        observed, resampled = np.concatenate(batches, axis=1)
        counts[:, list(group)] = _count_warp_speed(job, group, transform, observed, resampled)
    return counts


def _count_total_time(
    job: Job, group: _TestGroup, rate: float | None, batch: Sample, n_null_draws: int
) -> Array:
    """Return one batch's counts for tests of the total-time transform, shape (2, n_tests).

    The tests outside the group have counts of 0.
    """
    counts = np.zeros((2, len(job.tests)), np.int64)
    for n_events, samples in by_event_count(batch):
        usable = {
            position: (statistic, settings)
            for position, (statistic, settings) in group.items()
            if _has_enough_events(statistic, n_events)
        }
        if not usable:
            continue
        for _, rebuilt in CensoringTransform(TOTAL_TIME, n_events, rate=rate).prepare(samples):
            n = np.asarray(rebuilt).shape[1]
            regions, _ = CACHE.get(
                (job.run_id, tuple(usable), n, n_null_draws),
                partial(_complete_sample_regions, job, usable, rate, n, n_null_draws),
            )
            values = _joint_statistic(usable).evaluate(rebuilt)
            counts[:, list(usable)] += _count_rejections(values, regions)
    return counts


def _complete_sample_regions(
    job: Job, group: _TestGroup, rate: float | None, n: int, n_null_draws: int
) -> CacheEntry:
    """Return the acceptance regions for complete samples of size n, as an entry for the cache.

    All the tests are simulated on the same null samples. A test that has an exact or a limit
    distribution then uses that instead.
    """
    problem, seed = placeholder_problem(n, rate), job.seed.child(NULL_DRAWS, n)
    joint = _joint_statistic(group)
    bootstrapper = ParametricBootstrap(min(n_null_draws, MAX_RESAMPLES), progress=False)
    joint_plan = make_plan(joint, problem, Settings(bootstrapper=bootstrapper))
    nulls, _ = null_distributions(joint_plan, joint, seed)
    for column, (statistic, settings) in enumerate(group.values()):
        plan = make_plan(statistic, problem, settings)
        if not isinstance(plan.null, Source):
            (nulls[column],), _ = null_distributions(plan, statistic, seed)
    return _acceptance_regions(nulls, job.alpha), 0


def _count_warp_speed(
    job: Job, group: _TestGroup, transform: CensoringTransform, observed: Array, resampled: Array
) -> Array:
    """Return the counts by the warp-speed bootstrap (Giacomini, Politis and White, 2013).

    Each sample has one resample under the null hypothesis, and the statistics of all those
    resamples are pooled as the null distribution. ``observed`` and ``resampled`` have shape
    (n_replications, len(group)), and the counts have shape (2, len(group)).
    """
    pvalue_rule = ParametricBootstrap().pvalue
    nulls = [
        SimulatedNull(draws[np.isfinite(draws)], statistic.tail(transform), pvalue_rule)
        for (statistic, _), draws in zip(group.values(), resampled.T, strict=True)
    ]
    return _count_rejections(observed, _acceptance_regions(nulls, job.alpha))


def _joint_statistic(group: _TestGroup) -> Statistic:
    """Return the statistic that has a column for each test of the group."""
    members = {position: statistic for position, (statistic, _) in group.items()}
    # Without an identity its many null draws stay out of the cache, which keeps the regions.
    return replace(suite_statistic("PowerStudy", members), identity=None)


def _acceptance_regions(nulls: Sequence[NullDistribution], alpha: float) -> Array:
    """Return the limits between which each statistic is not rejected, shape (len(nulls), 2)."""
    return np.array([null.tail.acceptance(null.critical_value(alpha)) for null in nulls])


def _count_rejections(values: Array, regions: Array) -> Array:
    """Count, in each column of statistics, those that are rejected and those that are defined."""
    defined = np.isfinite(values)
    outside = (values < regions[:, 0]) | (values > regions[:, 1])
    return np.array([(defined & outside).sum(axis=0), defined.sum(axis=0)])


def _has_enough_events(statistic: Statistic, n_events: int) -> bool:
    try:
        statistic.check_size(n_events)
    except FitError:
        return False
    return True


def fingerprint(job: Job, cell: Cell) -> Iterator[object]:
    """Yield values that change whenever the cell's counts are likely to.

    A user's test or alternative can change through any helper, global or file, so it is run rather
    than read. The values are samples that the alternative draws from a fixed seed, the tests'
    parameters, and their statistics on those samples and on Weibull ones.
    """
    rng = Seed(0).generator()
    size = batch_sizes(max(job.n_replications // 10, _MIN_PROBE_SAMPLES), cell.n)[0]
    drawn = cell.draw(size, rng)
    weibull = Sample(rng.weibull(np.resize(_PROBE_SHAPES, (size, 1)), (size, cell.n)))
    yield from (cell.label, drawn.times, drawn.events)
    yield from map(_parameters_as_text, job.tests)
    tests = [
        (statistic, cell.transform(statistic, settings))
        for statistic, settings in map(describe, job.tests)
    ]
    for n_events, samples in [*by_event_count(drawn), (cell.n, weibull)]:
        for statistic, transform in tests:
            if _has_enough_events(statistic, n_events):
                yield replace(transform, n_events=n_events).evaluate(statistic.evaluate, samples)


def _parameters_as_text(test: GoFTest) -> str:
    """Return the test's parameters that are numbers or strings.

    Other objects have no stable text, so a change in one must show in the statistic instead.
    """
    scalars = {
        name: value
        for name, value in own_parameters(test).items()
        if isinstance(value, Number | str)
    }
    return repr((scalars, test.tail, test.min_samples, test.method, test.censoring, test.rate))
