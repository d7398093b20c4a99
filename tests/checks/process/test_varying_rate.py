"""A rate that varies: the short periods, and the check of the gaps within them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import exptests as et
from exptests._checks.process.tested_events import periods_of
from tests import stream_designs as designs
from tests.helpers import assert_size, monte_carlo_error, quick
from tests.studies import streams as study


def periods(check):
    with np.errstate(all="ignore"):
        return periods_of(check._process_[0])


def test_sparse_events_are_cut_at_the_hours_of_their_own_clock(check, rng):
    start = pd.Timestamp("2026-10-03", tz="Australia/Adelaide")  # The clocks change on the 4th.
    times = start + pd.to_timedelta(np.sort(rng.uniform(0, 47, 150)), "h")
    found = periods(check("varying", 1).fit(times, start=start, end=start + pd.Timedelta(hours=47)))
    hours = np.floor(24 * found.windows.start + 1e-6).astype(int)
    counts = pd.Series(times.floor("h")).value_counts().sort_index()
    whole = np.isclose(found.windows.length, 1 / 24)
    assert whole.mean() > 0.8
    assert (
        found.counts[whole].tolist() == counts[start + pd.to_timedelta(hours[whole], "h")].tolist()
    )


@given(st.integers(0, 2**32 - 1), st.sampled_from([None, "s", "min", "5min"]), st.integers(1, 3))
def test_each_period_holds_its_own_events_and_whole_cells(seed, step, n_systems):
    rng = np.random.default_rng(seed)
    times = designs.shop(rng.integers(300, 2000), 2200, step=step)(rng)["times"]
    fleet = {"groups": rng.integers(0, n_systems, times.size), "end": times.max().ceil("D")}
    found = periods(
        et.ProcessCheck("varying", **quick(1)).fit(times, start=designs.MONDAY, **fleet)
    )
    shares = found.event_windows.cdf(found.ages, None)
    assert np.all((shares > 0) & (shares < 1 + 1e-6))
    is_same_system = np.diff(found.systems) == 0
    assert np.all((found.windows.start[1:] > found.windows.end[:-1] - 1e-9)[is_same_system])
    assert found.windows.length.max() < 1.0001 / 24
    if step is None:
        assert found.counts.max() <= 16
    else:
        n_cells = found.windows.length / found.cells.step
        assert n_cells == pytest.approx(np.rint(n_cells).clip(2), abs=1e-4)


@pytest.mark.parametrize(
    "rate",
    [
        designs.open_between(8.5, 17.25),
        designs.open_between(9, 17, lunch=0.5),
        designs.open_between(9, 17, on_saturday=12.25),
    ],
)
def test_opening_times_within_an_hour_are_no_bursts(check, rng, rate):
    result = check("varying", 1999).fit(**designs.shop(200, 70_000, rate, step="s")(rng)).result_
    assert result.pvalue > 0.002


def test_each_system_may_have_its_own_opening_times(check, rng):
    shifts = [
        designs.shop(20, 20_000, designs.open_between(*hours))(rng)["times"]
        for hours in ((8.5, 12.5), (12.5, 16.5))
    ]
    fleet = {"groups": np.repeat([0, 1], list(map(len, shifts))), "end": "2029-01-01"}
    assert check("varying", 1999).fit(shifts[0].append(shifts[1]), **fleet).result_.pvalue > 0.002


def test_periods_that_would_span_weekends_are_neither_offered_nor_taken(check, rng):
    def rate(days):
        return designs.wave(99, 365.25)(days) * designs.weekend(0.2)(days)

    times = designs.arrivals(rate, 3000, 1461, step="D")(rng)["times"]
    finding = check().fit(times).result_.findings[0]
    assert "yearly" in finding
    assert "period=" not in finding
    with pytest.raises(et.FitError, match="weekly cycle"):
        check("varying", period=pd.Timedelta(days=365)).fit(times)


@pytest.mark.parametrize(
    ("gaps", "words"),
    [
        (designs.dead_time(0.03), "dead time"),
        (designs.gamma(2), "regularly"),
        (designs.pairs(0.05), "bursts"),
        (designs.clusters(20), "bursts"),
    ],
)
def test_the_finding_is_the_fault_in_the_gaps(check, rng, gaps, words):
    result = check("varying").fit(**designs.shop(100, 1500, gaps=gaps)(rng)).result_
    assert (result.model, result.table.check.tolist()) == ("varying-rate", ["gaps"])
    assert words in result.findings[0]


def test_numbers_and_datetimes_agree(check, rng):
    times = designs.shop(100, 400, step="min")(rng)["times"]
    minutes = (times - designs.MONDAY) / pd.Timedelta(minutes=1)
    dated = check("varying").fit(times, start=designs.MONDAY).result_
    plain = check("varying", period=1440).fit(minutes.to_numpy(), start=0).result_
    assert plain.table.statistic[0] == pytest.approx(dated.table.statistic[0], abs=1e-4)
    assert plain.pvalue == dated.pvalue


def test_what_a_varying_rate_cannot_do_is_refused(check, rng):
    times = designs.arrivals(designs.constant, 300, 600, step="D")(rng)["times"]
    with pytest.raises(et.FitError, match="period="):
        check("varying").fit(times)
    fitted = check("varying", period=pd.Timedelta(days=365)).fit(times)
    with pytest.raises(ValueError, match="no forecast"):
        fitted.forecast(10)
    with pytest.raises(et.FitError, match="period="):
        check("varying").fit(rng.random(100))
    with pytest.raises(ValueError, match="leave one of them out"):
        check("varying", rate=1).fit(times)


@pytest.mark.slow
def test_size_and_power(rng):
    name = "1,000 a day, 5,000 events, awkward opening times, hours differ"
    ours, browns = study.varying_size(rng, name, 1600)
    assert_size(ours, 1600)
    assert browns > 0.2
    for name in ("gamma(0.82) gaps", "a dead time of 2%"):
        prototype = designs.GAP_FAULTS[name][1]
        power = study.gap_power(rng, name, 250, None, 400)[0]
        assert power > prototype - 0.05 - monte_carlo_error(prototype, 400)
