"""The curves of a process check's plot."""

import numpy as np
from scipy import special

from exptests._calibration.simulation import Simulation
from exptests._data.censoring_transforms import AS_DRAWN
from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._numerics.rows import dot
from exptests._plots.bands import affordable_draws, envelope, thinned
from exptests._plots.process_plot import Counts, EventCurves, Rates
from exptests._processes.event_scores import EventScorer
from exptests._processes.history import History
from exptests._processes.system_scores import Fleet
from exptests._processes.watching import Watched
from exptests._processes.windows import Windows
from exptests._types import Array
from exptests._work.seeds import BANDS, Seed

_POINTS, _MOST_PAIRS = 200, 2000
_FEWEST_BINS, _MOST_BINS = 3, 40


class _EventAges(Source):
    """The ages at which the count of all the systems' events reaches certain numbers."""

    description = "resamples"

    def __init__(self, history: History) -> None:
        self._history, self.width = history, history.ages.size
        # An event that ended its system's record is the same in every resample.
        self._last_events = history.windows.end[history.stopped]
        self.index = thinned(self.width + self._last_events.size)

    def of(self, minus_logs: Array) -> Array:
        """Read a resample's shares of its own fit on the data's, which allows for the fit."""
        shares = np.exp(-minus_logs.astype(np.float64))
        ages = self._history.own_windows.quantile(shares, self._history.shape)
        ages = np.hstack([ages, np.tile(self._last_events, (len(ages), 1))])
        return np.asarray(np.sort(ages, axis=1)[:, self.index])

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        with np.errstate(all="ignore"):
            return Sample(self.of(self._history.resample(size, rng).minus_logs))


def _expected_by(windows: Windows, counts: Array, shape: float | None, ages: Array) -> Array:
    """Return how many of these counts are expected by each age."""
    shares = (windows.share(np.clip(age, windows.start, windows.end), shape) for age in ages)
    return np.array([dot(share, counts) for share in shares])


def _counts(history: History, seed: Seed, level: float) -> Counts:
    source, windows = _EventAges(history), history.windows
    simulation = Simulation(np.asarray, source, AS_DRAWN, seed.child(BANDS))
    draws = simulation.draw(affordable_draws(source, level), n_jobs=1, progress="auto")
    observed = source.of(history.rescaled(history.ages[None]).minus_logs)
    earliest, latest = envelope(observed, draws, np.median(draws, axis=0), level)
    ages = np.union1d(np.linspace(windows.start.min(), history.last_age, _POINTS), observed)
    expected = _expected_by(windows, history.totals, history.shape, ages)
    return Counts(source.index + 1, observed[0], earliest, latest, ages, expected)


def _rates(fleet: Fleet, level: float) -> Rates:
    """Return the rate in intervals of equal exposure, with pointwise bounds, and the model's."""
    history, windows = fleet.history, fleet.history.windows
    n_bins = int(np.clip(np.sqrt(history.totals.sum()) * 0.9, _FEWEST_BINS, _MOST_BINS))
    ages = np.linspace(windows.start.min(), history.last_age, _POINTS + 1)
    exposures = _expected_by(windows, fleet.weights * windows.length, None, ages)
    edges = np.interp(np.linspace(0, exposures[-1], n_bins + 1), exposures, ages)
    edges[[0, -1]] = ages[[0, -1]]
    exposure = np.diff(_expected_by(windows, fleet.weights * windows.length, None, edges))
    counts = np.histogram(np.append(history.ages, windows.end[history.stopped]), edges)[0]
    bounds = special.gammaincinv(counts + 0.5, [[(1 - level) / 2], [(1 + level) / 2]])
    unit, power = history.last_age, 0.0 if fleet.shape is None else fleet.shape - 1
    if power < 0:  # Such a rate is infinite at age 0.
        ages = ages[ages >= 0.75 * edges[0] + 0.25 * edges[1]]
    level_at_end = counts.sum() / np.sum(
        fleet.weights * np.exp(windows.log_exposure(fleet.shape, unit))
    )
    model = level_at_end * (ages / unit) ** power
    lower, upper = bounds * [counts > 0, counts >= 0] / exposure
    return Rates(edges, counts / exposure, lower, upper, ages, model)


def _successive_gaps(history: History) -> Array:
    """Return pairs of successive gaps, each as a multiple of the mean gap at its time."""
    gaps, follows = EventScorer(history).relative_gaps(history.rescaled(history.ages[None]))
    later = np.flatnonzero(follows)
    later = later[:: -(-later.size // _MOST_PAIRS) or 1]
    return np.array([gaps[later - 1], gaps[later]])


def event_curves(watched: Watched, seed: Seed, level: float) -> EventCurves:
    log, history = watched.log, watched.history
    with np.errstate(all="ignore"):
        parts = (
            _counts(history, seed, level),
            _rates(watched.fleet, level),
            _successive_gaps(history),
        )
    origin = None
    if log.clock.zero is not None and not np.ptp(log.origin):
        origin = log.clock.local_time(log.origin[0]).to_datetime64()
    name = (
        log.clock.label if log.clock.label and (origin is not None or not log.clock.zero) else None
    )
    label = name or ("Age" if origin is None else "Date")
    label += " (days)" * (bool(log.clock.unit) and origin is None)
    return EventCurves(
        *parts, level, history.counts.size > 1, label, log.clock.unit, origin, log.offset
    )
