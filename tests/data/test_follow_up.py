"""Follow-up is cut into periods, and no fit changes by that."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import CoxTimeVaryingFitter

from exptests import split_follow_up
from tests.helpers import adapter, model_check

TABLE = pd.DataFrame({"t": [5, 10, 25, 0], "dead": [1, 1, 0, 1], "x": list("abcd")}, index=[3] * 4)


def test_the_rows_worked_out_by_hand():
    before = TABLE.copy()
    rows = split_follow_up(TABLE, "t", "dead", at=[20, 10, 10])
    assert list(rows.itertuples(index=False)) == [
        (5, 1, "a", 0, 0, 1),
        (10, 1, "b", 1, 0, 1),
        (10, 0, "c", 2, 0, 1),
        (20, 0, "c", 2, 10, 2),
        (25, 0, "c", 2, 20, 3),
        (0, 1, "d", 3, 0, 1),
    ]
    assert list(rows.columns) == ["t", "dead", "x", "id", "start", "period"]
    pd.testing.assert_frame_equal(TABLE, before)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(1, 9), st.booleans()), min_size=1),
    st.lists(st.integers(1, 18), min_size=1, max_size=5),
)
def test_each_row_is_the_part_of_a_follow_up_in_one_period(units, cuts):
    table = pd.DataFrame([(a, a + b, e) for a, b, e in units], columns=["since", "t", "dead"])
    edges, expected = [0, *sorted(set(cuts)), np.inf], []
    for unit, since, t, dead in table.itertuples():
        for period in range(1, len(edges)):
            start, stop = max(since, edges[period - 1]), min(t, edges[period])
            expected += [(since, stop, dead and stop == t, unit, start, period)] * (start < stop)
    rows = split_follow_up(table, "t", "dead", cuts, entry="since")
    assert list(rows.itertuples(index=False)) == expected


def test_other_tables_and_times():
    expected = split_follow_up(TABLE, "t", "dead", 10)
    found = split_follow_up(pl.DataFrame(TABLE.to_dict("list")), "t", "dead", 10)
    assert found.to_dict("list") == expected.to_dict("list")
    spans = TABLE.assign(t=pd.to_timedelta(TABLE.t, unit="h"))
    for at in ("10h", [pd.Timedelta(hours=10)], pd.Timedelta(hours=10)):
        found = split_follow_up(spans, "t", "dead", at)
        assert list(found.start / pd.Timedelta(hours=1)) == list(expected.start)
        assert list(found.t / pd.Timedelta(hours=1)) == list(expected.t)
    found = split_follow_up(TABLE.assign(id=list("wxyz")), "t", at=10)
    assert (list(found.id), list(found.event)) == (list("wxyyz"), [1, 1, 0, 1, 1])


@pytest.mark.parametrize(
    ("table", "at", "message"),
    [
        (TABLE, None, "at is missing"),
        (TABLE, [], "^at=.*above 0"),
        (TABLE, [0, 5], "^at=.*above 0"),
        (TABLE, [np.nan], "at has missing"),
        (TABLE, pd.Timedelta(days=1), "times and at .*timedeltas"),
        (TABLE.assign(start=0), 5, "entry='start'"),
        (TABLE.assign(period=1), 5, "'period'.*rename"),
        (TABLE.assign(dead=[1, 2, 2, 1]), 5, "coded 1/2"),
        (TABLE.rename(columns={"t": "u"}), 5, "times='t'"),
        (TABLE.iloc[np.full(5000, 2)], np.linspace(1, 24, 5000), "^at .*limit"),
    ],
)
def test_bad_input(table, at, message):
    with pytest.raises(ValueError, match=message):
        split_follow_up(table, "t", "dead", at)


@pytest.mark.parametrize("model", ["cox", "weibull"])
def test_cutting_changes_no_fit(model, rng):
    table = pd.DataFrame({"x": rng.normal(size=80), "t": rng.weibull(2, 80), "dead": True})
    rows, check = split_follow_up(table, "t", "dead", [0.5, 1]), adapter(model=model, formula="x")
    expected = check.fit(table, "t", "dead").result_.statistic
    found = check.fit(rows, "t", "dead", entry="start", groups="id").result_
    assert (found.statistic, found.n_obs) == (pytest.approx(expected), 80)


def test_an_effect_for_each_period_is_that_of_lifelines(outside):
    rows = split_follow_up(outside("survival/data/veteran"), "time", "event", [90, 180])
    check = model_check(model="cox", formula="trt + karno:C(period)")
    found = check.fit(rows, "time", "event", entry="start", groups="id").coef_
    for period in (1, 2, 3):
        rows[f"karno{period}"] = rows.karno * (rows.period == period)
    peer = CoxTimeVaryingFitter().fit(
        rows, "event", stop_col="time", formula="trt + karno1 + karno2 + karno3"
    )
    np.testing.assert_allclose(found, peer.params_, atol=1e-5)
