"""`ProcessCheck`: one verdict on the times of repeated events, and what is wrong."""

import datetime
from collections.abc import Sized
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from exptests._base_estimator import (
    Estimator,
    ReportingEstimator,
    clear_fitted_attributes,
    explains_wrong_calls,
    set_fitted_attributes,
)
from exptests._checks.model.fit_call import literal
from exptests._checks.process.curves import event_curves
from exptests._checks.process.estimates import (
    forecast_events,
    mean_cumulative,
    trend_tests,
)
from exptests._checks.process.findings import CodeForModel, gaps_table, systems_table
from exptests._checks.process.likelihood_ratios import CHECKS
from exptests._checks.process.plots import plot_events
from exptests._checks.process.verdict import check_process
from exptests._data.arguments import Arguments, read_arguments, table_may_come_first
from exptests._intervals.forecasts import forecast_table
from exptests._intervals.predictor import MAX_EXTRAPOLATION_FACTOR
from exptests._intervals.quantities import Confidence, read_age, read_ages
from exptests._messages import as_warnings, emit
from exptests._models.process.event_log import EventLog, read_log
from exptests._models.process.observation_windows import ObservedProcess, observe_process
from exptests._models.process.rate_model import CONSTANT, MODELS, RateModel
from exptests._parameter_checks import check_choice, check_number, check_selection
from exptests._recording.readings import Recording, read_length
from exptests._report.model_result import rejection_warning
from exptests._resampling.bootstrappers import Bootstrapper, ParametricBootstrap, check_bootstrapper
from exptests._types import RandomState
from exptests._work.host import entry_point
from exptests._work.seeds import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXTRAPOLATES = (
    "This answer extrapolates to ages far past the record. No check can see the power law there, "
    "and the bounds hold only if it goes on."
)
_CALLS = "fit(times, end=...), or fit(df, 'time', 'event', groups='system') with labels of columns"


@dataclass(eq=False, repr=False)
class ProcessCheck(ReportingEstimator):
    """Check with one p-value that events follow a Poisson process, and name what is wrong.

    The rate is constant, or (shape / scale) (age / scale)^(shape - 1). Given a system's count, the
    shares u of its expected events by each of its events are uniform, and the spacings
    i log(u_{i+1} / u_i) are independent exponentials. ``"trend"`` has smooth scores of the u,
    ``"gaps"`` those of the spacings, and ``"serial"`` their correlations. These three are measured
    within each system, so unequal rates do not pass for a trend. ``"systems"`` has
    Σ[(count - expected)² - count] and the largest deviance of one system. ``"cycle"`` has
    |Σ exp(2πi f t)|² at the harmonics f of a day, a week and a year, in local time t, and
    ``"level"`` the deviance of the count under a known rate. Each check's statistic is the
    logarithm of a likelihood ratio, averaged over alternatives. All share one set of null draws,
    and their p-values are adjusted as in `ModelCheck`.

    Parameters
    ----------
    model : {"constant", "power-law", "varying"}, default "constant"
        The power law is the Crow-AMSAA model of reliability growth (Crow, 1974). A varying rate may
        be any in each hour of each day, and only the gaps within such periods are checked.
    rate : float, optional
        A known constant rate, which is for a day unless the times are numbers. It is 1 for times
        that a model has rescaled, as by its compensator or by `rescale_events`. Several systems or
        trials are then laid end to end.
    period : float or timedelta, optional
        The length of the cycle, such as 24 for times in hours. For datetimes it replaces the day,
        the week and the year. A varying rate is steady for at most 1/24 of it.
    checks : str or list of str, optional
        Any of ``"trend"``, ``"gaps"``, ``"serial"``, ``"systems"``, ``"cycle"`` and ``"level"``. By
        default, all that apply.
    resolution : "auto", float, timedelta or None, default "auto"
        The step that the times were rounded to. ``"auto"`` finds it from their ties, and None takes
        them as exact.
    rounding : {"auto", "up", "nearest", "down"}, default "auto"
        How they were rounded. ``"auto"`` allows for each way that fits the data, as in `GoFTest`,
        but is ``"down"`` for a varying rate.
    bootstrapper : Bootstrapper, optional
        By default 9,999 draws. Resamples of over 500 events or 100 systems stop at 1,999, or sooner
        if the p-value is plainly over 0.05.
    random_state : int, Generator or RandomState, optional
        The same seed gives the same result, to rounding error, for any ``n_jobs`` and any order
        of the rows.

    Attributes
    ----------
    result_ : ModelCheckResult
        In the code of its findings, ``check`` is this estimator.

    References
    ----------
    Crow (1974); Lewis and Robinson (1974); Ogata (1988); Lawless and Nadeau (1995); Rigdon and Basu
    (2000); Brown and others (2005).

    Examples
    --------
    >>> hours = [5, 40, 43, 175, 389, 712, 747, 795, 1299, 1478]
    >>> check = ProcessCheck("power-law", random_state=0).fit(hours, end=1500)
    >>> check.result_.reject()
    False
    >>> check.result_.estimates[["parameter", "estimate"]].round(3)
      parameter  estimate
    0     shape     0.537
    1     scale    20.639
    2      mtbf   279.211
    """

    model: str = CONSTANT
    _: KW_ONLY
    rate: float | None = None
    period: Any = None
    checks: Any = None
    resolution: Any = "auto"
    rounding: str = "auto"
    bootstrapper: Bootstrapper | None = None
    random_state: RandomState = None

    # A pipeline passes these two by position, as X and y.
    __metadata_request__fit: ClassVar[dict[str, str]] = {"times": UNUSED, "events": UNUSED}

    @entry_point
    @table_may_come_first
    @explains_wrong_calls(_CALLS)
    def fit(
        self,
        times: Any,
        events: Any = None,
        *,
        groups: Any = None,
        start: Any = None,
        end: Any = None,
    ) -> Self:
        """Run the checks and set ``result_``.

        A table may come first, with labels of its columns for the arguments, as in
        ``fit(log, "hours", "failed", groups="machine")``.

        Parameters
        ----------
        times : array-like of shape (n,)
            The times *of* the events, and not the gaps between them, in any order. Numbers and
            timedeltas are ages. Datetimes, or ISO text, become ages in days since ``start``.
        events : array-like of bool or 0/1, optional
            False for a row that is no event, and ends its system's record.
        groups : array-like, optional
            The system of each row.
        start, end : one value, a column, or a mapping from system to value, optional
            When each system was watched from and to. ``start`` is by default 0, and for datetimes
            the system's first event. A lone system with no end was watched up to its last event,
            and a fleet needs an end. A mapping may name systems that had no events.
        """
        clear_fitted_attributes(self)
        checks = self._check_parameters()
        given = {"times": times, "events": events, "groups": groups, "start": start, "end": end}
        arguments = read_arguments(None, given)
        log = read_log(arguments, may_be_rescaled=self.rate is not None)
        return self._fit_log(log, checks, partial(self._code_for_fit, arguments))

    @entry_point
    def since(self, time: Any, model: str = CONSTANT) -> Self:
        """Check only the events after a time, such as that of a change, and return the new check.

        Parameters
        ----------
        time : float, timedelta or datetime
            An age, or for datetimes also a date. Numbers are days if the times were not numbers.
        model : {"constant", "power-law", "varying"}, default "constant"
            The model of that period. Its ages stay those of the whole record, and a constant rate
            stays known if it was.
        """
        process = self._fitted()[0]
        # The period begins halfway between two recorded times, so the direction in which they were
        # rounded does not carry over.
        later: Self = clone(self).set_params(
            model=model,
            rate=self.rate if model == CONSTANT else None,
            resolution=process.resolution,
            rounding="auto",
        )
        code_for = partial(_code_for_since, time)
        return later._fit_log(process.since(time), later._check_parameters(), code_for)

    @entry_point
    def trend_tests(self) -> pd.DataFrame:
        """The classical tests of a constant rate against a trend, whatever the ``model``.

        The rows are ``"Laplace"``, ``"MIL-HDBK-189"`` and ``"Lewis-Robinson"``, with ``statistic``
        and ``pvalue``. The p-values are two-sided, and are not adjusted. A fleet's tests are pooled
        over each system's own window. A rising rate makes the first and the last positive, and the
        second smaller than twice the number of events. Only the last allows for gaps that are not
        exponential; it is NaN unless some system has two events.
        """
        return trend_tests(self._fitted()[0].history)

    @entry_point
    def mean_cumulative(self, *, level: float = 0.95) -> pd.DataFrame:
        """The mean number of events of one system by each age, which needs no model.

        It has a row for each age with an event: ``time``, ``estimate`` (Nelson's), its
        ``standard_error``, and pointwise bounds at this ``level``, ``lower`` and ``upper``. For a
        fleet, the standard error is Lawless and Nadeau's, which allows for unequal systems and for
        bursts. For one system, it is that of a Poisson count.
        """
        process, level = self._fitted()[0], check_number("level", level, below=1)
        return mean_cumulative(process, level)

    @entry_point
    def forecast(
        self, horizons: Any, *, limit: Any = None, level: float = 0.95, bound: str = "two-sided"
    ) -> pd.DataFrame:
        """The number of events within each further time, with bounds on that count itself.

        Every system goes on from the end of its record, up to any age ``limit``. The arguments and
        the table are as in `LifetimeModel.forecast`. It warns if the model is rejected.
        """
        process, confidence = self._fitted()[0], Confidence(level, bound)
        if not process.model.is_fitted:
            raise ValueError(
                f"The {process.model.title} model estimates no rate to come, so it has no "
                "forecast: fit ProcessCheck() for a constant rate, or ProcessCheck('power-law')."
            )
        unit = process.log.clock.unit
        times = read_ages(horizons, "horizons", unit)
        last_age = np.inf if limit is None else read_age(limit, "limit", unit) - process.log.offset
        by_reading = [forecast_events(fit, times, last_age, confidence) for fit in self._fits_]
        history = process.history
        oldest = min(history.last_age + times.max(), last_age)
        if history.power_law and oldest > MAX_EXTRAPOLATION_FACTOR * history.last_age:
            emit(as_warnings(_EXTRAPOLATES))
        emit(rejection_warning(self.result_))
        return forecast_table(times, np.array(by_reading), unit)

    @entry_point
    def by_system(self) -> pd.DataFrame:
        """A row for each system, the most unusual first.

        The columns are its ``events``, the number ``expected`` under the model, its ``exposure``,
        its own ``mtbf``, and the ``adjusted_pvalue`` of its count against the rest of the fleet's,
        by Bonferroni's rule.
        """
        return systems_table(self._fitted()[0])

    @entry_point
    def gaps(self) -> pd.DataFrame:
        """The times between events, as lifetimes: ``time`` and ``event``, after any ``system``.

        The gap that is still open at a system's end is censored. A system that was not watched from
        new has no gap before its first event. Gaps between datetimes are in days.
        """
        return gaps_table(self._fitted()[0])

    @entry_point
    def plot(self, *, level: float = 0.95) -> "Figure":
        """Draw the count of events, the rate, any cycle that was found, and the rescaled gaps.

        The count and the gaps have simultaneous bands at this ``level``.
        """
        curves = event_curves(*self._fitted(), self._cycle_, check_number("level", level, below=1))
        return plot_events(curves, self.result_.model, self.result_.pvalue)

    def _default_parts(self) -> dict[str, Estimator]:
        return {"bootstrapper": ParametricBootstrap()}

    def _check_parameters(self) -> list[str] | None:
        """Check the parameters that need no data, and return the checks that were asked for."""
        check_choice("model", _lower_case(self.model), MODELS)
        if self.rate is not None:
            check_number("rate", self.rate)
            if _lower_case(self.model) != CONSTANT:
                raise ValueError(
                    f"rate={self.rate!r} is a known, constant rate, which model={self.model!r} "
                    "contradicts: leave one of them out."
                )
        check_choice("rounding", self.rounding, ("auto", "up", "nearest", "down"))
        check_bootstrapper(self.bootstrapper)
        return None if self.checks is None else check_selection(self.checks, CHECKS, "ProcessCheck")

    def _fit_log(self, log: EventLog, checks: list[str] | None, code_for: CodeForModel) -> Self:
        """Run these checks, or with None all that apply, and set the fitted attributes."""
        seed = Seed.read(self.random_state)
        period = read_length("period", self.period, log.clock.unit)
        model = RateModel(_lower_case(self.model), self.rate, period)
        readings = observe_process(log, Recording.of(self), model)
        result, cycle = check_process(readings, checks, self.bootstrapper, seed, code_for)
        return set_fitted_attributes(
            self,
            result_=result,
            _process_=(readings[0], seed),
            _fits_=[reading.fit for reading in readings],
            _cycle_=cycle,
        )

    def _code_for_fit(self, arguments: Arguments, model: str, period: Any = None) -> str:
        """Write the user's call as code, with another model, for findings to offer."""
        settings = Recording.of(self).declared
        if period := period or self.period:
            settings["period"] = period
        parameters = [literal(model), *(f"{name}={literal(v)}" for name, v in settings.items())]
        fit_arguments = [] if arguments.X is None else ["df"]
        for name, value in arguments.given.items():
            if value is not None:
                code = _argument_code(name, value)
                fit_arguments.append(code if name in ("times", "events") else f"{name}={code}")
        return f"ProcessCheck({', '.join(parameters)}).fit({', '.join(fit_arguments)})"

    def _fitted(self) -> tuple[ObservedProcess, Seed]:
        """Return the events under the likeliest reading of their times, and the fit's seed."""
        check_is_fitted(self)
        process: tuple[ObservedProcess, Seed] = self._process_
        return process


def _lower_case(model: Any) -> Any:
    """Return a model's name in lower case. Anything but a string is left for its error."""
    return model.lower() if isinstance(model, str) else model


def _argument_code(name: str, value: object) -> str:
    """Write an argument's value as code. An array or a mapping goes by the argument's name."""
    if isinstance(value, datetime.date | np.datetime64):
        return literal(str(value))
    return name if isinstance(value, Sized) and not isinstance(value, str) else literal(value)


def _code_for_since(time: Any, model: str, period: Any = None) -> str:
    """Write a call of ``since`` as code, with another model, for findings to offer."""
    check = "check" if period is None else f"check.set_params(period={literal(period)})"
    return f"{check}.since({_argument_code('time', time)}, {literal(model)})"
