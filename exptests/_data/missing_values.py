"""Report every column with missing values at once, with a remedy that does not bias the answer."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from exptests._types import Array

_MOST_COLUMNS = 12
_LAST_SEEN = (
    "give each the age at which it was last seen working, and 0 in events. From dates, "
    "lifetimes_from_dates(installed, failed_on, end=...) does both."
)
_REMEDIES = {
    "events": "If a blank event means that the unit has not failed, fill it in with 0.",
    "entry": "For a unit that was watched from new, entry is 0.",
    "counts": "For a row that is a single unit, counts is 1.",
    "groups": "A unit that belongs to no group needs a label of its own.",
}


class MissingValuesError(ValueError):
    """A reader that sees more of the columns catches it, and reports them all."""


def where(mask: Array) -> str:
    """Say how many values are at fault and where the first is."""
    return f"{np.count_nonzero(mask):,} of {mask.size:,}, the first at position {mask.argmax()}"


def blanks(values: Any) -> Array:
    """Mark the missing cells. Anything but one column has none, and is refused elsewhere."""
    if np.ma.is_masked(values):
        return np.ravel(np.ma.getmaskarray(values))
    try:
        blank = np.asarray(pd.isna(np.asarray(values)))
    except (TypeError, ValueError):
        return np.zeros(0, bool)
    return blank.ravel() if blank.shape[1:] in ((), (1,)) else np.zeros(0, bool)


def _known_survivors(arguments: Mapping[str, Any], n_rows: int) -> Array | None:
    """Return the rows whose event is 0 or blank, if there are events to tell."""
    events = np.asarray(arguments.get("events"), dtype=object)
    if events.shape != (n_rows,):
        return None
    blank = pd.isna(events)
    return np.asarray(blank | (np.where(blank, 0, events) == 0))


def _times_remedy(blank: Array, arguments: Mapping[str, Any]) -> str:
    if arguments.get("upper") is not None:
        return (
            "A unit that had failed by its first inspection has 0 in times. Do not remove such "
            "rows, which are the earliest failures."
        )
    survivors = _known_survivors(arguments, blank.size)
    if survivors is not None and survivors[blank].all():
        return (
            "The blank times are all of survivors, which are censored. Do not remove those rows, "
            f"or lives will look far too short: {_LAST_SEEN}"
        )
    return (
        f"If a blank time is of a survivor, keep its row, or lives will look too short: "
        f"{_LAST_SEEN} Only remove a row whose time was lost by chance."
    )


def _covariate_remedies(columns: dict[str, Array], arguments: Mapping[str, Any]) -> Iterator[str]:
    if empty := [label for label, blank in columns.items() if blank.all()]:
        yield f"Nothing is in {empty}: remove that with df.drop(columns={empty})."
    columns = {label: blank for label, blank in columns.items() if label not in empty}
    of_outcome = []
    for label, blank in columns.items():
        survivors = _known_survivors(arguments, blank.size)
        if survivors is None or survivors.all() or not survivors.any():
            continue
        sides = (survivors, ~survivors)
        if any(blank[side].mean() > 0.9 and not blank[~side].any() for side in sides):
            of_outcome.append(label)
    if of_outcome:
        yield (
            f"The blanks of {of_outcome} tell which units failed, so that is part of the outcome "
            "and no covariate: keep the rows, and drop the column or leave it out with formula=."
        )
    if others := [label for label in columns if label not in of_outcome][:_MOST_COLUMNS]:
        yield (
            "For a covariate, leave it out with formula=, or fill it in; or, if the blanks have "
            f"nothing to do with the lifetimes, remove those rows with df.dropna(subset={others})."
        )


def missing_values(
    arguments: Mapping[str, Any],
    covariates: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
) -> MissingValuesError:
    """Return the error for these arguments of ``fit``.

    ``labels`` has the columns that they name.
    """
    own = {name: blanks(v) for name, v in arguments.items() if name != "upper" and v is not None}
    others = {label: blanks(values) for label, values in (covariates or {}).items()}
    own, others = ({k: blank for k, blank in d.items() if blank.any()} for d in (own, others))
    found, labels = [], labels or {}
    for name, blank in own.items():
        subject = f"Column {labels[name]!r}" if name in labels else name
        kind = "masked (missing)" if np.ma.is_masked(arguments[name]) else "missing (NaN)"
        found.append(f"{subject} has {kind} values ({where(blank)}).")
    found += [f"Column {c!r} has missing (NaN) values ({where(b)})." for c, b in others.items()]
    if len(found) > _MOST_COLUMNS:
        found[_MOST_COLUMNS:] = [f"So do {len(found) - _MOST_COLUMNS:,} more columns."]
    remedies = [
        _times_remedy(blank, arguments)
        if name == "times"
        else _REMEDIES.get(name, f"Fill in {name} for every row.")
        for name, blank in own.items()
    ]
    return MissingValuesError(
        " ".join([*found, *remedies, *_covariate_remedies(others, arguments)])
    )
