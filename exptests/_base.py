"""The base class of every test."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from exptests._calibration import cautions
from exptests._calibration.laws import ClosedLaw, Distribution, SimulatedLaw
from exptests._calibration.problem import Problem
from exptests._calibration.samplers import ExponentialSampler
from exptests._calibration.tails import SIDES, Side, Tail
from exptests._checks import check_choice
from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.sample import Sample
from exptests._data.treatments import TOTAL_TIME, Prepared, Treatment
from exptests._estimator import is_builtin
from exptests._procedure import SHARED_DEFAULTS, Calibration, Procedure
from exptests._result import GoFResult
from exptests._types import Array

# A limit law with no closed form is simulated at this size.
_LIMIT_SAMPLE_SIZE = 2000
_LARGEST_UNSEEN_TAIL = 0.1


class GoFTest(Procedure):
    """Base of every test of exponentiality: a scikit-learn estimator.

    A new test sets `tail` and `min_samples`, and writes `batch_statistic`. It gets censoring,
    rounding, calibration, residual diagnostics, suites and power studies from this class.

    Parameters
    ----------
    method : {"auto", "bootstrap", "exact", "asymptotic"}, default "auto"
        ``"auto"`` takes an exact law if the test has one, a limit law past 10,000 events if it
        has one, and simulates otherwise.
    censoring : {"auto", "total-time", "kaplan-meier", "kaplan-meier-plain", "ipcw"}
        ``"auto"`` is ``"total-time"``, which serves every test and any censoring. The others are
        the published forms of the tests that have one.
    resolution : float or timedelta, optional
        The step that the times were rounded to.
    rounding : {"nearest", "down", "up"}, default "nearest"
        How they were rounded.
    null_sampler : NullSampler, optional
        What data look like under the null. None picks the right one.
    bootstrapper : Bootstrapper, optional
        How a simulation becomes a p-value; `ParametricBootstrap` by default.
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

    _centre: ClassVar[float] = 0.0
    _max_samples: ClassVar[int | None] = None
    _takes_logarithm: ClassVar[bool] = False
    # Whether it reads single gaps or the smallest time, which a few ties already distort.
    _reads_gaps: ClassVar[bool] = False
    # Its published treatments of censoring.
    _censored_forms: ClassVar[tuple[str, ...]] = ()
    # Past this censored fraction they lose their size, and with it their power, and so warn.
    _heavy_censoring: ClassVar[float] = 0.45
    # Whether they integrate over the unseen tail, which a study that stops early leaves large.
    _needs_tail: ClassVar[bool] = False
    # The sizes from which its limit law holds the level, and past which "auto" takes it.
    _limit_trusted_from: ClassVar[int] = 100
    _limit_preferred_past: ClassVar[int] = 10_000

    @abstractmethod
    def batch_statistic(self, y: Array) -> Array:
        """The statistic of each row of ``y``, NaN where it is undefined.

        Each row is a complete sample, sorted and divided by its mean. ``y`` is read-only.
        """

    def statistic(self, times: Any, events: Any = None, *, entry: Any = None) -> float:
        """The bare statistic, with no p-value. The arguments are those of `fit`."""
        problem = self._resolved()._read(times, events, entry)
        return self._observe(problem, self._treatment(problem))[1]

    # What a built-in test may add.

    def _check_parameters(self) -> None:
        """Refuse bad values of the test's own parameters."""

    def _check_against_size(self, n: int) -> None:
        """Refuse parameters that do not suit a sample of size n."""

    def _censored_statistic(self, batch: CensoredBatch) -> Array:
        raise NotImplementedError

    def _exact_law(self, n: int) -> Distribution | None:
        return None

    def _limit_law(self, n: int) -> Distribution | None:
        """A normal or chi-square approximation at size n."""
        return None

    def _censored_limit_law(self, batch: CensoredBatch) -> Distribution | None:
        return None

    def _limit_scaling(self, n: int) -> tuple[float, float] | None:
        """(c, s) such that (statistic - c) / s has a proper limit, to be simulated."""
        return None

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        """Further fields of the result."""
        return {}

    def _tail(self, treatment: Treatment) -> Tail:
        return Tail(self.tail, self._centre)

    # The machinery.

    def _own_parameters(self) -> dict[str, Any]:
        parameters = self.get_params(deep=False)
        return {name: value for name, value in parameters.items() if name not in SHARED_DEFAULTS}

    @property
    def _label(self) -> str:
        defaults = {field.name: field.default for field in fields(self)}
        changed = [
            f"{name}={value!r}"
            for name, value in self._own_parameters().items()
            if name not in defaults or repr(value) != repr(defaults[name])
        ]
        return type(self).__name__ + (f"({', '.join(changed)})" if changed else "")

    def _cache_key(self) -> Hashable:
        # A user's statistic may depend on more than its parameters.
        if not is_builtin(self):
            return None
        return type(self), *((k, type(v), v) for k, v in self._own_parameters().items())

    def _feels_single_ties(self) -> bool:
        return self._reads_gaps

    def _resolved(self) -> Self:
        check_choice(f"{type(self).__name__}.tail", self.tail, SIDES)
        self._check_parameters()
        super()._resolved()
        if self.censoring not in ("auto", TOTAL_TIME, *self._censored_forms):
            raise ValueError(
                f"censoring={self.censoring!r} is not a form that {type(self).__name__} has: "
                "use 'total-time', which serves every test."
            )
        return self

    def _evaluate(self, prepared: Prepared) -> Array:
        with np.errstate(all="ignore"):
            if isinstance(prepared, CensoredBatch):
                enough = prepared.events.sum(axis=1) >= self.min_samples
                return np.where(enough, self._censored_statistic(prepared), np.nan)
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

    def _strained(self, sample: Sample, treatment: Treatment) -> bool:
        """Whether this much censoring, in all or at the study's end, defeats the named form."""
        if not treatment.weighted:
            return False
        lost_tail = self._needs_tail and sample._cut_off_fraction > _LARGEST_UNSEEN_TAIL
        return lost_tail or sample._censored_fraction > self._heavy_censoring

    @property
    def _form(self) -> str:
        """The treatment of censored samples."""
        return TOTAL_TIME if self.censoring == "auto" else self.censoring

    def _treatment(self, problem: Problem) -> Treatment:
        sample = problem.sample
        if self._form == TOTAL_TIME or sample._complete:
            return problem.total_time
        if sample.entry is not None:
            raise ValueError(
                f"censoring={self.censoring!r} does not allow delayed entry: use 'total-time'."
            )
        return Treatment(self._form, sample.n_events)

    def _check_size(self, n: int, noun: str = "observations", argument: str = "times") -> None:
        name = type(self).__name__
        if n < self.min_samples:
            raise ValueError(
                f"{argument} has too few {noun} ({n}): {name} needs at least {self.min_samples}."
            )
        if self._max_samples is not None and n > self._max_samples:
            raise ValueError(
                f"{argument} has {n:,} {noun}, past the limit of {self._max_samples:,} for {name}, "
                "whose cost grows as n²: use another test, such as OmnibusTest."
            )
        self._check_against_size(n)

    def _observe(self, problem: Problem, treatment: Treatment) -> tuple[Prepared, float]:
        sample = problem.sample
        self._check_size(sample.n_events, "observations" if sample.events is None else "events")
        prepared = (
            treatment.prepare(sample._take(None))[0][1] if treatment.weighted else problem.rebuilt
        )
        statistic = float(self._evaluate(prepared)[0])
        if np.isfinite(statistic):
            return prepared, statistic
        name, failures = type(self).__name__, sample.times[sample._failed]
        remedy = "If the times are rounded, pass the step as resolution=; or use another test."
        if not failures.any() or (self._takes_logarithm and not problem.rebuilt[0, 0] > 0):
            cause = f"a failure at time zero, and {name} takes its logarithm or divides by it"
        elif failures.min() == failures.max():
            cause = f"constant values (every failure is tied), on which {name} is undefined"
        elif np.unique(problem.rebuilt).size < failures.size:
            cause = f"tied values, whose gaps of zero leave {name} undefined"
        else:
            cause = f"values, such as zeros or extreme outliers, on which {name} is undefined"
        raise ValueError(f"times has {cause}. {remedy}")

    def _solve(self, problem: Problem) -> GoFResult:
        treatment = self._treatment(problem)
        prepared, statistic = self._observe(problem, treatment)
        calibration = self._closed_calibration(problem, treatment, prepared)
        if calibration is None:
            calibration = self._simulated_calibration(problem, treatment, statistic)
        return GoFResult(
            test=self._label,
            alternative=getattr(self, "alternative", "two-sided"),
            **self._common_fields(problem, treatment, statistic, calibration),
            **self._details(prepared),
        )

    def _prefers_limit(self, n: int) -> bool:
        free = self.method == "auto" and self.null_sampler is None
        if not free or n <= self._limit_preferred_past:
            return False
        return self._limit_scaling(n) is not None or self._limit_law(n) is not None

    def _closed_law(self, n: int) -> tuple[str, Distribution] | None:
        """The closed law that `method` gives a complete sample of size n, and its name."""
        if self.method == "bootstrap" or self.null_sampler is not None:
            return None
        if self.method == "asymptotic" or self._prefers_limit(n):
            law = self._limit_law(n)
            if law is not None:
                return "asymptotic (limit law)", law
        law = None if self.method == "asymptotic" else self._exact_law(n)
        if law is not None:
            return "exact law", law
        if self.method != "auto":
            raise ValueError(
                f"method={self.method!r} needs a law that {type(self).__name__} does not have: "
                "use method='auto', which simulates one."
            )
        return None

    def _closed_calibration(
        self, problem: Problem, treatment: Treatment, prepared: Prepared
    ) -> Calibration | None:
        n, tail = treatment.size, self._tail(treatment)
        if problem.model is not None:
            obstacle = "the residuals of a fitted model: use method='auto', which refits it"
        elif self.null_sampler is not None:
            obstacle = "a null_sampler of your choice: use method='auto', or leave that at None"
        elif isinstance(prepared, CensoredBatch):
            law = self._censored_limit_law(prepared) if self.method == "asymptotic" else None
            if law is not None:
                doubts = tuple(cautions.censored_limit())
                return Calibration(ClosedLaw(law, tail), "asymptotic (normal law)", 0, doubts)
            obstacle = f"the {treatment.name} form: use censoring='total-time', or method='auto'"
        elif found := self._closed_law(n):
            asked = self.method == "asymptotic"
            doubts = tuple(cautions.early_limit(n, self._limit_trusted_from) if asked else ())
            return Calibration(ClosedLaw(found[1], tail), found[0], 0, doubts)
        else:
            return None
        if self.method in ("exact", "asymptotic"):
            raise ValueError(f"method={self.method!r} does not apply to {obstacle}.")
        return None

    def _simulated_calibration(
        self, problem: Problem, treatment: Treatment, statistic: float
    ) -> Calibration:
        n, tail = treatment.size, self._tail(treatment)
        if problem.model is None and not treatment.weighted and self._prefers_limit(n):
            return self._simulated_limit(problem, tail, statistic)
        sampler = self._sampler(problem, treatment)
        simulation = self._simulation(sampler, treatment, problem.seed)._against(tail, statistic)
        draws, bootstrapper = self._resample(simulation)
        strained = self._strained(problem.sample, treatment)
        doubts = cautions.heavy_censoring(problem.sample, treatment) if strained else []
        if problem.model is not None and self._fixed_by_model(draws, treatment):
            draws = np.full(draws.shape, statistic)
            doubts += cautions.uninformative(self._label, problem.model.name)
        else:
            doubts += cautions.discreteness(
                SimulatedLaw(draws, tail, bootstrapper.pvalue), statistic
            )
        return Calibration(
            SimulatedLaw(draws, tail, bootstrapper.pvalue),
            self._describe_bootstrap(problem, sampler, len(draws)),
            simulation.n_redrawn,
            tuple(doubts),
        )

    def _simulated_limit(self, problem: Problem, tail: Tail, statistic: float) -> Calibration:
        small = _LIMIT_SAMPLE_SIZE
        here, there = self._limit_scaling(problem.total_time.size), self._limit_scaling(small)
        assert here is not None
        assert there is not None

        def carry(value: Any, source: tuple[float, float], target: tuple[float, float]) -> Any:
            return target[0] + (value - source[0]) * (target[1] / source[1])

        sampler, treatment = ExponentialSampler._of_size(small), Treatment(TOTAL_TIME, small)
        simulation = self._simulation(sampler, treatment, problem.seed)
        draws, bootstrapper = self._resample(
            simulation._against(tail, carry(statistic, here, there))
        )
        return Calibration(
            SimulatedLaw(carry(draws, there, here), tail, bootstrapper.pvalue),
            f"asymptotic (limit law, simulated by {len(draws):,} resamples at n = {small:,})",
        )


@dataclass(kw_only=True, eq=False, repr=False)
class DirectionalTest(GoFTest):
    """A test whose statistic moves one way under a rising hazard, and the other under a falling."""

    alternative: str = "two-sided"

    tail: ClassVar[Side] = "both"
    _rises_with_hazard: ClassVar[bool]

    def _resolved(self) -> Self:
        check_choice("alternative", self.alternative, ("two-sided", "increasing", "decreasing"))
        return super()._resolved()

    def _tail(self, treatment: Treatment) -> Tail:
        if self.alternative == "two-sided":
            return super()._tail(treatment)
        upper = (self.alternative == "increasing") == self._rises_with_hazard
        return Tail("upper" if upper else "lower")
