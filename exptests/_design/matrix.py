"""Read the columns of ``X`` that are covariates or strata.

Which columns of the model's matrix belong to which term of the user's formula.

From a data frame to a matrix of covariates that a model can be fitted to.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import check_width, clean_levels, label_in
from exptests._data.missing_values import missing_values_error
from exptests._design.covariate_guards import constant_column, words_among_numbers
from exptests._design.formula_guards import (
    refuse_arithmetic,
    refuse_outcome,
    refuse_strata_terms,
    refuse_unknown_names,
)
from exptests._design.formulas import (
    Terms,
    cannot_apply,
    cannot_evaluate,
    code_of,
    expand,
    lookups,
    mentions,
    names_column,
    used_in_logic,
    written,
)
from exptests._exceptions import FitError
from exptests._types import Array


def column(frame: pd.DataFrame, label: Any, name: str) -> pd.Series:
    values = frame[label_in(frame, label, name)]
    if values.isna().any():
        raise missing_values_error({}, {values.name: values})
    return values


def read_strata(frame: pd.DataFrame, labels: list[Any]) -> Any:
    """Return one integer for each row, the same within a stratum."""
    keys = [column(frame, label, "strata") for label in labels]
    return frame.groupby(keys, observed=True).ngroup().to_numpy()


def as_labels(strata: Any) -> list[Any]:
    if strata is None:
        return []
    return list(strata) if isinstance(strata, list | tuple) else [strata]


@dataclass(frozen=True, eq=False)
class Term:
    """One term of a formula.

    ``variables`` are the data's columns that it is made of, and ``factors`` its formula's text.
    ``source`` has the values of the one number that several columns are a curve in, as a spline's.
    The strata are a term with no columns, and have ``indicators`` for the fit's units instead.
    """

    name: str
    columns: list[int]
    variables: frozenset[str]
    is_product: bool = False
    source: Array | None = None
    indicators: Array | None = None
    factors: tuple[str, ...] = ()

    @property
    def width(self) -> int:
        return len(self.columns) if self.indicators is None else int(self.indicators.shape[1])


def by_variables(terms: list[Term]) -> dict[frozenset[str], list[Term]]:
    """Group the terms, apart from products, that make one curve, as x and its square do."""
    groups: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        if not term.is_product:
            groups.setdefault(term.variables, []).append(term)
    return groups


def single_columns(labels: pd.Index) -> list[Term]:
    return [
        Term(label, [i], frozenset([label]), factors=(written(label),))
        for i, label in enumerate(map(str, labels))
    ]


def named_terms(name_of: Callable[[str], str], frame: pd.DataFrame, labels: pd.Index) -> list[Term]:
    """Group columns into terms by their labels alone. ``frame`` has what they were made from."""
    columns, terms = defaultdict(list), []
    for position, label in enumerate(labels):
        columns[name_of(str(label))].append(position)
    for name, own in columns.items():
        variables = [c for c in frame.columns if mentions(name, c)] or [name]
        source = None if name.startswith("C(") else _source(frame, variables)
        code = " + ".join(written(str(labels[i])) for i in own)
        factors = (f"({code})" if len(own) > 1 else code,)
        terms.append(Term(name, own, frozenset(variables), ":" in name, source, factors=factors))
    return terms


def _source(frame: pd.DataFrame, variables: list[str]) -> Array | None:
    values = frame.get(variables[0]) if len(variables) == 1 and len(frame) else None
    if values is None or values.dtype.kind not in "iuf":
        return None
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


def _as_written(code: str, formula: str) -> str:
    """Return a factor as the user wrote it, since formulaic puts its own spaces into code."""
    found = re.search(r"\s*".join(map(re.escape, code.replace(" ", ""))), formula)
    return found.group() if found else code


def formula_terms(
    spec: Any, labels: list[str], frame: pd.DataFrame, formula: str, rename: Callable[[str], str]
) -> list[Term]:
    """Group a matrix's columns by the terms of its formula.

    ``spec`` is the formulaic ``ModelSpec`` that made the columns ``labels`` from ``frame``.
    """
    terms, position = [], {label: i for i, label in enumerate(labels)}
    for part in spec.structure:
        if not (columns := [position[label] for label in part.columns if label in position]):
            continue
        factors = [f for f in part.term.factors if f.eval_method.value != "literal"]
        variables = [c for c in frame.columns if any(names_column(f, c) for f in factors)]
        name = ":".join(
            rename(f.expr if f.eval_method.value == "lookup" else _as_written(f.expr, formula))
            for f in factors
        )
        is_factor = any(f.expr.startswith(("C(", "factor(")) for f in factors)
        source = None if is_factor else _source(frame, variables)
        codes = tuple(_as_written(c, formula) if c[-1] == ")" else c for c in map(code_of, factors))
        terms.append(Term(name, columns, frozenset(variables), len(codes) > 1, source, None, codes))
    return terms


# formulaic and lifelines both keep this name for their own constant column.
_RESERVED, _STAND_IN = "Intercept", "Intercept_"
_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


def _covariate(values: pd.Series) -> pd.Series:
    """Convert a column to floats, or to a categorical with no unused level."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return clean_levels(values).cat.remove_unused_categories()
    kind = pd.api.types.infer_dtype(values)
    if kind in _NUMBER_KINDS:
        return values.astype(np.float64)
    if kind in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(values) / pd.Timedelta(days=1)
    if kind == "string":
        return clean_levels(values).astype(object).astype("category")
    words = words_among_numbers(values)
    raise ValueError(
        f"Column {values.name!r} holds {f'numbers and also {words[:3]}' if words else kind} "
        "values, which cannot be a covariate: convert it to numbers or to text, drop it, or "
        "choose columns with formula=."
        + " To turn dates into lifetimes, use lifetimes_from_dates."
        * kind.startswith("date")
    )


def _coded_like(fitted: pd.Series, values: pd.Series) -> pd.Series:
    """Code new values of a covariate as categories or as numbers, whichever it was in the fit."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        # As objects, 1, 1.0 and True are one level, whatever types the two columns have.
        codes = {level: code for code, level in enumerate(fitted.cat.categories)}
        found = clean_levels(values, codes).astype(object).map(codes.get)
        if found.isna().any():
            raise unseen_level(f"Column {values.name!r}", values[found.isna()].tolist()[0])
        return pd.Series(pd.Categorical.from_codes(found.astype(int), dtype=fitted.dtype))
    try:
        return _covariate(values).astype(bool if fitted.dtype == bool else np.float64)
    except ValueError:
        raise FitError(
            f"Column {values.name!r} held numbers in the fit, but now holds other values, such "
            f"as {(words_among_numbers(values) or values.tolist())[0]!r}: convert it to numbers."
        ) from None


def unseen_level(source: str, level: Any) -> ValueError:
    return FitError(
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


def select_columns(spare: list[str], formula: Any, roles: dict[str, str]) -> Selection:
    """Select the covariates' columns, by the formula if there is one.

    ``roles`` says what each column that is not ``spare`` was given as, such as the times.
    """
    if formula is None:
        check_width(len(spare))
        return Selection(spare)
    refuse_outcome(formula)
    refuse_arithmetic(formula, spare)
    # These are no covariates by default, but a term may name them.
    by_name = [label for label, role in roles.items() if role in ("strata", "groups", "entry")]
    terms = Terms(re.sub(rf"\b{_RESERVED}\b", _STAND_IN, expand(formula, spare, by_name)))
    known = list(map(_inside, spare + by_name))
    refuse_unknown_names(formula, terms, known, roles)
    refuse_strata_terms(formula, terms, [c for c in roles if roles[c] == "strata"], known)
    return Selection([label for label in spare + by_name if terms.uses(_inside(label))], terms)


class Design:
    """The encoding of a frame's columns, learnt once and applicable to new rows.

    ``absorbed`` are the columns whose own effects a Cox model's baselines take up: the strata, and
    functions of time such as the period.

    Attributes
    ----------
    frame : the columns in use, cleaned.
    formula : what builds the matrix from them; None if they are the matrix already.
    matrix : one float column for each coefficient, with no intercept.
    lifelines_names : what lifelines calls the matrix's columns.
    """

    def __init__(
        self, frame: pd.DataFrame, selection: Selection, absorbed: Collection[str] = ()
    ) -> None:
        self._labels, self._terms = selection.labels, selection.terms
        if _RESERVED in self._labels and _STAND_IN in self._labels:
            raise ValueError(f"X has columns {_RESERVED!r} and {_STAND_IN!r}: rename one of them.")
        columns = {_inside(c): _covariate(column(frame, c, "covariate")) for c in self._labels}
        for label, values in columns.items():
            in_logic = self._terms is not None and used_in_logic(self._terms.formula, label)
            if in_logic and values.dtype.kind == "f" and values.isin([0, 1]).all():
                columns[label] = values.astype(bool)
        self.frame = pd.DataFrame(columns, index=frame.index)
        factors = self.frame.select_dtypes("category")
        for label in factors:
            check_width(len(factors[label].cat.categories) - 1, f"Column {label!r}")
            if len(factors[label].cat.categories) == 1:
                raise constant_column(label)
        if self._terms is None and not factors.empty:
            self._terms = Terms(expand(".", list(self.frame.columns)))
        self.formula = None if self._terms is None else self._terms.formula
        self._spec: Any = None
        self._implied: list[tuple[str, ...]] = []
        if self._terms is not None:
            widths, self._levels = self._terms.measure(self.frame)
            self._terms.check_width(widths, self._levels)
            _refuse_missing_levels(self._levels)
            self._implied = self._implied_terms(self._terms, absorbed)
            self._spec = " + ".join([self._terms.formula, *map(":".join, self._implied), "1"])
        encoded = self.encode(self.frame)
        self.lifelines_names = list(encoded.columns)
        self.matrix = encoded.rename(columns=self._outside)

    def _implied_terms(self, terms: Terms, absorbed: Collection[str]) -> list[tuple[str, ...]]:
        """Return the terms that the baselines absorb, and a product with a factor would bring in.

        They are in the formula while its matrix is built, and their columns are then left out.
        """
        found, labels = [], list(self.frame.columns)
        for term in terms.codes:
            own = tuple(code for code in term if terms.is_made_of((code,), absorbed, labels))
            others = (terms.factor(code).expr for code in term if code not in own)
            if own and own not in terms.codes and any(expr in self._levels for expr in others):
                found.append(own)
        return list(dict.fromkeys(found))

    @property
    def is_plain_formula(self) -> bool:
        """Whether formulaic alone, as lifelines uses it, would build the same matrix."""
        return self._terms is None or not (self._implied or self._terms.context())

    @property
    def learns_from_rows(self) -> bool:
        """Whether a term depends on which rows it was built on, as a spline's knots do."""
        return self._spec is not None and bool(self._spec.transform_state)

    def terms(self) -> list[Term]:
        if self.formula is None:
            return single_columns(self.matrix.columns)
        names = self.lifelines_names
        return formula_terms(self._spec, names, self.frame, self.formula, self._outside)

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns in use of new rows, coded as they were in the fit."""
        columns = {
            _inside(c): _coded_like(self.frame[_inside(c)], column(frame, c, "covariate"))
            for c in self._labels
        }
        cleaned = pd.DataFrame(columns, index=frame.index)
        if self._terms is not None:
            for factor, levels in self._terms.measure(cleaned)[1].items():
                if unseen := levels[~levels.isin(self._levels[factor])].tolist():
                    raise unseen_level(f"The term {factor!r}", unseen[0])
        return cleaned

    def as_given(self) -> pd.DataFrame:
        """Return the fit's columns in use, under the user's labels."""
        return self.frame.set_axis(self._labels, axis=1)

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        return self.encode(self.clean(frame))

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
            with contextlib.suppress(FitError):
                self.matrix.loc[empty] = self.apply(
                    frame.loc[empty].reset_index(drop=True)
                ).to_numpy()

    def _outside(self, name: str) -> str:
        if name == _STAND_IN and _RESERVED in self._labels:
            return _RESERVED
        for label, code in lookups(self._labels).items():
            name = name.replace(code, label)
        return name

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the matrix of rows that `clean` has given."""
        if self._terms is None:
            return frame
        import formulaic

        try:
            built: Any = formulaic.model_matrix(
                self._spec, frame, context=self._terms.context(), na_action="ignore"
            )
        except (formulaic.errors.FormulaicError, TypeError) as error:
            # After the fit, the formula has become a specification, and is known to be valid.
            explain = cannot_evaluate if isinstance(self._spec, str) else cannot_apply
            raise explain(self.formula, error) from None
        self._spec = built.model_spec
        implied, left_out = set(map(frozenset, self._implied)), [_RESERVED]
        for part in self._spec.structure:
            if frozenset(map(code_of, part.term.factors)) in implied:
                left_out += part.columns
        return pd.DataFrame(built).drop(columns=left_out).astype(np.float64)


def _refuse_missing_levels(levels: dict[str, pd.Index]) -> None:
    for code, found in levels.items():
        if found.hasnans:
            raise FitError(
                f"The term {code!r} is missing in some rows, which would count as its first "
                "level: give every row a level."
            )
