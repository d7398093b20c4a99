"""The forms in which an event log comes, and the mistakes that are made in it."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import exptests as et
from tests import process_designs as designs
from tests.helpers import SIGMAS, quick

ORIGIN, DAY = pd.Timestamp("2026-01-01"), pd.Timedelta(days=1)
AGES = np.sort(np.random.default_rng(1).uniform(0, 180, 30)).round(4)
STAMPS = ORIGIN + pd.to_timedelta(AGES, "D")
BERLIN = STAMPS.tz_localize("UTC").tz_convert("Europe/Berlin")
WINDOW = {"start": "2026-01-01", "end": "2026-06-30"}
MODELS = ["constant", "power-law"]
# Only datetimes have a cycle to check.
OF_AGES = {"checks": ["trend", "gaps", "serial", "systems"]}


def numbers(check):
    result = check.result_
    columns = result.table.sort_values("check")[["statistic", "adjusted_pvalue"]]
    return [*np.ravel(columns), *np.ravel(result.estimates[["estimate", "lower", "upper"]])]


@pytest.fixture
def log(rng):
    """Six machines, with a row for the end of each. The last has no events."""
    ends = dict(zip("abcdef", [90.0, 120, 150, 180, 200, 15], strict=True))
    rows = [(k, age, 1) for k in "abcde" for age in rng.uniform(0, ends[k], 6)]
    rows += [(machine, end, 0) for machine, end in ends.items()]
    return pd.DataFrame(rows, columns=["machine", "hours", "failed"])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    ("times", "bounds"),
    [
        (list(AGES[::-1]), {"end": np.float32(180)}),
        (AGES[:, None], {"start": 0, "end": np.full(30, 180)}),
        (pl.Series(AGES), {"end": [None] * 29 + [180]}),
        (STAMPS - ORIGIN, {"start": 0, "end": 180 * DAY}),
        (list((STAMPS - ORIGIN).to_pytimedelta()), {"end": np.timedelta64(180, "D")}),
        (STAMPS, WINDOW),
        (STAMPS.to_numpy(), {"start": ORIGIN.date(), "end": np.datetime64("2026-06-30")}),
        (STAMPS.astype(str).tolist(), WINDOW),
        (pd.Series(BERLIN), {"start": "2026-01-01 01:00", "end": "2026-06-30 02:00"}),
        (BERLIN, {"start": ORIGIN.tz_localize("UTC"), "end": "2026-06-29T20:00-04:00"}),
        (pl.Series(pd.Series(BERLIN)), {"start": "2026-01-01 01:00", "end": "2026-06-30 02:00"}),
    ],
)
def test_every_kind_of_time_gives_the_same_result(check, model, times, bounds):
    expected = numbers(check(model).fit(AGES, end=180))
    assert numbers(check(model, **OF_AGES).fit(times, **bounds)) == pytest.approx(
        expected, rel=1e-5
    )


def test_datetimes_start_at_the_first_event(check):
    fitted = check(**OF_AGES).fit(STAMPS, end=WINDOW["end"])
    expected = check().fit(AGES[1:] - AGES[0], end=180 - AGES[0])
    assert numbers(fitted) == pytest.approx(numbers(expected))
    assert "start=" in fitted.result_.notes[0]
    assert numbers(check().fit(AGES - AGES[0], end=180 - AGES[0])) == pytest.approx(numbers(fitted))
    assert (fitted.result_.n_events, len(fitted.mean_cumulative())) == (30, 29)


@pytest.mark.parametrize("model", MODELS)
def test_every_way_to_give_a_fleet(check, log, model):
    expected = numbers(check(model).fit(log, "hours", "failed", groups="machine"))
    events, ends = log[log.failed == 1], log[log.failed == 0].set_index("machine").hours
    columns = log.assign(until=log.machine.map(ends), since=0)
    installed = {machine: ORIGIN + 9.5 * i * DAY for i, machine in enumerate(ends.index)}
    dated = log.assign(installed=log.machine.map(installed))
    dated["hours"] = dated.installed + pd.to_timedelta(log.hours, "D")
    by_label = {"groups": "machine"}
    for args, named in [
        ((log.hours, log.failed), {"groups": log.machine}),
        ((log.sample(frac=1, random_state=0), "hours", "failed"), by_label),
        ((pl.from_pandas(columns), "hours", "failed"), by_label | {"end": "until"}),
        ((pa.Table.from_pandas(columns), "hours", "failed"), by_label | {"start": "since"}),
        ((events, "hours"), by_label | {"end": ends}),
        ((events.hours,), {"groups": events.machine.astype("category"), "end": dict(ends)}),
        ((dated, "hours", "failed"), by_label | {"start": "installed"}),
        ((dated, "hours", "failed"), by_label | {"start": installed}),
    ]:
        assert numbers(check(model, **OF_AGES).fit(*args, **named)) == pytest.approx(
            expected, rel=1e-6
        )


@given(st.integers(0, 999), st.sampled_from([1e-9, 1 / 24, 3e7]), st.sampled_from(MODELS))
def test_neither_the_order_nor_the_unit_matters(seed, unit, model):
    rng = np.random.default_rng(seed)
    data = designs.ended_at_times(25, 5, late=True)(rng)
    order, check = rng.permutation(25), et.ProcessCheck(model, **quick(19))
    changed = {k: {system: unit * v for system, v in data[k].items()} for k in ("start", "end")}
    changed |= {"times": unit * data["times"][order], "groups": data["groups"][order]}
    first, second = (clone(check).fit(**given).result_ for given in (data, changed))
    assert first.table.statistic.tolist() == pytest.approx(second.table.statistic, abs=1e-4)
    assert first.estimates.upper.iloc[-1] * unit == pytest.approx(second.estimates.upper.iloc[-1])


def test_the_seed_decides_the_result_and_the_data_stay_as_they_were(log):
    before = log.copy()
    results = [
        et.ProcessCheck(bootstrapper=et.ParametricBootstrap(20_000, n_jobs), random_state=3)
        .fit(log, "hours", "failed", groups="machine")
        .result_.to_dict()
        for n_jobs in (1, 2)
    ]
    assert results[0] == results[1] == json.loads(json.dumps(results[0], allow_nan=False))
    assert log.equals(before)


def test_it_is_an_estimator_whose_result_is_a_model_check_result(check, log):
    unfitted = check("Power-Law", checks=["systems", "trend"])
    for method in ("summary", "plot", "trend_tests", "mean_cumulative", "gaps", "by_system"):
        with pytest.raises(NotFittedError):
            getattr(unfitted, method)()
    log["machine"] = log.machine.replace("a", "<b>")
    fitted = pickle.loads(
        pickle.dumps(clone(unfitted).fit(log, "hours", "failed", groups="machine"))
    )
    assert isinstance(result := fitted.result_, et.ModelCheckResult)
    assert set(result.table.check) == {"systems", "trend", "silence"}
    assert result.pvalue == result.table.adjusted_pvalue[0]
    assert result.model == "power-law"
    assert re.search("ProcessCheck.*power-law", fitted.summary())
    assert "&lt;b&gt;" in result._report(0.9999).html()
    assert et.ProcessCheck().set_params(bootstrapper__n_resamples=9).bootstrapper.n_resamples == 9
    with pytest.raises(ValueError, match="too few"):
        fitted.fit([1.0])
    assert not hasattr(fitted, "result_")


FOUR, TWO = [1.0, 2.5, 4.1, 7.3], ["a", "a", "b", "b"]


@pytest.mark.parametrize(
    ("args", "named", "message"),
    [
        ((FOUR,), {"end": 7}, r"after the end.*\(the system\)"),
        (
            (FOUR,),
            {"groups": TWO, "start": {"a": 0, "b": 5}, "end": 9},
            r"before start.*\(system 'b'\)",
        ),
        ((FOUR,), {"start": 1, "end": 0.5}, "end is before start"),
        ((STAMPS,), {"end": "2025-01-01"}, "after the end"),
        (([*FOUR, 8, 9], [1, 1, 1, 1, 0, 0]), {}, "two ends.*groups="),
        (([*FOUR, 8], [1, 1, 1, 1, 0]), {"end": 9}, "two ends"),
        ((FOUR,), {"groups": TWO, "end": [8, 8, 8, 9]}, "'b'.*two ends"),
        ((FOUR,), {"start": [0, 1, 2.5, 4.1]}, "two starts"),
        ((FOUR,), {"groups": TWO, "start": {"a": 0}}, "'b'.*no value in start"),
        (
            (FOUR,),
            {"groups": TWO, "start": {"a": 0, "b": 0, "c": 0}},
            "neither an event nor an end",
        ),
        ((FOUR,), {"groups": [1, 1, 2, 2], "end": {"1": 9, "2": 9}}, "end has the keys"),
        ((FOUR,), {"end": {"a": 9}}, "give groups"),
        ((FOUR,), {"end": [9, 9]}, "differ in length"),
        ((FOUR,), {"end": np.nan}, "leave end out"),
        ((FOUR,), {"end": "2026-06-30"}, "not of the same kind"),
        ((STAMPS,), {"end": 180}, "not of the same kind"),
        ((STAMPS,), {"end": BERLIN[-1]}, "time zone"),
        ((STAMPS.insert(0, pd.NaT),), {}, "blank dates"),
        ((["01/02/2026"] * 5,), {}, "day and month"),
        (([1, 2, np.nan, 4, 5],), {}, "missing"),
        (([-1, 2, 3, 4, 5],), {}, "negative"),
        (([],), {}, "no events"),
        ((FOUR, [0] * 4), {"groups": range(4)}, "no events"),
        ((FOUR[:2],), {"end": 9}, r"too few events \(2\)"),
        ((FOUR,), {"groups": range(4)}, "No system has an end"),
        ((FOUR,), {"groups": range(4), "end": 9}, "exactly one event.*mapping"),
        ((pd.DataFrame({"t": FOUR}), "t"), {"end": "until"}, "'until'"),
    ],
)
def test_bad_input_is_named(check, args, named, message):
    with pytest.raises(ValueError, match=message):
        check().fit(*args, **named)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "weibull"}, "'constant', 'power-law'"),
        ({"checks": "form"}, "not a check of ProcessCheck"),
        ({"checks": "systems"}, "two systems"),
        ({"resolution": 2}, "not a multiple of resolution=2"),
        ({"resolution": DAY}, "give a number"),
        ({"rounding": "down", "resolution": None}, "has no effect"),
        ({"resolution": 0}, "resolution=0"),
        ({"bootstrapper": 99}, "not a Bootstrapper"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        et.ProcessCheck(**options).fit(AGES)


def test_what_the_data_do_not_allow_is_listed(check):
    result = check().fit(FOUR, groups=list("abcd"), end=dict.fromkeys("abcd", 9)).result_
    assert set(result.table.check) == {"trend", "systems", "silence"}
    assert [text.split(",")[0] for text in result.not_checked] == ["gaps", "serial"]


@pytest.mark.parametrize(
    ("origin", "step", "shown"),
    [
        (0, 1, "1"),
        (0, 0.25, "0.25"),
        (ORIGIN, DAY, "1 day"),
        (ORIGIN, pd.Timedelta(seconds=1), "1 second"),
    ],
)
def test_a_tie_shows_the_step(check, rng, origin, step, shown):
    steps = rng.integers(1, 30_000, 40)
    times = [origin + int(k) * step for k in np.append(steps, steps[0])]
    found = check().fit(times, start=origin)
    assert f"step of {shown}" in found.result_.recording
    assert numbers(check(resolution=step).fit(times, start=origin)) == numbers(found)


def test_ties_between_the_systems_of_a_sparse_fleet_show_the_step(check, rng):
    data = {"times": rng.integers(0, 12, 60), "groups": range(60)}
    fitted = check().fit(**data, end=dict.fromkeys(range(2000), 12))
    assert "step of 1" in fitted.result_.recording
    assert fitted.result_.estimates.estimate[1] == pytest.approx(2000 * 12 / 60)


def test_ties_that_the_step_does_not_explain(check, rng):
    with pytest.raises(ValueError, match="pass resolution=7,"):
        check(resolution=1).fit(7 * rng.integers(1, 50, 40))
    with pytest.warns(et.TiesWarning, match="copied rows"):
        result = check().fit(np.repeat(rng.random(40), 2), end=1).result_
    assert result.findings[0].check == "gaps"
    assert "bursts" in result.findings[0]
    with pytest.warns(et.TiesWarning):
        assert np.isfinite(numbers(check("power-law").fit([0, 0, *rng.random(20)]))).all()
    with pytest.raises(ValueError, match="no time passes"):
        check().fit([5.0] * 6)


@pytest.mark.parametrize(
    ("how", "name"), [(np.floor, "down"), (np.ceil, "up"), (np.round, "nearest")]
)
@pytest.mark.parametrize("n", [1500, 50_000])
def test_the_direction_of_rounding_is_found(check, rng, how, name, n):
    result = check("power-law").fit(how(60 * rng.random(n) ** 2), end=60).result_
    assert name in result.recording
    shape = result.estimates.iloc[0]
    # These are 95% intervals, and twice as wide they all but surely cover.
    assert 2 * shape.lower - shape.estimate < 0.5 < 2 * shape.upper - shape.estimate
    assert result.pvalue > 0.005
    assert ("randomised" in result.method) == (n > 2000)


def test_the_interval_spans_the_directions_that_the_data_allow(check):
    # These are the expected counts by month of a power law of shape 0.5, rounded down.
    months = np.repeat(
        np.arange(12), np.diff(np.rint(200 * np.sqrt(np.arange(13) / 12))).astype(int)
    )
    spanned = check("power-law").fit(months, end=12).result_.estimates.iloc[0]
    result = check("power-law", rounding="down").fit(months, end=12).result_
    assert spanned.lower <= result.estimates.lower[0] < result.estimates.upper[0] <= spanned.upper
    assert result.estimates.estimate[0] == pytest.approx(0.5, abs=0.015)
    with pytest.raises(ValueError, match="before age 0"):
        check(resolution=1, rounding="up").fit(months, end=12)


def test_local_dates_are_a_day_apart_when_the_clocks_change(check, rng):
    dates = ORIGIN + pd.to_timedelta(rng.integers(0, 180, 300), "D")
    local, naive = (
        numbers(check(resolution=DAY).fit(times, **WINDOW))
        for times in (dates.tz_localize("Europe/Berlin"), dates)
    )
    assert local == naive


def test_the_last_day_counts_if_it_has_its_share_of_events(check, rng):
    days = rng.integers(0, 20, 4000)
    result = check(resolution=1).fit(
        days, groups=rng.integers(0, 800, 4000), end=dict.fromkeys(range(800), 19)
    )
    assert result.by_system().exposure.unique().tolist() == [20]


@pytest.mark.parametrize(
    ("named", "message"),
    [({"groups": "machine"}, "has a column 'failed'"), ({"events": None}, "groups='machine'")],
)
def test_a_column_that_was_forgotten_is_refused(check, log, named, message):
    with pytest.raises(ValueError, match=message):
        check().fit(log[["hours", "machine", *["failed"] * ("groups" in named)]], "hours", **named)


def test_a_count_of_events_is_refused_and_the_remedy_runs(check, rng):
    df = pd.DataFrame({"month": np.arange(1, 37), "count": rng.poisson(5, 36)})
    with pytest.raises(ValueError, match="column 'count'") as refusal:
        check().fit(df, "month", end=36)
    events = eval(re.search(r"df.loc.*\)", str(refusal.value))[0], {"df": df})
    rate = check().fit(events, "month", end=36).result_.estimates.estimate[0]
    assert rate == pytest.approx(df["count"].mean())


@pytest.mark.parametrize("day", [15, 30, 31])
def test_a_record_may_start_late_in_a_month_that_has_events(check, day):
    months = pd.date_range("2020-01-01", periods=24, freq="MS").repeat(2)
    fitted = check().fit(months, start=f"2020-01-{day}", end="2021-12-31")
    assert fitted.result_.estimates.estimate[0] == pytest.approx(48 / (731 - day), rel=0.01)


def test_a_first_gap_too_long_for_chance_needs_a_start(check):
    unix = 1.7e9 + 86_400 * AGES
    with pytest.raises(ValueError, match="pass start=0"):
        check().fit(unix)
    assert check().fit(unix, start=1.7e9).result_.pvalue == check().fit(AGES).result_.pvalue
    assert check().fit(400 + AGES, start=0).result_.reject()


def test_events_may_come_before_0_if_the_start_does(check):
    shifted = check().fit(AGES - 100, start=-100, end=80)
    assert numbers(shifted) == pytest.approx(numbers(check().fit(AGES, end=180)))


def test_a_fleet_with_no_end_is_refused_and_the_remedy_runs(check, log):
    df = log.loc[log.failed == 1, ["hours", "machine"]]
    with pytest.raises(ValueError, match="No system has an end") as refusal:
        check().fit(df, "hours", groups="machine")
    remedy = re.search(r"end=df.groupby.*?'max'\)", str(refusal.value))[0]
    fitted = check().fit(df, "hours", groups="machine", **eval(f"dict({remedy})", {"df": df}))
    exposure = df.groupby("machine").hours.max().sum()
    assert fitted.by_system().exposure.sum() == pytest.approx(exposure)


def test_the_rate_is_the_same_whether_or_not_systems_without_events_are_missing(check, rng):
    data = {"times": rng.random(2000), "groups": rng.integers(0, 2000, 2000)}
    assert check().fit(**data, end=dict.fromkeys(range(2000), 1)).result_.estimates.estimate[0] == (
        pytest.approx(1)
    )
    rate = check().fit(**data, end=1).result_.estimates.iloc[0]
    # The estimate from Poisson counts that are known to be positive.
    mean = 2000 / np.unique(data["groups"]).size
    literal = optimize.brentq(lambda rate: rate / -np.expm1(-rate) - mean, 0.1, 10)
    assert rate.estimate == pytest.approx(literal, rel=1e-5)
    assert rate.estimate == pytest.approx(1, abs=SIGMAS * rate.standard_error)


def test_a_stated_end_is_obeyed_when_an_event_falls_in_the_last_month(check, rng):
    months = np.append(np.ceil(rng.uniform(0, 24, 30)), 24)
    assert check().fit(months, end=24).by_system().exposure.tolist() == [24]


def test_the_gaps_are_lifetimes(check):
    times, groups = [1, 3, 7, 12, 14, 19, 5], list("aaabbbc")
    start, end = {"a": 0, "b": 10, "c": 0, "d": 0}, {"a": 9, "b": 20, "d": 6}
    gaps = check().fit(times, groups=groups, start=start, end=end).gaps()
    assert gaps.system.tolist() == list("aaaabbbcd")
    assert gaps.time.tolist() == [1, 2, 4, 2, 2, 5, 1, 5, 6]
    assert gaps.event.tolist() == [1, 1, 1, 0, 1, 1, 0, 1, 0]


def test_a_later_period_is_checked_as_if_it_were_all(check, log):
    later = check("power-law").fit(log, "hours", "failed", groups="machine").since(100)
    expected = check().fit(log[log.hours > 100], "hours", "failed", groups="machine", start=100)
    assert numbers(later) == numbers(expected)
    dated = check(**OF_AGES).fit(STAMPS, **WINDOW)
    for time in ("2026-02-10", 40, 40 * DAY):
        expected = check().fit(AGES[AGES > 40], start=40, end=180)
        assert numbers(dated.since(time)) == pytest.approx(numbers(expected))
    with pytest.raises(ValueError, match="No event came after"):
        dated.since("2027-01-01")
