"""Read lifelines' two Cox fitters.

Read lifelines' parametric models, with covariates or without.

Find which of lifelines' models a fitter is, and refuse the options that cannot be checked.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from exptests._data.columns import read_frame
from exptests._data.read_record import check_exposure, read_record, with_groups
from exptests._data.record import Record
from exptests._data.sample import take
from exptests._design.formulas import code_of
from exptests._design.matrix import as_labels, read_strata
from exptests._distributions.base import Hazard
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._interop.fitted_data import (
    AMBIGUOUS,
    FOR_NEW_ROWS,
    FittedData,
    Shortfall,
    as_they_are,
    baseline_at_end,
    cox_shortfall,
    match_rows,
    mismatch,
    not_fitted,
    strata_values,
    unsupported,
)
from exptests._interop.lifelines_io.fitters import (
    CURES,
    GENERALISED_GAMMA,
    READABLE,
    of_regression,
    of_univariate,
)
from exptests._interop.lifelines_io.outcome_columns import (
    design_matrix,
    fit_arguments,
    in_ticks,
    named,
    outcome_labels,
    penalty_of,
    read_outcome,
    record_of,
    rows_of,
    same_rows,
    stored_times,
    terms_of,
    ticks_per_day,
    weighted,
    weights_of,
)
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.parametric.likelihood import log_likelihood
from exptests._numerics.gamma_functions import LARGEST_Q
from exptests._recording.grouped_data import GroupedBatch, GroupedTable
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


def _model_name(model: Any) -> str:
    if type(model) in (lifelines.CoxPHFitter, lifelines.CoxTimeVaryingFitter):
        return COX
    for name, fitters in READABLE.items():
        if type(model) in (fitters.univariate, fitters.regression):
            return name
    if type(model) is lifelines.MixtureCureFitter:
        if (base := type(vars(model)["_base_fitter"])) in CURES:
            return CURES[base]
        raise unsupported(
            f"base_fitter={base.__name__}()",
            "the cure models here are on a WeibullFitter or a LogNormalFitter, so use one of those",
        )
    if type(model) in (lifelines.SplineFitter, lifelines.CRCSplineFitter):
        raise unsupported(
            "a spline of its own",
            "the splines here set their knots from the failures, and so are other models. Give "
            "the data themselves to ModelCheck('spline-2').fit",
        )
    raise ValueError(
        f"model is a {type(model).__name__}, which is not supported: pass a Cox model of "
        "lifelines, scikit-survival or statsmodels, or a lifelines Weibull, exponential, "
        "log-normal, log-logistic, generalised gamma or mixture-cure fitter; or give the data "
        f"themselves to ModelCheck().fit. {FOR_NEW_ROWS}"
    )


def _refuse_other_generalised_gammas(model: Any) -> None:
    remedy = "fit it with regressors={'mu_': 'your + formula', 'sigma_': '1', 'lambda_': '1'}"
    if any(list(model.params_[name].index) != ["Intercept"] for name in ("sigma_", "lambda_")):
        raise unsupported("covariates on sigma_ or lambda_, where ours act on mu_ alone", remedy)
    if "Intercept" not in model.params_["mu_"].index:
        raise unsupported("no intercept in mu_", remedy)
    if np.any(model.penalizer):
        raise unsupported("a penalty on its shape parameters too", "fit it with penalizer=0")


def _refuse_options(model: Any, name: str) -> None:
    if not hasattr(model, "log_likelihood_"):
        raise not_fitted()
    if type(model) is lifelines.CoxPHFitter:
        if not CensoringType.is_right_censoring(model):
            raise unsupported("left or interval censoring in a Cox model", "use an AFT fitter")
        if (method := model.baseline_estimation_method) != "breslow":
            raise unsupported(f"a {method} baseline", "use the Breslow baseline")
    elif name == GENERALISED_GAMMA and hasattr(model, "regressors"):
        _refuse_other_generalised_gammas(model)
    elif name != COX and hasattr(model, "regressors"):
        fitters = READABLE[name]
        if fitters.ancillary and list(model.params_[fitters.ancillary].index) != ["Intercept"]:
            raise unsupported("ancillary covariates", "fit it with ancillary=False")
        if not model.fit_intercept:
            raise unsupported("fit_intercept=False", "fit it with an intercept")


def read_lifelines(model: Any, df: Any) -> FittedData:
    name = _model_name(model)
    _refuse_options(model, name)
    if not hasattr(model, "regressors"):
        return read_univariate(model, name, df)
    if not isinstance(df, pd.DataFrame):
        raise ValueError(
            f"df is of type {type(df).__name__}, but a regression model keeps no covariates: "
            "pass the pandas DataFrame that it was fitted to."
        )
    return read_cox(model, df) if name == COX else read_aft(model, name, df)
