"""Recover the model and the data of a lifelines fitter, so that the model can be fitted again.

There is a reader for Cox models, for parametric regressions, and for distributions without
covariates. A regression fitter keeps no covariates, so they come from the user's table, and are
confirmed by recomputing a number that the fitter did keep: a Cox model's baseline hazard, or a
parametric model's log-likelihood. That number has to be computed just as lifelines computes it,
which is why this module follows lifelines' conventions where they differ from ours.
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
from exptests._design.column_roles import LOCATION, ColumnRoles
from exptests._design.formulas import code_of
from exptests._design.matrix import as_labels, read_strata
from exptests._distributions.base import Hazard
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._interop.fitted_data import (
    PREDICTION_CHECK_ADVICE,
    FittedData,
    RowMatch,
    Shortfall,
    cox_shortfall,
    data_mismatch_error,
    final_baseline_hazards,
    match_rows,
    new_rows_by_transform,
    new_rows_unencoded,
    no_shortfall,
    not_fitted_error,
    strata_values,
    unsupported_error,
)
from exptests._interop.lifelines_io.fitters import (
    CURE_MODELS,
    GENERALISED_GAMMA,
    READABLE_MODELS,
    Fitter,
    LinkParameters,
    ancillary_names,
    parameters_of_regression,
    parameters_of_univariate,
)
from exptests._interop.lifelines_io.outcome_columns import (
    ParameterFormula,
    apply_weights,
    design_matrix,
    encode_all,
    fitted_column,
    in_ticks,
    new_rows_of,
    outcome_labels,
    penalised_fit,
    read_outcome,
    read_weights,
    record_from_columns,
    same_rows,
    side_by_side,
    stored_times_and_status,
    terms_of,
    terms_of_all,
    ticks_per_day,
    time_and_status_labels,
)
from exptests._messages import as_notes
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._models.fit_model import COX
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.likelihood_terms import log_likelihood
from exptests._numerics.gamma_functions import MAX_Q
from exptests._recording.grouped_data import GroupedBatch, GroupedTable
from exptests._types import Array

# lifelines' name for the one linear predictor of a Cox model.
_COX_PARAMETER = "beta_"
# lifelines raises a smaller hazard to this before it takes the logarithm, in a fit without
# covariates.
_LIFELINES_MIN_HAZARD = 1e-50
# lifelines moves an interval's bounds of zero and infinity to about these.
_LIFELINES_MIN_BOUND, _LIFELINES_MAX_BOUND = 1e-20, 1e25

_WEIGHTED_TIES_NOTE = (
    "The estimates here are those of repeated rows. They differ from the model's, because for ties "
    "lifelines takes a weighted row as one failure, which is less accurate."
)


def read_lifelines(fitter: Fitter, df: Any) -> FittedData:
    """Return the data of a lifelines fitter. Only one without covariates can do without ``df``."""
    name = _model_name(fitter)
    _refuse_unsupported_options(fitter, name)
    if not _is_regression(fitter):
        return _read_univariate(fitter, name, df)
    if not isinstance(df, pd.DataFrame):
        raise ValueError(
            f"df is of type {type(df).__name__}, but a regression model keeps no covariates: "
            "pass the pandas DataFrame that it was fitted to."
        )
    return _read_cox(fitter, df) if name == COX else _read_parametric_regression(fitter, name, df)


def _is_regression(fitter: Fitter) -> bool:
    return hasattr(fitter, "regressors")


def _model_name(fitter: Fitter) -> str:
    """Return our name for the fitter's model. A subclass may be another model, so it is refused."""
    if type(fitter) in (lifelines.CoxPHFitter, lifelines.CoxTimeVaryingFitter):
        return COX
    for name, fitters in READABLE_MODELS.items():
        if type(fitter) in (fitters.univariate, fitters.regression):
            return name
    if type(fitter) is lifelines.MixtureCureFitter:
        # The base fitter is the distribution of the uncured, and lifelines keeps it privately.
        base_class = type(fitter._base_fitter)  # noqa: SLF001
        if base_class in CURE_MODELS:
            return CURE_MODELS[base_class]
        raise unsupported_error(
            f"base_fitter={base_class.__name__}()",
            "the cure models here are on a WeibullFitter or a LogNormalFitter, so use one of those",
        )
    if type(fitter) in (lifelines.SplineFitter, lifelines.CRCSplineFitter):
        raise unsupported_error(
            "a spline of its own",
            "the splines here set their knots from the failures, and so are other models. Give "
            "the data themselves to ModelCheck('spline-2').fit",
        )
    raise ValueError(
        f"model is a {type(fitter).__name__}, which is not supported: pass a Cox model of "
        "lifelines, scikit-survival or statsmodels, or a lifelines Weibull, exponential, "
        "log-normal, log-logistic, generalised gamma or mixture-cure fitter; or give the data "
        f"themselves to ModelCheck().fit. {PREDICTION_CHECK_ADVICE}"
    )


def _refuse_unsupported_options(fitter: Fitter, name: str) -> None:
    """Refuse a fitter that is not fitted, or whose options make it a model that we cannot fit."""
    if not hasattr(fitter, "log_likelihood_"):
        raise not_fitted_error()
    if type(fitter) is lifelines.CoxPHFitter:
        if not CensoringType.is_right_censoring(fitter):
            raise unsupported_error(
                "left or interval censoring in a Cox model", "use an AFT fitter"
            )
        if (method := fitter.baseline_estimation_method) != "breslow":
            raise unsupported_error(f"a {method} baseline", "use the Breslow baseline")
    elif name == GENERALISED_GAMMA and _is_regression(fitter):
        _refuse_generalised_gamma_options(fitter)
    elif name != COX and _is_regression(fitter):
        if not fitter.fit_intercept:
            raise unsupported_error("fit_intercept=False", "fit it with an intercept")
        if np.any(fitter.penalizer) and _varying_parameters(fitter, name):
            raise unsupported_error("a penalty and ancillary covariates", "fit it with penalizer=0")


def _refuse_generalised_gamma_options(fitter: Fitter) -> None:
    for parameter in ("mu_", "sigma_", "lambda_"):
        if "Intercept" not in fitter.params_[parameter].index:
            raise unsupported_error(
                f"no intercept in {parameter}",
                "fit it with regressors={'mu_': 'your + formula', 'sigma_': '1', 'lambda_': '1'}",
            )
    if np.any(fitter.penalizer):
        raise unsupported_error("a penalty on its shape parameters too", "fit it with penalizer=0")


def _varying_parameters(fitter: Fitter, name: str) -> dict[str, str]:
    """Return our name for each of the fitter's ancillary parameters that has covariates."""
    return {
        theirs: ours
        for theirs, ours in ancillary_names(name).items()
        if list(fitter.params_[theirs].index) != ["Intercept"]
    }


def _read_cox(fitter: Fitter, df: pd.DataFrame) -> FittedData:
    """Return the data of a ``CoxPHFitter`` or a ``CoxTimeVaryingFitter``."""
    frame, strata_labels = read_frame(df), as_labels(fitter.strata)
    if type(fitter) is lifelines.CoxTimeVaryingFitter:
        unweighted = _read_time_varying_outcome(fitter, frame)
    else:
        unweighted = _read_coxph_outcome(fitter, frame)
    weights = read_weights(fitter, frame)
    check_exposure(unweighted)
    # A row that belongs to a named unit or cluster cannot stand for several units.
    are_sampling = fitter.robust or unweighted.groups is not None
    record, rows = apply_weights(unweighted, weights, are_sampling)
    if fitter.params_.empty:
        empty = frame.iloc[rows, :0]
        return FittedData(
            model=COX, matrix=empty, record=record, rows=rows, new_rows=new_rows_unencoded(empty)
        )

    strata = read_strata(frame, strata_labels) if strata_labels else np.zeros(len(frame), np.intp)
    matrix = design_matrix(fitter, df, _COX_PARAMETER)
    coef = fitter.params_.loc[matrix.columns]
    # lifelines' baseline is that of a unit with the mean covariates.
    centred = (matrix - matrix.mean()).to_numpy()
    if not _gives_fitted_baseline(fitter, unweighted, strata, centred @ coef.to_numpy(), weights):
        raise data_mismatch_error("its covariates or strata differ")

    rows_were_repeated = rows.size > unweighted.n_rows
    if rows_were_repeated and record.failure_times()[1].max() > 1:
        record = record.with_messages(as_notes(_WEIGHTED_TIES_NOTE))
    # With ties, lifelines' weighted likelihood is not that of repeated rows. So its convergence is
    # judged by its own likelihood, with the weights scaled to add up to our number of rows.
    weights = weights * rows.size / weights.sum()
    strata_table = strata_values(frame, strata_labels, strata)
    return FittedData(
        model=COX,
        matrix=matrix.iloc[rows],
        record=record,
        rows=rows,
        new_rows=new_rows_of(fitter, df, _COX_PARAMETER, matrix, strata_table),
        shortfall=cox_shortfall(
            unweighted, strata, centred, coef.to_numpy(), efron=True, weights=weights
        ),
        terms=partial(terms_of, fitter.regressors.mappings[_COX_PARAMETER], df, fitter.formula),
        strata=strata[rows],
        strata_labels=strata_labels or None,
        formula=fitter.formula,
        outcome_labels=outcome_labels(fitter, record),
        penalised=penalised_fit(fitter, coef),
    )


def _read_coxph_outcome(fitter: Fitter, frame: pd.DataFrame) -> Record:
    """Return the table's outcome and clusters, if they are those of this ``CoxPHFitter``."""
    record = read_outcome(fitter, frame)
    times = in_ticks(fitted_column(frame, fitter.duration_col))
    if fitter.entry_col is not None:
        entry = in_ticks(fitted_column(frame, fitter.entry_col))
        if not same_rows([times, entry], [fitter.durations, fitter.entries]):
            raise data_mismatch_error("its entry times differ")
    if fitter.cluster_col is None:
        return record
    clusters = fitted_column(frame, fitter.cluster_col)
    # lifelines keeps the clusters only privately, in the order of its durations. Neither the
    # estimate nor the baseline depends on them, so nothing else could show that they differ.
    stored_clusters = fitter._clusters  # noqa: SLF001
    if not _same_groups(clusters, times, stored_clusters, fitter.durations):
        raise data_mismatch_error("its clusters differ")
    return with_groups(record, clusters, clustered=True)


def _read_time_varying_outcome(fitter: Fitter, frame: pd.DataFrame) -> Record:
    """Return the table's (start, stop] rows and ids, if they are those of the fitter."""
    labels = fitter.stop_col, fitter.event_col, fitter.start_col
    stop, events, start = (fitted_column(frame, label) for label in labels)
    record = read_record(stop, events, start)
    # lifelines keeps these columns under names of its own, with the ids last in their index.
    stored = fitter.start_stop_and_events
    in_fitter = [in_ticks(stored[label]) for label in ("stop", "event", "start")]
    in_table = [in_ticks(values) for values in (stop, events, start)]
    if not same_rows([*in_table, read_weights(fitter, frame)], [*in_fitter, fitter.weights]):
        raise data_mismatch_error("its rows, times, events or weights differ")
    if fitter.id_col is None:
        return record
    ids, stored_ids = fitted_column(frame, fitter.id_col), stored.index.get_level_values(-1)
    if not _same_groups(ids, in_ticks(stop), stored_ids, in_ticks(stored["stop"])):
        raise data_mismatch_error("its ids differ")
    return with_groups(record, ids, clustered=False)


def _same_groups(groups: Any, times: Array, stored_groups: Any, stored_times: Array) -> bool:
    """Say whether the table groups the times as the fitter did, whatever the groups are called.

    Each time must be in a group with the same size, the same first time and the same last time.
    """

    def with_group_summaries(labels: Any, values: Array) -> list[Any]:
        by_group = pd.Series(np.asarray(values, dtype=np.float64)).groupby(np.asarray(labels))
        return [values, *map(by_group.transform, ("size", "min", "max"))]

    return same_rows(
        with_group_summaries(groups, times), with_group_summaries(stored_groups, stored_times)
    )


def _gives_fitted_baseline(
    fitter: Fitter, record: Record, strata: Array, predictor: Array, weights: Array
) -> bool:
    """Say whether these data give the last value of each of the fitter's cumulative baselines."""
    # The two packages may number the strata differently, so the values are compared in order.
    theirs = np.sort(fitter.baseline_cumulative_hazard_.iloc[-1].to_numpy())

    def agrees(ours: Array) -> bool:
        return ours.shape == theirs.shape and np.allclose(np.sort(ours), theirs, rtol=1e-8)

    if type(fitter) is lifelines.CoxPHFitter:
        # It allows for late entry in its coefficients, but ignores it in its baseline.
        without_entry = replace(record, entry=None)
        return agrees(final_baseline_hazards(without_entry, strata, predictor, weights))
    if agrees(_final_time_varying_baseline(record, predictor, weights)):
        return True
    # The fitter may be a ``model_`` of ours, in which Breslow's baseline has replaced lifelines'.
    return agrees(final_baseline_hazards(record, strata, predictor, weights))


def _final_time_varying_baseline(record: Record, predictor: Array, weights: Array) -> Array:
    """Return the last value of the baseline as ``CoxTimeVaryingFitter`` has it, shape (1,).

    It pools the strata, and it weights the failures but not the units at risk.
    """
    one_stratum = np.zeros(record.n_rows, np.intp)
    risk_index = RiskSetIndex(record.at_face_value(), one_stratum, efron=False)
    total_risks = RiskSets.observed(risk_index).totals(np.exp(predictor)[:, None])
    return np.asarray(np.sum(weights[risk_index.failing, None] / total_risks, axis=0))


def _read_parametric_regression(fitter: Fitter, name: str, df: pd.DataFrame) -> FittedData:
    """Return the data of an accelerated failure time model."""
    fitters, frame = READABLE_MODELS[name], read_frame(df)
    unweighted = read_outcome(fitter, frame)
    record, rows = apply_weights(unweighted, read_weights(fitter, frame), fitter.robust)
    parameters = {fitters.location: LOCATION} | _varying_parameters(fitter, name)
    matrices, predictors = {}, {}
    for parameter in (fitters.location, *ancillary_names(name)):
        matrices[parameter] = matrix = design_matrix(fitter, df, parameter)
        coef = fitter.params_[parameter].loc[matrix.columns]
        predictors[parameter] = matrix.to_numpy()[rows] @ coef.to_numpy()
        if parameter not in parameters:
            predictors[parameter] = coef.iloc[0]
    location = matrices[fitters.location]
    coef = fitter.params_[fitters.location].loc[location.columns]
    penalty = _penalty_per_unit(
        fitter, location, coef, predictors.get(fitters.ancillary or "", 0.0)
    )

    # The likelihood depends on which covariates go with which time, so it confirms them.
    time_label, _ = time_and_status_labels(fitter)
    shortfall, agrees = _compare_log_likelihood(
        fitter,
        name,
        parameters_of_regression(name, predictors),
        record,
        ticks_per_day(frame[str(time_label)]),
        penalty,
    )
    if not agrees:
        raise data_mismatch_error("its covariates or entry times differ")

    formulas = [
        _formula_of(fitter, theirs, ours, matrices[theirs], df)
        for theirs, ours in parameters.items()
    ]
    matrix = side_by_side(matrices, formulas)
    column_parameters = [formula.ours for formula in formulas for _ in formula.columns]
    return FittedData(
        model=name,
        matrix=matrix.iloc[rows],
        roles=ColumnRoles(np.array(column_parameters, dtype=str), np.zeros(matrix.shape[1])),
        record=record,
        rows=rows,
        new_rows=new_rows_by_transform(
            partial(encode_all, fitter.regressors, formulas), df, matrix
        ),
        shortfall=shortfall,
        terms=partial(terms_of_all, formulas, df),
        formula=formulas[0].text,
        outcome_labels=outcome_labels(fitter, record),
        penalised=penalised_fit(fitter, coef),
    )


def _formula_of(
    fitter: Fitter, theirs: str, ours: str, matrix: pd.DataFrame, df: pd.DataFrame
) -> ParameterFormula:
    """Return the covariates of one parameter, from its ``matrix`` and the fitter's record of them.

    These fitters have no attribute for their formula. They keep formulaic's record of it in
    ``regressors``, or else a list of columns.
    """
    spec, columns = fitter.regressors.mappings[theirs], list(matrix.columns.drop("Intercept"))
    if isinstance(spec, list):
        # lifelines has sorted the columns by name. Ours follow the order of the table.
        return ParameterFormula(theirs, ours, sorted(columns, key=df.columns.get_loc), spec, None)
    # formulaic's own text of a formula loses the backticks.
    text = " + ".join(":".join(map(code_of, term.factors)) for term in spec.formula)
    return ParameterFormula(theirs, ours, columns, spec, text)


def _penalty_per_unit(
    fitter: Fitter, matrix: pd.DataFrame, coef: pd.Series, ancillary: Any
) -> float:
    """Return the elastic-net penalty that lifelines subtracts from its mean log-likelihood.

    Its ``log_likelihood_`` includes that penalty, so ours must too before they can be compared. The
    penalty is on the coefficients of standardised columns. lifelines spares the intercept of a
    parameter only if that parameter has covariates, so the ancillary one is always penalised.
    """
    if not np.any(fitter.penalizer):
        return 0.0
    has_covariates, has_ancillary = len(coef) > 1, len(fitter.params_) > len(coef)
    penalised = list((coef * matrix.std()).drop("Intercept") if has_covariates else coef)
    if has_ancillary:
        penalised.append(ancillary)
    sizes = np.abs(penalised)
    elastic_net = fitter.l1_ratio * sizes + (1 - fitter.l1_ratio) * sizes**2 / 2
    return float(np.sum(fitter.penalizer * elastic_net))


def _read_univariate(fitter: Fitter, name: str, df: Any) -> FittedData:
    """Return the data that a fitter without covariates keeps, in the order of ``df`` if given."""
    times, status = stored_times_and_status(fitter)
    record = record_from_columns(fitter, times, status, fitter.entry)
    order, ticks = np.arange(record.n_rows), None
    if df is not None:
        frame = read_frame(df)
        match = _match_univariate(fitter, frame)
        order, ticks = np.argsort(match.positions), ticks_per_day(frame[match.labels["durations"]])
        record = record.with_messages(match.messages)
    weights = np.asarray(fitter.weights)[order]
    record, rows = apply_weights(take(record, order), weights, are_sampling=False)
    if ticks is not None:
        record = _in_days(record, ticks)

    # If lifelines' floor under the hazard is reached, its likelihood differs from ours anyway.
    exact_times = np.asarray(times)[fitter.event_observed > 0]
    reaches_floor = (
        exact_times.size > 0 and fitter.hazard_at_times(exact_times).min() <= _LIFELINES_MIN_HAZARD
    )
    parameters = parameters_of_univariate(fitter, name)
    shortfall, agrees = _compare_log_likelihood(fitter, name, parameters, record, ticks)
    if not agrees and not reaches_floor:
        raise ValueError(
            "model no longer holds the data that it was fitted to: lifelines keeps a view of them, "
            "and they were edited after the fit. Fit the model again."
        )
    matrix = pd.DataFrame(index=range(rows.size))
    return FittedData(
        model=name,
        matrix=matrix,
        record=record,
        rows=rows,
        new_rows=new_rows_unencoded(matrix),
        shortfall=shortfall,
    )


def _match_univariate(fitter: Fitter, frame: pd.DataFrame) -> RowMatch:
    """Find the fitter's rows in the table by their values, since it keeps arrays and no labels."""
    times, status = stored_times_and_status(fitter)
    if len(frame) != len(times):
        raise data_mismatch_error(f"it has {len(frame):,} rows, and not {len(times):,}")
    stored = {
        "durations": times,
        "events or upper bounds": status,
        "entry times": fitter.entry,
        "numbers of units": fitter.weights,
    }
    required = ["durations"]
    # The status may be absent if every unit failed, or if the table is only a column of times.
    if (np.asarray(status) != 1).any() and frame.shape[1] > 1:
        required.append("events or upper bounds")
    timedeltas = {
        label: in_ticks(values) for label, values in frame.items() if values.dtype.kind == "m"
    }
    return match_rows(stored, frame.assign(**timedeltas), required)


def _in_days(record: Record, ticks: float) -> Record:
    """Convert times that lifelines stored in ticks, of which a day has ``ticks``."""
    entry = None if record.entry is None else record.entry / ticks
    upper = None if record.upper is None else record.upper / ticks
    return replace(record, times=record.times / ticks, entry=entry, upper=upper, unit="day")


def _compare_log_likelihood(
    fitter: Fitter,
    name: str,
    parameters: LinkParameters,
    record: Record,
    ticks: float | None,
    penalty_per_unit: float = 0.0,
) -> tuple[Shortfall, bool]:
    """Return the fitter's shortfall, and whether these data give the log-likelihood it reports.

    Both come from our log-likelihood of the ``record`` at the fitter's ``parameters``. If the times
    were timedeltas, the record is in days and the parameters are in ticks, ``ticks`` to the day.
    """
    if name == GENERALISED_GAMMA and np.abs(parameters["Q"]).max() > MAX_Q:
        return no_shortfall, True  # Q is outside our range, where our likelihood cannot judge.
    distribution, log_ticks = DISTRIBUTIONS[name], np.log(ticks or 1.0)
    location_in_days = parameters[distribution.location] - log_ticks
    hazard = Hazard.at(distribution, parameters | {distribution.location: location_in_days})
    weights = record.units_per_row if record.sampling_weights is None else record.sampling_weights
    upper = record.end
    table = GroupedTable(
        np.arange(record.n_rows), record.start, record.times, upper, weights / weights.mean()
    )
    at_their_estimate = log_likelihood(GroupedBatch.of_table(table), hazard)

    # Put the two on one scale. lifelines' density of an exact failure is per tick, and not per day.
    # Its log-likelihood and penalty grow with the sum of its weights, whereas ours have mean 1.
    n_exact = table.counts[upper == record.times].sum()
    ours = at_their_estimate - n_exact * log_ticks - penalty_per_unit * record.n_rows
    theirs = fitter.log_likelihood_ * record.n_rows / np.sum(fitter.weights)

    tolerance = 1e-8 * record.n_rows
    if name == GENERALISED_GAMMA:
        # Our survival function has seven digits, and lifelines' loses digits as Q nears 0.
        tolerance *= 100 + np.mean(parameters["Q"] ** -2)
    if record.upper is not None:
        # Allow for what lifelines' finite bounds do to the likelihood.
        clipped = replace(
            table,
            lower=table.lower.clip(_LIFELINES_MIN_BOUND),
            upper=upper.clip(max=_LIFELINES_MAX_BOUND),
        )
        with_clipping = log_likelihood(GroupedBatch.of_table(clipped), hazard)
        tolerance = 100 * tolerance + 2 * abs(with_clipping - at_their_estimate)

    def shortfall(refitted: FittedModel) -> float:
        return refitted.log_likelihood - at_their_estimate

    return shortfall, bool(np.isclose(ours, theirs, rtol=1e-9, atol=tolerance))
