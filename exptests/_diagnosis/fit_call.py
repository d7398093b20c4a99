"""A call of a model's ``fit`` as a value, which can be changed, run, and written out as code."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Self

import numpy as np
import pandas as pd

from exptests._calls import is_label
from exptests._data.arguments import read_arguments
from exptests._data.columns import split_structured
from exptests._data.record import Record
from exptests._data.tables import as_pandas, label_in, read_frame
from exptests._data.ties import TieSensitivity
from exptests._design.inputs import Inputs, read_inputs
from exptests._fitting.fit_model import COX, fit_model
from exptests._fitting.fitted_model import FittedModel
from exptests._recording.readings import AUTO, Recording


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
