"""Warnings and notes where a method is known to fall short. The studies measure by how much."""

from typing import Any

import numpy as np

from exptests._calibration.null_distributions import NullDistribution, SimulatedNull
from exptests._calibration.problem import Problem
from exptests._calibration.statistic import Statistic
from exptests._data.censoring_transforms import CensoringTransform
from exptests._data.sample import Sample, failed, n_units, weights
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._parameters import USUAL_LEVEL

_NOTICEABLE_GAP = 0.005
_FEW_EVENTS = 50
_LARGEST_UNSEEN_TAIL = 0.1


def _cut_off_share(sample: Sample) -> float:
    """Return the share of units censored in the study's last quarter; a lone one does not count."""
    late = ~failed(sample) & (sample.times >= 0.75 * sample.times.max())
    survivors = np.sum(late * weights(sample))
    return float(survivors / n_units(sample)) if survivors > 1 else 0.0


def heavy_censoring(
    statistic: Statistic, sample: Sample, transform: CensoringTransform
) -> Messages:
    """Warn where this much censoring, in all or at the study's end, defeats the named form."""
    if not transform.weighted:
        return ()
    censored, cut_off = 1 - sample.n_events / n_units(sample), _cut_off_share(sample)
    lost_tail = cut_off > _LARGEST_UNSEEN_TAIL
    forms = filter(None, (part.traits.censored for part in statistic.parts))
    if not any(censored > form.heaviest or (lost_tail and form.needs_tail) for form in forms):
        return ()
    at_end = f" ({cut_off:.0%} at the end of the study)" if cut_off else ""
    return calibration_warnings(
        f"Censoring of {censored:.0%}{at_end} is too heavy for the {transform.name} form to hold "
        "its size, and its p-value can be far too large: use censoring='total-time'."
    )


def stopped_at_a_set_time(problem: Problem, transform: CensoringTransform) -> Messages:
    """Return a note for where the total exposure depends much on the failures, and they are few."""
    if problem.model or (problem.grouped and not problem.drawn):
        return ()
    if transform.weighted or transform.n_events >= _FEW_EVENTS:
        return ()
    if problem.exposures[-1] == 0 or not 0 < _cut_off_share(problem.sample) < 0.5:
        return ()
    return as_notes(
        "With few failures in a study that stopped at a set time, the level is approximate: a 5% "
        "test rejects about 5% to 7.5% of such samples for HazardShapeTest, 5% to 6.5% for "
        "OmnibusTest, and 2% to 10% for the tests that read the longest lives.",
    )


def early_limit(n: int, trusted_from: int) -> Messages:
    if n >= trusted_from:
        return ()
    return calibration_warnings(
        f"This limit distribution holds its size from about {trusted_from:,} events, and there are "
        f"{n:,}: use method='auto'."
    )


def censored_limit() -> Messages:
    return calibration_warnings(
        "The normal approximation under censoring can reject far more often than its level: "
        "use method='auto', which bootstraps it."
    )


def discreteness(null: NullDistribution, value: float) -> Messages:
    """Warn where counting ties, as a valid p-value must, is what prevents a rejection."""
    if not isinstance(null, SimulatedNull) or (pvalue := null.pvalue(value)) <= USUAL_LEVEL:
        return ()
    strict = null.pvalue_without_ties(value)
    if strict > USUAL_LEVEL or pvalue - strict < _NOTICEABLE_GAP:
        return ()
    return calibration_warnings(
        f"This statistic takes few values at this sample size, so its p-value of {pvalue:.3g} "
        f"is conservative ({strict:.3g} without ties): a continuous one such as HazardShapeTest "
        "has more power."
    )


def uninformative(test: str, model: str) -> Messages:
    return calibration_warnings(
        f"Fitting the {model} model fixes the value of {test}, so it can detect nothing "
        "and its p-value is 1: use another test, such as HazardShapeTest."
    )


def uninformative_members(labels: list[Any]) -> Messages:
    names = ", ".join(map(str, labels))
    note = f"Fitting the model fixes the value of {names}, whose p-value is thus 1."
    return as_notes(note) if labels else ()
