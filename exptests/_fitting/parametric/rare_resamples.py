"""Resamples of exact times with rare failures, at a cost that does not grow with the survivors."""

import numpy as np

from exptests._fitting.grouped.grouped_fit import GroupedFit
from exptests._fitting.grouped.grouped_resampling import ResamplesFromFit, failed_rows
from exptests._types import Array


class RareResamples(ResamplesFromFit):
    """Resamples of a table that keeps a weighted sample of the survivors.

    Rare failures are a Poisson process. So a resample gets the data's number of them by drawing
    more, or by dropping some at random. Counting some twice would make a check conservative.
    """

    def __init__(self, fit: GroupedFit, noun: str) -> None:
        super().__init__(fit, noun)
        table, self.description = self._units.table, f"{noun}, on sampled survivors"
        expected = table.counts * -np.expm1(-table.hazards(self._hazard))
        self._shares = expected / expected.sum()

    def _pick(self, failures: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        wanted = self._n_failures
        failures = failures + rng.multinomial((wanted - failures.sum(axis=1)).clip(0), self._shares)
        found = failures.sum(axis=1, keepdims=True)
        keys = rng.random((len(found), found.max())) + (np.arange(found.max()) >= found)
        places = np.sort(np.argsort(keys, axis=1)[:, :wanted], axis=1)
        return failed_rows(failures, places), np.ones(places.shape), np.ones(found.shape)
