"""The columns of X along which the predictions are checked, whether the model uses them or not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from exptests._data.levels import clean_levels
from exptests._data.record import Record
from exptests._design.suspects.leaks import leaks
from exptests._diagnosis.directions import normal_scores
from exptests._errors import FitError
from exptests._messages import listed
from exptests._parameters import MAX_COVARIATES
from exptests._types import Array

MISSING, OTHER = "missing", "any rarer level"
_MOST_LEVELS = 20
# Text with a level of its own in this share of the rows names the units.
_MOST_ROWS = 0.5
_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal"


def score_and_square(values: Array) -> Array:
    """Return the values' normal scores and their centred squares, shape (n_units, 2)."""
    scores = normal_scores(values, np.full(values.size, 1 / values.size))
    return np.column_stack([scores, scores**2 - np.mean(scores**2)])


def in_four_digits(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) + 0.5 < 1e9 else f"{value:.4g}"


@dataclass(frozen=True, eq=False)
class CheckedColumn:
    """Numbers, of which missing ones are NaN; or with ``levels``, the number of each unit's level.

    Dates and durations are numbers of days.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    is_date: bool = False

    @property
    def width(self) -> int:
        return len(self.levels) - 1 if self.levels else 2 + int(np.isnan(self.values).any())

    def functions(self) -> Array:
        """Return the dummies; or the normal score, its square, and a mark for missing values."""
        if self.levels:
            return np.asarray(self.values[:, None] == np.arange(1, len(self.levels)), np.float64)
        known, f = ~np.isnan(self.values), np.zeros((self.values.size, self.width))
        f[known, :2], f[~known, 2:] = score_and_square(self.values[known]), 1.0
        return f

    def shown(self, value: float) -> str:
        return str(np.datetime64(int(value // 1), "D")) if self.is_date else in_four_digits(value)


def _as_numbers(values: pd.Series) -> Array | None:
    if values.dtype.kind == "M":
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype.kind in "iuf" or pd.api.types.infer_dtype(values) in _NUMBERS:
        return np.asarray(values.to_numpy(np.float64, na_value=np.nan))
    return None


def _factor(name: str, values: pd.Series) -> CheckedColumn | None:
    """Code the commonest levels in their own order, and the rest as one. Missing is a level."""
    try:
        codes, levels = pd.factorize(clean_levels(values), sort=True)
    except TypeError:  # Cells that hold lists, say.
        return None
    if levels.size > max(_MOST_LEVELS, _MOST_ROWS * codes.size):
        return None
    labels = np.array([*map(str, levels), MISSING], object)
    counts = np.bincount(codes := codes % labels.size)
    common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
    place = np.full(counts.size, common.size)
    place[common] = np.arange(common.size)
    shown = (*labels[common], *[OTHER] * (common.size < counts.size))
    return CheckedColumn(name, place[codes].astype(np.float64), shown)


def _read_column(name: str, values: pd.Series) -> CheckedColumn | None:
    if (numbers := _as_numbers(values)) is None:
        return _factor(name, values)
    return CheckedColumn(name, numbers, is_date=values.dtype.kind == "M")


def _gives_away(column: CheckedColumn, record: Record) -> bool:
    # A missing value can tell too, as a date of death does.
    missing = np.isnan(column.values)
    values = missing.astype(np.float64) if missing.any() else column.values
    try:
        return any(leaks(pd.DataFrame({column.name: values}), record))
    except FitError:
        return True


def checked_columns(
    frame: pd.DataFrame, record: Record
) -> tuple[list[CheckedColumn], tuple[str, ...]]:
    """Return the columns that can be checked, and why the others cannot."""
    columns, unreadable, constant = [], [], []
    for name, values in frame.iloc[:, :MAX_COVARIATES].items():
        if (column := _read_column(str(name), values)) is None:
            unreadable.append(str(name))
        elif np.array_equal(column.values[1:], column.values[:-1], equal_nan=True):
            constant.append(column.name)
        else:
            columns.append(column)
    if leaking := [column.name for column in columns if _gives_away(column, record)]:
        raise ValueError(
            "X has columns that follow the times or the events exactly, so they look to have been "
            f"made from the outcome: {listed(leaking)}. Drop them, and if the model uses them, fit "
            "it without them. If they were known beforehand, leave 'covariate' out of checks=."
        )
    reasons = {
        "most rows have a text of their own; convert any that are numbers or dates": unreadable,
        "every row has the same value": constant,
        f"only the first {MAX_COVARIATES} columns are": list(frame.columns[MAX_COVARIATES:]),
    }
    return columns, tuple(f"{listed(names)}: {why}." for why, names in reasons.items() if names)
