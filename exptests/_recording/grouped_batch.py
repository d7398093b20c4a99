"""The grouped likelihood: its terms, what a model must offer, and the exponential model."""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from exptests._numerics.rows import dot
from exptests._recording.grouped_table import Table
from exptests._types import Array

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Cells:
    """Failures in (lower, upper], or exactly at equal bounds. Arrays have one sample a row."""

    pattern: Array
    lower: Array
    upper: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class Marks:
    """Survivors that leave at these times. Negative counts are of units that enter."""

    pattern: Array
    times: Array
    counts: Array


def side_by_side(*marks: Marks) -> Marks:
    return Marks(*map(np.hstack, zip(*(vars(part).values() for part in marks), strict=True)))


@dataclass(frozen=True, eq=False)
class Tally:
    """All that the likelihood and the statistic read, for a batch of samples."""

    failed: Cells
    alive: Marks

    @classmethod
    def of(cls, failed: Table, alive: Table) -> "Tally":
        marks = [Marks(alive.pattern, alive.lower, alive.counts)]
        marks += [Marks(t.pattern, t.entry, -t.counts) for t in (failed, alive) if t.entry.any()]
        cells = Cells(failed.pattern, failed.lower, failed.upper, failed.counts)
        return cls(cells, side_by_side(*marks))

    @property
    def exposure(self) -> Array:
        """The time at risk that is certain."""
        failed, alive = self.failed, self.alive
        return np.asarray(dot(failed.counts, failed.lower) + dot(alive.counts, alive.times))

    def shifted(self, shift: Array | float) -> "Tally":
        """With every time but zero moved."""

        def move(times: Array) -> Array:
            return np.where(times > 0, times + shift, 0.0).clip(0)

        failed = replace(self.failed, lower=move(self.failed.lower), upper=move(self.failed.upper))
        return Tally(failed, replace(self.alive, times=move(self.alive.times)))

    def scaled(self, factors: Array) -> "Tally":
        """With the counts of each pattern multiplied by its factor."""
        failed, alive = self.failed, self.alive
        return Tally(
            replace(failed, counts=failed.counts * factors[failed.pattern]),
            replace(alive, counts=alive.counts * factors[alive.pattern]),
        )

    def residuals(self, hazard: "Hazard") -> "Tally":
        """With each time replaced by its unit's cumulative hazard."""
        failed, alive, own = self.failed, self.alive, hazard.of(self.failed.pattern)
        return Tally(
            replace(failed, lower=own.cumulative(failed.lower), upper=own.cumulative(failed.upper)),
            replace(alive, times=hazard.of(alive.pattern).cumulative(alive.times)),
        )

    def log_likelihood(self, hazard: "Hazard") -> Array:
        """Of intervals and survivors. An exact failure counts only for having lasted so long."""
        residuals = self.residuals(hazard)
        failed = residuals.failed
        wide = (self.failed.upper > self.failed.lower) & (failed.counts > 0)
        chances = np.where(wide, -np.expm1(failed.lower - failed.upper), 1.0)
        with np.errstate(divide="ignore"):
            return np.asarray(dot(failed.counts, np.log(chances)) - residuals.exposure)


class Hazard(Protocol):
    """A fitted cumulative hazard and its inverse, for one sample or for each of a batch."""

    def of(self, pattern: Array) -> Self:
        """That of units with these covariates."""

    def first(self) -> Self:
        """That of a batch's first sample."""

    def cumulative(self, times: Array) -> Array: ...

    def inverse(self, cumulative: Array) -> Array: ...


class Family(Protocol):
    """A model, bound to the standardised covariates ``x`` of each pattern."""

    name: str
    x: Array
    # Those of the baseline.
    n_parameters: int

    def of(self, pattern: Array) -> Self:
        """The fitted model, for these patterns alone."""

    def fit(self, tally: Tally) -> Hazard:
        """The fit to the data, as a batch of one; an error if there is none."""

    def refit(self, tally: Tally) -> Hazard:
        """The fits to a batch like the data, NaN where there is none."""


@dataclass(frozen=True, eq=False)
class ConstantHazard:
    rate: float | Array

    def of(self, pattern: Array) -> Self:
        return self

    def first(self) -> Self:
        return replace(self, rate=float(np.ravel(self.rate)[0]))

    def cumulative(self, times: Array) -> Array:
        return times * self.rate

    def inverse(self, cumulative: Array) -> Array:
        return cumulative / self.rate


def early_share(widths: Array) -> Array:
    """x / (exp(x) - 1): one less the mean of a standard exponential that is known to be under x."""
    widths = widths.clip(1e-300, 700)
    return np.asarray(widths / np.expm1(widths))


def expected_residuals(lower: Array, upper: Array) -> Array:
    """The mean of a standard exponential between two bounds; for a survivor, the lower one."""
    return np.where(np.isfinite(upper), lower + (1 - early_share(upper - lower)), lower)


def information(widths: Array) -> Array:
    """What a failure in a cell of so much hazard says of the rate, as a share of an exact one."""
    share = early_share(widths)
    return np.asarray(share * (share + widths))


class ExponentialFamily:
    name, x, n_parameters = "exponential", np.zeros((1, 0)), 1

    def of(self, pattern: Array) -> Self:
        return self

    def fit(self, tally: Tally) -> ConstantHazard:
        if not np.isfinite((hazard := self.refit(tally)).rate).all():
            raise ValueError(
                "No unit is known to have outlived its first cell, so the rate has no finite "
                "estimate: the times are recorded too coarsely to test."
            )
        return hazard

    def refit(self, tally: Tally) -> ConstantHazard:
        failed, exposure = tally.failed, tally.exposure
        widths, counts = failed.upper - failed.lower, failed.counts
        most = exposure + dot(counts, widths) / 2
        # The score is convex in the mean, so Newton's steps fall steadily from this upper bound.
        with np.errstate(all="ignore"):
            mean = np.where(exposure > 1e-12 * most, most / counts.sum(axis=1), np.nan)
            for _ in range(_MOST_STEPS):
                scaled = widths / mean[:, None]
                early = counts * (share := early_share(scaled))
                step = (mean * early.sum(axis=1) - exposure) / dot(early, share + scaled)
                mean = mean - step
                if not (np.abs(step) > 1e-6 * mean).any():
                    break
        return ConstantHazard(1 / mean[:, None])


@dataclass(frozen=True)
class KnownRate(ExponentialFamily):
    rate: float

    def refit(self, tally: Tally) -> ConstantHazard:
        return ConstantHazard(np.full((len(tally.failed.counts), 1), self.rate))
