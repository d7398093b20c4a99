"""The maximum of a likelihood: its covariance, and what to do where it lies at infinity."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from exptests._errors import FitError
from exptests._numerics.jacobian import jacobian
from exptests._numerics.products import product
from exptests._numerics.rows import by_cluster
from exptests._types import Array

# From whether a limit at infinity counts, to a batch of one estimate and whether it converged.
Solver = Callable[[bool], tuple[Array, Array]]
# As a variance of a linear predictor. A coefficient that grows without end gives a far larger one.
UNBOUNDED_VARIANCE = 1e4
# Past this log hazard ratio a group's score may round to 0, and so pass for that at a maximum.
_LOST_IN_ROUNDING = 20.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate of a model's working parameters.

    Attributes
    ----------
    theta : the working parameters, shape (n_parameters,).
    inverse_information : the model-based covariance, shape (n_parameters, n_parameters).
    unbounded : the covariates whose coefficients have no finite estimate.
    sandwich : the robust covariance, if there are clusters or sampling weights.
    """

    theta: Array
    inverse_information: Array
    unbounded: tuple[str, ...] = ()
    sandwich: Array | None = None

    @property
    def covariance(self) -> Array:
        """The sandwich if there is one, and otherwise the inverse of the information."""
        return self.inverse_information if self.sandwich is None else self.sandwich

    @property
    def at_limit(self) -> Array:
        """Marks the parameters that are held, as at a limit of their range."""
        return np.asarray(np.diag(self.inverse_information) == 0)

    def delta(self, function: Callable[[Array], Array], robust: bool = True) -> tuple[Array, Array]:
        """Return a function of the parameters, and its covariance by the delta method."""
        own = self.covariance if robust else self.inverse_information
        with np.errstate(all="ignore"):
            slopes = jacobian(function, self.theta)
            return function(self.theta), product(product(slopes, own), slopes.T)

    def with_sandwich(self, scores: Array, clusters: Array) -> Self:
        """Add Lin and Wei's (1989) covariance, from scores of shape (n_rows, n_parameters)."""
        influences = product(by_cluster(clusters, scores), self.inverse_information)
        return replace(self, sandwich=product(influences.T, influences))


def invert_information(information: Array) -> Array:
    """Invert it with a ridge. At a limit it is singular, and the variances must come out huge."""
    ridge = 1e-15 * np.trace(information) * np.eye(len(information))
    return np.asarray(np.linalg.inv(information + ridge))


def find_maximum(
    solve: Solver,
    name: str,
    columns: pd.Index,
    x: Array,
    coefficients: slice,
    has_ridges: bool = False,
    cause: str | None = None,
) -> tuple[Array, tuple[str, ...]]:
    """Return the estimate, and the covariates whose coefficients grow without end.

    A rare group may have no failure. Its coefficient then has no finite estimate, but the residuals
    have a limit: 0 for that group, and for the rest those of a fit without it. Any other failure to
    converge is an error, of which ``cause`` may say more, unless the distribution
    ``has_ridges`` along which its own parameters are not identified.
    """
    (last,), (settled,) = solve(False)
    low, high = x.min(axis=0), x.max(axis=0)
    if settled and (np.abs(last[coefficients]) * (high - low) < _LOST_IN_ROUNDING).all():
        return last, ()
    (limit,), (converged,) = solve(True)
    growing = np.abs(last - limit)[coefficients] * (high - low) > 0.01
    marks_a_group = (np.isclose(x, low) | np.isclose(x, high)).all(axis=0)
    if settled and not (growing & marks_a_group).any():
        return last, ()
    if converged and (growing.any() or has_ridges) and marks_a_group[growing].all():
        return limit, tuple(columns[growing])
    start, sizes = (
        f"The {name} model has no finite maximum-likelihood fit to these data",
        np.abs(last[coefficients]),
    )
    if cause is not None and not (converged and growing.any()):
        raise FitError(f"The {name} model has no fit to these data: {cause}.")
    if sizes.max(initial=0) > 3:
        raise FitError(
            f"{start}: column {columns[sizes.argmax()]!r} predicts the failures perfectly, or "
            "marks a group with no events. Drop it, or merge its groups."
        )
    raise FitError(
        f"{start}, as when the failures are all tied, or all in the first or last cell, or "
        "entry leaves too little follow-up: try model='exponential'."
    )
