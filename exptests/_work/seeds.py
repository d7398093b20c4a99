"""Independent random streams, all derived from one ``random_state``.

A stream is named by a path of integers. Its draws depend on the seed and that path alone, and not
on what else is drawn, in which order, or by which worker.
"""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from exptests._types import RandomState

# The first step of a path says what the stream is for. To renumber one would change seeded results.
NULL_DRAWS = 0  # Resamples under the null hypothesis.
UNROUNDING = 1  # The positions of rounded times within their intervals.
BANDS = 2  # The bands around curves.
REFERENCE = 3  # Draws from a fixed seed, which are the same in every call.
POWER = 4  # The samples of a power study.
BOUNDS = 5  # Resampled confidence bounds.
EXTRA_PARAMETER = 6  # The null distribution of the likelihood ratio for an extra parameter.
UNIFORMS = 7  # Null draws for the checks of a joint test that are not resampled.
PARAMETER_DRAWS = 8  # Parameters that are drawn by their likelihood.
CAUSES = 9  # All the streams of one of several competing causes.


@dataclass(frozen=True)
class Seed:
    """The entropy of a ``random_state``, and the path of one of its streams.

    A seed is ``repeatable`` if it came from an integer. The user can give that again, so only then
    are its draws worth caching.
    """

    entropy: int
    repeatable: bool = False
    path: tuple[int, ...] = ()

    @classmethod
    def read(cls, random_state: RandomState) -> "Seed":
        """Return the seed for a user's ``random_state``. A generator is advanced by 16 bytes."""
        if random_state is None:
            return cls(int.from_bytes(np.random.default_rng().bytes(16)))
        if isinstance(random_state, np.random.Generator | np.random.RandomState):
            return cls(int.from_bytes(random_state.bytes(16)))
        value: object = random_state
        if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 0:
            return cls(int(value), repeatable=True)
        raise ValueError(
            f"random_state={random_state!r} is not valid: give None, a non-negative integer, "
            "a numpy Generator or a RandomState."
        )

    def child(self, *steps: int) -> "Seed":
        """Return the seed whose path is this one's followed by ``steps``."""
        return replace(self, path=self.path + steps)

    def generator(self, *steps: int) -> np.random.Generator:
        """Return a generator at the start of the stream of ``child(*steps)``."""
        sequence = np.random.SeedSequence(self.entropy, spawn_key=self.path + steps)
        return np.random.Generator(np.random.SFC64(sequence))
