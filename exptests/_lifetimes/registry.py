"""The distributions that ``model=`` can name."""

from exptests._lifetimes.distribution import LifetimeDistribution
from exptests._lifetimes.exponential import Exponential
from exptests._lifetimes.gamma import Gamma
from exptests._lifetimes.gompertz import Gompertz
from exptests._lifetimes.loglogistic import LogLogistic
from exptests._lifetimes.lognormal import LogNormal
from exptests._lifetimes.weibull import Weibull

DISTRIBUTIONS: dict[str, LifetimeDistribution] = {
    "weibull": Weibull(),
    "exponential": Exponential(),
    "lognormal": LogNormal(),
    "loglogistic": LogLogistic(),
    "gamma": Gamma(),
    "gompertz": Gompertz(),
}
# Those that a comparison ranks by default, and that a remedy may suggest.
COMMON_DISTRIBUTIONS = "weibull", "exponential", "lognormal", "loglogistic", "gamma"
