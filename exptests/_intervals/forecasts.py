"""Forecasts of the number of failures to come, with bounds on that count itself.

A unit of age a fails within the further time h with the chance p = 1 - exp(H(a) - H(a + h)), and
the estimate is the sum of those chances (Escobar and Meeker, 1999). Given the parameters, the count
is a sum of binomial variables. Its *predictive* distribution is the mean of that distribution over
draws of the parameters, and the bounds are its quantiles.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.rounding_step import distinct_values
from exptests._design.new_rows import NewUnits
from exptests._intervals.hazard_draws import HazardDraws
from exptests._intervals.quantities import DRAWS, Confidence, spanning_readings
from exptests._numerics.batches import representative_rows
from exptests._recording.grouped_data import group_rows
from exptests._resampling import policy
from exptests._types import Array

# No count is sought past this, up to which a float holds every whole number.
_MAX_COUNT = 2.0**53


class Cohorts(NamedTuple):
    """Groups of like units that are in service.

    Attributes
    ----------
    units : the covariates of each cohort, as the model of each cause of failure reads them.
    ages, counts : the age that each has reached, and its number of units.
    """

    units: list[NewUnits]
    ages: Array
    counts: Array

    def select(self, rows: Array) -> "Cohorts":
        return Cohorts([of.select(rows) for of in self.units], self.ages[rows], self.counts[rows])

    def merged(self) -> "Cohorts":
        """Return one cohort for all the units that are alike, in order of their ages."""
        if not (cohorts := self.select(self.counts > 0)).counts.size:
            return cohorts
        keys = [key for of in cohorts.units for key in of.keys]
        first, group = group_rows(cohorts.ages, *keys)
        return cohorts.select(first)._replace(counts=np.bincount(group, cohorts.counts))

    def windows(self, horizon: float, limit: float) -> Array:
        """Return the ages between which each cohort's failures count, shape (n_cohorts, 2)."""
        return np.column_stack([self.ages, np.minimum(self.ages + horizon, limit)])


def forecast_failures(
    causes: Sequence[HazardDraws], cohorts: Cohorts, windows: Array, confidence: Confidence
) -> Array:
    """Return the expected failures from all the causes together, and the count's two bounds."""
    if not np.diff(windows).any():
        return np.zeros(3)
    hazards = sum(
        _between_steps(cause.estimated, cause.step_ages, units, windows)
        for cause, units in zip(causes, cohorts.units, strict=True)
    )
    chances = -np.expm1(-hazards)[:, 0]
    estimate = float(cohorts.counts @ chances)

    rows, counts = _representative_cohorts(cohorts.counts, chances)
    hazards = sum(
        _between_steps(cause.drawn, cause.step_ages, units, windows[rows])
        + cause.further_failures(0.5) * cause.of_unseen_failure(units, windows[rows])
        for cause, units in zip(causes, cohorts.select(rows).units, strict=True)
    )
    drawn = -np.expm1(-hazards)
    cdf = _binomial_cdf(drawn[..., 0] @ counts, drawn[..., 0] ** 2 @ counts)
    return np.array([estimate, *count_bounds(cdf, estimate, confidence, cohorts.counts.sum())])


def forecast_table(horizons: Array, by_reading: Array, unit: str | None) -> pd.DataFrame:
    """Return the user's table, from values of shape (n_readings, n_horizons, 3)."""
    table = pd.DataFrame(spanning_readings(by_reading), columns=["estimate", "lower", "upper"])
    table.insert(0, "horizon", horizons)
    table.attrs = {"method": DRAWS, "unit": unit}
    return table


def _between_steps(
    rises: Callable[[NewUnits, Array], Array], step_ages: Array, units: NewUnits, windows: Array
) -> Array:
    """Return the ``rises`` of a hazard in the windows, with any steps spread over their cells.

    On whole months, a Cox baseline has all of a month's hazard at its end. But half a month must
    count for half. A cell is as long as the shortest gap between two steps.
    """
    total = rises(units, windows)
    if step_ages.size < 2:
        return total
    steps = distinct_values(step_ages, np.ones(step_ages.size))[0]
    width = np.diff(steps, prepend=0.0).min(where=steps > 0, initial=np.inf)
    for sign, ages in zip((-1, 1), windows.T, strict=True):
        next_steps = np.maximum(steps.take(np.searchsorted(steps, ages), mode="clip"), ages)
        if (shares_passed := (1 - (next_steps - ages) / width).clip(0) * (next_steps > ages)).any():
            of_next_step = rises(units, np.column_stack([ages, next_steps]))
            total = total + sign * shares_passed[:, None] * of_next_step
    return np.asarray(total.clip(0))


def _representative_cohorts(counts: Array, chances: Array) -> tuple[Array, Array]:
    """Return a sample of very many cohorts, with counts that keep the expected failures."""
    if counts.size <= policy.SURVIVOR_ROWS:
        return np.arange(counts.size), counts
    rows, weights = representative_rows(counts, chances, policy.SURVIVOR_ROWS)
    return rows, weights * np.nan_to_num(counts @ chances / (weights @ chances[rows]), nan=1.0)


def _binomial_cdf(means: Array, sums_of_squares: Array) -> Callable[[float], Array]:
    """Return each draw's distribution function of the count, from its Σ p and Σ p² over the units.

    It is that of the binomial distribution with the same mean and variance, which is exact for one
    cohort (Choi and Xia, 2002).
    """
    chances = np.nan_to_num(sums_of_squares / means).clip(1e-300, 1)
    n_trials = means / chances

    def cdf(count: float) -> Array:
        return np.where(
            count < n_trials, 1 - special.betainc(count + 1, n_trials - count, chances), 1
        )

    return cdf


def count_bounds(
    cdf: Callable[[float], Array], estimate: float, confidence: Confidence, most: float = np.inf
) -> list[float]:
    """Return whole bounds on a count, whose distribution function is the mean of ``cdf``.

    The count falls outside each with at most the chance of the tail. A bound that is not wanted is
    0, or the ``most`` that there can be.
    """
    bounds = [0.0, most]
    for column in confidence.columns:
        probability = confidence.tail if column == 1 else 1 - confidence.tail
        # Double a count until it is large enough, and then bisect.
        too_small, enough = -1.0, np.ceil(estimate) + 1
        while cdf(enough).mean() < probability and enough < _MAX_COUNT:
            too_small, enough = enough, 2 * enough
        while enough - too_small > 1 and too_small < _MAX_COUNT / 2:
            middle = (too_small + enough) // 2
            is_enough = cdf(middle).mean() >= probability
            too_small, enough = (too_small, middle) if is_enough else (middle, enough)
        bounds[column - 1] = min(enough if enough < _MAX_COUNT or column == 1 else np.inf, most)
    # Where under one failure is expected, as in a group that has had none, none may come. The draws
    # alone would not always say so, since they allow such a group half a failure.
    return [bounds[0] if estimate >= 1 else 0.0, bounds[1]]
