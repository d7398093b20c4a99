"""The saturated model of rounded times, against which different readings of them compare."""

import numpy as np
from scipy import special

from exptests._data.sample import take
from exptests._data.total_time import sums_of_minima
from exptests._recording.grouped_batch import FailureIntervals
from exptests._types import Array


def life_table_log_likelihood(failed: FailureIntervals, times: Array, counts: Array) -> float:
    """Return the log-likelihood of one sample if each cell has a hazard of its own.

    So many ``counts`` of units are last known to work at these ``times``; negative counts enter.

    A reading that keeps the survivors for less time raises any model's likelihood, though it
    explains the failures no better. It raises this one as much, so the difference compares fairly.
    """
    failed = take(failed, failed.counts > 0)
    lower, first, cell = np.unique(failed.lower, return_index=True, return_inverse=True)
    upper, failures = failed.upper[first], np.bincount(cell, failed.counts)
    before, through = (sums_of_minima(times, counts[None], edge)[0] for edge in (lower, upper))
    survivors = ((through - before) / (upper - lower)).clip(0)
    outcomes = np.array([failures, survivors])
    return float(special.xlogy(outcomes, outcomes / outcomes.sum(axis=0)).sum())
