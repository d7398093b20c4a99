"""The limit distribution of a test on a model's residuals, at a cost that is bounded in n.

On the scale of total exposure, the failures of a true model are a Poisson process. Fitting takes
from that process its projection on the model's scores (Durbin, 1973). So exponential spacings are
summed in bands of exposure, and the sums are shrunk to the covariance that the fit leaves.
A failure that is known only to an interval counts in each band by the share of it that lies there.
"""

import numpy as np

from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._data.total_time import rebuild
from exptests._fitting.expected_failures import ExpectedFailures
from exptests._numerics.products import matrix_power, product, whitener
from exptests._numerics.rows import denser_at_ends, sums_by_key
from exptests._recording.grouped_batch import information
from exptests._types import Array

_N_BANDS = 96


def _left_by_fit(expected: ExpectedFailures, edges: Array) -> Array:
    """Return the covariance of the bands' standardised counts.

    ``edges`` are shares of the exposure.
    """
    n, n_bands, scores = expected.residuals.size, edges.size - 1, expected.scores
    band = np.empty(n, np.intp)
    band[np.argsort(expected.residuals, kind="stable")] = (
        np.searchsorted(edges, (np.arange(n) + 0.5) / n) - 1
    )
    counts = np.bincount(band, minlength=n_bands).astype(np.float64)
    own = np.diag(counts)
    if expected.free_baseline:
        first, second = band[::2], band[1::2]
        pairs = np.bincount(first * n_bands + second, minlength=n_bands**2).reshape(own.shape)
        own -= pairs + pairs.T
        scores = scores - scores.reshape(n // 2, 2, -1)[:, ::-1].reshape(n, -1)
    if expected.intervals is None:
        cross = sums_by_key(np.broadcast_to(band, scores.T.shape), scores.T, n_bands)
    else:
        lower, upper = expected.intervals
        ages = np.r_[0, np.quantile(expected.residuals, edges[1:-1]), np.inf][:, None]
        kept = np.sqrt(information(upper - lower))
        shares = np.diff(ages.clip(lower, upper), axis=0) * (kept / (upper - lower))
        scores = scores * kept[:, None]
        own, cross = product(shares, shares.T), product(shares, scores).T
    variance = product(scores.T, scores) / (1 + expected.free_baseline)
    overlap = product(whitener(variance, np.diag(variance)), cross)
    return np.asarray((own - product(overlap.T, overlap)) / np.sqrt(np.outer(counts, counts)))


class FittedLimit(Source):
    """A source of ``width`` values with the empirical process of a large sample's residuals."""

    def __init__(self, expected: ExpectedFailures, width: int) -> None:
        self.width, self.description = width, "resamples"
        edges = denser_at_ends(width + 1, _N_BANDS + 1)
        self._starts, self._sizes = edges[:-1], np.diff(edges)
        root = matrix_power(_left_by_fit(expected, edges / width), 0.5)
        self._own = np.diag(root)
        self._others = (root - np.diag(self._own)) * np.sqrt(self._sizes[:, None] / self._sizes)
        self._centring = -np.sum(self._others**2 / self._sizes[:, None], axis=0) / 2
        # A first failure that is spread inside its interval comes half a spacing early.
        self._centring[0] += np.log((1 + self._own[0]) / 2)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        spacings = rng.standard_exponential((size, self.width))
        means = np.add.reduceat(spacings, self._starts, axis=1) / self._sizes
        # The other bands act as a factor, which keeps every spacing positive. They do so through
        # their cube roots, which are nearly normal, or one long spacing would blow the factor up.
        deviations = 3 * (np.cbrt(means) - 1) + 1 / (3 * self._sizes)
        factors = np.exp(product(deviations, self._others) + self._centring)
        shrunk = (1 + self._own * (means - 1)) * factors
        spacings *= np.repeat(shrunk / means, self._sizes, axis=1)
        return Sample(rebuild(spacings))
