"""A small, seeded part of the studies of size and power."""

from functools import partial

import numpy as np
import pytest

import exptests as et
from tests import designs
from tests.helpers import assert_size, censored_forms, monte_carlo_error, quick
from tests.studies import censored_power
from tests.studies.sizes import fit_sizes, total_time_sizes

# Each is sensitive to something else: the middle, the start, the gaps, the tail.
TESTS = [et.KolmogorovSmirnovTest(), et.OmnibusTest(), et.EpsteinTest(), et.ShapiroWilkTest()]


@pytest.mark.slow
@pytest.mark.parametrize("condition", designs.CONDITIONS)
def test_total_time_and_resolution_hold_their_size(condition, rng):
    design, options = designs.CONDITIONS[condition]
    replications = 2500 if options else 8000
    for size in total_time_sizes(TESTS, design, options, 50, replications, rng)[0]:
        assert_size(size, replications, 2 * replications)


@pytest.mark.slow
@pytest.mark.parametrize("condition", ["30% random", "Type I, 40%"])
def test_the_published_forms_are_not_liberal(condition, rng):
    kinds = [et.KolmogorovSmirnovTest, et.CoxOakesTest, et.SurvivalExtropyTest]

    def fit(rng):
        data = designs.CONDITIONS[condition][0](rng, 50)
        tests = [kind(censoring=censored_forms(kind())[0], **quick(39, rng)) for kind in kinds]
        return [test.fit(**data).result_.pvalue for test in tests]

    sizes, _, _, count = fit_sizes(fit, 2000, rng)
    assert count == 2000
    assert np.all((sizes > 0.01) & (sizes < 0.05 + monte_carlo_error(0.05, count)))


@pytest.mark.slow
@pytest.mark.parametrize("shape", [censored_power.RISING, censored_power.FALLING])
@pytest.mark.parametrize("condition", [k for k, v in designs.CONDITIONS.items() if not v[1]])
def test_in_every_design_the_defaults_see_a_rising_and_a_falling_hazard(condition, shape, rng):
    tests = [test for test in censored_power.TESTS if censored_forms(test)] + [et.OmnibusTest()]
    design = partial(designs.CONDITIONS[condition][0], shape=shape)
    assert total_time_sizes(tests, design, {}, 200, 20, rng)[0].min() > 0.6
