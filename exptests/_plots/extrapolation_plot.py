"""Each model's survival curve beyond the data, beside the data's own."""

from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._data.sample import take
from exptests._fitting.parametric.doubts import why_not_identified
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._fitting.units import has_changing_covariates
from exptests._numerics.rows import denser_at_ends, dot
from exptests._plots import plot_style as style
from exptests._plots.fitted_inputs import single
from exptests._prediction.request import read_age
from exptests._recording.grouped_batch import GroupedBatch
from exptests._recording.grouped_table import GroupedTable
from exptests._recording.turnbull import turnbull
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _UNITS_AVERAGED, _MOST_CORNERS = 300, 1000, 4000
# Once the colours run out, markers tell the curves apart.
_LOOKS: list[dict[str, Any]] = [
    {"color": colour, "marker": marker, "markersize": 4, "markevery": 0.12, "linewidth": 1.4}
    for marker, colour in product(("", "o", "^"), style.PALETTE[:-1])
]
_BESIDE_THE_FRAME: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
}


def _models_of(comparison: Any) -> list[tuple[ParametricModel, bool]]:
    """Return each model, and whether its check rejects it."""
    best = single(comparison)
    checks = comparison.checks_.values() if best is not comparison else [best]
    if not isinstance(model := best._evidence_.problem.model, ParametricModel):
        raise ValueError(
            "comparison has no parametric model, and only those can extrapolate: pass a fitted "
            "ModelComparison, or a ModelCheck of a model other than 'cox'."
        )
    if has_changing_covariates(model.record, model.matrix):
        raise ValueError(
            "comparison has covariates that change with time, whose future is not known: choose "
            "values for them, and draw the table of its survival method."
        )
    return [(check._evidence_.problem.model, check.result_.reject()) for check in checks]


def _observed(model: ParametricModel, units: Array) -> tuple[Array, Array]:
    """Return the corners of Turnbull's curve, which on exact times is Kaplan and Meier's."""
    if model.grouped is None:
        record = model.record
        table = GroupedTable(0 * record.weights, record.start, record.times, record.end, units)
        batch = GroupedBatch.of_table(take(table, units > 0))
    else:
        batch = model.grouped.fitted.batch
    ages, hazards = turnbull(take(batch.failed, 0), take(batch.alive, 0))
    shown = denser_at_ends(ages.size, _MOST_CORNERS) if ages.size > _MOST_CORNERS else slice(None)
    return ages[shown], np.exp(-hazards[shown])


def _mean_survival(model: ParametricModel, units: Array, ages: Array) -> Array:
    """Return the mean survival of the data's units, from the first of these ages."""
    record, used = model.record, np.flatnonzero(units)
    used = used[np.argsort(dot(model.matrix[used], model.coef), kind="stable")]
    entered = model.cumulative_hazard(model.matrix[used], record.start[used])
    # A late entrant also stands for those like it that failed before they could enter.
    totals = np.cumsum(units[used] * np.exp(entered - entered.max()))
    levels = (np.arange(_UNITS_AVERAGED) + 0.5) / _UNITS_AVERAGED
    rows, counts = np.unique(used[np.searchsorted(totals, levels * totals[-1])], return_counts=True)
    surviving = dot(np.exp(-model.hazard_of(model.matrix[rows]).cumulative(ages[:, None])), counts)
    return np.asarray(surviving / surviving[0])


def plot_extrapolation(comparison: Any, until: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each model's survival curve up to the age of ``until``, and the data's as far as they go.

    Models that fit alike can part widely after the data end. ``comparison`` is a
    `ModelComparison`, or one parametric `ModelCheck`. ``until`` is by default three times the
    oldest age observed. With covariates, each curve is the mean over the data's units. With late
    entry, all start at the first entry.
    """
    models = _models_of(comparison)
    record = models[0][0].record
    units = record.weights * (1.0 if record.sampling is None else record.sampling)
    first, last = record.first_age, record.last_age
    with PANDAS_LOCK:
        end = 3 * last if until is None else read_age(until, "until", record)
    if end <= first:
        raise ValueError(f"until={until!r} is before the first entry: give an age above {first:g}.")
    # A long legend would hide curves, but beside the caller's axes there may be no room for it.
    place = _BESIDE_THE_FRAME if ax is None else {"loc": "best"}
    ax = style.axes(ax, figsize=(8.4, 4.8))
    ages = first + (end - first) * np.linspace(0, 1, _CURVE_POINTS) ** 2
    corners, shares = _observed(models[0][0], units)
    name = "Turnbull" if record.is_grouped else "Kaplan-Meier"
    observed = np.r_[first, corners.clip(first, last), last], np.r_[1.0, shares, shares[-1]]
    ax.plot(*observed, color="black", linewidth=2, label=f"Data ({name})", zorder=3)
    lowest = float(np.interp(end, *observed))
    for (model, rejected), look in zip(models, cycle(_LOOKS)):
        with np.errstate(all="ignore"):
            curve = _mean_survival(model, units, ages)
        doubt = " (rejected)" if rejected else " (not identified)" * bool(why_not_identified(model))
        label, lowest = model.name + doubt, min(lowest, curve[-1])
        ax.plot(ages, curve, ":" if doubt else "-", label=label, **look)
    if end > last:
        ax.axvspan(last, end, color="0.95", linewidth=0, label="Past the data", zorder=0)
    drop = max(1 - lowest, 1e-9)
    ax.set(xlim=(first, end), ylim=(max(0.0, 1 - 1.05 * drop), 1 + 0.02 * drop))
    title = "Extrapolation" + ", for the mean of the data's units" * bool(models[0][0].labels)
    style.name_axes(ax, title, style.time_label(record), "Share surviving")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    ax.legend(fontsize=8, **place)
    return ax
