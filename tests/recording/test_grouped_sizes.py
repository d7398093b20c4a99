"""A small, seeded part of the studies on grouped data, and departures that must be seen."""

import numpy as np
import pytest
from scipy import stats

import exptests as et
from tests import field_designs as designs
from tests.helpers import MONTHS, adapter, assert_size, monte_carlo_error, omnibus
from tests.studies import field


@pytest.mark.slow
def test_size_and_coverage_on_a_warranty_table(rng):
    size, coverage, _, count = field.size_and_coverage(
        designs.WARRANTIES["6 cohorts, exact"], 9000, 2000, rng, rate=designs.WARRANTY_RATE
    )
    assert count == 2000
    assert_size(size, count)
    assert coverage == pytest.approx(0.95, abs=monte_carlo_error(0.95, count))


def test_a_large_table_has_the_law_of_a_share_of_its_units(rng):
    table = designs.warranty(12)[0](rng, 30_000)
    limit, full = (
        omnibus(399, method=method, **MONTHS).fit(**table).result_
        for method in ("auto", "bootstrap")
    )
    assert "at n = 1,000" in limit.method
    assert stats.ks_2samp(limit.null_distribution, full.null_distribution).pvalue > 1e-4


@pytest.mark.slow
def test_power_is_above_that_of_a_random_draw(rng):
    ours, peer = field.paired_rejections(rng, "step 1, down", stats.weibull_min(1.35), 150, 39).T
    gains = 1.0 * ours - peer
    assert np.mean(gains) > 2 * stats.sem(gains)


@pytest.mark.parametrize("name", designs.INSPECTIONS)
def test_every_kind_of_inspection_shows_a_wrong_law(name, rng):
    draw = designs.INSPECTIONS[name][0]
    result = omnibus(99).fit(**draw(rng, 200, stats.weibull_min(2))).result_
    assert (result.pvalue, result.hazard_trend) == (0.01, "rising")


@pytest.mark.parametrize("options", [MONTHS, {"resolution": 1}])
def test_failures_at_the_last_readout_count(options):
    counts = [10, 10, 10, 10, 10, 120, 830]
    test = omnibus(99, **options).fit([1, 2, 3, 4, 5, 6, 6], [1] * 6 + [0], counts=counts)
    assert (test.result_.pvalue, test.result_.hazard_trend) == (0.01, "rising")


def test_one_late_entrant_does_not_hide_early_deaths(rng):
    life = np.where(rng.random(300) < 0.15, rng.random(300), rng.exponential(24, 300))
    life[0], entry = 20.5, np.r_[6, np.zeros(299)]
    assert (
        omnibus(99, resolution=1, rounding="down").fit(np.floor(life), entry=entry).result_.reject()
    )


def test_a_bathtub_is_no_weibull_and_a_weibulls_own_table_is():
    counts = [60, 31, 12, 6, 4, 3, 3, 5, 11, 24, 52, 95, 900]
    check = adapter(99, **MONTHS).fit(None, [*range(1, 13), 12], [1] * 12 + [0], counts=counts)
    assert (check.result_.pvalue, check.result_.n_obs) == (0.01, 1206)
    edges = np.array([0, 24, 168, 500, 1000, 2000, np.inf])
    counts = np.rint(300 * np.diff(stats.weibull_min(1.5, scale=1000).cdf(edges)))
    table = {"times": edges[:-1], "upper": edges[1:], "counts": counts}
    assert adapter(99).fit(None, **table).result_.pvalue > 0.5
    assert omnibus(99).fit(**table).result_.reject()


@pytest.mark.parametrize(("method", "n"), [("exact", 50), ("asymptotic", 50), ("auto", 10_001)])
def test_a_closed_law_takes_a_random_draw_and_says_so(method, n, rng):
    days = np.ceil(rng.exponential(5, n))
    one, two = (
        et.GiniTest(method=method, random_state=i, **MONTHS).fit(days).result_ for i in (1, 2)
    )
    assert one.statistic != two.statistic
    assert one.rate == two.rate == pytest.approx(-np.log1p(-1 / days.mean()))
    assert "randomised" in one.method
    assert "method='bootstrap'" in one.notes[0]
