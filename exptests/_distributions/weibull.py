"""The Weibull distribution: H = exp(z), with z = shape log(t / scale) + x·coef."""

import numpy as np
from scipy import special

from exptests._distributions.location_scale import LogLocationScale, StandardDerivatives
from exptests._types import Array


class Weibull(LogLocationScale):
    """The variable z has the smallest extreme value distribution."""

    name = "Weibull"
    meaning = "63.2% fail by the age of scale; a shape over 1 means wear"
    proportional_hazards = True

    def standard_cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def standard_inverse(self, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative))

    def standard_derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        cumulative = np.exp(z)
        return events * z - cumulative, events - cumulative, cumulative

    def log_moment(self, power: Array) -> Array:
        return np.asarray(special.gammaln(1 + power))
