"""What each column of a model's design matrix acts on, and from what age.

In a plain model every column acts on the location, for life. With ``ancillary=``, or with strata in
a parametric model, further columns act on the other parameters. With ``periods=``, a column is
followed by a copy for each cut, which acts only after that age. The coefficient of such a copy is
the *step* in the effect at its cut, and each period's own coefficient is a sum of steps.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from exptests._types import Array

LOCATION = ""


@dataclass(frozen=True, eq=False)
class ColumnRoles:
    """The role of each column of a design matrix. Both arrays have the shape (n_columns,).

    Attributes
    ----------
    parameters : the name of the parameter on which it acts, or `LOCATION`.
    starts : the age after which it acts, or 0 if it acts for life.
    """

    parameters: Array
    starts: Array

    @classmethod
    def plain(cls, n_columns: int) -> Self:
        """Return the roles of columns that all act on the location, for life."""
        return cls(np.full(n_columns, LOCATION), np.zeros(n_columns))

    @property
    def of_ancillary(self) -> Array:
        """Marks the columns that act on another parameter than the location."""
        return np.asarray(self.parameters != LOCATION)

    @property
    def of_location(self) -> Array:
        """Marks the columns that act on the location, for life."""
        return np.asarray(~self.of_ancillary & (self.starts == 0))

    @property
    def is_plain(self) -> bool:
        return bool(self.of_location.all())

    @property
    def cuts(self) -> Array:
        """The sorted ages at which any effect may change."""
        return np.unique(self.starts[self.starts > 0])

    def period_at(self, ages: Array) -> Array:
        """Return the number of the period that holds each age. A cut ends its period."""
        return np.searchsorted(self.cuts, ages)

    @property
    def acting(self) -> Array:
        """Marks the columns that act in each period, shape (n_cuts + 1, n_columns)."""
        return np.asarray(self.starts <= np.append(0.0, self.cuts)[:, None])

    @property
    def sums_of_steps(self) -> Array:
        """The matrix that turns coefficients into each period's own, shape (n_columns,) × 2."""
        original = np.cumsum(self.starts == 0)
        return np.asarray(np.tril(original[:, None] == original) * 1.0)

    def by_period(self, coefficients: Array) -> Array:
        """Return each period's own coefficient in place of its step, along the last axis."""
        return coefficients @ self.sums_of_steps.T if self.starts.any() else coefficients
