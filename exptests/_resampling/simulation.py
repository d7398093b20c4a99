"""Where a simulation's null samples come from, and what can be promised of them.

The one simulation loop: seeded batches of null samples, turned into statistics.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import CensoringTransform, Prepared
from exptests._data.sample import Sample
from exptests._exceptions import FitError
from exptests._numerics.batches import sorted_exponentials
from exptests._parameter_checks import MAX_RESAMPLES, check_count
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import Seed
from exptests._work.tasks import Progress, ProgressBar, run_tasks


class Source(ABC):
    # What its draws are called in a result, and the number of values in each.
    description: str
    width: int
    # The promise that rows are sorted exponentials, ready for a statistic, and ignore the data.
    standard = False
    # Whether they come from the null that a result states, and not from one of the user's own.
    known_null = True

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """Draw a batch of ``size`` samples.

        Workers share the source, so this must not change it.
        """

    @property
    def cheap(self) -> bool:
        """Whether 9,999 draws take about a second or less, so that the default takes them all."""
        return False

    def in_single_precision(self) -> "Source":
        """Return the same draws, where they can be had in fewer digits."""
        return self


@dataclass
class Exponentials(Source):
    """Sorted exponential samples.

    Each has mean 1, unless the rate is known, when that is only its expectation.
    """

    width: int
    known_rate: bool = False
    precision: type = np.float64

    description = "resamples from ExponentialSampler"
    standard = True

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        y = sorted_exponentials(size, self.width, rng.bit_generator, self.precision)
        if self.known_rate:
            # A sample's mean is independent of its shape.
            y *= rng.standard_gamma(self.width, (size, 1)) / self.width
        return Sample(y)

    @property
    def cheap(self) -> bool:
        return self.width <= policy.EVENTS_AT_LIMIT

    def in_single_precision(self) -> "Exponentials":
        return replace(self, precision=np.float32)


# Small enough that a batch and its temporaries stay in the processor's cache.
_BATCH_VALUES = 2**16
_BATCHES_PER_TASK = 8
# Up to this size, single precision moves a statistic by under 1/1000 of its null spread.
_LARGEST_SINGLE = 2000
# A function that marks, for each tail, the draws that are at least as extreme as the data.
Target = Callable[[Array], list[Array]]


def batch_sizes(total: int, n: int) -> list[int]:
    # Operations across fewer than 128 samples are mostly overhead, which justifies a larger batch.
    rows = max(1, _BATCH_VALUES // n, min(128, 2 * _BATCH_VALUES // n))
    return [min(rows, total - start) for start in range(0, total, rows)]


class UndefinedResamplesError(FitError):
    """Most resamples have no statistic."""


def _too_many_undefined(n_redrawn: int, n_kept: int) -> ValueError:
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
        sampler: Source,
        treatment: CensoringTransform,
        seed: Seed,
        identity: Hashable = None,
        single_precision: bool = False,
        target: Target | None = None,
    ) -> None:
        self._statistic, self._transform = statistic, treatment
        self._seed, self._target = seed, target
        single = single_precision and sampler.width <= _LARGEST_SINGLE
        self._source = sampler.in_single_precision() if single else sampler
        # Other sources depend on the data, so their draws are never wanted twice.
        self._identity = identity if seed.repeatable and sampler.standard else None
        self._next_batch = self._n_drawn = self.n_redrawn = 0

    def count_extreme(self, draws: Array) -> Array:
        """The running count of draws at least as extreme as the observed statistic.

        For a test with two equal tails, it is the count in the smaller one.
        """
        if self._target is None:
            raise ValueError(
                "This bootstrapper stops on one observed statistic, but a suite has many: "
                "use ParametricBootstrap."
            )
        return np.asarray(np.cumsum(self._target(draws), axis=1).min(axis=0))

    def draw(self, size: int, *, n_jobs: int | None = None, progress: Progress = False) -> Array:
        """The next ``size`` null statistics, read-only; ``n_jobs`` never changes them."""
        size = check_count("size", size, most=MAX_RESAMPLES)
        sizes = batch_sizes(size, self._source.width)
        batches = list(enumerate(sizes, start=self._next_batch))
        with ProgressBar(progress, size, " resamples") as bar:

            def simulate() -> Entry:
                step = _BATCHES_PER_TASK
                tasks = [(batches[i : i + step],) for i in range(0, len(batches), step)]
                parts = run_tasks(self._run, tasks, n_jobs, lambda part: bar.advance(len(part[0])))
                values, n_redrawn = self._join(parts)
                values.flags.writeable = False
                return values, n_redrawn

            key = self._identity, self._source.width, self._seed, self._next_batch, size
            values, n_redrawn = simulate() if self._identity is None else CACHE.get(key, simulate)
        self._next_batch += len(batches)
        self._n_drawn += size
        self.n_redrawn += n_redrawn
        if self.n_redrawn > self._n_drawn + 10:
            raise _too_many_undefined(self.n_redrawn, self._n_drawn)
        return values.view()

    @staticmethod
    def _join(parts: list[Entry]) -> Entry:
        return np.concatenate([values for values, _ in parts]), sum(count for _, count in parts)

    def _run(self, batches: list[tuple[int, int]]) -> Entry:
        return self._join([self._batch(size, self._seed.generator(i)) for i, size in batches])

    def _batch(self, size: int, rng: np.random.Generator) -> Entry:
        kept, missing, n_redrawn, n_tried = [], size, 0, 0
        while missing:
            if n_tried > 20 * size + 200:
                raise _too_many_undefined(n_tried - size + missing, size - missing)
            n_tried += missing
            batch = self._source.draw(missing, rng)
            if self._source.standard:
                values = self._statistic(batch.times)
            else:
                values = self._transform.evaluate(self._statistic, batch)
            if len(values) == 0:
                continue
            defined = np.isfinite(values).reshape(len(values), -1).all(axis=1)
            kept.append(values if defined.all() else values[defined])
            n_redrawn += len(values) - len(kept[-1])
            missing -= len(kept[-1])
        return np.concatenate(kept), n_redrawn
