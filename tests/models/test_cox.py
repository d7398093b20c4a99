"""The Cox model's risk sets, baseline and draws, against their literal definitions."""

import itertools
from collections import Counter

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from exptests._data.sample import Sample
from exptests._models.cox.baseline import BreslowEstimator
from exptests._models.cox.resamples import Intensity, draw_event_order
from exptests._models.cox.risk_sets import RiskSetIndex, RiskSets
from exptests._numerics.linear_algebra import WeightedCrossProducts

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
        departed = efron * np.arange(tied.sum()) / tied.sum()
        totals = risks[at_risk].sum() - departed * risks[tied].sum()
        total += weights[tied] @ predictor[tied] - weights[tied].mean() * np.log(totals).sum()
    return total


@pytest.mark.parametrize("efron", [True, False])
def test_the_likelihood_and_its_derivatives(efron, rows):
    sample, strata, x, weights = rows
    sets = RiskSets.observed(RiskSetIndex(sample, strata, efron), weights)
    beta = np.array([0.4, -0.3])
    value, gradient, information = sets.objective(WeightedCrossProducts(x))(
        beta[None], np.zeros(1, int)
    )

    def at(step):
        return literal_log_likelihood(sample, strata, x @ (beta + step), weights, efron)

    steps = 1e-4 * np.eye(2)
    second = [[at(a + b) - at(a - b) - at(b - a) + at(-a - b) for a in steps] for b in steps]
    assert_allclose([value[0], sets.log_likelihood(x @ beta[:, None])[0]], at(0), 1e-12)
    assert_allclose(gradient[0], [(at(a) - at(-a)) / 2e-4 for a in steps], 1e-6)
    assert_allclose(information[0], -np.divide(second, 4e-8), 1e-4)
    scores = sets.unit_scores(sets.risks(x @ beta[:, None]), x, np.ones(sample.n_events))
    assert_allclose(scores.sum(axis=0), gradient[0])


@pytest.fixture
def six_rows():
    """With a hazard ratio of 2, the risk sets at times 1, 2 and 4 have total risks 9, 7 and 3."""
    times, events = np.array([1.0, 2, 2, 3, 4, 5]), np.array([1, 1, 1, 0, 1, 0], bool)
    x = np.array([1.0, 0, 1, 0, 1, 0])
    return BreslowEstimator(times, events, risk_score=2**x, x=x[:, None])


def test_breslows_estimate_on_six_rows(six_rows):
    assert_allclose(six_rows.event_times, [1, 2, 4])
    assert_allclose(six_rows.n_events, [1, 2, 1])
    assert_allclose(six_rows.total_risk, [9, 7, 3])
    assert_allclose(six_rows.steps, [1 / 9, 1 / 7, 1 / 7, 1 / 3])
    assert_allclose(six_rows.variances, [1 / 81, 1 / 49, 1 / 49, 1 / 9])
    assert_allclose(six_rows.means[:, 0], [6 / 9, 4 / 7, 4 / 7, 2 / 3])


def test_efrons_rule_on_six_rows(six_rows):
    """Before the second failure at time 2, half of the tied risks 1 and 2 has left."""
    assert_allclose(six_rows.efron_steps, [1 / 9, 1 / 7, 1 / 5.5, 1 / 3])
    assert_allclose(six_rows.efron_means()[:, 0], [6 / 9, 4 / 7, 3 / 5.5, 2 / 3])


def test_the_influences_on_breslows_estimate_on_six_rows(six_rows):
    """Each is 1 / S0 at the unit's failure, less its risk score times Σ d / S0² while at risk."""
    by_1, by_2, by_4 = np.cumsum([1 / 81, 2 / 49, 1 / 9])
    observed = np.array([1 / 9, 1 / 7, 1 / 7, 0, 1 / 3, 0])
    expected = np.array([2 * by_1, by_2, 2 * by_2, by_2, 2 * by_4, by_4])
    assert_allclose(six_rows.influences(np.ones((4, 1)))[:, 0], observed - expected)


def test_breslows_estimate_is_that_of_the_batches_with_entry_strata_and_weights(rows):
    sample, strata, x, weights = rows
    breslow = BreslowEstimator(
        sample.times, sample.events, np.exp(x[:, 0]), x, sample.entry, strata, weights
    )
    sets = RiskSets.observed(RiskSetIndex(sample, strata, efron=True), weights)
    risks = sets.risks(x[:, :1])
    assert_allclose(np.cumsum(breslow.steps), sets.baseline(risks)[1:, 0])
    assert_allclose(breslow.efron_steps, (sets.tie_mean_weights / sets.totals(risks))[:, 0])
    assert_allclose(breslow.efron_means(), sets.sums(risks, x)[:, 0] / sets.totals(risks))


def test_a_drawn_order_has_the_probability_of_filling_one_position_after_another(rng):
    events, risks = np.array([False, True, False, True, True]), np.array([0.5, 1, 1.5, 2, 3])
    strata = np.zeros(5, int)
    sets = draw_event_order(
        RiskSetIndex(Sample(np.arange(1.0, 6), events), strata), strata, risks, 60_000, rng
    )
    units = sets.position_of.argsort(axis=0)
    assert (units[events] == sets.failing).all()

    def chance(order):
        odds = [risks[list(order[i:])] ** fails for i, fails in enumerate(events)]
        return np.prod([at_risk[0] / at_risk.sum() for at_risk in odds])

    orders, seen = list(itertools.permutations(range(5))), Counter(map(tuple, units.T))
    expected = [60_000 * chance(order) for order in orders]
    assert stats.chisquare([seen[order] for order in orders], expected).pvalue > LEVEL


def test_a_drawn_order_keeps_each_unit_in_its_stratum(rows, rng):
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
