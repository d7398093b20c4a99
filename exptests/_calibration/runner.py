"""Carry out a plan: find the null law of what was observed, and say what is in doubt."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone

from exptests._calibration import cautions
from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.early_failures import early_failures
from exptests._calibration.multiplicity import smallest_pvalue
from exptests._calibration.null_distributions import ClosedLaw, NullLaw, SimulatedLaw
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan, Simulated
from exptests._calibration.problem import Problem
from exptests._calibration.simulation import Simulation
from exptests._calibration.statistic import Statistic
from exptests._data.censoring_transforms import TOTAL_TIME, Treatment
from exptests._data.sources import Exponentials
from exptests._types import Array
from exptests._work.seeds import NULL_DRAWS, Seed


@dataclass(frozen=True, eq=False)
class Outcome:
    statistic: Statistic
    value: float
    law: NullLaw
    treatment: Treatment
    method: str
    n_redrawn: int
    notes: tuple[str, ...]
    cautions: tuple[Warning, ...]
    # Further fields of the result.
    details: dict[str, Any]


def run(plan: Plan, observation: Observation, problem: Problem) -> Outcome:
    statistic = observation.statistic
    observed = None if statistic.members else observation.values[0]
    laws, n_redrawn = null_laws(plan, statistic, problem.seed.child(NULL_DRAWS), observed)
    outcome = conclude(plan, observation, problem, laws, n_redrawn)
    if not _is_of_the_null(plan) or statistic.alternative == "increasing":
        return outcome
    notes, doubts = early_failures(problem, outcome.law.pvalue(outcome.value), outcome.cautions)
    return replace(outcome, notes=outcome.notes + notes, cautions=outcome.cautions + doubts)


def _is_of_the_null(plan: Plan) -> bool:
    """Whether the law is that of the library's own null, and not of a user's sampler."""
    return not isinstance(plan.law, Simulated) or plan.law.source.known_null


def conclude(
    plan: Plan, observation: Observation, problem: Problem, laws: list[NullLaw], n_redrawn: int
) -> Outcome:
    """From the law of each part. One that the fit fixes is replaced in ``laws``."""
    (statistic, values, left_out), model, notes = observation, problem.model, problem.notes
    doubts = cautions.ties(statistic, problem) + problem.cautions + left_out + plan.cautions
    method = plan.reason.format(n_draws=0 if laws[0].draws is None else laws[0].draws.size)
    pooled = model is not None and statistic.traits.treatment is None
    fixed = _pin_fixed(laws, values, statistic, plan.treatment.size) if pooled else []

    law: NullLaw
    if statistic.members:
        labels = list(statistic.members)
        value, law, columns = smallest_pvalue(values, laws)
        details = {"table": {"test": labels, "statistic": values, **columns}}
        method += ", Westfall-Young minimum p"
        notes += cautions.uninformative_members([labels[part] for part in fixed])
    else:
        value, law = values[0], laws[0]
        details = statistic.traits.details(problem.prepared(plan.treatment))
        if model is not None and fixed:
            doubts += cautions.uninformative(statistic.label, model.name)
        else:
            doubts += cautions.discreteness(law, value)
    if _is_of_the_null(plan):
        missed = cautions.missed_silence(statistic, problem, law, value)
        doubts += missed or cautions.missed_cell(statistic, problem, law, value)
    notes += cautions.stopped_by_the_clock(problem, plan.treatment)
    return Outcome(statistic, value, law, plan.treatment, method, n_redrawn, notes, doubts, details)


def null_laws(
    plan: Plan, statistic: Statistic, seed: Seed, observed: float | None = None
) -> tuple[list[NullLaw], int]:
    """The law of each part of the statistic, and how many resamples were redrawn.

    A bootstrapper may stop early if there is one ``observed`` value to compare with.
    """
    law, tails = plan.law, [part.tail(plan.treatment) for part in statistic.parts]
    if not isinstance(law, Simulated):
        return [ClosedLaw(law, tails[0])], 0
    n, m = plan.treatment.size, law.size
    simulation = Simulation(
        statistic.evaluate,
        law.source,
        law.treatment(plan.treatment),
        seed,
        statistic.identity,
        # A user's subclass has no identity, and its statistic may need all the digits.
        statistic.traits.single_precision and statistic.identity is not None,
        None if observed is None else (tails[0], law.carry(observed, n, m)),
    )
    bootstrapper = clone(law.bootstrapper)
    draws = resample(bootstrapper, simulation)
    return law.laws(draws, n, tails, bootstrapper.pvalue), simulation.n_redrawn


def resample(bootstrapper: Bootstrapper, simulation: Simulation) -> Array:
    draws = np.asarray(bootstrapper.resample(simulation), dtype=np.float64)
    if draws.ndim == 0 or draws.size == 0 or not np.isfinite(draws).all():
        raise ValueError(
            f"bootstrapper={bootstrapper!r} returned no null statistics, or undefined ones: "
            "return the values of simulation.draw."
        )
    return draws


def _pin_fixed(laws: list[NullLaw], values: list[float], statistic: Statistic, n: int) -> list[int]:
    """Find the tests of pooled residuals that the fit fixes, and clear their rounding error."""
    plain = Simulation(statistic.evaluate, Exponentials(n), Treatment(TOTAL_TIME, n), Seed(0))
    noise, fixed = 1e-6 * np.ravel(np.ptp(plain.draw(8, n_jobs=1), axis=0)), []
    for part, law in enumerate(laws):
        if isinstance(law, SimulatedLaw) and law.draws.size > 1 and np.ptp(law.draws) < noise[part]:
            laws[part] = replace(law, draws=np.full(law.draws.size, values[part]))
            fixed.append(part)
    return fixed
