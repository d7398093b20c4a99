"""The model that is tested is the one that the user meant, or the user is told."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from lifelines import datasets

import exptests as et
from exptests._design.formulas import ParsedFormula
from exptests._messages import warnings_suppressed
from tests.helpers import model_check, quick, structured


def adapter(formula=None, **options):
    return et.CoxSnellAdapter(et.OmnibusTest(**quick(19)), formula=formula, **options)


@pytest.fixture
def df(rng):
    x, z = rng.normal(size=(2, 200))
    life, stay = rng.weibull(2, 200) * np.exp(x + z), rng.exponential(8, 200)
    return pd.DataFrame({"x": x, "z": z, "time": np.fmin(life, stay), "status": (life <= stay) * 1})


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        (".", ["x", "z", "dose (m.g)"]),
        (". - z", ["x", "dose (m.g)"]),
        ("(.-`dose (m.g)`)**2", ["x", "z", "x:z"]),
        (
            "I(x*.5) + z.abs() + {x.clip(0).round(1)}",
            ["I(x * 0.5)", "z.abs()", "x.clip(0).round(1)"],
        ),
    ],
)
@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_a_dot_stands_for_the_other_columns(formula, names, model, df, rng):
    check = adapter(formula, model=model)
    check.fit(df.assign(**{"dose (m.g)": rng.random(200)}), "time", "status")
    assert list(check.coef_.index) == names
    assert np.isfinite(check.model_.log_likelihood_)


def test_a_dot_leaves_out_strata_and_what_is_taken_away(df):
    df = df.assign(id=[f"unit {i}" for i in range(200)], note=None, ward=np.resize([1, 2], 200))
    check = adapter(". - id - note", model="cox", strata="ward").fit(df, "time", "status")
    assert list(check.coef_.index) == ["x", "z"]
    assert adapter(".").fit(df[["time", "status"]], "time", "status").coef_.empty


@pytest.mark.parametrize("model", ["weibull", "exponential", "cox"])
@pytest.mark.parametrize("formula", [None, ".", "`0` + `1`"])
@pytest.mark.parametrize("order", [["group", "x"], ["x", "group"]])
def test_integer_labels_as_from_a_file_with_no_header(order, formula, model, df):
    named = df.assign(group=np.resize(["a", "b"], 200))[[*order, "time", "status"]]
    found = adapter(formula, model=model).fit(named.set_axis(range(4), axis=1), 2, 3)
    expected = adapter(model=model).fit(named, "time", "status")
    assert [name[0] for name in found.coef_.index] == ["0", "1"]
    np.testing.assert_allclose(found.coef_, expected.coef_)
    assert found.model_.log_likelihood_ == pytest.approx(expected.model_.log_likelihood_)


@pytest.mark.parametrize("label", ["", ".", "1", "1.0", "a:b", "C", "np"])
def test_no_label_loses_its_column(label, df):
    df = df.assign(ward=np.resize(["a", "b"], 200)).rename(columns={"x": label})
    assert list(adapter().fit(df, "time", "status").coef_.index) == [label, "z", "ward[T.b]"]


def test_a_bare_number_that_is_also_a_label_is_refused(df):
    with pytest.raises(ValueError, match="`1` in backticks"):
        adapter("x + 1").fit(df.rename(columns={"z": 1}), "time", "status")
    assert len(adapter("I(x**2)").fit(df.assign(**{"2": None}), "time", "status").coef_) == 1


CODINGS = {
    "integers": lambda s: s,
    "floats": lambda s: s.astype(float),
    "category": lambda s: s.astype("category"),
    "another order": lambda s: s.astype(pd.CategoricalDtype([3, 9, 1, 2])),
}


@pytest.mark.parametrize("formula", [None, "x + C(stage)"])
@pytest.mark.parametrize("fitted", CODINGS)
def test_transform_keeps_the_fitted_coding(fitted, formula, df, rng):
    stage = pd.Series(rng.integers(1, 4, 200))
    step = et.CoxSnellResiduals(formula=formula)
    expected = step.fit_transform(df.assign(stage=CODINGS[fitted](stage)), "time", "status")
    for coding in CODINGS.values():
        for rows in (slice(None), stage == 3):
            found = step.transform(df.assign(stage=coding(stage))[rows])
            pd.testing.assert_frame_equal(found, expected[rows])


def test_transform_refuses_what_the_fit_did_not_see(df):
    df["stage"] = np.resize([1, 2, 3], 200)
    step = et.CoxSnellResiduals(formula="x + C(stage)").fit(df, "time", "status")
    with pytest.raises(et.FitError, match=r"'C\(stage\)'.*level 4"):
        step.transform(df.assign(stage=df.stage + 1))
    with pytest.raises(et.FitError, match=r"'x'.*'n/a'"):
        step.transform(df.assign(x=df.x.astype(object).mask(df.index == 5, "n/a")))


def test_transform_invents_no_events_or_entry_times(df):
    X = df[["x", "time"]]
    step = et.CoxSnellResiduals().fit(X, "time", df.status, entry=df.time / 4)
    whole = step.transform(X, events=df.status, entry=df.time / 4)
    with pytest.warns(et.ExpTestsWarning, match="these rows have none") as caught:
        found = step.transform(X)
    assert len(caught) == 2
    assert found[["event", "entry"]].isna().all(axis=None)
    pd.testing.assert_series_equal(found.cox_snell_residual, whole.cox_snell_residual)


def test_transform_warns_of_an_entry_or_a_unit_that_the_fit_did_not_have(df):
    step = et.CoxSnellResiduals().fit(df, "time", "status")
    with pytest.warns(et.ExpTestsWarning, match="entry is not in the output"):
        step.transform(df, entry=df.time / 4)
    with pytest.warns(et.ExpTestsWarning, match="timedeltas"):
        step.transform(df.assign(time=pd.to_timedelta(df.time, unit="h")))


@pytest.mark.parametrize("estimator", [adapter(), adapter(model="cox"), et.CoxSnellResiduals()])
@pytest.mark.parametrize(
    "leak",
    [lambda t: t / 365.25, np.log, np.sqrt, lambda t: 1 / t, pd.Series.rank, lambda t: t.round(1)],
)
def test_a_function_of_the_times_is_refused(leak, estimator, df):
    with pytest.raises(et.FitError, match=r"'leak'.*(the times|row numbers)"):
        estimator.fit(df.assign(leak=leak(df.time)), "time", "status")


def test_the_times_are_found_behind_rounding_entry_and_a_difference(df, rng):
    with pytest.raises(et.FitError, match=r"'time'.*the times"):
        adapter().fit(df, np.ceil(10 * df.time), "status")
    entry = rng.random(200)
    with pytest.raises(et.FitError, match=r"'time'.*the times"):
        adapter().fit(df, df.time + entry, "status", entry=entry)
    dates = df.assign(start=50 * entry, end=50 * entry + df.time)
    with pytest.raises(et.FitError, match=r"\['start', 'end'\].*the times"):
        adapter().fit(dates, "time", "status")
    with pytest.raises(et.FitError, match=r"'np.log\(end - start\)'.*the times"):
        adapter("np.log(end - start)").fit(dates, "time", "status")


@pytest.mark.parametrize(
    "leak",
    [
        lambda t: t > 1,
        lambda t: np.floor(t).clip(upper=4),
        lambda t: pd.qcut(t, 3, labels=["short", "medium", "long"]).astype(str),
    ],
)
def test_groups_cut_from_the_times_are_refused(leak, df):
    df = df.assign(leak=leak(df.time))
    for formula in (None, "x + leak"):
        with pytest.raises(et.FitError, match=r"order of the times.*I\(leak\)"):
            adapter(formula).fit(df, "time", "status")
    assert not adapter("x + I(leak)").fit(df, "time", "status").result_.warnings


def test_an_accelerated_test_whose_groups_do_not_overlap_is_no_leak(rng):
    stress = np.repeat([1.0, 2.0, 3.0], 15)
    for _ in range(20):
        check = adapter().fit(stress, rng.weibull(6, 45) * np.exp(-1.5 * stress))
        assert not check.result_.warnings


def test_a_column_made_from_the_events_is_refused(df, rng):
    with pytest.raises(et.FitError, match=r"failed.*I\(cost\)"):
        adapter().fit(df.assign(cost=df.status * rng.normal(size=200)), "time", "status")


@pytest.mark.parametrize("formula", [None, "x + z"])
@pytest.mark.parametrize("label", ["status", "E", "DEATH_EVENT", "isCensored", "vital status"])
@pytest.mark.parametrize("codes", [[0, 1], [1, 2], ["alive", "dead"]])
def test_an_event_column_that_was_not_named_is_refused(codes, label, formula, df):
    df = df.assign(status=np.take(codes, df.status)).rename(columns={"status": label})
    with pytest.raises(et.FitError, match=f"'{label}'.*events="):
        adapter(formula).fit(df, "time")
    assert not adapter(formula).fit(df, "time", np.ones(200)).result_.warnings


def test_an_event_column_of_any_name_is_found_where_a_study_stopped():
    rossi = datasets.load_rossi().rename(columns={"arrest": "y2"})
    with pytest.raises(et.FitError, match=r"'y2'.*events="):
        adapter("fin + age").fit(rossi, "week")


def test_ordinary_binary_covariates_raise_no_warning(df, rng):
    flags = {name: rng.integers(0, 2, 200) for name in ("sex", "smoking_status", "heart_failure")}
    assert not adapter().fit(df.drop(columns="status").assign(**flags), "time").result_.warnings
    outcome = structured(df.time, df.status == 1)
    assert not adapter("x").fit(df, outcome).result_.warnings


@pytest.mark.parametrize("twin", ["acme", "Ac me", "ACME "])
@pytest.mark.parametrize("options", [{}, {"model": "cox", "strata": "maker"}])
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_levels_that_differ_by_case_are_refused(dtype, options, twin, df):
    df["maker"] = pd.Series(np.resize(["Acme", "Bolt", twin], 200)).astype(dtype)
    with pytest.raises(et.FitError, match=r"'maker'.*str\.lower"):
        adapter(**options).fit(df, "time", "status")


@pytest.mark.parametrize(
    "twin", ["Acmé 1 ", " Acmé  1", "Acmé\xa01", "\ufeffAcmé 1", "Acme\u0301 1", "Acmé \uff11"]
)
@pytest.mark.parametrize("options", [{}, {"model": "cox", "strata": "maker"}])
@pytest.mark.parametrize("dtype", [object, "category", "string"])
def test_spaces_and_unicode_forms_give_the_clean_tables_result(dtype, options, twin, df):
    clean, typed = (
        df.assign(maker=pd.Series(np.resize(["Acmé 1", "Bolt", "Acmé 1", last], 200)).astype(dtype))
        for last in ("Acmé 1", twin)
    )
    expected, found = (model_check(**options).fit(one, "time", "status") for one in (clean, typed))
    assert found.result_.to_dict() == expected.result_.to_dict()
    with warnings_suppressed():
        answers = [
            check.survival(1, rows[:4], method="wald").drop(columns="maker")
            for check, rows in ((expected, clean), (found, typed), (expected, typed))
        ]
    assert answers[0].equals(answers[1])
    assert answers[0].equals(answers[2])


def test_a_level_keeps_its_own_signs_and_groups_are_cleaned_too(df):
    df["cycles"] = np.resize(["10³", "10⁶"], 200)
    assert adapter().fit(df, "time", "status").coef_.index[-1] == "cycles[T.10⁶]"
    batches = np.array([f"B{i // 4}" for i in range(200)], object)
    clean, typed = (
        model_check().fit(df, "time", "status", groups=groups).result_.to_dict()
        for groups in (batches, batches + np.resize(["", " "], 200))
    )
    assert typed == clean


def test_a_word_among_numbers_is_quoted(df):
    first_failure = df.index == df.status.idxmax()
    doses = pd.Series(np.resize(["10", "20", "40"], 200)).mask(first_failure, "n/a ")
    with pytest.raises(ValueError, match=r"'dose'.*\['n/a'\]"):
        adapter().fit(df.assign(dose=doses), "time", "status")
    with pytest.raises(ValueError, match=r"'x'.*\['\?'\]"):
        adapter().fit(df.assign(x=df.x.astype(str).mask(first_failure, "?")), "time", "status")
    with pytest.raises(ValueError, match=r"'x'.*\['\?'\]"):
        adapter().fit(df.assign(x=df.x.astype(object).mask(first_failure, "?")), "time", "status")


def test_numbers_as_text_are_refused_unless_groups_are_meant(df):
    with pytest.raises(et.FitError, match=r"'age'.*to_numeric"):
        adapter().fit(df.assign(age=(df.index % 25).astype(str)), "time", "status")
    stage = pd.Series(np.resize(["1", "2", "3", "3b"], 200))
    for formula, values in [("C(stage)", stage), (None, stage.astype("category"))]:
        assert not adapter(formula).fit(df.assign(stage=values), "time", "status").result_.warnings


def test_the_summary_lists_the_covariates_and_escapes_them(df):
    result = adapter().fit(df.rename(columns={"z": "<b>"}), "time", "status").result_
    assert "Covariates x, <b>" in " ".join(result.summary().split())
    assert "x, &lt;b&gt;" in result._repr_html_()
    assert "Covariates none" in " ".join(adapter().fit(None, df.time).result_.summary().split())


@pytest.mark.parametrize(
    "formula",
    [
        "C(id)",
        "C(id // 2)",
        "{id.astype(str)}",
        "C(a):C(b)",
        "C(a) + C(id % 190)",
        "x * C(id % 150)",
        "bs(x, df=500)",
        "C(a, levels=range(3000))",
        "hashed(a, levels=5000)",
        "(. - id)**12",
        "*".join(f"I(x**{k})" for k in range(40)),
    ],
)
def test_a_formula_past_the_limit_is_refused_before_it_is_built(formula, rng, monkeypatch):
    monkeypatch.delattr(formulaic, "model_matrix")
    df = pd.DataFrame(rng.random((20_000, 12))).add_prefix("v").assign(x=rng.random(20_000))
    df = df.assign(id=df.index, a=df.index % 20, b=df.index % 21)
    with pytest.raises(et.FitError, match="limit of 200"):
        adapter(formula).fit(df, rng.random(20_000))


@pytest.mark.parametrize(
    "formula", ["a * b", "a:b", "x:a + b", "x * a:b", "poly(x, 3) * a", "bs(x, df=5):b + C(x > 0)"]
)
def test_the_width_that_is_foreseen_is_the_one_that_is_built(formula, df, monkeypatch):
    df = df.assign(a=np.resize(list("pqr"), 200), b=np.resize(list("stuv"), 200))
    counts, parsed = [], ParsedFormula(formula)
    monkeypatch.setattr("exptests._design.formulas.check_width", lambda n, _: counts.append(n))
    parsed.check_width(*parsed.measure(df))
    assert counts[-1] == formulaic.model_matrix(formula, df).shape[1] - 1
