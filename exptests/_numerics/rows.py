"""Operations on each row of a batch that NumPy lacks."""

import itertools
import math
from typing import Literal

import numpy as np
from scipy import sparse

from exptests._types import Array

_BLOCK = 2**15
_LONG_ROW, _VERY_LONG_ROW = 16, 400


def cache_blocks(length: int) -> list[slice]:
    """Return runs of values so short that many passes over one stay in the processor's cache."""
    return [slice(start, min(start + _BLOCK, length)) for start in range(0, length, _BLOCK)]


def as_slice(index: Array | list[int]) -> Array | list[int] | slice:
    """Return consecutive positions as a slice, which selects them without a copy."""
    first, size = index[0] if len(index) else 0, len(index)
    return slice(first, first + size) if list(index) == [*range(first, first + size)] else index


def gaps(values: Array) -> Array:
    """Return differences along the last axis, the first one from 0."""
    differences = np.empty_like(values)
    differences[..., :1] = values[..., :1]
    np.subtract(values[..., 1:], values[..., :-1], out=differences[..., 1:])
    return differences


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows.

    BLAS would make its last digits depend on the thread count.
    """
    return np.asarray(np.einsum("...j,...j->...", left, right))


def sum_after(values: Array) -> Array:
    """Return, for each position, the sum of the later values in its row."""
    sums = np.zeros_like(values)
    np.cumsum(values[..., :0:-1], axis=-1, out=sums[..., :-1][..., ::-1])
    return sums


def accumulate(values: Array) -> Array:
    """Take ``cumsum`` down the columns of a matrix, in place.

    NumPy's takes one column at a time. For long rows, adding √n of them at once is much quicker,
    and for very long ones, a single pass.
    """
    if values.shape[1] < _LONG_ROW:
        for rows in cache_blocks(len(values)):
            part = values[max(rows.start - 1, 0) : rows.stop]
            np.cumsum(part, axis=0, out=part)
        return values
    if values.shape[1] >= _VERY_LONG_ROW:
        for earlier, row in itertools.pairwise(values):
            row += earlier
        return values
    step = max(math.isqrt(len(values)), 1)
    for i in range(1, step):
        later = values[i::step]
        later += values[i - 1 :: step][: len(later)]
    for start in range(step, len(values), step):
        values[start : start + step] += values[start - 1]
    return values


def sums_by_key(keys: Array, values: Array, n_keys: int) -> Array:
    """Take the ``bincount`` of each row, shape (n_rows, n_keys)."""
    size = len(keys)
    keys = keys + n_keys * np.arange(size)[:, None]
    values = np.broadcast_to(values, keys.shape)
    return np.bincount(keys.ravel(), values.ravel(), size * n_keys).reshape(size, n_keys)


def count_below(rows: Array, queries: Array, side: Literal["left", "right"]) -> Array:
    """Take ``searchsorted`` of each row of queries in its own sorted row."""
    counts = np.empty(queries.shape, np.intp)
    for row, wanted, out in zip(rows, queries, counts, strict=True):
        out[:] = row.searchsorted(wanted, side)
    return counts


def denser_at_ends(length: int, most: int) -> Array:
    """Return at most ``most`` distinct positions in a row, closer together at both ends."""
    spread = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    return np.unique(np.rint(spread * (length - 1)).astype(np.intp))


def by_cluster(clusters: Array, values: Array) -> Array:
    """Sum the rows of each cluster, shape (n_clusters, ...). Clusters are numbered from 0."""
    adder = sparse.csc_array((np.ones(clusters.size), clusters, np.arange(clusters.size + 1)))
    return np.asarray(adder @ values)
