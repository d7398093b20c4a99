"""Which values of a statistic count against the null."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from exptests._types import Array

Side = Literal["upper", "lower", "both", "absolute"]
SIDES = get_args(Side)
# Values this close count as tied, so that rounding error cannot break a true tie.
_TIE_TOLERANCE = 1e-10


def with_tolerance(scores: Array) -> Array:
    """Return the largest observed score that each simulated score counts as reaching."""
    return np.asarray(scores + _TIE_TOLERANCE * np.abs(scores))


@dataclass(frozen=True)
class Tail:
    """The values of a statistic that count against the null hypothesis.

    ``"both"`` doubles the smaller tail; ``"absolute"`` takes the distance from ``centre``.
    """

    side: Side
    centre: float = 0.0

    @property
    def multiplier(self) -> int:
        return 2 if self.side == "both" else 1

    def scores(self, values: Array) -> list[Array]:
        """Return one array for each tail, in which large is extreme."""
        if self.side == "absolute":
            return [np.abs(values - self.centre)]
        if self.side == "both":
            return [-values, values]
        return [values if self.side == "upper" else -values]

    def reaches(self, draws: Array, observed: float) -> list[Array]:
        """Mark, for each tail, the draws that are at least as extreme as the observed value."""
        pairs = zip(self.scores(draws), self.scores(np.asarray(observed)), strict=True)
        return [with_tolerance(scores) >= own for scores, own in pairs]

    def bounds(self, thresholds: list[float]) -> float | tuple[float, float]:
        """Convert critical values of the scores to the statistic's own scale."""
        if self.side == "absolute":
            return self.centre - thresholds[0], self.centre + thresholds[0]
        if self.side == "both":
            return -thresholds[0], thresholds[1]
        return thresholds[0] if self.side == "upper" else -thresholds[0]

    def acceptance(self, critical: float | tuple[float, float]) -> tuple[float, float]:
        """Return the interval of values that are not rejected."""
        if isinstance(critical, tuple):
            return critical
        return (-np.inf, critical) if self.side == "upper" else (critical, np.inf)
