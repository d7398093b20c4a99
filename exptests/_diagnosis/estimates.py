"""The model's estimates, with Wald intervals."""

import numpy as np
import pandas as pd
from scipy import special

from exptests._models.fitting import ModelFit
from exptests._types import Array

_Z = special.ndtri(0.975)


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
