"""The suite, and its adjustment for multiplicity."""

import numpy as np
import pytest

import exptests as et
from exptests._models.parametric.resamples import ExactRefits
from exptests._resampling.null_distributions import step_down
from tests import designs
from tests.helpers import assert_size, quick
from tests.studies.sizes import fit_sizes

FEW = [et.KlarTest, et.MoranTest, et.VasicekEntropyTest, et.EppsPulleyTest]


@pytest.fixture
def x(rng):
    return rng.weibull(1.35, 50)


def test_raw_pvalues_are_those_of_the_tests_alone(x):
    result = et.GoFSuite(FEW, **quick(999)).fit(x).result_
    alone = [kind(**quick(999)).fit(x).result_ for kind in FEW]
    assert list(result.table.test) == [kind.__name__ for kind in FEW]
    assert list(result.table.statistic) == [r.statistic for r in alone]
    assert list(result.table.pvalue) == [r.pvalue for r in alone]


def test_adjusted_pvalues_lie_between_raw_and_bonferroni(x):
    result = et.GoFSuite(**quick(999)).fit(x).result_
    table = result.table.sort_values("pvalue")
    assert len(table) == 26
    assert table.adjusted_pvalue.is_monotonic_increasing
    assert table.adjusted_pvalue.between(table.pvalue, 26 * table.pvalue).all()
    assert result.pvalue == table.adjusted_pvalue.min() > result.statistic == table.pvalue.min()


def test_copies_of_one_test_need_no_adjustment(x):
    table = et.GoFSuite([et.KlarTest()] * 3, **quick()).fit(x).result_.table
    assert list(table.test) == ["KlarTest", "KlarTest #2", "KlarTest #3"]
    assert list(table.adjusted_pvalue) == list(table.pvalue)


def test_step_down_equals_its_definition(rng):
    pvalues = rng.random((400, 4))
    pvalues[0] = [0.3, 0.01, 0.2, 0.04]
    expected, running = np.empty(4), 0.0
    for rank, column in enumerate(order := [1, 3, 2, 0]):
        running = max(running, np.mean(pvalues[:, order[rank:]].min(axis=1) <= pvalues[0, column]))
        expected[column] = running
    np.testing.assert_allclose((1 + step_down(-pvalues[0], -pvalues[1:])) / 400, expected)


@pytest.mark.slow
def test_the_overall_pvalue_holds_its_size_where_the_smallest_does_not(rng):
    def fit(rng):
        data = designs.random_censoring(0.3)(rng, 25)
        result = et.GoFSuite(FEW, **quick(399, rng)).fit(**data).result_
        return result.pvalue, result.statistic

    (overall, smallest), _, _, count = fit_sizes(fit, 2500, rng)
    assert_size(overall, count)
    assert smallest > 0.08


def test_a_suite_in_the_adapter_shares_one_set_of_refits(rng, monkeypatch):
    sizes, draw = [], ExactRefits.draw
    monkeypatch.setattr(ExactRefits, "draw", lambda *a: sizes.append(a[1]) or draw(*a))
    data = designs.regression(rng, 60, "weibull")
    result = et.CoxSnellAdapter(et.GoFSuite(**quick())).fit(**data).result_
    assert sum(sizes) == 199
    pvalues = result.table.set_index("test").pvalue
    assert pvalues["CoxOakesTest"] == 1  # It is a likelihood equation of the Weibull model.
    assert "CoxOakesTest" in result.notes[-1]
    assert (
        pvalues["GiniTest"] == et.CoxSnellAdapter(et.GiniTest(**quick())).fit(**data).result_.pvalue
    )


def test_only_default_members_may_be_left_out_and_never_in_silence(x):
    x[0] = 0
    with pytest.warns(et.ExpTestsWarning, match="left out.*zero"):
        assert len(et.GoFSuite(**quick()).fit(x).result_.table) == 23
    with pytest.raises(ValueError, match="zero"):
        et.GoFSuite([et.GiniTest(), et.CoxOakesTest()]).fit(x)


@pytest.mark.parametrize(
    ("suite", "message"),
    [
        (et.GoFSuite([]), "at least one test"),
        (et.GoFSuite(["ks"]), r"tests\[0\]='ks'"),
        (et.GoFSuite(method="exact"), "method='exact' .*suite"),
        (et.GoFSuite(censoring="kaplan-meier"), "censoring='kaplan-meier' .*total-time"),
        (et.GoFSuite([et.GiniTest(resolution=1)], resolution=2), "disagree on resolution"),
        (et.GoFSuite(bootstrapper=et.SequentialBootstrap()), "use ParametricBootstrap"),
    ],
)
def test_bad_suites(suite, message, x):
    with pytest.raises(ValueError, match=message):
        suite.fit(x)
