"""The parametric models, as laws of z = shape log(t / scale) + x·coef.

Each has a log-concave density. That makes the log-likelihood concave, unless there is delayed entry
or, as for the gamma, the law of z depends on the shape.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from exptests._data.sample import Sample, failed
from exptests._numerics.incomplete_gamma import GammaTail
from exptests._types import Array

Terms = tuple[Array, Array, Array]
# The share by which a shape is moved, to find how the law of z depends on it.
NUDGE = 3e-4


class Baseline(ABC):
    name: str
    # What its shape and scale are, to a user.
    meaning: str
    free_shape = True
    # Whether covariates multiply the hazard, as well as the time.
    proportional = False
    # If not, the three functions of z are those of `at`.
    fixed_law = True

    def at(self, shape: float | Array) -> "Baseline":
        """The law of z at this shape, or at a column of them."""
        return self

    def drift(self, shape: float | Array, value: Callable[["Baseline"], Array]) -> Array | float:
        """The derivative in the log shape of something that depends on the law of z."""
        if self.fixed_law:
            return 0.0
        up, down = (value(self.at(shape * (1 + step))) for step in (NUDGE, -NUDGE))
        return np.asarray((up - down) / (2 * NUDGE))

    def usual(self, parameters: Array) -> tuple[Array, Array]:
        """The coefficients, shape and log scale as users know them, and their Jacobian."""
        return parameters, np.eye(parameters.size)

    def hazard(self, shape: float, log_scales: Array) -> "ParametricHazard":
        """From the shape, and each unit's scale, as users know them."""
        return ParametricHazard(self, shape, -shape * log_scales)

    @abstractmethod
    def cumulative(self, z: Array) -> Array: ...

    @abstractmethod
    def inverse(self, cumulative: Array) -> Array: ...

    @abstractmethod
    def terms(self, z: Array, events: Array) -> Terms:
        """The log density or log survival at z, its derivative, and minus its second."""


class Weibull(Baseline):
    name = "Weibull"
    meaning = "63.2% fail by the age of scale; a shape over 1 means wear"
    proportional = True

    def cumulative(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative))

    def terms(self, z: Array, events: Array) -> Terms:
        cumulative = np.exp(z)
        return events * z - cumulative, events - cumulative, cumulative


class Exponential(Weibull):
    name = "exponential"
    meaning = "scale is the mean life (MTBF)"
    free_shape = False


class LogLogistic(Baseline):
    name = "log-logistic"
    meaning = "scale is the median life"

    def cumulative(self, z: Array) -> Array:
        return np.asarray(-special.log_expit(-z))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(cumulative + np.log(-np.expm1(-cumulative)))

    def terms(self, z: Array, events: Array) -> Terms:
        odds = np.exp(z)
        share, count = odds / (1 + odds), 1.0 + events
        value = events * z - count * np.log(1 + odds)
        return value, events - count * share, count * share * (1 - share)


class LogNormal(Baseline):
    name = "log-normal"
    meaning = "scale is the median life, and shape is 1 / sigma"

    def cumulative(self, z: Array) -> Array:
        return np.asarray(-special.log_ndtr(-z))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(-special.ndtri_exp(-cumulative))

    def terms(self, z: Array, events: Array) -> Terms:
        value, slope, curvature = -0.5 * (z * z + math.log(2 * math.pi)), -z, np.ones_like(z)
        censored = events == 0
        tail = z[censored]
        log_survival = special.log_ndtr(-tail)
        hazard = np.exp(value[censored] - log_survival)
        value[censored], slope[censored] = log_survival, -hazard
        curvature[censored] = hazard * (hazard - tail)
        return value, slope, curvature


class Gamma(Baseline):
    """With G a gamma variable of shape k, z = s log(G / k), where s = k / √(1 + k).

    That z has about the same spread for every k, so s serves as the shape of the other models
    does, and the fit is as well behaved as theirs.
    """

    name = "gamma"
    meaning = "shape times scale is the mean life; a shape over 1 means wear"
    fixed_law = False

    def __init__(self, shape: float | Array = 1.0) -> None:
        self._s = s = np.asarray(shape, dtype=np.float64)
        self.k = k = np.where(s > 0, s * (s + np.sqrt(s * s + 4)) / 2, np.nan)
        self._tail = GammaTail(np.asarray(k))
        self._q_slope, self._q_start = 1 + 1 / k, -np.sqrt(1 + k) * np.log1p(1 / k)

    def at(self, shape: float | Array) -> "Gamma":
        return Gamma(shape)

    def usual(self, parameters: Array) -> tuple[Array, Array]:
        coef, (s, log_scale) = parameters[:-2], parameters[-2:]
        k = float(Gamma(s).k)
        growth = 2 * (1 + k) / (2 + k) / s
        slopes = np.diag(np.r_[np.full(coef.size, 1 / s), 0.0, 1.0])
        slopes[:, -2] = np.r_[-coef / s**2, k * growth, -growth]
        return np.r_[coef / s, k, log_scale - math.log(k)], slopes

    def hazard(self, shape: float, log_scales: Array) -> "ParametricHazard":
        return super().hazard(shape / math.sqrt(1 + shape), log_scales + math.log(shape))

    def cumulative(self, z: Array) -> Array:
        return self._tail.cumulative(z * self._q_slope + self._q_start)

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray((self._tail.inverse(cumulative) - self._q_start) / self._q_slope)

    def terms(self, z: Array, events: Array) -> Terms:
        k, s, censored = self.k, self._s, events == 0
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


BASELINES: dict[str, Baseline] = {
    "weibull": Weibull(),
    "exponential": Exponential(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
    "gamma": Gamma(),
}


@dataclass(frozen=True, eq=False)
class ParametricHazard:
    """H(t) of each unit, at z = shape log t + offset. In a batch, each sample has a row."""

    baseline: Baseline
    shape: float | Array
    offset: Array

    @cached_property
    def law(self) -> Baseline:
        return self.baseline.at(self.shape)

    def of(self, pattern: Array) -> Self:
        if self.offset.shape[-1] == 1:
            return self
        if self.offset.ndim == 1:
            return replace(self, offset=self.offset[pattern])
        return replace(self, offset=np.take_along_axis(self.offset, pattern, axis=1))

    def first(self) -> Self:
        return replace(self, shape=float(np.ravel(self.shape)[0]), offset=self.offset[0])

    def cumulative(self, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            return self.law.cumulative(self.shape * np.log(times) + self.offset)

    def inverse(self, cumulative: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(np.exp((self.law.inverse(cumulative) - self.offset) / self.shape))

    def log_likelihood(self, sample: Sample, weights: Array | None) -> float:
        logs, events = np.log(sample.times), failed(sample)
        values = self.law.terms(self.shape * logs + self.offset, events)[0]
        values += events * (np.log(self.shape) - logs)
        values += 0.0 if sample.entry is None else self.cumulative(sample.entry)
        return float(np.sum(values if weights is None else weights * values))
