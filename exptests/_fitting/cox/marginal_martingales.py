"""The martingale residuals of Cox fits to tied times, by the exact marginal likelihood."""

from functools import partial

import numpy as np

from exptests._fitting.cox.cox_martingales import by_sample
from exptests._fitting.cox.marginal import MarginalFits, MarginalTerms
from exptests._scores.information import InformationTerms, pair_products
from exptests._scores.score_test import OBSERVED_SHARE, Failures, Martingales
from exptests._types import Array


def _means_and_failures(terms: MarginalTerms, f: Array) -> Array:
    """Return each risk set's mean, and then each failure's value less the mean of its set."""
    sets = terms.sets
    own = f[sets.failing] if f.ndim == 2 else f[np.arange(sets.size), sets.failing]
    means = terms.means(f if f.ndim == 2 else f.swapaxes(0, 1), own)
    own -= means[sets.risk_index.tie]
    return np.concatenate([means, own]).swapaxes(0, 1)


class MarginalMartingales(Martingales):
    """The martingales of marginal fits. Without ties, they equal `CoxMartingales`.

    ``time_basis`` and ``seen`` are as they are there.
    """

    free_baseline = True

    def __init__(
        self,
        fits: MarginalFits,
        x: Array,
        time_basis: Array | None = None,
        seen: float = OBSERVED_SHARE,
    ) -> None:
        self.rows, self.x, self.predictor = slice(None), x, by_sample(fits.predictor)
        self._terms = terms = MarginalTerms(fits.sets, fits.predictor, fits.partly)
        self._risk_index = risk_index = fits.sets.risk_index
        time_basis = risk_index.polynomials if time_basis is None else time_basis
        self._time_basis = time_basis = time_basis[risk_index.first_of_tie]
        pairs = pair_products(time_basis)
        exposure = terms.exposure(pairs)
        failed = terms.of_failures(terms.slopes + terms.as_survivors, time_basis)
        # The first basis function is constant, so the first products are the basis itself.
        self.integrals = by_sample(failed - exposure[..., : time_basis.shape[1]])
        exposure += terms.of_failures(terms.curvatures - terms.as_survivors, pairs)
        exposure *= 1 - seen
        # What a failure in its tie tells, as a share of what one that is tied with none does.
        self._informations = terms.slopes + terms.curvatures
        shares = np.vstack([(seen - 1) * terms.totals, seen * self._informations])
        weights = shares.T[:, None] * np.vstack([pairs, pairs[risk_index.tie]]).T
        # A method in its place would make a cycle, and keep each batch's arrays alive.
        self._at_terms = partial(_means_and_failures, terms)
        self.parts = [
            InformationTerms(by_sample(exposure), np.asarray, x),
            InformationTerms(weights, self._at_terms, self._at_terms(x)),
        ]

    def _split(self, f: Array) -> list[Array]:
        return np.split(self._at_terms(f), [len(self._time_basis)], axis=1)

    def _last_at_each_time(self) -> tuple[Array, Array, Array]:
        """Return the ties of all strata in the order of time, their times, and the last at each."""
        times = self._risk_index.times[self._risk_index.first_of_tie]
        order = np.argsort(times, kind="stable")
        return order, times[order], np.flatnonzero(np.diff(times[order], append=np.inf))

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(self._informations.sum())

    def schoenfeld(self) -> Array:
        """Return one sample's Schoenfeld residuals, with NaN for a survivor."""
        result, weights = np.full(self.x.shape, np.nan), self._terms.sets.failure_weights
        result[self._risk_index.failing] = self._informations / weights * self._split(self.x)[1][0]
        return result

    def process(self, f: Array) -> Array:
        # The survivors' part follows from the mean, in which they and the curvatures balance.
        scores = self._informations[..., None] * self._split(f)[1].swapaxes(0, 1)
        order, _, last = self._last_at_each_time()
        return np.cumsum(self._terms.by_time(scores)[order], axis=0)[last].swapaxes(0, 1)

    def time_points(self) -> tuple[Array, Array, Array]:
        order, times, last = self._last_at_each_time()
        so_far = np.cumsum(np.bincount(self._risk_index.tie)[order])
        return times[last], so_far[last] / so_far[-1], self._time_basis[order[last]]

    def failures(self, f: Array) -> Failures:
        weights = self._terms.sets.failure_weights
        time_basis = self._time_basis[self._risk_index.tie] * np.sqrt(self._informations / weights)
        return Failures(self._split(f)[1][0], time_basis, np.ones(len(time_basis)))

    def row_scores(self, f: Array, g: int) -> Array:
        terms, centres = (
            self._terms,
            self._split(f)[0][0] * self._time_basis[:, g, None],
        )
        own = terms.of_failures(terms.slopes + terms.as_survivors, centres) - terms.exposure(
            centres
        )
        return np.asarray(f * self.integrals[0, g, :, None] - own[:, 0])
