"""Each cluster's part in the scores, for data with clusters or sampling weights."""

from collections.abc import Iterator

import numpy as np

from exptests._data.record import Record
from exptests._diagnosis.directions import ScoredBlocks
from exptests._diagnosis.score_sources import at_model_variance
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import product, whitener
from exptests._numerics.rows import by_cluster, dot
from exptests._scores.score_test import OBSERVED_SHARE, Scorer, Scores, Split
from exptests._types import Array


def _by_row(scorer: Scorer) -> Split:
    scores = scorer.fits.row_scores
    return scorer.split(lambda f, time_basis: np.stack([scores(f, g) for g in time_basis], axis=1))


def weight_ratio(record: Record) -> float:
    """Return the survivors' mean sampling weight over the failures'."""
    if record.sampling is None or record.events.all():
        return 1.0
    return float(record.sampling[~record.events].mean() / record.sampling[record.events].mean())


def _variance_factors(model: FittedModel) -> Array | float:
    """Return a factor on each row's variance, by which failures stand in for unsampled survivors.

    A thin sample of the survivors mostly lacks those at high risk, and so has too small a variance
    just when its scores are large. The failures have those risks. Survivors that ran up a small
    hazard H add H² each, and in expectation the failures' values of 2 H have the same sum. As in
    the score test's own variance, two thirds are taken from this expectation.
    """
    record = model.record
    if record.clustered or (ratio := weight_ratio(record)) <= 1:
        return 1.0
    unit = np.arange(record.n_rows) if record.groups is None else record.groups
    hazards = np.bincount(unit, np.nan_to_num(record.events - model.martingale_residuals()))
    added, removed = 2 * hazards * (ratio - 1), (1 - hazards) * (1 - 1 / ratio)
    change = np.where(np.bincount(unit, record.events) > 0, added, -removed)
    return np.asarray(1 + (1 - OBSERVED_SHARE) * np.where(hazards < 1, change, 0.0))[
        unit[model.rows]
    ]


def cluster_parts(scored: ScoredBlocks, model: FittedModel) -> Iterator[Array]:
    """Yield each block's scores by cluster, shape (n_checks, n_clusters, n_directions).

    The rows' parts are first given the model's variance, so the clusters need only tell how much
    larger the true one is.
    """
    split, clusters, weights = _by_row(scored.scorer), model.clusters, model.unit_weights
    assert clusters is not None
    spreads = np.sqrt(np.reshape(_variance_factors(model), (-1, 1)))
    for block, own in zip(scored.blocks, scored.scores, strict=True):
        parts = split(block.values(scored.scorer.fits), block.time_basis, own)
        if weights is not None:
            parts = at_model_variance(parts, weights)
        yield np.stack([by_cluster(clusters, spreads * check) for check in parts])


def robust_chi_square(
    scorer: Scorer, f: Array, time_basis: list[int], scores: Scores, clusters: Array
) -> tuple[float, int]:
    """Return one check's cluster-robust chi-square, and its degrees of freedom."""
    parts = by_cluster(clusters, _by_row(scorer)(f, time_basis, scores)[0])
    root = whitener(product(parts.T, parts), np.ones(parts.shape[1]))
    return float(np.sum(dot(root, parts.sum(axis=0)) ** 2)), int(np.count_nonzero(np.diag(root)))
