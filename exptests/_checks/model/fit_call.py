"""A call of a model's ``fit`` as a value, which can be changed, run, and written out as code.

A fitted model, with the user's own names for its rows and its terms.

Changes to the user's call. Each keeps the data that would be fitted in step with its code.

Fit a remedy before it is offered, so that it is known to run.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from exptests._base_estimator import is_label
from exptests._data.arguments import read_arguments
from exptests._data.columns import as_pandas, label_in, read_frame, split_structured
from exptests._data.follow_up import ID, PERIOD, START, split_follow_up
from exptests._data.record import Record, TieSensitivity
from exptests._design.formulas import FormulaError, mentions, split_at, tokens
from exptests._design.inputs import Inputs, read_inputs
from exptests._design.matrix import Term
from exptests._design.new_rows import NewRows
from exptests._exceptions import FitError
from exptests._intervals.predictor import Predictor
from exptests._messages import warning_texts, warnings_suppressed
from exptests._models.fit_model import COX, fit_model
from exptests._models.fitted_model import FittedModel, comparable_log_likelihoods
from exptests._pvalues.problem import Problem
from exptests._recording.readings import AUTO, Recording
from exptests._types import Array
from exptests._work.seeds import Seed


def literal(value: Any) -> str:
    """Return Python code for a label, a setting, or a list of them."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, timedelta | np.timedelta64):
        return f'pd.Timedelta("{pd.Timedelta(value)}")'
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return repr(value.item() if isinstance(value, np.generic) else value)


def _code(name: str, value: Any) -> str:
    """Write an argument as code. An array goes by the argument's name."""
    return literal(value) if np.isscalar(value) or isinstance(value, timedelta) else name


@dataclass(frozen=True, eq=False)
class Call:
    """A call of a model's ``fit``.

    ``outcome`` holds its arguments but ``X``: labels, arrays or None. In the code, ``table`` stands
    for ``X``, and an array goes by the name of its argument. The lines of ``setup`` come first.
    ``sensitivity`` is that of the test that will read the residuals.
    """

    model: str
    X: Any
    outcome: Mapping[str, Any]
    recording: Recording
    formula: str | None = None
    strata: tuple[Any, ...] = ()
    ties: str = AUTO
    table: str = "df"
    setup: tuple[str, ...] = ()
    sensitivity: TieSensitivity = TieSensitivity.WHOLE_SAMPLE

    def fit(self) -> tuple[Inputs, FittedModel]:
        arguments = read_arguments(self.X, self.outcome)
        data = read_inputs(arguments, self.formula, self.strata, self.model == COX)
        rows = data.design.matrix, data.record, data.strata
        return data, fit_model(self.model, *rows, self.ties, self.recording, self.sensitivity)

    def simplified(self, record: Record) -> Self:
        """Drop any arrays that made no difference to the record, such as equal weights."""
        idle = {"weights": record.sampling is None}
        idle["groups"] = record.entry is None and not record.clustered
        unused = [name for name in idle if idle[name] and not is_label(self.outcome[name])]
        return replace(self, outcome={**self.outcome, **dict.fromkeys(unused)})

    def as_cox(self) -> Self:
        """Return the same call for the Cox model, which takes the times as they are recorded."""
        return replace(self, model=COX, recording=Recording())

    def in_one_table(self) -> Self:
        """Return the same call, with a pandas table for ``X`` and labels for the rest."""
        X, code = self.X, self.table
        if X is None:
            table, code = pd.DataFrame(), "pd.DataFrame()"
        elif isinstance(X, pd.Series):
            table = X.to_frame(name := "x0" if X.name is None else X.name)
            code = f"{code}.to_frame({literal(name)})"
        elif hasattr(X, "columns"):
            table, code = as_pandas(X), code + ".to_pandas()" * (not isinstance(X, pd.DataFrame))
        else:
            table, dense = read_frame(X), ".toarray()" * hasattr(X, "toarray")
            code = f"pd.DataFrame({code}{dense})" + '.add_prefix("x")' * ("x0" in table)
        frame, outcome, columns, codes = read_frame(table), {}, {}, []
        for name, (values, text) in self._arguments().items():
            if is_label(values):
                outcome[name] = table.columns[frame.columns.get_loc(label_in(frame, values, name))]
                continue
            outcome[name] = label = name + "_" * (name in frame)
            is_bare = np.ndim(values) == 0 or (isinstance(X, pd.DataFrame) and np.ndim(values) == 1)
            columns[label] = np.ravel(values) if np.ndim(values) else values
            codes.append(f"{label}={text if is_bare else f'np.ravel({text})'}")
        code += f".assign({', '.join(codes)})" * bool(codes)
        outcome = dict.fromkeys(self.outcome) | outcome
        return replace(self, X=table.assign(**columns), outcome=outcome, table=code)

    def _arguments(self) -> dict[str, tuple[Any, str]]:
        """Return each argument that was given, with its code. A structured array is taken apart."""
        given = {name: (v, _code(name, v)) for name, v in self.outcome.items() if v is not None}
        for name in ("times", "events"):
            if split_structured(y := self.outcome[name], name):
                time, event = sorted(y.dtype.names, key=lambda field: y[field].dtype == bool)
                given["events"] = y[event], f"y[{literal(event)}]"
                if name == "times":
                    given["times"] = y[time], f"y[{literal(time)}]"
        return given

    def expression(self, estimator: str = "ModelCheck", models: str | None = None) -> str:
        """Write the call as code.

        ``ModelComparison`` takes the same arguments, but ``models`` for the model.
        """
        options: dict[str, Any] = {"formula": self.formula}
        options["strata"] = self.strata[0] if len(self.strata) == 1 else self.strata or None
        options["ties"] = None if self.ties == AUTO or self.model != COX else self.ties
        options = {k: v for k, v in options.items() if v is not None} | self.recording.declared
        first = self.model if estimator == "ModelCheck" else models
        made = [] if first is None else [literal(first)]
        made += [f"{name}={literal(value)}" for name, value in options.items()]
        arguments = [self.table]
        for name, value in self.outcome.items():
            if value is not None:
                text = "y" if split_structured(value, name) else _code(name, value)
                arguments.append(text if name in ("times", "events") else f"{name}={text}")
        return f"{estimator}({', '.join(made)}).fit({', '.join(arguments)})"

    def code(self) -> list[str]:
        return [*self.setup, self.expression()]


@dataclass(frozen=True, eq=False)
class LabelledFit:
    """What an estimator hands to its check.

    Attributes
    ----------
    terms : a function that groups the model's columns by the terms of the user's formula.
    rows : the first row of the model's record for each of the user's, which it may repeat.
    index : the user's labels of those rows.
    call : a call that would make the same fit of a table with those rows.
    new_rows : how the model reads the covariates of other units.
    predictor : the model's estimates and answers, with their bounds.
    """

    model: FittedModel
    seed: Seed
    terms: Callable[[], list[Term]]
    rows: Any
    index: pd.Index | None
    call: Call
    new_rows: NewRows
    predictor: Predictor

    @cached_property
    def problem(self) -> Problem:
        labels = partial(_labels_of, self.rows, self.index)
        return replace(Problem.of_model(self.model, self.seed), label_rows=labels)

    def positions(self, rows: Array) -> Array:
        """Return the user's row for each of these rows of the model's record."""
        return np.asarray(_labels_of(self.rows, None, rows))


def _labels_of(first_copies: Array | slice, index: pd.Index | None, rows: Array) -> Any:
    """Return the user's labels for rows of a fit's record, which may hold several copies of one."""
    if not isinstance(first_copies, slice):
        rows = np.searchsorted(first_copies, rows, side="right") - 1
    return rows if index is None else index[rows]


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


# In chi-square, what a further coefficient must gain. A check would not find a smaller fault.
_COST = 5.0


def try_call(call: Call, original: FittedModel) -> tuple[Inputs, FittedModel] | None:
    """Fit a call quietly.

    Return None if it fails, or has a warning about the data or the estimates that the original
    lacks.
    """
    with warnings_suppressed():
        try:
            inputs, model = call.fit()
        # formulaic cannot read some labels, such as one with a quotation mark, in a longer formula.
        except (FitError, FormulaError):
            return None
    is_worse = len(warning_texts(inputs.record.messages)) > len(
        warning_texts(original.record.messages)
    ) or (len(model.estimate.unbounded) > len(original.estimate.unbounded))
    return None if is_worse else (inputs, model)


def _fits(remedy: Remedy, original: FittedModel) -> list[FittedModel] | None:
    """Return the fit of each of a remedy's calls, or None if any cannot be fitted."""
    fits = []
    try:
        for call in remedy.calls:
            if (found := try_call(call, original)) is None:
                return None
            fits.append(found[1])
    except FitError:
        return None
    return fits


def first_that_runs(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    return next((one for one in remedies if _fits(one, original) is not None), None)


def likeliest(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    """Return the best of several remedies, each of which is one fit to the same rows."""
    tried = [(one, fits[0]) for one in remedies if (fits := _fits(one, original))]
    if not tried:
        return None
    models = [model for _, model in tried]
    costs = [_COST * model.estimate.theta.size for model in models]
    return tried[int((2 * comparable_log_likelihoods(models) - costs).argmax())][0]
