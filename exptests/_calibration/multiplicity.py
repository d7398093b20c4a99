"""Westfall and Young's adjustment for multiplicity, from one set of null draws."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from exptests._calibration.null_distributions import NullDistribution, SimulatedNull
from exptests._calibration.tails import Tail, with_tolerance
from exptests._types import Array


def pooled_pvalues(values: Array, tail: Tail) -> Array:
    """Return the p-value of each value against all of them, itself included.

    Pooling the observed statistic with its draws keeps them exchangeable, so that any function
    of these p-values gives an exact test.
    """
    shares = []
    for scores in tail.scores(values):
        order = np.argsort(scores)
        share = np.empty(values.size)
        share[order] = values.size - np.searchsorted(with_tolerance(scores[order]), scores[order])
        shares.append(share / values.size)
    return np.asarray(np.minimum(1.0, tail.multiplier * np.min(shares, axis=0)))


def step_down(pvalues: Array, ranking: Array | None = None) -> Array:
    """Return the step-down adjusted p-values, from ``pvalues`` of shape (1 + n_draws, n_tests).

    Row 0 is the observed one. A ``ranking``, in which small is significant, compares the tests in
    place of their p-values.
    """
    ranking = pvalues if ranking is None else ranking
    order = np.argsort(ranking[0], kind="stable")
    # For each test, the smallest among it and the less significant ones.
    smallest = np.minimum.accumulate(ranking[:, order[::-1]], axis=1)[:, ::-1]
    adjusted = np.empty(order.size)
    adjusted[order] = np.maximum.accumulate((smallest <= ranking[0, order]).mean(axis=0))
    return np.asarray(np.maximum(adjusted, pvalues[0]))


def smallest_pvalue(
    values: list[float], nulls: list[NullDistribution]
) -> tuple[float, SimulatedNull, dict[str, Array]]:
    """Return the tests' smallest p-value, its null distribution, and each test's own p-values."""
    shared = cast(list[SimulatedNull], nulls)
    pairs = zip(values, shared, strict=True)
    pvalues = np.column_stack([pooled_pvalues(np.append(v, s.draws), s.tail) for v, s in pairs])
    smallest = pvalues.min(axis=1)
    null = replace(shared[0], draws=smallest[1:], tail=Tail("lower"))
    return float(smallest[0]), null, {"pvalue": pvalues[0], "adjusted_pvalue": step_down(pvalues)}


def _fitted_log_pvalues(values: Array, tail: Tail) -> Array:
    """Return log p-values under an exponential tail, fitted to the most extreme values but one."""
    n, logs = values.size, []
    rank = min(int(n**0.6) + 2, n)
    for scores in tail.scores(values):
        top = np.sort(scores)[-rank:]
        scale = np.sum(top[:-1] - top[0]) / max(rank - 2, 1)
        logs.append(np.log(rank / n) - (scores - top[0]) / (scale or np.inf))
    return np.asarray(np.log(tail.multiplier) + np.min(logs, axis=0))


@dataclass(frozen=True, eq=False)
class WeightedTests:
    """Tests that share their draws, each with a share of the level. Row 0 is the observed one."""

    tails: list[Tail]
    shares: Array

    def ranking(self, pooled: Array) -> tuple[Array, Array]:
        """Return the p-values, and the log of each over its share.

        Ranks cannot go below one in the number of draws, which a test with a small share needs.
        So the most extreme value of each test is carried further by a fitted tail. All rows are
        treated alike, which keeps the level exact however poor that fit is.
        """
        columns = list(zip(pooled.T, self.tails, strict=True))
        pvalues = np.column_stack([pooled_pvalues(*column) for column in columns])
        fitted = np.column_stack([_fitted_log_pvalues(*column) for column in columns])
        first = pvalues * len(pooled) < np.array([tail.multiplier for tail in self.tails]) + 0.5
        logs = np.where(first, np.minimum(np.log(pvalues), fitted), np.log(pvalues))
        # The last term only breaks ties between tests.
        return pvalues, logs - np.log(self.shares) + 1e-7 * fitted.clip(-100, 100)

    def adjust(
        self, values: list[float], nulls: list[NullDistribution]
    ) -> tuple[float, SimulatedNull, dict[str, Array]]:
        """Return the overall statistic, its null distribution, and each test's p-values."""
        shared = cast(list[SimulatedNull], nulls)
        draws = np.column_stack([null.draws for null in shared])
        pvalues, ranking = self.ranking(np.vstack([values, draws]))
        evidence, adjusted = -ranking.min(axis=1), step_down(pvalues, ranking)
        null = replace(shared[0], draws=evidence[1:], tail=Tail("upper"))
        # The bootstrapper's own rule gives the overall p-value, and nothing may undercut that.
        adjusted = np.where(adjusted > adjusted.min(), adjusted, 0.0).clip(null.pvalue(evidence[0]))
        columns = {"pvalue": np.minimum(pvalues[0], adjusted), "adjusted_pvalue": adjusted}
        return float(evidence[0]), null, columns | {"ranking": ranking[0]}

    def reaches(self, draws: Array, observed: Array) -> list[Array]:
        """Mark the draws that are at least as extreme, over all the tests, as the observed row."""
        if len(draws) == 0:
            return [np.zeros(0, bool)]
        smallest = self.ranking(np.vstack([observed, draws]))[1].min(axis=1)
        return [smallest[1:] <= smallest[0]]
