"""From a data frame to a matrix of covariates that a model can be fitted to."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.sample import Sample
from exptests._models.frames import check_width, column

# formulaic and lifelines both keep this name for their own constant column.
_RESERVED, _STAND_IN = "Intercept", "Intercept_"
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


def _covariate(values: pd.Series) -> pd.Series:
    """Floats, or a categorical with no unused level."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(values)
    if kind in _NUMBER_KINDS:
        return values.astype(np.float64)
    if kind in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(values) / pd.Timedelta(days=1)
    if kind == "string":
        return values.astype(object).astype("category")
    raise ValueError(
        f"Column {values.name!r} holds {kind} values, which cannot be a covariate: convert it "
        "to numbers or to text, drop it, or choose columns with formula=."
    )


class Design:
    """The encoding of a frame's columns, learnt once and applicable to new rows.

    Attributes
    ----------
    frame : the columns in use, cleaned.
    formula : what builds the matrix from them; None if they are the matrix already.
    matrix : one float column for each coefficient, with no intercept.
    """

    def __init__(self, frame: pd.DataFrame, formula: str | None) -> None:
        if formula is not None and (not isinstance(formula, str) or "~" in formula):
            raise ValueError(
                f"formula={formula!r} is not valid: give the covariates alone, as in 'age + sex'."
            )
        self._labels = [c for c in frame.columns if formula is None or _mentions(formula, c)]
        check_width(len(self._labels))
        self.frame = self._clean(frame)
        levels = self.frame.select_dtypes("category")
        for label in levels:
            check_width(len(levels[label].cat.categories) - 1, f"Column {label!r}")
            if len(levels[label].cat.categories) == 1:
                raise _constant(label)
        self.formula = None if formula is None else re.sub(rf"\b{_RESERVED}\b", _STAND_IN, formula)
        if formula is None and not levels.empty:
            self.formula = " + ".join(f"`{label}`" for label in self.frame.columns)
        self._spec: Any = None if self.formula is None else f"{self.formula} + 1"
        self.matrix = self._encode(self.frame)

    @property
    def lifelines_names(self) -> list[str]:
        return [_STAND_IN if name == _RESERVED else name for name in self.matrix.columns]

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        cleaned = self._clean(frame)
        for label in self.frame.select_dtypes("category"):
            if unseen := set(cleaned[label]) - set(self.frame[label].cat.categories):
                raise ValueError(
                    f"Column {label!r} has the level {unseen.pop()!r}, which the fit did not see: "
                    "remove those rows, or fit on data that has it."
                )
        return self._encode(cleaned)

    def _clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        if _RESERVED in self._labels and _STAND_IN in self._labels:
            raise ValueError(f"X has columns {_RESERVED!r} and {_STAND_IN!r}: rename one of them.")
        columns = {label: _covariate(column(frame, label, "covariate")) for label in self._labels}
        return pd.DataFrame(columns, index=frame.index).rename(columns={_RESERVED: _STAND_IN})

    def _encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._spec is not None:
            import formulaic

            try:
                with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                    built: Any = formulaic.model_matrix(
                        self._spec, frame, context={}, na_action="ignore"
                    )
            except formulaic.errors.FormulaicError as error:
                raise ValueError(
                    f"formula={self.formula!r} cannot be evaluated on X: check its syntax, and "
                    f"that it names only covariates. {error}"
                ) from None
            self._spec = built.model_spec
            frame = pd.DataFrame(built).drop(columns=_RESERVED).astype(np.float64)
        return frame.rename(columns={_STAND_IN: _RESERVED}) if _RESERVED in self._labels else frame


def _mentions(formula: str, label: str) -> bool:
    # Not inside a longer name, and not as a function such as C(...) or log(...).
    return re.search(rf"(?<![\w.]){re.escape(label)}(?![\w(])", formula) is not None


def _constant(label: str) -> ValueError:
    return ValueError(
        f"Column {label!r} is constant, so its effect cannot be estimated: drop it. "
        "The model has its own intercept."
    )


def _no_events(label: str, level: Any) -> ValueError:
    return ValueError(
        f"Column {label!r} has a group with no events ({level!r}), so its coefficient is "
        "infinite: merge that group with another, or drop its rows or the column."
    )


def check_groups(frame: pd.DataFrame, sample: Sample) -> None:
    for label in frame.select_dtypes("category"):
        events = pd.Series(sample._failed).groupby(frame[label], observed=True).sum()
        if (events == 0).any():
            raise _no_events(label, events.idxmin())


def check_matrix(matrix: pd.DataFrame, sample: Sample) -> None:
    """Refuse covariates whose coefficients have no finite, unique estimate."""
    n, width = matrix.shape
    check_width(width)
    if sample.n_events < width + 3:
        raise ValueError(
            f"times has too few events ({sample.n_events}) to check a model with {width} "
            f"covariates: at least {width + 3} are needed."
        )
    values = matrix.to_numpy(dtype=np.float64)
    for label, x in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(x).all():
            raise ValueError(f"Column {label!r} has infinite or missing values: remove those rows.")
        if np.ptp(x) <= 1e-13 * np.abs(x).max():
            raise _constant(label)
        if np.array_equal(x, sample.times):
            raise ValueError(
                f"Column {label!r} is the times themselves, not a covariate: drop it from X, "
                "or pass its name as times."
            )
        among_events = x[sample._failed]
        for extreme, other in ((x.min(), x.max()), (x.max(), x.min())):
            if (among_events == extreme).all():
                raise _no_events(label, float(other))
    centred = values - values.mean(axis=0)
    independence = np.abs(np.diag(np.linalg.qr(centred / centred.std(axis=0), mode="r")))
    if (collinear := independence < 1e-5 * np.sqrt(n)).any():
        position = int(collinear.argmax())
        raise ValueError(
            f"Column {matrix.columns[position]!r} is collinear with the columns before it "
            f"({list(matrix.columns[:position][-10:])}), so their effects cannot be told apart: "
            "drop it."
        )
