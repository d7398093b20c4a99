"""The score test of a term that is added to a fitted model's log hazard.

Let unit i have the counting process N_i, the fitted cumulative hazard Λ_i while it is at risk, and
the martingale residual M_i = N_i - Λ_i. Every check adds a term γ'z_i(t) to the log hazard, where
z_i(t) = f(x_i) g(t) is a function of the covariates times a function of time, and tests γ = 0.
The score and the information are

    U = Σ_i ∫ z_i dM_i        I = Σ_i ∫ z_i z_i' {(1 - s) dΛ_i + s dN_i}

With s = 0 this is the usual information; the checks take s = `OBSERVED_SHARE`. In a Cox model, z
is measured from its mean over the risk set. The fitted parameters θ have scores of the same form,
and allowing for their estimation gives the efficient score, its variance and the test:

    U* = U_γ - I_γθ I_θθ⁻¹ U_θ        I* = I_γγ - I_γθ I_θθ⁻¹ I_θγ        χ² = U*' I*⁻¹ U*

No matrix is inverted as such. The *whitener* of I is the lower triangular W with W I W' equal to
the identity, so that I⁻¹ = W'W. The *components* W U* are uncorrelated, with variance 1, and their
squares add up to χ².

A model supplies the integrals as `Martingales` (in `cox/martingales.py` and
`parametric/martingales.py`), and a `Scorer` turns them into `Scores`. From those, `best_order`
gives a check's statistic, and `departures` the size of the fault. The sums that make up I are at
the end, in `InformationTerms`. Everything works on a batch of samples at once, and on a block of
checks that share their functions of time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from exptests._numerics.batches import as_slice, cache_blocks, dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array
from exptests._work.host import cached_property

# The share s of the information that comes from the observed failures; the rest is from the
# expected ones. At 1/3 a score's chi-square matches the likelihood ratio's to the next order, which
# keeps a few extreme units from stretching its tail.
OBSERVED_SHARE = 1 / 3
# Positions in every time basis: of the function that goes with the model's own coefficients, and of
# those that let an effect change with time, the simplest first.
LEVEL, TRENDS = 0, [1, 2, 3]


class Failures(NamedTuple):
    """The failures of one sample, each of which adds f × g to a score, ``counts`` times over.

    ``f`` has the shape (n_failures, n_columns), and ``time_basis`` (n_failures, n_basis).
    """

    f: Array
    time_basis: Array
    counts: Array


class Martingales(ABC):
    """The martingale residuals of a batch of fits, integrated against a basis of functions of time.

    The time basis starts with `LEVEL` and the `TRENDS`. Any further functions serve only
    for nuisance scores.

    Attributes
    ----------
    rows : the rows of the design that the batch has.
    x : their standardised covariates, shape (n_rows, n_covariates).
    ancillary_columns : the columns of x whose scores go with another function of the basis than
        `LEVEL`, by that function's position.
    predictor : x·coef, shape (n_samples, n_rows).
    integrals : ∫ g dM_i for each function g of the basis, shape (n_samples, n_basis, n_rows).
    information_terms : the sets of terms that add up to the information. The first has a term for
        each row.
    free_baseline : whether the baseline hazard is free, so that a function of time has no score.
    """

    rows: Array | slice
    x: Array
    ancillary_columns: Mapping[int, Array] = {}
    predictor: Array
    integrals: Array
    information_terms: list["InformationTerms"]
    free_baseline = False

    @property
    def row_information(self) -> Array:
        """Each row's information about its own log hazard, shape (n_samples, n_rows)."""
        return self.information_terms[0].weights[:, 0]

    @property
    def n_baseline(self) -> int:
        """The number of basis functions that have a score without a covariate."""
        return 0 if self.free_baseline else int(self.integrals.shape[1])

    @abstractmethod
    def residuals(self) -> Array:
        """Return the observed less the expected failures, shape (n_samples, n_rows)."""

    @abstractmethod
    def effective_events(self) -> float:
        """Return the number of exact failures that has the information of a batch of one."""

    @abstractmethod
    def process(self, f: Array) -> Array:
        """Return the score of each column of f up to each of the `time_points`.

        The shape is (n_samples, n_times, n_columns).
        """

    @abstractmethod
    def time_points(self) -> tuple[Array, Array, Array]:
        """Return one sample's times, its share of failures by each, and the time basis there."""

    @abstractmethod
    def failures(self, f: Array) -> Failures:
        """Return the values of f and of the time basis at one sample's failures."""

    @abstractmethod
    def row_scores(self, f: Array, g: int) -> Array:
        """Return each row's contribution to one sample's score, shape (n_rows, n_columns).

        The term is f times the function at position ``g`` of the time basis.
        """


@dataclass(frozen=True, eq=False)
class Scores:
    """The efficient scores of a block of checks.

    A *direction* is one element of z. They are ordered by basis function, and then by column of f.

    Attributes
    ----------
    components : W U*, shape (n_samples, n_checks, n_directions). A direction that is collinear with
        earlier ones has the component 0.
    whitener : the whitener W of I*, shape (n_samples, n_checks, n_directions, n_directions).
    nuisance_covariance : I_γθ W_θ', the covariance of U_γ with the components of the nuisance
        scores, shape (n_samples, n_checks, n_directions, n_nuisance).
    """

    components: Array
    whitener: Array
    nuisance_covariance: Array

    @property
    def kept(self) -> Array:
        """Marks the directions that are not collinear with earlier ones."""
        return np.asarray(np.diagonal(self.whitener, axis1=-2, axis2=-1) > 0)


# Given f and positions in the time basis, returns what each failure, or each row, contributes to U.
# The shape is (n_contributions, n_basis, n_columns).
_Contributions = Callable[[Array, list[int]], Array]
# Given a block's f, time basis and scores, returns the contributions to its components.
# The shape is (n_checks, n_contributions, n_directions).
Split = Callable[[Array, list[int], Scores], Array]


class Scorer:
    """Score tests of added terms, each adjusted for the nuisance parameters θ.

    θ has a coefficient for each function of the time basis whose position is in ``nuisance``, and
    then one for each fitted covariate. There may be any number of either, or none. By default the
    whole basis is a nuisance, which keeps a wrong baseline from showing as a covariate's fault.
    """

    def __init__(self, fits: Martingales, nuisance: Sequence[int] | None = None) -> None:
        self.fits, self._n_baseline = fits, fits.n_baseline
        U_nuisance, I_nuisance, scale = _nuisance_moments(fits)
        if nuisance is not None:
            # Beside an infinite scale any variance is negligible, so the whitener drops these.
            scale[:, np.delete(np.arange(self._n_baseline), list(nuisance))] = np.inf
        self._nuisance_whitener = whitener(I_nuisance, scale)
        self._nuisance_components = _times_vector(self._nuisance_whitener, U_nuisance)

    def scores(self, f: Array, time_basis: list[int]) -> Scores:
        """Return the efficient scores of f(x) g(t), for the g at these positions of the time basis.

        ``f`` has the shape (n_rows, n_checks, n_columns), or has such an array for each sample.
        """
        U, I_added, I_cross, scale = _moments(self.fits, f, time_basis)
        # I_γθ W_θ', the covariance of U_γ with the nuisance components W_θ U_θ.
        covariance = _transposed(self._nuisance_whitener[:, None] @ I_cross)
        U_efficient = U - _times_vector(covariance, self._nuisance_components[:, None])
        I_efficient = I_added - covariance @ _transposed(covariance)
        W = whitener(I_efficient, scale)
        return Scores(_times_vector(W, U_efficient), W, covariance)

    def one_step_estimate(self, scores: Scores, used: Array | bool = True) -> tuple[Array, Array]:
        """Return the one-step estimate of γ, and the change in the covariates' coefficients.

        These are γ = I*⁻¹ U* and I_θθ⁻¹ (U_θ - I_θγ γ), from the components that are ``used``.
        """
        gamma = _times_vector(_transposed(scores.whitener), scores.components * used)
        explained = _times_vector(_transposed(scores.nuisance_covariance), gamma)
        remaining = self._nuisance_components[:, None] - explained
        change = _times_vector(_transposed(self._nuisance_whitener)[:, None], remaining)
        return gamma, change[..., self._n_baseline :]

    def nuisance_weight(self, g: int, scores: Scores) -> Array:
        """Return the multiple of nuisance score ``g`` that is subtracted from each component."""
        correlation = scores.whitener @ scores.nuisance_covariance
        return _times_vector(correlation, self._nuisance_whitener[:, None, :, g])

    def influences(self) -> Array:
        """Return each row's influence I_θθ⁻¹ U_θi on the estimate, shape (n_rows, n_nuisance)."""

        def by_row(f: Array, time_basis: list[int]) -> Array:
            return self.fits.row_scores(f, time_basis[0])[:, None]

        return np.asarray(self._nuisance_contributions(by_row) @ self._nuisance_whitener[0])

    def split(self, contributions: _Contributions) -> Split:
        """Return a function that splits one sample's components among its failures, or its rows.

        It applies the formula of the components to each one's contribution to U.
        """
        to_nuisance = self._nuisance_contributions(contributions)
        n_contributions = len(to_nuisance)

        def split_block(f: Array, time_basis: list[int], scores: Scores) -> Array:
            f = f.reshape(len(self.fits.x), *f.shape[-2:])
            n_checks, n_directions = f.shape[1], scores.components.shape[-1]
            result = np.empty((n_checks, n_contributions, n_directions))
            for check in range(n_checks):
                U = contributions(np.ascontiguousarray(f[:, check]), time_basis)
                U = U.reshape(n_contributions, -1)
                U_efficient = U - to_nuisance @ scores.nuisance_covariance[0, check].T
                result[check] = U_efficient @ scores.whitener[0, check].T
            return result

        return split_block

    def _nuisance_contributions(self, contributions: _Contributions) -> Array:
        """Return the contributions to W_θ U_θ, shape (n_contributions, n_nuisance)."""
        x = self.fits.x
        ones = np.ones((len(x), 1))
        columns = [contributions(ones, [g])[:, 0] for g in range(self._n_baseline)]
        if x.size:
            of_covariates = _with_own_basis(
                lambda g: contributions(x, [g])[:, 0], self.fits.ancillary_columns
            )
            columns.append(of_covariates)
        return np.asarray(np.hstack(columns) @ self._nuisance_whitener[0].T)


class Scorers:
    """A batch's scorers on age, and on age rescaled by the covariates, each made when needed."""

    def __init__(self, martingales: Callable[[bool], Martingales]) -> None:
        self._martingales = martingales
        self._cache: dict[bool, Scorer] = {}

    def __getitem__(self, rescaled: bool) -> Scorer:
        if rescaled not in self._cache:
            self._cache[rescaled] = Scorer(self._martingales(rescaled))
        return self._cache[rescaled]


class _Moments(NamedTuple):
    """The score and the information of a block of checks, before any adjustment for θ.

    Attributes
    ----------
    U : U_γ, shape (n_samples, n_checks, n_directions).
    I_added : I_γγ, shape (n_samples, n_checks, n_directions, n_directions).
    I_cross : I_θγ, shape (n_samples, n_checks, n_nuisance, n_directions).
    scale : each direction's variance before any of it is explained. What is left of a variance is
        judged to be negligible against this.
    """

    U: Array
    I_added: Array
    I_cross: Array
    scale: Array


def _moments(fits: Martingales, f: Array, time_basis: list[int]) -> _Moments:
    n_samples, n_basis, _ = fits.integrals.shape
    n_checks, n_columns = f.shape[-2:]
    columns = f.reshape(*f.shape[:-2], -1)
    U = _weighted_sums(fits.integrals[:, as_slice(time_basis)], columns)
    U = U.reshape(n_samples, -1, n_checks, n_columns).swapaxes(1, 2)

    # The terms already hold the values of the model's own covariates.
    is_own_covariates = n_columns == 1 and np.array_equal(columns, fits.x)
    added, pairs = None if is_own_covariates else f, pair_index(n_basis)
    by_part = [
        terms.information(added, time_basis, pairs, fits.n_baseline)
        for terms in fits.information_terms
    ]
    I_added, I_cross = zip(*by_part, strict=True)
    scale = np.diagonal(I_added[0], axis1=-2, axis2=-1).copy()
    return _Moments(U.reshape(scale.shape), np.sum(I_added, axis=0), np.sum(I_cross, axis=0), scale)


def _nuisance_moments(fits: Martingales) -> tuple[Array, Array, Array]:
    """Return U_θ, I_θθ and the scale of each variance, for the whole time basis and covariates."""
    n_samples, blocks = len(fits.integrals), []
    if fits.n_baseline:
        blocks.append(_moments(fits, np.ones((len(fits.x), 1, 1)), list(range(fits.n_baseline))))
    if fits.x.size:
        of_covariates = _moments(fits, fits.x[..., None], [LEVEL])
        for g, chosen in fits.ancillary_columns.items():
            own = _moments(fits, fits.x[:, chosen, None], [g])
            for whole, part in zip(of_covariates, own, strict=True):
                whole[:, chosen] = part
        blocks.append(of_covariates)
    U = np.hstack([block.U.reshape(n_samples, -1) for block in blocks])
    scale = np.hstack([block.scale.reshape(n_samples, -1) for block in blocks])
    columns = [block.I_cross.swapaxes(1, 2).reshape(*U.shape, -1) for block in blocks]
    return U, np.concatenate(columns, axis=2), scale


def _with_own_basis(
    compute: Callable[[int], Array], ancillary_columns: Mapping[int, Array]
) -> Array:
    """Compute an array whose axis 1 is the covariates, each with its own function of the basis."""
    result = compute(LEVEL)
    for g, columns in ancillary_columns.items():
        result[:, columns] = compute(g)[:, columns]
    return result


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _times_vector(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix of a stack by its own vector."""
    return dot(matrices, vectors[..., None, :])


# A check's statistic, and the size of its fault.


def penalised_chi_squares(components: Array, kept: Array, step: int) -> Array:
    """Return the chi-square of each nested order, less its penalty, along the last axis.

    Each order adds ``step`` directions to the one before.
    """
    n_directions = components.shape[-1]
    in_order = np.arange(n_directions)[:, None] // step <= np.arange(n_directions // step)
    chi_squares = (components**2).reshape(-1, n_directions) @ in_order.astype(float)
    df = kept.reshape(*kept.shape[:-1], -1, step).sum(axis=-1)
    penalties = np.cumsum(_order_penalties(df), axis=-1)
    return np.asarray(chi_squares.reshape(*components.shape[:-1], -1) - penalties)


def best_order(components: Array, kept: Array, step: int) -> Array:
    """Return a check's statistic, which is the largest of its `penalised_chi_squares`."""
    by_order = np.moveaxis(penalised_chi_squares(components, kept, step), -1, 0)
    # NumPy's own maximum along so short an axis is many times slower.
    return np.asarray(reduce(np.maximum, by_order))


def _order_penalties(df: Array) -> Array:
    """Return the penalty of each order, from the degrees of freedom that it adds.

    The first is free. A later one costs its null mean and √2 standard deviations: 3 for one degree.
    """
    is_later = np.cumsum(df, axis=-1) > df
    return np.asarray((df + 2 * np.sqrt(df)) * is_later)


def best_order_survival(kept: Array, step: int, covariance: Array, values: Array) -> Array:
    """Return the approximate probability that one check's `best_order` exceeds each value.

    Its components are normal with this ``covariance``, so each order's sum of squares is near a
    scaled chi-square (Satterthwaite, 1946). The orders mostly exceed a value together, so the k-th
    likeliest counts by 1 / k, as in Spitzer's (1956) mean of a random walk's maximum.
    """
    df, covariance = kept.reshape(-1, step).sum(axis=1), covariance * np.outer(kept, kept)
    penalties, tails = np.cumsum(_order_penalties(df)), np.zeros((df.size, values.size))
    for order in np.flatnonzero(df):
        n_directions = (order + 1) * step
        leading = covariance[:n_directions, :n_directions]
        if (mean := np.trace(leading)) > 0:
            scale = np.sum(leading**2) / mean
            tails[order] = special.chdtrc(mean / scale, (values + penalties[order]) / scale)
    return np.asarray(1 / np.arange(df.size, 0, -1) @ np.sort(tails, axis=0))


def in_percent(size: float) -> str:
    """Format a share as a percentage, with one decimal if it is under 10%."""
    decimals = 1 if 0 < size < 0.0995 else 0
    return f"{100 * size:.{decimals}f}%"


class Departure(NamedTuple):
    """The root mean square error of the log hazard along one check.

    ``size`` is its estimate, and ``upper`` a confidence bound of about 97.5%.
    """

    size: float
    upper: float

    def in_words(self) -> str:
        """Return a sentence to append to a finding, or nothing if no departure is seen."""
        if not self.size > 0:
            return ""
        return f" The model's hazard is typically off by about {in_percent(self.size)}."


def departures(scores: Scores, fits: Martingales, parts: Array | None = None) -> list[Departure]:
    """Return √((χ² - its null mean) / failures), for each check of a block.

    The null mean is the degrees of freedom. With clusters it is the sum of the squares of
    ``parts``, their contributions to the components, shape (n_checks, n_clusters, n_directions).
    """
    chi_square, df = np.sum(scores.components[0] ** 2, axis=-1), scores.kept[0].sum(axis=-1)
    null_mean = df if parts is None else np.sum(parts**2, axis=(1, 2))
    noncentrality, n_events = (chi_square - null_mean).clip(0), fits.effective_events()
    sizes = np.sqrt(noncentrality / n_events)
    uppers = (np.sqrt(noncentrality) + 2 * np.sqrt(null_mean / df.clip(1))) / np.sqrt(n_events)
    return [Departure(float(size), float(upper)) for size, upper in zip(sizes, uppers, strict=True)]


# The sums that make up the information.


def pair_products(time_basis: Array) -> Array:
    """Return the products g_j g_k with j <= k, of the functions along the last axis."""
    first, second = np.triu_indices(time_basis.shape[-1])
    return np.asarray(time_basis[..., first] * time_basis[..., second])


@cache
def pair_index(n_basis: int) -> Array:
    """Return the position of g_j g_k among the `pair_products`, shape (n_basis, n_basis)."""
    index = np.zeros((n_basis, n_basis), np.intp)
    first, second = np.triu_indices(n_basis)
    index[first, second] = index[second, first] = np.arange(first.size)
    return index


@cache
def _distinct_pairs(n_basis: int, *time_basis: int) -> tuple[Array, Array]:
    """Return the positions of these functions' products, and which of those each pair has."""
    pairs = pair_index(n_basis)[np.ix_(time_basis, time_basis)]
    return np.unique(pairs.ravel(), return_inverse=True)


def _weighted_sums(weights: Array, values: Array) -> Array:
    """Multiply weights (n_samples, n_sums, n_rows) by values (n_rows, n_columns).

    ``values`` may also have a matrix for each sample.
    """
    if values.ndim == 3:
        return weights @ values
    flat = weights.reshape(-1, len(values)) @ values
    return flat.reshape(*weights.shape[:2], values.shape[1])


@dataclass(eq=False)
class InformationTerms:
    """A sum of terms r in the information between f_a g_j and f_b g_k: Σ_r w_rjk f_a(r) f_b(r).

    In the simplest case the terms are the rows, and w_rjk = ∫ g_j g_k {(1 - s) dΛ_r + s dN_r}.
    A Cox model has further terms, for the means of its risk sets.

    Attributes
    ----------
    weights : w, shape (n_samples, n_pairs, n_terms), with the pairs (j, k) of `pair_products`.
    at_terms : maps the values of f in the rows to its values in the terms.
    x : the model's own covariates in the terms, shape ([n_samples,] n_terms, n_covariates).
    ancillary_columns : as in `Martingales`.
    """

    weights: Array
    at_terms: Callable[[Array], Array]
    x: Array
    ancillary_columns: Mapping[int, Array] = field(default_factory=dict)
    _weighted_x: dict[int, Array] = field(default_factory=dict)

    def information(
        self, f: Array | None, time_basis: list[int], pairs: Array, n_baseline: int
    ) -> tuple[Array, Array]:
        """Return these terms' share of I_γγ and of I_θγ, shaped as in `_Moments`.

        θ is for the first ``n_baseline`` basis functions and the covariates, and ``pairs`` is the
        `pair_index`. If ``f`` is None, each of the model's covariates is a check.
        """
        if f is None:
            values, n_checks = self.x, self.x.shape[-1]
        else:
            values, n_checks = self.at_terms(f.reshape(*f.shape[:-2], -1)), f.shape[-2]
        blocks, I_added, I_cross = cache_blocks(values.shape[-2]), [], []
        for rows in blocks:
            terms, in_block = self if len(blocks) == 1 else self._select(rows), values[..., rows, :]
            I_cross.append(terms.with_nuisance(in_block, n_checks, time_basis, pairs, n_baseline))
            I_added.append(terms.within_checks(in_block, n_checks, time_basis, len(pairs)))
        return reduce(np.add, I_added), reduce(np.add, I_cross)

    def _select(self, rows: slice) -> "InformationTerms":
        return replace(
            self, weights=self.weights[..., rows], x=self.x[..., rows, :], _weighted_x={}
        )

    def within_checks(
        self, values: Array, n_checks: int, time_basis: list[int], n_basis: int
    ) -> Array:
        """Return I_γγ, from f in the terms, shape ([n_samples,] n_terms, n_checks × n_columns)."""
        n_samples, _, n_terms = self.weights.shape
        n_functions, n_columns = len(time_basis), values.shape[-1] // n_checks
        distinct, of_pair = _distinct_pairs(n_basis, *time_basis)
        weights = self.weights[:, as_slice(distinct)]
        # Products are quickest with the terms along the last axis.
        f = np.ascontiguousarray(_transposed(values))
        f = f.reshape(*f.shape[:-2], n_checks, n_columns, n_terms)
        sums = np.empty((n_samples, distinct.size, n_checks, n_columns, n_columns))
        for a in range(n_columns):
            products = (f[..., a, None, :] * f[..., a:, :]).reshape(*f.shape[:-3], -1, n_terms)
            row = _weighted_sums(weights, _transposed(products))
            sums[..., a, a:] = sums[..., a:, a] = row.reshape(*sums.shape[:3], -1)
        # From (sample, j, k, check, a, b) to (sample, check, j and a, k and b).
        sums = sums[:, of_pair].reshape(n_samples, n_functions, n_functions, *sums.shape[2:])
        sums = sums.transpose(0, 3, 1, 4, 2, 5)
        return sums.reshape(n_samples, n_checks, -1, n_functions * n_columns)

    def with_nuisance(
        self, values: Array, n_checks: int, time_basis: list[int], pairs: Array, n_baseline: int
    ) -> Array:
        """Return I_θγ, from the same ``values`` as `within_checks` takes."""
        n_samples, n_functions = len(self.weights), len(time_basis)
        n_columns, by_function = values.shape[-1] // n_checks, []
        for g in time_basis:
            with_baseline = _weighted_sums(self.weights[:, as_slice(pairs[g, :n_baseline])], values)
            with_covariates = _with_own_basis(
                partial(self._with_covariates, values, pairs[g]), self.ancillary_columns
            )
            by_function.append(np.concatenate([with_baseline, with_covariates], axis=1))
        # From (sample, nuisance, g, check, column) to (sample, check, nuisance, g and column).
        sums = np.stack(by_function, 2).reshape(n_samples, -1, n_functions, n_checks, n_columns)
        sums = sums.transpose(0, 3, 1, 2, 4)
        return sums.reshape(n_samples, n_checks, -1, n_functions * n_columns)

    @cached_property
    def _x_by_column(self) -> Array:
        return np.ascontiguousarray(_transposed(self.x))

    def _with_covariates(self, values: Array, pairs: Array, g: int) -> Array:
        """Return Σ weight × x × value, shape (n_samples, n_covariates, n_columns).

        The weights are those at the position ``pairs[g]``.
        """
        pair = int(pairs[g])
        weights, x = self.weights[:, pair], self._x_by_column
        n_samples, n_columns = len(weights), values.shape[-1]
        if values.ndim == x.ndim == 2 and n_samples > n_columns:
            # The products x × value are the same in every sample, and are the smaller table.
            products = (x[:, None] * values.T).reshape(-1, len(values))
            return np.asarray((weights @ products.T).reshape(n_samples, len(x), n_columns))
        if pair not in self._weighted_x:
            self._weighted_x[pair] = weights[:, None] * x
        return _weighted_sums(self._weighted_x[pair], values)
