"""Exact distributions that SciPy lacks."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from exptests._types import Array


class _InvertedDistribution(ABC):
    """A distribution whose quantiles are found by solving its distribution function."""

    @abstractmethod
    def cdf(self, x: float) -> float: ...

    @abstractmethod
    def sf(self, x: float) -> float: ...

    @abstractmethod
    def _bracket(self, tail: float) -> tuple[float, float]:
        """Return an interval with at most ``tail`` of the mass on each side of it."""

    def ppf(self, q: float) -> float:
        return float(optimize.brentq(lambda x: self.cdf(x) - q, *self._bracket(min(q, 1 - q))))

    def isf(self, q: float) -> float:
        return float(optimize.brentq(lambda x: self.sf(x) - q, *self._bracket(min(q, 1 - q))))


def _probability_not_positive(coefficients: Array) -> float:
    """Return P(Σ c_i E_i ≤ 0) for independent standard exponentials.

    Let p[j, k] be the chance that the first j negative terms outweigh the first k positive ones,
    and a and b the sizes of the j-th and the k-th coefficient. By lack of memory,
    p[j, k] = (b p[j-1, k] + a p[j, k-1]) / (a + b). Every step is a convex combination, so nothing
    cancels, and an anti-diagonal is one vector operation.
    """
    negative, positive = -coefficients[coefficients < 0][::-1], coefficients[coefficients > 0]
    n_negative, n_positive = negative.size, positive.size
    if n_negative == 0 or n_positive == 0:
        return float(n_positive == 0)
    p = np.zeros(n_positive + 1)
    p[0] = 1.0
    for diagonal in range(2, n_negative + n_positive + 1):
        first, last = max(1, diagonal - n_negative), min(n_positive, diagonal - 1)
        b = positive[first - 1 : last]
        a = negative[n_negative - diagonal + first : n_negative - diagonal + last + 1]
        p[first : last + 1] = (b * p[first : last + 1] + a * p[first - 1 : last]) / (a + b)
    return float(p[-1])


@dataclass(frozen=True, eq=False)
class SpacingsRatioDistribution(_InvertedDistribution):
    """The distribution of Σ d_i D_i / Σ D_i, for independent exponential D_i.

    The d_i are the ``weights``. A probability takes O(n²) time.
    """

    weights: Array

    def cdf(self, x: float) -> float:
        return _probability_not_positive(self.weights - x)

    def sf(self, x: float) -> float:
        return _probability_not_positive(x - self.weights)

    def mean(self) -> float:
        return float(self.weights.mean())

    def std(self) -> float:
        return float(self.weights.std() / math.sqrt(self.weights.size + 1))

    def _bracket(self, tail: float) -> tuple[float, float]:
        reach = self.std() / math.sqrt(tail)  # Chebyshev's inequality
        return self.mean() - reach, self.mean() + reach


@dataclass(frozen=True)
class ExtremeRatioDistribution(_InvertedDistribution):
    """The distribution of max / min of n exponentials.

    P(ratio ≤ c) = Π_{k<n} k / (k + n / (c - 1)).
    """

    n: int

    def _log_cdf(self, x: float) -> float:
        if x <= 1:
            return -math.inf
        return -float(np.log1p(self.n / (x - 1) / np.arange(1, self.n)).sum())

    def cdf(self, x: float) -> float:
        return math.exp(self._log_cdf(x))

    def sf(self, x: float) -> float:
        return -math.expm1(self._log_cdf(x))

    def _bracket(self, tail: float) -> tuple[float, float]:
        return 1.0, 2.0 + self.n * (1 + math.log(self.n)) / tail
