"""The tables of quantiles, survival and mean life, as the user asks for them and reads them."""

import json
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError

import exptests as et
from tests.helpers import adapter, model_check, quick

BOUNDS = ["estimate", "lower", "upper"]


@pytest.fixture(autouse=True)
def few_resamples(monkeypatch):
    monkeypatch.setattr("exptests._intervals.resampled_bounds.N_RESAMPLES", 99)
    monkeypatch.setattr("exptests._intervals.resampled_bounds._MIN_EXPECTED_IN_TAIL", 2)


@pytest.fixture(scope="module")
def controls():
    return et.datasets.load_locomotive_controls()


@pytest.fixture(scope="module")
def check(controls):
    return model_check().fit(controls, "time", "event")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    df = pd.DataFrame({"load": rng.uniform(1, 3, 80), "make": np.tile(["a", "b"], 40)})
    return df.assign(time=rng.weibull(2, 80) / df.load)


def fitted(table, formula="np.log(load) + make", model="weibull"):
    return model_check(9, model=model, formula=formula, checks="form").fit(table, "time")


def test_the_tables_have_their_columns_and_one_side_leaves_the_other_open(check):
    both = check.quantile([0.5, 0.1], level=0.9)
    assert list(both) == ["failed", *BOUNDS]
    assert (both.failed.tolist(), both.attrs["method"]) == ([0.5, 0.1], "bootstrap")
    lower, upper = (check.quantile(0.1, bound=side).iloc[0] for side in ("lower", "upper"))
    assert (lower.upper, upper.lower) == (np.inf, 0)
    assert_allclose([lower.lower, upper.upper], both.iloc[1, 2:], 1e-9)
    found = check.survival([0, 100], bound="lower")
    assert list(found) == ["time", *BOUNDS]
    assert (found.iloc[0].tolist(), found.upper[1]) == ([0, 1, 1, 1], 1)
    assert check.mean_life().time[0] == np.inf
    assert check.mean_life(horizon=100, bound="lower").iloc[0][["time", "upper"]].tolist() == [
        100,
        100,
    ]


def test_a_low_level_puts_the_bound_at_or_past_the_estimate(check):
    for method in ("wald", "likelihood"):
        half, low = (
            check.quantile(0.1, level=v, bound="lower", method=method) for v in (0.5, 0.05)
        )
        assert half.lower[0] == pytest.approx(half.estimate[0])
        assert low.lower[0] == pytest.approx(
            check.quantile(0.1, bound="upper", method=method).upper[0]
        )


def test_a_fit_gives_the_same_bounds_every_time_and_changes_no_state(controls, check):
    unseeded, before = model_check(random_state=None).fit(controls, "time", "event"), np.geterr()
    first = unseeded.quantile(0.1)
    assert first.equals(pickle.loads(pickle.dumps(unseeded)).quantile(0.1))
    shuffled = model_check().fit(controls.sample(frac=1, random_state=0), "time", "event")
    assert shuffled.quantile(0.1).equals(check.quantile(0.1))
    assert np.geterr() == before


def test_counts_give_the_answers_of_repeated_rows(controls, check):
    counted = controls.value_counts().reset_index()
    found = model_check().fit(counted, "time", "event", counts="count").quantile(0.1)
    assert_allclose(found, check.quantile(0.1), 1e-9)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda c: c.quantile(10), r"failed=10 .*quantile\(0\.1\)"),
        (lambda c: c.quantile([0.1, 0]), "failed=0 "),
        (lambda c: c.quantile(np.nan), "failed=nan"),
        (lambda c: c.quantile([]), "failed is empty"),
        (lambda c: c.quantile(0.1, 0.9), "no covariates.*level="),
        (lambda c: c.quantile(0.1, level=95), "level=95"),
        (lambda c: c.quantile(0.1, level=1 - 1e-7), "too far out to resample"),
        (lambda c: c.quantile(0.1, bound="left"), "bound='left'"),
        (lambda c: c.quantile(0.1, method="lr"), "method='lr'"),
        (lambda c: c.survival(-1), "times=-1"),
        (lambda c: c.survival([1, np.inf]), "times=inf"),
        (lambda c: c.survival(np.ones((2, 2))), "times is a table"),
        (lambda c: c.survival(pd.Timedelta("1D")), "fitted to plain numbers"),
        (lambda c: c.mean_life(horizon=0), "horizon=0"),
        (lambda c: c.mean_life(horizon=[1, 2]), "give one age"),
    ],
)
def test_bad_arguments_are_refused(check, ask, cause):
    with pytest.raises(ValueError, match=cause):
        ask(check)


def test_it_must_be_fitted_first():
    for estimator in (et.ModelCheck(), et.ModelComparison()):
        with pytest.raises(NotFittedError):
            estimator.quantile(0.1)


def test_doubtful_answers_warn(controls, check):
    with pytest.warns(et.ExpTestsWarning, match="far past.* 135"):
        check.survival(300, method="wald")
    with pytest.warns(et.ExpTestsWarning, match="far past the data"):
        check.quantile(0.99, method="wald")
    with pytest.warns(et.ExpTestsWarning, match="exponential model is rejected") as caught:
        model_check(99, model="exponential").fit(controls, "time", "event").quantile(0.1)
    assert caught[0].filename == __file__
    late = model_check(9).fit(
        controls[controls.time > 60], "time", "event", entry=[60] * (controls.time > 60).sum()
    )
    with pytest.warns(et.ExpTestsWarning, match="before the age of 60"):
        late.survival(100, method="wald")


def test_clusters_have_only_robust_bounds(controls):
    check = model_check(9).fit(controls, "time", "event", groups=np.arange(96) % 48)
    assert check.quantile(0.1).attrs["method"] == "wald"
    with pytest.raises(ValueError, match="clusters or sampling weights"):
        check.quantile(0.1, method="bootstrap")


def test_a_mild_stress_is_not_past_the_data_until_its_wear_is():
    devices = et.datasets.load_device_a()
    check = model_check(
        9, model="lognormal", formula="I(11605 / (celsius + 273.15))", checks="form"
    )
    check.fit(devices, "hours", "failed", counts="units")
    assert check.survival(30_000, {"celsius": 10}, method="wald").estimate[0] == pytest.approx(
        0.9772, abs=1e-4
    )
    with pytest.warns(et.ExpTestsWarning, match="far past"):
        check.survival(30_000, {"celsius": 80}, method="wald")


def test_new_rows_keep_their_labels_and_come_in_any_form(table):
    check, X = fitted(table), pd.DataFrame({"make": ["b", "a"], "load": [2, 1.5]}, ["q", "p"])
    found, copy = check.quantile([0.1, 0.5], X, method="wald"), X.copy()
    assert list(found) == ["row", "load", "make", "failed", *BOUNDS]
    assert list(zip(found.row, found.failed, strict=True)) == [
        ("q", 0.1),
        ("q", 0.5),
        ("p", 0.1),
        ("p", 0.5),
    ]
    predictor = check.coef_["np.log(load)"] * np.log(2) + check.coef_["make[T.b]"]
    assert found.estimate[1] == pytest.approx(
        check.scale_ * (np.log(2) / np.exp(predictor)) ** (1 / check.shape_)
    )
    for form in (X.iloc[0], {"make": "b", "load": 2}, X.to_dict("list"), X.to_dict("records")):
        assert_allclose(check.quantile(0.1, form, method="wald")[BOUNDS][:1], found[BOUNDS][:1])
    assert X.equals(copy)
    one = fitted(table, "load")
    assert one.survival(0.5, [2, 1.5], method="wald")[BOUNDS].equals(
        one.survival(0.5, X, method="wald")[BOUNDS]
    )


def test_bad_rows_are_refused(table):
    check = fitted(table)
    for X, cause in [
        (None, "X is missing.*'load', 'make'"),
        ({"load": 2}, "no column 'make'"),
        ({"load": 2, "make": "c"}, "level 'c'"),
        ({"load": 0, "make": "a"}, r"'np.log\(load\)' infinite"),
        ({"load": np.nan, "make": "a"}, "missing"),
        (table[:0], "no rows"),
    ]:
        with pytest.raises(ValueError, match=cause):
            check.quantile(0.1, X)


def test_a_term_of_the_whole_table_is_refused_and_its_remedy_is_right(table):
    with pytest.raises(ValueError, match="depends on the other rows"):
        fitted(table, "I(load - load.mean())").survival(0.5, table[:3])
    with pytest.raises(ValueError, match="depends on the other rows"):
        fitted(table, "load + C(load.rank() // 30)").survival(0.5, table[:3])
    centred, plain = (
        fitted(table, f).survival(0.5, table[:3], method="wald") for f in ("center(load)", "load")
    )
    assert_allclose(centred, plain, 1e-6)
    residuals = et.CoxSnellResiduals(formula="I(load - load.mean())")
    residuals.fit_transform(table, "time")
    with pytest.raises(ValueError, match="depends on the other rows"):
        residuals.transform(table[:3])


def test_timedeltas_are_days(controls, check):
    timed = model_check().fit(None, pd.to_timedelta(24 * controls.time, "h"), controls.event)
    for ages in (pd.Timedelta("2400h"), np.array([2400], "m8[h]"), 100):
        assert_allclose(timed.survival(ages, method="wald"), check.survival(100, method="wald"))
    assert timed.quantile(0.1).attrs["unit"] == "day"
    assert "B10 life         69.9 days (95% CI" in timed.summary()


def test_a_comparison_has_a_block_for_each_model_and_warns_once(controls):
    comparison = et.ModelComparison(["exponential", "weibull", "lognormal"], **quick(99))
    comparison.fit(controls, "time", "event")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = comparison.survival([100, 1000], method="wald")
        own = comparison.quantile(0.1, bound="lower").set_index("model").loc[["lognormal"]]
    assert list(found) == ["model", "time", *BOUNDS]
    assert found.model.tolist() == np.repeat(["lognormal", "weibull", "exponential"], 2).tolist()
    assert ["far past" in str(w.message) for w in caught] == [True, False, False]
    assert_allclose(own, comparison.checks_["lognormal"].quantile(0.1, bound="lower"))
    assert "B10 life         67.5 (95% CI" in comparison.summary()


def test_the_summary_quotes_the_lives_of_the_table(controls, check, table):
    for name, row in zip(
        ("B10 life", "Median life"), check.quantile([0.1, 0.5]).itertuples(), strict=True
    ):
        assert (
            f"{name:17}{row.estimate:.3g} (95% CI {row.lower:.3g} to {row.upper:.3g})\n"
            in check.summary()
        )
    assert "B10 life" in adapter().fit(controls, "time", "event").summary()
    assert "B10" not in fitted(table).summary()
    rejected = model_check(99, model="exponential").fit(controls, "time", "event")
    assert "B10" not in rejected.summary()
    assert "B10" in rejected.summary(alpha=0.001)
    json.dumps(check.result_.to_dict())


@pytest.mark.parametrize(
    "model", ["weibull", "exponential", "lognormal", "loglogistic", "gamma", "gompertz", "cox"]
)
def test_the_summary_gives_the_formula_of_its_ratio(table, model):
    check = fitted(table, "load", model)
    formula, *others = re.findall(r" ratio +(exp\(.*?\)),", check.summary())
    names = {
        "exp": np.exp,
        "coefficient": check.coef_.iloc[0],
        "shape": getattr(check, "shape_", None),
    }
    assert eval(formula, names) == pytest.approx(check.result_.estimates.ratio[0])
    assert len(others) == (model in ("weibull", "exponential"))
    for time_ratio in others:
        medians = check.quantile(0.5, {"load": [0, 1]}, method="wald").estimate
        assert eval(time_ratio, names) == pytest.approx(medians[1] / medians[0])


def test_the_summary_gives_the_lognormals_sigma(table):
    check = fitted(table, "load", "lognormal")
    shape = check.result_.estimates.iloc[1]
    assert (
        f"sigma {1 / shape.estimate:.3g} ({1 / shape.upper:.3g} to {1 / shape.lower:.3g})"
        in " ".join(check.summary().split())
    )
    assert "sigma" not in check.result_.estimates.parameter.tolist()


def test_a_spline_beyond_its_range_does_not_blame_the_formulas_syntax(rng):
    df = pd.DataFrame({"a": rng.random(80), "time": rng.exponential(size=80)})
    with pytest.raises(et.FitError, match=r"range of the fit's, or fit ns\(\)"):
        model_check(1, formula="bs(a, df=4)").fit(df, "time").survival(1, {"a": 2}, method="wald")
    natural = model_check(1, formula="ns(a, 4)").fit(df, "time")
    assert 0 < natural.survival(1, {"a": 1.0}, method="wald").estimate[0] < 1
