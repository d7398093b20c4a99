"""Simultaneous bands for diagnostic curves, from the null sampler of a fitted test."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from exptests._calibration.laws import NullLaw
from exptests._calibration.simulation import Simulation
from exptests._calibration.sources import Source
from exptests._checks import check_number
from exptests._core.problem import Problem
from exptests._data.sample import Sample, take
from exptests._data.treatments import AS_DRAWN, Prepared
from exptests._grouped.resampling import FromFit, Recorded
from exptests._grouped.spread import Fitted
from exptests._grouped.turnbull import turnbull
from exptests._numerics.rows import denser_at_ends
from exptests._types import Array
from exptests._work.seeds import BANDS, Seed

_MOST_POINTS = 200
_FEWEST_DRAWS, _MOST_DRAWS = 199, 999


@dataclass(frozen=True, eq=False)
class Band:
    """Limits for a curve, at the points that ``index`` picks."""

    index: Array
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a fitted test keeps for its plots."""

    problem: Problem
    # It is made only if a band is drawn.
    source: Callable[[], Source]
    law: NullLaw

    def band(self, curve: Callable[[Array], Array], level: float) -> Band:
        """``curve`` maps rebuilt samples to curves, one a row."""
        observed = curve(self.problem.rebuilt)
        n = observed.shape[1]
        index = np.arange(n) if n <= _MOST_POINTS else denser_at_ends(n, _MOST_POINTS)

        def thinned(y: Prepared) -> Array:
            # A resample's open gap may not count where the data's does, leaving one point fewer.
            return np.asarray(curve(np.asarray(y)).take(index, axis=1, mode="clip"))

        source = self.source()
        n_draws = affordable_draws(max(source.width, self.problem.sample.n_obs))
        simulation = Simulation(thinned, source, self.problem.total_time, self._seed)
        return Band(index, *_envelope(observed[:, index], simulation, n_draws, level))

    def turnbull(self, level: float) -> tuple[Array, Array, Band]:
        """Of grouped data: points on the residuals' scale, the survival at each, and its band."""
        grouped, source = self.problem.grouped, self.source()
        assert grouped is not None
        residuals = grouped.fitted.tally.residuals(grouped.fitted.hazard)
        cells, alive, table = take(residuals.failed, 0), take(residuals.alive, 0), grouped.table
        start = grouped.hazard.of(table.pattern).cumulative(table.entry).min()
        end = max(cells.upper.max(), alive.times.max(initial=0.0))
        points = np.union1d(
            np.linspace(start, end, _MOST_POINTS), turnbull(cells, alive)[0].clip(start)
        )
        index = np.searchsorted(points, np.linspace(start, end, _MOST_POINTS))
        observed = _survival(grouped.fitted, points)
        source = source if isinstance(source, Recorded) else FromFit(grouped, "resamples")
        curves = _TurnbullCurves(source, points[index])
        simulation = Simulation(np.asarray, curves, AS_DRAWN, self._seed)
        return (
            points,
            observed[0],
            Band(index, *_envelope(observed[:, index], simulation, _FEWEST_DRAWS, level)),
        )

    @property
    def _seed(self) -> Seed:
        return self.problem.seed.child(BANDS)


def affordable_draws(width: int) -> int:
    return int(np.clip(2e7 / width, _FEWEST_DRAWS, _MOST_DRAWS))


def _envelope(observed: Array, simulation: Simulation, n_draws: int, level: float) -> list[Array]:
    check_number("level", level, below=1)
    return envelope(observed, simulation.draw(n_draws, n_jobs=1, progress="auto"), level)


def envelope(observed: Array, draws: Array, level: float) -> list[Array]:
    """The extreme-rank-length envelope of Myllymäki and others (2017).

    The observed curve is ranked with the simulated ones, so that under the null it stays inside
    with probability ``level``.
    """
    curves = np.vstack([observed, draws])
    ranks = stats.rankdata(curves, axis=0)
    extremeness = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    n_outside = int((1 - level) * len(curves) + 1e-9)
    central = curves[np.lexsort(extremeness.T[::-1])[n_outside:]]
    return [central.min(axis=0), central.max(axis=0)]


def _survival(fitted: Fitted, points: Array) -> Array:
    """Turnbull's curve of each sample's residuals. Inside an interval it follows the model."""
    with np.errstate(all="ignore"):
        residuals = fitted.tally.residuals(fitted.hazard)
    curves = np.full((len(residuals.failed.upper), points.size), np.nan)
    for row in np.flatnonzero(
        np.isfinite(residuals.exposure) & residuals.failed.counts.any(axis=1)
    ):
        ages, hazards = turnbull(take(residuals.failed, row), take(residuals.alive, row))
        curves[row] = np.interp(-np.exp(-points), -np.exp(-ages), np.exp(-hazards))
    return curves


class _TurnbullCurves(Source):
    def __init__(self, source: Recorded, points: Array) -> None:
        self._source, self._points, self.width = source, points, source.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return Sample(_survival(self._source.refits(size, rng), self._points))
