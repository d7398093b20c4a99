"""Array operations on batches, where NumPy has none or a slow one.

A *batch* is an array with one sample in each row, so that one call serves all the resamples of a
simulation. This module has the sums and searches along such rows, the draw of a batch of sorted
exponential samples, and the systematic sampling by which a large table is thinned.
"""

import itertools
import math
from typing import Literal

import numpy as np
from scipy import sparse

from exptests._types import Array

# The number of values that stay in the processor's cache over many passes.
_CACHE_BLOCK_SIZE = 2**15


def cache_blocks(length: int) -> list[slice]:
    """Cut ``range(length)`` into slices that each fit in the processor's cache."""
    return [
        slice(start, min(start + _CACHE_BLOCK_SIZE, length))
        for start in range(0, length, _CACHE_BLOCK_SIZE)
    ]


def as_slice(index: Array | list[int]) -> Array | list[int] | slice:
    """Return consecutive positions as a slice, which selects without a copy; others as they are."""
    first = index[0] if len(index) else 0
    stop = first + len(index)
    return slice(first, stop) if list(index) == list(range(first, stop)) else index


def gaps(values: Array) -> Array:
    """Return differences along the last axis, the first one from 0."""
    differences = np.empty_like(values)
    differences[..., :1] = values[..., :1]
    np.subtract(values[..., 1:], values[..., :-1], out=differences[..., 1:])
    return differences


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of each pair of rows, as NumPy 2's ``vecdot`` does."""
    return np.asarray(np.einsum("...j,...j->...", left, right))


def sum_after(values: Array) -> Array:
    """Return, for each position, the sum of the later values in its row."""
    sums = np.zeros_like(values)
    np.cumsum(values[..., :0:-1], axis=-1, out=sums[..., :-1][..., ::-1])
    return sums


# NumPy's cumsum takes one column at a time. From the first of these widths it is much quicker to
# add √n rows at once, and from the second to add each row to the next in a single pass.
_MIN_COLUMNS_FOR_BLOCKS = 16
_MIN_COLUMNS_FOR_ONE_PASS = 400


def cumsum_in_place(values: Array) -> Array:
    """Take the cumulative sum down the columns of a matrix in place, and return the matrix."""
    n_rows, n_columns = values.shape[:2]
    if n_columns < _MIN_COLUMNS_FOR_BLOCKS:
        for rows in cache_blocks(n_rows):
            block = values[max(rows.start - 1, 0) : rows.stop]
            np.cumsum(block, axis=0, out=block)
    elif n_columns >= _MIN_COLUMNS_FOR_ONE_PASS:
        for previous, row in itertools.pairwise(values):
            row += previous
    else:
        block_size = max(math.isqrt(n_rows), 1)
        _cumsum_within_blocks(values, block_size)
        for start in range(block_size, n_rows, block_size):
            values[start : start + block_size] += values[start - 1]
    return values


def _cumsum_within_blocks(values: Array, block_size: int) -> None:
    """Take the cumulative sum along axis 0 in place, starting afresh at each block of rows."""
    for offset in range(1, min(block_size, len(values))):
        rows = values[offset::block_size]
        rows += values[offset - 1 :: block_size][: len(rows)]


def take_in_rows(values: Array, positions: Array) -> Array:
    """Return each row's values at its own positions, as ``take_along_axis`` does more slowly."""
    return np.asarray(values.take(positions + values.shape[1] * np.arange(len(values))[:, None]))


def sums_by_key(keys: Array, values: Array, n_keys: int) -> Array:
    """Sum the values that share a key in each row, as ``bincount`` does; shape (n_rows, n_keys)."""
    n_rows = len(keys)
    keys = keys + n_keys * np.arange(n_rows)[:, None]
    values = np.broadcast_to(values, keys.shape)
    return np.bincount(keys.ravel(), values.ravel(), n_rows * n_keys).reshape(n_rows, n_keys)


def sum_by_cluster(clusters: Array, values: Array) -> Array:
    """Sum the rows of each cluster, shape (n_clusters, ...). Clusters are numbered from 0."""
    ones, column_starts = np.ones(clusters.size), np.arange(clusters.size + 1)
    membership = sparse.csc_array((ones, clusters, column_starts))
    return np.asarray(membership @ values)


def count_below(rows: Array, queries: Array, side: Literal["left", "right"]) -> Array:
    """Count the values below each query in the matching sorted row, as ``searchsorted`` does."""
    counts = np.empty(queries.shape, np.intp)
    for row, row_queries, row_counts in zip(rows, queries, counts, strict=True):
        row_counts[:] = row.searchsorted(row_queries, side)
    return counts


def denser_at_ends(length: int, max_positions: int) -> Array:
    """Return distinct positions in ``range(length)`` that lie closer together at both ends."""
    fractions = (1 - np.cos(np.linspace(0, np.pi, max_positions))) / 2
    return np.unique(np.rint(fractions * (length - 1)).astype(np.intp))


# With fewer samples than this in a batch, vectors across the samples are too short to pay.
_MIN_SAMPLES_FOR_COLUMN_MAJOR = 16
# The number of rows in each block of `_cumsum_recursively`.
_ROWS_PER_BLOCK = 8


def sorted_exponentials(size: int, n: int, bits: np.random.BitGenerator, precision: type) -> Array:
    """Draw ``size`` sorted exponential samples, each scaled to a mean of 1; shape (size, n).

    Most of a simulation's time is spent here. Nothing is sorted: by Rényi's representation, the
    j-th order statistic is Σ_{i ≤ j} E_i / (n - i + 1), for independent exponentials E_i.

    Either precision gives the same samples, up to rounding. ``bits`` must give 64 bits a draw.
    Single-precision batches may be in column-major order.
    """
    logs = log_uniforms(size * n, bits).reshape(n, size)
    weights: Array = (1.0 / np.arange(n, 0, -1)).astype(precision)
    if precision is np.float32 and size >= _MIN_SAMPLES_FOR_COLUMN_MAJOR:
        logs *= n / np.einsum("ij->j", logs)
        logs *= weights[:, None]
        _cumsum_recursively(logs)
        return logs.T
    times: Array = logs.T.astype(precision, order="C")
    times *= (n / times.sum(axis=1))[:, None]
    times *= weights
    return np.cumsum(times, axis=1, out=times)


def log_uniforms(count: int, bits: np.random.BitGenerator) -> Array:
    """Draw log U, which is minus a standard exponential, and is never 0 or infinite.

    Each draw takes 32 random bits. NumPy vectorises the single-precision logarithm, which makes
    this quicker than its own exponential generator.
    """
    integers = np.asarray(bits.random_raw((count + 1) // 2)).view(np.uint32)[:count]
    uniforms = integers.astype(np.float32)
    uniforms += np.float32(0.5)
    uniforms *= np.float32(2.0**-32 * (1 - 2.0**-24))
    return np.asarray(np.log(uniforms, out=uniforms))


def _cumsum_recursively(values: Array) -> None:
    """Take the cumulative sum along axis 0 in place, by vector additions: ``cumsum`` is scalar."""
    _cumsum_within_blocks(values, _ROWS_PER_BLOCK)
    if len(values) <= _ROWS_PER_BLOCK:
        return
    totals = values[_ROWS_PER_BLOCK - 1 :: _ROWS_PER_BLOCK].copy()
    _cumsum_recursively(totals)
    n_in_full_blocks = len(totals) * _ROWS_PER_BLOCK
    blocks = values[:n_in_full_blocks].reshape(len(totals), _ROWS_PER_BLOCK, -1)
    blocks[1:] += totals[:-1, None]
    values[n_in_full_blocks:] += totals[-1]


def systematic_sample(weights: Array, size: int) -> Array:
    """Return how often each row is drawn, by ``size`` equal steps along the summed weights.

    Nothing is random. Each count is within 1 of its expectation, and so is the total of any run of
    consecutive rows.
    """
    totals = np.cumsum(weights)
    drawn_so_far = np.floor(totals * (size / totals[-1]) + 0.5).astype(np.int64)
    return np.asarray(np.diff(drawn_so_far, prepend=0))


def representative_rows(counts: Array, hazards: Array | float, size: int) -> tuple[Array, Array]:
    """Return a systematic sample of at most ``size`` rows, and how many units each stands for.

    Half of the draws are in proportion to the rows' ``counts`` of units. The other half are in
    proportion to their expected failures, which are the counts times the cumulative ``hazards``,
    so that a small group at high risk is kept. Each row is weighted by the inverse of its
    expected number of draws.
    """
    expected_failures = counts * hazards
    shares = counts / counts.sum() + expected_failures / max(expected_failures.sum(), 1e-300)
    n_draws = systematic_sample(shares, size)
    rows = np.flatnonzero(n_draws)
    return rows, counts[rows] * n_draws[rows] * shares.sum() / (size * shares[rows])


def farthest_points(points: Array, max_points: int, min_distance: float) -> tuple[Array, Array]:
    """Choose rows that cover the points: the most central, then always the farthest from those.

    Return the chosen rows, and for every point the number of the one that is nearest to it.
    """
    chosen: list[np.intp] = []
    distances, nearest = np.full(len(points), np.inf), np.zeros(len(points), np.intp)
    row = np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()
    while len(chosen) < max_points and distances[row] > min_distance:
        from_row = np.linalg.norm(points - points[row], axis=1)
        nearest[from_row < distances] = len(chosen)
        chosen.append(row)
        distances = np.minimum(distances, from_row)
        row = distances.argmax()
    return np.array(chosen), nearest
