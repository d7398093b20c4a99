"""Independent random streams, all derived from one ``random_state``."""

from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from exptests._types import RandomState

# The first step of a stream's path says what it is for.
NULL_DRAWS, UNROUNDING, BANDS, REFERENCE, POWER, BOUNDS, EXTRA, UNIFORMS = range(8)


@dataclass(frozen=True)
class Seed:
    entropy: int
    # Only a seed that the user can give again makes its draws worth keeping.
    repeatable: bool = False
    path: tuple[int, ...] = ()

    @classmethod
    def read(cls, random_state: RandomState) -> "Seed":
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
        return replace(self, path=self.path + steps)

    def generator(self, *steps: int) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.entropy, spawn_key=self.path + steps)
        return np.random.Generator(np.random.SFC64(sequence))
