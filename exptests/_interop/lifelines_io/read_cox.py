"""Read lifelines' two Cox fitters."""

from dataclasses import replace
from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd

from exptests._data.groups import with_groups
from exptests._data.record import Record
from exptests._data.tables import read_frame
from exptests._data.validation import check_exposure, read_record
from exptests._design.frames import as_labels, read_strata
from exptests._fitting.cox.risk_set_index import RiskSetIndex
from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.fit_model import COX
from exptests._interop.fitted_data import FittedData, baseline_at_end, cox_shortfall, mismatch
from exptests._interop.foreign_rows import as_they_are, strata_values
from exptests._interop.lifelines_io.outcome_columns import (
    design_matrix,
    fit_arguments,
    in_ticks,
    named,
    penalty_of,
    read_outcome,
    rows_of,
    same_rows,
    terms_of,
    weighted,
    weights_of,
)
from exptests._messages import as_notes
from exptests._types import Array

_WEIGHTED_TIES = (
    "The estimates here are those of repeated rows. They differ from the model's, because for ties "
    "lifelines takes a weighted row as one failure, which is less accurate."
)


def _check_labels(what: str, given: Any, times: Any, stored: Any, stored_times: Any) -> None:
    """Check that each group has the same times in the table and the model, by any label."""
    columns = []
    for labels, own in ((given, times), (stored, stored_times)):
        by_group = pd.Series(np.asarray(own, dtype=np.float64)).groupby(np.asarray(labels))
        columns.append([own, *map(by_group.transform, ("size", "min", "max"))])
    if not same_rows(*columns):
        raise mismatch(f"its {what} differ")


def _fixed_outcome(model: Any, frame: pd.DataFrame) -> Record:
    record = read_outcome(model, frame)
    if model.entry_col is not None:
        ours = [in_ticks(named(frame, label)) for label in (model.duration_col, model.entry_col)]
        if not same_rows(ours, [model.durations, model.entries]):
            raise mismatch("its entry times differ")
    if model.cluster_col is None:
        return record
    clusters, times = named(frame, model.cluster_col), in_ticks(named(frame, model.duration_col))
    _check_labels("clusters", clusters, times, model._clusters, model.durations)  # noqa: SLF001
    return with_groups(record, clusters, clustered=True)


def _fixed_baseline(record: Record, strata: Array, predictor: Array, weights: Array) -> Array:
    """Return the baseline's end as ``CoxPHFitter`` has it, without regard to entry."""
    return baseline_at_end(replace(record, entry=None), strata, predictor, weights)


def _varying_outcome(model: Any, frame: pd.DataFrame) -> Record:
    labels = model.stop_col, model.event_col, model.start_col
    given, stored = [named(frame, label) for label in labels], model.start_stop_and_events
    record = read_record(*given)
    theirs = [in_ticks(stored[label]) for label in ("stop", "event", "start")]
    if not same_rows([*map(in_ticks, given), weights_of(model, frame)], [*theirs, model.weights]):
        raise mismatch("its rows, times, events or weights differ")
    if model.id_col is None:
        return record
    units = named(frame, model.id_col)
    _check_labels("ids", units, in_ticks(given[0]), stored.index.get_level_values(-1), theirs[0])
    return with_groups(record, units, clustered=False)


def _varying_baseline(record: Record, strata: Array, predictor: Array, weights: Array) -> Array:
    """Return the baseline's end as the time-varying fitter has it.

    That is one for all strata, in which only the failures are weighted.
    """
    risk_index = RiskSetIndex(record.at_face_value(), np.zeros_like(strata), efron=False)
    totals = RiskSets.observed(risk_index).totals(np.exp(predictor)[:, None])
    return np.asarray(np.sum(weights[risk_index.failing, None] / totals, axis=0))


def read_cox(model: Any, df: pd.DataFrame) -> FittedData:
    varying = type(model) is lifelines.CoxTimeVaryingFitter
    frame, labels = read_frame(df), as_labels(model.strata)
    seen, weights = (
        (_varying_outcome if varying else _fixed_outcome)(model, frame),
        weights_of(model, frame),
    )
    check_exposure(seen)
    # A row of a named unit or cluster is not several units.
    record, rows = weighted(seen, weights, model.robust or seen.groups is not None)
    if model.params_.empty:
        empty = frame.iloc[rows, :0]
        return FittedData(
            model=COX, matrix=empty, record=record, rows=rows, new_rows=as_they_are(empty)
        )
    strata = read_strata(frame, labels) if labels else np.zeros(len(frame), np.intp)
    matrix = design_matrix(model, df, "beta_")
    # The baseline at the mean covariates ties each row's covariates to that row's time.
    centred, coef = (matrix - matrix.mean()).to_numpy(), model.params_.loc[matrix.columns]
    # A time-varying model_ of our own has Breslow's baseline in place of lifelines'.
    baselines = (_varying_baseline, baseline_at_end) if varying else (_fixed_baseline,)
    ours = (np.sort(own(seen, strata, centred @ coef.to_numpy(), weights)) for own in baselines)
    theirs = np.sort(model.baseline_cumulative_hazard_.iloc[-1].to_numpy())
    if not any(own.shape == theirs.shape and np.allclose(own, theirs, rtol=1e-8) for own in ours):
        raise mismatch("its covariates or strata differ")
    if rows.size > seen.n_rows and record.failure_times()[1].max() > 1:
        record = record.with_messages(as_notes(_WEIGHTED_TIES))
    # With ties, lifelines' weighted likelihood is not that of repeated rows, so it is the judge.
    weights = weights * rows.size / weights.sum()
    return FittedData(
        model=COX,
        matrix=matrix.iloc[rows],
        record=record,
        rows=rows,
        new_rows=rows_of(model, df, "beta_", matrix, strata_values(frame, labels, strata)),
        shortfall=cox_shortfall(seen, strata, centred, coef.to_numpy(), True, weights),
        terms=partial(terms_of, model.regressors.mappings["beta_"], df, model.formula),
        strata=strata[rows],
        strata_labels=labels or None,
        formula=model.formula,
        columns=fit_arguments(model, record),
        penalised=penalty_of(model, coef),
    )
