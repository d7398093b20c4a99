"""Simultaneous bands for diagnostic curves, from the null sampler of a fitted test.

The lifetimes as the data show them, with bands for how they would look under the model.

Ages here are on the model's own scale, its cumulative hazard. On that scale every model has a
hazard of 1, and units with different covariates can be pooled.

Turnbull's curve of grouped lifetimes, with bands from resamples that are grouped alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from exptests._data.censoring import (
    AS_DRAWN,
    Prepared,
    at_risk,
    exposure_until,
    first_entry,
    spacings,
)
from exptests._data.sample import Sample, failed, n_units, take
from exptests._models.parametric.resamples import RecordedResamples, ResamplesFromFit
from exptests._numerics.batches import denser_at_ends, gaps
from exptests._pvalues.problem import Problem
from exptests._recording.grouped_data import GroupedFits
from exptests._recording.turnbull import FATAL, turnbull
from exptests._resampling.simulation import Simulation, Source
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


_MOST_BINS = 20
_ONWARD = np.geomspace(1.1, 1000, 30)


@dataclass(frozen=True, eq=False)
class Cumulative:
    """Points of the cumulative hazard, and the two edges of their band, each as (ages, values).

    Observation goes on to the age of ``end``.
    """

    points: tuple[Array, Array]
    above: tuple[Array, Array]
    below: tuple[Array, Array]
    end: float


@dataclass(frozen=True, eq=False)
class Binned:
    """The mean hazard between successive ``edges``, and its band."""

    edges: Array
    hazards: Array
    lower: Array
    upper: Array


class Lifetimes(ABC):
    problem: Problem
    # Whether the bands hold their level only in large samples.
    approximate = False

    @abstractmethod
    def cumulative(self, level: float) -> Cumulative: ...

    @abstractmethod
    def binned(self, level: float) -> Binned: ...


def bin_shares(n_failures: int) -> Array:
    """Return the share of the failures by the end of each bin."""
    n_bins = int(np.clip(round(n_failures**0.42), 2, _MOST_BINS))
    return np.arange(1, n_bins + 1) / n_bins


class ExactLifetimes(Lifetimes):
    """The sorted failures, with the number at risk at each."""

    def __init__(self, evidence: PlotData) -> None:
        self._evidence, self.problem = evidence, evidence.problem
        sample, hazard = self.problem.sample, self.problem.null_hazard
        unit = 1.0 if self.problem.model or not hazard else float(hazard.cumulative(np.ones(1))[0])
        times = np.sort(sample.times[failed(sample)])
        tied_before = np.arange(times.size) - np.searchsorted(times, times)
        self.at_risk = np.maximum(at_risk(sample, times) - tied_before, 1)
        self.ages, self.origin = unit * times, unit * first_entry(sample)
        self.end = unit * float(sample.times.max())
        self.nelson_aalen = np.cumsum(1 / self.at_risk)
        self._spacings = spacings(evidence.observed[0])[: times.size]
        exposure = unit * exposure_until(sample, times[-1:])[0]
        # The exposure that one unit of a rebuilt sample's spacings stands for.
        self._worth = exposure / max(self._spacings.sum(), 1e-300)

    def band(self, hazards: Array, level: float) -> Band:
        """Simulate a band for the ages of the failures, drawn at these cumulative hazards."""
        # Simulated exposures become ages at the pace of the observed numbers at risk.
        pace, seen = self._worth / self.at_risk, self._spacings > 1e-9 * self._spacings.mean()
        np.divide(gaps(self.ages - self.origin), self._spacings, out=pace, where=seen)

        def ages(y: Array) -> Array:
            return np.asarray(self.origin + np.cumsum(spacings(y)[:, : pace.size] * pace, axis=1))

        return self._evidence.band(ages, self.origin + hazards, level)

    def _median_ranks(self) -> Array:
        """Return the median ranks as cumulative hazards.

        They are Benard's (i - 0.3) / (n + 0.4), of Johnson's adjusted ranks i.
        """
        n = n_units(self.problem.sample)
        from_top = (n + 1) * np.cumprod(self.at_risk / (self.at_risk + 1))
        # Late entry can take a rank past n.
        return np.asarray(np.log(n + 0.4) - np.log(from_top - 0.3 * from_top.clip(max=1)))

    def cumulative(self, level: float) -> Cumulative:
        band = self.band(self._median_ranks(), level)
        values, ages = band.expected, self.ages[band.index]
        # Past the first and the last failure, the band goes on beside the line.
        heights, above, below = (
            np.r_[v[0] / _ONWARD[::-1], v, v[-1] * _ONWARD]
            for v in (values, band.lower, band.upper)
        )
        return Cumulative((ages, values), (above, heights), (below, heights), self.end)

    def binned(self, level: float) -> Binned:
        n = self.ages.size
        ends = np.unique(self.ages[np.ceil(bin_shares(n) * n - 1e-9).astype(np.intp) - 1])
        ends = ends[ends > self.origin]
        counts = gaps(np.searchsorted(self.ages, ends, side="right"))

        def hazards(y: Array) -> Array:
            exposures = np.add.reduceat(spacings(y), np.cumsum(counts) - counts, axis=1)
            return np.asarray(counts / (self._worth * exposures).clip(1e-300))

        band = self._evidence.band(hazards, np.ones(ends.size), level)
        if self.problem.total_time.open_gap:
            ends[-1] = self.end
        observed = hazards(self._evidence.observed)[0]
        return Binned(np.append(self.origin, ends), observed, band.lower, band.upper)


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
