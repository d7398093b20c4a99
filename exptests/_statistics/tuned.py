"""Tests with a tuning parameter, which the data may choose."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from exptests._calibration.reference import minus_log_pvalues
from exptests._calibration.statistic import Traits, unscaled
from exptests._data.censoring_transforms import Prepared
from exptests._data.kaplan_meier import CensoredBatch
from exptests._parameters import check_number
from exptests._statistics.base import GoFTest, own_parameters
from exptests._types import Array

GRID = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(eq=False, repr=False)
class TunedTest(GoFTest):
    """With ``a="auto"``, the statistic is the largest -log p over `GRID`.

    The choice is thus part of the statistic, and is made again in every null resample.
    """

    a: float | str = 1.0

    @abstractmethod
    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        """Return the statistic, with each observation given a mass; 1/n in a complete sample."""

    def batch_statistic(self, y: Array) -> Array:
        return self._tuned_statistic(y)

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        return {"a": GRID[self._evidence(prepared)[0].argmax()]} if self.a == "auto" else {}

    def _tuned_statistic(self, prepared: Prepared) -> Array:
        if self.a == "auto":
            return np.asarray(self._evidence(prepared).max(axis=1))
        return self._statistic_at(*_weighted(prepared), float(self.a))

    def _over_grid(self, prepared: Prepared) -> Array:
        return np.column_stack([self._statistic_at(*_weighted(prepared), a) for a in GRID])

    def _evidence(self, prepared: Prepared) -> Array:
        n = _weighted(prepared)[0].shape[1]
        identity = type(self), repr(own_parameters(self))
        return minus_log_pvalues(self._over_grid(prepared), self._over_grid, n, identity)

    def _traits(self) -> Traits:
        if not isinstance(self.a, str):
            check_number("a", self.a, above=1e-6, below=1e3)
        elif self.a != "auto":
            raise ValueError(f"a={self.a!r} is not valid: give a positive number or 'auto'.")
        return Traits(scaling=unscaled, details=self._details)


def _weighted(prepared: Prepared) -> tuple[Array, Array | float]:
    if isinstance(prepared, CensoredBatch):
        return prepared.y, prepared.weights
    return prepared, 1.0 / prepared.shape[1]
