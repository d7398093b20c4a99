"""Simultaneous bands for diagnostic curves, from the null sampler of a fitted test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from exptests._calibration.problem import Problem
from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import AS_DRAWN, Prepared
from exptests._data.sources import Source
from exptests._numerics.rows import denser_at_ends
from exptests._types import Array
from exptests._work.seeds import BANDS

MOST_POINTS = 200
_ENOUGH_DRAWS, _MOST_DRAWS = 199, 999


@dataclass(frozen=True, eq=False)
class Band:
    """Limits for a curve, at the points that ``index`` picks. ``expected`` lies between them."""

    index: Array
    lower: Array
    upper: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class PlotData:
    """What a fit keeps for its plots."""

    problem: Problem
    # It is made only if a band is drawn.
    source: Callable[[], Source]

    @property
    def observed(self) -> Array:
        """The rebuilt sample, on the scale of the null draws."""
        return np.asarray(self.problem.prepared(self.problem.total_time))

    def band(self, curve: Callable[[Array], Array], expected: Array, level: float) -> Band:
        """Simulate a simultaneous band for a curve.

        ``curve`` maps rebuilt samples to curves, one a row, that follow ``expected``.
        """
        problem, observed = self.problem, curve(self.observed)
        index = thinned(observed.shape[1])

        def at_index(y: Prepared) -> Array:
            # A resample's open gap may not count where the data's does, leaving one point fewer.
            return np.asarray(curve(np.asarray(y)).take(index, axis=1, mode="clip"))

        source, seed = self.source(), problem.seed.child(BANDS)
        simulation = Simulation(at_index, source, problem.total_time.of_draws(), seed)
        size = affordable_draws(source, level, few=problem.costly_refits)
        draws = simulation.draw(size, n_jobs=1, progress="auto")
        # A Cox model's residuals are tied to their ranks, and are exponential only in the limit.
        centre = expected[index] if problem.null_hazard else np.median(draws, axis=0)
        return Band(index, *envelope(observed[:, index], draws, centre, level), centre)

    def draw_curves(self, curves: Source, level: float) -> Array:
        """Draw from a source whose draws are curves already, and costly."""
        simulation = Simulation(np.asarray, curves, AS_DRAWN, self.problem.seed.child(BANDS))
        size = affordable_draws(curves, level, few=True)
        return simulation.draw(size, n_jobs=1, progress="auto")


def thinned(n: int) -> Array:
    """Return positions that show a curve well, on plain axes and on those that stretch its ends."""
    if n <= 2 * MOST_POINTS:
        return np.arange(n)
    early = np.rint(np.geomspace(1, n / 10, MOST_POINTS // 2)).astype(np.intp)
    return np.unique(np.r_[early - 1, denser_at_ends(n, MOST_POINTS), n - early])


def affordable_draws(source: Source, level: float, few: bool = False) -> int:
    """Return how many curves to draw for a band. Any number of resamples keeps its level.

    Draws that depend on a fit are some twenty times as costly as plain ones. For those that cost
    far more again, and for multipliers, ask for ``few``.
    """
    budget = (2e7 if source.standard else 1e6) / source.width
    usual = _ENOUGH_DRAWS if few else min(max(budget, _ENOUGH_DRAWS), _MOST_DRAWS)
    # Even for a very large sample, there must be enough to leave two curves outside.
    fewest = min(2 / (1 - level), _ENOUGH_DRAWS)
    return round(max(min(usual, 5 * budget), fewest))


def envelope(
    observed: Array, draws: Array, expected: Array | float, level: float
) -> tuple[Array, Array]:
    """Return the extreme-rank-length envelope of Myllymäki and others (2017).

    The observed curve is ranked with the simulated ones, so that under the null it stays inside
    with probability ``level``. Where a fit leaves the curve next to no room, the envelope can miss
    the ``expected`` value by a hair, and is widened to take it in.
    """
    curves = np.vstack([observed, draws])
    ranks = stats.rankdata(curves, axis=0)
    extremeness = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    n_outside = int((1 - level) * len(curves) + 1e-9)
    central = curves[np.lexsort(extremeness.T[::-1])[n_outside:]]
    return np.minimum(central.min(axis=0), expected), np.maximum(central.max(axis=0), expected)
