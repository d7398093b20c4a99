"""Covariates with mean 0 and variance 1, on which every model is fitted and checked."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from exptests._numerics.rows import dot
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
        centred = values - (mean := dot(values.T, shares))
        spread = np.sqrt(dot(centred.T**2, shares))
        return cls(columns, mean, spread, centred / spread)

    def select(self, rows: Array) -> Self:
        return replace(self, x=self.x[rows])

    def standardise(self, values: Array) -> Array:
        """Put any other rows on the same scale."""
        return np.asarray((values - self.mean) / self.spread)
