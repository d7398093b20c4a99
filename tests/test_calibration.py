"""A small, seeded part of the calibration study."""

import numpy as np
import pytest

import exptests as et
from tests import designs
from tests.helpers import assert_size, monte_carlo_error, quick
from tests.studies.sizes import fit_sizes, total_time_sizes

# Each is sensitive to something else: the middle, the start, the gaps, the tail.
TESTS = [et.KolmogorovSmirnovTest(), et.OmnibusTest(), et.EpsteinTest(), et.ShapiroWilkTest()]


@pytest.mark.parametrize("condition", designs.CONDITIONS)
def test_total_time_and_resolution_hold_their_size(condition, rng):
    design, options = designs.CONDITIONS[condition]
    replications = 700 if options else 4000
    for size in total_time_sizes(TESTS, design, options, 50, replications, rng)[0]:
        assert_size(size, replications, 2 * replications)


@pytest.mark.parametrize("condition", ["30% random", "Type I, 40%"])
def test_the_censored_forms_that_auto_picks_are_not_liberal(condition, rng):
    kinds = [et.KolmogorovSmirnovTest, et.CoxOakesTest, et.SurvivalExtropyTest]

    def fit(rng):
        data = designs.CONDITIONS[condition][0](rng, 50)
        return [kind(**quick(39, rng)).fit(**data).result_.pvalue for kind in kinds]

    sizes, _, warned, count = fit_sizes(fit, 1000, rng)
    assert (warned, count) == (0, 1000)
    assert np.all((sizes > 0.01) & (sizes < 0.05 + monte_carlo_error(0.05, count)))
