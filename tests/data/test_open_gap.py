"""The exposure after the last failure, and the shape that the result gives the hazard."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import exptests as et
from exptests._data.censoring import TOTAL_TIME, CensoringTransform, last_spacing
from exptests._data.hazard_estimates import scaled_total_time, standardised_process
from tests import designs
from tests.helpers import EVERY_TEST, allow_discreteness, monte_carlo_error, quick
from tests.studies import censored_power
from tests.studies.sizes import shapes_named

# They count comparisons, so one long gap moves them no more than any other value.
COUNTING = [et.AhsanullahTest, et.DeshpandeTest, et.HollanderProschanTest, et.RossbergTest]


def summary_text(result):
    return " ".join(result.summary().split())


@pytest.mark.parametrize("cls", [cls for cls in [*EVERY_TEST, et.GoFSuite] if cls not in COUNTING])
def test_failures_that_stop_are_rejected(cls, rng):
    result = cls(**quick(999)).fit(**designs.failures_stop(rng)).result_
    assert result.reject()
    assert result.hazard_trend == "falling"
    assert "last 98%" in summary_text(result)


@pytest.mark.parametrize("cls", COUNTING)
def test_a_test_that_cannot_see_failures_stop_warns(cls, rng):
    with pytest.warns(et.CalibrationWarning, match="last 98%"):
        cls(**quick(999)).fit(**designs.failures_stop(rng))


def test_a_test_for_wear_alone_does_not_warn_that_failures_stop(rng):
    test = et.CoxOakesTest(alternative="increasing", **quick())
    assert test.fit(**designs.failures_stop(rng)).result_.pvalue == 1


@pytest.mark.parametrize(
    "options",
    [
        {"null_sampler": et.TypeICensoringSampler()},
        {"null_sampler": et.RandomCensoringSampler()},
        {"null_sampler": et.ExponentialSampler()},
        {"resolution": 10},
    ],
)
def test_every_sampler_and_a_resolution_see_failures_stop(options, rng):
    data = (
        designs.rounded(designs.failures_stop, 10)(rng, 1000) if "resolution" in options else None
    )
    test = et.OmnibusTest(**options, **quick())
    assert test.fit(**data or designs.failures_stop(rng)).result_.pvalue == 1 / 200


@pytest.mark.parametrize("model", ["weibull", "exponential", "lognormal", "loglogistic", "gamma"])
def test_no_model_explains_failures_that_stop(model, rng):
    check = et.CoxSnellAdapter(et.OmnibusTest(**quick(99)), model=model)
    assert check.fit(None, **designs.failures_stop(rng)).result_.pvalue == 0.01


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("model", ["weibull", "lognormal", "loglogistic"])
def test_covariates_do_not_hide_failures_that_stop(model, late, rng):
    x, entry = rng.normal(size=1000), late * np.resize([0, 0, 0, 3000.0], 1000)
    failed = (rng.random(1000) < 0.03 * np.exp(0.7 * x)) & (entry == 0)
    times = np.where(failed, rng.uniform(0, 100, 1000), 5000)
    check = et.CoxSnellAdapter(et.OmnibusTest(**quick(99)), model=model)
    assert check.fit(x, times, failed, entry=entry).result_.pvalue == 0.01
    if model == "weibull":
        rates = np.exp(check.coef_.item() * x)
        since = rates @ (
            times**check.shape_ - entry.clip(times[failed].max()) ** check.shape_
        ).clip(0)
        share = since / (rates @ (times**check.shape_ - entry**check.shape_))
        assert f"last {100 * share:.3g}%" in summary_text(check.result_)


def test_the_bands_exclude_failures_that_stop(rng):
    evidence = et.OmnibusTest(**quick()).fit(**designs.failures_stop(rng))._plot_data_
    for curve in (scaled_total_time, standardised_process):
        observed = curve(evidence.problem.rebuilt)[0]
        expected = np.linspace(0, 1, observed.size + 2)[1:-1] * (curve is scaled_total_time)
        band = evidence.band(curve, expected, 0.95)
        assert np.mean((observed < band.lower) | (observed > band.upper)) > 0.8


def test_late_entrants_who_never_fail_are_exposure_too(rng):
    times, entry = np.r_[rng.exponential(size=30), np.full(50, 20.0)], np.repeat([0, 15], [30, 50])
    assert et.OmnibusTest(**quick()).fit(times, entry == 0, entry=entry).result_.pvalue == 1 / 200


def test_a_cure_fraction_is_seen(rng):
    results = [et.OmnibusTest(**quick()).fit(**designs.cured(rng, 100)).result_ for _ in range(40)]
    assert all(result.reject() and result.hazard_trend != "rising" for result in results)


@pytest.mark.parametrize("n_events", [2, 12])
def test_at_a_fixed_exposure_the_last_spacing_is_like_the_others(n_events, rng):
    exposures = rng.dirichlet(np.ones(n_events + 1), 40_000)
    exposures[:, -1] = last_spacing(exposures)
    kept = exposures[exposures[:, -1] > 0]
    assert stats.kstest(kept[:, -1] / kept.sum(axis=1), stats.beta(1, n_events).cdf).pvalue > 1e-4


@allow_discreteness
@pytest.mark.parametrize("cls", EVERY_TEST)
def test_survivors_withdrawn_just_after_a_failure_change_nothing(cls):
    at_once, later = (
        cls().statistic(**designs.type_two(delay=delay)(np.random.default_rng(0), 40))
        for delay in (0, 1e-9)
    )
    assert later == at_once


@given(seed=st.integers(0, 2**32), unit=st.floats(1e-9, 1e9))
def test_a_batch_equals_its_rows_in_any_unit_and_order(seed, unit):
    rng, test = np.random.default_rng(seed), et.KolmogorovSmirnovTest()
    times, events = rng.exponential(size=(12, 20)), np.tile(np.arange(20) < 8, (12, 1))
    batch = CensoringTransform(TOTAL_TIME, 8).evaluate(test._evaluate, et.Sample(times, events))
    rows = list(map(test.statistic, unit * times[:, ::-1], events[:, ::-1]))
    np.testing.assert_allclose(batch, rows, rtol=1e-9)


def test_a_small_study_that_stopped_at_a_set_time_needs_no_note(rng):
    assert et.GiniTest().fit(**designs.type_one(0.25)(rng, 30)).result_.notes == ()


def test_the_rate_and_the_counts_ignore_the_extra_spacing(rng):
    data = designs.failures_stop(rng)
    result = et.GiniTest().fit(**data).result_
    assert result.n_events == 30
    expected = stats.chi2([60, 62]).ppf([0.025, 0.975]) / (2 * data["times"].sum())
    assert result.rate_interval() == pytest.approx(tuple(expected))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [0.7, 1.3])
@pytest.mark.parametrize(
    ("condition", "n"), [("complete", 100), ("60% random", 200), ("Type I, 98% of 25 n", 120)]
)
def test_a_weibulls_trend_is_named_rightly(shape, condition, n, rng):
    design, _ = designs.CONDITIONS[condition]
    shares, count = shapes_named(partial(design, shape=shape), n, 600, rng)
    assert shares["rising" if shape > 1 else "falling"] > 0.95 - monte_carlo_error(0.95, count)


@pytest.mark.parametrize("distribution", censored_power.TURNS)
def test_a_bathtub_or_a_hump_is_named(distribution, rng):
    name, lifetimes = censored_power.TURNS[distribution]
    result = et.OmnibusTest(**quick()).fit(lifetimes.rvs(size=1000, random_state=rng)).result_
    assert [word for word in ("bathtub", "hump", "wear") if word in summary_text(result)] == [name]
    assert result.hazard_trend == "neither"


@pytest.mark.parametrize(("first", "end"), [(0, 150), (30, 5000), (30, 130), (90, 103)])
def test_failures_that_stopped_are_never_wear(first, end, rng):
    for _ in range(30):
        times = np.r_[rng.uniform(first, 100, 30), np.full(970, end)]
        result = et.OmnibusTest(**quick()).fit(times, times < end).result_
        assert result.hazard_trend != "rising"
        assert "wear" not in summary_text(result)
