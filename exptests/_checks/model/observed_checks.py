"""A model's checks as computed on the data, before any null distribution is drawn.

`ObservedChecks` chooses the checks and scores them. Each statistic becomes a `CheckRow`, with the
size of the departure and a description of it in words. A check that is scored in several ways has
several such rows, which `MergedRows` reduces to the one row of the result's table.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from exptests._checks.model.added_terms import (
    COMMON_SHAPE,
    DISTRIBUTION,
    FORM,
    INTERACTION,
    LINK,
    PROPORTIONAL,
    AddedTerm,
    Block,
    ScoredBlocks,
    choose_blocks,
    drop_aliased_checks,
    strata_factor,
    term_strengths,
)
from exptests._checks.model.distribution_check import (
    DistributionCheck,
    distribution_departure,
    smooth_score_check,
)
from exptests._checks.model.null_distribution import cluster_contributions
from exptests._design.matrix import Term
from exptests._exceptions import FitError
from exptests._models.fitted_model import FittedModel
from exptests._models.score_test import (
    Departure,
    Scorer,
    Scorers,
    Scores,
    departures,
    penalised_chi_squares,
)
from exptests._pvalues.problem import Problem
from exptests._report.summary import shape_in_words
from exptests._resampling import policy
from exptests._resampling.null_distributions import TailTable
from exptests._statistics.procedure import Procedure, describe
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import Seed

# A slope or an effect is described as the smaller one if it is under this multiple of the other.
_CLEARLY_SMALLER_RATIO = 0.6
_LEVELS_OFF = "Its effect levels off at high values."


class Fault(NamedTuple):
    """A departure from the model, in words.

    ``claim`` is a sentence without its full stop, and ``detail`` is any further sentences, which
    say which way the data depart.
    """

    claim: str
    detail: str = ""

    @property
    def levels_off(self) -> bool:
        """Whether it is a covariate's effect that levels off at high values."""
        return self.detail == _LEVELS_OFF


class CheckRow(NamedTuple):
    """One statistic on the data, with what the result would say of it.

    ``term`` is its label in the table. ``penalty`` has been taken off the statistic, and is to be
    taken off its null draws: see `_calendar_time_penalties`.
    """

    check: AddedTerm
    term: str
    statistic: float
    fault: Fault
    departure: Departure
    penalty: float = 0.0


class ObservedChecks:
    """The checks in these ``categories``, computed on the data.

    ``test`` is the test of the residuals, or None for a score test in its place. ``strata`` has the
    labels of the model's strata.

    Attributes
    ----------
    model : the model under the reading of the times that fits best.
    terms, strengths : the terms that act on its location, and the Wald chi-square of each.
    distribution_check : the test of the pooled residuals, if it is among the checks.
    scored, scorers : the score checks, and the data's scorer on each time scale.
    aliased : the checks that are collinear with the model, and so cannot be tested.
    not_checked : a sentence for anything else that is left out.
    """

    def __init__(
        self,
        problem: Problem,
        terms: list[Term],
        categories: list[str],
        test: Procedure | None,
        strata: tuple[str, ...],
    ) -> None:
        model = problem.model
        assert model is not None
        self._problem = problem
        self.terms = terms = [term for term in terms if not term.parameter]
        self.distribution_check: DistributionCheck | None = None
        if DISTRIBUTION in categories and test is not None and model.record.is_simple_sample:
            statistic, settings = describe(test)
            self.distribution_check = DistributionCheck(statistic, problem, settings)

        self.strengths = term_strengths(model, terms)
        factor, skipped_strata = strata_factor(model, strata)
        blocks, skipped_products = choose_blocks(categories, terms, self.strengths, model, factor)
        self.not_checked = skipped_products + skipped_strata
        self.model, self.scorers, self.scored, self.aliased = _score_best_reading(blocks, model)

        needs_smooth_test = DISTRIBUTION in categories and self.distribution_check is None
        if needs_smooth_test and (smooth := smooth_score_check(self.scorers, self.model)):
            self.scored = [smooth, *self.scored]
        if self.distribution_check is None and not self.scored:
            raise FitError(
                f"checks={categories!r} leaves nothing to check: the model has no term that they "
                "apply to, or holds all that they would try. Leave checks at None."
            )

    @cached_property
    def cluster_contributions(self) -> list[Array] | None:
        """With clusters or sampling weights, each block's scores by cluster."""
        if self.model.clusters is None:
            return None
        return [
            block for scored in self.scored for block in cluster_contributions(scored, self.model)
        ]

    def rows(self) -> list[CheckRow]:
        """Return a row for each column of the null draws, before those of one check are merged."""
        return [*self._residual_test_rows(), *self._score_rows()]

    def _residual_test_rows(self) -> Iterator[CheckRow]:
        if (test := self.distribution_check) is None:
            return
        departure = distribution_departure(self.scorers, self.model)
        check, fault = AddedTerm(DISTRIBUTION, ()), _distribution_fault(self._problem)
        for label, statistic in zip(test.labels, test.observation.values, strict=True):
            yield CheckRow(check, label, statistic, fault, departure)

    def _score_rows(self) -> Iterator[CheckRow]:
        contributions = iter(self.cluster_contributions or ())
        for scorer, blocks, scores_by_block in self.scored:
            describer = _FaultDescriber(self._problem, self.model, scorer)
            for block, scores in zip(blocks, scores_by_block, strict=True):
                sizes = departures(scores, scorer.fits, next(contributions, None))
                faults = describer.describe(block, scores)
                penalties = np.zeros(len(block.checks))
                if self.model.accelerated_time and not block.rescaled:
                    penalties = _calendar_time_penalties(scores)
                statistics = (block.statistic_of(scores)[0] - penalties).tolist()
                for i, check in enumerate(block.checks):
                    yield CheckRow(
                        check, check.name, statistics[i], faults[i], sizes[i], penalties[i]
                    )


def applicable_checks(is_cox: bool, has_proportional_hazards: bool) -> list[str]:
    """Return the categories of check that apply to a model."""
    categories = [
        PROPORTIONAL if has_proportional_hazards else COMMON_SHAPE,
        FORM,
        LINK,
        INTERACTION,
    ]
    return categories if is_cox else [*categories, DISTRIBUTION]


def same_check(
    row: CheckRow,
    model: FittedModel,
    terms: list[Term],
    strata: tuple[str, ...],
    seed: Seed,
    test: Procedure,
) -> CheckRow | None:
    """Return a row's check as computed on another fit, or None if that leaves nothing to check.

    Checks are matched by the columns of their terms, whose curves may differ. If there are several,
    this is the one with the largest departure.
    """

    def subject(check: AddedTerm) -> list[frozenset[str]]:
        return sorted((term.variables for term in check.terms), key=sorted)

    applicable = applicable_checks(model.distribution is None, model.proportional_hazards)
    category = (
        applicable[0] if row.check.category in (PROPORTIONAL, COMMON_SHAPE) else row.check.category
    )
    if category not in applicable:
        return None
    try:
        observed = ObservedChecks(Problem.of_model(model, seed), terms, [category], test, strata)
    except FitError:
        return None
    rows = [
        other
        for other in MergedRows(observed.rows()).rows
        if subject(other.check) == subject(row.check)
    ]
    # A suite of tests has a row for each, and they share one departure.
    return max(rows, key=lambda other: (other.departure.size, other.term == row.term), default=None)


class _ScoredReading(NamedTuple):
    """The score checks under one reading of the times. The fields are as in `ObservedChecks`."""

    model: FittedModel
    scorers: Scorers
    scored: list[ScoredBlocks]
    aliased: list[AddedTerm]

    @property
    def chi_square(self) -> float:
        """The sum of the squares of all the checks' components."""
        by_block = (scores for scored in self.scored for scores in scored.scores)
        return float(sum(np.sum(scores.components**2) for scores in by_block))


def _score_reading(blocks: list[Block], model: FittedModel) -> _ScoredReading:
    scorers = model.scorers()
    by_time_scale: list[ScoredBlocks] = []
    aliased: list[AddedTerm] = []
    for rescaled in dict.fromkeys(block.rescaled for block in blocks):
        on_this_scale = [block for block in blocks if block.rescaled == rescaled]
        scored, dropped = drop_aliased_checks(on_this_scale, scorers[rescaled])
        aliased += dropped
        if scored.blocks:
            by_time_scale.append(scored)
    # A check that is scored in several ways is aliased only if all of them are, and is listed once.
    tested = {
        check.key for scored in by_time_scale for block in scored.blocks for check in block.checks
    }
    untested = {check.key: check for check in aliased if check.key not in tested}
    return _ScoredReading(model, scorers, by_time_scale, list(untested.values()))


def _score_best_reading(blocks: list[Block], model: FittedModel) -> _ScoredReading:
    """Score the checks under the reading of the times that fits best.

    A model is at fault only if it is so however the times are read.
    """
    best = _score_reading(blocks, model)
    to_beat = best.chi_square - policy.MIN_GAIN_TO_CHANGE_READING
    for reread in model.readings_for_checks():
        other = _score_reading(blocks, reread)
        if other.chi_square < to_beat:
            best, to_beat = other, other.chi_square
    return best


def _calendar_time_penalties(scores: Scores) -> Array:
    """Return a penalty for each check's statistic on calendar time, shape (n_checks,).

    These scores compete with those on rescaled time, and tell little of groups that fail in
    different periods. Where the fit absorbs over half of the first component's information, the
    check's share of the significance level falls in proportion to what is left. On the scale of a
    chi-square, a factor on the level is twice its logarithm.
    """
    overlap = (scores.whitener[0, :, :1] @ scores.nuisance_covariance[0])[:, 0]
    absorbed_over_left = np.sum(overlap**2, axis=-1)
    return np.asarray(2 * np.log((1 + absorbed_over_left) / 2).clip(0))


class MergedRows:
    """One row for each check: of the ways in which it is scored, that with the largest statistic.

    Attributes
    ----------
    rows : the merged rows.
    merge_draws : the function that merges the columns of null draws in the same way.
    """

    def __init__(self, rows: list[CheckRow]) -> None:
        columns_by_check: dict[object, list[int]] = {}
        for column, row in enumerate(rows):
            columns_by_check.setdefault((row.check.key, row.term), []).append(column)
        self._groups = list(columns_by_check.values())
        self._penalties = [row.penalty for row in rows]
        self.rows = [
            max((rows[column] for column in group), key=lambda row: row.statistic)
            for group in self._groups
        ]
        self.merge_draws = partial(_group_maxima, self._groups, self._penalties)

    def scales(self, survivals: list[Callable[[Array], Array]]) -> list[TailTable]:
        """Return the map from each score check's merged statistic to its nominal -log p.

        ``survivals`` has the survival function of each score statistic before merging. Those of one
        check are highly correlated, so the heaviest tail stands for that of their maximum.
        """
        n_residual_tests = len(self._penalties) - len(survivals)

        def survival(group: list[int], values: Array) -> Array:
            tails = [survivals[i - n_residual_tests](values + self._penalties[i]) for i in group]
            return np.asarray(np.max(tails, axis=0))

        groups = self._groups[n_residual_tests:]
        return [TailTable.of_chi_squares(partial(survival, group)) for group in groups]


def _group_maxima(groups: list[list[int]], penalties: list[float], draws: Array) -> Array:
    draws = draws - penalties
    return np.column_stack([draws[:, group].max(axis=1) for group in groups])


# The faults in words.


def fault_sought(check: AddedTerm, model_name: str) -> str:
    """Return the fault that a check looks for, as a clause."""
    if check.category == DISTRIBUTION:
        return f"the lifetimes depart from the {model_name} distribution"
    if check.category == LINK:
        return "the risk departs from the linear predictor"
    if check.category == INTERACTION:
        first, second = check.terms
        how = "differs between the strata of" if check.between_strata else "depends on"
        return f"the effect of {first.name} {how} {second.name}"
    return {
        PROPORTIONAL: f"the effect of {check.name} changes with time",
        COMMON_SHAPE: f"the shape of the distribution changes with {check.name}",
        FORM: f"the effect of {check.name} needs another curve",
    }[check.category]


def _distribution_fault(problem: Problem) -> Fault:
    assert problem.model is not None
    shape = shape_in_words(problem.shape, True) if problem.record.is_simple_sample else ""
    return Fault(f"The lifetimes do not follow the {problem.model.name} distribution", shape)


class _Alternative(NamedTuple):
    """The model with a check's best order added, as fitted by one Newton step.

    Attributes
    ----------
    f : the check's functions of the covariates, shape (n_rows, n_columns).
    added_coef : the coefficients of the added terms, shape (n_components,).
    coef : the new coefficients of the model's standardised covariates.
    is_first_order : whether the first order has at least half of the chi-square.
    """

    check: AddedTerm
    f: Array
    added_coef: Array
    coef: Array
    is_first_order: bool


class _FaultDescriber:
    """Says which way the data depart from the model, by fitting each check's alternative."""

    def __init__(self, problem: Problem, model: FittedModel, scorer: Scorer) -> None:
        self._problem, self._model, self._scorer = problem, model, scorer
        self._standardised_coef = model.coef * model.spread
        _, share_failed, time_basis = scorer.fits.time_points()
        self._early_and_late_basis = time_basis[np.searchsorted(share_failed, [0.15, 0.85])]

    def describe(self, block: Block, scores: Scores) -> list[Fault]:
        """Return the fault that each check of a block would report."""
        if block.checks[0].category == DISTRIBUTION:
            return [_distribution_fault(self._problem)]
        describers = {
            PROPORTIONAL: self._effect_over_time,
            COMMON_SHAPE: self._shape,
            FORM: self._form,
            LINK: self._link,
            INTERACTION: self._interaction,
        }
        faults = []
        for alternative in self._alternatives(block, scores):
            check = alternative.check
            category = COMMON_SHAPE if check.tests_shape else check.category
            faults.append(describers[category](alternative))
        return faults

    def _alternatives(self, block: Block, scores: Scores) -> Iterator[_Alternative]:
        order_of_component = np.arange(scores.kept.shape[-1]) // block.order_size
        best = penalised_chi_squares(scores.components, scores.kept, block.order_size).argmax(
            axis=-1
        )
        in_best_order = order_of_component <= best[..., None]
        (added_coef,), (coef_change,) = self._scorer.one_step_estimate(scores, in_best_order)
        squares = (scores.components**2 * in_best_order)[0]
        is_first_order = 2 * squares[:, : block.order_size].sum(axis=1) >= squares.sum(axis=1)
        f = block.values(self._scorer.fits).reshape(len(self._model.x), len(block.checks), -1)
        for i, check in enumerate(block.checks):
            coef = self._standardised_coef + coef_change[i]
            yield _Alternative(check, f[:, i], added_coef[i], coef, is_first_order[i])

    def _effect_over_time(self, alternative: _Alternative) -> Fault:
        columns = alternative.check.terms[0].columns
        trend_coef = alternative.added_coef.reshape(-1, len(columns))
        trends = self._early_and_late_basis[:, 1 : 1 + len(trend_coef)]
        early_and_late_coef = alternative.coef[columns] + trends @ trend_coef
        # The term's part in each row's log hazard, early and late; then their sums of products.
        effects = alternative.f @ early_and_late_coef.T
        (early, cross), (_, late) = (effects.T * self._model.counts) @ effects
        if alternative.check.terms[0].copies:
            how = "changes with time, even within its periods"
        elif not alternative.is_first_order:
            how = "changes with time, and not steadily"
        elif cross < -_CLEARLY_SMALLER_RATIO * max(early, late) / 2:
            how = "reverses with time, so the hazards cross"
        else:
            how = "fades with time" if late < early else "grows with time"
        return Fault(f"The effect of {alternative.check.name} {how}")

    def _where_high(self, term: Term) -> str:
        """Say in words where a term of one column is large, as in "arm is B" or "age is high"."""
        column = term.columns[0]
        label, values = self._model.label_for_life(column), self._model.values[:, column]
        if not term.is_product and (factor_and_level := re.fullmatch(r"(.+)\[T\.(.+)\]", label)):
            return " is ".join(factor_and_level.groups())
        low, high = values.min(), values.max()
        is_binary = np.isin(values, [low, high]).all()
        return f"{label} is {high:g}" if is_binary else f"{label} is high"

    def _shape(self, alternative: _Alternative) -> Fault:
        (term,) = alternative.check.terms
        if not alternative.is_first_order or term.width > 1:
            return Fault(f"The shape of the distribution changes with {term.name}")
        how = "less" if alternative.added_coef[0] > 0 else "more"
        where = self._where_high(term)
        return Fault(f"Lifetimes are {how} spread out, in proportion, where {where}")

    def _form(self, alternative: _Alternative) -> Fault:
        (term,) = alternative.check.terms
        if len(term.columns) > 1 or alternative.check.shares_variable:
            return Fault(f"The curve in {term.name} is too stiff")
        column = term.columns[0]
        x = self._model.x[:, column]
        curve = alternative.coef[column] * x + alternative.f @ alternative.added_coef
        rows = _low_middle_high_rows(x, self._model.counts)
        changes = np.diff(curve[rows])
        low_slope, high_slope = changes / np.diff(x[rows])
        if low_slope * high_slope < 0 and np.abs(changes).min() > 0.25 * np.abs(changes).max():
            detail = f"The risk is {'lowest' if low_slope < 0 else 'highest'} at middle values."
        elif abs(high_slope) < _CLEARLY_SMALLER_RATIO * abs(low_slope):
            detail = _LEVELS_OFF
        elif abs(low_slope) < _CLEARLY_SMALLER_RATIO * abs(high_slope):
            detail = "Its effect is steeper at high values."
        elif alternative.is_first_order:
            detail = f"Its effect curves {'upwards' if high_slope > low_slope else 'downwards'}."
        else:
            detail = "Its effect bends more than once."
        return Fault(f"{term.name} is not linear", detail)

    def _link(self, alternative: _Alternative) -> Fault:
        if not alternative.is_first_order:
            return Fault("The risk does not rise with the linear predictor as the model says")
        when = "sooner" if alternative.added_coef[0] > 0 else "later"
        return Fault(f"Units at the ends of the predicted risk fail {when} than the model expects")

    def _interaction(self, alternative: _Alternative) -> Fault:
        first, second = alternative.check.terms
        if alternative.check.between_strata:
            return Fault(f"The effect of {first.name} differs between the strata of {second.name}")
        claim = f"The effect of {first.name} depends on {second.name}"
        if alternative.added_coef.size > 1:
            return Fault(claim)
        when = "sooner" if alternative.added_coef[0] > 0 else "later"
        where = f"{self._where_high(first)} and {self._where_high(second)}"
        return Fault(claim, f"Where {where}, units fail {when} than the model expects.")


def _low_middle_high_rows(x: Array, counts: Array) -> Array:
    """Return rows with three distinct values of x: near its 5% and 95% points, and halfway."""
    distinct, first_row, rank = np.unique(x, return_index=True, return_inverse=True)
    cumulative_share = np.cumsum(np.bincount(rank, counts)) / counts.sum()
    low, high = np.searchsorted(cumulative_share, [0.05, 0.95])
    halfway = distinct[[low, high]].mean()
    middle = np.abs(distinct - halfway).argmin().clip(1, distinct.size - 2)
    return np.asarray(first_row[[min(low, middle - 1), middle, max(high, middle + 1)]])
