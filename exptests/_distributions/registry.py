"""The distributions that ``model=`` can name."""

from typing import Any

from exptests._distributions.base import LifetimeDistribution
from exptests._distributions.cure import LogNormalCure, WeibullCure
from exptests._distributions.exponential import Exponential
from exptests._distributions.gamma import Gamma
from exptests._distributions.generalised_gamma import GeneralisedGamma
from exptests._distributions.gompertz import Gompertz
from exptests._distributions.loglogistic import LogLogistic
from exptests._distributions.lognormal import LogNormal
from exptests._distributions.mixture import WeibullMixture
from exptests._distributions.spline import OneKnotSpline, ThreeKnotSpline, TwoKnotSpline
from exptests._distributions.threshold import ExponentialThreshold, WeibullThreshold
from exptests._distributions.weibull import Weibull

DISTRIBUTIONS: dict[str, LifetimeDistribution] = {
    "weibull": Weibull(),
    "exponential": Exponential(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
    "gamma": Gamma(),
    "gompertz": Gompertz(),
    "gengamma": GeneralisedGamma(),
    "spline-1": OneKnotSpline(),
    "spline-2": TwoKnotSpline(),
    "spline-3": ThreeKnotSpline(),
    "weibull-threshold": WeibullThreshold(),
    "exponential-threshold": ExponentialThreshold(),
    "weibull-cure": WeibullCure(),
    "lognormal-cure": LogNormalCure(),
    "weibull-mixture": WeibullMixture(),
}
# Those that a comparison ranks by default, and that a remedy may suggest.
COMMON_DISTRIBUTIONS = "weibull", "exponential", "lognormal", "loglogistic", "gamma"
# Those that a comparison of "all" adds. One spline stands for the three.
FURTHER_DISTRIBUTIONS = tuple(
    name for name in DISTRIBUTIONS if name not in (*COMMON_DISTRIBUTIONS, "spline-1", "spline-3")
)


def name_of(distribution: LifetimeDistribution) -> str:
    """Return the value of ``model=`` that gives this family."""
    family = type(distribution)
    return next(name for name, listed in DISTRIBUTIONS.items() if type(listed) is family)


def standard_name(given: Any) -> Any:
    """Return a model's name as it is spelt here, and anything but a string as it is."""
    if not isinstance(given, str):
        return given
    return given.lower().replace("log-normal", "lognormal").replace("log-logistic", "loglogistic")
