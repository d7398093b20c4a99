"""Distances from the fitted distribution function, divided by their null variance."""

import math
from bisect import bisect_left
from functools import cache
from typing import Any

import numpy as np
from scipy import integrate

from exptests._calibration.statistic import Traits, unscaled
from exptests._data.censoring_transforms import Prepared
from exptests._data.shape import standardised_process
from exptests._data.ties import TieSensitivity
from exptests._numerics.antiderivative import Antiderivative
from exptests._statistics.base import GoFTest
from exptests._statistics.shared import survival
from exptests._types import Array


def _log_cdf(y: Array) -> Array:
    """Return log(1 - exp(-y)) of sorted rows; the slower ``expm1`` only where digits need it."""
    cdf = survival(y)
    np.subtract(1.0, cdf, out=cdf)
    small = bisect_left(range(y.shape[1]), 0.01, key=lambda i: np.fmin.reduce(y[:, i]))
    cdf[:, :small] = -np.expm1(-y[:, :small])
    return np.asarray(np.log(cdf, out=cdf))


def anderson_darling(y: Array) -> Array:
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


def _extra_weight(y: Any) -> Any:
    """Return the weight of AD* less that of A², on the scale of y.

    Unlike either, it is smooth at 0.
    """
    cdf, correction = -np.expm1(-y), y * y * np.exp(-y)
    return correction / (cdf * (cdf - correction))


@cache
def _extra_weight_integrals() -> tuple[Antiderivative, Antiderivative, float]:
    end = 48
    constant = math.fsum(
        integrate.fixed_quad(lambda y: _extra_weight(y) * np.exp(-2 * y), k / 2, (k + 1) / 2, n=20)[
            0
        ]
        for k in range(end)
    )
    damped = Antiderivative(lambda y: _extra_weight(y) * np.exp(-y), end)
    return Antiderivative(_extra_weight, end), damped, constant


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
        plain, damped, constant = _extra_weight_integrals()
        extra = plain(y) * (np.arange(2.0 * n - 1, 0.0, -2.0) / n) - 2.0 * damped(y) + constant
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
