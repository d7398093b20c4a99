"""Intervals of age, and how events fall in them when the rate is proportional to t^(shape - 1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from exptests._types import Array

# It stands for log(end / 0), and leaves no trace for any shape above 0.001.
_FROM_NEW = 1e6
# Below this the moments lose digits, and the first terms of their series are as good.
_NARROW = 1e-3


class Moments(NamedTuple):
    """The logarithm of ∫ (t / end)^shape dt / t, and the mean and variance of log(end / t)."""

    log_integral: Array
    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Windows:
    """Intervals (start, end], along the last axis. A shape of None is a constant rate.

    If no window starts at 0, the shape may be negative.
    """

    start: Array
    end: Array

    def __getitem__(self, index: Any) -> "Windows":
        return Windows(self.start[..., index], self.end[..., index])

    @property
    def length(self) -> Array:
        return np.asarray(self.end - self.start)

    @cached_property
    def log_ratio(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log1p(self.length / self.start).clip(max=_FROM_NEW))

    def share(self, ages: Array, shape: Array | float | None) -> Array:
        """Return the share of a window's events that are expected by each age in it."""
        if shape is None:
            return np.asarray((ages - self.start) / self.length)
        power, left_out = (ages / self.end) ** shape, np.exp(-shape * self.log_ratio)
        return np.asarray((power - left_out) / -np.expm1(-shape * self.log_ratio))

    def quantile(self, shares: Array, shape: float | None) -> Array:
        """Return the ages by which these shares are expected. One above 1 lies past the end."""
        if shape is None:
            return np.asarray(self.start + shares * self.length)
        powers = np.exp(-shape * self.log_ratio) - shares * np.expm1(-shape * self.log_ratio)
        return np.asarray(self.end * powers ** (1 / shape))

    def log_exposure(self, shape: Array | float | None, unit: float) -> Array:
        """Return log ∫ (t / unit)^(shape - 1) dt, to which the expected count is proportional."""
        if shape is None:
            return np.asarray(np.log(self.length))
        integral = -np.expm1(-shape * self.log_ratio) / shape
        return np.asarray(np.log(integral * unit) + shape * np.log(self.end / unit))

    def moments(self, shape: Array | float) -> Moments:
        width = self.log_ratio
        inside = -np.expm1(-(scaled := shape * width))
        cut_off = width * (1 - inside) / inside
        mean, variance = 1 / shape - cut_off, 1 / shape**2 - cut_off * (cut_off + width)
        if (narrow := np.abs(scaled) < _NARROW).any():
            mean = np.where(narrow, width * (0.5 - scaled / 12), mean)
            variance = np.where(narrow, width**2 / 12, variance)
        return Moments(np.log(inside / shape), mean, variance)
