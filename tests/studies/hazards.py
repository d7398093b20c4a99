"""The alternatives on which OmnibusTest was chosen, and those held out from the choice."""

import numpy as np
from scipy import stats

from exptests import distributions


class Mixture:
    def __init__(self, share, first, second):
        self.share, self.first, self.second = share, first, second

    def rvs(self, size, random_state):
        pick = random_state.random(size) < self.share
        draws = [law.rvs(size=size, random_state=random_state) for law in (self.first, self.second)]
        return np.where(pick, *draws)


class CompetingRisks:
    def __init__(self, *laws):
        self.laws = laws

    def rvs(self, size, random_state):
        return np.min([law.rvs(size=size, random_state=random_state) for law in self.laws], axis=0)


class StepHazard:
    """Hazard 1 up to the change point, and `later` after it."""

    def __init__(self, change, later):
        self.change, self.later = change, later

    def rvs(self, size, random_state):
        x = random_state.standard_exponential(size)
        return np.where(x < self.change, x, self.change + (x - self.change) / self.later)


CHOICE_SIZES = [20, 50, 200]
CHOICE = {
    "rising: Gamma(1.4)": stats.gamma(1.4),
    "rising: LFR(1)": distributions.linear_failure_rate(1),
    "falling: Gamma(0.75)": stats.gamma(0.75),
    "bathtub: Beta(0.5, 1)": stats.beta(0.5, 1),
    "bathtub: exponential power(0.7)": stats.exponpow(0.7),
    "bathtub: two Weibull risks": CompetingRisks(
        stats.weibull_min(0.7), stats.weibull_min(4, scale=2)
    ),
    "hump: log-logistic(2)": stats.fisk(2),
    "hump: inverse Gaussian(1)": stats.invgauss(1),
    "mixture: two exponentials": Mixture(0.5, stats.expon(), stats.expon(scale=4)),
    "mixture: early failures": Mixture(0.1, stats.expon(scale=0.05), stats.expon()),
    "mixture: two modes": Mixture(0.5, stats.gamma(2), stats.gamma(10)),
    "heavy tail: Lomax(3)": stats.lomax(3),
    "heavy tail: Lomax(6)": stats.lomax(6),
}

HELD_OUT_SIZES = [30, 100]
HELD_OUT = {
    "half-normal": stats.halfnorm(),
    "Gompertz(2)": stats.gompertz(2),
    "Lindley(0.3)": distributions.lindley(0.3),
    "exponential-geometric(0.5)": distributions.exponential_geometric(0.5),
    "exponential-logarithmic(0.2)": distributions.exponential_logarithmic(0.2),
    "Birnbaum-Saunders(1)": stats.fatiguelife(1),
    "Fréchet(1.5)": stats.invweibull(1.5),
    "exponentiated Weibull bathtub": stats.exponweib(0.3, 2),
    "hazard doubles at 0.7": StepHazard(0.7, 2),
    "hazard halves at 0.7": StepHazard(0.7, 0.5),
    "5% outliers, 8 times as long": Mixture(0.05, stats.expon(scale=8), stats.expon()),
    "threshold at 0.1": stats.expon(0.1),
}
