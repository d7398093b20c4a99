"""The models of a rate, the fit of one to a whole fleet, and the scores of the systems' counts.

If every system had an event, the counts are fitted as zero-truncated: see `fit_zero_truncated`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from exptests._models.process.history import History, Windows, grouped_shape, pooled_likelihood
from exptests._numerics.batches import dot, systematic_sample
from exptests._numerics.optimisation import Objective, maximise
from exptests._resampling import policy
from exptests._types import Array
from exptests._work.host import cached_property

CONSTANT, POWER_LAW, VARYING = MODELS = "constant", "power-law", "varying"
# Two of the four columns of `_count_scores`.
_SKEWNESS_COLUMN, MAX_DEVIANCE_COLUMN = 2, 3
# With a lower shape, a resampled system that is observed up to a set count might never reach it.
_MIN_RESAMPLED_SHAPE = 0.1
# The zero-truncated fit alternates between the shape and the weights at most this often.
_MAX_ITERATIONS = 50


class RateModel(NamedTuple):
    """What the user says of the rate.

    Attributes
    ----------
    name : one of the `MODELS`.
    rate : the constant rate, if it is known.
    period : the length of a cycle, if one was given. It is in days unless the times are numbers.
    """

    name: str = CONSTANT
    rate: float | None = None
    period: float | None = None

    @property
    def is_fitted(self) -> bool:
        """Whether the model is its estimates. A known rate and a varying one are not."""
        return self.name != VARYING and self.rate is None

    @property
    def title(self) -> str:
        """The model's name in a result."""
        if self.name == POWER_LAW:
            return self.name
        return f"{self.name if self.rate is None else 'known'}-rate"


@dataclass(frozen=True, eq=False)
class FleetFit:
    """The maximum-likelihood fit of one process to all the systems.

    In a zero-truncated fit, each system stands for ``weights`` = 1 / P(an event) like it, of which
    the others had no event and are missing from the log.
    """

    history: History
    weights: Array | float = 1.0

    @cached_property
    def shape(self) -> float | None:
        """The estimate of the shape when all systems share one rate; None for a constant rate."""
        history = self.history
        if not history.power_law:
            return None
        ages = history.ages[None] if history.cells is None else history.cell_ends
        counts = history.total_counts[None]
        likelihood = self._likelihood(history.windows, counts, history.log_sums(ages))
        if history.cells is not None:
            return grouped_shape(likelihood, *history.occupied_cells)
        return float(maximise(likelihood, np.ones((1, 1)))[0][0, 0])

    @cached_property
    def expected(self) -> Array:
        """Each system's expected number of events, shape (n_systems,)."""
        return self._expected(self.history.windows, self.history.total_counts, self.shape)

    @property
    def effective_events(self) -> float:
        """The number of events that would give the rate the same precision without truncation."""
        # A Poisson count of mean μ that is known to be positive has some mean m, and the variance
        # m (1 + μ - m).
        poisson_means = self.expected / self.weights
        lost = self.expected @ (self.expected - poisson_means)
        return float(self.history.total_counts.sum() - lost)

    def count_scores(self) -> Array:
        """Return the `_count_scores` of the data, shape (1, 4)."""
        return _count_scores(self.history.total_counts[None], self.expected[None])

    def resample_count_scores(self, size: int, rng: np.random.Generator) -> Array:
        """Return the `_count_scores` of refitted resamples, shape (size, 4).

        A system that was observed up to a set time gets a new count. One that was observed up to
        an event keeps its count, and gets a new end.
        """
        history, shape, expected = self.history, self.shape, self.expected
        windows, at_event, totals = history.windows, history.ends_at_event, history.total_counts
        if at_event.any():
            if shape is not None and shape < _MIN_RESAMPLED_SHAPE:
                shape = _MIN_RESAMPLED_SHAPE
                expected = self._expected(windows, totals, shape)
            counts, ends = np.tile(totals, (size, 1)), np.tile(windows.end, (size, 1))
            counts[:, ~at_event] = rng.poisson(expected[~at_event], (size, np.sum(~at_event)))
            cumulative_rates = rng.standard_gamma(totals[at_event], (size, at_event.sum()))
            shares = cumulative_rates / expected[at_event]
            ends[:, at_event] = windows[at_event].quantile(shares, shape)
            windows = Windows(windows.start, ends)
        else:
            counts = rng.multinomial(totals.sum(), expected / expected.sum(), size)
        counts, shapes = counts.astype(np.float64), None
        if shape is not None:
            # Σ log(end / age) has this gamma distribution exactly if all the windows start at 0.
            moments, n_inside = windows.moments(shape), counts - at_event
            mean, variance = dot(moments.mean, n_inside), dot(moments.variance, n_inside)
            log_sums = rng.gamma(mean**2 / variance.clip(1e-300), variance / mean.clip(1e-300))
            likelihood = self._likelihood(windows, counts, log_sums)
            shapes = maximise(likelihood, np.full((size, 1), shape))[0]
        return _count_scores(counts, self._expected(windows, counts, shapes))

    def thinned(self) -> "FleetFit":
        """Return the fit to a systematic sample of a huge fleet, which is cheaper to resample.

        The sample doubles until its score is near the normal limit, as the whole fleet's then is.
        If no sample of up to half the fleet will do, this fit is returned.
        """
        n_systems, size = self.expected.size, policy.SYSTEMS_AT_LIMIT
        order = np.lexsort((self.expected, self.history.ends_at_event))
        while 2 * size <= n_systems:
            kept = np.zeros(n_systems, bool)
            kept[order] = systematic_sample(np.ones(n_systems), size) > 0
            weights = np.broadcast_to(self.weights, n_systems)[kept]
            sample = FleetFit(self.history.of_systems(kept), weights)
            if (
                sample.history.ages.size
                and sample.count_scores()[0, _SKEWNESS_COLUMN] < policy.MAX_SKEWNESS_AT_LIMIT
            ):
                return sample
            size *= 2
        return self

    def _likelihood(self, windows: Windows, counts: Array, log_sums: Array) -> Objective:
        """Return the pooled likelihood of a batch, from each sample's Σ log(end / age)."""
        unit, n_events = self.history.last_age, self.history.total_counts.sum()
        mean_logs = (dot(counts, np.log(windows.end / unit)) - log_sums) / counts.sum(axis=1)
        return pooled_likelihood(windows, self.weights, mean_logs, unit, n_events)

    def _expected(self, windows: Windows, counts: Array, shape: Array | float | None) -> Array:
        """Share each sample's total count among the systems, in proportion to their exposures."""
        logs = windows.log_exposure(shape, self.history.last_age)
        shares = self.weights * np.exp((logs - logs.max(axis=-1, keepdims=True)).clip(-200))
        shares /= shares.sum(axis=-1, keepdims=True)
        return np.asarray(shares * counts.sum(axis=-1)[..., None])


def deviances(counts: Array, expected: Array) -> Array:
    """Return the Poisson deviance 2 [n log(n / μ) - n + μ] of each count n."""
    return np.asarray(2 * (counts * np.log(counts.clip(1) / expected) - counts + expected))


def _count_scores(counts: Array, expected: Array) -> Array:
    """Return the scores for overdispersion of each row of counts n with means μ, shape (size, 4).

    With s the null standard deviation of Σ[(n - μ)² - n], the columns are Σ(n - μ)² / s, Σn / s,
    the null skewness of that sum, and the largest deviance of one system.
    """
    residuals, squared_means = counts - expected, expected**2
    null_sd = np.sqrt(2 * squared_means.sum(axis=1))
    return np.column_stack(
        [
            dot(residuals, residuals) / null_sd,
            counts.sum(axis=1) / null_sd,
            dot(squared_means, 4 + 8 * expected) / null_sd**3,
            deviances(counts, expected).max(axis=1),
        ]
    )


def fit_zero_truncated(history: History) -> FleetFit:
    """Fit a fleet in which every system had an event, by the zero-truncated Poisson likelihood.

    That is right whether or not the log leaves out systems that had none.
    """
    fit = FleetFit(history)
    for _ in range(_MAX_ITERATIONS):
        previous, fit = fit, FleetFit(history, _truncation_weights(fit))
        if np.allclose(fit.weights, previous.weights, rtol=1e-6):
            break
    return fit


def _truncation_weights(fit: FleetFit) -> Array:
    """Return 1 / P(an event) for each system, at the rate that best fits counts of 1 or more."""
    poisson_means, ends_at_event = fit.expected / fit.weights, fit.history.ends_at_event

    def weights(log_factor: float) -> Array:
        return np.where(ends_at_event, 1.0, -1 / np.expm1(-np.exp(log_factor) * poisson_means))

    def expected_less_observed(log_factor: float) -> float:
        expected = np.exp(log_factor) * (poisson_means @ weights(log_factor))
        return float(expected - fit.history.total_counts.sum())

    return weights(optimize.brentq(expected_less_observed, -40.0, 40.0))
