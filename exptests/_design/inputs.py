"""Read the arguments of a model's ``fit``, and refuse the columns that look mistaken."""

from dataclasses import dataclass
from typing import Any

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
from exptests._design.covariate_guards import (
    check_groups,
    is_function_of_time,
    refuse_leaks,
    refuse_lifetimes_as_covariate,
)
from exptests._design.formula_guards import refuse_arithmetic, refuse_misleading_syntax
from exptests._design.formulas import mentions, taken_as_is
from exptests._design.guards import refuse_mistaken_covariates, refuse_mistaken_outcome
from exptests._design.matrix import Design, Selection, as_labels, read_strata, select_columns
from exptests._design.new_rows import NewRows
from exptests._design.outcome_guards import (
    refuse_censoring_as_events,
    refuse_events_as_times,
    refuse_timestamps_as_times,
    refuse_unused_events,
    trend_in_order,
)
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The arguments of a model's ``fit``, read."""

    design: Design
    record: Record
    strata: Array | None
    strata_columns: pd.DataFrame

    def new_rows(self, X: Any) -> NewRows:
        """Return the reader of further rows like those of ``X``, from which these were read."""
        design, strata = self.design, pd.DataFrame()
        if self.strata is not None:
            strata = self.strata_columns.set_axis(self.strata)[self.record.weights > 0]
        return NewRows.of(
            design.apply, design.as_given(), design.matrix, strata, width=width_without_labels(X)
        )


def _with_clean_levels(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({label: clean_levels(own) for label, own in frame.items()}, frame.index)


def _refuse_mistakes(
    arguments: Arguments, record: Record, selection: Selection, formula: str, strata: list[str]
) -> None:
    """Run the guards that need no matrix. ``formula`` is the user's, and empty if there is none."""
    if arguments.X is not None:
        refuse_events_as_times(record)
    chosen = [label for label in selection.labels if mentions(formula, label)] + strata
    refuse_mistaken_outcome(arguments, record, chosen)
    if selection.terms is not None:
        refuse_misleading_syntax(formula, selection.terms, arguments.spare, selection.labels)
    X, frame = arguments.X, arguments.frame
    if is_numeric_column(X):
        if not (arguments.has_events or isinstance(X, pd.Series)):
            refuse_lifetimes_as_covariate(frame.iloc[:, 0], record)
        # A lone column was given on purpose, whatever it looks like.
        formula = formula or frame.columns[0]
    if used := list(dict.fromkeys(selection.labels + strata)):
        covariates = _with_clean_levels(frame.loc[record.weights > 0, used])
        refuse_mistaken_covariates(covariates, formula, strata)


def read_inputs(
    arguments: Arguments, formula: Any, strata: Any = None, is_cox: bool = False
) -> Inputs:
    frame = arguments.frame
    check_distinct_labels(frame.columns)
    labels = [label_in(frame, label, "strata") for label in as_labels(strata)]
    roles = {label: name for name, label in arguments.labels.items()}
    roles |= dict.fromkeys(labels, "strata")
    selection = select_columns([c for c in frame.columns if c not in roles], formula, roles)
    record = read_lifetimes(arguments, list(dict.fromkeys(selection.labels + labels)))
    _refuse_mistakes(arguments, record, selection, formula or "", labels)
    frame = frame.reindex(range(record.n_rows)) if arguments.X is None else frame

    # A column is coded as it would be in repeated rows.
    units, rows = record.stand_in()
    seen = frame if record.counts is None else frame.iloc[rows].reset_index(drop=True)
    absorbed = []
    if is_cox and selection.terms is not None and any(len(t) > 1 for t in selection.terms.codes):
        absorbed = labels + [c for c in selection.labels if is_function_of_time(seen[c], units)]
    design = Design(seen, selection, absorbed)
    own = design.frame.drop(columns=labels, errors="ignore")
    vouched_for = [label for label in own if taken_as_is(formula or "", label)]
    # A term such as I(end - start) can leak where none of its columns does.
    for columns in (own, design.matrix.drop(columns=selection.labels, errors="ignore")):
        refuse_leaks(columns, units, vouched_for)
    check_groups(own.drop(columns=absorbed, errors="ignore"), units)
    if record.counts is not None:
        design.collapse(rows, frame)
    messages = () if selection.labels else trend_in_order(record)
    strata_columns = _with_clean_levels(frame[labels])
    codes = read_strata(strata_columns, labels) if labels else None
    return Inputs(design, record.with_messages(messages), codes, strata_columns)


def refuse_mistakes_in_fit(
    df: Any, matrix: pd.DataFrame, record: Record, strata: Any, formula: str | None, events: Any
) -> None:
    """Run the same guards on a model that was fitted elsewhere. ``events`` labels their column."""
    frame = pd.DataFrame() if df is None else read_frame(df)
    names, strata = " ".join(map(str, matrix.columns)), list(map(str, as_labels(strata)))
    refuse_censoring_as_events(None if events is None else str(events), record)
    if record.events.all() and record.upper is None and len(frame) == record.n_rows:
        refuse_unused_events(frame, record)
    refuse_timestamps_as_times(record)
    refuse_arithmetic(formula or "", [])
    used = [label for label in frame if label in strata or mentions(names, label)]
    refuse_mistaken_covariates(frame[used], "" if formula is None else names, strata)
    refuse_leaks(matrix, record, [label for label in used if taken_as_is(names, label)])
