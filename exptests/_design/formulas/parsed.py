"""Read a formula, and measure its matrix without building it."""

import ast
import builtins
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.tables import check_width
from exptests._design.formulas.formula_text import mentions, split_at, tokens, written
from exptests._design.formulas.functions import SPLINES_WITH_INTERCEPT, further_functions
from exptests._errors import FitError
from exptests._parameters import MAX_COVARIATES

_PROBE_ROWS = 256
_ESCAPES = re.compile(r"\x1b\[[\d;]*m")
_MOST_QUOTED = 400


def names_column(factor: Any, label: str) -> bool:
    code: str = factor.expr
    return code == label if factor.eval_method.value == "lookup" else mentions(code, label)


class FormulaError(ValueError):
    """formulaic cannot read the formula."""


def _cause(error: Exception) -> str:
    # formulaic's messages go on to repeat the formula, in a terminal's colours.
    return _ESCAPES.sub("", str(error)).split("\n")[0][:_MOST_QUOTED]


def cannot_apply(formula: str | None, error: Exception) -> ValueError:
    return FitError(
        f"X has values at which the fitted formula={formula!r} is not defined: give values in the "
        f"range of the fit's, or fit ns() in place of bs(), to go beyond it. {_cause(error)}"
    )


def cannot_evaluate(formula: str | None, error: Exception) -> ValueError:
    return FormulaError(
        f"formula={formula!r} cannot be evaluated on X: check its syntax, and that it names only "
        "covariates. A label with spaces or signs goes in backticks, and arithmetic in I(), as in "
        f"I((`load kg` > 2) & (x**2 > 1)). {_cause(error)}"
    )


def syntax_tree(formula: str) -> Any:
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        return DefaultFormulaParser().get_ast(formula)
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise cannot_evaluate(formula, error) from None


def with_nodes(tree: Any) -> list[Any]:
    """Yield the tree and all that is below it, each node before its arguments."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", [])
    return nodes


def code_of(factor: Any) -> str:
    """Return a factor as it is written in a formula."""
    if factor.eval_method.value == "lookup":
        return written(factor.expr)
    if factor.eval_method.value == "literal":
        return str(factor.expr)
    is_call = re.fullmatch(r"[\w.]+\(.*\)", factor.expr) and len(split_at(factor.expr, " ")) == 1
    return str(factor.expr) if is_call else f"{{{factor.expr}}}"


def _free_names(code: str) -> list[str]:
    """Return the names that Python code reads without defining them, and any in backticks."""
    pieces = [token for token, _ in tokens(code)]
    quoted = [token[1:-1] for token in pieces if token[0] == "`"]
    tree = ast.parse("".join("None" if token[0] == "`" else token for token in pieces).strip())
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    defined = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    defined |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [node.id for node in names if node.id not in defined] + quoted


def _most_terms(tree: Any) -> float:
    """Return a bound on the terms that a syntax tree expands to, which could take hours to list."""
    counts: dict[int, float] = {}
    for node in reversed(with_nodes(tree)):
        parts = [counts[id(part)] for part in getattr(node, "args", [])]
        symbol = node.operator.symbol if parts else None
        if symbol in ("**", "^") and str(node.args[1]).isdigit() and parts[0] < math.inf:
            size, power = int(parts[0]), min(int(str(node.args[1])), 64)
            slow = power * math.log(size) > math.log(1e6)
            count = math.inf if slow else sum(math.comb(size, k + 1) for k in range(power))
        elif symbol in (":", "*"):
            count = math.prod(parts) + (sum(parts) if symbol == "*" else 0)
        else:
            count = sum(parts) or 1.0
        counts[id(node)] = count
    return counts[id(tree)]


class Terms:
    """The terms of a formula, each a product of factors."""

    def __init__(self, formula: str) -> None:
        import formulaic

        self.formula = formula
        try:
            # Terms may repeat or be taken out again, so the bound gets room.
            if _most_terms(syntax_tree(formula)) > 10 * MAX_COVARIATES:
                check_width(math.inf, "formula")
            terms: Any = formulaic.Formula(f"{formula} + 1")
            self._terms = [
                [factor for factor in term.factors if factor.eval_method.value != "literal"]
                for term in terms
            ]
        except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
            raise cannot_evaluate(formula, error) from None
        self._factors = {factor.expr: factor for term in self._terms for factor in term}
        check_width(sum(map(bool, self._terms)), "formula")

    @property
    def codes(self) -> list[tuple[str, ...]]:
        """Each term but the intercept, as the text of its factors."""
        return [tuple(map(code_of, term)) for term in self._terms if term]

    def factor(self, code: str) -> Any:
        return next(f for f in self._factors.values() if code_of(f) == code)

    def is_made_of(self, term: tuple[str, ...], some: Collection[str], labels: list[str]) -> bool:
        """Say whether the factors use ``some`` of the columns with these labels, and no others."""
        factors = list(map(self.factor, term))
        used = {c for c in labels if any(names_column(factor, c) for factor in factors)}
        return bool(used) and used <= set(some)

    def context(self) -> dict[str, Any]:
        """Return the functions that the formula uses and formulaic lacks, by name."""
        lone = [term[0].expr for term in self._terms if len(term) == 1]
        starts = tuple(f"{name}(" for name in SPLINES_WITH_INTERCEPT)
        spline = any(code.startswith(starts) and "constraints" not in code for code in lone)
        code = [f.expr for f in self._factors.values() if f.eval_method.value == "python"]
        names = {name for expr in code for name in _free_names(expr)}
        return {name: value for name, value in further_functions(spline).items() if name in names}

    def unknown_names(self, labels: Collection[str]) -> Iterator[tuple[str, str]]:
        """Yield each name that is neither a column nor a function, with its factor's code."""
        from formulaic.transforms import TRANSFORMS

        functions = {*TRANSFORMS, *vars(builtins), *self.context()}
        for code, factor in self._factors.items():
            if factor.eval_method.value == "lookup":
                names = [code]
            else:
                names = [name for name in _free_names(code) if name not in functions]
            yield from ((name, code) for name in names if name not in labels)

    def uses(self, label: str) -> bool:
        return any(names_column(factor, label) for factor in self._factors.values())

    def _evaluate(self, code: str, frame: pd.DataFrame) -> tuple[Any, bool]:
        """Return a factor's values before any dummy coding, and whether they are categories."""
        from formulaic.materializers import PandasMaterializer
        from formulaic.utils.stateful_transforms import stateful_eval

        try:
            if code in self._factors and self._factors[code].eval_method.value == "lookup":
                values = frame[code]
            else:
                names = PandasMaterializer(frame, context=self.context()).layered_context
                with np.errstate(all="ignore"):
                    values = stateful_eval(code, names, None, None, None)
        except Exception:
            # Building the matrix reports it, unless the fault was only that of too few rows.
            return None, False
        marked = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
        values = getattr(values, "__wrapped__", values)
        text = getattr(getattr(values, "dtype", None), "kind", "f") in "OU"
        return values, text or getattr(marked, "value", None) == "categorical"

    def _stated_levels(self, expr: str, frame: pd.DataFrame) -> int:
        """Return how many levels a call such as C(x, levels=...) asks for."""
        try:
            keywords = getattr(ast.parse(expr.replace("`", ""), mode="eval").body, "keywords", [])
        except SyntaxError:
            return 0
        stated = [
            self._evaluate(ast.unparse(k.value), frame)[0] for k in keywords if k.arg == "levels"
        ]
        return sum(s if isinstance(s, int) else len(s) for s in stated if s is not None)

    def measure(self, frame: pd.DataFrame) -> tuple[dict[str, int], dict[str, pd.Index]]:
        """Return the number of columns of each numeric factor, and the levels of each other one."""
        probe = frame.iloc[:: max(1, len(frame) // _PROBE_ROWS)]
        widths, levels = {}, {}
        for expr in self._factors:
            values, categorical = self._evaluate(expr, probe)
            if categorical:
                check_width(self._stated_levels(expr, probe) - 1, f"The term {expr!r}")
                levels[expr] = pd.Index(np.ravel(self._evaluate(expr, frame)[0])).unique()
            elif isinstance(values, dict):
                widths[expr] = len(values)
            else:
                widths[expr] = math.prod(np.shape(values)[1:])
        return widths, levels

    def check_width(self, widths: dict[str, int], levels: dict[str, pd.Index]) -> None:
        """Refuse a formula that would give too many columns.

        A term brings with it every product of its categorical factors not yet in the model.
        """
        sizes = widths | {expr: len(found) - 1 for expr, found in levels.items()}
        products: set[frozenset[str]] = set()
        for term in self._terms:
            names = [factor.expr for factor in term]
            full = math.prod(sizes[name] + (name in levels) for name in names)
            check_width(full - 1, f"The term {':'.join(names)!r}")
            choices = [(n, None) if n in levels and sizes[n] else (n,) for n in names]
            products |= {frozenset(filter(None, p)) for p in itertools.product(*choices)}
        check_width(sum(math.prod(sizes[name] for name in p) for p in products if p), "formula")
