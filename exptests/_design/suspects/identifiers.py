"""Question covariates that look like identifiers, or that hold a code for a missing value."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from exptests._calls import JOINED
from exptests._data.record import Record
from exptests._design.suspects.names import suggests_identifier

_FEWEST_ROWS = 10
# Text with a level of its own in this share of the rows cannot be a factor.
_NEARLY_ALL = 0.9
_MISSING_CODES = 99, 999, 9999, 99999, -9, -99, -999, -9999
# A code lies so many times the range of the other values beyond them.
_FAR = 2


def identifier(values: pd.Series) -> Iterator[str]:
    """Warn if a column looks like an identifier.

    It is a covariate only because no formula leaves it out.
    """
    label, n_rows = str(values.name), len(values)
    if n_rows < _FEWEST_ROWS:
        return
    named, kind = suggests_identifier(label), None
    if values.dtype.kind in "iuf":
        numbers = values.to_numpy(dtype=np.float64)
        if (numbers != np.rint(numbers)).any() or not (
            named or numbers[-1] - numbers[0] == n_rows - 1
        ):
            return
        n_distinct = values.nunique()
        if (np.diff(numbers) == 1).all():
            kind = "row numbers"
        elif named and n_distinct >= _FEWEST_ROWS:
            kind = "serial numbers or identifiers"
    elif pd.api.types.infer_dtype(values) in ("string", "categorical"):
        n_distinct = values.nunique()
        kind = "serial numbers or names" if n_distinct >= _NEARLY_ALL * n_rows else None
    if kind is not None:
        shared = f" If rows share it, pass groups={label!r}." * (n_distinct < n_rows)
        yield (
            f"Column {label!r} looks like {kind}, with {n_distinct:,} values in {n_rows:,} rows, "
            f"and is taken as a covariate. Drop it, with df.drop(columns={label!r}), or name the "
            f"covariates that you mean in formula=.{shared}"
        )


def missing_value_code(values: pd.Series) -> Iterator[str]:
    if values.dtype.kind not in "iuf":
        return
    numbers = values.to_numpy(dtype=np.float64)
    for code in {numbers.min(), numbers.max()}.intersection(_MISSING_CODES):
        rest = numbers[numbers != code]
        if rest.size > numbers.size / 2 and 0 < _FAR * np.ptp(rest) < np.abs(rest - code).min():
            yield (
                f"Column {values.name!r} is {code:g} in {numbers.size - rest.size:,} of its rows, "
                f"and otherwise lies between {rest.min():g} and {rest.max():g}. If {code:g} stands "
                "for a missing value, it distorts the fit: fill in or remove those rows."
            )


def lifetimes_as_covariate(values: pd.Series, record: Record) -> Iterator[str]:
    """Warn if an ``X`` of one bare column, in a call with no events, looks like lifetimes."""
    times = record.times
    if values.dtype.kind not in "iuf" or not 0 < values.min() <= 10 * times.max():
        return
    # Failure times seldom repeat, as the levels of a stress do.
    if values.max() >= times.min() and 2 * values.nunique() > len(values):
        yield (
            "X is a bare list of positive numbers, and is taken as a covariate. If that is meant, "
            f"pass it as a column of a table. If not, call fit(None, times, events). {JOINED}"
        )
