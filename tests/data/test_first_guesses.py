"""Natural first calls work, or get an error that shows the right one."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.exceptions import NotFittedError

import exptests as et
from exptests._data.missing_values import MissingValuesError
from tests.helpers import adapter, model_check, omnibus, quick, structured

HOURS = np.random.default_rng(0).weibull(1.5, 30) * 100
FAILED = np.arange(30) % 3 > 0
CODES = np.where(FAILED, "F", "S")
TABLE = pd.DataFrame({"h": HOURS, "f": FAILED * 1})
NUMBERED = TABLE.set_axis([0, 1], axis=1)


@pytest.mark.parametrize(
    ("args", "keywords"),
    [
        ((TABLE, "h", "f"), {}),
        ((TABLE, "h"), {"events": "f"}),
        ((TABLE,), {"times": "h", "events": "f"}),
        ((TABLE.assign(n=1, since=0.0), "h", "f"), {"counts": "n", "entry": "since"}),
        ((pl.DataFrame({"h": HOURS, "f": FAILED}), "h", "f"), {}),
        ((NUMBERED, 0, 1), {}),
        ((NUMBERED.set_axis([7, 0], axis=1), np.int64(7), 0), {}),
        ((TABLE.to_numpy(), 0, 1), {}),
    ],
)
def test_a_table_with_labels(args, keywords):
    for estimator, first in ((omnibus(), ()), (adapter(), (None,))):
        expected = estimator.fit(*first, HOURS, FAILED).result_.to_dict()
        assert estimator.fit(*args, **keywords).result_.to_dict() == expected
    assert omnibus().statistic(*args, **keywords) == omnibus().statistic(HOURS, FAILED)


@pytest.mark.parametrize("make", [adapter, model_check, lambda: et.ModelComparison(**quick(9))])
@pytest.mark.parametrize(
    ("args", "keywords", "events"),
    [
        ((HOURS,), {}, None),
        ((), {"times": HOURS}, None),
        ((HOURS, FAILED), {}, FAILED),
        ((list(HOURS), list(FAILED * 1)), {}, FAILED),
        ((TABLE.h, TABLE.f), {}, FAILED),
        ((HOURS,), {"events": FAILED}, FAILED),
        ((HOURS,), {"upper": np.where(FAILED, HOURS, np.inf)}, FAILED),
        ((structured(HOURS, FAILED),), {}, FAILED),
        ((pl.Series(HOURS), pl.Series(FAILED)), {}, FAILED),
    ],
)
def test_a_model_takes_times_and_events_as_a_test_does(make, args, keywords, events):
    expected = make().fit(None, HOURS, events).result_.to_dict()
    assert make().fit(*args, **keywords).result_.to_dict() == expected


@pytest.mark.parametrize("make", [omnibus, model_check])
@pytest.mark.parametrize(("entry", "unit"), [(2, 1), (2.5, 1), (0, 1), (2.5, pd.Timedelta("1D"))])
def test_one_entry_serves_all_units(make, entry, unit):
    table = TABLE.assign(h=(HOURS + 3) * unit)
    expected = make().fit(table, "h", "f", entry=[entry * unit] * 30).result_.to_dict()
    assert make().fit(table, "h", "f", entry=entry * unit).result_.to_dict() == expected
    assert make().fit(table.h, table.f, entry=entry * unit).result_.to_dict() == expected


def survival_curves(X, times):
    return np.exp(-np.ones((len(X), 1)) * times / 100)


@pytest.mark.parametrize("form", [lambda table: table, pl.from_pandas])
@pytest.mark.parametrize(
    "fit",
    [
        lambda table: omnibus().fit(table, "h", "f"),
        lambda table: model_check().fit(table, "h", "f"),
        lambda table: model_check().fit(table[["site"]], table["h"], table["f"]),
        lambda table: et.PredictionCheck(survival_curves, **quick(19)).fit(table, "h", "f"),
        lambda table: et.ProcessCheck(**quick(19)).fit(table[["h", "site"]], "h", end=400),
        lambda table: model_check(model="cox", formula="site").fit(
            et.split_follow_up(table, "h", "f", at=50), "h", "f", entry="start", groups="id"
        ),
    ],
)
def test_rows_that_are_wholly_blank_are_skipped(fit, form):
    clean = TABLE.assign(site=np.resize(["North", "South"], 30))
    lines = clean.to_csv(index=False).splitlines()
    typed = pd.read_csv(io.StringIO("\n".join([*lines[:9], ",,", *lines[9:], ",, ", ",,"])))
    found, expected = (fit(table).result_ for table in (form(typed), clean))
    assert found.n_obs == expected.n_obs
    assert (found.statistic, found.pvalue) == pytest.approx((expected.statistic, expected.pvalue))


def test_a_blank_in_a_lone_column_may_be_a_survivor():
    with pytest.raises(MissingValuesError, match="keep its row"):
        omnibus().fit(TABLE[["h"]].reindex(range(31)), "h")


def test_an_outcome_of_two_columns_is_not_blamed_on_the_table():
    with pytest.raises(ValueError, match=r"^times .*columns"):
        adapter().fit(pd.DataFrame({"x": np.arange(30) % 4}), TABLE)


def test_summary_on_the_estimator():
    for estimator in (
        omnibus(),
        adapter(),
        model_check(),
        et.ModelComparison("weibull", **quick(9)),
    ):
        with pytest.raises(NotFittedError):
            estimator.summary()
        assert estimator.fit(TABLE, "h", "f").summary(0.1) == estimator.result_.summary(0.1)


def test_a_bootstrapper_on_the_adapter_and_a_model_by_position():
    check = et.CoxSnellAdapter().set_params(bootstrapper__n_resamples=29)
    assert check.fit(TABLE, "h", "f").result_.null_distribution.size == 29
    assert et.ModelCheck("gamma", **quick(9)).fit(TABLE, "h", "f").result_.model == "gamma"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: omnibus().fit(TABLE), r"fit\(df, 'time', 'event'\)"),
        (lambda: omnibus().fit("h", "f"), r"fit\(df, 'time', 'event'\)"),
        (lambda: omnibus().fit(TABLE, "t"), r"times='t'.*\['h', 'f'\]"),
        (lambda: omnibus().fit(FAILED, HOURS), "times first"),
        (lambda: omnibus().fit(TABLE, "f", "h"), "times first"),
        (lambda: omnibus().fit(CODES, HOURS), r"^times .*fit\(times, events\)"),
        (lambda: omnibus().fit(HOURS, CODES), r"\(status\) == 'F'"),
        (lambda: omnibus().fit(HOURS, np.where(FAILED, "True", "False")), "== 'True'"),
        (lambda: omnibus().fit(HOURS, np.arange(30) % 3), "cause == 1"),
        (lambda: omnibus().fit(HOURS[FAILED], HOURS[~FAILED]), r"\[\*failures, \*suspensions\]"),
        (lambda: adapter().fit(HOURS[FAILED], HOURS[~FAILED]), r"\[\*failures, \*suspensions\]"),
        (lambda: adapter().fit(HOURS, CODES), r"\(status\) == 'F'"),
        (lambda: adapter().fit("h", "f", TABLE), "^X .*first"),
        (lambda: adapter().fit(None, "h", "f"), "^times='h'.*no table"),
        (lambda: et.CoxSnellAdapter("weibull").fit(TABLE, "h"), r"Adapter\(model='weibull'\)"),
        (lambda: et.CoxSnellAdapter(adapter()).fit(TABLE, "h"), r"from_fitted\(model, df\)"),
        (lambda: et.ModelCheck.from_fitted(TABLE, object()), r"from_fitted\(model, df\)"),
    ],
)
def test_the_error_shows_the_right_call(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: omnibus().fit("h", "f", data=TABLE), r"'data'.*fit\(df, 'time', 'event'\)"),
        (lambda: omnibus().fit(HOURS, FAILED, HOURS / 2), "entry, counts, upper by keyword"),
        (lambda: omnibus().fit(failures=HOURS, right_censored=HOURS), "join them"),
    ],
)
def test_a_call_that_does_not_bind_shows_the_right_one(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_two_lists_of_one_length_are_refused():
    with pytest.raises(ValueError, match=r"reshape\(X, \(-1, 1\)\)"):
        adapter().fit(list(HOURS[:15]), list(HOURS[15:]))
    assert adapter().fit(np.reshape(HOURS[:15], (-1, 1)), HOURS[15:]).coef_.size == 1


@pytest.mark.parametrize("argument", ["times", "entry", "counts", "upper", "weights"])
@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        ("13,5", "decimal=','"),
        ("1,300", "thousands=','"),
        ("1 300", "thousands=','"),
        ("1.300.000", "thousands=','"),
        ("13 h", "correct .*to_numeric"),
    ],
)
def test_the_wrong_cell_is_quoted(cell, remedy, argument):
    table = pd.read_csv(io.StringIO(f"good;bad\n1;1\n2;2\n3;{cell}\n4;4"), sep=";")
    with pytest.raises(ValueError, match=f"{argument} .* '{cell}' at position 2: .*{remedy}"):
        model_check().fit(None, **{"times": table.good} | {argument: table.bad})


def test_a_covariate_with_decimal_commas_is_not_silently_a_factor():
    with pytest.raises(et.FitError, match=r"'volts'.*'1,5'.*decimal=','"):
        adapter().fit(TABLE.assign(volts=np.resize(["1,5", "2", "2,5", "3"], 30)), "h", "f")
