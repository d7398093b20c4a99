"""A statistic's null distribution, closed or simulated: its p-values and its critical values."""

import sys
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from exptests._calibration.tails import Tail, with_tolerance
from exptests._types import Array

Critical = float | tuple[float, float]
# From the number of extreme draws, and that of all draws, to the p-value of one tail.
PValueRule = Callable[[int, int], float]


class Distribution(Protocol):
    """The part of a frozen SciPy distribution that a closed distribution needs."""

    def cdf(self, x: float, /) -> float: ...

    def sf(self, x: float, /) -> float: ...

    def ppf(self, q: float, /) -> float: ...

    def isf(self, q: float, /) -> float: ...


@dataclass(frozen=True, eq=False)
class ClosedFormNull:
    """An exact or limit distribution. With an ``"absolute"`` tail, it must be symmetric."""

    distribution: Distribution
    tail: Tail
    draws: None = None

    def pvalue(self, statistic: float) -> float:
        if self.tail.side == "upper":
            pvalue = self.distribution.sf(statistic)
        elif self.tail.side == "lower":
            pvalue = self.distribution.cdf(statistic)
        else:
            lower = self.distribution.cdf(statistic)
            pvalue = 2 * (lower if lower <= 0.5 else self.distribution.sf(statistic))
        # An underflow is not a probability of 0.
        return float(np.clip(pvalue, sys.float_info.min, 1.0))

    def interval(self, statistic: float, pvalue: float) -> tuple[float, float]:
        return pvalue, pvalue

    def critical_value(self, alpha: float) -> Critical:
        if self.tail.side == "upper":
            return float(self.distribution.isf(alpha))
        if self.tail.side == "lower":
            return float(self.distribution.ppf(alpha))
        return float(self.distribution.ppf(alpha / 2)), float(self.distribution.isf(alpha / 2))


def binomial_interval(successes: int, trials: int) -> tuple[float, float]:
    """Return Clopper and Pearson's 95% interval for a proportion."""
    failures = trials - successes
    lower = special.betaincinv(successes, failures + 1, 0.025) if successes else 0.0
    upper = special.betaincinv(successes + 1, failures, 0.975) if failures else 1.0
    return float(lower), float(upper)


@dataclass(frozen=True, eq=False)
class SimulatedNull:
    """A simulated null distribution, with a bootstrapper's rules for the p-value of one tail."""

    draws: Array
    tail: Tail
    rule: PValueRule

    def _n_extreme(self, statistic: float) -> int:
        return min(map(int, map(np.count_nonzero, self.tail.reaches(self.draws, statistic))))

    def _pvalue_of(self, n_extreme: int) -> float:
        pvalue = self.rule(n_extreme, self.draws.size)
        if not pvalue > 0:
            raise ValueError(
                f"The bootstrapper's pvalue({n_extreme}, {self.draws.size}) gave {pvalue}: "
                "a Monte Carlo p-value must be above 0, as (b + 1) / (B + 1) is."
            )
        return min(1.0, self.tail.multiplier * float(pvalue))

    def pvalue(self, statistic: float) -> float:
        return self._pvalue_of(self._n_extreme(statistic))

    def pvalue_without_ties(self, statistic: float) -> float:
        pairs = zip(
            self.tail.scores(self.draws), self.tail.scores(np.asarray(statistic)), strict=True
        )
        return self._pvalue_of(
            min(int(np.count_nonzero(s > with_tolerance(own))) for s, own in pairs)
        )

    def interval(self, statistic: float, pvalue: float) -> tuple[float, float]:
        lower, upper = binomial_interval(self._n_extreme(statistic), self.draws.size)
        times = self.tail.multiplier
        return min(times * lower, pvalue), min(max(times * upper, pvalue), 1.0)

    def critical_value(self, alpha: float) -> Critical:
        # A statistic is rejected if fewer than this many draws reach it.
        rank = bisect_right(range(self.draws.size), alpha, key=self._pvalue_of)
        return self.tail.bounds(
            [
                float(with_tolerance(np.partition(scores, -rank)[-rank])) if rank else np.inf
                for scores in self.tail.scores(self.draws)
            ]
        )


NullDistribution = ClosedFormNull | SimulatedNull
