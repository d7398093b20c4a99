"""Which lifelines fitter is which of our models, and how their parameters correspond.

lifelines has no gamma distribution and no exponential regression, so those fitters are defined
here, by the methods that lifelines asks of a custom model. Harrell's concordance is here too,
since lifelines computes it for us.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import lifelines
import numpy as np
from autograd import numpy as anp
from autograd_gamma import gammainccln
from lifelines.fitters import (
    BaseFitter,
    KnownModelParametricUnivariateFitter,
    ParametricRegressionFitter,
)
from lifelines.utils import concordance_index
from scipy import special

from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._types import Array

Fitter: TypeAlias = BaseFitter
# A distribution's parameters by our names, on the scales of their links: for example, the
# logarithms of the shape and of the scale. In a regression, each may have a value for each row.
LinkParameters = dict[str, Any]


class ExponentialAFTFitter(ParametricRegressionFitter):  # type: ignore[misc]  # no types
    """The exponential regression H(t | x) = t / exp(x·lambda_), which lifelines lacks."""

    _fitted_parameter_names = ["lambda_"]  # noqa: RUF012 - lifelines wants a list
    fit_intercept = True

    def _cumulative_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return t * anp.exp(-anp.dot(Xs["lambda_"], params["lambda_"]))

    def _log_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return -anp.dot(Xs["lambda_"], params["lambda_"])


class GammaFitter(KnownModelParametricUnivariateFitter):  # type: ignore[misc]  # no types
    """The gamma distribution, H(t) = -log Q(k_, t / lambda_).

    Q is the regularised upper incomplete gamma function. lifelines has only the generalised gamma.
    """

    _fitted_parameter_names = ["lambda_", "k_"]  # noqa: RUF012 - lifelines wants a list
    # The null values of the summary's Wald tests, as for the Weibull. By default lifelines takes
    # the starting point, which here is the estimate itself.
    _compare_to_values = anp.array([1.0, 1.0])

    def _cumulative_hazard(self, params: Any, t: Any) -> Any:
        return _gamma_cumulative_hazard(params[1], t / params[0])


class GammaAFTFitter(ParametricRegressionFitter):  # type: ignore[misc]  # no types
    """The gamma regression, H(t | x) = -log Q(exp(k_), t / exp(x·lambda_))."""

    # Unless these are in alphabetical order, lifelines mislabels the standard errors.
    _fitted_parameter_names = ["k_", "lambda_"]  # noqa: RUF012 - lifelines wants a list
    # The default optimiser gives up on the rounding error of the gamma function's derivative.
    _scipy_fit_method = "SLSQP"
    fit_intercept = True

    def _cumulative_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        shape, scale = (anp.exp(anp.dot(Xs[name], params[name])) for name in ("k_", "lambda_"))
        return _gamma_cumulative_hazard(shape, t / scale)


def _gamma_cumulative_hazard(shape: Any, x: Any) -> Any:
    """Return -log Q(shape, x), in a form that autograd can differentiate."""
    # lifelines gives a survivor a huge upper bound, where Q would underflow, so x is capped.
    return -gammainccln(shape, anp.minimum(x, shape + 20 * anp.sqrt(shape) + 300))


@dataclass(frozen=True)
class Fitters:
    """One distribution's lifelines fitters, and their names for its parameters.

    Attributes
    ----------
    univariate, regression : the fitters without covariates and with them.
    location : the parameter that the covariates act on. Its linear predictor is our log scale.
    ancillary : the other parameter, if there is one.
    shape_sign : our log shape is this times the intercept of the ancillary parameter. It is -1 for
        the log-normal, whose sigma is the reciprocal of our shape.
    """

    univariate: type[Fitter]
    regression: type[Fitter]
    location: str
    ancillary: str | None
    shape_sign: int = 1

    def univariate_parameters(self, log_shape: Array, log_scale: Array) -> list[Array]:
        """Return the parameters of the fitter without covariates, in its order."""
        if self.ancillary is None:
            return [np.exp(log_scale)]
        if self.shape_sign > 0:
            return [np.exp(log_scale), np.exp(log_shape)]
        return [log_scale, np.exp(-log_shape)]

    def link_parameters(self, first: float, second: float = 1.0) -> LinkParameters:
        """Return our parameters from those of the fitter without covariates, in its order."""
        if self.shape_sign > 0:
            return {"shape": np.log(second), "scale": np.log(first)}
        return {"shape": -np.log(second), "scale": first}


GENERALISED_GAMMA = "gengamma"
# The parametric models for which a lifelines fitter can be built, as ``model_``.
BUILDABLE_MODELS = {
    "weibull": Fitters(lifelines.WeibullFitter, lifelines.WeibullAFTFitter, "lambda_", "rho_"),
    "exponential": Fitters(lifelines.ExponentialFitter, ExponentialAFTFitter, "lambda_", None),
    "lognormal": Fitters(
        lifelines.LogNormalFitter, lifelines.LogNormalAFTFitter, "mu_", "sigma_", shape_sign=-1
    ),
    "loglogistic": Fitters(
        lifelines.LogLogisticFitter, lifelines.LogLogisticAFTFitter, "alpha_", "beta_"
    ),
    "gamma": Fitters(GammaFitter, GammaAFTFitter, "lambda_", "k_"),
}
# The parametric models whose fitters can be read, apart from the cure models.
READABLE_MODELS = BUILDABLE_MODELS | {
    GENERALISED_GAMMA: Fitters(
        lifelines.GeneralizedGammaFitter,
        lifelines.GeneralizedGammaRegressionFitter,
        "mu_",
        "sigma_",
    )
}
# The model that a ``MixtureCureFitter`` is, by the class of its base fitter.
CURE_MODELS = {lifelines.WeibullFitter: "weibull-cure", lifelines.LogNormalFitter: "lognormal-cure"}


def accelerated_time_parameters(model: FittedModel, theta: Array) -> tuple[Array, Array, Array]:
    """Return the log shape, the log scale and the log time ratios, which lifelines uses.

    ``theta`` has shape (..., n_parameters), and the ratios have shape (..., n_covariates).
    """
    assert isinstance(model, ParametricModel)
    parameters = model.named_parameters(theta)
    log_scale = parameters[..., -1]
    has_shape = "shape" in model.distribution.parameters
    log_shape = parameters[..., -2] if has_shape else np.zeros_like(log_scale)
    return log_shape, log_scale, model.likelihood.log_time_ratios(theta)


def parameters_of_univariate(fitter: Fitter, name: str) -> LinkParameters:
    """Return the estimate of a fitter without covariates, whose model we call ``name``."""
    if name == GENERALISED_GAMMA:
        return {"mu": fitter.mu_, "sigma": fitter.ln_sigma_, "Q": fitter.lambda_}
    if name in READABLE_MODELS:
        return READABLE_MODELS[name].link_parameters(*fitter.params_)
    cured_fraction, *base_parameters = fitter.params_
    base = READABLE_MODELS[name.removesuffix("-cure")]
    return base.link_parameters(*base_parameters) | {"cured": special.logit(cured_fraction)}


def ancillary_names(name: str) -> dict[str, str]:
    """Return our name for each parameter but the location of a regression, by lifelines' name."""
    if name == GENERALISED_GAMMA:
        return {"sigma_": "sigma", "lambda_": "Q"}
    theirs = READABLE_MODELS[name].ancillary
    return {} if theirs is None else {theirs: "shape"}


def parameters_of_regression(name: str, predictors: dict[str, Any]) -> LinkParameters:
    """Return the estimate of a regression, from the linear predictor of each of its parameters."""
    fitters = READABLE_MODELS[name]
    parameters = {ours: predictors[theirs] for theirs, ours in ancillary_names(name).items()}
    if name == GENERALISED_GAMMA:
        return parameters | {"mu": predictors[fitters.location]}
    log_shape = fitters.shape_sign * parameters.get("shape", 0.0)
    return {"shape": log_shape, "scale": predictors[fitters.location]}


def concordance(record: Record, risks: Array) -> float:
    """Return Harrell's C: the share of comparable pairs in which the higher risk failed first."""
    try:
        return float(concordance_index(record.times, -risks, record.events))
    except ZeroDivisionError:
        raise FitError(
            "y has no failure that another unit outlived, so no pair can be compared: score more "
            "rows, or use fewer folds."
        ) from None
