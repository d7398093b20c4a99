"""The model's estimates, with Wald intervals."""

import numpy as np
import pandas as pd
from scipy import special

from exptests._models.fitting import ModelFit
from exptests._models.terms import Term
from exptests._numerics.products import whitener
from exptests._numerics.rows import dot
from exptests._types import Array

_Z = special.ndtri(0.975)


def strengths(fit: ModelFit, terms: list[Term]) -> dict[Term, float]:
    """Each term's Wald chi-square, in standard deviations above its null mean."""
    found = {}
    for term in terms:
        own, df = fit.estimate.covariance[np.ix_(term.columns, term.columns)], len(term.columns)
        components = dot(whitener(own, np.diag(own)), fit.estimate.coef[term.columns])
        found[term] = float((np.sum(components**2) - df) / np.sqrt(2 * df))
    return found


def _interval(values: Array, errors: Array) -> Array:
    return np.array([values, values - _Z * errors, values + _Z * errors])


def estimates_table(fit: ModelFit, proportional: bool) -> pd.DataFrame:
    estimate, labels = fit.estimate, fit.regression.covariates.columns
    coef, covariance, p = estimate.coef, estimate.covariance, estimate.coef.size
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(covariance))
        errors[:p][labels.isin(fit.regression.unbounded)] = np.inf
        bounds = logs = _interval(coef, errors[:p])
        names = list(map(str, labels))
        if (shape := estimate.shape) is not None:
            if not proportional:
                # A lifetime is multiplied by exp(-coef / shape).
                slope = coef / shape
                variances = (
                    errors[:p] ** 2 - 2 * slope * covariance[p, :p] + (slope * errors[p]) ** 2
                )
                logs = _interval(-slope, np.sqrt(variances) / shape)
            # Both are positive, so their intervals are made on the log scale.
            own = _interval(np.array([np.log(shape), estimate.log_scale]), errors[p:] / [shape, 1])
            bounds, names = np.hstack([bounds, np.exp(own)]), [*names, "shape", "scale"]
            errors[-1] *= bounds[0, -1]
        ratios = np.exp(np.pad(logs, [(0, 0), (0, len(names) - p)], constant_values=np.nan))
    columns = "estimate", "standard_error", "lower", "upper", "ratio", "ratio_lower", "ratio_upper"
    table = pd.DataFrame(np.vstack([bounds[0], errors, *bounds[1:], *ratios]).T, columns=columns)
    table.insert(0, "parameter", names)
    # The exponential model's shape is no estimate.
    return table[errors != 0].reset_index(drop=True)
