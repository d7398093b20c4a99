"""Fill in what a lifelines fit gets wrong or lacks, from our own fit of the same model."""

from typing import Any

import numpy as np
import pandas as pd

from exptests._fitting.cox.risk_sets import RiskSets
from exptests._fitting.fit_model import ModelFit
from exptests._fitting.maximum import Parametric
from exptests._interop.lifelines_io.fitters import Fitters
from exptests._types import Array


def set_null_likelihood(fitter: Any, sets: RiskSets) -> None:
    """lifelines finds it only from a start at 0, and else fits a model that is not the null."""
    null = float(sets.log_likelihood(np.zeros(sets.place_of.shape))[0])
    vars(fitter).update(_ll_null_=null, _log_likelihood_null=null)


def set_baselines(fitter: Any, sets: RiskSets, predictor: Array, names: list[Any]) -> None:
    """Breslow's estimate for each stratum. The time-varying fitter pools them, unweighted."""
    places = sets.places
    steps = np.diff(sets.baseline(sets.risks(predictor[:, None]))[:, 0])
    by_stratum = pd.Series(steps).groupby([places.times, places.strata[places.events]]).sum()
    table = by_stratum.unstack().reindex(columns=range(len(names))).fillna(0.0).cumsum()
    fitter.baseline_cumulative_hazard_ = table.set_axis(names, axis=1)
    labels = names if len(names) > 1 else ["baseline survival"]
    fitter.baseline_survival_ = np.exp(-table).set_axis(labels, axis=1)


def set_covariance(fitter: Any, covariance: Array) -> None:
    """``covariance`` follows ``params_``. The errors, intervals and Wald tests then follow it."""
    labels = fitter.variance_matrix_.index
    fitter.variance_matrix_ = pd.DataFrame(covariance, labels, labels)
    if hasattr(fitter, "regressors"):
        fitter.standard_errors_ = pd.Series(np.sqrt(np.diag(covariance)), labels, name="se")
        fitter.confidence_intervals_ = fitter._compute_confidence_intervals()  # noqa: SLF001


def parametric_covariance(fitter: Any, fitters: Fitters, fit: ModelFit, names: list[str]) -> Array:
    """Our covariance in the fitter's parameters. It calls the covariates by these ``names``."""
    assert isinstance(fit.regression, Parametric)
    estimate, p = fit.estimate, len(names)
    own = estimate.parameters
    values, usual = fit.regression.baseline.usual(own)
    (shape, log_scale), (of_shape, of_log_scale) = values[p:], usual[p:]
    if not p:
        rows = [np.exp(log_scale) * of_log_scale, of_shape]
        rows = rows if fitters.sign > 0 else [of_log_scale, -of_shape / shape**2]
        jacobian = np.array(rows[: len(fitter.params_)])
    else:
        # A covariate's coefficient there is -coef / shape.
        slopes = np.column_stack([-np.eye(p), own[:p] / own[p], np.zeros(p)]) / own[p]
        by_label = {(fitters.location, name): row for name, row in zip(names, slopes, strict=True)}
        by_label[fitters.location, "Intercept"] = of_log_scale
        by_label[fitters.ancillary or "", "Intercept"] = fitters.sign * of_shape / shape
        jacobian = np.array([by_label[label] for label in fitter.params_.index])
    return np.asarray(jacobian @ estimate.covariance @ jacobian.T)
