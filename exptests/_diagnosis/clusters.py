"""Each cluster's part in the scores, for data with clusters or sampling weights."""

from collections.abc import Iterator

import numpy as np

from exptests._diagnosis.directions import ScoredBlocks
from exptests._diagnosis.score_sources import at_model_variance
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import product, whitener
from exptests._numerics.rows import by_cluster, dot
from exptests._scores.score_test import Scorer, Scores, Split
from exptests._types import Array


def _by_row(scorer: Scorer) -> Split:
    scores = scorer.fits.row_scores
    return scorer.split(lambda f, time_basis: np.stack([scores(f, g) for g in time_basis], axis=1))


def cluster_parts(scored: ScoredBlocks, model: FittedModel) -> Iterator[Array]:
    """Yield each block's scores by cluster, shape (n_checks, n_clusters, n_directions).

    The rows' parts are first given the model's variance, so the clusters need only tell how much
    larger the true one is.
    """
    split, clusters, weights = _by_row(scored.scorer), model.clusters, model.unit_weights
    assert clusters is not None
    for block, own in zip(scored.blocks, scored.scores, strict=True):
        parts = split(block.values(scored.scorer.fits), block.time_basis, own)
        if weights is not None:
            parts = at_model_variance(parts, weights)
        yield np.stack([by_cluster(clusters, check) for check in parts])


def robust_chi_square(
    scorer: Scorer, f: Array, time_basis: list[int], scores: Scores, clusters: Array
) -> tuple[float, int]:
    """Return one check's cluster-robust chi-square, and its degrees of freedom."""
    parts = by_cluster(clusters, _by_row(scorer)(f, time_basis, scores)[0])
    root = whitener(product(parts.T, parts), np.ones(parts.shape[1]))
    return float(np.sum(dot(root, parts.sum(axis=0)) ** 2)), int(np.count_nonzero(np.diag(root)))
