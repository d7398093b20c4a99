"""What is read from a model that was fitted elsewhere, and what its readers share.

Read new rows as the package that fitted a model would, but refuse what it lets pass.

Find which row of the user's table is which row of a model that kept its data without labels.

A penalised fit is checked through the plain fit of the same covariates.

Shrinkage is a bias that was chosen, and no fault of the model's form, so it must not be tested.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exptests._data.columns import check_width, read_frame, width_without_labels
from exptests._data.record import Record
from exptests._design.formulas import made_a_factor, mentions
from exptests._design.matrix import Term, single_columns
from exptests._design.new_rows import NewRows
from exptests._exceptions import FitError
from exptests._messages import as_notes, listed
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._numerics.linear_algebra import whitener
from exptests._recording.readings import AUTO
from exptests._types import Array

Shortfall = Callable[[FittedModel], float]
FOR_NEW_ROWS = (
    "To check any model's survival curves on rows that it has not seen, use "
    "PredictionCheck(model).fit(X, y), or .fit(df, 'time', 'event')."
)


@dataclass(frozen=True, eq=False)
class Penalised:
    """The shrunken coefficients, by column, and whether the penalty can set some to 0."""

    coef: pd.Series
    selects: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedData:
    """The model's data in the order of ``df``; a row that counts w units is w times in ``rows``.

    ``shortfall`` says how far the model's log-likelihood is below that of our own fit, and
    ``terms`` groups any of the matrix's columns. ``new_rows`` reads the covariates of other units.
    """

    model: str
    matrix: pd.DataFrame
    record: Record
    rows: Array
    new_rows: NewRows
    shortfall: Shortfall = lambda best: 0.0
    terms: Callable[[pd.Index], list[Term]] = single_columns
    strata: Array | None = None
    strata_labels: list[object] | None = None
    formula: str | None = None
    efron: bool = True
    penalised: Penalised | None = None
    # The rows' labels, if the model kept them.
    index: pd.Index | None = None
    # If the formula reads ``df``: the arguments of ``fit`` that would name its other columns.
    columns: dict[str, Any] | None = None

    @property
    def ties(self) -> str:
        """The value of ``ties=`` that gives the same estimates."""
        if self.model != COX:
            return AUTO
        return "efron" if self.efron else "breslow"


def unsupported(feature: str, remedy: str) -> ValueError:
    return ValueError(
        f"model was fitted with {feature}, which the refits cannot reproduce, so the p-value "
        f"would be wrong: {remedy}."
    )


def mismatch(cause: str) -> FitError:
    return FitError(
        f"df is not the data that the model was fitted to ({cause}): pass the same rows and "
        f"values, in any order. {FOR_NEW_ROWS}"
    )


def not_fitted() -> ValueError:
    return ValueError("model is not fitted yet: call its fit method first, and pass the result.")


def baseline_at_end(
    record: Record, strata: Array, predictor: Array, weights: Array | None = None
) -> Array:
    """Return Breslow's estimate at the end of each stratum, shape (n_strata,)."""
    sets = RiskSets.observed(RiskSetIndex(record.at_face_value(), strata), weights)
    baseline, risk_index = sets.baseline(sets.risks(predictor[:, None]))[:, 0], sets.risk_index
    last = np.append(np.diff(risk_index.strata) != 0, True)
    return np.asarray(
        baseline[risk_index.until[last]] - baseline[risk_index.origin[risk_index.order[last]]]
    )


def cox_shortfall(
    record: Record, strata: Array, x: Array, coef: Array, efron: bool, weights: Array | None = None
) -> Shortfall:
    """Return the shortfall of a Cox fit, by the likelihood that its own package maximises."""
    sets = RiskSets.observed(RiskSetIndex(record.at_face_value(), strata, efron), weights)

    def at(coef: Array) -> float:
        predictor = x @ coef
        predictor -= (np.bincount(strata, predictor) / np.bincount(strata))[strata]
        return float(sets.log_likelihood(predictor[:, None])[0])

    return lambda best: at(best.reported_coef) - at(coef)


@dataclass(frozen=True, eq=False)
class _Encoder:
    """The other package's ``transform``, given a table with the fit's own labels and types."""

    transform: Callable[[Any], pd.DataFrame]
    labels: Mapping[str, Any]
    types: Mapping[str, Any]

    def __call__(self, frame: pd.DataFrame) -> pd.DataFrame:
        try:
            table = frame[list(self.labels)].astype(self.types).rename(columns=self.labels)
            return self.transform(table).astype(np.float64)
        except Exception as error:
            raise FitError(
                f"X cannot be encoded as the model's table was ({error}): give the same kinds of "
                "values as that table has."
            ) from error


def strata_values(frame: pd.DataFrame, labels: list[Any], numbers: Array) -> pd.DataFrame:
    """Return the columns that make the strata, with the number of each row's as the index."""
    return frame[list(map(str, labels))].set_axis(numbers)


def foreign_rows(
    transform: Callable[[Any], pd.DataFrame],
    table: Any,
    matrix: pd.DataFrame,
    strata: pd.DataFrame | None = None,
    named_in_matrix: bool = True,
) -> NewRows:
    """Describe how ``transform`` made the ``matrix`` of the ``table``, row for row.

    If the columns in use are ``named_in_matrix``, the table's others are not needed.
    """
    frame, names = read_frame(table), list(map(str, matrix.columns))
    labels = dict(zip(frame.columns, getattr(table, "columns", frame.columns), strict=True))
    if named_in_matrix:
        labels = {k: v for k, v in labels.items() if k in names or mentions(" ".join(names), k)}
    frame = frame[list(labels)]
    text = [label for label in frame if frame[label].dtype.kind not in "iuf"]
    factors = [c for c in frame if c in text or made_a_factor(" ".join(names), c)]
    types = {c: frame[c].dtype if c in factors else np.dtype(np.float64) for c in frame}
    strata = pd.DataFrame() if strata is None else strata
    encode = _Encoder(transform, labels, types)
    return NewRows.of(encode, frame, matrix, strata, factors, width_without_labels(table))


def as_they_are(matrix: pd.DataFrame, strata: pd.DataFrame | None = None) -> NewRows:
    """Describe a model whose table is its matrix."""
    return foreign_rows(pd.DataFrame, matrix, matrix, strata)


_MOST_CODES = 10
AMBIGUOUS = (
    "df lacks some of the model's columns, and is in another order, so rows that are alike in the "
    "rest cannot be told apart. The p-value holds, but their residuals may be swapped: pass the "
    "whole table, or the rows in the model's order."
)


class Matched(NamedTuple):
    """A match of a model's stored data to the user's table.

    ``positions`` has the table's row for each of the model's, and ``labels`` its columns.
    """

    positions: Array
    labels: dict[str, str]
    is_ambiguous: bool


def _readings(frame: pd.DataFrame, as_flags: bool) -> Iterator[tuple[str, Array]]:
    """Yield each column as numbers; and, ``as_flags``, an indicator of each of its few codes."""
    for label, values in frame.items():
        if values.dtype.kind in "biuf":
            # A missing upper bound is an infinite one.
            yield str(label), values.to_numpy(dtype=np.float64, na_value=np.inf)
        if as_flags and len(codes := (text := values.astype(str)).unique()) < _MOST_CODES:
            for code in codes:
                flags = (text == code).to_numpy(bool, na_value=False)
                yield from ((str(label), own * 1.0) for own in (flags, ~flags))


def _refined(keys: Array, values: Array) -> Array:
    """Number the distinct pairs of key and value.

    Values count as equal if they agree to 11 digits.
    """
    fraction, exponent = np.frexp(values)
    codes = pd.factorize(np.ldexp(np.round(fraction, 11), exponent))[0]
    return np.asarray(pd.factorize(keys * (codes.max() + 1) + codes)[0])


def _pairs_up(keys: Array, n_stored: int) -> bool:
    """Say whether the table has each key at least as often as the model does."""
    stored, given = (
        np.bincount(own, minlength=keys.max() + 1) for own in np.split(keys, [n_stored])
    )
    return bool((stored <= given).all())


def _numbered(keys: Array) -> pd.Index:
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])


def match_rows(
    stored: Mapping[str, Array], frame: pd.DataFrame, required: Collection[str]
) -> Matched:
    """Match by value the ``stored`` columns, each named by what it holds, to those of the table.

    The table may have rows that the model left out. A stored column that it has under the same
    name must match, as must the ``required`` ones under any name.
    """
    n_stored = len(next(iter(stored.values())))
    keys, labels, unfound = np.zeros(n_stored + len(frame), np.intp), {}, []
    for name, values in stored.items():
        values = np.asarray(values, dtype=np.float64)
        columns = frame[[name]] if name in frame and name not in required else frame
        best = None
        for label, reading in _readings(columns, as_flags=bool(np.isin(values, [0, 1]).all())):
            # A column in the model's own order is surely the one, if several would do.
            if best is not None and not np.array_equal(values, reading):
                continue
            if _pairs_up(found := _refined(keys, np.append(values, reading)), n_stored):
                best, labels[name] = found, label
        if best is not None:
            keys = best
        elif name in required or name in frame:
            raise mismatch(f"no column holds its {name}")
        else:
            unfound.append(values)
    own, given = np.split(keys, [n_stored])
    positions = _numbered(given).get_indexer(_numbered(own))
    whole = own
    for values in unfound:
        whole = _refined(whole, values)
    in_order = bool((np.diff(positions) > 0).all())
    is_ambiguous = not in_order and np.unique(whole).size > np.unique(own).size
    return Matched(positions, labels, is_ambiguous)


# In standard deviations of its column. lifelines' lasso only comes near 0.
_DROPPED = 1e-3
ADVICE = (
    "A penalised model is checked without its penalty, so it needs a plain fit: use fewer "
    "covariates, or a lasso that keeps fewer."
)
_UNSHRUNK = (
    "The model's form is checked without its penalty, so that shrinkage does not count as a fault. "
    "The estimates here are not shrunk."
)


def without_penalty(data: FittedData, penalised: Penalised) -> FittedData:
    matrix, notes = data.matrix, [_UNSHRUNK]
    if penalised.selects:
        kept = (penalised.coef[matrix.columns] * matrix.std()).abs() > _DROPPED
        if not kept.any():
            raise ValueError(
                "model is a lasso fit that kept no covariates, so it has no form to check: fit it "
                "with a smaller penalty."
            )
        dropped, matrix = list(matrix.columns[~kept]), matrix.loc[:, kept]
        notes.append(
            f"The lasso kept {kept.sum()} of {kept.size:,} columns, and those are checked as if "
            "they had been chosen beforehand."
        )
        if dropped:
            notes[-1] += (
                f" That assumes that the rest have no effect: {listed(list(map(str, dropped)))}."
            )
    check_width(matrix.shape[1])
    # A penalty lets a full set of dummies be fitted. Without the last, the model is the same.
    centred = (matrix - matrix.mean()).to_numpy(dtype=np.float64)
    moments = centred.T @ centred
    own = (np.diag(whitener(moments, np.diag(moments))) > 0) & (matrix.max() > matrix.min())
    if held := list(map(str, matrix.columns[~own])):
        notes.append(f"Left out, as the others hold them: {listed(held)}.")
    record = data.record.with_messages(as_notes(*notes))
    return replace(data, matrix=matrix.loc[:, own], record=record, shortfall=lambda best: 0.0)
