"""The data of a model that another package fitted, and what the readers of such models share.

A model is checked by fitting it again, so each package's reader returns `FittedData`: the outcome,
the covariates and the options of the fit. The rest of this module helps a reader to

- confirm, from a Cox model's baseline and likelihood, that the data are the model's;
- encode new rows as the other package would;
- match the rows that a model stored without labels to those of the user's table;
- replace a penalised model by the unpenalised model of the same covariates.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.columns import check_width, read_frame, width_without_labels
from exptests._data.record import Record
from exptests._design.column_roles import LOCATION, ColumnRoles
from exptests._design.formulas import is_made_categorical, mentions
from exptests._design.matrix import Term, single_column_terms
from exptests._design.new_rows import NewRowsReader
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings, comma_separated
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._numerics.linear_algebra import linearly_independent
from exptests._recording.readings import AUTO
from exptests._types import Array

# From our fit of a model to the amount by which its log-likelihood exceeds that at the other
# package's estimate. It is near 0 if that package's optimiser converged.
Shortfall = Callable[[FittedModel], float]

# A column with more distinct values than this is not tried as a coding of a 0/1 variable.
_MAX_INDICATOR_LEVELS = 9
# A lasso has dropped a column if the coefficient, times the column's standard deviation, is no
# larger than this. lifelines' lasso only comes near 0.
_MAX_DROPPED_COEFFICIENT = 1e-3

PREDICTION_CHECK_ADVICE = (
    "To check any model's survival curves on rows that it has not seen, use "
    "PredictionCheck(model).fit(X, y), or .fit(df, 'time', 'event')."
)
_AMBIGUOUS_MATCH_WARNING = (
    "df lacks some of the model's columns, and is in another order, so rows that are alike in the "
    "rest cannot be told apart. The p-value holds, but their residuals may be swapped: pass the "
    "whole table, or the rows in the model's order."
)
_PENALTY_REMOVED_NOTE = (
    "The model's form is checked without its penalty, so that shrinkage does not count as a fault. "
    "The estimates here are not shrunk."
)


class PenalisedFit(NamedTuple):
    """The shrunken coefficients, by column, and whether the penalty can set some of them to 0."""

    coef: pd.Series
    is_lasso: bool


def no_shortfall(refitted: FittedModel) -> float:
    """Return 0, for a model whose likelihood cannot be compared with ours."""
    return 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedData:
    """What is needed to fit another package's model again, in the order of the user's table.

    Attributes
    ----------
    model : our name for the model, such as ``"weibull"`` or ``"cox"``.
    matrix : the covariates, shape (n_rows, n_coefficients), with no intercept.
    roles : what its columns act on, if some act on ancillary parameters.
    record : the outcome of each row of the matrix.
    rows : the table's row that each row of the matrix came from. One that counts w units appears
        w times.
    new_rows : how the covariates of other units are encoded.
    shortfall : how far the model's log-likelihood is below that of our own fit.
    terms : the function that groups any of the matrix's columns into terms.
    strata, strata_labels : the number of each row's stratum, and the columns that define them.
    efron : whether a Cox model's ties follow Efron's rule, and not Breslow's.
    penalised : the model's coefficients, if it was fitted with a penalty.
    index : the labels of the rows, if the model kept them.
    outcome_labels : the table's column for each outcome argument of our ``fit``. It is None unless
        that ``fit`` could read the model's data from the table itself.
    """

    model: str
    matrix: pd.DataFrame
    record: Record
    rows: Array
    new_rows: NewRowsReader
    roles: ColumnRoles | None = None
    shortfall: Shortfall = no_shortfall
    terms: Callable[[pd.Index], list[Term]] = single_column_terms
    strata: Array | None = None
    strata_labels: list[object] | None = None
    formula: str | None = None
    efron: bool = True
    penalised: PenalisedFit | None = None
    index: pd.Index | None = None
    outcome_labels: dict[str, Hashable] | None = None

    @property
    def ties(self) -> str:
        """The value of ``ties=`` that gives the same estimates."""
        if self.model != COX:
            return AUTO
        return "efron" if self.efron else "breslow"

    @property
    def ancillary(self) -> dict[str, str] | None:
        """The value of ``ancillary=`` that gives the same model."""
        formulas = formulas_of(self.terms(self.matrix.columns))
        return {name: text for name, text in formulas.items() if name != LOCATION} or None


def formulas_of(terms: list[Term]) -> dict[str, str]:
    """Write out the formula of the location, and of each other parameter that has terms."""
    parameters = dict.fromkeys([LOCATION, *(term.parameter for term in terms)])
    return {
        name: " + ".join(":".join(term.factors) for term in terms if term.parameter == name) or "1"
        for name in parameters
    }


def unsupported_error(feature: str, remedy: str) -> ValueError:
    """Return the error for a model with a ``feature`` that our models lack."""
    return ValueError(
        f"model was fitted with {feature}, which the refits cannot reproduce, so the p-value "
        f"would be wrong: {remedy}."
    )


def data_mismatch_error(cause: str) -> FitError:
    """Return the error for a table that does not hold the model's data."""
    return FitError(
        f"df is not the data that the model was fitted to ({cause}): pass the same rows and "
        f"values, in any order. {PREDICTION_CHECK_ADVICE}"
    )


def not_fitted_error() -> ValueError:
    return ValueError("model is not fitted yet: call its fit method first, and pass the result.")


def final_baseline_hazards(
    record: Record, strata: Array, predictor: Array, weights: Array | None = None
) -> Array:
    """Return Breslow's cumulative baseline hazard at the end of each stratum, shape (n_strata,).

    It depends on which linear ``predictor`` goes with which time. So comparing it with a Cox
    model's own baseline confirms the covariates, even though the model did not keep them.
    """
    risk_index = RiskSetIndex(record.at_face_value(), strata)
    risk_sets = RiskSets.observed(risk_index, weights)
    # This sum runs on from one stratum into the next, so each stratum's part is a difference.
    cumulative = risk_sets.baseline(risk_sets.risks(predictor[:, None]))[:, 0]
    last_in_stratum = np.append(np.diff(risk_index.strata) != 0, True)
    starts = risk_index.origin[risk_index.order[last_in_stratum]]
    ends = risk_index.until[last_in_stratum]
    return np.asarray(cumulative[ends] - cumulative[starts])


def cox_shortfall(
    record: Record, strata: Array, x: Array, coef: Array, efron: bool, weights: Array | None = None
) -> Shortfall:
    """Return the shortfall at ``coef``, by the partial likelihood that its package maximises.

    The covariates ``x`` have shape (n_rows, n_coefficients).
    """
    risk_sets = RiskSets.observed(RiskSetIndex(record.at_face_value(), strata, efron), weights)

    def log_likelihood(coef: Array) -> float:
        predictor = x @ coef
        # Centring within strata leaves the likelihood as it is, and guards against overflow.
        stratum_means = np.bincount(strata, predictor) / np.bincount(strata)
        predictor -= stratum_means[strata]
        return float(risk_sets.log_likelihood(predictor[:, None])[0])

    return lambda refitted: log_likelihood(refitted.reported_coef) - log_likelihood(coef)


def new_rows_by_transform(
    transform: Callable[[pd.DataFrame], pd.DataFrame],
    table: pd.DataFrame | Array,
    matrix: pd.DataFrame,
    strata: pd.DataFrame | None = None,
    named_in_matrix: bool = True,
) -> NewRowsReader:
    """Return the reader of new rows, for a model whose ``transform`` made ``matrix`` of ``table``.

    It encodes them as the other package would, but refuses what that lets pass, such as a level of
    a factor that the fit did not see. If the columns in use are ``named_in_matrix``, new rows need
    not have the table's other columns. ``strata`` is from `strata_values`.
    """
    frame = read_frame(table)
    original_labels = dict(
        zip(frame.columns, getattr(table, "columns", frame.columns), strict=True)
    )
    matrix_labels = list(map(str, matrix.columns))
    matrix_text = " ".join(matrix_labels)
    if named_in_matrix:
        original_labels = {
            label: original
            for label, original in original_labels.items()
            if label in matrix_labels or mentions(matrix_text, label)
        }
    frame = frame[list(original_labels)]
    factors = [
        label
        for label in frame
        if frame[label].dtype.kind not in "iuf" or is_made_categorical(matrix_text, label)
    ]
    dtypes = {
        label: frame[label].dtype if label in factors else np.dtype(np.float64) for label in frame
    }
    strata = pd.DataFrame() if strata is None else strata
    encode = _Encoder(transform, original_labels, dtypes)
    return NewRowsReader.of(encode, frame, matrix, strata, factors, width_without_labels(table))


def new_rows_unencoded(matrix: pd.DataFrame, strata: pd.DataFrame | None = None) -> NewRowsReader:
    """Return the reader of new rows, for a model that was given its matrix ready made."""
    return new_rows_by_transform(pd.DataFrame, matrix, matrix, strata)


def strata_values(frame: pd.DataFrame, labels: list[Any], strata: Array) -> pd.DataFrame:
    """Return the columns that define the strata, indexed by the number of each row's stratum."""
    return frame[list(map(str, labels))].set_axis(strata)


@dataclass(frozen=True, eq=False)
class _Encoder:
    """Another package's ``transform``, applied after restoring the labels and types of its fit.

    Both mappings are keyed by the labels as text, which is how `read_frame` leaves them.
    """

    transform: Callable[[pd.DataFrame], pd.DataFrame]
    original_labels: Mapping[str, Hashable]
    dtypes: Mapping[str, object]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        try:
            table = frame[list(self.original_labels)].astype(self.dtypes)
            return self.transform(table.rename(columns=self.original_labels)).astype(np.float64)
        except Exception as error:
            raise FitError(
                f"X cannot be encoded as the model's table was ({error}): give the same kinds of "
                "values as that table has."
            ) from error


class RowMatch(NamedTuple):
    """Where the data that a model stored are in the user's table.

    Attributes
    ----------
    positions : the table's row for each of the model's rows.
    labels : the table's column for each stored column that was found.
    messages : a warning, if rows that differ for the model may have been swapped.
    """

    positions: Array
    labels: dict[str, str]
    messages: Messages


def match_rows(
    stored: Mapping[str, Array], frame: pd.DataFrame, required: Collection[str]
) -> RowMatch:
    """Match the rows of a model's ``stored`` columns to those of the table, by their values.

    The ``required`` columns must be in the table, under any label. Any other must match if the
    table has a column of its name, and is otherwise looked for but may be absent. The table may
    have rows that the model left out.

    Every row, stored or in the table, has a key. Two rows have the same key if they agree in all
    the columns matched so far. A column of the table matches a stored one if, once the keys take
    those two into account, each stored row still has a partner in the table.
    """
    n_stored = len(next(iter(stored.values())))
    # The stored rows come first, and then the table's.
    keys = np.zeros(n_stored + len(frame), np.intp)
    labels, absent_columns = {}, []
    for name, values in stored.items():
        values = np.asarray(values, dtype=np.float64)
        columns = frame[[name]] if name in frame and name not in required else frame
        is_binary = bool(np.isin(values, [0, 1]).all())
        matched_keys = None
        for label, candidate in _numeric_candidates(columns, with_indicators=is_binary):
            # If several columns match, take the first, unless another is in the model's own order.
            if matched_keys is not None and not np.array_equal(values, candidate):
                continue
            trial_keys = _refine_keys(keys, np.append(values, candidate))
            if _stored_rows_have_partners(trial_keys, n_stored):
                matched_keys, labels[name] = trial_keys, label
        if matched_keys is not None:
            keys = matched_keys
        elif name in required or name in frame:
            raise data_mismatch_error(f"no column holds its {name}")
        else:
            absent_columns.append(values)

    # Rows with equal keys are paired in their order.
    stored_keys, table_keys = np.split(keys, [n_stored])
    positions = _with_occurrence(table_keys).get_indexer(_with_occurrence(stored_keys))
    # That is a guess if the table was reordered, and such rows differ in a column that it lacks.
    full_keys = stored_keys
    for values in absent_columns:
        full_keys = _refine_keys(full_keys, values)
    in_order = (np.diff(positions) > 0).all()
    if not in_order and np.unique(full_keys).size > np.unique(stored_keys).size:
        return RowMatch(positions, labels, as_warnings(_AMBIGUOUS_MATCH_WARNING))
    return RowMatch(positions, labels, ())


def _numeric_candidates(frame: pd.DataFrame, with_indicators: bool) -> Iterator[tuple[str, Array]]:
    """Yield each column's label with each array of numbers that the user may have made of it.

    Those are the values of a numeric column and, ``with_indicators``, the indicator of each level
    of a column with few levels, and its complement.
    """
    for label, values in frame.items():
        if values.dtype.kind in "biuf":
            # A missing upper bound is an infinite one.
            yield str(label), values.to_numpy(dtype=np.float64, na_value=np.inf)
        if not with_indicators:
            continue
        as_text = values.astype(str)
        levels = as_text.unique()
        if len(levels) <= _MAX_INDICATOR_LEVELS:
            for level in levels:
                is_level = (as_text == level).to_numpy(bool, na_value=False)
                yield str(label), is_level.astype(np.float64)
                yield str(label), (~is_level).astype(np.float64)


def _refine_keys(keys: Array, values: Array) -> Array:
    """Return keys that are equal where the old keys are, and the values agree to 11 digits."""
    mantissa, exponent = np.frexp(values)
    value_codes = pd.factorize(np.ldexp(np.round(mantissa, 11), exponent))[0]
    return np.asarray(pd.factorize(keys * (value_codes.max() + 1) + value_codes)[0])


def _stored_rows_have_partners(keys: Array, n_stored: int) -> bool:
    """Say whether the table has each key at least as often as the model does."""
    n_keys = keys.max() + 1
    in_model = np.bincount(keys[:n_stored], minlength=n_keys)
    in_table = np.bincount(keys[n_stored:], minlength=n_keys)
    return bool((in_model <= in_table).all())


def _with_occurrence(keys: Array) -> pd.MultiIndex:
    """Pair each key with the number of its earlier occurrences, which makes the pairs unique."""
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])


def without_penalty(data: FittedData, penalised: PenalisedFit) -> FittedData:
    """Return the data for an unpenalised fit of the covariates that a penalised model uses.

    Shrinkage is a bias that was chosen, and no fault of the model's form, so it must not be tested.
    """
    matrix, notes = data.matrix, [_PENALTY_REMOVED_NOTE]
    if penalised.is_lasso:
        matrix, note = _select_lasso_columns(matrix, penalised.coef)
        notes.append(note)
    check_width(matrix.shape[1])
    # A penalty lets a full set of dummies be fitted. Without the last, the model is the same.
    independent = linearly_independent(matrix.to_numpy(dtype=np.float64))
    if redundant := list(map(str, matrix.columns[~independent])):
        notes.append(
            "Left out, as constant or collinear with the other columns: "
            f"{comma_separated(redundant)}."
        )
    record = data.record.with_messages(as_notes(*notes))
    return replace(
        data, matrix=matrix.loc[:, independent], roles=None, record=record, shortfall=no_shortfall
    )


def _select_lasso_columns(matrix: pd.DataFrame, coef: pd.Series) -> tuple[pd.DataFrame, str]:
    """Return the columns that a lasso kept, and a note of what checking only those assumes."""
    kept = (coef[matrix.columns] * matrix.std()).abs() > _MAX_DROPPED_COEFFICIENT
    if not kept.any():
        raise ValueError(
            "model is a lasso fit that kept no covariates, so it has no form to check: fit it "
            "with a smaller penalty."
        )
    note = (
        f"The lasso kept {kept.sum()} of {kept.size:,} columns, and those are checked as if "
        "they had been chosen beforehand."
    )
    if dropped := list(map(str, matrix.columns[~kept])):
        note += f" That assumes that the rest have no effect: {comma_separated(dropped)}."
    return matrix.loc[:, kept], note
