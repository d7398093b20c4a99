"""The error for missing values, which reports every column that has any at once.

Removing the rows with blanks often biases the answer, since a blank tends to mark a survivor. So
each column gets a remedy that suits its role and the pattern of its blanks.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from exptests._types import Array

_MAX_COLUMNS_LISTED = 12
# A covariate is part of the outcome if it is blank in more than this share of the survivors and in
# no failure, or the reverse.
_MIN_BLANK_SHARE_OF_OUTCOME = 0.9
_SURVIVOR_REMEDY = (
    "give each the age at which it was last seen working, and 0 in events. From dates, "
    "lifetimes_from_dates(installed, failed_on, end=...) does both."
)
_REMEDY_BY_ARGUMENT = {
    "events": "If a blank event means that the unit has not failed, fill it in with 0.",
    "entry": "For a unit that was watched from new, entry is 0.",
    "counts": "For a row that is a single unit, counts is 1.",
    "groups": "A unit that belongs to no group needs a label of its own.",
}


class MissingValuesError(ValueError):
    """A column has missing values. A caller that has more columns catches it, and reports all."""


def describe_positions(mask: Array) -> str:
    """Return a phrase that says how many values are at fault, and where the first is."""
    return f"{np.count_nonzero(mask):,} of {mask.size:,}, the first at position {mask.argmax()}"


def refuse_rows(is_faulty: Array | pd.Series, problem: str, remedy: str) -> None:
    """Raise an error that counts and places the faulty rows, if there are any."""
    if is_faulty.any():
        raise ValueError(f"{problem} ({describe_positions(np.asarray(is_faulty))}): {remedy}.")


def missing_mask(values: Any) -> Array:
    """Mark the missing cells of one column.

    Anything but one column gives an empty mask, and is left for its reader to refuse.
    """
    if np.ma.is_masked(values):
        return np.ravel(np.ma.getmaskarray(values))
    try:
        is_missing = np.asarray(pd.isna(np.asarray(values)))
    except (TypeError, ValueError):
        return np.zeros(0, bool)
    return is_missing.ravel() if is_missing.shape[1:] in ((), (1,)) else np.zeros(0, bool)


def missing_values_error(
    arguments: Mapping[str, Any],
    covariates: Mapping[str, Any] | None = None,
    labels: Mapping[str, str] | None = None,
) -> MissingValuesError:
    """Return the error that lists the missing values of a call to ``fit``, with their remedies.

    ``arguments`` has the values of the outcome's arguments by name, and ``covariates`` the other
    columns by label. ``labels`` has the label of each argument that named a column.
    """
    labels = labels or {}
    # A missing upper bound is valid: it marks a survivor.
    in_arguments = _masks_of_incomplete(
        {name: value for name, value in arguments.items() if name != "upper" and value is not None}
    )
    in_covariates = _masks_of_incomplete(covariates or {})
    findings, remedies = [], []
    for name, is_missing in in_arguments.items():
        subject = f"Column {labels[name]!r}" if name in labels else name
        adjective = "masked (missing)" if np.ma.is_masked(arguments[name]) else "missing (NaN)"
        findings.append(f"{subject} has {adjective} values ({describe_positions(is_missing)}).")
        if name == "times":
            remedies.append(_times_remedy(is_missing, arguments))
        else:
            remedies.append(_REMEDY_BY_ARGUMENT.get(name, f"Fill in {name} for every row."))
    for label, is_missing in in_covariates.items():
        findings.append(
            f"Column {label!r} has missing (NaN) values ({describe_positions(is_missing)})."
        )
    remedies += _covariate_remedies(in_covariates, arguments)
    if (n_unlisted := len(findings) - _MAX_COLUMNS_LISTED) > 0:
        findings[_MAX_COLUMNS_LISTED:] = [f"So do {n_unlisted:,} more columns."]
    return MissingValuesError(" ".join(findings + remedies))


def _masks_of_incomplete(columns: Mapping[str, Any]) -> dict[str, Array]:
    """Return the mask of missing cells of each column that has any."""
    masks = {name: missing_mask(values) for name, values in columns.items()}
    return {name: mask for name, mask in masks.items() if mask.any()}


def _survivors(arguments: Mapping[str, Any], n_rows: int) -> Array | None:
    """Mark the rows whose event is 0 or blank; None if there are no events to tell."""
    events = np.asarray(arguments.get("events"), dtype=object)
    if events.shape != (n_rows,):
        return None
    is_missing = pd.isna(events)
    return np.asarray(is_missing | (np.where(is_missing, 0, events) == 0))


def _times_remedy(is_missing: Array, arguments: Mapping[str, Any]) -> str:
    if arguments.get("upper") is not None:
        return (
            "A unit that had failed by its first inspection has 0 in times. Do not remove such "
            "rows, which are the earliest failures."
        )
    survivors = _survivors(arguments, is_missing.size)
    if survivors is not None and survivors[is_missing].all():
        return (
            "The blank times are all of survivors, which are censored. Do not remove those rows, "
            f"or lives will look far too short: {_SURVIVOR_REMEDY}"
        )
    return (
        "If a blank time is of a survivor, keep its row, or lives will look too short: "
        f"{_SURVIVOR_REMEDY} Only remove a row whose time was lost by chance."
    )


def _blanks_reveal_outcome(is_missing: Array, arguments: Mapping[str, Any]) -> bool:
    """Say whether a column is blank for just the survivors or just the failures, and for most.

    A mode of failure is such a column.
    """
    survivors = _survivors(arguments, is_missing.size)
    if survivors is None or survivors.all() or not survivors.any():
        return False
    return any(
        is_missing[rows].mean() > _MIN_BLANK_SHARE_OF_OUTCOME and not is_missing[~rows].any()
        for rows in (survivors, ~survivors)
    )


def _covariate_remedies(masks: dict[str, Array], arguments: Mapping[str, Any]) -> Iterator[str]:
    """Yield a remedy for the empty columns, for those that reveal the outcome, and for the rest."""
    empty, of_outcome, others = [], [], []
    for label, is_missing in masks.items():
        if is_missing.all():
            empty.append(label)
        elif _blanks_reveal_outcome(is_missing, arguments):
            of_outcome.append(label)
        else:
            others.append(label)
    if empty:
        yield f"Nothing is in {empty}: remove that with df.drop(columns={empty})."
    if of_outcome:
        yield (
            f"The blanks of {of_outcome} tell which units failed, so that is part of the outcome "
            "and no covariate: keep the rows, and drop the column or leave it out with formula=."
        )
    if others:
        yield (
            "For a covariate, leave it out with formula=, or fill it in; or, if the blanks have "
            "nothing to do with the lifetimes, remove those rows with "
            f"df.dropna(subset={others[:_MAX_COLUMNS_LISTED]})."
        )
