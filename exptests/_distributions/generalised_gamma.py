"""The generalised gamma distribution, in Prentice's (1974) form, as in R's flexsurv."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from scipy import special

from exptests._distributions.base import IDENTITY, LOG, Derivatives, Evidence, Link, PlainFit
from exptests._distributions.location_scale import OnLogTime, StandardDerivatives, chain_rule
from exptests._distributions.weibull import Weibull
from exptests._numerics.gamma_functions import (
    LARGEST_Q,
    from_normal_score,
    normal_score,
    signed_root,
)
from exptests._types import Array

# The tail has no closed derivative in Q, so Q is moved by this much each way.
_STEP = 3e-4


def _spread(q: Any) -> Array:
    """Return the ratio of W to z, which gives z about the same spread for every Q."""
    return np.asarray(np.sqrt((1 + q * q) / 2))


def _nonzero(q: Any) -> Array:
    """Move Q off 0, by so little that the formulas give their limit, the log-normal."""
    return np.where(np.abs(q) < 1e-7, 1e-7, q)


def _stirling_error(k: Array) -> Array:
    """Return log Γ(k) less Stirling's formula, by its series where that would lose digits."""
    exact = special.gammaln(k) - (k - 0.5) * np.log(k) + k - math.log(2 * math.pi) / 2
    series = (1 - (1 - 2 / (7 * k * k)) / (30 * k * k)) / (12 * k)
    return np.asarray(np.where(k > 30, series, exact))


def _in_z(z: Array, censored: Array, q: Any) -> StandardDerivatives:
    spread, own = _spread(q), np.where(q == 0, 1e-50, q)
    root, excess = signed_root(q, w := z * spread), np.expm1(own * w)
    constant = np.log(spread / math.sqrt(2 * math.pi)) - _stirling_error(own**-2.0)
    value, slope = constant - root * root / 2, excess * (-spread / own)
    curvature = (excess + 1) * spread**2
    if censored.any():
        scores = normal_score(np.broadcast_to(q, z.shape)[censored], root[censored])
        log_survival = special.log_ndtr(-scores)
        hazard = np.exp(value[censored] - log_survival)
        curvature[censored] = np.where(hazard > 0, hazard * (hazard + slope[censored]), 0.0)
        value[censored], slope[censored] = log_survival, -hazard
    return value, slope, curvature


class GeneralisedGamma(OnLogTime):
    """Log time is mu + x·coef + sigma W, where W = log(Q² G) / Q and G is gamma with shape 1 / Q².

    As Q grows, the distribution nears a limit with a sharp end, and the likelihood may rise for
    ever. So Q is kept within ±5.
    """

    name = "generalised gamma"
    meaning = (
        "log age has location mu and scale sigma; Q = 1 is the Weibull, Q = 0 the log-normal, and "
        "a negative Q has a longer tail still"
    )
    parameters: ClassVar[Mapping[str, Link]] = {"mu": IDENTITY, "sigma": LOG, "Q": IDENTITY}
    location = "mu"
    has_own_paper = False
    has_local_maxima = costly = True
    plain = Weibull()

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 1.0

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        return [(-np.inf, np.inf), (-LARGEST_Q, LARGEST_Q)]

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        predictor, slope, _ = plain.working
        # A large Q has a sharp end, which must start out beyond the data.
        first, last = np.log(plain.failure_quantiles(np.array([0.0, 1.0]))).T[..., None]
        return [
            plain.working,
            (predictor + 0.5, slope, 0.0),
            (0.7 * (predictor - first) - 0.4, 0.7 * slope, -3.0),
            (predictor - last, slope, 3.0),
        ]

    def not_identified(self, evidence: Evidence, slope: float, q: float) -> str | None:
        if not evidence.errors[1] < LARGEST_Q:
            return (
                "the likelihood is flat in Q, as when the data end before most units fail. Use a "
                "model with two parameters, or model='spline-1'"
            )
        if abs(q) < LARGEST_Q:
            return None
        end, other = ("start", "weibull-threshold") if q < 0 else ("end", "spline-1")
        return (
            f"the likelihood still rises at Q = {q:g}, where the search ends, as if the lifetimes "
            f"had a sharp {end}. Try model={other!r}"
        )

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any, q: Any) -> Array:
        w = (slope * u + predictor) * _spread(q)
        scores = np.where(np.isinf(w), w, normal_score(q, signed_root(q, w)))
        return np.asarray(-special.log_ndtr(-scores))

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Any, slope: Any, q: Any
    ) -> Array:
        w = from_normal_score(q, -special.ndtri_exp(-cumulative))
        return np.asarray((w / _spread(q) - predictor) / slope)

    def to_natural_parameters(self, predictor: Any, slope: Any, q: Any) -> tuple[Any, ...]:
        log_shape, mu = super().to_natural_parameters(predictor, slope)
        return mu, -log_shape - np.log(_spread(q)), q

    def to_working_parameters(self, mu: Any, log_sigma: Any, q: Any) -> tuple[Any, ...]:
        return *super().to_working_parameters(-log_sigma - np.log(_spread(q)), mu), q

    def coefficient_factor(self, slope: Any, q: Any) -> Any:
        return -self.time_scale.spread / slope

    def log_mean(self, predictor: Any, slope: Any, q: Any) -> Array:
        mu, log_sigma, _ = self.to_natural_parameters(predictor, slope, q)
        k, power = _nonzero(q) ** -2, np.exp(log_sigma) / _nonzero(q)
        errors = _stirling_error(k + power) - _stirling_error(k)
        logs = (k + power - 0.5) * np.log1p(power / k) - power + errors
        return np.where(k + power > 0, mu + logs, np.inf)

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, slope: Any, q: Any
    ) -> Derivatives:
        z, censored = slope * u + predictor, events == 0
        own, up, down = (_in_z(z, censored, q + step) for step in (0, _STEP, -_STEP))
        mixed, curvature = (
            (down[1] - up[1]) / (2 * _STEP),
            (2 * own[0] - up[0] - down[0]) / _STEP**2,
        )
        return chain_rule(own, u, slope, ((up[0] - down[0]) / (2 * _STEP), [mixed, curvature]))
