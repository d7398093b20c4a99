"""Turnbull's curve of grouped lifetimes, with bands from resamples that are grouped alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exptests._data.sample import Sample, take
from exptests._data.sources import Source
from exptests._fitting.grouped.grouped_resampling import RecordedResamples, ResamplesFromFit
from exptests._plots.bands import MOST_POINTS, PlotData, envelope, thinned
from exptests._plots.lifetimes import Binned, Cumulative, ExactLifetimes, Lifetimes
from exptests._recording.spread import GroupedFits
from exptests._recording.turnbull import FATAL, turnbull
from exptests._types import Array

# So few cells are each a bin of their own. With more, the failures are spread inside them.
_FEW_CELLS = 25


def _between_knots(knots: Array, hazards: Array, ages: Array) -> Array:
    """Interpolate the curve at these ages. Inside an interval, it follows the model."""
    return np.asarray(-np.log(np.interp(-np.exp(-ages), -np.exp(-knots), np.exp(-hazards))))


@dataclass(eq=False)
class _Curves(Source):
    """Each resample's curve, as a multiple of its own fit, times the data's fit.

    ``place`` gives where to read it, on the scale of that resample's fit.
    """

    source: RecordedResamples
    ages: Array
    place: Callable[[GroupedFits], Array]

    def __post_init__(self) -> None:
        self.width = self.source.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        fitted, curves = self.source.refits(size, rng), np.full((size, self.ages.size), np.nan)
        with np.errstate(all="ignore"):
            residuals = fitted.batch.residuals(fitted.hazard)
            places = np.broadcast_to(self.place(fitted), curves.shape)
            usable = np.isfinite(residuals.exposure) & residuals.failed.counts.any(axis=1)
            for row in np.flatnonzero(usable):
                knots = turnbull(take(residuals.failed, row), take(residuals.alive, row))
                own = _between_knots(*knots, places[row])
                ratios = np.nan_to_num((places[row, 0] + own) / places[row], nan=1.0)
                curves[row] = np.where(own > FATAL / 2, FATAL, ratios * self.ages)
        return Sample(curves)


class GroupedLifetimes(Lifetimes):
    """The curve starts on the model's, at the first entry. It is `FATAL` once no one is left."""

    def __init__(self, evidence: PlotData) -> None:
        self._evidence, self.problem = evidence, evidence.problem
        assert self.problem.grouped is not None
        self._fit = fit = self.problem.grouped
        residuals = fit.fitted.batch.residuals(fit.fitted.hazard)
        cells, alive = take(residuals.failed, 0), take(residuals.alive, 0)
        self.origin = float(fit.hazard.of(fit.table.pattern).cumulative(fit.table.entry).min())
        self.end = float(max(cells.upper.max(), alive.times.max(initial=0.0)))
        self._bounds = np.union1d(*(ends[cells.counts > 0] for ends in (cells.lower, cells.upper)))
        self._knots = knots, hazards = turnbull(cells, alive)
        rises = np.diff(hazards)[::2] > 1e-6 * hazards[hazards < FATAL].max()
        # Where each interval that holds failures ends.
        self._ends = knots[1::2][rises & (hazards[::2] < FATAL)]
        self._early = max(knots[0], self.origin, self._ends[0] / 100)

    def _at(self, ages: Array) -> Array:
        own = _between_knots(*self._knots, ages)
        return np.where(own > FATAL / 2, FATAL, self.origin + own)

    def _draws(self, ages: Array, level: float) -> Array:
        """Draw the resamples' curves at these ages, of which the first is the origin."""
        source, fit = self._evidence.source(), self._fit
        source = (
            source if isinstance(source, RecordedResamples) else ResamplesFromFit(fit, "resamples")
        )

        def place(fitted: GroupedFits) -> Array:
            # With no covariates, each resample can be read at the data's own readouts.
            if fit.likelihood.covariates.columns.size:
                return ages
            return fitted.hazard.cumulative(fit.hazard.age_at(ages)[None])

        return self._evidence.draw_curves(_Curves(source, ages, place), level)

    def curve(self, level: float) -> tuple[Array, Array, Array, Array]:
        """Return ages that start with the origin, the cumulative hazard at each, and its band."""
        even = np.linspace(self.origin, self.end, MOST_POINTS // 2)
        early = np.geomspace(self._early, self.end, MOST_POINTS // 2)
        ages = np.unique(np.r_[even, early, self._ends[thinned(self._ends.size)]].clip(self.origin))
        observed = self._at(ages)
        lower, upper = envelope(observed[1:], self._draws(ages, level)[:, 1:], ages[1:], level)
        return ages, observed, np.append(self.origin, lower), np.append(self.origin, upper)

    def cumulative(self, level: float) -> Cumulative:
        ages, _, lower, upper = (values[1:] for values in self.curve(level))
        ends = self._ends[thinned(self._ends.size)]
        return Cumulative((ends, self._at(ends)), (ages, upper), (ages, lower), self.end)

    def binned(self, level: float) -> Binned:
        if self._bounds.size > _FEW_CELLS:
            return ExactLifetimes(self._evidence).binned(level)
        edges = np.unique(np.r_[self.origin, self._bounds, self.end].clip(self.origin))
        edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[1:])]
        # The hazard in a cell that leaves no one is infinite.
        if (edges := edges[self._at(edges) < FATAL]).size < 2:
            return ExactLifetimes(self._evidence).binned(level)
        observed, draws = (
            np.diff(c) / np.diff(edges) for c in (self._at(edges), self._draws(edges, level))
        )
        return Binned(edges, observed, *envelope(observed, draws, 1.0, level))


def lifetimes_of(evidence: PlotData) -> ExactLifetimes | GroupedLifetimes:
    problem = evidence.problem
    # Failures may have been drawn because a known rate leaves grouped resamples with none.
    has_cells = problem.record.is_grouped and not (problem.drawn and problem.null_rate)
    has_cells = has_cells and problem.grouped is not None
    return GroupedLifetimes(evidence) if has_cells else ExactLifetimes(evidence)
