"""Rounded times with nothing declared: the answers are right, and nothing warns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import exptests as et
from tests import field_designs as designs
from tests import process_designs
from tests.helpers import MONTHS, SIGMAS, adapter, model_check, monte_carlo_error, omnibus, quick
from tests.studies import rounding as study

DIRECTIONS = "up", "nearest", "down"


def is_near(row, truth):
    """Say whether the truth is in the row's 95% interval, widened to twice its length."""
    return 2 * row.lower - row.estimate < truth < 2 * row.upper - row.estimate


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("way", designs.RECORDINGS)
def test_a_large_exponential_sample_passes_and_has_its_rate(way, direction, rng):
    data = designs.RECORDINGS[way](0.25, direction)[0](rng, 2000)
    result = et.HazardShapeTest(**quick(199)).fit(**data).result_
    lower, upper = result.rate_interval(0.9999)
    assert result.pvalue > 0.005
    assert lower < 1 < upper


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("way", ["complete", "rounded censoring", "rounded entry"])
def test_the_shape_and_the_b10_are_those_of_the_unrounded_lives(way, direction, rng):
    weibull = study.weibull(1.5)
    # With one draw no model is rejected, which would warn. The estimates do not depend on it.
    check = model_check(1).fit(**designs.RECORDINGS[way](0.25, direction)[0](rng, 2000, weibull))
    assert is_near(check.result_.estimates.iloc[0], 1.5)
    assert is_near(check.quantile(0.1).iloc[0], weibull.ppf(0.1))


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["down"])
def test_the_size_and_the_coverage(direction, rng):
    (size, coverage), count, _ = study.size_and_coverage(
        rng, "rounded censoring", direction, 0.1, 200, 1600
    )
    assert size < 0.05 + monte_carlo_error(0.05, count)
    assert coverage > 0.95 - monte_carlo_error(0.05, count)


def test_a_fault_is_found_in_times_that_were_rounded_up_as_if_that_were_declared(rng):
    days = np.ceil(10 * rng.weibull(1.3, 300))
    found, declared = (omnibus(199, **options).fit(days).result_ for options in ({}, MONTHS))
    assert found.pvalue == declared.pvalue == 1 / 200


def heaped(days, rng):
    steps = np.where(rng.random(days.size) < 0.3, 5, 1)
    return steps * np.rint(days / steps)


def months_from_any_date(days, rng):
    starts = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, days.size), "D")
    months = np.ceil(days / 30.44).astype(int).tolist()
    return [(a + pd.DateOffset(months=k) - a).days for a, k in zip(starts, months, strict=True)]


def two_exact_among_weeks(days, rng):
    return np.append([2.73, 4.62], 7 * np.ceil(days[2:] / 7))


@pytest.mark.parametrize("estimator", [omnibus, lambda n: adapter(n, model="exponential")])
@pytest.mark.parametrize(
    ("record", "step"),
    [
        (lambda days, rng: 5 + 10 * np.floor(days / 10), "10"),
        (heaped, "5"),
        (lambda days, rng: np.rint(30.44 * np.ceil(days / 30.44)), "30.4"),
        (months_from_any_date, "30."),
        (two_exact_among_weeks, "7"),
    ],
    ids=["mid-points", "heaps", "calendar months", "months from any date", "a few exact"],
)
def test_the_step_is_found_where_times_are_not_exact_multiples_of_it(record, step, estimator, rng):
    result = estimator(199).fit(record(rng.exponential(60, 600), rng)).result_
    assert f"step of {step}" in result.recording
    assert result.pvalue > 0.005


def test_a_narrow_distribution_of_whole_days_is_no_coarser_grid(rng):
    result = model_check().fit(np.rint(100 * rng.weibull(60, 300))).result_
    assert "step of 1;" in f"{result.recording};"


def test_an_interval_spans_those_of_the_readings_that_the_data_allow(rng):
    months = np.ceil(6 * rng.weibull(2, 60))
    default = model_check().fit(months)
    assert all(direction in default.result_.recording for direction in DIRECTIONS)
    declared = [model_check(rounding=way).fit(months).quantile(0.1) for way in DIRECTIONS]
    b10 = default.quantile(0.1)
    assert b10.lower[0] == pytest.approx(min(bounds.lower[0] for bounds in declared))
    assert b10.upper[0] == pytest.approx(max(bounds.upper[0] for bounds in declared))


def test_the_fit_is_the_maximum_of_the_cells_likelihood(rng):
    months = np.floor(6 * rng.weibull(0.8, 3000))
    check = model_check().fit(months)

    def minus_log_likelihood(logs):
        weibull = stats.weibull_min(np.exp(logs[0]), scale=np.exp(logs[1]))
        return -np.log(weibull.sf(months) - weibull.sf(months + 1)).sum()

    best = optimize.minimize(minus_log_likelihood, [0, 2], method="Nelder-Mead", tol=1e-9).x
    assert "rounded down" in check.result_.recording
    assert [check.shape_, check.scale_] == pytest.approx(np.exp(best), rel=1e-5)


def test_warranty_cohorts_have_their_rate_whichever_way_their_ages_are_meant(rng):
    for meaning in ("exact", "rounded"):
        result = omnibus(199).fit(**designs.warranty(6, meaning)[0](rng, 30_000)).result_
        lower, upper = result.rate_interval(0.9999)
        assert lower < 0.02 < upper
        assert result.pvalue > 0.005


def test_a_step_matters_to_a_model_whose_own_density_crowds_the_first_cell(rng):
    """An exponential distribution with this mean would put too few in the first day to matter."""
    days = np.ceil(rng.weibull(0.7, 200) * 150)
    assert "rounded" in adapter().fit(days).result_.recording


def test_a_step_matters_to_a_crowded_first_cell_where_survivors_are_counted(rng):
    days = np.ceil(1000 * rng.random(150) ** 2)
    data = {"times": [*days, 1000], "events": [1] * 150 + [0], "counts": [1] * 150 + [50_000]}
    assert "rounded" in adapter().fit(**data).result_.recording


def test_whole_days_are_found_however_far_apart():
    result = omnibus().fit([1] * 8 + [52, 131, 300, 457, 700, 1000, 1123]).result_
    assert result.recording == "rounded up to a step of 1"


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_comparison_of_rounded_times_prefers_the_true_model(direction, rng):
    data = designs.rounded(0.2, direction, "random", "rounded")[0](rng, 1500, study.weibull(2))
    models = ["exponential", "weibull", "lognormal"]
    assert et.ModelComparison(models, **quick(19)).fit(**data).result_.best == "weibull"


@settings(max_examples=15)
@given(st.integers(0, 1000), st.sampled_from(DIRECTIONS), st.sampled_from([1e-3, 7, 365.25]))
def test_neither_the_unit_nor_the_order_changes_the_answer(seed, direction, unit):
    rng = np.random.default_rng(seed)
    data = designs.rounded(0.25, direction, "random", "rounded")[0](rng, 80)
    order = rng.permutation(80)
    original = omnibus().fit(**data).result_
    other = omnibus().fit(unit * data["times"][order], data["events"][order]).result_
    assert (other.statistic, other.pvalue) == pytest.approx((original.statistic, original.pvalue))
    assert unit * other.rate == pytest.approx(original.rate)


@pytest.mark.parametrize("design", ["1,000 systems, up", "1,000 systems, down"])
def test_a_fleet_in_whole_months_has_the_shape_of_its_unrounded_events(design, rng):
    data, _ = process_designs.MONTHLY[design](0.6)(rng)
    shape = et.ProcessCheck("power-law", **quick(19)).fit(**data).result_.estimates.iloc[0]
    assert shape.estimate == pytest.approx(0.6, abs=SIGMAS * shape.standard_error)


def test_the_shape_of_rounded_events_is_the_maximum_of_the_cells_likelihood(rng):
    months = np.ceil(12 * rng.random(300) ** (1 / 0.6))
    check = et.ProcessCheck("power-law", rounding="up", **quick(19)).fit(months, end=12)
    best = optimize.minimize_scalar(
        lambda shape: -np.log((months / 12) ** shape - ((months - 1) / 12) ** shape).sum(),
        bounds=(0.1, 3),
    )
    assert check.result_.estimates.estimate[0] == pytest.approx(best.x, rel=1e-4)


@pytest.mark.parametrize(("days_in_unit", "decimals"), [(30.44, 2), (365.25, 3)])
def test_days_that_were_converted_to_another_unit_are_still_days(days_in_unit, decimals, rng):
    days = np.ceil(300 * rng.weibull(0.7, 3000))
    in_days, converted = (
        model_check(99).fit(t) for t in (days, np.round(days / days_in_unit, decimals))
    )
    assert converted.shape_ == pytest.approx(in_days.shape_, rel=1e-4)
    assert converted.result_.statistic == pytest.approx(in_days.result_.statistic, abs=0.05)
