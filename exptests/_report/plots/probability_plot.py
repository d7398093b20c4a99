"""The probability plot, and the figures of several plots that the estimators' ``plot()`` draws.

A probability plot shows the percent failed against log age, on a `_ProbabilityPaper` that makes the
fitted distribution a straight line. Its points and bands arrive with their ages on the model's own
scale, the fitted cumulative hazard H, and with their heights as cumulative hazards too. On those
scales the model's line is the diagonal.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate

from exptests._distributions.base import Hazard
from exptests._distributions.weibull import Weibull
from exptests._intervals.bands import CumulativeHazard, cumulative_hazard_bounds
from exptests._intervals.parameters import Estimates
from exptests._intervals.predictor import Predictor
from exptests._messages import emit
from exptests._models.fitted_model import FittedModel
from exptests._parameter_checks import check_choice
from exptests._pvalues.problem import Problem
from exptests._report.comparison_result import display_name
from exptests._report.plots import style
from exptests._report.plots.lifetime_plots import (
    estimator_to_plot,
    fitted_test_of,
    lifetimes_and_model,
    plot_cumulative_hazard,
    plot_data_of,
    plot_hazard,
    plot_null_distribution,
    plot_process,
    plot_survival,
    plot_total_time,
)
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The largest cumulative hazard that the paper shows for a point, at which 99.9999999% have failed,
# and the largest that it shows for the sake of the line alone, at which 99.9% have.
_MAX_HAZARD_OF_POINT, _MAX_HAZARD_OF_LINE = 20.7, 6.9
# The margin at each end of an axis, as a share of its span.
_MARGIN = 0.05
_MAX_TICKS = 13
# In percent. A tick is drawn if those before it in this list have left room for it.
_CANDIDATE_TICKS = np.r_[
    10.0 ** np.arange(1, -9, -1),
    [50, 90, 99, 99.9, 99.99, 99.999, 99.9999],
    np.outer([5, 2], 10.0 ** np.arange(0, -9, -1)).ravel(),
    [20, 30, 70, 95, 80, 40, 60, 3, 0.3, 0.03],
]
_N_CURVE_POINTS = 200
# Resampled confidence bounds are costly, so a smooth curve joins those at this number of ages.
_N_BOUND_KNOTS = 11
_CAPTION_BOX = {"facecolor": "white", "edgecolor": "0.8", "alpha": 0.85, "linewidth": 0.5}
# The height that a forest plot needs for each covariate.
_INCHES_PER_ROW = 0.28


@entry_point
def plot_probability(
    fitted: Any, *, ax: "Axes | None" = None, level: float = 0.95, band: str = "test"
) -> "Axes":
    """The percent failed by each age, on paper that makes the fitted distribution a straight line.

    ``fitted`` is a test, for exponential paper; a `LifetimeModel` or a check of one, for that
    model's; or a `ModelComparison`, for its best model's. Exact failures are at their median
    ranks, and grouped ones on Turnbull's curve. A dotted line runs on to the last survivor. With
    covariates, each age is rescaled to a unit with the mean covariates of those that failed. A
    distribution with no paper of its own is a curve on that of the one it extends, or on Weibull
    paper. A box gives the line's parameters, the numbers of failures and suspensions, and any
    p-value.

    With ``band="test"``, the points stay inside the band if the model is right. With
    ``band="confidence"``, it is the two-sided confidence bounds on the line, from
    `LifetimeModel.survival`.
    """
    check_choice("band", band, ("test", "confidence"))
    result = getattr(estimator_to_plot(fitted), "result_", None)
    remarks = [] if result is None else [f"p = {result.pvalue:.2g}"]
    return style.add_legend(draw_probability(fitted, ax, level, band, remarks))


def draw_probability(
    fitted: Any, ax: "Axes | None", level: float, band: str = "test", remarks: Iterable[str] = ()
) -> "Axes":
    """Draw `plot_probability` without its legend, and with ``remarks`` at the end of its box."""
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    problem, curve, ax = lifetimes.problem, lifetimes.cumulative(level), style.axes(ax)
    _set_up_paper(ax, hazard, curve)
    if band == "confidence":
        _draw_confidence_bounds(ax, problem, hazard, level)
    else:
        # The outline runs along one edge of the band, and back along the other.
        ages, values = (
            np.append(above, below[::-1])
            for above, below in zip(curve.above, curve.below, strict=True)
        )
        outline = _coordinates(ax, hazard, ages, values)
        ax.fill(*outline, **style.band_style(level, lifetimes.approximate))
    _draw_line(ax, problem, hazard)
    _draw_points(ax, hazard, curve)

    caption = "\n".join([*_caption(problem, hazard), *remarks])
    box: dict[str, Any] = {"va": "top", "fontsize": 8, "bbox": _CAPTION_BOX, "zorder": 1.9}
    ax.text(0.03, 0.97, caption, transform=ax.transAxes, **box)
    name = _capitalised("exponential" if problem.model is None else problem.model.name)
    title = f"{name} probability plot"
    if not hazard.distribution.has_probability_paper:
        title = f"{name} fit on {_paper_for(hazard).hazard.distribution.name} paper"
    style.name_axes(ax, title, style.age_label(problem), "Percent failed")
    return ax


def _capitalised(name: str) -> str:
    """Raise the first letter, and leave any other capitals as they are."""
    return name[0].upper() + name[1:]


def _percent_failed(cumulative: Array) -> Array:
    return np.asarray(-100 * np.expm1(-cumulative))


@dataclass(frozen=True)
class _ProbabilityPaper:
    """A vertical scale on which a distribution is a straight line against log age.

    The height of a percent is the log of the age by which that percent fails under ``hazard``.
    """

    hazard: Hazard

    def height(self, percent: ArrayLike) -> Array:
        shares = np.ravel(percent).clip(1e-14, 100 - 1e-12) / 100
        ages = self.hazard.inverse(-np.log1p(-shares)).clip(1e-300, 1e300)
        return np.asarray(np.log(ages).reshape(np.shape(percent)))

    def percent(self, height: ArrayLike) -> Array:
        ages = np.exp(np.ravel(height).clip(-690, 690))
        return _percent_failed(self.hazard.cumulative(ages).clip(max=30)).reshape(np.shape(height))

    def ticks(self, low: float, high: float) -> Array:
        """Return round percents between these limits, far enough apart to be labelled."""
        min_gap, ticks = np.ptp(self.height([low, high])) / _MAX_TICKS, np.empty(0)
        for tick in _CANDIDATE_TICKS[(low < _CANDIDATE_TICKS) & (high > _CANDIDATE_TICKS)]:
            if (np.abs(self.height(ticks) - self.height(tick)) > min_gap).all():
                ticks = np.append(ticks, tick)
        return np.sort(ticks)


def _paper_for(hazard: Hazard) -> _ProbabilityPaper:
    """Return the distribution's own paper, or that of the one it extends, or else Weibull's."""
    if hazard.distribution.has_probability_paper:
        return _ProbabilityPaper(hazard)
    distribution = hazard.distribution.plain or Weibull()
    return _ProbabilityPaper(Hazard.at(distribution, dict.fromkeys(distribution.parameters, 0.0)))


def _with_margins(low: float, high: float) -> Array:
    margin = _MARGIN * (high - low) or 0.5
    return np.array([low - margin, high + margin])


def _set_up_paper(ax: "Axes", hazard: Hazard, curve: CumulativeHazard) -> None:
    """Set scales and limits that hold the points, and as much of the line as leaves them room."""
    from matplotlib import ticker

    ages, values = curve.points
    ages, values = np.append(ages[ages > 0], curve.end), values[values <= _MAX_HAZARD_OF_POINT]
    if not values.size:
        values = ages
    first, last = ages.min(), ages.max()
    ax.set_xscale("log")
    ax.set_xlim(*np.exp(_with_margins(*np.log(hazard.age_at(np.array([first, last]))))))
    style.log_ticks(ax.xaxis)

    # On the model's scale, the line's height at an age is that age itself.
    low = np.clip(first, values.min() / 5, values.min())
    high = max(values.max(), min(last, 20 * values.max(), _MAX_HAZARD_OF_LINE))
    paper = _paper_for(hazard)
    limits = paper.percent(_with_margins(*paper.height(_percent_failed(np.array([low, high])))))
    ax.set_yscale("function", functions=(paper.height, paper.percent))
    ax.set_ylim(*limits)
    ticks = paper.ticks(*limits).tolist()
    locator = ticker.FixedLocator(ticks) if len(ticks) > 2 else ticker.AutoLocator()
    ax.yaxis.set_major_locator(locator)
    ax.yaxis.set_major_formatter(style.plain_number)
    ax.grid(color="0.5", alpha=0.25, linewidth=0.5)


def _coordinates(ax: "Axes", hazard: Hazard, ages: Array, values: Array) -> tuple[Array, Array]:
    """Turn ages on the model's scale and cumulative hazards into times and percents failed."""
    return hazard.age_at(ages).clip(1e-300, 1e300), _percent_failed(values).clip(*ax.get_ylim())


def _draw_line(ax: "Axes", problem: Problem, hazard: Hazard) -> None:
    """Draw the fitted distribution across the paper. On another's paper, it is a curve."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    percents = _percent_failed(hazard.cumulative(np.array([left, right]))).clip(bottom, top)
    cumulative = -np.log1p(-percents / 100)
    if not hazard.distribution.has_probability_paper:
        first_age = hazard.age_at(cumulative[:1])[0]
        cumulative = hazard.cumulative(np.geomspace(first_age, right, _N_CURVE_POINTS))
        cumulative = cumulative[_percent_failed(cumulative) <= top]
    ax.plot(*_coordinates(ax, hazard, cumulative, cumulative), **style.model_style(problem))


def _draw_points(ax: "Axes", hazard: Hazard, curve: CumulativeHazard) -> None:
    """Draw the failures, and a dotted line from the last of them to the end of observation."""
    ages, values = curve.points
    x, y = _coordinates(ax, hazard, ages, values)
    at_age_zero, all_failed = ages <= 0, values > _MAX_HAZARD_OF_POINT
    on_paper, left = ~at_age_zero & ~all_failed, ax.get_xlim()[0]
    ax.plot(x[on_paper], y[on_paper], "o", markersize=3.5, color=style.DATA, label="Failures")
    # Neither an age of zero nor 100% has a place on the paper, so these point off its edge.
    for off_paper, marker in ((at_age_zero, "<"), (all_failed & ~at_age_zero, "^")):
        if off_paper.any():
            ax.plot(x[off_paper].clip(left), y[off_paper], marker, color=style.DATA, clip_on=False)
    if curve.end > ages[-1] and not all_failed[-1]:
        to_end = _coordinates(ax, hazard, np.array([ages[-1], curve.end]), values[[-1, -1]])
        ax.plot(*to_end, ":", color=style.DATA)


def _draw_confidence_bounds(ax: "Axes", problem: Problem, hazard: Hazard, level: float) -> None:
    """Shade the pointwise bounds on the line, interpolated in log H against log age."""
    if problem.model is None and problem.null_rate is not None:
        raise ValueError(
            "band='confidence' is for a fitted line, and this test's rate is known: leave band "
            "at 'test', or fit again without rate."
        )
    (left, right), limits = np.log(ax.get_xlim()), ax.get_ylim()
    log_ages = np.linspace(left, right, _N_CURVE_POINTS)
    knots = np.linspace(left, right, _N_BOUND_KNOTS)
    if not hazard.distribution.has_probability_paper:
        # Even steps along the curve are close in age where it is steep, as after a threshold.
        percents = _percent_failed(hazard.cumulative(np.exp(log_ages))).clip(*limits)
        heights = _paper_for(hazard).height(percents)
        steps = np.hypot(np.diff(log_ages) / (right - left), np.diff(heights) / np.ptp(heights))
        arc_lengths = np.append(0, np.cumsum(steps))
        knots = np.interp(np.linspace(0, arc_lengths[-1], _N_BOUND_KNOTS), arc_lengths, log_ages)
    bounds, messages = cumulative_hazard_bounds(problem, np.exp(knots), level)
    emit(messages)
    log_bounds = interpolate.PchipInterpolator(knots, np.log(bounds.clip(1e-16, None)), axis=1)
    lower, upper = _percent_failed(np.exp(log_bounds(log_ages))).clip(*limits)
    label = f"{100 * level:g}% pointwise confidence bounds"
    ax.fill_between(
        np.exp(log_ages), lower, upper, color=style.MODEL, alpha=0.15, linewidth=0, label=label
    )


def _caption(problem: Problem, hazard: Hazard) -> list[str]:
    """Return the lines of the box: the fitted line's parameters, and the numbers of units."""
    distribution, record, lines = hazard.distribution, problem.record, []
    on_link_scale = distribution.to_natural_parameters(*hazard.working)
    for (name, link), linked in zip(distribution.parameters.items(), on_link_scale, strict=True):
        value = float(np.ravel(link.inverse(linked))[0])
        line = f"{name} {value:,.0f}" if 1e3 <= value < 1e7 else f"{name} {value:.4g}"
        if name in distribution.reciprocals:
            line += f" ({distribution.reciprocals[name]} {1 / value:.4g})"
        lines.append(line)
    n_suspended = max(record.n_distinct_units - record.n_failures, 0)
    noun = "suspension" if n_suspended == 1 else "suspensions"
    return [*lines, f"{record.n_failures:,} failures", f"{n_suspended:,} {noun}"]


def plot_estimates(fitted: Any, predictor: Predictor, level: float) -> "Figure":
    """Draw the figure of a `LifetimeModel`: any probability plot, and any covariates' ratios."""
    model = predictor.model
    figure, panels = style.grid(bool(model.distribution) + bool(model.labels))
    height = max(4.4, 1.2 + _INCHES_PER_ROW * len(model.labels))
    figure.set_size_inches(1 + 5 * len(panels), height)
    if model.distribution is not None:
        draw_probability(fitted, panels[0], level)
        panels[0].legend(loc="lower right", fontsize=8)
    if model.labels:
        _draw_forest_plot(panels[-1], model, predictor.estimates(level))
    return figure


def _draw_forest_plot(ax: "Axes", model: FittedModel, estimates: Estimates) -> None:
    """Draw each covariate's ratio with its interval.

    A measured covariate's ratio is for a round step near its standard deviation.
    """
    if estimates.log_ratios:
        name, log_ratios = next(iter(estimates.log_ratios.items()))
    else:
        name, coefficients = "exp(coefficient)", estimates.table.head(len(model.labels))
        log_ratios = coefficients[["estimate", "lower", "upper"]].to_numpy()
    is_indicator = np.isin(model.values, (0, 1)).all(axis=0)
    steps = np.where(is_indicator, 1.0, 10 ** np.round(np.log10(model.spread)))
    log_ratios = log_ratios * steps[:, None]
    finite = np.append(log_ratios[np.isfinite(log_ratios)], [-0.1, 0.1])
    limits = np.array([finite.min(), finite.max()]) + np.array([-0.08, 0.08]) * np.ptp(finite)
    ratios, lower, upper = np.exp(log_ratios.clip(*limits)).T
    rows = np.arange(ratios.size)
    ax.axvline(1, color="0.6", linewidth=0.8)
    ax.hlines(rows, lower, upper, color=style.DATA)
    # An infinite estimate points off the edge.
    for marker, has_marker in (("o", np.isfinite), ("<", np.isneginf), (">", np.isposinf)):
        marked = has_marker(log_ratios[:, 0])
        if marked.any():
            ax.plot(ratios[marked], rows[marked], marker, color=style.DATA, clip_on=False)
    ax.set(xscale="log", xlim=np.exp(limits), ylim=(rows.size - 0.5, -0.5))
    style.log_ticks(ax.xaxis)
    labels = [
        label if step == 1 else f"{label}, per {step:g}"
        for label, step in zip(model.labels, steps, strict=True)
    ]
    ax.set_yticks(rows, labels, parse_math=False)
    xlabel = f"{name.capitalize()}, with its {100 * estimates.level:g}% interval"
    style.name_axes(ax, f"Effects in the {model.name} model", xlabel, "")


@entry_point
def plot_panel(fitted: Any, *, level: float = 0.95) -> "Figure":
    """A figure of three plots that suit the test or the model, and of the null distribution."""
    from matplotlib import pyplot

    problem, result = plot_data_of(fitted, level).problem, fitted_test_of(fitted).result_
    if problem.model is None:
        plots = [plot_survival, plot_hazard, plot_total_time]
    elif problem.null_hazard is None:
        plots = [plot_cumulative_hazard, plot_total_time, plot_process]
    else:
        plots = [plot_probability, plot_hazard, plot_survival]
    figure, panels = pyplot.subplots(2, 2, figsize=(10, 7.2), layout="constrained")
    for plot, ax in zip(plots, panels.flat, strict=False):
        plot(fitted, ax=ax, level=level)
    plot_null_distribution(fitted, ax=panels[1, 1], alpha=1 - level)
    subject = "" if problem.model is None else f" of the {problem.model.name} model"
    figure.suptitle(f"{result.test}{subject}: p = {result.pvalue:.3g}")
    return figure


@entry_point
def plot_comparison(comparison: Any, *, level: float = 0.95) -> "Figure":
    """A figure of a `ModelComparison`: each model's probability plot, the best first."""
    if estimator_to_plot(comparison) is comparison:
        raise ValueError(
            f"comparison is a {type(comparison).__name__}, not a ModelComparison: use its plot "
            "method, or plot_probability."
        )
    table = comparison.result_.table.dropna(subset="aic")
    figure, panels = style.grid(len(table))
    for row, ax in zip(table.itertuples(), panels, strict=True):
        check = comparison.checks_[row.model]
        draw_probability(check, ax, level)
        title = display_name(row.model, _capitalised(check.result_.model))
        if caveat := getattr(row, "note", "").partition(":")[0]:
            title += f" ({caveat})"
        title += f"\nAIC {row.aic:,.1f}, p = {row.pvalue:.2g}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    style.share_legend(figure)
    figure.suptitle("Probability plots, the best fit first")
    return figure
