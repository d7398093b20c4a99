"""Westfall and Young's adjustment for multiplicity, from one set of null draws."""

from dataclasses import replace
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


def step_down(observed: Array, draws: Array) -> Array:
    """Return for each test the number of draws behind its step-down adjusted p-value.

    ``observed`` has each test's evidence, on one scale on which large is significant, and ``draws``
    has the shape (n_draws, n_tests).
    """
    order = np.argsort(-observed, kind="stable")
    # For each test, the strongest evidence among it and the less significant ones.
    strongest = np.maximum.accumulate(draws[:, order[::-1]], axis=1)[:, ::-1]
    counts = np.empty(order.size, np.intp)
    counts[order] = np.maximum.accumulate(
        np.sum(with_tolerance(strongest) >= observed[order], axis=0)
    )
    return counts


def smallest_pvalue(
    values: list[float], nulls: list[NullDistribution]
) -> tuple[float, SimulatedNull, dict[str, Array]]:
    """Return the tests' smallest p-value, its null distribution, and each test's own p-values."""
    shared = cast(list[SimulatedNull], nulls)
    pairs = zip(values, shared, strict=True)
    pvalues = np.column_stack([pooled_pvalues(np.append(v, s.draws), s.tail) for v, s in pairs])
    smallest = pvalues.min(axis=1)
    null = replace(shared[0], draws=smallest[1:], tail=Tail("lower"))
    adjusted = (1 + step_down(-pvalues[0], -pvalues[1:])) / len(pvalues)
    columns = {"pvalue": pvalues[0], "adjusted_pvalue": np.maximum(adjusted, pvalues[0])}
    return float(smallest[0]), null, columns
