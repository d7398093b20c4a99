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
    Floats,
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
_MIN_GAP_TO_FIRST_FAILURE = 1e-7
# With this many failures, bounds hold their level even with a shape near 1.
_MIN_FAILURES_FOR_ACCURATE_BOUNDS = 200


@dataclass(frozen=True)
class _Threshold(LifetimeDistribution):
    """Time is measured from the mean failure, in units of its distance from the first one.

    So the fit is as well conditioned with a late threshold as with an early one. The last working
    parameter sets the threshold, and the likelihood has a kink wherever that passes an age in the
    data.
    """

    extra = Extra(
        "a threshold", "a late start, as if nothing fails early", "threshold", is_age=True
    )
    proportional_hazards = True
    has_local_maxima = kinked = costly = True

    time_scale: LinearTime = field(default_factory=LinearTime)

    def adapted_to(self, times: Array, failures: Array) -> Self:
        first = times[failures > 0].min()
        after_first = times[(failures > 0) & (times > first)]
        if not after_first.size:
            raise FitError(
                f"The {self.name} model needs failures at two or more different times: use "
                "model='exponential'."
            )
        # On coarse times the threshold can pass the mean, but not the second cell with a failure.
        origin = max(float(np.average(times, weights=failures)), float(after_first.min()))
        return replace(self, time_scale=LinearTime(origin - float(first), origin))

    @property
    def _u_at_zero(self) -> float:
        """The u of time zero."""
        return -self.time_scale.origin / self.time_scale.unit

    def constraint_residual(self, u: Array, cumulative: Array, *working: Any) -> Array:
        # H is 0 at every age before the threshold, so the distance is measured in time instead.
        return np.asarray(u - self.inverse_cumulative_hazard(cumulative, *working))

    def _to_age(self, u: Floats) -> Array:
        """Return the age at u, by a formula that gives exactly 0 at the u of time zero."""
        return np.asarray((u - self._u_at_zero) * self.time_scale.unit)


class ExponentialThreshold(_Threshold):
    """H = exp(predictor) (u - onset), where the onset is the u of the threshold.

    With exact times, its estimate is the first failure.
    """

    name = "exponential threshold"
    meaning = "no unit fails before the threshold, and scale is the mean life after it"
    parameters: ClassVar[Mapping[str, Link]] = {"scale": LOG, "threshold": IDENTITY}
    plain = Exponential()

    @property
    def constants(self) -> Mapping[str, Floats]:
        return self.plain.constants

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        return *self.plain.start(u - self._u_at_zero, failures, counts), self._u_at_zero

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        return [(self._u_at_zero, first_failure)]

    def starts(self, plain: PlainFit) -> list[tuple[Floats, ...]]:
        """Start just before the first failure, at a rate that expects as many failures."""
        predictor = plain.working[0]
        onset = np.minimum(plain.first_failure - 1e-3, -1.0).clip(self._u_at_zero)
        return [(predictor + np.log(self._u_at_zero / onset), onset)]

    def cumulative_hazard(self, u: Array, predictor: Floats, onset: Floats) -> Array:
        return np.asarray(np.exp(predictor) * np.maximum(u - onset, 0))

    def log_hazard(self, u: Array, predictor: Floats, onset: Floats) -> Array:
        return np.where(u >= onset, predictor, -np.inf)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, onset: Floats
    ) -> Array:
        return np.asarray(onset + cumulative * np.exp(-predictor))

    def log_mean(self, predictor: Floats, onset: Floats) -> Array:
        return np.asarray(np.log(self._to_age(onset + np.exp(-predictor))))

    def to_natural_parameters(self, predictor: Floats, onset: Floats) -> tuple[Floats, ...]:
        return math.log(self.time_scale.unit) - predictor, self._to_age(onset)

    def to_working_parameters(self, log_scale: Floats, threshold: Floats) -> tuple[Floats, ...]:
        onset = self.time_scale.standardise(np.asarray(threshold))
        return math.log(self.time_scale.unit) - log_scale, onset

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, onset: Floats
    ) -> Derivatives:
        rate = np.exp(predictor) * (u >= onset)
        cumulative = rate * (u - onset)
        value = np.where(events > 0, self.log_hazard(u, predictor, onset), 0.0) - cumulative
        return Derivatives(value, [events - cumulative, rate], [[cumulative], [-rate, 0 * rate]])


class WeibullThreshold(_Threshold):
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
    no_fit_advice = (
        "its likelihood grows without end as the threshold nears the first failure, as it does "
        "with few failures, or a shape under or near 1: try model='exponential-threshold', or "
        "model='weibull'"
    )

    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        bend = -1 / self._u_at_zero
        stretched = np.log1p(np.maximum(bend * u, 1e-15 - 1)) / bend
        spread = stretched.std() or 1.0
        predictor, slope = self.plain.start(stretched / spread, failures, counts)
        return predictor, slope / spread, bend

    def limits(self, first_failure: Array) -> list[tuple[Floats, Floats]]:
        # The lowest bend puts the threshold at time zero, and the highest at the first failure.
        low = -1 / self._u_at_zero
        high = (1 - _MIN_GAP_TO_FIRST_FAILURE) / np.maximum(-first_failure, 1e-3)
        return [(-np.inf, np.inf), (low, np.maximum(low, high))]

    def bounds_warning(self, n_failures: int, gain: float, slope: float, bend: float) -> str | None:
        if slope >= 2 * bend or n_failures >= _MIN_FAILURES_FOR_ACCURATE_BOUNDS:
            return None
        return (
            f"With a shape under 2 and under {_MIN_FAILURES_FOR_ACCURATE_BOUNDS} failures, the "
            "bounds of a threshold model are approximate: a one-sided 95% bound may miss 10% of "
            "the time."
        )

    def admits(self, first_failure: Array, slope: Floats, bend: Floats) -> Array:
        """Refuse a threshold at the first failure, where the likelihood has a pole."""
        _, max_bend = self.limits(first_failure)[1]
        return np.asarray(bend < max_bend)[:, 0]

    def starts(self, plain: PlainFit) -> list[tuple[Floats, ...]]:
        """Start with the threshold at time zero, and near the first failure."""
        predictor, slope, _ = plain.working
        low, high = self.limits(plain.first_failure)[1]
        return [(predictor, slope, low + share * (high - low)) for share in (0, 0.9)]

    def cumulative_hazard(self, u: Array, predictor: Floats, slope: Floats, bend: Floats) -> Array:
        logs = np.log1p(np.where(u > self._u_at_zero, np.maximum(bend * u, -1), -1))
        return np.asarray(np.exp(predictor + slope / bend * logs))

    def log_hazard(self, u: Array, predictor: Floats, slope: Floats, bend: Floats) -> Array:
        logs = predictor + np.log(slope) + (slope / bend - 1) * np.log1p(bend * u)
        return np.where(bend * u > -1, logs, -np.inf)

    def inverse_cumulative_hazard(
        self, cumulative: Array, predictor: Floats, slope: Floats, bend: Floats
    ) -> Array:
        return np.asarray(np.expm1((np.log(cumulative) - predictor) * (bend / slope)) / bend)

    def log_mean(self, predictor: Floats, slope: Floats, bend: Floats) -> Array:
        log_shape, log_scale, threshold = self.to_natural_parameters(predictor, slope, bend)
        mean_past_threshold = np.exp(log_scale + special.gammaln(1 + np.exp(-log_shape)))
        return np.asarray(np.log(threshold + mean_past_threshold))

    def to_natural_parameters(
        self, predictor: Floats, slope: Floats, bend: Floats
    ) -> tuple[Floats, ...]:
        shape, min_bend = slope / bend, -1 / self._u_at_zero
        threshold = self.time_scale.origin * (1 - min_bend / bend)
        return np.log(shape), np.log(self.time_scale.unit / bend) - predictor / shape, threshold

    def to_working_parameters(
        self, log_shape: Floats, log_scale: Floats, threshold: Floats
    ) -> tuple[Floats, ...]:
        shape, bend = np.exp(log_shape), -1 / self.time_scale.standardise(np.asarray(threshold))
        return shape * (np.log(self.time_scale.unit / bend) - log_scale), shape * bend, bend

    def loglik_derivatives(
        self, u: Array, events: Array, predictor: Floats, slope: Floats, bend: Floats
    ) -> Derivatives:
        past_threshold = bend * u > -1
        u = u * past_threshold
        # log H = predictor + slope v, where v = log(1 + bend u) / bend. The names that begin with
        # d and d2 are first and second derivatives in the bend.
        log_term, d_log_term = np.log1p(bend * u), u / (1 + bend * u)
        v = log_term / bend
        d_v = (d_log_term - v) / bend
        d2_v = (d_log_term * d_log_term + 2 * d_v) / -bend
        z, d_z = predictor + slope * v, slope * d_v
        cumulative = np.exp(z) * past_threshold
        residual = events - cumulative

        value = events * (z - log_term + np.log(slope)) - cumulative
        value = np.where(past_threshold, value, -np.inf)
        value[~past_threshold & (events == 0)] = 0.0
        failure_term = events * d_log_term
        gradient = [residual, residual * v + events / slope, residual * d_z - failure_term]
        predictor_slope, predictor_bend = cumulative * v, cumulative * d_z
        information = [
            [cumulative],
            [predictor_slope, predictor_slope * v + events / slope**2],
            [
                predictor_bend,
                predictor_bend * v - residual * d_v,
                predictor_bend * d_z - residual * slope * d2_v - failure_term * d_log_term,
            ],
        ]
        return Derivatives(value, gradient, information)
