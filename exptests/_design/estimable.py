"""Refuse covariates whose coefficients have no finite, unique estimate."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.missing import where
from exptests._data.record import Record
from exptests._data.tables import check_width
from exptests._design.suspects.leaks import times_themselves
from exptests._errors import FitError
from exptests._types import Array

# A group with at most this share of the units may well have no failure. The fit takes its limit.
_RARE = 0.1


def constant_column(label: str) -> ValueError:
    return FitError(
        f"Column {label!r} is constant, so its effect cannot be estimated: drop it. "
        "The model has its own intercept."
    )


def _no_events(label: str, level: Any) -> ValueError:
    return FitError(
        f"Column {label!r} has a group with no events ({level!r}), so its coefficient is "
        "infinite: merge that group with another, or drop its rows or the column."
    )


def check_groups(frame: pd.DataFrame, record: Record) -> None:
    for label in frame.select_dtypes("category"):
        groups = pd.Series(record.events).groupby(frame[label], observed=True)
        if (empty := (groups.sum() == 0) & (groups.size() > _RARE * record.n_rows)).any():
            raise _no_events(label, empty.idxmax())


def fewest_failures(n_covariates: int) -> int:
    """Return the number of failures that a model needs, to be fitted and checked."""
    return n_covariates + 3


def needing_a_failure(x: Array, counts: Array | None = None) -> Iterator[tuple[Array, float]]:
    """Yield the rows that are away from each extreme of a covariate, and their own far end.

    Without a failure among them its coefficient is infinite. That is allowed if they are rare.
    """
    for extreme, other in ((x.min(), x.max()), (x.max(), x.min())):
        if np.average(rows := x != extreme, weights=counts) > _RARE:
            yield rows, float(other)


def check_matrix(matrix: pd.DataFrame, record: Record) -> None:
    (n, width), n_events = matrix.shape, np.count_nonzero(record.events)
    check_width(width)
    values = matrix.to_numpy(dtype=np.float64)
    # A rare group with no failure uses up none of them.
    spared = np.count_nonzero(values, axis=0) <= _RARE * n
    needed = fewest_failures(width) - np.count_nonzero(spared & ~values[record.events].any(axis=0))
    if n_events < needed or n < width + 3:
        raise FitError(
            f"times has too few events ({n_events}) for a model with {width} "
            f"covariates: at least {needed if n_events < needed else width + 3} are needed."
        )
    for label, x in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(x).all():
            raise FitError(
                f"Column {label!r} has infinite or missing values ({where(~np.isfinite(x))}): "
                "correct them. If it is the logarithm of a 0, use np.log1p, or a spline."
            )
        if np.ptp(x) <= 1e-13 * np.abs(x).max():
            raise constant_column(label)
        for rows, far_end in needing_a_failure(x):
            if not record.events[rows].any():
                raise _no_events(label, far_end)
    # The times come last, to show whether the covariates add up to them.
    centred = np.column_stack([values, record.times / (record.times.max() or 1.0)])
    centred -= centred.mean(axis=0)
    spread = centred.std(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.where(spread > 0, spread, 1.0), mode="r"))
    collinear = np.abs(np.diag(triangle)) < 1e-5 * np.sqrt(n)
    if collinear[:-1].any():
        position = int(collinear.argmax())
        raise FitError(
            f"Column {matrix.columns[position]!r} is collinear with the columns before it "
            f"({list(matrix.columns[:position][-10:])}), so their effects cannot be told apart: "
            "drop it."
        )
    if collinear[-1] and spread[-1] > 0 and width:
        weights = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        raise times_themselves(list(matrix.columns[np.abs(weights) > 1e-4]))
