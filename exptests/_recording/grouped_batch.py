"""A batch of grouped samples, and what an exponential lifetime does inside an interval."""

from dataclasses import dataclass, replace

import numpy as np

from exptests._data.sample import take
from exptests._lifetimes.hazard import Hazard
from exptests._numerics.rows import dot
from exptests._recording.grouped_table import GroupedTable
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class FailureIntervals:
    """Failures in (lower, upper], or exactly at equal bounds. Arrays have one sample a row."""

    pattern: Array
    lower: Array
    upper: Array
    counts: Array


@dataclass(frozen=True, eq=False)
class RiskSetChanges:
    """Survivors that leave at these times. Negative counts are of units that enter."""

    pattern: Array
    times: Array
    counts: Array


def side_by_side(*changes: RiskSetChanges) -> RiskSetChanges:
    return RiskSetChanges(
        *map(np.hstack, zip(*(vars(part).values() for part in changes), strict=True))
    )


@dataclass(frozen=True, eq=False)
class GroupedBatch:
    """Grouped samples as the likelihood and the statistic read them, one sample a row."""

    failed: FailureIntervals
    alive: RiskSetChanges

    @classmethod
    def of(cls, failed: GroupedTable, alive: GroupedTable) -> "GroupedBatch":
        changes = [RiskSetChanges(alive.pattern, alive.lower, alive.counts)]
        changes += [
            RiskSetChanges(t.pattern, t.entry, -t.counts) for t in (failed, alive) if t.entry.any()
        ]
        cells = FailureIntervals(failed.pattern, failed.lower, failed.upper, failed.counts)
        return cls(cells, side_by_side(*changes))

    @classmethod
    def of_table(cls, table: GroupedTable) -> "GroupedBatch":
        """Make a batch of one sample."""
        return cls.of(*(take(part, None) for part in table.split()))

    @property
    def exposure(self) -> Array:
        """The time at risk that is certain."""
        failed, alive = self.failed, self.alive
        return np.asarray(dot(failed.counts, failed.lower) + dot(alive.counts, alive.times))

    def shifted(self, shift: Array | float) -> "GroupedBatch":
        """Move every time but zero by this much."""

        def move(times: Array) -> Array:
            return np.where(times > 0, times + shift, 0.0).clip(0)

        failed = replace(self.failed, lower=move(self.failed.lower), upper=move(self.failed.upper))
        return GroupedBatch(failed, replace(self.alive, times=move(self.alive.times)))

    def scaled(self, factors: Array) -> "GroupedBatch":
        """Multiply the counts of each pattern by its factor."""
        failed, alive = self.failed, self.alive
        return GroupedBatch(
            replace(failed, counts=failed.counts * factors[failed.pattern]),
            replace(alive, counts=alive.counts * factors[alive.pattern]),
        )

    def residuals(self, hazard: Hazard) -> "GroupedBatch":
        """Replace each time by its unit's cumulative hazard."""
        failed, alive, own = self.failed, self.alive, hazard.of(self.failed.pattern)
        return GroupedBatch(
            replace(failed, lower=own.cumulative(failed.lower), upper=own.cumulative(failed.upper)),
            replace(alive, times=hazard.of(alive.pattern).cumulative(alive.times)),
        )


def early_share(widths: Array) -> Array:
    """Return x / (exp(x) - 1): one less the mean of a standard exponential truncated at x."""
    widths = widths.clip(1e-300, 700)
    return np.asarray(widths / np.expm1(widths))


def expected_residuals(lower: Array, upper: Array) -> Array:
    """Return a standard exponential's mean between two bounds; for a survivor, the lower one."""
    return np.where(np.isfinite(upper), lower + (1 - early_share(upper - lower)), lower)


def information(widths: Array) -> Array:
    """Return the information of a failure in a cell of this hazard, relative to an exact one."""
    share = early_share(widths)
    return np.asarray(share * (share + widths))
