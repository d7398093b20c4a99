"""The built-in samplers of censored data."""

import math

import numpy as np
import pytest
from scipy import stats

import exptests as et
from tests import designs
from tests.helpers import monte_carlo_error, quick


def test_random_censoring_follows_the_reverse_estimate_and_leaves_the_rest_uncensored(rng):
    sample = et.Sample(np.array([1.0, 2.0, 3.0, 4.0]), np.array([True, False, False, True]))
    draws = et.RandomCensoringSampler().fit(sample).draw(10_000, rng)
    for time in (2.0, 3.0):  # Each has a third of the mass; the last third is never censored.
        share = math.exp(-sample.rate * time) / 3
        found = np.mean(~draws.events & (draws.times == time))
        assert found == pytest.approx(share, abs=monte_carlo_error(share, 40_000))
    assert draws.events[draws.times > 3].all()
    assert draws.times.max() > 20


@pytest.mark.parametrize(
    ("sampler", "design"),
    [
        (et.TypeICensoringSampler(), designs.type_one()),
        (et.TypeIICensoringSampler(), designs.type_two()),
    ],
)
def test_a_planned_tests_sampler_agrees_with_total_time(sampler, design, rng):
    data, options = design(rng, 40), {"censoring": "total-time"}
    planned, default = (
        et.CramerVonMisesTest(null_sampler=s, **options, **quick(2000)).fit(**data).result_
        for s in (sampler, None)
    )
    assert stats.ks_2samp(planned.null_distribution, default.null_distribution).pvalue > 1e-4
    assert type(sampler).__name__ in planned.method


@pytest.mark.parametrize(
    ("sampler", "design", "message"),
    [
        (et.TypeICensoringSampler(), designs.random_censoring(0.3), "earlier censoring"),
        (et.TypeIICensoringSampler(), designs.delayed_entry, "delayed entry"),
        (et.TypeIICensoringSampler(), designs.type_one(), "use TypeICensoringSampler"),
        (et.TypeICensoringSampler(limit=50), designs.type_one(), "limit=50 "),
    ],
)
def test_a_sampler_that_does_not_suit_the_data_is_refused(sampler, design, message, rng):
    with pytest.raises(ValueError, match=message):
        et.KolmogorovSmirnovTest(null_sampler=sampler).fit(**design(rng, 60))


def test_a_weighted_form_needs_censored_resamples(rng):
    test = et.KolmogorovSmirnovTest(censoring="kaplan-meier", null_sampler=et.ExponentialSampler())
    with pytest.raises(ValueError, match=r"null_sampler=ExponentialSampler.*'kaplan-meier'"):
        test.fit(**designs.random_censoring(0.1)(rng, 60))
