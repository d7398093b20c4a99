"""Curves that show how a sample departs from the exponential."""

import numpy as np

from exptests._data.total_time import spacings
from exptests._types import Array


def with_mean_one(y: Array) -> Array:
    return np.asarray(y / y.mean(axis=-1, keepdims=True))


def standardised_process(y: Array) -> Array:
    """Return Wyłupek's process at t = j/n, j < n, which is positive where failures came early."""
    size, n = y.shape
    # A NaN row, from a failed refit, must not become an index.
    cell = np.clip(np.ceil(np.nan_to_num(-n * np.expm1(-y))), 1, n).astype(np.intp)
    cell += n * np.arange(size)[:, None] - 1
    counts = np.bincount(cell.ravel(), minlength=size * n).reshape(size, n)
    t = np.arange(1, n) / n
    deviation = np.sqrt(n * (t * (1 - t) - ((1 - t) * np.log1p(-t)) ** 2))
    process: Array = (np.cumsum(counts[:, :-1], axis=1) - np.arange(1, n)) / deviation
    process[np.isnan(y[:, 0])] = np.nan
    return process


def scaled_total_time(y: Array) -> Array:
    """Return the share of all exposure that was spent by each failure but the last.

    These are uniform under the null.
    """
    return np.asarray(np.cumsum(spacings(y)[..., :-1], axis=-1) / y.shape[-1])
