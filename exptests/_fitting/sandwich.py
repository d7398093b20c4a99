"""The estimates' covariance for clusters and sampling weights (Lin and Wei, 1989)."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from exptests._fitting.maximum import Estimate
from exptests._lifetimes.baselines import Baseline
from exptests._numerics.products import product
from exptests._numerics.rows import dot
from exptests._recording.grouped_table import Table
from exptests._types import Array

_NUDGE = 1e-5


def by_cluster(clusters: Array, values: Array) -> Array:
    """The sums of the rows of each cluster. They are numbered from 0."""
    adder = sparse.csc_array((np.ones(clusters.size), clusters, np.arange(clusters.size + 1)))
    return np.asarray(adder @ values)


def parametric_scores(baseline: Baseline, estimate: Estimate, x: Array, table: Table) -> Array:
    """Each row's part in the gradient in the coefficients, the shape and the log scale."""
    shape, x, exact = estimate.shape or 1.0, x[table.pattern], table.lower == table.upper
    predictor, bounds = dot(x, estimate.coef), (table.entry, table.lower, table.upper)

    def log_likelihood(move: float, stretch: float) -> Array:
        entry, lower, upper = (
            (shape + stretch) * (np.log(t) - estimate.log_scale) + predictor + move for t in bounds
        )
        law = baseline.at(shape + stretch)
        density = law.terms(lower, np.ones(lower.size))[0] + np.log(shape + stretch)
        entry, lower, upper = map(law.cumulative, (entry, lower, upper))
        return np.asarray(
            entry + np.where(exact, density, np.log(-np.expm1(lower - upper)) - lower)
        )

    with np.errstate(all="ignore"):
        move, stretch = (
            table.counts * (log_likelihood(*step) - log_likelihood(*-step)) / (2 * step.sum())
            for step in _NUDGE * np.diag([1.0, shape])
        )
    return np.column_stack([x * move[:, None], stretch, -shape * move])


def with_sandwich(estimate: Estimate, scores: Array, clusters: Array) -> Estimate:
    influences = product(by_cluster(clusters, scores), estimate.inverse_information)
    return replace(estimate, sandwich=product(influences.T, influences))
