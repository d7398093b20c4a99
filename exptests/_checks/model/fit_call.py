"""The user's call of ``fit`` as a value, which can be run, changed, and written out as code.

A finding ends with code that the user can paste. A `FitCall` therefore holds both the data and the
text that stands for them, and every change to it keeps the two in step. A `Remedy` is such a change
with its description, and is fitted before it is offered, so that it is known to run. A
`LabelledFit` is a fitted model with its call, and with the user's names for its rows and terms.
"""

import json
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import partial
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
from exptests._design.new_rows import NewRowsReader
from exptests._exceptions import FitError
from exptests._intervals.predictor import Predictor
from exptests._messages import warning_texts, warnings_suppressed
from exptests._models.fit_model import COX, fit_model
from exptests._models.fitted_model import FittedModel, comparable_log_likelihoods
from exptests._pvalues.problem import Problem
from exptests._recording.readings import AUTO, Recording
from exptests._types import Array
from exptests._work.host import cached_property
from exptests._work.seeds import Seed

# Between rival remedies, a further parameter must gain this much in chi-square. A check would not
# find a smaller fault.
_PENALTY_PER_PARAMETER = 5.0

# A term of a formula as the text of its factors, such as ("age", "C(stage)").
Factors = tuple[str, ...]


def literal(value: object) -> str:
    """Return Python code for a label, a setting, or a list of them."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, timedelta | np.timedelta64):
        return f'pd.Timedelta("{pd.Timedelta(value)}")'
    if isinstance(value, str):
        return json.dumps(value, ensure_ascii=False)
    return repr(value.item() if isinstance(value, np.generic) else value)


def _argument_code(name: str, value: object) -> str:
    """Write an argument's value as code. An array goes by the argument's name."""
    return literal(value) if np.isscalar(value) or isinstance(value, timedelta) else name


@dataclass(frozen=True, eq=False)
class FitCall:
    """A model's parameters, and the arguments of its ``fit``.

    Attributes
    ----------
    model : the name of the distribution, or "cox".
    X : the covariates, in whatever form the user gave them.
    outcome : the other arguments of ``fit``, by name. Each is a label, an array or None.
    table : the code that stands for ``X``. Any other array goes by the name of its argument.
    setup : lines of code that must come before the call.
    sensitivity : how much ties matter to the test that will read the residuals.
    """

    model: str
    X: Any
    outcome: Mapping[str, Any]
    recording: Recording
    formula: str | None = None
    strata: tuple[Hashable, ...] = ()
    ties: str = AUTO
    table: str = "df"
    setup: tuple[str, ...] = ()
    sensitivity: TieSensitivity = TieSensitivity.WHOLE_SAMPLE

    @property
    def strata_names(self) -> tuple[str, ...]:
        return tuple(map(str, self.strata))

    def fit(self) -> tuple[Inputs, FittedModel]:
        """Read the data and fit the model."""
        arguments = read_arguments(self.X, self.outcome)
        inputs = read_inputs(arguments, self.formula, self.strata, self.model == COX)
        data = inputs.design.matrix, inputs.record, inputs.strata
        return inputs, fit_model(self.model, *data, self.ties, self.recording, self.sensitivity)

    def simplified(self, record: Record) -> Self:
        """Drop any arrays that made no difference to the record, such as equal weights."""
        outcome = dict(self.outcome)
        if record.sampling_weights is None and not is_label(outcome["weights"]):
            outcome["weights"] = None
        if record.entry is None and not record.clustered and not is_label(outcome["groups"]):
            outcome["groups"] = None
        return replace(self, outcome=outcome)

    def as_cox(self) -> Self:
        """Return the same call for the Cox model, which takes the times as they are recorded."""
        return replace(self, model=COX, recording=Recording())

    def in_one_table(self) -> Self:
        """Return the same call, with a DataFrame for ``X`` and its labels for the other arguments.

        Any array among those becomes a new column, so that rows can be dropped, split or grouped.
        """
        table, code = self._as_data_frame()
        frame = read_frame(table)
        outcome = dict.fromkeys(self.outcome)
        new_columns, assignments = {}, []
        for name, (values, values_code) in self._arguments_with_code().items():
            if is_label(values):
                position = frame.columns.get_loc(label_in(frame, values, name))
                outcome[name] = table.columns[position]
                continue
            outcome[name] = label = f"{name}_" if name in frame else name
            n_dimensions = np.ndim(values)
            new_columns[label] = np.ravel(values) if n_dimensions else values
            if n_dimensions > 1 or (n_dimensions == 1 and not isinstance(self.X, pd.DataFrame)):
                values_code = f"np.ravel({values_code})"
            assignments.append(f"{label}={values_code}")
        if assignments:
            code += f".assign({', '.join(assignments)})"
        return replace(self, X=table.assign(**new_columns), outcome=outcome, table=code)

    def _as_data_frame(self) -> tuple[pd.DataFrame, str]:
        """Return ``X`` as a DataFrame, and the code that converts it."""
        X, code = self.X, self.table
        if X is None:
            return pd.DataFrame(), "pd.DataFrame()"
        if isinstance(X, pd.Series):
            name = "x0" if X.name is None else X.name
            return X.to_frame(name), f"{code}.to_frame({literal(name)})"
        if hasattr(X, "columns"):
            return as_pandas(X), code if isinstance(X, pd.DataFrame) else f"{code}.to_pandas()"
        table = read_frame(X)
        if hasattr(X, "toarray"):
            code += ".toarray()"
        code = f"pd.DataFrame({code})"
        if "x0" in table:
            code += '.add_prefix("x")'
        return table, code

    def _arguments_with_code(self) -> dict[str, tuple[Any, str]]:
        """Return each argument that was given, with its code. A structured array is taken apart."""
        given = {
            name: (value, _argument_code(name, value))
            for name, value in self.outcome.items()
            if value is not None
        }
        for name in ("times", "events"):
            if split_structured(y := self.outcome[name], name):
                time, event = sorted(y.dtype.names, key=lambda field: y[field].dtype == bool)
                given["events"] = y[event], f"y[{literal(event)}]"
                if name == "times":
                    given["times"] = y[time], f"y[{literal(time)}]"
        return given

    def expression(self, estimator: str = "ModelCheck", models: str | None = None) -> str:
        """Write the call as one expression, without its ``setup``.

        ``ModelComparison`` takes the same arguments, but ``models`` in place of the model.
        """
        options: dict[str, object] = {}
        if self.formula is not None:
            options["formula"] = self.formula
        if self.strata:
            options["strata"] = self.strata[0] if len(self.strata) == 1 else self.strata
        if self.model == COX and self.ties != AUTO:
            options["ties"] = self.ties
        options |= self.recording.declared
        first = self.model if estimator == "ModelCheck" else models
        parameters = [] if first is None else [literal(first)]
        parameters += [f"{name}={literal(value)}" for name, value in options.items()]

        arguments = [self.table]
        for name, value in self.outcome.items():
            if value is not None:
                code = "y" if split_structured(value, name) else _argument_code(name, value)
                arguments.append(code if name in ("times", "events") else f"{name}={code}")
        return f"{estimator}({', '.join(parameters)}).fit({', '.join(arguments)})"

    def code(self) -> list[str]:
        """Return the lines of code that check this model."""
        return [*self.setup, self.expression()]


@dataclass(frozen=True, eq=False)
class LabelledFit:
    """A fitted model, with all that ties it to the user's data and names.

    Attributes
    ----------
    terms : a function that groups the model's columns by the terms of the user's formula.
    rows : for each of the user's rows, the first row of the model's record that is a copy of it.
        It is a slice if the record has just the user's rows.
    index : the user's labels of those rows.
    call : a call that would make the same fit of a table with those rows.
    new_rows : how the model reads the covariates of other units.
    predictor : the model's estimates and predictions, with their bounds.
    """

    model: FittedModel
    seed: Seed
    terms: Callable[[], list[Term]]
    rows: Array | slice
    index: pd.Index | None
    call: FitCall
    new_rows: NewRowsReader
    predictor: Predictor

    @cached_property
    def problem(self) -> Problem:
        """The fit as a problem for a test, which names rows by the user's labels."""
        label_rows = partial(_user_labels, self.rows, self.index)
        return replace(Problem.of_model(self.model, self.seed), label_rows=label_rows)

    def positions(self, rows: Array) -> Array:
        """Return the position in the user's table of each of these rows of the model's record."""
        return np.asarray(_user_labels(self.rows, None, rows))


def _user_labels(
    first_copies: Array | slice, index: pd.Index | None, rows: Array
) -> Array | pd.Index:
    """Return the user's labels for rows of a fit's record, which may hold several copies of one."""
    if not isinstance(first_copies, slice):
        rows = np.searchsorted(first_copies, rows, side="right") - 1
    return rows if index is None else index[rows]


# Changes to a call.


def with_terms(call: FitCall, terms: Iterable[Factors]) -> FitCall:
    """Return the call with a formula of these terms, without any repeated term or factor."""
    distinct = {frozenset(term): tuple(dict.fromkeys(term)) for term in terms}
    return replace(call, formula=" + ".join(map(":".join, distinct.values())) or "1")


def without_rows(call: FitCall, positions: Array) -> FitCall:
    """Return the call without the rows at these positions in its table."""
    call = call.in_one_table()
    table, code = call.X, call.table
    has_simple_labels = pd.api.types.infer_dtype(table.index) in ("integer", "string")
    if not (has_simple_labels and table.index.is_unique):
        table, code = table.reset_index(drop=True), f"{code}.reset_index(drop=True)"
    labels = list(table.index[np.sort(positions)])
    return replace(call, X=table.drop(index=labels), table=f"{code}.drop(index={literal(labels)})")


def _with_label_freed(call: FitCall, term: Factors, label: str) -> tuple[FitCall, Factors]:
    """Rename a column by adding an underscore, throughout a call and in one further term."""
    new_label = f"{label}_"

    def renamed(name: Hashable) -> Hashable:
        return new_label if name == label else name

    def renamed_in(code: str) -> str:
        return "".join(new_label if token == label else token for token, _ in tokens(code))

    call = replace(
        call,
        X=call.X.rename(columns={label: new_label}),
        table=f"{call.table}.rename(columns={{{literal(label)}: {literal(new_label)}}})",
        formula=renamed_in(call.formula or ""),
        outcome={argument: renamed(column) for argument, column in call.outcome.items()},
        strata=tuple(map(renamed, call.strata)),
    )
    return call, tuple(map(renamed_in, term))


# Remedies.


class Remedy(NamedTuple):
    """A suggested change to the user's call.

    ``words`` finish a finding's first sentence, and ``code`` would fit each of the ``calls``. Those
    may be made lazily, and can then be read only once.
    """

    words: str
    code: list[str]
    calls: Iterable[FitCall]


def suggest_call(words: str, call: FitCall) -> Remedy:
    """Suggest one other fit."""
    return Remedy(words, call.code(), [call])


def suggest_periods(
    words: str, call: FitCall, term: Factors, cuts: Sequence[float | str], has_periods: bool
) -> Remedy:
    """Suggest a Cox model on follow-up split at these times, with the term's effect by period.

    If the table ``has_periods`` from an earlier split, the new periods take their place.
    """
    call = call.in_one_table().as_cox()
    # The user's columns must make way for those that `split_follow_up` adds.
    if START in call.X and call.outcome["entry"] != START:
        call, term = _with_label_freed(call, term, START)
    if "event" in call.X and call.outcome["events"] is None:
        call, term = _with_label_freed(call, term, "event")
    if PERIOD in call.X and not has_periods:
        call, term = _with_label_freed(call, term, PERIOD)
    by_period = ":".join((*term, f"C({PERIOD})"))
    if not (mentions(":".join(term), PERIOD) or by_period in split_at(call.formula or "", "+")):
        call = replace(call, formula=f"{call.formula} + {by_period}")

    table, table_code, outcome = call.X, call.table, dict(call.outcome)
    id_is_unit = ID not in table or table[ID].is_unique
    id_is_used = ID in (*outcome.values(), *call.strata) or mentions(call.formula or "", ID)
    dropped = [PERIOD] if has_periods else []
    if not (id_is_unit or id_is_used):
        dropped.append(ID)
    if dropped:
        table = table.drop(columns=dropped)
        table_code += f".drop(columns={literal(dropped)})"

    time, event, entry = outcome["times"], outcome["events"], outcome["entry"]
    arguments = [table_code, *(literal(label) for label in (time, event) if label is not None)]
    arguments.append(f"at={literal(cuts)}")
    if entry is not None:
        arguments.append(f"entry={literal(entry)}")
    setup = (*call.setup, f"rows = split_follow_up({', '.join(arguments)})")

    outcome |= {"events": "event" if event is None else event, "entry": START}
    # A counted row is several units, and with an id it would be taken for a cluster of them.
    if outcome["groups"] is None and outcome["counts"] is None and (id_is_unit or ID in dropped):
        outcome["groups"] = ID
    call = replace(call, outcome=outcome, table="rows", setup=setup)

    def calls() -> Iterator[FitCall]:
        yield replace(call, X=split_follow_up(table, time, event, cuts, entry=entry))

    return Remedy(words, call.code(), calls())


def suggest_separate_fits(
    words: str, call: FitCall, labels: Sequence[str], cut: float | None = None
) -> Remedy:
    """Suggest a fit for each level of these columns, or for each side of a ``cut`` in the first."""
    call = call.in_one_table()
    table, table_code, lines = call.X, call.table, list(call.setup)
    if table.columns.isin(table.index.names).any():  # groupby could not tell which is meant.
        table, table_code = table.reset_index(drop=True), f"{table_code}.reset_index(drop=True)"
    if not table_code.isidentifier():
        lines.append(f"table = {table_code}")
        table_code = "table"
    columns = [label_in(table, label, "X") for label in labels]
    keys: Any = columns[0] if len(columns) == 1 else columns
    keys_code = literal(keys)
    if cut is not None:
        keys, keys_code = table[columns[0]] > cut, f"{table_code}[{keys_code}] > {literal(cut)}"
    elif (table.dtypes[columns] == "category").any():
        keys_code += ", observed=True"
    fit_code = replace(call, table="rows").expression()
    lines.append(f"groups = {table_code}.groupby({keys_code})")
    lines.append(f"checks = {{level: {fit_code} for level, rows in groups}}")
    calls = (replace(call, X=rows) for _, rows in table.groupby(keys, observed=True))
    return Remedy(words, lines, calls)


def suggest_rows_below(words: str, call: FitCall, label: str, limit: float) -> Remedy:
    """Suggest a fit to the rows in which this column is under a limit."""
    call = call.in_one_table()
    column = label_in(call.X, label, "X")
    code = f"{call.table}.loc[lambda rows: rows[{literal(column)}] < {literal(limit)}]"
    return suggest_call(words, replace(call, X=call.X[call.X[column] < limit], table=code))


# Fitting a remedy before it is offered.


def try_call(call: FitCall, original: FittedModel) -> tuple[Inputs, FittedModel] | None:
    """Fit a call without raising its warnings.

    Return None if it fails, or if it has more warnings about the data or more infinite estimates
    than the ``original``.
    """
    with warnings_suppressed():
        try:
            inputs, model = call.fit()
        # formulaic cannot read some labels, such as one with a quotation mark, in a longer formula.
        except (FitError, FormulaError):
            return None
    if len(warning_texts(inputs.record.messages)) > len(warning_texts(original.record.messages)):
        return None
    if len(model.estimate.unbounded) > len(original.estimate.unbounded):
        return None
    return inputs, model


def _try_remedy(remedy: Remedy, original: FittedModel) -> list[FittedModel] | None:
    """Return the fit of each of a remedy's calls, or None if any cannot be made or fitted."""
    models = []
    try:
        for call in remedy.calls:
            if (fit := try_call(call, original)) is None:
                return None
            models.append(fit[1])
    except FitError:
        return None
    return models


def first_that_runs(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    """Return the first remedy that can be fitted."""
    return next((remedy for remedy in remedies if _try_remedy(remedy, original) is not None), None)


def best_fitting(remedies: Iterable[Remedy], original: FittedModel) -> Remedy | None:
    """Return the remedy with the highest penalised likelihood. Each is one fit to the same rows."""
    tried = [(remedy, fits[0]) for remedy in remedies if (fits := _try_remedy(remedy, original))]
    if not tried:
        return None
    models = [model for _, model in tried]
    penalties = [_PENALTY_PER_PARAMETER * model.estimate.theta.size for model in models]
    best = np.argmax(2 * comparable_log_likelihoods(models) - penalties)
    return tried[best][0]
