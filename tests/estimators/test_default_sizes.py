"""Each estimator's size, cheaply enough for every run; and that this test can fail."""

import numpy as np
import pytest

import exptests as et
from tests.verdict_designs import TRUE_MODELS

N_SAMPLES = 500
# Of 500 samples, a size of 5% gives a count outside these once in 1,000, and one of 12% stays
# inside them once in 200.
FEWEST, MOST = 10, 41


class Liberal(et.ParametricBootstrap):
    """A planted fault. Its p-values are too small, so that a size of 5% becomes 12%."""

    def pvalue(self, n_extreme, n_resamples):
        return super().pvalue(n_extreme, n_resamples) * 5 / 12


def n_rejected(name, bootstrapper):
    rng = np.random.default_rng(0)
    results = (
        TRUE_MODELS[name](rng, bootstrapper=bootstrapper, random_state=rng)
        for _ in range(N_SAMPLES)
    )
    return sum(result.reject() for result in results)


@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_model_is_rejected_once_in_twenty(name):
    assert FEWEST <= n_rejected(name, et.ParametricBootstrap(99)) <= MOST


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_that_fails_if_the_size_is_twelve_percent(name):
    assert n_rejected(name, Liberal(99)) > MOST
