"""What a result says of a Cox model's tied times."""

import numpy as np

from exptests._data.record import Record
from exptests._fitting.cox.cox_readings import Reading, other_readings
from exptests._fitting.cox.cox_refits import CoxRegression
from exptests._fitting.cox.marginal import MarginalCox
from exptests._fitting.maximum import Estimate
from exptests._results.report import listed
from exptests._types import Array
from exptests._warnings import CalibrationWarning

# In the units of `_small_strata_bias`. At twice this, a 5% check rejects about 7% of true models.
_MOST_BIAS = 0.3
# In the units of `Reading.shift`.
_MOST_SHIFT = 0.3


def _small_strata_bias(marginal: MarginalCox) -> float:
    """How far ties in small risk sets shift the scores, in proportion to their standard errors.

    Units of like risk tie more often than others, which the marginal likelihood does not allow
    for. That matters only in small risk sets, and in proportion to the spread of the log risks.
    The power of the risk set's size was fitted to the bias in strata of 2 to 100 units.
    """
    places = marginal.observed.sets.places
    shift = np.sum((places.n_tied - 1) / places.n_at_risk() ** 2.5)
    return float(shift * marginal.observed.predictor.std() / np.sqrt(places.times.size))


def _reading_note(reading: Reading) -> str:
    taken = ["survivors to have left during the interval that ends at their time"] * reading.exits
    taken += ["late units to have come during the interval after their entry"] * reading.entries
    return (
        f"The checks take {', and '.join(taken)}, as when those times are rounded too. The model "
        "fits better so than with those times exact."
    )


def unknown_exits(marginal: MarginalCox, record: Record, rows: Array) -> tuple[Warning, ...]:
    """For a test of the residuals, which cannot try the other readings of the times."""
    # With entry and ties that test is conservative, and says so.
    late = marginal.observed.sets.places.has_entry
    readings = [] if late else other_readings(marginal.observed, record, rows)
    if not any(reading.shift > _MOST_SHIFT for reading in readings):
        return ()
    text = (
        "Many survivors are tied with failures. If they left during the interval that ends at "
        "their time, and not at its end, this p-value can be too small: use ModelCheck, which "
        "allows for that."
    )
    return (CalibrationWarning(text),)


def tie_remarks(
    regression: CoxRegression,
    estimate: Estimate,
    marginal: MarginalCox,
    reading: Reading | None = None,
) -> tuple[tuple[Warning, ...], tuple[str, ...]]:
    """The warnings, and the notes."""
    notes = [] if reading is None else [_reading_note(reading)]
    if _small_strata_bias(marginal) > _MOST_BIAS:
        text = (
            "Many tied failures are in very small strata. No rule for ties is right there, so the "
            "estimates are biased and the p-value can be far too small: record the times more "
            "finely, or use larger strata."
        )
        return (CalibrationWarning(text),), tuple(notes)
    errors = np.sqrt(np.diag(estimate.covariance))
    if not regression.unbounded and (off := np.abs(marginal.coef - estimate.coef) > errors).any():
        rule = "Efron's" if regression.observed.sets.efron else "Breslow's"
        rows = zip(regression.covariates.columns, marginal.coef, off, strict=True)
        notes.append(
            f"The estimates follow {rule} rule for ties, which these times bias by more than a "
            "standard error, as they do proportional_hazards(). The p-value allows for that. The "
            "exact marginal likelihood gives the coefficients "
            f"{listed([f'{coef:.4g} for {label}' for label, coef, biased in rows if biased])}."
        )
    return (), tuple(notes)
