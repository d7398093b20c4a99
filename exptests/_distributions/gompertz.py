"""The Gompertz distribution, whose hazard is rate exp(shape t + x·coef), as in R's flexsurv."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from exptests._distributions.base import (
    IDENTITY,
    LOG,
    Derivatives,
    LifetimeDistribution,
    LinearTime,
    Link,
)
from exptests._types import Array


def _nonzero(growth: Any) -> Array:
    """Move a growth of 0 so little that the formulas give their limit, the exponential."""
    return np.where(growth == 0, 1e-200, growth)


@dataclass(frozen=True)
class Gompertz(LifetimeDistribution):
    """The log hazard is predictor + growth u, where growth is the shape on standardised time.

    With a negative shape, H is bounded by rate / -shape, and so some units never fail.
    """

    name = "Gompertz"
    meaning = (
        "the hazard is rate × exp(shape × age); a positive shape means wear, and with a negative "
        "one a share exp(rate / shape) never fails"
    )
    parameters: ClassVar[Mapping[str, Link]] = {"shape": IDENTITY, "rate": LOG}
    location = "rate"
    proportional_hazards = True

    time_scale: LinearTime = field(default_factory=LinearTime)

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return math.log(failures.sum() / np.sum(counts * u)), 0.0

    def cumulative_hazard(self, u: Array, predictor: Any, growth: Any) -> Array:
        rise = (growth := _nonzero(growth)) * u
        # Taken from the higher end of the hazard, neither factor overflows before their product.
        highest = np.exp(predictor + rise.clip(0))
        return np.asarray(highest * (np.expm1(-np.abs(rise)) / -np.abs(growth)))

    def log_hazard(self, u: Array, predictor: Any, growth: Any) -> Array:
        return np.asarray(predictor + growth * u)

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Any, growth: Any) -> Array:
        logs = np.log(cumulative) + np.log(np.abs(growth := _nonzero(growth))) - predictor
        rise = np.where(growth > 0, np.logaddexp(0, logs), np.log1p(-np.exp(logs.clip(max=0))))
        return np.asarray(rise / growth)

    def predictor_at(self, u: Array, cumulative: Array, growth: Any) -> Array:
        peak = (_nonzero(growth) * u).clip(0)
        return np.asarray(np.log(cumulative / self.cumulative_hazard(u, -peak, growth)) - peak)

    def to_natural_parameters(self, predictor: Any, growth: Any) -> tuple[Any, ...]:
        return growth / self.time_scale.unit, predictor - math.log(self.time_scale.unit)

    def to_working_parameters(self, shape: Any, log_rate: Any) -> tuple[Any, ...]:
        return log_rate + math.log(self.time_scale.unit), shape * self.time_scale.unit

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, growth: Any
    ) -> Derivatives:
        cumulative, rise = self.cumulative_hazard(u, predictor, growth), growth * u
        # H's derivatives in the growth are H times moments of age, weighted by the hazard to u.
        # Measured back from its higher end, that age is a truncated exponential.
        size = np.abs(rise).clip(1e-8, None)
        odds = 1 / np.expm1(size.clip(max=700))
        mean = 1 / size - odds
        variance = np.where(size < 1e-3, 1 / 12, 1 / size**2 - odds * (1 + odds))
        mean = np.where(rise > 0, 1 - mean, mean)
        first = cumulative * u * mean
        return Derivatives(
            events * (predictor + rise) - cumulative,
            [events - cumulative, events * u - first],
            [[cumulative], [first, cumulative * u * u * (variance + mean * mean)]],
        )
