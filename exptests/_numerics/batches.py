"""Operations on each row of a batch that NumPy lacks.

Exponential samples, drawn already sorted. Most of a simulation's time is spent here.

Systematic sampling, by which a few rows stand for many. Nothing here is random.
"""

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
    """Return the inner product of each pair of rows, as NumPy 2's ``vecdot`` does."""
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


_BLOCK_ORDER_STATISTICS = 8
# With fewer samples than this in a batch, vectors across them are too short to pay.
_WIDE_BATCH = 16


def log_uniforms(count: int, bits: np.random.BitGenerator) -> Array:
    """Draw minus standard exponentials, from 32 random bits each, never 0 or infinite.

    NumPy vectorises the single-precision logarithm, which beats its own exponential generator.
    """
    uniforms = np.asarray(bits.random_raw((count + 1) // 2)).view(np.uint32)[:count].astype("f4")
    uniforms += np.float32(0.5)
    uniforms *= np.float32(2.0**-32 * (1 - 2.0**-24))
    return np.asarray(np.log(uniforms, out=uniforms))


def _accumulate_down(values: Array) -> None:
    """Take the cumulative sum along axis 0 in place, by vector additions: ``cumsum`` is scalar."""
    for offset in range(1, min(_BLOCK_ORDER_STATISTICS, len(values))):
        later = values[offset::_BLOCK_ORDER_STATISTICS]
        later += values[offset - 1 :: _BLOCK_ORDER_STATISTICS][: len(later)]
    n_blocks = len(values) // _BLOCK_ORDER_STATISTICS
    if len(values) > _BLOCK_ORDER_STATISTICS:
        totals = values[_BLOCK_ORDER_STATISTICS - 1 :: _BLOCK_ORDER_STATISTICS].copy()
        _accumulate_down(totals)
        blocks = values[: n_blocks * _BLOCK_ORDER_STATISTICS].reshape(
            n_blocks, _BLOCK_ORDER_STATISTICS, -1
        )
        blocks[1:] += totals[:-1, None]
        values[n_blocks * _BLOCK_ORDER_STATISTICS :] += totals[-1]


def sorted_exponentials(size: int, n: int, bits: np.random.BitGenerator, precision: type) -> Array:
    """Draw sorted samples with mean 1, shape (size, n).

    Either precision gives the same samples, up to rounding. ``bits`` must give 64 bits a draw.
    Single-precision batches may be in column-major order.
    """
    logs = log_uniforms(size * n, bits).reshape(n, size)
    weights: Array = (1.0 / np.arange(n, 0, -1)).astype(precision)
    if precision is np.float32 and size >= _WIDE_BATCH:
        logs *= n / np.einsum("ij->j", logs)
        logs *= weights[:, None]
        _accumulate_down(logs)
        return logs.T
    times: Array = logs.T.astype(precision, order="C")
    times *= (n / times.sum(axis=1))[:, None]
    times *= weights
    return np.cumsum(times, axis=1, out=times)


def systematic_sample(weights: Array, size: int) -> Array:
    """Return how often each row is drawn, by ``size`` equal steps along the summed weights.

    Each count is within 1 of its expectation, and so is the total of any run of rows.
    """
    totals = np.cumsum(weights)
    drawn_so_far = np.floor(totals * (size / totals[-1]) + 0.5).astype(np.int64)
    return np.asarray(np.diff(drawn_so_far, prepend=0))


def representatives(counts: Array, hazards: Array | float, size: int) -> tuple[Array, Array]:
    """Return at most ``size`` rows, and the number of units that each stands for.

    Half of the draws go by the rows' ``counts`` of units. The other half go by the ``hazards`` that
    those units ran up, so that a small group at high risk is kept.
    """
    expected = counts * hazards
    shares = counts / counts.sum() + expected / max(expected.sum(), 1e-300)
    hits = systematic_sample(shares, size)
    rows = np.flatnonzero(hits)
    return rows, counts[rows] * hits[rows] * shares.sum() / (size * shares[rows])
