"""HazardShapeTest. What every test must do is in the contract and the definitions."""

import json

import numpy as np
import pytest
from scipy import special, stats

import exptests as et
from tests import designs, literal
from tests.helpers import quick
from tests.studies import hazards
from tests.studies.sizes import null_statistics

# kind: (lifetimes, the trend, words of the summary)
KINDS = {
    "rising": (stats.weibull_min(1.5), "rising", "rising with age"),
    "falling": (stats.lomax(2), "falling", "falling with age"),
    "hump": (stats.fisk(2), "neither", "in a hump"),
    "bathtub": (stats.beta(0.5, 1), "neither", "in a bathtub shape"),
    "early failures": (hazards.CHOICE["4% dead on arrival"], "falling", "favour early failures"),
    "late start": (stats.expon(0.1), "rising", "favour a late start"),
    "abrupt end": (hazards.CHOICE["all fail at about 3"], "rising", "favour an abrupt end"),
    "waves": (hazards.CHOICE["mixture: two modes"], "neither", "moves in waves"),
}


def shape_test(n_resamples=99, seed=0, **options):
    return et.HazardShapeTest(**quick(n_resamples, seed), **options)


def words(result):
    return " ".join(result.summary().split())


def test_bands_of_many_failures_give_the_literal_value(rng):
    x = np.sort(rng.weibull(1.1, 301))
    assert et.HazardShapeTest().statistic(x) == pytest.approx(literal.hazard_shape(x), rel=1e-8)


def test_a_known_rate_is_one_more_factor_of_the_likelihood_ratio(rng):
    x, step = np.sort(rng.weibull(1.2, 25)), 3 / 5
    fits = [stats.expon.logpdf(x, scale=np.exp(c) / 0.8).sum() for c in (0, step, -step)]
    rate, shape = np.exp(np.subtract(fits[1:], fits[0])).mean(), np.exp(literal.hazard_shape(x))
    expected = np.log((shape + rate + shape * rate) / 3)
    assert et.HazardShapeTest(rate=0.8).statistic(x) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("n", [3, 4, 6, 100])
def test_the_null_exceeds_each_value_as_seldom_as_a_likelihood_ratio_must(n, rng):
    """Markov's inequality, at sizes where a wave is met only at its nodes, too."""
    ratios = np.exp(null_statistics([et.HazardShapeTest()], n, 5000, rng))
    assert np.isfinite(ratios).all()
    assert 0 < np.mean(ratios > 5) < 1 / 5


@pytest.mark.parametrize("kind", KINDS)
def test_the_driver_names_the_kind_and_the_summary_says_it(kind, rng):
    lifetimes, trend, said = KINDS[kind]
    result = shape_test().fit(lifetimes.rvs(size=2000, random_state=rng)).result_
    assert (result.reject(), result.driver, result.hazard_trend) == (True, kind, trend)
    assert words(result).count(said) == 1
    assert json.loads(json.dumps(result.to_dict()))["driver"] == kind


@pytest.mark.parametrize(
    ("lifetimes", "kind"),
    [
        (stats.weibull_min(3), "rising"),
        (stats.gamma(4), "rising"),
        (stats.weibull_min(0.3), "falling"),
        (stats.lognorm(1), "hump"),
        (stats.expon(5), "late start"),
        (hazards.StepHazard([1], [1, 4]), "rising"),
        (hazards.StepHazard([0.4], [4, 1]), "falling"),
    ],
)
def test_a_strong_departure_is_named_by_its_whole_shape(lifetimes, kind, rng):
    """The statistic's largest term would call most of these a late start, and a step a hump."""
    assert shape_test(19).fit(lifetimes.rvs(size=20_000, random_state=rng)).result_.driver == kind


def test_failures_that_stop_are_a_falling_hazard(rng):
    result = shape_test().fit(**designs.failures_stop(rng)).result_
    assert (result.reject(), result.driver) == (True, "falling")
    assert "No unit failed in the last" in words(result)


def test_wear_that_stops_is_a_hump(rng):
    lives = np.sort(rng.weibull(3, 300))
    times = np.r_[lives, np.full(10, lives[-1] + 1)]
    result = shape_test().fit(times, times <= lives[-1]).result_
    assert (result.driver, result.hazard_trend) == ("hump", "neither")
    assert "No unit failed in the last" in words(result)


@pytest.mark.parametrize(
    ("draw", "options"),
    [
        designs.CONDITIONS["60% random"],
        designs.CONDITIONS["delayed entry"],
        designs.CONDITIONS["rounded to 0.5, 30% random"],
    ],
)
@pytest.mark.parametrize(("shape", "trend"), [(2, "rising"), (0.5, "falling")])
def test_censored_and_rounded_times(draw, options, shape, trend, rng):
    result = shape_test(**options).fit(**draw(rng, 500, shape)).result_
    assert (result.reject(), result.hazard_trend) == (True, trend)


def test_counts_are_repeated_rows():
    times, events, counts = [1, 2, 3, 5, 8, 8], [1, 1, 1, 1, 1, 0], [2, 5, 9, 14, 6, 40]
    test = shape_test(resolution=1)
    repeated = test.statistic(np.repeat(times, counts), np.repeat(events, counts))
    assert test.statistic(times, events, counts=counts) == pytest.approx(repeated)


def test_on_residuals_the_words_are_of_the_model(rng):
    x, waits = rng.normal(size=600), rng.weibull(1.5, 600)
    waits[:12] *= 1e-3
    result = et.CoxSnellAdapter(shape_test()).fit(x, waits * np.exp(x)).result_
    assert (result.reject(), result.driver) == (True, "early failures")
    assert "beyond those that the model expects" in words(result)


def test_with_a_known_rate_the_driver_is_the_rate_or_the_shape(rng):
    wrong = shape_test(rate=2).fit(rng.exponential(size=200)).result_
    assert wrong.driver == "rate"
    assert "rate component" in words(wrong)
    both = shape_test(rate=1.3).fit(rng.weibull(3, 200) / special.gamma(4 / 3)).result_
    assert both.driver == "rising"
    assert "times that" in words(both)
    assert "rising with age" in words(both)


def test_a_zero_is_rounded_unless_the_times_are_said_to_be_exact(rng):
    days = np.r_[0, np.rint(rng.exponential(100, 49))]
    assert not shape_test().fit(days).result_.reject()
    with pytest.raises(ValueError, match=r"time zero.*resolution="):
        shape_test(resolution=None).fit(days)


def test_an_empty_first_cell_is_allowed_for_before_it_passes_for_a_late_start(rng):
    times = designs.round_to(rng.exponential(size=10_000), 4e-4, "up")
    assert "too fine to matter" in et.OmnibusTest(**quick(1)).fit(times).result_.recording
    for test in (shape_test(1), et.GoFSuite([et.HazardShapeTest, et.GiniTest], **quick(1))):
        assert "resolution 0.0004" in test.fit(times).result_.method


@pytest.mark.slow
def test_it_is_stable_on_the_alternatives_of_the_talk():
    printed, laws = designs.wylupek_comparison()
    best = printed.groupby("alternative").power.max()
    study = et.PowerStudy(
        [et.HazardShapeTest()], laws, designs.WYLUPEK_N, n_replications=200_000, random_state=0
    )
    assert (
        study.run().table.set_index("alternative").power / best
    ).min() >= designs.WYLUPEK_MIN_SHARE
