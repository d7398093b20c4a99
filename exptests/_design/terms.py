"""Which columns of the model's matrix belong to which term of the user's formula."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._design.formulas.formula_text import mentions, written
from exptests._design.formulas.parsed import code_of, names_column
from exptests._types import Array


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
