"""Errors for blank cells and event codes list every fault, with remedies that bias nothing."""

import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import exptests as et
from exptests._data.columns import CodedEventsError
from exptests._data.missing_values import MissingValuesError
from tests.helpers import adapter, model_check, omnibus, quick


@pytest.fixture
def sheet(rng):
    life, end = rng.exponential(1000, 100), rng.uniform(300, 900, 100)
    return pd.DataFrame({"hours": np.minimum(life, end), "failed": life <= end})


@pytest.mark.parametrize("estimator", [omnibus(), model_check()])
def test_blank_times_of_survivors_are_not_to_be_removed(estimator, sheet):
    sheet["hours"] = sheet.hours.where(sheet.failed)
    with pytest.raises(MissingValuesError, match=r"'hours'.*Do not remove.*from_dates"):
        estimator.fit(sheet, "hours", "failed")
    with pytest.raises(MissingValuesError, match=r"keep its row.*lifetimes_from_dates"):
        estimator.fit(sheet[["hours"]], "hours")
    with pytest.raises(MissingValuesError, match="first inspection"):
        estimator.fit(sheet[["hours"]], "hours", upper=np.full(100, 900))


def test_blanks_in_arrays_and_words_for_survivors(sheet):
    with pytest.raises(MissingValuesError, match=r"^times .*Do not remove"):
        omnibus().fit(np.where(sheet.failed, sheet.hours, np.nan), sheet.failed.to_numpy())
    with pytest.raises(ValueError, match=r"'running' .* keep the rows"):
        omnibus().fit(sheet.hours.astype(object).where(sheet.failed, "running"))
    with pytest.raises(MissingValuesError, match=r"^events .*with 0"):
        omnibus().fit(sheet.hours, np.where(sheet.failed, 1, np.nan))


@pytest.mark.parametrize("dates", [["2026-01-05", "2026-02-11"], pd.to_datetime(["2026", "2027"])])
def test_dates_as_times_point_to_the_helper(dates):
    with pytest.raises(ValueError, match="lifetimes_from_dates"):
        omnibus().fit(dates)


def test_a_column_that_is_blank_for_survivors_is_to_be_dropped_and_not_its_rows(sheet):
    sheet["mode"] = pd.Series(np.resize(["seal", "bearing"], 100)).where(sheet.failed)
    with pytest.raises(MissingValuesError, match=r"'mode'.*keep the rows") as error:
        et.ModelComparison(**quick()).fit(sheet, "hours", "failed")
    assert "dropna" not in str(error.value)


def test_all_columns_with_blanks_are_reported_at_once(sheet, rng):
    for position, label in enumerate(["age", "dose", "ward", "unused"]):
        sheet[label] = pd.Series(rng.integers(1, 4, 100)).mask(sheet.index == position)
    check = model_check(model="cox", formula="age + dose", strata="ward")
    with pytest.raises(MissingValuesError, match=r"subset=\['age', 'dose', 'ward'\]") as error:
        check.fit(sheet.assign(hours=sheet.hours.mask(sheet.index > 97)), "hours", "failed")
    counts = re.findall(r"Column '(\w+)'.*?(\d+) of 100", str(error.value))
    assert counts == [("hours", "2"), ("age", "1"), ("dose", "1"), ("ward", "1")]
    assert "unused" not in str(error.value)
    assert (
        check.fit(sheet.dropna(subset=["age", "dose", "ward"]), "hours", "failed").coef_.size == 2
    )


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ([1, 2, 2, 2, 3], "2 in 60.*1 in 20, 3 in 20.*`cause == 1`"),
        ([0, 0, 0, 4, 9], "0 in 60.*`cause == 4`"),
        ([2, 2, 2, 2, 1], "2 in 80.*1 in 20.*`status == 2`"),
        (list("SSSFF"), "'S' in 60.*'F' in 40.*== 'F'"),
    ],
)
def test_each_event_code_is_counted(codes, message, sheet):
    with pytest.raises(CodedEventsError, match=message):
        omnibus().fit(sheet.hours, np.resize(codes, 100))


@pytest.mark.parametrize(
    "convert",
    [
        pa.Table.from_pandas,
        lambda df: pa.Table.from_pandas(df).to_pandas(types_mapper=pd.ArrowDtype),
        lambda df: pl.from_pandas(df).with_columns(
            pl.col("g").cast(pl.String).cast(pl.Enum(list("cba")))
        ),
    ],
    ids=["Arrow", "pandas on Arrow", "Polars"],
)
def test_other_tables_keep_their_factors_and_reference_levels(convert, sheet, rng):
    sheet = sheet.assign(g=pd.Categorical(rng.choice(list("abc"), 100), list("cba")))
    sheet = sheet.assign(x=rng.normal(size=100), b=rng.random(100) < 0.5)
    for estimator in (omnibus(), adapter(model="cox")):
        expected = estimator.fit(sheet, "hours", "failed").result_.to_dict()
        assert estimator.fit(convert(sheet), "hours", "failed").result_.to_dict() == expected
    assert list(estimator.coef_.index) == ["g[T.b]", "g[T.a]", "x", "b"]


def test_a_test_takes_a_table_with_repeated_or_nested_labels(sheet):
    expected = omnibus().fit(sheet, "hours", "failed").result_.pvalue
    repeated = sheet.assign(a=1, b=2).set_axis(["hours", "failed", "a", "a"], axis=1)
    assert omnibus().fit(repeated, "hours", "failed").result_.pvalue == expected
    nested = pd.concat({"k": sheet}, axis=1)
    assert omnibus().fit(nested, *map(str, nested.columns)).result_.pvalue == expected


def test_a_parameter_that_is_given_to_fit_points_to_the_constructor(sheet):
    with pytest.raises(TypeError, match=r"ModelCheck\(strata='ward'\)\.fit"):
        model_check().fit(sheet, "hours", "failed", strata="ward")
    with pytest.raises(TypeError, match=r"OmnibusTest\(resolution=1\)\.fit"):
        omnibus().fit(sheet, "hours", "failed", resolution=1)


def test_summaries_name_the_unit_of_timedeltas(sheet):
    ages = pd.to_timedelta(sheet.hours, unit="h")
    for estimator in (model_check(), adapter(), et.ModelComparison("weibull", **quick(19))):
        assert re.search("Unit of time +days", estimator.fit(None, ages, sheet.failed).summary())
        assert "Unit of time" not in estimator.fit(sheet, "hours", "failed").summary()


@pytest.mark.parametrize("check", [et.ModelCheck(), et.PredictionCheck(None)])
def test_a_blank_time_is_not_blamed_on_arguments_that_were_left_out(check):
    df = pd.DataFrame({"a": np.arange(20.0), "time": [np.nan, *range(1, 20)]})
    with pytest.raises(MissingValuesError, match=r"^Column 'time'") as error:
        check.fit(df, "time")
    assert str(error.value).count("NaN") == 1


def test_a_blank_row_is_skipped_if_the_events_are_a_comparison_of_its_column():
    df = pd.DataFrame({"t": [3, 5, None, 8, 13, 21], "s": ["F", "S", None, "F", "F", "F"]})
    assert et.GiniTest().fit(df, "t", df.s == "F").result_.n_obs == 5
    # Here the blank is what marks a survivor.
    with pytest.raises(MissingValuesError, match="survivors"):
        et.GiniTest().fit(df, "t", df.s.notna())


def test_an_empty_column_is_to_be_dropped_and_not_its_rows():
    df = pd.DataFrame({"t": [3.0, 5, 8, 13, 21], "Unnamed: 1": np.nan})
    with pytest.raises(MissingValuesError, match=r"df.drop\(columns=\['Unnamed: 1'\]\)") as refusal:
        et.ModelCheck().fit(df, "t")
    assert "dropna" not in str(refusal.value)
