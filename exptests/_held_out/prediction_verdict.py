"""List the checks of a model's predictions, and make one result of them."""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._calibration.largest_pvalue import declaration
from exptests._calibration.reference import TailTable
from exptests._checks.check import Check, Standing
from exptests._checks.joint_test import (
    Checklist,
    JointNull,
    draws_from,
    run_checks,
)
from exptests._data.record import Record
from exptests._diagnosis.directions import AddedTerm
from exptests._diagnosis.score_plan import NORMAL_LIMIT
from exptests._diagnosis.score_sources import NormalScores, failure_parts, score_survivals
from exptests._errors import FitError
from exptests._held_out.calibration_estimates import calibration_estimates
from exptests._held_out.checked_columns import checked_columns
from exptests._held_out.exposures import Exposures, exposures_of
from exptests._held_out.held_out_readings import plausible_readings
from exptests._held_out.held_out_rows import HeldOutRows
from exptests._held_out.local_prediction_checks import local_prediction_checks
from exptests._held_out.observed_ages import observed_ages
from exptests._held_out.prediction_findings import fault_in_words, fault_sought
from exptests._held_out.prediction_scores import (
    COVARIATE,
    OVERALL,
    RISK_BY_TIME,
    SPREAD,
    TIME,
    PredictionScores,
    ScoredCheck,
)
from exptests._held_out.survival_curves import SurvivalCurves
from exptests._held_out.tallies import Tallies
from exptests._held_out.training_rows import refuse_training_rows
from exptests._messages import Messages, as_notes, emit, listed
from exptests._plots.calibration_plot import Tally
from exptests._prediction.estimates import Estimates
from exptests._recording.reading_in_words import grid_in_method, times_in_words
from exptests._recording.readings import Recording
from exptests._resampling import policy
from exptests._results.model_result import (
    ModelCheckResult,
    Subject,
    check_fields,
)
from exptests._scores.departures import in_percent
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import Seed

_SHARES = {OVERALL: 0.24, SPREAD: 0.33, TIME: 0.13, RISK_BY_TIME: 0.05, COVARIATE: 0.25}
# Once noisy risks are shrunk, every covariate that matters seems to be missed as well.
_SPREAD_PRECEDENCE = 2.0
_FEW_EVENTS = 50
_NEW_ROWS = (
    "The rows must be new to the model: used neither to fit it nor to tune it, and independent of "
    "each other."
)
_FEW = f"With under {_FEW_EVENTS} failures the p-value is approximate."
_TOO_FEW_STEPS = (
    "model has curves with too few steps for these data: many units enter or are censored between "
    "two steps, where the curves do not say what to expect of them. Pass a function (X, times) "
    "that gives the survival at every age, as you would use it between the steps; or fit the model "
    "on a finer grid of times."
)
_ALIASED = {
    SPREAD: "the model gives every unit the same risk",
    TIME: "the failures fall in one period",
    RISK_BY_TIME: "it needs risks that differ, and more than one period",
    COVARIATE: "the other checks hold all that these data could show",
}


class ObservedPredictions(NamedTuple):
    """The checks on the data. ``left_out`` says why some columns are not checked."""

    name: str
    record: Record
    exposures: Exposures
    scores: PredictionScores
    left_out: tuple[str, ...]
    messages: Messages


def observe_predictions(
    curves: SurvivalCurves, rows: HeldOutRows, kinds: list[str], recording: Recording
) -> list[ObservedPredictions]:
    """Return the checks under each plausible reading of the times, the likeliest first."""
    refuse_training_rows(rows.record, curves.training_times)
    readings = plausible_readings(rows.record, curves, recording)
    all_ages = [observed_ages(record, curves) for record in readings]
    if min(ages.step_bias for ages in all_ages) > policy.MAX_BIAS_FROM_STEPS:
        raise FitError(_TOO_FEW_STEPS)
    all_exposures = [exposures_of(curves, ages) for ages in all_ages]
    with PANDAS_LOCK:
        frame = rows.frame if COVARIATE in kinds else rows.frame.iloc[:, :0]
        columns, left_out = checked_columns(frame, rows.record)
    messages = readings[0].messages + all_exposures[0].messages
    return [
        ObservedPredictions(
            curves.name, record, own, PredictionScores(own, columns, kinds), left_out, messages
        )
        for record, own in zip(readings, all_exposures, strict=True)
    ]


def _shares(checks: list[ScoredCheck]) -> Array:
    """Share out the level among the kinds of check, and equally within each."""
    n_alike = Counter(check.kind for check in checks)
    shares = np.array([_SHARES[check.kind] / n_alike[check.kind] for check in checks])
    return np.asarray(shares / shares.sum())


def _untried(aliased: list[AddedTerm]) -> tuple[str, ...]:
    names = {
        kind: [one.name if kind == COVARIATE else kind for one in aliased if one.kind == kind]
        for kind in _ALIASED
    }
    return tuple(f"{listed(own)}: {_ALIASED[kind]}." for kind, own in names.items() if own)


def _subject(estimates: Estimates, exposures: Exposures) -> Subject:
    size, lower, upper = map(in_percent, estimates.table.loc[0, ["estimate", "lower", "upper"]])
    seen = exposures.failed.sum()
    rows = (
        ("Typical error", f"{size} of the hazard (95% CI {lower} to {upper})"),
        ("Failures", f"{seen:,} observed, and {seen / exposures.factor:,.1f} predicted"),
    )
    return Subject("PredictionCheck", ", and no check sees a column that X lacks", sizes=rows)


def _null(scores: PredictionScores, bootstrapper: Bootstrapper | None) -> JointNull:
    source = NormalScores(scores.scored, *failure_parts(scores.scored, exact=True))
    scales = list(map(TailTable.of_chi_squares, score_survivals(scores.scored, source.covariance)))
    bootstrapper = bootstrapper or default_bootstrapper(source)
    return JointNull(draws_from(source), bootstrapper, scales, NORMAL_LIMIT)


def _checklist(
    observed: ObservedPredictions, tallies: Tallies, bootstrapper: Bootstrapper | None
) -> Checklist:
    if not (scored := observed.scores.checks):
        reasons = " ".join(_untried(observed.scores.aliased) + observed.left_out)
        raise ValueError(
            f"checks has none that these data allow: {reasons or 'X has no columns.'} Leave checks "
            "at None."
        )

    def explain(check: ScoredCheck, _: Standing) -> str:
        return fault_in_words(check, observed.exposures, tallies)

    checks = [
        Check(
            name=check.kind,
            term=check.term,
            statistic=check.statistic,
            share=share,
            departure=check.departure,
            fault=fault_sought(check),
            explain=partial(explain, check),
            precedence=_SPREAD_PRECEDENCE if check.kind == SPREAD else 1.0,
        )
        for check, share in zip(scored, _shares(scored), strict=True)
    ]
    if any(check.name == TIME for check in checks):
        checks += local_prediction_checks(observed.exposures, observed.name)
    messages = as_notes(_NEW_ROWS)
    if observed.exposures.failed.sum() < _FEW_EVENTS:
        messages += as_notes(_FEW)
    grid = observed.record.grid
    return Checklist(
        checks,
        partial(_null, observed.scores, bootstrapper),
        messages + observed.messages,
        declaration(grid),
        None if grid is None else grid_in_method(grid),
    )


def _estimates(observed: ObservedPredictions) -> Estimates:
    error = observed.scores.typical_error()
    return calibration_estimates(observed.exposures, error, observed.record.unit)


def check_predictions(
    readings: list[ObservedPredictions], bootstrapper: Bootstrapper | None, seed: Seed
) -> tuple[ModelCheckResult, dict[str, Tally]]:
    """Return the result, and the strongest checks' panels for its plot."""
    tallies = [Tallies(reading.exposures) for reading in readings]
    pairs = zip(readings, tallies, strict=True)
    outcome = run_checks([_checklist(*pair, bootstrapper) for pair in pairs], seed)
    chosen = readings[outcome.reading]
    with PANDAS_LOCK:
        estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
        subject = _subject(estimates, readings[0].exposures)
    result = ModelCheckResult(
        **check_fields(outcome),
        recording=times_in_words([reading.record for reading in readings]),
        model=chosen.name,
        n_obs=chosen.record.n_rows,
        n_events=int(chosen.exposures.failed.sum()),
        not_checked=_untried(chosen.scores.aliased) + chosen.left_out,
        _estimates=estimates,
        _subject=subject,
    )
    scored = chosen.scores.checks
    ranked = [
        (scored[i], own.adjusted_pvalue)
        for i, own in outcome.standings().items()
        if i < len(scored)
    ]
    emit(outcome.messages)
    return result, tallies[outcome.reading].panels(ranked)
