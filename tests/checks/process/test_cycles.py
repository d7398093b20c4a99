"""The check of a cycle: its scores, the local time, its finding and its plot."""

import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import exptests as et
from exptests._checks.process.cycles import CycleScorer
from exptests._models.process.local_time import DAILY, WEEKLY, YEARLY
from tests import stream_designs as designs
from tests.checks.process.test_process_findings import follow
from tests.helpers import assert_size, monte_carlo_error
from tests.studies import streams as study

HOUR = pd.Timedelta(hours=1)


def scorer_of(check):
    with np.errstate(all="ignore"):
        return CycleScorer(check._process_[0])


@pytest.mark.parametrize("model", ["constant", "power-law"])
@pytest.mark.parametrize("zone", [None, "Europe/London", "Australia/Adelaide"])
def test_the_powers_are_those_of_the_clock_on_the_wall(check, rng, model, zone):
    start = pd.Timestamp("2026-03-10 07:20", tz=zone)
    times = start + pd.to_timedelta(np.sort(40.3 * rng.random(200) ** 1.5), "D")
    fitted = check(model, 1).fit(times, start=start, end=start + pd.Timedelta(days=40.3))
    history = fitted._process_[0].history
    quantiles = 40.3 * ((np.arange(200_000) + 0.5) / 200_000) ** (1 / (history.shape or 1))

    def waves(stamps, frequency):
        days = (stamps.tz_localize(None) - designs.MONDAY) / pd.Timedelta(days=1)
        return np.exp(2j * np.pi * frequency * days.to_numpy()).mean()

    powers = scorer_of(fitted).powers(history.ages[None])
    assert list(powers) == [DAILY, WEEKLY]
    for cycle, found in powers.items():
        frequencies = np.arange(1, 16) / 5 / cycle.length
        under_model = start + pd.to_timedelta(quantiles, "D")
        literal = [200 * abs(waves(times, f) - waves(under_model, f)) ** 2 for f in frequencies]
        assert found.ravel() == pytest.approx(literal, rel=0.01, abs=0.005)


@pytest.mark.parametrize(
    ("n", "n_days", "step", "cycles"),
    [
        (50, 1.5, None, []),
        (50, 10, "min", [DAILY]),
        (50, 100, "h", [DAILY, WEEKLY]),
        (50, 100, "12h", [WEEKLY]),
        (500, 730, "D", [WEEKLY, YEARLY]),
        (12, 36_500, "D", [WEEKLY, YEARLY]),  # These dates have no ties to show their step.
        (300, 3000, "7D", [YEARLY]),
    ],
)
def test_the_cycles_that_a_record_allows(check, rng, n, n_days, step, cycles):
    fitted = check(n_resamples=1).fit(
        **designs.arrivals(designs.constant, n, n_days, step=step)(rng)
    )
    assert list(scorer_of(fitted).n_harmonics) == cycles
    assert ("cycle" in set(fitted.result_.table.check)) == bool(cycles)
    assert any("cycle" in reason for reason in fitted.result_.not_checked) != bool(cycles)


@pytest.mark.parametrize(
    ("design", "words"),
    [
        (
            designs.arrivals(designs.wave(3), 3000, 60),
            r"daily cycle.*between 14:00 and 15:00, at about (2\.[6-9]|3\.[0-5]) times.*02:00 and",
        ),
        (designs.shop(600, 3000, designs.open_between(9, 17)), "daily.*next to nothing"),
        (designs.arrivals(designs.wave(3, 7, 4.5 / 7), 1500, 70, step="D"), "weekly.*Fridays"),
        (designs.arrivals(designs.weekend(0.2), 1500, 70, step="s"), "weekly.*(Satur|Sun)days"),
        (designs.arrivals(designs.wave(4, 365.25, 0.53), 1500, 3000, step="D"), "yearly.*in July"),
    ],
)
def test_the_finding_names_the_cycle_and_its_remedy_runs(check, rng, design, words):
    data = design(rng)
    fitted = check().fit(**data)
    finding = fitted.result_.findings[0]
    assert finding.check == "cycle"
    assert re.search(words, finding)
    assert '"varying"' in finding
    followed = follow(finding, check=fitted, **data)
    if isinstance(followed, et.ProcessCheck):
        assert followed.result_.pvalue > 0.005
    pyplot.close("all")


def test_a_cycle_is_in_local_time_and_numbers_need_its_length(check, rng):
    times = designs.arrivals(designs.wave(9), 1500, 60)(rng)["times"]
    hours = ((times - designs.MONDAY) / HOUR).to_numpy()
    finding = check().fit(times.tz_localize("UTC").tz_convert("Asia/Tokyo")).result_.findings[0]
    assert "Asia/Tokyo. It peaks between 23:00 and 00:00" in finding
    assert "cycle" not in set(check().fit(hours).result_.table.check)
    fitted = check(period=24).fit(hours)
    assert "between 14 and 15" in fitted.result_.findings[0]
    assert follow(fitted.result_.findings[0], times=hours).period == 24
    assert follow(fitted.since(100).result_.findings[0], check=fitted).model == "varying"
    tides = designs.arrivals(designs.wave(9, 0.5, 3.25 / 12), 1500, 60)(rng)
    finding = check(period=12 * HOUR).fit(**tides, start=designs.MONDAY).result_.findings[0]
    assert re.search("cycle of 12 hours. It peaks .* near 2026-01-05 03:15", finding)
    with pytest.raises(ValueError, match="period="):
        check(checks="cycle").fit(hours)
    with pytest.raises(ValueError, match=r"period=24.*timedelta"):
        check(period=24).fit(times)


def test_the_step_of_a_fleet_is_found_through_floating_point_error(check, rng):
    times = designs.arrivals(designs.constant, 200, 5, step="15min")(rng)["times"]
    fleet = {"groups": rng.integers(0, 20, times.size), "end": "2026-01-10"}
    scorer = scorer_of(check(resolution=None).fit(times, **fleet))
    assert scorer.rates(DAILY._replace(n_parts=1000)).cycle.n_parts == 96


def test_centuries_of_dates_and_very_full_days(check, rng):
    days = rng.integers(0, 500 * 365, 200).astype("m8[D]")
    fitted = check().fit(np.datetime64("1500-01-01", "s") + days)
    assert list(scorer_of(fitted).n_harmonics) == [WEEKLY, YEARLY]
    pyplot.close(fitted.plot())
    data = designs.arrivals(designs.weekend(0.9), 200_000, 14, step="D")(rng)
    assert "weekly cycle" in check().fit(**data).result_.findings[0]


def test_bursts_seldom_pass_for_a_cycle(check, rng):
    design, n = designs.arrivals(designs.constant, 2500, 1000, designs.clusters(8)), 40
    firsts = [check().fit(**design(rng)).result_.findings[0].check for _ in range(n)]
    assert firsts.count("cycle") / n < 0.05 + monte_carlo_error(0.05, n)


def test_the_plot_has_the_rate_by_hour(check):
    times = et.datasets.load_traffic_stops().time
    for model, position in (("constant", 2), ("varying", 1)):
        figure = check(model).fit(times).plot()
        ax = figure.axes[position]
        assert ax.get_title() == "Rate by hour"
        rates = [segment[0, 1] for segment in ax.collections[1].get_segments()]
        # The record lacks a few hours of the year, and its first event and its last are not
        # counted.
        assert rates == pytest.approx(np.bincount(times.dt.hour[1:-1]) * 24 / 365, rel=0.01)
        pyplot.close(figure)


@pytest.mark.slow
def test_size_and_power(rng):
    size, own = study.cycle_size(rng, "300 dates in 3 years", "constant", 1600)
    assert_size(size, 1600)
    assert_size(own, 1600)
    named_first = study.cycle_power(rng, "daily, threefold, 300 in 1,000 days", 200)[1]
    assert named_first > 0.9
