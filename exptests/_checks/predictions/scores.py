"""Score the checks of given curves, and measure how far off they are. Nothing is drawn here.

The local checks of given curves: at the first failures, in each cell, and after the last.

The numbers to quote of a model's calibration, with their 95% intervals.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._checks.model.added_terms import (
    WIDEST_IN_FULL,
    AddedTerm,
    Block,
    ScoredBlocks,
    drop_aliased_checks,
    stacked,
)
from exptests._checks.predictions.exposures import (
    Exposures,
    PredictedMartingales,
    failure_points,
    further_effect,
)
from exptests._checks.predictions.held_out_rows import CheckedColumn, score_and_square
from exptests._checks.predictions.survival_curves import CERTAIN
from exptests._data.hazard_estimates import Rate
from exptests._data.sample import Sample, canonical_order
from exptests._design.matrix import Term
from exptests._intervals.parameters import Estimates, estimates_table
from exptests._models.score_test import LEVEL, TRENDS, Departure, Scorer, departures
from exptests._pvalues.joint_test import Check
from exptests._pvalues.local_checks import early_failures_check, outlying_cell_check, silence_check
from exptests._types import Array

CHECKS = "level", "spread", "time", "risk-by-time", "covariate"
OVERALL, SPREAD, TIME, RISK_BY_TIME, COVARIATE = CHECKS
_RISK = "predicted risk"
_COLUMNS_AT_ONCE = 32
# A covariate counts in the typical error if it stands out at this level, by Bonferroni's rule.
_STANDS_OUT, _MOST_FUNCTIONS = 0.1, 24


class ScoredCheck(NamedTuple):
    """A check on the data.

    ``components`` are its uncorrelated scores, shape (n_basis, n_functions). Each has variance 1,
    or is 0 if it is collinear with earlier ones.
    """

    kind: str
    term: str
    statistic: float
    departure: Departure
    components: Array
    df: int
    column: CheckedColumn | None


class TypicalError(NamedTuple):
    """The root mean square error of the log hazard, from a noncentral chi-square."""

    chi_square: float
    df: int
    n_events: float

    @property
    def size(self) -> float:
        return float(np.sqrt(max(self.chi_square - self.df, 0.0) / self.n_events))

    def interval(self) -> Array:
        tails = np.array([0.975, 0.025])
        # Values that are small for a perfect model would leave no doubt at all.
        values = np.array([self.chi_square, max(self.chi_square, self.df)])
        possible = special.chdtr(self.df, values) > tails
        excess = np.where(possible, special.chndtrinc(values, self.df, tails), 0.0)
        return np.asarray(np.sqrt(excess / self.n_events))


def _check(kind: str, term: str) -> AddedTerm:
    return AddedTerm(kind, (Term(term, [], frozenset([term])),))


def _covariate_blocks(columns: list[CheckedColumn]) -> Iterator[Block]:
    alike = defaultdict(list)
    for column in columns:
        alike[column.width, bool(column.levels)].append(column)
    for (width, is_factor), own in alike.items():
        time_basis = [LEVEL, *TRENDS[: width <= WIDEST_IN_FULL]]
        for start in range(0, len(own), _COLUMNS_AT_ONCE):
            some = own[start : start + _COLUMNS_AT_ONCE]
            checks = [_check(COVARIATE, column.name) for column in some]
            f = stacked([column.functions() for column in some])
            yield Block(checks, f, time_basis, width if is_factor else 1, False)


class PredictionScores:
    """The checks of these ``kinds``. Each is given those that would otherwise show in it.

    Attributes
    ----------
    scored : the blocks of checks, with their scorers, and ``checks`` their rows in that order.
    aliased : the checks that the data cannot tell from those that they are given.
    """

    def __init__(self, exposures: Exposures, columns: list[CheckedColumn], kinds: list[str]):
        self._exposures, self._columns = exposures, {column.name: column for column in columns}
        self._risk = risk = score_and_square(exposures.predicted)
        ages, ones = exposures.ages, np.ones((len(risk), 1, 1))
        self._time = Block([_check(TIME, "baseline")], ones, TRENDS[:2], 1, False)
        level = Block([_check(OVERALL, "all units")], ones, [LEVEL], 1, False)
        spread = Block([_check(SPREAD, _RISK)], risk[:, None], [LEVEL], 1, False)
        by_time = Block([_check(RISK_BY_TIME, _RISK)], risk[:, None, :1], TRENDS[:1], 1, False)
        covariates = list(_covariate_blocks(columns))

        sample = Sample(ages.times, ages.failed, ages.entry)
        order = canonical_order(sample, *(column.values for column in columns), risk[:, 0])
        functions = [block.f for block in (spread, *covariates) if block.f is not None]
        points = failure_points(exposures, order, functions)
        self._fits = fits = PredictedMartingales(exposures, exposures.factor, points)
        self._given_level = Scorer(fits, [LEVEL])
        stages = [
            (Scorer(PredictedMartingales(exposures, 1.0, points), []), [level]),
            (self._given_level, [spread, self._time]),
            (Scorer(fits.given(risk)), [by_time]),
            # The risk's square would take up a curve that belongs to the strongest covariate.
            (Scorer(fits.given(risk[:, :1])), covariates),
        ]
        self.scored: list[ScoredBlocks] = []
        self.aliased: list[AddedTerm] = []
        for scorer, blocks in stages:
            wanted = [block for block in blocks if block.checks[0].kind in kinds]
            scored, aliased = drop_aliased_checks(wanted, scorer)
            self.scored += [scored] * bool(scored.blocks)
            self.aliased += aliased
        self.checks = [check for scored in self.scored for check in self._rows(scored)]

    @property
    def n_events(self) -> float:
        """The number of exact failures that would tell as much."""
        return self._fits.effective_events()

    @property
    def _level_chi_square(self) -> float:
        # A score would understate a hazard that is far too low, and overstate one far too high.
        return float(self.n_events * np.log(self._exposures.factor) ** 2)

    def _rows(self, scored: ScoredBlocks) -> Iterator[ScoredCheck]:
        for block, scores in zip(scored.blocks, scored.scores, strict=True):
            sizes, statistics = departures(scores, self._fits), block.statistic_of(scores)[0]
            for i, check in enumerate(block.checks):
                if check.kind == OVERALL:
                    level = TypicalError(self._level_chi_square, 1, self.n_events)
                    sizes[i] = Departure(level.size, float(level.interval()[1]))
                yield ScoredCheck(
                    check.kind,
                    check.name,
                    float(statistics[i]),
                    sizes[i],
                    scores.components[0, i].reshape(len(block.time_basis), -1),
                    int(scores.kept[0, i].sum()),
                    self._columns[check.name] if check.kind == COVARIATE else None,
                )

    def _standing_out(self) -> list[Array]:
        """Return the functions of the covariates with the plainest faults."""
        tried = [(check, check.column) for check in self.checks if check.column is not None]
        chosen: list[Array] = []
        for check, column in sorted(tried, key=lambda pair: -pair[0].departure.size):
            pvalue = special.chdtrc(check.df, np.sum(check.components**2))
            room = _MOST_FUNCTIONS - sum(f.shape[1] for f in chosen)
            if pvalue * len(tried) < _STANDS_OUT and column.width <= room:
                chosen.append(column.functions())
        return chosen

    def typical_error(self) -> TypicalError:
        """Add up the faults in level, time, risk and covariates, so that none counts twice."""
        f = np.hstack([self._risk, *self._standing_out()])[:, None]
        parts = (
            self._time.scores(self._given_level),
            Scorer(self._fits).scores(f, [LEVEL, TRENDS[0]]),
        )
        return TypicalError(
            self._level_chi_square + sum(float(np.sum(part.components**2)) for part in parts),
            1 + sum(int(part.kept.sum()) for part in parts),
            self.n_events,
        )


def _early_failures(exposures: Exposures, model: str) -> Check:
    ages, n_failures = exposures.ages, int(exposures.failed.sum())
    expected = exposures.expected_early * max(exposures.factor, 1.0)
    return early_failures_check(
        np.arange(1, expected.size + 1),
        expected.clip(1e-300),
        lambda n: np.sort(ages.first_failures[:n]),
        ages.failed.size,
        n_failures,
        model,
    )


def _outlying_cell(exposures: Exposures) -> Check:
    ends = exposures.ages.periods
    observed, expected = exposures.observed.sum(axis=0), exposures.expected.sum(axis=0)
    bounds = np.array([np.append(0.0, ends[:-1]), ends])
    return outlying_cell_check(
        observed, exposures.factor * expected, bounds, ends.size, int(observed.sum())
    )


def _silence(exposures: Exposures) -> Check:
    n_failures, total = int(exposures.failed.sum()), exposures.expected.sum()
    last = exposures.ages.upper[exposures.failed].max()

    def explain() -> str:
        return (
            f"No unit failed after time {last:g}, where the model predicts "
            f"{exposures.expected_late:,.1f} failures. Check that failures were recorded to the "
            "end. If they were, do not use its predictions past that time."
        )

    pvalue = (1 - min(exposures.expected_late / total, 1.0)) ** n_failures
    return silence_check("after the last failure", pvalue, n_failures, explain)


def local_prediction_checks(exposures: Exposures, model: str) -> list[Check]:
    """Return those that apply. A wrong level does not show in them, since it has its own check."""
    checks = [_early_failures(exposures, model)]
    if exposures.ages.cells.grid is not None:
        checks.append(_outlying_cell(exposures))
    if not exposures.failed.all():
        checks.append(_silence(exposures))
    return checks


_MEANING = "a perfect model has a typical error of 0, and 1 for the others"


def _slope(exposures: Exposures, n_events: float) -> list[float] | None:
    """Return the factor on the log risks that fits best, its standard error and its bounds."""
    hazards = exposures.predicted
    if not (inside := hazards[(hazards > 0) & (hazards < CERTAIN)]).size or not np.ptp(inside):
        return None
    logs = np.log(hazards.clip(inside.min(), inside.max()))
    effect, information = further_effect(exposures, (logs - logs.mean()) / logs.std())
    if not information:
        return None
    slope = 1 + effect / logs.std()
    error = np.sqrt(exposures.failed.sum() / n_events / information) / logs.std()
    return [slope, error, *(slope + special.ndtri([0.025, 0.975]) * error)]


def calibration_estimates(exposures: Exposures, error: TypicalError, unit: str | None) -> Estimates:
    factor, n_events = exposures.factor, error.n_events
    rows = {
        "typical error": [error.size, np.nan, *error.interval()],
        "observed/expected": [
            factor,
            factor / n_events**0.5,
            *Rate(factor, n_events, True).interval(),
        ],
    }
    if (slope := _slope(exposures, n_events)) is not None:
        rows["calibration slope"] = slope
    table = estimates_table(list(rows), list(np.transpose(list(rows.values()))))
    return Estimates(table, _MEANING, unit)
