"""A parametric model's bounds, against R, closed forms and a slow version of each definition."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from exptests._data.sample import take
from exptests._design.new_rows import NewUnits
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._intervals.predictor import Predictor
from exptests._intervals.profile import Profile
from exptests._intervals.quantities import (
    Confidence,
    Estimands,
    MeanLife,
    Quantile,
    RestrictedMeanLife,
    Survival,
)
from exptests._intervals.replications import replications
from exptests._intervals.resampled_bounds import _SignedRoots, resampled_pvalue
from exptests._models.parametric.likelihood_terms import LikelihoodTerms
from exptests._work.seeds import Seed
from tests import bound_designs as designs
from tests.bound_designs import held_log_likelihoods
from tests.helpers import AS_EXACT, assert_size, monte_carlo_error

pytestmark = pytest.mark.usefixtures("as_in_an_entry_point")
Z = stats.norm.ppf(0.975)
# From a location on the log scale, and a shape on its link's scale, to the distribution.
SCIPY = {
    "weibull": lambda m, s: stats.weibull_min(np.exp(s), scale=np.exp(m)),
    "lognormal": lambda m, s: stats.lognorm(np.exp(-s), scale=np.exp(m)),
    "loglogistic": lambda m, s: stats.fisk(np.exp(s), scale=np.exp(m)),
    "gamma": lambda m, s: stats.gamma(np.exp(s), scale=np.exp(m)),
    "gompertz": lambda m, s: stats.gompertz(np.exp(m) / s, scale=1 / s),
    "exponential": lambda m, s: stats.expon(scale=np.exp(m)),
}
# Where each quantity is asked for, and its value for a SciPy distribution.
QUANTITIES = {
    Quantile: (0.1, lambda life: life.ppf(0.1)),
    Survival: (0.5, lambda life: life.sf(0.5)),
    MeanLife: (np.inf, lambda life: integrate.quad(life.sf, 0, np.inf)[0]),
    RestrictedMeanLife: (0.8, lambda life: integrate.quad(life.sf, 0, 0.8)[0]),
}


def answer(fit, quantity_type, at, method, x=None, seed=0, **options):
    """Return the quantity with its bounds, for a new unit with the covariates ``x``."""
    unit = NewUnits.of(np.zeros((1, fit.columns.size)) if x is None else np.atleast_2d(x))
    confidence = Confidence(method=method, **options)
    return Predictor(fit, Seed(seed)).life_intervals(
        quantity_type, np.atleast_1d(at), unit, confidence
    )


def sample(design, model="weibull", seed=0):
    return designs.fitted(model, **design(np.random.default_rng(seed), designs.TRUTH["weibull"]))


def test_the_bounds_are_those_of_r(outside):
    for (name, model), rows in outside("families/quantiles").groupby(["data", "model"]):
        data = outside(f"families/{name}")
        fit = designs.fitted(model, settings=AS_EXACT, times=data.time, events=data.event)
        for method, prefix in (("likelihood", ""), ("wald", "wald_")):
            theirs = rows[["estimate", f"{prefix}lower", f"{prefix}upper"]]
            assert_allclose(answer(fit, Quantile, rows.failed, method).values, theirs, 1e-5)


@pytest.mark.parametrize("quantity_type", QUANTITIES)
@pytest.mark.parametrize("model", SCIPY)
def test_each_estimate_is_scipys(model, quantity_type):
    fit, (at, literal) = sample(designs.randomly_censored(60, 40), model), QUANTITIES[quantity_type]
    *shape, location = fit.named_parameters(fit.estimate.theta)
    expected = literal(SCIPY[model](location, sum(shape)))
    assert answer(fit, quantity_type, at, "wald").values[0, 0] == pytest.approx(expected, 1e-6)


def literal_profile(model, data, literal, value, shape):
    """The highest log-likelihood of a plain sample at which the quantity has this value."""
    times = data["times"]
    upper = data.get("upper", np.where(data.get("events"), times, np.inf))

    def loss(s):
        location = optimize.brentq(lambda m: literal(SCIPY[model](m, s)) - value, -4, 4)
        life = SCIPY[model](location, s)
        terms = np.where(times == upper, life.pdf(times), life.sf(times) - life.sf(upper))
        return -np.log(terms / life.sf(data.get("entry", 0))).sum()

    return -optimize.minimize_scalar(
        loss, bounds=(shape - 0.6, shape + 0.6), options={"xatol": 1e-3}
    ).fun


@pytest.mark.parametrize(
    ("model", "quantity_type", "design"),
    [
        ("weibull", MeanLife, designs.late_entry(120)),
        ("gamma", Quantile, designs.irregular_visits(40, 25)),
        ("gompertz", Survival, designs.stopped_at_time(50, 45)),
        ("lognormal", MeanLife, designs.inspected(50, 35)),
        ("exponential", Quantile, designs.stopped_at_count(30, 10)),
    ],
)
def test_the_likelihood_ratio_at_a_bound_is_the_chi_square_quantile(
    model, quantity_type, design, rng
):
    data, (at, literal) = design(rng, designs.TRUTH["weibull"]), QUANTITIES[quantity_type]
    fit = designs.fitted(model, **data)
    literal = (lambda life: life.mean()) if quantity_type is MeanLife else literal
    shape = fit.named_parameters(fit.estimate.theta)[0]
    lower = answer(fit, quantity_type, at, "likelihood").values[0, 1]
    drop = fit.log_likelihood - literal_profile(model, data, literal, lower, shape)
    assert 2 * drop == pytest.approx(Z**2, abs=2e-3)


def test_a_bound_at_other_covariates_is_the_profile_of_the_shifted_fit():
    """At a share of 1 - 1/e, the Weibull quantile is the scale, which can be held by its name."""
    data = designs.accelerated(30, 15)(np.random.default_rng(0), designs.TRUTH["weibull"])
    bounds = answer(designs.fitted("weibull", **data), Quantile, 1 - 1 / np.e, "likelihood", [2.0])
    shifted = designs.fitted("weibull", **data | {"X": data["X"] - 2})
    held = held_log_likelihoods(shifted, take(shifted.data, None), "scale", bounds.values[0, 1:])
    assert_allclose(2 * (shifted.log_likelihood - held), Z**2, atol=1e-3)


# On one population a mixture has many maxima, and two searches need not follow the same ones.
@pytest.mark.parametrize("model", sorted({*DISTRIBUTIONS} - {"weibull-mixture"}))
def test_a_bound_on_survival_is_the_same_curve_read_the_other_way(model):
    fit = sample(designs.accelerated(45, 30), model)
    lower, upper = answer(fit, Quantile, 0.2, "likelihood", [5.0]).values[0, 1:]
    found = answer(fit, Survival, [lower, upper], "likelihood", [5.0]).values
    assert_allclose([found[0, 1], found[1, 2]], 0.8, 1e-5)


def test_the_wald_bounds_of_survival_are_on_the_standardised_log_time():
    fit = sample(designs.stopped_at_time(50, 20), "lognormal")

    def standardised(theta):
        log_shape, log_scale = np.moveaxis(fit.named_parameters(theta), -1, 0)
        return (np.exp(log_shape) * (np.log(0.3) - log_scale))[..., None]

    z, variance = fit.estimate.delta(standardised)
    expected = stats.norm.sf(z + np.array([0, Z, -Z]) * np.sqrt(variance[0]))
    assert_allclose(answer(fit, Survival, 0.3, "wald").values[0], expected, 1e-6)


def test_the_resampled_mean_of_a_test_that_stopped_at_a_count_is_the_exact_chi_square_one():
    fit = sample(designs.stopped_at_count(40, 5), "exponential")
    mean, *bounds = answer(fit, MeanLife, np.inf, "auto", level=0.9).values[0]
    tails = stats.chi2(10).sf(10 * mean / np.array(bounds))
    assert_allclose(tails, [0.05, 0.95], atol=monte_carlo_error(0.05, 1999))


def test_the_resampled_quantile_of_a_complete_sample_is_the_normal_tolerance_limit():
    fit = sample(designs.complete(6), "lognormal")
    logs = np.log(fit.record.times)
    bounds = np.log(answer(fit, Quantile, 0.1, "auto", level=0.9).values[0, 1:])
    pivot = stats.nct(5, -stats.norm.ppf(0.1) * np.sqrt(6))
    tails = pivot.sf((logs.mean() - bounds) / stats.sem(logs))
    assert_allclose(tails, [0.05, 0.95], atol=monte_carlo_error(0.05, 1999))


@pytest.mark.parametrize(
    ("design", "varies"),
    [
        (designs.stopped_at_time(50, 10), True),
        (designs.accelerated(30, 12), True),
        (designs.inspected(50, 10), True),
        (designs.stopped_at_count(50, 10), False),
        (designs.sudden_death(6, 8), False),
        (designs.accelerated(30, 12, "count"), False),
    ],
)
def test_replications_stop_as_the_study_did(design, varies, rng):
    fit = sample(design)
    batch = replications(fit.tabulated, fit.estimate.theta).draw(400, rng)
    failures = batch.failed.counts.sum(axis=1)
    assert_allclose(failures + batch.alive.counts.sum(axis=1), fit.record.n_units)
    assert (np.ptp(failures) > 0) == varies
    # At the true parameters, the score has a mean of 0.
    terms = LikelihoodTerms.of(batch, fit.distribution.time_scale)
    scores = fit.tabulated.likelihood.objective(terms)(
        np.tile(fit.estimate.theta, (400, 1)), np.arange(400)
    )[1]
    assert (np.abs(scores.mean(axis=0)) < 4 * stats.sem(scores)).all()


def test_a_share_that_may_never_fail_has_no_upper_bound(rng):
    lives = np.where(rng.random(200) < 0.4, np.inf, rng.exponential(size=200))
    fit = designs.fitted("gompertz", **designs.censored(lives, 2.5))
    plateau = -np.expm1(-fit.hazard_of(np.zeros((1, 0))).at_infinity[0])
    found = answer(fit, Quantile, [0.2, plateau - 0.01, plateau + 0.01], "likelihood")
    assert np.isfinite(found.values).tolist() == [
        [True] * 3,
        [True, True, False],
        [False, True, False],
    ]
    assert "horizon=" in found.messages[0].text
    assert answer(fit, MeanLife, np.inf, "likelihood").values[0, 0] == np.inf


@pytest.mark.parametrize(
    ("model", "truth"), [("loglogistic", stats.fisk(1.15)), ("gompertz", stats.gompertz(10))]
)
def test_a_mean_that_may_be_infinite_has_no_upper_bound(model, truth):
    fit = designs.fitted(model, times=truth.ppf((np.arange(40) + 0.5) / 40))
    estimate, lower, upper = answer(fit, MeanLife, np.inf, "likelihood").values[0]
    assert 0 < lower < estimate < upper == np.inf


def test_a_level_with_no_failure_has_only_a_lower_bound(rng):
    rare = 1.0 * (np.arange(100) < 5)
    lives = np.where(rare, np.inf, rng.exponential(size=100))
    fit = designs.fitted(
        "exponential", pd.DataFrame({"rare": rare}), **designs.censored(lives, 1.0)
    )
    # The 5 units ran for 1 each. With no failure, the mid-p-value is half of exp(-5 / mean).
    estimate, lower, upper = answer(fit, MeanLife, np.inf, "auto", [1.0], bound="lower").values[0]
    assert estimate == upper == np.inf
    assert np.exp(-5 / lower) / 2 == pytest.approx(0.05, abs=monte_carlo_error(0.05, 1999))
    assert answer(fit, Survival, 1.0, "wald", [1.0]).values.tolist() == [[1, 0, 1]]
    assert np.isfinite(answer(fit, Quantile, 0.5, "likelihood", [0.0]).values).all()


def test_the_robust_bounds_do_not_narrow_when_each_unit_is_copied(rng):
    data = designs.stopped_at_time(300, 250)(rng, designs.TRUTH["weibull"])
    pairs = {name: np.tile(values, 2) for name, values in data.items()}
    copied = designs.fitted("weibull", **pairs, groups=np.tile(np.arange(300), 2))
    weighted = designs.fitted("weibull", **data, weights=1 + 1e-9 * rng.random(300))
    found, expected = (answer(fit, Quantile, 0.1, "auto") for fit in (copied, weighted))
    assert_allclose(found.values, expected.values, 1e-6)
    assert (found.methods, found.messages) == (("wald",), ())
    assert_allclose(
        found.values,
        answer(designs.fitted("weibull", **data), Quantile, 0.1, "likelihood").values,
        0.03,
    )


def test_auto_resamples_only_where_the_failures_are_few(monkeypatch):
    monkeypatch.setattr("exptests._intervals.resampled_bounds.N_RESAMPLES", 99)
    assert answer(sample(designs.complete(199)), Quantile, 0.1, "auto").methods == ("bootstrap",)
    assert answer(sample(designs.complete(200)), Quantile, 0.1, "auto").methods == ("likelihood",)
    fit = sample(designs.rare_level(400, 10))
    assert [answer(fit, Quantile, 0.1, "auto", [x]).methods for x in (0.0, 1.0)] == [
        ("bootstrap",),
        ("likelihood",),
    ]
    assert answer(sample(designs.complete(2000)), Quantile, 0.1, "auto").methods == ("wald",)


@pytest.mark.parametrize("design", [designs.stopped_at_count(30, 6), designs.accelerated(30, 12)])
def test_a_bound_among_many_is_the_one_asked_for_alone(design):
    fit, shares = sample(design), np.linspace(0.01, 0.99, 99)
    many = answer(fit, Quantile, shares, "auto", bound="lower")
    assert (many.methods, many.values[:, 2].min()) == (("bootstrap",), np.inf)
    for row in (9, 49):
        estimate, lower, _ = answer(fit, Quantile, shares[row], "auto", bound="lower").values[0]
        # A resampled bound varies with the seed by about 4% of its distance from the estimate.
        assert abs(np.log(many.values[row, 1] / lower)) < 0.08 * np.log(estimate / lower)


def test_three_failures_demonstrate_no_more_than_the_likelihood_ratio():
    fit = designs.fitted("weibull", times=[620, 880, 940] + [1000] * 9, events=np.arange(12) < 3)
    lower = answer(fit, Survival, 1000, "auto", level=0.9, bound="lower").values[0, 1]
    # At the end of the test, the count of failures says all. This is its mid-p-value.
    count = stats.binom(12, 1 - lower)
    assert count.cdf(2) < 0.1 < count.cdf(3)


@settings(max_examples=6)
@given(st.sampled_from(list(SCIPY)), st.integers(-9, 9), st.integers(0, 1000))
def test_the_order_and_the_unit_do_not_matter_and_a_batch_equals_each_alone(model, power, seed):
    rng, unit = np.random.default_rng(seed), 10.0**power
    data, order = designs.one_covariate(40)(rng, designs.TRUTH["weibull"]), rng.permutation(40)
    other = {
        "X": data["X"].iloc[order],
        "times": unit * data["times"][order],
        "events": data["events"][order],
    }
    together = answer(designs.fitted(model, **data), Quantile, [0.3, 0.05], "likelihood").values
    alone = answer(designs.fitted(model, **other), Quantile, 0.05, "likelihood").values
    assert_allclose(alone[0] / unit, together[1], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "model"),
    [
        ("stopped at a time, 10 of 50", "weibull"),
        ("six readouts, 5 of 30", "lognormal"),
    ],
)
def test_the_reported_bounds_miss_as_often_as_they_say(design, model, rng, monkeypatch):
    monkeypatch.setattr("exptests._intervals.resampled_bounds.N_RESAMPLES", 399)
    truth, misses, n_refused = designs.TRUTH[model], np.zeros(2), 0
    for seed in range(1600):
        try:
            fit = designs.fitted(model, **designs.PLANNED[design](rng, truth))
        except ValueError:  # Too few failures, so no bound, which cannot miss.
            n_refused += 1
            continue
        _, lower, upper = answer(fit, Quantile, 0.1, "auto", seed=seed, level=0.9).values[0]
        misses += [lower > truth.ppf(0.1), upper < truth.ppf(0.1)]
    assert_size(misses[1] / 1600, 1600)
    # The lower bound's misses would be the studies with the fewest failures, which are refused.
    error = monte_carlo_error(0.05, 1600)
    assert 0.05 - n_refused / 1600 - error < misses[0] / 1600 < 0.05 + error


def test_a_rare_pattern_keeps_its_units_in_the_replications(rng):
    X = pd.DataFrame({"rare": 1.0 * (np.arange(6000) < 3)})
    lives = np.where(X.rare, np.inf, rng.exponential(300, 6000))
    fit = designs.fitted("exponential", X, **designs.censored(lives, rng.random(6000)))
    study = replications(fit.tabulated, fit.estimate.theta)
    assert (study.units_per_pattern.tolist(), study.width < 250) == ([5997, 3], True)


def test_bounds_that_cannot_be_computed_are_open(monkeypatch):
    monkeypatch.setattr("exptests._intervals.resampled_bounds.N_RESAMPLES", 99)
    monkeypatch.setattr(
        "exptests._intervals.resampled_bounds.signed_roots", lambda _, values, __: np.nan * values
    )
    fit = sample(designs.complete(20))
    found, profiled = (
        answer(fit, Survival, 0.5, name).values[0] for name in ("bootstrap", "likelihood")
    )
    assert found == pytest.approx([profiled[0], 0, 1], abs=1e-3)


def test_the_cell_in_which_a_study_ended_at_an_unknown_moment_narrows_no_bound(rng):
    data = designs.coarsely_rounded(900, 300)(rng, designs.TRUTH["weibull"])
    found = answer(designs.fitted("weibull", **data), Quantile, 0.1, "auto")
    assert found.methods == ("likelihood",)
    last, step = data["times"].max(), data["settings"]["resolution"]
    without_last_cell = {
        "times": np.minimum(data["times"], last - step / 2),
        "events": data["events"] & (data["times"] < last),
        "settings": data["settings"],
    }
    expected = answer(designs.fitted("weibull", **without_last_cell), Quantile, 0.1, "likelihood")
    assert_allclose(found.values, expected.values, 1e-3)


def test_a_profile_that_levels_off_gives_no_bound(rng):
    """With late entry, a shape near 0 may fit too, and then any share may have failed before it."""
    n_flat = 0
    while n_flat < 8:
        try:
            fit = designs.fitted("weibull", **designs.late_entry(30)(rng, designs.TRUTH["weibull"]))
        except ValueError:  # The best shape is 0.
            continue
        held = held_log_likelihoods(fit, take(fit.data, None), "shape", [0.02])
        if 0 < 2 * (fit.log_likelihood - held[0]) < 1.5:
            n_flat += 1
            assert answer(fit, Survival, 0.5, "likelihood", bound="lower").values[0, 1] == 0
            assert answer(fit, Survival, 0.5, "bootstrap", bound="lower").values[0, 1] == 0


def test_a_search_that_does_not_settle_takes_its_widest_bound(monkeypatch):
    fit, pvalues = sample(designs.complete(20)), iter([0.001, 0.5, 0.001, 0.5, 0.001])
    monkeypatch.setattr(
        "exptests._intervals.resampled_bounds.resampled_pvalue", lambda *_: next(pvalues)
    )
    found, start = (
        answer(fit, Quantile, 0.1, name, bound="lower").values for name in ("auto", "likelihood")
    )
    assert found[0, 1] < start[0, 1]


@pytest.mark.parametrize("side", [1.0, -1.0])
@pytest.mark.parametrize(
    "design",
    [designs.stopped_at_count(30, 6), designs.accelerated(30, 12), designs.inspected(50, 10)],
)
def test_weighted_replications_give_the_pvalue_of_plain_ones(design, side, rng):
    fit = sample(design)
    estimand = Estimands.of_units(
        Quantile(np.full((1, 1), 0.1), np.zeros((1, 1))), fit, np.zeros((1, fit.columns.size))
    )
    profile = Profile(fit, estimand, whole=True)
    profile.bounds(np.array([1.6 * side]), np.zeros(1, int))
    theta = profile.theta[0]
    source = _SignedRoots(
        replications(fit.tabulated, theta), estimand, profile.values[0], theta, theta
    )
    roots = source.draw(2000, rng)[..., 0]
    plain = np.mean(side * roots > side * profile.roots[0])
    weighted = resampled_pvalue(fit.tabulated, profile, 0, side, 3999, Seed(0))
    assert weighted == pytest.approx(plain, abs=monte_carlo_error(plain, 4000, 3999))
