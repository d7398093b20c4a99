"""The gamma distribution: H = -log Q(shape, exp(x·coef) t / scale), with Q its upper tail."""

import math

import numpy as np
from scipy import special

from exptests._distributions.base import Derivatives, Floats
from exptests._distributions.location_scale import OnLogTime, StandardDerivatives, chain_rule
from exptests._numerics.gamma_functions import GammaTail
from exptests._types import Array

# The tail has no closed derivative in the shape, so a central difference moves the slope by this
# share of itself each way.
_RELATIVE_STEP = 3e-4


def _gamma_shape(s: Floats) -> Array:
    """Solve s = k / √(1 + k) for the shape k."""
    return np.where(s > 0, s * (s + np.sqrt(s * s + 4)) / 2, np.nan)


class _StandardGamma:
    """The distribution of z = s log(G / k), for one s or for a column of them."""

    def __init__(self, s: Floats) -> None:
        k = _gamma_shape(s)
        self._s, self._k, self._tail = s, k, GammaTail(k)
        # The argument q of `GammaTail` is linear in z.
        self._q_slope, self._q_intercept = 1 + 1 / k, -np.sqrt(1 + k) * np.log1p(1 / k)

    def cumulative_hazard(self, z: Array) -> Array:
        return self._tail.cumulative(z * self._q_slope + self._q_intercept)

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray((self._tail.inverse(cumulative) - self._q_intercept) / self._q_slope)

    def derivatives(self, z: Array, events: Array) -> StandardDerivatives:
        """Return each observation's log-likelihood, score and information in z."""
        k, s, censored = self._k, self._s, events == 0
        # Stirling's series keeps the digits that a large k would cancel.
        series = np.log(k / (2 * math.pi)) / 2 - 1 / (12 * k)
        constant = np.where(k > 1e3, series, k * np.log(k) - k - special.gammaln(k)) - np.log(s)
        log_ratio = z / s
        excess = np.expm1(log_ratio)  # G / k - 1
        value = k * (log_ratio - excess) + constant
        score = excess * (-k / s)
        curvature = excess + 1
        curvature *= k / (s * s)
        if censored.any():
            q = z * self._q_slope + self._q_intercept
            cumulative, first, second = self._tail.derivatives(q, censored)
            q_slope = np.broadcast_to(self._q_slope, z.shape)[censored]
            value[censored], score[censored] = -cumulative, -first * q_slope
            curvature[censored] = second * q_slope * q_slope
        return value, score, curvature


class Gamma(OnLogTime):
    """The gamma distribution, as that of z = s log(G / k), where s = k / √(1 + k).

    G is a gamma variable of shape k. That z has about the same spread for every k. So s, which is
    the slope of z on log time, plays the part of a Weibull shape, and the fit is as well behaved.
    """

    name = "gamma"
    meaning = "shape times scale is the mean life; a shape over 1 means wear"
    log_time_ratio = "-coefficient"

    def _standard(self, slope: Floats) -> _StandardGamma:
        return _StandardGamma(slope / self.time_scale.spread)

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        # With a small shape the density of z ends abruptly, and Newton's steps crawl past that end.
        predictor, slope = super().start(u, failures, counts)
        return min(predictor, -slope * u.max()), slope

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats) -> Array:
        return self._standard(slope).cumulative_hazard(slope * u + predictor)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, slope: Floats
    ) -> Array:
        return np.asarray((self._standard(slope).inverse(cumulative) - predictor) / slope)

    def to_natural_parameters(self, predictor: Floats, slope: Floats) -> tuple[Floats, ...]:
        log_s, log_mean = super().to_natural_parameters(predictor, slope)
        log_shape = np.log(_gamma_shape(np.exp(log_s)))
        return log_shape, log_mean - log_shape

    def to_working_parameters(self, log_shape: Floats, log_scale: Floats) -> tuple[Floats, ...]:
        log_s = log_shape - np.logaddexp(0, log_shape) / 2
        return super().to_working_parameters(log_s, log_scale + log_shape)

    def log_mean(self, predictor: Floats, slope: Floats) -> Array:
        return np.asarray(super().to_natural_parameters(predictor, slope)[1])

    def coefficient_factor(self, slope: Floats) -> Floats:
        return self.time_scale.spread / slope

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, slope: Floats
    ) -> Derivatives:
        z, step = slope * u + predictor, _RELATIVE_STEP * slope
        in_z = self._standard(slope).derivatives(z, events)
        value_up, score_up, _ = self._standard(slope + step).derivatives(z, events)
        value_down, score_down, _ = self._standard(slope - step).derivatives(z, events)
        derivatives = chain_rule(in_z, u, slope)
        # The slope also sets the distribution of z. Add the derivatives of that effect in place.
        slope_score = derivatives.gradient[1]
        cross_information, slope_information = derivatives.information[1]
        mixed = (score_up - score_down) / (2 * step)
        slope_score += (value_up - value_down) / (2 * step)
        cross_information -= mixed
        slope_information -= 2 * mixed * u + (value_up - 2 * in_z[0] + value_down) / step**2
        return derivatives
