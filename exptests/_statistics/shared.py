"""Small pieces that several families of tests use."""

import math

import numpy as np
from scipy import stats

from exptests._calibration.null_distributions import Distribution
from exptests._types import Array


def normal(mean: float, variance: float) -> Distribution:
    distribution: Distribution = stats.norm(mean, math.sqrt(variance))
    return distribution


def survival(y: Array) -> Array:
    """Return exp(-y), in a new array. It is twice as fast as ``expm1``."""
    values = np.negative(y)
    return np.asarray(np.exp(values, out=values))


def midpoint_gaps(y: Array) -> Array:
    """Return (i - 1/2)/n - z_i, with z = 1 - exp(-y)."""
    n = y.shape[1]
    differences = survival(y)
    differences -= (np.arange(n - 0.5, 0.0, -1.0) / n).astype(y.dtype)
    return differences


def plotting_positions(n: int) -> Array:
    """Return the exponential quantiles at i / (n + 1)."""
    return np.asarray(-np.log1p(-np.arange(1, n + 1) / (n + 1)))


def undefined_if_constant(values: Array, y: Array) -> Array:
    """Give NaN to a constant row.

    Rounding would otherwise turn a division by zero into a huge number.
    """
    return np.where(y[:, 0] == y[:, -1], np.nan, values)
