"""Quantities of given units, as functions of a parametric model's working parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.sample import take
from exptests._lifetimes.distribution import LifetimeDistribution
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.jacobian import second_derivatives
from exptests._numerics.rows import dot
from exptests._prediction.quantities import Quantity
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Questions:
    """A batch of quantities, with the standardised covariates ``x`` of the unit in each.

    The methods take working parameters of shape (n_questions, n_parameters).
    """

    quantity: Quantity
    distribution: LifetimeDistribution
    x: Array

    def __len__(self) -> int:
        return len(self.x)

    def part(self, rows: Array) -> Self:
        return replace(self, quantity=take(self.quantity, rows), x=self.x[rows])

    @property
    def n_linear(self) -> int:
        """The number of parameters in the linear predictor, which come first."""
        return int(1 + self.x.shape[1])

    def hazard(self, theta: Array) -> Hazard:
        predictor = theta[:, 0] + dot(theta[:, 1 : self.n_linear], self.x)
        ancillary = tuple(theta[:, self.n_linear :].T[..., None])
        return Hazard(self.distribution, predictor[:, None], ancillary)

    def values(self, theta: Array) -> Array:
        return self.quantity.value(self.hazard(theta))[:, 0]

    def miss(self, values: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return `Quantity.miss` of each value, with its gradient and its Hessian."""
        own = np.hstack(self.hazard(theta).working)

        def at(points: Array) -> Array:
            rows = np.repeat(np.arange(len(self)), points.shape[1])
            predictor, *ancillary = points.reshape(rows.size, -1).T[..., None]
            hazard = Hazard(self.distribution, predictor, tuple(ancillary))
            return take(self.quantity, rows).miss(values[rows, None], hazard).reshape(len(self), -1)

        miss, slopes, bends = second_derivatives(at, own)
        # Each coefficient acts through the predictor, in proportion to its covariate.
        source = np.r_[np.zeros(self.n_linear, np.intp), 1 : own.shape[1]]
        factors = np.column_stack([np.ones(len(self)), self.x, np.ones_like(own[:, 1:])])
        bends = bends[:, source[:, None], source] * factors[:, None] * factors[..., None]
        return miss, slopes[:, source] * factors, bends

    def constraint(self, values: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the excess of each linear predictor over the one that would give the value.

        Its gradient follows, and then minus its Hessian in the ancillary parameters, which are the
        only ones in which it is not linear.
        """
        predictor = self.hazard(theta).predictor

        def needed(points: Array) -> Array:
            rows = np.repeat(np.arange(len(self)), points.shape[1])
            ancillary = tuple(points.reshape(rows.size, points.shape[2]).T[..., None])
            hazard = Hazard(self.distribution, predictor[rows], ancillary)
            found = take(self.quantity, rows).predictor(values[rows, None], hazard)
            return found.reshape(points.shape[:2])

        wanted, slopes, curvature = second_derivatives(needed, theta[:, self.n_linear :])
        gradient = np.column_stack([np.ones(len(self)), self.x, -slopes])
        return predictor[:, 0] - wanted, gradient, curvature
