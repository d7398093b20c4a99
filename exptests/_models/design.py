"""From a data frame to a matrix of covariates that a model can be fitted to."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.record import Record
from exptests._models.formulas import Terms, cannot_evaluate, expand, lookups
from exptests._models.frames import check_width, column
from exptests._models.labels import words_among_numbers
from exptests._models.leaks import times_themselves
from exptests._models.terms import Term, formula_terms, single_columns
from exptests._types import Array

# formulaic and lifelines both keep this name for their own constant column.
_RESERVED, _STAND_IN = "Intercept", "Intercept_"
# A group with at most this share of the units may well have no failure. The fit takes its limit.
_RARE = 0.1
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
    words = words_among_numbers(values)
    raise ValueError(
        f"Column {values.name!r} holds {f'numbers and also {words[:3]}' if words else kind} "
        "values, which cannot be a covariate: convert it to numbers or to text, drop it, or "
        "choose columns with formula=."
    )


def _coded_like(fitted: pd.Series, values: pd.Series) -> pd.Series:
    """New values of a covariate, as categories or as numbers, whichever it was in the fit."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        # As objects, 1, 1.0 and True are one level, whatever types the two columns have.
        codes = {level: code for code, level in enumerate(fitted.cat.categories)}
        found = values.astype(object).map(codes.get)
        if found.isna().any():
            raise _unseen(f"Column {values.name!r}", values[found.isna()].tolist()[0])
        return pd.Series(pd.Categorical.from_codes(found.astype(int), dtype=fitted.dtype))
    try:
        return _covariate(values).astype(np.float64)
    except ValueError:
        raise ValueError(
            f"Column {values.name!r} held numbers in the fit, but now holds other values, such "
            f"as {(words_among_numbers(values) or values.tolist())[0]!r}: convert it to numbers."
        ) from None


def _unseen(source: str, level: Any) -> ValueError:
    return ValueError(
        f"{source} has the level {level!r}, which the fit did not see: "
        "remove those rows, or fit on data that has it."
    )


def _inside(label: str) -> str:
    return _STAND_IN if label == _RESERVED else label


@dataclass(frozen=True, eq=False)
class Selection:
    """The columns in use, and the terms of the user's formula, if there is one."""

    labels: list[str]
    terms: Terms | None = None


def select_columns(labels: list[str], formula: Any) -> Selection:
    if formula is None:
        check_width(len(labels))
        return Selection(labels)
    if not isinstance(formula, str) or "~" in formula:
        raise ValueError(
            f"formula={formula!r} is not valid: give the covariates alone, as in 'age + sex'."
        )
    formula = re.sub(rf"\b{_RESERVED}\b", _STAND_IN, expand(formula, labels))
    terms = Terms(formula)
    return Selection([label for label in labels if terms.uses(_inside(label))], terms)


class Design:
    """The encoding of a frame's columns, learnt once and applicable to new rows.

    Attributes
    ----------
    frame : the columns in use, cleaned.
    formula : what builds the matrix from them; None if they are the matrix already.
    matrix : one float column for each coefficient, with no intercept.
    lifelines_names : what lifelines calls the matrix's columns.
    """

    def __init__(self, frame: pd.DataFrame, selection: Selection) -> None:
        self._labels, self._terms = selection.labels, selection.terms
        if _RESERVED in self._labels and _STAND_IN in self._labels:
            raise ValueError(f"X has columns {_RESERVED!r} and {_STAND_IN!r}: rename one of them.")
        columns = {_inside(c): _covariate(column(frame, c, "covariate")) for c in self._labels}
        self.frame = pd.DataFrame(columns, index=frame.index)
        factors = self.frame.select_dtypes("category")
        for label in factors:
            check_width(len(factors[label].cat.categories) - 1, f"Column {label!r}")
            if len(factors[label].cat.categories) == 1:
                raise _constant(label)
        if self._terms is None and not factors.empty:
            self._terms = Terms(expand(".", list(self.frame.columns)))
        self.formula = None if self._terms is None else self._terms.formula
        self._spec: Any = None if self.formula is None else f"{self.formula} + 1"
        if self._terms is not None:
            widths, self._levels = self._terms.measure(self.frame)
            self._terms.check_width(widths, self._levels)
        encoded = self._encode(self.frame)
        self.lifelines_names = list(encoded.columns)
        self.matrix = encoded.rename(columns=self._outside)

    def terms(self) -> list[Term]:
        if self.formula is None:
            return single_columns(self.matrix.columns)
        names = self.lifelines_names
        return formula_terms(self._spec, names, self.frame, self.formula, self._outside)

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        columns = {
            _inside(c): _coded_like(self.frame[_inside(c)], column(frame, c, "covariate"))
            for c in self._labels
        }
        cleaned = pd.DataFrame(columns, index=frame.index)
        if self._terms is not None:
            for factor, levels in self._terms.measure(cleaned)[1].items():
                if unseen := levels[~levels.isin(self._levels[factor])].tolist():
                    raise _unseen(f"The term {factor!r}", unseen[0])
        return self._encode(cleaned)

    def collapse(self, rows: Array, frame: pd.DataFrame) -> None:
        """Go back from repeated ``rows`` of a frame to one of each.

        A row with no units is missing if it has a level that no unit has.
        """
        used, first = np.unique(rows, return_index=True)
        self.frame, self.matrix = (
            part.iloc[first].set_axis(used).reindex(frame.index)
            for part in (self.frame, self.matrix)
        )
        if (empty := frame.index.difference(used)).size:
            with contextlib.suppress(ValueError):
                self.matrix.loc[empty] = self.apply(
                    frame.loc[empty].reset_index(drop=True)
                ).to_numpy()

    def _outside(self, name: str) -> str:
        if name == _STAND_IN and _RESERVED in self._labels:
            return _RESERVED
        for label, code in lookups(self._labels).items():
            name = name.replace(code, label)
        return name

    def _encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self._spec is None:
            return frame
        import formulaic

        try:
            with np.errstate(all="ignore"):
                built: Any = formulaic.model_matrix(
                    self._spec, frame, context={}, na_action="ignore"
                )
        except (formulaic.errors.FormulaicError, TypeError) as error:
            raise cannot_evaluate(self.formula, error) from None
        self._spec = built.model_spec
        return pd.DataFrame(built).drop(columns=_RESERVED).astype(np.float64)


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


def check_groups(frame: pd.DataFrame, record: Record) -> None:
    for label in frame.select_dtypes("category"):
        groups = pd.Series(record.events).groupby(frame[label], observed=True)
        if (empty := (groups.sum() == 0) & (groups.size() > _RARE * record.n_rows)).any():
            raise _no_events(label, empty.idxmax())


def check_matrix(matrix: pd.DataFrame, record: Record) -> None:
    """Refuse covariates whose coefficients have no finite, unique estimate."""
    (n, width), n_events = matrix.shape, np.count_nonzero(record.events)
    check_width(width)
    values = matrix.to_numpy(dtype=np.float64)
    # A rare group with no failure uses up none of them.
    spared = np.count_nonzero(values, axis=0) <= _RARE * n
    needed = width + 3 - np.count_nonzero(spared & ~values[record.events].any(axis=0))
    if n_events < needed or n < width + 3:
        raise ValueError(
            f"times has too few events ({n_events}) to check a model with {width} "
            f"covariates: at least {needed if n_events < needed else width + 3} are needed."
        )
    for label, x in zip(matrix.columns, values.T, strict=True):
        if not np.isfinite(x).all():
            raise ValueError(f"Column {label!r} has infinite or missing values: remove those rows.")
        if np.ptp(x) <= 1e-13 * np.abs(x).max():
            raise _constant(label)
        among_events = x[record.events]
        for extreme, other in ((x.min(), x.max()), (x.max(), x.min())):
            if (among_events == extreme).all() and np.mean(x != extreme) > _RARE:
                raise _no_events(label, float(other))
    # The times come last, to show whether the covariates add up to them.
    centred = np.column_stack([values, record.times / (record.times.max() or 1.0)])
    centred -= centred.mean(axis=0)
    spread = centred.std(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.where(spread > 0, spread, 1.0), mode="r"))
    collinear = np.abs(np.diag(triangle)) < 1e-5 * np.sqrt(n)
    if collinear[:-1].any():
        position = int(collinear.argmax())
        raise ValueError(
            f"Column {matrix.columns[position]!r} is collinear with the columns before it "
            f"({list(matrix.columns[:position][-10:])}), so their effects cannot be told apart: "
            "drop it."
        )
    if collinear[-1] and spread[-1] > 0 and width:
        weights = np.linalg.solve(triangle[:-1, :-1], triangle[:-1, -1])
        raise times_themselves(list(matrix.columns[np.abs(weights) > 1e-4]))
