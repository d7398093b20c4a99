"""Models whose shape, cured share or effects differ between groups or periods."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import exptests as et
from tests import group_designs as designs
from tests.helpers import AS_EXACT, assert_size, model_check
from tests.studies.groups import check_size

SHAPE = {"shape": "arm"}


def table(rng, name="Weibull, two shapes", n=200):
    data = designs.trial(rng, n, name)
    return data["X"].assign(time=data["times"], failed=data["events"])


def fit(df, *distribution, **options):
    return et.LifetimeModel(*distribution, random_state=0, **options).fit(df, "time", "failed")


@pytest.mark.parametrize("name", ["weibull", "lognormal"])
def test_two_groups_are_fitted_as_in_r(name, outside):
    df, values = outside("groups/two_groups"), outside("groups/values").set_index("what").value
    options = {"formula": "group + x", **AS_EXACT}
    plain = et.LifetimeModel(name, **options).fit(df, "time", "event")
    model = et.LifetimeModel(name, ancillary={"shape": "group"}, **options).fit(df, "time", "event")
    ratio = plain.quantile(0.1, {"group": 1, "x": 60}, versus={"group": 0}, method="wald")
    found = {
        "log-likelihood": plain.log_likelihood_,
        "log-likelihood with a shape for each group": model.log_likelihood_,
        "shape of group 0": model.shape_,
        "shape of group 1": model.shape_ * np.exp(model.coef_["shape: group"]),
        "likelihood ratio of group": plain.term_tests().chisq["group"],
        "time ratio of group": ratio.estimate.item(),
    }
    assert found == pytest.approx({key: values[f"{name} {key}"] for key in found}, abs=1e-4)


def test_periods_are_fitted_as_in_r(outside):
    values = outside("groups/values").query("data == 'periods'").value
    model = et.LifetimeModel("cox", formula="x", periods={"x": [80]})
    model.fit(outside("groups/periods"), "time", "event")
    assert list(model.coef_.index) == ["x, up to 80", "x, after 80"]
    assert_allclose([*model.coef_, *model.survival([50, 200], {"x": 80}).estimate], values, 0, 1e-4)


def _two_shapes(t, b, x, shape, scale, of_arm, of_x, of_shape):
    return stats.weibull_min.sf(
        t, np.exp(shape + of_shape * b), 0, np.exp(scale + of_arm * b + of_x * x)
    )


def _two_cures(t, b, x, shape, scale, cured, of_arm, of_x, of_cured):
    cured = stats.logistic.cdf(cured + of_cured * b)
    rest = stats.lognorm.sf(t, np.exp(-shape), 0, np.exp(scale + of_arm * b + of_x * x))
    return cured + (1 - cured) * rest


def _two_periods(t, b, x, shape, scale, step, early, late, of_x):
    by_cut, by_end = ((age / np.exp(scale)) ** np.exp(shape) for age in (np.minimum(t, 0.6), t))
    cumulative = by_cut * np.exp(early * b) + (by_end - by_cut) * np.exp(step + late * b)
    return np.exp(-cumulative * np.exp(of_x * x))


@pytest.mark.parametrize("kind", [designs.trial, designs.late_entry, designs.inspected])
@pytest.mark.parametrize(
    ("name", "survival", "n_parameters"),
    [
        ("Weibull, two shapes", _two_shapes, 5),
        ("log-normal cure", _two_cures, 6),
        ("Weibull, periods", _two_periods, 6),
    ],
)
def test_the_fit_maximises_the_literal_likelihood(name, survival, n_parameters, kind, rng):
    data = kind(rng, 200, name)
    t, b, x = data["times"], (data["X"].arm == "B").to_numpy(), data["X"].x.to_numpy()

    def minus_log_likelihood(theta):
        def at(ages):
            return survival(ages, b, x, *theta)

        if "upper" in data:
            chances = at(t) - np.where(data["upper"] < np.inf, at(data["upper"].clip(max=9)), 0)
        else:
            densities = (at(t * (1 - 1e-5)) - at(t * (1 + 1e-5))) / (2e-5 * t)
            chances = np.where(data["events"], densities, at(t)) / at(data.get("entry", 0))
        return -np.log(chances).sum()

    with np.errstate(all="ignore"):
        best = optimize.minimize(minus_log_likelihood, np.zeros(n_parameters), jac="3-point")
    model = designs.true_model(name).fit(**data)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(model.coef_, best.x[-3:], atol=5e-3)


@pytest.mark.parametrize(
    "name", ["weibull", "exponential", "loglogistic", "gamma", "gompertz", "gengamma"]
)
def test_strata_are_each_groups_own_fit(name, rng):
    df = table(rng)
    model, question = fit(df, name, formula="1", strata="arm"), {"failed": 0.2, "method": "wald"}
    apart = [fit(rows, name, formula="1") for _, rows in df.groupby("arm")]
    assert model.log_likelihood_ == pytest.approx(sum(one.log_likelihood_ for one in apart))
    found = model.quantile(X={"arm": ["A", "B"]}, **question)
    expected = pd.concat([one.quantile(**question) for one in apart])
    assert_allclose(found[list(expected)], expected, rtol=2e-3)


@pytest.mark.parametrize("groups", [None, "site"])
def test_cox_periods_are_those_of_a_split_table(groups, rng):
    df = table(rng, "Cox, periods").assign(site=np.arange(200) // 4)
    options = {"distribution": "cox", "formula": "arm + x", "periods": {"x": [0.3, 0.9]}}
    model = et.LifetimeModel(**options).fit(df, "time", "failed", groups=groups)
    rows = et.split_follow_up(df, "time", "failed", [0.3, 0.9])
    split = et.LifetimeModel("cox", formula="arm + x:C(period)")
    split.fit(rows, "time", "failed", entry="start", groups=groups or "id")
    columns = ["estimate", "standard_error"]
    assert_allclose(model.estimates_[columns], split.estimates_[columns], rtol=1e-5)


@pytest.mark.parametrize("kind", designs.KINDS)
@pytest.mark.parametrize("name", designs.MODELS)
def test_each_model_takes_each_kind_of_data(name, kind, rng):
    data, model = kind(rng, 400, name), designs.true_model(name)
    if (name, kind) == ("Cox, periods", designs.inspected):
        with pytest.raises(et.FitError, match="cannot take intervals"):
            model.fit(**data)
        return
    check = pickle.loads(pickle.dumps(model_check(9, model=model).fit(**data)))
    unit, lifetime = {"arm": "B", "x": 0}, designs.MODELS[name][0]
    with np.errstate(invalid="ignore"):
        lives = lifetime(1, 0, stats.expon.ppf((np.arange(2000) + 0.5) / 2000))
    found = check.survival(1, unit, given=0.4, method="wald", level=0.9999)
    assert found.lower.item() < np.mean(lives > 1) / np.mean(lives > 0.4) < found.upper.item()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from(["Weibull, shape by x", "Weibull, periods", "Cox, periods"]),
    st.floats(-50, 50),
    st.floats(0.01, 100),
)
def test_answers_do_not_depend_on_a_covariates_zero_or_unit(name, zero, unit):
    df = table(np.random.default_rng(0), name, 100)
    options = {"periods": {"x": [0.6]}} if "periods" in name else {}
    answers = [
        designs.true_model(name, **options)
        .fit(df.assign(x=a + b * df.x), "time", "failed")
        .survival([0.4, 1], {"arm": "A", "x": a + b}, method="wald")[["estimate", "lower"]]
        for a, b in ((0, 1), (zero, unit))
    ]
    assert_allclose(*answers, rtol=1e-4)


@pytest.mark.integration
@pytest.mark.parametrize("ancillary", ["arm", True])
@pytest.mark.parametrize("fitter", [lifelines.WeibullAFTFitter, lifelines.LogNormalAFTFitter])
def test_lifelines_fits_with_ancillary_covariates_are_read(fitter, ancillary, rng):
    df = table(rng)
    theirs = fitter().fit(df, "time", "failed", formula="arm + x", ancillary=ancillary)
    model = et.ModelCheck.from_fitted(theirs, df, checks="form").fitted_
    assert model.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert_allclose(
        model.predict_survival_function(df[:3], [1]),
        theirs.predict_survival_function(df[:3], [1]),
        atol=1e-3,
    )


def test_a_cut_ignores_floating_point_noise_in_the_times(rng):
    data = designs.rounded(rng, 200, "Cox, periods")
    assert 3 * 0.2 in data["times"]
    model, typed = designs.true_model("Cox, periods"), data | {"times": data["times"].round(1)}
    pd.testing.assert_series_equal(model.fit(**data).coef_, model.fit(**typed).coef_)


def test_a_row_of_no_units_takes_no_part(rng):
    df = table(rng).assign(volts=np.resize([4, 1, 2, 3], 200), units=np.resize([0, 1, 1, 1], 200))
    model = et.LifetimeModel(formula="np.log(volts)", ancillary=SHAPE)
    found = [
        model.fit(rows, "time", "failed", counts="units").coef_ for rows in (df, df[df.units > 0])
    ]
    assert_allclose(*found)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("weibull", {"ancillary": {"sigma": "arm"}}, "'shape'"),
        ("weibull", {"ancillary": {"shape": None}}, "give a formula"),
        ("cox", {"ancillary": SHAPE}, "ancillary"),
        ("weibull-threshold", {"strata": "arm"}, "rows apart"),
        ("lognormal", {"periods": {"arm": [1]}}, "use 'cox', 'weibull'"),
        ("weibull", {"periods": {"x": [1]}, "ancillary": SHAPE}, "periods"),
        ("cox", {"periods": {"dose": [1]}}, "dose"),
        ("cox", {"periods": {"x": [0]}}, "above 0"),
        ("cox", {"periods": {"x": [99]}}, "99"),
    ],
)
def test_options_that_make_no_model_are_refused(name, options, message, rng):
    with pytest.raises(ValueError, match=message):
        fit(table(rng), name, **options)


def test_a_group_with_no_failure_has_no_shape_of_its_own(rng):
    df = table(rng).assign(failed=lambda df: df.failed & (df.arm == "A"))
    with pytest.raises(et.FitError, match="Let the groups share that"):
        fit(df, ancillary=SHAPE)


def test_a_group_whose_one_failure_is_its_last_unit_is_told_to_share_a_shape(rng):
    rare = pd.DataFrame(
        {"arm": "C", "x": 0, "time": [1] * 9 + [1.01], "failed": np.arange(10) == 9}
    )
    df = pd.concat([table(rng), rare])
    with pytest.raises(et.FitError, match="in formula= alone"):
        fit(df, ancillary=SHAPE)
    assert np.isfinite(fit(df).coef_).all()


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_cut_after_a_groups_last_unit_is_refused(name, rng):
    df = table(rng)
    df = df[(df.arm == "B") | (df.time < 1)]
    last = df.time[df.arm == "A"].max()
    with pytest.raises(et.FitError, match=f"cut before {last:g}"):
        fit(df, name, periods={"arm": [1]})
    assert np.isfinite(fit(df, name, periods={"arm": [0.8 * last]}).coef_).all()


def test_a_time_ratio_is_of_the_scale_alone_where_the_shape_varies(rng):
    df = table(rng)
    summaries = [" ".join(fit(df, ancillary=given).summary().split()) for given in (SHAPE, None)]
    assert ["the scale alone" in summary for summary in summaries] == [True, False]


def test_the_forest_plot_has_only_ratios(rng, few_band_draws):
    figure = fit(table(rng), ancillary=SHAPE).plot()
    assert [text.get_text() for text in figure.axes[1].get_yticklabels()] == ["arm[T.B]", "x"]
    assert len(fit(table(rng), formula="1", ancillary=SHAPE).plot().axes) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Weibull, two shapes", "Cox, periods"])
def test_size_of_the_check(name, rng):
    assert_size(*check_size(rng, name, "trial", 80, 1600))
