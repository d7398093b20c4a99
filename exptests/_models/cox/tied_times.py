"""What tied times do to a Cox model, and what its result says of them.

Times in whole intervals raise two questions. The first is what a time of censoring or entry means.
A survivor that is recorded at month 7 was seen working at its end, or else left during it; an entry
at month 3 was at its end, or else during month 4. A table does not say which, so `other_readings`
lists the alternatives that matter. The second is whether Efron's and Breslow's rules bias the
estimates, which is judged in standard errors.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._exceptions import FitError, TiesWarning
from exptests._messages import (
    Messages,
    as_notes,
    as_warnings,
    calibration_warnings,
    comma_separated,
)
from exptests._models.cox.baseline import BreslowEstimator
from exptests._models.cox.marginal_likelihood import (
    MarginalCox,
    MarginalFits,
    MarginalTerms,
    PartlyObserved,
)
from exptests._models.cox.risk_sets import RiskSetIndex
from exptests._models.maximum_likelihood import Estimate
from exptests._models.model_data import ModelData
from exptests._resampling import policy
from exptests._types import Array

# In standard errors: a `_small_strata_bias` above this warns. At twice this value, a 5% check
# rejects 7% of true models.
_MAX_BIAS_WITHOUT_WARNING = 1.0
# The share of tied pairs of failures past which a test of residuals rejects well under its level.
_MAX_TIED_SHARE, _MAX_TIED_SHARE_WITH_ENTRY = 0.15, 0.03
# With late entry, the share past which that is first noticeable.
_MIN_TIED_SHARE_FOR_NOTE = 0.005


class ExitReading(NamedTuple):
    """A reading of the times in which some units left or entered inside an interval.

    ``exits`` and ``entries`` say which of the two it assumes. ``shift`` is how far that moves the
    expected number of failures, in its standard errors.
    """

    partly: PartlyObserved
    exits: bool
    entries: bool
    shift: float


def other_readings(fits: MarginalFits, data: ModelData, min_shift: float) -> list[ExitReading]:
    """Return the readings whose ``shift`` from the times as recorded is over ``min_shift``.

    Exits and entries are judged apart. If both matter, the last reading has both.
    """
    record, rows = data.record, data.rows
    risk_index = fits.sets.risk_index
    sample, n_failures = risk_index.sample, risk_index.failing.size
    entry = np.zeros(rows.size) if sample.entry is None else sample.entry
    first_entry, last_exit = _first_entry_and_last_exit(record, rows)
    survived = np.ones(rows.size, bool)
    survived[risk_index.failing] = False
    # The first and the last failure for which each row was at risk, if there is any.
    until = risk_index.until[fits.sets.position_of[:, 0]]
    first_failure, last_failure = risk_index.since.clip(max=n_failures - 1), until - 1
    ever_at_risk = until > risk_index.since

    leaving = ever_at_risk & survived & (sample.times == risk_index.times[last_failure])
    # Those who are left at the last time of all were there to its end, and so is a unit that goes
    # on in another row.
    leaving &= (sample.times < sample.times.max()) & ~(sample.times < last_exit)

    recorded = np.union1d(entry, sample.times)
    next_time = recorded[np.searchsorted(recorded, entry, side="right").clip(max=recorded.size - 1)]
    entering = ever_at_risk & (next_time == risk_index.times[first_failure])
    entering &= ~(entry > first_entry)
    if data.pieces is not None:
        leaving, entering = leaving & data.pieces.is_last, entering & data.pieces.is_first
    late_probabilities = _probabilities_of_late_entry(entry, entering, next_time.min())
    # A failure counts in full, since its interval does not show how long it was observed.
    entering &= (late_probabilities > 0) & (survived | (sample.times > next_time))

    jumps, readings = MarginalTerms(fits.sets, fits.predictor).jumps, []
    for is_entry, mask, failure in (
        (False, leaving, last_failure),
        (True, entering, first_failure),
    ):
        units = np.flatnonzero(mask)
        probabilities = late_probabilities[units] if is_entry else np.ones(units.size)
        ties = risk_index.tie[failure[units]]
        partly = PartlyObserved(units, ties, np.full(units.size, is_entry), probabilities)
        hazards = partly.hazards(jumps, fits.predictor)
        shift = float(np.sum(hazards * partly.unobserved_share(hazards)) / np.sqrt(n_failures))
        if shift > min_shift:
            readings.append(ExitReading(partly, not is_entry, is_entry, shift))
    if len(readings) == 2:
        readings.append(_combined(*readings))
    return readings


def _first_entry_and_last_exit(record: Record, rows: Array) -> tuple[Array, Array]:
    """Return the first entry and last exit of each row's unit; NaN if units are not known."""
    if record.groups is None or (record.clustered and not record.recurrent):
        return np.full(rows.size, np.nan), np.full(rows.size, np.nan)
    first, last = np.full((2, record.groups.max() + 1), np.nan)
    np.fmin.at(first, record.groups, record.start)
    np.fmax.at(last, record.groups, record.times)
    return first[record.groups[rows]], last[record.groups[rows]]


def _probabilities_of_late_entry(entry: Array, entering: Array, end_of_first: float) -> Array:
    """Return the probability that each unit entered inside an interval, and not as it began.

    Rounding hides the entries of the first interval among the units that were there from 0. Their
    number is taken to equal that of the second interval.
    """
    n_hidden, n_at_zero = int(np.sum(entering & (entry == end_of_first))), int(np.sum(entry == 0))
    return np.where(entry > 0, 1.0, n_hidden / max(n_at_zero, n_hidden, 1))


def _combined(of_exits: ExitReading, of_entries: ExitReading) -> ExitReading:
    """Join the two readings. A unit that entered and left in one interval counts as leaving."""
    leaving, entering = of_exits.partly, of_entries.partly
    tie_of_exit = np.full(1 + max(leaving.units.max(), entering.units.max()), -1)
    tie_of_exit[leaving.units] = leaving.ties
    apart = tie_of_exit[entering.units] != entering.ties
    both = (np.append(a, b[apart]) for a, b in zip(leaving, entering, strict=True))
    return ExitReading(PartlyObserved(*both), True, True, of_exits.shift + of_entries.shift)


# The bias of the usual rules.


def rule_biases_coefficients(marginal: MarginalCox, estimate: Estimate) -> bool:
    """Say whether any combination of the coefficients is too far from its marginal estimate."""
    shift = marginal.beta - estimate.theta
    distance = np.sqrt(np.abs(shift @ np.linalg.solve(estimate.inverse_information, shift)))
    # In small strata the two estimates err by as much on either side, and neither is the better.
    return bool(distance > policy.MAX_BIAS_FROM_TIES + 2 * _small_strata_bias(marginal))


def ties_bias_breslow(breslow: BreslowEstimator, risk_index: RiskSetIndex) -> bool:
    """Say whether Breslow's baseline falls too far short of Efron's, at any age of any stratum."""
    origins = risk_index.origin[risk_index.failing]

    def cumulative_in_stratum(values: Array) -> Array:
        sums = np.append(0.0, np.cumsum(values))
        return np.asarray(sums[1:] - sums[origins])

    bias = cumulative_in_stratum(breslow.efron_steps - breslow.steps)
    variance = cumulative_in_stratum(breslow.variances)
    return bool((bias > policy.MAX_BIAS_FROM_TIES * np.sqrt(variance)).any())


def _small_strata_bias(marginal: MarginalCox) -> float:
    """Return how far ties in small risk sets bias the marginal estimate, in standard errors.

    Units of like risk tie more often than others, which the marginal likelihood does not allow
    for. That matters only in small risk sets, and in proportion to the spread of the log risks.
    The factor and the power were fitted to the bias in strata of 2 to 100 units.
    """
    risk_index = marginal.observed.sets.risk_index
    shift = 3.3 * np.sum((risk_index.n_tied - 1) / risk_index.n_at_risk() ** 2.5)
    return float(shift * marginal.observed.predictor.std() / np.sqrt(risk_index.times.size))


# Errors and messages.


def refuse_ties_in_small_strata(marginal: MarginalCox) -> None:
    """Raise an error if there are many strata, so small that ties bias every estimate."""
    n_strata = marginal.observed.sets.risk_index.strata[-1] + 1
    is_biased = _small_strata_bias(marginal) > policy.MAX_BIAS_FROM_SMALL_STRATA
    if is_biased and n_strata >= policy.MIN_STRATA_TO_REFUSE_TIES:
        raise FitError(
            "strata has many very small groups with tied failures, as matched pairs with coarse "
            "times have, and every rule for ties then biases the hazard ratios. Record the times "
            "more finely; or pass that column to fit as groups=, in place of strata, for the "
            "effect averaged over the groups."
        )


def refuse_unknown_exits(marginal: MarginalCox, data: ModelData) -> None:
    """Refuse a test of the residuals if another reading matters, since it cannot try those."""
    # With entry and ties that test is conservative, and says so.
    if marginal.observed.sets.risk_index.has_entry:
        return
    if other_readings(marginal.observed, data, policy.MAX_SHIFT_FROM_TIED_SURVIVORS):
        raise FitError(
            "times has many survivors that are tied with failures. If they left during the "
            "interval that ends at their time, a test of Cox residuals rejects true models: use "
            "ModelCheck('cox'), which allows for that. If each was seen working at its time, pass "
            "censored_times='exact'."
        )


def _tied_share(risk_index: RiskSetIndex) -> float:
    """Return the share of the pairs of failures of one stratum that are tied."""

    def n_pairs(labels: Array) -> float:
        sizes = np.bincount(labels)
        return float(np.sum(sizes * (sizes - 1.0)))

    return n_pairs(risk_index.tie) / max(n_pairs(risk_index.strata[risk_index.events]), 1.0)


def lost_power_messages(risk_index: RiskSetIndex) -> Messages:
    """Say where ties make a test of the pooled residuals conservative."""
    share, messages = _tied_share(risk_index), as_notes()
    if risk_index.has_entry and share > _MIN_TIED_SHARE_FOR_NOTE:
        messages += as_notes("With both entry and ties, this p-value can be too large.")
    if share > (_MAX_TIED_SHARE_WITH_ENTRY if risk_index.has_entry else _MAX_TIED_SHARE):
        messages += as_warnings(
            f"{share:.0%} of the pairs of failures are tied, and the Cox check then loses "
            "much or all of its power, so do not take a large p-value as support: check a "
            "parametric model, or record the times more finely.",
            category=TiesWarning,
        )
    return messages


def _reading_note(reading: ExitReading) -> str:
    assumptions = []
    if reading.exits:
        assumptions.append("survivors to have left during the interval that ends at their time")
    if reading.entries:
        assumptions.append("late units to have come during the interval after their entry")
    return (
        f"The checks take {', and '.join(assumptions)}, as when those times are rounded too. The "
        "model fits better that way than with those times exact."
    )


def tie_messages(
    marginal: MarginalCox,
    efron: bool,
    unbiased_coef: Mapping[Hashable, float],
    reading: ExitReading | None,
) -> Messages:
    """Say how ties were treated.

    ``unbiased_coef`` has the marginal estimates that are far from the reported ones, by column.
    """
    messages = () if reading is None else as_notes(_reading_note(reading))
    if _small_strata_bias(marginal) > _MAX_BIAS_WITHOUT_WARNING:
        return messages + calibration_warnings(
            "Many tied failures are in very small strata. No rule for ties is right there, so the "
            "estimates are biased and the p-value can be far too small: record the times more "
            "finely, or use larger strata."
        )
    if unbiased_coef:
        rule = "Efron's" if efron else "Breslow's"
        estimates = [f"{coef:.4g} for {label}" for label, coef in unbiased_coef.items()]
        messages += as_notes(
            f"The estimates follow {rule} rule for ties, which these times bias by more than a "
            "standard error, as they do proportional_hazards(). The p-value allows for that. With "
            "ties='auto', the exact marginal likelihood gives the coefficients "
            f"{comma_separated(estimates)}."
        )
    return messages
