"""One verdict on the models of competing causes.

Each cause has the checks that its model would have alone, and an equal share of the level. No unit
fails from two causes, so their martingales are uncorrelated, and each cause's null draws are made
independently of the others'. The runner then adjusts all the checks together.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from exptests._checks.model.explanations import MakeModel
from exptests._checks.model.fit_call import LabelledFit
from exptests._checks.model.verdict import ChecksOfReading, not_checked
from exptests._messages import emit, of_cause
from exptests._pvalues.joint_test import (
    Checklist,
    Finding,
    JointNull,
    Standing,
    draws_from,
    run_checks,
)
from exptests._recording.readings import matching_readings
from exptests._report.model_result import CausesCheckResult, check_fields
from exptests._report.summary import problem_fields
from exptests._resampling.bootstrappers import default_bootstrapper
from exptests._resampling.simulation import Source
from exptests._statistics.procedure import Procedure, describe
from exptests._types import Array


class CauseToCheck(NamedTuple):
    """One cause's fit, the categories of its checks, and the test of its residuals."""

    fit: LabelledFit
    categories: list[str]
    test: Procedure


def run_checks_of_causes(
    causes: Mapping[Hashable, CauseToCheck], method: str, make_model: MakeModel
) -> CausesCheckResult:
    """Run every cause's checks, and raise their warnings. ``method`` is as in `ModelCheck`."""
    by_cause = [
        [
            ChecksOfReading(fit, reading, fit.terms(), categories, method, test)
            for reading in fit.problem.readings
        ]
        for fit, categories, test in causes.values()
    ]
    readings = [
        dict(zip(causes, parts, strict=True))
        for parts in matching_readings(by_cause, lambda part: part.observed.model.record.grid)
    ]
    fits = {code: cause.fit for code, cause in causes.items()}
    first = next(iter(causes.values()))
    checklists = [_checklist(parts, first.test, make_model) for parts in readings]
    outcome = run_checks(checklists, first.fit.seed)
    of_fits = (of_cause(code, fit.problem.messages) for code, fit in fits.items())
    outcome = replace(outcome, messages=sum(of_fits, ()) + outcome.messages)

    # The commonest cause shows best how the times were recorded.
    commonest = max(fits.values(), key=lambda fit: fit.model.record.n_failures)
    of_data: dict[str, Any] = problem_fields(commonest.problem, commonest.predictor) | {
        "model": "competing-causes",
        "n_events": sum(fit.model.record.n_failures for fit in fits.values()),
    }
    result = CausesCheckResult(
        **check_fields(outcome),
        **of_data,
        not_checked=tuple(
            f"(Cause {code!r}) {sentence}"
            for code, part in readings[outcome.reading].items()
            for sentence in not_checked(part.observed, fits[code].model)
        ),
        _predictors={code: fit.predictor for code, fit in fits.items()},
    )
    emit(outcome.messages)
    return result


def _checklist(
    parts: Mapping[Hashable, ChecksOfReading], test: Procedure, make_model: MakeModel
) -> Checklist:
    """Join the checks of all the causes, under one reading of the times."""
    checklists = {code: part.checklist(make_model) for code, part in parts.items()}
    checks = [
        replace(
            check,
            cause=code,
            share=check.share / sum(other.share for other in checklist.checks),
            fault=f"{check.fault}, for cause {code!r}",
            explain=partial(_explain, code, check.explain),
        )
        for code, checklist in checklists.items()
        for check in checklist.checks
    ]

    def joint_null() -> JointNull:
        nulls = {code: checklist.make_null() for code, checklist in checklists.items()}
        source = _SideBySide(list(parts.values()))
        return JointNull(
            simulate=draws_from(source),
            bootstrapper=describe(test)[1].bootstrapper or default_bootstrapper(source),
            scales=[scale for null in nulls.values() for scale in null.scales],
            method="; ".join(
                f"cause {_escaped(code)}, {null.method}" for code, null in nulls.items()
            ),
            messages=sum((of_cause(code, null.messages) for code, null in nulls.items()), ()),
        )

    messages = sum((of_cause(code, of.messages) for code, of in checklists.items()), ())
    described = max(checklists.values(), key=lambda checklist: bool(checklist.declaration))
    return Checklist(checks, joint_null, messages, described.declaration, described.recording)


def _escaped(code: Hashable) -> str:
    """Return a code for use in a format string."""
    return repr(code).replace("{", "{{").replace("}", "}}")


def _explain(code: Hashable, explain: Callable[[Standing], str], standing: Standing) -> str:
    finding = explain(standing)
    return Finding(f"For cause {code!r}: {finding}", remedy=getattr(finding, "remedy", None))


class _SideBySide(Source[Array]):
    """The null draws of each cause's checks, in successive columns."""

    def __init__(self, parts: Sequence[ChecksOfReading]) -> None:
        self._sources = [(part.plan.source, part.merged.merge_draws) for part in parts]
        self.width = max(source.width for source, _ in self._sources)

    @property
    def cheap(self) -> bool:
        return all(source.cheap for source, _ in self._sources)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return np.column_stack([merge(source.draw(size, rng)) for source, merge in self._sources])
