"""Westfall and Young's adjustment for multiplicity, from one set of null draws."""

from typing import cast

import numpy as np

from exptests._calibration.laws import NullLaw, SimulatedLaw
from exptests._calibration.tails import Tail, generous
from exptests._types import Array


def pooled_pvalues(values: Array, tail: Tail) -> Array:
    """The p-value of each value against all of them, itself included.

    Pooling the observed statistic with its draws keeps them exchangeable, so that any function
    of these p-values gives an exact test.
    """
    shares = []
    for scores in tail.scores(values):
        order = np.argsort(scores)
        share = np.empty(values.size)
        share[order] = values.size - np.searchsorted(generous(scores[order]), scores[order])
        shares.append(share / values.size)
    return np.asarray(np.minimum(1.0, tail.multiplier * np.min(shares, axis=0)))


def step_down(pvalues: Array) -> Array:
    """Adjusted p-values of row 0, the observed one, given one column for each test."""
    order = np.argsort(pvalues[0], kind="stable")
    # For each test, the smallest p among it and the less significant ones.
    smallest = np.minimum.accumulate(pvalues[:, order[::-1]], axis=1)[:, ::-1]
    adjusted = np.empty(order.size)
    adjusted[order] = np.maximum.accumulate((smallest <= pvalues[0, order]).mean(axis=0))
    return np.asarray(np.maximum(adjusted, pvalues[0]))


def smallest_pvalue(
    values: list[float], laws: list[NullLaw]
) -> tuple[float, SimulatedLaw, dict[str, Array]]:
    """The smallest p-value of statistics that shared their draws, its law, and each one's own."""
    shared = cast(list[SimulatedLaw], laws)
    pairs = zip(values, shared, strict=True)
    pvalues = np.column_stack([pooled_pvalues(np.append(v, s.draws), s.tail) for v, s in pairs])
    smallest = pvalues.min(axis=1)
    law = SimulatedLaw(smallest[1:], Tail("lower"), shared[0].rule)
    return float(smallest[0]), law, {"pvalue": pvalues[0], "adjusted_pvalue": step_down(pvalues)}
