"""The information of added terms f(x) g(t): weighted sums of the products of their values.

The one score test: does a term f(x) g(t) belong in the log hazard?

Its score is U = Σ f(x_i) ∫ g dM_i, with M the martingale residual. Its variance is the model's
information, less the part that the fitted parameters explain.

The size of a fault: the root mean square error of the log hazard, along one check.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._numerics.batches import as_slice, cache_blocks, dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array


@cache
def pair_index(n_basis: int) -> Array:
    """Return the position of each product of two basis functions, shape (n_basis, n_basis)."""
    index = np.zeros((n_basis, n_basis), np.intp)
    first, second = np.triu_indices(n_basis)
    index[first, second] = index[second, first] = np.arange(first.size)
    return index


@cache
def _distinct_pairs(n_basis: int, *time_basis: int) -> tuple[Array, Array]:
    """Return the positions of these functions' products, and which of those each pair has."""
    pairs = pair_index(n_basis)[np.ix_(time_basis, time_basis)]
    return np.unique(pairs.ravel(), return_inverse=True)


def pair_products(time_basis: Array) -> Array:
    first, second = np.triu_indices(time_basis.shape[-1])
    return np.asarray(time_basis[..., first] * time_basis[..., second])


def weighted_sums(weights: Array, values: Array) -> Array:
    """Multiply weights (n_samples, n_kinds, n_rows) by values (n_rows, n_columns).

    ``values`` may also have a matrix for each sample.
    """
    if values.ndim == 3:
        return weights @ values
    flat = weights.reshape(-1, len(values)) @ values
    return flat.reshape(*weights.shape[:2], values.shape[1])


@dataclass(eq=False)
class InformationTerms:
    """Terms of the information.

    ``weights`` has the shape (n_samples, n_pairs, n_terms), with one entry for each pair of basis
    functions. ``at_terms`` turns a function of the covariates into its value in each term, and
    ``x`` is what it makes of the model's own.
    """

    weights: Array
    at_terms: Callable[[Array], Array]
    x: Array
    _weighted_x: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def _x_by_column(self) -> Array:
        return np.ascontiguousarray(self.x.swapaxes(-1, -2))

    def _with_covariates(self, pair: int, values: Array) -> Array:
        """Return Σ weight × x × value, shape (n_samples, n_covariates, n_columns)."""
        weights, x = self.weights[:, pair], self._x_by_column
        if values.ndim == x.ndim == 2 and len(weights) > values.shape[1]:
            # The samples share these products, and are more in number.
            table = (x[:, None] * values.T).reshape(-1, len(values))
            return np.asarray((weights @ table.T).reshape(len(weights), len(x), values.shape[1]))
        if pair not in self._weighted_x:
            self._weighted_x[pair] = weights[:, None] * x
        return weighted_sums(self._weighted_x[pair], values)

    def _with_model(self, g: int, values: Array, pairs: Array, n_baseline: int) -> Array:
        baseline = weighted_sums(self.weights[:, as_slice(pairs[g, :n_baseline])], values)
        return np.concatenate([baseline, self._with_covariates(pairs[0, g], values)], axis=1)

    def information(
        self, f: Array | None, time_basis: list[int], pairs: Array, n_baseline: int
    ) -> tuple[Array, Array]:
        """Return the information within each check, and between it and the nuisance scores.

        Those are of the first ``n_baseline`` basis functions, and of the covariates. With no ``f``,
        each covariate is a check.
        """
        values = self.x if f is None else self.at_terms(f.reshape(*f.shape[:-2], -1))
        layout = values.shape[-1] if f is None else f.shape[-2], time_basis, pairs, n_baseline
        if len(blocks := cache_blocks(values.shape[-2])) == 1:
            return self.of_values(values, *layout)
        own, cross = zip(
            *(
                InformationTerms(
                    self.weights[..., rows], self.at_terms, self.x[..., rows, :]
                ).of_values(values[..., rows, :], *layout)
                for rows in blocks
            ),
            strict=True,
        )
        return np.sum(own, axis=0), np.sum(cross, axis=0)

    def of_values(
        self, values: Array, n_checks: int, time_basis: list[int], pairs: Array, n_baseline: int
    ) -> tuple[Array, Array]:
        (size, _, n_terms), k = self.weights.shape, len(time_basis)
        width = values.shape[-1] // n_checks
        cross = np.stack([self._with_model(g, values, pairs, n_baseline) for g in time_basis], 2)
        cross = cross.reshape(size, -1, k, n_checks, width).transpose(0, 3, 1, 2, 4)
        used, where = _distinct_pairs(len(pairs), *time_basis)
        weights = self.weights[:, as_slice(used)]
        own = np.empty((size, used.size, n_checks, width, width))
        # Products are quickest with the terms along the last axis.
        f = np.ascontiguousarray(values.swapaxes(-1, -2))
        f = f.reshape(*f.shape[:-2], n_checks, width, n_terms)
        for j in range(width):
            products = (f[..., j, None, :] * f[..., j:, :]).reshape(*f.shape[:-3], -1, n_terms)
            sums = weighted_sums(weights, products.swapaxes(-1, -2))
            own[..., j, j:] = own[..., j:, j] = sums.reshape(size, used.size, n_checks, -1)
        own = own[:, where].reshape(size, k, k, n_checks, width, width).transpose(0, 3, 1, 4, 2, 5)
        shape = size, n_checks, -1, k * width
        return own.reshape(shape), cross.reshape(shape)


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
        overlap = (self._whitener[:, None] @ cross).swapaxes(-1, -2)
        own = whitener(own - overlap @ overlap.swapaxes(-1, -2), scale)
        efficient = score - _applied(overlap, self._components[:, None])
        return Scores(_applied(own, efficient), own, overlap)

    def step(self, scores: Scores, used: Array | bool = True) -> tuple[Array, Array]:
        """Take a Newton step: return the new terms' coefficients, and the change in the others."""
        added = _applied(scores.whitener.swapaxes(-1, -2), scores.components * used)
        rest = self._components[:, None] - _applied(scores.overlap.swapaxes(-1, -2), added)
        return added, _applied(self._whitener.swapaxes(-1, -2)[:, None], rest)[..., self._n_basis :]

    def weight_of(self, g: int, scores: Scores) -> Array:
        """Return how much of one nuisance score is taken out of each component."""
        overlap = scores.whitener @ scores.overlap
        return _applied(overlap, self._whitener[:, None, :, g])

    def _model_parts(self, parts: Parts) -> Array:
        ones, x = np.ones((len(self.fits.x), 1)), self.fits.x
        columns = [parts(ones, [g]) for g in range(self._n_basis)]
        columns += [parts(x, [LEVEL])] if x.size else []
        return np.asarray(np.hstack([column[:, 0] for column in columns]) @ self._whitener[0].T)

    def influences(self) -> Array:
        """Return how far each row moves the estimates, shape (n_rows, n_basis + n_covariates)."""
        parts = self._model_parts(
            lambda f, time_basis: self.fits.row_scores(f, time_basis[0])[:, None]
        )
        return np.asarray(parts @ self._whitener[0])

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
                found[i] = (own - model @ overlap.T) @ root.T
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


def in_percent(size: float) -> str:
    return f"{100 * size:.{1 if 0 < size < 0.0995 else 0}f}%"


class Departure(NamedTuple):
    """The estimate, and an upper bound of about 97.5% for it."""

    size: float
    upper: float

    def in_words(self) -> str:
        if not self.size > 0:
            return ""
        return f" The model's hazard is typically off by about {in_percent(self.size)}."


def departures(scores: Scores, fits: Martingales, parts: Array | None = None) -> list[Departure]:
    """Return √((χ² - its null mean) / failures), for each check of a block.

    The null mean is the degrees of freedom, unless the clusters' ``parts`` in the scores are given.
    """
    chi_square, df = np.sum(scores.components[0] ** 2, axis=-1), scores.kept[0].sum(axis=-1)
    noise = df if parts is None else np.sum(parts**2, axis=(1, 2))
    excess, n_events = (chi_square - noise).clip(0), fits.effective_events()
    bounds = np.sqrt(excess) + 2 * np.sqrt(noise / df.clip(1))
    pairs = zip(np.sqrt(excess / n_events), bounds / np.sqrt(n_events), strict=True)
    return [Departure(float(size), float(upper)) for size, upper in pairs]
