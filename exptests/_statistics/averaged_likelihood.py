"""The recommended test: a likelihood ratio, averaged over shapes of the hazard."""

import math
from typing import Any

import numpy as np
from scipy import special

from exptests._calibration.statistic import Traits, unscaled
from exptests._data.censoring_transforms import Prepared
from exptests._data.hazard_shape import clear_turns
from exptests._data.ties import TieSensitivity
from exptests._data.total_time import spacings
from exptests._numerics.products import product
from exptests._numerics.rows import gaps
from exptests._statistics.base import GoFTest
from exptests._statistics.shape_prior import USUAL_LENGTH, shape_prior
from exptests._types import Array

# In naming the shape, the plain kinds count so much more: the others must fit clearly better.
_PLAIN_KINDS, _PLAIN_ODDS = ("rising", "falling"), 3.0
_N_LENGTHS = 24


def _exposure_shares(y: Array) -> Array:
    """Return each band's share of the total time on test, shape (n_bands, n_samples)."""
    n, edges = y.shape[1], shape_prior(y.shape[1]).edges
    exposures = gaps(y[:, edges[1:] - 1] * (n - edges[1:]).astype(y.dtype))
    exposures += np.add.reduceat(y, edges[:-1], axis=1)
    # Tied times leave a band with rounding error, which may be negative.
    np.maximum(exposures, 0, out=exposures)
    return np.asarray(exposures.T / exposures.sum(axis=1))


def _log_ratios(shares: Array, log_hazards: Array, n: int) -> Array:
    """Return the log-likelihood ratio of each centred shape, shape (n_shapes, n_samples)."""
    ratios = product(np.exp(log_hazards).astype(shares.dtype), shares)
    np.log(ratios, out=ratios)
    ratios *= -n
    return ratios


def _shape_evidence(y: Array) -> Array:
    """Return the logarithm of the likelihood ratio, averaged over the shapes."""
    prior = shape_prior(n := y.shape[1])
    ratios = _log_ratios(_exposure_shares(y), prior.lengths[:, None] * prior.directions, n)
    ratios -= (largest := ratios.max(axis=0))
    mean = np.einsum("i,ij->j", prior.weights.astype(y.dtype), np.exp(ratios, out=ratios))
    return np.asarray(largest + np.log(mean))


def _rate_evidence(y: Array) -> Array:
    """Return the same for a higher and a lower rate than the known one, which is 1."""
    n, total = y.shape[1], y.sum(axis=1, dtype=np.float64)
    steps = (sign * USUAL_LENGTH / math.sqrt(n) for sign in (1, -1))
    higher, lower = (n * step - math.expm1(step) * total for step in steps)
    return np.asarray(np.logaddexp(higher, lower) - math.log(2))


def _favoured_kind(y: Array) -> str:
    """Return the kind of hazard with the highest mean likelihood ratio, for a batch of one.

    The statistic's own terms would misname a strong departure, which is far beyond their lengths.
    So each shape is tried at lengths up to a log hazard whose standard deviation is 1.5.
    """
    prior, shares = shape_prior(n := y.shape[1]), _exposure_shares(y)
    lengths = np.geomspace(2, 1.5 * math.sqrt(n), _N_LENGTHS)[:, None, None]
    ratios = _log_ratios(shares, lengths * prior.directions, n)[..., 0]

    def support(kind: str) -> float:
        own, odds = ratios[:, prior.kinds == kind], _PLAIN_ODDS if kind in _PLAIN_KINDS else 1
        return float(special.logsumexp(own) + math.log(odds / own.size))

    # A step in the hazard can fit a turning shape best, so a turn needs evidence of its own.
    exposure = np.cumsum(spacings(y[0]))
    trough, peak = clear_turns(exposure / exposure[-1])
    shown = {"bathtub": trough, "hump": peak, "waves": trough or peak}
    return str(max((kind for kind in np.unique(prior.kinds) if shown.get(kind, True)), key=support))


class HazardShapeTest(GoFTest):
    """The test to use when in doubt: a likelihood ratio, averaged over shapes of the hazard.

    Under the null, the normalised spacings D_i = (n - i + 1)(x_i - x_{i-1}) are independent
    exponentials. A *shape* g, with Σ g_i = 0, multiplies the hazard before the i-th failure by
    exp(g_i). The statistic is the logarithm of the weighted mean of the shapes' scale-invariant
    likelihood ratios,

        log Σ_g w_g (Σ_i exp(g_i) D_i / Σ_i D_i)^(-n).

    Large values reject. No scale-invariant test has more power, on average, against those shapes.
    They are fixed, in ``_statistics/shape_prior.py``. ``result_.driver`` is the kind that
    the data favour: ``"rising"``, ``"falling"``, ``"hump"``, ``"bathtub"``, ``"early failures"``,
    ``"late start"``, ``"abrupt end"`` or ``"waves"``. It means something only after a rejection.
    With ``rate``, the mean is also over a higher and a lower rate, and the driver may be
    ``"rate"``. Minimum n: 3; no zeros.

    References
    ----------
    The shapes and their weights are this library's own. That a weighted likelihood ratio has the
    greatest weighted power follows from the Neyman-Pearson lemma.

    Examples
    --------
    >>> from exptests import datasets
    >>> result = HazardShapeTest(random_state=0).fit(datasets.load_bank_waiting()).result_
    >>> result.reject(), result.driver
    (True, 'rising')
    """

    min_samples = 3

    def batch_statistic(self, y: Array) -> Array:
        # A zero nearly always comes from rounding, and would pass for a unit dead on arrival.
        shape = np.where(y[:, 0] > 0, _shape_evidence(y), np.nan)
        if self.rate is None:
            return shape
        rate = _rate_evidence(y)
        return np.asarray(special.logsumexp([shape, rate, shape + rate], axis=0) - math.log(3))

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        y = np.asarray(prepared)
        if self.rate is not None and _rate_evidence(y)[0] > _shape_evidence(y)[0]:
            return {"driver": "rate"}
        return {"shape": _favoured_kind(y)}

    def _traits(self) -> Traits:
        return Traits(
            scaling=unscaled,
            general=True,
            refuses_zero=True,
            reads_scale=True,
            ties=TieSensitivity.FIRST_FAILURES,
            single_precision=True,
            details=self._details,
        )
