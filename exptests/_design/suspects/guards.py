"""Which guards apply to a call."""

from collections.abc import Collection

import pandas as pd

from exptests._data.record import Record
from exptests._design.suspects import identifiers, outcome, text_levels
from exptests._messages import Messages, as_notes, as_warnings


def question_outcome(
    record: Record,
    spare: pd.DataFrame | None,
    *,
    has_events: bool,
    has_counts: bool,
    events_label: str | None,
    in_formula: Collection[str] = (),
    has_covariates: bool = False,
    has_threshold: bool = False,
) -> Messages:
    """Run the guards on the times and the events.

    ``spare`` has the table's columns that no argument names, in the record's order. A column that
    is ``in_formula`` was chosen as a covariate, so it is no forgotten count.
    """
    found = [*outcome.censoring_as_events(events_label, record)]
    if spare is not None and len(spare) == record.n_rows:
        found += [] if has_events else outcome.unused_events(spare, record)
        unchosen = spare.loc[:, ~spare.columns.isin(list(in_formula))]
        found += [] if has_counts else outcome.unused_counts(unchosen)
    found += [] if has_threshold else outcome.timestamps_as_times(record)
    warnings, notes = ([], []) if has_covariates or found else outcome.trend_in_order(record)
    return as_warnings(*found, *warnings) + as_notes(*notes)


def question_covariates(
    frame: pd.DataFrame, chosen: Collection[str], factors: Collection[str]
) -> Messages:
    """Run the guards on the covariates.

    The user named the ``chosen`` columns one by one, and asked for groups of the ``factors``.
    """
    messages: Messages = ()
    for label, values in frame.items():
        found = text_levels.label_warnings(values, label in factors)
        messages += as_warnings(
            *(found if found or label in chosen else identifiers.identifier(values))
        )
        messages += as_notes(*identifiers.missing_value_code(values))
    return messages
