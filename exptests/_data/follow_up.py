"""Cut each unit's follow-up into periods, so that an effect can differ between them."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from exptests._data.arguments import read_arguments
from exptests._data.columns import as_pandas, is_table, label_in, read_durations
from exptests._data.read_record import check_exposure, read_record
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_OBSERVATIONS
from exptests._types import Array
from exptests._work.host import entry_point

# The labels of the columns that `split_follow_up` adds.
ID, START, PERIOD = "id", "start", "period"


class Pieces(NamedTuple):
    """The pieces into which some ages cut each row's follow-up. Each array has shape (n_pieces,).

    Attributes
    ----------
    row : the row that the piece is of.
    period : its period, from 0. Period k runs from cut k - 1 to cut k.
    is_first, is_last : whether it begins its row, and whether it ends it.
    """

    row: Array
    period: Array
    is_first: Array
    is_last: Array

    @classmethod
    def of(cls, record: Record, cuts: Array, argument: str = "periods") -> Self:
        """Cut a record at these sorted ages, which the user gave as this ``argument``."""
        last_period = np.searchsorted(cuts, record.times, side="left")
        first_period = np.minimum(np.searchsorted(cuts, record.start, side="right"), last_period)
        n_periods = last_period - first_period + 1
        if (n_pieces := n_periods.sum()) > MAX_OBSERVATIONS:
            raise FitError(
                f"{argument} cuts the data into {n_pieces:,} rows, past the limit of "
                f"{MAX_OBSERVATIONS:,}: give fewer cuts."
            )
        row = np.repeat(np.arange(record.n_rows), n_periods)
        first_piece = np.cumsum(n_periods) - n_periods
        period = first_period[row] + np.arange(n_pieces) - first_piece[row]
        return cls(row, period, period == first_period[row], period == last_period[row])

    def as_record(self, record: Record, cuts: Array) -> Record:
        """Return the record that has a row for each piece."""
        whole, edges = take(record, self.row), np.r_[0.0, cuts, np.inf]
        return replace(
            whole,
            times=np.where(self.is_last, whole.times, edges[self.period + 1]),
            events=whole.events & self.is_last,
            entry=np.where(self.is_first, whole.start, edges[self.period]),
        ).simplified()


@entry_point
def split_follow_up(
    df: Any, time: Any, event: Any = None, at: Any = None, *, entry: Any = None
) -> pd.DataFrame:
    """Cut each row at set times, into one row for each period in which it was at risk.

    A row on (0, t] becomes rows on (0, a], (a, b] and so on up to t, of which only the last can be
    a failure. That changes no fit, but a covariate can then take a new value in each period. It is
    R's ``survSplit`` (Therneau and Grambsch, 2000). For an effect that differs between the periods,
    `LifetimeModel` takes ``periods`` and needs no split table.

    Parameters
    ----------
    df : DataFrame
        It is left unchanged.
    time, event : str or int
        The labels of its columns of times and of events. Without ``event`` every unit failed, and
        the result gets a column ``event``.
    at : number or list of numbers
        The times at which to cut. A failure exactly at a cut belongs to the period before it. For
        timedeltas, give timedeltas or text such as ``"90 days"``.
    entry : str or int, optional
        The label of the column with the ages at which the rows begin.

    Returns
    -------
    DataFrame
        The columns of ``df``, with the end of each row in ``time``, and three more. ``id``
        is the position in ``df`` of the row that was cut, unless ``df`` has an ``id`` of its own.
        ``start`` is where the row begins, and ``period`` counts from 1. Fit it with
        ``entry="start", groups="id"``.

    Examples
    --------
    >>> patients = pd.DataFrame({"days": [50, 400], "died": [1, 1]})
    >>> split_follow_up(patients, "days", "died", at=[90, 365])
        days  died  id  start  period
    0   50.0     1   0    0.0       1
    1   90.0     0   1    0.0       1
    2  365.0     0   1   90.0       2
    3  400.0     1   1  365.0       3
    """
    if not is_table(df) or at is None:
        raise ValueError(
            "df is not a table, or at is missing: call "
            "split_follow_up(df, 'time', 'event', at=[90, 365])."
        )
    table = as_pandas(read_arguments(df, {"times": time}).X)
    if event is None:
        if "event" in table:
            raise ValueError("df has a column 'event' that is not used: pass event='event'.")
        table, event = table.assign(event=True), "event"
    time, event = label_in(table, time, "time"), label_in(table, event, "event")
    entry = None if entry is None else label_in(table, entry, "entry")
    _refuse_taken_labels(table, entry)
    record = read_record(
        table[time], table[event], None if entry is None else table[entry], needs_events=False
    )
    check_exposure(record)
    cuts, cuts_as_given = read_cuts(at, record.unit, "at")
    source_row, period, is_first, is_last = Pieces.of(record, cuts, "at")

    rows = table.iloc[source_row].reset_index(drop=True)
    start, stop = record.start[source_row], record.times[source_row]
    if record.unit is not None:
        # The user's own timedeltas have more digits than their lengths in days.
        stop = np.asarray(pd.to_timedelta(rows[time]))
        start = 0 * stop if entry is None else np.asarray(pd.to_timedelta(rows[entry]))
    rows[time] = np.where(is_last, stop, cuts_as_given.take(period, mode="clip"))
    rows[event] = pd.Series(record.events[source_row] & is_last).astype(rows[event].dtype)
    rows[ID] = rows.get(ID, source_row)
    rows[START] = np.where(is_first, start, cuts_as_given.take(period - 1, mode="clip"))
    rows[PERIOD] = period + 1
    return rows


def _refuse_taken_labels(table: pd.DataFrame, entry: Hashable) -> None:
    """Refuse a table with a column that the result would overwrite."""
    if START in table and entry != START:
        raise ValueError(
            f"df has a column {START!r}, which the result needs for each row's start: pass it as "
            f"entry={START!r} if it is the age at which the row begins, or else rename it."
        )
    if PERIOD in table:
        raise ValueError(
            f"df has a column {PERIOD!r}, which the result needs for each row's period: rename "
            "it; or, to cut the rows again, drop it and give all the cuts in at=."
        )


def read_cuts(at: Any, unit: str | None, argument: str) -> tuple[Array, Array]:
    """Return the sorted, distinct cuts twice: as floats, and in the type of the user's times.

    ``unit`` is that of the times, which is None unless they are timedeltas.
    """
    given = np.atleast_1d(at) if np.ndim(at) == 0 else at
    if unit is not None and len(given) and all(isinstance(cut, str) for cut in given):
        given = pd.to_timedelta(list(map(str, given)))
    cuts, unit_of_cuts = read_durations(given, argument)
    if cuts.size == 0 or cuts.min() == 0:
        raise ValueError(f"{argument}={at!r} is not valid: give one or more times above 0.")
    if unit_of_cuts != unit:
        raise ValueError(
            f"Only one of the times and {argument} holds timedeltas, so their units may differ: "
            "give numbers for numbers, and for timedeltas text such as '90 days'."
        )
    cuts, positions = np.unique(cuts, return_index=True)
    if unit is None:
        return cuts, cuts
    return cuts, np.asarray(pd.to_timedelta(np.asarray(given)[positions]))
