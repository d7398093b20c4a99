"""Observed and predicted failures in groups, which show a check's fault in words and in plots."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from exptests._held_out.checked_columns import MISSING, CheckedColumn
from exptests._held_out.exposures import Exposures
from exptests._held_out.prediction_scores import RISK_BY_TIME, TIME, ScoredCheck
from exptests._numerics.products import product
from exptests._numerics.rows import by_cluster
from exptests._plots.calibration_plot import Tally
from exptests._types import Array

_FAILURES_PER_GROUP, _FEWEST_GROUPS, _MOST_GROUPS = 15, 3, 10


class _Groups(NamedTuple):
    codes: Array
    labels: list[str]


def n_risk_groups(n_failures: int) -> int:
    return int(np.clip(n_failures // _FAILURES_PER_GROUP, _FEWEST_GROUPS, _MOST_GROUPS))


def in_groups(values: Array, weights: Array, n_groups: int) -> Array:
    """Number groups of about equal weight, from the lowest values up. Ties stay together."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights)
    if mass.size <= n_groups:
        return place
    groups = (n_groups * (np.cumsum(mass) - mass / 2) / mass.sum().clip(1e-300)).astype(np.intp)
    return np.unique(groups.clip(max=n_groups - 1), return_inverse=True)[1][place]


def _ranges(column: CheckedColumn, weights: Array, n_groups: int) -> _Groups:
    if column.levels:
        return _Groups(column.values.astype(np.intp), list(column.levels))
    known = ~np.isnan(column.values)
    own, labels = in_groups(values := column.values[known], weights[known], n_groups), []
    for group in range(own.max() + 1):
        ends = values[own == group].min(), values[own == group].max()
        labels.append(" to ".join(dict.fromkeys(map(column.shown, ends))))
    codes = np.full(known.size, len(labels))
    codes[known] = own
    return _Groups(codes, labels + [MISSING] * (not known.all()))


def _risk_groups(exposures: Exposures, weights: Array, n_groups: int) -> _Groups:
    """Group the units by their predicted risk by the middle age."""
    risks = np.round(-100 * np.expm1(-exposures.predicted), 10)
    codes = in_groups(exposures.predicted, weights, n_groups)
    ends = ((risks[codes == i].min(), risks[codes == i].max()) for i in range(codes.max() + 1))
    return _Groups(codes, [" to ".join(dict.fromkeys(f"{r:.3g}%" for r in both)) for both in ends])


def _periods(exposures: Exposures, n_groups: int) -> _Groups:
    ends, seen = exposures.ages.periods, exposures.observed.sum(axis=0)
    codes = in_groups(ends, exposures.factor * exposures.expected.sum(axis=0) + seen, n_groups)
    edges = [max(exposures.ages.entry.min(), 0), *ends[np.append(np.diff(codes) > 0, True)]]
    shown = list(map(CheckedColumn("", ends).shown, edges))
    return _Groups(codes, [f"{a} to {b}" for a, b in pairwise(shown)])


def changes_with_time(check: ScoredCheck) -> bool:
    """Say whether a covariate's fault lies more in its trend than in its level."""
    by_basis = np.sum(check.components**2, axis=1)
    return check.kind == RISK_BY_TIME or (check.column is not None and by_basis.argmax() > 0)


def tally(exposures: Exposures, check: ScoredCheck, n_groups: int) -> Tally:
    """Count the failures in the groups of units and the periods that show this check."""
    weights = exposures.factor * exposures.expected.sum(axis=1) + exposures.failed
    if check.kind == TIME:
        units, variable = _Groups(np.zeros(weights.size, np.intp), [""]), ""
    elif check.column is not None:
        units, variable = _ranges(check.column, weights, n_groups), check.term
    else:
        units = _risk_groups(exposures, weights, n_groups)
        variable = f"the predicted risk by the age of {exposures.middle_age:.4g}"
    periods = _periods(exposures, n_groups if check.kind == TIME else 1 + changes_with_time(check))
    merge = np.eye(len(periods.labels))[periods.codes]
    observed, expected = (product(one, merge) for one in (exposures.observed, exposures.expected))
    if at_like_risk := check.column is not None:
        # The check is given the level, the spread and the time, so their faults are taken out.
        alike = in_groups(exposures.predicted, weights, n_risk_groups(exposures.failed.sum()))
        seen, due = by_cluster(alike, observed), by_cluster(alike, expected)
        expected *= np.divide(seen, due, out=np.ones(due.shape), where=due > 0)[alike]
    tables = (by_cluster(units.codes, table) for table in (observed, expected))
    return Tally(variable, units.labels, periods.labels, at_like_risk, *tables)
