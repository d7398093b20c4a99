"""A user's own test, sampler or bootstrapper."""

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone

import exptests as et
from tests import designs
from tests.helpers import MomentTest, broken, quick


class WeibullSampler(et.NullSampler):
    def __init__(self, shape=1.0):
        self.shape = shape

    def draw(self, size, rng):
        return rng.weibull(self.shape, (size, self.sample_.n_obs))


class MidPBootstrap(et.Bootstrapper):
    def resample(self, simulation):
        return np.append(simulation.draw(50), simulation.draw(49))

    def pvalue(self, n_extreme, n_resamples):
        return (n_extreme + 0.5) / (n_resamples + 1)


def test_a_users_test_gets_everything(rng):
    data = designs.rounded(designs.delayed_entry, 0.25)(rng, 60)
    # The second moment is monotone in Shapiro and Wilk's statistic.
    ours, twin = (
        kind(resolution=0.25, **quick()).fit(**data).result_.pvalue
        for kind in (MomentTest, et.ShapiroWilkTest)
    )
    assert ours == twin
    suite = et.GoFSuite([MomentTest(order=3), et.GiniTest()], **quick())
    check = et.CoxSnellAdapter(suite).fit(**designs.regression(rng, 50, "weibull"))
    assert list(check.result_.table.test) == ["MomentTest(order=3)", "GiniTest"]
    study = et.PowerStudy([MomentTest()], {"W": stats.weibull_min(2)}, 30, n_replications=200)
    assert study.set_params(random_state=0).run().table.power[0] > 0.9


def test_a_users_sampler_sets_the_null(rng):
    x = rng.weibull(3, 50)
    test = et.GiniTest(null_sampler=WeibullSampler(), **quick())
    assert test.fit(x).result_.pvalue == 1 / 200
    null = test.set_params(null_sampler__shape=3).fit(x).result_.null_distribution
    assert null.mean() == pytest.approx(1 - 2 ** (-1 / 3), abs=4 * null.std() / np.sqrt(199))
    assert "WeibullSampler" in test.result_.method
    assert not hasattr(test.null_sampler, "sample_")


def test_a_users_bootstrapper_sets_the_draws_and_the_rule(x):
    result = et.KolmogorovSmirnovTest(bootstrapper=MidPBootstrap(), random_state=0).fit(x).result_
    assert np.unique(result.null_distribution).size == 99
    assert result.pvalue == (np.sum(result.null_distribution >= result.statistic) + 0.5) / 100


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (broken(et.GoFTest, batch_statistic=lambda self, y: y.max()), "one value for each row"),
        (broken(et.GoFTest, batch_statistic=lambda self, y: y.sort()), "read-only"),
        (broken(MomentTest, tail="right"), "Broken.tail='right'"),
        (MomentTest(null_sampler=broken(et.NullSampler, draw=lambda *_: np.ones(3))), "shape"),
        (MomentTest(bootstrapper=broken(et.Bootstrapper, resample=lambda *_: [])), "no null"),
        (MomentTest(bootstrapper=broken(MidPBootstrap, pvalue=lambda *_: 0)), "above 0"),
    ],
)
def test_faulty_plug_ins_are_named(test, message, x):
    with pytest.raises(ValueError, match=message):
        test.fit(x)


def test_nested_parameters():
    test = et.ConditionalMomentTest(a=0.25).set_params(bootstrapper__n_resamples=99)
    assert clone(test).get_params()["bootstrapper__n_resamples"] == 99
    assert "a=0.25" in repr(test)
    assert et.ConditionalMomentTest().bootstrapper is None
