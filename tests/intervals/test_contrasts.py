"""Contrasts of two units, and the tests of a model's terms."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import exptests as et
from tests import group_designs as designs
from tests.helpers import AS_EXACT, assert_size, monte_carlo_error
from tests.studies.groups import contrast_misses, term_sizes

BOUNDS = ["estimate", "lower", "upper"]
A, B = {"arm": "A"}, {"arm": "B", "x": 0}


def fit(rng, name="weibull", n=120, **options):
    data = designs.trial(rng, n, "Weibull, two shapes")
    return et.LifetimeModel(name, random_state=0, **options).fit(**data), data


def _signed_root(ratio, failures, exposures):
    """For B's mean life over A's. Given the sum of the failures, B's are binomial."""
    (d_a, d_b), (t_a, t_b) = failures, exposures
    shares = d_b / np.maximum(d_a + d_b, 1), t_b / (t_b + ratio * t_a)
    fitted, at_ratio = stats.binom.logpmf(d_b, d_a + d_b, shares)
    return np.sign(shares[1] - shares[0]) * np.sqrt(2 * abs(fitted - at_ratio))


@pytest.mark.parametrize("method", ["wald", "likelihood"])
def test_a_ratio_of_lives_is_the_time_ratio(method, rng):
    model, data = fit(rng, "exponential", formula="arm")
    ratios = model.quantile([0.1, 0.5], B, versus=A, method=method)
    means = model.mean_life(B, versus=A, contrast="ratio", method=method)
    by_arm = pd.DataFrame({"t": data["times"], "d": data["events"]}).groupby(data["X"].arm).sum()
    (t_a, d_a), (t_b, d_b) = by_arm.to_numpy()

    def signed_root(ratio):
        if method == "wald":
            return np.log(t_b * d_a / (t_a * d_b) / ratio) / np.sqrt(1 / d_a + 1 / d_b)
        return _signed_root(ratio, (d_a, d_b), (t_a, t_b))

    for row in pd.concat([ratios, means]).itertuples():
        roots = [signed_root(value) for value in (row.estimate, row.lower, row.upper)]
        assert_allclose(roots, [0, 1.96, -1.96], atol=5e-3)
        assert row.pvalue == pytest.approx(2 * stats.norm.sf(abs(signed_root(1))), rel=2e-2)


@pytest.mark.parametrize("name", ["weibull", "cox"])
@settings(max_examples=8, deadline=None, derandomize=True)
@given(age=st.floats(0.3, 1.5), x=st.floats(-1, 1))
def test_a_contrast_is_that_of_the_answers_and_turns_round(name, age, x):
    model, _ = fit(np.random.default_rng(0), name, periods={"arm": [0.7]})
    method = {"method": "likelihood" if name == "weibull" else "auto"}
    a, b = model.survival(age, {"arm": ["A", "B"], "x": x}, **method).estimate
    forth = model.survival(age, {"arm": "B", "x": x}, versus=A, **method)
    back = model.survival(age, {"arm": "A", "x": x}, versus={"arm": "B"}, **method)
    assert forth.estimate.item() == pytest.approx(b - a)
    assert_allclose(forth[BOUNDS], -back[["estimate", "upper", "lower"]], atol=2e-3)
    assert (forth.pvalue < 0.05).item() == (forth.lower * forth.upper > 0).item()


def test_a_cox_contrast_of_two_strata_is_near_that_of_their_own_errors(rng):
    model, _ = fit(rng, "cox", 2000, formula="x", strata="arm")
    own = model.mean_life({"arm": ["A", "B"], "x": 0}, horizon=1.5)
    found = model.mean_life(B, horizon=1.5, versus=A)
    width = (found.upper - found.lower).item()
    assert width == pytest.approx(np.hypot(*(own.upper - own.lower)), rel=0.03)


def test_a_profile_does_not_jump_to_a_lower_maximum():
    model, _ = fit(np.random.default_rng(0), "spline-1", 300, formula="x", strata="arm")
    found = [model.quantile(0.2, B, versus=A, method=how)[BOUNDS] for how in ("likelihood", "wald")]
    assert_allclose(*found, rtol=0.03)


def test_answers_are_labelled_by_the_users_values(outside):
    model = et.LifetimeModel(formula="design", random_state=0)
    snubbers = outside("groups/snubber")
    model.fit(snubbers, *snubbers.columns.drop(["design", "units"]), counts="units")
    own = model.quantile(0.1, {"design": ["Old", "New"]}, method="wald")
    assert own.design.tolist() == ["Old", "New"]
    ratio = model.quantile(0.1, {"design": "New"}, versus={"design": "Old"}, method="wald")
    assert (ratio.design.item(), ratio.versus_design.item()) == ("New", "Old")


@pytest.mark.parametrize("name", ["exponential", "weibull", "cox"])
def test_a_group_with_no_failure_gets_its_one_sided_bound(name, rng):
    lives = np.r_[rng.exponential(size=30), np.full(30, np.inf)]
    df = pd.DataFrame(
        {"arm": np.repeat(["A", "B"], 30), "t": lives.clip(max=0.4), "e": lives < 0.4}
    )
    with pytest.warns(et.ExpTestsWarning, match="bound on one side") as caught:
        model = et.LifetimeModel(name, random_state=0).fit(df, "t", "e")
    assert "drop" not in str(caught[0].message)
    found = model.survival(0.3, {"arm": "B"}, versus=A, bound="lower")
    assert 0 < found.lower.item() < found.estimate.item()
    if name == "exponential":
        found = model.quantile(0.1, {"arm": "B"}, versus=A, bound="lower")
        assert (found.estimate.item(), found.upper.item()) == (np.inf, np.inf)
        # Studies that are repeated at the bound give evidence as strong as this 5% of the time.
        ratio, (t_a, t_b) = found.lower.item(), df.groupby("arm").t.sum()
        mean_a = (t_a + t_b / ratio) / df.e.sum()
        again = rng.exponential([[mean_a], [mean_a * ratio]], (20_000, 2, 30))
        roots = _signed_root(ratio, (again < 0.4).sum(axis=2).T, again.clip(max=0.4).sum(axis=2).T)
        beyond = np.mean(roots >= _signed_root(ratio, (df.e.sum(), 0), (t_a, t_b)))
        assert beyond == pytest.approx(0.05, abs=monte_carlo_error(0.05, 1999, 20_000))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"versus": {"Arm": "A"}}, "versus must give"),
        ({"versus": {"arm": ["A", "A", "B"]}}, "versus has 3 rows"),
        ({"versus": A, "contrast": "odds"}, "contrast="),
    ],
)
def test_bad_contrasts_are_refused(arguments, message, rng):
    with pytest.raises(ValueError, match=message):
        fit(rng)[0].quantile(0.1, B, **arguments)


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_term_is_tested_without_the_products_that_contain_it(name, rng):
    model, data = fit(rng, name, formula="arm * x")

    def log_likelihood(formula):
        return et.LifetimeModel(name, formula=formula).fit(**data).log_likelihood_

    full, both, arm, x = map(log_likelihood, ["arm * x", "arm + x", "arm", "x"])
    tests, expected = model.term_tests(), 2 * np.array([both - x, both - arm, full - both])
    assert list(tests.index) == ["arm", "x", "arm:x"]
    assert_allclose(tests.chisq, expected, atol=1e-4)
    assert_allclose(tests.pvalue, stats.chi2.sf(expected, 1), rtol=1e-3)


def test_ancillary_terms_and_periods_are_tested(rng):
    model, data = fit(rng, ancillary={"shape": "arm"})
    periods = et.LifetimeModel(periods={"arm": [0.5, 1]}).fit(**data).term_tests()
    gain = model.log_likelihood_ - et.LifetimeModel().fit(**data).log_likelihood_
    assert model.term_tests().chisq["shape: arm"] == pytest.approx(2 * gain, abs=1e-4)
    assert periods.df.to_dict() == {"arm": 3, "arm, by period": 2, "x": 1}


def test_clusters_take_the_robust_wald_test(rng):
    data = designs.clustered(rng, 200, "Cox, periods")
    found = et.LifetimeModel("cox").fit(**data).term_tests()
    df = data["X"].assign(t=data["times"], e=data["events"], site=data["groups"])
    theirs = lifelines.CoxPHFitter().fit(df, "t", "e", formula="arm + x", cluster_col="site")
    assert_allclose(found.chisq, theirs.summary.z**2, rtol=1e-3)


@pytest.mark.slow
def test_size_of_a_cox_models_term_tests(rng):
    sizes, count = term_sizes(rng, "Cox, periods", 2, 1600)
    for size in sizes:
        assert_size(size, count)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("Cox, survival", 600), ("Weibull, B10 ratio", 100)])
def test_a_contrasts_bounds_hold_from_five_failures_a_group(name, count, rng):
    misses, count = contrast_misses(rng, name, 20, count)
    assert 0 < misses.sum() < 0.1 + monte_carlo_error(0.1, count)


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_groups_that_are_one_cluster_each_have_no_interval(name, rng):
    data = designs.trial(rng, 120, "Weibull, two shapes")
    model = et.LifetimeModel(name, formula="arm").fit(**data, groups=data["X"].arm)
    found = pd.concat([model.survival(1, B, versus=A), model.mean_life(B, horizon=1, versus=A)])
    assert_allclose(found[["lower", "upper"]], [[-1, 1], [-1, 1]], atol=1e-9)
    assert found.pvalue.isna().all()


@pytest.mark.filterwarnings("ignore:.*no finite estimate")
def test_two_groups_with_no_failure_are_no_leak_and_have_no_ratio():
    times = np.r_[np.arange(20, 100, 5), np.full(24, 100)]
    df = pd.DataFrame({"arm": np.repeat(list("ABC"), [20, 10, 10]), "t": times, "e": times < 100})
    model = et.LifetimeModel(**AS_EXACT).fit(df, "t", "e")
    versus = pd.DataFrame({"arm": ["C", "A"]})
    found = model.quantile(0.5, {"arm": ["B", "B"]}, versus=versus, method="likelihood")
    assert_allclose(found[[*BOUNDS, "pvalue"]].iloc[0], [np.nan, 0, np.inf, np.nan])
    assert 1 < found.lower[1] < found.estimate[1] == np.inf
    assert model.mean_life(B, versus=pd.Series({"arm": "C"})).estimate.isna().all()
