"""The martingale residuals of Cox fits, and their information, as the score test needs them.

`CoxMartingales` goes with the partial likelihood, and `MarginalMartingales` with the marginal
likelihood of tied times. The baseline hazard is free, so a function f of the covariates is measured
from its mean m over the risk set. The information therefore has two sets of terms: one for the
rows, and one for the means.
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


def _units_last(values: Array) -> Array:
    """Reorder (n_units, n_samples, n_columns) to (n_samples, n_columns, n_units)."""
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _time_order(times: Array) -> tuple[Array, Array]:
    """Return the order of the times of all strata, and the last place in it of each time."""
    order = np.argsort(times, kind="stable")
    return order, np.flatnonzero(np.diff(times[order], append=np.inf))


def _means_plus_own(
    sets: RiskSets, risks: Array, inverse_totals: Array, multiple: float, f: Array
) -> Array:
    """Return the mean of f in each failure's risk set, plus a multiple of the failure's own value.

    ``f`` has the shape ([n_samples,] n_units, n_columns), and the result has the shape
    (n_samples, n_failures, n_columns). ``inverse_totals`` is 1 / S0, with a row for each sample.
    """
    failing = sets.failing.T
    if f.ndim == 3:
        failing = failing + len(risks) * np.arange(sets.n_samples)[:, None]
    at_failures = (multiple * f.reshape(-1, f.shape[-1])).take(failing, axis=0)
    means = _units_last(sets.sums(risks, f if f.ndim == 2 else f.swapaxes(0, 1)))
    means *= inverse_totals[:, None]
    means += at_failures.swapaxes(1, 2)
    return means.swapaxes(1, 2)


class CoxMartingales(Martingales):
    """The martingales of fits by the partial likelihood.

    ``time_basis`` has a row for each failure, and starts with the constant 1. By default it has
    polynomials in the share of the failures so far. With an ``observed_share`` of 0, the
    information is that of the partial likelihood.
    """

    free_baseline = True

    def __init__(
        self,
        fits: CoxFits,
        x: Array,
        time_basis: Array | None = None,
        observed_share: float = OBSERVED_SHARE,
    ) -> None:
        self.rows = slice(None) if fits.rows is None else fits.rows
        self.x, self.predictor = x[self.rows], _units_last(fits.predictor)
        self._sets = sets = fits.sets
        self._times, self._risks = sets.risk_index.times, sets.risks(fits.predictor)
        time_basis = sets.risk_index.polynomials if time_basis is None else time_basis
        self._time_basis, n_basis = time_basis, time_basis.shape[1]
        inverse_totals = np.ascontiguousarray(1 / sets.totals(self._risks).T)
        # A method in its place would make a reference cycle, and keep each batch's arrays alive.
        self._means_plus_own = partial(_means_plus_own, sets, self._risks, inverse_totals)

        # ∫ g_j g_k dΛ and ∫ g_j g_k dN. Since g_0 = 1, the first products are the basis itself.
        products = pair_products(time_basis)
        weighted_products = sets.tie_mean_weights * products
        steps = weighted_products[:, None] * inverse_totals.T[..., None]
        expected = _units_last(sets.sum_while_at_risk(steps))
        expected *= self._risks.T[:, None]
        observed = _units_last(sets.sum_own_failures(products, sets.tie_mean_weights))
        if sets.weights is None:
            self.integrals = observed[:, :n_basis] - expected[:, :n_basis]
        else:
            # In the score a failure has its own weight, and not the mean weight of its tie.
            self.integrals = _units_last(sets.sum_own_failures(time_basis)) - expected[:, :n_basis]

        # A failure adds s (f - m)² - (1 - s) m² to the expected part, (1 - s) Σ f² dΛ. With
        # c = s / (1 - 2s), that is (1 - s) c f² for its row, plus (2s - 1) (m + c f)².
        s = observed_share
        c = s / (1 - 2 * s)
        self._row_information = expected[:, 0] * (1 - s)
        row_weights = expected
        row_weights += np.multiply(observed, c, out=observed)
        row_weights *= 1 - s
        mean_weights = (2 * s - 1) * weighted_products.T.copy()
        mean_weights = np.broadcast_to(mean_weights, (sets.n_samples, *mean_weights.shape))
        at_means = partial(self._means_plus_own, c)
        self.information_terms = [
            InformationTerms(row_weights, np.asarray, self.x),
            InformationTerms(mean_weights, at_means, at_means(self.x)),
        ]

    def _means(self, f: Array) -> Array:
        """Return m, the mean of f in each failure's risk set."""
        return self._means_plus_own(0, f)

    def _deviations(self, f: Array) -> Array:
        """Return f - m at each failure."""
        return -self._means_plus_own(-1, f)

    @property
    def row_information(self) -> Array:
        return self._row_information

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(np.mean(self._sets.failure_weights) * self._times.size)

    def schoenfeld(self) -> Array:
        """Return one sample's Schoenfeld residuals, shape (n_units, n_covariates).

        A survivor has NaN, and tied failures share their risk set's mean.
        """
        risk_index, means = self._sets.risk_index, self._means(self.x)[0]
        result = np.full(self.x.shape, np.nan)
        result[risk_index.failing] = self.x[risk_index.failing] - risk_index.tie_means(means)
        return result

    def process(self, f: Array) -> Array:
        order, last = _time_order(self._times)
        weights, tie_weights = self._sets.failure_weights, self._sets.tie_mean_weights
        scores = weights * self._deviations(f) + (weights - tie_weights) * self._means(f)
        return np.cumsum(scores[:, order], axis=1)[:, last]

    def time_points(self) -> tuple[Array, Array, Array]:
        order, last = _time_order(self._times)
        return self._times[order[last]], (last + 1) / order.size, self._time_basis[order[last]]

    def failures(self, f: Array) -> Failures:
        return Failures(self._deviations(f)[0], self._time_basis, np.ones(self._times.size))

    def row_scores(self, f: Array, g: int) -> Array:
        return self._sets.unit_scores(self._risks, f, self._time_basis[:, g])


def _means_then_deviations(terms: MarginalTerms, f: Array) -> Array:
    """Return the mean m of f at each event time, and then f - m at each failure.

    The shape is (n_samples, n_times + n_failures, n_columns).
    """
    sets = terms.sets
    at_failures = f[sets.failing] if f.ndim == 2 else f[np.arange(sets.n_samples), sets.failing]
    means = terms.means(f if f.ndim == 2 else f.swapaxes(0, 1), at_failures)
    at_failures -= means[sets.risk_index.tie]
    return np.concatenate([means, at_failures]).swapaxes(0, 1)


class MarginalMartingales(Martingales):
    """The martingales of fits by the marginal likelihood.

    The arguments are those of `CoxMartingales`, and without ties so are the results.
    """

    free_baseline = True

    def __init__(
        self,
        fits: MarginalFits,
        x: Array,
        time_basis: Array | None = None,
        observed_share: float = OBSERVED_SHARE,
    ) -> None:
        self.rows, self.x, self.predictor = slice(None), x, _units_last(fits.predictor)
        self._terms = terms = MarginalTerms(fits.sets, fits.predictor, fits.unobserved)
        self._risk_index = risk_index = fits.sets.risk_index
        self._event_times = risk_index.times[risk_index.first_of_tie]
        time_basis = risk_index.polynomials if time_basis is None else time_basis
        self._time_basis = time_basis = time_basis[risk_index.first_of_tie]
        # A failure's information in its tie, as a share of that of a failure that is not tied.
        self._failure_information = terms.slopes + terms.curvatures
        # A method in its place would make a reference cycle, and keep each batch's arrays alive.
        self._at_terms = partial(_means_then_deviations, terms)

        # Since g_0 = 1, the first products are the basis itself.
        products, n_basis = pair_products(time_basis), time_basis.shape[1]
        expected = terms.expected(products)
        self.integrals = _units_last(terms.observed(time_basis) - expected[..., :n_basis])

        # Each in proportion to its information, a row adds (1 - s) f², an event time -(1 - s) m²,
        # and a failure s (f - m)².
        s, row_weights = observed_share, expected
        row_weights += terms.excess_information(products)
        row_weights *= 1 - s
        multipliers = np.vstack([(s - 1) * terms.information, s * self._failure_information])
        weights = multipliers.T[:, None] * np.vstack([products, products[risk_index.tie]]).T
        self.information_terms = [
            InformationTerms(_units_last(row_weights), np.asarray, x),
            InformationTerms(weights, self._at_terms, self._at_terms(x)),
        ]

    def _means(self, f: Array) -> Array:
        """Return m, the mean of f in the risk set of each event time."""
        return self._at_terms(f)[:, : self._event_times.size]

    def _deviations(self, f: Array) -> Array:
        """Return f - m at each failure."""
        return self._at_terms(f)[:, self._event_times.size :]

    def residuals(self) -> Array:
        return self.integrals[:, 0]

    def effective_events(self) -> float:
        return float(self._failure_information.sum())

    def schoenfeld(self) -> Array:
        """Return one sample's Schoenfeld residuals, with NaN for a survivor."""
        information = self._failure_information / self._terms.sets.failure_weights
        result = np.full(self.x.shape, np.nan)
        result[self._risk_index.failing] = information * self._deviations(self.x)[0]
        return result

    def process(self, f: Array) -> Array:
        # By the definition of m, the survivors' part of the score is Σ curvature × (f - m).
        scores = self._failure_information[..., None] * self._deviations(f).swapaxes(0, 1)
        order, last = _time_order(self._event_times)
        return np.cumsum(self._terms.sum_by_time(scores)[order], axis=0)[last].swapaxes(0, 1)

    def time_points(self) -> tuple[Array, Array, Array]:
        order, last = _time_order(self._event_times)
        n_failed = np.cumsum(np.bincount(self._risk_index.tie)[order])
        shares = n_failed[last] / n_failed[-1]
        return self._event_times[order[last]], shares, self._time_basis[order[last]]

    def failures(self, f: Array) -> Failures:
        information = self._failure_information / self._terms.sets.failure_weights
        time_basis = self._time_basis[self._risk_index.tie] * np.sqrt(information)
        return Failures(self._deviations(f)[0], time_basis, np.ones(len(time_basis)))

    def row_scores(self, f: Array, g: int) -> Array:
        centres = self._means(f)[0] * self._time_basis[:, g, None]
        of_centres = self._terms.observed(centres) - self._terms.expected(centres)
        return np.asarray(f * self.integrals[0, g, :, None] - of_centres[:, 0])
