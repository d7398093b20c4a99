"""Quantities as functions of a model's working parameters."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from exptests._data.sample import take
from exptests._fitting.parametric.parametric_model import ParametricModel
from exptests._lifetimes.distribution import LifetimeDistribution
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.jacobian import second_derivatives
from exptests._numerics.rows import dot
from exptests._prediction.quantities import LifeQuantity, Quantity
from exptests._types import Array

_STEP = 1e-6


@dataclass(frozen=True, eq=False)
class Questions:
    """A batch of quantities, each with the ``weights`` that make its linear predictor.

    A unit's weights are 1, for the intercept, and then its standardised covariates. The methods
    take working parameters of shape (n_questions, n_parameters).
    """

    quantity: Quantity
    distribution: LifetimeDistribution
    weights: Array

    @classmethod
    def of_units(cls, quantity: Quantity, model: ParametricModel, covariates: Array) -> Self:
        x = model.likelihood.covariates.standardise(covariates)
        return cls(quantity, model.distribution, np.column_stack([np.ones(len(x)), x]))

    def __len__(self) -> int:
        return len(self.weights)

    def part(self, rows: Array) -> Self:
        return replace(self, quantity=take(self.quantity, rows), weights=self.weights[rows])

    @property
    def n_linear(self) -> int:
        """The number of parameters in the linear predictor, which come first."""
        return int(self.weights.shape[1])

    @property
    def by_intercept(self) -> bool:
        """Whether the intercept alone can give each quantity any value, so that `constraint` works.

        It has no effect on a plateau, on a threshold or on a shape, and only a limited one on the
        future of a unit that has reached some age.
        """
        of_new_units = isinstance(self.quantity, LifeQuantity) and not self.quantity.given.any()
        return of_new_units and self.distribution.regular

    def hazard(self, theta: Array) -> Hazard:
        predictor = dot(theta[:, : self.n_linear], self.weights)
        ancillary = tuple(theta[:, self.n_linear :].T[..., None])
        return Hazard(self.distribution, predictor[:, None], ancillary)

    def values(self, theta: Array) -> Array:
        return self.quantity.value(self.hazard(theta))[:, 0]

    def gradients(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the gradient of the equation that holds each quantity at its value.

        Also return that equation's derivative in the value.
        """
        equation = self.constraint if self.by_intercept else self.miss
        excess, gradient, _ = equation(values, theta)
        return gradient, (equation(values + _STEP, theta)[0] - excess) / _STEP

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
        factors = np.hstack([self.weights, np.ones_like(own[:, 1:])])
        bends = bends[:, source[:, None], source] * factors[:, None] * factors[..., None]
        return miss, slopes[:, source] * factors, bends

    def constraint(self, values: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the excess of each linear predictor over the one that would give the value.

        Its gradient follows, and then minus its Hessian in the ancillary parameters, which are the
        only ones in which it is not linear.
        """
        predictor, quantity = self.hazard(theta).predictor, self.quantity
        assert isinstance(quantity, LifeQuantity)

        def needed(points: Array) -> Array:
            rows = np.repeat(np.arange(len(self)), points.shape[1])
            ancillary = tuple(points.reshape(rows.size, points.shape[2]).T[..., None])
            hazard = Hazard(self.distribution, predictor[rows], ancillary)
            found = take(quantity, rows).predictor(values[rows, None], hazard)
            return found.reshape(points.shape[:2])

        wanted, slopes, curvature = second_derivatives(needed, theta[:, self.n_linear :])
        gradient = np.hstack([self.weights, -slopes])
        return predictor[:, 0] - wanted, gradient, curvature
