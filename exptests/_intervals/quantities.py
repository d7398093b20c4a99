"""What can be asked of a model: a quantile, a survival probability, a mean life or a parameter.

Quantities as functions of a model's working parameters.

What a model answers.

The arguments of a question to a model, read and checked.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.columns import read_durations
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._distributions.base import Hazard, LifetimeDistribution
from exptests._messages import Messages
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import second_derivatives, solve_each
from exptests._parameter_checks import check_choice, check_number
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


class Answers(NamedTuple):
    """The estimate, the lower bound and the upper bound of each question, shape (n_questions, 3).

    ``methods`` names the methods that gave the bounds.
    """

    values: Array
    methods: tuple[str, ...]
    messages: Messages


def age_in_words(age: float, model: FittedModel) -> str:
    return f"{age:,.6g}" + (f" {model.record.unit}s" if model.record.unit else "")


WALD, LIKELIHOOD, BOOTSTRAP = "wald", "likelihood", "bootstrap"
_SIDES = {"two-sided": (1.0, -1.0), "lower": (1.0,), "upper": (-1.0,)}


@dataclass(frozen=True)
class Confidence:
    """Which bounds are wanted, and by which method."""

    level: float = 0.95
    bound: str = "two-sided"
    method: str = "auto"

    def __post_init__(self) -> None:
        check_number("level", self.level, below=1)
        check_choice("bound", self.bound, _SIDES)
        check_choice("method", self.method, ("auto", WALD, LIKELIHOOD, BOOTSTRAP))

    @property
    def sides(self) -> Array:
        """1 for a lower bound, and -1 for an upper one."""
        return np.array(_SIDES[self.bound])

    @property
    def tail(self) -> float:
        """The chance that each bound may miss."""
        return (1 - float(self.level)) / self.sides.size

    @property
    def critical(self) -> float:
        """The number of standard errors that a normal estimate would need."""
        return float(-special.ndtri(self.tail))

    @property
    def columns(self) -> Array:
        """The place of each wanted bound in a row of estimate, lower bound and upper bound."""
        return np.where(self.sides > 0, 1, 2)


def _listed(values: Any, name: str) -> Array:
    """Return one value or several as a flat array, in which each keeps its type."""
    column = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    if column.size == 0 or (column.ndim > 1 and column.size > len(column)):
        raise ValueError(
            f"{name} is {'a table' if column.size else 'empty'}: give one number, or a list of "
            "them. Any covariates come second, as X."
        )
    return column.ravel()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def read_shares(failed: Any) -> Array:
    for share in (column := _listed(failed, "failed")).tolist():
        if not (_is_number(share) and 0 < share < 1):
            raise ValueError(
                f"failed={share!r} is not a share: give the share that fails, between 0 and 1, as "
                "in quantile(0.1) for the B10 life."
            )
    return column.astype(np.float64)


def read_ages(values: Any, name: str, record: Record) -> Array:
    """Read ages in the unit of the record. If that was made from timedeltas, numbers are days."""
    column = _listed(values, name)
    spans = [isinstance(age, timedelta | np.timedelta64) for age in column]
    for age, is_span in zip(column, spans, strict=True):
        days = pd.Timedelta(age) / pd.Timedelta(days=1) if is_span else age
        if not (_is_number(days) and 0 <= days < np.inf) or is_span != spans[0]:
            raise ValueError(
                f"{name}={age} is not an age: give finite numbers from 0, or timedeltas, but "
                "not both."
            )
    ages, unit = read_durations(column, name)
    if unit is not None and record.unit is None:
        raise ValueError(
            f"{name} holds timedeltas, but the model was fitted to plain numbers, whose unit is "
            "not known: give numbers in that unit."
        )
    return ages


def read_age(value: Any, name: str, record: Record) -> float:
    if (ages := read_ages(value, name, record)).size > 1 or ages[0] == 0:
        raise ValueError(f"{name}={value!r} is not valid: give one age, above 0.")
    return float(ages[0])


def read_given(values: Any, n_units: int | None, record: Record) -> Array:
    """Read the age that each unit has reached. With no covariates, each age makes a unit."""
    ages = np.zeros(1) if values is None else read_ages(values, "given", record)
    if n_units is not None and ages.size not in (1, n_units):
        raise ValueError(
            f"given has {ages.size:,} ages, and X has {n_units:,} rows: give one age, or one for "
            "each row."
        )
    return ages if n_units is None else np.resize(ages, n_units)
