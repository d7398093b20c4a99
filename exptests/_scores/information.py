"""The information of added terms f(x) g(t): weighted sums of the products of their values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from exptests._numerics.products import product
from exptests._numerics.rows import as_slice, cache_blocks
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
        return product(weights, values)
    flat = product(weights.reshape(-1, len(values)), values)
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
            return product(weights, table.T).reshape(len(weights), len(x), values.shape[1])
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
