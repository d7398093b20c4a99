"""The table of a model's parameters, as results show it.

A model's coefficients and parameters: their estimates, intervals and p-values.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._distributions.base import LifetimeDistribution
from exptests._distributions.exponential import Exponential
from exptests._intervals.confidence_bounds import Readings, estimates_and_bounds, pvalues
from exptests._intervals.profile import estimated_values, standard_errors
from exptests._intervals.quantities import (
    COEFFICIENT,
    FIRST_OF_DISTRIBUTION,
    LOG_TIME_RATIO,
    Confidence,
    Parameter,
    Questions,
)
from exptests._messages import Messages, as_notes, listed
from exptests._models.fitted_model import FittedModel, lifetime_bounds
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._pvalues.problem import Problem
from exptests._types import Array
from exptests._work.seeds import Seed

HAZARD_RATIO, TIME_RATIO = "hazard ratio", "time ratio"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of a model, with all that a summary says of them.

    Attributes
    ----------
    table : the table that the user sees, with a row for each named parameter.
    meaning : what a distribution's parameters mean.
    unit : the unit of time, if the times were timedeltas.
    messages : what to doubt in the intervals.
    log_ratios : for each kind of ratio, the logarithm of each covariate's and of its bounds, shape
        (n_covariates, 3). Unlike the table's ratios, they cannot overflow.
    formulas : how the logarithm of each kind of ratio follows from its coefficient.
    reciprocals : the name under which the reciprocal of a parameter is shown too.
    spans : the range of each covariate's values.
    level : the confidence level of the intervals.
    """

    table: pd.DataFrame
    meaning: str | None
    unit: str | None
    messages: Messages = ()
    log_ratios: Mapping[str, Array] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    reciprocals: Mapping[str, str] = field(default_factory=dict)
    spans: tuple[float, ...] = ()
    level: float = 0.95

    def spanning(self, others: Iterable["Estimates"]) -> "Estimates":
        """Widen each interval to span those under the other plausible readings of the times."""
        table = self.table.set_index("parameter")
        for other in others:
            theirs = other.table.set_index("parameter").reindex(table.index)
            table["lower"] = np.fmin(table.lower, theirs.lower)
            table["upper"] = np.fmax(table.upper, theirs.upper)
        return replace(self, table=table.reset_index())


def estimates_table(parameters: list[Any], values: list[Array]) -> pd.DataFrame:
    """Make the table that the user sees, from its columns in order. Any left out are NaN."""
    names = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    columns = dict.fromkeys(names, np.nan) | dict(zip(names, values, strict=False))
    return pd.DataFrame({"parameter": parameters} | columns)


def _spans(model: FittedModel) -> Array:
    return np.asarray(np.ptp(model.values, axis=0))


def _questions(model: FittedModel, kind: int) -> Questions:
    """Ask for each covariate's coefficient or log time ratio, or for the distribution's parameters.

    A covariate's is asked over its whole range, so that its unit does not matter.
    """
    # A Cox model's coefficients are log hazard ratios, as the exponential model's are.
    distribution: LifetimeDistribution = Exponential()
    weights = np.diag(np.ptp(model.x, axis=0))
    kinds = np.full(len(weights), kind)
    if isinstance(model, ParametricModel):
        distribution, covariates = model.distribution, model.likelihood.covariates
        weights = np.pad(np.diag(_spans(model) / covariates.spread), [(0, 0), (1, 0)])
        if kind == FIRST_OF_DISTRIBUTION:
            kinds = kind + np.arange(len(distribution.parameters))
            at_zero = np.append(1.0, -covariates.mean / covariates.spread)
            weights = np.tile(at_zero, (kinds.size, 1))
    ones = np.ones((kinds.size, 1))
    return Questions(Parameter(kinds[:, None], 0 * ones, ones), distribution, weights)


def _standardised(model: FittedModel, kind: int) -> tuple[Readings, Parameter]:
    """Measure each parameter from its estimate, in standard errors, as suits the searches."""
    questions = _questions(model, kind)
    estimates, (errors, gradient) = (
        estimated_values(model, questions),
        standard_errors(model, questions),
    )
    # One that is at a limit has no standard error, and takes the unit of the working parameters.
    units = np.where(errors > 0, errors, np.linalg.norm(gradient, axis=1))
    units = np.where(np.isfinite(estimates), units, 1.0)
    assert isinstance(questions.quantity, Parameter)
    origins = np.where(np.isfinite(estimates), estimates, 0.0)
    quantity = replace(questions.quantity, origin=origins[:, None], unit=units[:, None])
    return [
        (own, replace(_questions(own, kind), quantity=quantity)) for own in model.readings
    ], quantity


def _of_covariates(model: FittedModel, kind: int, level: float, seed: Seed) -> Array:
    """Return each covariate's estimate and bounds, shape (n_covariates, 3)."""
    if not model.labels:
        return np.empty((0, 3))
    readings, quantity = _standardised(model, kind)
    values = estimates_and_bounds(readings, Confidence(level), seed)[0]
    return np.asarray(quantity.reported(values) / _spans(model)[:, None])


def _in_own_units(model: ParametricModel, values: Array) -> Array:
    """Turn `Parameter`'s scale into each parameter's own. ``values`` has a row for each of them."""
    own, values = model.distribution, values.copy()
    if own.extra is not None and own.extra.is_age:
        # A threshold lies between age 0 and the first failure.
        first_failure = max(
            lifetime_bounds(one.record)[1][one.record.weights > 0].min() for one in model.readings
        )
        values[-1] = values[-1].clip(0, first_failure)
    elif own.extra is not None and own.extra.parameter:
        theta = np.tile(model.estimate.theta, (values.shape[1], 1))
        theta[:, -1] = values[-1].clip(0)
        values[-1] = model.named_parameters(theta)[:, -1]
    return np.array(
        [link.inverse(row) for link, row in zip(own.parameters.values(), values, strict=True)]
    )


def _why_no_intervals(model: FittedModel) -> str | None:
    if not isinstance(model, ParametricModel) or model.distribution.regular:
        return None
    return model.distribution.why_no_intervals(model.gain_over_plain)


def _of_distribution(model: FittedModel, level: float, seed: Seed) -> Array:
    """Return the estimate and bounds of each of the distribution's parameters."""
    if not isinstance(model, ParametricModel):
        return np.empty((0, 3))
    if model.distribution.memoryless and not model.labels and model.clusters is None:
        # Reliability standards ask for the chi-square interval of a mean life.
        rate, scale = Problem.of_model(model, seed).rate, fitted_parameters(model)["scale_"]
        return np.array([[scale, *(scale * rate.value / np.array(rate.interval(level)[::-1]))]])
    if _why_no_intervals(model) is not None:
        linked = _linked_estimates(model)[model.columns.size :]
        return _in_own_units(model, linked[:, None] * [1, np.nan, np.nan])
    readings, quantity = _standardised(model, FIRST_OF_DISTRIBUTION)
    values = quantity.reported(estimates_and_bounds(readings, Confidence(level), seed)[0])
    return _in_own_units(model, values)


def _names(model: FittedModel) -> list[str]:
    return [*model.labels, *(() if model.distribution is None else model.distribution.parameters)]


def covariance_table(model: FittedModel) -> pd.DataFrame:
    """Return the delta method's covariance, with each parameter on its own scale."""
    linked, covariance = model.estimate.delta(model.named_parameters)
    slopes, infinite = np.ones(linked.size), np.flatnonzero(np.isinf(_linked_estimates(model)))
    if (own := model.distribution) is not None:
        for i, link in enumerate(own.parameters.values(), start=model.columns.size):
            slopes[i] = link.inverse_slope(linked[i])
    covariance = covariance * np.outer(slopes, slopes)
    covariance[infinite] = covariance[:, infinite] = np.nan
    covariance[infinite, infinite] = np.inf
    if own is not None and own.extra and own.extra.parameter and model.estimate.at_limit[-1]:
        covariance[-1] = covariance[:, -1] = np.nan
    return pd.DataFrame(covariance, _names(model), _names(model))


def _log_time_ratios(
    model: FittedModel, level: float, seed: Seed, coefficients: Array
) -> Array | None:
    """Return each covariate's and its bounds, or None if covariates do not rescale whole lives."""
    own = model.distribution
    if (
        own is None
        or not own.accelerated_time
        or has_changing_covariates(model.record, model.matrix)
    ):
        return None
    if own.log_time_ratio == "coefficient":
        return coefficients
    if own.log_time_ratio == "-coefficient":
        return -coefficients[:, [0, 2, 1]]
    return _of_covariates(model, LOG_TIME_RATIO, level, seed)


def summarise(model: FittedModel, level: float, seed: Seed) -> Estimates:
    """Tabulate the estimates with their intervals."""
    own, logs = model.distribution, {}
    coefficients = _of_covariates(model, COEFFICIENT, level, seed)
    estimates, lower, upper = np.vstack([coefficients, _of_distribution(model, level, seed)]).T
    if model.labels and model.proportional_hazards:
        logs[HAZARD_RATIO] = coefficients
    if model.labels and (found := _log_time_ratios(model, level, seed, coefficients)) is not None:
        logs[TIME_RATIO] = found
    ratios = np.full((estimates.size, 3), np.nan)
    ratios[: model.columns.size] = np.exp(next(iter(logs.values()), np.nan))
    errors = np.sqrt(np.diag(covariance_table(model)))
    table = estimates_table(_names(model), [estimates, errors, lower, upper, *ratios.T])
    notes = as_notes(*filter(None, [_why_no_intervals(model)]))
    alone = np.isfinite(coefficients[:, 0]) & np.isinf(coefficients[:, 1:]).all(axis=1)
    if model.clusters is not None and alone.any():
        notes += as_notes(
            f"One cluster decides the coefficient of {listed(list(np.array(model.labels)[alone]))}."
            " Its effect cannot be told from that cluster's own, so it has no interval."
        )
    if model.labels and model.accelerated_time and TIME_RATIO not in logs:
        notes += as_notes(
            "There is no time ratio, since the covariates change with time. If each row is a unit "
            "of its own, say so by fitting with groups=np.arange(len(df))."
        )
    return Estimates(
        table,
        None if own is None else "with all covariates at 0, " * bool(model.labels) + own.meaning,
        model.record.unit,
        notes,
        logs,
        {HAZARD_RATIO: "coefficient", TIME_RATIO: "" if own is None else own.log_time_ratio},
        {} if own is None else own.reciprocals,
        tuple(_spans(model).tolist()),
        level,
    )


def coefficient_pvalues(model: FittedModel, seed: Seed) -> Array:
    """Return the p-value of each coefficient against 0, which agrees with its interval."""
    if not model.labels:
        return np.empty(0)
    readings, quantity = _standardised(model, COEFFICIENT)
    return pvalues(readings, (-quantity.origin / quantity.unit)[:, 0], seed)


def _linked_estimates(model: FittedModel) -> Array:
    """Return the named parameters on their links' scales, with infinity where the fit leads."""
    values = model.named_parameters(model.estimate.theta)
    if not model.estimate.unbounded:
        return values
    kinds = [COEFFICIENT] if model.distribution is None else [COEFFICIENT, FIRST_OF_DISTRIBUTION]
    limits = np.concatenate([estimated_values(model, _questions(model, kind)) for kind in kinds])
    return np.where(np.isinf(limits), limits, values)


def fitted_parameters(model: FittedModel) -> dict[str, Any]:
    """Return ``coef_``, and a fitted attribute such as ``shape_`` for each named parameter."""
    values = _linked_estimates(model)
    # Covariates far from 0 can put a scale beyond the range of a float.
    attributes = {"coef_": pd.Series(values[: model.columns.size], model.columns, name="coef")}
    if (own := model.distribution) is not None:
        attributes |= {f"{name}_": value for name, value in own.constants.items()}
        for (name, link), value in zip(
            own.parameters.items(), values[model.columns.size :], strict=True
        ):
            attributes[f"{name}_"] = float(link.inverse(value))
    return attributes
