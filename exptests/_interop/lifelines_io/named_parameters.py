"""The parameters of a lifelines fitter, under our names and on the scales of their links."""

from typing import Any

import numpy as np
from scipy import special

from exptests._interop.lifelines_io.fitters import GENERALISED_GAMMA, READABLE
from exptests._types import Array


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
