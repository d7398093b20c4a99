"""Refuse formulas that do not mean what they seem to, and offer the formula that does.

In a formula, + * / - ** and ^ combine terms and do no arithmetic, so ``age + age**2`` is just
``age``. The other guards are for an outcome in the formula, for unknown names, among them R's
special terms, and for terms that the strata make redundant.
"""

import difflib
import re
from collections.abc import Mapping

import pandas as pd

from exptests._design.formulas import (
    Node,
    ParsedFormula,
    all_nodes,
    label_as_code,
    split_at,
    syntax_tree,
    tokens,
)

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e\d+)?")
# Stands for ".", which formulaic cannot parse without the data.
_DOT_PLACEHOLDER = "(`.a` + `.b`)"
_TIME_VARYING_REMEDY = (
    'To let the effect of x change with time, fit LifetimeModel("cox", periods={"x": [...]}), with '
    "the ages at which it may change"
)
_SPLINE_REMEDY = "use a natural spline, as in ns({0}, 4)"
# What takes the place of each of R's special terms that formulas here lack. {0} stands for the
# term's first argument.
_REMEDY_BY_R_FUNCTION = {
    "strata": 'take it out of the formula, and give ModelCheck("cox", strata="{0}")',
    "cluster": 'take it out of the formula, and give fit(..., groups="{0}")',
    "frailty": 'take it out of the formula, and give fit(..., groups="{0}") for clusters',
    "offset": "use {0} as an ordinary term, whose coefficient is then estimated",
    "pspline": _SPLINE_REMEDY,
    "rcs": _SPLINE_REMEDY,
    "s": _SPLINE_REMEDY,
    "relevel": "choose the reference level with C({0}, Treatment('level'))",
    "tt": f"take it out of the formula. {_TIME_VARYING_REMEDY}",
}


def check_right_hand_side(formula: object) -> None:
    """Refuse a formula that is not text, or that has an outcome before a ~."""
    if not isinstance(formula, str):
        raise ValueError(
            f"formula={formula!r} is not valid: give the covariates alone, as in 'age + sex'."
        )
    if len(sides := split_at(formula, "~")) > 1:
        raise ValueError(
            f"formula={formula!r} is not valid: give the covariates alone, as "
            f'formula="{sides[-1]}", and the outcome to fit, as in fit(df, "time", "event").'
        )


def refuse_arithmetic(formula: str, labels: list[str]) -> None:
    """Refuse a formula with arithmetic outside I(), which would be lost or would fail.

    ``labels`` are those of the columns, for which a bare number may be meant.
    """
    text = "".join(
        _DOT_PLACEHOLDER if token == "." and is_syntax else token
        for token, is_syntax in tokens(formula)
    )
    if not _has_arithmetic(text):
        return
    if numeric_labels := (_bare_integers(formula) & set(labels)) - {"0", "1"}:
        raise ValueError(_needs_backticks(formula, min(numeric_labels)))
    corrected = _protect_arithmetic(text).replace(_DOT_PLACEHOLDER, ".")
    raise ValueError(
        f"formula={formula!r} does no arithmetic: in a formula, + * / ** and ^ combine terms, so "
        f'the model is not the one that it seems. Put the arithmetic in I(): formula="{corrected}".'
    )


def _bare_integers(formula: str) -> set[str]:
    """Return the whole numbers that stand in a formula outside any code or backticks."""
    return {token for token, is_syntax in tokens(formula) if is_syntax and token.isdigit()}


def _needs_backticks(formula: str, label: str) -> str:
    """Return the message for a column whose label was read as a number."""
    return (
        f"In formula={formula!r}, {label} is a number, so column {label!r} is not in the "
        f"model: to name the column, write `{label}` in backticks."
    )


def _is_leaf(node: Node) -> bool:
    return not hasattr(node, "args")


def _is_binary(node: Node) -> bool:
    return len(getattr(node, "args", ())) == 2


def _is_number(node: Node) -> bool:
    return getattr(getattr(node, "kind", None), "value", None) == "value"


def _leaves(tree: Node) -> set[str]:
    """Return the text of the factors and the numbers in a syntax tree."""
    return {str(node) for node in all_nodes(tree) if _is_leaf(node)}


def _variables(tree: Node) -> set[str]:
    """Return the text of the factors in a syntax tree, without the numbers."""
    return {str(node) for node in all_nodes(tree) if _is_leaf(node) and not _is_number(node)}


def _is_arithmetic(node: Node) -> bool:
    """Say whether an operation makes sense only as arithmetic, and not as one on terms."""
    if not _is_binary(node):
        return False
    symbol, (left, right) = node.operator.symbol, node.args
    if symbol in ("**", "^"):
        # (a + b)**2 is all the interactions of two terms, unlike a**2 or (a + b)**0.5.
        return len(_variables(left)) < 2 or not str(right).isdigit()
    if symbol in ("*", ":") and _is_leaf(left) and repr(left) == repr(right):
        return True
    if symbol == "/":
        return not (_variables(left) and _variables(right))
    # 0 and 1 stand for the intercept.
    numbers = {str(operand) for operand in node.args if _is_number(operand)} - {"0", "1"}
    return symbol in ("*", "+") and bool(numbers)


def _has_arithmetic(text: str) -> bool:
    try:
        return any(map(_is_arithmetic, all_nodes(syntax_tree(text))))
    except ValueError:
        # formulaic cannot parse a negative power.
        return re.search(r"(\*\*|\^)\s*-", text) is not None


def _protect_arithmetic(text: str) -> str:
    """Return the same formula, with each piece of arithmetic inside I()."""
    if not _has_arithmetic(text):
        return text
    for operator, separator in (("+", " + "), (":", ":"), ("*", "*")):
        operands = split_at(text, operator)
        if len(operands) == 1:
            continue
        numbers = [i for i, code in enumerate(operands) if _NUMBER.fullmatch(code) and code != "1"]
        if numbers and operator == "+":
            # A number is added to the operand before it or, if it comes first, to the next.
            first = max(numbers[0] - 1, 0)
            operands[first : first + 2] = [_in_identity(" + ".join(operands[first : first + 2]))]
            return _protect_arithmetic(" + ".join(operands))
        if not numbers and len(set(operands)) == len(operands):
            # This operator does combine terms, so the arithmetic lies inside its operands.
            return separator.join(map(_protect_arithmetic, operands))
    if text[0] == "(" and text[-1] == ")" and _has_arithmetic(text[1:-1]):
        return f"({_protect_arithmetic(text[1:-1])})"
    return _in_identity("*".join(split_at(text, ":")))


def _in_identity(arithmetic: str) -> str:
    return f"I({arithmetic.replace('^', '**')})"


def refuse_misleading_syntax(
    formula: str, parsed: ParsedFormula, candidates: pd.DataFrame, used: list[str]
) -> None:
    """Refuse valid syntax that was more likely meant otherwise.

    That is a number that is also the label of a column, and a / or a - between measurements.
    ``candidates`` has the possible covariates, and ``used`` the labels of those in the formula.
    """
    if numeric_labels := _bare_integers(formula) & (set(candidates.columns) - set(used)):
        raise ValueError(
            f"{_needs_backticks(formula, min(numeric_labels))} To leave it out, drop the column."
        )
    for node in filter(_is_binary, all_nodes(syntax_tree(parsed.formula))):
        left, right = map(_variables, node.args)
        if node.operator.symbol == "/" and _are_measurements(candidates, left | right):
            first, second = label_as_code(min(left)), label_as_code(min(right))
            raise ValueError(
                f"In formula={formula!r}, / does not divide: for the ratio, write "
                f"I({first}/{second}). If nesting is meant, write {first} + {first}:{second}."
            )
        if node.operator.symbol == "-" and left and left.isdisjoint(right):
            removed = _leaves(node.args[1]) - {"0", "1"}
            if removed and _are_measurements(candidates, right):
                raise ValueError(
                    f"In formula={formula!r}, - does not subtract: it takes a term out, and "
                    f"{min(removed)} was not in. For a difference, put it in I(), as in I(a - b)."
                )


def _are_measurements(frame: pd.DataFrame, labels: set[str]) -> bool:
    """Say whether all of these are numeric columns with more than two values."""
    return all(
        column is not None and column.dtype.kind in "iuf" and column.nunique() > 2
        for column in map(frame.get, labels)
    )


def refuse_unknown_names(
    formula: str, parsed: ParsedFormula, labels: list[str], roles: Mapping[str, str]
) -> None:
    """Refuse a formula that names something which is neither a covariate nor a function.

    ``labels`` are the columns that it may use, and ``roles`` says what others were given as.
    """
    for name, code in parsed.unknown_names(labels):
        cause, remedy = _explain_unknown_name(name, code, labels, roles)
        raise ValueError(f"formula={formula!r} cannot be evaluated: {name} {cause}: {remedy}.")


def _explain_unknown_name(
    name: str, code: str, labels: list[str], roles: Mapping[str, str]
) -> tuple[str, str]:
    """Return why a name in the ``code`` of a factor is not known, and the remedy."""
    first_argument = r"`[^`]*`|[^,()]*(\([^()]*\))?"
    if call := re.search(rf"\b{re.escape(name)}\(\s*({first_argument})", code):
        remedy = _REMEDY_BY_R_FUNCTION.get(name, "use C(), I(), ns(), log(), sqrt() or one of np's")
        takes_label = name in ("strata", "cluster", "frailty")
        argument = call[1].strip("`") if takes_label else call[1]
        return "is not a function of formulas here", remedy.replace("{0}", argument)
    if name in roles:
        remedy = "take it out of the formula"
        if roles[name] == "times":
            remedy += f". {_TIME_VARYING_REMEDY}"
        return f"was given as {roles[name]}, and so is no covariate", remedy
    remedy = f"use any of {labels[:20]}"
    lowered = [label.lower() for label in labels]
    if matches := difflib.get_close_matches(name.lower(), lowered, 1):
        remedy = f"the nearest is {label_as_code(labels[lowered.index(matches[0])])}"
    return "is not a column of X", remedy


def refuse_strata_terms(
    formula: str, parsed: ParsedFormula, strata: list[str], labels: list[str]
) -> None:
    """Refuse a term of the strata alone, which is collinear with their baselines.

    An interaction with any of the other ``labels`` is fine.
    """
    kept = [term for term in parsed.terms if not parsed.uses_only(term, strata, labels)]
    if len(kept) < len(parsed.terms):
        rest = " + ".join(map(":".join, kept))
        remedy = f'use formula="{rest}"' if rest else 'name other covariates, or use formula="1"'
        raise ValueError(
            f"formula={formula!r} has a term of strata={strata!r} alone, whose effect the strata's "
            f"own baselines take up: {remedy}."
        )
