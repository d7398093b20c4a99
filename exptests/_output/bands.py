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
from exptests._numerics.rows import denser_at_ends
from exptests._types import Array
from exptests._work.seeds import BANDS

_MOST_POINTS = 200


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
    source: Source
    law: NullLaw

    def band(self, curve: Callable[[Array], Array], level: float) -> Band:
        """The extreme-rank-length envelope of Myllymäki and others (2017).

        ``curve`` maps rebuilt samples to curves, one a row. The observed curve is ranked with
        the simulated ones, so that under the null it stays inside with probability ``level``.
        """
        check_number("level", level, below=1)
        problem = self.problem
        observed = curve(problem.rebuilt)
        n = observed.shape[1]
        index = np.arange(n) if n <= _MOST_POINTS else denser_at_ends(n, _MOST_POINTS)
        simulation = Simulation(
            # A resample's open gap may not count where the data's does, leaving one point fewer.
            lambda y: curve(np.asarray(y)).take(index, axis=1, mode="clip"),
            self.source,
            problem.total_time,
            problem.seed.child(BANDS),
        )
        n_draws = int(np.clip(2e7 / problem.sample.n_obs, 199, 999))
        curves = np.vstack(
            [observed[:, index], simulation.draw(n_draws, n_jobs=1, progress="auto")]
        )
        ranks = stats.rankdata(curves, axis=0)
        extremeness = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
        n_outside = int((1 - level) * len(curves) + 1e-9)
        central = curves[np.lexsort(extremeness.T[::-1])[n_outside:]]
        return Band(index, central.min(axis=0), central.max(axis=0))
