"""The data of a test, and the value of its statistic on them.

A `Problem` holds the continuous lifetimes or residuals that a statistic reads. `build_problem`
makes one from the arguments of a test's ``fit``, and `Problem.of_model` from a fitted model.
`observe` then evaluates a statistic on it, or says why the statistic is undefined.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import partial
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
from exptests._data.hazard_estimates import HazardShape, Rate, is_time_terminated
from exptests._data.read_record import check_exposure, read_lifetimes
from exptests._data.record import Record
from exptests._data.sample import Sample, failed, is_complete, take
from exptests._design.outcome_guards import refuse_mistaken_outcome, trend_in_order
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
    refuse_too_few_cells,
)
from exptests._pvalues.statistic import Settings, Statistic, suite_statistic
from exptests._recording.readings import Recording
from exptests._recording.table_reading import read_table
from exptests._types import Array
from exptests._work.host import cached_property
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
    record : the rows as they were written down, under one reading of their rounding.
    sample : the lifetimes, or the Cox-Snell residuals of the ``model``.
    seed : the root of all the test's random draws.
    messages : notes and warnings about the data and the fit.
    model : the fitted model, for a test of its residuals.
    grouped : the fit to times that are known only to a cell. The sample then has the failures
        spread evenly inside their cells.
    is_randomised : whether they were instead drawn there at random, so that they count as exact.
    null_rate : the rate, if the null states it. ``grouped`` is then at that rate.
    free_fit : in that case, the grouped fit at the estimated rate.
    label_rows : the map from positions in the record to the user's labels of those rows.
    also_plausible : the problem under each other reading of rounded times that the data allow.
    """

    record: Record
    sample: Sample
    seed: Seed
    messages: Messages = ()
    model: FittedModel | None = None
    grouped: GroupedFit | None = None
    is_randomised: bool = False
    null_rate: float | None = None
    free_fit: GroupedFit | None = None
    label_rows: Callable[[Array], Iterable[Hashable]] = np.asarray
    also_plausible: tuple["Problem", ...] = ()

    @classmethod
    def of_model(cls, model: FittedModel, seed: Seed) -> Self:
        """Return the problem of testing a fitted model's Cox-Snell residuals."""
        others = tuple(cls.of_model(other, seed) for other in model.also_plausible)
        return cls(
            model.record,
            model.sample,
            seed,
            model.messages,
            model,
            model.grouped,
            also_plausible=others,
        )

    @cached_property
    def readings(self) -> list["Problem"]:
        """The problem under each plausible reading of the times, the likeliest first."""
        others = (
            replace(other, messages=self.messages, label_rows=self.label_rows)
            for other in self.also_plausible
        )
        return [self, *others]

    @property
    def recording(self) -> str | None:
        """How the times were read, in the words of a result's method; None if as exact."""
        if self.grouped is None or not self.record.is_grouped:
            return None
        description = self.grouped.scheme.description
        return f"randomised within {description}" if self.is_randomised else description

    @property
    def costly_refits(self) -> bool:
        """Whether the model's distribution is one of those that are slow to fit."""
        distribution = None if self.model is None else self.model.distribution
        return distribution is not None and distribution.costly

    @cached_property
    def rebuilt(self) -> Array:
        """The complete sample of mean 1 that total time on test makes of the data, shape (1, n).

        n is the number of failures, or one more if the exposure after the last of them is long.
        """
        transform = CensoringTransform(TOTAL_TIME, self.sample.n_events)
        if is_complete(self.sample):
            return np.asarray(_prepare_one(self.sample, transform))
        has_further_failure = np.zeros(1, bool)
        [(_, rebuilt)] = transform.rebuild_rows(self.exposures[None], has_further_failure)
        return rebuilt

    @cached_property
    def total_time(self) -> CensoringTransform:
        """The transform by total time on test, for this sample and for resamples like it."""
        n_events = self.sample.n_events
        counts_open_gap = self.rebuilt.shape[1] > n_events
        return CensoringTransform(TOTAL_TIME, n_events, counts_open_gap, self.null_rate)

    @cached_property
    def exposures(self) -> Array:
        """The total time at risk before each failure since the one before, and after the last.

        The shape is (n_failures + 1,).
        """
        if is_complete(self.sample):  # It is sorted already.
            return np.append(spacings(self.rebuilt[0]), 0.0)
        exposures, _ = exposure_gaps(take(self.sample, None), self.sample.n_events)
        return np.asarray(exposures[0])

    @property
    def _rate_value(self) -> float:
        grouped = self.free_fit or self.grouped
        if grouped is None or self.model is not None:
            return self.sample.rate
        return float(grouped.hazard.cumulative(np.ones(1))[0])

    @cached_property
    def rate(self) -> Rate:
        """The estimate of a constant failure rate, with those of the other readings."""
        grouped = self.free_fit or self.grouped
        n_events = float(self.sample.n_events) if grouped is None else grouped.effective_events
        others = tuple(other.rate for other in self.also_plausible)
        return Rate(self._rate_value, n_events, is_time_terminated(self.record), others)

    @property
    def null_hazard(self) -> Hazard | None:
        """The fitted hazard of the lifetimes, or of a reference unit. The Cox model has none."""
        if self.model is not None:
            return self.model.reference_unit.hazard
        return constant_hazard(self.null_rate or self._rate_value)

    @property
    def row_hazard(self) -> Hazard | None:
        """The fitted hazard of each row of the record. The Cox model has none."""
        return self.null_hazard if self.model is None else self.model.hazard_of(self.model.matrix)

    @cached_property
    def shape(self) -> HazardShape:
        """How the hazard seems to change with age, which a summary puts into words."""
        wrong_rate = False
        if self.null_rate is not None:
            lower, upper = self.rate.interval()
            wrong_rate = not lower <= self.null_rate <= upper
        # If a wrong rate explains the rejection, that is no evidence of any shape.
        return HazardShape(self.exposures, unproven=wrong_rate)

    def after_threshold(self) -> tuple[float, Rate, HazardShape]:
        """Return the first failure's age, and the rate and the hazard's shape from there on."""
        overall, n, later_exposures = self.rate, self.sample.n_events, self.exposures[1:]
        # The first failure goes to estimate the threshold, and leaves n - 1 in the later exposure.
        value = overall.value * (1 - 1 / n) * self.exposures.sum() / later_exposures.sum()
        rate = Rate(float(value), overall.n_events * (1 - 1 / n), overall.time_terminated)
        first_failure = float(self.sample.times[failed(self.sample)].min())
        return first_failure, rate, HazardShape(later_exposures)

    def prepared(self, transform: CensoringTransform) -> Prepared:
        """Return the statistic's input under this censoring transform, as a batch of one."""
        if transform.weighted or transform.rate is not None:
            return _prepare_one(self.sample, transform)
        return self.rebuilt

    def randomised(self, note: str = _RANDOMISED) -> "Problem":
        """Return the same problem with each failure drawn at random inside its cell."""
        assert self.grouped is not None
        sample = _lifetimes_in_cells(self.grouped, self.seed.generator(UNROUNDING))
        return replace(
            self, sample=sample, messages=as_notes(note) + self.messages, is_randomised=True
        )


def _prepare_one(sample: Sample, transform: CensoringTransform) -> Prepared:
    """Return the statistic's input for one sample, as a batch of one."""
    [(_, prepared)] = transform.prepare(take(sample, None))
    return prepared


def _lifetimes_in_cells(fit: GroupedFit, rng: np.random.Generator | None = None) -> Sample:
    """Return lifetimes with the failures spread evenly in their cells, or drawn by ``rng``."""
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
    """Return the problem under one reading. Grouped times need a fit of the constant rate."""
    if not record.is_grouped:
        check_exposure(record)
        return Problem(record, record.at_face_value(), seed, record.messages)
    one_pattern = np.zeros(record.n_rows, np.intp)
    table, likelihood = read_table(record, one_pattern), ConstantRateLikelihood.at_rate(None)
    refuse_too_few_cells(table, likelihood)
    fit = fit_grouped(table, likelihood)
    return Problem(record, _lifetimes_in_cells(fit), seed, record.messages, grouped=fit)


def _at_known_rate(problem: Problem, rate: float) -> Problem:
    """Return the problem under the null of this rate, by which grouped failures are placed."""
    if (free := problem.grouped) is None:
        return replace(problem, null_rate=rate)
    fit = fit_grouped(free.reading, ConstantRateLikelihood.at_rate(rate))
    return replace(
        problem, sample=_lifetimes_in_cells(fit), grouped=fit, null_rate=rate, free_fit=free
    )


class Observation(NamedTuple):
    """The statistic on the data.

    Attributes
    ----------
    statistic : the statistic, without any optional members that the data leave undefined.
    values : the value of each of its parts.
    messages : a warning for each member that was left out.
    """

    statistic: Statistic
    values: list[float]
    messages: Messages = ()


def observe(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> Observation:
    """Evaluate each part of the statistic on the data.

    An undefined part raises a `FitError`, unless it is optional and some other part is defined.
    """
    members = statistic.members or {statistic.label: statistic}
    values, errors = {}, {}
    for label, member in members.items():
        try:
            values[label] = _observed_value(member, problem, transform)
        except FitError as error:
            if not statistic.optional:
                raise
            errors[label] = error
    if not values:
        raise next(iter(errors.values()))
    if errors:
        statistic = suite_statistic(statistic.name, {label: members[label] for label in values})
    left_out = (f"{label} is left out of the suite: {error}" for label, error in errors.items())
    return Observation(statistic, list(values.values()), as_warnings(*left_out))


def _observed_value(statistic: Statistic, problem: Problem, transform: CensoringTransform) -> float:
    """Return a single statistic's value, or raise a `FitError` that says why it has none."""
    sample = problem.sample
    statistic.check_size(sample.n_events, "observations" if sample.events is None else "events")
    value = float(statistic.evaluate(problem.prepared(transform))[0])
    if np.isfinite(value):
        return value
    name, failures = statistic.name, sample.times[failed(sample)]
    if not failures.any() or (statistic.traits.refuses_zero and not problem.rebuilt[0, 0] > 0):
        cause = f"a failure at time zero, and {name} takes its logarithm or needs it to be positive"
    elif failures.min() == failures.max():
        cause = f"constant values (every failure is tied), on which {name} is undefined"
    elif np.unique(problem.rebuilt).size < failures.size:
        cause = f"tied values, whose gaps of zero leave {name} undefined"
    else:
        cause = f"values, such as zeros or extreme outliers, on which {name} is undefined"
    raise FitError(
        f"times has {cause}. Use another test; or, if the times are rounded, give their step as "
        "resolution=."
    )
