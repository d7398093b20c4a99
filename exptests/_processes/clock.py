"""How the user tells the time: by numbers, timedeltas or datetimes. The last two become days."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import check_length, read_durations
from exptests._data.date_text import DATE_TEXT
from exptests._data.dates import in_zone_of, read_dates
from exptests._data.missing import MissingValuesError, where
from exptests._types import Array

NUMBERS, TIMEDELTAS, DATETIMES = "numbers", "timedeltas", "datetimes"
_DAY = pd.Timedelta(days=1)
# A date is shown to the coarsest of these units that is within the precision asked for.
_DATE_FORMATS = (1.0, "D", "%Y-%m-%d"), (1 / 1440, "min", "%Y-%m-%d %H:%M")
_LARGEST = 1e150
_FILL_IN = "fill them in. For a system without events, give the end of its record, and 0 in events."


def kind_of(values: Any) -> str:
    """Tell what a column without blanks holds, from its first cell."""
    cell = next(iter(values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values), 0)
    cell = cell[0] if isinstance(cell, np.ndarray) and cell.size else cell
    cell = cell.as_py() if hasattr(cell, "as_py") else cell
    if isinstance(cell, datetime.timedelta | np.timedelta64):
        return TIMEDELTAS
    is_text = isinstance(cell, str) and DATE_TEXT.fullmatch(cell) is not None
    return (
        DATETIMES
        if is_text or isinstance(cell, datetime.date | np.datetime64 | pd.Period)
        else NUMBERS
    )


def _dates(values: Any, name: str) -> pd.Series:
    dates = read_dates(values.squeeze(axis=1) if np.ndim(values) == 2 else values, name)
    if (blank := dates.isna().to_numpy()).any():
        raise ValueError(f"{name} has blank dates ({where(blank)}): {_FILL_IN}")
    return dates


@dataclass(frozen=True, eq=False)
class Clock:
    """The scale of the times.

    Attributes
    ----------
    zero : for datetimes, the one from which `read` counts the days.
    by_wall_clock : whether they are local dates, whose days count alike when the clocks change.
    """

    kind: str
    label: str | None = None
    zero: Any = None
    by_wall_clock: bool = False

    @property
    def unit(self) -> str | None:
        return None if self.kind == NUMBERS else "day"

    def _days(self, dates: pd.Series) -> Array:
        zero = self.zero
        if self.by_wall_clock:
            dates, zero = dates.dt.tz_localize(None), zero.tz_localize(None)
        return np.asarray(((dates - zero) / _DAY).to_numpy(np.float64))

    def read(self, values: Any, name: str, typed: bool = False) -> Array:
        """Read values like the times. Those that were ``typed`` may leave out the time zone."""
        if (kind := kind_of(values)) != self.kind:
            if kind == NUMBERS and self.kind == TIMEDELTAS and not np.any(values):
                return np.zeros(len(values))
            raise ValueError(
                f"{name} is not of the same kind as times, which holds {self.kind}: give "
                f"{self.kind} for both. Text is read only as a date, or as the label of a column."
            )
        if kind != DATETIMES:
            return read_durations(values, name, signed=True)[0]
        return self._days(in_zone_of(_dates(values, name), self.zero.tz, ("times", name), typed))

    def local_time(self, days: float) -> Any:
        """Return the datetime that `read` makes this number of, without its time zone."""
        zero = self.zero.tz_localize(None) if self.by_wall_clock else self.zero
        return (zero + days * _DAY).tz_localize(None)

    def date(self, days: float, precision: float) -> str:
        """Write out that datetime, to within so many days."""
        moment = self.local_time(days)
        for length, unit, form in _DATE_FORMATS:
            if length <= precision:
                return str(moment.round(unit).strftime(form))
        return str(moment.round("s" if precision > 1 / 86_400 else "us"))


def read_times(values: Any, label: str | None) -> tuple[Array, Clock]:
    """Read the times of the rows, and the clock that they are on."""
    check_length(values, "times")
    if (kind := kind_of(values)) != DATETIMES:
        try:
            times = read_durations(values, "times", signed=True)[0]
        except MissingValuesError:
            blank = np.ravel(np.ma.filled(pd.isna(np.asanyarray(values)), True))
            raise ValueError(f"times has missing values ({where(blank)}): {_FILL_IN}") from None
        if np.abs(times).max(initial=0.0) > _LARGEST:
            raise ValueError(f"times has values above {_LARGEST:g}: give them in a larger unit.")
        return times, Clock(kind, label)
    dates = _dates(values, "times")
    local = None if dates.dt.tz is None else dates.dt.tz_localize(None)
    clock = Clock(
        kind, label, dates.min(), local is not None and local.equals(local.dt.normalize())
    )
    return clock.read(dates, "times"), clock
