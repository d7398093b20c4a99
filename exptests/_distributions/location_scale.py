"""The bases of the accelerated failure time families, in which log time is shifted and scaled.

Each is the distribution of a *standard* variable z, which is linear in log time. `OnLogTime` lets
the distribution of z have parameters of its own, and `LogLocationScale` fixes it.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from exptests._distributions.base import (
    LOG,
    Derivatives,
    Floats,
    LifetimeDistribution,
    Link,
    LogTime,
)
from exptests._types import Array

# An observation's log-likelihood at z, its score in z, and its information in z. The first is the
# log density of z for a failure, and the log survival otherwise.
StandardDerivatives = tuple[Array, Array, Array]


@dataclass(frozen=True)
class OnLogTime(LifetimeDistribution):
    """A family in the variable z = predictor + slope u = shape log(t / scale) + x·coef.

    The slope is the first ancillary parameter, and any others set the form of z's distribution. If
    that form is fixed and has a log-concave density, then the log-likelihood is concave.
    """

    parameters: ClassVar[Mapping[str, Link]] = {"shape": LOG, "scale": LOG}
    accelerated_time = True
    has_probability_paper = True

    time_scale: LogTime = field(default_factory=LogTime)

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        # The predictor is the Weibull's maximum likelihood estimate, given this slope.
        slope = 4 / max(4.0, np.abs(u).max())
        return math.log(failures.sum() / np.sum(counts * np.exp(slope * u))), slope

    def log_hazard(self, u: Array, *working: Any) -> Array:
        cumulative = self.cumulative_hazard(u, *working)
        log_density_of_z = self.loglik_derivatives(u, np.ones(cumulative.shape), *working).value
        slope = working[1]
        return np.asarray(log_density_of_z + np.log(slope) + cumulative)

    def predictor_at(self, u: Array, cumulative: Array, slope: Floats, *form: Floats) -> Array:
        baseline_u = self.inverse_cumulative_hazard(cumulative, 0.0, slope, *form)
        return np.asarray(slope * (baseline_u - u))

    def to_natural_parameters(self, *working: Any) -> tuple[Floats, ...]:
        predictor, slope = working
        shape = slope / self.time_scale.spread
        return np.log(shape), self.time_scale.centre - predictor / shape

    def to_working_parameters(self, *natural: Any) -> tuple[Floats, ...]:
        log_shape, log_scale = natural
        shape = np.exp(log_shape)
        return shape * (self.time_scale.centre - log_scale), shape * self.time_scale.spread


def chain_rule(
    in_z: StandardDerivatives, u: Array, slope: Floats, *form: tuple[Array, list[Array]]
) -> Derivatives:
    """Turn derivatives in z = predictor + slope u into derivatives in the working parameters.

    ``form`` has a pair for each parameter after the slope: its score, and its row of the
    information. That row has the entry with z, and then those with each such parameter up to
    itself. The term log(slope), by which the densities of u and z differ, goes in ``per_failure``.
    """
    value, score, curvature = in_z
    cross = curvature * u
    gradient, information = [score, score * u], [[curvature], [cross, cross * u]]
    slope = np.asarray(slope)
    zero = 0 * slope
    shared_gradient, shared_information = [zero, 1 / slope], [[zero], [zero, 1 / slope**2]]
    for form_score, (with_z, *with_form) in form:
        gradient.append(form_score)
        information.append([with_z, with_z * u, *with_form])
        shared_gradient.append(zero)
        shared_information.append([zero] * len(gradient))
    log_jacobian = Derivatives(np.log(slope), shared_gradient, shared_information)
    return Derivatives(value, gradient, information, log_jacobian)


class LogLocationScale(OnLogTime):
    """A family in which z has a fixed distribution, whose density must be log-concave."""

    log_time_ratio = "-coefficient / shape"
    concave = True

    @abstractmethod
    def standard_cumulative_hazard(self, z: Array) -> Array:
        """Return the cumulative hazard of z."""

    @abstractmethod
    def standard_inverse(self, cumulative: Array) -> Array:
        """Return the z at which the cumulative hazard has this value."""

    @abstractmethod
    def standard_derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        """Return each observation's log-likelihood, score and information in z."""

    @abstractmethod
    def log_moment(self, power: Array) -> Array:
        """Return log E[exp(power z)], or infinity where that mean does not exist."""

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats) -> Array:
        return self.standard_cumulative_hazard(slope * u + predictor)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, slope: Floats
    ) -> Array:
        return np.asarray((self.standard_inverse(cumulative) - predictor) / slope)

    def log_mean(self, predictor: Floats, slope: Floats) -> Array:
        log_shape, log_scale = self.to_natural_parameters(predictor, slope)
        return np.asarray(log_scale + self.log_moment(np.exp(-log_shape)))

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, slope: Floats
    ) -> Derivatives:
        return chain_rule(self.standard_derivatives(slope * u + predictor, events), u, slope)
