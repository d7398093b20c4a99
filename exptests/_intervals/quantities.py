"""The quantities that are estimated from a fitted model, and what the user may ask about them.

A `Quantity` is a quantile, a survival probability, a mean life or a parameter, as a function of one
unit's hazard. `Estimands` joins it to the units' covariates, which makes it a function ψ = g(θ) of
the model's working parameters, with a point estimate and a standard error. `Confidence` says which
bounds are wanted, and `Intervals` holds them. The ``read_`` functions check the user's arguments.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from numbers import Real
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.columns import read_durations
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._distributions.base import Hazard, LifetimeDistribution
from exptests._messages import Messages
from exptests._models.fitted_model import FittedModel
from exptests._models.maximum_likelihood import UNBOUNDED_VARIANCE
from exptests._models.parametric.likelihood import parameter_designs, with_intercept
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._numerics.batches import dot
from exptests._numerics.optimisation import second_derivatives, solve_each
from exptests._parameter_checks import check_choice, check_number
from exptests._types import Array
from exptests._work.host import cached_property

# The methods for a bound.
WALD, LIKELIHOOD, BOOTSTRAP = "wald", "likelihood", "bootstrap"
# Two more are only chosen by default. The second is for a quantity that the user has fixed.
CHI_SQUARE, KNOWN = "chi-square", "known"
# The method of a forecast, and of the answers of competing causes.
DRAWS = "likelihood-weighted draws"
# The codes of a `Parameter`. The distribution's parameters are numbered on from the last code.
COEFFICIENT, LOG_TIME_RATIO, FIRST_OF_DISTRIBUTION = range(3)

_SIDES = {"two-sided": (1.0, -1.0), "lower": (1.0,), "upper": (-1.0,)}
# The step in ψ of the forward difference for a constraint's derivative.
_DIFFERENCE_STEP = 1e-6
# A ψ that moves less than this, as a diverging parameter moves by 1, has reached its limit.
_MAX_CHANGE_AT_LIMIT = 1e-3


@dataclass(frozen=True, eq=False)
class Quantity(ABC):
    """A batch of functions of one linear predictor and the ancillary parameters.

    A quantity's *value* ψ is on a scale that spans the real line, such as the logarithm of a time.
    Bounds are found on that scale. Every array is a column, shape (n_estimands, 1).
    """

    @abstractmethod
    def value(self, hazard: Hazard) -> Array:
        """Return ψ under this hazard."""

    @abstractmethod
    def reported(self, values: Array) -> Array:
        """Transform values of ψ to the scale that the user reads."""

    def discrepancy(self, values: Array, hazard: Hazard) -> Array:
        """Return a smooth measure of how far ``values`` lie above ψ under this hazard."""
        return np.asarray(values - self.value(hazard))


@dataclass(frozen=True, eq=False)
class LifeQuantity(Quantity):
    """A summary of one unit's lifetime distribution. Its value rises with the length of life.

    Attributes
    ----------
    at : the share that fails for a quantile, the age for survival, or the horizon for a mean.
    given : the age that the unit is known to have reached, which is 0 for a new unit.
    """

    at: Array
    given: Array

    @abstractmethod
    def oldest_age(self, hazard: Hazard) -> Array:
        """Return the age up to which the quantity relies on the model."""

    def cumulative_at_given(self, hazard: Hazard) -> Array | float:
        """Return H(given), the cumulative hazard that the unit is known to have survived."""
        return hazard.cumulative(self.given) if self.given.any() else 0.0

    def required_predictor(self, values: Array, hazard: Hazard) -> Array:
        """Return the linear predictor that gives a new unit these values.

        The ancillary parameters stay at those of ``hazard``.
        """

        def excess(predictor: Array, at: Array, targets: Array, *ancillary: Array) -> Array:
            of_new_units = replace(self, at=at, given=np.zeros(at.shape))
            trial = Hazard(hazard.distribution, predictor, ancillary)
            return np.asarray(of_new_units.value(trial) - targets)

        return solve_each(excess, hazard.predictor, self.at, values, *hazard.ancillary)


class _PointOnCurve(LifeQuantity):
    """A quantity whose value fixes one point (t, H(t) - H(given)) of the cumulative hazard."""

    @abstractmethod
    def _point(self, values: Array) -> tuple[Array, Array]:
        """Return the age t and the rise H(t) - H(given) that these values imply."""

    def discrepancy(self, values: Array, hazard: Hazard) -> Array:
        ages, rises = self._point(values)
        distribution, cumulative = hazard.distribution, rises + self.cumulative_at_given(hazard)
        u = distribution.time_scale.standardise(ages)
        return distribution.constraint_residual(u, cumulative, *hazard.working)

    def required_predictor(self, values: Array, hazard: Hazard) -> Array:
        ages, cumulative = self._point(values)
        u = hazard.distribution.time_scale.standardise(ages)
        return hazard.distribution.predictor_at(u, cumulative, *hazard.ancillary)


class Quantile(_PointOnCurve):
    """The age t by which a share of the units has failed, with ψ = log(t - given)."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(np.log(self.oldest_age(hazard) - self.given))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + np.exp(values))

    def oldest_age(self, hazard: Hazard) -> Array:
        return hazard.inverse(self.cumulative_at_given(hazard) - np.log1p(-self.at))

    def _point(self, values: Array) -> tuple[Array, Array]:
        return self.reported(values), -np.log1p(-self.at)


class Survival(_PointOnCurve):
    """The share S of the units that outlives an age, with ψ = -log(-log S)."""

    def value(self, hazard: Hazard) -> Array:
        return np.asarray(-np.log(hazard.cumulative(self.at) - self.cumulative_at_given(hazard)))

    def reported(self, values: Array) -> Array:
        return np.asarray(np.exp(-np.exp(-values)))

    def oldest_age(self, hazard: Hazard) -> Array:
        return self.at

    def _point(self, values: Array) -> tuple[Array, Array]:
        return self.at, np.exp(-values)


class MeanLife(LifeQuantity):
    """The mean age at failure m, with ψ = log(m - given). Its horizon ``at`` is infinite."""

    def value(self, hazard: Hazard) -> Array:
        distribution = hazard.distribution
        log_mean_from_new = distribution.log_mean(*hazard.working)
        if not self.given.any():
            return log_mean_from_new
        at_given = self.cumulative_at_given(hazard)
        mean = distribution.partial_mean(self.at, *hazard.working, entered=at_given)
        return np.where(np.isinf(log_mean_from_new), log_mean_from_new, np.log(mean - self.given))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + np.exp(values))

    def oldest_age(self, hazard: Hazard) -> Array:
        """Return the age by which 90% have failed, or the horizon if that comes first."""
        cumulative = self.cumulative_at_given(hazard) + np.full(self.at.shape, np.log(10))
        return np.minimum(self.at, hazard.inverse(cumulative))


class RestrictedMeanLife(MeanLife):
    """The mean m of the age at failure or the horizon, whichever comes first.

    Its value is ψ = logit((m - given) / (horizon - given)), where the ratio is the share of the
    time up to the horizon that is lived.
    """

    def value(self, hazard: Hazard) -> Array:
        at_given, at_horizon = self.cumulative_at_given(hazard), hazard.cumulative(self.at)
        failing, surviving = -np.expm1(at_given - at_horizon), np.exp(at_given - at_horizon)
        # ∫ t dF(t) from the given age to the horizon.
        partial_mean = hazard.distribution.partial_mean(
            at_horizon, *hazard.working, entered=at_given
        )
        lived_by_failures = (partial_mean - self.given * failing) / (self.at - self.given)
        lived, lost = lived_by_failures + surviving, failing - lived_by_failures
        return np.asarray(np.log(lived) - np.log(lost.clip(0)))

    def reported(self, values: Array) -> Array:
        return np.asarray(self.given + (self.at - self.given) * special.expit(values))


@dataclass(frozen=True, eq=False)
class Parameter(Quantity):
    """A coefficient, a log time ratio, or a parameter of the distribution on its link's scale.

    For the first two, the linear predictor is that covariate's term alone. A cured share may be 0,
    where its link is infinite, so it is represented by the working parameter that sets it.

    Attributes
    ----------
    code : `COEFFICIENT`, `LOG_TIME_RATIO`, or `FIRST_OF_DISTRIBUTION` plus the parameter's position
        among the distribution's.
    origin, scale : the value is ψ = (parameter - origin) / scale.
    """

    code: Array
    origin: Array
    scale: Array

    @property
    def of_covariate(self) -> Array:
        """Mark the coefficients and time ratios, as against the distribution's own parameters."""
        return self.code[:, 0] < FIRST_OF_DISTRIBUTION

    def value(self, hazard: Hazard) -> Array:
        distribution, ancillary = hazard.distribution, hazard.ancillary
        of_distribution = list(distribution.to_natural_parameters(*hazard.working))
        extra = distribution.extra
        if extra is not None and extra.parameter and not extra.is_age:
            of_distribution[-1] = ancillary[-1]
        coefficient = hazard.predictor * distribution.coefficient_factor(*ancillary)
        log_time_ratio = hazard.predictor * distribution.log_time_factor(*ancillary)
        parameter = np.choose(self.code, [coefficient, log_time_ratio, *of_distribution])
        return np.asarray((parameter - self.origin) / self.scale)

    def reported(self, values: Array) -> Array:
        return np.asarray(self.origin + self.scale * values)


@dataclass(frozen=True, eq=False)
class Estimands:
    """A batch of estimands: quantities as functions ψ = g(θ) of a model's working parameters.

    The methods take ``theta`` of shape (n_estimands, n_parameters), and ``values`` of ψ of shape
    (n_estimands,). Two of them write g(θ) = ψ as a constraint c(θ; ψ) = 0: `predictor_excess`
    where that is `solvable_for_intercept`, and `discrepancy` anywhere.

    Attributes
    ----------
    design : the row that makes each estimand's linear predictor, shape (n_estimands, n_linear). A
        unit's row is 1, for the intercept, and then its standardised covariates.
    acts_on : the working parameter that each covariate moves, if not always the predictor.
    versus : for a contrast, the rows of the units with which those are compared.
    has_free_intercept : False if the user has fixed the scale.
    """

    quantity: Quantity
    distribution: LifetimeDistribution
    design: Array
    acts_on: Array | None = None
    versus: Array | None = None
    has_free_intercept: bool = True

    @classmethod
    def of_units(
        cls, quantity: Quantity, model: ParametricModel, units: Array, versus: Array | None = None
    ) -> Self:
        """Pair each row of the quantity with the covariates in that row of ``units``."""

        def design(covariates: Array) -> Array:
            return with_intercept(model.likelihood.covariates.standardise(covariates))

        of_versus = None if versus is None else design(versus)
        return cls(
            quantity,
            model.distribution,
            design(units),
            model.likelihood.acts_on,
            of_versus,
            model.has_free_intercept,
        )

    def __len__(self) -> int:
        return len(self.design)

    def select(self, rows: Array) -> Self:
        versus = None if self.versus is None else self.versus[rows]
        quantity = take(self.quantity, rows)
        return replace(self, quantity=quantity, design=self.design[rows], versus=versus)

    @property
    def n_linear(self) -> int:
        """The number of parameters in the linear predictor, which come first in θ."""
        return int(self.design.shape[1])

    @property
    def solvable_for_intercept(self) -> bool:
        """Whether the intercept alone can give each estimand any value.

        It has no effect on a plateau, on a threshold or on a shape, and only a limited one on the
        future of a unit that has reached some age.
        """
        of_new_units = isinstance(self.quantity, LifeQuantity) and not self.quantity.given.any()
        return of_new_units and self.distribution.regular and self.has_free_intercept

    @property
    def _designs(self) -> list[Array]:
        return [self.design] if self.versus is None else [self.design, self.versus]

    @cached_property
    def loadings(self) -> Array:
        """The map from θ to each estimand's *inputs*, shape (n_estimands, n_inputs, n_theta).

        The inputs are its unit's working parameters, followed by those of any second unit.
        """
        n_working, by_unit = len(self.distribution.parameters), []
        for design in self._designs:
            moved, factors = parameter_designs(design, self.acts_on, n_working)
            by_unit.append(factors[:, None] * (moved == np.arange(n_working)[:, None]))
        return np.hstack(by_unit)

    def inputs(self, theta: Array) -> Array:
        """Return each estimand's inputs under its row of ``theta``."""
        return dot(self.loadings, theta[:, None])

    def hazard_at(self, inputs: Array) -> Hazard:
        """Return the hazard that has these rows of inputs, with a column for each unit."""
        by_unit = inputs.reshape(len(inputs), len(self._designs), len(self.distribution.parameters))
        predictor, *ancillary = np.moveaxis(by_unit, -1, 0)
        return Hazard(self.distribution, predictor, tuple(ancillary))

    def hazard(self, theta: Array) -> Hazard:
        """Return the hazard of each estimand's unit, under its row of ``theta``."""
        return self.hazard_at(self.inputs(theta))

    def input_variances(self, covariance: Array) -> Array:
        """Return the variance of each input, given the covariance of θ."""
        return dot(self.loadings @ covariance, self.loadings)

    def values(self, theta: Array) -> Array:
        """Return g(θ)."""
        return self.quantity.value(self.hazard(theta))[:, 0]

    def constraint_derivatives(self, values: Array, theta: Array) -> tuple[Array, Array]:
        """Return the gradient ∇c of the constraint in θ, and its derivative ∂c/∂ψ.

        By implicit differentiation, the gradient of the estimand itself is -∇c / (∂c/∂ψ).
        """
        constraint = self.predictor_excess if self.solvable_for_intercept else self.discrepancy
        at_values, gradient, _ = constraint(values, theta)
        at_next_values = constraint(values + _DIFFERENCE_STEP, theta)[0]
        return gradient, (at_next_values - at_values) / _DIFFERENCE_STEP

    def discrepancy(self, values: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the constraint c = `Quantity.discrepancy`, with its gradient and Hessian in θ."""

        def discrepancy_at(points: Array) -> Array:
            rows = np.repeat(np.arange(len(self)), points.shape[1])
            hazard = self.hazard_at(points.reshape(rows.size, -1))
            discrepancies = take(self.quantity, rows).discrepancy(values[rows, None], hazard)
            return discrepancies.reshape(len(self), -1)

        discrepancy, gradient, hessian = second_derivatives(discrepancy_at, self.inputs(theta))
        transposed = self.loadings.swapaxes(1, 2)
        return discrepancy, dot(transposed, gradient[:, None]), transposed @ hessian @ self.loadings

    def predictor_excess(self, values: Array, theta: Array) -> tuple[Array, Array, Array]:
        """Return the constraint c = η - η*, its gradient in θ, and the Hessian of η*.

        Here η is the linear predictor, and η* the one that would give the estimand its value. The
        Hessian is in the ancillary parameters, the only ones on which η* depends.
        """
        (predictor, ancillary), quantity = np.hsplit(self.inputs(theta), [1]), self.quantity
        assert isinstance(quantity, LifeQuantity)

        def required_at(points: Array) -> Array:
            rows = np.repeat(np.arange(len(self)), points.shape[1])
            moved = tuple(points.reshape(rows.size, points.shape[2]).T[..., None])
            hazard = Hazard(self.distribution, predictor[rows], moved)
            required = take(quantity, rows).required_predictor(values[rows, None], hazard)
            return required.reshape(points.shape[:2])

        required, gradient, hessian = second_derivatives(required_at, ancillary)
        in_inputs = np.column_stack([np.ones(len(self)), -gradient])
        gradient = dot(self.loadings.swapaxes(1, 2), in_inputs[:, None])
        return predictor[:, 0] - required, gradient, hessian


def repeated_estimate(model: FittedModel, estimands: Estimands) -> Array:
    """Return the estimate of θ once for each estimand, shape (n_estimands, n_parameters)."""
    return np.tile(model.estimate.theta, (len(estimands), 1))


def point_estimates(model: FittedModel, estimands: Estimands) -> Array:
    """Return each estimate of ψ. It is infinite if it moves with a coefficient that is infinite."""
    inputs = estimands.inputs(repeated_estimate(model, estimands))
    values = estimands.quantity.value(estimands.hazard_at(inputs))[:, 0]
    if not model.estimate.unbounded:
        return values
    # One more step of the inputs towards their limits shows whether ψ has a limit itself.
    moved = inputs + _steps_towards_limits(model, estimands)
    change = estimands.quantity.value(estimands.hazard_at(moved))[:, 0] - values
    keeps_moving = np.abs(change) > _MAX_CHANGE_AT_LIMIT
    return np.where(keeps_moving & np.isfinite(values), np.inf * change, values)


def _steps_towards_limits(model: FittedModel, estimands: Estimands) -> Array:
    """Return 1 or -1 for each input that grows or falls without end, and 0 for the others."""
    covariance, loadings = model.estimate.inverse_information, estimands.loadings
    if not model.record.n_failures:
        return np.asarray(-loadings[..., 0])
    # A unit that lies many ranges outside the data has a large variance in any case.
    first_column = estimands.n_linear - model.columns.size
    covariates = loadings[..., first_column : estimands.n_linear]
    ranges_away = np.abs(covariates / np.ptp(model.x, axis=0)).max(axis=-1)
    diverges = estimands.input_variances(covariance) > UNBOUNDED_VARIANCE * ranges_away.clip(1) ** 2
    # The direction in which the coefficients diverge dominates their covariance.
    directions = np.sign(loadings @ covariance @ model.estimate.theta)
    return np.asarray(directions * (diverges & (ranges_away > 0)))


def standard_errors(model: FittedModel, estimands: Estimands) -> tuple[Array, Array]:
    """Return the delta method's standard error of each ψ, and the gradient ∇c of its constraint.

    The standard error is √(∇c' V ∇c) / (∂c/∂ψ), where V is the covariance of the estimate of θ.
    """
    theta = repeated_estimate(model, estimands)
    gradient, slope_in_value = estimands.constraint_derivatives(estimands.values(theta), theta)
    constraint_errors = np.sqrt(dot(gradient @ model.estimate.covariance, gradient))
    return constraint_errors / slope_in_value, gradient


@dataclass(frozen=True)
class Confidence:
    """The confidence level, the sides and the method of the bounds that the user asked for."""

    level: float = 0.95
    bound: str = "two-sided"
    method: str = "auto"

    def __post_init__(self) -> None:
        check_number("level", self.level, below=1)
        check_choice("bound", self.bound, _SIDES)
        check_choice("method", self.method, ("auto", WALD, LIKELIHOOD, BOOTSTRAP))

    @property
    def sides(self) -> Array:
        """The side of each bound: 1 for a lower bound, and -1 for an upper one."""
        return np.array(_SIDES[self.bound])

    @property
    def columns(self) -> Array:
        """The column of each bound in `Intervals.values`."""
        return np.where(self.sides > 0, 1, 2)

    @property
    def tail(self) -> float:
        """The probability with which each bound may miss."""
        return (1 - float(self.level)) / self.sides.size

    @property
    def critical(self) -> float:
        """The standard normal quantile that leaves `tail` above it."""
        return float(-special.ndtri(self.tail))

    @property
    def zero_failure_bound(self) -> float:
        """The upper bound on the expected number of failures, where none was seen.

        It is the Poisson mean m at which the mid-p-value of no failure, exp(-m) / 2, equals `tail`.
        """
        return float(max(-np.log(2 * self.tail), 0.0))


class Intervals(NamedTuple):
    """Estimates with their confidence bounds, on the scale that the user reads.

    Attributes
    ----------
    values : the estimate, the lower bound and the upper bound, shape (n_estimands, 3).
    methods : the distinct methods that gave the bounds.
    messages : the warnings to raise with them.
    pvalues : for contrasts, the two-sided p-value of no difference.
    """

    values: Array
    methods: tuple[str, ...]
    messages: Messages
    pvalues: Array | None = None


def spanning_readings(by_reading: Sequence[Array] | Array) -> Array:
    """Return the first reading's estimates, with bounds that span those of all the readings.

    Each reading has an estimate, its lower bound and its upper bound along the last axis.
    """
    estimates, lower, upper = np.moveaxis(np.asarray(by_reading), -1, 0)
    return np.stack([estimates[0], np.fmin.reduce(lower), np.fmax.reduce(upper)], axis=-1)


def age_in_words(age: float, model: FittedModel) -> str:
    """Format an age for a message, with the unit of time if that is known."""
    return f"{age:,.6g}" + (f" {model.record.unit}s" if model.record.unit else "")


def _as_flat_array(values: object, name: str) -> Array:
    """Return one value or several as a flat array, in which each keeps its type."""
    column = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
    if column.size == 0 or (column.ndim > 1 and column.size > len(column)):
        raise ValueError(
            f"{name} is {'a table' if column.size else 'empty'}: give one number, or a list of "
            "them. Any covariates come second, as X."
        )
    return column.ravel()


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def read_shares(failed: object) -> Array:
    """Read the shares that fail, of which quantiles are wanted."""
    column = _as_flat_array(failed, "failed")
    for share in column.tolist():
        if not (_is_number(share) and 0 < share < 1):
            raise ValueError(
                f"failed={share!r} is not a share: give the share that fails, between 0 and 1, as "
                "in quantile(0.1) for the B10 life."
            )
    return column.astype(np.float64)


def read_ages(values: object, name: str, fitted_unit: str | None) -> Array:
    """Read ages in the unit of a fit. If that was made from timedeltas, numbers are days."""
    column = _as_flat_array(values, name)
    # Of a column of numbers, only the extremes can be out of range.
    doubtful = [column.min(), column.max()] if column.dtype.kind in "iuf" else column
    are_timedeltas = [isinstance(age, timedelta | np.timedelta64) for age in doubtful]
    for age, is_timedelta in zip(doubtful, are_timedeltas, strict=True):
        days = pd.Timedelta(age) / pd.Timedelta(days=1) if is_timedelta else age
        if not (_is_number(days) and 0 <= days < np.inf) or is_timedelta != are_timedeltas[0]:
            raise ValueError(
                f"{name}={age} is not an age: give finite numbers from 0, or timedeltas, but "
                "not both."
            )
    ages, unit = read_durations(column, name)
    if unit is not None and fitted_unit is None:
        raise ValueError(
            f"{name} holds timedeltas, but the model was fitted to plain numbers, whose unit is "
            "not known: give numbers in that unit."
        )
    return ages


def read_age(value: object, name: str, fitted_unit: str | None) -> float:
    """Read a single age above 0."""
    ages = read_ages(value, name, fitted_unit)
    if ages.size > 1 or ages[0] == 0:
        raise ValueError(f"{name}={value!r} is not valid: give one age, above 0.")
    return float(ages[0])


def read_given(values: object, n_units: int | None, record: Record) -> Array:
    """Read the age that each unit has reached.

    ``n_units`` is None if the model has no covariates, and each age then makes a unit.
    """
    ages = np.zeros(1) if values is None else read_ages(values, "given", record.unit)
    if n_units is not None and ages.size not in (1, n_units):
        raise ValueError(
            f"given has {ages.size:,} ages, and X has {n_units:,} rows: give one age, or one for "
            "each row."
        )
    return ages if n_units is None else np.resize(ages, n_units)
