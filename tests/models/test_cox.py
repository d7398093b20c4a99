"""The Cox model's risk sets and draws, against their literal definitions."""

import itertools
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from exptests._data.sample import Sample
from exptests._models.cox.resamples import Intensity, draw_event_order
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._numerics.linear_algebra import WeightedSums

# A correct sampler fails a chi-square test at this level once in 10,000 seeds.
LEVEL = 1e-4


@pytest.fixture
def rows(rng):
    """With ties among failures, exits and entries, and three strata."""
    entry = rng.integers(0, 4, 60) * 1.0
    sample = Sample(entry + rng.integers(1, 5, 60), rng.random(60) < 0.7, entry)
    return sample, rng.integers(3, size=60), rng.normal(size=(60, 2)), rng.uniform(1, 5, 60)


def literal_log_likelihood(sample, strata, predictor, weights, efron):
    total, risks = 0.0, weights * np.exp(predictor)
    for stratum, time in set(zip(strata[sample.events], sample.times[sample.events], strict=True)):
        at_risk = (strata == stratum) & (sample.entry < time) & (time <= sample.times)
        tied = at_risk & sample.events & (sample.times == time)
        gone = efron * np.arange(tied.sum()) / tied.sum()
        totals = risks[at_risk].sum() - gone * risks[tied].sum()
        total += weights[tied] @ predictor[tied] - weights[tied].mean() * np.log(totals).sum()
    return total


@pytest.mark.parametrize("efron", [True, False])
def test_the_likelihood_and_its_derivatives(efron, rows):
    sample, strata, x, weights = rows
    sets, beta = (
        RiskSets.observed(RiskSetIndex(sample, strata, efron), weights),
        np.array([0.4, -0.3]),
    )
    value, gradient, information = sets.objective(WeightedSums(x))(beta[None], np.zeros(1, int))

    def at(step):
        return literal_log_likelihood(sample, strata, x @ (beta + step), weights, efron)

    steps = 1e-4 * np.eye(2)
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    assert_allclose([value[0], sets.log_likelihood(x @ beta[:, None])[0]], at(0), 1e-12)
    assert_allclose(gradient[0], [(at(a) - at(-a)) / 2e-4 for a in steps], 1e-6)
    assert_allclose(information[0], -np.divide(second, 4e-8), 1e-4)
    scores = sets.unit_scores(sets.risks(x @ beta[:, None]), x, np.ones(sample.n_events))
    assert_allclose(scores.sum(axis=0), gradient[0])


def test_dealing_has_the_chances_of_filling_one_place_after_another(rng):
    events, risks = np.array([False, True, False, True, True]), np.array([0.5, 1, 1.5, 2, 3])
    strata = np.zeros(5, int)
    sets = draw_event_order(
        RiskSetIndex(Sample(np.arange(1.0, 6), events), strata), strata, risks, 60_000, rng
    )
    units = sets.position_of.argsort(axis=0)
    assert (units[events] == sets.failing).all()

    def chance(order):
        odds = [risks[list(order[i:])] ** fails for i, fails in enumerate(events)]
        return np.prod([own[0] / own.sum() for own in odds])

    orders, seen = list(itertools.permutations(range(5))), Counter(map(tuple, units.T))
    expected = [60_000 * chance(order) for order in orders]
    assert stats.chisquare([seen[order] for order in orders], expected).pvalue > LEVEL


def test_dealing_keeps_each_unit_in_its_stratum(rows, rng):
    sample, strata, x, _ = rows
    risk_index = RiskSetIndex(Sample(sample.times, sample.events), strata)
    sets = draw_event_order(risk_index, strata, np.exp(x[:, 0]), 20, rng)
    assert (risk_index.strata[sets.position_of] == strata[:, None]).all()


def test_with_entry_each_failure_is_drawn_from_its_risk_set_by_risk(rows, rng):
    sample, strata, x, _ = rows
    risk_index, risks = RiskSetIndex(sample, strata), np.exp(x[:, 0] / 2)
    drawn, pvalues = Intensity(RiskSets.observed(risk_index), risks).draw(3000, rng).failing, []
    for unit, picks in zip(risk_index.failing, drawn, strict=True):
        time, counts = sample.times[unit], np.bincount(picks, minlength=60)
        at_risk = (strata == strata[unit]) & (sample.entry < time) & (time <= sample.times)
        assert not counts[~at_risk].any()
        expected = 3000 * risks[at_risk] / risks[at_risk].sum()
        pvalues.append(stats.chisquare(counts[at_risk], expected).pvalue)
    assert np.nanmin(pvalues) > LEVEL / len(pvalues)
