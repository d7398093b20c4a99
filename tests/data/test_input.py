"""Input as people have it, and the errors for input that cannot be tested."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

import exptests as et
from tests.helpers import quick, structured

TIMES = [3, 7, 12, 14, 21, 26, 33, 47, 58, 90]
EVENTS = [1, 1, 0, 1, 1, 1, 0, 1, 1, 1]
INDEX = list("jihgfedcba")


def fit(*arguments, **keywords):
    return et.KolmogorovSmirnovTest(**quick()).fit(*arguments, **keywords).result_


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


CONTAINERS = {
    "tuple": tuple,
    "read-only": read_only,
    "column": lambda x: np.array(x)[:, None],
    "nested list": lambda x: [[value] for value in x],
    "strided": lambda x: np.repeat(x, 2)[::2],
    "unmasked": np.ma.array,
    "decimal": lambda x: [decimal.Decimal(value) for value in x],
    "series": lambda x: pd.Series(x, INDEX),
    "frame": lambda x: pd.DataFrame({"value": x}, INDEX),
    "index": pd.Index,
    "polars": pl.Series,
    "polars frame": lambda x: pl.DataFrame({"value": x}),
    **{
        dtype: lambda x, dtype=dtype: np.array(x, dtype)
        for dtype in ("int8", "uint8", "uint64", "float16", "float32", "longdouble", ">f8", "O")
    },
    **{
        f"series of {dtype}": lambda x, dtype=dtype: pd.Series(x, dtype=dtype)
        for dtype in ("Int64", "Float32", "category", "Sparse[float]")
    },
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_containers_and_number_types(form):
    wrap = CONTAINERS[form]
    assert fit(wrap(TIMES), wrap(EVENTS)).to_dict() == fit(TIMES, EVENTS).to_dict()


@pytest.mark.parametrize(
    "events",
    [np.array(EVENTS, bool), pd.Series(EVENTS, dtype="boolean"), pl.Series(EVENTS).cast(bool)],
)
def test_boolean_events(events):
    assert fit(TIMES, events).to_dict() == fit(TIMES, EVENTS).to_dict()


@pytest.mark.parametrize(
    "times",
    [
        np.array(TIMES, "timedelta64[D]"),
        pd.to_timedelta(TIMES, unit="D"),
        pd.Series(pd.to_timedelta(TIMES, unit="D")).astype("timedelta64[s]"),
        [datetime.timedelta(days=days) for days in TIMES],
        pl.Series([datetime.timedelta(days=days) for days in TIMES]),
    ],
)
def test_timedeltas_are_read_in_days(times):
    assert fit(times).to_dict() == fit(TIMES).to_dict()
    assert "a day" in fit(times).summary()


def test_structured_array_in_either_field_order():
    y = structured(TIMES, EVENTS)
    for given in (y, y[["time", "event"]]):
        assert fit(given).to_dict() == fit(TIMES, EVENTS).to_dict()


@pytest.mark.parametrize("unit", [1e-12, 1e15])
@pytest.mark.parametrize("events", [None, EVENTS])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("step", [None, 1])
def test_the_unit_of_time_changes_only_the_rate(unit, events, late, step):
    def result(unit):
        test = et.KolmogorovSmirnovTest(resolution=step and step * unit, **quick())
        entry = np.floor_divide(TIMES, 3) * unit if late else None
        return test.fit(np.multiply(TIMES, unit), events, entry=entry).result_

    base, scaled = result(1), result(unit)
    assert scaled.pvalue == base.pvalue
    assert (scaled.statistic, scaled.rate * unit) == pytest.approx((base.statistic, base.rate))


def test_no_censoring_and_no_delay_is_a_complete_sample():
    assert fit(TIMES, [1] * 10, entry=[0] * 10).to_dict() == fit(TIMES).to_dict()


DATES = pd.date_range("2020", periods=10)
BAD_TIMES = [
    ([1, np.nan, 3], "missing.*position 1.*remove"),
    ([1, None, 3], "missing"),
    (pd.Series([1, None, 3], dtype="Int64"), "missing"),
    (pl.Series([1, None, 3]), "missing"),
    (pd.to_timedelta([1, None, 3], unit="D"), "missing"),
    (np.ma.array([1, 2, 3], mask=[0, 1, 0]), "masked"),
    ([1, np.inf, 3], "infinite.*events"),
    ([1, -2, 3], "negative"),
    ([], "too few"),
    ([4], "too few"),
    ([0, 0, 0], "all zero"),
    (DATES, "timestamps.*subtract"),
    (DATES.tz_localize("UTC"), "timestamps"),
    (list(DATES.date), "timestamps"),
    (pl.Series(list(DATES.date)), "timestamps"),
    (np.ones((5, 2)), "several columns"),
    (np.ones((1, 5)), "several columns"),
    (pd.DataFrame({"time": TIMES, "event": EVENTS}), "several columns"),
    ([[1, 2], [3]], "unequal length"),
    (["1", "2", "3"], "text.*to_numeric"),
    ([1, "2", 3.0], "text"),
    ([1j, 2, 3], "not real numbers"),
    ([True, False, True], "booleans"),
    (np.array([1, 2, 3], "timedelta64[M]"), "no fixed length"),
    (np.zeros(3, [("a", float), ("b", float)]), "structured"),
    (5.0, "not a sequence"),
    ("time", "names a column"),
    (None, "missing"),
    ({1: 2.0, 3: 4.0}, "not a sequence"),
    (iter(TIMES), "not a sequence"),
    (range(10**12), "limit of 10,000,000"),
]


@pytest.mark.parametrize(("times", "message"), BAD_TIMES)
def test_bad_times(times, message):
    with pytest.raises(ValueError, match=f"^times.*{message}"):
        fit(times)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"events": EVENTS[1:]}, "times and events .*length"),
        ({"events": np.add(EVENTS, 1)}, "coded 1/2.*status == 2"),
        ({"events": [2] * 10}, "coded 1/2"),
        ({"events": [0, 1, 2, *EVENTS[3:]]}, "other than 0 and 1"),
        ({"events": [0.5] * 10}, "other than 0 and 1"),
        ({"events": ["dead", "alive"] * 5}, "text"),
        ({"events": list(map(str, EVENTS))}, "text"),
        ({"events": [0] * 10}, "no events"),
        ({"events": [1] + [0] * 9}, "too few events"),
        ({"events": [None, *EVENTS[1:]]}, "events has missing"),
        ({"events": pd.Series(EVENTS)}, "times and events .*reindex"),
        ({"entry": pd.Series(0.5, INDEX[::-1])}, "times and entry .*reindex"),
        ({"entry": [5] * 10}, "^entry .*origin"),
        ({"entry": [-1] * 10}, "entry has negative"),
        ({"entry": pd.to_timedelta([1] * 10, unit="h")}, "times and entry .*timedeltas"),
    ],
)
def test_bad_events_and_entry(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(pd.Series(TIMES, INDEX), **keywords)


def test_events_beside_a_structured_array_are_refused():
    with pytest.raises(ValueError, match="leave events out"):
        fit(structured(TIMES, EVENTS), EVENTS)


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (et.GiniTest, "method", "fast"),
        (et.GiniTest, "censoring", "km"),
        (et.GiniTest, "censoring", "kaplan-meier"),
        (et.GiniTest, "alternative", "greater"),
        (et.GiniTest, "resolution", 0),
        (et.GiniTest, "resolution", "1"),
        (et.GiniTest, "resolution", datetime.timedelta(1)),
        (et.GiniTest, "rounding", "floor"),
        (et.GiniTest, "random_state", -1),
        (et.GiniTest, "random_state", 0.5),
        (et.GiniTest, "null_sampler", et.ExponentialSampler),
        (et.GiniTest, "bootstrapper", 999),
        (et.GiniTest, "bootstrapper__n_resamples", 0),
        (et.GiniTest, "bootstrapper__n_resamples", 1e4),
        (et.GiniTest, "bootstrapper__n_resamples", 10**9),
        (et.GiniTest, "bootstrapper__n_jobs", 0),
        (et.GiniTest, "bootstrapper__progress", "yes"),
        (et.ConditionalMomentTest, "a", -1),
        (et.ConditionalMomentTest, "a", np.nan),
        (et.ConditionalMomentTest, "a", "best"),
        (et.ConditionalMomentKernelTest, "bandwidth", "scott"),
        (et.ConditionalMomentKernelTest, "bandwidth", 0),
        (et.KlarTest, "a", 0.001),
        (et.VasicekEntropyTest, "m", 5),
        (et.SmoothTest, "max_order", 0),
        (et.GnedenkoTest, "r", 10),
        (et.HarrisTest, "r", 5),
        (et.LorenzTest, "p", 0.05),
        (et.AtkinsonTest, "p", 0),
        (et.DeshpandeTest, "b", 1),
        (et.HegazyGreenTest, "power", 3),
    ],
)
def test_a_bad_parameter_is_named_with_a_remedy(cls, name, value):
    with pytest.raises(ValueError, match=f"^{name.split('__')[-1]}=.*: (give|use)"):
        cls().set_params(**{name: value}).fit(TIMES)


def test_an_exact_zero_is_refused_only_where_a_logarithm_is_taken():
    assert et.GiniTest(resolution=None).fit([0, *TIMES]).result_.n_obs == 11
    assert et.CoxOakesTest().fit([0, *TIMES]).result_.n_obs == 11
    with pytest.raises(ValueError, match=r"zero.*logarithm.*resolution"):
        et.CoxOakesTest(resolution=None).fit([0, *TIMES])
