"""Covariates with mean 0 and variance 1, on which every model is fitted and checked.

The data of a model, and the rows of the design that it is fitted to.

From the user's rows to the units that a model of exact times is fitted to.

When failures are rare, resamples need only a weighted sample of the survivors.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from exptests._data.missing_values import where
from exptests._data.record import Record
from exptests._data.sample import canonical_order, take
from exptests._exceptions import FitError
from exptests._recording.grouped_data import GroupedTable, group_rows, spliced
from exptests._resampling import policy
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class StandardisedCovariates:
    """The covariates of a design, with what turns them back into the user's.

    ``x`` has the shape (n_rows, n_covariates). ``mean`` and ``spread`` are in the user's units.
    """

    columns: pd.Index
    mean: Array
    spread: Array
    x: Array

    @classmethod
    def of(cls, values: Array, columns: pd.Index, counts: Array | None = None) -> Self:
        """Standardise the values, of which each row may stand for ``counts`` units."""
        shares = np.full(len(values), 1 / len(values)) if counts is None else counts / counts.sum()
        centred = values - (mean := values.T @ shares)
        spread = np.sqrt(centred.T**2 @ shares)
        return cls(columns, mean, spread, centred / spread)

    def select(self, rows: Array) -> Self:
        return replace(self, x=self.x[rows])

    def standardise(self, values: Array) -> Array:
        """Put any other rows on the same scale."""
        return np.asarray((values - self.mean) / self.spread)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData:
    """A record with its covariates.

    The *design* has a row for each unit, in an order that depends on the values alone, or for
    grouped times a row for each distinct set of covariates.

    Attributes
    ----------
    matrix : the covariates of each row of the record, shape (n_rows, n_covariates).
    index : the position of each of those rows in the user's table.
    rows, counts : for each row of the design, its row of the record and its number of units.
    clusters : each design row's cluster, numbered from 0; None for a simple sample.
    mean_weight : what the record's sampling weights are divided by, to have a mean of 1.
    """

    record: Record
    matrix: Array
    columns: pd.Index
    index: Array
    rows: Array
    counts: Array
    clusters: Array | None
    mean_weight: float

    @staticmethod
    def of(matrix: pd.DataFrame, record: Record, rows: Array, weighted: Array) -> "ModelData":
        """Count one unit in each of these ``rows``. The ``weighted`` ones give the mean weight."""
        own = np.arange(rows.size) if record.groups is None else record.groups[rows]
        return ModelData(
            record=record,
            matrix=matrix.to_numpy(dtype=np.float64),
            columns=matrix.columns,
            index=matrix.index.to_numpy(),
            rows=rows,
            counts=np.ones(rows.size),
            clusters=None if record.is_simple_sample else np.unique(own, return_inverse=True)[1],
            mean_weight=1.0 if record.sampling is None else float(record.sampling[weighted].mean()),
        )

    def as_fields(self) -> dict[str, Any]:
        """Return the arguments from which a fitted model takes these data."""
        return {own.name: getattr(self, own.name) for own in fields(ModelData)}

    @property
    def weights(self) -> Array | None:
        """The sampling weight of each row of the design, if there are any."""
        return (
            None
            if self.record.sampling is None
            else self.record.sampling[self.rows] / self.mean_weight
        )

    @property
    def labels(self) -> list[str]:
        return list(map(str, self.columns))

    @cached_property
    def values(self) -> Array:
        """The design's covariates in the user's units, shape (n_design_rows, n_covariates)."""
        # Most work runs down the columns, so each is kept contiguous.
        return np.asarray(self.matrix.T.take(self.rows, axis=1).T)

    @cached_property
    def _standardised(self) -> StandardisedCovariates:
        return StandardisedCovariates.of(self.values, self.columns, self.counts)

    @property
    def x(self) -> Array:
        """The design's covariates, with mean 0 and variance 1 over the units."""
        return self._standardised.x

    @property
    def spread(self) -> Array:
        """Each covariate's standard deviation over the units."""
        return self._standardised.spread


def check_at_risk(record: Record, model: str = "the Cox model") -> None:
    """Refuse a failure at its own entry, since a hazard of steps never has that unit at risk."""
    unseen = record.events & (record.weights > 0) & (record.times <= record.start)
    if (unseen := unseen & (record.start > 0)).any():
        raise FitError(
            f"entry equals times for some failures ({where(unseen)}), which {model} then "
            "never has at risk: make their entry a little earlier, such as half a day, or move "
            "the failure to the unit's row before."
        )


def joined_rows(record: Record, keys: list[Array]) -> tuple[Record, Array]:
    """Join each row that only continues another with the same keys to that row.

    Also gives, for each row that is left, a row of the record with its keys.
    """
    used = (record.weights > 0) & (
        record.events | (record.times > record.start) | (record.start == 0)
    )
    first, pattern = group_rows(*(key[used] for key in keys))
    seen = take(record, used)
    table = GroupedTable(pattern, seen.start, seen.times, seen.end, seen.weights)
    table = spliced(table, brief=seen.times == seen.start)
    rows = np.flatnonzero(used)[first[table.pattern]]
    joined = replace(take(record, rows), times=table.lower, events=table.failed)
    return replace(joined, entry=table.entry, counts=table.counts), rows


def units_of(record: Record, keys: list[Array], risk_sets_only: bool) -> tuple[Record, Array]:
    """Return one row for each unit, in an order set by the values alone, and each one's input row.

    ``keys`` are the columns that the model reads. If it reads nothing else but who is at risk,
    rows can be joined without knowing whose they are.
    """
    rows, anonymous = np.arange(record.n_rows), risk_sets_only and record.is_simple_sample
    marks = () if anonymous else (record.sampling, record.groups)
    keys = [*keys, *(mark for mark in marks if mark is not None)]
    if record.entry is not None and (anonymous or record.groups is not None):
        record, rows = joined_rows(record, keys)
    units, copies = record.repeated(record.weights)
    rows = rows[copies]
    order = canonical_order(units.at_face_value(), *(key[rows] for key in keys))
    return take(units, order), rows[order]


def has_changing_covariates(record: Record, values: Array) -> bool:
    """Say whether a row takes over, with other covariates, from one that ended without a failure.

    Without ``groups`` it cannot be known whose rows they are, so most late rows must do so.
    """
    used = record.weights > 0
    late, ended = used & (record.start > 0), used & ~record.events
    if not late.any():
        return False

    def follows(keys: Array | int) -> Array:
        return np.isin((keys + 1j * record.start)[late], (keys + 1j * record.times)[ended])

    owner = np.zeros(record.n_rows) if record.groups is None else record.groups
    patterns = group_rows(owner, *np.nan_to_num(values).T)[1]
    changed = follows(owner) & ~follows(patterns)
    if record.groups is not None:
        return bool(changed.any())
    # On coarse times, new units also enter as others leave. But a row continues at most one other.
    ages, n_entering = np.unique(record.start[late][changed], return_counts=True)
    exits = np.sort(record.times[ended])
    n_leaving = np.searchsorted(exits, ages, "right") - np.searchsorted(exits, ages, "left")
    return bool(np.minimum(n_entering, n_leaving).sum() > changed.size / 2)


def enough_survivors(n_failures: int, n_patterns: int = policy.SURVIVOR_ROWS) -> int:
    """Return the number of rows that can stand for any number of survivors."""
    return max(
        min(policy.SURVIVOR_ROWS, policy.SURVIVOR_ROWS_PER_PATTERN * n_patterns), 2 * n_failures
    )


def has_rare_failures(n_rows: int, n_failures: int) -> bool:
    return n_rows > policy.MIN_GAIN_FROM_WEIGHTED_ROWS * (n_failures + enough_survivors(n_failures))
