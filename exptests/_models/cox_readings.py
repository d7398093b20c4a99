"""Who may have come or gone inside an interval, when a Cox model's times are whole intervals.

A survivor that is recorded at month 7 was seen working at its end, or else left during it; an entry
at month 3 was at its end, or else during month 4. A table does not say which.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._models.marginal import MarginalFits, MarginalTerms, PartlyWatched, watched_share
from exptests._types import Array

# In standard errors of the number of failures. A reading that moves it less changes no check.
_MATERIAL = 0.1


class Reading(NamedTuple):
    partly: PartlyWatched
    exits: bool
    entries: bool


def _ends_of_units(record: Record, rows: Array) -> tuple[Array, Array]:
    """The first entry and the last exit of each row's unit; NaN if rows are not known as one's."""
    if record.groups is None or (record.clustered and not record.recurrent):
        return np.full(rows.size, np.nan), np.full(rows.size, np.nan)
    first, last = np.full((2, record.groups.max() + 1), np.nan)
    np.fmin.at(first, record.groups, record.start)
    np.fmax.at(last, record.groups, record.times)
    return first[record.groups[rows]], last[record.groups[rows]]


def other_readings(fits: MarginalFits, record: Record, rows: Array) -> Iterator[Reading]:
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
    came = at_risk & (start > 0) & (following == places.times[at_entry]) & ~(start > first_entry)
    # A failure counts in full, since its interval does not show how long it was watched.
    came &= survived | (sample.times > following)

    terms, risks = MarginalTerms(fits.sets, fits.predictor), np.exp(fits.predictor[:, 0])
    found = []
    for mask, failure in ((left, at_exit), (came, at_entry)):
        units, ties = np.flatnonzero(mask), places.tie[failure[mask]]
        hazards = terms.steps[ties, 0] * risks[units]
        material = np.sum(hazards * (1 - watched_share(hazards))) > _MATERIAL * np.sqrt(last + 1)
        found.append(np.stack([units, ties]) if material else None)
    exits, entries = found
    if exits is not None:
        yield Reading(PartlyWatched(*exits), True, False)
    if entries is not None:
        yield Reading(PartlyWatched(*entries), False, True)
    if exits is not None and entries is not None:
        yield Reading(PartlyWatched(*np.unique(np.hstack([exits, entries]), axis=1)), True, True)
