"""What is wrong with a model's predictions, by how much, and what to do, in plain words."""

import numpy as np

from exptests._held_out.exposures import Exposures
from exptests._held_out.prediction_scores import (
    COVARIATE,
    OVERALL,
    RISK_BY_TIME,
    SPREAD,
    TIME,
    ScoredCheck,
)
from exptests._held_out.tallies import changes_with_time, tally
from exptests._plots.calibration_plot import Tally
from exptests._types import Array

_N_GROUPS = 3
_TUNE = "compare settings with scoring=calibration_score"
_FREE_IN_TIME = "Use a model that lets effects change with time, such as a forest, or stratify."


def against_prediction(observed: float, expected: float) -> str:
    """Say how the failures compare with the predicted number, as in "30% more failures"."""
    if not (observed and expected >= 0.05):
        failures = "failure" if observed == 1 else "failures"
        return f"{observed:,.0f} {failures} against {expected:,.1f} predicted"
    if (ratio := observed / expected) >= 2:
        return f"{ratio:,.1f} times as many failures as predicted"
    if (percent := abs(100 * (ratio - 1))) < 0.5:
        return "as many failures as predicted"
    return f"{percent:.0f}% {'more' if ratio > 1 else 'fewer'} failures than predicted"


def _extremes(observed: Array, expected: Array) -> list[int]:
    """Return the two groups that lie furthest to each side of the rest, in their own order."""
    expected = expected * observed.sum() / expected.sum().clip(1e-300)
    residuals = (observed - expected) / np.sqrt(observed + 2 * expected).clip(1e-300)
    return sorted({int(residuals.argmin()), int(residuals.argmax())})


def _contrast(counts: Tally) -> str:
    """Quote two groups of units, two periods, or one group's two periods."""
    observed, expected = counts.observed, counts.expected
    if len(counts.periods) == 1:
        cells = [(i, 0) for i in _extremes(observed[:, 0], expected[:, 0])]
        places = [f"{counts.groups[i]}" for i, _ in cells]
        places[0], link = f"Where {counts.variable} is {places[0]}", "where it is"
    else:
        by_period = observed.sum(axis=0) / expected.sum(axis=0).clip(1e-300)
        swings = np.ptp(np.sqrt(observed) - np.sqrt(by_period * expected), axis=1)
        group = int(swings.argmax())
        cells = [(group, j) for j in _extremes(observed[group], expected[group])]
        places, link = [counts.periods[j] for _, j in cells], "at ages"
        where = (
            f"Where {counts.variable} is {counts.groups[group]}, at" if counts.variable else "At"
        )
        places[0] = f"{where} ages {places[0]}"
    first, *second = (against_prediction(observed[cell], expected[cell]) for cell in cells)
    rest = "".join(f"; {link} {places[1]}, {words}" for words in second)
    return f"{places[0]}, there are {first}{rest}."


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
            f"Failures are {'less' if bend > 0 else 'more'} bunched at middle ages than predicted"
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
    remedy = "If it is known when a prediction is needed, add it to the model"
    if not check.column.levels and np.abs(check.components[0]).argmax() == 1:
        return f"{claim}, which is curved", f"{remedy}, as a spline."
    return claim, f"{remedy}; if it is there, give it more freedom."


def fault_in_words(exposures: Exposures, check: ScoredCheck) -> str:
    if check.kind == OVERALL:
        seen, factor = exposures.failed.sum(), exposures.factor
        return (
            f"There are {against_prediction(seen, seen / factor)}: {seen:,} against "
            f"{seen / factor:,.1f}. Refit on units like these, or correct the level by raising "
            f"each predicted survival to the power {factor:.3g}."
        )
    words = {SPREAD: _spread, TIME: _time, RISK_BY_TIME: _risk_by_time, COVARIATE: _covariate}
    claim, remedy = words[check.kind](check)
    contrast = _contrast(tally(exposures, check, _N_GROUPS))
    return f"{claim}. {contrast}{check.departure.in_words()} {remedy}"


def no_evidence_of(check: ScoredCheck, pvalue: float) -> str:
    fault = {
        OVERALL: "there are more or fewer failures than predicted",
        SPREAD: "the risks are too spread out or too close together",
        TIME: "failures come earlier or later than predicted",
        RISK_BY_TIME: "the difference between high and low risks changes other than as predicted",
        COVARIATE: f"the model misses an effect of {check.term}",
    }[check.kind]
    return f"There is no evidence that {fault} (adjusted p = {pvalue:.3g})."
