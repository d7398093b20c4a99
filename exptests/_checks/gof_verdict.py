"""The verdict of a test of exponentiality, and what the local checks add to it.

A general test takes them in, each with its share of the level. Any other keeps the p-value of its
own statistic, as its source and its peers give it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np

from exptests._calibration.largest_pvalue import declaration, largest_pvalue
from exptests._calibration.null_distributions import SimulatedNull
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan, make_plan
from exptests._calibration.problem import Problem
from exptests._calibration.reference import TailTable
from exptests._calibration.runner import GoFOutcome, conclude, run, simulation_of
from exptests._calibration.settings import Settings
from exptests._calibration.tails import Tail
from exptests._checks.check import Check, Standing
from exptests._checks.joint_test import Checklist, JointNull, reference_draws, run_checks
from exptests._checks.lifetime_checks import local_checks
from exptests._checks.local_checks import EARLY_FAILURES, LOCAL_CHECKS
from exptests._messages import Messages, as_notes, calibration_warnings, warns_of_ties
from exptests._parameters import BY_CHANCE, USUAL_LEVEL
from exptests._resampling import policy
from exptests._scores.departures import Departure
from exptests._types import Array


class _GeneralTest:
    """A general test under one reading of the times, as a list of checks with its own first."""

    def __init__(self, problem: Problem, observation: Observation, settings: Settings) -> None:
        self.problem, self.observation = problem, observation
        self.plan = cache(partial(make_plan, observation.statistic, problem, settings))
        self.null = cache(self._null)
        own = Check(
            name="distribution",
            term=observation.statistic.label,
            statistic=observation.values[0],
            share=1.0,
            # Among equal p-values it comes first, since it names the hazard's shape.
            departure=Departure(np.inf, np.inf),
            fault="the hazard departs from the null",
            explain=lambda _: "",
        )
        checks, declared = [own, *local_checks(problem)], declaration(problem.record.grid)
        self.checklist = Checklist(checks, self.null, (), declared, problem.recording)

    def _null(self) -> JointNull:
        plan = self.plan()
        assert plan.bootstrapper is not None
        simulate = partial(simulation_of, plan, self.observation.statistic)
        draws = reference_draws(simulate, plan.bootstrapper, policy.REFERENCE_DRAWS_OF_TEST)
        return JointNull(
            simulate, plan.bootstrapper, [TailTable.of_draws(draws[:, 0])], plan.method
        )


def _general_verdict(tests: list[_GeneralTest]) -> GoFOutcome:
    """Run the checks together, and give the result on the scale of the test's own statistic."""
    joint = run_checks([test.checklist for test in tests], tests[0].problem.seed)
    test = tests[joint.reading]
    (scale,) = test.null().scales
    assert isinstance(scale, TailTable)

    def raised(values: Array, evidence: Array) -> Array:
        """Raise each value to the one that is as significant as its strongest local check."""
        local = evidence[:, 1:].max(axis=1, initial=-np.inf) - joint.evidence.log_shares[0]
        return np.maximum(values, scale.inverse(local))

    null = SimulatedNull(raised(joint.draws[:, 0], joint.null_evidence), Tail("upper"), joint.rule)
    outcome = conclude(test.plan(), test.observation, test.problem, [null], joint.n_redrawn)
    value = float(raised(np.array([outcome.value]), joint.observed[None])[0])
    details, notes = outcome.details, []
    for i, standing in joint.standings().items():
        check = joint.checks[i]
        if check.name in LOCAL_CHECKS and standing.place == 0:
            details = details | {"driver": check.name, "cause": check.explain(standing)}
        elif check.name == EARLY_FAILURES and standing.adjusted_pvalue <= USUAL_LEVEL:
            notes.append(check.explain(standing))
    messages = outcome.messages + joint.messages + as_notes(*notes)
    return replace(outcome, value=value, details=details, messages=messages)


def _overlooked(plan: Plan, outcome: GoFOutcome, problem: Problem) -> Messages:
    """Say what a test overlooks, if it is far beyond chance. Early rows are named in any case."""
    one_sided = outcome.statistic.alternative == "increasing"
    if one_sided or not plan.is_of_stated_null or warns_of_ties(outcome.messages):
        return ()
    found = [own for own in local_checks(problem) if np.exp(-own.statistic) < BY_CHANCE * own.share]
    # A local check's words do not depend on how it stands among others.
    unranked = Standing(place=0, adjusted_pvalue=0.0, pvalue_of=lambda _: 0.0)
    if outcome.pvalue <= USUAL_LEVEL:
        return as_notes(*(own.explain(unranked) for own in found if own.name == EARLY_FAILURES))
    if not found:
        return ()
    return calibration_warnings(
        f"{max(found, key=lambda own: own.statistic).explain(unranked)} This test does not see it, "
        "so do not take its p-value as support: use HazardShapeTest, which does."
    )


def verdict_of_test(
    readings: Sequence[Problem], observations: Sequence[Observation], settings: Settings
) -> GoFOutcome:
    """Return the outcome of a test or a suite, under the kindest reading of the times."""
    if observations[0].statistic.traits.general and settings.null_sampler is None:
        pairs = zip(readings, observations, strict=True)
        return _general_verdict([_GeneralTest(*pair, settings) for pair in pairs])

    def run_reading(i: int) -> GoFOutcome:
        plan = make_plan(observations[i].statistic, readings[i], settings)
        outcome = run(plan, observations[i], readings[i])
        return replace(outcome, messages=outcome.messages + _overlooked(plan, outcome, readings[i]))

    return largest_pvalue(
        [declaration(reading.record.grid) for reading in readings],
        run_reading,
        lambda outcome, i: outcome.rough_pvalue(observations[i]),
    )
