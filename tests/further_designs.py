"""Lifetimes from the distributions that extend the plain ones, written with SciPy alone.

A recording is a function of a generator, a truth and a size. It returns the arguments of ``fit``.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize, stats

from tests.bound_designs import censored


@dataclass(frozen=True, eq=False)
class Mixed:
    """Shares of frozen SciPy distributions. Whatever share is left over never fails."""

    parts: tuple

    def cdf(self, t):
        return sum(share * part.cdf(t) for share, part in self.parts)

    def sf(self, t):
        rest = max(1 - sum(share for share, _ in self.parts), 0)
        return rest + sum(share * part.sf(t) for share, part in self.parts)

    def pdf(self, t):
        return sum(share * part.pdf(t) for share, part in self.parts)

    def ppf(self, p):
        logs = optimize.brentq(lambda x: self.cdf(np.exp(x)) - p, -40, 40, xtol=1e-13)
        return np.exp(logs)

    def rvs(self, size, random_state):
        lives, shares = np.full(size, np.inf), np.cumsum([share for share, _ in self.parts])
        kinds = np.searchsorted(shares, random_state.random(size))
        for kind, (_, part) in enumerate(self.parts):
            lives[kinds == kind] = part.rvs(np.count_nonzero(kinds == kind), random_state)
        return lives


@dataclass(frozen=True, eq=False)
class RoystonParmar:
    """The spline as its authors wrote it, with knots on log time."""

    gammas: tuple
    knots: np.ndarray

    def log_cumulative(self, x):
        first, *inner, last = self.knots
        basis = [np.ones_like(x), x]
        for knot in inner:
            share = (last - knot) / (last - first)
            own, low, high = (np.maximum(x - k, 0) ** 3 for k in (knot, first, last))
            basis.append(own - share * low - (1 - share) * high)
        return sum(gamma * column for gamma, column in zip(self.gammas, basis, strict=True))

    def sf(self, t):
        with np.errstate(all="ignore"):
            inside = np.exp(-np.exp(self.log_cumulative(np.log(t))))
        return np.where(t == 0, 1.0, np.where(t == np.inf, 0.0, inside))

    def pdf(self, t):
        x = np.log(t)
        slope = (self.log_cumulative(x + 1e-5) - self.log_cumulative(x - 1e-5)) / 2e-5
        return slope / t * np.exp(self.log_cumulative(x)) * self.sf(t)


def generalised_gamma(mu, sigma, Q):
    return stats.gengamma(Q**-2, Q / sigma, scale=np.exp(mu) * (Q * Q) ** (sigma / Q))


def cure(share, plain):
    return Mixed(((1 - share, plain),))


def mixture(share_1, shape_1, scale_1, shape_2, scale_2):
    first, second = stats.weibull_min(shape_1, 0, scale_1), stats.weibull_min(shape_2, 0, scale_2)
    return Mixed(((share_1, first), (1 - share_1, second)))


def literal(model, named, knots=None):
    """The distribution that a model's named parameters stand for."""
    values = list(named)
    if model.startswith("spline"):
        return RoystonParmar(values, np.log(knots))
    return {
        "gengamma": generalised_gamma,
        "weibull-threshold": lambda shape, scale, start: stats.weibull_min(shape, start, scale),
        "exponential-threshold": lambda scale, start: stats.expon(start, scale),
        "weibull-cure": lambda shape, scale, c: cure(c, stats.weibull_min(shape, 0, scale)),
        "lognormal-cure": lambda shape, scale, c: cure(c, stats.lognorm(1 / shape, 0, scale)),
        "weibull-mixture": mixture,
    }[model](*values)


def log_likelihood(life, times, events=None, upper=None, entry=0.0, counts=1):
    upper = np.where(events, times, np.inf) if upper is None else upper
    with np.errstate(all="ignore"):
        beyond = np.where(np.isinf(upper), 0.0, life.sf(upper))
        chances = np.where(times == upper, life.pdf(times), life.sf(times) - beyond)
        return np.sum(
            np.where(counts > 0, counts * np.log(chances / life.sf(0 * times + entry)), 0)
        )


WEIBULL = stats.weibull_min(1.5)
TRUTH = {
    "gengamma": generalised_gamma(0, 0.8, -0.6),
    # The knots follow the data, so only a Weibull is exactly a spline of every sample.
    "spline-1": WEIBULL,
    "spline-2": WEIBULL,
    "spline-3": WEIBULL,
    "weibull-threshold": stats.weibull_min(2, 0.5),
    "exponential-threshold": stats.expon(0.5),
    "weibull-cure": cure(0.3, WEIBULL),
    "lognormal-cure": cure(0.3, stats.lognorm(0.7)),
    "weibull-mixture": mixture(0.3, 1.5, 0.15, 3.5, 1),
}
# For each model, a truth that does not need its extra parameter.
PLAIN = {
    "weibull-threshold": stats.weibull_min(2),
    "exponential-threshold": stats.expon(),
    "weibull-cure": WEIBULL,
    "lognormal-cure": stats.lognorm(0.7),
    "weibull-mixture": WEIBULL,
}


@cache
def age(truth, share):
    """The age by which this share of those that ever fail have done so."""
    return float(truth.ppf(share * truth.cdf(np.inf)))


@cache
def _latest(truth):
    """The end of a uniform censoring under which half of the units are seen to fail."""
    grid = (np.arange(400) + 0.5) / 400
    return optimize.brentq(lambda end: truth.cdf(end * grid).mean() - 0.5, 1e-3, 1e3)


def complete(rng, truth, n):
    """If some units never fail, the test ends far out on the plateau."""
    lives = truth.rvs(size=n, random_state=rng)
    return censored(lives, np.inf if truth.cdf(np.inf) > 0.999 else age(truth, 0.9999))


def half_censored(rng, truth, n):
    return censored(truth.rvs(size=n, random_state=rng), rng.uniform(0, _latest(truth), n))


def stopped(rng, truth, n):
    return censored(truth.rvs(size=n, random_state=rng), age(truth, 0.9))


def stopped_at_a_failure(rng, truth, n):
    lives = truth.rvs(size=n, random_state=rng)
    return censored(lives, np.sort(lives)[int(0.4 * n)])


def few_failed(rng, truth, n):
    """A young fleet, of which about 5% have failed."""
    return censored(truth.rvs(size=n, random_state=rng), rng.uniform(0, truth.ppf(0.12), n))


def rounded(rng, truth, n, step):
    data = half_censored(rng, truth, n)
    return data | {"times": np.round(data["times"] / step) * step}


def readouts(rng, truth, n):
    """Twelve readouts, from the age by which 4% of the failures have come to that of 98%."""
    edges = np.array([0, *(age(truth, share) for share in np.linspace(0.04, 0.98, 12)), np.inf])
    counts = np.histogram(truth.rvs(size=n, random_state=rng).clip(max=1e300), edges)[0]
    return {"times": edges[:-1], "upper": edges[1:], "counts": counts}


def late_entry(rng, truth, n):
    lives, entry = truth.rvs(size=4 * n, random_state=rng), rng.uniform(-1, 1, 4 * n).clip(0)
    entry *= age(truth, 0.5)
    seen = np.flatnonzero(lives > entry)[:n]
    limits = entry[seen] + rng.uniform(0, 2 * age(truth, 0.98), seen.size)
    return censored(lives[seen], limits) | {"entry": entry[seen]}


def with_covariates(rng, truth, n):
    """Two strong covariates, which rescale the time after any threshold, and uniform censoring."""
    X = pd.DataFrame({"a": rng.normal(size=n), "g": np.arange(n) % 2})
    factor = np.exp(-0.5 * X.a + 0.7 * X.g).to_numpy()
    start = 0.0 if isinstance(truth, Mixed) else truth.support()[0]
    lives = start + factor * (truth.rvs(size=n, random_state=rng) - start)
    return {"X": X} | censored(lives, rng.uniform(0, 4 * age(truth, 0.95), n))


RECORDINGS = {"complete": complete, "50% censored": half_censored, "readouts": readouts}
