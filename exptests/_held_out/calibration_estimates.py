"""The numbers to quote of a model's calibration, with their 95% intervals."""

import numpy as np
from scipy import special

from exptests._data.rate import Rate
from exptests._fitting.estimates import Estimates, estimates_table
from exptests._held_out.exposures import Exposures
from exptests._held_out.prediction_scores import TypicalError
from exptests._held_out.survival_curves import CERTAIN
from exptests._numerics.newton import maximise
from exptests._numerics.products import product
from exptests._types import Array

_MEANING = "a perfect model has a typical error of 0, and 1 for the others"


def _slope(exposures: Exposures, n_events: float) -> list[float] | None:
    """Return the factor on the log risks that fits best, with a free hazard in each period."""
    hazards, failed = exposures.predicted, exposures.failed
    if not (inside := hazards[(hazards > 0) & (hazards < CERTAIN)]).size or not np.ptp(inside):
        return None
    logs = np.log(hazards.clip(inside.min(), inside.max()))
    z, by_period = (logs - logs.mean()) / logs.std(), exposures.observed.sum(axis=0)
    used = (by_period > 0) & exposures.expected.any(axis=0)
    expected, by_period = exposures.expected[:, used], by_period[used]
    total = z[failed & used[exposures.period]].sum()

    def likelihood(theta: Array, _: Array) -> tuple[Array, Array, Array]:
        sums = product(np.exp(theta * z) * [np.ones(z.size), z, z * z], expected)
        means, squares = sums[1:] / sums[0]
        value = theta[0] * total - np.sum(by_period * np.log(sums[0]))
        information = np.sum(by_period * (squares - means**2))
        return (
            value,
            np.full((1, 1), total - np.sum(by_period * means)),
            np.full((1, 1, 1), information),
        )

    theta, converged = maximise(likelihood, np.zeros((1, 1)))
    information = likelihood(theta, theta)[2].item() * n_events / failed.sum()
    if not (converged[0] and information > 0):
        return None
    slope, error = 1 + theta.item() / logs.std(), information**-0.5 / logs.std()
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
    return Estimates(table, np.empty((0, 3)), "", "", {}, _MEANING, (), unit, ())
