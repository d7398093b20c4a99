"""`model_` is what lifelines would have fitted, in its summary, its tests and its predictions."""

import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import exptests as et
from tests.helpers import MONTHS, allow_ties, model_check, quick

pytestmark = [pytest.mark.integration, allow_ties]
PARAMETRIC = ["weibull", "exponential", "lognormal", "loglogistic", "gamma"]


@pytest.fixture
def df(rng):
    df = pd.DataFrame({"x": rng.normal(size=150), "z": rng.uniform(1, 5, 150)})
    df = df.assign(g=rng.choice(list("abc"), 150), b=rng.random(150) < 0.5)
    life, end = 10 * rng.weibull(1.4, 150) * np.exp(-df.x / 2 - df.b / 2), rng.uniform(2, 20, 150)
    df = df.assign(t=np.minimum(life, end), e=1 * (life <= end), w=rng.uniform(1, 4, 150))
    return df.assign(since=df.t * rng.uniform(0, 0.6, 150) * (rng.random(150) < 0.5))


def likelihood_ratio(fitter):
    return fitter.log_likelihood_ratio_test().test_statistic


@pytest.mark.parametrize("strata", [None, "wexp"])
def test_the_likelihood_ratio_test_of_a_cox_model(strata):
    rossi = lifelines.datasets.load_rossi()
    check = model_check(model="cox", formula="race", strata=strata).fit(rossi, "week", "arrest")
    peer = lifelines.CoxPHFitter().fit(rossi, "week", "arrest", formula="race", strata=strata)
    assert likelihood_ratio(check.model_) == pytest.approx(likelihood_ratio(peer), abs=1e-3)
    assert strata or likelihood_ratio(check.model_) == pytest.approx(0.6078, abs=1e-3)  # R's


@pytest.mark.parametrize("strata", [None, "b"])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.filterwarnings("ignore::exptests.CalibrationWarning")
def test_a_cox_model_with_entry(weights, strata, df, capsys):
    check = model_check(model="cox", formula="x + z", strata=strata)
    ours = check.fit(df, "t", "e", entry="since", weights=weights).model_
    df["w"] /= df.w.mean()
    peer = lifelines.CoxTimeVaryingFitter(strata=strata)
    peer.fit(df, "e", "since", "t", weights, formula="x + z", initial_point=np.zeros(2))
    assert likelihood_ratio(ours) == pytest.approx(likelihood_ratio(peer), abs=1e-3)
    assert_allclose(ours.summary["se(coef)"], check.result_.estimates.standard_error, 1e-4)
    ours.print_summary()
    assert "log-likelihood ratio test" in capsys.readouterr().out
    baselines = ours.baseline_cumulative_hazard_
    assert baselines.shape[1] == 1 + bool(strata)
    baseline_at_exit = [
        baselines[:t].iloc[-1:, int(b and bool(strata))].sum()
        for t, b in zip(df.t, df.b, strict=True)
    ]
    assert_allclose(baseline_at_exit * ours.predict_partial_hazard(df), check.residuals_, 1e-5)


def test_a_time_varying_model_and_reading_it_back():
    heart = lifelines.datasets.load_stanford_heart_transplants()
    check = model_check(model="cox", strata="surgery")
    ours = check.fit(heart, "stop", "event", entry="start", groups="id").model_
    peer = lifelines.CoxTimeVaryingFitter().fit(heart, "event", id_col="id", strata="surgery")
    assert likelihood_ratio(ours) == pytest.approx(likelihood_ratio(peer), abs=1e-3)
    assert_allclose(et.ModelCheck.from_fitted(ours, heart, **quick(19)).coef_, check.coef_)


@pytest.fixture
def clusters():
    rng, cluster = np.random.default_rng(0), np.arange(200) // 5
    frailty = rng.normal(size=40)[cluster]
    df = pd.DataFrame({"x": rng.normal(size=40)[cluster], "cl": cluster})
    df = df.assign(t=rng.weibull(2, 200) * np.exp(frailty - 0.2 * df.x), e=1)
    return df.assign(since=df.t * rng.uniform(0, 0.1, 200), w=rng.uniform(0.2, 5, 200) ** 2)


@pytest.mark.parametrize(
    ("model", "given", "error_in_r"),
    [
        ("exponential", {"groups": "cl"}, 0.1148),
        ("exponential", {"weights": "w"}, 0.0962),
        ("cox", {"groups": "cl", "entry": "since"}, 0.1160),
    ],
)
@pytest.mark.filterwarnings("ignore::exptests.CalibrationWarning")
def test_robust_errors_are_those_of_survreg_and_coxph(model, given, error_in_r, clusters):
    summary = model_check(model=model, formula="x").fit(clusters, "t", "e", **given).model_.summary
    error, upper = summary["se(coef)"].iloc[-1], summary["coef upper 95%"].iloc[-1]
    assert error == pytest.approx(error_in_r, rel=0.01)
    assert upper == pytest.approx(summary.coef.iloc[-1] + 1.96 * error, abs=1e-4)


@pytest.mark.parametrize("formula", ["1", "x + b", None])
@pytest.mark.parametrize("model", PARAMETRIC)
@pytest.mark.filterwarnings("ignore::exptests.CalibrationWarning")
def test_a_cluster_of_copies_has_the_errors_of_one_unit(model, formula, df):
    df, check = df[["x", "b", "t", "e"]], model_check(model=model, formula=formula)
    once = check.fit(df, "t", "e").model_.summary["se(coef)"]
    twice, thrice = (
        check.fit(rows := pd.concat([df] * k), "t", "e", groups=rows.index).model_.summary
        for k in (2, 3)
    )
    assert_allclose(twice["se(coef)"], thrice["se(coef)"], 1e-3)
    assert_allclose(twice["se(coef)"], once, 0.35)


@pytest.mark.parametrize("formula", ["C(b) + x", "x + I(b & (z > 2))", "g*b"])
@pytest.mark.parametrize(
    ("model", "fitter"), [("weibull", lifelines.WeibullAFTFitter), ("cox", lifelines.CoxPHFitter)]
)
def test_predictions_from_the_users_own_columns(model, fitter, formula, df):
    ours = model_check(model=model, formula=formula).fit(df, "t", "e").model_
    peer, ours = fitter().fit(df, "t", "e", formula=formula), pickle.loads(pickle.dumps(ours))
    assert likelihood_ratio(ours) == pytest.approx(likelihood_ratio(peer), abs=1e-3)
    for rows in (df[:6], df[df.b][:1]):
        found, expected = (m.predict_survival_function(rows, times=[5]) for m in (ours, peer))
        pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_a_new_level_is_not_predicted_as_the_first(df):
    ours = model_check(formula="x + g").fit(df, "t", "e").model_
    with pytest.raises(ValueError, match="level 'z'"):
        ours.predict_median(df.assign(g="z"))


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        ("weibull", "ns(z, 3) + factor(g)", {}),
        ("gamma", "sqrt(z) + b", {}),
        ("cox", "ns(z, 3) + C(b)", {}),
        ("cox", "x + x:g + C(b):g", {"strata": "g"}),
    ],
)
def test_formulas_that_lifelines_cannot_build(model, formula, options, df):
    check = model_check(model=model, formula=formula, **options).fit(df, "t", "e")
    table = check.model_.predict_cumulative_hazard(df, times=np.sort(df.t))
    assert_allclose([table.loc[t, row] for row, t in df.t.items()], check.residuals_, 1e-3)
    if model == "cox":
        found = check.model_.compute_residuals(df, "schoenfeld").sort_index()
        assert_allclose(found, check.residuals("schoenfeld"), atol=1e-5)
        assert check.model_.predict_partial_hazard(df[:2]).notna().all()


def test_a_spline_on_counted_rows_has_the_knots_of_the_fit(df):
    df["n"] = np.where(df.z > 4, 30, 1)
    check = model_check(formula="bs(z, df=5)", **MONTHS)
    check.fit(df.assign(t=np.ceil(df.t)), "t", "e", counts="n")
    assert_allclose(check.model_.params_["lambda_"][1:], -check.coef_ / check.shape_, atol=1e-3)


def test_the_gamma_is_tested_against_the_exponential(df):
    assert model_check(model="gamma").fit(None, df.t, df.e).model_.summary["cmp to"]["k_"] == 1


def test_breslows_rule_is_beyond_lifelines(df):
    check = model_check(model="cox", formula="x", ties="breslow").fit(df.round(), "t", "e")
    with pytest.warns(et.ExpTestsWarning, match="Efron"):
        assert check.model_.params_["x"] > check.coef_["x"]
