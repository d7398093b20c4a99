"""Parametric fits to exact and to grouped times, in one form: points on the residuals' scale."""

from dataclasses import dataclass

import numpy as np

from exptests._data.sample import failed, take
from exptests._fitting.parametric.exact_refits import ExactFits
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import FailureIntervals, early_share, information
from exptests._recording.spread import GroupedFits
from exptests._types import Array

# An interval that is narrower, as a share of its bound, is a point.
_NARROWEST = 1e-7


@dataclass(frozen=True, eq=False)
class PathPoint:
    """One point of each unit's path on the scale of its cumulative hazard, such as its exit.

    A score takes off ``in_score`` times the integral up to that residual, and a variance adds
    ``in_variance`` times its own.

    With no ``pattern``, there is one point for each row of the design.
    """

    pattern: Array | None
    residuals: Array
    in_score: Array | float
    in_variance: Array | float


@dataclass(frozen=True, eq=False)
class ResidualPaths:
    """A batch of fits on the residuals' scale. ``exact`` counts the failures that are points."""

    hazard: Hazard
    failed: FailureIntervals
    exact: Array
    points: list[PathPoint]
    # The rows of the design that the patterns number.
    design_rows: Array | None = None

    @classmethod
    def of_exact(cls, fits: ExactFits) -> "ResidualPaths":
        sample, own = fits.residuals, 1.0 if fits.weights is None else fits.weights[None]
        points = [PathPoint(None, sample.times, own, own)]
        points += [] if sample.entry is None else [PathPoint(None, sample.entry, -own, -own)]
        counts = failed(sample) * own
        pattern = np.broadcast_to(np.arange(sample.n_obs), counts.shape)
        return cls(
            fits.hazard,
            FailureIntervals(pattern, sample.times, sample.times, counts),
            counts,
            points,
        )

    @classmethod
    def of_grouped(cls, fits: GroupedFits, design_rows: Array | None = None) -> "ResidualPaths":
        """Read grouped fits.

        A failure in an interval has its mean score there, and the interval's information.
        """
        batch = fits.batch.residuals(fits.hazard)
        cells, alive, widths = batch.failed, batch.alive, batch.failed.upper - batch.failed.lower
        wide = widths > _NARROWEST * cells.upper
        share = early_share(widths)
        per_width = cells.counts / np.where(wide, widths, np.inf)
        odds, lived = per_width * share, per_width * (information(widths) - share)
        points = [
            PathPoint(cells.pattern, cells.lower, cells.counts + odds, cells.counts - lived),
            PathPoint(cells.pattern, cells.upper, -odds, lived),
            PathPoint(alive.pattern, alive.times, alive.counts, alive.counts),
        ]
        return cls(fits.hazard, cells, cells.counts * ~wide, points, design_rows)

    @property
    def has_cells(self) -> bool:
        """Whether the times are grouped. If so, the first two points are the failures' bounds."""
        return self.points[0].pattern is not None

    def part(self, samples: slice) -> "ResidualPaths":
        return ResidualPaths(
            self.hazard.part(samples),
            take(self.failed, samples),
            self.exact[samples],
            [take(point, samples) for point in self.points],
            self.design_rows,
        )
