"""The colours, axes, labels and legends that all the plots share.

matplotlib is imported only when a plot is drawn.
"""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._data.record import Record
from exptests._pvalues.problem import Problem
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.container import Container
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA, MODEL = PALETTE[:2]
BAND = "#D9D9D9"
# Groups take four of Paul Tol's colours after those, and leave black for the conditions of use.
# Their markers tell them apart in grey print. A triangle is kept for a point that is off the paper.
GROUP_COLOURS = (*PALETTE[:-1], "#882255", "#999933", "#332288", "#777777")
GROUP_MARKERS = ("o", "s", "D", "P", "X", "*", "p", "d", "h", "x")
# The colours that are left beside those of the data and the model.
OTHER_COLOURS = GROUP_COLOURS[2:]
GRID: dict[str, Any] = {"color": "0.5", "alpha": 0.25, "linewidth": 0.5}
# The margin at each end of an axis, as a share of its span.
_MARGIN = 0.05
# The size of a figure with a legend beside its frame.
WIDE_FIGURE = (8.4, 4.8)
# The mean width of the characters of a number, as a share of the size of their font.
_CHARACTER_WIDTH = 0.6
# The most characters in a line of a legend.
LEGEND_WIDTH = 38
# In inches: the width of a column of such lines, and the room for the labels under a frame.
_COLUMN_WIDTH, _LABELS_UNDER_FRAME = 2.4, 0.5
# An axis is logarithmic if half of the points would crowd into this share of it.
_CROWDED_SHARE = 0.25


def axes(ax: "Axes | None", figsize: tuple[float, float] | None = None) -> "Axes":
    """Return the caller's axes, or else those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=figsize, layout="constrained")[1]


def grid(n_plots: int) -> tuple["Figure", list["Axes"]]:
    """Return a new figure, and its axes in up to three rows."""
    from matplotlib import pyplot

    n_rows = 1 + (n_plots > 3) + (n_plots > 8)
    n_columns = math.ceil(n_plots / n_rows)
    size = max(6.4, 0.8 + 3.7 * n_columns), 0.8 + 3.2 * n_rows
    figure = pyplot.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_plots)]


def time_label(record: Record) -> str:
    """Return the label of a time axis: the name of the user's column, with any unit."""
    # The label of an interval's lower bound does not name the axis.
    name = record.label if record.label and record.upper is None else "Time"
    return name + ("" if record.unit is None else f" ({record.unit}s)")


def age_label(problem: Problem) -> str:
    """Return the label of a time axis on which units with different covariates are pooled."""
    label, model = time_label(problem.record), problem.model
    if model is None or not model.labels:
        return label
    return f"{label}, rescaled to {model.reference_unit.description}"


def band_style(level: float, approximate: bool = False) -> dict[str, Any]:
    """Return the keywords with which to fill a simultaneous band."""
    label = f"{100 * level:g}% simultaneous band"
    return {"color": BAND, "linewidth": 0, "label": f"About {label}" if approximate else label}


def bounds_style(level: float, colour: str) -> dict[str, Any]:
    """Return the keywords with which to fill the confidence bounds of a line."""
    label = f"{100 * level:g}% pointwise confidence bounds"
    return {"color": colour, "alpha": 0.15, "linewidth": 0, "label": label}


def model_style(problem: Problem) -> dict[str, Any]:
    """Return the keywords with which to draw the line of the null hypothesis."""
    if problem.model is None:
        label = "Fitted exponential" if problem.null_rate is None else "The known rate"
    elif problem.null_hazard is None:
        label = f"Fitted {problem.model.name} model"
    else:
        label = f"Fitted {problem.model.name}"
    return {"color": MODEL, "linestyle": "--", "label": label}


def is_crowded(values: Array) -> bool:
    """Say whether these values crowd so near 0 that they need a logarithmic axis."""
    low, high = values.min(), values.max()
    return bool(low > 0 and high > 20 * low and np.median(values) < _CROWDED_SHARE * high)


def with_margins(values: Array) -> Array:
    """Return the limits of an axis that holds these values."""
    low, high = values.min(), values.max()
    margin = _MARGIN * (high - low) or 0.5
    return np.array([low - margin, high + margin])


def plain_number(value: float, _position: float | None = None) -> str:
    """Format the label of a tick, without an exponent unless it is very small or very large."""
    return f"{value:,.8g}" if 1e-4 <= value < 1e7 else f"{value:.3g}"


def capitalised(name: str) -> str:
    """Raise the first letter, and leave any other capitals as they are."""
    return name[0].upper() + name[1:]


def wrapped(label: str) -> str:
    """Break a long label into lines that fit a legend."""
    return textwrap.fill(label, LEGEND_WIDTH)


def log_ticks(axis: "Axis") -> None:
    """Put plain numbers on a logarithmic axis whose limits are set, however close those are."""
    from matplotlib import ticker

    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades > 0.6:
        multiples = (1, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 2.4 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=7))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    is_horizontal = axis is axis.axes.xaxis
    axis.set_major_formatter(partial(_number_if_room, axis) if is_horizontal else plain_number)
    axis.set_minor_formatter(ticker.NullFormatter())


def _number_if_room(axis: "Axis", value: float, _position: float | None = None) -> str:
    """Format the label of a tick on a horizontal axis, unless it would run into a rounder one."""
    ax, (low, high) = axis.axes, sorted(axis.get_view_interval())
    ticks = [tick for tick in axis.get_majorticklocs() if low <= tick <= high]
    if value not in ticks:
        return plain_number(value)
    font_size = float(axis.majorTicks[0].label1.get_fontsize())
    character = _CHARACTER_WIDTH * font_size * ax.figure.dpi / 72
    taken: list[tuple[float, float]] = []
    # In order of their leading digits, the powers of ten come first.
    for tick in sorted(ticks, key=lambda tick: (float(f"{tick:e}"[:5]), tick)):
        centre = ax.transData.transform((tick, ax.get_ylim()[0]))[0]
        reach = character * (len(plain_number(tick)) + 0.5) / 2
        if all(abs(centre - other) > reach + its_reach for other, its_reach in taken):
            taken.append((centre, reach))
        elif tick == value:
            return ""
    return plain_number(value)


def name_axes(ax: "Axes", title: str, xlabel: str, ylabel: str) -> None:
    """Set the title and the labels as they are typed, since the user's may have dollar signs."""
    ax.set_title(title, parse_math=False)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)


def add_legend(ax: "Axes") -> "Axes":
    """Put the legend between the title and the frame, where it can cover nothing."""
    ax.set_title(ax.get_title(), pad=20, parse_math=False)
    if ax.get_yscale() == "linear":
        # A common factor would be written in the legend's place.
        ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    spacing: dict[str, Any] = {"columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4}
    place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(ncols=3, fontsize=8, frameon=False, **place, **spacing)
    return ax


def legend_as_typed(
    ax: "Axes", handles: Sequence["Artist | Container"], **options: Any
) -> "Legend":
    """Add a legend whose labels are the user's, and may start with an underscore or hold a $."""
    legend = ax.legend(handles, ["label"] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    legend.get_title().set_parse_math(False)
    return legend


def legend_outside(ax: "Axes", handles: Sequence["Artist"], is_new: bool, **options: Any) -> None:
    """Add a long legend where it can hide nothing, which is beside the frame if that ``is_new``.

    The caller's own axes may have no room beside them. They give up some height, and have it below.
    """
    from matplotlib import transforms

    options |= {"fontsize": 8, "title_fontsize": 8, "alignment": "left", "frameon": False}
    figure = ax.figure.figure
    if is_new:
        legend = legend_as_typed(ax, handles, loc="upper left", bbox_to_anchor=(1, 1), **options)
        needed = legend.get_window_extent().height / figure.dpi + 2 * _LABELS_UNDER_FRAME
        figure.set_figheight(max(figure.get_figheight(), needed))
        return
    drop = transforms.ScaledTranslation(0, -_LABELS_UNDER_FRAME, figure.dpi_scale_trans)
    options |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + drop}
    options["ncols"] = max(1, int(ax.bbox.width / figure.dpi / _COLUMN_WIDTH))
    legend = legend_as_typed(ax, handles, loc="upper center", borderaxespad=0, **options)
    if figure.get_layout_engine() is None:
        share = min((legend.get_window_extent().height + 0.1 * figure.dpi) / ax.bbox.height, 0.6)
        ax.set_position(ax.get_position().shrunk(1, 1 - share).anchored("N", ax.get_position()))
        ax.set_in_layout(True)


def share_legend(figure: "Figure") -> None:
    """Add one legend to a figure whose plots have none of their own."""
    from matplotlib import lines, patches

    labels = figure.axes[0].get_legend_handles_labels()[1]
    band_label = next(label for label in labels if label.endswith("band"))
    handles = [
        patches.Patch(color=BAND, label=band_label),
        lines.Line2D([], [], color=MODEL, linestyle="--", label="Model"),
        lines.Line2D([], [], color=DATA, marker=".", label="Data"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> "Axes":
    """Add the title, the labels and the legend."""
    name_axes(ax, title, xlabel, ylabel)
    return add_legend(ax)
