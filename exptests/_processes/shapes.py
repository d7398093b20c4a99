"""The likelihoods of a power law's shape: within each system, and of the fleet as a whole."""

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


def signed_root(windows: Windows, counts: Array, log_sums: Array) -> tuple[float, float]:
    """Return one sample's shape, and the signed root of its likelihood ratio to a constant rate."""
    shapes = np.array([within_shape(windows, counts, log_sums), [1.0]])
    fitted, constant = within_likelihood(windows, counts, log_sums)(shapes, np.zeros(2, np.intp))[0]
    root = np.sqrt(2 * np.nan_to_num(fitted - constant).clip(0))
    return float(shapes[0, 0]), float(np.sign(shapes[0, 0] - 1) * root)


def rounded_shape(at_cell_ends: Objective, cells: Windows, counts: Array) -> float:
    """Return the shape that maximises the likelihood of the cells' counts, for one sample.

    That is the likelihood of events at the ends of their cells, times ∫ (t / end)^shape dt / t
    over each event's cell.
    """
    reciprocal = within_likelihood(cells, counts, np.zeros(1))

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        value, slope, information = (
            whole - part
            for whole, part in zip(at_cell_ends(shape, rows), reciprocal(shape, rows), strict=True)
        )
        return value, slope, information

    return float(maximise(objective, np.ones((1, 1)), concave=False)[0][0, 0])


def pooled_moments(
    windows: Windows, weights: Array | float, shape: Array, unit: float
) -> tuple[Array, Array, Array]:
    """Return the log of the whole exposure, and the mean and variance of log(age / unit) in it.

    Each window stands for ``weights`` systems. ``shape`` is a column, with a row for each sample.
    """
    own, log_ends = windows.moments(shape), np.log(windows.end / unit)
    logs = own.log_integral + shape * log_ends
    weights = weights * np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
    total, centres = weights.sum(axis=1), log_ends - own.mean
    mean = dot(weights, centres) / total
    variance = dot(weights, own.variance + (centres - mean[:, None]) ** 2) / total
    return np.log(total * unit) + top[:, 0], mean, variance


def pooled_likelihood(
    windows: Windows, weights: Array | float, mean_logs: Array, unit: float, n_events: float = 1.0
) -> Objective:
    """Return the log-likelihood of the shape when all systems share one rate, for a batch.

    ``mean_logs`` has each sample's mean of log(age / unit). Each may have ends of its own.
    """

    def objective(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
        own = windows if windows.end.ndim == 1 else Windows(windows.start, windows.end[rows])
        log_total, mean, variance = pooled_moments(own, weights, shape, unit)
        value, slope = shape[:, 0] * mean_logs[rows] - log_total, mean_logs[rows] - mean
        return n_events * value, n_events * slope[:, None], n_events * variance[:, None, None]

    return objective
