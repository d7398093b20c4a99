"""One statistic for each check: the logarithm of a likelihood ratio averaged over alternatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from exptests._checks.process import scores as column
from exptests._models.score_test import Departure
from exptests._numerics.batches import dot
from exptests._numerics.linear_algebra import whitener
from exptests._types import Array

TREND, GAPS, SERIAL, SYSTEMS = CHECKS = "trend", "gaps", "serial", "systems"
# Each degree of freedom lowers the log of a likelihood ratio by this.
_COST = 1.2
# It mutes a score that the fit leaves next to no variance.
_RIDGE = 0.01


def _step(share: float) -> Array:
    """Return the combination of the trend's scores that is nearest to a step at this share."""
    powers = np.arange(1, 6)
    direction = np.append(0.0, dot(column.LEGENDRE, (1 - (2 * share - 1) ** powers) / powers))
    return np.asarray(direction[None] / np.sqrt(dot(direction, direction)))


# The trend's scores are that of a power law, and those of degrees 1 to 4. Each alternative is a
# matrix of combinations of them, with its weight.
_ALL = np.eye(5)
_TRENDS = [(_ALL[[0]], 0.25), (_ALL[[1]], 0.2), (_ALL[[2]], 0.5), (_ALL, 0.06)]
_TRENDS += [(_step(share), 0.28) for share in (0.2, 0.35, 0.5, 0.65, 0.8)]
# The weights of the other alternatives. Wear is harder to see than bursts, so it has more.
_REGULAR, _BURSTS, _OTHER_GAPS, _LONGEST_GAP = 1.15, 0.35, 0.12, 0.01
_ALTERNATING, _SPELLS, _LONG_SPELLS = 0.1, 1.0, 0.2
_ONE_SYSTEM = 0.25


def _one_sided(z: Array, weight: float) -> Array:
    return np.asarray(np.log(weight) + z * np.abs(z) / 2)


def _log_sum(terms: list[Array]) -> Array:
    # SciPy's logsumexp is slower, and NumPy's logaddexp warns of an undefined resample.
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

    def _whitened(self, block: slice, combinations: Array) -> tuple[Array, float]:
        """Return independent combinations that span these, and their degrees of freedom."""
        own = combinations @ self.covariance[block, block] @ combinations.T
        root = whitener(own + _RIDGE * np.eye(len(own)), np.ones(len(own)))
        return root @ combinations, float(np.einsum("ij,jk,ik", root, own, root))

    @cached_property
    def _trends(self) -> list[tuple[Array, float]]:
        return [self._whitened(column.TREND, combinations) for combinations, _ in _TRENDS]

    @cached_property
    def _whole_blocks(self) -> dict[int, tuple[Array, float]]:
        return {block.start: self._whitened(block, _ALL) for block in (column.TREND, column.GAPS)}

    def chi_square(self, scores: Array, block: slice) -> tuple[Array, float]:
        """Return the chi-square of a block of scores, and its degrees of freedom."""
        root, df = self._whole_blocks[block.start]
        components = (scores[:, block] - self.mean[block]) @ root.T
        return dot(components, components), df

    def standardised(self, scores: Array, block: slice) -> Array:
        variances = np.diag(self.covariance)[block] + _RIDGE
        return np.asarray((scores[:, block] - self.mean[block]) / np.sqrt(variances))

    def _trend(self, scores: Array) -> Array:
        # As in Lewis and Robinson's test, bursts must not pass for a trend.
        errors = np.sqrt(scores[:, [column.DISPERSION]])
        centred, terms = (scores[:, column.TREND] - self.mean[column.TREND]) / errors, []
        for (root, df), (_, weight) in zip(self._trends, _TRENDS, strict=True):
            components = dot(centred[:, None], root)
            prior = np.log(weight * min(df, 1.0) + 1e-9) - _COST * df
            terms.append(prior + dot(components, components) / 2)
        return _log_sum(terms)

    def gap_terms(self, scores: Array) -> list[Array]:
        """Return the terms of regular gaps, of bursts, of other shapes and of one long gap."""
        weibull, gamma = self.standardised(scores, column.GAPS).T[:2]
        chi_square, df = self.chi_square(scores, column.GAPS)
        return [
            _one_sided(-weibull, _REGULAR) - _COST,
            _one_sided(gamma, _BURSTS) - _COST,
            np.log(_OTHER_GAPS) + chi_square / 2 - _COST * df,
            np.log(_LONGEST_GAP) + scores[:, column.LONGEST],
        ]

    def _gaps(self, scores: Array) -> Array:
        return _log_sum(self.gap_terms(scores))

    def serial_terms(self, scores: Array) -> list[Array]:
        """Return the terms of alternating gaps, and then of spells at each memory."""
        first, *longer = self.standardised(scores, column.SERIAL).T[: len(self.n_pairs)]
        terms = [_one_sided(-first, _ALTERNATING), _one_sided(first, _SPELLS)]
        return terms + [_one_sided(z, _LONG_SPELLS) for z in longer]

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
            return Departure(
                *np.sqrt(unit * (max(squares - events, 0.0) + np.array([0, 2]))).tolist()
            )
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
