"""Who may have come or gone inside an interval, when a Cox model's times are whole intervals.

A survivor that is recorded at month 7 was seen working at its end, or else left during it; an entry
at month 3 was at its end, or else during month 4. A table does not say which.
"""

from typing import NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._fitting.cox.marginal import MarginalFits, MarginalTerms, PartlyWatched
from exptests._types import Array

# A reading with a smaller shift changes no check.
_MATERIAL = 0.1


class Reading(NamedTuple):
    """``shift`` is how far it moves the expected failures, in their standard errors."""

    partly: PartlyWatched
    exits: bool
    entries: bool
    shift: float


def _ends_of_units(record: Record, rows: Array) -> tuple[Array, Array]:
    """The first entry and the last exit of each row's unit; NaN if rows are not known as one's."""
    if record.groups is None or (record.clustered and not record.recurrent):
        return np.full(rows.size, np.nan), np.full(rows.size, np.nan)
    first, last = np.full((2, record.groups.max() + 1), np.nan)
    np.fmin.at(first, record.groups, record.start)
    np.fmax.at(last, record.groups, record.times)
    return first[record.groups[rows]], last[record.groups[rows]]


def _chances_of_coming_late(start: Array, came: Array, end_of_first: float) -> Array:
    """Rounding hides the entries of the first interval among the units that were there from 0.

    As many are taken to have come in it as in the second.
    """
    n_hidden, n_at_zero = int(np.sum(came & (start == end_of_first))), int(np.sum(start == 0))
    return np.where(start > 0, 1.0, n_hidden / max(n_at_zero, n_hidden, 1))


def _both(left: PartlyWatched, came: PartlyWatched) -> PartlyWatched:
    """A unit that came and went in one interval counts as having gone in it."""
    tie_of_exit = np.full(1 + max(left.units.max(), came.units.max()), -1)
    tie_of_exit[left.units] = left.ties
    apart = tie_of_exit[came.units] != came.ties
    return PartlyWatched(*(np.append(a, b[apart]) for a, b in zip(left, came, strict=True)))


def other_readings(fits: MarginalFits, record: Record, rows: Array) -> list[Reading]:
    """Those that differ enough from the times as recorded. ``rows`` is that of `ModelFit`."""
    places, sample = fits.sets.places, fits.sets.places.sample
    until, last = places.until[fits.sets.place_of[:, 0]], places.times.size - 1
    start = np.zeros(until.size) if sample.entry is None else sample.entry
    first_entry, last_exit = _ends_of_units(record, rows)
    survived = np.ones(until.size, bool)
    survived[places.failing] = False
    at_risk, at_exit, at_entry = until > places.since, until - 1, places.since.clip(max=last)
    # Those who are left at the last time of all were there to its end.
    left = at_risk & survived & (sample.times == places.times[at_exit])
    left &= (sample.times < sample.times.max()) & ~(sample.times < last_exit)
    recorded = np.union1d(start, sample.times)
    following = recorded[np.searchsorted(recorded, start, side="right").clip(max=recorded.size - 1)]
    came = at_risk & (following == places.times[at_entry]) & ~(start > first_entry)
    chances = _chances_of_coming_late(start, came, following.min())
    # A failure counts in full, since its interval does not show how long it was watched.
    came &= (chances > 0) & (survived | (sample.times > following))

    steps, found = MarginalTerms(fits.sets, fits.predictor).steps, []
    for entering, mask, failure in ((False, left, at_exit), (True, came, at_entry)):
        units = np.flatnonzero(mask)
        own = chances[units] if entering else np.ones(units.size)
        partly = PartlyWatched(
            units, places.tie[failure[units]], np.full(units.size, entering), own
        )
        hazards = partly.hazards(steps, fits.predictor)
        if (shift := np.sum(hazards * partly.unwatched(hazards)) / np.sqrt(last + 1)) > _MATERIAL:
            found.append(Reading(partly, not entering, entering, float(shift)))
    if len(found) == 2:
        both = _both(found[0].partly, found[1].partly)
        found.append(Reading(both, True, True, found[0].shift + found[1].shift))
    return found
