"""Each cluster's part in the scores, for data with clusters or sampling weights."""

from collections.abc import Iterator

import numpy as np

from exptests._diagnosis.directions import Scored
from exptests._diagnosis.score_sources import at_model_variance
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import product, whitener
from exptests._numerics.rows import by_cluster, dot
from exptests._scores.score_test import Scorer, Scores, Split
from exptests._types import Array


def _by_row(scorer: Scorer) -> Split:
    scores = scorer.fits.row_scores
    return scorer.split(lambda f, clocks: np.stack([scores(f, clock) for clock in clocks], axis=1))


def cluster_parts(scored: Scored, model: FittedModel) -> Iterator[Array]:
    """Of each block, as (check, cluster, direction).

    The rows' parts are first given the model's variance, so the clusters need only tell how much
    larger the true one is.
    """
    split, clusters, weights = _by_row(scored.scorer), model.clusters, model.unit_weights
    assert clusters is not None
    for block, own in zip(scored.blocks, scored.scores, strict=True):
        parts = split(block.values(scored.scorer.fits), block.clocks, own)
        if weights is not None:
            parts = at_model_variance(parts, weights)
        yield np.stack([by_cluster(clusters, check) for check in parts])


def robust_chi_square(
    scorer: Scorer, f: Array, clocks: list[int], scores: Scores, clusters: Array
) -> tuple[float, int]:
    """Of one check, with the variance of the clusters' own scores; and its degrees of freedom."""
    parts = by_cluster(clusters, _by_row(scorer)(f, clocks, scores)[0])
    root = whitener(product(parts.T, parts), np.ones(parts.shape[1]))
    return float(np.sum(dot(root, parts.sum(axis=0)) ** 2)), int(np.count_nonzero(np.diag(root)))
