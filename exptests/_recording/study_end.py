"""Fit a study that ended at an unknown moment of its last cell, which is then a parameter too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot
from exptests._recording.grouped_batch import GroupedBatch, RiskSetChanges, side_by_side
from exptests._recording.rounding import odds_ratio
from exptests._types import Array

_MOST_STEPS = 30


def censored_at(batch: GroupedBatch, start: float | Array) -> GroupedBatch:
    """Return the batch as it was when the last cell began."""
    failed, alive = batch.failed, batch.alive
    late = failed.lower >= start
    moved = RiskSetChanges(failed.pattern, np.full(late.shape, start), failed.counts * late)
    alive = side_by_side(replace(alive, times=alive.times.clip(max=start)), moved)
    return GroupedBatch(replace(failed, counts=failed.counts * ~late), alive)


def fit_study_end(
    batch: GroupedBatch, cell: tuple[Any, Any], fit: Callable[[GroupedBatch], Hazard]
) -> tuple[GroupedBatch, Array]:
    """Return the batch with its last survivors at the likeliest moment, and its share of the cell.

    The earlier cells give the hazard. More failures than the whole cell explains still count
    against the model, since the share stops at 1.
    """
    (start, end), middle = cell, (cell[0] + cell[1]) / 2
    hazard, failed, alive = fit(censored_at(batch, start)), batch.failed, batch.alive
    columns = np.flatnonzero((alive.times > middle).any(axis=0))
    last = RiskSetChanges(*(values[:, columns] for values in vars(alive).values()))
    counts = last.counts * (last.times > middle)

    def across(pattern: Array) -> Array:
        own, ones = hazard.of(pattern), np.ones(pattern.shape)
        return np.asarray((own.cumulative(end * ones) - own.cumulative(start * ones)).clip(1e-300))

    with np.errstate(all="ignore"):
        widths, whole = across(failed.pattern), across(last.pattern)
        wanted = dot(failed.counts * (failed.upper > middle), widths / np.expm1(widths))
        share = np.ones((len(counts), 1))
        for _ in range(_MOST_STEPS):
            # The survivors' side of the score is convex, so Newton's steps fall steadily.
            ratios = odds_ratio(share * whole, whole)
            slope = dot(counts * whole**2, np.exp((share - 1) * whole) / -np.expm1(-whole))
            step = ((dot(counts * whole, ratios) - wanted) / slope)[:, None]
            share, before = np.nan_to_num(share - step, nan=1.0).clip(0, 1), share
            if (before - share).max() < 1e-6:
                break
    early = counts * (1 - odds_ratio(share * whole, whole))
    kept = alive.counts.astype(np.float64)
    kept[:, columns] -= early
    moved = RiskSetChanges(last.pattern, np.full(early.shape, start), early)
    return GroupedBatch(failed, side_by_side(replace(alive, counts=kept), moved)), share[:, 0]
