"""The Cox model's view of the data: who fails or leaves at which position of the time order.

Sums over the risk sets of a batch of samples, and the partial likelihood that they give.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse, stats

from exptests._data.sample import Sample, failed
from exptests._numerics.batches import accumulate, dot
from exptests._numerics.linear_algebra import WeightedSums
from exptests._numerics.optimisation import Objective
from exptests._types import Array


class RiskSetIndex:
    """Who is in which risk set.

    Failures are numbered by stratum and time, and a unit is at risk for a range of those numbers.
    The range starts at the unit's ``since``, and stops short of the ``until`` of its position.
    Arrays by position follow ``order``. Without ``efron``, ties follow Breslow's rule.
    """

    def __init__(self, sample: Sample, strata: Array, efron: bool = True) -> None:
        self.efron, self.order = efron, np.lexsort((~failed(sample), sample.times, strata))
        self.sample = sample
        self.strata, self.events = strata[self.order], failed(sample)[self.order]
        self.failing = self.order[self.events]
        self.times = sample.times[self.failing]
        # Complex numbers sort by their real part first.
        self._keys = strata[self.failing] + 1j * self.times
        self.until = self.failures_by(sample.times[self.order], self.strata)
        # Who is there from time 0 is at risk for a failure at time 0.
        self.origin = self.since = self.origin_of(strata)
        if sample.entry is not None:
            self.since = self.failures_by(np.where(sample.entry > 0, sample.entry, -1.0), strata)
        self.has_entry = bool((self.since > self.origin).any())
        self.tie = np.cumsum(np.append(False, self._keys[1:] != self._keys[:-1]))
        self.n_tied = np.bincount(self.tie)[self.tie]
        self.first_of_tie = np.flatnonzero(np.diff(self.tie, prepend=-1))
        self._share_ties()

    @cached_property
    def polynomials(self) -> Array:
        """Legendre polynomials in the share of the failures so far, shape (n_events, 4)."""
        return np.asarray(legvander((2 * stats.rankdata(self.times) - 1) / self.times.size - 1, 3))

    def failures_by(self, times: Array | float, strata: Array) -> Array:
        """Return the number of the first failure after each time, in its stratum or a later one."""
        return np.asarray(np.searchsorted(self._keys, strata + 1j * times, side="right"))

    def origin_of(self, strata: Array) -> Array:
        """Return the number of each stratum's first failure."""
        return np.asarray(self.failures_by(-1.0, np.arange(strata.max(initial=0) + 1))[strata])

    def _share_ties(self) -> None:
        """Set up Efron's rule: an equal share of each tied failure leaves after each of them.

        Each tie gets a slot of its own past the last number, and ``sharing`` shares it out.
        """
        n_slots, tied = self.times.size + 1, np.flatnonzero(self.n_tied > 1)
        self.slots, self.sharing = self.until, None
        if self.efron and tied.size:
            own = np.unique(self.tie[tied], return_inverse=True)[1]
            self.slots = self.until.copy()
            self.slots[np.flatnonzero(self.events)[tied]] = n_slots + own
            plain = np.arange(n_slots)
            where = np.append(plain, tied + 1), np.append(plain, n_slots + own)
            shares = np.append(np.ones(n_slots), 1 / self.n_tied[tied])
            self.sharing = sparse.csr_array((shares, where))

    def tie_means(self, values: Array) -> Array:
        """Return the mean of the values of each failure's tie, shape (n_events, ...)."""
        return np.asarray((np.add.reduceat(values, self.first_of_tie)[self.tie].T / self.n_tied).T)

    def n_at_risk(self) -> Array:
        """Return the number of units at risk at each failure time, shape (n_events,)."""
        size = self.times.size + 1
        moves = np.bincount(self.since, minlength=size) - np.bincount(self.until, minlength=size)
        return np.asarray(np.cumsum(moves)[:-1])


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The place of each unit, and the unit of each failure, with a column for each sample.

    Every array here is (unit or failure, sample, ...). A unit's risk is exp(x·coef) × its weight.
    A row with ``counts`` stands for so many units in a risk set, and for one when it fails.
    """

    risk_index: RiskSetIndex
    position_of: Array
    failing: Array
    efron: bool
    weights: Array | None = None
    counts: Array | None = None

    @classmethod
    def observed(cls, risk_index: RiskSetIndex, weights: Array | None = None) -> Self:
        position_of = np.empty((risk_index.order.size, 1), np.intp)
        position_of[risk_index.order, 0] = np.arange(risk_index.order.size)
        return cls(risk_index, position_of, risk_index.failing[:, None], risk_index.efron, weights)

    def part(self, samples: Array | slice) -> Self:
        return replace(
            self, position_of=self.position_of[:, samples], failing=self.failing[:, samples]
        )

    def reweighted(self, factors: Array) -> Self:
        return replace(self, weights=factors if self.weights is None else factors * self.weights)

    @property
    def size(self) -> int:
        return int(self.failing.shape[1])

    @property
    def _sharing(self) -> sparse.csr_array | None:
        return self.risk_index.sharing if self.efron else None

    def _cells(self, slots: Array) -> Array:
        return np.asarray(slots * self.size + np.arange(self.size)).astype(np.int32)

    @cached_property
    def _exits(self) -> Array:
        return self._cells(
            (self.risk_index.slots if self.efron else self.risk_index.until)[self.position_of]
        )

    @cached_property
    def _entries(self) -> Array | None:
        return self._cells(self.risk_index.since[:, None]) if self.risk_index.since.any() else None

    @cached_property
    def failure_weights(self) -> Array:
        return np.ones((1, 1)) if self.weights is None else self.weights[self.failing]

    @cached_property
    def shared_weights(self) -> Array:
        """The weight of each failure. As in R and lifelines, tied ones share their mean weight."""
        own = self.failure_weights
        return own if self.weights is None else self.risk_index.tie_means(own)

    def risks(self, predictor: Array) -> Array:
        risks = np.exp(predictor)
        for factors in (self.weights, self.counts):
            if factors is not None:
                risks *= factors[:, None]
        return np.asarray(risks)

    def _gather(self, cells: Array, n_slots: int, amounts: Array, values: Array) -> Array:
        """Add amounts × values into their cells. A sparse product does it in one pass."""
        starts = np.arange(0, cells.size + 1, cells.size // len(values), dtype=np.int32)
        shape = n_slots * self.size, len(values)
        adder = sparse.csc_array((amounts.ravel(), cells.ravel(), starts), shape)
        return np.asarray(adder @ values).reshape(n_slots, -1)

    def sums(self, risks: Array, f: Array) -> Array:
        """Sum risk × f over each failure's risk set, shape (n_events, n_samples, n_columns).

        ``f`` has the shape (n_units, n_columns), or (n_units, n_samples, n_columns).
        """
        f, n_slots, sharing = f.reshape(-1, f.shape[-1]), len(self.failing) + 1, self._sharing
        sums = self._gather(self._exits, n_slots if sharing is None else sharing.shape[1], risks, f)
        if sharing is not None:
            sums = sharing @ sums
        if self._entries is not None:
            sums -= self._gather(self._entries, n_slots, risks, f)
        accumulate(sums[:0:-1])
        return sums[1:].reshape(n_slots - 1, self.size, -1)

    def totals(self, risks: Array) -> Array:
        return self.sums(risks, np.ones((len(risks), 1)))[..., 0]

    def sum_while_at_risk(self, steps: Array) -> Array:
        """Sum the failures' steps at which each unit was at risk, shape (n_units, ...)."""
        so_far = np.zeros((len(steps) + 1, steps[0].size))
        so_far[1:] = steps.reshape(len(steps), -1)
        accumulate(so_far)
        at_exit = so_far if self._sharing is None else self._sharing.T @ so_far
        sums = at_exit.reshape(-1, *steps.shape[2:]).take(self._exits, axis=0)
        if self._entries is not None:
            sums -= so_far.take(self.risk_index.since, axis=0).reshape(sums.shape)
        return np.asarray(sums)

    def by_unit(self, values: Array, amounts: Array | None = None) -> Array:
        """Sum the values of each unit's failures, shape (n_units, n_samples, n_columns).

        They are multiplied by ``amounts``, as (failure, sample), or else by the failures' weights.
        """
        amounts = self.failure_weights if amounts is None else amounts
        amounts, n = np.broadcast_to(amounts, self.failing.shape), len(self.position_of)
        return self._gather(self._cells(self.failing), n, amounts, values).reshape(n, self.size, -1)

    def baseline(self, risks: Array) -> Array:
        """Return Breslow's cumulative hazard over all strata, shape (n_events + 1, n_samples).

        It is taken before each failure, and after the last.
        """
        steps = self.shared_weights / replace(self, efron=False).totals(risks)
        return accumulate(np.vstack([np.zeros(self.size), steps]))

    def unit_scores(self, risks: Array, f: Array, g: Array) -> Array:
        """Return one sample's score residuals, shape (n_units, n_columns).

        Each is ∫ (f - its mean over the risk set) g dM, where g has a value for each failure.
        """
        totals = self.totals(risks)[..., None]
        means, g = self.sums(risks, f) / totals, g[:, None, None]
        steps = self.shared_weights[..., None] * g / totals
        scores = self.sum_while_at_risk(steps * means)[:, 0]
        scores -= f * self.sum_while_at_risk(steps)[:, 0]
        scores *= risks
        failing, centres = (
            self.failing[:, 0],
            self.risk_index.tie_means((g * means)[:, 0]),
        )
        scores[failing] += self.failure_weights * (f[failing] * g[:, 0] - centres)
        return scores

    def log_likelihood(self, predictor: Array) -> Array:
        own = self.failure_weights * np.take_along_axis(predictor, self.failing, axis=0)
        totals = self.totals(self.risks(predictor))
        return np.asarray(np.sum(own - self.shared_weights * np.log(totals), axis=0))

    def objective(self, design: WeightedSums) -> Objective:
        x, with_one = design.x, np.column_stack([np.ones(len(design.x)), design.x])
        at_failures = self.by_unit(np.ones((len(self.failing), 1)))[..., 0].T @ x
        shared = self.shared_weights

        def objective(beta: Array, rows: Array) -> tuple[Array, Array, Array]:
            sets = self if rows.size == self.size else self.part(rows)
            risks = sets.risks(x @ beta.T)
            sums = sets.sums(risks, with_one)
            totals = sums[..., 0].copy()
            steps = shared / totals
            expected = (risks * sets.sum_while_at_risk(steps).clip(0)).T
            # The risk sets' means, each weighted by the root of its failure's weight.
            means = np.ascontiguousarray(sums.transpose(1, 2, 0)[:, 1:])
            means *= (steps / np.sqrt(shared)).T.copy()[:, None]
            information = design.products(expected)
            information -= means @ means.swapaxes(1, 2)
            value = dot(at_failures[rows], beta) - np.sum(shared * np.log(totals), axis=0)
            return value, at_failures[rows] - expected @ x, information

        return objective
