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
from exptests._held_out.tallies import Tallies, changes_with_time
from exptests._plots.calibration_plot import Tally
from exptests._types import Array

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
