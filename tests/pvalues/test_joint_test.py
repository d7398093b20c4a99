"""The one runner, on made-up checks whose answers are known, and on real ones."""

import copy
import json
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_lung
from scipy import stats

import exptests as et
from exptests._models.score_test import Departure, best_order, best_order_survival
from exptests._pvalues.joint_test import Check, Checklist, JointNull, draws_from, run_checks
from exptests._resampling.null_distributions import TailTable
from exptests._resampling.simulation import Source
from exptests._work.seeds import Seed
from tests.helpers import assert_size, model_check, monte_carlo_error


@dataclass
class IndependentExponentials(Source):
    width: int

    def draw(self, size, rng):
        return rng.standard_exponential((size, self.width))


def run(statistics, shares, seed, n_resamples=1999, n_local=0, scale=np.asarray):
    """Each statistic is -log p. The last `n_local` are not resampled."""
    n = len(statistics) - n_local
    words = {"name": "", "term": "", "fault": "", "explain": str, "departure": Departure(0, 0)}
    checks = [
        Check(statistic=value, share=share, resampled=i < n, **words)
        for i, (value, share) in enumerate(zip(statistics, shares, strict=True))
    ]
    bootstrapper = et.ParametricBootstrap(n_resamples)
    null = JointNull(draws_from(IndependentExponentials(n)), bootstrapper, [scale] * n, "")
    return run_checks([Checklist(checks, lambda: null, (), "", None)], Seed(seed))


def test_the_adjusted_pvalues_of_independent_checks_are_sidaks():
    pvalues, shares = np.array([0.02, 0.001, 0.3, 1e-4]), np.array([0.6, 0.09, 0.3, 0.01])
    outcome = run(-np.log(pvalues), shares, 0, 99_999, n_local=1)
    found = {i: standing.adjusted_pvalue for i, standing in outcome.standings().items()}
    assert list(found) == [3, 1, 0, 2]
    for place, i in enumerate(order := list(found)):
        expected = 1 - np.prod(1 - pvalues[i] / shares[i] * shares[order[place:]])
        assert found[i] == pytest.approx(expected, abs=monte_carlo_error(expected, 99_999))
    assert outcome.pvalue == found[3]


def test_the_level_holds_with_few_draws_even_if_the_nominal_pvalues_are_wrong(rng):
    draws = rng.standard_exponential((2000, 3))
    found = [run(row, [0.9, 0.09, 0.01], i, 19, 1, np.square).pvalue for i, row in enumerate(draws)]
    assert_size(np.mean(np.array(found) <= 0.05), 2000)


def test_with_a_hundred_checks_the_monte_carlo_error_is_binomial():
    statistics, truth = np.append(-np.log(0.0005), np.ones(99)), 1 - (1 - 0.0005) ** 100
    outcomes = [run(statistics, np.ones(100), seed) for seed in range(100)]
    assert np.std([outcome.pvalue for outcome in outcomes]) < 0.006
    intervals = [outcome.null.interval(outcome.value, outcome.pvalue) for outcome in outcomes]
    coverage = np.mean([lower <= truth <= upper for lower, upper in intervals])
    assert coverage > 0.95 - monte_carlo_error(0.95, 100)


@pytest.mark.integration
def test_the_seed_hardly_moves_the_pvalue_on_lung():
    df = load_lung().drop(columns="inst").dropna()
    results = [
        et.ModelCheck("cox", random_state=s).fit(df, "time", "status").result_ for s in range(8)
    ]
    mean = np.mean([result.pvalue for result in results])
    for result in results:
        assert result.pvalue == pytest.approx(
            mean, abs=monte_carlo_error(mean, result.null_distribution.size)
        )


@pytest.mark.parametrize(("size", "step", "variance"), [(1, 1, 1), (3, 1, 1), (6, 2, 1), (4, 1, 3)])
def test_the_formula_for_nested_orders_is_near_their_simulated_tail(size, step, variance, rng):
    kept, components = np.ones(size, bool), rng.normal(0, variance**0.5, (400_000, size))
    levels = np.array([0.03, 0.003])
    values = np.quantile(best_order(components, kept, step), 1 - levels)
    found = best_order_survival(kept, step, variance * np.eye(size), values)
    np.testing.assert_allclose(found, levels, rtol=0.35)


def test_a_table_of_draws_follows_their_tail_and_can_be_inverted():
    table = TailTable.of_draws(stats.expon(scale=3).ppf((np.arange(2000) + 0.5) / 2000))
    values = np.array([1.0, 9.0, 30.0])
    np.testing.assert_allclose(table(values), values / 3, rtol=0.03)
    np.testing.assert_allclose(table.inverse(table(values)), values)


def test_a_finding_is_a_string_that_knows_its_row(rng):
    df = pd.DataFrame({"x": rng.normal(size=60), "time": rng.exponential(size=60)})
    result = model_check().fit(df, "time").result_
    for version in (result, copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        rows = [[finding.check, finding.term] for finding in version.findings]
        assert rows == result.table[["check", "term"]].to_numpy().tolist()
    assert json.loads(json.dumps(result.to_dict()))["findings"] == list(result.findings)


def test_a_statistic_that_the_fit_fixes_takes_no_part(rng):
    check = model_check(99, test=et.CoxOakesTest())
    with pytest.warns(et.CalibrationWarning, match="CoxOakesTest.*use another test"):
        rows = check.fit(rng.lognormal(size=50)).result_.table
    assert rows.pvalue[rows.check == "distribution"].item() == 1
