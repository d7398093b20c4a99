"""The martingale residuals of given survival curves, as the score test needs them."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.legendre import legvander

from exptests._fitting.expected_failures import spread_evenly
from exptests._held_out.exposures import Exposures
from exptests._numerics.products import product
from exptests._recording.grouped_batch import information
from exptests._scores.information import InformationTerms, pair_products
from exptests._scores.score_test import OBSERVED_SHARE, Failures, Martingales
from exptests._types import Array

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
        squares = np.square(f - product(shares, f))
        squares /= product(shares, squares).clip(1e-12)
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
        survived = product(self._exposures.survived, weight * self._factor * functions)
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
        return np.cumsum(product(residuals.T, f), axis=0)[None]

    def time_points(self) -> tuple[Array, Array, Array]:
        return self._exposures.ages.periods, self._shares, self._time_basis

    def failures(self, f: Array) -> Failures:
        units, periods, counts = self._points
        return Failures(f[units], self._time_basis[periods], counts)

    def row_scores(self, f: Array, g: int) -> Array:
        return np.asarray(f * self.integrals[0, g, :, None])
