"""Each check's fault in plain words, with its direction.

Score the checks on the data, and make a row of the result's table of each.

Choose the checks of a fitted model, and compute them on the data. Nothing is drawn here.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from exptests._checks.model import added_terms as kind
from exptests._checks.model.added_terms import (
    DISTRIBUTION,
    AddedTerm,
    Block,
    ScoredBlocks,
    choose_blocks,
    drop_aliased_checks,
    strata_factor,
    strengths,
)
from exptests._checks.model.distribution_check import (
    DistributionCheck,
    baseline_check,
    distribution_departure,
)
from exptests._design.matrix import Term
from exptests._exceptions import FitError
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import Departure, Scorer, Scorers, Scores, best_order, departures
from exptests._pvalues.problem import Problem
from exptests._report.summary import shape_in_words
from exptests._resampling.null_distributions import TailTable
from exptests._statistics.procedure import Procedure, describe
from exptests._types import Array

# A slope or an effect under this share of another is plainly the smaller.
_MUCH_LESS = 0.6
_LEVELS_OFF = "Its effect levels off at high values."


class Fault(NamedTuple):
    """A fault in words.

    ``claim`` is a sentence without its full stop, and ``direction`` is any further ones.
    """

    claim: str
    direction: str = ""

    @property
    def levels_off(self) -> bool:
        return self.direction == _LEVELS_OFF


class _Alternative(NamedTuple):
    """A check's best order, fitted by one Newton step, on the standardised covariates."""

    check: AddedTerm
    f: Array
    added: Array
    coef: Array
    # Whether the first order has most of the evidence.
    simple: bool


def fault_sought(check: AddedTerm, model: str) -> str:
    """Return the fault that a check looks for, as a clause."""
    first, second, *_ = *(term.name for term in check.terms), "", ""
    how = "differs between the strata of" if check.between_strata else "depends on"
    return {
        kind.DISTRIBUTION: f"the lifetimes depart from the {model} distribution",
        kind.PROPORTIONAL: f"the effect of {first} changes with time",
        kind.COMMON_SHAPE: f"the shape of the distribution changes with {first}",
        kind.FORM: f"the effect of {first} needs another curve",
        kind.LINK: "the risk departs from the linear predictor",
        kind.INTERACTION: f"the effect of {first} {how} {second}",
    }[check.kind]


def distribution_fault(problem: Problem) -> Fault:
    assert problem.model is not None
    shape = shape_in_words(problem.shape, True) if problem.record.is_simple_sample else ""
    return Fault(f"The lifetimes do not follow the {problem.model.name} distribution", shape)


def _low_middle_high(x: Array, counts: Array) -> Array:
    """Return three rows: one near each end of the bulk of x, and one halfway between them."""
    distinct, first, where = np.unique(x, return_index=True, return_inverse=True)
    low, high = np.searchsorted(np.cumsum(np.bincount(where, counts)) / counts.sum(), [0.05, 0.95])
    middle = np.abs(distinct - distinct[[low, high]].mean()).argmin().clip(1, distinct.size - 2)
    return np.asarray(first[[min(low, middle - 1), middle, max(high, middle + 1)]])


class Findings:
    def __init__(self, problem: Problem, model: FittedModel, scorer: Scorer) -> None:
        self._problem, self._model, self._scorer = problem, model, scorer
        self._coef = model.coef * model.spread
        _, shares, time_basis = scorer.fits.time_points()
        self._early_and_late = time_basis[np.searchsorted(shares, [0.15, 0.85])]

    def of(self, block: Block, scores: Scores) -> list[Fault]:
        if block.checks[0].kind == kind.DISTRIBUTION:
            return [distribution_fault(self._problem)]
        orders = np.arange(scores.kept.shape[-1]) // block.step
        used = orders <= best_order(scores.components, scores.kept, block.step)[1][..., None]
        added, change = (part[0] for part in self._scorer.step(scores, used))
        gains = (scores.components**2 * used)[0]
        simple = 2 * gains[:, : block.step].sum(axis=1) >= gains.sum(axis=1)
        f = block.values(self._scorer.fits).reshape(len(self._model.x), len(gains), -1)
        words: dict[str, Callable[[_Alternative], Fault]] = {
            kind.PROPORTIONAL: self._over_time,
            kind.COMMON_SHAPE: self._shape,
            kind.FORM: self._form,
            kind.LINK: self._link,
            kind.INTERACTION: self._interaction,
        }
        return [
            words[kind.COMMON_SHAPE if check.of_shape else check.kind](
                _Alternative(check, f[:, i], added[i], self._coef + change[i], simple[i])
            )
            for i, check in enumerate(block.checks)
        ]

    def _over_time(self, found: _Alternative) -> Fault:
        columns = found.check.terms[0].columns
        added = found.added.reshape(-1, len(columns))
        effects = found.coef[columns] + self._early_and_late[:, 1 : 1 + len(added)] @ added
        by_unit = found.f @ effects.T
        (early, both), (_, late) = (by_unit.T * self._model.counts) @ by_unit
        if not found.simple:
            how = "changes with time, and not steadily"
        elif both < -_MUCH_LESS * max(early, late) / 2:
            how = "reverses with time, so the hazards cross"
        else:
            how = "fades with time" if late < early else "grows with time"
        return Fault(f"The effect of {found.check.name} {how}")

    def _high(self, found: _Alternative, position: int = 0) -> str:
        """Say in words where a term of one column is large."""
        term = found.check.terms[position]
        column = term.columns[0]
        label, values = self._model.labels[column], self._model.values[:, column]
        if not term.is_product and (level := re.fullmatch(r"(.+)\[T\.(.+)\]", label)):
            return " is ".join(level.groups())
        low, high = values.min(), values.max()
        return f"{label} is {high:g}" if np.isin(values, [low, high]).all() else f"{label} is high"

    def _shape(self, found: _Alternative) -> Fault:
        name = found.check.name
        how = f"The shape of the distribution changes with {name}"
        if found.simple and found.check.terms[0].width == 1:
            more = "less" if found.added[0] > 0 else "more"
            how = f"Lifetimes are {more} spread out, in proportion, where {self._high(found)}"
        return Fault(how)

    def _form(self, found: _Alternative) -> Fault:
        (term,), model = found.check.terms, self._model
        if len(term.columns) > 1 or found.check.has_company:
            return Fault(f"The curve in {term.name} is too stiff")
        column = term.columns[0]
        x = model.x[:, column]
        curve = found.coef[column] * x + found.f @ found.added
        rows = _low_middle_high(x, model.counts)
        low, high = np.diff(curve[rows]) / np.diff(x[rows])
        rises = np.abs(np.diff(curve[rows]))
        how = "Its effect bends more than once."
        if low * high < 0 and rises.min() > 0.25 * rises.max():
            how = f"The risk is {'lowest' if low < 0 else 'highest'} at middle values."
        elif abs(high) < _MUCH_LESS * abs(low):
            how = _LEVELS_OFF
        elif abs(low) < _MUCH_LESS * abs(high):
            how = "Its effect is steeper at high values."
        elif found.simple:
            how = f"Its effect curves {'upwards' if high > low else 'downwards'}."
        return Fault(f"{term.name} is not linear", how)

    def _link(self, found: _Alternative) -> Fault:
        if not found.simple:
            return Fault("The risk does not rise with the linear predictor as the model says")
        when = "sooner" if found.added[0] > 0 else "later"
        return Fault(f"Units at the ends of the predicted risk fail {when} than the model expects")

    def _interaction(self, found: _Alternative) -> Fault:
        first, second = (term.name for term in found.check.terms)
        if found.check.between_strata:
            return Fault(f"The effect of {first} differs between the strata of {second}")
        claim = f"The effect of {first} depends on {second}"
        if found.added.size > 1:
            return Fault(claim)
        when = "sooner" if found.added[0] > 0 else "later"
        where = " and ".join(self._high(found, position) for position in (0, 1))
        return Fault(claim, f"Where {where}, units fail {when} than the model expects.")


# In chi-square: by so much must another reading of the times beat the one as recorded. With less,
# the choice would follow noise and make the checks conservative.
_CLEARLY_BETTER = 4.0


class Observed(NamedTuple):
    """The data's scores on each time scale, and the checks that the model leaves nothing of."""

    model: FittedModel
    scorers: Scorers
    scored: list[ScoredBlocks]
    aliased: list[AddedTerm]

    @property
    def chi_square(self) -> float:
        return float(sum(np.sum(s.components**2) for one in self.scored for s in one.scores))


def _observe(blocks: list[Block], model: FittedModel) -> Observed:
    scorers = model.scorers()
    scored: list[ScoredBlocks] = []
    aliased: list[AddedTerm] = []
    for rescaled in dict.fromkeys(block.rescaled for block in blocks):
        alike = [block for block in blocks if block.rescaled == rescaled]
        own, left = drop_aliased_checks(alike, scorers[rescaled])
        scored, aliased = scored + [own] * bool(own.blocks), aliased + left
    tried = {check.key for one in scored for block in one.blocks for check in block.checks}
    aliased = list({check.key: check for check in aliased if check.key not in tried}.values())
    return Observed(model, scorers, scored, aliased)


def observe_scores(blocks: list[Block], model: FittedModel) -> Observed:
    """Score the checks under the reading of the times that fits best.

    A model is at fault only if it is so however they are read.
    """
    best = _observe(blocks, model)
    least = best.chi_square - _CLEARLY_BETTER
    for other in map(partial(_observe, blocks), model.readings_for_checks()):
        if other.chi_square < least:
            best, least = other, other.chi_square
    return best


class CheckRow(NamedTuple):
    check: AddedTerm
    term: str
    statistic: float
    fault: Fault
    departure: Departure
    # What is taken off the statistic, and off its draws, where it competes with another score.
    handicap: float = 0.0


def pooled_rows(
    problem: Problem, pooled: DistributionCheck, observed: Observed
) -> Iterator[CheckRow]:
    """Yield a row for each test of the residuals. The smooth score gives them the fault's size."""
    departure = distribution_departure(observed.scorers, observed.model)
    for part in zip(pooled.labels, pooled.observation.values, strict=True):
        yield CheckRow(AddedTerm(DISTRIBUTION, ()), *part, distribution_fault(problem), departure)


def _handicaps(scores: Scores) -> Array:
    """Return a penalty for each check's score on calendar time, shape (n_checks,).

    Such scores tell little of groups that fail in different periods. Where the fit takes over half
    of a score's information, its share of the level falls in proportion. In chi-square, that is
    twice the logarithm.
    """
    taken_over_left = np.sum((scores.whitener[0, :, :1] @ scores.overlap[0])[:, 0] ** 2, axis=-1)
    return np.asarray(2 * np.log((1 + taken_over_left) / 2).clip(0))


def score_rows(
    problem: Problem, model: FittedModel, checks: list[ScoredBlocks], parts: Sequence[Array] | None
) -> Iterator[CheckRow]:
    """Yield a row for each column of the scores' draws.

    ``parts`` has the clusters' scores, for each block.
    """
    by_block = iter(parts or ())
    for scorer, blocks, scores in checks:
        words = Findings(problem, model, scorer)
        for block, own in zip(blocks, scores, strict=True):
            sizes = departures(own, scorer.fits, next(by_block, None))
            values, findings = block.statistic_of(own)[0], words.of(block, own)
            costs = _handicaps(own) * (model.accelerated_time and not block.rescaled)
            for check, value, text, size, cost in zip(
                block.checks, values - costs, findings, sizes, costs, strict=True
            ):
                yield CheckRow(check, check.name, float(value), text, size, cost)


class MergedRows:
    """One row for each check. If it is scored in several ways, that has the largest statistic."""

    def __init__(self, rows: list[CheckRow]) -> None:
        groups: dict[object, list[int]] = {}
        for column, row in enumerate(rows):
            groups.setdefault((row.check.key, row.term), []).append(column)
        self._groups, self._handicaps = list(groups.values()), [row.handicap for row in rows]
        self.rows = [max((rows[i] for i in own), key=lambda r: r.statistic) for own in self._groups]

    @property
    def of_draws(self) -> Callable[[Any], Array]:
        """The function that merges the draws' columns in the same way."""
        return partial(_largest_of_each, self._groups, self._handicaps)

    def scales(self, survivals: list[Callable[[Array], Array]]) -> list[TailTable]:
        """Return the scale of each score check, from the survival function of each of its ways.

        The ways of one check are highly correlated, so the heaviest tail stands for their maximum.
        """
        first = len(self._handicaps) - len(survivals)

        def survival(columns: list[int], values: Array) -> Array:
            ways = [survivals[i - first](values + self._handicaps[i]) for i in columns]
            return np.asarray(np.max(ways, axis=0))

        return [TailTable.of_chi_squares(partial(survival, own)) for own in self._groups[first:]]


def _largest_of_each(groups: list[list[int]], handicaps: list[float], draws: Array) -> Array:
    draws = draws - handicaps
    return np.column_stack([draws[:, group].max(axis=1) for group in groups])


class ObservedChecks:
    """The checks of these ``kinds``, where ``test`` is that of the distribution.

    Attributes
    ----------
    pooled : the test of the pooled residuals, if it is among the checks.
    scored : the score checks, and ``scorers`` their scorers on each time scale.
    aliased : the checks that are collinear with the model, and so cannot be tried.
    untried : a sentence for each further thing that is not checked.
    strength : each term's Wald chi-square, on one degree of freedom.
    model : the model under the reading of the times that fits best.
    """

    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        kinds: list[str],
        test: Procedure,
        strata: tuple[str, ...],
    ) -> None:
        model = problem.model
        assert model is not None
        self._problem, self.terms, self.pooled = problem, terms, None
        if kind.DISTRIBUTION in kinds and model.record.is_simple_sample:
            statistic, settings = describe(test)
            self.pooled = DistributionCheck(statistic, problem, settings)
        self.strength, (factor, small_strata) = (
            strengths(model, terms),
            strata_factor(model, strata),
        )
        blocks, untried = choose_blocks(kinds, terms, self.strength, model, factor)
        self._observed, self.untried = observe_scores(blocks, model), untried + small_strata
        self.model, self.scorers, self.scored, self.aliased = self._observed
        if kind.DISTRIBUTION in kinds and self.pooled is None:
            self.scored = baseline_check(self.scorers, self.model) + self.scored
        if self.pooled is None and not self.scored:
            raise FitError(
                f"checks={kinds!r} leaves nothing to check: the model has no term that they apply "
                "to, or holds all that they would try. Leave checks at None."
            )

    def rows(self, cluster_parts: Sequence[Array] | None = None) -> list[CheckRow]:
        """Return a row for each column of the null draws, before those of one check are merged."""
        rows = (
            [] if self.pooled is None else pooled_rows(self._problem, self.pooled, self._observed)
        )
        return [*rows, *score_rows(self._problem, self.model, self.scored, cluster_parts)]
