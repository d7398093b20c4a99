"""The joint null distribution of the checks: from refits, or from the scores' normal limit."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from exptests._data.sample import Sample
from exptests._data.sources import Source
from exptests._diagnosis.directions import Block, ScoredBlocks
from exptests._diagnosis.distribution_check import ResidualTest
from exptests._fitting.fitted_model import FittedModel
from exptests._numerics.products import matrix_power, product
from exptests._numerics.rows import cache_blocks
from exptests._scores.score_test import Scorers, best_order, best_order_survival
from exptests._types import Array

# The values in the largest temporary array of a part of a batch.
_PART_VALUES = 2**20


def in_parts(
    model: FittedModel, fits: Any, size: int, width: int, fine: bool = False
) -> Iterator[Scorers]:
    """Yield a batch of refits a few at a time, since each takes ``width`` values for every row."""
    width = max(width, 20, len(model.labels))
    n_parts = 1 + size * width * max(model.source.width, 200 if fine else 50) // _PART_VALUES
    step = math.ceil(size / n_parts)
    return (model.scorers(fits, slice(i, i + step), fine) for i in range(0, size, step))


class RefittedChecks(Source):
    """A source of the checks' statistics, on resamples that were refitted."""

    def __init__(self, model: FittedModel, blocks: list[Block], test: ResidualTest | None):
        self._model, self._blocks, self._test = model, blocks, test
        self.width, self.description = model.source.width, model.source.description

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        drawn = self._model.source.refits(size, rng)
        columns = [] if self._test is None else [self._test(drawn.sample())]
        if blocks := self._blocks:
            width = max(block.n_columns for block in blocks)
            with np.errstate(all="ignore"):
                parts = in_parts(self._model, self._model.read_refits(drawn), size, width)
                rows = [np.hstack([b.statistics(s[b.rescaled]) for b in blocks]) for s in parts]
            columns.append(np.vstack(rows))
        return Sample(np.hstack(columns))


def at_model_variance(parts: Array, weights: Array) -> Array:
    """Scale each check's parts so that their squares add up as the model says.

    Parts are skewed, so a large score often comes with a sum of squares that is too small.
    """
    return product(parts, matrix_power(product(parts.swapaxes(1, 2) / weights, parts), -0.5))


def _failure_parts(scored: ScoredBlocks) -> Iterator[Array]:
    fits = scored.scorer.fits
    times = fits.failures(np.ones((len(fits.x), 1))).time_basis
    split = scored.scorer.split(
        lambda f, time_basis: fits.failures(f).f[:, None] * times[:, time_basis, None]
    )
    for block, own in zip(scored.blocks, scored.scores, strict=True):
        yield split(block.values(fits), block.time_basis, own)


def failure_parts(checks: list[ScoredBlocks], exact: bool) -> tuple[list[Array], Array]:
    """Return each failure's part in the components of each block, and how many are like it.

    For times that are not ``exact``, only these parts have the right variance.
    """
    fits = checks[0].scorer.fits
    counts = fits.failures(np.ones((len(fits.x), 1))).counts
    parts = (own for scored in checks for own in _failure_parts(scored))
    return [at_model_variance(own, 1 / counts) if exact else own for own in parts], counts


class NormalScores(Source):
    """A source of the checks' statistics, on sums of the scores' parts with normal multipliers.

    ``parts`` is (check, part, direction) for each block. ``support`` is the number of equal parts
    that would give the least normal score its kurtosis. It leaves out the comparisons of strata,
    which pool so many scores that no one of them decides a check.
    """

    def __init__(self, checks: list[ScoredBlocks], parts: list[Array], counts: Array) -> None:
        pairs = [pair for one in checks for pair in zip(one.blocks, one.scores, strict=True)]
        self._shapes = [(own.kept[0], block.step) for block, own in pairs]
        used = np.concatenate([kept.ravel() for kept, _ in self._shapes])
        covariance, fourth = np.zeros((used.size, used.size)), np.zeros(used.size)
        for rows in cache_blocks(counts.size):
            some = np.hstack([check[rows] for block in parts for check in block])
            covariance += product(some.T * counts[rows], some)
            fourth += product(counts[None, rows], np.square(np.square(some)))[0]
        between_strata = np.concatenate(
            [
                np.repeat([check.between_strata for check in block.checks], own.kept.shape[-1])
                for block, own in pairs
            ]
        )
        supports = np.diag(covariance) ** 2 / fourth.clip(1e-300)
        self.support = float(np.min(supports[used & ~between_strata], initial=np.inf))
        self.covariance = covariance
        self._root, self.width = matrix_power(covariance, 0.5), used.size

    @property
    def cheap(self) -> bool:
        return True

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        components = product(rng.standard_normal((size, len(self._root))), self._root)
        ends = np.cumsum([kept.size for kept, _ in self._shapes])
        parts = zip(np.split(components, ends[:-1], axis=1), self._shapes, strict=True)
        return Sample(
            np.hstack([best_order(z.reshape(size, *k.shape) * k, k, s)[0] for z, (k, s) in parts])
        )


def score_survivals(
    checks: list[ScoredBlocks], covariance: Array | None = None
) -> list[Callable[[Array], Array]]:
    """Return the nominal survival function of each score check's statistic.

    ``covariance`` is that of all their components, if it is not the model's own, the identity.
    """
    found, start = [], 0
    for scored in checks:
        for block, scores in zip(scored.blocks, scored.scores, strict=True):
            for kept in scores.kept[0]:
                own = slice(start, start := start + kept.size)
                variance = np.eye(kept.size) if covariance is None else covariance[own, own]
                found.append(partial(best_order_survival, kept, block.step, variance))
    return list(found)
