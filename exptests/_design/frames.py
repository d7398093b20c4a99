"""Read ``X``, and the arguments that may name its columns."""

from dataclasses import replace
from datetime import timedelta
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from exptests._calls import JOINED, MODEL_CALLS, is_label
from exptests._checks import MAX_COVARIATES
from exptests._data.columns import check_length
from exptests._data.groups import with_groups, with_weights
from exptests._data.missing import MissingValuesError, missing_values
from exptests._data.record import Record
from exptests._data.tables import as_pandas
from exptests._data.validation import check_aligned, read_record, refuse_unordered
from exptests._design.suspects.guards import gives_events

_COLUMNS = list | tuple | np.ndarray | pd.Series


def check_width(n_columns: float, source: str = "X") -> None:
    if n_columns > MAX_COVARIATES:
        count = f"{n_columns:,}" if n_columns < np.inf else "too many"
        raise ValueError(
            f"{source} gives {count} covariates, past the limit of {MAX_COVARIATES}: "
            "drop identifiers, merge rare levels, or choose columns with formula=."
        )


def read_frame(X: Any) -> pd.DataFrame:
    """Return ``X`` as a DataFrame with unique text labels and a plain index."""
    if sparse.issparse(X):
        check_width(X.shape[1])
        X = X.toarray()
    check_length(X, "X")
    if isinstance(X, pd.Series):
        X = X.to_frame("x0" if X.name is None else X.name)
    if hasattr(X, "columns"):
        frame = as_pandas(X).reset_index(drop=True)
    elif np.ndim(X) > 2:
        raise ValueError(f"X has {np.ndim(X)} dimensions: pass a table, with one unit a row.")
    else:
        frame = pd.DataFrame(X)
        if isinstance(frame.columns, pd.RangeIndex):
            frame = frame.add_prefix("x")
    frame.columns = [str(label) for label in frame.columns]
    if frame.columns.has_duplicates:
        label = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"X has more than one column named {label!r}: rename or drop one.")
    return frame


def resolve(frame: pd.DataFrame, label: Any, name: str) -> str:
    """Return the label in ``frame`` of the column that the argument ``name`` asks for."""
    of_array = list(frame.columns) == [f"x{i}" for i in range(frame.shape[1])]
    if of_array and f"x{label}" in frame.columns:
        label = f"x{label}"  # An array's columns go by their positions.
    if str(label) not in frame.columns:
        raise ValueError(
            f"{name}={label!r} is not a column of X: use one of {list(frame.columns[:20])}."
        )
    return str(label)


def column(frame: pd.DataFrame, label: Any, name: str) -> pd.Series:
    values = frame[resolve(frame, label, name)]
    if values.isna().any():
        raise missing_values({}, {values.name: values})
    return values


def named_columns(outcome: dict[str, Any]) -> dict[str, str]:
    """Return the arguments that were given as labels of columns."""
    return {name: str(v) for name, v in outcome.items() if is_label(v)}


def is_flat(X: Any) -> bool:
    """Say whether ``X`` is one bare column of numbers, as lifetimes are."""
    if not isinstance(X, _COLUMNS) or len(X) == 0:
        return False
    return isinstance(next(iter(X)), Real | np.timedelta64 | timedelta)


def _is_word(value: Any) -> bool:
    return isinstance(value, str) and value.isalpha()


def _refuse_misplaced(X: Any, outcome: dict[str, Any]) -> None:
    """Refuse arguments that are in the wrong order.

    A test's ``fit`` starts with the times, and a model's is often called as if it did too.
    """
    times = outcome["times"]
    tables = (len(getattr(outcome.get(name), "columns", ())) > 1 for name in ("times", "events"))
    if isinstance(X, str) or any(tables):
        raise ValueError(f"X is not the table, which must come first: call {MODEL_CALLS}.")
    if X is None and (named := named_columns(outcome)):
        raise ValueError(f"X is None, so {named} can name no column: call {MODEL_CALLS}.")
    if not is_flat(X) or gives_events(outcome) or not isinstance(times, _COLUMNS):
        return
    codes = set(islice(times, 1000)) if np.ndim(times[:1]) == 1 else {None}
    if len(X) == len(times) and not (codes <= {0, 1} or all(map(_is_word, codes))):
        return
    raise ValueError(
        "X is one column, and times looks like the events or differs in length from it: X is for "
        f"covariates, so call {MODEL_CALLS}. {JOINED}"
    )


def read_table(X: Any, outcome: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return ``X`` as a frame, and the label of each column that ``outcome`` names."""
    if outcome["times"] is None:
        raise ValueError("times is missing: pass the durations, or the name of their column.")
    _refuse_misplaced(X, outcome)
    frame = pd.DataFrame() if X is None else read_frame(X)
    return frame, {name: resolve(frame, outcome[name], name) for name in named_columns(outcome)}


def read_lifetimes(
    X: Any,
    outcome: dict[str, Any],
    table: tuple[pd.DataFrame, dict[str, str]],
    covariates: list[str],
    for_fit: bool = True,
) -> Record:
    """Return the outcome of each row of `read_table`'s frame.

    None of ``covariates`` may be missing.
    """
    frame, named = table
    given = {name: value for name, value in outcome.items() if name not in named}
    arguments = given | {name: frame[label].array for name, label in named.items()}
    try:
        record = _read_arguments(outcome, given, dict(arguments), for_fit)
        if any(frame[label].hasnans for label in covariates):
            raise MissingValuesError
    except MissingValuesError:
        raise missing_values(arguments, dict(frame[covariates].items()), named) from None
    if X is None:
        return record
    refuse_unordered(outcome["times"], "covariates")
    check_aligned(X=X if isinstance(X, pd.DataFrame | pd.Series) else frame.index, **given)
    plain = for_fit and record.upper is None and record.n_rows > 10
    if plain and set(np.unique(record.times)[:3].tolist()) == {0.0, 1.0}:
        raise ValueError(
            "times holds only 0 and 1, so it looks like the events: pass the durations. In a "
            "pipeline, give y as the durations, or as a structured array of (event, time). "
            f"Elsewhere, call {MODEL_CALLS}."
        )
    return record


def _read_arguments(
    outcome: dict[str, Any], given: dict[str, Any], arguments: dict[str, Any], for_fit: bool
) -> Record:
    """Read the outcome's arguments into a record.

    ``given`` has those that came as arrays, and ``arguments`` the values of all.
    """
    groups, weights = arguments.pop("groups", None), arguments.pop("weights", None)
    record = read_record(**arguments, needs_events=for_fit)
    if isinstance(outcome["times"], str):
        record = replace(record, label=outcome["times"])
    for name, values in (("groups", groups), ("weights", weights)):
        if values is not None:
            refuse_unordered(outcome["times"], name)
            check_length(values, name)
            check_aligned(times=given.get("times", record.times), **{name: values})
    if groups is not None:
        record = with_groups(record, groups, True if outcome["entry"] is None else None)
    if weights is not None:
        record = with_weights(record, weights)
    return record


def read_strata(frame: pd.DataFrame, labels: list[Any]) -> Any:
    """Return one integer for each row, the same within a stratum."""
    keys = [column(frame, label, "strata") for label in labels]
    return frame.groupby(keys, observed=True).ngroup().to_numpy()


def as_labels(strata: Any) -> list[Any]:
    if strata is None:
        return []
    return list(strata) if isinstance(strata, list | tuple) else [strata]


def width_without_labels(X: Any) -> int | None:
    """Return the number of columns of an array, which are known by their positions alone."""
    if X is None or hasattr(X, "columns") or isinstance(X, pd.Series):
        return None
    return int(np.prod(np.shape(X)[1:]))
