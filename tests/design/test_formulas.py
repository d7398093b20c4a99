"""A formula fits the model that it seems to, or the error gives one that does."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from numpy.testing import assert_allclose

import exptests as et
from tests.helpers import adapter, model_check


@pytest.fixture
def df(rng):
    df = pd.DataFrame({"age": rng.uniform(20, 80, 200), "z": rng.uniform(1, 5, 200)})
    df = df.assign(g=rng.choice(list("abc"), 200), b=rng.random(200) < 0.5, id=df.index // 4)
    life, end = rng.exponential(np.exp(-df.age / 40)), rng.exponential(1, 200)
    return df.assign(time=np.minimum(life, end), dead=life <= end, **{"ph.ecog": df.index % 3})


def fitted(formula, df, **options):
    return adapter(model="cox", formula=formula, **options).fit(df, "time", "dead")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("age + age**2", "age + I(age**2)"),
        ("age + age^2", "age + I(age**2)"),
        ("1/age", "I(1/age)"),
        ("11605/(age + 273.15) + b", "I(11605/(age + 273.15)) + b"),
        ("age + age*age", "age + I(age*age)"),
        ("age + age:age", "age + I(age*age)"),
        ("(age - 60)**2", "I((age - 60)**2)"),
        ("log(age) + log(age)^2", "log(age) + I(log(age)**2)"),
        ("age**0.5 + z**-1", "I(age**0.5) + I(z**-1)"),
        ("age/10 + 2*z", "I(age/10) + I(2*z)"),
        ("age + 273.15", "I(age + 273.15)"),
        ("b*(age + age^2)", "b*(age + I(age**2))"),
        (". + age**2", ". + I(age**2)"),
    ],
)
def test_arithmetic_is_refused_with_the_formula_that_does_it(typed, meant, df):
    df = df.drop(columns="id")
    with pytest.raises(ValueError, match="arithmetic") as error:
        fitted(typed, df)
    assert str(error.value).endswith(f'formula="{meant}".')
    assert any(label.startswith("I(") for label in fitted(meant, df).coef_.index)


@pytest.mark.parametrize("formula", ["(age + z)**2", "g/age", "b/age", "age*z - age:z", "age - 1"])
def test_the_operators_keep_their_meaning_for_terms(formula, df):
    assert not fitted(formula, df).result_.warnings


@pytest.mark.parametrize(
    ("formula", "words"),
    [("age/z", r"I\(age/z\)"), ("age - z", "subtract"), ("age - 60", "subtract")],
)
def test_a_ratio_or_a_difference_of_measurements_is_refused(formula, words, df):
    with pytest.raises(ValueError, match=words):
        fitted(formula, df)


def test_lost_arithmetic_in_a_lifelines_fit_is_refused(df):
    model = CoxPHFitter().fit(df, "time", "dead", formula="age + age**2")
    with pytest.raises(ValueError, match=r"age \+ I\(age\*\*2\)"):
        et.CoxSnellAdapter.from_fitted(model, df, adapter().test)


@pytest.mark.parametrize(
    ("typed", "same"),
    [
        ("factor(g) + as.factor(ph.ecog)", "C(g) + C(`ph.ecog`)"),
        ("sqrt(age) + log1p(z)", "np.sqrt(age) + np.log(z + 1)"),
        ("I(2*age^2) + pmin(z, 3)", "I(2*age**2) + np.minimum(z, 3)"),
        ("poly(age, 2, raw=TRUE)", "age + I(age**2)"),
        ("I(b & (z > 2)) + I(~b)", "I(b*(z > 2)) + I(1 - b)"),
        ("cr(age, df=4)", "cr(age, df=3, constraints='center')"),
        ("ns(age, knots=c(40, 60))", "cr(age, knots=[40, 60], constraints='center')"),
        ("ns(age, 1)", "age"),
    ],
)
def test_rs_spelling_gives_the_same_model(typed, same, df):
    assert_allclose(fitted(typed, df).residuals_, fitted(same, df).residuals_, 1e-6)


@pytest.mark.parametrize("term", ["ns(age, 3)", "ns(age, df=3)", "ns(age)"])
def test_a_natural_spline_spans_the_truncated_powers_at_rs_knots(term, df):
    df["age"] = df.age.round(-1) + df.index % 2
    knots = np.quantile(df.age, [0, 1 / 3, 2 / 3, 1])
    cubes = [((df.age - k).clip(0) ** 3) / (knots[-1] - k) for k in knots[:-1]]
    literal = df.assign(u=cubes[0] - cubes[2], v=cubes[1] - cubes[2])
    found = fitted(term, df)
    assert list(found.coef_.index) == [f"{term}[{i}]" for i in (1, 2, 3)]
    assert_allclose(found.residuals_, fitted("age + u + v", literal).residuals_, 1e-6)


def test_a_spline_keeps_its_knots_for_new_rows_and_survives_heavy_ties(df):
    df["age"] = (df.age - 60).clip(0).round()
    step = et.CoxSnellResiduals(formula="ns(age, 3)")
    expected = step.fit_transform(df, "time", "dead")
    pd.testing.assert_frame_equal(step.transform(df[:5]), expected[:5])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + strata(g)", 'strata="g"'),
        ("age + cluster(id)", 'groups="id"'),
        ("age + frailty(id)", 'groups="id"'),
        ("pspline(age)", r"ns\(age, 4\)"),
        ("age + offset(log(z))", r"use log\(z\) as"),
        ("age + tt(age)", "periods="),
        ("age + age:time", "as times.*periods="),
        ("age:np.log(time)", "as times.*periods="),
        ("age + dead", "dead .*as events"),
        ("Surv(time, dead) ~ age + g", r'formula="age \+ g"'),
        ("Age", "Age .*nearest is age"),
        ("log(weight)", r"weight .*\['age'"),
        ("cube(age)", "cube .*function"),
        ("age z", "backticks"),
        ("age + (z", "syntax"),
        ("ns(b, 3)", "only 2 values"),
        ("log(ph.ecog)", "np.log1p"),
        ("age + C(g.map({'a': 'u', 'b': 'v'}))", r"C\(g.map.*missing"),
    ],
)
def test_the_error_says_what_to_write(formula, message, df):
    with pytest.raises(ValueError, match=message) as error:
        fitted(formula, df)
    assert "\x1b" not in str(error.value)


def test_strata_in_a_formula(df):
    with pytest.raises(ValueError, match=r'strata=\[.g.\] alone.*formula="age \+ age:g"'):
        fitted("age*g", df, strata="g")
    together = fitted("age:g + C(b):g", df, strata="g").coef_
    for level, rows in df.groupby("g"):
        apart = fitted("age + b", rows).coef_
        assert_allclose(together.filter(like=f"g[{level}]"), apart, 1e-6)


@pytest.mark.parametrize(
    ("formula", "n_coefficients"),
    [
        ("age + age:late", 2),
        ("age + age:period", 2),
        ("age + age:np.log(start + 0.05)", 2),
        ("age + age:clock", 2),
        ("g + g:late", 4),
        ("g + g:C(late)", 4),
    ],
)
def test_a_function_of_time_on_split_rows_is_no_leak(formula, n_coefficients, df):
    rows = et.split_follow_up(df, "time", "dead", np.quantile(df.time, np.linspace(0.02, 0.9, 30)))
    rows = rows.assign(late=1 * (rows.period > 15), clock=np.log(rows.start + 0.05))
    check = model_check(model="cox", formula=formula).fit(rows, "time", "dead", entry="start")
    assert (check.coef_.size, check.result_.warnings) == (n_coefficients, ())


def test_each_rows_own_end_is_still_a_leak(df):
    rows = et.split_follow_up(df, "time", "dead", [0.1, 0.3])
    check = model_check(model="cox", formula="age + age:stop")
    with pytest.raises(et.FitError, match=r"'stop'.*the times"):
        check.fit(rows.assign(stop=rows.time), "time", "dead", entry="start")


def test_the_arrhenius_law_has_a_ratio_that_can_be_read():
    check = adapter(model="lognormal", formula="I(1/(celsius + 273.15))")
    summary = check.fit(et.datasets.load_device_a(), "hours", "failed", counts="units").summary()
    ratio = np.exp(-1e-4 * check.coef_.iloc[0] / check.shape_)
    assert re.search(rf"{ratio:.3g} \(.* to .*\) per 0.0001", summary)


def test_labels_in_backticks_are_kept_apart(df):
    """formulaic before 1.2.2 took this for the square of one column."""
    assert "formulaic>=1.2.2" in (Path(__file__).parents[2] / "setup.cfg").read_text()
    named = df.rename(columns={"age": "load %", "z": "load $"})
    assert_allclose(fitted("I(`load %` * `load $`)", named).coef_, fitted("age:z", df).coef_)


def test_transform_refuses_an_array_of_another_width(df):
    X = df[["age", "z"]].to_numpy()
    step = et.CoxSnellResiduals().fit(X, df.time, df.dead)
    with pytest.raises(ValueError, match=r"3 features.*CoxSnellResiduals.* 2 features"):
        step.transform(np.column_stack([df.index, X]), df.time, df.dead)
