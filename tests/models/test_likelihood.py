"""The one parametric likelihood, with named parameters held fixed."""

import dataclasses
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import exptests as et
from exptests._data.read_record import read_record
from exptests._data.sample import take
from exptests._distributions.registry import DISTRIBUTIONS
from exptests._models.fit_model import fit_model
from exptests._models.parametric.grouped_fit import ConstantRateLikelihood
from exptests._models.parametric.likelihood_terms import log_likelihood
from tests import gompertz_designs
from tests import model_designs as designs
from tests.bound_designs import held_log_likelihoods
from tests.distributions.test_gompertz import literal_log_likelihood

pytestmark = pytest.mark.usefixtures("as_in_an_entry_point")


def fitted(name, data):
    X, outcome = data["X"], {key: value for key, value in data.items() if key != "X"}
    X = pd.DataFrame(index=range(len(data["times"]))) if X is None else X
    model = fit_model(name, X, read_record(**outcome))
    return model, model.grouped.fitted.batch if model.grouped else take(model.data, None)


def named(likelihood, batch):
    return likelihood.to_named(likelihood.fit(batch).theta)


@pytest.mark.parametrize(
    ("name", "theirs"), [("weibull", stats.weibull_min), ("gamma", stats.gamma)]
)
@pytest.mark.parametrize(("held", "keyword"), [("shape", "f0"), ("scale", "fscale")])
def test_a_fixed_parameter_gives_scipys_fit(name, theirs, held, keyword, rng):
    times = 3 * rng.weibull(1.5, 60)
    model, batch = fitted(name, {"X": None, "times": times})
    precise = partial(optimize.fmin, xtol=1e-10, ftol=1e-12)
    shape, _, scale = theirs.fit(times, floc=0, optimizer=precise, **{keyword: 2.2})
    ours = named(replace(model.likelihood, fixed={held: 2.2}), batch)
    assert_allclose(np.exp(ours), [shape, scale], 1e-5)


@pytest.mark.parametrize("draw", [designs.late_entry, partial(designs.inspected, gap=0.3)])
def test_a_weibull_shape_of_one_is_the_exponential_with_its_errors(draw, rng):
    data = draw(rng, 100, "weibull")
    (weibull, batch), (exponential, _) = fitted("weibull", data), fitted("exponential", data)
    held = replace(weibull.likelihood, fixed={"shape": 1.0})
    values, covariance = held.fit(batch).delta(held.to_named)
    expected, others = exponential.estimate.delta(exponential.named_parameters), [0, 1, 2, 4]
    assert_allclose(values[others], expected[0], 1e-6)
    assert_allclose(covariance[np.ix_(others, others)], expected[1], 1e-5)
    assert_allclose([values[3], covariance[3, 3]], 0, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in DISTRIBUTIONS if DISTRIBUTIONS[name].regular])
def test_a_coefficient_held_at_zero_gives_the_fit_without_it(name, rng):
    data = designs.true_model(rng, 80, "weibull")
    (whole, batch), (less, _) = (
        fitted(name, data),
        fitted(name, data | {"X": data["X"][["x0", "x2"]]}),
    )
    ours = named(replace(whole.likelihood, fixed={"x1": 0.0}), batch)
    assert_allclose(np.delete(ours, 1), less.named_parameters(less.estimate.theta), 1e-5, 1e-6)
    assert held_log_likelihoods(whole, batch, "x1", [0.0]) == pytest.approx([less.log_likelihood])


@pytest.mark.parametrize(
    ("position", "name", "value"), [(0, "a", 0.9), (2, "shape", -0.3), (3, "rate", 2.0)]
)
def test_a_profile_is_the_literal_likelihoods(position, name, value, rng):
    data = gompertz_designs.late(rng, 100, -0.8)[0]
    (model, batch), linked = fitted("gompertz", data), np.log(value) if name == "rate" else value
    best = optimize.minimize(
        lambda rest: -literal_log_likelihood(np.insert(rest, position, linked), **data),
        np.full(3, -0.2),
        method="Nelder-Mead",
        tol=1e-8,
    )
    assert held_log_likelihoods(model, batch, name, [value]) == pytest.approx([-best.fun], abs=1e-6)


def test_with_every_parameter_fixed_it_is_the_likelihood_there(rng):
    times = rng.weibull(1.5, 30)
    model, batch = fitted("weibull", {"X": None, "times": times})
    held = replace(model.likelihood, fixed={"shape": 2.0, "scale": 0.8})
    expected = stats.weibull_min(2, scale=0.8).logpdf(times).sum()
    assert log_likelihood(batch, held.refit(batch)) == pytest.approx(expected)
    assert not held.fit(batch).inverse_information.any()


def test_a_batch_of_constrained_refits_equals_each_alone(rng):
    model, _ = fitted("lognormal", {"X": None, "times": rng.lognormal(size=40)})
    held, batch = (
        replace(model.likelihood, fixed={"scale": 1.3}),
        et.Sample(rng.lognormal(size=(5, 40))),
    )
    alone = [held.refit(take(batch, [i])).cumulative(batch.times[i])[0] for i in range(5)]
    assert_allclose(held.refit(batch).cumulative(batch.times), alone, 1e-6)


def test_the_constant_rates_fast_path_is_the_general_fit(rng):
    model, _ = fitted("exponential", designs.inspected(rng, 100, "exponential", 0.3) | {"X": None})
    fits = model.source.refits(20, rng)
    fast = ConstantRateLikelihood.at_rate(None).refit(fits.batch)
    assert_allclose(fast.rate(np.ones(1)), fits.hazard.rate(np.ones(1)), 1e-6)


@pytest.mark.parametrize("name", ["weibull", "loglogistic", "gamma", "gompertz"])
def test_an_upper_bound_that_nothing_outlives_is_as_good_as_none(name, rng):
    lower = np.round(rng.weibull(4, 60), 1) + 1
    upper = np.where(np.arange(60) < 5, np.inf, lower + 0.1)
    far, none = (
        fit_model(name, pd.DataFrame(index=range(60)), read_record(lower, upper=bounds))
        for bounds in (upper.clip(max=1e4), upper)
    )
    assert far.log_likelihood == pytest.approx(none.log_likelihood)


@pytest.mark.parametrize("name", ["weibull", "cox"])
def test_a_fitted_model_cannot_be_changed(name, rng):
    data = designs.true_model(rng, 40, "weibull")
    model = fit_model(name, data["X"], read_record(data["times"], data["events"]))
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.estimate = None


def test_intervals_that_span_many_orders_of_magnitude_get_scipys_fit(rng):
    times = np.exp(8 * rng.normal(size=100))
    ours = et.CoxSnellResiduals(model="lognormal").fit(None, times / 3, upper=3 * times)
    bounds = stats.CensoredData.interval_censored(np.log(times / 3), np.log(3 * times))
    assert (np.log(ours.scale_), 1 / ours.shape_) == pytest.approx(stats.norm.fit(bounds), rel=1e-3)
