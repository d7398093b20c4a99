"""Read the covariates of the units that a fitted model is asked about.

`NewRowsReader` remembers how the fit's table became its design matrix. It turns the ``X`` of a
prediction into `NewUnits` in the same way, and refuses rows for which the fit's coefficients mean
nothing.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._data.columns import clean_levels, read_frame
from exptests._data.missing_values import describe_positions
from exptests._design.matrix import complete_column, unseen_level_error
from exptests._exceptions import FitError
from exptests._messages import comma_separated
from exptests._types import Array
from exptests._work.host import cached_property

# A function from a table with text labels to the columns of the model's matrix, and perhaps others.
_Encoder = Callable[[pd.DataFrame], pd.DataFrame]


class NewUnits(NamedTuple):
    """The units of a prediction.

    Attributes
    ----------
    covariates : their rows of the design matrix, shape (n_units, n_coefficients).
    strata : the number of each one's stratum, shape (n_units,).
    """

    covariates: Array
    strata: Array

    @classmethod
    def of(cls, covariates: Array, strata: Array | None = None) -> Self:
        """Return units that are by default all in stratum 0."""
        return cls(covariates, np.zeros(len(covariates), np.intp) if strata is None else strata)

    @property
    def keys(self) -> list[Array]:
        """The columns in which two units must agree to be alike."""
        return [self.strata, *self.covariates.T]

    def select(self, rows: Array) -> Self:
        return type(self)(self.covariates[rows], self.strata[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class NewRowsReader:
    """The reader that turns any rows into rows of a fitted model's design matrix.

    Attributes
    ----------
    encode : the function that builds the matrix of a table.
    labels : the columns that the model reads.
    computed : the columns of the fit's matrix that a call in the formula has computed.
    probe_rows, probe_matrix : the rows of the fit's table at which those are at their extremes, and
        the same rows of its matrix.
    levels : the values that the fit saw in any factors that ``encode`` does not check itself.
    strata : the values that make each stratum, with its number as the index.
    width : the number of columns of the fit's table, if it was an array.
    """

    encode: _Encoder
    labels: list[str]
    computed: pd.DataFrame
    probe_rows: pd.DataFrame
    probe_matrix: pd.DataFrame
    levels: Mapping[str, pd.Index]
    strata: pd.DataFrame
    width: int | None = None

    @classmethod
    def of(
        cls,
        encode: _Encoder,
        frame: pd.DataFrame,
        matrix: pd.DataFrame,
        strata: pd.DataFrame,
        factors: Collection[str] = (),
        width: int | None = None,
    ) -> Self:
        """Return the reader for a fit, from its columns in use and its matrix.

        ``strata`` has its columns of strata, indexed by the number of each row's stratum.
        ``factors`` labels the columns whose levels ``encode`` does not check.
        """
        computed = matrix.loc[:, ["(" in str(label) for label in matrix.columns]]
        values = computed.to_numpy(np.float64)
        extreme_rows = np.unique([np.nanargmin(values, axis=0), np.nanargmax(values, axis=0)])
        return cls(
            encode=encode,
            labels=list(dict.fromkeys([*frame.columns, *strata.columns])),
            computed=computed,
            probe_rows=frame.iloc[extreme_rows].copy(),
            probe_matrix=matrix.iloc[extreme_rows].copy(),
            levels={label: pd.Index(frame[label].astype(object).unique()) for label in factors},
            strata=strata[~strata.index.duplicated()],
            width=width,
        )

    def read(self, X: Any, columns: pd.Index) -> tuple[NewUnits, pd.Index | None]:
        """Return the units of ``X`` with these columns of the matrix, and their labels.

        A model with no covariates takes no ``X``, and has one unit, with None for the labels.
        """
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
            values = complete_column(frame, label, "covariate").astype(object)
            if label in self.levels and (unseen := values[~values.isin(self.levels[label])]).size:
                raise unseen_level_error(f"Column {label!r}", unseen.iloc[0])
        covariates = self.matrix(frame)[columns].to_numpy(dtype=np.float64)
        if (undefined := ~np.isfinite(covariates)).any():
            term = columns[undefined.any(axis=0).argmax()]
            raise ValueError(
                f"X makes the term {term!r} infinite or undefined "
                f"({describe_positions(undefined.any(axis=1))}): give values at which it can be "
                "computed."
            )
        return NewUnits(covariates, self._stratum_numbers(frame)), index

    def table(self, X: Any) -> tuple[pd.DataFrame, pd.Index]:
        """Return ``X`` as a frame that has the model's columns, and the user's label of each row.

        Besides a table, it may be one unit, as a Series, a mapping or a flat array; a mapping of
        columns; a list of mappings; or the values of a model's only covariate.
        """
        frame, index = self._as_frame(X)
        if missing := [label for label in self.labels if label not in frame.columns]:
            raise ValueError(f"X has no column {missing[0]!r}: {self._remedy}.")
        if frame.empty:
            raise ValueError(f"X has no rows: {self._remedy}.")
        return frame, index

    def changes(self, X: Any, argument: str) -> pd.DataFrame:
        """Return the model's columns that this ``argument`` has, in any form that `table` takes."""
        if isinstance(X, pd.Series) and X.index.isin(self.labels).all():
            X = X.to_dict()
        frame = self._as_frame(X)[0]
        unknown = frame.columns.difference(self.labels)
        # A table may have further columns, but a key of a mapping was typed to be used.
        if unknown.size == frame.shape[1] or (unknown.size and isinstance(X, Mapping)):
            labels = comma_separated(list(map(repr, self.labels)), 20)
            raise ValueError(
                f"{argument} must give values of the model's covariates by their labels, and no "
                f"others: give a dict with any of {labels}."
            )
        return frame.drop(columns=unknown)

    def _as_frame(self, X: Any) -> tuple[pd.DataFrame, pd.Index]:
        if sparse.issparse(X):
            X = X.toarray()
        is_bare = not hasattr(X, "columns") and getattr(X, "name", None) in (None, *self.labels)
        if isinstance(X, pd.Series) and set(self.labels) <= set(map(str, X.index)):
            X = pd.DataFrame([X.to_dict()], index=[0 if X.name is None else X.name])
        elif isinstance(X, Mapping):
            holds_columns = any(map(np.ndim, X.values()))
            X = pd.DataFrame(X, index=None if holds_columns else [0])
        elif isinstance(X, list) and X and isinstance(X[0], Mapping):
            X = pd.DataFrame(X)
        elif len(self.labels) == 1 and is_bare and np.shape(X)[1:] in ((), (1,)):
            X = pd.DataFrame({self.labels[0]: X if isinstance(X, pd.Series) else np.ravel(X)})
        elif is_bare and np.ndim(X) == 1:
            X = np.reshape(np.asarray(X), (1, -1))
        frame = read_frame([X] if np.ndim(X) == 0 else X)
        self.check_width(None if hasattr(X, "columns") else frame.shape[1])
        return frame, X.index if isinstance(X, pd.DataFrame | pd.Series) else frame.index

    def check_width(self, width: int | None, estimator: str = "LifetimeModel") -> None:
        """Refuse an array whose number of columns is not the fit's. It is None for a table."""
        if None not in (width, self.width) and width != self.width:
            raise ValueError(
                f"X has {width} features, but {estimator} is expecting {self.width} features as "
                "input. Its columns have no labels, so give the same ones, in the same order."
            )

    def matrix(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the design matrix of these rows.

        If a term depends on the other rows of its table, they must be the fit's own, in any order.
        """
        if (term := self.table_dependent_column) is None:
            return self.encode(frame)
        if len(frame) == len(self.computed):
            matrix = self.encode(frame)
            recomputed = matrix[self.computed.columns]
            if np.allclose(np.sort(recomputed, axis=0), np.sort(self.computed, axis=0)):
                return matrix
        raise ValueError(
            f"The term {term!r} depends on the other rows of its table, so it would mean something "
            "else in X: fit again with a number in place of that part of the formula, or with "
            "center() or scale(), which keep the fit's values."
        )

    @cached_property
    def table_dependent_column(self) -> str | None:
        """The name of a column that depends on the whole table, as ``I(x - x.mean())`` does.

        It is found by encoding each probe row alone. It is None if that changes none of them.
        """
        names = self.probe_matrix.columns
        for row in range(len(self.probe_rows)):
            try:
                alone = self.encode(self.probe_rows.iloc[[row]].reset_index(drop=True))
            except FitError:  # One row has no quantiles to be cut at, say.
                return str(self.computed.columns[0])
            in_fit = self.probe_matrix.iloc[row].to_numpy(np.float64)
            agrees = np.isclose(alone[names].to_numpy(np.float64)[0], in_fit)
            if not agrees.all():
                return str(names[agrees.argmin()])
        return None

    def _stratum_numbers(self, frame: pd.DataFrame) -> Array:
        """Return the number of each row's stratum, refusing any that the fit did not see."""
        if self.strata.shape[1] == 0:
            return np.zeros(len(frame), np.intp)
        known_keys = map(tuple, self.strata.to_numpy(object))
        number_of = dict(zip(known_keys, self.strata.index, strict=True))
        columns = [clean_levels(frame[label], known) for label, known in self.strata.items()]
        keys = list(zip(*columns, strict=True))
        if unseen := [key for key in keys if key not in number_of]:
            raise unseen_level_error(f"The stratum of {list(self.strata.columns)}", list(unseen[0]))
        return np.array([number_of[key] for key in keys])

    @property
    def _remedy(self) -> str:
        labels = comma_separated(list(map(repr, self.labels)), 20)
        return f"give a table with a row for each unit, and with {labels}"
