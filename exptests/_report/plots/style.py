"""The colours, axes, labels and legends that all the plots share.

matplotlib is imported only when a plot is drawn.
"""

import math
from collections.abc import Sequence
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

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DATA, MODEL = PALETTE[:2]
BAND = "#D9D9D9"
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


def plain_number(value: float, _position: float | None = None) -> str:
    """Format the label of a tick, without an exponent unless it is very small or very large."""
    return f"{value:,.8g}" if 1e-4 <= value < 1e7 else f"{value:.3g}"


def log_ticks(axis: "Axis") -> None:
    """Put plain numbers on a logarithmic axis whose limits are set, however close those are."""
    from matplotlib import ticker

    decades = np.ptp(np.log10(axis.get_view_interval()))
    if decades > 0.6:
        multiples = (1, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 2.4 else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=multiples, numticks=7))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(plain_number)
    axis.set_minor_formatter(ticker.NullFormatter())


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


def legend_as_typed(ax: "Axes", handles: Sequence["Artist | Container"], **options: Any) -> None:
    """Add a legend whose labels are the user's, and may start with an underscore or hold a $."""
    legend = ax.legend(handles, ["label"] * len(handles), **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), parse_math=False)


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
