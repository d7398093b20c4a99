"""`HazardShapeTest`, the recommended test: a likelihood ratio, averaged over shapes of the hazard.

A *shape* is the logarithm of the hazard, as a function of the share s of the failures so far.
`_families` lists the shapes and their weights, and `_shape_prior` lays them out for a sample size.
"""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from exptests._data.censoring import Prepared, spacings
from exptests._data.hazard_estimates import has_trough_and_peak
from exptests._data.record import TieSensitivity
from exptests._numerics.batches import cumsum_in_place, denser_at_ends, gaps
from exptests._pvalues.statistic import Traits, unscaled
from exptests._statistics.base import GoFTest
from exptests._types import Array

# A shape's *length* is its Euclidean norm over the failures, which is about its distance from the
# null in standard errors. Power is won or lost near 3.
_USUAL_LENGTH = 3.0
# A shape is constant over each band of failures, so that its cost does not grow with n.
_N_BANDS = 64
# A smaller norm is rounding error, as in a wave that a tiny sample meets only at its nodes.
_MIN_NORM = 1e-9
# In naming the shape, the monotone kinds have these prior odds, so the others must fit clearly
# better. Each shape is then tried at `_N_LENGTHS` lengths.
_MONOTONE_KINDS = ("rising", "falling")
_MONOTONE_ODDS = 3.0
_N_LENGTHS = 24


class _Family(NamedTuple):
    """Shapes of one kind of hazard, which share a weight equally."""

    kind: str
    weight: float
    shapes: list[Array]
    length: float = _USUAL_LENGTH


def _families(s: Array) -> list[_Family]:
    """Return the shapes at these shares of the failures.

    The weights were chosen for power, on the choice set of ``tests/studies/hazards.py``. They are
    not prior beliefs: a shape such as a late start needs more weight for its likelihood ratio to
    reach as high as the others'.
    """
    log_s = np.log(s)
    age = -np.log1p(-s)  # In mean lives, under the null.

    def first(share: float) -> Array:
        """Return a spike at the first failure, which decays over this share of the failures."""
        return np.asarray(np.exp((s[0] - s) / share))

    def last(share: float) -> Array:
        """Return the same at the last failure."""
        return np.asarray(np.exp((s - s[-1]) / share))

    def waves(half_cycles: int) -> list[Array]:
        return [np.cos(np.pi * (half_cycles * s + phase / 2)) for phase in range(4)]

    peaks = [np.exp(-50 * (s - centre) ** 2) for centre in (0.2, 0.35, 0.5, 0.65, 0.8)]
    return [
        _Family("rising", 33, [np.log(age)]),  # Weibull
        _Family("rising", 3, [log_s]),
        _Family("rising", 2, [s]),
        _Family("rising", 1, [age]),  # Gompertz
        _Family("falling", 2, [-np.log(age)]),
        _Family("falling", 0.5, [-log_s]),
        _Family("falling", 6, [-s]),
        _Family("falling", 3, [-age]),
        _Family("falling", 3, [first(0.3)]),
        _Family("falling", 2, [-last(0.003), -last(0.03)]),  # Outliers, or failures that stop
        _Family("hump", 5, [log_s - 4 * s]),
        _Family("hump", 2, [log_s - age]),
        _Family("hump", 1.5, peaks),
        _Family("bathtub", 2, [2 * s - log_s]),
        _Family("bathtub", 1, [4 * s - log_s]),
        _Family("bathtub", 0.5, [age - log_s]),
        _Family("bathtub", 3, [-peak for peak in peaks]),
        _Family("early failures", 1, [first(0.003), first(0.03), first(0.1)]),
        # Units that are dead on arrival need a far higher hazard than the usual length gives.
        _Family("early failures", 2, [first(0.003), first(0.01), first(0.03)], length=8),
        _Family("late start", 12, [-first(0.003)]),
        _Family("late start", 8, [-first(0.03)]),
        _Family("late start", 1, [-first(0.1)]),
        _Family("abrupt end", 1, [last(0.003), last(0.03), last(0.1)]),
        _Family("waves", 1, waves(3)),
        _Family("waves", 0.6, waves(4)),
        _Family("waves", 0.2, waves(6)),
    ]


@dataclass(frozen=True, eq=False)
class _ShapePrior:
    """The shapes, at the failures of a sample of one size.

    Attributes
    ----------
    edges : the number of failures before each band, and then n.
    directions : the shapes, shape (n_shapes, n_bands). Over the failures, each has a sum of 0 and
        a Euclidean length of 1.
    lengths, weights, kinds : each shape's length in the statistic, its share of the prior, and its
        kind of hazard.
    """

    edges: Array
    directions: Array
    lengths: Array
    weights: Array
    kinds: Array


@lru_cache(maxsize=256)
def _shape_prior(n: int) -> _ShapePrior:
    """Return the shapes for ``n`` failures, each taken at the middle of each band."""
    edges = denser_at_ends(n + 1, _N_BANDS + 1)
    sizes, middles = np.diff(edges), (edges[:-1] + edges[1:]) / (2 * n)
    rows = [
        (kind, weight / len(shapes), shape, length)
        for kind, weight, shapes, length in _families(middles)
        for shape in shapes
    ]
    kinds, weights, directions, lengths = map(np.array, zip(*rows, strict=True))
    directions -= (directions @ sizes)[:, None] / n
    norms = np.sqrt(directions**2 @ sizes)
    directions /= np.where(norms > _MIN_NORM, norms, np.inf)[:, None]
    return _ShapePrior(edges, directions, lengths, weights / weights.sum(), kinds)


def _exposure_shares(y: Array) -> Array:
    """Return each band's share of the total time on test, shape (n_bands, n_samples)."""
    n = y.shape[1]
    edges = _shape_prior(n).edges
    # The time on test up to a band's end is that of the units still alive, and the failures' times.
    last_in_band, n_alive = edges[1:] - 1, (n - edges[1:]).astype(y.dtype)
    totals = y.T[last_in_band] * n_alive[:, None]
    totals += cumsum_in_place(y.T.copy())[last_in_band]
    exposures = gaps(totals.T).T
    # Tied times leave a band with rounding error, which may be negative.
    np.maximum(exposures, 0, out=exposures)
    return np.asarray(exposures / totals[-1])


def _log_likelihood_ratios(shares: Array, log_hazards: Array, n: int) -> Array:
    """Return -n log Σ exp(g) × share for each centred shape g, as (n_shapes, n_samples).

    The sum is over the bands, and ``shares`` come from `_exposure_shares`.
    """
    ratios = np.exp(log_hazards).astype(shares.dtype) @ shares
    np.log(ratios, out=ratios)
    ratios *= -n
    return np.asarray(ratios)


def _log_ratio_of_shapes(y: Array) -> Array:
    """Return the logarithm of the likelihood ratio, averaged over the shapes."""
    n = y.shape[1]
    prior = _shape_prior(n)
    log_hazards = prior.lengths[:, None] * prior.directions
    log_ratios = _log_likelihood_ratios(_exposure_shares(y), log_hazards, n)
    largest = log_ratios.max(axis=0)
    log_ratios -= largest
    mean = np.einsum("i,ij->j", prior.weights.astype(y.dtype), np.exp(log_ratios, out=log_ratios))
    return np.asarray(largest + np.log(mean))


def _log_ratio_of_rates(y: Array) -> Array:
    """Return the logarithm of the likelihood ratio, averaged over a higher and a lower rate.

    On the scale of ``y`` the known rate is 1, and the others are `_USUAL_LENGTH` standard errors
    from it.
    """
    n, total = y.shape[1], y.sum(axis=1, dtype=np.float64)
    log_rates = (sign * _USUAL_LENGTH / math.sqrt(n) for sign in (1, -1))
    higher, lower = (n * log_rate - math.expm1(log_rate) * total for log_rate in log_rates)
    return np.asarray(np.logaddexp(higher, lower) - math.log(2))


def _favoured_kind(y: Array) -> str:
    """Return the kind of hazard with the highest mean likelihood ratio, for a batch of one.

    The statistic's own terms would misname a strong departure, which is far beyond their lengths.
    So each shape is tried at lengths up to a log hazard whose standard deviation is 1.5.
    """
    n = y.shape[1]
    prior = _shape_prior(n)
    lengths = np.geomspace(2, 1.5 * math.sqrt(n), _N_LENGTHS)[:, None, None]
    log_ratios = _log_likelihood_ratios(_exposure_shares(y), lengths * prior.directions, n)[..., 0]

    def log_support(kind: str) -> float:
        of_kind = log_ratios[:, prior.kinds == kind]
        odds = _MONOTONE_ODDS if kind in _MONOTONE_KINDS else 1
        return float(np.logaddexp.reduce(of_kind.ravel()) + math.log(odds / of_kind.size))

    # A step in the hazard can fit a turning shape best, so a turn needs evidence of its own.
    exposure = np.cumsum(spacings(y[0]))
    has_trough, has_peak = has_trough_and_peak(exposure / exposure[-1])
    has_its_turn = {"bathtub": has_trough, "hump": has_peak, "waves": has_trough or has_peak}
    candidates = [kind for kind in np.unique(prior.kinds) if has_its_turn.get(kind, True)]
    return str(max(candidates, key=log_support))


class HazardShapeTest(GoFTest):
    """The test to use when in doubt: a likelihood ratio, averaged over shapes of the hazard.

    Under the null, the normalised spacings D_i = (n - i + 1)(x_i - x_{i-1}) are independent
    exponentials. A *shape* g, with Σ g_i = 0, multiplies the hazard before the i-th failure by
    exp(g_i). The statistic is the logarithm of the weighted mean of the shapes' scale-invariant
    likelihood ratios,

        log Σ_g w_g (Σ_i exp(g_i) D_i / Σ_i D_i)^(-n).

    Large values reject. No scale-invariant test has more power, on average, against those shapes.
    They are fixed, in ``_statistics/averaged_likelihood.py``. ``result_.driver`` is the kind that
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
        shape = np.where(y[:, 0] > 0, _log_ratio_of_shapes(y), np.nan)
        if self.rate is None:
            return shape
        rate = _log_ratio_of_rates(y)
        # The shape may be wrong, or the rate, or both.
        return np.asarray(special.logsumexp([shape, rate, shape + rate], axis=0) - math.log(3))

    def _details(self, prepared: Prepared) -> dict[str, Any]:
        y = np.asarray(prepared)
        if self.rate is not None and _log_ratio_of_rates(y)[0] > _log_ratio_of_shapes(y)[0]:
            return {"driver": "rate"}
        return {"shape": partial(_favoured_kind, y)}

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
