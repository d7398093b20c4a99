"""The base class of every test.

Tests with a tuning parameter, which the data may choose.

Small pieces that several families of tests use.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, fields, replace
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
from exptests._work.host import entry_point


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
        The same seed gives the same result, for any ``n_jobs`` and any order of the data.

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
        """A built-in test checks its own parameters here, and says what more it knows."""
        return Traits()

    def _describe(self) -> tuple[Statistic, Settings]:
        name, parameters = type(self).__name__, own_parameters(self)
        check_choice(f"{name}.tail", self.tail, SIDES)
        defaults = {field.name: repr(field.default) for field in fields(self)}
        changed = [f"{k}={v!r}" for k, v in parameters.items() if repr(v) != defaults.get(k)]
        identity = type(self), *((k, type(v), v) for k, v in parameters.items())
        traits = self._traits()
        if self.method == "auto" and not self.batch_statistic.__module__.startswith("exptests."):
            # The distributions that a subclass inherits are those of another statistic.
            traits = replace(traits, exact=None, limit=None, scaling=None)
        traits = replace(traits, general=traits.general and is_builtin(self))
        statistic = Statistic(
            name=name,
            label=name + (f"({', '.join(changed)})" if changed else ""),
            evaluate=self._evaluate,
            # A user's statistic may depend on more than its parameters.
            identity=(*identity, self.rate is None) if is_builtin(self) else None,
            traits=traits,
            side=self.tail,
            alternative=getattr(self, "alternative", "two-sided"),
            min_samples=self.min_samples,
        )
        settings = Settings(**{name: getattr(self, name) for name in DEFAULTS})
        check_settings(settings, statistic)
        return statistic, settings

    def _evaluate(self, prepared: Prepared) -> Array:
        if isinstance(prepared, CensoredBatch):
            form = self._traits().censored
            assert form is not None
            enough = prepared.events.sum(axis=1) >= self.min_samples
            return np.where(enough, form.statistic(prepared), np.nan)
        y = prepared.view()
        y.flags.writeable = False
        values = np.asarray(self.batch_statistic(y), dtype=np.float64)
        if values.shape != y.shape[:1]:
            raise ValueError(
                f"{type(self).__name__}.batch_statistic returned shape {values.shape}: "
                f"return one value for each row of y, shape {y.shape[:1]}."
            )
        # A statistic that counts would otherwise turn a failed refit into a number.
        return np.asarray(values + 0.0 * y[:, -1])


def own_parameters(test: GoFTest) -> dict[str, Any]:
    return {k: v for k, v in test.get_params(deep=False).items() if k not in DEFAULTS}


@dataclass(kw_only=True, eq=False, repr=False)
class DirectionalTest(GoFTest):
    """A test whose statistic moves one way under a rising hazard, and the other under a falling."""

    alternative: str = "two-sided"

    tail: ClassVar[Side] = "both"

    def _describe(self) -> tuple[Statistic, Settings]:
        check_choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing"))
        return super()._describe()


GRID = (0.25, 0.5, 1.0, 2.0, 4.0)


@dataclass(eq=False, repr=False)
class TunedTest(GoFTest):
    """With ``a="auto"``, the statistic is the largest -log p over `GRID`.

    The choice is thus part of the statistic, and is made again in every null resample.
    """

    a: float | str = 1.0

    @abstractmethod
    def _statistic_at(self, y: Array, weights: Array | float, a: float) -> Array:
        """Return the statistic, with each observation given a mass; 1/n in a complete sample."""

    def batch_statistic(self, y: Array) -> Array:
        return self._tuned_statistic(y)

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        return {"a": GRID[self._evidence(prepared)[0].argmax()]} if self.a == "auto" else {}

    def _tuned_statistic(self, prepared: Prepared) -> Array:
        if self.a == "auto":
            return np.asarray(self._evidence(prepared).max(axis=1))
        return self._statistic_at(*_weighted(prepared), float(self.a))

    def _over_grid(self, prepared: Prepared) -> Array:
        return np.column_stack([self._statistic_at(*_weighted(prepared), a) for a in GRID])

    def _evidence(self, prepared: Prepared) -> Array:
        n = _weighted(prepared)[0].shape[1]
        identity = type(self), repr(own_parameters(self))
        return minus_log_pvalues(self._over_grid(prepared), self._over_grid, n, identity)

    def _traits(self) -> Traits:
        if not isinstance(self.a, str):
            check_number("a", self.a, above=1e-6, below=1e3)
        elif self.a != "auto":
            raise ValueError(f"a={self.a!r} is not valid: give a positive number or 'auto'.")
        return Traits(scaling=unscaled, details=self._details)


def _weighted(prepared: Prepared) -> tuple[Array, Array | float]:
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


def midpoint_gaps(y: Array) -> Array:
    """Return (i - 1/2)/n - z_i, with z = 1 - exp(-y)."""
    n = y.shape[1]
    differences = survival(y)
    differences -= (np.arange(n - 0.5, 0.0, -1.0) / n).astype(y.dtype)
    return differences


def plotting_positions(n: int) -> Array:
    """Return the exponential quantiles at i / (n + 1)."""
    return np.asarray(-np.log1p(-np.arange(1, n + 1) / (n + 1)))


def undefined_if_constant(values: Array, y: Array) -> Array:
    """Give NaN to a constant row.

    Rounding would otherwise turn a division by zero into a huge number.
    """
    return np.where(y[:, 0] == y[:, -1], np.nan, values)
