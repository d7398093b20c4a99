"""The log-logistic distribution: H = log(1 + exp(z)), with z = shape log(t / scale) + x·coef."""

import numpy as np
from scipy import special

from exptests._distributions.location_scale import LogLocationScale, StandardDerivatives
from exptests._types import Array


class LogLogistic(LogLocationScale):
    """The variable z has the standard logistic distribution."""

    name = "log-logistic"
    meaning = "scale is the median life"

    def standard_cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(-special.log_expit(-z))

    def standard_inverse(self, cumulative: Array) -> Array:
        return np.asarray(cumulative + np.log(-np.expm1(-cumulative)))

    def standard_derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        odds = np.exp(z)
        # The density is odds / (1 + odds)², and the survival is 1 / (1 + odds).
        cdf, exponent = odds / (1 + odds), 1.0 + events
        value = events * z - exponent * np.log(1 + odds)
        return value, events - exponent * cdf, exponent * cdf * (1 - cdf)

    def log_moment(self, power: Array) -> Array:
        return np.where(power < 1, -np.log(np.sinc(np.minimum(power, 1))), np.inf)
