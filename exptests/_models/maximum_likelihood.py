"""Maximum-likelihood estimates and their covariance, for every model.

`find_maximum` tells a maximum from a supremum at infinity, and explains a failure to converge.
`Estimate` holds the result, with its model-based and robust covariances. `FewClustersCorrection`
widens a robust interval that rests on few clusters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from exptests._exceptions import FitError
from exptests._numerics.batches import dot, sum_by_cluster
from exptests._numerics.optimisation import jacobian
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

# Runs a search, and returns a batch of one estimate and whether it converged. The argument says
# whether a supremum that is reached only at infinity counts as convergence.
_Solver = Callable[[bool], tuple[Array, Array]]
# A linear predictor with a larger variance is taken to have no finite estimate. A coefficient that
# grows without end gives a far larger one.
UNBOUNDED_VARIANCE = 1e4
# Past this log hazard ratio a group's score may round to 0, and so pass for the score at a maximum.
_MAX_LOG_HAZARD_RATIO = 20.0
# The number of directions whose corrections are computed at once.
_DIRECTIONS_PER_BATCH = 256


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate of a model's working parameters.

    Attributes
    ----------
    theta : the working parameters, shape (n_parameters,).
    inverse_information : the model-based covariance, shape (n_parameters, n_parameters).
    unbounded : the covariates whose coefficients have no finite estimate.
    sandwich : the robust covariance, if there are clusters or sampling weights.
    not_fixed : if the user has fixed some parameters, the projection on the moves of θ that leave
        those as they are, shape (n_parameters, n_parameters).
    """

    theta: Array
    inverse_information: Array
    unbounded: tuple[str, ...] = ()
    sandwich: Array | None = None
    not_fixed: Array | None = None

    @property
    def covariance(self) -> Array:
        """The sandwich if there is one, and otherwise the inverse of the information."""
        return self.inverse_information if self.sandwich is None else self.sandwich

    @property
    def at_limit(self) -> Array:
        """Marks the parameters that are held, as at a limit of their range."""
        return np.asarray(np.diag(self.inverse_information) == 0)

    @property
    def n_fitted(self) -> int:
        """The number of parameters that are not fixed."""
        return self.theta.size if self.not_fixed is None else round(np.trace(self.not_fixed))

    @property
    def free_directions(self) -> Array:
        """A basis of the directions in which the estimate varies, shape (n_parameters, n_free)."""
        if self.not_fixed is None:
            return np.asarray(np.eye(self.theta.size)[:, ~self.at_limit])
        return np.asarray(linalg.orth(self.not_fixed * ~self.at_limit[:, None], rcond=1e-4))

    def delta(self, function: Callable[[Array], Array], robust: bool = True) -> tuple[Array, Array]:
        """Return a function of the parameters, and its covariance by the delta method."""
        covariance = self.covariance if robust else self.inverse_information
        slopes = jacobian(function, self.theta)
        return function(self.theta), slopes @ covariance @ slopes.T

    def with_sandwich(self, scores: Array, clusters: Array) -> Self:
        """Add Lin and Wei's (1989) covariance, from scores of shape (n_rows, n_parameters)."""
        influences = sum_by_cluster(clusters, scores) @ self.inverse_information
        return replace(self, sandwich=influences.T @ influences)


def invert_information(information: Array) -> Array:
    """Return the inverse of an information matrix, after adding a tiny ridge.

    Where a coefficient is unbounded the matrix is singular, and the variances must come out huge.
    """
    ridge = 1e-15 * np.trace(information) * np.eye(len(information))
    return np.asarray(np.linalg.inv(information + ridge))


def find_maximum(
    solve: _Solver,
    name: str,
    columns: pd.Index,
    x: Array,
    coefficients: slice,
    has_ridges: bool = False,
    cause: str | None = None,
) -> tuple[Array, tuple[str, ...]]:
    """Return the estimate, and the covariates whose coefficients grow without end.

    A group may have no failure. Its coefficient then has no finite estimate, but the residuals
    have a limit: 0 for that group, and for the rest those of a fit without it. Any other failure to
    converge is an error, unless the distribution ``has_ridges`` along which its own parameters are
    not identified.

    ``coefficients`` locates those of the covariates ``x`` among the parameters. ``name`` is the
    model's name, and ``cause`` the likely reason to give if it has no fit.
    """
    (last,), (is_maximum,) = solve(False)
    low, high = x.min(axis=0), x.max(axis=0)
    sizes = np.abs(last[coefficients])
    if is_maximum and (sizes * (high - low) < _MAX_LOG_HAZARD_RATIO).all():
        return last, ()
    # This search stops once the likelihood is flat, so it ends earlier on a growing coefficient.
    (limit,), (converged,) = solve(True)
    growing = np.abs(last - limit)[coefficients] * (high - low) > 0.01
    is_indicator = (np.isclose(x, low) | np.isclose(x, high)).all(axis=0)
    if is_maximum and not (growing & is_indicator).any():
        return last, ()
    if converged and (growing.any() or has_ridges) and is_indicator[growing].all():
        return limit, tuple(columns[growing])
    if cause is not None and not (converged and growing.any()):
        raise FitError(f"The {name} model has no fit to these data: {cause}.")
    no_fit = f"The {name} model has no finite maximum-likelihood fit to these data"
    if sizes.max(initial=0) > 3 and is_indicator[sizes.argmax()]:
        raise FitError(
            f"{no_fit}: a group in column {columns[sizes.argmax()]!r} has too few failures for its "
            "parameters. Merge it with another, or let the groups share more parameters, by naming "
            "their column in formula= alone."
        )
    if sizes.max(initial=0) > 3:
        raise FitError(
            f"{no_fit}: column {columns[sizes.argmax()]!r} predicts the failures perfectly, as "
            "when they all came at one level of a stress. Take its levels as groups, with C() in "
            "formula=: each that has no failure then gets a bound on one side."
        )
    raise FitError(
        f"{no_fit}, as when the failures are all tied, or all in the first or last cell, or "
        "entry leaves too little follow-up: try model='exponential'."
    )


class FewClustersCorrection:
    """The widening of a robust interval whose estimate rests on few clusters.

    The sandwich variance is too small, since each cluster pulls the fit towards itself, and it is
    uncertain. So it is scaled up to what deleting one cluster at a time would give on average, and
    gets a t distribution on Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002; Hansen,
    2025). Both come from a working model: a Poisson regression of each row's failures on its
    covariates.

    ``design`` has each row's intercept and covariates, and ``expected`` its expected failures.
    """

    def __init__(self, design: Array, expected: Array, clusters: Array) -> None:
        self._expected, self._clusters, self.n_parameters = expected, clusters, design.shape[1]
        rows = design * np.sqrt(expected.clip(0))[:, None]
        eigenvalues, axes = np.linalg.eigh(rows.T @ rows)
        # In these coordinates the clusters' informations A_c add up to the identity matrix.
        self._whitener = axes / np.sqrt(eigenvalues.clip(1e-12 * eigenvalues[-1]))
        rows = rows @ self._whitener
        leverages = sum_by_cluster(clusters, dot(rows, rows))
        largest = np.argsort(-leverages, kind="stable")[: policy.MAX_CLUSTERS_IN_CORRECTION]
        blocks = (rows[clusters == cluster] for cluster in largest)
        self._informations = np.array([block.T @ block for block in blocks])
        # Deleting a cluster adds (1 - A_c)⁻¹ - 1 to the covariance.
        identity = np.eye(design.shape[1])
        inverses = np.linalg.inv((1 + 1e-9) * identity - self._informations)
        self._added_covariances = inverses - identity

    @cached_property
    def overall(self) -> tuple[float, float]:
        """The `corrections` of an estimate that rests on all failures alike, such as a shape."""
        intercept = FewClustersCorrection(
            np.ones((self._clusters.size, 1)), self._expected, self._clusters
        )
        (factor,), (df,) = intercept.corrections(np.ones((1, 1)))
        return factor, df

    def corrections(self, directions: Array) -> tuple[Array, Array]:
        """Return the factor on each robust standard error, and its degrees of freedom.

        Each row of ``directions`` is a linear combination of the intercept and the coefficients.
        The factor is infinite where the estimate rests on one cluster, whose error no other shows.
        """
        directions = directions @ self._whitener
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        cuts = np.arange(_DIRECTIONS_PER_BATCH, len(directions), _DIRECTIONS_PER_BATCH)
        factors, df = np.hstack([self._corrections(batch) for batch in np.split(directions, cuts)])
        return factors, df

    def _corrections(self, directions: Array) -> Array:
        """Return the factors and the degrees of freedom, for directions d of variance 1."""
        # Each array has the axes (direction, cluster, ...). `pulls` is A_c d.
        pulls = np.moveaxis(self._informations @ directions.T, -1, 0)
        variance_shares, absorbed_by_fit = dot(pulls, directions[:, None]), dot(pulls, pulls)
        added = np.moveaxis(self._added_covariances @ directions.T, -1, 0)
        added_variances = dot(added, directions[:, None])
        # The sandwich is a quadratic form in the clusters' scores, which has these moments.
        mean = 1 - absorbed_by_fit.sum(axis=1)
        half_variance = np.sum(variance_shares * (variance_shares - 2 * absorbed_by_fit), axis=1)
        half_variance += np.sum((pulls.swapaxes(1, 2) @ pulls) ** 2, axis=(1, 2))
        jackknife_mean = 1 + np.sum(added_variances - variance_shares, axis=1)
        factors, df = np.sqrt(jackknife_mean / mean), mean**2 / half_variance
        on_one = added_variances.max(axis=1) > policy.MAX_VARIANCE_RATIO_WITHOUT_A_CLUSTER - 1
        return np.where(on_one, [[np.inf], [1.0]], [factors, df])
