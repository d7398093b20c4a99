"""Read lifelines' parametric models, with covariates or without."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from exptests._data.record import Record
from exptests._data.sample import take
from exptests._data.tables import read_frame
from exptests._design.formulas.parsed import code_of
from exptests._fitting.parametric.likelihood_terms import log_likelihood
from exptests._interop.fitted_data import FittedData, Shortfall, mismatch
from exptests._interop.foreign_rows import as_they_are
from exptests._interop.lifelines_io.fitters import GENERALISED_GAMMA, READABLE
from exptests._interop.lifelines_io.named_parameters import of_regression, of_univariate
from exptests._interop.lifelines_io.outcome_columns import (
    design_matrix,
    fit_arguments,
    in_ticks,
    outcome_labels,
    penalty_of,
    read_outcome,
    record_of,
    rows_of,
    stored_times,
    terms_of,
    ticks_per_day,
    weighted,
    weights_of,
)
from exptests._interop.row_matching import AMBIGUOUS, match_rows
from exptests._lifetimes.hazard import Hazard
from exptests._lifetimes.registry import DISTRIBUTIONS
from exptests._messages import Messages, as_warnings
from exptests._numerics.signed_root import LARGEST_Q
from exptests._recording.grouped_batch import GroupedBatch
from exptests._recording.grouped_table import GroupedTable
from exptests._types import Array


def _parametric_shortfall(
    model: Any,
    name: str,
    named: dict[str, Any],
    record: Record,
    ticks: float | None,
    error: ValueError | None,
    penalty: float = 0.0,
) -> Shortfall:
    """Raise ``error`` unless the data give the model's own log-likelihood at its estimate."""
    # The sample is in days, and a density is per unit of time.
    log_ticks = np.log(ticks or 1.0)
    own = DISTRIBUTIONS[name]
    hazard = Hazard.at(own, named | {own.location: named[own.location] - log_ticks})
    upper, counts = record.end, record.weights if record.sampling is None else record.sampling
    table = GroupedTable(
        np.arange(record.n_rows), record.start, record.times, upper, counts / counts.mean()
    )

    value = log_likelihood(GroupedBatch.of_table(table), hazard)
    # Our weights have a mean of 1. lifelines takes its penalty once for each of its own.
    stored = value - table.counts[upper == record.times].sum() * log_ticks - penalty * record.n_rows
    theirs, slack = (
        model.log_likelihood_ * record.n_rows / np.sum(model.weights),
        1e-8 * record.n_rows,
    )
    if name == GENERALISED_GAMMA:
        # Our tail has seven digits within our range of Q, and lifelines' loses its own near 0.
        if abs(named["Q"]) > LARGEST_Q:
            return lambda best: 0.0
        slack *= 100 + named["Q"] ** -2
    if record.upper is not None:
        # lifelines moves bounds of zero and infinity to about these.
        inside = replace(table, lower=table.lower.clip(1e-20), upper=upper.clip(max=1e25))
        slack = 100 * slack + 2 * abs(log_likelihood(GroupedBatch.of_table(inside), hazard) - value)
    if error and not np.isclose(stored, theirs, rtol=1e-9, atol=slack):
        raise error
    return lambda best: best.log_likelihood - value


def _univariate_order(model: Any, df: Any) -> tuple[Array, float | None, Messages]:
    """Return the model's row for each row of ``df``, the ticks in a day, and any warnings.

    The model kept no labels, so columns are found by value.
    """
    frame, (times, outcomes) = read_frame(df), stored_times(model)
    if len(frame) != len(times):
        raise mismatch(f"it has {len(frame):,} rows, and not {len(times):,}")
    stored = {"durations": times, "events or upper bounds": outcomes}
    required = list(stored)[: 1 + ((np.asarray(outcomes) != 1).any() and frame.shape[1] > 1)]
    stored |= {"entry times": model.entry, "numbers of units": model.weights}
    spans = {label: in_ticks(own) for label, own in frame.items() if own.dtype.kind == "m"}
    matched = match_rows(stored, frame.assign(**spans), required)
    ticks = ticks_per_day(frame[matched.labels["durations"]])
    return np.argsort(matched.positions), ticks, as_warnings(AMBIGUOUS) * matched.is_ambiguous


def read_univariate(model: Any, name: str, df: Any) -> FittedData:
    record = record_of(model, *stored_times(model), model.entry)
    order, ticks, messages = (
        (np.arange(record.n_rows), None, ()) if df is None else _univariate_order(model, df)
    )
    record, rows = weighted(
        take(record.with_messages(messages), order), np.asarray(model.weights)[order], False
    )
    if ticks is not None:
        entry, upper = (None if v is None else v / ticks for v in (record.entry, record.upper))
        record = replace(record, times=record.times / ticks, entry=entry, upper=upper, unit="day")
    edited = ValueError(
        "model no longer holds the data that it was fitted to: lifelines keeps a view of them, "
        "and they were edited after the fit. Fit the model again."
    )
    estimate = name, of_univariate(model, name)
    # lifelines puts a floor under the hazard, and then has another likelihood than ours.
    exact = np.asarray(stored_times(model)[0])[model.event_observed > 0]
    floored = exact.size and model.hazard_at_times(exact).min() <= 1e-50
    shortfall = _parametric_shortfall(model, *estimate, record, ticks, None if floored else edited)
    matrix = pd.DataFrame(index=range(rows.size))
    return FittedData(
        model=name,
        matrix=matrix,
        record=record,
        rows=rows,
        new_rows=as_they_are(matrix),
        shortfall=shortfall,
    )


def _penalty(model: Any, matrix: pd.DataFrame, coef: pd.Series, ancillary: float) -> float:
    """Return lifelines' penalty for each unit.

    It is on standardised columns, and spares the intercept if there are covariates.
    """
    if not np.any(model.penalizer):
        return 0.0
    sizes = (coef * matrix.std()).drop("Intercept").tolist() or coef.tolist()
    sizes = np.abs([*sizes, ancillary][: len(model.params_) - (len(coef) > 1)])
    parts = model.l1_ratio * sizes + (1 - model.l1_ratio) * sizes**2 / 2
    return float(np.sum(model.penalizer * parts))


def read_aft(model: Any, name: str, df: pd.DataFrame) -> FittedData:
    fitters = READABLE[name]
    frame = read_frame(df)
    record, rows = weighted(read_outcome(model, frame), weights_of(model, frame), model.robust)
    matrix = design_matrix(model, df, fitters.location)
    new_rows = rows_of(model, df, fitters.location, matrix)
    coef = model.params_[fitters.location].loc[matrix.columns]
    ancillary = model.params_[fitters.ancillary].iloc[0] if fitters.ancillary else 0.0
    penalty, matrix = _penalty(model, matrix, coef, ancillary), matrix.iloc[rows]
    location = matrix.to_numpy() @ coef.to_numpy()
    # The model kept no covariates, but its likelihood ties each row's to that row's time.
    estimate = name, of_regression(model, name, location, ancillary)
    ticks = ticks_per_day(frame[str(outcome_labels(model)[0])])
    differ = mismatch("its covariates or entry times differ")
    shortfall = _parametric_shortfall(model, *estimate, record, ticks, differ, penalty)
    mapping = model.regressors.mappings[fitters.location]
    formula = None
    if not isinstance(mapping, list):
        # Its own text loses the backticks.
        formula = " + ".join(":".join(map(code_of, term.factors)) for term in mapping.formula)
    matrix = matrix.drop(columns="Intercept")
    position = {label: i for i, label in enumerate(df.columns)}
    if formula is None:
        matrix = matrix[sorted(matrix.columns, key=position.__getitem__)]
    return FittedData(
        model=name,
        matrix=matrix,
        record=record,
        rows=rows,
        new_rows=new_rows,
        shortfall=shortfall,
        terms=partial(terms_of, mapping, df, formula),
        formula=formula,
        columns=fit_arguments(model, record),
        penalised=penalty_of(model, coef),
    )
