"""The events of each system, and when it was watched, as the user recorded them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from exptests._processes.clock import DATETIMES, Clock
from exptests._types import Array


def system_name(labels: Array | None, system: int) -> str:
    return "the system" if labels is None else f"system {labels[[system]].tolist()[0]!r}"


def first_ages(ages: Array, counts: Array, if_none: Array | float = np.nan) -> Array:
    """Return the age at each system's first event, from ages sorted by system and then by age."""
    return np.where(counts > 0, ages.take(np.cumsum(counts) - counts, mode="clip"), if_none)


def last_ages(ages: Array, counts: Array) -> Array:
    return np.where(counts > 0, ages.take(np.cumsum(counts) - 1, mode="clip"), np.nan)


@dataclass(frozen=True, eq=False)
class EventLog:
    """Validated events. All but ``ages`` have one value for each system.

    Attributes
    ----------
    ages : of the events, sorted by system and then by age.
    end : NaN for a system that was watched up to its last event.
    opened : whether no start is known, so that the first event begins the record, at age 0.
    origin : the clock's reading at age 0.
    has_start, lists_systems : whether a start was given, and whether a mapping gave the ends.
    labels : the user's names of the systems; None if there is only the one.
    """

    ages: Array
    counts: Array
    start: Array
    end: Array
    opened: Array
    origin: Array
    clock: Clock
    has_start: bool
    lists_systems: bool
    labels: Array | None = None

    @cached_property
    def owners(self) -> Array:
        """The system of each event."""
        return np.repeat(np.arange(self.counts.size), self.counts)

    @cached_property
    def firsts(self) -> Array:
        """The position of each system's first event, or of where it would be."""
        return np.asarray(np.cumsum(self.counts) - self.counts)

    @property
    def first_age(self) -> Array:
        """The age at each system's first event; NaN if it has none."""
        return first_ages(self.ages, self.counts)

    @property
    def last_age(self) -> Array:
        return last_ages(self.ages, self.counts)

    @cached_property
    def n_ties(self) -> int:
        """The number of events that repeat the time of their system's previous one."""
        tied = np.flatnonzero(self.ages[1:] == self.ages[:-1]) + 1
        return int(np.count_nonzero(~np.isin(tied, self.firsts)))

    @property
    def offset(self) -> float:
        """What the user calls age 0. It is negative for numbers that start before 0."""
        return 0.0 if self.clock.kind == DATETIMES else float(self.origin[0])

    def name(self, system: int) -> str:
        return system_name(self.labels, system)

    def moment(self, age: float, precision: float) -> tuple[str, str]:
        """Return an age in words and as code, rounded to about this precision.

        It is a date if all the systems were new on the same one.
        """
        if self.clock.kind == DATETIMES and not np.ptp(self.origin):
            date = self.clock.date(self.origin[0] + age, precision)
            return date, f'"{date}"'
        digits = math.ceil(-math.log10(precision))
        code = f"{round(age + self.offset, digits):.{max(digits, 0)}f}"
        words = f"{float(code):,.15g}"
        return (f"an age of {words} days" if self.clock.unit else words), code

    def since(self, ages: Array) -> Self:
        """Return what came after each system's age, without the systems that had ended by then."""
        later = self.ages > ages[self.owners]
        counts = np.bincount(self.owners[later], minlength=ages.size)
        kept = np.where(np.isnan(self.end), counts > 0, self.end > ages)
        return replace(
            self,
            ages=self.ages[later & kept[self.owners]],
            counts=counts[kept],
            start=np.maximum(self.start, ages)[kept],
            end=self.end[kept],
            opened=(self.opened & (ages < 0))[kept],
            origin=self.origin[kept],
            has_start=True,
            labels=None if self.labels is None else self.labels[kept],
        )
