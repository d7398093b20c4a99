"""Where clusters or sampling weights leave too little to estimate a variance from."""

import numpy as np

from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.scores import Martingales
from exptests._models.fitting import ModelFit
from exptests._models.sandwich import by_cluster
from exptests._numerics.products import matrix_power, product
from exptests._types import Array


def _equal_parts(variances: Array) -> Array:
    """Kish's number of equal parts that would tell a sum of these as well, for each column."""
    return np.asarray(variances.sum(axis=0) ** 2 / np.sum(variances**2, axis=0))


def effective_clusters(fit: ModelFit, likelihood: Likelihood, fits: Martingales) -> Array:
    """For each coefficient, the number of equal clusters that its robust variance rests on.

    A cluster's part is what the model expects of it, since its residuals are small just where it
    decides the estimate (Carter, Schnepel and Steigerwald, 2017).
    """
    assert likelihood.clusters is not None
    information, x = fits.parts[0].weights[0, 0].clip(0)[:, None], likelihood.x
    strata = np.zeros(len(x), np.intp) if fit.strata is None else fit.strata[fit.rows]
    totals = by_cluster(strata, information).clip(1e-300)
    x = x - (by_cluster(strata, information * x) / totals)[strata]
    influences = product(x, matrix_power(product(x.T, information * x), -1))
    if (weights := fit.problem.record.sampling) is not None:
        information = information * weights[likelihood.positions, None]
    return _equal_parts(by_cluster(likelihood.clusters, information * influences**2))
