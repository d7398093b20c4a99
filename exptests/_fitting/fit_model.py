"""Fit a regression model to validated data, and pose its residuals as a problem to test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._calibration.problem import Problem, as_set
from exptests._calibration.settings import Settings
from exptests._checks import check_choice
from exptests._data.record import Record
from exptests._data.sample import check_one_by_one, take
from exptests._data.validation import check_exposure
from exptests._design.estimable import check_matrix
from exptests._fitting.cox.cox_refits import CoxRegression
from exptests._fitting.estimates import estimates_table, usual_terms
from exptests._fitting.grouped.grouped_fit import fit_grouped
from exptests._fitting.grouped.rounding_cautions import doubts
from exptests._fitting.maximum import Estimate, Parametric, Regression
from exptests._fitting.old_estimates import Estimates
from exptests._fitting.parametric.exact_refits import ParametricRegression
from exptests._fitting.parametric.likelihood import GroupedRegression, grouped_log_likelihood
from exptests._fitting.sandwich import parametric_scores, with_sandwich
from exptests._fitting.units import check_at_risk, has_changing_covariates, units_of
from exptests._lifetimes.baselines import BASELINES
from exptests._recording.grouped_batch import expected_residuals
from exptests._recording.grouped_table import Table, group_rows
from exptests._types import Array
from exptests._warnings import ExpTestsWarning
from exptests._work.seeds import Seed

COX = "cox"
# Counted survivors are taken one by one, unless that makes the sample so many times longer.
_WORTH_COUNTING = 4
_FEW_FAILURES = 30
_WALD = (
    "With so few failures the intervals are too narrow: at 10, a 95% one for a Weibull shape or "
    "scale covers about 90%."
)
_SWITCHES = (
    "When a unit's covariates change, this model gives it the hazard of a unit of its age that "
    "always had the new ones. That is not the cumulative exposure model of a step-stress test, in "
    "which earlier stress uses up life. On such a test the coefficients are biased, and a "
    "rejection may mean no more than that. The two agree only for model='exponential'."
)


@dataclass(frozen=True, eq=False)
class ModelFit:
    """``residuals`` and ``matrix`` follow the rows of the input.

    ``rows`` gives the input's row for each unit, or for each pattern of a grouped fit, and
    ``clusters`` numbers their clusters, unless they are a simple sample.
    """

    regression: Regression
    estimate: Estimate
    residuals: Array
    problem: Problem
    rows: Array
    matrix: Array
    strata: Array | None = None
    clusters: Array | None = None
    # What the record's sampling weights were divided by.
    mean_weight: float = 1.0

    @property
    def coef(self) -> Array:
        """As users know them."""
        return usual_terms(self.regression, self.estimate)[0][: self.estimate.coef.size]

    def parameters(self) -> dict[str, Any]:
        """The estimate, as an estimator's fitted attributes."""
        values = {"coef_": pd.Series(self.coef, self.regression.covariates.columns, name="coef")}
        if self.estimate.log_scale is not None:
            shape, log_scale = usual_terms(self.regression, self.estimate)[0][-2:]
            # Covariates far from 0 can put the scale beyond the range of a float.
            with np.errstate(over="ignore"):
                values.update(shape_=float(shape), scale_=float(np.exp(log_scale)))
        return values


def _estimates(fit: ModelFit) -> Estimates:
    regression, estimate, record = fit.regression, fit.estimate, fit.problem.record
    spans = tuple(np.ptp(regression.covariates.to_numpy(dtype=np.float64), axis=0).tolist())
    if not isinstance(regression, Parametric):
        return Estimates(*estimates_table(regression, estimate), unit=record.unit, spans=spans)
    baseline, plain = regression.baseline, estimate.coef.size == 0
    rate = fit.problem.rate if plain and not baseline.free_shape and fit.clusters is None else None
    failures = (
        record.weights * record.events * (1.0 if record.sampling is None else record.sampling)
    )
    rows = failures > 0
    return Estimates(
        *estimates_table(regression, estimate, rate),
        "hazard ratio" if baseline.proportional else "time ratio",
        baseline.meaning if plain else f"with all covariates at 0, {baseline.meaning}",
        regression.hazard_of(np.average(fit.matrix[rows], 0, failures[rows])[None]),
        (_WALD,) * (rate is None and record.n_failures < _FEW_FAILURES),
        record.unit,
        spans,
    )


def limit_doubts(regression: Regression) -> list[Warning]:
    if not (labels := regression.unbounded):
        return []
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return [
        ExpTestsWarning(
            f"The coefficients of {list(labels[:5])}{more} have no finite estimate, as when a "
            "small group has no events, so their values mean nothing. The residuals and the test "
            "are those of the fit's limit, and hold. To estimate them, merge such groups."
        )
    ]


def lifetime_bounds(record: Record) -> tuple[Array, Array]:
    """The interval or cell in which each row's failure lies. A survivor's starts at its time."""
    lower, upper = record.times, record.times if record.upper is None else record.upper
    if record.grid is not None:
        lower, upper = (np.where(record.events, end, lower) for end in record.grid.cell(lower))
        lower = np.maximum(lower, np.where(record.start < upper, record.start, 0.0))
    return lower, upper


def row_residuals(regression: Regression, covariates: Array, record: Record) -> Array:
    """H(t | x); for a failure in a cell, its mean there."""
    lower, upper = (regression.cumulative_hazard(covariates, t) for t in lifetime_bounds(record))
    return expected_residuals(lower, upper)


def _clusters(record: Record, rows: Array) -> Array | None:
    if record.is_simple_sample:
        return None
    own = np.arange(rows.size) if record.groups is None else record.groups[rows]
    return np.asarray(np.unique(own, return_inverse=True)[1])


def _fit_exact(
    model: str, matrix: pd.DataFrame, record: Record, strata: Array, seed: Seed, efron: bool
) -> ModelFit:
    check_exposure(record)
    check_one_by_one(record.n_units, f"model={model!r}", "use a parametric model, or a subsample")
    values, notes = matrix.to_numpy(dtype=np.float64), record.notes
    units, rows = units_of(record, [strata, *values.T], model == COX)
    sample, clusters = units.at_face_value(), _clusters(record, rows)
    mean_weight = 1.0 if units.sampling is None else float(units.sampling.mean())
    weights = None if units.sampling is None else units.sampling / mean_weight
    regression: CoxRegression | ParametricRegression
    if model == COX:
        check_at_risk(record)
        regression = CoxRegression(matrix.iloc[rows], strata[rows], efron, weights)
        estimate = regression.estimate(sample)
        residuals = regression.cumulative_hazard(values, record.times, strata)
        if clusters is not None:
            estimate = with_sandwich(estimate, regression.unit_scores(), clusters)
    else:
        regression = ParametricRegression(matrix.iloc[rows], BASELINES[model], weights)
        estimate = regression.estimate(sample)
        residuals = regression.cumulative_hazard(values, record.times)
        if clusters is not None:
            counts = np.ones(rows.size) if weights is None else weights
            table = Table(rows, units.start, units.times, units.end, counts)
            scores = parametric_scores(regression.baseline, estimate, values, table)
            estimate = with_sandwich(estimate, scores, clusters)
    if not efron and record.failure_times()[1].max() > 1:
        notes += ("Tied failures follow Breslow's rule.",)
    if record.grid is not None:
        notes += ("The Cox model takes the times as recorded, so resolution has no effect on it.",)
    problem = Problem(record, estimate.tested, seed, regression, notes, refits=regression)
    return ModelFit(
        regression, estimate, residuals, problem, rows, values, strata, clusters, mean_weight
    )


def _kept_apart(record: Record) -> Array:
    """What rows must share to be merged. Each cluster's score, or weighted unit's, is needed."""
    if record.is_simple_sample:
        return np.zeros((1, record.n_rows))
    if record.groups is None and record.counts is not None:
        raise ValueError(
            "weights and counts cannot be used together on intervals or rounded times: repeat "
            "each row as often as its count, and leave counts out."
        )
    own = np.arange(record.n_rows) if record.groups is None else record.groups
    return np.array([own] if record.sampling is None else [own, record.sampling])


def _fit_grouped(model: str, matrix: pd.DataFrame, record: Record, seed: Seed) -> ModelFit:
    values, used = matrix.to_numpy(dtype=np.float64), np.flatnonzero(record.weights)
    pattern = np.zeros(record.n_rows, np.intp)
    first, pattern[used] = group_rows(*_kept_apart(record)[:, used], *values[used].T)
    regression = GroupedRegression(matrix.iloc[rows := used[first]], BASELINES[model])
    if not record.is_grouped:
        check_exposure(record)
    fit = fit_grouped(record, pattern, regression)
    tested, cautions = take(fit.fitted.sample(), 0), doubts(record, fit)
    mean_weight = 1.0 if record.sampling is None else float(record.sampling[used].mean())
    if record.sampling is not None:
        fit = fit.weighted(record.sampling[rows] / mean_weight)
    estimate = regression.estimated(
        tested, tested, grouped_log_likelihood(fit.fitted.tally, fit.hazard)
    )
    if (clusters := _clusters(record, rows)) is not None:
        table = fit.likelihood_rows()
        scores = parametric_scores(regression.baseline, estimate, values[rows], table)
        estimate = with_sandwich(estimate, scores, clusters[table.pattern])
    problem = Problem(
        record, tested, seed, regression, record.notes + fit.notes, cautions, grouped=fit
    )
    residuals = row_residuals(regression, values, record)
    return ModelFit(
        regression, estimate, residuals, problem, rows, values, None, clusters, mean_weight
    )


def _mostly_repeats(matrix: pd.DataFrame, record: Record) -> bool:
    """Whether survivors are many and alike. Counts and repeated rows get the same answer."""
    allowed = (record.n_units - 1000) / _WORTH_COUNTING - record.n_failures
    if allowed <= 0 or record.groups is not None or record.sampling is not None:
        return False
    rows = ~record.events & (record.weights > 0)
    values = matrix.to_numpy(dtype=np.float64)[rows]
    return bool(group_rows(record.times[rows], record.start[rows], *values.T)[0].size < allowed)


def fit_model(
    model: str,
    matrix: pd.DataFrame,
    record: Record,
    settings: Settings,
    strata: Array | None = None,
    warned: tuple[str, ...] = (),
    efron: bool = True,
) -> ModelFit:
    seed = Seed.read(settings.random_state)
    record = as_set(record, settings)
    check_choice("model", model, (*BASELINES, COX))
    if strata is not None and model != COX:
        raise ValueError(f"strata cannot be used with model={model!r}: use model='cox'.")
    if model == COX and record.upper is not None:
        raise ValueError(
            "model='cox' cannot take intervals, which leave the order of the failures unknown: "
            "use a parametric model, or, for readouts that all units share, give the readout at "
            "which each was found failed as times, with events."
        )
    stand_in, rows = record.stand_in()
    check_matrix(matrix.iloc[rows], stand_in)
    if model != COX and (record.is_grouped or _mostly_repeats(matrix, record)):
        fit = _fit_grouped(model, matrix, record, seed)
    else:
        strata = np.zeros(len(matrix), np.intp) if strata is None else strata
        fit = _fit_exact(model, matrix, record, strata, seed, efron)
    found = (*fit.problem.cautions, *limit_doubts(fit.regression))
    problem = replace(fit.problem, cautions=found, warned=warned, estimates=_estimates(fit))
    if isinstance(fit.regression, Parametric):
        switches = fit.regression.baseline.free_shape and has_changing_covariates(
            record, fit.matrix
        )
        hazard, notes = fit.regression.hazard_of(fit.matrix), (_SWITCHES,) * switches
        problem = replace(problem, fitted_hazard=hazard, notes=problem.notes + notes)
    return replace(fit, problem=problem)
