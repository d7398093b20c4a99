"""The scores of a process's trend, gaps and serial dependence, and their null distribution.

`EventScorer` turns each history into a row of scores, given each system's count. Null rows come
from `ResampledScores`, or for many events from `LimitScores`. `FleetScores` appends the scores of
the systems' counts to either, and `LevelScores` that of their total under a known rate.
"""

import math

import numpy as np

from exptests._checks.process.cycles import CycleScorer, cycle_statistic
from exptests._models.process.history import MIN_RELATIVE_GAP, History, RescaledEvents
from exptests._models.process.rate_model import MAX_DEVIANCE_COLUMN, FleetFit, deviances
from exptests._numerics.batches import dot
from exptests._numerics.linear_algebra import matrix_power, whitener
from exptests._resampling import policy
from exptests._resampling.null_distributions import REFERENCE_SEED
from exptests._resampling.simulation import Simulation, Source
from exptests._types import Array

# The columns of a row of scores. The first four blocks are normal in the limit.
# The score of a power law's shape, and the smooth scores of degrees 1 to 4 of the events' ages.
TREND_COLUMNS = slice(0, 5)
# The scores of Weibull gaps and of gamma gaps, and the gaps' smooth scores of degrees 2 to 4.
GAP_COLUMNS = slice(5, 10)
# The scores of very short gaps: the mean of exp(-gap / width), for each of the `_SHORT_GAP_WIDTHS`.
SHORT_GAP_COLUMNS = slice(10, 12)
# A score of autocorrelation for each of the `MAX_LAGS`.
SERIAL_COLUMNS = slice(12, 16)
# -log p of the longest gap, by Bonferroni's rule.
LONGEST_GAP_COLUMN = 16
# The factor, at least 1, by which bursts and spells make counts vary more than Poisson counts.
DISPERSION_COLUMN = 17
# The `cycle_statistic`, if cycles are checked. The scorer of the events leaves it at 0.
CYCLE_COLUMN = 18
N_EVENT_SCORES = 19

# As shares of the mean gap. A dead time shows best at a width of about a third of its own.
_SHORT_GAP_WIDTHS = 0.02, 0.005
# Each serial score pools the correlations of the gaps at all lags up to one of these.
MAX_LAGS = 1, 8, 64, 512
# The gaps are scored if there are at least this many, and their dependence if there are this many
# pairs of them.
MIN_GAPS = 4
# A serial score past the first needs this number of gaps for each lag that it pools.
_MIN_GAPS_PER_LAG = 16
# Each term of the regression that detrends the gaps needs this number of gaps.
_MIN_GAPS_PER_TERM = 15
# The gaps are detrended only as far as the chi-square of that regression, or that of the trend's
# smooth scores, exceeds its limit here.
_MIN_REGRESSION_CHI_SQUARE = 22.0
_MIN_TREND_CHI_SQUARE = 30.0
# Allowances for sampling error, in units of 1 / √n, that are subtracted in estimating the
# dispersion: from the gaps' variance, from Moran's statistic, and from the gaps' correlation.
_VARIANCE_ALLOWANCE = 4.0
_MORAN_ALLOWANCE = 1.7
_CORRELATION_ALLOWANCE = 0.8
# The variance of the fourth root of a standard exponential, which is close to its normal score.
_FOURTH_ROOT_VARIANCE = math.gamma(1.5) - math.gamma(1.25) ** 2
# The orthonormal Legendre polynomials of degrees 1 to 4, as coefficients of the powers 0 to 4.
LEGENDRE = np.array([[0, 1, 0, 0, 0], [-1, 0, 3, 0, 0], [0, -3, 0, 5, 0], [3, 0, -30, 0, 35]])
LEGENDRE = LEGENDRE * (np.sqrt([3, 5, 7, 9]) / [1, 2, 2, 8])[:, None]

# The pilot draws that standardise resampled scores hold about this number of events in all. They
# can be few, since they only weigh the scores: the statistics are calibrated afterwards.
_PILOT_EVENTS = 150_000
_MIN_PILOT_DRAWS, _MAX_PILOT_DRAWS = 300, 3000
# The trapezoid rule in log x, for the expectation of a function of a standard exponential x.
_NODES = np.exp(np.arange(-25.0, 3.6, 0.2))
_WEIGHTS = 0.2 * _NODES * np.exp(-_NODES)
# The number of windows that stand for those of all the events, in the limit's covariance.
_N_REPRESENTATIVE_WINDOWS = 500


def smooth_scores(minus_log_u: Array) -> Array:
    """Return Neyman's smooth scores of each row of u, shape (size, 4).

    They are √n times the means of the Legendre polynomials in 2u - 1.
    """
    n, x = minus_log_u.shape[1], np.negative(minus_log_u)
    np.exp(x, out=x)
    x -= 0.5
    squares = x * x
    sums = [np.einsum("ij->i", x), dot(x, x), dot(squares, x), dot(squares, squares)]
    power_sums = np.column_stack([np.full(len(x), n), *sums]) * 2.0 ** np.arange(5)
    return np.asarray(power_sums @ LEGENDRE.T / math.sqrt(n))


def _row_means(values: Array) -> Array:
    return np.asarray(np.einsum("ij->i", values) / values.shape[1])


def _cube_root_score(means: Array, n: int) -> Array:
    """Return √n (means - 1), with Wilson and Hilferty's cube root to take out its skewness."""
    return np.asarray(3 * math.sqrt(n) * (np.cbrt(means) - 1))


def trend_scores(minus_log_u: Array) -> Array:
    """Return the scores of the `TREND_COLUMNS` for each row of u."""
    of_shape = -_cube_root_score(_row_means(minus_log_u), minus_log_u.shape[1])
    return np.column_stack([of_shape, smooth_scores(minus_log_u)])


def _short_gap_terms(gaps: Array, width: float) -> tuple[Array, float]:
    """Return exp(-gap / width) over its mean for standard exponential gaps, and its deviation."""
    terms = gaps * (-1 / width)
    # The exponential is slow where it underflows.
    np.exp(terms.clip(-60, out=terms), out=terms)
    terms *= 1 + 1 / width
    return terms, 1 / math.sqrt(width * (2 + width))


def _count_pairs(lengths: Array, max_lag: int) -> int:
    """Count the pairs of gaps at lags up to ``max_lag``, in series of these lengths."""
    lags = np.minimum(lengths - 1, max_lag)
    return int(np.sum(lags * lengths - lags * (lags + 1) // 2))


class EventScorer:
    """Computes the scores of any histories that have the same counts as the given one.

    Attributes
    ----------
    n_gaps : the number of complete gaps, which run from one event to the next of the same system.
    n_pairs : the number of pairs of gaps in each serial score that these counts allow.
    """

    def __init__(self, history: History) -> None:
        # The spacing after a system's last event is no complete gap, unless an event ends it.
        is_complete = np.ones(history.ages.size, bool)
        is_complete[history.last_positions[~history.ends_at_event[history.counts > 0]]] = False
        self.n_gaps = int(is_complete.sum())
        are_leading = is_complete[: self.n_gaps].all()
        self._complete = slice(self.n_gaps) if are_leading else np.flatnonzero(is_complete)
        ranks = history.ranks[self._complete]
        self._first_gaps = np.flatnonzero(ranks == 1)
        self._n_preceding = ranks.astype(np.intp) - 1

        places = (history.ranks / history.per_event(history.counts + 1))[self._complete]
        terms = [np.ones(self.n_gaps), places, places**2, np.log(places)]
        self._trend_terms = np.array(terms[: 1 + self.n_gaps // _MIN_GAPS_PER_TERM])
        self._trend_whitener = np.zeros((0, 0))
        if self.n_gaps:
            gram = self._trend_terms @ self._trend_terms.T
            self._trend_whitener = whitener(gram, np.diag(gram))

        lengths = np.diff(self._first_gaps, append=self.n_gaps)
        longest_lag = min(lengths.max(initial=0) - 1, self.n_gaps // _MIN_GAPS_PER_LAG)
        self.n_pairs = [
            _count_pairs(lengths, max_lag) for max_lag in MAX_LAGS if max_lag <= max(longest_lag, 1)
        ]

    def __call__(self, batch: RescaledEvents) -> Array:
        """Return the scores of each history, shape (size, N_EVENT_SCORES)."""
        scores = np.zeros((len(batch.spacings), N_EVENT_SCORES))
        scores[:, DISPERSION_COLUMN] = 1.0
        scores[:, TREND_COLUMNS] = trend = trend_scores(batch.minus_log_u)
        if self.n_gaps >= MIN_GAPS:
            self._score_gaps(self._detrended_log_gaps(batch, trend[:, 1:]), scores)
        return scores

    @property
    def follows_another(self) -> Array:
        """Whether each complete gap follows another of its system."""
        return np.asarray(self._n_preceding > 0)

    def relative_gaps(self, batch: RescaledEvents) -> Array:
        """Return each history's detrended gaps over their mean; none if they are too few."""
        if self.n_gaps < MIN_GAPS:
            return np.empty((len(batch.spacings), 0))
        gaps = np.exp(self._detrended_log_gaps(batch, smooth_scores(batch.minus_log_u)))
        return np.asarray(gaps / gaps.mean(axis=1, keepdims=True))

    def longest_gap(self, batch: RescaledEvents) -> tuple[int, float]:
        """Return the event before the longest relative gap, and its ratio to the next longest."""
        positions = np.arange(batch.spacings.size)[self._complete]
        gaps = self.relative_gaps(batch)[0]
        second, longest = np.partition(gaps, -2)[-2:]
        return int(positions[gaps.argmax()]), float(longest / second)

    def _detrended_log_gaps(self, batch: RescaledEvents, smooth_trend: Array) -> Array:
        """Return the log gaps less their regression on their place in the system's record.

        Taking out a trend that is only noise would cost much power, so the regression is shrunk.
        The mean is always taken out.
        """
        logs = np.maximum(batch.spacings[:, self._complete], MIN_RELATIVE_GAP)
        np.log(logs, out=logs)
        terms = self._trend_terms.astype(logs.dtype, copy=False)
        components = logs @ terms.T @ self._trend_whitener.T
        explained = dot(components[:, 1:], components[:, 1:])
        residual_squares = (dot(logs, logs) - components[:, 0] ** 2 - explained).clip(0)
        residual_variance = residual_squares / self.n_gaps
        trend_chi_square = dot(smooth_trend, smooth_trend).clip(_MIN_TREND_CHI_SQUARE)
        shrinkage = np.minimum(
            _MIN_REGRESSION_CHI_SQUARE * residual_variance / explained.clip(1e-300),
            (_MIN_TREND_CHI_SQUARE / trend_chi_square) ** 2,
        )
        components[:, 1:] *= 1 - shrinkage[:, None]
        logs -= (components @ self._trend_whitener).astype(logs.dtype) @ terms
        return logs

    def _score_gaps(self, logs: Array, scores: Array) -> None:
        """Fill in every score but the trend's, from log gaps that have a mean of 0."""
        n = self.n_gaps
        fourth_roots = logs * 0.25
        np.exp(fourth_roots, out=fourth_roots)
        gaps = fourth_roots * fourth_roots
        gaps *= gaps
        means = _row_means(gaps)
        gaps *= 1 / means[:, None]

        # The score of a Weibull shape, and that of a gamma shape, which is Moran's statistic.
        moran = np.log(means) / np.euler_gamma
        scores[:, GAP_COLUMNS.start] = _cube_root_score(dot(gaps, logs) / n, n)
        scores[:, GAP_COLUMNS.start + 1] = _cube_root_score(moran, n)
        scores[:, GAP_COLUMNS.start + 2 : GAP_COLUMNS.stop] = smooth_scores(gaps)[:, 1:]
        for column, width in enumerate(_SHORT_GAP_WIDTHS, SHORT_GAP_COLUMNS.start):
            terms, deviation = _short_gap_terms(gaps, width)
            scores[:, column] = _cube_root_score(_row_means(terms), n) / deviation
        longest_share = np.minimum(gaps.max(axis=1).astype(np.float64) / n, 1 - 1e-6)
        scores[:, LONGEST_GAP_COLUMN] = -math.log(n) - (n - 1) * np.log1p(-longest_share)
        correlation = self._score_dependence(fourth_roots, means, scores)

        # Moran's statistic estimates the variance of gamma gaps, with less noise than the sample
        # variance does.
        variance = np.maximum(
            dot(gaps, gaps) / n - 1 - _VARIANCE_ALLOWANCE / math.sqrt(n),
            moran - _MORAN_ALLOWANCE / math.sqrt(n),
        )
        variance = np.maximum(variance, 1.0)
        correlation = np.clip(correlation - _CORRELATION_ALLOWANCE / math.sqrt(n), 0.0, 0.95)
        scores[:, DISPERSION_COLUMN] = variance * (1 + correlation) / (1 - correlation)

    def _score_dependence(self, roots: Array, mean_gaps: Array, scores: Array) -> Array:
        """Fill in the serial scores from the gaps' fourth roots; return the lag-1 correlation."""
        if self.n_pairs[0] < MIN_GAPS:
            return np.zeros(len(roots))
        roots -= _row_means(roots)[:, None]
        # Gaps that are all but equal must not show a correlation in their last digits.
        null_variance = _FOURTH_ROOT_VARIANCE * np.sqrt(mean_gaps)
        variance = np.maximum(dot(roots, roots) / self.n_gaps, null_variance)
        boundaries = self._first_gaps[1:]
        across_systems = dot(roots[:, boundaries], roots[:, boundaries - 1])
        products = [dot(roots[:, 1:], roots[:, :-1]) - across_systems]
        if len(self.n_pairs) > 1:
            # The products at all lags, less those that are too far apart or of different systems.
            sum_before = np.zeros_like(roots)
            np.cumsum(roots[:, :-1], axis=1, out=sum_before[:, 1:])
            at_all_lags, positions = dot(roots, sum_before), np.arange(self.n_gaps)
            for max_lag in MAX_LAGS[1 : len(self.n_pairs)]:
                if boundaries.size:
                    first_partner = positions - np.minimum(self._n_preceding, max_lag)
                    out_of_reach = dot(roots, sum_before[:, first_partner])
                else:
                    out_of_reach = dot(roots[:, max_lag:], sum_before[:, :-max_lag])
                products.append(at_all_lags - out_of_reach)
        correlations = np.column_stack(products) / variance[:, None] / self.n_pairs
        columns = slice(SERIAL_COLUMNS.start, SERIAL_COLUMNS.start + len(products))
        scores[:, columns] = correlations * np.sqrt(self.n_pairs)
        return np.asarray(correlations[:, 0])


class NullEventScores(Source[Array]):
    """A source of rows of event scores under the model, with about this mean and covariance.

    ``method`` is a result's description of it, with the format field ``{n_draws}``.
    """

    method: str
    mean: Array
    covariance: Array

    @property
    def cheap(self) -> bool:
        return self.width <= policy.MAX_VALUES_IN_CHEAP_RESAMPLE


class ResampledScores(NullEventScores):
    """The scores of resamples from the fitted model, given each system's count."""

    def __init__(
        self, history: History, scorer: EventScorer, cycles: CycleScorer | None = None
    ) -> None:
        self._history, self._scorer, self.width = history, scorer, history.ages.size
        self._cycles, self.description = cycles, "resamples"
        if history.cells is not None:
            self.description += ", recorded as the data were"
        self.method = f"bootstrap ({{n_draws:,}} {self.description})"
        n_pilot = min(max(_PILOT_EVENTS // self.width, _MIN_PILOT_DRAWS), _MAX_PILOT_DRAWS)
        draws = Simulation(np.asarray, self, None, REFERENCE_SEED).draw(n_pilot, n_jobs=1)
        self.mean = draws.mean(axis=0)
        self.covariance = (draws - self.mean).T @ (draws - self.mean) / len(draws)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        batch = self._history.resample(size, rng, with_ages=self._cycles is not None)
        scores = self._scorer(batch)
        if self._cycles is not None and batch.ages is not None:
            scores[:, CYCLE_COLUMN] = cycle_statistic(self._cycles.powers(batch.ages))
        return scores


class LimitScores(NullEventScores):
    """Draws from the scores' limit distribution, in which the checks are independent."""

    description, method = "draws", "asymptotic ({n_draws:,} draws from the limit)"
    width = N_EVENT_SCORES

    def __init__(
        self, history: History, scorer: EventScorer, cycles: CycleScorer | None = None
    ) -> None:
        self.mean, self.covariance = np.zeros(self.width), np.zeros((self.width, self.width))
        self._cycles = cycles
        smooth = smooth_scores(_NODES[:, None]).T
        trend = _limit_covariance([-_NODES, *smooth], _shape_scores(history))
        self.covariance[TREND_COLUMNS, TREND_COLUMNS] = trend
        weibull, gamma = (_NODES - 1) * np.log(_NODES), -np.log(_NODES) / np.euler_gamma
        short = [np.divide(*_short_gap_terms(_NODES, width)) for width in _SHORT_GAP_WIDTHS]
        of_gaps = slice(GAP_COLUMNS.start, SHORT_GAP_COLUMNS.stop)
        gaps = _limit_covariance([weibull, gamma, *smooth[1:], *short], _NODES[None])
        self.covariance[of_gaps, of_gaps] = gaps
        # A score of more lags has all the pairs of one of fewer.
        n_pairs = np.maximum(scorer.n_pairs, 1)
        serial = slice(SERIAL_COLUMNS.start, SERIAL_COLUMNS.start + n_pairs.size)
        in_common = np.minimum.outer(n_pairs, n_pairs) / np.maximum.outer(n_pairs, n_pairs)
        self.covariance[serial, serial] = np.sqrt(in_common)
        self._covariance_root = matrix_power(self.covariance, 0.5)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        scores = rng.standard_normal((size, self.width)) @ self._covariance_root
        scores[:, LONGEST_GAP_COLUMN] = rng.gumbel(size=size)
        scores[:, DISPERSION_COLUMN] = 1.0
        if self._cycles is not None:
            scores[:, CYCLE_COLUMN] = self._cycles.draw_from_limit(size, rng)
        return scores


def _limit_covariance(at_nodes: list[Array], nuisance: Array | None) -> Array:
    """Return the limit covariance of a block of scores, less what a fitted parameter explains.

    Each score is the mean of a function of a standard exponential, which is given at the `_NODES`.
    ``nuisance`` is the fitted parameter's score at the nodes, with a row for each window.
    """
    functions = np.array(at_nodes)
    functions -= functions @ _WEIGHTS[:, None]
    covariance = (functions * _WEIGHTS) @ functions.T
    if nuisance is None:
        return np.asarray(covariance)
    nuisance = nuisance - nuisance @ _WEIGHTS[:, None]
    cross = functions @ (nuisance.mean(axis=0) * _WEIGHTS)[:, None]
    information = np.sum(np.mean(nuisance**2, 0) * _WEIGHTS)
    return np.asarray(covariance - cross * cross.T / information)


def _shape_scores(history: History) -> Array | None:
    """Return the score of a fitted shape, which is log age, as an array (n_windows, n_nodes)."""
    if history.shape is None:
        return None
    order = np.argsort(history.windows.log_ratio)
    n_windows = _N_REPRESENTATIVE_WINDOWS
    events = (np.arange(n_windows) + 0.5) / n_windows * history.ages.size
    windows = history.windows[order[np.searchsorted(np.cumsum(history.counts[order]), events)]]
    ages = windows.quantile(np.exp(-_NODES)[:, None], history.shape)
    return np.asarray(np.log(ages.clip(1e-300)).T)


class FleetScores(Source[Array]):
    """Null rows of the event scores, followed by the scores of the systems' counts.

    The event scores are conditional on the counts, so the two are drawn independently.
    """

    def __init__(self, events: Source[Array], fit: FleetFit) -> None:
        self._events, self._fit = events, fit.thinned()
        self.n_systems = self._fit.expected.size
        self.description, self.width = events.description, events.width + self.n_systems
        # Among k times as many systems as are drawn, the largest deviance is larger by 2 log k.
        self._deviance_shift = 2 * np.log(fit.expected.size / self.n_systems)

    @property
    def cheap(self) -> bool:
        return self._events.cheap and self.n_systems <= policy.MAX_SYSTEMS_IN_CHEAP_RESAMPLE

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        event_scores = self._events.draw(size, rng)
        count_scores = self._fit.resample_count_scores(size, rng)
        count_scores[:, MAX_DEVIANCE_COLUMN] += self._deviance_shift
        return np.column_stack([event_scores, count_scores])


class LevelScores(Source[Array]):
    """Null rows of the event scores, followed by the deviance of the count under a known rate.

    ``history`` has one system. Its count is Poisson, or if an event ended it, its length is gamma.
    """

    def __init__(self, events: Source[Array], history: History, expected: Array) -> None:
        self._events, self._ends_at_event = events, history.ends_at_event[0]
        self._count, self._expected = history.total_counts, expected
        self.description, self.width = events.description, events.width + 1

    @property
    def cheap(self) -> bool:
        return self._events.cheap

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        if self._ends_at_event:
            level = deviances(self._count, rng.standard_gamma(self._count, size))
        else:
            # The deviance is long since at its limit where NumPy's Poisson draws give out.
            expected = self._expected.clip(max=1e9)
            level = deviances(rng.poisson(expected, size), expected)
        return np.column_stack([self._events.draw(size, rng), level])
