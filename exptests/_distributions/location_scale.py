"""The base of distributions whose log time has a fixed form, and is only shifted and scaled."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from exptests._distributions.base import LOG, Derivatives, LifetimeDistribution, Link, LogTime
from exptests._types import Array

# The log density or log survival at z, its derivative in z, and minus its second derivative.
StandardDerivatives = tuple[Array, Array, Array]


@dataclass(frozen=True)
class OnLogTime(LifetimeDistribution):
    """The distribution is that of z = predictor + slope u = shape log(t / scale) + x·coef.

    The slope is the first ancillary parameter, and any others set the form of z's distribution. If
    that form is fixed and has a log-concave density, then the log-likelihood is concave.
    """

    parameters: ClassVar[Mapping[str, Link]] = {"shape": LOG, "scale": LOG}
    accelerated_time = has_own_paper = True

    time_scale: LogTime = field(default_factory=LogTime)

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        # At this slope, a Weibull distribution with this predictor expects the failures seen.
        slope = 4 / max(4.0, np.abs(u).max())
        return math.log(failures.sum() / np.sum(counts * np.exp(slope * u))), slope

    def log_hazard(self, u: Array, *working: Any) -> Array:
        survival = self.cumulative_hazard(u, *working)
        density = self.loglik_derivatives(u, np.ones(survival.shape), *working).value
        return np.asarray(density + np.log(working[1]) + survival)

    def predictor_at(self, u: Array, cumulative: Array, slope: Any, *form: Any) -> Array:
        reached = self.inverse_cumulative_hazard(cumulative, 0.0, slope, *form)
        return np.asarray(slope * (reached - u))

    def to_natural_parameters(self, *working: Any) -> tuple[Any, ...]:
        predictor, slope = working
        shape = slope / self.time_scale.spread
        return np.log(shape), self.time_scale.centre - predictor / shape

    def to_working_parameters(self, *natural: Any) -> tuple[Any, ...]:
        log_shape, log_scale = natural
        shape = np.exp(log_shape)
        return shape * (self.time_scale.centre - log_scale), shape * self.time_scale.spread


def chain_rule(
    in_z: StandardDerivatives, u: Array, slope: Any, *form: tuple[Array, list[Array]]
) -> Derivatives:
    """Turn derivatives in z = predictor + slope u into derivatives in those two parameters.

    ``form`` has the gradient in each further parameter, and its row of the information, from z on.
    """
    (value, first, curvature), zero = in_z, 0 * slope
    cross = curvature * u
    gradient, information = [first, first * u], [[curvature], [cross, cross * u]]
    shared_gradient, shared_information = [zero, 1 / slope], [[zero], [zero, 1 / slope**2]]
    for own, (mixed, *others) in form:
        gradient.append(own)
        information.append([mixed, mixed * u, *others])
        shared_gradient.append(zero)
        shared_information.append([zero] * len(gradient))
    jacobian = Derivatives(np.log(slope), shared_gradient, shared_information)
    return Derivatives(value, gradient, information, jacobian)


class LogLocationScale(OnLogTime):
    """A subclass gives three functions of z, whose density must be log-concave, and its moments."""

    log_time_ratio = "-coefficient / shape"
    concave = True

    @abstractmethod
    def log_moment(self, power: Array) -> Array:
        """Return log E[exp(power z)], or infinity where that mean does not exist."""

    @abstractmethod
    def standard_cumulative_hazard(self, z: Array) -> Array: ...

    @abstractmethod
    def standard_inverse(self, cumulative: Array) -> Array: ...

    @abstractmethod
    def standard_derivatives(self, z: Array, events: Array) -> StandardDerivatives: ...

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any) -> Array:
        return self.standard_cumulative_hazard(slope * u + predictor)

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Any, slope: Any) -> Array:
        return np.asarray((self.standard_inverse(cumulative) - predictor) / slope)

    def log_mean(self, predictor: Any, slope: Any) -> Array:
        log_shape, log_scale = self.to_natural_parameters(predictor, slope)
        return np.asarray(log_scale + self.log_moment(np.exp(-log_shape)))

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, slope: Any
    ) -> Derivatives:
        return chain_rule(self.standard_derivatives(slope * u + predictor, events), u, slope)
