"""The martingale residuals of Cox fits."""

from functools import partial

import numpy as np

from exptests._fitting.cox.cox_refits import CoxFits
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._scores.information import InformationTerms, pair_products
from exptests._scores.score_test import OBSERVED_SHARE, Failures, Martingales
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
