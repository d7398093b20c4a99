"""The figure of a process check: the count of events, their rate, any cycle, and the gaps."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from exptests._checks.process.curves import BinnedRates, EventCurves
from exptests._models.process.local_time import DAILY, WEEKLY, YEARLY
from exptests._report.plots import style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MICROSECONDS_PER_DAY = 86_400e6
_RELATIVE_GAP = "Gap, over the mean gap at its time"
# For each named cycle: the title of its plot, the label of its axis, and the names of its ticks.
_CYCLE_AXES = {
    DAILY.name: ("Rate by hour", "Hour of the day", "0 3 6 9 12 15 18 21 24"),
    WEEKLY.name: ("Rate by weekday", "Day of the week", "Mon Tue Wed Thu Fri Sat Sun"),
    YEARLY.name: ("Rate by month", "Month", "J F M A M J J A S O N D"),
}


def plot_events(curves: EventCurves, model: str, pvalue: float) -> "Figure":
    panels = [_draw_rates, _draw_sorted_gaps, _draw_gap_pairs]
    if curves.cycle is not None:
        panels.insert(1, _draw_cycle)
    if curves.counts is not None:
        panels.insert(0, _draw_counts)
    figure, axes = style.grid(len(panels))
    for draw, ax in zip(panels, axes, strict=True):
        draw(ax, curves)
    figure.suptitle(f"ProcessCheck of the {model} model: p = {pvalue:.3g}")
    return figure


def _on_time_axis(curves: EventCurves, ages: Array) -> Array:
    """Convert ages to the user's numbers or dates."""
    if curves.origin is None:
        return ages + curves.offset
    return np.asarray(curves.origin + (ages * _MICROSECONDS_PER_DAY).astype("m8[us]"))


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
    assert counts is not None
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
    _set_time_ticks(ax, curves)


def _draw_rates(ax: "Axes", curves: EventCurves) -> None:
    _draw_bins(ax, curves, curves.rates, partial(_on_time_axis, curves))
    style.finish(ax, "Rate", curves.time_label, _rate_label(curves))
    _set_time_ticks(ax, curves)


def _draw_cycle(ax: "Axes", curves: EventCurves) -> None:
    cycle = curves.cycle
    assert cycle is not None
    assert curves.cycle_rates is not None
    _draw_bins(ax, curves, curves.cycle_rates, np.asarray)
    title, xlabel = "Rate through the cycle", "Time within the period"
    if cycle.name:
        title, xlabel, names = _CYCLE_AXES[cycle.name]
        # The hours mark edges, and the names of days and months the middles between them.
        n_names = len(names.split())
        at_edges, at_middles = np.linspace(0, 1, n_names), (np.arange(n_names) + 0.5) / n_names
        shares = at_edges if cycle.name == DAILY.name else at_middles
        ax.set_xticks(cycle.length * shares, names.split())
    elif curves.unit:
        xlabel += " (days)"
    style.finish(ax, title, xlabel, _rate_label(curves))


def _draw_bins(
    ax: "Axes", curves: EventCurves, rates: BinnedRates, on_axis: Callable[[Array], Array]
) -> None:
    middles = (rates.edges[1:] + rates.edges[:-1]) / 2
    edges, middles, model_times = map(on_axis, (rates.edges, middles, rates.model_ages))
    interval = f"{100 * curves.level:g}% interval"
    ax.vlines(middles, rates.lower, rates.upper, color=style.DATA, alpha=0.35, label=interval)
    if curves.has_model_rate:
        ax.plot(model_times, rates.model, "--", color=style.MODEL, label="Model")
    ax.hlines(rates.observed, edges[:-1], edges[1:], color=style.DATA, linewidth=2, label="Data")
    ax.set_ylim(bottom=0)


def _rate_label(curves: EventCurves) -> str:
    label = f"Events per {curves.unit or 'unit of time'}"
    return f"{label} and system" if curves.is_fleet else label


def _say_too_few(ax: "Axes") -> None:
    ax.text(0.5, 0.5, "There are too few gaps", ha="center", transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])


def _draw_sorted_gaps(ax: "Axes", curves: EventCurves) -> None:
    style.name_axes(ax, "Rescaled gaps", "Expected under the model", _RELATIVE_GAP)
    if (gaps := curves.gaps) is None:
        _say_too_few(ax)
        return
    ax.fill_between(gaps.expected, gaps.lower, gaps.upper, **style.band_style(curves.level))
    ax.plot(gaps.expected, gaps.expected, "--", color=style.MODEL, label="Model")
    ax.plot(gaps.expected, gaps.observed, ".", color=style.DATA, markersize=4, label="Data")
    _finish_on_log_axes(ax, np.append(gaps.expected, gaps.observed))


def _draw_gap_pairs(ax: "Axes", curves: EventCurves) -> None:
    style.name_axes(ax, "Successive gaps", _RELATIVE_GAP, "The next gap")
    if (pairs := curves.gap_pairs).size == 0:
        _say_too_few(ax)
        return
    # Under the model, the two medians put a quarter of the pairs in each corner.
    ax.axhline(np.log(2), color=style.MODEL, linestyle="--", label="Model's median")
    ax.axvline(np.log(2), color=style.MODEL, linestyle="--")
    opacity = min(1.0, 15 / np.sqrt(pairs.shape[1]))
    ax.plot(*pairs, ".", color=style.DATA, alpha=opacity, label="Data")
    _finish_on_log_axes(ax, pairs)


def _finish_on_log_axes(ax: "Axes", gaps: Array) -> None:
    limits = min(0.7 * gaps.min(), 0.1), max(1.4 * gaps.max(), 4.0)
    ax.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    for axis in (ax.xaxis, ax.yaxis):
        style.log_ticks(axis)
    style.add_legend(ax)
