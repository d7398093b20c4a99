"""`CoxSnellAdapter`: its estimates against lifelines, its input, and its calibration."""

import copy
import pickle

import lifelines
import numpy as np
import pandas as pd
import polars as pl
import pytest
from lifelines import datasets
from scipy import stats

import exptests as et
from exptests._data.sample import take
from tests import designs
from tests.helpers import assert_size, lifelines_residuals, quick, survival_data
from tests.studies.calibration import residual_size
from tests.studies.sizes import fit_sizes

PARAMETRIC = ["weibull", "exponential", "lognormal", "loglogistic", "gamma"]
MODELS = [*PARAMETRIC, "cox"]
FITTERS = {
    "weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
    "loglogistic": lifelines.LogLogisticAFTFitter,
    "cox": lifelines.CoxPHFitter,
}


def adapter(model="weibull", n_resamples=19, **options):
    return et.CoxSnellAdapter(et.OmnibusTest(**quick(n_resamples)), model=model, **options)


@pytest.fixture
def frame(rng):
    data = designs.regression(rng, 80, "weibull", fraction=0.3)
    frame = pd.DataFrame(data["X"], columns=["dose", "arm"])
    return frame.assign(
        site=rng.choice(["north", "south", "west"], 80), time=data["times"], dead=data["events"]
    )


@pytest.mark.parametrize("name", ["rossi", "lung", "larynx"])
@pytest.mark.parametrize("model", FITTERS)
@pytest.mark.integration
def test_estimates_and_residuals_agree_with_lifelines(model, name):
    df, duration, event = survival_data(name)
    peer = FITTERS[model]().fit(df, duration, event)
    check = adapter(model, resolution=None).fit(df, duration, event)
    coef = peer.params_
    if model != "cox":
        coef = -check.shape_ * coef[peer._primary_parameter_name]
        # lifelines stops early, so ours must be the better optimum, and only just.
        assert 0 <= check.model_.log_likelihood_ - peer.log_likelihood_ + 1e-9 < 1e-3
    spread = df[check.coef_.index].std()
    np.testing.assert_allclose(check.coef_ * spread, coef[check.coef_.index] * spread, atol=2e-3)
    np.testing.assert_allclose(check.residuals_, lifelines_residuals(peer, df, duration), rtol=1e-2)
    np.testing.assert_allclose(
        check.residuals_, lifelines_residuals(check.model_, df, duration), rtol=1e-5
    )
    np.testing.assert_array_equal(check.events_, df[event])


@pytest.mark.parametrize("name", ["rossi", "lung", "larynx"])
def test_exponential_model_agrees_with_a_cold_lifelines_fit(name):
    df, duration, event = survival_data(name)
    check = adapter("exponential", resolution=None).fit(df, duration, event)
    peer = type(check.model_)().fit(
        df, duration, event, regressors={"lambda_": " + ".join(f"`{c}`" for c in check.coef_.index)}
    )
    expected = lifelines_residuals(peer, df, duration)
    np.testing.assert_allclose(check.residuals_, expected, rtol=1e-2)
    # The likelihood equations: residuals add up to the events, at every covariate.
    x = df[check.coef_.index].assign(one=1)
    np.testing.assert_allclose(x.T @ check.residuals_, x.T @ df[event], rtol=1e-8)
    assert check.shape_ == 1


@pytest.mark.parametrize(
    ("model", "distribution"),
    [
        ("weibull", stats.weibull_min),
        ("exponential", stats.expon),
        ("lognormal", stats.lognorm),
        ("loglogistic", stats.fisk),
    ],
)
def test_a_plain_sample_agrees_with_scipy(model, distribution, rng):
    x = rng.gamma(2, size=60)
    check = adapter(model).fit(None, x)
    np.testing.assert_allclose(
        check.residuals_, -distribution.logsf(x, *distribution.fit(x, floc=0)), rtol=1e-3
    )
    np.testing.assert_allclose(check.residuals_, check.model_.cumulative_hazard_at_times(x), 1e-5)
    assert check.coef_.empty


@pytest.mark.parametrize("model", ["weibull", "lognormal", "loglogistic"])
def test_delayed_entry_agrees_with_lifelines(model, rng):
    data = designs.regression(rng, 200, model, fraction=0.3, late=True)
    df = pd.DataFrame(data.pop("X"), columns=["a", "b"]).assign(**data)
    peer = FITTERS[model]().fit(df, "times", "events", entry_col="entry")
    check = adapter(model).fit(df, "times", "events", entry="entry")
    np.testing.assert_allclose(check.residuals_, lifelines_residuals(peer, df, "times"), rtol=1e-2)
    assert check.model_.log_likelihood_ == pytest.approx(peer.log_likelihood_, abs=1e-3)
    assert "delayed entry" in check.result_.method


def test_weibull_attributes_are_in_the_proportional_hazards_form(frame):
    check = adapter().fit(frame[["dose", "arm"]], frame.time, frame.dead)
    risk = np.exp(frame[["dose", "arm"]] @ check.coef_)
    np.testing.assert_allclose(check.residuals_, (frame.time / check.scale_) ** check.shape_ * risk)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("shift", "stretch", "unit"), [(1e6, 1, 1e15), (0, 1e-7, 1e-12)])
def test_order_units_and_offsets_do_not_matter(model, shift, stretch, unit, frame):
    moved = frame.assign(dose=frame.dose * stretch + shift, time=frame.time * unit)[::-1]
    plain, check = (adapter(model, 99).fit(df, "time", "dead") for df in (frame, moved))
    np.testing.assert_allclose(check.residuals_[::-1], plain.residuals_, rtol=1e-6)
    assert check.coef_["dose"] * stretch == pytest.approx(plain.coef_["dose"], rel=1e-6)
    assert check.result_.pvalue == plain.result_.pvalue


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("model", PARAMETRIC)
def test_the_lifelines_model_is_right_with_a_covariate_near_a_million(model, frame):
    moved = frame.assign(dose=frame.dose + 1e6)
    check = adapter(model).fit(moved, "time", "dead")
    expected = lifelines_residuals(check.model_, moved, "time")
    np.testing.assert_allclose(check.residuals_, expected, rtol=1e-3)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("formula", [None, "dose + C(arm) + site", "dose * site + np.exp(arm)"])
def test_text_columns_and_formulas(model, formula, frame):
    check = adapter(model, formula=formula).fit(frame, "time", "dead")
    assert "site[T.west]" in check.coef_.index
    expected = lifelines_residuals(check.model_, frame, "time")
    np.testing.assert_allclose(check.residuals_, expected, rtol=1e-5)


FRAMES = {
    "categorical": lambda df: df.astype(
        {"site": pd.CategoricalDtype([*sorted(set(df.site)), "x"])}
    ),
    "nullable": lambda df: df.convert_dtypes(),
    "duplicate index": lambda df: df.set_axis([7] * len(df)),
    "shuffled index": lambda df: df.set_axis(df.index[::-1]),
    "Intercept": lambda df: df.rename(columns={"dose": "Intercept"}),
    "odd names": lambda df: df.rename(columns={"dose": "dose (mg) <b>", "arm": 3}),
    "boolean": lambda df: df.astype({"arm": bool}),
    "timedelta": lambda df: df.assign(time=pd.to_timedelta(df.time, unit="D")),
    "polars": lambda df: pl.DataFrame(df.to_dict("list")),
}


@pytest.mark.integration
@pytest.mark.parametrize("model", ["weibull", "cox"])
@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("columns", [["dose", "arm", "site"], ["dose", "arm"]])
def test_frames_as_they_come(form, model, columns, frame):
    given = FRAMES[form](frame)
    if "site" not in columns:
        frame = frame.drop(columns="site")
        given = given.drop("site") if form == "polars" else given.drop(columns="site")
    before = copy.deepcopy(given)
    check, plain = (adapter(model).fit(df, "time", "dead") for df in (given, frame))
    np.testing.assert_allclose(check.residuals_, plain.residuals_, rtol=1e-7)
    assert check.model_.log_likelihood_ == pytest.approx(plain.model_.log_likelihood_)
    assert given.equals(before)


BAD_FRAMES = {
    "'dose' has missing": lambda df: df.assign(dose=df.dose.mask(df.index == 3)),
    "'site' has missing": lambda df: df.assign(site=df.site.mask(df.index == 3)),
    "'dose' has infinite": lambda df: df.assign(dose=df.dose.mask(df.index == 3, np.inf)),
    "'twice' is collinear": lambda df: df.assign(twice=2 * df.dose + df.arm),
    "'one' is constant": lambda df: df.assign(one=0.1),
    "'country' is constant": lambda df: df.assign(country="x"),
    "'when' holds datetime": lambda df: df.assign(when=pd.Timestamp("2020")),
    "'copy' is the times themselves": lambda df: df.assign(copy=df.time),
    "more than one column named 'arm'": lambda df: df.rename(columns={"dose": "arm"}),
    "events='dead' is not a column": lambda df: df.drop(columns="dead"),
    "coded 1/2": lambda df: df.assign(dead=df.dead + 1),
    "no events": lambda df: df.assign(dead=0),
    "too few events": lambda df: df[:7].drop(columns=["site", "arm"]).assign(dead=df.index[:7] < 3),
    "limit of 200": lambda df: df.join(pd.DataFrame(np.ones((len(df), 201)))),
}


@pytest.mark.parametrize("model", ["weibull", "cox"])
@pytest.mark.parametrize("message", BAD_FRAMES)
def test_bad_frames_name_the_column(message, model, frame):
    with pytest.raises(ValueError, match=message):
        adapter(model).fit(BAD_FRAMES[message](frame), "time", "dead")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "pareto"}, "model='pareto'"),
        ({"formula": "dose + height"}, "cannot be evaluated"),
        ({"formula": "time ~ dose"}, "covariates alone"),
        ({"model": "cox", "formula": "1"}, "needs covariates"),
        ({"test": "ks"}, "test='ks'"),
        ({"test": et.GiniTest(method="exact")}, "does not apply to the residuals"),
        ({"test": et.EppsPulleyTest(method="asymptotic")}, "does not apply to the residuals"),
        ({"test": et.GiniTest(null_sampler=et.ExponentialSampler())}, "on residuals"),
        ({"test": et.GiniTest(resolution=1), "resolution": 2}, "give it once"),
    ],
)
def test_bad_settings(options, message, frame):
    with pytest.raises(ValueError, match=message):
        et.CoxSnellAdapter(**options).fit(frame, "time", "dead")


def test_zero_times_are_rounded_times(frame):
    frame["time"] = designs.round_to(frame.time, 0.25)
    assert "resolution 0.25" in adapter().fit(frame, "time", "dead").result_.method
    with pytest.raises(ValueError, match=r"failure at zero.*resolution"):
        adapter(resolution=None).fit(frame, "time", "dead")


def test_resolution_recovers_the_shape_that_zeros_would_spoil(rng):
    times = designs.round_to(rng.weibull(1.5, 5000), 0.5, "down")
    check = adapter(resolution=0.5, rounding="down").fit(None, times)
    assert check.shape_ == pytest.approx(1.5, abs=4 * 1.5 / np.sqrt(5000))


def test_cox_says_what_it_sees(frame):
    plain, warped = (
        adapter("cox", 99).fit(df, "time", "dead").result_
        for df in (frame, frame.assign(time=np.exp(frame.time)))
    )
    assert (plain.statistic, plain.pvalue) == (warped.statistic, warped.pvalue)
    assert "ranks" in plain.summary()
    assert "does not check proportional hazards" in " ".join(plain.summary().split())


@pytest.mark.parametrize("model", MODELS)
def test_every_resample_is_refitted_even_for_a_test_with_an_exact_null(model, frame):
    check = et.CoxSnellAdapter(et.GiniTest(**quick(49)), model=model).fit(frame, "time", "dead")
    assert "49 refits" in check.result_.method
    draws = check._plot_data_.source().draw(20, np.random.default_rng(0))
    assert (draws.events.sum(axis=1) == frame.dead.sum()).all()
    if model in ("weibull", "exponential", "cox"):  # Only a refit makes this equation hold.
        np.testing.assert_allclose(draws.times.sum(axis=1), frame.dead.sum())


@pytest.mark.parametrize("model", MODELS)
def test_a_fleet_with_many_rare_makes_gets_a_pvalue(model, rng):
    result = adapter(model, 99).fit(**designs.fleet(rng, 300, model, makes=20)).result_
    assert (result.n_redrawn, result.null_distribution.size) == (0, 99)


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize("make", ["a first, and so the reference", "rare 9"])
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.integration
def test_a_rare_make_with_no_failure_in_the_data_adds_nothing(model, make, rng):
    data = designs.fleet(rng, 200, model, makes=4)
    df = data.pop("X").assign(x=rng.normal(size=240), **data)
    whole = pd.concat([df, df[~df.events][:8].assign(make=make)], ignore_index=True)
    with pytest.warns(et.ExpTestsWarning, match=r"coefficients of \['make.*no finite estimate"):
        check = adapter(model, 99).fit(whole, "times", "events")
    rest = adapter(model, 99).fit(df, "times", "events")
    np.testing.assert_allclose(check.residuals_, np.r_[rest.residuals_, np.zeros(8)], 1e-5, 1e-6)
    assert check.result_.statistic == pytest.approx(rest.result_.statistic, rel=1e-4)
    assert check.result_.n_redrawn == 0
    assert stats.ks_2samp(*(c.result_.null_distribution for c in (check, rest))).pvalue > 1e-4
    assert check.model_.log_likelihood_ == pytest.approx(rest.model_.log_likelihood_, abs=1e-3)


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_a_measurement_that_separates_the_failures_is_still_refused(model, rng):
    times = np.sort(rng.exponential(size=200))
    x = np.where(np.arange(200) % 20 == 1, rng.random(200), 0.0)
    with pytest.raises(ValueError, match="no finite maximum-likelihood fit"):
        adapter(model).fit(x, times, (x == 0) & (times < 2))


@pytest.mark.parametrize("model", PARAMETRIC)
def test_a_level_with_no_failure_has_the_residuals_of_a_fit_without_it(model, rng):
    fitted = adapter(model).fit(**designs.fleet(rng, 100, model, makes=2))._plot_data_.problem.model
    makes, spared = fitted.values, fitted.values[:, 0] == 1
    batch = et.Sample(fitted.data.times, fitted.data.events & ~spared)
    found = fitted.likelihood.refit(take(batch, None)).cumulative(batch.times)[0]
    rest = adapter(model).fit(makes[~spared, 1], batch.times[~spared], batch.events[~spared])
    np.testing.assert_allclose(found[~spared], rest.residuals_, rtol=1e-5)
    assert found[spared].sum() < 1e-5


def test_resamples_of_a_test_that_ended_at_a_failure_end_at_one(rng):
    sampler = adapter().fit(None, **designs.type_two(0.5)(rng, 40))._plot_data_.source()
    draws = sampler.draw(50, rng)
    assert (draws.events.sum(axis=1) == 20).all()
    np.testing.assert_allclose(np.max(draws.times * draws.events, axis=1), draws.times.max(axis=1))


@pytest.mark.parametrize("test_class", [et.CoxOakesTest, et.WeibullLikelihoodRatioTest])
def test_a_statistic_that_the_fit_fixes_warns(test_class, rng):
    with pytest.warns(et.CalibrationWarning, match="can detect nothing"):
        check = et.CoxSnellAdapter(test_class(**quick())).fit(None, rng.lognormal(size=50))
    assert check.result_.pvalue == 1


@pytest.mark.parametrize("censoring", ["auto", "kaplan-meier"])
def test_any_test_and_its_bootstrapper(censoring, frame):
    test = et.KolmogorovSmirnovTest(bootstrapper=et.SequentialBootstrap(), censoring=censoring)
    check = et.CoxSnellAdapter(test, random_state=0).fit(frame, "time", "dead")
    assert check.result_.null_distribution.size < 9999
    assert censoring.replace("auto", "total-time") in check.result_.method
    assert not hasattr(test, "result_")


@pytest.mark.parametrize("model", ["weibull", "cox"])
@pytest.mark.integration
def test_n_jobs_and_pickling_change_nothing(model):
    df = datasets.load_rossi()
    checks = [adapter(model, 1400).set_params(test__bootstrapper__n_jobs=n) for n in (1, 2)]
    one, two = (pickle.loads(pickle.dumps(check.fit(df, "week", "arrest"))) for check in checks)
    np.testing.assert_array_equal(one.result_.null_distribution, two.result_.null_distribution)
    assert two.model_.log_likelihood_ < 0


@pytest.mark.slow
@pytest.mark.parametrize("model", ["lognormal", "cox"])
def test_size_under_censoring(model, rng):
    size, count = residual_size(rng, model, "30%", 50, 2000, et.ParametricBootstrap(19))
    assert count == 2000
    assert_size(size, count)


@pytest.mark.parametrize(
    ("truth", "model"),
    [
        ("lognormal", "weibull"),
        ("weibull", "exponential"),
        ("weibull", "lognormal"),
        ("weibull", "loglogistic"),
    ],
)
def test_power_against_a_wrong_baseline(truth, model, rng):
    def fit(rng):
        data = designs.regression(rng, 300, truth, fraction=0.1)
        return adapter(model, 39, random_state=rng).fit(**data).result_.pvalue

    assert fit_sizes(fit, 30, rng)[0][0] > 0.6


def test_a_published_form_where_the_only_censored_unit_was_never_at_risk(rng):
    times = np.append(0.0, rng.weibull(1.5, 40))
    check = et.CoxSnellAdapter(et.KolmogorovSmirnovTest(censoring="kaplan-meier", **quick()))
    found, without = check.fit(None, times, times > 0).result_, check.fit(None, times[1:]).result_
    assert (found.statistic, found.pvalue) == pytest.approx((without.statistic, without.pvalue))
