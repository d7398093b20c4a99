"""The curves that the plots draw, and their bands. The plots themselves fit and simulate nothing.

A band is simultaneous: it is the global rank `envelope` of the curves of resamples under the null.
`PlotData` simulates it for any curve of a fitted test.

`Lifetimes` gives the data's cumulative and binned hazard, from exact or from grouped times. Its
ages are on the model's own scale, the fitted cumulative hazard. On that scale every model has a
hazard of 1, and units with different covariates can be pooled.

The last part has the confidence bounds of a fitted line. Its ages are in the user's unit of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from exptests._data.censoring import (
    Prepared,
    at_risk,
    exposure_until,
    first_entry,
    spacings,
)
from exptests._data.hazard_estimates import scaled_total_time, standardised_process, with_mean_one
from exptests._data.sample import Sample, failed, n_units, take
from exptests._design.new_rows import NewUnits
from exptests._exceptions import CalibrationWarning
from exptests._intervals.predictor import Predictor
from exptests._intervals.quantities import Confidence, LifeQuantity, Survival
from exptests._messages import Messages
from exptests._models.parametric.resamples import RecordedResamples, ResamplesFromFit
from exptests._numerics.batches import denser_at_ends, gaps
from exptests._pvalues.problem import Problem
from exptests._recording.grouped_data import GroupedFits
from exptests._recording.turnbull import HAZARD_OF_CERTAIN_FAILURE, turnbull
from exptests._resampling import policy
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BANDS

# The usual range of the number of curves that are drawn for a band.
_MIN_USUAL_DRAWS, _MAX_DRAWS = 199, 999
# The usual number of values in all the draws of a band: from standard exponential samples, and from
# resamples that depend on a fit, which are some twenty times as costly.
_BUDGET_OF_STANDARD_DRAWS, _BUDGET_OF_FITTED_DRAWS = 2e7, 1e6
# A long curve is thinned to about twice this number of points.
_N_CURVE_POINTS = 200
_MAX_BINS = 20
# The factors by which a band is continued before the first failure and after the last.
_EXTENSION_FACTORS = np.geomspace(1.1, 1000, 30)


def envelope(
    observed: Array, draws: Array, expected: Array | float, level: float
) -> tuple[Array, Array]:
    """Return the lower and upper extreme-rank-length envelope of Myllymäki and others (2017).

    ``observed`` is one curve, and ``draws`` has the shape (n_draws, n_points). The observed curve
    is ranked with the simulated ones, so that under the null it stays inside with probability
    ``level``. Where a fit leaves the curve almost no room, the envelope can narrowly miss the
    ``expected`` value, and is widened to take it in.
    """
    curves = np.vstack([observed, draws])
    ranks = stats.rankdata(curves, axis=0)
    # Each curve's two-sided ranks, the most extreme first. Curves are ordered by these in turn.
    extreme_ranks = np.sort(np.minimum(ranks, len(curves) + 1 - ranks), axis=1)
    n_outside = int((1 - level) * len(curves) + 1e-9)
    central = curves[np.lexsort(extreme_ranks.T[::-1])[n_outside:]]
    return np.minimum(central.min(axis=0), expected), np.maximum(central.max(axis=0), expected)


def affordable_draws(source: Source[Any], level: float, few: bool = False) -> int:
    """Return how many curves to draw for a band. Any number of resamples keeps its level.

    Ask for ``few`` if each draw costs far more than a usual refit, and for multipliers.
    """
    budget = (
        _BUDGET_OF_STANDARD_DRAWS if source.is_standard_exponential else _BUDGET_OF_FITTED_DRAWS
    )
    within_budget = budget / source.width
    usual = _MIN_USUAL_DRAWS if few else min(max(within_budget, _MIN_USUAL_DRAWS), _MAX_DRAWS)
    # Even for a very large sample, there must be enough to leave two curves outside.
    min_draws = min(2 / (1 - level), _MIN_USUAL_DRAWS)
    return round(max(min(usual, 5 * within_budget), min_draws))


def plotted_positions(n: int) -> Array:
    """Return positions that show a curve of n points well, on axes that stretch its ends or not."""
    if n <= 2 * _N_CURVE_POINTS:
        return np.arange(n)
    from_end = np.rint(np.geomspace(1, n / 10, _N_CURVE_POINTS // 2)).astype(np.intp)
    return np.unique(np.r_[from_end - 1, denser_at_ends(n, _N_CURVE_POINTS), n - from_end])


def bin_shares(n_failures: int) -> Array:
    """Return the share of the failures by the end of each bin of a hazard plot."""
    n_bins = int(np.clip(round(n_failures**0.42), 2, _MAX_BINS))
    return np.arange(1, n_bins + 1) / n_bins


@dataclass(frozen=True, eq=False)
class Band:
    """Limits for a curve, at the points that ``index`` picks. ``expected`` lies between them."""

    index: Array
    lower: Array
    upper: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class PlotData:
    """What a fit keeps for its plots: its data, and the means to simulate them under the null.

    ``source`` makes the sampler, which is needed only if a band is drawn.
    """

    problem: Problem
    source: Callable[[], Source[Sample]]

    @property
    def observed(self) -> Array:
        """The complete sample that total time on test rebuilds, on the scale of the null draws."""
        return np.asarray(self.problem.prepared(self.problem.total_time))

    def band(self, curve: Callable[[Array], Array], expected: Array, level: float) -> Band:
        """Simulate a simultaneous band for a curve.

        ``curve`` maps a batch of rebuilt samples to their curves, shape (n_samples, n_points).
        Under the null, those follow ``expected``.
        """
        problem, observed = self.problem, curve(self.observed)
        index = plotted_positions(observed.shape[1])

        def thinned_curve(y: Prepared) -> Array:
            # A resample's open gap may not count where the data's does, leaving one point fewer.
            return np.asarray(curve(np.asarray(y)).take(index, axis=1, mode="clip"))

        source, seed = self.source(), problem.seed.child(BANDS)
        simulation = Simulation(thinned_curve, source, problem.total_time.for_null_samples(), seed)
        size = affordable_draws(source, level, few=problem.costly_refits)
        draws = simulation.draw(size, n_jobs=1, progress="auto")
        # A Cox model's residuals are tied to their ranks, and are exponential only in the limit.
        centre = expected[index] if problem.null_hazard else np.median(draws, axis=0)
        return Band(index, *envelope(observed[:, index], draws, centre, level), centre)

    def draw_curves(self, curves: Source[Array], level: float) -> Array:
        """Draw from a costly source whose draws are already curves, shape (n_draws, n_points)."""
        simulation = Simulation(np.asarray, curves, None, self.problem.seed.child(BANDS))
        size = affordable_draws(curves, level, few=True)
        return simulation.draw(size, n_jobs=1, progress="auto")

    def total_time_on_test(self, level: float) -> tuple[Array, Array, Band]:
        """Return the share of the failures at each, the scaled total time on test, and its band."""
        curve = scaled_total_time(self.problem.rebuilt[0])
        shares = np.arange(1, curve.size + 1) / (curve.size + 1)
        band = self.band(lambda y: scaled_total_time(with_mean_one(y)), shares, level)
        return shares, curve, band

    def process(self, level: float) -> tuple[Array, Band]:
        """Return Wyłupek's standardised process, and its band."""
        curve = standardised_process(self.problem.rebuilt)[0]
        return curve, self.band(lambda y: standardised_process(with_mean_one(y)), 0 * curve, level)


@dataclass(frozen=True, eq=False)
class CumulativeHazard:
    """The data's cumulative hazard and its band.

    Attributes
    ----------
    points, above, below : the estimate and the two edges of the band, each as (ages, values).
    end : the age at which observation ends.
    """

    points: tuple[Array, Array]
    above: tuple[Array, Array]
    below: tuple[Array, Array]
    end: float


@dataclass(frozen=True, eq=False)
class BinnedHazard:
    """The data's mean hazard between successive ``edges``, and its band."""

    edges: Array
    hazards: Array
    lower: Array
    upper: Array


class Lifetimes(ABC):
    """Nonparametric estimates of the data's hazard, with bands that hold them under the model."""

    problem: Problem
    # Whether the bands hold their level only in large samples.
    approximate = False

    @abstractmethod
    def cumulative(self, level: float) -> CumulativeHazard:
        """Return the points of a probability plot, with their band."""

    @abstractmethod
    def binned(self, level: float) -> BinnedHazard:
        """Return the points of a hazard plot, with their band."""


def ordered_failures(sample: Sample) -> tuple[Array, Array]:
    """Return each failure's time, and the number at risk. Tied failures leave one at a time."""
    times = np.sort(sample.times[failed(sample)])
    n_tied_before = np.arange(times.size) - np.searchsorted(times, times)
    return times, np.maximum(at_risk(sample, times) - n_tied_before, 1)


def median_ranks(sample: Sample) -> Array:
    """Return the median ranks of the `ordered_failures`, as cumulative hazards.

    They are Benard's (i - 0.3) / (n + 0.4), of Johnson's adjusted ranks i.
    """
    n, n_at_risk = n_units(sample), ordered_failures(sample)[1]
    reverse_ranks = (n + 1) * np.cumprod(n_at_risk / (n_at_risk + 1))
    # Late entry can take a rank past n, and so a reverse rank, n + 1 - i, under 1.
    offsets = 0.3 * reverse_ranks.clip(max=1)
    return np.asarray(np.log(n + 0.4) - np.log(reverse_ranks - offsets))


def has_rise(hazards: Array) -> Array:
    """Mark the intervals in which Turnbull's curve rises, from its hazards at both ends of each."""
    rises = np.diff(hazards)[::2] > 1e-6 * hazards[hazards < HAZARD_OF_CERTAIN_FAILURE].max()
    return np.asarray(rises & (hazards[::2] < HAZARD_OF_CERTAIN_FAILURE))


class ExactLifetimes(Lifetimes):
    """The estimates from exact failure times.

    Attributes
    ----------
    ages, at_risk, nelson_aalen : for each failure in order, its age, the number at risk, and the
        Nelson-Aalen estimate. Tied failures leave the risk set one at a time.
    origin, end : the ages of the first entry and of the last exit.
    """

    def __init__(self, plot_data: PlotData) -> None:
        self._plot_data, self.problem = plot_data, plot_data.problem
        sample, hazard = self.problem.sample, self.problem.null_hazard
        # A model's residuals are on its own scale already, and a test's times need its rate.
        rate = 1.0 if self.problem.model or not hazard else float(hazard.cumulative(np.ones(1))[0])
        times, self.at_risk = ordered_failures(sample)
        self.ages, self.origin = rate * times, rate * first_entry(sample)
        self.end = rate * float(sample.times.max())
        self.nelson_aalen = np.cumsum(1 / self.at_risk)
        self._spacings = spacings(plot_data.observed[0])[: times.size]
        exposure = rate * exposure_until(sample, times[-1:])[0]
        self._exposure_per_spacing = exposure / max(self._spacings.sum(), 1e-300)

    def band(self, hazards: Array, level: float) -> Band:
        """Simulate a band for the ages of the failures, which are plotted at these hazards.

        A resample's spacings are exposures. They become ages at the data's numbers at risk.
        """
        age_per_spacing = self._exposure_per_spacing / self.at_risk
        is_positive = self._spacings > 1e-9 * self._spacings.mean()
        age_gaps = gaps(self.ages - self.origin)
        np.divide(age_gaps, self._spacings, out=age_per_spacing, where=is_positive)

        def failure_ages(y: Array) -> Array:
            steps = spacings(y)[:, : age_per_spacing.size] * age_per_spacing
            return np.asarray(self.origin + np.cumsum(steps, axis=1))

        return self._plot_data.band(failure_ages, self.origin + hazards, level)

    def cumulative(self, level: float) -> CumulativeHazard:
        band = self.band(median_ranks(self.problem.sample), level)
        points = self.ages[band.index], band.expected
        heights, earliest, latest = map(_extended, (band.expected, band.lower, band.upper))
        return CumulativeHazard(points, (earliest, heights), (latest, heights), self.end)

    def binned(self, level: float) -> BinnedHazard:
        n_failures = self.ages.size
        last_in_bin = np.ceil(bin_shares(n_failures) * n_failures - 1e-9).astype(np.intp) - 1
        ends = np.unique(self.ages[last_in_bin])
        ends = ends[ends > self.origin]
        counts = gaps(np.searchsorted(self.ages, ends, side="right"))

        def hazards(y: Array) -> Array:
            totals = np.add.reduceat(spacings(y), np.cumsum(counts) - counts, axis=1)
            return np.asarray(counts / (self._exposure_per_spacing * totals).clip(1e-300))

        band = self._plot_data.band(hazards, np.ones(ends.size), level)
        if self.problem.total_time.open_gap:
            ends[-1] = self.end
        observed = hazards(self._plot_data.observed)[0]
        return BinnedHazard(np.append(self.origin, ends), observed, band.lower, band.upper)


def _extended(values: Array) -> Array:
    """Continue an edge of a band past both of its ends, so that it runs on beside the line."""
    before, after = values[0] / _EXTENSION_FACTORS[::-1], values[-1] * _EXTENSION_FACTORS
    return np.concatenate([before, values, after])


class GroupedLifetimes(Lifetimes):
    """Turnbull's estimate from grouped times, with bands from resamples that are grouped alike.

    The cumulative hazard starts on the model's, at the first entry. It is
    `HAZARD_OF_CERTAIN_FAILURE` once no one is left.

    Attributes
    ----------
    origin, end : the ages of the first entry and of the last exit.
    """

    def __init__(self, plot_data: PlotData) -> None:
        self._plot_data, self.problem = plot_data, plot_data.problem
        assert self.problem.grouped is not None
        self._fit = fit = self.problem.grouped
        residuals = fit.fitted.batch.residuals(fit.fitted.hazard)
        cells, alive = take(residuals.failed, 0), take(residuals.alive, 0)
        self.origin = float(
            fit.hazard.for_patterns(fit.table.pattern).cumulative(fit.table.entry).min()
        )
        self.end = float(max(cells.upper.max(), alive.times.max(initial=0.0)))
        occupied = cells.counts > 0
        self._cell_edges = np.union1d(cells.lower[occupied], cells.upper[occupied])
        # The knots come in pairs: the start and the end of each interval that can hold failures.
        self._turnbull = knots, hazards = turnbull(cells, alive)
        self._ends_of_rises = knots[1::2][has_rise(hazards)]
        self._first_age_on_log_axis = max(knots[0], self.origin, self._ends_of_rises[0] / 100)

    def curve(self, level: float) -> tuple[Array, Array, Array, Array]:
        """Return ages that start with the origin, the cumulative hazard at each, and its band."""
        linear = np.linspace(self.origin, self.end, _N_CURVE_POINTS // 2)
        logarithmic = np.geomspace(self._first_age_on_log_axis, self.end, _N_CURVE_POINTS // 2)
        ages = np.unique(np.r_[linear, logarithmic, self._plotted_ages()].clip(self.origin))
        observed, draws = self._cumulative_hazard(ages), self._resampled_curves(ages, level)
        lower, upper = envelope(observed[1:], draws[:, 1:], ages[1:], level)
        return ages, observed, np.append(self.origin, lower), np.append(self.origin, upper)

    def cumulative(self, level: float) -> CumulativeHazard:
        ages, _, lower, upper = (values[1:] for values in self.curve(level))
        plotted_ages = self._plotted_ages()
        points = plotted_ages, self._cumulative_hazard(plotted_ages)
        return CumulativeHazard(points, (ages, upper), (ages, lower), self.end)

    def binned(self, level: float) -> BinnedHazard:
        if self._cell_edges.size > policy.MAX_CELLS_AS_BINS:
            return ExactLifetimes(self._plot_data).binned(level)
        edges = np.unique(np.r_[self.origin, self._cell_edges, self.end].clip(self.origin))
        edges = edges[np.append(True, np.diff(edges) > 1e-9 * edges[1:])]
        # The hazard in a cell that leaves no one is infinite.
        edges = edges[self._cumulative_hazard(edges) < HAZARD_OF_CERTAIN_FAILURE]
        if edges.size < 2:
            return ExactLifetimes(self._plot_data).binned(level)
        observed = np.diff(self._cumulative_hazard(edges)) / np.diff(edges)
        draws = np.diff(self._resampled_curves(edges, level)) / np.diff(edges)
        return BinnedHazard(edges, observed, *envelope(observed, draws, 1.0, level))

    def _plotted_ages(self) -> Array:
        return np.asarray(self._ends_of_rises[plotted_positions(self._ends_of_rises.size)])

    def _cumulative_hazard(self, ages: Array) -> Array:
        since_origin = _interpolate_turnbull(*self._turnbull, ages)
        return np.where(
            since_origin > HAZARD_OF_CERTAIN_FAILURE / 2,
            HAZARD_OF_CERTAIN_FAILURE,
            self.origin + since_origin,
        )

    def _resampled_curves(self, ages: Array, level: float) -> Array:
        """Draw the resamples' curves at these ages, of which the first is the origin."""
        source, fit = self._plot_data.source(), self._fit
        if not isinstance(source, RecordedResamples):
            source = ResamplesFromFit(fit, "resamples")

        def ages_under(refits: GroupedFits) -> Array:
            if fit.likelihood.covariates.columns.size:
                return ages
            # With no covariates, each resample can be read at the data's own readouts.
            return refits.hazard.cumulative(fit.hazard.age_at(ages)[None])

        return self._plot_data.draw_curves(_TurnbullCurves(source, ages, ages_under), level)


def _interpolate_turnbull(knots: Array, hazards: Array, ages: Array) -> Array:
    """Return the cumulative hazard at these ages. Between its knots, it follows the model."""
    return np.asarray(-np.log(np.interp(-np.exp(-ages), -np.exp(-knots), np.exp(-hazards))))


@dataclass(eq=False)
class _TurnbullCurves(Source[Array]):
    """Each resample's Turnbull cumulative hazard over that of its refit, times the data's fit.

    ``ages`` are on the scale of the data's fit. ``ages_under`` gives the ages at which to read each
    resample, on the scale of its refit.
    """

    source: RecordedResamples
    ages: Array
    ages_under: Callable[[GroupedFits], Array]

    def __post_init__(self) -> None:
        self.width = self.source.width

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        refits, curves = self.source.refits(size, rng), np.full((size, self.ages.size), np.nan)
        residuals = refits.batch.residuals(refits.hazard)
        refitted_ages = np.broadcast_to(self.ages_under(refits), curves.shape)
        usable = np.isfinite(residuals.exposure) & residuals.failed.counts.any(axis=1)
        for row in np.flatnonzero(usable):
            knots, hazards = turnbull(take(residuals.failed, row), take(residuals.alive, row))
            ages = refitted_ages[row]
            since_origin = _interpolate_turnbull(knots, hazards, ages)
            ratios = np.nan_to_num((ages[0] + since_origin) / ages, nan=1.0)
            curves[row] = np.where(
                since_origin > HAZARD_OF_CERTAIN_FAILURE / 2,
                HAZARD_OF_CERTAIN_FAILURE,
                ratios * self.ages,
            )
        return curves


def lifetimes_of(plot_data: PlotData) -> ExactLifetimes | GroupedLifetimes:
    """Return the estimates that suit the way in which the times were recorded."""
    problem = plot_data.problem
    is_grouped = problem.record.is_grouped and problem.grouped is not None
    # Failures may have been drawn because a known rate leaves grouped resamples with none.
    if is_grouped and not (problem.is_randomised and problem.null_rate):
        return GroupedLifetimes(plot_data)
    return ExactLifetimes(plot_data)


def cumulative_hazard_bounds(
    problem: Problem, ages: Array, level: float, covariates: Array | None = None
) -> tuple[Array, Messages]:
    """Return pointwise confidence bounds on the fitted cumulative hazard, and any warnings on them.

    The lower and the upper bounds have the shape (2, n_ages). They are those of the unit with this
    one row of ``covariates``, or else of the model's reference unit.
    """
    model = problem.model
    if model is None:
        return np.outer(problem.rate.interval(level), ages), ()
    unit = model.reference_unit.covariates if covariates is None else covariates
    predictor = Predictor(model, problem.seed)
    survival, messages = plotted_intervals(predictor, Survival, ages, unit, level)
    _, lower, upper = survival.T
    return -np.log(np.array([upper, lower]).clip(1e-300)), messages


def plotted_intervals(
    predictor: Predictor, quantity: type[LifeQuantity], at: Array, covariates: Array, level: float
) -> tuple[Array, Messages]:
    """Return the values of `Predictor.life_intervals`, and those warnings that a plot needs."""
    intervals = predictor.life_intervals(quantity, at, NewUnits.of(covariates), Confidence(level))
    # A warning of extrapolation is not needed, since the plot shows where the data end.
    messages = tuple(m for m in intervals.messages if m.category is CalibrationWarning)
    return intervals.values, messages
