"""The data of a model: from the user's rows to the design that is fitted.

`ModelData` holds the record, its covariates and the rows of the design. The functions build that
design for exact times, by joining rows that only continue one another, and say when a weighted
sample of the survivors can stand for all of them.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from exptests._data.follow_up import Pieces
from exptests._data.missing_values import describe_positions
from exptests._data.record import Record
from exptests._data.sample import canonical_order, take
from exptests._design.column_roles import ColumnRoles
from exptests._exceptions import FitError
from exptests._recording.grouped_data import GroupedTable, group_rows, join_split_rows
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property


@dataclass(frozen=True, eq=False)
class StandardisedCovariates:
    """Covariates with mean 0 and variance 1, on which every model is fitted and checked.

    ``x`` has the shape (n_rows, n_covariates). ``mean`` and ``spread`` are the mean and the
    standard deviation of each column, in the user's units.
    """

    columns: pd.Index
    mean: Array
    spread: Array
    x: Array

    @classmethod
    def of(cls, values: Array, columns: pd.Index, counts: Array | None = None) -> Self:
        """Standardise the values, of which each row may stand for ``counts`` units."""
        shares = np.full(len(values), 1 / len(values)) if counts is None else counts / counts.sum()
        mean = values.T @ shares
        centred = values - mean
        spread = np.sqrt(centred.T**2 @ shares)
        return cls(columns, mean, spread, centred / spread)

    def select(self, rows: Array) -> Self:
        """Keep these rows, on the same scale."""
        return replace(self, x=self.x[rows])

    def of_columns(self, chosen: Array) -> Self:
        """Keep these columns."""
        return type(self)(
            self.columns[chosen], self.mean[chosen], self.spread[chosen], self.x[:, chosen]
        )

    def standardise(self, values: Array) -> Array:
        """Put any other rows on the same scale."""
        return np.asarray((values - self.mean) / self.spread)


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelData:
    """A record with its covariates, and the design that a model is fitted to.

    The *design* has a row for each unit, in an order that depends on the values alone, or for
    grouped times a row for each distinct set of covariates. A Cox model with periods has a row for
    each period in which a unit was at risk.

    Attributes
    ----------
    matrix : the covariates of each row of the record, shape (n_rows, n_covariates).
    roles : what each of its columns acts on, and from what age.
    index : the position of each of those rows in the user's table.
    rows, counts : for each row of the design, its row of the record and its number of units.
    clusters : each design row's cluster, numbered from 0; None for a simple sample.
    mean_weight : what the record's sampling weights are divided by, to have a mean of 1.
    pieces : the piece of its unit's follow-up that each row of the design is, if that is split.
    """

    record: Record
    matrix: Array
    columns: pd.Index
    roles: ColumnRoles
    index: Array
    rows: Array
    counts: Array
    clusters: Array | None
    mean_weight: float
    pieces: Pieces | None = None

    @staticmethod
    def of(
        matrix: pd.DataFrame, roles: ColumnRoles, record: Record, rows: Array, weighted: Array
    ) -> "ModelData":
        """Return the data whose design has one unit for each of these ``rows`` of the record.

        The mean sampling weight is taken over the rows in ``weighted``.
        """
        labels = np.arange(rows.size) if record.groups is None else record.groups[rows]
        clusters = None if record.is_simple_sample else np.unique(labels, return_inverse=True)[1]
        return ModelData(
            record=record,
            matrix=matrix.to_numpy(dtype=np.float64),
            columns=matrix.columns,
            roles=roles,
            index=matrix.index.to_numpy(),
            rows=rows,
            counts=np.ones(rows.size),
            clusters=clusters,
            mean_weight=1.0
            if record.sampling_weights is None
            else float(record.sampling_weights[weighted].mean()),
        )

    def select(self, rows: Array) -> Self:
        """Keep these rows of the design."""
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(self, rows=self.rows[rows], counts=self.counts[rows], clusters=clusters)

    def as_fields(self) -> dict[str, Any]:
        """Return the arguments from which a fitted model takes these data."""
        return {field.name: getattr(self, field.name) for field in fields(ModelData)}

    @property
    def weights(self) -> Array | None:
        """The sampling weight of each row of the design, if there are any."""
        if self.record.sampling_weights is None:
            return None
        return self.record.sampling_weights[self.rows] / self.mean_weight

    @property
    def labels(self) -> list[str]:
        """The names of the covariates."""
        return list(map(str, self.columns))

    def label_for_life(self, column: int) -> str:
        """Return a covariate's name, without that of its period."""
        has_periods = self.roles.starts[column : column + 2].any()
        return self.labels[column].rpartition(", ")[0] if has_periods else self.labels[column]

    @cached_property
    def values(self) -> Array:
        """The design's covariates in the user's units, shape (n_design_rows, n_covariates)."""
        # Most work runs down the columns, so each is kept contiguous.
        values = self.matrix.T.take(self.rows, axis=1).T
        if self.pieces is not None:
            values *= self.roles.acting[self.pieces.period]
        return np.asarray(values)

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


def refuse_failures_at_entry(record: Record, model: str = "the Cox model") -> None:
    """Refuse a failure at its own entry, since a hazard of steps never has that unit at risk."""
    failed_late = record.events & (record.units_per_row > 0) & (record.start > 0)
    if (unseen := failed_late & (record.times <= record.start)).any():
        raise FitError(
            f"entry equals times for some failures ({describe_positions(unseen)}), which {model} "
            "then never has at risk: make their entry a little earlier, such as half a day, or "
            "move the failure to the unit's row before."
        )


def joined_rows(record: Record, keys: list[Array]) -> tuple[Record, Array]:
    """Join each row that only continues another with the same keys to that row.

    Return the joined record, and for each of its rows a row of ``record`` that has its keys.
    """
    has_follow_up = record.times > record.start
    used = (record.units_per_row > 0) & (record.events | has_follow_up | (record.start == 0))
    first, pattern = group_rows(*(key[used] for key in keys))
    kept = take(record, used)
    table = GroupedTable(pattern, kept.start, kept.times, kept.end, kept.units_per_row)
    table = join_split_rows(table, brief=kept.times == kept.start)
    rows = np.flatnonzero(used)[first[table.pattern]]
    joined = replace(take(record, rows), times=table.lower, events=table.failed)
    return replace(joined, entry=table.entry, counts=table.counts), rows


def one_row_per_unit(
    record: Record, keys: list[Array], risk_sets_only: bool
) -> tuple[Record, Array]:
    """Return one row for each unit, in an order set by the values alone, and each one's input row.

    ``keys`` are the columns that the model reads. If it reads nothing else but who is at risk,
    rows can be joined without knowing whose they are.
    """
    rows, anonymous = np.arange(record.n_rows), risk_sets_only and record.is_simple_sample
    if not anonymous:
        keys = [
            *keys,
            *(key for key in (record.sampling_weights, record.groups) if key is not None),
        ]
    if record.entry is not None and (anonymous or record.groups is not None):
        record, rows = joined_rows(record, keys)
    units, copies = record.repeated(record.units_per_row)
    rows = rows[copies]
    order = canonical_order(units.at_face_value(), *(key[rows] for key in keys))
    return take(units, order), rows[order]


def has_changing_covariates(record: Record, values: Array) -> bool:
    """Say whether a row takes over, with other covariates, from one that ended without a failure.

    Without ``groups`` it cannot be known whose rows they are, so most late rows must do so.
    """
    used = record.units_per_row > 0
    late, ended = used & (record.start > 0), used & ~record.events
    if not late.any():
        return False

    def continues_a_row(keys: Array) -> Array:
        """Mark the late rows that start as a row with the same key ends."""
        return np.isin((keys + 1j * record.start)[late], (keys + 1j * record.times)[ended])

    unit = np.zeros(record.n_rows) if record.groups is None else record.groups
    unit_and_covariates = group_rows(unit, *np.nan_to_num(values).T)[1]
    changed = continues_a_row(unit) & ~continues_a_row(unit_and_covariates)
    if record.groups is not None:
        return bool(changed.any())
    # On coarse times, new units also enter as others leave. But a row continues at most one other.
    ages, n_entering = np.unique(record.start[late][changed], return_counts=True)
    exits = np.sort(record.times[ended])
    n_leaving = np.searchsorted(exits, ages, "right") - np.searchsorted(exits, ages, "left")
    return bool(np.minimum(n_entering, n_leaving).sum() > changed.size / 2)


def n_survivor_rows(n_failures: int, n_patterns: int = policy.SURVIVOR_ROWS) -> int:
    """Return the number of weighted rows that can stand for any number of survivors.

    ``n_patterns`` is the number of distinct sets of covariates.
    """
    for_patterns = min(policy.SURVIVOR_ROWS, policy.SURVIVOR_ROWS_PER_PATTERN * n_patterns)
    return max(for_patterns, 2 * n_failures)


def has_rare_failures(n_rows: int, n_failures: int) -> bool:
    """Say whether resamples would be much smaller with only a weighted sample of the survivors."""
    return n_rows > policy.MIN_GAIN_FROM_WEIGHTED_ROWS * (n_failures + n_survivor_rows(n_failures))
