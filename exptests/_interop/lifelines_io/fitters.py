"""Which lifelines fitter is which model, and how its parameters are written.

The parameters of a lifelines fitter, under our names and on the scales of their links.

Harrell's concordance, as lifelines computes it.
"""

from dataclasses import dataclass
from typing import Any

import lifelines
import numpy as np
from autograd import numpy as anp
from autograd_gamma import gammainccln
from lifelines.fitters import KnownModelParametricUnivariateFitter, ParametricRegressionFitter
from lifelines.utils import concordance_index
from scipy import special

from exptests._data.record import Record
from exptests._exceptions import FitError
from exptests._models.fitted_model import FittedModel
from exptests._models.parametric.parametric_model import ParametricModel
from exptests._types import Array


class ExponentialAFTFitter(ParametricRegressionFitter):  # type: ignore[misc]  # no types
    """The exponential regression H(t | x) = t / exp(x·lambda_), which lifelines lacks."""

    _fitted_parameter_names = ["lambda_"]  # noqa: RUF012 - lifelines wants a list
    fit_intercept = True

    def _cumulative_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return t * anp.exp(-anp.dot(Xs["lambda_"], params["lambda_"]))

    def _log_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        return -anp.dot(Xs["lambda_"], params["lambda_"])


def _gamma_hazard(k: Any, x: Any) -> Any:
    # lifelines gives a survivor a huge upper bound, where the tail would underflow.
    return -gammainccln(k, anp.minimum(x, k + 20 * anp.sqrt(k) + 300))


class GammaFitter(KnownModelParametricUnivariateFitter):  # type: ignore[misc]  # no types
    """The gamma distribution, H(t) = -log Q(k_, t / lambda_).

    lifelines has only the generalised one.
    """

    _fitted_parameter_names = ["lambda_", "k_"]  # noqa: RUF012 - lifelines wants a list
    # What the summary tests the estimates against, as for the Weibull. The default is the start.
    _compare_to_values = anp.array([1.0, 1.0])

    def _cumulative_hazard(self, params: Any, t: Any) -> Any:
        return _gamma_hazard(params[1], t / params[0])


class GammaAFTFitter(ParametricRegressionFitter):  # type: ignore[misc]  # no types
    """The gamma regression, H(t | x) = -log Q(exp(k_), t / exp(x·lambda_))."""

    # In any order but the alphabet's, lifelines mislabels the standard errors.
    _fitted_parameter_names = ["k_", "lambda_"]  # noqa: RUF012 - lifelines wants a list
    # The default gives up on the rounding error of the gamma function's derivative.
    _scipy_fit_method = "SLSQP"
    fit_intercept = True

    def _cumulative_hazard(self, params: Any, t: Any, Xs: Any) -> Any:
        shape, scale = (anp.exp(anp.dot(Xs[name], params[name])) for name in ("k_", "lambda_"))
        return _gamma_hazard(shape, t / scale)


@dataclass(frozen=True)
class Fitters:
    """One distribution's lifelines fitters, and their names for its parameters.

    The log of our shape is ``sign`` times the intercept of the ``ancillary`` parameter.
    """

    univariate: Any
    regression: Any
    location: str
    ancillary: str | None
    sign: int = 1

    def univariate_parameters(self, log_shape: Array, log_scale: Array) -> list[Array]:
        """Return the parameters of the fitter without covariates."""
        own = (
            [np.exp(log_scale), np.exp(log_shape)]
            if self.sign > 0
            else [log_scale, np.exp(-log_shape)]
        )
        return own if self.ancillary else own[:1]


PARAMETRIC = {
    "weibull": Fitters(lifelines.WeibullFitter, lifelines.WeibullAFTFitter, "lambda_", "rho_"),
    "exponential": Fitters(lifelines.ExponentialFitter, ExponentialAFTFitter, "lambda_", None),
    "lognormal": Fitters(
        lifelines.LogNormalFitter, lifelines.LogNormalAFTFitter, "mu_", "sigma_", sign=-1
    ),
    "loglogistic": Fitters(
        lifelines.LogLogisticFitter, lifelines.LogLogisticAFTFitter, "alpha_", "beta_"
    ),
    "gamma": Fitters(GammaFitter, GammaAFTFitter, "lambda_", "k_"),
}
GENERALISED_GAMMA = "gengamma"
# These can be read, but only the ones above can be built.
READABLE = PARAMETRIC | {
    GENERALISED_GAMMA: Fitters(
        lifelines.GeneralizedGammaFitter,
        lifelines.GeneralizedGammaRegressionFitter,
        "mu_",
        "sigma_",
    )
}
# The model that a mixture-cure fitter is, by the type of its base.
CURES = {lifelines.WeibullFitter: "weibull-cure", lifelines.LogNormalFitter: "lognormal-cure"}


def accelerated_time_parameters(model: FittedModel, theta: Array) -> tuple[Array, Array, Array]:
    """Return the log shape, the log scale and the log time ratios, which lifelines uses."""
    assert isinstance(model, ParametricModel)
    named = model.named_parameters(theta)
    log_shape = named[..., -2] if "shape" in model.distribution.parameters else 0 * named[..., -1]
    return log_shape, named[..., -1], model.likelihood.log_time_ratios(theta)


def _shape_and_scale(name: str, first: float, second: float = 1.0) -> dict[str, Any]:
    if READABLE[name].sign > 0:
        return {"shape": np.log(second), "scale": np.log(first)}
    return {"shape": -np.log(second), "scale": first}


def of_univariate(model: Any, name: str) -> dict[str, Any]:
    if name == GENERALISED_GAMMA:
        return {"mu": model.mu_, "sigma": model.ln_sigma_, "Q": model.lambda_}
    if name in READABLE:
        return _shape_and_scale(name, *model.params_)
    cured, *plain = model.params_
    return _shape_and_scale(name.removesuffix("-cure"), *plain) | {"cured": special.logit(cured)}


def of_regression(model: Any, name: str, location: Array, ancillary: float) -> dict[str, Any]:
    if name == GENERALISED_GAMMA:
        return {"mu": location, "sigma": ancillary, "Q": model.params_["lambda_"].iloc[0]}
    return {"shape": READABLE[name].sign * ancillary, "scale": location}


def concordance(record: Record, risks: Array) -> float:
    """Return the share of comparable pairs in which the unit at higher risk failed first."""
    try:
        return float(concordance_index(record.times, -risks, record.events))
    except ZeroDivisionError:
        raise FitError(
            "y has no failure that another unit outlived, so no pair can be compared: score more "
            "rows, or use fewer folds."
        ) from None
