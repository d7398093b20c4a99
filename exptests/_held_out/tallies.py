"""Observed and predicted failures in groups, which show a check's fault in words and in plots."""

from collections.abc import Callable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from exptests._held_out.checked_columns import (
    MISSING,
    CheckedColumn,
    in_four_digits,
    score_and_square,
)
from exptests._held_out.exposures import Exposures
from exptests._held_out.prediction_scores import OVERALL, RISK_BY_TIME, TIME, ScoredCheck
from exptests._held_out.recalibration import recalibrated
from exptests._numerics.products import product
from exptests._numerics.rows import by_cluster
from exptests._plots.calibration_plot import Tally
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
        tables = (
            product(by_cluster(units.codes, one), merge) for one in (exposures.observed, expected)
        )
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
