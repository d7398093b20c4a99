"""Score and likelihood-ratio tests inside a wider family."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from exptests._data.censoring import KAPLAN_MEIER_FORMS, CensoredBatch
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import maximise
from exptests._parameter_checks import check_count
from exptests._pvalues.statistic import CensoredForm, Limit, Traits
from exptests._statistics.base import (
    DirectionalTest,
    GoFTest,
    normal,
    survival,
    undefined_if_constant,
)
from exptests._types import Array


def weibull_score(y: Array) -> Array:
    """Return each row's score for a Weibull shape at 1, which is the Cox-Oakes statistic."""
    return np.asarray(y.shape[1] + dot(1 - y, np.log(y)))


class CoxOakesTest(DirectionalTest):
    """The score test against Weibull alternatives.

    CO = n + Σ (1 - y) log y, the raw score: positive under a rising hazard. A large absolute
    value rejects. It is among the best against monotone hazards. With r failures the censored
    form is r + Σ δ log y - Σ y log y, and has equal tails. Minimum n: 2; no zeros.

    References
    ----------
    Cox and Oakes (1984); Bothma, Allison, Cockeran and Visagie (2020).

    Examples
    --------
    >>> test = CoxOakesTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (2.7845, False)
    """

    tail = "absolute"

    def batch_statistic(self, y: Array) -> Array:
        return weibull_score(y)

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        scores = special.xlogy(batch.events - batch.y, batch.y) + batch.events
        return np.asarray(scores.sum(axis=1))

    def _traits(self) -> Traits:
        form = CensoredForm(
            KAPLAN_MEIER_FORMS, self._censored_statistic, max_censored_share=0.7, side="both"
        )
        limit = Limit(lambda n: normal(0.0, n * math.pi**2 / 6))
        return Traits(limit=limit, censored=form, rises_with_hazard=True, refuses_zero=True)


class WeibullLikelihoodRatioTest(GoFTest):
    """The likelihood-ratio test of the exponential inside the Weibull family.

    LR = 2 max_k [n log k + (k - 1) Σ log y - n log mean(y^k)]. Large values reject, and the
    limit is χ²(1). It detects monotone hazards. Minimum n: 2; no zeros, and not constant.

    References
    ----------
    As in R's EWGoF, after Cox and Oakes (1984).

    Examples
    --------
    >>> test = WeibullLikelihoodRatioTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.5725, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        logs = np.log(y)
        # Standardised and shifted to end at 0, so that no power overflows.
        spread = logs.std(axis=1)
        u = (logs - logs[:, -1:]) / spread[:, None]
        mean = u.mean(axis=1)

        def profile(shape: Array, rows: Array) -> tuple[Array, Array, Array]:
            """Return the profile log-likelihood over n, its slope and its information."""
            k, values = shape[:, 0], u[rows]
            powers = np.exp(shape * values)
            total = powers.sum(axis=1)
            powers *= values
            first, second = powers.sum(axis=1) / total, dot(powers, values) / total
            value = np.log(k) + k * mean[rows] - np.log(total / y.shape[1])
            slope, curvature = 1 / k + mean[rows] - first, 1 / k**2 + second - first**2
            return value, slope[:, None], curvature[:, None, None]

        # The moment estimate: a Weibull's logarithm has the standard deviation π / (k √6).
        start = np.full((len(y), 1), math.pi / math.sqrt(6))
        shape, converged = maximise(profile, start)
        best = profile(shape, np.arange(len(y)))[0] - np.log(spread) - logs.mean(axis=1)
        return undefined_if_constant(np.where(converged, 2 * y.shape[1] * best, np.nan), y)

    def _traits(self) -> Traits:
        return Traits(limit=Limit(lambda n: stats.chi2(1)), refuses_zero=True)


def smooth_statistics(y: Array, max_order: int) -> Array:
    """Return Neyman's W_1, ..., W_max_order of each row, allowing for the fitted rate."""
    x = 1.0 - 2.0 * survival(y)
    # The Legendre polynomials at x = 2z - 1, by their recurrence. u and v are as in `SmoothTest`.
    previous, current = np.ones_like(x), x
    means = [x.mean(axis=1)]
    for j in range(2, max_order + 1):
        previous, current = current, (2 - 1 / j) * x * current - (1 - 1 / j) * previous
        means.append(current.mean(axis=1))
    order = np.arange(1, max_order + 1)
    u = np.column_stack(means) * np.sqrt(2 * order + 1)
    v = np.sqrt(2 * order + 1) / (order * (order + 1))
    scale_effect = (order + 1) * np.cumsum(v * u, axis=1)
    return np.asarray(y.shape[1] * (np.cumsum(u * u, axis=1) + scale_effect**2))


@dataclass(eq=False, repr=False)
class SmoothTest(GoFTest):
    """Neyman's smooth test, with its order chosen by the data.

    With u_j the mean of the j-th orthonormal Legendre polynomial at z, and
    v_j = √(2j + 1) / (j(j + 1)), W_k = n [Σ u_j² + (k + 1)² (Σ v_j u_j)²], summed over j ≤ k. The
    statistic is W_k at the first k that maximises W_k - k log n. Large values reject. It detects
    humps, bathtubs and cycles. Its χ²(1) limit is reached slowly. Minimum n: 2.

    Parameters
    ----------
    max_order : int, default 5
        The largest k, at most 50.

    References
    ----------
    Kallenberg and Ledwina (1997).

    Examples
    --------
    >>> test = SmoothTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.3162, False)
    """

    max_order: int = 5

    def batch_statistic(self, y: Array) -> Array:
        candidates = smooth_statistics(y, self.max_order)
        penalty = np.arange(1, self.max_order + 1) * math.log(y.shape[1])
        return np.asarray(candidates[np.arange(len(y)), (candidates - penalty).argmax(axis=1)])

    def _traits(self) -> Traits:
        check_count("max_order", self.max_order, maximum=50)
        return Traits(limit=Limit(lambda n: stats.chi2(1), trusted_from=5000))
