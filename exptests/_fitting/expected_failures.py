"""The failures that a fitted model expects, from which its residuals' limit is simulated."""

from dataclasses import dataclass

import numpy as np

from exptests._resampling.thinning import systematic_sample
from exptests._types import Array

_N_EXPECTED = 50_000


@dataclass(frozen=True, eq=False)
class ExpectedFailures:
    """Failures that stand evenly for those a fit expects, with their residuals and their scores.

    With a ``free_baseline``, they come in pairs from one risk set, and only differences count. If
    they are recorded only to ``intervals``, of which these are the residuals' lower and upper
    bounds, then a score is the mean over its interval.
    """

    residuals: Array
    scores: Array
    free_baseline: bool = False
    intervals: tuple[Array, Array] | None = None

    @property
    def coarseness(self) -> float:
        """The share of all failures that fall within a typical failure's interval."""
        if self.intervals is None:
            return 0.0
        lower, upper = np.searchsorted(np.sort(self.residuals), self.intervals)
        return float(np.mean(upper - lower) / self.residuals.size)


def spread_evenly(expected: Array, size: int = _N_EXPECTED) -> tuple[Array, Array]:
    """Lay out a fixed number of failures in proportion to each unit's expected number.

    Return the unit of each, and the share of that unit's hazard at which it comes.
    """
    units = np.repeat(np.arange(expected.size), systematic_sample(expected, size))
    # Multiples of the golden ratio fill (0, 1) evenly, also in any run of them.
    return units, (np.arange(size) + 0.5) * (np.sqrt(5) - 1) / 2 % 1
