"""The martingale residuals of Cox fits.

The martingale residuals of Cox fits to tied times, by the exact marginal likelihood.
"""

from functools import partial

import numpy as np

from exptests._models.cox.marginal_likelihood import MarginalFits, MarginalTerms
from exptests._models.cox.resamples import CoxFits
from exptests._models.cox.risk_sets import RiskSets
from exptests._models.score_test import (
    OBSERVED_SHARE,
    Failures,
    InformationTerms,
    Martingales,
    pair_products,
)
from exptests._types import Array


def by_sample(values: Array) -> Array:
    """Reorder (n_units, n_samples, n_columns) to (n_samples, n_columns, n_units)."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _means_plus(sets: RiskSets, risks: Array, inverses: Array, multiple: float, f: Array) -> Array:
    """Return the mean of each failure's risk set, plus a multiple of the failure's own value.

    The shape is (n_samples, n_events, n_columns), and ``inverses`` are of the risk sets' totals.
    """
    failing = sets.failing.T + len(risks) * np.arange(sets.size)[:, None] * (f.ndim == 3)
    own = (multiple * f.reshape(-1, f.shape[-1])).take(failing, axis=0)
    means = by_sample(sets.sums(risks, f if f.ndim == 2 else f.swapaxes(0, 1)))
    means *= inverses[:, None]
    means += own.swapaxes(1, 2)
    return means.swapaxes(1, 2)


class CoxMartingales(Martingales):
    """The martingales of Cox fits.

    ``time_basis`` has a row for each failure: by default, polynomials in the share of them. With
    ``seen`` at 0, the information is that of the partial likelihood.
    """

    free_baseline = True

    def __init__(
        self, fits: CoxFits, x: Array, time_basis: Array | None = None, seen: float = OBSERVED_SHARE
    ) -> None:
        self.rows = slice(None) if fits.rows is None else fits.rows
        self.x, self._sets = (x := x[self.rows]), fits.sets
        sets, self._times = fits.sets, fits.sets.risk_index.times
        time_basis = sets.risk_index.polynomials if time_basis is None else time_basis
        self._time_basis, pairs = time_basis, pair_products(time_basis)
        self._risks, self.predictor = sets.risks(fits.predictor), by_sample(fits.predictor)
        inverses = np.ascontiguousarray(1 / sets.totals(self._risks).T)
        # A method in its place would make a cycle, and keep each batch's arrays alive.
        self._means_plus = partial(_means_plus, sets, self._risks, inverses)
        weights = sets.shared_weights * pairs
        expected = by_sample(sets.sum_while_at_risk(weights[:, None] * inverses.T[..., None]))
        expected *= self._risks.T[:, None]
        # The first basis function is constant, so the first products are the basis itself.
        failed, n_basis = by_sample(sets.by_unit(pairs, sets.shared_weights)), time_basis.shape[1]
        own = failed[:, :n_basis] if sets.weights is None else by_sample(sets.by_unit(time_basis))
        self.integrals = own - expected[:, :n_basis]
        self._expected = expected[:, 0] * (1 - seen)
        # With m the mean of its risk set, a failure adds s (f - m)² - (1 - s) m² to the expected
        # part. Completing the square leaves one term for its risk set, and one for its own row.
        multiple = seen / (1 - 2 * seen)
        expected += np.multiply(failed, multiple, out=failed)
        expected *= 1 - seen
        at_terms, weights = partial(self._means_plus, multiple), (2 * seen - 1) * weights.T.copy()
        self.parts = [
            InformationTerms(expected, np.asarray, x),
            InformationTerms(
                np.broadcast_to(weights, (sets.size, *weights.shape)), at_terms, at_terms(x)
            ),
        ]

    @property
    def row_information(self) -> Array:
        return self._expected

    def _last_at_each_time(self) -> tuple[Array, Array]:
        order = np.argsort(self._times, kind="stable")
        return order, np.flatnonzero(np.diff(self._times[order], append=np.inf))

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(np.mean(self._sets.failure_weights) * self._times.size)

    def schoenfeld(self) -> Array:
        """Return one sample's Schoenfeld residuals, shape (n_units, n_covariates).

        A survivor has NaN, and tied failures share their risk set's mean.
        """
        risk_index, means = self._sets.risk_index, self._means_plus(0, self.x)[0]
        result = np.full(self.x.shape, np.nan)
        result[risk_index.failing] = self.x[risk_index.failing] - risk_index.tie_means(means)
        return result

    def process(self, f: Array) -> Array:
        order, last = self._last_at_each_time()
        means, centred = self._means_plus(0, f), -self._means_plus(-1, f)
        own, shared = self._sets.failure_weights, self._sets.shared_weights
        return np.cumsum((own * centred + (own - shared) * means)[:, order], axis=1)[:, last]

    def time_points(self) -> tuple[Array, Array, Array]:
        order, last = self._last_at_each_time()
        return self._times[order[last]], (last + 1) / order.size, self._time_basis[order[last]]

    def failures(self, f: Array) -> Failures:
        centred = -self._means_plus(-1, f)[0]
        return Failures(centred, self._time_basis, np.ones(self._times.size))

    def row_scores(self, f: Array, g: int) -> Array:
        return self._sets.unit_scores(self._risks, f, self._time_basis[:, g])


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
