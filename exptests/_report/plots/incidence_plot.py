"""The plot of competing causes: each one's cumulative incidence, by the model and by the data.

The data's curve is Aalen and Johansen's (1978). The model's is the same estimate, with the failures
that the model expects of the units at risk in place of those that were seen. So the two agree for a
true model, even if the units' censoring depends on their covariates.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from exptests._data.censoring import at_risk
from exptests._data.record import Record
from exptests._data.sample import CountedSample
from exptests._intervals.competing_hazards import incidences
from exptests._intervals.hazard_draws import HazardDraws
from exptests._numerics.batches import denser_at_ends
from exptests._report.plots import style
from exptests._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The model's curve has this many even steps, and as many that follow the failures.
_N_STEPS = 40
_MAX_CORNERS = 2000


def plot_incidences(causes: Mapping[Hashable, HazardDraws], level: float) -> "Figure":
    """Draw a panel for each cause, with pointwise bounds on the data's curve at this level."""
    records = [cause.model.record for cause in causes.values()]
    ages, observed, errors = aalen_johansen(records)
    shown = denser_at_ends(ages.size, _MAX_CORNERS)
    quantiles = np.quantile(ages, np.linspace(0, 1, _N_STEPS), method="lower")
    edges = np.union1d(quantiles, np.linspace(ages[0], ages[-1], _N_STEPS))
    rises = np.array([_hazard_of_units_at_risk(cause, edges) for cause in causes.values()])
    expected = np.pad(np.cumsum(incidences(rises), axis=1), [(0, 0), (1, 0)])

    figure, panels = style.grid(len(causes))
    for position, ((code, cause), ax) in enumerate(zip(causes.items(), panels, strict=True)):
        curve = observed[position, shown]
        # The bounds are taken on the logit.
        margins = special.ndtri((1 + level) / 2) * errors[position, shown] / (curve * (1 - curve))
        lower, upper = special.expit(
            special.logit(curve) + np.outer([-1, 1], np.nan_to_num(margins))
        )
        ax.fill_between(
            ages[shown], lower, upper, step="post", **style.bounds_style(level, style.DATA)
        )
        ax.step(ages[shown], curve, where="post", color=style.DATA, label="Aalen-Johansen estimate")
        ax.plot(edges, expected[position], color=style.MODEL, linestyle="--", label="Model")
        title = style.wrapped(f"Cause {code}: the {cause.model.name} model")
        style.name_axes(ax, title, style.time_label(records[0]), "Share failed from this cause")
        ax.set_ylim(bottom=0)
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def aalen_johansen(records: list[Record]) -> tuple[Array, Array, Array]:
    """Return ages, and each cause's incidence and standard error there, (n_causes, n_ages).

    Each record has the same rows, with the failures from one cause as its events. The variance is
    that of the delta method (Marubini and Valsecchi, 1995).
    """
    record, is_cause = records[0], np.array([of_cause.events for of_cause in records])
    # A record of rounded times has moved the failures from the other causes inside their cells.
    times = np.select(list(is_cause), [of_cause.times for of_cause in records], record.times)
    counts = record.units_per_row
    ages = np.unique(
        [record.first_age, *times[is_cause.any(axis=0) & (counts > 0)], record.last_age]
    )
    place = np.searchsorted(ages, times).clip(max=ages.size - 1)
    failures = np.array([np.bincount(place, counts * own, ages.size) for own in is_cause])
    entry = np.minimum(record.start, np.nextafter(times, -np.inf)) - (record.start == 0)
    n, total = at_risk(CountedSample(times, None, entry, counts=counts), ages), failures.sum(axis=0)
    n = np.maximum(n, total).clip(1)
    surviving_before = np.append(1.0, np.cumprod(1 - total / n)[:-1])
    incidence = np.cumsum(surviving_before * failures / n, axis=1)

    def sum_so_far(weights: Array, power: int) -> Array:
        """Return Σ_{s ≤ t} weight(s) [F(t) - F(s)]^power, by expanding the power."""
        return np.asarray(
            sum(
                special.comb(power, k)
                * incidence ** (power - k)
                * np.cumsum(weights * (-incidence) ** k, axis=-1)
                for k in range(power + 1)
            )
        )

    variance = sum_so_far(np.where(n > total, total / (n * (n - total)), 0.0), 2)
    variance += sum_so_far(surviving_before**2 * failures * (n - failures) / n**3, 0)
    variance -= 2 * sum_so_far(surviving_before * failures / n**2, 1)
    return ages, incidence, np.sqrt(variance.clip(0))


def _hazard_of_units_at_risk(cause: HazardDraws, edges: Array) -> Array:
    """Return the rise in the pooled cumulative hazard that the model expects between these ages."""
    record, units = cause.model.record, cause.model.units
    rises = np.zeros(edges.size - 1)
    for step in range(rises.size):
        ages = np.column_stack([record.start, record.times]).clip(edges[step], edges[step + 1])
        exposures = record.units_per_row * np.diff(ages)[:, 0]
        if (rows := np.flatnonzero(exposures > 0)).size:
            # Each unit has its hazard over the whole step, weighted by its time at risk in it.
            whole = np.tile(edges[step : step + 2], (rows.size, 1))
            hazards = cause.estimated(units.select(rows), whole)[:, 0]
            rises[step] = np.average(hazards, weights=exposures[rows])
    return rises
