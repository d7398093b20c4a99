"""The standardised time u on which a distribution is written, so that no fit depends on a unit."""

import math
from dataclasses import dataclass

import numpy as np

from exptests._types import Array


@dataclass(frozen=True)
class LinearTime:
    """Time in a unit that suits the data, such as the mean failure: u = (t - origin) / unit."""

    unit: float = 1.0
    origin: float = 0.0

    def adapted_to(self, times: Array, failures: Array) -> "LinearTime":
        return LinearTime(float(np.average(times, weights=failures)))

    def standardise(self, times: Array) -> Array:
        return (times - self.origin if self.origin else times) / self.unit

    def to_times(self, u: Array) -> Array:
        return u * self.unit + self.origin if self.origin else u * self.unit

    def log_jacobian(self, times: Array) -> Array:
        """Return log du/dt, which turns a density of u into a density of time."""
        return np.full(times.shape, -math.log(self.unit))


@dataclass(frozen=True)
class LogTime:
    """Log time, less its mean and over its standard deviation: u = (log t - centre) / spread."""

    centre: float = 0.0
    spread: float = 1.0

    def adapted_to(self, times: Array, failures: Array) -> "LogTime":
        logs = np.log(times)
        return LogTime(float(logs.mean()), float(logs.std()) or 1.0)

    def standardise(self, times: Array) -> Array:
        u = np.log(times)
        u -= self.centre
        u /= self.spread
        return np.asarray(u)

    def to_times(self, u: Array) -> Array:
        return np.asarray(np.exp(self.centre + self.spread * u))

    def log_jacobian(self, times: Array) -> Array:
        """Return log du/dt, which turns a density of u into a density of time."""
        return np.asarray(-np.log(times) - math.log(self.spread))


TimeScale = LinearTime | LogTime
