"""The generalised gamma distribution, in Prentice's (1974) form, as in R's flexsurv."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from scipy import special

from exptests._distributions.base import (
    IDENTITY,
    LOG,
    Derivatives,
    FitDiagnostics,
    Floats,
    Link,
    PlainFit,
)
from exptests._distributions.location_scale import OnLogTime, StandardDerivatives, chain_rule
from exptests._distributions.weibull import Weibull
from exptests._numerics.gamma_functions import (
    MAX_Q,
    from_normal_score,
    normal_score,
    signed_root,
)
from exptests._types import Array

# The tail has no closed derivative in Q, so a central difference moves Q by this each way.
_Q_STEP = 3e-4


def _w_per_z(q: Floats) -> Array:
    """Return the ratio of W to z, which gives z about the same spread for every Q."""
    return np.asarray(np.sqrt((1 + q * q) / 2))


def _nonzero(q: Floats) -> Array:
    """Move Q off 0, by so little that the formulas give their limit, the log-normal."""
    return np.where(np.abs(q) < 1e-7, 1e-7, q)


def _stirling_error(k: Array) -> Array:
    """Return log Γ(k) less Stirling's formula, by its series where that would lose digits."""
    exact = special.gammaln(k) - (k - 0.5) * np.log(k) + k - math.log(2 * math.pi) / 2
    series = (1 - (1 - 2 / (7 * k * k)) / (30 * k * k)) / (12 * k)
    return np.asarray(np.where(k > 30, series, exact))


def _standard_derivatives(z: Array, censored: Array, q: Floats) -> StandardDerivatives:
    """Return each observation's log-likelihood, score and information in z."""
    w_per_z, nonzero_q = _w_per_z(q), np.where(q == 0, 1e-50, q)
    w = z * w_per_z
    root, excess = signed_root(q, w), np.expm1(nonzero_q * w)
    constant = np.log(w_per_z / math.sqrt(2 * math.pi)) - _stirling_error(nonzero_q**-2.0)
    value = constant - root * root / 2
    score = excess * (-w_per_z / nonzero_q)
    curvature = (excess + 1) * w_per_z**2
    if censored.any():
        normal_scores = normal_score(q, root, where=censored)
        log_survival = special.log_ndtr(-normal_scores)
        hazard = np.exp(value[censored] - log_survival)
        curvature[censored] = np.where(hazard > 0, hazard * (hazard + score[censored]), 0.0)
        value[censored], score[censored] = log_survival, -hazard
    return value, score, curvature


class GeneralisedGamma(OnLogTime):
    """Log time is mu + x·coef + sigma W, where W = log(Q² G) / Q and G is gamma with shape 1 / Q².

    As Q grows, the distribution nears a limit with a sharp end, and the likelihood may rise for
    ever. So Q is kept within ±5.

    The ancillary parameters are the slope and Q, and z is W rescaled by `_w_per_z`.
    """

    name = "generalised gamma"
    meaning = (
        "log age has location mu and scale sigma; Q = 1 is the Weibull, Q = 0 the log-normal, and "
        "a negative Q has a longer tail still"
    )
    parameters: ClassVar[Mapping[str, Link]] = {"mu": IDENTITY, "sigma": LOG, "Q": IDENTITY}
    location = "mu"
    has_probability_paper = False
    has_local_maxima = costly = True
    plain = Weibull()

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 1.0

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        return [(-np.inf, np.inf), (-MAX_Q, MAX_Q)]

    def starts(self, plain: PlainFit) -> list[tuple[Floats, ...]]:
        """Start at the Weibull fit, at a log-normal, and at Q = -3 and Q = 3."""
        predictor, slope, _ = plain.working
        # A large |Q| gives the density a sharp end, which must start out beyond the failures.
        first, last = np.log(plain.failure_quantiles(np.array([0.0, 1.0]))).T[..., None]
        return [
            plain.working,
            (predictor + 0.5, slope, 0.0),
            (0.7 * (predictor - first) - 0.4, 0.7 * slope, -3.0),
            (predictor - last, slope, 3.0),
        ]

    def not_identified(self, evidence: FitDiagnostics, slope: float, q: float) -> str | None:
        q_error = evidence.standard_errors[1]
        if not q_error < MAX_Q:
            return (
                "the likelihood is flat in Q, as when the data end before most units fail. Use a "
                "model with two parameters, or model='spline-1'"
            )
        if abs(q) < MAX_Q:
            return None
        end, remedy = ("start", "weibull-threshold") if q < 0 else ("end", "spline-1")
        return (
            f"the likelihood still rises at Q = {q:g}, where the search ends, as if the lifetimes "
            f"had a sharp {end}. Try model={remedy!r}"
        )

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats, q: Floats) -> Array:
        w = (slope * u + predictor) * _w_per_z(q)
        normal_scores = np.where(np.isinf(w), w, normal_score(q, signed_root(q, w)))
        return np.asarray(-special.log_ndtr(-normal_scores))

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, slope: Floats, q: Floats
    ) -> Array:
        w = from_normal_score(q, -special.ndtri_exp(-cumulative))
        return np.asarray((w / _w_per_z(q) - predictor) / slope)

    def to_natural_parameters(
        self, predictor: Floats, slope: Floats, q: Floats
    ) -> tuple[Floats, ...]:
        log_shape, mu = super().to_natural_parameters(predictor, slope)
        return mu, -log_shape - np.log(_w_per_z(q)), q

    def to_working_parameters(self, mu: Floats, log_sigma: Floats, q: Floats) -> tuple[Floats, ...]:
        return *super().to_working_parameters(-log_sigma - np.log(_w_per_z(q)), mu), q

    def coefficient_factor(self, slope: Floats, q: Floats) -> Floats:
        return -self.time_scale.spread / slope

    def log_mean(self, predictor: Floats, slope: Floats, q: Floats) -> Array:
        mu, log_sigma, _ = self.to_natural_parameters(predictor, slope, q)
        k, power = _nonzero(q) ** -2, np.exp(log_sigma) / _nonzero(q)
        # The mean is exp(mu) Γ(k + power) / (Γ(k) k^power), here by way of Stirling's formula.
        correction = _stirling_error(k + power) - _stirling_error(k)
        log_moment = (k + power - 0.5) * np.log1p(power / k) - power + correction
        return np.where(k + power > 0, mu + log_moment, np.inf)

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, slope: Floats, q: Floats
    ) -> Derivatives:
        z, censored = slope * u + predictor, events == 0
        in_z = _standard_derivatives(z, censored, q)
        value_up, score_up, _ = _standard_derivatives(z, censored, q + _Q_STEP)
        value_down, score_down, _ = _standard_derivatives(z, censored, q - _Q_STEP)
        q_score = (value_up - value_down) / (2 * _Q_STEP)
        cross_information = (score_down - score_up) / (2 * _Q_STEP)
        q_information = (2 * in_z[0] - value_up - value_down) / _Q_STEP**2
        return chain_rule(in_z, u, slope, (q_score, [cross_information, q_information]))
