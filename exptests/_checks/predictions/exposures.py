"""The failures that the curves expect of each unit in each period, and their martingale residuals.

`Exposures` holds the predicted hazard that each unit ran up while it was at risk, which is all that
the checks need of the model. `PredictedMartingales` presents it to the score test.
`fit_further_effect` is the Poisson regression that recalibrates it.
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from exptests._checks.predictions.observed_ages import ObservedAges
from exptests._checks.predictions.survival_curves import (
    AGE_TOLERANCE,
    MAX_CUMULATIVE_HAZARD,
    SurvivalCurves,
)
from exptests._data.missing_values import describe_positions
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
from exptests._recording.grouped_data import expected_residuals, relative_information
from exptests._types import Array
from exptests._work.host import cached_property

# A unit has outlived its curve if a true model gives the whole sample this chance of such a unit.
_OUTLIER_LEVEL = 0.01
# Its cumulative hazard is then capped at that of a unit that outlived 95% of its like.
_CAPPED_HAZARD = 3.0
# Of the two fixed-point iterations: for the hazard factor, and for the scale of that cap.
_MAX_ITERATIONS = 30
# The number of weighted points that stand for the failures, in the correlations between the checks.
_N_FAILURE_POINTS = 3000


@dataclass(frozen=True, eq=False, kw_only=True)
class Exposures:
    """The predicted hazard that each unit ran up, and whether it failed.

    Attributes
    ----------
    survived : the hazard that a unit is known to have survived, shape (n_units, n_periods).
    exit_period : the period of each unit's failure or censoring.
    cell_hazards : the hazard over the cell of its failure; 0 for an exact failure or a survivor.
    risk_scores : its cumulative hazard by the ``median_age``, which ranks the units by risk.
    median_age : the end of the period by which half of the predicted failures are due.
    expected_early : the failures predicted by the end of the cell of each of the first few.
    expected_late : the failures predicted after the cell of the last one.
    """

    ages: ObservedAges
    survived: Array
    exit_period: Array
    cell_hazards: Array
    risk_scores: Array
    median_age: float
    expected_early: Array
    expected_late: float
    messages: Messages

    @property
    def failed(self) -> Array:
        return self.ages.failed

    def hazard_before_failure(self, factor: float) -> Array:
        """Return the mean hazard run up in a failure's cell, at ``factor`` times these hazards."""
        return expected_residuals(np.zeros(self.cell_hazards.size), factor * self.cell_hazards)

    @cached_property
    def hazard_factor(self) -> float:
        """The ratio of the true hazard to the predicted one, estimated by the EM algorithm."""
        factor, survived = 1.0, self.survived.sum()
        for _ in range(_MAX_ITERATIONS if self.cell_hazards.any() else 1):
            expected = survived + self.hazard_before_failure(factor).sum() / factor
            factor = self.failed.sum() / expected
        return float(factor)

    @cached_property
    def observed(self) -> Array:
        """The failures, shape (n_units, n_periods)."""
        return self._in_exit_period(self.failed)

    @cached_property
    def expected(self) -> Array:
        """The predicted failures, shape (n_units, n_periods)."""
        in_cells = self.hazard_before_failure(self.hazard_factor) / self.hazard_factor
        return self.survived + self._in_exit_period(in_cells)

    def _in_exit_period(self, values: Array) -> Array:
        table = np.zeros(self.survived.shape)
        table[np.arange(values.size), self.exit_period] = values
        return table


def exposures_of(curves: SurvivalCurves, ages: ObservedAges) -> Exposures:
    """Ask the model for each unit's curve, once, and keep what the checks need of it."""
    failed, period_ends = ages.failed, ages.period_ends
    early_ages, last_failure = _early_ages(curves, ages), ages.upper[failed].max()
    hazards = curves.cumulative_hazards(
        np.column_stack([ages.entry, ages.lower, ages.upper]),
        np.r_[period_ends, early_ages, last_failure],
    )
    at_unit_ages, at_period_ends, at_early_ages, at_last_failure = np.split(
        hazards, np.cumsum([3, period_ends.size, early_ages.size]), axis=1
    )
    at_entry, at_lower, at_upper = np.maximum.accumulate(at_unit_ages, axis=1).T
    cell_hazards = at_upper - at_lower
    if (final := ages.in_final_cell).any():
        # The study ended where the last cell's failures suggest, and no later than its end.
        cell_hazards[final] *= min(
            1.0, failed[final].sum() / cell_hazards[final].sum().clip(1e-300)
        )
        at_lower = np.where(final & ~failed, at_lower + cell_hazards, at_lower)

    def since_entry(at_ages: Array, at_exit: Array) -> Array:
        return np.asarray(at_ages.clip(at_entry[:, None], at_exit[:, None]) - at_entry[:, None])

    totals = at_lower - at_entry
    outlived, capped = _cap_outliers(totals, at_lower >= MAX_CUMULATIVE_HAZARD, int(failed.sum()))
    survived = gaps(since_entry(at_period_ends, at_lower)).clip(0)
    survived[outlived] *= (capped / totals.clip(1e-300))[outlived, None]
    cell_hazards = np.where(failed & ~outlived, cell_hazards, 0.0)

    exit_period = np.searchsorted(period_ends, ages.upper * (1 - AGE_TOLERANCE))
    # A failure runs up about half of its cell's hazard, and on average no more than 1.
    in_cells = np.bincount(exit_period, cell_hazards.clip(max=2) / 2, period_ends.size)
    expected_so_far = np.cumsum(survived.sum(axis=0) + in_cells)
    if not expected_so_far[-1] > 0:
        raise ValueError(
            "model expects no failure at all while these units were watched, so its curves cannot "
            "be checked: give the times in the unit that it was fitted in."
        )
    median_period = np.searchsorted(expected_so_far, expected_so_far[-1] / 2)

    at_period_starts = np.column_stack([np.zeros(failed.size), at_period_ends])
    is_flat_after = at_period_ends[:, -1] == at_period_starts[np.arange(failed.size), exit_period]
    is_flat_before = (at_upper == at_entry) & (ages.upper > ages.entry.clip(0))
    unforeseen = failed & (is_flat_before | is_flat_after) & ~outlived
    after_last_failure = at_lower - np.maximum(at_last_failure[:, 0], at_entry)
    return Exposures(
        ages=ages,
        survived=survived,
        exit_period=exit_period,
        cell_hazards=cell_hazards,
        # Rounding error must not rank units that the model does not tell apart.
        risk_scores=at_period_ends[:, median_period].astype(np.float32).astype(np.float64),
        median_age=float(period_ends[median_period]),
        expected_early=since_entry(at_early_ages, at_upper).sum(axis=0),
        expected_late=float(np.minimum(after_last_failure, capped).clip(0).sum()),
        messages=ages.messages + _impossible_unit_notes(outlived, unforeseen),
    )


def _early_ages(curves: SurvivalCurves, ages: ObservedAges) -> Array:
    """Return the latest age at which each of the first failures may have come, for the model.

    A failure at zero was rounded. Steps that were fitted to other units cannot tell of any age
    before their own first failure.
    """
    cell_ends = ages.upper[ages.failed]
    first_positive = np.min(cell_ends, where=cell_ends > 0, initial=ages.upper.max())
    earliest = max(first_positive, curves.first_step_age)
    return np.asarray(ages.upper[ages.first_failures].clip(earliest))


def _cap_outliers(hazards: Array, has_no_chance: Array, n_failures: int) -> tuple[Array, Array]:
    """Mark the units that outlived their curves, and return the ``hazards`` with theirs capped.

    ``has_no_chance`` marks those whose curves had reached 0. If all the hazards are far too high,
    that is for the checks to find, so the limit and the cap are scaled by the ratio of expected to
    observed failures.
    """
    limit, scale = np.log(hazards.size / _OUTLIER_LEVEL), 1.0
    for _ in range(_MAX_ITERATIONS):
        ratio = hazards[~has_no_chance].clip(max=scale * limit).sum() / n_failures
        if ratio <= scale:
            break
        scale = ratio
    outlived = has_no_chance | (hazards > scale * limit)
    return outlived, np.where(outlived, hazards.clip(max=scale * _CAPPED_HAZARD), hazards)


def _impossible_unit_notes(outlived: Array, unforeseen: Array) -> Messages:
    texts = []
    if outlived.any():
        texts.append(
            f"Some units ({describe_positions(outlived)}) lived to a time that the model gave them "
            "next to no chance of reaching. Their part in the checks is capped, so that a few "
            "cannot decide the result. Look for errors in those rows, and if they are many, at "
            "the unit of time."
        )
    if unforeseen.any():
        texts.append(
            f"Some units ({describe_positions(unforeseen)}) failed where the model gave them no "
            "chance of failing. Each counts as one failure like any other."
        )
    return as_notes(*texts)


class _FailurePoints(NamedTuple):
    """The unit and the period of some points, and the number of failures that each stands for."""

    units: Array
    periods: Array
    counts: Array


def failure_points(exposures: Exposures, order: Array, functions: list[Array]) -> _FailurePoints:
    """Return points for the failures seen and for those expected, weighted as in the variance.

    ``order`` sorts the units by their values alone, so that the rows' order does not matter. Units
    that stand out in one of the scored ``functions``, each of shape (n_units, ...), get more points
    of less weight, so that a rare level is represented.
    """
    mass = (1 - OBSERVED_SHARE) * exposures.hazard_factor * exposures.expected
    mass += OBSERVED_SHARE * exposures.observed
    n_units, n_periods = mass.shape
    shares, leverage = mass.sum(axis=1)[None] / mass.sum(), np.ones(n_units)
    for f in (values.reshape(n_units, -1) for values in functions):
        squared_z = np.square(f - shares @ f)
        squared_z /= (shares @ squared_z).clip(1e-12)
        leverage = np.maximum(leverage, squared_z.max(axis=1))
    mass *= leverage[:, None]
    places, periods = np.divmod(spread_evenly(mass[order].ravel(), _N_FAILURE_POINTS)[0], n_periods)
    units = order[places]
    return _FailurePoints(units, periods, mass.sum() / _N_FAILURE_POINTS / leverage[units])


class PredictedMartingales(Martingales):
    """The martingales of hazards that are ``factor`` times the predicted ones.

    The time basis is 1, and polynomials of degrees 1 and 2 in the share of the expected failures.
    A failure in a cell counts by its mean residual there, which is the grouped likelihood's score.
    """

    def __init__(self, exposures: Exposures, factor: float, points: _FailurePoints) -> None:
        self._exposures, self._factor, self._points = exposures, factor, points
        failed, in_cells = exposures.failed, exposures.hazard_before_failure(factor)
        period_shares = exposures.expected.sum(axis=0) / exposures.expected.sum()
        self._cumulative_shares = np.cumsum(period_shares)
        # The polynomials are taken at the middle of each period's share.
        self._time_basis = legvander(2 * self._cumulative_shares - period_shares - 1, 2)
        self._information = failed * relative_information(factor * exposures.cell_hazards)
        # What a cell hides of a failure's age is lost from the expected information too.
        at_exit = self._information + (1 - OBSERVED_SHARE) * (in_cells - failed)
        self.rows, self.predictor = slice(None), np.zeros((1, failed.size))
        self.x = np.empty((failed.size, 0))
        self.integrals = self._integrate(self._time_basis, -1.0, failed - in_cells)
        variances = self._integrate(pair_products(self._time_basis), 1 - OBSERVED_SHARE, at_exit)
        self.information_terms = [InformationTerms(variances, np.asarray, self.x)]

    def _integrate(self, functions: Array, weight: float, at_exit: Array) -> Array:
        """Return weight × ∫ g dH + at_exit × g(exit), shape (1, n_functions, n_units).

        H is the hazard that a unit survived, and each column of ``functions`` is a g by period.
        """
        survived = self._exposures.survived @ (weight * self._factor * functions)
        total = survived + at_exit[:, None] * functions[self._exposures.exit_period]
        return np.ascontiguousarray(total.T)[None]

    def adjusted_for(self, x: Array) -> Self:
        """Return the same martingales, with the scores of these columns as nuisance scores."""
        other = copy(self)
        other.x, other.information_terms = (
            x,
            [InformationTerms(self.information_terms[0].weights, np.asarray, x)],
        )
        return other

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return max(float(self._information.sum()), 1.0)

    def process(self, f: Array) -> Array:
        residuals = self._exposures.observed - self._factor * self._exposures.expected
        return np.cumsum(residuals.T @ f, axis=0)[None]

    def time_points(self) -> tuple[Array, Array, Array]:
        return self._exposures.ages.period_ends, self._cumulative_shares, self._time_basis

    def failures(self, f: Array) -> Failures:
        units, periods, counts = self._points
        return Failures(f[units], self._time_basis[periods], counts)

    def row_scores(self, f: Array, g: int) -> Array:
        return np.asarray(f * self.integrals[0, g, :, None])


def fit_further_effect(exposures: Exposures, z: Array) -> tuple[float, float]:
    """Return the coefficient of standardised values z in the log hazard, and its information.

    This is a Poisson regression with the predicted failures as its offset, and with a free factor
    in each period, which is profiled out. Both results are 0 if it has no maximum.
    """
    n_failures = exposures.observed.sum(axis=0)
    used = (n_failures > 0) & exposures.expected.any(axis=0)
    expected, n_failures = exposures.expected[:, used], n_failures[used]
    sum_of_failures = z[exposures.failed & used[exposures.exit_period]].sum()
    powers = np.array([np.ones(z.size), z, z * z])

    def log_likelihood(coefficient: Array, _: Array) -> tuple[Array, Array, Array]:
        sums = (np.exp(coefficient * z) * powers) @ expected
        means, mean_squares = sums[1:] / sums[0]
        value = coefficient[0] * sum_of_failures - np.sum(n_failures * np.log(sums[0]))
        score = sum_of_failures - np.sum(n_failures * means)
        curvature = np.sum(n_failures * (mean_squares - means**2))
        return value, np.full((1, 1), score), np.full((1, 1, 1), curvature)

    coefficient, converged = maximise(log_likelihood, np.zeros((1, 1)))
    curvature = log_likelihood(coefficient, coefficient)[2].item()
    return (coefficient.item(), curvature) if converged[0] and curvature > 0 else (0.0, 0.0)


def recalibrated(exposures: Exposures, z: Array) -> Array:
    """Return the failures expected under `fit_further_effect`, shape (n_units, n_periods)."""
    expected = exposures.expected * np.exp(fit_further_effect(exposures, z)[0] * z)[:, None]
    return np.asarray(expected / expected.sum(axis=0).clip(1e-300) * exposures.observed.sum(axis=0))
