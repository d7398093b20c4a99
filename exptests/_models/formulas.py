"""Read a formula, and measure its matrix without building it."""

import ast
import itertools
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from exptests._checks import MAX_COVARIATES
from exptests._models.frames import check_width

_TOKEN = re.compile(
    r"""`[^`]*` | "[^"]*" | '[^']*'  # quoted
    | (?:\*\*|\^) \s* \d+            # a power
    | [\w.]+ [(\[]?                  # a name or a number, and the start of a call
    | [)\]] [\w.]* \(?               # the end of one, and a method after it
    | \S | \s+""",
    re.VERBOSE,
)
_PROBE_ROWS = 256


def _tokens(formula: str) -> Iterator[tuple[str, bool]]:
    """Each piece of the text, and whether it is formula syntax rather than Python code."""
    in_code: list[bool] = []
    for token in _TOKEN.findall(formula):
        yield token, not any(in_code)
        if token[0] in ")]}" and in_code:
            in_code.pop()
        if token[-1] in "([{":
            in_code.append(token != "(")


def lookups(labels: list[str]) -> dict[str, str]:
    """Code that finds each column which formulaic would lose in backticks, as it does `1`."""
    return {c: f"Q({c!r})" for c in labels if c in ("", ".", "1")}


def expand(formula: str, labels: list[str]) -> str:
    """Write out each ``.``, which stands for all the columns."""
    written = {f"`{label}`": code for label, code in lookups(labels).items()}
    written["."] = f"({' + '.join(written.get(f'`{c}`', f'`{c}`') for c in labels) or 1})"
    return "".join(written.get(t, t) if syntax else t for t, syntax in _tokens(formula))


def bare_numbers(formula: str) -> set[str]:
    return {token for token, syntax in _tokens(formula) if syntax and token.isdigit()}


def mentions(code: str, label: str) -> bool:
    # Not inside a longer name, not as a function such as C(...), and not as a number.
    name = rf"[`'\"]{label}[`'\"]" if label.isdigit() else re.escape(label)
    return re.search(rf"(?<![\w.]){name}(?![\w(])", code) is not None


def names_column(factor: Any, label: str) -> bool:
    code: str = factor.expr
    return code == label if factor.eval_method.value == "lookup" else mentions(code, label)


def cannot_evaluate(formula: str | None, error: Exception) -> ValueError:
    return ValueError(
        f"formula={formula!r} cannot be evaluated on X: check its syntax, and that it names only "
        f"covariates. {error}"
    )


def _most_terms(tree: Any) -> float:
    """A bound on the terms that a syntax tree expands to, which could take hours to list."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", [])
    counts: dict[int, float] = {}
    for node in reversed(nodes):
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
        from formulaic.parser import DefaultFormulaParser

        self.formula = formula
        try:
            # Terms may repeat or be taken out again, so the bound gets room.
            if _most_terms(DefaultFormulaParser().get_ast(f"{formula} + 1")) > 10 * MAX_COVARIATES:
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

    def uses(self, label: str) -> bool:
        return any(names_column(factor, label) for factor in self._factors.values())

    def _evaluate(self, code: str, frame: pd.DataFrame) -> tuple[Any, bool]:
        """A factor's values before any dummy coding, and whether they are categories."""
        from formulaic.materializers import PandasMaterializer
        from formulaic.utils.stateful_transforms import stateful_eval

        try:
            if code in self._factors and self._factors[code].eval_method.value == "lookup":
                values = frame[code]
            else:
                names = PandasMaterializer(frame, context={}).layered_context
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
        """How many levels a call such as C(x, levels=...) asks for, whatever the data hold."""
        try:
            keywords = getattr(ast.parse(expr.replace("`", ""), mode="eval").body, "keywords", [])
        except SyntaxError:
            return 0
        stated = [
            self._evaluate(ast.unparse(k.value), frame)[0] for k in keywords if k.arg == "levels"
        ]
        return sum(s if isinstance(s, int) else len(s) for s in stated if s is not None)

    def measure(self, frame: pd.DataFrame) -> tuple[dict[str, int], dict[str, pd.Index]]:
        """The number of columns of each numeric factor, and the levels of each other one."""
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
        """A term brings with it every product of its categorical factors not yet in the model."""
        sizes = widths | {expr: len(found) - 1 for expr, found in levels.items()}
        products: set[frozenset[str]] = set()
        for term in self._terms:
            names = [factor.expr for factor in term]
            full = math.prod(sizes[name] + (name in levels) for name in names)
            check_width(full - 1, f"The term {':'.join(names)!r}")
            choices = [(n, None) if n in levels and sizes[n] else (n,) for n in names]
            products |= {frozenset(filter(None, p)) for p in itertools.product(*choices)}
        check_width(sum(math.prod(sizes[name] for name in p) for p in products if p), "formula")
