"""The fit of one rate to all the systems, and the scores of how far their counts stray from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._numerics.rows import dot
from exptests._processes.history import History
from exptests._processes.shapes import pooled_shape
from exptests._processes.windows import Windows
from exptests._types import Array

# With a lower shape, a system that is watched up to a set count might never reach it.
_LOWEST_SHAPE = 0.1
# So many systems stand for any more, if the skewness of their sum of squares is below this.
_ENOUGH_SYSTEMS, _NEARLY_NORMAL = 1500, 0.2
# Two of the columns of the scores.
SKEWNESS, DEVIANCE = 2, 3


def deviances(counts: Array, expected: Array) -> Array:
    return np.asarray(2 * (counts * np.log(counts.clip(1) / expected) - counts + expected))


def _scores(counts: Array, expected: Array) -> Array:
    """Return what the check of the systems reads, for each row of a batch.

    With s the standard deviation of Σ[(n - μ)² - n], that is Σ(n - μ)² / s, Σn / s, the skewness
    of that sum, and the largest deviance of one system.
    """
    excess, squares = counts - expected, expected**2
    spread = np.sqrt(2 * squares.sum(axis=1))
    skewness = dot(squares, 4 + 8 * expected) / spread**3
    sums = dot(excess, excess) / spread, counts.sum(axis=1) / spread
    return np.column_stack([*sums, skewness, deviances(counts, expected).max(axis=1)])


def _expected(windows: Windows, counts: Array, shape: Array | float | None, unit: float) -> Array:
    logs = windows.log_exposure(shape, unit)
    weights = np.exp((logs - logs.max(axis=-1, keepdims=True)).clip(-200))
    return np.asarray(
        weights / weights.sum(axis=-1, keepdims=True) * counts.sum(axis=-1)[..., None]
    )


@dataclass(frozen=True, eq=False)
class Fleet:
    """The maximum-likelihood fit of one process to all the systems."""

    history: History

    def _shapes(self, windows: Windows, counts: Array, log_sums: Array, start: float) -> Array:
        unit = self.history.last_age
        mean_logs = (dot(counts, np.log(windows.end / unit)) - log_sums) / counts.sum(axis=1)
        return pooled_shape(windows, mean_logs, unit, start)

    @cached_property
    def shape(self) -> float | None:
        if not (history := self.history).power_law:
            return None
        log_sums = history.log_sums(history.ages[None])
        return float(self._shapes(history.windows, history.totals[None], log_sums, 1.0)[0])

    @cached_property
    def expected(self) -> Array:
        history = self.history
        return _expected(history.windows, history.totals, self.shape, history.last_age)

    def scores(self) -> Array:
        return _scores(self.history.totals[None], self.expected[None])

    def stand_in(self) -> "Fleet":
        """Return a sample of a huge fleet's systems, if its scores are as near to their limit."""
        size = self.expected.size
        if (every := size // _ENOUGH_SYSTEMS) < 2:
            return self
        order = np.lexsort((self.expected, self.history.stopped))
        while every > 1:
            kept = np.zeros(size, bool)
            kept[order[::-every]] = True
            some = Fleet(self.history.of_systems(kept))
            if some.history.ages.size and some.scores()[0, SKEWNESS] < _NEARLY_NORMAL:
                return some
            every //= 2
        return self

    def resample_scores(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the counts of the systems that end at a time, and the ends of the rest; refit."""
        history, shape, expected = self.history, self.shape, self.expected
        windows, stopped, totals = history.windows, history.stopped, history.totals
        if stopped.any():
            if shape is not None and shape < _LOWEST_SHAPE:
                shape = _LOWEST_SHAPE
                expected = _expected(windows, totals, shape, history.last_age)
            counts, ends = np.tile(totals, (size, 1)), np.tile(windows.end, (size, 1))
            counts[:, ~stopped] = rng.poisson(expected[~stopped], (size, np.sum(~stopped)))
            needed = rng.standard_gamma(totals[stopped], (size, stopped.sum()))
            ends[:, stopped] = windows[stopped].quantile(needed / expected[stopped], shape)
            windows = Windows(windows.start, ends)
        else:
            counts = rng.multinomial(totals.sum(), expected / expected.sum(), size)
        counts, shapes = counts.astype(np.float64), None
        if shape is not None:
            # Σ log(end / age) has this gamma distribution exactly if all the windows start at 0.
            mean, variance = (dot(part, counts - stopped) for part in windows.moments(shape)[1:])
            log_sums = rng.gamma(mean**2 / variance.clip(1e-300), variance / mean.clip(1e-300))
            shapes = self._shapes(windows, counts, log_sums, shape)[:, None]
        return _scores(counts, _expected(windows, counts, shapes, history.last_age))
