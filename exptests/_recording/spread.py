"""Turn failures that are known only to an interval into a sample that a statistic can read."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.sample import Counted, Sample
from exptests._lifetimes.hazard import Hazard
from exptests._recording.grouped_batch import FailureIntervals, GroupedBatch, RiskSetChanges
from exptests._types import Array

# Narrower or later than these, an interval's density would overflow, and it is taken as a point.
_NARROWEST = 1e-9
_LATEST = 600.0


def truncated_quantiles(lower: Array, upper: Array, levels: Array) -> Array:
    """Return quantiles of a standard exponential that is known to lie between the bounds."""
    return np.asarray(lower - np.log1p(levels * np.expm1(lower - upper)))


def _expected_failures(cells: FailureIntervals) -> tuple[Array, Array]:
    """Return all the bounds in order, and how many failures are expected from each to the next."""
    lower, upper = cells.lower, cells.upper
    point = (upper - lower <= _NARROWEST * upper) | (lower > _LATEST)
    if point.any():
        middle = truncated_quantiles(lower, upper, np.asarray(0.5))
        lower, upper = np.where(point, middle, lower), np.where(point, middle, upper)
    chance = np.where(point, np.inf, np.exp(-lower) * -np.expm1(lower - upper))
    density = cells.counts / np.maximum(chance, 1e-290)
    knots = np.hstack([lower, upper])
    order = np.argsort(knots, axis=1, kind="stable")
    order += knots.shape[1] * np.arange(len(knots))[:, None]
    knots = knots.ravel()[order]
    density = np.cumsum(np.hstack([density, -density]).ravel()[order], axis=1)[:, :-1].clip(0)
    masses = density * np.exp(-knots[:, :-1]) * -np.expm1(-np.diff(knots))
    if point.any():
        masses += np.hstack([cells.counts * point, np.zeros(point.shape)]).ravel()[order[:, :-1]]
    return knots, masses


def spread(cells: FailureIntervals, totals: Array) -> Array:
    """Place the j-th failure where j - 1/2 are expected, given the intervals.

    Nothing is random. A row with fewer than the most is filled up with its last bound.
    """
    knots, masses = _expected_failures(cells)
    reached = np.cumsum(masses, axis=1)
    reached *= (totals / reached[:, -1].clip(1e-300))[:, None]
    most, zero = int(totals.max()), np.zeros((len(knots), 1))
    reached = np.hstack([zero, reached, zero + most])
    # The allowance stops rounding error from choosing the side of a gap between two intervals.
    passed = np.floor(reached + (0.5 + 1e-7)).astype(np.intp)
    segment = np.repeat(np.arange(knots.size), np.diff(passed).ravel()).reshape(len(knots), most)
    drops = np.expm1(-np.diff(knots, append=knots[:, -1:])).clip(1e-16 - 1)
    slopes = drops / np.diff(reached).clip(1e-300)
    levels = np.arange(0.5, most) - reached[:, :-1].ravel()[segment]
    levels *= slopes.ravel()[segment]
    return np.asarray(knots.ravel()[segment] - np.log1p(np.maximum(levels, drops.ravel()[segment])))


def drawn(cells: FailureIntervals, rng: np.random.Generator) -> Array:
    """Draw each failure of one sample at random inside its interval, as a batch of one."""
    rows = np.repeat(np.arange(cells.counts.size), np.rint(cells.counts[0]).astype(np.intp))
    return truncated_quantiles(cells.lower[:, rows], cells.upper[:, rows], rng.random(rows.size))


def _after_last(batch: GroupedBatch, residuals: RiskSetChanges, hazard: Hazard) -> Array:
    """Return the hazard that survivors ran up after the last interval with a failure."""
    failed = batch.failed
    last = np.max(failed.upper, axis=1, where=failed.counts > 0, initial=0.0, keepdims=True)
    by_then = hazard.of(residuals.pattern).cumulative(last)
    return np.asarray(residuals.counts * (residuals.times - by_then).clip(0))


def off_the_threshold(residuals: Array, events: Array, hazard: Hazard) -> Array:
    """Move a failure that is the fitted threshold itself halfway to the next one.

    Its residual of 0 would swamp a test. Resamples are treated alike.
    """
    if not hazard.distribution.kinked:
        return residuals
    following = np.where(events & (residuals > 0), residuals, 1.0).min(axis=1, keepdims=True)
    return np.where(events & (residuals == 0), following / 2, residuals)


@dataclass(frozen=True, eq=False)
class GroupedFits:
    """A batch of grouped samples, each with its own fit."""

    batch: GroupedBatch
    hazard: Hazard

    def sample(self, rng: np.random.Generator | None = None) -> Sample:
        """Return the residuals, NaN where the fit failed.

        Failures are spread, or drawn from ``rng``.
        """
        with np.errstate(all="ignore"):
            residuals = self.batch.residuals(self.hazard)
            cells, alive = residuals.failed, residuals.alive
            broken = np.isnan(cells.upper - cells.lower).any(axis=1, keepdims=True)
            if broken.any():
                lower, upper = (np.where(broken, 0.0, end) for end in (cells.lower, cells.upper))
                cells = replace(cells, lower=lower, upper=upper)
            totals = np.rint(cells.counts.sum(axis=1))
            times = spread(cells, totals) if rng is None else drawn(cells, rng)
            times[broken[:, 0]] = np.nan
            events = np.arange(times.shape[1]) < totals[:, None]
            times = off_the_threshold(times, events, self.hazard)
            if events.all() and not alive.counts.any():
                return Sample(times)
            after_last = None
            if alive.pattern.any():
                after_last = _after_last(self.batch, alive, self.hazard)
                after_last = np.hstack([np.zeros(times.shape), after_last])
        return Counted(
            np.hstack([times, alive.times]),
            np.hstack([events, np.zeros(alive.times.shape, bool)]),
            after_last=after_last,
            counts=np.hstack([events, alive.counts]).astype(np.float64),
        )
