"""The gamma distribution: H = -log Q(shape, exp(x·coef) t / scale), with Q its upper tail."""

import math
from typing import Any

import numpy as np
from scipy import special

from exptests._distributions.base import Derivatives
from exptests._distributions.location_scale import OnLogTime, StandardDerivatives, chain_rule
from exptests._numerics.gamma_functions import GammaTail
from exptests._types import Array

# The tail has no closed derivative in the shape, so the shape is moved by this share each way.
_STEP = 3e-4


def _shape(s: Any) -> Array:
    """Solve s = k / √(1 + k) for the shape k."""
    return np.where(s > 0, s * (s + np.sqrt(s * s + 4)) / 2, np.nan)


class _StandardGamma:
    """The distribution of z = s log(G / k), for one s or for a column of them."""

    def __init__(self, s: Any) -> None:
        self._s, self._k = s, (k := _shape(s))
        self._tail = GammaTail(k)
        self._q_slope, self._q_start = 1 + 1 / k, -np.sqrt(1 + k) * np.log1p(1 / k)

    def cumulative_hazard(self, z: Array) -> Array:
        return self._tail.cumulative(z * self._q_slope + self._q_start)

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray((self._tail.inverse(cumulative) - self._q_start) / self._q_slope)

    def derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        k, s, censored = self._k, self._s, events == 0
        # Stirling's series keeps the digits that a large k would cancel.
        series = np.log(k / (2 * math.pi)) / 2 - 1 / (12 * k)
        constant = np.where(k > 1e3, series, k * np.log(k) - k - special.gammaln(k)) - np.log(s)
        logs = z / s
        excess = np.expm1(logs)
        value, slope, curvature = k * (logs - excess) + constant, excess * (-k / s), excess + 1
        curvature *= k / (s * s)
        if censored.any():
            hazard, rise, bend = self._tail.derivatives(z * self._q_slope + self._q_start, censored)
            pace = np.broadcast_to(self._q_slope, z.shape)[censored]
            value[censored], slope[censored] = -hazard, -rise * pace
            curvature[censored] = bend * pace * pace
        return value, slope, curvature


class Gamma(OnLogTime):
    """The gamma distribution, as that of z = s log(G / k), where s = k / √(1 + k).

    G is a gamma variable of shape k. That z has about the same spread for every k. So s, which is
    the slope of z on log time, plays the part of a Weibull shape, and the fit is as well behaved.
    """

    name = "gamma"
    meaning = "shape times scale is the mean life; a shape over 1 means wear"
    log_time_ratio = "-coefficient"

    def _standard(self, slope: Any) -> _StandardGamma:
        return _StandardGamma(slope / self.time_scale.spread)

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        # With a small shape the density of z ends abruptly, and Newton's steps crawl past that end.
        predictor, slope = super().start(u, failures, counts)
        return min(predictor, -slope * u.max()), slope

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any) -> Array:
        return self._standard(slope).cumulative_hazard(slope * u + predictor)

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Any, slope: Any) -> Array:
        return np.asarray((self._standard(slope).inverse(cumulative) - predictor) / slope)

    def to_natural_parameters(self, predictor: Any, slope: Any) -> tuple[Any, ...]:
        log_s, log_mean = super().to_natural_parameters(predictor, slope)
        log_shape = np.log(_shape(np.exp(log_s)))
        return log_shape, log_mean - log_shape

    def to_working_parameters(self, log_shape: Any, log_scale: Any) -> tuple[Any, ...]:
        log_s = log_shape - np.logaddexp(0, log_shape) / 2
        return super().to_working_parameters(log_s, log_scale + log_shape)

    def log_mean(self, predictor: Any, slope: Any) -> Array:
        return np.asarray(super().to_natural_parameters(predictor, slope)[1])

    def coefficient_factor(self, slope: Any) -> Any:
        return self.time_scale.spread / slope

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, slope: Any
    ) -> Derivatives:
        z, step = slope * u + predictor, _STEP * slope
        own, up, down = (self._standard(slope + h).derivatives(z, events) for h in (0, step, -step))
        found = chain_rule(own, u, slope)
        # Add, in place, what the slope does to the distribution of z.
        by_slope, (cross, curvature) = found.gradient[1], found.information[1]
        mixed = (up[1] - down[1]) / (2 * step)
        by_slope += (up[0] - down[0]) / (2 * step)
        cross -= mixed
        curvature -= 2 * mixed * u + (up[0] - 2 * own[0] + down[0]) / step**2
        return found
