"""Tests from entropy, which the exponential maximises among lifetimes of a given mean."""

import math
from dataclasses import dataclass

import numpy as np

from exptests._data.record import TieSensitivity
from exptests._exceptions import FitError
from exptests._numerics.batches import dot
from exptests._parameter_checks import check_count
from exptests._pvalues.statistic import Traits
from exptests._statistics.base import GoFTest
from exptests._types import Array


@dataclass(eq=False, repr=False)
class _WindowTest(GoFTest):
    """A test that estimates the density from the ``m`` order statistics on either side of each."""

    m: int | None = None

    tail = "lower"
    min_samples = 3

    def _check_against_size(self, n: int) -> None:
        if self.m is not None and 2 * self.m >= n:
            raise FitError(f"m={self.m} is too wide for {n} failures: give m < n / 2, or None.")

    def _traits(self) -> Traits:
        if self.m is not None:
            check_count("m", self.m)
        return Traits(ties=TieSensitivity.GAPS, check_size=self._check_against_size)


def _padded(y: Array, m: int) -> Array:
    """Repeat each row's first and last value ``m`` times, so that every window is whole."""
    return np.pad(y, ((0, 0), (m, m)), mode="edge")


def _geometric_mean(values: Array) -> Array:
    """Return the geometric mean: NaN, and not 0, where a window of tied values has no width."""
    logs = np.log(values).mean(axis=1)
    return np.where(np.isfinite(logs), np.exp(logs), np.nan)


class VasicekEntropyTest(_WindowTest):
    """Vasicek's estimate of the entropy.

    GW = exp(mean(log(n (y_{i+m} - y_{i-m}) / 2m))), with indexes held between 1 and n. Small
    values reject. It detects rising and cyclic hazards, and is weak against falling ones.
    Minimum n: 3; no window of tied values.

    Parameters
    ----------
    m : int, optional
        The half-width of the window, below n / 2; floor(√n + 1/2) by default.

    References
    ----------
    Grzegorzewski and Wieczorkowski (1999), as given by Wyłupek (2024).

    Examples
    --------
    >>> test = VasicekEntropyTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (1.9829, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        m = self.m or math.floor(math.sqrt(n) + 0.5)
        padded = _padded(y, m)
        widths = padded[:, 2 * m :] - padded[:, : -2 * m]
        return np.asarray(_geometric_mean(widths) * n / 2 / m)


class CorreaEntropyTest(_WindowTest):
    """Correa's estimate of the entropy, from a local regression.

    KLC = exp(C - 1), C = -mean_i log(Σ (y_j - ȳ_i)(j - i) / (n Σ (y_j - ȳ_i)²)), where j runs
    over i ± m and ȳ_i is that window's mean. Small values reject. It detects rising hazards.
    Minimum n: 3; no window of tied values.

    Parameters
    ----------
    m : int, optional
        The half-width of the window, below n / 2. The default, the largest such m up to 5,
        reproduces the paper's tables. The cost grows as n m.

    References
    ----------
    Choi and others (2004), as given by Kandpal and Gupta (2024).

    Examples
    --------
    >>> test = CorreaEntropyTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.8245, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        m = self.m or min(5, (n - 1) // 2)
        padded = _padded(y, m)
        total, squares, trend = np.zeros((3, *y.shape))
        # Offsets from the window's centre: running sums of y² would cancel at large n.
        for shift in (*range(-m, 0), *range(1, m + 1)):
            offset = padded[:, m + shift : m + shift + n] - y
            total += offset
            trend += shift * offset
            offset *= offset
            squares += offset
        return np.asarray(_geometric_mean((squares - total**2 / (2 * m + 1)) / trend) * n / math.e)


class BaratpourRadTest(GoFTest):
    """The cumulative Kullback-Leibler divergence from the exponential.

    T = 1 + Σ_{i<n} s_i log(s_i) (y_{i+1} - y_i) / (mean(y²) / 2), with s_i = 1 - i/n. Large
    values reject. It detects rising hazards, and is weak against falling ones. Minimum n: 2.

    References
    ----------
    Baratpour and Rad (2012), as given by Kandpal and Gupta (2024).

    Examples
    --------
    >>> test = BaratpourRadTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.076, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        share = np.arange(n - 1, 0, -1) / n
        return np.asarray(1 + 2 * n * (np.diff(y) @ (share * np.log(share))) / dot(y, y))
