"""The text of a formula: its pieces, and how a column is written in it.

The functions that a formula may use beyond formulaic's own, most of them R's.

Read a formula, and measure its matrix without building it.
"""

import ast
import builtins
import itertools
import keyword
import math
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.columns import check_width
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_COVARIATES, check_count
from exptests._types import Array

_TOKEN = re.compile(
    r"""`[^`]*` | "[^"]*" | '[^']*'  # quoted
    | (?:\*\*|\^) \s* \d+            # a power
    | \*\*
    | [\w.]+ [(\[]?                  # a name or a number, and the start of a call
    | [)\]] [\w.]* \(?               # the end of one, and a method after it
    | \S | \s+""",
    re.VERBOSE,
)


def tokens(formula: str) -> Iterator[tuple[str, bool]]:
    """Split the text into pieces, and say of each whether it is formula syntax or Python code."""
    in_code: list[bool] = []
    for token in _TOKEN.findall(formula):
        yield token, not any(in_code)
        if token[0] in ")]}" and in_code:
            in_code.pop()
        if token[-1] in "([{":
            in_code.append(token != "(")


def split_at(formula: str, operator: str) -> list[str]:
    """Return the parts between each use of an operator that no bracket encloses."""
    parts, depth = [""], 0
    for token, _ in tokens(formula):
        depth += (token[-1] in "([{") - (token[0] in ")]}")
        if token == operator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def lookups(labels: Collection[str]) -> dict[str, str]:
    """Return code to find each column that formulaic would lose in backticks, such as `1`."""
    return {c: f"Q({c!r})" for c in labels if c in ("", ".", "1")}


def written(label: str) -> str:
    """Return a column's label as a formula needs it."""
    if label.isidentifier() and not keyword.iskeyword(label):
        return label
    return lookups([label]).get(label, f"`{label}`")


def expand(formula: str, labels: list[str], others: Collection[str] = ()) -> str:
    """Write out each ``.``, which stands for the ``labels``, and put R's spelling into Python's.

    ``others`` are further columns that the formula may name.
    """
    in_syntax = {f"`{label}`": code for label, code in lookups(labels).items()}
    in_syntax["."] = f"({' + '.join(in_syntax.get(f'`{c}`', f'`{c}`') for c in labels) or 1})"
    in_syntax["as.factor("] = "factor("
    # R's names may hold dots, as ph.ecog does.
    dotted = (c for c in (*labels, *others) if re.fullmatch(r"[^\W\d]\w*(\.\w+)+", c))
    in_code = {label: f"`{label}`" for label in dotted} | {"as.factor(": "factor("}
    return "".join(
        in_syntax.get(token, token)
        if syntax
        else re.sub(r"^\^(?=\s*\d)", "**", in_code.get(token, token))
        for token, syntax in tokens(formula)
    )


def _name(label: str) -> str:
    # Not inside a longer name, not as a function such as C(...), and not as a number.
    name = rf"[`'\"]{label}[`'\"]" if label.isdigit() else re.escape(label)
    return rf"(?<![\w.]){name}(?![\w(])"


def mentions(code: str, label: str) -> bool:
    return re.search(_name(label), code) is not None


def made_a_factor(formula: str, label: str) -> bool:
    return re.search(rf"\b(C|factor)\(\s*`?{re.escape(label)}`?\s*[,)]", formula) is not None


def taken_as_is(formula: str, label: str) -> bool:
    """Say whether the formula has I(column), by which the user vouches for its values."""
    return re.search(rf"\bI\(\s*`?{re.escape(label)}`?\s*\)", formula) is not None


def used_in_logic(formula: str, label: str) -> bool:
    """Say whether the column stands beside an "and", an "or" or a "not"."""
    name = f"`?{_name(label)}`?"
    return re.search(rf"[&|~]\s*{name}|{name}\s*[&|]", formula) is not None


# The columns of these splines add up to 1, unless they are given constraints.
SPLINES_WITH_INTERCEPT = "cr", "cs", "cc"


def _inner_knots(x: Array, df: int) -> Array:
    """Place the knots at equal quantiles, as R does.

    If ties would merge them, take the quantiles of the distinct values.
    """
    shares, distinct = np.linspace(0, 1, df + 1), np.unique(x)
    if not np.isfinite(distinct).all():
        raise ValueError("its argument has infinite or missing values")
    if distinct.size <= df:
        raise ValueError(
            f"its argument has only {distinct.size} values, so give a smaller df, or use C()"
        )
    knots = np.quantile(x, shares)
    return np.asarray(knots if np.diff(knots).all() else np.quantile(distinct, shares))[1:-1]


def _less_intercept(spline: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    """Drop the basis's first column.

    Each coefficient is then the effect at one knot, less that at the first.
    """
    from formulaic import FactorValues

    basis = spline(*args, _state=_state, **options)
    if options.get("constraints") is not None:
        return basis
    columns = dict(enumerate(list(basis.values())[1:], start=1))
    return FactorValues(columns, kind="numerical", format="{name}[{field}]")


def natural_spline(x: Any, df: int = 3, knots: Any = None, _state: Any = None) -> Any:
    """Return R's ``ns``: a cubic spline with ``df`` columns, which is straight beyond the data."""
    from formulaic.transforms import natural_cubic_spline

    x = np.asarray(x, dtype=np.float64)
    if knots is None and df == 1:
        return x
    if knots is None and "knots" not in _state:
        knots = _inner_knots(x, check_count("df", df, most=MAX_COVARIATES))
    knots = None if knots is None else np.atleast_1d(knots)
    return _less_intercept(natural_cubic_spline, x, knots=knots, _state=_state)


def _vector(*values: Any) -> list[Any]:
    return list(values)


def further_functions(lone_splines: bool) -> dict[str, Any]:
    """Return the added functions, by name.

    ``lone_splines`` are terms by themselves, and must leave out the intercept.
    """
    from formulaic.transforms import TRANSFORMS, stateful_transform

    found: dict[str, Callable[..., Any] | bool] = {
        "ns": stateful_transform(natural_spline),
        "factor": TRANSFORMS["C"],
        "sqrt": np.sqrt,
        "log1p": np.log1p,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "c": _vector,
        "TRUE": True,
        "FALSE": False,
    }
    for name in SPLINES_WITH_INTERCEPT * lone_splines:
        found[name] = stateful_transform(partial(_less_intercept, TRANSFORMS[name]))
    return found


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
