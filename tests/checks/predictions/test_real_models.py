"""The models of scikit-survival and lifelines."""

import lifelines
import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import exptests as et
from tests.checks.predictions.conftest import checked, estimates, statistics, units
from tests.helpers import model_check, structured
from tests.prediction_designs import FAULTS, MONTH, noise

ensemble = pytest.importorskip("sksurv.ensemble")
linear_model = pytest.importorskip("sksurv.linear_model")
pytestmark = pytest.mark.integration

Cox, Forest = linear_model.CoxPHSurvivalAnalysis, ensemble.RandomSurvivalForest
MISSED = FAULTS["A further 0.35 c"]


def x_and_y(df, columns="ab"):
    return df[list(columns)], structured(df.time, df.event)


@pytest.fixture(scope="module")
def training():
    return units(400, 1, **MISSED)


@pytest.fixture(scope="module")
def new():
    return units(600, 2, **MISSED).set_axis(np.arange(600) % 7)


@pytest.mark.parametrize(
    "model",
    [
        Forest(20, min_samples_leaf=30, random_state=0),
        ensemble.GradientBoostingSurvivalAnalysis(n_estimators=30, learning_rate=0.4, max_depth=1),
        Cox(),
    ],
    ids=lambda model: type(model).__name__,
)
def test_scikit_survival_alone_and_in_a_pipeline(model, training, new):
    X, y = x_and_y(training)
    alone = checked(new, model.fit(X, y))
    assert alone.result_.model == type(model).__name__
    pvalues = alone.result_.table.set_index(["check", "term"]).adjusted_pvalue
    assert pvalues["covariate", "c"] <= 0.05

    def by_hand(X, times):
        return [
            curve(times.clip(max=curve.x[-1])) * (times >= curve.x[0]) + (times < curve.x[0])
            for curve in model.predict_survival_function(X[["a", "b"]])
        ]

    ratio = estimates(alone).estimate["observed/expected"]
    assert estimates(checked(new, by_hand)).estimate["observed/expected"] == pytest.approx(
        ratio, rel=0.01
    )
    in_pipeline = checked(new, make_pipeline(StandardScaler(), model).fit(X, y))
    assert statistics(in_pipeline).to_dict() == pytest.approx(statistics(alone).to_dict(), rel=1e-3)
    with pytest.raises(ValueError, match="not new to the model"):
        checked(training, in_pipeline.model)


@pytest.mark.parametrize(
    ("fitter", "name", "options"),
    [
        (lifelines.CoxPHFitter, "cox", {}),
        (lifelines.CoxPHFitter, "cox", {"strata": "site"}),
        (lifelines.WeibullAFTFitter, "weibull", {}),
        (lifelines.LogNormalAFTFitter, "lognormal", {}),
        (lifelines.LogLogisticAFTFitter, "loglogistic", {}),
    ],
)
def test_lifelines_agrees_with_the_same_model_check(fitter, name, options, training, new):
    training, new = (df.assign(site=np.where(df.b > 0, "y", "x")) for df in (training, new))
    if options:
        # Each stratum's curve ends at a failure, and so at one age in both packages.
        last = training.time == training.groupby("site").time.transform("max")
        training = training.assign(event=training.event | last)
    theirs = fitter().fit(training, "time", "event", formula="a + b", **options)
    ours = model_check(model=name, formula="a + b", **options).fit(training, "time", "event")
    expected = statistics(checked(new, ours)).to_dict()
    assert statistics(checked(new, theirs)).to_dict() == pytest.approx(expected, abs=0.02, rel=0.01)


def test_a_pipeline_may_end_in_a_model_check(training, new):
    pipeline = make_pipeline(StandardScaler(), model_check()).fit(*x_and_y(training))
    expected = statistics(checked(new, model_check().fit(*x_and_y(training)))).to_dict()
    assert statistics(checked(new, pipeline)).to_dict() == pytest.approx(expected, rel=1e-4)


def test_a_model_of_whole_months_needs_no_resolution():
    training, new = (
        units(n, seed, step=MONTH, rounding="nearest") for n, seed in ((9000, 1), (300, 2))
    )
    model = Cox(ties="efron").fit(*x_and_y(training))
    default, declared = checked(new, model).result_, checked(new, model, resolution=MONTH).result_
    assert default.pvalue == declared.pvalue
    assert default.recording == declared.recording


def test_the_score_prefers_the_true_model_in_scikit_learn():
    df = units(450, columns=noise)
    wide = df.columns.drop(["time", "event"])

    def score(model, columns):
        return cross_val_score(model, *x_and_y(df, columns), cv=3, scoring=et.calibration_score)

    assert score(Cox(), wide).mean() < score(Cox(), "ab").mean() <= 0
    search = GridSearchCV(Cox(), {"alpha": [0, 1e3, 1e5]}, cv=3, scoring=et.calibration_score)
    assert (np.diff(search.fit(*x_and_y(df)).cv_results_["mean_test_score"]) < 0).all()
    assert checked(units(seed=1), search).result_.model == "CoxPHSurvivalAnalysis"


def test_a_forest_of_single_units_is_called_overfitted(training, new):
    forest = Forest(10, min_samples_split=2, min_samples_leaf=1, random_state=0)
    result = checked(new, forest.fit(*x_and_y(training, "abc"))).result_
    assert result.findings[0].check == "spread"
    assert "overfitting" in result.findings[0]
    assert any("gave them no chance" in note for note in result.notes)


def test_models_without_curves_are_refused(training, new):
    X, y = x_and_y(training)
    one_curve = lifelines.KaplanMeierFitter().fit(training.time, training.event)
    for model, message in [
        (linear_model.IPCRidge().fit(X, y), "only risk scores"),
        (Forest(2, low_memory=True).fit(X, y), "low_memory=False"),
        (Cox().fit(X.to_numpy(), y), "fitted to an array of 2"),
        (Cox().fit(X.add_prefix("my "), y), "no column 'my a'"),
        (Cox(), "not fitted"),
        (lifelines.CoxPHFitter(), "not fitted"),
        (one_curve, "one curve for all units"),
    ]:
        with pytest.raises(ValueError, match=message):
            checked(new, model)
    assert checked(new, lambda X, t: [one_curve.predict(t)] * len(X)).result_.table.term[0] == "a"


def test_from_fitted_points_here(training, new):
    X, y = x_and_y(training)
    cox = lifelines.CoxPHFitter().fit(training, "time", "event")
    for model, df, outcome in [
        (Forest(2).fit(X, y), X, y),
        (Cox().fit(X, y), *x_and_y(new)),
        (Cox().fit(X, y), new, None),
        (cox, new, None),
    ]:
        with pytest.raises(ValueError, match=r"use PredictionCheck\(model\)"):
            et.ModelCheck.from_fitted(model, df, y=outcome)


def test_a_lifelines_timeline_does_not_change_the_curves(training, new):
    table = training[["a", "b", "time", "event"]]
    default, gridded = (
        lifelines.CoxPHFitter().fit(table, "time", "event", timeline=timeline)
        for timeline in (None, np.arange(9.0))
    )
    assert statistics(checked(new, gridded)).to_dict() == pytest.approx(
        statistics(checked(new, default)).to_dict()
    )


@pytest.mark.parametrize("fitter", ["CoxPHFitter", "WeibullAFTFitter"])
def test_the_row_that_lifelines_cannot_predict_is_named(fitter, training, new):
    model = getattr(lifelines, fitter)().fit(training, "time", "event", formula="bs(a, df=4) + b")
    inside = new.assign(a=new.a.clip(-1, 1))
    for wrong in (np.nan, 9.0):
        with pytest.raises(et.FitError, match="row at position 17"):
            checked(inside.assign(a=inside.a.mask(np.arange(len(new)) == 17, wrong)), model)


def test_lifelines_strata_may_be_categories(training, new):
    def found(dtype):
        old, later = (df.assign(s=(df.b > 0).astype(int).astype(dtype)) for df in (training, new))
        model = lifelines.CoxPHFitter().fit(
            old[["a", "s", "time", "event"]], "time", "event", strata="s"
        )
        return estimates(checked(later, model)).estimate[1:]

    np.testing.assert_allclose(found("category"), found(int))


class Doubled(TransformerMixin, BaseEstimator):
    """It learns nothing, so scikit-learn takes it for unfitted."""

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return 2 * X[["a", "b"]]


def test_wrappers_give_the_curves_of_the_model_inside(training, new):
    from sksurv.metrics import as_concordance_index_ipcw_scorer

    X, y = x_and_y(training)
    expected = statistics(checked(new, Cox().fit(X, y))).to_dict()
    for model in (
        make_pipeline(Doubled(), "passthrough", Cox()).fit(X, y),
        as_concordance_index_ipcw_scorer(Cox(), tau=1).fit(X, y),
        FrozenEstimator(Cox().fit(X, y)),
    ):
        assert statistics(checked(new, model)).to_dict() == pytest.approx(expected, rel=1e-3)
    ours = et.ModelCheck(bootstrapper=et.ParametricBootstrap(1)).fit(X, y)
    assert statistics(checked(new, FrozenEstimator(ours))).equals(statistics(checked(new, ours)))


def test_a_clone_keeps_the_fitted_model_and_the_metadata_request(training, new):
    (X, y), model = x_and_y(new), Cox().fit(*x_and_y(training))
    with sklearn.config_context(enable_metadata_routing=True):
        check = et.PredictionCheck(model, random_state=0).set_fit_request(entry=True)
        pipeline = clone(make_pipeline(FunctionTransformer(), check)).fit(X, y, entry=new.time / 10)
    assert pipeline[-1].model is model
    assert pipeline[-1].result_.statistic == check.fit(X, y, entry=new.time / 10).result_.statistic
