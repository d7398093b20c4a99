"""A distribution in which a share never fails: S = cured + (1 - cured) S₀ (Boag, 1949)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from exptests._distributions.base import LOG, LOGIT, Derivatives, Evidence, Extra, Link, PlainFit
from exptests._distributions.location_scale import LogLocationScale, OnLogTime, chain_rule
from exptests._distributions.lognormal import LogNormal
from exptests._distributions.weibull import Weibull
from exptests._types import Array

# Past this z no unit is left to fail, and the plain distribution's derivatives would overflow.
_LAST_Z = 300.0
# There is no plateau if more than this share of those that will fail have yet to. A fit with no
# cured share claims none, and needs only to have seen most units fail.
_MOST_TO_COME, _MOST_IF_NONE_CURED = 0.1, 0.3


def _log_survival(plain: Array, sparing: Any) -> Array:
    """Return log S from log S₀, by whichever form keeps its digits."""
    failed = -np.exp(-sparing) * np.expm1(plain)
    logs = np.log1p(-failed)
    if (late := failed > 0.999).any():
        log_cured = np.log(-np.expm1(-np.maximum(sparing, 0)))
        logs = np.where(late, np.logaddexp(log_cured, plain - sparing), logs)
    return np.asarray(logs)


class Cure(OnLogTime):
    """The last working parameter is the sparing, -log(1 - cured), which may be 0.

    Covariates rescale the time of those that fail, and leave the cured share as it is.
    """

    plain: ClassVar[LogLocationScale]
    parameters: ClassVar[Mapping[str, Link]] = {"shape": LOG, "scale": LOG, "cured": LOGIT}
    log_time_ratio = "-coefficient / shape"
    extra = Extra("a cured share", "a plateau, as if some units never fail", "cured")
    has_own_paper = False
    has_local_maxima = costly = True

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *super().start(u, failures, counts), 0.0

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        return [(-np.inf, np.inf), (0.0, np.inf)]

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        """Start at the plain fit, and where the failures seen are nearly all that will come."""
        (predictor, slope, _), shares = plain.working, np.array([0.15, 0.85, 0.95])
        *quantiles, late = plain.failure_quantiles(shares).T[..., None]
        low, high = map(self.plain.standard_inverse, quantiles)
        wanted = self.plain.standard_inverse(-np.log1p(-shares[:2]))
        factor = np.fmin(np.diff(wanted) / (high - low), 3 + 1 / np.sqrt(late)) * 0.8
        sparing = -np.log(-np.expm1(-late))
        return [plain.working, (wanted[1] + factor * (predictor - high), factor * slope, sparing)]

    def not_identified(self, evidence: Evidence, slope: float, sparing: float) -> str | None:
        to_come = 1 + np.exp(sparing) * np.expm1(-evidence.largest_residual)
        if to_come <= (_MOST_TO_COME if sparing > 0 else _MOST_IF_NONE_CURED):
            return None
        return (
            f"the data end before a plateau. By the fit, {to_come:.0%} of the units that will fail "
            "have yet to, so the cured share rests on the form of the distribution alone. Follow "
            "the units for longer, or use model='spline-1' for the ages observed"
        )

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any, sparing: Any) -> Array:
        plain = self.plain.standard_cumulative_hazard(slope * u + predictor)
        return -_log_survival(-plain, sparing)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Any, slope: Any, sparing: Any
    ) -> Array:
        plain = -np.log1p(np.maximum(np.exp(sparing) * np.expm1(-cumulative), -1))
        z = self.plain.standard_inverse(np.where(sparing == 0, cumulative, plain))
        return np.asarray((z - predictor) / slope)

    def to_natural_parameters(self, predictor: Any, slope: Any, sparing: Any) -> tuple[Any, ...]:
        return *super().to_natural_parameters(predictor, slope), np.log(np.expm1(sparing))

    def to_working_parameters(self, log_shape: Any, log_scale: Any, logit: Any) -> tuple[Any, ...]:
        return *super().to_working_parameters(log_shape, log_scale), np.logaddexp(0, logit)

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, slope: Any, sparing: Any
    ) -> Derivatives:
        z, failed = np.minimum(slope * u + predictor, _LAST_Z), events > 0
        plain, rise, curvature = self.plain.standard_derivatives(z, events)
        value = np.where(failed, plain - sparing, _log_survival(plain * ~failed, sparing))
        # The chance that a unit is one of those that fail, given what was seen of it.
        chance = np.exp(plain - sparing - value)
        by_sparing = np.exp(np.minimum(-sparing - value, 100)) * ~failed - chance
        by_z, rest = chance * rise, 1 + by_sparing
        in_z = value, by_z, chance * curvature - (1 - chance) * by_z * rise
        return chain_rule(in_z, u, slope, (by_sparing, [by_z * rest, by_sparing * rest]))


class WeibullCure(Cure):
    name = "Weibull cure"
    meaning = "cured is the share that never fails; of the others, 63.2% fail by the age of scale"
    plain = Weibull()


class LogNormalCure(Cure):
    name = "log-normal cure"
    meaning = (
        "cured is the share that never fails; for the others, scale is the median life, and shape "
        "is 1 / sigma"
    )
    reciprocals: ClassVar[Mapping[str, str]] = LogNormal.reciprocals
    plain = LogNormal()
