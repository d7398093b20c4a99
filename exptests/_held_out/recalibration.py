"""Fit a further effect of the predicted risk, with a free factor on the hazard in each period."""

import numpy as np

from exptests._held_out.exposures import Exposures
from exptests._numerics.newton import maximise
from exptests._numerics.products import product
from exptests._types import Array


def further_effect(exposures: Exposures, z: Array) -> tuple[float, float]:
    """Return the coefficient of standardised values, and its information; both 0 if none exists."""
    by_period = exposures.observed.sum(axis=0)
    used = (by_period > 0) & exposures.expected.any(axis=0)
    expected, by_period = exposures.expected[:, used], by_period[used]
    total = z[exposures.failed & used[exposures.period]].sum()
    powers = np.array([np.ones(z.size), z, z * z])

    def likelihood(theta: Array, _: Array) -> tuple[Array, Array, Array]:
        sums = product(np.exp(theta * z) * powers, expected)
        means, squares = sums[1:] / sums[0]
        value = theta[0] * total - np.sum(by_period * np.log(sums[0]))
        score = total - np.sum(by_period * means)
        information = np.sum(by_period * (squares - means**2))
        return value, np.full((1, 1), score), np.full((1, 1, 1), information)

    theta, converged = maximise(likelihood, np.zeros((1, 1)))
    information = likelihood(theta, theta)[2].item()
    return (theta.item(), information) if converged[0] and information > 0 else (0.0, 0.0)


def recalibrated(exposures: Exposures, z: Array) -> Array:
    """Return the failures expected under that fit, shape (n_units, n_periods)."""
    expected = exposures.expected * np.exp(further_effect(exposures, z)[0] * z)[:, None]
    return np.asarray(expected / expected.sum(axis=0).clip(1e-300) * exposures.observed.sum(axis=0))
