"""The intervals and p-values of a model's parameters, against closed forms and other routes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import exptests as et
from exptests._data.sample import take
from exptests._estimators.lifetime_model import fit_of
from exptests._models.maximum_likelihood import FewClustersCorrection
from tests import estimate_designs as designs
from tests.bound_designs import held_log_likelihoods
from tests.helpers import monte_carlo_error

BOUNDS = designs.BOUNDS


def rows_of(model):
    return model.estimates_.set_index("parameter")


def test_a_small_log_normal_regression_has_the_intervals_of_least_squares(rng):
    x = rng.normal(size=10)
    logs = x + rng.normal(size=10)
    model = designs.fit(0, "lognormal", designs.table_of(np.exp(logs), x=x))
    line, rows = stats.linregress(x, logs), rows_of(model)
    squares = np.sum((logs - line.intercept - line.slope * x) ** 2)
    tails = [
        stats.t(8).sf(
            (line.slope - np.log(rows.loc["x", ["ratio_lower", "ratio_upper"]])) / line.stderr
        ),
        stats.t(8).sf((line.intercept - np.log(rows.loc["scale", BOUNDS])) / line.intercept_stderr),
        stats.chi2(8).cdf(squares * rows.loc["shape", BOUNDS] ** 2),
    ]
    assert_allclose(tails, [[0.025, 0.975]] * 3, atol=monte_carlo_error(0.025, 1999))
    assert rows.pvalue["x"] / 2 == pytest.approx(
        line.pvalue / 2, abs=monte_carlo_error(line.pvalue / 2, 1999) + 1 / 1999
    )


@pytest.mark.filterwarnings("ignore:This answer extrapolates")
def test_the_scale_is_bounded_as_the_quantile_that_it_is(rng):
    lives = rng.weibull(2, 30)
    model = designs.fit(0, "weibull", designs.table_of(lives, np.sort(lives)[5]))
    assert_allclose(
        rows_of(model).loc["scale", BOUNDS], model.quantile(1 - 1 / np.e)[BOUNDS].iloc[0], 5e-3
    )


@pytest.mark.parametrize("name", ["weibull", "gamma", "gompertz", "spline-1"])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_from_fifty_failures_the_intervals_are_the_profile_likelihoods(name, rng):
    x = rng.normal(50, 10, 120)
    model = designs.fit(
        0, name, designs.table_of(1e4 * rng.weibull(1.5, 120) * np.exp(-x / 50), x=x)
    )
    fit = fit_of(model).model
    for parameter, row in rows_of(model).iterrows():
        held = held_log_likelihoods(fit, take(fit.data, None), parameter, row[BOUNDS])
        assert_allclose(2 * (fit.log_likelihood - held), stats.chi2.ppf(0.95, 1), atol=0.01)
    without = designs.fit(0, name, designs.table_of(fit.record.times))
    ratio = 2 * (model.log_likelihood_ - without.log_likelihood_)
    assert rows_of(model).pvalue["x"] == pytest.approx(stats.chi2.sf(ratio, 1), 0.01)


@pytest.mark.filterwarnings("ignore:The coefficients of")
@pytest.mark.parametrize("name", ["cox", "exponential"])
@pytest.mark.parametrize("rare_is", [0, 1])
def test_a_group_with_no_failure_has_an_infinite_coefficient_and_one_bound(name, rare_is, rng):
    rare = np.arange(5000) < 8
    table = designs.table_of(
        np.where(rare, np.inf, rng.exponential(size=5000)), 1.0, g=1.0 * (rare == rare_is)
    )
    model, sign = designs.fit(0, name, table), 1 - 2 * rare_is
    row = rows_of(model).loc["g"]
    assert model.coef_["g"] == row.estimate == sign * np.inf
    # Eight units ran up a hazard of 8 exp(-|bound|). No failure has a mid-p-value of 2.5% there.
    finite, infinite = row[BOUNDS[::sign]]
    assert infinite == sign * np.inf
    assert np.exp(-8 * np.exp(-abs(finite))) / 2 == pytest.approx(0.025, abs=0.005)
    assert row.pvalue == pytest.approx(np.exp(-8), rel=0.5)
    assert np.isfinite(model.predict(table)).all()
    assert name == "cox" or np.isinf(model.scale_) == (rare_is == 0)


@pytest.mark.filterwarnings("ignore:The coefficients of")
def test_a_group_with_no_failure_keeps_its_bound_where_units_left_inside_a_period(rng):
    rare = np.arange(20_000) < 40
    x = np.where(rare, -2.0, rng.normal(size=rare.size))
    lives = np.where(rare, np.inf, rng.exponential(np.exp(-x)))
    # Half of the others leave during the first of two periods.
    limits = np.where(rare | (rng.random(rare.size) < 0.5), 1.0, rng.uniform(0, 0.5, rare.size))
    table = designs.table_of(lives, limits, x=x, g=1.0 * rare)
    table["time"] = np.ceil(table.time / 0.5)
    auto, exact, rounded = (
        rows_of(designs.fit(0, "cox", table, {"formula": "x + I(g)", "censored_times": meaning}))
        for meaning in ("auto", "exact", "rounded")
    )
    # At the bound, the group expects 40 exp(bound - 2) failures, and seeing none has a mid-p-value
    # of 2.5%. The tolerance allows three standard errors in the estimated effect of x = -2.
    assert rounded.upper["I(g)"] == pytest.approx(2 + np.log(np.log(20) / 40), abs=0.1)
    for column in ("upper", "pvalue"):
        assert auto[column]["I(g)"] == pytest.approx(rounded[column]["I(g)"], rel=1e-3)
        assert auto[column]["I(g)"] > exact[column]["I(g)"]


@pytest.mark.parametrize("n_clusters", [4, 6, 30])
def test_equal_clusters_get_the_factor_and_the_degrees_of_freedom_of_a_mean(n_clusters):
    clusters = np.arange(n_clusters).repeat(5)
    design = np.column_stack([np.ones(clusters.size), clusters % 2])
    few = FewClustersCorrection(design, np.ones(clusters.size), clusters)
    factors, df = few.corrections(np.array([[1.0, 0], [0, 1]]))
    in_arm = n_clusters / 2
    assert_allclose(factors, in_arm / (in_arm - 1), 1e-6)
    assert_allclose(df, [in_arm - 1, n_clusters - 2], 1e-6)


@pytest.mark.parametrize("name", ["cox", "weibull"])
def test_one_exposed_cluster_gives_no_interval_and_the_others_keep_theirs(name, rng):
    model = designs.fit(0, name, designs.clustered_table(rng, [20] * 40, 1), groups="site")
    row = rows_of(model).loc["x"]
    assert (row.lower, row.upper, np.isnan(row.pvalue)) == (-np.inf, np.inf, True)
    unexposed, exposed = model.survival(0.5, {"x": [0, 1]})[BOUNDS].to_numpy()
    assert exposed.tolist() == [0, 1]
    assert 0.4 < unexposed[0] < unexposed[1] < 0.8


@pytest.mark.parametrize("name", ["cox", "weibull"])
def test_a_robust_pvalue_agrees_with_its_interval(name, rng):
    model = designs.fit(0, name, designs.clustered_table(rng, [20] * 8, 4), groups="site")
    row = fit_of(model).predictor.estimates(1 - rows_of(model).pvalue["x"]).table.iloc[0]
    assert min(abs(row.lower), abs(row.upper)) < 1e-6


def test_a_level_inside_one_cluster_leaves_the_shape_its_interval(rng):
    table = designs.clustered_table(rng, [20] * 40, 20).assign(rare=1.0 * (np.arange(800) < 2))
    shapes = [
        rows_of(designs.fit(0, "weibull", table, {"formula": formula}, groups="site")).loc[
            "shape", BOUNDS
        ]
        for formula in ("x", "x + rare")
    ]
    assert_allclose(*shapes, 0.02)


def test_a_group_with_no_failure_is_fitted_beside_strata(rng):
    rare = np.arange(200) < 4
    table = designs.table_of(np.where(rare, np.inf, rng.exponential(size=200)), 1.0, g=1.0 * rare)
    with pytest.warns(et.ExpTestsWarning, match="no finite estimate"):
        model = designs.fit(0, "cox", table.assign(site=np.arange(200) % 3), {"strata": "site"})
    assert model.coef_["g"] == -np.inf


def test_replications_that_cannot_be_fitted_do_not_open_the_far_bound():
    table = designs.table_of(np.r_[120.5, 340.2, 410.7, 655.1, 890.3, [np.inf] * 25], 1000)
    plain, late = (
        rows_of(designs.fit(0, name, table)).upper["scale"]
        for name in ("exponential", "exponential-threshold")
    )
    assert late < 3 * plain


def test_populations_that_the_data_hardly_separate_have_no_intervals():
    shares = (np.arange(30) + 0.5) / 30
    lives = np.append(stats.weibull_min(2).ppf(shares), stats.weibull_min(4, scale=2.5).ppf(shares))
    rows = rows_of(designs.fit(0, "weibull-mixture", designs.table_of(lives)))
    assert rows[BOUNDS].isna().all(axis=None)
    assert rows.estimate["scale_2"] == pytest.approx(2.5, 0.1)


def test_matched_pairs_on_coarse_times_are_refused_and_the_remedy_runs(rng):
    table = designs.pairs_table(rng, 1000, 0.5)
    with pytest.raises(et.FitError, match="groups="):
        designs.fit(0, "cox", table, {"strata": "pair"})
    assert 0.7 < designs.fit(0, "cox", table, groups="pair").coef_["x"] < 1.1


def test_the_default_is_rs_where_efrons_rule_is_harmless(outside):
    table = outside("survival/data/veteran")
    default, efron = (
        et.LifetimeModel("cox", formula="karno + age + trt", ties=ties).fit(table, "time", "event")
        for ties in ("auto", "efron")
    )
    pd.testing.assert_frame_equal(default.estimates_, efron.estimates_)
    assert default.log_likelihood_ == efron.log_likelihood_


def test_the_marginal_likelihood_agrees_with_its_derivatives_and_with_efrons_at_no_effect(rng):
    table = designs.coarse_table(rng, 4000, 1.5, 0.5, 6)
    fit = fit_of(designs.fit(0, "cox", table)).model
    value, gradient, information = fit.objective(
        fit.estimate.theta + np.array([[-1e-3], [0], [1e-3]])
    )
    assert value[1] == pytest.approx(fit.log_likelihood)
    assert abs(gradient[1, 0]) < 1e-2
    assert (2 * value[1] - value[0] - value[2]) / 1e-6 == pytest.approx(information[1, 0, 0], 0.01)
    # With no effect every order is as likely, and Efron's rule is exact.
    efron = fit_of(designs.fit(0, "cox", table, {"ties": "efron"})).model
    assert fit.objective(np.zeros((1, 1)))[0] == pytest.approx(
        efron.objective(np.zeros((1, 1)))[0], abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "Weibull, 6 clusters",
        "cox, 3 of 6 clusters exposed",
        "6 periods",
        "24 months",
        "a thin gap",
        "30 systems, one left",
        "3 unequal systems",
        "Cox, a level that expects 2",
    ],
)
def test_intervals_cover(name, rng):
    found, share = designs.coverage(rng, name, 400)
    assert share > 0.9
    assert min(found.values()) > 0.95 - monte_carlo_error(0.05, 400)
