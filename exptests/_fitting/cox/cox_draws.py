"""Draws from a fitted Cox model, which keep the data's times, ties and strata.

The model sees only who fails or leaves at which position of the time order. If all units are there
from the start, they are assigned to the positions afresh. Otherwise a row's future is unknown once
it has ended, so the risk sets are kept, and each failure is drawn from its own.
"""

import math
from dataclasses import replace

import numpy as np

from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._types import Array


def _order_within(strata: Array, keys: Array) -> Array:
    order = np.argsort(keys)
    if strata.any():
        order = np.take_along_axis(order, strata[order].argsort(kind="stable"), -1)
    return order


def draw_event_order(
    risk_index: RiskSetIndex, strata: Array, risks: Array, size: int, rng: np.random.Generator
) -> RiskSets:
    """Fill each position from those still at risk: a failure by risk, a censoring at random.

    Queue the units by exponential lifetimes. A failure takes the head of the queue, and a censoring
    anyone in it. Which rank goes to which position does not depend on the risks, and is drawn
    with equal ones: a failure comes at the least of the lifetimes left, and whoever is censored
    would have lived a whole further one.
    """
    n, (lifetimes, waits) = risks.size, rng.standard_exponential((2, size, risks.size))
    n_left = np.searchsorted(risk_index.strata, risk_index.strata, side="right") - np.arange(n)
    ranks = np.cumsum(waits * (risk_index.events / n_left), axis=1) + waits * ~risk_index.events
    queue, filled = (
        _order_within(strata, lifetimes / risks),
        _order_within(risk_index.strata, ranks),
    )
    position_of, units, sample = (
        np.empty_like(queue),
        np.empty_like(queue),
        np.arange(size)[:, None],
    )
    position_of[sample, queue], units[sample, filled] = filled, queue
    return RiskSets(risk_index, position_of.T.copy(), units.T[risk_index.events], risk_index.efron)


class Intensity:
    """The failures that a fit expects: of each unit, at each of the data's failures."""

    def __init__(self, sets: RiskSets, risks: Array) -> None:
        self._sets, self._baseline = sets, sets.baseline(risks[:, None])[:, 0]
        self._since, self._until = (
            sets.risk_index.since,
            sets.risk_index.until[sets.position_of[:, 0]],
        )
        self._spans = self._baseline[self._until] - self._baseline[self._since]
        self.expected = risks * self._spans

    def failure_of(self, units: Array, levels: Array) -> Array:
        """Return the failure, by number, at which each unit has run up this share of its hazard."""
        since, until = self._since[units], self._until[units]
        reached = self._baseline[since] + levels * self._spans[units]
        return np.asarray(np.searchsorted(self._baseline, reached).clip(since + 1, until) - 1)

    def draw(self, size: int, rng: np.random.Generator) -> RiskSets:
        """Scatter more failures than are needed, and give each sample one at each time."""
        n_failures, surplus = len(self._baseline) - 1, size + 5 * math.sqrt(size) + 8
        while True:
            units = np.repeat(np.arange(self.expected.size), rng.poisson(surplus * self.expected))
            failures = self.failure_of(units, rng.random(units.size))
            counts = np.bincount(failures, minlength=n_failures)
            if counts.min() >= size:
                break
            surplus *= 1.2
        units = units[np.argsort(failures + rng.random(units.size))]
        failing = units[(np.cumsum(counts) - counts)[:, None] + np.arange(size)]
        position_of = np.repeat(self._sets.position_of, size, axis=1)
        # Tied failures are drawn independently, for which Breslow's likelihood is the exact one.
        sets = self._sets
        return RiskSets(sets.risk_index, position_of, failing, efron=False, counts=sets.counts)


def without_repeats(sets: RiskSets, risks: Array, rng: np.random.Generator) -> RiskSets:
    """Make the failures of each tie distinct units, as those of grouped times are.

    Where `Intensity.draw` took a unit twice, the rest of the risk set races for the free positions.
    """
    risk_index, n = sets.risk_index, risks.size
    failing = np.sort(sets.failing + n * risk_index.tie[:, None], axis=0)
    repeated = np.logical_or.reduceat(
        np.diff(failing, axis=0, prepend=-1) == 0, risk_index.first_of_tie
    )
    failing, until = failing % n, risk_index.until[sets.position_of[:, 0]]
    for tie in np.flatnonzero(repeated.any(axis=1)):
        first, samples = risk_index.first_of_tie[tie], np.flatnonzero(repeated[tie])
        size, at_risk = (
            risk_index.n_tied[first],
            np.flatnonzero((risk_index.since <= first) & (first < until)),
        )
        lifetimes = rng.standard_exponential((samples.size, at_risk.size)) / risks[at_risk]
        drawn = np.searchsorted(at_risk, failing[first : first + size, samples].T)
        np.put_along_axis(lifetimes, drawn, -1.0, axis=1)
        soonest = np.argpartition(lifetimes, size - 1, axis=1)[:, :size]
        failing[first : first + size, samples] = at_risk[soonest].T
    return replace(sets, failing=failing)
