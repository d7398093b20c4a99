"""The joint null distribution of a model's checks, and the choice of how to draw from it.

- `_RefittedChecks` resamples from the fitted model, refits it, and computes every check again.
- `NormalScores` draws the scores from their normal limit. A score is a sum of *contributions*, one
  from each failure or cluster, and those give the covariance.

`choose_plan` chooses between the two for independent units. With clusters or sampling weights,
`plan_multipliers` takes the normal limit with the clusters' contributions. The manual states the
rules under "Model checks".
"""

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from exptests._checks.model.added_terms import Block, ScoredBlocks
from exptests._checks.model.distribution_check import (
    DistributionCheck,
    ResidualTest,
    ResidualTestRefits,
)
from exptests._data.record import Record
from exptests._messages import Messages, as_notes, calibration_warnings
from exptests._models.fitted_model import FitBatch, FittedModel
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
from exptests._numerics.batches import cache_blocks, sum_by_cluster
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._pvalues.plan import Plan
from exptests._resampling import policy
from exptests._resampling.simulation import Source
from exptests._types import Array

NORMAL_LIMIT_METHOD = "asymptotic ({n_draws:,} draws from the scores' normal limit)"

# Refits are scored in chunks, whose largest temporary array has about this many values.
_MAX_VALUES_PER_CHUNK = 2**20
# The multiplier bootstrap holds its level from this effective number of clusters.
_MIN_EFFECTIVE_CLUSTERS = 30
# A robust interval is in doubt if the survivors' mean weight is at least this multiple of the
# failures', and its variance also has fewer than these degrees of freedom.
_DOUBTFUL_WEIGHT_RATIO = 5.5
_MIN_DF_OF_ROBUST_VARIANCE = 150


# Refitted resamples.


def scorers_in_chunks(
    model: FittedModel, fits: FitBatch, size: int, n_columns: int, fine: bool = False
) -> Iterator[Scorers]:
    """Yield the scorers of a batch of ``size`` refits, a few refits at a time, to bound the memory.

    ``fits`` is from the model's ``read_refits``, and ``n_columns`` is the width of the widest f.
    """
    n_columns = max(n_columns, 20, len(model.labels))
    n_rows = max(model.source.width, 200 if fine else 50)
    n_chunks = 1 + size * n_columns * n_rows // _MAX_VALUES_PER_CHUNK
    step = math.ceil(size / n_chunks)
    return (model.scorers(fits, slice(i, i + step), fine) for i in range(0, size, step))


class _RefittedChecks(Source[Array]):
    """A source of the statistics of any residual test and of the score checks, on shared refits."""

    def __init__(self, model: FittedModel, blocks: list[Block], test: ResidualTest | None) -> None:
        self._model, self._blocks, self._test = model, blocks, test
        self.width, self.description = model.source.width, model.source.description

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        model, blocks = self._model, self._blocks
        refits = model.source.refits(size, rng)
        columns = [] if self._test is None else [self._test(refits.sample())]
        if blocks:
            n_columns = max(block.n_columns for block in blocks)
            chunks = [
                np.hstack([block.statistics(scorers[block.rescaled]) for block in blocks])
                for scorers in scorers_in_chunks(model, model.read_refits(refits), size, n_columns)
            ]
            columns.append(np.vstack(chunks))
        return np.hstack(columns)


# The contributions of failures and of clusters to the scores.


def _with_model_variance(contributions: Array, weights: Array) -> Array:
    """Transform each check's contributions c so that Σ c c' / weight is the identity.

    That is the components' variance under the model. Contributions are skewed, so a large score
    often comes with a sum of squares that is too small. They have the shape (n_checks,
    n_contributions, n_components).
    """
    variances = (contributions.swapaxes(1, 2) / weights) @ contributions
    return contributions @ matrix_power(variances, -0.5)


def _contributions_by_failure(scored: ScoredBlocks) -> Iterator[Array]:
    fits = scored.scorer.fits
    g_at_failures = fits.failures(np.ones((len(fits.x), 1))).time_basis
    split = scored.scorer.split(
        lambda f, time_basis: fits.failures(f).f[:, None] * g_at_failures[:, time_basis, None]
    )
    for block, scores in zip(scored.blocks, scored.scores, strict=True):
        yield split(block.values(fits), block.time_basis, scores)


def failure_contributions(checks: list[ScoredBlocks], exact: bool) -> tuple[list[Array], Array]:
    """Return the failures' contributions to the scores, and the number of failures that make each.

    Each block's have the shape (n_checks, n_contributions, n_components). For ``exact`` times they
    are scaled to the model's variance. For grouped times, only their own variance is right.
    """
    fits = checks[0].scorer.fits
    counts = fits.failures(np.ones((len(fits.x), 1))).counts
    by_block = (block for scored in checks for block in _contributions_by_failure(scored))
    if exact:
        return [_with_model_variance(block, 1 / counts) for block in by_block], counts
    return list(by_block), counts


def _split_by_row(scorer: Scorer) -> Split:
    """Return the function that splits a block's scores into the contributions of the rows."""
    row_scores = scorer.fits.row_scores
    return scorer.split(
        lambda f, time_basis: np.stack([row_scores(f, g) for g in time_basis], axis=1)
    )


def _survivor_weight_ratio(record: Record) -> float:
    """Return the survivors' mean sampling weight over the failures'."""
    if record.sampling_weights is None or record.events.all():
        return 1.0
    return float(
        record.sampling_weights[~record.events].mean()
        / record.sampling_weights[record.events].mean()
    )


def _variance_factors(model: FittedModel) -> Array | float:
    """Return a factor on each row's variance, by which failures stand in for unsampled survivors.

    A thin sample of the survivors mostly lacks those at high risk, and so has too small a variance
    just when its scores are large. The failures have those risks. Survivors that ran up a small
    hazard H add H² each, and in expectation the failures' values of 2 H have the same sum. As in
    the score test's own variance, two thirds are taken from this expectation.
    """
    record = model.record
    if record.clustered or (ratio := _survivor_weight_ratio(record)) <= 1:
        return 1.0
    unit_of_row = np.arange(record.n_rows) if record.groups is None else record.groups
    hazards = np.bincount(unit_of_row, np.nan_to_num(record.events - model.martingale_residuals()))
    has_failed = np.bincount(unit_of_row, record.events) > 0
    added_to_failures = 2 * hazards * (ratio - 1)
    taken_from_survivors = (1 - hazards) * (1 - 1 / ratio)
    change = np.where(has_failed, added_to_failures, -taken_from_survivors)
    factors = 1 + (1 - OBSERVED_SHARE) * np.where(hazards < 1, change, 0.0)
    return np.asarray(factors[unit_of_row[model.rows]])


def cluster_contributions(scored: ScoredBlocks, model: FittedModel) -> Iterator[Array]:
    """Yield each block's scores by cluster, shape (n_checks, n_clusters, n_components).

    The rows' contributions are first scaled to the model's variance, so the clusters need only tell
    how much larger the true one is.
    """
    split, clusters, weights = _split_by_row(scored.scorer), model.clusters, model.unit_weights
    assert clusters is not None
    row_scales = np.sqrt(np.reshape(_variance_factors(model), (-1, 1)))
    for block, scores in zip(scored.blocks, scored.scores, strict=True):
        by_row = split(block.values(scored.scorer.fits), block.time_basis, scores)
        if weights is not None:
            by_row = _with_model_variance(by_row, weights)
        yield np.stack([sum_by_cluster(clusters, row_scales * check) for check in by_row])


def robust_chi_square(
    scorer: Scorer, f: Array, time_basis: list[int], scores: Scores, clusters: Array
) -> tuple[float, int]:
    """Return one check's cluster-robust chi-square, and its degrees of freedom."""
    contributions = sum_by_cluster(clusters, _split_by_row(scorer)(f, time_basis, scores)[0])
    whiten = whitener(contributions.T @ contributions, np.ones(contributions.shape[1]))
    z = whiten @ contributions.sum(axis=0)
    return float(np.sum(z**2)), int(np.count_nonzero(np.diag(whiten)))


# The normal limit.


class NormalScores(Source[Array]):
    """A source of the checks' statistics, with the scores drawn from their normal limit.

    That is the same as summing the contributions with normal multipliers (Lin, Wei and Ying, 1993).
    ``contributions`` has an array (n_checks, n_contributions, n_components) for each block, and
    ``counts`` says how often each contribution occurs.

    Attributes
    ----------
    covariance : that of all the checks' components, in order.
    effective_size : the least value of (Σ c²)² / Σ c⁴ over the components, which is the number of
        equal contributions that would give the same kurtosis. It leaves out the comparisons of
        strata, which pool many components, so that no one of them decides a check.
    """

    def __init__(
        self, checks: list[ScoredBlocks], contributions: list[Array], counts: Array
    ) -> None:
        # For each block, the mask of the components that are not aliased, and the size of an order.
        self._layouts: list[tuple[Array, int]] = []
        between_strata = []
        for scored in checks:
            for block, scores in zip(scored.blocks, scored.scores, strict=True):
                self._layouts.append((scores.kept[0], block.order_size))
                by_check = [check.between_strata for check in block.checks]
                between_strata.append(np.repeat(by_check, scores.kept.shape[-1]))
        is_kept = np.concatenate([kept.ravel() for kept, _ in self._layouts])
        self.width = n_components = is_kept.size

        covariance, fourth_powers = np.zeros((n_components, n_components)), np.zeros(n_components)
        for rows in cache_blocks(counts.size):
            values = np.hstack([check[rows] for block in contributions for check in block])
            covariance += (values.T * counts[rows]) @ values
            fourth_powers += counts[rows] @ np.square(np.square(values))
        sizes = np.diag(covariance) ** 2 / fourth_powers.clip(1e-300)
        is_decisive = is_kept & ~np.concatenate(between_strata)
        self.effective_size = float(np.min(sizes[is_decisive], initial=np.inf))
        self.covariance, self._root = covariance, matrix_power(covariance, 0.5)

    @property
    def cheap(self) -> bool:
        return True

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        components = rng.standard_normal((size, len(self._root))) @ self._root
        ends = np.cumsum([kept.size for kept, _ in self._layouts])
        by_block = np.split(components, ends[:-1], axis=1)
        statistics = [
            best_order(z.reshape(size, *kept.shape) * kept, kept, order_size)
            for z, (kept, order_size) in zip(by_block, self._layouts, strict=True)
        ]
        return np.hstack(statistics)


def nominal_survival_functions(
    checks: list[ScoredBlocks], covariance: Array | None = None
) -> list[Callable[[Array], Array]]:
    """Return the nominal survival function of each score check's statistic.

    ``covariance`` is that of all their components. By default it is the model's, the identity.
    """
    functions: list[Callable[[Array], Array]] = []
    start = 0
    for scored in checks:
        for block, scores in zip(scored.blocks, scored.scores, strict=True):
            for kept in scores.kept[0]:
                span = slice(start, start + kept.size)
                variance = np.eye(kept.size) if covariance is None else covariance[span, span]
                functions.append(partial(best_order_survival, kept, block.order_size, variance))
                start = span.stop
    return functions


# The plan for independent units.


class NullPlan(NamedTuple):
    """How the checks' joint null distribution is drawn.

    Attributes
    ----------
    source : a column for each statistic, with those of any residual test first.
    method : the result's description of it, with a place for the number of draws.
    residual_test : the plan of the residual test, if there is one.
    covariance : that of the scores' components, unless it is taken to be the identity.
    """

    source: Source[Array]
    method: str
    residual_test: Plan | None = None
    covariance: Array | None = None
    messages: Messages = ()


def choose_plan(
    method: str,
    checks: list[ScoredBlocks],
    model: FittedModel,
    distribution_check: DistributionCheck | None,
) -> NullPlan:
    """Choose between refits and the scores' normal limit, for independent, unweighted units."""
    if distribution_check is not None and not checks:
        if method == "asymptotic":
            raise ValueError(
                "method='asymptotic' does not apply to the distribution check, which is the only "
                "one here: use method='auto', which refits the model."
            )
        if method == "auto":
            plan = distribution_check.plan()
            source = ResidualTestRefits(distribution_check.test(plan), plan.source)
            return NullPlan(source, plan.method, plan)

    @cache
    def normal_scores() -> NormalScores:
        return NormalScores(checks, *failure_contributions(checks, exact=model.grouped is None))

    if method == "asymptotic":
        holds = _normal_limit_holds(model, normal_scores)
        messages = () if holds else _normal_limit_warning(model)
        return _normal_plan(normal_scores(), distribution_check, messages)
    is_large = model.counts.sum() > policy.MAX_UNITS_TO_REFIT_SCORES
    if method == "auto" and is_large and _normal_limit_holds(model, normal_scores):
        return _normal_plan(normal_scores(), distribution_check, ())
    # The model's information overstates the variance of a score on coarsely grouped times.
    covariance = normal_scores().covariance if checks and model.grouped is not None else None
    return _refit_plan(checks, model, distribution_check, covariance)


def _min_failures_for_normal_limit(model: FittedModel) -> int:
    in_all = policy.MIN_FAILURES_FOR_NORMAL_LIMIT
    if model.grouped is not None:
        in_all = policy.MIN_FAILURES_FOR_ESTIMATED_LIMIT
    return max(in_all, policy.MIN_FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT * len(model.labels))


def _normal_limit_holds(model: FittedModel, normal_scores: Callable[[], NormalScores]) -> bool:
    """Say whether there are enough failures for the normal limit, in all and in each score."""
    if model.record.n_failures < _min_failures_for_normal_limit(model):
        return False
    if model.grouped is not None:
        return normal_scores().effective_size >= policy.MIN_GROUPED_FAILURES_PER_SCORE
    if model.counts.sum() > policy.MAX_UNITS_TO_REFIT_THIN_SCORES:
        return True
    return normal_scores().effective_size >= policy.MIN_FAILURES_PER_SCORE


def _normal_limit_warning(model: FittedModel) -> Messages:
    needed, n_failures = _min_failures_for_normal_limit(model), model.record.n_failures
    if n_failures < needed:
        cause = f"it holds from about {needed:,} events, and there are {n_failures:,}"
    else:
        cause = "some check rests on few failures, as with a rare level or a skewed covariate"
    return calibration_warnings(
        f"The scores' normal limit may not hold its level here: {cause}. Use method='auto'."
    )


def _normal_plan(
    scores: NormalScores, distribution_check: DistributionCheck | None, messages: Messages
) -> NullPlan:
    if scores.effective_size < policy.MIN_FAILURES_PER_SCORE:
        messages += as_notes(
            "Some check rests on one or two failures, as with a rare level, so the normal limit is "
            "approximate: it rejects up to 7% of true models. method='bootstrap' is slow, but "
            "holds."
        )
    if distribution_check is None:
        return NullPlan(scores, NORMAL_LIMIT_METHOD, None, scores.covariance, messages)
    plan = distribution_check.plan()
    source = ResidualTestRefits(distribution_check.test(plan), plan.source, scores)
    method = f"{NORMAL_LIMIT_METHOD}; distribution: {plan.method}"
    return NullPlan(source, method, plan, scores.covariance, messages)


def _refit_plan(
    checks: list[ScoredBlocks],
    model: FittedModel,
    distribution_check: DistributionCheck | None,
    covariance: Array | None,
) -> NullPlan:
    blocks = [block for scored in checks for block in scored.blocks]
    method = f"bootstrap ({{n_draws:,}} {model.source.description})"
    if distribution_check is None:
        return NullPlan(_RefittedChecks(model, blocks, None), method, None, covariance)
    plan = distribution_check.plan(force_bootstrap=True)
    source = _RefittedChecks(model, blocks, distribution_check.test(plan))
    return NullPlan(source, method, plan, covariance)


def link_notes(model: FittedModel) -> Messages:
    """Return a note if there are too few failures for the link check to hold its own level."""
    per_coefficient = policy.MIN_FAILURES_PER_COEFFICIENT_FOR_NORMAL_LIMIT
    if model.record.n_failures >= per_coefficient * model.columns.size:
        return ()
    return as_notes(
        f"With under {per_coefficient} failures for each coefficient, the link check's own p-value "
        "is approximate: it rejects up to 9% of true models at the 5% level, if the covariates "
        "have little effect."
    )


# The plan for clusters and sampling weights.


def plan_multipliers(
    checks: list[ScoredBlocks], contributions: list[Array], model: FittedModel
) -> NullPlan:
    """Plan a multiplier bootstrap on the clusters' contributions to the scores.

    The model does not say how clusters or sampling weights arise, so it cannot be resampled.
    """
    n_clusters, record = contributions[0].shape[1], model.record
    noun = "clusters" if record.clustered else "units"
    if record.sampling_weights is not None:
        noun = f"weighted {noun}"
    method = f"multipliers ({{n_draws:,}} draws, on the scores of {n_clusters:,} {noun})"
    messages = _few_clusters_warning(record) + _few_survivors_warning(model, checks[0].scorer.fits)
    scores = NormalScores(checks, contributions, np.ones(n_clusters))
    return NullPlan(scores, method, None, scores.covariance, messages)


def _effective_clusters(record: Record) -> float:
    """Return Kish's effective number of clusters, (Σ w)² / Σ w², for their weighted failures w."""
    failures = record.weighted_failures
    if record.groups is None:
        # A counted row is several units, each of which is its own cluster.
        return float(failures.sum() ** 2 / np.sum(failures**2 / record.units_per_row.clip(1)))
    totals = np.bincount(record.groups, failures)
    return float(totals.sum() ** 2 / np.sum(totals**2))


def _few_clusters_warning(record: Record) -> Messages:
    if (n_effective := _effective_clusters(record)) >= _MIN_EFFECTIVE_CLUSTERS:
        return ()
    if record.clustered:
        noun, remedy = "clusters", "make the cluster a factor or a stratum in place of groups"
    else:
        noun, remedy = "units", "leave out the weights if they depend on the covariates alone"
    return calibration_warnings(
        f"There are too few {noun}: by their failures they count as {n_effective:.0f} of equal "
        f"weight, and the level holds from about {_MIN_EFFECTIVE_CLUSTERS}. The checks then miss "
        f"much, so do not take a large p-value as support: gather more, or {remedy}."
    )


def _few_survivors_warning(model: FittedModel, fits: Martingales) -> Messages:
    """Warn if a few sampled survivors at high risk carry most of the variance.

    That can happen in a case-cohort study.
    """
    if (ratio := _survivor_weight_ratio(model.record)) < _DOUBTFUL_WEIGHT_RATIO:
        return ()
    variances = fits.residuals()[0] ** 2
    of_survivors = np.where(model.record.events[model.rows], 0.0, variances)
    # Satterthwaite's degrees of freedom, with the failures' part of the variance taken as known.
    if np.sum(variances) ** 2 >= _MIN_DF_OF_ROBUST_VARIANCE * np.sum(of_survivors**2):
        return ()
    return calibration_warnings(
        f"The survivors' weights are {ratio:.0f} times the failures', and the few of them at high "
        "risk decide the estimates. The checks allow for that, but the intervals can be too "
        "narrow: sample more of the survivors, above all those at high risk."
    )
