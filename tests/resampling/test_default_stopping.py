"""The default for costly draws: when it stops, and that its p-value and interval stay true."""

import numpy as np
import pytest
from scipy import special, stats

import exptests as et
from exptests._resampling.bootstrappers import default_bootstrapper
from exptests._resampling.null_distributions import binomial_interval
from exptests._resampling.simulation import Exponentials
from tests import model_designs as designs

RULE = default_bootstrapper(Exponentials(10**5))


def endings(rule, chance):
    """Every (extreme draws, all draws) at which a rule ends, and its probability.

    `chance(b, n)` is the probability of any one sequence of n draws with b extreme ones.
    """
    max_draws, n_to_stop = rule.n_resamples, rule.n_extreme
    orders, found = np.r_[1.0, np.zeros(n_to_stop)], []
    for n in range(1, max_draws + 1):
        orders[1:] += orders[:-1].copy()
        ended = [n_to_stop] if n < max_draws else list(range(n_to_stop + 1))
        found += [(b, n, orders[b]) for b in ended if orders[b]]
        orders[ended] = 0
    b, n, count = np.array(found).T
    return b.astype(int), n.astype(int), np.exp(np.log(count) + chance(b, n))


def test_the_level_holds_at_every_pvalue():
    # Under the null, the true p-value is uniform, so a sequence has a beta integral.
    b, n, chances = endings(RULE, lambda b, n: special.betaln(b + 1, n - b + 1))
    pvalues = np.array(list(map(RULE.pvalue, b, n)))
    order = np.argsort(pvalues)
    assert chances.sum() == pytest.approx(1)
    assert (np.cumsum(chances[order]) <= pvalues[order] + 1e-9).all()
    assert chances[pvalues <= 0.05 + 1e-9].sum() == pytest.approx(0.05, abs=6e-4)
    assert (n[pvalues <= 0.05] == 1999).all()


def test_the_monte_carlo_interval_covers():
    b, n, orders = endings(RULE, lambda b, n: 0.0)
    lower, upper = np.transpose(list(map(binomial_interval, b, n)))
    for p in np.geomspace(1e-4, 0.9, 200):
        chances = np.exp(np.log(orders) + b * np.log(p) + (n - b) * np.log1p(-p))
        assert chances[(lower <= p) & (p <= upper)].sum() > 0.949


def test_refits_stop_early_only_if_the_model_plainly_fits_and_no_bootstrapper_is_given():
    times = stats.weibull_min(1.5).ppf((np.arange(40) + 0.5) / 40)

    def draws(times, bootstrapper=None):
        check = et.ModelCheck(bootstrapper=bootstrapper, random_state=0).fit(None, times)
        return check.result_.null_distribution.size

    assert draws(times) < 130
    assert draws(np.r_[times, times + 30]) == 1999
    assert draws(times, et.ParametricBootstrap(2500)) == 2500


def test_cheap_draws_are_all_taken(rng):
    data = designs.true_model(rng, 40, "exponential")
    for options in ({}, {"censoring": "kaplan-meier"}):
        test = et.CoxOakesTest(**options).fit(data["times"], data["events"])
        assert test.result_.null_distribution.size == 9999
