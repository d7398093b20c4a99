"""The plot of each model's survival curve beyond the data, beside the data's own curve."""

from itertools import cycle, product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from exptests._intervals.bands import mean_survival, observed_survival
from exptests._intervals.quantities import read_age
from exptests._models.fitted_model import why_not_identified
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._report.comparison_result import display_name
from exptests._report.plots import style
from exptests._report.plots.lifetime_plots import estimator_to_plot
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
_LEGEND_BESIDE_FRAME: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
}


class _Candidate(NamedTuple):
    """A model to draw, with its name in the legend, and any reason not to rely on it."""

    model: ParametricModel
    name: str
    caveat: str | None


@entry_point
def plot_extrapolation(comparison: Any, until: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each model's survival curve up to the age of ``until``, and the data's as far as they go.

    Models that fit alike can part widely after the data end. ``comparison`` is a
    `ModelComparison`, or one parametric `LifetimeModel` or `ModelCheck`. ``until`` is by default
    three times the oldest age observed. With covariates, each curve is the mean over the data's
    units, and the data's curve is adjusted by the first model for any kind of unit that left
    sooner than the rest. With late entry, all start at the first entry.
    """
    candidates = _candidates(comparison)
    leading, record = candidates[0].model, candidates[0].model.record
    first, last = record.first_age, record.last_age
    end = 3 * last if until is None else read_age(until, "until", record)
    if end <= first:
        raise ValueError(f"until={until!r} is before the first entry: give an age above {first:g}.")
    # A long legend would hide curves, but beside the caller's axes there may be no room for it.
    legend_position = _LEGEND_BESIDE_FRAME if ax is None else {"loc": "best"}
    ax = style.axes(ax, figsize=(8.4, 4.8))
    ages = first + (end - first) * np.linspace(0, 1, _N_CURVE_POINTS) ** 2

    title, method = "Extrapolation", "Turnbull" if record.is_grouped else "Kaplan-Meier"
    if leading.labels:
        title += ", for the mean of the data's units"
        method += ", adjusted"
    observed = observed_survival(leading, ages)
    handles: list[Artist] = []
    handles += ax.plot(*observed, color="black", linewidth=2, label=f"Data ({method})", zorder=3)
    lowest = float(np.interp(end, *observed))
    for (model, name, caveat), line_style in zip(candidates, cycle(_LINE_STYLES)):
        survival = mean_survival(model, ages)
        lowest = min(lowest, survival[-1])
        dashes, label = ("-", name) if caveat is None else (":", f"{name} ({caveat})")
        handles += ax.plot(ages, survival, dashes, label=label, **line_style)
    if end > last:
        handles.append(
            ax.axvspan(last, end, color="0.95", linewidth=0, label="Past the data", zorder=0)
        )

    drop = max(1 - lowest, 1e-9)
    ax.set(xlim=(first, end), ylim=(max(0.0, 1 - 1.05 * drop), 1 + 0.02 * drop))
    style.name_axes(ax, title, style.time_label(record), "Share surviving")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    style.legend_as_typed(ax, handles, fontsize=8, **legend_position)
    return ax


def _candidates(comparison: Any) -> list[_Candidate]:
    """Return the models of a comparison in the order of its table, or the one that was passed."""
    best = estimator_to_plot(comparison)
    model = best._plot_data_.problem.model
    if not isinstance(model, ParametricModel):
        raise ValueError(
            "comparison has no parametric model, and only those can extrapolate: pass a fitted "
            "ModelComparison, or a LifetimeModel or a ModelCheck other than 'cox'."
        )
    if has_changing_covariates(model.record, model.matrix):
        raise ValueError(
            "comparison has covariates that change with time, whose future is not known: choose "
            "values for them, and draw the table of its survival method. If each row is a unit of "
            "its own, say so by fitting with groups=np.arange(len(df))."
        )
    candidates = []
    for label, fitted in getattr(comparison, "checks_", {model.name: best}).items():
        model, caveat = fitted._plot_data_.problem.model, None
        if hasattr(fitted, "result_") and fitted.result_.reject():
            caveat = "rejected"
        elif why_not_identified(model):
            caveat = "not identified"
        candidates.append(_Candidate(model, display_name(label, model.name), caveat))
    return candidates
