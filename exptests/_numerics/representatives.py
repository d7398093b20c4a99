"""A few weighted rows that stand for many."""

import numpy as np

from exptests._types import Array


def representatives(counts: Array, hazards: Array | float, most: int) -> tuple[Array, Array]:
    """Return a systematic sample of at most so many rows, and the units that each stands for.

    Half of the draws go by the rows' ``counts`` of units. The other half go by the ``hazards`` that
    those units ran up, so that a small group at high risk is kept.
    """
    expected = counts * hazards
    shares = (counts / counts.sum() + expected / max(expected.sum(), 1e-300)) / 2
    totals = np.cumsum(shares)
    drawn = np.searchsorted(totals, (np.arange(most) + 0.5) * (totals[-1] / most))
    rows, hits = np.unique(drawn, return_counts=True)
    return rows, counts[rows] * hits * totals[-1] / (most * shares[rows])
