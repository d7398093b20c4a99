"""A model's estimates as users know them, with their intervals."""

import numpy as np
import pandas as pd
from scipy import special

from exptests._data.rate import Rate
from exptests._fitting.maximum import Estimate, Parametric, Regression
from exptests._types import Array

_Z = special.ndtri(0.975)


def usual_terms(regression: Regression, estimate: Estimate) -> tuple[Array, Array]:
    """The coefficients, then any shape and log scale; and their covariance."""
    if not isinstance(regression, Parametric):
        return estimate.coef, estimate.covariance
    values, slopes = regression.baseline.usual(estimate.parameters)
    with np.errstate(all="ignore"):
        return values, slopes @ estimate.covariance @ slopes.T


def _interval(values: Array, errors: Array) -> Array:
    return np.array([values, values - _Z * errors, values + _Z * errors])


def _log_time_ratios(estimate: Estimate) -> tuple[Array, Array]:
    """A lifetime is multiplied by exp(-coef / shape)."""
    p, covariance = estimate.coef.size, estimate.covariance
    slope = estimate.coef / estimate.shape
    variances = (
        np.diag(covariance)[:p] - 2 * slope * covariance[p, :p] + slope**2 * covariance[p, p]
    )
    return -slope, np.sqrt(variances) / estimate.shape


def estimates_table(
    regression: Regression, estimate: Estimate, rate: Rate | None = None
) -> tuple[pd.DataFrame, Array]:
    """The table, with Wald intervals; and the logarithms of its ratios, which cannot overflow.

    If the model is just a constant ``rate``, that gives a better interval.
    """
    (values, covariance), labels = usual_terms(regression, estimate), regression.covariates.columns
    p, names, unbounded = labels.size, list(map(str, labels)), labels.isin(regression.unbounded)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        errors[:p][unbounded] = np.inf
        bounds = logs = _interval(values[:p], errors[:p])
        if isinstance(regression, Parametric):
            if not regression.baseline.proportional:
                times, own_errors = _log_time_ratios(estimate)
                logs = _interval(times, np.where(unbounded, np.inf, own_errors))
            shape, log_scale = values[p:]
            # Both are positive, so their intervals are made on the log scale.
            own = np.exp(_interval(np.array([np.log(shape), log_scale]), errors[p:] / [shape, 1]))
            if rate is not None:
                own[1:, 1] = own[0, 1] * rate.value / np.array(rate.interval()[::-1])
            bounds, names = np.hstack([bounds, own]), [*names, "shape", "scale"]
            errors[-1] *= bounds[0, -1]
        ratios = np.exp(np.pad(logs, [(0, 0), (0, len(names) - p)], constant_values=np.nan))
    columns = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    table = pd.DataFrame(np.vstack([bounds[0], errors, *bounds[1:], *ratios]).T, columns=columns)
    table.insert(0, "parameter", names)
    # The exponential model's shape is no estimate.
    return table[errors != 0].reset_index(drop=True), logs.T
