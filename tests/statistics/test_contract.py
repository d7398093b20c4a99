"""What every test must do."""

import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import clone
from sklearn.utils import estimator_checks

import exptests as et
from tests.helpers import EVERY_TEST, allow_discreteness, monte_carlo_error, quick

pytestmark = [allow_discreteness]
every_test = pytest.mark.parametrize("kind", EVERY_TEST)
DIRECTIONAL = [kind for kind in EVERY_TEST if "alternative" in kind().get_params()]
DISCRETE = [
    et.WeightedKSTest,
    et.AhsanullahTest,
    et.DeshpandeTest,
    et.HollanderProschanTest,
    et.RossbergTest,
]


def rejection_rate(test, lifetimes, n, replications, rng):
    """One fit gives the critical values, which `test_critical_values...` ties to the p-value."""
    result = test.fit(rng.exponential(size=n)).result_
    low, high = result._null.tail.acceptance(result.critical_value())
    x = np.sort(lifetimes.rvs(size=(replications, n), random_state=rng))
    values = test.batch_statistic(x / x.mean(axis=1, keepdims=True))
    return np.mean((values < low) | (values > high))


def test_the_catalogue_is_complete_and_public():
    assert len(set(et.all_tests())) == 48
    for kind in EVERY_TEST:
        assert getattr(et, kind.__name__) is kind
        assert kind.__name__ in et.__all__
        text = " ".join(kind.__doc__.split())
        assert f"Minimum n: {kind.min_samples}" in text
        assert "References" in text
        assert ">>>" in text


@every_test
@pytest.mark.parametrize("n", [10, 50])
def test_size(kind, n, rng):
    size = rejection_rate(kind(random_state=0), stats.expon(scale=3), n, 10_000, rng)
    error = monte_carlo_error(0.05, 10_000, 9999)
    # Ties with the observed value count, so a statistic with few values is conservative.
    assert (0.02 if kind in DISCRETE and n == 10 else 0.05 - error) < size < 0.05 + error


@every_test
@pytest.mark.parametrize("shape", [0.35, 3.0])
def test_power_against_falling_and_rising_hazards(kind, shape, rng):
    assert rejection_rate(kind(**quick(999)), stats.weibull_min(shape), 50, 300, rng) > 0.5


@pytest.mark.parametrize("kind", DIRECTIONAL)
@pytest.mark.parametrize(("alternative", "shape"), [("increasing", 1.6), ("decreasing", 0.6)])
def test_alternative_means_the_hazard(kind, alternative, shape, rng):
    test = kind(alternative=alternative, **quick(999))
    assert rejection_rate(test, stats.weibull_min(shape), 50, 300, rng) > 0.5
    assert rejection_rate(test, stats.weibull_min(1 / shape), 50, 300, rng) < 0.01


def test_harris_has_no_direction(rng):
    for shape in (0.5, 2.0):
        assert et.HarrisTest().statistic(rng.weibull(shape, size=5000)) > 1.3


@every_test
@given(seed=st.integers(0, 2**32), n=st.integers(5, 40), exponent=st.floats(-12, 15))
def test_order_and_unit_do_not_matter(kind, seed, n, exponent):
    rng = np.random.default_rng(seed)
    x = rng.weibull(rng.uniform(0.5, 2), size=n)
    moved = kind().statistic(rng.permutation(x) * 10.0**exponent)
    assert moved == pytest.approx(kind().statistic(x), rel=1e-8, abs=1e-10)


@every_test
@given(seed=st.integers(0, 2**32), n=st.integers(5, 40))
def test_a_batch_equals_its_rows(kind, seed, n):
    x = np.sort(np.random.default_rng(seed).lognormal(size=(4, n)))
    batch = kind().batch_statistic(x / x.mean(axis=1, keepdims=True))
    np.testing.assert_allclose(batch, [kind().statistic(row) for row in x], rtol=1e-8, atol=1e-11)


@every_test
def test_critical_values_agree_with_reject(kind, rng):
    for shape in (0.6, 1.0, 1.5):
        result = kind(**quick()).fit(rng.weibull(shape, size=15)).result_
        assert result.pvalue_interval[0] <= result.pvalue <= result.pvalue_interval[1] <= 1
        edges = [result.pvalue * (1 + 1e-6), result.pvalue * (1 - 1e-6)]
        for alpha in [a for a in (0.001, 0.05, 0.5, *edges) if a < 1]:
            low, high = result._null.tail.acceptance(result.critical_value(alpha))
            assert result.reject(alpha) == (not low <= result.statistic <= high)


@every_test
@pytest.mark.parametrize(
    ("x", "cause"),
    [
        ([0, 1, 3, 4.5, 9, 20], "zero"),
        ([0, 0, 0, 0, 0, 0, 0, 7], "zero|tied"),
        ([0.1] * 12, "constant"),
        ([2] * 12 + [5, 9], "tied"),
        ([1e-200, 1, 2.5, 3, 7, 1e12], "^$"),
    ],
)
@pytest.mark.parametrize("resolution", ["auto", None])
def test_awkward_samples_give_a_number_or_a_named_cause(resolution, kind, x, cause):
    try:
        outcome = kind(resolution=resolution, **quick(19)).fit(x).result_
    except ValueError as error:
        outcome = error
    if isinstance(outcome, ValueError):
        assert re.search(cause, str(outcome))
    else:
        assert np.isfinite(outcome.statistic)
        assert 0 < outcome.pvalue <= 1


@every_test
def test_minimum_sample_size(kind):
    x = [1.0, 2.7, 9.0][: kind.min_samples]
    assert 0 < kind(**quick()).fit(x).result_.pvalue <= 1
    with pytest.raises(ValueError, match=f"too few .* at least {kind.min_samples}"):
        kind().fit(x[:-1])


@pytest.mark.parametrize(
    "kind", [*EVERY_TEST, et.GoFSuite, et.CoxSnellAdapter, et.CoxSnellResiduals]
)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_scikit_learn_checks(kind, check):
    getattr(estimator_checks, check)(kind.__name__, kind())


@every_test
def test_fit_leaves_everything_else_alone_and_pickles(kind, rng):
    x = rng.exponential(size=20)
    original, state = x.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    test = kind(bootstrapper=et.ParametricBootstrap(99))
    before = repr(test.get_params())
    assert test.fit(x) is test
    assert repr(test.get_params()) == before
    np.testing.assert_array_equal(x, original)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002
    assert test.statistic(x) == test.result_.statistic
    assert pickle.loads(pickle.dumps(test)).result_.summary() == test.result_.summary()
    assert not hasattr(clone(test), "result_")
