"""Lifetime distributions from the papers' power studies that SciPy lacks.

Each is a ``scipy.stats`` distribution with one shape parameter, ``theta``.

Examples
--------
>>> round(float(lindley(2.0).mean()), 4)
0.6667
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import stats

from exptests._types import Array

__all__ = [
    "cosine_hazard",
    "exponential_geometric",
    "exponential_logarithmic",
    "lindley",
    "linear_failure_rate",
]

# The steps of Newton's method that invert a cumulative hazard with no inverse in closed form.
_N_NEWTON_STEPS = 6


class _FromHazard(stats.rv_continuous, ABC):  # type: ignore[misc]  # SciPy ships no types
    """A distribution given by its hazard h, its cumulative hazard H, and the inverse of H.

    The survival function is exp(-H), and the density is h exp(-H).
    """

    @abstractmethod
    def _hazard(self, x: Array, theta: Array) -> Array: ...

    @abstractmethod
    def _cumulative(self, x: Array, theta: Array) -> Array: ...

    @abstractmethod
    def _inverse(self, cumulative: Array, theta: Array) -> Array: ...

    def _pdf(self, x: Array, theta: Array) -> Array:
        return np.asarray(self._hazard(x, theta) * self._sf(x, theta))

    def _sf(self, x: Array, theta: Array) -> Array:
        return np.asarray(np.exp(-self._cumulative(x, theta)))

    def _cdf(self, x: Array, theta: Array) -> Array:
        return np.asarray(-np.expm1(-self._cumulative(x, theta)))

    def _ppf(self, q: Array, theta: Array) -> Array:
        return self._inverse(-np.log1p(-q), theta)

    def _isf(self, q: Array, theta: Array) -> Array:
        return self._inverse(-np.log(q), theta)


class _LinearFailureRate(_FromHazard):
    def _argcheck(self, theta: Array) -> Array:
        return theta >= 0

    def _hazard(self, x: Array, theta: Array) -> Array:
        return np.asarray(1 + theta * x)

    def _cumulative(self, x: Array, theta: Array) -> Array:
        return np.asarray(x + theta * x * x / 2)

    def _inverse(self, cumulative: Array, theta: Array) -> Array:
        return np.asarray(2 * cumulative / (1 + np.sqrt(1 + 2 * theta * cumulative)))


class _ExponentialGeometric(_FromHazard):
    def _argcheck(self, theta: Array) -> Array:
        return (theta >= 0) & (theta < 1)

    def _hazard(self, x: Array, theta: Array) -> Array:
        return np.asarray(1 / (1 - theta * np.exp(-x)))

    def _cumulative(self, x: Array, theta: Array) -> Array:
        return np.asarray(x + np.log1p(-theta * np.expm1(-x) / (1 - theta)))

    def _inverse(self, cumulative: Array, theta: Array) -> Array:
        return np.asarray(cumulative + np.log1p(theta * np.expm1(-cumulative)))


class _ExponentialLogarithmic(_FromHazard):
    def _argcheck(self, theta: Array) -> Array:
        return (theta > 0) & (theta < 1)

    def _hazard(self, x: Array, theta: Array) -> Array:
        u = np.maximum((1 - theta) * np.exp(-x), 1e-300)
        return np.asarray(u / ((u - 1) * np.log1p(-u)))

    def _cumulative(self, x: Array, theta: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(np.log1p((theta - 1) * np.exp(-x)) / np.log(theta)))

    def _inverse(self, cumulative: Array, theta: Array) -> Array:
        return np.asarray(
            np.log((theta - 1) / np.expm1(np.exp(-cumulative) * np.log(theta))).clip(0)
        )


class _CosineHazard(_FromHazard):
    def _argcheck(self, theta: Array) -> Array:
        return np.asarray(np.abs(theta) <= 1)

    def _hazard(self, x: Array, theta: Array) -> Array:
        return np.asarray(1 + theta * np.cos(6 * x))

    def _cumulative(self, x: Array, theta: Array) -> Array:
        return np.asarray(x + theta * np.sin(6 * x) / 6)

    def _inverse(self, cumulative: Array, theta: Array) -> Array:
        # With E = 6x + shift, M = 6H + shift and e = |θ|, this is Kepler's equation,
        # E - e sin E = M. It is periodic and odd, so M is reduced to [0, π]. There it is convex,
        # so Newton's method from above cannot overshoot, even where the hazard touches 0.
        eccentricity, shift = np.abs(theta), np.pi * (theta > 0)
        turns = np.rint((6 * cumulative + shift) / (2 * np.pi))
        mean_anomaly = 6 * cumulative + shift - 2 * np.pi * turns
        target = np.abs(mean_anomaly)
        angle = np.minimum(np.minimum(target + eccentricity, np.cbrt(12 * target)), np.pi)
        for _ in range(_N_NEWTON_STEPS):
            slope = np.maximum(1 - eccentricity * np.cos(angle), 1e-15)
            angle = angle - (angle - eccentricity * np.sin(angle) - target) / slope
        return np.asarray((np.sign(mean_anomaly) * angle + 2 * np.pi * turns - shift).clip(0) / 6)


class _Lindley(_FromHazard):
    def _hazard(self, x: Array, theta: Array) -> Array:
        return np.asarray(theta**2 * (1 + x) / (1 + theta + theta * x))

    def _cumulative(self, x: Array, theta: Array) -> Array:
        return np.asarray(theta * x - np.log1p(theta * x / (1 + theta)))

    def _inverse(self, cumulative: Array, theta: Array) -> Array:
        # In s = θx the cumulative hazard is convex, so Newton's method converges from above.
        s = np.minimum(cumulative + np.sqrt(2 * cumulative), cumulative * (1 + theta) / theta)
        for _ in range(_N_NEWTON_STEPS):
            excess = s - np.log1p(s / (1 + theta)) - cumulative
            s = s - excess * (1 + theta + s) / (theta + s)
        return np.asarray(s / theta)

    def _rvs(self, theta: Array, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        # θx is Gamma(2) with probability 1 / (1 + θ), and otherwise Gamma(1). Drawing from that
        # mixture is far quicker than inversion.
        is_gamma_2 = random_state.random(size) < 1 / (1 + theta)
        exponentials = random_state.standard_exponential((2, *size))
        return np.asarray((exponentials[0] + is_gamma_2 * exponentials[1]) / theta)


linear_failure_rate = _LinearFailureRate(a=0.0, name="linear_failure_rate")
"""Hazard 1 + θx, for θ ≥ 0."""
exponential_geometric = _ExponentialGeometric(a=0.0, name="exponential_geometric")
"""Density (1 - θ) exp(-x) / (1 - θ exp(-x))², for 0 ≤ θ < 1."""
exponential_logarithmic = _ExponentialLogarithmic(a=0.0, name="exponential_logarithmic")
"""Density u / ((u - 1) log θ) with u = (1 - θ) exp(-x), for 0 < θ < 1."""
cosine_hazard = _CosineHazard(a=0.0, name="cosine_hazard")
"""Hazard 1 + θ cos 6x, for -1 ≤ θ ≤ 1."""
lindley = _Lindley(a=0.0, name="lindley")
"""Density θ² (1 + x) exp(-θx) / (1 + θ), for θ > 0."""
