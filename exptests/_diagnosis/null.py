"""The joint null law of the checks: from refits, or from the scores' normal limit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from exptests._calibration.sources import Source
from exptests._data.sample import Sample
from exptests._diagnosis.directions import Block
from exptests._diagnosis.distribution import ResidualTest
from exptests._diagnosis.likelihoods import Likelihood
from exptests._diagnosis.scores import Martingales, Scorer, Scores, best_order
from exptests._numerics.products import product

# The values in the largest temporary array of a part of a batch.
_PART_VALUES = 2**19


def in_parts(
    likelihood: Likelihood, fits: Any, size: int, width: int, fine: bool = False
) -> Iterator[Martingales]:
    """A batch of refits, a few at a time, since each takes ``width`` values for every row."""
    width = max(width, 20, len(likelihood.labels))
    step = max(1, _PART_VALUES // (width * max(likelihood.source.width, 200 if fine else 50)))
    return (likelihood.martingales(fits, slice(i, i + step), fine) for i in range(0, size, step))


class Refits(Source):
    """Its draws are the checks' statistics, on resamples that were refitted."""

    def __init__(self, likelihood: Likelihood, blocks: list[Block], test: ResidualTest | None):
        self._likelihood, self._blocks, self._test = likelihood, blocks, test
        self.width, self.description = likelihood.source.width, likelihood.source.description

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        drawn = self._likelihood.source.refits(size, rng)
        columns = [] if self._test is None else [self._test(drawn.sample())]
        if blocks := self._blocks:
            width = max(block.n_columns for block in blocks)
            with np.errstate(all="ignore"):
                parts = in_parts(self._likelihood, self._likelihood.read(drawn), size, width)
                rows = [np.hstack([b.statistics(s) for b in blocks]) for s in map(Scorer, parts)]
            columns.append(np.vstack(rows))
        return Sample(np.hstack(columns))


class NormalScores(Source):
    """Its draws are the checks' statistics, on scores from their joint normal limit.

    The covariance is summed over the failures, which is right for intervals too. ``support`` is
    the number of equal failures that would give the least normal score its kurtosis.
    """

    def __init__(self, scorer: Scorer, blocks: list[Block], scores: list[Scores]) -> None:
        self._shapes = [(s.kept[0], block.step) for block, s in zip(blocks, scores, strict=True)]
        found = [
            scorer.by_failure(block.values(scorer.fits), block.clocks, own)
            for block, own in zip(blocks, scores, strict=True)
        ]
        parts, counts = np.hstack([part for part, _ in found]), found[0][1]
        covariance = product(parts.T * counts, parts)
        used = np.concatenate([kept.ravel() for kept, _ in self._shapes])
        fourth = product(counts[None], np.square(np.square(parts)))[0]
        self.support = float(np.min(np.diag(covariance)[used] ** 2 / fourth[used].clip(1e-300)))
        variances, axes = np.linalg.eigh(covariance)
        self._root, self.width = product(axes * np.sqrt(variances.clip(0)), axes.T), used.size

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        components = product(rng.standard_normal((size, len(self._root))), self._root)
        ends = np.cumsum([kept.size for kept, _ in self._shapes])
        parts = zip(np.split(components, ends[:-1], axis=1), self._shapes, strict=True)
        return Sample(
            np.hstack([best_order(z.reshape(size, *k.shape) * k, k, s)[0] for z, (k, s) in parts])
        )


class BesideRefits(Source):
    """The test of the residuals has no normal limit, so it is drawn apart from the scores.

    The scores leave the baseline free, and so are nearly independent of it.
    """

    def __init__(self, test: ResidualTest, refits: Source, scores: Source | None = None) -> None:
        self._test, self._refits, self._scores, self.width = test, refits, scores, refits.width

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        residuals = self._test(self._refits.draw(size, rng))
        scores = [] if self._scores is None else [self._scores.draw(size, rng).times]
        return Sample(np.hstack([residuals, *scores]))
