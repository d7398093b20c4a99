"""What is wrong with a model's predictions, by how much, and what to do, in plain words.

List the checks of a model's predictions, and make one result of them.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.model.added_terms import AddedTerm
from exptests._checks.model.null_distribution import (
    NORMAL_LIMIT,
    NormalScores,
    failure_parts,
    score_survivals,
)
from exptests._checks.predictions.exposures import Exposures, exposures_of
from exptests._checks.predictions.held_out_rows import (
    HeldOutRows,
    checked_columns,
    refuse_training_rows,
)
from exptests._checks.predictions.observed_ages import observed_ages, plausible_readings
from exptests._checks.predictions.observed_and_expected import Tallies, changes_with_time
from exptests._checks.predictions.plots import Tally
from exptests._checks.predictions.scores import (
    COVARIATE,
    OVERALL,
    RISK_BY_TIME,
    SPREAD,
    TIME,
    PredictionScores,
    ScoredCheck,
    calibration_estimates,
    local_prediction_checks,
)
from exptests._checks.predictions.survival_curves import SurvivalCurves
from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._intervals.parameters import Estimates
from exptests._messages import Messages, as_notes, emit, listed
from exptests._models.score_test import in_percent
from exptests._pvalues.joint_test import (
    Check,
    Checklist,
    JointNull,
    Standing,
    draws_from,
    run_checks,
)
from exptests._pvalues.runner import declaration
from exptests._recording.readings import Recording, grid_in_method, times_in_words
from exptests._report.model_result import ModelCheckResult, Subject, check_fields
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import TailTable
from exptests._types import Array
from exptests._work.seeds import Seed

_N_GROUPS, _NEXT_TO_NONE = 3, 0.05
_TUNE = "compare settings with scoring=calibration_score"
_FREE_IN_TIME = "Use a model that lets effects change with time, such as a forest, or stratify."


def _compared(observed: float, expected: float, word: str = "predicted") -> tuple[str, str]:
    """Compare two numbers of failures in full, and in short for the second part of a sentence."""
    if not (observed and expected >= _NEXT_TO_NONE):
        text = f"{observed:,.0f} failure{'s' * bool(observed != 1)} against {expected:,.1f} {word}"
        return text, text
    ratio = observed / expected
    amount, link = f"{abs(ratio - 1):.0%} {'more' if ratio > 1 else 'fewer'}", "than"
    amount = amount.replace("100% fewer", "over 99% fewer")
    if ratio >= 2 or amount.startswith("0%"):
        amount, link = f"{ratio:,.1f} times " * bool(ratio >= 2) + "as many", "as"
    return f"{amount} failures {link} {word}", amount


def _extremes(observed: Array, expected: Array) -> list[int]:
    """Return the two groups that lie furthest to each side of the rest, in their own order."""
    expected = expected * observed.sum() / expected.sum().clip(1e-300)
    residuals = (observed - expected) / np.sqrt(observed + 2 * expected).clip(1e-300)
    return sorted({int(residuals.argmin()), int(residuals.argmax())})


def _contrast(counts: Tally) -> str:
    """Quote two groups of units, two periods, or one group's two periods."""
    observed, expected = counts.observed, counts.expected
    opening = "Among units of like predicted risk, there" if counts.at_like_risk else "There"
    if len(counts.periods) == 1:
        cells = [(i, 0) for i in _extremes(observed[:, 0], expected[:, 0])]
        subjects = zip((counts.variable, "it"), cells, strict=False)
        places = [f"where {subject} is {counts.groups[i]}" for subject, (i, _) in subjects]
    else:
        by_period = observed.sum(axis=0) / expected.sum(axis=0).clip(1e-300)
        group = int(np.ptp(np.sqrt(observed) - np.sqrt(by_period * expected), axis=1).argmax())
        cells = [(group, j) for j in _extremes(observed[group], expected[group])]
        places = [f"at times {counts.periods[j]}" for _, j in cells]
        places[0] += f" where {counts.variable} is {counts.groups[group]}" * bool(counts.variable)
    word = "expected" if counts.at_like_risk else "predicted"
    parts = (
        f"{_compared(observed[cell], expected[cell], word)[i]} {places[i]}"
        for i, cell in enumerate(cells)
    )
    return f"{opening} are {', and '.join(parts)}."


def _spread(check: ScoredCheck) -> tuple[str, str]:
    slope, bend = check.components[0]
    if abs(bend) > abs(slope):
        ends = "too low" if bend > 0 else "too high"
        claim = f"The predicted risks are {ends} at both ends of their range, beside the middle"
        return claim, f"Try a more flexible model, and {_TUNE}."
    if slope < 0:
        return (
            "The risks are too spread out, as from overfitting",
            f"Penalise the model more, or give a forest larger leaves, and {_TUNE}.",
        )
    return (
        "The risks are too close together, as from underfitting, or from rows that the model was "
        "fitted to",
        f"If the rows are new, penalise it less or boost for longer, and {_TUNE}.",
    )


def _time(check: ScoredCheck) -> tuple[str, str]:
    trend, bend = check.components[:, 0]
    claim = f"Failures come {'later' if trend > 0 else 'earlier'} than predicted"
    if abs(bend) > abs(trend):
        claim = (
            f"Failures are {'less' if bend > 0 else 'more'} bunched at middle times than predicted"
        )
    return claim, "Use a freer baseline, such as a Cox model's, or refit on units like these."


def _risk_by_time(check: ScoredCheck) -> tuple[str, str]:
    how = "lasts longer" if check.components[0, 0] > 0 else "fades sooner"
    return f"The difference between high and low risks {how} than predicted", _FREE_IN_TIME


def _covariate(check: ScoredCheck) -> tuple[str, str]:
    assert check.column is not None
    claim = f"The model misses an effect of {check.term}"
    if changes_with_time(check):
        return f"{claim}, which changes with time", _FREE_IN_TIME
    is_curved = not check.column.levels and np.abs(check.components[0]).argmax() == 1
    how = ", as a spline" * bool(is_curved)
    remedy = f"If it is known beforehand, add it to the model or give it more freedom{how}."
    return claim + ", which is curved" * bool(is_curved), remedy


def fault_in_words(check: ScoredCheck, exposures: Exposures, tallies: Tallies) -> str:
    if check.kind == OVERALL:
        seen, factor = exposures.failed.sum(), exposures.factor
        return (
            f"There are {_compared(seen, seen / factor)[0]}: {seen:,} against "
            f"{seen / factor:,.1f}. Refit on units like these, or correct the level by raising "
            f"each predicted survival to the power {factor:.3g}."
        )
    words = {SPREAD: _spread, TIME: _time, RISK_BY_TIME: _risk_by_time, COVARIATE: _covariate}
    claim, remedy = words[check.kind](check)
    contrast = _contrast(tallies.of(check, _N_GROUPS))
    return f"{claim}. {contrast} {remedy}"


def fault_sought(check: ScoredCheck) -> str:
    """Return the fault that a check looks for, as a clause."""
    return {
        OVERALL: "there are more or fewer failures than predicted",
        SPREAD: "the risks are too spread out or too close together",
        TIME: "failures come earlier or later than predicted",
        RISK_BY_TIME: "the difference between high and low risks changes other than as predicted",
        COVARIATE: f"the model misses an effect of {check.term}",
    }[check.kind]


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
