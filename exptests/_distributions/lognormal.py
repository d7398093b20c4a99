"""The log-normal distribution: H = -log Φ(-z), with z = shape log(t / scale) + x·coef."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from exptests._distributions.location_scale import LogLocationScale, StandardDerivatives
from exptests._types import Array


class LogNormal(LogLocationScale):
    """The variable z has the standard normal distribution."""

    name = "log-normal"
    meaning = "scale is the median life, and shape is 1 / sigma"
    reciprocals: ClassVar[Mapping[str, str]] = {"shape": "sigma"}

    def standard_cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(-special.log_ndtr(-z))

    def standard_inverse(self, cumulative: Array) -> Array:
        return np.asarray(-special.ndtri_exp(-cumulative))

    def standard_derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        value, score, curvature = -0.5 * (z * z + math.log(2 * math.pi)), -z, np.ones_like(z)
        censored = events == 0
        censored_z = z[censored]
        log_survival = special.log_ndtr(-censored_z)
        hazard = np.exp(value[censored] - log_survival)
        value[censored], score[censored] = log_survival, -hazard
        curvature[censored] = hazard * (hazard - censored_z)
        return value, score, curvature

    def log_moment(self, power: Array) -> Array:
        return np.asarray(power**2 / 2)
