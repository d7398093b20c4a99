"""Competing causes: their incidences, their verdict, and the tables that they read."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import clone

import exptests as et
from exptests._estimators.lifetime_model import fit_of
from exptests._report.plots.incidence_plot import aalen_johansen
from tests import forecast_designs as designs
from tests.helpers import assert_size, monte_carlo_error, quick
from tests.studies.forecasts import incidence_misses, verdict_rates

pytestmark = pytest.mark.filterwarnings("ignore:This answer extrapolates")


def fitted(df, models="weibull", outcome=None, **parameters):
    model = et.CompetingCauses(models, random_state=0, **parameters)
    return model.fit(df, "time", "cause", **outcome or {})


@pytest.fixture
def df(rng):
    return designs.causes(rng, 150, covariate=True)["X"]


@pytest.fixture(scope="module")
def devices():
    table = et.datasets.load_device_g().rename(columns={"kilocycles": "time"})
    return fitted(table, censored="none")


@pytest.mark.parametrize(("ties", "tolerance"), [("breslow", 1e-6), ("auto", 1e-3)])
def test_the_incidences_are_rs(ties, tolerance, outside):
    model = fitted(outside("groups/causes"), et.LifetimeModel("cox", ties=ties))
    table, values = model.incidence([120, 240], {"x": 80}), outside("groups/values")
    assert list(table.columns) == ["row", "x", "cause", "time", "estimate", "lower", "upper"]
    assert table.cause.tolist() == [1, 1, 2, 2]
    assert_allclose(
        table.estimate, values.value[values.what.str.startswith("incid")], atol=tolerance
    )


def test_the_shock_absorbers_b10(outside):
    model = et.CompetingCauses().fit(outside("groups/shock_absorber"), "distance", "mode")
    assert model.quantile(0.1).estimate[0] == pytest.approx(13_615, abs=0.5)
    assert_allclose([of.shape_ for of in model.models_.values()], [3.384, 2.822], atol=1e-3)


def test_the_answers_are_the_literal_integrals(df):
    model = fitted(df)
    truth = {code: (of.shape_, of.scale_, of.coef_["x"]) for code, of in model.models_.items()}
    table = model.incidence([0.3, 1.5], {"x": [1, -1, 1]})
    for (x, age), rows in table.groupby(["x", "time"]):
        expected = designs.true_incidences(age, x, truth)
        assert_allclose(rows.estimate, np.resize(expected, len(rows)), 1e-4)
    later = np.diff([designs.true_incidences(age, 1, truth) for age in (0.5, 1)], axis=0)[0]
    conditional = model.incidence(1, {"x": 1}, given=0.5).estimate
    assert_allclose(conditional, later / designs.true_survival(0.5, 1, truth), 1e-4)
    median = model.quantile(0.5, {"x": 1}).estimate[0]
    assert designs.true_survival(median, 1, truth) == pytest.approx(0.5)
    working = df[df.cause.isna()]
    before, after = (designs.true_survival(working.time + h, working.x, truth) for h in (0, 0.2))
    assert model.forecast(0.2).estimate[0] == pytest.approx(np.sum(1 - after / before))


@given(age=st.floats(0, 5000), given_age=st.floats(0, 300))
def test_a_unit_has_one_fate(age, given_age, devices):
    table, survival = (f(age, given=given_age) for f in (devices.incidence, devices.survival))
    assert table.estimate.sum() + survival.estimate[0] == pytest.approx(1)
    for answers in (table, survival):
        assert (np.diff(answers[["lower", "estimate", "upper"]]) >= 0).all()


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_in_a_large_sample_one_cause_has_its_own_models_bounds(name, rng):
    df = designs.causes(rng, 4000, covariate=True, truth={"only": (1.5, 1.0, 0.5)})["X"]
    model = fitted(df, name)
    for method, at in (("survival", 0.8), ("quantile", 0.5)):
        ours, alone = (
            getattr(m, method)(at, {"x": 1}).iloc[0, -3:] for m in (model, model.models_["only"])
        )
        assert_allclose(ours, alone, atol=0.1 * (alone.upper - alone.lower))


def test_a_cox_model_allows_for_a_first_failure_and_stops_with_its_data(df):
    model = fitted(df, "cox")
    before_wear = model.incidence(df.time[df.cause == "wear"].min() / 2, {"x": 0}).iloc[1]
    assert before_wear.estimate == before_wear.lower == 0 < before_wear.upper < 0.05
    assert model.quantile(0.5, {"x": 0}).estimate[0] in df.time.tolist()
    with pytest.raises(ValueError, match="past the data"):
        model.incidence(9, {"x": 0})


@pytest.mark.parametrize(
    ("codes", "dtype", "censored"),
    [
        ((1, 2, 0), int, 0),
        ((1.0, 2.0, np.nan), float, 0),
        ((1, 2, pd.NA), "Int64", 0),
        ((0, 1, -1), int, -1),
        (("B", "C", None), object, 0),
        (("1.1", "1.10", "0.0"), object, 0),
        (("1", "2", "0"), object, 0),
        (("a ", "b", " "), "string", 0),
        (("a", "b", "none"), "category", "none"),
    ],
)
def test_any_coding_gives_the_same_fit(codes, dtype, censored, df):
    column = [dict(zip(("early", "wear"), codes, strict=False)).get(c, codes[2]) for c in df.cause]
    recoded = df.assign(cause=pd.Series(column, df.index, dtype))
    before = recoded.copy()
    answers = fitted(recoded, censored=censored).incidence(1, {"x": 0}).drop(columns="cause")
    assert_frame_equal(answers, fitted(df).incidence(1, {"x": 0}).drop(columns="cause"))
    assert_frame_equal(recoded, before)


def test_counts_arrays_and_pickles_agree(rng):
    df = designs.causes(rng, 200, step=1 / 16)["X"]
    counted = df.value_counts(dropna=False).rename("units").reset_index()
    counted.loc[len(counted)] = 0.5, "never seen", 0
    expected = fitted(df).incidence(1)
    assert_frame_equal(
        fitted(counted, outcome={"counts": "units"}).incidence(1), expected, rtol=1e-3
    )
    of_arrays = et.CompetingCauses(random_state=0).fit(df.time.to_numpy(), list(df.cause))
    assert_frame_equal(pickle.loads(pickle.dumps(of_arrays)).incidence(1), expected)
    assert_frame_equal(clone(of_arrays).fit(df.time, df.cause).incidence(1), expected)


def test_each_cause_has_its_own_model_and_formula(df):
    models = {"wear": et.LifetimeModel("lognormal", formula="1"), "early": "cox"}
    model = fitted(df, models, formula="x")
    alone = et.LifetimeModel("cox").fit(df[["x"]], df.time, df.cause == "early")
    assert model.models_["early"].coef_.equals(alone.coef_)
    assert model.models_["wear"].coef_.empty
    assert model.incidence(1, {"x": [0, 1]}).cause.tolist() == ["wear", "early"] * 2
    assert "cause 'wear'" in model.summary()
    assert not hasattr(models["wear"], "coef_")


def test_a_causes_own_forecast_leaves_out_the_units_that_others_ended(df):
    model, working = fitted(df).models_["wear"], df[df.cause.isna()]
    assert_frame_equal(model.forecast(0.2), model.forecast(0.2, working, ages="time"))


def test_rounded_failures_of_other_causes_leave_no_bias(rng):
    df = designs.causes(rng, 20_000, step=1 / 8)["X"]
    model = fitted(df, rounding="up", censored_times="exact")
    for code, (shape, scale, _) in designs.CAUSES.items():
        own = model.models_[code]
        errors = np.sqrt(np.diag(own.covariance_))
        assert (np.abs(np.array([own.shape_ - shape, own.scale_ - scale])) < 3 * errors).all()


@pytest.mark.parametrize(
    ("name", "remedy"), [("weibull", "more finely"), ("cox", "censored_times='rounded'")]
)
def test_coarser_times_are_refused(name, remedy, rng):
    df = designs.causes(rng, 20_000, covariate=name == "cox", step=0.5)["X"]
    with pytest.raises(et.FitError, match=f"too coarse to fit cause.*{remedy}"):
        fitted(df, name, rounding="up", censored_times="exact")


@pytest.mark.parametrize("n_rare", [1, 2])
def test_a_rare_cause_is_named_with_a_call_that_runs(n_rare, df):
    df.loc[df.index[:n_rare], "cause"] = "flood"
    with pytest.raises(et.FitError, match=r"cause 'flood'.*Merge") as error:
        fitted(df)
    model = eval(str(error.value).splitlines()[-1], {**vars(et), "df": df})
    flood = model.incidence(1, {"x": 0}).set_index("cause").loc["flood"]
    assert 0 < flood.estimate < flood.upper < 0.1


@pytest.mark.parametrize(
    ("change", "models", "outcome", "message"),
    [
        ({"cause": lambda df: df.cause.fillna("alive")}, "weibull", {}, "censored='alive'"),
        ({"cause": lambda df: df.cause.mask(df.x > 1, "Wear")}, "weibull", {}, "only in case"),
        ({"cause": lambda df: df.cause.fillna("No failure")}, "weibull", {}, "censored="),
        ({"cause": lambda df: df.cause.fillna("S")}, "weibull", {}, "censored='S'"),
        ({"ended": lambda df: df.cause.notna()}, "weibull", {}, "which units failed"),
        ({"cause": None}, "weibull", {}, "0 causes"),
        ({"cause": lambda df: df.x}, "weibull", {}, "150 causes"),
        ({}, {"wear": "weibull"}, {}, "code 'early'"),
        ({}, {"wear": "weibull", "early": "weibull", "waer": "weibull"}, {}, "cause 'waer'"),
        ({}, "weibul", {}, "models="),
        ({}, "weibull", {"groups": np.arange(150) // 3}, "clusters"),
        ({}, "weibull", {"upper": "time"}, "intervals"),
        ({"x": lambda df: df.x.mask(df.x > 2)}, "weibull", {}, "'x'"),
    ],
)
def test_refusals(change, models, outcome, message, df):
    with pytest.raises(ValueError, match=message):
        fitted(df.assign(**change), models, outcome)


@pytest.mark.parametrize("censored", ["intact", [0, 1]])
def test_a_survivors_code_that_cannot_be_meant_is_refused(censored, df):
    with pytest.raises(ValueError, match="censored="):
        fitted(df.fillna("Intakt"), censored=censored)


def test_the_incidences_level_off(devices):
    assert_allclose(devices.incidence(1e20).estimate, devices.incidence(2000).estimate, 1e-3)


def test_a_finding_names_the_cause_and_mends_only_that(df):
    wrong = et.CompetingCauses({"early": "weibull", "wear": "exponential"})
    check = et.ModelCheck(wrong, **quick()).fit(df, "time", "cause")
    result, finding = check.result_, check.result_.findings[0]
    assert result.reject()
    assert (result.n_obs, result.n_events) == (150, df.cause.count())
    assert finding.cause == result.table.cause[0] == "wear"
    assert finding.startswith("For cause 'wear'")
    assert finding.remedy.models["early"].distribution == "weibull"
    from_code = eval(finding.splitlines()[-1], {**vars(et), "df": df}).result_
    assert from_code.pvalue == et.ModelCheck(finding.remedy).fit(df, "time", "cause").result_.pvalue
    assert from_code.table.query("cause == 'wear'").adjusted_pvalue.min() > 0.05
    stored = json.loads(json.dumps(result.to_dict()))
    assert {row["cause"] for row in stored["estimates"]} == {"early", "wear"}
    assert "exponential model of" in check.summary()
    with pytest.warns(et.ExpTestsWarning, match="rejected"):
        check.survival(1, {"x": 0})
    with pytest.raises(ValueError, match="from_fitted"):
        check.residuals()
    with pytest.raises(ValueError, match="models_"):
        et.plots.plot_probability(check)
    own = et.ModelCheck.from_fitted(check.fitted_.models_["wear"], resolution=None, **quick())
    assert isinstance(own.result_.findings[0].remedy, et.CompetingCauses)


def test_a_fitted_model_gets_the_same_verdict(df):
    direct = et.ModelCheck(et.CompetingCauses(), formula="x", **quick()).fit(df, "time", "cause")
    assert_frame_equal(
        et.ModelCheck.from_fitted(fitted(df), **quick()).result_.table, direct.result_.table
    )


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_the_plots_estimate_is_lifelines(late, rng):
    data = designs.causes(rng, 80, late=late)
    df, model = data["X"], et.CompetingCauses().fit(**data)
    ages, curves, errors = aalen_johansen(
        [fit_of(of).model.record for of in model.models_.values()]
    )
    codes = df.cause.map({"early": 1, "wear": 2}).fillna(0)
    theirs = AalenJohansenFitter().fit(df.time, codes, 2, entry=df.get("entry"))
    assert_allclose(curves[1, 1:], theirs.cumulative_density_.iloc[:, 0][ages[1:]], atol=1e-12)
    assert_allclose(errors[1, 1:-2] ** 2, theirs.variance_[ages[1:-2]], atol=1e-12)


def test_the_plot_shows_a_true_model_inside_the_bounds(rng):
    df = designs.causes(rng, 3000, covariate=True)["X"]
    # Units at high risk leave early, which moves the data's curve.
    df.loc[(df.x > 0) & (df.time > 0.4), ["time", "cause"]] = 0.4, None
    figure = fitted(df.replace({"cause": {"wear": "$wear^$"}})).plot()
    figure.canvas.draw()
    for ax in figure.axes:
        data, model = (line.get_xydata().T for line in ax.lines)
        assert_allclose(np.interp(model[0], *data), model[1], atol=0.025)
    pyplot.close(figure)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Weibull", "Cox"])
def test_the_bounds_hold_from_ten_failures(name, rng):
    misses, count = incidence_misses(rng, name, 36, 200)
    assert 0.01 < misses.mean() < 0.07
    assert misses.max() < 0.07 + monte_carlo_error(0.07, count)


@pytest.mark.slow
def test_the_size_and_the_power_of_the_verdict(rng):
    (size, power, named), count = verdict_rates(rng, "Weibull", 60, 1600)
    assert_size(size, count)
    assert named > 0.9 * power > 0.8
