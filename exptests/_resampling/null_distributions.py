"""Null distributions, and the p-values of one statistic or of several.

- A `Tail` says which values of a statistic count against the null.
- `ClosedFormNull` and `SimulatedNull` give a statistic's p-values and critical values.
- `step_down` and `smallest_pvalue` adjust for multiplicity, from one set of null draws (Westfall
  and Young, 1993).
- A `NominalScale` puts unlike statistics on one scale, so that they can be combined or compared.
  It is an approximate -log p, from a formula or from a reference simulation with a fixed seed. It
  only weighs the statistics: their combination is a fixed function of the sample, and is calibrated
  as a whole. So an error in the scale can cost a little power, but never the level.
"""

import sys
from bisect import bisect_right
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Literal, Protocol, Self, cast, get_args

import numpy as np
from scipy import special

from exptests._data.censoring import TOTAL_TIME, CensoringTransform, Prepared
from exptests._resampling.simulation import Exponentials, Simulation
from exptests._types import Array
from exptests._work.cache import CACHE, CacheEntry
from exptests._work.seeds import REFERENCE, Seed

Side = Literal["upper", "lower", "both", "absolute"]
SIDES = get_args(Side)
# A critical value, or the lower and the upper one of a two-sided test.
_Critical = float | tuple[float, float]
# From the number of extreme draws, and that of all draws, to the p-value of one tail.
PValueRule = Callable[[int, int], float]
# From values of a statistic to their nominal -log p.
NominalScale = Callable[[Array], Array]

REFERENCE_SEED = Seed(0, repeatable=True).child(REFERENCE)
# Values within this share of each other are tied, so that rounding error cannot break a true tie.
_TIE_TOLERANCE = 1e-10
# The number of largest draws to which `TailTable` fits an exponential tail, by their mean excess.
_N_DRAWS_IN_TAIL = 24
# The values at which a formula for a chi-square statistic is tabulated.
_CHI_SQUARE_KNOTS = np.append(0.0, np.geomspace(0.1, 1e4, 100))


def with_tolerance(scores: Array) -> Array:
    """Raise simulated scores by a rounding error, so that ``>=`` counts a tie with the data's."""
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
        """The factor from the p-value of the smaller tail to that of the test."""
        return 2 if self.side == "both" else 1

    def scores(self, values: Array) -> list[Array]:
        """Return the values as *scores*: an array for each tail, in which large is extreme."""
        if self.side == "absolute":
            return [np.abs(values - self.centre)]
        if self.side == "both":
            return [-values, values]
        return [values if self.side == "upper" else -values]

    def reaches(self, draws: Array, observed: float) -> list[Array]:
        """Mark, for each tail, the draws that are at least as extreme as the observed value."""
        pairs = zip(self.scores(draws), self.scores(np.asarray(observed)), strict=True)
        return [simulated >= -with_tolerance(-of_data) for simulated, of_data in pairs]

    def bounds(self, thresholds: list[float]) -> _Critical:
        """Convert critical values of the scores to the statistic's own scale."""
        if self.side == "absolute":
            return self.centre - thresholds[0], self.centre + thresholds[0]
        if self.side == "both":
            return -thresholds[0], thresholds[1]
        return thresholds[0] if self.side == "upper" else -thresholds[0]

    def acceptance(self, critical: _Critical) -> tuple[float, float]:
        """Return the interval of values that are not rejected."""
        if isinstance(critical, tuple):
            return critical
        return (-np.inf, critical) if self.side == "upper" else (critical, np.inf)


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
        """Return the p-value twice, since it has no Monte Carlo error."""
        return pvalue, pvalue

    def critical_value(self, alpha: float) -> _Critical:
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
    """A simulated null distribution.

    Attributes
    ----------
    draws : the statistic on each null sample, shape (n_draws,).
    tail : the values that count against the null.
    rule : the bootstrapper's rule for the p-value of one tail.
    """

    draws: Array
    tail: Tail
    rule: PValueRule

    def _n_extreme(self, statistic: float) -> int:
        """Count the draws that are at least as extreme, in the tail that has fewer."""
        return min(int(np.count_nonzero(mask)) for mask in self.tail.reaches(self.draws, statistic))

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
        """Return the p-value if draws that tie with the statistic did not count as extreme."""
        simulated, observed = self.tail.scores(self.draws), self.tail.scores(np.asarray(statistic))
        n_beyond = min(
            int(np.count_nonzero(scores > with_tolerance(of_data)))
            for scores, of_data in zip(simulated, observed, strict=True)
        )
        return self._pvalue_of(n_beyond)

    def interval(self, statistic: float, pvalue: float) -> tuple[float, float]:
        """Return the p-value's 95% Monte Carlo interval, widened if need be to contain it."""
        lower, upper = binomial_interval(self._n_extreme(statistic), self.draws.size)
        n_tails = self.tail.multiplier
        return min(n_tails * lower, pvalue), min(max(n_tails * upper, pvalue), 1.0)

    def critical_value(self, alpha: float) -> _Critical:
        """Return the value beyond which p ≤ ``alpha``; infinite if the draws are too few."""
        # A statistic is rejected if fewer than ``rank`` draws reach it.
        rank = bisect_right(range(self.draws.size), alpha, key=self._pvalue_of)
        thresholds = [
            float(with_tolerance(np.partition(scores, -rank)[-rank])) if rank else np.inf
            for scores in self.tail.scores(self.draws)
        ]
        return self.tail.bounds(thresholds)


NullDistribution = ClosedFormNull | SimulatedNull


def _pooled_pvalues(values: Array, tail: Tail) -> Array:
    """Return the p-value of each value against all of them, itself included.

    Pooling the observed statistic with its draws keeps them exchangeable, so that any function
    of these p-values gives an exact test.
    """
    by_tail = []
    for scores in tail.scores(values):
        order = np.argsort(scores)
        n_smaller = np.empty(values.size)
        n_smaller[order] = np.searchsorted(with_tolerance(scores[order]), scores[order])
        by_tail.append((values.size - n_smaller) / values.size)
    return np.asarray(np.minimum(1.0, tail.multiplier * np.min(by_tail, axis=0)))


def step_down(observed: Array, draws: Array) -> Array:
    """Return for each test the number of draws behind its step-down adjusted p-value.

    ``observed`` has each test's evidence, on one scale on which large is significant, and ``draws``
    has the shape (n_draws, n_tests).
    """
    order = np.argsort(-observed, kind="stable")
    # For each test, the strongest evidence among it and the less significant ones.
    strongest = np.array(list(accumulate(draws.T[order[::-1]], np.maximum)))[::-1].T
    n_extreme = np.sum(strongest >= -with_tolerance(-observed[order]), axis=0)
    counts = np.empty(order.size, np.intp)
    # No test may come out more significant than one with stronger evidence.
    counts[order] = np.maximum.accumulate(n_extreme)
    return counts


def smallest_pvalue(
    values: list[float], nulls: list[NullDistribution]
) -> tuple[float, SimulatedNull, dict[str, Array]]:
    """Return the tests' smallest p-value, its null distribution, and each test's own p-values.

    The ``nulls`` must be simulated from the same samples. The tests' own p-values are the columns
    "pvalue" and "adjusted_pvalue" of a suite's table.
    """
    simulated = cast(list[SimulatedNull], nulls)
    # A column for each test. Row 0 is the data's, and the others are the draws'.
    pvalues = np.column_stack(
        [
            _pooled_pvalues(np.append(value, null.draws), null.tail)
            for value, null in zip(values, simulated, strict=True)
        ]
    )
    of_data, of_draws = pvalues[0], pvalues[1:]
    null_of_smallest = replace(simulated[0], draws=of_draws.min(axis=1), tail=Tail("lower"))
    adjusted = (1 + step_down(-of_data, -of_draws)) / len(pvalues)
    columns = {"pvalue": of_data, "adjusted_pvalue": np.maximum(adjusted, of_data)}
    return float(of_data.min()), null_of_smallest, columns


@dataclass(frozen=True, eq=False)
class TailTable:
    """A `NominalScale` for an upper tail, as a piecewise linear function of the statistic.

    Attributes
    ----------
    knots : sorted values of the statistic.
    heights : their -log p.
    slope : the rise in -log p for a unit of the statistic past the last knot, where the tail is
        taken to be exponential.
    """

    knots: Array
    heights: Array
    slope: float

    @classmethod
    def of_draws(cls, draws: Array) -> Self:
        """Tabulate the draws' quantiles, and fit an exponential tail to the largest draws."""
        ordered, n = np.sort(draws), draws.size
        # The number of draws above each knot. A geometric series spaces the knots evenly in -log p.
        n_larger = np.unique(np.geomspace(min(_N_DRAWS_IN_TAIL, n // 2), n - 1, 8).round())[::-1]
        knots = ordered[-1 - n_larger.astype(np.intp)]
        in_tail = ordered[-int(n_larger[-1]) :]
        # If those are all tied, or all the draws are, any positive scale will do.
        mean_excess = np.mean(in_tail - knots[-1]) or np.ptp(ordered) or 1.0
        return cls(knots, np.log(n / (n_larger + 1)), float(1 / mean_excess))

    @classmethod
    def of_chi_squares(cls, survival: Callable[[Array], Array]) -> Self:
        """Tabulate the survival function of a statistic that is on the scale of a chi-square."""
        pvalues = survival(_CHI_SQUARE_KNOTS).clip(1e-300, 1)
        # Far out, a chi-square's tail falls as exp(-x / 2).
        return cls(_CHI_SQUARE_KNOTS, -np.log(pvalues), slope=0.5)

    def __call__(self, values: Array) -> Array:
        beyond = self.slope * (values - self.knots[-1]).clip(0)
        return np.asarray(np.interp(values, self.knots, self.heights) + beyond)

    def inverse(self, heights: Array) -> Array:
        """Return the statistic at each -log p; minus infinity below the first knot's."""
        beyond = (heights - self.heights[-1]).clip(0) / self.slope
        return np.asarray(np.interp(heights, self.heights, self.knots, left=-np.inf) + beyond)


def simulated_scale(draws: Array, tail: Tail) -> NominalScale:
    """Return the nominal scale of a statistic with any kind of tail, from its reference draws."""
    tables = list(map(TailTable.of_draws, tail.scores(draws)))

    def minus_log_pvalue(values: Array) -> Array:
        pairs = zip(tables, tail.scores(values), strict=True)
        heights = np.max([table(scores) for table, scores in pairs], axis=0)
        return np.asarray(heights - np.log(tail.multiplier))

    return minus_log_pvalue


# The reference table of `minus_log_pvalues`: its draws, its largest sample size, and the p-values
# at its knots. They define the statistics that combine others, as OmnibusTest's, so never change.
_TABLE_N_DRAWS = 4000
_TABLE_MAX_SAMPLE_SIZE = 500
_TABLE_PVALUES = np.array([1, 0.9, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.005])


def minus_log_pvalues(
    values: Array, statistics: Callable[[Prepared], Array], n: int, identity: Hashable
) -> Array:
    """Return the nominal -log p of the components of one test's statistic, in their upper tails.

    ``values``, shape (n_samples, n_components), are what ``statistics`` gave on samples of size
    ``n``. They are looked up in a table of its quantiles on exponential samples, which is simulated
    once and cached under ``identity``.
    """
    n = min(n, _TABLE_MAX_SAMPLE_SIZE)

    def simulate_quantiles() -> CacheEntry:
        transform = CensoringTransform(TOTAL_TIME, n)
        simulation = Simulation(statistics, Exponentials(n), transform, REFERENCE_SEED)
        draws = simulation.draw(_TABLE_N_DRAWS, n_jobs=1)
        return np.quantile(draws, 1 - _TABLE_PVALUES, axis=0).T, 0

    quantiles, _ = CACHE.get((REFERENCE, identity, n), simulate_quantiles)
    heights = -np.log(_TABLE_PVALUES)
    columns = []
    for column, knots in zip(values.T, quantiles, strict=True):
        # The tail goes on at its mean slope between p = 0.1 and p = 0.005.
        slope = (heights[-1] - heights[-4]) / (knots[-1] - knots[-4])
        columns.append(TailTable(knots, heights, slope)(column))
    return np.column_stack(columns)
