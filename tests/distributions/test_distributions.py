"""What every lifetime distribution must satisfy, against SciPy and its own definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from exptests._distributions.base import Hazard, LifetimeDistribution
from exptests._distributions.registry import DISTRIBUTIONS
from tests import further_designs as designs

each_distribution = pytest.mark.parametrize("name", DISTRIBUTIONS)
TIMES = np.geomspace(0.3, 9, 12)
# Every family's named parameters, on their links' scales.
# Most have a shape of 1.7 and a scale of 3. The Gompertz has a shape of log 1.7 and a rate of 0.2.
NATURAL = {"shape": np.log(1.7), "scale": np.log(3), "rate": np.log(0.2)}
NATURAL |= {"mu": 1.0, "sigma": np.log(0.7), "Q": -0.8, "threshold": 0.2, "cured": np.log(1 / 3)}
NATURAL |= {"share_1": np.log(1 / 3), "shape_1": np.log(3), "scale_1": 0.0}
NATURAL |= {"shape_2": np.log(1.7), "scale_2": np.log(5)}
GAMMAS = -2, 1.6, 0.03, -0.02, 0.04
NATURAL |= {f"gamma{i}": value for i, value in enumerate(GAMMAS)}
SCIPY = {
    "weibull": stats.weibull_min(1.7, scale=3),
    "exponential": stats.expon(scale=3),
    "lognormal": stats.lognorm(1 / 1.7, scale=3),
    "loglogistic": stats.fisk(1.7, scale=3),
    "gamma": stats.gamma(1.7, scale=3),
    "gompertz": stats.gompertz(0.2 / np.log(1.7), scale=1 / np.log(1.7)),
    "gengamma": designs.generalised_gamma(1, 0.7, -0.8),
    "weibull-threshold": stats.weibull_min(1.7, 0.2, 3),
    "exponential-threshold": stats.expon(0.2, 3),
    "weibull-cure": designs.cure(0.25, stats.weibull_min(1.7, scale=3)),
    "lognormal-cure": designs.cure(0.25, stats.lognorm(1 / 1.7, scale=3)),
    "weibull-mixture": designs.mixture(0.25, 3, 1, 1.7, 5),
} | {
    f"spline-{k}": designs.RoystonParmar(
        GAMMAS[: k + 2], np.quantile(np.log(TIMES), np.linspace(0, 1, k + 2))
    )
    for k in (1, 2, 3)
}


def hazard_of(name, **natural):
    """Return the distribution at the NATURAL parameters, with any changes to them."""
    distribution = DISTRIBUTIONS[name].adapted_to(TIMES, np.ones(TIMES.size))
    return Hazard.at(distribution, NATURAL | natural)


@each_distribution
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_the_functions_are_scipys(name):
    ours, theirs = hazard_of(name), SCIPY[name]
    cumulative, bound = -np.log(theirs.sf(TIMES)), np.log(4) if "cure" in name else np.inf
    assert_allclose(ours.cumulative(TIMES), cumulative, 1e-6)
    assert_allclose(ours.rate(TIMES), theirs.pdf(TIMES) / theirs.sf(TIMES), 1e-6)
    assert_allclose(ours.inverse(cumulative), TIMES, 1e-6)
    ends, earliest = np.array([0, np.inf]), 0.2 if "threshold" in name else 0
    assert_allclose(ours.cumulative(ends), [0, bound], 1e-12)
    assert_allclose(ours.inverse(ends), [earliest, np.inf], 1e-12)


@each_distribution
def test_the_named_parameters_come_back(name):
    hazard = hazard_of(name)
    found = hazard.distribution.to_natural_parameters(*hazard.working)
    assert np.hstack(found) == pytest.approx([NATURAL[k] for k in hazard.distribution.parameters])


@pytest.mark.parametrize("shape", [0.5, -0.7, 0.0, 1e-5, -2e-3])
@each_distribution
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_the_derivatives_are_the_numerical_ones(name, shape):
    hazard = hazard_of(name, shape=shape, Q=3 * shape, shape_2=shape)
    events = np.arange(TIMES.size) % 2 * 1.0
    distribution = hazard.distribution
    arguments = distribution.time_scale.standardise(TIMES), events, *hazard.working
    ours = distribution.loglik_derivatives(*arguments)
    numerical = LifetimeDistribution.loglik_derivatives(distribution, *arguments)
    shared = ours.per_failure or ours.mapped(np.zeros_like)
    assert_allclose(ours.value + events * shared.value, numerical.value, atol=1e-7)
    assert_allclose(ours.scores(events), numerical.gradient, 1e-5, 1e-5)
    for rows in zip(ours.information, shared.information, numerical.information, strict=True):
        for individual, per_failure, expected in zip(*rows, strict=True):
            assert_allclose(individual + events * per_failure, expected, 2e-3, 2e-3)


@given(st.sampled_from(list(DISTRIBUTIONS)), st.lists(st.floats(-2, 2), min_size=2, max_size=4))
def test_a_batch_of_parameters_equals_each_alone(name, values):
    def derivatives(value):
        varied = {name: NATURAL[name] + value / 100 for name in NATURAL} | {"Q": value}
        hazard = hazard_of(name, **varied | {"shape": value, "scale": value + 1, "rate": value - 1})
        u = hazard.distribution.time_scale.standardise(TIMES) + 0 * value
        found = hazard.distribution.loglik_derivatives(u, 0 * u + (TIMES > 2), *hazard.working)
        return np.stack([found.value, *found.gradient, *found.information[-1]], axis=-1)

    assert_allclose(derivatives(np.c_[values]), list(map(derivatives, values)), 1e-6, 1e-6)
