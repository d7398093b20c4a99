"""A known rate, and the rescaling by which any model has one."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import exptests as et
from exptests._models.process.history import History, Windows
from exptests._models.process.rescaling import end_to_end, total_time_at_risk
from tests import stream_designs as designs
from tests.helpers import assert_size, monte_carlo_error
from tests.studies import streams as study


@pytest.mark.parametrize("end", [40.0, None])
def test_the_level_is_the_likelihood_ratio_test_of_the_count(check, end):
    times = np.linspace(1, 40, 29) - (end is not None) / 2
    row = check(n_resamples=9999, rate=1, checks="level").fit(times, end=end).result_.table.iloc[0]

    def log_ratio(count, expected):
        return stats.poisson.logpmf(count, count) - stats.poisson.logpmf(count, expected)

    assert row.statistic == pytest.approx(log_ratio(29, 40))
    if end is None:
        ratios = log_ratio(29, stats.gamma(29).ppf(np.linspace(0, 1, 20_001)[1:-1]))
        exact = np.mean(ratios >= row.statistic)
    else:
        counts = np.arange(200)
        exact = stats.poisson.pmf(counts, 40) @ (log_ratio(counts, 40) >= row.statistic - 1e-9)
    assert row.pvalue == pytest.approx(exact, abs=monte_carlo_error(exact, 9999))
    assert row.departure == pytest.approx(11 / 40)


def test_a_rate_twice_too_high_is_named_and_drawn(check, rng):
    times, end = designs.rescaled_hawkes(rng, 300)
    fitted = check(rate=1).fit(2 * times, end=2 * end)
    assert fitted.result_.findings[0].check == "level"
    assert (
        f"too high: it expects {2 * end:.0f} events, and there were {times.size}"
        in (fitted.result_.findings[0])
    )
    assert fitted.by_system().expected.item() == pytest.approx(2 * end)
    figure = fitted.plot()
    counts, rates, gaps, _ = figure.axes
    assert counts.lines[0].get_xydata()[-1] == pytest.approx([2 * end] * 2)
    assert not counts.collections[0].get_paths()[0].contains_point(counts.lines[1].get_xydata()[-2])
    assert set(rates.lines[0].get_ydata()) == {1}
    assert (
        gaps.collections[0].get_paths()[0].contains_points(gaps.lines[1].get_xydata()).mean() > 0.9
    )
    pyplot.close(figure)


def test_three_records_are_joined_and_pooled():
    windows = Windows(np.array([0.0, 1, 0]), np.array([3.0, 5, 2]))
    at_event = np.array([True, False, False])
    history = History(np.array([0.5, 2, 4]), np.array([1, 2, 0]), windows, at_event, np.arange(3))
    joined, pooled = end_to_end(history), total_time_at_risk(history)
    assert joined.ages.tolist() == [0.5, 3, 4, 6]
    # Two are observed up to age 1, three up to 2, two up to 3, and one up to 5.
    assert pooled.ages.tolist() == [1, 5, 7, 8]
    assert joined.windows.end == pooled.windows.end == 9


def test_faults_within_trials_are_found_and_placed(check, rng):
    trials = {"groups": rng.integers(0, 100, 300), "end": dict.fromkeys(range(100), 3)}
    finding = check(rate=1).fit(3 * np.sqrt(rng.random(300)), **trials).result_.findings[0]
    assert finding.check == "trend"
    assert "expects 60 events" in finding
    groups = rng.integers(0, 10, 300)
    times, groups = 30 * rng.random(300)[groups != 4], groups[groups != 4]
    result = check(rate=1).fit(times, groups=groups, end=dict.fromkeys(range(10), 30)).result_
    assert "in system 3 to" in result.findings[0]
    assert "in system 5" in result.findings[0]


def test_trials_without_events_must_be_listed(check, rng):
    data = designs.trials(designs.rescaled_hawkes, 200, 100)(rng)
    with pytest.raises(et.FitError, match="mapping"):
        check(rate=1).fit(**data | {"end": pd.Series(data["groups"]).map(data["end"])})
    assert check(rate=1).fit(**data).result_.pvalue > 0.005


@given(st.integers(0, 2**32 - 1), st.booleans())
def test_each_event_is_rescaled_into_its_own_bin(seed, binary):
    rng = np.random.default_rng(seed)
    expected = rng.uniform(0.01, 1, 30)
    counts = rng.random(30) < expected if binary else rng.poisson(3 * expected)
    given = counts.copy(), expected.copy()
    events = et.rescale_events(counts, expected, binary, seed)
    assert np.array_equal(given, (counts, expected))
    assert events.equals(et.rescale_events(list(counts), list(expected), binary, seed))
    assert events.event.tolist() == [True] * counts.sum() + [False]
    assert events.index[:-1].tolist() == np.repeat(np.arange(30), counts).tolist()
    clock, times = 0.0, iter(events.time)
    for count, mean in zip(counts, expected, strict=True):
        bin_end = clock + (-np.log1p(-mean) if binary else mean)
        for _ in range(int(count)):
            previous, clock = clock, next(times)
            assert previous < clock <= bin_end + 1e-12
        clock = clock if binary and count else bin_end
    assert next(times) == pytest.approx(clock)


@pytest.mark.parametrize(("binary", "chance"), [(True, 0.35), (False, 2.0)])
def test_a_true_binned_model_has_standard_exponential_gaps(rng, binary, chance):
    events = et.rescale_events(*designs.spikes(rng, 200, 200, chance, binary), binary, rng)
    ends = events.time[~events.event].to_numpy()
    joined = events.time + (ends.cumsum() - ends)[events.trial]
    assert stats.kstest(np.diff(joined[events.event]), "expon").pvalue > 0.001


def test_binary_bins_that_are_taken_as_counts_are_pointed_out(check, rng):
    events = et.rescale_events(rng.random(2000) < 0.3, np.full(2000, 0.3), random_state=rng)
    assert "binary=True" in check(rate=1).fit(events, "time", "event").result_.findings[0]


def test_a_wrong_time_course_within_binned_trials_is_found(check, rng):
    counts = rng.random((50, 200)) < np.linspace(0.005, 0.035, 200)
    expected = np.full(counts.shape, 0.02)
    events = et.rescale_events(counts, expected, True, rng)
    with pytest.raises(ValueError, match="groups="):
        check(rate=1).fit(events, "time", "event")
    result = check(rate=1).fit(events, "time", "event", groups="trial").result_
    assert (result.reject(), result.findings[0].check) == (True, "trend")
    counts[7, 3], expected[7, 3] = True, 1e-15
    events = et.rescale_events(counts, expected, True, rng)
    result = check(rate=1).fit(events, "time", "event", groups="trial").result_
    assert "row 3 of system 7" in result.findings[0]


@pytest.mark.parametrize("times", [[20.0], [3.0, 41.0], np.linspace(30.5, 49.5, 20) + 0.1])
def test_events_that_are_too_few_or_too_late_reject_a_known_rate(check, times):
    fitted = check(rate=1).fit(times, end=50)
    assert fitted.result_.pvalue == 1 / 200
    pyplot.close(fitted.plot())


@pytest.mark.parametrize("binary", [True, False])
def test_an_event_without_a_chance_rejects_the_model_and_is_named(check, rng, binary):
    expected = np.full(2000, 0.1)
    counts = rng.random(2000) < expected
    counts[1234], expected[1234] = True, 0.0
    events = et.rescale_events(counts, expected, binary, rng)
    stored = pd.read_csv(io.StringIO(events.to_csv()), index_col="bin")
    for table in (events, stored):
        result = check(rate=1).fit(table, "time", "event").result_
        assert result.pvalue == 1 / 200
        assert "to the events in row 1234." in result.findings[0]


@pytest.mark.parametrize(
    ("counts", "expected", "binary", "words"),
    [
        ([0, 1], [0.5, -0.1], False, "expected has negative.*position 1"),
        ([0, 1], [None, 0.1], False, "expected has missing.*position 0"),
        ([0, np.nan], [0.5, 0.1], False, "counts has missing"),
        ([0, 1, 0], [0.5, 0.1], False, "same length"),
        ([0.5, 0.1], [0, 1], False, "not whole numbers"),
        ([0, 2], [0.5, 0.1], True, "leave out binary"),
        ([0, 1], [0.5, 1.1], True, "above 1"),
        ([10**9], [1.0], False, "past the limit"),
        (pd.Series([0, 1]), pd.Series([0.5, 0.1], [1, 0]), False, "indexes"),
    ],
)
def test_bins_that_are_refused(counts, expected, binary, words):
    with pytest.raises(ValueError, match=words):
        et.rescale_events(counts, expected, binary)


@pytest.mark.slow
def test_size_and_power(rng):
    assert_size(study.known_size(rng, "Hawkes, 100 trials of 3", 1600), 1600)
    for name in ("a true rate 20% higher", "a missed refractory period of 5%"):
        target = designs.WRONG_MODELS[name][2]
        assert study.known_power(rng, name, 200)[1] > target - monte_carlo_error(target, 200)
