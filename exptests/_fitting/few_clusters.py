"""How much a robust interval must be widened, when few clusters carry its estimate.

The sandwich variance is too small, since each cluster pulls the fit towards itself, and it is
uncertain. So it is scaled up to what deleting one cluster at a time would give on average, and gets
a t distribution on Satterthwaite's degrees of freedom (Bell and McCaffrey, 2002; Hansen, 2025).
Both come from a working model: a Poisson regression of each row's failures on its covariates.
"""

from functools import cached_property

import numpy as np

from exptests._numerics.rows import by_cluster, dot
from exptests._resampling import policy
from exptests._types import Array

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
        with np.errstate(all="ignore"):
            return np.where(
                alone, [[np.inf], [1.0]], [np.sqrt(mean_of_deletions / mean), mean**2 / spread]
            )
