"""The probability plot, and the figures of several plots that the estimators' ``plot()`` draws.

The plot here pools all the units. Its points and bands arrive with their ages on the model's own
scale, the fitted cumulative hazard H, and with their heights as cumulative hazards too. On those
scales the model's line is the diagonal.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._distributions.base import Hazard
from exptests._intervals.bands import CumulativeHazard, Lifetimes, cumulative_hazard_bounds
from exptests._intervals.parameters import Estimates
from exptests._intervals.populations import Points
from exptests._intervals.predictor import Predictor
from exptests._models.fitted_model import FittedModel
from exptests._parameter_checks import check_choice, check_number
from exptests._pvalues.problem import Problem
from exptests._report.comparison_result import display_name
from exptests._report.plots import style
from exptests._report.plots.conditions import Condition, read_conditions
from exptests._report.plots.group_probability_plot import (
    draw_conditions,
    plot_groups,
    set_up_paper_to_reach,
)
from exptests._report.plots.groups import fit_to_plot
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
from exptests._report.plots.paper import (
    MAX_HAZARD_OF_LINE,
    MAX_HAZARD_OF_POINT,
    draw_bounds,
    draw_points,
    paper_title,
    percent_failed,
)
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_N_CURVE_POINTS = 200
# The number of ages at which the confidence bounds of the line are computed.
_N_BOUND_KNOTS = 11
_CAPTION_BOX = {"facecolor": "white", "edgecolor": "0.8", "alpha": 0.85, "linewidth": 0.5}
# The height that a forest plot needs for each covariate.
_INCHES_PER_ROW = 0.28


@entry_point
def plot_probability(
    fitted: Any,
    *,
    by: Hashable | None = None,
    X: Any = None,
    ax: "Axes | None" = None,
    level: float = 0.95,
    band: str = "test",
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

    ``by`` names any column of the table that a model was fitted to. Each of its groups then has a
    colour, its own points at their actual ages, and the model's line, which is the mean over the
    group's units. Nothing is rescaled or adjusted, and the only band is ``band="confidence"``.

    ``X`` gives conditions of use, as in `LifetimeModel.quantile`. Each of its units adds a line
    with pointwise confidence bounds, and the axes stretch to its B10 life, which is marked.
    """
    check_choice("band", band, ("test", "confidence"))
    check_number("level", level, below=1)
    if by is not None:
        return plot_groups(fitted, by, X, ax, level, band)
    result = getattr(estimator_to_plot(fitted), "result_", None)
    remarks = [] if result is None else [f"p = {result.pvalue:.2g}"]
    if X is None:
        return style.add_legend(draw_probability(fitted, ax, level, band, remarks))

    fit = fit_to_plot(fitted, "X")
    conditions = read_conditions(fit, X, level, style.OTHER_COLOURS)
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    is_new, ax = ax is None, style.axes(ax, style.WIDE_FIGURE)
    _draw_pooled(ax, lifetimes, hazard, level, band, conditions)
    handles = ax.get_legend_handles_labels()[0]
    # Only the points are rescaled, and not the axis, on which the lines of X have their own ages.
    unit = fit.model.reference_unit.description
    for handle in handles:
        if handle.get_label() == "Failures":
            handle.set_label(f"Failures, with ages rescaled to\n{unit}")
    ax.set_xlabel(style.time_label(fit.model.record), parse_math=False)
    handles += draw_conditions(ax, fit, conditions, level)
    caption = "\n".join([*_caption(lifetimes.problem, hazard), *remarks])
    style.legend_outside(ax, handles, is_new, title=caption)
    return ax


def draw_probability(
    fitted: Any, ax: "Axes | None", level: float, band: str = "test", remarks: Iterable[str] = ()
) -> "Axes":
    """Draw `plot_probability` without its legend, and with ``remarks`` at the end of its box."""
    lifetimes, hazard = lifetimes_and_model(fitted, level)
    ax = style.axes(ax)
    _draw_pooled(ax, lifetimes, hazard, level, band)
    caption = "\n".join([*_caption(lifetimes.problem, hazard), *remarks])
    box: dict[str, Any] = {"va": "top", "fontsize": 8, "bbox": _CAPTION_BOX, "zorder": 1.9}
    ax.text(0.03, 0.97, caption, transform=ax.transAxes, **box)
    return ax


def _draw_pooled(
    ax: "Axes",
    lifetimes: Lifetimes,
    hazard: Hazard,
    level: float,
    band: str,
    conditions: Sequence[Condition] = (),
) -> None:
    """Draw the points, the line and the band, on paper that has room for any ``conditions``."""
    problem, curve = lifetimes.problem, lifetimes.cumulative(level)
    set_up_paper_to_reach(ax, hazard, *_extent(hazard, curve), conditions)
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
    ages, values = curve.points
    times = np.where(ages > 0, hazard.age_at(ages), 0.0)
    end = float(hazard.age_at(np.array([curve.end]))[0])
    draw_points(ax, Points(times, values, end), style.DATA, label="Failures")
    title = paper_title("exponential" if problem.model is None else problem.model.name, hazard)
    style.name_axes(ax, title, style.age_label(problem), "Percent failed")


def _extent(hazard: Hazard, curve: CumulativeHazard) -> tuple[Array, Array]:
    """Return ages and heights that hold the points, and as much of the line as leaves them room."""
    ages, values = curve.points
    ages, values = np.append(ages[ages > 0], curve.end), values[values <= MAX_HAZARD_OF_POINT]
    if not values.size:
        values = ages
    first, last = ages.min(), ages.max()
    # On the model's scale, the line's height at an age is that age itself.
    low = np.clip(first, values.min() / 5, values.min())
    high = max(values.max(), min(last, 20 * values.max(), MAX_HAZARD_OF_LINE))
    return hazard.age_at(np.array([first, last])), np.array([low, high])


def _coordinates(ax: "Axes", hazard: Hazard, ages: Array, values: Array) -> tuple[Array, Array]:
    """Turn ages on the model's scale and cumulative hazards into times and percents failed."""
    return hazard.age_at(ages).clip(1e-300, 1e300), percent_failed(values).clip(*ax.get_ylim())


def _draw_line(ax: "Axes", problem: Problem, hazard: Hazard) -> None:
    """Draw the fitted distribution across the paper. On another's paper, it is a curve."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    percents = percent_failed(hazard.cumulative(np.array([left, right]))).clip(bottom, top)
    cumulative = -np.log1p(-percents / 100)
    if not hazard.distribution.has_probability_paper:
        first_age = hazard.age_at(cumulative[:1])[0]
        cumulative = hazard.cumulative(np.geomspace(first_age, right, _N_CURVE_POINTS))
        cumulative = cumulative[percent_failed(cumulative) <= top]
    ax.plot(*_coordinates(ax, hazard, cumulative, cumulative), **style.model_style(problem))


def _draw_confidence_bounds(ax: "Axes", problem: Problem, hazard: Hazard, level: float) -> None:
    """Shade the pointwise bounds on the line, unless its rate is known."""
    if problem.model is None and problem.null_rate is not None:
        raise ValueError(
            "band='confidence' is for a fitted line, and this test's rate is known: leave band "
            "at 'test', or fit again without rate."
        )
    bounds_at = partial(cumulative_hazard_bounds, problem, level=level)
    draw_bounds(ax, hazard, bounds_at, _N_BOUND_KNOTS, **style.bounds_style(level, style.MODEL))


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
    n_ratios = np.count_nonzero(~model.roles.of_ancillary)
    figure, panels = style.grid(bool(model.distribution) + bool(n_ratios))
    height = max(4.4, 1.2 + _INCHES_PER_ROW * n_ratios)
    figure.set_size_inches(1 + 5 * len(panels), height)
    if model.distribution is not None:
        draw_probability(fitted, panels[0], level)
        panels[0].legend(loc="lower right", fontsize=8)
    if n_ratios:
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
    # A coefficient of an ancillary parameter is no ratio.
    drawn = ~model.roles.of_ancillary
    log_ratios = (log_ratios * steps[:, None])[drawn]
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
    ax.set_yticks(rows, np.array(labels)[drawn], parse_math=False)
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
        title = display_name(row.model, style.capitalised(check.result_.model))
        if caveat := getattr(row, "note", "").partition(":")[0]:
            title += f" ({caveat})"
        title += f"\nAIC {row.aic:,.1f}, p = {row.pvalue:.2g}"
        ax.set_title(title, fontsize="medium", parse_math=False)
    style.share_legend(figure)
    figure.suptitle("Probability plots, the best fit first")
    return figure
