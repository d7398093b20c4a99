"""Score the checks on the data, and make a row of the result's table of each."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from exptests._calibration.problem import Problem
from exptests._calibration.reference import TailTable
from exptests._diagnosis.directions import (
    DISTRIBUTION,
    AddedTerm,
    Block,
    ScoredBlocks,
    drop_aliased_checks,
)
from exptests._diagnosis.distribution_check import DistributionCheck, distribution_departure
from exptests._diagnosis.findings import Fault, Findings, distribution_fault
from exptests._fitting.fitted_model import FittedModel
from exptests._scores.departures import Departure, departures
from exptests._scores.score_test import Scorers, Scores
from exptests._types import Array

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
