"""The exponential distribution: H = exp(x·coef) t / scale."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from exptests._distributions.base import (
    LOG,
    Derivatives,
    Floats,
    Hazard,
    LifetimeDistribution,
    LinearTime,
    Link,
)
from exptests._types import Array


@dataclass(frozen=True)
class Exponential(LifetimeDistribution):
    """The predictor is the log hazard, and there is no ancillary parameter."""

    name = "exponential"
    meaning = "scale is the mean life (MTBF)"
    parameters: ClassVar[Mapping[str, Link]] = {"scale": LOG}
    log_time_ratio = "-coefficient"
    proportional_hazards = accelerated_time = memoryless = True
    concave = True
    has_probability_paper = True

    time_scale: LinearTime = field(default_factory=LinearTime)

    @property
    def constants(self) -> Mapping[str, Floats]:
        return {"shape": 1.0}

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return (math.log(failures.sum() / np.sum(counts * u)),)

    def cumulative_hazard(self, u: Array, predictor: Floats) -> Array:
        return np.asarray(u * np.exp(predictor))

    def log_hazard(self, u: Array, predictor: Floats) -> Array:
        return np.asarray(predictor + np.zeros(u.shape))

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Floats) -> Array:
        return np.asarray(cumulative * np.exp(-predictor))

    def predictor_at(self, u: Array, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative / u))

    def log_mean(self, predictor: Floats) -> Array:
        return np.asarray(self.to_natural_parameters(predictor)[0])

    def to_natural_parameters(self, predictor: Floats) -> tuple[Floats, ...]:
        return (math.log(self.time_scale.unit) - predictor,)

    def to_working_parameters(self, log_scale: Floats) -> tuple[Floats, ...]:
        return (math.log(self.time_scale.unit) - log_scale,)

    def loglik_derivatives(self, u: Array, events: Array, predictor: Floats) -> Derivatives:
        cumulative = self.cumulative_hazard(u, predictor)
        return Derivatives(events * predictor - cumulative, [events - cumulative], [[cumulative]])


def constant_hazard(rate: float | Array) -> Hazard:
    """Return the exponential `Hazard` with this rate, or with a column of rates for a batch."""
    return Hazard(Exponential(), np.log(np.atleast_1d(rate)))
