"""The fits of the distributions that extend a simpler one, and may have several maxima."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

from exptests._data.sample import Sample, take
from exptests._intervals.parameters import fitted_parameters, parameter_estimates
from exptests._models.fitted_model import why_not_identified
from exptests._work.seeds import Seed
from tests import further_designs as designs
from tests.bound_designs import censored, fitted
from tests.further_designs import TRUTH
from tests.helpers import AS_EXACT, monte_carlo_error
from tests.studies.further import shortfall

pytestmark = pytest.mark.usefixtures("as_in_an_entry_point")


def named(fit):
    values = fitted_parameters(fit)
    return [values[f"{name}_"] for name in fit.distribution.parameters], values.get("knots_")


def literal(model, fit):
    return designs.literal(model, *named(fit))


@pytest.mark.parametrize("unit", [1e-6, 365e4])
def test_the_fits_are_those_of_r_in_any_unit(outside, unit):
    rows = outside("families/fits").query("model in @TRUTH")
    for (name, model, covariates), theirs in rows.groupby(["data", "model", "covariates"]):
        data, labels = (
            outside(f"families/{name}"),
            [] if covariates == "1" else covariates.split(" + "),
        )
        X = data[labels] if labels else None
        fit = fitted(model, X, AS_EXACT, times=data.time * unit, events=data.event)
        ours = fit.log_likelihood + data.event.sum() * np.log(unit)
        assert ours == pytest.approx(theirs.loglik.iloc[0], abs=1e-3)
        assert_allclose(fit.reported_coef, theirs.set_index("parameter").estimate[labels], 2e-3)


@pytest.mark.parametrize("recording", [designs.late_entry, designs.readouts])
@pytest.mark.parametrize("model", TRUTH)
def test_the_fit_is_a_maximum_of_the_literal_likelihood(model, recording, rng):
    data = recording(rng, TRUTH[model], 200)
    values, knots = named(fit := fitted(model, **data))

    def at(values):
        return designs.log_likelihood(designs.literal(model, values, knots), **data)

    assert at(values) == pytest.approx(fit.log_likelihood, abs=1e-4)
    moves = 1 + 3e-3 * np.vstack([np.eye(len(values)), -np.eye(len(values))])
    assert np.nanmax([at(values * move) for move in moves]) < fit.log_likelihood + 1e-4


@pytest.mark.parametrize("model", TRUTH)
def test_covariates_act_as_the_manual_says(model, rng):
    """The design has log time ratios of -0.5 and 0.7, which a Weibull shape turns into hazards'."""
    fit = fitted(model, **designs.with_covariates(rng, TRUTH[model], 1500))
    shapes = {"weibull-threshold": 2, "exponential-threshold": 1}
    factor = -shapes.get(model, 1.5) if fit.proportional_hazards else 1
    log_ratios = fit.coefficients if fit.proportional_hazards else fit.likelihood.log_time_ratios
    values, covariance = fit.estimate.delta(log_ratios)
    assert (np.abs(values - factor * np.array([-0.5, 0.7])) < 4 * np.diag(covariance) ** 0.5).all()


@pytest.mark.parametrize("model", ["gengamma", "weibull-cure", "weibull-mixture"])
def test_no_random_start_does_better(model, rng):
    fit = fitted(model, **designs.half_censored(rng, TRUTH[model], 150))
    assert -1e-3 < shortfall(rng, fit) < 1e-3


@settings(max_examples=10)
@given(st.sampled_from(list(TRUTH)), st.integers(-9, 9), st.integers(0, 1000))
def test_the_order_and_the_unit_do_not_matter(model, power, seed):
    rng, unit = np.random.default_rng(seed), 10.0**power
    data, order = designs.complete(rng, TRUTH[model], 150), rng.permutation(150)
    other = fitted(model, times=unit * data["times"][order], events=data["events"][order])
    assert_allclose(
        other.cox_snell_residuals, fitted(model, **data).cox_snell_residuals[order], 1e-4, 1e-7
    )


@pytest.mark.parametrize("model", TRUTH)
def test_a_batch_of_refits_equals_each_alone(model, rng):
    samples = [designs.half_censored(rng, TRUTH[model], 150) for _ in range(3)]
    batch = Sample(*(np.array([data[key] for data in samples]) for key in ("times", "events")))
    likelihood = fitted(model, **samples[0]).likelihood
    alone = [likelihood.refit(take(batch, [i])).cumulative(batch.times[[i]])[0] for i in range(3)]
    assert np.isfinite(alone).all()
    assert_allclose(likelihood.refit(batch).cumulative(batch.times), alone, 1e-4, 1e-7)


def test_a_mixtures_resamples_get_the_search_that_the_data_do(rng):
    fit = fitted("weibull-mixture", **designs.complete(rng, designs.WEIBULL, 60))
    elsewhere = replace(fit.likelihood, start=fit.likelihood.start + 1)
    refit = elsewhere.refit(take(fit.data, None))
    assert_allclose(refit.cumulative(fit.data.times)[0], fit.sample.times, 1e-3)


def test_a_mixture_has_the_earlier_population_first_and_a_bounded_ratio_of_shapes(rng):
    times = np.append(rng.weibull(1.5, 80), rng.normal(5, 1e-4, 20))
    fit = fitted("weibull-mixture", times=times)
    share, shape_1, scale_1, shape_2, scale_2 = named(fit)[0]
    assert (share, scale_2) == pytest.approx((0.8, 5), 0.02)
    assert (scale_1 < scale_2, shape_2) == (True, pytest.approx(10 * shape_1))
    assert "held at 10 times" in fit.messages[-1].text


@pytest.mark.parametrize("scale", [2, 100])
def test_narrow_populations_that_lie_far_apart_are_found(scale, rng):
    truth = designs.mixture(0.5, 35, 1, 35, scale)
    data = designs.complete(rng, truth, 1000)
    assert fitted("weibull-mixture", **data).log_likelihood > designs.log_likelihood(truth, **data)


def profile_of_threshold(data, thresholds):
    times, events = data["times"], data["events"]
    late = ((times[times > age] - age, events[times > age]) for age in thresholds)
    return np.array([fitted("weibull", times=t, events=e).log_likelihood for t, e in late])


def test_a_weibull_threshold_is_refused_only_if_its_profile_always_rises(rng):
    """With a shape near 1 the maximum is shallow, and lies just short of the pole."""
    refused = []
    for _ in range(8):
        data = designs.half_censored(rng, stats.weibull_min(1.15, 0.5), 100)
        first = data["times"][data["events"]].min()
        profile = profile_of_threshold(data, first * (1 - np.geomspace(1, 1e-5, 16)))
        try:
            fit = fitted("weibull-threshold", **data)
        except ValueError as error:
            refused.append(str(error))
            assert (np.diff(profile) > 0).all()
        else:
            around = fitted_parameters(fit)["threshold_"] + np.array([-1e-5, 0, 1e-5])
            assert profile_of_threshold(data, around).argmax() == 1
    assert 0 < len(refused) < 8
    assert "grows without end" in refused[0]


def test_a_threshold_that_would_be_negative_is_zero():
    times = stats.norm(10, 3).ppf(np.arange(1, 200) / 200) ** 0.5
    fit = fitted("weibull-threshold", times=np.append(times, 0.9))
    assert fitted_parameters(fit)["threshold_"] == 0
    assert fit.log_likelihood == pytest.approx(
        fitted("weibull", times=fit.data.times).log_likelihood
    )


@pytest.mark.parametrize("start", [0.5, 1e6])
def test_the_exponential_threshold_and_its_interval_have_their_closed_forms(start, rng):
    times = start + rng.exponential(size=40)
    table = parameter_estimates(fitted("exponential-threshold", times=times), 0.95, Seed(0)).table
    first, scale = times.min(), times.mean() - times.min()
    estimate, lower, upper = table.loc[1, ["estimate", "lower", "upper"]]
    assert table.estimate[0] == pytest.approx(scale)
    assert_allclose([estimate, upper], first, 0, 1e-6)
    # The first failure's distance from the threshold, over the scale, has an F distribution.
    tail = stats.f(2, 78).sf(39 * (first - lower) / scale)
    assert tail == pytest.approx(0.025, abs=monte_carlo_error(0.025, 799))


def test_a_threshold_may_lie_on_a_kink():
    """The first cell with failures has more than any part of it expects, so it counts whole."""
    edges, counts = np.array([0, 1, 2, 3, 4, np.inf]), np.array([0, 60, 15, 10, 15])
    fit = fitted("exponential-threshold", times=edges[:-1], upper=edges[1:], counts=counts)
    assert named(fit)[0] == pytest.approx([1 / np.log(165 / 80), 1], 1e-6)


def test_the_interval_of_a_cured_share_is_the_literal_profiles(rng):
    data = designs.half_censored(rng, TRUTH["weibull-cure"], 500)
    table = parameter_estimates(fit := fitted("weibull-cure", **data), 0.95, Seed(0)).table
    for cured in table.lower[2], table.upper[2]:
        best = optimize.minimize(
            lambda logs, c=cured: (
                -designs.log_likelihood(designs.literal("weibull-cure", [*np.exp(logs), c]), **data)
            ),
            np.log(table.estimate[:2]),
        )
        assert 2 * (fit.log_likelihood + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), 1e-3)


def test_if_all_fail_none_is_cured(rng):
    times = rng.weibull(1.5, 200)
    fit = fitted("weibull-cure", times=times)
    row = parameter_estimates(fit, 0.95, Seed(0)).table.iloc[-1]
    assert (row.estimate, row.lower, why_not_identified(fit)) == (0, 0, None)
    # The likelihood falls by the factor 1 - cured for each failure.
    assert row.upper == pytest.approx(-np.expm1(-stats.chi2.ppf(0.95, 1) / 400), 1e-3)
    assert fit.log_likelihood == pytest.approx(fitted("weibull", times=times).log_likelihood)


@pytest.mark.parametrize(
    ("model", "truth", "end", "reason"),
    [
        ("weibull-cure", designs.cure(0.3, designs.WEIBULL), 0.6, "before a plateau"),
        ("weibull-mixture", designs.cure(0.5, designs.WEIBULL), 30, "both populations"),
        ("gengamma", stats.uniform(), 2, "sharp end"),
    ],
)
def test_a_fit_that_is_not_identified_says_why(model, truth, end, reason):
    shares = (np.arange(200) + 0.5) / 200
    lives = np.array([truth.ppf(p) if p < truth.cdf(1e9) else np.inf for p in shares])
    fit = fitted(model, **censored(lives, end))
    assert reason in why_not_identified(fit)
    assert any("not identified" in text and category for text, category in fit.messages)


def test_a_generalised_gamma_on_a_flat_ridge_is_fitted_and_says_so():
    """Up to its sharp end, the limit for a large Q is a power law, as these data are."""
    edges = np.arange(9.0)
    counts = np.append(np.diff(edges**2), 200)
    fit = fitted("gengamma", times=edges, upper=np.append(edges[1:], np.inf), counts=counts)
    assert fit.log_likelihood == pytest.approx(counts @ np.log(counts / counts.sum()), abs=1e-4)
    assert "flat in Q" in why_not_identified(fit)


def test_a_spline_whose_hazard_would_be_negative_is_refused(rng):
    times = rng.permutation(np.r_[rng.uniform(1, 1.1, 50), rng.uniform(100, 110, 50)])
    with pytest.raises(ValueError, match=r"hazard is positive.*weibull-mixture"):
        fitted("spline-2", times=times)
    assert why_not_identified(fitted("weibull-mixture", times=times)) is None


def test_the_knots_count_repeated_failures_and_stay_apart(rng):
    times, counts = np.arange(1.0, 9), np.array([1, 5, 2, 7, 1, 1, 3, 2])
    knots = named(fitted("spline-2", settings=AS_EXACT, times=times, counts=counts))[1]
    assert_allclose(np.log(knots), np.quantile(np.log(np.repeat(times, counts)), np.arange(4) / 3))
    heaped = fitted("spline-2", times=times - 1, upper=times, counts=[90, 20, 9, 5, 3, 2, 1, 1])
    assert (np.diff(named(heaped)[1]) > 0).all()


@pytest.mark.parametrize("model", ["weibull-cure", "weibull-mixture"])
def test_a_very_large_resample_has_its_best_maximum_near_the_estimate(model, rng, monkeypatch):
    source = fitted(model, **designs.half_censored(rng, TRUTH[model], 10_001)).source
    near = source.draw(2, np.random.default_rng(0))
    monkeypatch.setattr("exptests._resampling.policy.MAX_TERMS_FOR_ALL_STARTS", np.inf)
    assert_allclose(near.times, source.draw(2, np.random.default_rng(0)).times, rtol=1e-3)
