"""The one simulation loop, and the sources of the null samples that it draws.

A `Source` draws a batch of null samples. A `Simulation` turns such batches into a stream of
statistics. Each batch has its own seed, so the stream does not depend on the number of workers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from exptests._data.censoring import CensoringTransform, Prepared
from exptests._data.sample import Sample
from exptests._exceptions import FitError
from exptests._numerics.batches import sorted_exponentials
from exptests._parameter_checks import MAX_RESAMPLES, check_count
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.cache import CACHE, CacheEntry
from exptests._work.seeds import Seed
from exptests._work.tasks import Progress, ProgressBar, run_tasks

# Values in a batch: few enough that it and its temporaries stay in the processor's cache.
_BATCH_VALUES = 2**16
# Operations across fewer samples are mostly overhead, which justifies a batch of twice the values.
_MIN_EFFICIENT_BATCH_ROWS = 128
_BATCHES_PER_TASK = 8
# Up to this sample size, single precision moves a statistic by under 1/1000 of its null spread.
_MAX_SINGLE_PRECISION_WIDTH = 2000

Batch = TypeVar("Batch", Sample, Array)
# From null statistics to a mask for each tail, of those that are at least as extreme as the data's.
MarkExtreme = Callable[[Array], list[Array]]
# From a batch's null statistics, and its generator, to the values that are kept in their place.
RaiseDraws = Callable[[Array, np.random.Generator], Array]


class Source(ABC, Generic[Batch]):
    """Where a simulation's null draws come from.

    A ``Source[Sample]`` draws lifetimes. A ``Source[Array]`` draws a row of numbers for each
    resample: scores, statistics or the points of a curve.

    Attributes
    ----------
    description : what its draws are called in a result's method, such as "resamples".
    width : the number of values in each draw, which sets the size of a batch.
    is_standard_exponential : whether its rows are sorted exponential samples that do not depend on
        the data. They go to the statistic without a transform, and their statistics may be cached.
    is_of_stated_null : whether they come from the null that a result states, and not a user's own.
    """

    description: str
    width: int
    is_standard_exponential = False
    is_of_stated_null = True

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Batch:
        """Draw a batch of ``size`` samples.

        Workers share the source, so this must not change it.
        """

    @property
    def cheap(self) -> bool:
        """Whether 9,999 draws take about a second or less, so that the default takes them all."""
        return False

    def in_single_precision(self) -> "Source[Batch]":
        """Return a source of the same draws in float32, or this one if there is none."""
        return self


@dataclass
class Exponentials(Source[Sample]):
    """Complete, sorted samples of ``width`` standard exponentials.

    Each is divided by its mean, as the data are, unless the null states the rate.
    """

    width: int
    known_rate: bool = False
    precision: type = np.float64

    description = "resamples from ExponentialSampler"
    is_standard_exponential = True

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        y = sorted_exponentials(size, self.width, rng.bit_generator, self.precision)
        if self.known_rate:
            # A sample's mean is independent of its scaled values, so it can be drawn apart.
            y *= rng.standard_gamma(self.width, (size, 1)) / self.width
        return Sample(y)

    @property
    def cheap(self) -> bool:
        return self.width <= policy.EVENTS_AT_LIMIT

    def in_single_precision(self) -> "Exponentials":
        return replace(self, precision=np.float32)


def batch_sizes(total: int, n: int) -> list[int]:
    """Split ``total`` samples of ``n`` values into batches, and return the samples in each."""
    n_rows = max(1, _BATCH_VALUES // n, min(_MIN_EFFICIENT_BATCH_ROWS, 2 * _BATCH_VALUES // n))
    return [min(n_rows, total - start) for start in range(0, total, n_rows)]


class UndefinedResamplesError(FitError):
    """Most resamples have no statistic."""


def _too_many_undefined(n_redrawn: int, n_kept: int) -> UndefinedResamplesError:
    return UndefinedResamplesError(
        f"The statistic was undefined on most resamples ({n_redrawn:,} of "
        f"{n_redrawn + n_kept:,}), as happens with too few events or a model that cannot be "
        "refitted, so no honest p-value exists: use censoring='total-time', a simpler model, "
        "or more data."
    )


class Simulation:
    """A seeded stream of null statistics, which a `Bootstrapper` is handed and draws from.

    Attributes
    ----------
    n_redrawn : int
        How many resamples so far were replaced because the statistic was undefined on them.
    """

    def __init__(
        self,
        statistic: Callable[[Prepared], Array],
        sampler: Source[Any],
        treatment: CensoringTransform | None,
        seed: Seed,
        identity: Hashable = None,
        single_precision: bool = False,
        target: MarkExtreme | None = None,
        raise_draws: RaiseDraws | None = None,
    ) -> None:
        """Set up the stream. The package does this, and a user never needs to.

        Each batch from the source ``sampler`` goes to the ``statistic``, through the transform
        ``treatment`` if it holds lifetimes. With an ``identity`` of the statistic, the draws may be
        cached. ``target`` marks the extreme draws, for a bootstrapper that stops early.
        ``raise_draws`` lets a general test's local checks raise each batch's statistics.
        """
        self._statistic, self._transform = statistic, treatment
        self._seed, self._mark_extreme, self._raise_draws = seed, target, raise_draws
        self._source = sampler
        if single_precision and sampler.width <= _MAX_SINGLE_PRECISION_WIDTH:
            self._source = sampler.in_single_precision()
        # Other sources depend on the data, so their draws are never wanted twice.
        self._identity = identity if seed.repeatable and sampler.is_standard_exponential else None
        self._next_batch = self._n_drawn = self.n_redrawn = 0

    def count_extreme(self, draws: Array) -> Array:
        """The running count of draws at least as extreme as the observed statistic.

        For a test with two equal tails, it is the count in the smaller one.
        """
        if self._mark_extreme is None:
            raise ValueError(
                "This bootstrapper stops on one observed statistic, but a suite has many: "
                "use ParametricBootstrap."
            )
        return np.asarray(np.cumsum(self._mark_extreme(draws), axis=1).min(axis=0))

    def draw(self, size: int, *, n_jobs: int | None = None, progress: Progress = False) -> Array:
        """The next ``size`` null statistics, read-only; ``n_jobs`` changes only rounding."""
        size = check_count("size", size, maximum=MAX_RESAMPLES)
        sizes = batch_sizes(size, self._source.width)
        batches = list(enumerate(sizes, start=self._next_batch))
        with ProgressBar(progress, size, " resamples") as bar:
            simulate = partial(self._simulate, batches, n_jobs, bar)
            if self._identity is None:
                values, n_redrawn = simulate()
            else:
                key = self._identity, self._source.width, self._seed, self._next_batch, size
                values, n_redrawn = CACHE.get(key, simulate)
        self._next_batch += len(batches)
        self._n_drawn += size
        self.n_redrawn += n_redrawn
        if self.n_redrawn > self._n_drawn + 10:
            raise _too_many_undefined(self.n_redrawn, self._n_drawn)
        return values.view()

    def _simulate(
        self, batches: list[tuple[int, int]], n_jobs: int | None, bar: ProgressBar
    ) -> CacheEntry:
        """Share out the batches, each an (index, size), and return their statistics and redraws."""
        starts = range(0, len(batches), _BATCHES_PER_TASK)
        tasks = [(batches[start : start + _BATCHES_PER_TASK],) for start in starts]
        results = run_tasks(self._run_task, tasks, n_jobs, lambda done: bar.advance(len(done[0])))
        values, n_redrawn = _concatenate(results)
        values.flags.writeable = False
        return values, n_redrawn

    def _run_task(self, batches: list[tuple[int, int]]) -> CacheEntry:
        return _concatenate(
            [self._draw_batch(size, self._seed.generator(index)) for index, size in batches]
        )

    def _draw_batch(self, size: int, rng: np.random.Generator) -> CacheEntry:
        """Return ``size`` statistics, and the number of undefined ones that were redrawn.

        The transform drops a resample that has too few failures. That one is replaced too, but is
        not counted as redrawn.
        """
        kept = []
        n_missing, n_redrawn, n_tried = size, 0, 0
        while n_missing:
            if n_tried > 20 * size + 200:
                n_kept = size - n_missing
                raise _too_many_undefined(n_tried - n_kept, n_kept)
            n_tried += n_missing
            batch = self._source.draw(n_missing, rng)
            if self._source.is_standard_exponential:
                values = self._statistic(batch.times)
            elif self._transform is None:
                values = self._statistic(batch)
            else:
                values = self._transform.evaluate(self._statistic, batch)
            if len(values) == 0:
                continue
            is_defined = np.isfinite(values).reshape(len(values), -1).all(axis=1)
            defined = values if is_defined.all() else values[is_defined]
            kept.append(defined)
            n_redrawn += len(values) - len(defined)
            n_missing -= len(defined)
        values = np.concatenate(kept)
        return values if self._raise_draws is None else self._raise_draws(values, rng), n_redrawn


def _concatenate(results: list[CacheEntry]) -> CacheEntry:
    """Join the statistics of several batches, and add up their redraws."""
    return np.concatenate([values for values, _ in results]), sum(count for _, count in results)
