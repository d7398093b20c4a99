"""The failures that the curves expect of each unit while it was watched, period by period.

The martingale residuals of given survival curves, as the score test needs them.

Fit a further effect of the predicted risk, with a free factor on the hazard in each period.
"""

from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from exptests._checks.predictions.observed_ages import ObservedAges
from exptests._checks.predictions.survival_curves import CERTAIN, SAME_AGE, SurvivalCurves
from exptests._data.missing_values import where
from exptests._messages import Messages, as_notes
from exptests._models.fitted_model import spread_evenly
from exptests._models.score_test import (
    OBSERVED_SHARE,
    Failures,
    InformationTerms,
    Martingales,
    pair_products,
)
from exptests._numerics.batches import gaps
from exptests._numerics.optimisation import maximise
from exptests._recording.grouped_data import expected_residuals, information
from exptests._types import Array

# A unit has outlived its curve if a true model gives a whole sample this chance of such a unit.
_NO_CHANCE = 0.01
# It then counts for so many expected failures: as a unit that outlived 95% of its like.
_OUTLIVED = 3.0
_N_ITERATIONS = 30


@dataclass(frozen=True, eq=False, kw_only=True)
class Exposures:
    """What was expected of each unit, and what was seen.

    Attributes
    ----------
    survived : the hazard that a unit is known to have survived, shape (n_units, n_periods).
    period, widths : the period of each unit's exit, and the hazard of the cell of its failure.
    predicted : its cumulative hazard by the ``middle_age``, by which half the failures are due.
    expected_early : the failures predicted by the end of the cell of each of the first few.
    expected_late : those predicted after the cell of the last failure.
    """

    ages: ObservedAges
    survived: Array
    period: Array
    widths: Array
    predicted: Array
    middle_age: float
    expected_early: Array
    expected_late: float
    messages: Messages

    @property
    def failed(self) -> Array:
        return self.ages.failed

    def inside(self, factor: float) -> Array:
        """Return the mean hazard run up in a failure's cell, at ``factor`` times these hazards."""
        return expected_residuals(np.zeros(self.widths.size), factor * self.widths)

    @cached_property
    def factor(self) -> float:
        """The estimate of the true hazard over the predicted one, by the EM algorithm."""
        factor, total = 1.0, self.survived.sum()
        for _ in range(_N_ITERATIONS if self.widths.any() else 1):
            factor = self.failed.sum() / (total + self.inside(factor).sum() / factor)
        return float(factor)

    def _at_exit(self, values: Array) -> Array:
        table = np.zeros(self.survived.shape)
        table[np.arange(values.size), self.period] = values
        return table

    @cached_property
    def observed(self) -> Array:
        """The failures, shape (n_units, n_periods)."""
        return self._at_exit(self.failed)

    @cached_property
    def expected(self) -> Array:
        """The predicted failures, shape (n_units, n_periods)."""
        return self.survived + self._at_exit(self.inside(self.factor) / self.factor)


def _tamed(spans: Array, dead: Array, n_failures: int) -> tuple[Array, Array]:
    """Mark the units that outlived their curves, and return the hazard that each then counts for.

    If all the hazards are far too high, that is for the checks to find, so the limit rises too.
    """
    limit, scale = np.log(spans.size / _NO_CHANCE), 1.0
    for _ in range(_N_ITERATIONS):
        if (grown := spans[~dead].clip(max=scale * limit).sum() / n_failures) <= scale:
            break
        scale = grown
    outlived = dead | (spans > scale * limit)
    return outlived, np.where(outlived, spans.clip(max=scale * _OUTLIVED), spans)


def _no_chance(outlived: Array, unforeseen: Array) -> Messages:
    texts = []
    if outlived.any():
        texts.append(
            f"Some units ({where(outlived)}) lived to a time that the model gave them next to no "
            "chance of reaching. Their part in the checks is capped, so that a few cannot decide "
            "the result. Look for errors in those rows, and if they are many, at the unit of time."
        )
    if unforeseen.any():
        texts.append(
            f"Some units ({where(unforeseen)}) failed where the model gave them no chance of "
            "failing. Each counts as one failure like any other."
        )
    return as_notes(*texts)


def _early_ages(curves: SurvivalCurves, ages: ObservedAges) -> Array:
    """Return the latest age at which each of the first failures may have come, for the model.

    A failure at zero was rounded. Steps that were fitted to other units cannot tell of any age
    before their own first failure.
    """
    ends = ages.upper[ages.failed]
    least = max(np.min(ends, where=ends > 0, initial=ages.upper.max()), curves.first_fall)
    return np.asarray(ages.upper[ages.first_failures].clip(least))


def exposures_of(curves: SurvivalCurves, ages: ObservedAges) -> Exposures:
    """Ask the model for each unit's curve, once, and keep what the checks need of it."""
    own = np.column_stack([ages.entry, ages.lower, ages.upper])
    early, last = _early_ages(curves, ages), ages.upper[ages.failed].max()
    hazards = curves.cumulative_hazards(own, np.r_[ages.periods, early, last])
    values, by_period, by_early, by_last = np.split(
        hazards, np.cumsum([3, ages.periods.size, early.size]), 1
    )
    entered, lower, upper = np.maximum.accumulate(values, axis=1).T
    failed, closing, n_failures = ages.failed, ages.closing, int(ages.failed.sum())
    widths = upper - lower
    if closing.any():
        # The study ended where the last cell's failures suggest, and no later than its end.
        widths[closing] *= min(1.0, failed[closing].sum() / widths[closing].sum().clip(1e-300))
        lower = np.where(closing & ~failed, lower + widths, lower)
    spans = lower - entered
    outlived, counted = _tamed(spans, lower >= CERTAIN, n_failures)
    survived = gaps(by_period.clip(entered[:, None], lower[:, None]) - entered[:, None]).clip(0)
    survived[outlived] *= (counted / spans.clip(1e-300))[outlived, None]
    widths = np.where(failed & ~outlived, widths, 0.0)
    period = np.searchsorted(ages.periods, ages.upper * (1 - SAME_AGE))
    in_cells = np.bincount(period, widths.clip(max=2) / 2, ages.periods.size)
    due = np.cumsum(survived.sum(axis=0) + in_cells)
    if not due[-1] > 0:
        raise ValueError(
            "model expects no failure at all while these units were watched, so its curves cannot "
            "be checked: give the times in the unit that it was fitted in."
        )
    before = np.column_stack([np.zeros(period.size), by_period])[np.arange(period.size), period]
    flat = (upper == entered) & (ages.upper > ages.entry.clip(0)) | (by_period[:, -1] == before)
    middle = np.searchsorted(due, due[-1] / 2)
    return Exposures(
        ages=ages,
        survived=survived,
        period=period,
        widths=widths,
        # Rounding error must not rank units that the model does not tell apart.
        predicted=by_period[:, middle].astype(np.float32).astype(np.float64),
        middle_age=float(ages.periods[middle]),
        expected_early=np.sum(
            by_early.clip(entered[:, None], upper[:, None]) - entered[:, None], 0
        ),
        expected_late=float(
            np.minimum(lower - np.maximum(by_last[:, 0], entered), counted).clip(0).sum()
        ),
        messages=ages.messages + _no_chance(outlived, failed & flat & ~outlived),
    )


# So many points stand for the failures, in the correlations between the checks.
_N_POINTS = 3000


class FailurePoints(NamedTuple):
    """The unit and the period of some failures, and how many each stands for."""

    units: Array
    periods: Array
    counts: Array


def failure_points(exposures: Exposures, order: Array, blocks: list[Array]) -> FailurePoints:
    """Return points for the failures seen and for those expected, weighted as in the variance.

    ``order`` sorts the units by their values alone. Units that stand out in some f of the
    ``blocks`` get more points of less weight, so that a rare level has its own.
    """
    mass = (1 - OBSERVED_SHARE) * exposures.factor * exposures.expected
    mass += OBSERVED_SHARE * exposures.observed
    shares, leverage = mass.sum(axis=1)[None] / mass.sum(), np.ones(len(mass))
    for f in (values.reshape(len(mass), -1) for values in blocks):
        squares = np.square(f - shares @ f)
        squares /= (shares @ squares).clip(1e-12)
        leverage = np.maximum(leverage, squares.max(axis=1))
    mass *= leverage[:, None]
    units, periods = np.divmod(spread_evenly(mass[order].ravel(), _N_POINTS)[0], mass.shape[1])
    return FailurePoints(order[units], periods, mass.sum() / _N_POINTS / leverage[order[units]])


class PredictedMartingales(Martingales):
    """The martingales of hazards that are ``factor`` times the predicted ones.

    The time basis is 1, and polynomials of degrees 1 and 2 in the share of the expected failures.
    A failure in a cell counts by its mean residual there, which is the grouped likelihood's score.
    """

    def __init__(self, exposures: Exposures, factor: float, points: FailurePoints) -> None:
        self._exposures, self._factor, self._points = exposures, factor, points
        failed, inside = exposures.failed, exposures.inside(factor)
        by_period = exposures.expected.sum(axis=0) / exposures.expected.sum()
        self._shares = np.cumsum(by_period)
        self._time_basis = legvander(2 * self._shares - by_period - 1, 2)
        self._information = failed * information(factor * exposures.widths)
        # What a cell hides of a failure's age is lost from the expected information too.
        at_exit = self._information + (1 - OBSERVED_SHARE) * (inside - failed)
        self.rows, self.predictor = slice(None), np.zeros((1, failed.size))
        self.x = np.empty((failed.size, 0))
        self.integrals = self._integrate(self._time_basis, -1.0, failed - inside)
        variances = self._integrate(pair_products(self._time_basis), 1 - OBSERVED_SHARE, at_exit)
        self.parts = [InformationTerms(variances, np.asarray, self.x)]

    def _integrate(self, functions: Array, weight: float, at_exit: Array) -> Array:
        survived = self._exposures.survived @ (weight * self._factor * functions)
        total = survived + at_exit[:, None] * functions[self._exposures.period]
        return np.ascontiguousarray(total.T)[None]

    def given(self, x: Array) -> Self:
        """Return the same martingales, with the scores of these columns as nuisance scores."""
        other = copy(self)
        other.x, other.parts = x, [InformationTerms(self.parts[0].weights, np.asarray, x)]
        return other

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return max(float(self._information.sum()), 1.0)

    def process(self, f: Array) -> Array:
        residuals = self._exposures.observed - self._factor * self._exposures.expected
        return np.cumsum(residuals.T @ f, axis=0)[None]

    def time_points(self) -> tuple[Array, Array, Array]:
        return self._exposures.ages.periods, self._shares, self._time_basis

    def failures(self, f: Array) -> Failures:
        units, periods, counts = self._points
        return Failures(f[units], self._time_basis[periods], counts)

    def row_scores(self, f: Array, g: int) -> Array:
        return np.asarray(f * self.integrals[0, g, :, None])


def further_effect(exposures: Exposures, z: Array) -> tuple[float, float]:
    """Return the coefficient of standardised values, and its information; both 0 if none exists."""
    by_period = exposures.observed.sum(axis=0)
    used = (by_period > 0) & exposures.expected.any(axis=0)
    expected, by_period = exposures.expected[:, used], by_period[used]
    total = z[exposures.failed & used[exposures.period]].sum()
    powers = np.array([np.ones(z.size), z, z * z])

    def likelihood(theta: Array, _: Array) -> tuple[Array, Array, Array]:
        sums = (np.exp(theta * z) * powers) @ expected
        means, squares = sums[1:] / sums[0]
        value = theta[0] * total - np.sum(by_period * np.log(sums[0]))
        score = total - np.sum(by_period * means)
        information = np.sum(by_period * (squares - means**2))
        return value, np.full((1, 1), score), np.full((1, 1, 1), information)

    theta, converged = maximise(likelihood, np.zeros((1, 1)))
    information = likelihood(theta, theta)[2].item()
    return (theta.item(), information) if converged[0] and information > 0 else (0.0, 0.0)


def recalibrated(exposures: Exposures, z: Array) -> Array:
    """Return the failures expected under that fit, shape (n_units, n_periods)."""
    expected = exposures.expected * np.exp(further_effect(exposures, z)[0] * z)[:, None]
    return np.asarray(expected / expected.sum(axis=0).clip(1e-300) * exposures.observed.sum(axis=0))
