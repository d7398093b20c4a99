"""The statistics of a check of predictions, and the estimates of its calibration.

`PredictionScores` has the score tests, and the typical error that they add up to.
`local_prediction_checks` look at the first failures, at each period, and after the last failure.
`calibration_estimates` tabulates the numbers to quote. Nothing here is drawn at random.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._checks.model.added_terms import (
    MAX_COLUMNS_OF_NARROW_TERM,
    AddedTerm,
    Block,
    ScoredBlocks,
    drop_aliased_checks,
    stack_functions,
)
from exptests._checks.predictions.exposures import (
    Exposures,
    PredictedMartingales,
    failure_points,
    fit_further_effect,
)
from exptests._checks.predictions.held_out_rows import CheckedColumn, normal_score_and_square
from exptests._checks.predictions.survival_curves import MAX_CUMULATIVE_HAZARD
from exptests._data.hazard_estimates import Rate
from exptests._data.sample import Sample, canonical_order
from exptests._design.matrix import Term
from exptests._intervals.parameters import Estimates, estimates_table
from exptests._models.score_test import LEVEL, TRENDS, Departure, Scorer, departures
from exptests._pvalues.joint_test import Check
from exptests._pvalues.local_checks import early_failures_check, outlying_cell_check, silence_check
from exptests._types import Array

CHECKS = "level", "spread", "time", "risk-by-time", "covariate"
OVERALL_LEVEL, SPREAD, TIME, RISK_BY_TIME, COVARIATE = CHECKS
_RISK_TERM = "predicted risk"
_MAX_COLUMNS_PER_BLOCK = 32
# A covariate counts in the typical error if it is significant at this level, by Bonferroni's rule.
_COVARIATE_LEVEL = 0.1
# Such covariates are added, the largest departure first, up to this number of basis functions.
_MAX_COVARIATE_FUNCTIONS = 24
_MEANING_OF_ESTIMATES = "a perfect model has a typical error of 0, and 1 for the others"


class ScoredCheck(NamedTuple):
    """One check's score test on the data.

    Attributes
    ----------
    name, term : which of the `CHECKS` it is, and what it is applied to.
    components : its uncorrelated scores, shape (n_time_basis, n_functions). Each has variance 1, or
        is 0 if it is collinear with earlier ones.
    column : the column of X, for the check of a covariate.
    """

    name: str
    term: str
    statistic: float
    departure: Departure
    components: Array
    df: int
    column: CheckedColumn | None


class _TypicalError(NamedTuple):
    """The root mean square error of the log hazard, from a noncentral chi-square.

    The noncentrality is ``n_events`` times the square of that error.
    """

    chi_square: float
    df: int
    n_events: float

    @property
    def size(self) -> float:
        return float(np.sqrt(max(self.chi_square - self.df, 0.0) / self.n_events))

    def interval(self) -> Array:
        """Return the 95% bounds, by inverting the noncentral chi-square."""
        tails = np.array([0.975, 0.025])
        # A chi-square that is small even for a perfect model would give an upper bound of 0.
        chi_squares = np.array([self.chi_square, max(self.chi_square, self.df)])
        has_root = special.chdtr(self.df, chi_squares) > tails
        noncentrality = np.where(has_root, special.chndtrinc(chi_squares, self.df, tails), 0.0)
        return np.asarray(np.sqrt(noncentrality / self.n_events))


class PredictionScores:
    """The score tests of the ``wanted`` checks.

    Each is adjusted for the faults that would otherwise show in it. The spread and the time are
    adjusted for the level, and the rest for the level, the time and the predicted risk.

    Attributes
    ----------
    scored : the blocks of checks, with their scorers.
    checks : the result of each check, in the order of those blocks.
    aliased : the checks that the data cannot tell from what they are adjusted for.
    """

    def __init__(self, exposures: Exposures, columns: list[CheckedColumn], wanted: list[str]):
        self._exposures, self._columns = exposures, {column.name: column for column in columns}
        self._risk = risk = normal_score_and_square(exposures.risk_scores)
        ones = np.ones((len(risk), 1, 1))
        level = _single_check(OVERALL_LEVEL, "all units", ones, [LEVEL])
        spread = _single_check(SPREAD, _RISK_TERM, risk[:, None], [LEVEL])
        self._time = _single_check(TIME, "baseline", ones, TRENDS[:2])
        risk_by_time = _single_check(RISK_BY_TIME, _RISK_TERM, risk[:, None, :1], TRENDS[:1])
        covariates = list(_covariate_blocks(columns))

        ages = exposures.ages
        sample = Sample(ages.times, ages.failed, ages.entry)
        order = canonical_order(sample, *(column.values for column in columns), risk[:, 0])
        functions = [block.f for block in (spread, *covariates) if block.f is not None]
        points = failure_points(exposures, order, functions)
        as_predicted = PredictedMartingales(exposures, 1.0, points)
        self._martingales = PredictedMartingales(exposures, exposures.hazard_factor, points)
        self._given_level = Scorer(self._martingales, [LEVEL])
        stages = [
            (Scorer(as_predicted, []), [level]),
            (self._given_level, [spread, self._time]),
            (Scorer(self._martingales.adjusted_for(risk)), [risk_by_time]),
            # The risk's square would take up a curve that belongs to the strongest covariate.
            (Scorer(self._martingales.adjusted_for(risk[:, :1])), covariates),
        ]
        self.scored: list[ScoredBlocks] = []
        self.aliased: list[AddedTerm] = []
        for scorer, blocks in stages:
            wanted_blocks = [block for block in blocks if block.checks[0].category in wanted]
            scored, aliased = drop_aliased_checks(wanted_blocks, scorer)
            if scored.blocks:
                self.scored.append(scored)
            self.aliased += aliased
        self.checks = [check for scored in self.scored for check in self._results(scored)]

    def typical_error(self) -> _TypicalError:
        """Add up the faults in level, time, risk and covariates, so that none counts twice."""
        f = np.hstack([self._risk, *self._significant_covariates()])[:, None]
        others = (
            self._time.scores(self._given_level),
            Scorer(self._martingales).scores(f, [LEVEL, TRENDS[0]]),
        )
        level = self._level_error()
        return _TypicalError(
            level.chi_square + sum(float(np.sum(scores.components**2)) for scores in others),
            level.df + sum(int(scores.kept.sum()) for scores in others),
            level.n_events,
        )

    def _level_error(self) -> _TypicalError:
        """Return the error in the level alone, from Wald's chi-square of the log hazard factor."""
        # A score would understate a hazard that is far too low, and overstate one far too high.
        n_events = self._martingales.effective_events()
        chi_square = float(n_events * np.log(self._exposures.hazard_factor) ** 2)
        return _TypicalError(chi_square, 1, n_events)

    def _results(self, scored: ScoredBlocks) -> Iterator[ScoredCheck]:
        for block, scores in zip(scored.blocks, scored.scores, strict=True):
            sizes = departures(scores, self._martingales)
            statistics = block.statistic_of(scores)[0]
            for i, check in enumerate(block.checks):
                if check.category == OVERALL_LEVEL:
                    error = self._level_error()
                    sizes[i] = Departure(error.size, float(error.interval()[1]))
                yield ScoredCheck(
                    name=check.category,
                    term=check.name,
                    statistic=float(statistics[i]),
                    departure=sizes[i],
                    components=scores.components[0, i].reshape(len(block.time_basis), -1),
                    df=int(scores.kept[0, i].sum()),
                    column=self._columns[check.name] if check.category == COVARIATE else None,
                )

    def _significant_covariates(self) -> list[Array]:
        """Return the basis of each covariate that counts in the typical error."""
        tested = [(check, check.column) for check in self.checks if check.column is not None]
        bases: list[Array] = []
        for check, column in sorted(tested, key=lambda pair: -pair[0].departure.size):
            pvalue = special.chdtrc(check.df, np.sum(check.components**2))
            room = _MAX_COVARIATE_FUNCTIONS - sum(basis.shape[1] for basis in bases)
            if pvalue * len(tested) < _COVARIATE_LEVEL and column.width <= room:
                bases.append(column.basis())
        return bases


def _added_term(name: str, term: str) -> AddedTerm:
    return AddedTerm(name, (Term(term, [], frozenset([term])),))


def _single_check(name: str, term: str, f: Array, time_basis: list[int]) -> Block:
    """Return a block of one check of the terms f(x) g(t), which are added one at a time."""
    return Block([_added_term(name, term)], f, time_basis, 1, False)


def _covariate_blocks(columns: list[CheckedColumn]) -> Iterator[Block]:
    """Yield the checks of the columns, in blocks of equal width.

    A column's effect may also change with time, unless it is a factor with many levels. A factor's
    dummies are added together, and a number's functions one at a time.
    """
    by_layout = defaultdict(list)
    for column in columns:
        by_layout[column.width, bool(column.levels)].append(column)
    for (width, is_factor), alike in by_layout.items():
        time_basis = [LEVEL, TRENDS[0]] if width <= MAX_COLUMNS_OF_NARROW_TERM else [LEVEL]
        for start in range(0, len(alike), _MAX_COLUMNS_PER_BLOCK):
            in_block = alike[start : start + _MAX_COLUMNS_PER_BLOCK]
            checks = [_added_term(COVARIATE, column.name) for column in in_block]
            f = stack_functions([column.basis() for column in in_block])
            yield Block(checks, f, time_basis, width if is_factor else 1, False)


def local_prediction_checks(exposures: Exposures, model: str) -> list[Check]:
    """Return the local checks that apply. A wrong level has its own check, and not one of these."""
    checks = [_early_failures(exposures, model)]
    if exposures.ages.cells.grid is not None:
        checks.append(_outlying_period(exposures))
    if not exposures.failed.all():
        checks.append(_silence_after_last_failure(exposures))
    return checks


def _early_failures(exposures: Exposures, model: str) -> Check:
    ages, n_failures = exposures.ages, int(exposures.failed.sum())
    expected = exposures.expected_early * max(exposures.hazard_factor, 1.0)
    return early_failures_check(
        np.arange(1, expected.size + 1),
        expected.clip(1e-300),
        lambda n: np.sort(ages.first_failures[:n]),
        ages.failed.size,
        n_failures,
        model,
    )


def _outlying_period(exposures: Exposures) -> Check:
    ends = exposures.ages.period_ends
    observed, expected = exposures.observed.sum(axis=0), exposures.expected.sum(axis=0)
    bounds = np.array([np.append(0.0, ends[:-1]), ends])
    return outlying_cell_check(
        observed, exposures.hazard_factor * expected, bounds, ends.size, int(observed.sum())
    )


def _silence_after_last_failure(exposures: Exposures) -> Check:
    """Check the chance that all the failures miss the last share of the predicted ones."""
    n_failures = int(exposures.failed.sum())
    last_failure = exposures.ages.upper[exposures.failed].max()

    def explain() -> str:
        return (
            f"No unit failed after time {last_failure:g}, where the model predicts "
            f"{exposures.expected_late:,.1f} failures. Check that failures were recorded to the "
            "end. If they were, do not use its predictions past that time."
        )

    late_share = min(exposures.expected_late / exposures.expected.sum(), 1.0)
    pvalue = (1 - late_share) ** n_failures
    return silence_check("after the last failure", pvalue, n_failures, explain)


def calibration_estimates(
    exposures: Exposures, error: _TypicalError, unit: str | None
) -> Estimates:
    """Tabulate the typical error, the observed/expected ratio and the slope, with 95% intervals."""
    ratio, n_events = exposures.hazard_factor, error.n_events
    ratio_bounds = Rate(ratio, n_events, True).interval()
    rows = {
        "typical error": [error.size, np.nan, *error.interval()],
        "observed/expected": [ratio, ratio / n_events**0.5, *ratio_bounds],
    }
    if (slope := _calibration_slope(exposures, n_events)) is not None:
        rows["calibration slope"] = slope
    table = estimates_table(list(rows), list(np.transpose(list(rows.values()))))
    return Estimates(table, _MEANING_OF_ESTIMATES, unit)


def _calibration_slope(exposures: Exposures, n_events: float) -> list[float] | None:
    """Return the calibration slope, its standard error and its bounds; None if it has no estimate.

    It is the slope of a Poisson regression on the log cumulative hazard (Crowson, Atkinson and
    Therneau, 2016). ``n_events`` is the number of exact failures that would be as informative.
    """
    hazards = exposures.risk_scores
    finite = hazards[(hazards > 0) & (hazards < MAX_CUMULATIVE_HAZARD)]
    if not finite.size or not np.ptp(finite):
        return None
    logs = np.log(hazards.clip(finite.min(), finite.max()))
    effect, information = fit_further_effect(exposures, (logs - logs.mean()) / logs.std())
    if not information:
        return None
    slope = 1 + effect / logs.std()
    error = np.sqrt(exposures.failed.sum() / n_events / information) / logs.std()
    return [slope, error, *(slope + special.ndtri([0.025, 0.975]) * error)]
