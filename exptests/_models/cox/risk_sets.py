"""Sums over the risk sets of a Cox model, and the partial likelihood that they give.

The model sees only who fails or leaves at which *position* of the order by stratum and time.
`RiskSetIndex` describes those positions, which all resamples share with the data. `RiskSets` says
which unit is at each, for a whole batch of samples.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse, stats

from exptests._data.sample import Sample, failed
from exptests._numerics.batches import cumsum_in_place, dot
from exptests._numerics.linear_algebra import WeightedCrossProducts
from exptests._numerics.optimisation import Objective
from exptests._types import Array
from exptests._work.host import cached_property


class RiskSetIndex:
    """The risk sets of one sample, as ranges of its failures.

    Failures are numbered by stratum and time. A unit is at risk for the failures j with
    ``since[unit] <= j < until[position]``. Ties follow Efron's rule, or else Breslow's.

    Attributes
    ----------
    order : the unit at each position. At equal times, failures come before survivors.
    strata, events, until : for each position, its stratum, whether it is a failure, and the end of
        its range of failures.
    since, origin : for each unit, the start of its range, and the first failure of its stratum.
    failing, times : for each failure, its unit and its time.
    tie, n_tied : for each failure, the number of its distinct event time, and the failures there.
    first_of_tie : the first failure at each distinct event time.
    efron_slots, efron_shares : see `_efron_sharing`.
    """

    def __init__(self, sample: Sample, strata: Array, efron: bool = True) -> None:
        self.sample, self.efron = sample, efron
        self.order = np.lexsort((~failed(sample), sample.times, strata))
        self.strata, self.events = strata[self.order], failed(sample)[self.order]
        self.failing = self.order[self.events]
        self.times = sample.times[self.failing]
        # Complex numbers sort by their real part first.
        self._keys = strata[self.failing] + 1j * self.times
        self.until = self.next_failure(sample.times[self.order], self.strata)
        self.origin = self.since = self.origin_of(strata)
        if sample.entry is not None:
            # A unit that is there from time 0 is at risk for a failure at time 0.
            self.since = self.next_failure(np.where(sample.entry > 0, sample.entry, -1.0), strata)
        self.has_entry = bool((self.since > self.origin).any())
        self.tie = np.cumsum(np.append(False, self._keys[1:] != self._keys[:-1]))
        self.n_tied = np.bincount(self.tie)[self.tie]
        self.first_of_tie = np.flatnonzero(np.diff(self.tie, prepend=-1))
        self.efron_slots, self.efron_shares = self._efron_sharing()

    def _efron_sharing(self) -> tuple[Array, sparse.csr_array | None]:
        """Return the slot at which each position leaves, and a matrix that shares out the slots.

        Ordinarily a position's slot is its ``until``. Under Efron's rule, an equal share of each
        tied failure leaves after each of them. So every tie gets an extra slot, which the matrix
        spreads evenly over the ordinary slots of its failures. It is None if that is not needed.
        """
        n_ordinary, tied = self.times.size + 1, np.flatnonzero(self.n_tied > 1)
        if not (self.efron and tied.size):
            return self.until, None
        extra = n_ordinary + np.unique(self.tie[tied], return_inverse=True)[1]
        slots, ordinary = self.until.copy(), np.arange(n_ordinary)
        slots[np.flatnonzero(self.events)[tied]] = extra
        rows, columns = np.append(ordinary, tied + 1), np.append(ordinary, extra)
        shares = np.append(np.ones(n_ordinary), 1 / self.n_tied[tied])
        return slots, sparse.csr_array((shares, (rows, columns)))

    @cached_property
    def polynomials(self) -> Array:
        """Legendre polynomials in the share of the failures so far, shape (n_failures, 4)."""
        return np.asarray(legvander((2 * stats.rankdata(self.times) - 1) / self.times.size - 1, 3))

    def next_failure(self, times: Array | float, strata: Array) -> Array:
        """Return the number of the first failure after each time, in its stratum or a later one."""
        return np.asarray(np.searchsorted(self._keys, strata + 1j * times, side="right"))

    def origin_of(self, strata: Array) -> Array:
        """Return the number of the first failure of each of these strata."""
        return np.asarray(self.next_failure(-1.0, np.arange(strata.max(initial=0) + 1))[strata])

    def tie_means(self, values: Array) -> Array:
        """Replace each failure's values by their mean over its tie, shape (n_failures, ...)."""
        sums = np.add.reduceat(values, self.first_of_tie)[self.tie]
        return np.asarray((sums.T / self.n_tied).T)

    def n_at_risk(self) -> Array:
        """Return the number of units at risk at each failure, shape (n_failures,)."""
        size = self.times.size + 1
        n_entering = np.bincount(self.since, minlength=size)
        n_leaving = np.bincount(self.until, minlength=size)
        return np.asarray(np.cumsum(n_entering - n_leaving)[:-1])


@dataclass(frozen=True, eq=False)
class RiskSets:
    """The risk sets of a batch of samples, which differ in the unit that has each position.

    Arrays have a row for each unit or failure, and a column for each sample.

    Attributes
    ----------
    position_of : each unit's position, shape (n_units, n_samples).
    failing : each failure's unit, shape (n_failures, n_samples).
    efron : whether ties follow Efron's rule, and not Breslow's.
    weights : the units' sampling weights, shape (n_units,).
    counts : the number of units that each row stands for in a risk set. It fails as one unit.
    """

    risk_index: RiskSetIndex
    position_of: Array
    failing: Array
    efron: bool
    weights: Array | None = None
    counts: Array | None = None

    @classmethod
    def observed(cls, risk_index: RiskSetIndex, weights: Array | None = None) -> Self:
        """Return the risk sets of the data, as a batch of one."""
        position_of = np.empty((risk_index.order.size, 1), np.intp)
        position_of[risk_index.order, 0] = np.arange(risk_index.order.size)
        return cls(risk_index, position_of, risk_index.failing[:, None], risk_index.efron, weights)

    def part(self, samples: Array | slice) -> Self:
        """Select some samples of the batch."""
        return replace(
            self, position_of=self.position_of[:, samples], failing=self.failing[:, samples]
        )

    def reweighted(self, factors: Array) -> Self:
        """Multiply each unit's sampling weight by its factor."""
        return replace(self, weights=factors if self.weights is None else factors * self.weights)

    @property
    def n_samples(self) -> int:
        return int(self.failing.shape[1])

    @cached_property
    def failure_weights(self) -> Array:
        """The sampling weight of each failure, which broadcasts to (n_failures, n_samples)."""
        return np.ones((1, 1)) if self.weights is None else self.weights[self.failing]

    @cached_property
    def tie_mean_weights(self) -> Array:
        """The `failure_weights` averaged over each tie, as R and lifelines weigh its risk sets."""
        weights = self.failure_weights
        return weights if self.weights is None else self.risk_index.tie_means(weights)

    def risks(self, predictor: Array) -> Array:
        """Return each row's risk score exp(x·coef), times its weight and its count."""
        risks = np.exp(predictor)
        for factors in (self.weights, self.counts):
            if factors is not None:
                risks *= factors[:, None]
        return np.asarray(risks)

    def sums(self, risks: Array, f: Array) -> Array:
        """Sum risk × f over each failure's risk set, shape (n_failures, n_samples, n_columns).

        ``f`` has the shape (n_units, n_columns), or (n_units, n_samples, n_columns).
        """
        f, n_slots, shares = f.reshape(-1, f.shape[-1]), len(self.failing) + 1, self._efron_shares
        # Going back in time, a unit joins the sum at its exit, and drops out at its entry.
        if shares is None:
            changes = self._add_into(self._exit_cells, n_slots, risks, f)
        else:
            changes = shares @ self._add_into(self._exit_cells, shares.shape[1], risks, f)
        if self._entry_cells is not None:
            changes -= self._add_into(self._entry_cells, n_slots, risks, f)
        cumsum_in_place(changes[:0:-1])
        return changes[1:].reshape(n_slots - 1, self.n_samples, -1)

    def totals(self, risks: Array) -> Array:
        """Return S0, the total risk of each failure's risk set, shape (n_failures, n_samples)."""
        return self.sums(risks, np.ones((len(risks), 1)))[..., 0]

    def sum_while_at_risk(self, steps: Array) -> Array:
        """Sum the steps of the failures for which each unit was at risk.

        ``steps`` has the shape (n_failures, n_samples, ...), and the result a row for each unit.
        """
        cumulative = np.zeros((len(steps) + 1, steps[0].size))
        cumulative[1:] = steps.reshape(len(steps), -1)
        cumsum_in_place(cumulative)
        at_slots = cumulative if self._efron_shares is None else self._efron_shares.T @ cumulative
        sums = at_slots.reshape(-1, *steps.shape[2:]).take(self._exit_cells, axis=0)
        if self._entry_cells is not None:
            sums -= cumulative.take(self.risk_index.since, axis=0).reshape(sums.shape)
        return np.asarray(sums)

    def sum_own_failures(self, values: Array, multipliers: Array | None = None) -> Array:
        """Sum multiplier × value over each unit's failures, shape (n_units, n_samples, n_columns).

        ``values`` has the shape (n_failures, n_columns), and ``multipliers`` the shape
        (n_failures, n_samples). By default they are the failures' sampling weights.
        """
        multipliers = self.failure_weights if multipliers is None else multipliers
        multipliers = np.broadcast_to(multipliers, self.failing.shape)
        n_units = len(self.position_of)
        sums = self._add_into(self._cells(self.failing), n_units, multipliers, values)
        return sums.reshape(n_units, self.n_samples, -1)

    def baseline(self, risks: Array) -> Array:
        """Return the running sum of Breslow's steps 1 / S0, shape (n_failures + 1, n_samples).

        It is taken before each failure, and after the last, and runs on through all the strata.
        """
        steps = self.tie_mean_weights / replace(self, efron=False).totals(risks)
        return cumsum_in_place(np.vstack([np.zeros(self.n_samples), steps]))

    def unit_scores(self, risks: Array, f: Array, g: Array) -> Array:
        """Return one sample's score residuals, shape (n_units, n_columns).

        Each is ∫ (f - its mean over the risk set) g dM, where g has a value for each failure.
        """
        totals = self.totals(risks)[..., None]
        means, g = self.sums(risks, f) / totals, g[:, None, None]
        steps = self.tie_mean_weights[..., None] * g / totals
        scores = self.sum_while_at_risk(steps * means)[:, 0]
        scores -= f * self.sum_while_at_risk(steps)[:, 0]
        scores *= risks
        failing = self.failing[:, 0]
        centres = self.risk_index.tie_means((g * means)[:, 0])
        scores[failing] += self.failure_weights * (f[failing] * g[:, 0] - centres)
        return scores

    def log_likelihood(self, predictor: Array) -> Array:
        """Return each sample's log partial likelihood: Σ (x·coef - log S0) over its failures."""
        at_failures = self.failure_weights * np.take_along_axis(predictor, self.failing, axis=0)
        totals = self.totals(self.risks(predictor))
        return np.asarray(np.sum(at_failures - self.tie_mean_weights * np.log(totals), axis=0))

    def objective(self, design: WeightedCrossProducts) -> Objective:
        """Return the log partial likelihood as a function of the coefficients, with U and I.

        If e_i is a unit's expected number of failures, and m_j the mean of x in a risk set, then
        U = Σ_failures x - Σ e_i x_i, and I = Σ e_i x_i x_i' - Σ m_j m_j'.
        """
        x, one_and_x = design.x, np.column_stack([np.ones(len(design.x)), design.x])
        x_at_failures = self.sum_own_failures(np.ones((len(self.failing), 1)))[..., 0].T @ x
        weights = self.tie_mean_weights

        def objective(beta: Array, samples: Array) -> tuple[Array, Array, Array]:
            sets = self if samples.size == self.n_samples else self.part(samples)
            risks = sets.risks(x @ beta.T)
            sums = sets.sums(risks, one_and_x)
            totals = sums[..., 0].copy()
            steps = weights / totals
            expected = (risks * sets.sum_while_at_risk(steps).clip(0)).T
            # The risk sets' means, each weighted by the root of its failure's weight.
            means = np.ascontiguousarray(sums.transpose(1, 2, 0)[:, 1:])
            means *= (steps / np.sqrt(weights)).T.copy()[:, None]
            information = design.products(expected)
            information -= means @ means.swapaxes(1, 2)
            value = dot(x_at_failures[samples], beta) - np.sum(weights * np.log(totals), axis=0)
            return value, x_at_failures[samples] - expected @ x, information

        return objective

    @property
    def _efron_shares(self) -> sparse.csr_array | None:
        return self.risk_index.efron_shares if self.efron else None

    def _cells(self, slots: Array) -> Array:
        """Return the flat index of each slot in a table of shape (n_slots, n_samples)."""
        return np.asarray(slots * self.n_samples + np.arange(self.n_samples)).astype(np.int32)

    @cached_property
    def _exit_cells(self) -> Array:
        slots = self.risk_index.efron_slots if self.efron else self.risk_index.until
        return self._cells(slots[self.position_of])

    @cached_property
    def _entry_cells(self) -> Array | None:
        return self._cells(self.risk_index.since[:, None]) if self.risk_index.since.any() else None

    def _add_into(self, cells: Array, n_slots: int, multipliers: Array, values: Array) -> Array:
        """Add multipliers × values into their cells, shape (n_slots, n_samples × n_columns).

        A sparse product does it in one pass.
        """
        starts = np.arange(0, cells.size + 1, cells.size // len(values), dtype=np.int32)
        shape = n_slots * self.n_samples, len(values)
        adder = sparse.csc_array((multipliers.ravel(), cells.ravel(), starts), shape)
        return np.asarray(adder @ values).reshape(n_slots, -1)
