"""Run the checks of a model's predictions together, and make one result of them."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.largest_pvalue import largest_pvalue
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan
from exptests._calibration.runner import Outcome, run_checks
from exptests._calibration.statistic import of_checks
from exptests._calibration.tails import Tail
from exptests._checks import USUAL_LEVEL
from exptests._data.record import Record
from exptests._diagnosis.directions import Check
from exptests._diagnosis.score_plan import NORMAL_LIMIT
from exptests._diagnosis.score_sources import NormalScores, failure_parts
from exptests._fitting.estimates import Estimates
from exptests._held_out.calibration_estimates import calibration_estimates
from exptests._held_out.checked_columns import checked_columns
from exptests._held_out.exposures import Exposures, exposures_of
from exptests._held_out.held_out_readings import plausible_readings
from exptests._held_out.held_out_rows import HeldOutRows
from exptests._held_out.observed_ages import observed_ages
from exptests._held_out.prediction_findings import fault_in_words, no_evidence_of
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
from exptests._held_out.training_rows import training_warnings
from exptests._messages import Messages, as_notes, emit, listed
from exptests._plots.calibration_plot import Tally
from exptests._recording.reading_in_words import grid_in_method, times_in_words
from exptests._recording.readings import Recording
from exptests._results.base_result import outcome_fields
from exptests._results.model_result import MOST_OTHERS, ModelCheckResult, Subject, checks_table
from exptests._scores.departures import in_percent
from exptests._types import Array
from exptests._warnings import PANDAS_LOCK
from exptests._work.seeds import Seed

_SHARES = {OVERALL: 0.24, SPREAD: 0.33, TIME: 0.13, RISK_BY_TIME: 0.05, COVARIATE: 0.25}
# Once noisy risks are shrunk, every covariate that matters seems to be missed as well.
_SPREAD_FIRST = 2.0
_FEW_EVENTS = 50
_NEW_ROWS = (
    "The rows must be new to the model: used neither to fit it nor to tune it, and independent of "
    "each other."
)
_FEW = f"With under {_FEW_EVENTS} failures the p-value is approximate."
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
    readings = plausible_readings(rows.record, curves, recording)
    all_exposures = [exposures_of(curves, observed_ages(record, curves)) for record in readings]
    with PANDAS_LOCK:
        frame = rows.frame if COVARIATE in kinds else rows.frame.iloc[:, :0]
        columns, left_out = checked_columns(frame, rows.record)
    messages = readings[0].messages + training_warnings(rows.record, curves.training_times)
    messages += all_exposures[0].messages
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


def _precedence(checks: list[ScoredCheck]) -> Array:
    """Rank checks of equal p-values. The largest fault is the likeliest cause of the others."""
    weights = [_SPREAD_FIRST if check.kind == SPREAD else 1.0 for check in checks]
    return np.asarray(-np.multiply([check.departure.size for check in checks], weights))


def _untried(aliased: list[Check]) -> tuple[str, ...]:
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


def _observation(observed: ObservedPredictions) -> Observation:
    if not (checks := observed.scores.checks):
        reasons = " ".join(_untried(observed.scores.aliased) + observed.left_out)
        raise ValueError(
            f"checks has none that these data allow: {reasons or 'X has no columns.'} Leave checks "
            "at None."
        )
    few = observed.exposures.failed.sum() < _FEW_EVENTS
    return Observation(
        of_checks("PredictionCheck", np.asarray, [(own.term, Tail("upper")) for own in checks]),
        [check.statistic for check in checks],
        as_notes(_NEW_ROWS) + (as_notes(_FEW) if few else ()) + observed.messages,
        _shares(checks),
    )


def _estimates(observed: ObservedPredictions) -> Estimates:
    error = observed.scores.typical_error()
    return calibration_estimates(observed.exposures, error, observed.record.unit)


def check_predictions(
    readings: list[ObservedPredictions], bootstrapper: Bootstrapper | None, seed: Seed
) -> tuple[ModelCheckResult, dict[str, Tally]]:
    """Return the result, and the strongest checks' panels for its plot."""
    observations = list(map(_observation, readings))

    def run_reading(i: int) -> Outcome:
        scored, grid = readings[i].scores.scored, readings[i].record.grid
        source = NormalScores(scored, *failure_parts(scored, exact=True))
        plan = Plan(source, NORMAL_LIMIT, bootstrapper=bootstrapper)
        outcome = run_checks(plan, observations[i], seed)
        return replace(outcome, recording=None if grid is None else grid_in_method(grid))

    records = [own.record for own in readings]
    chosen, outcome = largest_pvalue(observations, [own.grid for own in records], run_reading)
    name, record, exposures, scores, left_out, _ = readings[chosen]
    checks, columns = scores.checks, outcome.details["table"]
    rows = [(check.kind, check.term, check.statistic, check.departure.size) for check in checks]
    with PANDAS_LOCK:
        order, table = checks_table(rows, columns, _precedence(checks))
        estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
        subject = _subject(estimates, readings[0].exposures)
    checks, adjusted = [checks[i] for i in order], columns["adjusted_pvalue"][order]
    # A summary quotes the first few rows, at whatever level it is asked for.
    n_worded, tallies = max(np.sum(adjusted <= USUAL_LEVEL), 1 + MOST_OTHERS), Tallies(exposures)
    faults = tuple(
        fault_in_words(check, exposures, tallies) if i < n_worded else ""
        for i, check in enumerate(checks)
    )
    result = ModelCheckResult(
        **outcome_fields(outcome),
        recording=times_in_words(records),
        model=name,
        n_obs=record.n_rows,
        n_events=int(exposures.failed.sum()),
        findings=tuple(
            fault if pvalue <= USUAL_LEVEL else no_evidence_of(check, pvalue)
            for check, pvalue, fault in zip(checks, adjusted, faults, strict=True)
        ),
        not_checked=_untried(scores.aliased) + left_out,
        _table=table,
        _estimates=estimates,
        _subject=subject,
        _faults=faults,
        _largest_departures=tuple(check.departure.upper for check in checks),
    )
    emit(outcome.messages)
    return result, tallies.panels(checks, adjusted)
