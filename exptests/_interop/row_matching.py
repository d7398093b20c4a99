"""Find which row of the user's table is which row of a model that kept its data without labels."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from exptests._interop.fitted_data import mismatch
from exptests._types import Array

_MOST_CODES = 10
AMBIGUOUS = (
    "df lacks some of the model's columns, and is in another order, so rows that are alike in the "
    "rest cannot be told apart. The p-value holds, but their residuals may be swapped: pass the "
    "whole table, or the rows in the model's order."
)


class Matched(NamedTuple):
    """A match of a model's stored data to the user's table.

    ``positions`` has the table's row for each of the model's, and ``labels`` its columns.
    """

    positions: Array
    labels: dict[str, str]
    is_ambiguous: bool


def _readings(frame: pd.DataFrame, as_flags: bool) -> Iterator[tuple[str, Array]]:
    """Yield each column as numbers; and, ``as_flags``, an indicator of each of its few codes."""
    for label, values in frame.items():
        if values.dtype.kind in "biuf":
            # A missing upper bound is an infinite one.
            yield str(label), values.to_numpy(dtype=np.float64, na_value=np.inf)
        if as_flags and len(codes := (text := values.astype(str)).unique()) < _MOST_CODES:
            for code in codes:
                flags = (text == code).to_numpy(bool, na_value=False)
                yield from ((str(label), own * 1.0) for own in (flags, ~flags))


def _refined(keys: Array, values: Array) -> Array:
    """Number the distinct pairs of key and value.

    Values count as equal if they agree to 11 digits.
    """
    with np.errstate(all="ignore"):
        fraction, exponent = np.frexp(values)
        codes = pd.factorize(np.ldexp(np.round(fraction, 11), exponent))[0]
    return np.asarray(pd.factorize(keys * (codes.max() + 1) + codes)[0])


def _pairs_up(keys: Array, n_stored: int) -> bool:
    """Say whether the table has each key at least as often as the model does."""
    stored, given = (
        np.bincount(own, minlength=keys.max() + 1) for own in np.split(keys, [n_stored])
    )
    return bool((stored <= given).all())


def _numbered(keys: Array) -> pd.Index:
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])


def match_rows(
    stored: Mapping[str, Array], frame: pd.DataFrame, required: Collection[str]
) -> Matched:
    """Match by value the ``stored`` columns, each named by what it holds, to those of the table.

    The table may have rows that the model left out. A stored column that it has under the same
    name must match, as must the ``required`` ones under any name.
    """
    n_stored = len(next(iter(stored.values())))
    keys, labels, unfound = np.zeros(n_stored + len(frame), np.intp), {}, []
    for name, values in stored.items():
        values = np.asarray(values, dtype=np.float64)
        columns = frame[[name]] if name in frame and name not in required else frame
        best = None
        for label, reading in _readings(columns, as_flags=bool(np.isin(values, [0, 1]).all())):
            # A column in the model's own order is surely the one, if several would do.
            if best is not None and not np.array_equal(values, reading):
                continue
            if _pairs_up(found := _refined(keys, np.append(values, reading)), n_stored):
                best, labels[name] = found, label
        if best is not None:
            keys = best
        elif name in required or name in frame:
            raise mismatch(f"no column holds its {name}")
        else:
            unfound.append(values)
    own, given = np.split(keys, [n_stored])
    positions = _numbered(given).get_indexer(_numbered(own))
    whole = own
    for values in unfound:
        whole = _refined(whole, values)
    in_order = bool((np.diff(positions) > 0).all())
    is_ambiguous = not in_order and np.unique(whole).size > np.unique(own).size
    return Matched(positions, labels, is_ambiguous)
