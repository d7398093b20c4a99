"""A finding's remedy can be pasted, runs with no warning, and removes that finding."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pytest

import exptests as et
from tests import model_designs as designs
from tests import remedies
from tests.group_designs import two_faults
from tests.helpers import MONTHS, model_check, structured
from tests.remedies import is_gone, paste, planted

PH = designs.PH


def follow(check, check_name, words, **names):
    """Run the first finding's code with these ``names``, and assert that the finding is gone."""
    result = check.result_
    assert (result.reject(), result.table.check[0]) == (True, check_name)
    assert words in result.findings[0]
    pasted = paste(result.findings[0], **names)
    assert pasted.fitted_.get_params() == result.findings[0].remedy.get_params()
    # A true model fails a check in 1 of 100 samples at this level, which is the least there is.
    assert is_gone(result.table.iloc[0], pasted, alpha=0.01)
    return pasted


@pytest.mark.parametrize(
    ("model", "fault", "code"),
    [
        ("cox", "crossing", 'periods={"g": ['),
        ("cox", "fading", 'periods={"a": ['),
        ("cox", "square", 'formula="a + I(a**2) + b + g"'),
        ("cox", "logarithm", 'formula="np.log(a) + b + g"'),
        ("cox", "interaction", 'formula="a + b + g + a:g"'),
        ("cox", "threshold", "ns(a, "),
        ("weibull", "delayed effect", '("weibull", formula="a + b + g", periods={"g": ['),
        ("weibull", "fading", '("weibull", formula="a + b + g", periods={"a": ['),
        ("weibull", "logarithm", 'ModelCheck("weibull", formula="np.log(a) + b + g"'),
        (
            "weibull",
            "log-normal",
            'ModelCheck("lognormal", random_state=0).fit(df, "days", "died")',
        ),
    ],
)
def test_each_planted_fault(model, fault, code, rng):
    df = planted(rng, 600, fault)
    check = model_check(99, model=model).fit(df, "days", "died")
    follow(check, designs.EVERY_FAULT[fault][1], code, df=df)


def test_a_wrong_link(rng):
    df = pd.DataFrame(rng.normal(size=(800, 4)), columns=list("abcd"))
    df["t"] = rng.exponential(np.exp(-df.sum(axis=1) / 2 - df.sum(axis=1) ** 2 / 12))
    follow(model_check(99, model="cox").fit(df, "t"), "link", "a:b", df=df)


@pytest.mark.parametrize("g", [[0, 1], pd.Categorical(["new", "old"])])
def test_a_spread_that_differs_between_groups(g, rng):
    df = pd.DataFrame({"x": rng.normal(size=400), "g": pd.Series(g).iloc[np.arange(400) % 2].array})
    df["t"] = np.exp(df.x + rng.normal(size=400) * (1 + np.arange(400) % 2))
    check = model_check(99, model="lognormal").fit(df, "t")
    follow(check, "common-shape", 'ancillary={"shape": "g"}', df=df)


def test_an_effect_that_differs_between_strata(rng):
    df = pd.DataFrame({"x": rng.normal(size=500), "site": rng.choice(["a", "b"], 500)})
    df = df.assign(arm=rng.choice(["new", "old"], 500))
    df["t"] = rng.exponential(np.exp(-df.x / 2 - 1.2 * (df.arm == "old") * (df.site == "b")))
    check = model_check(99, model="cox", strata="site").fit(df, "t")
    follow(check, "interaction", 'formula="x + arm + arm:C(site)", strata="site"', df=df)


def test_a_lone_factor_is_not_to_be_stratified_away(rng):
    df = planted(rng, 600, "delayed effect").replace({"g": {0.0: "new", 1.0: "old"}})
    check = model_check(99, model="cox", formula="g").fit(df, "days", "died")
    follow(check, PH, 'formula="g", periods={"g": [', df=df)


def test_rows_that_were_split_too_coarsely_are_split_again(rng):
    rows = et.split_follow_up(planted(rng, 1500, "fading"), "days", "died", 1.0)
    check = model_check(99, model="cox", formula="a + g + a:C(period)")
    check.fit(rows, "days", "died", entry="start", groups="id")
    follow(check, PH, 'periods={"a": [', df=rows)


def test_intervals_are_never_sent_to_the_cox_model(rng):
    lower = np.floor(rng.lognormal(3, 1, 600) / 4) * 4
    names = {"df": pd.DataFrame({"arm": np.arange(600) % 2}), "times": lower, "upper": lower + 4}
    check = model_check(99).fit(names["df"], lower, upper=lower + 4)
    assert "cox" not in "".join(check.result_.findings).lower()
    follow(check, "distribution", "upper=upper", **names)
    data = designs.life_test(rng, "shape", "readouts", units=250)
    check = model_check(99).fit(**data)
    assert "cox" not in "".join(check.result_.findings).lower()
    follow(check, PH, "let the shape", df=data["X"], times=data["times"], upper=data["upper"])


@pytest.mark.parametrize("formula", ["np.log(age)", "log_age"])
def test_no_logarithm_of_a_logarithm(formula, rng):
    df = pd.DataFrame({"age": rng.normal(60, 10, 1000).clip(20)})
    df = df.assign(log_age=np.log(df.age), t=rng.exponential(np.exp(-0.12 * df.age.clip(upper=58))))
    check = model_check(99, model="cox", formula=formula).fit(df, "t")
    follow(check, "form", "natural spline", df=df)
    assert not re.search(r"its logarithm|log\((np\.)?log", check.result_.findings[0])


def test_a_curve_replaces_the_line_in_products_too(rng):
    df = planted(rng, 600, "logarithm").replace({"g": {0.0: "new", 1.0: "old"}})
    check = model_check(99, model="cox", formula="a*g").fit(df, "days", "died")
    follow(check, "form", 'formula="np.log(a) + g + np.log(a):g"', df=df)


def _arrays(df):
    X, times, events = df[["a", "b", "g"]].to_numpy(), df.days.to_numpy(), df.died.to_numpy()
    return (X, times, events), {}, {"X": X, "times": times, "events": events}


def _structured(df):
    X, y = df[["a", "b", "g"]], structured(df.days, df.died)
    return (X, y), {}, {"df": X, "y": y}


def _pipeline_events(df):
    X, y = df[["a", "b", "g"]], structured(df.days, df.died)
    return (X, df.days, y), {}, {"df": X, "times": df.days, "y": y}


def _table(change, *labels, **named):
    return lambda df: ((table := change(df), *(labels or ("days", "died"))), named, {"df": table})


def _odd_labels(df):
    return df.rename(columns={"a": "load (kN)", "b": "class", "g": 'size 2"'})


FORMS = {
    "arrays": _arrays,
    "a structured array": _structured,
    "its events alone": _pipeline_events,
    "Polars": _table(pl.from_pandas),
    "odd labels": _table(_odd_labels),
    "numbered columns": _table(lambda df: df.set_axis(range(5), axis=1), 3, 4),
    "timedeltas": _table(lambda df: df.assign(days=pd.to_timedelta(df.days * 100, unit="D"))),
    "whole months": _table(lambda df: df.assign(days=np.ceil(12 * df.days))),
    "entry": _table(lambda df: df.assign(since=0.01 * (df.days > 0.01)), entry="since"),
    "counts": _table(lambda df: df.assign(n=1 + (df.index < 9)), counts="n"),
    "clusters": _table(lambda df: df.assign(id=df.index // 4), groups="id"),
    "weights": _table(lambda df: df.assign(w=1.0 + df.index % 2), weights="w"),
}


@pytest.mark.parametrize(("fault", "words"), [("fading", "periods="), ("square", "**2)")])
@pytest.mark.parametrize("form", FORMS)
# A true caveat of the robust interval: here one extreme unit carries much of the square.
@pytest.mark.filterwarnings("ignore:Few .* carry the coefficient of I")
def test_each_form_of_data(form, fault, words, rng):
    arguments, named, names = FORMS[form](planted(rng, 500, fault))
    check = model_check(99, model="cox").fit(*arguments, **named)
    refitted = follow(check, designs.FAULTS[fault][1], words, **names)
    assert refitted.result_.n_events == check.result_.n_events
    assert ("multipliers" in refitted.result_.method) == ("multipliers" in check.result_.method)


def test_the_rounding_goes_with_the_remedy(rng):
    df = planted(rng, 500, "square").assign(days=lambda d: np.ceil(12 * d.days))
    check = model_check(99, **MONTHS).fit(df, "days", "died")
    follow(check, "form", 'resolution=1, rounding="up", censored_times="exact"', df=df)


def test_every_finding_of_a_small_table_with_a_rare_level_has_code_that_runs_or_says_so(rng):
    df = planted(rng, 70, "square").assign(f=np.r_[["r"] * 3, np.resize(["p", "q"], 67)])
    df["days"] *= np.exp(3 * df.a * (df.f == "p") + 2 * df.b * df.g)
    findings = model_check(99, model="cox").fit(df, "days", "died").result_.findings
    found = [text for text in findings if not text.startswith("There is no")]
    assert len(found) > 1
    for finding in found:
        assert "no usual change" in finding or paste(finding, 1, df=df)


def test_a_row_that_is_not_significant_gives_no_orders(rng):
    controls = et.datasets.load_locomotive_controls()
    finding = model_check(199).fit(controls, "time", "event").result_.findings[0]
    assert finding.check == "distribution"
    assert finding.startswith("There is no evidence")
    for model in ("cox", "lognormal"):
        result = model_check(199, model=model).fit(**designs.faulty(rng, 400, "square")).result_
        for finding, pvalue in zip(result.findings, result.table.adjusted_pvalue, strict=True):
            denial = rf"There is no evidence that [^:\n]* \(adjusted p = {pvalue:.3g}\)\."
            assert bool(re.fullmatch(denial, finding)) == (pvalue > 0.05)


def test_the_summary_keeps_code_whole_at_any_level(rng):
    df = planted(rng, 400, "fading").rename(columns={"b": "<b>"})
    result = model_check(9, model="cox", checks=PH, formula="a").fit(df, "days", "died").result_
    assert (result.pvalue, result.findings[0][:20]) == (0.1, "There is no evidence")
    assert "no evidence" not in result.summary(0.1)
    assert "\n    ModelCheck(LifetimeModel(" in result.summary(0.1)
    result = model_check(99, model="cox").fit(df, "days", "died").result_
    assert result.findings[0].partition("\n")[2] in result.summary()
    assert re.search("<pre>ModelCheck.*`&lt;b&gt;`.*</pre>", result._repr_html_())


def test_trying_remedies_leaves_the_data_and_the_generator_alone(rng):
    df, states = planted(rng, 400, "square"), []
    before = df.copy()
    for n_resamples in (9, 99):  # Too few draws reject nothing, so nothing is tried.
        generator = np.random.default_rng(0)
        model_check(n_resamples, model="cox", random_state=generator).fit(df, "days", "died")
        states.append(generator.random())
    assert states[0] == states[1]
    pd.testing.assert_frame_equal(df, before)


def test_failures_at_zero_get_a_period_that_ends_after_zero(rng):
    x = rng.integers(0, 2, 400)
    years = np.floor(rng.weibull(np.where(x, 3, 0.6)))
    df = pd.DataFrame({"t": years.clip(max=3), "e": years < 3, "x": x})
    finding = model_check(99, model="cox").fit(df, "t", "e").result_.findings[0]
    assert (finding.check, finding.term) == ("proportional-hazards", "x")
    assert min(finding.remedy.periods["x"]) > 0


@pytest.mark.parametrize("model", ["weibull", "cox"])
@pytest.mark.parametrize("faults", [("square", "delayed effect"), ("threshold", "fading effect")])
def test_one_remedy_follows_another_on_the_same_table(faults, model, rng):
    df, n_true = two_faults(rng, 1000, faults)
    checks = list(remedies.follow(model, df, "time", "failed", rounds=3))
    assert not checks[-1].result_.reject(0.01)
    assert len(checks[-1].coef_) <= 2 * n_true
    assert checks[-1].fitted_.strata is None
    for before, after in pairwise(checks):
        fault, table = before.result_.table.iloc[0], after.result_.table
        again = table[(table.check == fault.check) & (table.term == fault.term)]
        assert (again.departure < fault.departure).all()


def test_a_product_gets_periods_only_with_its_margins(rng):
    df = pd.DataFrame({"a": rng.normal(size=1500), "g": rng.integers(2, size=1500)})
    df["t"] = designs._broken(rng.exponential(size=1500), np.exp(1.5 * df.a * (df.g - 0.5)), 1, 0.5)
    finding = model_check(99, model="cox", formula="a * g").fit(df, "t").result_.findings[0]
    assert (finding.term, set(finding.remedy.periods)) == ("a:g", {"a", "g", "a:g"})


def test_a_remedy_keeps_the_users_settings(rng):
    df = planted(rng, 600, "square").assign(site=np.arange(600) % 3)
    settings = {"strata": "site", "ties": "breslow", "periods": {"g": [0.5]}, "random_state": 0}
    model = et.LifetimeModel("cox", **settings)
    remedy = model_check(99, model=model).fit(df, "days", "died").result_.findings[0].remedy
    assert "a**2" in remedy.formula
    assert remedy.get_params() == model.get_params() | {"formula": remedy.formula}


def test_a_fault_that_no_model_mends_ends_in_a_statement_of_its_size(rng):
    times = np.where(np.arange(1000) % 5, rng.exponential(size=1000), rng.normal(1, 0.01, 1000))
    *_, last = remedies.follow("weibull", None, times)
    finding = last.result_.findings[0]
    assert (last.result_.reject(), finding.remedy) == (True, None)
    assert re.search("no usual change.*typically off by about [0-9.]+%", finding)
