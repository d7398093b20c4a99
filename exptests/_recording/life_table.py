"""The saturated model of rounded times, against which different readings of them compare."""

import numpy as np

from exptests._data.sample import take
from exptests._data.total_time import sums_of_minima
from exptests._recording.grouped_batch import FailureIntervals, early_share
from exptests._types import Array

_EM_STEPS = 50


def life_table_log_likelihood(
    failed: FailureIntervals, times: Array, counts: Array, watched: Array | None = None
) -> float:
    """Return the log-likelihood of one sample if each cell has a hazard of its own.

    ``counts`` units are last known to work at each of the ``times``; negative counts enter.
    ``watched`` is the share of its cell for which each failure was at risk, if that is not all.

    A reading that keeps the survivors for less time raises any model's likelihood, though it
    explains the failures no better. It raises this one as much, so the difference compares fairly.
    """
    seen = failed.counts > 0
    failed, shares = take(failed, seen), 1.0 if watched is None else watched[seen]
    lower, first, cell = np.unique(failed.lower, return_index=True, return_inverse=True)
    upper, failures = failed.upper[first], np.bincount(cell, failed.counts)
    before, through = (sums_of_minima(times, counts, edge) for edge in (lower, upper))
    # The time that units survived in each cell, in cell widths.
    survivors = ((through - before) / (upper - lower)).clip(1e-12)
    hazards = np.log1p(failures / survivors)
    # That is the maximum if each failure was at risk for its whole cell. Otherwise use EM: a cell's
    # hazard is its failures over its exposure, which includes their expected time before failing.
    for _ in range(0 if np.all(shares == 1) else _EM_STEPS):
        inside = np.bincount(cell, failed.counts * (1 - early_share(hazards[cell] * shares)))
        hazards *= failures / (hazards * survivors + inside)
    log_chances = np.log(-np.expm1(-hazards[cell] * shares))
    return float(np.sum(failed.counts * log_chances) - np.sum(hazards * survivors))
