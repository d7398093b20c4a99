"""The local time of a process's events, and the cycles that it has: days, weeks and years.

Ages run evenly, but people keep to the clock on the wall, which changes for summer time.
`LocalTime` converts the one to the other.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from exptests._models.process.event_log import DATETIMES, EventLog
from exptests._types import Array

# A Monday and a New Year's Day, at whose midnight all three cycles begin.
_DAY_ZERO = pd.Timestamp("2001-01-01")
_DAY = pd.Timedelta(days=1)


class Cycle(NamedTuple):
    """A length of time after which the rate may repeat itself.

    Attributes
    ----------
    length : in days, or for numbers in their own unit.
    n_parts : the number of equal parts in which it is described, such as the hours of a day.
    name : "daily", "weekly" or "yearly"; empty for a cycle of any other length.
    """

    length: float
    n_parts: int = 24
    name: str = ""

    def part_in_words(self, part: int) -> str:
        """Say when a part of a named cycle comes, as in "on Sundays"."""
        start, middle, end = (part + np.array([0, 0.5, 1])) * self.length / self.n_parts
        first, moment, last = (_DAY_ZERO + days * _DAY for days in (start, middle, end))
        if self.name == DAILY.name:
            return f"between {first.round('min'):%H:%M} and {last.round('min'):%H:%M}"
        return (
            f"on {moment.day_name()}s" if self.name == WEEKLY.name else f"in {moment.month_name()}"
        )


DAILY, WEEKLY, YEARLY = (
    Cycle(1.0, 24, "daily"),
    Cycle(7.0, 7, "weekly"),
    Cycle(365.2425, 12, "yearly"),
)


def cycles_of(log: EventLog, period: float | None) -> list[Cycle]:
    """Return the cycle of the user's ``period``, or else those that any datetimes have."""
    usual = [DAILY, WEEKLY, YEARLY] if log.clock.time_type == DATETIMES else []
    if period is None:
        return usual
    # A year is typed as 365 days, or as 365.25.
    same = [cycle for cycle in usual if abs(period / cycle.length - 1) < 1e-3]
    return [same[0]._replace(length=period) if same else Cycle(period)]


@dataclass(frozen=True, eq=False)
class LocalTime:
    """The map from a system's age to the local time.

    For datetimes, that is the number of days since `_DAY_ZERO` on the clock of their time zone. Any
    other times are as the user gave them.

    Attributes
    ----------
    origins : for each of the log's systems, its time at age 0, on the log's even scale.
    changes : the times on that scale at which the clocks change.
    offsets : the local time less the time on that scale: at first, and after each change.
    """

    origins: Array
    changes: Array
    offsets: Array

    @classmethod
    def of(cls, log: EventLog) -> Self:
        clock = log.clock
        if clock.time_type != DATETIMES:
            return cls(log.origin, np.empty(0), np.zeros(1))
        epoch = clock.local_time(0.0)
        since_midnight = (epoch - epoch.normalize()) / _DAY
        offset = epoch.toordinal() - _DAY_ZERO.toordinal() + since_midnight
        if clock.epoch.tz is None or clock.by_wall_clock:
            return cls(log.origin, np.empty(0), np.array([offset]))
        # The clocks change on the hour, so they are read at every hour of the record.
        span = np.array([log.origin.min(), np.max(log.origin + np.fmax(log.end, log.last_age))])
        first, last = np.floor(24 * (span + since_midnight)).astype(np.intp)
        hours = np.arange(first, last + 1)
        to_first_hour = pd.Timedelta(hours=first) - (epoch - epoch.normalize())
        moments = pd.date_range(clock.epoch + to_first_hour, periods=hours.size, freq="h")
        times = hours / 24 - since_midnight
        ahead_of_utc = moments.tz_localize(None) - moments.tz_convert(None)
        offsets = offset + ((ahead_of_utc - clock.epoch.utcoffset()) / _DAY).to_numpy()
        changed = np.flatnonzero(np.diff(offsets)) + 1
        return cls(log.origin, times[changed], offsets[np.append(0, changed)])

    def at(self, systems: Array, ages: Array) -> Array:
        """Return the local time at these ages. ``systems`` has their positions in the log."""
        times = self.origins[systems] + ages
        n_changes = np.searchsorted(self.changes, times) if self.changes.size else 0
        return np.asarray(times + self.offsets[n_changes])
