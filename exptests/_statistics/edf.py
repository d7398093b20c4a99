"""Distances between the empirical and the fitted distribution function."""

import math

import numpy as np
from scipy import stats

from exptests._calibration.statistic import CensoredForm, Traits, unscaled
from exptests._data.censoring_transforms import KAPLAN_MEIER_FORMS
from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.ties import TieSensitivity
from exptests._numerics.rows import dot
from exptests._statistics.base import GoFTest
from exptests._statistics.shared import midpoint_gaps, survival
from exptests._types import Array


class KolmogorovSmirnovTest(GoFTest):
    """The largest distance between the empirical and the fitted distribution function.

    KS = max_i max(i/n - z_i, z_i - (i-1)/n), without the factor √n. Large values reject. It
    detects any departure, best those in the middle of the distribution. The censored form puts
    the Kaplan-Meier estimate in place of i/n. With ``rate``, it has Kolmogorov's exact
    distribution. Minimum n: 2.

    References
    ----------
    Lilliefors (1969); Bothma, Allison, Cockeran and Visagie (2020) for the censored form.

    Examples
    --------
    >>> test = KolmogorovSmirnovTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.1201, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        distances = midpoint_gaps(y)
        return np.asarray(np.abs(distances, out=distances).max(axis=1) + 0.5 / y.shape[1])

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        fitted = survival(batch.y)
        above = (fitted - batch.survival).max(axis=1)
        below = (batch.survival[:, :-1] - fitted[:, 1:]).max(axis=1)
        return np.asarray(np.maximum(np.maximum(above, below), 1.0 - fitted[:, 0]))

    def _traits(self) -> Traits:
        return Traits(
            # A maximum over n points falls short of the limit's supremum by about 1 / 6n.
            scaling=lambda n: (-1 / (6 * n), 1 / math.sqrt(n)),
            censored=CensoredForm(KAPLAN_MEIER_FORMS, self._censored_statistic),
            exact=None if self.rate is None else stats.kstwo,
            single_precision=True,
            reads_scale=True,
        )


class CramerVonMisesTest(GoFTest):
    """The squared distance between the empirical and the fitted distribution function.

    CM = 1/(12n) + Σ (z_i - (i - 1/2)/n)². Large values reject. It detects any departure. The
    censored form is n ∫ (F(y) - 1 + exp(-y))² exp(-y) dy, with F the Kaplan-Meier estimate.
    Minimum n: 2.

    References
    ----------
    Soest (1969); Bothma, Allison, Cockeran and Visagie (2020) for the censored form.

    Examples
    --------
    >>> test = CramerVonMisesTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0207, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        distances = midpoint_gaps(y)
        return np.asarray(dot(distances, distances) + 1 / (12 * y.shape[1]))

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        # In s = exp(-y) the integrand is (s - S)², with S constant between observations.
        fitted, level = survival(batch.y), batch.survival
        start = fitted - level
        end = -level
        end[:, :-1] += fitted[:, 1:]
        pieces = (start - end) * (start * start + start * end + end * end)
        return np.asarray(batch.y.shape[1] / 3 * (pieces.sum(axis=1) + (1 - fitted[:, 0]) ** 3))

    def _traits(self) -> Traits:
        form = CensoredForm(KAPLAN_MEIER_FORMS, self._censored_statistic, needs_tail=True)
        return Traits(scaling=unscaled, censored=form, single_precision=True, reads_scale=True)


class FroziniTest(GoFTest):
    """The absolute distance between the empirical and the fitted distribution function.

    B = Σ abs(z_i - (i - 1/2)/n) / √n. Large values reject. It detects any departure.
    Minimum n: 2.

    References
    ----------
    Frozini (1987).

    Examples
    --------
    >>> test = FroziniTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0877, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(np.abs(midpoint_gaps(y)).sum(axis=1) / math.sqrt(y.shape[1]))

    def _traits(self) -> Traits:
        return Traits(scaling=unscaled, reads_scale=True)


class FinkelsteinSchaferTest(GoFTest):
    """The sum of the Kolmogorov-Smirnov distances at every observation.

    S* = Σ max(abs(z_i - i/n), abs(z_i - (i-1)/n)). Large values reject. It detects any
    departure, and orders samples as `FroziniTest` does. Minimum n: 2.

    References
    ----------
    Finkelstein and Schafer (1971), as given by Kandpal and Gupta (2024).

    Examples
    --------
    >>> test = FinkelsteinSchaferTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.7772, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(np.abs(midpoint_gaps(y)).sum(axis=1) + 0.5)

    def _traits(self) -> Traits:
        return Traits(scaling=lambda n: (0.5, math.sqrt(n)), reads_scale=True)


class KimberMichaelTest(GoFTest):
    """The largest distance on the variance-stabilised probability plot.

    D = (2/π) max abs(asin √z_i - asin √((i - 1/2)/n)). Large values reject. It detects any
    departure, with the tails weighed as much as the middle. Minimum n: 2.

    References
    ----------
    Michael (1983); Kimber (1985).

    Examples
    --------
    >>> test = KimberMichaelTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0526, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        expected = np.arcsin(np.sqrt((np.arange(n) + 0.5) / n))
        distances = np.abs(np.arcsin(np.sqrt(-np.expm1(-y))) - expected)
        return np.asarray(2 / np.pi * distances.max(axis=1))

    def _traits(self) -> Traits:
        return Traits(ties=TieSensitivity.GAPS, reads_scale=True)
