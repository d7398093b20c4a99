"""The probability plot with a line for each group, and the lines of the conditions of use."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._distributions.base import Hazard
from exptests._intervals.bands import cumulative_hazard_bounds
from exptests._intervals.populations import Points, has_like_units, mean_survival, observed_points
from exptests._report.plots import style
from exptests._report.plots.conditions import (
    B10_MARKER,
    B10_SHARE,
    Condition,
    label_b10s,
    make_room_for_labels,
    read_conditions,
)
from exptests._report.plots.groups import Group, TableFit, fit_to_plot, read_groups
from exptests._report.plots.paper import (
    MAX_HAZARD_OF_POINT,
    draw_bounds,
    draw_curve,
    draw_points,
    paper_title,
    set_up_paper,
)
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# The paper shows at least these shares around a B10 life, as cumulative hazards.
_AROUND_B10 = -np.log1p(-np.array([0.05, 0.2]))
# The factors on the oldest age in the data, up to which the paper may stretch to show a line.
_STRETCHES = np.geomspace(1, 1000, 100)
# The number of ages at which the confidence bounds of each line are computed.
_N_BOUND_KNOTS = 7


def plot_groups(
    fitted: Any, by: Hashable, X: Any, ax: "Axes | None", level: float, band: str
) -> "Axes":
    """Draw `plot_probability` with the points and the line of each group of the column ``by``."""
    fit = fit_to_plot(fitted, "by")
    model, groups = fit.model, read_groups(fit, by)
    are_alike = all(has_like_units(model, group.rows) for group in groups)
    if band == "confidence" and not are_alike:
        raise ValueError(
            f"band='confidence' bounds the line of one kind of unit, and the groups of by={by!r} "
            "differ in other covariates: leave band out, and give the units to bound as X."
        )
    conditions = read_conditions(fit, X, level, ("black", *style.GROUP_COLOURS[len(groups) :]))
    points = [observed_points(model, group.rows) for group in groups]
    is_new, ax = ax is None, style.axes(ax, style.WIDE_FIGURE)
    hazard = model.hazard_of(model.reference_unit.covariates)
    set_up_paper_to_reach(ax, hazard, *_extent(fit, groups, points), conditions)

    handles = [_draw_group(ax, fit, *pair) for pair in zip(groups, points, strict=True)]
    if band == "confidence":
        for group in groups:
            _draw_bounds(ax, fit, model.matrix[group.rows[:1]], level, group.colour)
    handles += draw_conditions(ax, fit, conditions, level)
    if band == "confidence" and not conditions:
        handles.append(_key_to_bounds(level, "black"))

    title = paper_title(model.name, hazard) + fit.remark
    style.name_axes(ax, title, style.time_label(model.record), "Percent failed")
    heading = str(by) if are_alike else f"{by} (lines: the mean of the units)"
    style.legend_outside(ax, handles, is_new, title=style.wrapped(heading))
    return ax


def _draw_group(ax: "Axes", fit: TableFit, group: Group, points: Points) -> "Artist":
    """Draw a group's line and points, and return its entry in the legend."""
    from matplotlib.lines import Line2D

    line_style: dict[str, Any] = {"color": group.colour, "linewidth": 1.4}
    line = draw_curve(ax, partial(_mean_hazard, fit, group), **line_style)
    draw_points(ax, points, group.colour, marker=group.marker, markersize=4, zorder=3)
    label, marker = group.label, group.marker if points.ages.size else ""
    if np.max(line.get_ydata()) < ax.get_ylim()[0]:
        label += "\nIts line is below the plot"
    return Line2D([], [], marker=marker, markersize=4, label=label, **line_style)


def _mean_hazard(fit: TableFit, group: Group, ages: Array) -> Array:
    """Return the cumulative hazard of the group's mean survival from new."""
    model, rows = fit.model, group.rows
    if not model.record.events[rows].any() and fit.never_fail(model.matrix[rows]).all():
        return np.zeros(ages.size)
    return np.asarray(-np.log(mean_survival(model, np.append(0.0, ages), rows)[1:]))


def _extent(fit: TableFit, groups: list[Group], points: list[Points]) -> tuple[Array, Array]:
    """Return ages and heights that hold all the points, and some of each group's line."""
    ages = np.concatenate([np.append(of_group.ages, of_group.end) for of_group in points])
    heights = np.concatenate([of_group.hazards for of_group in points])
    heights = heights[heights <= MAX_HAZARD_OF_POINT]
    if not heights.size:
        heights = _AROUND_B10
    # A group with no failure has a line that may only reach the paper after the data end.
    later_ages, target = ages.max() * _STRETCHES, min(3 * heights.min(), heights.max())
    for group, of_group in zip(groups, points, strict=True):
        if not of_group.ages.size:
            reached = _mean_hazard(fit, group, later_ages) >= target
            ages = np.append(ages, later_ages[reached][:1])
    return ages[ages > 0], np.append(heights, heights.min() / 2)


def set_up_paper_to_reach(
    ax: "Axes", hazard: Hazard, ages: Array, heights: Array, conditions: Sequence[Condition]
) -> None:
    """Set up paper that holds these ages and heights, and the B10 life of each condition."""
    if not (marked := [condition for condition in conditions if condition.has_b10]):
        set_up_paper(ax, hazard, ages, heights)
        return
    ages = np.concatenate([ages, *(condition.ages for condition in marked)])
    set_up_paper(ax, hazard, ages, np.append(heights, _AROUND_B10))
    make_room_for_labels(ax, np.array([condition.b10[0] for condition in marked]), side=1)
    style.log_ticks(ax.xaxis)


def draw_conditions(
    ax: "Axes", fit: TableFit, conditions: Sequence[Condition], level: float
) -> list["Artist"]:
    """Draw each condition's line, bounds and B10 life, and return the entries of the legend."""
    handles: list[Artist] = []
    for label, covariates, _, colour in conditions:
        _draw_bounds(ax, fit, covariates, level, colour)
        never_fails = fit.never_fail(covariates)[0]
        cumulative = np.zeros_like if never_fails else fit.model.hazard_of(covariates).cumulative
        handles.append(draw_curve(ax, cumulative, color=colour, dashes=(5, 3), label=label))
    if marked := [condition for condition in conditions if condition.has_b10]:
        marks = np.array([(condition.b10[0], 100 * B10_SHARE) for condition in marked])
        for condition, mark in zip(marked, marks, strict=True):
            ax.plot(*mark, color=condition.colour, **B10_MARKER)
        label_b10s(ax, marked, marks, side=1)
    return [*handles, _key_to_bounds(level, conditions[0].colour)] if conditions else []


def _draw_bounds(ax: "Axes", fit: TableFit, covariates: Array, level: float, colour: str) -> None:
    """Shade the pointwise bounds on the line of the unit with this one row of covariates."""
    bounds_at = partial(cumulative_hazard_bounds, fit.problem, level=level, covariates=covariates)
    hazard = fit.model.hazard_of(covariates)
    draw_bounds(ax, hazard, bounds_at, _N_BOUND_KNOTS, **style.bounds_style(level, colour))


def _key_to_bounds(level: float, colour: str) -> "Artist":
    from matplotlib.patches import Patch

    return Patch(**style.bounds_style(level, colour))
