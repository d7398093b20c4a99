"""The Cox model's view of the data: who fails or is censored in which place of the time order."""

import numpy as np
from scipy import sparse

from exptests._data.sample import Sample, failed
from exptests._numerics.newton import Objective
from exptests._numerics.products import product
from exptests._types import Array


def _sums_from(values: Array) -> Array:
    """Along the first axis, the sum from each place on, and a closing zero."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values[::-1], axis=0, out=sums[-2::-1])
    return sums


class Places:
    """Efron's partial likelihood and Breslow's baseline. Arrays are (place, resample, ...)."""

    def __init__(self, sample: Sample, strata: Array) -> None:
        self.order = np.lexsort((~failed(sample), sample.times, strata))
        self.times, self.strata = sample.times[self.order], strata[self.order]
        self.events = failed(sample)[self.order]
        n, failures = sample.n_obs, np.flatnonzero(self.events)
        opens = np.append(True, (np.diff(self.times) != 0) | (np.diff(self.strata) != 0))
        first = np.maximum.accumulate(np.arange(n) * opens)[failures]
        self.tie = first
        n_tied = np.bincount(first)[first]
        end = np.searchsorted(self.strata, self.strata[failures], side="right")
        # A failure's risk set is a combination of three sums from a place on.
        where = np.tile(np.arange(failures.size), 3), np.concatenate([first, first + n_tied, end])

        def risk_sets(gone: Array) -> sparse.csr_array:
            weights = np.concatenate([1 - gone, gone, -np.ones(failures.size)])
            return sparse.csr_array((weights, where), shape=(failures.size, n + 1))

        self._efron = risk_sets((failures - first) / n_tied)
        self._breslow = risk_sets(np.zeros(failures.size))

    def breslow(self, risks: Array) -> Array:
        """The baseline cumulative hazard at each place."""
        steps = 1 / (self._breslow @ _sums_from(risks))
        return np.asarray(np.cumsum(self._breslow.T @ steps, axis=0)[:-1].clip(0))

    def at_risk(self, values: Array) -> Array:
        """For each failure, the sum of the values over its risk set."""
        sums = self._efron @ _sums_from(values.reshape(len(values), -1))
        return np.asarray(sums.reshape(-1, *values.shape[1:]))

    def run_up(self, steps: Array) -> Array:
        """For each place, the sum of the failures' steps at which it was at risk."""
        sums = np.cumsum(self._efron.T @ steps.reshape(len(steps), -1), axis=0)[:-1]
        return np.asarray(sums.reshape(-1, *steps.shape[1:]))

    def log_likelihood(self, scores: Array, weights: Array) -> float:
        """As in lifelines, tied failures share their mean weight."""
        counts, tie = weights[self.events], self.tie
        shared = np.bincount(tie, counts)[tie] / np.bincount(tie)[tie]
        totals = self.at_risk(weights * np.exp(scores))
        return float(counts @ scores[self.events] - shared @ np.log(totals))

    def objective(self, x: Array) -> Objective:
        at_failures = x[self.events].sum(axis=0)

        def objective(beta: Array, rows: Array) -> tuple[Array, Array, Array]:
            z = x if rows.size == x.shape[1] else x[:, rows]
            risks = np.exp(np.einsum("nbp,bp->nb", z, beta))
            totals = self.at_risk(risks)
            weighted = z * risks[..., None]
            means = self.at_risk(weighted) / totals[..., None]
            weighted *= self.run_up(1 / totals).clip(0)[..., None]
            information = product(weighted.transpose(1, 2, 0), z.transpose(1, 0, 2))
            information -= product(means.transpose(1, 2, 0), means.transpose(1, 0, 2))
            value = (at_failures[rows] * beta).sum(axis=1) - np.log(totals).sum(axis=0)
            return value, at_failures[rows] - means.sum(axis=0), information

        return objective


def breslow_at_end(sample: Sample, strata: Array, risks: Array) -> Array:
    """Each stratum's baseline cumulative hazard at its last time."""
    places = Places(sample, strata)
    last = np.append(np.diff(places.strata) != 0, True)
    return np.asarray(places.breslow(risks[places.order])[last])


def partial_log_likelihood(sample: Sample, strata: Array, scores: Array, weights: Array) -> float:
    """Efron's, for units with these values of x·coef."""
    places = Places(sample, strata)
    centred = scores - (np.bincount(strata, scores) / np.bincount(strata))[strata]
    return places.log_likelihood(centred[places.order], weights[places.order])
