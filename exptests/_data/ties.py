"""Decide whether a step is coarse enough to distort what is made for continuous times."""

import math
from enum import IntEnum

import numpy as np

from exptests._data.record import Record
from exptests._types import Array


class TieSensitivity(IntEnum):
    """The finest detail of a sample that a statistic reads. The finer, the sooner ties harm it."""

    WHOLE_SAMPLE = 0
    FIRST_FAILURES = 1
    GAPS = 2
    THRESHOLD = 3
    LOG_GAPS = 4


def _harmless_crowd(n: int, sensitivity: TieSensitivity) -> float:
    """Return how many of n failures one cell may hold before a 5% test rejects over about 6.5%.

    Each rule's form follows from how its bias grows, and its constants from simulation:
    see ``other_tests`` in the study ``rounding``.
    """
    if sensitivity is TieSensitivity.LOG_GAPS:
        return 0.0  # One tie leaves the statistic undefined.
    if sensitivity is TieSensitivity.THRESHOLD:
        # The first failure alone fixes a threshold. Its test's size grows by exp(crowd / 2).
        return 0.1
    if sensitivity is TieSensitivity.GAPS:
        # Each gap's bias is quadratic in the crowd, and their mean has noise 1 / sqrt(n).
        return float(min(0.6, 1.9 * n**-0.25))
    # The bias is of order crowd / n, or log n times that for a mean of logarithms, and it must stay
    # well under the noise of 1 / sqrt(n).
    crowd = min(0.15, 0.6 / math.log(n)) * math.sqrt(n)
    if sensitivity is TieSensitivity.FIRST_FAILURES:
        # An empty first cell looks like a late start, against the noise of a few failures alone.
        return min(crowd, 1.2 + 0.02 * math.sqrt(n))
    return crowd


def _crowd(record: Record, values: Array, counts: Array, step: float) -> float:
    """Return the failures in the fullest cell: the first, unless they bunch later.

    A falling hazard puts more in the first than a constant one would, so those seen there count.
    """
    spread = math.sqrt(np.cov(values, fweights=counts, ddof=0))
    if not spread * (exposure := record.exposure) > 0:
        return math.inf
    expected = step * counts.sum() * max(0.4 / spread, record.n_units / exposure)
    return float(max(expected, counts[values < 1.5 * step].max(initial=0)))


def step_matters(
    record: Record, values: Array, counts: Array, step: float, sensitivity: TieSensitivity
) -> bool:
    """Say whether failure times with these distinct values and counts cannot pass for exact."""
    # No continuous lifetime ends as soon as it is watched.
    at_once = record.events & (record.weights > 0) & (record.times <= record.start)
    harmless = _harmless_crowd(int(counts.sum()), sensitivity)
    return bool(at_once.any()) or _crowd(record, values, counts, step) > harmless
