"""Which columns of the model's matrix belong to which term of the user's formula."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exptests._models.formulas import names_column
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Term:
    """``variables`` are the data's columns that it is made of.

    ``source`` has the values of the one number that several columns are a curve in, as a spline's.
    """

    name: str
    columns: list[int]
    variables: frozenset[str]
    is_product: bool = False
    source: Array | None = None


def single_columns(labels: pd.Index) -> list[Term]:
    return [Term(str(label), [i], frozenset([str(label)])) for i, label in enumerate(labels)]


def _as_written(code: str, formula: str) -> str:
    """formulaic puts its own spaces into code."""
    found = re.search(r"\s*".join(map(re.escape, code.replace(" ", ""))), formula)
    return found.group() if found else code


def formula_terms(
    spec: Any, labels: list[str], frame: pd.DataFrame, formula: str, rename: Callable[[str], str]
) -> list[Term]:
    """``spec`` is the formulaic ``ModelSpec`` that made the columns ``labels`` from ``frame``."""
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
        is_factor = any(f.expr.startswith("C(") for f in factors)
        source = None
        if len(variables) == 1 and frame[variables[0]].dtype.kind in "iuf" and not is_factor:
            source = frame[variables[0]].to_numpy(dtype=np.float64, na_value=np.nan)
        terms.append(Term(name, columns, frozenset(variables), len(factors) > 1, source))
    return terms
