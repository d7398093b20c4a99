"""Systematic sampling, by which a few rows stand for many. Nothing here is random."""

import numpy as np

from exptests._types import Array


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
