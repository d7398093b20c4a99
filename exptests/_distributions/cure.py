"""Mixture cure models, in which a share never fails: S = cured + (1 - cured) S₀ (Boag, 1949).

The units that can fail are the *susceptible* ones, and S₀ is their survival function.
"""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from exptests._distributions.base import (
    LOG,
    LOGIT,
    Derivatives,
    Extra,
    FitDiagnostics,
    Floats,
    Link,
    PlainFit,
)
from exptests._distributions.location_scale import LogLocationScale, OnLogTime, chain_rule
from exptests._distributions.lognormal import LogNormal
from exptests._distributions.weibull import Weibull
from exptests._types import Array

# Past this z no susceptible unit is left, and the derivatives of log S₀ would overflow.
_MAX_Z = 300.0
# The data show no plateau if more than this share of the susceptible units have yet to fail.
_MAX_SHARE_YET_TO_FAIL = 0.1
# A fit with no cured share claims no plateau, and needs only to have seen most units fail.
_MAX_SHARE_YET_TO_FAIL_WITHOUT_CURE = 0.3


def _log_survival(log_s0: Array, cure: Floats) -> Array:
    """Return log S from log S₀, by whichever form keeps its digits."""
    cdf = -np.exp(-cure) * np.expm1(log_s0)
    log_survival = np.log1p(-cdf)
    in_upper_tail = cdf > 0.999
    if in_upper_tail.any():
        log_cured = np.log(-np.expm1(-np.maximum(cure, 0)))
        log_survival = np.where(in_upper_tail, np.logaddexp(log_cured, log_s0 - cure), log_survival)
    return np.asarray(log_survival)


class _Cure(OnLogTime):
    """The susceptible units have the `plain` distribution.

    The ancillary parameters are the slope and ``cure`` = -log(1 - cured), which may be 0.
    Covariates rescale the time of the susceptible units, and leave the cured share as it is.
    """

    plain: ClassVar[LogLocationScale]
    parameters: ClassVar[Mapping[str, Link]] = {"shape": LOG, "scale": LOG, "cured": LOGIT}
    log_time_ratio = "-coefficient / shape"
    extra = Extra("a cured share", "a plateau, as if some units never fail", "cured")
    has_probability_paper = False
    has_local_maxima = costly = True

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 0.0

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        return [(-np.inf, np.inf), (0.0, np.inf)]

    def starts(self, plain: PlainFit) -> list[tuple[Floats, ...]]:
        """Start at the fit with no cure, and at one by which nearly all failures have been seen."""
        predictor, slope, _ = plain.working
        levels = np.array([0.15, 0.85, 0.95])
        low, high, late = plain.failure_quantiles(levels).T[..., None]
        # Stretch z so that two quantiles of the failures move towards those of S₀.
        low_z, high_z = self.plain.standard_inverse(low), self.plain.standard_inverse(high)
        target_z = self.plain.standard_inverse(-np.log1p(-levels[:2]))
        stretch = np.fmin(np.diff(target_z) / (high_z - low_z), 3 + 1 / np.sqrt(late)) * 0.8
        # Take as cured the share that outlives the late quantile.
        cure = -np.log(-np.expm1(-late))
        return [
            plain.working,
            (target_z[1] + stretch * (predictor - high_z), stretch * slope, cure),
        ]

    def not_identified(self, evidence: FitDiagnostics, slope: float, cure: float) -> str | None:
        yet_to_fail = 1 + np.exp(cure) * np.expm1(-evidence.largest_residual)
        allowed = _MAX_SHARE_YET_TO_FAIL if cure > 0 else _MAX_SHARE_YET_TO_FAIL_WITHOUT_CURE
        if yet_to_fail <= allowed:
            return None
        return (
            f"the data end before a plateau. By the fit, {yet_to_fail:.0%} of the units that will "
            "fail have yet to, so the cured share rests on the form of the distribution alone. "
            "Follow the units for longer, or use model='spline-1' for the ages observed"
        )

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats, cure: Floats) -> Array:
        of_susceptible = self.plain.standard_cumulative_hazard(slope * u + predictor)
        return -_log_survival(-of_susceptible, cure)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, slope: Floats, cure: Floats
    ) -> Array:
        of_susceptible = -np.log1p(np.maximum(np.exp(cure) * np.expm1(-cumulative), -1))
        z = self.plain.standard_inverse(np.where(cure == 0, cumulative, of_susceptible))
        return np.asarray((z - predictor) / slope)

    def to_natural_parameters(
        self, predictor: Floats, slope: Floats, cure: Floats
    ) -> tuple[Floats, ...]:
        return *super().to_natural_parameters(predictor, slope), np.log(np.expm1(cure))

    def to_working_parameters(
        self, log_shape: Floats, log_scale: Floats, logit: Floats
    ) -> tuple[Floats, ...]:
        return *super().to_working_parameters(log_shape, log_scale), np.logaddexp(0, logit)

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, slope: Floats, cure: Floats
    ) -> Derivatives:
        z, failed = np.minimum(slope * u + predictor, _MAX_Z), events > 0
        # The log-likelihood of a susceptible unit, and its score and information in z.
        loglik, score, curvature = self.plain.standard_derivatives(z, events)
        value = np.where(failed, loglik - cure, _log_survival(loglik * ~failed, cure))
        # The probability that a unit is susceptible, given what was seen of it.
        posterior = np.exp(loglik - cure - value)
        z_score = posterior * score
        z_information = posterior * curvature - (1 - posterior) * z_score * score
        cure_score = np.exp(np.minimum(-cure - value, 100)) * ~failed - posterior
        factor = 1 + cure_score
        cure_information = [z_score * factor, cure_score * factor]
        return chain_rule((value, z_score, z_information), u, slope, (cure_score, cure_information))


class WeibullCure(_Cure):
    name = "Weibull cure"
    meaning = "cured is the share that never fails; of the others, 63.2% fail by the age of scale"
    plain = Weibull()


class LogNormalCure(_Cure):
    name = "log-normal cure"
    meaning = (
        "cured is the share that never fails; for the others, scale is the median life, and shape "
        "is 1 / sigma"
    )
    reciprocals: ClassVar[Mapping[str, str]] = LogNormal.reciprocals
    plain = LogNormal()
