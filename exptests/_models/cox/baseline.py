"""The baseline hazard of a fitted Cox model, with what its confidence bounds need.

`BreslowEstimator` is the usual estimate, and takes plain arrays. `MarginalBaseline` takes its place
where ties are so heavy that they bias it. A model with periods, which lifelines does not have,
follows Efron's rule in its steps too, as R does.
"""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from exptests._models.cox.marginal_likelihood import MarginalFits, MarginalTerms
from exptests._models.cox.resamples import CoxFits
from exptests._types import Array
from exptests._work.host import cached_property


class Baseline(ABC):
    """An estimate of the cumulative baseline hazard, with a step at each failure.

    The failures are ordered by stratum and time. Tied ones share the jump at their time.

    Attributes
    ----------
    steps : the rise at each failure, shape (n_failures,).
    variances : each step's contribution to the variance, if the coefficients were known.
    means : the mean covariates of each failure's risk set, shape (n_failures, n_covariates). They
        are minus the derivatives of the step's logarithm in the coefficients.
    """

    steps: Array
    variances: Array
    means: Array

    @abstractmethod
    def influences(self, multipliers: Array) -> Array:
        """Return each unit's influence on Σ multiplier × step, if the coefficients were known.

        ``multipliers`` has the shape (n_failures, n_sums), and the result (n_units, n_sums).
        """


class BreslowEstimator(Baseline):
    """Breslow's (1972) estimate of the cumulative baseline hazard.

    Let d_j units fail at the event time t_j, and let R_j be the units of that stratum with
    entry < t_j <= time. With the risk scores r_i = exp(x_i·coef),

        S0_j = Σ_{i in R_j} r_i        S1_j = Σ_{i in R_j} r_i x_i

        H0(t) = Σ_{t_j <= t} d_j / S0_j

    At known coefficients and without sampling weights, its variance is Σ d_j / S0_j². The risk
    set's mean is S1_j / S0_j.
    If every risk score is 1, S0 is the number at risk, and this is the Nelson-Aalen estimate.

    Parameters
    ----------
    times, events, risk_score : each unit's time, whether it failed then (boolean), and r.
        Each has the shape (n_units,).
    x : at least one covariate, shape (n_units, n_covariates).
    entry : the times of entry. A unit that enters at 0 is at risk for a failure at 0.
    strata : each unit's stratum, as an integer.
    weights : sampling weights, which multiply each unit's part in d, S0 and S1.

    Attributes
    ----------
    event_times, n_events, total_risk : t_j, the number of failures, and S0_j; shape (n_times,).
    steps : the jumps d_j / S0_j, each shared equally among the failures at its time.
    """

    def __init__(
        self,
        times: Array,
        events: Array,
        risk_score: Array,
        x: Array,
        entry: Array | None = None,
        strata: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        strata = np.zeros(times.size, np.intp) if strata is None else strata
        self._weights = np.ones(times.size) if weights is None else weights
        self._weighted_risk, self._x = self._weights * risk_score, x

        # Complex numbers sort by their real part first, so these keys sort by stratum and time.
        keys = strata + 1j * times
        self._failing = np.flatnonzero(events)[np.argsort(keys[events], kind="stable")]
        failure_keys = keys[self._failing]
        is_new_time = np.append(True, failure_keys[1:] != failure_keys[:-1])
        event_keys = failure_keys[is_new_time]
        self.event_times, self._first_failure = event_keys.imag, np.flatnonzero(is_new_time)
        self.n_events = np.diff(self._first_failure, append=self._failing.size)

        # Unit i is in the risk sets R_j with start_i <= j < stop_i.
        entered = -1.0 if entry is None else np.where(entry > 0, entry, -1.0)
        self._start = np.searchsorted(event_keys, strata + 1j * entered, side="right")
        self._stop = np.searchsorted(event_keys, keys, side="right")

        self.total_risk = self._sum_at_risk(self._weighted_risk)
        self._s1 = np.column_stack([self._sum_at_risk(self._weighted_risk * z) for z in x.T])
        d = self._sum_failing(self._weights)
        self.steps = self._per_failure(d / self.n_events / self.total_risk)
        self.variances = self.steps**2
        self.means = self._per_failure(self._s1 / self.total_risk[:, None])

    def influences(self, multipliers: Array) -> Array:
        """Return ∫ multiplier / S0 dM_i, where dM_i = dN_i - r_i dH0 while the unit is at risk."""
        integrand = multipliers / self._per_failure(self.total_risk)[:, None]
        jumps = np.add.reduceat(integrand * self.steps[:, None], self._first_failure)
        cumulative = np.vstack([np.zeros(multipliers.shape[1]), np.cumsum(jumps, axis=0)])
        while_at_risk = cumulative.take(self._stop, axis=0) - cumulative.take(self._start, axis=0)
        result = -self._weighted_risk[:, None] * while_at_risk
        result[self._failing] += self._weights[self._failing, None] * integrand
        return np.asarray(result)

    # Efron's rule: before the k-th of d tied failures, counted from 0, the share k / d of each of
    # them has left the risk set.

    @cached_property
    def efron_steps(self) -> Array:
        """The `steps` under Efron's rule for ties."""
        return np.asarray(self.steps * (self._per_failure(self.total_risk) / self._efron_s0))

    def efron_means(self) -> Array:
        """Return the `means` under Efron's rule for ties."""
        of_failing = self._per_failure(self._sum_failing(self._weighted_risk[:, None] * self._x))
        s1 = self._per_failure(self._s1) - self._share_departed[:, None] * of_failing
        return np.asarray(s1 / self._efron_s0[:, None])

    def under_efron_rule(self) -> Self:
        """Return the same estimate with Efron's steps, variances and means."""
        efron = copy(self)
        efron.steps, efron.means = self.efron_steps, self.efron_means()
        efron.variances = efron.steps**2
        return efron

    @cached_property
    def _efron_s0(self) -> Array:
        of_failing = self._per_failure(self._sum_failing(self._weighted_risk))
        return np.asarray(self._per_failure(self.total_risk) - self._share_departed * of_failing)

    @cached_property
    def _share_departed(self) -> Array:
        k = np.arange(self._failing.size) - self._per_failure(self._first_failure)
        return np.asarray(k / self._per_failure(self.n_events))

    def _sum_at_risk(self, values: Array) -> Array:
        """Sum the units' values over each risk set R_j, working back from the last."""
        size = self.event_times.size + 1
        changes = np.bincount(self._stop, values, size) - np.bincount(self._start, values, size)
        return np.cumsum(changes[:0:-1])[::-1]

    def _sum_failing(self, values: Array) -> Array:
        """Sum the values of the units that fail at each event time."""
        return np.asarray(np.add.reduceat(values[self._failing], self._first_failure))

    def _per_failure(self, values: Array) -> Array:
        """Repeat the value of each event time for each of its failures."""
        return np.repeat(values, self.n_events, axis=0)


class MarginalBaseline(Baseline):
    """The baseline hazard that goes with the marginal likelihood of tied times.

    Its jump at each event time is that of `MarginalTerms`, with the variance jump² / information.
    Efron's jump is the least that a tie allows. Where hardly any unit survives a tie, the numerical
    integral is inaccurate and gives less, so Efron's is taken, from ``breslow`` at the same fit.
    """

    def __init__(self, fits: CoxFits, x: Array, breslow: BreslowEstimator) -> None:
        unobserved = fits.unobserved if isinstance(fits, MarginalFits) else None
        sets = replace(fits.sets, efron=False)
        self._terms = terms = MarginalTerms(sets, fits.predictor, unobserved)
        tie, n_tied = fits.sets.risk_index.tie, fits.sets.risk_index.n_tied
        jumps, information = terms.jumps[:, 0], terms.information[:, 0]
        variances = (jumps**2 / information)[tie] / n_tied
        means = terms.means(x, x[fits.sets.failing])[tie, 0]

        efron_steps = breslow.efron_steps
        exceeds_efron = (jumps > terms.sum_by_time(efron_steps))[tie]
        self.steps = np.where(exceeds_efron, jumps[tie] / n_tied, efron_steps)
        self.variances = np.where(exceeds_efron, variances, efron_steps**2)
        self.means = np.where(exceeds_efron[:, None], means, breslow.efron_means())

        # The change in a step is score × variance / jump. The square of Efron's step holds the
        # square of the failures' sampling weight, and so is divided by that weight once.
        weights = fits.sets.tie_mean_weights[:, 0]
        self._change_per_score = np.where(exceeds_efron, variances, efron_steps**2 / weights)
        self._change_per_score /= terms.sum_by_time(self.steps)[tie]

    def influences(self, multipliers: Array) -> Array:
        integrand = self._terms.sum_by_time(multipliers * self._change_per_score[:, None])
        return np.asarray(self._terms.observed(integrand) - self._terms.expected(integrand))[:, 0]
