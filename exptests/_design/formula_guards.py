"""Formulas that do not mean what they seem to, each with the formula that does."""

import difflib
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from exptests._design.formulas import Terms, split_at, syntax_tree, tokens, with_nodes, written

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)(e\d+)?")
# Stands for ".", which formulaic cannot parse without the data.
_ALL = "(`.a` + `.b`)"
_LET_IT_VARY = (
    "To let the effect of x change with time, cut the rows with split_follow_up(df, time, event, "
    'at=[...]), and fit formula="x + x:C(period)" with entry="start", groups="id"'
)
_SPLINE = "use a natural spline, as in ns({0}, 4)"
# What takes the place of R's other special terms. The field is the term's first argument.
_INSTEAD = {
    "strata": 'take it out of the formula, and give ModelCheck("cox", strata="{0}")',
    "cluster": 'take it out of the formula, and give fit(..., groups="{0}")',
    "frailty": 'take it out of the formula, and give fit(..., groups="{0}") for clusters',
    "offset": "use {0} as an ordinary term, whose coefficient is then estimated",
    "pspline": _SPLINE,
    "rcs": _SPLINE,
    "s": _SPLINE,
    "relevel": "choose the reference level with C({0}, Treatment('level'))",
    "tt": f"take it out of the formula. {_LET_IT_VARY}",
}


def refuse_outcome(formula: Any) -> None:
    if not isinstance(formula, str):
        raise ValueError(
            f"formula={formula!r} is not valid: give the covariates alone, as in 'age + sex'."
        )
    if len(sides := split_at(formula, "~")) > 1:
        raise ValueError(
            f"formula={formula!r} is not valid: give the covariates alone, as "
            f'formula="{sides[-1]}", and the outcome to fit, as in fit(df, "time", "event").'
        )


def _leaves(node: Any) -> set[str]:
    return {str(part) for part in with_nodes(node) if not hasattr(part, "args")}


def _variables(node: Any) -> set[str]:
    return {str(p) for p in with_nodes(node) if not hasattr(p, "args") and not _is_number(p)}


def _is_number(node: Any) -> bool:
    return getattr(getattr(node, "kind", None), "value", None) == "value"


def _is_arithmetic(node: Any) -> bool:
    """Say whether this operation would be lost or refused, as the square of one term is."""
    if len(getattr(node, "args", ())) != 2:
        return False
    symbol, (left, right) = node.operator.symbol, node.args
    numbers = {str(side) for side in node.args if _is_number(side)}
    if symbol in ("**", "^"):
        return len(_variables(left)) < 2 or not str(right).isdigit()
    if symbol in ("*", ":") and repr(left) == repr(right) and not hasattr(left, "args"):
        return True
    if symbol == "/":
        return not (_variables(left) and _variables(right))
    return symbol in ("*", "+") and bool(numbers - {"0", "1"})


def _has_arithmetic(text: str) -> bool:
    try:
        return any(map(_is_arithmetic, with_nodes(syntax_tree(text))))
    except ValueError:
        return re.search(r"(\*\*|\^)\s*-", text) is not None


def _protected(text: str) -> str:
    """Return the same formula, with each piece of arithmetic inside I()."""
    if not _has_arithmetic(text):
        return text
    for operator, joint in (("+", " + "), (":", ":"), ("*", "*")):
        parts = split_at(text, operator)
        numbers = [i for i, part in enumerate(parts) if _NUMBER.fullmatch(part) and part != "1"]
        if len(parts) > 1 and operator == "+" and numbers:
            first = max(numbers[0] - 1, 0)
            pair = f"I({' + '.join(parts[first : first + 2]).replace('^', '**')})"
            return _protected(" + ".join([*parts[:first], pair, *parts[first + 2 :]]))
        if len(parts) > 1 and not numbers and len(set(parts)) == len(parts):
            return joint.join(map(_protected, parts))
    if text[0] + text[-1] == "()" and _has_arithmetic(text[1:-1]):
        return f"({_protected(text[1:-1])})"
    return f"I({'*'.join(split_at(text, ':')).replace('^', '**')})"


def _bare_numbers(formula: str) -> set[str]:
    return {token for token, syntax in tokens(formula) if syntax and token.isdigit()}


def _in_backticks(formula: str, label: str) -> str:
    return (
        f"In formula={formula!r}, {label} is a number, so column {label!r} is not in the "
        f"model: to name the column, write `{label}` in backticks."
    )


def _lost_arithmetic(formula: str) -> str | None:
    """Return a sentence with the formula to use, if this one's arithmetic would be misread."""
    if not _has_arithmetic(text := _without_dots(formula)):
        return None
    return (
        f"formula={formula!r} does no arithmetic: in a formula, + * / ** and ^ combine terms, so "
        "the model is not the one that it seems. Put the arithmetic in I(): "
        f'formula="{_protected(text).replace(_ALL, ".")}".'
    )


def refuse_arithmetic(formula: str, labels: list[str]) -> None:
    """Refuse a formula whose arithmetic would be misread.

    ``labels`` are those of the columns, for which a bare number may be meant.
    """
    if (text := _lost_arithmetic(formula)) is not None:
        numbers = sorted(_bare_numbers(formula) & set(labels) - {"0", "1"})
        raise ValueError(_in_backticks(formula, numbers[0]) if numbers else text)


def _without_dots(formula: str) -> str:
    return "".join(_ALL if token == "." and syntax else token for token, syntax in tokens(formula))


def refuse_unknown_names(
    formula: str, terms: Terms, labels: list[str], roles: Mapping[str, str]
) -> None:
    """Refuse a formula that names something which is not a covariate.

    ``labels`` are the columns that it may use, and ``roles`` says what others were given as.
    """
    for name, code in terms.unknown_names(labels):
        cause, remedy = "is not a column of X", f"use any of {labels[:20]}"
        if call := re.search(rf"\b{re.escape(name)}\(\s*(`[^`]*`|[^,()]*(\([^()]*\))?)", code):
            cause = "is not a function of formulas here"
            remedy = _INSTEAD.get(name, "use C(), I(), ns(), log(), sqrt() or one of np's")
            argument = call[1].strip("`") if name in ("strata", "cluster", "frailty") else call[1]
            remedy = remedy.format(argument)
        elif name in roles:
            cause = f"was given as {roles[name]}, and so is no covariate"
            remedy = "take it out of the formula" + f". {_LET_IT_VARY}" * (roles[name] == "times")
        elif alike := difflib.get_close_matches(name.lower(), [c.lower() for c in labels], 1):
            nearest = next(label for label in labels if label.lower() == alike[0])
            remedy = f"the nearest is {written(nearest)}"
        raise ValueError(f"formula={formula!r} cannot be evaluated: {name} {cause}: {remedy}.")


def refuse_strata_terms(formula: str, terms: Terms, strata: list[str], labels: list[str]) -> None:
    """Refuse a term of the strata alone, which is collinear with their baselines.

    A product with other columns is fine.
    """
    kept = [term for term in terms.codes if not terms.is_made_of(term, strata, labels)]
    if len(kept) < len(terms.codes):
        rest = " + ".join(map(":".join, kept))
        remedy = f'use formula="{rest}"' if rest else "name other covariates"
        raise ValueError(
            f"formula={formula!r} has a term of strata={strata!r} alone, whose effect the strata's "
            f"own baselines take up: {remedy}."
        )


def _is_measurement(frame: pd.DataFrame, names: set[str]) -> bool:
    columns = [frame.get(name) for name in names]
    return all(c is not None and c.dtype.kind in "iuf" and c.nunique() > 2 for c in columns)


def refuse_misleading_syntax(
    formula: str, terms: Terms, spare: pd.DataFrame, used: list[str]
) -> None:
    """Refuse valid syntax that was more likely meant otherwise.

    ``spare`` has the possible covariates.
    """
    if numbers := _bare_numbers(formula) & set(spare.columns) - set(used):
        raise ValueError(
            f"{_in_backticks(formula, min(numbers))} To leave it out, drop the column."
        )
    for node in with_nodes(syntax_tree(terms.formula)):
        if len(getattr(node, "args", ())) != 2:
            continue
        left, right = map(_variables, node.args)
        if node.operator.symbol == "/" and _is_measurement(spare, left | right):
            first, second = written(min(left)), written(min(right))
            raise ValueError(
                f"In formula={formula!r}, / does not divide: for the ratio, write "
                f"I({first}/{second}). If nesting is meant, write {first} + {first}:{second}."
            )
        if node.operator.symbol == "-" and left and not left & right:
            removed = _leaves(node.args[1]) - {"0", "1"}
            if removed and _is_measurement(spare, right):
                raise ValueError(
                    f"In formula={formula!r}, - does not subtract: it takes a term out, and "
                    f"{min(removed)} was not in. For a difference, put it in I(), as in I(a - b)."
                )
