"""The distribution check: a test of the pooled Cox-Snell residuals, on the others' draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exptests._calibration.observation import observe
from exptests._calibration.plan import Simulated, choose_treatment, make_plan
from exptests._calibration.problem import Problem
from exptests._calibration.runner import Outcome, conclude
from exptests._calibration.settings import Settings
from exptests._calibration.statistic import Statistic
from exptests._data.censoring_transforms import Prepared, Treatment
from exptests._data.sample import Sample, failed, take
from exptests._diagnosis.directions import DISTRIBUTION, Block, Check, Scored
from exptests._fitting.parametric.parametric_martingales import ParametricMartingales
from exptests._numerics.products import whitener
from exptests._scores.score_test import Martingales, Scorer, Scores
from exptests._statistics.procedure import fitted_attributes
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class ResidualTest:
    """Its statistic on a batch of residuals: a column for each part, and NaN where undefined."""

    evaluate: Callable[[Prepared], Array]
    treatment: Treatment
    n_parts: int

    def __call__(self, batch: Sample) -> Array:
        values = np.full((len(batch.times), self.n_parts), np.nan)
        if (enough := failed(batch).sum(axis=1) >= self.treatment.n_events).any():
            found = self.treatment.evaluate(self.evaluate, take(batch, enough))
            values[enough] = found.reshape(-1, self.n_parts)
        return values


class DistributionCheck:
    """The test of the pooled residuals, as `CoxSnellAdapter` runs it."""

    def __init__(self, statistic: Statistic, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.observation = observe(
            statistic, problem, choose_treatment(statistic, problem, settings)
        )
        self.statistic = statistic = self.observation.statistic
        self.labels = list(map(str, statistic.members)) or [statistic.label]
        self.plan = make_plan(statistic, problem, settings)
        self.tails = [part.tail(self.plan.treatment) for part in statistic.parts]

    @property
    def law(self) -> Simulated:
        assert isinstance(self.plan.law, Simulated)
        return self.plan.law

    def in_full(self) -> None:
        """Do without a limit law, to share the scores' refits."""
        if self.law.scaling is not None:
            settings = replace(self._settings, method="bootstrap")
            self.plan = make_plan(self.statistic, self._problem, settings)

    def test(self) -> ResidualTest:
        treatment = self.law.treatment(self.plan.treatment)
        return ResidualTest(self.statistic.evaluate, treatment, len(self.tails))

    def conclude(
        self, draws: Array, rule: Callable[[int, int], float], n_redrawn: int
    ) -> tuple[Array, Outcome, dict[str, Any]]:
        """The draws as the test reads them, its outcome, and its fitted attributes."""
        laws = self.law.laws(draws.copy(), self.plan.treatment.size, self.tails, rule)
        outcome = conclude(self.plan, self.observation, self._problem, laws, n_redrawn)
        fitted = fitted_attributes(outcome, self._problem, self._settings)
        return np.column_stack([np.asarray(law.draws) for law in laws]), outcome, fitted


def _polynomials(fits: Martingales) -> tuple[ParametricMartingales, Block, Scorer]:
    """Polynomials in the share of the failures by each residual, against the model as fitted."""
    assert isinstance(fits, ParametricMartingales)
    clocks, ones = [fits.linear_clock, 2, 3], np.ones((len(fits.x), 1, 1))
    scorer = Scorer(fits, held=clocks + [fits.shape_clock] * (not fits.baseline.free_shape))
    return fits, Block([Check(DISTRIBUTION, ())], ones, clocks, 1, True), scorer


def smooth_scores(fits: Martingales) -> Scores:
    _, block, scorer = _polynomials(fits)
    return block.scores(scorer)


def baseline_check(martingales: Martingales) -> list[Scored]:
    """For clusters and weights: the smooth score test, unless the fit leaves nothing of it.

    The shape's own score has a long tail, whose variance few clusters cannot tell. So the first
    polynomial takes its place in allowing for the fitted shape.
    """
    fits, block, scorer = _polynomials(martingales)
    scores = block.scores(scorer)
    if fits.baseline.free_shape:
        weights, mixing = scorer.weight_of(fits.shape_clock, scores)[0, 0], np.eye(3)
        mixing[:, 0] -= weights / (weights[0] or np.inf)
        mixing = whitener(mixing @ mixing.T, np.ones(3)) @ mixing
        scores = Scores(scores.components @ mixing.T, mixing @ scores.whitener, scores.overlap)
    return [Scored(scorer, [block], [scores])] if scores.kept.any() else []
