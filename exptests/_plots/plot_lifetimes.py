"""The lifetimes against a fitted distribution, in the user's unit of time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._lifetimes.exponential import constant_hazard
from exptests._lifetimes.hazard import Hazard
from exptests._plots import plot_style as style
from exptests._plots.fitted_inputs import lifetimes_and_model
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The largest cumulative hazard that the paper shows, 99.9999999% failed; and the most that it
# shows for the sake of the line alone, 99.9%.
_TOP, _LINE_TOP = 20.7, 6.9
_MARGIN = 0.05
_MOST_TICKS, _CURVE_POINTS = 13, 200
# In percent, in the order in which they get a place.
_TICKS = np.r_[
    10.0 ** np.arange(1, -9, -1),
    [50, 90, 99, 99.9, 99.99, 99.999, 99.9999],
    np.outer([5, 2], 10.0 ** np.arange(0, -9, -1)).ravel(),
    [20, 30, 70, 95, 80, 40, 60, 3, 0.3, 0.03],
]


def _percent(cumulative: Any) -> Array:
    return np.asarray(-100 * np.expm1(-cumulative))


@dataclass(frozen=True)
class _Paper:
    """A share's height is the log age by which the model has it failed, so the model is a line."""

    hazard: Hazard

    def height(self, percent: Any) -> Array:
        shares = np.ravel(percent).clip(1e-14, 100 - 1e-12) / 100
        ages = self.hazard.inverse(-np.log1p(-shares)).clip(1e-300, 1e300)
        return np.asarray(np.log(ages).reshape(np.shape(percent)))

    def percent(self, height: Any) -> Array:
        ages = np.exp(np.ravel(height).clip(-690, 690))
        with np.errstate(over="ignore"):
            return _percent(self.hazard.cumulative(ages).clip(max=30)).reshape(np.shape(height))

    def ticks(self, low: float, high: float) -> Array:
        least, chosen = np.ptp(self.height([low, high])) / _MOST_TICKS, np.empty(0)
        for tick in _TICKS[(low < _TICKS) & (high > _TICKS)]:
            if (np.abs(self.height(chosen) - self.height(tick)) > least).all():
                chosen = np.append(chosen, tick)
        return np.sort(chosen)


def _padded(low: float, high: float) -> Array:
    margin = _MARGIN * (high - low) or 0.5
    return np.array([low - margin, high + margin])


def _lay_paper(ax: "Axes", hazard: Hazard, ages: Array, values: Array) -> None:
    """Set limits that hold these points, and as much of the line as does not squeeze them."""
    from matplotlib import ticker

    ax.set_xscale("log")
    ax.set_xlim(*np.exp(_padded(*np.log(hazard.age_at(np.array([ages.min(), ages.max()]))))))
    style.log_ticks(ax.xaxis)
    low = np.clip(ages.min(), values.min() / 5, values.min())
    high = max(values.max(), min(ages.max(), 20 * values.max(), _LINE_TOP))
    # On Weibull paper, the height is the logarithm of the cumulative hazard.
    paper = _Paper(hazard if hazard.distribution.has_own_paper else constant_hazard(1.0))
    limits = paper.percent(_padded(*paper.height(_percent(np.array([low, high])))))
    ax.set_yscale("function", functions=(paper.height, paper.percent))
    ax.set_ylim(*limits)
    ticks = paper.ticks(*limits).tolist()
    ax.yaxis.set_major_locator(
        ticker.FixedLocator(ticks) if len(ticks) > 2 else ticker.AutoLocator()
    )
    ax.yaxis.set_major_formatter(style.plain_number)
    ax.grid(color="0.5", alpha=0.25, linewidth=0.5)


def draw_probability(fitted: Any, ax: "Axes | None", level: float) -> "Axes":
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    problem, curve, ax = lifetimes.problem, lifetimes.cumulative(level), style.axes(ax)
    (ages, values), early, full = curve.points, curve.points[0] <= 0, curve.points[1] > _TOP
    shown = ~early & ~full
    span = np.append(ages[~early], curve.end)
    _lay_paper(ax, hazard, span, values[~full] if not full.all() else span)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()

    def place(ages: Array, values: Array) -> tuple[Array, Array]:
        return hazard.age_at(ages).clip(1e-300, 1e300), _percent(values).clip(bottom, top)

    outline = (
        np.append(one, other[::-1]) for one, other in zip(curve.above, curve.below, strict=True)
    )
    ax.fill(*place(*outline), **style.band_style(level, lifetimes.approximate))
    line = np.clip(_percent(hazard.cumulative(np.array([left, right]))), bottom, top)
    line, is_straight = -np.log1p(-line / 100), hazard.distribution.has_own_paper
    if not is_straight:
        line = hazard.cumulative(np.geomspace(hazard.age_at(line[:1])[0], right, _CURVE_POINTS))
        line = line[_percent(line) <= top]
    ax.plot(*place(line, line), **style.model_style(problem))
    x, y = place(ages, values)
    ax.plot(x[shown], y[shown], "o", markersize=3.5, color=style.DATA, label="Failures")
    # Neither an age of zero nor 100% has a place on the paper, so these point off its edge.
    for beyond, marker in ((early, "<"), (full & ~early, "^")):
        if beyond.any():
            ax.plot(x[beyond].clip(left), y[beyond], marker, color=style.DATA, clip_on=False)
    if curve.end > ages[-1] and not full[-1]:
        ax.plot(*place(np.array([ages[-1], curve.end]), values[[-1, -1]]), ":", color=style.DATA)
    name = "exponential" if problem.model is None else problem.model.name
    kind = "probability plot" if is_straight else "fit on Weibull paper"
    title = f"{name[0].upper()}{name[1:]} {kind}"
    style.name_axes(ax, title, style.age_label(problem), "Percent failed")
    return ax


def plot_probability(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The percent failed by each age, on paper that makes the fitted distribution a straight line.

    ``fitted`` is a test, for exponential paper; a `ModelCheck` or `CoxSnellAdapter`, for its
    model's; or a `ModelComparison`, for its best model's. Exact failures are at their median
    ranks, and grouped ones on Turnbull's curve. A dotted line runs on to the last survivor. With
    covariates, each age is rescaled to a unit with the mean covariates of those that failed. A
    Gompertz fit is drawn as a curve on Weibull paper.
    """
    return style.add_legend(draw_probability(fitted, ax, level))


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
