"""The conditions of use that a plot is given as ``X``, and the marks of their B10 lives."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from exptests._intervals.bands import plotted_intervals
from exptests._intervals.quantities import Quantile
from exptests._messages import emit
from exptests._report.plots import style
from exptests._report.plots.groups import TableFit, value_label
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

B10_SHARE = 0.1
B10_MARKER: dict[str, Any] = {
    "marker": "o",
    "markersize": 7,
    "markerfacecolor": "white",
    "markeredgewidth": 1.6,
    "zorder": 4,
}
# In points: the room that the label of a mark needs, and its distance from the mark.
_LABEL_WIDTH, _LABEL_HEIGHT, _LABEL_OFFSET = 100, 14, 11
# The most of an axis that is given up to those labels.
_MAX_SHARE_FOR_LABELS = 0.4
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}


class Condition(NamedTuple):
    """One unit of ``X``.

    Attributes
    ----------
    label : its entry in a legend, with its values and its B10 life.
    covariates : its row of the design matrix, shape (1, n_coefficients).
    b10 : the estimate of its B10 life, and the lower and upper bounds.
    """

    label: str
    covariates: Array
    b10: Array
    colour: str

    @property
    def has_b10(self) -> bool:
        """Whether a tenth of such units ever fail."""
        return bool(0 < self.b10[0] < np.inf)

    @property
    def ages(self) -> Array:
        """The B10 life and those of its bounds that a logarithmic axis has room for."""
        ratios = self.b10 / self.b10[0]
        return np.asarray(self.b10[(ratios > 0.01) & (ratios < 100)])


def read_conditions(fit: TableFit, X: Any, level: float, colours: Sequence[str]) -> list[Condition]:
    """Return the units of ``X``, each in one of the ``colours`` that the plot has left."""
    if X is None:
        return []
    if not fit.model.labels:
        raise ValueError("X was given, but the model has no covariates: leave it out.")
    covariates = fit.new_rows.read(X, fit.model.columns)[0].covariates
    if len(covariates) > len(colours):
        raise ValueError(
            f"X has {len(covariates):,} units, and this plot has colours left for {len(colours)}: "
            "give fewer, or draw several plots."
        )
    b10s, messages = plotted_intervals(
        fit.predictor, Quantile, np.array([B10_SHARE]), covariates, level
    )
    emit(messages)
    units = fit.new_rows.table(X)[0][fit.new_rows.labels].to_dict("records")
    conditions = []
    for unit, row, b10, colour in zip(units, covariates, b10s, colours, strict=False):
        estimate, lower, upper = map(_age_label, b10)
        label = f"{style.wrapped(describe_unit(unit))}\nB10 {estimate} ({lower} to {upper})"
        conditions.append(Condition(label, row[None], b10, colour))
    return conditions


def describe_unit(values: dict[Any, Any]) -> str:
    """Write the values of a unit's covariates, each after its name."""
    return ", ".join(f"{name} = {value_label(value)}" for name, value in values.items())


def _age_label(age: float) -> str:
    """Write an age to three significant figures."""
    return "∞" if np.isinf(age) else style.plain_number(float(f"{age:.3g}"))


def make_room_for_labels(ax: "Axes", xs: Array, side: int) -> None:
    """Widen the x-axis, so that marks at ``xs`` can be labelled on their right (1) or left (-1)."""
    share = min(_LABEL_WIDTH / _size_in_points(ax)[0], _MAX_SHARE_FOR_LABELS)
    scale = ax.xaxis.get_transform()
    far, near = scale.transform(np.array(ax.get_xlim()))[::side]
    needed = far + (scale.transform(xs) - far) / (1 - share)
    near = side * np.max(side * np.append(needed, near))
    ax.set_xlim(*scale.inverted().transform(np.array([far, near])[::side]))


def label_b10s(ax: "Axes", conditions: Sequence[Condition], marks: Array, side: int) -> None:
    """Write each B10 life beside its mark, whose (x, y) is a row of ``marks``.

    The labels make a column past the outermost mark. Each is just under its mark, if that is free.
    """
    from matplotlib.transforms import offset_copy

    levels = (ax.transData - ax.transAxes).transform(marks)[:, 1] * _size_in_points(ax)[1]
    # Of marks at one height, the outermost has the top label, so that the leaders do not cross.
    order = np.lexsort((-side * marks[:, 0], -levels.round(3)))
    drops = _LABEL_HEIGHT * np.arange(order.size)
    heights = np.minimum.accumulate(levels[order] - _LABEL_OFFSET + drops)
    heights = np.maximum(heights, drops[-1] + _LABEL_OFFSET) - drops
    outermost = side * np.max(side * marks[:, 0])
    leader = {"arrowstyle": "-", "linewidth": 0.6, "shrinkA": 0, "shrinkB": 4}
    for position, height in zip(order, heights, strict=True):
        condition, (x, y) = conditions[position], marks[position]
        offset = side * _LABEL_OFFSET, height - levels[position]
        ax.annotate(
            f"B10 = {_age_label(condition.b10[0])}",
            (x, y),
            xytext=(outermost, y),
            textcoords=offset_copy(ax.transData, ax.figure.figure, *offset, units="points"),
            ha="left" if side > 0 else "right",
            va="center",
            fontsize=8,
            bbox=_LABEL_BOX,
            arrowprops=leader | {"color": condition.colour, "relpos": (0 if side > 0 else 1, 0.5)},
            zorder=5,
        )


def _size_in_points(ax: "Axes") -> Array:
    return np.asarray(np.array(ax.bbox.size) * 72 / ax.figure.dpi)
