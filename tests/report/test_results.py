"""The fields, intervals and summaries of results."""

import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import exptests as et
from tests import designs
from tests.helpers import adapter, monte_carlo_error, quick


def summary(result, **options):
    return " ".join(result.summary(**options).split())


def test_the_pvalue_counts_the_observed_sample_and_has_its_interval(rng):
    result = et.KlarTest(**quick(999)).fit(rng.exponential(size=20)).result_
    count = int(np.sum(result.null_distribution >= result.statistic))
    assert result.pvalue == (count + 1) / 1000
    assert result.pvalue_interval == pytest.approx(stats.binomtest(count, 999).proportion_ci())


def test_it_is_frozen_short_and_plain(rng):
    data = designs.random_censoring(0.2)(rng, 40)
    for test_type in (et.OmnibusTest, et.WeightedKSTest, et.GiniTest, et.GoFSuite):
        result = test_type(**quick()).fit(**data).result_
        assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == result.to_dict()
        assert len(repr(result)) < 70
        with pytest.raises(dataclasses.FrozenInstanceError):
            result.pvalue = 0.0


def test_the_summary_has_the_results_numbers(rng):
    result = et.KlarTest(**quick(999)).fit(**designs.random_censoring(0.2)(rng, 40)).result_
    for part in (
        f"n = 40, with {result.n_events} events",
        f"{result.rate:.3g} (95% CI {result.rate_interval()[0]:.3g}",
        f"Statistic {result.statistic:.4g}",
        f"{result.pvalue:.4g} (95% Monte Carlo interval",
        f"5%: {result.critical_value():.4g}",
        result.method,
    ):
        assert part in summary(result)
    assert max(map(len, result.summary().splitlines())) <= 78


@pytest.mark.parametrize(
    ("distribution", "trend", "words"),
    [
        (stats.weibull_min(1.5), "rising", "hazard is rising"),
        (stats.weibull_min(0.7), "falling", "hazard is falling"),
        (stats.beta(0.45, 0.9), "neither", "no steady trend"),
    ],
)
def test_after_a_rejection_it_says_how_the_hazard_departs(distribution, trend, words, rng):
    result = et.OmnibusTest(**quick()).fit(distribution.rvs(300, random_state=rng)).result_
    assert result.hazard_trend == trend
    assert words in summary(result)
    unrejected = summary(result, alpha=0.001)
    assert words not in unrejected
    assert "not rejected at the 0.1% level" in unrejected


@pytest.mark.slow
def test_the_rate_interval_covers(rng):
    intervals = np.array(
        [
            et.WongWongTest().fit(designs.complete(rng, 6)["times"] / 2).result_.rate_interval(0.8)
            for _ in range(1500)
        ]
    )
    covered = np.mean((intervals[:, 0] < 2) & (intervals[:, 1] > 2))
    assert covered == pytest.approx(0.8, abs=monte_carlo_error(0.8, 1500))


@pytest.mark.parametrize("alpha", [0, 1, 5, "0.05"])
def test_a_bad_level_is_refused(alpha):
    result = et.GiniTest().fit([1, 2, 5]).result_
    for method in (result.reject, result.critical_value, result.summary):
        with pytest.raises(ValueError, match="alpha="):
            method(alpha)


def test_users_labels_are_escaped_in_html():
    label = "<script>alert(1)</script>"
    suite = et.GoFSuite({label: et.GiniTest()}, **quick()).fit(range(100, 120)).result_
    alternatives = {label: stats.expon()}
    power = et.PowerStudy({label: et.GiniTest()}, alternatives, 10, n_replications=10).run()
    for view in (suite._repr_html_(), power._repr_html_()):
        assert "<script>" not in view
        assert view.count("&lt;script&gt;") == 2


@pytest.mark.parametrize(
    ("times", "events", "entry", "extra"),
    [
        ([1, 3, 4, 8, 8], [1, 1, 1, 1, 0], None, 0),  # It stopped at a failure.
        ([1, 3, 3, 4, 8], [1, 1, 0, 1, 1], None, 0),  # A survivor left at one.
        ([1, 3, 4, 2, 8], [1, 1, 1, 0, 1], [0, 0, 0, 0, 2], 0),  # A row goes on in another.
        ([1, 3, 4, 8, 9], [1, 1, 1, 1, 0], None, 2),  # It stopped at a set time.
        ([1, 3, 4, 8, 2], [1, 1, 1, 1, 0], None, 2),  # The same, with each unit replaced.
    ],
)
def test_the_intervals_are_those_of_reliability_standards(times, events, entry, extra):
    total = sum(times) - sum(entry or [0])
    bounds = stats.chi2.ppf([0.05, 0.95], [8, 8 + extra]) / (2 * total)
    result = et.GiniTest().fit(times, events, entry=entry).result_
    assert result.rate_interval(0.9) == pytest.approx(bounds)
    assert result.mean_life_interval(0.9) == pytest.approx(1 / bounds[::-1])
    low, high = result.mean_life_interval()
    assert f"{total / 4:.3g} (95% CI {low:.3g} to {high:.3g})" in result.summary()
    model = adapter(model="exponential").fit(None, times, events, entry=entry)
    assert list(model.result_.estimates.loc[0, ["lower", "upper"]]) == pytest.approx([low, high])


def test_a_models_summary_has_lifelines_shape_and_scale(rng):
    check = adapter().fit(None, 100 * rng.weibull(2, 40))
    table, theirs = check.result_.estimates.set_index("parameter"), check.model_.summary
    np.testing.assert_allclose(table.iloc[:, :2], theirs.iloc[::-1, :2], rtol=1e-4)
    shape = table.loc["shape"]
    assert f"shape {shape.estimate:.3g} ({shape.lower:.3g} to {shape.upper:.3g})" in " ".join(
        check.summary().split()
    )
    assert [row["parameter"] for row in check.result_.to_dict()["estimates"]] == ["shape", "scale"]


@pytest.mark.parametrize("end", [np.inf, 1080])
def test_the_shifted_test_reports_its_threshold_and_the_rate_after_it(end, rng):
    life = 1000 + rng.exponential(50, 40)
    times, events = life.clip(max=end), life <= end
    result = et.ShiftedShapiroWilkTest(**quick()).fit(times, events).result_
    rate = (events.sum() - 1) / np.sum(times - life.min())
    assert (result.threshold, result.rate_after_threshold) == pytest.approx((life.min(), rate))
    text = " ".join(result.summary().split())
    assert f"Threshold {life.min():.6g}" in text
    assert f"Fitted rate {rate:.3g} after it" in text
    assert et.GiniTest().fit(times, events).result_.threshold is None


def test_the_shifted_test_reads_the_trend_after_its_threshold(rng):
    result = et.ShiftedShapiroWilkTest(**quick()).fit(1000 + rng.weibull(0.5, 100)).result_
    assert (result.reject(), result.hazard_trend) == (True, "falling")
