"""Distributions that start at a threshold, before which no unit fails.

Covariates multiply the hazard, and all units share the threshold.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from exptests._distributions.base import (
    IDENTITY,
    LOG,
    Derivatives,
    Extra,
    LifetimeDistribution,
    LinearTime,
    Link,
    PlainFit,
)
from exptests._distributions.exponential import Exponential
from exptests._distributions.weibull import Weibull
from exptests._exceptions import FitError
from exptests._types import Array

# The nearest that a Weibull threshold comes to the first failure, in units of about the mean life.
_NEAREST = 1e-7
# From so many failures, bounds hold their level even with a shape near 1.
_ENOUGH_FAILURES = 200


@dataclass(frozen=True)
class Threshold(LifetimeDistribution):
    """Time is measured from the mean failure, in units of its distance from the first one.

    So the fit is as well conditioned with a late threshold as with an early one. The last working
    parameter sets the threshold, and the likelihood has a kink wherever that passes an age in the
    data.
    """

    extra = Extra(
        "a threshold", "a late start, as if nothing fails early", "threshold", is_age=True
    )
    proportional_hazards = has_local_maxima = kinked = costly = True

    time_scale: LinearTime = field(default_factory=LinearTime)

    def adapted_to(self, times: Array, failures: Array) -> Self:
        first = times[failures > 0].min()
        if not (later := times[(failures > 0) & (times > first)]).size:
            raise FitError(
                f"The {self.name} model needs failures at two or more different times: use "
                "model='exponential'."
            )
        # On coarse times the threshold can pass the mean, but not the second cell with a failure.
        origin = max(float(np.average(times, weights=failures)), float(later.min()))
        return replace(self, time_scale=LinearTime(origin - float(first), origin))

    @property
    def _birth(self) -> float:
        """The u of time zero."""
        return -self.time_scale.origin / self.time_scale.unit

    def miss(self, u: Array, cumulative: Array, *working: Any) -> Array:
        # Before the threshold H is 0, and does not tell how far off it is.
        return np.asarray(u - self.inverse_cumulative_hazard(cumulative, *working))

    def _age(self, u: Array) -> Array:
        """Return the threshold in the user's unit, so that one of 0 is exactly that."""
        return np.asarray((u - self._birth) * self.time_scale.unit)


class ExponentialThreshold(Threshold):
    """H = exp(predictor) (u - onset). With exact times, the onset is the first failure."""

    name = "exponential threshold"
    meaning = "no unit fails before the threshold, and scale is the mean life after it"
    parameters: ClassVar[Mapping[str, Link]] = {"scale": LOG, "threshold": IDENTITY}
    plain = Exponential()

    @property
    def constants(self) -> Mapping[str, Any]:
        return self.plain.constants

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *self.plain.start(u - self._birth, failures, counts), self._birth

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        return [(self._birth, first_failure)]

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        """Start at the plain fit, and near the first failure, with as many failures expected."""
        predictor, onset = plain.working[0], np.minimum(plain.first_failure - 1e-3, -1.0)
        onset = onset.clip(self._birth)
        return [(predictor + np.log(self._birth / onset), onset)]

    def cumulative_hazard(self, u: Array, predictor: Any, onset: Any) -> Array:
        return np.asarray(np.exp(predictor) * np.maximum(u - onset, 0))

    def log_hazard(self, u: Array, predictor: Any, onset: Any) -> Array:
        return np.where(u >= onset, predictor, -np.inf)

    def inverse_cumulative_hazard(self, cumulative: Array, predictor: Any, onset: Any) -> Array:
        return np.asarray(onset + cumulative * np.exp(-predictor))

    def log_mean(self, predictor: Any, onset: Any) -> Array:
        return np.asarray(np.log(self._age(onset + np.exp(-predictor))))

    def to_natural_parameters(self, predictor: Any, onset: Any) -> tuple[Any, ...]:
        return math.log(self.time_scale.unit) - predictor, self._age(onset)

    def to_working_parameters(self, log_scale: Any, threshold: Any) -> tuple[Any, ...]:
        return math.log(self.time_scale.unit) - log_scale, self.time_scale.standardise(threshold)

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, onset: Any
    ) -> Derivatives:
        rate = np.exp(predictor) * (u >= onset)
        cumulative = rate * (u - onset)
        value = np.where(events > 0, self.log_hazard(u, predictor, onset), 0.0) - cumulative
        return Derivatives(value, [events - cumulative, rate], [[cumulative], [-rate, 0 * rate]])


class WeibullThreshold(Threshold):
    """log H = predictor + slope log(1 + bend u) / bend, and so the threshold is at u = -1 / bend.

    This is the form of the generalised extreme-value distribution. The predictor and the slope
    describe the middle of the data, and hardly move with the threshold, as shape and scale do.
    """

    name = "Weibull threshold"
    meaning = (
        "no unit fails before the threshold, and 63.2% fail within scale of it; a shape over 1 "
        "means wear"
    )
    parameters: ClassVar[Mapping[str, Link]] = {"shape": LOG, "scale": LOG, "threshold": IDENTITY}
    plain = Weibull()
    no_fit = (
        "its likelihood grows without end as the threshold nears the first failure, as it does "
        "with few failures, or a shape under or near 1: try model='exponential-threshold', or "
        "model='weibull'"
    )

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        bend = -1 / self._birth
        stretched = np.log1p(np.maximum(bend * u, 1e-15 - 1)) / bend
        spread = stretched.std() or 1.0
        predictor, slope = self.plain.start(stretched / spread, failures, counts)
        return predictor, slope / spread, bend

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        least, most = -1 / self._birth, (1 - _NEAREST) / np.maximum(-first_failure, 1e-3)
        return [(-np.inf, np.inf), (least, np.maximum(least, most))]

    def rough_bounds(self, n_failures: int, gain: float, slope: float, bend: float) -> str | None:
        if slope >= 2 * bend or n_failures >= _ENOUGH_FAILURES:
            return None
        return (
            f"With a shape under 2 and under {_ENOUGH_FAILURES} failures, the bounds of a "
            "threshold model are approximate: a one-sided 95% bound may miss 10% of the time."
        )

    def admits(self, first_failure: Array, slope: Any, bend: Any) -> Array:
        return np.asarray(bend < self.limits(first_failure)[1][1])[:, 0]

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        predictor, slope, _ = plain.working
        least, most = self.limits(plain.first_failure)[1]
        return [(predictor, slope, least + share * (most - least)) for share in (0, 0.9)]

    def cumulative_hazard(self, u: Array, predictor: Any, slope: Any, bend: Any) -> Array:
        logs = np.log1p(np.where(u > self._birth, np.maximum(bend * u, -1), -1))
        return np.asarray(np.exp(predictor + slope / bend * logs))

    def log_hazard(self, u: Array, predictor: Any, slope: Any, bend: Any) -> Array:
        logs = predictor + np.log(slope) + (slope / bend - 1) * np.log1p(bend * u)
        return np.where(bend * u > -1, logs, -np.inf)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Any, slope: Any, bend: Any
    ) -> Array:
        return np.asarray(np.expm1((np.log(cumulative) - predictor) * (bend / slope)) / bend)

    def log_mean(self, predictor: Any, slope: Any, bend: Any) -> Array:
        log_shape, log_scale, threshold = self.to_natural_parameters(predictor, slope, bend)
        after = np.exp(log_scale + special.gammaln(1 + np.exp(-log_shape)))
        return np.asarray(np.log(threshold + after))

    def to_natural_parameters(self, predictor: Any, slope: Any, bend: Any) -> tuple[Any, ...]:
        shape, threshold = slope / bend, self.time_scale.origin * (1 - (-1 / self._birth) / bend)
        return np.log(shape), np.log(self.time_scale.unit / bend) - predictor / shape, threshold

    def to_working_parameters(
        self, log_shape: Any, log_scale: Any, threshold: Any
    ) -> tuple[Any, ...]:
        shape, bend = np.exp(log_shape), -1 / self.time_scale.standardise(threshold)
        return shape * (np.log(self.time_scale.unit / bend) - log_scale), shape * bend, bend

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Any, slope: Any, bend: Any
    ) -> Derivatives:
        begun = bend * u > -1
        u = u * begun
        logs, by_logs = np.log1p(bend * u), u / (1 + bend * u)
        stretched = logs / bend
        by_bend = (by_logs - stretched) / bend
        twice_by_bend = (by_logs * by_logs + 2 * by_bend) / -bend
        z = predictor + slope * stretched
        cumulative = np.exp(z) * begun
        residual, moved = events - cumulative, slope * by_bend
        value = np.where(begun, events * (z - logs + np.log(slope)) - cumulative, -np.inf)
        value[~begun & (events == 0)] = 0.0
        of_slope, of_bend, own = cumulative * stretched, cumulative * moved, events * by_logs
        information = [
            [cumulative],
            [of_slope, of_slope * stretched + events / slope**2],
            [
                of_bend,
                of_bend * stretched - residual * by_bend,
                of_bend * moved - residual * slope * twice_by_bend - own * by_logs,
            ],
        ]
        gradient = [residual, residual * stretched + events / slope, residual * moved - own]
        return Derivatives(value, gradient, information)
