"""The numbers to quote of a model's calibration, with their 95% intervals."""

import numpy as np
from scipy import special

from exptests._data.rate import Rate
from exptests._held_out.exposures import Exposures
from exptests._held_out.prediction_scores import TypicalError
from exptests._held_out.recalibration import further_effect
from exptests._held_out.survival_curves import CERTAIN
from exptests._prediction.estimates import Estimates, estimates_table

_MEANING = "a perfect model has a typical error of 0, and 1 for the others"


def _slope(exposures: Exposures, n_events: float) -> list[float] | None:
    """Return the factor on the log risks that fits best, its standard error and its bounds."""
    hazards = exposures.predicted
    if not (inside := hazards[(hazards > 0) & (hazards < CERTAIN)]).size or not np.ptp(inside):
        return None
    logs = np.log(hazards.clip(inside.min(), inside.max()))
    effect, information = further_effect(exposures, (logs - logs.mean()) / logs.std())
    if not information:
        return None
    slope = 1 + effect / logs.std()
    error = np.sqrt(exposures.failed.sum() / n_events / information) / logs.std()
    return [slope, error, *(slope + special.ndtri([0.025, 0.975]) * error)]


def calibration_estimates(exposures: Exposures, error: TypicalError, unit: str | None) -> Estimates:
    factor, n_events = exposures.factor, error.n_events
    rows = {
        "typical error": [error.size, np.nan, *error.interval()],
        "observed/expected": [
            factor,
            factor / n_events**0.5,
            *Rate(factor, n_events, True).interval(),
        ],
    }
    if (slope := _slope(exposures, n_events)) is not None:
        rows["calibration slope"] = slope
    table = estimates_table(list(rows), list(np.transpose(list(rows.values()))))
    return Estimates(table, _MEANING, unit)
