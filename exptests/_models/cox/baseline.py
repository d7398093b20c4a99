"""The baseline hazard of a Cox model, and the variance of any weighted sum of its steps."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from exptests._models.cox.marginal_likelihood import MarginalFits, MarginalTerms
from exptests._models.cox.resamples import CoxFits
from exptests._types import Array


class Baseline(ABC):
    """An estimate with a step at each failure of each stratum.

    Attributes
    ----------
    steps, variances : the rise at each failure, and its variance at known coefficients.
    means : the mean covariates of each failure's risk set, shape (n_events, n_covariates). They
        are minus the derivatives of the step's logarithm in the coefficients.
    """

    steps: Array
    variances: Array
    means: Array

    @abstractmethod
    def influences(self, weights: Array) -> Array:
        """Return each unit's influence on Σ weight × step, at known coefficients.

        ``weights`` has the shape (n_events, n_sums), and the result (n_units, n_sums).
        """


class PartialBaseline(Baseline):
    """Breslow's (1972) estimate: one over the total risk of the units at risk.

    With ``efron``, an equal share of the tied failures leaves the total after each of them.
    """

    def __init__(self, fits: CoxFits, x: Array, efron: bool = False) -> None:
        self._sets = sets = replace(fits.sets, efron=efron)
        self._risks = sets.risks(fits.predictor)
        self._totals = sets.totals(self._risks)
        self.steps = (sets.shared_weights / self._totals)[:, 0]
        self.variances = self.steps**2
        self.means = sets.sums(self._risks, x)[:, 0] / self._totals

    def influences(self, weights: Array) -> Array:
        per_failure = weights / self._totals
        observed = self._sets.by_unit(per_failure)[:, 0]
        expected = self._sets.sum_while_at_risk((per_failure * self.steps[:, None])[:, None])[:, 0]
        return np.asarray(observed - self._risks * expected)


class MarginalBaseline(Baseline):
    """The steps that go with the marginal likelihood. Tied failures share theirs equally.

    Efron's step is the least that a tie allows. Where hardly any unit survives a tie, the numerical
    integral is inaccurate and gives less, so Efron's step is taken.
    """

    def __init__(self, fits: CoxFits, x: Array) -> None:
        partly = fits.partly if isinstance(fits, MarginalFits) else None
        self._terms = terms = MarginalTerms(replace(fits.sets, efron=False), fits.predictor, partly)
        efron, risk_index = PartialBaseline(fits, x, efron=True), fits.sets.risk_index
        tie, n_tied = risk_index.tie, risk_index.n_tied
        steps, information = terms.steps[:, 0], terms.totals[:, 0]
        higher = (steps > terms.by_time(efron.steps))[tie]
        means = terms.means(x, x[fits.sets.failing])[tie, 0]
        variances = (steps**2 / information)[tie] / n_tied
        self.steps = np.where(higher, steps[tie] / n_tied, efron.steps)
        self.variances = np.where(higher, variances, efron.variances)
        self.means = np.where(higher[:, None], means, efron.means)
        # A step moves by its score times its variance, over the step itself. Efron's variance has
        # the failures' sampling weight twice, where that formula needs it once.
        weights = fits.sets.shared_weights[:, 0]
        self._per_score = np.where(higher, variances, efron.variances / weights)
        self._per_score /= terms.by_time(self.steps)[tie]

    def influences(self, weights: Array) -> Array:
        terms = self._terms
        by_time = terms.by_time(weights * self._per_score[:, None])
        observed = terms.of_failures(terms.slopes + terms.as_survivors, by_time)
        return np.asarray(observed - terms.exposure(by_time))[:, 0]
