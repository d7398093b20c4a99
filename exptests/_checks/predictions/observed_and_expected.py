"""Observed against expected failures in groups, for the findings and for the plot.

`Tabulator` counts them in the groups of units and periods that show one check's fault.
`risk_groups` compares the Kaplan-Meier and the predicted risk by a horizon, in groups of like risk.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._checks.predictions.exposures import Exposures, recalibrated
from exptests._checks.predictions.held_out_rows import (
    MISSING_LABEL,
    CheckedColumn,
    in_four_digits,
    normal_score_and_square,
)
from exptests._checks.predictions.observed_ages import ObservedAges
from exptests._checks.predictions.scores import OVERALL_LEVEL, RISK_BY_TIME, TIME, ScoredCheck
from exptests._checks.predictions.survival_curves import BEFORE_AGE_ZERO, SurvivalCurves
from exptests._data.censoring import at_risk
from exptests._data.sample import Sample
from exptests._numerics.batches import sum_by_cluster
from exptests._types import Array
from exptests._work.host import cached_property

# The plot has panels for this number of checks, each with about this number of groups.
_N_PANELS, _N_GROUPS_PER_PANEL = 2, 5
# A group of like risk has about this number of failures, within these limits on the groups.
_FAILURES_PER_RISK_GROUP = 15
_MIN_RISK_GROUPS, _MAX_RISK_GROUPS = 3, 10
# With late entry, the risk is conditional on reaching this quantile of the entry ages.
_START_QUANTILE = 0.25
# The default horizon is this quantile of the failure times.
_HORIZON_QUANTILE = 0.75
# The plot names the horizon that was asked for, if the last exit before it is within this share.
_HORIZON_TOLERANCE = 0.02


class ObservedAndExpected(NamedTuple):
    """Failures by group of units and by period.

    Attributes
    ----------
    variable : what the units are grouped by, in words; empty if they are all one group.
    groups, periods : the labels of the rows and of the columns.
    at_like_risk : whether those expected allow for any fault in the level, the time and the spread.
    observed, expected : the failures, shape (n_groups, n_periods).
    """

    variable: str
    groups: list[str]
    periods: list[str]
    at_like_risk: bool
    observed: Array
    expected: Array

    def ratios(self, level: float) -> Array:
        """Return observed / expected with exact Poisson bounds, shape (3, n_groups, n_periods)."""
        tail = (1 - level) / 2
        lower = special.gammaincinv(self.observed.clip(1e-9), tail)
        upper = special.gammaincinv(self.observed + 1, 1 - tail)
        return np.asarray(np.array([self.observed, lower, upper]) / self.expected)


class _Groups(NamedTuple):
    """The group of each unit or period, and the groups' labels."""

    codes: Array
    labels: list[str]


def changes_with_time(check: ScoredCheck) -> bool:
    """Say whether a fault lies more in how an effect changes with time than in its mean size."""
    if check.column is None:
        return check.name == RISK_BY_TIME
    chi_square_by_time_basis = np.sum(check.components**2, axis=1)
    return bool(chi_square_by_time_basis.argmax() > 0)


class Tabulator:
    """Counts the observed and expected failures in groups that are about equally precise."""

    def __init__(self, exposures: Exposures) -> None:
        self._exposures = exposures
        weights = exposures.hazard_factor * exposures.expected + exposures.observed
        self._unit_weights, self._period_weights = weights.sum(axis=1), weights.sum(axis=0)

    def table(self, check: ScoredCheck, n_groups: int) -> ObservedAndExpected:
        """Return the failures in about ``n_groups`` groups that show this check's fault.

        For the check of time, those are periods. For any other they are groups of units, which are
        split into two periods if the effect changes with time.
        """
        exposures, expected = self._exposures, self._exposures.expected
        n_periods = 2 if changes_with_time(check) else 1
        if check.name == TIME:
            units, variable = _Groups(np.zeros(len(expected), np.intp), [""]), ""
            n_periods = n_groups
        elif check.column is None:
            units = self._by_ranges(exposures.risk_scores, _as_percent_risk, n_groups)
            variable = f"the predicted risk by time {in_four_digits(exposures.median_age)}"
        else:
            units, variable = self._by_column(check.column, n_groups), check.term
            expected = self._expected_at_like_risk
        periods = self._merged_periods(n_periods)
        merge_periods = np.eye(len(periods.labels))[periods.codes]
        return ObservedAndExpected(
            variable=variable,
            groups=units.labels,
            periods=periods.labels,
            at_like_risk=check.column is not None,
            observed=sum_by_cluster(units.codes, exposures.observed) @ merge_periods,
            expected=sum_by_cluster(units.codes, expected) @ merge_periods,
        )

    def panels(self, ranked: list[tuple[ScoredCheck, float]]) -> dict[str, ObservedAndExpected]:
        """Return the tables of the first checks, by headings that quote their adjusted p-values.

        A wrong level gets no panel, since it shows in any plot.
        """
        shown = [(check, pvalue) for check, pvalue in ranked if check.name != OVERALL_LEVEL]
        panels = {}
        for check, pvalue in shown[:_N_PANELS]:
            name = check.name.capitalize() if check.column is None else f"Effect of {check.term}"
            panels[f"{name}: adjusted p = {pvalue:.2g}"] = self.table(check, _N_GROUPS_PER_PANEL)
        return panels

    @cached_property
    def _expected_at_like_risk(self) -> Array:
        risk = normal_score_and_square(self._exposures.risk_scores)[:, 0]
        return recalibrated(self._exposures, risk)

    def _by_column(self, column: CheckedColumn, n_groups: int) -> _Groups:
        if column.levels:
            return _Groups(column.values.astype(np.intp), list(column.levels))
        return self._by_ranges(column.values, column.format_value, n_groups)

    def _by_ranges(
        self, values: Array, format_value: Callable[[float], str], n_groups: int
    ) -> _Groups:
        """Group the units by ranges of their values, with a last group for any missing ones."""
        is_known = ~np.isnan(values)
        known = values[is_known]
        known_codes = _quantile_groups(known, self._unit_weights[is_known], n_groups)
        labels = []
        for code in range(known_codes.max() + 1):
            in_group = known[known_codes == code]
            low, high = format_value(in_group.min()), format_value(in_group.max())
            labels.append(low if low == high else f"{low} to {high}")
        codes = np.full(values.size, len(labels))
        codes[is_known] = known_codes
        if not is_known.all():
            labels.append(MISSING_LABEL)
        return _Groups(codes, labels)

    def _merged_periods(self, n_groups: int) -> _Groups:
        ages = self._exposures.ages
        codes = _quantile_groups(ages.period_ends, self._period_weights, n_groups)
        ends_a_group = np.append(np.diff(codes) > 0, True)
        edges = [max(ages.entry.min(), 0), *ages.period_ends[ends_a_group]]
        return _Groups(codes, [" to ".join(pair) for pair in pairwise(map(in_four_digits, edges))])


def _quantile_groups(values: Array, weights: Array, n_groups: int) -> Array:
    """Number groups of about equal weight, from the lowest values up. Ties stay together."""
    ranks = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(ranks, weights)
    if mass.size <= n_groups:
        return ranks
    groups = (n_groups * (np.cumsum(mass) - mass / 2) / mass.sum().clip(1e-300)).astype(np.intp)
    return np.unique(groups.clip(max=n_groups - 1), return_inverse=True)[1][ranks]


def _as_percent_risk(hazard: float) -> str:
    # Adding 0 turns -0 into 0.
    return f"{-100 * np.expm1(-hazard) + 0.0:.3g}%"


class RiskGroups(NamedTuple):
    """Each group's risk of failing by the ``horizon``, for units that reached the ``start``.

    ``lower`` and ``upper`` bound the ``observed`` risk, which is Kaplan and Meier's.
    """

    start: float
    horizon: float
    predicted: Array
    observed: Array
    lower: Array
    upper: Array


def risk_groups(
    curves: SurvivalCurves, exposures: Exposures, horizon: float | None, level: float
) -> RiskGroups:
    """Return the predicted and the observed risk in equal groups of like predicted risk."""
    ages = exposures.ages
    start, end, named_horizon = _risk_interval(ages, horizon)
    common_ages = np.array([start, end, exposures.median_age])
    hazards = curves.cumulative_hazards(np.empty((curves.n_units, 0)), common_ages)
    at_start, at_end, at_median = hazards.T
    if not np.allclose(np.exp(-at_median), np.exp(-exposures.risk_scores), rtol=0, atol=1e-4):
        raise ValueError(
            "model no longer gives the predictions that were checked, as after a new fit: call "
            "this check's fit again."
        )
    risks = -np.expm1(at_start - at_end)
    n_failures = int(np.sum(ages.failed & (ages.times <= end)))
    n_groups = min(max(n_failures // _FAILURES_PER_RISK_GROUP, _MIN_RISK_GROUPS), _MAX_RISK_GROUPS)
    codes = _quantile_groups(risks.astype(np.float32), np.ones(risks.size), n_groups)
    groups = [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
    observed = [_kaplan_meier_risk(ages, units, start, end, level) for units in groups]
    predicted = np.array([risks[units].mean() for units in groups])
    return RiskGroups(max(start, 0.0), named_horizon, predicted, *np.transpose(observed))


def _risk_interval(ages: ObservedAges, horizon: float | None) -> tuple[float, float, float]:
    """Return the ages between which the risk is taken, and the horizon to name in the plot."""

    def failures_after(age: float) -> Array:
        return np.asarray(ages.times[ages.failed & (ages.times > age)])

    start = float(np.quantile(ages.entry, _START_QUANTILE, method="lower"))
    start = _cell_end(ages, start) if start > 0 and failures_after(start).size else BEFORE_AGE_ZERO
    failures = failures_after(start)
    if not failures.size:
        start, failures = BEFORE_AGE_ZERO, ages.times[ages.failed]
    first, last = failures.min(), ages.times.max()
    if horizon is None:
        in_two_digits = float(f"{np.quantile(failures, _HORIZON_QUANTILE):.2g}")
        horizon = float(np.clip(in_two_digits, first, last))
    elif not first <= horizon <= _cell_end(ages, last):
        raise ValueError(
            f"horizon={horizon:g} is outside the times at which these data can check the model: "
            f"give one from {first:g} to {last:g}."
        )
    # The data tell of the last exit by the horizon, and of no age between that and the horizon.
    end = _cell_end(ages, ages.times[ages.times <= horizon].max())
    is_close = ages.cells.grid is None and horizon - end <= _HORIZON_TOLERANCE * horizon
    return start, end, horizon if is_close else end


def _cell_end(ages: ObservedAges, age: float) -> float:
    """Return the nearest edge of a rounding cell, which for a cell's middle is its end."""
    grid = ages.cells.grid
    return age if grid is None else float(ages.cells.last_edge_by(age + grid.width / 2))


def _kaplan_meier_risk(
    ages: ObservedAges, units: Array, start: float, end: float, level: float
) -> Array:
    """Return these units' risk from ``start`` to ``end``, and its lower and upper bounds.

    The bounds are Clopper and Pearson's, for the number of units that has Greenwood's variance.
    """
    times, failed = ages.times[units], ages.failed[units]
    sample = Sample(times, failed, ages.entry[units])
    is_counted = failed & (times > start) & (times <= end)
    failure_times, n_failures = np.unique(times[is_counted], return_counts=True)
    n_at_risk = at_risk(sample, failure_times)
    if ages.cells.grid is not None:
        # Those who enter or leave in a failure's cell are at risk for half of it.
        n_just_after = at_risk(sample, np.nextafter(failure_times, np.inf))
        n_at_risk = (n_at_risk + n_just_after + n_failures) / 2
    n_at_risk = np.maximum(n_at_risk, n_failures)
    survival, n_at_end = np.prod(1 - n_failures / n_at_risk), at_risk(sample, np.array([end]))[0]
    if 0 < survival < 1:
        greenwood_sum = np.sum(n_failures / (n_at_risk * (n_at_risk - n_failures)))
        n_effective = (1 - survival) / survival / greenwood_sum
    else:
        n_effective = n_at_end if survival else n_at_risk.max()
    n_failed, n_alive, tail = n_effective * (1 - survival), n_effective * survival, (1 - level) / 2
    lower = special.betaincinv(n_failed, n_alive + 1, tail) if n_failed else 0.0
    upper = special.betaincinv(n_failed + 1, n_alive, 1 - tail) if n_alive and n_at_end else 1.0
    return np.array([1 - survival, lower, upper])
