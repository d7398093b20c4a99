"""Run the checks of a model's predictions together, and make one result of them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from exptests._calibration.bootstrappers import Bootstrapper
from exptests._calibration.observation import Observation
from exptests._calibration.plan import Plan
from exptests._calibration.runner import run_checks
from exptests._calibration.statistic import of_checks
from exptests._calibration.tails import Tail
from exptests._checks import USUAL_LEVEL
from exptests._data.record import Record
from exptests._diagnosis.directions import Check
from exptests._diagnosis.score_plan import NORMAL_LIMIT
from exptests._diagnosis.score_sources import NormalScores, failure_parts
from exptests._held_out.calibration_estimates import calibration_estimates
from exptests._held_out.checked_columns import checked_columns
from exptests._held_out.exposures import Exposures, exposures_of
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
    TypicalError,
)
from exptests._held_out.survival_curves import SurvivalCurves
from exptests._held_out.tallies import Tallies
from exptests._held_out.training_rows import training_warnings
from exptests._messages import Messages, as_notes, emit, listed
from exptests._plots.calibration_plot import Tally
from exptests._recording.reading import grid_in_words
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
    curves: SurvivalCurves, rows: HeldOutRows, kinds: list[str]
) -> ObservedPredictions:
    record = rows.record
    exposures = exposures_of(curves, observed_ages(record, curves))
    with PANDAS_LOCK:
        frame = rows.frame if COVARIATE in kinds else rows.frame.iloc[:, :0]
        columns, left_out = checked_columns(frame, record)
    messages = record.messages + training_warnings(record, curves.training_times)
    scores = PredictionScores(exposures, columns, kinds)
    return ObservedPredictions(
        curves.name, record, exposures, scores, left_out, messages + exposures.messages
    )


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


def _subject(error: TypicalError, exposures: Exposures) -> Subject:
    size, (lower, upper) = in_percent(error.size), map(in_percent, error.interval())
    seen = exposures.failed.sum()
    rows = (
        ("Typical error", f"{size} of the hazard (95% CI {lower} to {upper})"),
        ("Failures", f"{seen:,} observed, and {seen / exposures.factor:,.1f} predicted"),
    )
    return Subject("PredictionCheck", ", and no check sees a column that X lacks", sizes=rows)


def check_predictions(
    observed: ObservedPredictions, bootstrapper: Bootstrapper | None, seed: Seed
) -> tuple[ModelCheckResult, dict[str, Tally]]:
    """Return the result, and the strongest checks' panels for its plot."""
    name, record, exposures, scores, left_out, messages = observed
    checks, not_checked = scores.checks, _untried(scores.aliased) + left_out
    if not checks:
        reasons = " ".join(not_checked) or "X has no columns."
        raise ValueError(f"checks has none that these data allow: {reasons} Leave checks at None.")
    n_events = int(exposures.failed.sum())
    messages = as_notes(_NEW_ROWS) + as_notes(_FEW) * (n_events < _FEW_EVENTS) + messages
    source = NormalScores(scores.scored, *failure_parts(scores.scored, exact=True))
    tails = [(check.term, Tail("upper")) for check in checks]
    observation = Observation(
        of_checks("PredictionCheck", np.asarray, tails),
        [check.statistic for check in checks],
        messages,
        _shares(checks),
    )
    outcome = run_checks(Plan(source, NORMAL_LIMIT, bootstrapper=bootstrapper), observation, seed)
    rows = [(check.kind, check.term, check.statistic, check.departure.size) for check in checks]
    error, columns = scores.typical_error(), outcome.details["table"]
    with PANDAS_LOCK:
        order, table = checks_table(rows, columns, _precedence(checks))
        estimates = calibration_estimates(exposures, error, record.unit)
    checks, adjusted = [checks[i] for i in order], columns["adjusted_pvalue"][order]
    # A summary quotes the first few rows, at whatever level it is asked for.
    n_worded, tallies = max(np.sum(adjusted <= USUAL_LEVEL), 1 + MOST_OTHERS), Tallies(exposures)
    faults = tuple(
        fault_in_words(check, exposures, tallies) if i < n_worded else ""
        for i, check in enumerate(checks)
    )
    grid = exposures.ages.cells.grid
    result = ModelCheckResult(
        **outcome_fields(outcome, *([] if grid is None else [grid_in_words(record, grid)])),
        model=name,
        n_obs=record.n_rows,
        n_events=n_events,
        findings=tuple(
            fault if pvalue <= USUAL_LEVEL else no_evidence_of(check, pvalue)
            for check, pvalue, fault in zip(checks, adjusted, faults, strict=True)
        ),
        not_checked=not_checked,
        _table=table,
        _estimates=estimates,
        _subject=_subject(error, exposures),
        _faults=faults,
        _largest_departures=tuple(check.departure.upper for check in checks),
    )
    emit(outcome.messages)
    return result, tallies.panels(checks, adjusted)
