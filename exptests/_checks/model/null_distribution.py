"""The joint null distribution of the checks: from refits, or from the scores' normal limit.

Each cluster's part in the scores, for data with clusters or sampling weights.

Where clusters or sampling weights leave too little to estimate a variance from.

Plan a model check's null distribution, as under "Model checks" in the manual.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from exptests._checks.model.added_terms import Block, ScoredBlocks
from exptests._checks.model.distribution_check import (
    DistributionCheck,
    ResidualTest,
    ResidualTestRefits,
)
from exptests._data.record import Record
from exptests._data.sample import Sample
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import (
    OBSERVED_SHARE,
    Martingales,
    Scorer,
    Scorers,
    Scores,
    Split,
    best_order,
    best_order_survival,
)
from exptests._numerics.batches import by_cluster, cache_blocks
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._pvalues.plan import Plan
from exptests._resampling import policy
from exptests._resampling.simulation import Source
from exptests._types import Array

# The values in the largest temporary array of a part of a batch.
_PART_VALUES = 2**20


def in_parts(
    model: FittedModel, fits: Any, size: int, width: int, fine: bool = False
) -> Iterator[Scorers]:
    """Yield a batch of refits a few at a time, since each takes ``width`` values for every row."""
    width = max(width, 20, len(model.labels))
    n_parts = 1 + size * width * max(model.source.width, 200 if fine else 50) // _PART_VALUES
    step = math.ceil(size / n_parts)
    return (model.scorers(fits, slice(i, i + step), fine) for i in range(0, size, step))


class RefittedChecks(Source):
    """A source of the checks' statistics, on resamples that were refitted."""

    def __init__(self, model: FittedModel, blocks: list[Block], test: ResidualTest | None):
        self._model, self._blocks, self._test = model, blocks, test
        self.width, self.description = model.source.width, model.source.description

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        drawn = self._model.source.refits(size, rng)
        columns = [] if self._test is None else [self._test(drawn.sample())]
        if blocks := self._blocks:
            width = max(block.n_columns for block in blocks)
            parts = in_parts(self._model, self._model.read_refits(drawn), size, width)
            rows = [np.hstack([b.statistics(s[b.rescaled]) for b in blocks]) for s in parts]
            columns.append(np.vstack(rows))
        return Sample(np.hstack(columns))


def at_model_variance(parts: Array, weights: Array) -> Array:
    """Scale each check's parts so that their squares add up as the model says.

    Parts are skewed, so a large score often comes with a sum of squares that is too small.
    """
    return parts @ matrix_power((parts.swapaxes(1, 2) / weights) @ parts, -0.5)


def _failure_parts(scored: ScoredBlocks) -> Iterator[Array]:
    fits = scored.scorer.fits
    times = fits.failures(np.ones((len(fits.x), 1))).time_basis
    split = scored.scorer.split(
        lambda f, time_basis: fits.failures(f).f[:, None] * times[:, time_basis, None]
    )
    for block, own in zip(scored.blocks, scored.scores, strict=True):
        yield split(block.values(fits), block.time_basis, own)


def failure_parts(checks: list[ScoredBlocks], exact: bool) -> tuple[list[Array], Array]:
    """Return each failure's part in the components of each block, and how many are like it.

    For times that are not ``exact``, only these parts have the right variance.
    """
    fits = checks[0].scorer.fits
    counts = fits.failures(np.ones((len(fits.x), 1))).counts
    parts = (own for scored in checks for own in _failure_parts(scored))
    return [at_model_variance(own, 1 / counts) if exact else own for own in parts], counts


class NormalScores(Source):
    """A source of the checks' statistics, on sums of the scores' parts with normal multipliers.

    ``parts`` is (check, part, direction) for each block. ``support`` is the number of equal parts
    that would give the least normal score its kurtosis. It leaves out the comparisons of strata,
    which pool so many scores that no one of them decides a check.
    """

    def __init__(self, checks: list[ScoredBlocks], parts: list[Array], counts: Array) -> None:
        pairs = [pair for one in checks for pair in zip(one.blocks, one.scores, strict=True)]
        self._shapes = [(own.kept[0], block.step) for block, own in pairs]
        used = np.concatenate([kept.ravel() for kept, _ in self._shapes])
        covariance, fourth = np.zeros((used.size, used.size)), np.zeros(used.size)
        for rows in cache_blocks(counts.size):
            some = np.hstack([check[rows] for block in parts for check in block])
            covariance += (some.T * counts[rows]) @ some
            fourth += (counts[None, rows] @ np.square(np.square(some)))[0]
        between_strata = np.concatenate(
            [
                np.repeat([check.between_strata for check in block.checks], own.kept.shape[-1])
                for block, own in pairs
            ]
        )
        supports = np.diag(covariance) ** 2 / fourth.clip(1e-300)
        self.support = float(np.min(supports[used & ~between_strata], initial=np.inf))
        self.covariance = covariance
        self._root, self.width = matrix_power(covariance, 0.5), used.size

    @property
    def cheap(self) -> bool:
        return True

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        components = rng.standard_normal((size, len(self._root))) @ self._root
        ends = np.cumsum([kept.size for kept, _ in self._shapes])
        parts = zip(np.split(components, ends[:-1], axis=1), self._shapes, strict=True)
        return Sample(
            np.hstack([best_order(z.reshape(size, *k.shape) * k, k, s)[0] for z, (k, s) in parts])
        )


def score_survivals(
    checks: list[ScoredBlocks], covariance: Array | None = None
) -> list[Callable[[Array], Array]]:
    """Return the nominal survival function of each score check's statistic.

    ``covariance`` is that of all their components, if it is not the model's own, the identity.
    """
    found, start = [], 0
    for scored in checks:
        for block, scores in zip(scored.blocks, scored.scores, strict=True):
            for kept in scores.kept[0]:
                own = slice(start, start := start + kept.size)
                variance = np.eye(kept.size) if covariance is None else covariance[own, own]
                found.append(partial(best_order_survival, kept, block.step, variance))
    return list(found)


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
    root = whitener(parts.T @ parts, np.ones(parts.shape[1]))
    return float(np.sum((root @ parts.sum(axis=0)) ** 2)), int(np.count_nonzero(np.diag(root)))


# The number of clusters that the checks need.
_FEW_CLUSTERS = 30
# The survivors' mean weight over the failures', and the degrees of freedom of their variance, from
# which a robust interval is in doubt.
_VERY_UNEQUAL = 5.5
_FEW_SURVIVORS = 150


def _equal_parts(variances: Array) -> Array:
    """Return Kish's effective number of equal parts in the sum of each column."""
    return np.asarray(variances.sum(axis=0) ** 2 / np.sum(variances**2, axis=0))


def _clusters_by_failures(record: Record) -> float:
    """Return Kish's effective number of clusters, by their weighted failures."""
    sizes = record.weighted_failures
    if record.groups is not None:
        return float(_equal_parts(np.bincount(record.groups, sizes)))
    return float(sizes.sum() ** 2 / np.sum(sizes**2 / record.weights.clip(1)))


def _too_few_clusters(record: Record) -> str:
    if (n := _clusters_by_failures(record)) >= _FEW_CLUSTERS:
        return ""
    noun, remedy = "units", "leave out the weights if they depend on the covariates alone"
    if record.clustered:
        noun, remedy = "clusters", "make the cluster a factor or a stratum in place of groups"
    return (
        f"There are too few {noun}: by their failures they count as {n:.0f} of equal weight, and "
        f"the level holds from about {_FEW_CLUSTERS}. The checks then miss much, so do not take a "
        f"large p-value as support: gather more, or {remedy}."
    )


def _too_few_survivors(record: Record, model: FittedModel, fits: Martingales) -> str:
    """Return a warning's text if a few sampled survivors of high risk carry most of the variance.

    That can happen in a case-cohort study.
    """
    if (ratio := weight_ratio(record)) < _VERY_UNEQUAL:
        return ""
    residuals = fits.residuals()[0]
    variances = np.where(record.events[model.rows], 0.0, residuals**2)
    # Satterthwaite's degrees of freedom, with the failures' part taken as known.
    if np.sum(residuals**2) ** 2 >= _FEW_SURVIVORS * np.sum(variances**2):
        return ""
    return (
        f"The survivors' weights are {ratio:.0f} times the failures', and the few of them at high "
        "risk decide the estimates. The checks allow for that, but the intervals can be too "
        "narrow: sample more of the survivors, above all those at high risk."
    )


def sampling_cautions(model: FittedModel, fits: Martingales) -> Messages:
    """Say where the clusters or the weights are too few for a robust variance."""
    texts = _too_few_clusters(model.record), _too_few_survivors(model.record, model, fits)
    return calibration_warnings(*filter(None, texts))


NORMAL_LIMIT = "asymptotic ({n_draws:,} draws from the scores' normal limit)"
_THIN_SCORE = (
    "Some check rests on one or two failures, as with a rare level, so the normal limit is "
    "approximate: it rejects up to 7% of true models. method='bootstrap' is slow, but holds."
)


class ScorePlan(NamedTuple):
    """Where the checks' draws come from.

    Attributes
    ----------
    source : its first columns are those of any test of the residuals, which has its own plan.
    covariance : that of the scores' components, unless it is taken to be the identity.
    """

    source: Source
    method: str
    residual_test: Plan | None = None
    covariance: Array | None = None
    messages: Messages = ()


def _failures_for_normal_limit(model: FittedModel) -> int:
    least = policy.MIN_FAILURES_FOR_NORMAL_LIMIT
    if model.grouped is not None:
        least = policy.MIN_FAILURES_FOR_ESTIMATED_LIMIT
    return max(least, policy.FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT * len(model.labels))


def _normal_limit_holds(model: FittedModel, normal: Callable[[], NormalScores]) -> bool:
    if model.record.n_failures < _failures_for_normal_limit(model):
        return False
    if model.grouped is not None:
        return normal().support >= policy.MIN_GROUPED_FAILURES_PER_SCORE
    too_large_to_refit = model.counts.sum() > policy.MAX_UNITS_TO_REFIT_THIN_SCORES
    return bool(too_large_to_refit or normal().support >= policy.MIN_FAILURES_PER_SCORE)


def _limit_warning(model: FittedModel) -> Messages:
    needed, n_events = _failures_for_normal_limit(model), model.record.n_failures
    cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    if n_events < needed:
        cause = f"it holds from about {needed:,} events, and there are {n_events:,}"
    return calibration_warnings(
        f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    )


def _normal_plan(
    normal: NormalScores, pooled: DistributionCheck | None, messages: Messages
) -> ScorePlan:
    if normal.support < policy.MIN_FAILURES_PER_SCORE:
        messages += as_notes(_THIN_SCORE)
    if pooled is None:
        return ScorePlan(normal, NORMAL_LIMIT, None, normal.covariance, messages)
    own = pooled.plan()
    source = ResidualTestRefits(pooled.test(own), own.source, normal)
    method = f"{NORMAL_LIMIT}; distribution: {own.method}"
    return ScorePlan(source, method, own, normal.covariance, messages)


def choose_plan(
    method: str, checks: list[ScoredBlocks], model: FittedModel, pooled: DistributionCheck | None
) -> ScorePlan:
    """Choose between refits and the scores' normal limit, for a simple sample."""
    if pooled is not None and not checks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            own = pooled.plan()
            return ScorePlan(ResidualTestRefits(pooled.test(own), own.source), own.method, own)
    normal = cache(lambda: NormalScores(checks, *failure_parts(checks, model.grouped is None)))
    if method == "asymptotic":
        holds = _normal_limit_holds(model, normal)
        return _normal_plan(normal(), pooled, () if holds else _limit_warning(model))
    is_large = model.counts.sum() > policy.MAX_UNITS_TO_REFIT_SCORES
    if method == "auto" and is_large and _normal_limit_holds(model, normal):
        return _normal_plan(normal(), pooled, ())
    blocks = [block for scored in checks for block in scored.blocks]
    how = f"bootstrap ({{n_draws:,}} {model.source.description})"
    # The model's information overstates the variance of a score on coarsely grouped times.
    covariance = normal().covariance if checks and model.grouped is not None else None
    if pooled is None:
        return ScorePlan(RefittedChecks(model, blocks, None), how, None, covariance)
    own = pooled.plan(force_bootstrap=True)
    return ScorePlan(RefittedChecks(model, blocks, pooled.test(own)), how, own, covariance)


def plan_multipliers(
    checks: list[ScoredBlocks], parts: list[Array], model: FittedModel
) -> ScorePlan:
    """Plan a multiplier bootstrap, for clusters and weights, which no model says how to draw."""
    n, record = parts[0].shape[1], model.record
    noun = "clusters" if record.clustered else "units"
    noun = noun if record.sampling is None else f"weighted {noun}"
    method = f"multipliers ({{n_draws:,}} draws, on the scores of {n:,} {noun})"
    messages = sampling_cautions(model, checks[0].scorer.fits)
    normal = NormalScores(checks, parts, np.ones(n))
    return ScorePlan(normal, method, None, normal.covariance, messages)


def link_notes(model: FittedModel) -> Messages:
    least = policy.FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT
    if model.record.n_failures >= least * model.columns.size:
        return ()
    return as_notes(
        f"With under {least} failures for each coefficient, the link check's own p-value is "
        "approximate: it rejects up to 9% of true models at the 5% level, if the covariates have "
        "little effect."
    )
