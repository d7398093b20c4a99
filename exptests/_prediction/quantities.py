"""What can be asked of a model: a quantile, a survival probability, a mean life or a parameter."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from exptests._lifetimes.hazard import Hazard
from exptests._numerics.roots import solve_each
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """A batch of functions of one linear predictor and the ancillary parameters.

    A quantity's *value* is on a scale that has no limits. Every array is a column, with a row for
    each question.
    """

    @abstractmethod
    def value(self, hazard: Hazard) -> Array: ...

    @abstractmethod
    def reported(self, values: Array) -> Array:
        """Return these values as the user reads them."""

    def miss(self, values: Array, hazard: Hazard) -> Array:
        """Return a smooth measure of how far these values lie above the hazard's own."""
        return np.asarray(values - self.value(hazard))


@dataclass(frozen=True, eq=False)
class LifeQuantity(Quantity):
    """A summary of one unit's lifetime. Its value rises with the length of life.

    Attributes
    ----------
    at : the share that fails, the age, or the horizon.
    given : the age that the unit is known to have reached.
    """

    at: Array
    given: Array

    @abstractmethod
    def oldest_age(self, hazard: Hazard) -> Array:
        """Return the age up to which the answer relies on the model."""

    def entered(self, hazard: Hazard) -> Array | float:
        """Return the cumulative hazard at the age that is given."""
        return hazard.cumulative(self.given) if self.given.any() else 0.0

    def predictor(self, values: Array, hazard: Hazard) -> Array:
        """Return the linear predictor that gives a new unit these values."""

        def excess(predictor: Array, at: Array, wanted: Array, *ancillary: Array) -> Array:
            moved = Hazard(hazard.distribution, predictor, ancillary)
            return np.asarray(replace(self, at=at, given=np.zeros(at.shape)).value(moved) - wanted)

        return solve_each(excess, hazard.predictor, self.at, values, *hazard.ancillary)


class _Point(LifeQuantity):
    """A quantity whose value says that the cumulative hazard passes through a point."""

    @abstractmethod
    def _point(self, values: Array) -> tuple[Array, Array]:
        """Return the age, and the hazard that is run up between the given age and that one."""

    def miss(self, values: Array, hazard: Hazard) -> Array:
        (ages, cumulative), own = self._point(values), hazard.distribution
        cumulative = cumulative + self.entered(hazard)
        return own.miss(own.time_scale.standardise(ages), cumulative, *hazard.working)

    def predictor(self, values: Array, hazard: Hazard) -> Array:
        (ages, cumulative), own = self._point(values), hazard.distribution
        return own.predictor_at(own.time_scale.standardise(ages), cumulative, *hazard.ancillary)


class Quantile(_Point):
    """The age by which a share has failed. Its value is the logarithm of the time until then."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(np.log(self.oldest_age(hazard) - self.given))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + np.exp(values))

    def oldest_age(self, hazard: Hazard) -> Array:
        return hazard.inverse(self.entered(hazard) - np.log1p(-self.at))

    def _point(self, values: Array) -> tuple[Array, Array]:
        return self.reported(values), -np.log1p(-self.at)


class Survival(_Point):
    """The share that outlives an age. Its value is minus the log of the cumulative hazard."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(-np.log(hazard.cumulative(self.at) - self.entered(hazard)))

    def reported(self, values: Array) -> Array:
        return np.asarray(np.exp(-np.exp(-values)))

    def oldest_age(self, hazard: Hazard) -> Array:
        return self.at

    def _point(self, values: Array) -> tuple[Array, Array]:
        return self.at, np.exp(-values)


class MeanLife(LifeQuantity):
    """The mean life, whose horizon is infinite. Its value is the log of the mean time left."""

    def value(self, hazard: Hazard) -> Array:
        own = hazard.distribution
        from_new = own.log_mean(*hazard.working)
        if not self.given.any():
            return from_new
        mean = own.mean_of_failures(self.at, *hazard.working, entered=self.entered(hazard))
        return np.where(np.isinf(from_new), from_new, np.log(mean - self.given))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + np.exp(values))

    def oldest_age(self, hazard: Hazard) -> Array:
        nine_in_ten = self.entered(hazard) + np.full(self.at.shape, np.log(10))
        return np.minimum(self.at, hazard.inverse(nine_in_ten))


class RestrictedMeanLife(MeanLife):
    """The mean age at failure or at a horizon, whichever is first.

    Its value is the logit of the share that is lived of the time up to the horizon.
    """

    def value(self, hazard: Hazard) -> Array:
        entered, reached = self.entered(hazard), hazard.cumulative(self.at)
        failing = -np.expm1(entered - reached)
        ages = hazard.distribution.mean_of_failures(reached, *hazard.working, entered=entered)
        lived_by_failures = (ages - self.given * failing) / (self.at - self.given)
        lived, lost = lived_by_failures + np.exp(entered - reached), failing - lived_by_failures
        return np.asarray(np.log(lived) - np.log(lost.clip(0)))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + (self.at - self.given) * special.expit(values))


# The kinds of `Parameter`. The distribution's own parameters are numbered on from the last.
COEFFICIENT, LOG_TIME_RATIO, FIRST_OF_DISTRIBUTION = range(3)


@dataclass(frozen=True, eq=False)
class Parameter(Quantity):
    """A coefficient, a log time ratio, or a parameter of the distribution on its link's scale.

    For the first two, the linear predictor is that covariate's term alone. A cured share may be 0,
    where its link is infinite, so it is taken as the working parameter that sets it.

    Attributes
    ----------
    kind : which of these each one is.
    origin, unit : the value is the parameter less ``origin``, over ``unit``.
    """

    kind: Array
    origin: Array
    unit: Array

    def value(self, hazard: Hazard) -> Array:
        own, predictor, ancillary = hazard.distribution, hazard.predictor, hazard.ancillary
        named = list(own.to_natural_parameters(*hazard.working))
        if own.extra is not None and own.extra.parameter and not own.extra.is_age:
            named[-1] = ancillary[-1]
        factors = own.coefficient_factor(*ancillary), own.log_time_factor(*ancillary)
        chosen = np.choose(self.kind, [*(predictor * factor for factor in factors), *named])
        return np.asarray((chosen - self.origin) / self.unit)

    def reported(self, values: Array) -> Array:
        return np.asarray(self.origin + self.unit * values)
