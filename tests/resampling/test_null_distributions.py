"""Exact and limit distributions, against closed forms and simulation."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import exptests as et
from exptests._statistics.exact_distributions import SpacingsRatioDistribution
from tests import designs
from tests.helpers import EVERY_TEST, monte_carlo_error

EXACT = [kind for kind in EVERY_TEST if kind()._traits().exact]
ASYMPTOTIC = [kind for kind in EVERY_TEST if kind()._traits().limit]


def simulate(test, n, size, rng):
    """Plain sorted exponentials, so that the package's own sampler plays no part."""
    x = np.sort(rng.exponential(size=(size, n)))
    return test.batch_statistic(x / x.mean(axis=1, keepdims=True))


def test_the_tests_that_have_distributions():
    assert {et.SurvivalExtropyTest, et.GiniTest, et.LorenzTest, et.KocharTest} < set(EXACT)
    assert {et.GnedenkoTest, et.HarrisTest} < set(EXACT)
    assert {et.EppsPulleyTest, et.CoxOakesTest, et.ZardashtTest, et.MoranTest} < set(ASYMPTOTIC)


@pytest.mark.parametrize("n", [3, 10, 200, 2000])
@pytest.mark.parametrize("kind", EXACT)
def test_exact_distributions_match_simulation(kind, n, rng):
    size, null = 20_000 if n < 2000 else 2000, kind()._traits().exact(n)
    values = simulate(kind(), n, size, rng)
    for level in (0.01, 0.05, 0.5, 0.95, 0.99):
        quantile = np.quantile(values, level)
        assert null.cdf(quantile) == pytest.approx(level, abs=monte_carlo_error(level, size))
        assert null.cdf(quantile) + null.sf(quantile) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("n", [3, 20, 60])
def test_the_recursion_equals_the_alternating_sum_in_exact_arithmetic(n):
    weights = [Fraction(i * i, n * n) for i in range(n)]
    null = SpacingsRatioDistribution(np.array(weights, dtype=float))
    for c in (Fraction(1, 10), Fraction(1, 3), Fraction(2, 5)):
        upper = sum(
            (d - c) ** (n - 1) / math.prod(d - other for other in weights if other != d)
            for d in weights
            if d > c
        )
        assert null.sf(float(c)) == pytest.approx(float(upper), rel=1e-10)
        assert null.cdf(float(c)) == pytest.approx(float(1 - upper), rel=1e-10)


@pytest.mark.parametrize("n", [3, 50, 2000])
def test_the_recursion_keeps_its_digits_in_the_far_tail(n):
    null, peer = (
        SpacingsRatioDistribution((np.arange(n) < n // 2) * 1.0),
        stats.beta(n // 2, n - n // 2),
    )
    for level in (0.4, 1e-3, 1e-30):
        assert null.cdf(peer.ppf(level)) == pytest.approx(level, rel=1e-8)


def test_a_limit_distribution_on_a_small_sample_warns(rng):
    with pytest.warns(et.CalibrationWarning, match="100 events.*method='auto'"):
        et.MoranTest(method="asymptotic").fit(rng.exponential(size=20))


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("design", [designs.complete, designs.delayed_entry])
def test_auto_prefers_the_exact_distribution_which_carries_over_to_total_time(kind, design, rng):
    data = design(rng, 30)
    exact = kind().fit(**data).result_
    simulated = kind(method="bootstrap", random_state=0).fit(**data).result_
    assert exact.method.startswith("exact")
    assert exact.pvalue_interval == (exact.pvalue, exact.pvalue)
    assert simulated.pvalue == pytest.approx(
        exact.pvalue, abs=2 * monte_carlo_error(exact.pvalue / 2, 9999)
    )


def test_a_closed_pvalue_is_never_zero():
    assert 0 < et.GiniTest().fit(np.arange(1e6, 1e6 + 2000)).result_.pvalue < 1e-300


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (et.KolmogorovSmirnovTest(method="exact", censoring="total-time"), "lacks"),
        (et.VasicekEntropyTest(method="asymptotic"), "lacks"),
        (
            et.EppsPulleyTest(method="asymptotic", censoring="kaplan-meier"),
            "to the kaplan-meier form",
        ),
        (et.SurvivalExtropyTest(method="exact", censoring="ipcw"), "does not apply to the ipcw"),
        (et.GiniTest(method="exact", null_sampler=et.RandomCensoringSampler()), "null_sampler"),
    ],
)
def test_a_distribution_that_is_lacking_or_does_not_apply_is_an_error(test, message, rng):
    with pytest.raises(ValueError, match=message):
        test.fit(**designs.random_censoring(0.2)(rng, 30))


def test_the_exact_recursion_has_a_limit(rng):
    with pytest.raises(ValueError, match="limit of 50,000"):
        et.GiniTest(method="exact").fit(rng.exponential(size=50_001))
