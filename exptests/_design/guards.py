"""Decide which guards to run on a call to ``fit``.

A *guard* refuses input that could be fitted, but that was almost surely not meant: row numbers as a
covariate, say, or a censoring indicator as the events. The guards themselves are in
`outcome_guards`, `covariate_guards` and `formula_guards`. The two functions here run those on the
outcome and on each covariate, and skip any that the user has overruled, as by writing ``I(x)`` or
``C(x)`` in the formula, or by giving the argument that seemed to be forgotten.
"""

from collections.abc import Collection

import pandas as pd

from exptests._data.arguments import Arguments
from exptests._data.record import Record
from exptests._design.covariate_guards import (
    refuse_dates_or_numbers_as_text,
    refuse_identifier,
    refuse_missing_value_code,
    refuse_near_duplicate_levels,
)
from exptests._design.formulas import is_made_categorical, is_wrapped_in_identity, mentions
from exptests._design.outcome_guards import (
    refuse_censoring_as_events,
    refuse_timestamps_as_times,
    refuse_unused_counts,
    refuse_unused_events,
)


def refuse_mistaken_outcome(
    arguments: Arguments, record: Record, chosen: Collection[str] = (), has_threshold: bool = False
) -> None:
    """Refuse reversed events, forgotten columns of events or counts, and dates given as times.

    A column that was ``chosen`` as a covariate is not taken for a forgotten argument. Times far
    from 0 are not taken for dates if the distribution ``has_threshold``, or if entry was given.
    """
    given = arguments.given
    refuse_censoring_as_events(arguments.events_label, record)
    if arguments.X is not None:
        if not arguments.has_events:
            refuse_unused_events(arguments.unassigned_columns, record, chosen)
        accepts_counts = "counts" in given
        if accepts_counts and given["counts"] is None and given.get("weights") is None:
            refuse_unused_counts(arguments.unassigned_columns, record, chosen)
    if not has_threshold and given.get("entry") is None:
        refuse_timestamps_as_times(record)


def refuse_mistaken_covariates(frame: pd.DataFrame, formula: str, strata: Collection[str]) -> None:
    """Refuse misspelt levels, dates or numbers as text, identifiers and codes for missing values.

    ``formula`` is empty if there is none. The ``strata`` are checked only for their spelling.
    """
    for label, values in frame.items():
        if is_made_categorical(formula, label) or is_wrapped_in_identity(formula, label):
            continue
        refuse_near_duplicate_levels(values)
        if label in strata:
            continue
        refuse_dates_or_numbers_as_text(values)
        if not mentions(formula, label):
            refuse_identifier(values)
        refuse_missing_value_code(values)
