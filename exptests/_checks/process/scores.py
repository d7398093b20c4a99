"""The scores of when the events came within each system: their trend, gaps and dependence.

The scores of a process that follows the model: from resamples, or from their limit.
"""

import math

import numpy as np

from exptests._data.censoring import AS_DRAWN
from exptests._data.sample import Sample
from exptests._models.process.history import SHORTEST, History, Rescaled
from exptests._models.process.rate_model import DEVIANCE, Fleet
from exptests._numerics.batches import dot
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._resampling import policy
from exptests._resampling.null_distributions import REFERENCE_SEED
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array

# The columns of a row of scores. The first three blocks are normal in the limit.
TREND, GAPS, SERIAL = slice(0, 5), slice(5, 10), slice(10, 14)
LONGEST, DISPERSION, N_SCORES = 14, 15, 16
# Each serial score relates a gap to so many before it.
MEMORIES = 1, 8, 64, 512
FEWEST_GAPS = 4
# A longer memory needs so many times as many gaps, and each term of their trend so many.
_GAPS_PER_MEMORY, _GAPS_PER_TERM = 16, 15
# In chi-square: the gaps are detrended if their regression, or the trend's scores, gain more.
_PLAIN_REGRESSION, _PLAIN_TREND = 22.0, 30.0
# Over √n: what may be noise in two estimates of the gaps' variance, and in their correlation.
_PLAIN_VARIANCE, _PLAIN_MORAN, _PLAIN_CORRELATION = 4.0, 1.7, 0.8
# The variance of the fourth root of a standard exponential, which is close to its normal score.
_ROOT_VARIANCE = math.gamma(1.5) - math.gamma(1.25) ** 2
# The orthonormal Legendre polynomials of degrees 1 to 4, as multiples of the powers 0 to 4.
LEGENDRE = np.array([[0, 1, 0, 0, 0], [-1, 0, 3, 0, 0], [0, -3, 0, 5, 0], [3, 0, -30, 0, 35]])
LEGENDRE = LEGENDRE * (np.sqrt([3, 5, 7, 9]) / [1, 2, 2, 8])[:, None]


def _mean(values: Array) -> Array:
    return np.asarray(np.einsum("ij->i", values) / values.shape[1])


def smooth_scores(exponents: Array) -> Array:
    """Return √n times the mean Legendre polynomials of exp(-exponents), shape (size, 4)."""
    n, x = exponents.shape[1], np.negative(exponents)
    np.exp(x, out=x)
    x -= 0.5
    squares = x * x
    sums = [np.einsum("ij->i", x), dot(x, x), dot(squares, x), dot(squares, squares)]
    powers = np.column_stack([np.full(len(x), n), *sums]) * 2.0 ** np.arange(5)
    return dot(powers[:, None], LEGENDRE) / math.sqrt(n)


def _by_cube_root(means: Array, n: int) -> Array:
    """Return √n (means - 1), with Wilson and Hilferty's root to take out its skewness."""
    return np.asarray(3 * math.sqrt(n) * (np.cbrt(means) - 1))


def _n_pairs(lengths: Array, memory: int) -> int:
    """Count the pairs of gaps that are at most so far apart, in series of these lengths."""
    lags = np.minimum(lengths - 1, memory)
    return int(np.sum(lags * lengths - lags * (lags + 1) // 2))


class EventScorer:
    """The scores of histories that have the counts of this one."""

    def __init__(self, history: History) -> None:
        # The spacing after a system's last event is no whole gap, unless an event ends it.
        is_open = ~history.stopped[history.counts > 0]
        closed = np.ones(history.ages.size, bool)
        closed[history.lasts[is_open]] = False
        self.n_gaps = int(closed.sum())
        self._closed = slice(self.n_gaps) if closed[: self.n_gaps].all() else np.flatnonzero(closed)
        ranks = history.ranks[self._closed]
        self._firsts = np.flatnonzero(ranks == 1)
        places = (history.ranks / history.of_events(history.counts + 1))[self._closed]
        terms = [np.ones(self.n_gaps), places, places**2, np.log(places)]
        self._terms = np.array(terms[: 1 + self.n_gaps // _GAPS_PER_TERM])
        self._root = np.zeros((0, 0))
        if self.n_gaps:
            gram = dot(self._terms[:, None], self._terms)
            self._root = whitener(gram, np.diag(gram))
        lengths = np.diff(self._firsts, append=self.n_gaps)
        self._earlier = ranks.astype(np.intp) - 1
        longest = min(lengths.max(initial=0) - 1, self.n_gaps // _GAPS_PER_MEMORY)
        self.n_pairs = [
            _n_pairs(lengths, memory) for memory in MEMORIES if memory <= max(longest, 1)
        ]

    def __call__(self, batch: Rescaled) -> Array:
        """Return the scores of each history, shape (size, N_SCORES)."""
        size, n = batch.minus_logs.shape
        scores = np.zeros((size, N_SCORES))
        scores[:, DISPERSION] = 1.0
        scores[:, TREND.start] = -_by_cube_root(_mean(batch.minus_logs), n)
        scores[:, TREND.start + 1 : TREND.stop] = trend = smooth_scores(batch.minus_logs)
        if self.n_gaps >= FEWEST_GAPS:
            self._score_gaps(self._detrended_logs(batch, trend), scores)
        return scores

    def relative_gaps(self, batch: Rescaled) -> tuple[Array, Array]:
        """Return one history's detrended gaps with a mean of 1, and which follow another."""
        if self.n_gaps < FEWEST_GAPS:
            return np.empty(0), np.empty(0, bool)
        gaps = np.exp(self._detrended_logs(batch, smooth_scores(batch.minus_logs))[0])
        return gaps / gaps.mean(), self._earlier > 0

    def longest(self, batch: Rescaled) -> tuple[int, float]:
        """Return the event that the longest of those gaps follows, and its ratio to the next."""
        positions, gaps = np.arange(batch.spacings.size)[self._closed], self.relative_gaps(batch)[0]
        second, first = np.partition(gaps, -2)[-2:]
        return int(positions[gaps.argmax()]), float(first / second)

    def _detrended_logs(self, batch: Rescaled, trend: Array) -> Array:
        """Return the log gaps less their regression on their place in the system's record.

        Taking out a trend that is only noise would cost much power, so the regression is shrunk.
        """
        logs = np.maximum(batch.spacings[:, self._closed], SHORTEST)
        np.log(logs, out=logs)
        terms = self._terms.astype(logs.dtype, copy=False)
        components = logs @ terms.T @ self._root.T
        explained = dot(components[:, 1:], components[:, 1:])
        noise = (dot(logs, logs) - components[:, 0] ** 2 - explained).clip(0) / self.n_gaps
        by_regression = _PLAIN_REGRESSION * noise / explained.clip(1e-300)
        by_scores = (_PLAIN_TREND / dot(trend, trend).clip(_PLAIN_TREND)) ** 2
        components[:, 1:] *= 1 - np.minimum(by_regression, by_scores)[:, None]
        logs -= (components @ self._root).astype(logs.dtype) @ terms
        return logs

    def _score_gaps(self, logs: Array, scores: Array) -> None:
        n, roots = self.n_gaps, logs * 0.25
        np.exp(roots, out=roots)
        y = roots * roots
        y *= y
        means = _mean(y)
        y *= 1 / means[:, None]
        # The logs have a mean of 0, so these are the scores of Weibull gaps and of gamma ones.
        scores[:, GAPS.start] = _by_cube_root(dot(y, logs) / n, n)
        moran = np.log(means) / np.euler_gamma
        scores[:, GAPS.start + 1] = _by_cube_root(moran, n)
        scores[:, GAPS.start + 2 : GAPS.stop] = smooth_scores(y)[:, 1:]
        longest = np.minimum(y.max(axis=1).astype(np.float64) / n, 1 - 1e-6)
        scores[:, LONGEST] = -math.log(n) - (n - 1) * np.log1p(-longest)
        correlation = self._score_dependence(roots, np.sqrt(means), scores)
        # Bursts and spells make counts vary more than a Poisson count, by this factor.
        # Moran's statistic estimates the variance of gamma gaps, with less noise than their own.
        variances = (
            dot(y, y) / n - 1 - _PLAIN_VARIANCE / math.sqrt(n),
            moran - _PLAIN_MORAN / math.sqrt(n),
        )
        variance = np.maximum(np.maximum(*variances), 1.0)
        correlation = np.clip(correlation - _PLAIN_CORRELATION / math.sqrt(n), 0.0, 0.95)
        scores[:, DISPERSION] = variance * (1 + correlation) / (1 - correlation)

    def _score_dependence(self, roots: Array, root_means: Array, scores: Array) -> Array:
        """Fill in the serial scores, and return the correlation of successive gaps."""
        if self.n_pairs[0] < FEWEST_GAPS:
            return np.zeros(len(roots))
        roots -= _mean(roots)[:, None]
        # Gaps that are all but equal must not show a correlation in their last digits.
        variance = np.maximum(dot(roots, roots) / self.n_gaps, _ROOT_VARIANCE * root_means)
        joints = self._firsts[1:]
        sums = [dot(roots[:, 1:], roots[:, :-1]) - dot(roots[:, joints], roots[:, joints - 1])]
        if len(self.n_pairs) > 1:
            before = np.zeros_like(roots)
            np.cumsum(roots[:, :-1], axis=1, out=before[:, 1:])
            whole, positions = dot(roots, before), np.arange(self.n_gaps)
            for memory in MEMORIES[1 : len(self.n_pairs)]:
                if joints.size:
                    forgotten = before[:, positions - np.minimum(self._earlier, memory)]
                    sums.append(whole - dot(roots, forgotten))
                else:
                    sums.append(whole - dot(roots[:, memory:], before[:, :-memory]))
        correlations = np.column_stack(sums) / variance[:, None] / self.n_pairs
        scores[:, SERIAL.start : SERIAL.start + len(sums)] = correlations * np.sqrt(self.n_pairs)
        return np.asarray(correlations[:, 0])


# The draws that standardise the scores. They only weigh them: the whole is then calibrated.
_PILOT_EVENTS, _FEWEST_DRAWS, _MOST_DRAWS = 150_000, 300, 3000
# The trapezoid rule in log x, for the expectation of a function of a standard exponential x.
_NODES = np.exp(np.arange(-25.0, 3.6, 0.2))
_WEIGHTS = 0.2 * _NODES * np.exp(-_NODES)
_MOST_WINDOWS = 500


class EventSource(Source):
    """Rows of event scores, which have about this mean and covariance."""

    mean: Array
    covariance: Array

    @property
    def cheap(self) -> bool:
        return self.width <= policy.MAX_VALUES_IN_CHEAP_RESAMPLE


class ResampledScores(EventSource):
    def __init__(self, history: History, scorer: EventScorer) -> None:
        self._history, self._scorer, self.width = history, scorer, history.ages.size
        self.description = "resamples" + ", recorded as the data were" * (history.cells is not None)
        pilot = Simulation(np.asarray, self, AS_DRAWN, REFERENCE_SEED)
        draws = pilot.draw(
            min(max(_PILOT_EVENTS // self.width, _FEWEST_DRAWS), _MOST_DRAWS), n_jobs=1
        )
        self.mean = draws.mean(axis=0)
        self.covariance = (draws - self.mean).T @ (draws - self.mean) / len(draws)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        return Sample(self._scorer(self._history.resample(size, rng)))


def _covariance(first: list[Array], fitted: Array | None) -> Array:
    """Return the covariance of a block of scores, whose first are these functions of the nodes.

    ``fitted`` is the score of a fitted parameter at the nodes, with a row for each window.
    """
    functions = np.vstack([*first, smooth_scores(_NODES[:, None]).T[len(first) - 1 :]])
    functions -= functions @ _WEIGHTS[:, None]
    covariance = (functions * _WEIGHTS) @ functions.T
    if fitted is None:
        return np.asarray(covariance)
    fitted = fitted - fitted @ _WEIGHTS[:, None]
    overlap = functions @ (fitted.mean(axis=0) * _WEIGHTS)[:, None]
    return np.asarray(covariance - overlap * overlap.T / np.sum(np.mean(fitted**2, 0) * _WEIGHTS))


def _shape_scores(history: History) -> Array | None:
    """Return the log age at each node, in windows that stand for those of all the events."""
    if history.shape is None:
        return None
    order = np.argsort(history.windows.log_ratio)
    places = (np.arange(_MOST_WINDOWS) + 0.5) / _MOST_WINDOWS * history.ages.size
    windows = history.windows[order[np.searchsorted(np.cumsum(history.counts[order]), places)]]
    ages = windows.quantile(np.exp(-_NODES)[:, None], history.shape)
    return np.asarray(np.log(ages.clip(1e-300)).T)


class LimitScores(EventSource):
    """Draws from the limit distribution, in which the checks are independent."""

    description = "draws"
    width = N_SCORES

    def __init__(self, history: History, scorer: EventScorer) -> None:
        self.mean, self.covariance = np.zeros(self.width), np.zeros((self.width, self.width))
        self.covariance[TREND, TREND] = _covariance([-_NODES], _shape_scores(history))
        shapes = [(_NODES - 1) * np.log(_NODES), -np.log(_NODES) / np.euler_gamma]
        self.covariance[GAPS, GAPS] = _covariance(shapes, _NODES[None])
        # A longer memory has all the pairs of a shorter one.
        pairs = np.maximum(scorer.n_pairs, 1)
        serial = slice(SERIAL.start, SERIAL.start + pairs.size)
        shared = np.minimum.outer(pairs, pairs) / np.maximum.outer(pairs, pairs)
        self.covariance[serial, serial] = np.sqrt(shared)
        self._root = matrix_power(self.covariance, 0.5)

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        scores = rng.standard_normal((size, self.width)) @ self._root
        scores[:, LONGEST], scores[:, DISPERSION] = rng.gumbel(size=size), 1.0
        return Sample(scores)


class FleetScores(Source):
    """The event scores, and after them those of the systems' counts.

    The first are conditional on the counts, so the two are drawn independently.
    """

    def __init__(self, events: Source, fleet: Fleet) -> None:
        self._events, self._fleet = events, fleet.stand_in()
        self.n_systems = self._fleet.expected.size
        self.description, self.width = events.description, events.width + self.n_systems
        # The largest of more deviances is larger by twice the logarithm of the factor.
        self._more = 2 * np.log(fleet.expected.size / self.n_systems)

    @property
    def cheap(self) -> bool:
        return self._events.cheap and self.n_systems <= policy.MAX_SYSTEMS_IN_CHEAP_RESAMPLE

    def draw(self, size: int, rng: np.random.Generator) -> Sample:
        within = self._events.draw(size, rng).times
        between = self._fleet.resample_scores(size, rng)
        between[:, DEVIANCE] += self._more
        return Sample(np.column_stack([within, between]))
