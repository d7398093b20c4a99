"""Fill in what a lifelines fit gets wrong or lacks, from our own fit of the same model."""

from typing import Any

import numpy as np
import pandas as pd

from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.fitted_model import FittedModel
from exptests._interop.lifelines_io.fitters import Fitters, accelerated_time_parameters
from exptests._types import Array


def set_null_likelihood(fitter: Any, sets: RiskSets) -> None:
    """Set the log-likelihood of the null model.

    lifelines finds it only from a start at 0, and else fits a model that is not the null.
    """
    null = float(sets.log_likelihood(np.zeros(sets.position_of.shape))[0])
    vars(fitter).update(_ll_null_=null, _log_likelihood_null=null)


def set_baselines(fitter: Any, sets: RiskSets, predictor: Array, names: list[Any]) -> None:
    """Set Breslow's estimate for each stratum. The time-varying fitter pools them, unweighted."""
    risk_index = sets.risk_index
    steps = np.diff(sets.baseline(sets.risks(predictor[:, None]))[:, 0])
    by_stratum = (
        pd.Series(steps).groupby([risk_index.times, risk_index.strata[risk_index.events]]).sum()
    )
    table = by_stratum.unstack().reindex(columns=range(len(names))).fillna(0.0).cumsum()
    fitter.baseline_cumulative_hazard_ = table.set_axis(names, axis=1)
    labels = names if len(names) > 1 else ["baseline survival"]
    fitter.baseline_survival_ = np.exp(-table).set_axis(labels, axis=1)


def set_covariance(fitter: Any, covariance: Array) -> None:
    """Set the covariance, in the order of ``params_``.

    The errors, intervals and Wald tests then follow it.
    """
    labels = fitter.variance_matrix_.index
    fitter.variance_matrix_ = pd.DataFrame(covariance, labels, labels)
    if hasattr(fitter, "regressors"):
        fitter.standard_errors_ = pd.Series(np.sqrt(np.diag(covariance)), labels, name="se")
        fitter.confidence_intervals_ = fitter._compute_confidence_intervals()  # noqa: SLF001


def parametric_covariance(
    fitter: Any, fitters: Fitters, model: FittedModel, names: list[str]
) -> Array:
    """Return our covariance in the fitter's parameters. It calls the covariates ``names``."""

    def theirs(theta: Array) -> Array:
        log_shape, log_scale, slopes = accelerated_time_parameters(model, theta)
        if not names:
            return np.stack(fitters.univariate_parameters(log_shape, log_scale), axis=-1)
        by_label = {(fitters.location, name): slopes[..., i] for i, name in enumerate(names)}
        by_label[fitters.location, "Intercept"] = log_scale
        by_label[fitters.ancillary or "", "Intercept"] = fitters.sign * log_shape
        return np.stack([by_label[label] for label in fitter.params_.index], axis=-1)

    return model.estimate.delta(theirs)[1]
