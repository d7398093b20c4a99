"""U- and V-statistics that count comparisons between observations."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exptests._numerics.batches import count_below
from exptests._parameter_checks import check_number
from exptests._pvalues.statistic import Limit, Traits
from exptests._resampling.null_distributions import Distribution
from exptests._statistics.base import DirectionalTest, normal
from exptests._types import Array

# Whole-number data often have x_i = x_j + x_k exactly. Scaling must not turn that into ">".
_TIE_TOLERANCE = 1e-13
# Pairs are taken in blocks, so that memory does not grow as n².
_MAX_PAIRS_IN_BLOCK = 2**15


def _n_above(y: Array, thresholds: Array) -> Array:
    """Count the values in each row of ``y`` that strictly exceed each of that row's thresholds."""
    return np.asarray(y.shape[1] - count_below(y, thresholds * (1 + _TIE_TOLERANCE), "right"))


def _differences(low: Array, high: Array) -> Array:
    """Return high - low, raised by a rounding error of ``high``, and exactly 0 for a tie."""
    return np.where(high > low, high * (1 + _TIE_TOLERANCE) - low, 0.0)


def _quadratic_cost_traits(
    distribution: Callable[[int], Distribution], *, rises_with_hazard: bool
) -> Traits:
    """Return the traits of a statistic whose cost grows as n², and so takes its limit early."""
    limit = Limit(distribution, trusted_from=500, preferred_past=500)
    return Traits(limit=limit, rises_with_hazard=rises_with_hazard, max_samples=5000)


class _PairTest(DirectionalTest):
    """A test whose statistic has a sum over the pairs i < j."""

    min_samples = 3

    @abstractmethod
    def _pair_counts(self, y: Array, i: Array, j: Array) -> Array:
        """Return each row's sum over the pairs of positions (i[k], j[k])."""

    def _sum_over_pairs(self, y: Array) -> Array:
        n_samples, n = y.shape
        total = np.zeros(n_samples)
        # A block has every j for a run of values of i, in as many samples as then fit.
        run_length = max(1, _MAX_PAIRS_IN_BLOCK // n)
        for first_i in range(0, n - 1, run_length):
            run = np.arange(first_i, min(first_i + run_length, n))
            offset, j = np.nonzero(run[:, None] < np.arange(n))
            n_rows = max(1, _MAX_PAIRS_IN_BLOCK // j.size)
            for first_row in range(0, n_samples, n_rows):
                rows = slice(first_row, first_row + n_rows)
                total[rows] += self._pair_counts(y[rows], first_i + offset, j)
        return total


class HollanderProschanTest(_PairTest):
    """Whether new is better than used.

    J is the share of distinct i, j < k with x_i > x_j + x_k: below 1/4 under a rising hazard.
    Equal tails reject. It detects ageing of any form. Minimum n: 3; the cost grows as n², and
    the limit is 5,000.

    References
    ----------
    Hollander and Proschan (1972).

    Examples
    --------
    >>> test = HollanderProschanTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.2611, False)
    """

    def _pair_counts(self, y: Array, i: Array, j: Array) -> Array:
        return np.asarray(_n_above(y, y.take(i, axis=1) + y.take(j, axis=1)).sum(axis=1))

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        return np.asarray(2 * self._sum_over_pairs(y) / (n * (n - 1) * (n - 2)))

    def _traits(self) -> Traits:
        return _quadratic_cost_traits(
            lambda n: normal(0.25, 5 / (432 * n)), rises_with_hazard=False
        )


class AhsanullahTest(_PairTest):
    """Whether abs(X - Y) and 2 min(X, Y) have one distribution, as only the exponential's do.

    I = n⁻³ Σ_ijk [1(abs(x_i - x_j) < x_k) - 1(2 min(x_i, x_j) < x_k)]: large under a rising
    hazard. Equal tails reject. It detects monotone hazards. Minimum n: 3; the cost grows as n²,
    and the limit is 5,000.

    References
    ----------
    Volkova and Nikitin (2013), after Ahsanullah's characterisation.

    Examples
    --------
    >>> test = AhsanullahTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.08, False)
    """

    def _pair_counts(self, y: Array, i: Array, j: Array) -> Array:
        differences = _differences(y.take(i, axis=1), y.take(j, axis=1))
        return np.asarray(_n_above(y, differences).sum(axis=1))

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        close = 2 * self._sum_over_pairs(y) + n * np.count_nonzero(y, axis=1)
        doubled = _n_above(y, 2 * y) @ np.arange(2.0 * n - 1, 0, -2)
        return np.asarray((close - doubled) / n**3)

    def _traits(self) -> Traits:
        # The terms with a repeated index shift the mean by order 1/n.
        return _quadratic_cost_traits(
            lambda n: normal(1 / n, 647 / (4725 * n)), rises_with_hazard=True
        )


class RossbergTest(_PairTest):
    """Whether median - minimum of three has the distribution of the minimum of two.

    S = mean_m (H(x_m) - K(x_m)), where H(t) is the share of triples with median - minimum < t and
    K(t) the share of pairs with minimum < t: large under a rising hazard. Equal tails reject. It
    detects monotone hazards. Minimum n: 3; the cost grows as n², and the limit is 5,000.

    References
    ----------
    Volkova (2010), after Rossberg's characterisation.

    Examples
    --------
    >>> test = RossbergTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0375, False)
    """

    def _pair_counts(self, y: Array, i: Array, j: Array) -> Array:
        differences = _differences(y.take(i, axis=1), y.take(j, axis=1))
        return np.asarray(_n_above(y, differences) @ (y.shape[1] - 1 - j))

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        pairs, triples = n * (n - 1) / 2, n * (n - 1) * (n - 2) / 6
        minima = _n_above(y, y) @ np.arange(n - 1.0, -1, -1)
        return np.asarray((self._sum_over_pairs(y) / triples - minima / pairs) / n)

    def _traits(self) -> Traits:
        # The terms with a repeated index shift the mean by order 1/n.
        return _quadratic_cost_traits(
            lambda n: normal(0.5 / n, 52 / (1125 * n)), rises_with_hazard=True
        )


@dataclass(eq=False, repr=False)
class DeshpandeTest(DirectionalTest):
    """Whether the hazard average is monotone.

    J is the share of pairs i ≠ j with x_i > b x_j: above 1/(1 + b) under a rising hazard. Equal
    tails reject. It detects monotone hazards. Minimum n: 2.

    Parameters
    ----------
    b : float, default 0.44
        The ratio, between 0 and 1.

    References
    ----------
    Deshpande (1983).

    Examples
    --------
    >>> test = DeshpandeTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.7, False)
    """

    b: float = 0.44

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        count = _n_above(y, self.b * y).sum(axis=1) - np.count_nonzero(y, axis=1)
        return np.asarray(count / (n * (n - 1)))

    def _limit_null(self, n: int) -> Distribution:
        b = self.b
        # The variances of the kernel's projection, and of the kernel itself.
        terms = 1 + b / (b + 2) + 1 / (2 * b + 1) + 2 * (1 - b) / (b + 1) - 2 * b / (b * b + b + 1)
        of_projection = (terms - 4 / (b + 1) ** 2) / 4
        of_kernel = b * (1 - b) / (2 * (1 + b) ** 2)
        return normal(1 / (1 + b), (4 * (n - 2) * of_projection + 2 * of_kernel) / (n * (n - 1)))

    def _traits(self) -> Traits:
        check_number("b", self.b, below=1)
        return Traits(limit=Limit(self._limit_null), rises_with_hazard=True)
