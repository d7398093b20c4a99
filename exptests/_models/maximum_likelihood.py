"""The maximum of a likelihood: its covariance, and what to do where it lies at infinity.

How much a robust interval must be widened, when few clusters carry its estimate.

The sandwich variance is too small, since each cluster pulls the fit towards itself, and it is
uncertain. So it is scaled up to what deleting one cluster at a time would give on average, and gets
a t distribution on Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002; Hansen, 2025).
Both come from a working model: a Poisson regression of each row's failures on its covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from exptests._exceptions import FitError
from exptests._numerics.batches import by_cluster, dot
from exptests._numerics.optimisation import jacobian
from exptests._resampling import policy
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
        slopes = jacobian(function, self.theta)
        return function(self.theta), slopes @ own @ slopes.T

    def with_sandwich(self, scores: Array, clusters: Array) -> Self:
        """Add Lin and Wei's (1989) covariance, from scores of shape (n_rows, n_parameters)."""
        influences = by_cluster(clusters, scores) @ self.inverse_information
        return replace(self, sandwich=influences.T @ influences)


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


_BATCH_SIZE = 256


class FewClusters:
    """The information that each cluster has of a linear predictor.

    ``design`` has each row's intercept and covariates, and ``expected`` its expected failures.
    """

    def __init__(self, design: Array, expected: Array, clusters: Array) -> None:
        self._expected, self._clusters = expected, clusters
        rows = design * np.sqrt(expected.clip(0))[:, None]
        sizes, axes = np.linalg.eigh(rows.T @ rows)
        # In these coordinates the information of all the clusters is the identity matrix.
        self._whitener = axes / np.sqrt(sizes.clip(1e-12 * sizes[-1]))
        rows = rows @ self._whitener
        leverages = by_cluster(clusters, dot(rows, rows))
        largest = np.argsort(-leverages, kind="stable")[: policy.CLUSTERS_AT_LIMIT]
        parts = (rows[clusters == cluster] for cluster in largest)
        self._informations = np.array([own.T @ own for own in parts])
        # What deleting each cluster adds to the covariance.
        identity = np.eye(design.shape[1])
        self._losses = np.linalg.inv((1 + 1e-9) * identity - self._informations) - identity

    @cached_property
    def overall(self) -> tuple[float, float]:
        """The `corrections` of an estimate that rests on all failures alike, such as a shape."""
        intercept = FewClusters(np.ones((self._clusters.size, 1)), self._expected, self._clusters)
        (factor,), (df,) = intercept.corrections(np.ones((1, 1)))
        return factor, df

    def corrections(self, directions: Array) -> tuple[Array, Array]:
        """Return the factor on each robust standard error, and its degrees of freedom.

        Each row of ``directions`` weighs the intercept and the coefficients. The factor is infinite
        where the estimate rests on one cluster, whose error no other can show.
        """
        directions = directions @ self._whitener
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        parts = np.split(directions, np.arange(_BATCH_SIZE, len(directions), _BATCH_SIZE))
        factors, df = np.hstack([self._corrections(part) for part in parts])
        return factors, df

    def _corrections(self, directions: Array) -> Array:
        # Each array is (direction, cluster, ...). The variance of each estimate is 1.
        pulls = np.moveaxis(self._informations @ directions.T, -1, 0)
        shares, absorbed = dot(pulls, directions[:, None]), dot(pulls, pulls)
        losses = dot(np.moveaxis(self._losses @ directions.T, -1, 0), directions[:, None])
        # The sandwich is a quadratic form in the clusters' scores. These are its mean and half of
        # its variance.
        mean = 1 - absorbed.sum(axis=1)
        spread = np.sum(shares * (shares - 2 * absorbed), axis=1)
        spread += np.sum((pulls.swapaxes(1, 2) @ pulls) ** 2, axis=(1, 2))
        mean_of_deletions = 1 + np.sum(losses - shares, axis=1)
        alone = losses.max(axis=1) > policy.MAX_VARIANCE_RATIO_WITHOUT_A_CLUSTER - 1
        return np.where(
            alone, [[np.inf], [1.0]], [np.sqrt(mean_of_deletions / mean), mean**2 / spread]
        )
