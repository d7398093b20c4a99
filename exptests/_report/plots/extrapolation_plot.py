"""The plot of each model's survival curve beyond the data, beside the data's own curve."""

from collections.abc import Hashable
from itertools import cycle, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from exptests._intervals.populations import has_like_units, mean_survival, observed_survival
from exptests._intervals.quantities import read_age
from exptests._models.fitted_model import why_not_identified
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._report.comparison_result import display_name
from exptests._report.plots import style
from exptests._report.plots.groups import (
    Group,
    fit_to_plot,
    read_groups,
    refuse_changing_covariates,
)
from exptests._report.plots.lifetime_plots import estimator_to_plot
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_N_CURVE_POINTS = 300
# Once the colours run out, markers tell the curves apart.
_LINE_STYLES: list[dict[str, Any]] = [
    {"color": colour, "marker": marker, "markersize": 4, "markevery": 0.12, "linewidth": 1.4}
    for marker, colour in product(("", "o", "^"), style.PALETTE[:-1])
]
# With groups, the colours are theirs and the solid line is the data's, so the models have dashes.
_DASHES = ((5, 2), (1, 1.5), (6, 1.5, 1, 1.5), (11, 3))
_LINE_STYLES_IN_GROUPS: list[dict[str, Any]] = [
    {"dashes": dashes, "marker": marker, "markersize": 3.5, "markevery": 0.12, "linewidth": 1.2}
    for marker, dashes in product(("", "o", "^", "s"), _DASHES)
]


class _Candidate(NamedTuple):
    """A model to draw, with its name in the legend, and any reason not to rely on it."""

    model: ParametricModel
    name: str
    caveat: str | None

    @property
    def label(self) -> str:
        return self.name if self.caveat is None else f"{self.name} ({self.caveat})"


@entry_point
def plot_extrapolation(
    comparison: Any, until: Any = None, *, by: Hashable | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Each model's survival curve up to the age of ``until``, and the data's as far as they go.

    Models that fit alike can part widely after the data end. ``comparison`` is a
    `ModelComparison`, or one parametric `LifetimeModel` or `ModelCheck`. ``until`` is by default
    three times the oldest age observed. With covariates, each curve is the mean over the data's
    units, and the data's curve is adjusted by the first model for any kind of unit that left
    sooner than the rest. With late entry, all start at the first entry.

    ``by`` names any column of the table that the models were fitted to. Each of its groups then has
    a colour and curves of its own, and each model has a style of line.
    """
    candidates = _candidates(comparison)
    leading, record = candidates[0].model, candidates[0].model.record
    first, last = record.first_age, record.last_age
    end = 3 * last if until is None else read_age(until, "until", record.unit)
    if end <= first:
        raise ValueError(f"until={until!r} is before the first entry: give an age above {first:g}.")
    groups = [] if by is None else read_groups(fit_to_plot(comparison, "by", "comparison"), by)
    is_new, ax = ax is None, style.axes(ax, style.WIDE_FIGURE)
    ages = first + (end - first) * np.linspace(0, 1, _N_CURVE_POINTS) ** 2

    title = "Extrapolation" if by is None else f"Extrapolation by {by}"
    method = "Turnbull" if record.is_grouped else "Kaplan-Meier"
    if leading.labels and not (groups and all(has_like_units(leading, g.rows) for g in groups)):
        title += ", for the mean of " + ("each group's units" if groups else "the data's units")
        method += ", adjusted"
    n_earlier_lines = len(ax.lines)
    if groups:
        handles = _draw_groups(ax, candidates, groups, ages, f"Data ({method})")
    else:
        handles = _draw_all_units(ax, candidates, ages, f"Data ({method})")
    lowest = min(np.interp(end, *np.array(line.get_data())) for line in ax.lines[n_earlier_lines:])
    if end > last:
        handles.append(
            ax.axvspan(last, end, color="0.95", linewidth=0, label="Past the data", zorder=0)
        )

    drop = max(1 - lowest, 1e-9)
    ax.set(xlim=(first, end), ylim=(max(0.0, 1 - 1.05 * drop), 1 + 0.02 * drop))
    style.name_axes(ax, title, style.time_label(record), "Share surviving")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    if groups or is_new:
        style.legend_outside(ax, handles, is_new, handlelength=3.5 if groups else None)
    else:
        style.legend_as_typed(ax, handles, fontsize=8, loc="best")
    return ax


def _draw_all_units(
    ax: "Axes", candidates: list[_Candidate], ages: Array, data_label: str
) -> list["Artist"]:
    """Draw the data in black and each model in a colour, and return the entries of the legend."""
    observed = observed_survival(candidates[0].model, ages)
    handles: list[Artist] = []
    handles += ax.plot(*observed, color="black", linewidth=2, label=data_label, zorder=3)
    for candidate, line_style in zip(candidates, cycle(_LINE_STYLES)):
        survival, dashes = mean_survival(candidate.model, ages), ":" if candidate.caveat else "-"
        handles += ax.plot(ages, survival, dashes, label=candidate.label, **line_style)
    return handles


def _draw_groups(
    ax: "Axes", candidates: list[_Candidate], groups: list[Group], ages: Array, data_label: str
) -> list["Artist"]:
    """Draw each group's curves in its colour, and return the entries of the legend."""
    from matplotlib.lines import Line2D

    styled = list(zip(candidates, cycle(_LINE_STYLES_IN_GROUPS)))
    handles: list[Artist] = []
    for group in groups:
        observed = observed_survival(candidates[0].model, ages, group.rows)
        handles += ax.plot(*observed, color=group.colour, linewidth=2, label=group.label, zorder=3)
        for candidate, line_style in styled:
            survival = mean_survival(candidate.model, ages, group.rows)
            ax.plot(ages, survival, color=group.colour, **line_style)
    handles.append(Line2D([], [], color="black", linewidth=2, label=data_label))
    for candidate, line_style in styled:
        key_style: dict[str, Any] = line_style | {"markevery": None}
        handles.append(
            Line2D([], [], color="black", label=style.wrapped(candidate.label), **key_style)
        )
    return handles


def _candidates(comparison: Any) -> list[_Candidate]:
    """Return the models of a comparison in the order of its table, or the one that was passed."""
    best = estimator_to_plot(comparison)
    model = best._plot_data_.problem.model
    if not isinstance(model, ParametricModel):
        raise ValueError(
            "comparison has no parametric model, and only those can extrapolate: pass a fitted "
            "ModelComparison, or a LifetimeModel or a ModelCheck other than 'cox'."
        )
    refuse_changing_covariates(model, "comparison")
    candidates = []
    for label, fitted in getattr(comparison, "checks_", {model.name: best}).items():
        model, caveat = fitted._plot_data_.problem.model, None
        if hasattr(fitted, "result_") and fitted.result_.reject():
            caveat = "rejected"
        elif why_not_identified(model):
            caveat = "not identified"
        candidates.append(_Candidate(model, display_name(label, model.name), caveat))
    return candidates
