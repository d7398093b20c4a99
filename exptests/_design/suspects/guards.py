"""Which guards apply to a call, and how their doubts reach the user."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd

from exptests._data.bounds import holds_bounds
from exptests._data.columns import split_structured
from exptests._data.record import Record
from exptests._design.suspects import identifiers as covariates
from exptests._design.suspects import outcome
from exptests._design.suspects import text_levels as text
from exptests._warnings import ExpTestsWarning, emit


class Doubts(NamedTuple):
    warnings: list[str]
    notes: list[str]


def gives_events(arguments: Mapping[str, Any]) -> bool:
    """Whether the arguments of ``fit`` say which units failed, in any of the ways that they can."""
    times, given = arguments["times"], (arguments.get(name) for name in ("events", "upper"))
    return (
        any(v is not None for v in given)
        or holds_bounds(times)
        or bool(split_structured(times, "times"))
    )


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
) -> Doubts:
    """``spare`` has the table's columns that no argument names, in the record's order.

    A column that is ``in_formula`` was chosen as a covariate, so it is no forgotten count.
    """
    found = [*outcome.censoring_as_events(events_label, record)]
    if spare is not None and len(spare) == record.n_rows:
        found += [] if has_events else outcome.unused_events(spare, record)
        unchosen = spare.loc[:, ~spare.columns.isin(list(in_formula))]
        found += [] if has_counts else outcome.unused_counts(unchosen)
    found += [] if has_threshold else outcome.timestamps_as_times(record)
    warnings, notes = ([], []) if has_covariates or found else outcome.trend_in_order(record)
    return Doubts(found + warnings, notes)


def question_covariates(
    frame: pd.DataFrame, chosen: Collection[str], factors: Collection[str]
) -> Doubts:
    """The user named the ``chosen`` columns one by one, and asked for groups of the ``factors``."""
    doubts = Doubts([], [])
    for label, values in frame.items():
        found = text.label_doubts(values, label in factors)
        doubts.warnings.extend(found if found or label in chosen else covariates.identifier(values))
        doubts.notes.extend(covariates.missing_value_code(values))
    return doubts


def warn(doubts: Iterable[str]) -> tuple[str, ...]:
    """Raise the warnings at once, since they may explain an error; and return them."""
    doubts = tuple(doubts)
    emit(map(ExpTestsWarning, doubts))
    return doubts


@contextmanager
def explained_by(doubts: Collection[str]) -> Iterator[None]:
    """Put the doubts before any error that follows, whose own remedy may then be the wrong one."""
    try:
        yield
    except ValueError as error:
        if not doubts:
            raise
        raise ValueError(f"{' '.join(doubts)} That may be why the fit failed: {error}") from None
