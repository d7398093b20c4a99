"""The base class of every test."""

from abc import abstractmethod
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from exptests._calibration.observation import observe
from exptests._calibration.plan import break_ties, choose_transform
from exptests._calibration.problem import build_problem
from exptests._calibration.settings import DEFAULTS, Settings, check_settings
from exptests._calibration.statistic import Statistic, Traits
from exptests._calibration.tails import SIDES, Side
from exptests._calls import named_outcome
from exptests._data.arguments import table_may_come_first
from exptests._data.censoring_transforms import Prepared
from exptests._data.kaplan_meier import CensoredBatch
from exptests._estimator import is_builtin
from exptests._parameters import check_choice
from exptests._statistics.procedure import Procedure
from exptests._types import Array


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
        with np.errstate(all="ignore"):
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
