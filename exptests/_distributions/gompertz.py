"""The Gompertz distribution, whose hazard is rate exp(shape t + x·coef), as in R's flexsurv."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from exptests._distributions.base import (
    IDENTITY,
    LOG,
    Derivatives,
    Floats,
    LifetimeDistribution,
    LinearTime,
    Link,
)
from exptests._types import Array


def _nonzero(growth: Floats) -> Array:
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

    def cumulative_hazard(self, u: Array, predictor: Floats, growth: Floats) -> Array:
        # H = exp(predictor) (exp(growth u) - 1) / growth. With the hazard's peak over (0, u) taken
        # out as a factor, neither factor overflows before their product does.
        growth = _nonzero(growth)
        rise = growth * u
        peak_hazard = np.exp(predictor + rise.clip(0))
        return np.asarray(peak_hazard * (np.expm1(-np.abs(rise)) / -np.abs(growth)))

    def log_hazard(self, u: Array, predictor: Floats, growth: Floats) -> Array:
        return np.asarray(predictor + growth * u)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, growth: Floats
    ) -> Array:
        growth = _nonzero(growth)
        # This is log |exp(growth u) - 1|.
        logs = np.log(cumulative) + np.log(np.abs(growth)) - predictor
        rise = np.where(growth > 0, np.logaddexp(0, logs), np.log1p(-np.exp(logs.clip(max=0))))
        return np.asarray(rise / growth)

    def predictor_at(self, u: Array, cumulative: Array, growth: Floats) -> Array:
        # H is evaluated at the predictor whose hazard peaks at 1, where it cannot overflow.
        log_peak = (_nonzero(growth) * u).clip(0)
        reference = self.cumulative_hazard(u, -log_peak, growth)
        return np.asarray(np.log(cumulative / reference) - log_peak)

    def to_natural_parameters(self, predictor: Floats, growth: Floats) -> tuple[Floats, ...]:
        return growth / self.time_scale.unit, predictor - math.log(self.time_scale.unit)

    def to_working_parameters(self, shape: Floats, log_rate: Floats) -> tuple[Floats, ...]:
        return log_rate + math.log(self.time_scale.unit), shape * self.time_scale.unit

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, growth: Floats
    ) -> Derivatives:
        cumulative, rise = self.cumulative_hazard(u, predictor, growth), growth * u
        # H's derivatives in the growth are H times the moments of an age in (0, u) whose density is
        # in proportion to the hazard. As a fraction of u, and measured from the end at which the
        # hazard peaks, that age is exponential with the rate |rise|, truncated at 1.
        rate = np.abs(rise).clip(1e-8, None)
        odds = 1 / np.expm1(rate.clip(max=700))
        mean_from_peak = 1 / rate - odds
        mean = np.where(rise > 0, 1 - mean_from_peak, mean_from_peak)
        variance = np.where(rate < 1e-3, 1 / 12, 1 / rate**2 - odds * (1 + odds))
        first_derivative = cumulative * u * mean
        second_derivative = cumulative * u * u * (variance + mean * mean)
        return Derivatives(
            events * (predictor + rise) - cumulative,
            [events - cumulative, events * u - first_derivative],
            [[cumulative], [first_derivative, second_derivative]],
        )
