"""Split the arguments of `check_each` into those of one ``fit`` for each sample.

The samples are the groups of a table's rows, or the items of a list, a mapping or a matrix. Nothing
is validated here that a ``fit`` would validate, so that one bad sample cannot stop the others.
"""

from collections.abc import Mapping
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from exptests._base_estimator import is_label
from exptests._data.arguments import blank_rows
from exptests._data.columns import (
    as_pandas,
    as_series,
    check_length,
    clean_levels,
    is_table,
    label_in,
)
from exptests._data.read_record import check_aligned
from exptests._parameter_checks import MAX_SAMPLES
from exptests._types import Array

_MISSING_LABEL = "by is missing in these rows, so they may be of several samples: fill it in."
_NO_DATA = "This sample is named in a mapping, but has no data to test."


class Call(NamedTuple):
    """The arguments of one sample's ``fit``. With an ``error``, it is not to be made."""

    args: list[Any]
    keywords: dict[str, Any]
    error: str | None = None


def split_samples(
    data: Any, args: tuple[Any, ...], keywords: dict[str, Any], by: Any, keeps_by: bool
) -> tuple[pd.Index, list[Call]]:
    """Return the samples' labels, and their calls.

    The columns that ``by`` names are taken out of the samples, unless the call ``keeps_by``.
    """
    rows = None
    if by is None:
        labels, samples = _listed_samples(data)
        given = _named(samples[0], args, keywords)
    else:
        data = as_pandas(data) if hasattr(data, "columns") or isinstance(data, Mapping) else data
        given = _named(data, args, keywords)
        data, labels, rows = _grouped_rows(data, by, given, keeps_by)
        samples = [_take(data, positions) for positions in rows]
    columns = [_for_each_sample(name, value, labels, data, rows) for name, value in given]
    calls = [
        Call([sample, *values[: len(args)]], dict(zip(keywords, values[len(args) :], strict=True)))
        for sample, *values in zip(samples, *columns, strict=True)
    ]
    if by is not None:
        for position in np.flatnonzero(labels.to_frame().isna().any(axis=1)):
            calls[position] = calls[position]._replace(error=_MISSING_LABEL)
    # A machine with an end and no events, say, must not go unnoticed.
    keys = chain.from_iterable(
        value.keys() for _, value in given if _is_by_label(value, data, rows)
    )
    if without_data := [key for key in dict.fromkeys(keys) if key not in labels]:
        labels = labels.append(pd.Index(without_data)).set_names(labels.names)
        calls += [Call([], {}, _NO_DATA)] * len(without_data)
    return labels, calls


def _named(first: Any, args: tuple[Any, ...], keywords: dict[str, Any]) -> list[tuple[str, Any]]:
    """Return the arguments after the ``first`` of a ``fit``, each with its name for errors."""
    names = ["times", "events"] if is_table(first) else ["events"]
    # Any further ones are left for ``fit`` to refuse.
    return [*zip(chain(names, repeat("An argument")), args, strict=False), *keywords.items()]


def _check_number_of_samples(n_samples: int) -> None:
    if n_samples == 0:
        raise ValueError("data is empty, so there is no sample to test: pass at least one.")
    if n_samples > MAX_SAMPLES:
        raise ValueError(
            f"data has {n_samples:,} samples, past the limit of {MAX_SAMPLES:,} that resampling "
            "can adjust for: check them in parts that you report apart."
        )


def _listed_samples(data: Any) -> tuple[pd.Index, list[Any]]:
    """Return the labels and the samples of a list, a mapping or a matrix."""
    if hasattr(data, "columns"):
        raise ValueError(
            "data is a table, but by is missing: name the column that tells its samples apart, as "
            "in by='product'. If each column or each row is a sample, pass a mapping or a list of "
            "those, without any blanks that only pad a short one."
        )
    if isinstance(data, Mapping | pd.Series):
        labels, samples = pd.Index(data.keys()), [sample for _, sample in data.items()]
    elif isinstance(data, list | tuple) or hasattr(data, "__array__"):
        labels, samples = pd.RangeIndex(len(data)), list(data)
    else:
        raise ValueError(
            f"data is of type {type(data).__name__}: pass a table with by=, a list or a mapping of "
            "samples, or a matrix with a sample in each row."
        )
    if samples and all(map(pd.api.types.is_scalar, samples)):
        raise ValueError(
            "data is one column, and not many samples: give each row's sample as by=, or call fit."
        )
    _check_number_of_samples(len(samples))
    return labels, samples


def _grouped_rows(
    data: Any, by: Any, given: list[tuple[str, Any]], keeps_by: bool
) -> tuple[Any, pd.Index, list[Array]]:
    """Return the data to split, the samples' labels in order, and the positions of their rows."""
    has_columns = isinstance(data, pd.DataFrame)
    check_length(data, "data")
    if hasattr(by, "columns"):
        by = [column for _, column in as_pandas(by).items()]
    # As in pandas, a list with an item for each row is one key, and any other lists several.
    elif not isinstance(by, list | tuple) or len(by) in (0, len(data)):
        by = [by]
    keys, by_columns = [], []
    for key in by:
        if has_columns and is_label(key):
            by_columns.append(label_in(data, key, "by"))
            key = data[by_columns[-1]]
        check_length(key, "by")
        check_aligned(data=data, by=key)
        keys.append(clean_levels(as_series(key)))
    labels = pd.concat([key.mask(key.isin([""])) for key in keys], axis=1, ignore_index=True)
    if has_columns:
        in_use = [label_in(data, value, name) for name, value in given if _is_column(name, value)]
        arrays = [value for _, value in given if _is_by_row(value, data)]
        labels = labels.drop(blank_rows(data.reset_index(drop=True), [labels[0], *arrays]))
        data = data.drop(columns=[] if keeps_by else list(set(by_columns) - set(in_use)))
    groups = labels.groupby(list(labels), dropna=False, observed=True)
    sizes = groups.size()
    _check_number_of_samples(sizes.size)
    in_order = labels.index.to_numpy()[np.argsort(groups.ngroup().to_numpy(), kind="stable")]
    index = sizes.index.set_names([key.name for key in keys])
    return data, index, np.split(in_order, np.cumsum(sizes.to_numpy())[:-1])


def _is_column(name: str, value: Any) -> bool:
    """Say whether an argument must be the label of a column. Some may be one number or date."""
    return isinstance(value, str) and name not in ("start", "end")


def _is_by_row(value: Any, data: Any) -> bool:
    """Say whether an argument is an array beside the rows of the data."""
    if isinstance(value, pd.Series):
        return len(value) == len(data)
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping)


def _is_by_label(value: Any, data: Any, rows: list[Array] | None) -> bool:
    """Say whether an argument maps each sample's label to its part."""
    is_by_row = rows is not None and _is_by_row(value, data)
    return isinstance(value, Mapping | pd.Series) and not is_by_row


def _take(values: Any, positions: Array) -> Any:
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.take(positions)
    return _safe_indexing(values, positions)


def _for_each_sample(
    name: str, value: Any, labels: pd.Index, data: Any, rows: list[Array] | None
) -> list[Any]:
    """Return each sample's part of a further argument. A label or a lone value serves them all."""
    if not pd.api.types.is_list_like(value):
        return [value] * len(labels)
    if _is_by_label(value, data, rows):
        if missing := [label for label in labels.dropna() if label not in value]:
            raise ValueError(
                f"{name} has no item for the sample {missing[0]!r}: give one for each sample, one "
                "value for them all, or with by= a column that has each row's."
            )
        return [value.get(label) for label in labels]
    if rows is not None:
        check_aligned(data=data, **{name: value})
        return [_take(value, positions) for positions in rows]
    if hasattr(value, "columns"):
        raise ValueError(
            f"{name} is a table, whose rows or columns may be the samples: give it in the same "
            "form as the samples."
        )
    if len(value) != len(labels):
        raise ValueError(
            f"{name} has {len(value):,} items, but there are {len(labels):,} samples: give one "
            "for each sample, in the same form as the samples."
        )
    return list(value)
