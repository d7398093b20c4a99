"""Fit the model that the user named to a validated record.

`fit_model` takes one of three routes. The Cox model, and a parametric model of exact times, have a
row of the design for each unit. A parametric model of rounded or inspected times has a row for each
*pattern*, or distinct set of covariates, and is fitted under each plausible reading of the times.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from exptests._data.follow_up import Pieces
from exptests._data.read_record import check_exposure
from exptests._data.record import Record, TieSensitivity
from exptests._data.rounding_step import EXACT
from exptests._data.sample import (
    CountedSample,
    Sample,
    check_expandable,
    failed,
    follow_up,
    simplified,
    take,
)
from exptests._design.column_roles import ColumnRoles
from exptests._design.covariate_guards import check_enough_failures, check_matrix
from exptests._design.model_matrix import check_periods
from exptests._distributions.registry import DISTRIBUTIONS, standard_name
from exptests._exceptions import FitError
from exptests._messages import Messages, as_notes, as_warnings
from exptests._models.cox.cox_model import CoxModel, fit_cox
from exptests._models.fitted_model import FittedModel, identification_messages
from exptests._models.model_data import (
    ModelData,
    StandardisedCovariates,
    has_changing_covariates,
    one_row_per_unit,
    refuse_failures_at_entry,
)
from exptests._models.parametric.fixed_parameters import has_known_form, read_fixed
from exptests._models.parametric.grouped_fit import (
    fit_grouped,
    plausible_fits,
    refuse_too_few_cells,
)
from exptests._models.parametric.likelihood import ParametricLikelihood
from exptests._models.parametric.likelihood_terms import log_likelihood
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
_BRESLOW_NOTE = "Tied failures follow Breslow's rule."
_NO_FAILURE_NOTE = (
    "No unit failed, so the estimate of every life is infinite. Quote a lower bound, as from "
    "quantile(0.1, level=0.9, bound='lower')."
)
_CHANGING_COVARIATES_NOTE = (
    "When a unit's covariates change, this model gives it the hazard of a unit of its age that "
    "always had the new ones. That is not the cumulative exposure model of a step-stress test, in "
    "which earlier stress uses up life. On such a test the coefficients are biased, and a "
    "rejection may mean no more than that. The two agree only for model='exponential'."
)


def read_model_name(given: object, parameter: str = "distribution") -> str:
    """Return a distribution's name, or "cox", as it is spelt here. Refuse any other value."""
    name: str = standard_name(given)
    check_choice(parameter, name, (*DISTRIBUTIONS, COX))
    return name


def fit_model(
    name: str,
    matrix: pd.DataFrame,
    record: Record,
    strata: Array | None = None,
    ties: str = AUTO,
    recording: Recording = _NOTHING_DECLARED,
    sensitivity: TieSensitivity = TieSensitivity.WHOLE_SAMPLE,
    roles: ColumnRoles | None = None,
    fixed: Mapping[str, float] | None = None,
) -> FittedModel:
    """Fit the model of this name: a distribution's, or "cox".

    ``matrix`` and ``strata`` have a row for each row of the record. ``sensitivity`` says how far
    ties disturb the test that will read the residuals, and so whether rounding must be allowed for.
    ``roles`` says what each column acts on: by default the location, for life. A parametric model
    has its strata among the columns. ``fixed`` is as in `LifetimeModel`.
    """
    name, roles = read_model_name(name, "model"), roles or ColumnRoles.plain(matrix.shape[1])
    check_choice("ties", ties, (AUTO, "efron", "breslow"))
    if ties == "breslow" and name != COX:
        raise ValueError(f"ties is for model='cox', and not {name!r}: leave it out.")
    if name == COX and record.upper is not None:
        raise FitError(
            "model='cox' cannot take intervals, which leave the order of the failures unknown: "
            "use a parametric model, or, for readouts that all units share, give the readout at "
            "which each was found failed as times, with events."
        )
    distribution, labels = DISTRIBUTIONS.get(name), list(map(str, matrix.columns))
    # With periods, a reported coefficient is a sum of those that are fitted.
    fixed = read_fixed(fixed, distribution, [] if roles.cuts.size else labels)
    stand_in, rows = record.expanded_to_units()
    of_units = matrix.iloc[rows]
    if not (
        distribution and record.is_simple_sample and has_known_form(distribution, labels, fixed)
    ):
        check_enough_failures(of_units, stand_in.events)
    check_matrix(of_units, roles, stand_in)
    if roles.cuts.size:
        check_periods(matrix, roles, record)
    model: FittedModel
    if distribution is None:
        strata = np.zeros(len(matrix), np.intp) if strata is None else strata
        model = _fit_cox(matrix, roles, record, strata, ties, recording)
    else:
        if (extra := distribution.extra) is not None and extra.is_age:
            sensitivity = TieSensitivity.THRESHOLD
        is_memoryless = distribution.memoryless and not roles.cuts.size
        readings = recording.readings(record, sensitivity, is_memoryless)
        model = _fit_parametric(name, fixed, matrix, roles, readings)
        if not distribution.memoryless and has_changing_covariates(record, model.matrix):
            model = replace(model, messages=model.messages + as_notes(_CHANGING_COVARIATES_NOTE))
    cautions = unbounded_warnings(model) + identification_messages(model)
    return replace(model, messages=model.record.messages + model.messages + cautions)


def unbounded_warnings(model: FittedModel) -> Messages:
    """Warn of any coefficients that have no finite estimate."""
    if not (labels := model.estimate.unbounded):
        return ()
    if not model.record.n_failures:
        return as_notes(_NO_FAILURE_NOTE)
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return as_warnings(
        f"The coefficients of {list(labels[:5])}{more} have no finite estimate, as when a "
        "group has no events. They are reported as infinite, and for independent units that count "
        "alike they have a bound on one side."
    )


def _design_of_units(
    name: str, matrix: pd.DataFrame, roles: ColumnRoles, record: Record, strata: Array
) -> tuple[ModelData, Sample, StandardisedCovariates]:
    """Return the design of a model of exact times, and its units' lifetimes and covariates."""
    check_exposure(record)
    check_expandable(record.n_units, f"model={name!r}", "use a parametric model, or a subsample")
    values = matrix.to_numpy(dtype=np.float64)
    units, rows = one_row_per_unit(record, [strata, *values.T], risk_sets_only=name == COX)
    data = ModelData.of(matrix, roles, record, rows, rows)
    if name == COX and roles.cuts.size:
        pieces = Pieces.of(units, roles.cuts)
        units = pieces.as_record(units, roles.cuts)
        data = replace(data.select(pieces.row), pieces=pieces)
    return data, units.at_face_value(), StandardisedCovariates.of(data.values, data.columns)


def _fit_cox(
    matrix: pd.DataFrame,
    roles: ColumnRoles,
    record: Record,
    strata: Array,
    ties: str,
    recording: Recording,
) -> CoxModel:
    data, units, covariates = _design_of_units(COX, matrix, roles, record, strata)
    refuse_failures_at_entry(record)
    efron = ties != "breslow"
    partial_fit, estimate, stratum_means = fit_cox(
        units, data.weights, covariates, strata[data.rows], efron
    )
    has_breslow_ties = not efron and record.failure_times()[1].max() > 1
    observed = partial_fit.observed
    model = CoxModel(
        **data.as_fields(),
        estimate=estimate,
        log_likelihood=float(observed.sets.log_likelihood(observed.predictor)[0]),
        sample=partial_fit.residuals(),
        messages=as_notes(_BRESLOW_NOTE) if has_breslow_ties else (),
        strata=strata,
        covariates=covariates,
        stratum_means=stratum_means,
        partial_fit=partial_fit,
        ties=ties,
        censored_times=EXACT if recording.resolution is None else recording.censored_times,
    )
    if ties == AUTO:
        model = model.without_bias_from_ties()
    return model.with_sandwich()


def _fit_parametric(
    name: str,
    fixed: Mapping[str, float],
    matrix: pd.DataFrame,
    roles: ColumnRoles,
    readings: list[Record],
) -> FittedModel:
    """Return the fit under the likeliest reading, which holds those under the others."""
    if not (readings[0].is_grouped or _has_many_like_survivors(matrix, readings[0])):
        return _fit_exact(name, fixed, matrix, roles, readings[0])
    data, pattern = _design_of_patterns(matrix, roles, readings[0])
    likeliest, *others = plausible_fits(readings, partial(_fit_grouped, name, fixed, data, pattern))
    return replace(likeliest, also_plausible=tuple(others))


def _fit_exact(
    name: str, fixed: Mapping[str, float], matrix: pd.DataFrame, roles: ColumnRoles, record: Record
) -> ExactTimesModel:
    data, units, covariates = _design_of_units(name, matrix, roles, record, np.zeros(record.n_rows))
    # A unit that was never at risk has no part in the likelihood.
    if not (ever_at_risk := failed(units) | (follow_up(units) > 0)).all():
        units, covariates = simplified(take(units, ever_at_risk)), covariates.select(ever_at_risk)
        data = data.select(ever_at_risk)
    weights, batch = data.counts, take(units, None)
    if data.weights is not None:
        weights = data.weights
        batch = CountedSample(batch.times, batch.events, batch.entry, counts=weights[None])
    table = GroupedTable.of_sample(units, weights)
    likelihood = ParametricLikelihood.for_table(
        DISTRIBUTIONS[name], covariates, table, roles, fixed
    )
    estimate = likelihood.fit(batch)
    fits = ExactFits.of(batch, likelihood.hazard(estimate.theta[None]), matrix.shape[1] > 0)
    if data.clusters is not None:
        scores = likelihood.row_scores(estimate.theta, table)
        estimate = estimate.with_sandwich(scores, data.clusters)
    return ExactTimesModel(
        **data.as_fields(),
        likelihood=replace(likelihood, start=estimate.theta),
        estimate=estimate,
        log_likelihood=log_likelihood(batch, fits.hazard),
        sample=take(fits.residuals, 0),
        data=units,
        fits=fits,
    )


def _merge_keys(record: Record) -> Array:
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
    labels = np.arange(record.n_rows) if record.groups is None else record.groups
    return np.array(
        [labels] if record.sampling_weights is None else [labels, record.sampling_weights]
    )


def _design_of_patterns(
    matrix: pd.DataFrame, roles: ColumnRoles, record: Record
) -> tuple[ModelData, Array]:
    """Return the design of a model of grouped times, and the design's row for each record row."""
    values, used = matrix.to_numpy(dtype=np.float64), np.flatnonzero(record.units_per_row)
    pattern = np.zeros(record.n_rows, np.intp)
    first, pattern[used] = group_rows(*_merge_keys(record)[:, used], *values[used].T)
    return ModelData.of(matrix, roles, record, used[first], used), pattern


def _fit_grouped(
    name: str, fixed: Mapping[str, float], data: ModelData, pattern: Array, record: Record
) -> GroupedTimesModel:
    """Fit one reading of the times. ``pattern`` gives the design's row for each record row."""
    if not record.is_grouped:
        check_exposure(record)
    reading = read_table(record, pattern)
    covariates = StandardisedCovariates.of(data.values, data.columns)
    table = reading.rounded_table.table
    likelihood = ParametricLikelihood.for_table(
        DISTRIBUTIONS[name], covariates, table, data.roles, fixed
    )
    # One inspection is enough to estimate a scale, though not to check the model.
    if record.grid or not has_known_form(likelihood.distribution, data.labels, fixed):
        refuse_too_few_cells(reading, likelihood)
    fit = fit_grouped(reading, likelihood)
    sample = take(fit.fitted.sample(), 0)
    if data.weights is not None:
        fit = fit.weighted(data.weights)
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


def _has_many_like_survivors(matrix: pd.DataFrame, record: Record) -> bool:
    """Say whether survivors are so many and alike that a table of them is much shorter.

    Counts and repeated rows get the same answer.
    """
    max_rows = (
        record.n_units - policy.MIN_ROWS_SAVED_BY_WEIGHTS
    ) / policy.MIN_GAIN_FROM_WEIGHTED_ROWS
    max_survivor_rows = max_rows - record.n_failures
    if max_survivor_rows <= 0 or record.groups is not None or record.sampling_weights is not None:
        return False
    survivors = ~record.events & (record.units_per_row > 0)
    values = matrix.to_numpy(dtype=np.float64)[survivors]
    distinct = group_rows(record.times[survivors], record.start[survivors], *values.T)[0]
    return bool(distinct.size < max_survivor_rows)
