"""Find what a plot needs on the estimator that it is given.

Plots of a fit: where and how the data leave the null, and the statistic's null distribution.

The failure rate of the data against a fitted distribution's, in the user's unit of time.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.exceptions import NotFittedError

from exptests._data.hazard_estimates import scaled_total_time, standardised_process, with_mean_one
from exptests._distributions.base import Hazard
from exptests._distributions.exponential import constant_hazard
from exptests._intervals.bands import (
    ExactLifetimes,
    GroupedLifetimes,
    Lifetimes,
    PlotData,
    lifetimes_of,
)
from exptests._parameter_checks import check_number
from exptests._pvalues.problem import Problem
from exptests._recording.turnbull import FATAL
from exptests._report.plots import style
from exptests._report.plots.style import BAND, DATA, MODEL, axes, band_style, finish, model_style
from exptests._resampling.null_distributions import ClosedFormNull
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def single(fitted: Any) -> Any:
    """Return the fitted estimator, or of a comparison the check of its best or first model."""
    if not (hasattr(fitted, "result_") or hasattr(fitted, "_evidence_")):
        raise NotFittedError(
            f"fitted={fitted!r} is not a fitted test or model: call fit, and pass the estimator "
            "itself rather than its result_."
        )
    if not hasattr(fitted, "checks_"):
        return fitted
    return fitted.checks_[fitted.result_.best or next(iter(fitted.checks_))]


def tested(fitted: Any) -> Any:
    """Return the fitted test, which for a model check is its test of the residuals."""
    if (test := getattr(fitted := single(fitted), "test_", fitted)) is None or not hasattr(
        test, "result_"
    ):
        raise ValueError(
            "fitted has no distribution check, whose residuals this plot shows: use its plot "
            "method, or a CoxSnellAdapter."
        )
    return test


def evidence_of(fitted: Any, level: float) -> PlotData:
    evidence: PlotData = tested(fitted)._evidence_
    check_number("level", level, below=1)
    return evidence


def lifetimes_and_model(fitted: Any, level: float) -> tuple[Lifetimes, Hazard]:
    fitted = single(fitted)
    check_number("level", level, below=1)
    lifetimes: Lifetimes = getattr(fitted, "_lifetimes_", None) or lifetimes_of(fitted._evidence_)
    if (hazard := lifetimes.problem.null_hazard) is None:
        raise ValueError(
            "fitted is of a Cox model, which assumes no distribution to draw: fit a parametric "
            "model, as with model='weibull', or use the plot method."
        )
    return lifetimes, hazard


_BINS = 50
# In widths of the null distribution. A statistic that lies further out is marked at the edge.
_FARTHEST = 2
_RESIDUALS = constant_hazard(1.0), "Cox-Snell residual"


def _time_axis(problem: Problem) -> tuple[Hazard, str]:
    hazard = problem.null_hazard
    return _RESIDUALS if hazard is None else (hazard, style.age_label(problem))


def _draw_curve(
    ax: "Axes", evidence: PlotData, axis: Hazard, level: float, survival: bool
) -> tuple[float, float]:
    """Return the highest cumulative hazard of the data, and that of the model's line."""
    problem, data = evidence.problem, lifetimes_of(evidence)
    height: Callable[[Array], Array] = (lambda h: np.exp(-h)) if survival else np.asarray
    expected = np.linspace(data.origin, data.end, 200)
    line = axis.age_at(expected), height(expected - data.origin)
    if isinstance(data, GroupedLifetimes):
        ages, *curves = data.curve(level)
        hazards, lower, upper = (curve - data.origin for curve in curves)
        ax.fill_between(axis.age_at(ages), height(lower), height(upper), **band_style(level))
        ax.plot(axis.age_at(ages), height(hazards), color=DATA, label="Turnbull")
    else:
        hazards = data.nelson_aalen
        # Each step is taken at its middle, which is finite even where no one is left.
        band = data.band(hazards - 0.5 / data.at_risk, level)
        if survival:
            hazards = -np.cumsum(np.log1p(-1 / data.at_risk))
        steps = height(np.append(0.0, hazards[band.index]))
        lower, centre, upper = (
            axis.age_at(np.append(data.origin, v)) for v in (band.lower, band.expected, band.upper)
        )
        whole: Any = "pre" if band.index.size == hazards.size else None
        ax.fill_betweenx(steps, lower, upper, step=whole, **band_style(level))
        x = axis.age_at(np.r_[data.origin, data.ages, data.end])
        name = "Kaplan-Meier" if survival else "Nelson-Aalen"
        ax.step(x, height(np.r_[0.0, hazards, hazards[-1]]), where="post", color=DATA, label=name)
        if problem.null_hazard is None:
            line = centre[1:], (steps[1:] + steps[:-1]) / 2 if whole else steps[1:]
            expected = np.array([data.origin, band.expected[-1]])
        elif (beyond := expected[expected - data.origin > hazards[-1]] - data.origin).size:
            # Past the last failure, the band goes on beside the line.
            beyond = np.append(hazards[-1], beyond)
            shift = beyond + data.origin - band.expected[-1]
            sides = [axis.age_at(side[-1] + shift) for side in (band.lower, band.upper)]
            ax.fill_betweenx(height(beyond), sides[0], sides[1], color=BAND, linewidth=0)
    ax.plot(*line, **model_style(problem))
    first, last = axis.age_at(np.array([data.origin, data.end]))
    ax.set_xlim(first, last + 0.03 * (last - first))
    reached = hazards if survival else hazards[hazards < FATAL / 2]
    return float(reached.max()), float(expected[-1] - data.origin)


@entry_point
def plot_survival(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Kaplan-Meier curve, or for grouped times Turnbull's, against the fitted distribution."""
    evidence = evidence_of(fitted, level)
    ax, (axis, label) = axes(ax), _time_axis(evidence.problem)
    seen, expected = -np.expm1(-np.array(_draw_curve(ax, evidence, axis, level, survival=True)))
    drop = min(1.0, 1.15 * max(seen, min(expected, 3 * seen)))
    ax.set_ylim(1 - drop, 1 + 0.02 * drop)
    return finish(ax, "Survival", label, "Share surviving")


@entry_point
def plot_cumulative_hazard(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Nelson-Aalen curve, or for grouped times Turnbull's, against a straight line.

    On a model's residuals, this is the Cox-Snell plot. For a Cox model the line is the median of
    the refits, which need not be straight.
    """
    evidence = evidence_of(fitted, level)
    axis, label = _RESIDUALS if evidence.problem.model else _time_axis(evidence.problem)
    seen, expected = _draw_curve(ax := axes(ax), evidence, axis, level, survival=False)
    ax.set_ylim(0, 1.15 * (max(seen, min(expected, 3 * seen)) or expected))
    return finish(ax, "Cumulative hazard", label, "Cumulative hazard")


@entry_point
def plot_qq(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Each failure time against the one that the fitted distribution expects."""
    data = ExactLifetimes(evidence_of(fitted, level))
    ax, band, (axis, label) = (
        axes(ax),
        data.band(data.nelson_aalen, level),
        _time_axis(data.problem),
    )
    expected, lower, upper = map(axis.age_at, (band.expected, band.lower, band.upper))
    ax.fill_between(expected, lower, upper, **band_style(level))
    ax.plot(*[expected[[0, -1]]] * 2, **model_style(data.problem))
    ax.plot(expected, axis.age_at(data.ages[band.index]), ".", color=DATA, label="Failures")
    if band.upper.max() >= axis.bound.max():
        # The band takes in never failing, and so has no upper end to show.
        ages = 0.0, 1.5 * float(axis.age_at(np.array([data.end]))[0])
        ax.set(xlim=ages, ylim=ages)
    return finish(ax, "Q-Q plot", "Expected under the model", label.replace(", ", ",\n"))


@entry_point
def plot_total_time(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The scaled total time on test: above the diagonal if the hazard rises, below if it falls."""
    evidence = evidence_of(fitted, level)
    curve = scaled_total_time(evidence.problem.rebuilt[0])
    share = np.arange(1, curve.size + 1) / (curve.size + 1)
    band = evidence.band(lambda y: scaled_total_time(with_mean_one(y)), share, level)
    x, lower, upper, expected, seen = (
        np.r_[0.0, values, 1.0]
        for values in (share[band.index], band.lower, band.upper, band.expected, curve[band.index])
    )
    ax = axes(ax)
    ax.fill_between(x, lower, upper, **band_style(level))
    ax.plot(x, expected, **model_style(evidence.problem))
    ax.plot(x, seen, color=DATA, label="Data")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return finish(ax, "Total time on test", "Share of failures", "Share of the time at risk")


@entry_point
def plot_process(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Wyłupek's standardised process: a bar above 0 means more failures by then than expected."""
    evidence = evidence_of(fitted, level)
    heights = standardised_process(evidence.problem.rebuilt)[0]
    band = evidence.band(lambda y: standardised_process(with_mean_one(y)), 0 * heights, level)
    position = (band.index + 1) / (heights.size + 1)
    ax = axes(ax)
    ax.fill_between(position, band.lower, band.upper, step="mid", **band_style(level))
    ax.plot(position, band.expected, drawstyle="steps-mid", **model_style(evidence.problem))
    widths = 0.8 * np.diff(position, append=1.0)
    ax.bar(position, heights[band.index], widths, color=DATA, label="Data")
    ax.set_xlim(0, 1)
    ax.use_sticky_edges = False
    ylabel = "Excess failures (standard errors)"
    return finish(ax, "Standardised process", "Share of failures expected", ylabel)


@entry_point
def plot_null_distribution(fitted: Any, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
    """The null distribution, its critical values at ``alpha``, and the observed statistic."""
    null, result = tested(fitted)._null_, tested(fitted).result_
    critical = np.ravel(result.critical_value(alpha))
    critical = critical[np.isfinite(critical)]
    # The far tails are cut, since a heavy one would squeeze the rest into a single bar.
    if isinstance(null, ClosedFormNull):
        edges = np.linspace(null.distribution.ppf(0.002), null.distribution.isf(0.002), _BINS + 1)
        shares = np.diff([null.distribution.cdf(edge) for edge in edges])
    else:
        counts, edges = np.histogram(
            null.draws, _BINS, tuple(np.quantile(null.draws, [0.001, 0.998]))
        )
        shares = counts / null.draws.size
    ax = axes(ax)
    ax.stairs(shares / np.diff(edges), edges, fill=True, color=BAND, label="Under the null")
    for index, value in enumerate(critical):
        label = None if index else f"{100 * alpha:g}% critical value"
        ax.axvline(value, color=MODEL, linestyle="--", label=label)
    low, high = (ends := np.append(edges, critical)).min(), ends.max()
    place = np.clip(
        result.statistic, low - _FARTHEST * (high - low), high + _FARTHEST * (high - low)
    )
    if place == result.statistic:
        ax.axvline(place, color=DATA, linewidth=2, label=f"Observed (p = {result.pvalue:.3g})")
    else:
        marker, label = ">" if place > high else "<", f"Observed ({result.statistic:.4g})"
        ax.plot(place, ax.get_ylim()[1] / 2, marker, color=DATA, markersize=9, label=label)
    return finish(ax, "Null distribution", "Statistic", "Density")


@entry_point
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
