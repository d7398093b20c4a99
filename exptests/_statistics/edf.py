"""Distances between the empirical and the fitted distribution function.

The unweighted ones come first. Anderson-Darling's and the two after it divide the distance by a
null variance, and so give more weight to the tails.
"""

import math
from bisect import bisect_left
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate, stats

from exptests._data.censoring import KAPLAN_MEIER_FORMS, CensoredBatch, Prepared
from exptests._data.hazard_estimates import standardised_process
from exptests._data.record import TieSensitivity
from exptests._numerics.batches import dot
from exptests._numerics.kernel_sums import Antiderivative
from exptests._pvalues.statistic import CensoredForm, Traits, unscaled
from exptests._statistics.base import GoFTest, midpoint_distances, survival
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
        distances = midpoint_distances(y)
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
        distances = midpoint_distances(y)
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
        return np.asarray(np.abs(midpoint_distances(y)).sum(axis=1) / math.sqrt(y.shape[1]))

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
        return np.asarray(np.abs(midpoint_distances(y)).sum(axis=1) + 0.5)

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


def _log_cdf(y: Array) -> Array:
    """Return log(1 - exp(-y)) of sorted rows.

    The slower ``expm1`` is used only in the first columns, where some y is near 0 and needs it.
    """
    cdf = survival(y)
    np.subtract(1.0, cdf, out=cdf)
    n_near_zero = bisect_left(range(y.shape[1]), 0.01, key=lambda i: np.fmin.reduce(y[:, i]))
    cdf[:, :n_near_zero] = -np.expm1(-y[:, :n_near_zero])
    return np.asarray(np.log(cdf, out=cdf))


def anderson_darling(y: Array) -> Array:
    """Return A² of each row, as `AndersonDarlingTest` defines it."""
    n = y.shape[1]
    weights = (np.arange(1, 2 * n, 2) / n).astype(y.dtype)
    terms = _log_cdf(y)
    terms *= weights
    terms -= y * weights[::-1]
    # Taking n off a term at a time keeps the digits that it would cancel at the end.
    terms += 1.0
    return np.asarray(-terms.sum(axis=1))


class AndersonDarlingTest(GoFTest):
    """The squared distance from the fitted distribution, with extra weight in the tails.

    A² = -n - Σ (2i - 1)(log z_i - y_{n+1-i}) / n. Large values reject. It detects any
    departure, best those near zero and in the far tail. Minimum n: 2; no zeros.

    References
    ----------
    Anderson and Darling (1954); Stephens (1974).

    Examples
    --------
    >>> test = AndersonDarlingTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.157, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return anderson_darling(y)

    def _traits(self) -> Traits:
        return Traits(scaling=unscaled, refuses_zero=True, single_precision=True, reads_scale=True)


def _extra_weight(y: Array) -> Array:
    """Return the weight of AD* less that of A², on the scale of y.

    Unlike either, it is smooth at 0.
    """
    cdf, correction = -np.expm1(-y), y * y * np.exp(-y)
    return np.asarray(correction / (cdf * (cdf - correction)))


@cache
def _extra_weight_integrals() -> tuple[Antiderivative, Antiderivative, float]:
    """Return the antiderivatives of w and of w exp(-y), and ∫ w exp(-2y) dy, for the extra weight.

    They give AD* - A² as a sum over the observations.
    """
    end = 48

    def twice_damped(y: Array) -> Array:
        return np.asarray(_extra_weight(y) * np.exp(-2 * y))

    pieces = (integrate.fixed_quad(twice_damped, k / 2, (k + 1) / 2, n=20)[0] for k in range(end))
    damped = Antiderivative(lambda y: _extra_weight(y) * np.exp(-y), end)
    return Antiderivative(_extra_weight, end), damped, math.fsum(pieces)


class WeightedAndersonDarlingTest(GoFTest):
    """Anderson-Darling, with the variance that the process has when the rate is estimated.

    AD* = n ∫ (G(t) - t)² / w(t) dt, where G is the empirical distribution function of z and
    w(t) = t(1-t) - (1-t)² log²(1-t). Large values reject. It is consistent against every
    alternative, and the most stable single test of its paper. Minimum n: 2; no zeros.

    References
    ----------
    Wyłupek (2024).

    Examples
    --------
    >>> test = WeightedAndersonDarlingTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.2425, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        undamped, damped, constant = _extra_weight_integrals()
        extra = undamped(y) * (np.arange(2.0 * n - 1, 0.0, -2.0) / n) - 2.0 * damped(y) + constant
        return np.asarray(anderson_darling(y) + extra.sum(axis=1))

    def _traits(self) -> Traits:
        return Traits(scaling=unscaled, refuses_zero=True)


class WeightedKSTest(GoFTest):
    """The largest standardised distance from the fitted distribution function.

    WKS = max_{j<n} √n abs(G(j/n) - j/n) / √w(j/n), with G and w as in
    `WeightedAndersonDarlingTest`. Large values reject. It detects any departure, and shows
    where: ``result_.process`` holds the n - 1 signed values, each about N(0, 1) under the null
    and positive where more units have failed than the exponential expects. Minimum n: 2.

    References
    ----------
    Wyłupek (2024).

    Examples
    --------
    >>> test = WeightedKSTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.8834, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(np.abs(standardised_process(y)).max(axis=1))

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        process = standardised_process(np.asarray(prepared))[0]
        process.flags.writeable = False
        return {"process": process}

    def _traits(self) -> Traits:
        return Traits(ties=TieSensitivity.GAPS, details=self._details)
