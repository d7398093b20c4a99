"""Fit the model that the user named to a validated record."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from exptests._data.read_record import check_exposure
from exptests._data.record import Record, TieSensitivity
from exptests._data.rounding_step import EXACT
from exptests._data.sample import (
    Counted,
    Sample,
    check_one_by_one,
    failed,
    follow_up,
    simplified,
    take,
)
from exptests._design.covariate_guards import check_matrix
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.cox.cox_model import CoxModel, fit_cox
from exptests._models.fitted_model import FittedModel, doubts
from exptests._models.model_data import (
    ModelData,
    StandardisedCovariates,
    check_at_risk,
    has_changing_covariates,
    units_of,
)
from exptests._models.parametric.grouped_fit import fit_grouped, plausible_fits
from exptests._models.parametric.likelihood import ParametricLikelihood, log_likelihood
from exptests._models.parametric.parametric_model import ExactTimesModel, GroupedTimesModel
from exptests._models.parametric.resamples import ExactFits
from exptests._parameter_checks import check_choice
from exptests._recording.grouped_data import GroupedTable, group_rows
from exptests._recording.readings import AUTO, Recording
from exptests._recording.table_reading import read_table
from exptests._resampling import policy
from exptests._types import Array

COX = "cox"
_NOTHING_DECLARED = Recording()
_BRESLOW = "Tied failures follow Breslow's rule."
_SWITCHES = (
    "When a unit's covariates change, this model gives it the hazard of a unit of its age that "
    "always had the new ones. That is not the cumulative exposure model of a step-stress test, in "
    "which earlier stress uses up life. On such a test the coefficients are biased, and a "
    "rejection may mean no more than that. The two agree only for model='exponential'."
)


def fit_model(
    name: str,
    matrix: pd.DataFrame,
    record: Record,
    strata: Array | None = None,
    ties: str = AUTO,
    recording: Recording = _NOTHING_DECLARED,
    sensitivity: TieSensitivity = TieSensitivity.WHOLE_SAMPLE,
) -> FittedModel:
    """Fit it, with a row of ``matrix`` and of ``strata`` for each row of the record.

    ``sensitivity`` is that of the test that will read its residuals.
    """
    check_choice("model", name, (*DISTRIBUTIONS, COX))
    check_choice("ties", ties, (AUTO, "efron", "breslow"))
    if ties == "breslow" and name != COX:
        raise ValueError(f"ties is for model='cox', and not {name!r}: leave it out.")
    if strata is not None and name != COX:
        raise ValueError(f"strata cannot be used with model={name!r}: use model='cox'.")
    if name == COX and record.upper is not None:
        raise FitError(
            "model='cox' cannot take intervals, which leave the order of the failures unknown: "
            "use a parametric model, or, for readouts that all units share, give the readout at "
            "which each was found failed as times, with events."
        )
    stand_in, rows = record.stand_in()
    check_matrix(matrix.iloc[rows], stand_in)
    model: FittedModel
    if name == COX:
        strata = np.zeros(len(matrix), np.intp) if strata is None else strata
        model = _fit_cox(matrix, record, strata, ties, recording)
    else:
        if (extra := DISTRIBUTIONS[name].extra) is not None and extra.is_age:
            sensitivity = TieSensitivity.THRESHOLD
        readings = recording.readings(record, sensitivity, DISTRIBUTIONS[name].memoryless)
        model = _fit_parametric(name, matrix, readings)
        if not DISTRIBUTIONS[name].memoryless and has_changing_covariates(record, model.matrix):
            model = replace(model, messages=model.messages + as_notes(_SWITCHES))
    cautions = unbounded_cautions(model) + doubts(model)
    return replace(model, messages=model.record.messages + model.messages + cautions)


def unbounded_cautions(model: FittedModel) -> Messages:
    if not (labels := model.estimate.unbounded):
        return ()
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return as_warnings(
        f"The coefficients of {list(labels[:5])}{more} have no finite estimate, as when a small "
        "group has no events. They are reported as infinite, and for independent units that count "
        "alike they have a bound on one side."
    )


def _one_row_a_unit(
    name: str, matrix: pd.DataFrame, record: Record, strata: Array
) -> tuple[ModelData, Sample, StandardisedCovariates]:
    """Return the design of a model of exact times, and its units' lifetimes and covariates."""
    check_exposure(record)
    check_one_by_one(record.n_units, f"model={name!r}", "use a parametric model, or a subsample")
    values = matrix.to_numpy(dtype=np.float64)
    units, rows = units_of(record, [strata, *values.T], risk_sets_only=name == COX)
    data = ModelData.of(matrix, record, rows, rows)
    return data, units.at_face_value(), StandardisedCovariates.of(data.values, data.columns)


def _fit_cox(
    matrix: pd.DataFrame, record: Record, strata: Array, ties: str, recording: Recording
) -> CoxModel:
    data, units, covariates = _one_row_a_unit(COX, matrix, record, strata)
    check_at_risk(record)
    efron = ties != "breslow"
    refits, estimate, centres = fit_cox(units, data.weights, covariates, strata[data.rows], efron)
    by_breslow = not efron and bool(record.failure_times()[1].max() > 1)
    model = CoxModel(
        **data.as_fields(),
        estimate=estimate,
        log_likelihood=float(refits.observed.sets.log_likelihood(refits.observed.predictor)[0]),
        sample=refits.residuals(),
        messages=as_notes(_BRESLOW) * by_breslow,
        strata=strata,
        covariates=covariates,
        centres=centres,
        partial_fit=refits,
        ties=ties,
        censored_times=EXACT if recording.resolution is None else recording.censored_times,
    )
    return (model.without_bias_from_ties() if ties == AUTO else model).with_sandwich()


def _fit_parametric(name: str, matrix: pd.DataFrame, readings: list[Record]) -> FittedModel:
    """Return the fit under the likeliest reading, which holds those under the others."""
    if not (readings[0].is_grouped or _mostly_repeats(matrix, readings[0])):
        return _fit_exact(name, matrix, readings[0])
    data, pattern = _one_row_a_pattern(matrix, readings[0])
    likeliest, *others = plausible_fits(readings, partial(_fit_grouped, name, data, pattern))
    return replace(likeliest, also_plausible=tuple(others))


def _fit_exact(name: str, matrix: pd.DataFrame, record: Record) -> ExactTimesModel:
    data, units, covariates = _one_row_a_unit(name, matrix, record, np.zeros(record.n_rows))
    # A unit that was never at risk has no part in the likelihood.
    if not (seen := failed(units) | (follow_up(units) > 0)).all():
        units, covariates = simplified(take(units, seen)), covariates.select(seen)
        clusters = None if data.clusters is None else data.clusters[seen]
        data = replace(data, rows=data.rows[seen], counts=data.counts[seen], clusters=clusters)
    weights, batch = data.counts, take(units, None)
    if data.weights is not None:
        weights = data.weights
        batch = Counted(batch.times, batch.events, batch.entry, counts=weights[None])
    table = GroupedTable.of_sample(units, weights)
    likelihood = ParametricLikelihood.for_table(DISTRIBUTIONS[name], covariates, table)
    estimate = likelihood.fit(batch)
    fits = ExactFits.of(batch, likelihood.hazard(estimate.theta[None]), matrix.shape[1] > 0)
    if data.clusters is not None:
        estimate = estimate.with_sandwich(
            likelihood.row_scores(estimate.theta, table), data.clusters
        )
    return ExactTimesModel(
        **data.as_fields(),
        likelihood=replace(likelihood, start=estimate.theta),
        estimate=estimate,
        log_likelihood=log_likelihood(batch, fits.hazard),
        sample=take(fits.residuals, 0),
        data=units,
        fits=fits,
    )


def _kept_apart(record: Record) -> Array:
    """Return the keys that rows must share to be merged.

    The sandwich needs the score of each cluster, or of each weighted unit.
    """
    if record.is_simple_sample:
        return np.zeros((1, record.n_rows))
    if record.groups is None and record.counts is not None:
        raise ValueError(
            "weights and counts cannot be used together on intervals or rounded times: repeat "
            "each row as often as its count, and leave counts out."
        )
    own = np.arange(record.n_rows) if record.groups is None else record.groups
    return np.array([own] if record.sampling is None else [own, record.sampling])


def _one_row_a_pattern(matrix: pd.DataFrame, record: Record) -> tuple[ModelData, Array]:
    """Return the design of a model of grouped times, and the design's row for each record row."""
    values, used = matrix.to_numpy(dtype=np.float64), np.flatnonzero(record.weights)
    pattern = np.zeros(record.n_rows, np.intp)
    first, pattern[used] = group_rows(*_kept_apart(record)[:, used], *values[used].T)
    return ModelData.of(matrix, record, used[first], used), pattern


def _fit_grouped(name: str, data: ModelData, pattern: Array, record: Record) -> GroupedTimesModel:
    if not record.is_grouped:
        check_exposure(record)
    reading = read_table(record, pattern)
    covariates = StandardisedCovariates.of(data.values, data.columns)
    table = reading.rounded_exits.table
    fit = fit_grouped(
        reading, ParametricLikelihood.for_table(DISTRIBUTIONS[name], covariates, table)
    )
    sample = take(fit.fitted.sample(), 0)
    fit = fit if data.weights is None else fit.weighted(data.weights)
    estimate = fit.estimate
    if data.clusters is not None:
        scores = fit.likelihood.row_scores(estimate.theta, fit.likelihood_rows())
        estimate = estimate.with_sandwich(scores, data.clusters)
    counts = np.bincount(fit.table.pattern, fit.table.counts, data.rows.size)
    data = replace(data, record=record, counts=counts)
    return GroupedTimesModel(
        **data.as_fields(),
        likelihood=fit.at_estimate,
        estimate=estimate,
        log_likelihood=fit.log_likelihood,
        sample=sample,
        grouped=fit,
    )


def _mostly_repeats(matrix: pd.DataFrame, record: Record) -> bool:
    """Say whether survivors are many and alike. Counts and repeated rows get the same answer."""
    allowed = (record.n_units - 1000) / policy.MIN_GAIN_FROM_WEIGHTED_ROWS - record.n_failures
    if allowed <= 0 or record.groups is not None or record.sampling is not None:
        return False
    rows = ~record.events & (record.weights > 0)
    values = matrix.to_numpy(dtype=np.float64)[rows]
    return bool(group_rows(record.times[rows], record.start[rows], *values.T)[0].size < allowed)
