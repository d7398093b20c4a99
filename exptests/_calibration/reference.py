"""Put several statistics on one scale, so that they can be combined or compared.

The scale is a nominal -log p, from a formula or from a reference simulation with a fixed seed. It
only weighs the statistics against each other: their combination is a fixed function of the sample,
and is calibrated as a whole. So an error in it can cost a little power, but never the level.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np

from exptests._calibration.simulation import Simulation
from exptests._calibration.tails import Tail
from exptests._data.censoring_transforms import TOTAL_TIME, CensoringTransform, Prepared
from exptests._data.sources import Exponentials
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import REFERENCE, Seed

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
