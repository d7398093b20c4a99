"""Tests that compare one moment of the scaled sample with the exponential's."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from exptests._numerics.batches import dot
from exptests._parameter_checks import check_number
from exptests._pvalues.statistic import Limit, Traits
from exptests._resampling.null_distributions import Distribution
from exptests._statistics.base import (
    DirectionalTest,
    GoFTest,
    normal,
    survival,
    undefined_if_constant,
)
from exptests._types import Array


class ShapiroWilkTest(DirectionalTest):
    """The inverse of the squared coefficient of variation.

    SW = mean² / variance, with divisor n - 1: large under a rising hazard. Equal tails reject.
    It detects tails that are too long or too short. Greenwood's statistic is monotone in it, and
    so gives the same test. Minimum n: 2; not constant.

    References
    ----------
    Shapiro and Wilk (1972), in the form of Wyłupek (2024).

    Examples
    --------
    >>> test = ShapiroWilkTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (1.3179, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return undefined_if_constant(1 / y.var(axis=1, ddof=1), y)

    def _traits(self) -> Traits:
        limit = Limit(lambda n: normal(1 + 5 / n, 4 / n), trusted_from=1000)
        return Traits(limit=limit, rises_with_hazard=True)


class ShiftedShapiroWilkTest(DirectionalTest):
    """Shapiro and Wilk's test of an exponential with an unknown origin.

    W = n (mean - x_1)² / ((n - 1) Σ (x - mean)²): large under a rising hazard. Equal tails
    reject. Its null allows a threshold before which nothing fails. It detects tails that are
    too long or too short. The result's ``threshold`` is the first failure, and its summary gives
    the rate after it; the plots show the exponential from age 0. Minimum n: 3; not constant.

    References
    ----------
    Shapiro and Wilk (1972).

    Examples
    --------
    >>> test = ShiftedShapiroWilkTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.1328, False)
    """

    min_samples = 3

    def batch_statistic(self, y: Array) -> Array:
        ratio = (y - y[:, :1]).mean(axis=1) ** 2 / ((y.shape[1] - 1) * y.var(axis=1))
        return undefined_if_constant(ratio, y)

    def _traits(self) -> Traits:
        limit = Limit(lambda n: normal((1 + 5 / n) / n, 4 / n**3), trusted_from=1000)
        return Traits(limit=limit, rises_with_hazard=True, allows_threshold=True)


class MoranTest(DirectionalTest):
    """The mean logarithm: the score test against gamma alternatives.

    M = γ + mean(log y), with γ Euler's constant: positive under a rising hazard. Equal tails
    reject. It detects monotone hazards. Minimum n: 2; no zeros.

    References
    ----------
    Moran (1951).

    Examples
    --------
    >>> test = MoranTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.1778, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(np.euler_gamma + np.log(y).mean(axis=1))

    def _traits(self) -> Traits:
        limit = Limit(lambda n: normal(1 / (2 * n), (math.pi**2 / 6 - 1) / n))
        return Traits(limit=limit, rises_with_hazard=True, refuses_zero=True)


class PietraTest(DirectionalTest):
    """The largest gap between the Lorenz curve and the diagonal.

    P = mean(abs(y - 1)) / 2: below 1/e under a rising hazard. Equal tails reject. It detects
    monotone hazards. Minimum n: 2.

    References
    ----------
    As in R's exptest, after the survey of Ascher (1990).

    Examples
    --------
    >>> test = PietraTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.3331, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(np.abs(y - 1).mean(axis=1) / 2)

    def _traits(self) -> Traits:
        limit = Limit(lambda n: normal((1 - 1 / n) ** n, (2 * math.e - 5) / (math.e**2 * n)))
        return Traits(limit=limit, rises_with_hazard=False)


class ZardashtTest(DirectionalTest):
    """The moment behind the cumulative residual entropy.

    C = mean(y exp(-y)): above 1/4 under a rising hazard. Equal tails reject. It detects monotone
    hazards. The limit has n Var = 5/432, not the 5/382 in print. Minimum n: 2.

    References
    ----------
    Zardasht and others (2015), as given by Kandpal and Gupta (2024).

    Examples
    --------
    >>> test = ZardashtTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.2672, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(dot(y, survival(y)) / y.shape[1])

    def _traits(self) -> Traits:
        return Traits(limit=Limit(lambda n: normal(0.25, 5 / (432 * n))), rises_with_hazard=True)


@dataclass(eq=False, repr=False)
class AtkinsonTest(GoFTest):
    """The power mean of order p, against the exponential's.

    A = √n abs(mean(y^p)^(1/p) - Γ(1 + p)^(1/p)). Large values reject. It detects monotone
    hazards. Minimum n: 2; no zeros if p is negative.

    Parameters
    ----------
    p : float, default 0.99
        The order, between -1 and 1 and not 0. The limit distribution needs p > -1/4.

    References
    ----------
    Mimoto and Zitikis (2008).

    Examples
    --------
    >>> test = AtkinsonTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0032, False)
    """

    p: float = 0.99

    def batch_statistic(self, y: Array) -> Array:
        p = float(self.p)
        moment = (y**p).mean(axis=1)
        distance = np.abs(moment ** (1 / p) - special.gamma(1 + p) ** (1 / p))
        return np.where(np.isfinite(moment), math.sqrt(y.shape[1]) * distance, np.nan)

    def _limit_null(self, n: int) -> Distribution:
        p = float(self.p)
        moment = special.gamma(1 + p)
        variance = (special.gamma(1 + 2 * p) / moment**2 - 1) / p**2 - 1
        distribution: Distribution = stats.halfnorm(scale=moment ** (1 / p) * math.sqrt(variance))
        return distribution

    def _traits(self) -> Traits:
        if check_number("p", self.p, above=-1, below=1) == 0:
            raise ValueError("p=0 is not valid: use MoranTest, which is that limit.")
        # Below this the moments that make the limit accurate are infinite.
        limit = Limit(self._limit_null) if self.p > -0.25 else None
        return Traits(limit=limit, refuses_zero=True)
