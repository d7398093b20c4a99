"""Parametric fits to exact and to grouped times, in one form: marks on the residuals' scale."""

from dataclasses import dataclass

import numpy as np

from exptests._data.sample import failed, take
from exptests._fitting.parametric.exact_refits import ExactFits
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import Cells, early_share, information
from exptests._recording.spread import Fitted
from exptests._types import Array

# An interval that is narrower, as a share of its bound, is a point.
_NARROWEST = 1e-7


@dataclass(frozen=True, eq=False)
class Mark:
    """A score takes off ``in_score`` times the integral up to each residual; so for a variance.

    With no ``pattern``, there is one mark for each row of the design.
    """

    pattern: Array | None
    residuals: Array
    in_score: Array | float
    in_variance: Array | float


@dataclass(frozen=True, eq=False)
class Histories:
    """A batch of fits on the residuals' scale. ``exact`` counts the failures that are points."""

    hazard: Hazard
    failed: Cells
    exact: Array
    marks: list[Mark]
    # The rows of the design that the patterns number.
    design_rows: Array | None = None

    @classmethod
    def of_exact(cls, fits: ExactFits) -> "Histories":
        sample, own = fits.residuals, 1.0 if fits.weights is None else fits.weights[None]
        marks = [Mark(None, sample.times, own, own)]
        marks += [] if sample.entry is None else [Mark(None, sample.entry, -own, -own)]
        counts = failed(sample) * own
        pattern = np.broadcast_to(np.arange(sample.n_obs), counts.shape)
        return cls(fits.hazard, Cells(pattern, sample.times, sample.times, counts), counts, marks)

    @classmethod
    def of_grouped(cls, fits: Fitted) -> "Histories":
        """A failure in an interval has its mean score there, and the interval's information."""
        tally = fits.tally.residuals(fits.hazard)
        cells, alive, widths = tally.failed, tally.alive, tally.failed.upper - tally.failed.lower
        wide = widths > _NARROWEST * cells.upper
        share = early_share(widths)
        per_width = cells.counts / np.where(wide, widths, np.inf)
        odds, lived = per_width * share, per_width * (information(widths) - share)
        marks = [
            Mark(cells.pattern, cells.lower, cells.counts + odds, cells.counts - lived),
            Mark(cells.pattern, cells.upper, -odds, lived),
            Mark(alive.pattern, alive.times, alive.counts, alive.counts),
        ]
        return cls(fits.hazard, cells, cells.counts * ~wide, marks)

    @property
    def has_cells(self) -> bool:
        """If so, the first two marks are the failures' bounds."""
        return self.marks[0].pattern is not None

    def part(self, samples: slice) -> "Histories":
        return Histories(
            self.hazard.part(samples),
            take(self.failed, samples),
            self.exact[samples],
            [take(mark, samples) for mark in self.marks],
            self.design_rows,
        )
