"""Diagnostic plots of a fitted test or model: where and how the data leave the null.

Each plot sets a curve of the data against the null's, inside a simultaneous band, except the plot
of the statistic's null distribution. The first functions find what a plot needs on the estimator
that the user passed.
"""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from sklearn.exceptions import NotFittedError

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
from exptests._recording.turnbull import HAZARD_OF_CERTAIN_FAILURE
from exptests._report.plots import style
from exptests._resampling.null_distributions import ClosedFormNull
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_HISTOGRAM_BINS = 50
# A statistic is marked at the edge of the plot if it lies further than this outside the null
# distribution, in widths of that distribution.
_MAX_DISTANCE_OF_STATISTIC = 2
# The hazard and the label of a time axis that shows Cox-Snell residuals.
_RESIDUAL_AXIS = constant_hazard(1.0), "Cox-Snell residual"


def estimator_to_plot(fitted: Any) -> Any:
    """Return the fitted estimator, or of a comparison the check of its best or first model."""
    if hasattr(getattr(fitted, "fitted_", fitted), "models_"):
        raise ValueError(
            "fitted has competing causes, each with its own model: pass one of its models_, or "
            "call its plot method."
        )
    if hasattr(fitted, "_plot_data_") and not fitted._plot_data_.problem.record.n_failures:
        raise ValueError("No unit failed, so there is no point to plot: print summary().")
    if not (hasattr(fitted, "result_") or hasattr(fitted, "_plot_data_")):
        raise NotFittedError(
            f"fitted={fitted!r} is not a fitted test or model: call fit, and pass the estimator "
            "itself rather than its result_."
        )
    if not hasattr(fitted, "checks_"):
        return fitted
    return fitted.checks_[fitted.result_.best or next(iter(fitted.checks_))]


def fitted_test_of(fitted: Any) -> Any:
    """Return the fitted test, which for a model check is its test of the residuals."""
    estimator = estimator_to_plot(fitted)
    test = getattr(estimator, "test_", estimator)
    if not hasattr(test, "result_"):
        raise ValueError(
            "fitted has no distribution check, whose residuals this plot shows: use its plot "
            "method, or a CoxSnellAdapter."
        )
    return test


def plot_data_of(fitted: Any, level: float) -> PlotData:
    """Return what the fitted test keeps for its plots, and check the band's ``level``."""
    plot_data: PlotData = fitted_test_of(fitted)._plot_data_
    check_number("level", level, below=1)
    return plot_data


def lifetimes_and_model(fitted: Any, level: float) -> tuple[Lifetimes, Hazard]:
    """Return the data's estimates of the hazard and the fitted hazard, and check the ``level``."""
    fitted = estimator_to_plot(fitted)
    check_number("level", level, below=1)
    # A model of clustered data brings its own estimates, whose bands allow for the clusters.
    lifetimes: Lifetimes = getattr(fitted, "_lifetimes_", None) or lifetimes_of(fitted._plot_data_)
    if (hazard := lifetimes.problem.null_hazard) is None:
        raise ValueError(
            "fitted is of a Cox model, which assumes no distribution to draw: fit a parametric "
            "model, as with model='weibull', or use the plot method."
        )
    return lifetimes, hazard


def _time_axis(problem: Problem) -> tuple[Hazard, str]:
    """Return the hazard that turns ages on the model's scale into times, and the axis's label."""
    hazard = problem.null_hazard
    return _RESIDUAL_AXIS if hazard is None else (hazard, style.age_label(problem))


@entry_point
def plot_survival(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Kaplan-Meier curve, or for grouped times Turnbull's, against the fitted distribution."""
    plot_data = plot_data_of(fitted, level)
    ax, (axis, label) = style.axes(ax), _time_axis(plot_data.problem)
    highest_hazards = _draw_curve(ax, plot_data, axis, level, survival=True)
    observed, expected = -np.expm1(-np.array(highest_hazards))
    drop = min(1.0, 1.15 * max(observed, min(expected, 3 * observed)))
    ax.set_ylim(1 - drop, 1 + 0.02 * drop)
    return style.finish(ax, "Survival", label, "Share surviving")


@entry_point
def plot_cumulative_hazard(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The Nelson-Aalen curve, or for grouped times Turnbull's, against a straight line.

    On a model's residuals, this is the Cox-Snell plot. For a Cox model the line is the median of
    the refits, which need not be straight.
    """
    plot_data, ax = plot_data_of(fitted, level), style.axes(ax)
    axis, label = _RESIDUAL_AXIS if plot_data.problem.model else _time_axis(plot_data.problem)
    observed, expected = _draw_curve(ax, plot_data, axis, level, survival=False)
    ax.set_ylim(0, 1.15 * (max(observed, min(expected, 3 * observed)) or expected))
    return style.finish(ax, "Cumulative hazard", label, "Cumulative hazard")


def _draw_curve(
    ax: "Axes", plot_data: PlotData, axis: Hazard, level: float, survival: bool
) -> tuple[float, float]:
    """Draw the data's survival or cumulative hazard, with its band and the model's line.

    Return the highest cumulative hazard of the data, and that of the line, to set the limits by.
    """

    def height(cumulative: Array) -> Array:
        return np.exp(-cumulative) if survival else cumulative

    problem, data = plot_data.problem, lifetimes_of(plot_data)
    band_style = style.band_style(level)
    line_ages = np.linspace(data.origin, data.end, 200)
    line_hazards = line_ages - data.origin
    line, top_of_line = (axis.age_at(line_ages), height(line_hazards)), line_hazards[-1]
    if isinstance(data, GroupedLifetimes):
        ages, *curves = data.curve(level)
        hazards, lower, upper = (curve - data.origin for curve in curves)
        ax.fill_between(axis.age_at(ages), height(lower), height(upper), **band_style)
        ax.plot(axis.age_at(ages), height(hazards), color=style.DATA, label="Turnbull")
    else:
        # Each step is taken at its middle, which is finite even where no one is left.
        band = data.band(data.nelson_aalen - 0.5 / data.at_risk, level)
        name, hazards = "Nelson-Aalen", data.nelson_aalen
        if survival:
            name, hazards = "Kaplan-Meier", -np.cumsum(np.log1p(-1 / data.at_risk))
        # The band bounds the age of each step, and so is filled from side to side.
        heights = height(np.append(0.0, hazards[band.index]))
        earliest, centre, latest = (
            axis.age_at(np.append(data.origin, ages))
            for ages in (band.lower, band.expected, band.upper)
        )
        has_every_step = band.index.size == hazards.size
        step: Literal["pre"] | None = "pre" if has_every_step else None
        ax.fill_betweenx(heights, earliest, latest, step=step, **band_style)
        x = axis.age_at(np.r_[data.origin, data.ages, data.end])
        y = height(np.r_[0.0, hazards, hazards[-1]])
        ax.step(x, y, where="post", color=style.DATA, label=name)
        if problem.null_hazard is None:
            # A Cox model's line is the median of its refits.
            line = centre[1:], (heights[1:] + heights[:-1]) / 2 if has_every_step else heights[1:]
            top_of_line = band.expected[-1] - data.origin
        elif top_of_line > hazards[-1]:
            # Past the last failure, the band goes on beside the line.
            beyond = np.append(hazards[-1], line_hazards[line_hazards > hazards[-1]])
            shift = beyond + data.origin - band.expected[-1]
            earliest, latest = (axis.age_at(ages[-1] + shift) for ages in (band.lower, band.upper))
            ax.fill_betweenx(height(beyond), earliest, latest, color=style.BAND, linewidth=0)
    ax.plot(*line, **style.model_style(problem))
    first, last = axis.age_at(np.array([data.origin, data.end]))
    ax.set_xlim(first, last + 0.03 * (last - first))
    # A cumulative hazard at which no one is left has no place on the axis, but its survival has.
    shown = hazards if survival else hazards[hazards < HAZARD_OF_CERTAIN_FAILURE / 2]
    return float(shown.max()), float(top_of_line)


@entry_point
def plot_hazard(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The failure rate at each age, as the data and as the fitted distribution have it.

    Each point stands for the ages that its bar spans. It is the model's rate, times the failures
    seen there over those that the model expects. ``fitted`` is as in `plot_probability`.
    """
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    problem, bins, ax = lifetimes.problem, lifetimes.binned(level), style.axes(ax)
    edges = hazard.age_at(bins.edges)
    middles = hazard.age_at((bins.edges[1:] + bins.edges[:-1]) / 2)
    first, last = max(edges[0], middles[0] / 4), edges[-1]
    ages = np.union1d(np.geomspace(first, last, 100), np.linspace(first, last, 100))
    ages = np.union1d(ages, middles)

    # On the model's scale, the bins' hazards and their band are multiples of the fitted rate.
    fitted_rates, fitted_at_middles = hazard.rate(ages), hazard.rate(middles)
    lower, upper = (
        fitted_rates * np.interp(ages, middles, ratios) for ratios in (bins.lower, bins.upper)
    )
    ax.fill_between(ages, lower, upper, **style.band_style(level, lifetimes.approximate))
    ax.plot(ages, fitted_rates, **style.model_style(problem))
    rates = bins.hazards * fitted_at_middles
    ax.plot(middles, rates, "o", markersize=4, color=style.DATA, label="Data")
    ax.hlines(rates, edges[:-1], edges[1:], color=style.DATA, linewidth=0.8)

    if style.is_crowded(middles):
        ax.set(xscale="log", xlim=(first, 1.05 * last))
        style.log_ticks(ax.xaxis)
    else:
        ax.set_xlim(edges[0], 1.02 * last)
    _set_rate_axis(
        ax,
        np.append(rates, fitted_at_middles),
        band_bottom=np.min(bins.lower * fitted_at_middles),
        band_top=np.max(bins.upper * fitted_at_middles),
    )
    return style.finish(ax, "Hazard over time", style.age_label(problem), "Failure rate")


def _set_rate_axis(ax: "Axes", rates: Array, band_bottom: float, band_top: float) -> None:
    """Set a vertical axis that holds these rates, and as much of their band as is useful."""
    # With few failures the band has no useful top.
    top = max(rates.max(), min(band_top, 2 * rates.max()))
    if style.is_crowded(rates):
        ax.set(yscale="log", ylim=(rates.min() / 2, 1.3 * top))
        style.log_ticks(ax.yaxis)
        return
    # The axis starts at zero, unless that would flatten a narrow band.
    span = top - min(rates.min(), band_bottom)
    bottom = max(0.0, top - 2 * span)
    headroom = (0.08 if bottom == 0 else 0.4) * span
    ax.set_ylim(bottom - 0.02 * (top - bottom), top + headroom)


@entry_point
def plot_qq(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Each failure time against the one that the fitted distribution expects."""
    data, ax = ExactLifetimes(plot_data_of(fitted, level)), style.axes(ax)
    band, (axis, label) = data.band(data.nelson_aalen, level), _time_axis(data.problem)
    expected, lower, upper = map(axis.age_at, (band.expected, band.lower, band.upper))
    ax.fill_between(expected, lower, upper, **style.band_style(level))
    diagonal = expected[[0, -1]]
    ax.plot(diagonal, diagonal, **style.model_style(data.problem))
    ax.plot(expected, axis.age_at(data.ages[band.index]), ".", color=style.DATA, label="Failures")
    if band.upper.max() >= axis.at_infinity.max():
        # The band takes in never failing, and so has no upper end to show.
        limits = 0.0, 1.5 * float(axis.age_at(np.array([data.end]))[0])
        ax.set(xlim=limits, ylim=limits)
    return style.finish(ax, "Q-Q plot", "Expected under the model", label.replace(", ", ",\n"))


@entry_point
def plot_total_time(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """The scaled total time on test: above the diagonal if the hazard rises, below if it falls."""
    plot_data = plot_data_of(fitted, level)
    shares, curve, band = plot_data.total_time_on_test(level)
    index = band.index
    x, lower, upper, expected, observed = (
        np.r_[0.0, values, 1.0]
        for values in (shares[index], band.lower, band.upper, band.expected, curve[index])
    )
    ax = style.axes(ax)
    ax.fill_between(x, lower, upper, **style.band_style(level))
    ax.plot(x, expected, **style.model_style(plot_data.problem))
    ax.plot(x, observed, color=style.DATA, label="Data")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    return style.finish(ax, "Total time on test", "Share of failures", "Share of the time at risk")


@entry_point
def plot_process(fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95) -> "Axes":
    """Wyłupek's standardised process: a bar above 0 means more failures by then than expected."""
    plot_data = plot_data_of(fitted, level)
    heights, band = plot_data.process(level)
    x, ax = (band.index + 1) / (heights.size + 1), style.axes(ax)
    ax.fill_between(x, band.lower, band.upper, step="mid", **style.band_style(level))
    ax.plot(x, band.expected, drawstyle="steps-mid", **style.model_style(plot_data.problem))
    widths = 0.8 * np.diff(x, append=1.0)
    ax.bar(x, heights[band.index], widths, color=style.DATA, label="Data")
    ax.set_xlim(0, 1)
    ax.use_sticky_edges = False
    ylabel = "Excess failures (standard errors)"
    return style.finish(ax, "Standardised process", "Share of failures expected", ylabel)


@entry_point
def plot_null_distribution(fitted: Any, *, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
    """The null distribution, its critical values at ``alpha``, and the observed statistic."""
    test = fitted_test_of(fitted)
    null, result = test._null_, test.result_
    critical = np.ravel(result.critical_value(alpha))
    critical = critical[np.isfinite(critical)]
    # The far tails are cut, since a heavy one would squeeze the rest into a single bar.
    if isinstance(null, ClosedFormNull):
        low, high = null.distribution.ppf(0.002), null.distribution.isf(0.002)
        edges = np.linspace(low, high, _N_HISTOGRAM_BINS + 1)
        shares = np.diff([null.distribution.cdf(edge) for edge in edges])
    else:
        low, high = np.quantile(null.draws, [0.001, 0.998])
        counts, edges = np.histogram(null.draws, _N_HISTOGRAM_BINS, (low, high))
        shares = counts / null.draws.size
    ax = style.axes(ax)
    ax.stairs(shares / np.diff(edges), edges, fill=True, color=style.BAND, label="Under the null")
    for index, value in enumerate(critical):
        label = None if index else f"{100 * alpha:g}% critical value"
        ax.axvline(value, color=style.MODEL, linestyle="--", label=label)

    drawn = np.append(edges, critical)
    margin = _MAX_DISTANCE_OF_STATISTIC * np.ptp(drawn)
    x = np.clip(result.statistic, drawn.min() - margin, drawn.max() + margin)
    if x == result.statistic:
        ax.axvline(x, color=style.DATA, linewidth=2, label=f"Observed (p = {result.pvalue:.3g})")
    else:
        marker, label = ">" if x > drawn.max() else "<", f"Observed ({result.statistic:.4g})"
        ax.plot(x, ax.get_ylim()[1] / 2, marker, color=style.DATA, markersize=9, label=label)
    return style.finish(ax, "Null distribution", "Statistic", "Density")
