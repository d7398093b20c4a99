"""The choice of method. It follows the table "How the p-value is found" in the manual."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

from exptests._calibration import cautions
from exptests._calibration.bootstrappers import (
    Bootstrapper,
    default_bootstrapper,
)
from exptests._calibration.fitted_limit import FittedLimit
from exptests._calibration.null_distributions import Distribution
from exptests._calibration.problem import Problem
from exptests._calibration.samplers import RandomCensoringSampler, fitted_source
from exptests._calibration.settings import Settings
from exptests._calibration.statistic import Scaling, Statistic
from exptests._data.censoring_transforms import AS_DRAWN, TOTAL_TIME, CensoringTransform
from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.sample import has_entry, is_complete, one_by_one
from exptests._data.sources import Exponentials, Source
from exptests._fitting.expected_failures import ExpectedFailures
from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.grouped.grouped_resampling import (
    ResamplesFromFit,
    ResamplesFromSampler,
    each_unit,
)
from exptests._messages import Messages
from exptests._resampling import policy

_RATE_TOO_LOW = (
    "The statistic is randomised: the known rate expects under a third of these failures, too few "
    "to resample the table, so each failure was drawn inside its cell."
)


@dataclass(frozen=True, eq=False)
class Plan:
    """How the null distribution of a test, a suite or a model check will be found.

    Attributes
    ----------
    null : a closed distribution, or the source of the samples from which it is simulated.
    method : what the result says of it, with a place for the number of draws.
    transform : how the data, and samples like them, become the statistic's input.
    scaling, size : for a simulated limit, how it is carried from samples of that size.
    """

    null: Distribution | Source
    method: str
    transform: CensoringTransform = AS_DRAWN
    messages: Messages = ()
    bootstrapper: Bootstrapper | None = None
    scaling: Scaling | None = None
    size: int = 0

    @property
    def source(self) -> Source:
        assert isinstance(self.null, Source)
        return self.null

    @property
    def transform_of_draws(self) -> CensoringTransform:
        limit = CensoringTransform(TOTAL_TIME, self.size, rate=self.transform.rate)
        return (self.transform if self.scaling is None else limit).of_draws()

    @property
    def is_of_stated_null(self) -> bool:
        """Whether the null is the one that a result states, and not that of a user's sampler."""
        return not isinstance(self.null, Source) or self.null.known_null

    def carry(self, values: Any, to_data: bool) -> Any:
        """Carry statistics from the size of the draws to that of the data, or the other way."""
        if self.scaling is None:
            return values
        sizes = (self.size, self.transform.size) if to_data else (self.transform.size, self.size)
        (centre, spread), (new_centre, new_spread) = map(self.scaling, sizes)
        return new_centre + (values - centre) * (new_spread / spread)


def break_ties(statistic: Statistic, problem: Problem, settings: Settings) -> Problem:
    """Draw grouped failures inside their cells, if the plan will need exact times."""
    traits, method = statistic.traits, settings.method
    if problem.grouped is None or problem.model is not None or settings.null_sampler is not None:
        return problem
    n, limit = problem.sample.n_events, traits.limit
    large = (limit and n > limit.preferred_past) or (
        traits.exact and n > policy.MAX_FAILURES_TO_SIMULATE
    )
    # A test that can simulate its limit has no need of the draw.
    large = large and not traits.scaling
    weighted = choose_transform(statistic, problem, settings).weighted
    closed = method in ("exact", "asymptotic") or (method == "auto" and large and not weighted)
    if (
        problem.null_rate
        and problem.grouped.expected_failures < policy.MIN_EXPECTED_SHARE_TO_RESAMPLE * n
    ):
        return problem.randomised(_RATE_TOO_LOW)
    return problem.randomised() if closed else problem


def _is_large(fit: GroupedFit) -> bool:
    n_covariates = fit.likelihood.covariates.columns.size
    return (
        fit.table.n_failures > policy.EVENTS_AT_LIMIT
        and n_covariates <= policy.MAX_COVARIATES_AT_REFITTED_LIMIT
    )


def _near_limit(problem: Problem) -> ExpectedFailures | None:
    if (
        model := problem.model
    ) is None or model.counts.sum() <= policy.MAX_UNITS_TO_REFIT_RESIDUALS:
        return None
    needed = max(
        policy.MIN_FAILURES_FOR_RESIDUAL_LIMIT,
        policy.FAILURES_PER_COEFFICIENT_FOR_RESIDUAL_LIMIT * model.columns.size,
    )
    expected = model.expected_failures() if problem.sample.n_events >= needed else None
    return (
        expected
        if expected and expected.coarseness <= policy.MAX_COARSENESS_FOR_RESIDUAL_LIMIT
        else None
    )


def make_plan(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    """Take the first row of the manual's table that applies.

    Planning draws nothing, and never sees the statistic's value.
    """
    plan, chosen = _choose_null(statistic, problem, settings), settings.bootstrapper
    if chosen is None and isinstance(plan.null, Source):
        # A suite has no one statistic on which to stop.
        chosen = default_bootstrapper(plan.null, can_stop=not statistic.members)
    return replace(plan, bootstrapper=chosen)


def _choose_null(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    transform = choose_transform(statistic, problem, settings)
    traits, method, n = statistic.traits, settings.method, transform.size
    limit, form, auto = traits.limit, traits.censored, method == "auto"
    plan = partial(Plan, transform=transform)
    lacking = f"a null distribution that {statistic.name} lacks: use method='auto' to simulate one"

    def simulated_limit(source: Source, size: int, of: str = "") -> Plan:
        how = f"simulated by {{n_draws:,}} resamples at n = {size:,}"
        return plan(
            source, f"asymptotic (limit distribution{of}, {how})", scaling=traits.scaling, size=size
        )

    def bootstrap(obstacle: str, verb: str = "does not apply to") -> Plan:
        if method in ("exact", "asymptotic"):
            raise ValueError(f"method={method!r} {verb} {obstacle}.")
        source = choose_source(problem, transform, settings)
        messages = cautions.heavy_censoring(statistic, problem.sample, transform)
        return plan(source, f"bootstrap ({{n_draws:,}} {source.description})", messages=messages)

    default = auto and settings.null_sampler is None and not transform.weighted
    if default and traits.scaling and (expected := _near_limit(problem)) is not None:
        size = min(max(n, policy.EVENTS_AT_REFITTED_LIMIT), policy.EVENTS_AT_LIMIT)
        return simulated_limit(FittedLimit(expected, size), size, " of a fit's residuals")
    if problem.grouped and default and traits.scaling and _is_large(problem.grouped):
        source = ResamplesFromFit(problem.grouped, "resamples", policy.EVENTS_AT_REFITTED_LIMIT)
        return simulated_limit(source, policy.EVENTS_AT_REFITTED_LIMIT)
    if problem.model is not None:
        return bootstrap("the residuals of a fitted model: use method='auto', which refits it")
    if settings.null_sampler is not None:
        return bootstrap("a null_sampler of your choice: use method='auto', or leave that at None")
    if isinstance(batch := problem.prepared(transform), CensoredBatch):
        if method == "asymptotic" and form and form.limit:
            messages = cautions.censored_limit()
            return plan(form.limit(batch), "asymptotic (normal limit)", messages=messages)
        return bootstrap(f"the {transform.name} form: use censoring='total-time', or method='auto'")
    if problem.grouped and not problem.drawn:
        return bootstrap(lacking, verb="needs")
    if limit and (method == "asymptotic" or (auto and n > limit.preferred_past)):
        messages = cautions.early_limit(n, limit.trusted_from)
        return plan(limit.distribution(n), "asymptotic (limit distribution)", messages=messages)
    if traits.exact and (method == "exact" or auto):
        return plan(traits.exact(n), "exact distribution")
    if traits.scaling and auto and n > policy.MAX_FAILURES_TO_SIMULATE:
        plain = Exponentials(policy.EVENTS_AT_LIMIT, problem.null_rate is not None)
        return simulated_limit(plain, policy.EVENTS_AT_LIMIT)
    return bootstrap(lacking, verb="needs")


def choose_transform(
    statistic: Statistic, problem: Problem, settings: Settings
) -> CensoringTransform:
    """Choose the statistic's own transform, a named censored form, or total time on test."""
    sample, name = problem.sample, settings.censoring
    if statistic.traits.transform is not None:
        return statistic.traits.transform
    if name in ("auto", TOTAL_TIME) or is_complete(sample):
        return problem.total_time
    if has_entry(sample):
        raise ValueError(f"censoring={name!r} does not allow delayed entry: use 'total-time'.")
    return CensoringTransform(name, sample.n_events)


def choose_source(problem: Problem, transform: CensoringTransform, settings: Settings) -> Source:
    """Choose the source of the null samples."""
    model, grouped, sampler = problem.model, problem.grouped, settings.null_sampler
    if model is not None and sampler is not None:
        raise ValueError(
            "null_sampler cannot be used on residuals, whose null samples must come from "
            "the fitted model: leave it at None."
        )
    if model is not None:
        return cast(Source, model.source)
    if sampler is None and transform.weighted:
        sampler = RandomCensoringSampler()
    if grouped is None or problem.drawn:
        if sampler is None:
            return Exponentials(transform.size, problem.null_rate is not None)
        return fitted_source(sampler, one_by_one(problem.sample), transform)
    if sampler is None:
        return ResamplesFromFit(grouped, "resamples")
    units = each_unit(grouped)
    return ResamplesFromSampler(grouped, fitted_source(sampler, units, transform), units)


def band_source(problem: Problem, settings: Settings) -> Source:
    """Choose the source of a plot's band, which is on total time for any statistic."""
    if (expected := _near_limit(problem)) is not None:
        return FittedLimit(expected, problem.total_time.size)
    return choose_source(problem, problem.total_time, settings)
