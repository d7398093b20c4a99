"""`from_fitted` verifies the rows that it is given, and keeps their order."""

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from statsmodels.duration.hazard_regression import PHReg

import exptests as et
from tests.helpers import quick, structured
from tests.remedies import is_gone, paste

pytestmark = [pytest.mark.integration]


def check(model, *data):
    return et.ModelCheck.from_fitted(model, *data, **quick(99))


@pytest.fixture
def df(rng):
    """x acts through a parabola, so a model that is linear in it is rejected."""
    df = pd.DataFrame(rng.normal(size=(200, 2)), 1000 - np.arange(200), ["x", "z"])
    life, end = rng.exponential(9 * np.exp(-0.6 * df.x - 0.8 * df.x**2)), rng.uniform(2, 20, 200)
    return df.assign(t=np.minimum(life, end), e=1 * (life <= end))


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("baseline", [False, True])
def test_coxnet_needs_the_covariates_in_the_order_of_y(baseline, tied, df):
    X, y = df[["x", "z"]], structured(np.ceil(df.t / 2) if tied else df.t, df.e == 1)
    model = CoxnetSurvivalAnalysis(alphas=[0.01], fit_baseline_model=baseline).fit(X, y)
    assert check(model, X[::-1], y[::-1]).result_.reject()
    with pytest.raises(et.FitError, match="not the data"):
        check(model, X.sort_values("z"), y)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("blanks", [[], [997, 990]])
@pytest.mark.parametrize("by_formula", [False, True])
def test_statsmodels_residuals_follow_the_table(by_formula, blanks, tied, df):
    df = df.assign(t=np.ceil(df.t) if tied else df.t, x=df.x.mask(df.index.isin(blanks)))
    model = PHReg(df.t.to_numpy(), df[["x", "z"]].to_numpy(), status=df.e.to_numpy())
    results = (PHReg.from_formula("t ~ x + z", df, status="e") if by_formula else model).fit()
    moved = df.sort_values("z")
    direct = et.ModelCheck("cox", ties="breslow", **quick(19)).fit(moved.dropna(), "t", "e")
    found = check(results, moved)
    pd.testing.assert_series_equal(found.residuals(), direct.residuals())
    assert any("2 of the 200" in note for note in found.result_.notes) == bool(blanks)
    if by_formula:
        with pytest.raises(et.FitError, match=r"not the data.*\bx\b"):
            check(results, df.assign(x=df.x.to_numpy()[::-1]))


def test_statsmodels_keeps_a_splines_form_check_with_a_duplicate_index(df):
    df.loc[997, "x"] = np.nan
    plain, repeated = (
        check(PHReg.from_formula("t ~ x + bs(z, df=3)", rows, status="e").fit())
        for rows in (df, df.set_axis(np.arange(200) % 100))
    )
    assert "bs(z, df=3)" in set(repeated.result_.table.query("check == 'form'").term)
    pd.testing.assert_frame_equal(repeated.result_.table, plain.result_.table)


def test_univariate_residuals_follow_the_table_with_ties_and_entry(df, rng):
    df = df.assign(t=np.ceil(df.t), since=rng.uniform(0, 0.9, 200))[["t", "e", "since"]]
    model, moved = lifelines.WeibullFitter().fit(df.t, df.e, entry=df.since), df[::-1]
    expected = check(model, df).residuals()
    pd.testing.assert_series_equal(check(model, moved).residuals(), expected[::-1])
    pd.testing.assert_series_equal(check(model, df[["t", "e"]]).residuals(), expected)
    with pytest.warns(et.ExpTestsWarning, match="whole table"):
        check(model, moved[["t", "e"]])


def test_an_equals_sign_does_not_make_a_factor_of_numbers(df):
    X = df[["x", "z"]].set_axis(["dose (k=1)", "dose (k=2)"], axis=1)
    y = structured(df.t, df.e == 1)
    result = check(CoxPHSurvivalAnalysis().fit(X, y), X, y).result_
    assert tuple(result.table.iloc[0, :2]) == ("form", "dose (k=1)")


def test_one_frame_is_read_whatever_the_order_of_its_columns(df):
    df = df.assign(t=np.minimum(np.ceil(df.t / 3), 4), z=1 * (df.z > 0))
    model = CoxPHSurvivalAnalysis().fit(df[["x", "z"]], structured(df.t, df.e == 1))
    for order in (["t", "e", "x", "z"], ["x", "z", "t", "e"]):
        assert_allclose(check(model, df[order]).coef_, model.coef_, atol=1e-5)


def test_whole_weights_with_ties_say_that_the_estimates_differ(df):
    rows = df.assign(t=np.ceil(df.t / 4), x=df.x > 0, z=df.z > 0)
    table = rows.groupby(["x", "z", "t", "e"]).size().rename("n").reset_index()
    found = check(lifelines.CoxPHFitter().fit(table, "t", "e", weights_col="n"), table)
    assert any("repeated rows" in note for note in found.result_.notes)
    assert_allclose(found.coef_, lifelines.CoxPHFitter().fit(rows, "t", "e").params_, atol=1e-4)


def test_other_clusters_or_units_than_the_models_are_refused(df):
    df = df.assign(g=np.arange(200) // 5)
    model = lifelines.CoxPHFitter().fit(df, "t", "e", cluster_col="g")
    assert "40 clusters" in check(model, df.assign(g=-df.g)[::-1]).result_.method
    for other in (np.arange(200), np.arange(200) % 40):
        with pytest.raises(et.FitError, match="its clusters"):
            check(model, df.assign(g=other))
    heart = lifelines.datasets.load_stanford_heart_transplants()
    model = lifelines.CoxTimeVaryingFitter().fit(heart, "event", id_col="id")
    with pytest.raises(et.FitError, match="its ids"):
        check(model, heart.assign(id=heart.index))


def test_a_clone_fits_the_same_model(df):
    X, y = df[["x", "z"]], structured(np.ceil(df.t / 3), df.e == 1)
    found = check(CoxPHSurvivalAnalysis().fit(X, y), X, y)
    assert_allclose(clone(found).fit(X, y).coef_, found.coef_)
    df = df.rename(columns={"x": "x y"})
    found = check(lifelines.WeibullAFTFitter().fit(df, "t", "e", formula="`x y`*z + {z**2}"), df)
    assert_allclose(clone(found).fit(df, "t", "e").coef_, found.coef_)


def test_left_censoring_with_entry_does_not_blame_the_table(df):
    df = df.assign(since=df.t / 20 * (df.index % 2))
    model = lifelines.WeibullAFTFitter().fit_left_censoring(df, "t", "e", entry_col="since")
    with pytest.raises(ValueError, match="upper=upper, entry=entry"):
        check(model, df)


def test_remedies_for_each_packages_model_can_be_pasted(df):
    X, y = df[["x", "z"]], structured(df.t, df.e == 1)
    for found in (
        check(lifelines.CoxPHFitter().fit(df, "t", "e"), df),
        check(lifelines.WeibullAFTFitter().fit(df, "t", "e", formula="z + x"), df),
        check(CoxPHSurvivalAnalysis().fit(X, y), X, y),
        check(PHReg.from_formula("t ~ x + z", df, status="e").fit()),
    ):
        finding = found.result_.findings[0]
        assert "x + I(x**2)" in finding
        assert is_gone(
            found.result_.table.iloc[0], paste(finding, df=df, X=X, times=df.t, events=df.e)
        )
