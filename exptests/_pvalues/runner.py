"""A statistic with its null distribution, which is what every p-value comes from.

The p-value of rounded times that can be read in several ways: the largest of the readings'.

Carry out a plan: find the null distribution of what was observed, and say what is in doubt.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from exptests._data.censoring import TOTAL_TIME, CensoringTransform
from exptests._data.rounding_step import EXACT, ROUNDED, Grid
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes
from exptests._parameter_checks import USUAL_LEVEL
from exptests._pvalues import plan as cautions
from exptests._pvalues.plan import Plan
from exptests._pvalues.problem import Observation, Problem
from exptests._pvalues.statistic import Statistic
from exptests._resampling.bootstrappers import Bootstrapper, ParametricBootstrap
from exptests._resampling.null_distributions import (
    ClosedFormNull,
    NullDistribution,
    PValueRule,
    SimulatedNull,
    smallest_pvalue,
)
from exptests._resampling.simulation import (
    Exponentials,
    Simulation,
    Source,
    Target,
    UndefinedResamplesError,
)
from exptests._types import Array
from exptests._work.seeds import NULL_DRAWS, Seed


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a test, a suite or a list of checks has found.

    Attributes
    ----------
    value, null : the overall statistic, and its null distribution.
    method, n_redrawn : how that was found, and the number of undefined resamples.
    recording : how the times were read for it, if not as exact.
    """

    value: float
    null: NullDistribution
    method: str
    n_redrawn: int
    messages: Messages
    recording: str | None = None

    @property
    def pvalue(self) -> float:
        return self.null.pvalue(self.value)


AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


def largest_pvalue(
    declarations: Sequence[str],
    run: Callable[[int], AnyOutcome],
    rough_pvalue: Callable[[AnyOutcome, int], float],
) -> AnyOutcome:
    """Return the outcome of the reading that is kindest to the model.

    ``declarations`` has the arguments that would declare each reading, and ``run`` takes a position
    in it. The readings' null distributions are much alike. So the likeliest, which comes first, is
    run, and its draws give the others a ``rough_pvalue``. Only the kindest is then run as well.
    """
    outcome = run(0)
    pvalues = [outcome.pvalue, *(rough_pvalue(outcome, i) for i in range(1, len(declarations)))]
    if kindest := int(np.argmax(pvalues)):
        other = run(kindest)
        pvalues[kindest] = other.pvalue
        outcome = max(outcome, other, key=lambda own: own.pvalue)
    if outcome.pvalue <= USUAL_LEVEL:
        return outcome
    return replace(outcome, messages=outcome.messages + _disagreement(declarations, pvalues))


def declaration(grid: Grid | None, takes_censored_times: bool = True) -> str:
    """Write the arguments that declare this reading."""
    if grid is None:
        return "resolution=None"
    meaning = grid.censored_times or grid.entry_times
    if takes_censored_times and meaning in (EXACT, ROUNDED):
        return f"rounding={grid.rounding!r}, censored_times={meaning!r}"
    return f"rounding={grid.rounding!r}"


def _disagreement(declarations: Sequence[str], pvalues: list[float]) -> Messages:
    """Name the likeliest declaration under which the model would be rejected, if there is one."""
    for arguments in dict.fromkeys(declarations):
        pvalue = max(p for own, p in zip(declarations, pvalues, strict=True) if own == arguments)
        if pvalue <= USUAL_LEVEL:
            return as_notes(
                "The verdict depends on how the times were recorded, which they do not show. With "
                f"{arguments}, the p-value would be about {pvalue:.2g}: pass that if it is true."
            )
    return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class GoFOutcome(Outcome):
    """The outcome of a test or a suite.

    Attributes
    ----------
    part_nulls : the null distribution of each part of the statistic.
    own_value : the value to report. A local check that is more significant raises ``value``.
    details : further fields of the result; for several parts, the columns of their ``table``.
    """

    statistic: Statistic
    part_nulls: list[NullDistribution]
    own_value: float
    transform: CensoringTransform
    details: dict[str, Any]

    def rough_pvalue(self, other: Observation) -> float:
        """Return about the p-value that other values of the statistic have under these draws."""
        if len(other.values) != len(self.part_nulls):
            return 1.0
        pairs = zip(self.part_nulls, other.values, strict=True)
        smallest = min(null.pvalue(value) for null, value in pairs)
        return self.null.pvalue(smallest) if self.statistic.members else smallest


@contextmanager
def explaining_failed_refits(problem: Problem) -> Iterator[None]:
    """Say why most resamples have no statistic, if it is that the model has no fit to them."""
    try:
        yield
    except UndefinedResamplesError:
        if not (own := problem.model and problem.model.distribution) or own.no_fit is None:
            raise
        raise FitError(
            f"The {own.name} model has a fit to these data, but none to most resamples of them, "
            f"so no honest p-value exists. In those, {own.no_fit}."
        ) from None


def run(plan: Plan, observation: Observation, problem: Problem) -> GoFOutcome:
    """Find the p-value of a test or a suite."""
    statistic, target = observation.statistic, None
    if not statistic.members:
        observed = plan.carry(observation.values[0], to_data=False)
        target = partial(statistic.tail(plan.transform).reaches, observed=observed)
    nulls, n_redrawn = null_distributions(plan, statistic, problem.seed.child(NULL_DRAWS), target)
    return conclude(plan, observation, problem, nulls, n_redrawn)


def simulation_of(
    plan: Plan, statistic: Statistic, seed: Seed, target: Target | None = None
) -> Simulation:
    return Simulation(
        statistic.evaluate,
        plan.source,
        plan.transform_of_draws,
        seed,
        statistic.identity,
        # A user's subclass has no identity, and its statistic may need all the digits.
        statistic.traits.single_precision and statistic.identity is not None,
        target,
    )


def resample(simulation: Simulation, bootstrapper: Bootstrapper) -> tuple[Array, PValueRule]:
    """Return the bootstrapper's draws, and its rule for the p-value."""
    bootstrapper = clone(bootstrapper)
    draws = np.asarray(bootstrapper.resample(simulation), dtype=np.float64)
    if draws.ndim == 0 or draws.size == 0 or not np.isfinite(draws).all():
        raise ValueError(
            f"bootstrapper={bootstrapper!r} returned no null statistics, or undefined ones: "
            "return the values of simulation.draw."
        )
    return draws, bootstrapper.pvalue


def null_distributions(
    plan: Plan, statistic: Statistic, seed: Seed, target: Target | None = None
) -> tuple[list[NullDistribution], int]:
    """Return the null distribution of each part of the statistic, and the resamples redrawn."""
    tails = [part.tail(plan.transform) for part in statistic.parts]
    if not isinstance(plan.null, Source):
        return [ClosedFormNull(plan.null, tails[0])], 0
    simulation = simulation_of(plan, statistic, seed, target)
    draws, rule = resample(simulation, plan.bootstrapper or ParametricBootstrap())
    columns = plan.carry(draws, to_data=True).reshape(-1, len(tails)).T
    pairs = zip(columns, tails, strict=True)
    return [SimulatedNull(*pair, rule) for pair in pairs], simulation.n_redrawn


def conclude(
    plan: Plan,
    observation: Observation,
    problem: Problem,
    nulls: list[NullDistribution],
    n_redrawn: int,
) -> GoFOutcome:
    """Conclude for one statistic, or for a suite by its smallest p-value."""
    (statistic, values, left_out), model = observation, problem.model
    method = plan.method.format(n_draws=0 if nulls[0].draws is None else nulls[0].draws.size)
    messages = problem.messages + left_out + plan.messages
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
    return GoFOutcome(
        value=value,
        null=null,
        method=method,
        n_redrawn=n_redrawn,
        messages=messages + cautions.stopped_at_a_set_time(problem, plan.transform),
        recording=problem.recording,
        statistic=statistic,
        part_nulls=nulls,
        own_value=value,
        transform=plan.transform,
        details=details,
    )


def rounding_errors(statistic: Statistic, n: int) -> Array:
    """Return for each part a range under which its values differ only by a fit's own precision."""
    plain = Simulation(
        statistic.evaluate, Exponentials(n), CensoringTransform(TOTAL_TIME, n), Seed(0)
    )
    return 1e-6 * np.ravel(np.ptp(plain.draw(8, n_jobs=1), axis=0))


def _pin_fixed(
    nulls: list[NullDistribution], values: list[float], statistic: Statistic, n: int
) -> list[int]:
    """Find the tests of pooled residuals that the fit fixes, and clear their rounding error."""
    noise, fixed = rounding_errors(statistic, n), []
    for part, null in enumerate(nulls):
        if (
            isinstance(null, SimulatedNull)
            and null.draws.size > 1
            and np.ptp(null.draws) < noise[part]
        ):
            nulls[part] = replace(null, draws=np.full(null.draws.size, values[part]))
            fixed.append(part)
    return fixed
