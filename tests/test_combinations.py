"""The suite, the omnibus test, and a="auto"."""

import numpy as np
import pytest
from scipy import stats

import exptests as et
from examples import papers
from exptests._calibration.multiplicity import step_down
from exptests._families._tuned import GRID
from exptests._models.parametric import ParametricRegression
from tests import designs
from tests.helpers import EVERY_TEST, assert_size, quick
from tests.studies.sizes import fit_sizes

TUNED = [kind for kind in EVERY_TEST if "a" in kind().get_params()]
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
        expected[column] = max(running, pvalues[0, column])
    np.testing.assert_allclose(step_down(pvalues), expected)


def test_the_overall_pvalue_holds_its_size_where_the_smallest_does_not(rng):
    def fit(rng):
        data = designs.random_censoring(0.3)(rng, 25)
        result = et.GoFSuite(FEW, **quick(399, rng)).fit(**data).result_
        return result.pvalue, result.statistic

    (overall, smallest), _, _, count = fit_sizes(fit, 1200, rng)
    assert_size(overall, count)
    assert smallest > 0.08


def test_a_suite_in_the_adapter_shares_one_set_of_refits(rng, monkeypatch):
    sizes, draw = [], ParametricRegression.draw
    monkeypatch.setattr(ParametricRegression, "draw", lambda *a: sizes.append(a[1]) or draw(*a))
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
    with pytest.warns(et.ExpTestsWarning, match="is left out of the suite.*zero"):
        assert len(et.GoFSuite(**quick()).fit(x).result_.table) == 23
    with pytest.raises(ValueError, match="zero"):
        et.GoFSuite([et.GiniTest(), et.CoxOakesTest()]).fit(x)


@pytest.mark.parametrize(
    ("suite", "message"),
    [
        (et.GoFSuite([]), "at least one test"),
        (et.GoFSuite(["ks"]), r"tests\[0\]='ks'"),
        (et.GoFSuite(method="exact"), "does not apply to a suite"),
        (et.GoFSuite(censoring="kaplan-meier"), "not a form that"),
        (et.GoFSuite([et.GiniTest(resolution=1)], resolution=2), "disagree on resolution"),
        (et.GoFSuite(bootstrapper=et.SequentialBootstrap()), "use ParametricBootstrap"),
    ],
)
def test_bad_suites(suite, message, x):
    with pytest.raises(ValueError, match=message):
        suite.fit(x)


def test_omnibus_is_its_formula(rng):
    """With each -log p from a simulation of our own, where its table is coarser."""
    x = np.sort(np.vstack([rng.weibull(1.3, (20, 40)), rng.exponential(size=(20_000, 40))]))
    y = x / x.mean(axis=1, keepdims=True)
    score = et.CoxOakesTest().batch_statistic(y)
    u = np.array([np.polynomial.Legendre.basis(j, [0, 1])(-np.expm1(-y)).mean(1) for j in range(6)])
    j = np.arange(1, 6)[:, None]
    u, v = u[1:] * np.sqrt(2 * j + 1), np.sqrt(2 * j + 1) / (j * (j + 1))
    w = np.cumsum(u**2, axis=0) + ((j + 1) * np.cumsum(u * v, axis=0)) ** 2
    parts = np.array([abs(score), score, w[1], w[4], et.AndersonDarlingTest().batch_statistic(y)])
    pvalues = stats.rankdata(-parts, axis=1)[:, :20] / len(y)
    expected = np.array([0.5, 0.6, 0.15, 1, 0.4]) @ -np.log(pvalues)
    moderate = pvalues.min(axis=0) > 0.01
    assert moderate.sum() > 10
    # A p-value of 0.01 from the table's 4,000 draws has a relative error of 0.16.
    found = et.OmnibusTest().batch_statistic(y[:20])
    np.testing.assert_allclose(found[moderate], expected[moderate], atol=4 * 0.16)


@pytest.mark.parametrize(
    ("law", "driver", "trend"),
    [
        (stats.weibull_min(1.4), "Cox-Oakes", "rising"),
        (et.distributions.cosine_hazard(-1), "smooth", None),
        (stats.weibull_min(0.7), None, "falling"),
        (stats.beta(0.45, 0.9), None, "neither"),
    ],
)
def test_omnibus_says_what_drove_it(law, driver, trend, rng):
    result = et.OmnibusTest(**quick()).fit(law.rvs(400, random_state=rng)).result_
    assert result.reject()
    assert sum(result.components.values()) == pytest.approx(result.statistic)
    assert result.driver == (driver or result.driver)
    assert result.hazard_trend == (trend or result.hazard_trend)
    assert result.driver in result.summary()


def test_omnibus_is_more_stable_than_any_test_of_the_talk():
    best = papers.table("wylupek2025_power").groupby("alternative").power.max()
    laws = {name: papers.make_alternative(name) for name in best.index}
    table = et.PowerStudy([et.OmnibusTest()], laws, 50, random_state=0).run().table
    assert (table.set_index("alternative").power / best).min() >= 0.68


@pytest.mark.parametrize("kind", TUNED)
def test_a_chosen_by_the_data_holds_its_size_and_keeps_the_power(kind):
    tests = {a: kind(a=a) for a in ("auto", *GRID)}
    laws = {"null": stats.expon(), "other": stats.gamma(0.6)}
    study = et.PowerStudy(tests, laws, 25, n_replications=3000, random_state=0)
    power = study.run().table.pivot(index="test", columns="alternative", values="power")
    assert_size(power.null["auto"], 3000, 15_000)
    assert power.other["auto"] > 0.7 * power.other.max()


@pytest.mark.parametrize("design", [designs.complete, designs.random_censoring(0.2)])
def test_the_chosen_a_is_reported(design, rng):
    result = et.BaringhausHenzeTest(a="auto", **quick()).fit(**design(rng, 40)).result_
    assert result.a in GRID
    assert f"a = {result.a:g} chosen" in result.summary()
