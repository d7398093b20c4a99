"""Fixed parameters, and the bounds of life tests with few failures or none."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import exptests as et
from exptests._distributions.registry import DISTRIBUTIONS
from tests.helpers import assert_size, quick
from tests.studies.forecasts import FIXED, fixed_rate

pytestmark = pytest.mark.filterwarnings("ignore:This answer extrapolates")
TWO_RATES = {"shape_1": 1, "shape_2": 1}


def life_test(n_failures, n=20):
    failed = np.arange(n) < n_failures
    return np.where(failed, np.resize([310.5, 712.25, 845.0, 133.7, 960.1], n), 1000.0), failed


def bounds(table):
    return table[["lower", "upper"]].to_numpy()[-1]


@pytest.fixture
def table(rng):
    x = rng.normal(3, 1, 200)
    lives = 5 + 10 * rng.weibull(2, 200) * np.exp(-0.2 * x)
    return pd.DataFrame({"time": lives.clip(max=14), "failed": lives < 14, "x": x})


@pytest.mark.parametrize("n_failures", [0, 1, 2, 5])
@pytest.mark.parametrize(("name", "shape"), [("exponential", 1), ("weibull", 2.5)])
def test_a_known_shape_has_the_standards_bounds(name, shape, n_failures):
    times, failed = life_test(n_failures)
    model = et.LifetimeModel(name, fixed={"shape": shape} if name == "weibull" else None)
    model.fit(times, failed)
    total = np.sum(times**shape)
    chi_squares = np.nan_to_num(stats.chi2.ppf([0.95, 0.05], [2 * n_failures + 2, 2 * n_failures]))
    with np.errstate(divide="ignore"):
        scales = (2 * total / chi_squares) ** (1 / shape)
        assert model.scale_ == pytest.approx((total / np.float64(n_failures)) ** (1 / shape))
    b10 = model.quantile(0.1, level=0.9)
    assert b10.attrs["method"] == "chi-square"
    assert_allclose(bounds(b10), scales * (-np.log(0.9)) ** (1 / shape), 1e-6)
    assert_allclose(
        bounds(model.survival(500, level=0.9)), np.exp(-((500 / scales) ** shape)), 1e-6
    )
    assert_allclose(
        bounds(model.mean_life(level=0.9)), scales * stats.weibull_min(shape).mean(), 1e-6
    )
    assert model.quantile(0.1, bound="lower").lower[0] == pytest.approx(b10.lower[0])
    assert model.estimates_.lower.iloc[-1] < scales[0]
    assert ("fixed" in model.summary()) == (name == "weibull")


def test_a_test_that_stops_at_a_failure_has_2r_degrees_of_freedom():
    model = et.LifetimeModel("exponential").fit(
        [120.5, 300.25, 300.25], [1, 1, 0], counts=[1, 1, 8]
    )
    expected = 2 * (120.5 + 9 * 300.25) / stats.chi2.ppf([0.975, 0.025], 4)
    assert_allclose(bounds(model.mean_life()), expected, 1e-6)


@given(
    st.integers(1, 10**6), st.floats(0.5, 0.99), st.sampled_from(["weibull", "lognormal", "gamma"])
)
def test_no_failure_gives_the_success_run_bound_for_any_shape(n, level, name):
    model = et.LifetimeModel(name, fixed={"shape": 1.7}).fit([500.0], [0], counts=[n])
    estimate, lower, upper = model.survival(500, level=level, bound="lower").iloc[0, 1:]
    assert (estimate, upper) == (1, 1)
    assert np.log(lower) == pytest.approx(np.log1p(-level) / n, rel=1e-5)


def test_two_tied_failures_are_not_taken_for_rounding():
    assert et.LifetimeModel("exponential").fit([500, 1000], [1, 0], counts=[2, 19]).scale_ == (
        pytest.approx(10_000)
    )


def test_one_inspection_gives_an_estimate_but_no_check():
    data = {"times": [0, 1000], "upper": [1000, np.inf], "counts": [4, 16]}
    model = et.LifetimeModel("exponential").fit(**data)
    assert model.survival(1000).estimate[0] == pytest.approx(0.8)
    with pytest.raises(et.FitError, match="too few cells"):
        et.ModelCheck.from_fitted(model)


@pytest.mark.parametrize("n_failures", [0, 1, 2])
@pytest.mark.parametrize(
    "estimator",
    [
        et.LifetimeModel(),
        et.ModelCheck(),
        et.ModelCheck("cox"),
        et.ModelCheck(et.LifetimeModel(formula="1", fixed={"shape": 3})),
        et.ModelComparison(),
        et.CoxSnellAdapter(model="exponential", formula="1"),
    ],
    ids=repr,
)
def test_so_few_failures_show_the_call_that_bounds_a_life(estimator, n_failures, rng):
    times, failed = life_test(n_failures)
    df = pd.DataFrame({"hours": times, "failed": failed, "volts": rng.normal(size=20)})
    with pytest.raises(et.FitError, match="cannot be tested") as error:
        estimator.fit(df, "hours", "failed")
    model = eval(str(error.value).splitlines()[-1], {**vars(et), "df": df})
    assert 0 < model.quantile(0.1).lower[0] < 1000


@pytest.mark.parametrize(
    ("name", "parameter"),
    [
        (name, parameter)
        for name, distribution in DISTRIBUTIONS.items()
        for parameter in ("x", *distribution.parameters)
        if (name, parameter) != ("lognormal-cure", "cured") and name != "spline-3"
    ],
)
@pytest.mark.filterwarnings("ignore::exptests.ExpTestsWarning")
def test_a_value_fixed_at_its_estimate_changes_nothing_but_aic(name, parameter, table):
    if name == "weibull-mixture":
        table.loc[:60, "time"] /= 4
    free = et.LifetimeModel(name).fit(table, "time", "failed")
    value = free.coef_["x"] if parameter == "x" else getattr(free, f"{parameter}_")
    held = et.LifetimeModel(name, fixed={parameter: value}).fit(table, "time", "failed")
    assert held.aic_ == pytest.approx(free.aic_ - 2, abs=1e-4)
    assert held.coef_["x"] == pytest.approx(free.coef_["x"], abs=1e-3)
    assert not held.covariance_[parameter].any()


@pytest.mark.parametrize("fixed", [{"shape": 4.0}, {"scale": 14.0}, {"x": 0.4}])
def test_a_profile_keeps_the_fixed_value(fixed, table):
    def deviance(values):
        shape, scale, coef = (values | fixed).values()
        life = stats.weibull_min(shape, scale=scale * np.exp(-coef * table.x / shape))
        return -2 * np.where(table.failed, life.logpdf(table.time), life.logsf(table.time)).sum()

    def at_median(free, median):
        """The deviance where a unit with x = 3 has this median, as a function of what is left."""
        shape, coef = fixed.get("shape", 10 * free), fixed.get("x", free)
        if "scale" in fixed:
            coef = (np.log(np.log(2)) - shape * np.log(median / fixed["scale"])) / 3
        scale = median * (np.exp(3 * coef) / np.log(2)) ** (1 / shape)
        return deviance({"shape": shape, "scale": scale, "x": coef})

    model = et.LifetimeModel(fixed=fixed).fit(table, "time", "failed")
    for median in bounds(model.quantile(0.5, {"x": 3}, method="likelihood")):
        best = optimize.minimize_scalar(at_median, bounds=(0.1, 1), args=(median,)).fun
        assert best + 2 * model.log_likelihood_ == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)


def test_what_the_fixed_values_decide_has_no_error(table):
    model = et.LifetimeModel(fixed={"x": 0.4, "shape": 4}).fit(table, "time", "failed")
    contrast = model.quantile(0.1, {"x": 2}, versus={"x": 3})
    assert_allclose(contrast[["estimate", "lower", "upper"]].iloc[0], np.exp(0.1))
    assert model.term_tests().empty
    assert model.estimates_.pvalue.isna().all()
    known = et.LifetimeModel(fixed={"shape": 2, "scale": 9}).fit(table.time, table.failed)
    assert_allclose(known.survival(9).iloc[0, 1:], np.exp(-1))
    assert known.aic_ == pytest.approx(-2 * known.log_likelihood_)


@pytest.mark.parametrize("form", ["rounded", "clusters", "ancillary"])
def test_a_shape_of_one_is_the_exponential(form, table):
    options = {"groups": np.arange(200) // 4} if form == "clusters" else {}
    table = table.assign(time=np.ceil(table.time)) if form == "rounded" else table
    strata = {"strata": "half"} if form == "ancillary" else {}
    table = table.assign(half=table.index % 2) if strata else table
    recording = {"rounding": "up", "censored_times": "exact"} if form == "rounded" else {}
    shapes = {"shape": 1} | ({"shape: half[T.1]": 0} if strata else {})
    weibull, exponential = (
        et.LifetimeModel(name, fixed=fixed, **strata, **recording).fit(
            table, "time", "failed", **options
        )
        for name, fixed in (("weibull", shapes), ("exponential", None))
    )
    assert weibull.aic_ == pytest.approx(exponential.aic_)
    unit = table.drop(columns=["time", "failed"])[:1]
    method = "auto" if options else "likelihood"
    assert_allclose(
        *(bounds(m.quantile(0.2, unit, method=method)) for m in (weibull, exponential)), 1e-3
    )


def test_the_two_rate_exponential_is_the_em_algorithms(rng):
    times = FIXED["two rates"][2](rng, 300)
    share, means = 0.5, np.array([0.2, 2.0])
    for _ in range(2000):
        weights = np.array([share, 1 - share]) * stats.expon.pdf(times[:, None], scale=means)
        weights /= weights.sum(axis=1, keepdims=True)
        share, means = weights[:, 0].mean(), times @ weights / weights.sum(axis=0)
    check = et.ModelCheck(et.LifetimeModel("weibull-mixture", fixed=TWO_RATES), **quick(39))
    model = check.fit(times).fitted_
    assert_allclose([model.share_1_, model.scale_1_, model.scale_2_], [share, *means], 1e-4)
    assert (model.shape_1_, model.shape_2_) == (1, 1)
    assert not check.result_.reject()
    assert check.result_.extra_pvalue == 1 / 40


def test_a_wrong_shape_is_rejected_and_the_remedy_estimates_it(rng):
    times = rng.weibull(1.3, 200)
    result = et.ModelCheck(et.LifetimeModel(fixed={"shape": 2}), **quick()).fit(times).result_
    assert result.reject()
    assert result.table.departure[0] > 0.3
    assert result.findings[0].remedy.get_params() == et.LifetimeModel(random_state=0).get_params()


@pytest.mark.slow
def test_size_with_a_fixed_shape(rng):
    assert_size(*fixed_rate(rng, "Weibull, shape 2", 60, 1600))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (et.LifetimeModel(fixed=2), "not a dict"),
        (et.LifetimeModel(fixed={"beta": 2}), "'shape'"),
        (et.LifetimeModel(fixed={"shape": -1}), "inside its range"),
        (et.LifetimeModel(fixed={"shape": "2"}), "inside its range"),
        (et.LifetimeModel("cox", fixed={"x": 1}), "parametric"),
        (et.LifetimeModel("exponential-threshold", fixed={"threshold": 9}), "fixed="),
        (et.ModelCheck(et.LifetimeModel(fixed={"scale": 14})), "would pass at any value"),
        (et.ModelCheck(et.LifetimeModel(fixed={"x": 0.4})), "would pass at any value"),
    ],
    ids=repr,
)
def test_refusals(model, message, table):
    with pytest.raises(ValueError, match=message):
        model.fit(table, "time", "failed")


def test_a_log_normal_takes_sigma_as_its_summary_shows_it():
    model = et.LifetimeModel("lognormal", fixed={"sigma": 0.5}).fit(*life_test(0))
    z = stats.norm.ppf(0.1 ** (1 / 20))
    median = model.quantile(0.5, level=0.9, bound="lower").lower[0]
    assert median == pytest.approx(1000 * np.exp(0.5 * z))


@pytest.mark.parametrize("plot", [et.LifetimeModel.plot, et.plots.plot_probability])
def test_no_failure_leaves_nothing_to_plot(plot):
    with pytest.raises(ValueError, match="No unit failed"):
        plot(et.LifetimeModel("exponential").fit(*life_test(0)))
