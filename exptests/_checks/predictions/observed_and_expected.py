"""Observed and predicted failures in groups, which show a check's fault in words and in plots.

The observed and the predicted risk by a horizon, in groups of like predicted risk.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._checks.predictions.exposures import Exposures, recalibrated
from exptests._checks.predictions.held_out_rows import (
    MISSING,
    CheckedColumn,
    in_four_digits,
    score_and_square,
)
from exptests._checks.predictions.observed_ages import ObservedAges
from exptests._checks.predictions.plots import RiskGroups, Tally
from exptests._checks.predictions.scores import OVERALL, RISK_BY_TIME, TIME, ScoredCheck
from exptests._checks.predictions.survival_curves import BEFORE_BIRTH, SurvivalCurves
from exptests._data.censoring import at_risk
from exptests._data.sample import Sample
from exptests._numerics.batches import by_cluster
from exptests._types import Array

_N_PANELS, _N_PLOTTED_GROUPS = 2, 5


class _Groups(NamedTuple):
    codes: Array
    labels: list[str]


def in_groups(values: Array, weights: Array, n_groups: int) -> Array:
    """Number groups of about equal weight, from the lowest values up. Ties stay together."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights)
    if mass.size <= n_groups:
        return place
    groups = (n_groups * (np.cumsum(mass) - mass / 2) / mass.sum().clip(1e-300)).astype(np.intp)
    return np.unique(groups.clip(max=n_groups - 1), return_inverse=True)[1][place]


def _as_risk(hazard: float) -> str:
    return f"{-100 * np.expm1(-hazard) + 0.0:.3g}%"


def changes_with_time(check: ScoredCheck) -> bool:
    """Say whether a fault lies more in how an effect changes than in its level."""
    by_basis = np.sum(check.components**2, axis=1)
    return check.kind == RISK_BY_TIME or bool(check.column is not None and by_basis.argmax())


class Tallies:
    """Count the failures in groups that are about equally precise."""

    def __init__(self, exposures: Exposures) -> None:
        self._exposures = exposures
        both = exposures.factor * exposures.expected + exposures.observed
        self._by_unit, self._by_period = both.sum(axis=1), both.sum(axis=0)

    @cached_property
    def _at_like_risk(self) -> Array:
        return recalibrated(self._exposures, score_and_square(self._exposures.predicted)[:, 0])

    def _ranges(self, values: Array, shown: Callable[[float], str], n_groups: int) -> _Groups:
        known, labels = ~np.isnan(values), []
        own = in_groups(values := values[known], self._by_unit[known], n_groups)
        for group in range(own.max() + 1):
            ends = values[own == group].min(), values[own == group].max()
            labels.append(" to ".join(dict.fromkeys(map(shown, ends))))
        codes = np.full(known.size, len(labels))
        codes[known] = own
        return _Groups(codes, labels + [MISSING] * (not known.all()))

    def _of_column(self, column: CheckedColumn, n_groups: int) -> _Groups:
        if column.levels:
            return _Groups(column.values.astype(np.intp), list(column.levels))
        return self._ranges(column.values, column.shown, n_groups)

    def _periods(self, n_groups: int) -> _Groups:
        ages = self._exposures.ages
        codes = in_groups(ages.periods, self._by_period, n_groups)
        edges = [max(ages.entry.min(), 0), *ages.periods[np.append(np.diff(codes) > 0, True)]]
        return _Groups(codes, [" to ".join(pair) for pair in pairwise(map(in_four_digits, edges))])

    def of(self, check: ScoredCheck, n_groups: int) -> Tally:
        """Return about so many groups of units, or periods, that show this check."""
        exposures, expected = self._exposures, self._exposures.expected
        periods = self._periods(n_groups if check.kind == TIME else 1 + changes_with_time(check))
        if check.kind == TIME:
            units, variable = _Groups(np.zeros(len(expected), np.intp), [""]), ""
        elif check.column is None:
            units = self._ranges(exposures.predicted, _as_risk, n_groups)
            variable = f"the predicted risk by time {in_four_digits(exposures.middle_age)}"
        else:
            units, variable = self._of_column(check.column, n_groups), check.term
            expected = self._at_like_risk
        merge = np.eye(len(periods.labels))[periods.codes]
        tables = (by_cluster(units.codes, one) @ merge for one in (exposures.observed, expected))
        return Tally(variable, units.labels, periods.labels, check.column is not None, *tables)

    def panels(self, checks: list[tuple[ScoredCheck, float]]) -> dict[str, Tally]:
        """Return the first checks' tallies, by headings that quote their adjusted p-values.

        A wrong level shows in any plot.
        """
        shown = [pair for pair in checks if pair[0].kind != OVERALL]
        panels = {}
        for check, pvalue in shown[:_N_PANELS]:
            name = check.kind.capitalize() if check.column is None else f"Effect of {check.term}"
            panels[f"{name}: adjusted p = {pvalue:.2g}"] = self.of(check, _N_PLOTTED_GROUPS)
        return panels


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
