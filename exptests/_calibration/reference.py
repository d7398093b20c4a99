"""Put several statistics on one scale, so that a test can combine them or choose among them.

The scale is -log p under a fixed reference simulation. It only weighs the statistics against
each other: the combination is a fixed function of the sample, and is calibrated as a whole.
"""

from collections.abc import Callable, Hashable

import numpy as np

from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import TOTAL_TIME, CensoringTransform, Prepared
from exptests._data.sources import Exponentials
from exptests._types import Array
from exptests._work.cache import CACHE, Entry
from exptests._work.seeds import REFERENCE, Seed

_N_DRAWS = 4000
# Past this size the statistics are near enough to their limits for weighing.
_LARGEST_N = 500
_LEVELS = np.array([1, 0.9, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1, 0.05, 0.02, 0.005])


def minus_log_pvalues(
    values: Array, statistics: Callable[[Prepared], Array], n: int, identity: Hashable
) -> Array:
    """Approximate -log p for each column of ``values``, which ``statistics`` gave at size ``n``."""
    n = min(n, _LARGEST_N)

    def simulate() -> Entry:
        source, seed = Exponentials(n), Seed(0).child(REFERENCE)
        simulation = Simulation(statistics, source, CensoringTransform(TOTAL_TIME, n), seed)
        draws = simulation.draw(_N_DRAWS, n_jobs=1)
        return np.quantile(draws, 1 - _LEVELS, axis=0).T, 0

    table = CACHE.get((REFERENCE, identity, n), simulate)[0]
    heights = -np.log(_LEVELS)
    columns = []
    for column, knots in zip(values.T, table, strict=True):
        # Quadratic statistics have exponential tails, so -log p goes on linearly.
        slope = (heights[-1] - heights[-4]) / (knots[-1] - knots[-4])
        columns.append(np.interp(column, knots, heights) + slope * (column - knots[-1]).clip(0))
    return np.column_stack(columns)
