"""Breslow's estimate of the baseline hazard, and the variance of any weighted sum of its steps."""

from dataclasses import replace

import numpy as np

from exptests._fitting.cox.cox_model import CoxModel
from exptests._fitting.maximum import UNBOUNDED_VARIANCE
from exptests._numerics.products import product
from exptests._numerics.rows import by_cluster, dot
from exptests._types import Array


class Breslow:
    """The baseline of a fitted Cox model, with a step at each failure of each stratum.

    The variance is that of Tsiatis (1981). With clusters or sampling weights, it is the sum of the
    clusters' squared influences instead, as in Lin (2000).

    Attributes
    ----------
    steps : the rise of the baseline at each failure, shape (n_events,).
    tie_bias : about how much too small each step is, because of ties.
    """

    def __init__(self, model: CoxModel) -> None:
        fit, self._estimate, self._clusters = model.partial_fit, model.estimate, model.clusters
        sets, x = fit.observed.sets, fit.design.x
        self._sets, self._risks = replace(sets, efron=False), sets.risks(fit.observed.predictor)
        self._totals = self._sets.totals(self._risks)
        self.steps = (sets.shared_weights / self._totals)[:, 0]
        # Efron's rule would take this share of the risk set out before each tied failure.
        risk_index, own = sets.risk_index, self._risks[sets.failing[:, 0]]
        earlier = np.arange(self.steps.size) - risk_index.first_of_tie[risk_index.tie]
        gone = earlier * (risk_index.tie_means(own) / self._totals)[:, 0]
        self.tie_bias = self.steps * gone / (1 - gone)
        self._means = self._sets.sums(self._risks, x)[:, 0] / self._totals
        if self._clusters is not None:
            scores = sets.unit_scores(self._risks, x, np.ones(self.steps.size))
            inverse = self._estimate.inverse_information
            self._influences = product(by_cluster(self._clusters, scores), inverse)

    def _own_part(self, weights: Array) -> tuple[Array, Array]:
        """Return each sum's variance at known coefficients, and its covariance with them."""
        each = weights.T / self._totals
        if self._clusters is None:
            return np.sum(each**2, axis=0), np.zeros((len(weights), self._means.shape[1]))
        expected = self._sets.sum_while_at_risk((each * self.steps[:, None])[:, None])[:, 0]
        parts = by_cluster(self._clusters, self._sets.by_unit(each)[:, 0] - self._risks * expected)
        return np.sum(parts**2, axis=0), product(parts.T, self._influences)

    def log_errors(self, weights: Array, kind: Array, x: Array) -> Array:
        """Return the standard error of log(exp(x·coef) Σ weight × step), for each row of ``x``.

        ``weights`` has the shape (n_kinds, n_events), and ``kind`` picks one for each row.
        """
        sums = dot(weights, self.steps)[kind]
        slopes = x - product(weights * self.steps, self._means)[kind] / sums[:, None]
        variances, covariances = (values[kind] for values in self._own_part(weights))
        variances = variances / sums**2 + 2 * dot(covariances, slopes) / sums
        variances += dot(product(slopes, self._estimate.covariance), slopes)
        plain = dot(product(slopes, self._estimate.inverse_information), slopes)
        return np.where(
            (plain < UNBOUNDED_VARIANCE) & (sums > 0), np.sqrt(variances.clip(0)), np.inf
        )
