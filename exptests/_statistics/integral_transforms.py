"""Tests from the empirical Laplace transform and characteristic function."""

import math
from dataclasses import dataclass, replace

import numpy as np

from exptests._data.censoring import KAPLAN_MEIER_FORMS, CensoredBatch
from exptests._numerics.batches import dot
from exptests._numerics.kernel_sums import double_sum, laplace_integral
from exptests._pvalues.statistic import CensoredForm, Limit, Traits
from exptests._statistics.base import DirectionalTest, TunedTest, normal, survival
from exptests._types import Array


class EppsPulleyTest(DirectionalTest):
    """The Laplace transform at 1, against the exponential's 1/2.

    EP = √(48n) (mean(exp(-y)) - 1/2), reported with its sign: negative under a rising hazard.
    A large absolute value rejects, and the limit is N(0, 1). It detects monotone hazards. The
    censored form weighs by the Kaplan-Meier jumps. Minimum n: 2.

    References
    ----------
    Epps and Pulley (1986); Bothma, Allison, Cockeran and Visagie (2020) for the censored form.

    Examples
    --------
    >>> test = EppsPulleyTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (-0.5623, False)
    """

    tail = "absolute"

    def batch_statistic(self, y: Array) -> Array:
        return np.asarray(math.sqrt(48 * y.shape[1]) * (survival(y).mean(axis=1) - 0.5))

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        return math.sqrt(48 * batch.y.shape[1]) * (dot(batch.weights, survival(batch.y)) - 0.5)

    def _traits(self) -> Traits:
        form = CensoredForm(KAPLAN_MEIER_FORMS, self._censored_statistic, needs_tail=True)
        limit = Limit(lambda n: normal(0.0, 1.0))
        return Traits(limit=limit, censored=form, rises_with_hazard=False)


@dataclass(eq=False, repr=False)
class BaringhausHenzeTest(TunedTest):
    """The differential equation that only the exponential's Laplace transform solves.

    B = n ∫ ((1 + t) ψ'(t) + ψ(t))² exp(-at) dt, with ψ(t) = mean(exp(-ty)). Large values reject.
    It detects any departure, best monotone hazards. The censored form weighs by the
    Kaplan-Meier jumps. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 1.5
        A small value stresses short lifetimes. ``"auto"`` lets the data choose.

    References
    ----------
    Baringhaus and Henze (1991); Bothma, Allison, Cockeran and Visagie (2020).

    Examples
    --------
    >>> test = BaringhausHenzeTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0171, False)
    """

    a: float | str = 1.5

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        integral = laplace_integral(y, weights, a, lambda t, y: 1 - (1 + t) * y, np.zeros_like)
        return np.asarray(y.shape[1] * integral)

    def _traits(self) -> Traits:
        form = CensoredForm(KAPLAN_MEIER_FORMS, self._tuned_statistic, needs_tail=True)
        return replace(super()._traits(), censored=form)


@dataclass(eq=False, repr=False)
class HenzeMeintanisLaplaceTest(TunedTest):
    """The relative distance between the empirical and the exponential's Laplace transform.

    L = n ∫ (ψ(t) - 1/(1 + t))² (1 + t)² exp(-at) dt, with ψ(t) = mean(exp(-ty)). Large values
    reject. It detects any departure, best those among short lifetimes. The censored form weighs
    by the Kaplan-Meier jumps. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 0.25
        A small value stresses short lifetimes. ``"auto"`` lets the data choose.

    References
    ----------
    Henze and Meintanis (2002); Bothma, Allison, Cockeran and Visagie (2020).

    Examples
    --------
    >>> test = HenzeMeintanisLaplaceTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (2.2985, False)
    """

    a: float | str = 0.25

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        integral = laplace_integral(y, weights, a, lambda t, _: 1 + t, np.ones_like)
        return np.asarray(y.shape[1] * integral)

    def _traits(self) -> Traits:
        form = CensoredForm(KAPLAN_MEIER_FORMS, self._tuned_statistic)
        return replace(super()._traits(), censored=form)


class HenzeTest(TunedTest):
    """The distance between the empirical and the exponential's Laplace transform.

    HE = n ∫ (mean(exp(-ty)) - 1/(1 + t))² exp(-at) dt. Large values reject. It detects any
    departure, best monotone hazards. Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 1.0
        A small value stresses short lifetimes. ``"auto"`` lets the data choose.

    References
    ----------
    Henze (1993).

    Examples
    --------
    >>> test = HenzeTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.0055, False)
    """

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        integral = laplace_integral(
            y, weights, a, lambda t, _: np.ones_like(t), lambda t: 1 / (1 + t)
        )
        return np.asarray(y.shape[1] * integral)


@dataclass(eq=False, repr=False)
class HenzeMeintanisTest(TunedTest):
    """The relation between the two parts of the exponential's characteristic function.

    H = n ∫ (mean(sin ty) - t mean(cos ty))² exp(-at) dt. Large values reject. It detects any
    departure, best short tails. The censored form weighs by the Kaplan-Meier jumps.
    Minimum n: 2.

    Parameters
    ----------
    a : float or "auto", default 2.5
        A small value stresses fine detail. ``"auto"`` lets the data choose.

    References
    ----------
    Henze and Meintanis (2002); Bothma, Allison, Cockeran and Visagie (2020).

    Examples
    --------
    >>> test = HenzeMeintanisTest(random_state=0)
    >>> result = test.fit([3, 7, 12, 14, 21, 26, 33, 47, 58, 90]).result_
    >>> round(result.statistic, 4), result.reject()
    (0.007, False)
    """

    a: float | str = 2.5

    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        def kernel(left: Array, right: Array) -> Array:
            """Return the integral for a pair of observations, over a / 2."""
            total = left + right
            of_difference = 1 / (a * a + (left - right) ** 2)
            of_difference *= 1 + of_difference * (8 * a * a * of_difference - 6)
            of_sum = 1 / (a * a + total * total)
            of_sum *= of_sum * (8 * a * a * of_sum - 6 - 4 * total) - 1
            return np.asarray(of_difference + of_sum)

        return np.asarray(a * y.shape[1] / 2 * double_sum(y, weights, kernel, pole=a))

    def _traits(self) -> Traits:
        form = CensoredForm(KAPLAN_MEIER_FORMS, self._tuned_statistic, needs_tail=True)
        return replace(super()._traits(), censored=form)
