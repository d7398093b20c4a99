"""The standardised time u on which a distribution is written, so that no fit depends on a unit.

What a search for the maximum tells a distribution, to get its starts and its doubts.

What a lifetime distribution must provide, to be fitted, checked and plotted.

A distribution at given parameters, as functions of time in the user's own unit.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from exptests._numerics.batches import dot
from exptests._numerics.optimisation import solve_each
from exptests._types import Array


@dataclass(frozen=True)
class LinearTime:
    """Time in a unit that suits the data, such as the mean failure: u = (t - origin) / unit."""

    unit: float = 1.0
    origin: float = 0.0

    def adapted_to(self, times: Array, failures: Array) -> "LinearTime":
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
    """Log time, less its mean and over its standard deviation: u = (log t - centre) / spread."""

    centre: float = 0.0
    spread: float = 1.0

    def adapted_to(self, times: Array, failures: Array) -> "LogTime":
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


@dataclass(frozen=True, eq=False)
class PlainFit:
    """Each sample's fit with the further parameters held, so that it is the plain distribution.

    Attributes
    ----------
    working : the intercept and the ancillary parameters, each of shape (n_samples, 1).
    first_failure : the u by which a unit is known to have failed, shape (n_samples, 1).
    residuals, counts : the failures' Cox-Snell residuals and numbers, shape (n_samples, n_terms).
    """

    working: tuple[Any, ...]
    first_failure: Array
    residuals: Array
    counts: Array

    @cached_property
    def _in_order(self) -> tuple[Array, Array]:
        order = np.argsort(np.where(self.counts > 0, self.residuals, np.inf), axis=1)
        totals = np.cumsum(np.take_along_axis(self.counts, order, 1), axis=1)
        return np.take_along_axis(self.residuals, order, 1), totals / totals[:, -1:]

    def failure_quantiles(self, shares: Array) -> Array:
        """Return the failures' residuals at these quantiles, shape (n_samples, n_shares)."""
        residuals, reached = self._in_order
        places = np.column_stack([(reached < own[..., None]).sum(axis=1) for own in shares.T])
        return np.take_along_axis(residuals, places.clip(max=residuals.shape[1] - 1), 1)


class Evidence(NamedTuple):
    """What shows whether the data identify a fit's parameters.

    Attributes
    ----------
    errors : the standard error of each ancillary parameter, or 0 for one that is at a limit.
    largest_residual : the highest cumulative hazard that any unit reached.
    """

    errors: Array
    largest_residual: float


# The step of the numerical derivatives. The working parameters are of the order of 1.
_STEP = 1e-4
# A cumulative hazard past which no unit adds to a mean, and the nodes of the rule for that mean.
_ALL_FAILED = 100.0
_NODES = np.linspace(-3, 3, 49)
_ODDS, _WIDTHS = np.exp(-2 * np.sinh(_NODES)), np.cosh(_NODES) / 4


class Link(NamedTuple):
    """A map from a parameter's range to the real line, on which its Wald interval is made."""

    function: Callable[[Any], Array]
    inverse: Callable[[Any], Array]
    # The derivative of the inverse, at a value on the real line.
    inverse_slope: Callable[[Any], Array]


IDENTITY, LOG = Link(np.positive, np.positive, np.ones_like), Link(np.log, np.exp, np.exp)
LOGIT = Link(special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x))


class Extra(NamedTuple):
    """What a distribution adds to the plain one, if the usual large-sample theory fails for it.

    Attributes
    ----------
    noun, symptom : what a result calls it, and how it shows in data.
    parameter : the named parameter that is 0 in the plain distribution, if there is one. It comes
        last, and rises with the last working parameter.
    is_age : whether that parameter is an age, which rounding can move.
    """

    noun: str
    symptom: str
    parameter: str | None
    is_age: bool = False


class Derivatives(NamedTuple):
    """Each observation's log-likelihood, with its derivatives in the working parameters.

    Attributes
    ----------
    value : the log density of u for a failure, and the log survival otherwise.
    gradient : one array for the linear predictor, and then one for each ancillary parameter.
    information : minus the second derivatives, as a lower triangle: ``[i][j]`` with j <= i.
    per_failure : a further term that all failures share, in arrays of shape (n_samples, 1). It may
        not depend on the predictor. Keeping it apart saves several passes over the data.
    """

    value: Array
    gradient: Sequence[Array]
    information: Sequence[Sequence[Array]]
    per_failure: "Derivatives | None" = None

    def mapped(self, function: Callable[[Array], Array]) -> "Derivatives":
        """Apply a function to each array of the observations."""
        information = [list(map(function, row)) for row in self.information]
        gradient = list(map(function, self.gradient))
        return Derivatives(function(self.value), gradient, information, self.per_failure)

    def scores(self, failures: Array | float) -> list[Array]:
        """Return the whole gradient, where each observation stands for so many failures."""
        if self.per_failure is None:
            return list(self.gradient)
        pairs = zip(self.gradient, self.per_failure.gradient, strict=True)
        return [own + failures * shared for own, shared in pairs]


@dataclass(frozen=True)
class LifetimeDistribution(ABC):
    """A family of lifetime distributions, written on standardised time u.

    Its functions take the *working* parameters, which suit the optimiser: a unit's linear
    predictor, which raises the hazard, and then any ancillary parameters, such as a shape. All
    arguments broadcast, and in a batch each ancillary parameter has the shape (n_samples, 1).

    The cumulative hazard H may be bounded, so that some units never fail. Covariates must multiply
    the hazard, or rescale time, or both.

    Attributes
    ----------
    name, meaning : what a result calls the distribution, and what it says of the parameters.
    parameters : the link of each named parameter. The ancillary ones keep their working order. If
        covariates rescale time, the first is a shape, and a larger one means less spread.
    location : the named parameter on which the covariates act.
    log_time_ratio : how that follows from a coefficient, if covariates rescale time.
    reciprocals : the name under which a summary also shows the reciprocal of a parameter.
    concave : whether the log-likelihood is concave, on intervals too, when no unit enters late.
    has_own_paper : whether a probability plot can show it as a straight line.
    plain : the distribution that it extends, on whose paper it is drawn.
    extra : what it adds to that, if it is not a regular model.
    has_local_maxima : whether a search needs several `starts`. If so, the plain distribution has
        the first working parameters, and `start` gives the others the values that make it plain.
    kinked : whether the likelihood's slope in the last working parameter may jump.
    costly : whether a refit takes so long that resampling should stop as early as it may.
    no_fit : the likely cause, and the remedy, if no maximum is found.
    check_note : what every result must say of how far its distribution check holds.
    """

    name: ClassVar[str]
    meaning: ClassVar[str]
    parameters: ClassVar[Mapping[str, Link]]
    location: ClassVar[str] = "scale"
    log_time_ratio: ClassVar[str] = "coefficient"
    reciprocals: ClassVar[Mapping[str, str]] = {}
    proportional_hazards: ClassVar[bool] = False
    accelerated_time: ClassVar[bool] = False
    memoryless: ClassVar[bool] = False
    concave: ClassVar[bool] = False
    has_own_paper: ClassVar[bool] = False
    plain: ClassVar["LifetimeDistribution | None"] = None
    extra: ClassVar[Extra | None] = None
    has_local_maxima: ClassVar[bool] = False
    kinked: ClassVar[bool] = False
    costly: ClassVar[bool] = False
    no_fit: ClassVar[str | None] = None
    check_note: ClassVar[str | None] = None

    time_scale: TimeScale

    @property
    def regular(self) -> bool:
        """Whether estimates and likelihood ratios have their usual limit distributions."""
        return self.extra is None

    @property
    def constants(self) -> Mapping[str, Any]:
        """Any further values that an estimator reports, and that are not fitted."""
        return {}

    def adapted_to(self, times: Array, failures: Array) -> Self:
        """Return a copy whose time scale suits these positive times, with so many failures each."""
        return replace(self, time_scale=self.time_scale.adapted_to(times, failures))

    @abstractmethod
    def start(self, u: Array, failures: Array, counts: Array) -> tuple[float, ...]:
        """Guess the working parameters, from the failures and all the units that leave at u."""

    @abstractmethod
    def cumulative_hazard(self, u: Array, *working: Any) -> Array:
        """Return H(u), also at the u of time zero and of infinity."""

    @abstractmethod
    def log_hazard(self, u: Array, *working: Any) -> Array:
        """Return the logarithm of dH/du."""

    @abstractmethod
    def inverse_cumulative_hazard(self, cumulative: Array, *working: Any) -> Array:
        """Return the u at which H has this value, or infinity if it never does."""

    @abstractmethod
    def to_natural_parameters(self, *working: Any) -> tuple[Any, ...]:
        """Return the named parameters in the user's unit of time, each on its link's scale."""

    @abstractmethod
    def to_working_parameters(self, *natural: Any) -> tuple[Any, ...]:
        """Invert `to_natural_parameters`."""

    def limits(self, first_failure: Array) -> list[tuple[Any, Any]]:
        """Return the range of each ancillary parameter, given the u of each first failure."""
        return []

    def admits(self, first_failure: Array, *ancillary: Any) -> Array:
        """Mark the samples in which a maximum within those limits counts as a fit."""
        return np.ones(len(first_failure), bool)

    def starts(self, plain: PlainFit) -> list[tuple[Any, ...]]:
        """Return the working parameters of each start. Its predictor is linear in the plain one."""
        return [plain.working]

    def not_identified(self, evidence: Evidence, *ancillary: Any) -> str | None:
        """Say why the data do not identify a fit, if they do not, and what to do."""
        return None

    def at_limit(self, *ancillary: Any) -> str | None:
        """Say what it means that a fit is at one of the limits, if that needs saying."""
        return None

    def rough_bounds(self, n_failures: int, gain: float, *ancillary: Any) -> str | None:
        """Warn if bounds miss too often. ``gain`` is the log-likelihood over the plain fit's."""
        return None

    def why_no_intervals(self, gain: float) -> str | None:
        """Say why no interval of the parameters would hold its level, at such a ``gain``."""
        return None

    def miss(self, u: Array, cumulative: Array, *working: Any) -> Array:
        """Return a smooth measure of how far H(u) is above this value."""
        return np.asarray(np.log(self.cumulative_hazard(u, *working) / cumulative))

    def coefficient_factor(self, *ancillary: Any) -> Any:
        """Return the ratio of a reported coefficient to its term in the linear predictor."""
        return 1.0

    def log_time_factor(self, *ancillary: Any) -> Any:
        """Return the change in the log lifetime for a rise of 1 in the linear predictor."""
        location = list(self.parameters).index(self.location)
        before, after = (self.to_natural_parameters(v, *ancillary)[location] for v in (0.0, 1.0))
        return after - before

    def predictor_at(self, u: Array, cumulative: Array, *ancillary: Any) -> Array:
        """Return the linear predictor at which H(u) has this value. A formula is much faster."""

        def shortfall(predictor: Array, u: Array, cumulative: Array, *ancillary: Array) -> Array:
            return np.asarray(np.log(cumulative / self.cumulative_hazard(u, predictor, *ancillary)))

        return solve_each(shortfall, 0.0, u, cumulative, *ancillary)

    def log_mean(self, *working: Any) -> Array:
        """Return the logarithm of the mean life in the user's unit of time. It may be infinite."""
        bound = self.cumulative_hazard(np.full(1, np.inf), *working)
        logs = np.log(self.mean_of_failures(np.full(1, _ALL_FAILED), *working))
        return np.where(np.isinf(bound), logs, np.inf)

    def mean_of_failures(self, reached: Array, *working: Any, entered: Any = 0.0) -> Array:
        """Return ∫ t dF(t), up to the age at which H has the value ``reached``.

        F is the distribution of the units that are alive where H has the value ``entered``. The
        rule is the double-exponential one in H, and so suits any scale and any shape.
        """
        arrays = np.broadcast_arrays(reached, entered, *working)
        reached, entered, *each = (values[..., None] for values in arrays)
        reached = (reached - entered).clip(max=_ALL_FAILED)
        share = 1 / (1 + (1 + reached) * _ODDS)
        cumulative = reached * share
        flat = [values.reshape(-1, values.shape[-1]) for values in (entered + cumulative, *each)]
        ages = self.time_scale.to_times(self.inverse_cumulative_hazard(*flat))
        weights = _WIDTHS * cumulative * (1 - share) * np.exp(-cumulative)
        return dot(np.nan_to_num(ages, posinf=0.0).reshape(weights.shape), weights)

    def loglik_derivatives(self, u: Array, events: Array, *working: Any) -> Derivatives:
        """Differentiate by central differences. A formula in a subclass is several times faster.

        ``events`` is 1 for an exact failure and 0 otherwise, and has the shape of the result.
        """

        def at(moves: Array) -> Array:
            moved = [value + _STEP * move for value, move in zip(working, moves, strict=True)]
            log_hazard = np.where(events > 0, self.log_hazard(u, *moved), 0.0)
            return np.asarray(log_hazard - self.cumulative_hazard(u, *moved))

        def curvature(axis: Array) -> Array:
            return np.asarray((2 * value - at(axis) - at(-axis)) / _STEP**2)

        axes = np.eye(len(working))
        value = at(0 * axes[0])
        own = [curvature(axis) for axis in axes]
        information = [
            [*((curvature(axes[i] + axes[j]) - own[i] - own[j]) / 2 for j in range(i)), own[i]]
            for i in range(len(axes))
        ]
        return Derivatives(value, [(at(a) - at(-a)) / (2 * _STEP) for a in axes], information)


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
        u = self.distribution.time_scale.standardise(times)
        return self.distribution.cumulative_hazard(u, *self.working)

    def inverse(self, cumulative: Array) -> Array:
        """Return the time at which the cumulative hazard has this value, or else infinity."""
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
