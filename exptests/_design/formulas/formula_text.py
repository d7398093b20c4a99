"""The text of a formula: its pieces, and how a column is written in it."""

import keyword
import re
from collections.abc import Collection, Iterator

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
