"""The simulation loop, and the bootstrappers that draw from it."""

import numpy as np
import pytest

import exptests as et
from tests.helpers import MomentTest, assert_size, broken, monte_carlo_error, quick
from tests.studies.sizes import fit_sizes


def test_batches_are_bounded():
    shapes = []
    test = broken(MomentTest, batch_statistic=lambda self, y: shapes.append(y.size) or y[:, 0])
    test.set_params(**quick(2000)).fit(np.arange(1.0, 3000))
    assert max(shapes) <= 2**17 < sum(shapes)


def undefined_above(limit):
    return broken(
        MomentTest, batch_statistic=lambda _, y: np.where(y[:, 0] < limit, y[:, 0], np.nan)
    )


def test_undefined_resamples_are_redrawn_and_counted():
    # With n = 2 the smaller scaled value is uniform on (0, 1).
    result = undefined_above(0.8).set_params(**quick(4000)).fit([1, 9]).result_
    assert result.null_distribution.size == 4000
    share = result.n_redrawn / (4000 + result.n_redrawn)
    assert share == pytest.approx(0.2, abs=monte_carlo_error(0.2, 4000))


@pytest.mark.parametrize("limit", [0.3, 1e-6])
def test_undefined_resamples_that_dominate_are_an_error(limit):
    with pytest.raises(ValueError, match="undefined on most resamples"):
        undefined_above(limit).set_params(**quick(999)).fit([1e-9, 9])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [et.KolmogorovSmirnovTest, et.MoranTest])
def test_sequential_bootstrap_holds_its_size_with_few_draws(kind, rng):
    used = []

    def fit(rng):
        test = kind(bootstrapper=et.SequentialBootstrap(399, n_extreme=5), random_state=rng)
        result = test.fit(rng.exponential(size=15)).result_
        used.append(result.null_distribution.size)
        low, high = result._null.tail.acceptance(result.critical_value())
        assert result.reject() == (not low <= result.statistic <= high)
        return result.pvalue

    sizes, _, _, count = fit_sizes(fit, 3000, rng)
    assert_size(sizes[0], count)
    assert np.mean(used) < 100


def test_sequential_bootstrap_goes_to_the_end_on_a_clear_rejection():
    test = et.KolmogorovSmirnovTest(bootstrapper=et.SequentialBootstrap(999), random_state=0)
    assert test.fit(range(100, 120)).result_.pvalue == 0.001
