"""Read the arguments of a model's ``fit``, and question the columns that look mistaken."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from exptests._data.arguments import Arguments, is_flat
from exptests._data.record import Record
from exptests._data.tables import label_in, read_frame, width_without_labels
from exptests._data.validation import read_lifetimes
from exptests._design.estimable import check_groups
from exptests._design.formulas.formula_text import made_a_factor, mentions
from exptests._design.formulas.mistakes import formula_warnings, lost_arithmetic
from exptests._design.frames import as_labels, read_strata
from exptests._design.matrix import Design, Selection, select_columns
from exptests._design.new_rows import NewRows
from exptests._design.suspects.guards import question_covariates, question_outcome
from exptests._design.suspects.identifiers import lifetimes_as_covariate
from exptests._design.suspects.leaks import is_function_of_time, leak_warnings
from exptests._design.suspects.outcome import refuse_events_as_times
from exptests._messages import Messages, as_warnings, emit, explained_by
from exptests._types import Array


@dataclass(frozen=True, eq=False)
class Inputs:
    """The arguments of a model's ``fit``, read. The record's warnings are raised already."""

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


def _question(
    arguments: Arguments, record: Record, selection: Selection, formula: str, strata: list[str]
) -> Messages:
    """Run the guards against mistaken columns.

    ``formula`` is as the user wrote it, and empty if there is none.
    """
    spare = arguments.spare
    chosen = [c for c in selection.labels if mentions(formula, c)] + strata
    found = question_outcome(
        record,
        spare,
        has_events=arguments.has_events,
        has_counts=any(arguments.given.get(name) is not None for name in ("counts", "weights")),
        events_label=arguments.events_label,
        in_formula=chosen,
        has_covariates=bool(selection.labels),
    )
    if selection.terms is not None:
        found += as_warnings(*formula_warnings(formula, selection.terms, spare, selection.labels))
    factors = [c for c in chosen if c in strata or made_a_factor(formula, c)]
    frame = arguments.frame.reindex(range(record.n_rows))
    used = frame.loc[record.weights > 0, list(dict.fromkeys(selection.labels + strata))]
    return found + question_covariates(used, chosen, factors)


def read_inputs(
    arguments: Arguments, formula: Any, strata: Any = None, is_cox: bool = False
) -> Inputs:
    X, frame = arguments.X, arguments.frame
    for label in frame.columns[frame.columns.duplicated()]:
        label_in(frame, label, "X")
    labels = [label_in(frame, label, "strata") for label in as_labels(strata)]
    roles = {label: name for name, label in arguments.labels.items()}
    roles |= dict.fromkeys(labels, "strata")
    selection = select_columns([c for c in frame.columns if c not in roles], formula, roles)
    record = read_lifetimes(arguments, list(dict.fromkeys(selection.labels + labels)))
    if X is not None:
        refuse_events_as_times(record)
    frame = frame.reindex(range(record.n_rows)) if X is None else frame
    # A lone column was given on purpose, whatever it looks like.
    written = "x0" if is_flat(X) and formula is None else formula or ""
    messages = _question(arguments, record, selection, written, labels)
    if is_flat(X) and not isinstance(X, pd.Series) and not arguments.has_events:
        messages += as_warnings(*lifetimes_as_covariate(frame.iloc[:, 0], record))

    # A column is coded as it would be in repeated rows.
    units, rows = record.stand_in()
    seen = frame if record.counts is None else frame.iloc[rows].reset_index(drop=True)
    absorbed = []
    if is_cox and selection.terms is not None and any(len(t) > 1 for t in selection.terms.codes):
        absorbed = labels + [c for c in selection.labels if is_function_of_time(seen[c], units)]
    with explained_by(messages := emit(messages)):
        design = Design(seen, selection, absorbed)
        # A term such as I(end - start) can leak where none of its columns does.
        derived = design.matrix.drop(columns=selection.labels, errors="ignore")
        own = design.frame.drop(columns=labels, errors="ignore")
        messages += emit(as_warnings(*(leak_warnings(own, units) or leak_warnings(derived, units))))
        check_groups(own.drop(columns=absorbed, errors="ignore"), units)
    if record.counts is not None:
        design.collapse(rows, frame)
    codes = read_strata(frame, labels) if labels else None
    return Inputs(design, record.with_messages(messages), codes, frame[labels].copy())


def question_fitted(
    df: Any, matrix: pd.DataFrame, record: Record, strata: Any, formula: str | None, events: Any
) -> Messages:
    """Run the same guards on a model that was fitted elsewhere. ``events`` labels their column."""
    frame = pd.DataFrame() if df is None else read_frame(df)
    names, groups = " ".join(map(str, matrix.columns)), list(map(str, as_labels(strata)))
    found = question_outcome(
        record,
        frame,
        has_events=not (record.events.all() and record.upper is None),
        has_counts=True,
        events_label=None if events is None else str(events),
        has_covariates=matrix.shape[1] > 0,
    )
    used = [label for label in frame if label in groups or mentions(names, label)]
    factors = [label for label in used if label in groups or made_a_factor(names, label)]
    found += question_covariates(frame[used], groups if formula is None else used, factors)
    arithmetic = filter(None, [lost_arithmetic(formula or "")])
    return found + as_warnings(*arithmetic, *leak_warnings(matrix, record))
