"""`rate=`: the simple null."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import exptests as et
from tests import designs, field_designs
from tests.helpers import EVERY_TEST, assert_size, monte_carlo_error, omnibus, quick
from tests.lifetime_designs import RATES

OMNIBUS_AND_EDF = [
    et.OmnibusTest,
    et.KolmogorovSmirnovTest,
    et.CramerVonMisesTest,
    et.AndersonDarlingTest,
]
TAKE_A_RATE = [
    *OMNIBUS_AND_EDF,
    et.HazardShapeTest,
    et.FroziniTest,
    et.FinkelsteinSchaferTest,
    et.KimberMichaelTest,
]
DATA = {
    "complete": designs.CONDITIONS["complete"],
    "Type I": designs.CONDITIONS["Type I, 40%"],
    "late entry": designs.CONDITIONS["delayed entry"],
    "rounded": designs.CONDITIONS["rounded to 0.5, 30% random"],
    "visits": field_designs.INSPECTIONS["irregular visits"],
}


def test_the_classical_tests_agree_with_scipy(rng):
    x, null = rng.exponential(2.5, 40), stats.expon(scale=2)
    ks, cm, ad = (kind(rate=0.5, random_state=0).fit(x).result_ for kind in OMNIBUS_AND_EDF[1:])
    theirs = stats.kstest(x, null.cdf)
    assert [ks.statistic, ks.pvalue] == pytest.approx([theirs.statistic, theirs.pvalue])
    known = {"known_params": {"loc": 0, "scale": 2}, "random_state": 0}
    for ours, theirs in [
        (cm, stats.cramervonmises(x, null.cdf)),
        (ad, stats.goodness_of_fit(stats.expon, x, statistic="ad", **known)),
    ]:
        assert ours.statistic == pytest.approx(theirs.statistic)
        error = monte_carlo_error(theirs.pvalue, 9999, 9999)
        assert ours.pvalue == pytest.approx(theirs.pvalue, abs=error)


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("rate", [1e-9, 1e-2, 0.4, 2.5, 1e4])
def test_a_wrong_rate_is_rejected_and_the_estimate_stands(rate, data, rng):
    draw, options = DATA[data]
    sample = draw(rng, 100)
    result = (
        et.GoFSuite([*OMNIBUS_AND_EDF, et.HazardShapeTest], rate=rate, **quick(99), **options)
        .fit(**sample)
        .result_
    )
    assert result.table.pvalue.max() == 0.01
    free = omnibus(**options).fit(**sample).result_
    assert (result.rate, result.rate_interval()) == (free.rate, free.rate_interval())
    assert result.to_dict()["null_rate"] == rate
    assert f"{free.rate / rate:.3g} times" in " ".join(result.summary().split())


def test_the_right_rate_with_a_wrong_shape_is_rejected_for_its_shape(rng):
    result = omnibus(99, rate=1).fit(rng.gamma(3, 1 / 3, 100)).result_
    assert (result.reject(), result.driver, result.hazard_trend) == (True, "Cox-Oakes", "rising")


@pytest.mark.slow
def test_size_at_the_true_rate(rng):
    (draw, options), n, rate = RATES["Type I, 40%, n = 20"]
    test = omnibus(19, rng, rate=rate, **options)
    assert_size(np.mean([test.fit(**draw(rng, n)).result_.reject() for _ in range(2000)]), 2000)


@pytest.mark.parametrize("kind", [*OMNIBUS_AND_EDF, et.HazardShapeTest])
def test_large_samples_take_the_simple_nulls_limit(kind, rng):
    x = rng.exponential(size=20_000)
    x /= x.mean()
    right, wrong = (kind(rate=rate, **quick(199)).fit(x).result_ for rate in (1.005, 1.05))
    assert (right.reject(), wrong.reject()) == (False, True)


def test_draws_for_a_fitted_rate_are_not_reused(x):
    free, known = (et.AndersonDarlingTest(rate=r, **quick(999)).fit(x).result_ for r in (None, 1))
    # The simple null's statistic has a mean of 1 and a variance of 0.58.
    assert known.null_distribution.mean() == pytest.approx(1, abs=4 * np.sqrt(0.58 / 999))
    assert free.null_distribution.mean() < 0.7


@given(st.floats(1e-6, 1e6), st.permutations(range(12)))
def test_neither_the_unit_nor_the_order_matters(unit, order):
    times, events = np.arange(1.0, 13) ** 1.5, np.arange(12) % 3 > 0
    moved = et.OmnibusTest(rate=0.1 / unit).statistic(times[order] * unit, events[order])
    assert moved == pytest.approx(et.OmnibusTest(rate=0.1).statistic(times, events))


def test_with_timedeltas_it_is_for_a_day(x):
    test = et.KolmogorovSmirnovTest(rate=2)
    assert test.statistic(pd.to_timedelta(x, "D")) == pytest.approx(test.statistic(x))


@pytest.mark.parametrize("kind", [kind for kind in EVERY_TEST if kind not in TAKE_A_RATE])
def test_a_statistic_that_ignores_scale_says_so(kind, x):
    with pytest.raises(ValueError, match=f"rate=1 .*{kind.__name__}"):
        kind(rate=1).fit(x)


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (et.OmnibusTest(rate=0), "rate=0 "),
        (et.GoFSuite(rate=1), "leave rate at None"),
        (et.GoFSuite([et.OmnibusTest(rate=1), et.GiniTest()]), "rate=1 .*GiniTest"),
        (et.OmnibusTest(rate=1, null_sampler=et.ExponentialSampler()), "rate .*null_sampler"),
        (et.KolmogorovSmirnovTest(rate=1, censoring="kaplan-meier"), "rate .*censoring"),
    ],
)
def test_refusals(estimator, message, x):
    with pytest.raises(ValueError, match=message):
        estimator.fit(x)


def test_a_model_refuses_it(x):
    with pytest.raises(ValueError, match="test has a rate"):
        et.CoxSnellAdapter(et.OmnibusTest(rate=1)).fit(None, x)


def test_a_power_study_uses_it():
    alternatives = {"right": stats.expon(scale=2), "wrong": stats.expon()}
    tests = [kind(rate=0.5) for kind in TAKE_A_RATE]
    table = et.PowerStudy(tests, alternatives, 60, n_replications=2500, random_state=0).run().table
    for size in table.power[table.alternative == "right"]:
        assert_size(size, 2500, 10_000)
    assert table.power[table.alternative == "wrong"].min() > 0.9


@pytest.mark.parametrize(("shape", "trend"), [(1, "neither"), (2, "rising")])
def test_a_wrong_rate_alone_gives_no_trend(shape, trend, rng):
    lives = 0.4 * rng.weibull(shape, (100, 100))
    found = [omnibus(rate=1).fit(life.clip(max=0.5), life <= 0.5).result_ for life in lives]
    share = np.mean([result.hazard_trend == trend for result in found if result.reject()])
    assert share > 0.95 - monte_carlo_error(0.95, 100)
