"""The failure rate of the data against a fitted distribution's, in the user's unit of time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._plots import plot_style as style
from exptests._plots.fitted_inputs import lifetimes_and_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_hazard(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The failure rate at each age, as the data and as the fitted distribution have it.

    Each point stands for the ages that its bar spans. It is the model's rate, times the failures
    seen there over those that the model expects. ``fitted`` is as in `plot_probability`.
    """
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    problem, bins, ax = lifetimes.problem, lifetimes.binned(level), style.axes(ax)
    edges, middles = (
        hazard.age_at(bins.edges),
        hazard.age_at((bins.edges[1:] + bins.edges[:-1]) / 2),
    )

    first = max(edges[0], middles[0] / 4)
    ages = np.union1d(np.geomspace(first, edges[-1], 100), np.linspace(first, edges[-1], 100))
    ages = np.union1d(ages, middles)
    lower, upper = (
        hazard.rate(ages) * np.interp(ages, middles, ends) for ends in (bins.lower, bins.upper)
    )
    ax.fill_between(ages, lower, upper, **style.band_style(level, lifetimes.approximate))
    ax.plot(ages, hazard.rate(ages), **style.model_style(problem))
    rates = bins.hazards * hazard.rate(middles)
    ax.plot(middles, rates, "o", markersize=4, color=style.DATA, label="Data")
    ax.hlines(rates, edges[:-1], edges[1:], color=style.DATA, linewidth=0.8)
    if style.is_crowded(middles):
        ax.set(xscale="log", xlim=(first, 1.05 * edges[-1]))
        style.log_ticks(ax.xaxis)
    else:
        ax.set_xlim(edges[0], 1.02 * edges[-1])
    # With few failures the band has no useful top.
    seen = np.append(rates, hazard.rate(middles))
    top = max(seen.max(), min(np.max(bins.upper * hazard.rate(middles)), 2 * seen.max()))
    if style.is_crowded(seen):
        ax.set(yscale="log", ylim=(seen.min() / 2, 1.3 * top))
        style.log_ticks(ax.yaxis)
    else:
        # From zero, unless that would flatten a narrow band.
        span = top - min(seen.min(), np.min(bins.lower * hazard.rate(middles)))
        bottom = max(0.0, top - 2 * span)
        ax.set_ylim(bottom - 0.02 * (top - bottom), top + (0.08 if bottom == 0 else 0.4) * span)
    return style.finish(ax, "Hazard over time", style.age_label(problem), "Failure rate")
