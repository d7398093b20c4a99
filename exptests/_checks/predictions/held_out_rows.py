"""Read the units on which predictions are checked.

Refuse rows that are not new to the model, as the times that it keeps show.

The columns of X along which the predictions are checked, whether the model uses them or not.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special
from sklearn.utils import _safe_indexing

from exptests._checks.model.added_terms import normal_scores
from exptests._data.arguments import read_model_arguments
from exptests._data.columns import CodedEventsError, clean_levels
from exptests._data.read_record import check_exposure, read_lifetimes
from exptests._data.record import Record
from exptests._design.covariate_guards import leaks
from exptests._design.guards import refuse_mistaken_outcome
from exptests._design.outcome_guards import refuse_events_as_times
from exptests._exceptions import FitError
from exptests._messages import as_notes, listed
from exptests._parameter_checks import MAX_COVARIATES
from exptests._types import Array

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


# Two samples next to never have the same distinct times, if so many occur only once in one.
_MANY_LONE_TIMES = 20
_CHANCE = 1e-4


def _are_the_same(times: Array, training: Array) -> bool:
    distinct, counts = np.unique(times, return_counts=True)
    if not np.array_equal(distinct, np.unique(training)):
        return False
    if np.sum(counts == 1) >= _MANY_LONE_TIMES:
        return True
    # Samples of one size agree in a count of m with a chance of about 1 / √(4 π m).
    is_rare = np.sum(np.log(4 * np.pi * np.sort(counts)[:-1])) / 2 > -2 * np.log(_CHANCE)
    return bool(is_rare and np.array_equal(np.sort(times), np.sort(training)))


def _too_many_shared(failures: Array, training: Array) -> int:
    """Return how many failures have a time of the training rows, if chance cannot explain it.

    If two new times agree with the chance c, a new time is one of any k values with a chance of at
    most √(k c). That holds for any rounding.
    """
    n, counts = failures.size, np.unique(failures, return_counts=True)[1]
    most_pairs = special.gammaincinv(np.sum(counts * (counts - 1)) / 2 + 1, 0.99)
    chance = np.sqrt(np.unique(training).size * most_pairs / max(n * (n - 1) / 2, 1))
    shared = int(np.isin(failures, training).sum())
    return shared * bool(chance < 1 and special.bdtrc(shared - 1, n, chance) < _CHANCE)


def refuse_training_rows(record: Record, training: Array | None) -> None:
    if training is None:
        return
    if _are_the_same(record.times, training):
        cause = "these times are exactly those that it was fitted to"
    elif shared := _too_many_shared(record.times[record.events], training):
        cause = f"{shared:,} of the {record.n_failures:,} failure times are ones it was fitted to"
    else:
        return
    raise ValueError(
        f"X has rows that are not new to the model: {cause}. A model looks better on those than it "
        "is. Pass rows that were held out, or use cross_val_score with scoring=calibration_score. "
        "For a Cox or a parametric model on its own rows, use ModelCheck.from_fitted."
    )


MISSING, OTHER = "missing", "any rarer level"
_MOST_LEVELS = 20
# Text with a level of its own in this share of the rows names the units.
_MOST_ROWS = 0.5
_NUMBERS = "integer", "floating", "mixed-integer-float", "decimal"


def score_and_square(values: Array) -> Array:
    """Return the values' normal scores and their centred squares, shape (n_units, 2)."""
    scores = normal_scores(values, np.full(values.size, 1 / values.size))
    return np.column_stack([scores, scores**2 - np.mean(scores**2)])


def in_four_digits(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) + 0.5 < 1e9 else f"{value:.4g}"


@dataclass(frozen=True, eq=False)
class CheckedColumn:
    """Numbers, of which missing ones are NaN; or with ``levels``, the number of each unit's level.

    Dates and durations are numbers of days.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    is_date: bool = False

    @property
    def width(self) -> int:
        return len(self.levels) - 1 if self.levels else 2 + int(np.isnan(self.values).any())

    def functions(self) -> Array:
        """Return the dummies; or the normal score, its square, and a mark for missing values."""
        if self.levels:
            return np.asarray(self.values[:, None] == np.arange(1, len(self.levels)), np.float64)
        known, f = ~np.isnan(self.values), np.zeros((self.values.size, self.width))
        f[known, :2], f[~known, 2:] = score_and_square(self.values[known]), 1.0
        return f

    def shown(self, value: float) -> str:
        return str(np.datetime64(int(value // 1), "D")) if self.is_date else in_four_digits(value)


def _as_numbers(values: pd.Series) -> Array | None:
    if values.dtype.kind == "M":
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype.kind in "iuf" or pd.api.types.infer_dtype(values) in _NUMBERS:
        return np.asarray(values.to_numpy(np.float64, na_value=np.nan))
    return None


def _factor(name: str, values: pd.Series) -> CheckedColumn | None:
    """Code the commonest levels in their own order, and the rest as one. Missing is a level."""
    try:
        codes, levels = pd.factorize(clean_levels(values), sort=True)
    except TypeError:  # Cells that hold lists, say.
        return None
    if levels.size > max(_MOST_LEVELS, _MOST_ROWS * codes.size):
        return None
    labels = np.array([*map(str, levels), MISSING], object)
    counts = np.bincount(codes := codes % labels.size)
    common = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
    place = np.full(counts.size, common.size)
    place[common] = np.arange(common.size)
    shown = (*labels[common], *[OTHER] * (common.size < counts.size))
    return CheckedColumn(name, place[codes].astype(np.float64), shown)


def _read_column(name: str, values: pd.Series) -> CheckedColumn | None:
    if (numbers := _as_numbers(values)) is None:
        return _factor(name, values)
    return CheckedColumn(name, numbers, is_date=values.dtype.kind == "M")


def _gives_away(column: CheckedColumn, record: Record) -> bool:
    # A missing value can tell too, as a date of death does.
    missing = np.isnan(column.values)
    values = missing.astype(np.float64) if missing.any() else column.values
    try:
        return any(leaks(pd.DataFrame({column.name: values}), record))
    except FitError:
        return True


def checked_columns(
    frame: pd.DataFrame, record: Record
) -> tuple[list[CheckedColumn], tuple[str, ...]]:
    """Return the columns that can be checked, and why the others cannot."""
    columns, unreadable, constant = [], [], []
    for name, values in frame.iloc[:, :MAX_COVARIATES].items():
        if (column := _read_column(str(name), values)) is None:
            unreadable.append(str(name))
        elif np.array_equal(column.values[1:], column.values[:-1], equal_nan=True):
            constant.append(column.name)
        else:
            columns.append(column)
    if leaking := [column.name for column in columns if _gives_away(column, record)]:
        raise ValueError(
            "X has columns that follow the times or the events exactly, so they look to have been "
            f"made from the outcome: {listed(leaking)}. Drop them, and if the model uses them, fit "
            "it without them. If they were known beforehand, leave 'covariate' out of checks=."
        )
    reasons = {
        "most rows have a text of their own; convert any that are numbers or dates": unreadable,
        "every row has the same value": constant,
        f"only the first {MAX_COVARIATES} columns are": list(frame.columns[MAX_COVARIATES:]),
    }
    return columns, tuple(f"{listed(names)}: {why}." for why, names in reasons.items() if names)
