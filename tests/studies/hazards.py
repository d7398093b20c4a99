"""The alternatives on which the general tests were chosen, and those held out from the choice."""

import numpy as np
from scipy import stats

import exptests as et
from exptests import distributions


class Simulated:
    """A distribution that is known by its draws. A censoring scheme asks for its quantiles."""

    def ppf(self, levels):
        return np.quantile(self.rvs(200_000, np.random.default_rng(0)), levels)


class Mixture(Simulated):
    def __init__(self, share, first, second):
        self.share, self.first, self.second = share, first, second

    def rvs(self, size, random_state):
        pick = random_state.random(size) < self.share
        draws = [law.rvs(size=size, random_state=random_state) for law in (self.first, self.second)]
        return np.where(pick, *draws)


class CompetingRisks(Simulated):
    def __init__(self, *laws):
        self.laws = laws

    def rvs(self, size, random_state):
        return np.min([law.rvs(size=size, random_state=random_state) for law in self.laws], axis=0)


class Folded(Simulated):
    def __init__(self, law):
        self.law = law

    def rvs(self, size, random_state):
        return np.abs(self.law.rvs(size=size, random_state=random_state))


class StepHazard(Simulated):
    """A hazard of `rates[0]` up to `changes[0]`, of `rates[1]` from there on, and so forth."""

    def __init__(self, changes, rates):
        self.ages = np.r_[0, changes, 1e6]
        self.cumulative = np.r_[0, np.cumsum(np.diff(self.ages) * rates)]

    def rvs(self, size, random_state):
        return np.interp(random_state.standard_exponential(size), self.cumulative, self.ages)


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
    "half-normal": stats.halfnorm(),
    "Gompertz(2)": stats.gompertz(2),
    "Lindley(0.3)": distributions.lindley(0.3),
    "exponential-geometric(0.5)": distributions.exponential_geometric(0.5),
    "exponential-logarithmic(0.2)": distributions.exponential_logarithmic(0.2),
    "Birnbaum-Saunders(1)": stats.fatiguelife(1),
    "Fréchet(1.5)": stats.invweibull(1.5),
    "exponentiated Weibull bathtub": stats.exponweib(0.3, 2),
    "hazard doubles at 0.7": StepHazard([0.7], [1, 2]),
    "hazard halves at 0.7": StepHazard([0.7], [1, 0.5]),
    "5% outliers, 8 times as long": Mixture(0.05, stats.expon(scale=8), stats.expon()),
    "threshold at 0.1": stats.expon(0.1),
    "threshold at 0.03": stats.expon(0.03),
    "Weibull(1.3)": stats.weibull_min(1.3),
    "Weibull(0.8)": stats.weibull_min(0.8),
    "log-normal(1)": stats.lognorm(1),
    "log-normal(1.25)": stats.lognorm(1.25),
    "Beta(1, 2.5)": stats.beta(1, 2.5),
    "Beta(0.8, 1.5)": stats.beta(0.8, 1.5),
    "all fail from 1.5 to 2.5": CompetingRisks(stats.expon(), stats.uniform(1.5, 1)),
    "all fail at about 3": CompetingRisks(stats.expon(), stats.norm(3, 0.2)),
    "20% at an eighth of the life": Mixture(0.2, stats.expon(scale=1 / 8), stats.expon()),
    "4% dead on arrival": Mixture(0.04, stats.expon(scale=0.001), stats.expon()),
    "early failures and wear": Mixture(0.12, stats.expon(scale=0.1), stats.weibull_min(1.4)),
    "20% fail at about 0.4": Mixture(0.2, stats.gamma(40, scale=0.01), stats.expon()),
}

# These, their sizes and the rivals were fixed before any shape or weight of HazardShapeTest was
# tried. Do not tune a test on them. Each name starts with the kind of its hazard.
HELD_OUT_SIZES = [30, 80, 200]
HELD_OUT = {
    "rising: chi(1.2)": stats.chi(1.2),
    "rising: half-logistic": stats.halflogistic(),
    "rising: exponentiated exponential(1.5)": stats.exponweib(1.5, 1),
    "rising: Makeham": CompetingRisks(stats.expon(), stats.gompertz(0.5, scale=0.8)),
    "rising: trebles at 1.2": StepHazard([1.2], [1, 3]),
    "falling: exponentiated exponential(0.7)": stats.exponweib(0.7, 1),
    "falling: Burr XII(0.9, 6)": stats.burr12(0.9, 6),
    "falling: three exponentials": Mixture(
        0.3, stats.expon(scale=0.3), Mixture(0.7, stats.expon(), stats.expon(scale=3))
    ),
    "falling: to a third at 1.5": StepHazard([1.5], [1, 1 / 3]),
    "hump: inverse gamma(2)": stats.invgamma(2),
    "hump: Burr XII(1.5, 2)": stats.burr12(1.5, 2),
    "hump: beta prime(2, 4)": stats.betaprime(2, 4),
    "hump: half-t(2)": Folded(stats.t(2)),
    "hump: doubles from 0.3 to 1": StepHazard([0.3, 1], [1, 2, 1]),
    "bathtub: generalised gamma(0.3, 2.2)": stats.gengamma(0.3, 2.2),
    "bathtub: Johnson SB(0.8, 0.5)": stats.johnsonsb(0.8, 0.5),
    "bathtub: Hjorth": CompetingRisks(stats.lomax(0.4, scale=0.15), stats.rayleigh()),
    "bathtub: halves from 0.3 to 1.3": StepHazard([0.3, 1.3], [1, 0.5, 1]),
    "early failures: 5% of Weibull(0.5)": Mixture(
        0.05, stats.weibull_min(0.5, scale=0.005), stats.expon()
    ),
    "early failures: threefold up to 0.07": StepHazard([0.07], [3, 1]),
    "early failures: 15% uniform up to 0.1": Mixture(0.15, stats.uniform(0, 0.1), stats.expon()),
    "late start: a quarter up to 0.15": StepHazard([0.15], [0.25, 1]),
    "late start: a normal delay": Folded(stats.exponnorm(50, loc=0.12, scale=0.02)),
    "late start: threshold, then Lomax(5)": stats.lomax(5, loc=0.015),
    "abrupt end: truncated at 2.5": stats.truncexpon(2.5),
    "abrupt end: generalised Pareto(-0.3)": stats.genpareto(-0.3),
    "abrupt end: wear-out of Weibull(10)": CompetingRisks(
        stats.expon(), stats.weibull_min(10, scale=2.2)
    ),
    "waves: two Weibull populations": Mixture(
        0.4, stats.weibull_min(1.5, scale=0.3), stats.weibull_min(2, scale=1.6)
    ),
    "waves: 12% fail at about 0.8": Mixture(0.12, stats.uniform(0.75, 0.1), stats.expon()),
    "waves: high and low in turn": StepHazard([0.2, 0.6, 1, 1.8], [1.5, 0.6, 1.5, 0.6, 1.5]),
}
CLASSICAL = (
    et.KolmogorovSmirnovTest,
    et.CramerVonMisesTest,
    et.AndersonDarlingTest,
    et.CoxOakesTest,
    et.GiniTest,
    et.EppsPulleyTest,
    et.BaringhausHenzeTest,
    et.ShapiroWilkTest,
    et.MoranTest,
    et.SmoothTest,
)
