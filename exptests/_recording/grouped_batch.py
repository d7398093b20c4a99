"""A batch of grouped samples, and what an exponential lifetime does inside an interval."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.sample import take
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot
from exptests._recording.grouped_table import Table
from exptests._types import Array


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

    @classmethod
    def of_table(cls, table: Table) -> "Tally":
        """Make a batch of one sample."""
        return cls.of(*(take(part, None) for part in table.split()))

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

    def residuals(self, hazard: Hazard) -> "Tally":
        """With each time replaced by its unit's cumulative hazard."""
        failed, alive, own = self.failed, self.alive, hazard.of(self.failed.pattern)
        return Tally(
            replace(failed, lower=own.cumulative(failed.lower), upper=own.cumulative(failed.upper)),
            replace(alive, times=hazard.of(alive.pattern).cumulative(alive.times)),
        )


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
