"""Refuse covariates that are identifiers, or that hold a code for a missing value."""

import numpy as np
import pandas as pd

from exptests._calls import JOINED
from exptests._data.record import Record
from exptests._design.formulas.formula_text import written
from exptests._design.suspects.names import suggests_identifier
from exptests._errors import FitError
from exptests._parameters import BY_CHANCE
from exptests._types import Array

_FEWEST_ROWS = 10
# Text with a level of its own in this share of the rows cannot be a factor.
_NEARLY_ALL = 0.9
_MISSING_CODES = 99, 999, 9999, 99999, -9, -99, -999, -9999
# A code lies so many times the range of the other values beyond them.
_FAR = 2


def _never_repeats(numbers: Array) -> bool:
    """Say whether these whole numbers all differ, where chance would have tied some.

    A measurement that is no denser anywhere than it is over the whole range ties least often.
    """
    if np.unique(numbers).size < numbers.size:
        return False
    log_chance = np.log1p(-np.arange(numbers.size) / (np.ptp(numbers) + 1)).sum()
    return bool(log_chance < np.log(BY_CHANCE) or (np.diff(numbers) == 1).all())


def _kind_of_identifier(values: pd.Series) -> str | None:
    if pd.api.types.infer_dtype(values) in ("string", "categorical"):
        return "serial numbers or names" if values.nunique() >= _NEARLY_ALL * len(values) else None
    if values.dtype.kind not in "iuf":
        return None
    numbers = values.to_numpy(dtype=np.float64)
    if (numbers != np.rint(numbers)).any():
        return None
    if _never_repeats(numbers):
        return "row numbers or serial numbers"
    # Long serial numbers, and those that several rows share, show only by their name.
    named = suggests_identifier(str(values.name)) and values.nunique() >= _FEWEST_ROWS
    return "serial numbers or identifiers" if named else None


def refuse_identifier(values: pd.Series) -> None:
    """Refuse an identifier that is a covariate only because no formula leaves it out."""
    label, n_rows = str(values.name), len(values)
    if n_rows < _FEWEST_ROWS or (kind := _kind_of_identifier(values)) is None:
        return
    n_distinct = values.nunique()
    shared = f", or pass groups={label!r} if it marks units or clusters"
    raise FitError(
        f"Column {label!r} looks like {kind}, with {n_distinct:,} values in {n_rows:,} rows, and "
        f"would be taken as a covariate: drop it, with df.drop(columns={label!r})"
        f"{shared if n_distinct < n_rows else ''}. If it is meant, name it in formula=."
    )


def refuse_missing_value_code(values: pd.Series) -> None:
    if values.dtype.kind not in "iuf":
        return
    numbers = values.to_numpy(dtype=np.float64)
    for code in {numbers.min(), numbers.max()}.intersection(_MISSING_CODES):
        rest = numbers[numbers != code]
        if rest.size > numbers.size / 2 and 0 < _FAR * np.ptp(rest) < np.abs(rest - code).min():
            raise FitError(
                f"Column {values.name!r} is {code:g} in {numbers.size - rest.size:,} of its rows, "
                f"and otherwise lies between {rest.min():g} and {rest.max():g}, so {code:g} looks "
                "like a code for a missing value: fill in those cells, or leave the column out. If "
                f"it is a real value, write I({written(str(values.name))}) in formula=."
            )


def refuse_lifetimes_as_covariate(values: pd.Series, record: Record) -> None:
    """Refuse an ``X`` of one bare column that looks like lifetimes, in a call with no events."""
    times = record.times
    if values.dtype.kind not in "iuf" or not 0 < values.min() <= 10 * times.max():
        return
    # Failure times seldom repeat, as the levels of a stress do.
    if values.max() >= times.min() and 2 * values.nunique() > len(values):
        raise ValueError(
            "X is a bare list of positive numbers, which may be lifetimes or a covariate. If it is "
            f"a covariate, pass it as a column, with numpy.reshape(X, (-1, 1)). {JOINED}"
        )
