"""What a lifetime distribution must provide, to be fitted, checked and plotted.

`LifetimeDistribution` is a family, such as the Weibull. It is written on a standardised time u
(`LinearTime` or `LogTime`), so that no fit depends on the unit of time. `Hazard` is a family at
given parameters, as functions of time in the user's own unit. The small types before them are the
arguments and results of a family's methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from exptests._numerics.batches import dot, take_in_rows
from exptests._numerics.optimisation import solve_each
from exptests._types import Array
from exptests._work.host import cached_property

# The value of a parameter: one number, or an array with one for each sample or unit. The base class
# types its variable arguments as Any, which lets each family name its own parameters.
Floats: TypeAlias = Array | float

# The step of the numerical derivatives. The working parameters are of the order of 1.
_DIFFERENCE_STEP = 1e-4
# The cumulative hazard past which too few units survive to add to a mean.
_MAX_CUMULATIVE_HAZARD = 100.0
# The double-exponential rule for a mean. Its nodes x lie 1/8 apart, and each maps to a fraction of
# the range by the odds exp(-2 sinh x). The weights are the spacing times the slope of 2 sinh x.
_QUADRATURE_NODES = np.linspace(-3, 3, 49)
_QUADRATURE_ODDS = np.exp(-2 * np.sinh(_QUADRATURE_NODES))
_QUADRATURE_WEIGHTS = np.cosh(_QUADRATURE_NODES) / 4


@dataclass(frozen=True)
class LinearTime:
    """Time in a unit that suits the data: u = (t - origin) / unit."""

    unit: float = 1.0
    origin: float = 0.0

    def adapted_to(self, times: Array, failures: Array) -> "LinearTime":
        """Return the scale whose unit is the mean time of the failures."""
        return LinearTime(float(np.average(times, weights=failures)))

    def standardise(self, times: Array) -> Array:
        return (times - self.origin if self.origin else times) / self.unit

    def to_times(self, u: Array) -> Array:
        return u * self.unit + self.origin if self.origin else u * self.unit

    def log_jacobian(self, times: Array) -> Array:
        """Return log du/dt, which turns a density of u into a density of time."""
        return np.full(times.shape, -math.log(self.unit))


@dataclass(frozen=True)
class LogTime:
    """Standardised log time: u = (log t - centre) / spread."""

    centre: float = 0.0
    spread: float = 1.0

    def adapted_to(self, times: Array, failures: Array) -> "LogTime":
        """Return the scale on which these times have mean 0 and standard deviation 1."""
        logs = np.log(times)
        return LogTime(float(logs.mean()), float(logs.std()) or 1.0)

    def standardise(self, times: Array) -> Array:
        u = np.log(times)
        u -= self.centre
        u /= self.spread
        return np.asarray(u)

    def to_times(self, u: Array) -> Array:
        return np.asarray(np.exp(self.centre + self.spread * u))

    def log_jacobian(self, times: Array) -> Array:
        """Return log du/dt, which turns a density of u into a density of time."""
        return np.asarray(-np.log(times) - math.log(self.spread))


TimeScale = LinearTime | LogTime


class Link(NamedTuple):
    """A map from a parameter's range to the real line, on which its Wald interval is made.

    Attributes
    ----------
    inverse_slope : the derivative of the inverse, at a value on the real line.
    """

    function: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    inverse_slope: Callable[[Any], Array]


def _logistic_density(x: Any) -> Array:
    return np.asarray(special.expit(x) * special.expit(-x))


IDENTITY = Link(np.positive, np.positive, np.ones_like)
LOG = Link(np.log, np.exp, np.exp)
LOGIT = Link(special.logit, special.expit, _logistic_density)


class Derivatives(NamedTuple):
    """Each observation's log-likelihood, with its derivatives in the working parameters.

    Attributes
    ----------
    value : the log density of u for a failure, and the log survival otherwise.
    gradient : one array for the linear predictor, and then one for each ancillary parameter.
    information : minus the second derivatives, as a lower triangle: ``[i][j]`` with j <= i.
    per_failure : a further term that is the same for every failure, in arrays of shape
        (n_samples, 1). It must not depend on the predictor. Keeping it apart saves several passes
        over the data.
    """

    value: Array
    gradient: Sequence[Array]
    information: Sequence[Sequence[Array]]
    per_failure: "Derivatives | None" = None

    def mapped(self, function: Callable[[Array], Array]) -> "Derivatives":
        """Apply a function to each array but those of ``per_failure``."""
        information = [list(map(function, row)) for row in self.information]
        gradient = list(map(function, self.gradient))
        return Derivatives(function(self.value), gradient, information, self.per_failure)

    def scores(self, failures: Array | float) -> list[Array]:
        """Return the gradient with its ``per_failure`` term, given each observation's failures."""
        if self.per_failure is None:
            return list(self.gradient)
        pairs = zip(self.gradient, self.per_failure.gradient, strict=True)
        return [individual + failures * shared for individual, shared in pairs]

    def plus(self, other: "Derivatives", factor: Floats = 1.0) -> "Derivatives":
        """Add a multiple of other derivatives. The result has no ``per_failure`` term."""

        def sums(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
            return [a + factor * b for a, b in zip(left, right, strict=True)]

        information = list(map(sums, self.information, other.information))
        value = self.value + factor * other.value
        return Derivatives(value, sums(self.gradient, other.gradient), information)

    def with_failures(self, failures: Floats) -> "Derivatives":
        """Take in the ``per_failure`` term, given each observation's failures."""
        return self if self.per_failure is None else self.plus(self.per_failure, failures)

    @property
    def symmetric_information(self) -> list[list[Array]]:
        """The information as a full matrix."""
        rows = range(len(self.information))
        return [[self.information[max(i, j)][min(i, j)] for j in rows] for i in rows]


def central_differences(function: Callable[..., Array], working: Sequence[Any]) -> Derivatives:
    """Return the value of a function of working parameters, with its numerical derivatives."""

    def moved(direction: Array) -> Array:
        pairs = zip(working, direction, strict=True)
        return function(*(parameter + _DIFFERENCE_STEP * move for parameter, move in pairs))

    def slope_and_curvature(direction: Array) -> tuple[Array, Array]:
        up, down = moved(direction), moved(-direction)
        return (up - down) / (2 * _DIFFERENCE_STEP), (2 * value - up - down) / _DIFFERENCE_STEP**2

    axes, value = np.eye(len(working)), function(*working)
    gradient, diagonal = zip(*map(slope_and_curvature, axes), strict=True)
    information = []
    for i, axis in enumerate(axes):
        # Along the sum of two axes, the curvature is I_ii + 2 I_ij + I_jj.
        along_sums = [slope_and_curvature(axis + axes[j])[1] for j in range(i)]
        mixed = [(along_sums[j] - diagonal[i] - diagonal[j]) / 2 for j in range(i)]
        information.append([*mixed, diagonal[i]])
    return Derivatives(value, list(gradient), information)


class Extra(NamedTuple):
    """A feature that makes a family non-regular: a threshold, a cured share or a second population.

    The usual large-sample theory fails for the test of whether the feature is needed.

    Attributes
    ----------
    noun, symptom : what a result calls it, and how it shows in data.
    parameter : the named parameter that is 0 in the `plain` family, if there is one. It comes
        last, and rises with the last working parameter.
    is_age : whether that parameter is an age, which rounding can move.
    """

    noun: str
    symptom: str
    parameter: str | None
    is_age: bool = False


@dataclass(frozen=True, eq=False)
class PlainFit:
    """Each sample's fit of the simpler, `plain` family, from which a family derives its `starts`.

    Attributes
    ----------
    working : the intercept and the ancillary parameters, each of shape (n_samples, 1). Those that
        the simpler family lacks have the values that `start` gives them.
    first_failure : the u by which a unit is known to have failed, shape (n_samples, 1).
    residuals, counts : the failures' Cox-Snell residuals and numbers, shape (n_samples, n_terms).
    """

    working: tuple[Any, ...]
    first_failure: Array
    residuals: Array
    counts: Array

    def failure_quantiles(self, levels: Array) -> Array:
        """Return quantiles of the failures' residuals, shape (n_samples, n_levels).

        ``levels`` has the shape (n_levels,) or (n_samples, n_levels).
        """
        residuals, cdf = self._empirical_distribution
        positions = np.column_stack([(cdf < level[..., None]).sum(axis=1) for level in levels.T])
        return np.take_along_axis(residuals, positions.clip(max=residuals.shape[1] - 1), 1)

    @cached_property
    def _empirical_distribution(self) -> tuple[Array, Array]:
        """Each sample's sorted residuals, and the share of its failures up to each."""
        order = np.argsort(np.where(self.counts > 0, self.residuals, np.inf), axis=1)
        totals = np.cumsum(np.take_along_axis(self.counts, order, 1), axis=1)
        return np.take_along_axis(self.residuals, order, 1), totals / totals[:, -1:]


class FitDiagnostics(NamedTuple):
    """The summaries of a fit by which a family judges whether the data identify its parameters.

    Attributes
    ----------
    standard_errors : the standard error of each ancillary parameter, or 0 for one that is at a
        limit.
    largest_residual : the highest cumulative hazard that any unit reached.
    """

    standard_errors: Array
    largest_residual: float


@dataclass(frozen=True)
class LifetimeDistribution(ABC):
    """A family of lifetime distributions, written on standardised time u.

    The members come in four sections, and a new family needs little beyond the first.

    1. **The mathematics**: `time_scale`, `parameters`, `cumulative_hazard`, its inverse,
       `log_hazard`, the maps to and from the named parameters, and how covariates act.
    2. **Derived quantities**, such as the mean and the derivatives. They follow numerically from
       the mathematics, and a family overrides them only with a quicker formula.
    3. **Hints for the optimiser.** Only `start` is required.
    4. **Prose for reports.** Only `name` and `meaning` are required.

    A family has two sets of parameters. The *named* or *natural* ones are those that a user sees,
    such as a shape and a scale. The *working* ones suit the optimiser, and are what the functions
    take: a unit's linear *predictor*, which raises the hazard, and then any *ancillary* parameters.
    All arguments broadcast. In a batch, an ancillary parameter that all units share has the shape
    (n_samples, 1).

    The cumulative hazard H may be bounded, so that some units never fail.
    """

    # ---- 1. The mathematics ----

    time_scale: TimeScale
    # The link of each named parameter. The ancillary ones keep their working order. If covariates
    # rescale time, the first is a shape, and a larger one means less spread.
    parameters: ClassVar[Mapping[str, Link]]
    # The named parameter on which the covariates act.
    location: ClassVar[str] = "scale"
    # Whether covariates multiply the hazard, and whether they rescale time. At least one must hold.
    proportional_hazards: ClassVar[bool] = False
    accelerated_time: ClassVar[bool] = False
    # Whether the hazard is constant.
    memoryless: ClassVar[bool] = False
    # The simpler family that this one extends, and what it adds to that, if it is not regular.
    plain: ClassVar["LifetimeDistribution | None"] = None
    extra: ClassVar[Extra | None] = None

    @abstractmethod
    def cumulative_hazard(self, u: Array, *working: Any) -> Array:
        """Return H(u), also at the u of time zero and of infinity."""

    @abstractmethod
    def inverse_cumulative_hazard(self, cumulative: Array, *working: Any) -> Array:
        """Return the u at which H has this value, or infinity if it never does."""

    @abstractmethod
    def log_hazard(self, u: Array, *working: Any) -> Array:
        """Return the logarithm of dH/du."""

    @abstractmethod
    def to_natural_parameters(self, *working: Any) -> tuple[Any, ...]:
        """Return the named parameters in the user's unit of time, each on its link's scale."""

    @abstractmethod
    def to_working_parameters(self, *natural: Any) -> tuple[Any, ...]:
        """Invert `to_natural_parameters`."""

    # ---- 2. Derived quantities ----

    @property
    def ancillary_names(self) -> list[str]:
        """The named parameters other than the location."""
        return [name for name in self.parameters if name != self.location]

    @property
    def regular(self) -> bool:
        """Whether estimates and likelihood ratios have their usual limit distributions."""
        return self.extra is None

    def loglik_derivatives(self, u: Array, events: Array, *working: Any) -> Derivatives:
        """Return each observation's log-likelihood, events × log h(u) - H(u), and its derivatives.

        ``events`` is 1 for an exact failure and 0 otherwise, and has the shape of the result.
        These are central differences. A formula in a subclass is several times faster.
        """

        def loglik(*moved: Any) -> Array:
            log_hazard = np.where(events > 0, self.log_hazard(u, *moved), 0.0)
            return np.asarray(log_hazard - self.cumulative_hazard(u, *moved))

        return central_differences(loglik, working)

    def predictor_at(self, u: Array, cumulative: Array, *ancillary: Any) -> Array:
        """Return the linear predictor at which H(u) has this value. A formula is much faster."""

        def shortfall(predictor: Array, u: Array, cumulative: Array, *ancillary: Array) -> Array:
            return np.asarray(np.log(cumulative / self.cumulative_hazard(u, predictor, *ancillary)))

        return solve_each(shortfall, 0.0, u, cumulative, *ancillary)

    def log_mean(self, *working: Any) -> Array:
        """Return the logarithm of the mean life in the user's unit of time. It may be infinite."""
        all_fail = np.isinf(self.cumulative_hazard(np.full(1, np.inf), *working))
        mean = self.partial_mean(np.full(1, _MAX_CUMULATIVE_HAZARD), *working)
        return np.where(all_fail, np.log(mean), np.inf)

    def partial_mean(self, reached: Array, *working: Any, entered: Floats = 0.0) -> Array:
        """Return the partial mean ∫ t dF(t), up to the age at which H has the value ``reached``.

        F is the distribution of the units that are alive where H has the value ``entered``. The
        integral is taken over H, by the double-exponential rule, and so suits any scale and shape.
        """
        arrays = np.broadcast_arrays(reached, entered, *working)
        end, start, *parameters = (values[..., None] for values in arrays)
        span = (end - start).clip(max=_MAX_CUMULATIVE_HAZARD)
        fraction = 1 / (1 + (1 + span) * _QUADRATURE_ODDS)
        since_entry = span * fraction
        arguments = [v.reshape(-1, v.shape[-1]) for v in (start + since_entry, *parameters)]
        ages = self.time_scale.to_times(self.inverse_cumulative_hazard(*arguments))
        weights = _QUADRATURE_WEIGHTS * since_entry * (1 - fraction) * np.exp(-since_entry)
        return dot(np.nan_to_num(ages, posinf=0.0).reshape(weights.shape), weights)

    def log_time_factor(self, *ancillary: Any) -> Any:
        """Return the change in the log lifetime for a rise of 1 in the linear predictor."""
        location = list(self.parameters).index(self.location)
        at_zero = self.to_natural_parameters(0.0, *ancillary)[location]
        at_one = self.to_natural_parameters(1.0, *ancillary)[location]
        return at_one - at_zero

    # ---- 3. Hints for the optimiser ----

    # Whether the log-likelihood is concave, on intervals too, when no unit enters late.
    concave: ClassVar[bool] = False
    # Whether a search needs several `starts`. If so, the first working parameters are those of the
    # `plain` family, and `start` gives the others the values at which the two families agree.
    has_local_maxima: ClassVar[bool] = False
    # Whether the likelihood's slope in the last working parameter may jump.
    kinked: ClassVar[bool] = False
    # Whether a refit takes so long that resampling should stop as early as it may.
    costly: ClassVar[bool] = False

    @abstractmethod
    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        """Guess the working parameters, from the numbers of failures and of all exits at each u."""

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        """Return the working parameters from which to search, if there may be several maxima.

        Each start's predictor must be linear in that of the ``plain`` fit, since the coefficients
        of any covariates are stretched by the same factor.
        """
        return [plain.working]

    def adapted_to(self, times: Array, failures: Array) -> Self:
        """Return a copy whose time scale suits these positive times and their failure counts."""
        return replace(self, time_scale=self.time_scale.adapted_to(times, failures))

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        """Return the range of each ancillary parameter, or an empty list if none is limited.

        ``first_failure`` is the u of each sample's first failure, shape (n_samples, 1).
        """
        return []

    def admits(self, first_failure: Array, *ancillary: Any) -> Array:
        """Mark the samples in which a maximum within those limits counts as a fit."""
        return np.ones(len(first_failure), bool)

    def constraint_residual(self, u: Array, cumulative: Array, *working: Any) -> Array:
        """Return a smooth measure of how far H(u) is above ``cumulative``.

        A profile likelihood holds a quantile or a survival probability by driving this to 0.
        """
        return np.asarray(np.log(self.cumulative_hazard(u, *working) / cumulative))

    # ---- 4. Prose and conventions for reports ----

    # What a result calls the family, and what it says of the parameters.
    name: ClassVar[str]
    meaning: ClassVar[str]
    # The log time ratio in terms of a reported coefficient, if covariates rescale time.
    log_time_ratio: ClassVar[str] = "coefficient"
    # The name under which a summary also shows the reciprocal of a parameter.
    reciprocals: ClassVar[Mapping[str, str]] = {}
    # Whether a probability plot can show the family as a straight line. If not, it is drawn on the
    # probability paper of any `plain` family.
    has_probability_paper: ClassVar[bool] = False
    # The likely cause, and the remedy, if no maximum is found.
    no_fit_advice: ClassVar[str | None] = None

    @property
    def constants(self) -> Mapping[str, Any]:
        """Any further values that an estimator reports, and that are not fitted."""
        return {}

    def coefficient_factor(self, *ancillary: Any) -> Any:
        """Return the ratio of a reported coefficient to its term in the linear predictor."""
        return 1.0

    @property
    def ancillary_units(self) -> Array:
        """The same ratio for a coefficient of each ancillary parameter."""
        return np.ones(len(self.parameters) - 1)

    def not_identified(self, evidence: FitDiagnostics, *ancillary: Any) -> str | None:
        """Return the reason and the remedy, if the data do not identify the parameters."""
        return None

    def note_at_limit(self, *ancillary: Any) -> str | None:
        """Return a note on what it means that the fit is at one of its `limits`, if it is."""
        return None

    def bounds_warning(self, n_failures: int, gain: float, *ancillary: Any) -> str | None:
        """Return a warning, if this fit's confidence bounds miss more often than they should.

        ``gain`` is the fit's log-likelihood less that of the `plain` family.
        """
        return None

    def why_no_intervals(self, gain: float) -> str | None:
        """Return the reason, if at this ``gain`` no parameter's interval would hold its level."""
        return None


@dataclass(frozen=True, eq=False)
class Hazard:
    """A distribution at given parameters, for each row of a design, in the user's unit of time.

    It describes one sample, or each sample of a batch.

    Attributes
    ----------
    predictor : the linear predictor, shape (n_rows,) or (n_samples, n_rows). One value may serve
        every row.
    ancillary : the other working parameters, each shaped as the predictor is. One that all rows
        share is a number, or has the shape (n_samples, 1).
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
        """The working parameters, as the distribution's functions take them."""
        return self.predictor, *self.ancillary

    def cumulative(self, times: Array) -> Array:
        """Return the cumulative hazard at these times."""
        u = self.distribution.time_scale.standardise(times)
        return self.distribution.cumulative_hazard(u, *self.working)

    def rate(self, times: Array) -> Array:
        """Return the hazard itself, in failures for each unit of time."""
        scale = self.distribution.time_scale
        log_hazard = self.distribution.log_hazard(scale.standardise(times), *self.working)
        return np.asarray(np.exp(log_hazard + scale.log_jacobian(times)))

    def inverse(self, cumulative: Array) -> Array:
        """Return the time at which the cumulative hazard has this value, or else infinity."""
        u = self.distribution.inverse_cumulative_hazard(cumulative, *self.working)
        return self.distribution.time_scale.to_times(u)

    def age_at(self, cumulative: Array) -> Array:
        """Return the `inverse` for a plot: a value that is never reached gets a finite age."""
        return self.inverse(np.minimum(cumulative, self.at_infinity.max() * (1 - 1e-9)))

    @property
    def at_infinity(self) -> Array:
        """The cumulative hazard at infinite age, which is finite if some units never fail."""
        return self.cumulative(np.full(self.predictor.shape, np.inf))

    def for_patterns(self, pattern: Array) -> Self:
        """Select these rows of the design. In a batch, each sample may have its own selection."""

        def selected(values: Any) -> Any:
            if np.ndim(values) == 0 or values.shape[-1] == 1:
                return values
            if values.ndim == 1 or pattern.ndim == 1:
                return values[..., pattern]
            return take_in_rows(values, pattern)

        ancillary = tuple(map(selected, self.ancillary))
        return replace(self, predictor=selected(self.predictor), ancillary=ancillary)

    def for_samples(self, samples: slice) -> Self:
        """Select some samples of a batch."""
        ancillary = tuple(values[samples] for values in self.ancillary)
        return replace(self, predictor=self.predictor[samples], ancillary=ancillary)

    def first_sample(self) -> Self:
        """Select the first sample of a batch, and drop the batch's axis."""
        rows = (values[0] for values in self.ancillary)
        ancillary = tuple(row if row.size > 1 else float(row[0]) for row in rows)
        return replace(self, predictor=self.predictor[0], ancillary=ancillary)
