"""Read new rows as the package that fitted a model would, but refuse what it lets pass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.tables import read_frame, width_without_labels
from exptests._design.formulas.formula_text import made_a_factor, mentions
from exptests._design.new_rows import NewRows
from exptests._errors import FitError
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class _Encoder:
    """The other package's ``transform``, given a table with the fit's own labels and types."""

    transform: Callable[[Any], pd.DataFrame]
    labels: Mapping[str, Any]
    types: Mapping[str, Any]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        try:
            table = frame[list(self.labels)].astype(self.types).rename(columns=self.labels)
            with np.errstate(all="ignore"):
                return self.transform(table).astype(np.float64)
        except Exception as error:
            raise FitError(
                f"X cannot be encoded as the model's table was ({error}): give the same kinds of "
                "values as that table has."
            ) from error


def strata_values(frame: pd.DataFrame, labels: list[Any], numbers: Array) -> pd.DataFrame:
    """Return the columns that make the strata, with the number of each row's as the index."""
    return frame[list(map(str, labels))].set_axis(numbers)


def foreign_rows(
    transform: Callable[[Any], pd.DataFrame],
    table: Any,
    matrix: pd.DataFrame,
    strata: pd.DataFrame | None = None,
    named_in_matrix: bool = True,
) -> NewRows:
    """Describe how ``transform`` made the ``matrix`` of the ``table``, row for row.

    If the columns in use are ``named_in_matrix``, the table's others are not needed.
    """
    frame, names = read_frame(table), list(map(str, matrix.columns))
    labels = dict(zip(frame.columns, getattr(table, "columns", frame.columns), strict=True))
    if named_in_matrix:
        labels = {k: v for k, v in labels.items() if k in names or mentions(" ".join(names), k)}
    frame = frame[list(labels)]
    text = [label for label in frame if frame[label].dtype.kind not in "iuf"]
    factors = [c for c in frame if c in text or made_a_factor(" ".join(names), c)]
    types = {c: frame[c].dtype if c in factors else np.dtype(np.float64) for c in frame}
    strata = pd.DataFrame() if strata is None else strata
    encode = _Encoder(transform, labels, types)
    return NewRows.of(encode, frame, matrix, strata, factors, width_without_labels(table))


def as_they_are(matrix: pd.DataFrame, strata: pd.DataFrame | None = None) -> NewRows:
    """Describe a model whose table is its matrix."""
    return foreign_rows(pd.DataFrame, matrix, matrix, strata)
