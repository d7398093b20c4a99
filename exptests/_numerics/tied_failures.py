"""The integral that tied failures contribute to the Cox model's exact marginal likelihood.

Let a failure have ``ratio`` times the total risk of the survivors of its time, and let a = v ratio.
The chance that all the failures of a tie come before any survivor is ∫ Π (1 - exp(-a)) exp(-v) dv
(Kalbfleisch and Prentice, 1973). Arrays have a row for each failure, with those of a tie together,
and a column for each sample.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from exptests._types import Array

# The integrand is nearly normal in this root of v, so that a few nodes give three digits.
_ROOT = 4
_NODES, _NODE_WEIGHTS = hermegauss(5)
_MOST_STEPS, _LAST_STEP = 50, 1e-3
# Beyond this hazard a failure is certain, to all the digits of a float.
_CERTAIN = 60.0


def _derivatives(hazards: Array) -> tuple[Array, Array]:
    """Return the slope of log(1 - exp(-a)) in log a, and minus its second derivative."""
    slopes = hazards / np.expm1(hazards)
    return slopes, slopes * (slopes + hazards - 1)


def tie_derivatives(
    ratios: Array, weights: Array | float, sizes: Array
) -> tuple[Array, Array, Array]:
    """Return each failure's slope and curvature in its log risk, and each integral's logarithm.

    ``sizes`` gives the number of failures in each tie. A failure's factor is raised to its weight.
    """
    first = np.cumsum(sizes) - sizes

    def hazards(v: Array) -> Array:
        return np.asarray((np.repeat(v, sizes, axis=0) * ratios).clip(1e-100, _CERTAIN))

    def by_tie(values: Array) -> Array:
        return np.asarray(np.add.reduceat(weights * values, first))

    # The mode in log v solves v = 1 + Σ slopes. From above, Newton's steps cannot pass zero.
    mode = np.ones((sizes.size, ratios.shape[1])) + sizes[:, None]
    for _ in range(_MOST_STEPS):
        slope, curvature = map(by_tie, _derivatives(hazards(mode)))
        step = (1 + slope - mode) / (precision := mode + curvature)
        # A tie that has converged stays as it is, so that the rest of the batch cannot change it.
        if not (moving := np.abs(step) > _LAST_STEP).any():
            break
        mode *= 1 + step * moving

    logs, terms = [], []
    for node, node_weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
        root = 1 + node / (_ROOT * np.sqrt(precision))
        own = hazards(v := mode * root**_ROOT)
        terms.append(derivatives := _derivatives(own))
        jacobian = (_ROOT - 1) * np.log(root) + np.log(node_weight) + node**2 / 2
        logs.append(by_tie(np.log(own / (own + derivatives[0]))) - v + jacobian)
    shares = np.exp(logs - (highest := np.max(logs, axis=0)))
    shares /= (total := shares.sum(axis=0))
    slopes, curvatures = np.zeros((2, *ratios.shape))
    for share, (slope, curvature) in zip(np.repeat(shares, sizes, axis=1), terms, strict=True):
        slopes += share * slope
        curvatures += share * curvature
    return slopes, curvatures.clip(0), highest + np.log(total * mode / np.sqrt(precision))
