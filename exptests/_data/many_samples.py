"""Split the arguments of `check_each` into those of one ``fit`` for each sample.

The samples are the groups of a table's rows, or the items of a list, a mapping or a matrix. Nothing
is validated here that a ``fit`` would validate, so that one bad sample cannot stop the others.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import _safe_indexing

from exptests._base_estimator import is_label
from exptests._data.arguments import blank_rows
from exptests._data.columns import as_pandas, as_series, check_length, clean_levels, label_in
from exptests._data.read_record import check_aligned
from exptests._parameter_checks import MAX_SAMPLES
from exptests._types import Array


class Call(NamedTuple):
    """The arguments of one sample's ``fit``. With an ``error``, its rows are not one sample."""

    args: list[Any]
    keywords: dict[str, Any]
    error: str | None = None


def split_samples(
    data: Any, args: tuple[Any, ...], keywords: dict[str, Any], by: Any, keeps_by: bool
) -> tuple[pd.Index, list[Call]]:
    """Return the samples' labels, and their calls.

    The columns that ``by`` names are taken out of the samples, unless the call ``keeps_by``.
    """
    given = {f"Argument {position}": value for position, value in enumerate(args, 3)} | keywords
    if by is None:
        labels, samples = _listed_samples(data)
        rows = None
    else:
        data, labels, rows = _grouped_rows(data, by, given, keeps_by)
        samples = [_take(data, positions) for positions in rows]
    columns = [_for_each_sample(name, value, labels, data, rows) for name, value in given.items()]
    calls = [
        Call([sample, *values[: len(args)]], dict(zip(keywords, values[len(args) :], strict=True)))
        for sample, *values in zip(samples, *columns, strict=True)
    ]
    if by is not None:
        for position in np.flatnonzero(labels.to_frame().isna().any(axis=1)):
            calls[position] = calls[position]._replace(
                error="by is missing in these rows, so they may be of several samples: fill it in."
            )
    return labels, calls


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
            "in by='product'. If each column is a sample, pass dict(df.items()); if each row is, "
            "pass df.to_numpy()."
        )
    if isinstance(data, Mapping | pd.Series):
        labels, samples = pd.Index(data.keys()), [sample for _, sample in data.items()]
    elif isinstance(data, list | tuple) or np.ndim(data) > 0:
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
    data: Any, by: Any, given: dict[str, Any], keeps_by: bool
) -> tuple[Any, pd.Index, list[Array]]:
    """Return the data to split, the samples' labels in order, and the positions of their rows."""
    is_table = hasattr(data, "columns") or isinstance(data, Mapping)
    data = as_pandas(data) if is_table else data
    check_length(data, "data")
    names = by if isinstance(by, list | tuple) else [by]
    if is_table and 0 < len(names) <= data.shape[1] and all(map(is_label, names)):
        names = [label_in(data, name, "by") for name in names]
        keys = [as_series(data[name]) for name in names]
        in_use = {str(value) for value in given.values() if is_label(value)}
        unused = [name for name in names if not keeps_by and str(name) not in in_use]
    else:
        check_length(by, "by")
        check_aligned(data=data, by=by)
        keys, unused = [as_series(by)], []
    labels = pd.concat(list(map(clean_levels, keys)), axis=1)
    labels.columns = [key.name for key in keys]
    if is_table:
        columns = [labels.iloc[:, 0], *filter(_has_items, given.values())]
        labels = labels.drop(blank_rows(data.reset_index(drop=True), columns))
        data = data.drop(columns=unused)
    groups = labels.groupby([key for _, key in labels.items()], dropna=False, observed=True)
    sizes = groups.size()
    _check_number_of_samples(sizes.size)
    in_order = labels.index.to_numpy()[np.argsort(groups.ngroup().to_numpy(), kind="stable")]
    return data, sizes.index, np.split(in_order, np.cumsum(sizes.to_numpy())[:-1])


def _has_items(value: Any) -> bool:
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping)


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
    if rows is not None and _has_items(value):
        check_aligned(data=data, **{name: value})
        return [_take(value, positions) for positions in rows]
    if isinstance(value, Mapping | pd.Series):
        if missing := [label for label in labels if label not in value]:
            raise ValueError(
                f"{name} has no item for the sample {missing[0]!r}: give one for each sample, or "
                "one value for them all."
            )
        return [value[label] for label in labels]
    if len(value) != len(labels):
        raise ValueError(
            f"{name} has {len(value):,} items, but there are {len(labels):,} samples: give one "
            "for each sample, in the same form as the samples."
        )
    return list(value.to_numpy() if hasattr(value, "columns") else value)
