"""The fit of one rate to all the systems, and the scores of how far their counts stray from it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from exptests._models.process.history import (
    History,
    Windows,
    pooled_likelihood,
    rounded_shape,
)
from exptests._numerics.batches import dot, systematic_sample
from exptests._numerics.optimisation import Objective, maximise
from exptests._resampling import policy
from exptests._types import Array

# With a lower shape, a system that is watched up to a set count might never reach it.
_LOWEST_SHAPE = 0.1
_MOST_ROUNDS = 50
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


@dataclass(frozen=True, eq=False)
class Fleet:
    """The maximum-likelihood fit of one process to all the systems.

    Each system stands for ``weights`` like it, of which the others had no event and are unseen.
    """

    history: History
    weights: Array | float = 1.0

    def _likelihood(self, windows: Windows, counts: Array, log_sums: Array) -> Objective:
        unit, n_events = self.history.last_age, self.history.totals.sum()
        mean_logs = (dot(counts, np.log(windows.end / unit)) - log_sums) / counts.sum(axis=1)
        return pooled_likelihood(windows, self.weights, mean_logs, unit, n_events)

    def _expected(self, windows: Windows, counts: Array, shape: Array | float | None) -> Array:
        logs = windows.log_exposure(shape, self.history.last_age)
        shares = self.weights * np.exp((logs - logs.max(axis=-1, keepdims=True)).clip(-200))
        shares /= shares.sum(axis=-1, keepdims=True)
        return np.asarray(shares * counts.sum(axis=-1)[..., None])

    @cached_property
    def shape(self) -> float | None:
        if not (history := self.history).power_law:
            return None
        ages = history.ages[None] if history.cells is None else history.cell_ends
        likelihood = self._likelihood(history.windows, history.totals[None], history.log_sums(ages))
        if history.cells is not None:
            return rounded_shape(likelihood, *history.occupied_cells)
        return float(maximise(likelihood, np.ones((1, 1)))[0][0, 0])

    @cached_property
    def expected(self) -> Array:
        return self._expected(self.history.windows, self.history.totals, self.shape)

    @property
    def effective_events(self) -> float:
        """The number of events that would fix the rate as well, if no system were unseen."""
        # A Poisson count of mean μ that is known to be positive has the variance m (1 + μ - m).
        means = self.expected / self.weights
        return float(self.history.totals.sum() - self.expected @ (self.expected - means))

    def scores(self) -> Array:
        return _scores(self.history.totals[None], self.expected[None])

    def stand_in(self) -> "Fleet":
        """Return a sample of a huge fleet's systems, if its scores are as near to their limit."""
        n_systems, size = self.expected.size, policy.SYSTEMS_AT_LIMIT
        order = np.lexsort((self.expected, self.history.stopped))
        while 2 * size <= n_systems:
            kept = np.zeros(n_systems, bool)
            kept[order] = systematic_sample(np.ones(n_systems), size) > 0
            weights = np.broadcast_to(self.weights, n_systems)[kept]
            some = Fleet(self.history.of_systems(kept), weights)
            if some.history.ages.size and some.scores()[0, SKEWNESS] < policy.MAX_SKEWNESS_AT_LIMIT:
                return some
            size *= 2
        return self

    def resample_scores(self, size: int, rng: np.random.Generator) -> Array:
        """Draw the counts of the systems that end at a time, and the ends of the rest; refit."""
        history, shape, expected = self.history, self.shape, self.expected
        windows, stopped, totals = history.windows, history.stopped, history.totals
        if stopped.any():
            if shape is not None and shape < _LOWEST_SHAPE:
                shape = _LOWEST_SHAPE
                expected = self._expected(windows, totals, shape)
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
            likelihood = self._likelihood(windows, counts, log_sums)
            shapes = maximise(likelihood, np.full((size, 1), shape))[0]
        return _scores(counts, self._expected(windows, counts, shapes))


def _weights_given_an_event(fleet: Fleet) -> Array:
    """Return 1 / P(an event) for each system, at the rate that best fits counts of 1 or more."""
    means, stopped = fleet.expected / fleet.weights, fleet.history.stopped

    def weights(log_factor: float) -> Array:
        return np.where(stopped, 1.0, -1 / np.expm1(-np.exp(log_factor) * means))

    def excess(log_factor: float) -> float:
        expected = np.exp(log_factor) * (means @ weights(log_factor))
        return float(expected - fleet.history.totals.sum())

    return weights(optimize.brentq(excess, -40.0, 40.0))


def fit_given_an_event(history: History) -> Fleet:
    """Fit a fleet in which every system had an event, by the zero-truncated Poisson likelihood.

    That is right whether or not the log leaves out systems that had none.
    """
    fleet = Fleet(history)
    for _ in range(_MOST_ROUNDS):
        before, fleet = fleet, Fleet(history, _weights_given_an_event(fleet))
        if np.allclose(fleet.weights, before.weights, rtol=1e-6):
            break
    return fleet
