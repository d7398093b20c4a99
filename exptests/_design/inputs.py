"""Read all that a model is fitted to: the outcome, the design matrix and the strata.

`read_inputs` does so for a call to ``fit``, and runs the guards as it goes.
`refuse_mistakes_in_fit` runs the same guards on a model that another package has fitted.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.arguments import Arguments, is_numeric_column
from exptests._data.columns import (
    check_distinct_labels,
    clean_levels,
    label_in,
    read_frame,
    width_without_labels,
)
from exptests._data.read_record import read_lifetimes
from exptests._data.record import Record
from exptests._design.column_roles import LOCATION
from exptests._design.covariate_guards import (
    is_function_of_time,
    refuse_leaks,
    refuse_lifetimes_as_covariate,
    refuse_mistaken_covariates,
)
from exptests._design.formula_guards import refuse_arithmetic, refuse_misleading_syntax
from exptests._design.formulas import is_wrapped_in_identity, label_as_code, mentions
from exptests._design.matrix import Design, Selection, as_labels, read_strata, select_columns
from exptests._design.model_matrix import ModelMatrix, read_ancillary, read_periods
from exptests._design.new_rows import NewRowsReader
from exptests._design.outcome_guards import (
    refuse_censoring_as_events,
    refuse_events_as_times,
    refuse_mistaken_outcome,
    refuse_timestamps_as_times,
    refuse_unused_events,
    trend_in_order,
)
from exptests._distributions.base import LifetimeDistribution
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The validated data of a model's ``fit``, in the order of the user's rows.

    Attributes
    ----------
    design : the covariates of the formula, and their design matrix.
    columns : that matrix together with the columns for any other parameters and periods.
    record : the outcome.
    strata : the number of each row's stratum; None if there are no strata.
    strata_columns : the columns that define the strata.
    """

    design: Design
    columns: ModelMatrix
    record: Record
    strata: Array | None
    strata_columns: pd.DataFrame

    def new_rows(self, X: Any) -> NewRowsReader:
        """Return the reader of further rows like those of ``X``, the table of this fit."""
        columns, strata = self.columns, pd.DataFrame()
        if self.strata is not None:
            strata = self.strata_columns.set_axis(self.strata)[self.record.units_per_row > 0]
        frame, width = columns.with_user_labels(), width_without_labels(X)
        return NewRowsReader.of(columns.apply, frame, columns.matrix, strata, width=width)


def read_inputs(
    arguments: Arguments,
    distribution: LifetimeDistribution | None,
    formula: str | None,
    strata: Any = None,
    ancillary: Any = None,
    periods: Any = None,
) -> Inputs:
    """Return the data of a model's ``fit``, after refusing any column that looks mistaken.

    ``distribution`` is None for the Cox model, and the rest are the parameters of `LifetimeModel`.
    """
    frame, is_cox = arguments.frame, distribution is None
    check_distinct_labels(frame.columns)
    strata_labels = [label_in(frame, label, "strata") for label in as_labels(strata)]
    roles = {label: name for name, label in arguments.labels.items()}
    roles |= dict.fromkeys(strata_labels, "strata")
    candidates = [label for label in frame.columns if label not in roles]
    formulas = {LOCATION: formula, **read_ancillary(ancillary, distribution, bool(strata_labels))}
    selections = {name: select_columns(candidates, text, roles) for name, text in formulas.items()}
    used = [label for selection in selections.values() for label in selection.labels]
    record = read_lifetimes(
        arguments, list(dict.fromkeys(used + strata_labels)), needs_events=False
    )
    _refuse_mistaken_columns(arguments, record, formulas, selections, strata_labels)
    if arguments.X is None:
        frame = frame.reindex(range(record.n_rows))
    designs = {
        name: _build_design(frame, record, selection, formulas[name] or "", strata_labels, is_cox)
        for name, selection in selections.items()
    }
    if not (used or strata_labels):
        record = record.with_messages(trend_in_order(record))
    strata_columns = _with_clean_levels(frame[strata_labels])
    strata_numbers = read_strata(strata_columns, strata_labels) if strata_labels else None

    own_parameters, shape_varies = None, len(formulas) > 1
    if distribution is not None and strata_labels:
        parameters = [LOCATION, *distribution.ancillary_names]
        own_parameters = _design_of_strata(strata_columns, record), parameters
        shape_varies |= len(parameters) > 1
    cuts = read_periods(periods, distribution, shape_varies, record)
    columns = ModelMatrix(designs, cuts, own_parameters)
    return Inputs(designs[LOCATION], columns, record, strata_numbers, strata_columns)


def _with_clean_levels(frame: pd.DataFrame) -> pd.DataFrame:
    columns = {label: clean_levels(values) for label, values in frame.items()}
    return pd.DataFrame(columns, frame.index)


def _refuse_mistaken_columns(
    arguments: Arguments,
    record: Record,
    formulas: Mapping[str, str | None],
    selections: Mapping[str, Selection],
    strata: list[str],
) -> None:
    """Run the guards that need no matrix, on the formula and the columns of each parameter."""
    X, frame = arguments.X, arguments.frame
    if X is not None:
        refuse_events_as_times(record)
    typed = " + ".join(filter(None, formulas.values()))
    labels = [label for selection in selections.values() for label in selection.labels]
    chosen = [label for label in labels if mentions(typed, label)] + strata
    refuse_mistaken_outcome(arguments, record, chosen)
    for name, selection in selections.items():
        if selection.parsed is not None:
            refuse_misleading_syntax(
                formulas[name] or "", selection.parsed, arguments.unassigned_columns, labels
            )
    if is_numeric_column(X):
        if not (arguments.has_events or isinstance(X, pd.Series)):
            refuse_lifetimes_as_covariate(frame.iloc[:, 0], record)
        # A lone column was given on purpose, as if a formula had named it.
        typed = typed or frame.columns[0]
    if used := list(dict.fromkeys(labels + strata)):
        covariates = _with_clean_levels(frame.loc[record.units_per_row > 0, used])
        refuse_mistaken_covariates(covariates, typed, strata)


def _build_design(
    frame: pd.DataFrame,
    record: Record,
    selection: Selection,
    formula: str,
    strata: list[str],
    is_cox: bool,
) -> Design:
    """Return the design, after refusing leaks of the outcome."""
    # Counted rows are coded as repeated rows would be, which gives a spline the same knots.
    units, rows = record.expanded_to_units()
    unit_frame = frame if record.counts is None else frame.iloc[rows].reset_index(drop=True)
    parsed, absorbed = selection.parsed, list(strata)
    if is_cox and parsed is not None and any(len(term) > 1 for term in parsed.terms):
        absorbed += [
            label for label in selection.labels if is_function_of_time(unit_frame[label], units)
        ]
    design = Design(unit_frame, selection, absorbed)

    covariates = design.frame.drop(columns=strata, errors="ignore")
    vouched_for = [label for label in covariates if is_wrapped_in_identity(formula, label)]
    refuse_leaks(covariates, units, vouched_for)
    if units.other_failures is not None:
        of_any_cause = replace(units, events=units.events | units.other_failures)
        refuse_leaks(covariates, of_any_cause, vouched_for)
    # A term such as I(end - start) can leak where none of its columns does.
    refuse_leaks(design.matrix.drop(columns=selection.labels, errors="ignore"), units, vouched_for)
    if record.counts is not None:
        design.collapse(rows, frame)
    return design


def _design_of_strata(columns: pd.DataFrame, record: Record) -> Design:
    """Return the dummy variables of a parametric model's strata."""
    labels, rows = list(columns.columns), np.flatnonzero(record.units_per_row)
    selection = select_columns(labels, "*".join(map(label_as_code, labels)), {})
    design = Design(columns.iloc[rows].reset_index(drop=True).astype("category"), selection)
    design.collapse(rows, columns)
    return design


def refuse_mistakes_in_fit(
    df: Any,
    matrix: pd.DataFrame,
    record: Record,
    strata: Any,
    formula: str | None,
    events: Hashable,
) -> None:
    """Run the guards on a model that was fitted elsewhere, with this design ``matrix``.

    ``df`` is its table and ``events`` the label of its column of events. Either may be None.
    """
    frame = pd.DataFrame() if df is None else read_frame(df)
    strata_labels = list(map(str, as_labels(strata)))
    refuse_censoring_as_events(None if events is None else str(events), record)
    if record.events.all() and record.upper is None and len(frame) == record.n_rows:
        refuse_unused_events(frame, record)
    refuse_timestamps_as_times(record)
    refuse_arithmetic(formula or "", [])
    # The names of the matrix's columns show how each variable is used, as a formula would.
    names = " ".join(map(str, matrix.columns))
    used = [label for label in frame if label in strata_labels or mentions(names, label)]
    refuse_mistaken_covariates(frame[used], "" if formula is None else names, strata_labels)
    refuse_leaks(matrix, record, [label for label in used if is_wrapped_in_identity(names, label)])
