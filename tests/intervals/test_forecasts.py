"""Forecasts of failures, and of a process's events."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import exptests as et
from exptests._intervals import forecasts
from exptests._intervals.quantities import Confidence
from tests import forecast_designs as designs
from tests.helpers import monte_carlo_error, quick
from tests.studies.forecasts import forecast_misses

pytestmark = pytest.mark.filterwarnings("ignore:This answer extrapolates")
HOURS = [5, 40, 43, 175, 389, 712, 747, 795, 1299, 1478]


def fitted(name="weibull", **arguments):
    return et.LifetimeModel(name, random_state=0).fit(**arguments)


@pytest.fixture
def units(rng):
    x, ages = rng.normal(size=300), rng.uniform(1, 10, 300)
    lives = 12 * rng.weibull(1.5, 300) * np.exp(-0.4 * x)
    return pd.DataFrame({"time": np.minimum(lives, ages), "failed": lives < ages, "x": x})


def test_the_bearing_cage(outside):
    cage = outside("groups/bearing_cage")
    table = fitted(X=cage, y="hours", events="failed", counts="units").forecast(300)
    assert list(table.columns) == ["horizon", "estimate", "lower", "upper"]
    assert table.estimate[0] == pytest.approx(5.058, abs=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        et.LifetimeModel("weibull"),
        et.LifetimeModel("gamma"),
        et.LifetimeModel("weibull", ancillary={"shape": "x"}),
        et.LifetimeModel("cox"),
        et.LifetimeModel("cox", periods={"x": [4]}),
    ],
    ids=repr,
)
def test_the_estimate_adds_up_the_survivors_chances(model, units):
    table = model.fit(units, "time", "failed").forecast([0, 2], limit=9)
    chances = [
        1 - model.predict_survival_function(row, [min(row.time + 2, 9)], given=row.time).iloc[0, 0]
        for _, row in units[~units.failed & (units.time < 9)].iterrows()
    ]
    assert table.iloc[0].tolist() == [0, 0, 0, 0]
    assert table.estimate[1] == pytest.approx(sum(chances))
    assert table.lower[1] < sum(chances) < table.upper[1]


def test_the_bounds_are_those_of_a_literal_integral_over_the_parameters(rng):
    """With one cohort, the count is binomial, and the weight is one over the shape."""
    lives = 40 * rng.weibull(2, 150)
    times, n_working = lives[lives < 12], np.count_nonzero(lives >= 12)
    shape, log_hazard = np.meshgrid(np.geomspace(0.3, 9, 150), np.linspace(-5, -1, 150))
    hazards = np.exp(log_hazard)[..., None] * (np.append(times, 12) / 12) ** shape[..., None]
    log_likelihood = np.log(shape[..., None] * hazards[..., :-1]).sum(axis=-1)
    weights = special.softmax(log_likelihood - hazards @ np.append(0 * times + 1, n_working))
    chances = -np.expm1(hazards[..., -1] * (1 - 2**shape))
    cdf = [np.sum(weights * stats.binom.cdf(k, n_working, chances)) for k in range(n_working)]
    table = fitted(X=lives.clip(max=12), y=lives < 12).forecast(12, level=0.9)
    assert_allclose(table.iloc[0, 2:], np.searchsorted(cdf, [0.05, 0.95]), rtol=0.05, atol=1)


@given(st.integers(1, 10**7), st.floats(1e-3, 3), st.floats(0.5, 0.99))
def test_a_known_model_gives_binomial_quantiles(n, hazard, level):
    model = et.LifetimeModel("exponential", fixed={"scale": 1}).fit([1.0], [0], counts=[n])
    count = stats.binom(n, -np.expm1(-hazard))
    estimate, lower, upper = model.forecast(hazard, level=level).iloc[0, 1:]
    assert estimate == pytest.approx(count.mean())
    assert [lower * (estimate >= 1), upper] == [lower, count.interval(level)[1]]
    assert lower == count.interval(level)[0] * (estimate >= 1)


def test_a_sum_of_unlike_binomials_is_near_its_convolution():
    counts, chances = np.array([40, 300, 5]), np.array([0.3, 0.01, 0.8])
    masses = [stats.binom.pmf(np.arange(n + 1), n, p) for n, p in zip(counts, chances, strict=True)]
    exact = np.cumsum(np.convolve(np.convolve(*masses[:2]), masses[2]))
    cdf = forecasts._binomial_cdf(np.array([counts @ chances]), np.array([counts @ chances**2]))
    assert_allclose([cdf(k)[0] for k in range(40)], exact[:40], atol=0.005)
    bounds = forecasts.count_bounds(cdf, counts @ chances, Confidence(0.9))
    assert bounds == np.searchsorted(exact, [0.05, 0.95]).tolist()


def test_no_failure_gives_an_upper_bound_as_wide_as_the_standards():
    model = et.LifetimeModel("exponential", random_state=0).fit([10.0], [0], counts=[10**6])
    _, estimate, lower, upper = model.forecast(1000, bound="upper").iloc[0]
    assert (estimate, lower) == (0, 0)
    assert upper == pytest.approx(-100 * np.log(0.05), rel=0.1)


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_group_with_no_failure_may_still_fail(name, units):
    units["plant"] = np.where(~units.failed & (units.index < 100), "new", "old")
    with pytest.warns(et.ExpTestsWarning, match="no finite estimate"):
        model = fitted(name, X=units, y="time", events="failed")
    table = model.forecast(5, {"plant": "new", "x": 0}, counts=10_000)
    assert table.lower[0] == 0
    # About 70 such units have been watched for as long, so up to 2 in 70 may fail.
    assert 150 < table.upper[0] < 800


def test_every_way_to_give_the_units_agrees(units):
    model, working = fitted(X=units, y="time", events="failed"), units[~units.failed]
    expected = model.forecast([1, 3])
    assert_frame_equal(model.forecast([1, 3], working, ages=working.time), expected)
    assert_frame_equal(model.forecast([1, 3], working[::-1], ages="time", counts=1), expected)
    assert_frame_equal(pickle.loads(pickle.dumps(model)).forecast([1, 3]), expected)
    new = model.forecast(3, {"x": 1, "n": [400, 600]}, counts="n").estimate[0]
    assert new == pytest.approx(1000 * (1 - model.survival(3, {"x": 1}).estimate[0]))


def test_split_rows_count_each_unit_once(units):
    first = units.assign(start=0.0, time=units.time / 2, failed=False)
    split = pd.concat([first, units.assign(start=first.time)]).rename_axis("unit").reset_index()
    model = fitted(X=split, y="time", events="failed", entry="start", groups="unit")
    whole = fitted(X=units, y="time", events="failed")
    assert model.forecast(2).estimate[0] == pytest.approx(whole.forecast(2).estimate[0])
    with pytest.raises(ValueError, match="groups="):
        fitted(X=split.drop(columns="unit"), y="time", events="failed", entry="start").forecast(2)


def test_timedeltas_are_days(units):
    days = fitted(X=pd.to_timedelta(units.time, unit="D"), y=units.failed)
    table = days.forecast(pd.Timedelta(hours=48), limit=pd.Timedelta(days=9))
    assert table.attrs["unit"] == "day"
    assert_frame_equal(table, fitted(X=units.time, y=units.failed).forecast(2, limit=9))


def test_a_sample_of_many_cohorts_stands_for_them_all(units, rng, monkeypatch):
    model, X = fitted(X=units, y="time", events="failed"), pd.DataFrame({"x": rng.normal(size=900)})
    whole = model.forecast(2, X, ages=np.linspace(0, 8, 900))
    monkeypatch.setattr(forecasts.policy, "SURVIVOR_ROWS", 150)
    assert_allclose(model.forecast(2, X, ages=np.linspace(0, 8, 900)), whole, 0.02)


def test_a_sample_of_the_survivors_keeps_the_likelihood(rng, monkeypatch):
    arguments = designs.fleet(rng, 30, ages=rng.uniform(1, 12, 6000), effects=(0.5, 0.5))[0]
    thinned = fitted(**arguments).forecast(12)
    monkeypatch.setattr(forecasts.policy, "SURVIVOR_ROWS_PER_PATTERN_OF_BOUND", 10**6)
    assert_allclose(thinned, fitted(**arguments).forecast(12), 0.08)


def test_checks_and_comparisons_forecast(units):
    models = {"plain": et.LifetimeModel(formula="1"), "x": "weibull", "flat": "exponential"}
    comparison = et.ModelComparison(models, **quick()).fit(units, "time", "failed")
    with pytest.warns(et.ExpTestsWarning, match="model is rejected"):
        table = comparison.forecast(2, {"x": [0, 1]}, counts=50).set_index("model")
    for label in models:
        model = comparison.checks_[label].fitted_
        own = (
            model.forecast(2, counts=100)
            if label == "plain"
            else model.forecast(2, [0, 1], counts=50)
        )
        assert table.loc[label].tolist() == own.iloc[0].tolist()


def test_a_cox_model_names_the_limit_of_its_ages(units):
    model = fitted("cox", X=units, y="time", events="failed")
    with pytest.raises(ValueError, match="limit=") as error:
        model.forecast(2)
    limit = float(str(error.value).rpartition("limit=")[2].rstrip("."))
    assert model.forecast(2, limit=limit).estimate[0] > 0


@pytest.mark.parametrize(
    ("fit", "arguments", "message"),
    [
        ({}, {"horizons": -1}, "not an age"),
        ({}, {"limit": 0}, "above 0"),
        ({}, {"ages": 3}, "X is missing"),
        ({}, {"X": [0, 1], "ages": [1, 2, 3]}, "differ in number"),
        ({}, {"X": [0, 1], "counts": [1, -2]}, "negative"),
        ({}, {"X": [0, 1], "ages": np.array([1, np.nan])}, "not an age"),
        ({"groups": np.arange(300) // 5}, {}, "clusters"),
        ({"weights": np.linspace(1, 2, 300)}, {}, "sampling weights"),
    ],
)
def test_refusals(fit, arguments, message, units):
    model = fitted(X=units, y="time", events="failed", **fit)
    with pytest.raises(ValueError, match=message):
        model.forecast(**{"horizons": 1} | arguments)


def test_a_constant_rate_has_negative_binomial_bounds():
    check = et.ProcessCheck(**quick()).fit(HOURS, end=1500)
    table = check.forecast([500, 5000], limit=4500, level=0.9)
    assert_allclose(table.estimate, [10 / 3, 20])
    expected = stats.nbinom(10.5, [1500 / 2000, 1500 / 4500]).interval(0.9)
    assert_allclose(table[["lower", "upper"]].T, expected)


def test_a_power_law_goes_on_from_each_systems_end():
    ends = {"a": 1400, "b": 1500, "c": 300}
    check = et.ProcessCheck("power-law", **quick()).fit(HOURS, groups=list("ab" * 5), end=ends)
    shape, scale, _ = check.result_.estimates.estimate
    expected = sum(((end + 500) / scale) ** shape - (end / scale) ** shape for end in ends.values())
    assert check.forecast(500).estimate[0] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["12 cohorts, shape 2", "warranty table in months", "Cox", "power law, a fleet"]
)
def test_the_bounds_hold(name, rng):
    (*misses, _), count = forecast_misses(rng, name, 15, 300)
    assert max(misses) < 0.07 + monte_carlo_error(0.07, count)
    assert min(misses) > 0


@pytest.mark.parametrize("unit", [1, 12])
def test_a_cox_model_of_whole_months_counts_a_part_of_one(unit, rng):
    x, ages = rng.normal(size=5000), rng.integers(1, 25, 5000)
    lives = np.ceil(rng.exponential(20 * np.exp(-0.5 * x)))
    model = fitted("cox", X=x[:, None], y=np.minimum(lives, ages) / unit, events=lives <= ages)
    table = model.forecast(np.array([0.5, 1, 2]) / unit, limit=20 / unit)
    risks = np.exp(0.5 * x[lives > ages]) / 20
    spans = np.minimum(table.horizon.to_numpy()[:, None] * unit, (20 - ages[lives > ages]).clip(0))
    assert_allclose(table.estimate, -np.expm1(-risks * spans).sum(axis=1), 0.06)
