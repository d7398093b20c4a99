"""Find which of lifelines' models a fitter is, and refuse the options that cannot be checked."""

from typing import Any

import lifelines
import pandas as pd
from lifelines.utils import CensoringType

from exptests._fitting.fit_model import COX
from exptests._interop.fitted_data import FittedData, not_fitted, unsupported
from exptests._interop.lifelines_io.fitters import PARAMETRIC
from exptests._interop.lifelines_io.read_cox import read_cox
from exptests._interop.lifelines_io.read_parametric import read_aft, read_univariate


def _model_name(model: Any) -> str:
    if type(model) in (lifelines.CoxPHFitter, lifelines.CoxTimeVaryingFitter):
        return COX
    for name, fitters in PARAMETRIC.items():
        if type(model) in (fitters.univariate, fitters.regression):
            return name
    raise ValueError(
        f"model is a {type(model).__name__}, which is not supported: pass a Cox model of "
        "lifelines, scikit-survival or statsmodels, or a lifelines Weibull, exponential, "
        "log-normal or log-logistic fitter; or give the data themselves to ModelCheck().fit."
    )


def _refuse_options(model: Any, name: str) -> None:
    if not hasattr(model, "log_likelihood_"):
        raise not_fitted()
    if type(model) is lifelines.CoxPHFitter:
        if not CensoringType.is_right_censoring(model):
            raise unsupported("left or interval censoring in a Cox model", "use an AFT fitter")
        if (method := model.baseline_estimation_method) != "breslow":
            raise unsupported(f"a {method} baseline", "use the Breslow baseline")
    elif name != COX and hasattr(model, "regressors"):
        fitters = PARAMETRIC[name]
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
