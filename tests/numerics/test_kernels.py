"""Linear-time sums against direct ones, and the digits of sorted draws."""

import numpy as np
import pytest
from scipy import stats

import exptests as et
from exptests._data.censoring import CensoredBatch
from exptests._numerics.batches import sorted_exponentials
from tests import literal

N = 1200
SAMPLES = {
    "exponential": lambda rng: rng.exponential(size=N),
    "heavy": lambda rng: rng.pareto(0.9, size=N),
    "outlier": lambda rng: np.r_[rng.exponential(size=N - 1), 1e7],
    "steep": lambda rng: rng.weibull(0.15, size=N),
}


def cube(x):
    return x * x * x  # In extended precision, x**3 takes many times as long.


def direct_b(u, v, a):
    s = u + v + a
    return (1 - u) * (1 - v) / s - (u + v) / s**2 + 2 * u * v / s**2 + 2 * u * v / cube(s)


def direct_h(u, v, a):
    minus, plus = (u - v) ** 2, (u + v) ** 2
    return (a / 2) * (
        1 / (a * a + minus)
        - 1 / (a * a + plus)
        - 4 * (u + v) / (a * a + plus) ** 2
        + (2 * a * a - 6 * minus) / cube(a * a + minus)
        + (2 * a * a - 6 * plus) / cube(a * a + plus)
    )


def direct_l(u, v, a):
    return (1 + (u + v + a + 1) ** 2) / cube(u + v + a) - 2 * (1 + u + a) / (u + a) ** 2 + 1 / a


@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    ("test_class", "kernel"),
    [
        (et.BaringhausHenzeTest, direct_b),
        (et.HenzeMeintanisTest, direct_h),
        (et.HenzeMeintanisLaplaceTest, direct_l),
    ],
)
def test_kernels_equal_the_papers_double_sums(test_class, kernel, sample, censored, rng):
    x, events = SAMPLES[sample](rng), rng.random(N) > 0.3 * censored
    batch = CensoredBatch.of(et.Sample(x[None], events[None]), last_takes_rest=True)
    y, w = batch.y[0].astype(np.longdouble), batch.weights[0].astype(np.longdouble)
    for a in (0.25, 2.5):
        expected = float(N * w @ kernel(y[:, None], y, np.longdouble(a)) @ w)
        test = test_class(a=a, censoring="kaplan-meier")
        assert test.statistic(x, events) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("sample", SAMPLES)
def test_kernel_density_equals_the_direct_sum(sample, rng):
    x = np.sort(SAMPLES[sample](rng))
    expected = literal.conditional_moment_kernel(x)
    assert et.ConditionalMomentKernelTest().statistic(x) == pytest.approx(expected, rel=1e-7)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("name", ["HenzeMeintanisLaplaceTest", "HenzeMeintanisTest"])
def test_large_null_samples_keep_their_digits(name, rng):
    x = np.sort(rng.exponential(size=100_000))
    assert getattr(et, name)().statistic(x) == pytest.approx(literal.STATISTICS[name](x), rel=1e-7)


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
def test_laplace_statistic_of_a_nearly_perfect_sample_does_not_cancel():
    x = stats.expon.ppf((np.arange(20_000) + 0.5) / 20_000)
    expected = literal.STATISTICS["HenzeMeintanisLaplaceTest"](x)
    assert expected < 1e-4  # The double sum's terms are ten orders of magnitude larger.
    assert et.HenzeMeintanisLaplaceTest().statistic(x) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("n", [2, 9, 64, 65, 2000])
@pytest.mark.parametrize(
    "test_class",
    [test_class for test_class in et.all_tests() if test_class()._traits().single_precision],
)
def test_single_precision_moves_null_draws_by_a_negligible_amount(test_class, n):
    single, double = (
        test_class()._evaluate(sorted_exponentials(200, n, np.random.SFC64(0), precision))
        for precision in (np.float32, np.float64)
    )
    assert np.abs(single - double).max() < 1e-3 * double.std()


def test_pair_sums_are_the_same_across_blocks(rng):
    x = rng.exponential(size=260)
    greater = (x[:, None, None] > x[:, None] + x).sum() - (x[:, None] > 2 * x).sum()
    assert et.HollanderProschanTest().statistic(x) == pytest.approx(greater / (260 * 259 * 258))


@pytest.mark.parametrize(
    "test_class",
    [et.ConditionalMomentKernelTest, et.HenzeMeintanisLaplaceTest, et.WeightedAndersonDarlingTest],
)
def test_working_in_blocks_changes_no_statistic(test_class, rng, monkeypatch):
    y = np.sort(rng.lognormal(0, 1.5, (3, 400)), axis=1)
    y /= y.mean(axis=1, keepdims=True)
    whole = test_class().batch_statistic(y)
    monkeypatch.setattr("exptests._numerics.batches._CACHE_BLOCK_SIZE", 37)
    np.testing.assert_allclose(test_class().batch_statistic(y), whole, 1e-10)
