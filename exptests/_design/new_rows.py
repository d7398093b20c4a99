"""Read the covariates of the units that a fitted model is asked about."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._data.columns import clean_levels, read_frame
from exptests._data.missing_values import where
from exptests._design.matrix import column, unseen_level
from exptests._exceptions import FitError
from exptests._messages import listed
from exptests._types import Array

# From a table with text labels to the columns of the model's matrix, and perhaps others.
Encoder = Callable[[pd.DataFrame], pd.DataFrame]


class NewUnits(NamedTuple):
    """Each unit's row of the model's matrix, and the number of its stratum."""

    covariates: Array
    strata: Array

    @classmethod
    def of(cls, covariates: Array) -> Self:
        return cls(covariates, np.zeros(len(covariates), np.intp))


def _computed(matrix: pd.DataFrame) -> pd.DataFrame:
    return matrix.loc[:, ["(" in str(label) for label in matrix.columns]]


def _telling_rows(matrix: pd.DataFrame) -> Array:
    """Return the positions of the rows in which each computed column is at its extremes."""
    computed = _computed(matrix).to_numpy(np.float64)
    return np.unique([np.nanargmin(computed, axis=0), np.nanargmax(computed, axis=0)])


@dataclass(frozen=True, eq=False, kw_only=True)
class NewRows:
    """How any rows become rows of a fitted model's matrix.

    Attributes
    ----------
    labels : the columns that the model reads.
    probes, expected : a few rows of the fit's table, and their rows of its matrix.
    computed : the columns of that matrix that a function has computed.
    levels : the values that the fit saw in any factors that ``encode`` does not check itself.
    strata : the values that make each stratum, with its number as the index.
    width : the number of columns of the fit's table, if it was an array.
    """

    encode: Encoder
    labels: list[str]
    probes: pd.DataFrame
    expected: pd.DataFrame
    computed: pd.DataFrame
    levels: Mapping[str, pd.Index]
    strata: pd.DataFrame
    width: int | None = None

    @classmethod
    def of(
        cls,
        encode: Encoder,
        frame: pd.DataFrame,
        matrix: pd.DataFrame,
        strata: pd.DataFrame,
        factors: Collection[str] = (),
        width: int | None = None,
    ) -> Self:
        """Learn from the fit's columns in use, its matrix, and its strata, indexed by number."""
        rows = _telling_rows(matrix)
        return cls(
            encode=encode,
            labels=list(dict.fromkeys([*frame.columns, *strata.columns])),
            probes=frame.iloc[rows].copy(),
            expected=matrix.iloc[rows].copy(),
            computed=_computed(matrix),
            levels={label: pd.Index(frame[label].astype(object).unique()) for label in factors},
            strata=strata[~strata.index.duplicated()],
            width=width,
        )

    @cached_property
    def column_of_other_rows(self) -> str | None:
        """A column that is computed from the whole table, as ``I(x - x.mean())`` is."""
        for row in range(len(self.probes)):
            try:
                alone = self.encode(self.probes.iloc[[row]].reset_index(drop=True))
            except FitError:  # One row has no quantiles to be cut at, say.
                return str(_computed(self.expected).columns[0])
            own = alone[self.expected.columns].to_numpy(np.float64)[0]
            if not (same := np.isclose(own, self.expected.iloc[row].to_numpy(np.float64))).all():
                return str(self.expected.columns[same.argmin()])
        return None

    def matrix(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Encode these rows. If a term depends on the other rows, they must be the fit's own."""
        if (term := self.column_of_other_rows) is None:
            return self.encode(frame)
        if len(frame) == len(self.computed):
            matrix = self.encode(frame)
            now, then = (np.sort(own[self.computed.columns], 0) for own in (matrix, self.computed))
            if np.allclose(now, then):
                return matrix
        raise ValueError(
            f"The term {term!r} depends on the other rows of its table, so it would mean something "
            "else in X: fit again with a number in place of that part of the formula, or with "
            "center() or scale(), which keep the fit's values."
        )

    def check_width(self, width: int | None, estimator: str = "LifetimeModel") -> None:
        """Refuse an array with another number of columns than the fit's. A table has None."""
        if None not in (width, self.width) and width != self.width:
            raise ValueError(
                f"X has {width} features, but {estimator} is expecting {self.width} features as "
                "input. Its columns have no labels, so give the same ones, in the same order."
            )

    def table(self, X: Any) -> tuple[pd.DataFrame, pd.Index]:
        """Return ``X`` as a frame, and the user's label of each row."""
        X = X.toarray() if sparse.issparse(X) else X
        is_bare = not hasattr(X, "columns") and getattr(X, "name", None) in (None, *self.labels)
        if isinstance(X, pd.Series) and set(self.labels) <= set(map(str, X.index)):
            X = pd.DataFrame([X.to_dict()], [0 if X.name is None else X.name])
        elif isinstance(X, Mapping):
            X = pd.DataFrame(X, None if any(map(np.ndim, X.values())) else [0])
        elif isinstance(X, list) and X and isinstance(X[0], Mapping):
            X = pd.DataFrame(X)
        elif len(self.labels) == 1 and is_bare and np.shape(X)[1:] in ((), (1,)):
            X = pd.DataFrame({self.labels[0]: X if isinstance(X, pd.Series) else np.ravel(X)})
        elif is_bare and np.ndim(X) == 1:
            X = np.reshape(np.asarray(X), (1, -1))
        frame = read_frame([X] if np.ndim(X) == 0 else X)
        self.check_width(None if hasattr(X, "columns") else frame.shape[1])
        if missing := [label for label in self.labels if label not in frame.columns]:
            raise ValueError(f"X has no column {missing[0]!r}: {self._remedy}.")
        if frame.empty:
            raise ValueError(f"X has no rows: {self._remedy}.")
        return frame, X.index if isinstance(X, pd.DataFrame | pd.Series) else frame.index

    @property
    def _remedy(self) -> str:
        labels = listed(list(map(repr, self.labels)), 20)
        return f"give a table with a row for each unit, and with {labels}"

    def _strata_of(self, frame: pd.DataFrame) -> Array:
        if self.strata.shape[1] == 0:
            return np.zeros(len(frame), np.intp)
        number = dict(zip(map(tuple, self.strata.to_numpy(object)), self.strata.index, strict=True))
        columns = [clean_levels(frame[label], known) for label, known in self.strata.items()]
        keys = list(zip(*columns, strict=True))
        if unseen := [key for key in keys if key not in number]:
            raise unseen_level(f"The stratum of {list(self.strata.columns)}", list(unseen[0]))
        return np.array([number[key] for key in keys])

    def read(self, X: Any, columns: pd.Index) -> tuple[NewUnits, pd.Index | None]:
        """Return the units of ``X`` with these columns of the matrix, and their labels, if any."""
        if not columns.size:
            if X is not None:
                raise ValueError(
                    "X was given, but the model has no covariates: leave it out. Several shares or "
                    "ages go in one list, a curve's as times=, and a level is given as level=."
                )
            return NewUnits.of(np.zeros((1, 0))), None
        if X is None:
            raise ValueError(f"X is missing, and the model has covariates: {self._remedy}.")
        frame, index = self.table(X)
        for label in self.labels:
            values = column(frame, label, "covariate").astype(object)
            if label in self.levels and (new := values[~values.isin(self.levels[label])]).size:
                raise unseen_level(f"Column {label!r}", new.iloc[0])
        covariates = self.matrix(frame)[columns].to_numpy(dtype=np.float64)
        if (wrong := ~np.isfinite(covariates)).any():
            raise ValueError(
                f"X makes the term {columns[wrong.any(axis=0).argmax()]!r} infinite or undefined "
                f"({where(wrong.any(axis=1))}): give values at which it can be computed."
            )
        return NewUnits(covariates, self._strata_of(frame)), index
