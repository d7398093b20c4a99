"""The public model: its attributes, its answers, and its place in pipelines and in the checks."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.datasets import load_gbsg2
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import exptests as et
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._estimators.lifetime_model import fit_of
from exptests._intervals.quantities import MeanLife
from tests import estimate_designs as designs
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::exptests.ExpTestsWarning")
FORMULA = "horTh + np.log(pnodes) + age"


@pytest.fixture(scope="module")
def trial():
    return load_gbsg2()


@pytest.fixture(scope="module")
def X_y(trial):
    y = np.rec.fromarrays([trial.cens == 1, trial.time], names=["event", "time"])
    return trial[["age", "pnodes", "progrec"]], y


def fitted(trial, name="weibull", formula=FORMULA):
    return et.LifetimeModel(name, formula=formula, random_state=0).fit(trial, "time", "cens")


@pytest.mark.parametrize(
    ("name", "fitter"),
    [("cox", lifelines.CoxPHFitter), ("lognormal", lifelines.LogNormalAFTFitter)],
)
def test_the_fit_its_curves_and_its_score_are_those_of_lifelines(trial, name, fitter):
    ours, theirs = fitted(trial, name), fitter().fit(trial, "time", "cens", formula=FORMULA)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)
    assert ours.aic_ == pytest.approx(theirs.AIC_partial_ if name == "cox" else theirs.AIC_)
    assert ours.score(trial, "time", "cens") == pytest.approx(theirs.concordance_index_, abs=1e-4)
    times = np.sort(trial.time[trial.cens == 1])[[5, 100, 250]].astype(float)
    curves = ours.predict_survival_function(trial[5:9], times)
    pd.testing.assert_frame_equal(
        curves, theirs.predict_survival_function(trial[5:9], times=times), atol=1e-4
    )
    assert_allclose(
        curves.T.to_numpy().ravel(), ours.survival(times, trial[5:9], method="wald").estimate
    )
    assert_allclose(np.sqrt(np.diag(ours.covariance_)), ours.estimates_.standard_error)
    if name == "cox":
        assert_allclose(ours.covariance_, theirs.variance_matrix_, 1e-3)
        assert_allclose(ours.estimates_.pvalue, theirs.summary.p, 1e-2)


@pytest.mark.parametrize("name", ["cox", *DISTRIBUTIONS])
def test_a_higher_score_means_an_earlier_failure_in_every_model(name, rng):
    x = rng.normal(size=300)
    table = designs.table_of((0.2 + rng.weibull(2.5, 300)) * np.exp(-x / 4), x=x)
    model = designs.fit(0, name, table)
    assert np.diff(model.predict({"x": [0, 1]})) > 0
    assert np.diff(model.predict_survival_function({"x": [0, 1]}, 1).iloc[0]) < 0


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_answers_given_an_age_follow_from_the_survival_curve(name, rng):
    lives = 0.1 + np.where(rng.random(600) < 0.4, rng.weibull(2, 600), 3 * rng.weibull(4, 600))
    model = designs.fit(0, name, designs.table_of(lives, 4))

    def survival(age):
        return model.predict_survival_function(times=[1, age]).iloc[:, 0].pct_change().iloc[1] + 1

    ages = np.linspace(1, 3, 401)
    curve = model.predict_survival_function(times=ages)[0].to_numpy()
    rows = [
        model.survival(3, given=1, method="likelihood").iloc[0],
        model.quantile(1 - survival(3), given=1, method="wald").iloc[0],
    ]
    expected = [curve[-1] / curve[0], 3]
    if not DISTRIBUTIONS[name].costly and name[:6] != "spline":
        rows.append(model.mean_life(horizon=3, given=1).iloc[0])
        expected.append(1 + integrate.simpson(curve / curve[0], x=ages))
    assert_allclose([row.estimate for row in rows], expected, 1e-5)
    assert all(row.lower < row.estimate < row.upper < np.inf for row in rows)


def test_the_mean_of_a_mixture_given_an_age_is_the_area_under_its_curve(rng):
    lives = np.where(rng.random(200) < 0.4, rng.weibull(2, 200), 3 * rng.weibull(4, 200))
    model = designs.fit(0, "weibull-mixture", designs.table_of(lives))
    ages, fit = np.linspace(1, 9, 801), fit_of(model).model
    area = integrate.simpson(model.predict_survival_function(times=ages, given=1)[0], x=ages)
    mean = MeanLife(np.full((1, 1), np.inf), np.ones((1, 1)))
    with np.errstate(all="ignore"):
        found = mean.reported(mean.value(fit.hazard_of(np.zeros((1, 0)))))
    assert found.item() == pytest.approx(1 + area, 1e-5)


@settings(max_examples=5)
@given(st.floats(0.01, 30), st.integers(0, 1000))
def test_an_exponential_unit_is_as_good_as_new_at_any_age(age, seed):
    model = et.LifetimeModel("exponential").fit(np.random.default_rng(seed).exponential(size=200))
    columns = ["estimate", "lower", "upper"]
    assert_allclose(
        model.quantile(0.1, given=age)[columns] - age, model.quantile(0.1)[columns], 1e-3
    )
    assert_allclose(model.mean_life(given=age)[columns] - age, model.mean_life()[columns], 1e-3)


def test_each_row_may_have_its_own_age(trial):
    model = fitted(trial, formula="age")
    together = model.survival([100, 1500], trial[:2], given=[0, 700])
    assert together.given.tolist() == [0, 0, 700, 700]
    assert together.estimate[2] == together.lower[2] == 1
    assert_allclose(together.iloc[3], model.survival(1500, trial[1:2], given=700).iloc[0])
    with pytest.raises(ValueError, match="given has 3 ages"):
        model.survival(1500, trial[:2], given=[1, 2, 3])
    with pytest.raises(ValueError, match="later horizon"):
        model.mean_life(trial[:2], horizon=500, given=700)


def test_pipelines_searches_and_pickles(X_y):
    X, y = X_y
    pipeline = make_pipeline(StandardScaler(), et.LifetimeModel("cox"))
    assert 0.6 < cross_val_score(pipeline, X, y, cv=3, error_score="raise").mean() < 0.75
    grid = {"lifetimemodel__distribution": ["exponential", "lognormal"]}
    search = GridSearchCV(pipeline, grid, scoring=et.calibration_score, cv=2, error_score="raise")
    assert search.fit(X, y).best_params_ == {"lifetimemodel__distribution": "lognormal"}
    model = et.LifetimeModel(random_state=0).fit(X, y=y)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (3, list(X))
    copy = pickle.loads(pickle.dumps(model))
    pd.testing.assert_frame_equal(copy.estimates_, model.estimates_)
    assert not hasattr(clone(model), "coef_")
    with pytest.raises(ValueError, match="its last step"):
        et.ModelCheck.from_fitted(search.best_estimator_)
    last = search.best_estimator_[-1].set_params(distribution="cox")
    assert et.ModelCheck.from_fitted(last, **quick()).result_.model == "log-normal"
    with pytest.raises(ValueError, match="no events"):
        model.score(X, y["time"])


def test_an_unfitted_model_says_so():
    model = et.LifetimeModel()
    assert not hasattr(model, "estimates_")
    for ask in (
        model.summary,
        model.plot,
        model.mean_life,
        lambda: model.predict([[1]]),
        lambda: et.ModelCheck.from_fitted(model),
    ):
        with pytest.raises(NotFittedError):
            ask()


# These fit to class labels, such as 0 and 1, which are refused as lifetimes.
NEED_A_NUMERIC_TARGET = {
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_estimators_dtypes",
    "check_estimators_nan_inf",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit2d_predict1d",
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in",
    "check_pipeline_consistency",
}
# These give such labels with faulty data, and expect scikit-learn's own words in the refusal.
EXPECT_OTHER_WORDS = {
    "check_complex_data",
    "check_dtype_object",
    "check_estimators_empty_data_messages",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
}


class OnLifetimes(et.LifetimeModel):
    """The model, with lifetimes in place of the labels that scikit-learn's checks give."""

    def fit(self, X, y):
        return super().fit(X, np.random.default_rng(0).weibull(2, len(y)))

    def score(self, X, y):
        return super().score(X, np.random.default_rng(0).weibull(2, len(y)))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    def failed(model):
        results = check_estimator(model, on_fail=None)
        return {result["check_name"] for result in results if result["status"] == "failed"}

    assert failed(et.LifetimeModel()) <= NEED_A_NUMERIC_TARGET | EXPECT_OTHER_WORDS
    assert not failed(OnLifetimes()) & NEED_A_NUMERIC_TARGET


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_check_holds_the_same_model_by_every_route(trial, name):
    table, model = trial.copy(), et.LifetimeModel(name, formula="horTh + pnodes", random_state=0)
    options = {"bootstrapper": et.ParametricBootstrap(199)}
    by_name = et.ModelCheck(name, formula="horTh + pnodes", random_state=0, **options).fit(
        table, "time", "cens"
    )
    by_model = et.ModelCheck(model, **options).fit(table, "time", "cens")
    assert not hasattr(model, "coef_")
    model.fit(table, "time", "cens")
    table["pnodes"] = 0
    afterwards = et.ModelCheck.from_fitted(model, **options)
    for check in (by_model, afterwards):
        assert check.result_.to_dict() == by_name.result_.to_dict()
        pd.testing.assert_frame_equal(
            check.fitted_.estimates_.drop(columns="pvalue"), check.result_.estimates
        )
    with pytest.warns(et.ExpTestsWarning, match="rejected"):
        answer = afterwards.survival(1000, trial[:1], given=100)
    pd.testing.assert_frame_equal(answer, model.survival(1000, trial[:1], given=100))
    model.fit(trial[:300], "time", "cens")
    assert afterwards.fitted_.coef_.equals(by_name.coef_)


def test_a_test_of_finer_details_gets_its_own_reading_of_the_times(rng):
    model = et.LifetimeModel().fit(np.round(1 + 100 * rng.weibull(2, 100)))
    options = {"test": et.EpsteinTest(), **quick()}
    assert "too fine to matter" in " ".join(model.summary().split())
    assert "rounded" in et.ModelCheck.from_fitted(model, **options).result_.recording


def test_a_fitted_model_is_not_checked_on_other_rows(trial):
    model = fitted(trial[:400], "cox")
    assert et.ModelCheck.from_fitted(model, trial[:400][::-1], **quick()).result_.n_obs == 400
    with pytest.raises(ValueError, match="PredictionCheck"):
        et.ModelCheck.from_fitted(model, trial[200:600])
    assert (
        et.PredictionCheck(model, random_state=0).fit(trial[400:], "time", "cens").result_.n_obs
        == 286
    )


def test_a_model_without_covariates_takes_a_table_or_none(trial):
    model = fitted(trial, formula="1")
    assert model.predict(trial[:3]).tolist() == [0, 0, 0]
    assert model.predict_survival_function(trial[:3], [9, 99]).shape == (2, 3)
    with pytest.raises(ValueError, match="times="):
        model.predict_survival_function([100, 200])


def test_models_that_read_the_times_differently_are_not_compared(trial):
    with pytest.raises(ValueError, match="not of the same data"):
        et.ModelComparison(["weibull", et.LifetimeModel(resolution=None)]).fit(
            trial, "time", "cens"
        )


def test_a_setting_is_given_once(trial):
    with pytest.raises(ValueError, match="give it once"):
        et.ModelCheck(et.LifetimeModel(formula="age"), formula="pnodes").fit(trial, "time", "cens")
    with pytest.raises(ValueError, match="leave one out"):
        et.LifetimeModel().fit(trial, "time", times="time")


def test_a_comparison_takes_models_and_labels(trial):
    models = ["weibull", et.LifetimeModel("weibull", formula="1"), et.LifetimeModel("lognormal")]
    comparison = et.ModelComparison(models, formula="pnodes", **quick()).fit(trial, "time", "cens")
    table = comparison.result_.table.set_index("model")
    assert list(table.index) == ["lognormal", "weibull", "weibull (1)"]
    assert table.aic["weibull"] == pytest.approx(fitted(trial, formula="pnodes").aic_)
    means = comparison.mean_life({"pnodes": 3}, horizon=2000, given=100)
    assert list(means.model) == list(table.index)
    labelled = et.ModelComparison({"_a $b$": "weibull"}, formula="age", **quick()).fit(
        trial, "time", "cens"
    )
    assert "_a $b$" in labelled.summary()
    legend = et.plots.plot_extrapolation(labelled).get_legend()
    assert legend.get_texts()[1].get_text().startswith("_a $b$")
    pyplot.close("all")


def test_the_summary_has_no_time_ratio_if_covariates_change():
    rows = lifelines.datasets.load_stanford_heart_transplants()
    for name, ratios in (("weibull", ["Hazard"]), ("lognormal", [])):
        model = et.LifetimeModel(name, formula="transplant", resolution=None)
        summary = model.fit(rows, "stop", "event", entry="start", groups="id").summary(level=0.9)
        assert [kind for kind in ("Hazard", "Time") if f"\n{kind} ratio" in summary] == ratios
        assert "(90% CI)" in summary


@pytest.mark.parametrize(("name", "n_axes"), [("weibull", 2), ("cox", 1)])
def test_the_plot_shows_the_ratios(trial, name, n_axes):
    model = fitted(trial, name, "age")
    figure = model.plot()
    figure.draw_without_rendering()
    assert len(figure.axes) == n_axes
    assert sum(ax.get_position().width for ax in figure.axes) > 0.7
    assert_allclose(figure.axes[-1].lines[1].get_xdata(), np.exp(model.coef_ * 10))
    pyplot.close(figure)


def test_the_extrapolation_plot_allows_for_hot_ovens_that_stop_sooner_but_shows_a_wrong_model(rng):
    stress = np.repeat([0.0, 2.0, 3.3], 2000)
    lives = stats.lognorm(0.6).rvs(6000, random_state=rng) * np.exp(-stress)
    table, gaps = designs.table_of(lives, np.repeat([0.55, 0.115, 0.028], 2000), stress=stress), {}
    for name in ("lognormal", "exponential"):
        data, model = et.plots.plot_extrapolation(designs.fit(0, name, table)).lines
        ages, shares = data.get_data()
        gaps[name] = np.abs(shares - np.interp(ages, *model.get_data())).max()
    assert gaps["lognormal"] < 0.02 < 0.05 < gaps["exponential"]
    pyplot.close("all")


def test_lifelines_copy_refuses_other_rows_for_a_term_of_the_whole_table(trial):
    check = et.ModelCheck("cox", formula="I(age - age.mean()) + pnodes", **quick())
    ours, theirs = check.fit(trial, "time", "cens").fitted_, check.model_
    assert_allclose(
        theirs.predict_survival_function(trial, times=[1807]),
        ours.predict_survival_function(trial, 1807),
        1e-3,
    )
    with pytest.raises(ValueError, match="other rows"):
        theirs.predict_survival_function(trial[:1])
