"""The curves that the plot of a process shows, with their bands and bounds."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._checks.process.cycles import CycleScorer, StrongestCycle
from exptests._checks.process.scores import MIN_GAPS, EventScorer
from exptests._checks.process.tested_events import tested_events
from exptests._intervals.bands import affordable_draws, envelope, plotted_positions
from exptests._models.process.event_log import DATETIMES, EventLog
from exptests._models.process.history import (
    History,
    Windows,
)
from exptests._models.process.local_time import Cycle
from exptests._models.process.observation_windows import ObservedProcess
from exptests._models.process.rate_model import VARYING, FleetFit
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BANDS, Seed

# Limits on what the plot shows: the points of a curve, the pairs of gaps, and the bins of the rate.
_N_CURVE_POINTS = 200
_MAX_GAP_PAIRS = 2000
_MIN_RATE_BINS, _MAX_RATE_BINS = 3, 40


class _CumulativeCounts(NamedTuple):
    """The cumulative count of all the systems' events.

    Attributes
    ----------
    numbers, ages : some values of the count, and the age at which it reached each.
    earliest, latest : a simultaneous band for those ages under the model.
    model_ages, expected : the model's expected count.
    """

    numbers: Array
    ages: Array
    earliest: Array
    latest: Array
    model_ages: Array
    expected: Array


class BinnedRates(NamedTuple):
    """The observed rate between ``edges``, with pointwise bounds, and the model's rate."""

    edges: Array
    observed: Array
    lower: Array
    upper: Array
    model_ages: Array
    model: Array


class _SortedGaps(NamedTuple):
    """Some of the sorted, relative gaps, with their null medians and a simultaneous band."""

    expected: Array
    observed: Array
    lower: Array
    upper: Array


class EventCurves(NamedTuple):
    """All that the plot of a process shows.

    Attributes
    ----------
    counts : None for a varying rate, which expects no particular count.
    cycle, cycle_rates : the cycle that is shown, if any, and the rate in each of its parts.
    gaps : the gaps, each over the mean gap at its time; None if there are too few.
    gap_pairs : successive such gaps, shape (2, n_pairs).
    origin : the date of age 0, if the ages are to be shown as dates.
    offset : otherwise, the user's number for age 0.
    """

    counts: _CumulativeCounts | None
    rates: BinnedRates
    cycle: Cycle | None
    cycle_rates: BinnedRates | None
    gaps: _SortedGaps | None
    gap_pairs: Array
    level: float
    is_fleet: bool
    time_label: str
    unit: str | None
    origin: np.datetime64 | None
    offset: float

    @property
    def has_model_rate(self) -> bool:
        """Whether the model has a rate to draw, which a varying one has not."""
        return self.counts is not None


def event_curves(
    process: ObservedProcess, seed: Seed, found: StrongestCycle | None, level: float
) -> EventCurves:
    """Compute the curves of the plot, with bands and bounds at this ``level``."""
    log, model, fit = process.log, process.model, process.fit
    events = tested_events(process, seed)
    origin, offset, time_label = None, log.offset, _time_label(log)
    if events.by_age is not None:
        fit, offset, time_label = FleetFit(events.by_age), 0.0, "Total time at risk, by age"
    elif log.has_common_calendar:
        origin = log.clock.local_time(log.origin[0]).to_datetime64()
    counts, rates = None, _binned_rates(fit, level)
    if model.name != VARYING:
        counts = _cumulative_counts(fit.history, model.rate, seed, level)
    if model.rate is not None:
        rates = rates._replace(model=np.full(rates.model.size, model.rate))
    cycle, cycle_rates = _cycle_rates(found, process, level)
    gap_draws = _GapsAtRanks(events.history)
    return EventCurves(
        counts=counts,
        rates=rates,
        cycle=cycle,
        cycle_rates=cycle_rates,
        gaps=_sorted_gaps(gap_draws, seed, level) if gap_draws.scorer.n_gaps >= MIN_GAPS else None,
        gap_pairs=_successive_gaps(gap_draws),
        level=level,
        is_fleet=fit.history.counts.size > 1,
        time_label=time_label,
        unit=log.clock.unit,
        origin=origin,
        offset=offset,
    )


def _time_label(log: EventLog) -> str:
    """Return the label of the time axis. The name of a column of dates does not describe ages."""
    if log.has_common_calendar:
        return log.clock.label or "Date"
    if log.clock.time_type == DATETIMES:
        return "Age (days)"
    label = log.clock.label or "Age"
    return f"{label} (days)" if log.clock.unit else label


class _AgesAtCounts(Source[Array]):
    """Resampled ages at which the count of all the systems' events reaches ``positions`` + 1.

    With a known ``rate``, the history has one system, and the ages are not given its count.
    """

    description = "resamples"

    def __init__(self, history: History, rate: float | None) -> None:
        self._history, self._rate, self.width = history, rate, history.ages.size
        # An event that ended its system's record is the same in every resample.
        self._ending_events = history.windows.end[history.ends_at_event]
        self.positions = plotted_positions(self.width + self._ending_events.size)

    def ages(self, minus_log_u: Array) -> Array:
        """Convert u under each resample's refit to ages under the data's fit.

        The band then allows for the fitted shape.
        """
        u = np.exp(-minus_log_u.astype(np.float64))
        ages = self._history.event_windows.quantile(u, self._history.shape)
        ages = np.hstack([ages, np.tile(self._ending_events, (len(ages), 1))])
        return np.asarray(np.sort(ages, axis=1)[:, self.positions])

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        ages, windows = (
            self.ages(self._history.resample(size, rng).minus_log_u),
            self._history.windows,
        )
        if self._rate is None:
            return ages
        # The age at event n + 1 has a gamma distribution, and the n events before it are uniform.
        until_next = rng.standard_gamma(self.width + 1, (size, 1)) / self._rate
        return np.asarray(windows.start + windows.cdf(ages, None) * until_next)


class _GapsAtRanks(Source[Array]):
    """Resampled relative gaps, sorted, at the ranks ``positions`` + 1."""

    description = "resamples"

    def __init__(self, history: History) -> None:
        self._history, self.width = history, history.ages.size
        self.scorer = EventScorer(history)
        self.positions = plotted_positions(self.scorer.n_gaps)
        self.of_data = self.scorer.relative_gaps(history.rescaled(history.ages[None]))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        gaps = self.scorer.relative_gaps(self._history.resample(size, rng))
        return np.asarray(np.sort(gaps, axis=1)[:, self.positions])


def _band(source: Source[Array], observed: Array, seed: Seed, level: float) -> list[Array]:
    """Return the median of the source's curves, and the two edges of their simultaneous band."""
    simulation = Simulation(np.asarray, source, None, seed.child(BANDS))
    draws = simulation.draw(affordable_draws(source, level), n_jobs=1, progress="auto")
    median = np.median(draws, axis=0)
    return [median, *envelope(observed, draws, median, level)]


def _expected_by(windows: Windows, counts: Array, shape: float | None, ages: Array) -> Array:
    """Return how many of the windows' ``counts`` are expected by each age."""
    shares = (windows.cdf(np.clip(age, windows.start, windows.end), shape) for age in ages)
    return np.array([share @ counts for share in shares])


def _cumulative_counts(
    history: History, rate: float | None, seed: Seed, level: float
) -> _CumulativeCounts:
    source, windows = _AgesAtCounts(history, rate), history.windows
    observed = source.ages(history.rescaled(history.ages[None]).minus_log_u)
    _, earliest, latest = _band(source, observed, seed, level)
    ages = np.union1d(np.linspace(windows.start.min(), history.last_age, _N_CURVE_POINTS), observed)
    totals = history.total_counts if rate is None else rate * windows.length
    expected = _expected_by(windows, totals, history.shape, ages)
    return _CumulativeCounts(source.positions + 1, observed[0], earliest, latest, ages, expected)


def _rates_with_bounds(counts: Array, exposure: Array, level: float) -> tuple[Array, Array, Array]:
    """Return the rates, and Jeffreys' lower and upper bounds on them."""
    lower, upper = special.gammaincinv(counts + 0.5, [[(1 - level) / 2], [(1 + level) / 2]])
    return counts / exposure, np.where(counts > 0, lower, 0.0) / exposure, upper / exposure


def _cycle_rates(
    found: StrongestCycle | None, process: ObservedProcess, level: float
) -> tuple[Cycle | None, BinnedRates | None]:
    """Return the rate in each part of a cycle. A part that was never observed has NaN.

    That is the cycle that was found, or for a varying rate the shortest that the record allows.
    """
    if found is not None:
        cycle, counts, expected = found.scorer.rates(found.cycle)
    elif process.model.name == VARYING and (scorer := CycleScorer(process)).n_harmonics:
        cycle, counts, expected = scorer.rates(min(scorer.n_harmonics))
    else:
        return None, None
    mean_rate = counts.sum() / process.history.windows.length.sum()
    exposure = np.where(expected > 1e-9 * counts.sum(), expected / mean_rate, np.nan)
    edges = np.linspace(0, cycle.length, cycle.n_parts + 1)
    model = edges[[0, -1]], np.full(2, process.model.rate or mean_rate)
    return cycle, BinnedRates(edges, *_rates_with_bounds(counts, exposure, level), *model)


def _binned_rates(fit: FleetFit, level: float) -> BinnedRates:
    """Return the rate in bins of equal exposure, with its bounds, and the model's rate."""
    history, windows = fit.history, fit.history.windows
    n_bins = int(np.clip(np.sqrt(history.total_counts.sum()) * 0.9, _MIN_RATE_BINS, _MAX_RATE_BINS))
    ages = np.linspace(windows.start.min(), history.last_age, _N_CURVE_POINTS + 1)
    weighted_lengths = fit.weights * windows.length
    exposure_by_age = _expected_by(windows, weighted_lengths, None, ages)
    edges = np.interp(np.linspace(0, exposure_by_age[-1], n_bins + 1), exposure_by_age, ages)
    edges[[0, -1]] = ages[[0, -1]]
    exposure = np.diff(_expected_by(windows, weighted_lengths, None, edges))
    counts = np.histogram(np.append(history.ages, windows.end[history.ends_at_event]), edges)[0]

    unit, power = history.last_age, 0.0 if fit.shape is None else fit.shape - 1
    if power < 0:  # Such a rate is infinite at age 0.
        ages = ages[ages >= 0.75 * edges[0] + 0.25 * edges[1]]
    model_exposure = np.sum(fit.weights * np.exp(windows.log_exposure(fit.shape, unit)))
    model = counts.sum() / model_exposure * (ages / unit) ** power
    return BinnedRates(edges, *_rates_with_bounds(counts, exposure, level), ages, model)


def _sorted_gaps(source: _GapsAtRanks, seed: Seed, level: float) -> _SortedGaps:
    observed = np.sort(source.of_data, axis=1)[:, source.positions]
    expected, lower, upper = _band(source, observed, seed, level)
    return _SortedGaps(expected, observed[0], lower, upper)


def _successive_gaps(source: _GapsAtRanks) -> Array:
    """Return evenly thinned pairs of successive relative gaps, shape (2, n_pairs)."""
    gaps, second = source.of_data[0], np.flatnonzero(source.scorer.follows_another)
    second = second[:: max(math.ceil(second.size / _MAX_GAP_PAIRS), 1)]
    return np.array([gaps[second - 1], gaps[second]]) if gaps.size else np.empty((2, 0))
