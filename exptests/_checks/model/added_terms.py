"""Which terms f(x) g(t) each check tries, and what is not tried.

A Cox model's strata as a factor, to ask whether an effect differs between them.

How the level is shared out among the checks.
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
from exptests._messages import listed
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import LEVEL, TRENDS, Martingales, Scorer, Scores, best_order
from exptests._numerics.batches import cache_blocks, dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array

DISTRIBUTION, PROPORTIONAL, COMMON_SHAPE = "distribution", "proportional-hazards", "common-shape"
FORM, LINK, INTERACTION = "form", "link", "interaction"
PREDICTOR = "linear predictor"
# A term with more columns is tried against one function of time, and not three.
WIDEST_IN_FULL = 5
MOST_PRODUCTS = 60
# Normal scores stop this far from the ends, or a few units would carry a check.
_TRIMMED = 0.02
# How likely a bend of each degree is taken to be, as its size.
_SMOOTHNESS = np.array([2.5, 1.0, 0.5, 0.25])
_N_BENDS = 3
# A number with no more values than this is taken as the levels of an experiment.
_MOST_LEVELS = 8


class AddedTerm(NamedTuple):
    """What a score check would add to the model: a fault of some ``kind`` in these ``terms``."""

    kind: str
    terms: tuple[Term, ...]
    # Whether other terms are curves in the same variable.
    has_company: bool = False
    # Whether it asks if the distribution's shape changes with the term.
    of_shape: bool = False

    @property
    def key(self) -> tuple[str, tuple[Term, ...]]:
        """The check's identity: checks with the same key make one row of the result."""
        return self.kind, self.terms

    @property
    def between_strata(self) -> bool:
        return any(term.indicators is not None for term in self.terms)

    @property
    def name(self) -> str:
        if self.kind == DISTRIBUTION:
            return "baseline"
        return ":".join(term.name for term in self.terms) or PREDICTOR


@dataclass(frozen=True, eq=False)
class Block:
    """Checks of equal size, which are scored together.

    ``f`` has the shape (n_rows, n_checks, n_columns), and is None for the link, whose f depends on
    the fit. ``time_basis`` lists the basis functions g that they use.

    ``step`` directions make one order. The basis runs on calendar time, or on ``rescaled`` time.
    """

    checks: list[AddedTerm]
    f: Array | None
    time_basis: list[int]
    step: int
    rescaled: bool

    @property
    def n_columns(self) -> int:
        return 2 if self.f is None else int(self.f[0].size)

    def values(self, fits: Martingales) -> Array:
        return _link(fits) if self.f is None else self.f[fits.rows]

    def scores(self, scorer: Scorer) -> Scores:
        return scorer.scores(self.values(scorer.fits), self.time_basis)

    def statistics(self, scorer: Scorer) -> Array:
        return self.statistic_of(self.scores(scorer))

    def statistic_of(self, scores: Scores) -> Array:
        return best_order(scores.components, scores.kept, self.step)[0]

    def only(self, wanted: Array) -> "Block":
        if wanted.size == len(self.checks):
            return self
        checks = [self.checks[i] for i in wanted]
        return replace(self, checks=checks, f=None if self.f is None else self.f[:, wanted])


def _link(fits: Martingales) -> Array:
    """Return the square and cube of x·coef, standardised among the failures and bounded."""
    weights = fits.row_information
    weights = weights / weights.sum(axis=1, keepdims=True)
    centred = fits.predictor - dot(weights, fits.predictor)[:, None]
    spread = np.sqrt(dot(weights, centred**2).clip(1e-300))[:, None]
    z = 3 * np.tanh(centred / (3 * spread))
    return np.stack([z * z, z * z * z], axis=-1)[:, :, None]


def normal_scores(values: Array, shares: Array) -> Array:
    """Return the normal score of each value, where each row has this share of the units."""
    kind = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(kind, shares)
    middles = np.cumsum(mass) - mass / 2
    return np.asarray(special.ndtri(_TRIMMED + (1 - 2 * _TRIMMED) * middles)[kind])


def _smooth_curves(values: Array, in_model: Array, counts: Array) -> Array:
    """Return the smoothest curves in a variable that are not collinear with ``in_model``.

    They are polynomials in its normal scores. For a symmetric variable the first is a parabola,
    and for a skewed one it is near the logarithm.
    """
    shares = counts / counts.sum()
    scores = normal_scores(values, shares)

    def gram(left: Array, right: Array) -> Array:
        return np.asarray((left.T * shares) @ right)

    def orthonormal(columns: Array) -> Array:
        columns = np.column_stack([np.ones(len(columns)), columns])
        moments = gram(columns, columns)
        return (columns @ whitener(moments, np.diag(moments)).T)[:, 1:]

    curves = (
        orthonormal(np.vander(scores, _SMOOTHNESS.size + 1, increasing=True)[:, 1:]) * _SMOOTHNESS
    )
    in_model = orthonormal(in_model)
    curves -= in_model @ gram(in_model, curves)
    sizes, axes = (part[..., ::-1][..., :_N_BENDS] for part in np.linalg.eigh(gram(curves, curves)))
    # A fixed sign keeps a seed's draws the same in any unit.
    axes = axes * np.sign(axes.T @ (_SMOOTHNESS * np.sqrt([2, 3, 5, 7])))
    return np.asarray(curves @ (axes / np.sqrt(np.where(sizes > 1e-8, sizes, np.inf))))


def term_values(term: Term, model: FittedModel) -> Array | None:
    """Return the one number that a term is a curve in, if there is one."""
    if len(term.columns) == 1:
        return np.asarray(model.values[:, term.columns[0]])
    if term.source is None or term.is_product:
        return None
    return np.asarray(term.source[model.index[model.rows]])


def term_products(terms: tuple[Term, ...], x: Array) -> Array:
    first, second = (x[:, t.columns] if t.indicators is None else t.indicators for t in terms)
    return (first[:, :, None] * second[:, None]).reshape(len(x), -1)


def _forms(terms: list[Term], model: FittedModel) -> Iterator[tuple[AddedTerm, Array]]:
    for alike in by_variables(terms).values():
        in_model = model.x[:, [column for term in alike for column in term.columns]]
        values = term_values(alike[0], model)
        if values is None or ((values == values.min()) | (values == values.max())).all():
            continue
        if (bends := _smooth_curves(values, in_model, model.counts)).any():
            yield AddedTerm(FORM, (alike[0],), len(alike) > 1), bends


def _pairs(
    terms: list[Term], strata: Term | None, strength: dict[Term, float]
) -> tuple[list[AddedTerm], list[AddedTerm]]:
    """Return the interactions to try, of the strongest terms first, and those past the limit."""
    ranked = sorted(terms, key=strength.__getitem__)[::-1]
    place = {term: i for i, term in enumerate(ranked)}
    written = [term.variables for term in terms if term.is_product]
    pairs = [
        (first, second)
        for first, second in combinations([term for term in terms if not term.is_product], 2)
        if not first.variables & second.variables
    ]
    pairs.sort(key=lambda pair: sorted(map(place.__getitem__, pair))[::-1])
    tried, left = [], []
    for candidates in (pairs, [] if strata is None else [(term, strata) for term in ranked]):
        room = MOST_PRODUCTS
        for pair in candidates:
            if (width := pair[0].width * pair[1].width) <= room:
                tried.append(AddedTerm(INTERACTION, pair))
                room -= width
            elif pair[0].variables | pair[1].variables not in written:
                left.append(AddedTerm(INTERACTION, pair))
    return tried, left


def stacked(alike: list[Array]) -> Array:
    f = np.empty((len(alike[0]), len(alike), alike[0].shape[1]))
    for rows in cache_blocks(len(f)):
        np.stack([values[rows] for values in alike], axis=1, out=f[rows])
    return f


def _shape_blocks(checks: list[AddedTerm], f: Array, model: FittedModel) -> Iterator[Block]:
    """Yield further scores for the same checks, of a shape that changes with the term.

    Calendar time cannot compare the shapes of groups that fail in different periods, and a straight
    line can miss the one level of a stress at which the shape differs.
    """
    checks, width = [check._replace(of_shape=True) for check in checks], f.shape[-1]
    if checks[0].kind == PROPORTIONAL:
        yield Block(checks, f, TRENDS[:1], width, True)
    if width > 1:
        return
    if leveled := [i for i in range(len(checks)) if 2 < np.unique(f[:, i]).size <= _MOST_LEVELS]:
        bends = [_smooth_curves(f[:, i, 0], f[:, i], model.counts)[:, :1] for i in leveled]
        curves = np.concatenate([f[:, leveled], stacked(bends)], axis=-1)
        yield Block([checks[i] for i in leveled], curves, TRENDS[:1], 1, True)


def choose_blocks(
    kinds: Collection[str],
    terms: list[Term],
    strength: dict[Term, float],
    model: FittedModel,
    strata: Term | None = None,
) -> tuple[list[Block], list[str]]:
    """Return the checks of these kinds, and a sentence for each thing that is not tried."""
    x, untried, rescaled = model.x, [], model.accelerated_time
    found: dict[tuple[str, int], list[tuple[AddedTerm, Array]]] = defaultdict(list)
    for kind in {PROPORTIONAL, COMMON_SHAPE}.intersection(kinds):
        for term in terms:
            check = AddedTerm(kind, (term,), of_shape=kind == COMMON_SHAPE)
            found[kind, term.width].append((check, x[:, term.columns]))
    if FORM in kinds and (forms := list(_forms(terms, model))):
        found[FORM, _N_BENDS] = forms
    if INTERACTION in kinds:
        tried, left = _pairs(terms, strata, strength)
        for check in tried:
            f = term_products(check.terms, x)
            found[INTERACTION, f.shape[1]].append((check, f))
        if left:
            untried.append(
                f"The interactions {listed([check.name for check in left])}: only {MOST_PRODUCTS} "
                "products of columns are tried, those of the strongest terms first."
            )
    blocks = []
    for (kind, width), alike in found.items():
        checks, f = [check for check, _ in alike], stacked([values for _, values in alike])
        timed = TRENDS if width <= WIDEST_IN_FULL else TRENDS[:1]
        time_basis = [LEVEL] if kind in (FORM, INTERACTION) else timed
        step = 1 if kind == FORM else width
        blocks.append(Block(checks, f, time_basis, step, rescaled and kind != PROPORTIONAL))
        if kind in (PROPORTIONAL, COMMON_SHAPE) and rescaled:
            blocks += _shape_blocks(checks, f, model)
    # With one variable, the link is that variable's form.
    if LINK in kinds and len({v for term in terms for v in term.variables}) > (FORM in kinds):
        blocks.append(Block([AddedTerm(LINK, ())], None, [LEVEL], 1, rescaled))
    return blocks, untried


class ScoredBlocks(NamedTuple):
    """The checks that are run, with their scores on the data."""

    scorer: Scorer
    blocks: list[Block]
    scores: list[Scores]


def drop_aliased_checks(
    blocks: list[Block], scorer: Scorer
) -> tuple[ScoredBlocks, list[AddedTerm]]:
    """Score the checks, apart from those whose every direction is collinear with the model's."""
    kept, scores, aliased = [], [], []
    for block in blocks:
        own = block.scores(scorer)
        free = own.kept[0].any(axis=-1)
        aliased += [check for check, used in zip(block.checks, free, strict=True) if not used]
        if free.any():
            kept.append(block.only(np.flatnonzero(free)))
            scores.append(take(own, np.s_[:, free]))
    return ScoredBlocks(scorer, kept, scores), aliased


# A stratum with fewer independent failures tells too little of its own effect.
_FEWEST_FAILURES = 10
_MAX_STRATA = 20


def strata_factor(model: FittedModel, labels: tuple[str, ...]) -> tuple[Term | None, list[str]]:
    """Return the strata as a factor, unless too small, and a sentence for what that leaves out."""
    if not labels:
        return None, []
    assert model.strata is not None
    strata, failing = model.strata[model.rows], np.flatnonzero(failed(model.sample))
    if model.clusters is not None:
        failing = failing[np.unique(strata[failing] + 1j * model.clusters[failing], True)[1]]
    failures = np.bincount(strata[failing])
    large = np.argsort(-failures, kind="stable")[:_MAX_STRATA]
    large = np.sort(large[failures[large] >= _FEWEST_FAILURES])
    n_others, name = np.count_nonzero(failures) - large.size, ", ".join(labels)
    # The first large stratum is the reference, unless the others together can be.
    levels = large if failures.sum() - failures[large].sum() >= _FEWEST_FAILURES else large[1:]
    untried = []
    if n_others > 1 or (n_others and not levels.size):
        which = f"the {n_others:,} smallest" if levels.size else "the"
        noun = "clusters with a failure" if model.record.clustered else "failures"
        untried.append(
            f"Whether an effect differs between {which} strata of {name}: only the "
            f"{_MAX_STRATA} largest are told apart, and each needs {_FEWEST_FAILURES} {noun}."
        )
    if not levels.size:
        return None, untried
    indicators = (strata[:, None] == levels) * 1.0
    return Term(name, [], frozenset(labels), indicators=indicators), untried


# Among many checks the distribution has over half, so that a residual test loses little power.
_SHARES = {
    DISTRIBUTION: 1.3,
    PROPORTIONAL: 0.4,
    COMMON_SHAPE: 0.4,
    FORM: 0.28,
    LINK: 0.04,
    INTERACTION: 0.28,
}
# So few checks give each kind an equal share, and so many give it the share above.
_FEW_CHECKS, _MANY_CHECKS = 3, 9
# A term whose effect is this plain counts for this many that show none.
_PLAIN_EFFECT, _MOST_WEIGHT = 9.0, 3.0


def strengths(model: FittedModel, terms: list[Term]) -> dict[Term, float]:
    """Return each term's Wald chi-square, put on the scale of one degree of freedom."""
    found, (coef, covariance) = {}, model.estimate.delta(model.coefficients)
    for term in terms:
        own, df = covariance[np.ix_(term.columns, term.columns)], len(term.columns)
        components = whitener(own, np.diag(own)) @ coef[term.columns]
        found[term] = float(1 + (np.sum(components**2) - df) / math.sqrt(df))
    return found


def _kind_shares(checks: list[AddedTerm]) -> dict[str, float]:
    """Return each kind of check's share of the level.

    With few checks each is a likely fault, as in a life test. The link only repeats others.
    """
    kinds = list(dict.fromkeys(check.kind for check in checks))
    usual = np.array([_SHARES[name] for name in kinds])
    equal = np.array([_SHARES[name] if name == LINK else 1.0 for name in kinds])
    mix = np.interp(len({check.key for check in checks}), [_FEW_CHECKS, _MANY_CHECKS], [1, 0])
    found = mix * equal / equal.sum() + (1 - mix) * usual / usual.sum()
    return dict(zip(kinds, found, strict=True))


def shares(checks: list[AddedTerm], strength: dict[Term, float]) -> Array:
    """Return each check's share of the level, shape (n_checks,).

    Within a kind, terms that matter get more, since faults are mostly found in those. This costs
    nothing of the level: the checks' scores are uncorrelated with the estimates.
    """

    def weight(term: Term) -> float:
        return float(
            np.interp(strength.get(term, _PLAIN_EFFECT), [0, _PLAIN_EFFECT], [1, _MOST_WEIGHT])
        )

    weights = [math.prod(map(weight, check.terms)) for check in checks]
    totals: dict[str, float] = defaultdict(float)
    for check, own in zip(checks, weights, strict=True):
        totals[check.kind] += own
    of_kind = _kind_shares(checks)
    return np.asarray(np.multiply(weights, [of_kind[c.kind] / totals[c.kind] for c in checks]))
