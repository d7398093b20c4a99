"""The figure of a process check: the count of events, their rate, and successive gaps."""

from typing import TYPE_CHECKING

import numpy as np

from exptests._checks.process.estimates import EventCurves
from exptests._report.plots import style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NANOSECONDS_PER_DAY = 86_400e9


def plot_events(curves: EventCurves, model: str, pvalue: float) -> "Figure":
    figure, (counts, rates, pairs) = style.grid(3)
    _draw_counts(counts, curves)
    _draw_rates(rates, curves)
    _draw_gap_pairs(pairs, curves.gap_pairs)
    for ax in (counts, rates):
        _set_time_ticks(ax, curves)
    figure.suptitle(f"ProcessCheck of the {model} model: p = {pvalue:.3g}")
    return figure


def _on_time_axis(curves: EventCurves, ages: Array) -> Array:
    """Convert ages to the user's numbers or dates."""
    if curves.origin is None:
        return ages + curves.offset
    return np.asarray(curves.origin + (ages * _NANOSECONDS_PER_DAY).astype("m8[ns]"))


def _set_time_ticks(ax: "Axes", curves: EventCurves) -> None:
    from matplotlib import dates, ticker

    if curves.origin is None:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        return
    locator = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def _draw_counts(ax: "Axes", curves: EventCurves) -> None:
    counts = curves.counts
    times, earliest, latest, model_times = (
        _on_time_axis(curves, ages)
        for ages in (counts.ages, counts.earliest, counts.latest, counts.model_ages)
    )
    ax.fill_betweenx(counts.numbers, earliest, latest, **style.band_style(curves.level))
    ax.plot(model_times, counts.expected, "--", color=style.MODEL, label="Model")
    has_every_event = counts.numbers[-1] == counts.numbers.size
    ax.plot(times, counts.numbers, "." if has_every_event else "-", color=style.DATA, label="Data")
    ax.set_ylim(bottom=0)
    ylabel = "Events so far, of all the systems" if curves.is_fleet else "Events so far"
    style.finish(ax, "Cumulative count", curves.time_label, ylabel)


def _draw_rates(ax: "Axes", curves: EventCurves) -> None:
    rates = curves.rates
    edges, middles, model_times = (
        _on_time_axis(curves, ages)
        for ages in (rates.edges, (rates.edges[1:] + rates.edges[:-1]) / 2, rates.model_ages)
    )
    interval = f"{100 * curves.level:g}% interval"
    ax.vlines(middles, rates.lower, rates.upper, color=style.DATA, alpha=0.35, label=interval)
    ax.plot(model_times, rates.model, "--", color=style.MODEL, label="Model")
    ax.hlines(rates.observed, edges[:-1], edges[1:], color=style.DATA, linewidth=2, label="Data")
    ax.set_ylim(bottom=0)
    ylabel = f"Events per {curves.unit or 'unit of time'}"
    if curves.is_fleet:
        ylabel += " and system"
    style.finish(ax, "Rate", curves.time_label, ylabel)


def _draw_gap_pairs(ax: "Axes", pairs: Array) -> None:
    style.name_axes(ax, "Successive gaps", "Gap, over the mean gap at its time", "The next gap")
    if pairs.size == 0:
        ax.text(0.5, 0.5, "No system has enough events", ha="center", transform=ax.transAxes)
        ax.set(xticks=[], yticks=[])
        return
    # Under the model, the two medians put a quarter of the pairs in each corner.
    ax.axhline(np.log(2), color=style.MODEL, linestyle="--", label="Model's median")
    ax.axvline(np.log(2), color=style.MODEL, linestyle="--")
    opacity = min(1.0, 15 / np.sqrt(pairs.shape[1]))
    ax.plot(*pairs, ".", color=style.DATA, alpha=opacity, label="Data")
    limits = min(0.7 * pairs.min(), 0.1), max(1.4 * pairs.max(), 4.0)
    ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    for axis in (ax.xaxis, ax.yaxis):
        style.log_ticks(axis)
    style.add_legend(ax)
