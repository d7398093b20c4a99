"""The observed and the predicted risk by a horizon, in groups of like predicted risk."""

import numpy as np
from scipy import special

from exptests._data.sample import Sample
from exptests._data.total_time import at_risk
from exptests._held_out.exposures import Exposures
from exptests._held_out.observed_ages import ObservedAges
from exptests._held_out.survival_curves import BEFORE_BIRTH, SurvivalCurves
from exptests._held_out.tallies import in_groups
from exptests._plots.calibration_plot import RiskGroups
from exptests._types import Array

_FAILURES_PER_GROUP, _FEWEST_GROUPS, _MOST_GROUPS = 15, 3, 10
# Risks start at the age by which this share has entered, and by default cover that of failures.
_ENTERED, _COVERED = 0.25, 0.75
_SAME_HORIZON = 0.02


def _kaplan_meier(ages: ObservedAges, units: Array, start: float, end: float, tail: float) -> Array:
    """Return the risk from ``start`` to ``end``, and its bounds.

    They are Clopper and Pearson's, for the number of units that has Greenwood's variance.
    """
    times, failed = ages.times[units], ages.failed[units]
    sample = Sample(times, failed, ages.entry[units])
    moments, deaths = np.unique(
        times[failed & (times > start) & (times <= end)], return_counts=True
    )
    sizes = at_risk(sample, moments)
    if ages.cells.grid is not None:
        # Those who enter or leave in a failure's cell are at risk for half of it.
        sizes = (sizes + at_risk(sample, np.nextafter(moments, np.inf)) + deaths) / 2
    sizes = np.maximum(sizes, deaths)
    survival, left = np.prod(1 - deaths / sizes), at_risk(sample, np.array([end]))[0]
    if 0 < survival < 1:
        n = (1 - survival) / survival / np.sum(deaths / (sizes * (sizes - deaths)))
    else:
        n = left if survival else sizes.max()
    n_failed, n_alive = n * (1 - survival), n * survival
    lower = special.betaincinv(n_failed, n_alive + 1, tail) if n_failed else 0.0
    upper = special.betaincinv(n_failed + 1, n_alive, 1 - tail) if n_alive and left else 1.0
    return np.array([1 - survival, lower, upper])


def _cell_end(ages: ObservedAges, moment: float) -> float:
    grid = ages.cells.grid
    return moment if grid is None else float(ages.cells.edge_by(moment + grid.width / 2))


def _span(ages: ObservedAges, horizon: float | None) -> tuple[float, float, float]:
    """Return the ages between which the risk is taken, and the horizon to name."""
    start = float(np.quantile(ages.entry, _ENTERED, method="lower"))
    failures = ages.times[ages.failed & (ages.times > start)]
    start = _cell_end(ages, start) if start > 0 and failures.size else BEFORE_BIRTH
    if not (failures := ages.times[ages.failed & (ages.times > start)]).size:
        start, failures = BEFORE_BIRTH, ages.times[ages.failed]
    first, last = failures.min(), ages.times.max()
    if horizon is None:
        horizon = float(np.clip(float(f"{np.quantile(failures, _COVERED):.2g}"), first, last))
    elif not first <= horizon <= _cell_end(ages, last):
        raise ValueError(
            f"horizon={horizon:g} is outside the times at which these data can check the model: "
            f"give one from {first:g} to {last:g}."
        )
    # The data tell of the last exit by the horizon, and of no age between that and the horizon.
    end = _cell_end(ages, ages.times[ages.times <= horizon].max())
    is_close = ages.cells.grid is None and horizon - end <= _SAME_HORIZON * horizon
    return start, end, horizon if is_close else end


def risk_groups(
    curves: SurvivalCurves, exposures: Exposures, horizon: float | None, level: float
) -> RiskGroups:
    ages = exposures.ages
    start, end, named = _span(ages, horizon)
    asked = np.array([start, end, exposures.middle_age])
    before, after, middle = curves.cumulative_hazards(np.empty((curves.n_units, 0)), asked).T
    if not np.allclose(np.exp(-middle), np.exp(-exposures.predicted), rtol=0, atol=1e-4):
        raise ValueError(
            "model no longer gives the predictions that were checked, as after a new fit: call "
            "this check's fit again."
        )
    risks, n_failures = -np.expm1(before - after), np.sum(ages.failed & (ages.times <= end))
    n_groups = int(np.clip(n_failures // _FAILURES_PER_GROUP, _FEWEST_GROUPS, _MOST_GROUPS))
    codes = in_groups(risks.astype(np.float32), np.ones(risks.size), n_groups)
    groups = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    observed = [_kaplan_meier(ages, units, start, end, (1 - level) / 2) for units in groups]
    predicted = np.array([risks[units].mean() for units in groups])
    return RiskGroups(max(start, 0.0), named, predicted, *np.transpose(observed))
