"""Each model's survival curve beyond the data, beside the data's own."""

from itertools import cycle, pairwise, product
from typing import TYPE_CHECKING, Any

import numpy as np

from exptests._data.sample import take
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._intervals.quantities import read_age
from exptests._models.fitted_model import lifetime_bounds, why_not_identified
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import denser_at_ends
from exptests._recording.grouped_data import GroupedBatch, GroupedTable
from exptests._recording.turnbull import turnbull
from exptests._report.plots import style
from exptests._report.plots.lifetime_plots import single
from exptests._types import Array
from exptests._work.host import entry_point

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_POINTS, _UNITS_AVERAGED, _MOST_CORNERS, _STEPS = 300, 1000, 4000, 60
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


def _models_of(comparison: Any) -> list[tuple[str, ParametricModel, bool]]:
    """Return each model's label, the model, and whether a check rejects it."""
    best = single(comparison)
    if not isinstance(model := best._evidence_.problem.model, ParametricModel):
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
    found = []
    for label, fitted in getattr(comparison, "checks_", {None: best}).items():
        model = fitted._evidence_.problem.model
        name = model.name if label is None or label in DISTRIBUTIONS else label
        found.append((name, model, hasattr(fitted, "result_") and fitted.result_.reject()))
    return found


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
    used = used[np.argsort(model.matrix[used] @ model.coef, kind="stable")]
    entered = model.cumulative_hazard(model.matrix[used], record.start[used])
    # A late entrant also stands for those like it that failed before they could enter.
    totals = np.cumsum(units[used] * np.exp(entered - entered.max()))
    levels = (np.arange(_UNITS_AVERAGED) + 0.5) / _UNITS_AVERAGED
    rows, counts = np.unique(used[np.searchsorted(totals, levels * totals[-1])], return_counts=True)
    surviving = np.exp(-model.hazard_of(model.matrix[rows]).cumulative(ages[:, None])) @ counts
    return np.asarray(surviving / surviving[0])


def _hazard_of_those_at_risk(model: ParametricModel, units: Array, ages: Array) -> Array:
    """Return the hazard that the model expects the pooled data to run up between these ages.

    It is the mean hazard of the units at risk, and NaN if there are none.
    """
    lower, upper = lifetime_bounds(model.record)
    exits, start = np.where(model.record.events, (lower + upper) / 2, lower), model.record.start
    hazard, steps = model.hazard_of(model.matrix), []
    for earlier, later in pairwise(ages):
        rows = np.flatnonzero((start < later) & (exits > earlier) & (units > 0))
        first, last, own = start[rows].clip(earlier), exits[rows].clip(max=later), hazard.of(rows)
        expected = units[rows] @ (own.cumulative(last) - own.cumulative(first))
        steps.append(expected / (units[rows] @ (last - first)) * (later - earlier))
    return np.array(steps)


def _as_if_none_had_left(model: ParametricModel, units: Array, ages: Array, shares: Array) -> Array:
    """Adjust the data's curve for the change in the mix of units, as the model sees their risks.

    Censoring may depend on the covariates, as when hotter ovens are stopped sooner. The pooled
    curve is then of whoever is left, and lies off the mean curve of a true model.
    """
    edges = np.unique(np.quantile(ages, np.linspace(0, 1, _STEPS), method="lower"))
    edges = np.union1d(edges, np.linspace(ages[0], ages[-1], _STEPS))
    of_all = -np.diff(np.log(_mean_survival(model, units, edges)))
    missed = np.nan_to_num(of_all - _hazard_of_those_at_risk(model, units, edges), posinf=0.0)
    factors = np.exp(-np.interp(ages, edges, np.append(0.0, np.cumsum(missed))))
    return np.asarray(np.minimum.accumulate(shares * factors))


@entry_point
def plot_extrapolation(comparison: Any, until: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each model's survival curve up to the age of ``until``, and the data's as far as they go.

    Models that fit alike can part widely after the data end. ``comparison`` is a
    `ModelComparison`, or one parametric `LifetimeModel` or `ModelCheck`. ``until`` is by default
    three times the oldest age observed. With covariates, each curve is the mean over the data's
    units, and the data's curve is adjusted by the first model for any kind of unit that left
    sooner than the rest. With late entry, all start at the first entry.
    """
    models = _models_of(comparison)
    record = (best := models[0][1]).record
    units = record.weights * (1.0 if record.sampling is None else record.sampling)
    first, last = record.first_age, record.last_age
    end = 3 * last if until is None else read_age(until, "until", record)
    if end <= first:
        raise ValueError(f"until={until!r} is before the first entry: give an age above {first:g}.")
    # A long legend would hide curves, but beside the caller's axes there may be no room for it.
    place = _BESIDE_THE_FRAME if ax is None else {"loc": "best"}
    ax = style.axes(ax, figsize=(8.4, 4.8))
    ages = first + (end - first) * np.linspace(0, 1, _CURVE_POINTS) ** 2
    corners, shares = _observed(best, units)
    name = "Turnbull" if record.is_grouped else "Kaplan-Meier"
    observed = np.r_[first, corners.clip(first, last), last], np.r_[1.0, shares, shares[-1]]
    if best.labels:
        # The adjustment is smooth, so the curve needs points between its corners too.
        between = ages[ages < last]
        points = np.sort(np.append(observed[0], between))
        heights = np.sort(np.append(observed[1], np.interp(between, *observed)))[::-1]
        observed = points, _as_if_none_had_left(best, units, points, heights)
        name += ", adjusted"
    drawn: list[Any] = ax.plot(
        *observed, color="black", linewidth=2, label=f"Data ({name})", zorder=3
    )
    lowest = float(np.interp(end, *observed))
    for (label, model, rejected), look in zip(models, cycle(_LOOKS)):
        curve = _mean_survival(model, units, ages)
        doubt = " (rejected)" if rejected else " (not identified)" * bool(why_not_identified(model))
        lowest = min(lowest, curve[-1])
        drawn += ax.plot(ages, curve, ":" if doubt else "-", label=label + doubt, **look)
    if end > last:
        drawn.append(
            ax.axvspan(last, end, color="0.95", linewidth=0, label="Past the data", zorder=0)
        )
    drop = max(1 - lowest, 1e-9)
    ax.set(xlim=(first, end), ylim=(max(0.0, 1 - 1.05 * drop), 1 + 0.02 * drop))
    title = "Extrapolation" + ", for the mean of the data's units" * bool(best.labels)
    style.name_axes(ax, title, style.time_label(record), "Share surviving")
    ax.ticklabel_format(axis="y", style="plain", useOffset=False)
    style.legend_as_typed(ax, drawn, fontsize=8, **place)
    return ax
