"""A parametric fit with other weights for its rows, refitted to first order.

A true refit would move failures from step to step. That is noise which no change of weights
stands for, and it makes a band both wider and lopsided.
"""

import numpy as np

from exptests._fitting.parametric.parametric_martingales import ParametricMartingales
from exptests._numerics.rows import dot
from exptests._scores.information import InformationTerms, pair_index
from exptests._scores.score_test import LEVEL
from exptests._types import Array


class Reweighted(ParametricMartingales):
    """The martingales of one sample, with each row's weight multiplied by its factor.

    ``influences`` is what `Scorer.influences` gives for the model's own parameters.
    """

    def __init__(self, fits: ParametricMartingales, influences: Array, factors: Array) -> None:
        vars(self).update(vars(fits))
        pairs = pair_index(n_basis := fits.integrals.shape[1])
        change, self._factors = dot(influences.T, factors - 1), factors
        # The refit adds to each row's log hazard these multiples of the parameters' scores.
        self._shifts = {g: change[g] for g in self.fitted}
        self._shifts[LEVEL] = change[LEVEL] + dot(self.x, change[n_basis:])
        variances = fits.parts[0].weights
        explained = sum(shift * variances[:, pairs[c]] for c, shift in self._shifts.items())
        self.integrals = factors * fits.integrals - explained
        self.parts = [InformationTerms(factors * variances, np.asarray, self.x)]

    def residuals(self) -> Array:
        expected = self._integrate(
            self._time_basis[..., list(self._shifts)], lambda m: m.in_variance
        )
        explained = sum(shift * expected[:, i] for i, shift in enumerate(self._shifts.values()))
        return np.asarray(self._factors * super().residuals() - explained)

    def _score_by_step(self, values: Array) -> tuple[Array, Array]:
        score, expected = super()._score_by_step(values * self._factors)
        for g, shift in self._shifts.items():
            score -= self._time_basis[..., g] * self._expected_by_step(values * shift)
        return score, expected
