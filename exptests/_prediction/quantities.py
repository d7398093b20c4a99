"""What can be asked of a model: a quantile, a survival probability, or a mean life."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from exptests._lifetimes.hazard import Hazard
from exptests._numerics.roots import solve_each
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """A batch of questions, each about one unit.

    A quantity's *value* is on a scale that has no limits, and that rises with the length of life.
    Every array is a column, with a row for each question.

    Attributes
    ----------
    given : the share that fails, the age, or the horizon.
    """

    given: Array

    @abstractmethod
    def value(self, hazard: Hazard) -> Array: ...

    def reported(self, values: Array) -> Array:
        """Return these values as the user reads them."""
        return np.asarray(np.exp(values))

    @abstractmethod
    def oldest_age(self, hazard: Hazard) -> Array:
        """Return the age up to which the answer relies on the model."""

    def miss(self, values: Array, hazard: Hazard) -> Array:
        """Return a smooth measure of how far these values lie above the hazard's own."""
        return np.asarray(values - self.value(hazard))

    def predictor(self, values: Array, hazard: Hazard) -> Array:
        """Return the linear predictor that gives these values, at the same ancillary parameters."""

        def excess(predictor: Array, given: Array, wanted: Array, *ancillary: Array) -> Array:
            moved = Hazard(hazard.distribution, predictor, ancillary)
            return np.asarray(replace(self, given=given).value(moved) - wanted)

        return solve_each(excess, hazard.predictor, self.given, values, *hazard.ancillary)


class _Point(Quantity):
    """A quantity whose value says that the cumulative hazard passes through a point."""

    @abstractmethod
    def _point(self, values: Array) -> tuple[Array, Array]:
        """Return the age, and the cumulative hazard there."""

    def miss(self, values: Array, hazard: Hazard) -> Array:
        (ages, cumulative), own = self._point(values), hazard.distribution
        return own.miss(own.time_scale.standardise(ages), cumulative, *hazard.working)

    def predictor(self, values: Array, hazard: Hazard) -> Array:
        (ages, cumulative), own = self._point(values), hazard.distribution
        return own.predictor_at(own.time_scale.standardise(ages), cumulative, *hazard.ancillary)


class Quantile(_Point):
    """The age by which a share has failed. Its value is the logarithm of that age."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(np.log(self.oldest_age(hazard)))

    def oldest_age(self, hazard: Hazard) -> Array:
        return hazard.inverse(-np.log1p(-self.given))

    def _point(self, values: Array) -> tuple[Array, Array]:
        return np.exp(values), -np.log1p(-self.given)


class Survival(_Point):
    """The share that outlives an age. Its value is minus the log of the cumulative hazard."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(-np.log(hazard.cumulative(self.given)))

    def reported(self, values: Array) -> Array:
        return np.asarray(np.exp(-np.exp(-values)))

    def oldest_age(self, hazard: Hazard) -> Array:
        return self.given

    def _point(self, values: Array) -> tuple[Array, Array]:
        return self.given, np.exp(-values)


class MeanLife(Quantity):
    """The mean life, whose horizon is infinite. Its value is the logarithm of that mean."""

    def value(self, hazard: Hazard) -> Array:
        return hazard.distribution.log_mean(*hazard.working)

    def oldest_age(self, hazard: Hazard) -> Array:
        return np.minimum(self.given, hazard.inverse(np.full(self.given.shape, np.log(10))))


class RestrictedMeanLife(MeanLife):
    """The mean time lived before a horizon. Its value is the logit of that share of the horizon."""

    def value(self, hazard: Hazard) -> Array:
        reached = hazard.cumulative(self.given)
        early = hazard.distribution.mean_of_failures(reached, *hazard.working) / self.given
        lived, lost = early + np.exp(-reached), -np.expm1(-reached) - early
        return np.asarray(np.log(lived) - np.log(lost.clip(0)))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given * special.expit(values))
