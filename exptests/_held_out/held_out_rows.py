"""Read the units on which predictions are checked."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import _safe_indexing

from exptests._data.arguments import read_model_arguments
from exptests._data.columns import CodedEventsError
from exptests._data.record import Record
from exptests._data.validation import check_exposure, read_lifetimes
from exptests._design.suspects.guards import refuse_mistaken_outcome
from exptests._design.suspects.outcome import refuse_events_as_times
from exptests._messages import as_notes
from exptests._parameters import MAX_COVARIATES
from exptests._warnings import PANDAS_LOCK

_IN_DAYS = "The times are counted in days, which must be the unit that the model was fitted in."
_NO_INCIDENCE = (
    "With competing causes, `cause == 1` checks the curve exp(-H) of that cause's own hazard. It "
    "does not check a cumulative incidence, as from a Fine-Gray model, and would reject a true "
    "one. For such a model, check 1 minus the sum of all the causes' incidences against "
    "`cause != 0`."
)


class HeldOutRows(NamedTuple):
    """The units, without the columns of their outcome.

    Attributes
    ----------
    covariates : X in the user's own form, for the model.
    labelled : the same, but an array that has lost columns has the labels of their positions.
    frame : the columns to check.
    """

    covariates: Any
    labelled: Any
    frame: pd.DataFrame
    record: Record


def read_held_out(X: Any, outcome: dict[str, Any]) -> HeldOutRows:
    table, notes = X, []
    if sparse.issparse(X):
        table = (X := X.tocsr())[:, :MAX_COVARIATES]
        if X.shape[1] > MAX_COVARIATES:
            notes.append(f"Only the first {MAX_COVARIATES} columns of X are checked.")
    with PANDAS_LOCK:
        arguments = read_model_arguments(table, outcome)
        whole, named, frame = arguments.frame, arguments.labels, arguments.spare
        try:
            record = read_lifetimes(arguments)
        except CodedEventsError as error:
            raise ValueError(f"{error} {_NO_INCIDENCE}") from None
        refuse_events_as_times(record)
        if not record.times.any():  # The curves could be read at no age, whatever the rounding.
            check_exposure(record)
        if record.upper is not None:
            raise ValueError(
                "times holds intervals, which PredictionCheck does not take: if all units were "
                "inspected at one even step, give each interval's end as the time, with "
                "rounding='up'."
            )
        refuse_mistaken_outcome(arguments, record)
        X = X if sparse.issparse(X) else arguments.X
        if X is None:
            X = pd.DataFrame(index=range(record.n_rows))
        elif named:
            kept = np.flatnonzero(whole.columns.isin(frame.columns)).tolist()
            X = _safe_indexing(np.asarray(X) if isinstance(X, list) else X, kept, axis=1)
    messages = as_notes(*notes, *[_IN_DAYS] * bool(record.unit))
    record = record.with_messages(messages)
    return HeldOutRows(X, frame if named and not hasattr(X, "columns") else X, frame, record)
