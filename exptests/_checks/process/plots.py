"""The figure of a process check: the count of events, their rate, and successive gaps.

The curves of a process check's plot.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from exptests._checks.process.scores import EventScorer
from exptests._data.censoring import AS_DRAWN
from exptests._data.sample import Sample
from exptests._intervals.bands import affordable_draws, envelope, thinned
from exptests._models.process.history import History, Windows
from exptests._models.process.observation_windows import Watched
from exptests._models.process.rate_model import Fleet
from exptests._report.plots import style
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array
from exptests._work.seeds import BANDS, Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_NANOSECONDS_A_DAY = 86_400e9


class Counts(NamedTuple):
    """The age at which the count reached some ``numbers``, its band, and the model's curve."""

    numbers: Array
    ages: Array
    earliest: Array
    latest: Array
    model_ages: Array
    expected: Array


class Rates(NamedTuple):
    """The rate between ``edges``, with its bounds, and the model's curve."""

    edges: Array
    observed: Array
    lower: Array
    upper: Array
    model_ages: Array
    model: Array


class EventCurves(NamedTuple):
    """All that is drawn. With an ``origin``, ages are days since then, and are shown as dates."""

    counts: Counts
    rates: Rates
    pairs: Array
    level: float
    is_fleet: bool
    label: str
    unit: str | None
    origin: np.datetime64 | None
    # What the user calls age 0, where the times are numbers.
    offset: float

    def shown(self, ages: Array) -> Array:
        if self.origin is None:
            return ages + self.offset
        return np.asarray(self.origin + (ages * _NANOSECONDS_A_DAY).astype("m8[ns]"))


def _label_time(ax: "Axes", curves: EventCurves) -> None:
    from matplotlib import dates, ticker

    if curves.origin is None:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        return
    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _draw_counts(ax: "Axes", curves: EventCurves) -> None:
    counts, shown = curves.counts, curves.shown
    band = style.band_style(curves.level)
    ax.fill_betweenx(counts.numbers, shown(counts.earliest), shown(counts.latest), **band)
    ax.plot(shown(counts.model_ages), counts.expected, "--", color=style.MODEL, label="Model")
    marker = "." if counts.numbers[-1] == counts.numbers.size else "-"
    ax.plot(shown(counts.ages), counts.numbers, marker, color=style.DATA, label="Data")
    ax.set_ylim(bottom=0)
    ylabel = "Events so far" + ", of all the systems" * curves.is_fleet
    style.finish(ax, "Cumulative count", curves.label, ylabel)


def _draw_rates(ax: "Axes", curves: EventCurves) -> None:
    rates, edges = curves.rates, curves.shown(curves.rates.edges)
    middles = curves.shown((rates.edges[1:] + rates.edges[:-1]) / 2)
    bars = f"{100 * curves.level:g}% interval"
    ax.vlines(middles, rates.lower, rates.upper, color=style.DATA, alpha=0.35, label=bars)
    ax.plot(curves.shown(rates.model_ages), rates.model, "--", color=style.MODEL, label="Model")
    ax.hlines(rates.observed, edges[:-1], edges[1:], color=style.DATA, linewidth=2, label="Data")
    ax.set_ylim(bottom=0)
    ylabel = f"Events per {curves.unit or 'unit of time'}" + " and system" * curves.is_fleet
    style.finish(ax, "Rate", curves.label, ylabel)


def _draw_pairs(ax: "Axes", pairs: Array) -> None:
    style.name_axes(ax, "Successive gaps", "Gap, over the mean gap at its time", "The next gap")
    if pairs.size == 0:
        ax.text(0.5, 0.5, "No system has enough events", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    # Under the model, a quarter of the pairs lie on each side of the two medians.
    ax.axhline(np.log(2), color=style.MODEL, linestyle="--", label="Model's median")
    ax.axvline(np.log(2), color=style.MODEL, linestyle="--")
    faint = min(1.0, 15 / np.sqrt(pairs.shape[1]))
    ax.plot(*pairs, ".", color=style.DATA, alpha=faint, label="Data")
    limits = min(0.7 * pairs.min(), 0.1), max(1.4 * pairs.max(), 4.0)
    ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    for axis in (ax.xaxis, ax.yaxis):
        style.log_ticks(axis)
    style.add_legend(ax)


def plot_events(curves: EventCurves, model: str, pvalue: float) -> "Figure":
    figure, (counts, rates, pairs) = style.grid(3)
    _draw_counts(counts, curves)
    _draw_rates(rates, curves)
    _draw_pairs(pairs, curves.pairs)
    for ax in (counts, rates):
        _label_time(ax, curves)
    figure.suptitle(f"ProcessCheck of the {model} model: p = {pvalue:.3g}")
    return figure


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
        return Sample(self.of(self._history.resample(size, rng).minus_logs))


def _expected_by(windows: Windows, counts: Array, shape: float | None, ages: Array) -> Array:
    """Return how many of these counts are expected by each age."""
    shares = (windows.share(np.clip(age, windows.start, windows.end), shape) for age in ages)
    return np.array([share @ counts for share in shares])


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
