"""What is to be tested: a record, and the continuous lifetimes or residuals made of it.

The statistic of the data themselves, or the reason why they have none.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np

from exptests._data.arguments import read_arguments
from exptests._data.censoring import (
    TOTAL_TIME,
    CensoringTransform,
    Prepared,
    exposure_gaps,
    spacings,
)
from exptests._data.hazard_estimates import HazardShape, Rate, hazard_shape, is_time_terminated
from exptests._data.read_record import check_exposure, read_lifetimes
from exptests._data.record import Record
from exptests._data.sample import Sample, failed, is_complete, take
from exptests._design.guards import refuse_mistaken_outcome
from exptests._design.outcome_guards import trend_in_order
from exptests._distributions.base import Hazard
from exptests._distributions.exponential import constant_hazard
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.grouped_fit import (
    ConstantRateLikelihood,
    GroupedFit,
    fit_grouped,
    plausible_fits,
)
from exptests._pvalues.statistic import Settings, Statistic, together
from exptests._recording.readings import Recording
from exptests._recording.table_reading import read_table
from exptests._types import Array
from exptests._work.seeds import UNROUNDING, Seed

_RANDOMISED = (
    "The statistic is randomised: an exact or limit distribution needs exact times, so each "
    "failure was drawn inside its cell. Fix random_state before you look at the result, or pass "
    "method='bootstrap', whose statistic depends on the data alone."
)


@dataclass(frozen=True, eq=False)
class Problem:
    """The data of one test, in the form that its statistic and its plan read.

    Attributes
    ----------
    sample : the lifetimes, or the Cox-Snell residuals of the ``model``.
    grouped : the fit to times that are known only to a cell. The sample then has the failures
        spread evenly inside their cells, or ``drawn`` there at random.
    null_rate : a known rate. ``grouped`` is then at that rate, and ``free_fit`` at the likeliest.
    label_rows : the map from positions in the record to the user's labels of those rows.
    also_plausible : the problem under each other reading of rounded times that the data allow.
    """

    record: Record
    sample: Sample
    seed: Seed
    messages: Messages = ()
    model: FittedModel | None = None
    grouped: GroupedFit | None = None
    drawn: bool = False
    null_rate: float | None = None
    free_fit: GroupedFit | None = None
    label_rows: Callable[[Array], Iterable[Any]] = np.asarray
    also_plausible: tuple["Problem", ...] = ()

    @classmethod
    def of_model(cls, model: FittedModel, seed: Seed) -> Self:
        others = tuple(cls.of_model(other, seed) for other in model.also_plausible)
        messages = model.messages
        if model.distribution is not None and model.distribution.check_note is not None:
            messages += as_notes(model.distribution.check_note)
        own = model.record, model.sample, seed, messages, model, model.grouped
        return cls(*own, also_plausible=others)

    @cached_property
    def readings(self) -> list["Problem"]:
        """The problem under each plausible reading of the times, the likeliest first."""
        shared: dict[str, Any] = {"messages": self.messages, "label_rows": self.label_rows}
        return [self, *(replace(other, **shared) for other in self.also_plausible)]

    @property
    def recording(self) -> str | None:
        """How the times were read, in the words of a result's method; None if as exact."""
        if self.grouped is None or not self.record.is_grouped:
            return None
        description = self.grouped.scheme.description
        return f"randomised within {description}" if self.drawn else description

    @property
    def costly_refits(self) -> bool:
        own = self.model and self.model.distribution
        return bool(own and own.costly)

    @cached_property
    def rebuilt(self) -> Array:
        """The complete sample that total time on test makes of it, as a batch of one."""
        transform = CensoringTransform(TOTAL_TIME, self.sample.n_events)
        if is_complete(self.sample):
            return np.asarray(transform.prepare(take(self.sample, None))[0][1])
        return transform.rebuild_rows(self.exposures[None], np.zeros(1, bool))[0][1]

    @property
    def total_time(self) -> CensoringTransform:
        n_events = self.sample.n_events
        return CensoringTransform(
            TOTAL_TIME, n_events, self.rebuilt.shape[1] > n_events, self.null_rate
        )

    @cached_property
    def exposures(self) -> Array:
        """The exposure up to each failure from the one before, and then the open gap."""
        if is_complete(self.sample):  # It is sorted already.
            return np.append(spacings(self.rebuilt[0]), 0.0)
        return np.asarray(exposure_gaps(take(self.sample, None), self.sample.n_events)[0][0])

    @cached_property
    def rate(self) -> Rate:
        value, n_events = self.sample.rate, float(self.sample.n_events)
        if grouped := self.free_fit or self.grouped:
            if self.model is None:
                value = float(grouped.hazard.cumulative(np.ones(1))[0])
            n_events = grouped.effective_events
        others = tuple(other.rate for other in self.also_plausible)
        return Rate(value, n_events, is_time_terminated(self.record), others)

    @property
    def null_hazard(self) -> Hazard | None:
        """The fitted hazard of the lifetimes, or of a reference unit. The Cox model has none."""
        if self.model is not None:
            return self.model.reference_unit.hazard
        return constant_hazard(self.null_rate or self.rate.value)

    @property
    def row_hazard(self) -> Hazard | None:
        """The fitted hazard of each row of the record. The Cox model has none."""
        return self.null_hazard if self.model is None else self.model.hazard_of(self.model.matrix)

    @cached_property
    def shape(self) -> HazardShape:
        lower, upper = self.rate.interval()
        wrong_rate = self.null_rate is not None and not lower <= self.null_rate <= upper
        # If a wrong rate explains the rejection, that is no evidence of any shape.
        return hazard_shape(self.exposures, unproven=wrong_rate)

    def after_threshold(self) -> tuple[float, Rate, HazardShape]:
        """Return the first failure's age, and the rate and the hazard's shape from there on."""
        whole, later, n = self.rate, self.exposures[1:], self.sample.n_events
        value = whole.value * (1 - 1 / n) * self.exposures.sum() / later.sum()
        rate = Rate(float(value), whole.n_events * (1 - 1 / n), whole.time_terminated)
        return float(self.sample.times[failed(self.sample)].min()), rate, hazard_shape(later)

    def prepared(self, transform: CensoringTransform) -> Prepared:
        """Return the statistic's input under this censoring transform, as a batch of one."""
        if transform.weighted or transform.rate is not None:
            return transform.prepare(take(self.sample, None))[0][1]
        return self.rebuilt

    def randomised(self, note: str = _RANDOMISED) -> "Problem":
        """Return the same problem with each failure drawn at random inside its cell."""
        assert self.grouped is not None
        sample = _lifetimes(self.grouped, self.seed.generator(UNROUNDING))
        return replace(self, sample=sample, messages=as_notes(note) + self.messages, drawn=True)


def _lifetimes(fit: GroupedFit, rng: np.random.Generator | None = None) -> Sample:
    residuals = take(fit.fitted.sample(rng), 0)
    return replace(residuals, times=fit.hazard.inverse(residuals.times))


def build_problem(outcome: dict[str, Any], settings: Settings, statistic: Statistic) -> Problem:
    """Read the arguments of a test's ``fit`` into a problem."""
    seed = Seed.read(settings.random_state)
    arguments = read_arguments(None, outcome)
    record = read_lifetimes(arguments)
    refuse_mistaken_outcome(arguments, record, has_threshold=statistic.traits.allows_threshold)
    record = record.with_messages(trend_in_order(record))
    readings = Recording.of(settings).readings(
        record, statistic.traits.ties, memoryless=settings.null_sampler is None
    )
    problems = plausible_fits(readings, partial(_problem_of_record, seed=seed))
    if settings.rate is not None:
        problems = [_at_known_rate(problem, float(settings.rate)) for problem in problems]
    label_rows = np.asarray if arguments.index is None else arguments.index.take
    return replace(problems[0], also_plausible=tuple(problems[1:]), label_rows=label_rows)


def _problem_of_record(record: Record, seed: Seed) -> Problem:
    if not record.is_grouped:
        check_exposure(record)
        return Problem(record, record.at_face_value(), seed, record.messages)
    table = read_table(record, np.zeros(record.n_rows, np.intp))
    fit = fit_grouped(table, ConstantRateLikelihood.at_rate(None))
    return Problem(record, _lifetimes(fit), seed, record.messages, grouped=fit)


def _at_known_rate(problem: Problem, rate: float) -> Problem:
    if (free := problem.grouped) is None:
        return replace(problem, null_rate=rate)
    fit = fit_grouped(free.reading, ConstantRateLikelihood.at_rate(rate))
    return replace(problem, sample=_lifetimes(fit), grouped=fit, null_rate=rate, free_fit=free)


class Observation(NamedTuple):
    """The statistic on the data.

    Attributes
    ----------
    statistic : the statistic, without any optional members that the data leave undefined.
    values : the value of each of its parts.
    """

    statistic: Statistic
    values: list[float]
    messages: Messages = ()


def _value(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> float:
    sample = problem.sample
    statistic.check_size(sample.n_events, "observations" if sample.events is None else "events")
    value = float(statistic.evaluate(problem.prepared(transform))[0])
    if np.isfinite(value):
        return value
    name, failures = statistic.name, sample.times[failed(sample)]
    remedy = "Use another test; or, if the times are rounded, give their step as resolution=."
    if not failures.any() or (statistic.traits.refuses_zero and not problem.rebuilt[0, 0] > 0):
        cause = f"a failure at time zero, and {name} takes its logarithm or needs it to be positive"
    elif failures.min() == failures.max():
        cause = f"constant values (every failure is tied), on which {name} is undefined"
    elif np.unique(problem.rebuilt).size < failures.size:
        cause = f"tied values, whose gaps of zero leave {name} undefined"
    else:
        cause = f"values, such as zeros or extreme outliers, on which {name} is undefined"
    raise FitError(f"times has {cause}. {remedy}")


def observe(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> Observation:
    values, refused = {}, {}
    for label, member in (statistic.members or {statistic.label: statistic}).items():
        try:
            values[label] = _value(member, problem, transform)
        except FitError as error:
            if not statistic.optional:
                raise
            refused[label] = error
    if not values:
        raise next(iter(refused.values()))
    if refused:
        statistic = together(statistic.name, {label: statistic.members[label] for label in values})
    left_out = (f"{label} is left out of the suite: {error}" for label, error in refused.items())
    return Observation(statistic, list(values.values()), as_warnings(*left_out))
