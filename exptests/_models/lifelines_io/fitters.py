"""Which lifelines fitter is which model, and how its parameters are written."""

from dataclasses import dataclass
from typing import Any

import lifelines
from autograd import numpy as anp
from lifelines.fitters import ParametricRegressionFitter


class ExponentialAFTFitter(ParametricRegressionFitter):  # type: ignore[misc]  # no types
    """H(t | x) = t / exp(x·lambda_), which lifelines has only without covariates."""

    _fitted_parameter_names = ["lambda_"]  # noqa: RUF012 - lifelines wants a list
    fit_intercept = True

    def _cumulative_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return t * anp.exp(-anp.dot(Xs["lambda_"], params["lambda_"]))

    def _log_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return -anp.dot(Xs["lambda_"], params["lambda_"])


@dataclass(frozen=True)
class Fitters:
    """z = shape (log t - x·location), with log shape = sign × the ancillary intercept."""

    univariate: Any
    regression: Any
    location: str
    ancillary: str | None
    sign: int = 1


PARAMETRIC = {
    "weibull": Fitters(lifelines.WeibullFitter, lifelines.WeibullAFTFitter, "lambda_", "rho_"),
    "exponential": Fitters(lifelines.ExponentialFitter, ExponentialAFTFitter, "lambda_", None),
    "lognormal": Fitters(
        lifelines.LogNormalFitter, lifelines.LogNormalAFTFitter, "mu_", "sigma_", sign=-1
    ),
    "loglogistic": Fitters(
        lifelines.LogLogisticFitter, lifelines.LogLogisticAFTFitter, "alpha_", "beta_"
    ),
}
