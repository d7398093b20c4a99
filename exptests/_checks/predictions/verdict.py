"""The verdict on a model's predictions, and its findings in plain words.

`observe_predictions` scores the checks under each plausible reading of the times, and
`check_predictions` makes one p-value and one result of them. The rest words each check's finding:
what is wrong, the groups that show it, and what to do.
"""

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.model.added_terms import AddedTerm
from exptests._checks.model.null_distribution import (
    NORMAL_LIMIT_METHOD,
    NormalScores,
    failure_contributions,
    nominal_survival_functions,
)
from exptests._checks.predictions.exposures import Exposures, exposures_of
from exptests._checks.predictions.held_out_rows import (
    HeldOutRows,
    checked_columns,
    refuse_training_rows,
)
from exptests._checks.predictions.observed_ages import observed_ages, plausible_readings
from exptests._checks.predictions.observed_and_expected import (
    ObservedAndExpected,
    Tabulator,
    changes_with_time,
)
from exptests._checks.predictions.scores import (
    COVARIATE,
    OVERALL_LEVEL,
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
from exptests._messages import Messages, as_notes, comma_separated, emit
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
from exptests._report.model_result import ModelCheckResult, SummaryParts, check_fields
from exptests._resampling import policy
from exptests._resampling.bootstrappers import Bootstrapper, default_bootstrapper
from exptests._resampling.null_distributions import TailTable
from exptests._types import Array
from exptests._work.seeds import Seed

# The share of the level for each of the checks. All the covariates divide theirs equally.
_SHARES = {OVERALL_LEVEL: 0.24, SPREAD: 0.33, TIME: 0.13, RISK_BY_TIME: 0.05, COVARIATE: 0.25}
# Once noisy risks are shrunk, every covariate that matters seems to be missed as well. So among
# equal p-values, the spread's departure counts by this factor.
_SPREAD_PRECEDENCE = 2.0
# With fewer failures, the result notes that the scores' normal limit is approximate.
_MIN_FAILURES_FOR_NORMAL_LIMIT = 50
# A finding quotes the two most extreme of this number of groups.
_N_GROUPS_IN_FINDING = 3
# With fewer expected failures, a finding quotes the two counts and not their ratio.
_MIN_EXPECTED_FOR_RATIO = 0.05

_FEW_FAILURES_NOTE = (
    f"With under {_MIN_FAILURES_FOR_NORMAL_LIMIT} failures the p-value is approximate."
)
_TOO_FEW_STEPS = (
    "model has curves with too few steps for these data: many units enter or are censored between "
    "two steps, where the curves do not say what to expect of them. Pass a function (X, times) "
    "that gives the survival at every age, as you would use it between the steps; or fit the model "
    "on a finer grid of times."
)
_WHY_ALIASED = {
    SPREAD: "the model gives every unit the same risk",
    TIME: "the failures fall in one period",
    RISK_BY_TIME: "it needs risks that differ, and more than one period",
    COVARIATE: "the other checks hold all that these data could show",
}
_TUNING_ADVICE = "compare settings with scoring=calibration_score"
_TIME_VARYING_ADVICE = (
    "Use a model that lets effects change with time, such as a forest, or stratify."
)


class _ObservedPredictions(NamedTuple):
    """The checks' scores on the data, under one reading of the times.

    ``left_out`` says why some columns are not checked.
    """

    model_name: str
    record: Record
    exposures: Exposures
    scores: PredictionScores
    left_out: tuple[str, ...]
    messages: Messages

    @property
    def not_checked(self) -> tuple[str, ...]:
        """The checks that are aliased and the columns that are left out, each with its reason."""
        return _aliased_in_words(self.scores.aliased) + self.left_out


def observe_predictions(
    curves: SurvivalCurves, rows: HeldOutRows, wanted: list[str], recording: Recording
) -> list[_ObservedPredictions]:
    """Score the ``wanted`` checks under each plausible reading of the times, likeliest first."""
    refuse_training_rows(rows.record, curves.training_times)
    readings = plausible_readings(rows.record, curves, recording)
    all_ages = [observed_ages(record, curves) for record in readings]
    if min(ages.interpolation_bias for ages in all_ages) > policy.MAX_BIAS_FROM_STEPS:
        raise FitError(_TOO_FEW_STEPS)
    all_exposures = [exposures_of(curves, ages) for ages in all_ages]
    frame = rows.frame if COVARIATE in wanted else rows.frame.iloc[:, :0]
    columns, left_out = checked_columns(frame, rows.record)
    return [
        _ObservedPredictions(
            model_name=curves.name,
            record=record,
            exposures=exposures,
            scores=PredictionScores(exposures, columns, wanted),
            left_out=left_out,
            messages=readings[0].messages + all_exposures[0].messages,
        )
        for record, exposures in zip(readings, all_exposures, strict=True)
    ]


def check_predictions(
    readings: list[_ObservedPredictions], bootstrapper: Bootstrapper | None, seed: Seed
) -> tuple[ModelCheckResult, dict[str, ObservedAndExpected]]:
    """Return the result, and the strongest checks' panels for its plot."""
    tabulators = [Tabulator(reading.exposures) for reading in readings]
    checklists = [
        _checklist(reading, tabulator, bootstrapper)
        for reading, tabulator in zip(readings, tabulators, strict=True)
    ]
    outcome = run_checks(checklists, seed)
    chosen = readings[outcome.reading]
    estimates = _estimates(readings[0]).spanning(map(_estimates, readings[1:]))
    result = ModelCheckResult(
        **check_fields(outcome),
        recording=times_in_words([reading.record for reading in readings]),
        model=chosen.model_name,
        n_obs=chosen.record.n_rows,
        n_events=int(chosen.exposures.failed.sum()),
        not_checked=chosen.not_checked,
        _estimates=estimates,
        _subject=_subject(estimates, readings[0].exposures),
    )
    # The local checks come after the scored ones, and have no panels.
    scored = chosen.scores.checks
    ranked = [
        (scored[i], standing.adjusted_pvalue)
        for i, standing in outcome.standings().items()
        if i < len(scored)
    ]
    emit(outcome.messages)
    return result, tabulators[outcome.reading].panels(ranked)


def _checklist(
    observed: _ObservedPredictions, tabulator: Tabulator, bootstrapper: Bootstrapper | None
) -> Checklist:
    scored = observed.scores.checks
    if not scored:
        reasons = " ".join(observed.not_checked) or "X has no columns."
        raise ValueError(f"checks has none that these data allow: {reasons} Leave checks at None.")

    def explain(check: ScoredCheck, _: Standing) -> str:
        return _finding(check, observed.exposures, tabulator)

    checks = [
        Check(
            name=check.name,
            term=check.term,
            statistic=check.statistic,
            share=share,
            departure=check.departure,
            fault=_fault_sought(check),
            explain=partial(explain, check),
            precedence=_SPREAD_PRECEDENCE if check.name == SPREAD else 1.0,
        )
        for check, share in zip(scored, _shares_of_level(scored), strict=True)
    ]
    if any(check.name == TIME for check in scored):
        checks += local_prediction_checks(observed.exposures, observed.model_name)
    messages = observed.messages
    if observed.exposures.failed.sum() < _MIN_FAILURES_FOR_NORMAL_LIMIT:
        messages = as_notes(_FEW_FAILURES_NOTE) + messages
    grid = observed.record.grid
    return Checklist(
        checks,
        partial(_joint_null, observed.scores, bootstrapper),
        messages,
        declaration(grid),
        None if grid is None else grid_in_method(grid),
    )


def _shares_of_level(checks: list[ScoredCheck]) -> Array:
    """Share out the level by `_SHARES`, and equally among the checks of one name."""
    n_alike = Counter(check.name for check in checks)
    shares = np.array([_SHARES[check.name] / n_alike[check.name] for check in checks])
    return np.asarray(shares / shares.sum())


def _joint_null(scores: PredictionScores, bootstrapper: Bootstrapper | None) -> JointNull:
    """Return the joint normal limit of the scores."""
    source = NormalScores(scores.scored, *failure_contributions(scores.scored, exact=True))
    scales = list(
        map(TailTable.of_chi_squares, nominal_survival_functions(scores.scored, source.covariance))
    )
    bootstrapper = bootstrapper or default_bootstrapper(source)
    return JointNull(draws_from(source), bootstrapper, scales, NORMAL_LIMIT_METHOD)


def _estimates(observed: _ObservedPredictions) -> Estimates:
    error = observed.scores.typical_error()
    return calibration_estimates(observed.exposures, error, observed.record.unit)


def _subject(estimates: Estimates, exposures: Exposures) -> SummaryParts:
    """Return the lines that lead the summary: the typical error, and the numbers of failures."""
    size, lower, upper = map(in_percent, estimates.table.loc[0, ["estimate", "lower", "upper"]])
    observed = exposures.failed.sum()
    predicted = observed / exposures.hazard_factor
    rows = (
        ("Typical error", f"{size} of the hazard (95% CI {lower} to {upper})"),
        ("Failures", f"{observed:,} observed, and {predicted:,.1f} predicted"),
    )
    return SummaryParts(
        "PredictionCheck", ", and no check sees a column that X lacks", error_rows=rows
    )


def _aliased_in_words(aliased: list[AddedTerm]) -> tuple[str, ...]:
    sentences = []
    for check, reason in _WHY_ALIASED.items():
        terms = [term for term in aliased if term.category == check]
        if terms:
            names = [term.name if check == COVARIATE else check for term in terms]
            sentences.append(f"{comma_separated(names)}: {reason}.")
    return tuple(sentences)


def _fault_sought(check: ScoredCheck) -> str:
    """Return the fault that a check looks for, as a clause."""
    return {
        OVERALL_LEVEL: "there are more or fewer failures than predicted",
        SPREAD: "the risks are too spread out or too close together",
        TIME: "failures come earlier or later than predicted",
        RISK_BY_TIME: "the difference between high and low risks changes other than as predicted",
        COVARIATE: f"the model misses an effect of {check.term}",
    }[check.name]


def _finding(check: ScoredCheck, exposures: Exposures, tabulator: Tabulator) -> str:
    """Say what a significant check found, in which groups it shows, and what to do."""
    if check.name == OVERALL_LEVEL:
        observed, factor = exposures.failed.sum(), exposures.hazard_factor
        return (
            f"There are {_comparison(observed, observed / factor).in_full}: {observed:,} against "
            f"{observed / factor:,.1f}. Refit on units like these, or correct the level by raising "
            f"each predicted survival to the power {factor:.3g}."
        )
    claim_and_remedy = {
        SPREAD: _spread_claim_and_remedy,
        TIME: _time_claim_and_remedy,
        RISK_BY_TIME: _risk_by_time_claim_and_remedy,
        COVARIATE: _covariate_claim_and_remedy,
    }
    claim, remedy = claim_and_remedy[check.name](check)
    return f"{claim}. {_contrast(tabulator.table(check, _N_GROUPS_IN_FINDING))} {remedy}"


def _spread_claim_and_remedy(check: ScoredCheck) -> tuple[str, str]:
    linear, quadratic = check.components[0]
    if abs(quadratic) > abs(linear):
        ends = "too low" if quadratic > 0 else "too high"
        claim = f"The predicted risks are {ends} at both ends of their range, beside the middle"
        return claim, f"Try a more flexible model, and {_TUNING_ADVICE}."
    if linear < 0:
        return (
            "The risks are too spread out, as from overfitting",
            f"Penalise the model more, or give a forest larger leaves, and {_TUNING_ADVICE}.",
        )
    return (
        "The risks are too close together, as from underfitting, or from rows that the model was "
        "fitted to",
        f"If the rows are new, penalise it less or boost for longer, and {_TUNING_ADVICE}.",
    )


def _time_claim_and_remedy(check: ScoredCheck) -> tuple[str, str]:
    linear, quadratic = check.components[:, 0]
    if abs(quadratic) > abs(linear):
        how = "less" if quadratic > 0 else "more"
        claim = f"Failures are {how} bunched at middle times than predicted"
    else:
        claim = f"Failures come {'later' if linear > 0 else 'earlier'} than predicted"
    return claim, "Use a freer baseline, such as a Cox model's, or refit on units like these."


def _risk_by_time_claim_and_remedy(check: ScoredCheck) -> tuple[str, str]:
    how = "lasts longer" if check.components[0, 0] > 0 else "fades sooner"
    return f"The difference between high and low risks {how} than predicted", _TIME_VARYING_ADVICE


def _covariate_claim_and_remedy(check: ScoredCheck) -> tuple[str, str]:
    assert check.column is not None
    claim = f"The model misses an effect of {check.term}"
    if changes_with_time(check):
        return f"{claim}, which changes with time", _TIME_VARYING_ADVICE
    remedy = "If it is known beforehand, add it to the model or give it more freedom"
    square_is_strongest = not check.column.levels and np.abs(check.components[0]).argmax() == 1
    if square_is_strongest:
        return f"{claim}, which is curved", f"{remedy}, as a spline."
    return claim, f"{remedy}."


def _contrast(table: ObservedAndExpected) -> str:
    """Return a sentence that contrasts two groups, two periods, or one group's two periods."""
    observed, expected = table.observed, table.expected
    if len(table.periods) == 1:
        cells = [(group, 0) for group in _extremes(observed[:, 0], expected[:, 0])]
        places = [
            f"where {subject} is {table.groups[group]}"
            for subject, (group, _) in zip((table.variable, "it"), cells, strict=False)
        ]
    else:
        # Take the group whose residuals differ most between the periods, after each period's level.
        period_ratios = observed.sum(axis=0) / expected.sum(axis=0).clip(1e-300)
        residuals = np.sqrt(observed) - np.sqrt(period_ratios * expected)
        group = int(np.ptp(residuals, axis=1).argmax())
        cells = [(group, period) for period in _extremes(observed[group], expected[group])]
        places = [f"at times {table.periods[period]}" for _, period in cells]
        if table.variable:
            places[0] += f" where {table.variable} is {table.groups[group]}"
    word = "expected" if table.at_like_risk else "predicted"
    comparisons = [_comparison(observed[cell], expected[cell], word) for cell in cells]
    opening = "Among units of like predicted risk, there" if table.at_like_risk else "There"
    sentence = f"{opening} are {comparisons[0].in_full} {places[0]}"
    if len(cells) > 1:
        sentence += f", and {comparisons[1].in_short} {places[1]}"
    return f"{sentence}."


def _extremes(observed: Array, expected: Array) -> list[int]:
    """Return the two groups, in their order, that lie furthest below and above the rest."""
    expected = expected * observed.sum() / expected.sum().clip(1e-300)
    residuals = (observed - expected) / np.sqrt(observed + 2 * expected).clip(1e-300)
    return sorted({int(residuals.argmin()), int(residuals.argmax())})


class _Comparison(NamedTuple):
    """Words such as "20% more failures than predicted", and "20% more" for a second mention."""

    in_full: str
    in_short: str


def _comparison(observed: float, expected: float, word: str = "predicted") -> _Comparison:
    """Compare two numbers of failures in words. ``word`` describes the second."""
    if not (observed and expected >= _MIN_EXPECTED_FOR_RATIO):
        failures = "failure" if observed == 1 else "failures"
        counts = f"{observed:,.0f} {failures} against {expected:,.1f} {word}"
        return _Comparison(counts, counts)
    ratio = observed / expected
    percent = f"{abs(ratio - 1):.0%}"
    if ratio >= 2:
        amount, link = f"{ratio:,.1f} times as many", "as"
    elif percent == "0%":
        amount, link = "as many", "as"
    elif ratio > 1:
        amount, link = f"{percent} more", "than"
    else:
        amount, link = "over 99% fewer" if percent == "100%" else f"{percent} fewer", "than"
    return _Comparison(f"{amount} failures {link} {word}", amount)
