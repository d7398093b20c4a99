"""A record cut into periods so short that a varying rate is steady in each.

Given a period's count, its events are then uniform, as those of a system at a constant rate are.
So each period becomes a system of a fleet, and the check of the gaps applies unchanged.

The record is first cut at every hour of the local time (Brown and others, 2005). A period is then
halved, again and again, while it is crowded, or while it is uneven in the same way on day after
day, as it is where the rate climbs or the doors open. Both rules look only at the counts,
and never at the gaps.
"""

import numpy as np
import pandas as pd
from scipy import special

from exptests._models.process.history import Cells, History, Windows
from exptests._models.process.local_time import LocalTime
from exptests._parameter_checks import PATTERN_ALPHA
from exptests._resampling import policy
from exptests._types import Array

# A cycle is first cut into this number of periods, which for a day are its hours.
PERIODS_PER_CYCLE = 24
# An exact time that lies within this share of the cycle past an edge counts as before it.
_TOLERANCE = 1e-9
# A cell belongs to the period that holds this point of it, which is just past its middle, so that
# an edge through the very middle leaves no doubt.
_PLACE_IN_CELL = 0.501


def short_periods(history: History, local_time: LocalTime, cycle_length: float) -> History:
    """Return the history in which each short period that can show a gap is a system.

    That takes two events, and for rounded times two cells. Each period's entry in ``systems`` is
    the system that it was cut from.
    """
    cutter = _Cutter(history, _TOLERANCE * cycle_length)
    periods, finished = cutter.hours(local_time, cycle_length / PERIODS_PER_CYCLE), []
    while len(periods):
        whole, periods = cutter.halve(periods)
        finished.append(whole)
    periods = pd.concat(finished).sort_values("first")
    counts = (periods["stop"] - periods["first"]).to_numpy()
    windows = Windows(periods["start"].to_numpy(), periods["end"].to_numpy())
    systems, cells = periods["system"].to_numpy(), history.cells
    fleet = History(
        ages=history.ages,
        counts=counts,
        windows=windows,
        ends_at_event=np.zeros(counts.size, bool),
        systems=history.systems[systems],
        cells=cells and Cells(cells.step, cells.edge[systems]),
    )
    return fleet.of_systems((counts > 1) & cutter.has_cells(windows.length, 2))


class _Cutter:
    """Cuts a history into periods. A table of them has a row for each that holds an event.

    Its columns are the ``system``, the ages at the ``start`` and the ``end``, the positions of the
    events from ``first`` to before ``stop``, and numbers for the ``time_of_day`` and the
    ``weekday``.
    """

    def __init__(self, history: History, tolerance: float) -> None:
        self._history = history
        self._step = history.cells.step if history.cells else tolerance
        self._systems = np.repeat(np.arange(history.counts.size), history.counts)
        # The ages that decide each event's period. The events of one cell must stay together.
        self._places = history.ages - tolerance
        if history.cells is not None:
            step, edges = history.cells.step, history.per_event(history.cells.edge)
            index = Cells(step, edges).index(history.ages)
            self._places = edges + step * (index + _PLACE_IN_CELL)
        # With these added to its ages, each system comes after the last, so one search serves all.
        reach = history.windows.length + 2 * self._step
        self._shifts = np.cumsum(reach) - history.windows.end
        self._sorted_places = self._places + history.per_event(self._shifts)

    def has_cells(self, lengths: Array, n_cells: int) -> Array:
        """Mark the lengths that reach well into this number of cells."""
        return np.asarray(lengths > (n_cells - 0.5) * self._step)

    def hours(self, local_time: LocalTime, hour: float) -> pd.DataFrame:
        """Return the hours of the local time, as far as their systems were observed in them."""
        history, places = self._history, self._places
        times = local_time.at(history.per_event(history.systems), places) / hour
        hours = np.floor(times)
        first = np.flatnonzero(np.append(True, np.diff(hours) != 0) | (history.ranks == 1))
        stop = np.append(first[1:], places.size)
        systems, last = self._systems[first], stop - 1
        start = self._on_edge(systems, places[first] - hour * (times[first] - hours[first]))
        end = self._on_edge(systems, places[last] + hour * (hours[last] + 1 - times[last]))
        return pd.DataFrame(
            {
                "system": systems,
                "start": np.maximum(start, history.windows.start[systems]),
                "end": np.minimum(end, history.windows.end[systems]),
                "first": first,
                "stop": stop,
                "time_of_day": (hours[first] % PERIODS_PER_CYCLE).astype(np.intp),
                "weekday": (hours[first] // PERIODS_PER_CYCLE % 7).astype(np.intp),
            }
        )

    def halve(self, periods: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the periods that stay whole, and the halves of the others."""
        system, start, end, first, stop, hour, weekday = (periods[c].to_numpy() for c in periods)
        counts, lengths = stop - first, end - start
        quartiles = self._on_edge(system, start + lengths * np.array([[0.25], [0.5], [0.75]]))
        cuts = np.searchsorted(self._sorted_places, quartiles + self._shifts[system])
        # The events before each quartile of a period, less their share of its count.
        excess = cuts - first - counts * (quartiles - start) / lengths
        time_of_day = pd.factorize(hour)[0]
        slope, dip_or_peak = excess[1], excess[2] - excess[0]
        # Halving a period that is uneven only by chance makes the events look too regular. So a
        # slope is tested at a level that, of all the times of day, about one passes by chance.
        level = 1 / max(time_of_day.max() + 1, PERIODS_PER_CYCLE)
        is_uneven = _is_repeated(slope, counts, time_of_day, level)
        # A break, or the opening time of one weekday or of one system, must be beyond doubt.
        is_uneven |= _is_repeated(dip_or_peak, counts, time_of_day, PATTERN_ALPHA)
        for subset in (weekday, system):
            like_periods = pd.factorize(time_of_day * (subset.max() + 1) + subset)[0]
            is_uneven |= _is_repeated(slope, counts, like_periods, PATTERN_ALPHA)
        # The halves of a crowded period must still have two cells each, or they would show nothing.
        is_crowded = (counts > policy.MAX_EVENTS_IN_SHORT_PERIOD) & self.has_cells(lengths, 4)
        is_halved = is_crowded | (is_uneven & self.has_cells(lengths, 2))
        middle, cut = quartiles[1], cuts[1]
        early = periods.assign(end=middle, stop=cut, time_of_day=2 * time_of_day)
        late = periods.assign(start=middle, first=cut, time_of_day=2 * time_of_day + 1)
        halves = pd.concat([early[is_halved & (cut > first)], late[is_halved & (cut < stop)]])
        return periods[~is_halved], halves.sort_values("first", kind="stable")

    def _on_edge(self, systems: Array, ages: Array) -> Array:
        """Move each age to the nearest edge of a cell, if the times are rounded."""
        if (cells := self._history.cells) is None:
            return ages
        edges = cells.edge[systems]
        return np.asarray(
            edges + cells.step * np.ceil((ages - edges) / cells.step - _PLACE_IN_CELL)
        )


def _is_repeated(excess: Array, counts: Array, like_periods: Array, level: float) -> Array:
    """Mark the periods whose ``excess`` of events in one half is shared by those of other days.

    ``like_periods`` numbers the sets of periods that are pooled. A set's total excess is judged by
    how it varies from day to day, or else a burst would pass for a change of rate. That variance is
    at least the binomial one.
    """
    n_days, n_events, total = (
        np.bincount(like_periods, values) for values in (None, counts, excess)
    )
    residuals = excess - counts * (total / n_events)[like_periods]
    between_days = np.bincount(like_periods, residuals**2) * n_days / (n_days - 1).clip(1)
    chi_squares = total**2 / np.maximum(between_days, n_events / 4)
    return np.asarray((n_days > 1) & (chi_squares > special.chdtri(1, level)))[like_periods]
