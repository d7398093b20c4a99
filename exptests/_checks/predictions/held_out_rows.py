"""The held-out units on which predictions are checked.

`read_held_out` separates their outcome from their covariates, and `refuse_training_rows` guards
against units that the model was fitted to. `checked_columns` prepares the columns of X along which
the predictions are checked, whether the model uses them or not.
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
from exptests._design.covariate_guards import find_leaks
from exptests._design.outcome_guards import refuse_events_as_times, refuse_mistaken_outcome
from exptests._exceptions import FitError
from exptests._messages import as_notes, comma_separated
from exptests._parameter_checks import MAX_COVARIATES
from exptests._types import Array

_IN_DAYS_NOTE = (
    "The times are counted in days, which must be the unit that the model was fitted in."
)
_COMPETING_CAUSES_ADVICE = (
    "With competing causes, `cause == 1` checks the curve exp(-H) of that cause's own hazard. It "
    "does not check a cumulative incidence, as from a Fine-Gray model, and would reject a true "
    "one. For such a model, check 1 minus the sum of all the causes' incidences against "
    "`cause != 0`."
)

# Two samples almost never have the same distinct times, if this number occur only once in one.
_MIN_SINGLETONS_FOR_SAME_SAMPLE = 20
# Rows are refused as the training rows if new ones would agree as well with a smaller chance.
_COINCIDENCE_LEVEL = 1e-4

MISSING_LABEL = "missing"
_OTHER_LABEL = "any rarer level"
# A factor's commonest levels are checked one by one, and the rest together.
_MAX_LEVELS = 20
# Text with more levels than this share of the rows is taken for the units' names.
_MAX_LEVELS_PER_ROW = 0.5
_NUMERIC_INFERRED_TYPES = "integer", "floating", "mixed-integer-float", "decimal"


class HeldOutRows(NamedTuple):
    """The units, without the columns of their outcome.

    Attributes
    ----------
    covariates : X in the user's own form, for the model.
    labelled_covariates : the same, but an array that has lost columns has the labels of their
        positions.
    frame : the columns to check.
    record : the outcome.
    """

    covariates: Any
    labelled_covariates: Any
    frame: pd.DataFrame
    record: Record


def read_held_out(X: Any, outcome: dict[str, Any]) -> HeldOutRows:
    """Validate the units. ``outcome`` has the times, events and entry, or their labels in X."""
    table, notes = X, []
    if sparse.issparse(X):
        X = X.tocsr()
        table = X[:, :MAX_COVARIATES]
        if X.shape[1] > MAX_COVARIATES:
            notes.append(f"Only the first {MAX_COVARIATES} columns of X are checked.")
    arguments = read_model_arguments(table, outcome)
    whole_table, outcome_labels, frame = (
        arguments.frame,
        arguments.labels,
        arguments.unassigned_columns,
    )
    try:
        record = read_lifetimes(arguments)
    except CodedEventsError as error:
        raise ValueError(f"{error} {_COMPETING_CAUSES_ADVICE}") from None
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
    if record.unit:
        notes.append(_IN_DAYS_NOTE)

    covariates = X if sparse.issparse(X) else arguments.X
    if covariates is None:
        covariates = pd.DataFrame(index=range(record.n_rows))
    elif outcome_labels:
        if isinstance(covariates, list):
            covariates = np.asarray(covariates)
        # Of a wide sparse table, the model also gets the columns that are not checked.
        of_outcome = np.flatnonzero(~whole_table.columns.isin(frame.columns))
        n_columns = X.shape[1] if sparse.issparse(X) else whole_table.shape[1]
        kept = np.delete(np.arange(n_columns), of_outcome).tolist()
        covariates = _safe_indexing(covariates, kept, axis=1)
    labelled = frame if outcome_labels and not hasattr(covariates, "columns") else covariates
    return HeldOutRows(covariates, labelled, frame, record.with_messages(as_notes(*notes)))


def refuse_training_rows(record: Record, training: Array | None) -> None:
    """Refuse units whose times agree too well with the model's ``training`` times, if known."""
    if training is None:
        return
    if _are_the_same_sample(record.times, training):
        cause = "these times are exactly those that it was fitted to"
    elif n_shared := _count_unlikely_matches(record.times[record.events], training):
        cause = f"{n_shared:,} of the {record.n_failures:,} failure times are ones it was fitted to"
    else:
        return
    raise ValueError(
        f"X has rows that are not new to the model: {cause}. A model looks better on those than it "
        "is. Pass rows that were held out, or use cross_val_score with scoring=calibration_score. "
        "For a Cox or a parametric model on its own rows, use ModelCheck.from_fitted."
    )


def _are_the_same_sample(times: Array, training: Array) -> bool:
    """Say whether the times equal the training times, in a way that rounding cannot explain."""
    distinct, counts = np.unique(times, return_counts=True)
    if not np.array_equal(distinct, np.unique(training)):
        return False
    if np.sum(counts == 1) >= _MIN_SINGLETONS_FOR_SAME_SAMPLE:
        return True
    # Samples of one size agree in a count of m with a chance of about 1 / √(4 π m). The largest
    # count follows from the others.
    log_chance = -np.sum(np.log(4 * np.pi * np.sort(counts)[:-1])) / 2
    is_rare = log_chance < 2 * np.log(_COINCIDENCE_LEVEL)
    return bool(is_rare and np.array_equal(np.sort(times), np.sort(training)))


def _count_unlikely_matches(failures: Array, training: Array) -> int:
    """Return how many failures have a time of the training rows, or 0 if chance can explain it.

    If two new times agree with the chance c, a new time is one of any k values with a chance of at
    most √(k c). That holds for any rounding. c is taken at its upper 99% bound, from the failures'
    own ties.
    """
    n, counts = failures.size, np.unique(failures, return_counts=True)[1]
    max_tied_pairs = special.gammaincinv(np.sum(counts * (counts - 1)) / 2 + 1, 0.99)
    chance = np.sqrt(np.unique(training).size * max_tied_pairs / max(n * (n - 1) / 2, 1))
    n_shared = int(np.isin(failures, training).sum())
    if chance < 1 and special.bdtrc(n_shared - 1, n, chance) < _COINCIDENCE_LEVEL:
        return n_shared
    return 0


def normal_score_and_square(values: Array) -> Array:
    """Return the values' normal scores and their centred squares, shape (n_units, 2)."""
    scores = normal_scores(values, np.full(values.size, 1 / values.size))
    return np.column_stack([scores, scores**2 - np.mean(scores**2)])


def in_four_digits(value: float) -> str:
    """Format a number to four significant digits, but a large one in full up to 10⁹."""
    return f"{value:,.0f}" if 1e4 <= abs(value) + 0.5 < 1e9 else f"{value:.4g}"


@dataclass(frozen=True, eq=False)
class CheckedColumn:
    """A column of X along which the predictions are checked.

    Attributes
    ----------
    values : numbers, of which missing ones are NaN; or for a factor, the code of each unit's level.
        Dates and durations are numbers of days.
    levels : the labels of a factor's codes; empty for numbers.
    """

    name: str
    values: Array
    levels: tuple[str, ...] = ()
    is_date: bool = False

    @property
    def width(self) -> int:
        """The number of columns of the `basis`."""
        if self.levels:
            return len(self.levels) - 1
        return 3 if np.isnan(self.values).any() else 2

    def basis(self) -> Array:
        """Return the functions of this column that are scored, shape (n_units, width).

        They are a factor's dummies; or the normal score, its square, and any indicator of missing
        values.
        """
        if self.levels:
            return np.asarray(self.values[:, None] == np.arange(1, len(self.levels)), np.float64)
        is_known, basis = ~np.isnan(self.values), np.zeros((self.values.size, self.width))
        basis[is_known, :2] = normal_score_and_square(self.values[is_known])
        basis[~is_known, 2:] = 1.0
        return basis

    def format_value(self, value: float) -> str:
        return str(np.datetime64(int(value // 1), "D")) if self.is_date else in_four_digits(value)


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
    if leaking := [column.name for column in columns if _leaks_the_outcome(column, record)]:
        raise ValueError(
            "X has columns that follow the times or the events exactly, so they look to have been "
            f"made from the outcome: {comma_separated(leaking)}. Drop them, and if the model uses "
            "them, fit it without them. If they were known beforehand, leave 'covariate' out of "
            "checks=."
        )
    reasons = {
        "most rows have a text of their own; convert any that are numbers or dates": unreadable,
        "every row has the same value": constant,
        f"only the first {MAX_COVARIATES} columns are": list(frame.columns[MAX_COVARIATES:]),
    }
    return columns, tuple(
        f"{comma_separated(names)}: {why}." for why, names in reasons.items() if names
    )


def _read_column(name: str, values: pd.Series) -> CheckedColumn | None:
    """Read a column as numbers, or else as a factor; None if it is neither."""
    is_date = values.dtype.kind == "M"
    if is_date:
        values = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    if values.dtype.kind == "m":
        values = values / pd.Timedelta(days=1)
    if values.dtype.kind in "iuf" or pd.api.types.infer_dtype(values) in _NUMERIC_INFERRED_TYPES:
        numbers = np.asarray(values.to_numpy(np.float64, na_value=np.nan))
        return CheckedColumn(name, numbers, is_date=is_date)
    return _read_factor(name, values)


def _read_factor(name: str, values: pd.Series) -> CheckedColumn | None:
    """Code the commonest levels in their sorted order, and the rest as one. Missing is a level."""
    try:
        codes, levels = pd.factorize(clean_levels(values), sort=True)
    except TypeError:  # Cells that hold lists, say.
        return None
    if levels.size > max(_MAX_LEVELS, _MAX_LEVELS_PER_ROW * codes.size):
        return None
    labels = np.array([*map(str, levels), MISSING_LABEL], object)
    codes = np.where(codes < 0, levels.size, codes)
    counts = np.bincount(codes)
    commonest = np.sort(np.argsort(-counts, kind="stable")[:_MAX_LEVELS])
    new_codes = np.full(counts.size, commonest.size)
    new_codes[commonest] = np.arange(commonest.size)
    new_labels = tuple(labels[commonest])
    if commonest.size < counts.size:
        new_labels += (_OTHER_LABEL,)
    return CheckedColumn(name, new_codes[codes].astype(np.float64), new_labels)


def _leaks_the_outcome(column: CheckedColumn, record: Record) -> bool:
    # Which values are missing can give the outcome away too, as for a date of death.
    is_missing = np.isnan(column.values)
    values = is_missing.astype(np.float64) if is_missing.any() else column.values
    try:
        return any(find_leaks(pd.DataFrame({column.name: values}), record))
    except FitError:
        return True
