"""The base classes of the tests, and the small functions that several families of them share.

Every test is a `GoFTest`. A `DirectionalTest` also takes a one-sided alternative, and a `TunedTest`
has a parameter that the data may choose.
"""

import inspect
import math
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from exptests._base_estimator import is_builtin, named_outcome
from exptests._data.arguments import table_may_come_first
from exptests._data.censoring import CensoredBatch, Prepared
from exptests._parameter_checks import check_choice, check_number
from exptests._pvalues.plan import break_ties, choose_transform
from exptests._pvalues.problem import build_problem, observe
from exptests._pvalues.statistic import (
    DEFAULTS,
    Settings,
    Statistic,
    Traits,
    check_settings,
    unscaled,
)
from exptests._resampling.null_distributions import SIDES, Distribution, Side, minus_log_pvalues
from exptests._statistics.procedure import Procedure
from exptests._types import Array
from exptests._work.host import entry_point, lock_released


class GoFTest(Procedure):
    """Base of every test of exponentiality: a scikit-learn estimator.

    A new test sets `tail` and `min_samples`, and writes `batch_statistic`. It gets censoring,
    rounding, calibration, residual diagnostics, suites and power studies from this class.

    Parameters
    ----------
    method : {"auto", "bootstrap", "exact", "asymptotic"}, default "auto"
        ``"auto"`` takes an exact distribution if the test has one, a limit distribution past 10,000
        events if it has one, and simulates otherwise.
    rate : float, optional
        A known failure rate, 1 / MTBF, to test as well as the shape: 1 for time-rescaled gaps.
        With timedeltas it is for a day. `HazardShapeTest`, `OmnibusTest` and the distances from
        the distribution function take it; a statistic that ignores scale refuses it.
    censoring : {"auto", "total-time", "kaplan-meier", "kaplan-meier-plain", "ipcw"}
        ``"auto"`` is ``"total-time"``, which serves every test and any censoring. The others are
        the published forms of the tests that have one.
    resolution : "auto", float, timedelta or None, default "auto"
        The step that the times were rounded to. ``"auto"`` finds it in the failure times, and
        allows for it if it matters. None takes the times as exact, as a paper or a peer does.
    rounding : {"auto", "up", "nearest", "down", "timestamps"}, default "auto"
        How they were rounded. ``"timestamps"`` is for the gaps between rounded timestamps.
        ``"auto"`` allows for each way that fits the data: the p-value is their largest, the
        estimate is the likeliest one's, and an interval spans theirs.
    censored_times : {"auto", "exact", "rounded"}, default "auto"
        Whether a survivor was seen working at its time, or left somewhere in that step; and
        likewise for entry. ``"auto"`` allows for both. A time that is off the grid is exact.
    null_sampler : NullSampler, optional
        What data look like under the null. None picks the right one.
    bootstrapper : Bootstrapper, optional
        How a simulation becomes a p-value. By default it has 9,999 draws. Costly ones, as of
        grouped times or of a model's residuals, stop at 1,999, or sooner if the p-value is plainly
        over 0.05. One that you give is always obeyed.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same result, to rounding error, for any ``n_jobs`` and any order
        of the data.

    Attributes
    ----------
    result_ : GoFResult
        Set by `fit`.
    tail : {"upper", "lower", "both", "absolute"}
        Which values reject: large, small, equal tails, or a large absolute value.
    min_samples : int
        The fewest failures that the statistic needs.

    Examples
    --------
    >>> class LargestValueTest(GoFTest):
    ...     tail = "both"
    ...
    ...     def batch_statistic(self, y):
    ...         return y[:, -1]
    >>> LargestValueTest(random_state=0).fit([9, 10, 11, 12, 14, 15]).result_.reject()
    True
    """

    tail: ClassVar[Side] = "upper"
    min_samples: ClassVar[int] = 2

    @abstractmethod
    def batch_statistic(self, y: Array) -> Array:
        """The statistic of each row of ``y``, NaN where it is undefined.

        Each row is a complete sample, sorted and divided by its mean. ``y`` is read-only.
        """

    @entry_point
    @table_may_come_first
    def statistic(
        self,
        times: Any,
        events: Any = None,
        *,
        entry: Any = None,
        counts: Any = None,
        upper: Any = None,
    ) -> float:
        """The bare statistic, with no p-value. The arguments are those of `fit`.

        Rounded times are taken in their likeliest reading.
        """
        statistic, settings = self._describe()
        outcome = named_outcome(times, events, entry, counts, upper)
        problem = break_ties(statistic, build_problem(outcome, settings, statistic), settings)
        return observe(statistic, problem, choose_transform(statistic, problem, settings)).values[0]

    def _traits(self) -> Traits:
        """Check the test's own parameters, and return what is known of its statistic."""
        return Traits()

    def _describe(self) -> tuple[Statistic, Settings]:
        name = type(self).__name__
        check_choice(f"{name}.tail", self.tail, SIDES)
        traits = self._traits()
        overrides_statistic = not self.batch_statistic.__module__.startswith("exptests.")
        if self.method == "auto" and overrides_statistic:
            # The distributions that a user's subclass inherits are those of another statistic.
            traits = replace(traits, exact=None, limit=None, scaling=None)
        if not is_builtin(self):
            traits = replace(traits, general=False)
        statistic = Statistic(
            name=name,
            label=_label(self),
            evaluate=self._evaluate,
            identity=_identity(self),
            traits=traits,
            side=self.tail,
            alternative=getattr(self, "alternative", "two-sided"),
            min_samples=self.min_samples,
        )
        settings = Settings(**{setting: getattr(self, setting) for setting in DEFAULTS})
        check_settings(settings, statistic)
        return statistic, settings

    def _evaluate(self, prepared: Prepared) -> Array:
        """Return the statistic of each complete or censored sample, NaN where it is undefined."""
        if isinstance(prepared, CensoredBatch):
            form = self._traits().censored
            assert form is not None
            has_enough_failures = prepared.events.sum(axis=1) >= self.min_samples
            return np.where(has_enough_failures, form.statistic(prepared), np.nan)
        y = prepared.view()
        y.flags.writeable = False
        with lock_released():
            values = np.asarray(self.batch_statistic(y), dtype=np.float64)
        if values.shape != y.shape[:1]:
            raise ValueError(
                f"{type(self).__name__}.batch_statistic returned shape {values.shape}: "
                f"return one value for each row of y, shape {y.shape[:1]}."
            )
        # A failed refit is a row of NaN. This passes that on, where a statistic that only counts
        # comparisons would return a number.
        return np.asarray(values + 0.0 * y[:, -1])


def own_parameters(test: GoFTest) -> dict[str, Any]:
    """Return the parameters that the test has beyond the `Settings` of every test."""
    return {name: getattr(test, name) for name in _own_parameter_names(type(test))}


@cache
def _own_parameter_names(kind: type[GoFTest]) -> list[str]:
    return sorted(inspect.signature(kind).parameters.keys() - DEFAULTS.keys())


def _label(test: GoFTest) -> str:
    """Return the test's name, with those of its own parameters that are not at their default."""
    defaults = {field.name: repr(field.default) for field in fields(test)}
    changed = [
        f"{name}={value!r}"
        for name, value in own_parameters(test).items()
        if repr(value) != defaults.get(name)
    ]
    name = type(test).__name__
    return f"{name}({', '.join(changed)})" if changed else name


def _identity(test: GoFTest) -> Hashable:
    """Return the key under which the test's null draws are cached.

    A user's subclass has none, since its statistic may depend on more than its parameters.
    """
    if not is_builtin(test):
        return None
    parameters = ((name, type(value), value) for name, value in own_parameters(test).items())
    return type(test), *parameters, test.rate is None


@dataclass(kw_only=True, eq=False, repr=False)
class DirectionalTest(GoFTest):
    """A test whose statistic moves one way under a rising hazard, and the other under a falling."""

    alternative: str = "two-sided"

    tail: ClassVar[Side] = "both"

    def _describe(self) -> tuple[Statistic, Settings]:
        check_choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing"))
        return super()._describe()


# The values among which the data choose a tuning parameter.
TUNING_GRID = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(eq=False, repr=False)
class TunedTest(GoFTest):
    """A test with a tuning parameter ``a``, which the data may choose.

    With ``a="auto"``, the statistic is the largest nominal -log p over `TUNING_GRID`. The choice is
    thus part of the statistic, and is made again in every null resample.
    """

    a: float | str = 1.0

    @abstractmethod
    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        """Return each row's statistic at ``a``. The observations' ``weights`` sum to at most 1."""

    def batch_statistic(self, y: Array) -> Array:
        return self._tuned_statistic(y)

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        if self.a != "auto":
            return {}
        return {"a": TUNING_GRID[self._minus_log_pvalues_on_grid(prepared)[0].argmax()]}

    def _tuned_statistic(self, prepared: Prepared) -> Array:
        """Return the statistic of complete or of censored samples, at the given or the best a."""
        if self.a == "auto":
            return np.asarray(self._minus_log_pvalues_on_grid(prepared).max(axis=1))
        return self._statistic_at(*_values_and_masses(prepared), float(self.a))

    def _statistics_on_grid(self, prepared: Prepared) -> Array:
        return np.column_stack(
            [self._statistic_at(*_values_and_masses(prepared), a) for a in TUNING_GRID]
        )

    def _minus_log_pvalues_on_grid(self, prepared: Prepared) -> Array:
        """Return the nominal -log p at each value of ``a``, shape (n_samples, n_values)."""
        y, _ = _values_and_masses(prepared)
        identity = type(self), repr(own_parameters(self))
        return minus_log_pvalues(
            self._statistics_on_grid(prepared), self._statistics_on_grid, y.shape[1], identity
        )

    def _traits(self) -> Traits:
        if not isinstance(self.a, str):
            check_number("a", self.a, above=1e-6, below=1e3)
        elif self.a != "auto":
            raise ValueError(f"a={self.a!r} is not valid: give a positive number or 'auto'.")
        return Traits(scaling=unscaled, details=self._details)


def _values_and_masses(prepared: Prepared) -> tuple[Array, Array | float]:
    """Return the scaled times and their masses: the Kaplan-Meier jumps, or 1/n if complete."""
    if isinstance(prepared, CensoredBatch):
        return prepared.y, prepared.weights
    return prepared, 1.0 / prepared.shape[1]


def normal(mean: float, variance: float) -> Distribution:
    distribution: Distribution = stats.norm(mean, math.sqrt(variance))
    return distribution


def survival(y: Array) -> Array:
    """Return exp(-y), in a new array. It is twice as fast as ``expm1``."""
    values = np.negative(y)
    return np.asarray(np.exp(values, out=values))


def midpoint_distances(y: Array) -> Array:
    """Return (i - 1/2)/n - z_i: the middle of each empirical step, less the fitted z."""
    n = y.shape[1]
    differences = survival(y)
    differences -= (np.arange(n - 0.5, 0.0, -1.0) / n).astype(y.dtype)
    return differences


def plotting_positions(n: int) -> Array:
    """Return the exponential quantiles at i / (n + 1)."""
    return np.asarray(-np.log1p(-np.arange(1, n + 1) / (n + 1)))


def undefined_if_constant(values: Array, y: Array) -> Array:
    """Return the values, with NaN for each row of ``y`` that is constant.

    Rounding would otherwise turn a division by zero into a huge number.
    """
    return np.where(y[:, 0] == y[:, -1], np.nan, values)
