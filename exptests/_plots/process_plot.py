"""The figure of a process check: the count of events, their rate, and successive gaps."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from exptests._plots import plot_style as style
from exptests._types import Array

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
