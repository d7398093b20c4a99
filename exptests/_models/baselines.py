"""The parametric models, as laws of z = shape log(t / scale) + x·coef.

Each has a log-concave density, which makes the log-likelihood concave without delayed entry.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from exptests._data.sample import Sample, failed
from exptests._types import Array

Terms = tuple[Array, Array, Array]


class Baseline(ABC):
    name: str
    free_shape = True
    # Whether covariates multiply the hazard, as well as the time.
    proportional = False

    @abstractmethod
    def cumulative(self, z: Array) -> Array: ...

    @abstractmethod
    def inverse(self, cumulative: Array) -> Array: ...

    @abstractmethod
    def terms(self, z: Array, events: Array) -> Terms:
        """The log density or log survival at z, its derivative, and minus its second."""


class Weibull(Baseline):
    name = "Weibull"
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
    free_shape = False


class LogLogistic(Baseline):
    name = "log-logistic"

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


BASELINES: dict[str, Baseline] = {
    "weibull": Weibull(),
    "exponential": Exponential(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
}


@dataclass(frozen=True, eq=False)
class ParametricHazard:
    """H(t) of each unit, at z = shape log t + offset. In a batch, each sample has a row."""

    baseline: Baseline
    shape: float | Array
    offset: Array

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
            return self.baseline.cumulative(self.shape * np.log(times) + self.offset)

    def inverse(self, cumulative: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(
                np.exp((self.baseline.inverse(cumulative) - self.offset) / self.shape)
            )

    def log_likelihood(self, sample: Sample, weights: Array | None) -> float:
        logs, events = np.log(sample.times), failed(sample)
        values = self.baseline.terms(self.shape * logs + self.offset, events)[0]
        values += events * (np.log(self.shape) - logs)
        values += 0.0 if sample.entry is None else self.cumulative(sample.entry)
        return float(np.sum(values if weights is None else weights * values))
