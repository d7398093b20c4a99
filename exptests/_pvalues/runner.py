"""Carrying out a plan: from an observed statistic to its null distribution and its p-value.

For a test or a suite, `null_distributions` simulates, and `conclude` gathers the `Outcome`. Where
rounded times can be read in several ways, `largest_pvalue` chooses among the readings' outcomes.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from exptests._data.censoring import TOTAL_TIME, CensoringTransform, Prepared
from exptests._data.rounding_step import EXACT, ROUNDED, Grid
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._parameter_checks import DEFAULT_ALPHA
from exptests._pvalues.plan import Plan, discreteness_warning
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
    MarkExtreme,
    Simulation,
    Source,
    UndefinedResamplesError,
)
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import Seed


@dataclass(frozen=True, eq=False, kw_only=True)
class Outcome:
    """What a test, a suite or a list of checks has found.

    Attributes
    ----------
    value, null : the overall statistic, and its null distribution.
    method : how that distribution was found, in the result's words.
    n_redrawn : the number of resamples that were replaced because they had no statistic.
    messages : the result's notes and warnings.
    recording : how the times were read; None if as exact.
    """

    value: float
    null: NullDistribution
    method: str
    n_redrawn: int
    messages: Messages
    recording: str | None = None

    @cached_property
    def pvalue(self) -> float:
        return self.null.pvalue(self.value)


_AnyOutcome = TypeVar("_AnyOutcome", bound=Outcome)


@dataclass(frozen=True, eq=False, kw_only=True)
class GoFOutcome(Outcome):
    """The outcome of a test or a suite.

    Attributes
    ----------
    statistic : the test's statistic, or the suite's.
    part_nulls : the null distribution of each part of the statistic.
    reported_value : the statistic to report. It is ``value``, unless a more significant local check
        has raised that.
    transform, prepared : how the data became the statistic's input, and that input.
    details : further fields of the result: a suite's ``table``, or a local check's finding.
    """

    statistic: Statistic
    part_nulls: list[NullDistribution]
    reported_value: float
    transform: CensoringTransform
    prepared: Prepared
    details: dict[str, Any]


def null_distributions(
    plan: Plan, statistic: Statistic, seed: Seed, target: MarkExtreme | None = None
) -> tuple[list[NullDistribution], int]:
    """Return the null distribution of each part of the statistic, and the number of redraws."""
    tails = [part.tail(plan.transform) for part in statistic.parts]
    if not isinstance(plan.null, Source):
        return [ClosedFormNull(plan.null, tails[0])], 0
    simulation = simulation_of(plan, statistic, seed, target)
    draws, rule = resample(simulation, plan.bootstrapper or ParametricBootstrap())
    columns = plan.rescale(draws, to_data=True).reshape(-1, len(tails)).T
    pairs = zip(columns, tails, strict=True)
    return [SimulatedNull(column, tail, rule) for column, tail in pairs], simulation.n_redrawn


def simulation_of(
    plan: Plan, statistic: Statistic, seed: Seed, target: MarkExtreme | None = None
) -> Simulation:
    """Return the stream of the statistic's values on the plan's null samples."""
    # A user's subclass has no identity, and its statistic may need all the digits.
    single_precision = statistic.traits.single_precision and statistic.identity is not None
    return Simulation(
        statistic.evaluate,
        plan.source,
        plan.transform_of_draws,
        seed,
        identity=statistic.identity,
        single_precision=single_precision,
        target=target,
        raise_draws=statistic.raise_draws,
    )


def resample(simulation: Simulation, bootstrapper: Bootstrapper) -> tuple[Array, PValueRule]:
    """Return the bootstrapper's draws, and its rule for the p-value."""
    bootstrapper = deepcopy(bootstrapper)  # A user's own may change as it draws.
    draws = np.asarray(bootstrapper.resample(simulation), dtype=np.float64)
    if draws.ndim == 0 or draws.size == 0 or not np.isfinite(draws).all():
        raise ValueError(
            f"bootstrapper={bootstrapper!r} returned no null statistics, or undefined ones: "
            "return the values of simulation.draw."
        )
    return draws, bootstrapper.pvalue


@contextmanager
def explaining_failed_refits(problem: Problem) -> Iterator[None]:
    """If most resamples have no statistic because the model has no fit to them, say why."""
    try:
        yield
    except UndefinedResamplesError:
        distribution = None if problem.model is None else problem.model.distribution
        if distribution is None or distribution.no_fit_advice is None:
            raise
        raise FitError(
            f"The {distribution.name} model has a fit to these data, but none to most resamples of "
            f"them, so no honest p-value exists. In those, {distribution.no_fit_advice}."
        ) from None


def conclude(
    plan: Plan,
    observation: Observation,
    problem: Problem,
    nulls: list[NullDistribution],
    n_redrawn: int,
) -> GoFOutcome:
    """Return the outcome, given each part's null distribution. A suite takes its smallest p."""
    statistic, values, model = observation.statistic, observation.values, problem.model
    method = plan.method.format(n_draws=0 if nulls[0].draws is None else nulls[0].draws.size)
    messages = problem.messages + observation.messages + plan.messages

    fixed_parts = []
    if model is not None and statistic.traits.transform is None:
        fixed_parts = _parts_fixed_by_fit(nulls, statistic, plan.transform.size)
    # Such a part's draws are made to tie with the data, or rounding error would decide its p-value.
    nulls = [
        replace(null, draws=np.full(null.draws.size, values[part]))
        if part in fixed_parts and isinstance(null, SimulatedNull)
        else null
        for part, null in enumerate(nulls)
    ]

    null: NullDistribution
    if statistic.members:
        labels = list(statistic.members)
        value, null, columns = smallest_pvalue(values, nulls)
        details = {"table": {"test": labels, "statistic": values, **columns}}
        method += ", Westfall-Young minimum p"
        if fixed_parts:
            names = ", ".join(str(labels[part]) for part in fixed_parts)
            messages += as_notes(
                f"Fitting the model fixes the value of {names}, whose p-value is thus 1."
            )
    else:
        value, null, details = values[0], nulls[0], {}
        if model is not None and fixed_parts:
            messages += calibration_warnings(
                f"Fitting the {model.name} model fixes the value of {statistic.label}, so it can "
                "detect nothing and its p-value is 1: use another test, such as HazardShapeTest."
            )
        else:
            messages += discreteness_warning(null, value)
    return GoFOutcome(
        value=value,
        null=null,
        method=method,
        n_redrawn=n_redrawn,
        messages=messages,
        recording=problem.recording,
        statistic=statistic,
        part_nulls=nulls,
        reported_value=value,
        transform=plan.transform,
        prepared=problem.prepared(plan.transform),
        details=details,
    )


def rounding_errors(statistic: Statistic, n: int) -> Array:
    """Return for each part the range below which its values differ only by a fit's precision.

    It is a millionth of the part's range over a few exponential samples of size ``n``.
    """
    transform = CensoringTransform(TOTAL_TIME, n)
    simulation = Simulation(statistic.evaluate, Exponentials(n), transform, Seed(0))
    return 1e-6 * np.ravel(np.ptp(simulation.draw(8, n_jobs=1), axis=0))


def _parts_fixed_by_fit(nulls: list[NullDistribution], statistic: Statistic, n: int) -> list[int]:
    """Return the positions of the parts that have one value on the residuals of every refit.

    The Cox-Oakes score is one under a Weibull model, of which it is a likelihood equation.
    """
    errors = rounding_errors(statistic, n)
    return [
        part
        for part, null in enumerate(nulls)
        if null.draws is not None and null.draws.size > 1 and np.ptp(null.draws) < errors[part]
    ]


def largest_pvalue(
    declarations: Sequence[str],
    run_reading: Callable[[int], _AnyOutcome],
    rough_pvalue: Callable[[_AnyOutcome, int], float],
) -> _AnyOutcome:
    """Return the outcome of the reading of the times that has the largest p-value.

    The reading is a nuisance parameter, as in Berger and Boos (1994). The readings' null
    distributions are much alike, so at most two are run: the likeliest, and then the one to which
    its draws give the largest p-value.

    Parameters
    ----------
    declarations : each reading's `declaration`, with the likeliest first.
    run_reading : the map from a reading's position to its outcome.
    rough_pvalue : the approximate p-value of the reading at a position, from another's outcome.
    """
    outcome = run_reading(0)
    pvalues = [outcome.pvalue, *(rough_pvalue(outcome, i) for i in range(1, len(declarations)))]
    largest = int(np.argmax(pvalues))
    if largest != 0:
        other = run_reading(largest)
        pvalues[largest] = other.pvalue
        if other.pvalue > outcome.pvalue:
            outcome = other
    if outcome.pvalue <= DEFAULT_ALPHA:
        return outcome
    return replace(outcome, messages=outcome.messages + _disagreement_note(declarations, pvalues))


def declaration(grid: Grid | None, takes_censored_times: bool = True) -> str:
    """Return the arguments, as a user would type them, that declare this reading of the times."""
    if grid is None:
        return "resolution=None"
    meaning = grid.censored_times or grid.entry_times
    if takes_censored_times and meaning in (EXACT, ROUNDED):
        return f"rounding={grid.rounding!r}, censored_times={meaning!r}"
    return f"rounding={grid.rounding!r}"


def _disagreement_note(declarations: Sequence[str], pvalues: list[float]) -> Messages:
    """Name the likeliest declaration under which the model would be rejected, if there is one."""
    for arguments in dict.fromkeys(declarations):
        # Several readings may share a declaration, which then gives the largest of their p-values.
        pairs = zip(declarations, pvalues, strict=True)
        pvalue = max(p for declared, p in pairs if declared == arguments)
        if pvalue <= DEFAULT_ALPHA:
            return as_notes(
                "The verdict depends on how the times were recorded, which they do not show. With "
                f"{arguments}, the p-value would be about {pvalue:.2g}: pass that if it is true."
            )
    return ()
