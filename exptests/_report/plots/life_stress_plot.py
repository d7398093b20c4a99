"""The plot of life against stress, which shows how far an accelerated test is extrapolated."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.sample import take
from exptests._design.formulas import is_made_categorical
from exptests._models.fitted_model import lifetime_bounds
from exptests._models.model_data import joined_rows
from exptests._parameter_checks import check_number
from exptests._recording.grouped_data import GroupedTable, merge_identical_rows
from exptests._report.plots import style
from exptests._report.plots.conditions import (
    B10_MARKER,
    Condition,
    describe_unit,
    label_b10s,
    make_room_for_labels,
    read_conditions,
)
from exptests._report.plots.groups import TableFit, fit_to_plot
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_N_CURVE_POINTS = 100
# The name, the share failed and the style of each line.
_LINES = (("B90 life", 0.9, ":"), ("Median life", 0.5, "--"), ("B10 life", 0.1, "-"))
# In square points: the area of the marker of one unit, and the most for any number of units.
_MARKER_AREA, _MAX_MARKER_AREA = 18, 220
# The lines may widen the axis of life by this factor, past the data and the B10 lives.
_MAX_STRETCH = 100


class _Stress(NamedTuple):
    """The stress of a fit.

    Attributes
    ----------
    name : the label of its column.
    tested : its value for each row of the record that has units, indexed by the row's position.
    in_use : its value for each unit of ``X``.
    held : the values at which the model's other covariates are held.
    """

    name: str
    tested: pd.Series
    in_use: Array
    held: dict[Any, Any]

    def covariates_at(self, fit: TableFit, values: Array) -> Array:
        """Return a row of the design matrix for each of these stresses."""
        table = pd.DataFrame({self.name: values} | self.held)
        return fit.new_rows.read(table, fit.model.columns)[0].covariates


@entry_point
def plot_life_stress(
    fitted: Any, stress: Hashable, *, X: Any = None, ax: "Axes | None" = None, level: float = 0.95
) -> "Axes":
    """The lives in an accelerated test against its stress, with the B10, median and B90 lines.

    ``fitted`` is a parametric `LifetimeModel`, a check of one, or a `ModelComparison`, for its best
    model. ``stress`` names a numeric column that its formula uses, as ``"np.log(volts)"`` uses
    ``"volts"``. The axis of stress is logarithmic if life is a power of it. A bar spans a failure
    that is known only to an interval, and a larger marker stands for more units.

    ``X`` gives the conditions of use, as in `LifetimeModel.quantile`. The lines run on to them, and
    the B10 life there is marked, with its two-sided confidence bounds. A model with other
    covariates needs ``X``: they are held at its values, to which each unit's age is rescaled.
    """
    check_number("level", level, below=1)
    fit = fit_to_plot(fitted, "stress")
    column = _read_stress(fit, stress, X)
    conditions = read_conditions(fit, X, level, ("black", *style.OTHER_COLOURS))
    tested = column.tested.to_numpy()
    known = np.append(tested, column.in_use)
    stresses = np.union1d(np.linspace(known.min(), known.max(), _N_CURVE_POINTS), column.in_use)
    if stresses[0] > 0:
        stresses = np.union1d(stresses, np.geomspace(stresses[0], stresses[-1], _N_CURVE_POINTS))
    covariates = column.covariates_at(fit, stresses)
    if fit.never_fail(covariates).any():
        raise ValueError(
            "fitted has an infinite coefficient, by which some of these units never fail, so there "
            "is no line to draw: it needs failures at two stresses, and in the group of X. Use "
            f"plot_probability with by={stress!r}."
        )
    hazard = fit.model.hazard_of(covariates)
    lives = [hazard.inverse(np.full(stresses.size, -np.log1p(-share))) for _, share, _ in _LINES]
    levels, table = _lifetimes(fit, column)

    is_new, ax = ax is None, style.axes(ax, style.WIDE_FIGURE)
    ax.set(xscale="log" if _is_power_law(stresses, lives[-1]) else "linear", yscale="log")
    handles: list[Artist] = []
    for (name, _, dashes), life in zip(_LINES, lives, strict=True):
        label = name if np.isfinite(life).any() else f"{name} (never reached)"
        handles += ax.plot(stresses, life, dashes, color=style.MODEL, label=label)
    handles += _draw_lifetimes(ax, levels, table)
    ages = np.concatenate([table.lower, table.upper, *(unit.ages for unit in conditions)])
    _set_limits(ax, stresses, ages, np.concatenate(lives))
    # The lines leave room under their higher end.
    side = -1 if lives[-1][0] > lives[-1][-1] else 1
    handles += _draw_b10s(ax, conditions, column.in_use, side)
    if ax.get_xscale() == "log":
        style.log_ticks(ax.xaxis)
    ax.grid(**style.GRID)

    title = f"{style.capitalised(fit.model.name)} life against {column.name}{fit.remark}"
    style.name_axes(ax, title, column.name, style.time_label(fit.model.record))
    headings = [f"Ages rescaled to {describe_unit(column.held)}"] if column.held else []
    if conditions:
        headings.append(f"With {100 * level:g}% confidence bounds on the B10")
    style.legend_outside(ax, handles, is_new, title="\n".join(map(style.wrapped, headings)))
    return ax


def _read_stress(fit: TableFit, stress: Hashable, X: Any) -> _Stress:
    """Read the stress and the conditions of use, and refuse any through which no line can run."""
    tested, labels = fit.column(stress, "stress"), fit.new_rows.labels
    name = str(tested.name)
    if name not in labels:
        raise ValueError(
            f"stress={stress!r} is not a covariate of the model, whose lives therefore do not "
            f"depend on it: fit again with it in the formula, as in formula='np.log({name})'."
        )
    factors = " ".join(factor for term in fit.terms() for factor in term.factors)
    if tested.dtype.kind not in "iuf" or is_made_categorical(factors, name):
        raise ValueError(
            f"stress={stress!r} is a factor in the model, which has no life between its levels: "
            f"fit it as a number, or use plot_probability with by={stress!r}."
        )
    others = [label for label in labels if label != name]
    if X is None:
        if others:
            raise ValueError(
                f"X is missing, and life also depends on {others}: give the conditions of use, "
                "with a value for each of those and for the stress."
            )
        return _Stress(name, tested.astype(float), np.empty(0), {})
    fit.new_rows.read(X, fit.model.columns)
    units = fit.new_rows.table(X)[0]
    if varying := [label for label in others if units[label].nunique() > 1]:
        raise ValueError(
            f"X has several values of {varying[0]!r}, and the lines can hold it at only one: let "
            "its units differ only in the stress, and draw a plot for each other value."
        )
    held = {label: units[label].iloc[0] for label in others}
    return _Stress(name, tested.astype(float), units[name].to_numpy(float), held)


def _lifetimes(fit: TableFit, stress: _Stress) -> tuple[Array, GroupedTable]:
    """Return the tested stresses, and a table of the lifetimes whose patterns number those."""
    rows = stress.tested.index.to_numpy()
    levels, pattern = np.unique(stress.tested, return_inverse=True)
    record, covariates = take(fit.model.record, rows), fit.model.matrix[rows]
    if record.entry is not None and not record.is_grouped:
        # The end of a row is no suspension if the unit goes on in another.
        record, kept = joined_rows(record, [pattern, *covariates.T])
        pattern, covariates = pattern[kept], covariates[kept]
    lower, upper = lifetime_bounds(record)
    if stress.held:
        # A unit's rescaled age is that by which the same share would have failed.
        own = fit.model.hazard_of(covariates)
        held = fit.model.hazard_of(stress.covariates_at(fit, levels)[pattern])
        lower, upper = (
            np.where((ages > 0) & (ages < np.inf), held.inverse(own.cumulative(ages)), ages)
            for ages in (lower, upper)
        )
        # If that share never fails, the unit has no such age, and is off the plot.
        lower, upper = lower.clip(max=1e300), np.where(record.events, upper.clip(max=1e300), np.inf)
    table = GroupedTable(pattern, np.zeros(pattern.size), lower, upper, record.units_per_row)
    return levels, merge_identical_rows(take(table, table.exits > 0))


def _is_power_law(stresses: Array, lives: Array) -> bool:
    """Say whether these lives are a straight line on two logarithmic axes."""
    x, y = np.log(stresses), np.log(lives)
    if not np.isfinite([x, y]).all():
        return False
    return bool(np.abs(y - np.interp(x, x[[0, -1]], y[[0, -1]])).max() < 1e-8)


def _draw_lifetimes(ax: "Axes", levels: Array, table: GroupedTable) -> list["Artist"]:
    """Draw the failures and the suspensions, and return the entries of the legend."""
    from matplotlib.lines import Line2D

    x, lower, upper = levels[table.pattern], table.lower, table.upper
    exact, from_new = lower == upper, table.failed & (lower == 0)
    in_interval = table.failed & ~exact & ~from_new
    middles = np.where(in_interval, np.sqrt(lower * upper), table.exits)
    kinds = (
        ("Failure", exact, "o", style.DATA),
        ("Failure within the bar", in_interval, "D", style.DATA),
        ("Failure by this age", from_new, "v", style.DATA),
        ("Suspension", ~table.failed, "^", "none"),
    )
    most = table.counts.max()
    power = min(0.5, np.log(_MAX_MARKER_AREA / _MARKER_AREA) / np.log(max(most, 2)))
    areas = _MARKER_AREA * table.counts**power

    def key(label: str, marker: str, face: str, area: float) -> Line2D:
        colours: dict[str, Any] = {"color": style.DATA, "markerfacecolor": face}
        return Line2D([], [], ls="none", marker=marker, ms=area**0.5, label=label, **colours)

    handles: list[Artist] = []
    for label, rows, marker, face in kinds:
        if rows.any():
            look: dict[str, Any] = {"marker": marker, "facecolors": face, "edgecolors": style.DATA}
            ax.scatter(x[rows], middles[rows], areas[rows], label=label, alpha=0.75, **look)
            handles.append(key(label, marker, face, _MARKER_AREA))
    if in_interval.any():
        bars = x[in_interval], lower[in_interval], upper[in_interval]
        ax.vlines(*bars, color=style.DATA, linewidth=0.8)
        ax.plot(np.tile(bars[0], 2), np.append(*bars[1:]), "_", color=style.DATA)
    if most > 1:
        largest = table.counts.argmax()
        label, _, marker, face = next(kind for kind in kinds if kind[1][largest])
        handles.append(key(f"{most:,} units (the largest marker)", marker, face, areas[largest]))
    return handles


def _set_limits(ax: "Axes", stresses: Array, ages: Array, lives: Array) -> None:
    """Set limits that hold the stresses and the ``ages``, and as much of the lines as is near."""
    ages = ages[(ages > 0) & (ages < 1e300)]
    lives = lives[np.isfinite(lives)].clip(ages.min() / _MAX_STRETCH, ages.max() * _MAX_STRETCH)
    ax.set_ylim(*np.exp(style.with_margins(np.log(np.append(ages, lives)))))
    style.log_ticks(ax.yaxis)
    scale = ax.xaxis.get_transform()
    ax.set_xlim(*scale.inverted().transform(style.with_margins(scale.transform(stresses))))


def _draw_b10s(
    ax: "Axes", conditions: list[Condition], stresses: Array, side: int
) -> list["Artist"]:
    """Mark each condition's B10 life with its bounds, and return the entries of the legend."""
    handles: list[Artist] = []
    for (label, _, b10, colour), stress in zip(conditions, stresses, strict=True):
        # A bound that does not exist runs off the plot.
        bottom, top = ax.get_ylim()
        bounds = b10[1:].clip(bottom / 10, top * 10)
        ax.plot([stress, stress], bounds, marker="_", markersize=8, color=colour, zorder=3)
        handles += ax.plot(stress, b10[0], color=colour, ls="none", label=label, **B10_MARKER)
    if marked := [i for i, condition in enumerate(conditions) if condition.has_b10]:
        make_room_for_labels(ax, stresses[marked], side)
        marks = np.array([(stresses[i], conditions[i].b10[0]) for i in marked])
        label_b10s(ax, [conditions[i] for i in marked], marks, side)
    return handles
