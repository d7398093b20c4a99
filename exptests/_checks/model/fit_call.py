"""The user's call of ``fit`` as a value, which can be run, changed, and written out as code.

A finding's remedy is such a call, with other parameters and the same data. A `LabelledFit` is a
fitted model with its call, and with the user's names for its rows and terms.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from exptests._base_estimator import is_label
from exptests._data.arguments import read_arguments
from exptests._data.causes import Cause
from exptests._data.columns import split_structured
from exptests._data.record import Record, TieSensitivity
from exptests._data.sample import take
from exptests._design.covariate_guards import (
    TimeColumns,
    TooFewFailuresError,
    min_failures_for_fit,
    too_few_events,
)
from exptests._design.inputs import Inputs, read_inputs
from exptests._design.matrix import Term
from exptests._design.new_rows import NewRowsReader
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._intervals.predictor import Predictor
from exptests._models.fit_model import COX, fit_model
from exptests._models.fitted_model import FittedModel
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.grouped_fit import refuse_too_few_cells
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._pvalues.problem import Problem
from exptests._recording.readings import AUTO, Recording
from exptests._types import Array, RandomState
from exptests._work.host import cached_property
from exptests._work.seeds import Seed


def literal(value: object) -> str:
    """Return Python code for a label, a setting, or a list or a dict of them."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{literal(k)}: {literal(v)}' for k, v in value.items())}}}"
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
    formula, strata, ancillary, periods, fixed, ties, random_state : as in `LifetimeModel`.
    table : the code that stands for ``X``. Any other array goes by the name of its argument.
    setup : lines of code that must come before the call.
    sensitivity : how much ties matter to the test that will read the residuals.
    cause, causes : among competing causes, the one that is fitted, and the call of each by its
        code.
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
    ancillary: Mapping[str, str] | None = None
    periods: Mapping[str, Any] | None = None
    fixed: Mapping[str, float] | None = None
    random_state: RandomState = None
    cause: Cause | None = None
    causes: Mapping[Hashable, "FitCall"] = field(default_factory=dict)

    @property
    def strata_names(self) -> tuple[str, ...]:
        return tuple(map(str, self.strata))

    def read(self) -> Inputs:
        """Read the data."""
        arguments, distribution = (
            replace(read_arguments(self.X, self.outcome), cause=self.cause),
            DISTRIBUTIONS.get(self.model),
        )
        return read_inputs(
            arguments, distribution, self.formula, self.strata, self.ancillary, self.periods
        )

    def fit(self) -> tuple[Inputs, FittedModel]:
        """Read the data and fit the model."""
        inputs = self.read()
        try:
            return inputs, self.fit_rows(inputs, slice(None))
        except TooFewFailuresError as error:
            if inputs.record.n_failures >= min_failures_for_fit(0) and self.cause is None:
                raise
            raise TooFewFailuresError(
                f"{error} {self.advice_for_few_failures(inputs.record)}"
            ) from None

    def advice_for_few_failures(self, record: Record) -> str:
        """Return the sentences that show how to bound a life from under three failures."""
        if not record.is_simple_sample:
            return "With clusters or sampling weights, so few give no bound either."
        merging = "" if self.cause is None else "Merge this cause with another in its column. "
        if record.n_failures >= min_failures_for_fit(0):
            return f"{merging}Or give it a model with fewer covariates, in a dict of the models."
        name = self.model if self.model in ("exponential", "lognormal") else "weibull"
        own = {k: v for k, v in (self.fixed or {}).items() if k in ("shape", "sigma")}
        example = {"shape": 2} if name == "weibull" else {"sigma": 1}
        has_covariates = read_arguments(self.X, self.outcome).unassigned_columns.shape[1] > 0
        call = replace(
            self,
            model=name,
            formula="1" if has_covariates else None,
            strata=(),
            ancillary=None,
            periods=None,
            fixed=None if name == "exponential" else own if own and name == self.model else example,
        )
        assumed = (
            "a constant rate" if name == "exponential" else "a shape that you know from experience"
        )
        return (
            f"{merging}With so few the fit cannot be tested, but a life can be bounded, given "
            f"{assumed}:\n"
            f"    {call.expression('LifetimeModel')}"
        )

    def fit_rows(self, inputs: Inputs, rows: Array | slice) -> FittedModel:
        """Fit the model to these rows of its data."""
        strata = None if inputs.strata is None else inputs.strata[rows]
        matrix, record = inputs.columns.matrix.iloc[rows], take(inputs.record, rows)
        settings = self.ties, self.recording, self.sensitivity, inputs.columns.roles, self.fixed
        return fit_model(self.model, matrix, record, strata, *settings)

    def with_model(self, name: str) -> Self:
        """Return the call for another distribution, in which no value is fixed."""
        return replace(self, model=name, fixed=None)

    def has_likelihood_of(self, other: Self) -> bool:
        """Say whether two calls' likelihoods can be compared, as no partial one can with a full."""
        if COX not in (self.model, other.model):
            return True
        return (self.model, self.strata_names) == (other.model, other.strata_names)

    def simplified(self, record: Record) -> Self:
        """Drop any arrays that made no difference to the record, such as equal weights."""
        outcome = dict(self.outcome)
        if record.sampling_weights is None and not is_label(outcome["weights"]):
            outcome["weights"] = None
        if record.entry is None and not record.clustered and not is_label(outcome["groups"]):
            outcome["groups"] = None
        return replace(self, outcome=outcome)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of `LifetimeModel` that are not at their defaults, after its first."""
        strata = self.strata[0] if len(self.strata) == 1 else list(self.strata) or None
        given = {
            "formula": self.formula,
            "strata": strata,
            "ancillary": dict(self.ancillary or {}) or None,
            "periods": dict(self.periods or {}) or None,
            "fixed": dict(self.fixed or {}) or None,
            "ties": self.ties if self.model == COX and self.ties != AUTO else None,
        }
        parameters = {name: value for name, value in given.items() if value is not None}
        parameters |= self.recording.declared
        if self.random_state is not None:
            parameters["random_state"] = self.random_state
        return parameters

    def expression(self, estimator: str = "ModelCheck", models: str | None = None) -> str:
        """Write the call as one expression, without its ``setup``.

        ``ModelComparison`` takes the same arguments, but ``models`` in place of the model.
        """
        first = models if estimator == "ModelComparison" else self.model
        parameters = self.parameters_as_code(first)
        if self.cause is not None:
            calls = {**self.causes, self.cause.code: self}
            entries = (
                f"{literal(code)}: LifetimeModel({call.parameters_as_code(call.model)})"
                for code, call in calls.items()
            )
            parameters = f"{{{', '.join(entries)}}}, censored={literal(self.cause.censored)}"
            if estimator == "LifetimeModel":
                estimator = "CompetingCauses"
            else:
                parameters = f"CompetingCauses({parameters})"
        elif estimator != "LifetimeModel" and (self.ancillary or self.periods or self.fixed):
            parameters = f"LifetimeModel({parameters})"

        arguments = [self.table]
        for name, value in self.outcome.items():
            if value is not None:
                code = "y" if split_structured(value, name) else _argument_code(name, value)
                arguments.append(code if name in ("times", "events") else f"{name}={code}")
        return f"{estimator}({parameters}).fit({', '.join(arguments)})"

    def parameters_as_code(self, first: str | None) -> str:
        """Write the model's parameters as arguments, after this ``first`` one."""
        options = self.parameters
        if not isinstance(self.random_state, Integral):
            options.pop("random_state", None)
        parameters = [] if first is None else [literal(first)]
        return ", ".join(parameters + [f"{k}={literal(value)}" for k, value in options.items()])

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

    @cached_property
    def time_columns(self) -> TimeColumns:
        """The user's columns that are functions of time."""
        record = self.model.record
        if not has_changing_covariates(record, self.model.matrix):
            return TimeColumns({})
        return TimeColumns.of(self.call.X, self.new_rows.labels, record, self.rows)

    def refuse_if_untestable(self) -> None:
        """Refuse to check a fit whose data, or whose fixed values, a check could not judge."""
        model = self.model
        if (n_failures := model.record.n_failures) < min_failures_for_fit(0):
            raise TooFewFailuresError(
                f"times has {too_few_events(n_failures)} for a check: at least "
                f"{min_failures_for_fit(0)} are needed. "
                + self.call.advice_for_few_failures(model.record)
            )
        if not isinstance(model, ParametricModel):
            return
        if not model.has_free_intercept or model.fixed.keys() & model.labels:
            raise ValueError(
                "fixed has a scale or a coefficient, which the checks take as estimated, and so "
                "would pass at any value: check the model without that, and see whether its "
                "interval in the estimates holds your value."
            )
        for reading in model.readings:
            if reading.grouped is not None:
                refuse_too_few_cells(reading.grouped.reading, reading.grouped.likelihood)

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
