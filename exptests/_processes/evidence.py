"""One statistic for each check: the logarithm of a likelihood ratio averaged over alternatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._numerics.products import whitener
from exptests._numerics.rows import dot
from exptests._processes import event_scores as column
from exptests._scores.departures import Departure
from exptests._types import Array

TREND, GAPS, SERIAL, SYSTEMS = CHECKS = "trend", "gaps", "serial", "systems"
# Each alternative is a set of scores, with its weight. The first score is that of a power law, or
# of gamma gaps; the others are those of the Legendre polynomials.
_TRENDS = {(0,): 1.0, (1,): 0.7, (2,): 0.25, (0, 1, 2): 0.5, (0, 1, 2, 3, 4): 0.5}
_GAP_SHAPES = {(0,): 1.0, (1,): 1.0, (0, 1, 2): 0.5, (0, 1, 2, 3, 4): 0.5}
# The weights of one very long gap, of each longer memory, and of one system that stands out.
_LONGEST_GAP, _LONG_MEMORY, _ONE_SYSTEM = 0.03, 0.2, 0.5
# The weight of gaps that alternate, which is rarer than spells.
_ALTERNATING = 0.3
# Each degree of freedom lowers the log of a likelihood ratio by this.
_COST = 1.2
# It mutes a score that the fit leaves next to no variance.
_RIDGE = 0.01


def _log_sum(terms: list[Array]) -> Array:
    stacked = np.array(terms)
    top = stacked.max(axis=0)
    return np.asarray(top + np.log(np.exp(stacked - top).sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The checks' statistics, from rows of scores with this null mean and covariance."""

    checks: tuple[str, ...]
    mean: Array
    covariance: Array
    n_systems: int
    n_pairs: list[int]

    def __call__(self, scores: Array) -> Array:
        """Return a column for each check."""
        of = {TREND: self._trend, GAPS: self._gaps, SERIAL: self._serial, SYSTEMS: self._systems}
        return np.column_stack([of[check](scores) for check in self.checks])

    @cached_property
    def _whiteners(self) -> dict[tuple[int, ...], tuple[Array, float]]:
        """For each set of columns, what makes them independent, and their degrees of freedom."""
        sets = [[column.TREND.start + i for i in own] for own in _TRENDS]
        sets += [[column.GAPS.start + i for i in own] for own in _GAP_SHAPES]
        found = {}
        for columns in sets:
            own = self.covariance[np.ix_(columns, columns)]
            root = whitener(own + _RIDGE * np.eye(len(own)), np.ones(len(own)))
            found[tuple(columns)] = root, float(np.einsum("ij,jk,ik", root, own, root))
        return found

    def chi_square(
        self, scores: Array, block: slice, own: tuple[int, ...] = (0, 1, 2, 3, 4)
    ) -> tuple[Array, float]:
        """Return the chi-square of some scores of a block, and its degrees of freedom."""
        columns = [block.start + i for i in own]
        root, df = self._whiteners[tuple(columns)]
        components = dot((scores[:, columns] - self.mean[columns])[:, None], root)
        return dot(components, components), df

    def _terms(
        self, scores: Array, block: slice, weights: dict[tuple[int, ...], float], scale: Array
    ) -> list[Array]:
        tests = (self.chi_square(scores, block, own) for own in weights)
        return [
            chi_square / (2 * scale) - _COST * df + np.log(weight * min(df, 1.0) + 1e-9)
            for (chi_square, df), weight in zip(tests, weights.values(), strict=True)
        ]

    def _trend(self, scores: Array) -> Array:
        # As in Lewis and Robinson's test, bursts must not pass for a trend.
        return _log_sum(self._terms(scores, column.TREND, _TRENDS, scores[:, column.DISPERSION]))

    def gap_terms(self, scores: Array) -> list[Array]:
        """Return the terms of the smooth alternatives, and then that of one very long gap."""
        terms = self._terms(scores, column.GAPS, _GAP_SHAPES, np.ones(1))
        return [*terms, scores[:, column.LONGEST] + np.log(_LONGEST_GAP)]

    def _gaps(self, scores: Array) -> Array:
        return _log_sum(self.gap_terms(scores))

    def standardised(self, scores: Array, block: slice) -> Array:
        variances = np.diag(self.covariance)[block] + _RIDGE
        return np.asarray((scores[:, block] - self.mean[block]) / np.sqrt(variances))

    def serial_terms(self, scores: Array) -> list[Array]:
        """Return the terms of alternating gaps, and then of spells at each memory."""
        first, *longer = self.standardised(scores, column.SERIAL).T[: len(self.n_pairs)]
        terms = [np.log(_ALTERNATING) - first * np.abs(first) / 2, first * np.abs(first) / 2]
        return terms + [np.log(_LONG_MEMORY) + z * np.abs(z) / 2 for z in longer]

    def _serial(self, scores: Array) -> Array:
        return _log_sum(self.serial_terms(scores))

    def _systems(self, scores: Array) -> Array:
        dispersion = scores[:, column.DISPERSION]
        squares, events, skewness, deviance = scores[:, column.N_SCORES :].T
        z = squares / dispersion - events
        # Chernoff's exponent for a gamma variable of that skewness. It is about z² / 2.
        excess = np.abs(z) * skewness / 2
        spread = np.sign(z) * (excess - np.log1p(excess)) * 4 / skewness**2
        single = deviance / (2 * dispersion) + np.log(_ONE_SYSTEM / self.n_systems)
        return _log_sum([spread, single])

    def departure(self, check: str, scores: Array, n_events: int) -> Departure:
        """Estimate the typical relative error of the model's rate, from one row of scores."""
        if check == SYSTEMS:
            squares, events = scores[0, column.N_SCORES :][:2]
            # The variance of the systems' rates is Σ[(n - μ)² - n] / Σμ².
            unit = 2 * events / n_events
            return Departure(*np.sqrt(unit * (max(squares - events, 0.0) + np.array([0, 2]))).tolist())
        if check == SERIAL:
            memory = np.array(column.MEMORIES[: len(self.n_pairs)])
            z = np.abs(self.standardised(scores, column.SERIAL)[0, : memory.size])
            correlations = np.array([np.sqrt((z**2 - 1).clip(0)), z + 2]) / np.sqrt(self.n_pairs)
            # How much of a gap its predecessors foretell.
            foretold = correlations**2 * memory / (1 + (memory - 1) * correlations)
            return Departure(*np.sqrt(foretold.max(axis=1)).tolist())
        block = column.TREND if check == TREND else column.GAPS
        chi_square, df = self.chi_square(scores, block)
        size = np.sqrt(max(chi_square[0] - df, 0.0) / n_events)
        return Departure(float(size), float(size + 2 / np.sqrt(n_events)))
