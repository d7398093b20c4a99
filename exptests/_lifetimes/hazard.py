"""A distribution at given parameters, as functions of time in the user's own unit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from exptests._lifetimes.distribution import LifetimeDistribution
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Hazard:
    """The cumulative hazard of each row of a design, for one sample or for each of a batch.

    Attributes
    ----------
    predictor : the linear predictor, shape (n_rows,) or (n_samples, n_rows). One value may serve
        every row.
    ancillary : the other working parameters, each a number or of shape (n_samples, 1).
    """

    distribution: LifetimeDistribution
    predictor: Array
    ancillary: tuple[Any, ...] = ()

    @classmethod
    def at(cls, distribution: LifetimeDistribution, natural: Mapping[str, Any]) -> Self:
        """Build it from named parameters on their links' scales. The location may vary by row."""
        values = (natural[name] for name in distribution.parameters)
        predictor, *ancillary = distribution.to_working_parameters(*values)
        return cls(distribution, np.atleast_1d(predictor), tuple(ancillary))

    @property
    def working(self) -> tuple[Any, ...]:
        return self.predictor, *self.ancillary

    def of(self, pattern: Array) -> Self:
        """Select these rows of the design. In a batch, each sample has its own selection."""
        if self.predictor.shape[-1] == 1:
            return self
        if self.predictor.ndim == 1 or pattern.ndim == 1:
            return replace(self, predictor=self.predictor[..., pattern])
        return replace(self, predictor=np.take_along_axis(self.predictor, pattern, axis=1))

    def part(self, samples: slice) -> Self:
        """Select some samples of a batch."""
        ancillary = tuple(values[samples] for values in self.ancillary)
        return replace(self, predictor=self.predictor[samples], ancillary=ancillary)

    def first(self) -> Self:
        """Select the first sample of a batch, and drop the batch's axis."""
        ancillary = tuple(float(values[0, 0]) for values in self.ancillary)
        return replace(self, predictor=self.predictor[0], ancillary=ancillary)

    def cumulative(self, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            u = self.distribution.time_scale.standardise(times)
            return self.distribution.cumulative_hazard(u, *self.working)

    def inverse(self, cumulative: Array) -> Array:
        """Return the time at which the cumulative hazard has this value, or else infinity."""
        with np.errstate(divide="ignore", over="ignore"):
            u = self.distribution.inverse_cumulative_hazard(cumulative, *self.working)
            return self.distribution.time_scale.to_times(u)

    def age_at(self, cumulative: Array) -> Array:
        """Invert it for a plot, where a value that is never reached needs a late but finite age."""
        return self.inverse(np.minimum(cumulative, self.bound.max() * (1 - 1e-9)))

    def rate(self, times: Array) -> Array:
        """Return the hazard itself, in failures for each unit of time."""
        scale = self.distribution.time_scale
        own = self.distribution.log_hazard(scale.standardise(times), *self.working)
        return np.asarray(np.exp(own + scale.log_jacobian(times)))

    @property
    def bound(self) -> Array:
        """The cumulative hazard at infinite age, which is finite if some units never fail."""
        return self.cumulative(np.full(self.predictor.shape, np.inf))
