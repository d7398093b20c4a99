"""The Cox model's view of the data: who fails or leaves at which position of the time order."""

from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse, stats

from exptests._data.sample import Sample, failed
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
