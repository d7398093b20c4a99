"""The data of a model, and the rows of the design that it is fitted to."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.record import Record
from exptests._fitting.standardised import StandardisedCovariates
from exptests._types import Array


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
