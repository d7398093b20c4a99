"""The one score test: does a term f(x) g(t) belong in the log hazard?

Its score is U = Σ f(x_i) ∫ g dM_i, with M the martingale residual. Its variance is the model's
information, less the part that the fitted parameters explain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._numerics.products import product, whitener
from exptests._numerics.rows import as_slice, dot
from exptests._scores.information import InformationTerms, pair_index, weighted_sums
from exptests._types import Array

# The variance takes this share from the failures that were seen, and the rest from those expected.
# A score's chi-square then matches the likelihood ratio's to the next order, which keeps a few
# extreme units from stretching its tail.
OBSERVED_SHARE = 1 / 3
# The first functions of every time basis: that of the model's own coefficients, and then those
# that let an effect change with time, the simplest first.
LEVEL, TRENDS = 0, [1, 2, 3]
# From f and some basis functions to the parts of their scores, shape (n_parts, n_basis, n_columns).
Parts = Callable[[Array, list[int]], Array]


class Failures(NamedTuple):
    """One sample's failures.

    Each one's part in a score is its f times its time basis, ``counts`` times.
    """

    f: Array
    time_basis: Array
    counts: Array


class Martingales(ABC):
    """A batch of fits, as the scores need it.

    The time basis is a set of functions g of time. It starts with `LEVEL` and the `TRENDS`, and
    any further ones are there to be nuisance scores.
    """

    # The rows of the design that the batch has, and their standardised covariates.
    rows: Array | slice
    x: Array
    # x·coef, shape (n_samples, n_rows); and ∫ g dM, shape (n_samples, n_basis, n_rows).
    predictor: Array
    integrals: Array
    # The information is the sum over these. The first has the rows of the design.
    parts: list[InformationTerms]
    # Whether the baseline hazard is free, so that a function of time alone has no score.
    free_baseline = False

    @property
    def row_information(self) -> Array:
        """What each row tells of its own log hazard, shape (n_samples, n_rows)."""
        return self.parts[0].weights[:, 0]

    @property
    def n_baseline(self) -> int:
        """The number of basis functions that have a score of their own."""
        return 0 if self.free_baseline else int(self.integrals.shape[1])

    @abstractmethod
    def residuals(self) -> Array:
        """Return the observed less the expected failures, shape (n_samples, n_rows)."""

    @abstractmethod
    def effective_events(self) -> float:
        """Return the number of exact failures that would tell as much as one sample's own do."""

    @abstractmethod
    def process(self, f: Array) -> Array:
        """Return the score of each column of f up to each of the `time_points`.

        The shape is (n_samples, n_times, n_columns).
        """

    @abstractmethod
    def time_points(self) -> tuple[Array, Array, Array]:
        """Return one sample's times, its share of failures by each, and the time basis there."""

    @abstractmethod
    def failures(self, f: Array) -> Failures: ...

    @abstractmethod
    def row_scores(self, f: Array, g: int) -> Array:
        """Return each row's part in one sample's score of f, shape (n_rows, n_columns)."""


class _Moments(NamedTuple):
    score: Array
    own: Array
    cross: Array
    # The variances before any is explained, against which one counts as nothing.
    scale: Array


def _moments(fits: Martingales, f: Array, time_basis: list[int]) -> _Moments:
    pairs, (n_checks, width) = pair_index(fits.integrals.shape[1]), f.shape[-2:]
    values = f.reshape(*f.shape[:-2], -1)
    score = weighted_sums(fits.integrals[:, as_slice(time_basis)], values)
    score = score.reshape(len(score), -1, n_checks, width).swapaxes(1, 2)
    # The parts have the covariates' own values at hand.
    added = None if width == 1 and np.array_equal(values, fits.x) else f
    found = (part.information(added, time_basis, pairs, fits.n_baseline) for part in fits.parts)
    own, cross = zip(*found, strict=True)
    scale = np.diagonal(own[0], axis1=-2, axis2=-1)
    return _Moments(score.reshape(scale.shape), np.sum(own, axis=0), np.sum(cross, axis=0), scale)


def _applied(matrices: Array, vectors: Array) -> Array:
    return dot(matrices, vectors[..., None, :])


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of a block of checks, shape (n_samples, n_checks, n_directions).

    Directions run by basis function, and then by column of f. ``components`` are uncorrelated, with
    variance 1; one collinear with earlier ones is 0.
    """

    components: Array
    whitener: Array
    # Each direction's covariance with the model's whitened scores.
    overlap: Array

    @property
    def kept(self) -> Array:
        return np.asarray(np.diagonal(self.whitener, axis1=-2, axis2=-1) > 0)


# From a block's f, time basis and scores to its parts, shape (n_checks, n_parts, n_directions).
Split = Callable[[Array, list[int], Scores], Array]


class Scorer:
    """Score tests of added terms, each adjusted for the nuisance scores.

    Those are the scores of the fitted covariates, and of the ``nuisance`` functions of the time
    basis. There may be any number of either, or none. By default the whole basis is a nuisance,
    which keeps a wrong baseline from showing as a fault of the covariates.
    """

    def __init__(self, fits: Martingales, nuisance: Sequence[int] | None = None) -> None:
        self.fits, self._n_basis = fits, fits.n_baseline
        ones, baseline = np.ones((len(fits.x), 1, 1)), list(range(self._n_basis))
        parts = [_moments(fits, ones, baseline)] if baseline else []
        parts += [_moments(fits, fits.x[..., None], [LEVEL])] if fits.x.size else []
        size = len(fits.integrals)
        score, scale = (
            np.hstack([values.reshape(size, -1) for values in both])
            for both in zip(*((part.score, part.scale) for part in parts), strict=True)
        )
        cross = [part.cross.swapaxes(1, 2).reshape(size, score.shape[1], -1) for part in parts]
        if nuisance is not None:
            scale[:, np.delete(np.arange(self._n_basis), list(nuisance))] = np.inf
        self._whitener = whitener(np.concatenate(cross, axis=2), scale)
        self._components = _applied(self._whitener, score)

    def scores(self, f: Array, time_basis: list[int]) -> Scores:
        """Score the terms f(x) g(t), for these functions g of the time basis.

        ``f`` has the shape (n_rows, n_checks, n_columns), or has such an array for each sample.
        """
        score, own, cross, scale = _moments(self.fits, f, time_basis)
        overlap = product(self._whitener[:, None], cross).swapaxes(-1, -2)
        own = whitener(own - product(overlap, overlap.swapaxes(-1, -2)), scale)
        efficient = score - _applied(overlap, self._components[:, None])
        return Scores(_applied(own, efficient), own, overlap)

    def step(self, scores: Scores, used: Array | bool = True) -> tuple[Array, Array]:
        """Take a Newton step: return the new terms' coefficients, and the change in the others."""
        added = _applied(scores.whitener.swapaxes(-1, -2), scores.components * used)
        rest = self._components[:, None] - _applied(scores.overlap.swapaxes(-1, -2), added)
        return added, _applied(self._whitener.swapaxes(-1, -2)[:, None], rest)[..., self._n_basis :]

    def weight_of(self, g: int, scores: Scores) -> Array:
        """Return how much of one nuisance score is taken out of each component."""
        overlap = product(scores.whitener, scores.overlap)
        return _applied(overlap, self._whitener[:, None, :, g])

    def _model_parts(self, parts: Parts) -> Array:
        ones, x = np.ones((len(self.fits.x), 1)), self.fits.x
        columns = [parts(ones, [g]) for g in range(self._n_basis)]
        columns += [parts(x, [LEVEL])] if x.size else []
        return product(np.hstack([column[:, 0] for column in columns]), self._whitener[0].T)

    def influences(self) -> Array:
        """Return how far each row moves the estimates, shape (n_rows, n_basis + n_covariates)."""
        parts = self._model_parts(
            lambda f, time_basis: self.fits.row_scores(f, time_basis[0])[:, None]
        )
        return product(parts, self._whitener[0])

    def split(self, parts: Parts) -> Split:
        """Return a function that shares one sample's components among its failures, or its rows."""
        model = self._model_parts(parts)

        def of_checks(f: Array, time_basis: list[int], scores: Scores) -> Array:
            f = f.reshape(len(self.fits.x), *f.shape[-2:])
            found = np.empty((f.shape[1], len(model), scores.components.shape[-1]))
            for i, (overlap, root) in enumerate(
                zip(scores.overlap[0], scores.whitener[0], strict=True)
            ):
                own = parts(np.ascontiguousarray(f[:, i]), time_basis).reshape(len(model), -1)
                found[i] = product(own - product(model, overlap.T), root.T)
            return found

        return of_checks


def best_order(components: Array, kept: Array, step: int) -> tuple[Array, Array]:
    """Return the largest chi-square over nested orders of ``step`` directions, and its order.

    Each order after the first costs its mean and √2 standard deviations: 3 for one direction.
    """
    gains, df = (v.reshape(*v.shape[:-1], -1, step).sum(axis=-1) for v in (components**2, kept))
    totals = np.cumsum(gains - _order_costs(df), axis=-1)
    return totals.max(axis=-1), totals.argmax(axis=-1)


def _order_costs(df: Array) -> Array:
    return np.asarray((df + 2 * np.sqrt(df)) * (np.cumsum(df, axis=-1) > df))


def best_order_survival(kept: Array, step: int, covariance: Array, values: Array) -> Array:
    """Return about the chance that one check's `best_order` exceeds each value.

    Its components are normal with this ``covariance``, so each order's sum of squares is near a
    scaled chi-square (Satterthwaite, 1946). The orders mostly exceed a value together, so the k-th
    likeliest counts by 1 / k, as in Spitzer's (1956) mean of a random walk's maximum.
    """
    df, covariance = kept.reshape(-1, step).sum(axis=1), covariance * np.outer(kept, kept)
    costs, chances = np.cumsum(_order_costs(df)), np.zeros((df.size, values.size))
    for order in np.flatnonzero(df):
        own = covariance[: (order + 1) * step, : (order + 1) * step]
        if (mean := np.trace(own)) > 0:
            scale = np.sum(own**2) / mean
            chances[order] = special.chdtrc(mean / scale, (values + costs[order]) / scale)
    return np.asarray(1 / np.arange(df.size, 0, -1) @ np.sort(chances, axis=0))


class Scorers:
    """The scorers of one batch of fits, by whether their time is rescaled, each made once."""

    def __init__(self, martingales: Callable[[bool], Martingales]) -> None:
        self._martingales = martingales
        self._made: dict[bool, Scorer] = {}

    def __getitem__(self, rescaled: bool) -> Scorer:
        if rescaled not in self._made:
            self._made[rescaled] = Scorer(self._martingales(rescaled))
        return self._made[rescaled]
