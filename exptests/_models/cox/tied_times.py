"""Who may have come or gone inside an interval, when a Cox model's times are whole intervals.

A survivor that is recorded at month 7 was seen working at its end, or else left during it; an entry
at month 3 was at its end, or else during month 4. A table does not say which.

When tied times bias a Cox model's usual estimates, and what a result says of them.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._exceptions import FitError, TiesWarning
from exptests._messages import Messages, as_notes, as_warnings, calibration_warnings, listed
from exptests._models.cox.baseline import PartialBaseline
from exptests._models.cox.marginal_likelihood import (
    MarginalCox,
    MarginalFits,
    MarginalTerms,
    PartlyObserved,
)
from exptests._models.cox.resamples import CoxFits
from exptests._models.cox.risk_sets import RiskSetIndex
from exptests._models.maximum_likelihood import Estimate
from exptests._resampling import policy
from exptests._types import Array

# A reading with a smaller shift changes no check.
_MATERIAL = 0.1


class ExitReading(NamedTuple):
    """One way to read the times of censoring and entry.

    ``shift`` is how far it moves the expected failures, in their standard errors.
    """

    partly: PartlyObserved
    exits: bool
    entries: bool
    shift: float


def _ends_of_units(record: Record, rows: Array) -> tuple[Array, Array]:
    """Return the first entry and last exit of each row's unit; NaN if units are not known."""
    if record.groups is None or (record.clustered and not record.recurrent):
        return np.full(rows.size, np.nan), np.full(rows.size, np.nan)
    first, last = np.full((2, record.groups.max() + 1), np.nan)
    np.fmin.at(first, record.groups, record.start)
    np.fmax.at(last, record.groups, record.times)
    return first[record.groups[rows]], last[record.groups[rows]]


def _chances_of_coming_late(start: Array, came: Array, end_of_first: float) -> Array:
    """Return the chance that each unit entered inside an interval, and not as it began.

    Rounding hides the entries of the first interval among the units that were there from 0. As many
    are taken to have come in it as in the second.
    """
    n_hidden, n_at_zero = int(np.sum(came & (start == end_of_first))), int(np.sum(start == 0))
    return np.where(start > 0, 1.0, n_hidden / max(n_at_zero, n_hidden, 1))


def _both(left: PartlyObserved, came: PartlyObserved) -> PartlyObserved:
    """Join the two readings.

    A unit that came and went in one interval counts as having gone in it.
    """
    tie_of_exit = np.full(1 + max(left.units.max(), came.units.max()), -1)
    tie_of_exit[left.units] = left.ties
    apart = tie_of_exit[came.units] != came.ties
    return PartlyObserved(*(np.append(a, b[apart]) for a, b in zip(left, came, strict=True)))


def other_readings(fits: MarginalFits, record: Record, rows: Array) -> list[ExitReading]:
    """Return the readings that differ enough from the times as recorded.

    ``rows`` gives each unit's row of the record.
    """
    risk_index, sample = fits.sets.risk_index, fits.sets.risk_index.sample
    until, last = risk_index.until[fits.sets.position_of[:, 0]], risk_index.times.size - 1
    start = np.zeros(until.size) if sample.entry is None else sample.entry
    first_entry, last_exit = _ends_of_units(record, rows)
    survived = np.ones(until.size, bool)
    survived[risk_index.failing] = False
    at_risk, at_exit, at_entry = (
        until > risk_index.since,
        until - 1,
        risk_index.since.clip(max=last),
    )
    # Those who are left at the last time of all were there to its end.
    left = at_risk & survived & (sample.times == risk_index.times[at_exit])
    left &= (sample.times < sample.times.max()) & ~(sample.times < last_exit)
    recorded = np.union1d(start, sample.times)
    following = recorded[np.searchsorted(recorded, start, side="right").clip(max=recorded.size - 1)]
    came = at_risk & (following == risk_index.times[at_entry]) & ~(start > first_entry)
    chances = _chances_of_coming_late(start, came, following.min())
    # A failure counts in full, since its interval does not show how long it was watched.
    came &= (chances > 0) & (survived | (sample.times > following))

    steps, found = MarginalTerms(fits.sets, fits.predictor).steps, []
    for entering, mask, failure in ((False, left, at_exit), (True, came, at_entry)):
        units = np.flatnonzero(mask)
        own = chances[units] if entering else np.ones(units.size)
        partly = PartlyObserved(
            units, risk_index.tie[failure[units]], np.full(units.size, entering), own
        )
        hazards = partly.hazards(steps, fits.predictor)
        if (shift := np.sum(hazards * partly.unwatched(hazards)) / np.sqrt(last + 1)) > _MATERIAL:
            found.append(ExitReading(partly, not entering, entering, float(shift)))
    if len(found) == 2:
        both = _both(found[0].partly, found[1].partly)
        found.append(ExitReading(both, True, True, found[0].shift + found[1].shift))
    return found


# In standard errors. At twice this `_small_strata_bias`, a 5% check rejects 7% of true models.
_MOST_BIAS = 1.0
# The share of tied pairs of failures past which the test rejects well under its level.
_HEAVY_TIES, _HEAVY_WITH_ENTRY, _NOTICEABLE_WITH_ENTRY = 0.15, 0.03, 0.005


def _tied_share(risk_index: RiskSetIndex) -> float:
    sizes = np.bincount(risk_index.tie), np.bincount(risk_index.strata[risk_index.events])
    tied, pairs = (float(np.sum(size * (size - 1.0))) for size in sizes)
    return tied / max(pairs, 1.0)


def heavy_ties(risk_index: RiskSetIndex) -> Messages:
    """Say where ties make a test of the pooled residuals conservative."""
    share, found = _tied_share(risk_index), as_notes()
    if risk_index.has_entry and share > _NOTICEABLE_WITH_ENTRY:
        found += as_notes("With both entry and ties, this p-value can be too large.")
    if share > (_HEAVY_WITH_ENTRY if risk_index.has_entry else _HEAVY_TIES):
        found += as_warnings(
            f"{share:.0%} of the pairs of failures are tied, and the Cox check then loses "
            "much or all of its power, so do not take a large p-value as support: check a "
            "parametric model, or record the times more finely.",
            category=TiesWarning,
        )
    return found


def _small_strata_bias(marginal: MarginalCox) -> float:
    """Return how far ties in small risk sets bias the marginal estimate, in standard errors.

    Units of like risk tie more often than others, which the marginal likelihood does not allow
    for. That matters only in small risk sets, and in proportion to the spread of the log risks.
    The factor and the power were fitted to the bias in strata of 2 to 100 units.
    """
    risk_index = marginal.observed.sets.risk_index
    shift = 3.3 * np.sum((risk_index.n_tied - 1) / risk_index.n_at_risk() ** 2.5)
    return float(shift * marginal.observed.predictor.std() / np.sqrt(risk_index.times.size))


def refuse_ties_in_small_strata(marginal: MarginalCox) -> None:
    n_strata = marginal.observed.sets.risk_index.strata[-1] + 1
    is_biased = _small_strata_bias(marginal) > policy.MAX_BIAS_FROM_SMALL_STRATA
    if is_biased and n_strata >= policy.MIN_STRATA_TO_REFUSE_TIES:
        raise FitError(
            "strata has many very small groups with tied failures, as matched pairs with coarse "
            "times have, and every rule for ties then biases the hazard ratios. Record the times "
            "more finely; or pass that column to fit as groups=, in place of strata, for the "
            "effect averaged over the groups."
        )


def rule_biases_coefficients(marginal: MarginalCox, estimate: Estimate) -> bool:
    """Say whether any combination of the coefficients is too far from its marginal estimate."""
    shift = marginal.beta - estimate.theta
    in_errors = np.sqrt(np.abs(shift @ np.linalg.solve(estimate.inverse_information, shift)))
    # In small strata the two estimates err by as much on either side, and neither is the better.
    return bool(in_errors > policy.MAX_BIAS_FROM_TIES + 2 * _small_strata_bias(marginal))


def ties_bias_breslow(fits: CoxFits, x: Array) -> bool:
    """Say whether Breslow's baseline falls too far short of Efron's, at any age of any stratum."""
    breslow, efron = (PartialBaseline(fits, x, efron) for efron in (False, True))
    risk_index = fits.sets.risk_index
    origins = risk_index.origin[risk_index.failing]

    def so_far(values: Array) -> Array:
        sums = np.append(0.0, np.cumsum(values))
        return np.asarray(sums[1:] - sums[origins])

    bias, variance = so_far(efron.steps - breslow.steps), so_far(breslow.variances)
    return bool((bias > policy.MAX_BIAS_FROM_TIES * np.sqrt(variance)).any())


def _reading_note(reading: ExitReading) -> str:
    taken = ["survivors to have left during the interval that ends at their time"] * reading.exits
    taken += ["late units to have come during the interval after their entry"] * reading.entries
    return (
        f"The checks take {', and '.join(taken)}, as when those times are rounded too. The model "
        "fits better so than with those times exact."
    )


def refuse_unknown_exits(marginal: MarginalCox, record: Record, rows: Array) -> None:
    """Refuse a test of the residuals, which cannot try the other readings of the times."""
    # With entry and ties that test is conservative, and says so.
    late = marginal.observed.sets.risk_index.has_entry
    readings = [] if late else other_readings(marginal.observed, record, rows)
    if any(reading.shift > policy.MAX_SHIFT_FROM_TIED_SURVIVORS for reading in readings):
        raise FitError(
            "times has many survivors that are tied with failures. If they left during the "
            "interval that ends at their time, a test of Cox residuals rejects true models: use "
            "ModelCheck('cox'), which allows for that. If each was seen working at its time, pass "
            "censored_times='exact'."
        )


def tie_messages(
    marginal: MarginalCox, efron: bool, better: Mapping[Any, float], reading: ExitReading | None
) -> Messages:
    """Say how ties were treated. ``better`` has any marginal estimates that differ much."""
    found = () if reading is None else as_notes(_reading_note(reading))
    if _small_strata_bias(marginal) > _MOST_BIAS:
        return found + calibration_warnings(
            "Many tied failures are in very small strata. No rule for ties is right there, so the "
            "estimates are biased and the p-value can be far too small: record the times more "
            "finely, or use larger strata."
        )
    if better:
        rule = "Efron's" if efron else "Breslow's"
        found += as_notes(
            f"The estimates follow {rule} rule for ties, which these times bias by more than a "
            "standard error, as they do proportional_hazards(). The p-value allows for that. With "
            "ties='auto', the exact marginal likelihood gives the coefficients "
            f"{listed([f'{coef:.4g} for {label}' for label, coef in better.items()])}."
        )
    return found
