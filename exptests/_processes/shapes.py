"""The two estimates of a power law's shape: within each system, and from the fleet as a whole."""

import numpy as np

from exptests._numerics.newton import Objective, maximise
from exptests._numerics.rows import dot
from exptests._processes.windows import Windows
from exptests._types import Array


def within_likelihood(windows: Windows, counts: Array, log_sums: Array) -> Objective:
    """Return the log-likelihood of the shape given each system's count, for a batch.

    It is free of the systems' own rates. ``log_sums`` has each sample's Σ log(end / age).
    """
    _, first, kinds = np.unique(windows.log_ratio, return_index=True, return_inverse=True)
    distinct, counts = windows[first], np.bincount(kinds, counts)
    distinct, counts = distinct[counts > 0], counts[counts > 0]

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        log_integral, mean, variance = (dot(part, counts) for part in distinct.moments(shape))
        value = -shape[:, 0] * log_sums[rows] - log_integral
        return value, (mean - log_sums[rows])[:, None], variance[:, None, None]

    return objective


def within_shape(windows: Windows, counts: Array, log_sums: Array) -> Array:
    """Return the shape that maximises `within_likelihood`, for each sample."""
    from_new = counts.sum() / log_sums
    if not windows.start.any():
        return np.asarray(from_new)
    # A late start only shortens log(end / age), so the shape is below that of a start at 0.
    start = np.minimum(from_new, 1.0)[:, None]
    return maximise(within_likelihood(windows, counts, log_sums), start)[0][:, 0]


def pooled_moments(windows: Windows, shape: Array, unit: float) -> tuple[Array, Array, Array]:
    """Return the log of the whole exposure, and the mean and variance of log(age / unit) in it.

    ``shape`` is a column, with a row for each sample.
    """
    own, log_ends = windows.moments(shape), np.log(windows.end / unit)
    logs = own.log_integral + shape * log_ends
    weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
    total, centres = weights.sum(axis=1), log_ends - own.mean
    mean = dot(weights, centres) / total
    variance = dot(weights, own.variance + (centres - mean[:, None]) ** 2) / total
    return np.log(total * unit) + top[:, 0], mean, variance


def pooled_shape(windows: Windows, mean_logs: Array, unit: float, start: float) -> Array:
    """Return the maximum-likelihood shape when all systems share one rate, for each sample.

    ``mean_logs`` has each sample's mean of log(age / unit). Each may have ends of its own.
    """

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        own = windows if windows.end.ndim == 1 else Windows(windows.start, windows.end[rows])
        log_total, mean, variance = pooled_moments(own, shape, unit)
        value = shape[:, 0] * mean_logs[rows] - log_total
        return value, (mean_logs[rows] - mean)[:, None], variance[:, None, None]

    return maximise(objective, np.full((mean_logs.size, 1), start))[0][:, 0]
