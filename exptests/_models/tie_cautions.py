"""What a result says of a Cox model's tied times."""

import numpy as np

from exptests._models.cox import CoxRegression
from exptests._models.cox_readings import Reading
from exptests._models.marginal import MarginalCox
from exptests._models.regression import Estimate
from exptests._output.report import listed
from exptests._warnings import CalibrationWarning

# In the units of `_small_strata_bias`. Up to about twice this, the checks still hold their level.
_MOST_BIAS = 0.5


def _small_strata_bias(marginal: MarginalCox) -> float:
    """How far ties in small risk sets shift the scores, in proportion to their standard errors.

    Units of like risk tie more often than others, which the marginal likelihood does not allow
    for. That matters only in small risk sets, and in proportion to the spread of the log risks.
    """
    places = marginal.observed.sets.places
    shift = np.sum((places.n_tied - 1) / places.n_at_risk() ** 2.0)
    return float(shift * marginal.observed.predictor.std() / np.sqrt(places.times.size))


def _reading_note(reading: Reading) -> str:
    taken = ["survivors to have left during the interval that ends at their time"] * reading.exits
    taken += ["late units to have come during the interval after their entry"] * reading.entries
    return (
        f"The checks take {', and '.join(taken)}, as when those times are rounded too. The model "
        "fits better so than with those times exact."
    )


def tie_remarks(
    regression: CoxRegression, estimate: Estimate, marginal: MarginalCox, reading: Reading | None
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
            "standard error. The checks use the exact marginal likelihood, whose coefficients are "
            f"{listed([f'{coef:.4g} for {label}' for label, coef, biased in rows if biased])}. "
            "The table of proportional_hazards() has the same bias."
        )
    return (), tuple(notes)
