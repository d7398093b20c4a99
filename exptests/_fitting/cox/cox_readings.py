"""Who may have come or gone inside an interval, when a Cox model's times are whole intervals.

A survivor that is recorded at month 7 was seen working at its end, or else left during it; an entry
at month 3 was at its end, or else during month 4. A table does not say which.
"""

from typing import NamedTuple

import numpy as np

from exptests._data.record import Record
from exptests._fitting.cox.marginal import MarginalFits, MarginalTerms, PartlyObserved
from exptests._types import Array

# A reading with a smaller shift changes no check.
_MATERIAL = 0.1


class ExitReading(NamedTuple):
    """One way to read the times of censoring and entry.

    ``shift`` is how far it moves the expected failures, in their standard errors.
    """

    partly: PartlyObserved
    exits: bool
    entries: bool
    shift: float


def _ends_of_units(record: Record, rows: Array) -> tuple[Array, Array]:
    """Return the first entry and last exit of each row's unit; NaN if units are not known."""
    if record.groups is None or (record.clustered and not record.recurrent):
        return np.full(rows.size, np.nan), np.full(rows.size, np.nan)
    first, last = np.full((2, record.groups.max() + 1), np.nan)
    np.fmin.at(first, record.groups, record.start)
    np.fmax.at(last, record.groups, record.times)
    return first[record.groups[rows]], last[record.groups[rows]]


def _chances_of_coming_late(start: Array, came: Array, end_of_first: float) -> Array:
    """Return the chance that each unit entered inside an interval, and not as it began.

    Rounding hides the entries of the first interval among the units that were there from 0. As many
    are taken to have come in it as in the second.
    """
    n_hidden, n_at_zero = int(np.sum(came & (start == end_of_first))), int(np.sum(start == 0))
    return np.where(start > 0, 1.0, n_hidden / max(n_at_zero, n_hidden, 1))


def _both(left: PartlyObserved, came: PartlyObserved) -> PartlyObserved:
    """Join the two readings.

    A unit that came and went in one interval counts as having gone in it.
    """
    tie_of_exit = np.full(1 + max(left.units.max(), came.units.max()), -1)
    tie_of_exit[left.units] = left.ties
    apart = tie_of_exit[came.units] != came.ties
    return PartlyObserved(*(np.append(a, b[apart]) for a, b in zip(left, came, strict=True)))


def other_readings(fits: MarginalFits, record: Record, rows: Array) -> list[ExitReading]:
    """Return the readings that differ enough from the times as recorded.

    ``rows`` gives each unit's row of the record.
    """
    risk_index, sample = fits.sets.risk_index, fits.sets.risk_index.sample
    until, last = risk_index.until[fits.sets.position_of[:, 0]], risk_index.times.size - 1
    start = np.zeros(until.size) if sample.entry is None else sample.entry
    first_entry, last_exit = _ends_of_units(record, rows)
    survived = np.ones(until.size, bool)
    survived[risk_index.failing] = False
    at_risk, at_exit, at_entry = (
        until > risk_index.since,
        until - 1,
        risk_index.since.clip(max=last),
    )
    # Those who are left at the last time of all were there to its end.
    left = at_risk & survived & (sample.times == risk_index.times[at_exit])
    left &= (sample.times < sample.times.max()) & ~(sample.times < last_exit)
    recorded = np.union1d(start, sample.times)
    following = recorded[np.searchsorted(recorded, start, side="right").clip(max=recorded.size - 1)]
    came = at_risk & (following == risk_index.times[at_entry]) & ~(start > first_entry)
    chances = _chances_of_coming_late(start, came, following.min())
    # A failure counts in full, since its interval does not show how long it was watched.
    came &= (chances > 0) & (survived | (sample.times > following))

    steps, found = MarginalTerms(fits.sets, fits.predictor).steps, []
    for entering, mask, failure in ((False, left, at_exit), (True, came, at_entry)):
        units = np.flatnonzero(mask)
        own = chances[units] if entering else np.ones(units.size)
        partly = PartlyObserved(
            units, risk_index.tie[failure[units]], np.full(units.size, entering), own
        )
        hazards = partly.hazards(steps, fits.predictor)
        if (shift := np.sum(hazards * partly.unwatched(hazards)) / np.sqrt(last + 1)) > _MATERIAL:
            found.append(ExitReading(partly, not entering, entering, float(shift)))
    if len(found) == 2:
        both = _both(found[0].partly, found[1].partly)
        found.append(ExitReading(both, True, True, found[0].shift + found[1].shift))
    return found
