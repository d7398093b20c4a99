"""Read a formula: its text, the functions that it may call, and its terms.

formulaic parses formulas and builds their matrices. This module adds R's spelling and some of R's
functions, and `ParsedFormula` finds the width of a matrix without building it. As in formulaic, a
*term* is a product of *factors*, and a factor is a column or a piece of Python code, whether it is
numeric or categorical. formulaic is imported only where a formula is used.
"""

import ast
import builtins
import itertools
import keyword
import math
import re
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from exptests._data.columns import check_width
from exptests._exceptions import FitError
from exptests._parameter_checks import MAX_COVARIATES, check_count
from exptests._types import Array

# formulaic's ``Factor``, and a node of its syntax tree: an ``ASTNode``, which has an ``operator``
# and ``args``, or at a leaf a ``Token``.
Factor: TypeAlias = Any
Node: TypeAlias = Any

_TOKEN = re.compile(
    r"""`[^`]*` | "[^"]*" | '[^']*'  # quoted
    | (?:\*\*|\^) \s* \d+            # a power
    | \*\*
    | [\w.]+ [(\[]?                  # a name or a number, and the start of a call
    | [)\]] [\w.]* \(?               # the end of one, and a method after it
    | \S | \s+""",
    re.VERBOSE,
)
# The columns of these splines add up to 1, unless they are given constraints.
_SPLINES_WITH_INTERCEPT = "cr", "cs", "cc"
# A factor's width is found by evaluating it on about this many rows.
_N_PROBE_ROWS = 256
_TERMINAL_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_MAX_QUOTED_CHARACTERS = 400


class FormulaError(ValueError):
    """formulaic cannot read the formula."""


def invalid_formula_error(formula: str | None, error: Exception) -> FormulaError:
    """Return the error for a formula that formulaic could not parse, or evaluate in the fit."""
    return FormulaError(
        f"formula={formula!r} cannot be evaluated on X: check its syntax, and that it names only "
        "covariates. A label with spaces or signs goes in backticks, and arithmetic in I(), as in "
        f"I((`load kg` > 2) & (x**2 > 1)). {_first_line(error)}"
    )


def undefined_formula_error(formula: str | None, error: Exception) -> FitError:
    """Return the error for new rows on which a fitted formula could not be evaluated."""
    return FitError(
        f"X has values at which the fitted formula={formula!r} is not defined: give values in the "
        f"range of the fit's, or fit ns() in place of bs(), to go beyond it. {_first_line(error)}"
    )


def _first_line(error: Exception) -> str:
    # formulaic's messages go on to repeat the formula, in a terminal's colours.
    return _TERMINAL_COLOURS.sub("", str(error)).split("\n")[0][:_MAX_QUOTED_CHARACTERS]


def tokens(formula: str) -> Iterator[tuple[str, bool]]:
    """Yield each token of the text, with True if it is formula syntax and False if Python code."""
    # For each open bracket, whether it began code. A bare "(" only groups terms.
    opens_code: list[bool] = []
    for token in _TOKEN.findall(formula):
        yield token, not any(opens_code)
        if token[0] in ")]}" and opens_code:
            opens_code.pop()
        if token[-1] in "([{":
            opens_code.append(token != "(")


def split_at(formula: str, operator: str) -> list[str]:
    """Split the text at each use of an operator that no bracket encloses."""
    operands, depth = [""], 0
    for token, _ in tokens(formula):
        depth += (token[-1] in "([{") - (token[0] in ")]}")
        if token == operator and depth == 0:
            operands.append("")
        else:
            operands[-1] += token
    return [operand.strip() for operand in operands]


def quoted_lookups(labels: Collection[str]) -> dict[str, str]:
    """Return code such as Q('1') for each label that formulaic would misread even in backticks."""
    return {label: f"Q({label!r})" for label in labels if label in ("", ".", "1")}


def label_as_code(label: str) -> str:
    """Return a column's label as it must be written in a formula."""
    if label.isidentifier() and not keyword.iskeyword(label):
        return label
    return quoted_lookups([label]).get(label, f"`{label}`")


def expand(formula: str, labels: list[str], others: Collection[str] = ()) -> str:
    """Write out each ``.``, which stands for the ``labels``, and put R's spelling into Python's.

    ``others`` are further columns that the formula may name.
    """
    lookups = quoted_lookups(labels)
    all_columns = " + ".join(lookups.get(label, f"`{label}`") for label in labels)
    in_syntax = {f"`{label}`": code for label, code in lookups.items()}
    in_syntax |= {".": f"({all_columns or 1})", "as.factor(": "factor("}
    in_code = {"as.factor(": "factor("}
    for label in (*labels, *others):
        # R's names may hold dots, as ph.ecog does, which Python would read as an attribute.
        if re.fullmatch(r"[^\W\d]\w*(\.\w+)+", label):
            in_code[label] = f"`{label}`"
    expanded = []
    for token, is_syntax in tokens(formula):
        if is_syntax:
            expanded.append(in_syntax.get(token, token))
        else:
            expanded.append(re.sub(r"^\^(?=\s*\d)", "**", in_code.get(token, token)))
    return "".join(expanded)


def _label_pattern(label: str) -> str:
    """Return a regular expression for a use of this column in a formula or in code."""
    # Not inside a longer name, not as a function such as C(...), and not as a number.
    name = rf"[`'\"]{label}[`'\"]" if label.isdigit() else re.escape(label)
    return rf"(?<![\w.]){name}(?![\w(])"


def mentions(code: str, label: str) -> bool:
    """Say whether a formula, or a piece of one, names this column."""
    return re.search(_label_pattern(label), code) is not None


def is_made_categorical(formula: str, label: str) -> bool:
    """Say whether the formula makes this column categorical, with C() or factor()."""
    return re.search(rf"\b(C|factor)\(\s*`?{re.escape(label)}`?\s*[,)]", formula) is not None


def is_wrapped_in_identity(formula: str, label: str) -> bool:
    """Say whether the formula has I(column), by which the user vouches for its values."""
    return re.search(rf"\bI\(\s*`?{re.escape(label)}`?\s*\)", formula) is not None


def is_logical_operand(formula: str, label: str) -> bool:
    """Say whether the column stands beside one of the operators &, | and ~."""
    name = f"`?{_label_pattern(label)}`?"
    return re.search(rf"[&|~]\s*{name}|{name}\s*[&|]", formula) is not None


def _added_functions(drops_spline_intercepts: bool) -> dict[str, Any]:
    """Return the names that a formula may use beyond formulaic's own, most of them R's.

    A spline that is a term by itself would be collinear with the model's intercept. With
    ``drops_spline_intercepts``, formulaic's splines are replaced by ones that are not.
    """
    from formulaic.transforms import TRANSFORMS, stateful_transform

    functions: dict[str, Callable[..., Any] | bool] = {
        "ns": stateful_transform(_natural_spline),
        "factor": TRANSFORMS["C"],
        "sqrt": np.sqrt,
        "log1p": np.log1p,
        "pmin": np.minimum,
        "pmax": np.maximum,
        "c": _vector,
        "TRUE": True,
        "FALSE": False,
    }
    if drops_spline_intercepts:
        for name in _SPLINES_WITH_INTERCEPT:
            functions[name] = stateful_transform(partial(_without_intercept, TRANSFORMS[name]))
    return functions


def _vector(*values: object) -> list[object]:
    """Return R's ``c(...)``."""
    return list(values)


def _natural_spline(
    x: ArrayLike, df: int = 3, knots: ArrayLike | None = None, _state: Any = None
) -> Any:
    """Return R's ``ns``: a cubic spline with ``df`` columns, which is straight beyond the data.

    ``_state`` is where formulaic keeps the fit's knots, for new rows.
    """
    from formulaic.transforms import natural_cubic_spline

    x = np.asarray(x, dtype=np.float64)
    if knots is None and df == 1:
        return x
    if knots is None and "knots" not in _state:
        knots = _inner_knots(x, check_count("df", df, maximum=MAX_COVARIATES))
    knots = None if knots is None else np.atleast_1d(knots)
    return _without_intercept(natural_cubic_spline, x, knots=knots, _state=_state)


def _inner_knots(x: Array, df: int) -> Array:
    """Return df - 1 knots at equally spaced quantiles, as R places them.

    If ties would merge some, the quantiles are those of the distinct values.
    """
    levels, distinct = np.linspace(0, 1, df + 1), np.unique(x)
    if not np.isfinite(distinct).all():
        raise ValueError("its argument has infinite or missing values")
    if distinct.size <= df:
        raise ValueError(
            f"its argument has only {distinct.size} values, so give a smaller df, or use C()"
        )
    knots = np.quantile(x, levels)
    if not np.diff(knots).all():
        knots = np.quantile(distinct, levels)
    return np.asarray(knots[1:-1])


def _without_intercept(
    spline: Callable[..., Any], *args: Any, _state: Any = None, **options: Any
) -> Any:
    """Return the basis of one of formulaic's splines, less its first column unless constrained.

    Each coefficient is then the effect at one knot, less that at the first.
    """
    from formulaic import FactorValues

    basis = spline(*args, _state=_state, **options)
    if options.get("constraints") is not None:
        return basis
    columns = dict(enumerate(list(basis.values())[1:], start=1))
    return FactorValues(columns, kind="numerical", format="{name}[{field}]")


def syntax_tree(formula: str) -> Node:
    """Parse a formula, without expanding its terms."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        return DefaultFormulaParser().get_ast(formula)
    except (FormulaicError, SyntaxError, AttributeError) as error:
        raise invalid_formula_error(formula, error) from None


def all_nodes(tree: Node) -> list[Node]:
    """Return the root of a syntax tree and all that is below it, each node before its operands."""
    nodes = [tree]
    for node in nodes:
        nodes += getattr(node, "args", [])
    return nodes


def _max_terms(tree: Node) -> float:
    """Return an upper bound on the number of terms, which could take hours to list.

    It is infinite for a power that would be too slow to expand.
    """
    bounds: dict[int, float] = {}
    for node in reversed(all_nodes(tree)):
        of_operands = [bounds[id(operand)] for operand in getattr(node, "args", [])]
        symbol = node.operator.symbol if of_operands else None
        if symbol in ("**", "^") and str(node.args[1]).isdigit() and of_operands[0] < math.inf:
            # A power gives every product of up to that many of the terms.
            n_terms, power = int(of_operands[0]), min(int(str(node.args[1])), 64)
            too_slow = power * math.log(n_terms) > math.log(1e6)
            bound = math.inf if too_slow else sum(math.comb(n_terms, k + 1) for k in range(power))
        elif symbol == ":":
            bound = math.prod(of_operands)
        elif symbol == "*":
            bound = math.prod(of_operands) + sum(of_operands)
        else:
            bound = sum(of_operands) or 1.0
        bounds[id(node)] = bound
    return bounds[id(tree)]


def is_bare_column(factor: Factor) -> bool:
    """Say whether a factor is the label of a column, rather than code or a number."""
    return bool(factor.eval_method.value == "lookup")


def is_literal(factor: Factor) -> bool:
    """Say whether a factor is a constant, as the intercept's 1 is."""
    return bool(factor.eval_method.value == "literal")


def uses_column(factor: Factor, label: str) -> bool:
    """Say whether a factor is this column, or is code that names it."""
    code: str = factor.expr
    return code == label if is_bare_column(factor) else mentions(code, label)


def code_of(factor: Factor) -> str:
    """Return a factor as it must be written in a formula. Code other than a call goes in braces."""
    code: str = factor.expr
    if is_bare_column(factor):
        return label_as_code(code)
    if is_literal(factor):
        return code
    is_call = re.fullmatch(r"[\w.]+\(.*\)", code) and len(split_at(code, " ")) == 1
    return code if is_call else f"{{{code}}}"


def _free_names(code: str) -> list[str]:
    """Return the names that Python code reads without defining them, and any in backticks."""
    pieces = [token for token, _ in tokens(code)]
    in_backticks = [token[1:-1] for token in pieces if token[0] == "`"]
    tree = ast.parse("".join("None" if token[0] == "`" else token for token in pieces).strip())
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    defined = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    defined |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return [node.id for node in names if node.id not in defined] + in_backticks


class ParsedFormula:
    """The terms of a formula that `expand` has written out, each a product of factors.

    A factor is known by two texts: formulaic's own ``expr``, and its `code_of`, which has any
    backticks or braces that a formula needs.
    """

    def __init__(self, formula: str) -> None:
        import formulaic

        self.formula = formula
        try:
            # Terms may repeat or be taken out again, so the bound is given room.
            if _max_terms(syntax_tree(formula)) > 10 * MAX_COVARIATES:
                check_width(math.inf, "formula")
            terms: Any = formulaic.Formula(f"{formula} + 1")
            self._terms = [
                [factor for factor in term.factors if not is_literal(factor)] for term in terms
            ]
        except (formulaic.errors.FormulaicError, SyntaxError, AttributeError) as error:
            raise invalid_formula_error(formula, error) from None
        self._factors = {factor.expr: factor for term in self._terms for factor in term}
        check_width(sum(1 for term in self._terms if term), "formula")

    @property
    def terms(self) -> list[tuple[str, ...]]:
        """Each term but the intercept, as the code of its factors."""
        return [tuple(map(code_of, term)) for term in self._terms if term]

    def factor(self, code: str) -> Factor:
        """Return the factor that has this code."""
        return next(factor for factor in self._factors.values() if code_of(factor) == code)

    def uses(self, label: str) -> bool:
        """Say whether any term uses this column."""
        return any(uses_column(factor, label) for factor in self._factors.values())

    def uses_only(self, term: tuple[str, ...], allowed: Collection[str], labels: list[str]) -> bool:
        """Say whether a term uses some of the ``allowed`` columns, and no other of ``labels``."""
        factors = list(map(self.factor, term))
        used = {label for label in labels if any(uses_column(factor, label) for factor in factors)}
        return bool(used) and used <= set(allowed)

    def context(self) -> dict[str, Any]:
        """Return the functions that the formula uses and formulaic lacks, by name."""
        main_effects = [term[0].expr for term in self._terms if len(term) == 1]
        spline_calls = tuple(f"{name}(" for name in _SPLINES_WITH_INTERCEPT)
        has_spline_intercept = any(
            expr.startswith(spline_calls) and "constraints" not in expr for expr in main_effects
        )
        code = [f.expr for f in self._factors.values() if f.eval_method.value == "python"]
        used = {name for expr in code for name in _free_names(expr)}
        functions = _added_functions(has_spline_intercept)
        return {name: function for name, function in functions.items() if name in used}

    def unknown_names(self, labels: Collection[str]) -> Iterator[tuple[str, str]]:
        """Yield each name that is neither a column nor a function, with its factor's ``expr``."""
        from formulaic.transforms import TRANSFORMS

        functions = {*TRANSFORMS, *vars(builtins), *self.context()}
        for expr, factor in self._factors.items():
            if is_bare_column(factor):
                names = [expr]
            else:
                names = [name for name in _free_names(expr) if name not in functions]
            yield from ((name, expr) for name in names if name not in labels)

    def measure(self, frame: pd.DataFrame) -> tuple[dict[str, int], dict[str, pd.Index]]:
        """Return the number of columns of each numeric factor, and the levels of each other one.

        Both are keyed by the factor's ``expr``.
        """
        probe = frame.iloc[:: max(1, len(frame) // _N_PROBE_ROWS)]
        widths, levels = {}, {}
        for expr in self._factors:
            values, is_categorical = self._evaluate(expr, probe)
            if is_categorical:
                check_width(self._n_stated_levels(expr, probe) - 1, f"The term {expr!r}")
                in_all_rows, _ = self._evaluate(expr, frame)
                levels[expr] = pd.Index(np.ravel(in_all_rows)).unique()
            elif isinstance(values, dict):
                widths[expr] = len(values)
            else:
                widths[expr] = math.prod(np.shape(values)[1:])
        return widths, levels

    def _evaluate(self, expr: str, frame: pd.DataFrame) -> tuple[Any, bool]:
        """Return an expression's values before any dummy coding, and whether they are categories.

        The values are None if it cannot be evaluated.
        """
        from formulaic.materializers import PandasMaterializer
        from formulaic.utils.stateful_transforms import stateful_eval

        try:
            if expr in self._factors and is_bare_column(self._factors[expr]):
                values = frame[expr]
            else:
                names = PandasMaterializer(frame, context=self.context()).layered_context
                values = stateful_eval(expr, names, None, None, None)
        except Exception:
            # Building the matrix reports it, unless the fault was only that of too few rows.
            return None, False
        # C() wraps its values, and marks them as categorical.
        mark = getattr(getattr(values, "__formulaic_metadata__", None), "kind", None)
        values = getattr(values, "__wrapped__", values)
        is_text = getattr(getattr(values, "dtype", None), "kind", "f") in "OU"
        return values, is_text or getattr(mark, "value", None) == "categorical"

    def _n_stated_levels(self, expr: str, frame: pd.DataFrame) -> int:
        """Return how many levels a call such as C(x, levels=...) asks for; 0 if it does not say."""
        try:
            call = ast.parse(expr.replace("`", ""), mode="eval").body
        except SyntaxError:
            return 0
        for argument in getattr(call, "keywords", []):
            if argument.arg == "levels":
                levels, _ = self._evaluate(ast.unparse(argument.value), frame)
                if levels is not None:
                    return levels if isinstance(levels, int) else len(levels)
        return 0

    def check_width(self, widths: dict[str, int], levels: dict[str, pd.Index]) -> None:
        """Refuse a formula that would give too many columns, from the output of `measure`.

        A categorical factor with k levels has k - 1 contrasts. A term spans the product of its
        factors, and also every product that leaves out some of its categorical ones. The matrix has
        the columns of each such product once.
        """
        n_columns = widths | {expr: len(found) - 1 for expr, found in levels.items()}
        products: set[frozenset[str]] = set()
        for term in self._terms:
            exprs = [factor.expr for factor in term]
            full_width = math.prod(len(levels[e]) if e in levels else widths[e] for e in exprs)
            check_width(full_width - 1, f"The term {':'.join(exprs)!r}")
            choices = [(e, None) if e in levels and n_columns[e] else (e,) for e in exprs]
            products |= {frozenset(filter(None, chosen)) for chosen in itertools.product(*choices)}
        products.discard(frozenset())  # The intercept.
        total = sum(math.prod(n_columns[expr] for expr in product) for product in products)
        check_width(total, "formula")
