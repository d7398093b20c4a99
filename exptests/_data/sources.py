"""Where a simulation's null samples come from, and what can be promised of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.sample import Sample
from exptests._numerics.order_statistics import sorted_exponentials
from exptests._resampling import policy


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
