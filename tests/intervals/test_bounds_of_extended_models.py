"""Estimates and bounds of threshold, cure and mixture models, whose profiles need multipliers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

from exptests import CalibrationWarning
from exptests._intervals.predictor import _coverage_warnings
from exptests._intervals.quantities import MeanLife, Quantile, RestrictedMeanLife, Survival
from tests import further_designs as designs
from tests.bound_designs import fitted
from tests.further_designs import TRUTH
from tests.intervals.test_bounds import Z, answer
from tests.models.test_search import literal, named

pytestmark = pytest.mark.usefixtures("as_in_an_entry_point")


@pytest.mark.parametrize("model", TRUTH)
def test_each_estimate_is_the_literal_distributions(model, rng):
    life = literal(model, fit := fitted(model, **designs.complete(rng, TRUTH[model], 200)))

    def estimate(quantity_type, at):
        return answer(fit, quantity_type, at, "wald").values[0, 0]

    def area(end):
        ages = np.append(0, np.geomspace(1e-4, end, 20_001))
        return integrate.simpson(life.sf(ages), x=ages)

    assert life.sf(estimate(Quantile, 0.1)) == pytest.approx(0.9, 1e-6)
    assert estimate(Survival, 0.9) == pytest.approx(life.sf(0.9), 1e-6)
    assert estimate(RestrictedMeanLife, 1.2) == pytest.approx(area(1.2), 1e-4)
    mean = np.inf if "cure" in model else area(1e6)
    assert estimate(MeanLife, np.inf) == pytest.approx(mean, 1e-4)


@pytest.mark.parametrize(
    ("model", "age"), [("weibull-cure", 0.4), ("weibull-cure", 50), ("weibull-threshold", 0.8)]
)
def test_the_likelihood_ratio_at_a_bound_is_the_chi_square_quantile(model, age, rng):
    """The literal profile solves for the cured share, or for the scale."""
    data = designs.half_censored(rng, TRUTH[model], 200)
    fit = fitted(model, **data)

    def loss(free, survival):
        shape, other = free
        if model == "weibull-cure":
            values = shape, other, 1 - (1 - survival) / -np.expm1(-((age / other) ** shape))
        else:
            values = shape, (age - other) / (-np.log(survival)) ** (1 / shape), other
        return np.nan_to_num(
            -designs.log_likelihood(designs.literal(model, values), **data), nan=1e9
        )

    start = np.array(named(fit)[0])[[0, 1 if model == "weibull-cure" else 2]]
    bound = answer(fit, Survival, age, "likelihood").values[0, 1]
    best = optimize.minimize(loss, start, bound, method="Nelder-Mead", options={"xatol": 1e-3})
    assert 2 * (fit.log_likelihood + best.fun) == pytest.approx(Z**2, abs=5e-3)


@pytest.mark.parametrize(
    ("model", "truth", "n", "words"),
    [
        ("weibull-threshold", stats.weibull_min(1.5, 0.5), 150, "shape under 2"),
        ("weibull-mixture", designs.mixture(0.4, 2, 0.45, 4, 1), 60, "hardly separate"),
        ("weibull-cure", TRUTH["weibull-cure"], 40, "from 50"),
    ],
)
def test_bounds_that_are_only_approximate_say_so(model, truth, n, words, rng):
    few, many = (fitted(model, **designs.complete(rng, truth, size)) for size in (n, 3000))
    (warning,) = _coverage_warnings(few)
    assert warning.category is CalibrationWarning
    assert words in warning.text
    assert not _coverage_warnings(many)


def test_a_mixtures_profile_passes_over_to_another_local_maximum(monkeypatch):
    """Where the populations overlap, a fit may be a chance cluster, whose profile is narrow."""

    def widths():
        rng, truth = np.random.default_rng(0), designs.mixture(0.4, 2, 0.45, 4, 1)
        fits = (fitted("weibull-mixture", **designs.complete(rng, truth, 60)) for _ in range(3))
        return np.array([np.ptp(answer(f, Quantile, 0.5, "likelihood").values) for f in fits])

    with_other_maxima = widths()
    monkeypatch.setattr("exptests._models.parametric.likelihood._MAX_RIVALS", 0)
    gains = with_other_maxima - widths()
    assert (gains.min() > -1e-3, gains.max() > 5e-3) == (True, True)


def test_a_mixtures_bound_on_survival_is_the_same_curve_read_the_other_way(rng):
    fit = fitted(
        "weibull-mixture", **designs.with_covariates(rng, designs.TRUTH["weibull-mixture"], 200)
    )
    lower, upper = answer(fit, Quantile, 0.2, "likelihood", [1.0, 0.0]).values[0, 1:]
    found = answer(fit, Survival, [lower, upper], "likelihood", [1.0, 0.0]).values
    assert_allclose([found[0, 1], found[1, 2]], 0.8, 1e-5)


def test_a_share_that_never_fails_has_no_quantile_but_may_have_a_lower_bound(rng):
    fit = fitted("weibull-cure", **designs.complete(rng, TRUTH["weibull-cure"], 100))
    ever = 1 - named(fit)[0][2]
    near, far = answer(fit, Quantile, [ever + 0.01, 0.99], "likelihood").values
    assert (near[0], np.isfinite(near[1]), near[2]) == (np.inf, True, np.inf)
    assert np.isinf(far).all()


def test_survival_just_before_the_threshold_is_not_certain(rng):
    fit = fitted("weibull-threshold", **designs.complete(rng, TRUTH["weibull-threshold"], 80))
    estimate, lower, upper = answer(fit, Survival, named(fit)[0][2] - 0.01, "likelihood").values[0]
    assert (estimate, upper) == (1, 1)
    assert 0.9 < lower < 0.9999


def test_an_exponential_thresholds_early_quantile_has_its_exact_lower_bound(rng):
    """The likelihood ratio alone would miss a quarter of the time."""
    times, n = 0.5 + rng.exponential(size=50), 50
    found = answer(fitted("exponential-threshold", times=times), Quantile, 1e-4, "auto")
    first, total = times.min(), np.sum(times - times.min())
    exact = first - total / (n * (n - 1)) * stats.f.ppf(0.975, 2, 2 * n - 2)
    # The tail has 50 of 2,000 resamples, so its quantile has a relative error of 4%.
    assert_allclose(first - found.values[0, 1], first - exact, 4 * 0.04)
    assert first < found.values[0, 2] < first + 1e-3
