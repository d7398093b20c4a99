"""Tests of whether the normalised spacings D_i look alike, as they do under the null."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from exptests._data.censoring import spacings
from exptests._data.record import TieSensitivity
from exptests._exceptions import FitError
from exptests._numerics.batches import dot
from exptests._parameter_checks import check_count
from exptests._pvalues.statistic import Limit, Traits
from exptests._resampling.null_distributions import Distribution
from exptests._statistics.base import DirectionalTest, GoFTest, normal
from exptests._types import Array


@dataclass(eq=False, repr=False)
class _TwoGroupTest(GoFTest):
    """A test by the mean of some spacings over that of the others, which has an F distribution."""

    r: int | None = None

    @abstractmethod
    def _numerator(self, n: int) -> Array:
        """Mark the spacings that are in the numerator."""

    def _check_against_size(self, n: int) -> None:
        if self._numerator(n).all():
            raise FitError(
                f"r={self.r} leaves none of the {n} spacings to compare with: "
                "give a smaller r, or None."
            )

    def batch_statistic(self, y: Array) -> Array:
        d, chosen = spacings(y), self._numerator(y.shape[1])
        others = ~chosen
        return np.asarray((d @ (chosen / chosen.sum())) / (d @ (others / others.sum())))

    def _exact_null(self, n: int) -> Distribution:
        count = int(self._numerator(n).sum())
        distribution: Distribution = stats.f(2 * count, 2 * (n - count))
        return distribution

    def _limit_null(self, n: int) -> Distribution:
        count = int(self._numerator(n).sum())
        return normal(1.0, 1 / count + 1 / (n - count))

    def _traits(self) -> Traits:
        if self.r is not None:
            check_count("r", self.r)
        limit = Limit(self._limit_null, trusted_from=1000, preferred_past=math.inf)
        return Traits(exact=self._exact_null, limit=limit, check_size=self._check_against_size)


@dataclass(eq=False, repr=False)
class GnedenkoTest(_TwoGroupTest, DirectionalTest):
    """Early spacings against late ones.

    Q is the mean of the first r of D over the mean of the rest: above 1 under a rising hazard.
    Equal tails reject, by the exact distribution F(2r, 2(n - r)). It detects monotone hazards, and
    a change in the rate. Minimum n: 2.

    Parameters
    ----------
    r : int, optional
        How many spacings are early; round(n / 2) by default.

    References
    ----------
    Gnedenko, Belyayev and Solovyev (1969).

    Examples
    --------
    >>> test = GnedenkoTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (1.0872, False)
    """

    def _numerator(self, n: int) -> Array:
        return np.arange(n) < (self.r or round(n / 2))

    def _traits(self) -> Traits:
        return replace(super()._traits(), rises_with_hazard=True)


class HarrisTest(_TwoGroupTest):
    """The first and last spacings against the middle ones.

    Q is the mean of the first and last r of D over the mean of the rest. Equal tails reject, by
    the exact distribution F(4r, 2(n - 2r)). It detects humps (Q > 1) and bathtubs (Q < 1). It takes
    no ``alternative``, since rising and falling Weibull hazards both make Q large. Minimum n: 3.

    Parameters
    ----------
    r : int, optional
        How many spacings to take at each end; round(n / 4) by default.

    References
    ----------
    As in R's exptest, after the survey of Ascher (1990).

    Examples
    --------
    >>> test = HarrisTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.9424, False)
    """

    tail = "both"
    min_samples = 3

    def _numerator(self, n: int) -> Array:
        r, index = self.r or round(n / 4), np.arange(n)
        return np.asarray((index < r) | (index >= n - r))


class EpsteinTest(GoFTest):
    """Bartlett's test that the spacings have one mean.

    E = 2n (log mean(D) - mean(log D)) / (1 + (n + 1)/(6n)). Large values reject. It detects
    clustered failures and any strong change in the hazard. Its limit distribution is the chi-square
    with E's exact mean and variance; the usual χ²(n - 1) drifts as n grows. Minimum n: 2; no ties
    and no zeros.

    References
    ----------
    As in R's exptest, after the survey of Ascher (1990).

    Examples
    --------
    >>> test = EpsteinTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.8049, False)
    """

    @staticmethod
    def _factor(n: int) -> float:
        """Return 2n over Bartlett's correction."""
        return 2 * n / (1 + (n + 1) / (6 * n))

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(-self._factor(y.shape[1]) * np.log(spacings(y)).mean(axis=1))

    def _limit_null(self, n: int) -> Distribution:
        mean = special.digamma(n) - math.log(n) + np.euler_gamma
        variance = math.pi**2 / (6 * n) - special.polygamma(1, n)
        scale = self._factor(n) * variance / (2 * mean)
        distribution: Distribution = stats.chi2(2 * mean**2 / variance, scale=scale)
        return distribution

    def _traits(self) -> Traits:
        limit = Limit(self._limit_null, trusted_from=10)
        return Traits(limit=limit, refuses_zero=True, ties=TieSensitivity.LOG_GAPS)


class PatwardhanTest(GoFTest):
    """The dispersion of the spacings.

    Q = n(n + 1) Σ D² / (Σ D)². Large values reject. It detects long gaps, as after a delayed
    start or before an outlier. Minimum n: 2.

    References
    ----------
    Patwardhan (1988).

    Examples
    --------
    >>> test = PatwardhanTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (11.8699, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        d = spacings(y)
        return np.asarray((1 + 1 / y.shape[1]) * dot(d, d))

    def _limit_null(self, n: int) -> Distribution:
        return normal(2.0 * n, 4 * n * n * (n - 1) / ((n + 2) * (n + 3)))

    def _traits(self) -> Traits:
        return Traits(limit=Limit(self._limit_null, trusted_from=1000), ties=TieSensitivity.GAPS)
