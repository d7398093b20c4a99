"""A model's coefficients and parameters, with their intervals, p-values and covariance.

Each is bounded as any other estimand is, by `estimates_and_bounds`. `Estimates` holds the table of
them, with what a summary needs to explain it.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from exptests._distributions.base import LOG, LOGIT, LifetimeDistribution
from exptests._distributions.exponential import Exponential
from exptests._intervals.confidence_bounds import EstimandsByReading, estimates_and_bounds, pvalues
from exptests._intervals.quantities import (
    COEFFICIENT,
    FIRST_OF_DISTRIBUTION,
    LOG_TIME_RATIO,
    Confidence,
    Estimands,
    Parameter,
    point_estimates,
    standard_errors,
)
from exptests._messages import Messages, as_notes, comma_separated
from exptests._models.fitted_model import FittedModel, lifetime_bounds
from exptests._models.model_data import has_changing_covariates
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._types import Array
from exptests._work.seeds import Seed

HAZARD_RATIO, TIME_RATIO = "hazard ratio", "time ratio"


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of a model's parameters, with all that a summary says of them.

    Attributes
    ----------
    table : the table that the user sees, with a row for each named parameter.
    meaning : what the distribution's parameters mean.
    unit : the unit of time, if the times were timedeltas.
    messages : notes on any intervals or ratios that are missing.
    log_ratios : for the hazard ratio and the time ratio, where the model has them, the logarithms
        of each covariate's ratio and of its bounds, shape (n_covariates, 3). Unlike the table's
        ratios, they cannot overflow.
    formulas : how the logarithm of each of those ratios follows from its coefficient.
    reciprocals : the name under which the reciprocal of a parameter is shown too.
    covariate_ranges : each covariate's largest value less its smallest.
    level : the confidence level of the intervals.
    """

    table: pd.DataFrame
    meaning: str | None
    unit: str | None
    messages: Messages = ()
    log_ratios: Mapping[str, Array] = field(default_factory=dict)
    formulas: Mapping[str, str] = field(default_factory=dict)
    reciprocals: Mapping[str, str] = field(default_factory=dict)
    covariate_ranges: tuple[float, ...] = ()
    level: float = 0.95

    def spanning(self, others: Iterable["Estimates"]) -> "Estimates":
        """Widen each interval to span those under the other plausible readings of the times."""
        table = self.table.set_index("parameter")
        for other in others:
            aligned = other.table.set_index("parameter").reindex(table.index)
            table["lower"] = np.fmin(table.lower, aligned.lower)
            table["upper"] = np.fmax(table.upper, aligned.upper)
        return replace(self, table=table.reset_index())


def estimates_table(parameters: list[str], values: list[Array]) -> pd.DataFrame:
    """Make the table that the user sees, from its columns in order. Any left out are NaN."""
    names = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    columns = dict.fromkeys(names, np.nan) | dict(zip(names, values, strict=False))
    return pd.DataFrame({"parameter": parameters} | columns)


def parameter_estimates(model: FittedModel, level: float, seed: Seed) -> Estimates:
    """Tabulate the coefficients and the distribution's parameters, with their intervals."""
    coefficients = _covariate_intervals(model, COEFFICIENT, level, seed)
    intervals = np.vstack([coefficients, _distribution_intervals(model, level, seed)])
    for position, value in _fixed_by_position(model).items():
        intervals[position] = value
    estimates, lower, upper = intervals.T
    log_ratios = _log_ratios(model, coefficients, level, seed)
    # The table has the hazard ratio, or failing that the time ratio.
    ratios = np.full(intervals.shape, np.nan)
    ratios[: model.columns.size] = np.exp(next(iter(log_ratios.values()), np.nan))
    errors = np.sqrt(np.diag(covariance_table(model)))
    distribution, meaning = model.distribution, None
    if distribution is not None:
        meaning = distribution.meaning
        if model.labels:
            meaning = f"with all covariates at 0, {meaning}"
        if model.roles.of_ancillary.any():
            meaning += f". {_meaning_of_coefficients(model, distribution)}"
    return Estimates(
        estimates_table(_parameter_names(model), [estimates, errors, lower, upper, *ratios.T]),
        meaning,
        model.record.unit,
        _notes(model, coefficients, has_time_ratio=TIME_RATIO in log_ratios),
        log_ratios,
        formulas={
            HAZARD_RATIO: "coefficient",
            TIME_RATIO: "" if distribution is None else distribution.log_time_ratio,
        },
        reciprocals={} if distribution is None else distribution.reciprocals,
        covariate_ranges=tuple(_covariate_ranges(model).tolist()),
        level=level,
    )


def _meaning_of_coefficients(model: FittedModel, distribution: LifetimeDistribution) -> str:
    """Say on what scale the coefficients act, where the other parameters have covariates too."""

    def on_link_scale(name: str) -> str:
        forms = {LOG: "log({})", LOGIT: "logit({})"}
        return forms.get(distribution.parameters[name], "{}").format(name)

    names = dict.fromkeys(model.roles.parameters[model.roles.of_ancillary].tolist())
    of_others = " or ".join(map(on_link_scale, names))
    return (
        f"A coefficient is the change in {on_link_scale(distribution.location)}, or after a "
        f"parameter's name that in {of_others}"
    )


def coefficient_pvalues(model: FittedModel, seed: Seed) -> Array:
    """Return the p-value of each coefficient against 0, which agrees with its interval."""
    if not model.labels:
        return np.empty(0)
    readings, parameters = _standardised_estimands(model, COEFFICIENT)
    return pvalues(readings, (-parameters.origin / parameters.scale)[:, 0], seed)


def covariance_table(model: FittedModel) -> pd.DataFrame:
    """Return the delta method's covariance of the named parameters, each on its natural scale."""
    on_link_scale, covariance = model.estimate.delta(model.named_parameters)
    distribution, slopes = model.distribution, np.ones(on_link_scale.size)
    if distribution is not None:
        for i, link in enumerate(distribution.parameters.values(), start=model.columns.size):
            slopes[i] = link.inverse_slope(on_link_scale[i])
    covariance = covariance * np.outer(slopes, slopes)
    infinite = np.flatnonzero(np.isinf(_estimates_on_link_scale(model)))
    covariance[infinite] = covariance[:, infinite] = np.nan
    covariance[infinite, infinite] = np.inf
    extra = None if distribution is None else distribution.extra
    if extra is not None and extra.parameter and model.estimate.at_limit[-1]:
        covariance[-1] = covariance[:, -1] = np.nan
    fixed = list(_fixed_by_position(model))
    covariance[fixed] = covariance[:, fixed] = 0.0
    names = _parameter_names(model)
    return pd.DataFrame(covariance, names, names)


def fitted_parameters(model: FittedModel) -> dict[str, Any]:
    """Return ``coef_``, and a fitted attribute such as ``shape_`` for each named parameter."""
    coefficients, of_distribution = np.split(_estimates_on_link_scale(model), [model.columns.size])
    attributes = {"coef_": pd.Series(coefficients, model.columns, name="coef")}
    if (distribution := model.distribution) is not None:
        attributes |= {f"{name}_": value for name, value in distribution.constants.items()}
        links = distribution.parameters
        for (name, link), value in zip(links.items(), of_distribution, strict=True):
            attributes[f"{name}_"] = model.fixed.get(name, float(link.inverse(value)))
    return attributes


def _parameter_names(model: FittedModel) -> list[str]:
    return [*model.labels, *(() if model.distribution is None else model.distribution.parameters)]


def _fixed_by_position(model: FittedModel) -> dict[int, float]:
    names = enumerate(_parameter_names(model))
    return {position: model.fixed[name] for position, name in names if name in model.fixed}


def _covariate_ranges(model: FittedModel) -> Array:
    return np.asarray(np.ptp(model.values, axis=0))


def _estimates_on_link_scale(model: FittedModel) -> Array:
    """Return the named parameters on their links' scales, with ±∞ for any that diverge."""
    values = model.named_parameters(model.estimate.theta)
    if not model.estimate.unbounded:
        return values
    codes = [COEFFICIENT] if model.distribution is None else [COEFFICIENT, FIRST_OF_DISTRIBUTION]
    limits = np.concatenate([point_estimates(model, _estimands(model, code)) for code in codes])
    return np.where(np.isinf(limits), limits, values)


def _estimands(model: FittedModel, code: int) -> Estimands:
    """Return the coefficients, the log time ratios or the distribution's parameters, by ``code``.

    A covariate's effect is taken over its whole range, so that its unit does not matter. The
    distribution's parameters are those of a unit with all covariates at 0.
    """
    # A Cox model's coefficients are log hazard ratios, as the exponential model's are.
    distribution: LifetimeDistribution = Exponential()
    in_own_units = model.roles.sums_of_steps * _covariate_ranges(model)[:, None]
    design, codes, acts_on = in_own_units / model.spread, np.full(len(in_own_units), code), None
    if isinstance(model, ParametricModel):
        distribution, likelihood = model.distribution, model.likelihood
        covariates = likelihood.covariates
        if code == FIRST_OF_DISTRIBUTION:
            codes, acts_on = code + np.arange(len(distribution.parameters)), likelihood.acts_on
            at_zero = np.append(1.0, -covariates.mean / covariates.spread)
            design = np.tile(at_zero, (codes.size, 1))
        else:
            design = in_own_units / covariates.spread
            if likelihood.acts_on is not None:
                # Whatever it acts on, a coefficient is read off the predictor.
                design *= likelihood.reporting_factors() / distribution.coefficient_factor()
            design = np.pad(design, [(0, 0), (1, 0)])
    shape = codes.size, 1
    parameters = Parameter(codes[:, None], origin=np.zeros(shape), scale=np.ones(shape))
    return Estimands(parameters, distribution, design, acts_on)


def _standardised_estimands(model: FittedModel, code: int) -> tuple[EstimandsByReading, Parameter]:
    """Return the `_estimands` under each reading, and the `Parameter` that they share.

    Each parameter is measured from its estimate in standard errors, which suits the searches.
    """
    estimands = _estimands(model, code)
    assert isinstance(estimands.quantity, Parameter)
    estimates = point_estimates(model, estimands)
    errors, gradient = standard_errors(model, estimands)
    # A parameter at a limit has no standard error, and takes the unit of the working parameters.
    scales = np.where(errors > 0, errors, np.linalg.norm(gradient, axis=1))
    scales = np.where(np.isfinite(estimates), scales, 1.0)
    origins = np.where(np.isfinite(estimates), estimates, 0.0)
    parameters = replace(estimands.quantity, origin=origins[:, None], scale=scales[:, None])
    readings = [
        (reading, replace(_estimands(reading, code), quantity=parameters))
        for reading in model.readings
    ]
    return readings, parameters


def _intervals(model: FittedModel, code: int, level: float, seed: Seed) -> Array:
    """Return the estimate and the bounds of each of the `_estimands`, shape (n_estimands, 3)."""
    readings, parameters = _standardised_estimands(model, code)
    return parameters.reported(estimates_and_bounds(readings, Confidence(level), seed)[0])


def _covariate_intervals(model: FittedModel, code: int, level: float, seed: Seed) -> Array:
    """Return the effect of one unit of each covariate, with its bounds, shape (n_covariates, 3)."""
    if not model.labels:
        return np.empty((0, 3))
    return np.asarray(_intervals(model, code, level, seed) / _covariate_ranges(model)[:, None])


def _distribution_intervals(model: FittedModel, level: float, seed: Seed) -> Array:
    """Return each of the distribution's parameters with its bounds, shape (n_parameters, 3)."""
    if not isinstance(model, ParametricModel):
        return np.empty((0, 3))
    if _why_no_intervals(model) is not None:
        estimates = _estimates_on_link_scale(model)[model.columns.size :]
        return _to_natural_scale(model, estimates[:, None] * [1, np.nan, np.nan])
    return _to_natural_scale(model, _intervals(model, FIRST_OF_DISTRIBUTION, level, seed))


def _to_natural_scale(model: ParametricModel, values: Array) -> Array:
    """Transform from the scale of `Parameter` to the user's. Each parameter has a row of values."""
    extra, values = model.distribution.extra, values.copy()
    if extra is not None and extra.is_age:
        # A threshold lies between age 0 and the first failure.
        records = (reading.record for reading in model.readings)
        first_failure = max(
            lifetime_bounds(record)[1][record.units_per_row > 0].min() for record in records
        )
        values[-1] = values[-1].clip(0, first_failure)
    elif extra is not None and extra.parameter:
        # The last row holds the working parameter that sets a cured share.
        theta = np.tile(model.estimate.theta, (values.shape[1], 1))
        theta[:, -1] = values[-1].clip(0)
        values[-1] = model.named_parameters(theta)[:, -1]
    links = model.distribution.parameters.values()
    return np.array([link.inverse(row) for link, row in zip(links, values, strict=True)])


def _log_ratios(
    model: FittedModel, coefficients: Array, level: float, seed: Seed
) -> dict[str, Array]:
    """Return `Estimates.log_ratios`, from the coefficients with their bounds."""
    distribution, log_ratios = model.distribution, {}
    if not model.labels:
        return {}
    if model.proportional_hazards:
        log_ratios[HAZARD_RATIO] = coefficients
    # Only covariates that stay the same for life can rescale a whole life.
    if model.accelerated_time and not has_changing_covariates(model.record, model.matrix):
        assert distribution is not None
        if distribution.log_time_ratio == "coefficient":
            log_ratios[TIME_RATIO] = np.where(
                model.roles.of_ancillary[:, None], np.nan, coefficients
            )
        elif distribution.log_time_ratio == "-coefficient":
            log_ratios[TIME_RATIO] = -coefficients[:, [0, 2, 1]]
        else:
            log_ratios[TIME_RATIO] = _covariate_intervals(model, LOG_TIME_RATIO, level, seed)
    return log_ratios


def _why_no_intervals(model: FittedModel) -> str | None:
    """Return the reason, if no interval of the distribution's parameters would hold its level."""
    if not isinstance(model, ParametricModel) or model.distribution.extra is None:
        return None
    if model.fits_only_location:
        return None
    return model.distribution.why_no_intervals(model.gain_over_simpler)


def _notes(model: FittedModel, coefficients: Array, has_time_ratio: bool) -> Messages:
    """Explain any intervals or ratios that the table lacks."""
    texts = []
    if reason := _why_no_intervals(model):
        texts.append(reason)
    has_no_bounds = np.isfinite(coefficients[:, 0]) & np.isinf(coefficients[:, 1:]).all(axis=1)
    if model.clusters is not None and has_no_bounds.any():
        labels = comma_separated(list(np.array(model.labels)[has_no_bounds]))
        texts.append(
            f"One cluster decides the coefficient of {labels}. Its effect cannot be told from that "
            "cluster's own, so it has no interval."
        )
    if model.labels and model.accelerated_time and not has_time_ratio:
        texts.append(
            "There is no time ratio, since the covariates change with time. If each row is a unit "
            "of its own, say so by fitting with groups=np.arange(len(df))."
        )
    return as_notes(*texts)
