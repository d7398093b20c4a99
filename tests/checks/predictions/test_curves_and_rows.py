"""Curves that are odd or wrong, and the forms that the rows take."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone

import exptests as et
from tests.checks.predictions.conftest import checked, estimates, statistics, units
from tests.helpers import LOCAL_CHECKS, model_check, quick, structured
from tests.prediction_designs import MONTH, as_steps, curves, is_refused, log_risk

TRUE, GRID = curves(), np.arange(1, 5) / 4


class RiskScores:
    def predict(self, X):
        return log_risk(X)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda X, t: 1 - TRUE(X, t), "curve that rises.*1 minus"),
        (lambda X, t: 100 * TRUE(X, t), r"outside \[0, 1\]"),
        (lambda X, t: np.where(t > 1, np.nan, TRUE(X, t)), "survival of nan.*censor"),
        (lambda X, t: TRUE(X, t).T, "transpose it"),
        (lambda X, t: log_risk(X), "one risk score for each unit"),
        (lambda X, t: [["high"] * len(t)] * len(X), "not a table of numbers"),
        (lambda X, t: np.ones((len(X), len(t))), "expects no failure"),
        (lambda X: X, "two arguments"),
        (lambda X, t: X["fee"], r"cannot predict survival curves for X \(KeyError: 'fee'"),
        (RiskScores(), "only risk scores"),
        ("cox", "gives no survival curves"),
        (et.ModelCheck(), "not fitted"),
        (as_steps(TRUE, [1e-4, 2e-4]), "no failure|cannot be checked"),
    ],
)
def test_wrong_curves_are_refused(df, model, message):
    with pytest.raises(ValueError, match=message):
        checked(df, model)


def test_a_curve_that_rises_in_one_late_row_is_refused(df):
    def model(X, t):
        return np.where((X.index == 298)[:, None], 1 - TRUE(X, t), TRUE(X, t))

    with pytest.raises(ValueError, match=r"position 298 .*rises"):
        checked(df, model)


@pytest.mark.parametrize("model", [as_steps(TRUE, GRID), lambda X, t: TRUE(X, t.clip(max=1))])
def test_ages_past_the_end_are_censored_there(df, model):
    check, past = checked(df, model), df.time > 1
    cut = checked(df.assign(time=df.time.clip(upper=1), event=df.event & ~past), model)
    assert statistics(check).to_numpy() == pytest.approx(statistics(cut).to_numpy(), rel=1e-5)
    (note,) = check.result_.notes
    assert re.search(rf"^{past.sum()} of the 300 .*censored.* {(past & df.event).sum()} of", note)
    assert check.result_.n_events == (df.event & ~past).sum()


def test_censoring_within_a_step_is_allowed_for_or_refused():
    df = units(20_000, censored=0.9)
    smooth, steps = (
        checked(df, model, checks="level")
        for model in (TRUE, as_steps(TRUE, np.arange(1, 90) / 60))
    )
    ratios = [estimates(check).estimate["observed/expected"] for check in (smooth, steps)]
    assert ratios[1] == pytest.approx(ratios[0], abs=0.005)
    assert not steps.result_.warnings
    with pytest.raises(et.FitError, match="too few steps"):
        checked(df, as_steps(TRUE, np.arange(1, 9) / 3))


@pytest.mark.parametrize("rounded_up", [False, True])
def test_true_steps_pass_if_units_fail_only_there_and_leave_in_between(rounded_up, rng):
    """Lives are in whole months, or are exact and then rounded up. Either way the level is off by
    a tenth under the other reading."""

    def monthly(X, times):
        return np.exp(-np.exp(0.7 * X[["a"]].to_numpy()) * np.floor(times) / 12)

    a, left = rng.normal(size=20_000), rng.uniform(0, 12, 20_000)
    life = 12 * rng.exponential(size=a.size) / np.exp(0.7 * a)
    failed = (life if rounded_up else np.ceil(life)) <= left
    df = pd.DataFrame({"a": a, "time": np.where(failed, np.ceil(life), left), "event": failed})
    assert checked(df, monthly).result_.pvalue > 0.01
    assert checked(df.assign(a=a + 0.25), monthly).result_.pvalue == 0.005


def test_ordinary_data_get_no_note(df):
    result = checked(df).result_
    assert not result.notes
    assert not result.warnings


def test_cause_codes_are_refused_with_a_word_on_cumulative_incidence(df):
    with pytest.raises(ValueError, match="cumulative incidence"):
        checked(df.assign(event=np.arange(len(df)) % 3))


def test_a_cure_model_that_levels_off_has_not_ended(df):
    result = checked(df, lambda X, t: 0.3 + 0.7 * TRUE(X, 30 * t**2)).result_
    assert result.n_events == df.event.sum()
    assert result.reject()


@pytest.mark.parametrize(("survival", "words"), [(1.0, "failed where"), (0.0, "lived to a time")])
def test_one_impossible_unit_is_reported_and_does_not_decide(df, survival, words):
    row = df.time.where(df.event).idxmax()
    check = checked(df, lambda X, t: np.where((X.index == row)[:, None], survival, TRUE(X, t)))
    assert f"(1 of 300, the first at position {row}) {words}" in check.result_.notes[0]
    assert not check.result_.reject()
    assert estimates(check).estimate["typical error"] < 0.2


@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_times_in_the_wrong_unit_are_rejected_for_their_level(df, factor):
    result = checked(df.assign(time=df.time * factor)).result_
    assert (result.table.check[0], result.pvalue) == ("level", 0.005)


def test_every_form_of_the_rows_gives_one_answer(df):
    import polars

    X, y, expected = df[list("abc")], structured(df.time, df.event), checked(df).result_.pvalue
    before = df.copy()

    def of_array(X, t):
        X = X.toarray() if sparse.issparse(X) else np.asarray(X)
        assert X.shape[1] == 3
        return TRUE(pd.DataFrame(X, columns=list("abc")), t)

    calls = [
        (X, y),
        (X.set_axis([7] * len(X)), df.time.to_numpy(), df.event.tolist()),
        (X.to_numpy(), y),
        (sparse.coo_array(X), y),
        (df.to_numpy(float), 3, 4),
        (polars.DataFrame(df.to_dict("list")), "time", "event"),
    ]
    for arguments in calls:
        assert et.PredictionCheck(of_array, **quick()).fit(*arguments).result_.pvalue == expected
    pd.testing.assert_frame_equal(df, before)
    in_days = checked(df.assign(time=pd.to_timedelta(df.time, "D"))).result_
    assert in_days.pvalue == expected
    assert "counted in days" in in_days.notes[0]


def test_the_model_gets_every_column_of_a_wide_sparse_table_but_the_outcome(rng):
    table, widths = rng.random((300, 250)), set()
    table[:, 0] = rng.exponential(size=300)

    def model(X, times):
        widths.add(X.shape[1])
        return np.tile(np.exp(-times), (X.shape[0], 1))

    et.PredictionCheck(model, checks="level", **quick()).fit(sparse.csr_array(table), 0)
    assert widths == {249}


def test_columns_that_cannot_be_checked_are_named(df):
    more = {
        "serial": [f"u{i}" for i in range(300)],
        "site": 1,
        "left": pd.Series(pd.Timestamp("2020-01-01"), df.index).where(df.event),
        "joined": pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(df.c, "D"),
        "plan": pd.array([None, True, False] * 100, "boolean"),
    }
    with pytest.raises(ValueError, match="made from the outcome: left"):
        checked(df.assign(**more))
    check = checked(df.assign(**more).drop(columns="left"))
    assert [text.split(":")[0] for text in check.result_.not_checked] == ["serial", "site"]
    found = statistics(check)["covariate"]
    assert set(found.index) == {"a", "b", "c", "joined", "plan"}
    assert found["joined"] == pytest.approx(found["c"])


def test_one_curve_for_all_units_has_no_spread(df):
    check = et.PredictionCheck(lambda X, t: [np.exp(-t)] * len(X), **quick())
    result = check.fit(None, df.time, df.event).result_
    assert set(result.table.check) - LOCAL_CHECKS == {"level", "time"}
    assert result.not_checked[0].startswith("spread: ")
    with pytest.raises(ValueError, match=r"checks has none.*spread"):
        check.set_params(checks="spread").fit(None, df.time, df.event)


def test_bad_arguments_are_refused(df):
    with pytest.raises(ValueError, match="not a check of PredictionCheck"):
        checked(df, checks="form")
    with pytest.raises(ValueError, match="rounding='timestamps'"):
        checked(df, resolution=1, rounding="timestamps")
    with pytest.raises(ValueError, match="times are all zero"):
        checked(df.assign(time=0.0), resolution=1, rounding="down")
    with pytest.raises(ValueError, match="times holds intervals"):
        et.PredictionCheck(TRUE).fit(df, pd.IntervalIndex.from_arrays(df.time, df.time + 1))
    with pytest.raises(TypeError, match=r"call fit\(X, y\)"):
        et.PredictionCheck(TRUE).fit(df, "time", "event", counts="a")


def test_rounding_is_allowed_for_unless_the_curves_step_with_it():
    df = units(2000, step=MONTH, end=1.0, censored=0.0)
    monthly = checked(df, as_steps(TRUE, MONTH * np.arange(1, 13))).result_
    assert "resolution" not in monthly.method
    for result in (monthly, checked(df, as_steps(TRUE, np.arange(1, 200) / 100)).result_):
        assert not result.reject()
    assert "rounded up to a step of 0.0833333" in result.recording


def test_right_curves_pass_on_whole_months_that_would_fail_as_exact_times():
    df = units(2000, step=MONTH, end=1.0, censored=0.0)
    assert checked(df, resolution=None).result_.reject()
    assert not checked(df).result_.reject()
    result = checked(df, resolution=MONTH, rounding="up", censored_times="exact").result_
    assert not result.reject()
    assert "resolution 0.0833333 (up)" in result.method


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_model_check_is_read_as_its_own_curves(df, name):
    training = units(200, 1)
    model = model_check(model=name, formula="a + b").fit(training, "time", "event")
    seen = df[df.time < training.time.max()].head(60)
    steps = np.append(0, np.sort(training.time))
    ages = steps[np.searchsorted(steps, seen.time)] if name == "cox" else seen.time
    seen = seen.assign(
        time=ages, event=seen.event & (name != "cox") | (seen.index == seen.index[0])
    )
    with np.errstate(all="ignore"):
        check = checked(seen, model, checks="level")
    peer = model.model_.predict_cumulative_hazard(seen, times=np.unique(seen.time))
    hazards = sum(peer.loc[time, label] for label, time in seen.time.items())
    ratio = estimates(check).estimate["observed/expected"]
    assert ratio == pytest.approx(seen.event.sum() / hazards, rel=2e-3)
    with pytest.raises(ValueError, match=r"not new.*exactly those"):
        checked(training, model)


@pytest.mark.parametrize("step", [1e-9, 0.001, 0.01, 0.25])
def test_new_rows_are_not_refused_however_they_are_rounded(step):
    rng = np.random.default_rng(0)
    for size in rng.integers(10, 2000, 50):
        new, training = (step * np.ceil(rng.exponential(size=n) / step) for n in (size, 2000))
        assert not is_refused(new, training)
    assert is_refused(training, training)
    assert is_refused(training[:999], training) == (step < 0.01)


def test_a_clone_and_a_pickle_keep_the_fitted_model(df):
    model = model_check(formula="a + b").fit(units(100, 1), "time", "event")
    check = checked(df, model)
    again, stored = clone(check).fit(df, "time", "event"), pickle.loads(pickle.dumps(check))
    assert again.result_.to_dict() == stored.result_.to_dict() == check.result_.to_dict()
    assert json.loads(json.dumps(check.result_.to_dict(), allow_nan=False))["model"] == "Weibull"
    model.fit(units(100, 2), "time", "event")
    with pytest.raises(ValueError, match="fit again"):
        check.plot()
    assert len(stored.plot().axes) == 3
