"""Build a model's design matrix from a table and a formula, and keep track of its terms.

`select_columns` finds the columns that are in use. `Design` learns how to code them, builds the
matrix, and codes new rows alike. A `Term` says which columns of the matrix belong together, so that
a check can test them, and name them, as one.
"""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import check_width, clean_levels, label_in
from exptests._data.missing_values import missing_values_error
from exptests._design.column_roles import LOCATION
from exptests._design.covariate_guards import constant_column_error, words_among_numbers
from exptests._design.formula_guards import (
    check_right_hand_side,
    refuse_arithmetic,
    refuse_strata_terms,
    refuse_unknown_names,
)
from exptests._design.formulas import (
    ParsedFormula,
    code_of,
    expand,
    invalid_formula_error,
    is_bare_column,
    is_literal,
    is_logical_operand,
    label_as_code,
    mentions,
    quoted_lookups,
    undefined_formula_error,
    uses_column,
)
from exptests._exceptions import FitError
from exptests._types import Array

# formulaic and lifelines both keep this name for their own constant column, so a user's column of
# that name goes by the alias while they handle it.
_INTERCEPT = "Intercept"
_INTERCEPT_ALIAS = "Intercept_"
# What pandas infers for a column that can be converted to floats.
_NUMERIC_TYPES = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


def complete_column(frame: pd.DataFrame, label: Hashable, name: str) -> pd.Series:
    """Return the column that the argument ``name`` labels, refusing any missing value in it."""
    values = frame[label_in(frame, label, name)]
    if values.isna().any():
        raise missing_values_error({}, {values.name: values})
    return values


def as_labels(strata: Any) -> list[Any]:
    """Return a parameter that is None, one label or several as a list of labels."""
    if strata is None:
        return []
    return list(strata) if isinstance(strata, list | tuple) else [strata]


def read_strata(frame: pd.DataFrame, labels: list[Any]) -> Array:
    """Return the number of each row's stratum: its combination of values in these columns."""
    keys = [complete_column(frame, label, "strata") for label in labels]
    return np.asarray(frame.groupby(keys, observed=True).ngroup())


@dataclass(frozen=True, eq=False)
class Term:
    """One term of a model, and its columns in the design matrix.

    Attributes
    ----------
    name : what a result calls it.
    columns : the positions of its columns in the matrix.
    variables : the labels of the data's columns that it is made of.
    is_product : whether it is an interaction.
    variable_values : if it is a function of one numeric variable, as a spline is, that variable's
        values.
    indicators : for the strata, which are a term with no columns, their dummy variables, with a row
        for each unit of the fit.
    factors : the code of each of its factors, as a formula needs it. Strata have none.
    parameter : the ancillary parameter on which it acts, or `LOCATION`.
    copies : the positions of its columns' copies: those for the later periods, or for a parametric
        model's strata those that act on the other parameters.
    """

    name: str
    columns: list[int]
    variables: frozenset[str]
    is_product: bool = False
    variable_values: Array | None = None
    indicators: Array | None = None
    factors: tuple[str, ...] = ()
    parameter: str = LOCATION
    copies: tuple[int, ...] = ()

    @property
    def is_strata(self) -> bool:
        return not self.factors

    @property
    def width(self) -> int:
        """The number of its columns, or of its indicators."""
        return len(self.columns) if self.indicators is None else int(self.indicators.shape[1])


def by_variables(terms: list[Term]) -> dict[frozenset[str], list[Term]]:
    """Group the terms that make one curve, as x and its square do. Interactions are left out."""
    groups: dict[frozenset[str], list[Term]] = {}
    for term in terms:
        if not term.is_product:
            groups.setdefault(term.variables, []).append(term)
    return groups


def single_column_terms(labels: pd.Index) -> list[Term]:
    """Return a term for each column of a matrix that no formula made."""
    return [
        Term(label, [position], frozenset([label]), factors=(label_as_code(label),))
        for position, label in enumerate(map(str, labels))
    ]


def terms_from_labels(
    name_of: Callable[[str], str], frame: pd.DataFrame, labels: pd.Index
) -> list[Term]:
    """Return the terms of a matrix from the ``labels`` of its columns alone.

    ``name_of`` gives the name of a column's term, and ``frame`` has the data that it was made from.
    """
    columns_by_name = defaultdict(list)
    for position, label in enumerate(labels):
        columns_by_name[name_of(str(label))].append(position)
    terms = []
    for name, columns in columns_by_name.items():
        variables = [label for label in frame.columns if mentions(name, label)] or [name]
        code = " + ".join(label_as_code(str(labels[position])) for position in columns)
        terms.append(
            Term(
                name,
                columns,
                frozenset(variables),
                is_product=":" in name,
                variable_values=None
                if name.startswith("C(")
                else _numeric_source(frame, variables),
                factors=(f"({code})" if len(columns) > 1 else code,),
            )
        )
    return terms


def formula_terms(
    spec: Any, labels: list[str], frame: pd.DataFrame, formula: str, rename: Callable[[str], str]
) -> list[Term]:
    """Return the terms of a matrix that formulaic built.

    ``spec`` is the ``ModelSpec`` that made the columns ``labels`` from ``frame``. ``rename`` turns
    the text of a factor into its name for the user.
    """
    position_of = {label: position for position, label in enumerate(labels)}
    terms = []
    for encoded in spec.structure:
        columns = [position_of[label] for label in encoded.columns if label in position_of]
        if not columns:
            continue
        factors = [factor for factor in encoded.term.factors if not is_literal(factor)]
        variables = [
            label for label in frame.columns if any(uses_column(f, label) for f in factors)
        ]
        names = [f.expr if is_bare_column(f) else _as_typed(f.expr, formula) for f in factors]
        codes = [
            _as_typed(code, formula) if code.endswith(")") else code
            for code in map(code_of, factors)
        ]
        is_categorical = any(factor.expr.startswith(("C(", "factor(")) for factor in factors)
        terms.append(
            Term(
                ":".join(map(rename, names)),
                columns,
                frozenset(variables),
                is_product=len(factors) > 1,
                variable_values=None if is_categorical else _numeric_source(frame, variables),
                factors=tuple(codes),
            )
        )
    return terms


def _numeric_source(frame: pd.DataFrame, variables: list[str]) -> Array | None:
    """Return the values of a term's variable, if it has only one and that is numeric."""
    values = frame.get(variables[0]) if len(variables) == 1 and len(frame) else None
    if values is None or values.dtype.kind not in "iuf":
        return None
    return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))


def _as_typed(code: str, formula: str) -> str:
    """Return a factor as the user typed it, since formulaic puts its own spaces into code."""
    with_any_spaces = r"\s*".join(map(re.escape, code.replace(" ", "")))
    match = re.search(with_any_spaces, formula)
    return match.group() if match else code


@dataclass(frozen=True, eq=False)
class Selection:
    """The labels of the columns in use, and the user's formula, if there is one."""

    labels: list[str]
    parsed: ParsedFormula | None = None


def select_columns(candidates: list[str], formula: str | None, roles: dict[str, str]) -> Selection:
    """Select the covariates' columns: those that the formula uses, or else all the ``candidates``.

    ``roles`` says what each of the table's other columns was given as, such as the times.
    """
    if formula is None:
        check_width(len(candidates))
        return Selection(candidates)
    check_right_hand_side(formula)
    refuse_arithmetic(formula, candidates)
    # These are not covariates by default, but a term may name them.
    if_named = [label for label, role in roles.items() if role in ("strata", "groups", "entry")]
    expanded = expand(formula, candidates, if_named)
    parsed = ParsedFormula(re.sub(rf"\b{_INTERCEPT}\b", _INTERCEPT_ALIAS, expanded))
    allowed = candidates + if_named
    internal_labels = list(map(_internal_label, allowed))
    refuse_unknown_names(formula, parsed, internal_labels, roles)
    strata = [label for label, role in roles.items() if role == "strata"]
    refuse_strata_terms(formula, parsed, strata, internal_labels)
    return Selection([label for label in allowed if parsed.uses(_internal_label(label))], parsed)


def _internal_label(label: str) -> str:
    """Return the label under which formulaic and lifelines see one of the user's columns."""
    return _INTERCEPT_ALIAS if label == _INTERCEPT else label


class Design:
    """The design matrix of a fit, and the coding that makes it, which also applies to new rows.

    ``absorbed`` are the columns whose main effects the baselines take up: the strata, and in a Cox
    model functions of time such as the period.

    Attributes
    ----------
    frame : the columns in use, as floats, booleans or categories, under their internal labels.
    formula : the formula that builds the matrix from them; None if they are the matrix already.
    matrix : one float column for each coefficient, with no intercept.
    lifelines_names : what lifelines calls the matrix's columns.
    """

    def __init__(
        self, frame: pd.DataFrame, selection: Selection, absorbed: Collection[str] = ()
    ) -> None:
        self._labels, self._parsed = selection.labels, selection.parsed
        self.frame = _read_covariates(frame, selection)
        categorical = self.frame.select_dtypes("category")
        for label, values in categorical.items():
            n_levels = len(values.cat.categories)
            check_width(n_levels - 1, f"Column {label!r}")
            if n_levels == 1:
                raise constant_column_error(label)
        if self._parsed is None and not categorical.empty:
            self._parsed = ParsedFormula(expand(".", list(self.frame.columns)))
        self.formula = None if self._parsed is None else self._parsed.formula
        # This is the text of a formula until the first matrix is built, and then its ``ModelSpec``.
        self._spec: Any = None
        self._absorbed_terms: list[tuple[str, ...]] = []
        if self._parsed is not None:
            widths, self._levels = self._parsed.measure(self.frame)
            self._parsed.check_width(widths, self._levels)
            _refuse_missing_levels(self._levels)
            self._absorbed_terms = self._find_absorbed_terms(self._parsed, absorbed)
            added = map(":".join, self._absorbed_terms)
            self._spec = " + ".join([self._parsed.formula, *added, "1"])
        encoded = self.encode(self.frame)
        self.lifelines_names = list(encoded.columns)
        self.matrix = encoded.rename(columns=self._user_label)

    def _find_absorbed_terms(
        self, parsed: ParsedFormula, absorbed: Collection[str]
    ) -> list[tuple[str, ...]]:
        """Return the terms that the baselines absorb, and that an interaction would bring in.

        Without the main effect of period, formulaic gives g:period a column for every level of a
        categorical g, and those add up to that main effect. So it is put in the formula while the
        matrix is built, and its columns are then left out.
        """
        terms, labels = [], list(self.frame.columns)
        for term in parsed.terms:
            margin = tuple(code for code in term if parsed.uses_only((code,), absorbed, labels))
            others = (parsed.factor(code).expr for code in term if code not in margin)
            if margin and margin not in parsed.terms and any(e in self._levels for e in others):
                terms.append(margin)
        return list(dict.fromkeys(terms))

    def _user_label(self, name: str) -> str:
        """Return the name of a factor, or of a column of the matrix, in the user's own labels."""
        if name == _INTERCEPT_ALIAS and _INTERCEPT in self._labels:
            return _INTERCEPT
        for label, code in quoted_lookups(self._labels).items():
            name = name.replace(code, label)
        return name

    @property
    def needs_only_formulaic(self) -> bool:
        """Whether formulaic alone, as lifelines uses it, would build the same matrix."""
        return self._parsed is None or not (self._absorbed_terms or self._parsed.context())

    @property
    def learns_from_rows(self) -> bool:
        """Whether a term depends on which rows it was built on, as a spline's knots do."""
        return self._spec is not None and bool(self._spec.transform_state)

    def terms(self) -> list[Term]:
        """Return the terms of the matrix."""
        if self.formula is None:
            return single_column_terms(self.matrix.columns)
        names = self.lifelines_names
        return formula_terms(self._spec, names, self.frame, self.formula, self._user_label)

    def with_user_labels(self) -> pd.DataFrame:
        """Return the fit's columns in use, under the user's labels."""
        return self.frame.set_axis(self._labels, axis=1)

    def apply(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the design matrix of new rows."""
        return self.encode(self.clean(frame))

    def clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the columns in use of new rows, with the types and levels of the fit's."""
        columns = {}
        for label in self._labels:
            internal = _internal_label(label)
            columns[internal] = _coded_like(
                self.frame[internal], complete_column(frame, label, "covariate")
            )
        cleaned = pd.DataFrame(columns, index=frame.index)
        if self._parsed is not None:
            _, levels_by_factor = self._parsed.measure(cleaned)
            for factor, levels in levels_by_factor.items():
                if unseen := levels[~levels.isin(self._levels[factor])].tolist():
                    raise unseen_level_error(f"The term {factor!r}", unseen[0])
        return cleaned

    def encode(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the design matrix of rows that `clean` has given, under `lifelines_names`."""
        if self._parsed is None:
            return frame
        import formulaic

        try:
            built: Any = formulaic.model_matrix(
                self._spec, frame, context=self._parsed.context(), na_action="ignore"
            )
        except (formulaic.errors.FormulaicError, TypeError) as error:
            if isinstance(self._spec, str):
                raise invalid_formula_error(self.formula, error) from None
            # The formula has built the fit's matrix, so the fault lies in these rows.
            raise undefined_formula_error(self.formula, error) from None
        self._spec = built.model_spec
        absorbed, left_out = set(map(frozenset, self._absorbed_terms)), [_INTERCEPT]
        for encoded in self._spec.structure:
            if frozenset(map(code_of, encoded.term.factors)) in absorbed:
                left_out += encoded.columns
        return pd.DataFrame(built).drop(columns=left_out).astype(np.float64)

    def collapse(self, rows: Array, frame: pd.DataFrame) -> None:
        """Go back from a design of the repeated ``rows`` of a frame to one row for each of its own.

        Rows with a count of 0 were not among the repeats, and are coded as new rows. They are left
        missing if one has a level that no unit has.
        """
        used, first_copies = np.unique(rows, return_index=True)
        of_used = self.frame.iloc[first_copies].set_axis(used)
        self.frame = of_used.reindex(frame.index)
        self.matrix = self.matrix.iloc[first_copies].set_axis(used).reindex(frame.index)
        if (unused := frame.index.difference(used)).size:
            with contextlib.suppress(FitError):
                cleaned = self.clean(frame.loc[unused].reset_index(drop=True))
                self.matrix.loc[unused] = self.encode(cleaned).to_numpy()
                self.frame = pd.concat([of_used, cleaned.set_axis(unused)]).sort_index()


def _read_covariates(frame: pd.DataFrame, selection: Selection) -> pd.DataFrame:
    """Return the selected columns as floats, booleans or categories, under internal labels."""
    labels, parsed = selection.labels, selection.parsed
    if _INTERCEPT in labels and _INTERCEPT_ALIAS in labels:
        raise ValueError(
            f"X has columns {_INTERCEPT!r} and {_INTERCEPT_ALIAS!r}: rename one of them."
        )
    columns = {}
    for label in labels:
        internal = _internal_label(label)
        values = _as_covariate(complete_column(frame, label, "covariate"))
        # The operators &, | and ~ do not take floats.
        is_logical = parsed is not None and is_logical_operand(parsed.formula, internal)
        if is_logical and values.dtype.kind == "f" and values.isin([0, 1]).all():
            values = values.astype(bool)
        columns[internal] = values
    return pd.DataFrame(columns, index=frame.index)


def _as_covariate(values: pd.Series) -> pd.Series:
    """Convert a column to floats, or to a categorical with no unused level. Timedeltas are days."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return clean_levels(values).cat.remove_unused_categories()
    inferred_type = pd.api.types.infer_dtype(values)
    if inferred_type in _NUMERIC_TYPES:
        return values.astype(np.float64)
    if inferred_type in {"timedelta", "timedelta64"}:
        return pd.to_timedelta(values) / pd.Timedelta(days=1)
    if inferred_type == "string":
        return clean_levels(values).astype(object).astype("category")
    words = words_among_numbers(values)
    content = f"numbers and also {words[:3]}" if words else inferred_type
    message = (
        f"Column {values.name!r} holds {content} values, which cannot be a covariate: convert it "
        "to numbers or to text, drop it, or choose columns with formula=."
    )
    if inferred_type.startswith("date"):
        message += " To turn dates into lifetimes, use lifetimes_from_dates."
    raise ValueError(message)


def _coded_like(fitted: pd.Series, values: pd.Series) -> pd.Series:
    """Code new values of a covariate as categories or as numbers, whichever it was in the fit."""
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        # As objects, 1, 1.0 and True are one level, whatever types the two columns have.
        code_by_level = {level: code for code, level in enumerate(fitted.cat.categories)}
        codes = clean_levels(values, code_by_level).astype(object).map(code_by_level.get)
        if codes.isna().any():
            raise unseen_level_error(f"Column {values.name!r}", values[codes.isna()].tolist()[0])
        return pd.Series(pd.Categorical.from_codes(codes.astype(int), dtype=fitted.dtype))
    try:
        return _as_covariate(values).astype(bool if fitted.dtype == bool else np.float64)
    except ValueError:
        example = (words_among_numbers(values) or values.tolist())[0]
        raise FitError(
            f"Column {values.name!r} held numbers in the fit, but now holds other values, such "
            f"as {example!r}: convert it to numbers."
        ) from None


def unseen_level_error(source: str, level: object) -> FitError:
    """Return the error for a level that is new to the column or term which ``source`` names."""
    return FitError(
        f"{source} has the level {level!r}, which the fit did not see: "
        "remove those rows, or fit on data that has it."
    )


def _refuse_missing_levels(levels_by_factor: dict[str, pd.Index]) -> None:
    for factor, levels in levels_by_factor.items():
        if levels.hasnans:
            raise FitError(
                f"The term {factor!r} is missing in some rows, which would count as its first "
                "level: give every row a level."
            )
