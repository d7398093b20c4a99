"""Changes to the user's call. Each keeps the data that would be fitted in step with its code."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.follow_up import ID, PERIOD, START, split_follow_up
from exptests._data.tables import label_in
from exptests._design.formulas.formula_text import mentions, split_at, tokens
from exptests._diagnosis.fit_call import Call, literal
from exptests._types import Array

# A term as the text of its factors, such as ("age", "C(stage)").
Factors = tuple[str, ...]


class Remedy(NamedTuple):
    """A suggested change to the user's call.

    ``words`` finish a finding's first sentence, and ``code`` would fit each of the ``calls``.
    """

    words: str
    code: list[str]
    calls: Iterable[Call]


def refit(words: str, call: Call) -> Remedy:
    return Remedy(words, call.code(), [call])


def with_terms(call: Call, terms: Iterable[Factors]) -> Call:
    distinct = {frozenset(term): tuple(dict.fromkeys(term)) for term in terms}
    return replace(call, formula=" + ".join(map(":".join, distinct.values())) or "1")


def _renamed_in(codes: Factors, label: str) -> Factors:
    return tuple("".join(t + "_" * (t == label) for t, _ in tokens(code)) for code in codes)


def _renamed(call: Call, label: str) -> Call:
    """Return the call with an underscore after the label of this column of its table."""
    new = {label: f"{label}_"}
    return replace(
        call,
        X=call.X.rename(columns=new),
        table=f"{call.table}.rename(columns={{{literal(label)}: {literal(new[label])}}})",
        formula=_renamed_in((call.formula or "",), label)[0],
        outcome={name: new.get(own, own) for name, own in call.outcome.items()},
        strata=tuple(new.get(own, own) for own in call.strata),
    )


def split(words: str, call: Call, term: Factors, cuts: Sequence[Any], again: bool) -> Remedy:
    """Suggest a Cox model on rows cut at these times, in which the term differs by period.

    If they are being cut ``again``, the new periods take the place of the table's.
    """
    call = call.in_one_table().as_cox()
    if START in call.X and call.outcome["entry"] != START:
        call, term = _renamed(call, START), _renamed_in(term, START)
    if "event" in call.X and call.outcome["events"] is None:
        call, term = _renamed(call, "event"), _renamed_in(term, "event")
    if PERIOD in call.X and not again:
        call, term = _renamed(call, PERIOD), _renamed_in(term, PERIOD)
    varying = ":".join((*term, f"C({PERIOD})"))
    if not (mentions(":".join(term), PERIOD) or varying in split_at(call.formula or "", "+")):
        call = replace(call, formula=f"{call.formula} + {varying}")
    table, code, outcome = call.X, call.table, dict(call.outcome)
    id_is_unit = ID not in table or table[ID].is_unique
    id_is_used = ID in (*outcome.values(), *call.strata) or mentions(call.formula or "", ID)
    if dropped := [PERIOD] * again + [ID] * (not id_is_unit and not id_is_used):
        table, code = table.drop(columns=dropped), f"{code}.drop(columns={literal(dropped)})"
    time, event, entry = outcome["times"], outcome["events"], outcome["entry"]
    arguments = [code, *(literal(label) for label in (time, event) if label is not None)]
    arguments += [f"at={literal(cuts)}", *[f"entry={literal(entry)}"] * (entry is not None)]
    outcome |= {"events": "event" if event is None else event, "entry": START}
    # A counted row is several units, and with an id it would be taken for a cluster of them.
    if outcome["groups"] is None and outcome["counts"] is None and (id_is_unit or ID in dropped):
        outcome["groups"] = ID
    setup = (*call.setup, f"rows = split_follow_up({', '.join(arguments)})")
    call = replace(call, outcome=outcome, table="rows", setup=setup)

    def calls() -> Iterator[Call]:
        yield replace(call, X=split_follow_up(table, time, event, cuts, entry=entry))

    return Remedy(words, call.code(), calls())


def apart(words: str, call: Call, labels: list[str], cut: float | None = None) -> Remedy:
    """Suggest a fit for each level of these columns, or for each side of a ``cut`` in the first."""
    call = call.in_one_table()
    table, name, setup = call.X, call.table, list(call.setup)
    if table.columns.isin(table.index.names).any():  # groupby could not tell which is meant.
        table, name = table.reset_index(drop=True), f"{name}.reset_index(drop=True)"
    if not name.isidentifier():
        name, setup = "table", [*setup, f"table = {name}"]
    own = [label_in(table, label, "X") for label in labels]
    keys: Any = own[0] if len(own) == 1 else own
    code = literal(keys)
    if cut is not None:
        keys, code = table[own[0]] > cut, f"{name}[{code}] > {literal(cut)}"
    elif (table.dtypes[own] == "category").any():
        code += ", observed=True"
    fit = replace(call, table="rows").expression()
    lines = [
        *setup,
        f"groups = {name}.groupby({code})",
        f"checks = {{level: {fit} for level, rows in groups}}",
    ]
    return Remedy(
        words, lines, (replace(call, X=rows) for _, rows in table.groupby(keys, observed=True))
    )


def below(words: str, call: Call, label: str, limit: float) -> Remedy:
    """Suggest a fit to the rows in which this column is under a limit."""
    call = call.in_one_table()
    own = label_in(call.X, label, "X")
    code = f"{call.table}.loc[lambda rows: rows[{literal(own)}] < {literal(limit)}]"
    return refit(words, replace(call, X=call.X[call.X[own] < limit], table=code))


def without_rows(call: Call, positions: Array) -> Call:
    call = call.in_one_table()
    table, code = call.X, call.table
    plain = pd.api.types.infer_dtype(table.index) in ("integer", "string")
    if not (plain and table.index.is_unique):
        table, code = table.reset_index(drop=True), f"{code}.reset_index(drop=True)"
    labels = list(table.index[np.sort(positions)])
    return replace(call, X=table.drop(index=labels), table=f"{code}.drop(index={literal(labels)})")
