"""Find which of lifelines' models a fitter is, and refuse the options that cannot be checked."""

from typing import Any

import lifelines
import numpy as np
import pandas as pd
from lifelines.utils import CensoringType

from exptests._fitting.fit_model import COX
from exptests._interop.fitted_data import FOR_NEW_ROWS, FittedData, not_fitted, unsupported
from exptests._interop.lifelines_io.fitters import CURES, GENERALISED_GAMMA, READABLE
from exptests._interop.lifelines_io.read_cox import read_cox
from exptests._interop.lifelines_io.read_parametric import read_aft, read_univariate


def _model_name(model: Any) -> str:
    if type(model) in (lifelines.CoxPHFitter, lifelines.CoxTimeVaryingFitter):
        return COX
    for name, fitters in READABLE.items():
        if type(model) in (fitters.univariate, fitters.regression):
            return name
    if type(model) is lifelines.MixtureCureFitter:
        if (base := type(vars(model)["_base_fitter"])) in CURES:
            return CURES[base]
        raise unsupported(
            f"base_fitter={base.__name__}()",
            "the cure models here are on a WeibullFitter or a LogNormalFitter, so use one of those",
        )
    if type(model) in (lifelines.SplineFitter, lifelines.CRCSplineFitter):
        raise unsupported(
            "a spline of its own",
            "the splines here set their knots from the failures, and so are other models. Give "
            "the data themselves to ModelCheck('spline-2').fit",
        )
    raise ValueError(
        f"model is a {type(model).__name__}, which is not supported: pass a Cox model of "
        "lifelines, scikit-survival or statsmodels, or a lifelines Weibull, exponential, "
        "log-normal, log-logistic, generalised gamma or mixture-cure fitter; or give the data "
        f"themselves to ModelCheck().fit. {FOR_NEW_ROWS}"
    )


def _refuse_other_generalised_gammas(model: Any) -> None:
    remedy = "fit it with regressors={'mu_': 'your + formula', 'sigma_': '1', 'lambda_': '1'}"
    if any(list(model.params_[name].index) != ["Intercept"] for name in ("sigma_", "lambda_")):
        raise unsupported("covariates on sigma_ or lambda_, where ours act on mu_ alone", remedy)
    if "Intercept" not in model.params_["mu_"].index:
        raise unsupported("no intercept in mu_", remedy)
    if np.any(model.penalizer):
        raise unsupported("a penalty on its shape parameters too", "fit it with penalizer=0")


def _refuse_options(model: Any, name: str) -> None:
    if not hasattr(model, "log_likelihood_"):
        raise not_fitted()
    if type(model) is lifelines.CoxPHFitter:
        if not CensoringType.is_right_censoring(model):
            raise unsupported("left or interval censoring in a Cox model", "use an AFT fitter")
        if (method := model.baseline_estimation_method) != "breslow":
            raise unsupported(f"a {method} baseline", "use the Breslow baseline")
    elif name == GENERALISED_GAMMA and hasattr(model, "regressors"):
        _refuse_other_generalised_gammas(model)
    elif name != COX and hasattr(model, "regressors"):
        fitters = READABLE[name]
        if fitters.ancillary and list(model.params_[fitters.ancillary].index) != ["Intercept"]:
            raise unsupported("ancillary covariates", "fit it with ancillary=False")
        if not model.fit_intercept:
            raise unsupported("fit_intercept=False", "fit it with an intercept")


def read_lifelines(model: Any, df: Any) -> FittedData:
    name = _model_name(model)
    _refuse_options(model, name)
    if not hasattr(model, "regressors"):
        return read_univariate(model, name, df)
    if not isinstance(df, pd.DataFrame):
        raise ValueError(
            f"df is of type {type(df).__name__}, but a regression model keeps no covariates: "
            "pass the pandas DataFrame that it was fitted to."
        )
    return read_cox(model, df) if name == COX else read_aft(model, name, df)
