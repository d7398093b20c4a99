"""ModelCheck as its users see it."""

import json
import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import exptests as et
from tests import model_designs as designs
from tests.helpers import LOCAL_CHECKS, adapter, model_check, quick, structured

PH = "proportional-hazards"


@pytest.fixture
def frame(rng):
    data = designs.true_model(rng, 90, "weibull")
    frame = data["X"].assign(kind=rng.choice(list("abc"), 90), t=data["times"], e=data["events"])
    return frame.set_axis([f"unit {i}" for i in rng.permutation(90)])


def rows(check):
    return set(zip(check.result_.table.check, check.result_.table.term, strict=True))


@pytest.mark.parametrize(
    ("model", "timed"),
    [("cox", PH), ("weibull", PH), ("exponential", PH), ("loglogistic", "common-shape")],
)
def test_the_table_has_each_check_of_each_term(model, timed, frame):
    check = model_check(99, model=model, formula="x0 + x1 + kind").fit(frame, "t", "e")
    expected = {(timed, "x0"), (timed, "x1"), (timed, "kind"), ("form", "x0")}
    expected |= {("interaction", name) for name in ("x0:x1", "x0:kind", "x1:kind")}
    expected |= {("link", "linear predictor")}
    if model != "cox":
        expected |= {("distribution", "HazardShapeTest"), ("early-failures", "first failures")}
        expected |= {("silence", "after the last failure")}
    assert rows(check) == expected
    result, table = check.result_, check.result_.table
    assert list(table) == ["check", "term", "statistic", "pvalue", "adjusted_pvalue", "departure"]
    assert table.adjusted_pvalue.is_monotonic_increasing
    assert (table.pvalue <= table.adjusted_pvalue).all()
    assert result.pvalue == table.adjusted_pvalue[0]
    assert result.pvalue == (1 + np.sum(result.null_distribution >= result.statistic)) / 100
    assert ("shape" in set(result.estimates.parameter)) == (model in ("weibull", "loglogistic"))
    assert (check.test_ is None) == (model == "cox")


@pytest.mark.parametrize(
    ("formula", "forms", "interactions"),
    [
        ("bs(x0,df=4) + C(x1)", {"bs(x0,df=4)"}, {"bs(x0,df=4):C(x1)"}),
        ("x0 + I(x0**2)", {"x0"}, set()),
        ("x0 * x2", {"x0", "x2"}, set()),
        ("x1 * kind", set(), set()),
    ],
)
def test_a_term_is_as_written_and_what_the_model_holds_is_left_out(
    formula, forms, interactions, frame
):
    check = model_check(model="cox", formula=formula).fit(frame, "t", "e")
    for check_name, expected in [("form", forms), ("interaction", interactions)]:
        assert {term for name, term in rows(check) if name == check_name} == expected
    assert ("holds it already" in "".join(check.result_.not_checked)) == (" * " in formula)
    cox = lifelines.CoxPHFitter().fit(frame, "t", "e", formula=formula)
    other = et.ModelCheck.from_fitted(cox, frame[::-1], **quick(19))
    assert rows(other) == rows(check)
    assert_allclose(other.result_.table.statistic, check.result_.table.statistic, 1e-6)


def test_many_covariates_leave_most_interactions_untried(rng):
    X = rng.normal(size=(300, 25))
    times = rng.exponential(np.exp(X[:, 23] - X[:, 24]))
    result = model_check(1, checks="interaction").fit(X, times).result_
    assert len(result.table) == 60
    assert "x23:x24" in set(result.table.term)
    assert "234 more" in result.not_checked[0]
    assert result.not_checked[0] in " ".join(result.summary().split())


@pytest.mark.parametrize(
    "test", [et.AndersonDarlingTest(), et.GoFSuite([et.SmoothTest(), et.AndersonDarlingTest()])]
)
@pytest.mark.parametrize("options", [{}, {"rounding": "nearest", "censored_times": "exact"}])
def test_the_distribution_check_is_the_adapters(test, options, frame):
    frame["t"] = frame.t.round(2) if options else frame.t
    check = model_check(99, test=test, **options).fit(frame, "t", "e")
    same = adapter(99, **options)
    same.set_params(test=clone(test).set_params(**quick(99))).fit(frame, "t", "e")
    assert check.test_.result_.to_dict() == same.result_.to_dict()
    expected = same.result_.table.pvalue if isinstance(test, et.GoFSuite) else [same.result_.pvalue]
    assert sorted(check.result_.table.query("check == 'distribution'").pvalue) == sorted(expected)
    for name in ("residuals_", "events_", "coef_", "shape_", "scale_"):
        assert_array_equal(getattr(check, name), getattr(same, name))


def test_without_covariates_only_the_distribution_is_checked(frame):
    check = model_check(99).fit(None, frame.t, frame.e)
    assert check.result_.pvalue == adapter(99).fit(None, frame.t, frame.e).result_.pvalue
    assert check.residuals().index.equals(frame.index)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_residuals_keep_the_inputs_order_and_index(model, frame):
    check = model_check(model=model).fit(frame, "t", "e")
    ordered = model_check(model=model).fit(frame.sort_values("x0"), "t", "e")
    for kind in ("martingale", "deviance", "cox-snell", "schoenfeld", "scaled-schoenfeld"):
        found = check.residuals(kind)
        assert found.index.equals(frame.index[frame.e] if "schoen" in kind else frame.index)
        assert_allclose(found, ordered.residuals(kind).loc[found.index], atol=1e-9)
    assert_allclose(check.residuals(), frame.e - check.residuals("cox-snell"))
    assert list(check.residuals("schoenfeld")) == list(check.coef_.index)


def test_residuals_under_late_entry_follow_their_definitions(rng):
    data = designs.late_entry(rng, 80, "weibull")
    check, x = model_check().fit(**data), data["X"].to_numpy()
    times, entry, risks = data["times"], data["entry"], np.exp(x @ check.coef_)
    expected = risks * (times**check.shape_ - entry**check.shape_) / check.scale_**check.shape_
    assert_allclose(check.residuals(), data["events"] - expected)
    weights = risks * ((entry < times[:, None]) & (times[:, None] <= times))
    means = weights @ x / weights.sum(axis=1, keepdims=True)
    assert_allclose(check.residuals("schoenfeld"), (x - means)[data["events"]], atol=1e-9)


def test_on_intervals_it_lists_what_is_not_done(rng):
    check = model_check().fit(**designs.inspected(rng, 100, "weibull", 0.3))
    assert set(check.result_.table.check) - LOCAL_CHECKS == {
        "distribution",
        PH,
        "form",
        "link",
        "interaction",
    }
    assert "Schoenfeld" in check.result_.not_checked[0]
    assert check.residuals().sum() == pytest.approx(0, abs=1e-6)
    for call in (check.proportional_hazards, lambda: check.residuals("schoenfeld")):
        with pytest.raises(ValueError, match="order of the failures"):
            call()


def test_the_summary_the_html_and_the_dict(frame):
    frame = frame.rename(columns={"x0": "<b>x</b>"})
    frame["t"] *= np.exp(-(frame["<b>x</b>"] ** 2))
    result = model_check(99, model="cox", strata="kind").fit(frame, "t", "e").result_
    text, html = " ".join(result.summary().split()), result._repr_html_()
    assert text.index("hazard ratio (95% CI)") < text.index("rejected at the 5% level. <b>x</b> is")
    assert "Strata kind" in text
    assert "x1:kind" in text
    assert "<b>x" not in html
    assert "&lt;b&gt;x&lt;/b&gt; is not linear" in html
    assert "That does not confirm it" in " ".join(result.summary(0.001).split())
    stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (stored["pvalue"], stored["findings"]) == (result.pvalue, list(result.findings))
    pd.testing.assert_frame_equal(pd.DataFrame(stored["table"]), result.table)


def test_a_level_with_no_failure_has_a_bound_on_one_side(frame):
    frame.loc[frame.index[~frame.e][:3], "kind"] = "rare"
    with pytest.warns(et.ExpTestsWarning, match="no finite estimate"):
        result = model_check().fit(frame, "t", "e").result_
    estimates = {row["parameter"]: row for row in result.to_dict()["estimates"]}
    rare = estimates["kind[T.rare]"]
    assert (rare["estimate"], rare["lower"], rare["ratio"]) == (None, None, 0)
    assert rare["upper"] > -2
    assert 0 < estimates["x0"]["standard_error"] < 0.3
    assert np.isfinite(result.table.statistic).all()


def test_from_fitted_with_weights_and_in_a_pipeline(frame):
    frame = frame.drop(columns="kind").assign(n=np.resize([1, 1, 1, 1, 2], 90))
    fitter = lifelines.LogNormalAFTFitter().fit(frame, "t", "e", weights_col="n")
    with pytest.warns(et.TiesWarning):
        check = et.ModelCheck.from_fitted(fitter, frame, **quick(19))
    with pytest.warns(et.TiesWarning):
        direct = model_check(model="lognormal").fit(frame, "t", "e", counts="n")
    assert check.model_ is fitter
    pd.testing.assert_frame_equal(check.result_.table, direct.result_.table)
    pd.testing.assert_series_equal(check.residuals(), direct.residuals())
    X, y = frame[["x0", "x1", "x2"]], structured(frame.t, frame.e)
    pipeline = make_pipeline(StandardScaler(), et.ModelCheck(model="cox", random_state=0))
    piped = pipeline.set_params(modelcheck__bootstrapper__n_resamples=19).fit(X, y)[-1]
    pd.testing.assert_frame_equal(
        piped.result_.table, model_check(model="cox").fit(X, y).result_.table
    )


@pytest.mark.parametrize("model", ["cox", "weibull"])
@pytest.mark.integration
def test_n_jobs_and_pickling_change_nothing(model, rng):
    data, before = designs.true_model(rng, 1000, model, width=2), np.geterr()
    check = model_check(1100, model=model, method="bootstrap", checks=["form", "interaction"])
    one, two = (clone(check).set_params(bootstrapper__n_jobs=n).fit(**data) for n in (1, 2))
    two = pickle.loads(pickle.dumps(two))
    assert_array_equal(one.result_.null_distribution, two.result_.null_distribution)
    assert_array_equal(one.proportional_hazards(), two.proportional_hazards())
    assert np.geterr() == before


def test_a_sequential_bootstrap_stops_early_on_a_model_that_fits(frame):
    check = et.ModelCheck(bootstrapper=et.SequentialBootstrap(n_extreme=10), random_state=0)
    result = check.fit(frame, "t", "e").result_
    assert result.null_distribution.size < 200
    assert result.pvalue == result.table.adjusted_pvalue[0] > 0.05


@pytest.mark.parametrize(
    ("n", "twist", "step", "cause"),
    [
        (1500, None, 0.001, None),
        (120, None, 0.001, "holds from about 100 events"),
        (1500, "rare levels", 0.001, "rests on few failures"),
        (1501, "rare levels", 0.001, None),
        (1500, None, 0.4, None),
    ],
)
@pytest.mark.filterwarnings("ignore:The coefficients of")
def test_auto_takes_the_limit_where_asking_for_it_does_not_warn(n, twist, step, cause, rng):
    data = designs.in_steps(designs.true_model(rng, n, "cox", twist=twist), step)
    method = model_check(1, model="cox").fit(**data).result_.method
    assert method.startswith("bootstrap" if cause else "asymptotic")
    if cause:
        with pytest.warns(et.CalibrationWarning, match=cause):
            model_check(1, model="cox", method="asymptotic").fit(**data)


def test_auto_refits_small_samples_and_grouped_ones_with_a_rare_level(rng):
    for n, method in ((300, "bootstrap"), (301, "asymptotic")):
        assert (
            model_check(1)
            .fit(**designs.true_model(rng, n, "cox"))
            .result_.method.startswith(method)
        )
    data = designs.in_steps(designs.true_model(rng, 1500, "weibull", twist="rare levels"), 0.1)
    options = {"resolution": 0.1, "rounding": "up", "censored_times": "rounded"}
    assert model_check(1, **options).fit(**data).result_.method.startswith("bootstrap")
    with pytest.warns(et.CalibrationWarning, match="rests on few failures"):
        model_check(1, method="asymptotic", **options).fit(**data)


def test_it_says_where_it_is_approximate(rng):
    few = model_check(model="cox").fit(**designs.true_model(rng, 50, "cox", width=10))
    assert "link check" in few.result_.notes[0]
    rare = model_check(1, model="cox").fit(
        **designs.true_model(rng, 2000, "cox", twist="rare levels")
    )
    assert "normal limit" in rare.result_.notes[0]
    data = designs.tied_strata(rng, 2000, 2, 0.2)
    with pytest.warns(et.CalibrationWarning, match="very small strata"):
        result = model_check(1, model="cox", strata="centre", ties="efron").fit(**data).result_
    assert any("strata of centre" in sentence for sentence in result.not_checked)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "pareto"}, "model='pareto'"),
        ({"method": "exact"}, "method='exact'"),
        ({"checks": ["form", "shape"]}, "checks has 'shape'"),
        ({"checks": []}, r"checks has \[\]"),
        ({"checks": "distribution", "model": "cox"}, "not a check of model='cox'"),
        ({"checks": PH, "model": "lognormal"}, "use one or more of 'common-shape'"),
        ({"checks": "form", "formula": "kind"}, "leaves nothing to check"),
        ({"checks": "distribution", "method": "asymptotic"}, "the only one here"),
        ({"test": et.GiniTest(), "model": "cox"}, "which the Cox model does not have"),
        ({"test": et.GiniTest(method="exact")}, "residuals of a fitted model"),
        ({"bootstrapper": 999}, "bootstrapper=999"),
    ],
)
def test_bad_parameters(options, message, frame):
    check = model_check().fit(frame, "t", "e")
    with pytest.raises(ValueError, match=message):
        check.set_params(**options).fit(frame, "t", "e")
    assert not hasattr(check, "result_")


def test_bad_calls(frame):
    for call in (et.ModelCheck().residuals, et.ModelCheck().proportional_hazards):
        with pytest.raises(NotFittedError):
            call()
    check = model_check(model="lognormal").fit(frame, "t", "e")
    for call, message in [
        (lambda: check.residuals("score"), "kind='score'"),
        (lambda: check.proportional_hazards("sqrt"), "transform='sqrt'"),
        (check.proportional_hazards, "'common-shape'"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    frame.loc[frame.index[frame.e][0], "t"] = 0
    with pytest.raises(ValueError, match="transform='log'"):
        model_check(model="cox").fit(frame, "t", "e").proportional_hazards("log")


def test_exact_failures_on_the_path_for_intervals_raise_no_numpy_warning(x):
    """Their intervals have no width. NumPy's warnings are errors in these tests."""
    times, failed = [20, 37, 46, 63, 71, 30, 60, 80], np.arange(8) < 5
    counted = model_check().fit(None, times, failed, counts=np.where(failed, 1, 500))
    mixed = model_check().fit(None, np.where(np.arange(40) % 3, x, 0), upper=x)
    assert (counted.result_.n_obs, mixed.result_.n_obs) == (1505, 40)
