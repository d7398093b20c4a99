"""The terms f(x) g(t) that the score checks would add to the log hazard.

Each check is an `AddedTerm`. `choose_blocks` builds the functions f of the covariates, picks the
functions g of time, and groups the checks into a `Block` for each shape of array.
`drop_aliased_checks` scores them on the data, and `level_shares` divides the significance level
among them. The manual lists f and g for each check, under "Model checks".
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._data.sample import failed, take
from exptests._design.matrix import Term, by_variables
from exptests._messages import comma_separated
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import LEVEL, TRENDS, Martingales, Scorer, Scores, best_order
from exptests._numerics.batches import cache_blocks, dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array

# The categories of check, as the user names them in ``checks``.
DISTRIBUTION, PROPORTIONAL, COMMON_SHAPE = "distribution", "proportional-hazards", "common-shape"
FORM, LINK, INTERACTION = "form", "link", "interaction"

# A term with more columns is tested against one function of time, and not three.
MAX_COLUMNS_OF_NARROW_TERM = 5
# The interactions between terms may have this many columns in all, as may those with the strata.
_MAX_INTERACTION_COLUMNS = 60
# A numeric covariate with at most this many values is taken as the levels of an experiment.
MAX_EXPERIMENT_LEVELS = 8

# Normal scores stop at this quantile in each tail, or a few units would carry a check.
_TRIMMED_TAIL = 0.02
# The size that a departure of degree 1, 2, 3 and 4 in the normal scores is expected to have.
_PRIOR_SCALE_BY_DEGREE = np.array([2.5, 1.0, 0.5, 0.25])
# The number of curves that the form check adds for each covariate.
_N_FORM_CURVES = 3

# A stratum with fewer independent failures tells too little of its own effect.
_MIN_FAILURES_PER_STRATUM = 10
_MAX_STRATA_COMPARED = 20

# Each category's relative share of the level among many checks. The distribution has over half, so
# that the test of the residuals loses little power.
_CATEGORY_SHARES = {
    DISTRIBUTION: 1.3,
    PROPORTIONAL: 0.4,
    COMMON_SHAPE: 0.4,
    FORM: 0.28,
    LINK: 0.04,
    INTERACTION: 0.28,
}
# The categories share the level equally up to the first number of checks, and as above from the
# second. Between the two, the shares are interpolated.
_MAX_CHECKS_FOR_EQUAL_SHARES, _MIN_CHECKS_FOR_CATEGORY_SHARES = 3, 9
# Within a category, a term's weight rises from 1 to the maximum as its Wald chi-square rises to
# that of a clear effect.
_CLEAR_EFFECT_CHI_SQUARE, _MAX_TERM_WEIGHT = 9.0, 3.0


class AddedTerm(NamedTuple):
    """One score check of some category, such as `FORM`: what it would add to the model.

    Attributes
    ----------
    terms : the terms of the formula that it concerns: two for an interaction, none for the link or
        the distribution, and otherwise one.
    shares_variable : whether other terms are functions of the same variable, as its square is.
    tests_shape : whether it asks if the distribution's shape changes with the term.
    """

    category: str
    terms: tuple[Term, ...]
    shares_variable: bool = False
    tests_shape: bool = False

    @property
    def key(self) -> tuple[str, tuple[Term, ...]]:
        """The check's identity: checks with the same key make one row of the result."""
        return self.category, self.terms

    @property
    def between_strata(self) -> bool:
        """Whether it is the interaction of a term with the strata."""
        return self.category == INTERACTION and self.terms[1].is_strata

    @property
    def name(self) -> str:
        """Its entry in the column ``term`` of the result's table."""
        if self.category == DISTRIBUTION:
            return "baseline"
        return ":".join(term.name for term in self.terms) or "linear predictor"


@dataclass(frozen=True, eq=False)
class Block:
    """Checks whose arrays have the same shape, and which are scored together.

    A check has one score *component* for each pair of a column of f and a function g. Its statistic
    is the largest penalised chi-square over nested sets of components, which are its *orders*.

    Attributes
    ----------
    f : the functions of the covariates, shape (n_rows, n_checks, n_columns). It is None for the
        link check, whose f depends on the fit.
    time_basis : the positions of the functions g in the time basis.
    order_size : the number of components that each further order adds.
    rescaled : whether g is a function of each unit's rescaled time, and not of calendar time.
    """

    checks: list[AddedTerm]
    f: Array | None
    time_basis: list[int]
    order_size: int
    rescaled: bool

    @property
    def n_columns(self) -> int:
        """The number of columns of f, over all the checks."""
        return 2 if self.f is None else int(self.f[0].size)

    def values(self, fits: Martingales) -> Array:
        """Return f on the rows of these fits. The link's has a first axis for the samples."""
        return _link_functions(fits) if self.f is None else self.f[fits.rows]

    def scores(self, scorer: Scorer) -> Scores:
        return scorer.scores(self.values(scorer.fits), self.time_basis)

    def statistics(self, scorer: Scorer) -> Array:
        """Score the checks and return their statistics, shape (n_samples, n_checks)."""
        return self.statistic_of(self.scores(scorer))

    def statistic_of(self, scores: Scores) -> Array:
        """Return the statistics of scores that are at hand, shape (n_samples, n_checks)."""
        return best_order(scores.components, scores.kept, self.order_size)

    def select(self, positions: Array) -> "Block":
        """Return the block of the checks at these sorted positions."""
        if positions.size == len(self.checks):
            return self
        checks = [self.checks[i] for i in positions]
        return replace(self, checks=checks, f=None if self.f is None else self.f[:, positions])


class ScoredBlocks(NamedTuple):
    """Blocks of checks, with each block's scores on the data and the scorer that gave them."""

    scorer: Scorer
    blocks: list[Block]
    scores: list[Scores]


# The functions f of the covariates.


def _link_functions(fits: Martingales) -> Array:
    """Return the square and cube of the linear predictor, shape (n_samples, n_rows, 1, 2).

    The predictor is first standardised among the failures, and bounded smoothly by ±3.
    """
    weights = fits.row_information
    weights = weights / weights.sum(axis=1, keepdims=True)
    centred = fits.predictor - dot(weights, fits.predictor)[:, None]
    spread = np.sqrt(dot(weights, centred**2).clip(1e-300))[:, None]
    z = 3 * np.tanh(centred / (3 * spread))
    return np.stack([z * z, z * z * z], axis=-1)[:, :, None]


def normal_scores(values: Array, shares: Array) -> Array:
    """Return the normal quantile of each value's mid-rank, with the tails trimmed.

    ``shares`` has each row's share of the units, and sums to 1.
    """
    rank = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(rank, shares)
    mid_ranks = np.cumsum(mass) - mass / 2
    return np.asarray(special.ndtri(_TRIMMED_TAIL + (1 - 2 * _TRIMMED_TAIL) * mid_ranks)[rank])


def _smooth_curves(values: Array, in_model: Array, counts: Array) -> Array:
    """Return the smoothest curves in a variable that the model lacks, shape (n_rows, 3).

    Orthonormal polynomials in the variable's normal scores are scaled down by degree, and the
    columns ``in_model`` are projected out. The curves are the leading principal components of what
    is left; one with no variance is 0. For a symmetric variable the first is a parabola, and for a
    skewed one it is near the logarithm.
    """
    shares = counts / counts.sum()

    def gram(left: Array, right: Array) -> Array:
        return np.asarray((left.T * shares) @ right)

    def centred_orthonormal(columns: Array) -> Array:
        columns = np.column_stack([np.ones(len(columns)), columns])
        moments = gram(columns, columns)
        return (columns @ whitener(moments, np.diag(moments)).T)[:, 1:]

    max_degree = _PRIOR_SCALE_BY_DEGREE.size
    powers = np.vander(normal_scores(values, shares), max_degree + 1, increasing=True)[:, 1:]
    curves = centred_orthonormal(powers) * _PRIOR_SCALE_BY_DEGREE
    in_model = centred_orthonormal(in_model)
    curves -= in_model @ gram(in_model, curves)

    variances, axes = np.linalg.eigh(gram(curves, curves))
    variances, axes = variances[::-1][:_N_FORM_CURVES], axes[:, ::-1][:, :_N_FORM_CURVES]
    # An eigenvector's sign is arbitrary. Fixing it keeps a seed's draws the same in any unit.
    axes = axes * np.sign(axes.T @ (_PRIOR_SCALE_BY_DEGREE * np.sqrt([2, 3, 5, 7])))
    return np.asarray(curves @ (axes / np.sqrt(np.where(variances > 1e-8, variances, np.inf))))


def term_values(term: Term, model: FittedModel) -> Array | None:
    """Return the one numeric variable that a term is a function of, shape (n_rows,).

    That is the term's only column, or the argument of a spline. It is None if there is no such
    variable, as for a factor with several levels.
    """
    if len(term.columns) == 1:
        return np.asarray(model.values[:, term.columns[0]])
    if term.variable_values is None or term.is_product:
        return None
    return np.asarray(term.variable_values[model.index[model.rows]])


def term_products(terms: tuple[Term, ...], x: Array) -> Array:
    """Return all the products of two terms' columns, shape (n_rows, width × width)."""
    first, second = (
        x[:, term.columns] if term.indicators is None else term.indicators for term in terms
    )
    return (first[:, :, None] * second[:, None]).reshape(len(x), -1)


def stack_functions(functions: list[Array]) -> Array:
    """Stack one array (n_rows, n_columns) for each check, as (n_rows, n_checks, n_columns)."""
    n_rows, n_columns = functions[0].shape
    f = np.empty((n_rows, len(functions), n_columns))
    for rows in cache_blocks(n_rows):
        np.stack([values[rows] for values in functions], axis=1, out=f[rows])
    return f


def strata_factor(model: FittedModel, labels: tuple[str, ...]) -> tuple[Term | None, list[str]]:
    """Return a Cox model's strata as a factor, to test whether an effect differs between them.

    Only the large strata get a level, and the factor is None if there are none to compare. Also
    return a sentence for ``not_checked`` if any strata are not told apart. A parametric model has
    its strata among its terms.
    """
    if not labels or model.distribution is not None:
        return None, []
    assert model.strata is not None
    name, strata = ", ".join(labels), model.strata[model.rows]
    failed_rows = np.flatnonzero(failed(model.sample))
    if model.clusters is not None:
        # A cluster's failures within one stratum count as one.
        stratum_and_cluster = strata[failed_rows] + 1j * model.clusters[failed_rows]
        failed_rows = failed_rows[np.unique(stratum_and_cluster, return_index=True)[1]]
    n_failures = np.bincount(strata[failed_rows])
    large = np.argsort(-n_failures, kind="stable")[:_MAX_STRATA_COMPARED]
    large = np.sort(large[n_failures[large] >= _MIN_FAILURES_PER_STRATUM])
    n_small = np.count_nonzero(n_failures) - large.size
    # The small strata together are the reference level, or failing that the first large one is.
    n_failures_in_small = n_failures.sum() - n_failures[large].sum()
    levels = large if n_failures_in_small >= _MIN_FAILURES_PER_STRATUM else large[1:]

    not_checked = []
    if n_small > 1 or (n_small and not levels.size):
        which = f"the {n_small:,} smallest" if levels.size else "the"
        noun = "clusters with a failure" if model.record.clustered else "failures"
        not_checked.append(
            f"Whether an effect differs between {which} strata of {name}: only the "
            f"{_MAX_STRATA_COMPARED} largest are told apart, and each needs "
            f"{_MIN_FAILURES_PER_STRATUM} {noun}."
        )
    if not levels.size:
        return None, not_checked
    indicators = (strata[:, None] == levels).astype(np.float64)
    return Term(name, [], frozenset(labels), indicators=indicators), not_checked


# The choice of checks.


def term_strengths(model: FittedModel, terms: list[Term]) -> dict[Term, float]:
    """Return each term's Wald chi-square, as 1 + (χ² - df) / √df.

    If the term has no effect, that has the mean and variance of one degree of freedom.
    """
    coef, covariance = model.estimate.delta(model.coefficients)
    strengths = {}
    for term in terms:
        term_covariance, df = covariance[np.ix_(term.columns, term.columns)], len(term.columns)
        z = whitener(term_covariance, np.diag(term_covariance)) @ coef[term.columns]
        strengths[term] = float(1 + (np.sum(z**2) - df) / math.sqrt(df))
    return strengths


def _form_checks(terms: list[Term], model: FittedModel) -> Iterator[tuple[AddedTerm, Array]]:
    """Yield a form check, with its f, for each numeric variable that has over two values."""
    for same_variable in by_variables([term for term in terms if not term.is_strata]).values():
        values = term_values(same_variable[0], model)
        if values is None or ((values == values.min()) | (values == values.max())).all():
            continue
        in_model = model.x[:, [column for term in same_variable for column in term.columns]]
        curves = _smooth_curves(values, in_model, model.counts)
        if curves.any():
            shares_variable = len(same_variable) > 1
            yield AddedTerm(FORM, (same_variable[0],), shares_variable), curves


def _interaction_checks(
    terms: list[Term], strata: Term | None, strengths: dict[Term, float]
) -> tuple[list[AddedTerm], list[AddedTerm]]:
    """Return the interactions to test, of the strongest terms first, and those past the limit."""
    ranked = sorted(terms, key=strengths.__getitem__)[::-1]
    rank = {term: i for i, term in enumerate(ranked)}
    main_effects = [term for term in terms if not term.is_product]
    between_terms = [
        (first, second)
        for first, second in combinations(main_effects, 2)
        if not first.variables & second.variables
    ]
    # Pairs are ordered by their weaker term, and then by their stronger one.
    between_terms.sort(key=lambda pair: sorted((rank[term] for term in pair), reverse=True))
    with_strata = [] if strata is None else [(term, strata) for term in ranked]

    in_formula = [term.variables for term in terms if term.is_product]
    tested, skipped = [], []
    for pairs in (between_terms, with_strata):
        n_columns_left = _MAX_INTERACTION_COLUMNS
        for first, second in pairs:
            check = AddedTerm(INTERACTION, (first, second))
            if (n_columns := first.width * second.width) <= n_columns_left:
                tested.append(check)
                n_columns_left -= n_columns
            elif first.variables | second.variables not in in_formula:
                skipped.append(check)
    return tested, skipped


def _shape_blocks(checks: list[AddedTerm], f: Array, model: FittedModel) -> Iterator[Block]:
    """Yield further scores for the same checks, against a shape that changes with the term.

    Calendar time cannot compare the shapes of groups that fail in different periods, so
    proportional hazards are also tested on rescaled time. A straight line can miss the one level of
    a stress at which the shape differs, so a covariate with few levels also gets a curve.
    """
    checks, width = [check._replace(tests_shape=True) for check in checks], f.shape[-1]
    if checks[0].category == PROPORTIONAL:
        yield Block(checks, f, TRENDS[:1], order_size=width, rescaled=True)
    if width > 1:
        return
    stresses = [
        i for i in range(len(checks)) if 2 < np.unique(f[:, i]).size <= MAX_EXPERIMENT_LEVELS
    ]
    if stresses:
        curves = [_smooth_curves(f[:, i, 0], f[:, i], model.counts)[:, :1] for i in stresses]
        line_and_curve = np.concatenate([f[:, stresses], stack_functions(curves)], axis=-1)
        checks = [checks[i] for i in stresses]
        yield Block(checks, line_and_curve, TRENDS[:1], order_size=1, rescaled=True)


def _blocks_of(checks: list[AddedTerm], f: Array, model: FittedModel) -> Iterator[Block]:
    """Yield the blocks that score checks of one category, whose functions f are stacked."""
    category, width, rescaled = checks[0].category, f.shape[-1], model.checked_on_rescaled_time
    if category in (FORM, INTERACTION):
        yield Block(checks, f, [LEVEL], 1 if category == FORM else width, rescaled)
        return
    trends = TRENDS if width <= MAX_COLUMNS_OF_NARROW_TERM else TRENDS[:1]
    yield Block(checks, f, trends, width, rescaled and category == COMMON_SHAPE)
    if rescaled:
        yield from _shape_blocks(checks, f, model)


def choose_blocks(
    categories: Collection[str],
    terms: list[Term],
    strengths: dict[Term, float],
    model: FittedModel,
    strata: Term | None = None,
) -> tuple[list[Block], list[str]]:
    """Return the score checks in these categories, and the sentences for ``not_checked``.

    ``strengths`` is from `term_strengths`, and ``strata`` from `strata_factor`.
    """
    candidates: list[tuple[AddedTerm, Array]] = []
    not_checked = []
    for category in (PROPORTIONAL, COMMON_SHAPE):
        if category in categories:
            for term in terms:
                check = AddedTerm(category, (term,), tests_shape=category == COMMON_SHAPE)
                candidates.append((check, model.x[:, term.columns]))
    if FORM in categories:
        candidates += _form_checks(terms, model)
    if INTERACTION in categories:
        tested, skipped = _interaction_checks(terms, strata, strengths)
        candidates += [(check, term_products(check.terms, model.x)) for check in tested]
        if skipped:
            not_checked.append(
                f"The interactions {comma_separated([check.name for check in skipped])}: only "
                f"{_MAX_INTERACTION_COLUMNS} products of columns are tried, those of the strongest "
                "terms first."
            )

    by_category_and_width = defaultdict(list)
    for check, f in candidates:
        by_category_and_width[check.category, f.shape[1]].append((check, f))
    blocks: list[Block] = []
    for group in by_category_and_width.values():
        blocks += _blocks_of(
            [check for check, _ in group], stack_functions([f for _, f in group]), model
        )

    # With one variable, the link check would repeat that variable's form check.
    min_variables = 2 if FORM in categories else 1
    variables = {variable for term in terms for variable in term.variables}
    if LINK in categories and len(variables) >= min_variables:
        blocks.append(
            Block([AddedTerm(LINK, ())], None, [LEVEL], 1, model.checked_on_rescaled_time)
        )
    return blocks, not_checked


def drop_aliased_checks(
    blocks: list[Block], scorer: Scorer
) -> tuple[ScoredBlocks, list[AddedTerm]]:
    """Score the checks on the data, and return separately those that are aliased.

    A check is aliased if all of its components are collinear with the model's own scores.
    """
    kept_blocks, kept_scores, aliased = [], [], []
    for block in blocks:
        scores = block.scores(scorer)
        testable = scores.kept[0].any(axis=-1)
        aliased += [block.checks[i] for i in np.flatnonzero(~testable)]
        if testable.any():
            kept_blocks.append(block.select(np.flatnonzero(testable)))
            kept_scores.append(take(scores, np.s_[:, testable]))
    return ScoredBlocks(scorer, kept_blocks, kept_scores), aliased


# The division of the significance level.


def _category_shares(checks: list[AddedTerm]) -> dict[str, float]:
    """Return each category's share of the significance level.

    With few checks, as in a life test, each is a likely fault and the categories share equally. The
    link keeps its small share even then, since it only repeats other checks.
    """
    categories = list(dict.fromkeys(check.category for check in checks))
    unequal = np.array([_CATEGORY_SHARES[category] for category in categories])
    equal = np.array([_CATEGORY_SHARES[LINK] if name == LINK else 1.0 for name in categories])
    n_checks = len({check.key for check in checks})
    ramp = [_MAX_CHECKS_FOR_EQUAL_SHARES, _MIN_CHECKS_FOR_CATEGORY_SHARES]
    equality = np.interp(n_checks, ramp, [1, 0])
    shares = equality * equal / equal.sum() + (1 - equality) * unequal / unequal.sum()
    return dict(zip(categories, shares, strict=True))


def level_shares(checks: list[AddedTerm], strengths: dict[Term, float]) -> Array:
    """Return each check's share of the significance level, shape (n_checks,).

    These are the weights of the multiplicity adjustment, and sum to 1. Within a category, terms
    with a clear effect get more, since faults are mostly found in those. Weights that depend on the
    estimates do not harm the level, because the checks' scores are uncorrelated with them.
    """

    def term_weight(term: Term) -> float:
        strength = strengths.get(term, _CLEAR_EFFECT_CHI_SQUARE)
        return float(np.interp(strength, [0, _CLEAR_EFFECT_CHI_SQUARE], [1, _MAX_TERM_WEIGHT]))

    weights = [math.prod(map(term_weight, check.terms)) for check in checks]
    totals: dict[str, float] = defaultdict(float)
    for check, weight in zip(checks, weights, strict=True):
        totals[check.category] += weight
    category_shares = _category_shares(checks)
    share_per_weight = [
        category_shares[check.category] / totals[check.category] for check in checks
    ]
    return np.asarray(np.multiply(weights, share_per_weight))
