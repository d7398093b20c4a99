"""The martingale residuals of Cox fits to tied times, by the exact marginal likelihood."""

from functools import partial

import numpy as np

from exptests._fitting.cox.cox_martingales import by_sample, polynomial_clocks
from exptests._fitting.cox.marginal import MarginalFits, MarginalTerms
from exptests._scores.score_test import SEEN, Failures, Martingales, Rows, pair_products
from exptests._types import Array


def _means_and_failures(terms: MarginalTerms, f: Array) -> Array:
    """The mean of each risk set, and then each failure's own value less the mean of its set."""
    sets = terms.sets
    own = f[sets.failing] if f.ndim == 2 else f[np.arange(sets.size), sets.failing]
    means = terms.means(f if f.ndim == 2 else f.swapaxes(0, 1), own)
    own -= means[sets.places.tie]
    return np.concatenate([means, own]).swapaxes(0, 1)


class MarginalMartingales(Martingales):
    """Without ties, these are the residuals and the information of `CoxMartingales`."""

    def __init__(self, fits: MarginalFits, x: Array) -> None:
        self.rows, self.x, self.predictor = slice(None), x, by_sample(fits.predictor)
        self._terms = terms = MarginalTerms(fits.sets, fits.predictor, fits.partly)
        self._places = places = fits.sets.places
        self._clocks = clocks = polynomial_clocks(places.times)[places.first_of_tie]
        pairs = pair_products(clocks)
        exposure = terms.exposure(pairs)
        seen = terms.of_failures(terms.slopes + terms.as_survivors, clocks)
        # Clock 0 is constant, so the first products are the clocks themselves.
        self.integrals = by_sample(seen - exposure[..., : clocks.shape[1]])
        exposure += terms.of_failures(terms.curvatures - terms.as_survivors, pairs)
        exposure *= 1 - SEEN
        # What a failure in its tie tells, as a share of what one that is tied with none does.
        self._informations = terms.slopes + terms.curvatures
        shares = np.vstack([(SEEN - 1) * terms.totals, SEEN * self._informations])
        weights = shares.T[:, None] * np.vstack([pairs, pairs[places.tie]]).T
        # A method in its place would make a cycle, and keep each batch's arrays alive.
        self._lift = partial(_means_and_failures, terms)
        self.parts = [
            Rows(by_sample(exposure), np.asarray, x),
            Rows(weights, self._lift, self._lift(x)),
        ]

    def _split(self, f: Array) -> list[Array]:
        return np.split(self._lift(f), [len(self._clocks)], axis=1)

    def _last_at_each_time(self) -> tuple[Array, Array, Array]:
        """The ties of all strata in the order of time, their times, and the last at each."""
        times = self._places.times[self._places.first_of_tie]
        order = np.argsort(times, kind="stable")
        return order, times[order], np.flatnonzero(np.diff(times[order], append=np.inf))

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(self._informations.sum())

    def process(self, f: Array) -> Array:
        # The survivors' part follows from the mean, in which they and the curvatures balance.
        scores = self._informations[..., None] * self._split(f)[1].swapaxes(0, 1)
        order, _, last = self._last_at_each_time()
        return np.cumsum(self._terms.by_time(scores)[order], axis=0)[last].swapaxes(0, 1)

    def moments(self) -> tuple[Array, Array, Array]:
        order, times, last = self._last_at_each_time()
        so_far = np.cumsum(np.bincount(self._places.tie)[order])
        return times[last], so_far[last] / so_far[-1], self._clocks[order[last]]

    def failures(self, f: Array) -> Failures:
        weights = self._terms.sets.failure_weights
        clocks = self._clocks[self._places.tie] * np.sqrt(self._informations / weights)
        return Failures(self._split(f)[1][0], clocks, np.ones(len(clocks)))

    def row_scores(self, f: Array, clock: int) -> Array:
        terms, centres = self._terms, self._split(f)[0][0] * self._clocks[:, clock, None]
        own = terms.of_failures(terms.slopes + terms.as_survivors, centres) - terms.exposure(
            centres
        )
        return np.asarray(f * self.integrals[0, clock, :, None] - own[:, 0])
