"""Carry out a plan: find the null distribution of what was observed, and say what is in doubt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from exptests._calibration import cautions
from exptests._calibration.bootstrappers import ParametricBootstrap
from exptests._calibration.early_failures import early_failures
from exptests._calibration.multiplicity import WeightedTests, smallest_pvalue
from exptests._calibration.null_distributions import ClosedFormNull, NullDistribution, SimulatedNull
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan
from exptests._calibration.problem import Problem
from exptests._calibration.simulation import Simulation, Target, UndefinedResamplesError
from exptests._calibration.statistic import Statistic
from exptests._calibration.tails import Tail
from exptests._data.censoring_transforms import TOTAL_TIME, CensoringTransform
from exptests._data.sources import Exponentials, Source
from exptests._messages import Messages
from exptests._work.seeds import NULL_DRAWS, Seed


@dataclass(frozen=True, eq=False)
class Outcome:
    """All that a result is made of.

    Attributes
    ----------
    value, null : the overall statistic, and its null distribution.
    part_nulls : the null distribution of each part of the statistic.
    details : further fields of the result; for several parts, the columns of their ``table``.
    residual_test : for a model check, the outcome of its test of the pooled residuals.
    recording : how the times were read for it, if not as exact.
    """

    statistic: Statistic
    value: float
    null: NullDistribution
    part_nulls: list[NullDistribution]
    transform: CensoringTransform
    method: str
    n_redrawn: int
    messages: Messages
    details: dict[str, Any]
    residual_test: "Outcome | None" = None
    recording: str | None = None

    @property
    def pvalue(self) -> float:
        return self.null.pvalue(self.value)

    def rough_pvalue(self, other: Observation) -> float:
        """Return about the p-value that other values of the statistic have under these draws."""
        if len(other.values) != len(self.part_nulls):
            return 1.0
        pairs = zip(self.part_nulls, other.values, strict=True)
        pvalues = np.array([null.pvalue(value) for null, value in pairs])
        if other.shares is not None:
            return self.null.pvalue(float(np.log(other.shares / pvalues).max()))
        return self.null.pvalue(pvalues.min()) if self.statistic.members else float(pvalues[0])


def run(plan: Plan, observation: Observation, problem: Problem) -> Outcome:
    """Find the p-value of a test, a suite or a model check."""
    statistic, seed = observation.statistic, problem.seed.child(NULL_DRAWS)
    try:
        nulls, n_redrawn = null_distributions(
            plan, statistic, seed, _stopping_target(plan, observation)
        )
    except UndefinedResamplesError:
        if not (own := problem.model and problem.model.distribution) or own.no_fit is None:
            raise
        raise ValueError(
            f"The {own.name} model has a fit to these data, but none to most resamples of them, "
            f"so no honest p-value exists. In those, {own.no_fit}."
        ) from None
    conclude = _conclude_test if observation.shares is None else _conclude_checks
    outcome = conclude(plan, observation, problem, nulls, n_redrawn)
    if problem.grouped and problem.record.is_grouped:
        drawn = "randomised within " if problem.drawn else ""
        recording = drawn + problem.grouped.scheme.description
        test = outcome.residual_test and replace(outcome.residual_test, recording=recording)
        outcome = replace(outcome, recording=recording, residual_test=test)
    if not _is_of_the_null(plan) or statistic.alternative == "increasing":
        return outcome
    early = early_failures(problem, outcome.pvalue, outcome.messages)
    return replace(outcome, messages=outcome.messages + early)


def run_checks(plan: Plan, observation: Observation, seed: Seed) -> Outcome:
    """Find the p-value of checks that need no lifetimes, as those of events in time."""
    statistic, target = observation.statistic, _stopping_target(plan, observation)
    nulls, n_redrawn = null_distributions(plan, statistic, seed.child(NULL_DRAWS), target)
    return _adjusted(plan, observation, nulls, n_redrawn)


def _tails(plan: Plan, statistic: Statistic) -> list[Tail]:
    return [part.tail(plan.transform) for part in statistic.parts]


def _stopping_target(plan: Plan, observation: Observation) -> Target | None:
    """Return what a bootstrapper that stops early compares its draws with. A suite has nothing."""
    tails = _tails(plan, observation.statistic)
    if observation.shares is not None:
        return WeightedTests(tails, observation.shares), observation.values
    if observation.statistic.members:
        return None
    return tails[0], plan.carry(observation.values[0], to_data=False)


def _is_of_the_null(plan: Plan) -> bool:
    """Say whether the draws are of the library's own null, and not of a user's sampler."""
    return not isinstance(plan.null, Source) or plan.null.known_null


def null_distributions(
    plan: Plan, statistic: Statistic, seed: Seed, target: Target | None = None
) -> tuple[list[NullDistribution], int]:
    """Return the null distribution of each part of the statistic, and the resamples redrawn."""
    if not isinstance(plan.null, Source):
        return [ClosedFormNull(plan.null, statistic.tail(plan.transform))], 0
    simulation = Simulation(
        statistic.evaluate,
        plan.null,
        plan.transform_of_draws,
        seed,
        statistic.identity,
        # A user's subclass has no identity, and its statistic may need all the digits.
        statistic.traits.single_precision and statistic.identity is not None,
        target,
    )
    bootstrapper = ParametricBootstrap() if plan.bootstrapper is None else clone(plan.bootstrapper)
    draws = np.asarray(bootstrapper.resample(simulation), dtype=np.float64)
    if draws.ndim == 0 or draws.size == 0 or not np.isfinite(draws).all():
        raise ValueError(
            f"bootstrapper={bootstrapper!r} returned no null statistics, or undefined ones: "
            "return the values of simulation.draw."
        )
    tails = _tails(plan, statistic)
    columns = plan.carry(draws, to_data=True).reshape(-1, len(tails)).T
    pairs = zip(columns, tails, strict=True)
    rules = bootstrapper.pvalue, bootstrapper._interval  # noqa: SLF001 (a hook that users must not see)
    return [SimulatedNull(*pair, *rules) for pair in pairs], simulation.n_redrawn


def _method(plan: Plan, null: NullDistribution) -> str:
    return plan.method.format(n_draws=0 if null.draws is None else null.draws.size)


def _conclude_test(
    plan: Plan,
    observation: Observation,
    problem: Problem,
    nulls: list[NullDistribution],
    n_redrawn: int,
) -> Outcome:
    """Conclude for one statistic, or for a suite by its smallest p-value."""
    (statistic, values), model, method = observation[:2], problem.model, _method(plan, nulls[0])
    messages = problem.messages + observation.messages + plan.messages
    pooled = model is not None and statistic.traits.transform is None
    fixed = _pin_fixed(nulls, values, statistic, plan.transform.size) if pooled else []
    null: NullDistribution
    if statistic.members:
        labels = list(statistic.members)
        value, null, columns = smallest_pvalue(values, nulls)
        details = {"table": {"test": labels, "statistic": values, **columns}}
        method += ", Westfall-Young minimum p"
        messages += cautions.uninformative_members([labels[part] for part in fixed])
    else:
        value, null = values[0], nulls[0]
        details = statistic.traits.details(problem.prepared(plan.transform))
        if model is not None and fixed:
            messages += cautions.uninformative(statistic.label, model.name)
        else:
            messages += cautions.discreteness(null, value)
    if _is_of_the_null(plan):
        missed = cautions.missed_end_of_failures(statistic, problem, null, value)
        messages += missed or cautions.missed_cell(statistic, problem, null, value)
    messages += cautions.stopped_at_a_set_time(problem, plan.transform)
    return Outcome(
        statistic, value, null, nulls, plan.transform, method, n_redrawn, messages, details
    )


def _conclude_checks(
    plan: Plan,
    observation: Observation,
    problem: Problem,
    nulls: list[NullDistribution],
    n_redrawn: int,
) -> Outcome:
    """Conclude for a model's checks, the first of which may be a test of its residuals."""
    test = None
    if plan.residual_test is None or observation.residual_test is None:
        messages = problem.messages
    else:
        n, carry = len(observation.residual_test.values), plan.residual_test.carry
        own: list[NullDistribution] = [
            replace(null, draws=carry(null.draws, to_data=True)) for null in nulls[:n]
        ]
        test = _conclude_test(
            plan.residual_test, observation.residual_test, problem, own, n_redrawn
        )
        nulls, messages = test.part_nulls + nulls[n:], test.messages
    outcome = _adjusted(plan, observation, nulls, n_redrawn)
    return replace(outcome, messages=messages + outcome.messages, residual_test=test)


def _adjusted(
    plan: Plan, observation: Observation, nulls: list[NullDistribution], n_redrawn: int
) -> Outcome:
    """Conclude for checks that each have a share of the level."""
    assert observation.shares is not None
    statistic, messages = observation.statistic, observation.messages + plan.messages
    tests = WeightedTests(_tails(plan, statistic), observation.shares)
    value, null, table = tests.adjust(observation.values, nulls)
    method, details = _method(plan, null), {"table": table}
    return Outcome(
        statistic, value, null, nulls, plan.transform, method, n_redrawn, messages, details
    )


def _pin_fixed(
    nulls: list[NullDistribution], values: list[float], statistic: Statistic, n: int
) -> list[int]:
    """Find the tests of pooled residuals that the fit fixes, and clear their rounding error."""
    plain = Simulation(
        statistic.evaluate, Exponentials(n), CensoringTransform(TOTAL_TIME, n), Seed(0)
    )
    noise, fixed = 1e-6 * np.ravel(np.ptp(plain.draw(8, n_jobs=1), axis=0)), []
    for part, null in enumerate(nulls):
        if (
            isinstance(null, SimulatedNull)
            and null.draws.size > 1
            and np.ptp(null.draws) < noise[part]
        ):
            nulls[part] = replace(null, draws=np.full(null.draws.size, values[part]))
            fixed.append(part)
    return fixed
