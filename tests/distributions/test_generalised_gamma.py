"""The generalised gamma's tabulated tail, against SciPy and its special cases."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from exptests._distributions.base import Hazard
from exptests._distributions.generalised_gamma import GeneralisedGamma
from tests.further_designs import generalised_gamma

LEVELS = np.r_[np.geomspace(1e-10, 0.5, 25), 1 - np.geomspace(0.4, 1e-9, 25)]


def hazard(Q, sigma=0.6):
    return Hazard.at(GeneralisedGamma(), {"mu": 0.3, "sigma": np.log(sigma), "Q": Q})


@pytest.mark.parametrize("Q", [-5, -2.71, -0.99, -0.2, 0.11, 0.5, 1, 1.77, 3.3, 5])
def test_both_tails_are_scipys(Q):
    theirs = generalised_gamma(0.3, 0.6, Q)
    ages, cumulative = theirs.ppf(LEVELS), -np.log1p(-LEVELS)
    assert_allclose(hazard(Q).cumulative(ages), cumulative, 2e-6)
    assert_allclose(np.log(hazard(Q).inverse(cumulative)), np.log(ages), 2e-6, 2e-6)


@pytest.mark.parametrize("Q", [0.0, 1e-12, -1e-9])
@pytest.mark.usefixtures("as_in_an_entry_point")
def test_it_passes_smoothly_through_the_lognormal(Q):
    theirs, ours = stats.lognorm(0.6, scale=np.exp(0.3)), hazard(Q)
    ages = theirs.ppf(LEVELS)
    assert_allclose(ours.cumulative(ages), -theirs.logsf(ages), 1e-6)
    assert_allclose(ours.rate(ages), theirs.pdf(ages) / theirs.sf(ages), 1e-6)
    assert np.exp(ours.distribution.log_mean(*ours.working)) == pytest.approx(theirs.mean())


@pytest.mark.usefixtures("as_in_an_entry_point")
def test_the_mean_is_infinite_where_the_tail_is_too_long():
    means = [GeneralisedGamma().log_mean(*hazard(Q).working) for Q in (-1.5, -1.7)]
    assert np.exp(means[0]) == pytest.approx(generalised_gamma(0.3, 0.6, -1.5).mean())
    assert means[1] == np.inf
