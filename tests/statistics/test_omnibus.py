"""The omnibus test, and a="auto", which weighs its choices in the same way."""

import numpy as np
import pytest
from scipy import stats

import exptests as et
from exptests._statistics.base import TUNING_GRID
from tests import designs
from tests.helpers import EVERY_TEST, assert_size, quick

TUNED = [kind for kind in EVERY_TEST if "a" in kind().get_params()]


@pytest.fixture
def x(rng):
    return rng.weibull(1.35, 50)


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
    ("lifetimes", "driver", "trend"),
    [
        (stats.weibull_min(1.4), "Cox-Oakes", "rising"),
        (et.distributions.cosine_hazard(-1), "smooth", None),
        (stats.weibull_min(0.7), None, "falling"),
        (stats.beta(0.45, 0.9), None, "neither"),
    ],
)
def test_omnibus_says_what_drove_it(lifetimes, driver, trend, rng):
    result = et.OmnibusTest(**quick()).fit(lifetimes.rvs(400, random_state=rng)).result_
    assert result.reject()
    assert sum(result.components.values()) == pytest.approx(result.statistic)
    assert result.driver == (driver or result.driver)
    assert result.hazard_trend == (trend or result.hazard_trend)
    assert result.driver in result.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", TUNED[:2])
def test_a_chosen_by_the_data_holds_its_size_and_keeps_the_power(kind):
    tests = {a: kind(a=a) for a in ("auto", *TUNING_GRID)}
    laws = {"null": stats.expon(), "other": stats.gamma(0.6)}
    study = et.PowerStudy(tests, laws, 25, n_replications=3000, random_state=0)
    power = study.run().table.pivot(index="test", columns="alternative", values="power")
    assert_size(power.null["auto"], 3000, 15_000)
    assert power.other["auto"] > 0.7 * power.other.max()


@pytest.mark.parametrize("design", [designs.complete, designs.random_censoring(0.2)])
def test_the_chosen_a_is_reported(design, rng):
    result = et.BaringhausHenzeTest(a="auto", **quick()).fit(**design(rng, 40)).result_
    assert result.a in TUNING_GRID
    assert f"a = {result.a:g} chosen" in result.summary()
