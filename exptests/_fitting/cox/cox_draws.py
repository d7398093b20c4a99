"""Draws from a fitted Cox model, which keep the data's times, ties and strata.

The model sees only who fails or leaves in which place of the time order. If all units are there
from the start, they are dealt to the places afresh. Otherwise a row's future is unknown once it
has ended, so the risk sets are kept, and each failure is drawn from its own.
"""

import math
from dataclasses import replace

import numpy as np

from exptests._fitting.cox.risk_set_index import Places
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._types import Array


def _order_within(strata: Array, keys: Array) -> Array:
    order = np.argsort(keys)
    if strata.any():
        order = np.take_along_axis(order, strata[order].argsort(kind="stable"), -1)
    return order


def deal(
    places: Places, strata: Array, risks: Array, size: int, rng: np.random.Generator
) -> RiskSets:
    """Fill each place from those still at risk: a failure by risk, a censoring at random.

    Queue the units by exponential lifetimes. A failure takes the head of the queue, and a censoring
    anyone in it. Which rank goes to which place thus does not depend on the risks, and is drawn
    with equal ones: a failure comes at the least of the lifetimes left, and whoever is censored
    would have lived a whole further one.
    """
    n, (lifetimes, waits) = risks.size, rng.standard_exponential((2, size, risks.size))
    n_left = np.searchsorted(places.strata, places.strata, side="right") - np.arange(n)
    ranks = np.cumsum(waits * (places.events / n_left), axis=1) + waits * ~places.events
    queue, filled = _order_within(strata, lifetimes / risks), _order_within(places.strata, ranks)
    place_of, units, sample = np.empty_like(queue), np.empty_like(queue), np.arange(size)[:, None]
    place_of[sample, queue], units[sample, filled] = filled, queue
    return RiskSets(places, place_of.T.copy(), units.T[places.events], places.efron)


class Intensity:
    """The failures that a fit expects: of each unit, at each of the data's failures."""

    def __init__(self, sets: RiskSets, risks: Array) -> None:
        self._sets, self._baseline = sets, sets.baseline(risks[:, None])[:, 0]
        self._since, self._until = sets.places.since, sets.places.until[sets.place_of[:, 0]]
        self._spans = self._baseline[self._until] - self._baseline[self._since]
        self.expected = risks * self._spans

    def failure_of(self, units: Array, levels: Array) -> Array:
        """The one at which each unit has run up this share of its hazard."""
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
        place_of = np.repeat(self._sets.place_of, size, axis=1)
        # Tied failures are drawn independently, for which Breslow's likelihood is the exact one.
        return RiskSets(self._sets.places, place_of, failing, efron=False)


def without_repeats(sets: RiskSets, risks: Array, rng: np.random.Generator) -> RiskSets:
    """Make the failures of each tie distinct units, as those of grouped times are.

    Where `Intensity.draw` took a unit twice, the rest of the risk set races for the free places.
    """
    places, n = sets.places, risks.size
    failing = np.sort(sets.failing + n * places.tie[:, None], axis=0)
    repeated = np.logical_or.reduceat(
        np.diff(failing, axis=0, prepend=-1) == 0, places.first_of_tie
    )
    failing, until = failing % n, places.until[sets.place_of[:, 0]]
    for tie in np.flatnonzero(repeated.any(axis=1)):
        first, samples = places.first_of_tie[tie], np.flatnonzero(repeated[tie])
        size, at_risk = (
            places.n_tied[first],
            np.flatnonzero((places.since <= first) & (first < until)),
        )
        lifetimes = rng.standard_exponential((samples.size, at_risk.size)) / risks[at_risk]
        drawn = np.searchsorted(at_risk, failing[first : first + size, samples].T)
        np.put_along_axis(lifetimes, drawn, -1.0, axis=1)
        soonest = np.argpartition(lifetimes, size - 1, axis=1)[:, :size]
        failing[first : first + size, samples] = at_risk[soonest].T
    return replace(sets, failing=failing)
