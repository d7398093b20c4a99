"""The statistic of each check: the logarithm of a likelihood ratio, averaged over alternatives.

An alternative's log-likelihood ratio is approximated by half the chi-square of its scores, less a
penalty for each degree of freedom. The weights of the average need not add up to 1, since each
statistic is compared with its own null draws.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from exptests._checks.process.cycles import PENALTY_PER_DF
from exptests._checks.process.scores import (
    CYCLE_COLUMN,
    DISPERSION_COLUMN,
    GAP_COLUMNS,
    LEGENDRE,
    LONGEST_GAP_COLUMN,
    MAX_LAGS,
    N_EVENT_SCORES,
    SERIAL_COLUMNS,
    SHORT_GAP_COLUMNS,
    TREND_COLUMNS,
)
from exptests._models.score_test import Departure
from exptests._numerics.batches import dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array
from exptests._work.host import cached_property

CHECKS = "trend", "gaps", "serial", "systems", "cycle", "level"
TREND, GAPS, SERIAL, SYSTEMS, CYCLE, LEVEL = CHECKS
# Added to each variance, to mute a score that the fit leaves almost no variance.
_RIDGE = 0.01


def _step_contrast(share: float) -> Array:
    """Return the combination of the trend's scores that is nearest to a step at u = ``share``."""
    powers = np.arange(1, 6)
    # The integral of each Legendre polynomial from the step to the end.
    direction = np.append(0.0, LEGENDRE @ ((1 - (2 * share - 1) ** powers) / powers))
    return np.asarray(direction[None] / np.sqrt(direction @ direction))


_WHOLE_BLOCK = np.eye(5)
# Each alternative of the trend is a matrix of contrasts of its five scores, with a weight.
_TREND_ALTERNATIVES = [
    (_WHOLE_BLOCK[[0]], 0.25),  # A power law.
    (_WHOLE_BLOCK[[1]], 0.2),  # A linear trend.
    (_WHOLE_BLOCK[[2]], 0.5),  # A bathtub or a hump.
    (_WHOLE_BLOCK, 0.06),  # Any smooth change.
    *((_step_contrast(share), 0.28) for share in (0.2, 0.35, 0.5, 0.65, 0.8)),
]
# The alternatives of the gaps. Regular gaps are harder to see than bursts, so they weigh more.
_REGULAR_WEIGHT = 1.15
_BURSTS_WEIGHT = 0.6
_OTHER_SHAPE_WEIGHT = 0.12
_LONGEST_GAP_WEIGHT = 0.01
_DEAD_TIME_WEIGHT = 0.05
# The serial alternatives: negative and positive correlation at lag 1, and positive at more lags.
_ALTERNATING_WEIGHT = 0.1
_SPELLS_WEIGHT = 1.0
_LONG_SPELLS_WEIGHT = 0.2
# The alternative that one system differs, against a weight of 1 for a spread of all the rates.
_ONE_SYSTEM_WEIGHT = 0.25


class _Whitening(NamedTuple):
    """The matrix that turns centred scores into independent components, and their effective df."""

    matrix: Array
    df: float


@dataclass(frozen=True, eq=False)
class AveragedLikelihoodRatios:
    """The statistics of the ``checks``, as a function of rows of scores.

    Attributes
    ----------
    mean, covariance : the null moments of the event scores.
    n_pairs : the number of pairs of gaps in each serial score.
    """

    checks: tuple[str, ...]
    mean: Array
    covariance: Array
    n_systems: int
    n_pairs: list[int]

    def __call__(self, scores: Array) -> Array:
        """Return the statistics of each row of scores, shape (size, n_checks)."""
        terms: dict[str, Callable[[Array], list[Array]]] = {
            TREND: self._trend_terms,
            GAPS: self.gap_terms,
            SERIAL: self.serial_terms,
            SYSTEMS: self._system_terms,
            CYCLE: lambda scores: [scores[:, CYCLE_COLUMN]],
            LEVEL: lambda scores: [scores[:, N_EVENT_SCORES] / 2],
        }
        return np.column_stack([_log_sum_exp(terms[check](scores)) for check in self.checks])

    def standardised(self, scores: Array, columns: slice) -> Array:
        """Return the z-scores of a block of scores."""
        variances = np.diag(self.covariance)[columns] + _RIDGE
        return np.asarray((scores[:, columns] - self.mean[columns]) / np.sqrt(variances))

    def chi_square(self, scores: Array, columns: slice) -> tuple[Array, float]:
        """Return the chi-square of the trend's or the gaps' scores, and its degrees of freedom."""
        matrix, df = self._block_whitenings[columns.start]
        components = (scores[:, columns] - self.mean[columns]) @ matrix.T
        return dot(components, components), df

    def _whitening(self, columns: slice, contrasts: Array) -> _Whitening:
        covariance = contrasts @ self.covariance[columns, columns] @ contrasts.T
        size = len(covariance)
        root = whitener(covariance + _RIDGE * np.eye(size), np.ones(size))
        return _Whitening(root @ contrasts, float(np.trace(root @ covariance @ root.T)))

    @cached_property
    def _trend_whitenings(self) -> list[_Whitening]:
        return [self._whitening(TREND_COLUMNS, contrasts) for contrasts, _ in _TREND_ALTERNATIVES]

    @cached_property
    def _block_whitenings(self) -> dict[int, _Whitening]:
        """The whitening of each whole block, by its first column."""
        blocks = TREND_COLUMNS, GAP_COLUMNS
        return {columns.start: self._whitening(columns, _WHOLE_BLOCK) for columns in blocks}

    def _trend_terms(self, scores: Array) -> list[Array]:
        """Return the weighted log ratio of each of the `_TREND_ALTERNATIVES`."""
        # As in Lewis and Robinson's test, bursts must not pass for a trend.
        scale = np.sqrt(scores[:, [DISPERSION_COLUMN]])
        centred = (scores[:, TREND_COLUMNS] - self.mean[TREND_COLUMNS]) / scale
        terms = []
        for (matrix, df), (_, weight) in zip(
            self._trend_whitenings, _TREND_ALTERNATIVES, strict=True
        ):
            components = centred @ matrix.T
            # An alternative that the fit has absorbed has a df near 0, and loses its weight.
            log_prior = np.log(weight * min(df, 1.0) + 1e-9) - PENALTY_PER_DF * df
            terms.append(log_prior + dot(components, components) / 2)
        return terms

    def gap_terms(self, scores: Array) -> list[Array]:
        """Return the weighted log ratios of the five faults that gaps may have.

        They are regular gaps, bursts, other shapes, one long gap, and a dead time after each event.
        """
        most_lacking = self.standardised(scores, SHORT_GAP_COLUMNS).min(axis=1)
        weibull_shape_score, gamma_shape_score = self.standardised(scores, GAP_COLUMNS).T[:2]
        chi_square, df = self.chi_square(scores, GAP_COLUMNS)
        return [
            _one_sided(-weibull_shape_score, _REGULAR_WEIGHT) - PENALTY_PER_DF,
            _one_sided(gamma_shape_score, _BURSTS_WEIGHT) - PENALTY_PER_DF,
            np.log(_OTHER_SHAPE_WEIGHT) + chi_square / 2 - PENALTY_PER_DF * df,
            np.log(_LONGEST_GAP_WEIGHT) + scores[:, LONGEST_GAP_COLUMN],
            _one_sided(-most_lacking, _DEAD_TIME_WEIGHT) - PENALTY_PER_DF,
        ]

    def serial_terms(self, scores: Array) -> list[Array]:
        """Return the weighted log ratio of alternating gaps, then of spells at each of the lags."""
        lag_one, *more_lags = self.standardised(scores, SERIAL_COLUMNS).T[: len(self.n_pairs)]
        return [
            _one_sided(-lag_one, _ALTERNATING_WEIGHT),
            _one_sided(lag_one, _SPELLS_WEIGHT),
            *(_one_sided(z, _LONG_SPELLS_WEIGHT) for z in more_lags),
        ]

    def _system_terms(self, scores: Array) -> list[Array]:
        """Return the weighted log ratios of a spread of all the rates, and of one odd system."""
        dispersion = scores[:, DISPERSION_COLUMN]
        # Σ(n - μ)² and Σn over the systems, each divided by the null standard deviation of their
        # difference.
        scaled_squares, scaled_events, skewness, max_deviance = scores[:, N_EVENT_SCORES:].T
        z = scaled_squares / dispersion - scaled_events
        # Chernoff's exponent for a gamma variable of that skewness. It is about z² / 2.
        excess = np.abs(z) * skewness / 2
        all_differ = np.sign(z) * (excess - np.log1p(excess)) * 4 / skewness**2
        one_differs = max_deviance / (2 * dispersion) + np.log(_ONE_SYSTEM_WEIGHT / self.n_systems)
        return [all_differ, one_differs]

    def departure(self, check: str, scores: Array, n_events: int) -> Departure:
        """Estimate the typical relative error of the model's rate, from one row of scores.

        Its upper bound takes the score two standard errors higher.
        """
        if check == SYSTEMS:
            squares, events = scores[0, N_EVENT_SCORES:][:2]
            # The relative variance of the systems' rates is Σ[(n - μ)² - n] / Σμ².
            variance_per_z, z = 2 * events / n_events, max(squares - events, 0.0)
            return Departure(*np.sqrt(variance_per_z * np.array([z, z + 2])).tolist())
        if check == SERIAL:
            lags = np.array(MAX_LAGS[: len(self.n_pairs)])
            z = np.abs(self.standardised(scores, SERIAL_COLUMNS)[0, : lags.size])
            correlations = np.array([np.sqrt((z**2 - 1).clip(0)), z + 2]) / np.sqrt(self.n_pairs)
            # The share of a gap's variance that its equally correlated predecessors explain.
            r_squared = correlations**2 * lags / (1 + (lags - 1) * correlations)
            return Departure(*np.sqrt(r_squared.max(axis=1)).tolist())
        chi_square, df = self.chi_square(scores, TREND_COLUMNS if check == TREND else GAP_COLUMNS)
        if check == GAPS:
            chi_square = np.maximum(
                chi_square, self.standardised(scores, SHORT_GAP_COLUMNS).min() ** 2
            )
        size = np.sqrt(max(chi_square[0] - df, 0.0) / n_events)
        return Departure(float(size), float(size + 2 / np.sqrt(n_events)))


def _one_sided(z: Array, weight: float) -> Array:
    """Return the weighted log ratio of an alternative under which z is positive."""
    return np.asarray(np.log(weight) + z * np.abs(z) / 2)


def _log_sum_exp(terms: list[Array]) -> Array:
    # SciPy's logsumexp is slower.
    stacked = np.array(terms)
    largest = stacked.max(axis=0)
    return np.asarray(largest + np.log(np.exp(stacked - largest).sum(axis=0)))
