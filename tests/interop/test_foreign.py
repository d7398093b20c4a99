"""Penalised fits, and the Cox models of scikit-survival and statsmodels."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import exptests as et
from tests import model_designs as designs
from tests.helpers import model_check, quick, structured, survival_data


def check(model, *data):
    return et.ModelCheck.from_fitted(model, *data, **quick(19))


@pytest.fixture
def frame(rng):
    data = designs.true_model(rng, 300, "weibull", 6)
    return data["X"].assign(time=data["times"], dead=data["events"] * 1)


@pytest.fixture
def rossi():
    frame = survival_data("rossi")[0]
    return frame, frame.drop(columns=["week", "arrest"]), structured(frame.week, frame.arrest)


@pytest.fixture
def sksurv():
    return pytest.importorskip("sksurv.linear_model")


@pytest.fixture
def PHReg():
    return pytest.importorskip("statsmodels.duration.hazard_regression").PHReg


FITTERS = {
    "cox": lifelines.CoxPHFitter,
    "weibull": lifelines.WeibullAFTFitter,
    "lognormal": lifelines.LogNormalAFTFitter,
}


@pytest.mark.parametrize("model", FITTERS)
def test_ridge_has_the_verdict_of_the_unpenalised_fit(model, frame):
    found = check(FITTERS[model](penalizer=1.0).fit(frame, "time", "dead"), frame)
    unpenalised = model_check(model=model).fit(frame, "time", "dead")
    pd.testing.assert_frame_equal(found.result_.table, unpenalised.result_.table)
    assert "penalty" in found.result_.notes[0]
    with pytest.raises(et.FitError, match="not the data"):
        check(found.model_, frame.assign(x0=frame.x0 * 2))


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_lasso_checks_what_it_kept(model, frame):
    fitter = FITTERS[model](penalizer=0.1, l1_ratio=1.0).fit(frame, "time", "dead")
    found = check(fitter, frame)
    coef = fitter.params_ if model == "cox" else fitter.params_.droplevel(0)
    sizes = coef[frame.columns[:6]].abs()
    assert 0 < len(found.coef_) < 6
    assert sizes[found.coef_.index].min() > 10 * sizes.drop(found.coef_.index).max()
    dropped = frame.columns[:6].drop(found.coef_.index)
    assert all(name in found.result_.notes[1] for name in dropped)
    unpenalised = model_check(model=model, formula="+".join(found.coef_.index)).fit(
        frame, "time", "dead"
    )
    assert found.result_.pvalue == unpenalised.result_.pvalue


def test_a_penalised_fit_that_cannot_be_checked_names_a_route(frame, rng):
    with pytest.raises(ValueError, match="smaller penalty"):
        check(lifelines.CoxPHFitter(penalizer=2, l1_ratio=1).fit(frame, "time", "dead"), frame)
    wide = frame[:30].join(pd.DataFrame(rng.normal(size=(30, 40))).add_prefix("gene"))
    with pytest.raises(et.FitError, match=r"too few events.*lasso"):
        check(lifelines.CoxPHFitter(penalizer=1).fit(wide, "time", "dead"), wide)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_scikit_survival_with_its_own_rule_for_ties(ties, sksurv, rossi):
    frame, X, y = rossi
    model = sksurv.CoxPHSurvivalAnalysis(ties=ties).fit(X, y)
    found = check(model, X, y)
    assert_allclose(found.coef_, model.coef_, 0, 1e-6)
    assert found.model_ is model
    assert ("Breslow" in found.result_.summary()) == (ties == "breslow")
    assert found.residuals().index.equals(frame.index)
    curves = model.predict_cumulative_hazard_function(X)
    assert_allclose(found.residuals_, [f(t) for f, t in zip(curves, frame.week, strict=True)], 1e-5)
    # The outcomes are found among the columns, whatever their order and their coding.
    other = (
        frame.sort_index().iloc[:, ::-1].assign(arrest=frame.arrest.map({0: "no", 1: "yes"}), id=1)
    )
    assert check(model, other).result_.pvalue == found.result_.pvalue
    test = et.OmnibusTest(**quick(19))
    assert_allclose(
        et.CoxSnellAdapter.from_fitted(model, X, test, y=y).residuals_, found.residuals_
    )


def test_a_pipeline_with_a_full_set_of_dummies(sksurv, rossi):
    _, X, y = rossi
    X = X.assign(area=np.resize(["east", "north", "west"], len(X)))
    coding = make_column_transformer(
        (OneHotEncoder(), ["area"]),
        (StandardScaler(), ["age", "prio"]),
        verbose_feature_names_out=False,
    )
    model = make_pipeline(coding, sksurv.CoxPHSurvivalAnalysis(alpha=5, ties="efron")).fit(X, y)
    found = check(model, X, y)
    assert list(found.coef_.index) == ["area_east", "area_north", "age", "prio"]
    assert "area_west" in found.result_.notes[1]
    unpenalised = model_check(model="cox", formula="area + age + prio").fit(X, y)
    assert_allclose(found.residuals_, unpenalised.residuals_, 1e-6)


def test_scikit_survivals_own_encoder_gives_whole_terms(sksurv):
    from sksurv.datasets import load_veterans_lung_cancer
    from sksurv.preprocessing import OneHotEncoder

    X, y = load_veterans_lung_cancer()
    table = check(
        make_pipeline(OneHotEncoder(), sksurv.CoxPHSurvivalAnalysis()).fit(X, y), X, y
    ).result_.table
    assert set(table.term[table.check == "proportional-hazards"]) == set(X.columns)


def test_scikit_survivals_lasso(sksurv, frame):
    X, y = frame.iloc[:, :6].to_numpy() + 3, structured(frame.time, frame.dead)
    model = sksurv.CoxnetSurvivalAnalysis(l1_ratio=1.0, alphas=[0.1]).fit(X, y)
    assert list(check(model, X, y).coef_.index) == [f"x{i}" for i in np.flatnonzero(model.coef_)]
    with pytest.raises(et.FitError, match="not the data"):
        check(model, X + 1, y)
    with pytest.raises(ValueError, match=r"path of \d+ fits.*alphas=\[alpha\]"):
        check(sksurv.CoxnetSurvivalAnalysis().fit(X, y), X, y)


def test_scikit_survivals_refusals(sksurv, rossi):
    frame, X, y = rossi
    model = sksurv.CoxPHSurvivalAnalysis().fit(X, y)
    search = GridSearchCV(model, {"alpha": [1.0]}, cv=2).fit(X, y)
    for arguments, message in [
        ((model, X), "as y="),
        ((model,), "df is missing"),
        ((model, X, frame.week), "y is not a structured array"),
        ((model, X, y[::-1]), "df is not the data"),
        ((model, X[1:], y), "differ in length"),
        ((model, X.drop(columns="age"), y), "no column 'age'"),
        ((sksurv.CoxPHSurvivalAnalysis(), X, y), "not fitted"),
        ((search, X, y), "best_estimator_"),
        ((sksurv.IPCRidge(), X, y), r"IPCRidge.*ModelCheck\(\).fit"),
        ((lifelines.CoxPHFitter().fit(frame, "week", "arrest"), frame, y), "leave y out"),
    ]:
        with pytest.raises(ValueError, match=message):
            check(*arguments)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_statsmodels_with_a_formula_strata_and_missing_values(ties, PHReg, rossi):
    frame = rossi[0].assign(kind=np.resize(list("abc"), 432))
    frame.loc[frame.index[:5], "age"] = np.nan
    formula = "week ~ bs(age, df=4) + C(kind) + fin * prio"
    model = PHReg.from_formula(
        formula.replace("bs(age, df=4)", "age"), frame, "arrest", strata="wexp", ties=ties
    ).fit()
    found = check(model)
    assert_allclose(found.coef_, model.params, 0, 1e-6)
    assert_allclose(found.result_.estimates.standard_error, model.bse, 1e-5)
    assert found.residuals().index.equals(frame.index[5:])
    assert check(model, frame).result_.pvalue == found.result_.pvalue
    table = check(PHReg.from_formula(formula, frame.dropna(), "arrest").fit()).result_.table
    assert set(table.term[table.check == "form"]) == {"bs(age, df=4)", "prio"}
    assert "C(kind)" in set(table.term)


@pytest.mark.integration
def test_statsmodels_clusters_and_penalties(PHReg, frame):
    model, groups = PHReg(frame.time, frame.iloc[:, :6], frame.dead), np.arange(300) // 3
    lasso, ridge = (model.fit_regularized(alpha=0.1, L1_wt=share) for share in (1.0, 0.0))
    assert list(check(lasso).coef_.index) == list(frame.columns[np.flatnonzero(lasso.params)])
    assert_allclose(check(ridge).coef_, model.fit().params, 0, 1e-6)
    direct = model_check(model="cox").fit(frame, "time", "dead", groups=groups)
    assert check(model.fit(groups=groups)).result_.method == direct.result_.method
    for arguments, message in [
        ((model,), "not fitted"),
        ((model.fit(), frame.assign(time=frame.time + 1)), "leave df out"),
        ((PHReg(frame.time, frame[["x0"]], frame.dead, offset=frame.x1).fit(),), "as a covariate"),
    ]:
        with pytest.raises(ValueError, match=message):
            check(*arguments)
