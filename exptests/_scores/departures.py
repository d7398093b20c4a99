"""The size of a fault: the root mean square error of the log hazard, along one check."""

from typing import NamedTuple

import numpy as np

from exptests._scores.score_test import Martingales, Scores
from exptests._types import Array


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
