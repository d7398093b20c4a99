"""Which values of a statistic count against the null.

A statistic's null distribution, closed or simulated: its p-values and its critical values.

Westfall and Young's adjustment for multiplicity, from one set of null draws.

Put several statistics on one scale, so that they can be combined or compared.

The scale is a nominal -log p, from a formula or from a reference simulation with a fixed seed. It
only weighs the statistics against each other: their combination is a fixed function of the sample,
and is calibrated as a whole. So an error in it can cost a little power, but never the level.
"""

import sys
from bisect import bisect_right
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Literal, Protocol, Self, cast, get_args

import numpy as np
from scipy import special

from exptests._data.censoring import TOTAL_TIME, CensoringTransform, Prepared
from exptests._resampling.simulation import Exponentials, Simulation
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import REFERENCE, Seed

Side = Literal["upper", "lower", "both", "absolute"]
SIDES = get_args(Side)
# Values this close count as tied, so that rounding error cannot break a true tie.
_TIE_TOLERANCE = 1e-10


def with_tolerance(scores: Array) -> Array:
    """Return the largest observed score that each simulated score counts as reaching."""
    return np.asarray(scores + _TIE_TOLERANCE * np.abs(scores))


@dataclass(frozen=True)
class Tail:
    """The values of a statistic that count against the null hypothesis.

    ``"both"`` doubles the smaller tail; ``"absolute"`` takes the distance from ``centre``.
    """

    side: Side
    centre: float = 0.0

    @property
    def multiplier(self) -> int:
        return 2 if self.side == "both" else 1

    def scores(self, values: Array) -> list[Array]:
        """Return one array for each tail, in which large is extreme."""
        if self.side == "absolute":
            return [np.abs(values - self.centre)]
        if self.side == "both":
            return [-values, values]
        return [values if self.side == "upper" else -values]

    def reaches(self, draws: Array, observed: float) -> list[Array]:
        """Mark, for each tail, the draws that are at least as extreme as the observed value."""
        pairs = zip(self.scores(draws), self.scores(np.asarray(observed)), strict=True)
        return [with_tolerance(scores) >= own for scores, own in pairs]

    def bounds(self, thresholds: list[float]) -> float | tuple[float, float]:
        """Convert critical values of the scores to the statistic's own scale."""
        if self.side == "absolute":
            return self.centre - thresholds[0], self.centre + thresholds[0]
        if self.side == "both":
            return -thresholds[0], thresholds[1]
        return thresholds[0] if self.side == "upper" else -thresholds[0]

    def acceptance(self, critical: float | tuple[float, float]) -> tuple[float, float]:
        """Return the interval of values that are not rejected."""
        if isinstance(critical, tuple):
            return critical
        return (-np.inf, critical) if self.side == "upper" else (critical, np.inf)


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


def pooled_pvalues(values: Array, tail: Tail) -> Array:
    """Return the p-value of each value against all of them, itself included.

    Pooling the observed statistic with its draws keeps them exchangeable, so that any function
    of these p-values gives an exact test.
    """
    shares = []
    for scores in tail.scores(values):
        order = np.argsort(scores)
        share = np.empty(values.size)
        share[order] = values.size - np.searchsorted(with_tolerance(scores[order]), scores[order])
        shares.append(share / values.size)
    return np.asarray(np.minimum(1.0, tail.multiplier * np.min(shares, axis=0)))


def step_down(observed: Array, draws: Array) -> Array:
    """Return for each test the number of draws behind its step-down adjusted p-value.

    ``observed`` has each test's evidence, on one scale on which large is significant, and ``draws``
    has the shape (n_draws, n_tests).
    """
    order = np.argsort(-observed, kind="stable")
    # For each test, the strongest evidence among it and the less significant ones.
    strongest = np.maximum.accumulate(draws[:, order[::-1]], axis=1)[:, ::-1]
    counts = np.empty(order.size, np.intp)
    counts[order] = np.maximum.accumulate(
        np.sum(with_tolerance(strongest) >= observed[order], axis=0)
    )
    return counts


def smallest_pvalue(
    values: list[float], nulls: list[NullDistribution]
) -> tuple[float, SimulatedNull, dict[str, Array]]:
    """Return the tests' smallest p-value, its null distribution, and each test's own p-values."""
    shared = cast(list[SimulatedNull], nulls)
    pairs = zip(values, shared, strict=True)
    pvalues = np.column_stack([pooled_pvalues(np.append(v, s.draws), s.tail) for v, s in pairs])
    smallest = pvalues.min(axis=1)
    null = replace(shared[0], draws=smallest[1:], tail=Tail("lower"))
    adjusted = (1 + step_down(-pvalues[0], -pvalues[1:])) / len(pvalues)
    columns = {"pvalue": pvalues[0], "adjusted_pvalue": np.maximum(adjusted, pvalues[0])}
    return float(smallest[0]), null, columns


REFERENCE_SEED = Seed(0, repeatable=True).child(REFERENCE)
# These three define the statistics that combine others, such as OmnibusTest's, and so never change.
_N_DRAWS, _LARGEST_N = 4000, 500
_LEVELS = np.array([1, 0.9, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.005])
# An exponential tail is fitted to this many draws, by their mean excess.
_N_IN_TAIL = 24
# The values at which a formula for a chi-square statistic is tabulated.
_CHI_SQUARES = np.append(0.0, np.geomspace(0.1, 1e4, 100))

# From values of a statistic to their nominal -log p.
NominalScale = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class TailTable:
    """The -log p of an upper tail: ``heights`` at sorted ``knots``, and straight lines between.

    Past the last knot it goes on with this ``slope``, as an exponential tail does.
    """

    knots: Array
    heights: Array
    slope: float

    @classmethod
    def of_draws(cls, draws: Array) -> Self:
        """Join the draws' quantiles, and fit an exponential tail to the few that are largest."""
        ordered, n = np.sort(draws), draws.size
        n_larger = np.unique(np.geomspace(min(_N_IN_TAIL, n // 2), n - 1, 8).round())[::-1]
        knots = ordered[-1 - n_larger.astype(np.intp)]
        excess = np.mean(ordered[-int(n_larger[-1]) :] - knots[-1]) or np.ptp(ordered) or 1.0
        return cls(knots, np.log(n / (n_larger + 1)), float(1 / excess))

    @classmethod
    def of_chi_squares(cls, survival: Callable[[Array], Array]) -> Self:
        """Tabulate the survival function of a statistic that is on the scale of a chi-square."""
        return cls(_CHI_SQUARES, -np.log(survival(_CHI_SQUARES).clip(1e-300, 1)), 0.5)

    def __call__(self, values: Array) -> Array:
        beyond = self.slope * (values - self.knots[-1]).clip(0)
        return np.asarray(np.interp(values, self.knots, self.heights) + beyond)

    def inverse(self, heights: Array) -> Array:
        """Return the values that have these heights, and minus infinity for those below any."""
        beyond = (heights - self.heights[-1]).clip(0) / self.slope
        return np.asarray(np.interp(heights, self.heights, self.knots, left=-np.inf) + beyond)


def simulated_scale(draws: Array, tail: Tail) -> NominalScale:
    """Return the scale of a statistic that has no formula, from its reference draws."""
    tables = list(map(TailTable.of_draws, tail.scores(draws)))

    def minus_log_pvalue(values: Array) -> Array:
        pairs = zip(tables, tail.scores(values), strict=True)
        heights = np.max([table(scores) for table, scores in pairs], axis=0)
        return np.asarray(heights - np.log(tail.multiplier))

    return minus_log_pvalue


def minus_log_pvalues(
    values: Array, statistics: Callable[[Prepared], Array], n: int, identity: Hashable
) -> Array:
    """Approximate -log p for each column of ``values``, which ``statistics`` gave at size ``n``.

    It is for the parts of one test's statistic, whose reference is a plain exponential sample.
    """
    n = min(n, _LARGEST_N)

    def simulate() -> Entry:
        transform = CensoringTransform(TOTAL_TIME, n)
        simulation = Simulation(statistics, Exponentials(n), transform, REFERENCE_SEED)
        return np.quantile(simulation.draw(_N_DRAWS, n_jobs=1), 1 - _LEVELS, axis=0).T, 0

    table = CACHE.get((REFERENCE, identity, n), simulate)[0]
    heights = -np.log(_LEVELS)
    columns = []
    for column, knots in zip(values.T, table, strict=True):
        slope = (heights[-1] - heights[-4]) / (knots[-1] - knots[-4])
        columns.append(TailTable(knots, heights, slope)(column))
    return np.column_stack(columns)
