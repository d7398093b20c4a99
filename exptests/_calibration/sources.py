"""Where a simulation's null samples come from, and what can be promised of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from exptests._data.sample import Sample
from exptests._numerics.order_statistics import sorted_exponentials


class Source(ABC):
    # What its draws are called in a result, and the number of values in each.
    description: str
    width: int
    # The promise that rows are sorted exponentials of mean 1, and depend on the width alone.
    standard = False
    # Whether they come from the null that a result states, and not from one of the user's own.
    known_null = True

    @abstractmethod
    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        """A batch. Workers share the source, so this must not change it."""


@dataclass
class Exponentials(Source):
    width: int
    precision: type = np.float64

    description = "resamples from ExponentialSampler"
    standard = True

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return Sample(sorted_exponentials(size, self.width, rng.bit_generator, self.precision))
