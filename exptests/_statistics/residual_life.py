"""Tests from conditional moments: an exponential's remaining life does not depend on its age."""

import math
from dataclasses import dataclass, replace

import numpy as np

from exptests._numerics.batches import dot, gaps, sum_after
from exptests._numerics.kernel_sums import gaussian_sums
from exptests._parameter_checks import check_number
from exptests._pvalues.statistic import Traits, unscaled
from exptests._statistics.base import GoFTest, TunedTest, survival
from exptests._types import Array


def _conditional_moment(y: Array, density: Array, a: float) -> Array:
    """Return S of `ConditionalMomentTest`, with this ``density`` at each y in place of exp(-y)."""
    n = y.shape[1]
    beyond = sum_after(y * y - 2.0) / n
    tied = y[:, 1:] == y[:, :-1]
    if tied.any():
        # The indicator is strict, so tied values share the sum after the last of them.
        last = np.tile(np.arange(n), (len(y), 1))
        last[:, :-1][tied] = n
        last = np.minimum.accumulate(last[:, ::-1], axis=1)[:, ::-1]
        beyond = np.take_along_axis(beyond, last, axis=1)
    beyond -= density * y * (y + 2.0)
    return dot(beyond * beyond, np.exp(-a * y))


class ConditionalMomentTest(TunedTest):
    """The conditional second moment against the exponential's.

    S = Σ_j [Σ_i (y_i² - 2) 1(y_i > y_j) / n - exp(-y_j)(y_j² + 2 y_j)]² exp(-a y_j). Large
    values reject. It is strongest against falling hazards. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 1.0
        How fast the weight decays. ``"auto"`` lets the data choose.

    References
    ----------
    Smuts, Allison and Santana (2019).

    Examples
    --------
    >>> test = ConditionalMomentTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.5279, False)
    """

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        return _conditional_moment(y, survival(y), a)


def _sorted_quantile(y: Array, level: float) -> Array:
    """Return each row's interpolated quantile, without the sort that ``np.quantile`` would do."""
    below, share = divmod(level * (y.shape[1] - 1), 1)
    return np.asarray(y[:, int(below)] + share * (y[:, int(below) + 1] - y[:, int(below)]))


@dataclass(eq=False, repr=False)
class ConditionalMomentKernelTest(TunedTest):
    """`ConditionalMomentTest` with a kernel estimate of the density.

    T is S with exp(-y_j) replaced by Σ_i φ((y_j - y_i) / h) / (nh). Large values reject. It is
    stronger than S against rising hazards. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 1.0
        How fast the weight decays. ``"auto"`` lets the data choose.
    bandwidth : float or "silverman", default "silverman"
        h, on the scale of y. The paper names none; Silverman's 0.9 min(sd, IQR/1.34) n^(-1/5)
        reproduces its tables. Where ties make the IQR zero, the sd stands alone.

    References
    ----------
    Smuts, Allison and Santana (2019).

    Examples
    --------
    >>> test = ConditionalMomentKernelTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.5471, False)
    """

    bandwidth: float | str = "silverman"

    def _bandwidths(self, y: Array) -> Array:
        if not isinstance(self.bandwidth, str):
            return np.full(len(y), float(self.bandwidth))
        deviation = np.where(y[:, 0] == y[:, -1], np.nan, y.std(axis=1, ddof=1))
        from_quartiles = (_sorted_quantile(y, 0.75) - _sorted_quantile(y, 0.25)) / 1.34
        spread = np.where(from_quartiles > 0, np.minimum(deviation, from_quartiles), deviation)
        return np.asarray(0.9 * spread * y.shape[1] ** -0.2)

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        h = self._bandwidths(y)[:, None]
        density = gaussian_sums(y / h) / (y.shape[1] * math.sqrt(2 * math.pi) * h)
        return _conditional_moment(y, density, a)

    def _traits(self) -> Traits:
        traits = super()._traits()
        if not isinstance(self.bandwidth, str):
            check_number("bandwidth", self.bandwidth)
        elif self.bandwidth != "silverman":
            raise ValueError(
                f"bandwidth={self.bandwidth!r} is not valid: give a positive number or 'silverman'."
            )
        return replace(traits, scaling=None)


def _mean_residual_life_process(y: Array) -> tuple[Array, Array]:
    """Return mean(min(y, t)) - F_n(t) at the start and at the end of each gap in the sample.

    It is linear in between. Both arrays have the shape of ``y``.
    """
    n = y.shape[1]
    rise = gaps(y) * (np.arange(n, 0, -1) / n)
    end = np.cumsum(rise, axis=1) - np.arange(n) / n
    return end - rise, end


class MeanResidualLifeKSTest(GoFTest):
    """The largest departure from a constant mean residual life.

    KSbar = √n sup_t abs(mean(min(y, t)) - F_n(t)). Large values reject. It detects any
    departure, best rising hazards. Minimum n: 2.

    References
    ----------
    Baringhaus and Henze (2000), as given by Smuts, Allison and Santana (2019).

    Examples
    --------
    >>> test = MeanResidualLifeKSTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.4454, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        start, end = _mean_residual_life_process(y)
        return np.asarray(math.sqrt(y.shape[1]) * np.maximum(end.max(axis=1), -start.min(axis=1)))

    def _traits(self) -> Traits:
        return Traits(scaling=lambda n: (-1 / (6 * math.sqrt(n)), 1.0))


class MeanResidualLifeCvMTest(GoFTest):
    """The squared departure from a constant mean residual life.

    CMbar = n ∫ (mean(min(y, t)) - F_n(t))² exp(-t) dt. Large values reject. It detects any
    departure. Minimum n: 2.

    References
    ----------
    Baringhaus and Henze (2000), as given by Smuts, Allison and Santana (2019).

    Examples
    --------
    >>> test = MeanResidualLifeCvMTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0384, False)
    """

    def batch_statistic(self, y: Array) -> Array:
        n = y.shape[1]
        end = _mean_residual_life_process(y)[1]
        # By parts, with f the process: ∫ f² e^-t = -e^-t (f² + 2ff' + 2f'²) on each piece. At an
        # observation f and f' both fall by 1/n, which leaves one term of order 1/n for each.
        slope = np.arange(n, 0, -1) / n
        jumps = (4.0 * end + (6.0 * slope - 5.0 / n)) * survival(y)
        return np.asarray((2.0 - jumps).sum(axis=1))

    def _traits(self) -> Traits:
        return Traits(scaling=unscaled)


class KlarTest(TunedTest):
    """The squared distance between the integrated survival functions.

    K = n a³ ∫ (mean(max(y - t, 0)) - exp(-t))² exp(-at) dt. Large values reject. It detects any
    departure, best monotone hazards. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 1.0
        How fast the weight decays. ``"auto"`` lets the data choose.

    References
    ----------
    Klar (2001).

    Examples
    --------
    >>> test = KlarTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0088, False)
    """

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        n = y.shape[1]
        # The empirical function is piecewise linear; its slope rises by 1/n at each y_i.
        slope = np.arange(n, 0, -1) / n
        height = sum_after(gaps(y) * slope)
        decay = np.exp(-a * y)
        square = (4.0 * slope - 2.0 / n - 2.0 * a * height) * decay
        cross = 2.0 * a**3 / (1 + a) ** 2 * decay * survival(y)
        constant = a * a - 2 * a + 2 - 2 * a**4 / (1 + a) ** 2 + a**3 / (2 + a)
        return np.asarray((constant - square - cross).sum(axis=1))

    def _traits(self) -> Traits:
        traits = super()._traits()
        # The closed form cancels to order a³, so a small a would leave only rounding error.
        if not isinstance(self.a, str) and self.a < 0.01:
            raise ValueError(f"a={self.a!r} is too small to compute reliably: give at least 0.01.")
        return traits
