"""The choice of method. It follows the table "How the p-value is found" in the manual."""

from dataclasses import dataclass
from typing import Any

from exptests._calibration.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._calibration.laws import Distribution
from exptests._calibration.samplers import RandomCensoringSampler, fitted_source
from exptests._calibration.sources import Exponentials, Source
from exptests._core import cautions
from exptests._core.problem import Problem
from exptests._core.settings import Settings
from exptests._core.statistic import LARGE_SAMPLE, Scaling, Statistic
from exptests._data.kaplan_meier import CensoredBatch
from exptests._data.sample import is_complete
from exptests._data.treatments import TOTAL_TIME, Treatment

# A limit law with no closed form is simulated at this size.
_LIMIT_SAMPLE_SIZE = 2000


@dataclass(frozen=True, eq=False)
class Simulated:
    """A law that is yet to be drawn; with ``scaling``, at another size than the data's."""

    source: Source
    bootstrapper: Bootstrapper
    scaling: Scaling | None = None

    def carry(self, values: Any, from_size: int, to_size: int) -> Any:
        if self.scaling is None:
            return values
        (centre, spread), (new_centre, new_spread) = map(self.scaling, (from_size, to_size))
        return new_centre + (values - centre) * (new_spread / spread)


@dataclass(frozen=True, eq=False)
class Plan:
    """``reason`` is what the result says of the law, with a place for the number of draws."""

    treatment: Treatment
    law: Distribution | Simulated
    reason: str
    cautions: tuple[Warning, ...] = ()


def make_plan(statistic: Statistic, problem: Problem, settings: Settings) -> Plan:
    """The first row that applies. Planning draws nothing, and never sees the statistic's value."""
    treatment = choose_treatment(statistic, problem, settings)
    traits, method, n = statistic.traits, settings.method, treatment.size
    limit, form, auto = traits.limit, traits.censored, method == "auto"
    bootstrapper = ParametricBootstrap() if settings.bootstrapper is None else settings.bootstrapper

    def bootstrap(obstacle: str, verb: str = "does not apply to") -> Plan:
        if method in ("exact", "asymptotic"):
            raise ValueError(f"method={method!r} {verb} {obstacle}.")
        law = Simulated(choose_source(problem, treatment, settings), bootstrapper)
        doubts = cautions.heavy_censoring(statistic, problem.sample, treatment)
        return Plan(treatment, law, f"bootstrap ({{n_draws:,}} {law.source.description})", doubts)

    if problem.model is not None:
        return bootstrap("the residuals of a fitted model: use method='auto', which refits it")
    if settings.null_sampler is not None:
        return bootstrap("a null_sampler of your choice: use method='auto', or leave that at None")
    if isinstance(batch := problem.prepared(treatment), CensoredBatch):
        if method == "asymptotic" and form and form.limit:
            doubts = cautions.censored_limit()
            return Plan(treatment, form.limit(batch), "asymptotic (normal law)", doubts)
        return bootstrap(f"the {treatment.name} form: use censoring='total-time', or method='auto'")
    if limit and (method == "asymptotic" or (auto and n > limit.preferred_past)):
        doubts = cautions.early_limit(n, limit.trusted_from)
        return Plan(treatment, limit.law(n), "asymptotic (limit law)", doubts)
    if traits.exact and (method == "exact" or auto):
        return Plan(treatment, traits.exact(n), "exact law")
    if traits.scaling and auto and n > LARGE_SAMPLE:
        law = Simulated(Exponentials(_LIMIT_SAMPLE_SIZE), bootstrapper, traits.scaling)
        how = f"simulated by {{n_draws:,}} resamples at n = {_LIMIT_SAMPLE_SIZE:,}"
        return Plan(treatment, law, f"asymptotic (limit law, {how})")
    lacking = f"a law that {statistic.name} does not have: use method='auto', which simulates one"
    return bootstrap(lacking, verb="needs")


def choose_treatment(statistic: Statistic, problem: Problem, settings: Settings) -> Treatment:
    """The statistic's own; else total time, unless a censored sample's form was named."""
    sample, name = problem.sample, settings.censoring
    if statistic.traits.treatment is not None:
        return statistic.traits.treatment
    if name in ("auto", TOTAL_TIME) or is_complete(sample):
        return problem.total_time
    if sample.entry is not None:
        raise ValueError(f"censoring={name!r} does not allow delayed entry: use 'total-time'.")
    return Treatment(name, sample.n_events)


def choose_source(problem: Problem, treatment: Treatment, settings: Settings) -> Source:
    """Where null samples come from, for a bootstrap and for the bands of a plot."""
    if problem.model is not None:
        if settings.null_sampler is not None:
            raise ValueError(
                "null_sampler cannot be used on residuals, whose null samples must come from "
                "the fitted model: leave it at None."
            )
        return problem.model
    if settings.null_sampler is not None:
        return fitted_source(settings.null_sampler, problem.sample, treatment)
    if treatment.weighted:
        return fitted_source(RandomCensoringSampler(), problem.sample, treatment)
    return Exponentials(treatment.size)
