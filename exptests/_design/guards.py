"""Which guards apply to a call, and how the user says that a column is meant after all."""

from collections.abc import Collection

import pandas as pd

from exptests._data.arguments import Arguments
from exptests._data.record import Record
from exptests._design import covariate_guards as identifiers
from exptests._design import covariate_guards as text_levels
from exptests._design import outcome_guards as outcome
from exptests._design.formulas import made_a_factor, mentions, taken_as_is


def refuse_mistaken_outcome(
    arguments: Arguments, record: Record, chosen: Collection[str] = (), has_threshold: bool = False
) -> None:
    """Run the guards on the times and the events, and on the columns that no argument names.

    A column that was ``chosen`` as a covariate is no forgotten argument.
    """
    outcome.refuse_censoring_as_events(arguments.events_label, record)
    if arguments.X is not None:
        if not arguments.has_events:
            outcome.refuse_unused_events(arguments.spare, record, chosen)
        takes_counts = "counts" in arguments.given
        if takes_counts and all(arguments.given.get(k) is None for k in ("counts", "weights")):
            outcome.refuse_unused_counts(arguments.spare, record, chosen)
    if not has_threshold and arguments.given.get("entry") is None:
        outcome.refuse_timestamps_as_times(record)


def refuse_mistaken_covariates(frame: pd.DataFrame, formula: str, strata: Collection[str]) -> None:
    """Run the guards on the covariates' own values. ``formula`` is empty if there is none."""
    for label, values in frame.items():
        if made_a_factor(formula, label) or taken_as_is(formula, label):
            continue
        text_levels.refuse_twin_levels(values)
        if label not in strata:
            text_levels.refuse_text_that_is_no_factor(values)
            if not mentions(formula, label):
                identifiers.refuse_identifier(values)
            identifiers.refuse_missing_value_code(values)
