"""Statistics that are linear in the order statistics, and so have an exact distribution."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import IPCW, CensoredBatch
from exptests._exceptions import FitError
from exptests._numerics.batches import dot, sum_after
from exptests._parameter_checks import check_number
from exptests._pvalues.statistic import CensoredForm, Limit, Traits
from exptests._resampling.null_distributions import Distribution
from exptests._statistics.base import DirectionalTest, normal
from exptests._statistics.exact_distributions import SpacingsRatioDistribution
from exptests._types import Array

# The exact distribution takes O(n²) time, and is refused on more failures.
_MAX_FAILURES_FOR_EXACT = 50_000


class _LinearTest(DirectionalTest):
    """A test whose statistic is mean(c_i y_i).

    In the spacings, that is Σ d_i D_i / Σ D_i with d_i = mean(c_i, ..., c_n).
    """

    @abstractmethod
    def _coefficients(self, n: int) -> Array:
        """Return the c_i, shape (n,)."""

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(y @ self._coefficients(y.shape[1]) / y.shape[1])

    def _ratio_null(self, n: int) -> SpacingsRatioDistribution:
        coefficients = self._coefficients(n)
        return SpacingsRatioDistribution(
            (coefficients + sum_after(coefficients)) / np.arange(n, 0, -1)
        )

    def _exact_null(self, n: int) -> Distribution:
        if n > _MAX_FAILURES_FOR_EXACT:
            raise FitError(
                f"method='exact' takes O(n²) time, and {n:,} failures are past its limit of "
                f"{_MAX_FAILURES_FOR_EXACT:,}: use method='auto', whose normal limit is accurate "
                "here."
            )
        return self._ratio_null(n)

    def _limit_null(self, n: int) -> Distribution:
        distribution = self._ratio_null(n)
        return normal(distribution.mean(), distribution.std() ** 2)

    def _traits(self) -> Traits:
        return Traits(
            exact=self._exact_null, limit=Limit(self._limit_null), rises_with_hazard=False
        )


class GiniTest(_LinearTest):
    """The Gini index.

    G = Σ_jk abs(y_j - y_k) / (2n(n - 1)): below 1/2 under a rising hazard. A value far from 1/2
    rejects, by the exact distribution. It detects monotone hazards. Minimum n: 2.

    References
    ----------
    Gail and Gastwirth (1978).

    Examples
    --------
    >>> test = GiniTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.492, False)
    """

    tail = "absolute"

    def _coefficients(self, n: int) -> Array:
        return np.arange(1 - n, n, 2) / (n - 1)

    def _traits(self) -> Traits:
        return replace(
            super()._traits(), limit=Limit(self._limit_null, trusted_from=10), centre=0.5
        )


@dataclass(eq=False, repr=False)
class LorenzTest(_LinearTest):
    """One point of the Lorenz curve.

    L is the share of the total that the floor(np) smallest values hold: large under a rising
    hazard. Equal tails reject, by the exact distribution. It detects monotone hazards. Minimum n:
    2, and np at least 1.

    Parameters
    ----------
    p : float, default 0.5
        The share of the sample, between 0 and 1.

    References
    ----------
    Gail and Gastwirth (1978).

    Examples
    --------
    >>> test = LorenzTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.1833, False)
    """

    p: float = 0.5

    def _n_smallest(self, n: int) -> int:
        # 100 * 0.29 falls just short of 29.
        return math.floor(n * self.p * (1 + 1e-14))

    def _check_share(self, n: int) -> None:
        if not 0 < self._n_smallest(n) < n:
            raise FitError(f"p={self.p!r} selects none or all of {n} failures: give p ≥ 1/n.")

    def _coefficients(self, n: int) -> Array:
        return np.asarray(np.arange(n) < self._n_smallest(n), dtype=float)

    def _traits(self) -> Traits:
        check_number("p", self.p, below=1)
        return replace(super()._traits(), rises_with_hazard=True, check_size=self._check_share)


class KocharTest(_LinearTest):
    """Kochar's test against a monotone hazard average.

    K = √(108n/17) Σ J(i/(n + 1)) x_i / Σ x, with J(u) = 2(1 - u)(1 - log(1 - u)) - 1: large under
    a rising hazard. Equal tails reject, by the exact distribution. It detects monotone hazards.
    Minimum n: 2.

    References
    ----------
    Kochar (1985).

    Examples
    --------
    >>> test = KocharTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (1.4493, False)
    """

    def _coefficients(self, n: int) -> Array:
        share = np.arange(n, 0, -1) / (n + 1)
        return np.asarray(math.sqrt(108 * n / 17) * (2 * share * (1 - np.log(share)) - 1))

    def _traits(self) -> Traits:
        limit = Limit(self._limit_null, trusted_from=20)
        return replace(super()._traits(), limit=limit, rises_with_hazard=True)


class SurvivalExtropyTest(_LinearTest):
    """The test from the normalised dynamic survival extropy (NDSE).

    Δ = 1 - 3 U, with U the mean over all triples of min(y_i, y_j, y_k): negative under a rising
    hazard. Equal tails reject, by the exact distribution; the paper's test is
    ``alternative="increasing"``. It detects monotone hazards. The censored form weighs each
    failure by the inverse probability of escaping censoring (``"ipcw"``). Minimum n: 3.

    References
    ----------
    Kandpal and Gupta (2024).

    Examples
    --------
    >>> test = SurvivalExtropyTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (-0.0273, False)
    """

    min_samples = 3

    def _coefficients(self, n: int) -> Array:
        n_later = np.arange(n - 1.0, -1.0, -1.0)
        return np.asarray(1 - 9 * n_later * (n_later - 1) / ((n - 1) * (n - 2)))

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        # δ / K(t-) is n times the Kaplan-Meier jump.
        n = batch.y.shape[1]
        w = n * batch.weights
        squares = w * w
        # Twice the summed weights of the pairs that complete a triple: any pair, and later pairs.
        any_pair = (w.sum(axis=1, keepdims=True) - w) ** 2 - (dot(w, w)[:, None] - squares)
        later_pair = sum_after(w) ** 2 - sum_after(squares)
        mass = w * batch.y
        return np.asarray(
            dot(mass, any_pair - 9 * later_pair) / ((n - 1) * (n - 2) * mass.sum(axis=1))
        )

    def _ipcw_null(self, batch: CensoredBatch) -> Distribution:
        """Return the paper's normal limit (4.8), from its estimated influence function (4.7)."""
        y, censored, n = batch.y[0], ~batch.events[0], batch.y.shape[1]
        weights = batch.weights[0]
        direct = n * weights * (y - 2.5 + 4.5 * np.exp(-2 * y))
        at_risk = np.arange(n, 0, -1)
        # The martingale term, for having estimated the censoring distribution.
        jumps = censored * sum_after(direct) / at_risk
        influence = direct + jumps - np.cumsum(jumps / at_risk)
        return normal(0.0, float(influence.var() / (n * (weights @ y) ** 2)))

    def _traits(self) -> Traits:
        form = CensoredForm(
            (IPCW,), self._censored_statistic, max_censored_share=0.7, limit=self._ipcw_null
        )
        limit = Limit(lambda n: normal(0.0, 4 / (5 * n)))
        return replace(super()._traits(), limit=limit, censored=form)
