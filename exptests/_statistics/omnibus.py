"""The general test that combines three classical ones."""

from typing import Any

import numpy as np
from scipy import special

from exptests._data.censoring import Prepared
from exptests._data.hazard_estimates import with_mean_one
from exptests._pvalues.statistic import Traits, unscaled
from exptests._resampling.null_distributions import minus_log_pvalues
from exptests._statistics.base import GoFTest
from exptests._statistics.edf import anderson_darling
from exptests._statistics.likelihood_ratio import smooth_statistics, weibull_score
from exptests._types import Array

# The weight of each column of `_component_statistics`, and the name under which it is reported.
_WEIGHTS = np.array([0.5, 0.6, 0.15, 1.0, 0.4])
_COMPONENTS = {"Cox-Oakes": slice(0, 2), "smooth": slice(2, 4), "Anderson-Darling": slice(4, 5)}
# This weight gives a known rate about as much of the level as all the other components have.
_RATE_WEIGHT = 2.0


def _component_statistics(prepared: Prepared) -> Array:
    """Return abs(CO), CO, W_2, W_5 and A² of each row, shape (n_samples, 5).

    CO enters as its signed square over n. Each column then has a proper limit, and so has their
    combination.
    """
    y = np.asarray(prepared)
    score = weibull_score(y)
    signed_square = score * np.abs(score) / y.shape[1]
    smooth = smooth_statistics(y, 5)
    return np.column_stack(
        [np.abs(signed_square), signed_square, smooth[:, 1], smooth[:, 4], anderson_darling(y)]
    )


def _nominal_minus_log_pvalues(y: Array) -> Array:
    values, n = _component_statistics(y), y.shape[1]
    return minus_log_pvalues(values, _component_statistics, n, identity=_component_statistics)


def _rate_term(y: Array) -> Array:
    """Return the known rate's term, from the chi-square p-value of its likelihood ratio."""
    mean = y.mean(axis=1)
    chi_square = 2 * y.shape[1] * (mean - 1 - np.log(mean)).clip(0)
    return np.asarray(-_RATE_WEIGHT * (np.log(2) + special.log_ndtr(-np.sqrt(chi_square))))


class OmnibusTest(GoFTest):
    """A test against any departure: a weighted Fisher combination, calibrated as a whole.

    With s(T) = -log of T's upper-tail p-value, the statistic is

        0.5 s(abs(CO)) + 0.6 s(CO) + 0.15 s(W_2) + s(W_5) + 0.4 s(A²).

    CO, of `CoxOakesTest`, detects monotone hazards; its one-sided term makes up for the other
    parts' lean towards falling ones. W_k, of `SmoothTest`, detects humps, bathtubs and cycles.
    A², of `AndersonDarlingTest`, is consistent against everything. Large values reject. The s
    come from a fixed reference table and only weigh the parts: the sum's own null distribution
    gives the p-value, so the size is exact. ``result_.components`` holds each component's share of
    the sum, and ``result_.driver`` names the largest. With ``rate``, 2 s(LR) is added, where LR is
    the likelihood ratio of the fitted rate to that one. Minimum n: 3; no zeros.

    References
    ----------
    The combination is this library's own, after Fisher (1932).

    Examples
    --------
    >>> from exptests import datasets
    >>> result = OmnibusTest(random_state=0).fit(datasets.load_bank_waiting()).result_
    >>> result.reject(), result.hazard_trend, result.driver
    (True, 'rising', 'Cox-Oakes')
    """

    min_samples = 3

    def batch_statistic(self, y: Array) -> Array:
        if self.rate is None:
            return np.asarray(_nominal_minus_log_pvalues(y) @ _WEIGHTS)
        return np.asarray(_nominal_minus_log_pvalues(with_mean_one(y)) @ _WEIGHTS + _rate_term(y))

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        y = np.asarray(prepared)
        terms = _nominal_minus_log_pvalues(with_mean_one(y))[0] * _WEIGHTS
        components = {name: float(terms[columns].sum()) for name, columns in _COMPONENTS.items()}
        if self.rate is not None:
            components["rate"] = float(_rate_term(y)[0])
        return {"components": components, "driver": max(components, key=components.__getitem__)}

    def _traits(self) -> Traits:
        return Traits(
            scaling=unscaled,
            general=True,
            refuses_zero=True,
            reads_scale=True,
            details=self._details,
        )
