"""Tests that compare the order statistics with the exponential's quantiles."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from exptests._data.record import TieSensitivity
from exptests._numerics.batches import dot
from exptests._parameter_checks import check_count
from exptests._pvalues.statistic import Traits
from exptests._statistics.base import DirectionalTest, GoFTest, plotting_positions
from exptests._statistics.exact_distributions import ExtremeRatioDistribution
from exptests._types import Array


class DeWetVenterTest(GoFTest):
    """A weighted correlation of the order statistics with the exponential's quantiles.

    dWV = mean(y_i² / H_i)^(-1/2), with H_i = -log(1 - i/(n + 1)). Small values reject. It detects
    long tails and a delayed start. Minimum n: 2.

    References
    ----------
    de Wet and Venter (1973), as given by Wyłupek (2024).

    Examples
    --------
    >>> test = DeWetVenterTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.9404, False)
    """

    tail = "lower"

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        return np.asarray(np.sqrt(n / ((y * y) @ (1 / plotting_positions(n)))))

    def _traits(self) -> Traits:
        return Traits(ties=TieSensitivity.GAPS)


class WassersteinTest(GoFTest):
    """The L² Wasserstein distance from the nearest exponential.

    Wd = (Σ a_i y_i)² / (2 mean(y²)), where a_i integrates the quantile function -log(1 - t) over
    ((i-1)/n, i/n). Small values reject. It detects long tails. Minimum n: 2.

    References
    ----------
    del Barrio, Cuesta-Albertos, Matrán and Rodríguez-Rodríguez (1999); Wyłupek (2024).

    Examples
    --------
    >>> test = WassersteinTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.9387, False)
    """

    tail = "lower"

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        share = np.arange(n, -1, -1) / n
        weights = -np.diff(share + special.entr(share))
        return np.asarray(n * (y @ weights) ** 2 / (2 * dot(y, y)))


@lru_cache(maxsize=2)
def _inverse_quantile_integrals(n: int) -> Array:
    """Return the b_i of `WeightedWassersteinTest`, shape (n,).

    They are cached, since ``exp1`` costs more than a few rows' statistic.
    """
    upper_tails = np.append(special.exp1(-np.log1p(-np.arange(1, n) / n)), 0.0)
    return np.append(-1 / (n * np.log1p(-0.5 / n)), -np.diff(upper_tails))


class WeightedWassersteinTest(GoFTest):
    """The Wasserstein distance, weighted to make the implied estimate of scale efficient.

    CdW = 1 / Σ b_i y_i², where b_i integrates 1 / H(t) over ((i-1)/n, i/n), with
    H(t) = -log(1 - t). That is infinite for i = 1, so b_1 = 1 / (n H(1/2n)), the midpoint rule.
    Small values reject. It detects long tails and a delayed start. Minimum n: 2.

    References
    ----------
    Csörgő (2002) and de Wet (2002), as given by Wyłupek (2024).

    Examples
    --------
    >>> test = WeightedWassersteinTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.9592, False)
    """

    tail = "lower"

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(1 / ((y * y) @ _inverse_quantile_integrals(y.shape[1])))

    def _traits(self) -> Traits:
        return Traits(ties=TieSensitivity.GAPS)


@dataclass(eq=False, repr=False)
class HegazyGreenTest(GoFTest):
    """The mean distance from the diagonal of the Q-Q plot.

    T = mean(abs(y_i + log(1 - i/(n + 1)))^power). Large values reject. It detects long tails
    best. Minimum n: 2.

    Parameters
    ----------
    power : {1, 2}, default 1
        Absolute or squared distances.

    References
    ----------
    Hegazy and Green (1975).

    Examples
    --------
    >>> test = HegazyGreenTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.1129, False)
    """

    power: int = 1

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray((np.abs(y - plotting_positions(y.shape[1])) ** self.power).mean(axis=1))

    def _traits(self) -> Traits:
        check_count("power", self.power, maximum=2)
        return Traits()


class WongWongTest(DirectionalTest):
    """The ratio of the extremes.

    Q = x_n / x_1: small under a rising hazard. Equal tails reject, by the exact distribution
    P(Q ≤ c) = Π_{k<n} k / (k + n/(c - 1)). It detects a delayed start, or very early failures.
    Minimum n: 2; no zeros.

    References
    ----------
    As in R's exptest, after the survey of Ascher (1990).

    Examples
    --------
    >>> test = WongWongTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (30.0, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(y[:, -1] / y[:, 0])

    def _traits(self) -> Traits:
        return Traits(
            exact=ExtremeRatioDistribution,
            rises_with_hazard=False,
            refuses_zero=True,
            ties=TieSensitivity.GAPS,
        )
