"""Dates become lifetimes, and blank ones survivors."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exptests import ProcessCheck, lifetimes_from_dates
from tests.helpers import omnibus, quick

START = pd.Series(pd.to_datetime(["2026-01-02", "2026-03-01", "2026-02-03"]), index=[7, 5, 9])
FAILURE = pd.Series(pd.to_datetime(["2026-02-11", None, "2026-02-03"]), index=START.index)
END = "2026-06-30"
FORMS = {
    "datetimes": lambda dates: dates,
    "seconds": lambda dates: dates.to_numpy("datetime64[s]"),
    "dates": lambda dates: [None if pd.isna(d) else d.date() for d in dates],
    "ISO": lambda dates: dates.dt.strftime("%Y-%m-%d"),
    "spaces": lambda dates: " " + dates.dt.strftime("%Y/%m/%d").fillna(""),
    "with a clock": lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%S").astype("string"),
    "named months": lambda dates: dates.dt.strftime("%d %b %Y"),
    "American": lambda dates: dates.dt.strftime("%B %d, %Y").astype("category"),
    "a zone": lambda dates: dates.dt.tz_localize("Asia/Tokyo"),
    "offsets": lambda dates: dates.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    "Polars": lambda dates: pl.Series(dates.to_numpy()),
    "Arrow": lambda dates: dates.astype("timestamp[us][pyarrow]"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_date(form):
    start, failure = FORMS[form](START), FORMS[form](FAILURE)
    found = lifetimes_from_dates(start, failure, end=END)
    assert found.to_dict("list") == {"time": [40, 121, 0], "event": [True, False, True]}
    assert list(found.index) == list(START.index if isinstance(start, pd.Series) else range(3))


def test_units_and_an_end_for_each_row():
    ends = pd.Series([None, datetime.date(2026, 3, 8), None], index=START.index)
    assert list(lifetimes_from_dates(START, FAILURE, ends, "W").time) == [40 / 7, 1, 0]
    assert lifetimes_from_dates(START, FAILURE, END, "h").time[7] == 960
    assert lifetimes_from_dates(["2020-01-01"], ["2024-01-01"], unit="years").time[0] == 4


def test_a_file_in_which_nothing_has_failed_yet():
    table = pd.read_csv(io.StringIO("installed,failed\n2026-06-01,\n2026-06-10,"))
    found = lifetimes_from_dates(table.installed, table.failed, END)
    assert found.to_dict("list") == {"time": [29, 20], "event": [False, False]}


def test_hours_are_elapsed_ones_across_a_change_of_clocks():
    start, failure = pd.to_datetime(["2026-03-28", "2026-03-30"]).tz_localize("Europe/Berlin")
    assert lifetimes_from_dates([start], [failure], unit="h").time[0] == 47


ZONED_FORMS = {
    "Arrow in pandas": lambda dates: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(dates))),
    "Arrow": lambda dates: pa.table({"dates": dates})["dates"],
    "Polars": pl.from_pandas,
    "objects": lambda dates: dates.astype(object),
    "a list": lambda dates: [None if pd.isna(d) else d.to_pydatetime() for d in dates],
    "text": lambda dates: dates.astype(str).where(dates.notna()),
}


@pytest.mark.parametrize("form", ZONED_FORMS.values(), ids=ZONED_FORMS)
def test_every_container_keeps_its_time_zone(form):
    start, failure = (form(dates.dt.tz_localize("Asia/Tokyo")) for dates in (START, FAILURE))
    assert lifetimes_from_dates(start, failure, END).time.tolist() == [40, 121, 0]
    times = pd.Series(pd.date_range("2026-01-02", periods=8, freq="101h", tz="Asia/Tokyo"))
    check = ProcessCheck(**quick(19)).fit(form(times), start="2026-01-01")
    assert check.mean_cumulative().time[0] == 1


@pytest.mark.parametrize("zone", ["EST", "BST", "UTC+01:00", "GMT+0100", "Europe/Berlin"])
def test_a_zone_in_words_is_refused(zone):
    with pytest.raises(ValueError, match=f"^start .*{re.escape(zone)}.*format="):
        lifetimes_from_dates([f"2026-03-28 12:00 {zone}"], [f"2026-03-29 12:00 {zone}"])


def test_offsets_may_change_with_the_clocks_but_not_be_left_out():
    start = ["2026-03-28 12:00+01:00", "2026-03-29 12:00+02:00"]
    assert list(lifetimes_from_dates(start, ["2026-03-30 10:00Z"] * 2, unit="h").time) == [47, 24]
    with pytest.raises(ValueError, match=r"^start .*time zone"):
        lifetimes_from_dates([start[0], "2026-03-29 12:00"], [None, None], END)


def test_an_end_that_the_clocks_skip_or_repeat():
    start = pd.to_datetime(["2026-04-23"]).tz_localize("Africa/Cairo")
    assert lifetimes_from_dates(start, [None], "2026-04-24").time[0] == 1
    with pytest.raises(ValueError, match=r"^end .*offset from UTC"):
        lifetimes_from_dates(start.tz_convert("Europe/Berlin"), [None], "2026-10-25 02:30")


@pytest.mark.parametrize("form", [list, lambda dates: np.array(dates, "M8[s]")])
def test_the_year_9999_is_no_end_of_a_life(form):
    never = "9999-12-31"
    assert list(lifetimes_from_dates(START, FAILURE, form([never, END, never])).time) == [
        40,
        121,
        0,
    ]
    with pytest.raises(ValueError, match="year 9999"):
        lifetimes_from_dates(START, FAILURE, form([END, never, END]))


def test_periods_count_from_their_starts():
    start, failure = (dates.dt.to_period("D") for dates in (START, FAILURE))
    assert list(lifetimes_from_dates(start, failure, END).time) == [40, 121, 0]


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=8), st.integers(-9000, 9000))
def test_the_origin_does_not_matter(ages, shift):
    start = pd.Timestamp("2000-01-01") + pd.to_timedelta([shift] * len(ages), unit="D")
    failure = (start + pd.to_timedelta(ages, unit="D")).strftime("%Y-%m-%d")
    assert list(lifetimes_from_dates(start, failure).time) == ages


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y %H:%M", "%m-%d-%Y"])
@pytest.mark.parametrize("days", [0, 19])
def test_day_and_month_are_never_guessed_and_the_remedy_runs(form, days):
    dates = START + pd.Timedelta(days=days)
    with pytest.raises(ValueError, match=r"^start .*to_datetime") as error:
        lifetimes_from_dates(dates.dt.strftime(form), [None] * 3, END)
    offered = re.findall("format='(.*?)'", str(error.value))
    assert (form in offered, len(offered)) == (True, 1 if days else 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end": None}, "end is missing.*Do not remove"),
        ({"end": "2026-02-10"}, "failure is after end .*1 of 3.*position 0"),
        ({"end": "2026-02-28"}, "end is before start"),
        ({"end": "30/06/2026"}, "^end .*%d/%m/%Y"),
        ({"start": FAILURE.fillna(START), "failure": START}, "failure is before start"),
        ({"start": FAILURE}, "start has blank"),
        ({"failure": ["2026-02-11", "running", ""]}, "'running' at position 1.*blank"),
        ({"failure": ["2026-13-02", "", ""]}, "'2026-13-02' at position 0"),
        ({"failure": ["11-Feb-26", "", ""]}, "format="),
        ({"failure": [46064, None, 46056]}, "numbers.*origin='1899-12-30'"),
        ({"failure": FAILURE.dt.tz_localize("UTC")}, "start and failure .*tz_localize"),
        ({"failure": FAILURE[::-1]}, "start and failure .*reindex"),
        ({"failure": FAILURE[:2]}, "differ in length"),
        ({"unit": "m"}, "'min'.*'months'"),
    ],
)
def test_bad_dates(arguments, message):
    with pytest.raises(ValueError, match=message):
        lifetimes_from_dates(**{"start": START, "failure": FAILURE, "end": END} | arguments)


def test_the_mean_life_of_a_fleet_with_blank_dates(rng):
    start = pd.Timestamp(END) - pd.to_timedelta(rng.uniform(300, 900, 2000), unit="D")
    failure = pd.Series(start + pd.to_timedelta(rng.exponential(1000, 2000), unit="D"))
    lives = lifetimes_from_dates(start, failure.where(failure <= END), END)
    result = omnibus().fit(lives, "time", "event").result_
    assert result.mean_life == pytest.approx(1000, rel=4 / np.sqrt(result.n_events))
