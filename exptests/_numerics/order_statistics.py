"""Exponential samples, drawn already sorted. Most of a simulation's time is spent here."""

import numpy as np

from exptests._types import Array

_BLOCK = 8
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
    for offset in range(1, min(_BLOCK, len(values))):
        later = values[offset::_BLOCK]
        later += values[offset - 1 :: _BLOCK][: len(later)]
    n_blocks = len(values) // _BLOCK
    if len(values) > _BLOCK:
        totals = values[_BLOCK - 1 :: _BLOCK].copy()
        _accumulate_down(totals)
        blocks = values[: n_blocks * _BLOCK].reshape(n_blocks, _BLOCK, -1)
        blocks[1:] += totals[:-1, None]
        values[n_blocks * _BLOCK :] += totals[-1]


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
